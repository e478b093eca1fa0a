"""Where particles come from: releases at time 0, and reactions."""

from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.geometry.distance import nearest_wall, probe
from gpurobin.geometry.layout import Layout
from gpurobin.model import Box, Model, Release, Shape
from gpurobin.model.spec import InvalidField, refuse
from gpurobin.schemes import Scheme

# Placement by rejection gives up on a region that fills less of its bounding box than this.
_LEAST_SHARE = 1e-4
MOST_ATTEMPTS = 2**20
MOST_SOURCES = 2**12


@dataclass(frozen=True)
class Spot:
    """A scaled box to place particles in, and the row of the region to keep them in, or -1."""

    lower: Array
    upper: Array
    region: int = -1


@dataclass(frozen=True)
class Channel:
    """A reaction of order 0 or 1 as particles see it."""

    rate: float
    """For order 0, events per time in the whole box of `spot`."""
    products: tuple[int, ...]
    """The species of each particle that it leaves."""
    change: Array
    """By species."""
    spot: Spot


def region_spot(layout: Layout, region: Shape | None, *where: str | int) -> Spot:
    half = layout.frame.half
    spot = Spot(-half, half)
    if region is not None:
        lower, upper = (np.clip(layout.frame.scaled(c), -half, half) for c in region.bounds)
        spot = Spot(lower, upper, layout.region_rows[region])
    if layout.solids.kinds or not isinstance(region, Box | None):
        for count in (256, 400_000):
            shares = np.random.default_rng(0).random((half.size, count))
            points = spot.lower[:, None] + shares * (spot.upper - spot.lower)[:, None]
            good = layout.clearance(points) > 0
            if region is not None:
                good &= probe(layout.regions, spot.region, points).distance <= 0
            if good.sum() >= max(8, _LEAST_SHARE * count):
                return spot
        refuse("has next to no open space to put particles in; choose another region", *where)
    return spot


def release_spot(
    layout: Layout, scheme: Scheme, index: int, release: Release, margin: float
) -> Spot:
    if release.at is None:
        spot = region_spot(layout, release.region, "initial", index, "region")
        return Spot(spot.lower, spot.upper) if isinstance(release.region, Box) else spot
    frame = layout.frame
    point = np.clip(frame.scaled(release.at), -frame.half, frame.half)[:, None]
    # A point on a curved wall, or on a sampled wall to within its accuracy, is moved just off it.
    slack = 1e-7 + 0.5 * layout.thinnest if layout.measures else 1e-7
    for _ in range(20):
        wall = nearest_wall(layout.solids, point)
        if wall.distance[0] >= 2 * margin:
            return Spot(*scheme.start_box(point[:, 0], frame.half, frame.unit))
        if wall.distance[0] < -slack:
            break
        point = point + (3 * margin - wall.distance) * wall.normal
        point = np.clip(point, -frame.half[:, None], frame.half[:, None])
    name = next(name for name, slot in layout.slots.items() if slot == wall.face[0])
    place = (
        "inside the obstacle" if name in layout.model.obstacles else "outside the domain, beyond"
    )
    raise InvalidField([(("initial", index, "at"), f"{list(release.at)} is {place} {name}")])


def channels(model: Model, layout: Layout) -> tuple[list[Channel], list[list[Channel]]]:
    """The reactions of order 0, and those of order 1 by reactant."""
    index = {name: s for s, name in enumerate(model.species)}
    births: list[Channel] = []
    fates: list[list[Channel]] = [[] for _ in index]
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
        spot = region_spot(layout, reaction.region, "reactions", i, "region")
        change = np.array([parts.change(name) for name in index])
        # A reactant that survives comes first, since the first product keeps its identity.
        names = sorted(parts.products.elements(), key=lambda name: name not in parts.reactants)
        products = tuple(index[name] for name in names)
        if reaction.rate > 0 and parts.order == 0:
            volume = float(((spot.upper - spot.lower) * layout.frame.unit).prod())
            births.append(Channel(reaction.rate * volume, products, change, spot))
        elif reaction.rate > 0:
            fates[index[next(iter(parts.reactants))]].append(
                Channel(reaction.rate, products, change, spot)
            )
    if len(births) > MOST_SOURCES:
        refuse(f"at most {MOST_SOURCES} may be of order 0; use compartments", "reactions")
    return births, fates
