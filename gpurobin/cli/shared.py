"""What several commands have in common."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import click

from gpurobin.model.spec import InvalidField
from gpurobin.modelfile import located
from gpurobin.results.storage import is_result_file

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

FILE = click.Path(path_type=Path)

F = TypeVar("F", bound=Callable[..., Any])

backend_option = click.option(
    "--backend", metavar="auto|cuda|cuda:N|cpu|numpy", help="What runs the kernels."
)
threads_option = click.option(
    "--threads", type=click.IntRange(1, 4096), metavar="N", help="Threads for the cpu backend."
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**64 - 1), metavar="N", help="Seed of the random numbers."
)


def run_options(function: F) -> F:
    return backend_option(seed_option(threads_option(function)))


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


@contextlib.contextmanager
def lines_of(file: Path) -> Iterator[None]:
    """Point mistakes that only a run can find at their line of the model file."""
    try:
        yield
    except InvalidField as error:
        if is_result_file(file):
            raise
        raise located(error, file) from None
