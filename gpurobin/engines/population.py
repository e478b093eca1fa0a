"""The engine of the particle schemes: one batch of one replicate."""

import functools
import math
import time
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from gpurobin.arrays import Array, DeviceArray
from gpurobin.codes import State
from gpurobin.engines.births import Source
from gpurobin.engines.engine import Clock, Columns, Pacer
from gpurobin.engines.fates import Fates, Start
from gpurobin.engines.kernels import Kernels
from gpurobin.engines.pool import Pool, Stock, bytes_per_particle, free_part, join
from gpurobin.errors import ModelError
from gpurobin.philox import key_of
from gpurobin.plan.sources import MOST_ATTEMPTS
from gpurobin.plan.timeline import Segment

_MOST_STEPS_AT_ONCE = 2**20
_BIRTHS_AT_ONCE = 2**21
_RUNAWAY = 2**24
# A step may turn over this many times the tolerance of a wall that fills.
_TURNOVER = 20


class Population:
    """See `Engine`. It takes share `share` of `shares` of the released and newborn particles."""

    def __init__(self, kernels: Kernels, replicate: int, share: int, shares: int) -> None:
        self.kernels, self.plan, self.xp = kernels, kernels.plan, kernels.xp
        self.clock = Clock()
        self._key = key_of(self.plan.seed, replicate)
        self._fates = Fates(kernels, self._key)
        self._sources = [Source(i, c, share, shares) for i, c in enumerate(self.plan.births)]
        self._active = [Stock(kernels.backend) for _ in self.plan.model.species]
        self._waiting = [Stock(kernels.backend) for _ in self.plan.model.species]
        total = self.plan.initial_count
        self._unreleased = range(total * share // shares, total * (share + 1) // shares)
        self._birth_rate = self.plan.birth_rate / shares
        self._filling_step = 0.0
        self._released, self._room = len(self._unreleased), math.inf
        # Rounds of restarts can make a step of timed particles far dearer than it looks.
        self._pacer = Pacer(0 if self.plan.timed else kernels.backend.first_work)

    def advance(self, target: float) -> Iterator[bool]:
        yield from self._release()
        clock = self.clock
        while clock.time < target:
            if not clock.continues(target):
                clock.begin(self.plan.timeline.segment(clock.time, target, self._bound(target)))
            assert clock.segment is not None
            size = max(sum(stock.size for stock in self._active), self.kernels.backend.width)
            count, began = self._launch_length(clock.segment, size), time.perf_counter()
            if count:
                yield from self._launch(clock.segment, count)
            clock.tick(count)
            self._pacer.took(count * size, time.perf_counter() - began)
            self._adapt_bound(clock.segment)
            yield True

    def _release(self) -> Iterator[bool]:
        """Place this batch's share of the releases, which number their particles in order."""
        names, first = list(self.plan.model.species), 0
        parts: list[list[tuple[int, range]]] = [[] for _ in names]
        for index, release in enumerate(self.plan.model.initial):
            mine = self._unreleased
            ids = range(max(first, mine.start), min(first + release.count, mine.stop))
            parts[names.index(release.species)].append((index, ids))
            first += release.count
        self._unreleased = range(0)
        for species, queue in enumerate(parts):
            while size := min(sum(len(ids) for _, ids in queue), self.kernels.backend.block_size):
                pool, filled = self.kernels.new_pool(size), 0
                for i, (index, ids) in enumerate(queue):
                    rows = range(filled, min(filled + len(ids), size))
                    if rows:
                        self.kernels.place(
                            self._key,
                            species,
                            pool,
                            self.plan.spots[index],
                            attempts=MOST_ATTEMPTS,
                            rows=rows,
                            first_stream=ids.start,
                        )
                    queue[i], filled = (index, ids[len(rows) :]), rows.stop
                if int(self.xp.count_nonzero(pool["state"])):
                    raise ModelError("a release found no open space; choose another region")
                if self.plan.timed:
                    pool["label"] = pool["stream"]
                    self._fates.wind_clocks(species, pool)
                self._active[species].add(pool)
                yield False

    def _bound(self, target: float) -> float:
        """Walls that fill start with a short step, which `_adapt_bound` then lengthens."""
        if not self._fates.sites:
            return math.inf
        stairs = self.plan.walls.kinks
        if np.isclose(stairs, self.clock.time, rtol=1e-12, atol=0).any() or not self._filling_step:
            self._filling_step = (target - self.clock.time) * min(self.plan.tolerance, 1) ** 2
        return max(self._filling_step, 1e-9 * target)

    def _adapt_bound(self, segment: Segment) -> None:
        allowed = _TURNOVER * self.plan.tolerance
        loads = [s.turnover / max(allowed * s.room, 2) for s in self._fates.sites.values()]
        if loads:
            fitting = segment.dt / max(*loads, 1e-9)
            longest = max(min(1.25 * self._filling_step, 2.5 * segment.dt), self._filling_step)
            self._filling_step = max(min(fitting, longest), segment.dt / 2)

    def _launch_length(self, segment: Segment, size: int) -> int:
        count = min(self._pacer.amount / size, _MOST_STEPS_AT_ONCE)
        # Ending on a whole group of four steps wastes no random numbers.
        count = max(int(count) // 4, 1) * 4 - self.clock.steps % 4
        if self._birth_rate:
            count = min(count, max(1, int(_BIRTHS_AT_ONCE / (self._birth_rate * segment.dt))))
        return min(count, segment.steps - self.clock.done)

    def _launch(self, segment: Segment, count: int) -> Iterator[bool]:
        """Take `count` steps, in rounds until nothing that stopped is left to start again."""
        clock, fates = self.clock, self._fates
        end = segment.time_after(clock.done + count)
        for species, stock in enumerate(self._active):
            stock.tidy(functools.partial(self._bank, species))
        for sites in fates.sites.values():
            sites.begin_step(end)
        for source in self._sources:
            for births in source.until(self.kernels, self._key, end):
                for species, pool in fates.unborn(source.channel.products, births):
                    self._waiting[species].add(pool)
                yield False
        work = [list(stock.pools) for stock in self._active]
        for species, stock in enumerate(self._waiting):
            stock.tidy()
            woken = [self._wake(species, pool, segment, count) for pool in stock.pools]
            if woken:
                work[species] += self._active[species].add(join(self.xp, woken))

        K = self.plan.walls.reactivity(segment.start, segment.end)
        while True:
            stopped = yield from self._round(work, segment, count, K)
            if not self.plan.timed:
                return
            work = self._restart(stopped, segment, count, K)
            self._check_growth(end)
            if not any(work):
                return

    def _bank(self, species: int, pool: Pool) -> None:
        """Enter in the ledger the caught particles that a pool is about to lose."""
        if not self.plan.timed:
            self._fates.adsorbed[species] += self.kernels.tally([pool])[1]

    def _round(
        self, work: list[list[Pool]], segment: Segment, count: int, K: Array
    ) -> Generator[bool, None, dict[int, list[Pool]]]:
        """Step the pools of `work`, and return by species the timed particles that stopped."""
        hazards = self.plan.hazards(K)
        for slot, sites in self._fates.sites.items():
            hazards[:, slot] *= sites.vacancy
        stopped: dict[int, list[Pool]] = {}
        for species, pools in enumerate(work):
            if not pools:
                continue
            step = self.kernels.stepping(
                self._key, species, segment, hazards[species], self.clock.done, count
            )
            for pool in pools:
                self.clock.work += step(pool, self.clock.steps)
                state = pool["state"]
                if (gone := int(self.xp.count_nonzero(state))) > pool.gone and self.plan.timed:
                    mask = (state != int(State.FREE)) & (state != int(State.DROPPED))
                    stopped.setdefault(species, []).append(
                        self._active[species].extract(pool, mask)
                    )
                pool.gone = gone
                yield False
        return stopped

    def _restart(
        self, stopped: dict[int, list[Pool]], segment: Segment, count: int, K: Array
    ) -> list[list[Pool]]:
        """Settle the fates of stopped particles, and return those that go on in this launch."""
        starts: list[Start] = []
        caught = {}
        for species, pools in stopped.items():
            rang, captured = self._fates.split(join(self.xp, pools))
            if rang.size:
                starts += self._fates.react(species, rang)
            if captured.size:
                caught[species] = captured
        starts += self._fates.bind(caught, K)
        going: list[list[Pool]] = [[] for _ in self._active]
        for species, pool in starts:
            if "held" in pool:
                held = self._waiting[species].add(pool)
                going[species] += [self._wake(species, part, segment, count) for part in held]
            else:
                going[species].append(pool)
        return [
            stock.add(join(self.xp, pools)) if pools else []
            for stock, pools in zip(self._active, going, strict=True)
        ]

    def _wake(self, species: int, pool: Pool, segment: Segment, count: int) -> Pool:
        """Take out the waiting particles that start in this launch, rounding as the kernel does."""
        steps = (pool["start"] - segment.origin_time) * (1 / segment.dt)
        due = steps < segment.origin_step + self.clock.done + count
        woken = self._waiting[species].extract(pool, due & (pool["state"] == int(State.FREE)))
        self._fates.wake(species, woken)
        return woken

    def _check_growth(self, when: float) -> None:
        size = sum(stock.size for stock in (*self._active, *self._waiting))
        if self._room == math.inf and size > 2**20:
            # A round holds several copies of the particles that stop in it.
            free = self.kernels.backend.free_memory()
            self._room = size + free // (12 * bytes_per_particle(self.plan))
        foreseen = self._released + self._birth_rate * when
        most = self.plan.options.max_particles or int(min(self._room, max(_RUNAWAY, 4 * foreseen)))
        if size > most:
            raise ModelError(
                f"the population has grown past {most:,} particles before t ="
                f" {when:g}; if it is not running away, raise max_particles, lower batch_size, or"
                " use the scheme compartments"
            )

    def tallies(self) -> Columns:
        fates = self._fates
        counts, caught = zip(*(self.kernels.tally(s.pools) for s in self._active), strict=True)
        adsorbed = (fates.adsorbed + caught)[:, self.plan.walls.named]
        columns = {"counts": np.array(counts), "adsorbed": adsorbed}
        columns |= {"produced": fates.produced, "consumed": fates.consumed}
        return {name: column[None] for name, column in columns.items()}

    def _free(self, species: int) -> Pool:
        pools = [free_part(self.xp, pool) for pool in self._active[species].pools]
        return join(self.xp, pools or [self.kernels.new_pool(0)])

    def positions(self, species: int) -> DeviceArray:
        pool = self._free(species)
        return self.kernels.positions(pool.take(self.xp.argsort(pool.labels)))

    def records(self, final: bool) -> dict[str, Columns]:
        wanted, download = self.plan.options.record, self.kernels.backend.download
        parts: dict[str, list[Columns]] = {
            "events": self._fates.events,
            "positions": [],
            "local_time": [],
        }
        self._fates.events = []
        if "local_time" in wanted or (final and "positions" in wanted):
            for species in range(len(self._active)):
                pool = self._free(species)
                who = {
                    "particle": download(pool.labels),
                    "species": np.full(pool.size, species, np.int32),
                }
                if final and "positions" in wanted:
                    parts["positions"].append(
                        who | {"position": download(self.kernels.positions(pool))}
                    )
                if "local_time" in wanted:
                    scaled = download(pool["local_time"]).T
                    parts["local_time"].append(
                        who | {"length": scaled.astype(float) * self.plan.frame.unit}
                    )
        return {name: concatenated(tables) for name, tables in parts.items() if tables}

    def state(self) -> dict[str, Any]:
        def saved(stock: Stock) -> list[Columns]:
            download = self.kernels.backend.download
            return [{name: download(column) for name, column in p.items()} for p in stock.pools]

        return {
            "clock": self.clock.state(),
            "fates": self._fates.state(),
            "windows": [source.next_window for source in self._sources],
            "filling_step": self._filling_step,
            "unreleased": [self._unreleased.start, self._unreleased.stop],
            "active": [saved(stock) for stock in self._active],
            "waiting": [saved(stock) for stock in self._waiting],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.clock = Clock.restored(state["clock"])
        self._fates.restore(state["fates"])
        for source, window in zip(self._sources, state["windows"], strict=True):
            source.next_window = window
        self._filling_step, self._unreleased = state["filling_step"], range(*state["unreleased"])
        saved = (*state["active"], *state["waiting"])
        for stock, pools in zip((*self._active, *self._waiting), saved, strict=True):
            for columns in pools:
                pool = Pool({name: self._upload(name, column) for name, column in columns.items()})
                for piece in stock.add(pool):
                    piece.gone = int(self.xp.count_nonzero(piece["state"]))

    def _upload(self, name: str, column: Array) -> DeviceArray:
        """A saved column, widened if the run has since moved to float64."""
        if column.dtype == np.float32 and self.plan.dtype == np.float64:
            column, half = column.astype(np.float64), self.plan.frame.half[:, None]
            column = np.clip(column, -half, half) if name == "x" else column
        return self.kernels.backend.upload(column)


def concatenated(tables: Iterable[Columns]) -> Columns:
    listed = list(tables)
    return {name: np.concatenate([table[name] for table in listed]) for name in listed[0]}
