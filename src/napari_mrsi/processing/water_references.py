"""Telling unsuppressed water from a suppressed scan, by its height over creatine and choline.

In tissue that is some thousands at a short echo time, and some hundreds at a long one.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.model.messages import Message
from napari_mrsi.model.plausibility import UNSUPPRESSED
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.noise import noise_variance, power_of
from napari_mrsi.processing.selection import TRANSIENT, as_ranges, part
from napari_mrsi.processing.steps import along_dimension, some_voxels
from napari_mrsi.runtime.errors import MrsiError

_LEAST, _USUAL = 40.0, 300.0
_USUAL_AMONG_TRANSIENTS = 600.0  # there it may be one whose suppression failed
_WATER_REACH_PPM = 1.0
_SINGLETS_PPM = (2.9, 3.35)  # fat has no peak here
_WINDOW_S = 0.15
_SEEN = 4.0  # noise SDs
# Between the two kinds of transient; the steps of an add-subtract scheme also differ, in turn.
_GAP, _GAP_IN_TURN, _GAP_OF_MOST = 5.0, 30.0, 100.0


class Heights(NamedTuple):
    """Of water, of the taller singlet over its surroundings, and of the noise."""

    water: Floats
    singlet: Floats
    noise: Floats

    @property
    def ratio(self) -> Floats:
        """Where the singlets are hidden in noise, the true ratio is greater."""
        return self.water / np.maximum(self.singlet, _SEEN * self.noise)


def heights(fids: Fids, sampling: Sampling) -> Heights:
    """For FIDs (n, parts, time), whose parts are added in power."""
    count = int(np.clip(_WINDOW_S / sampling.dwell_s, 2, fids.shape[2]))
    window = np.hanning(count + 2)[1:-1]  # under it, water's tails end before the singlets
    size = np.sqrt(power_of(fft.fft(fids[..., :count] * window, 4 * count)).mean(axis=1))
    size, ppm = fft.fftshift(size, axes=1), sampling.ppm_axis(4 * count)
    away = np.abs(ppm - (sampling.profile.water_ppm or 0))  # either way, as it may be mirrored
    near, far = sorted(abs(edge - (sampling.profile.water_ppm or 0)) for edge in _SINGLETS_PPM)
    width = max(round(0.6 / (ppm[1] - ppm[0])), 3)
    over = size - ndimage.grey_opening(size, (1, width))
    variance = noise_variance(fids.reshape(-1, fids.shape[2])).reshape(fids.shape[:2])
    return Heights(
        size[:, away < _WATER_REACH_PPM].max(axis=1, initial=0.0),
        over[:, (near < away) & (away < far)].max(axis=1, initial=0.0),
        np.sqrt(variance.mean(axis=1) * (window**2).sum()),
    )


def split_water(data: Spectra) -> tuple[Spectra, Spectra | None]:
    """The scan without the unsuppressed transients that are among its own, and those."""
    for number, tag in enumerate(data.extra_dims):
        if tag == TRANSIENT and data.sampling.profile.water_and_fat:
            most = _LEAST if data.acquisition.add_subtract_steps > 1 else _USUAL
            found = _unsuppressed(along_dimension(data, number), data.sampling, most)
            if found:
                rest = sorted(set(range(data.shape[4 + number])) - set(found))
                text = (
                    f"{len(found)} of {len(found) + len(rest)} transients ({as_ranges(found)}) "
                    "hold unsuppressed water, and were left out. To use them as the water scan, "
                    "give this file as --water too."
                )
                scan = part(data, number, rest).with_messages(
                    Message.note("water-transients", text)
                )
                return scan, part(data, number, found)
    return data, None


def _unsuppressed(fids: Fids, sampling: Sampling, most: float) -> list[int]:
    """``most`` is the ratio up to which the others count as suppressed."""
    taken = np.flatnonzero(fids.any(axis=(1, 2)))
    if len(taken) < 2:
        return []
    found = heights(fids[taken], sampling)
    levels = np.sort(found.water + found.noise)
    gaps = levels[1:] / levels[:-1]
    high = found.water + found.noise > levels[gaps.argmax()]
    in_turn = len(high) > 3 and (high[2:] == high[:-2]).all()
    if gaps.max() < (_GAP_IN_TURN if in_turn else _GAP) or np.median(found.ratio[high]) < _LEAST:
        return []
    if np.median(found.ratio[~high]) > most:
        return []
    # Where a few have lost their signal, as in motion, the rest stand out without being water.
    alive = np.maximum(found.water, found.singlet)[~high] > _SEEN * found.noise[~high]
    if high.mean() > 0.5 and (gaps.max() < _GAP_OF_MOST or not alive.all()):
        return []
    return taken[high].tolist()


def _by_voxel(data: Spectra) -> Heights | None:
    if not data.sampling.profile.water_and_fat or not len(fids := some_voxels(data)):
        return None
    rows = np.moveaxis(fids, 1, -1).reshape(len(fids), -1, data.sampling.n_points)
    return heights(rows, data.sampling)


def checked_scan(scan: Spectra) -> Spectra:
    """The scan, with a warning if it is a water scan by its header and by its spectra."""
    if scan.header.get("WaterSuppressed") is not False:
        return scan
    if scan.acquisition.unsuppressed is None and (found := _by_voxel(scan)) is not None:
        # Where an earlier release has removed the water, only the header is left to tell.
        unsuppressed = bool(np.median(found.ratio) >= _LEAST or scan.had("remove_water"))
        scan = replace(scan, acquisition=replace(scan.acquisition, unsuppressed=unsuppressed))
    if not scan.acquisition.unsuppressed:
        return scan
    text = (
        "This scan was taken without water suppression. Water's side bands and tails are then as "
        "large as the metabolites. If it is a water reference, give it as --water."
    )
    return scan.with_messages(Message.warning(UNSUPPRESSED, text))


def checked_water(water: Spectra, *, is_the_scan: bool, was_split: bool) -> Spectra:
    """Refuse a ¹H water scan in which water is suppressed or absent, by its best voxels."""
    sampling, marked = water.sampling, water.header.get("WaterSuppressed") is True
    if (found := _by_voxel(water)) is None:
        return water
    wet, seen = (each > 1.5 * _SEEN * found.noise for each in (found.water, found.singlet))
    best = np.argsort(found.ratio)[-1 - len(wet) // 20]
    ratio = found.ratio[best]
    remedy = "Give the scan that was taken without water suppression, or leave out --water"
    if not wet.any():
        cause = f"The water scan has no peak near {sampling.profile.water_ppm:g} ppm"
        raise MrsiError(
            cause, f"{remedy}. If its centre is another, give --centre-ppm", water.source
        )
    if is_the_scan and (ratio < _USUAL or marked):
        cause = "The water scan is the scan itself, whose file holds no water reference"
        raise MrsiError(cause, remedy, water.source)
    weak = f"water is only {ratio:.1f} times as high as creatine or choline"
    if seen[best] and ratio < (_USUAL if marked else _LEAST):
        raise MrsiError(f"The water scan is suppressed: its {weak}", remedy, water.source)
    if seen[best] and ratio < (_USUAL_AMONG_TRANSIENTS if was_split else _USUAL):
        text = f"Its {weak}. Check that it was taken without water suppression."
        return water.with_messages(Message.warning("water-weak", text))
    return water
