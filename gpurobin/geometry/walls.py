"""A model's curved walls as rows of numbers, their periodic copies, and points on any wall."""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.boundaries import boundary_indices
from gpurobin.geometry.cells import listed_table
from gpurobin.geometry.distance import nearest_wall
from gpurobin.geometry.faceted import EXACTLY, blocking_wall, first_facet
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.image import ImageWall
from gpurobin.geometry.mesh import MeshWall
from gpurobin.geometry.surface import Surface, curved_surface, flat_surface, in_box
from gpurobin.geometry.table import FAR, Role, Row, Table, make_row, make_table
from gpurobin.model import Boundary, Image, Mesh, Model, Shape
from gpurobin.model.readers import version_of
from gpurobin.model.spec import InvalidField, refuse

# A step is at most a quarter of the reach, and must not be held below the least σ of any wall.
_LEAST_REACH_SIGMAS = 7.0


@functools.lru_cache(maxsize=1)
def _prepared(
    shapes: tuple[tuple[str, Mesh | Image, Role], ...],
    frame: Frame,
    periodic: tuple[bool, ...],
    versions: object,
) -> dict[str, MeshWall | ImageWall]:
    """Kept for the next run, while the files stay the same."""

    def grid(shape: Mesh | Image) -> object:
        return isinstance(shape, Image) and (shape.values().shape, *np.ravel(shape.bounds))

    def prepare(name: str, shape: Mesh | Image, role: Role) -> MeshWall | ImageWall:
        if isinstance(shape, Mesh):
            return MeshWall(shape, frame, role)
        alike = (other for key, other, _ in shapes if key != name and grids[key] == grids[name])
        return ImageWall(shape, frame, role, periodic, [o for o in alike if isinstance(o, Image)])

    grids, found = {name: grid(shape) for name, shape, _ in shapes}, {}
    for name, shape, role in shapes:
        try:
            found[name] = prepare(name, shape, role)
        except InvalidField as error:
            refuse(str(error), *(["domain"] if role == "domain" else ["obstacles", name]))
    return found


@dataclass(frozen=True)
class WallShapes:
    """In the frame's scaled lengths."""

    model: Model
    frame: Frame
    periodic: Array
    rows: dict[str, Row]
    """The domain's, if it is curved, and each obstacle's, by the name of its first boundary."""
    faceted: dict[str, MeshWall | ImageWall]
    """Those of them that are meshes or images."""

    @classmethod
    def of(cls, model: Model, frame: Frame) -> Self:
        periodic = tuple(model.is_periodic(axis) for axis in range(model.dimension))
        shapes: list[tuple[str, Shape, Role]] = [
            *((name, model.domain, "domain") for name in model.domain.curved_walls[:1]),
            *((name, shape, "obstacle") for name, shape in model.obstacles.items()),
        ]
        faceted = {}
        if files := tuple((n, s, role) for n, s, role in shapes if isinstance(s, Mesh | Image)):
            faceted = _prepared(
                files, frame, periodic, tuple(version_of(s.path) for _, s, _ in files)
            )
        indices, reactive, rows = boundary_indices(model), model.reactive_walls, {}
        for name, shape, role in shapes:
            row = faceted[name].row if name in faceted else make_row(shape, frame, role)
            adsorbs = not reactive.isdisjoint(shape.curved_walls if role == "domain" else [name])
            link = int(role == "domain")
            rows[name] = replace(row, boundary=indices[name], link=link, reactive=adsorbs)
        return cls(model, frame, np.array(periodic), rows, faceted)

    def labelled(self, wall: str) -> dict[int, Boundary]:
        """By index, the patches that are made of a wall's faces or phases."""
        indices, patches = boundary_indices(self.model), self.model.patches
        return {indices[k]: p for k, p in patches.items() if p.on == wall and p.region is None}

    def gaps_to_facets(self, points: Array, directions: Array, skipped: str = "") -> Array:
        """How far rays go before they meet a mesh or an image."""
        gaps = np.full(points.shape[1], 4 * self.frame.half.max())
        if rows := [self.rows[name] for name in self.faceted if name != skipped]:
            table = make_table(self.with_copies(rows, 0))
            # Before a run voxels have no labels, so every byte must find one.
            table = replace(table, facets=np.pad(table.facets, (0, 256)))
            hit = first_facet(table, EXACTLY, points, directions, gaps)
            gaps = np.where(hit.distance > 1e-6, hit.distance, gaps)
        return gaps

    def bare_tables(self) -> tuple[Table, Table]:
        """The walls with a formula and those with facets, for asking which points are open."""

        def table(faceted: bool) -> Table:
            rows = [row for name, row in self.rows.items() if (name in self.faceted) == faceted]
            rows = [replace(row, least_sigma=0) for row in rows]  # so that lists are short
            return listed_table(self.with_copies(rows, 0), self.frame.half, FAR)

        return table(False), table(True)

    def reach(self, rows: list[Row]) -> float:
        """How far beyond the box periodic copies of these rows are kept: about their spacing."""
        half = self.frame.half
        if all(row.open_side < 0 or (self.periodic == (row.wraps or False)).all() for row in rows):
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
            and not np.any(shift * (row.wraps or 0))
            and np.all(row.lower + shift < half + reach)
            and np.all(row.upper + shift > -half - reach)
        ]
        return rows + copies

    def surface(self, wall: int, lower: Array, upper: Array, samples: int) -> Surface:
        """About so many points of the wall with this boundary index, within [lower, upper].

        Those of a mesh or an image have the boundaries of their labels, and may be many more.
        """
        if wall < 2 * self.model.dimension:
            return flat_surface(wall, self.frame.half, lower, upper, samples)
        name, row = [(k, row) for k, row in self.rows.items() if row.boundary <= wall][-1]
        if name in self.faceted:
            return self.faceted[name].surface(wall, self.labelled(name), lower, upper, samples)
        lower, upper = np.maximum(lower, row.lower), np.minimum(upper, row.upper)
        surface = curved_surface(row, lower, np.maximum(upper, lower + 1e-9), samples)
        return surface[surface.boundaries == wall]

    def exposed(
        self, solids: Table, surface: Surface, faceted: Table | None = None, wall: int = -1
    ) -> Surface:
        """Without the points of a `wall` that lie in another solid or outside the box."""
        ahead = surface.points + 1e-6 * surface.normals
        free = in_box(ahead, self.frame.half) & (nearest_wall(solids, ahead).distance > 0)
        if faceted:
            free[free] = blocking_wall(faceted, ahead[:, free], EXACTLY, wall) < 0
        return surface[free]
