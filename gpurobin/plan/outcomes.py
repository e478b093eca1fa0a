"""What else a wall may do with a particle that it captures: convert it, or pass it to a bath.

Each outcome has a hazard K / D per unit of local time, and the outcomes of a wall compete.

Two reactions that undo each other happen the more often the faster they are, without bound. So
both are slowed in proportion, to where the wall resists them as a layer of the fluid would whose
thickness is the tolerance times the lengths of the problem. Their equilibrium stays as it is.
"""

import graphlib
import itertools
import math
from dataclasses import dataclass

import numpy as np

from gpurobin.arrays import Array
from gpurobin.errors import warn
from gpurobin.geometry import tiles
from gpurobin.geometry.boundaries import boundary_indices, boundary_names
from gpurobin.geometry.rims import has_rims
from gpurobin.geometry.walls import WallShapes
from gpurobin.model import Schedule
from gpurobin.model.boundaries import of_species
from gpurobin.model.schedule import Varying, mean_of, values_of
from gpurobin.model.spec import refuse
from gpurobin.plan.membranes import Membranes
from gpurobin.plan.walls import Walls, reactivity_of
from gpurobin.schemes.base import CERTAIN

# A cycle that cannot be slowed may be this many times faster than a pair is slowed to.
_FASTEST_CYCLE = 100


@dataclass(frozen=True)
class Outcome:
    side: int
    """1 on the inner side of a membrane."""
    species: int
    boundary: int
    rate: Varying
    reaction: int
    """Its place in the model, or -1 for leaving into a reservoir."""
    products: tuple[int, ...] = ()

    @property
    def place(self) -> tuple[int, int, int]:
        return self.side, self.species, self.boundary


@dataclass(frozen=True)
class _Pair:
    """The outcomes that turn one species into another, and those that turn it back."""

    forth: list[int]
    back: list[int]
    exits: list[int]
    """The outcomes of the two species that nothing undoes."""


