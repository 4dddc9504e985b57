"""The points of the spectrum that CFIT and the simplex fit, and the covariance of their estimates.

A bin is one point of the discrete Fourier transform (DFT) of a FID. Both fitters use only some
bins of a weighted and zero-filled transform. The noise of neighbouring bins is then correlated, so
the Cramér-Rao bound does not describe the estimates. This module gives their sandwich covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import FREQUENCY, LineModel
from napari_mrsi.runtime.errors import MrsiError


@dataclass(frozen=True, eq=False)
class Bins:
    """A selection of bins from the DFT of an apodised and zero-filled FID.

    Attributes
    ----------
    apodisation
        The weight of each sample. Samples beyond the length of this array are dropped.
    fft_length
        The length of the transform, after zero-filling.
    indices
        The index of each selected bin in the transform.
    dwell_s
        The time between two samples.
    """

    apodisation: Floats
    fft_length: int
    indices: NDArray[np.intp]
    dwell_s: float

    @cached_property
    def hz(self) -> Floats:
        """Return the frequency of each selected bin, relative to the centre of the spectrum."""
        return fft.fftfreq(self.fft_length, self.dwell_s)[self.indices]

    def spectra(self, fids: NDArray) -> NDArray[np.complex128]:
        """Return the spectra (..., bin) of FIDs (..., time) at the selected bins."""
        apodised = fids[..., : len(self.apodisation)] * self.apodisation
        return fft.fft(apodised, self.fft_length)[..., self.indices]

    def covariance_of_sums(self, weights: NDArray) -> Floats:
        """Return the covariance (voxel, sum, sum) of weighted sums over a spectrum of noise.

        Each sum is ``Re Σ conj(weights) · spectrum``, and ``weights`` is (voxel, sum, bin). The
        real and the imaginary part of each sample of the FID have a noise variance of 1.

        Zero-filling and apodisation correlate the noise of neighbouring bins. To account for both,
        the weights are transformed back to the time domain, where the noise is independent.
        """
        all_bins = np.zeros((*weights.shape[:-1], self.fft_length), complex)
        all_bins[..., self.indices] = weights
        n_samples = len(self.apodisation)
        in_time = fft.ifft(all_bins, norm="forward", overwrite_x=True)[..., :n_samples]
        sample_weights = np.ascontiguousarray(in_time * self.apodisation).view(np.float64)
        return sample_weights @ sample_weights.swapaxes(-1, -2)


def in_fitted_ranges(model: LineModel, hz: Floats, ranges_ppm: Ranges) -> NDArray[np.bool_]:
    """Return whether each frequency lies in one of the ranges. With no ranges, all are fitted."""
    return within(model.sampling.to_ppm(hz), ranges_ppm or ((-np.inf, np.inf),))


def select_lines_and_parameters(
    model: LineModel, ranges_ppm: Ranges
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return two masks: the lines to fit, and the parameters to fit.

    A line is fitted if its starting frequency lies in the ranges. A parameter is fitted if a fitted
    line depends on it.
    """
    is_fitted_line = in_fitted_ranges(model, model.lines(model.start)[FREQUENCY], ranges_ppm)
    if not is_fitted_line.any():
        ranges_text = ", ".join(f"{low:g} to {high:g}" for low, high in ranges_ppm)
        raise MrsiError(
            f"No peak of the prior lies in the fitted range ({ranges_text} ppm)", "Widen the range"
        )
    is_fitted_parameter = np.isin(
        np.arange(len(model.start)), model.parameter_index[:, is_fitted_line]
    )
    return is_fitted_line, is_fitted_parameter


def sandwich_covariance(
    score_slope: Floats, score_covariance: Floats, model: LineModel, is_fitted: NDArray[np.bool_]
) -> Floats:
    """Return the covariance (voxel, parameter, parameter) of the estimates, A⁻¹ B A⁻ᵀ.

    The estimates are the parameter values at which the scores are zero. A score is a weighted sum
    over the residual, and each parameter has one. The scores are scaled like the gradient of χ²/2.

    A is ``score_slope``: how fast each score falls as each parameter rises. B is
    ``score_covariance``: the covariance that the noise gives the scores. The model's soft priors
    count as further data. A parameter for which ``is_fitted`` is False gets zero variance.
    """
    from napari_mrsi.fitters.linalg import invert_each

    prior_curvature = model.soft_rows.T @ model.soft_rows
    rows, columns = np.ix_(is_fitted, is_fitted)
    a = (score_slope + prior_curvature)[:, rows, columns]
    b = (score_covariance + prior_curvature)[:, rows, columns]
    covariance = np.zeros((len(a), len(is_fitted), len(is_fitted)))
    covariance[:, rows, columns] = invert_each(a.swapaxes(1, 2) @ invert_each(b) @ a)
    return covariance
