"""What a grid must see whatever the solution is: small bodies, every patch, and necks.

Comparing grids shows the error in what they all see. What all of them miss would not show.
"""

import itertools

import numpy as np

from gpurobin.arrays import Array, components, equal_rows
from gpurobin.model.mesh_files import place_text
from gpurobin.reference.cut_cells.bodies import Balls, Bodies, Boxes, Cylinders, Triangles
from gpurobin.reference.cut_cells.cover import Cover
from gpurobin.reference.cut_cells.equations import reacts
from gpurobin.reference.cut_cells.grid import LINES, Grid
from gpurobin.reference.cut_cells.space import Space
from gpurobin.reference.expected import NoReference, boundary_names

# The grids that follow go down so many more levels.
_SPARE_LEVELS = 4
# By dimension, the lines that must meet a patch.
_HITS = {2: 4, 3: 12}
# A part of the open space is a chamber if it has this share of the volume.
_CHAMBER = 1e-3
# The gap is measured in front of at most so many triangles.
_PROBES = 200_000
# A wall that patches may cover is searched for with at most so many more cells.
_SEARCH = 3000


def resolved(cover: Cover, most: int) -> Cover:
    """A refinement with at most so many cells."""
    space = cover.space
    active = np.asarray(reacts(space.model).any(axis=0))
    for bodies in space.rooms + space.solids + space.marks:
        _set_largest_cells(bodies, active, bodies in space.rooms)
    while (coarse := _too_large(cover)).any():
        cover = _split(cover, coarse, most, "what lies")
    cover = _with_patches(cover, active, most)
    gaps = {bodies: _gaps(space, bodies) for bodies in space.rooms + space.solids}
    while (necks := _necks(Grid(cover), gaps) & _can_split(cover)).any():
        cover = _split(cover, necks, most, "the neck")
    return cover


def _can_split(cover: Cover) -> Array:
    return np.asarray(cover.tree.level < cover.tree.deepest - _SPARE_LEVELS)


def _split(cover: Cover, wanted: Array, most: int, what: str) -> Cover:
    tree = cover.tree
    if (wanted & ~_can_split(cover)).any() or len(cover) + wanted.sum() * tree.dimension > most:
        cell = np.flatnonzero(wanted)[np.argsort(tree.level[wanted])[-1]]
        place = place_text((tree.lower[cell] + tree.upper[cell]) / 2)
        raise NoReference(
            f"the grid cannot resolve {what} at ({place}): {wanted.sum():,} of its {len(cover):,}"
            " cells are too coarse, and it can take no more or no smaller ones"
        )
    return cover.split(wanted)


def _set_largest_cells(bodies: Bodies, active: Array, is_domain: bool) -> None:
    """A body that reacts takes by its size, however little area it has. An inert one does not."""
    sizes, matters = bodies.upper - bodies.lower, active[bodies.boundary] | is_domain
    if isinstance(bodies, Balls | Cylinders):
        size = 2 * bodies.radius
    elif isinstance(bodies, Boxes) and not is_domain:
        size = np.sort(sizes, axis=1)[:, 1]
    elif isinstance(bodies, Triangles):
        size, matters = _widths(bodies), active[bodies.boundary]
    else:
        return
    bodies.largest_cell[matters] = size[matters, None]


