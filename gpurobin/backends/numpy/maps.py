"""Starting, locating and counting particles: the twins of cuda_kernels/place.cuh and tally.cuh."""

from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.schemes import Stepper, stepper
from gpurobin.backends.program import Program
from gpurobin.codes import State
from gpurobin.geometry.distance import nearest_wall, probe
from gpurobin.philox import Purpose, random_bits

_CHUNK = 2**15


def place(program: Program, a: Any, state: Array, items: int) -> None:
    pool, scheme = a.pool, stepper(program, a)
    random = scheme.random
    for first in range(0, items, _CHUNK):
        last = min(first + _CHUNK, items)
        part = slice(a.offset + first, a.offset + last)
        if a.numbered:
            pool.stream[part] = a.first_stream + np.arange(first, last)
        streams = pool.stream[part]
        state[part] = State.FREE
        if a.attempts:
            x, dropped = _scatter(a, scheme, streams)
            pool.x[:, part] = scheme.snap(x, a.half[:, None])
            state[part][dropped] = State.DROPPED
        words = random.words(streams, 0, Purpose.BUDGET)
        pool.budget[:, part] = random.fine_exponential(words[: len(pool.budget)])
        if pool.velocity is not None and a.fresh_velocity:
            for axis in scheme.axes:
                words = random.words(streams, 0, Purpose.VELOCITY, axis)
                pool.velocity[axis, part] = scheme.start_velocity(words, axis)


def _scatter(a: Any, scheme: Stepper, streams: Array) -> tuple[Array, Array]:
    """Uniform open points of the region, by rejection, and the particles that found none."""
    lower, extent, half = a.lower[:, None], a.extent[:, None], a.half[:, None]
    x = np.repeat(lower, streams.size, axis=1)
    pending = np.arange(streams.size if extent.any() else 0)
    for attempt in range(a.attempts):
        if not pending.size:
            break
        shares = scheme.random.uniform(
            scheme.random.words(streams[pending], attempt, Purpose.PLACE)
        )
        x[:, pending] = trial = np.clip(lower + shares[: len(x)] * extent, -half, half)
        good = nearest_wall(a.solids, trial).distance >= a.margin
        if a.region >= 0:
            good &= probe(a.regions, a.region, trial).distance <= 0
        pending = pending[~good]
    return x, pending


def draw(program: Program, a: Any, bits: Array, items: int) -> None:
    bits[:] = random_bits(a.stream, *a.counter, a.key)  # type: ignore[call-arg]


def inside(program: Program, a: Any, out: Array, items: int) -> None:
    out[:] = probe(a.regions, a.region, a.x).distance <= 0


def tally(program: Program, a: Any, out: Array, items: int) -> None:
    offsets = a.pool.x - a.origin[:, None]
    if a.radial:
        offsets = np.sqrt((offsets**2).sum(axis=0, keepdims=True)) - a.inner
    cell, bins = np.int32(0), 1
    for offset, density, count in zip(offsets, a.bins_per_length, a.bins, strict=False):
        cell = cell * count + (offset * density + 1e-9).clip(0, count - 1).astype(np.int32)
        bins *= count
    cell = cell + (a.pool.state != State.FREE.value) * (bins + a.pool.state.clip(0, None) - cell)
    if out.size <= items:
        out += np.bincount(cell, minlength=out.size)
    else:
        np.add.at(out, cell, 1)
