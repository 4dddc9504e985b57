"""Runs CFIT on a block of voxels: filters and transforms the FIDs, fits them, and gives the SDs.

The fit has two stages. The first stage uses a coarse grid (twofold zero-filling), which is fast,
and brings the circles close to their equilibrium. The second stage finishes the fit on the fine
grid of the user's zero-filling. The covariance is computed on the coarse grid.

The module `motion` explains the terms force, stiffness and drag. The snake is the baseline.
"""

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
from napari_mrsi.fitters.cfit import motion
from napari_mrsi.fitters.cfit.coefficients import force_coefficients
from napari_mrsi.fitters.cfit.phases import correct_starting_phases
from napari_mrsi.fitters.cfit.snake import make_snake, make_zero_snake
from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import GAUSS
from napari_mrsi.runtime.errors import MrsiError

if TYPE_CHECKING:
    from napari_mrsi.fitters.cfit import Cfit

_MAX_FILTER_DECAY = 4.0
"""The FID is truncated where the exponential filter has decayed to exp(-4)."""
_MIN_SAMPLES = 32
"""No FID is truncated to fewer samples."""
_MIN_FITTED_POINTS = 4
"""The number of points that the fitted ranges must hold, without zero-filling."""
_COARSE_DRAG, _FINE_DRAG = 1.2, 0.01
"""The drag at the start of each stage. With a drag of 1.2, an isolated circle covers 0.45 of the
distance to its equilibrium in one step."""
_VALUES_PER_BATCH = 2**19
"""The limit on voxels × parameters × points in one batch, which bounds the memory that is used."""
_MIN_VOXELS_PER_BATCH = 4


class FrequencyGrid:
    """The frequency grid of the filtered spectrum at one zero-filling, and the snake on that grid.

    Attributes
    ----------
    bins
        The fitted points of the spectrum, by rising frequency.
    timing
        The tuple that `lorentzians.split_lines` takes.
    axis
        (5, point) The functions of frequency that `forces` needs.
    snake
        The modes of the baseline.
    """

    def __init__(self, fitter: "Cfit", zero_fill: int) -> None:
        model, sampling = fitter.model, fitter.model.sampling
        filter_per_s = np.pi * fitter.filter_hz
        times_s = sampling.times_s()
        n_before_decay = int(np.count_nonzero(filter_per_s * times_s < _MAX_FILTER_DECAY))
        n_samples = max(n_before_decay, min(len(times_s), _MIN_SAMPLES))

        fft_length = zero_fill * fft.next_fast_len(n_samples)
        rising_order = fft.fftshift(np.arange(fft_length))
        hz = fft.fftfreq(fft_length, sampling.dwell_s)[rising_order]
        indices = rising_order[in_fitted_ranges(model, hz, fitter.ranges_ppm)]
        if len(indices) < _MIN_FITTED_POINTS * zero_fill:
            raise MrsiError("The fitted range holds too few points for a circle", "Widen the range")
        apodisation = np.exp(-filter_per_s * times_s[:n_samples])
        self.bins = Bins(apodisation, fft_length, indices, sampling.dwell_s)

        self.timing = float(model.delay_s), float(sampling.dwell_s), n_samples, float(filter_per_s)
        angle = -2 * np.pi * sampling.dwell_s * self.bins.hz
        end_angle = n_samples * angle
        self.axis = np.array(
            [self.bins.hz, np.cos(angle), np.sin(angle), np.cos(end_angle), np.sin(end_angle)]
        )
        if fitter.options.snake:
            self.snake = make_snake(self.bins, fitter.snake_hz, len(times_s))
        else:
            self.snake = make_zero_snake(self.bins, len(times_s))


