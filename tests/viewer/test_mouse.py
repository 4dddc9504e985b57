"""napari reports the mouse at what is drawn under it, or the user is told that it does not."""

from itertools import product
from types import SimpleNamespace

import napari
import numpy as np
import pytest
from napari._vispy import canvas as napari_canvas
from napari.components import ViewerModel
from qtpy.QtCore import QPoint

from napari_mrsi.viewer.canvas.mouse_check import MouseCheck
from napari_mrsi.viewer.canvas.mouse_position import correct_mouse_positions
from tests.viewer.scans import grid_affine, numbered_grid
from tests.viewer.test_geometry import bright_centre

ORIENTATIONS = list(product(("down", "up"), ("right", "left")))


def change_reported_positions(monkeypatch, change):
    """Stand in for a later napari, whose mouse events carry other positions."""
    make_event = napari_canvas.NapariMouseEvent

    def changed_event(*, position, **others):
        return make_event(position=change(np.array(position)), **others)

    monkeypatch.setattr(napari_canvas, "NapariMouseEvent", changed_event)


@pytest.fixture
def warnings_of_a_check(user):
    """Runs a further check, since the tests share one window whose own check is over."""
    checks = []

    def run():
        checks.append(MouseCheck(user.state, user.bench.window()))
        user.wait()
        return user.messages("warning")

    yield run
    for check in checks:
        check.setParent(None)


def test_a_click_selects_the_voxel_drawn_under_it_in_every_orientation(user, tmp_path):
    shape, voxel = (6, 5, 1), (1, 3, 0)
    user.open(numbered_grid(tmp_path / "csi.nii", shape, grid_affine(shape, (20, 20, 20))))
    camera = user.viewer.scene.camera
    camera.center = np.add(camera.center, (0, 7, -9))  # a mirror about the grid's middle must fail
    for orientation in ORIENTATIONS:
        camera.orientation2d = orientation
        user.state.select_voxel(voxel)
        user.wait()
        outline = bright_centre(user.picture(user.state.find_layer("selection")), 100)
        user.state.select_voxel((0, 0, 0))
        user.click_pixel(QPoint(*outline.round().astype(int).tolist()))
        assert user.state.scan.selected_voxel == voxel, orientation


@pytest.mark.parametrize("heeds_orientation", [False, True])
def test_only_a_napari_that_ignores_the_orientation_is_corrected(heeds_orientation):
    model = ViewerModel()
    model.dims.ndim, model.dims.order = 3, (1, 0, 2)
    model.scene.camera.center, model.scene.camera.orientation2d = (0, 10, 20), ("up", "right")

    def canvas_to_world(pixel):
        down, right = np.subtract(pixel, 100) / 2
        return np.array([10 - down if heeds_orientation else 10 + down, 5, 20 + right])

    viewer = SimpleNamespace(dims=model.dims, scene=model.scene, canvas_to_world=canvas_to_world)
    correct_mouse_positions(viewer)
    assert viewer.canvas_to_world((108, 106)).tolist() == [6, 5, 23]


def test_the_workbench_starts_one_check(user):
    assert len(user.state.findChildren(MouseCheck)) == 1


def test_the_check_passes_and_leaves_no_trace(user, samples, warnings_of_a_check):
    user.open(samples / "heart" / "csi.nii.gz")
    user.viewer.scene.camera.orientation2d = ("down", "right")
    callbacks = list(user.viewer.mouse_move_callbacks)
    assert not warnings_of_a_check()
    assert user.viewer.scene.camera.orientation2d == ("down", "right")
    assert user.viewer.mouse_move_callbacks == callbacks and not user.overlay("bottom_left")


def test_the_user_is_told_once_of_a_napari_that_ignores_the_orientation(
    user, samples, monkeypatch, warnings_of_a_check
):
    camera = user.viewer.scene.camera
    camera.orientation2d = ("down", "right")  # as napari starts, where the fault does not show

    def ignore_orientation(position):
        if str(camera.orientation2d[1]) == "left":
            position[-1] = 2 * camera.center[-1] - position[-1]
        return position

    change_reported_positions(monkeypatch, ignore_orientation)
    (warning,) = warnings_of_a_check()
    assert f"napari {napari.__version__} reports the mouse in the wrong place" in warning
    user.open(samples / "heart" / "csi.nii.gz")
    assert user.messages("warning") == [warning]


def test_a_check_that_gets_no_answer_does_not_pass(monkeypatch, warnings_of_a_check):
    monkeypatch.setattr(napari_canvas, "mouse_move_callbacks", lambda *_: None)
    (warning,) = warnings_of_a_check()
    assert "could not check" in warning
