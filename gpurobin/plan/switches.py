"""Which kernel source a plan needs, and its compile-time switches."""

import numpy as np

from gpurobin.codes import ShapeKind
from gpurobin.geometry.distance import near, probe_wall
from gpurobin.geometry.table import LEAST_SIGMA, REACTIVE
from gpurobin.plan.plan import Plan
from gpurobin.schemes.base import mobile


def kernel_switches(plan: Plan) -> tuple[str, dict[str, int | str]]:
    """The name of a .cu file, and switches that describe structure only."""
    model, geometry, reactions = plan.model, plan.geometry, plan.reactions
    switches: dict[str, int | str] = {
        "DIM": model.dimension,
        "DOUBLE": plan.dtype == np.float64,
        "AXES": sum(kind << 2 * axis for axis, kind in enumerate(plan.axes)),
    }
    if plan.scheme.on_grid:
        sizes = {"SPECIES": len(model.species), "REACTIONS": len(model.reactions)}
        return "compartments", switches | sizes

    keeps_local_time = "local_time" in plan.options.record
    switches |= plan.scheme.switches | {
        "SCHEME": plan.scheme.kind,
        "KEEP_LOCAL_TIME": keeps_local_time,
        "SOLID_KINDS": geometry.solids.kinds,
        "SOLIDS_LISTED": geometry.solids.listed,
        "FACETED_KINDS": geometry.faceted.kinds,
        "FACETED_LISTED": geometry.faceted.listed,
        "PATCH_KINDS": geometry.patches.kinds,
        "PATCHES_LISTED": geometry.patches.listed,
        # Boxes cost next to nothing, and adding one as a region then needs no compiling.
        "REGION_KINDS": geometry.regions.kinds | ShapeKind.BOX,
    }
    if not plan.own_clocks:
        return "common_step", switches | {"RECORDS_EVENTS": "events" in plan.options.record}

    drifts = any(drift.any() for _, _, drift in mobile(model))
    return "own_clocks", switches | {
        "DRIFTS": drifts,
        "PUSHED": geometry.curved and (drifts or keeps_local_time or _mirroring_errs(plan)),
        "THROATS": geometry.throats,
        "REACTS": bool(reactions.channels),
        "REGIONAL": any(channel.regional for channel in reactions.first_order),
        "SPLITS": reactions.most_products > 1,
        "DESORBS": bool(plan.walls.k_off.any()),
        "FILLS": bool(plan.sites),
    }


def _mirroring_errs(plan: Plan) -> bool:
    """Whether particles start on a curved wall with a formula that may adsorb them.

    A ray that starts on a concave wall skims along it in hit after hit, which would make a
    desorbed particle some 2% too likely to bind again.
    """
    geometry, walls = plan.geometry, plan.walls
    flat = {*plan.model.domain.box_walls, *geometry.walls.faceted}
    restarting = {*np.flatnonzero(walls.k_off.any(axis=0)), *walls.filling}
    for name in (str(walls.names[index]) for index in restarting):
        if (plan.model.boundaries[name].on or name) not in flat:
            return True
    points = [where.lower for where in plan.placements if np.all(where.lower == where.upper)]
    solids, starts = geometry.solids, np.reshape(points, (-1, plan.model.dimension)).T
    for near_it, rows in near(solids, starts):
        close = (
            probe_wall(solids, rows, starts[:, near_it]).distance
            < solids.numbers[rows, LEAST_SIGMA] / 2
        )
        if (close & (solids.codes[rows, REACTIVE] > 0)).any():
            return True
    return False
