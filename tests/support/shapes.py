"""Generated meshes and images, and finite volumes that owe nothing to the package."""

import itertools
import json

import numpy as np
import trimesh
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import gpurobin as gr
from support.models import box, walls

TILT = trimesh.transformations.euler_matrix(0.3, 0.2, 0.5)


def saved(mesh, path, **options):
    """OBJ keeps all the digits."""
    mesh.export(path, **({"digits": 17} if path.suffix == ".obj" else {}))
    return gr.Mesh(path, **options)


def inside(domain, count=1000, boundaries=None, at=None, **more):
    model = box(domain.dimension, count=count)
    initial = [gr.Release("A", count, at=at)]
    return model.replace(domain=domain, boundaries=boundaries or {}, **{"initial": initial} | more)


def measures(source, name="surface"):
    if not hasattr(source, "attrs"):
        source = gr.simulate(inside(source, 1), times=0, backend="numpy")
    return json.loads(source.attrs["geometry"])[name]


def tilted_cube(path):
    """The unit cube, turned by TILT about a corner, and the numbers of its faces at x = 0."""
    mesh = trimesh.creation.box(bounds=[[0] * 3, [1] * 3])
    first = np.flatnonzero(mesh.triangles_center[:, 0] == 0).tolist()
    return saved(mesh.apply_transform(TILT), path), first


def untilted(points):
    return np.asarray(points) @ TILT[:3, :3]


def crumpled_ball(seed=0):
    """Star-shaped, with sharp folds, and with slivers where edges are split next to a vertex."""
    random, mesh = np.random.default_rng(seed), trimesh.creation.icosphere(2)
    vertices = mesh.vertices * random.uniform(0.8, 1.2, (len(mesh.vertices), 1))
    weights = random.dirichlet([0.2] * 3, len(mesh.faces)).clip(1e-7)
    weights /= weights.sum(axis=1, keepdims=True)
    middles, new = np.einsum("fk,fkx->fx", weights, vertices[mesh.faces]), len(vertices)
    faces = [
        (face[k], face[(k + 1) % 3], new + f) for f, face in enumerate(mesh.faces) for k in range(3)
    ]
    return trimesh.Trimesh(np.vstack([vertices, middles]), faces, process=False), (
        vertices[mesh.faces]
    )


def depth_in_star(triangles, points):
    """Each point's cone from the origin, and how far out in it the point is: 1 on the wall."""
    inverses = np.linalg.inv(triangles.swapaxes(1, 2))
    cone, depth, best = (
        np.zeros(len(points), int),
        np.zeros(len(points)),
        np.full(len(points), -9.0),
    )
    for index, inverse in enumerate(inverses):
        weights = points @ inverse.T
        better = weights.min(axis=1) > best
        best[better], cone[better] = weights.min(axis=1)[better], index
        depth[better] = weights.sum(axis=1)[better]
    return cone, depth


def voxel_ball(shape, radius=1.0):
    spacing = 2 * radius / np.array(shape)
    axes = [(np.arange(n) + 0.5) * h - radius for n, h in zip(shape, spacing, strict=True)]
    return sum(x**2 for x in np.meshgrid(*axes, indexing="ij", sparse=True)) < radius**2, spacing


def pores(shape, width, rough=0.0, seed=0):
    """Periodic, and half open."""
    random = np.random.default_rng(seed)
    smooth, fine = (
        ndimage.gaussian_filter(random.normal(size=shape), s, mode="wrap") for s in (width, 0.6)
    )
    return smooth / smooth.std() + rough * fine / fine.std() > 0


def pieces_on_a_torus(mask):
    """Labels of the open voxels that connect through faces, also across the seams."""
    index = np.arange(mask.size).reshape(mask.shape)
    pairs = [
        np.array([index[both], np.roll(index, 1, axis)[both]])
        for axis in range(mask.ndim)
        for both in [mask & np.roll(mask, 1, axis)]
    ]
    first, second = np.concatenate(pairs, axis=1)
    links = sparse.coo_array((np.ones(first.size), (first, second)), shape=(mask.size,) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1].reshape(mask.shape)


