"""The workbench's top and bottom rows, which are always in sight."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QDockWidget, QMenu, QProgressBar, QPushButton, QWidget

from napari_mrsi.io.folders import file_stems
from napari_mrsi.io.images import read_image
from napari_mrsi.io.results import is_result
from napari_mrsi.report.planes import PLANES
from napari_mrsi.viewer.canvas.placing import sliced_axis
from napari_mrsi.viewer.canvas.planes import fit_view, show_plane
from napari_mrsi.viewer.files.exporting import export_figure, export_run
from napari_mrsi.viewer.files.open_dialogs import open_paths, pick_dimensions
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.state.opening import (
    Opened,
    distinct_names,
    read_any,
    result_folder,
    sample_paths,
)
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import GRID, fitting_of


class OpenBar(QWidget):
    """Opening, and which scan, anatomy and plane are in sight."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.open = widgets.button("Open", "Open spectra, an anatomy or a result.", lambda: None)
        self.menu = QMenu(self)
        for text, action in (
            ("Spectra…", partial(self._ask, widgets.ask_open, "spectra", read_any)),
            (
                "Spectra or an exam in a folder…",
                partial(self._ask, widgets.ask_folder, "spectra", read_any),
            ),
            ("Anatomy…", partial(self._ask, widgets.ask_open, "an anatomy", read_image)),
            (
                "Anatomy in a DICOM folder…",
                partial(self._ask, widgets.ask_folder, "an anatomy", read_image),
            ),
            ("Result folder…", partial(self._ask, widgets.ask_folder, "a result", read_any)),
            ("Sample: heart, ³¹P", partial(self._sample, "heart")),
            ("Sample: brain, ¹H", partial(self._sample, "brain")),
            ("Sample: exercising calf, ³¹P", partial(self._sample, "calf")),
            ("Pick among dynamics…", partial(pick_dimensions, state)),
            ("Close this scan", self._close),
        ):
            if text.startswith(("Sample: h", "Pick")):
                self.menu.addSeparator()
            self.menu.addAction(text).triggered.connect(widgets.guarded(action))
        self.open.setMenu(self.menu)
        self.scans = widgets.combo("The scan in sight.", lambda i: state.switch(state.scans[i]))
        self.anatomies = widgets.combo(
            "The anatomy under this scan.",
            lambda i: state.choose_anatomy([None, *state.anatomies][i]),
        )
        self.planes = widgets.combo(
            "The grid's own plane that is nearest to this one.", self._turn, 4
        )
        self.layers = widgets.button(
            "Layers",
            "Show or hide napari's list of layers, with their colours and the brush's size.",
            self._toggle_layers,
        )
        parts = (self.open, self.scans, self.anatomies, self.planes, self.layers)
        self.setLayout(widgets.row(*parts, stretch=[0, 1, 1]))
        state.anatomy_changed.connect(self._show)
        state.plane_changed.connect(self._show)
        self._show()

    def show_layers(self, shown: bool) -> None:
        for dock in self._layer_docks():
            dock.setVisible(shown)

    def put_layers_away(self) -> None:
        """Until they are asked for, here or in napari's Window menu."""
        self.show_layers(False)
        self._state.lists_layers = False
        for dock in self._layer_docks():
            dock.visibilityChanged.connect(self._listed)

    def _listed(self, shown: bool) -> None:
        if shown and not self._state.lists_layers:
            self._state.lists_layers = True
            self._state.maps_changed.emit()

    def _toggle_layers(self) -> None:
        self.show_layers(all(dock.isHidden() for dock in self._layer_docks()))

    def _layer_docks(self) -> list[QDockWidget]:
        docks = self.window().findChildren(QDockWidget)
        return [dock for dock in docks if dock.objectName() in ("layer list", "layer controls")]

    def _ask(
        self, ask: Callable[..., Path | None], what: str, read: Callable[[Path], Opened]
    ) -> None:
        if (path := ask(self, f"Open {what}")) is not None:
            open_paths(self._state, path, read=read)

    def _sample(self, name: str) -> None:
        open_paths(self._state, *sample_paths(name))

    def _close(self) -> None:
        scan = self._state.current
        question = f"Not yet exported for {scan.name}: {', '.join(scan.unsaved)}."
        if not scan.unsaved or widgets.confirm(self, question, "Close it anyway"):
            self._state.close_scan(scan)

    def _turn(self, axis: int) -> None:
        show_plane(self._state, axis)
        fit_view(self._state)

    def _show(self) -> None:
        state = self._state
        current = state.scans.index(state.scan) if state.scan in state.scans else -1
        self.scans.setPlaceholderText("no spectra")
        widgets.offer(self.scans, [scan.name for scan in state.scans], current)
        sources = [image.source for image in state.anatomies]
        chosen = 1 + sources.index(state.anatomy.source) if state.anatomy else 0
        widgets.offer(self.anatomies, ["no anatomy", *distinct_names(sources)], chosen)
        widgets.offer(self.planes, PLANES, sliced_axis(state.viewer))
        self.planes.setEnabled(state.frame is not None)


