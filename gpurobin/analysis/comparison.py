"""A statistical verdict on a result."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special

from gpurobin.analysis import statistics
from gpurobin.analysis.report import Report, Row
from gpurobin.arrays import Array
from gpurobin.engines.engine import Columns
from gpurobin.errors import ModelError
from gpurobin.model import Model, Release
from gpurobin.model.fields import keyword, probability, within
from gpurobin.model.spec import refuse
from gpurobin.plan.bins import Bins
from gpurobin.plan.network import Network
from gpurobin.plan.walls import Walls, with_implied_K
from gpurobin.reference.expected import Expected, NoReference
from gpurobin.reference.laws import scheme_law
from gpurobin.reference.pde import is_round, pde
from gpurobin.run.files import PathLike
from gpurobin.run.results import as_result, origin_of
from gpurobin.schemes import CellScheme, PaperScheme, Scheme

# With more releases than this, those of a species count as one, which overstates the noise a little.
_MOST_PARTS = 8
_POWER = 0.9


def compare(result: xr.Dataset | PathLike, *, against: str = "pde", alpha: float = 1e-3) -> Report:
    """Test a result, or a result file, against theory.

    `against="pde"` asks whether the run solves the Robin PDE. `against="scheme"` asks whether it
    follows its scheme's own law at that finite step. A correct run fails with probability `alpha`.
    """
    against = within("against", keyword("pde", "scheme"), against)
    if not 0 < (alpha := within("alpha", probability, alpha)) < 1:
        refuse("must lie between 0 and 1", "alpha")
    case = Case(as_result(result))
    try:
        report = case.judge(against, alpha)
    except NoReference as reason:
        text = str(reason)
        return Report(None, against, alpha, case.result, notes=[f"{text[0].upper()}{text[1:]}."])
    if report.passed is False and against == "pde" and isinstance(case.scheme, PaperScheme):
        return _explained(case, report)
    return report


class Case:
    """A result beside the model that made it."""

    def __init__(self, result: xr.Dataset) -> None:
        self.model, options = origin_of(result)
        self.scheme: Scheme = options.scheme
        self.bins = Bins.of(self.model, options.bins, self.scheme)
        self.times = [float(t) for t in result.time.values]
        self.notes: list[str] = []
        self.result = result
        whole = {"boundary": len(self.model.boundaries)} | dict(
            zip(self.bins.dims, self.bins.shape, strict=True)
        )
        if any(result.sizes.get(dim) != size for dim, size in whole.items()):
            raise ModelError(
                "this result has lost bins or boundaries; select times or species only"
            )
        self.species = [list(self.model.species).index(name) for name in result.species.values]
        self.replicates = result.sizes.get("replicate", 1)
        self.observed: Columns = {
            name: result[name].values[... if "replicate" in result.dims else None]
            for name in ("counts", "free", "adsorbed", "produced", "consumed")
        }
        self.totals_only = is_round(self.model) and self.bins.center is None
        if self.totals_only:
            self.bins = Bins.of(self.model, {"radial": 1})
            self.notes.append('Only the totals were tested; bins={"radial": 40} tests the profile.')

    def solver(self, against: str) -> Callable[[Model], Expected]:
        if against == "scheme":
            return lambda model: scheme_law(model, self.scheme, self.times, self.bins)
        return self._pde

    def _pde(self, model: Model) -> Expected:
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

    def _groups(self) -> list[list[Release]]:
        """Sets of particles that are each one multinomial sample."""
        releases = [release for release in self.model.initial if release.count]
        if len(releases) <= _MOST_PARTS:
            return [[release] for release in releases]
        names = dict.fromkeys(release.species for release in releases)
        return [[release for release in releases if release.species == name] for name in names]

    def _parts(self, solve: Callable[[Model], Expected], expected: Expected) -> tuple[Array, Array]:
        """What is expected of each group in each cell, and the size of each group."""
        model, groups = self.model, self._groups()
        counts = np.array([float(sum(release.count for release in group)) for group in groups])
        whole = self.cells(expected.named(model))
        names = [group[0].species for group in groups]
        if not model.reactions and (len(set(names)) == len(names) or Walls(model).filling):
            own = np.array(
                [[name == other for other in model.species] for name in dict.fromkeys(names)]
            )
            counts = np.array(
                [counts[np.equal(names, name)].sum() for name in dict.fromkeys(names)]
            )
            return whole * own.reshape(-1, 1, len(model.species), 1), counts
        if Walls(model).filling:
            return whole[None][:0], counts[:0]
        parts = zip(model.reactions, model.stoichiometries(), strict=True)
        fates = [reaction for reaction, part in parts if part.order]
        if len(groups) == 1 and len(fates) == len(model.reactions):
            return whole[None], counts
        solved = (solve(model.replace(initial=group, reactions=fates)) for group in groups)
        return np.array([self.cells(part.named(model)) for part in solved]).reshape(
            -1, *whole.shape
        ), counts

    def judge(self, against: str, alpha: float) -> Report:
        model, solve, notes = self.model, self.solver(against), list(self.notes)
        expected = solve(model)
        values = expected.named(model)
        want, slack = self.cells(values), self.cells(expected.named(model, errors=True))
        got, bins = self.cells(self.observed), self.bins.size
        fills = bool(Walls(model).filling)
        counting = Network.of(model).keeps_particles_independent and not (
            fills and self.replicates > 1
        )
        parts, counts = self._parts(solve, expected) if counting else (want[None][:0], np.zeros(0))
        existed = np.maximum(values["produced"] + self._released(), 1e-300)

        tests, rows = [], []
        for t, time in enumerate(self.times):
            for own, s in enumerate(self.species):
                seen, test = got[:, t, own], statistics.Tests(deviation=math.nan)
                table = [seen, want[t, s], slack[t, s], parts[:, t, s]]
                # At time 0 a point is in one bin or the next by convention, not by chance.
                width = 1 if time == 0 and any(r.at for r in model.initial) else bins
                if width < bins:
                    table = [
                        np.concatenate([c[..., :bins].sum(-1, keepdims=True), c[..., bins:]], -1)
                        for c in table
                    ]
                if counting:
                    scaled = (self.replicates * column for column in (*table[1:], counts))
                    test = statistics.counting_tests(table[0].sum(axis=0), *scaled, width)  # type: ignore[call-arg]
                    test.deviation /= self.replicates
                elif self.replicates > 1:
                    test = statistics.spread_tests(table[0], table[1], table[2], width)
                tests.append(test)
                mean, scale = seen.mean(axis=0), max(existed[t, s], 1.0)
                worst = np.abs(table[0].mean(axis=0) - table[1])[:width].max()
                shares = (
                    np.array([mean[:bins].sum(), want[t, s, :bins].sum(), test.deviation, worst])
                    / scale
                )
                rows.append(
                    Row(
                        time,
                        list(model.species)[s],
                        *shares.tolist(),
                        test.chi_square,
                        test.degrees,
                    )
                )  # type: ignore[call-arg]

        p_value, number = statistics.combine(tests)
        passed: bool | None = p_value >= alpha
        noise = f"the spread over {self.replicates} replicates"
        if counting:
            births = not Network.of(model).order.any(axis=1).all()
            noise = (
                "multinomial"
                if not births
                else "multinomial and Poisson"
                if counts.size
                else "Poisson"
            )
            noise += ", an upper bound at a wall that fills" * fills
        elif self.replicates == 1:
            passed, p_value, noise = None, math.nan, "unknown"
            notes.append(
                "Molecules that split or meet are not independent, so a verdict needs the spread"
                " over more replicates; run with replicates=10 or more."
            )
        if (slack[want > 25] ** 2 * self.replicates > 0.25 * want[want > 25]).any():
            notes.append(
                "The reference's own error is near this sample's noise, and was allowed for."
            )
        if not self._balances():
            passed, p_value = False, 0.0
            notes.append(
                "Particles do not balance: initial + produced ≠ free + adsorbed + consumed."
            )
        sigmas = special.ndtri(_POWER) - special.ndtri(alpha / number / 2)
        return Report(
            passed,
            against,
            alpha,
            self.result,
            expected.dataset(model, self.times, self.bins).isel(species=self.species),
            noise,
            p_value,
            error=max((row.surviving - row.expected for row in rows), key=abs),
            profile_error=max(row.profile_error for row in rows),
            detectable=float(sigmas * np.max([row.standard_error for row in rows])),
            rows=rows,
            notes=notes,
        )

    def _released(self) -> Array:
        initial = self.model.initial
        return np.array(
            [sum(r.count for r in initial if r.species == k) for k in self.model.species]
        )

    def _balances(self) -> bool:
        seen = self.observed
        present = self.cells(seen).sum(axis=-1) + seen["consumed"]
        free = present - seen["consumed"] - seen["adsorbed"].sum(axis=-1)
        return bool(
            (present == self._released()[self.species] + seen["produced"]).all()
            and (free == seen["free"]).all()
        )


def _explained(case: Case, report: Report) -> Report:
    """Say how much of a failure the scheme's finite step explains."""
    scheme = case.scheme
    change = {"speed": "a higher speed", "friction": "a higher friction", "h": "a smaller h"}
    advice = change.get(scheme.refines[0], "a smaller dt")
    advice += ', rule="matched"' * (getattr(scheme, "rule", None) == "paper")
    advice += "" if scheme.kind == "compartments" else ", or the scheme local_time"
    try:
        own = case.judge("scheme", report.alpha)
    except NoReference:
        note = f"{scheme.kind} meets the PDE only in the limit. To get closer, use {advice}."
        return replace(report, notes=[*report.notes, note])
    worst = int(np.argmax([abs(row.surviving - row.expected) for row in report.rows]))
    ratio = report.rows[worst].surviving / (own.rows[worst].surviving or math.nan)
    bias = own.rows[worst].expected * (ratio if ratio == ratio else 1) - report.rows[worst].expected
    note = f"The scheme's finite step explains {bias:+.2g} of the error of {report.error:+.2g}, and"
    if own.passed:
        note += f" the run agrees with the scheme's own law (p = {own.p_value:.2g})."
        note += f" To get closer to the PDE, use {advice}."
    else:
        note += f" the run also differs from the scheme's own law (p = {own.p_value:.2g})."
        if not Network.of(case.model).is_linear:
            note += " For reactions of higher order that law needs many molecules in each cell."
        if scheme.kind == "compartments" and getattr(scheme, "dt", None):
            note += " That law has no dt, so try a smaller one."
    return replace(report, scheme_error=bias, notes=[*report.notes, note])
