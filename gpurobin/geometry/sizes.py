"""How large a boundary is."""

import math

from gpurobin.geometry import tiles
from gpurobin.geometry.walls import WallShapes


def least_length(shapes: WallShapes, name: str) -> float:
    """The least length (unscaled) on which the density may vary at a boundary."""
    model, wall = shapes.model, shapes.model.wall_of(name)
    sizes = [shapes.frame.half.min()]
    if wall in shapes.faceted:
        sizes.append(shapes.faceted[wall].size / 4)
    elif wall in shapes.rows:
        sizes.append(shapes.rows[wall].thickness / 2)
    if name in model.patches:
        area = tiles.of_boundary(shapes, name).areas.sum()
        sizes.append((area / 4) ** (1 / (model.dimension - 1)) / 2 or math.inf)
    return float(min(sizes)) * shapes.frame.unit
