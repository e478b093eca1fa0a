"""Three ways to run the kernels, and the choice between them."""

import contextlib
import functools
import importlib.util
import warnings

from gpurobin.backends.base import Backend
from gpurobin.backends.program import Program
from gpurobin.errors import BackendError, NoGpuError

__all__ = ["Backend", "Program", "open_backend"]


def open_backend(
    name: str, program: Program, threads: int | None = None, gpu_first: bool = True
) -> Backend:
    """The backend of this name. Only "auto" falls back: between cuda and cpu, then to numpy."""
    if name.startswith("cuda"):
        from gpurobin.backends.cuda import CudaBackend

        return CudaBackend(program, int(name[5:]) if ":" in name else None)
    if name == "cpu":
        from gpurobin.backends.cpu import CpuBackend

        return CpuBackend(program, threads)
    if name == "numpy":
        from gpurobin.backends.numpy import NumpyBackend

        return NumpyBackend(program)

    if not gpu_first:
        with contextlib.suppress(BackendError):
            return open_backend("cpu", program, threads)
    try:
        return open_backend("cuda", program)
    except BackendError as error:
        # Whoever installed CuPy expects the GPU, and should hear why it is idle.
        if importlib.util.find_spec("cupy") and not isinstance(error, NoGpuError):
            _say_once(f"the GPU is not being used: {error}")
    try:
        return open_backend("cpu", program, threads)
    except BackendError as error:
        _say_once(
            "using the numpy backend, which is some 30 times slower than cpu, because"
            f" {error}. With an NVIDIA GPU, install gpurobin with the extra [cuda13] or [cuda12]"
        )
    return open_backend("numpy", program)


@functools.cache
def _say_once(message: str) -> None:
    warnings.warn(message, stacklevel=2)
