"""Reactions of order 0 and 1 as particles see them."""

from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.compiled import CompiledGeometry
from gpurobin.model import Model
from gpurobin.model.spec import refuse
from gpurobin.plan.placement import Placement, in_region

_MOST_SOURCES = 2**12


@dataclass(frozen=True)
class Channel:
    """One reaction."""

    reactant: int
    """A species, or -1 for order 0."""
    rate: float
    """For order 0, events per time in the whole volume of `where`."""
    products: tuple[int, ...]
    """The species of each particle that it leaves."""
    change: Array
    """By species."""
    where: Placement

    @property
    def regional(self) -> bool:
        return self.where.region >= 0


@dataclass(frozen=True)
class Reactions:
    first_order: tuple[Channel, ...] = ()
    """By reactant; of each, those that happen everywhere come first."""
    births: tuple[Channel, ...] = ()

    @property
    def channels(self) -> tuple[Channel, ...]:
        """In the order in which kernels number them."""
        return self.first_order + self.births

    @property
    def birth_rate(self) -> float:
        """A bound on the particles born per time."""
        return sum(channel.rate * len(channel.products) for channel in self.births)

    @property
    def most_products(self) -> int:
        return max((len(channel.products) for channel in self.channels), default=0)


def particle_reactions(model: Model, geometry: CompiledGeometry) -> Reactions:
    index = {name: s for s, name in enumerate(model.species)}
    births, first_order = [], []
    for i, (reaction, parts) in enumerate(
        zip(model.reactions, model.stoichiometries(), strict=True)
    ):
        if parts.order > 1:
            refuse(
                f"{reaction.equation!r} is of order {parts.order}, and particles here do not meet;"
                " use the scheme compartments",
                "reactions",
                i,
                "equation",
            )
        where = in_region(geometry, reaction.region, "reactions", i, "region")
        change = np.array([parts.change(name) for name in index])
        # A reactant that survives comes first, since the first product keeps its identity.
        names = sorted(parts.products.elements(), key=lambda name: name not in parts.reactants)
        products = tuple(index[name] for name in names)
        if reaction.rate > 0 and parts.order == 0:
            volume = where.volume * geometry.walls.frame.unit**model.dimension
            births.append(Channel(-1, reaction.rate * volume, products, change, where))
        elif reaction.rate > 0:
            reactant = index[next(iter(parts.reactants))]
            first_order.append(Channel(reactant, reaction.rate, products, change, where))
    if len(births) > _MOST_SOURCES:
        refuse(f"at most {_MOST_SOURCES} may be of order 0; use compartments", "reactions")
    # The uniform that picks a reaction is finest near 0, so the slowest come first.
    first_order.sort(key=lambda channel: (channel.reactant, channel.regional, channel.rate))
    return Reactions(tuple(first_order), tuple(births))
