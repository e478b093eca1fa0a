"""The kernels again in plain NumPy: a fallback for any machine, and a second opinion on the C++."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.backends.base import Backend
from gpurobin.backends.numpy import compartments, maps
from gpurobin.backends.numpy.advance import advance
from gpurobin.backends.program import Program
from gpurobin.backends.structs import dtype_of, members
from gpurobin.geometry.table import Table, make_table

_KERNELS: dict[str, Callable[[Program, Any, Array, int], None]] = {
    "advance": advance,
    "tally": maps.tally,
    "place": maps.place,
    "draw": maps.draw,
    "inside": maps.inside,
    "events": compartments.events,
    "react": compartments.react,
    "diffuse": compartments.diffuse,
}


class NumpyBackend(Backend):
    name = "numpy"
    device = f"NumPy {np.__version__}, 1 thread"
    block_size = 2**16
    first_work = 2**18
    width = 2**12

    def run(
        self, kernel: str, arguments: Mapping[str, Any], out: Array, items: int, cost: int = 1
    ) -> None:
        if items:
            struct = self.program.entries[kernel].struct
            _KERNELS[kernel](self.program, self._as_struct(struct, arguments), out, items)

    def _as_struct(self, struct: str, values: Mapping[str, Any]) -> Any:
        """The arguments as attributes, rounded as the compiled kernels receive them."""
        fields = {}
        for member in members(struct):
            value = values[member.name]
            if member.type[0].isupper() and value is None:
                value = make_table([])
            elif member.type[0].isupper():
                value = self._as_struct(member.type, value)
            elif not member.pointer and member.type in ("real", "double"):
                value = np.asarray(value, dtype_of(member.type, self.program.real))[()]
            fields[member.name] = value
        return Table(**fields) if struct == "Solids" else SimpleNamespace(**fields)
