"""Shapes that come from data: meshes and segmented images."""

import base64
import hashlib
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from gpurobin.arrays import Array
from gpurobin.model.fields import MaybeVector, keyword, number, optional, positive, several, whole
from gpurobin.model.shapes import BOX_WALLS, Ball, Box, Cylinder, Shape
from gpurobin.model.spec import one_of, refuse


class Voxels:
    """A private, read-only copy of an image that was given as an array."""

    def __init__(self, values: Any) -> None:
        self.values: Array = np.array(values, order="C")
        if self.values.dtype.kind not in "biuf":
            refuse(f"expected a path or an array of numbers, got {type(values).__name__}")
        self.values.flags.writeable = False
        self._identity = (self.values.shape, hashlib.sha256(self.values.tobytes()).digest())

    def to_dict(self) -> dict[str, Any]:
        packed = base64.b64encode(zlib.compress(self.values.tobytes(), 1)).decode()
        return {"dimensions": self.values.shape, "dtype": self.values.dtype.str, "zlib": packed}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        try:
            raw = zlib.decompress(base64.b64decode(data["zlib"]))
            return cls(np.frombuffer(raw, data["dtype"]).reshape(data["dimensions"]))
        except (KeyError, TypeError, ValueError, zlib.error):
            refuse("expected a path or an array, got a table that does not hold an image")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Voxels) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"<{' × '.join(map(str, self.values.shape))} array>"


def _file(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        refuse(f"expected the path of a file, got {value!r}")
    path = Path(value).expanduser().absolute()
    if not path.is_file():
        refuse(f"there is no file {str(path)!r}")
    return str(path)


def _file_or_array(value: Any) -> str | Voxels:
    if isinstance(value, str | os.PathLike):
        return _file(value)
    if isinstance(value, Mapping):
        return Voxels.from_dict(value)
    return value if isinstance(value, Voxels) else Voxels(value)


def _label(value: Any) -> float:
    return float(value) if isinstance(value, bool | np.bool_) else number(value)


class Mesh(Shape):
    """The inside of a closed triangle mesh in an STL, OBJ or PLY file. Its boundary is `surface`.

    The wall is sampled as a signed distance, on a grid with `resolution` cells along the mesh's
    longest side. Coordinates in the file are multiplied by `scale` (length per file unit).
    """

    tag = ("shape", "mesh")
    positional = ("path", "resolution")

    path: Annotated[str, PlainValidator(_file)]
    resolution: Annotated[int, PlainValidator(whole(8, 1024))] = 96
    scale: Annotated[float, PlainValidator(positive)] = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.triangles()
        return self

    def triangles(self) -> Array:
        """The corners of every triangle, as an (n, 3, 3) array of lengths."""
        from gpurobin.model.readers import read_mesh

        return read_mesh(self.path) * self.scale

    @property
    def bounds(self) -> tuple[Array, Array]:
        corners = self.triangles()
        return corners.min(axis=(0, 1)), corners.max(axis=(0, 1))

    @property
    def dimension(self) -> int:
        return 3


class Image(Shape):
    """The open voxels of a segmented 2D or 3D image: a TIFF or .npy file, or an array.

    `open` is the value, or the list of values, of the voxels that particles can enter. An image
    with only 0 and one other value may leave it out, and then that other value is open. `spacing`
    is the voxel's size (length), one number or one each for x, y and z, and `origin` is the lower
    corner of the first voxel. With `axes="xyz"` the array is indexed [x, y, z]; microscopes and
    ImageJ write `axes="zyx"`, with z as the page and x as the column.

    Its boundaries are `surface`, a smooth wall fitted to the voxels, and the walls of its box.
    """

    tag = ("shape", "image")
    positional = ("path", "spacing", "open")

    path: Annotated[str | Voxels, PlainValidator(_file_or_array)]
    spacing: Annotated[tuple[float, ...], PlainValidator(several(positive))]
    open: Annotated[tuple[float, ...] | None, PlainValidator(optional(several(_label)))] = None
    origin: MaybeVector = None
    axes: Annotated[str, PlainValidator(keyword("xyz", "zyx", "xy", "yx"))] = "xyz"

    @model_validator(mode="after")
    def _check(self) -> Self:
        values = self._values()
        if values.ndim not in (2, 3) or min(values.shape) < 2:
            refuse(f"expected a 2D or 3D image, got the shape {values.shape}", "path")
        for name in ("spacing", "origin"):
            given = getattr(self, name)
            if given is not None and len(given) not in (values.ndim, name == "spacing"):
                refuse(f"has {len(given)} numbers but the image has {values.ndim} axes", name)
        if values.dtype.kind == "f" and np.isnan(values).any():
            refuse("the image contains NaN; segment it first", "path")
        found = np.unique(values).astype(float)
        listing = ", ".join(f"{v:g}" for v in found[:8]) + (", ..." if found.size > 8 else "")
        if self.open is None and np.count_nonzero(found) != 1:
            refuse(f"missing; the image has the values {listing}, so say which are open", "open")
        for label in self.open or ():
            if label not in found:
                refuse(f"no voxel has the value {label:g}; the image has {listing}", "open")
        if self.open == ():
            refuse("is empty; give the value of the open voxels", "open")
        return self

    def _values(self) -> Array:
        from gpurobin.model.readers import read_image

        values = self.path.values if isinstance(self.path, Voxels) else read_image(self.path)
        return values if self.axes.startswith("x") else values.T

    def open_voxels(self) -> Array:
        """A boolean array indexed [x, y, z]."""
        values = self._values()
        mask = values != 0 if self.open is None else np.isin(values, self.open)
        return np.ascontiguousarray(mask)

    @property
    def voxel(self) -> Array:
        """The size of a voxel along each axis."""
        return np.broadcast_to(self.spacing, self._values().ndim)

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower = np.zeros(self.voxel.size) + (self.origin or 0)
        return lower, lower + self.voxel * self._values().shape

    @property
    def box_walls(self) -> tuple[str, ...]:
        return BOX_WALLS[: 2 * self.dimension]


any_shape = one_of(Box, Ball, Cylinder, Mesh, Image)
AnyShape = Annotated[Shape, PlainValidator(any_shape)]
MaybeShape = Annotated[Shape | None, PlainValidator(optional(any_shape))]
