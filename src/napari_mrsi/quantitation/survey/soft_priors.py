"""Learn the soft priors on shifts and linewidths from the scan itself (empirical Bayes).

A preset has soft priors on how far a peak's shift or linewidth lies from that of another peak. They
steady a noisy fit, but they would bias a subject who differs from the preset. So their centres and
SDs are estimated from the scan (Efron and Morris, JASA 1975;70:311).

Let z be such a difference between two peaks, minus the preset's value, in units of the preset's SD.
The model has two levels:

    in voxel v of this subject     z_v ~ N(μ, τ²)
    among subjects                 μ   ~ N(μ₀, s²)

1. A fit of the aligned mean spectrum gives a rough μ.
2. The voxels that show the line clearly refine μ, by Newton's method on the marginal likelihood.
   They also give τ by MacKay's rule: τ² is the sum of the squared deviations from μ, divided by the
   number of voxels' worth of data that determine z.
3. Every voxel of the grid is later fitted with the prior N(μ, τ² + Var μ).

The fits here always use AMARES, so that all fitters get the same priors. The soft priors that can
be learned are listed in `LineModel.soft_constraints`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FREQUENCY, LearnedPrior, LineModel
from napari_mrsi.quantitation.choice import SIGNIFICANT_SDS

_SUBJECT_SD = 1.0
"""s, the SD of μ among subjects. Like μ₀ and every other measure of z, it is in preset SDs."""
_SUBJECT_SD_OWN_T2 = 4.0
"""s for the linewidths of the default ratios' metabolites, in nuclei where each molecule has its
own T2. Measured ATP lines can be up to 35 Hz wider than usual. Weaker lines do not get this
freedom, because they would only fit noise with it."""
_WIDER_LINE_MEAN = 2.0
"""μ₀ for a linewidth that gets `_SUBJECT_SD_OWN_T2`, if the preset already makes it wider than the
line to which its soft prior is relative. Such a line has far more room to widen than to narrow. For
all other priors, μ₀ is zero."""
_WIDER_LINE_CORRELATION = 0.75
"""The correlation of μ between two such lines. Their soft priors are relative to the same line, and
the two often belong to the same molecule."""
_MEAN_SPECTRUM_SD = 0.7
"""The SD of the mean spectrum's z about μ. Differences between the voxels blur the mean's lines."""
_MIN_SNR = 10.0
"""The matched-filter SNR that a line needs to be used. A weaker line is fitted too narrow, because
the fit settles on a nearby spike of noise."""
_PRESET_WEIGHT_VOXELS = 4.0
"""In the estimate of τ, the preset's value of 1 counts as much as this many well-determined
voxels."""
_N_VOXEL_ROUNDS = 2
"""The number of times that the voxels are fitted in step 2."""


class _NormalDistribution(NamedTuple):
    """A distribution of μ, with a mean (prior,) and a covariance (prior, prior)."""

    mean: Floats
    covariance: Floats


def learn_soft_priors(
    model: LineModel, mean: Block, voxels: Block, is_ratio_metabolite: NDArray[np.bool_]
) -> tuple[LearnedPrior, ...]:
    """Return the model's learnable soft priors, with centres and SDs estimated from the scan.

    ``voxels`` are aligned voxels, and ``mean`` has their mean as its only FID.
    ``is_ratio_metabolite`` (metabolite,) marks the metabolites of the default ratios.
    """
    if not model.soft_constraints:
        return ()
    fitter = _DeviationFitter(model, mean)
    prior_lines = fitter.prior_lines
    subject_sd, population = _population_prior(model, prior_lines, is_ratio_metabolite)

    # A voxel must not confirm its own prior, so one voxel's worth of the evidence is left out.
    # With a single voxel, nothing is learned.
    evidence_weight = 1 - 1 / len(voxels.fids)
    mu, tau = population, np.ones(len(model.soft_constraints))
    if evidence_weight:
        mu = _learn_from_mean(fitter, mean, population, evidence_weight)
        mu, tau = _learn_from_voxels(fitter, voxels, mu, evidence_weight)
    sd = np.sqrt(tau**2 + np.abs(np.diag(mu.covariance)))

    # A line that is far outside the range of subjects has been fitted to something else, such as
    # fat. All the priors of such a line go back to N(μ₀, 1 + s²), as if nothing were learned.
    is_outlier = np.abs(mu.mean - population.mean) > SIGNIFICANT_SDS * subject_sd
    is_outlier_line = is_outlier @ prior_lines
    is_rejected = prior_lines @ is_outlier_line
    centre = np.where(is_rejected, population.mean, mu.mean)
    sd = np.where(is_rejected, np.sqrt(1 + subject_sd**2), sd)
    return _as_learned_priors(model, centre, sd)


def _population_prior(
    model: LineModel, prior_lines: NDArray[np.bool_], is_ratio_metabolite: NDArray[np.bool_]
) -> tuple[Floats, _NormalDistribution]:
    """Return s for each soft prior, and the distribution of μ among subjects."""
    is_linewidth = np.array(
        [constraint.quantity != FREQUENCY for constraint in model.soft_constraints]
    )
    is_of_ratio = prior_lines @ (is_ratio_metabolite @ model.membership) > 0
    has_own_t2 = (
        is_linewidth & is_of_ratio & (not model.sampling.nucleus_profile.has_shared_linewidths)
    )
    subject_sd = np.where(has_own_t2, _SUBJECT_SD_OWN_T2, _SUBJECT_SD)

    is_wider = has_own_t2 & [
        constraint.prior.preset_centre > 0 for constraint in model.soft_constraints
    ]
    is_correlated = np.outer(is_wider, is_wider)
    np.fill_diagonal(is_correlated, False)
    covariance = np.diag(subject_sd**2)
    covariance[is_correlated] = _WIDER_LINE_CORRELATION * _SUBJECT_SD_OWN_T2**2
    return subject_sd, _NormalDistribution(np.where(is_wider, _WIDER_LINE_MEAN, 0.0), covariance)


class _DeviationFitter:
    """Fits spectra under trial soft priors, and measures how their data deviate from the priors.

    Attributes
    ----------
    prior_lines
        (prior, line) Marks the lines whose shift or linewidth each soft prior constrains.
    """

    def __init__(self, model: LineModel, mean: Block) -> None:
        self._model = model
        self._rows = [constraint.soft_row for constraint in model.soft_constraints]
        kinds = [constraint.quantity for constraint in model.soft_constraints]
        # The constrained parameter is the one with the positive coefficient in the prior's row.
        constrained_parameters = model.soft_rows[self._rows].argmax(axis=1)
        self.prior_lines = model.parameter_index[kinds] == constrained_parameters[:, None]

        unit_lines = model.lines(mean.start[0])
        unit_lines[AMPLITUDE] = 1.0
        signals = model.line_fids(unit_lines)
        self._gram = (signals.conj() @ signals.T).real

    def fit(self, block: Block, centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Fit voxels under the priors N(centre, sd²), and return their deviations and information.

        The deviations (voxel, prior) are (z - centre) / sd. The information (voxel, prior, prior)
        is the fraction of the priors' variance that the voxel's data remove. These two are the
        gradient and the curvature of the log marginal likelihood with respect to centre / sd. Both
        are zero for a line that is too weak, and voxels with only weak lines are left out.
        """
        # The SNR is judged by the starting amplitudes. The fitted amplitudes depend on the fitted
        # linewidths, so selecting by them would bias the result.
        amplitudes = self._model.lines(block.start)[:, None, AMPLITUDE] * self.prior_lines
        energy = np.vecdot(amplitudes @ self._gram, amplitudes)
        is_strong = energy > (_MIN_SNR * block.noise_sd[:, None]) ** 2
        is_useful = is_strong.any(axis=1)

        trial_model = self._model.with_learned_priors(_as_learned_priors(self._model, centre, sd))
        useful = Block(block.fids[is_useful], block.noise_sd[is_useful], block.start[is_useful])
        estimates = Amares(trial_model, AmaresOptions(max_iterations=40)).fit(useful)
        is_used = is_strong[is_useful] & np.isfinite(estimates.theta.sum(axis=1, keepdims=True))

        rows, targets = trial_model.soft_rows[self._rows], trial_model.soft_targets[self._rows]
        deviations = np.nan_to_num(estimates.theta) @ rows.T - targets
        information = np.eye(len(rows)) - rows @ np.nan_to_num(estimates.covariance) @ rows.T
        return deviations * is_used, information * is_used[:, None] * is_used[..., None]


