"""Reading mesh and image files as tools really write them."""

import functools
import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gpurobin.arrays import Array
from gpurobin.model.spec import InvalidField, refuse


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        refuse(f"reading this file needs {module}; install gpurobin with the extra [geometry]")


def _once_per_version(read: Callable[[Path], Array]) -> Callable[[str], Array]:
    """Read a file again only when it has changed, and turn a parser's failure into a message."""

    @functools.lru_cache(maxsize=8)
    def cached(path: Path, *version: int) -> Array:
        values = read(path)
        values.flags.writeable = False
        return values

    def checked(name: str) -> Array:
        try:
            status = Path(name).stat()
            return cached(Path(name), status.st_mtime_ns, status.st_size, status.st_ino)
        except InvalidField:
            raise
        except Exception as error:  # the parsers raise many kinds
            refuse(f"cannot read {name!r}: {error}", "path")

    return checked


@_once_per_version
def read_mesh(path: Path) -> Array:
    """The triangles of a closed mesh. Normals and winding are not used, so they may be wrong."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("stl", "obj", "ply"):
        refuse(f"expected an .stl, .obj or .ply file, got {path.name!r}", "path")
    mesh = _extra("trimesh").load(str(path), file_type=kind, force="mesh", process=False)
    corners = np.array(mesh.triangles, float)
    if not corners.size or not np.isfinite(corners).all():
        refuse(f"{path.name!r} holds no triangles with finite corners", "path")
    vertices, faces = _weld(corners)
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2))
    codes, uses = np.unique(edges[:, 0] * len(vertices) + edges[:, 1], return_counts=True)
    if (loose := codes[uses % 2 == 1]).size:
        middles = (vertices[loose // len(vertices)] + vertices[loose % len(vertices)]) / 2
        places = "; ".join(", ".join(f"{x:.4g}" for x in middle) for middle in middles[:3])
        refuse(
            f"the mesh {path.name!r} is open: {loose.size} edges have a triangle on one side only,"
            f" for example at ({places.replace('; ', '), (')}). Close the holes in a mesh editor",
            "path",
        )
    if not faces.size or np.ptp(vertices, axis=0).min() == 0:
        refuse(f"the mesh {path.name!r} encloses no volume", "path")
    return np.asarray(vertices[faces])


def _weld(corners: Array) -> tuple[Array, Array]:
    """Join corners that agree to the precision of a text or float32 file, whatever its units."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    points, index = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    pairs = KDTree(points).query_pairs(2e-6 * np.ptp(points, axis=0).max(), output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(points),) * 2)
    groups = connected_components(links, directed=False)[1].astype(np.int64)
    return points[np.unique(groups, return_index=True)[1]], groups[index.reshape(-1, 3)]


@_once_per_version
def read_image(path: Path) -> Array:
    """The values of an image, in the file's own axis order and without axes of length 1."""
    if path.suffix.lower() == ".npy":
        values = np.load(path, allow_pickle=False)
    elif path.suffix.lower() in (".tif", ".tiff"):
        values = _read_tiff(path)
    else:
        refuse(f"expected a .tif, .tiff or .npy file, got {path.name!r}", "path")
    if values.dtype.kind not in "biuf":
        refuse(f"{path.name!r} holds {values.dtype} values, not real numbers", "path")
    return np.asarray(values.squeeze())


def _read_tiff(path: Path) -> Any:
    with _extra("tifffile").TiffFile(path) as tiff:
        first = tiff.series[0]
        # A stack written one page at a time comes as many series.
        pages = [series.asarray() for series in tiff.series if series.shape == first.shape]
        values = np.stack(pages)
        if "S" in first.axes and first.axes.endswith("S"):
            if (values[..., :3] != values[..., :1]).any():
                refuse(f"{path.name!r} is a colour image; save it with one label a voxel", "path")
            values = values[..., 0]
    return values
