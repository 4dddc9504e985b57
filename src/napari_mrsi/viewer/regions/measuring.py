"""Keeps the regions' values, and the voxel's true extent, in step with the run in sight."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from qtpy.QtCore import QObject

from napari_mrsi.analysis.regions.table import Measured, with_regions
from napari_mrsi.model.fit import checked_ratios
from napari_mrsi.model.regions import Labels, RegionValue
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.apodisation import as_measured
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.point_spread import about_point_spread, with_point_spread
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import PointSpreadName
from napari_mrsi.viewer.regions.layers import fingerprint
from napari_mrsi.viewer.regions.rows import regions_of
from napari_mrsi.viewer.state.run import Run
from napari_mrsi.viewer.state.scan import OpenScan, VoxelExtent
from napari_mrsi.viewer.state.state import State

MEASURING, _SPREAD = "Measuring the regions", "Finding the point spread"


def with_shown_ratios(scan: OpenScan, run: Run) -> FitResult:
    """A run's result, with the ratio maps that were made after the fit among its own."""
    result = run.result
    ratios = list(result.settings.ratios)
    for name in scan.maps:
        try:
            ratios += checked_ratios((name,), result.names)
        except MrsiError:  # some other kind of map
            continue
    return replace(result, settings=result.settings.replace(ratios=tuple(dict.fromkeys(ratios))))


class Measuring(QObject):
    """``run.result`` holds the regions' values. They are only shown while `is_current`."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state, self._regions = state, regions_of(state)
        self._asked: tuple | None = None
        self._spread_of: tuple | None = None
        for signal in (self._regions.changed, state.maps_changed, state.settings_changed):
            signal.connect(self._follow)
        for signal in (state.runs_changed, state.settings_changed):
            signal.connect(self._find_extent)

    def is_current(self, scan: OpenScan, run: Run) -> bool:
        return run.measured_for == self._key(scan, run)

    def estimates(self, name: str, of_map: str) -> list[RegionValue]:
        """A region's values of a map in the run in sight; none until known."""
        scan = self._state.current
        rows = scan.run.result.regions if scan.run and self.is_current(scan, scan.run) else ()
        return [row for row in rows if row[:2] == (name, of_map)]

    def task(self, scan: OpenScan, run: Run, *, again: bool = False) -> Callable[[Work], Measured]:
        """What gives the run with the regions as they are now, on any thread."""
        result, labels = with_shown_ratios(scan, run), list(self._regions.content.labels)
        if self.is_current(scan, run) and not again:
            return lambda _: Measured(result, run.means)
        return partial(_measured, result, labels, self._reference(scan))

    def _reference(self, scan: OpenScan) -> str | None:
        names = (name for each in self._regions.content.labels for name in each.names.values())
        return next((name for name in names if name == scan.reference), None)

    def _key(self, scan: OpenScan, run: Run) -> tuple:
        if not scan.regions:
            return ()
        return scan.regions, self._reference(scan), with_shown_ratios(scan, run).settings.ratios

    def _follow(self) -> None:
        scan = self._state.scan
        run = scan and scan.run
        if not (scan and run and run.finished and self._regions.settled) or scan.arriving:
            return
        if run.measured_for is None:  # it came with the regions of its own fit or folder
            labels = run.result.measured.labels if run.result.measured else ()
            own = fingerprint(labels), scan.reference, run.result.settings.ratios
            self._state.regions_measured(scan, run, own if labels else ())
        key = self._key(scan, run)
        running = MEASURING in self._state.tasks.running and self._asked == (run, key)
        if run.measured_for != key and not running:
            self._asked = run, key
            done = partial(self._take, scan, run, key)
            self._state.tasks.start(MEASURING, self.task(scan, run), done, quiet=True)

    def _take(self, scan: OpenScan, run: Run, key: tuple, found: Measured) -> None:
        settings = found.result.settings.replace(ratios=run.result.settings.ratios)
        measured = Measured(replace(found.result, settings=settings), found.means)
        self._state.regions_measured(scan, run, key, measured)

    def _find_extent(self) -> None:
        state, scan = self._state, self._state.scan
        if scan is None or scan.data.geometry.n_voxels == 1 or (scan.run and not scan.run.finished):
            return
        data, asked = scan.spectra, "auto" if scan.run else scan.settings.point_spread
        if self._spread_of != (key := (scan, data.store, data.acquisition, asked)):
            self._spread_of = key
            done = partial(state.extent_found, scan)
            state.tasks.start(_SPREAD, partial(_extent, data, asked), done, quiet=True)


def _measured(
    result: FitResult, labels: list[Labels], reference: str | None, work: Work
) -> Measured:
    settings = result.settings.replace(reference_region=reference)
    if fingerprint(labels) != fingerprint(result.measured.labels if result.measured else ()):
        settings = settings.replace(regions=None, region_names=None)
        inputs = {role: of for role, of in result.inputs.items() if not role.startswith("region")}
        result = replace(result, inputs=inputs)
    return with_regions(replace(result, settings=settings), labels, work)


def _extent(data: Spectra, asked: PointSpreadName, work: Work) -> VoxelExtent:
    known = data.acquisition.point_spread.value
    facts = with_point_spread(data if known else as_measured(data, work)[0], asked).acquisition
    data = replace(data, acquisition=facts)
    return VoxelExtent(Encoding(data).extent, about_point_spread(data).text, data)


def measuring_of(state: State) -> Measuring:
    return state.findChild(Measuring) or Measuring(state)
