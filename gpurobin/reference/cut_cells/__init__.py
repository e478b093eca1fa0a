"""The Robin PDE on any geometry, by cut-cell finite volumes on a tree of cells.

space      the open chords of lines, from `bodies` and `voxels`
cover      the cells of a `tree` that are not solid, refined by `features` and `refinement`
grid       their `pieces`, with links and walls; `placing` and `binning` go in and out
equations  what moves particles between pieces, solved by `evolution` and `implicit`
"""

import math
from collections.abc import Sequence

import numpy as np

from gpurobin.arrays import Array, slabs
from gpurobin.errors import ModelError
from gpurobin.memory import require_memory
from gpurobin.model import Image, Model
from gpurobin.reference.bins import Bins
from gpurobin.reference.cut_cells.binning import Binning
from gpurobin.reference.cut_cells.cover import Cover
from gpurobin.reference.cut_cells.equations import Equations, sites_on
from gpurobin.reference.cut_cells.evolution import Evolution
from gpurobin.reference.cut_cells.extrapolation import extrapolated, missed_layers
from gpurobin.reference.cut_cells.features import resolved, unseen_boundaries
from gpurobin.reference.cut_cells.grid import Grid
from gpurobin.reference.cut_cells.placing import Placing
from gpurobin.reference.cut_cells.refinement import adapted, cuts_voxels, halvings
from gpurobin.reference.cut_cells.space import Space
from gpurobin.reference.expected import Expected, NoReference
from gpurobin.reference.reactions import Reactions
from gpurobin.reference.walls import Reactivities
from gpurobin.reference.work import stages

USUAL_TOLERANCE = {2: 1e-4, 3: 1e-3}
"""By dimension, as a share of the particles."""

# By dimension, the finest grid's cells in a first solution, and at most in a second one that only
# accuracy asks for. What the geometry asks for may take up to the last number.
_FIRST, _SECOND, _MOST = {2: 16_000, 3: 64_000}, {2: 250_000, 3: 640_000}, 12_000_000
# Below a quarter of the usual tolerance, a second solution may be up to so many times as large.
_PATIENCE = 8
_FOR_A_VERDICT = 5e-3
# The share of the tolerance that is left to the steps in time.
_IN_TIME = 0.1
# For each cell of the finest grid, and more for each species.
_BYTES = 700, 700


