"""Whether transients are repeats of one another, judged from their spectra alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import noise_variance, power_of
from napari_mrsi.processing.registration import rise
from napari_mrsi.processing.steps import along_dimension

CYCLES = (2, 4, 8)  # add-subtract localisation along one, two or three axes
MIN_FOR_OUTLIERS = 4
"""Among fewer transients than this, none can be told to be corrupted."""
_DECAY_S = 0.04
_CHANCE = 1e-3
# As shares of the signal. Aligning over a smaller difference changes the sum by about 1%.
_BY_DESIGN, _CORRUPTED, _UNLIKE, _SAME_SIZE = 0.15, 0.2, 0.25, 0.02


@dataclass(frozen=True, eq=False)
class Look:
    """Spectra (transient, bin) of some voxels side by side, and each bin's noise variance."""

    spectra: Fids
    variance: Floats

    @classmethod
    def at(
        cls, data: Spectra, number: int, band_ppm: tuple[float, float] | None,
        decay_s: float = _DECAY_S,
    ) -> "Look":  # fmt: skip
        fids, sampling = along_dimension(data, number), data.sampling
        window = np.exp(-sampling.times_s() / decay_s) * (rise(sampling) if band_ppm else 1)
        ppm, (low, high) = fft.ifftshift(sampling.ppm_axis()), band_ppm or (-np.inf, np.inf)
        spectra = fft.fft(fids * window)[..., (low <= ppm) & (ppm <= high)]
        variance = noise_variance(fids.reshape(-1, fids.shape[2])).reshape(fids.shape[:2])
        usual = np.median(variance[fids.any(axis=(1, 2))], axis=0) if fids.size else variance[0]
        each = np.repeat(usual * (window**2).sum(), spectra.shape[2])
        return cls(spectra.reshape(len(fids), -1), each)

    @property
    def taken(self) -> NDArray[np.bool_]:
        """A scan that was stopped leaves transients of zeros."""
        return np.count_nonzero(self.spectra, axis=1) > 0

    @property
    def peaks(self) -> "Look":
        """The transients that were taken, in the bins where they stand above the noise."""
        spectra = self.spectra[self.taken]
        count = max(len(spectra), 1)
        strong = power_of(spectra).sum(axis=0) > (count + 6 * count**0.5) * self.variance
        return Look(spectra[:, strong], self.variance[strong])


def cycle_length(look: Look) -> int:
    """After how many transients the series repeats itself; 1 if they don't alternate."""
    spectra, length = look.peaks.spectra, 1
    for period in CYCLES:
        if _differ_in_turn(spectra, period, length, _BY_DESIGN):
            length = period
    return length


def only_phase_steps(look: Look, period: int) -> bool:
    """Whether the steps of a cycle are one signal at phases that cancel.

    The receiver's phase was then not applied. Add-subtract steps differ in size too.
    """
    peaks = look.peaks
    spectra = peaks.spectra
    if not spectra.size or len(spectra) < period:
        return False
    cycles = spectra[: len(spectra) // period * period].reshape(-1, period, spectra.shape[1])
    cancel = power_of(cycles.mean(axis=1)).mean() < 0.25 * power_of(cycles).mean()
    sizes = np.linalg.norm(spectra, axis=1, keepdims=True)
    if len(cycles) == 1:
        noise = np.sqrt(peaks.variance.mean())
        return bool(cancel and sizes.std() < max(_SAME_SIZE * sizes.mean(), 4 * noise))
    return bool(cancel and not _differ_in_turn(sizes, period, 1, _SAME_SIZE))


def _differ_in_turn(values: NDArray, period: int, shorter: int, least: float) -> bool:
    """An F-test of a mean for each step of the period, against those of a shorter period.

    All bins count as one degree of freedom, since a jitter of phase moves them together.
    """
    count = len(values) // period * period
    if count < 2 * period or not values.size:
        return False
    cycles = values[:count].reshape(-1, period // shorter, shorter, values.shape[1])
    means = cycles.mean(axis=0)
    between = len(cycles) * power_of(means - means.mean(axis=0)).sum()
    within = power_of(cycles - means).sum() + 1e-300
    degrees = period - shorter, count - period
    ratio = (between / degrees[0]) / (within / degrees[1])
    matters = between > least**2 * power_of(cycles).sum()
    return bool(matters and special.fdtrc(*degrees, ratio) < _CHANCE)


def outliers(look: Look) -> NDArray[np.bool_]:
    """The aligned transients that lie far from the median, both for this series and its signal.

    One whose squared distance is over twice the usual one makes the mean worse.
    """
    found, spectra = np.zeros(len(look.spectra), bool), look.spectra[look.taken]
    if len(spectra) < MIN_FOR_OUTLIERS:
        return found
    distance, signal = _from_the_median(spectra)
    usual = np.median(distance)
    spread = 12 * np.median(np.abs(distance - usual))
    signal = max(signal - look.variance.sum() * np.pi / 2 / len(spectra), 0.0)
    found[look.taken] = distance > usual + max(2 * usual, spread, _CORRUPTED**2 * signal)
    return found


def unlike(look: Look) -> bool:
    """Whether aligned transients, on the whole, still differ by more than repeats do."""
    peaks = look.peaks
    if not peaks.spectra.size:
        return False
    distance, signal = _from_the_median(peaks.spectra)
    return bool(np.median(distance) > 3 * peaks.variance.sum() + _UNLIKE**2 * signal)


def size_spread(look: Look) -> float:
    """How far the smallest transient falls short of the largest, beyond the noise."""
    peaks = look.peaks
    if not peaks.spectra.size:
        return 0.0
    sizes = np.linalg.norm(peaks.spectra, axis=1)
    return float((np.ptp(sizes) - 5 * np.sqrt(peaks.variance.max())) / sizes.max())


def _from_the_median(spectra: Fids) -> tuple[Floats, float]:
    """Each one's squared distance from their median, and the median's own energy."""
    median = np.median(spectra.real, axis=0) + 1j * np.median(spectra.imag, axis=0)
    return power_of(spectra - median).sum(axis=1), float(power_of(median).sum())
