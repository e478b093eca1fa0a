"""A cell with absorbing receptors, and its uptake by Galerkin's method in spherical harmonics.

The flux into a cap of half-angle α is taken as proportional to 1 / √(cos θ − cos α), which has the
singularity of the true flux at the rim. Only each cap's total is unknown. The method is
variational, so it errs by the square of what that shape leaves out.
"""

import numpy as np
from numpy.polynomial import legendre

import gpurobin as gr
from support.models import box

BATH = 1.6

# The sum for a cap's effect on itself converges as 1 / degree, and that between caps far faster.
_DEGREES, _DEGREES_BETWEEN = 2_000_000, 2000


def golden_spiral(points):
    k = np.arange(points) + 0.5
    z, angle = 1 - 2 * k / points, np.pi * (3 - np.sqrt(5)) * k
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])


def receptor_cell(centers, radius, count):
    """A unit cell that absorbs within `radius` of each centre, in a bath whose wall absorbs."""
    receptors = {
        f"r{i}": gr.Absorbing(on="cell", region=gr.Ball(c, radius)) for i, c in enumerate(centers)
    }
    return box(3, count=count).replace(
        domain=gr.Ball([0, 0, 0], BATH),
        obstacles={"cell": gr.Ball([0, 0, 0], 1)},
        boundaries=receptors | {"surface": gr.Absorbing()},
    )


def cap_spectrum(radius):
    """Each degree n, and (2 n + 1) / 4 π times the square of the flux's mean of P_n.

    Those means are Mehler and Dirichlet's integral.
    """
    n, angle = np.arange(_DEGREES), 2 * np.arcsin(radius / 2)
    mean = np.sin((n + 0.5) * angle) / ((n + 0.5) * radius)
    return n, (2 * n + 1) / (4 * np.pi) * mean**2


def capacitance(centers, radius, bath=np.inf):
    """The steady flux over 4 π, with the receptors at 1 and the bath's wall at 0."""
    n, spectrum = cap_spectrum(radius)
    echo = np.exp(-(2 * n + 1) * np.log(bath))
    terms = spectrum * (1 - echo) / (n + 1 + n * echo)
    first, second = np.triu_indices(len(centers), 1)
    cosines = (centers[first] * centers[second]).sum(axis=1)
    potentials = terms.sum() * np.eye(len(centers))
    potentials[first, second] = legendre.legval(cosines, terms[:_DEGREES_BETWEEN])
    potentials[second, first] = potentials[first, second]
    return np.linalg.solve(potentials, np.ones(len(centers))).sum() / (4 * np.pi)


def uptake(flux):
    """The share of `receptor_cell` that ends on a cell with this capacitance in the bath.

    Averaged over directions, the chance of that from a distance r is flux × (1 / r − 1 / BATH).
    """
    return flux * (1.5 * (BATH**2 - 1) / (BATH**3 - 1) - 1 / BATH)


def berg_and_purcell(patches, radius):
    """The capacitance in the bath of a cell whose whole surface has K = N a D / (π R²)."""
    return 1 / (1 + np.pi / (patches * radius) - 1 / BATH)
