"""The stepping loop: the twin of cuda_kernels/advance.cuh and walker.cuh."""

from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.capture import capture_place, capture_share
from gpurobin.backends.numpy.walls import Touch, Walls
from gpurobin.backends.program import Program
from gpurobin.codes import AxisKind, State
from gpurobin.geometry.distance import nearest_wall, patch_at
from gpurobin.philox import Purpose

# So many particles keep their temporaries in the processor's cache.
_CHUNK = 2**15


def advance(program: Program, a: Any, out: Array, items: int) -> None:
    walls = Walls(program, a)
    free = np.flatnonzero(a.pool.state == State.FREE.value)
    for rows in np.array_split(free, -(-free.size // _CHUNK)) if free.size else ():
        out[0] += Walkers(walls, rows).run()


class Walkers:
    """Some particles of a pool, for the length of one launch.

    One that stops is written to the pool at once. Its copy here moves on, and is ignored.
    """

    def __init__(self, walls: Walls, rows: Array) -> None:
        self.walls, self.a, self.scheme, self.rows = walls, walls.a, walls.scheme, rows
        pool = self.a.pool
        self._everyone = np.arange(rows.size)
        self._bridges: dict[int, Array] = {}
        self.timed = pool.start is not None
        self.stream, self.live = pool.stream[rows].view(np.uint64), np.ones(rows.size, bool)
        self.x, self.budget = pool.x.take(rows, axis=1), pool.budget.take(rows, axis=1)
        self.velocity: Any = None if pool.velocity is None else pool.velocity.take(rows, axis=1)
        if walls.curved:
            self.clearance = nearest_wall(self.a.solids, self.x).distance
        # A particle takes the steps begin <= s < end.
        self.begin, self.end = np.full(rows.size, self.a.first), np.full(rows.size, self.a.last)
        if self.timed:
            self._read_clocks()

    def _read_clocks(self) -> None:
        a = self.a
        born, rings = (
            (column[self.rows] - a.origin_time) * a.per_dt - a.origin_step
            for column in (a.pool.start, a.pool.stop)
        )
        self.born = np.maximum(born, a.first)
        self.rings = np.minimum(np.maximum(rings, self.born), a.last)
        self.expires = self.rings < a.last
        if self.scheme.local_time:
            begin, end = np.floor(self.born), np.floor(self.rings) + 1
        else:  # a fixed step moves, at its middle, whatever exists then
            begin, end = np.ceil(self.born - 0.5), np.ceil(self.rings - 0.5)
        self.begin, self.end = begin.astype(int), np.where(self.expires, end, a.last).astype(int)

    def run(self) -> int:
        """Take every step of the launch, and return the number of particle-steps."""
        first, last = int(self.begin.min()), int(self.end.max())
        for group in range(first // 4, -(-last // 4)):
            if not self.live.any():
                break
            noise = self.scheme.noise(self.stream, self.a.group + group)
            self._group, self._bridges = self.a.group + group, {}
            for step in range(max(4 * group, first), min(4 * group + 4, last)):
                self._step(step, noise[step % 4])
        # Where a particle without a clock was caught is never asked, so all of those are stored.
        pool, kept = self.a.pool, np.flatnonzero(self.live) if self.timed else slice(None)
        self._store(kept, self.x[:, kept])
        for stored, budget in zip(pool.budget, self.budget, strict=True):
            stored[self.rows] = budget
        if self.timed:
            pool.state[self.rows[self.live & self.expires]] = State.EXPIRED
        return int((self.end - self.begin).sum())

    def _store(self, who: Array | slice, x: Array) -> None:
        for stored, values in zip(self.a.pool.x, x, strict=True):
            stored[self.rows[who]] = values
        if self.velocity is not None:
            self.a.pool.velocity[:, self.rows[who]] = self.velocity[:, who]

    def _exponential(self, front: int, step: int, who: Array) -> Array | None:
        """The bridge's number. Unless `who` is everyone, only theirs are worked out."""
        if not self.scheme.bridge:
            return None
        random = self.walls.random
        if who is not self._everyone:
            words = random.words(self.stream[who], self._group, Purpose.BRIDGE, front)
            return random.exponential(words[step % 4])
        if front not in self._bridges:
            words = random.words(self.stream, self._group, Purpose.BRIDGE, front)
            self._bridges[front] = random.exponential(words)
        return np.asarray(self._bridges[front][step % 4])

    def _of(self, values: Any, who: Array) -> Any:
        return values if who is self._everyone or not np.ndim(values) else values.take(who)

    def _near(self, axis: int, start: Array, moving: Array) -> Array:
        """Who may feel a wall of this axis. If many may, it is quicker to take everyone."""
        if axis not in self._bridges:
            near = moving & (np.maximum(np.abs(start), np.abs(self.x[axis])) > self.a.safe[axis])
            if 6 * np.count_nonzero(near) < near.size:
                return np.flatnonzero(near)
        return self._everyone

    def _cross_axis(self, axis: int, step: int, start: Array, shift: Array, moving: Array) -> Touch:
        who = self._near(axis, start, moving)
        x, shift, variance = (self._of(values, who) for values in (start, shift, self._variance))
        e = self._exponential(axis, step, who) if who.size else variance
        x, touch = self.walls.cross_axis(axis, who, x, shift, variance, e)
        if who is not self._everyone:
            self.x[axis][who] = x
            return touch
        self.x[axis] = np.where(moving, x, start) if self.timed else x
        touch.gain *= moving
        return touch[np.flatnonzero(touch.gain)] if self.walls.patched else touch

    def _step(self, step: int, noise: Array) -> None:
        a, walls, start = self.a, self.walls, self.x
        moving, share = self.live, None
        self._variance = a.motion.spread**2
        if self.timed:
            moving = moving & (self.begin <= step) & (step < self.end)
        if self.timed and self.scheme.local_time:
            self._opens = np.clip(self.born - step, 0, 1).astype(start.dtype)
            share = np.clip(self.rings - step, 0, 1).astype(start.dtype) - self._opens
            self._share = share = np.maximum(share, 0)
            self._variance = share * self._variance
        shift = self.scheme.shift(self.velocity, noise, share)
        touches: dict[int, Touch] = {}
        if walls.curved:  # first, so that a solid which covers a wall of the box shields it
            movers = np.flatnonzero(moving)
            touches[len(start)] = self._cross_curved(step, movers, shift)
        self.x = start + (shift * moving if self.timed else shift)
        for axis, kind in enumerate(walls.axes):
            turned = self.rows[:0]
            if kind == AxisKind.WALLED:
                touches[axis] = touch = self._cross_axis(
                    axis, step, start[axis], shift[axis], moving
                )
                turned = touch.who[touch.gain > 0] if self.velocity is not None else turned
            elif kind != AxisKind.OPEN:
                turned = walls.fold(axis, self.x[axis])
            if self.velocity is not None:
                self.velocity[axis, turned] *= -1
        if self.velocity is not None:
            kicked = self.scheme.kick(self.velocity, noise)
            self.velocity = np.where(moving, kicked, self.velocity) if self.timed else kicked
        if walls.curved:
            self.x[:, movers], self.clearance[movers] = walls.keep_in_open(
                start[:, movers], self.clearance[movers], self.x[:, movers]
            )
        self._spend(step, start, touches)

    def _cross_curved(self, step: int, who: Array, shift: Array) -> Touch:
        """Adds the wall's push to `shift`."""
        e = self._of(self._exponential(len(shift), step, self._everyone), who)
        end, variance = (self.x + shift)[:, who], self._of(self._variance, who)
        push, touch = self.walls.cross_curved(who, end, self.clearance[who], variance, e)
        shift[:, who] += push
        return touch[np.flatnonzero(touch.gain)]

    def _spend(self, step: int, start: Array, touches: dict[int, Touch]) -> None:
        """Charge each front's budget, and stop the particles that cannot pay."""
        a, walls, pool = self.a, self.walls, self.a.pool
        catches = []
        for front, touch in touches.items():
            slot = touch.wall.astype(np.intp)
            if walls.patched:
                slot = patch_at(a.patches, a.swell, walls.foot(front, touch, self.x), slot)[0]
            rate, budget = a.slot_rate.take(slot), self._of(self.budget[front], touch.who)
            left = budget - rate * touch.gain
            if pool.local_time is not None:
                row = touch.wall if front < len(start) else 2 * front
                pool.local_time[row, self.rows[touch.who]] += touch.gain
            if (spent := np.flatnonzero(left < 0)).size:
                depth = budget[spent] / np.maximum(rate[spent], 1e-20)
                catches.append((front, touch[spent], slot[spent], depth))
                left[spent] = 0
            self.budget[front][slice(None) if touch.who is self._everyone else touch.who] = left
        if not catches:
            return

        # Of several fronts the earliest wins.
        shares: list[Any] = [None]
        if len(catches) > 1 or self.timed:
            shares = [
                capture_share(
                    walls, f, self.stream[t.who], t, depth, self._of(self._variance, t.who)
                )
                for f, t, _, depth in catches
            ]
            earliest = np.full(self.rows.size, np.inf)
            for (_, touch, _, _), share in zip(catches, shares, strict=True):
                earliest[touch.who] = np.minimum(earliest[touch.who], share)
        for (front, touch, slot, _), share in zip(catches, shares, strict=True):
            if share is not None:
                wins = np.flatnonzero(self.live[touch.who] & (share <= earliest[touch.who]))
                touch, slot, share = touch[wins], slot[wins], share[wins]
            pool.state[self.rows[touch.who]] = slot + 1
            self.live[touch.who], self.end[touch.who] = False, step + 1
            if self.timed:
                self._record(step, start, front, touch, share)

    def _record(self, step: int, start: Array, front: int, touch: Touch, share: Array) -> None:
        a, who, rows = self.a, touch.who, self.rows[touch.who]
        time, when = share, np.full(who.size, 0.5)
        if self.scheme.local_time:
            time = share * self._share[who]
            when = np.minimum(self._opens[who] + time, 1).astype(float)
        self._store(
            who, capture_place(self.walls, front, self.stream[who], touch, start, self.x, time)
        )
        opened = a.origin_time + (a.origin_step + step) * a.dt
        stop = opened + np.maximum(when * a.dt, opened * 2.0**-50)
        a.pool.stop[rows] = np.maximum(stop, a.pool.start[rows])
