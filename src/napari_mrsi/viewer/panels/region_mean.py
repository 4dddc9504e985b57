"""The window that shows the fit of a region's mean spectrum."""

import numpy as np
from qtpy.QtWidgets import QWidget

from napari_mrsi.io.scans.files import write_spectra
from napari_mrsi.io.sheets import write_sheet
from napari_mrsi.model.regions import RegionValue
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.value_text import with_unit
from napari_mrsi.report.regions import cell
from napari_mrsi.report.traces import axis_offsets, traces, usual_range
from napari_mrsi.viewer.parts import notify, readout, widgets
from napari_mrsi.viewer.parts.plot import SpectrumPlot
from napari_mrsi.viewer.parts.popout import Popout
from napari_mrsi.viewer.state.state import State


class MeanWindow(Popout):
    """It keeps the fit that it was given, whatever changes in the main window."""

    def __init__(self, owner: QWidget, state: State) -> None:
        self._state, self._region = state, ""
        self.result: FitResult | None = None
        self._voxel = 0, 0, 0
        self.heading = widgets.label(wrap=True)
        self.plot = SpectrumPlot(state.viewer)
        self.values = widgets.Table(
            ("Signal", "Value ± SD"), "Ratios, and amplitudes in the data's units, with one SD."
        )
        self.values.setMinimumWidth(370)
        self.save = widgets.button(
            "Save…", "Save the values as CSV or XLSX, or the spectrum as NIfTI-MRS.", self._save
        )
        layout = widgets.column(
            widgets.row(self.heading, self.save, stretch=[1]),
            widgets.row(self.plot, self.values, stretch=[5, 2]),
            stretch=[0, 1],
        )
        super().__init__(owner, "Mean spectrum", layout, 0.75)
        state.display_changed.connect(self._draw)
        self.plot.box.reset.connect(self._reset_range)

    def show_fit(self, region: str, means: FitResult, number: int, rows: list[RegionValue]) -> None:
        """``rows`` are the region's for this method, and ``number`` its place among the means."""
        self._region, self.result, self._voxel, self._rows = region, means, (number, 0, 0), rows
        status = readout.voxel_status(means, self._voxel)
        how = f"The mean of {rows[0].voxels} aligned voxels, each weighted by its overlap."
        self.heading.setText(f"{region}  ·  {means.settings.fitter}  ·  {status}\n{how}")
        self.values.fill([(row.map, with_unit(cell(row), row.unit)) for row in rows])
        self._reset_range()
        self._draw()
        self.present()

    def _reset_range(self) -> None:
        if self.result is not None:
            sampling = self.result.data.sampling
            low, high = sampling.ppm_axis()[[0, -1]]
            self.plot.set_range(usual_range(sampling, self.result.prior), (low, high))

    def _draw(self) -> None:
        if (result := self.result) is None:
            return
        display, seen = self._state.display, usual_range(result.data.sampling, result.prior)
        drawn = traces(result.data, np.array(self._voxel[:1]), display, seen, result, detail=True)
        shifts, sizes = result.values.shift_ppm[self._voxel], result.values.amplitude[self._voxel]
        shifts = shifts - axis_offsets(result, np.array(self._voxel[:1]), display)
        peaks = {
            result.metabolites[i]: float(shifts[i]) for i in np.argsort(-sizes) if sizes[i] > 0
        }
        self.plot.draw(drawn, (), peaks if display.labels else None, components=display.components)

    def _save(self) -> None:
        kinds = "CSV (*.csv);;Excel (*.xlsx);;NIfTI-MRS (*.nii.gz)"
        path = widgets.ask_save(self, "Save the mean spectrum's fit", "mean.csv", kinds)
        if path is None or self.result is None:
            return
        if path.name.lower().endswith((".nii", ".nii.gz")):
            data = self.result.data
            write_spectra(data.alone((0, 0, 0), data.fid(self._voxel)), path)
        else:
            write_sheet(path, RegionValue._fields, self._rows)
        notify.inform(f"Saved as {path}")
