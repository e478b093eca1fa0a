"""One step of each scheme: the twins of cuda_kernels/schemes/.

Positions, velocities and shifts have a row for each axis.
"""

from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.random import Random
from gpurobin.backends.program import Program
from gpurobin.philox import Purpose


class Stepper:
    """The defaults, which are those of the paper: mirror a step that ends beyond a wall."""

    bridge = False
    local_time = False

    def __init__(self, program: Program, motion: Any, random: Random) -> None:
        self.axes = range(len(program.axes))
        self.m, self.random = motion, random
        self.drift = motion.drift[:, None]

    def noise(self, streams: Array, group: int) -> Array:
        """Random numbers for four steps, as a (4, rows, n) array."""
        rows = [self.random.words(streams, group, Purpose.MOVE, axis) for axis in self.axes]
        rows = [self.convert(words) for words in rows]
        return rows[0][:, None] if len(rows) == 1 else np.stack(rows, axis=1)

    def convert(self, words: Array) -> Array:
        return self.random.normals(words)

    def shift(self, velocity: Any, noise: Array, share: Any = None) -> Array:
        """The free displacement of one step, or of that `share` of it."""
        return np.asarray(velocity)

    def kick(self, velocity: Array, noise: Array) -> Array:
        """The velocity after the step."""
        return velocity

    def start_velocity(self, words: Array, axis: int) -> Array:
        raise TypeError("this scheme has no velocities")

    def snap(self, x: Array, half: Array) -> Array:
        return x

    def meet(self, start: Array, end: Array, variance: Any, e: Any) -> tuple[Array, Array]:
        """From the distances of both ends to a wall: the hits or local time, and the push back."""
        return (end < 0).astype(end.dtype), np.maximum(-2 * end, 0)


class Smoluchowski(Stepper):
    def __init__(self, program: Program, motion: Any, random: Random) -> None:
        super().__init__(program, motion, random)
        self.bridge = bool(program.switches.get("BRIDGE", True))

    def shift(self, velocity: Any, noise: Array, share: Any = None) -> Array:
        if share is not None:
            return np.asarray(np.sqrt(share) * self.m.spread * noise + share * self.drift)
        shift = noise * self.m.spread
        return np.asarray(shift + self.drift if self.drift.any() else shift)

    def meet(self, start: Array, end: Array, variance: Any, e: Any) -> tuple[Array, Array]:
        hit, push = super().meet(start, end, variance, e)
        # The bridge touches with probability exp(-2 start end / variance).
        return (2 * start * end <= variance * e).astype(end.dtype) if self.bridge else hit, push


class LocalTime(Smoluchowski):
    local_time = True

    def meet(self, start: Array, end: Array, variance: Any, e: Any) -> tuple[Array, Array]:
        half, stray = (end - start) * 0.5, (0.5 * variance) * e
        gain = np.sqrt(half * half + stray)
        gain -= start + half
        # The subtraction can round a graze to nothing, yet an absorbing wall must still see it.
        gain.clip(1e-20, np.inf, out=gain)
        gain *= start * end <= stray
        return gain, gain


class Lattice(Stepper):
    def noise(self, streams: Array, group: int) -> Array:
        return self.random.words(streams, group, Purpose.MOVE)[:, None] >> 1

    def shift(self, velocity: Any, noise: Array, share: Any = None) -> Array:
        direction = sum((noise[0] >= limit).view(np.int8) for limit in self.m.threshold)
        jumps = np.kron(np.eye(len(self.axes), len(self.axes) + 1), [-1, 1]) * self.m.spread
        return np.asarray(jumps.astype(self.random.real).take(direction, axis=1))

    def snap(self, x: Array, half: Array) -> Array:
        last = half - self.m.spread / 2
        return np.asarray(
            np.minimum(np.floor((x + half) / self.m.spread) * self.m.spread - last, last)
        )


class Telegraph(Stepper):
    def convert(self, words: Array) -> Array:
        return words >> 1

    def kick(self, velocity: Array, noise: Array) -> Array:
        backward, forward = self.m.threshold[: 2 * len(self.axes)].reshape(-1, 2, 1).swapaxes(0, 1)
        turns = noise < np.where(velocity < 0, backward, forward)
        return np.asarray(velocity * (1 - 2 * turns.view(np.int8)))

    def start_velocity(self, words: Array, axis: int) -> Array:
        forward = (2 * self.random.uniform(words[0]) - 1) * self.m.spread < self.drift[axis]
        return np.asarray(np.where(forward, self.m.spread, -self.m.spread))


class Langevin(Stepper):
    def kick(self, velocity: Array, noise: Array) -> Array:
        change = self.m.spread * noise - self.m.damping * (velocity - self.drift)
        return np.asarray(velocity + change)

    def start_velocity(self, words: Array, axis: int) -> Array:
        deviation = self.m.spread / np.sqrt(2 * self.m.damping)
        return np.asarray(self.drift[axis] + deviation * self.random.normals(words[:2])[0])


_STEPPERS = {
    "local_time": LocalTime,
    "smoluchowski": Smoluchowski,
    "lattice": Lattice,
    "telegraph": Telegraph,
    "langevin": Langevin,
}


def stepper(program: Program, arguments: Any) -> Stepper:
    random = Random(arguments.key, program.real)
    return _STEPPERS[str(program.switches["SCHEME"])](program, arguments.motion, random)
