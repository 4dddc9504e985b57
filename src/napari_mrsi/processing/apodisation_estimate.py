"""Estimates the apodisation that another program has applied, from the noise of the FIDs.

Measured noise is constant along a FID, so any fading of the noise shows the apodisation.

1. The FIDs are cut into short segments. The noise of a segment is taken from the lower quartile of
   its power spectrum, which a few lines hardly change.
2. The *noise level*, log(noise SD), is fitted by c - d·t - β·t². The rate d gives the Lorentzian
   width of the apodisation, and β the Gaussian width.
3. This first estimate is divided out, so that HSVD can model the lines and subtract them. The same
   fit to the mean power of the residual then removes the bias that the lines gave the quartiles.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.spectra import Apodisation
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.noise import periodogram, power_of

_QUARTILE_LEVEL_SD = 1.3
_MEAN_LEVEL_SD = 0.5
"""The SD of a noise level that is taken from the quartile, and of one that is taken from the mean.
Each must still be divided by √(samples in a segment × number of FIDs)."""
_MIN_SEGMENTS = 3
_MIN_LEVEL_DROP = np.log(2)
"""The noise must at least halve along the FID. Crowded lines alone raise the early quartiles by up
to a third."""
_MIN_DROP_IN_SDS = 4.5
"""The drop of the noise level must also be this many times its own SD."""
_MIN_NOISE_FRACTION = 1e-4
"""A quartile below this fraction of a segment's mean power may be spectral leakage from the lines,
or rounding error, and not noise."""
_MIN_FINE_QUARTILE = 0.3
"""The quartile of a finely resolved spectrum must be at least this fraction of the segments'
quartile. Otherwise the segments measured unresolved lines that fill the bandwidth, not noise."""
_SHAPE_TOLERANCE = 0.1
"""How far the noise level may differ from the fitted apodisation (RMS), in addition to random
error. A level is a natural logarithm, so 0.1 is about 10% of the noise SD. This is also the least
SD of a level when the terms of the fit are chosen; in step 3, half of it is."""


class ApodisationEstimate(NamedTuple):
    """What the noise shows about the apodisation of some FIDs."""

    apodisations: tuple[Apodisation, ...]
    """One apodisation, which is 1 at the first sample; empty if none was found or none fits."""
    n_points: int
    """The estimate is valid for this many samples from the start. These are all the samples, unless
    the apodisation fits only without the end of the FID."""
    noise_fades: bool
    """Whether the noise fades along the FID, even if no apodisation fits the fading."""


def estimate_apodisation(fids: Fids, dwell_s: float) -> ApodisationEstimate:
    """Return the apodisation that FIDs (n, time) have in common, by the module's three steps."""
    n_points = fids.shape[1]
    not_apodised = ApodisationEstimate((), n_points, noise_fades=False)

    # `segments` holds sample indices, (segment, sample). The first segment is left out, because it
    # contains the broad signals and any corrupted samples.
    length = 64 if n_points >= 1024 else 32
    segments = np.arange(length, n_points - n_points % length).reshape(-1, length)
    if len(segments) < _MIN_SEGMENTS:
        return not_apodised
    segments, levels = _noise_levels(fids, segments)
    level_sd = _QUARTILE_LEVEL_SD / np.sqrt(length * len(fids))
    if len(segments) < _MIN_SEGMENTS or not _is_fading_noise(fids, segments, levels, level_sd):
        return not_apodised

    # A cosine apodisation falls steeply at its very end, so try also without the last quarter.
    times_s = segments.mean(axis=1) * dwell_s
    for n_used in (len(segments), max(3 * len(segments) // 4, _MIN_SEGMENTS)):
        rates, rms_error = _fit_decay_rates(
            times_s[:n_used], levels[:n_used], max(level_sd, _SHAPE_TOLERANCE)
        )
        if rms_error < 1.5 * level_sd + _SHAPE_TOLERANCE:
            n_valid = n_points if n_used == len(segments) else int(segments[n_used, 0])
            d, beta = _refine_decay_rates(fids[:, :n_valid], segments[:n_used], rates, dwell_s)
            lorentzian_hz = float(f"{d / np.pi:.3g}")
            gaussian_hz = float(f"{np.sqrt(beta / BETA_PER_HZ2):.3g}")
            apodisation = Apodisation(lorentzian_hz, gaussian_hz, 0.0)
            return ApodisationEstimate((apodisation,), n_valid, noise_fades=True)
    return ApodisationEstimate((), n_points, noise_fades=True)


def _noise_levels(fids: Fids, segments: NDArray) -> tuple[NDArray, Floats]:
    """Return the segments and their noise levels, without early ones in which lines hide noise."""
    power = periodogram(fids[:, segments]) + 1e-300  # (FID, segment, frequency)
    quartiles = np.quantile(power, 0.25, axis=-1)
    shows_noise = np.median(quartiles / power.mean(axis=-1), axis=0) > _MIN_NOISE_FRACTION
    is_used = np.logical_or.accumulate(shows_noise)
    return segments[is_used], np.log(quartiles[:, is_used]).mean(axis=0) / 2


def _is_fading_noise(fids: Fids, segments: NDArray, levels: Floats, level_sd: float) -> bool:
    """Return whether the levels fall clearly, and are those of noise and not of decaying lines."""
    centres = segments.mean(axis=1)
    middle = len(levels) // 2
    # The drop over the whole FID: at the slope of all levels, and at the slope of the later half.
    drop = -np.polyfit(centres, levels, 1)[0] * np.ptp(centres)
    late_drop = -np.polyfit(centres[middle:], levels[middle:], 1)[0] * np.ptp(centres)
    min_significant_drop = _MIN_DROP_IN_SDS * level_sd * np.sqrt(12 / len(levels))
    if drop < max(_MIN_LEVEL_DROP, min_significant_drop):
        return False
    if late_drop < drop / 4:  # lines also make the level fall, but only until they have decayed
        return False

    # With the levels divided out, true noise has a quartile near 1 at any spectral resolution.
    flattened = fids / np.exp(np.interp(np.arange(fids.shape[1]), centres, levels))
    fine_spectra = (
        periodogram(flattened[:, half.ravel()]) for half in np.split(segments, [middle])
    )
    return all(
        np.median(np.quantile(power, 0.25, axis=1)) > _MIN_FINE_QUARTILE for power in fine_spectra
    )


def _refine_decay_rates(fids: Fids, segments: NDArray, rates: Floats, dwell_s: float) -> Floats:
    """Return better (d, β) than ``rates``, from the noise that remains after HSVD (step 3)."""
    d, beta = rates
    sample_times_s = dwell_s * np.arange(fids.shape[1])
    flattened = fids * np.exp((d + beta * sample_times_s) * sample_times_s)
    lines = decompose(flattened, dwell_s)
    noise = flattened - lines.fid(len(sample_times_s), lines.damping_per_s > 0)

    times_s = segments.mean(axis=1) * dwell_s
    flattened_levels = np.log(power_of(noise[:, segments]).mean(axis=-1) + 1e-300).mean(axis=0) / 2
    levels = flattened_levels - (d + beta * times_s) * times_s
    level_sd = max(_MEAN_LEVEL_SD / np.sqrt(segments.shape[1] * len(fids)), _SHAPE_TOLERANCE / 2)
    refined_rates, _ = _fit_decay_rates(times_s, levels, level_sd)
    return refined_rates


def _fit_decay_rates(times_s: Floats, levels: Floats, level_sd: float) -> tuple[Floats, float]:
    """Fit c - d·t - β·t² to the noise levels, and return ((d, β), the RMS residual).

    A Lorentzian, a Gaussian and their product are tried. Each term costs (3 SD)², so both d and β
    are used only if the second term is significant. A negative β is not accepted.
    """
    design = np.column_stack([-times_s, -(times_s**2), np.ones(len(times_s))])
    candidates = []
    for term_mask in np.array([[1, 0, 1], [0, 1, 1], [1, 1, 1]]):  # which of (d, β, c) are fitted
        coefficients = np.linalg.lstsq(design * term_mask, levels)[0] * term_mask
        sum_of_squares = float(((design @ coefficients - levels) ** 2).sum())
        if coefficients[1] >= 0:
            cost = sum_of_squares + 9 * level_sd**2 * term_mask.sum()
            candidates.append((cost, coefficients[:2], np.sqrt(sum_of_squares / len(times_s))))
    _, rates, rms_error = min(candidates, key=lambda candidate: candidate[0])
    return rates, rms_error