class CfitSolver:
    """The parts of a CFIT fit that are the same for all voxels, and the steps of the fit."""

    def __init__(self, fitter: "Cfit") -> None:
        self.model = model = fitter.model
        self.options = fitter.options
        self._filter_hz = fitter.filter_hz
        self._is_fitted_line, self._is_fitted_parameter = select_lines_and_parameters(
            model, fitter.ranges_ppm
        )
        weighting_width = float(self.options.window_width)
        has_gaussian_part = bool(
            model.parameter_scale[GAUSS].any() or model.constant_term[GAUSS].any()
        )
        self._weighting = weighting_width, force_coefficients(weighting_width, has_gaussian_part)
        self._coarse = FrequencyGrid(fitter, min(self.options.zero_fill, 2))
        self._fine = FrequencyGrid(fitter, self.options.zero_fill)

    def fit(self, block: Block) -> Estimates:
        """Fit each voxel of the block. The snake is returned as the background."""
        values_per_voxel = self._coarse.bins.fft_length * (len(self.model.start) + 1)
        batch_size = max(_VALUES_PER_BATCH // values_per_voxel, _MIN_VOXELS_PER_BATCH)
        batches = []
        for first in range(0, max(len(block.fids), 1), batch_size):  # An empty block has one batch.
            rows = slice(first, first + batch_size)
            batches.append(
                self._fit_batch(block.fids[rows], block.noise_sd[rows], block.start[rows])
            )
        return Estimates(*(np.concatenate(arrays) for arrays in zip(*batches, strict=True)))

    def _fit_batch(self, fids: NDArray, noise_sd: Floats, start: Floats) -> tuple[NDArray, ...]:
        """Return each voxel's parameters, covariance, convergence flag and baseline FID."""
        coarse, fine = self._coarse, self._fine
        n_voxels, n_parameters = start.shape
        spectra, modes = coarse.bins.spectra(fids), coarse.snake.modes
        theta = correct_starting_phases(
            self.model, coarse.bins, spectra, start, self._filter_hz, modes, self._is_fitted_line
        ).astype(np.float64, order="C")

        stiffness = np.zeros((n_voxels, n_parameters, n_parameters))
        _, _, force_weights = self._run_stage(coarse, spectra, noise_sd, theta, stiffness)
        fine_spectra = fine.bins.spectra(fids)
        converged, snake, _ = self._run_stage(fine, fine_spectra, noise_sd, theta, stiffness)

        # Only the noise that the snake does not absorb exerts a force on the circles.
        weight_rows = force_weights.reshape(-1, modes.shape[1])  # This is a view.
        weight_rows -= (weight_rows @ modes.T) @ modes
        complex_weights = force_weights[:, :, 0] + 1j * force_weights[:, :, 1]
        force_covariance = coarse.bins.covariance_of_sums(complex_weights)
        force_covariance /= ((coarse.bins.fft_length * noise_sd) ** 2)[:, None, None]
        covariance = sandwich_covariance(
            stiffness, force_covariance, self.model, self._is_fitted_parameter
        )
        return theta, covariance, converged, snake @ fine.snake.fids

    def _run_stage(
        self,
        grid: FrequencyGrid,
        spectra: NDArray,
        noise_sd: Floats,
        theta: Floats,
        stiffness: Floats,
    ) -> tuple[NDArray[np.bool_], NDArray, Floats]:
        """Move ``theta`` to equilibrium on one grid, in place.

        The coarse stage fills ``stiffness``, and the fine stage only reads it. Return whether each
        voxel converged, the complex coefficients (voxel, mode) of the snake, and the force weights
        (voxel, parameter, 2, point). The force weights are valid only for the coarse stage.
        """
        model, options = self.model, self.options
        n_voxels, n_parameters = theta.shape
        is_coarse = grid is self._coarse
        converged = np.zeros(n_voxels, np.bool_)
        snake = np.zeros((n_voxels, 2, len(grid.snake.modes)))
        force_weights = np.empty((n_voxels if is_coarse else 1, n_parameters, 2, len(grid.bins.hz)))
        initial_drag = _COARSE_DRAG if is_coarse else _FINE_DRAG
        # The fine stage starts close to the equilibrium, so it gets an eighth of the iterations.
        max_iterations = options.max_iterations if is_coarse else options.max_iterations // 8 + 1
        motion.iterate_to_equilibrium(
            np.ascontiguousarray(np.stack([spectra.real, spectra.imag], axis=1)),
            1 / (grid.bins.fft_length * np.asarray(noise_sd, np.float64) ** 2),
            (
                model.parameter_index,
                model.parameter_scale,
                model.constant_term,
                self._is_fitted_line,
            ),
            (model.soft_rows, model.soft_targets, model.soft_rows.T @ model.soft_rows),
            (model.lower, model.upper, self._is_fitted_parameter),
            grid.axis,
            grid.snake.modes,
            grid.timing,
            (self._weighting, initial_drag, options.area_tolerance, max_iterations, is_coarse),
            (theta, converged, snake, stiffness, force_weights),
        )
        return converged, snake[:, 0] + 1j * snake[:, 1], force_weights
