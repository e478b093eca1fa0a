"""Compiling kernels with the system's C++ compiler, and caching the result."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from gpurobin.errors import BackendError

_FLAGS = ("-std=c++17", "-O3", "-ffp-contract=off", "-fno-math-errno", "-w")
_INSTALL = "install GCC or Clang (apt install g++, or xcode-select --install), or set CXX"


def find_compiler() -> tuple[str, ...]:
    """The compiler's command: $CXX, or the first of the usual names on the PATH."""
    if named := shlex.split(os.environ.get("CXX", "")):
        if (path := shutil.which(named[0])) is None:
            raise BackendError(f"the compiler CXX={named[0]} was not found; correct or unset CXX")
        return path, *named[1:]
    for name in ("c++", "g++", "clang++"):
        if path := shutil.which(name):
            return (path,)
    raise BackendError(f"no C++ compiler was found; {_INSTALL}")


def flags() -> tuple[str, ...]:
    """$GPUROBIN_CXXFLAGS replaces the choice of instruction set."""
    x86 = platform.machine().lower() in ("x86_64", "amd64")
    target = os.environ.get("GPUROBIN_CXXFLAGS", "-march=native" if x86 else "")
    return *_FLAGS, *shlex.split(target)


@functools.cache
def processor() -> tuple[str, str]:
    """The CPU's name and its features. Nodes of a cluster share a cache but not these."""
    info: dict[str, str] = {}
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in iter(lines.readline, "\n"):
            if not line:
                break
            key, _, value = line.partition(":")
            info[key.strip()] = value.strip()
    name = info.get("model name") or platform.processor() or platform.machine()
    return name, info.get("flags") or info.get("Features") or platform.node()


def cache_folder() -> Path:
    import platformdirs

    return Path(os.environ.get("GPUROBIN_CACHE") or platformdirs.user_cache_dir("gpurobin"))


def load_library(source: str, command: tuple[str, ...] | None = None) -> ctypes.CDLL:
    """Compile `source`, unless the cache has it, and load it."""
    return _load(source, command or (*find_compiler(), *flags()), cache_folder())


@functools.cache
def _load(source: str, command: tuple[str, ...], folder: Path) -> ctypes.CDLL:
    binary = Path(command[0]).stat()
    identity = (
        source,
        command,
        binary.st_size,
        binary.st_mtime_ns,
        processor(),
        platform.libc_ver(),
    )
    key = _digest(repr(identity).encode())
    # The cache is a convenience: if it cannot be used, or not safely, compile for this process.
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            for path in folder.glob(f"{key}-*.so"):
                # Loading a damaged library can crash, so its name holds its checksum.
                if _is_private(path) and path.stem == f"{key}-{_digest(path.read_bytes())}":
                    return ctypes.CDLL(str(path))
            return ctypes.CDLL(str(_compile(source, command, folder, key)))
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return ctypes.CDLL(str(_compile(source, command, Path(scratch), key)))
    except OSError as error:
        raise BackendError(f"the kernels could not be built with {command[0]}: {error}") from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def _is_private(path: Path) -> bool:
    """Whether only this user can have put code there."""
    status = path.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _compile(source: str, command: tuple[str, ...], folder: Path, key: str) -> Path:
    """Build in a folder of its own and publish by renaming, so that processes can race."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        code, built = Path(scratch, "kernels.cpp"), Path(scratch, "kernels.so")
        code.write_text(source, "utf-8")
        done = subprocess.run(
            [*command, "-shared", "-fPIC", str(code), "-o", str(built)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        if done.returncode or not built.exists():
            said = [line for line in done.stderr.splitlines() if "error" in line.lower()]
            detail = "\n".join(said[:5]) or done.stderr[-500:] or f"exit status {done.returncode}"
            raise BackendError(f"the compiler {command[0]} failed ({detail.strip()}); {_INSTALL}")
        built.chmod(0o700)
        return built.replace(folder / f"{key}-{_digest(built.read_bytes())}.so")
