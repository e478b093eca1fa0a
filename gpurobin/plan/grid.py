"""A model on a grid of cells: how releases and regions fall on it, and how molecules cross it."""

import math

import numpy as np
from scipy import sparse

from gpurobin.arrays import Array
from gpurobin.geometry.distance import probe
from gpurobin.geometry.faceted import EXACTLY, distance_bound, in_region
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.regions import region_table
from gpurobin.geometry.surface import grid_points
from gpurobin.geometry.table import Table
from gpurobin.model import Box, Image, Mesh, Release, Shape
from gpurobin.model.spec import refuse

# Chances below this in one step are left out of a transition matrix.
_NEGLIGIBLE = 1e-17


def overlap(edges: Array, low: float, high: float) -> Array:
    """The share of each cell that lies between `low` and `high`."""
    return np.asarray(np.diff(np.clip(edges, low, high)) / np.diff(edges))


def outer(factors: list[Array]) -> Array:
    return np.asarray(math.prod(np.meshgrid(*factors, indexing="ij", sparse=True)))


def coverage(region: Shape | None, lower: Array, upper: Array, shape: tuple[int, ...]) -> Array:
    """The share of each cell of a grid that lies in `region`: exact for a box, else sampled."""
    if region is None:
        return np.ones(shape)
    if isinstance(region, Box):
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, shape, strict=True)]
        return outer([overlap(*parts) for parts in zip(edges, *region.bounds, strict=True)])
    frame = Frame(lower, upper, float((upper - lower).max() / 2))
    table, width = region_table([region], frame), 2 * frame.half / shape
    centers = grid_points(-frame.half, frame.half, np.array(shape))
    if isinstance(region, Mesh | Image):
        return _faceted_coverage(table, centers, width).reshape(shape)
    distance = probe(table, 0, centers).distance
    shares = (distance < 0).astype(float)
    cut = np.flatnonzero(np.abs(distance) < np.linalg.norm(width) / 2)
    fine = int(np.clip((2**21 / max(cut.size, 1)) ** (1 / len(shape)), 2, 64))
    offsets = grid_points(-width / 2, width / 2, np.full(len(shape), fine))
    if cut.size:
        points = (centers[:, cut, None] + offsets[:, None]).reshape(len(shape), -1)
        found = probe(table, 0, points)
        depth = (np.abs(found.normal) * width[:, None]).sum(axis=0) / fine
        inside = np.clip(0.5 - found.distance / np.maximum(depth, 1e-30), 0, 1)
        shares[cut] = inside.reshape(cut.size, -1).mean(axis=1)
    return shares.reshape(shape)


def _faceted_coverage(table: Table, centers: Array, width: Array) -> Array:
    from scipy.stats import qmc

    shares = in_region(table, 0, centers, EXACTLY).astype(float)
    cut = np.flatnonzero(distance_bound(table, 0, centers) < np.linalg.norm(width) / 2)
    if cut.size:
        # Each cell has its own block of the sequence, so errors do not add up along a flat wall.
        each = 1 << max(18 - cut.size.bit_length(), 2)
        fractions = qmc.Sobol(width.size, seed=0).random_base2((cut.size * each - 1).bit_length())
        points = np.repeat(centers[:, cut], each, axis=1)
        points += ((fractions[: cut.size * each] - 0.5) * width).T
        shares[cut] = in_region(table, 0, points, EXACTLY).reshape(-1, each).mean(axis=1)
    return shares


def release_weights(release: Release, lower: Array, upper: Array, shape: tuple[int, ...]) -> Array:
    """The chance of starting in each cell. A point on an edge is shared between its cells."""
    if release.at is None:
        weights = coverage(release.region, lower, upper, shape)
        if not weights.any():
            refuse("the region of a release covers no part of the domain", "initial")
    else:
        places = (release.at - lower) / (upper - lower) * shape
        cells = [
            np.clip(np.floor([x - 1e-7, x + 1e-7]), 0, n - 1)
            for x, n in zip(places, shape, strict=True)
        ]
        weights = outer(
            [np.bincount(c.astype(int), minlength=n) for c, n in zip(cells, shape, strict=True)]
        )
    return np.asarray(weights / weights.sum())


def hop_generator(cells: int, rates: Array, absorption: Array, periodic: bool) -> sparse.csr_array:
    """Rates from column to row along one axis. Two more states follow: its lower and upper wall."""
    source = np.arange(cells)
    rows, columns, values = [], [], []
    for way, (rate, chance) in enumerate(zip(rates, absorption, strict=True)):
        target, flow = source + 2 * way - 1, np.full(cells, float(rate))
        edge = way * (cells - 1)
        target[edge] = target[edge] % cells if periodic else cells + way
        flow[edge] *= 1 if periodic else chance
        rows += [target, source]
        columns += [source, source]
        values += [flow, -flow]
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=(cells + 2, cells + 2))


def transition_matrix(generator: sparse.csr_array, duration: float) -> sparse.csc_array:
    """exp(generator × duration), kept sparse and free of negative entries."""
    jumps = float(-generator.diagonal().min()) * duration
    squarings = max(0, math.ceil(math.log2(jumps))) if jumps else 0
    jumps /= 2**squarings
    identity = sparse.eye_array(generator.shape[0], format="csr")
    # With the diagonal shifted up, every term of the Taylor series is non-negative.
    shifted = (generator * (duration / 2**squarings) + jumps * identity).maximum(0)
    matrix = identity
    for order in range(20, 0, -1):
        matrix = identity + shifted @ matrix / order
    for squaring in range(squarings + 1):
        matrix = sparse.csc_array(matrix @ matrix if squaring else matrix)
        matrix.data[matrix.data < _NEGLIGIBLE] = 0
        matrix.eliminate_zeros()
        matrix.data /= np.repeat(matrix.sum(axis=0), np.diff(matrix.indptr))
    return matrix


def destinations(matrix: sparse.csc_array) -> tuple[Array, Array]:
    """For each cell: where its molecules go, likeliest first, and each chance given the earlier.

    The walls are the destinations -1 and -2.
    """
    cells, lengths = matrix.shape[0] - 2, np.diff(matrix.indptr)
    column = np.repeat(np.arange(cells + 2), lengths)
    order = np.lexsort((-matrix.data, column))
    rank = np.arange(column.size) - matrix.indptr[column]
    target = np.zeros((cells + 2, lengths.max()), np.int32)
    chance = np.zeros(target.shape)
    target[column, rank], chance[column, rank] = matrix.indices[order], matrix.data[order]
    rest = np.cumsum(chance[:, ::-1], axis=1)[:, ::-1]
    chance = np.divide(chance, rest, out=np.ones_like(chance), where=rest > 0)
    return np.where(target < cells, target, cells - 1 - target)[:cells], chance[:cells]
