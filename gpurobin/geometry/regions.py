"""Shapes as the regions in which particles start or react."""

import functools
from collections.abc import Iterable

import numpy as np

from gpurobin.arrays import Array
from gpurobin.codes import ShapeKind
from gpurobin.geometry.distance import probe
from gpurobin.geometry.faceted import deep_in_facets
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.image import ImageWall
from gpurobin.geometry.mesh import bodies_of, mesh_row
from gpurobin.geometry.table import KIND, Row, Table, make_row, make_table
from gpurobin.model import Image, Mesh, Shape
from gpurobin.model.readers import version_of


def region_table(shapes: Iterable[Shape], frame: Frame) -> Table:
    return make_table(
        [
            _faceted_row(shape, frame, version_of(shape.path))
            if isinstance(shape, Mesh | Image)
            else make_row(shape, frame, "region")
            for shape in shapes
        ]
    )


@functools.lru_cache(maxsize=4)
def _faceted_row(shape: Mesh | Image, frame: Frame, version: object) -> Row:
    if isinstance(shape, Image):
        return ImageWall(shape, frame, "region").row
    return mesh_row(shape, frame, bodies_of(shape, frame).tree, "region")


def far_from_region(regions: Table, row: int, p: Array, distance: float) -> Array:
    """Whether points are outside a region, and everything within that distance too."""
    if regions.codes[row, KIND] >= ShapeKind.MESH:
        return deep_in_facets(regions.only(row), p, distance)
    return np.asarray(probe(regions, row, p).distance > distance)
