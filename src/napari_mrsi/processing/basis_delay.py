"""Finds the acquisition delay that is built into the FIDs of a basis file.

Some basis sets were simulated or measured with a dead time before the first sample, but few file
formats can state that. If it went unnoticed, the scan's delay would be applied to the basis twice.

All singlets are in phase at the excitation or at the top of the echo. If the first sample is τ
later, a singlet of frequency f has the phase φ₀ + 2πfτ there. So the phases of the singlets give
both the delay τ and their common phase φ₀.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.messages import Message
from napari_mrsi.model.singlets import singlet_phases
from napari_mrsi.model.spectra import Spectra

_MIN_DELAY_S, _MAX_DELAY_S = -1e-3, 8e-3
"""The range of delays that is searched. The scan's delay is added to its upper end."""
_NEGLIGIBLE_PHASE_RAD = 0.03
"""A phase, or an RMS scatter of phases, below this needs no correction."""
_MAX_PHASE_SCATTER_RAD = 0.15
"""A delay is rejected if the singlets' phases still scatter by more than this RMS value. Their
common phase, too, is removed only if they scatter by less."""


class _SingletPhases(NamedTuple):
    """The frequency of each singlet of a basis, and its phase in radians at the first sample."""

    frequencies_hz: Floats
    phases: Floats

    def phasors_at_time_zero(self, delays_s: Floats | float) -> NDArray[np.complex128]:
        """Return exp(i·phase) at time zero as (..., singlet), for each assumed delay."""
        delay_phases = 2 * np.pi * np.multiply.outer(delays_s, self.frequencies_hz)
        return np.exp(1j * (self.phases - delay_phases))


def with_built_in_delay(basis: BasisSet, data: Spectra) -> BasisSet:
    """Return the basis with ``delay_s`` set as its singlets show, and without their common phase.

    The FIDs are not shifted in time here; `basis_matching.resample_basis` does that.
    The common phase matters because the macromolecules and lipids that are added to the basis later
    have phase zero. ``data`` is the scan that is to be fitted. Each change adds a message. If the
    singlets show no unique delay, the basis is returned as it is, perhaps with a warning.
    """
    sampling = replace(basis.sampling, nucleus=data.sampling.nucleus)
    singlets = _SingletPhases(*singlet_phases(replace(basis, sampling=sampling)))

    # Singlets that lie close together count as one frequency. A delay needs at least two.
    min_gap_hz = sampling.nucleus_profile.landmark_tolerance_ppm * sampling.frequency_mhz
    gaps_hz = np.diff(np.sort(singlets.frequencies_hz))
    n_frequencies = 1 + int(np.count_nonzero(gaps_hz > min_gap_hz))
    has_singlets = n_frequencies > 1
    delay_s = None
    if has_singlets:
        scan_delay_s = data.delay_s or basis.delay_s
        delay_s = _estimate_delay_s(singlets, n_frequencies, basis.delay_s, scan_delay_s)
    if delay_s is None:
        return basis.with_messages(*_unknown_delay_warnings(basis, data, has_singlets=has_singlets))

    phasors = singlets.phasors_at_time_zero(delay_s)
    phase = np.angle(phasors.sum())
    if abs(phase) > _NEGLIGIBLE_PHASE_RAD and _phase_scatter_rad(phasors) < _MAX_PHASE_SCATTER_RAD:
        text = f"The common phase of the basis's signals, {np.degrees(phase):.0f}°, was removed."
        basis = replace(basis, fids=basis.fids * np.exp(-1j * phase))
        basis = basis.with_messages(Message.note("basis-tidied", text))
    if delay_s == basis.delay_s:
        return basis
    return replace(basis, delay_s=delay_s).with_messages(_found_delay_message(delay_s, data))


def _phase_scatter_rad(phasors: NDArray[np.complex128]) -> Floats:
    """Return the RMS difference of the phases from their mean, along the last axis."""
    resultant = phasors.sum(axis=-1, keepdims=True)
    return np.asarray(np.sqrt(np.mean(np.angle(phasors * resultant.conj()) ** 2, axis=-1)))


