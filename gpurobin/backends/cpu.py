"""The CUDA source, compiled for the CPU and run on vector lanes and threads."""

import ctypes
import functools
import itertools
import math
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from gpurobin.arrays import CACHE_LINE, Array, on_cache_line
from gpurobin.backends.base import Backend
from gpurobin.backends.compiler import load_library, processor
from gpurobin.backends.program import Program
from gpurobin.backends.structs import pack
from gpurobin.errors import BackendError

# Waking a thread costs about as much as this many particle-steps.
_WORK_PER_THREAD = 2**17
_WORK_PER_PIECE = 2**21
# Histograms and ledgers up to this size are kept once for each thread.
_MOST_PRIVATE_CELLS = 2**20


def available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe(threads: int) -> str:
    return f"{processor()[0]}, {threads} thread{'s' * (threads > 1)}"


def helpers(count: int) -> ThreadPoolExecutor:
    return _helpers(count, os.getpid())


@functools.cache
def _helpers(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, thread_name_prefix="gpurobin")


def _address(array: Array) -> int:
    return int(array.ctypes.data)


class CpuBackend(Backend):
    name = "cpu"
    first_work = 2**23

    def __init__(self, program: Program, threads: int | None = None) -> None:
        super().__init__(program)
        self.threads = threads or available_threads()
        self.block_size = 2**18 * min(self.threads, 64)
        self.width = 16 * self.threads
        self.device = describe(self.threads)
        library = load_library(program.source)
        try:
            self._functions = {name: library[f"gr_{name}"] for name in program.entries}
        except AttributeError as error:
            raise BackendError(f"the compiler built something else: {error}; check CXX") from None
        for function in self._functions.values():
            function.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64]
            function.restype = None

    def allocate(self, layouts: list[tuple[tuple[int, ...], np.dtype[Any]]]) -> list[Array]:
        """On cache lines, and in one piece, which malloc then keeps for the next batch."""
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in layouts]
        sizes = [size + -size % CACHE_LINE for size in sizes]
        memory, starts = on_cache_line(sum(sizes)), itertools.accumulate(sizes, initial=0)
        return [
            np.ndarray(*layout, memory, start)
            for layout, start in zip(layouts, starts, strict=False)
        ]

    def pack(self, kernel: str, arguments: Mapping[str, Any]) -> Array:
        return pack(self.program.entries[kernel].struct, self.program.real, arguments, _address)

    def launch(self, kernel: str, packed: Array, out: Array, items: range, cost: int) -> None:
        function, count = self._functions[kernel], len(items)
        threads = min(self.threads, count, count * cost // _WORK_PER_THREAD)
        private = self.program.entries[kernel].style in ("HISTOGRAM_", "LEDGER_")
        if threads <= 1 or (private and out.size > _MOST_PRIVATE_CELLS):
            function(_address(packed), _address(out), items.start, items.stop)
            return

        # Threads take pieces as they go, since some particles stop early and some cores are busy.
        pieces = threads * min(max(count * cost // (threads * _WORK_PER_PIECE), 1), 16)
        size = -(-count // pieces)
        size += -size % 16 if size > 16 else 0
        starts = iter(items[::size])

        def take_pieces(into: Array) -> None:
            for start in starts:
                function(_address(packed), _address(into), start, min(start + size, items.stop))

        outs = [np.zeros_like(out) if private else out for _ in range(threads - 1)]
        pool = helpers(self.threads)
        running = [pool.submit(take_pieces, into) for into in outs]
        try:
            take_pieces(out)
        finally:
            wait(running)  # the arrays must outlive every thread that writes to them
        for into, future in zip(outs, running, strict=True):
            future.result()
            if private:
                out += into
