"""Prepares a block of voxels for the simplex search, runs the search, and computes the covariance.

Each FID is first truncated where its lines have decayed. The search calculates the spectrum at
every move, so fewer points make it faster. The FID is then zero-filled twofold, transformed, and
corrected for the first-order phase. The real part of that spectrum is fitted.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.bins import (
    Bins,
    in_fitted_ranges,
    sandwich_covariance,
    select_lines_and_parameters,
)
from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.fitters.simplex.search import search_block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    voigt_linewidth_hz,
)
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.runtime.errors import MrsiError

if TYPE_CHECKING:
    from napari_mrsi.fitters.simplex import Simplex

_MAX_DECAY = 3.5
"""A FID is truncated where its lines have decayed to exp(-3.5). That omits 0.1% of their energy."""
_MIN_VISIBLE_ENERGY = 25
"""A line with less energy, in units of the noise variance, does not affect the truncation."""
_MIN_SAMPLES = 64
"""No FID is truncated to fewer samples."""
_MIN_POINTS_PER_RANGE = 8
"""The number of points that each of the user's ranges should hold, without zero-filling."""
_MIN_FITTED_POINTS = 4
"""A fit of fewer points of the spectrum is refused."""
_LENGTHS = np.sort(np.outer((4, 5, 6), 2 ** np.arange(4, 24)), axis=None)
"""The lengths to which a FID may be truncated: 64, 80, 96, 128 and so on. Voxels of the same length
are fitted in one batch."""
_MIN_LENGTH_RATIO_TO_REFIT = 1.5
"""A voxel is fitted again if its fitted lines need this many times the samples that were used."""
_VOXELS_PER_BATCH = 32


