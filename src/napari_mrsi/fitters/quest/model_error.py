"""Estimates the error of QUEST's model from the fit of a scan's mean, and its effect on amplitudes.

A simulated basis assumes ideal pulses, and the macromolecule spectrum comes from other subjects. So
the measured spectrum is y = model + noise + e, with a model error e. This error is represented as a
comb of lines, the columns of a matrix A. The lines have the linewidth of the spectrum and random
complex amplitudes, whose variance λ changes slowly along the spectrum.

Near its solution the fit is linear. It turns e into an error G·e of the parameters, and leaves M·e
in the residual. So λ follows from the power of the residual along each line of the comb: subtract
the power of the noise, and divide by the part of the line that M leaves in the residual.

The resulting covariance of the amplitudes is G·A·λ·Aᵀ·Gᵀ, which is a sandwich estimator. An exact
model leaves only noise in the residual, and so gets no such error.

A bin is a fitted point of the spectrum. In this module, a set of spectra is a real array with one
column for each spectrum. Its 2 · bin rows alternate between real and imaginary parts.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.background import as_real_pairs
from napari_mrsi.fitters.quest.problem import Problem
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import BETA_PER_HZ2, DAMPING, GAUSS
from napari_mrsi.simulation.macromolecules import DETAIL_LINEWIDTH_PPM

_SMOOTHING_LINEWIDTHS = 4.0
"""The SD of the Gaussian kernel that smooths λ along the spectrum, in typical linewidths. For ¹H
this is 0.18 ppm."""


class _LinearisedFit:
    """The fit of one spectrum, linearised at its solution.

    Attributes
    ----------
    derivatives
        (2 · bin, parameter) The Jacobian of the model.
    gain
        (parameter, 2 · bin) The matrix G, which turns a change of the data into a change of the
        fitted parameters.
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        signals, p, variance = problem.signals, solution.p[0], solution.variance[0]
        state = jacobian.new_state(signals)
        jacobian.evaluate(signals, solution.lineshapes[0], p, state)
        n_columns = len(signals.family) + signals.n_families + 1 + len(signals.waves)
        work = np.empty((len(signals.times_s), 2, n_columns), np.float32)
        derivatives = np.empty((2 * len(signals.hz), problem.layout.fixed_shapes.start), np.float32)
        jacobian.fill_jacobian(signals, p, state, work, derivatives)
        self.derivatives = np.hstack([derivatives, signals.fixed_shapes.T])

        self._background_shapes = problem.background.shapes
        roughness = problem.background.roughness
        self._absorbed_fractions = 1 / (1 + variance * solution.stiffness[0] * roughness)
        self._net_derivatives = self._subtract_background(self.derivatives)
        self.gain = solution.covariance[0] @ self._net_derivatives.T / variance

    def _subtract_background(self, spectra: Floats) -> Floats:
        """Return the spectra without the part that the background would absorb."""
        shapes = self._background_shapes
        return spectra - shapes.T @ (self._absorbed_fractions[:, None] * (shapes @ spectra))

    def residuals_of(self, spectra: Floats) -> Floats:
        """Return M·spectra: the residual that each spectrum would leave, if added to the data."""
        return self._subtract_background(spectra) - self._net_derivatives @ (self.gain @ spectra)


