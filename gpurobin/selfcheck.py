"""Validating a backend on the machine at hand."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import gpurobin as gr
from gpurobin.backends import Backend
from gpurobin.engines.context import DeviceContext
from gpurobin.options import Options
from gpurobin.philox import key_of
from gpurobin.plan import make_plan

# Counter, key and output of Philox4x32-10, from the authors' Random123.
KNOWN_ANSWERS = (
    ((0, 0, 0, 0), (0, 0), (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
    ((0xFFFFFFFF,) * 4, (0xFFFFFFFF,) * 2, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        (0xA4093822, 0x299F31D0),
        (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
    ),
)

# So low that a sound machine does not fail by chance, whatever its rounding.
_ALPHA = 1e-5
_SPEED_SECONDS = 0.5


def philox_block(backend: Backend, counter: tuple[int, ...], key: tuple[int, int]) -> list[int]:
    with backend.active():
        stream = backend.upload(np.array(counter[:2], np.uint32).view(np.int64))
        bits = backend.upload(np.full((2, 1), -1, np.int64))
        backend.run(
            "draw",
            {
                "stream": stream,
                "count": 1,
                "key": key_of(key[1] << 32 | key[0]),
                "counter": counter[2:],
            },
            bits,
            1,
        )
        words: list[int] = backend.download(bits).ravel().view(np.uint32).tolist()
    return words


def wall_model(count: int) -> gr.Model:
    return gr.Model(
        domain=gr.Box(lower=(0,), upper=(5,)),
        species={"A": gr.Species(D=1)},
        boundaries={"x_min": gr.Robin(K=2)},
        initial=(gr.Release(species="A", count=count, at=(1,)),),
    )


def _cases(count: int) -> dict[str, tuple[gr.Model, dict[str, Any]]]:
    """Between them they run every kernel."""
    line, uniform = wall_model(count), (gr.Release(species="A", count=count),)
    reactions = (
        gr.Reaction(equation="-> A", rate=count / 10),
        gr.Reaction(equation="A ->", rate=1, region=gr.Box(lower=(0, 0, 0), upper=(1, 2, 2))),
    )
    box = line.replace(
        domain=gr.Box(lower=(0, 0, 0), upper=(2, 2, 2)),
        boundaries={"x_min": gr.Robin(K=2, k_off=3), "x_max": gr.Absorbing()},
        initial=uniform,
        reactions=reactions,
    )
    ball = line.replace(
        domain=gr.Ball(center=(0, 0, 0), radius=1),
        boundaries={"surface": gr.Robin(K=1)},
        initial=uniform,
    )
    sites = line.replace(boundaries={"x_min": gr.Robin(K=2, k_off=1, capacity=max(count // 10, 1))})
    cells = line.replace(
        initial=(gr.Release(species="A", count=300, at=(1,)),),
        reactions=(gr.Reaction(equation="A ->", rate=1),),
    )
    return {
        "1D wall": (line, {"times": 1}),
        "3D box with reactions": (box, {"times": 0.1, "bins": (20, 2, 2)}),
        "ball": (
            ball,
            {"times": 0.01, "scheme": gr.LocalTime(tolerance=1e-4), "bins": {"radial": 10}},
        ),
        "wall that fills": (sites, {"times": 1, "precision": "float64"}),
        "exact compartments": (
            cells,
            {"times": 0.5, "scheme": gr.Compartments(h=0.5), "replicates": 100},
        ),
        "split compartments": (
            cells,
            {"times": 0.5, "scheme": gr.Compartments(h=0.5, dt=0.02), "replicates": 100},
        ),
    }


def run_checks(
    name: str, threads: int | None, scale: float = 1.0
) -> Iterator[tuple[bool | None, str]]:
    """Whether each check passed, or None for a plain fact, and a line about it."""
    backend = DeviceContext(
        make_plan(wall_model(1), Options(backend=name, threads=threads))
    ).backend
    run: dict[str, Any] = {
        "backend": backend.name if name == "auto" else name,
        "threads": threads,
        "seed": 1,
        "progress": False,
    }
    on_numpy: dict[str, Any] = {**run, "backend": "numpy"}
    yield None, f"backend {backend.name} on {backend.device}"
    right = all(
        philox_block(backend, counter, key) == list(words) for counter, key, words in KNOWN_ANSWERS
    )
    yield right, "Philox4x32-10 gives its known answers"

    for title, (model, options) in _cases(int(20_000 * scale)).items():
        if backend.name != "numpy" and "replicates" not in options:
            ours, theirs = (
                gr.simulate(model, **options, **settings, record=["positions"]).positions
                for settings in (run, on_numpy)
            )
            same = float((abs(ours - theirs).max("axis") < 1e-3).sum() / theirs.sizes["particle"])
            yield same > 0.995, f"{title}: {same:.2%} of the particles end where numpy puts them"
    for title, (model, options) in _cases(
        int(scale * (100_000 if backend.name == "numpy" else 2_000_000))
    ).items():
        against = "scheme" if "replicates" in options else "pde"
        report = gr.compare(gr.simulate(model, **options, **run), against=against, alpha=_ALPHA)
        yield bool(report), f"{title}: p = {report.p_value:.2g} against {report.reference}"

    count = 1000
    while True:
        attrs = gr.simulate(wall_model(count), times=1, scheme=gr.LocalTime(dt=1e-3), **run).attrs
        if attrs["seconds"] > _SPEED_SECONDS * scale or count > 1e8:
            break
        count *= 3
    rate = attrs["particle_steps"] / attrs["seconds"]
    yield None, f"{rate:.3g} particle-steps/s (1D local_time, {count:,} particles)"
