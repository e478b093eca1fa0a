"""The Robin PDE by conservative finite volumes, extrapolated from grids of three sizes."""

import math
from collections.abc import Sequence

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Box, Model, Robin
from gpurobin.plan.bins import Bins
from gpurobin.plan.network import Network
from gpurobin.plan.walls import Walls, whole_sites
from gpurobin.reference.cells import Cells, conductance
from gpurobin.reference.expected import Expected
from gpurobin.reference.system import System
from gpurobin.schemes.base import is_reactive, mobile

# Cells along each axis of the coarsest grid, at least and at most, by the number of axes that vary.
_COARSEST = {0: (1, 1), 1: (150, 5000), 2: (20, 40), 3: (10, 10)}
# Explicit steps on the finest 3D grid number about 8000 times D t / width².
_LONGEST_EXPLICIT = 2.0


def finite_volumes(
    model: Model, times: Sequence[float] | Array, bins: Bins, earliest: float | None = None
) -> Expected:
    """`earliest` is the time whose profile the grid must resolve; by default the first after 0."""
    at = [float(t) for t in times]
    earliest = earliest or next((t for t in at if t > 0), 1.0)
    varies = [bins.center is not None or _varies(model, k) for k in range(len(bins.shape))]
    least, most = _COARSEST[sum(varies)]
    width = bins.upper - bins.lower
    crossings = max((D * at[-1] / width.min() ** 2 for _, D, _ in mobile(model)), default=0.0)
    implicit = sum(varies) < 3 or crossings > _LONGEST_EXPLICIT
    if implicit and sum(varies) == 3:
        least = most = 4
    coarse = []
    for axis, count in enumerate(bins.shape):
        needed = max([least, *_cells_needed(model, axis, width[axis], earliest)])
        aligned = math.ceil(min(needed, most) / count) * count
        coarse.append(aligned if aligned <= 1.2 * most else int(min(needed, most)))
    tolerance = 1e-8 if sum(varies) < 2 else 1e-6

    levels = []
    for factor in (1, 2, 4):
        shape = tuple(
            n * factor if varying else 1 for n, varying in zip(coarse, varies, strict=True)
        )
        cells = Cells(model, bins, shape)
        values = _system(cells).solve(_start(cells), at, implicit=implicit, tolerance=tolerance)
        levels.append(values | {"counts": cells.to_bins(values["counts"])})
    expected = Expected("finite volumes", {})
    for name in levels[0]:
        coarsest, middle, finest = (level[name] for level in levels)
        expected.values[name] = finest + (finest - middle) / 3
        expected.errors[name] = (
            np.abs(expected.values[name] - (middle + (middle - coarsest) / 3)) / 4
        )
    if at[0] == 0:
        exact = Cells(model, bins, bins.shape)
        expected.values["counts"][0] = _start(exact, points=1).reshape(-1, *bins.shape)
        expected.errors["counts"][0] = 0
    return expected


def _cells_needed(model: Model, axis: int, width: float, earliest: float) -> list[float]:
    """To resolve the first spreading, the layer that drift makes, and the range of a decay."""
    parts = zip(model.reactions, model.stoichiometries(), strict=True)
    fastest = max([1 / earliest, *(reaction.rate for reaction, p in parts if p.order == 1)])
    return [
        width * max(4 * math.sqrt(fastest / D), 1.5 * abs(drift[axis]) / D)
        for _, D, drift in mobile(model)
    ]


def _varies(model: Model, axis: int) -> bool:
    """Whether anything makes the solution depend on this coordinate."""
    lower, upper = (corner[axis] for corner in model.domain.bounds)
    for part in model.placed:
        region = part.region
        spans = (
            isinstance(region, Box) and region.lower[axis] <= lower and region.upper[axis] >= upper
        )
        if getattr(part, "at", None) is not None or not (region is None or spans):
            return True
    drifts = any(drift[axis] for _, _, drift in mobile(model)) and not model.is_periodic(axis)
    return drifts or is_reactive(model, axis)


def _start(cells: Cells, points: int | None = None) -> Array:
    model = cells.model
    # Spreading a point over four cells gives some a negative count, which only linear laws allow.
    points = points or (4 if Network.of(model).is_linear else 2)
    start = np.zeros((len(model.species), cells.size))
    for release in model.initial:
        moves = model.species[release.species].D > 0
        shares = cells.start(release, points if moves else 1)
        start[list(model.species).index(release.species)] += release.count * shares
    return start


def _system(cells: Cells) -> System:
    model, walls, faces = cells.model, Walls(cells.model), cells.walls()
    species = [(kind.D, model.drift(name)) for name, kind in model.species.items()]
    transport = [
        sum(
            cells.transport(axis, conductance(D, drift[axis], h), conductance(D, -drift[axis], h))
            for axis, h in enumerate(cells.width)
        )
        for D, drift in species
    ]

    def by_face(values: Sequence[object]) -> Array:
        return np.repeat(np.array(values), [wall.cell.size for wall in faces], axis=-1)

    outward, inward = (
        by_face(
            [
                [
                    conductance(D, way * f.outward_sign * drift[f.outward_axis], f.depth)
                    for f in faces
                ]
                for D, drift in species
            ]
        )
        for way in (1, -1)
    )
    index, cell = by_face([f.boundary for f in faces]), np.concatenate([f.cell for f in faces])
    reach = outward * by_face([f.area for f in faces]) / cells.volume[cell]
    sites = np.full(len(walls), math.inf)
    for wall in faces:
        if isinstance(boundary := walls.boundaries[wall.boundary], Robin) and boundary.capacity:
            area = wall.area * wall.cell.size
            sites[wall.boundary] = whole_sites(
                str(walls.names[wall.boundary]), boundary.capacity, area, 1e-9
            )
    # A wall that fills must slow down smoothly, however large its K.
    largest = np.where(np.isfinite(sites[index]), 1e3, 1e14) * (inward + outward)

    def exchange(K: Array, vacancy: Array) -> tuple[Array, Array]:
        """The half cell and the wall act in series, which eliminates the density at the wall."""
        active = np.minimum(K[:, index], largest) * vacancy[index]
        caught = active / np.maximum(active + inward, 1e-300)
        return reach * caught, walls.k_off[:, index] * (1 - caught)

    return System(cells, walls, transport, exchange, sites)
