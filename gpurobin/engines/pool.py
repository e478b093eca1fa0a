"""Particles of one species, as columns in a backend's memory."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpurobin.arrays import DeviceArray
from gpurobin.backends import Backend
from gpurobin.codes import State
from gpurobin.plan import Plan

_KERNEL_COLUMNS = ("stream", "state", "x", "velocity", "budget", "local_time", "start", "stop")


def column_types(plan: Plan) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
    """The rows and the type of each column that the plan needs; see `struct Pool`."""
    dimension, real = plan.model.dimension, plan.dtype
    types: dict[str, tuple[tuple[int, ...], np.dtype[Any]]] = {
        "stream": ((), np.dtype(np.int64)),
        "state": ((), np.dtype(np.int32)),
        "x": ((dimension,), real),
        "budget": ((plan.fronts,), real),
    }
    if plan.scheme.has_velocity:
        types["velocity"] = ((dimension,), real)
    if "local_time" in plan.options.record:
        types["local_time"] = ((dimension + plan.fronts,), real)
    if plan.timed:
        # A particle gets a new stream whenever it restarts, and keeps its label.
        types["start"] = types["stop"] = ((), np.dtype(np.float64))
        types["label"] = types["stream"]
    return types


def bytes_per_particle(plan: Plan) -> int:
    return sum(sum(rows or (1,)) * dtype.itemsize for rows, dtype in column_types(plan).values())


class Pool(dict[str, DeviceArray]):
    """Columns by name, with the particles along the last axis of each."""

    gone = 0
    """How many of the particles are known not to be FREE."""

    @property
    def size(self) -> int:
        return int(self["state"].size)

    @property
    def labels(self) -> DeviceArray:
        return self.get("label", self["stream"])

    def take(self, rows: DeviceArray) -> "Pool":
        return Pool({name: column.take(rows, axis=-1) for name, column in self.items()})

    def arguments(self) -> dict[str, Any]:
        return {name: self.get(name) for name in _KERNEL_COLUMNS} | {"count": self.size}


def select(xp: Any, pool: Pool, mask: DeviceArray) -> Pool:
    return pool.take(xp.flatnonzero(mask))


def free_part(xp: Any, pool: Pool) -> Pool:
    return select(xp, pool, pool["state"] == int(State.FREE)) if pool.gone else pool


def join(xp: Any, pools: Sequence[Pool]) -> Pool:
    if len(pools) == 1:
        return pools[0]
    joined = Pool({name: xp.concatenate([p[name] for p in pools], axis=-1) for name in pools[0]})
    joined.gone = sum(pool.gone for pool in pools)
    return joined


class Stock:
    """Pools of bounded size, from which particles are removed lazily."""

    def __init__(self, backend: Backend) -> None:
        self.xp, self.block_size = backend.xp, backend.block_size
        self.pools: list[Pool] = []

    @property
    def size(self) -> int:
        return sum(pool.size - pool.gone for pool in self.pools)

    def add(self, pool: Pool) -> list[Pool]:
        """Returns the pool in the pieces in which it is kept."""
        pieces = [pool] if pool.size else []
        if pool.size > self.block_size:
            starts = range(0, pool.size, self.block_size)
            ranges = (self.xp.arange(a, min(a + self.block_size, pool.size)) for a in starts)
            pieces = [pool.take(rows) for rows in ranges]
        self.pools += pieces
        return pieces

    def extract(self, pool: Pool, mask: DeviceArray) -> Pool:
        """Remove and return these particles of one of the pools."""
        rows = self.xp.flatnonzero(mask)
        taken = pool.take(rows)
        pool["state"][rows] = int(State.DROPPED)
        pool.gone += taken.size
        return taken

    def tidy(self, before_compacting: Callable[[Pool], None] | None = None) -> None:
        """Compact pools that are an eighth empty, and merge small ones into ones of like size."""
        pools = []
        while self.pools:  # one at a time, so that no more than one is held twice
            pool = self.pools.pop()
            if 8 * pool.gone > pool.size:
                if before_compacting:
                    before_compacting(pool)
                pool = free_part(self.xp, pool)
            if pool.size:
                pools.append(pool)
        groups: list[list[Pool]] = []
        held = 0
        for pool in sorted(pools, key=lambda pool: pool.size):
            if not groups or pool.size > min(4 * held + 4096, self.block_size - held):
                groups.append([])
                held = 0
            groups[-1].append(pool)
            held += pool.size
        self.pools = [join(self.xp, group) for group in groups]
