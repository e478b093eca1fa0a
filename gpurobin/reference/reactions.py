"""A model's reactions as stoichiometric matrices."""

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Model


class Reactions:
    """`order` counts the reactants and `change` the net gain, by reaction and species."""

    def __init__(self, model: Model) -> None:
        self.order, made = np.zeros((2, len(model.reactions), len(model.species)), int)
        for r, sides in enumerate(model.stoichiometries()):
            self.order[r] = [sides.reactants[name] for name in model.species]
            made[r] = [sides.products[name] for name in model.species]
        self.change: Array = made - self.order
        self._rates = np.array([reaction.rate for reaction in model.reactions])
        self._placed = np.array([reaction.region is not None for reaction in model.reactions], bool)
        self.is_linear = bool((self.order.sum(axis=1) <= 1).all())

    def totals(self, fired: Array) -> dict[str, Array]:
        """From firings along the last axis, the net molecules made and used of each species."""
        return {
            "produced": fired @ self.change.clip(min=0),
            "consumed": fired @ -self.change.clip(max=0),
        }

    @property
    def growth(self) -> float:
        """A bound on the rate at which reactions of first order multiply particles anywhere."""
        gains = self.change * self._rates[:, None] * (self.order.sum(axis=1) == 1)[:, None]
        # Where a reaction has a region, another place may lack its losses.
        gains = np.where(self._placed[:, None], gains.clip(min=0), gains)
        return float(np.linalg.eigvals(gains.T @ self.order).real.max(initial=0))
