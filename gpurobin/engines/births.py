"""Reactions of order 0 as Poisson processes that batches can share.

Time is cut into slices that hold SLICE_BIRTHS births on average. Their times and ids come from the
slice's number alone. Windows of WINDOW_SLICES slices are dealt in turn to the parts of a run.
"""

import math
from typing import Any

import numpy as np

from gpurobin.codes import Constant, Counter
from gpurobin.engines import placing
from gpurobin.engines.context import DeviceContext
from gpurobin.engines.engine import Batch
from gpurobin.engines.particles import Particles
from gpurobin.engines.sweep import Sweep
from gpurobin.plan.tables import time_unit


def _own_slices_before(batch: Batch, index: int) -> int:
    window, within = divmod(max(index, 0), Constant.WINDOW_SLICES)
    whole = -(-(window - batch.turn) // batch.parts)
    return whole * Constant.WINDOW_SLICES + within * (window % batch.parts == batch.turn)


class Source:
    """One reaction's births within one sweep."""

    def __init__(
        self, context: DeviceContext, batch: Batch, source: int, sweep: Sweep, legs: dict[str, Any]
    ) -> None:
        plan, self._context = context.plan, context
        self._channel = channel = plan.reactions.births[source]
        start, end, slice_time = (
            sweep.legs[0].start,
            sweep.after.time,
            Constant.SLICE_BIRTHS / channel.rate,
        )
        # One more at each end makes up for rounding.
        first = _own_slices_before(batch, math.floor(start / slice_time) - 1)
        slices = _own_slices_before(batch, math.floor(end / slice_time) + 2) - first
        self._items = slices * len(batch.replicates)
        self._mean = min(
            channel.rate * (end - start) * len(batch.replicates),
            Constant.SLICE_BIRTHS * self._items,
        )
        self._arguments = legs | {
            "start": start,
            "slice_time": slice_time,
            "time_unit": time_unit(plan),
            "first_slice": first,
            "slices": slices,
            "part": batch.turn,
            "parts": batch.parts,
            "first_replicate": batch.replicates.start,
            "key": context.key,
            "source": source,
            "reaction": len(plan.reactions.first_order) + source,
            "species": channel.products[0],
        }

    def append_to(self, table: Particles) -> int:
        """Returns 0, or else changes nothing and returns the number of free rows that it needs."""
        context, channel, room = self._context, self._channel, table.rows - table.used
        if room < self._mean:
            return math.ceil(self._mean)
        counters = context.xp.zeros(int(Constant.COUNTERS), np.int64)
        own = {"particles": table.arguments(), "counters": counters, "used": table.used}
        context.backend.run("births", self._arguments | own, counters, self._items, cost=0)
        count = int(context.backend.download(counters)[Counter.APPENDED])
        if count > room:
            return count
        placing.place_newborn(context, table, channel.products[0], channel.where, count)
        return 0
