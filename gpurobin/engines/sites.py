"""Walls on which bound particles keep others out. Arrivals are settled on the host, in order.

Kernels run such a wall at an upper bound on its reactivity, and each arrival is then accepted with
the right share of that bound, or starts again from the wall.
"""

import heapq
import itertools
import math
from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Robin
from gpurobin.plan import Plan

Point = tuple[float, ...]


class Footprints:
    """Hard rods or disks on a flat wall, found through a grid of cells a diameter wide."""

    def __init__(self, diameter: float, widths: Array, periodic: Array) -> None:
        self._diameter, self._widths, self._periodic = diameter, widths, periodic
        self._cells = [max(int(width / diameter), 1) for width in widths]
        self._periods = [
            w if wraps else math.inf for w, wraps in zip(widths, periodic, strict=True)
        ]
        self._grid: dict[tuple[int, ...], list[Point]] = {}
        self._tree: Any = None
        self._count = 0

    def _cell(self, point: Point) -> tuple[int, ...]:
        scaled = zip(point, self._widths, self._cells, strict=True)
        return tuple(min(int(x / width * cells), cells - 1) for x, width, cells in scaled)

    def overlaps(self, point: Point) -> bool:
        around = [
            {(c + step) % cells for step in (-1, 0, 1)}
            for c, cells in zip(self._cell(point), self._cells, strict=True)
        ]
        for cell in itertools.product(*around):
            for other in self._grid.get(cell, ()):
                gaps = zip(point, other, self._periods, strict=True)
                if (
                    math.hypot(*(min(abs(a - b), L - abs(a - b)) for a, b, L in gaps))
                    < self._diameter
                ):
                    return True
        return False

    def add(self, point: Point) -> None:
        self._grid.setdefault(self._cell(point), []).append(point)
        self._count += 1

    def remove(self, point: Point) -> None:
        self._grid[self._cell(point)].remove(point)
        self._count -= 1

    def surely_blocked(self, points: Array) -> Array:
        """A quick first test of many points, valid while nothing is ever removed."""
        from scipy.spatial import KDTree

        box = self._widths * self._periodic
        if len(points) > 64 and self._count > 1.02 * (self._tree.n if self._tree else 0):
            bound = np.array([point for cell in self._grid.values() for point in cell])
            self._tree = KDTree(np.where(bound < self._widths, bound, bound - box), boxsize=box)
        if self._tree is None:
            return np.zeros(len(points), bool)
        limit = self._diameter * (1 - 1e-9)
        return np.asarray(self._tree.query(points, distance_upper_bound=limit)[0] < limit)


class Sites:
    """The occupancy of one boundary."""

    def __init__(self, plan: Plan, slot: int) -> None:
        boundary = plan.walls.boundaries[slot]
        assert isinstance(boundary, Robin)
        area, self.sites = plan.sites[slot]
        self.room = self.sites
        """About how many particles fill the wall."""
        self.bound = 0
        self.turnover = 0
        """Bindings and releases since the step began."""

        self._desorbs = boundary.desorbs
        self._end = 0.0
        # Heaps of (release time, point), for within this step and for after it.
        self._due: list[tuple[float, Point]] = []
        self._later: list[tuple[float, Point]] = []
        self._along: list[int] = []
        self._half = plan.frame.half
        self._footprints = None
        if radius := boundary.footprint:
            wall = plan.layout.slots[boundary.on] if boundary.on else slot
            self._along = [axis for axis in range(self._half.size) if axis != wall // 2]
            periodic = np.array([plan.model.is_periodic(axis) for axis in self._along])
            # The margin keeps the gap from rounding away on the way back to the model's units.
            diameter = 2 * radius / plan.frame.unit * (1 + 1e-9)
            self._footprints = Footprints(diameter, 2 * self._half[self._along], periodic)
            self.room = min(self.room, area / (2 * radius) ** len(self._along))

    def begin_step(self, end: float) -> None:
        self._end, self.turnover = end, 0
        while self._later and self._later[0][0] < end:
            self._due.append(heapq.heappop(self._later))  # in order, and so still a heap

    @property
    def vacancy(self) -> float:
        """The largest share of the sites that can be free in the rest of this step."""
        return 1 - (self.bound - len(self._due)) / self.sites

    def admit(self, times: Array, chances: Array, releases: Array, x: Array) -> Array:
        """Which arrivals bind. They come in order of time, each with a uniform in `chances`."""
        accepted = np.zeros(times.size, bool)
        half = self._half[self._along]
        points = np.clip(x[self._along].T + half, 0, 2 * half)
        order = np.arange(times.size)
        if self._footprints and not self._desorbs:
            order = order[~self._footprints.surely_blocked(points)]
        # An arrival binds if its chance is below the share of sites that is free.
        most_bound = self.sites * (1 - chances * self.vacancy)
        rows = (column[order].tolist() for column in (times, most_bound, releases, points))
        for i, time, most, release, coordinates in zip(order.tolist(), *rows, strict=True):
            if self._due and self._due[0][0] < time:
                self._release(time)
            if self.bound >= most:
                continue
            point = tuple(coordinates)
            if self._footprints:
                if self._footprints.overlaps(point):
                    continue
                self._footprints.add(point)
            if self._footprints or release < math.inf:
                heapq.heappush(self._due if release < self._end else self._later, (release, point))
            accepted[i] = True
            self.bound += 1
            self.turnover += 1
        self._release(math.inf)
        return accepted

    def _release(self, before: float) -> None:
        while self._due and self._due[0][0] < before:
            point = heapq.heappop(self._due)[1]
            if self._footprints:
                self._footprints.remove(point)
            self.bound -= 1
            self.turnover += 1

    def state(self) -> dict[str, Any]:
        held = np.array([(release, *point) for release, point in self._later])
        return {"bound": self.bound, "held": held}

    def restore(self, state: dict[str, Any]) -> None:
        self.bound = state["bound"]
        self._later = [(release, tuple(point)) for release, *point in state["held"].tolist()]
        for _, point in self._later:
            if self._footprints:
                self._footprints.add(point)
