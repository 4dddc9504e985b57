"""From a fitter's parameters to the numbers that are reported."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.model.spectra import Window
from napari_mrsi.model.status import Reason
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.model.widths import GAUSS_PER_HZ2, full_width_hz, width_slopes
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.residuals import Residual, ResidualJudge, line_places_hz
from napari_mrsi.quantitation.status import StatusRules

_INSEPARABLE = 3e3
"""An SD this many times that of a lone line comes from a singular matrix, not from overlap."""


class Reporter:
    """Sums lines into metabolites.

    A metabolite's shift and width are the means over its lines, weighted by their starting
    amplitudes. ``sides`` are as in `StatusRules`.
    """

    def __init__(
        self,
        judge: ResidualJudge,
        ranges_ppm: Ranges,
        sides: NDArray,
        windows: Sequence[Window],
    ) -> None:
        self.model = model = judge.model
        self._damping = np.pi * sum(window.lorentzian_hz for window in windows)
        self._gauss = GAUSS_PER_HZ2 * sum(window.gaussian_hz**2 for window in windows)
        start = model.lines(model.start)
        shares = model.members * (np.abs(start[AMPLITUDE]) + 1e-300)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        self._origin_ppm = self._shares @ model.origin_ppm
        self._slopes = np.vstack(
            [model.members @ model.matrix[AMPLITUDE]]
            + [self._shares @ model.matrix[row] for row in (FREQUENCY, DAMPING, GAUSS)]
        )
        places = line_places_hz(model)
        self._nominal_ppm = model.sampling.to_ppm(self._shares @ places)
        self.colour = np.sqrt(judge.colour(self._shares @ places))
        inside = within(model.sampling.to_ppm(places), ranges_ppm)
        self._unfitted = (model.members @ inside == 0) & bool(ranges_ppm)
        start[AMPLITUDE] = 1.0
        signals = self._shares @ model.signals(start)
        self._sizes = np.sqrt(energy_of(signals))
        self.rules = StatusRules(model, sides, self._sizes, ~self._unfitted)

    def values(
        self, found: Estimates, lines: Floats, offset_hz: Floats, given_sd: Floats, left: Residual
    ) -> VoxelValues:
        """``lines`` are on the data's own axis. The status is left for the caller."""
        model, m = self.model, len(self.model.names)
        mhz = model.sampling.frequency_mhz
        gain = np.sqrt(left.variance) / given_sd
        slopes = self._slopes * np.tile(self.colour, 4)[:, None]
        half = (slopes @ found.covariance) * (gain**2)[:, None, None]
        half, slopes = half.reshape(-1, 4, m, half.shape[-1]), slopes.reshape(4, m, -1)
        mean = lines @ self._shares.T
        mean[:, DAMPING] += self._damping
        mean[:, GAUSS] += self._gauss
        amplitude = lines[:, AMPLITUDE] @ model.members.T
        if found.lifted is not None:
            amplitude += found.lifted @ self._slopes[:m].T
        largest = _INSEPARABLE * np.sqrt(left.variance)[:, None] / self._sizes
        amplitude_covariance = _capped(half[:, 0] @ slopes[0].T, largest)
        amplitude_covariance += model.shared_covariance(lines[:, AMPLITUDE])
        band = model.sampling.bandwidth_hz
        shift_covariance = _capped(half[:, 1] @ slopes[1].T, band) / mhz**2

        width = full_width_hz(mean[:, DAMPING], mean[:, GAUSS])
        by_damping, by_gauss = width_slopes(mean[:, DAMPING], mean[:, GAUSS])
        width_sd = np.sqrt(
            by_damping**2 * np.vecdot(half[:, 2], slopes[2])
            + 2 * by_damping * by_gauss * np.vecdot(half[:, 2], slopes[3])
            + by_gauss**2 * np.vecdot(half[:, 3], slopes[3])
        )
        phase = lines[:, PHASE, self._shares.argmax(axis=1)]
        shift = self._origin_ppm + mean[:, FREQUENCY] / mhz
        values = VoxelValues(
            amplitude=amplitude,
            amplitude_covariance=amplitude_covariance,
            shift_ppm=shift,
            shift_covariance=shift_covariance,
            linewidth_hz=width,
            linewidth_sd=np.where(width_sd > band, np.inf, width_sd),
            phase_deg=(np.degrees(phase) + 180) % 360 - 180,
            status=np.zeros(len(lines), np.uint8),
            reason=self.rules.reasons(found, amplitude, amplitude_covariance, left),
            quality=np.empty((len(lines), 5)),
        )
        r = model.reference
        weak = (values.reason & Reason.WEAK_REFERENCE.value != 0) | self._unfitted[r]
        b0_shift = np.where(weak, offset_hz / mhz, shift[:, r] - self._nominal_ppm[r])
        values.quality.T[:] = left.snr, width[:, r], b0_shift, left.r_factor, left.noise_sd
        self._blank_unfitted(values)
        return values

    def _blank_unfitted(self, values: VoxelValues) -> None:
        for name, array in vars(values).items():
            if array.ndim > 1 and name != "quality":
                array[:, self._unfitted] = array[..., self._unfitted] = np.nan


def _capped(covariance: Floats, largest_sd: Floats | float) -> Floats:
    """Give an infinite variance, and no covariances, to what lies beyond the largest SD."""
    diagonal = np.arange(covariance.shape[1])
    variance = covariance[:, diagonal, diagonal]
    lost = ~(np.abs(variance) < np.square(largest_sd))
    covariance[lost[:, :, None] | lost[:, None, :]] = 0.0
    covariance[:, diagonal, diagonal] = np.where(lost, np.inf, np.abs(variance))
    return covariance
