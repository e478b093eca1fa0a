"""What becomes of particles that stop: they react, bind, or start again.

Kernels only move particles until something stops them. Whatever follows a stop is a new start, at
that time and place and with a new stream, so it is exact however long the step is.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpurobin.arrays import Array, DeviceArray
from gpurobin.codes import State
from gpurobin.engines.engine import Columns
from gpurobin.engines.kernels import Kernels
from gpurobin.engines.pool import Pool, join, select
from gpurobin.engines.sites import Sites
from gpurobin.philox import Key, Purpose

Start = tuple[int, Pool]
"""Particles of a species that are to begin. With a column `held`, they wait for their time."""

UNBORN = -1
"""In the column `held`, in place of the slot of a wall."""


class Fates:
    """The ledger of one replicate, and the rules that fill it."""

    def __init__(self, kernels: Kernels, key: Key) -> None:
        self.kernels, self.key, self.plan, self.xp = kernels, key, kernels.plan, kernels.xp
        species = len(self.plan.model.species)
        self.adsorbed = np.zeros((species, len(self.plan.walls)), np.int64)
        self.produced, self.consumed = np.zeros((2, species), np.int64)
        self.events: list[Columns] = []
        self.sites = {slot: Sites(self.plan, slot) for slot in self.plan.sites}

    def wind_clocks(self, species: int, pool: Pool) -> None:
        """Set when each particle's reaction clock rings."""
        if rate := sum(channel.rate for channel in self.plan.fates[species]):
            wait = self.kernels.exponential(self.key, pool["stream"], Purpose.LIFETIME)
            pool["stop"] = pool["start"] + wait / rate
        else:
            pool["stop"] = self.xp.full(pool.size, math.inf, np.float64)

    def _restart(self, species: int, parent: Pool, child: int = 0, same: bool = True) -> Pool:
        """Particles that begin where and when `parent` stopped. The first keeps the label."""
        pool = Pool({name: column.copy() for name, column in parent.items()})
        pool["stream"] = self.kernels.child_streams(self.key, parent["stream"], child)
        pool["start"] = pool["stop"]
        if child:
            pool["label"] = pool["stream"]
        self.kernels.place(self.key, species, pool, fresh_velocity=not same)
        self.wind_clocks(species, pool)
        return pool

    def unborn(self, products: tuple[int, ...], births: Pool) -> Iterator[Start]:
        for child, species in enumerate(products):
            pool = self._restart(species, births, child, same=False)
            pool["held"] = self.xp.full(pool.size, UNBORN, np.int32)
            yield species, pool

    def wake(self, species: int, pool: Pool) -> None:
        """Account for waiting particles whose time has come."""
        counts = self._count(pool.pop("held") - UNBORN, 1 + len(self.plan.walls))
        self.produced[species] += counts[0]
        self.adsorbed[species] -= counts[1:]

    def _count(self, values: DeviceArray, length: int) -> Array:
        if not values.size:
            return np.zeros(length, np.int64)
        return self.kernels.backend.download(self.xp.bincount(values, minlength=length))

    def react(self, species: int, pool: Pool) -> Iterator[Start]:
        """Particles whose clock rang. A reaction that is confined to a region may not happen."""
        xp, channels = self.xp, self.plan.fates[species]
        bounds = np.cumsum([channel.rate for channel in channels])
        u = self.kernels.uniform(self.key, pool["stream"], Purpose.CHANNEL) * float(bounds[-1])
        chosen = (
            xp.searchsorted(self.kernels.backend.upload(bounds[:-1]), u, side="right")
            if len(channels) > 1
            else None
        )
        for index, channel in enumerate(channels):
            reacting = pool if chosen is None else select(xp, pool, chosen == index)
            if reacting.size and channel.spot.region >= 0:
                inside = self.kernels.inside(channel.spot.region, reacting)
                yield species, self._restart(species, select(xp, reacting, ~inside))
                reacting = select(xp, reacting, inside)
            if reacting.size:
                self.produced += np.maximum(channel.change, 0) * reacting.size
                self.consumed -= np.minimum(channel.change, 0) * reacting.size
                for child, product in enumerate(channel.products):
                    yield product, self._restart(product, reacting, child, same=product == species)

    def bind(self, caught: dict[int, Pool], K: Array) -> Iterator[Start]:
        """Particles that walls caught, by species. `K` has the reactivities by species and slot."""
        xp = self.xp
        releases = {species: self._release_times(species, pool) for species, pool in caught.items()}
        verdicts = self._settle(caught, releases, K) if self.sites else {}
        for species, pool in caught.items():
            release = releases[species]
            if species in verdicts:
                accepted = self.kernels.backend.upload(verdicts[species])
                yield species, self._restart(species, select(xp, pool, ~accepted))
                pool, release = select(xp, pool, accepted), release[xp.flatnonzero(accepted)]
            self.adsorbed[species] += self._count(pool["state"] - 1, len(self.plan.walls))
            if "events" in self.plan.options.record and pool.size:
                self._record(species, pool)
            if self.plan.walls.k_off[species].any():
                pool["stop"] = release
                leaving = select(xp, pool, release < math.inf)
                held = self._restart(species, leaving)
                held["held"] = leaving["state"] - 1
                yield species, held

    def _release_times(self, species: int, pool: Pool) -> DeviceArray:
        k_off = self.plan.walls.k_off[species]
        if not k_off.any():
            return self.xp.full(pool.size, math.inf, np.float64)
        means = np.divide(1, k_off, out=np.full(k_off.size, math.inf), where=k_off > 0)
        wait = self.kernels.exponential(self.key, pool["stream"], Purpose.RESIDENCE)
        return pool["stop"] + wait * self.kernels.backend.upload(means)[pool["state"] - 1]

    def _settle(
        self, caught: dict[int, Pool], releases: dict[int, DeviceArray], K: Array
    ) -> dict[int, Array]:
        """Which of the caught particles find room, with all species in one order of arrival."""
        download = self.kernels.backend.download
        everyone = join(self.xp, list(caught.values()) or [self.kernels.new_pool(0)])
        slots, times, streams, x = (download(everyone[k]) for k in ("state", "stop", "stream", "x"))
        sizes = [pool.size for pool in caught.values()]
        release = np.concatenate([np.zeros(0), *map(download, releases.values())])
        chance = download(self.kernels.uniform(self.key, everyone["stream"], Purpose.ACCEPT))
        chance = chance * np.isfinite(K[np.repeat(np.array(list(caught), int), sizes), slots - 1])

        accepted = np.ones(times.size, bool)
        order = np.lexsort((streams, times, slots))
        for slot, sites in self.sites.items():
            mine = order[slice(*np.searchsorted(slots, [slot + 1, slot + 2], sorter=order))]
            accepted[mine] = sites.admit(times[mine], chance[mine], release[mine], x[:, mine])
        return dict(zip(caught, np.split(accepted, np.cumsum(sizes)), strict=False))

    def _record(self, species: int, pool: Pool) -> None:
        columns = {
            "time": pool["stop"],
            "position": self.kernels.positions(pool),
            "slot": pool["state"] - 1,
            "particle": pool["label"],
        }
        event = {name: self.kernels.backend.download(column) for name, column in columns.items()}
        self.events.append(event | {"species": np.full(pool.size, species, np.int32)})

    def split(self, stopped: Pool) -> tuple[Pool, Pool]:
        """Those whose clock rang, and those that a wall caught."""
        rang = stopped["state"] == int(State.EXPIRED)
        return select(self.xp, stopped, rang), select(self.xp, stopped, ~rang)

    def state(self) -> dict[str, Any]:
        ledger = {
            name: getattr(self, name) for name in ("adsorbed", "produced", "consumed", "events")
        }
        return ledger | {"sites": [sites.state() for sites in self.sites.values()]}

    def restore(self, state: dict[str, Any]) -> None:
        for name in ("adsorbed", "produced", "consumed", "events"):
            setattr(self, name, state[name])
        for sites, saved in zip(self.sites.values(), state["sites"], strict=True):
            sites.restore(saved)
