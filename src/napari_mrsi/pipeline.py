"""The one way from a scan to its maps. The window, the commands and Python all take it.

    paths + settings ─open→ Exam ─preprocess→ Exam ─survey→ ScanModel ─fit→ Fit ─analyse→ Maps

`prepare` takes the first two steps and `Job.run` the rest. Each takes frozen objects and returns
new ones.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.analysis.derived import analysed, analysed_course
from napari_mrsi.analysis.kinetics.rates import check_kinetics, with_rates
from napari_mrsi.analysis.kinetics.recovery import Exercise
from napari_mrsi.analysis.kinetics.start import find_start, strongest_voxels
from napari_mrsi.analysis.regions.point_spread import with_settled_point_spread
from napari_mrsi.analysis.regions.table import reference_among, with_regions
from napari_mrsi.analysis.saturation import checked_saturation
from napari_mrsi.fitters import fitter_named
from napari_mrsi.io.basis.files import basis_for
from napari_mrsi.io.basis.nulled import with_nulled_scan
from napari_mrsi.io.exam import open_exam, steps_left
from napari_mrsi.io.priors.files import (
    AUTOMATIC_PRIOR,
    MUSCLE_PRIOR,
    default_preset,
    named_prior,
    preset_names,
)
from napari_mrsi.io.settings import chosen_settings
from napari_mrsi.io.timing import with_timing
from napari_mrsi.io.unused import unused_settings
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.fit import Fit, checked_ratios
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.messages import Message
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.processing.apodisation import windows_shown
from napari_mrsi.processing.frames import frame_weights
from napari_mrsi.processing.preprocess import preprocess
from napari_mrsi.quantitation.adapt import check_nucleus
from napari_mrsi.quantitation.averaging import fit_mean_spectra
from napari_mrsi.quantitation.fit_model import centred, fit_model
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.quantitation.series.run import without_smeared_ties
from napari_mrsi.quantitation.sums import parts_of_sums
from napari_mrsi.quantitation.survey.auto_prior import find_prior
from napari_mrsi.quantitation.survey.run import survey
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import FitSettings, Method
from napari_mrsi.simulation.sequences import needs_a_basis


def prepare(
    data: Spectra | str | PathLike[str],
    settings: FitSettings | str | PathLike[str] | None = None,
    work: Work | None = None,
    **changes: Any,
) -> "Job":
    """Open and preprocess. ``changes`` are as `fit` takes them, and override ``settings``."""
    settings, prior = chosen_settings(settings, changes)
    exam, settings = open_exam(data, settings, *map(changes.get, ("mask", "water", "regions")))
    reference_among(settings.reference_region, exam.regions)
    method = steps_left(settings, exam.scan).method
    if fitter_named(method.fitter).takes_basis:
        exam = _preprocessed(exam, method, None, work or Work())
        basis = _basis(exam.scan, method, changes.get("basis"))
        basis = with_nulled_scan(basis, exam.scan, method, work or Work())
        return Job(exam, settings, basis, given_prior=prior is not None)
    if changes.get("basis") is not None:
        remedy = "Add --fitter quest, or give a prior"
        raise MrsiError(f"The fitter {method.fitter} takes no basis set", remedy)
    if prior is None and method.prior is None and method.dynamic.kinetics == "recovery":
        settings = settings.replace(prior=MUSCLE_PRIOR)
    elif prior is None and method.prior is None:
        exam, settings = _with_default_preset(exam, settings)
    if prior := prior or named_prior(settings.prior, exam.scan):
        check_nucleus(prior, exam.scan)
    exam = _preprocessed(exam, method, prior, work or Work())
    if prior is None:
        prior = find_prior(exam.scan, exam.mask)
        exam = exam.with_messages(Message.note("peaks-picked", prior.description))
    return Job(exam, settings, prior)


class Surveyed(NamedTuple):
    """The exam with what the survey has settled of it, and what fits any of its spectra."""

    exam: Exam
    fitter: ScanFitter


class Job:
    """A preprocessed exam with its prior or basis, all checked. It keeps its survey.

    Attributes
    ----------
    settings
        For the record: what was asked for, with the fitter's options and the ratios filled in.
    """

    def __init__(
        self, exam: Exam, settings: FitSettings, known: PriorKnowledge | BasisSet, *,
        given_prior: bool = False, earlier: ScanModel | None = None, noise_only: bool = False,
    ) -> None:  # fmt: skip
        self._opened, self._asked, self._given_prior = exam, settings, given_prior
        self.prior = known if isinstance(known, PriorKnowledge) else None
        self.basis = known if isinstance(known, BasisSet) else None
        self.exam = replace(exam, scan=centred(exam.scan, self.prior)) if self.prior else exam
        self.model = model = fit_model(known, settings.method, self.exam.scan)
        self.settings = settings.replace(
            ratios=checked_ratios(settings.ratios or model.ratios, model.names),
            options=model.options.model_dump(mode="json"),
            prior=self.prior and settings.prior,
        ).recorded(exam.inputs, None if settings.prior else self.prior)
        self.method = self.settings.method
        tissue = self.prior.tissue if self.prior else None
        self._saturation, self._about_saturation = checked_saturation(
            exam, self.method, model, tissue
        )
        if exam.timing is not None:
            check_kinetics(self.method, exam.timing, model.metabolites)
        self._known, self._earlier, self._lock = known, earlier, threading.RLock()
        self._noise_only = noise_only
        self._surveyed: Surveyed | None = None
        self._start: tuple[Exercise, list[Message]] | None = None

    def run(
        self, work: Work | None = None, on_block: Callable[[FitResult], None] | None = None
    ) -> FitResult:
        """Survey, fit and analyse. ``on_block`` is shown the result while its arrays fill in."""
        work = work or Work()
        work.report("Surveying the scan (a fitter's first use also compiles it)")
        exam, fitter = self.survey(work)
        result = self._run(exam, fitter.scan_model, work, on_block)
        return with_regions(result, exam.regions, work).result

    def run_voxel(self, voxel: Voxel) -> FitResult:
        """Fit one voxel as `run` would. The result is a grid of that voxel alone."""
        exam, fitter = self.survey()
        return self._run(exam.alone(voxel), fitter.scan_model.at(voxel), Work(1))

    def run_mean(self, weights: NDArray, work: Work | None = None) -> FitResult:
        """Fit the mean spectrum of a region, whose voxels have these weights (x, y, z)."""
        work, weights = work or Work(), np.asarray(weights, float)
        exam, fitter = self.survey(work)
        inside = weights.reshape(exam.scan.geometry.shape) > 0
        voxels = (
            fitter.fit(replace(exam, mask=inside), fitter.scan_model, work)
            if inside.any()
            else None
        )
        if voxels is None or not voxels.usable.any():
            raise MrsiError(
                "No voxel of the region has a usable spectrum",
                "Check where the region lies, and the prior knowledge",
            )
        mean = fit_mean_spectra(fitter, voxels, exam.scan, weights.reshape(1, -1), work)
        return FitResult.of(analysed(self._annotated(mean), Companions()), inputs=exam.inputs)

    def _run(
        self, exam: Exam, scan_model: ScanModel, work: Work,
        on_block: Callable[[FitResult], None] | None = None,
    ) -> FitResult:  # fmt: skip
        fitter = self.survey(work).fitter
        saturation = self._saturation and self._saturation.padded(len(fitter.model.metabolites))
        companions = Companions(exam.water, exam.tissue, saturation, work)

        def show(fit: Fit) -> None:
            if on_block is not None:
                on_block(FitResult.of(self._annotated(fit), inputs=exam.inputs))

        if exam.frames is None:
            fit = self._annotated(fitter.fit(exam, scan_model, work, show))
            return FitResult.of(analysed(fit, companions), inputs=exam.inputs)
        course = fitter.fit_time_course(exam, scan_model, work)
        mean = self._annotated(course.mean)
        if self.method.dynamic.kinetics == "recovery":
            exercise, messages = self._start_of_recovery(course, work)
            mean = replace(mean, scan_model=replace(scan_model, exercise_s=exercise)).with_messages(
                *messages
            )
        course = with_rates(analysed_course(replace(course, mean=mean), companions))
        return FitResult.of(course, inputs=exam.inputs)

    def survey(self, work: Work | None = None) -> Surveyed:
        """All that is learned from the whole grid, whatever the mask; worked out on first use."""
        work = replace(work or Work(1), progress=None)
        with self._lock, one_blas_thread(), np.errstate(all="ignore"):
            if self._surveyed is None:
                exam, scan_model = self.exam, self._scan_model(work)
                windows = windows_shown(exam, self.method.processing, scan_model.delay_s.value)
                fitter = ScanFitter(self.model, scan_model, self.settings, self._known, windows)
                exam = with_settled_point_spread(exam, fitter, work)
                if exam.frames is not None and exam.timing is not None:
                    frames = replace(exam.frames, acquisition=exam.scan.acquisition)
                    exam = replace(exam, frames=with_timing(frames, exam.timing))
                self._surveyed = Surveyed(exam, fitter)
            return self._surveyed

    def _scan_model(self, work: Work) -> ScanModel:
        # Peaks that were picked within a mask describe only its voxels.
        picked = str(self.settings.prior).lower() == AUTOMATIC_PRIOR
        exam = self.exam if picked else replace(self.exam, mask=None)
        scan_model = survey(exam, self.model, work, self._earlier, find_peaks=not picked)
        if self._noise_only:
            scan_model = replace(
                scan_model, adaptation=scan_model.adaptation._replace(covariance=())
            )
        if exam.frames is not None:
            scan_model = without_smeared_ties(scan_model, self.model.models[0])
            scan_model = replace(scan_model, frame_weights=frame_weights(exam.frames))
        if scan_model.scalp is not None and self.exam.mask is not None:
            scan_model = replace(scan_model, scalp=scan_model.scalp & ~self.exam.mask)
        return scan_model

    def _start_of_recovery(self, fitted: TimeCourse, work: Work) -> tuple[Exercise, list[Message]]:
        """This part of the survey needs frames that are fitted, so it uses those it is given.

        Only where they lack some of the strongest voxels are those fitted here.
        """
        with self._lock:
            if self._start is None:
                exam, fitter = self.survey(work)
                sample, status = strongest_voxels(exam.scan), fitted.mean.values.status
                if status.shape != sample.shape or (status[sample] == Status.MASKED).any():
                    fitted = fitter.fit_time_course(
                        replace(exam, mask=sample), fitter.scan_model, work
                    )
                self._start = find_start(fitted, sample)
            return self._start

    def with_prior(self, prior: PriorKnowledge, *, afresh: bool = False) -> "Job":
        """The same job for an edited prior. Unless ``afresh``, the scan's delay, first points and
        noise are kept."""
        earlier = self._surveyed.fitter.scan_model if self._surveyed else self._earlier
        return Job(self._opened, self._asked, prior, earlier=None if afresh else earlier)

    def as_pilot(self) -> "Job":
        """The same job for the planner. Its results show the samples as they were measured, and its
        SDs leave out the model's error, which no averaging lessens."""
        plain = {"processing": {"apodise_hz": 0, "apodise_gaussian_hz": 0, "zero_fill": 1}}
        exam = replace(self._opened, windows=(), n_points=0, regions=())
        settings = self._asked.overridden(plain)
        return Job(exam, settings, self._known, given_prior=self._given_prior, noise_only=True)

    def _annotated(self, fit: Fit) -> Fit:
        return fit.with_messages(*self._messages())

    def _messages(self) -> Iterator[Message]:
        exam, scan_fitter = self.survey()
        scan_model, fitter = scan_fitter.scan_model, scan_fitter.voxel_fitter.fitter
        yield from exam.messages
        for each in exam.water.messages if exam.water else ():
            if each not in exam.scan.messages and each.code != "step":
                yield each._replace(text=f"Water scan: {each.text}")
        yield from unused_settings(self._asked, self.exam, self.model, fitter, self._given_prior)
        yield from parts_of_sums(self.settings.ratios, self.model.names, self.model.sums)
        yield from (*self.model.messages, *scan_model.messages)
        yield from (Message.note("fitter", text) for text in fitter.notes)
        yield from self._about_saturation