class Outcomes:
    """Sorted by side, species and boundary."""

    def __init__(self, shapes: WallShapes, walls: Walls, membranes: Membranes, tolerance: float):
        self._shapes, self._walls, self._tolerance = shapes, walls, tolerance
        self._model, self._names = shapes.model, boundary_names(shapes.model)
        self._D, self._membranes = membranes.D[:, 0], membranes
        self._shape = (1 + bool(membranes), len(self._D), len(self._names))
        self._adsorbing = walls.peak_reactivity()
        self._sizes: dict[int, float] = {}
        self._hits_only = {*shapes.faceted, *membranes.numbers}
        self.rimmed: dict[int, float] = {}
        """The largest K / D of each reservoir that gives particles and has rims."""
        found = [*self._of_reactions(membranes), *self._of_reservoirs()]
        self.all = sorted(found, key=lambda own: (own.place, max(values_of(own.rate))))
        self._cells = np.array([np.ravel_multi_index(o.place, self._shape) for o in self.all], int)
        beside = [membranes.D_at(*own.place) for own in self.all]
        self._least_D, self._most_D = (np.array([f(D) for D in beside]) for f in (min, max))
        self._pairs = self._find_pairs()
        self._check_infinite()
        self._check_cycles()
        self.slows = any([self._warn_if_slowed(pair) for pair in self._pairs])  # noqa: C419
        """Whether any pair is too fast to follow."""

    def _of_reactions(self, membranes: Membranes) -> list[Outcome]:
        model, found = self._model, []
        index, indices = {name: s for s, name in enumerate(model.species)}, boundary_indices(model)
        for r, reaction in enumerate(model.reactions):
            if not (reaction.on and reaction.happens):
                continue
            parts, boundary = reaction.stoichiometry(index), indices[reaction.on]
            products = tuple(index[name] for name in parts.products.elements())
            sides = sides_of(self._shapes, membranes, r)
            for side, name in itertools.product(sides, parts.reactants):
                found.append(Outcome(side, index[name], boundary, reaction.rate, r, products))
        return found

    def _of_reservoirs(self) -> list[Outcome]:
        model, indices, found = self._model, boundary_indices(self._model), []
        for name, reservoir in model.reservoirs.items():
            boundary, sides = indices[name], 1 + (model.wall_of(name) in model.membranes)
            rims = not self.only_hits(boundary) and has_rims(self._shapes, name)
            for s, species in enumerate(model.species):
                if not self._D[s] or not (K := of_species(reservoir.K, species)):
                    continue
                # The density that births keep up is right only as far as captures are exact. At a
                # rim, and where only hits count, that needs steps shorter than D / K.
                gives = any(values_of(of_species(reservoir.density, species)))
                for side in range(sides):
                    D, rate = self._membranes.D_at(side, s, boundary), K
                    if gives and (rims or self.only_hits(boundary)):
                        rate = min(K, D.max() / self._layer(boundary))
                    if gives and rims:
                        hazard = rate / math.sqrt(D.min() * D.max())
                        self.rimmed[boundary] = max(self.rimmed.get(boundary, 0), hazard)
                    found.append(Outcome(side, s, boundary, rate, -1))
        return found

    def only_hits(self, boundary: int) -> bool:
        return self._model.wall_of(str(self._names[boundary])) in self._hits_only

    def size(self, boundary: int) -> float:
        """The least length (unscaled) on which the density may vary at a boundary."""
        if boundary not in self._sizes:
            shapes, name = self._shapes, str(self._names[boundary])
            model, unit, wall = self._model, shapes.frame.unit, self._model.wall_of(name)
            sizes = [shapes.frame.half.min()]
            if wall in shapes.faceted:
                sizes.append(shapes.faceted[wall].size / 4)
            elif wall in shapes.rows:
                sizes.append(shapes.rows[wall].thickness / 2)
            if name in model.patches:
                area = tiles.of_boundary(shapes, name).areas.sum()
                sizes.append((area / 4) ** (1 / (model.dimension - 1)) / 2 or math.inf)
            self._sizes[boundary] = float(min(sizes)) * unit
        return self._sizes[boundary]

    def _layer(self, boundary: int) -> float:
        return self._tolerance * self.size(boundary)

    def _find_pairs(self) -> list[_Pair]:
        ways: dict[tuple[int, ...], list[int]] = {}
        others: dict[tuple[int, ...], list[int]] = {}
        for i, own in enumerate(self.all):
            if len(own.products) == 1 and own.products[0] != own.species:
                ways.setdefault((*own.place, *own.products), []).append(i)
        for i, own in enumerate(self.all):
            if (own.side, *own.products, own.boundary, own.species) not in ways:
                others.setdefault(own.place, []).append(i)
        pairs = []
        for (side, first, boundary, second), forth in ways.items():
            if first < second and (back := ways.get((side, second, boundary, first))):
                exits = [i for s in (first, second) for i in others.get((side, s, boundary), [])]
                pairs.append(_Pair(forth, back, exits))
        return pairs

    def _at_knots(self, *groups: list[Varying]) -> Array:
        """By group, the sum of its rates at each time at which any has a knot."""
        knots = {t for group in groups for r in group if isinstance(r, Schedule) for t in r.times}
        return np.array(
            [[sum(mean_of(r, t, t) for r in group) for t in knots or [0]] for group in groups],
            float,
        )

    def _rates(self, indices: list[int]) -> list[Varying]:
        return [self.all[i].rate for i in indices]

    def _check_infinite(self) -> None:
        species = list(self._model.species)
        for (_, s, boundary), group in itertools.groupby(self.all, lambda own: own.place):
            own = [o for o in group if math.inf in values_of(o.rate) and o.reaction >= 0]
            K = reactivity_of(self._walls.boundaries[boundary], species[s])
            if own and np.isinf(self._at_knots([K], *([o.rate] for o in own))).sum(0).max() > 1:
                refuse(
                    "is infinite, and so is that of another outcome on the same wall; give each a"
                    " finite rate, as they share the particles in that ratio",
                    "reactions",
                    own[-1].reaction,
                    "rate",
                )
        for pair in self._pairs:
            if (
                np.isinf(self._at_knots(self._rates(pair.forth), self._rates(pair.back)))
                .all(0)
                .any()
            ):
                refuse(
                    "is infinite, and so is that of its reverse; give both large rates, whose ratio"
                    " is the equilibrium constant",
                    "reactions",
                    self.all[pair.back[-1]].reaction,
                    "rate",
                )

    def _check_cycles(self) -> None:
        peaks = [max(values_of(own.rate)) for own in self.all]
        slowed = [min(p.forth, p.back, key=lambda way: peaks[way[-1]]) for p in self._pairs]
        skipped, feeds = {i for way in slowed for i in way}, graphlib.TopologicalSorter[object]()
        reactions = {}
        for i, own in enumerate(self.all):
            if own.products and i not in skipped:
                most = _FASTEST_CYCLE * self._D[own.species] / self._layer(own.boundary)
                for product in own.products if peaks[i] > most else ():
                    feeds.add((product, own.boundary), (own.species, own.boundary))
                    reactions[(own.species, own.boundary), (product, own.boundary)] = own, most
        try:
            feeds.prepare()
        except graphlib.CycleError as error:
            own, most = reactions[tuple(error.args[1][:2])]
            refuse(
                "is part of a cycle on the wall that would turn without end; use a rate below"
                f" {most:.2g}, or only pairs such as 'O -> R' and 'R -> O', which may have any",
                "reactions",
                own.reaction,
                "rate",
            )

    def _ends(self, pair: _Pair) -> tuple[list[int], int]:
        """Its two species, and its boundary."""
        forth, back = self.all[pair.forth[0]], self.all[pair.back[0]]
        return [forth.species, back.species], forth.boundary

    def _scales(self, pair: _Pair) -> Array:
        """Forth and back, what K is divided by to tell how little it resists.

        A slower species has a thinner layer in the same time. Where only hits count the time
        cannot enter the layer's thickness, so the ratio of the two D does.
        """
        D = self._most_D[[pair.forth[0], pair.back[0]]]
        return np.asarray(np.sqrt(D * D.max()) if self.only_hits(self._ends(pair)[1]) else D)

    def _allowed(self, pair: _Pair, K: Array, adsorbing: Array, end: float = math.inf) -> float:
        """The greatest pace. It stays far above that of what competes for either species."""
        (species, boundary), D = self._ends(pair), self._least_D[pair.forth + pair.back].min()
        layer = self._layer(boundary)
        if not self.only_hits(boundary):
            layer = min(layer, self._tolerance * math.sqrt(D * end))
        exits = K[pair.exits].sum() + adsorbing[species, boundary].sum()
        return float(max(1 / layer, exits / D / self._tolerance if math.isfinite(exits) else 0))

    def _pace_of(self, pair: _Pair, rates: Array) -> Array:
        """From K forth and back along the first axis, the hazard that must stay bounded.

        Where only hits count, the greater must be exact, or else the equilibrium would move.
        """
        boundary, hazards = self._ends(pair)[1], (rates.T / self._scales(pair)).T
        least, most = hazards.min(axis=0), hazards.max(axis=0)
        by_most = self.only_hits(boundary) & (least > 0) & np.isfinite(most)
        return np.asarray(np.where(by_most, most, least))

    def _warn_if_slowed(self, pair: _Pair) -> bool:
        boundary = self._ends(pair)[1]
        rates = self._at_knots(self._rates(pair.forth), self._rates(pair.back))
        if self._pace_of(pair, rates).max() * self._layer(boundary) <= 1:
            return False
        forth, back = (
            self._model.reactions[self.all[w[0]].reaction] for w in (pair.forth, pair.back)
        )
        warn(
            f"{forth.equation!r} and {back.equation!r} on {self._names[boundary]} are so fast that"
            " both are slowed in proportion, within the tolerance. The difference of their counts"
            " in fired is right, and each alone is too low"
        )
        return True

    def hazards(self, start: float, end: float, adsorbing: Array) -> Array:
        """Of each outcome between two times. `adsorbing` is K by species and boundary."""
        K = np.array([mean_of(own.rate, start, end) for own in self.all], float)
        for pair in self._pairs if self.slows else ():
            allowed = self._allowed(pair, K, adsorbing, end)
            pace = float(self._pace_of(pair, np.array([K[pair.forth].sum(), K[pair.back].sum()])))
            K[pair.forth + pair.back] *= min(allowed / (pace or allowed), 1)
        D = self._D[[own.species for own in self.all]] / self._shapes.frame.unit
        return np.asarray(np.minimum(K, CERTAIN * D) / D)

    def summed(self, hazards: Array) -> tuple[Array, Array]:
        """By side, species and boundary; and for each outcome, up to itself on its wall."""
        running = hazards.copy()
        for i in np.flatnonzero(np.diff(self._cells) == 0):
            running[i + 1] += running[i]
        total = np.bincount(self._cells, hazards, math.prod(self._shape)).reshape(self._shape)
        return total, running

    def firsts(self) -> Array:
        """By side, species and boundary, and one more, where its outcomes begin."""
        return np.searchsorted(self._cells, np.arange(math.prod(self._shape) + 1))

    def largest(self) -> tuple[Array, Array]:
        """By species and boundary, bounds on the sum of K and on what sets an equilibrium.

        The second is divided by the least pace beside the wall.
        """
        K = np.array([max(values_of(own.rate)) for own in self.all], float)
        layers = np.array([self._layer(o.boundary) if o.reaction < 0 else np.inf for o in self.all])
        balanced = K * layers <= 1.001 * self._most_D
        for pair in self._pairs:
            boundary, allowed = self._ends(pair)[1], self._allowed(pair, K, self._adsorbing)
            for way, D in zip((pair.forth, pair.back), self._scales(pair), strict=True):
                if self.only_hits(boundary) and not np.isinf(K[way]).any():
                    K[way], balanced[way] = np.minimum(K[way], D * allowed), True
                else:
                    balanced[way] = K[way] * self._layer(boundary) <= 1.001 * D
        pace = np.sqrt(self._least_D / self._D[[own.species for own in self.all]])
        exact = np.where(balanced, K / pace, 0)
        return self.summed(K)[0].max(axis=0), self.summed(exact)[0].max(axis=0)


def sides_of(shapes: WallShapes, membranes: Membranes, index: int) -> list[int]:
    """Of its wall, on which a model's reaction happens."""
    reaction = shapes.model.reactions[index]
    wall = shapes.model.wall_of(str(reaction.on))
    if not (inner := membranes.numbers.get(wall)):
        return [0]
    wanted, beside = shapes.enclosure(reaction.inside), (membranes.around[inner], inner)
    if not (sides := [side for side in (0, 1) if wanted in (-1, beside[side])]):
        outer = next((k for k, number in membranes.numbers.items() if number == beside[0]), "bulk")
        refuse(
            f"{reaction.inside} does not border on {wall}; its sides are {outer} and {wall}",
            "reactions",
            index,
            "inside",
        )
    return sides
