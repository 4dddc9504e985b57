"""QUEST's compiled Levenberg-Marquardt iteration, for a block of voxels.

The fit minimises the χ² that is defined in `evidence`, over the parameters p (see `layout`). Each
time that it has nearly converged, the strengths of the soft constraints are estimated again from
the data. Until the first such update, most priors on ratios of amplitudes are switched off.

The background is a linear sum of orthonormal shapes, so its coefficients need not be part of p. For
any p, the background absorbs a known fraction of the residual's overlap (inner product) with each
shape. In this module, ``residual`` is the data minus the model, before the background is
subtracted.

``hessian`` is JᵀJ and ``gradient`` is Jᵀr, for the Jacobian J and the residual r, both including
the priors. A bin is a fitted point of the spectrum. Real arrays of length 2 · bin hold a complex
spectrum, with real and imaginary parts alternating.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.evidence import (
    STIFFNESS,
    VARIANCE,
    Background,
    Constraints,
    Strengths,
    absorbed_fractions,
    update_strengths,
)
from napari_mrsi.fitters.quest.jacobian import BandSignals, ModelState
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

_UPDATE_TOLERANCE = 10.0
"""The strengths are updated after a step that was predicted to lower χ² by less than this."""
_MAX_CHANGE_FOR_STEPS = 0.3
"""The Jacobian is used for further steps until the FID of a family of signals has changed by this
fraction."""
_MAX_CHANGE_FOR_COVARIANCE = 0.1
"""The stricter limit near the end of the fit, where the Jacobian will also give the covariance."""
_MAX_VARIANCE_INFLATION = 1e4
"""If the overlap of signals increases the variance of a parameter by this factor, the fit changes
to double precision for JᵀJ, and computes a new Jacobian at every step."""
_MIN_VARIANCE = 0.05
"""The lower limit of the estimated noise variance, relative to the variance that was supplied."""
_MIN_VARIANCE_OVER_POWER = 1e-7
"""A second lower limit, relative to the spectrum's mean power. Simulated data may have no noise."""
_MIN_UPDATES = 3
"""The number of updates of the strengths that a fit normally needs before it may end."""
_MAX_STEPS = 100
"""A fit that has not ended after this many steps counts as not converged."""


class Solution(NamedTuple):
    """The arrays that `fit_block` fills. Amplitudes are in units of each voxel's supplied noise SD.

    Attributes
    ----------
    p
        (voxel, parameter) The starting values before the fit, and the fitted values after it.
    covariance
        (voxel, parameter, parameter) The covariance of p, for the estimated noise variance.
    residual
        (voxel, 2 · bin) The data minus the model and minus the background.
    ratio_weights, ratio_targets
        (voxel, prior) The final weight (inverse variance) and target of each ratio prior.
    variance
        (voxel,) The estimated noise variance, or the variance of the model error if that is larger.
    stiffness
        (voxel,) The estimated stiffness of the background.
    effective_parameters
        (voxel,) The effective number of fitted parameters, including those of the background.
    n_jacobians
        (voxel,) How often the Jacobian was computed.
    converged
        (voxel,) Whether the fit converged.
    lineshapes
        (voxel, sample) The given lineshape of each voxel. This array is only read.
    """

    p: Floats
    covariance: Floats
    residual: Floats
    ratio_weights: Floats
    ratio_targets: Floats
    variance: Floats
    stiffness: Floats
    effective_parameters: Floats
    n_jacobians: NDArray[np.intp]
    converged: NDArray[np.bool_]
    lineshapes: NDArray

    @classmethod
    def allocate(
        cls, start: Floats, n_bins: int, ratio_weights: Floats, lineshapes: NDArray
    ) -> "Solution":
        """Return the arrays for a fit that begins at ``start``, with these initial weights."""
        n_voxels, n_parameters = start.shape
        return cls(
            p=start.copy(),
            covariance=np.empty((n_voxels, n_parameters, n_parameters)),
            residual=np.empty((n_voxels, 2 * n_bins)),
            ratio_weights=ratio_weights,
            ratio_targets=np.zeros(ratio_weights.shape),
            variance=np.empty(n_voxels),
            stiffness=np.empty(n_voxels),
            effective_parameters=np.zeros(n_voxels),
            n_jacobians=np.zeros(n_voxels, np.intp),
            converged=np.zeros(n_voxels, np.bool_),
            lineshapes=lineshapes,
        )


class _JacobianProducts(NamedTuple):
    """The inner products of the Jacobian's columns, without any weights or priors.

    Attributes
    ----------
    with_itself
        (parameter, parameter) The products of the columns with each other.
    with_background
        (shape, parameter) The products of the columns with the shapes of the background.
    """

    with_itself: Floats
    with_background: Floats


