"""What the viewer remembers of a scan that is open in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.first_look import TOTAL_SIGNAL
from napari_mrsi.analysis.maps import SD_PERCENT_PREFIX, SD_PREFIX
from napari_mrsi.fitters import fitter_named, installed_fitters
from napari_mrsi.io.exam import steps_left
from napari_mrsi.model.geometry import Geometry, Image, Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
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
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm
from napari_mrsi.viewer.state.run import LoneFit, Run, VoxelFit

MOST_SELECTED = 8
# Every mouse move asks for the frame, and a geometry never changes.
_display_frame = lru_cache(maxsize=16)(DisplayFrame.of)


class VoxelExtent(NamedTuple):
    """What a voxel of the spectra on show sees, a sentence on how that is known, and those spectra
    with their point spread."""

    extent: Extent
    about: str
    data: Spectra


class Overlay(NamedTuple):
    """A map that no run holds, on the grid of `OpenScan.spectra`, and how to colour it."""

    map: Map
    colormap: str = "viridis"
    limits: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class OpenScan:
    """A scan that is open in the viewer, with its runs and choices. Only `State` changes it.

    Attributes
    ----------
    data
        The spectra as they were opened, which each fit starts from.
    chosen_voxels
        The voxels that were selected on purpose, if any were. See `voxels`.
    settings, mask
        What the next fit is told. The mask is on the grid of ``data``.
    prior, prior_edited
        The prior knowledge of the next fit, and whether it has left what the settings name.
    lone_fit
        The latest fit of one voxel. It is shown in place of the run's.
    maps, overlays, shown
        The names of the run's maps that have layers; the other maps; the one in sight.
    maps_are_of_peaks
        Whether those names are a prior's, and not a basis set's. They outlast their run.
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
    region_in_focus
        Whether a region was selected after the last voxel was.
    """

    name: str
    data: Spectra
    anatomy: Image | None = None
    chosen_voxels: tuple[Voxel, ...] = ()
    settings: FitSettings = field(default_factory=FitSettings)
    mask: NDArray[np.bool_] | None = None
    prior: PriorKnowledge | None = None
    prior_edited: bool = False
    runs: tuple[Run, ...] = ()
    run: Run | None = None
    lone_fit: LoneFit | None = None
    maps: tuple[str, ...] = ()
    overlays: Mapping[str, Overlay] = field(default_factory=lambda: MappingProxyType({}))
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
    region_in_focus: bool = False
    maps_are_of_peaks: bool = True

    @property
    def spectra(self) -> Spectra:
        """The spectra on show: those that the current run fitted, or else those to be fitted."""
        return (self.shifted or self.data) if self.run is None else self.run.result.data

    @property
    def frame(self) -> DisplayFrame:
        """The display frame of `spectra`."""
        return _display_frame(self.spectra.geometry)

    @property
    def voxels(self) -> tuple[Voxel, ...]:
        """The selection, in the file's indices: the grid's middle until a voxel is chosen."""
        x, y, z = (size // 2 for size in self.data.geometry.shape)
        return self.chosen_voxels or ((x, y, z),)

    @property
    def voxel(self) -> Voxel:
        """The last of `voxels`, whose fit is shown."""
        return self.voxels[-1]

    @property
    def peaks_ppm(self) -> Range:
        """The part of the axis that holds the peaks."""
        return usual_range(self.spectra.sampling, self.prior)

    def settings_like(self, run: Run) -> FitSettings:
        """A run's settings for another fit. A fitter that is no longer installed gives way."""
        settings = steps_left(run.result.settings, self.data).with_arrays()  # the mask is `mask`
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
        return result.frame(min(self.moment, len(result.times_s) - 1)) if result.course else result

    @property
    def n_frames(self) -> int:
        """Of the run in sight; 0 unless it is a time course."""
        return len(self.run.result.times_s) if self.run and self.run.result.course else 0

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
