"""A model's curved walls, patches and regions as tables, and the lengths that limit its step."""

import itertools
import math
from dataclasses import replace

import numpy as np

from gpurobin.arrays import Array
from gpurobin.errors import warn
from gpurobin.geometry import survey
from gpurobin.geometry.cells import listed_table
from gpurobin.geometry.distance import nearest_wall, patch_at, probe
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.survey import Surface
from gpurobin.geometry.table import Row, make_row, make_table
from gpurobin.model import Ball, Box, Cylinder, Model, Shape
from gpurobin.model.shapes import BOX_WALLS
from gpurobin.model.spec import refuse

# At this tolerance, the largest σ as a share of each length. Measured in docs/validation.md.
_TOLERANCE = 1e-3
_OF_RADIUS = 0.06
_OF_GAP = 0.15
_OF_THICKNESS = 0.25
_OF_PATCH = 0.1
# Whatever the tolerance, σ stays below this many times those limits.
_COARSEST = 7.0
# Walls farther than this many σ are not felt.
_REACH = 7.0


def slot_names(model: Model) -> list[str | None]:
    """The wall of each slot: first those of a box (None if the domain has none), last patches."""
    box: list[str | None] = [*model.domain.box_walls] or [None] * (2 * model.dimension)
    return [*box, *model.domain.curved_walls, *model.obstacles, *model.patches]


def _sizes(shape: Shape) -> tuple[float, float]:
    """A radius of curvature and a thickness. An edge counts as curved like the face beside it."""
    if isinstance(shape, Ball):
        return shape.radius, 2 * shape.radius
    if isinstance(shape, Cylinder):
        return shape.radius, min(2 * shape.radius, shape.length)
    sides = np.sort(np.subtract(*shape.bounds[::-1]))
    return float(sides[min(1, sides.size - 1)] / 2), float(sides[0])


