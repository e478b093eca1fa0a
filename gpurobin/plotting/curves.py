"""Plots against time or against a step."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from numpy.typing import ArrayLike

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.plotting import style
from gpurobin.results.storage import as_result, origin_of


def plot_survival(result: xr.Dataset, *, ax: Axes | None = None) -> Figure:
    """The share of each species that is free, of all that has existed.

    It is drawn at the output times, and between them too if the events account for every loss.
    """
    result = as_result(result)
    model = origin_of(result)[0]
    figure, ax = style.axes_or_new(ax)
    free, existed = result.free, result.free + result.adsorbed.sum("boundary") + result.consumed
    if "replicate" in free.dims:
        free, existed = free.sum("replicate"), existed.sum("replicate")
    final = not model.reactions and not any(
        getattr(b, "desorbs", 0) for b in model.boundaries.values()
    )
    detailed = "event_time" in result and final
    for name in style.chosen_species(result, None):
        total = existed.sel(species=name)
        share = free.sel(species=name) / total.where(total > 0)
        line = ax.plot(result.time, share, "o" if detailed else "o-", ms=4, label=style.label(name))
        if detailed and total[0]:
            times = np.sort(result.event_time.values[result.event_species.values == name])
            at = np.linspace(0, float(result.time[-1]), 800)
            ax.plot(
                at,
                1 - np.searchsorted(times, at, "right") / float(total[0]),
                color=line[0].get_color(),
            )
    ax.set(xlabel="time", ylabel="surviving fraction")
    ax.set_xlim(left=0)
    if 1 < result.sizes["species"] <= style.MOST_LABELS:
        ax.legend(frameon=False)
    style.tidy(ax)
    return figure


def plot_flux(result: xr.Dataset, *, bins: ArrayLike = 60, ax: Axes | None = None) -> Figure:
    """Particles taken per time by each boundary, or by all together if there are many.

    With events these are bindings, in `bins` of time (a number, or edges). Without, it is the net
    rate between the output times.
    """
    result = as_result(result)
    held = style.mean_of_replicates(result.adsorbed).sum("species")
    if "event_time" in result:
        edges = np.histogram_bin_edges([], bins, (0, float(result.time[-1])))
        times, walls = result.event_time.values, result.event_boundary.values
        runs = result.sizes.get("replicate", 1)
        taken = {
            name: np.histogram(times[walls == name], edges)[0] / runs
            for name in held.boundary.values
        }
    else:
        held = held.isel(time=held.time.values > 0)
        edges = np.append(0, held.time)
        taken = {name: np.diff(held.sel(boundary=name), prepend=0) for name in held.boundary.values}
    taken = {name: counts for name, counts in taken.items() if counts.any()}
    if not taken:
        raise ModelError("no particle was adsorbed in this result, so there is no flux to plot")
    if len(taken) > style.MOST_LABELS:
        taken = {f"all {len(taken)} boundaries": sum(taken.values())}
    figure, ax = style.axes_or_new(ax)
    for name, counts in taken.items():
        ax.stairs(counts / np.diff(edges), edges, baseline=None, lw=1.4, label=style.label(name))
    ax.set(xlabel="time", ylabel="particles adsorbed per time", xlim=(edges[0], edges[-1]))
    ax.set_ylim(bottom=min(0, *(float((c / np.diff(edges)).min()) for c in taken.values())) * 1.05)
    ax.legend(frameon=False)
    style.tidy(ax)
    return figure


def plot_convergence(
    scheme: str,
    parameter: str,
    values: Array,
    errors: Array,
    standard_errors: Array,
    order: float,
    ax: Axes | None,
) -> Figure:
    figure, ax = style.axes_or_new(ax)
    sizes = np.abs(errors)
    noise = standard_errors if standard_errors.any() else None
    bars = ax.errorbar(values, sizes, noise, fmt="o", capsize=3)
    ax.set_title(scheme)
    if not math.isnan(order):
        power = -order if parameter in ("speed", "friction") else order
        anchor = sizes.argmax()
        line = sizes[anchor] * (values / values[anchor]) ** power
        name = f"order {order:.2f}"
        ax.plot(values, line, "--", lw=1, color=bars.lines[0].get_color(), label=name)
        ax.legend(frameon=False, loc="lower left" if power < 0 else "lower right")
    ax.set(xscale="log", yscale="log", xlabel=parameter, ylabel="|error| in surviving fraction")
    ax.xaxis.set_minor_formatter(NullFormatter())
    if values.max() < 30 * values.min():
        ax.set_xticks(values, [f"{value:.3g}" for value in values])
    style.tidy(ax)
    return figure
