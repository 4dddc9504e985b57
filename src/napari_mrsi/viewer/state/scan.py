"""An open scan and its runs: what the viewer remembers. Only `State` changes them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.first_look import TOTAL_SIGNAL
from napari_mrsi.analysis.maps import SD_PERCENT_PREFIX, SD_PREFIX, Map, named_map
from napari_mrsi.fitters import fitter_named, installed_fitters
from napari_mrsi.io.exam import steps_left
from napari_mrsi.model.arrays import part_of
from napari_mrsi.model.geometry import Geometry, Image, Voxel
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.values import VoxelValues, part_of_maps
from napari_mrsi.processing.encoding import Extent
from napari_mrsi.processing.step_table import repeatable_settings
from napari_mrsi.report.planes import DisplayFrame
from napari_mrsi.report.traces import (
    DisplaySettings,
    Range,
    Traces,
    axis_offsets,
    traces,
    usual_range,
)
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm


@dataclass(eq=False)
class Run:
    """A fit of a grid.

    Attributes
    ----------
    finished
        False while the result's arrays are still filling in.
    folder
        Where it was last exported to, or read from.
    from_files
        Whether files and flags alone repeat it: no edited prior and no drawn mask.
    reopened
        Whether it came from a result folder, whose spectra are preprocessed already.
    measured_for, means
        What its regions' values were worked out for, and the fit of their mean spectra.
    asked
        The scan's `request` when it was started.
    """

    name: str
    result: FitResult
    finished: bool = True
    folder: Path | None = None
    from_files: bool = False
    reopened: bool = False
    maps: dict[str, Map] = field(default_factory=dict)
    measured_for: tuple | None = None
    means: FitResult | None = None
    asked: tuple | None = None
    _courses: dict[str, Map | None] = field(default_factory=dict)

    def map(self, text: str) -> Map:
        """`named_map`, remembered: a ratio over a large grid takes a tenth of a second."""
        if text not in self.maps:
            self.maps[text] = found = named_map(self.result, text)
            self.maps[found.name] = found
        return self.maps[text]

    def course(self, text: str) -> Map | None:
        """A map (x, y, z, frame), if this is a time course and the map changes with its frames."""
        if self.result.series is not None and text not in self._courses:
            try:
                self._courses[text] = named_map(self.result.frames, text)
            except MrsiError:
                self._courses[text] = None
        return self._courses.get(text)

    def has_map(self, text: str) -> bool:
        try:
            named_map(VoxelFit(self.result, (0, 0, 0)).alone(), text)
        except MrsiError:
            return False
        return True


class VoxelFit(NamedTuple):
    """A fit, and the index that one voxel has in it."""

    result: FitResult
    voxel: Voxel

    def alone(self) -> FitResult:
        """The voxel's numbers as a result of one voxel, so that its maps cost nothing."""
        here = tuple(slice(index, index + 1) for index in self.voxel)
        values = {name: array[here] for name, array in vars(self.result.values).items()}
        derived, series = part_of_maps(self.result.derived, here), self.result.series
        series = series and replace(series, rates=part_of_maps(series.rates, here))
        # Enough of any reference region to tell that maps against it exist.
        measured = self.result.measured
        measured = measured and replace(
            measured, rows=(), reference=part_of(measured.reference, here)
        )
        return replace(
            self.result, values=VoxelValues(**values), derived=derived, measured=measured,
            series=series,
        )  # fmt: skip


class LoneFit(NamedTuple):
    """A fit of one voxel alone; ``exact`` if a fit of the grid would give the same numbers."""

    voxel: Voxel
    result: FitResult
    exact: bool


class VoxelExtent(NamedTuple):
    """What a voxel of the spectra on show sees, a sentence on how that is known, and those spectra
    with their point spread."""

    extent: Extent
    about: str
    data: Spectra


class Overlay(NamedTuple):
    """A map that no run holds, on the grid of `Scan.spectra`, and how to colour it."""

    map: Map
    colormap: str = "viridis"
    limits: tuple[float, float] | None = None