def _preprocessed(exam: Exam, method: Method, prior: PriorKnowledge | None, work: Work) -> Exam:
    """Unless the method says, water is removed as the prior does, or as is usual; but only once."""
    if method.processing.remove_water is None:
        usual = prior.remove_water if prior else exam.scan.sampling.profile.water_and_fat
        steps = method.processing.replace(remove_water=usual and not exam.scan.had("remove_water"))
        method = method.replace(processing=steps)
    return preprocess(exam, method, work)


def _with_default_preset(exam: Exam, settings: FitSettings) -> tuple[Exam, FitSettings]:
    name = default_preset(exam.scan)
    if others := [other for other in preset_names(exam.scan.sampling.nucleus) if other != name]:
        text = f"The prior {name} was assumed; for other tissues choose {' or '.join(others)}."
        exam = exam.with_messages(Message.note("prior-assumed", text))
    if needs_a_basis(exam.scan):
        exam = exam.with_messages(
            Message.note("basis-advised", "For short-echo ¹H, add --fitter quest.")
        )
    return exam, settings.replace(prior=name)


def _basis(data: Spectra, method: Method, given: object) -> BasisSet:
    if not isinstance(given, BasisSet):
        path = None if method.basis is None else Path(method.basis)
        return basis_for(data, path, recipe=method.simulation)
    count = data.sampling.n_points
    if count > given.sampling.n_points or replace(given.sampling, n_points=count) != data.sampling:
        raise MrsiError("The basis was sampled for another scan", "Give its file instead")
    return replace(given, fids=given.fids[:, :count], sampling=data.sampling)
