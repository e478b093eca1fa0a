"""Laying results out as an xarray Dataset."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpurobin.arrays import Array
from gpurobin.engines.engine import Columns
from gpurobin.model import Model
from gpurobin.model.shapes import AXES
from gpurobin.plan import Plan
from gpurobin.plan.bins import Bins
from gpurobin.run.outputs import Outputs
from gpurobin.schemes import PaperScheme
from gpurobin.version import __version__

FORMAT_VERSION = 1

_MEANINGS = {
    "counts": "free particles in each bin",
    "free": "free particles",
    "adsorbed": "particles that each boundary holds or has removed",
    "produced": "particles made by reactions so far",
    "consumed": "particles used by reactions so far",
}


def _names(names: Sequence[str | None]) -> Array:
    return np.array([name or "" for name in names], dtype=str)


def tallies_dataset(
    model: Model, bins: Bins, times: Sequence[float], tallies: Columns
) -> xr.Dataset:
    """From arrays by time and species, which may have a leading axis of replicates."""
    lead = ("replicate", "time", "species")[-tallies["produced"].ndim :]
    free = tallies["counts"].sum(axis=tuple(range(len(lead), tallies["counts"].ndim)))
    extra = {"counts": bins.dims, "adsorbed": ("boundary",)}
    variables = {
        name: (
            (*lead, *extra.get(name, ())),
            (tallies | {"free": free})[name],
            {"long_name": meaning},
        )
        for name, meaning in _MEANINGS.items()
    }
    coords: dict[str, Any] = {
        "time": np.array(times, float),
        "species": _names(list(model.species)),
        "boundary": _names(list(model.boundaries)),
    }
    coords |= {dim: bins.centers(axis) for axis, dim in enumerate(bins.dims)}
    if "replicate" in lead:
        coords["replicate"] = np.arange(len(free))
    attrs = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "model": json.dumps(model.to_dict()),
    }
    return xr.Dataset(variables, coords, attrs)


def result_dataset(plan: Plan, times: Sequence[float], outputs: Outputs) -> xr.Dataset:
    frames = outputs.tallies[: len(times)]
    tallies = {name: np.stack([frame[name] for frame in frames], axis=1) for name in frames[0]}
    if plan.options.replicates is None:
        tallies = {name: values[0] for name, values in tallies.items()}
    result = tallies_dataset(plan.model, plan.bins, times, tallies)
    if plan.options.record:
        result = result.assign(_recorded(plan, len(times), outputs))
        result = result.assign_coords(axis=_names(AXES[: plan.model.dimension]))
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
        "step_limited_by": "coverage" if plan.sites else plan.step_limited_by,
        "precision": plan.dtype.name,
        "backend": ", ".join(outputs.backends),
        "device": "; ".join(outputs.devices),
        "particle_steps": outputs.work,
        "seconds": outputs.seconds,
    }
    if isinstance(plan.scheme, PaperScheme):
        chances = plan.walls.probability(plan.walls.largest_reactivity())[:, plan.walls.named].T
        by_species = (dict(zip(plan.model.species, row, strict=True)) for row in chances.tolist())
        attrs["probability"] = json.dumps(dict(zip(plan.model.boundaries, by_species, strict=True)))
    if plan.layout.measures:
        attrs["geometry"] = json.dumps(plan.layout.measures)
    return attrs


def _table(outputs: Outputs, name: str, times: int, empty: Columns) -> Columns:
    """The pieces of one record, joined."""
    pieces = [piece for piece in outputs.records.get(name, []) if piece["output"] < times]
    sizes = np.array([piece["particle"].size for piece in pieces], int)
    table = {
        k: np.repeat([int(p[k]) for p in pieces], sizes).astype(int)
        for k in ("output", "replicate")
    }
    empty = empty | {"particle": np.zeros(0, np.int64), "species": np.zeros(0, np.int32)}
    return table | {
        k: np.concatenate([v, *(piece[k] for piece in pieces)]) for k, v in empty.items()
    }


def _recorded(plan: Plan, times: int, outputs: Outputs) -> dict[str, Any]:
    record, species = plan.options.record, _names(list(plan.model.species))
    point = {"position": np.zeros((0, plan.model.dimension))}
    variables: dict[str, Any] = {}
    if "events" in record:
        events = _table(
            outputs, "events", times, point | {"time": np.zeros(0), "slot": np.zeros(0, np.int32)}
        )
        order = np.lexsort((events["particle"], events["time"], events["replicate"]))
        variables |= {
            "event_time": ("event", events["time"][order]),
            "event_position": (("event", "axis"), events["position"][order]),
            "event_boundary": ("event", _names(plan.walls.names)[events["slot"][order]]),
            "event_species": ("event", species[events["species"][order]]),
            "event_particle": ("event", events["particle"][order]),
        }
        if plan.options.replicates:
            variables["event_replicate"] = ("event", events["replicate"][order])

    # Positions belong to the last time that was asked for, which an interrupted run did not reach.
    placed = "positions" in record and "positions" in outputs.records
    who = _table(outputs, "positions", times, point)
    if "local_time" in record:
        who, lengths = _local_times(plan, times, outputs, who)
        variables |= lengths
    else:
        order = np.lexsort((who["particle"], who["replicate"]))
        who = {name: column[order] for name, column in who.items()}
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
    rows = model.dimension + plan.fronts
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
        "wall": _names(walls),
        "local_time": (("time", "particle"), lengths.sum(axis=2)),
        "wall_local_time": (("time", "particle", "wall"), lengths[:, :, rows - len(walls) :]),
    }
