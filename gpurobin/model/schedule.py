"""A reactivity that changes in time."""

import bisect
import functools
import math
from collections.abc import Callable
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainValidator, model_validator

from gpurobin.arrays import Array
from gpurobin.model.fields import increasing_times, keyword, non_negative, several, within
from gpurobin.model.spec import Spec, refuse

reactivity = functools.partial(non_negative, infinite=True)


class Schedule(Spec):
    """A K that takes `values` (length/time) at `times`, and is constant before and after them.

    With `interpolation="step"`, the default, each value holds until the next time, and the
    simulation is exact. With `"linear"` K is joined up by straight lines, which a run follows
    in stairs that are low enough to keep to the scheme's tolerance at every time.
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
        last = max(bisect.bisect_right(self.times, time) - 1, 0)
        if self.interpolation == "step":
            return self.values[last]
        return float(np.interp(time, self.times[last : last + 2], self.values[last : last + 2]))

    def mean(self, start: float, end: float) -> float:
        """The average of K between two times."""
        # A change within rounding of either end belongs to that end.
        slack = 1e-9 * (end - start) + 4 * math.ulp(end)
        first, last = (bisect.bisect_left(self.times, t) for t in (start + slack, end - slack))
        if first >= last:
            return self((start + end) / 2)
        cuts = np.array([start, *self.times[first:last], end])
        return float(
            np.average([self(t) for t in (cuts[1:] + cuts[:-1]) / 2], weights=np.diff(cuts))
        )

    def stairs(
        self, share: float = 0.005, lowest: Callable[[Array, Array], Array] | None = None
    ) -> list[float]:
        """The times at which a simulation changes K.

        On a line, K changes in each stair by at most `share` of itself, or by `lowest` if that is
        more. That is a function of the lines' slopes and their largest values.
        """
        if self.interpolation == "step" or len(self.times) == 1:
            return list(self.times)
        times, values = np.array(self.times), np.array(self.values)
        sloped = np.flatnonzero(np.diff(values))
        ends, lengths = values[[sloped, sloped + 1]], np.diff(times)[sloped]
        rises, tops = ends[1] - ends[0], ends.max(axis=0)
        knee = lowest(np.abs(rises) / lengths, tops) / share if lowest else tops
        # Stairs are evenly spaced in a level that is linear in K below the knee, and then its log.
        levels = np.minimum(ends / knee, 1) + np.log(np.maximum(ends / knee, 1))
        counts = np.maximum(np.ceil(np.abs(levels[1] - levels[0]) / share - 1e-9), 1).astype(int)
        line = np.repeat(np.arange(sloped.size), counts - 1)
        stair = np.arange(line.size) - np.searchsorted(line, line) + 1
        level = levels[0, line] + (levels[1] - levels[0])[line] * stair / counts[line]
        K = knee[line] * np.where(level < 1, level, np.exp(level - 1))
        within = times[sloped][line] + lengths[line] * (K - ends[0, line]) / rises[line]
        return list(np.union1d(times, within).tolist())
