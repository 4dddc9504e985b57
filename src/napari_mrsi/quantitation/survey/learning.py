"""What the sample's aligned mean teaches: starting values, priors, and the noise's colour."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block, Fitter
from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.lines import ERROR_FLOOR, Adaptation
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.quantitation.choice import Score, beyond_chance
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Match, Pattern, rotations
from napari_mrsi.quantitation.residuals import autocorrelation
from napari_mrsi.quantitation.starts import Starter, explain, fit_of_mean, score_of
from napari_mrsi.quantitation.survey.initial_fits import FEW, Sample
from napari_mrsi.quantitation.survey.lineshape_error import lineshape_error
from napari_mrsi.quantitation.survey.ties import learn_ties


class Aligned(NamedTuple):
    """Voxels whose offset and phase have been taken out. ``turns`` would put them back."""

    fids: NDArray
    noise_sd: Floats
    water: NDArray | None
    turns: NDArray
    energy: Floats

    @classmethod
    def of(cls, sample: Sample, water: NDArray | None, match: Match, times_s: Floats) -> "Aligned":
        turns = rotations(match.offset_hz, match.phase, times_s)
        return cls(sample.fids * turns.conj(), sample.noise_sd, water, turns, match.energy)

    def take(self, which: slice | NDArray) -> "Aligned":
        return Aligned._make(part_of(values, which) for values in self)

    def last(self, count: int) -> "Aligned":
        """Return the voxels with only their last samples."""
        kept = np.s_[:, -count:]
        water = part_of(self.water, kept)
        return self._replace(fids=self.fids[kept], water=water, turns=self.turns[kept])

    def block(self, starter: Starter) -> Block:
        return Block(self.fids, self.noise_sd, starter.starts(self.fids, self.noise_sd), self.water)

    def mean(self, weights: Floats) -> "Aligned":
        """Return their weighted mean, as one voxel."""
        weights = weights[None] / weights.sum()
        return self.take(slice(1))._replace(
            fids=weights @ self.fids, noise_sd=np.linalg.norm(weights * self.noise_sd, axis=1)
        )


def learn_from(voxels: Aligned, model: FitModel, scan: ScanModel) -> ScanModel:
    """Return the scan's model with its starting values, its priors and its noise's colour.

    What the mean teaches is only a candidate. It is dropped if voxels fit clearly better
    without it, as they may where the mean is of unlike tissues or was fitted wrongly.
    """
    fitter = model.fitter_for(scan)
    pattern = Pattern(fitter.model, model.nuisance_ppm)
    variance, lean = voxels.noise_sd**2, np.ones(len(voxels.fids))
    if scan.fatty is not None:
        fat, rest, _ = band_energies(voxels.fids, fitter.model.sampling, voxels.noise_sd)
        lean = ((rest + variance) / (rest + fat + variance)) ** 2
    # Each voxel counts alike, in units that keep the mean's amplitudes like the voxels' own.
    mean = voxels.mean(lean / np.sqrt(voxels.energy + variance))
    theta = fit_of_mean(fitter, pattern, mean.fids[0], mean.noise_sd[0], part_of(mean.water, 0))
    starter, taught = Starter(pattern, theta), replace(scan, start=theta)
    if model.adapt:
        # For the priors each counts by its SNR, which shows the weak lines best.
        whole = voxels.mean(lean * np.sqrt(voxels.energy) / variance).block(starter)
        key = model.sides.sum(axis=(0, 1)) > 0
        ties = learn_ties(fitter.model, whole, voxels.block(starter), key)
        priors, adaptation = fitter._learn(whole, len(voxels.fids))
        # Beyond ¹H, shifts differ so much between voxels that the mean's shape is not theirs.
        if fitter.model.ties and fitter.model.sampling.profile.shared_widths:
            adaptation = lineshape_error(fitter.model.taught(ties), whole)
        taught = replace(taught, learned=(*scan.learned, *ties, *priors), adaptation=adaptation)

    # The weakest of the sample leave the least misfit, so they show the noise's colour best.
    weakest = voxels.take(slice(-3 * FEW // 4, None))
    score, residuals = fit_with(model.fitter_for(taught), model, theta, weakest)
    checked = slice(None, None, 2)
    score = score.take(checked)
    if len(voxels.fids) > 1 and score.misfit.sum() > beyond_chance(freedom=len(score.chi2)):
        # The model's error is no candidate: a fit that ignores it always leaves less residual.
        floor = [prior for prior in taught.learned if prior.name == ERROR_FLOOR]
        shared = Adaptation(covariance=taught.adaptation.covariance)
        scan = replace(scan, learned=(*scan.learned, *floor), adaptation=shared)
        fitter, plain_start = model.fitter_for(scan), fitter.model.start
        plain_score = fit_with(fitter, model, plain_start, weakest.take(checked))[0]
        if plain_score.beats(score, freedom=len(score.chi2)):
            taught = replace(scan, start=plain_start)
            residuals = fit_with(fitter, model, plain_start, weakest)[1]
    if scan.noise_lags is not None:
        return taught
    residuals = residuals * weakest.turns
    return replace(taught, noise_lags=autocorrelation(residuals[np.isfinite(residuals).all(1)]))


def fit_with(
    fitter: Fitter, model: FitModel, theta: Floats, voxels: Aligned
) -> tuple[Score, NDArray]:
    """Return the score and the residuals of voxels that start from the shapes of ``theta``."""
    starter = Starter(Pattern(fitter.model, model.nuisance_ppm), theta)
    estimates = fitter.fit(voxels.block(starter))
    fits, residuals = explain(fitter.model, voxels.fids, estimates)
    return score_of(fitter, estimates, fits, residuals, voxels.noise_sd), residuals
