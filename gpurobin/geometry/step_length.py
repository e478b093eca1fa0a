"""How long a step may be at a point: the twin of cuda_kernels/own_clocks/step_length.cuh.

Each feature allows σ = max(its least σ, its distance / a few).
"""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.distance import distance_to_edge, distance_to_others, near, probe, probe_wall
from gpurobin.geometry.table import LEAST_EDGE_SIGMA, LEAST_SIGMA, LINK, Table

WALL_SIGMAS = 3


def allowed_sigma(
    solids: Table, edges: Table, half: Array, edge_sigmas: float, x: Array
) -> tuple[Array, Array]:
    """The largest σ at each point, and a lower bound on its distance to the curved walls."""
    clearance = distance_to_others(solids, x)
    sigma = np.minimum(clearance, distance_to_others(edges, x)) / edge_sigmas
    for points, rows in near(solids, x):
        least, distance = solids.numbers[rows].T, probe_wall(solids, rows, x[:, points]).distance
        to_edge = distance_to_edge(solids, rows, x[:, points])
        allowed = np.minimum(
            np.maximum(least[LEAST_SIGMA], distance / WALL_SIGMAS),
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
