"""Whether float32 can carry a run's shortest lengths."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gpurobin.errors import warn
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.model import Model
from gpurobin.model.spec import refuse
from gpurobin.plan.sites import FillingWall
from gpurobin.schemes import Scheme
from gpurobin.schemes.base import mobile

# The shortest step, in units in the last place of a scaled coordinate, that a precision can carry.
_LEAST_ULPS = 32
# Rounded positions would change how closely smaller footprints can pack.
_LEAST_DIAMETER = 1e-4

_FLOAT64 = np.dtype(np.float64)


def margin(dtype: np.dtype[Any], geometry: CompiledGeometry) -> float:
    """How far, in scaled lengths, particles keep from a solid so that rounding cannot show."""
    if dtype != np.float32:
        return 1e-9
    return 1e-6 if geometry.walls.faceted else 4e-7  # the height above a facet is a longer sum


def for_facets(dtype: np.dtype[Any], geometry: CompiledGeometry, tolerance: float) -> np.dtype[Any]:
    """The margin takes 6 margin / size of a body's volume."""
    for name, wall in geometry.walls.faceted.items():
        if dtype == np.float32 and 6 * margin(dtype, geometry) > tolerance / 2 * wall.size:
            warn(f"{name} is too fine for float32 in this domain, so this run uses float64")
            return _FLOAT64
    return dtype


def for_footprints(dtype: np.dtype[Any], sites: Sequence[FillingWall]) -> np.dtype[Any]:
    if dtype == np.float32 and any(0 < wall.diameter < _LEAST_DIAMETER for wall in sites):
        warn("a footprint is too small for float32 in this domain, so this run uses float64")
        return _FLOAT64
    return dtype


def for_steps(
    dtype: np.dtype[Any],
    model: Model,
    scheme: Scheme,
    geometry: CompiledGeometry,
    longest: float,
    times: Sequence[float],
) -> np.dtype[Any]:
    """`dtype`, or float64 if it would drown the steps from the first of `times` to the others."""
    if not (spans := [b - a for a, b in pairwise(times) if b > a]):
        return dtype
    unit, fastest = geometry.walls.frame.unit, max(s.D for s in model.species.values())
    for name, D, _ in mobile(model):
        # Geometry sets a length and not a time, so there slow species stride as far as fast ones.
        at_walls = geometry.least_sigma if fastest == D else np.inf
        stride = min(scheme.stride(D, scheme.fixed_step or min(longest, *spans)) / unit, at_walls)
        if dtype == np.float32 and stride < _LEAST_ULPS * np.finfo(np.float32).eps:
            warn(
                f"a step of {name!r} is {stride:.1g} of the domain's size, which float32 would"
                " round away, so this run uses float64"
            )
            dtype = _FLOAT64
        stride = min(scheme.stride(D, min(longest, times[-1])) / unit, at_walls)
        if stride < _LEAST_ULPS * np.finfo(np.float64).eps:
            refuse(
                f"a step of {name!r} is {stride:.1g} of the domain's size, which even float64"
                " rounds away; use a smaller domain, or D = 0 for a species that stays put",
                "species",
                name,
                "D",
            )
    return dtype
