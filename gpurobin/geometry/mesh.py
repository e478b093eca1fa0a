"""The signed distance to a closed triangle mesh."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from gpurobin.arrays import Array
from gpurobin.geometry.field import PAD, Field, extend, interface

# Keeps nodes off the faces, edges and corners that modelled meshes have at round coordinates.
_OFF_ROUND = np.array([0.4871936, 0.5162477, 0.4937121])
_CANDIDATES = 8


def mesh_field(triangles: Array, resolution: int) -> Field:
    """Sample a mesh on `resolution` cubic cells along its longest side."""
    lower, upper = triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1))
    cell = (upper - lower).max() / resolution
    origin = lower - (PAD + _OFF_ROUND) * cell
    shape = tuple(int(n) for n in np.ceil((upper - origin) / cell) + PAD + 1)
    pieces = _split((triangles - origin) / cell, longest=2.0)

    inside = _inside(pieces, shape)
    seeds = interface(inside)
    if not seeds.any():
        return Field(origin, np.full(3, cell), np.ones(shape, np.float32), thin_share=1.0)
    nodes = np.argwhere(seeds).astype(float)
    feet = _nearest_points(pieces, nodes)
    normals = (nodes - feet) / np.maximum(np.linalg.norm(nodes - feet, axis=1), 1e-12)[:, None]
    values = extend(inside, seeds, feet.T, normals.T, np.ones(3))

    # Where the grid has lost a feature, the mesh lies far from the sampled surface.
    areas = np.linalg.norm(np.cross(*(pieces[:, 1:] - pieces[:, :1]).swapaxes(0, 1)), axis=1)
    lost = np.abs(ndimage.map_coordinates(values, pieces.mean(axis=1).T, order=1)) > 0.3
    thin_share = float(np.average(lost, weights=areas))
    return Field(origin, np.full(3, cell), values * np.float32(cell), thin_share)


def _split(triangles: Array, longest: float) -> Array:
    """Halve triangles across their longest edge until no edge is longer than `longest`."""
    done = []
    while len(triangles):
        lengths = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
        small = lengths.max(axis=1) <= longest
        done.append(triangles[small])
        order = (lengths[~small].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(triangles[~small], order[:, :, None], axis=1).swapaxes(0, 1)
        middle = (a + b) / 2
        triangles = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
    return np.concatenate(done)


def _inside(pieces: Array, shape: tuple[int, ...]) -> Array:
    """Nodes with an odd number of triangles below them along z, which no normal has a say in."""
    flips = np.zeros(shape, np.uint8)
    corner = np.ceil(pieces[:, :, :2].min(axis=1))
    for step in np.ndindex(2, 2):
        column = corner + step
        x, y = np.moveaxis(pieces[:, :, :2] - column[:, None], 2, 0)
        # Twice the area that the column makes with each edge: the weight of the opposite corner.
        weights = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(y, -1, 1) * np.roll(x, -2, 1)
        hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        z = (weights[hit] * pieces[hit, :, 2]).sum(axis=1) / weights[hit].sum(axis=1)
        np.add.at(flips, (*column[hit].T.astype(int), np.ceil(z).astype(int)), 1)
    return np.asarray(np.cumsum(flips, axis=2, dtype=np.uint8) % 2 == 1)


def _nearest_points(pieces: Array, nodes: Array) -> Array:
    from trimesh.triangles import closest_point

    tree = KDTree(pieces.mean(axis=1))
    count = min(_CANDIDATES, len(pieces))
    feet = []
    for part in np.array_split(nodes, len(nodes) // 2**15 + 1):
        near = tree.query(part, k=count)[1].ravel()
        with np.errstate(divide="ignore", invalid="ignore"):  # slivers have no nearest point
            found = closest_point(pieces[near], np.repeat(part, count, axis=0))
        found = np.where(np.isfinite(found), found, pieces[near, 0]).reshape(-1, count, 3)
        best = np.linalg.norm(found - part[:, None], axis=2).argmin(axis=1)
        feet.append(found[np.arange(len(part)), best])
    return np.concatenate(feet)