@kernel
def _fill_products(
    derivatives: NDArray[np.float32], shapes: Floats, shapes_float32: NDArray[np.float32],
    use_double: bool, products: _JacobianProducts,
) -> None:  # fmt: skip
    """Fill ``products`` from ``derivatives``, which is the Jacobian without the fixed shapes.

    ``shapes`` holds the shapes of the background and then the fixed shapes. The products among
    these are constant, and the caller has already filled them.
    """
    n_columns, n_background = derivatives.shape[1], len(products.with_background)
    if use_double:
        as_double = derivatives.astype(np.float64)
        with_itself, with_shapes = np.dot(as_double.T, as_double), np.dot(shapes, as_double)
    else:
        with_itself = np.dot(derivatives.T, derivatives).astype(np.float64)
        with_shapes = np.dot(shapes_float32, derivatives).astype(np.float64)
    for i in range(n_columns):
        for j in range(n_columns):
            products.with_itself[i, j] = with_itself[i, j]
    for b in range(len(shapes)):
        for j in range(n_columns):
            if b < n_background:
                products.with_background[b, j] = with_shapes[b, j]
            else:  # A fixed shape is the Jacobian's column for its own coefficient.
                i = n_columns + b - n_background
                products.with_itself[i, j] = products.with_itself[j, i] = with_shapes[b, j]


@kernel
def _fill_hessian(
    products: _JacobianProducts, background: Background, constraints: Constraints,
    strengths: Strengths, hessian: Floats,
) -> None:  # fmt: skip
    """Fill ``hessian`` with JᵀJ, minus the part that the background absorbs, plus the priors."""
    n_parameters = len(hessian)
    inverse_variance = 1 / strengths.levels[VARIANCE]
    overlaps = products.with_background
    fractions = absorbed_fractions(background, strengths)
    absorbed = np.empty(overlaps.shape)
    for b in range(len(overlaps)):
        for j in range(n_parameters):
            absorbed[b, j] = fractions[b] * overlaps[b, j]
    np.dot(overlaps.T, absorbed, hessian)
    for i in range(n_parameters):
        for j in range(n_parameters):
            hessian[i, j] = (products.with_itself[i, j] - hessian[i, j]) * inverse_variance
        if constraints.group[i] >= 0:
            hessian[i, i] += 1 / strengths.group_sd[constraints.group[i]] ** 2
    for r in range(len(constraints.ratio_signal)):
        row = constraints.ratio_rows[r]
        for i in range(len(row)):
            if row[i]:
                for j in range(len(row)):
                    hessian[i, j] += strengths.ratio_weights[r] * row[i] * row[j]


@kernel
def _evaluate_chi2(
    residual: Floats, overlaps: Floats, p: Floats, background: Background, constraints: Constraints,
    strengths: Strengths,
) -> float:  # fmt: skip
    """Return χ², given the residual and its ``overlaps`` with the shapes of the background."""
    chi2 = np.dot(residual, residual) - np.dot(
        overlaps, overlaps * absorbed_fractions(background, strengths)
    )
    chi2 /= strengths.levels[VARIANCE]
    for i in range(len(p)):
        if constraints.group[i] >= 0:
            chi2 += (
                (p[i] - constraints.expected[i]) / strengths.group_sd[constraints.group[i]]
            ) ** 2
    deviations = (
        np.dot(constraints.ratio_rows, p[: constraints.ratio_rows.shape[1]])
        - strengths.ratio_targets
    )
    return chi2 + np.dot(deviations, deviations * strengths.ratio_weights)


@kernel
def _fill_gradient(
    signals: BandSignals, state: ModelState, residual: Floats, overlaps: Floats, p: Floats,
    background: Background, constraints: Constraints, strengths: Strengths, gradient: Floats,
) -> None:  # fmt: skip
    """Fill ``gradient`` with Jᵀr for the residual without the background, plus the priors."""
    net_residual = residual - np.dot(
        overlaps * absorbed_fractions(background, strengths), background.shapes
    )
    jacobian.fill_gradient(signals, p, state, net_residual.view(np.complex128), gradient)
    first_fixed = len(p) - len(signals.fixed_shapes)
    by_fixed_shapes = np.dot(signals.fixed_shapes, net_residual)
    n_signals = constraints.ratio_rows.shape[1]
    by_ratio_priors = np.dot(
        (np.dot(constraints.ratio_rows, p[:n_signals]) - strengths.ratio_targets)
        * strengths.ratio_weights,
        constraints.ratio_rows,
    )
    for i in range(len(p)):
        gradient[i] = (
            gradient[i] if i < first_fixed else by_fixed_shapes[i - first_fixed]
        ) / strengths.levels[VARIANCE]
        if constraints.group[i] >= 0:
            gradient[i] -= (p[i] - constraints.expected[i]) / strengths.group_sd[
                constraints.group[i]
            ] ** 2
        if i < n_signals:
            gradient[i] -= by_ratio_priors[i]


