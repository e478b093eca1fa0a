"""Shapes as the rows of numbers that kernels read: `struct Solids` of the CUDA source."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from gpurobin.arrays import Array
from gpurobin.codes import ShapeKind
from gpurobin.geometry.frame import Frame
from gpurobin.memory import require_memory
from gpurobin.model import Ball, Box, Cylinder, Image, Mesh, Shape

if TYPE_CHECKING:
    from gpurobin.geometry.field import Field

KIND, OPEN_SIDE, BOUNDARY, LINK, REACTIVE, FIELD_OFFSET, FIELD_SHAPE = range(7)
"""The columns of `codes`, as in cuda_kernels/shapes/solid.cuh."""

LEAST_SIGMA, LEAST_EDGE_SIGMA = 8, 9
"""The columns of `numbers` that follow those of the shape itself."""

FAR = 1e30
"""Stands for an infinite length in float32."""

Role = Literal["domain", "obstacle", "region"]


@dataclass(frozen=True)
class Row:
    """One shape in scaled lengths."""

    kind: ShapeKind
    numbers: Array
    lower: Array
    upper: Array
    field: "Field | None" = None
    open_side: int = 1
    boundary: int = 0
    link: int = 0
    reactive: bool = False
    least_sigma: float = FAR
    least_edge_sigma: float = FAR

    def moved(self, shift: Array) -> "Row":
        numbers = self.numbers + np.pad(shift, (0, 8 - shift.size))
        return replace(self, numbers=numbers, lower=self.lower + shift, upper=self.upper + shift)


@dataclass(frozen=True)
class Table:
    numbers: Array
    codes: Array
    field: Array
    cell_start: Array
    members: Array
    clearance: Array
    origin: Array
    cells_per_length: Array
    reach: float
    cells: Array
    everywhere: int

    @property
    def kinds(self) -> int:
        return int(np.unique(self.codes[:, KIND]).sum())

    @property
    def listed(self) -> bool:
        return self.everywhere < len(self.codes)

    def astype(self, dtype: DTypeLike) -> "Table":
        reals = ("numbers", "field", "clearance", "origin", "cells_per_length")
        return replace(self, **{k: getattr(self, k).astype(dtype, copy=False) for k in reals})

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def make_row(shape: Shape, frame: Frame, role: Role, periodic: Sequence[bool] = ()) -> Row:
    lower, upper = map(frame.scaled, shape.bounds)
    field = None
    rest: Any
    if isinstance(shape, Ball):
        kind, point, rest = ShapeKind.BALL, frame.scaled(shape.center), [shape.radius / frame.unit]
    elif isinstance(shape, Box):
        kind, point, rest = ShapeKind.BOX, (lower + upper) / 2, (upper - lower) / 2
    elif isinstance(shape, Cylinder):
        kind, point = ShapeKind.CYLINDER, (lower + upper) / 2
        rest = [*shape.axis, shape.radius / frame.unit, shape.length / 2 / frame.unit]
    else:
        assert isinstance(shape, Mesh | Image)
        field = sample(shape, role, tuple(periodic))
        field = replace(
            field,
            origin=frame.scaled(field.origin),
            spacing=field.spacing / frame.unit,
            values=field.values / np.float32(frame.unit),
        )
        kind, point, rest = ShapeKind.FIELD, field.origin, 1 / field.spacing
    numbers = np.zeros(8)
    numbers[: point.size], numbers[3 : 3 + len(rest)] = point, rest
    return Row(kind, numbers, lower, upper, field, open_side=-1 if role == "domain" else 1)


def sample(shape: Mesh | Image, role: Role, periodic: tuple[bool, ...]) -> "Field":
    """The grid of a mesh or an image, kept for the next run while its file stays the same."""
    status = Path(shape.path).stat() if isinstance(shape.path, str) else None
    return _sample(shape, role, periodic, status and (status.st_mtime_ns, status.st_size))


@functools.lru_cache(maxsize=2)
def _sample(shape: Mesh | Image, role: Role, periodic: tuple[bool, ...], _: object) -> "Field":
    from gpurobin.geometry.image import image_field
    from gpurobin.geometry.mesh import mesh_field

    lower, upper = shape.bounds
    if isinstance(shape, Mesh):
        nodes = np.prod((upper - lower) / (upper - lower).max() * shape.resolution + 8)
        require_memory(60 * nodes, "the mesh's grid", "lower its resolution")
        return mesh_field(shape.triangles(), shape.resolution)
    mask = shape.open_voxels()
    require_memory(60 * mask.size, "the image's grid", "crop or bin the image")
    beyond: list[dict[str, Any]] = [{"mode": "constant"}] * mask.ndim
    if role == "domain":
        beyond = [{"mode": "wrap" if wraps else "edge"} for wraps in periodic]
    return image_field(~mask if role == "obstacle" else mask, lower, shape.voxel, beyond)


def make_table(rows: Sequence[Row], reach: float = FAR) -> Table:
    """A table in which every row is tested everywhere."""
    codes = np.zeros((len(rows), FIELD_SHAPE + 3), np.int32)
    offsets: dict[int, int] = {}
    grids: list[Array] = []
    for code, row in zip(codes, rows, strict=True):
        code[:FIELD_OFFSET] = row.kind, row.open_side, row.boundary, row.link, row.reactive
        if row.field is not None:
            values = row.field.values
            if id(values) not in offsets:  # periodic copies share their grid
                offsets[id(values)] = sum(grid.size for grid in grids)
                grids.append(values.ravel())
            code[FIELD_OFFSET : FIELD_SHAPE + values.ndim] = offsets[id(values)], *values.shape
    field = grids[0] if len(grids) == 1 else np.concatenate([np.zeros(0, np.float32), *grids])
    nothing, zeros = np.zeros(1, np.int32), np.zeros(3)
    return Table(
        numbers_of(rows),
        codes,
        field,
        nothing,
        nothing,
        zeros,
        zeros,
        zeros,
        reach,
        nothing,
        len(rows),
    )


def numbers_of(rows: Sequence[Row]) -> Array:
    numbers = [(*row.numbers, row.least_sigma, row.least_edge_sigma) for row in rows]
    return np.array(numbers).reshape(-1, LEAST_EDGE_SIGMA + 1)
