"""Electrodes, baths and cells, with answers from Laplace transforms that are solved by hand."""

import numpy as np
import trimesh
from scipy import special

import gpurobin as gr
from support.shapes import pores, saved, tilted_cube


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


def sweep(count, reversible):
    """ln(K forth / K back), or ln K, rises at the rate 1 through 0 at the time 10.

    The density is count / 8.
    """
    times = np.arange(115) / 10
    potential = times + 0.05 - 10
    rates = [200 * np.exp(potential / 2), 200 * np.exp(-potential / 2)]
    if not reversible:
        rates = [np.exp(potential), 0 * potential]
    return electrode(count, *(gr.Schedule(times, values) for values in rates), D_R=1, width=8)


def assert_poisson(observed, expected, slack=0.0):
    """Within 4.5 standard errors, plus a relative `slack`."""
    observed, expected = np.asarray(observed), np.asarray(expected)
    bound = 4.5 * np.sqrt(expected + 1) + slack * expected
    assert np.all(np.abs(observed - expected) <= bound), (observed, expected, bound)


def steady_baths(count, folder):
    """Models of one species whose particles start at the density of their reservoirs."""
    square, cube = gr.Box([0, 0], [1, 1]), gr.Box([0] * 3, [1] * 3)
    mesh, faces = tilted_cube(folder / "cube.obj")
    rock, slot = pores((16,) * 3, 2), {"on": "x_min", "region": gr.Box([-1, 0.3], [1, 0.7])}
    segment = 0.09 * np.arccos(2 / 3) - 0.2 * np.sqrt(0.05)

    def model(domain, volume, name, obstacle=None, **more):
        return gr.Model(
            domain=domain,
            obstacles={"post": obstacle} if obstacle else {},
            species={"A": gr.Species(1)},
            boundaries={name: gr.Reservoir(count / volume, **more)},
            initial=[gr.Release("A", count)],
        )

    return {
        "patch": model(square, 1, "slot", **slot),
        "finite K on a ball": model(gr.Ball([0] * 3, 1), 4 * np.pi / 3, "surface", K=100),
        "disk obstacle": model(square, 1 - 0.04 * np.pi, "post", gr.Ball([0.5, 0.5], 0.2)),
        "box obstacle": model(square, 0.84, "post", gr.Box([0.3, 0.3], [0.7, 0.7])),
        "beside a bump": model(square, 1 - segment, "x_min", gr.Ball([-0.2, 0.5], 0.3)),
        "end of a tube": model(gr.Cylinder([0] * 3, [1] * 3, 0.5), np.pi * 3**0.5 / 4, "start"),
        "beside a mesh": model(
            cube, 1 - 0.4**3 * 2 / 3, "z_min", octahedron(folder, [0.5, 0.5, 0], 0.4)
        ),
        "face of a mesh": model(mesh, 1, "end", on="surface", faces=faces),
        "end of a rock": model(gr.Image(rock, 1 / 16), rock.mean(), "x_min"),
    }


def octahedron(folder, center, radius):
    """Its volume is 4 radius³ / 3."""
    corners = center + radius * np.concatenate([np.eye(3), -np.eye(3)])
    return saved(trimesh.convex.convex_hull(corners), folder / f"octahedron-{radius}.obj")


def cells(folder):
    """Shapes in the unit cube, with their volumes."""
    voxels = np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0) < 9
    ball = trimesh.creation.icosphere(2, 0.35).apply_translation([0.5] * 3)
    return {
        "ball": (gr.Ball([0.5] * 3, 0.35), 4 * np.pi * 0.35**3 / 3),
        "box": (gr.Box([0.2] * 3, [0.8] * 3), 0.216),
        "cylinder": (gr.Cylinder([0.5, 0.5, 0.2], [0.5, 0.5, 0.8], 0.3), 0.054 * np.pi),
        "mesh": (saved(ball, folder / "ball.obj"), ball.volume),
        "image": (gr.Image(voxels, 1 / 24, open=0), voxels.mean()),
    }
