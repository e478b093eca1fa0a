"""A result beside the model that made it, and what theory expects of it."""

import numpy as np
import xarray as xr

from gpurobin.arrays import Array, Columns
from gpurobin.errors import ModelError
from gpurobin.model import Model, Release
from gpurobin.plan.bins import Bins
from gpurobin.plan.network import Network
from gpurobin.plan.walls import Walls, with_implied_K
from gpurobin.reference.expected import Expected
from gpurobin.reference.laws import scheme_law
from gpurobin.reference.pde import is_round, pde
from gpurobin.results.storage import origin_of
from gpurobin.schemes import CellScheme

# With more releases, those of a species count as one, which overstates the noise a little.
_MOST_PARTS = 8


class Case:
    def __init__(self, result: xr.Dataset) -> None:
        self.result = result
        self.model, options = origin_of(result)
        self.scheme, self.network = options.scheme, Network.of(self.model)
        self.bins = Bins.of(self.model, options.bins, self.scheme)
        whole = dict(zip(self.bins.dims, self.bins.shape, strict=True))
        if (whole | {"boundary": len(self.model.boundaries)}).items() - result.sizes.items():
            raise ModelError(
                "this result has lost bins or boundaries; select times or species only"
            )
        self.times = [float(t) for t in result.time.values]
        self.species = [list(self.model.species).index(name) for name in result.species.values]
        self.replicates = result.sizes.get("replicate", 1)
        self.observed: Columns = {
            name: result[name].values[... if "replicate" in result.dims else None]
            for name in ("counts", "free", "adsorbed", "produced", "consumed")
        }
        self.fills = bool(Walls(self.model).filling)
        self.totals_only = is_round(self.model) and self.bins.center is None
        if self.totals_only:
            self.bins = Bins.of(self.model, {"radial": 1})

    def solve(self, model: Model, against: str) -> Expected:
        if against == "scheme":
            return scheme_law(model, self.scheme, self.times, self.bins)
        model = with_implied_K(model, self.scheme)
        cells = self.scheme.cells(model) if isinstance(self.scheme, CellScheme) else self.bins.shape
        if not np.mod(cells, self.bins.shape).any():
            return pde(model, self.times, self.bins)
        # A cell counts wholly in the bin that holds its centre.
        expected = pde(model, self.times, Bins.of(model, cells))
        for arrays in filter(None, (expected.values, expected.errors)):
            arrays["counts"] = self.bins.gather(arrays["counts"])
        return expected

    def cells(self, arrays: Columns) -> Array:
        """Bins and then boundaries along the last axis."""
        counts = arrays["counts"].reshape(*arrays["adsorbed"].shape[:-1], -1)
        counts = counts.sum(axis=-1, keepdims=True) if self.totals_only else counts
        return np.concatenate([counts, arrays["adsorbed"]], axis=-1)

    @property
    def released(self) -> Array:
        """By species."""
        initial, names = self.model.initial, self.model.species
        return np.array([sum(r.count for r in initial if r.species == name) for name in names])

    def parts(self, whole: Array, against: str) -> tuple[Array, Array]:
        """The particles in groups that are each one multinomial sample.

        Returns what is expected of each group in each cell, which sum to `whole` but for births,
        and the size of each group.
        """
        model = self.model
        releases = [release for release in model.initial if release.count]
        present = np.flatnonzero(self.released)
        groups: list[list[Release]] = [[release] for release in releases]
        # Releases cannot be solved apart at a wall that fills, since they compete for it.
        if len(releases) > _MOST_PARTS or self.fills or len(releases) == present.size:
            if not model.reactions:
                own = np.eye(len(model.species))[present, None, :, None]
                return whole * own, self.released[present].astype(float)
            names = [] if self.fills else [list(model.species)[s] for s in present]
            groups = [[r for r in releases if r.species == name] for name in names]
        counts = np.array([float(sum(release.count for release in group)) for group in groups])
        fates = [
            r for r, order in zip(model.reactions, self.network.order, strict=True) if order.any()
        ]
        if len(groups) == 1 and len(fates) == len(model.reactions):
            return whole[None], counts
        solved = (self.solve(model.replace(initial=g, reactions=fates), against) for g in groups)
        parts = np.array([self.cells(part.named(model)) for part in solved])
        return parts.reshape(-1, *whole.shape), counts

    def balances(self) -> bool:
        seen = self.observed
        present = self.cells(seen).sum(axis=-1)
        return bool(
            (present + seen["consumed"] == self.released[self.species] + seen["produced"]).all()
            and (present - seen["adsorbed"].sum(axis=-1) == seen["free"]).all()
        )
