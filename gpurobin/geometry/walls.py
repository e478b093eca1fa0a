"""A model's curved walls as rows of numbers, their periodic copies, and points on any wall."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.boundaries import boundary_indices
from gpurobin.geometry.distance import nearest_wall
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.surface import Surface, curved_surface, flat_surface, in_box
from gpurobin.geometry.table import FAR, Row, Table, make_row
from gpurobin.model import Model

# A step is at most a quarter of the reach, and must not be held below the least σ of any wall.
_LEAST_REACH_SIGMAS = 7.0


@dataclass(frozen=True)
class WallShapes:
    """In the frame's scaled lengths."""

    model: Model
    frame: Frame
    periodic: Array
    rows: dict[str, Row]
    """The domain's, if it is curved, and each obstacle's, by the name of its first boundary."""

    @classmethod
    def of(cls, model: Model, frame: Frame) -> Self:
        periodic = [model.is_periodic(axis) for axis in range(model.dimension)]
        indices, rows = boundary_indices(model), {}
        reactive = model.reactive_walls
        if names := model.domain.curved_walls:
            row = make_row(model.domain, frame, "domain", periodic)
            adsorbs = not reactive.isdisjoint(names)
            rows[names[0]] = replace(row, boundary=indices[names[0]], link=1, reactive=adsorbs)
        for name, shape in model.obstacles.items():
            row = make_row(shape, frame, "obstacle")
            rows[name] = replace(row, boundary=indices[name], reactive=name in reactive)
        return cls(model, frame, np.array(periodic), rows)

    @property
    def finest_cell(self) -> float:
        """Of the grids of meshes and images, or 0."""
        cells = [row.field.spacing.min() for row in self.rows.values() if row.field]
        return float(min(cells, default=0))

    def reach(self, rows: list[Row]) -> float:
        """How far beyond the box periodic copies of these rows are kept: about their spacing."""
        half = self.frame.half
        if not self.periodic.any() or all(row.open_side < 0 for row in rows):
            return FAR
        spacing = (np.prod(2 * half) / len(rows)) ** (1 / half.size)
        least = _LEAST_REACH_SIGMAS * max(row.least_sigma for row in rows)
        narrowest = half[self.periodic].min()
        return float(min(max(min(spacing, narrowest * 0.9), least), 2 * narrowest))

    def with_copies(self, rows: list[Row], reach: float) -> list[Row]:
        """The rows, and their periodic copies that come within `reach` of the box."""
        half = self.frame.half
        steps = [(0, -1, 1) if wraps else (0,) for wraps in self.periodic]
        shifts = [2 * half * step for step in itertools.product(*steps)][1:]
        copies = [
            row.moved(shift)
            for row in rows
            for shift in shifts
            if row.open_side > 0
            and np.all(row.lower + shift < half + reach)
            and np.all(row.upper + shift > -half - reach)
        ]
        return rows + copies

    def surface(self, wall: int, lower: Array, upper: Array, samples: int) -> Surface:
        """About so many points of the wall with this boundary index, within [lower, upper]."""
        if wall < 2 * self.model.dimension:
            return flat_surface(wall, self.frame.half, lower, upper, samples)
        row = [row for row in self.rows.values() if row.boundary <= wall][-1]
        lower, upper = np.maximum(lower, row.lower), np.minimum(upper, row.upper)
        surface = curved_surface(row, lower, np.maximum(upper, lower + 1e-9), samples)
        return surface[surface.boundaries == wall]

    def exposed(self, solids: Table, surface: Surface) -> Surface:
        """Without the points that lie in another solid or outside the box."""
        ahead = surface.points + (0.2 * self.finest_cell + 1e-6) * surface.normals
        return surface[in_box(ahead, self.frame.half) & (nearest_wall(solids, ahead).distance > 0)]
