"""QUEST's soft constraints, and the estimation of their strengths from the data.

The fit of the parameters p minimises

    χ² = |residual|² / variance + stiffness · Σ roughness · (background coefficient)²
         + Σ ((p - expected) / group SD)² + Σ weight · (row · amplitudes - target)²

The terms are the data, the smoothness of the background, the Gaussian priors on groups of
parameters (such as all shifts), and the priors on ratios of amplitudes.

The strengths are the variance, the stiffness, the group SDs, and the ratio priors' weights and
targets. The fit calls `update_strengths` several times. Each call moves the first three towards the
values with the greatest Bayesian evidence (MacKay, Neural Comput 1992;4:415). It also reweights the
ratio priors, so that their Gaussian terms act like Student's t distributions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

VARIANCE, STIFFNESS = range(2)
"""The indices in `Strengths.levels`."""


class Constraints(NamedTuple):
    """The bounds, the priors and the stopping rule of a fit. They are the same for all voxels.

    Attributes
    ----------
    lower, upper
        (parameter,) The bounds.
    group, expected
        (parameter,) The index of each parameter's group, or -1 for none; and the value towards
        which the parameter is drawn.
    max_sd, usual_sd, initial_sd, usual_weight
        (group,) Each group's largest, expected and starting SD. The expected SD counts as much as
        ``usual_weight`` well-determined parameters.
    ratio_signal
        (prior,) The index of the signal in the numerator of each ratio prior.
    ratio_denominators
        (prior, signal) 1 for each signal in the denominator, and 0 for the other signals.
    ratio_centre, ratio_scale, ratio_freedom
        (prior,) The centre, the scale and the degrees of freedom of each t distribution.
    ratio_rows
        (prior, signal) The weighted sum of amplitudes on which each prior acts.
    model_error
        (signal,) The relative error of each signal, or 0. The sum of the fitted signals, each
        multiplied by this error, has an energy that is the lower limit of the variance.
    chi2_tolerance
        The fit may end when a step is predicted to lower χ² by less than this.
    max_updates
        How often the strengths may be updated.
    """

    lower: Floats
    upper: Floats
    group: NDArray[np.intp]
    expected: Floats
    max_sd: Floats
    usual_sd: Floats
    initial_sd: Floats
    usual_weight: Floats
    ratio_signal: NDArray[np.intp]
    ratio_denominators: Floats
    ratio_centre: Floats
    ratio_scale: Floats
    ratio_freedom: Floats
    ratio_rows: Floats
    model_error: Floats
    chi2_tolerance: float
    max_updates: int


class Background(NamedTuple):
    """The model of the background (baseline): a weighted sum of orthonormal spectra.

    Attributes
    ----------
    shapes
        (shape, 2 · bin) The spectra, with real and imaginary parts alternating.
    roughness
        (shape,) The penalty on the square of each shape's coefficient, for a stiffness of 1.
    """

    shapes: Floats
    roughness: Floats


class Strengths(NamedTuple):
    """The current strengths of the terms of χ² in one voxel. The arrays are updated in place.

    Attributes
    ----------
    levels
        (2,) The noise variance and the stiffness of the background.
    group_sd
        (group,) The SD of the prior on each group of parameters.
    ratio_weights, ratio_targets
        (prior,) The weight (inverse variance) and the target of each ratio prior.
    """

    levels: Floats
    group_sd: Floats
    ratio_weights: Floats
    ratio_targets: Floats


@kernel
def absorbed_fractions(background: Background, strengths: Strengths) -> Floats:
    """Return the fraction of a residual of each shape that the background absorbs."""
    return 1 / (1 + strengths.levels[VARIANCE] * strengths.levels[STIFFNESS] * background.roughness)


@kernel
def _reweight_ratio_priors(
    p: Floats, covariance: Floats, constraints: Constraints, strengths: Strengths
) -> float:
    """Update the weights and the targets of the ratio priors.

    Return the effective number of parameters that these priors determined, with their old weights.
    """
    n_signals = constraints.ratio_denominators.shape[1]
    weights = strengths.ratio_weights
    n_determined = 0.0
    for r in range(len(constraints.ratio_signal)):
        signal = constraints.ratio_signal[r]
        denominator, denominator_variance = 0.0, 0.0
        for i in range(n_signals):
            if constraints.ratio_denominators[r, i]:
                denominator += p[i]
                for j in range(n_signals):
                    denominator_variance += constraints.ratio_denominators[r, j] * covariance[i, j]
        n_determined += min(weights[r] * covariance[signal, signal], 1.0)

        # For a t distribution with ν degrees of freedom and the scale s, the weight of a deviation
        # d is (ν + 1) / (ν·s² + d²). An uncertain denominator increases s.
        nu_s2 = (
            constraints.ratio_freedom[r]
            * constraints.ratio_scale[r] ** 2
            * (denominator**2 + abs(denominator_variance))
        )
        deviation = p[signal] - constraints.ratio_centre[r] * denominator
        weights[r] = (constraints.ratio_freedom[r] + 1) / (nu_s2 + deviation**2)
        strengths.ratio_targets[r] = np.dot(constraints.ratio_rows[r], p[:n_signals]) - deviation
    return n_determined


@kernel
def update_strengths(
    sum_of_squares: float, residual_overlaps: Floats, jacobian_overlaps: Floats, p: Floats,
    covariance: Floats, background: Background, constraints: Constraints, strengths: Strengths,
    n_values: float, min_variance: float,
) -> float:  # fmt: skip
    """Update ``strengths`` once, and return the effective number of fitted parameters.

    Parameters
    ----------
    sum_of_squares
        The sum of squares of the residual, before the background is subtracted.
    residual_overlaps, jacobian_overlaps
        The inner products of the background's shapes with that residual (shape,), and with the
        Jacobian (shape, parameter).
    n_values
        The number of independent real values in the data.
    min_variance
        The lower limit of the noise variance.
    """
    n_parameters, levels = len(p), strengths.levels
    n_effective = n_parameters - _reweight_ratio_priors(p, covariance, constraints, strengths)

    # A group's new variance is the sum of its squared deviations, divided by the number of its
    # parameters that the data determine. The usual SD enters as further parameters.
    for g in range(len(strengths.group_sd)):
        prior_variance = strengths.group_sd[g] ** 2
        n_determined = 0.0
        squared_deviations = 0.0
        for i in range(n_parameters):
            if constraints.group[i] == g:
                n_determined += 1 - covariance[i, i] / prior_variance
                n_effective -= covariance[i, i] / prior_variance
                squared_deviations += (p[i] - constraints.expected[i]) ** 2
        squared_deviations += constraints.usual_weight[g] * constraints.usual_sd[g] ** 2
        sd = np.sqrt(squared_deviations / (max(n_determined, 0.0) + constraints.usual_weight[g]))
        strengths.group_sd[g] = min(sd, constraints.max_sd[g])

    # Count the parameters of the background, and subtract the background from the sum of squares.
    overlaps_times_covariance = np.dot(jacobian_overlaps, covariance)
    fractions = absorbed_fractions(background, strengths)
    n_determined = 0.0
    penalty = 0.0
    for b in range(len(jacobian_overlaps)):
        fraction = fractions[b]
        model_variance = 0.0  # The variance of the fitted model along this shape.
        for j in range(n_parameters):
            model_variance += overlaps_times_covariance[b, j] * jacobian_overlaps[b, j]
        n_for_shape = fraction - fraction * (1 - fraction) * model_variance / levels[VARIANCE]
        n_effective += n_for_shape
        sum_of_squares -= fraction * (2 - fraction) * residual_overlaps[b] ** 2
        if background.roughness[b]:
            n_determined += n_for_shape
            penalty += background.roughness[b] * (fraction * residual_overlaps[b]) ** 2

    # At least a fifth of the values count as the residual's degrees of freedom. The two small
    # terms in the stiffness keep it positive and finite.
    levels[VARIANCE] = max(
        sum_of_squares / max(n_values - n_effective, 0.2 * n_values), min_variance
    )
    levels[STIFFNESS] = (max(n_determined, 0.0) + 0.1) / (penalty + 0.01 * levels[VARIANCE])
    return n_effective
