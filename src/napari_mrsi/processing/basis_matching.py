"""Putting a basis set on a scan's sampling, and checking that it is the right one."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.header import sequence_named
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.basis_delay import with_held_delay
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.simulation import SEQUENCE_TITLES

_FIELD_WARNING, _FIELD_REFUSAL = 0.02, 0.1
_ECHO_WARNING_S = 0.0015
_WIDEST_RATIO = 64
_HALF_TAPS, _KAISER = 32, 7.0  # flat to 93% of the band's edge
_PREDICTION_ORDER = 48
_OWN_BASIS = "or leave out --basis to have one simulated"


def match_basis(basis: BasisSet, data: Spectra) -> BasisSet:
    """The basis on the data's sampling, with a warning for each way in which it suits it badly."""
    own, wanted = basis.sampling, data.sampling
    if own.nucleus and own.nucleus != wanted.nucleus:
        raise MrsiError(
            f"This basis is for the nucleus {own.nucleus}, and the scan is of {wanted.nucleus}",
            f"Choose a {wanted.nucleus} basis, {_OWN_BASIS}",
            basis.source,
        )
    basis = with_held_delay(basis, data)
    delay_s = data.delay_s or 0.0
    if data.delay_s is None and not data.acquisition.is_echo and basis.delay_s:
        delay_s = basis.delay_s
        text = (
            f"The scan states no delay, so it was taken to have the basis's, {delay_s * 1e3:.2f} "
            "ms. If it has another or none, give that with --delay-ms."
        )
        basis = basis.with_messages(Message.warning("delay-unsure", text))
    matched = resampled(basis, wanted, delay_s)
    warnings = []
    echo_s, sequence = data.acquisition.echo_time_s.value, data.acquisition.sequence.value
    if basis.echo_time_s and echo_s and abs(basis.echo_time_s - echo_s) > _ECHO_WARNING_S:
        warnings.append(
            f"The basis is for an echo time of {basis.echo_time_s * 1e3:g} ms and the scan has "
            f"{echo_s * 1e3:g} ms, so coupled signals will be fitted wrongly."
        )
    made_for = sequence_named(basis.sequence or "")
    if made_for and sequence and made_for != sequence:
        warnings.append(
            f"The basis is for {SEQUENCE_TITLES[made_for]}, and the scan's sequence is "
            f"{SEQUENCE_TITLES[sequence]}."
        )
    if basis.echo_time_s is None and wanted.profile.sequence != "pulse-acquire":
        text = "The basis does not state its echo time, so that could not be checked."
        matched = matched.with_messages(Message.note("basis-unchecked", text))
    return matched.with_messages(*(Message.warning("basis-mismatch", text) for text in warnings))


def resampled(basis: BasisSet, sampling: Sampling, delay_s: float = 0.0) -> BasisSet:
    """The same signals at another bandwidth, length, centre and (nearby) field.

    Shifts in ppm are kept, so couplings and widths grow with the field. Lines outside the new
    band are filtered out, as a receiver would, and zeros follow the end of a short basis.
    """
    own, warnings = basis.sampling, list[str]()
    stretch = sampling.frequency_mhz / own.frequency_mhz
    if abs(stretch - 1) < 1e-3:  # frequencies are often typed rounded
        stretch = 1.0
    fields = f"{own.frequency_mhz:.1f} MHz, and the scan is at {sampling.frequency_mhz:.1f} MHz"
    if abs(stretch - 1) > _FIELD_REFUSAL:
        raise MrsiError(
            f"This basis is for another field: it is at {fields}",
            f"Choose one for the scan's field, {_OWN_BASIS}",
            basis.source,
        )
    if abs(stretch - 1) > _FIELD_WARNING:
        warnings += (
            f"The basis is for another field: it is at {fields}. It was stretched to fit, so its "
            f"couplings are {abs(stretch - 1):.1%} off.",
        )
    step = stretch * sampling.dwell_s / own.dwell_s
    if not 1 / _WIDEST_RATIO < step < _WIDEST_RATIO:
        raise MrsiError(
            f"The basis has a bandwidth of {own.bandwidth_hz:g} Hz, and the scan of "
            f"{sampling.bandwidth_hz:g} Hz",
            "Check the dwell time of each",
            basis.source,
        )
    places = (stretch * sampling.times_s(delay_s) - basis.delay_s) / own.dwell_s
    fids = _interpolated(
        basis.fids, places, max(step, 1), own.to_hz(sampling.centre_ppm) * own.dwell_s
    )
    fids *= np.exp(
        -2j * np.pi * own.to_hz(sampling.centre_ppm) * stretch * sampling.times_s(delay_s)
    )

    lasts_s = own.n_points * own.dwell_s
    left = np.abs(basis.fids[:, -8:]).max() / np.abs(basis.fids).max()
    # Tissue adds at least some 3 Hz to every line.
    if places[-1] > 1.1 * own.n_points and left * np.exp(-3 * np.pi * lasts_s) > 0.05:
        warnings += (f"The basis ends after {lasts_s * 1e3:.0f} ms, while its signals still ring.",)
    basis = basis.with_messages(*(Message.warning("basis-mismatch", text) for text in warnings))
    return replace(basis, fids=fids, sampling=sampling, delay_s=delay_s)


def predicted_before(fids: NDArray, count: int) -> NDArray[np.complex128]:
    """The ``count`` samples before each FID's first, by backward linear prediction."""
    order = min(_PREDICTION_ORDER, fids.shape[1] // 3)
    extended = np.concatenate([np.zeros((len(fids), count), complex), fids[:, : 8 * order]], axis=1)
    rows = np.lib.stride_tricks.sliding_window_view(extended[:, count:], order + 1, axis=1)
    weights = (np.linalg.pinv(rows[..., 1:], 1e-5) @ rows[..., :1])[..., 0]
    limit = 4 * np.abs(fids).max(axis=1) + 1e-300
    for n in reversed(range(count)):
        value = (weights * extended[:, n + 1 : n + 1 + order]).sum(axis=1)
        extended[:, n] = value / np.maximum(np.abs(value) / limit, 1)
    return extended[:, :count]


def _interpolated(fids: NDArray, places: NDArray, step: float, centre: float) -> NDArray:
    """FIDs at fractional indices, through a windowed sinc that passes 1/step about ``centre``."""
    if step > 1.01:
        half, width = int(np.ceil(_HALF_TAPS * step)), step
    else:  # the whole band is wanted
        half, width, centre = _HALF_TAPS, 1.0, 0.0
    n_points = fids.shape[1]
    # A FID starts with a step, which would ring; its predicted past makes it smooth there.
    whole = np.floor(places).astype(int)
    past = half + max(-int(whole.min()), 0)
    padded = np.concatenate([predicted_before(fids, past), fids, np.zeros((len(fids), 1))], axis=1)
    out = np.zeros((len(fids), len(places)), np.complex128)
    for tap in range(1 - half, half + 1):
        gap = places - whole - tap
        window = np.i0(_KAISER * np.sqrt(np.maximum(1 - (gap / half) ** 2, 0))) / np.i0(_KAISER)
        weight = window * np.sinc(gap / width) / width * np.exp(2j * np.pi * centre * gap)
        out += weight * padded[:, np.minimum(whole + tap + past, n_points + past)]
    return out
