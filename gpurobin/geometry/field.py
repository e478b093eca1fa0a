"""Signed distances on a grid, which is how meshes and images reach the kernels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpurobin.arrays import Array

PAD = 3
"""Layers of nodes around a shape, so that the grid ends clear of its surface."""


@dataclass(frozen=True)
class Field:
    """Distances (negative inside the shape) at the nodes origin + index × spacing."""

    origin: Array
    spacing: Array
    values: Array
    thin_share: float = 0.0
    """The share of the surface that belongs to features thinner than the grid resolves."""


def neighbours(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Index an array with these for the lower and the upper end of each edge along `axis`."""
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))


def interface(inside: Array) -> Array:
    """The nodes with a neighbour on the other side of the surface."""
    nodes = np.zeros_like(inside)
    for axis in range(inside.ndim):
        low, high = neighbours(axis)
        crossed = inside[low] != inside[high]
        nodes[low] |= crossed
        nodes[high] |= crossed
    return nodes


def crossings(values: Array, origin: Array, spacing: Array) -> Iterator[tuple[int, Array]]:
    """For each axis, the (dimension, n) points where the surface cuts grid edges along it."""
    inside = values < 0
    for axis in range(values.ndim):
        low, high = neighbours(axis)
        index = np.nonzero(inside[low] != inside[high])
        first, second = values[low][index], values[high][index]
        points = np.array(index, float)
        points[axis] += first / (first - second)
        yield axis, origin[:, None] + points * spacing[:, None]


def extend(inside: Array, seeds: Array, feet: Array, normals: Array, spacing: Array) -> Array:
    """Signed distances at every node, from the surface's nearest points to the `seeds` nodes.

    `feet` (relative to node 0) and `normals` are (dimension, seeds) arrays. Each stands for a flat
    piece of surface about a cell wide, so that distances stay smooth close to the wall.
    """
    nearest = ndimage.distance_transform_edt(
        ~seeds, sampling=spacing, return_distances=False, return_indices=True
    )
    number = np.cumsum(seeds, dtype=np.int32).reshape(seeds.shape) - 1
    feet, normals = feet.astype(np.float32), normals.astype(np.float32)
    cell = spacing.astype(np.float32)
    values = np.empty(inside.shape, np.float32)
    slab = max(1, 2**18 // inside[0].size)
    for start in range(0, len(values), slab):
        part = slice(start, start + slab)
        seed = number[tuple(nearest[:, part])]
        index = list(np.indices(seed.shape, dtype=np.float32, sparse=True))
        index[0] += start
        offsets = [at * h - foot[seed] for at, h, foot in zip(index, cell, feet, strict=True)]
        height = sum(offset * normal[seed] for offset, normal in zip(offsets, normals, strict=True))
        aside = np.sqrt(np.maximum(sum(offset**2 for offset in offsets) - height**2, 0))
        distance = np.hypot(height, np.maximum(aside - cell.max(), 0))
        values[part] = np.maximum(distance, 1e-4 * cell.min()) * np.where(inside[part], -1, 1)
    return values
