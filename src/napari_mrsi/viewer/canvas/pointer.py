"""Clicks, keys and hovering on the canvas, and the text drawn over it."""

from collections.abc import Iterator
from functools import partial, update_wrapper
from typing import Any

import numpy as np
from napari.components.overlays import TextOverlay
from qtpy.QtCore import QObject, QTimer

from napari_mrsi.analysis.drawing import MARK_WORDS, Drawing, Mark
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import STATUS
from napari_mrsi.model.status import Status
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.viewer.canvas.placing import canvas_directions
from napari_mrsi.viewer.parts import readout
from napari_mrsi.viewer.state.state import State

_DRAG_PX = 4
_SIDES = ("top_center", "bottom_center", "middle_left", "middle_right")
_TITLE, _HOVER, _UNSEEN = "top_left", "bottom_left", "bottom_right"
_LETTERS = "0123456789./±:PCrATNtGhoIluxbvwn,V"
# The canvas's font has no triangles.
_MARK_NAMES = {
    Mark.DOUBTFUL: "cross",
    Mark.LOWER_LIMIT: "triangle up",
    Mark.UPPER_LIMIT: "triangle down",
}
# Each key's axis (up the canvas, to its left, or across the slices) and direction.
_KEYS = {
    "Up": (0, 1), "Down": (0, -1), "Left": (1, 1), "Right": (1, -1),
    "PageUp": (2, 1), "PageDown": (2, -1),
}  # fmt: skip


