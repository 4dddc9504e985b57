"""Convert a fitter's parameters into the numbers that are reported for each metabolite.

A metabolite may have several lines. Its amplitude is the sum over those lines. Its shift and
linewidth are means over the lines, weighted by their starting amplitudes. Its phase is that of the
line with the largest starting amplitude.

The SDs follow by linear propagation of errors, J C Jᵀ, where C is the covariance of the parameters
and J is the Jacobian of the reported numbers. The fitter computes C for white noise of a roughly
estimated level. Here C is rescaled to the level of the voxel's residual, and to the noise power at
each metabolite's frequency. The survey may have estimated the errors that an imperfect model causes
in the amplitudes of all voxels alike. Their covariance is then added.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BETA_PER_HZ2,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    linewidth_derivatives,
    voigt_linewidth_hz,
)
from napari_mrsi.model.spectra import Apodisation
from napari_mrsi.model.status import Reason
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.residuals import (
    ResidualAnalyser,
    ResidualStatistics,
    line_frequencies_hz,
)
from napari_mrsi.quantitation.status import StatusRules

_MAX_SD_RATIO = 3e3
"""The largest SD of an amplitude, relative to the SD that the amplitude would have if no other
signal overlapped it. A larger SD comes from a singular matrix, and is reported as infinite."""
_N_QUANTITIES = 4
"""Errors are propagated for the first four rows of a table of lines: AMPLITUDE, FREQUENCY, DAMPING
and GAUSS."""


class ValueReporter:
    """Computes the `VoxelValues` of fitted voxels, for one scan.

    Parameters
    ----------
    analyser
        Gives the model and the colour of the noise.
    ranges_ppm
        The ranges that the fitter fits. It is empty if the whole spectrum is fitted.
    ratio_sides
        (ratio, 2, metabolite) Marks the numerator and the denominator of each default ratio.
    apodisations
        Those with which the spectra are displayed. The reported linewidths include them.

    Attributes
    ----------
    relative_noise_sd
        (metabolite,) The noise SD at each metabolite's frequency, relative to the overall noise SD.
    rules
        The rules that give each voxel's reasons for doubt.
    """

    def __init__(
        self,
        analyser: ResidualAnalyser,
        ranges_ppm: Ranges,
        ratio_sides: NDArray,
        apodisations: Sequence[Apodisation],
    ) -> None:
        self.model = model = analyser.model
        self._apodisation_damping = np.pi * sum(
            apodisation.lorentzian_hz for apodisation in apodisations
        )
        self._apodisation_gauss = BETA_PER_HZ2 * sum(
            apodisation.gaussian_hz**2 for apodisation in apodisations
        )

        # The weights (metabolite, line) that average a quantity over each metabolite's lines.
        start_lines = model.lines(model.start)
        weights = model.membership * (np.abs(start_lines[AMPLITUDE]) + 1e-300)
        self._line_weights = weights / weights.sum(axis=1, keepdims=True)
        self._origin_ppm = self._line_weights @ model.origin_ppm
        # J has one row for each quantity of each metabolite, with all the amplitudes first.
        self._jacobian = np.vstack(
            [model.membership @ model.table_derivative[AMPLITUDE]]
            + [
                self._line_weights @ model.table_derivative[row]
                for row in (FREQUENCY, DAMPING, GAUSS)
            ]
        )

        frequencies_hz = line_frequencies_hz(model)
        metabolite_hz = self._line_weights @ frequencies_hz
        self._start_ppm = model.sampling.to_ppm(metabolite_hz)
        self.relative_noise_sd = np.sqrt(analyser.relative_noise_power(metabolite_hz))

        # A metabolite with no line inside the fitted ranges gets no values.
        self._is_unfitted = np.zeros(len(model.names), bool)
        if ranges_ppm:
            is_line_inside = within(model.sampling.to_ppm(frequencies_hz), ranges_ppm)
            self._is_unfitted = model.membership @ is_line_inside == 0

        start_lines[AMPLITUDE] = 1.0
        unit_signals = self._line_weights @ model.line_fids(start_lines)
        self._signal_norms = np.sqrt(energy_of(unit_signals))
        self.rules = StatusRules(model, ratio_sides, self._signal_norms, ~self._is_unfitted)

    def report(
        self,
        estimates: Estimates,
        lines: Floats,
        offset_hz: Floats,
        assumed_noise_sd: Floats,
        statistics: ResidualStatistics,
    ) -> VoxelValues:
        """Return the values of a block of voxels, with reasons for doubt but with no status yet.

        ``lines`` (voxel, 5, line) and ``offset_hz`` (voxel,) are in the frequencies of the measured
        data, before alignment. ``assumed_noise_sd`` (voxel,) is the noise SD that the fitter was
        given, which is that of the real part of one point.
        """
        model = self.model
        n_metabolites = len(model.names)
        frequency_mhz = model.sampling.frequency_mhz
        bandwidth_hz = model.sampling.bandwidth_hz
        residual_sd = np.sqrt(statistics.variance)

        # J is (quantity, metabolite, parameter), and J C has the voxel as a further, first axis.
        noise_scale = residual_sd / assumed_noise_sd
        jacobian = self._jacobian * np.tile(self.relative_noise_sd, _N_QUANTITIES)[:, None]
        jc = (jacobian @ estimates.covariance) * (noise_scale**2)[:, None, None]
        jc = jc.reshape(-1, _N_QUANTITIES, n_metabolites, jc.shape[-1])
        jacobian = jacobian.reshape(_N_QUANTITIES, n_metabolites, -1)

        amplitude = lines[:, AMPLITUDE] @ model.membership.T
        # A basis set's minor metabolites (see `fitters.quest.minor`) are reported as they would be
        # without the soft priors on their amplitudes.
        if estimates.prior_correction is not None:
            amplitude += estimates.prior_correction @ self._jacobian[:n_metabolites].T
        max_amplitude_sd = _MAX_SD_RATIO * residual_sd[:, None] / self._signal_norms
        amplitude_covariance = jc[:, AMPLITUDE] @ jacobian[AMPLITUDE].T
        _mark_undetermined(amplitude_covariance, max_amplitude_sd)
        amplitude_covariance += model.model_error_covariance(lines[:, AMPLITUDE])

        mean_lines = lines @ self._line_weights.T  # (voxel, 5, metabolite)
        shift_ppm = self._origin_ppm + mean_lines[:, FREQUENCY] / frequency_mhz
        shift_covariance = jc[:, FREQUENCY] @ jacobian[FREQUENCY].T
        _mark_undetermined(shift_covariance, bandwidth_hz)
        shift_covariance /= frequency_mhz**2

        linewidth_hz, linewidth_sd = self._linewidths(mean_lines, jc, jacobian)
        strongest_lines = self._line_weights.argmax(axis=1)
        phase = lines[:, PHASE, strongest_lines]

        values = VoxelValues(
            amplitude=amplitude,
            amplitude_covariance=amplitude_covariance,
            shift_ppm=shift_ppm,
            shift_covariance=shift_covariance,
            linewidth_hz=linewidth_hz,
            linewidth_sd=np.where(linewidth_sd > bandwidth_hz, np.inf, linewidth_sd),
            phase_deg=(np.degrees(phase) + 180) % 360 - 180,
            status=np.zeros(len(lines), np.uint8),
            reason=self.rules.reasons(estimates, amplitude, amplitude_covariance, statistics),
            quality=np.empty((len(lines), 5)),
        )
        self._fill_quality(values, offset_hz, statistics)
        self._blank_unfitted(values)
        return values

    def _linewidths(
        self, mean_lines: Floats, jc: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats]:
        """Return the linewidths (FWHM) and their SDs, in Hz. Both are (voxel, metabolite).

        A linewidth depends on both the Lorentzian and the Gaussian decay, so its SD includes their
        covariance. ``jc`` is the product J C.
        """
        damping = mean_lines[:, DAMPING] + self._apodisation_damping
        gauss = mean_lines[:, GAUSS] + self._apodisation_gauss
        damping_slope, gauss_slope = linewidth_derivatives(damping, gauss)
        variance = (
            damping_slope**2 * np.vecdot(jc[:, DAMPING], jacobian[DAMPING])
            + 2 * damping_slope * gauss_slope * np.vecdot(jc[:, DAMPING], jacobian[GAUSS])
            + gauss_slope**2 * np.vecdot(jc[:, GAUSS], jacobian[GAUSS])
        )
        return voigt_linewidth_hz(damping, gauss), np.sqrt(variance)

    def _fill_quality(
        self, values: VoxelValues, offset_hz: Floats, statistics: ResidualStatistics
    ) -> None:
        """Write the quality maps into ``values``, in the order of `QUALITY_MAPS`.

        The B0 shift is measured on the reference peak. Where the reference is weak or is not
        fitted, the offset of the whole spectrum is used instead.
        """
        reference = self.model.reference_index
        is_reference_weak = (values.reason & Reason.WEAK_REFERENCE.value) != 0
        b0_shift_ppm = np.where(
            is_reference_weak | self._is_unfitted[reference],
            offset_hz / self.model.sampling.frequency_mhz,
            values.shift_ppm[:, reference] - self._start_ppm[reference],
        )
        values.quality.T[:] = (
            statistics.snr,
            values.linewidth_hz[:, reference],
            b0_shift_ppm,
            statistics.r_factor,
            statistics.noise_sd,
        )

    def _blank_unfitted(self, values: VoxelValues) -> None:
        """Set all values of the metabolites outside the fitted ranges to NaN."""
        for name, array in vars(values).items():
            if array.ndim > 1 and name != "quality":
                array[:, self._is_unfitted] = np.nan
                array[..., self._is_unfitted] = np.nan  # the second axis of a covariance


def _mark_undetermined(covariance: Floats, max_sd: Floats | float) -> None:
    """Give an infinite variance, and zero covariances, to the values whose SD exceeds ``max_sd``.

    ``covariance`` is (voxel, metabolite, metabolite), and is changed in place.
    """
    diagonal = np.arange(covariance.shape[1])
    variance = covariance[:, diagonal, diagonal]
    is_undetermined = ~(np.abs(variance) < np.square(max_sd))  # this form also catches NaN
    covariance[is_undetermined[:, :, None] | is_undetermined[:, None, :]] = 0.0
    covariance[:, diagonal, diagonal] = np.where(is_undetermined, np.inf, np.abs(variance))
