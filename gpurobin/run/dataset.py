"""A run's outputs, records and settings as a result."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpurobin.arrays import Array, Columns
from gpurobin.engines.outputs import Outputs
from gpurobin.model.shapes import AXES
from gpurobin.plan import Plan
from gpurobin.results.dataset import name_array, tallies_dataset


def result_dataset(plan: Plan, times: Sequence[float], outputs: Outputs) -> xr.Dataset:
    tallies = {
        k: values[: len(times)].swapaxes(0, 1).copy() for k, values in outputs.tallies.items()
    }
    if outputs.lacks_firings:
        tallies.pop("fired", None)
    if plan.options.replicates is None:
        tallies = {name: values[0] for name, values in tallies.items()}
    result = tallies_dataset(plan.model, plan.bins, times, tallies)
    if plan.options.record:
        result = result.assign(_recorded(plan, len(times), outputs))
        result = result.assign_coords(axis=name_array(AXES[: plan.model.dimension]))
    result.attrs |= _attributes(plan, times, outputs)
    return result


def _attributes(plan: Plan, times: Sequence[float], outputs: Outputs) -> dict[str, Any]:
    bins = plan.bins.shape if plan.bins.center is None else {"radial": plan.bins.size}
    run = plan.options.defining() | {"times": list(times), "bins": bins}
    attrs = {
        "run": json.dumps(run),
        "seed": plan.seed if plan.seed < 2**63 else np.uint64(plan.seed),
        "scheme": plan.scheme.kind,
        "step": outputs.longest_step,
        "steps": outputs.steps,
        "step_limited_by": plan.steps.limited_by,
        "precision": plan.dtype.name,
        "backend": ", ".join(outputs.backends),
        "device": "; ".join(outputs.devices),
        "particle_steps": outputs.work,
        "seconds": outputs.seconds,
    }
    if plan.steps.shortest < outputs.longest_step:
        attrs["shortest_step"] = plan.steps.shortest
        attrs["step_limited_by"] = plan.geometry.limited_by
    if plan.scheme.has_hits:
        chances = plan.walls.probability(plan.walls.largest_reactivity())[:, plan.walls.named].T
        by_species = (dict(zip(plan.model.species, row, strict=True)) for row in chances.tolist())
        attrs["probability"] = json.dumps(dict(zip(plan.model.boundaries, by_species, strict=True)))
    if plan.geometry.measures:
        attrs["geometry"] = json.dumps(plan.geometry.measures)
        if "local_time" in plan.options.record:
            size = max(min(wall.size, 2) for wall in plan.geometry.walls.faceted.values())
            attrs["local_time_sigma"] = plan.geometry.demands.for_local_time(size) * plan.frame.unit
    return attrs


def _table(outputs: Outputs, name: str, times: int, empty: Columns) -> Columns:
    """The pieces of one record, joined."""
    empty = empty | {k: np.zeros(0, np.int64) for k in ("particle", "output", "replicate")}
    empty["species"] = np.zeros(0, np.int32)
    pieces = outputs.records.get(name, [])
    table = {
        k: np.concatenate([v, *(_column(piece, k) for piece in pieces)]) for k, v in empty.items()
    }
    # An interrupted run has records of output times that it did not reach.
    reached = table["output"] < times
    return table if reached.all() else {k: column[reached] for k, column in table.items()}


def _column(piece: Columns, name: str) -> Array:
    """A value that a whole piece shares is stored once."""
    column = piece[name]
    return column if column.ndim else np.full(piece["particle"].size, column)


def _sort(table: Columns, *keys: str) -> None:
    """A column at a time, so that only one is held twice."""
    del table["output"]
    order = np.lexsort([table[key] for key in reversed(keys)])
    for name in table:
        table[name] = table[name][order]


def _recorded(plan: Plan, times: int, outputs: Outputs) -> dict[str, Any]:
    record, species = plan.options.record, name_array(list(plan.model.species))
    point = {"position": np.zeros((0, plan.model.dimension))}
    variables: dict[str, Any] = {}
    if "events" in record:
        events = _table(
            outputs,
            "events",
            times,
            point | {"time": np.zeros(0), "boundary": np.zeros(0, np.int32)},
        )
        _sort(events, "replicate", "time", "particle")
        variables |= {
            "event_time": ("event", events["time"]),
            "event_position": (("event", "axis"), events["position"]),
            "event_boundary": ("event", name_array(plan.walls.names)[events["boundary"]]),
            "event_species": ("event", species[events["species"]]),
            "event_particle": ("event", events["particle"]),
        }
        if plan.options.replicates:
            variables["event_replicate"] = ("event", events["replicate"])

    # Positions belong to the last time that was asked for, which an interrupted run did not reach.
    placed = "positions" in record and "positions" in outputs.records
    who = _table(outputs, "positions", times, point)
    if "local_time" in record:
        who, lengths = _local_times(plan, times, outputs, who)
        variables |= lengths
    else:
        _sort(who, "replicate", "particle")
    if placed:
        variables["positions"] = (("particle", "axis"), who["position"])
    if placed or "local_time" in record:
        variables["particle"] = who["particle"]
        variables["particle_species"] = ("particle", species[who["species"]])
        if plan.options.replicates:
            variables["particle_replicate"] = ("particle", who["replicate"])
    return variables


def _local_times(
    plan: Plan, times: int, outputs: Outputs, free: Columns
) -> tuple[Columns, dict[str, Any]]:
    """Every released particle, with NaN from when it was adsorbed."""
    model, count = plan.model, plan.initial_count
    rows = 2 * model.dimension + plan.geometry.curved
    table = _table(outputs, "local_time", times, {"length": np.zeros((0, rows))})
    lengths = np.full((times, plan.replicates * count, rows), np.nan)
    lengths[table["output"], table["replicate"] * count + table["particle"]] = table["length"]
    positions = np.full((plan.replicates * count, model.dimension), np.nan)
    positions[free["replicate"] * count + free["particle"]] = free["position"]
    kinds = np.array([list(model.species).index(release.species) for release in model.initial], int)
    who = {
        "particle": np.tile(np.arange(count), plan.replicates),
        "replicate": np.repeat(np.arange(plan.replicates), count),
        "species": np.tile(np.repeat(kinds, [r.count for r in model.initial]), plan.replicates),
        "position": positions,
    }
    walls = [*model.domain.box_walls, "surface"][: len(model.domain.box_walls) + rows % 2]
    return who, {
        "wall": name_array(walls),
        "local_time": (("time", "particle"), lengths.sum(axis=2)),
        "wall_local_time": (("time", "particle", "wall"), lengths[:, :, rows - len(walls) :]),
    }
