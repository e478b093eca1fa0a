"""A whole run: batch after batch through every output time."""

import contextlib
import gc
import time
from collections.abc import Generator, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpurobin.engines.context import DeviceContext
from gpurobin.engines.outputs import Outputs
from gpurobin.errors import Interrupted, ModelError, OutOfMemory, warn
from gpurobin.model import Model
from gpurobin.options import Options
from gpurobin.plan import make_plan
from gpurobin.results.files import PathLike, check_writable
from gpurobin.run import checkpoint, distributed, migration, partition, threaded
from gpurobin.run.batch import ResidentBatch
from gpurobin.run.partition import Partition
from gpurobin.run.progress import Progress
from gpurobin.run.signals import Signals

if TYPE_CHECKING:
    import xarray as xr

_SMALLEST_RETRY = 2**10


class Run:
    """Its whole position is `outputs`, the number of the batch under way, and `resident`."""

    def __init__(
        self, model: Model, options: Options, file: PathLike | None, resume: bool, client: Any
    ) -> None:
        self._file, self._client = file, client
        saved = self._read(file, resume) if file is not None else None
        if saved and options.seed is None:
            options = options.replace(seed=saved["identity"]["run"]["seed"])
        self.plan = plan = make_plan(model, options)
        self.times = plan.options.times or ()
        self._identity = None if file is None else checkpoint.identity(model, plan.options)
        if saved and file is not None:
            checkpoint.check_same(file, saved["identity"], self._identity)
        partition.check_outputs(plan, len(self.times))

        self._context = DeviceContext(plan) if client is None else None
        self._size = partition.batch_size(plan, self._context.backend if self._context else None)
        if client is not None:
            self._size = distributed.batch_size_for(client, plan, self._size)
        self._threaded = bool(self._context and threaded.suits(plan, self._context.backend))
        if self._threaded:
            self._size = threaded.BATCH_SIZE
        self._start_afresh()
        if saved:
            self._restore(migration.upgraded(saved, plan))
        if self._context:
            remedy = "lower batch_size" if partition.splits(plan) else "they interact, so use fewer"
            together, parts = self.partition.together, self.partition.parts
            partition.check_resident(plan, self._context.backend, together, parts, remedy)

    @staticmethod
    def _read(file: PathLike, resume: bool) -> dict[str, Any] | None:
        check_writable(file)
        if not Path(file).exists():
            if resume:
                warn(f"there is no checkpoint {file} yet, so the run starts from the beginning")
            return None
        saved = checkpoint.read(file, arrays=resume)
        if not resume and not saved["finished"]:
            raise ModelError(
                f"{file} holds an unfinished run; resume it (resume=True, or --resume), or delete"
                " it to start afresh"
            )
        return saved if resume else None

    def _start_afresh(self) -> None:
        self.partition = Partition.of(self.plan, self._size)
        self.outputs = Outputs(self.plan.replicates)
        self.batch = 0
        self.resident: ResidentBatch | None = None

    def _restore(self, saved: dict[str, Any]) -> None:
        self.partition, self.outputs = Partition(**saved["partition"]), Outputs(**saved["outputs"])
        self.batch = saved["batch"]
        self._threaded &= self.partition == Partition.of(self.plan, self._size)
        if saved["resident"]:
            self._context = self._context or DeviceContext(self.plan)
            self.resident = ResidentBatch(self._context, self.partition[self.batch])
            self.resident.restore(saved["resident"])

    def _save(self) -> None:
        if self._file is not None:
            resident = self.resident and self.resident.state()  # this may add to the outputs
            state = {
                "identity": self._identity,
                "finished": self.batch == len(self.partition),
                "partition": asdict(self.partition),
                "batch": self.batch,
                "resident": resident,
                "outputs": self.outputs.state(),
            }
            checkpoint.write(self._file, state)

    def _work(self) -> Iterator[float]:
        """Yields the fraction of the run that is done, after every short piece of work."""
        batches = len(self.partition)
        # With workers or threads, only a batch that a checkpoint left half done is finished here.
        while self.batch < batches and (
            self.resident or (self._client is None and not self._threaded)
        ):
            assert self._context is not None
            self.resident = self.resident or ResidentBatch(
                self._context, self.partition[self.batch]
            )
            self.resident.aim(self.times, self.outputs)
            while self.resident.work():
                yield (self.batch + self.resident.mean_time / (self.times[-1] or 1)) / batches
            self.batch, self.resident = self.batch + 1, None
        if self.batch < batches:
            todo = (self.partition[index] for index in range(self.batch, batches))
            results: Generator[Outputs | None, None, None] = threaded.gather(self.plan, todo)
            if self._client is not None:
                results = distributed.gather(self._client, self.plan, todo)
            with contextlib.closing(results):
                for outputs in results:
                    if outputs is not None:
                        self.outputs.merge(outputs)
                        self.batch += 1
                    yield self.batch / batches

    def _work_in_less_memory_if_need_be(self) -> Iterator[float]:
        while True:
            try:
                yield from self._work()
                return
            except OutOfMemory:
                # Batches cannot be cut again once some are done, and those are worth keeping.
                self._size = (
                    int(min(self._size, partition.load(self.plan) * self.plan.replicates)) // 4
                )
                smaller = Partition.of(self.plan, max(self._size, 1))
                if self.batch or self._size < _SMALLEST_RETRY or smaller == self.partition:
                    raise
                self._start_afresh()
            gc.collect()  # the failed batch is held by its own traceback

    def complete(self, progress: Progress, every: float) -> "xr.Dataset":
        """Run to the end, saving a checkpoint after `every` seconds of work."""
        with Signals(terminate=self._file is not None) as signals, progress:
            self._save()
            saved_at = last = time.perf_counter()
            work = self._work_in_less_memory_if_need_be()
            for fraction in work:
                now = time.perf_counter()
                self.outputs.seconds, last = self.outputs.seconds + now - last, now
                try:
                    progress(fraction)
                except KeyboardInterrupt:
                    signals.received = True
                if signals.received:
                    self._save()
                    raise self._interruption(fraction)
                if now - saved_at >= every and (self.resident is None or self.resident.saveable):
                    self._try_to_save()
                    saved_at = last = time.perf_counter()
            self.outputs.seconds += time.perf_counter() - last
            self._try_to_save()
            progress(1.0)
            result = self._result(len(self.times))
        if signals.received:
            raise Interrupted("interrupted just as the run ended", result)
        return result

    def _try_to_save(self) -> None:
        """A disk that fills during the run must not cost the run itself."""
        try:
            self._save()
        except ModelError as error:
            warn(f"{error}. The run goes on")

    def _interruption(self, fraction: float) -> Interrupted:
        last = len(self.partition) - 1
        measured = self.resident.measured if self.resident and self.batch == last else 0
        reached = len(self.times) if self.batch > last else measured
        message = (
            f"interrupted at {fraction:.0%}, with {reached} of {len(self.times)} output times done"
        )
        if self._file is not None:
            message += f"; resume from the checkpoint {self._file}"
        return Interrupted(message, self._result(reached) if reached else None)

    def _result(self, reached: int) -> "xr.Dataset":
        from gpurobin.run.dataset import result_dataset

        result = result_dataset(self.plan, self.times[:reached], self.outputs)
        if reached < len(self.times):
            result.attrs["interrupted_before"] = self.times[reached]
        return result
