"""The one state object of a napari viewer. Panels and layers observe it and never each other."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QObject, Signal

from napari_mrsi.analysis.drawing import Drawing, MapFilter, drawing
from napari_mrsi.analysis.first_look import TOTAL_SIGNAL
from napari_mrsi.fitters import fitter_named
from napari_mrsi.model.geometry import Image, Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.report.planes import DisplayFrame, Placed, Turn
from napari_mrsi.report.traces import DisplaySettings
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm, at_offset
from napari_mrsi.viewer.state.new_scan import new_scan
from napari_mrsi.viewer.state.opening import prior_for
from napari_mrsi.viewer.state.run import LoneFit, Run, first_maps
from napari_mrsi.viewer.state.scan import MOST_SELECTED, OpenScan, Overlay, VoxelExtent, same_grid
from napari_mrsi.viewer.state.tasks import Tasks
from napari_mrsi.viewer.state.writing import write

if TYPE_CHECKING:
    from napari import Viewer
    from napari.layers import Layer

    from napari_mrsi.analysis.regions.table import Measured

OWNER_KEY = "napari-mrsi: owner"
_NO_OVERLAYS: Mapping[str, Overlay] = MappingProxyType({})


class State(QObject):
    """What is open in one viewer. Get it from `session.state_of`.

    `scan` (an `OpenScan`, or None) is read-only. The methods here change it, and emit the signals:
    those in the table carry out a user's choice, and those in the past tense take in the outcome
    of background work. Connect signals to methods of widgets, not to lambdas, so that they are
    disconnected when the widget goes. Methods raise `MrsiError`: see `notify.reporting`.

    ==========================  =================================================================
    To read                     To change
    ==========================  =================================================================
    scan.data, .spectra         the setting ``grid_shift``
    scan.anatomy                `set_anatomy`
    scan.voxel, .voxels         `select`
    scan.settings               `change_settings`
    scan.prior                  `set_prior`; ``change_settings(prior=name)`` for a preset or file
    scan.mask                   `set_mask`
    scan.runs, .run             ``fitting.fit_grid()``, `show_run`, `remove_run`
    scan.fit_at(voxel)          ``fitting.fit_voxel()``; ``fitting.set_live(True)`` keeps refitting
    scan.shown, `drawing`       `show_map` for a run's map, `add_map` for any other, `remove_map`
    scan.reference              `choose_reference`
    scan.region_in_focus        `focus_on_region`; `select` takes the focus back
    filter, display             `set_filter`, `set_display`
    ==========================  =================================================================

    ``fitting`` is what `fitting.fitting_of` gives.

    Long work goes through ``tasks.start(name, function, on_done)``, which gives it the progress
    bar, Cancel and error notifications. Layers are placed in ``scan.frame``, in mm, by
    `canvas.placing.layer_options`. napari's world is that frame after ``turn``.

    Attributes
    ----------
    scan_changed
        Another scan is current, or its grid has moved. The next five follow it.
    anatomy_changed, selection_changed, settings_changed, runs_changed, maps_changed
        ``settings_changed`` covers the prior and the mask; ``maps_changed`` covers the filter.
    fit_changed
        ``scan.fit_at(scan.voxel)`` may have changed, other than by a change of selection.
    moment_changed
        Another frame of a time course is in sight. ``fit_changed`` follows.
    spectrum_clicked
        The ppm of a click in the spectrum's plot, on the data's own axis.
    turned
        ``turn`` has changed.
    panel_wanted
        The title of a panel to bring to the front.
    """

    scan_changed = Signal()
    scan_closing = Signal(object)
    anatomy_changed = Signal()
    selection_changed = Signal()
    settings_changed = Signal()
    runs_changed = Signal()
    maps_changed = Signal()
    fit_changed = Signal()
    moment_changed = Signal()
    extent_changed = Signal()
    display_changed = Signal()
    plane_changed = Signal()
    turned = Signal()
    panel_wanted = Signal(str)
    spectrum_clicked = Signal(float)

    def __init__(self, viewer: "Viewer") -> None:
        super().__init__()
        self.viewer = viewer
        self._scans: tuple[OpenScan, ...] = ()
        self._scan: OpenScan | None = None
        self.anatomies: list[Image] = []
        self.filter = MapFilter()
        self.display = DisplaySettings()
        self.turn = Turn(0)
        self.placed_anatomy: Placed | None = None
        self.matches_broadening = True
        self.lists_layers = True  # whether the user has had napari's list of layers in sight
        self.dragging: Literal["grid", "anatomy"] | None = None
        self.tasks = Tasks()
        self.observers: tuple[QObject, ...] = ()
        self._lone_anatomy: Image | None = None
        self._drawn: tuple[tuple, Drawing] | None = None
        viewer.dims.events.order.connect(self._turned)
        viewer.dims.events.point.connect(self._slid)

    @property
    def scans(self) -> tuple[OpenScan, ...]:
        return self._scans

    @property
    def scan(self) -> OpenScan | None:
        """The scan in sight."""
        return self._scan

    @property
    def current(self) -> OpenScan:
        """`scan`, for actions that need one."""
        if self.scan is None:
            raise MrsiError("No scan is open", "Open spectra first, or try File > Open Sample")
        return self.scan

    @property
    def anatomy(self) -> Image | None:
        return self._lone_anatomy if self.scan is None else self.scan.anatomy

    @property
    def frame(self) -> DisplayFrame | None:
        """The scan's frame or, until there is one, the anatomy's own."""
        if self.scan is not None:
            return self.scan.frame
        return None if self.anatomy is None else DisplayFrame.of(self.anatomy.geometry)

    def add(self, opened: Spectra | Image | FitResult, folder: Path | None = None) -> None:
        """Take in a scan, an anatomy for the current scan, or a result (read from ``folder``)."""
        if isinstance(opened, Image):
            self.choose_anatomy(opened)
        else:
            scan = new_scan(opened, folder, self._lone_anatomy, [s.name for s in self.scans])
            self._scans, self._lone_anatomy = (*self.scans, scan), None
            self.switch(scan)
        for line in opened.warnings:
            notify.warn(line)

    def switch(self, scan: OpenScan | None) -> None:
        self._scan, self._drawn = scan, None
        self._announce()

    def close_scan(self, scan: OpenScan) -> None:
        self.scan_closing.emit(scan)
        self._scans = tuple(other for other in self.scans if other is not scan)
        self.switch(self.scan if self.scan is not scan else next(reversed(self.scans), None))

    def grids_deleted(self, deleted: Sequence[OpenScan], next_scan: OpenScan | None) -> None:
        """Close the scans whose grid layers were deleted, unless they have unsaved runs."""
        self._scan = None  # so that a fit that is withdrawn draws nothing
        for scan in deleted:
            self.scan_closing.emit(scan)
        self._scans = tuple(
            scan for scan in self.scans if scan not in deleted or "results" in scan.unsaved
        )
        self.switch(next_scan)

    def show_shifted(self, shifted: Spectra | None) -> None:
        """Show the data on the grid of the next fit, in place of any run."""
        write(self.current, shifted=shifted, run=None, lone_fit=None, overlays=_NO_OVERLAYS)
        self._announce()

    def choose_anatomy(self, image: Image | None) -> None:
        """The same file stays where it was moved to. Another leaves the regions where they are."""
        before, offset_mm = self.anatomy, anatomy_offset_mm(self.anatomy)
        if image is not None and before is not None and image.source == before.source:
            image = at_offset(image, offset_mm)
        elif (
            self.scan and self.scan.regions and not np.allclose(offset_mm, anatomy_offset_mm(image))
        ):
            notify.warn("The two anatomies were not moved alike. Check where the regions lie")
        self.set_anatomy(image)

    def set_anatomy(self, image: Image | None) -> None:
        if image is not None:
            self.anatomies = [a for a in self.anatomies if a.source != image.source] + [image]
        if self.scan is None:
            self._lone_anatomy = image
        else:
            write(self.scan, anatomy=image)
        self.anatomy_changed.emit()

    def select(self, voxel: Voxel, *, add: bool = False) -> None:
        """Select one voxel; with ``add``, put it into the selection or take it out."""
        scan = self.current
        x, y, z = map(int, voxel)
        others = tuple(each for each in scan.voxels if add and each != (x, y, z))
        taken_out = others and len(others) < len(scan.voxels)
        voxels = others if taken_out else (*others, (x, y, z))[-MOST_SELECTED:]
        write(scan, chosen_voxels=voxels, region_in_focus=False)
        self.selection_changed.emit()

    def focus_on_region(self, in_focus: bool) -> None:
        """Whether read-outs and figures are of the chosen region, and not of the voxel."""
        write(self.current, region_in_focus=in_focus)

    def choose_reference(self, region_name: str | None) -> None:
        write(self.current, reference=region_name)

    def change_settings(self, **changes: Any) -> None:
        """Change fields of `FitSettings`. Naming a prior reads it, and drops any edits."""
        scan = self.current
        fitter = changes.get("fitter", scan.settings.fitter)
        settings = scan.settings.overridden({"fitter": fitter}).replace(**changes)
        old = scan.settings
        if fitter_named(fitter).takes_basis != fitter_named(old.fitter).takes_basis and old.ratios:
            settings = settings.replace(ratios=changes.get("ratios", ()))
            notify.inform("The ratios were reset, since a basis set names its signals otherwise")
        if "prior" in changes:
            write(scan, prior=prior_for(settings.prior, scan.data), prior_edited=False)
        write(scan, settings=settings)
        self.settings_changed.emit()

    def set_prior(self, prior: PriorKnowledge) -> None:
        """Use edited prior knowledge."""
        write(self.current, prior=prior, prior_edited=True)
        self.settings_changed.emit()

    def set_mask(self, mask: NDArray[np.bool_] | None) -> None:
        write(self.current, mask=mask)
        self.settings_changed.emit()

    def show_run(self, run: Run | None, scan: OpenScan | None = None) -> None:
        """Make a run current, and with it the grid that it was fitted on."""
        scan = scan or self.current
        before = scan.spectra.geometry
        another = run is not scan.run
        write(scan, run=run, lone_fit=None)
        if run is not None:
            if run.measured_for is None and run.result.measured and not scan.regions:
                write(scan, arriving=scan.arriving or run.result)
            # In a list of peaks Cr is all of creatine, and in a basis set a part of it.
            alike = (run.result.basis is None) == scan.maps_are_of_peaks
            known = [name for name in scan.maps if alike and run.has_map(name)]
            maps = tuple(dict.fromkeys([*first_maps(run.result), *known]))
            write(scan, maps=maps, maps_are_of_peaks=run.result.basis is None)
            if scan.shown not in (*scan.maps, *(() if another else scan.overlays)):
                write(scan, shown=scan.maps[0])
        elif scan.shown not in scan.overlays and TOTAL_SIGNAL in scan.overlays:
            write(scan, shown=TOTAL_SIGNAL)
        if not same_grid(before, scan.spectra.geometry):
            write(scan, overlays=_NO_OVERLAYS)
            self._announce()
        else:
            self.runs_changed.emit()
            self.maps_changed.emit()
            self.fit_changed.emit()

    def add_run(self, result: FitResult) -> None:
        """Keep and show a finished fit of the current scan's data, made from files alone."""
        self.use_settings_of(self.run_arrived(self.current, Run("", result, from_files=True)))

    def use_settings_of(self, run: Run) -> None:
        scan = self.current
        write(
            scan,
            settings=scan.settings_like(run),
            prior=run.result.prior or scan.prior,
            prior_edited=run.result.prior is not None and not run.from_files,
        )
        self.settings_changed.emit()

    def remove_run(self, run: Run) -> None:
        scan = next(scan for scan in self.scans if run in scan.runs)
        write(scan, runs=tuple(other for other in scan.runs if other is not run))
        if scan.run is run:
            self.show_run(next(reversed(scan.runs), None), scan)
        else:
            self.runs_changed.emit()

    def drawing(self, name: str, *, whole: bool = False) -> Drawing:
        """A map of the current scan as it is drawn: in the frame in sight, unless ``whole``."""
        scan = self.current
        if name in scan.overlays:
            return drawing(scan.overlays[name].map)
        if scan.run is None:
            raise MrsiError("There is no fit to make a map from", "Press Fit grid first")
        # Each panel asks for the map in sight, and a large grid's takes a while.
        if self._drawn is None or self._drawn[0] != (scan.run.result, name, self.filter):
            self._drawn = (scan.run.result, name, self.filter), scan.run.drawing(name, self.filter)
        drawn = self._drawn[1]
        if whole or drawn.values.ndim == 3:
            return drawn
        return drawn.part(np.s_[..., min(scan.moment, scan.n_frames - 1)])

    def layer(self, kind: str, which: Any = None) -> "Layer | None":
        """One of the plugin's layers: ``("anatomy",)``, ``("map", name)`` or ``("grid", scan)``."""
        owners = ((each, each.metadata.get(OWNER_KEY)) for each in self.viewer.layers)
        return next((each for each, owner in owners if owner and owner[1] == (kind, which)), None)

    def show_map(self, text: str) -> None:
        """Bring a map into sight: one of the overlays, or whatever `named_map` understands."""
        scan = self.current
        name = self.drawing(text).map.name
        is_new = name not in (*scan.maps, *scan.overlays)
        write(scan, shown=name, maps=(*scan.maps, name) if is_new else scan.maps)
        self.maps_changed.emit()

    def add_map(
        self,
        shown: Map,
        colormap: str = "viridis",
        limits: tuple[float, float] | None = None,
        *,
        replacing: str | None = None,
    ) -> None:
        """Show values on the grid of ``scan.spectra``, in place of any named ``replacing``."""
        _drop_overlay(self.current, replacing or shown.name)
        _put_overlay(self.current, Overlay(shown, colormap, limits))
        self.show_map(shown.name)

    def remove_map(self, name: str) -> None:
        scan = self.current
        _drop_overlay(scan, name)
        write(scan, maps=tuple(other for other in scan.maps if other != name))
        if scan.shown == name:
            write(scan, shown=next(iter(scan.maps), None) if scan.run else None)
        self.maps_changed.emit()

    def set_filter(self, **changes: Any) -> None:
        self.filter = self.filter.replace(**changes)
        self.maps_changed.emit()

    def set_display(self, **changes: Any) -> None:
        self.display = self.display.replace(**changes)
        self.display_changed.emit()

    def match_broadening(self) -> None:
        """Draw the spectra with the broadening that suits them, unless the user has set theirs."""
        if self.matches_broadening and self.scan and self.scan.matched_hz is not None:
            self.set_display(broadening_hz=self.scan.matched_hz)

    def signal_mapped(self, broadening_hz: float, voxel: Voxel, signal: Overlay | None) -> None:
        """The current scan was looked at. Only the first look picks its broadening and voxel."""
        scan = self.current
        is_first_look = scan.matched_hz is None
        if is_first_look:
            write(scan, matched_hz=broadening_hz)
        self.match_broadening()
        if is_first_look and not scan.chosen_voxels:
            self.select(voxel)
        if signal is not None:
            _put_overlay(scan, signal)
            if scan.shown not in scan.map_names:
                write(scan, shown=TOTAL_SIGNAL)
            self.maps_changed.emit()

    def extent_found(self, scan: OpenScan, extent: VoxelExtent) -> None:
        write(scan, extent=extent)
        self.extent_changed.emit()

    def voxel_fitted(self, scan: OpenScan, fit: LoneFit | None) -> None:
        """A fit of one voxel has ended; with None, in nothing that can be shown."""
        write(scan, lone_fit=fit)
        self.fit_changed.emit()

    def run_arrived(self, scan: OpenScan, unnamed: Run) -> Run:
        """A fit of the grid has its first results. Gives the run as it is kept and shown."""
        run = replace(unnamed, name=scan.run_name(unnamed.result.settings.fitter))
        write(scan, runs=(*scan.runs, run))
        self.show_run(run, scan)
        return run

    def run_advanced(self, scan: OpenScan, run: Run, latest: Run) -> None:
        """More of a run's voxels are fitted, or all. ``latest`` has their maps worked out."""
        write(run, result=latest.result, finished=latest.finished)
        if run.finished:
            self.show_run(run, scan)
        elif scan is self.scan and scan.run is run:
            self.maps_changed.emit()
            self.fit_changed.emit()

    def run_exported(
        self, scan: OpenScan, run: Run, folder: Path, result: FitResult, study: tuple
    ) -> None:
        """``result`` has the export's messages, and ``study`` is the scan's as it was written."""
        write(run, folder=folder, result=result)
        write(scan, saved=study)
        self.runs_changed.emit()
        self.maps_changed.emit()
        self.fit_changed.emit()

    def regions_read(self, fingerprint: frozenset) -> None:
        """The current scan's layers were read, after one of them had changed."""
        write(self.current, regions=fingerprint)

    def regions_restored(self, fingerprint: frozenset, reference: str | None) -> None:
        """The regions of the current scan's ``arriving`` result have their layers."""
        scan = self.current
        write(scan, regions=fingerprint, reference=reference, arriving=None)
        write(scan, saved=scan.study)
        self.maps_changed.emit()

    def regions_measured(
        self, scan: OpenScan, run: Run, measured_for: tuple, measured: "Measured | None" = None
    ) -> None:
        """A run has its regions' values: ``measured``, or else those that it came with."""
        write(run, measured_for=measured_for)
        if measured is not None:
            write(run, result=measured.result, means=measured.means)
            if scan is self.scan and run is scan.run:
                self.show_run(run)

    def _turned(self) -> None:
        self.plane_changed.emit()

    def _slid(self) -> None:
        scan, dims = self.scan, self.viewer.dims
        if scan and scan.n_frames and dims.ndim > 3 and scan.moment != round(dims.point[-4]):
            write(scan, moment=max(round(dims.point[-4]), 0))
            self.moment_changed.emit()
            self.fit_changed.emit()

    def _announce(self) -> None:
        for signal in (
            *(self.scan_changed, self.anatomy_changed, self.selection_changed),
            *(self.settings_changed, self.runs_changed, self.maps_changed),
        ):
            signal.emit()


def _put_overlay(scan: OpenScan, overlay: Overlay) -> None:
    write(scan, overlays=MappingProxyType({**scan.overlays, overlay.map.name: overlay}))


def _drop_overlay(scan: OpenScan, name: str) -> None:
    kept = {other: overlay for other, overlay in scan.overlays.items() if other != name}
    write(scan, overlays=MappingProxyType(kept))