@dataclass(eq=False)
class Scan:
    """One scan.

    Attributes
    ----------
    data
        The spectra as they were opened, which each fit starts from.
    voxels
        The selected voxels, in the file's indices. The last is the one whose fit is shown.
    settings, mask
        What the next fit is told. The mask is on the grid of ``data``.
    prior, prior_edited
        The prior knowledge of the next fit, and whether it has left what the settings name.
    lone_fit
        The latest fit of one voxel. It is shown in place of the run's.
    maps, overlays, shown
        The names of the run's maps that have layers; the other maps; the one in sight.
    made_by
        If it came from a result folder, the settings that made its spectra.
    shifted
        ``data`` on the grid of the next fit, where the settings shift it.
    regions, reference
        The `fingerprint` of its layers' regions, and the name of the one to compare with.
    saved, arriving
        Its `study` at the last export or opening; a result whose regions have no layers yet.
    matched_hz
        The broadening that suits its spectra, once they have been looked at.
    moment
        The frame of a time course that is in sight.
    has_chosen, region_in_focus
        Whether a voxel was ever selected on purpose; whether a region was selected since.
    """

    name: str
    data: Spectra
    anatomy: Image | None = None
    voxels: tuple[Voxel, ...] = ()
    settings: FitSettings = field(default_factory=FitSettings)
    mask: NDArray[np.bool_] | None = None
    prior: PriorKnowledge | None = None
    prior_edited: bool = False
    runs: list[Run] = field(default_factory=list)
    run: Run | None = None
    lone_fit: LoneFit | None = None
    maps: list[str] = field(default_factory=list)
    overlays: dict[str, Overlay] = field(default_factory=dict)
    shown: str | None = None
    made_by: FitSettings | None = None
    shifted: Spectra | None = None
    extent: VoxelExtent | None = None
    regions: frozenset = frozenset()
    reference: str | None = None
    saved: tuple = (frozenset(), (0.0, 0.0, 0.0))
    arriving: FitResult | None = None
    matched_hz: float | None = None
    moment: int = 0
    has_chosen: bool = False
    region_in_focus: bool = False
    maps_are_of_peaks: bool = True
    _frame: DisplayFrame | None = None

    @property
    def spectra(self) -> Spectra:
        """The spectra on show: those that the current run fitted, or else those to be fitted."""
        return (self.shifted or self.data) if self.run is None else self.run.result.data

    @property
    def frame(self) -> DisplayFrame:
        """The display frame of `spectra`."""
        if self._frame is None or self._frame.geometry is not self.spectra.geometry:
            self._frame = DisplayFrame.of(self.spectra.geometry)
        return self._frame

    @property
    def voxel(self) -> Voxel:
        return self.voxels[-1]

    @property
    def peaks_ppm(self) -> Range:
        """The part of the axis that holds the peaks."""
        return usual_range(self.spectra.sampling, self.prior)

    def settings_like(self, run: Run) -> FitSettings:
        """A run's settings for another fit. A fitter that is no longer installed gives way."""
        settings = steps_left(run.result.settings, self.data)
        return (
            settings
            if settings.fitter in installed_fitters()
            else settings.overridden({"fitter": "amares"})
        )

    @property
    def request(self) -> tuple[FitSettings, PriorKnowledge | None]:
        """What the next fit is told, less what the forms hide; and the prior, if it is edited.

        A preset or a file is recorded by its name.
        """
        settings = self.settings
        if self.made_by is not None:  # so that the record leads here from the raw scan too
            earlier = {key for key in repeatable_settings() if settings.without([key]) == settings}
            settings = self.made_by.replace(**{k: v for k, v in settings if k not in earlier})
        # Regions are layers here, and are measured after the fit.
        settings = settings.replace(regions=None, region_names=None, reference_region=None)
        if fitter_named(settings.fitter).takes_basis:
            return settings.replace(prior=None), None
        facts = settings.simulation.model_dump(include={"sequence", "echo_time_ms"})
        return settings.replace(
            basis=None, nulled_file=None, simulation=facts
        ), self.prior if self.prior_edited else None

    @property
    def map_names(self) -> list[str]:
        """The maps that have layers."""
        # The first fit's map takes over the total signal's layer, since making one is slow.
        overlays = (name for name in self.overlays if name != TOTAL_SIGNAL or name == self.shown)
        return [*(self.maps if self.run else ()), *overlays]

    @property
    def is_stale(self) -> bool:
        """Whether the settings have changed since the run in sight was started."""
        if self.run is None:
            return False
        other_fitter = self.run.result.settings.fitter != self.settings.fitter
        return other_fitter or self.run.asked not in (None, self.request)

    @property
    def study(self) -> tuple:
        """What an export keeps beside a run: the regions, and how far the anatomy was moved."""
        regions = (
            (self.regions, self.reference) if self.regions and self.reference else self.regions
        )
        return regions, tuple(anatomy_offset_mm(self.anatomy).round(3).tolist())

    @property
    def unsaved(self) -> list[str]:
        """What closing would lose, in words."""
        (regions, offset), (saved_regions, saved_offset) = self.study, self.saved
        lost = {
            "results": any(run.finished and run.folder is None for run in self.runs),
            "a running fit": any(not run.finished for run in self.runs),
            "regions": regions and regions != saved_regions,
            "the anatomy's move": any(offset) and offset != saved_offset,
        }
        return [what for what, unsaved in lost.items() if unsaved]

    def run_name(self, fitter: str) -> str:
        """The name of the next run."""
        last = max((int(run.name.partition(":")[0]) for run in self.runs), default=0)
        return f"{last + 1}: {fitter}"

    def offset_ppm(self, display: DisplaySettings) -> float:
        """What the plot's axis takes off the selected voxel's shifts."""
        if (found := self.fit_at(self.voxel)) is None:
            return 0.0
        flat = np.array([found.result.data.geometry.flat(found.voxel)])
        return float(axis_offsets(found.result, flat, display)[0])

    def traces(self, voxel: Voxel, display: DisplaySettings) -> Traces:
        """One voxel as it is drawn, with its fit if it has one."""
        result, index = self.fit_at(voxel) or (None, voxel)
        data = self.spectra if result is None else result.data
        flat = np.array([data.geometry.flat(index)])
        return traces(data, flat, display, self.peaks_ppm, result, detail=True)

    def fit_at(self, voxel: Voxel) -> VoxelFit | None:
        """The fit to show for a voxel: its lone fit if it has one, or else the current run."""
        if self.lone_fit is not None and self.lone_fit.voxel == voxel:
            return VoxelFit(self.now(self.lone_fit.result), (0, 0, 0))
        return None if self.run is None else VoxelFit(self.now(self.run.result), voxel)

    def now(self, result: FitResult) -> FitResult:
        """The frame in sight of a time course, and any other result as it is."""
        return result.frame(min(self.moment, len(result.times_s) - 1)) if result.series else result

    @property
    def n_frames(self) -> int:
        """Of the run in sight; 0 unless it is a time course."""
        return len(self.run.result.times_s) if self.run and self.run.result.series else 0

    def when(self, name: str) -> str:
        """The time that a map in sight is of, in words, if there is any doubt."""
        if (
            not (self.run and self.n_frames)
            or name.removeprefix(SD_PREFIX).removeprefix(SD_PERCENT_PREFIX) in self.run.result.rates
        ):
            return ""
        if name in self.overlays or self.run.course(name) is None:
            return "over all frames"
        return f"at {self.run.result.times_s[min(self.moment, self.n_frames - 1)]:.4g} s"


def same_grid(one: Geometry, other: Geometry) -> bool:
    return one.shape == other.shape and np.allclose(one.affine, other.affine, rtol=0, atol=1e-3)


def first_maps(result: FitResult) -> tuple[str, ...]:
    """The maps that a new run brings with it."""
    if result.series is not None:
        return (*list(result.rates)[:1], *(list(result.series.courses) or result.metabolites)[:1])
    return result.settings.ratios or result.metabolites[:1]
