"""The line that stays in sight: the run, what is selected, its value ± SD and its status."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy
from superqt import QElidingLabel

from napari_mrsi.analysis.maps import named_map
from napari_mrsi.model.status import Status
from napari_mrsi.report.regions import headline
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import readout, widgets
from napari_mrsi.viewer.regions.measuring import measuring_of
from napari_mrsi.viewer.regions.rows import regions_of
from napari_mrsi.viewer.state.run import first_maps
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of

_WELCOME = "Open spectra or a sample to begin."


class StatusLine(QElidingLabel):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setWordWrap(True)
        self.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 3)
        self.setStyleSheet("QLabel { font-weight: bold; }")
        state.selection_changed.connect(self._follow_selection)
        for signal in (state.fit_changed, state.maps_changed, regions_of(state).changed):
            signal.connect(self._show)
        self._show()

    def _follow_selection(self) -> None:
        if not fitting_of(self._state).imminent:
            self._show()

    def _show(self) -> None:
        scan = self._state.scan
        self.setText(" · ".join(self._parts(scan)) if scan else _WELCOME)
        widgets.tip(self, self.text())

    def _parts(self, scan: OpenScan) -> list[str]:
        voxel, found = readout.voxel_index(scan.voxel), scan.fit_at(scan.voxel)
        if found is None:
            return [voxel, "not fitted"]
        name = scan.shown if scan.shown in scan.maps else first_maps(found.result)[0]
        run, lone = scan.run, scan.lone_fit
        region = regions_of(self._state).in_focus
        if (
            run
            and region
            and scan.shown == name
            and (rows := measuring_of(self._state).estimates(region, name))
        ):
            over = " over all frames" * bool(scan.when(name))
            return [run.name, region, headline(rows) + over]
        alone = lone is not None and lone.voxel == scan.voxel
        if lone is not None and alone:
            parts = [
                f"{found.result.settings.fitter}, {'alone' if lone.exact else 'preview'}",
                voxel,
            ]
        else:
            parts = [run.name if run else "", voxel]
        if found.result.values.status[found.voxel] <= Status.DOUBTFUL:
            try:
                shown, here = (
                    (named_map(found.result, name), found.voxel)
                    if alone or not run
                    else (self._state.drawing(name).map, scan.voxel)
                )
                parts.append(f"{name} {readout.map_value(shown, here)} {scan.when(name)}".strip())
            except MrsiError:  # a lone fit may lack a signal of the run's
                pass
        return [*parts, readout.voxel_status(*found, alone or not run or run.finished)]
