"""Sets which plane and slice napari's canvas shows, and zooms the canvas to the grid.

Axes and positions are those of the display frame; see `placing`.
"""

from typing import TYPE_CHECKING

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.report.planes import up_and_left_axes
from napari_mrsi.viewer.canvas.placing import sliced_axis

if TYPE_CHECKING:
    from napari import Viewer

    from napari_mrsi.viewer.state.state import State

_SPATIAL_AXIS_LABELS = ("I–S", "P–A", "L–R")
"""For napari's sliders: inferior to superior, posterior to anterior, and left to right."""
_MAX_VIEW_TO_GRID_RATIO = 1.35
"""To show the surrounding anatomy, the view is widened to at most this times the grid's size."""
_CANVAS_FILL_FRACTION = 0.95


def show_plane(state: "State", axis: int) -> None:
    """Show the slice normal to ``axis`` through the selected voxel, as radiologists look at it.

    This sets the order and the labels of napari's axes, and the orientation of its camera.
    """
    viewer = state.viewer
    n_time_axes = viewer.dims.ndim - 3
    if n_time_axes < 0:
        return
    # napari displays the last two axes of its order.
    spatial_order = [n_time_axes + spatial_axis for spatial_axis in (axis, *up_and_left_axes(axis))]
    viewer.dims.order = (*range(n_time_axes), *spatial_order)
    # napari's button that changes the order of the axes must leave the time axis in front.
    viewer.dims.rollable = (False,) * n_time_axes + (True, True, True)
    if n_time_axes == 0:
        viewer.dims.axis_labels = _SPATIAL_AXIS_LABELS
    elif n_time_axes == 1:
        viewer.dims.axis_labels = ("frame", *_SPATIAL_AXIS_LABELS)
    viewer.scene.camera.orientation2d = ("up", "right" if state.rotation.mirrored else "left")
    if state.scan is not None:
        show_slice_at(viewer, state.scan.display_frame.centre_mm(state.scan.selected_voxel))


def show_slice_at(viewer: "Viewer", position_mm: Floats) -> None:
    """Move napari's slider to the slice through a position. The other axes stay as they are."""
    axis = sliced_axis(viewer)
    viewer.dims.set_point(viewer.dims.ndim - 3 + axis, float(position_mm[axis]))


def zoom_to_grid(state: "State") -> None:
    """Centre and zoom the canvas so that the grid, with some anatomy around it, fills the view."""
    viewer, frame = state.viewer, state.display_frame
    if frame is None or viewer.dims.ndisplay != 2 or viewer.dims.ndim < 3:
        return
    # Negative indices, which count from the end, are valid with and without a time axis.
    displayed_axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
    grid_size_mm = frame.step_mm * frame.shape
    view_size_mm = (np.abs(state.rotation.matrix) @ grid_size_mm)[displayed_axes]  # after rotation

    if state.scan is not None and state.anatomy is not None:
        anatomy = state.anatomy.geometry
        surround_mm = (anatomy.voxel_size_mm * anatomy.shape).max()
        if frame.geometry.n_voxels > 1:  # a single voxel is shown within the whole anatomy
            max_view_mm = _MAX_VIEW_TO_GRID_RATIO * grid_size_mm[displayed_axes].max()
            surround_mm = min(surround_mm, max_view_mm)
        view_size_mm = np.maximum(view_size_mm, surround_mm)

    viewer.scene.camera.center = tuple((state.rotation.matrix @ frame.middle_mm)[displayed_axes])
    pixels_per_mm = float(np.min(np.array(viewer.canvas.size) / view_size_mm))
    viewer.scene.camera.zoom = _CANVAS_FILL_FRACTION * pixels_per_mm
