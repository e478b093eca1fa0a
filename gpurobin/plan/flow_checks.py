"""Finding where a flow is not that of an incompressible fluid between these walls.

Particles follow it all the same, and so gather where it ends.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurobin.arrays import Array
from gpurobin.codes import FlowKind
from gpurobin.geometry.boundaries import boundary_indices, boundary_names
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.geometry.distance import boundary_at
from gpurobin.geometry.faceted import acting
from gpurobin.geometry.flow import FlowField
from gpurobin.geometry.patches import ON_FACE
from gpurobin.geometry.surface import Surface
from gpurobin.model import Absorbing, GridFlow, Outflow, Periodic, Reservoir
from gpurobin.plan.placement import Placement
from gpurobin.schemes.base import longest_step

# Points on all walls together, and the least on each.
_SAMPLES, _LEAST_SAMPLES = 2**15, 32
# A flow points into a wall if it does so at this share of its greatest speed, beyond what its grid
# can tell, on this share of the wall's area.
_INTO_WALL, _OF_AREA = 0.01, 0.02
# It is far from divergence-free if a block of cells gains or loses this share of what passes
# through. Blocks are this many cells wide, and then as many blocks, and so on.
_UNBALANCED, _BLOCK = 0.25, 4
# No particle gets farther than so many σ.
_SIGMAS = 7.0
# Taylor's dispersion is at most (U R)² / D over the first. A start in the middle gains at most
# U R² / D over the second.
_TAYLOR, _HEAD_START = 48, 6


class Doubt(NamedTuple):
    time: float
    """From which on it may matter."""
    message: str


def doubts(geometry: CompiledGeometry, flow: FlowField, starts: Sequence[Placement]) -> list[Doubt]:
    """`starts` is empty if particles may appear anywhere."""
    found = sorted(_at_walls(geometry, flow, starts))[:1]
    if isinstance(grid := geometry.walls.model.flow, GridFlow):
        found += _of_divergence(grid, flow)
    return found


def _place(point: Array) -> str:
    return f"[{', '.join(f'{x:.4g}' for x in point)}]"


def _open_walls(geometry: CompiledGeometry) -> Iterator[tuple[str, Surface]]:
    walls, half = geometry.walls, geometry.walls.frame.half
    model, names, indices = walls.model, boundary_names(walls.model), boundary_indices(walls.model)
    count = max(_SAMPLES // len(model.walls), _LEAST_SAMPLES)
    for name in model.walls:
        if isinstance(model.boundaries.get(name), Periodic):
            continue
        surface = walls.surface(wall := indices[name], -half, half, count).thinned(count)
        surface = walls.exposed(geometry.solids, surface, geometry.faceted, wall)
        owner = boundary_at(
            geometry.patches, ON_FACE, surface.points, np.full(surface.areas.size, wall)
        )
        surface = replace(surface, boundaries=acting(wall, owner, surface.boundaries))
        for index in np.unique(surface.boundaries):
            yield str(names[index]), surface[surface.boundaries == index]


def _at_walls(
    geometry: CompiledGeometry, flow: FlowField, starts: Sequence[Placement]
) -> Iterator[Doubt]:
    model, frame = geometry.walls.model, geometry.walls.frame
    cell = model.flow.cell[:, None] / frame.unit if isinstance(model.flow, GridFlow) else 0
    for name, own in _open_walls(geometry):
        boundary = model.boundaries.get(name)
        ahead, into, behind = (
            -(flow.at(frame.inside(own.points + way * cell * own.normals)) * own.normals).sum(
                axis=0
            )
            for way in (1, 0, -1)
        )
        if isinstance(boundary, Outflow):
            drifts = np.array([*map(model.drift, model.species)]) @ own.normals
            if (into - drifts).max() <= 0:
                yield Doubt(0, f"nothing flows out through the outflow {name}, so it only reflects")
            continue
        is_outlet = isinstance(boundary, Absorbing) and model.wall_of(name) not in model.obstacles
        excess = into - np.abs(ahead - behind)
        wrong = excess > _INTO_WALL * flow.speed
        if is_outlet or isinstance(boundary, Reservoir):
            continue
        if own.areas[wrong].sum() > _OF_AREA * own.areas.sum():
            worst = excess.argmax()
            yield Doubt(
                _time_to(own.points[:, wrong], geometry, flow, starts),
                f"the flow points into {name}, at a speed of {into[worst]:.3g} at"
                f" {_place(frame.center + own.points[:, worst] * frame.unit)}, and presses"
                " particles against it; if the fluid leaves there make it an outflow, and if not"
                " give a flow that goes round it",
            )


def _time_to(
    points: Array, geometry: CompiledGeometry, flow: FlowField, starts: Sequence[Placement]
) -> float:
    """Before which no particle comes to these. A channel may be closed far downstream."""
    frame, model = geometry.walls.frame, geometry.walls.model
    if flow.kind == FlowKind.GRID or not starts or frame.periodic[flow.peaks > 0].any():
        return 0
    way, radius = flow.table["direction"], frame.unit / flow.table["per_radius"]
    foremost = max(np.maximum(way * own.lower, way * own.upper).sum() for own in starts)
    distance, times = ((way @ points).min() - foremost) * frame.unit, [math.inf]
    mean = flow.speed / (2 if flow.kind == FlowKind.PIPE else 1.5)
    for name, D in ((name, kind.D) for name, kind in model.species.items() if kind.D):
        drift = math.hypot(*model.drift(name))
        rest = distance - mean * radius**2 / (_HEAD_START * D)
        spread = D + (mean * radius) ** 2 / (_TAYLOR * D)
        dispersed = longest_step(max(rest, 0), _SIGMAS, spread, mean + drift)
        times.append(max(longest_step(max(distance, 0), _SIGMAS, D, flow.speed + drift), dispersed))
    return min(times)


def _of_divergence(grid: GridFlow, flow: FlowField) -> list[Doubt]:
    """In blocks, over which the roughness of a field at walls cancels."""
    velocity, is_open = flow.table["velocity"], flow.is_open
    assert is_open is not None
    inner, axes = (slice(1, -1),) * is_open.ndim, range(is_open.ndim)
    gained, passing = np.zeros(is_open.shape), []
    for axis, (part, size) in enumerate(zip(velocity, grid.cell / grid.cell.min(), strict=True)):
        gained = gained + np.gradient(part, axis=axis)[inner] / np.float32(size) * is_open
        passing.append(np.abs(part[inner]) / np.float32(size) * is_open)
    sums, typical = (
        [gained, is_open * 1.0, *passing],
        sum(map(np.sum, passing)) / max(is_open.sum(), 1),
    )
    width = 1
    while width < max(is_open.shape):
        width *= _BLOCK
        for axis in axes:
            firsts = np.arange(0, sums[0].shape[axis], _BLOCK)
            sums = [np.add.reduceat(own, firsts, axis) for own in sums]
        gained, cells, *passing = sums
        lengths = np.minimum(width, is_open.shape)
        through = sum(own / length for own, length in zip(passing, lengths, strict=True))
        # A block that is mostly solid, or at rest, is judged by a usual one.
        through = np.maximum(through, typical * cells.max() / lengths.max())
        if (np.abs(gained) > _UNBALANCED * through).any():
            block = np.unravel_index((np.abs(gained) / through).argmax(), cells.shape)
            first = np.multiply(block, width)
            middle = (first + np.minimum(first + width, is_open.shape)) / 2
            return [
                Doubt(
                    0,
                    "the flow is far from divergence-free round"
                    f" {_place(grid.bounds[0] + middle * grid.cell)}, where its divergence is"
                    f" {gained[block] / cells[block] * flow.speed / grid.cell.min():.2g}, so a"
                    " uniform density will not stay uniform; check the order of its axes and"
                    " components, and that it was computed for these walls",
                )
            ]
    return []
