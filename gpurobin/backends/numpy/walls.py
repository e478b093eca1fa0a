"""Keeping one step inside: the twin of cuda_kernels/walls.cuh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.numpy.schemes import stepper
from gpurobin.backends.program import Program
from gpurobin.codes import AxisKind
from gpurobin.geometry.distance import nearest_wall, normalised


@dataclass
class Touch:
    """How the particles `who` met one front in one step."""

    who: Array
    start: Array
    end: Array
    gain: Array
    wall: Array
    foot: Array | None = None

    def __getitem__(self, which: Array) -> "Touch":
        return Touch(*(None if v is None else v.take(which, axis=-1) for v in vars(self).values()))  # type: ignore[arg-type]


class Walls:
    """The walls of one launch, whose arguments are `a`."""

    def __init__(self, program: Program, a: Any) -> None:
        self.a, self.axes = a, program.axes
        self.scheme = stepper(program, a)
        self.random = self.scheme.random
        self.curved = bool(program.switches["SOLID_KINDS"])
        self.patched = bool(program.switches["PATCH_KINDS"])
        self.guarded = bool(program.switches["OBSTACLES"])

    def fold(self, axis: int, x: Array) -> Array:
        """Bring x back into a periodic or mirrored axis, in place. Returns who turned round."""
        half = self.a.half[axis]
        outside = np.flatnonzero(np.abs(x) > half)
        widths = np.rint(x[outside] / (2 * half))
        x[outside] = np.clip(x[outside] - widths * 2 * half.astype(float), -half, half)
        turned = outside[widths % 2 == 1] if self.axes[axis] == AxisKind.MIRRORED else outside[:0]
        x[turned] *= -1
        return turned

    def cross_axis(
        self, axis: int, who: Array, x: Array, shift: Array, variance: Any, e: Any
    ) -> tuple[Array, Touch]:
        """The new x, and how the step met the wall that is nearer to its middle."""
        half, free = self.a.half[axis], x + shift
        upper = x + free > 0
        side = upper.astype(x.dtype) * 2 - 1
        start = half - side * x
        end = start - side * shift
        gain, push = self.scheme.meet(start, end, variance, e)
        wall = upper.view(np.int8) + np.int8(2 * axis)
        free -= side * push
        return free.clip(-half, half, out=free), Touch(who, start, end, gain, wall)

    def wrap(self, p: Array) -> Array:
        """Points, or differences of points, brought back along the periodic axes in place."""
        for axis, kind in enumerate(self.axes):
            if kind == AxisKind.PERIODIC:
                self.fold(axis, p[axis])
        return p

    def confine(self, p: Array) -> Array:
        """Points that a curved wall has pushed, returned to the box in place."""
        for axis, (kind, half) in enumerate(zip(self.axes, self.a.half, strict=True)):
            if kind not in (AxisKind.OPEN, AxisKind.PERIODIC):
                excess = np.maximum(np.abs(p[axis]) - half, 0)
                p[axis] = np.clip(p[axis] - np.copysign(2 * excess, p[axis]), -half, half)
        return self.wrap(p)

    def cross_curved(
        self, who: Array, end: Array, clearance: Array, variance: Any, e: Any
    ) -> tuple[Array, Touch]:
        """Treat the wall nearest to each free end point as flat. Returns its push first."""
        solids = self.a.solids
        distance, normal, face = nearest_wall(solids, self.wrap(end))
        before = np.maximum(clearance, 0)
        gain = self.scheme.meet(before, distance, variance, e)[0] * (distance < solids.reach)
        foot = self.confine(end - distance * normal)
        return gain * normal, Touch(who, before, distance, gain, face, foot)

    def keep_in_open(self, start: Array, clearance: Array, p: Array) -> tuple[Array, Array]:
        """Mirror out what a corner left in a solid, or else go back. Also gives the clearances."""
        solids, margin = self.a.solids, self.a.margin
        distance, stuck = clearance.copy(), np.arange(clearance.size)
        for tries in range(3):
            distance[stuck], normal, _face = nearest_wall(solids, p[:, stuck])
            inside = distance[stuck] < margin
            stuck, normal = stuck[inside], normal[:, inside]
            if tries < 2:
                p[:, stuck] = self.confine(
                    p[:, stuck] + (3 * margin - 2 * distance[stuck]) * normal
                )
        p[:, stuck], distance[stuck] = start[:, stuck], clearance[stuck]
        if self.guarded:
            blocked = self._tunnelling(start, np.maximum(clearance, 0), p, distance)
            p[:, blocked], distance[blocked] = start[:, blocked], clearance[blocked]
        return p, distance

    def _tunnelling(self, start: Array, before: Array, end: Array, after: Array) -> Array:
        """Which straight moves between open points pass through a solid."""
        thinnest = self.a.thinnest
        length, direction = normalised(self.wrap(end - start))
        searching = np.flatnonzero(length > before + after + thinnest / 2)
        gone, blocked = before + thinnest / 2, np.zeros(length.size, bool)
        while searching.size:
            sample = self.confine(start[:, searching] + gone[searching] * direction[:, searching])
            clearance = nearest_wall(self.a.solids, sample).distance
            blocked[searching] = clearance < -thinnest / 4
            gone[searching] += np.maximum(clearance, 0) + thinnest / 2
            searching = searching[~blocked[searching] & (gone < length - after)[searching]]
        return blocked

    def foot(self, front: int, touch: Touch, p: Array) -> Array:
        """The point of a front that is nearest to each end point."""
        if touch.foot is not None:
            return touch.foot
        foot = p[:, touch.who]
        foot[front] = np.where(touch.wall % 2, self.a.half[front], -self.a.half[front])
        return foot
