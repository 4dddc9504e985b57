"""Two small views that cut through the selected voxel, across the canvas's plane."""

from typing import Any

import numpy as np
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtGui import QTransform
from qtpy.QtWidgets import QWidget

from napari_mrsi.analysis.drawing import Mark
from napari_mrsi.model.arrays import Floats
from napari_mrsi.report.planes import PLANES, Placed, Turn, in_plane
from napari_mrsi.viewer.canvas import placing
from napari_mrsi.viewer.canvas.scene import GRID_STYLE
from napari_mrsi.viewer.canvas.turning import turn_for
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.plot import pg
from napari_mrsi.viewer.parts.theme import SELECTION_COLOURS
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

_SURROUND, _LEAST_MM = 1.2, 150.0
_AFTER_THE_SPECTRUM_MS = 130
_LABELS = {"top": (0.5, 0), "bottom": (0.5, 1), "left": (0, 0.5), "right": (1, 0.5), "name": (0, 0)}


class SidePlane(pg.GraphicsView):
    """``turn`` is how it lies; ``box`` is in mm, to the right and up."""

    def __init__(self, state: State) -> None:
        super().__init__(background="black")
        self._state, self.turn = state, Turn(0)
        self.box = pg.ViewBox(lockAspect=True, enableMouse=False, enableMenu=False)
        self.setCentralItem(self.box)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setStyleSheet("padding: 0px;")
        self.setMinimumSize(80, 80)
        widgets.tip(self, "Another plane through the selected voxel. Click a voxel to select it.")
        self.anatomy, self.map = (pg.ImageItem(axisOrder="row-major") for _ in range(2))
        pens = {"grid": (f"{GRID_STYLE['edge_color']}70", 1), "excited": ("w", 1)}
        self.lines = {
            name: pg.PlotCurveItem(pen=pg.mkPen(colour, width=width), antialias=True)
            for name, (colour, width) in (pens | {"voxel": (SELECTION_COLOURS[0], 2)}).items()
        }
        for item in (self.anatomy, self.map, *self.lines.values()):
            self.box.addItem(item, ignoreBounds=True)
        self.labels = {side: pg.TextItem(color="w", anchor=at) for side, at in _LABELS.items()}
        for label in self.labels.values():
            label.setParentItem(self.box)
        self.box.sigResized.connect(self._place_labels)
        self.scene().sigMouseClicked.connect(self._clicked)

    def show_plane(self, scan: OpenScan, axis: int) -> None:
        state, frame = self._state, scan.frame
        self.turn = turn = turn_for(state, axis)
        depth_mm, index = frame.centre_mm(scan.voxel)[axis], frame.cell(scan.voxel)[axis]
        under, over = state.layer("anatomy"), state.layer("map", scan.shown) if scan.shown else None
        self.anatomy.setVisible(bool(under and state.placed_anatomy))
        if under and (placed := state.placed_anatomy):
            if placed.array.ndim == 4:
                placed = placed._replace(array=placed.array[placing.cine_frame(state)])
            self.anatomy.setImage(
                self._laid(self.anatomy, placed, depth_mm), levels=under.contrast_limits
            )
        self.map.setVisible(bool(over and over.visible))
        if over and scan.shown:
            drawn = state.drawing(scan.shown)  # there is no room for marks here
            values = self._laid(
                self.map,
                frame.place(np.where(drawn.marks == Mark.DOUBTFUL, np.nan, drawn.values)),
                depth_mm,
            )
            low, high = over.contrast_limits
            colours = over.colormap.map(
                np.clip(np.nan_to_num(values.ravel() - low) / (high - low), 0, 1)
            )
            colours[:, 3] = over.opacity * np.isfinite(values.ravel())
            self.map.setImage(colours.reshape(*values.shape, 4), levels=(0, 1))
        lines = {
            "grid": placing.grid_lines(frame, axis),
            "excited": placing.excited_outline(frame, axis, scan.spectra),
            "voxel": placing.voxel_outline(frame, axis, scan.voxel),
        }
        for name, vectors in lines.items():
            ends = (
                np.zeros((0, 3))
                if vectors is None
                else vectors[vectors[:, 0, axis] == index].cumsum(axis=1)
            )
            self.lines[name].setData(*self.to_picture(ends.reshape(-1, 3)).T, connect="pairs")
        size = np.abs(turn.ways[::-1]) @ (frame.step_mm * frame.shape) * _SURROUND
        reach = np.outer(np.maximum(size, _LEAST_MM * bool(under)), (-0.5, 0.5))
        x, y = self.to_picture(frame.middle_mm)[:, None] + reach
        self.box.setRange(xRange=x, yRange=y, padding=0)
        texts = {"name": PLANES[axis], **frame.sides(turn)}
        for side, label in self.labels.items():
            label.setText(texts.get(side, ""))

    def to_picture(self, positions_mm: Floats) -> Floats:
        return positions_mm[..., in_plane(self.turn.axis)[::-1]] @ self.turn.to_picture.T

    def _laid(self, item: Any, placed: Placed, depth_mm: float) -> np.ndarray:
        """A section, for an image that is put in its place."""
        picture, (left, right, low, high) = placed.section(self.turn.axis, depth_mm)
        matrix = self.turn.to_picture
        steps = matrix * [(right - left) / picture.shape[1], (high - low) / picture.shape[0]]
        item.setTransform(QTransform(*steps.T.ravel(), *matrix @ (left, low)))
        return picture

    def _place_labels(self) -> None:
        for side, (across, down) in _LABELS.items():
            self.labels[side].setPos(across * self.box.width(), down * self.box.height())

    def _clicked(self, event: Any) -> None:
        if (scan := self._state.scan) is not None and event.button() == Qt.MouseButton.LeftButton:
            point = self.box.mapSceneToView(event.scenePos())
            position, plane = scan.frame.centre_mm(scan.voxel), in_plane(self.turn.axis)[::-1]
            position[list(plane)] = (point.x(), point.y()) @ self.turn.to_picture
            if (voxel := scan.frame.voxel_at(position)) is not None:
                self._state.select(
                    voxel, add=bool(event.modifiers() & Qt.KeyboardModifier.ShiftModifier)
                )


class SidePlanes(QWidget):
    """Hidden for an anatomy of one slice, and for one slice of voxels with no anatomy."""

    toggled = Signal()

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.views = [SidePlane(state) for _ in range(2)]
        self.setLayout(widgets.column(*self.views))
        self.hide()
        self._timer = QTimer(self, singleShot=True, interval=_AFTER_THE_SPECTRUM_MS)
        self._timer.timeout.connect(self._draw)
        changes = (
            state.selection_changed,
            state.maps_changed,
            state.moment_changed,
            state.plane_changed,
            state.display_changed,
        )
        for signal in (state.anatomy_changed, *changes):
            signal.connect(self._timer.start)
        self._timer.start()

    def _soon(self) -> None:
        if pg.Qt.isQObjectAlive(self):
            self._timer.start()

    def _draw(self) -> None:
        state, scan = self._state, self._state.scan
        wanted = scan is not None and 1 not in (state.anatomy or scan.spectra).geometry.shape
        if wanted == self.isHidden():
            self.setVisible(wanted)
            self.toggled.emit()
        if wanted and scan is not None:
            for view, axis in zip(
                self.views, in_plane(placing.sliced_axis(state.viewer)), strict=True
            ):
                view.show_plane(scan, axis)
            for layer in filter(None, (state.layer("anatomy"), state.layer("map", scan.shown))):
                for name in ("contrast_limits", "colormap", "opacity"):
                    layer.events[name].connect(self._soon)
