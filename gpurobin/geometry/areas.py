"""The open area of each boundary."""

import math

import numpy as np

from gpurobin.geometry.boundaries import boundary_indices
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.geometry.distance import boundary_at
from gpurobin.geometry.faceted import acting
from gpurobin.geometry.surface import Surface
from gpurobin.geometry.table import make_row
from gpurobin.model import Ball, Box, Cylinder, Model
from gpurobin.model.shapes import BOX_WALLS


def open_area(geometry: CompiledGeometry, name: str) -> tuple[float, float]:
    """The uncovered area (unscaled) of one boundary, and a bound on its relative error."""
    walls = geometry.walls
    model, frame, indices = walls.model, walls.frame, boundary_indices(walls.model)
    if (exact := _exact_area(model, name, geometry.measures)) is not None:
        return exact, 1e-9
    patch = model.patches.get(name)
    windows = [(-frame.half, frame.half)]
    if patch and patch.region:
        own = walls.with_copies([make_row(patch.region, frame, "region")], 0)
        windows = [(row.lower, row.upper) for row in own]
    wall = indices[str(patch.on) if patch else name]
    parts = [walls.surface(wall, *window, 2**16) for window in windows]
    surface = Surface.join(parts)
    if patch and not patch.region:
        surface = surface[surface.boundaries == indices[name]]
    if model.obstacles:
        surface = surface.thinned(2**17)
    surface = walls.exposed(geometry.solids, surface, geometry.faceted, wall)
    owner = boundary_at(geometry.patches, 1e-9, surface.points, np.full(surface.areas.size, wall))
    owner = acting(wall, owner, surface.boundaries)
    area = surface.areas[owner == indices[name]].sum() * frame.unit ** (model.dimension - 1)
    return float(area), 0.01


def _exact_area(model: Model, name: str, measures: dict[str, dict[str, float]]) -> float | None:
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
    if name in measures:
        return measures[name]["area"]
    shape = model.obstacles.get(name, domain)
    if isinstance(shape, Ball):
        return shape.area
    if shape is domain and isinstance(domain, Box):
        return float(np.delete(upper - lower, BOX_WALLS.index(name) // 2).prod())
    if shape is domain and isinstance(domain, Cylinder):
        return math.pi * domain.radius * (2 * domain.length if name == "side" else domain.radius)
    return None
