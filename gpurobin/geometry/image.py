"""A smooth wall through a segmented image.

Voxel faces have up to 1.5 times the area of the surface that they stand for, at any resolution.
The wall is instead the half-way level of the blurred image. Blurring would erase what is one voxel
thin, so those voxels are put back.
"""

from typing import Any

import numpy as np
from scipy import ndimage, special

from gpurobin.arrays import Array
from gpurobin.geometry.field import PAD, Field, extend, interface

_BLUR = 1.4  # voxels


def image_field(mask: Array, origin: Array, voxel: Array, beyond: list[dict[str, Any]]) -> Field:
    """The distance to the True voxels. `beyond` has `numpy.pad` options for each axis."""
    for axis, options in enumerate(beyond):
        mask = np.pad(mask, [(PAD * (k == axis),) * 2 for k in range(mask.ndim)], **options)
    first_node = origin + (0.5 - PAD) * voxel
    level, thin = _level(mask)
    inside = level < 0
    seeds = interface(inside)
    if not seeds.any():
        far = np.float32(np.linalg.norm(voxel * mask.shape))
        return Field(first_node, voxel, np.where(inside, -far, far))

    nodes = np.array(np.nonzero(seeds))
    slope = np.array([_slope(level, nodes, axis) / voxel[axis] for axis in range(mask.ndim)])
    steepness = np.linalg.norm(slope, axis=0)
    normals = slope / steepness
    feet = nodes * voxel[:, None] - level[seeds] / steepness * normals
    del level
    thin_share = min(1.0, 3 * np.count_nonzero(thin) / nodes.shape[1])
    return Field(first_node, voxel, extend(inside, seeds, feet, normals, voxel), thin_share)


def _level(mask: Array) -> tuple[Array, Array]:
    """A function that is negative inside and about linear across the wall, and the thin voxels."""
    # A staircase is never far from its smooth wall. More than that is a small feature being lost.
    sharp = _blurred_distance(mask, 0.7)
    level = np.clip(_blurred_distance(mask, _BLUR), sharp - 0.35, sharp + 0.35)
    del sharp
    # Blurring moves a curved wall towards its centre. The volume that this costs, over the area
    # nearby, says how far to move it back.
    lost = ndimage.gaussian_filter(mask - np.clip(0.5 - level, 0, 1), 2 * _BLUR)
    area = ndimage.gaussian_filter(np.maximum(1 - np.abs(level), 0), 2 * _BLUR)
    level -= np.clip(lost / np.maximum(area, 1e-6), -0.4, 0.4)

    # A voxel is thin unless it is in, or next to, a block of two of its kind along every axis.
    block, around = np.ones((2,) * mask.ndim, bool), np.ones((3,) * mask.ndim, bool)
    thin = np.zeros_like(mask)
    for phase in (mask, ~mask):
        thin |= phase & ~ndimage.binary_dilation(ndimage.binary_opening(phase, block), around)
    side = np.where(mask, np.float32(-1), np.float32(1))
    restored = ndimage.binary_dilation(thin, around) & (level * side < 0.35)
    # What is wrong by half a voxel is no step of a staircase, but a feature that the blur lost.
    restored |= level * side < -0.5
    level[restored] = 0.5 * side[restored]
    return level, thin


def _blurred_distance(mask: Array, width: float) -> Array:
    """In voxels. It is exact near a flat wall, across which the blurred image is a normal CDF."""
    blurred = ndimage.gaussian_filter(mask.astype(np.float32), width, mode="nearest")
    return np.asarray(special.ndtri(np.clip(blurred, 1e-4, 1 - 1e-4)) * np.float32(-width))


def _slope(level: Array, nodes: Array, axis: int) -> Array:
    """The central difference, or on a ridge the one-sided difference that crosses the wall."""
    here = level[tuple(nodes)]
    step = (np.arange(level.ndim) == axis)[:, None]
    last = np.array(level.shape)[:, None] - 1
    before = here - level[tuple(np.clip(nodes - step, 0, last))]
    after = level[tuple(np.clip(nodes + step, 0, last))] - here
    crosses = ((here - before < 0) != (here < 0)) | ((here + after < 0) != (here < 0))
    steeper = np.where(np.abs(before) > np.abs(after), before, after)
    return np.asarray(np.where(crosses & (before * after <= 0), steeper, (before + after) / 2))
