"""Adapts QUEST's model to a scan, by fitting the mean spectrum of the scan's aligned voxels.

The mean has a high SNR, so it can be fitted with more freedom than a voxel:

- Every metabolite has a separate shift and linewidth.
- The macromolecule spectrum that QUEST adds to a basis (the profile) is corrected by a comb of
  extra lines (the details). Their amplitudes are limited to the variation between measurements.

The fits of the voxels then keep these values fixed. The uncertainty of the fixed values becomes an
error that all voxels share. The error of the model itself (see `model_error`) is added to it.

In this module, p is the parameter vector of the mean's fit (see `layout`).
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.quest import spreads
from napari_mrsi.fitters.quest.layout import (
    DEFAULT_ERROR_FLOOR,
    LINEWIDTH,
    PROFILE_NAME,
    SHIFT,
    UNITS_PER_HZ,
    ParameterLayout,
    learned_prior_name,
)
from napari_mrsi.fitters.quest.model import BasisModel
from napari_mrsi.fitters.quest.model_error import Misfit
from napari_mrsi.fitters.quest.problem import Problem
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BroadLine
from napari_mrsi.model.lines import AMPLITUDE, Adaptation, LearnedPrior
from napari_mrsi.model.verdict import is_precise
from napari_mrsi.simulation import macromolecules

_MAX_DEVIATION_LINEWIDTHS = 0.3
"""The limit on a metabolite's deviation in shift or linewidth, in typical linewidths. A larger
deviation means that the metabolite has absorbed a signal that the model lacks, so it is ignored."""
_REGIONAL_RELATIVE_SD = 0.08
"""The relative SD of the ratios within the profile, between the regions of one brain."""
_DETAIL_RELATIVE_SD = 0.09
"""The SD of a detail's height, relative to the height of the profile at that shift."""
_FLOOR_OVER_MISFIT = 10.0
"""The voxels' floor on the error of a sample is this many times the misfit of a fit without a
floor, but at most the default floor. The factor is large because such a fit absorbs most of the
model's error."""


def learn_from_mean(
    model: BasisModel, make_problem: Callable[..., Problem], mean: Block, n_voxels: int
) -> tuple[tuple[LearnedPrior, ...], Adaptation]:
    """Return the priors and the changes to the model that follow from the mean of ``n_voxels``.

    ``make_problem`` is `Problem` with the options and the water range already filled in. Both
    results are empty if there is nothing to learn, or if the fit of the mean fails.
    """
    noise_sd = mean.noise_sd.item()
    details, plain_misfit = _prepare_details(model, make_problem, mean)
    # For nuclei other than ¹H, shifts differ so much between voxels that the misfit of the mean
    # does not show the error of the model.
    measures_error = model.sampling.nucleus_profile.has_shared_linewidths
    is_scan_mean = n_voxels > 1
    if not (is_scan_mean or details or measures_error):
        return (), Adaptation()

    detail_fids = model.macromolecule_fids(details) / noise_sd if details else None
    problem = make_problem(model, is_scan_mean=is_scan_mean, details=detail_fids)
    solution, estimates = problem.solve(mean)
    # A fit that has not fully converged is good enough. But if the iteration converged and the
    # estimates say otherwise, the signals and the background cancel each other.
    is_cancelling = solution.converged[0] and not estimates.converged[0]
    if is_cancelling or not _is_finite(solution):
        return (), Adaptation()
    layout, p, covariance = problem.layout, solution.p[0], solution.covariance[0]
    lines = model.lines(estimates.theta[0])

    priors: list[LearnedPrior] = []
    if details:
        priors += _profile_priors(model, layout, p)
    if is_scan_mean:
        # A voxel must not confirm its own prior, so only the other voxels' part of the mean counts.
        others_fraction = 1 - 1 / n_voxels
        priors += _shift_and_linewidth_priors(model, layout, p, others_fraction)
        priors += _ratio_priors(layout, p, covariance, others_fraction)
    corrections = _profile_corrections(model, layout, details, p, covariance, lines[AMPLITUDE])

    # The covariance of the error that all voxels share, over the signals of the model.
    amplitudes = layout.model_amplitudes
    shared_error = _covariance_from_fixed_values(layout, covariance, is_scan_mean)
    if measures_error:
        narrow_details = _make_details(
            model, lines[AMPLITUDE], macromolecules.DETAIL_LINEWIDTH_PPM / 2
        )
        narrow_fids = None
        if narrow_details:
            narrow_fids = model.macromolecule_fids(narrow_details) / noise_sd
        misfit = Misfit(problem, solution, lines)
        misfit_percent = misfit.percent if plain_misfit is None else plain_misfit.percent
        floor_percent = min(_FLOOR_OVER_MISFIT * misfit_percent, DEFAULT_ERROR_FLOOR.sd)
        priors.append(DEFAULT_ERROR_FLOOR._replace(sd=floor_percent))
        # A voxel's covariance is scaled to its residual, so it lacks the part due to the floor.
        remaining_covariance = covariance[amplitudes, amplitudes] - shared_error
        shared_error += misfit.fraction_due_to_floor(floor_percent) * remaining_covariance
        shared_error += misfit.amplitude_covariance(n_voxels, narrow_fids)
    shared_error += np.diag(_profile_variances(model, p))
    total_amplitude = p[amplitudes] @ model.counts_as_signal
    shared_error /= (total_amplitude + 1e-100) ** 2
    return tuple(priors), Adaptation(corrections, tuple(map(tuple, shared_error.tolist())))