def _learn_from_mean(
    fitter: _DeviationFitter, mean: Block, population: _NormalDistribution, evidence_weight: float
) -> _NormalDistribution:
    """Return the distribution of μ after the fit of the mean spectrum (step 1)."""
    sd = np.sqrt(1 + np.diag(population.covariance))
    deviations, information = fitter.fit(mean, population.mean, sd)
    gradient = evidence_weight * deviations.sum(axis=0)
    curvature = evidence_weight * information.sum(axis=0)

    # The mean was fitted under a prior of width `sd`, but it scatters about μ by only
    # _MEAN_SPECTRUM_SD. This converts the gradient and the curvature to that narrower scatter.
    gain = np.linalg.inv(np.eye(len(sd)) - curvature * (1 - _MEAN_SPECTRUM_SD**2 / sd**2))
    step, covariance = _newton_step(
        population.mean, population, gain @ gradient, gain @ curvature, sd
    )
    return _NormalDistribution(population.mean + step, covariance)


def _learn_from_voxels(
    fitter: _DeviationFitter, voxels: Block, from_mean: _NormalDistribution, evidence_weight: float
) -> tuple[_NormalDistribution, Floats]:
    """Return the distribution of μ, and τ, after the fits of the single voxels (step 2)."""
    mu, tau = from_mean, np.ones(len(from_mean.mean))
    for _ in range(_N_VOXEL_ROUNDS):
        sd = np.sqrt(tau**2 + np.diag(mu.covariance))
        deviations, information = fitter.fit(voxels, mu.mean, sd)
        gradient = evidence_weight * deviations.sum(axis=0)
        curvature = evidence_weight * information.sum(axis=0)
        step, covariance = _newton_step(mu.mean, from_mean, gradient, curvature, sd)
        mu = _NormalDistribution(mu.mean + step, covariance)

        # MacKay's rule, with the deviations that the fits would have from the new μ.
        new_deviations = deviations - information @ (step / sd)
        sum_of_squares = (new_deviations**2).sum(axis=0) * sd**2 + _PRESET_WEIGHT_VOXELS
        n_determined = np.abs(np.diag(curvature)) + _PRESET_WEIGHT_VOXELS
        # τ may not fall below the preset's SD. These are the strongest voxels, which are more alike
        # than the rest of the grid. τ is also at most about 5.
        tau = np.clip(np.sqrt(sum_of_squares / n_determined), 1, SIGNIFICANT_SDS)
    return mu, tau


def _newton_step(
    centre: Floats, mu_prior: _NormalDistribution, gradient: Floats, curvature: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """Return the step from ``centre`` to the most probable μ, and the posterior covariance of μ.

    ``gradient`` and ``curvature`` are those of the log marginal likelihood, in units of ``sd``.
    """
    prior_precision = np.linalg.inv(mu_prior.covariance)
    covariance = np.linalg.inv(curvature / np.outer(sd, sd) + prior_precision)
    step = covariance @ (gradient / sd - prior_precision @ (centre - mu_prior.mean))
    return step, covariance


def _as_learned_priors(model: LineModel, centres: Floats, sds: Floats) -> tuple[LearnedPrior, ...]:
    """Return the soft priors in ppm or Hz, from centres and SDs in the units of z."""
    priors = []
    for constraint, centre, sd in zip(
        model.soft_constraints, centres.tolist(), sds.tolist(), strict=True
    ):
        prior = constraint.prior
        priors.append(
            prior._replace(
                centre=prior.preset_centre + centre * prior.preset_sd, sd=sd * prior.preset_sd
            )
        )
    return tuple(priors)
