import functools
import os
import sys

# Several test processes share few cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import pytest

import gpurobin as gr
from gpurobin.backends.cuda import find_devices

pytest.register_assert_rewrite("support")


@functools.cache
def has_gpu():
    try:
        return find_devices()[1] > 0
    except gr.BackendError:
        return False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        mark = item.get_closest_marker("slow_on_numpy")
        on_numpy = mark and item.callspec.params["backend"] == "numpy"
        if on_numpy and any(case in item.callspec.id for case in mark.args or [""]):
            item.add_marker("slow")
        params = item.callspec.params if hasattr(item, "callspec") else {}
        if params.get("backend") == "standin" and item.get_closest_marker("slow_on_standin"):
            item.add_marker("slow")
    if not has_gpu():
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("gpu")])
        items[:] = [item for item in items if not item.get_closest_marker("gpu")]


@pytest.fixture(scope="session", autouse=True)
def _references_solved_once():
    """Several backends and seeds are judged against the same reference."""
    from gpurobin.analysis.case import Case

    solve, solved = Case.solve, {}

    def once(case, model, against):
        key = (model, against, case.scheme, *case.times, case.bins.shape, case.bins.dims)
        if key not in solved:
            solved[key] = solve(case, model, against)
        return solved[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Case, "solve", once)
        yield


@pytest.fixture
def device(monkeypatch):
    """Puts the stand-in in CuPy's place, and gives its machine."""
    from support import standin

    monkeypatch.setitem(sys.modules, "cupy", standin.cupy)
    standin.machine.__init__()
    return standin.machine


@pytest.fixture(params=["cpu", "numpy", "standin", pytest.param("cuda", marks=pytest.mark.gpu)])
def backend(request):
    if request.param != "standin":
        return request.param
    request.getfixturevalue("device")
    return "cuda"


@pytest.fixture
def many(request, backend):
    """Scales a particle count down for the backends that are slow."""
    slow = request.node.callspec.params["backend"] in ("numpy", "standin")
    return lambda count: int(count) // (20 if slow else 1)


@pytest.fixture
def seed():
    """GPUROBIN_TEST_SEED shows that the statistical tests pass with any other."""
    return int(os.environ.get("GPUROBIN_TEST_SEED", "1"))


@pytest.fixture
def simulate(backend, seed):
    return functools.partial(gr.simulate, backend=backend, seed=seed)


@pytest.fixture
def on_cpu(seed):
    return functools.partial(gr.simulate, backend="cpu", seed=seed)


@pytest.fixture
def run(seed):
    """On the best backend that the machine has."""
    return functools.partial(gr.simulate, seed=seed)
