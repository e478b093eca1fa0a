"""A result beside its reference."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpurobin.arrays import Array
from gpurobin.plan.bins import Bins
from gpurobin.plotting import style
from gpurobin.plotting.curves import plot_survival
from gpurobin.results.storage import origin_of

_MOST_SPECIES = 4


class Report(Protocol):
    """What is drawn of the outcome of `compare`."""

    @property
    def result(self) -> xr.Dataset: ...
    @property
    def expected(self) -> xr.Dataset | None: ...
    @property
    def passed(self) -> bool | None: ...
    @property
    def p_value(self) -> float: ...
    @property
    def against(self) -> str: ...
    @property
    def reference(self) -> str: ...
    @property
    def noise(self) -> str: ...
    @property
    def rows(self) -> Sequence[Any]: ...


def plot_report(report: Report, time: float | None, species: str | None) -> Figure:
    assert report.expected is not None
    model, options = origin_of(report.result)
    bins = Bins.of(model, options.bins, options.scheme)
    seen, expected = (style.at_time(data, time) for data in (report.result, report.expected))
    names = style.chosen_species(seen, species)
    title = f"t = {float(seen.time):g}: "
    title += {True: "agrees with", False: "differs from", None: "beside"}[report.passed]
    title += f" {report.reference}" + f" (p = {report.p_value:.2g})" * (report.passed is not None)
    if len(names) > _MOST_SPECIES:
        title, names = (
            f"{title}\nthe first {_MOST_SPECIES} of {len(names)} species",
            names[:_MOST_SPECIES],
        )
    pairs = [(seen.counts.sel(species=name), expected.counts.sel(species=name)) for name in names]

    if expected.counts.dims[-1] != bins.dims[-1]:  # only the totals have a reference
        figure = plot_survival(report.result)
        for name in names:
            rows = [row for row in report.rows if row.species == name]
            points = [row.time for row in rows], [row.expected for row in rows]
            figure.axes[0].plot(*points, "_", color=style.THEORY, markersize=18)
    elif len(bins.shape) == 2:
        figure = _maps(report, bins, names, pairs)
    else:
        figure = _profiles(report, bins, names, pairs)
    figure.suptitle(title)
    return figure


def _residuals(report: Report, seen: xr.DataArray, expected: xr.DataArray) -> Array:
    """In standard errors; NaN where too few particles are expected for that to mean anything."""
    runs, mean = seen.sizes.get("replicate", 1), style.mean_of_replicates(seen).values
    variance = expected.values / runs
    if "spread" in report.noise:
        variance = seen.var("replicate", ddof=1).values / runs
    usable = (expected.values * runs >= 3) & (variance > 0)
    return np.where(
        usable, (mean - expected.values) / np.sqrt(np.where(usable, variance, 1)), math.nan
    )


def _unit(report: Report) -> str:
    return "residual / √expected" if report.passed is None else "residual (s.e.)"


def _profiles(report: Report, bins: Bins, names: list[str], pairs: list[Any]) -> Figure:
    """Along each axis, summed over the others."""
    panels = [
        (name, pair, k)
        for name, pair in zip(names, pairs, strict=True)
        for k in range(len(bins.shape))
    ]
    columns = len(bins.shape) if len(bins.shape) > 1 else min(len(panels), 2)
    rows = -(-len(panels) // columns)
    size = (2.2 + 4 * min(columns, 2.4), 4.8 * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[2.6, 1] * rows)
    for index, (name, pair, axis) in enumerate(panels):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        seen, expected = (
            counts.sum([d for d in bins.dims if d != bins.dims[axis]]) for counts in pair
        )
        theory = "PDE" if report.against == "pde" else "scheme's law"
        style.histogram(
            top, bins.edges(axis), style.mean_of_replicates(seen).values, expected.values, theory
        )
        top.set_ylabel(f"{style.label(name)} per {'slab' if len(bins.shape) > 1 else 'bin'}")
        top.tick_params(labelbottom=False)
        if index == 0:
            top.legend(frameon=False, ncols=2, loc="upper right")
        residuals = _residuals(report, seen, expected)
        reach = max(4.0, 1.15 * np.abs(np.nan_to_num(residuals)).max())
        bottom.axhspan(-2, 2, color="0.92")
        bottom.axhline(0, color="0.5", lw=0.7)
        bottom.plot(bins.centers(axis), residuals, ".", color=style.THEORY)
        bottom.set(xlabel=bins.dims[axis], ylabel=_unit(report), ylim=(-reach, reach))
        style.tidy(bottom)
    return figure


def _maps(report: Report, bins: Bins, names: list[str], pairs: list[Any]) -> Figure:
    size = (12, 0.4 + 3.4 * len(names))
    figure, axes = pyplot.subplots(
        len(names), 3, figsize=size, layout="constrained", squeeze=False, sharey=True
    )
    edges = bins.edges(0), bins.edges(1)
    for row, name, (seen, expected) in zip(axes, names, pairs, strict=True):
        mean = style.mean_of_replicates(seen).values
        shared = {"vmin": 0, "vmax": max(mean.max(), float(expected.max())), "rasterized": True}
        row[0].pcolormesh(*edges, mean.T, **shared)
        figure.colorbar(
            row[1].pcolormesh(*edges, expected.values.T, **shared),
            label=f"{style.label(name)} per bin",
        )
        residuals = _residuals(report, seen, expected).T
        mesh = row[2].pcolormesh(*edges, residuals, cmap="RdBu_r", vmin=-5, vmax=5, rasterized=True)
        figure.colorbar(mesh, label=_unit(report), extend="both")
        for ax, heading in zip(row, ("simulation", "expected", "difference"), strict=True):
            ax.set(title=heading, xlabel="x", facecolor="0.8")
        row[0].set_ylabel("y")
    return figure
