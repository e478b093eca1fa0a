"""The reaction-diffusion master equation of section 5.1 of Erban and Chapman (2007)."""

import math

from gpurobin.model.fields import MaybePositive
from gpurobin.schemes.lattice import CellScheme


class Compartments(CellScheme):
    """Counts of molecules in well-mixed cells of side `h` (length), with reactions of any order.

    Without `dt` it is exact, event by event. With `dt` (time), an upper bound on the step,
    reactions and diffusion take turns. That errs at second order in dt, and its cost does not grow
    with the number of molecules. Walls follow `rule` as in `Lattice`.
    """

    tag = ("kind", "compartments")
    positional = ("h", "dt")
    on_grid = True

    dt: MaybePositive = None

    @property
    def longest_step(self) -> float:
        return self.dt or math.inf
