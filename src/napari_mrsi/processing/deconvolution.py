"""Correcting lineshapes with an unsuppressed water signal w(t), which has the same faults.

ECC (Klose, Magn Reson Med 14:26, 1990) takes out w's phase. QUALITY (de Graaf, van Dijk and Bovée,
13:343, 1990) divides by w/|w(0)| and multiplies by an exponential, so lines become Lorentzian, and
the noise grows where w has died. QUECC (Bartha et al., 44:641, 2000) is QUALITY up to a crossover
and ECC after it, with the gain held so that the FID has no step.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra, Step
from napari_mrsi.processing.noise import noise_variance
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import along_time, holds_signal, recorded, transformed
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.processing import LineshapeCorrection

_CROSSOVER = 0.1  # of water's first magnitude
_FLOOR = 0.01  # below this QUALITY's gain fades, where it would grow without bound
_LEAST_SNR = 10.0


class WaterDeconvolution(OptionalStep):
    name = "lineshape_correction"
    phases_voxels = True
    acts_on_water = True

    def requested(self, method: Method) -> tuple[str] | None:
        correction = method.processing.lineshape_correction
        return None if correction == "none" else (correction,)

    def check(self, exam: Exam, method: Method) -> None:
        correction = method.processing.lineshape_correction
        if not exam.scan.has_had(Step(self.name, (correction,))):
            _check_reference(exam, correction.upper())

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        if exam.matching_water is None:  # the scan was corrected earlier, with another water scan
            return data
        return correct_lineshape(data, work, *values, water=exam.matching_water)

    def caveats(self, step: Step) -> Iterator[Message]:
        if (correction := step.values[0]) != "ecc":
            text = f"{correction.upper()} makes the noise uneven in time, so SDs are rough."
            yield Message.warning("uneven-noise", text)


def _check_reference(exam: Exam, title: str) -> None:
    """Refuse a water scan that is missing, or was not acquired like the scan."""
    scan, water = exam.scan, exam.water
    if water is None:
        raise MrsiError(f"{title} needs a water scan", "Give one with --water", scan.source)
    own, other = scan.sampling, water.sampling
    alike = (own.nucleus, own.n_points) == (other.nucleus, other.n_points)
    if exam.matching_water is None or not alike:
        differs = f"is {other.nucleus} of shape {water.shape[:4]}"
        differs += f", and the scan {own.nucleus} of shape {scan.shape[:4]}"
    elif abs(other.dwell_s / own.dwell_s - 1) > 1e-3:
        differs = f"has a bandwidth of {other.bandwidth_hz:g} Hz, not {own.bandwidth_hz:g} Hz"
    else:
        return
    remedy = f"{title} needs one that was acquired like the scan"
    raise MrsiError(f"The water scan {differs}", remedy, water.source)


def correct_lineshape(
    data: Spectra, work: Work, method: LineshapeCorrection, *, water: Spectra
) -> Spectra:
    """Voxels whose water is missing or lost in noise stay as they are."""
    left_out: list[int] = []

    def corrected(fids: Fids, voxels: Voxels) -> Fids:
        references = water.store.read(voxels).astype(np.complex128)
        references[~holds_signal(references)] = 0
        usable = np.abs(references[:, :8]).max(axis=1) ** 2 > _LEAST_SNR**2 * noise_variance(
            references
        )
        left_out.append(int((~usable).sum()))
        if usable.any():
            factors = correction(references[usable], water.sampling, method)[:, : fids.shape[1]]
            factors = np.pad(factors, ((0, 0), (0, fids.shape[1] - factors.shape[1])), "edge")
            fids[usable] *= along_time(factors, fids)
        return fids

    done = transformed(data, work, "Correcting lineshapes", corrected)
    rest = f", except in {sum(left_out)} voxels with too little water" if any(left_out) else ""
    details = f"Lineshapes were corrected by {method.upper()} with the water scan{rest}."
    step = Step(WaterDeconvolution.name, (method,))
    return recorded(done, "Eddy current correction", details, step)


def correction(water: Fids, sampling: Sampling, method: LineshapeCorrection) -> Fids:
    """The factors (n, time) that correct FIDs, from their water FIDs (n, time)."""
    t = sampling.times_s()
    at_water = 2 * np.pi * sampling.to_hz(sampling.profile.centre_ppm) * t
    turn = np.exp(1j * (at_water - np.angle(water)))
    if method == "ecc":
        return turn
    # The receiver's filter may damp the very first samples.
    top = np.abs(water[:, :8]).argmax(axis=1, keepdims=True)
    size = np.abs(water) / np.take_along_axis(np.abs(water), top, axis=1)
    size[np.arange(len(t)) < top] = 1
    floor = np.maximum(_FLOOR, 3 * np.sqrt(noise_variance(size / turn)))[:, None]
    target = np.exp(-_decay_rate(size, t)[:, None] * t)
    if method == "quality":
        return turn * target * size / np.maximum(size, floor) ** 2
    early = np.logical_and.accumulate(size > np.maximum(_CROSSOVER, floor), axis=1)
    gain = target / np.maximum(size, floor)
    held = np.take_along_axis(gain, np.maximum(early.sum(axis=1, keepdims=True) - 1, 0), axis=1)
    return turn * np.where(early, gain, held)


def _decay_rate(size: Floats, t: Floats) -> Floats:
    """That of the exponential which falls to 1/e when water does, so that widths change little."""
    last = np.maximum(np.logical_and.accumulate(size > np.exp(-1), axis=1).sum(axis=1) - 1, 1)
    return -np.log(np.clip(size[np.arange(len(size)), last], 1e-3, 1)) / t[last]
