"""The fits that the viewer remembers: of a grid, and of one voxel."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from napari_mrsi.analysis.maps import Map, named_map
from napari_mrsi.model.arrays import part_of
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.values import VoxelValues, part_of_maps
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
    _maps: dict[str, Map] = field(default_factory=dict)
    _courses: dict[str, Map | None] = field(default_factory=dict)

    def map(self, text: str) -> Map:
        """`named_map`, remembered: a ratio over a large grid takes a tenth of a second."""
        if text not in self._maps:
            self._maps[text] = found = named_map(self.result, text)
            self._maps[found.name] = found
        return self._maps[text]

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


def first_maps(result: FitResult) -> tuple[str, ...]:
    """The maps that a new run brings with it."""
    if result.series is not None:
        return (*list(result.rates)[:1], *(list(result.series.courses) or result.metabolites)[:1])
    return result.settings.ratios or result.metabolites[:1]