def _prepare_details(
    model: BasisModel, make_problem: Callable[..., Problem], mean: Block
) -> tuple[list[BroadLine], Misfit | None]:
    """Fit the mean as a plain voxel, and return the details for its profile and that fit's misfit.

    If the model has no profile, or if the fit fails, there are no details and no misfit.
    """
    if not model.is_in_profile.any():
        return [], None
    problem = make_problem(model)
    solution, estimates = problem.solve(mean)
    if not _is_finite(solution):
        return [], None
    lines = model.lines(estimates.theta[0])
    details = _make_details(model, lines[AMPLITUDE], macromolecules.DETAIL_LINEWIDTH_PPM)
    return details, Misfit(problem, solution, lines)


def _make_details(model: BasisModel, amplitudes: Floats, width_ppm: float) -> list[BroadLine]:
    """Return a comb of lines of this width, each with the size of one SD of the profile there."""
    assert model.templates is not None
    indices = np.flatnonzero(model.is_in_profile)
    if not amplitudes[indices].any():
        return []
    fids = model.templates[indices] * amplitudes[indices, None]
    names = [model.names[index] for index in indices]
    comb = macromolecules.make_detail_lines(fids, names, model.sampling, model.times_s, width_ppm)
    return [line._replace(amplitude=_DETAIL_RELATIVE_SD * line.amplitude) for line in comb]


def _profile_corrections(
    model: BasisModel,
    layout: ParameterLayout,
    details: list[BroadLine],
    p: Floats,
    covariance: Floats,
    amplitudes: Floats,
) -> tuple[BroadLine, ...]:
    """Return the fitted details, each scaled so that it can be added to its signal's template.

    A detail is dropped if the mean does not determine the amplitude of its signal.
    """
    is_determined = _is_determined(p, covariance, np.eye(len(p)))
    corrections = []
    for detail, coefficient in zip(details, p[layout.details], strict=True):
        signal = model.names.index(detail.name)
        if is_determined[signal]:
            size = float(detail.amplitude * coefficient / amplitudes[signal])
            corrections.append(detail._replace(amplitude=size))
    return tuple(corrections)


def _covariance_from_fixed_values(
    layout: ParameterLayout, covariance: Floats, is_scan_mean: bool
) -> Floats:
    """Return the amplitudes' covariance that is due to the values which the voxels keep fixed.

    These values are the details and, in a scan's mean, the metabolites' shifts and linewidths.
    """
    fixed = np.arange(layout.size)[layout.details]
    if is_scan_mean:
        is_metabolite = np.isin(layout.kinds, ("metabolite", "other nucleus"))
        shifts = layout.family_indices(SHIFT)[is_metabolite]
        linewidths = layout.family_indices(LINEWIDTH)[is_metabolite]
        fixed = np.unique([*fixed, *shifts, *linewidths])
    cross_covariance = covariance[layout.model_amplitudes, fixed]
    return cross_covariance @ np.linalg.solve(covariance[np.ix_(fixed, fixed)], cross_covariance.T)


def _is_determined(p: Floats, covariance: Floats, weights: NDArray) -> NDArray[np.bool_]:
    """Return whether each sum of amplitudes ``weights @ p`` is positive and has a small SD.

    Nothing can be learned relative to a sum that is not determined. An example is the amplitude of
    the macromolecules at a long echo time.
    """
    sums = weights @ p
    sds = np.sqrt(np.abs(np.vecdot(weights @ covariance, weights)))
    return (sums > 0) & is_precise(sums, sds)