def _widths(mesh: Triangles) -> Array:
    """By triangle, of the box round the connected part of its boundary that it is in."""
    corners = np.column_stack([mesh.corners.reshape(-1, 3), np.repeat(mesh.boundary, 3)])
    vertex = equal_rows(corners)[1].reshape(-1, 3)
    part = components(vertex.max() + 1, vertex.ravel(), np.roll(vertex, 1, 1).ravel())[vertex[:, 0]]
    lower, upper = np.full((2, part.max() + 1, 3), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(lower, part, mesh.lower)
    np.maximum.at(upper, part, mesh.upper)
    # A long strip is found by `_with_patches`, and a short one must not ask for too much here.
    sizes = np.sort(upper - lower, axis=1)
    return np.asarray(np.maximum(sizes[:, 1], sizes[:, 2] / 8)[part])


def _too_large(cover: Cover) -> Array:
    return cover.larger_than(
        cover.walls + cover.marks, lambda own: own.bodies.largest_cell[own.member]
    )


def with_patches_on(space: Space) -> Array:
    """By boundary, whether it is a patch or a wall that has one."""
    return np.asarray(np.bincount(space.wall_of, minlength=space.wall_of.size)[space.wall_of] > 1)


def _with_patches(cover: Cover, active: Array, most: int) -> Cover:
    """Refined until lines meet each patch that reacts, and what patches leave of such a wall."""
    space, kept = cover.space, cover
    wanted, before = active & with_patches_on(space), None
    while wanted.any():
        facets = Grid(cover).facets
        hits = np.bincount(facets.boundary, facets.hits, wanted.size)
        if before is not None and (hits > before)[wanted].any():
            kept = cover
        before, wanted = hits, wanted & (hits < _HITS[cover.tree.dimension])
        sought = cover.where(cover.walls, lambda own: _marked(own.bodies, own.member, wanted))  # noqa: B023
        sought |= cover.where(
            cover.marks,
            lambda own: (wanted | wanted[space.wall_of])[own.bodies.boundary[own.member]],  # noqa: B023
        )
        sought &= _can_split(cover)
        if not sought.any() or len(cover) > min(most, 8 * len(kept) + _SEARCH):
            break
        cover = cover.split(sought)
    return kept


def _marked(bodies: Bodies, member: Array, wanted: Array) -> Array:
    if isinstance(bodies, Triangles) and np.ptp(bodies.boundary):
        return np.asarray(wanted[bodies.boundary[member]])
    return np.zeros(member.size, bool)


def unseen_boundaries(grid: Grid) -> list[str]:
    """Those that react and have no area. Patches may cover them, or leave too little to see."""
    model = grid.space.model
    lost = reacts(model).any(axis=0) & with_patches_on(grid.space) & (grid.areas == 0)
    return [boundary_names(model)[index] for index in np.flatnonzero(lost)]


def _gaps(space: Space, bodies: Bodies) -> tuple[Array, Array]:
    """By member, the narrowest gap that a probe finds, and where.

    A small hole through a mesh or between boxes may lie between all lines of the lattice.
    """
    count, dimension = bodies.lower.shape
    gaps, places, step = np.full(count, np.inf), bodies.lower.copy(), 1e-7 * space.extent.max()
    if isinstance(bodies, Triangles):
        member = np.argsort(bodies.areas)[:_PROBES]
        across = np.abs(bodies.normals[member]).argmax(axis=1)
        ways = step * np.eye(3)[across]
        points = (bodies.corners[member].mean(axis=1) + np.array([ways, -ways])).reshape(-1, 3)
        member, axes = np.tile(member, 2), np.tile(across, 2)[:, None] == np.arange(3)
    elif isinstance(bodies, Boxes) and bodies in space.solids:
        signs = np.array([*itertools.product((-1, 1), repeat=dimension)])
        corners = np.where(signs[:, None] > 0, bodies.upper, bodies.lower)
        points = (corners + step * signs[:, None, None]).reshape(-1, dimension)
        member, axes = np.resize(np.arange(count), len(points)), np.ones(points.shape, bool)
    else:
        return gaps, places
    for axis in range(dimension):
        own = np.flatnonzero(axes[:, axis])
        chords = space.chords(axis, points[own], (space.lower[axis], space.upper[axis]))
        chord = space.chord_at(chords, axis, np.arange(own.size), points[own, axis])
        own, chord = own[chord >= 0], chord[chord >= 0]
        gap = chords.gaps(axis)[chord]
        np.minimum.at(gaps, member[own], gap)
        least = own[gap == gaps[member[own]]]
        places[member[least]] = points[least]
    return gaps, places


def _necks(grid: Grid, gaps: dict[Bodies, tuple[Array, Array]]) -> Array:
    """Cells with a gap too narrow for their lines, where that gap is a way between chambers."""
    cover, tree = grid.cover, grid.tree
    sizes, probed = tree.upper - tree.lower, np.zeros(len(tree), bool)
    for own in cover.walls:
        gap, place = (values[own.member] for values in gaps[own.bodies])
        tight = gap < 2 * sizes[own.cell].max(axis=1) / LINES[tree.dimension]
        if not isinstance(own.bodies, Triangles):
            centers = tree.lower[own.cell] + sizes[own.cell] / 2
            tight &= (np.abs(place - centers) <= sizes[own.cell]).all(axis=1)
        probed[own.cell[tight]] = True
    narrow = probed | grid.narrow
    if not narrow.any():
        return narrow
    first, second = tree.touching(np.arange(len(tree)))
    both = narrow[first] & narrow[second]
    cluster = components(len(tree), first[both], second[both])

    low, high = (np.concatenate([getattr(k, end) for k in grid.links]) for end in ("low", "high"))
    wide = ~narrow[grid.cell]
    chamber = components(grid.size, *(end[wide[low] & wide[high]] for end in (low, high)))
    large = wide & (np.bincount(chamber, grid.volume)[chamber] > _CHAMBER * grid.volume.sum())
    if grid.volume[wide].sum() < grid.volume.sum() / 2:
        return narrow
    # By cell, the least and the greatest number of a chamber in it; then by cluster, beside it.
    found = []
    for extreme, empty in ((np.minimum, grid.size), (np.maximum, -1)):
        in_cell, beside = np.full((2, len(tree)), empty)
        extreme.at(in_cell, grid.cell[large], chamber[large])
        for own_cell, other in ((first, second), (second, first)):
            extreme.at(beside, cluster[own_cell], in_cell[other])
        found.append(beside)
    return np.asarray(narrow & (found[0] < found[1])[cluster])
