"""A look at the strongest voxels and over the whole grid, which settles how all are fitted."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.field import Field
from napari_mrsi.model.lines import Adaptation
from napari_mrsi.model.scan_model import OffsetSearch, ScanModel
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.processing.grid_shift import wrapped_voxels
from napari_mrsi.processing.steps import scattered
from napari_mrsi.processing.water import field_by_water
from napari_mrsi.quantitation.alignment import Aligner
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.residuals import autocorrelation
from napari_mrsi.quantitation.survey.extra_peaks import Peaks, Settled, with_lacking_peaks
from napari_mrsi.quantitation.survey.fat import with_fat
from napari_mrsi.quantitation.survey.field import Candidates, FieldFinder, find_candidates
from napari_mrsi.quantitation.survey.initial_fits import FEW, Sample
from napari_mrsi.quantitation.survey.inspection import Inspection, before_looking
from napari_mrsi.quantitation.survey.learning import Aligned, learn_from
from napari_mrsi.quantitation.survey.offsets import narrowed, widest_search
from napari_mrsi.quantitation.survey.sampling import strongest
from napari_mrsi.quantitation.survey.volume import edge_of_volume
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.threads import Work

_MOST_SEARCHED = 1024
"""Extra peaks are looked for in so many voxels."""


def survey(
    exam: Exam, model: FitModel, work: Work, known: ScanModel | None = None,
    find_peaks: bool = True,
) -> ScanModel:  # fmt: skip
    """Return all that holds for the scan. Its voxels are fitted with ``model.with_peaks``.

    ``known`` spares finding the delay, the first points, the noise's colour and extra peaks again.
    """
    data, nuisance = exam.scan, model.nuisance_ppm
    scan = known or before_looking(data, model)
    sample, end = strongest(data, exam.voxels, model.models[0], nuisance, scan)
    scan = replace(scan.at(None), end=end, fat=None, learned=(), adaptation=Adaptation())
    if known is None and len(sample.fids):
        scan = Inspection(data, model, sample, scan).run()
    sample = sample._replace(fids=sample.fids[:, scan.skip : end])
    if not len(sample.fids):
        return replace(
            scan, offsets=OffsetSearch(scan.span_hz, scan.span_hz),
            start=model.with_peaks(scan.extra_peaks).fitter_for(scan).model.start,
            noise_lags=autocorrelation(sample.fids),
        )  # fmt: skip

    def settle(peaks: Peaks) -> Settled:
        extended = replace(scan, extra_peaks=peaks)
        return _settled(exam, model.with_peaks(peaks), extended, sample, work)

    plain = settle(scan.extra_peaks)
    if known is not None or not find_peaks or scan.mirrored:
        return plain.scan
    return with_lacking_peaks(exam, model, plain, settle)


def _settled(exam: Exam, model: FitModel, scan: ScanModel, sample: Sample, work: Work) -> Settled:
    """Map the grid's edge, fat and field, and then learn from the aligned sample."""
    data, lines, points = exam.scan, model.fitter_for(scan).model, slice(scan.skip, scan.end)
    pattern = Pattern(lines, model.nuisance_ppm)
    search = widest_search(pattern, sample, scan.span_hz, as_written=not model.adapt)
    scan = replace(scan, offsets=search, start=lines.start, wrapped=wrapped_voxels(data))
    scan = with_fat(scan, data, pattern, work)
    if scan.fat is not None:  # its shapes help to align the voxels that it reaches
        pattern = Pattern(model.fitter_for(scan).model, model.nuisance_ppm)
    aligner = Aligner(pattern, search)
    candidates = find_candidates(data, aligner, points, work)
    scan = replace(scan, edge=edge_of_volume(data, np.sqrt(candidates.energy), candidates.purity))
    field = _field(exam, model, scan, sample.voxels, candidates, pattern.width_hz, work)
    scan = replace(scan, field=field.as_map(data.geometry.shape))

    def aligned(voxels: NDArray[np.intp]) -> tuple[Aligned, Floats]:
        fids, water = exam.read(voxels)
        fids, water = fids[:, points].astype(np.complex128), part_of(water, np.s_[:, points])
        best = candidates.best.take(voxels)
        match, _ = aligner.in_line(fids, aligner.as_asked(fids, best), field.take(voxels))
        chosen = Sample(fids, candidates.noise_sd[voxels], voxels)
        return Aligned.of(chosen, water, match, lines.times_s), match.offset_hz

    strong, offsets_hz = aligned(sample.voxels)
    if search.widest_hz == scan.span_hz:
        scan = replace(scan, offsets=narrowed(search, offsets_hz))
    sound = _sound_voxels(candidates, scan)
    return Settled(learn_from(strong, model, scan), aligned(sound)[0] if len(sound) else strong)


def _sound_voxels(candidates: Candidates, scan: ScanModel) -> NDArray[np.intp]:
    """Return voxels from all over the grid that hold a signal and are not known to be distorted."""
    is_sound = np.isfinite(candidates.offsets_hz[0])
    for distorted in (scan.edge, scan.wrapped, scan.scalp):
        if distorted is not None:
            is_sound &= ~distorted.ravel()
    voxels = np.flatnonzero(is_sound)
    return np.sort(voxels[scattered(len(voxels))[:_MOST_SEARCHED]])


def _field(
    exam: Exam, model: FitModel, scan: ScanModel, strongest_first: NDArray[np.intp],
    candidates: Candidates, width_hz: float, work: Work,
) -> Field:  # fmt: skip
    """Return the field, for which fits and water decide between the offsets of some voxels."""
    finder = FieldFinder(candidates, exam.scan.geometry.shape, width_hz)
    unsure = strongest_first[finder.undecided[strongest_first]][:FEW]
    if len(unsure):
        white_noise = autocorrelation(np.zeros((0, 0)))
        fitter = VoxelFitter(model, replace(scan, noise_lags=white_noise))
        _, chosen, fitted = fitter.fit(*exam.read(unsure))
        if fitted is not None:
            is_sure = fitted.values.status <= Status.DOUBTFUL
            is_sure &= fitted.values.reason & Reason.LONE_PEAK.value == 0
            finder.decide(unsure[chosen[is_sure]], fitted.offset_hz[is_sure])
    if finder.undecided.any() and (water_hz := field_by_water(exam, work)) is not None:
        finder.follow_water(water_hz, exam.scan.sampling.frequency_mhz)
    return finder.field()
