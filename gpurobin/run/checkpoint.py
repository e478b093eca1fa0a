"""Checkpoints: a zip of .npy arrays and one JSON tree that refers to them. Nothing is pickled."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.errors import ModelError
from gpurobin.model import Model
from gpurobin.model.readers import files_of
from gpurobin.model.spec import Location, describe
from gpurobin.options import Options
from gpurobin.results.files import PathLike, replacing
from gpurobin.version import __version__

FORMAT_VERSION = 2
_FORMAT = "gpurobin checkpoint"
_ARRAY = "\0array"  # no name in a model can hold this character


def identity(model: Model, options: Options) -> Any:
    """All that a result depends on. A mesh or an image counts by its contents, wherever it is."""

    def by_contents(node: Any) -> Any:
        if isinstance(node, list):
            return [by_contents(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node.get("shape") in ("mesh", "image") and (path := node.get("path")):
            digest = hashlib.sha256(b"" if isinstance(path, str) else json.dumps(path).encode())
            for file in files_of(Path(path)) if isinstance(path, str) else ():
                digest.update(file.read_bytes())
            return node | {"path": f"contents {digest.hexdigest()[:16]}"}
        return {key: by_contents(item) for key, item in node.items()}

    described = by_contents(model.to_dict()) | {"run": options.defining()}
    # The order of names numbers the boundaries and the species in the saved arrays.
    described["order"] = {
        k: list(getattr(model, k)) for k in ("species", "boundaries", "obstacles")
    }
    return json.loads(json.dumps(described))


def _differences(saved: Any, now: Any, where: Location = ()) -> Iterator[str]:
    if isinstance(saved, dict) and isinstance(now, dict):
        for key in saved | now:
            yield from _differences(saved.get(key), now.get(key), (*where, key))
    elif isinstance(saved, list) and isinstance(now, list) and len(saved) == len(now):
        for index, pair in enumerate(zip(saved, now, strict=True)):
            yield from _differences(pair[0], pair[1], (*where, index))
    elif saved != now:
        was, given = ("not set" if v is None else f"{v!r:.100}" for v in (saved, now))
        yield describe(where, f"was {was}, and is now {given}")


def check_same(path: PathLike, saved: Any, now: Any) -> None:
    if changes := list(_differences(saved, now)):
        raise ModelError(
            f"cannot resume from {path}, because the run has changed:\n  "
            + "\n  ".join(changes[:8])
            + "\nUndo the change, or start afresh with another checkpoint file."
        )


def write(path: PathLike, state: dict[str, Any]) -> None:
    arrays: list[Array] = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}

    head = {"format": _FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
    text = json.dumps(head | state, default=set_aside)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("state.json", text)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: PathLike, *, arrays: bool = True) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:

            def bring_back(node: dict[str, Any]) -> Any:
                if _ARRAY not in node or not arrays:
                    return node
                with archive.open(f"{node[_ARRAY]}.npy") as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # the checksum is tested at the end
                    return array

            text = archive.read("state.json")
            head = json.loads(text)
            if head["format"] != _FORMAT:
                raise KeyError("format")
            if head["format_version"] > FORMAT_VERSION:
                raise ModelError(f"{path} was written by gpurobin {head['version']}; upgrade to it")
            state: dict[str, Any] = json.loads(text, object_hook=bring_back)
            return state
    except ModelError:
        raise
    except Exception as error:  # damage can surface anywhere in the zip, JSON and .npy parsers
        raise ModelError(
            f"{path} is damaged or is not a gpurobin checkpoint ({error}); it was left as it is"
        ) from None
