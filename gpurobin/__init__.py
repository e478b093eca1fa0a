"""Particles diffusing to reactive walls, on GPUs and CPUs, checked against the Robin PDE.

Describe a `Model`, run it with `simulate`, and judge the result with `compare`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gpurobin.errors import BackendError, Interrupted, ModelError, ModelWarning
from gpurobin.model import (
    Absorbing,
    Ball,
    Box,
    Cylinder,
    Image,
    Membrane,
    Mesh,
    Model,
    PerHit,
    Periodic,
    Reaction,
    Reflecting,
    Release,
    Reservoir,
    Robin,
    Schedule,
    Species,
)
from gpurobin.modelfile import load
from gpurobin.results.storage import open_result, save_result
from gpurobin.results.summary import summary
from gpurobin.schemes import Compartments, Langevin, Lattice, LocalTime, Smoluchowski, Telegraph
from gpurobin.simulation import Simulation, simulate
from gpurobin.version import __version__

if TYPE_CHECKING:
    from gpurobin.analysis.comparison import compare
    from gpurobin.analysis.convergence import convergence
    from gpurobin.analysis.reactivity import fit_reactivity, survival
    from gpurobin.plotting import plot_density, plot_flux, plot_hits, plot_survival
    from gpurobin.reference import solve_pde, solve_scheme

# These need SciPy, xarray or Matplotlib, which take seconds to import.
_LAZY = {
    "compare": "analysis.comparison",
    "convergence": "analysis.convergence",
    "fit_reactivity": "analysis.reactivity",
    "survival": "analysis.reactivity",
    "plot_density": "plotting",
    "plot_flux": "plotting",
    "plot_hits": "plotting",
    "plot_survival": "plotting",
    "solve_pde": "reference",
    "solve_scheme": "reference",
}

__all__ = [
    "Absorbing",
    "BackendError",
    "Ball",
    "Box",
    "Compartments",
    "Cylinder",
    "Image",
    "Interrupted",
    "Langevin",
    "Lattice",
    "LocalTime",
    "Membrane",
    "Mesh",
    "Model",
    "ModelError",
    "ModelWarning",
    "PerHit",
    "Periodic",
    "Reaction",
    "Reflecting",
    "Release",
    "Reservoir",
    "Robin",
    "Schedule",
    "Simulation",
    "Smoluchowski",
    "Species",
    "Telegraph",
    "__version__",
    "compare",
    "convergence",
    "fit_reactivity",
    "load",
    "open_result",
    "plot_density",
    "plot_flux",
    "plot_hits",
    "plot_survival",
    "save_result",
    "simulate",
    "solve_pde",
    "solve_scheme",
    "summary",
    "survival",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'gpurobin' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpurobin.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
