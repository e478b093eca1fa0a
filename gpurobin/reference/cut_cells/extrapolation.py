"""The limit of the solutions on three grids, and its error."""

import math
from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Model
from gpurobin.reference.bins import Bins
from gpurobin.reference.cut_cells.equations import Equations, reacts
from gpurobin.reference.expected import Expected, boundary_names
from gpurobin.reference.walls import changes, reactivity

# From one grid to the next, errors fall by between these factors: at first and at second order.
_RATIOS = 2.0, 4.0
# The error is taken to be at most so many times the last change, and at least one part in so many.
_SLOWEST, _FASTEST = 4.0, 2.0
# Where a rim falls within its cell makes the ratio erratic, and errors there are of nearly first
# order. About this share of the last change is still to come.
_AT_RIMS = 0.8
# Cells so many times as wide as the layer at a wall do not show it.
_THIN = 2.0


@dataclass(frozen=True)
class Refinement:
    """What is known of how the solutions on three grids approach their limit."""

    alike: int
    """So many of the last have the same walls. Those before have cells larger than voxels."""
    has_rims: bool

    def limit(self, levels: list[Array], ratio: Array) -> tuple[Array, Array]:
        """And its error. `ratio` is that of the two changes, by time and species."""
        coarsest, middle, finest = levels
        first, last = middle - coarsest, finest - middle
        # One change may be small by chance, so the other counts too.
        change = np.maximum(np.abs(last), np.abs(first) / (2 * _RATIOS[1]))
        if self.alike < 2:
            return finest, change
        if self.alike == 2:
            return finest + last / (_RATIOS[1] - 1), change
        if self.has_rims:
            change = np.maximum(change, np.abs(first) / (_RATIOS[1] - 1))
            return finest + _AT_RIMS * last, change / _AT_RIMS
        ratio = ratio.reshape(*ratio.shape, *[1] * (finest.ndim - 2))
        rate, rest = ratio.clip(*_RATIOS), 1 / (ratio - 1).clip(1 / _SLOWEST, _FASTEST)
        return finest + last / (rate - 1), change * rest + np.abs(last - first / rate)


def extrapolated(
    model: Model,
    bins: Bins,
    levels: list[dict[str, Array]],
    sites: Array,
    in_time: float,
    refinement: Refinement,
) -> Expected:
    found = {name: [level[name] for level in levels] for name in levels[0]}
    missed = found.pop("missed")[-1]
    found["sides"] = [bins.sides(counts) for counts in found["counts"]]
    found["free"] = [sides[..., -1] for sides in found["sides"]]
    # One rate for all that a species does at a time keeps the limit's particles in balance.
    sums = [
        np.concatenate(pair, axis=2) for pair in zip(found["sides"], found["adsorbed"], strict=True)
    ]
    first, last = np.linalg.norm(np.diff(sums, axis=0), axis=3)
    ratio = (first + 1e-300) / (last + 1e-300)

    expected = Expected("", {})
    for name, three in found.items():
        expected.values[name], expected.errors[name] = refinement.limit(three, ratio)
    values, errors = expected.values, expected.errors
    errors["sides"] = errors["sides"].max(axis=2)
    del values["sides"], values["free"]

    released = [sum(r.count for r in model.initial if r.species == name) for name in model.species]
    existed = np.add(released, values["produced"].clip(0))
    unbalanced = _balance(values, existed)
    in_steps = in_time * existed.sum(axis=1, keepdims=True) * (existed > 0) + unbalanced
    # A run may round the number of sites the other way.
    at_walls = missed + values["adsorbed"] / sites
    errors["adsorbed"] += at_walls
    for name, error in errors.items():
        further = in_steps + at_walls.sum(axis=2) * (name in ("counts", "free", "sides"))
        # Of an error in all particles, a part gets more than its share: the root of that.
        share = values[name].T / np.maximum(existed, 1e-300).T if name in values else 1.0
        error += (further.T * np.sqrt(np.minimum(share, 1))).T
    return expected


def _balance(values: dict[str, Array], existed: Array) -> Array:
    """Make no count negative and the bins sum to what is left. Returns how far off they were."""
    for own in values.values():
        own.clip(0, out=own)
    free = existed - values["consumed"] - values["adsorbed"].sum(axis=2)
    found = values["counts"].reshape(*free.shape, -1).sum(axis=2)
    values["counts"] = (values["counts"].T * (free.clip(0) / np.maximum(found, 1e-300)).T).T
    return np.asarray(np.abs(free - found))


def missed_layers(equations: Equations, times: Array, beside: Array) -> Array:
    """By time, species and boundary: what layers far thinner than a cell may give or take.

    Every grid misses those alike. `beside` is the density times the area, by time and wall flux.
    """
    model, walls, names = equations.model, equations.walls, boundary_names(equations.model)
    missed = np.zeros((times.size, len(model.species), len(names)))
    widths = equations.grid.widths[walls.facets.piece].max(axis=1)
    for s, b in np.argwhere(reacts(model)):
        name, own = list(model.species)[s], (walls.species == s) & (walls.facets.boundary == b)
        D, width, found = model.species[name].D, widths[own], dict[float, Array]()
        for begin, end, change in changes(reactivity(model, names[b], name), times):
            depth, t = math.sqrt(D * (end - begin)), times.searchsorted(end)
            thin = width > _THIN * max(depth, D / change)
            # A layer that has grown thick is no longer missed, however it began.
            taken = min(change * (end - begin), 2 * depth / math.sqrt(math.pi))
            found.setdefault(begin, np.zeros(times.size))[t:] = (
                taken * beside[t, own] @ thin if thin.any() else 0
            )
        missed[:, s, b] = sum(found.values())
    return missed
