"""The fitted signals, rebuilt on demand from their parameters."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.lines import BASELINE, line_signals
from napari_mrsi.runtime.store import FidStore


@dataclass(frozen=True, eq=False)
class Curves:
    """What it takes to draw a fit, whichever fitter made it. Voxels are flat numbers.

    Attributes
    ----------
    lines
        (voxel, 5, L), on the data's own axis and phase; NaN where nothing was fitted.
    metabolite, templates
        As in `LineModel`.
    times_s
        The time of each measured sample, the skipped ones included.
    background
        (voxel, time): what the fitter modelled beside the lines, if anything.
    lineshape
        (voxel, time): a factor that all lines share, if any.
    time_shift_s
        (voxel,): how much later than ``times_s`` the lines were sampled, if that was fitted.
    window
        The apodisation of the data, for each of their samples; it is longer after zero-filling.
    """

    lines: Floats
    metabolite: NDArray[np.intp]
    times_s: Floats
    templates: NDArray[np.complex128] | None = None
    background: FidStore | None = None
    lineshape: FidStore | None = None
    time_shift_s: Floats | None = None
    window: Floats | None = None

    def components(self, voxel: int) -> NDArray[np.complex128]:
        """(metabolite, time) for one voxel."""
        signals = line_signals(self.lines[voxel], self.times_s, self.templates)
        members = self.metabolite == np.arange(self.metabolite.max() + 1)[:, None]
        return self._windowed(self._shaped(members @ signals, np.array([voxel])))

    def fit(self, voxels: NDArray[np.intp]) -> NDArray[np.complex128]:
        """(voxel, time): the sum of the metabolites. The data are fit + baseline + residual."""
        return self._windowed(self._sum(voxels, self.metabolite != BASELINE))

    def baseline(self, voxels: NDArray[np.intp]) -> NDArray[np.complex128]:
        """(voxel, time): the nuisance lines and the background."""
        nuisance = self._sum(voxels, self.metabolite == BASELINE)
        if self.background is not None:
            nuisance += self.background.read(voxels)
        return self._windowed(nuisance)

    def _windowed(self, fids: NDArray) -> NDArray[np.complex128]:
        if self.window is None:
            return fids
        return np.pad(fids, ((0, 0), (0, len(self.window) - fids.shape[1]))) * self.window

    def _sum(self, voxels: NDArray[np.intp], chosen: NDArray[np.bool_]) -> NDArray[np.complex128]:
        from napari_mrsi.model.synthesis import sum_lines

        templates = part_of(self.templates, chosen)
        lines = self.lines[voxels]
        fitted = ~np.isnan(lines[:, 0, 0])
        fids = np.full((len(voxels), len(self.times_s)), np.nan, np.complex128)
        if fitted.any():
            summed = sum_lines(lines[fitted][..., chosen], self.times_s, templates)
            fids[fitted] = self._shaped(summed, voxels[fitted])
        return fids

    def _shaped(self, fids: NDArray, voxels: NDArray[np.intp]) -> NDArray[np.complex128]:
        return reshaped(
            fids,
            float(self.times_s[1] - self.times_s[0]),
            None if self.lineshape is None else self.lineshape.read(voxels),
            part_of(self.time_shift_s, voxels),
        )


def reshaped(
    fids: NDArray, dwell_s: float, lineshape: NDArray | None, time_shift_s: Floats | None
) -> NDArray[np.complex128]:
    """Multiply FIDs (n, time) by a lineshape, then advance them by a first-order phase."""
    if lineshape is not None:
        fids = fids * lineshape
    if time_shift_s is not None:
        from scipy import fft

        count = fids.shape[-1]
        padded = count + max(count // 4, 64)  # or the first samples would wrap round to the end
        turn = 2j * np.pi * time_shift_s[:, None] / (padded * dwell_s)
        steps, lowest = np.arange(int(padded**0.5) + 1), -(padded // 2)
        coarse, fine = np.exp(turn * (lowest + len(steps) * steps)), np.exp(turn * steps)
        ramp = (coarse[:, :, None] * fine[:, None]).reshape(len(turn), -1)[:, :padded]
        spectra = fft.fft(fids, padded)
        spectra *= fft.ifftshift(ramp, axes=-1)
        fids = fft.ifft(spectra, overwrite_x=True)[..., :count]
    return fids
