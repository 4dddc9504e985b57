"""A look at the strongest voxels, which settles how all of them are fitted."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block, Fitter
from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.lines import Adaptation
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.processing.grid_shift import wrapped_voxels
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Aligner, Match, Pattern, rotations
from napari_mrsi.quantitation.residuals import autocorrelation
from napari_mrsi.quantitation.starts import Starter, explain, fit_of_mean
from napari_mrsi.quantitation.survey.fat import with_fat
from napari_mrsi.quantitation.survey.initial_fits import Sample
from napari_mrsi.quantitation.survey.inspection import Inspection, before_looking
from napari_mrsi.quantitation.survey.offsets import offset_search
from napari_mrsi.quantitation.survey.sampling import strongest
from napari_mrsi.quantitation.survey.ties import learn_ties
from napari_mrsi.quantitation.survey.volume import edge_of_volume
from napari_mrsi.runtime.threads import Work

_MIN_RIVAL_SHARE = 0.6
"""The least match that a rival offset needs, relative to the best. With NAA, none has half."""
_NOISE_VOXELS = 12
"""The noise's colour is from the weakest of the sample, which leave the least misfit."""


def survey(exam: Exam, model: FitModel, work: Work, known: ScanModel | None = None) -> ScanModel:
    """``known`` spares finding the delay, the first points and the noise's colour again."""
    data, nuisance = exam.scan, model.nuisance_ppm
    found = known or before_looking(data, model)
    sample, end = strongest(data, exam.voxels, model.models[0], nuisance, found)
    found = replace(found.at(None), end=end, learned=(), adaptation=Adaptation())
    if known is None and len(sample.fids):
        found = Inspection(data, model, sample, found).run()
    fitter, points = model.fitter_for(found), np.s_[:, found.skip : end]
    pattern, sample = Pattern(fitter.model, nuisance), sample._replace(fids=sample.fids[points])
    search = offset_search(pattern, sample, found.span_hz, as_written=not model.adapt)
    found = replace(found, offsets=search)
    if not len(sample.fids):
        return replace(found, start=fitter.model.start, noise_lags=autocorrelation(sample.fids))
    waters, aligner = part_of(exam.read(sample.voxels)[1], points), Aligner(pattern, search)
    found = replace(found, edge=edge_of_volume(data, aligner, points[1], work))
    found = with_fat(replace(found, wrapped=wrapped_voxels(data)), data, pattern, work)
    return _learn_from(sample, waters, model, aligner, found)


def _learn_from(
    sample: Sample, waters: NDArray | None, model: FitModel, aligner: Aligner, found: ScanModel
) -> ScanModel:
    """The starting values from the aligned mean, then the priors and the noise's colour."""
    fitter, pattern = model.fitter_for(found), aligner.pattern
    match = _best_by_fitting(sample, waters, fitter, aligner)
    turns = rotations(match.offset_hz, match.phase, fitter.model.times_s)
    aligned = sample.fids * turns.conj()
    lean = np.ones(len(aligned))
    if found.fatty is not None:
        fat, rest, _ = band_energies(aligned, fitter.model.sampling, sample.noise_sd)
        lean = ((rest + sample.noise_sd**2) / (rest + fat + sample.noise_sd**2)) ** 2
    # Each voxel counts alike, in units that keep the mean's amplitudes like the voxels' own.
    mean, noise_sd = _mean(aligned, sample, lean / np.sqrt(match.energy + sample.noise_sd**2))
    theta = fit_of_mean(fitter, pattern, mean[0], noise_sd.item(), part_of(waters, 0))
    starter = Starter(pattern, theta)
    starts = starter.starts(aligned, sample.noise_sd)
    if model.adapt:
        # For the priors each counts by its SNR, which shows the weak lines best.
        mean, noise_sd = _mean(aligned, sample, lean * np.sqrt(match.energy) / sample.noise_sd**2)
        whole = Block(mean, noise_sd, starter.starts(mean, noise_sd), part_of(waters, slice(1)))
        voxels, key = Block(aligned, sample.noise_sd, starts), model.sides.sum(axis=(0, 1)) > 0
        learned = learn_ties(fitter.model, whole, voxels, key)
        own, adaptation = fitter._learn(whole, len(aligned))
        found = replace(found, learned=(*found.learned, *learned, *own), adaptation=adaptation)
        fitter = model.fitter_for(found)
    if (lags := found.noise_lags) is None:
        few = np.s_[-_NOISE_VOXELS:]
        block = Block(aligned[few], sample.noise_sd[few], starts[few], part_of(waters, few))
        residuals = explain(fitter.model, aligned[few], fitter.fit(block))[1] * turns[few]
        lags = autocorrelation(residuals[np.isfinite(residuals).all(axis=1)])
    return replace(found, start=theta, noise_lags=lags)


def _best_by_fitting(
    sample: Sample, waters: NDArray | None, fitter: Fitter, aligner: Aligner
) -> Match:
    """Each voxel's offset and phase. Where rival offsets match alike, fits decide between them,
    since a mean of misaligned voxels would teach false priors."""
    match = aligner.match(sample.fids)
    model, tried, best = fitter.model, match.offset_hz[:, None], Match(*map(np.copy, match))
    starter, lowest = Starter(aligner.pattern, model.start), np.full(len(tried), np.nan)

    def cost(at: Match, which: NDArray[np.intp]) -> Floats:
        few = sample.take(which)
        fids = few.fids * rotations(-at.offset_hz[which], -at.phase[which], model.times_s)
        starts = starter.starts(fids, few.noise_sd)
        found = fitter.fit(Block(fids, few.noise_sd, starts, part_of(waters, which)))
        return energy_of(explain(model, fids, found)[1])

    for _ in range(model.traits.survey_rivals):
        other = aligner.match_elsewhere(sample.fids, tried, 1.0)
        tried = np.column_stack([tried, other.offset_hz])
        if not (unsure := np.flatnonzero(other.energy > _MIN_RIVAL_SHARE * match.energy)).size:
            break
        if (new := unsure[np.isnan(lowest[unsure])]).size:
            lowest[new] = cost(match, new)
        costs = cost(other, unsure)
        better = unsure[costs < lowest[unsure]]
        lowest[unsure] = np.fmin(costs, lowest[unsure])
        for kept, rival in zip(best, other, strict=True):
            kept[better] = rival[better]
    return best


def _mean(aligned: NDArray, sample: Sample, weights: Floats) -> tuple[NDArray, Floats]:
    """It and its noise, as a block of one voxel."""
    weights = weights[None] / weights.sum()
    return weights @ aligned, np.linalg.norm(weights * sample.noise_sd, axis=1)
