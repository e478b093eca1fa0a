"""PLY files with polygons, which trimesh renumbers and meshio misreads if they carry tags."""

import io
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

_CODES = {
    name: code
    for code, names in {
        "b": "char int8",
        "B": "uchar uint8",
        "h": "short int16",
        "H": "ushort uint16",
        "i": "int int32",
        "I": "uint uint32",
        "q": "int64",
        "Q": "uint64",
        "f": "float float32",
        "d": "double float64",
    }.items()
    for name in names.split()
}


def _reader(body: bytes, layout: str) -> Callable[[str, int], Sequence[Any]]:
    """Gives the next so many numbers of a type."""
    words = iter(body.split() if layout == "ascii" else ())
    stream, order = io.BytesIO(body), ">" if "big" in layout else "<"

    def read(kind: str, count: int) -> Sequence[Any]:
        form = f"{order}{count}{_CODES[kind]}"
        try:
            if layout != "ascii":
                return struct.unpack(form, stream.read(struct.calcsize(form)))
            return [(float if form[-1] in "fd" else int)(next(words)) for _ in range(count)]
        except (StopIteration, struct.error):
            raise ValueError("it is cut short") from None

    return read


def read_elements(path: Path) -> dict[str, dict[str, list[Any]]]:
    """By element and property, in the file's order, a number or a list for each item."""
    head, _, body = path.read_bytes().partition(b"\nend_header")
    layout, counts = "", {}
    properties: dict[str, list[list[str]]] = {}
    for key, *words in filter(None, map(str.split, head.decode("latin-1").split("\n"))):
        if key == "format":
            layout = words[0]
        elif key == "element":
            counts[words[0]], properties[words[0]] = int(words[1]), []
        elif key == "property":
            next(reversed(properties.values())).append(words)
    read, elements = _reader(body.partition(b"\n")[2], layout), {}
    for element, own in properties.items():
        columns: dict[str, list[Any]] = {words[-1]: [] for words in own}
        for _ in range(counts[element]):
            for *kinds, name in own:
                first = read(kinds[kinds[0] == "list"], 1)[0]
                columns[name].append(read(kinds[2], first) if kinds[0] == "list" else first)
        elements[element] = columns
    return elements
