"""The loop over a grid: its blocks are fitted on threads, and gathered into arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.curves import Curves
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.field import Field
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.plausibility import UNSUITED
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.quantitation.contest import Fitted, copy_rows
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks

_BLOCK_SAMPLES = 2**17


def fit_voxels(
    exam: Exam, fitter: VoxelFitter, model: LineModel, found: ScanModel, work: Work
) -> Iterator[tuple[VoxelValues, Curves]]:
    """Yield the grid's arrays after each block, while they fill in."""
    data = exam.scan
    collector = Collector(data, model, fitter.points)
    fatty = np.ones(data.geometry.n_voxels, bool) if found.fatty is None else found.fatty.ravel()

    def fit(block: NDArray[np.intp]) -> tuple[NDArray[np.uint8], NDArray[np.intp], Fitted | None]:
        fids, water = exam.read(block)
        if found.scalp is not None:
            fids[found.scalp.flat[block]] = 0
        field, chosen_fitter = Field.from_map(found.field, block), fitter
        if not fatty[block[0]]:
            chosen_fitter = fitter.lean
        status, chosen, fitted = chosen_fitter.fit(fids, water, field)
        if found.leakage is not None and fitted is not None:
            leaked = found.leakage.reshape(-1, len(model.names))[block[chosen]]
            fitted.values.amplitude_covariance[:] += leaked[:, :, None] * leaked[:, None]
        return status, chosen, fitted

    size = max(max(_BLOCK_SAMPLES // data.sampling.n_points, 8) // fitter.fitter.slowness, 1)
    kinds = (exam.voxels[fatty[exam.voxels] == kind] for kind in (False, True))
    blocks = [block for voxels in kinds for block in in_blocks(voxels, size)]
    for block, outcome in work.map("Fitting", fit, blocks):
        collector.add(block, *outcome)
        if found.edge is not None:
            collector.doubt(block[found.edge.flat[block]], Reason.EDGE_OF_EXCITED_VOLUME)
        if any(each.code in UNSUITED for each in exam.scan.messages):
            collector.doubt(block, Reason.UNSUITED_SCAN)
        if found.wrapped is not None:
            collector.doubt(block[found.wrapped.flat[block]], Reason.WRAPPED_BY_THE_SHIFT)
        yield collector.grid_values, collector.curves


class Collector:
    def __init__(self, data: Spectra, model: LineModel, points: slice) -> None:
        self._model, self._points, self._shape = model, points, data.store.shape
        count = data.geometry.n_voxels
        self._values = VoxelValues.blank((count,), len(model.names))
        self._lines = np.full((count, *model.index.shape), np.nan)
        self._extras: dict[str, Any] = {}
        self.grid_values = VoxelValues(
            **{
                name: array.reshape(*data.geometry.shape, *array.shape[1:])
                for name, array in vars(self._values).items()
            }
        )

    @property
    def curves(self) -> Curves:
        model = self._model
        return Curves(self._lines, model.metabolite, model.times_s, model.templates, **self._extras)

    def add(
        self, block: NDArray[np.intp], status: NDArray[np.uint8], chosen: NDArray[np.intp],
        fitted: Fitted | None,
    ) -> None:  # fmt: skip
        self._values.reason[block[status == Status.FAILED]] = Reason.DATA_NOT_FINITE
        if fitted is not None:
            self._values.reason[block[chosen]] = fitted.values.reason
            kept = fitted.values.status <= Status.DOUBTFUL
            voxels = block[chosen[kept]]
            copy_rows(self._values, voxels, fitted.values, kept)
            self._lines[voxels] = fitted.lines[kept]
            self._add_extras(voxels, fitted, kept)
        self._values.status[block] = status

    def doubt(self, voxels: NDArray[np.intp], reason: Reason) -> None:
        fitted = voxels[self._values.status[voxels] <= Status.DOUBTFUL]
        self._values.status[fitted] = Status.DOUBTFUL
        self._values.reason[fitted] |= reason.value

    def _add_extras(self, voxels: NDArray[np.intp], fitted: Fitted, kept: NDArray) -> None:
        if fitted.time_shift_s is not None:
            shifts = self._extras.setdefault("time_shift_s", np.zeros(self._shape[0]))
            shifts[voxels] = fitted.time_shift_s[kept]
        outside = (0, 0), (self._points.start, self._shape[1] - self._points.stop)
        for name, mode in (("background", "constant"), ("lineshape", "edge")):
            if (fids := getattr(fitted, name)) is not None and len(voxels):
                if name not in self._extras:
                    self._extras[name] = FidStore.zeros(self._shape)
                self._extras[name].write(voxels, np.pad(fids[kept], outside, mode))  # type: ignore[call-overload]