def cut_cells(model: Model, times: Sequence[float], bins: Bins, tolerance: float) -> Expected:
    """A small solution, and then, if its error exceeds the tolerance, a large one."""
    at, dimension, growth = np.array(times, float), model.dimension, 4**model.dimension
    Expected.zeros("", model, at.size, bins)  # refuses too many bins at once
    _admit_images(model)
    effort, parts = _effort(model, at), stages(range(4), [1, 3, 2, 14])

    next(parts)
    cover = resolved(Cover.of(Space.of(model)), _MOST // len(model.species) // growth)
    cover = adapted(cover, at, int(_FIRST[dimension] / growth / math.sqrt(effort)))
    next(parts)
    expected = _on_three_grids(cover, at, bins, tolerance)
    error = expected.error / max(expected.particles(model), 1e-30)

    def cells_for(goal: float) -> float:
        return float(len(cover) * (1.5 * error / goal) ** (dimension / 2))

    patience = min(max(USUAL_TOLERANCE[dimension] / tolerance / 4, 1), _PATIENCE)
    most = _SECOND[dimension] / growth * patience
    # A model that is slow to solve gets fewer cells, unless it would then get no verdict.
    most = min(max(most / effort, cells_for(_FOR_A_VERDICT)), most / math.sqrt(len(model.species)))
    cells = min(cells_for(tolerance), most)
    if error > tolerance and cells > 1.5 * len(cover):
        goal = max(tolerance, error * (len(cover) / cells) ** (2 / dimension))
        next(parts)
        finer = adapted(cover, at, int(cells))
        next(parts)
        if len(finer) > len(cover):
            expected = _on_three_grids(finer, at, bins, min(goal, 4 * tolerance))
    list(parts)
    return expected


def _effort(model: Model, times: Array) -> float:
    """For each cell, beside one species that is linear with constant K."""
    K = Reactivities.of(model)
    fills = any(getattr(boundary, "fills", False) for boundary in model.boundaries.values())
    stepped = fills or K.ramps or not Reactions(model).is_linear
    return len(model.species) * (4 if stepped else 1) * math.sqrt(K.cuts(times[-1]).size - 1 or 1)


def _admit(model: Model, cells: float) -> None:
    try:
        size = cells * (_BYTES[0] + _BYTES[1] * len(model.species))
        require_memory(size, f"a grid of {cells:.2g} cells", "solve a part of the geometry")
    except ModelError as error:
        raise NoReference(str(error)) from None


def _admit_images(model: Model) -> None:
    """Before any work. The voxels at walls, and about as many behind them, are all cells."""
    for shape in (model.domain, *model.obstacles.values()):
        if isinstance(shape, Image):
            mask = shape.open_voxels()
            parts = (mask[part] for part in slabs(mask.shape, least=8))
            faces = sum(np.diff(part, axis=k).sum() for part in parts for k in range(mask.ndim))
            inside = np.diff(np.clip(shape.bounds, *model.domain.bounds), axis=0).prod()
            share = inside / np.ptp(shape.bounds, axis=0).prod() if shape is not model.domain else 1
            _admit(model, min(2 * faces, mask.sum()) * share)


def _on_three_grids(cover: Cover, times: Array, bins: Bins, tolerance: float) -> Expected:
    model = cover.space.model
    covers = halvings(cover)
    _admit(model, len(covers[-1]))
    alike = sum(not cuts_voxels(own).any() for own in covers)
    in_time, cells, levels = _IN_TIME * tolerance, len(covers[-1]), list[dict[str, Array]]()
    # The finest comes first, as it has the areas that give the sites.
    sites, unseen = np.zeros(0), list[str]()
    for _ in stages(range(3), [len(cover) for cover in covers[::-1]]):
        part = stages(range(2), [1, 2])
        next(part)
        grid = Grid(covers.pop())
        if not sites.size:
            sites, unseen = sites_on(grid), unseen_boundaries(grid)
        next(part)
        levels.insert(0, _solved(grid, sites, times, bins, in_time))
        list(part)
    expected = extrapolated(model, bins, levels, sites, in_time, alike)
    expected.method, expected.unseen = f"cut cells, {cells:,} at the finest", unseen
    return expected


def _solved(
    grid: Grid, sites: Array, times: Array, bins: Bins, tolerance: float
) -> dict[str, Array]:
    model, placing = grid.space.model, Placing(grid)
    equations, binning = Equations(placing, sites), Binning(placing, bins)
    moves = [kind.D > 0 for kind in model.species.values()]
    releases = [placing.releases(name) for name in model.species]
    start = np.array(
        [(placing.spread if m else placing.totals)(r) for m, r in zip(moves, releases, strict=True)]
    )
    placed = [
        binning.exactly(own) if times[0] == 0 or not moving else None
        for own, moving in zip(releases, moves, strict=True)
    ]
    del placing, releases, grid.blocks
    values = Expected.zeros("", model, times.size, bins).values
    beside = np.zeros((times.size, equations.walls.species.size), np.float32)
    for t, y in enumerate(Evolution(equations, tolerance).states(equations.state(start), times)):
        for s, counts in enumerate(equations.densities(y) * grid.volume):
            if (exact := placed[s]) is None or (moves[s] and times[t]):
                found = binning(counts)
            elif moves[s]:
                found = exact.sum(axis=1)
            else:
                # Those that have never moved are still just where they were released.
                kept = (counts / np.maximum(start[s], 1e-300)).clip(0, 1)
                found = exact @ kept + binning(counts - kept * start[s])
            values["counts"][t, s] = found.reshape(bins.shape)
        beside[t] = equations.walls.beside(y)
        values["adsorbed"][t] = equations.adsorbed(y)
        for name, total in equations.reactions.totals(equations.fired(y)).items():
            values[name][t] = total
    return values | {"missed": missed_layers(equations, times, beside)}
