"""Expected values from theory. Nothing here imports a backend or moves a particle."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from gpurobin.errors import ModelError
from gpurobin.model import Model
from gpurobin.model.fields import increasing_times, keyword, within
from gpurobin.options import Options
from gpurobin.plan.bins import Bins
from gpurobin.plan.walls import with_implied_K
from gpurobin.reference.laws import scheme_law
from gpurobin.reference.pde import pde
from gpurobin.schemes import Scheme

__all__ = ["solve_pde", "solve_scheme"]


def solve_pde(
    model: Model,
    *,
    times: ArrayLike,
    bins: ArrayLike | Mapping[str, int] | None = None,
    scheme: Scheme | None = None,
    method: str = "auto",
) -> xr.Dataset:
    """The counts that the Robin PDE expects, in a Dataset shaped like a result.

    It solves boxes, and disks, balls and shells in radial bins. `method` is "series" where the
    problem separates, "volumes" for finite volumes, or "auto". The attribute `error` estimates the
    largest error in any count. `scheme` is needed only to give per_hit walls their K.
    """
    at, grid, options = _checked(model, times, bins, scheme)
    method = within("method", keyword("auto", "series", "volumes"), method)
    model = with_implied_K(model, options.scheme)
    return pde(model, at, grid, method).dataset(model, at, grid)


def solve_scheme(
    model: Model,
    scheme: Scheme,
    *,
    times: ArrayLike,
    bins: ArrayLike | Mapping[str, int] | None = None,
) -> xr.Dataset:
    """The counts that a scheme gives on average at its finite step, found without sampling.

    The paper's four processes are solved in 1D. For `Compartments` these are the rate equations of
    its cells, and for `LocalTime` in a box, the PDE.
    """
    at, grid, options = _checked(model, times, bins, scheme)
    options.scheme.check(model)
    return scheme_law(model, options.scheme, at, grid).dataset(model, at, grid)


def _checked(
    model: Model, times: Any, bins: Any, scheme: Any
) -> tuple[tuple[float, ...], Bins, Options]:
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, got {type(model).__name__}")
    options = Options(bins=bins, scheme=scheme)
    at = within("times", increasing_times, times)
    return at, Bins.of(model, options.bins, options.scheme), options
