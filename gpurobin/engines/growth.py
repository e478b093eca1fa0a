"""How many particles a run may come to hold."""

import math

import numpy as np

from gpurobin.arrays import Array
from gpurobin.plan import Plan

MOST_GROWTH = 64.0
"""No more is provided for. Walls may well prevent it, and batches would be needlessly small."""

# Of the first step, against the fastest rate. The mean then errs by under 1%.
_FIRST_STEP = 2**-10


def load(plan: Plan) -> float:
    """The particles that one replicate releases or creates, or its counts on a grid."""
    if plan.scheme.on_grid:
        return math.prod(plan.scheme.cells(plan.model)) * len(plan.model.species)
    return plan.initial_count + plan.reactions.birth_rate * (plan.options.times or [0])[-1]


def growth(plan: Plan) -> float:
    """The most descendants that a particle has on average at any time, if walls take none.

    A reaction in a region counts as if it happened everywhere, or, unless it multiplies particles,
    nowhere, whichever gives more.
    """
    channels, species = plan.reactions.first_order, len(plan.model.species)
    if not branching_rate(plan):
        return 1.0
    rates = np.zeros((2, species, species))
    for channel in channels:
        always = not channel.regional or len(channel.products) > 1
        rates[: 1 + always, :, channel.reactant] += channel.rate * channel.change
    return max(_most_descendants(each, (plan.options.times or [0])[-1]) for each in rates)


def branching_rate(plan: Plan) -> float:
    """No population grows faster than this exponential rate."""
    rates = np.zeros(len(plan.model.species))
    for channel in plan.reactions.first_order:
        rates[channel.reactant] += channel.rate * max(len(channel.products) - 1, 0)
    return float(rates.max())


def _most_descendants(rates: Array, end: float) -> float:
    """The largest column sum of exp(rates × t), at times that double up to `end`."""
    turnover, most = float(np.abs(rates).sum(axis=0).max()) * end, 1.0
    doublings = max(math.frexp(turnover / _FIRST_STEP)[1], 0)
    mean = np.eye(len(rates)) + rates * math.ldexp(end, -doublings)
    for _ in range(doublings):
        mean = mean @ mean
        if (most := max(most, float(mean.sum(axis=0).max()))) > MOST_GROWTH:
            return MOST_GROWTH
    return most
