"""The particle kernels, with their arguments filled in from a plan."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpurobin.arrays import Array, DeviceArray
from gpurobin.backends import Backend
from gpurobin.codes import AxisKind
from gpurobin.engines.pool import Pool, column_types
from gpurobin.geometry.table import LINK, SLOT, Table
from gpurobin.philox import Key, Purpose, fine_uniform
from gpurobin.plan import Plan
from gpurobin.plan.sources import Spot
from gpurobin.plan.timeline import Segment
from gpurobin.schemes.local_time import edge_shift

# Restarted particles have hashed streams, above those of released and of newborn ones.
_DERIVED = 2**62


class Kernels:
    """One plan on one backend. It holds no particles, so all batches and replicates share it."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan, self.backend, self.xp = plan, backend, backend.xp
        layout = plan.layout
        self._solids, self._patches, self._regions = (
            self._upload(table) for table in (layout.solids, layout.patches, layout.regions)
        )
        self._species = [
            (species.D, np.array(plan.model.drift(name)))
            for name, species in plan.model.species.items()
        ]
        self._half = plan.frame.half
        self._types = column_types(plan)
        self._motion: Callable[[int, float], dict[str, Any]] = functools.lru_cache(256)(self._step)

    def _upload(self, table: Table) -> dict[str, Any] | None:
        if not table.codes.size:
            return None
        arguments = table.astype(self.plan.dtype).arguments()
        for name in ("numbers", "codes", "field", "cell_start", "members"):
            arguments[name] = self.backend.upload(arguments[name])
        return arguments

    def _step(self, species: int, dt: float) -> dict[str, Any]:
        return vars(self.plan.scheme.motion(*self._species[species], dt, self.plan.frame.unit))

    def new_pool(self, size: int) -> Pool:
        """Uninitialised, except that clocks and local times start at 0."""
        layouts = [((*rows, size), dtype) for rows, dtype in self._types.values()]
        pool = Pool(zip(self._types, self.backend.allocate(layouts), strict=True))
        for name in pool.keys() & {"local_time", "start"}:
            pool[name][...] = 0
        return pool

    def place(
        self,
        key: Key,
        species: int,
        pool: Pool,
        spot: Spot | None = None,
        *,
        attempts: int = 0,
        rows: range | None = None,
        first_stream: int | None = None,
        fresh_velocity: bool = True,
    ) -> None:
        """Draw what is random about a start. Without a `spot`, positions stay as they are."""
        rows = range(pool.size) if rows is None else rows
        spot = spot or Spot(self._half, self._half)
        lower, extent = spot.lower, spot.upper - spot.lower
        if not extent.any():
            # A point on the edge of a bin counts in the upper one, so it must not be rounded down.
            near = lower.astype(self.plan.dtype)
            below = (near < lower - 1e-12) & (np.abs(near) < self._half.astype(near.dtype))
            lower = np.where(below, np.nextafter(near, np.inf), near)
        arguments = {
            "pool": pool.arguments(),
            "motion": self._motion(species, self.plan.scheme.fixed_step or 1.0),
            "solids": self._solids,
            "regions": self._regions,
            "first_stream": first_stream or 0,
            "offset": rows.start,
            "lower": lower,
            "extent": extent,
            "half": self._half,
            "margin": self.plan.margin,
            "key": key,
            "region": spot.region,
            "attempts": attempts,
            "numbered": first_stream is not None,
            "fresh_velocity": fresh_velocity,
        }
        self.backend.run("place", arguments, pool["state"], len(rows), 2)

    def stepping(
        self, key: Key, species: int, segment: Segment, hazards: Array, done: int, count: int
    ) -> Callable[[Pool, int], int]:
        """A function that takes `count` steps of a pool and returns the particle-steps taken.

        `done` steps of the segment lie before them. Its second argument is the run's step count.
        """
        plan, real = self.plan, self.plan.dtype
        motion = self._motion(species, segment.dt)
        reach = plan.scheme.reach(self._species[species][0], segment.dt) / plan.frame.unit
        patches = plan.layout.patches.codes
        strength = edge_shift(hazards * motion["spread"]) if len(patches) else hazards
        swell = motion["spread"] * (strength[patches[:, SLOT]] - strength[patches[:, LINK]])
        fixed = {
            "motion": motion,
            "solids": self._solids,
            "patches": self._patches,
            "slot_rate": self.backend.upload(hazards.astype(real)),
            "swell": self.backend.upload((swell + plan.margin).astype(real)),
            "origin_time": segment.origin_time,
            "dt": segment.dt,
            "per_dt": 1 / segment.dt,
            "rate": hazards[: 2 * self._half.size],
            "half": self._half,
            "safe": self._half * (1 - 1e-6) - reach * np.equal(plan.axes, AxisKind.WALLED),
            "margin": plan.margin,
            "thinnest": min(plan.layout.thinnest, 1e30),
            "key": key,
        }

        def advance(pool: Pool, steps_so_far: int) -> int:
            group, first = divmod(steps_so_far, 4)
            span = {"group": group, "first": first, "last": first + count}
            arguments = fixed | span | {"origin_step": segment.origin_step + done - first}
            return self.backend.work(
                "advance", arguments | {"pool": pool.arguments()}, pool.size, count
            )

        return advance

    def tally(self, pools: list[Pool]) -> tuple[Array, Array]:
        """The free particles in each bin, and those still in the pools that each slot caught."""
        bins, frame = self.plan.bins, self.plan.frame
        cells = bins.size + 1 + len(self.plan.walls)
        histogram = self.xp.zeros(cells, np.int64)
        arguments = {
            "origin": frame.scaled(bins.lower if bins.center is None else bins.center),
            "inner": bins.lower[0] / frame.unit,
            "bins_per_length": np.divide(bins.shape, bins.upper - bins.lower) * frame.unit,
            "cells": cells,
            "bins": bins.shape + (1,) * (3 - len(bins.shape)),
            "radial": bins.center is not None,
        }
        for pool in pools:
            self.backend.run("tally", arguments | {"pool": pool.arguments()}, histogram, pool.size)
        counts = self.backend.download(histogram)
        return counts[: bins.size].reshape(bins.shape), counts[bins.size + 1 :]

    def bits(self, key: Key, streams: DeviceArray, index: int, tag: int) -> DeviceArray:
        """One Philox block for each stream, as two rows of 64 bits."""
        bits = self.xp.empty((2, streams.size), np.int64)
        arguments = {"stream": streams, "count": streams.size, "key": key, "counter": (index, tag)}
        self.backend.run("draw", arguments, bits, streams.size)
        return bits

    def uniform(self, key: Key, streams: DeviceArray, purpose: Purpose) -> DeviceArray:
        return fine_uniform(self.bits(key, streams, 0, int(purpose))[0])

    def exponential(self, key: Key, streams: DeviceArray, purpose: Purpose) -> DeviceArray:
        return -self.xp.log(self.uniform(key, streams, purpose))

    def child_streams(self, key: Key, streams: DeviceArray, child: int) -> DeviceArray:
        return self.bits(key, streams, child, int(Purpose.CHILD))[0] & (_DERIVED - 1) | _DERIVED

    def inside(self, region: int, pool: Pool) -> DeviceArray:
        flags = self.xp.empty(pool.size, np.int32)
        arguments = {"regions": self._regions, "x": pool["x"], "count": pool.size, "region": region}
        self.backend.run("inside", arguments, flags, pool.size)
        return flags != 0

    def positions(self, pool: Pool) -> DeviceArray:
        """In the model's own units, as an (n, dimension) float64 array."""
        frame, xp = self.plan.frame, self.xp
        axes = []
        for axis, half in enumerate(self._half.tolist()):
            x, low, high = pool["x"][axis], float(frame.lower[axis]), float(frame.upper[axis])
            # The kernels' wall is `half` rounded, and that is exactly the model's wall.
            wall = float(self.plan.dtype.type(half))
            at = xp.clip((x.astype(np.float64) + half) * frame.unit + low, low, high)
            axes.append(xp.where(x <= -wall, low, xp.where(x >= wall, high, at)))
        return xp.stack(axes, axis=1)
