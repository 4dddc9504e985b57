"""Resamples a basis set to a scan's sampling, and checks that the basis suits the scan.

A basis file may differ from the scan in bandwidth, length, centre frequency, delay and, slightly,
field strength. Its FIDs are interpolated at the scan's sample times with a Kaiser-windowed sinc.
Another nucleus or a clearly different field is an error; another echo time or sequence is a
warning.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.header import identify_sequence
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.basis_delay import with_built_in_delay
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

_SAME_FIELD_TOLERANCE = 1e-3
"""A smaller relative difference of field is ignored, because frequencies are often rounded."""
_FIELD_DIFFERENCE_TO_WARN = 0.02
_MAX_FIELD_DIFFERENCE = 0.1
"""The relative differences of field above which a basis gets a warning, and is refused."""
_MAX_ECHO_DIFFERENCE_S = 0.0015
"""A larger difference of echo time gets a warning."""
_MAX_BANDWIDTH_RATIO = 64
"""A basis is refused if its bandwidth differs from the scan's by this factor or more."""
_SINC_HALF_WIDTH = 32
_KAISER_BETA = 7.0
"""The interpolation kernel's half width in samples, and its Kaiser parameter. With these values its
frequency response is flat up to 93% of the edge of the band."""
_PREDICTION_ORDER = 48
"""The number of coefficients in backward linear prediction."""
_MIN_TISSUE_LINEWIDTH_HZ = 3
"""Tissue adds at least about this much to the width of every line."""
_MAX_END_AMPLITUDE = 0.05
"""A basis that is shorter than the scan gets a warning if its FIDs, broadened as in tissue, end
above this fraction of their largest sample."""
_SIMULATE_INSTEAD = "or leave out --basis to have one simulated"


def match_basis(basis: BasisSet, data: Spectra) -> BasisSet:
    """Return the basis resampled to the scan, with a warning for each mismatch between the two.

    First, `with_built_in_delay` finds the basis's own delay and removes its common phase.
    """
    basis_nucleus, scan_nucleus = basis.sampling.nucleus, data.sampling.nucleus
    if basis_nucleus and basis_nucleus != scan_nucleus:
        raise MrsiError(
            f"This basis is for the nucleus {basis_nucleus}, and the scan is of {scan_nucleus}",
            f"Choose a {scan_nucleus} basis, {_SIMULATE_INSTEAD}",
            basis.source,
        )

    basis = with_built_in_delay(basis, data)
    delay_s = data.delay_s or 0.0
    if data.delay_s is None and not data.acquisition.is_echo and basis.delay_s:
        delay_s = basis.delay_s
        text = (
            "The scan states no delay, so it was assumed to have that of the basis, "
            f"{delay_s * 1e3:.2f} ms. If its delay is different or zero, give it with --delay-ms."
        )
        basis = basis.with_messages(Message.warning("delay-unsure", text))

    matched = resample_basis(basis, data.sampling, delay_s)
    if (
        basis.echo_time_s is None
        and data.sampling.nucleus_profile.default_sequence != "pulse-acquire"
    ):
        text = "The basis does not state its echo time, so that could not be checked."
        matched = matched.with_messages(Message.note("basis-unchecked", text))
    return matched.with_messages(*_sequence_warnings(basis, data))


def resample_basis(basis: BasisSet, sampling: Sampling, delay_s: float = 0.0) -> BasisSet:
    """Return the basis at another bandwidth, length, centre, delay and (similar) field strength.

    Another field is imitated by scaling the time axis. That keeps the shifts in ppm, so couplings
    and linewidths in Hz grow with the field. Lines outside the new bandwidth are filtered out, as
    in a receiver. A basis that is too short is continued with zeros. ``delay_s`` is the time of
    the first new sample after the excitation.
    """
    source = basis.sampling
    field_ratio = sampling.frequency_mhz / source.frequency_mhz
    if abs(field_ratio - 1) < _SAME_FIELD_TOLERANCE:
        field_ratio = 1.0
    warnings = _check_field(basis, sampling, field_ratio)

    step = field_ratio * sampling.dwell_s / source.dwell_s  # source samples per new sample
    if not 1 / _MAX_BANDWIDTH_RATIO < step < _MAX_BANDWIDTH_RATIO:
        raise MrsiError(
            f"The basis has a bandwidth of {source.bandwidth_hz:g} Hz, and the scan of "
            f"{sampling.bandwidth_hz:g} Hz",
            "Check the dwell time of each",
            basis.source,
        )

    times_s = sampling.times_s(delay_s)
    indices = (field_ratio * times_s - basis.delay_s) / source.dwell_s
    new_centre_hz = source.to_hz(sampling.centre_ppm)
    fids = _interpolate(basis.fids, indices, max(step, 1), new_centre_hz * source.dwell_s)
    fids *= np.exp(-2j * np.pi * new_centre_hz * field_ratio * times_s)

    warnings += _truncation_warnings(basis, last_index=indices[-1])
    return replace(basis.with_messages(*warnings), fids=fids, sampling=sampling, delay_s=delay_s)


