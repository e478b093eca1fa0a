"""A reactivity that changes in time."""

import functools
import math
from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator

from gpurobin.model.fields import increasing_times, keyword, non_negative, several, within
from gpurobin.model.spec import Spec, refuse

reactivity = functools.partial(non_negative, infinite=True)


class Schedule(Spec):
    """A K that takes `values` (length/time) at `times`, and is constant before and after them.

    With `interpolation="step"` each value holds until the next time, and the simulation is exact.
    With `"linear"` K is joined up by straight lines, which a simulation follows in stairs no higher
    than 0.5% of the largest value.
    """

    positional = ("times", "values", "interpolation")

    times: Annotated[tuple[float, ...], PlainValidator(increasing_times)]
    values: Annotated[tuple[float, ...], PlainValidator(several(reactivity))]
    interpolation: Annotated[str, PlainValidator(keyword("step", "linear"))] = "step"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.times):
            refuse(f"has {len(self.values)} numbers but times has {len(self.times)}", "values")
        if self.interpolation == "linear" and math.inf in self.values:
            refuse('an infinite value needs interpolation = "step"', "values")
        return self

    @classmethod
    def from_function(
        cls, function: Callable[[float], float], times: ArrayLike, interpolation: str = "linear"
    ) -> Self:
        """Sample `function(t)` at `times`, which should be dense enough to follow it."""
        at = within("times", increasing_times, times)
        return cls(times=at, values=[function(t) for t in at], interpolation=interpolation)

    def __call__(self, time: float) -> float:
        """K at one time."""
        if self.interpolation == "linear":
            return float(np.interp(time, self.times, self.values))
        return self.values[max(int(np.searchsorted(self.times, time, side="right")) - 1, 0)]

    def mean(self, start: float, end: float) -> float:
        """The average of K between two times."""
        # A change within rounding of either end belongs to that end.
        slack = 1e-9 * (end - start) + 4 * math.ulp(end)
        first, last = np.searchsorted(self.times, [start + slack, end - slack])
        if first >= last:
            return self((start + end) / 2)
        cuts = np.array([start, *self.times[first:last], end])
        return float(
            np.average([self(t) for t in (cuts[1:] + cuts[:-1]) / 2], weights=np.diff(cuts))
        )

    def stairs(self) -> list[float]:
        """The times at which a simulation changes K."""
        if self.interpolation == "step":
            return list(self.times)
        rises = np.ceil(200 * np.abs(np.diff(self.values)) / (max(self.values) or 1))
        pieces = zip(self.times, self.times[1:], rises, strict=False)
        return [t for a, b, n in pieces for t in np.linspace(a, b, max(int(n), 1) + 1).tolist()]
