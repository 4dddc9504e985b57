"""The fits that the viewer remembers: of a grid, and of one voxel."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from napari_mrsi.analysis.drawing import Drawing, MapFilter, drawing
from napari_mrsi.analysis.maps import named_map
from napari_mrsi.model.fit_maps import added_peak_ratios
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.runtime.errors import MrsiError


@dataclass(frozen=True, eq=False)
class Run:
    """A fit of a grid. Only `State` changes it.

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
    measured_for: tuple | None = None
    means: FitResult | None = None
    asked: tuple | None = None

    def map(self, text: str) -> Map:
        return named_map(self.result, text)

    def course(self, text: str) -> Map | None:
        """A map (x, y, z, frame), if this is a time course and the map changes with its frames."""
        try:
            return None if self.result.course is None else named_map(self.result.frames, text)
        except MrsiError:
            return None

    def drawing(self, text: str, chosen: MapFilter) -> Drawing:
        """With all frames, if the map changes with them."""
        result = self.result if self.course(text) is None else self.result.frames
        return drawing(named_map(result, text), result, chosen)

    def has_map(self, text: str) -> bool:
        try:
            named_map(self.result.at((0, 0, 0)), text)
        except MrsiError:
            return False
        return True


class VoxelFit(NamedTuple):
    """A fit, and the index that one voxel has in it."""

    result: FitResult
    voxel: Voxel


class LoneFit(NamedTuple):
    """A fit of one voxel alone; ``exact`` if a fit of the grid would give the same numbers."""

    voxel: Voxel
    result: FitResult
    exact: bool


def first_maps(result: FitResult) -> tuple[str, ...]:
    """The maps that a new run brings with it."""
    if result.course is not None:
        return (
            *list(result.rates)[:1],
            *(list(result.course.kinetic_curves) or result.metabolites)[:1],
        )
    return (*(result.settings.ratios or result.metabolites[:1]), *added_peak_ratios(result))
