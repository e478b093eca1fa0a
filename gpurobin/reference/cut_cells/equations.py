"""The model's equations on a grid, as M dy/dt = F(K, y) with a diagonal M.

The state y has the density of each species in each piece, then the count on each facet that can
desorb, then totals: the count on each boundary by species, and how often each reaction has fired.
F is transport plus terms. A term is a set of fluxes, each of which takes from some entries and
gives to others, so particles balance. A new process is one more term.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from gpurobin.arrays import Array
from gpurobin.model import Model
from gpurobin.reference.cells import conductance
from gpurobin.reference.cut_cells.grid import Grid
from gpurobin.reference.cut_cells.placing import Placing
from gpurobin.reference.expected import boundary_names
from gpurobin.reference.reactions import Reactions
from gpurobin.reference.walls import (
    Reactivities,
    desorption_rates,
    largest_K,
    reactivity,
    whole_sites,
)

# A grid has the area of a boundary to within this share.
_AREA_ERROR = 0.01


class Term(Protocol):
    into: sparse.csr_array
    """By entry of the state and by flux, how many particles the entry gains."""

    def fluxes(self, K: Array, y: Array) -> Array: ...

    def slopes(self, K: Array, y: Array) -> sparse.csr_array:
        """By flux and entry."""


def _matrix(shape: tuple[int, int], *parts: tuple[Array, Array, Array | float]) -> sparse.csr_array:
    """From rows, columns and values."""
    spread = (np.broadcast_arrays(*part) for part in parts)
    rows, columns, values = (
        np.concatenate([x.ravel() for x in own]) for own in zip(*spread, strict=True)
    )
    return sparse.csr_array(
        (values, (rows.astype(np.int32), columns.astype(np.int32))), shape=shape
    )


def reacts(model: Model) -> Array:
    """By species and boundary, whether K is ever above 0."""
    names = boundary_names(model)
    return np.array([[reactivity(model, b, s) != 0 for b in names] for s in model.species])


def largest_rates(model: Model) -> Array:
    """By boundary, the largest K / D."""
    D = np.array([kind.D or 1.0 for kind in model.species.values()])
    return np.asarray((Reactivities.of(model).largest / D[:, None]).max(axis=0))


class Equations:
    def __init__(self, placing: Placing, sites: Array) -> None:
        """`sites` is by boundary, and infinite where it does not fill."""
        self.grid, self.model = grid, model = placing.grid, placing.model
        self.K, self.reactions = Reactivities.of(model), Reactions(model)
        self.is_linear = self.reactions.is_linear and not np.isfinite(sites).any()
        self.growth = self.reactions.growth
        active = reacts(model)
        self.facets = facets = grid.walls(largest_rates(model))
        species, facet = np.nonzero(active[:, facets.boundary])
        stored = desorption_rates(model)[species, facets.boundary[facet]] > 0

        self.free = len(model.species) * grid.size
        self.local = self.free + int(stored.sum())
        self._fired = self.local + active.size
        self.size = self._fired + len(model.reactions)
        self.mass = np.ones(self.size)
        self.mass[: self.free] = np.tile(grid.volume, len(model.species))
        self.room = np.full(self.size, grid.volume.sum())
        """The volume over which the particles of each entry count as spread."""
        self.room[: self.free] = self.mass[: self.free]
        self.room[self.free : self.local] *= facets.area[facet[stored]] / facets.area.sum()

        self._transport = sparse.block_diag(
            [_transport(grid, kind.D, model.drift(name)) for name, kind in model.species.items()],
            format="csr",
        )
        self._transport.resize(self.size, self.size)
        self.walls = _Walls(self, species, facet, sites)
        self._terms: list[Term] = [self.walls]
        self._terms += [_Reaction(self, placing, r) for r in range(len(model.reactions))]

    def change(self, K: Array, y: Array) -> Array:
        changes = (term.into @ term.fluxes(K, y) for term in self._terms)
        return np.asarray(sum(changes, self._transport @ y))

    def jacobian(self, K: Array, y: Array) -> sparse.csr_array:
        return sum(term.into @ term.slopes(K, y) for term in self._terms) + self._transport

    def state(self, counts: Array) -> Array:
        """With these counts by species and piece, and nothing else."""
        return np.pad((counts / self.grid.volume).ravel(), (0, self.size - self.free))

    def densities(self, y: Array) -> Array:
        return y[: self.free].reshape(-1, self.grid.size)

    def adsorbed(self, y: Array) -> Array:
        return y[self.local : self._fired].reshape(len(self.model.species), -1)

    def fired(self, y: Array) -> Array:
        return y[self._fired :]


def _transport(grid: Grid, D: float, drift: tuple[float, ...]) -> sparse.csr_array:
    total = sparse.csr_array((grid.size, grid.size))
    for axis, speed in enumerate(drift if D else ()):
        low, high, area, distance = grid.ends_of(axis)
        up, down = (sparse.diags_array(area * conductance(D, v, distance)) for v in (speed, -speed))
        total += sparse.csr_array((high - low).T) @ (up @ low - down @ high)
    return total


class _Walls:
    """One flux for each species and facet. The way to the wall and the wall act in series."""

    def __init__(self, equations: Equations, species: Array, facet: Array, sites: Array) -> None:
        model, facets = equations.model, equations.facets[facet]
        self._equations, self._sites, self.facets, self.species = equations, sites, facets, species
        self._outward, self._inward = np.zeros((2, facet.size))
        for s, (name, kind) in enumerate(model.species.items()):
            own = facets[species == s]
            for way, values in ((1, self._outward), (-1, self._inward)):
                speed = way * own.normal @ model.drift(name)
                values[species == s] = conductance(kind.D, speed, own.depth) / own.weight
        self._fills = np.isfinite(sites)[facets.boundary]
        self._largest = largest_K(self._fills, self._inward + self._outward)
        self._k_off = desorption_rates(model)[species, facets.boundary]
        self._stored, flux = np.flatnonzero(self._k_off), np.arange(facet.size)
        self._beside = species * equations.grid.size + facets.piece
        self._store = np.arange(equations.free, equations.local)
        self.into = _matrix(
            (equations.size, flux.size),
            (self._beside, flux, -1.0),
            (self._store, self._stored, 1.0),
            (equations.local + species * sites.size + facets.boundary, flux, 1.0),
        )

    def beside(self, y: Array) -> Array:
        """The density in front of each facet, times its area."""
        return np.asarray(self.facets.area * y[self._beside])

    def _parts(self, K: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """The share that the wall catches, its slope by the vacancy, what arrives, what leaves."""
        vacancy = 1 - self._equations.adsorbed(y).sum(axis=0) / self._sites
        full = np.minimum(K[self.species, self.facets.boundary], self._largest)
        active = full * vacancy[self.facets.boundary]
        both, leaving = np.maximum(np.abs(active) + self._inward, 1e-150), np.zeros(full.size)
        leaving[self._stored] = self._k_off[self._stored] * y[self._store]
        arriving = self._outward * self.beside(y)
        return active / both, full * self._inward / both**2, arriving, leaving

    def fluxes(self, K: Array, y: Array) -> Array:
        caught, _, arriving, leaving = self._parts(K, y)
        return np.asarray(caught * arriving - (1 - caught) * leaving)

    def slopes(self, K: Array, y: Array) -> sparse.csr_array:
        caught, by_vacancy, arriving, leaving = self._parts(K, y)
        equations, fills, boundary = (
            self._equations,
            np.flatnonzero(self._fills),
            self.facets.boundary,
        )
        held = equations.local + np.arange(len(K))[:, None] * self._sites.size + boundary[fills]
        return _matrix(
            self.into.shape[::-1],
            (np.arange(caught.size), self._beside, caught * self.facets.area * self._outward),
            (self._stored, self._store, ((caught - 1) * self._k_off)[self._stored]),
            (fills, held, -(by_vacancy * (arriving + leaving) / self._sites[boundary])[fills]),
        )


class _Reaction:
    """One flux for each piece that the reaction's region reaches."""

    def __init__(self, equations: Equations, placing: Placing, r: int) -> None:
        reaction, size = equations.model.reactions[r], equations.grid.size
        order, change = equations.reactions.order[r], equations.reactions.change[r]
        portions = placing.volumes(reaction.region)
        moving = all(
            kind.D for kind, n in zip(equations.model.species.values(), change, strict=True) if n
        )
        source = moving and reaction.region and not order.any()
        volume = placing.spread(portions) if source else placing.totals(portions)
        piece = np.flatnonzero(volume)
        self._rate, flux = reaction.rate * volume[piece], np.arange(piece.size)
        self._reactants = [(s * size + piece, int(order[s])) for s in np.flatnonzero(order)]
        self.into = _matrix(
            (equations.size, flux.size),
            (np.array(equations.size - len(equations.model.reactions) + r), flux, 1.0),
            *((s * size + piece, flux, float(change[s])) for s in np.flatnonzero(change)),
        )

    def _product(self, y: Array, without: int | None = None) -> Array:
        result = self._rate
        for k, (entry, order) in enumerate(self._reactants):
            result = result * (
                order * y[entry] ** (order - 1) if k == without else y[entry] ** order
            )
        return result

    def fluxes(self, K: Array, y: Array) -> Array:
        return self._product(y)

    def slopes(self, K: Array, y: Array) -> sparse.csr_array:
        flux = np.arange(self._rate.size)
        parts = [(flux, entry, self._product(y, k)) for k, (entry, _) in enumerate(self._reactants)]
        return _matrix(self.into.shape[::-1], (flux[:0], flux[:0], 0.0), *parts)


def sites_on(grid: Grid) -> Array:
    """By boundary."""
    model, areas = grid.space.model, grid.areas
    sites = (
        whole_sites(model, name, area, _AREA_ERROR) if area else np.inf
        for name, area in zip(boundary_names(model), areas, strict=True)
    )
    return np.array([*sites], float)
