"""The model's own error, measured in the fit of a scan's mean, and what it does to the amplitudes.

A simulated basis has ideal pulses, and a profile of macromolecules is another subject's. So the
spectrum is y = model + noise + e. The error e is taken as a comb of lines A, with the spectrum's
own width and random complex sizes, whose variance λ changes slowly along the spectrum.

Near its solution the fit is linear. It turns e into errors G·e of its parameters, and leaves M·e in
the residual. So λ follows from the residual's power along each line of the comb, beyond the noise's
and divided by what M lets through. The amplitudes' covariance is then G·A·λ·Aᵀ·Gᵀ, which is a
sandwich estimator. A model that is exact leaves no such residual, and gets no such error.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.background import as_real
from napari_mrsi.fitters.quest.problem import Problem
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import DAMPING, GAUSS
from napari_mrsi.model.widths import GAUSS_PER_HZ2
from napari_mrsi.simulation.macromolecules import DETAIL_PPM

_SMOOTHING_WIDTHS = 4.0
"""The SD of the kernel that smooths λ along the spectrum, in usual linewidths: 0.18 ppm."""


class _LinearFit:
    """The fit of one spectrum near its solution. Spectra are real columns (2K, any).

    Attributes
    ----------
    slopes, gain
        The Jacobian (2K, P), and G (P, 2K).
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        signals, p, variance = problem.signals, solution.p[0], solution.variance[0]
        state = jacobian.new_state(signals)
        jacobian.evaluate(signals, solution.shapes[0], p, state)
        columns = len(signals.family) + signals.n_families + 1 + len(signals.waves)
        work = np.empty((len(signals.times_s), 2, columns), np.float32)
        slopes = np.empty((2 * len(signals.hz), problem.layout.fixed.start), np.float32)
        jacobian.fill_jacobian(signals, p, state, work, slopes)
        self.slopes = np.hstack([slopes, signals.fixed.T])
        self._shapes = problem.under.shapes
        self._absorbed = 1 / (1 + variance * solution.stiffness[0] * problem.under.roughness)
        self._sharp_slopes = self._without_background(self.slopes)
        self.gain = solution.covariance[0] @ self._sharp_slopes.T / variance

    def _without_background(self, spectra: Floats) -> Floats:
        return spectra - self._shapes.T @ (self._absorbed[:, None] * (self._shapes @ spectra))

    def residuals(self, spectra: Floats) -> Floats:
        """M times the spectra: what the fit would leave of each, if it were added to the data."""
        return self._without_background(spectra) - self._sharp_slopes @ (self.gain @ spectra)


class Misfit:
    """The error that one spectrum's fit shows, in that fit's units. ``lines`` is its table.

    Attributes
    ----------
    percent
        The error's SD in one sample, over the norm of the signal; `MODEL_ERROR` has this unit.
    """

    def __init__(self, problem: Problem, solution: Solution, lines: Floats) -> None:
        model, band, layout = problem.model, problem.band, problem.layout
        self._problem, self._lines, self._fit = problem, lines, _LinearFit(problem, solution)
        self._named = slice(layout.details.start)

        damping, gauss = lines[[DAMPING, GAUSS], model.reference]
        hz, t = np.arange(band.hz[0], band.hz[-1], model.unit_hz / 2), model.times_s
        comb = self._narrow(np.exp((2j * np.pi * hz[:, None] - max(damping, 0) - gauss * t) * t))
        places = np.repeat(hz, 2) / (_SMOOTHING_WIDTHS * model.unit_hz)
        residual, freedom = solution.residual[0], max(band.values - solution.spent[0], 1)
        variances = _line_variances(comb, self._fit.residuals(comb), residual, freedom, places)
        self._errors = comb * np.sqrt(variances)

        signal = self._fit.slopes[:, self._named] @ (solution.p[0, self._named] * layout.sizing)
        energy = signal @ signal + 1e-100
        self.percent = float(100 * np.sqrt(np.sum(self._errors**2) / band.values / energy))
        self._fitted_variance = float(100**2 * solution.variance[0] / energy)

    def _narrow(self, fids: NDArray) -> Floats:
        """The spectra of FIDs, and of i times each, without their broad part.

        Errors as broad as the profile's details are fitted, and so are in the covariance already.
        """
        model = self._problem.model
        width_hz = DETAIL_PPM * model.sampling.frequency_mhz
        onset = -np.expm1(-GAUSS_PER_HZ2 * (width_hz * model.times_s) ** 2)
        return as_real(self._problem.band.spectra(fids * onset)).T

    def hidden_share(self, floor_percent: float) -> float:
        """The share of the fit's covariance that is due to a floor, beyond the error that shows."""
        return float(np.clip((floor_percent**2 - self.percent**2) / self._fitted_variance, 0, 1))

    def covariance(self, count: int, fine_details: NDArray | None) -> Floats:
        """(L, L) of the amplitudes, if the spectrum is the mean of ``count`` voxels.

        ``fine_details`` are templates of macromolecules that are too narrow to be fitted, at their
        usual size over the noise's SD. They always count, as a singlet can hide them.
        """
        # A mean of grey and white matter has half the error variance that either has alone.
        errors = self._errors * np.sqrt(2 - 1 / count)
        if fine_details is not None:
            model = self._problem.model
            _, shift, damping, gauss, phase = self._lines[:, model.in_profile.argmax()]
            rate = 2j * np.pi * shift - damping - gauss * model.times_s
            shaped = fine_details * np.exp(1j * phase + rate * model.times_s)
            errors = np.hstack([errors, self._narrow(shaped)[:, ::2]])
        moves = self._fit.gain[self._named] @ errors
        return np.asarray(moves @ moves.T)


def _line_variances(
    comb: Floats, left: Floats, residual: Floats, freedom: float, places: Floats
) -> Floats:
    """λ of each line, by the method of moments; less its standard error, so that noise gives none.

    ``left`` is what the fit leaves of each line, and ``places`` are in SDs of the smoothing kernel.
    """
    powers = (residual @ comb) ** 2
    # The power that each line is expected to see, from noise and from an error of unit variance.
    of_noise, of_error = np.sum(left**2, axis=0), np.sum((comb.T @ left) ** 2, axis=1)
    squares, mixed = residual @ residual, of_noise.sum()
    moments = [[of_error.sum(), mixed], [mixed, freedom]]
    noise = np.clip(np.linalg.solve(moments, [powers.sum(), squares])[1], 0, squares / freedom)

    weights = np.exp(-0.5 * np.subtract.outer(places, places) ** 2)
    standard_error = noise * np.sqrt(2 * np.vecdot(weights @ (left.T @ left) ** 2, weights))
    excess = weights @ (powers - noise * of_noise) - standard_error
    return np.asarray(np.maximum(excess, 0) / (weights @ of_error))
