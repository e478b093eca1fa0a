"""Whether a boundary has a rim: that of a patch, an edge, or a line where another wall meets it.

The flux into a rim may have no bound, and a step may misjudge it. Walls of a box have none with
each other.
"""

import numpy as np

from gpurobin.geometry import tiles
from gpurobin.geometry.faceted import EXACTLY, enclosure_at
from gpurobin.geometry.surface import in_box
from gpurobin.geometry.table import make_table
from gpurobin.geometry.walls import WallShapes
from gpurobin.model import Ball, Mesh

# What covers too little of a wall for so many points to find takes little of its flux.
_SAMPLES = 2**12
_BESIDE = 1e-6


def has_rims(walls: WallShapes, name: str) -> bool:
    model, frame = walls.model, walls.frame
    if model.dimension == 1:
        return False
    wall = model.wall_of(name)
    if any(patch.on == wall for patch in model.patches.values()):
        return True
    if wall not in model.domain.box_walls and not isinstance(
        model.obstacles.get(wall, model.domain), Ball
    ):
        return True
    own, random = tiles.of_boundary(walls, name), np.random.default_rng(0)
    if not (walls.rows and len(own)):
        return False
    own = own[random.choice(len(own), _SAMPLES, p=own.areas / own.areas.sum())]
    points, normals = own.settled(own.points(*random.random((2, _SAMPLES))))
    points, (solids, faceted) = frame.wrapped(points + _BESIDE * normals), walls.bare_tables()
    # Voxels meet a wall of the box at right angles.
    if wall in model.domain.box_walls and not any(
        isinstance(s, Mesh) for s in model.obstacles.values()
    ):
        faceted = make_table([])
    found = np.where(in_box(points, frame.half), enclosure_at(solids, faceted, points, EXACTLY), -1)
    return bool(np.ptp(found))