class Misfit:
    """The model error that the fit of one spectrum shows, in the units of that fit's `Solution`.

    Attributes
    ----------
    percent
        The SD of the error in one sample, as a percentage of the norm of the whole signal.
    """

    def __init__(self, problem: Problem, solution: Solution, lines: Floats) -> None:
        """Estimate the error. ``lines`` is the fitted table of lines (5, signal)."""
        model, band = problem.model, problem.band
        self._problem = problem
        self._lines = lines
        self._fit = _LinearisedFit(problem, solution)
        self._amplitudes = problem.layout.model_amplitudes

        # The comb has two lines per typical linewidth, with the lineshape of the reference signal.
        damping, gauss = lines[[DAMPING, GAUSS], model.reference_index]
        comb_hz = np.arange(band.hz[0], band.hz[-1], model.typical_fwhm_hz / 2)
        t = model.times_s
        comb_fids = np.exp((2j * np.pi * comb_hz[:, None] - max(damping, 0) - gauss * t) * t)
        comb = self._narrow_spectra(comb_fids)
        variances = _estimate_comb_variances(
            comb,
            comb_residuals=self._fit.residuals_of(comb),
            residual=solution.residual[0],
            degrees_of_freedom=max(band.n_values - solution.effective_parameters[0], 1),
            positions=np.repeat(comb_hz, 2) / (_SMOOTHING_LINEWIDTHS * model.typical_fwhm_hz),
        )
        self._error_spectra = comb * np.sqrt(variances)

        # The norm of the signal leaves out the lipids.
        counted_amplitudes = np.where(model.counts_as_signal, solution.p[0, self._amplitudes], 0.0)
        signal = self._fit.derivatives[:, self._amplitudes] @ counted_amplitudes
        signal_energy = signal @ signal + 1e-100
        error_variance = np.sum(self._error_spectra**2) / band.n_values
        self.percent = float(100 * np.sqrt(error_variance / signal_energy))
        self._fit_variance_percent2 = float(100**2 * solution.variance[0] / signal_energy)

    def _narrow_spectra(self, fids: NDArray) -> Floats:
        """Return the spectra of FIDs without their broad part: two columns each, at 0° and 90°.

        The fit of the mean corrects the macromolecules by lines of width `DETAIL_LINEWIDTH_PPM`.
        Errors as broad as those lines are therefore already part of that fit's covariance.
        """
        model = self._problem.model
        detail_hz = DETAIL_LINEWIDTH_PPM * model.sampling.frequency_mhz
        narrow_weights = -np.expm1(-BETA_PER_HZ2 * (detail_hz * model.times_s) ** 2)
        return as_real_pairs(self._problem.band.spectra(fids * narrow_weights)).T

    def fraction_due_to_floor(self, floor_percent: float) -> float:
        """Return the fraction of the fit's covariance that is due to a floor on a sample's error.

        Only the part of the floor that exceeds the measured error counts. ``floor_percent`` has the
        same unit as ``percent``.
        """
        excess = floor_percent**2 - self.percent**2
        return float(np.clip(excess / self._fit_variance_percent2, 0, 1))

    def amplitude_covariance(self, n_voxels: int, narrow_details: NDArray | None) -> Floats:
        """Return the covariance (signal, signal) that the model error gives the amplitudes.

        The fitted spectrum is the mean of ``n_voxels`` voxels. ``narrow_details`` (line, time) are
        the FIDs of macromolecule features that are too narrow to be fitted, at their expected size
        over the noise SD. They always count as errors, because a singlet can hide them.
        """
        # A mean of grey and white matter has half the error variance that either has alone.
        error_spectra = self._error_spectra * np.sqrt(2 - 1 / n_voxels)
        if narrow_details is not None:
            # Give the details the fitted shift, lineshape and phase of the macromolecules.
            model = self._problem.model
            first_macromolecule = model.is_in_profile.argmax()
            _, shift_hz, damping, gauss, phase = self._lines[:, first_macromolecule]
            rate = 2j * np.pi * shift_hz - damping - gauss * model.times_s
            detail_fids = narrow_details * np.exp(1j * phase + rate * model.times_s)
            in_phase_spectra = self._narrow_spectra(detail_fids)[:, ::2]
            error_spectra = np.hstack([error_spectra, in_phase_spectra])
        amplitude_errors = self._fit.gain[self._amplitudes] @ error_spectra
        return np.asarray(amplitude_errors @ amplitude_errors.T)


def _estimate_comb_variances(
    comb: Floats,
    comb_residuals: Floats,
    residual: Floats,
    degrees_of_freedom: float,
    positions: Floats,
) -> Floats:
    """Return λ for each column of the comb, estimated by the method of moments.

    One standard error is subtracted from each estimate, so that noise alone usually gives zero.
    ``comb_residuals`` is M·comb. ``residual`` and ``degrees_of_freedom`` are those of the fit.
    ``positions`` are the frequencies of the columns, in SDs of the smoothing kernel.
    """
    powers = (residual @ comb) ** 2
    # The expected power along each column, from noise and from a model error of variance 1.
    power_per_noise = np.sum(comb_residuals**2, axis=0)
    power_per_error = np.sum((comb.T @ comb_residuals) ** 2, axis=1)

    # The total power and the sum of squares give two equations, for one overall λ and for the
    # noise variance. Only the noise variance is used.
    sum_of_squares = residual @ residual
    cross_term = power_per_noise.sum()
    equations = [[power_per_error.sum(), cross_term], [cross_term, degrees_of_freedom]]
    _, noise_variance = np.linalg.solve(equations, [powers.sum(), sum_of_squares])
    noise_variance = np.clip(noise_variance, 0, sum_of_squares / degrees_of_freedom)

    # Smooth the power that exceeds the noise along the spectrum.
    weights = np.exp(-0.5 * np.subtract.outer(positions, positions) ** 2)
    squared_overlaps = (comb_residuals.T @ comb_residuals) ** 2
    standard_error = noise_variance * np.sqrt(2 * np.vecdot(weights @ squared_overlaps, weights))
    excess_power = weights @ (powers - noise_variance * power_per_noise) - standard_error
    return np.asarray(np.maximum(excess_power, 0) / (weights @ power_per_error))
