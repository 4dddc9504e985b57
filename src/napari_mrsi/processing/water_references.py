"""Decides from the spectra whether a ¹H scan was acquired with or without water suppression.

The test is the *water ratio*: the height of the water peak over that of the creatine or choline
singlet, whichever is taller. Without suppression it is some thousands at a short echo time, and
some hundreds at a long one.

When a scan is opened, the ratio is used to find water references among its transients, to warn if
the scan is itself a water scan, and to refuse a water scan that is suppressed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.messages import Message
from napari_mrsi.model.plausibility import UNSUPPRESSED_CODE
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.noise import complex_noise_variance, power_of
from napari_mrsi.processing.selection import TRANSIENT_TAG, as_ranges, take_indices
from napari_mrsi.processing.steps import sample_along_dimension, sample_voxels
from napari_mrsi.runtime.errors import MrsiError

_MIN_WATER_RATIO = 40.0
"""Below this water ratio, water is certainly suppressed."""
_TYPICAL_WATER_RATIO = 300.0
"""Unsuppressed water normally has at least this ratio."""
_TYPICAL_RATIO_AMONG_TRANSIENTS = 600.0
"""The same for a reference that was found among the transients of a scan. It is higher, because
such a transient might instead be one in which the suppression failed."""
_WATER_RANGE_PPM = 1.0
"""The water peak is looked for within this distance of its nominal shift."""
_SINGLETS_PPM = (2.9, 3.35)
"""The range of the creatine and choline singlets. Fat has no peak here."""
_BASELINE_WIDTH_PPM = 0.6
"""Anything broader than this counts as the baseline under the singlets."""
_FID_DURATION_S = 0.15
"""How much of each FID is used."""
_MIN_PEAK_SNR = 4.0
"""A peak is visible if it is this many times as high as the noise."""
_MIN_WATER_JUMP = 5.0
"""The least factor by which water is higher in reference transients than in all the others."""
_MIN_WATER_JUMP_IF_ALTERNATING = 30.0
"""The same if high and low transients alternate, as the steps of an add-subtract cycle also do."""
_MIN_WATER_JUMP_IF_MAJORITY = 100.0
"""The same if most of the transients are high."""


class PeakHeights(NamedTuple):
    """Heights in the magnitude spectra of some FIDs. Each field is (spectrum,)."""

    water: Floats
    singlet: Floats
    """The height of the taller of creatine and choline, above the baseline."""
    noise: Floats
    """The RMS magnitude of the noise."""

    @property
    def water_ratio(self) -> Floats:
        """Water's height divided by the singlet's; a lower limit if noise hides the singlets."""
        return self.water / np.maximum(self.singlet, _MIN_PEAK_SNR * self.noise)


def _measure_heights(fids: Fids, sampling: Sampling) -> PeakHeights:
    """Return the heights for FIDs (spectrum, part, time).

    The parts of a spectrum, such as its coils, are averaged in power.
    """
    n_points = int(np.clip(_FID_DURATION_S / sampling.dwell_s, 2, fids.shape[2]))
    # With Hann apodisation, the tails of water end before they reach the singlets.
    hann = np.hanning(n_points + 2)[1:-1]
    n_bins = 4 * n_points
    magnitudes = np.sqrt(power_of(fft.fft(fids[..., :n_points] * hann, n_bins)).mean(axis=1))
    magnitudes = fft.fftshift(magnitudes, axes=1)

    # The singlets are looked for on both sides of water, because the spectrum may be mirrored.
    ppm = sampling.ppm_axis(n_bins)
    water_ppm = sampling.nucleus_profile.water_ppm or 0
    distances_ppm = np.abs(ppm - water_ppm)
    near_ppm, far_ppm = sorted(abs(edge_ppm - water_ppm) for edge_ppm in _SINGLETS_PPM)
    is_singlet = (near_ppm < distances_ppm) & (distances_ppm < far_ppm)
    baseline_bins = max(round(_BASELINE_WIDTH_PPM / (ppm[1] - ppm[0])), 3)
    above_baseline = magnitudes - ndimage.grey_opening(magnitudes, (1, baseline_bins))

    variances = complex_noise_variance(fids.reshape(-1, fids.shape[2])).reshape(fids.shape[:2])
    return PeakHeights(
        water=magnitudes[:, distances_ppm < _WATER_RANGE_PPM].max(axis=1, initial=0.0),
        singlet=above_baseline[:, is_singlet].max(axis=1, initial=0.0),
        noise=np.sqrt(variances.mean(axis=1) * (hann**2).sum()),
    )


def split_water(data: Spectra) -> tuple[Spectra, Spectra | None]:
    """Return (the scan without its unsuppressed transients, those transients or None)."""
    if not data.sampling.nucleus_profile.has_water_and_fat:
        return data, None
    is_add_subtract = data.acquisition.add_subtract_steps > 1
    max_suppressed_ratio = _MIN_WATER_RATIO if is_add_subtract else _TYPICAL_WATER_RATIO
    for extra_axis, tag in enumerate(data.extra_dims):
        if tag != TRANSIENT_TAG:
            continue
        fids = sample_along_dimension(data, extra_axis)
        water_indices = _find_unsuppressed(fids, data.sampling, max_suppressed_ratio)
        if water_indices:
            n_transients = data.shape[4 + extra_axis]
            scan_indices = sorted(set(range(n_transients)) - set(water_indices))
            text = (
                f"{len(water_indices)} of {n_transients} transients ({as_ranges(water_indices)}) "
                "hold unsuppressed water, and were left out. To use them as the water scan, "
                "give this file as --water too."
            )
            scan = take_indices(data, extra_axis, scan_indices)
            scan = scan.with_messages(Message.note("water-transients", text))
            return scan, take_indices(data, extra_axis, water_indices)
    return data, None


def _find_unsuppressed(fids: Fids, sampling: Sampling, max_suppressed_ratio: float) -> list[int]:
    """Return the indices of the unsuppressed transients among FIDs (transient, part, time).

    The transients are divided into a high and a low group at the largest jump in water height. The
    high group is returned only if it looks unsuppressed, and the low group has a water ratio of at
    most ``max_suppressed_ratio``.
    """
    acquired_indices = np.flatnonzero(fids.any(axis=(1, 2)))
    if len(acquired_indices) < 2:
        return []
    heights = _measure_heights(fids[acquired_indices], sampling)
    levels = heights.water + heights.noise
    sorted_levels = np.sort(levels)
    jumps = sorted_levels[1:] / sorted_levels[:-1]
    is_high = levels > sorted_levels[jumps.argmax()]

    is_alternating = len(is_high) > 3 and (is_high[2:] == is_high[:-2]).all()
    min_jump = _MIN_WATER_JUMP_IF_ALTERNATING if is_alternating else _MIN_WATER_JUMP
    if jumps.max() < min_jump or np.median(heights.water_ratio[is_high]) < _MIN_WATER_RATIO:
        return []
    if np.median(heights.water_ratio[~is_high]) > max_suppressed_ratio:
        return []

    # If a few transients have lost their signal, as in motion, all the others stand out without
    # being water references. So a high majority needs stronger evidence.
    has_peak = np.maximum(heights.water, heights.singlet) > _MIN_PEAK_SNR * heights.noise
    is_clear = jumps.max() >= _MIN_WATER_JUMP_IF_MAJORITY and has_peak[~is_high].all()
    if is_high.mean() > 0.5 and not is_clear:
        return []
    return acquired_indices[is_high].tolist()


def _heights_by_voxel(data: Spectra) -> PeakHeights | None:
    """Return the heights in a sample of voxels; None if the scan is not ¹H or has no signal."""
    if not data.sampling.nucleus_profile.has_water_and_fat:
        return None
    fids = sample_voxels(data)
    if not len(fids):
        return None
    fids = np.moveaxis(fids, 1, -1).reshape(len(fids), -1, data.sampling.n_points)
    return _measure_heights(fids, data.sampling)


def check_water_suppression(scan: Spectra) -> Spectra:
    """Return the scan, with a warning if its header and its spectra both show unsuppressed water.

    The finding is stored in the scan's `Acquisition`, since it cannot be made after water removal.
    """
    if scan.header.get("WaterSuppressed") is not False:
        return scan
    heights = _heights_by_voxel(scan) if scan.acquisition.unsuppressed is None else None
    if heights is not None:
        has_tall_water = np.median(heights.water_ratio) >= _MIN_WATER_RATIO
        # An earlier release removed water without storing the finding. Then the header is trusted.
        is_unsuppressed = bool(has_tall_water or scan.steps_named("remove_water"))
        scan = replace(scan, acquisition=replace(scan.acquisition, unsuppressed=is_unsuppressed))
    if not scan.acquisition.unsuppressed:
        return scan
    text = (
        "This scan was taken without water suppression. Water's side bands and tails are then as "
        "large as the metabolites. If it is a water reference, give it as --water."
    )
    return scan.with_messages(Message.warning(UNSUPPRESSED_CODE, text))


def check_water_reference(water: Spectra, *, is_the_scan: bool, was_split: bool) -> Spectra:
    """Return a ¹H water scan, with a warning if its water is weak.

    `MrsiError` is raised if its water is suppressed or missing. ``is_the_scan`` says that the
    metabolite scan itself was given as the water scan, and that no unsuppressed transients were
    found in it. ``was_split`` says that `split_water` took the water scan from among the transients
    of a scan.
    """
    heights = _heights_by_voxel(water)
    if heights is None:
        return water
    remedy = "Give the scan that was taken without water suppression, or leave out --water"
    min_height = 1.5 * _MIN_PEAK_SNR * heights.noise
    if not (heights.water > min_height).any():
        cause = f"The water scan has no peak near {water.sampling.nucleus_profile.water_ppm:g} ppm"
        remedy += ". If the centre of its spectrum is wrong, give --centre-ppm"
        raise MrsiError(cause, remedy, water.source)

    # The scan is judged by one of its best voxels: that at the 95th percentile of the water ratio.
    voxel = np.argsort(heights.water_ratio)[-1 - len(heights.water) // 20]
    ratio = heights.water_ratio[voxel]
    header_says_suppressed = water.header.get("WaterSuppressed") is True
    if is_the_scan and (ratio < _TYPICAL_WATER_RATIO or header_says_suppressed):
        cause = "The water scan is the scan itself, whose file holds no water reference"
        raise MrsiError(cause, remedy, water.source)

    has_singlet = heights.singlet[voxel] > min_height[voxel]
    min_ratio = _TYPICAL_WATER_RATIO if header_says_suppressed else _MIN_WATER_RATIO
    typical_ratio = _TYPICAL_RATIO_AMONG_TRANSIENTS if was_split else _TYPICAL_WATER_RATIO
    finding = f"water is only {ratio:.1f} times as high as creatine or choline"
    if has_singlet and ratio < min_ratio:
        raise MrsiError(f"The water scan is suppressed: its {finding}", remedy, water.source)
    if has_singlet and ratio < typical_ratio:
        text = f"Its {finding}. Check that it was taken without water suppression."
        return water.with_messages(Message.warning("water-weak", text))
    return water
