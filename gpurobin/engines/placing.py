"""Giving released and newborn particles their places."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpurobin.codes import Constant, Counter
from gpurobin.engines.context import DeviceContext
from gpurobin.engines.engine import Batch
from gpurobin.engines.particles import Particles
from gpurobin.errors import ModelError
from gpurobin.plan import Plan
from gpurobin.plan.placement import MOST_ATTEMPTS, Placement
from gpurobin.plan.tables import motion_of


def released_ids(plan: Plan, batch: Batch) -> Iterator[tuple[int, Placement, range]]:
    """The species, place and ids of the batch's part of each release."""
    total, names, first = plan.initial_count, list(plan.model.species), 0
    own = range(total * batch.part // batch.parts, total * (batch.part + 1) // batch.parts)
    for release, where in zip(plan.model.initial, plan.placements, strict=True):
        if ids := range(max(first, own.start), min(first + release.count, own.stop)):
            yield names.index(release.species), where, ids
        first += release.count


def release(
    context: DeviceContext,
    table: Particles,
    batch: Batch,
    species: int,
    where: Placement,
    ids: range,
) -> Iterator[None]:
    """Append the particles with these ids to every replicate, a short launch at a time."""
    block, replicates = context.backend.block_size, len(batch.replicates)
    together = max(block // len(ids), 1)
    for replicate in range(0, replicates, together):
        for start in range(0, len(ids), block):
            part = ids[start : start + block]
            numbering = {
                "first_id": part.start,
                "ids": len(part),
                "first_replicate": batch.replicates.start,
                "replicate_offset": replicate,
            }
            count = len(part) * min(together, replicates - replicate)
            if _place(context, table, species, where, count, MOST_ATTEMPTS, numbering):
                raise ModelError("a release found no open space; choose another region")
            yield


def place_newborn(
    context: DeviceContext, table: Particles, species: int, where: Placement, count: int
) -> None:
    """The rate is that of all that is drawn from, so a birth outside the region is removed."""
    numbering = dict.fromkeys(("first_id", "ids", "first_replicate", "replicate_offset"), 0)
    table.removed += _place(context, table, species, where, count, 1, numbering)


def _place(
    context: DeviceContext,
    table: Particles,
    species: int,
    where: Placement,
    count: int,
    attempts: int,
    numbering: dict[str, Any],
) -> int:
    """Fill the next `count` rows, and return how many found no place."""
    plan, half = context.plan, context.plan.frame.half
    lower, extent = where.lower, where.extent
    if not extent.any():
        # A point on the edge of a bin counts in the upper one, so it must not be rounded down.
        near = lower.astype(plan.dtype)
        below = (near < lower - 1e-12) & (np.abs(near) < half.astype(near.dtype))
        lower = np.where(below, np.nextafter(near, np.inf), near)
    can_fail = plan.geometry.curved or where.region >= 0
    counters = context.xp.zeros(int(Constant.COUNTERS), np.int64) if can_fail else None
    arguments = numbering | {
        "particles": table.arguments(),
        "motion": vars(motion_of(plan, species, plan.scheme.fixed_step or 1.0)),
        "solids": context.shapes["solids"],
        "faceted": context.shapes["faceted"],
        "cover": context.cover(where),
        "boxes": where.corners.shape[1],
        "regions": context.shapes["regions"],
        "counters": counters,
        "offset": table.used,
        "lower": lower,
        "extent": extent,
        "half": half,
        "margin": plan.margin,
        "key": context.key,
        "region": where.region,
        "attempts": attempts,
        "species": species,
    }
    context.backend.run("place", arguments, table.columns["state"], count, 2)
    table.used += count
    return int(context.backend.download(counters)[Counter.REMOVED]) if can_fail else 0
