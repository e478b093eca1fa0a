"""The scaled coordinates in which kernels work."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpurobin.arrays import Array


@dataclass(frozen=True, eq=False)
class Frame:
    """Centres the domain and scales it to about [-1, 1].

    SI units, and a domain far from the origin, are then as accurate as the unit box.
    """

    lower: Array
    upper: Array
    unit: float

    def _key(self) -> tuple[float, ...]:
        return *self.lower, *self.upper, self.unit

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    @property
    def center(self) -> Array:
        return np.asarray(self.lower + (self.upper - self.lower) / 2)

    @property
    def half(self) -> Array:
        """The scaled half widths of the domain's box."""
        return np.asarray((self.upper - self.lower) / (2 * self.unit))

    def scaled(self, point: ArrayLike) -> Array:
        return np.asarray((np.asarray(point) - self.lower) / self.unit - self.half)
