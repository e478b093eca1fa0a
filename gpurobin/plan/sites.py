"""The room on walls where bound particles keep others out."""

import math
from dataclasses import dataclass

from gpurobin.errors import warn
from gpurobin.geometry.areas import open_area
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.model import Robin
from gpurobin.plan.walls import Walls, whole_sites


@dataclass(frozen=True)
class FillingWall:
    boundary: int
    sites: float
    """A whole number, or inf."""
    room: float
    """About how many particles fill the wall."""
    diameter: float
    """Of a footprint in scaled lengths, or 0."""
    wall: int
    """The boundary of the whole wall, which differs for a patch."""
    desorbs: bool


def filling_walls(walls: Walls, geometry: CompiledGeometry) -> tuple[FillingWall, ...]:
    found = []
    for index in walls.filling:
        name, boundary = str(walls.names[index]), walls.boundaries[index]
        assert isinstance(boundary, Robin)
        area, error = open_area(geometry, name)
        sites = math.inf
        if boundary.capacity is not None:
            sites = whole_sites(name, boundary.capacity, area, error)
            if sites < 0.98 * boundary.capacity * area:
                warn(f"{name} has room for {boundary.capacity * area:.3g} sites, and gets {sites}")
        diameter = 2 * (boundary.footprint or 0)
        packed = area / diameter ** (walls.model.dimension - 1) if diameter else math.inf
        # The margin keeps the gap from rounding away on the way back to the model's units.
        diameter *= (1 + 1e-9) / geometry.walls.frame.unit
        wall, desorbs = walls.names.index(boundary.on or name), bool(walls.k_off[:, index].any())
        found.append(FillingWall(index, sites, min(sites, packed), diameter, wall, desorbs))
    return tuple(found)
