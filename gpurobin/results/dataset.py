"""Laying counts out as an xarray Dataset."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpurobin.arrays import Array, Columns
from gpurobin.model import Model
from gpurobin.plan.bins import Bins
from gpurobin.version import __version__

FORMAT_VERSION = 1

_MEANINGS = {
    "counts": "free particles in each bin",
    "free": "free particles",
    "adsorbed": "particles that each boundary holds or has removed",
    "produced": "particles made by reactions so far",
    "consumed": "particles used by reactions so far",
}


def name_array(names: Sequence[str | None]) -> Array:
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
        "species": name_array(list(model.species)),
        "boundary": name_array(list(model.boundaries)),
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
