"""Electrodes, baths and cells, with answers from Laplace transforms that are solved by hand."""

import numpy as np
from scipy import special

import gpurobin as gr


def inverted(transform, time, nodes=32):
    """Talbot's contour, as Weideman and Trefethen shape it. It gives about ten digits."""
    angle = (np.arange(nodes) + 0.5) * 2 * np.pi / nodes - np.pi
    cot = 1 / np.tan(0.6407 * angle)
    s = nodes / time * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
    slope = nodes / time * (0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j)
    return float((np.exp(s * time) * transform(s) * slope).sum().imag / nodes)


def slab(s, D, width, drift=0.0):
    """The transformed flux into a slab that is closed behind, per density at its face."""
    tilt = drift / (2 * D)
    q = np.sqrt(s / D + tilt**2)
    return s * np.tanh(q * width) / (q - tilt * np.tanh(q * width))


def ball_from_within(s, D, radius):
    q = np.sqrt(s / D)
    return D * (q / np.tanh(q * radius) - 1 / radius)


def shell_from_within(s, D, inner, outer):
    """The same for a shell that is closed outside."""
    q = np.sqrt(s / D)
    tanh = np.tanh(q * (outer - inner))
    return D * (1 / inner + q * (q * outer * tanh - 1) / (q * outer - tanh))


def electrode(count, forth, back, D_R=0.25, width=1.0):
    return gr.Model(
        domain=gr.Box([0], [width]),
        species={"O": gr.Species(1), "R": gr.Species(D_R)},
        initial=[gr.Release("O", count)],
        reactions=[
            gr.Reaction("O -> R", forth, on="x_min"),
            gr.Reaction("R -> O", back, on="x_min"),
        ],
    )


def reduced(time, forth, back, D_R=0.25):
    """The share of R in `electrode`."""
    return inverted(
        lambda s: s**-2 / (1 / forth + 1 / slab(s, 1, 1) + back / forth / slab(s, D_R, 1)), time
    )


def bath(density, K=np.inf, drift=None, **more):
    """An empty unit interval, with a reservoir at 0."""
    return gr.Model(
        domain=gr.Box([0], [1]),
        species={"A": gr.Species(1, drift)},
        boundaries={"x_min": gr.Reservoir(density, K)},
        **more,
    )


def filled(time, K=np.inf, drift=0.0, decay=0.0):
    """The particles in `bath`, per density."""
    return inverted(
        lambda s: 1 / (s * (s + decay)) / (1 / K + 1 / slab(s + decay, 1, 1, drift)), time
    )


def two_layers(count, membrane, dimension=1, drift=None):
    """Particles fill [0, 1], and [1, 2] lies behind the membrane."""
    upper = [2, *[1] * (dimension - 1)]
    return gr.Model(
        domain=gr.Box([0] * dimension, upper),
        obstacles={"cell": gr.Box([1, *[0] * (dimension - 1)], upper)},
        species={"A": gr.Species(1, drift)},
        boundaries={"cell": membrane},
        initial=[gr.Release("A", count, inside="bulk")],
    )


def _through(membrane, outside, inside):
    """Transformed fluxes per density: into the cell's volume, and onto its two sides."""
    K, crossing = membrane.K, min(membrane.permeability, 1e9)
    inner = crossing / (inside + K + crossing / membrane.partition)
    outer = outside / (outside + K + (inside + K) * inner)
    return np.array([inside * inner, K * (1 + inner)]) * outer


def in_second_layer(time, membrane):
    """The shares of `two_layers` that are enclosed and adsorbed."""

    def fluxes(s):
        return _through(membrane, slab(s, 1, 1), slab(s, membrane.D_inside or 1, 1))

    return [inverted(lambda s, k=k: fluxes(s)[k] / s**2, time) for k in (0, 1)]


def round_cell(count, membrane):
    """A unit cell in a ball of radius 2, with the particles outside."""
    return gr.Model(
        domain=gr.Ball([0, 0, 0], 2),
        obstacles={"cell": gr.Ball([0, 0, 0], 1)},
        species={"A": gr.Species(1)},
        boundaries={"cell": membrane},
        initial=[gr.Release("A", count, inside="bulk")],
    )


def in_round_cell(time, membrane):
    def fluxes(s):
        inside = ball_from_within(s, membrane.D_inside or 1, 1)
        return _through(membrane, shell_from_within(s, 1, 1, 2), inside)

    return [inverted(lambda s, k=k: 3 / 7 * fluxes(s)[k] / s**2, time) for k in (0, 1)]


def at_equilibrium(domain, cell, volume, membrane, count):
    """A model that starts so, for a cell of this volume in a box; and the enclosed share."""
    weight = membrane.partition * volume
    share = weight / (weight + np.ptp(domain.bounds, axis=0).prod() - volume)
    enclosed = round(share * count)
    initial = [
        gr.Release("A", enclosed, inside="cell"),
        gr.Release("A", count - enclosed, inside="bulk"),
    ]
    parts = {"obstacles": {"cell": cell}, "boundaries": {"cell": membrane}, "initial": initial}
    return gr.Model(domain=domain, species={"A": gr.Species(1)}, **parts), share


def half_line_uptake(time, K):
    """Per area and density, by a Robin wall with D = 1."""
    return 2 * np.sqrt(time / np.pi) + (special.erfcx(K * np.sqrt(time)) - 1) / K


def sweep(count, k0, reversible, stairs=400):
    """ln(K forth / K back), or ln K, rises at the rate 1. The density is count / 24."""
    times = np.linspace(0, 14, stairs + 1)
    potential = times[:-1] + 7 / stairs - 10
    rates = [k0 * np.exp(potential / 2), k0 * np.exp(-potential / 2)]
    if not reversible:
        rates = [np.exp(potential), 0 * potential]
    forth, back = (gr.Schedule(times[:-1], values) for values in rates)
    return electrode(count, forth, back, D_R=1, width=24), times
