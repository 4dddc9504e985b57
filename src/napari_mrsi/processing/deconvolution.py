"""The preprocessing step that corrects lineshapes with an unsuppressed water signal w(t).

Eddy currents and an uneven B0 field distort water and metabolites in the same way, so dividing a
FID by the distortion of w removes it. There are three methods:

- ECC (Klose, Magn Reson Med 14:26, 1990) removes the phase of w.
- QUALITY (de Graaf, van Dijk and Bovée, Magn Reson Med 13:343, 1990) divides by w/|w(0)| and
  multiplies by an exponential decay, so that lines become Lorentzian. It amplifies the noise where
  w has decayed.
- QUECC (Bartha et al., Magn Reson Med 44:641, 2000) is QUALITY up to a crossover time and ECC after
  it. The gain stays at its crossover value, so that the FID has no discontinuity.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, VoxelIndices
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra, Step
from napari_mrsi.processing.noise import complex_noise_variance
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import along_time, holds_data, record_step, transform_fids
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.processing import LineshapeCorrection

_CROSSOVER_LEVEL = 0.1
"""QUECC changes to ECC when water has decayed to this fraction of its initial magnitude, or earlier
if it falls to 3 SDs of its complex noise."""
_MIN_WATER_LEVEL = 0.01
"""Below this fraction of water's initial magnitude, or below 3 SDs of its complex noise, QUALITY's
gain is faded out. The gain would otherwise grow without bound."""
_MIN_WATER_SNR = 10.0
"""A voxel is corrected only if water's initial magnitude is over this many times the SD of the
complex noise, which is √2 times the SD of the real part."""
_START_POINTS = 8
"""Water's initial magnitude is the largest of this many first samples, because the receiver's
filter may attenuate the very first ones."""


class WaterDeconvolution(OptionalStep):
    """The step that corrects lineshapes. Its parameter is "ecc", "quality" or "quecc"."""

    name = "lineshape_correction"
    phases_voxels = True
    acts_on_water = True

    def requested(self, method: Method) -> tuple[str] | None:
        correction = method.processing.lineshape_correction
        return None if correction == "none" else (correction,)

    def check(self, exam: Exam, method: Method) -> None:
        correction = method.processing.lineshape_correction
        if not exam.scan.has_step(Step(self.name, (correction,))):
            _check_water_scan(exam, correction.upper())

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        if exam.matching_water is None:  # the scan was corrected earlier, with another water scan
            return data
        return correct_lineshape(data, work, *values, water=exam.matching_water)

    def caveats(self, step: Step) -> Iterator[Message]:
        correction = step.values[0]
        if correction != "ecc":
            text = f"{correction.upper()} makes the noise uneven in time, so SDs are approximate."
            yield Message.warning("uneven-noise", text)


def _check_water_scan(exam: Exam, method_title: str) -> None:
    """Refuse a water scan that is missing, or that was not acquired like the scan."""
    scan, water = exam.scan, exam.water
    if water is None:
        raise MrsiError(f"{method_title} needs a water scan", "Give one with --water", scan.source)

    remedy = f"{method_title} needs one that was acquired like the scan"
    if (
        exam.matching_water is None
        or water.sampling.nucleus != scan.sampling.nucleus
        or water.sampling.n_points != scan.sampling.n_points
    ):
        cause = (
            f"The water scan is {water.sampling.nucleus} of shape {water.shape[:4]}, and the scan "
            f"{scan.sampling.nucleus} of shape {scan.shape[:4]}"
        )
        raise MrsiError(cause, remedy, water.source)
    if abs(water.sampling.dwell_s / scan.sampling.dwell_s - 1) > 1e-3:
        cause = (
            f"The water scan has a bandwidth of {water.sampling.bandwidth_hz:g} Hz, not "
            f"{scan.sampling.bandwidth_hz:g} Hz"
        )
        raise MrsiError(cause, remedy, water.source)


def correct_lineshape(
    data: Spectra, work: Work, method: LineshapeCorrection, *, water: Spectra
) -> Spectra:
    """Return the scan with its lineshapes corrected, except where water is missing or too weak."""
    skipped_per_block: list[int] = []

    def correct_block(fids: Fids, voxels: VoxelIndices) -> Fids:
        water_fids = water.store.read(voxels).astype(np.complex128)
        water_fids[~holds_data(water_fids)] = 0
        initial_power = np.abs(water_fids[:, :_START_POINTS]).max(axis=1) ** 2
        has_water = initial_power > _MIN_WATER_SNR**2 * complex_noise_variance(water_fids)
        skipped_per_block.append(int((~has_water).sum()))
        if has_water.any():
            n_points = fids.shape[1]
            factors = _correction_factors(water_fids[has_water], water.sampling, method)
            # The water FIDs may be longer or shorter than the scan's.
            factors = factors[:, :n_points]
            factors = np.pad(factors, ((0, 0), (0, n_points - factors.shape[1])), "edge")
            fids[has_water] *= along_time(factors, fids)
        return fids

    corrected = transform_fids(data, work, "Correcting lineshapes", correct_block)
    details = f"Lineshapes were corrected by {method.upper()} with the unsuppressed water signal"
    if any(skipped_per_block):
        details += f", except in {sum(skipped_per_block)} voxels with too little water"
    step = Step(WaterDeconvolution.name, (method,))
    return record_step(corrected, "Eddy current correction", f"{details}.", step)


def _correction_factors(water_fids: Fids, sampling: Sampling, method: LineshapeCorrection) -> Fids:
    """Return the factors (voxel, time) that correct FIDs, from their water FIDs (voxel, time)."""
    t = sampling.times_s()
    # Undistorted water would lie exactly at its nominal shift.
    ideal_phase = 2 * np.pi * sampling.to_hz(sampling.nucleus_profile.centre_ppm) * t
    phase_factors = np.exp(1j * (ideal_phase - np.angle(water_fids)))
    if method == "ecc":
        return phase_factors

    # The envelope is |w| over its initial magnitude. It is not trusted below 3 SDs of its noise.
    peak_index = np.abs(water_fids[:, :_START_POINTS]).argmax(axis=1, keepdims=True)
    envelope = np.abs(water_fids) / np.take_along_axis(np.abs(water_fids), peak_index, axis=1)
    envelope[np.arange(len(t)) < peak_index] = 1
    noise_sd = np.sqrt(complex_noise_variance(envelope / phase_factors))
    floor = np.maximum(_MIN_WATER_LEVEL, 3 * noise_sd)[:, None]
    target_decay = np.exp(-_decay_rate(envelope, t)[:, None] * t)
    if method == "quality":
        return phase_factors * target_decay * envelope / np.maximum(envelope, floor) ** 2

    gain = target_decay / np.maximum(envelope, floor)
    is_early = np.logical_and.accumulate(envelope > np.maximum(_CROSSOVER_LEVEL, floor), axis=1)
    crossover_index = np.maximum(is_early.sum(axis=1, keepdims=True) - 1, 0)
    crossover_gain = np.take_along_axis(gain, crossover_index, axis=1)
    return phase_factors * np.where(is_early, gain, crossover_gain)


def _decay_rate(envelope: Floats, times_s: Floats) -> Floats:
    """Return the rates (voxel,) in 1/s of exponentials that reach 1/e when the envelopes do.

    With this decay, the correction changes the linewidths only a little.
    """
    n_above = np.logical_and.accumulate(envelope > np.exp(-1), axis=1).sum(axis=1)
    last_index = np.maximum(n_above - 1, 1)
    level = np.clip(envelope[np.arange(len(envelope)), last_index], 1e-3, 1)
    return -np.log(level) / times_s[last_index]
