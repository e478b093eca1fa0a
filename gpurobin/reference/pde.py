"""Choosing how to solve a model's PDE."""

from collections.abc import Sequence

from gpurobin.model import Ball, Model, Robin
from gpurobin.reference.bins import Bins
from gpurobin.reference.expected import Expected, NoReference
from gpurobin.reference.reactions import Reactions
from gpurobin.reference.separable import separable, separates
from gpurobin.reference.volumes import finite_volumes

_ELSEWHERE = "gpurobin.convergence estimates the step's error without one"


def is_round(model: Model) -> bool:
    """Whether the mean over directions obeys a radial equation, wherever particles start."""
    domain, obstacles = model.domain, list(model.obstacles.values())
    return (
        isinstance(domain, Ball)
        and len(obstacles) <= 1
        and not model.patches
        and not any(any(model.drift(name)) for name in model.species)
        and Reactions(model).is_linear
        and all(
            isinstance(shape, Ball) and shape.center == domain.center
            for shape in (*obstacles, *(r.region for r in model.reactions if r.region))
        )
    )


def pde(model: Model, times: Sequence[float], bins: Bins, method: str = "auto") -> Expected:
    if any(isinstance(wall, Robin) and wall.footprint for wall in model.boundaries.values()):
        raise NoReference(f"there is no PDE reference for walls with a footprint; {_ELSEWHERE}")
    if not model.is_plain_box and not is_round(model):
        raise NoReference(
            "there is no PDE reference for this geometry, only for boxes, and for disks, balls and"
            f" shells without drift or patches; {_ELSEWHERE}"
        )
    if not model.is_plain_box and bins.center is None:
        raise NoReference('a ball is solved in radial bins; use bins={"radial": 40}')
    if method != "volumes" and separates(model):
        return separable(model, times, bins, only_series=method == "series")
    if method == "series":
        raise NoReference('this model does not separate into a series; use method="volumes"')
    return finite_volumes(model, times, bins)
