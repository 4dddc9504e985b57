"""The marks on voxels that are drawn although their values are not ok, as in the figure."""

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.analysis.drawing import Mark
from napari_mrsi.model.arrays import Floats
from napari_mrsi.report.planes import DisplayFrame, in_plane
from napari_mrsi.viewer.canvas.placing import canvas_directions, line_options, sliced_axis, vectors
from napari_mrsi.viewer.canvas.stack import Stack
from napari_mrsi.viewer.state.state import State

MARKS = ("marks", None)
_STYLE = {"vector_style": "line", "edge_color": "#ff2d55", "opacity": 1.0}
_SIZE = 0.24
"""From a mark's middle to its tip, in voxels."""
_TRIANGLE = np.array([[(1, 0), (-0.7, 1)], [(-0.7, 1), (-0.7, -1)], [(-0.7, -1), (1, 0)]])
# Each stroke's two ends, as (up, left) on the canvas.
_STROKES = {
    Mark.DOUBTFUL: np.array([[(1, 1), (-1, -1)], [(1, -1), (-1, 1)]]),
    Mark.LOWER_LIMIT: _TRIANGLE,
    Mark.UPPER_LIMIT: -_TRIANGLE,
}


def mark_lines(marks: np.ndarray, frame: DisplayFrame, axis: int, directions: Floats) -> Floats:
    """napari's vectors for marks (x, y, z). ``directions`` are as from `canvas_directions`."""
    placed, plane = frame.place(marks).array, list(in_plane(axis))
    to_mm = _SIZE * frame.step_mm[plane].min() * directions[:2, plane]
    lines = [np.zeros((0, 2, 3))]
    for mark, strokes in _STROKES.items():
        cells = np.argwhere(placed == mark)
        centres = (frame.origin_mm + frame.step_mm * cells)[:, plane]
        for index in np.unique(cells[:, axis]):
            segments = centres[cells[:, axis] == index, None, None] + strokes @ to_mm
            lines.append(vectors(segments, axis, index))
    return np.concatenate(lines)


class MarkLayer(QObject):
    """It is made when a map first needs it, and is then hidden rather than removed."""

    def __init__(self, state: State, stack: Stack) -> None:
        super().__init__(state)
        self._state, self._stack = state, stack
        for signal in (state.maps_changed, state.moment_changed, state.turned, state.plane_changed):
            signal.connect(self._draw)
        state.viewer.scene.camera.events.orientation.connect(self._draw)

    def _draw(self) -> None:
        state, scan, stack = self._state, self._state.scan, self._stack
        if scan is None:
            return stack.drop(MARKS)
        directions, axis = canvas_directions(state), sliced_axis(state.viewer)
        if not stack.settled or directions is None:
            return
        lines = np.zeros((0, 2, 3))
        if scan.shown and (layer := state.layer("map", scan.shown)):
            layer.events.visible.connect(self._draw)
            if layer.visible and (marks := state.drawing(scan.shown).marks).any():
                lines = mark_lines(marks, scan.frame, axis, directions)
        before = stack.layers.get(MARKS)
        if len(lines):
            place = line_options(scan.frame, axis)
            width = 0.25 * _SIZE * scan.frame.step_mm[list(in_plane(axis))].min()
            stack.put(MARKS, "vectors", lines, place, name="Marks", **_STYLE).edge_width = width
        if before is not None:
            stack.show(before, bool(len(lines)))
