"""The table of curved walls, each with the least σ that a step needs there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpurobin.codes import ShapeKind
from gpurobin.errors import warn
from gpurobin.geometry.cells import listed_table
from gpurobin.geometry.distance import nearest_wall
from gpurobin.geometry.surface import Surface, curved_surface, in_box, measure_gaps, typical_radius
from gpurobin.geometry.table import BOUNDARY, Row, Table, make_table, numbers_of
from gpurobin.geometry.walls import WallShapes
from gpurobin.model import Ball, Cylinder, Shape

# At this tolerance, σ at a wall as a fraction of each length. Measured in docs/validation.md.
USUAL_TOLERANCE = 1e-3
_OF_RADIUS = 0.06
_OF_GAP = 0.15
_OF_THICKNESS = 0.25
# At an edge or a corner, as a fraction of σ at the wall. The error there is of first order in σ, so
# this shrinks with the tolerance as well, down to what float32 can carry.
_AT_EDGES, _LEAST_AT_EDGES = 1 / 32, 4e-6
# Whatever the tolerance, σ stays below this many times those limits.
_COARSEST = 7.0

_SAMPLES = 8192
# A wall with fewer sampled points takes the typical gap of all walls for its own.
_ENOUGH_SAMPLES = 100

Limit = tuple[float, str]
"""A σ, and what it is limited by."""


@dataclass(frozen=True)
class Solids:
    table: Table
    least: Limit
    thinnest: float
    """No solid is thinner than this."""
    measures: dict[str, dict[str, float]]
    """The volume and area (unscaled) of each mesh and image, as it was sampled."""


def tabulate_solids(walls: WallShapes, tolerance: float, wanted: dict[str, Limit]) -> Solids:
    """`wanted` has further limits, by wall, which the shapes alone do not show."""
    if not walls.rows:
        return Solids(make_table([]), (math.inf, ""), math.inf, {})
    model, looseness = walls.model, min(math.sqrt(tolerance / USUAL_TOLERANCE), _COARSEST)
    limits, measures, surfaces, thinnest = {}, {}, [], math.inf
    for name, row in walls.rows.items():
        shape = model.obstacles.get(name, model.domain)
        radius, thickness = (size / walls.frame.unit for size in _sizes(shape))
        if row.field is not None:
            surface, measures[name] = _measure_sampled(walls, name, row)
            surfaces.append(surface)
            radius = typical_radius(row, surface) if surface.areas.any() else math.inf
            thickness, thinnest = math.inf, min(thinnest, 0.7 * float(row.field.spacing.min()))
        elif model.obstacles:
            surfaces.append(
                curved_surface(row, row.lower, row.upper, _SAMPLES // max(len(walls.rows), 8))
            )
            thinnest = min(thinnest, thickness if row.open_side > 0 else math.inf)
        limits[name] = min(
            (_OF_RADIUS * radius, f"the curvature of {name}"),
            (_OF_THICKNESS * thickness, f"the thickness of {name}"),
            (_OF_GAP * 2 * float(walls.frame.half.min()), "the width of the domain"),
        )

    def rows_with_limits() -> list[Row]:
        sigmas = {name: looseness * sigma for name, (sigma, _) in limits.items()}
        return [part for k, row in walls.rows.items() for part in _parts(row, sigmas[k], looseness)]

    # The lists are made before the gaps are known, which can only shorten steps.
    reach = walls.reach(rows := rows_with_limits())
    table = listed_table(walls.with_copies(rows, reach), walls.frame.half, reach)
    if surfaces:
        surface = walls.exposed(table, Surface.join(surfaces).thinned(_SAMPLES))
        limits = _with_gaps(walls, table, surface, limits, looseness)
    for name, (sigma, reason) in wanted.items():
        limits[name] = min(limits[name], (sigma / looseness, reason))
    table = replace(table, numbers=numbers_of(walls.with_copies(rows_with_limits(), reach)))
    sigma, reason = min(limits.values())
    if len(model.obstacles) > 1:  # those that overlap form necks thinner than any of them
        thinnest = min(thinnest, sigma * min(looseness, 1))
    return Solids(table, (looseness * sigma, reason), thinnest, measures)


def _sizes(shape: Shape) -> tuple[float, float]:
    """A radius of curvature and a thickness. A box counts as curved like a ball of its size."""
    if isinstance(shape, Ball):
        return shape.radius, 2 * shape.radius
    if isinstance(shape, Cylinder):
        return shape.radius, min(2 * shape.radius, shape.length)
    sides = np.sort(np.subtract(*shape.bounds[::-1]))
    return float(sides[min(1, sides.size - 1)] / 2), float(sides[0])


def _parts(row: Row, sigma: float, looseness: float) -> list[Row]:
    """The rows of one wall, in each of which a step can touch only one face."""
    at_edges = min(max(_AT_EDGES * looseness * sigma, _LEAST_AT_EDGES), sigma)
    row = replace(row, least_sigma=sigma, least_edge_sigma=at_edges)
    if row.open_side > 0 or row.kind != ShapeKind.CYLINDER:
        return [row]
    # The inside of a cylinder is that of a longer one and of a wider one.
    longer, wider, more = row.numbers.copy(), row.numbers.copy(), row.numbers[6:].sum()
    longer[7] += more
    wider[6] += more
    return [replace(row, numbers=numbers) for numbers in (longer, wider)]


def _with_gaps(
    walls: WallShapes, table: Table, surface: Surface, limits: dict[str, Limit], looseness: float
) -> dict[str, Limit]:
    if not surface.areas.any():
        return limits
    firsts = [row.boundary for row in walls.rows.values()]
    owner = np.searchsorted(firsts, surface.boundaries, side="right") - 1
    sigmas = np.array([sigma for sigma, _ in limits.values()])
    ranges = (sigmas * max(looseness, 1) / _OF_GAP)[owner]
    half = np.where(bool(walls.model.domain.box_walls) & ~walls.periodic, walls.frame.half, np.inf)
    # A shape with a formula does not face itself, so only points near another wall are searched.
    own = np.unique(table.codes[:, BOUNDARY], return_index=True)[1][owner]
    to_box = (half[:, None] - np.abs(surface.points)).min(axis=0)
    if not walls.finest_cell:
        ranges *= np.minimum(nearest_wall(table, surface.points, own).distance, to_box) < ranges
    searches = [(1, _OF_GAP, "the gaps between walls")]
    searches += [(-1, _OF_THICKNESS, "thin walls")] * bool(walls.finest_cell)
    limits, sampled = dict(limits), np.bincount(owner, minlength=len(limits))
    for side, fraction, reason in searches:
        gaps = measure_gaps(table, surface, half, side, ranges)
        usual, finest = gaps.typical(), walls.finest_cell
        for index, name in enumerate(limits):
            gap = gaps.typical(owner == index) if sampled[index] >= _ENOUGH_SAMPLES else usual
            limits[name] = min(limits[name], (fraction * max(gap, finest), reason))
    return limits


def _measure_sampled(walls: WallShapes, name: str, row: Row) -> tuple[Surface, dict[str, float]]:
    assert row.field is not None
    field, unit = row.field, walls.frame.unit
    if field.thin_share > 0.02:
        warn(
            f"about {field.thin_share:.0%} of the wall {name!r} has features thinner than its"
            f" grid of {field.spacing.max() * unit:.3g} resolves, so they are distorted or"
            " lost; use a finer image, or a higher resolution for a mesh"
        )
    surface, values = curved_surface(row, row.lower, row.upper, None), field.values
    if row.open_side < 0 and walls.model.domain.box_walls:  # an image goes on beyond its box
        pad = round((row.lower[0] - field.origin[0]) / field.spacing[0] + 0.5)
        values = values[(slice(pad, -pad),) * values.ndim]
        surface = surface[in_box(surface.points, walls.frame.half)]
    filled = np.clip(0.5 - values / np.float32(field.spacing.mean()), 0, 1).sum(dtype=float)
    return surface.thinned(_SAMPLES), {
        "volume": float(filled * (field.spacing * unit).prod()),
        "area": float(surface.areas.sum() * unit ** (values.ndim - 1)),
    }
