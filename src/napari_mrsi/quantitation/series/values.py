"""From the frames' amplitudes and drifts to the numbers that are reported."""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model import lines as rows
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.quantitation.series.frames import DAMPING, HZ, OWN_DAMPING, OWN_HZ, FrameFit
from napari_mrsi.quantitation.voxels import VoxelFitter

_MOST_SCALE_SD = 0.5
_MOST_MISFIT, _SURE_SDS = 0.05, 5.0  # as for a voxel


class FrameValues:
    """Fills arrays (voxel, frame, ...). ``shares`` (L, K) is each amplitude's part in each line."""

    def __init__(
        self,
        mean: Fit,
        model: LineModel,
        shares: Floats,
        fitter: VoxelFitter,
        weights: Floats,
    ) -> None:
        self._mean, self._model, self._shares, self._weights = mean, model, shares, weights
        self._colour = fitter.reporter.colour
        shape, m = (mean.data.geometry.n_voxels, len(weights)), len(model.names)
        blank = VoxelValues.blank((1, 1), m)
        self._values = VoxelValues(
            *(np.broadcast_to(a, (*shape, *a.shape[2:])).copy() for a in vars(blank).values())
        )
        self._values.status[:] = mean.values.status.reshape(-1, 1)
        self._values.reason[:] = mean.values.reason.reshape(-1, 1)
        self._lines = np.full((*shape, *model.index.shape), np.nan)
        self._scale = np.full((shape[0], m, m), np.nan)

    def arrays(self) -> tuple[VoxelValues, Floats, Floats]:
        grid = self._mean.data.geometry.shape
        values = (array.reshape(*grid, *array.shape[1:]) for array in vars(self._values).values())
        return VoxelValues(*values), self._lines, self._scale.reshape(*grid, *self._scale.shape[1:])

    def add(
        self, voxels: NDArray[np.intp], fit: FrameFit, variance: Floats, moving: int | None,
        split_hz: Floats,
    ) -> None:  # fmt: skip
        """``split_hz`` is as from `FrameFit.second_line`."""
        model, values = self._model, self._values
        at = np.unravel_index(voxels, self._mean.data.geometry.shape)
        mean = VoxelValues(*(array[at][:, None] for array in vars(self._mean.values).values()))
        own = np.zeros(len(model.metabolite)) if moving is None else self._shares[:, moving] != 0
        phase, hz, damping, own_hz, own_damping = fit.drift[..., None]
        lines = np.repeat(self._mean.curves.lines[voxels, None], len(self._weights), axis=1)
        lines[..., rows.AMPLITUDE, :] = (
            fit.amplitudes @ self._shares.T + model.offset[rows.AMPLITUDE]
        )
        lines[..., rows.PHASE, :] += phase
        lines[..., rows.FREQUENCY, :] += hz + own * own_hz
        lines[..., rows.DAMPING, :] += damping + own * own_damping
        taken, mine = np.isfinite(variance), (model.members @ own > 0).astype(float)
        lines[~taken] = np.nan
        self._lines[voxels] = lines

        with np.errstate(all="ignore"):
            signal, left, poor, gain = _judged(fit, variance)
            amplitude = lines[..., rows.AMPLITUDE, :] @ model.members.T + 0 * mean.amplitude
            summing = self._colour[:, None] * (model.members @ self._shares)
            noise = np.where(taken, variance * gain, np.nan)[..., None, None]
            noise = noise * (summing @ fit.inverse @ summing.T)
            self._scale[voxels] = scale = self._scale_covariance(mean, noise)
            # A line that is taken to decay faster gets a larger amplitude.
            middle_s = 1 / (2 * np.pi * np.nan_to_num(mean.linewidth_hz, nan=np.inf))
            widths = _covariance(fit.drift_variance[[DAMPING, OWN_DAMPING]], mine)
            shared = scale[:, None] + widths * middle_s[..., None] * middle_s[..., None, :]
            values.amplitude[voxels] = amplitude
            values.amplitude_covariance[voxels] = noise + shared * _outer(amplitude)
            mhz, blank = model.sampling.frequency_mhz, np.where(taken, 0, np.nan)[..., None]
            values.shift_ppm[voxels] = mean.shift_ppm + (hz + mine * own_hz) / mhz + blank
            unsure_hz = fit.drift_variance[[HZ, OWN_HZ]] + [0 * split_hz, split_hz**2]
            shifts = _covariance(unsure_hz, mine) / mhz**2
            values.shift_covariance[voxels] = mean.shift_covariance + shifts
            wider_hz = (damping + mine * own_damping) / np.pi + blank
            values.linewidth_hz[voxels] = np.maximum(mean.linewidth_hz + wider_hz, 0)
            unsure = np.diagonal(widths, axis1=2, axis2=3) / np.pi**2
            values.linewidth_sd[voxels] = np.sqrt(mean.linewidth_sd**2 + unsure)
            values.phase_deg[voxels] = (
                (mean.phase_deg + np.degrees(phase) + 180) % 360 - 180 + blank
            )
            snr, width, b0_ppm, _, mean_sd = np.moveaxis(mean.quality, -1, 0)
            stronger = np.sqrt(signal) / (np.sqrt(signal) @ self._weights)[:, None]
            quality = (
                snr * stronger * mean_sd / np.sqrt(variance),
                width + damping[..., 0] / np.pi,
                b0_ppm + hz[..., 0] / mhz,
                np.sqrt(left / (left + signal)),
                np.sqrt(variance),
            )
            values.quality[voxels] = np.stack(quality, axis=-1) + blank
        poor |= split_hz > 0
        reason = (mean.reason | np.where(poor, Reason.POOR_RESIDUAL.value, 0)) * taken
        values.reason[voxels] = reason
        values.status[voxels] = np.select([~taken, reason > 0], [Status.EMPTY, Status.DOUBTFUL])

    def _scale_covariance(self, mean: VoxelValues, noise: Floats) -> Floats:
        """What the mean's fit leaves unknown beyond its frames' noise is due to the lineshapes."""
        own = np.einsum("t,vtij->vij", self._weights**2, np.nan_to_num(noise))
        whole = np.nan_to_num(mean.amplitude_covariance[:, 0], posinf=1e100)
        sizes = np.sqrt(np.diagonal(whole, axis1=1, axis2=2)) / _MOST_SCALE_SD
        sizes = np.fmax(np.abs(mean.amplitude[:, 0]), sizes) + 1e-150
        power, axes = np.linalg.eigh((whole - own * (whole != 0)) / _outer(sizes))
        return (axes * np.maximum(power, 0)[:, None]) @ axes.mT


def _judged(fit: FrameFit, variance: Floats) -> tuple[Floats, Floats, NDArray[np.bool_], Floats]:
    """The fit's and the residual's energy, the frames that fit poorly, and by how much their
    variances must grow. The better frames of the voxel show what noise alone leaves."""
    signal, left = fit.energies
    ratio = np.where(np.isfinite(variance), left / (2 * fit.n_points * variance), np.nan)
    usual = np.clip(np.nanmedian(ratio, axis=1, keepdims=True), 1, 1.5)
    beyond = ratio / usual > 1 + _SURE_SDS / np.sqrt(fit.n_points)
    poor = beyond & (left * (1 - usual / ratio) > _MOST_MISFIT * signal)
    return signal, left, poor, np.where(beyond, ratio, 1.0)


def _covariance(variances: Floats, mine: Floats) -> Floats:
    """(n, frame, M, M) from a drift that all signals share, and one of the moving signal alone."""
    common, own = variances[..., None, None]
    return common + own * np.diag(mine)


def _outer(values: Floats) -> Floats:
    return values[..., None] * values[..., None, :]