class Layout:
    """Everything here is in the frame's scaled lengths."""

    def __init__(self, model: Model, frame: Frame, tolerance: float) -> None:
        self.model, self.frame = model, frame
        self.slots = {name: slot for slot, name in enumerate(slot_names(model)) if name}
        self._periodic = [model.is_periodic(axis) for axis in range(model.dimension)]
        self._looseness = min(math.sqrt(tolerance / _TOLERANCE), _COARSEST)

        self.spread = math.inf
        """The largest σ of a step that meets the tolerance."""
        self.limited_by = ""
        self.thinnest = math.inf
        """No solid is thinner than this."""
        self.measures: dict[str, dict[str, float]] = {}
        """The volume and area (unscaled) of each mesh and image, as it was sampled."""

        self._walls = self._wall_rows()
        self.solids = make_table([])
        if self._walls:
            self._lay_out_solids()
        self.patches = make_table([])
        if model.patches:
            self._lay_out_patches()

        regions = [part.region for part in model.placed if part.region]
        self.region_rows = {shape: row for row, shape in enumerate(dict.fromkeys(regions))}
        self.regions = make_table([make_row(shape, frame, "region") for shape in self.region_rows])

    def _limit(self, share: float, length: float, reason: str) -> None:
        if (spread := share * length * self._looseness) < self.spread:
            self.spread, self.limited_by = spread, reason

    def _wall_rows(self) -> dict[str, Row]:
        domain, rows = self.model.domain, {}
        if domain.curved_walls:
            row = make_row(domain, self.frame, "domain", self._periodic)
            rows[domain.curved_walls[0]] = replace(row, slot=2 * domain.dimension, link=1)
        for name, shape in self.model.obstacles.items():
            row = make_row(shape, self.frame, "obstacle")
            rows[name] = replace(row, slot=self.slots[name])
        return rows

    def _with_copies(self, rows: list[Row], reach: float) -> list[Row]:
        """The rows, and their periodic copies that come near the box."""
        half = self.frame.half
        steps = [(0, -1, 1) if wraps else (0,) for wraps in self._periodic]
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

    def _lay_out_solids(self) -> None:
        surfaces = []
        for name, row in self._walls.items():
            role = "domain" if row.open_side < 0 else "obstacle"
            shape = self.model.obstacles.get(name, self.model.domain)
            radius, thickness = (size / self.frame.unit for size in _sizes(shape))
            if row.field is not None:
                surfaces.append(self._survey_sampled(name, row))
            else:
                self._limit(_OF_RADIUS, radius, f"the curvature of {name}")
                self._limit(_OF_THICKNESS, thickness, f"the thickness of {name}")
                if self.model.obstacles:
                    samples = 8192 // len(self._walls)
                    surfaces.append(survey.curved_surface(row, row.lower, row.upper, samples))
                if role == "obstacle":
                    self.thinnest = min(self.thinnest, thickness)
        self._limit(_OF_GAP, 2 * self.frame.half.min(), "the width of the domain")

        reach = max(_REACH, 1 / _OF_GAP / self._looseness) * self.spread
        rows = self._with_copies(list(self._walls.values()), reach)
        self.solids = listed_table(rows, reach, nearest_only=True)
        if (
            surfaces
            and (open_part := self._exposed(Surface.join(surfaces).thinned(8192))).areas.any()
        ):
            walled = [bool(self.model.domain.box_walls) and not wraps for wraps in self._periodic]
            half = np.where(walled, self.frame.half, np.inf)
            gap = survey.typical_gap(self.solids, open_part, half, 1)
            self._limit(_OF_GAP, max(gap, self._finest_cell()), "the gaps between walls")
            if self.measures:
                thickness = survey.typical_gap(self.solids, open_part, half, -1)
                self._limit(_OF_THICKNESS, max(thickness, self._finest_cell()), "thin walls")
        # Overlapping obstacles form walls whose necks are thinner than any of them.
        if len(self.model.obstacles) > 1:
            self.thinnest = min(self.thinnest, self.spread / max(self._looseness, 1))

    def _finest_cell(self) -> float:
        cells = [row.field.spacing.min() for row in self._walls.values() if row.field]
        return float(min(cells, default=0))

    def _survey_sampled(self, name: str, row: Row) -> Surface:
        assert row.field is not None
        field, unit = row.field, self.frame.unit
        if field.thin_share > 0.02:
            warn(
                f"about {field.thin_share:.0%} of the wall {name!r} has features thinner than its"
                f" grid of {field.spacing.max() * unit:.3g} resolves, so they are distorted or"
                " lost; use a finer image, or a higher resolution for a mesh"
            )
        surface = survey.curved_surface(row, row.lower, row.upper, None)
        values = field.values
        if row.open_side < 0 and self.model.domain.box_walls:  # an image goes on beyond its box
            pad = round((row.lower[0] - field.origin[0]) / field.spacing[0] + 0.5)
            values = values[(slice(pad, -pad),) * values.ndim]
            surface = surface[self._in_box(surface.points)]
        filled = np.clip(0.5 - values / np.float32(field.spacing.mean()), 0, 1).sum(dtype=float)
        self.measures[name] = {
            "volume": float(filled * (field.spacing * unit).prod()),
            "area": float(surface.areas.sum() * unit ** (values.ndim - 1)),
        }
        self.thinnest = min(self.thinnest, 0.7 * float(field.spacing.min()))
        surface = surface.thinned(8192)
        if surface.areas.any():
            self._limit(_OF_RADIUS, survey.typical_radius(row, surface), f"the curvature of {name}")
        return surface

    def _in_box(self, points: Array) -> Array:
        return np.asarray((np.abs(points) <= self.frame.half[:, None] * (1 + 1e-9)).all(axis=0))

    def _exposed(self, surface: Surface) -> Surface:
        """Without the points that lie in another solid or outside the box."""
        lift = 0.2 * self._finest_cell() + 1e-6
        ahead = surface.points + lift * surface.normals
        return surface[self._in_box(ahead) & (self.clearance(ahead) > 0)]

    def _lay_out_patches(self) -> None:
        rows = []
        for name, patch in self.model.patches.items():
            assert patch.region is not None
            row = make_row(patch.region, self.frame, "region")
            rows.append(replace(row, slot=self.slots[name], link=self.slots[str(patch.on)]))
        for name, row in zip(self.model.patches, rows, strict=True):
            for samples in (400, 30_000):
                part = self._wall_surface(row.link, row.lower, row.upper, samples)
                if part.areas.size:
                    part = part[probe(make_table([row]), 0, part.points).distance <= 1e-9]
                if np.count_nonzero(part.areas) >= 20:
                    break
            else:
                wall = self.model.patches[name].on
                refuse(f"covers no part of the wall {wall}", "boundaries", name, "region")
            self._limit(_OF_PATCH, part.width(), f"the size of the patch {name}")
        rows = self._with_copies(rows, self.spread)
        self.patches = listed_table(rows, self.spread, nearest_only=False)

    def _wall_surface(self, slot: int, lower: Array, upper: Array, samples: int) -> Surface:
        if slot < 2 * self.model.dimension:
            return survey.flat_surface(slot, self.frame.half, lower, upper, samples)
        row = [row for row in self._walls.values() if row.slot <= slot][-1]
        lower, upper = np.maximum(lower, row.lower), np.minimum(upper, row.upper)
        surface = survey.curved_surface(row, lower, np.maximum(upper, lower + 1e-9), samples)
        return surface[surface.slots == slot]

    def clearance(self, points: Array) -> Array:
        """The distance to the nearest curved wall, negative in a solid."""
        return nearest_wall(self.solids, points).distance

    def area(self, name: str) -> tuple[float, float]:
        """The open area (unscaled) of one boundary, and a bound on its relative error."""
        model, slot = self.model, self.slots[name]
        if (exact := _exact_area(model, name)) is not None:
            return exact, 1e-9
        patch = model.patches.get(name)
        wall = self.slots[str(patch.on)] if patch else slot
        windows = [(-self.frame.half, self.frame.half)]
        if patch and patch.region:
            own = self._with_copies([make_row(patch.region, self.frame, "region")], 0)
            windows = [(row.lower, row.upper) for row in own]
        parts = [self._wall_surface(wall, *window, 2**16) for window in windows]
        surface = self._exposed(Surface.join(parts))
        swell = np.full(len(self.patches.codes), 1e-9)
        owner = patch_at(self.patches, swell, surface.points, surface.slots)[0]
        area = surface.areas[owner == slot].sum() * self.frame.unit ** (model.dimension - 1)
        return float(area), 0.01


def _exact_area(model: Model, name: str) -> float | None:
    """For whole walls that nothing covers."""
    if name in model.patches or any(patch.on == name for patch in model.patches.values()):
        return None
    domain, obstacles = model.domain, list(model.obstacles.values())
    lower, upper = domain.bounds
    if obstacles:
        low, high = obstacles[0].bounds
        clear = isinstance(domain, Box) and bool(np.all(low > lower) and np.all(high < upper))
        if isinstance(domain, Ball) and isinstance(ball := obstacles[0], Ball):
            clear = math.dist(ball.center, domain.center) + ball.radius < domain.radius
        if len(obstacles) > 1 or not clear:
            return None
    shape = model.obstacles.get(name, domain)
    if isinstance(shape, Ball):
        return shape.area
    if shape is domain and isinstance(domain, Box):
        return float(np.delete(upper - lower, BOX_WALLS.index(name) // 2).prod())
    if shape is domain and isinstance(domain, Cylinder):
        return math.pi * domain.radius * (2 * domain.length if name == "side" else domain.radius)
    return None