def _estimate_delay_s(
    singlets: _SingletPhases, n_frequencies: int, file_delay_s: float, scan_delay_s: float
) -> float | None:
    """Return the delay that brings the singlets into phase, or None if there is no unique one.

    Phases repeat every 2π, so several delays may fit. Singlets at only two frequencies always fit
    some delay, whatever their phases. In these cases a delay is accepted only if it is the one that
    the basis file states (``file_delay_s``) or that of the scan. If these two are distinct and both
    fit, the result is None. The file's delay is also kept if it fits apart from inverted singlets.
    """
    step_s = _NEGLIGIBLE_PHASE_RAD / (2 * np.pi * np.ptp(singlets.frequencies_hz))
    delays_s = np.arange(_MIN_DELAY_S, _MAX_DELAY_S + abs(scan_delay_s), step_s)
    scatters = _phase_scatter_rad(singlets.phasors_at_time_zero(delays_s))
    max_scatter = min(max(2 * scatters.min(), _NEGLIGIBLE_PHASE_RAD), _MAX_PHASE_SCATTER_RAD)

    # A valley is a run of delays that all fit. Valleys are numbered from 1, and 0 means no fit.
    valleys, n_valleys = ndimage.label(scatters < max_scatter)
    file_valley = valleys[np.abs(file_delay_s - delays_s).argmin()]
    scan_valley = valleys[np.abs(scan_delay_s - delays_s).argmin()]
    if file_valley:
        return file_delay_s if scan_valley in (0, file_valley) else None
    if scan_valley:
        return scan_delay_s

    # Editing and long echo times invert some lines, which is not a sign of a delay. Squaring the
    # phasors removes their sign, and doubles their phases.
    squared_phasors = singlets.phasors_at_time_zero(file_delay_s) ** 2
    if _phase_scatter_rad(squared_phasors) / 2 < _NEGLIGIBLE_PHASE_RAD:
        return file_delay_s
    if n_valleys == 1 and n_frequencies > 2:
        return round(float(delays_s[scatters.argmin()]), 6)
    return None


def _found_delay_message(delay_s: float, data: Spectra) -> Message:
    """Return the message for a basis with another built-in delay than its file states."""
    finding = f"The basis's singlets show that it already holds a delay of {delay_s * 1e3:.2f} ms"
    if delay_s == data.delay_s:
        return Message.note("basis-delay", f"{finding}, the scan's delay. It was counted once.")
    if data.delay_s is None and not data.acquisition.is_echo:
        return Message.note("basis-delay", f"{finding}.")
    text = f"{finding}. Its signals were moved to start at {(data.delay_s or 0) * 1e3:.2f} ms."
    if data.acquisition.is_echo:
        text += " The scan is an echo, so check that the basis is for its sequence."
        return Message.warning("basis-delay", text)
    return Message.note("basis-delay", text)


def _unknown_delay_warnings(basis: BasisSet, data: Spectra, *, has_singlets: bool) -> list[Message]:
    """Return a warning that the basis's delay is unknown.

    There is no warning if the basis states its delay, or if nothing suggests that it has one.
    """
    # Only a basis that napari-mrsi has simulated has a spin amplitude, and its delay is known.
    is_stated = basis.delay_s != 0 or basis.spin_amplitude is not None
    is_suspected = bool(data.delay_s) or (has_singlets and not data.acquisition.is_echo)
    if is_stated or not is_suspected:
        return []
    if has_singlets:
        cause = "its singlets' phases fit either no delay or several"
    else:
        cause = "it has too few singlets"
    text = (
        f"Whether the basis already holds a delay could not be determined, since {cause}. It was "
        "assumed to start at time zero."
    )
    if data.delay_s:
        text += (
            f" If it holds the scan's delay of {data.delay_s * 1e3:.2f} ms, that delay now counts "
            "twice and the results are wrong. In that case, give --delay-ms 0."
        )
    return [Message.warning("basis-delay", text)]