class ActionBar(QWidget):
    """Fit, progress, Cancel, Figure and Export."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.fit_grid = widgets.button(
            "Fit grid", "Fit every voxel, and keep that as a new run.", fitting_of(state).fit_grid
        )
        self.fit_grid.setStyleSheet("QPushButton { padding: 4px 16px; font-weight: bold; }")
        self.fit_voxel = widgets.button(
            "Fit voxel",
            "Try the settings on the selected voxel alone.",
            self._fit_voxel,
        )
        self.progress = QProgressBar()
        self.progress.setTextVisible(True)
        self.progress.setStyleSheet("QProgressBar { text-align: center; }")
        self.cancel = widgets.button("Cancel", "Stop. Earlier runs are kept.", state.tasks.cancel)
        self.figure = widgets.button(
            "Figure…",
            "The figure for a paper: the map in sight, the selected voxel or region, its fit and "
            "its value ± SD. Its width is set in Maps.",
            self._save_figure,
        )
        self.export: QPushButton = widgets.button(
            "Export…",
            "Write this run's result folder: table, maps, spectra as NIfTI-MRS, and report.",
            self._export,
        )
        parts = (
            self.fit_grid,
            self.fit_voxel,
            self.progress,
            self.cancel,
            None,
            self.figure,
            self.export,
        )
        self.setLayout(widgets.row(*parts, stretch=[0, 0, 1000]))
        for signal in (state.tasks.changed, state.runs_changed, state.maps_changed):
            signal.connect(self._show)
        self._show()

    def _fit_voxel(self) -> None:
        self._state.focus_on_region(False)
        fitting_of(self._state).fit_voxel()

    def _save_figure(self) -> None:
        name = file_stems([self._state.current.shown or "map"])[0] + ".png"
        kinds = "PNG (*.png);;SVG (*.svg);;PDF (*.pdf);;TIFF (*.tif)"
        if (path := widgets.ask_save(self, "Save the figure", name, kinds)) is not None:
            export_figure(self._state, path)

    def _export(self) -> None:
        run = fitting_of(self._state).finished_run()
        name = f"mrsi-{run.result.settings.fitter}"
        if (folder := widgets.ask_save(self, "Name the result folder", name)) is None:
            return
        folder = result_folder(folder) or folder
        earlier = is_result(folder)
        if not earlier or widgets.confirm(self, f"{folder} holds an earlier result.", "Replace it"):
            export_run(self._state, folder, overwrite=earlier)

    def _show(self) -> None:
        scan, running = self._state.scan, self._state.tasks.running
        task = next((each for each in reversed(running.values()) if not each.quiet), None)
        self.fit_grid.setEnabled(scan is not None and GRID not in running)
        self.fit_voxel.setEnabled(scan is not None)
        self.figure.setEnabled(bool(scan and scan.shown))
        self.export.setEnabled(bool(scan and scan.run and scan.run.finished))
        self.progress.setVisible(task is not None)
        self.cancel.setVisible(task is not None)
        if task is not None:
            # A bar with no end shows no text, and the text is what tells of a long first compile.
            self.progress.setRange(0, max(task.total, 1))
            self.progress.setValue(task.done)
            doing = task.doing[:1].upper() + task.doing[1:].replace("%", "%\u200b")
            self.progress.setFormat(f"{doing}: %p%" if task.total else f"{doing}…")
            widgets.tip(self.progress, doing)
