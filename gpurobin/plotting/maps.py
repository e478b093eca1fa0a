"""Where particles are, and where they were caught, within the geometry."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.geometry.frame import Frame
from gpurobin.model import Ball, Model
from gpurobin.model.shapes import AXES, BOX_WALLS
from gpurobin.model.spec import refuse, suggest
from gpurobin.plan.bins import Bins
from gpurobin.plotting import style
from gpurobin.plotting.open_space import draw_solids, open_shares
from gpurobin.results.storage import as_result, origin_of

_MOST_POINTS = 20_000


def plot_density(
    result: xr.Dataset,
    *,
    time: float | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Particles per volume at one output time, by default the last.

    In 1D and in radial bins each species is a curve. In 2D it is a map of one species or of their
    sum, with solids in grey, and in 3D the same for the middle layer of bins along z. A bin that a
    wall cuts counts with its open volume, found to a few percent, or is blank if it has little.
    """
    result = as_result(result)
    model, options = origin_of(result)
    bins = Bins.of(model, options.bins, options.scheme)
    if bins.center is not None:  # those of an earlier release may reach past a periodic seam
        bins = replace(bins, upper=result.r.values[[0, -1]].sum() - bins.lower)
    now, names = style.at_time(result, time), style.chosen_species(result, species)
    counts = style.mean_of_replicates(now.counts).sel(species=names).values
    figure, ax = style.axes_or_new(ax)
    title = f"t = {float(now.time):g}"
    volume = np.prod((bins.upper - bins.lower) / bins.shape)
    if bins.center is not None:
        volume = (
            np.diff(bins.edges(0) ** model.dimension) * math.pi * (1, 4 / 3)[model.dimension - 2]
        )
    if len(bins.shape) == 1:
        volume = volume * open_shares(model, bins)
        for name, row in zip(names, counts / volume, strict=True):
            ax.stairs(row, bins.edges(0), baseline=None, lw=1.5, label=style.label(name))
        ax.set(
            xlabel=bins.dims[0], ylabel="density", xlim=(bins.lower[0], bins.upper[0]), title=title
        )
        ax.set_ylim(bottom=0)
        if len(names) <= style.MOST_LABELS:
            ax.legend(frameon=False)
        style.tidy(ax)
        return figure

    density, height = counts.sum(axis=0) / volume, 0.0
    if density.ndim == 3:
        layer = bins.shape[2] // 2
        density, height = density[:, :, layer], float(bins.centers(2)[layer])
        title += f", z = {height * (abs(height) > 1e-9 * (bins.upper - bins.lower)[2]) + 0:.3g}"
    density = density / open_shares(model, bins)
    mesh = ax.pcolormesh(bins.edges(0), bins.edges(1), density.T, vmin=0, rasterized=True)
    figure.colorbar(
        mesh,
        ax=ax,
        label=f"density of {style.label(' + '.join(names[:5]))}{' + ...' * (len(names) > 5)}",
    )
    draw_solids(ax, model, height)
    ax.set_title(title)
    return figure


def plot_hits(result: xr.Dataset, *, wall: str | None = None, ax: Axes | None = None) -> Figure:
    """Where particles were adsorbed, coloured by time, from `record=["events"]`.

    `wall` picks one wall with its patches. In 3D a single box wall is shown face on and a ball as
    a world map; anything else is a cloud of points. At most 20,000 events are drawn.
    """
    result = as_result(result)
    model, options = origin_of(result)
    if "events" not in options.record:
        raise ModelError('this result has no events; simulate with record=["events"]')
    if "event" not in result.sizes:
        raise ModelError(
            "choosing one time or species leaves the events out; give the whole result"
        )
    if not result.sizes["event"]:
        raise ModelError("no particle was adsorbed in this result, so there are no hits to plot")
    names, index = np.unique(result.event_boundary.values, return_inverse=True)
    walls = np.array([model.boundaries[name].on or name for name in names.tolist()])[index]
    if wall is not None and wall not in walls:
        refuse(f"{wall!r} caught nothing; {suggest(wall, np.unique(walls).tolist())}", "wall")
    shown = np.flatnonzero(walls == wall) if wall else np.arange(walls.size)
    title = f"{shown.size:,} hits"
    only = str(walls[shown[0]]) if (walls[shown] == walls[shown[0]]).all() else None
    if model.dimension == 1:
        figure, ax = style.axes_or_new(ax)
        hit, counts = np.unique(walls[shown], return_counts=True)
        ax.bar([style.label(name) for name in hit], counts, color=style.SAMPLE)
        ax.set(ylabel="particles adsorbed", title=title)
        style.tidy(ax)
        return figure

    title = f"{_MOST_POINTS:,} of " * (shown.size > _MOST_POINTS) + title
    # In order of time, late hits would cover early ones.
    shown = np.random.default_rng(0).permutation(shown)[:_MOST_POINTS]
    points, times = result.event_position.values[shown].T, result.event_time.values[shown]
    figure, view, coordinates = _view(model, only, points, ax)
    dots = view.scatter(
        *coordinates, c=times, s=3, linewidths=0, cmap="plasma", rasterized=True, zorder=3
    )
    figure.colorbar(
        dots,
        ax=view,
        label="time of adsorption",
        shrink=0.75,
        pad=0.04 + 0.08 * (len(coordinates) == 3),
    )
    view.set_title(title + f" on {style.label(only)}" * bool(only))
    return figure


def _view(
    model: Model, wall: str | None, points: Array, ax: Axes | None
) -> tuple[Figure, Any, Array]:
    """Axes that suit the wall, and the points in their coordinates."""
    shape = model.obstacles.get(wall or "", model.domain)
    lower, upper = model.domain.bounds
    if model.dimension == 2:
        figure, ax = style.axes_or_new(ax)
        draw_solids(ax, model)
        margin = 0.03 * (upper - lower)
        ax.set(
            xlim=(lower[0] - margin[0], upper[0] + margin[0]),
            ylim=(lower[1] - margin[1], upper[1] + margin[1]),
        )
        return figure, ax, points
    if wall in model.domain.box_walls:
        figure, ax = style.axes_or_new(ax)
        a, b = (axis for axis in range(3) if axis != BOX_WALLS.index(wall) // 2)
        ax.set(
            xlabel=AXES[a],
            ylabel=AXES[b],
            xlim=(lower[a], upper[a]),
            ylim=(lower[b], upper[b]),
            aspect="equal",
        )
        return figure, ax, points[[a, b]]
    if wall and isinstance(shape, Ball):
        figure, ax = style.axes_or_new(ax, projection="mollweide")
        frame = Frame.of(model)
        x, y, z = frame.wrapped((points - np.array(shape.center)[:, None]) / frame.unit)
        ax.grid(color="0.88")
        ax.set(xticklabels=[], xlabel="longitude", ylabel="latitude")
        return figure, ax, np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    if ax is not None and ax.name != "3d":
        refuse('these hits need 3D axes; make them with projection="3d", or pick a wall', "ax")
    figure, ax = style.axes_or_new(ax, projection="3d")
    ax.set(
        xlabel="x",
        ylabel="y",
        zlabel="z",
        box_aspect=np.maximum(np.ptp(points, axis=1), 0.1 * (upper - lower)),
    )
    ax.locator_params(nbins=4)
    return figure, ax, points
