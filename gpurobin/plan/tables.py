"""What particles on their own clocks look up, as the structs of cuda_kernels/arguments.cuh.

Times are in the unit `time_unit`, and lengths in that of the plan's frame.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpurobin.arrays import Array
from gpurobin.codes import AxisKind
from gpurobin.geometry.table import FAR
from gpurobin.plan.plan import Plan
from gpurobin.plan.steps import DRIFT_FRACTION
from gpurobin.schemes.base import Motion

# A small table is read as one whole vector, which has at most this many lanes.
_VECTOR = 16
# Between rounds of admission a wall may turn over this many times the tolerance.
_TURNOVER = 20


def padded(values: ArrayLike, dtype: DTypeLike) -> Array:
    """Flat, finite and at least a vector long."""
    flat = np.minimum(np.ravel(values), FAR) if np.dtype(dtype).kind == "f" else np.ravel(values)
    table = np.zeros(max(flat.size, _VECTOR), dtype)
    table[: flat.size] = flat
    return table


def time_unit(plan: Plan) -> float:
    """The longest step, so that spans, rates and SI units all stay well within float32."""
    if math.isfinite(plan.steps.longest):
        return plan.steps.longest
    return 1 / max((channel.rate for channel in plan.reactions.channels), default=1.0)


def motion_of(plan: Plan, species: int, dt: float) -> Motion:
    name = list(plan.model.species)[species]
    D, drift = plan.model.species[name].D, np.array(plan.model.drift(name))
    return plan.scheme.motion(D, drift, dt, plan.frame.unit)


def safe_box(plan: Plan, species: int, dt: float) -> Array:
    """By axis: a step with both ends within this of the centre cannot feel a wall."""
    reach = plan.scheme.reach(list(plan.model.species.values())[species].D, dt) / plan.frame.unit
    return np.asarray(plan.frame.half * (1 - 1e-6) - reach * np.equal(plan.axes, AxisKind.WALLED))


def species_tables(plan: Plan) -> dict[str, Any]:
    unit, count, channels = time_unit(plan), len(plan.model.species), plan.reactions.first_order
    motions = [motion_of(plan, species, unit) for species in range(count)]
    sigma, drift = (np.array([getattr(m, name) for m in motions]) for name in ("sigma", "drift"))
    # Channels are sorted by this key.
    keys = np.array([2 * channel.reactant + channel.regional for channel in channels], int)
    rates = np.bincount(keys, [channel.rate * unit for channel in channels], 2 * count)
    firsts = np.searchsorted(keys, np.arange(2 * count + 1))
    reals = {
        "sigma": sigma,
        "damping": [m.damping for m in motions],
        "drift": drift.T,
        "safe": np.transpose([safe_box(plan, species, unit) for species in range(count)]),
        "longest": plan.steps.by_species / unit,
        "time_per_area": 1 / np.maximum(sigma**2, 1 / FAR),
        "time_per_length": DRIFT_FRACTION / np.maximum(np.linalg.norm(drift, axis=1), 1 / FAR),
        "rate": rates[0::2],
        "regional_rate": rates[1::2],
    }
    whole = {
        "first_reaction": firsts[:-1:2],
        "first_regional": firsts[1::2],
        "last_reaction": firsts[2::2] - 1,
    }
    chance = np.zeros((6, count), np.uint32)
    for species, motion in enumerate(motions):
        chance[: motion.chance.size, species] = motion.chance

    def table(values: Any, dtype: DTypeLike) -> Array:
        return np.array([padded(component, dtype) for component in np.atleast_2d(values)])

    tables = {name: table(values, plan.dtype) for name, values in reals.items()}
    tables |= {name: table(values, np.int32) for name, values in whole.items()}
    return tables | {"chance": table(chance, np.uint32), "pitch": max(count, _VECTOR)}


def reaction_tables(plan: Plan) -> dict[str, Any]:
    channels, unit = plan.reactions.channels, time_unit(plan)
    cumulative, bounds = np.zeros(len(channels)), np.zeros((len(channels), 2, 3))
    for r, channel in enumerate(channels):
        same = r > 0 and channels[r - 1].reactant == channel.reactant
        cumulative[r] = channel.rate * unit + (cumulative[r - 1] if same else 0)
        lower, upper = channel.where.lower, channel.where.upper
        bounds[r, :, : lower.size] = (lower + upper) / 2, (upper - lower) / 2 + plan.margin
    counts = np.array([len(channel.products) for channel in channels], int)
    whole = {
        "region": [channel.where.region for channel in channels],
        "reactant": [channel.reactant for channel in channels],
        "first_product": np.cumsum(counts) - counts,
        "product_count": counts,
        "products": [species for channel in channels for species in channel.products],
    }
    return {name: padded(values, np.int32) for name, values in whole.items()} | {
        "cumulative": padded(cumulative, plan.dtype),
        "bounds": padded(bounds, plan.dtype),
        "product_total": int(counts.sum()),
        "count": len(channels),
    }


def binding_tables(plan: Plan) -> dict[str, Any]:
    """By species and boundary."""
    k_off = plan.walls.k_off
    keeps = k_off > 0
    keeps[:, [wall.boundary for wall in plan.sites if wall.diameter]] = True
    residence = 1 / np.maximum(k_off * time_unit(plan), 1 / FAR)
    return {"residence": padded(residence, plan.dtype), "keeps": padded(keeps, np.int32)}


def site_tables(plan: Plan) -> dict[str, Any]:
    """The part of `struct Sites` that never changes."""
    walls, index = plan.sites, np.full(len(plan.walls), -1)
    index[[wall.boundary for wall in walls]] = range(len(walls))
    rooms = np.array([wall.room for wall in walls])
    allowance = _TURNOVER * plan.scheme.error_target * np.append(rooms, rooms.sum())
    return {
        "index": padded(index, np.int32),
        "capacity": padded([wall.sites for wall in walls], np.float64),
        "diameter": padded([wall.diameter for wall in walls], np.float64),
        "axis": padded([wall.wall // 2 for wall in walls], np.int32),
        "desorbs": padded([wall.desorbs for wall in walls], np.int32),
        "allowance": padded(np.minimum(allowance, 2**30), np.int32),
        "count": len(walls),
    }