def predict_backwards(fids: NDArray, n_samples: int) -> NDArray[np.complex128]:
    """Return the ``n_samples`` before the start of each FID (n, time), by linear prediction."""
    order = min(_PREDICTION_ORDER, fids.shape[1] // 3)
    unknown = np.zeros((len(fids), n_samples), complex)
    extended = np.concatenate([unknown, fids[:, : 8 * order]], axis=1)

    # Fit the coefficients that give each known sample from the `order` samples after it.
    segments = np.lib.stride_tricks.sliding_window_view(extended[:, n_samples:], order + 1, axis=1)
    coefficients = (np.linalg.pinv(segments[..., 1:], 1e-5) @ segments[..., :1])[..., 0]

    # The predicted samples are clipped, because a backward prediction can grow without bound.
    max_magnitude = 4 * np.abs(fids).max(axis=1) + 1e-300
    for index in reversed(range(n_samples)):
        value = (coefficients * extended[:, index + 1 : index + 1 + order]).sum(axis=1)
        extended[:, index] = value / np.maximum(np.abs(value) / max_magnitude, 1)
    return extended[:, :n_samples]


def _sequence_warnings(basis: BasisSet, data: Spectra) -> list[Message]:
    """Return warnings if the basis is for another echo time or sequence than the scan."""
    texts = []
    basis_echo_s, scan_echo_s = basis.echo_time_s, data.acquisition.echo_time_s.value
    if basis_echo_s and scan_echo_s and abs(basis_echo_s - scan_echo_s) > _MAX_ECHO_DIFFERENCE_S:
        texts.append(
            f"The basis is for an echo time of {basis_echo_s * 1e3:g} ms and the scan has "
            f"{scan_echo_s * 1e3:g} ms, so coupled signals will be fitted wrongly."
        )
    basis_sequence = identify_sequence(basis.sequence or "")
    scan_sequence = data.acquisition.sequence.value
    if basis_sequence and scan_sequence and basis_sequence != scan_sequence:
        texts.append(
            f"The basis is for {SEQUENCE_TITLES[basis_sequence]}, and the scan's sequence is "
            f"{SEQUENCE_TITLES[scan_sequence]}."
        )
    return [Message.warning("basis-mismatch", text) for text in texts]


def _check_field(basis: BasisSet, sampling: Sampling, field_ratio: float) -> list[Message]:
    """Refuse a large difference between the two fields, and return a warning for a small one."""
    difference = abs(field_ratio - 1)
    fields = (
        f"{basis.sampling.frequency_mhz:.1f} MHz, and the scan is at "
        f"{sampling.frequency_mhz:.1f} MHz"
    )
    if difference > _MAX_FIELD_DIFFERENCE:
        raise MrsiError(
            f"This basis is for another field: it is at {fields}",
            f"Choose one for the scan's field, {_SIMULATE_INSTEAD}",
            basis.source,
        )
    if difference > _FIELD_DIFFERENCE_TO_WARN:
        text = (
            f"The basis is for another field: it is at {fields}. It was stretched to fit, so its "
            f"couplings are {difference:.1%} off."
        )
        return [Message.warning("basis-mismatch", text)]
    return []


def _truncation_warnings(basis: BasisSet, last_index: float) -> list[Message]:
    """Return a warning if the basis ends well before ``last_index``, and before it has decayed."""
    n_points = basis.sampling.n_points
    duration_s = n_points * basis.sampling.dwell_s
    end_amplitude = np.abs(basis.fids[:, -8:]).max() / np.abs(basis.fids).max()
    tissue_decay = np.exp(-_MIN_TISSUE_LINEWIDTH_HZ * np.pi * duration_s)
    if last_index > 1.1 * n_points and end_amplitude * tissue_decay > _MAX_END_AMPLITUDE:
        text = f"The basis ends after {duration_s * 1e3:.0f} ms, before its signals have decayed."
        return [Message.warning("basis-mismatch", text)]
    return []


def _interpolate(fids: NDArray, indices: NDArray, step: float, centre_cycles: float) -> NDArray:
    """Return FIDs (n, time) at fractional sample indices, by windowed-sinc interpolation.

    ``step`` is the spacing of the indices. Above 1.01 the sinc is also an anti-aliasing filter. It
    passes 1/step of the bandwidth around the frequency ``centre_cycles``, in cycles per old sample.
    """
    if step > 1.01:
        sinc_width = step
    else:  # the whole bandwidth is kept
        sinc_width = 1.0
        centre_cycles = 0.0
    half_width = int(np.ceil(_SINC_HALF_WIDTH * sinc_width))

    # The abrupt start of a FID would cause ringing, so the FID is first extended backwards. One
    # zero is appended, which stands for all samples after the end.
    floor_indices = np.floor(indices).astype(int)
    n_before = half_width + max(-int(floor_indices.min()), 0)
    final_zero = np.zeros((len(fids), 1))
    padded = np.concatenate([predict_backwards(fids, n_before), fids, final_zero], axis=1)
    last_index = padded.shape[1] - 1

    result = np.zeros((len(fids), len(indices)), np.complex128)
    for tap in range(1 - half_width, half_width + 1):
        distance = indices - floor_indices - tap
        kaiser_argument = _KAISER_BETA * np.sqrt(np.maximum(1 - (distance / half_width) ** 2, 0))
        kaiser = np.i0(kaiser_argument) / np.i0(_KAISER_BETA)
        low_pass = kaiser * np.sinc(distance / sinc_width) / sinc_width
        weights = low_pass * np.exp(2j * np.pi * centre_cycles * distance)
        result += weights * padded[:, np.minimum(floor_indices + tap + n_before, last_index)]
    return result
