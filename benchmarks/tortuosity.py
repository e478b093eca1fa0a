"""Tortuosity of a porous image to 1%, beside pytrax; and the steady solution that judges both."""

import statistics
import time
from collections.abc import Iterator

import numba
import numpy as np
import peers
from cases import Row
from workloads import porous_image

import gpurobin as gr

_SIDE, _END = 64, 6000.0
# The slope over the last two thirds of a run has a relative error of 2 / √count along each axis. So
# many make that of the mean of the three axes 1%.
_COUNT = 13_333
# Refining voxels converges at this order, which their sharp edges set.
_ORDER = 4 / 3
_SETTLED, _SWEEPS_AT_ONCE = 2e-6, 20


@numba.njit(parallel=True)
def _sweep(u: np.ndarray, is_open: np.ndarray, colour: int, omega: float) -> float:
    """Over-relax the cells of one colour, and return their share of the energy before."""
    nx, ny, nz = u.shape
    energy = 0.0
    for i in numba.prange(1, nx - 1):
        for j in range(1, ny - 1):
            for k in range(1 + (i + j + colour) % 2, nz - 1, 2):
                if not is_open[i, j, k]:
                    continue
                own = u[i, j, k]
                # The first and the last cells lie half a cell from the values 1 and 0.
                first, last = 2.0 * (i == 1), 2.0 * (i == nx - 2)
                weight, pull = first + last, first * (1 - own) - last * own
                squares = first * (1 - own) ** 2 + last * own**2
                for a, b, c in (
                    (i - 1, j, k), (i + 1, j, k), (i, j - 1, k),
                    (i, j + 1, k), (i, j, k - 1), (i, j, k + 1),
                ):  # fmt: skip
                    step = (u[a, b, c] - own) * is_open[a, b, c]
                    weight, pull = weight + is_open[a, b, c], pull + step
                    squares += step * step * (1 - colour)
                energy += squares
                u[i, j, k] = own + omega * pull / max(weight, 1)
    return energy


def _solved(is_open: np.ndarray, u: np.ndarray, omega: float) -> float:
    """The tortuosity factor, from the energy, which is the flux. Both arrays are padded."""
    before, energy, nx = np.inf, 0.0, len(u) - 2
    while abs(energy - before) > _SETTLED * energy:
        for _ in range(_SWEEPS_AT_ONCE):
            _sweep(u, is_open, 0, omega), _sweep(u, is_open, 1, omega)
        before, energy = energy, _sweep(u, is_open, 0, 0.0) + _sweep(u, is_open, 1, 0.0)
    return np.count_nonzero(is_open) / (energy * nx * nx)


def _refined(padded: np.ndarray, factor: int) -> np.ndarray:
    return padded[
        np.ix_(*((np.arange(-1, (n - 2) * factor + 1) // factor + 1) for n in padded.shape))
    ]


def steady_tortuosity(image: np.ndarray, halvings: int) -> np.ndarray:
    """Along the first axis, with voxels cut into 1, 2, 4 ... along each; and then the limit."""
    is_open = np.pad(image, 1)
    u = np.ones(is_open.shape, np.float32)
    u *= 1 - (np.arange(len(u), dtype=np.float32)[:, None, None] - 0.5) / len(image)
    found = [_solved(is_open, u, 2 / (1 + 3 / len(image)))]
    for _ in range(halvings):
        is_open, u = _refined(is_open, 2), _refined(u, 2)
        found.append(_solved(is_open, u, 1.8))
    return np.array([*found, found[-1] + (found[-1] - found[-2]) / (2**_ORDER - 1)])


def _ours(image: np.ndarray, seed: int) -> tuple[float, float]:
    began = time.perf_counter()
    model = gr.Model(
        domain=gr.Image(image, 1, origin=[seed, 0, 0]),  # which keeps it out of any cache
        species={"A": gr.Species(1)},
        boundaries={f"{axis}_{end}": gr.Mirrored() for axis in "xyz" for end in ("min", "max")},
        initial=[gr.Release("A", _COUNT)],
    )
    run = {"times": [_END / 9, _END / 3, _END], "bins": 1, "backend": "cpu", "threads": 1}
    found = gr.diffusivity(gr.simulate(model, record=["msd"], seed=seed, progress=False, **run))
    return time.perf_counter() - began, float(found.diffusivity.mean())


def tortuosity() -> Iterator[Row]:
    """On one thread. Each gets a standard error of 1%, and steps that err by less than that.

    The law of pytrax's hops is the steady solution on its voxels, which shows how finely they must
    be cut. It takes as long for each hop, so a hundredth of its run is timed.
    """
    image = porous_image(_SIDE)
    by_axis = [1 / steady_tortuosity(np.moveaxis(image, k, 0), 3) for k in range(3)]
    *on_grids, exact = np.mean(by_axis, axis=0)
    seconds, found = zip(*(_ours(image, seed) for seed in range(5)), strict=True)
    error, mine = statistics.mean(found) / exact - 1, statistics.median(seconds)
    if abs(error) > 0.01 + 2 * 0.01 / 5**0.5:
        raise SystemExit(f"gpurobin's diffusivity is off by {error:+.1%}")
    for halvings, on_grid in enumerate(on_grids):
        cuts, bias = 2**halvings, on_grid / exact - 1
        fine = np.kron(image, np.ones((cuts,) * 3, bool))
        walks = (peers.pytrax_walk(fine, _COUNT, _END * cuts**2 / 100) for _ in range(3))
        theirs = 100 * statistics.median(walks)
        peer = f"pytrax with voxels cut in {cuts}: {theirs:.3g} s, error {bias:+.1%}"
        own = f"{mine:.3g} s, error {error:+.1%} ± {0.01 / 5**0.5:.1%}"
        yield (
            f"Tortuosity of a {_SIDE}³ image, {1 / exact:.4f}",
            own,
            peer,
            f"{theirs / mine:.3g} ×",
        )
        if abs(bias) < 0.01:
            return
