"""`ScanFitter`, through which every fit of a surveyed scan goes.

The same code fits a whole grid, a single voxel, the mean spectra of regions and the mean of a time
course. A voxel therefore gets the same numbers whether it is fitted alone or with the grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Apodisation, Spectra
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.processing.apodisation import apodise_and_zero_fill
from napari_mrsi.quantitation.fit_model import FitModel, build_fit_model
from napari_mrsi.quantitation.grid import fit_voxels
from napari_mrsi.quantitation.series.run import FrameFitter
from napari_mrsi.quantitation.survey.run import survey
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import FitSettings


class ScanFitter:
    """Fits any spectra of one scan, using what the survey has learned from the whole grid.

    ``apodisations`` are those with which the spectra are displayed. They affect the reported SNR
    and linewidths, but not the fit.

    Attributes
    ----------
    model
        The model, including any extra peaks that the survey has added.
    scan_model
        The result of the survey.
    voxel_fitter
        Fits one block of voxels at a time.
    """

    def __init__(
        self,
        model: FitModel,
        scan_model: ScanModel,
        settings: FitSettings,
        prior_or_basis: PriorKnowledge | BasisSet,
        apodisations: Sequence[Apodisation] = (),
    ) -> None:
        self.model = model.with_peaks(scan_model.extra_peaks)
        self.scan_model = scan_model
        self._settings = settings
        self._prior = prior_or_basis if isinstance(prior_or_basis, PriorKnowledge) else None
        self._basis = prior_or_basis if isinstance(prior_or_basis, BasisSet) else None
        with one_blas_thread(), np.errstate(all="ignore"):
            self.voxel_fitter = VoxelFitter(self.model, scan_model, apodisations)

    @classmethod
    def from_fit(cls, fit: Fit, data: Spectra, work: Work) -> Self:
        """Rebuild the fitter that made an earlier fit, which may have been read from a folder.

        ``data`` are that fit's spectra as they were measured, without apodisation or zero-filling.
        Unlike the original, the new fitter has no ``apodisations``, so it reports the SNR and the
        linewidths of unapodised spectra. If the fit lacks the survey's results, a new survey is
        run.
        """
        prior_or_basis = fit.prior or fit.basis
        assert prior_or_basis is not None
        model = build_fit_model(prior_or_basis, fit.settings.method, data)
        scan_model = fit.scan_model
        if scan_model.start_parameters is None:
            # The first release did not store the survey's results.
            silent_work = replace(work, progress=None)
            with one_blas_thread(), np.errstate(all="ignore"):
                scan_model = survey(Exam(data), model, silent_work, find_peaks=False)
        return cls(model, scan_model, fit.settings, prior_or_basis)

    def fit(
        self,
        exam: Exam,
        scan_model: ScanModel,
        work: Work,
        on_block: Callable[[Fit], None] | None = None,
    ) -> Fit:
        """Fit the exam's voxels, and return the fit.

        ``scan_model`` is ``self.scan_model``, or a copy of it whose maps are on the exam's grid.
        For example, `ScanModel.for_voxel` cuts the maps to a single voxel. The starting values and
        the soft priors still come from ``self.scan_model``. ``on_block`` is called with the
        unfinished fit after each block of voxels.
        """
        processing = self._settings.method.processing
        data, apodisation = apodise_and_zero_fill(exam, processing, scan_model.delay_s.value, work)
        line_model = self.model.model_for(scan_model)
        for values, curves in fit_voxels(exam, self.voxel_fitter, line_model, scan_model, work):
            fit = Fit(
                data,
                self.model.metabolites,
                values,
                replace(curves, apodisation=apodisation),
                self._settings,
                scan_model,
                self._prior,
                self._basis,
                self.model.sums,
                messages=data.messages,
            )
            if on_block is not None:
                on_block(fit)
        return fit

    def fit_time_course(self, exam: Exam, scan_model: ScanModel, work: Work) -> TimeCourse:
        """Fit a time course, whose ``exam.scan`` is the mean of its frames.

        The mean is fitted first. It is then corrected for the frames' drift and fitted again, once
        or more. Finally each frame is fitted with the lineshapes of the corrected mean.
        ``scan_model`` is as for `fit`.
        """
        assert exam.frames and exam.timing and scan_model.frame_weights is not None
        frame_fitter = FrameFitter(
            exam.frames,
            exam.timing,
            scan_model.frame_weights,
            self.model.model_for(scan_model),
            self.voxel_fitter,
        )
        mean_fit = self.fit(exam, scan_model, work)
        for _ in range(frame_fitter.n_passes):
            corrected_mean, drift = frame_fitter.drift_corrected_mean(mean_fit, exam.scan, work)
            mean_fit = self.fit(replace(exam, scan=corrected_mean), scan_model, work)
        return frame_fitter.fit(mean_fit, drift, work)
