"""Boxes whose axes are independent, as a product of one-dimensional solutions."""

from collections.abc import Sequence

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model import Box, Model, Release, Robin, Schedule, Species
from gpurobin.model.shapes import BOX_WALLS
from gpurobin.plan.bins import Bins
from gpurobin.plan.grid import outer
from gpurobin.plan.walls import Walls, reactivity_of
from gpurobin.reference import series
from gpurobin.reference.expected import Expected, NoReference, start_shares
from gpurobin.reference.volumes import finite_volumes

# Which wall takes a particle is an integral over time, by a rule of second order on this grid.
_TIME_POINTS = 3000


def separates(model: Model) -> bool:
    """Whether the model is a plain box with box releases and no reaction but uniform decay."""
    walls = Walls(model)
    decays = all(
        parts.order == 1 and not parts.products and reaction.region is None
        for reaction, parts in zip(model.reactions, model.stoichiometries(), strict=True)
    )
    boxes = all(isinstance(release.region, Box | None) for release in model.initial)
    return model.is_plain_box and decays and boxes and not walls.k_off.any() and not walls.filling


def start_box(model: Model, release: Release) -> tuple[Array, Array]:
    bounds = (release.region or model.domain).bounds if release.at is None else (release.at,) * 2
    return np.clip(bounds[0], *model.domain.bounds), np.clip(bounds[1], *model.domain.bounds)


def separable(model: Model, times: Sequence[float], bins: Bins, only_series: bool) -> Expected:
    expected = Expected.zeros("series", model, len(times), bins)
    at, names = np.array(times), list(model.species)
    parts = list(zip(model.reactions, model.stoichiometries(), strict=True))
    for release in model.initial:
        s = names.index(release.species)
        decay = sum(reaction.rate for reaction, part in parts if release.species in part.reactants)
        K = [reactivity_of(model.boundaries.get(wall), release.species) for wall in model.walls]
        competing = sum(any(pair) for pair in zip(K[::2], K[1::2], strict=True)) + bool(decay) > 1
        grid = _time_grid(model, release.species, at) if competing else np.union1d([0], at)
        axes = [
            _Axis(model, release, axis, K[2 * axis : 2 * axis + 2])
            for axis in range(model.dimension)
        ]
        shares, losses = zip(
            *(a.solve(bins.edges(a.axis), at, grid, only_series) for a in axes), strict=True
        )
        if not all(axis.by_series for axis in axes):
            expected.method = "finite volumes along each axis"

        taken = _compete([*losses, -np.expm1(-decay * grid)[None]])[:, np.searchsorted(grid, at)]
        expected.values["adsorbed"][:, s] += release.count * taken[:-1].T
        expected.values["consumed"][:, s] += release.count * taken[-1]
        for t, time in enumerate(at):
            profile = outer([share[t] for share in shares])
            expected.values["counts"][t, s] += release.count * np.exp(-decay * time) * profile
    return expected


def _time_grid(model: Model, species: str, times: Array) -> Array:
    if times[-1] == 0:
        return times
    width = np.subtract(*model.domain.bounds[::-1])
    crossing = width**2 / (model.species[species].D or 1e-100)
    first = max(min(1e-3 * times[times > 0][0], 1e-7 * crossing.min()), 1e-10 * crossing.max())
    dense = np.geomspace(min(first, times[-1]), times[-1], _TIME_POINTS)[:-1]
    return np.union1d(np.append(0, dense), times)


def _compete(losses: list[Array]) -> Array:
    """What each sink takes when all act at once, from what each group would take alone.

    Between grid times every loss is taken as linear, and Simpson's rule is then exact, so the
    particles balance to rounding.
    """
    surviving = np.array([1 - loss.sum(axis=0) for loss in losses])
    stages = (surviving[:, :-1], (surviving[:, :-1] + surviving[:, 1:]) / 2, surviving[:, 1:])
    taken = []
    for group, loss in enumerate(losses):
        first, middle, last = (np.delete(stage, group, axis=0).prod(axis=0) for stage in stages)
        taken.append(np.cumsum(np.diff(loss) * (first + 4 * middle + last) / 6, axis=1))
    return np.pad(np.concatenate(taken), [(0, 0), (1, 0)])


class _Axis:
    def __init__(
        self, model: Model, release: Release, axis: int, K: list[float | Schedule]
    ) -> None:
        self.axis, self._K, self._periodic = axis, K, model.is_periodic(axis)
        self._D, self._drift = model.species[release.species].D, model.drift(release.species)[axis]
        self._low, self._high = (float(corner[axis]) for corner in start_box(model, release))
        self.by_series = True

    def solve(
        self, edges: Array, times: Array, grid: Array, only_series: bool
    ) -> tuple[Array, Array]:
        """The share in each bin at `times`, and the share that each wall has taken on `grid`."""
        shares = np.tile(start_shares(edges, self._low, self._high), (times.size, 1))
        losses, later = np.zeros((2, grid.size)), times > 0
        if self._D == 0 or not later.any():
            return shares, losses
        width = edges[-1] - edges[0]
        clock, drift = self._D / width**2, self._drift * width / self._D
        if grid[1] * clock < series.LEAST_TIME:
            raise NoReference(f"t = {grid[1]:g} is too early to resolve in so wide a box")
        start = ((self._low - edges[0]) / width, (self._high - edges[0]) / width)
        unit_edges = np.linspace(0, 1, edges.size)
        K = [k * width / self._D for k in self._K if not isinstance(k, Schedule)]
        if self._periodic:
            shares[later] = series.periodic_axis(drift, *start, unit_edges, times[later] * clock)
        elif len(K) == 2 and abs(drift) <= series.MOST_DRIFT:
            axis = series.WalledAxis(drift, (K[0], K[1]), *start, grid[1] * clock)
            shares[later] = axis.bins(unit_edges, times[later] * clock)
            losses[:, 1:] = axis.adsorbed(grid[1:] * clock)
        elif only_series:
            raise NoReference('the series needs a constant K and a moderate drift; use "volumes"')
        else:
            self.by_series = False
            return self._by_volumes(edges, times, grid)
        return shares, losses

    def _by_volumes(self, edges: Array, times: Array, grid: Array) -> tuple[Array, Array]:
        point = self._low == self._high
        start = {"at": self._low} if point else {"region": Box(lower=self._low, upper=self._high)}
        line = Model(
            domain=Box(lower=edges[0], upper=edges[-1]),
            species={"A": Species(D=self._D, drift=self._drift)},
            boundaries={wall: Robin(K=K) for wall, K in zip(BOX_WALLS, self._K, strict=False)},
            initial=[Release(species="A", count=1, **start)],
        )
        bins = Bins.of(line, (edges.size - 1,))
        values = finite_volumes(line, grid, bins, earliest=times[times > 0][0]).values
        return values["counts"][np.searchsorted(grid, times), 0], values["adsorbed"][:, 0].T
