"""A region's row and its export follow napari's Transform tool."""

import numpy as np
import pandas as pd
import pytest

import napari_mrsi
from napari_mrsi.io.images import write_map
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.viewer.regions.layers import move_anatomy
from napari_mrsi.viewer.regions.rows import regions_of
from tests.viewer.scans import grid_affine, marked_anatomy, numbered_grid
from tests.viewer.test_tools import at, draw_box, shown_mean, weights


def filled_voxels(user):
    return np.argwhere(weights(user) > 0.1).tolist()


def drag_layer(user, start, end):
    layer = user.viewer.layers.selection.active
    layer.mode = "transform"
    user.drag(user.canvas, at(user, start), at(user, end))
    return layer


@pytest.fixture
def turned_scan(user, tmp_path):
    """A grid that lies askew on its anatomy, so that the layers' affines hold a turn."""
    shape = (6, 6, 3)
    affine = grid_affine(shape, (20, 20, 20), (0, 0, 25))
    user.open(numbered_grid(tmp_path / "csi.nii", shape, affine))
    user.open(marked_anatomy(tmp_path / "t1.nii", (0, 0, 0)))
    user.state.select_voxel((2, 2, 1))
    user.wait()
    assert abs(user.state.rotation.angle) == pytest.approx(np.radians(25))
    yield user.state.scan
    user.bench.panel("Fit")


def test_a_dragged_painting_is_measured_and_exported_at_its_new_place(user, samples, tmp_path):
    user.open(samples / "heart" / "csi.nii.gz")
    user.click((4, 5, 1))
    user.press(user.bench.actions_bar.fit_grid)
    scan, panel = user.state.scan, user.bench.panel("Regions")
    user.press(panel.paint)
    user.drag(user.canvas, at(user, (3, 5, 1)), at(user, (4, 5, 1)))
    painted, old_value = weights(user), panel.table.text(0, 3)
    user.press(user.bench.actions_bar.export, choosing=tmp_path / "before")

    drag_layer(user, (4, 5, 1), (5, 4, 1))
    moved = np.roll(painted, (1, -1), (0, 1))
    np.testing.assert_allclose(weights(user), moved, atol=0.04)
    assert panel.table.text(0, 3) != old_value and scan.unexported_work == ["regions"]
    expected = np.average(
        scan.run.result.ratio(scan.shown_map_name).value[moved > 0], None, moved[moved > 0]
    )
    assert shown_mean(panel) == pytest.approx(expected, rel=0.02)

    user.press(user.bench.actions_bar.export, choosing=tmp_path / "after")
    centres_mm = []
    for folder in ("before", "after"):
        image = napari_mrsi.load_result(tmp_path / folder).region_result.labels[0].image
        centres_mm.append(image.geometry.to_scanner(np.argwhere(image.array).mean(axis=0)))
    step_mm = scan.original_spectra.geometry.affine[:3, :3] @ (1, -1, 0)
    np.testing.assert_allclose(centres_mm[1] - centres_mm[0], step_mm, atol=1)
    rows = pd.read_csv(tmp_path / "after" / "regions.csv").set_index("map").loc[scan.shown_map_name]
    assert rows["value"].iloc[0] == pytest.approx(expected, rel=0.02)
    user.bench.panel("Fit")


@pytest.mark.parametrize("tool", ["paint", "draw"])
def test_a_drag_outlasts_a_change_of_plane_until_it_is_reset(user, turned_scan, tool):
    if tool == "paint":
        user.press(user.bench.panel("Regions").paint)
        user.click((2, 2, 1))
        user.wait()
    else:
        draw_box(user, (1.8, 1.7, 1), (2.2, 2.3, 1))
    assert filled_voxels(user) == [[2, 2, 1]]
    layer = drag_layer(user, (2, 2, 1), (4, 3, 1))
    assert filled_voxels(user) == [[4, 3, 1]]
    for plane in ("Coronal", "Axial"):
        user.choose(user.bench.open_bar.planes, plane)
        assert filled_voxels(user) == [[4, 3, 1]]
    layer._reset_affine()  # as an Alt-click on the Transform button does
    user.wait()
    assert filled_voxels(user) == [[2, 2, 1]] and not user.messages("error")


def test_loaded_labels_may_be_stretched_but_not_rotated(user, turned_scan, tmp_path):
    labels = np.zeros((30, 30, 3), np.uint8)
    labels[13:17, 13:17, 1] = 1
    geometry = Geometry(labels.shape, grid_affine(labels.shape, (4, 4, 20), (0, 0, 25)))
    write_map(labels, geometry, tmp_path / "box.nii.gz")
    user.press(user.bench.panel("Regions").load, choosing=tmp_path / "box.nii.gz")

    def measured_volume_and_centre():
        user.wait()
        image = regions_of(user.state).content.labels[0].image
        inside = np.argwhere(image.array)
        volume_mm3 = len(inside) * image.geometry.voxel_size_mm.prod()
        return volume_mm3, image.geometry.to_scanner(inside.mean(axis=0))

    layer, (volume_mm3, _) = user.viewer.layers["box"], measured_volume_and_centre()
    layer.affine = layer.affine.affine_matrix @ np.diag([1, 2, 1.5, 1])
    stretched_mm3, centre_mm = measured_volume_and_centre()
    assert stretched_mm3 == pytest.approx(3 * volume_mm3)
    move_anatomy(user.state, np.array([5.0, -3.0, 0.0]))
    np.testing.assert_allclose(measured_volume_and_centre()[1] - centre_mm, (5, -3, 0), atol=1e-3)

    layer.affine = grid_affine((1, 1, 1), (1, 1, 1), (10, 0, 0)) @ layer.affine.affine_matrix
    user.wait()
    assert "rotated or flipped" in user.messages("error")[-1] and not regions_of(user.state).rows
