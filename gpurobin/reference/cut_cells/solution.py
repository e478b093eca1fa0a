"""One solution: on three grids, and their limit."""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.reference.bins import Bins
from gpurobin.reference.cut_cells.binning import Binning
from gpurobin.reference.cut_cells.budget import admit
from gpurobin.reference.cut_cells.cover import Cover
from gpurobin.reference.cut_cells.equations import Equations, reacts, sites_on
from gpurobin.reference.cut_cells.evolution import Evolution
from gpurobin.reference.cut_cells.extrapolation import Refinement, extrapolated, missed_layers
from gpurobin.reference.cut_cells.grid import Grid
from gpurobin.reference.cut_cells.placing import Placing
from gpurobin.reference.cut_cells.refinement import cuts_voxels, halvings
from gpurobin.reference.expected import Expected, boundary_names
from gpurobin.reference.work import portion, stages

# The share of the tolerance that is left to the steps in time.
_IN_TIME = 0.1


def on_three_grids(cover: Cover, times: Array, bins: Bins, tolerance: float) -> Expected:
    """This cover is the coarsest."""
    model, (covers, has_rims) = cover.space.model, halvings(cover)
    cells = [len(own) for own in covers]
    admit(model, cells[-1])
    refinement = Refinement(sum(not cuts_voxels(own).any() for own in covers), has_rims)
    levels: list[dict[str, Array]] = []
    # The finest comes first, as it has the areas that give the sites.
    for _ in stages(cells, cells[::-1]):
        with portion(0.25):
            grid = Grid(covers.pop())
        if not levels:
            sites, unseen = sites_on(grid), reacts(model).any(axis=0) & (grid.areas == 0)
        levels.insert(0, _solved(grid, sites, times, bins, _IN_TIME * tolerance))
    expected = extrapolated(model, bins, levels, sites, _IN_TIME * tolerance, refinement)
    expected.method = f"cut cells, {cells[-1]:,} at the finest"
    expected.unseen = [boundary_names(model)[index] for index in np.flatnonzero(unseen)]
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
