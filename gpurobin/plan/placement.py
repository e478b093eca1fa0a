"""Where releases and sources put their particles."""

from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.boundaries import boundary_names
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.geometry.distance import nearest_wall, probe
from gpurobin.model import Box, Release, Shape
from gpurobin.model.spec import InvalidField, refuse
from gpurobin.schemes import Scheme

# Placement by rejection gives up on a region that fills less of its bounding box than this.
_LEAST_FRACTION = 1e-4
MOST_ATTEMPTS = 2**20


@dataclass(frozen=True)
class Placement:
    """A scaled box to place particles in, and the row of the region to keep them in, or -1."""

    lower: Array
    upper: Array
    region: int = -1


def in_region(geometry: CompiledGeometry, region: Shape | None, *where: str | int) -> Placement:
    half = geometry.walls.frame.half
    placement = Placement(-half, half)
    if region is not None:
        lower, upper = (np.clip(geometry.walls.frame.scaled(c), -half, half) for c in region.bounds)
        placement = Placement(lower, upper, geometry.region_rows[region])
    if geometry.curved or not isinstance(region, Box | None):
        for count in (256, 400_000):
            fractions = np.random.default_rng(0).random((half.size, count))
            points = (
                placement.lower[:, None] + fractions * (placement.upper - placement.lower)[:, None]
            )
            good = geometry.clearance(points) > 0
            if region is not None:
                good &= probe(geometry.regions, placement.region, points).distance <= 0
            if good.sum() >= max(8, _LEAST_FRACTION * count):
                return placement
        refuse("has next to no open space to put particles in; choose another region", *where)
    return placement


def of_release(
    geometry: CompiledGeometry, scheme: Scheme, index: int, release: Release, margin: float
) -> Placement:
    if release.at is None:
        placement = in_region(geometry, release.region, "initial", index, "region")
        return (
            Placement(placement.lower, placement.upper)
            if isinstance(release.region, Box)
            else placement
        )
    frame = geometry.walls.frame
    point = np.clip(frame.scaled(release.at), -frame.half, frame.half)[:, None]
    # A point on a curved wall, or on a sampled wall to within its accuracy, is moved just off it.
    slack = 1e-7 + 0.5 * geometry.thinnest if geometry.measures else 1e-7
    for _ in range(20):
        wall = nearest_wall(geometry.solids, point)
        if wall.distance[0] >= 2 * margin:
            return Placement(*scheme.start_box(point[:, 0], frame.half, frame.unit))
        if wall.distance[0] < -slack:
            break
        point = point + (3 * margin - wall.distance) * wall.normal
        point = np.clip(point, -frame.half[:, None], frame.half[:, None])
    model = geometry.walls.model
    name = boundary_names(model)[wall.face[0]]
    place = "inside the obstacle" if name in model.obstacles else "outside the domain, beyond"
    raise InvalidField([(("initial", index, "at"), f"{list(release.at)} is {place} {name}")])
