"""Each scheme's own law: what it gives on average at its finite step.

A correct program matches its law at any settings, and the law approaches the PDE as the step
shrinks. Testing the two apart tells a scheme's bias from a bug.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Model
from gpurobin.plan.bins import Bins
from gpurobin.plan.grid import release_weights
from gpurobin.plan.walls import Walls
from gpurobin.reference.cells import Cells
from gpurobin.reference.expected import Expected, NoReference
from gpurobin.reference.laws.kramers import kramers_law
from gpurobin.reference.laws.positions import position_law
from gpurobin.reference.laws.telegraph import telegraph_law
from gpurobin.reference.pde import pde
from gpurobin.reference.system import System
from gpurobin.schemes import Compartments, Langevin, Lattice, Scheme, Smoluchowski, Telegraph


def scheme_law(model: Model, scheme: Scheme, times: Sequence[float], bins: Bins) -> Expected:
    if isinstance(scheme, Compartments):
        return _rate_equations(model, scheme, times, bins)
    if not isinstance(scheme, Lattice | Smoluchowski | Telegraph | Langevin):
        if not model.is_plain_box:
            raise NoReference(f'{scheme.kind} has a known law in boxes only; use against="pde"')
        return pde(model, times, bins)
    if model.dimension > 1:
        raise NoReference(f'the law of {scheme.kind} is solved in 1D only; use against="pde"')
    if isinstance(scheme, Lattice | Smoluchowski):
        return position_law(model, scheme, times, bins)
    if model.reactions:
        raise NoReference(f'the law of {scheme.kind} has no reactions; use against="pde"')
    if isinstance(scheme, Telegraph):
        return telegraph_law(model, scheme, times, bins)
    return kramers_law(model, scheme, times, bins)


def _rate_equations(
    model: Model, scheme: Compartments, times: Sequence[float], bins: Bins
) -> Expected:
    """The exact mean of a linear network, and the limit of many molecules for any other."""
    shape = scheme.cells(model)
    cells, walls = Cells(model, bins, shape), Walls(model, scheme)
    hops = np.array(
        [scheme.hop_rates(s.D, np.array(model.drift(k))) for k, s in model.species.items()]
    )
    transport = [
        sum(cells.transport(k, *hop[[2 * k + 1, 2 * k]] * h) for k, h in enumerate(cells.width))
        for hop in hops
    ]
    index = np.concatenate([np.full(wall.cell.size, wall.boundary) for wall in cells.walls()])

    def exchange(K: Array, vacancy: Array) -> tuple[Array, Array]:
        capture = (hops * walls.probability(K))[:, index]
        return capture, 0 * capture

    start = np.zeros((len(hops), cells.size))
    for release in model.initial:
        weights = release_weights(release, *model.domain.bounds, shape).ravel()
        start[list(model.species).index(release.species)] += release.count * weights
    system = System(cells, walls, transport, exchange, np.full(len(walls), math.inf))
    values = system.solve(start, times, implicit=len(shape) < 3, tolerance=1e-8)
    counts = values["counts"].reshape(len(times), len(hops), *shape)
    return Expected("rate equations of the cells", values | {"counts": bins.gather(counts)})