class SimplexSolver:
    """The parts of a simplex fit that are the same for all voxels, and the steps of the fit."""

    def __init__(self, fitter: "Simplex") -> None:
        self.model = model = fitter.model
        self.options = fitter.options
        self.ranges_ppm = fitter.ranges_ppm
        # The first mask is over the lines, and the other two are over the parameters.
        self._is_fitted_line, self._is_free = select_lines_and_parameters(model, self.ranges_ppm)
        self._is_fixed_frequency = (
            model.parameter_kind == FREQUENCY
        ) & self.options.fix_frequencies
        self._is_free &= ~self._is_fixed_frequency

        sampling = model.sampling
        narrowest_ppm = min((high - low for low, high in self.ranges_ppm), default=np.inf)
        narrowest_hz = narrowest_ppm * sampling.frequency_mhz
        samples_for_ranges = _MIN_POINTS_PER_RANGE * sampling.bandwidth_hz / narrowest_hz
        self._min_length = min(max(samples_for_ranges, _MIN_SAMPLES), sampling.n_points)
        self._bins_for_length = lru_cache(self._make_bins)

    def fit(self, block: Block) -> Estimates:
        """Fit each voxel of the block."""
        estimates, _ = self.fit_and_count_moves(block)
        return estimates

    def fit_and_count_moves(self, block: Block) -> tuple[Estimates, NDArray[np.intp]]:
        """Return the estimates, and the number of simplex moves that each voxel took."""
        n_voxels = len(block.fids)
        start = np.where(self._is_fixed_frequency, self.model.start, block.start)
        theta = self._correct_starting_phase(block.fids, start)
        covariance = np.zeros((*theta.shape, theta.shape[1]))
        converged = np.zeros(n_voxels, np.bool_)
        total_moves = np.zeros(n_voxels, np.intp)

        # The second pass fits a voxel again, on more samples and without widening, if its lines
        # turned out much narrower than they started. A length of 0 means that a voxel is skipped.
        previous_lengths = np.zeros(n_voxels, np.intp)
        for widening in (self.options.widening, 1.0):
            lengths = self._choose_lengths(theta, block.noise_sd)
            lengths[lengths < _MIN_LENGTH_RATIO_TO_REFIT * previous_lengths] = 0
            for length in np.unique(lengths[lengths > 0]):
                voxels = np.flatnonzero(lengths == length)
                for first in range(0, len(voxels), _VOXELS_PER_BATCH):
                    rows = voxels[first : first + _VOXELS_PER_BATCH]
                    theta[rows], covariance[rows], converged[rows], n_moves = self._fit_batch(
                        int(length), block.fids[rows], block.noise_sd[rows], theta[rows], widening
                    )
                    total_moves[rows] += n_moves
            previous_lengths = lengths
        return Estimates(theta, covariance, converged), total_moves

    def _correct_starting_phase(self, fids: NDArray, start: Floats) -> Floats:
        """Return ``start`` with the zero-order phase at which its lines best match each FID."""
        model = self.model
        has_free_phase = self._is_fitted_line & (model.parameter_index[PHASE] >= 0)
        lines = model.lines(start)[..., has_free_phase]
        phase_errors = np.angle(np.vecdot(sum_lines(lines, model.times_s), fids))
        is_free_phase = (model.parameter_kind == PHASE) & self._is_free
        return np.clip(start + np.outer(phase_errors, is_free_phase), model.lower, model.upper)

    def _choose_lengths(self, theta: Floats, noise_sd: Floats) -> NDArray[np.intp]:
        """Return the number of samples to fit in each voxel: enough for its visible lines to decay.

        The strongest line always counts as visible. A voxel with NaN parameters gets the length 0.
        """
        model, sampling = self.model, self.model.sampling
        lines = model.lines(np.nan_to_num(theta))[..., self._is_fitted_line]
        # Solve d·t + β·t² = _MAX_DECAY for t, with the Lorentzian and Gaussian dampings d and β.
        d, beta = np.maximum(lines[:, DAMPING], 1e-9), np.maximum(lines[:, GAUSS], 0)
        decay_times_s = 2 * _MAX_DECAY / (d + np.sqrt(d * d + 4 * beta * _MAX_DECAY))
        line_lengths = np.minimum(decay_times_s / sampling.dwell_s, sampling.n_points)

        energy = (lines[:, AMPLITUDE] / noise_sd[:, None]) ** 2 * line_lengths / (2 * _MAX_DECAY)
        is_visible = energy >= np.minimum(energy.max(axis=1, keepdims=True), _MIN_VISIBLE_ENERGY)
        longest = np.maximum(np.where(is_visible, line_lengths, 0).max(axis=1), self._min_length)
        lengths = np.minimum(_LENGTHS[np.searchsorted(_LENGTHS, longest)], sampling.n_points)
        return np.where(np.isfinite(theta).all(axis=1), lengths, 0)

    def _make_bins(self, length: int) -> Bins:
        """Return the points of the spectrum to fit, for FIDs truncated to ``length`` samples."""
        model, dwell_s = self.model, self.model.sampling.dwell_s
        fft_length = 2 * length
        even_then_odd = np.r_[0:fft_length:2, 1:fft_length:2]  # The order that `absorption` needs.
        hz = fft.fftfreq(fft_length, dwell_s)[even_then_odd]
        if self.ranges_ppm:
            is_fitted = in_fitted_ranges(model, hz, self.ranges_ppm)
        else:
            # Fit the span of all lines. The margin is 4 linewidths (1 for a baseline peak), plus 4%
            # of the bandwidth.
            lines = model.lines(model.start)
            n_linewidths = np.where(model.metabolite_of_line == BASELINE, 1, 4)
            margin_hz = (
                n_linewidths * voigt_linewidth_hz(lines[DAMPING], lines[GAUSS]) + 0.04 / dwell_s
            )
            low_hz = (lines[FREQUENCY] - margin_hz).min()
            high_hz = (lines[FREQUENCY] + margin_hz).max()
            is_fitted = (hz > low_hz) & (hz < high_hz)
        if np.count_nonzero(is_fitted) < _MIN_FITTED_POINTS:
            raise MrsiError(
                "The fitted range holds too few points of the spectrum", "Widen the range"
            )

        apodisation = np.ones(length)
        apodisation[0] = 0.5  # Otherwise half of the first sample would offset the whole spectrum.
        return Bins(apodisation, fft_length, even_then_odd[is_fitted], dwell_s)

    def _fit_batch(
        self, length: int, fids: NDArray, noise_sd: Floats, start: Floats, widening: float
    ) -> tuple[Floats, Floats, NDArray[np.bool_], NDArray[np.intp]]:
        """Fit the first ``length`` samples of some FIDs.

        Return, for each voxel, the parameters, their covariance, whether the search converged, and
        the number of simplex moves.
        """
        model, options = self.model, self.options
        bins = self._bins_for_length(length)
        phasing = np.exp(-2j * np.pi * bins.hz * model.delay_s)  # The first-order phase correction.
        omega = 2 * np.pi * bins.hz * bins.dwell_s
        axis = np.array([np.cos(omega), np.sin(omega), phasing.real, phasing.imag])
        n_even = np.uint64(np.count_nonzero(bins.indices % 2 == 0))
        timing = float(model.delay_s), float(bins.dwell_s), length, 0.0  # There is no filter.
        inverse_variances = 1 / (length * np.asarray(noise_sd, np.float64) ** 2)

        # The Gaussian damping is proportional to the square of the linewidth.
        factors = np.select(
            [model.parameter_kind == DAMPING, model.parameter_kind == GAUSS],
            [widening, widening**2],
            default=1,
        )
        theta = np.clip(start * np.where(self._is_free, factors, 1), model.lower, model.upper)
        converged = np.zeros(len(fids), np.bool_)
        n_moves = np.zeros(len(fids), np.intp)
        jacobians = np.empty((*theta.shape, len(omega)))
        sinc_rounds = options.sinc_rounds if model.delay_s else 0
        prior_curvature = model.soft_rows.T @ model.soft_rows
        search_block(
            np.ascontiguousarray((bins.spectra(fids) * phasing).real),
            inverse_variances,
            start,
            np.flatnonzero(self._is_free),
            (
                model.parameter_index,
                model.parameter_scale,
                model.constant_term,
                axis,
                n_even,
                timing,
            ),
            (model.lower, model.upper, model.soft_rows, model.soft_targets, prior_curvature),
            (sinc_rounds, options.r_tolerance, options.max_restarts + sinc_rounds),
            (theta, converged, n_moves, jacobians),
        )

        # At the minimum, the products of the Jacobian with the residual (the scores) are zero.
        weights = inverse_variances[:, None, None]
        score_slope = jacobians @ jacobians.swapaxes(1, 2) * weights
        score_covariance = bins.covariance_of_sums(jacobians * phasing.conj()) * weights / length
        covariance = sandwich_covariance(score_slope, score_covariance, model, self._is_free)
        return theta, covariance, converged, n_moves
