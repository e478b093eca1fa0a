"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.memory import require_memory
from gpurobin.model import Model
from gpurobin.reference.bins import Bins

USUAL_CAUSES = (
    "the usual causes are an early time, a brief change in K, a strong drift and fine geometry"
)
"""Of a grid that does not resolve a model."""


class NoReference(ModelError):
    """Theory has no answer here for this model."""


def boundary_names(model: Model) -> tuple[str, ...]:
    return (*model.walls, *model.patches)


@dataclass
class Expected:
    method: str
    values: dict[str, Array]
    """counts, adsorbed (for each of `boundary_names`), produced and consumed, each by time and
    species."""
    errors: dict[str, Array] = field(default_factory=dict)
    """Estimates of the solver's own error, where it has any to speak of. By time and species, it
    may add that of the `free` total, and the largest on the `sides` of any plane between bins."""
    unseen: list[str] = field(default_factory=list)
    """Boundaries of which a grid found no part."""
    caveats: list[str] = field(default_factory=list)
    """Reasons why a right run may differ by more than the errors."""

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

    def particles(self, model: Model) -> float:
        """How many have existed by the end."""
        return sum(r.count for r in model.initial) + float(self.values["produced"][-1].sum())

    @property
    def error(self) -> float:
        """The largest in any count."""
        return max((float(e.max(initial=0)) for e in self.errors.values()), default=0.0)
