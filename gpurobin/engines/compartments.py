"""The engine of the master equation: counts on a grid, for a range of replicates."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpurobin.arrays import Array, Columns
from gpurobin.engines.context import DeviceContext
from gpurobin.engines.engine import Batch, Clock, Pacer, Pause
from gpurobin.engines.outputs import Outputs
from gpurobin.errors import ModelError
from gpurobin.philox import Purpose, fine_uniform, key_of, random_bits
from gpurobin.plan.grid import (
    coverage,
    destinations,
    hop_generator,
    release_weights,
    transition_matrix,
)
from gpurobin.plan.network import Network
from gpurobin.plan.timeline import Segment
from gpurobin.schemes import Compartments

_SAVED = ("counts", "adsorbed", "fired", "time", "drawn")
# An event, or a cell's share of a split step, costs about as much as this many particle-steps.
_COST = 128


class Grid:
    """See `Engine`."""

    def __init__(self, context: DeviceContext, batch: Batch) -> None:
        plan, backend, replicates, self.batch = (
            context.plan,
            context.backend,
            batch.replicates,
            batch,
        )
        assert isinstance(plan.scheme, Compartments)
        self.plan, self.backend, self.scheme, self.xp = plan, backend, plan.scheme, backend.xp
        self.clock = Clock()
        self._replicates, self._shape = replicates, plan.scheme.cells(plan.model)
        self._cells, self._network = math.prod(self._shape), Network.of(plan.model)
        model = plan.model
        self._hop = np.array(
            [
                self.scheme.hop_rates(s.D, np.array(model.drift(name)))
                for name, s in model.species.items()
            ]
        )
        self._rates = self._cell_rates()
        self._network_arguments = self._upload_network()
        self._moves: tuple[object, list[dict[str, Any]]] = (None, [])
        self._horizon = 0.0
        self._pacer = Pacer(1 if self.scheme.dt else backend.first_work / _COST / 8)
        count, species = len(replicates), len(model.species)
        self._arrays = {
            "adsorbed": self.xp.zeros((count, *self._hop.shape), np.int64),
            "fired": self.xp.zeros((count, len(model.reactions)), np.int64),
            "time": self.xp.zeros(count, np.float64),
            "drawn": self.xp.zeros(count, np.int64),
            "counts": backend.upload(self._initial_counts().reshape(count, species, self._cells)),
        }

    def _cell_rates(self) -> Array:
        """Each reaction's rate constant for counts in each cell."""
        volume, bounds = self.scheme.h ** len(self._shape), self.plan.model.domain.bounds
        rates = np.zeros((len(self.plan.model.reactions), self._cells))
        orders = self._network.order.sum(axis=1).tolist()
        for rate, reaction, order in zip(rates, self.plan.model.reactions, orders, strict=True):
            if reaction.rate:
                logarithm = math.log(reaction.rate) + (1 - order) * math.log(volume)
                if logarithm + 37 * order > 700:
                    raise ModelError(f"the propensity of {reaction.equation!r} would overflow")
                rate[:] = (
                    math.exp(logarithm) * coverage(reaction.region, *bounds, self._shape).ravel()
                )
        return rates

    def _upload_network(self) -> dict[str, Any]:
        order, change = self._network.order, self._network.change
        terms = np.nonzero(order | change)
        columns = {
            "term_start": np.searchsorted(terms[0], np.arange(len(order) + 1)),
            "term_species": terms[1],
            "term_order": order[terms],
            "term_change": change[terms],
        }
        uploaded = {
            k: self.backend.upload(column.astype(np.int32)) for k, column in columns.items()
        }
        return uploaded | {"rate": self.backend.upload(self._rates)}

    def _initial_counts(self) -> Array:
        model = self.plan.model
        counts = np.zeros((len(self._replicates), len(model.species), self._cells), np.int64)
        for index, release in enumerate(model.initial):
            weights = release_weights(release, *model.domain.bounds, self._shape).ravel()
            into = counts[:, list(model.species).index(release.species)]
            if release.even:
                filled = np.minimum(np.rint(np.cumsum(weights) * release.count), release.count)
                filled = filled.astype(np.int64)
                filled[np.flatnonzero(weights)[-1] :] = release.count
                into += np.diff(filled, prepend=0)
            else:
                cells = np.flatnonzero(weights)
                into[:, cells] += self._multinomial(index, release.count, weights[cells])
        return counts

    def _multinomial(self, release: int, count: int, weights: Array) -> Array:
        """A draw for each replicate, by halving the cells again and again."""
        counts = np.full((len(self._replicates), 1), count)
        depth = (weights.size - 1).bit_length()
        padded = np.pad(weights, (0, 2**depth - weights.size))
        for level in range(depth):
            from scipy.stats import binom

            halves = padded.reshape(2**level, 2, -1).sum(axis=2)
            chance = halves[:, 0] / np.maximum(halves.sum(axis=1), 1e-300)
            streams = (np.array(self._replicates)[:, None] << 32) + np.arange(2**level)
            bits = random_bits(streams, release, Purpose.FILL + 256 * level, key_of(self.plan.seed))
            u = fine_uniform(bits[0]).reshape(counts.shape)
            lower = np.where(chance < 1, binom.ppf(u, counts, chance), counts).astype(np.int64)
            counts = np.stack([lower, counts - lower], axis=2).reshape(len(counts), -1)
        return counts[:, : weights.size]

    def _grid(self) -> dict[str, Any]:
        return self._arrays | {
            "first_replicate": self._replicates.start,
            "cells": self._cells,
            "shape": self._shape,
            "key": key_of(self.plan.seed),
        }

    @property
    def mean_time(self) -> float:
        return self.clock.time

    def advance(self, times: Sequence[float], outputs: Outputs) -> Iterator[Pause]:
        clock = self.clock
        while clock.outputs < len(times):
            yield from self._reach(times[clock.outputs], outputs)
            tallies = {name: values[None] for name, values in self._tallies().items()}
            outputs.add_tallies(clock.outputs, self._replicates.start, tallies)
            outputs.add_steps(clock.steps, clock.longest)
            clock.outputs += 1

    def _reach(self, target: float, outputs: Outputs) -> Iterator[Pause]:
        clock, walls = self.clock, self.plan.walls
        while clock.time < target:
            if not clock.continues(target):
                clock.begin(self.plan.timeline.segment(clock.time, target))
            assert clock.segment is not None
            absorption = walls.probability(walls.reactivity(clock.segment.start, clock.segment.end))
            if self.scheme.dt:
                yield from self._split_steps(clock.segment, absorption, outputs)
            else:
                yield from self._events(clock.segment, absorption, outputs)
            self._check_growth()
            yield Pause.SYNCHRONISED

    def _events(self, segment: Segment, absorption: Array, outputs: Outputs) -> Iterator[Pause]:
        """Bring every replicate to a common time, as far ahead as one launch is likely to get."""
        clock, upload, count = self.clock, self.backend.upload, len(self._replicates)
        self._horizon = self._horizon or 1e-6 * (segment.end - segment.start)
        until = min(clock.time + self._horizon, segment.end)
        leaves = 1 << (self._cells - 1).bit_length()
        arguments = {
            "grid": self._grid(),
            "network": self._network_arguments,
            "hop": upload(self._hop),
            "hop_total": upload(self._hop.sum(axis=1)),
            "absorption": upload(absorption),
            "tree": self.xp.empty((count, 2 * leaves), np.float64),
            "time": self._arrays["time"],
            "drawn": self._arrays["drawn"],
            "until": until,
            "leaves": leaves,
        }
        # One thread works through a replicate, however many threads the backend has.
        crowd = max(count, min(self.backend.width, 4096) // 16)
        # A compiled launch begins by summing every cell, which must not be all that it does.
        least = 8 if self.backend.name == "numpy" else 8 + self._cells // 8
        for launches in itertools.count(1):  # noqa: B007
            most, began = max(least, int(self._pacer.amount / crowd)), time.perf_counter()
            work = self.backend.work(
                "events", arguments | {"most_events": most}, count, _COST * most
            )
            outputs.work += work
            if work < most:
                break
            self._pacer.took(work * crowd / count, time.perf_counter() - began)
            self._check_growth()
            yield Pause.BUSY
        if launches > 3 or until < segment.end:
            self._horizon *= {1: 4, 2: 2, 3: 1}.get(launches, 0.5)
        clock.time = until
        if until == segment.end:
            clock.done = segment.steps
            if np.isclose(self.plan.walls.stairs, until, rtol=1e-12, atol=0).any():
                # K may change here, so the next event must not be dated before now.
                self._arrays["time"] = self.xp.full(count, until, np.float64)
                self._arrays["drawn"] = self._arrays["drawn"] + 1

    def _split_steps(
        self, segment: Segment, absorption: Array, outputs: Outputs
    ) -> Iterator[Pause]:
        """Strang splitting: half the reactions, diffusion along each axis, the other half."""
        clock, backend, began = self.clock, self.backend, time.perf_counter()
        count = min(max(int(self._pacer.amount), 1), segment.steps - clock.done)
        if (setting := (segment.dt, absorption.tobytes())) != self._moves[0]:
            self._moves = setting, self._move_tables(segment.dt, absorption)
        moves = self._moves[1]
        unused, cells = self.xp.zeros(1, np.int64), len(self._replicates) * self._cells

        def react(step: int, stage: int) -> None:
            if len(self._rates):
                half = {"duration": segment.dt / 2, "step": step, "stage": stage}
                arguments = {"grid": self._grid(), "network": self._network_arguments} | half
                backend.run("react", arguments, unused, cells, _COST)

        for step in range(clock.steps, clock.steps + count):
            react(step, 0)
            # Turning the order round keeps a corner from favouring one wall.
            for move in moves[:: 1 - 2 * (step % 2)]:
                moved = self.xp.zeros(self._arrays["counts"].shape, np.int64)
                arguments = move | {"grid": self._grid(), "moved": moved, "step": step}
                backend.run("diffuse", arguments, unused, moved.size, 2 * _COST)
                self._arrays["counts"] = moved
                yield Pause.BUSY
            react(step, 1)
        backend.download(unused)  # waits for the device
        outputs.work += count * cells
        clock.tick(count)
        self._pacer.took(count, time.perf_counter() - began)

    def _move_tables(self, dt: float, chances: Array) -> list[dict[str, Any]]:
        """For each axis, the exact law of a molecule's move in one step."""
        moves = []
        for axis, cells in enumerate(self._shape):
            ways, periodic = slice(2 * axis, 2 * axis + 2), self.plan.model.is_periodic(axis)
            tables = [
                destinations(transition_matrix(hop_generator(cells, hop, lost, periodic), dt))
                for hop, lost in zip(self._hop[:, ways], chances[:, ways], strict=True)
            ]
            band = max(target.shape[1] for target, _ in tables)
            target, chance = (
                np.array([np.pad(t, [(0, 0), (0, band - t.shape[1])], "edge") for t in column])
                for column in zip(*tables, strict=True)
            )
            target = np.where(target < 0, target - 2 * axis, target).astype(np.int32)
            uploaded = {
                "destination": self.backend.upload(target),
                "chance": self.backend.upload(chance),
            }
            moves.append(uploaded | {"band": band, "axis": axis})
        return moves

    def _check_growth(self) -> None:
        most = self.plan.options.max_particles or 2**50
        if not self.scheme.dt and not self.plan.options.max_particles:
            sources = self._rates[~self._network.order.any(axis=1)].sum()
            most = int(10**7 + 100 * (self.plan.initial_count + sources * self.clock.time))
        counts = self._arrays["counts"].astype(np.float64)
        if float(counts.reshape(len(self._replicates), -1).sum(axis=1).max()) > min(most, 2**51):
            raise ModelError(
                f"the population has grown past {most:,} molecules near t = {self.clock.time:g};"
                " if it is not running away, raise max_particles"
                + ("" if self.scheme.dt else ", or give compartments a dt")
            )

    def _tallies(self) -> Columns:
        counts, adsorbed, fired = (self.backend.download(self._arrays[k]) for k in _SAVED[:3])
        return self._network.totals(fired) | {
            "counts": self.plan.bins.gather(counts.reshape(*counts.shape[:2], *self._shape)),
            "adsorbed": adsorbed[:, :, self.plan.walls.named],
        }

    def state(self) -> dict[str, Any]:
        arrays = {name: self.backend.download(self._arrays[name]) for name in _SAVED}
        return {"clock": self.clock.state(), **arrays}

    def restore(self, state: dict[str, Any]) -> None:
        self.clock = Clock.restored(state["clock"])
        self._arrays = {name: self.backend.upload(state[name]) for name in _SAVED}
