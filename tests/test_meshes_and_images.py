"""Geometry from files, as tools really write them."""

import json

import numpy as np
import pytest
import tifffile
import trimesh
from support.models import assert_same, assert_share, ball, box, surviving, walls

import gpurobin as gr


def measures(shape):
    model = box(shape.dimension, count=1).replace(domain=shape)
    return json.loads(gr.simulate(model, times=0, backend="numpy").attrs["geometry"])["surface"]


@pytest.fixture(scope="module")
def sphere_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("mesh") / "sphère 1.stl"
    trimesh.creation.icosphere(4).export(path)
    return path


def voxel_ball(shape, radius=1.0):
    spacing = 2 * radius / np.array(shape)
    axes = [(np.arange(n) + 0.5) * h - radius for n, h in zip(shape, spacing, strict=True)]
    return sum(x**2 for x in np.meshgrid(*axes, indexing="ij", sparse=True)) < radius**2, spacing


@pytest.mark.parametrize(("K", "value"), [(1, 0.601810), (10, 0.152439)])
@pytest.mark.slow_on_numpy
def test_a_mesh_of_a_ball(simulate, many, sphere_file, K, value):
    count = many(100_000)
    model = ball(3, gr.Robin(K), count).replace(domain=gr.Mesh(sphere_file, resolution=48))
    result = simulate(model, times=0.2, record="positions")
    assert_share(surviving(result), value, count, slack=0.003)
    assert np.linalg.norm(result.positions, axis=1).max() < 1.002


@pytest.mark.parametrize("shape", [(80, 80, 80), (80, 80, 32)], ids=["cubic", "unequal"])
@pytest.mark.slow_on_numpy
def test_an_image_of_a_ball(simulate, many, shape):
    count, (mask, spacing) = many(100_000), voxel_ball(shape)
    result = simulate(
        ball(3, gr.Robin(1), count).replace(domain=gr.Image(np.pad(mask, 2), spacing)), times=0.2
    )
    assert_share(surviving(result), 0.601810, count, slack=0.006)
    size = json.loads(result.attrs["geometry"])["surface"]
    assert size == pytest.approx({"volume": 4 * np.pi / 3, "area": 4 * np.pi}, rel=0.02)
    assert f"has volume {size['volume']:.5g}" in gr.summary(result)


def test_the_walls_of_an_images_box(simulate, many):
    count, mask = many(200_000), np.ones((40, 20), np.uint8)
    mask[:10] = 0
    boundaries = {
        "surface": gr.Robin(2),
        "x_max": gr.Robin(1),
        "y_min": gr.Periodic(),
        "y_max": gr.Periodic(),
    }
    result = simulate(
        box(2, count=count).replace(domain=gr.Image(mask, [1 / 30, 0.05]), boundaries=boundaries),
        times=0.05,
    )
    line = gr.solve_pde(box(1, {"x_min": gr.Robin(2), "x_max": gr.Robin(1)}, count=1), times=0.05)
    assert_share(result.adsorbed.values.ravel()[:2] / count, line.adsorbed.values.ravel(), count)


def test_meshes_and_images_as_obstacles_and_regions(on_cpu, sphere_file):
    count, (mask, spacing) = 100_000, voxel_ball((40,) * 3, 0.5)
    model = ball(3, gr.Reflecting(), count).replace(
        obstacles={"core": gr.Ball([0, 0, 0], 0.5)}, boundaries={"core": gr.Robin(4)}
    )
    exact = surviving(gr.solve_pde(model, times=0.05))
    for core in (
        gr.Mesh(sphere_file, resolution=32, scale=0.5),
        gr.Image(~mask, spacing, origin=[-0.5] * 3),
    ):
        assert_share(
            surviving(on_cpu(model.replace(obstacles={"core": core}), times=0.05)),
            exact,
            count,
            1e-3,
        )
    release = gr.Release("A", 2000, region=gr.Mesh(sphere_file, resolution=32, scale=0.5))
    radii = np.linalg.norm(
        gr.Simulation(ball(3, gr.Robin(1), 0, initial=[release]), backend="numpy").positions(),
        axis=1,
    )
    assert 0.49 < radii.max() < 0.501


