"""Models of particles that meet, and their theory."""

import json
import math

import numpy as np
from scipy import integrate, stats

import gpurobin as gr
from support.models import walls


def torus(species, reactions, counts, density, dimension=3):
    """A periodic cube in which the first species has that density. `species` has each one's D."""
    side = (next(iter(counts.values())) / density) ** (1 / dimension)
    return gr.Model(
        domain=gr.Box([0] * dimension, [side] * dimension),
        species={name: gr.Species(D) for name, D in species.items()},
        boundaries=walls(dimension, gr.Periodic()),
        initial=[gr.Release(name, count) for name, count in counts.items()],
        reactions=[r if isinstance(r, gr.Reaction) else gr.Reaction(*r) for r in reactions],
    )


def reported(result, reaction):
    return json.loads(result.attrs["pairs"])[reaction]


def assert_mean(samples, expected, limit):
    """Within 4.5 standard errors of independent samples, which must be under a relative limit."""
    samples = np.ravel(samples)
    bound = stats.t.isf(3.4e-6, samples.size - 1) * stats.sem(samples)
    assert abs(samples.mean() - expected) <= bound <= limit * expected, (samples.mean(), bound)


def bound_law(first, second, ratio):
    """The master equation's law of the complexes of A + B ⇌ C, where ratio = k / (k_off V)."""
    bound = np.arange(min(first, second))
    weights = np.cumprod([1, *(ratio * (first - bound) * (second - bound) / (bound + 1))])
    return weights / weights.sum()


def target(share, dt, count):
    """A fixed catalyst with the radius 1, in a ball whose wall undoes its reaction at once.

    D is 1, so that the diffusion limit is 4π. The wall is at least 3 σ beyond the radius.
    """
    size = 1.2 + 3 * math.sqrt(2 * dt)
    return gr.Model(
        domain=gr.Ball([0] * 3, size),
        species={"A": gr.Species(1), "B": gr.Species(1), "E": gr.Species(0)},
        initial=[gr.Release("E", 1, at=[0] * 3), gr.Release("A", count)],
        reactions=[
            gr.Reaction("A + E -> B + E", share * 4 * math.pi, radius=1),
            gr.Reaction("B -> A", math.inf, on="surface"),
        ],
    )


def rate_at_target(simulate, share, dt, replicates, span, count=1):
    """The measured rate constant over that asked for, and its standard error.

    The density of each of `count` A is harmonic beyond the radius and 1 / V at the wall, so its
    steady flux J obeys 1 / (J V) = 1 / k − 1 / (4π R).
    """
    model = target(share, dt, count)
    size = model.domain.radius
    settled = dt * math.ceil(0.6 * size**2 / dt)
    times = [settled, settled + dt * math.ceil(span / dt)]
    result = simulate(model, times=times, scheme=gr.LocalTime(dt), replicates=replicates, bins=1)
    assert result.attrs["step"] >= 0.999 * dt
    flux = result.fired[..., 0].diff("time").values.ravel() / np.diff(times) / count
    inner = 1 / (flux.mean() * 4 / 3 * math.pi * size**3)
    k = 1 / (inner + 1 / (4 * math.pi * size))
    return k / (share * 4 * math.pi), k * inner * stats.sem(flux) / flux.mean()


def enzyme(count, D_enzyme):
    """Michaelis and Menten's mechanism, with a tenth as much enzyme as substrate."""
    species = {"S": 1, "E": D_enzyme, "ES": D_enzyme, "P": 1}
    reactions = [("E + S -> ES", 0.02), ("ES -> E + S", 0.1), ("ES -> E + P", 0.3)]
    return torus(species, reactions, {"S": count, "E": count // 10}, 20)


def enzyme_shares(times):
    """Of the substrate, those that are bound and that have become product."""

    def rates(_, y):
        bound, made = y
        return [0.4 * (0.1 - bound) * (1 - bound - made) - 0.4 * bound, 0.3 * bound]

    return integrate.solve_ivp(rates, (0, times[-1]), [0, 0], t_eval=times, rtol=1e-9, atol=1e-12).y


FRONT_RATE = 30.0
"""Of a particle, at the density of a reservoir."""


def front(density):
    """A and B come from reservoirs at the two ends of a unit cube, and annihilate."""
    ends = {"x_min": gr.Reservoir({"A": density}), "x_max": gr.Reservoir({"B": density})}
    return gr.Model(
        domain=gr.Box([0] * 3, [1] * 3),
        species={"A": gr.Species(1), "B": gr.Species(0.5)},
        boundaries=ends,
        reactions=[gr.Reaction("A + B ->", FRONT_RATE / density)],
    )


def steady_front(bins):
    """The mean densities in each bin, and the reactions per time, for a reservoir density of 1."""

    def slopes(_, y):
        used = FRONT_RATE * y[0] * y[2]
        return np.array([y[1], used, y[3], used / 0.5])

    def ends(left, right):
        return [left[0] - 1, right[0], left[2], right[2] - 1]

    x = np.linspace(0, 1, 50)
    found = integrate.solve_bvp(
        slopes, ends, x, np.array([1 - x, 0 * x - 1, x, 0 * x + 1]), tol=1e-8
    )
    fine = found.sol((np.arange(200 * bins) + 0.5) / (200 * bins))
    return fine[::2].reshape(2, bins, -1).mean(-1), found.sol(1)[1] - found.sol(0)[1]


def receptors(vessel, count=300, rate=0.002, inside=None, **more):
    """They lie on the unit sphere, and take A without being used up."""
    points = np.random.default_rng(0).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return gr.Model(
        species={"A": gr.Species(1), "E": gr.Species(0)},
        initial=[gr.Release("A", 1000), gr.Release("E", positions=points, inside=inside)],
        reactions=[gr.Reaction("A + E -> A + E", rate, **more)],
        **vessel,
    )


HOLLOW = {"domain": gr.Ball([0] * 3, 1)}
