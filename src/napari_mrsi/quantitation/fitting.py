"""The one fit: of a grid, of a voxel, of mean spectra, and of a time course's frames."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra, Window
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.processing.apodisation import as_presented
from napari_mrsi.quantitation.fit_model import FitModel, fit_model
from napari_mrsi.quantitation.grid import fit_voxels
from napari_mrsi.quantitation.series.run import FrameFitter
from napari_mrsi.quantitation.survey.run import survey
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import FitSettings


class ScanFitter:
    """Fits any spectra of one scan by what the survey has learned from its whole grid.

    ``windows`` are those with which the spectra are shown.
    """

    def __init__(
        self, model: FitModel, scan_model: ScanModel, settings: FitSettings,
        known: PriorKnowledge | BasisSet, windows: Sequence[Window] = (),
    ) -> None:  # fmt: skip
        self.model = model = model.with_peaks(scan_model.extra_peaks)
        self.scan_model, self._settings = scan_model, settings
        self._prior = known if isinstance(known, PriorKnowledge) else None
        self._basis = known if isinstance(known, BasisSet) else None
        with one_blas_thread(), np.errstate(all="ignore"):
            self.voxel_fitter = VoxelFitter(model, scan_model, windows)

    @classmethod
    def behind(cls, fit: Fit, data: Spectra, work: Work) -> Self:
        """The fitter that made a fit, perhaps long ago. ``data`` are its spectra as measured."""
        known, scan_model = fit.prior or fit.basis, fit.scan_model
        assert known is not None
        model = fit_model(known, fit.settings.method, data)
        if scan_model.start is None:  # the first release stored no survey
            with one_blas_thread(), np.errstate(all="ignore"):
                scan_model = survey(
                    Exam(data), model, replace(work, progress=None), find_peaks=False
                )
        return cls(model, scan_model, fit.settings, known)

    def fit(
        self, exam: Exam, scan_model: ScanModel, work: Work,
        on_block: Callable[[Fit], None] | None = None,
    ) -> Fit:  # fmt: skip
        """``scan_model`` has its maps cut to the exam's voxels, by `ScanModel.at`.

        ``on_block`` is shown the fit while its arrays fill in.
        """
        model, processing = self.model, self._settings.method.processing
        data, window = as_presented(exam, processing, scan_model.delay_s.value, work)
        lines = model.model_for(scan_model)
        for values, curves in fit_voxels(exam, self.voxel_fitter, lines, scan_model, work):
            fit = Fit(
                data, model.metabolites, values, replace(curves, window=window), self._settings,
                scan_model, self._prior, self._basis, model.sums, messages=data.messages,
            )  # fmt: skip
            if on_block is not None:
                on_block(fit)
        return fit

    def fit_time_course(self, exam: Exam, scan_model: ScanModel, work: Work) -> TimeCourse:
        """The mean is fitted as it is, and again with the frames' drift undone; then the frames."""
        assert exam.frames and exam.timing and scan_model.frame_weights is not None
        frames = FrameFitter(
            exam.frames, exam.timing, scan_model.frame_weights, self.model.model_for(scan_model),
            self.voxel_fitter,
        )  # fmt: skip
        mean = self.fit(exam, scan_model, work)
        for _ in range(frames.passes):
            corrected, drift = frames.drift_corrected_mean(mean, exam.scan, work)
            mean = self.fit(replace(exam, scan=corrected), scan_model, work)
        return frames.fit(mean, drift, work)
