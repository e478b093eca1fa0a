"""A model's curved walls, patches and regions as the tables that kernels read."""

import math
from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.distance import nearest_wall
from gpurobin.geometry.frame import Frame
from gpurobin.geometry.patches import tabulate_patches
from gpurobin.geometry.solids import USUAL_TOLERANCE, Limit, tabulate_solids
from gpurobin.geometry.step_length import allowed_sigma
from gpurobin.geometry.table import LEAST_SIGMA, Table, make_row, make_table
from gpurobin.geometry.walls import WallShapes
from gpurobin.model import Model, Shape

# At the usual tolerance a step keeps this many σ from an edge, and crosses it three times in 1e5.
_EDGE_SIGMAS = 4.0


@dataclass(frozen=True)
class CompiledGeometry:
    """Everything here is in the frame's scaled lengths."""

    walls: WallShapes
    solids: Table
    patches: Table
    edges: Table
    regions: Table
    region_rows: dict[Shape, int]
    least_sigma: float
    """Of the steps at the finest wall or patch."""
    limited_by: str
    edge_sigmas: float
    """How many σ a step keeps from the edge of a solid, a patch or a region."""
    thinnest: float
    """No solid is thinner than this."""
    measures: dict[str, dict[str, float]]
    """The volume and area (unscaled) of each mesh and image, as it was sampled."""

    @property
    def curved(self) -> bool:
        return bool(self.walls.rows)

    def clearance(self, points: Array) -> Array:
        """A lower bound on the distance to the curved walls. It is negative in a solid."""
        return nearest_wall(self.solids, points).distance

    def largest_sigma(self) -> float:
        """About the longest step that any point allows."""
        if math.isinf(self.least_sigma):
            return math.inf
        half = self.walls.frame.half
        points = np.random.default_rng(0).uniform(-1, 1, (half.size, 1024)) * half[:, None]
        sigma, clearance = allowed_sigma(self.solids, self.edges, half, self.edge_sigmas, points)
        at_walls = self.solids.numbers[:, LEAST_SIGMA].max(initial=self.least_sigma)
        return float(sigma[clearance > 0].max(initial=at_walls))


def compile_geometry(
    model: Model,
    frame: Frame,
    tolerance: float = USUAL_TOLERANCE,
    wanted: dict[str, Limit] | None = None,
) -> CompiledGeometry:
    """`wanted` has further limits on σ, by curved wall."""
    walls = WallShapes.of(model, frame)
    solids = tabulate_solids(walls, tolerance, wanted or {})
    patches = tabulate_patches(walls, tolerance)
    regions = dict.fromkeys(part.region for part in model.placed if part.region)
    least_sigma, limited_by = min(solids.least, patches.least)
    # The chance of crossing an edge falls as exp(-sigmas² / 2), and so follows the tolerance.
    tighter = max(USUAL_TOLERANCE / tolerance, 1)
    return CompiledGeometry(
        walls=walls,
        solids=solids.table,
        patches=patches.table,
        edges=patches.edges,
        regions=make_table([make_row(shape, frame, "region") for shape in regions]),
        region_rows={shape: row for row, shape in enumerate(regions)},
        least_sigma=least_sigma,
        limited_by=limited_by,
        edge_sigmas=math.sqrt(_EDGE_SIGMAS**2 + 2 * math.log(tighter)),
        thinnest=solids.thinnest,
        measures=solids.measures,
    )
