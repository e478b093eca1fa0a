"""Keeping steps out of meshes and images, which are known only as distances on a grid."""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.box import Lanes
from gpurobin.backends.numpy.own_clocks.step import Launch
from gpurobin.geometry.distance import nearest_wall, normalised


def _confined(launch: Launch, p: Array) -> Array:
    return launch.wrapped(launch.mirrored_in(p))


def _tunnels(launch: Launch, start: Array, before: Array, end: Array, after: Array) -> Array:
    """Which straight moves between open points pass through a solid."""
    thinnest = launch.a.thinnest
    length, direction = normalised(launch.wrapped(end - start))
    searching = np.flatnonzero(length > before + after + thinnest / 2)
    gone, blocked = before + thinnest / 2, np.zeros(length.size, bool)
    while searching.size:
        sample = _confined(launch, start[:, searching] + gone[searching] * direction[:, searching])
        clearance = nearest_wall(launch.a.solids, sample).distance
        blocked[searching] = clearance < -thinnest / 4
        gone[searching] += np.maximum(clearance, 0) + thinnest / 2
        searching = searching[~blocked[searching] & (gone < length - after)[searching]]
    return blocked


def out_of_sampled_solids(launch: Launch, step: Lanes, end: Array) -> Array:
    """Mirror out what a corner left in a solid. If that fails, or tunnels, go back."""
    solids, margin = launch.a.solids, launch.a.margin
    distance, stuck = np.zeros_like(end[0]), np.arange(step.row.size)
    for tries in range(3):
        distance[stuck], normal, _face = nearest_wall(solids, end[:, stuck])
        inside = distance[stuck] < margin / 2
        stuck, normal = stuck[inside], normal[:, inside]
        if tries < 2:
            mirrored = end[:, stuck] + (3 * margin - 2 * distance[stuck]) * normal
            end[:, stuck] = _confined(launch, mirrored)
    refused = _tunnels(launch, step.x, np.maximum(step.clearance, 0), end, distance)
    refused[stuck] = True
    return np.where(refused, step.x, end)
