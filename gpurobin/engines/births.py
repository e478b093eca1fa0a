"""Reactions of order 0 as Poisson processes that batches can share.

Time is cut into windows that hold _PER_WINDOW births on average. A window's count, and each birth's
time and place, come from the window's number alone, and the windows are dealt out among batches.
"""

import math
from collections.abc import Iterator

import numpy as np

from gpurobin.arrays import Array
from gpurobin.engines.kernels import Kernels
from gpurobin.engines.pool import Pool, select
from gpurobin.philox import Key, Purpose, fine_uniform, random_bits
from gpurobin.plan.sources import Channel

_PER_WINDOW = 4096
# A birth's stream is 2^61 + source × 2^49 + window × 2^13 + its number in the window.
_NEWBORN, _SOURCE_SHIFT, _WINDOW_SHIFT = 2**61, 49, 13
_WINDOWS_AT_ONCE = 64


def _window_counts(streams: Array, key: Key) -> Array:
    """Poisson counts, by inverting the distribution over the 10 σ around its mean."""
    counts = np.arange(_PER_WINDOW - 640, _PER_WINDOW + 640)
    cumulative = np.cumsum(np.cumprod(_PER_WINDOW / counts))
    u = fine_uniform(random_bits(streams, 0, Purpose.BIRTH_COUNT, key)[0])
    return np.asarray(counts[np.searchsorted(cumulative, u * cumulative[-1])])


class Source:
    """One reaction's births, for batch `share` of `shares`."""

    def __init__(self, index: int, channel: Channel, share: int, shares: int) -> None:
        self.channel, self._shares = channel, shares
        self._base = _NEWBORN + (index << _SOURCE_SHIFT)
        self.next_window = share

    def until(self, kernels: Kernels, key: Key, time: float) -> Iterator[Pool]:
        """The births of all windows that begin by `time`, in order of their start."""
        xp, duration = kernels.xp, _PER_WINDOW / self.channel.rate
        windows = range(self.next_window, math.floor(time / duration) + 1, self._shares)
        for first in range(0, len(windows), _WINDOWS_AT_ONCE):
            part = np.array(windows[first : first + _WINDOWS_AT_ONCE])
            self.next_window = int(part[-1]) + self._shares
            firsts = self._base + (part << _WINDOW_SHIFT)
            ends = np.cumsum(counts := _window_counts(firsts, key))
            serial = xp.arange(int(ends[-1]))
            window = xp.searchsorted(kernels.backend.upload(ends), serial, side="right")

            pool = kernels.new_pool(serial.size)
            pool["stream"] = kernels.backend.upload(firsts - (ends - counts))[window] + serial
            pool["label"] = pool["stream"]
            share = kernels.uniform(key, pool["stream"], Purpose.BIRTH_TIME)
            pool["start"] = (kernels.backend.upload(part.astype(float))[window] + share) * duration
            pool["stop"] = pool["start"]
            # The rate is that of the whole box, so a birth outside the region is simply dropped.
            kernels.place(key, self.channel.products[0], pool, self.channel.spot, attempts=1)
            pool = select(xp, pool, pool["state"] == 0)
            yield pool.take(xp.argsort(pool["start"]))