def bottle(head=8, neck=2, length=4, dimension=2):
    """A square or cubic head, and a neck in the middle of its upper side along x."""
    mask = np.zeros((head + length, *[head] * (dimension - 1)), bool)
    mask[:head] = mask[
        (slice(None), *[slice((head - neck) // 2, (head + neck) // 2)] * (dimension - 1))
    ] = True
    return mask


def _escape_time(mask, cuts, radial):
    fine = np.kron(mask, np.ones((cuts,) * mask.ndim, bool))
    index = np.cumsum(fine).reshape(fine.shape) - 1
    volume = np.indices(fine.shape)[-1] + 0.5 if radial else np.ones(fine.shape)
    rows, columns, values = [], [], []
    for axis in range(fine.ndim):
        own, cell, weight = (np.moveaxis(a, axis, 0) for a in (fine, index, volume))
        both = own[1:] & own[:-1]
        for a, b in itertools.permutations((cell[1:][both], cell[:-1][both])):
            rows += [a, a]
            columns += [a, b]
            values += [sign * (weight[1:] + weight[:-1])[both] / 2 for sign in (1, -1)]
    exits = index[-1][fine[-1]]
    entries = (np.concatenate(part) for part in ([*rows, exits], [*columns, exits]))
    matrix = sparse.csc_array((np.concatenate([*values, 2 * volume[-1][fine[-1]]]), tuple(entries)))
    times = spsolve(matrix, volume[fine], permc_spec="MMD_AT_PLUS_A") / cuts**2
    return np.average(times, weights=volume[fine])


def escape_time(mask, cuts=(8, 16), radial=False):
    """The mean time, from a uniform start with D = 1, to the upper end of the first axis.

    Voxels have the side 1. With `radial` the second axis is the distance from an axis of symmetry.
    Corners that jut into the open make the error fall as the cell's size to the power 4/3.
    """
    coarse, fine = (_escape_time(mask, n, radial) for n in cuts)
    return fine + (fine - coarse) / ((cuts[1] / cuts[0]) ** (4 / 3) - 1)


def round_bottle(path, head=4, neck=1, length=4, sections=48):
    """A tilted cylinder with a neck that ends in the patch `exit`, and the mean time to there."""
    top = 2 * head
    profile = np.array(
        [(0, 0), (head, 0), (head, top), (neck, top), (neck, top + length), (0, top + length)],
        float,
    )
    angle = 2 * np.pi / sections
    profile[:, 0] *= np.sqrt(angle / np.sin(angle))  # so that the polygons have the circles' areas
    mesh = trimesh.creation.revolve(profile, sections=sections)
    end = np.flatnonzero(mesh.triangles_center[:, 2] > top + length - 1e-9)
    mask = np.zeros((top + length, head), bool)
    mask[:top] = mask[:, :neck] = True
    domain, door = saved(mesh.apply_transform(TILT), path), gr.Absorbing(on="surface", faces=end)
    return inside(domain, boundaries={"exit": door}), escape_time(mask, radial=True)


def mean_escape_time(simulate, model, count, expected, **options):
    model = model.replace(initial=[gr.Release("A", count)])
    result = simulate(model, times=40 * expected, record="events", bins=1, **options)
    assert result.sizes["event"] == count
    return result.event_time.mean().item()


THROAT_CROSSINGS = {0.01: 0.03922, 0.002: 0.01702}
"""By gap, the share of `throat` on the far side at t = 0.5, from linear finite elements."""


def throat(gap, count):
    """Two chambers, and between them two disks that leave a gap."""
    disks = {name: gr.Ball([0, y], 0.5 - gap / 2) for y, name in enumerate("ab")}
    start = gr.Release("A", count, region=gr.Box([-1, 0], [0, 1]))
    return inside(gr.Box([-1, 0], [1, 1]), initial=[start], obstacles=disks)


def spine(path, count):
    """A lumpy head on a bent neck, in µm. Its top binds, and the dendrite takes what arrives."""
    angles = np.linspace(0.35, np.pi, 24)
    head = np.column_stack([0.35 * np.sin(angles), 1.1 - 0.35 * np.cos(angles)])
    neck = np.column_stack([np.linspace(0.08, 0.1, 12), np.linspace(0, 0.72, 12)])
    mesh = trimesh.creation.revolve(np.vstack([[0, 0], neck, head]), sections=32)
    height = mesh.triangles_center[:, 2]
    x, y, z = mesh.vertices.T
    lumps = 1 + 0.15 * np.sin(9 * x + 5 * z) * np.cos(7 * y)
    mesh.vertices = np.column_stack([x * lumps + 0.15 * np.sin(3 * z), y * lumps, z])
    boundaries = {
        "psd": gr.Robin(2, on="surface", faces=np.flatnonzero(height > 1.38)),
        "dendrite": gr.Absorbing(on="surface", faces=np.flatnonzero(height < 1e-9)),
    }
    return inside(saved(mesh, path), count, boundaries, at=[0, 0, 1.0])


def bead_pack(count, K=1.0):
    """Beads that touch, on a periodic face-centred lattice, with a start between them."""
    centers = 0.13 + np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    beads = {f"bead{k}": gr.Ball(center, 8**-0.5) for k, center in enumerate(centers)}
    boundaries = walls(3, gr.Periodic()) | dict.fromkeys(beads, gr.Robin(K))
    return box(3, boundaries, count=count, at=[0.63] * 3, obstacles=beads)


def porous_rock(size, count, K=0.1):
    return inside(gr.Image(pores((size,) * 3, 3), 1.0), count, {"surface": gr.Robin(K)})
