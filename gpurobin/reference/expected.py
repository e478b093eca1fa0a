"""What every solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import xarray as xr

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.geometry.boundaries import boundary_names
from gpurobin.memory import require_memory
from gpurobin.model import Model
from gpurobin.plan.bins import ON_EDGE, Bins
from gpurobin.results.dataset import tallies_dataset


class NoReference(ModelError):
    """Theory has no answer here for this model."""


@dataclass
class Expected:
    method: str
    values: dict[str, Array]
    """counts, adsorbed (for every boundary), produced and consumed, each by time and species."""
    errors: dict[str, Array] = field(default_factory=dict)
    """Estimates of the solver's own error, where it has any to speak of."""

    @classmethod
    def zeros(cls, method: str, model: Model, times: int, bins: Bins) -> Self:
        shape = (times, len(model.species))
        require_memory(32.0 * times * shape[1] * bins.size, "the solution", "ask for fewer bins")
        extra = {"counts": bins.shape, "adsorbed": (len(boundary_names(model)),)}
        names = ("counts", "adsorbed", "produced", "consumed")
        return cls(method, {name: np.zeros(shape + extra.get(name, ())) for name in names})

    def named(self, model: Model, *, errors: bool = False) -> dict[str, Array]:
        """The values or their errors, with `adsorbed` for the boundaries that the model names."""
        arrays = dict(self.values)
        if errors:
            arrays = {name: self.errors.get(name, 0 * values) for name, values in arrays.items()}
        indices = [boundary_names(model).index(name) for name in model.boundaries]
        return arrays | {"adsorbed": arrays["adsorbed"][:, :, indices]}

    def dataset(self, model: Model, times: Sequence[float], bins: Bins) -> xr.Dataset:
        dataset = tallies_dataset(model, bins, times, self.named(model))
        error = max((float(e.max(initial=0)) for e in self.errors.values()), default=0.0)
        return dataset.assign_attrs(method=self.method, error=error)


def start_shares(edges: Array, low: float, high: float) -> Array:
    """How a point or a uniform interval falls into bins."""
    if high > low:
        return np.asarray(np.diff(np.clip(edges, low, high)) / (high - low))
    place = (low - edges[0]) / (edges[-1] - edges[0]) * (edges.size - 1)
    return np.eye(1, edges.size - 1, int(np.clip(place + ON_EDGE, 0, edges.size - 2))).ravel()
