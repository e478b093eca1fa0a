"""When in a step, and where, a wall caught a particle: the twin of cuda_kernels/capture.cuh."""

from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.walls import Touch, Walls
from gpurobin.codes import AxisKind
from gpurobin.geometry.distance import nearest_wall, patch_at
from gpurobin.philox import Purpose


def capture_share(
    walls: Walls, front: int, streams: Array, touch: Touch, depth: Array, variance: Any
) -> Array:
    """The share of the step that had passed. In the paper's schemes it only breaks ties."""
    words = walls.random.words(streams, 0, Purpose.CAPTURE, front)
    tie = walls.random.uniform(words[3])
    if not walls.scheme.local_time:
        return tie
    # w / (1 + w) for an inverse Gaussian w with mean near / far and shape near² / variance.
    near, far = touch.start + depth, np.abs(touch.end + depth)
    g = variance * walls.random.normals(words[:2])[0] ** 2 / 2
    q = np.maximum(near * far + g + np.sqrt(g * (2 * near * far + g)), 1e-30)
    smaller_root = walls.random.uniform(words[2]) * (q + near * far) <= q
    share = np.where(smaller_root, near**2 / (q + near**2), q / (q + far**2))
    return np.asarray(share + 1e-25 * tie)


def capture_place(
    walls: Walls, front: int, streams: Array, touch: Touch, start: Array, end: Array, time: Array
) -> Array:
    """Where the particles of `touch` were caught, `time` steps after they left `start`."""
    a, p = walls.a, walls.foot(front, touch, end)
    if walls.patched:
        on_wall = p[front].copy() if front < len(p) else None
        p = walls.confine(patch_at(a.patches, a.swell, p, touch.wall.astype(np.int32))[1])
        if on_wall is not None:
            p[front] = on_wall
    if walls.curved:
        return _settle(walls, p, end[:, touch.who], onto_wall=front == len(p))
    if walls.scheme.local_time and not walls.patched:
        for axis in set(range(len(p))) - {front}:
            p[axis] = _surviving_position(walls, axis, streams, start[axis, touch.who], time)
    return p


def _surviving_position(
    walls: Walls, axis: int, streams: Array, start: Array, time: Array
) -> Array:
    """Axes are independent, so this is a fresh step of that length, drawn until it survives."""
    a, random = walls.a, walls.random
    x, pending = start.copy(), np.flatnonzero(time > 1e-20)
    for attempt in range(4096):
        if not pending.size:
            break
        words = random.words(streams[pending], attempt, Purpose.REST, axis)
        shift = walls.scheme.shift(None, random.normals(words[:2])[0], time[pending])[axis]
        if walls.axes[axis] != AxisKind.WALLED:
            x[pending] += shift
            walls.fold(axis, x)
            break
        variance, e = time[pending] * a.motion.spread**2, random.exponential(words[2])
        x[pending], touch = walls.cross_axis(axis, pending, start[pending], shift, variance, e)
        pending = pending[a.rate[touch.wall] * touch.gain > random.fine_exponential(words[3])]
    return x


def _settle(walls: Walls, p: Array, fallback: Array, onto_wall: bool) -> Array:
    """Move points of a curved wall just into the open, so that particles can restart there."""
    solids, margin = walls.a.solids, walls.a.margin
    wall = nearest_wall(solids, p)
    moving = np.full(p.shape[1], onto_wall)
    for _ in range(4):
        gap = 2 * margin - wall.distance
        p = np.where(moving, walls.confine(p + np.where(gap > 0, 1.25 * gap, gap) * wall.normal), p)
        wall = nearest_wall(solids, p)
        moving &= wall.distance < margin
    return np.where(wall.distance >= margin, p, fallback)