class Pointer(QObject):
    """Works whichever layer is selected, unless that layer's own tool is in use."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state, viewer = state, state.viewer
        self._hovered: Voxel | None = None
        self._drawn: Drawing | None = None
        for position in (*_SIDES, _TITLE, _HOVER, _UNSEEN):
            viewer.canvas.overlays[f"mrsi_{position}"] = TextOverlay(
                position=position, font_size=12 if position in _SIDES else 9
            )
        viewer.canvas.overlays[f"mrsi_{_UNSEEN}"].opacity = 0
        self._letters = _LETTERS
        self._lettering = QTimer(self, interval=150)
        self._lettering.timeout.connect(self._prepare_letters)
        state.scan_changed.connect(self._start_lettering)
        viewer.mouse_drag_callbacks.append(self._click)
        viewer.mouse_move_callbacks.append(self._hover)
        for key, (way, sign) in _KEYS.items():
            step = update_wrapper(partial(self._step, way, sign), self._step)  # napari wants a name
            viewer.bind_key(key, step, overwrite=True)
        state.anatomy_changed.connect(self._label_sides)
        state.scan_changed.connect(self._leave)
        state.maps_changed.connect(self._name_map)
        state.moment_changed.connect(self._name_map)
        state.turned.connect(self._label_sides)
        viewer.events.mouse_over_canvas.connect(self._leave)
        viewer.dims.events.order.connect(self._label_sides)
        viewer.dims.events.ndisplay.connect(self._label_sides)
        viewer.scene.camera.events.orientation.connect(self._label_sides)

    def _start_lettering(self) -> None:
        if self._letters:
            self._lettering.start()

    def _prepare_letters(self) -> None:
        """A letter's first use stalls the canvas, so a map's are drawn unseen, a few at a time."""
        few, self._letters = self._letters[:4], self._letters[4:]
        self._write(_UNSEEN, few)
        if not few:
            self._lettering.stop()

    def _write(self, position: str, text: str) -> None:
        overlay = self._state.viewer.canvas.overlays[f"mrsi_{position}"]
        overlay.text, overlay.visible = text, bool(text)

    def _voxel_under(self, event: Any) -> Voxel | None:
        scan = self._state.scan
        if scan is None or canvas_directions(self._state) is None:
            return None
        return scan.frame.voxel_at(event.position[-3:] @ self._state.turn.matrix)

    def _click(self, viewer: Any, event: Any) -> Iterator[None]:
        active = viewer.layers.selection.active
        if event.button != 1 or (active is not None and active.mode != "pan_zoom"):
            return
        start, voxel = np.array(event.pos), self._voxel_under(event)
        adding, dragged = "Shift" in event.modifiers, False
        yield
        while event.type == "mouse_move":
            dragged |= bool(np.linalg.norm(event.pos - start) > _DRAG_PX)
            yield
        if voxel is not None and not dragged:
            self._state.select(voxel, add=adding)

    def _step(self, way: int, sign: int, viewer: Any) -> None:
        scan, ways = self._state.scan, canvas_directions(self._state)
        if scan is None or ways is None:
            if way == 1:  # napari's own use of these keys
                axis = viewer.dims.last_used
                viewer.dims.set_current_step(axis, viewer.dims.current_step[axis] - sign)
            return
        axis = int(np.argmax(np.abs(ways[way]) + 1e-6 * way * np.arange(3)))  # the nearest
        cell = list(scan.frame.cell(scan.voxel))
        cell[axis] += sign * int(np.sign(ways[way, axis]))
        if 0 <= cell[axis] < scan.frame.shape[axis]:
            self._state.select(scan.frame.voxel(cell))

    def _hover(self, viewer: Any, event: Any) -> None:
        if (voxel := self._voxel_under(event)) != self._hovered:
            self._hovered = voxel
            self._read_out()

    def _leave(self) -> None:
        self._hovered = None
        self._read_out()

    def _read_out(self) -> None:
        scan, voxel, lines = self._state.scan, self._hovered, []
        if scan is not None and voxel is not None:
            lines = [
                readout.voxel_index(voxel),
                readout.voxel_position(scan.spectra.geometry, voxel),
            ]
            if (drawn := self._drawn) is not None:
                text = readout.map_value(drawn.map, voxel)
                if drawn.map.status[voxel] == Verdict.DOUBTFUL:
                    text += ", doubtful"
                if not drawn.is_drawn[voxel] and np.isfinite(drawn.map.value[voxel]):
                    text += " (hidden)"
                lines.append(text)
        self._write(_HOVER, "\n".join(lines))

    def _name_map(self) -> None:
        scan = self._state.scan
        title = "" if scan is None else " "  # a first map then need not wait for the overlay
        self._drawn = None
        if scan and scan.shown and (scan.shown in scan.overlays or scan.run is not None):
            self._drawn = self._state.drawing(scan.shown)
            title = f"{self._drawn.map.title} {scan.when(scan.shown)}".strip()
            if scan.run is not None and len(scan.runs) > 1 and scan.shown not in scan.overlays:
                title += f"\nrun {scan.run.name}"
            title += self._clipped(scan.shown)
            title += "".join(
                f"\n{_MARK_NAMES[mark]}: {words}"
                for mark, words in MARK_WORDS.items()
                if (self._drawn.marks == mark).any()
            )
            if scan.shown == STATUS:
                title += "".join(f"\n{status.value} {status.label}" for status in Status)
        self._write(_TITLE, title)
        self._read_out()

    def _clipped(self, name: str) -> str:
        """napari's colour bar has no arrows for values beyond its ends."""
        if (layer := self._state.layer("map", name)) is None or self._drawn is None:
            return ""
        layer.events.contrast_limits.connect(self._name_map)
        values, (low, high) = self._drawn.values, layer.contrast_limits
        slack = 1e-6 * (high - low)
        counts = {"above": np.sum(values > high + slack), "below": np.sum(values < low - slack)}
        return "".join(f"\n{count} {side} the scale" for side, count in counts.items() if count)

    def _label_sides(self) -> None:
        frame, ways, letters = self._state.frame, canvas_directions(self._state), [""] * 4
        if frame is not None and frame.geometry.positioned and ways is not None:
            letters = [frame.toward(sign * way) for way in ways[:2] for sign in (1, -1)]
        for position, text in zip(_SIDES, letters, strict=True):
            self._write(position, text)
