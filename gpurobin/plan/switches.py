"""Which kernel source a plan needs, and its compile-time switches."""

import numpy as np

from gpurobin.codes import ShapeKind
from gpurobin.plan.plan import Plan
from gpurobin.schemes.base import mobile


def kernel_switches(plan: Plan) -> tuple[str, dict[str, int | str]]:
    """The name of a .cu file, and switches that describe structure only."""
    model, geometry, reactions = plan.model, plan.geometry, plan.reactions
    switches: dict[str, int | str] = {
        "DIM": model.dimension,
        "DOUBLE": plan.dtype == np.float64,
        "AXES": sum(kind << 2 * axis for axis, kind in enumerate(plan.axes)),
        "PAIRED": model.dimension == 1,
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
        "PATCH_KINDS": geometry.patches.kinds,
        "PATCHES_LISTED": geometry.patches.listed,
        # Boxes cost next to nothing, and adding one as a region then needs no compiling.
        "REGION_KINDS": geometry.regions.kinds | ShapeKind.BOX,
    }
    if not plan.own_clocks:
        return "common_step", switches | {"RECORDS_EVENTS": "events" in plan.options.record}

    drifts = any(drift.any() for _, _, drift in mobile(model))
    sampled = bool(geometry.solids.kinds & ShapeKind.FIELD)
    return "own_clocks", switches | {
        "DRIFTS": drifts,
        "PUSHED": geometry.curved and (drifts or keeps_local_time or sampled),
        "REACTS": bool(reactions.channels),
        "REGIONAL": any(channel.regional for channel in reactions.first_order),
        "SPLITS": reactions.most_products > 1,
        "DESORBS": bool(plan.walls.k_off.any()),
        "FILLS": bool(plan.sites),
    }