@kernel
def _needs_new_jacobian(
    state: ModelState, saved_fids: NDArray, max_change: float, variance: float
) -> bool:
    """Return whether the FID of any family has changed by more than the fraction ``max_change``.

    ``saved_fids`` (family, sample) are the FIDs for which the Jacobian was last computed. If the
    answer is True, they are replaced by the current FIDs.
    """
    n_samples = len(state.total_fid)
    has_changed = False
    # The phase of the middle bin stands for the overall phase.
    common_factor = (
        state.envelope * state.wave_factor * state.phase_factors[len(state.phase_factors) // 2]
    )
    current_fids = np.empty(saved_fids.shape, np.complex128)
    for f in range(len(saved_fids)):
        energy = squared_change = 0.0
        for n in range(n_samples):
            current_fids[f, n] = value = state.family_fids[f, n] * common_factor[n]
            change = value - saved_fids[f, n]
            energy += value.real**2 + value.imag**2
            squared_change += change.real**2 + change.imag**2
        # The noise term ignores changes of very weak families. "not <" counts NaN as a change.
        has_changed |= not squared_change < max_change**2 * (energy + 300 * variance / n_samples)
    if has_changed:
        for f in range(len(saved_fids)):
            for n in range(n_samples):
                saved_fids[f, n] = current_fids[f, n]
    return has_changed


@kernel
def _is_ill_conditioned(products: _JacobianProducts, covariance: Floats, variance: float) -> bool:
    """Return whether correlations increase the variance of any parameter beyond the limit."""
    for i in range(len(covariance)):
        if (
            not 0
            <= products.with_itself[i, i] * covariance[i, i]
            < _MAX_VARIANCE_INFLATION * variance
        ):
            return True
    return False


@kernel
def _model_error_variance(
    products: _JacobianProducts, p: Floats, constraints: Constraints
) -> float:
    """Return the energy of the sum of the fitted signals, each times its relative model error."""
    errors = constraints.model_error
    variance = 0.0
    for i in range(len(errors)):
        for j in range(len(errors)):
            variance += errors[i] * p[i] * products.with_itself[i, j] * errors[j] * p[j]
    return variance


@kernel
def fit_block(
    spectra: NDArray, n_values: float, signals: BandSignals, background: Background,
    constraints: Constraints, solution: Solution,
) -> None:  # fmt: skip
    """Fit ``spectra`` (voxel, bin), which are in units of the noise SD, and fill ``solution``.

    ``n_values`` is the number of independent real values in one spectrum.
    """
    n_parameters = solution.p.shape[1]
    n_bins = spectra.shape[1]
    n_background = len(background.shapes)
    first_fixed = n_parameters - len(signals.fixed_shapes)

    # These work arrays serve all voxels. The number of columns is rounded up to a multiple of 8.
    n_columns = len(signals.family) + signals.n_families + 1 + len(signals.waves)
    work = np.empty((len(signals.times_s), 2, -(-n_columns // 8) * 8), np.float32)
    derivatives = np.empty((2 * n_bins, first_fixed), np.float32)
    shapes = np.concatenate((background.shapes, signals.fixed_shapes))
    shapes_float32 = shapes.astype(np.float32)
    with_fixed = np.dot(shapes, signals.fixed_shapes.T)
    products = _JacobianProducts(
        np.empty((n_parameters, n_parameters)), np.empty((n_background, n_parameters))
    )
    for j in range(first_fixed, n_parameters):  # The products among the shapes never change.
        for b in range(n_background):
            products.with_background[b, j] = with_fixed[b, j - first_fixed]
        for i in range(first_fixed, n_parameters):
            products.with_itself[i, j] = with_fixed[n_background + i - first_fixed, j - first_fixed]
    state = jacobian.new_state(signals)
    hessian = np.empty((n_parameters, n_parameters))
    gradient = np.empty(n_parameters)
    saved_fids = np.empty(state.family_fids.shape, np.complex128)
    trial = np.empty(n_parameters)
    max_curvature = np.empty(n_parameters)
    scratch = np.empty((n_parameters + 2, n_parameters))
    free_indices = np.empty(n_parameters, np.intp)

    for voxel in range(len(spectra)):
        p, covariance, spectrum = solution.p[voxel], solution.covariance[voxel], spectra[voxel]
        power = 0.0
        for k in range(n_bins):
            power += (spectrum[k].real ** 2 + spectrum[k].imag ** 2) / n_bins
        min_variance = max(_MIN_VARIANCE_OVER_POWER * power, _MIN_VARIANCE)
        strengths = Strengths(
            np.empty(2),
            constraints.initial_sd.copy(),
            solution.ratio_weights[voxel],
            solution.ratio_targets[voxel],
        )
        # The noise SD starts at the supplied value, or at 1% of the spectrum's RMS if that is more.
        levels = strengths.levels
        levels[VARIANCE], levels[STIFFNESS] = max(1e-4 * power, min_variance, 1.0), 1 / power
        for i in range(n_parameters):
            trial[i] = p[i]
            max_curvature[i] = 0.0
        saved_fids.fill(np.nan)  # This makes the first step compute a Jacobian.
        max_change = _MAX_CHANGE_FOR_STEPS
        overlaps = np.zeros(n_background)
        accepted_residual = np.zeros(2 * n_bins)
        chi2 = np.inf
        predicted_decrease = 0.0
        lm_damping = 1e-3
        n_updates = 0
        use_double = False

        for step in range(_MAX_STEPS):
            # Evaluate χ² at the trial parameters.
            jacobian.evaluate(signals, solution.lineshapes[voxel], trial, state)
            residual = (spectrum - state.spectrum).view(np.float64)
            residual -= np.dot(trial[first_fixed:], signals.fixed_shapes)
            trial_overlaps = np.dot(background.shapes, residual)
            trial_chi2 = _evaluate_chi2(
                residual, trial_overlaps, trial, background, constraints, strengths
            )
            if step:
                lm_damping = linalg.next_damping(lm_damping, chi2 - trial_chi2, predicted_decrease)

            # Accept the trial if it is better. The starting values are always accepted.
            if trial_chi2 < chi2 or not step:
                chi2, overlaps, accepted_residual = trial_chi2, trial_overlaps, residual
                for i in range(n_parameters):
                    p[i] = trial[i]

                # Compute a new Jacobian if the model has changed too much since the last one.
                max_change = (
                    _MAX_CHANGE_FOR_COVARIANCE
                    if step and n_updates and predicted_decrease < 10 * constraints.chi2_tolerance
                    else _MAX_CHANGE_FOR_STEPS
                )
                if _needs_new_jacobian(
                    state, saved_fids, 0.0 if use_double else max_change, levels[VARIANCE]
                ):
                    solution.n_jacobians[voxel] += 1
                    jacobian.fill_jacobian(signals, p, state, work, derivatives)
                    _fill_products(derivatives, shapes, shapes_float32, use_double, products)
                    _fill_hessian(products, background, constraints, strengths, hessian)

                # Near a minimum, update the strengths. An ill-conditioned fit gets twice as many
                # updates.
                is_near = step > 0 and predicted_decrease < max(_UPDATE_TOLERANCE, 0.03 * chi2)
                if is_near and n_updates < (
                    constraints.max_updates * 2 if use_double else constraints.max_updates
                ):
                    n_updates += 1
                    linalg.invert(hessian, covariance)
                    if not use_double and _is_ill_conditioned(
                        products, covariance, levels[VARIANCE]
                    ):
                        use_double = True
                        _fill_products(derivatives, shapes, shapes_float32, use_double, products)
                        _fill_hessian(products, background, constraints, strengths, hessian)
                        linalg.invert(hessian, covariance)
                    solution.effective_parameters[voxel] = update_strengths(
                        np.dot(residual, residual), overlaps, products.with_background, p,
                        covariance, background, constraints, strengths, n_values,
                        max(min_variance, _model_error_variance(products, p, constraints)),
                    )  # fmt: skip
                    _fill_hessian(products, background, constraints, strengths, hessian)
                    chi2 = _evaluate_chi2(residual, overlaps, p, background, constraints, strengths)
                    max_curvature.fill(0.0)
                _fill_gradient(
                    signals, state, residual, overlaps, p, background, constraints, strengths,
                    gradient,
                )  # fmt: skip
            if not np.isfinite(chi2):
                p.fill(np.nan)
                break

            # Compute the next trial. Bounds can make a long step worse than none, and the step is
            # then shortened by more damping.
            for _ in range(12):
                predicted_decrease = linalg.bounded_step(
                    hessian, gradient, p, constraints.lower, constraints.upper, max_curvature,
                    lm_damping, trial, scratch, free_indices,
                )  # fmt: skip
                if predicted_decrease >= 0:
                    break
                lm_damping = linalg.next_damping(lm_damping, -1.0, predicted_decrease)

            # The fit ends with a small step, if the strengths and the Jacobian are up to date, or
            # if a very large damping shows that no step succeeds any more.
            if predicted_decrease < constraints.chi2_tolerance and (
                (n_updates >= _MIN_UPDATES and max_change == _MAX_CHANGE_FOR_COVARIANCE)
                or lm_damping > 1e3
            ):
                solution.converged[voxel] = True
                break

        linalg.invert(hessian, covariance)
        solution.variance[voxel], solution.stiffness[voxel] = levels[VARIANCE], levels[STIFFNESS]
        solution.residual[voxel] = accepted_residual - np.dot(
            overlaps * absorbed_fractions(background, strengths), background.shapes
        )