def _is_finite(solution: Solution) -> bool:
    """Return whether the parameters and their covariance are all finite."""
    return bool(np.isfinite(solution.p).all() and np.isfinite(solution.covariance).all())


def _profile_variances(model: BasisModel, p: Floats) -> Floats:
    """Return an extra variance for each signal of the profile, and zero for the other signals.

    The amplitude of such a signal does not include its details, so it is only approximate.
    """
    variances = np.zeros(len(model.molecules))
    default_spread = macromolecules.GROUP_RATIO_PRIORS["MM12"]
    for signal in np.flatnonzero(model.is_in_profile):
        _, relative_sd = macromolecules.GROUP_RATIO_PRIORS.get(model.names[signal], default_spread)
        variances[signal] = (relative_sd * p[signal]) ** 2
    return variances


def _profile_priors(
    model: BasisModel, layout: ParameterLayout, p: Floats
) -> Iterator[LearnedPrior]:
    """Yield the fitted shift and the fitted linewidth of the whole profile, as priors in Hz."""
    for quantity in (SHIFT, LINEWIDTH):
        index = layout.family_indices(quantity)[layout.is_in_profile][0]
        fitted_hz = float(p[index] / UNITS_PER_HZ[quantity])
        preset_sd = spreads.WHOLE_PROFILE[quantity].usual_sd * model.typical_fwhm_hz
        sd = min(preset_sd, spreads.BY_KIND["MM"][quantity].usual_sd * model.typical_fwhm_hz)
        name = learned_prior_name(PROFILE_NAME, quantity)
        yield LearnedPrior(name, "Hz", 0.0, preset_sd, fitted_hz, sd)


def _shift_and_linewidth_priors(
    model: BasisModel, layout: ParameterLayout, p: Floats, others_fraction: float
) -> Iterator[LearnedPrior]:
    """Yield each signal's deviations from the shared shift and linewidth, as priors in Hz."""
    max_deviation_hz = _MAX_DEVIATION_LINEWIDTHS * model.typical_fwhm_hz
    for signal, signal_name in enumerate(model.names):
        kind = layout.kinds[signal]
        # Lipid signals may come from other voxels, where the B0 field is different.
        if kind == "Lip" or layout.is_in_profile[signal]:
            continue
        for quantity in (SHIFT, LINEWIDTH):
            fitted_hz = float(p[layout.family_indices(quantity)[signal]] / UNITS_PER_HZ[quantity])
            sd = spreads.BY_KIND[kind][quantity].usual_sd * model.typical_fwhm_hz
            is_implausible = kind == "metabolite" and abs(fitted_hz) > max_deviation_hz
            centre = 0 if is_implausible else others_fraction * fitted_hz
            yield LearnedPrior(learned_prior_name(signal_name, quantity), "Hz", 0.0, sd, centre, sd)


def _ratio_priors(
    layout: ParameterLayout, p: Floats, covariance: Floats, others_fraction: float
) -> Iterator[LearnedPrior]:
    """Yield the ratio priors of the minor metabolites and of the profile, centred on the mean."""
    for prior, current in layout.ratio_priors():
        is_in_denominator = np.isin(np.arange(len(p)), prior.denominator)
        if not current.name or not _is_determined(p, covariance, is_in_denominator[None]):
            continue
        denominator = p[is_in_denominator].sum()
        ratio = p[prior.signal] / denominator
        centre = float(current.preset_centre + others_fraction * (ratio - current.preset_centre))
        if prior.is_in_profile:
            # The variance has three parts: that of the fitted ratio, the remaining part of the
            # old prior, and the variation between the regions of the brain.
            pair = [prior.signal, *prior.denominator]
            ratio_gradient = np.array([1, -ratio]) / denominator
            ratio_variance = ratio_gradient @ covariance[np.ix_(pair, pair)] @ ratio_gradient
            sd = np.sqrt(
                min(ratio_variance, current.sd**2)
                + (1 - others_fraction) * current.sd**2
                + (_REGIONAL_RELATIVE_SD * centre) ** 2
            )
        else:
            sd = max(current.sd, centre / 2)
        yield current._replace(centre=centre, sd=float(sd))
