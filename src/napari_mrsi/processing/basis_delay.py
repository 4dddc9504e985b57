"""The acquisition delay that a basis file already holds, which few formats can state.

All uncoupled lines are in phase at the excitation or the echo's top. A first sample that is τ later
has a line of frequency f at the phase φ₀ + 2πfτ, so the lines' phases give both τ and φ₀.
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

_SEARCHED_S = (-1e-3, 8e-3)
"""The delays that are looked for, apart from the scan's own."""
_NEGLIGIBLE_RAD, _MAX_MISFIT_RAD = 0.03, 0.15
"""RMS errors of the lines' phases: one that needs no delay, and the most that a delay may leave."""


class _Lines(NamedTuple):
    """Frequencies, and phases at the first sample."""

    hz: Floats
    phases: Floats

    def at_time_zero(self, delays_s: Floats | float) -> NDArray[np.complex128]:
        """(..., line): each line's phase as a unit number, if the first sample is this late."""
        return np.exp(1j * (self.phases - 2 * np.pi * np.multiply.outer(delays_s, self.hz)))


def with_held_delay(basis: BasisSet, data: Spectra) -> BasisSet:
    """The basis with the delay that its singlets show, and without their common phase.

    That phase matters because the macromolecules and lipids that are added later have none.
    """
    sampling = replace(basis.sampling, nucleus=data.sampling.nucleus)
    lines = _Lines(*singlet_phases(replace(basis, sampling=sampling)))
    apart_hz = sampling.profile.landmark_error_ppm * sampling.frequency_mhz
    n_places = 1 + int(np.count_nonzero(np.diff(np.sort(lines.hz)) > apart_hz))
    held_s = None
    if n_places > 1:
        held_s = _held_delay_s(lines, n_places, basis.delay_s, data.delay_s or basis.delay_s)
    if held_s is None:
        return basis.with_messages(*_when_unknown(basis, data, has_singlets=n_places > 1))

    turns = lines.at_time_zero(held_s)
    phase = np.angle(turns.sum())
    if abs(phase) > _NEGLIGIBLE_RAD and _misfit_rad(turns) < _MAX_MISFIT_RAD:
        text = f"The common phase of the basis's signals, {np.degrees(phase):.0f}°, was taken out."
        basis = replace(basis, fids=basis.fids * np.exp(-1j * phase))
        basis = basis.with_messages(Message.note("basis-tidied", text))
    if held_s == basis.delay_s:
        return basis
    return replace(basis, delay_s=held_s).with_messages(_when_found(held_s, data))


def _misfit_rad(turns: NDArray[np.complex128]) -> Floats:
    """The RMS distance of the lines' phases from their mean."""
    mean = turns.sum(axis=-1, keepdims=True)
    return np.asarray(np.sqrt(np.mean(np.angle(turns * mean.conj()) ** 2, axis=-1)))


def _held_delay_s(lines: _Lines, n_places: int, stated_s: float, scan_s: float) -> float | None:
    """The one delay that brings the lines into phase, or None.

    Phases repeat, so several delays may fit, and lines at only two places fit some delay whatever
    their phases. Then the file's or the scan's own delay must be among those that fit.
    """
    step_s = _NEGLIGIBLE_RAD / (2 * np.pi * np.ptp(lines.hz))
    delays_s = np.arange(_SEARCHED_S[0], _SEARCHED_S[1] + abs(scan_s), step_s)
    misfits = _misfit_rad(lines.at_time_zero(delays_s))
    allowed = min(max(2 * misfits.min(), _NEGLIGIBLE_RAD), _MAX_MISFIT_RAD)
    valleys, n_valleys = ndimage.label(misfits < allowed)
    stated_valley, scan_valley = valleys[
        np.abs(np.subtract.outer([stated_s, scan_s], delays_s)).argmin(axis=1)
    ]
    if stated_valley:
        return stated_s if scan_valley in (0, stated_valley) else None
    if scan_valley:
        return scan_s
    # Editing and long echoes invert lines, which is no delay. Squaring takes their sign away.
    if _misfit_rad(lines.at_time_zero(stated_s) ** 2) / 2 < _NEGLIGIBLE_RAD:
        return stated_s
    if n_valleys == 1 and n_places > 2:
        return round(float(delays_s[misfits.argmin()]), 6)
    return None


def _when_found(held_s: float, data: Spectra) -> Message:
    found = f"The basis's singlets show that it already holds a delay of {held_s * 1e3:.2f} ms"
    if held_s == data.delay_s:
        return Message.note("basis-delay", f"{found}, the scan's. It was counted once.")
    if data.delay_s is None and not data.acquisition.is_echo:
        return Message.note("basis-delay", f"{found}.")
    moved = f"{found}. Its signals were moved to start at {(data.delay_s or 0) * 1e3:.2f} ms."
    if data.acquisition.is_echo:
        text = f"{moved} The scan is an echo, so check that the basis is for its sequence."
        return Message.warning("basis-delay", text)
    return Message.note("basis-delay", moved)


def _when_unknown(basis: BasisSet, data: Spectra, *, has_singlets: bool) -> list[Message]:
    """A warning, unless the file states its delay or nothing suggests that it holds one."""
    is_stated = basis.delay_s != 0 or basis.spin_amplitude is not None
    if is_stated or not (data.delay_s or (has_singlets and not data.acquisition.is_echo)):
        return []
    cause = "its singlets' phases fit no one delay" if has_singlets else "it has too few singlets"
    text = (
        f"Whether the basis already holds a delay could not be told, since {cause}. It was taken "
        "to start at time zero."
    )
    if data.delay_s:
        text += (
            f" If it holds the scan's {data.delay_s * 1e3:.2f} ms, that now counts twice and the "
            "values are wrong: then give --delay-ms 0."
        )
    return [Message.warning("basis-delay", text)]
