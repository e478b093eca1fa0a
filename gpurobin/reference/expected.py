"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.memory import require_memory
from gpurobin.model import Model
from gpurobin.reference.bins import Bins


class NoReference(ModelError):
    """Theory has no answer here for this model."""


@dataclass
class Expected:
    method: str
    values: dict[str, Array]
    """counts, adsorbed (for each of the model's walls), produced and consumed, each by time and
    species."""
    errors: dict[str, Array] = field(default_factory=dict)
    """Estimates of the solver's own error, where it has any to speak of."""

    @classmethod
    def zeros(cls, method: str, model: Model, times: int, bins: Bins) -> Self:
        shape = (times, len(model.species))
        require_memory(32.0 * times * shape[1] * bins.size, "the solution", "ask for fewer bins")
        extra = {"counts": bins.shape, "adsorbed": (len(model.walls),)}
        names = ("counts", "adsorbed", "produced", "consumed")
        return cls(method, {name: np.zeros(shape + extra.get(name, ())) for name in names})

    def named(self, model: Model, *, errors: bool = False) -> dict[str, Array]:
        """The values or their errors, with `adsorbed` for the boundaries that the model names."""
        arrays = dict(self.values)
        if errors:
            arrays = {name: self.errors.get(name, 0 * values) for name, values in arrays.items()}
        indices = [model.walls.index(name) for name in model.boundaries]
        return arrays | {"adsorbed": arrays["adsorbed"][:, :, indices]}

    @property
    def error(self) -> float:
        """The largest in any count."""
        return max((float(e.max(initial=0)) for e in self.errors.values()), default=0.0)
