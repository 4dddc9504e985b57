"""Apodisation and zero-filling: taken off before anything else, and put on last.

Neither adds information, and both bias the estimate of the noise. Least squares that weights each
sample by its own noise is the same as a fit with the window divided out, so every step and every
fitter sees the samples as they were measured.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra, Step, Window
from napari_mrsi.model.widths import GAUSS_PER_HZ2
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.steps import along_time, holds_signal, recorded, scattered, transformed
from napari_mrsi.processing.window_estimate import estimated_window
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.processing import ProcessingSettings

STEPS_AFTER_THE_FIT = ("apodise", "zero_fill")
_ZERO = 1e-6
"""Of a FID's largest sample. Zeros that have been through single precision lie below it."""
_FEWEST_POINTS = 64
_LOOKED_AT = 32
_AS_SHOWN = "Linewidths and SNRs are those of the broadened spectra."


def window_values(windows: Iterable[Window], n_points: int, dwell_s: float) -> Floats:
    exponent = np.zeros(n_points)
    for lorentzian_hz, gaussian_hz, start_s in windows:
        t = start_s + dwell_s * np.arange(n_points)
        exponent += (np.pi * lorentzian_hz + GAUSS_PER_HZ2 * gaussian_hz**2 * t) * t
    return np.exp(-exponent)


def as_measured(
    data: Spectra, work: Work, likely: tuple[Window, ...] = ()
) -> tuple[Spectra, tuple[Window, ...]]:
    """The scan without filled-in zeros and without its windows, and those windows.

    ``likely`` are those of the scan whose water this is. Water hides its own noise.
    """
    windows, sampling = data.windows, data.sampling
    window = window_values(windows, sampling.n_points, sampling.dwell_s)
    count, fids = _measured_points(data, window)
    if len(fids) and all(step.values == ("ecc",) for step in data.had("lineshape_correction")):
        # A steep window takes the noise far below `_ZERO`, unless rounding has put a floor there.
        for reach in dict.fromkeys((max(_last_above(fids, _ZERO**2), count), count)):
            found, kept, fades = estimated_window(fids[:, :reach], sampling.dwell_s)
            if found:
                count = kept
                break
        data = data.with_messages(_fading(found)) if fades else data
        if likely and not (found or windows) and count >= _FEWEST_POINTS:
            noise = fids[:, :count] - decompose(fids[:, :count], sampling.dwell_s).fid(count)
            found = likely * estimated_window(noise, sampling.dwell_s)[2]
        windows += found
        window = window_values(windows, count, sampling.dwell_s)
    if not windows and count == sampling.n_points:
        return data, ()

    def undone(fids: Fids, _: Voxels) -> Fids:
        return fids[:, :count] / along_time(window[:count], fids)

    shape = (count, *data.store.shape[2:])
    return replace(transformed(data, work, "Reading", undone, shape), windows=()), windows


def windows_shown(exam: Exam, steps: ProcessingSettings, delay_s: float) -> tuple[Window, ...]:
    """Those that the scan came with, and ours.

    Ours is 1 at the excitation, so that other programs too find the amplitudes unchanged.
    """
    widths = steps.apodise_hz, steps.apodise_gaussian_hz
    is_new = any(widths) and not exam.scan.has_had(Step("apodise", widths))
    return (*exam.windows, *[Window(*widths, delay_s)] * is_new)


def as_presented(
    exam: Exam, steps: ProcessingSettings, delay_s: float, work: Work
) -> tuple[Spectra, Floats | None]:
    """The scan as it came, apodised and zero-filled as asked; and what multiplies its samples."""
    data, windows = exam.scan, windows_shown(exam, steps, delay_s)
    measured, widths = data.sampling.n_points, (steps.apodise_hz, steps.apodise_gaussian_hz)
    n_points = max(exam.n_points, measured)
    if windows != exam.windows:
        step = Step("apodise", widths)
        details = f"The lines were broadened by {_described(*widths)}."
        text = f"Broadening adds no information, so amplitudes and SDs are as without. {_AS_SHOWN}"
        data = recorded(data, "Apodization", details, step).with_messages(
            Message.warning("apodised", text)
        )
    if steps.zero_fill > 1 and (step := Step("zero_fill", (steps.zero_fill,))) not in data.steps:
        details = (
            f"The FIDs were zero-filled from {n_points} to {n_points * steps.zero_fill} points."
        )
        data, n_points = recorded(data, "Zero-filling", details, step), n_points * steps.zero_fill
    if not windows and n_points == measured:
        return data, None
    window = window_values(windows, measured, data.sampling.dwell_s)
    filled = (0, n_points - measured)

    def done(fids: Fids, _: Voxels) -> Fids:
        return np.pad(fids * window, ((0, 0), filled))

    # In single precision, a steep window would wipe out the end for good.
    dtype = np.complex128 if window.min() < 1e-15 else None
    shown = transformed(data, work, "Apodising and zero-filling", done, (n_points,), dtype)
    return replace(shown, windows=windows), np.pad(window, filled)


def _fading(windows: tuple[Window, ...]) -> Message:
    text = "The noise fades along the FID, as after apodisation in another program, by"
    if not windows:
        text += " a window that cannot be undone. SNRs and SDs are wrong: use the raw scan."
        return Message.warning("window-unknown", text)
    text += f" about {_described(*windows[0][:2])}. That was undone for the fit."
    return Message.warning("window-undone", f"{text} {_AS_SHOWN}")


def _described(lorentzian_hz: float, gaussian_hz: float) -> str:
    widths = (("Lorentzian", lorentzian_hz), ("Gaussian", gaussian_hz))
    return " and ".join(f"{hz:g} Hz {shape}" for shape, hz in widths if hz)


def _measured_points(data: Spectra, window: Floats) -> tuple[int, Fids]:
    """Where the last FID ends, and some FIDs (n, time), all with a known window divided out."""
    window = window[window > 1e-250]
    count, some = 0, np.zeros((0, len(window)), np.complex128)
    step = max(_LOOKED_AT // math.prod(data.store.shape[2:]), 1)
    for voxels in in_blocks(scattered(data.geometry.n_voxels), step):
        fids = np.moveaxis(data.store.read(voxels)[:, : len(window)], 1, -1).reshape(
            -1, len(window)
        )
        fids = fids[holds_signal(fids)] / window
        count = max(count, _last_above(fids, _ZERO))
        some = np.concatenate([some, fids])[:_LOOKED_AT]
        if count == len(window) and len(some) == _LOOKED_AT:
            break
    return min(max(count or len(window), _FEWEST_POINTS), len(window)), some


def _last_above(fids: Fids, share: float) -> int:
    above = np.abs(fids) > share * np.abs(fids).max(axis=1, keepdims=True)
    return int(np.flatnonzero(above.any(axis=0)).max(initial=-1)) + 1
