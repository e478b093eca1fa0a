"""The ways to move particles. Each file holds one scheme's parameters, limits and wall rule."""

from gpurobin.model.spec import one_of
from gpurobin.schemes.base import PaperScheme, Scheme
from gpurobin.schemes.compartments import Compartments
from gpurobin.schemes.langevin import Langevin
from gpurobin.schemes.lattice import CellScheme, Lattice
from gpurobin.schemes.local_time import LocalTime
from gpurobin.schemes.smoluchowski import Smoluchowski
from gpurobin.schemes.telegraph import Telegraph

SCHEMES: tuple[type[Scheme], ...] = (
    LocalTime,
    Lattice,
    Smoluchowski,
    Telegraph,
    Langevin,
    Compartments,
)
any_scheme = one_of(*SCHEMES)

__all__ = [
    "SCHEMES",
    "CellScheme",
    "Compartments",
    "Langevin",
    "Lattice",
    "LocalTime",
    "PaperScheme",
    "Scheme",
    "Smoluchowski",
    "Telegraph",
    "any_scheme",
]
