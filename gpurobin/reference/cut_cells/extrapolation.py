"""The limit of the solutions on three grids, and its error."""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Model
from gpurobin.reference.expected import Expected

# From one grid to the next, errors fall by between these factors: at first and at second order.
_RATIOS = 2.0, 4.0
# Where they fall more slowly, the rest of the series is taken to be at most so many last changes.
_SLOWEST = 4.0


def _limit(levels: list[Array], ratio: Array, smooth: bool) -> tuple[Array, Array]:
    """`ratio` is by time and species."""
    coarsest, middle, finest = levels
    ratio = ratio.reshape(*ratio.shape, *[1] * (finest.ndim - 2))
    first, last, rate = middle - coarsest, finest - middle, ratio.clip(*_RATIOS)
    # One change may be small by chance, so the other counts too.
    change = np.maximum(np.abs(last), np.abs(first) / _RATIOS[1] / 2)
    if not smooth:
        return finest, change
    rest = 1 / np.maximum(np.minimum(ratio, _RATIOS[1]) - 1, 1 / _SLOWEST)
    error = np.maximum(change * rest, np.abs(last - first / rate) / 2)
    return finest + last / (rate - 1), error


def _sides(counts: Array) -> Array:
    """By time and species, the counts below each plane between bins."""
    axes = set(range(2, counts.ndim))
    return np.concatenate([counts.sum(tuple(axes - {k})).cumsum(axis=2) for k in axes], axis=2)


def extrapolated(
    model: Model, levels: list[dict[str, Array]], sites: Array, in_time: float, *, smooth: bool
) -> Expected:
    """`smooth` says that the last two grids have the same walls, but for their resolution."""
    found = {name: [level[name] for level in levels] for name in levels[0]}
    found["sides"] = [_sides(counts) for counts in found["counts"]]
    found["free"] = [sides[..., -1] for sides in found["sides"]]
    # One rate for all that a species does at a time keeps the limit's particles in balance.
    sums = [np.concatenate(pair, axis=2) for pair in zip(found["sides"], found["adsorbed"], strict=True)]
    first, last = np.linalg.norm(np.diff(sums, axis=0), axis=3)
    ratio = (first + 1e-300) / (last + 1e-300)

    expected = Expected("", {})
    for name, values in found.items():
        expected.values[name], expected.errors[name] = _limit(values, ratio, smooth)
    values, errors = expected.values, expected.errors
    errors["sides"] = errors["sides"].max(axis=2)
    del values["sides"], values["free"]

    released = [sum(r.count for r in model.initial if r.species == name) for name in model.species]
    for own in values.values():
        own.clip(0, out=own)
    free = released + values["produced"] - values["consumed"] - values["adsorbed"].sum(axis=2)
    counts = values["counts"].reshape(*free.shape, -1)
    found_free = counts.sum(axis=2)
    counts *= (free.clip(0) / np.maximum(found_free, 1e-300))[..., None]
    # Steps in time err by a share of all particles, of which a cell gets its own share.
    existed = np.add(released, values["produced"])
    rounding = in_time * existed.sum(axis=1, keepdims=True) * (existed > 0) + np.abs(free - found_free)
    for name, error in errors.items():
        extra = (..., *[None] * (error.ndim - 2))
        share = values[name] / np.maximum(existed, 1e-300)[extra] if name in values else 1.0
        error += rounding[extra] * np.sqrt(np.minimum(share, 1))
    # A run may round the number of sites the other way.
    one_site = values["adsorbed"] / sites
    errors["adsorbed"] += one_site
    for name in ("free", "sides"):
        errors[name] += one_site.sum(axis=2)
    return expected
