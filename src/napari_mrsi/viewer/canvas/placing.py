"""Putting arrays and lines into the display frame, in mm.

Layers get a positive scale and a translation, and `turning` rotates them within the slice in sight:
napari slices any other rotation wrongly. A cine or a time course adds a first axis, so the three
of space are always the last.
"""

from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.report.planes import DisplayFrame, Placed, in_plane

if TYPE_CHECKING:
    from napari import Viewer
    from napari.layers import Layer

    from napari_mrsi.viewer.state.state import State

# In a layer's metadata: what the reader read, until a state takes it; then that state and the key.
OPENED_KEY = "napari-mrsi: opened"


def layer_options(placed: Placed) -> dict[str, Any]:
    """The keywords that put ``placed.array`` in its place as an image or labels layer."""
    extra = placed.array.ndim - 3
    return {
        "scale": (*[1.0] * extra, *placed.step_mm),
        "translate": (*[0.0] * extra, *placed.origin_mm),
        "units": (*["pixel"] * extra, *["mm"] * 3),
    }


def move(layer: "Layer", options: dict[str, Any]) -> None:
    for name in ("scale", "translate"):
        if not np.allclose(getattr(layer, name), options[name], rtol=0, atol=1e-9):
            setattr(layer, name, options[name])


def sliced_axis(viewer: "Viewer") -> int:
    """The axis of the display frame across which the canvas shows a slice."""
    extra = viewer.dims.ndim - 3
    return next((axis - extra for axis in viewer.dims.order if axis >= extra >= 0), 0)


def canvas_directions(state: "State") -> Floats | None:
    """(3, 3) The frame's directions up the canvas, to its left and across it, in a 2D view."""
    viewer = state.viewer
    shown = [axis - (viewer.dims.ndim - 3) for axis in viewer.dims.displayed]
    if viewer.dims.ndim < 3 or len(shown) != 2 or min(shown) < 0:
        return None
    signs = [1 if str(way) in ("up", "left") else -1 for way in viewer.scene.camera.orientation2d]
    return state.turn.matrix[[*shown, sliced_axis(viewer)]] * np.c_[[*signs, 1]]


def cine_frame(state: "State") -> int:
    dims, is_taken = state.viewer.dims, state.scan and state.scan.n_frames
    return 0 if is_taken or dims.ndim < 4 else max(round(dims.point[-4]), 0)


def slice_index(viewer: "Viewer", frame: DisplayFrame) -> int | None:
    """Which of the grid's slices is in sight, if any."""
    axis = sliced_axis(viewer)
    if viewer.dims.ndim < 3:
        return None
    index = round((viewer.dims.point[axis - 3] - frame.origin_mm[axis]) / frame.step_mm[axis])
    return index if 0 <= index < frame.shape[axis] else None


def line_options(frame: DisplayFrame, axis: int) -> dict[str, Any]:
    """The keywords of a layer of `vectors`: in mm within a slice, and in slices across them."""
    across = np.arange(3) == axis
    return {
        "scale": np.where(across, frame.step_mm, 1.0),
        "translate": np.where(across, frame.origin_mm, 0.0),
        "units": ("mm",) * 3,
    }


def vectors(segments: ArrayLike, axis: int, index: int) -> Floats:
    """Segments (n, 2 ends, 2) within one of the grid's slices, as napari's vectors."""
    ends = np.insert(np.reshape(segments, (-1, 2, 2)).astype(float), axis, index, axis=2)
    return np.stack([ends[:, 0], ends[:, 1] - ends[:, 0]], axis=1)


def grid_lines(frame: DisplayFrame, axis: int) -> Floats:
    """The true edges of the voxels, in every slice."""
    rows, columns = (
        frame.origin_mm[each] + frame.step_mm[each] * (np.arange(frame.shape[each] + 1) - 0.5)
        for each in in_plane(axis)
    )
    segments = [[(row, columns[0]), (row, columns[-1])] for row in rows]
    segments += [[(rows[0], column), (rows[-1], column)] for column in columns]
    return np.concatenate([vectors(segments, axis, index) for index in range(frame.shape[axis])])


def voxel_outline(frame: DisplayFrame, axis: int, voxel: Voxel) -> Floats:
    plane = list(in_plane(axis))
    signs = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)])
    corners = frame.centre_mm(voxel)[plane] + signs * frame.step_mm[plane] / 2
    return vectors(_closed(corners), axis, frame.cell(voxel)[axis])


def extent_outline(frame: DisplayFrame, axis: int, voxel: Voxel, widths_mm: Floats) -> Floats:
    """A dashed ellipse at half the height of the voxel's point spread."""
    plane, angles = list(in_plane(axis)), np.linspace(0, 2 * np.pi, 48, endpoint=False)
    half = widths_mm[list(frame.axes)][plane] / 2
    corners = (
        frame.centre_mm(voxel)[plane] + np.column_stack([np.cos(angles), np.sin(angles)]) * half
    )
    return vectors(_closed(corners)[::2], axis, frame.cell(voxel)[axis])


def excited_outline(frame: DisplayFrame, axis: int, data: Spectra) -> Floats | None:
    """Where the header's excited box cuts the middle of each slice; None if it has none."""
    if (box := data.acquisition.excited_volume.value) is None:
        return None
    affine = np.reshape(box, (4, 4))
    unit = np.array(list(product((-0.5, 0.5), repeat=3)))
    corners = frame.from_scanner(unit @ affine[:3, :3].T + affine[:3, 3])
    edges = [(a, b) for a, b in combinations(range(8), 2) if (a ^ b).bit_count() == 1]
    outlines = []
    for index in range(frame.shape[axis]):
        height = corners[:, axis] - frame.origin_mm[axis] - index * frame.step_mm[axis]
        cuts = [
            corners[a] + (corners[b] - corners[a]) * height[a] / (height[a] - height[b])
            for a, b in edges
            if height[a] * height[b] < 0
        ]
        if cuts:
            points = np.delete(cuts, axis, axis=1)
            around = np.argsort(np.arctan2(*(points - points.mean(axis=0)).T))
            outlines.append(vectors(_closed(points[around]), axis, index))
    return np.concatenate(outlines) if outlines else None


def _closed(corners: Floats) -> Floats:
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
