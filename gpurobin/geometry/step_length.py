"""How long a step may be at a point: the twin of cuda_kernels/own_clocks/step_length.cuh.

Each feature allows σ = max(its least σ, its distance / a few).
"""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.distance import distance_to_edge, distance_to_others, near, probe, probe_wall
from gpurobin.geometry.table import FAR, LEAST_EDGE_SIGMA, LEAST_SIGMA, LINK, Table

_WALL_SIGMAS = 3
_FLUSH = 0.99
FLAT_UP_TO = 6
"""A wall counts as flat to steps of up to this many times its least σ."""


def allowed_sigma(
    solids: Table, edges: Table, half: Array, edge_sigmas: float, x: Array
) -> tuple[Array, Array]:
    """The largest σ at each point, and a lower bound on its distance to the curved walls."""
    clearance = distance_to_others(solids, x)
    sigma = np.minimum(clearance, distance_to_others(edges, x)) / edge_sigmas
    for points, rows in near(solids, x):
        least, distance = solids.numbers[rows].T, probe_wall(solids, rows, x[:, points]).distance
        to_edge = distance_to_edge(solids, rows, x[:, points])
        flat = np.clip(distance / _WALL_SIGMAS, least[LEAST_SIGMA], FLAT_UP_TO * least[LEAST_SIGMA])
        allowed = np.minimum(
            np.maximum(flat, distance / edge_sigmas),
            np.maximum(least[LEAST_EDGE_SIGMA], to_edge / edge_sigmas),
        )
        sigma[points] = np.minimum(sigma[points], allowed)
        clearance[points] = np.minimum(clearance[points], distance)

    # The edge of a patch lies both on its wall and on the surface of its region.
    to_walls = [half[axis] + side * x[axis] for axis in range(len(x)) for side in (1, -1)]
    for points, rows in near(edges, x):
        wall = np.minimum(edges.codes[rows, LINK], len(to_walls))
        to_wall = np.array([*to_walls, clearance])[wall, points]
        distance = np.maximum(np.abs(probe(edges, rows, x[:, points]).distance), to_wall)
        allowed = np.maximum(edges.numbers[rows, LEAST_SIGMA], distance / edge_sigmas)
        sigma[points] = np.minimum(sigma[points], allowed)
    return sigma, clearance


def sigma_at_corners(solids: Table, to_box: Array, edge_sigmas: float, x: Array) -> Array:
    """A step is pushed by one curved wall, so it must not be near another wall as well."""
    distances, normals = np.full((2, x.shape[1]), FAR, x.dtype), np.zeros((2, *x.shape), x.dtype)
    least = distances[0].copy()
    for points, rows in near(solids, x):
        distance, normal, _ = probe_wall(solids, rows, x[:, points])
        first, second = distance < distances[:, points]
        for kept, found in ((distances, distance), (normals, normal)):
            nearest, next_nearest = kept[..., points]
            kept[1][..., points] = np.where(first, nearest, np.where(second, found, next_nearest))
            kept[0][..., points] = np.where(first, found, nearest)
        least[points] = np.where(first, solids.numbers[rows, LEAST_EDGE_SIGMA], least[points])
    flush = (normals[0] * normals[1]).sum(axis=0) >= _FLUSH
    other = np.minimum(np.where(flush, FAR, distances[1]), to_box)
    return np.asarray(np.maximum(least, np.maximum(distances[0], other) / edge_sigmas))
