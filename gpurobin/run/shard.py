"""One batch in a backend's memory."""

import contextlib
from collections.abc import Iterator
from typing import Any

from gpurobin.backends import Backend, open_backend
from gpurobin.engines.engine import Engine
from gpurobin.engines.kernels import Kernels
from gpurobin.engines.population import Population
from gpurobin.errors import BackendError
from gpurobin.plan import Plan
from gpurobin.run.outputs import Outputs
from gpurobin.run.partition import Batch


class OutOfMemory(BackendError):
    """A batch did not fit after all."""


class Workshop:
    """A plan with its backend opened and its tables loaded, ready to run batches."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.backend: Backend = open_backend(
            plan.options.backend, plan.program, plan.options.threads
        )
        with self.active():
            self._kernels = None if plan.on_grid else Kernels(plan, self.backend)

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context for any work on the backend."""
        try:
            with self.backend.active():
                yield
        except MemoryError as error:
            raise OutOfMemory(
                f"{self.backend.device} ran out of memory ({error}); use simulate with a smaller"
                " batch_size, fewer bins or fewer particles, or free some memory"
            ) from None

    def engines(self, batch: Batch) -> dict[int, Engine]:
        """By their first replicate."""
        if self._kernels is None:
            from gpurobin.engines.compartments import Grid

            return {batch.replicates.start: Grid(self.plan, self.backend, batch.replicates)}
        return {
            r: Population(self._kernels, r, batch.share, batch.shares) for r in batch.replicates
        }


class Shard:
    """Drives the engines of a batch, a short piece of work at a time."""

    def __init__(self, workshop: Workshop, batch: Batch) -> None:
        self.workshop, self.batch = workshop, batch
        with workshop.active():
            self.engines = workshop.engines(batch)
        self.settled = True
        """Whether the state may be read, saved or sent to another time."""
        self._work: Iterator[bool] = iter(())
        self._target: float | None = None
        self._failure: BaseException | None = None
        self._elapsed = 0.0
        self._reported = 0

    @property
    def mean_time(self) -> float:
        return self._elapsed / len(self.engines)

    def step_towards(self, target: float) -> bool:
        """Do one piece of work. Returns False once there is none left."""
        if target != self._target and self.settled:
            self._work, self._target = self._advance(target), target
        return self._resume() or target != self._target

    def _advance(self, target: float) -> Iterator[bool]:
        self._elapsed = sum(engine.clock.time for engine in self.engines.values())
        for engine in self.engines.values():
            others = self._elapsed - engine.clock.time
            for settled in engine.advance(target):
                self._elapsed = others + engine.clock.time
                yield settled

    def _resume(self) -> bool:
        if self._failure:
            raise BackendError(f"this simulation was stopped for good by {self._failure!r}")
        try:
            with self.workshop.active():
                settled = next(self._work, None)
        except BaseException as error:
            self._failure, self.settled = error, False
            raise
        self.settled = settled is not False
        return settled is not None

    def settle(self) -> None:
        """Finish the launch that is under way."""
        while not self.settled:
            self._resume()

    def measure(self, outputs: Outputs, output: int, final: bool, offset: int = 0) -> None:
        """Add the present state to output number `output`, counting replicates from `offset`."""
        with self.workshop.active():
            for replicate, engine in self.engines.items():
                outputs.add_tallies(output, replicate - offset, engine.tallies())
                outputs.add_records(output, replicate - offset, engine.records(final))
        clocks = [engine.clock for engine in self.engines.values()]
        work = sum(clock.work for clock in clocks)
        outputs.add_effort(
            work - self._reported, max(c.steps for c in clocks), max(c.longest for c in clocks)
        )
        self._reported = work
        outputs.ran_on(self.workshop.backend.name, self.workshop.backend.device)

    def state(self) -> dict[str, Any]:
        self.settle()
        with self.workshop.active():
            engines = [engine.state() for engine in self.engines.values()]
        return {"engines": engines, "reported": self._reported}

    def restore(self, state: dict[str, Any]) -> None:
        with self.workshop.active():
            for engine, saved in zip(self.engines.values(), state["engines"], strict=True):
                engine.restore(saved)
        self._reported = state["reported"]


def run_batch(workshop: Workshop, batch: Batch) -> Outputs:
    """One batch through every output time, with its replicates numbered from 0."""
    shard, outputs = Shard(workshop, batch), Outputs(len(batch.replicates))
    times = workshop.plan.options.times or ()
    for output, time in enumerate(times):
        while shard.step_towards(time):
            pass
        shard.measure(outputs, output, output + 1 == len(times), batch.replicates.start)
    return outputs
