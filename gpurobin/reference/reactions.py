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
        self.is_linear = bool((self.order.sum(axis=1) <= 1).all())

    def totals(self, fired: Array) -> dict[str, Array]:
        """From firings along the last axis, the net molecules made and used of each species."""
        return {
            "produced": fired @ self.change.clip(min=0),
            "consumed": fired @ -self.change.clip(max=0),
        }