@pytest.mark.parametrize(
    "form", ["stl", "stl_ascii", "obj", "ply", "inward", "mixed", "soup", "metres"]
)
def test_mesh_files_in_every_form(tmp_path, form):
    mesh, unit = trimesh.creation.box([1, 2, 3]), 1e-9 if form == "metres" else 1
    mesh.apply_scale(unit)
    if form in ("inward", "mixed"):
        faces = np.array(mesh.faces)
        faces[:: 1 + (form == "mixed")] = faces[:: 1 + (form == "mixed"), ::-1]
        mesh = trimesh.Trimesh(mesh.vertices, faces, process=False)
    if form == "soup":
        mesh.unmerge_vertices()
    kind = form if form in ("stl_ascii", "obj", "ply") else "obj" if form == "soup" else "stl"
    path = tmp_path / f"brick.{kind[:3].upper()}"
    mesh.export(path, file_type=kind)
    size = measures(gr.Mesh(path, resolution=48))
    assert size["volume"] == pytest.approx(6 * unit**3, rel=0.01, abs=0)
    assert size["area"] == pytest.approx(22 * unit**2, rel=0.04, abs=0)


def test_an_open_mesh_is_refused_saying_where(tmp_path):
    mesh = trimesh.creation.box([2, 2, 2])
    trimesh.Trimesh(mesh.vertices, mesh.faces[mesh.triangles_center[:, 2] < 0.9]).export(
        tmp_path / "cup.obj"
    )
    with pytest.raises(gr.ModelError, match=r"is open: 4 edges.*at \(-1, 0, 1\)"):
        gr.Mesh(tmp_path / "cup.obj")
    (tmp_path / "junk.ply").write_text("not a mesh")
    with pytest.raises(gr.ModelError, match="cannot read"):
        gr.Mesh(tmp_path / "junk.ply")


def test_features_thinner_than_the_grid_get_a_warning(tmp_path):
    plate = trimesh.creation.box([1, 1, 0.01]).apply_translation([2, 0, 0.13])
    (trimesh.creation.box() + plate).export(tmp_path / "thin.stl")
    mask = np.ones((20, 20), bool)
    mask[10] = False
    for shape in (gr.Mesh(tmp_path / "thin.stl", resolution=24), gr.Image(mask, 1)):
        with pytest.warns(gr.ModelWarning, match="thinner than its grid"):
            measures(shape)


def test_image_files_in_every_form(tmp_path):
    mask = np.pad(voxel_ball((14, 18, 22))[0], 1)
    labels = np.where(mask, 2, 7)
    labels[:8][mask[:8]] = 3
    np.save(tmp_path / "bool.npy", mask)
    tifffile.imwrite(tmp_path / "stack.tif", (mask.T * 255).astype(np.uint8), imagej=True)
    tifffile.imwrite(tmp_path / "labels.TIFF", labels.astype(np.uint16))
    with tifffile.TiffWriter(tmp_path / "pages.tif") as writer:
        for page in mask:
            writer.write(page.astype(np.float32))
    spacing = [1, 2, 0.5]
    first, *others = (
        gr.simulate(
            box(3, count=300).replace(
                domain=image, boundaries=walls(3, gr.Reflecting()) | {"surface": gr.Robin(1)}
            ),
            times=1,
            seed=1,
            backend="numpy",
        )
        for image in (
            gr.Image(mask, spacing),
            gr.Image(tmp_path / "bool.npy", spacing, open=True),
            gr.Image(tmp_path / "stack.tif", spacing, axes="zyx"),
            gr.Image(tmp_path / "labels.TIFF", spacing, open=[2, 3]),
            gr.Image(tmp_path / "pages.tif", spacing),
        )
    )
    for other in others:
        assert_same(first, other)
    model, run = gr.load(first)
    assert_same(first, gr.simulate(model, **run, backend="numpy"))
    with pytest.raises(gr.ModelError, match="has the values 2, 3, 7, so say which are open"):
        gr.Image(labels, 1)
    with pytest.raises(gr.ModelError, match="no voxel has the value 1; the image has 0, 255"):
        gr.Image(tmp_path / "stack.tif", 1, open=1)
