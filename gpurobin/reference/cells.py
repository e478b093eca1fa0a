"""The cells of a finite-volume solution: a Cartesian grid, or shells about a centre."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, sparse, special

from gpurobin.arrays import Array
from gpurobin.geometry.boundaries import boundary_names
from gpurobin.geometry.faceted import EXACTLY, in_region
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.regions import region_table
from gpurobin.model import Ball, Model, Release, Shape
from gpurobin.plan.bins import Bins
from gpurobin.plan.grid import coverage, outer
from gpurobin.reference.expected import start_shares


@dataclass(frozen=True)
class Faces:
    """The cell faces that make up one wall."""

    boundary: int
    cell: Array
    area: float
    """Of each face."""
    depth: float
    """From the cell's centre to the face."""
    outward_axis: int
    outward_sign: int


def conductance(D: float, speed: float, distance: float) -> float:
    """The flux per density towards a point, for which steady drift and diffusion are exact."""
    return float(D / distance / special.exprel(min(-speed * distance / D, 700))) if D else 0.0


class Cells:
    """`shape` equal cells over the range of `bins`, which says whether they are shells."""

    def __init__(self, model: Model, bins: Bins, shape: tuple[int, ...]) -> None:
        self.model, self.bins, self.shape, self.size = model, bins, shape, math.prod(shape)
        self.edges = [np.linspace(bins.lower[k], bins.upper[k], n + 1) for k, n in enumerate(shape)]
        self.width = (bins.upper - bins.lower) / shape
        self.radial = bins.center is not None
        self.volume = np.full(self.size, self.width.prod())
        if self.radial:
            self._areas = (
                2 * math.pi * (model.dimension - 1) * self.edges[0] ** (model.dimension - 1)
            )
            self.volume = np.diff(self._areas * self.edges[0]) / model.dimension

    def links(self, axis: int) -> tuple[Array, Array, Array | float]:
        """The lower cell, the upper cell and the area of each inner face across an axis."""
        index = np.moveaxis(np.arange(self.size).reshape(self.shape), axis, 0)
        if self.radial:
            return index[:-1], index[1:], self._areas[1:-1]
        pairs = slice(None) if self.model.is_periodic(axis) else slice(-1)
        area = self.width.prod() / self.width[axis]
        return index[pairs].ravel(), np.roll(index, -1, axis=0)[pairs].ravel(), area

    def transport(self, axis: int, up: float, down: float) -> sparse.csr_array:
        """Rates between counts, for these fluxes per density along and against an axis."""
        low, high, area = self.links(axis)
        rising, falling = up * area / self.volume[low], down * area / self.volume[high]
        rows, columns = (
            np.concatenate([high, low, low, high]),
            np.concatenate([low, low, high, high]),
        )
        values = np.concatenate([rising, -rising, falling, -falling])
        return sparse.csr_array((values, (rows, columns)), shape=(self.size,) * 2)

    def walls(self) -> list[Faces]:
        if self.radial:
            outer_index, depth = boundary_names(self.model).index("surface"), self.width[0] / 2
            faces = [Faces(outer_index, np.array([self.size - 1]), self._areas[-1], depth, 0, 1)]
            inner = Faces(outer_index + 1, np.array([0]), self._areas[0], depth, 0, -1)
            return [*faces, inner] if self.model.obstacles else faces
        index = np.arange(self.size).reshape(self.shape)
        return [
            Faces(
                2 * k + up,
                np.ravel(index.take(-up, k)),
                self.width.prod() / h,
                h / 2,
                k,
                2 * up - 1,
            )
            for k, h in enumerate(self.width)
            for up in (0, 1)
        ]

    def coverage(self, region: Shape | None) -> Array:
        """The share of each cell that lies in a region."""
        if not self.radial or region is None:
            return coverage(region, self.bins.lower, self.bins.upper, self.shape).ravel()
        edges, dimension = self.edges[0], self.model.dimension
        if isinstance(region, Ball) and region.center == tuple(self.bins.center):  # type: ignore[arg-type]
            return np.diff(np.minimum(edges, region.radius) ** dimension) / np.diff(
                edges**dimension
            )
        from scipy.stats import qmc

        lower, upper = np.clip(region.bounds, *self.model.domain.bounds)
        frame = Frame(lower, upper, float((upper - lower).max()))
        points = lower + qmc.Sobol(dimension, seed=0).random_base2(20) * (upper - lower)
        inside = in_region(region_table([region], frame), 0, frame.scaled(points).T, EXACTLY)
        radii = np.linalg.norm(points[inside] - self.bins.center, axis=1)
        return np.asarray(
            np.histogram(radii, edges)[0] * (upper - lower).prod() / 2**20 / self.volume
        )

    def start(self, release: Release, points: int) -> Array:
        """The share of a release in each cell.

        A point is spread over `points` cells an axis with Lagrange's weights, so that its first
        moments are right. With 4 the error no longer depends on where in a cell it lies.
        """
        if release.at is None:
            weights = self.coverage(release.region) * self.volume
            return np.asarray(weights / weights.sum())
        at = [math.dist(release.at, self.bins.center)] if self.radial else release.at  # type: ignore[arg-type]
        return outer([self._deposit(axis, x, points) for axis, x in enumerate(at)]).ravel()

    def _deposit(self, axis: int, x: float, points: int) -> Array:
        edges, count = self.edges[axis], self.shape[axis]
        if (points := min(points, count)) == 1:
            return start_shares(edges, x, x)
        place = (x - edges[0]) / self.width[axis] - 0.5
        first = math.floor(place) + 1 - points // 2
        if self.radial or not self.model.is_periodic(axis):
            first = min(max(first, 0), count - points)
            place = place if points > 2 else min(max(place, 0), count - 1)
        nodes = first + np.arange(points)
        weights = [math.prod((place - m) / (n - m) for m in nodes if m != n) for n in nodes]
        return np.bincount(nodes % count, weights, count)

    def to_bins(self, counts: Array) -> Array:
        """Counts whose last axis is the cells, in bins. Cells are cut along a smooth density."""
        counts = counts.reshape(*counts.shape[:-1], *self.shape)
        for k, (cells, bins) in enumerate(zip(self.shape, self.bins.shape, strict=True)):
            axis = k - len(self.shape)
            padding = [(int(i == counts.ndim + axis), 0) for i in range(counts.ndim)]
            below = np.pad(np.cumsum(counts, axis=axis), padding)
            if cells % bins == 0:
                below = below.take(np.arange(0, cells + 1, cells // bins), axis=axis)
            else:
                spline = interpolate.make_interp_spline(
                    self.edges[k], below, min(5, cells), axis=axis
                )
                below = spline(self.bins.edges(k))
            counts = np.diff(below, axis=axis)
        return counts
