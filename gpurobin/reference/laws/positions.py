"""The laws of the two position jump processes in 1D, as chains on nodes.

The lattice's nodes are its sites, which gives its master equation. For Smoluchowski's scheme they
are Gauss points, on which its one-step integral kernel is exact to about 1e-8.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gpurobin.arrays import Array
from gpurobin.model import Box, Model, Release
from gpurobin.plan.bins import ON_EDGE, Bins
from gpurobin.plan.grid import hop_generator, release_weights
from gpurobin.plan.network import Network
from gpurobin.plan.walls import Walls
from gpurobin.reference.expected import Expected, NoReference
from gpurobin.reference.laws.chain import evolve
from gpurobin.schemes import Lattice, Smoluchowski
from gpurobin.schemes.base import mobile

_TAIL = 7.5  # σ
_MOST_NODES = 200_000


class _Sites:
    def __init__(self, model: Model, scheme: Lattice, bins: Bins) -> None:
        self._model, self._scheme = model, scheme
        (count,) = scheme.cells(model)
        self.x = bins.lower[0] + scheme.h * (np.arange(count) + 0.5)

    def spread(self, release: Release) -> Array:
        return release_weights(release, *self._model.domain.bounds, self.x.shape)

    def motion(self, D: float, drift: float, chances: Array) -> sparse.csr_array:
        rates = self._scheme.hop_rates(D, np.array([drift])) * self._scheme.dt
        jumps = hop_generator(self.x.size, rates, chances, self._model.is_periodic(0))
        return sparse.eye_array(self.x.size + 2) + jumps


class _GaussPoints:
    def __init__(self, model: Model, scheme: Smoluchowski, bins: Bins) -> None:
        self._scheme, self._periodic = scheme, model.is_periodic(0)
        self._lower, self._width = bins.lower[0], bins.upper[0] - bins.lower[0]
        sigma = min((scheme.stride(D, scheme.dt) for _, D, _ in mobile(model)), default=self._width)
        if 4 * self._width / sigma > _MOST_NODES:
            raise NoReference('the step is too fine for its law to be solved; use against="pde"')
        regions = [part.region for part in model.placed if part.region]
        cuts = np.concatenate([bins.edges(0), *(np.ravel(region.bounds) for region in regions)])
        cuts = np.unique(np.clip(cuts, bins.lower[0], bins.upper[0]))
        starts = [
            np.linspace(a, b, math.ceil((b - a) / sigma / 2), endpoint=False)
            for a, b in pairwise(cuts)
        ]
        panels = np.concatenate([*starts, cuts[-1:]])
        nodes, weights = np.polynomial.legendre.leggauss(8)
        x = (panels[:-1, None] + np.outer(np.diff(panels), nodes + 1) / 2).ravel()
        # A release at a point is a node with no weight, which nothing steps onto.
        points = [release.at[0] for release in model.initial if release.at]
        order = np.argsort(x := np.append(x, points), kind="stable")
        self.x = x[order]
        self._weights = np.pad(np.outer(np.diff(panels), weights / 2).ravel(), (0, len(points)))[
            order
        ]

    def spread(self, release: Release) -> Array:
        if release.at:
            node = np.argmax((self.x == release.at[0]) & (self._weights == 0))
            return np.eye(1, self.x.size, int(node)).ravel()
        weights = self._weights * _within(release.region, self.x)
        return np.asarray(weights / weights.sum())

    def motion(self, D: float, drift: float, chances: Array) -> sparse.csr_array:
        size, width = self.x.size, self._width
        if D == 0:
            return sparse.eye_array(size + 2, format="csr")
        x, sigma = self.x - self._lower, self._scheme.stride(D, self._scheme.dt)
        mean = x + drift * self._scheme.dt
        entries: list[tuple[Any, ...]] = [([size, size + 1], [size, size + 1], [1.0, 1.0])]
        # A free end point in copy k of the box comes back to the node y.
        low, high = mean.min() - _TAIL * sigma, mean.max() + _TAIL * sigma
        for k in range(math.floor(low / width), math.floor(high / width) + 1):
            mirrored = k % 2 == 1 and not self._periodic
            center = (k + 1) * width - mean if mirrored else mean - k * width
            first, last = (np.searchsorted(x, center + side * _TAIL * sigma) for side in (-1, 1))
            source = np.repeat(np.arange(size), last - first)
            target = np.arange(source.size) - np.repeat(
                np.cumsum(last - first) - last, last - first
            )
            mass = self._weights[target] * np.exp(
                -(((x[target] - center[source]) / sigma) ** 2) / 2
            )
            lost = np.outer(chances * [k < 0, k > 0], mass)
            if k == 0 and self._scheme.bridge:
                products = np.array(
                    [x[source] * x[target], (width - x[source]) * (width - x[target])]
                )
                lost = chances[:, None] * mass * np.exp(-2 * products / sigma**2)
            entries.append((target, source, mass - lost.sum(axis=0)))
            for wall in np.flatnonzero(chances):
                by_source = np.bincount(source, lost[wall], size)
                near = np.flatnonzero(by_source > 1e-30 * sigma)
                entries.append((np.full(near.size, size + wall), near, by_source[near]))
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(size + 2,) * 2)
        return sparse.csr_array(matrix @ sparse.diags_array(1 / matrix.sum(axis=0)))


def _within(region: object, x: Array) -> Array:
    if not isinstance(region, Box):  # the only shape in 1D
        return np.ones(x.size)
    return np.asarray((x >= region.lower[0]) & (x <= region.upper[0]), float)


def position_law(
    model: Model, scheme: Lattice | Smoluchowski, times: Sequence[float], bins: Bins
) -> Expected:
    """The state is each species' nodes and walls, each reaction's firings, and a constant."""
    network, names = Network.of(model), list(model.species)
    if not network.is_linear:
        raise NoReference(f"{scheme.kind} has no reactions of order 2 or more; use compartments")
    nodes = (
        _Sites(model, scheme, bins)
        if isinstance(scheme, Lattice)
        else _GaussPoints(model, scheme, bins)
    )
    block = nodes.x.size + 2
    moving = block * len(names)
    state = np.zeros(moving + len(model.reactions) + 1)
    for release in model.initial:
        state[names.index(release.species) * block :][: block - 2] += release.count * nodes.spread(
            release
        )
    rates, state[-1] = _reactions(model, nodes, state.size, times[-1])
    # Particles move at the middle of each step, and react on either side of it.
    half_step = _exponential(rates * (scheme.dt / 2))

    def one_step(chances: Array) -> sparse.csr_array:
        blocks = [
            nodes.motion(species.D, model.drift(name)[0], row)
            for (name, species), row in zip(model.species.items(), chances, strict=True)
        ]
        motion = sparse.block_diag([*blocks, sparse.eye_array(state.size - moving)], format="csr")
        return half_step @ motion @ half_step

    states = evolve(Walls(model, scheme), scheme.dt, one_step, state, times)
    by_species = states[:, :moving].reshape(len(times), len(names), block)
    place = (nodes.x - bins.lower[0]) / (bins.upper[0] - bins.lower[0]) * bins.size + ON_EDGE
    counts = np.zeros((len(times), len(names), bins.size))
    np.add.at(counts.T, np.clip(place.astype(int), 0, bins.size - 1), by_species[:, :, :-2].T)
    values = network.totals(states[:, moving:-1]) | {
        "counts": counts,
        "adsorbed": by_species[:, :, -2:],
    }
    return Expected("master equation" if isinstance(scheme, Lattice) else "one-step kernel", values)


def _reactions(
    model: Model, nodes: _Sites | _GaussPoints, size: int, duration: float
) -> tuple[sparse.csr_array, float]:
    """The rates between entries of the state, and the value of its constant."""
    network, block = Network.of(model), nodes.x.size + 2
    node = np.arange(nodes.x.size)
    lower, upper = (float(corner[0]) for corner in model.domain.bounds)
    births = {
        r: reaction.rate * np.ptp(np.clip((reaction.region or model.domain).bounds, lower, upper))
        for r, reaction in enumerate(model.reactions)
        if not network.order[r].any()
    }
    constant = sum(births.values()) * duration  # of the size of the rest, for the sake of Krylov
    rates = sparse.csr_array((size, size))
    for r, reaction in enumerate(model.reactions):
        if r in births:
            region = reaction.region and Box(*np.clip(reaction.region.bounds, lower, upper))
            shares = nodes.spread(Release(species="any", count=1, region=region))
            source, rate = np.full(node.size, size - 1), births[r] * shares / (constant or 1)
        else:
            source = int(network.order[r].argmax()) * block + node
            rate = reaction.rate * _within(reaction.region, nodes.x)
        targets = [
            (s * block + node, change) for s, change in enumerate(network.change[r]) if change
        ]
        for target, change in (*targets, (np.full(node.size, block * len(model.species) + r), 1)):
            rates += sparse.csr_array((change * rate, (target, source)), shape=rates.shape)
    return rates, constant


def _exponential(rates: sparse.csr_array) -> sparse.csr_array:
    """Keeps the sparsity that SciPy's solve would fill in."""
    squarings = max(0, math.ceil(math.log2(max(abs(rates).sum(axis=0).max(), 1e-9))) + 3)
    matrix = identity = sparse.eye_array(rates.shape[0], format="csr")
    for order in range(10, 0, -1):
        matrix = identity + rates @ matrix / (order * 2**squarings)
    for _ in range(squarings):
        matrix = matrix @ matrix
    return matrix
