"""Removes apodisation and zero-filling before a fit, and applies them to the result afterwards.

Neither adds information, and both bias the estimate of the noise. A least-squares fit that weights
each apodised sample by its own noise is the same as a fit with the apodisation divided out. So
the preprocessing steps and the fitters work on the samples as they were measured. The exception is
an apodisation of unknown shape, which cannot be removed and gets a warning.

A scan may arrive apodised by an earlier run of napari-mrsi, which recorded the apodisation, or by
another program, in which case ``apodisation_estimate.py`` estimates it from the noise.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, VoxelIndices
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Apodisation, Spectra, Step
from napari_mrsi.processing.apodisation_estimate import ApodisationEstimate, estimate_apodisation
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.steps import (
    along_time,
    holds_data,
    record_step,
    scattered_indices,
    transform_fids,
)
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.processing import ProcessingSettings

STEPS_AFTER_THE_FIT = ("apodise", "zero_fill")
"""The names of apodisation and zero-filling in the history of `Spectra`."""
_ZERO_LEVEL = 1e-6
"""Samples below this fraction of a FID's largest sample count as zero. Filled-in zeros stay below
it even after processing in single precision."""
_MIN_POINTS = 64
"""The shortest length to which FIDs are cut when trailing zeros are removed. Shorter FIDs are
also not tested by `_residual_noise_fades`."""
_N_SAMPLE_FIDS = 32
"""The number of FIDs from which an apodisation is estimated."""
_MIN_INVERTIBLE_WEIGHT = 1e-250
"""Samples that an apodisation has multiplied by less than this cannot be recovered."""
_MIN_SINGLE_PRECISION_WEIGHT = 1e-15
"""An apodisation that falls below this would erase the end of a FID in single precision."""
_BROADENED_NOTE = "Linewidths and SNRs are those of the broadened spectra."


def apodisation_weights(
    apodisations: Iterable[Apodisation], n_points: int, dwell_s: float
) -> Floats:
    """Return the factor (time,) by which these apodisations together multiply each sample."""
    exponent = np.zeros(n_points)
    for lorentzian_hz, gaussian_hz, start_s in apodisations:
        t = start_s + dwell_s * np.arange(n_points)
        exponent += (np.pi * lorentzian_hz + BETA_PER_HZ2 * gaussian_hz**2 * t) * t
    return np.exp(-exponent)


def restore_measured_samples(
    data: Spectra, work: Work, expected_apodisations: tuple[Apodisation, ...] = ()
) -> tuple[Spectra, tuple[Apodisation, ...]]:
    """Return (the scan without zero-filling and apodisation, the apodisations that were removed).

    The scan gets a warning if its noise shows an apodisation that is not in its record. For a water
    scan, pass the apodisations of its metabolite scan as ``expected_apodisations``. The strong
    water signal hides the noise from which they would otherwise be estimated.
    """
    apodisations, sampling = data.apodisations, data.sampling
    weights = apodisation_weights(apodisations, sampling.n_points, sampling.dwell_s)
    n_measured, sample_fids = _find_measured_length(data, weights)

    # QUALITY and QUECC also make the noise change along the FID; ECC does not.
    has_even_noise = all(
        step.values == ("ecc",) for step in data.steps_named("lineshape_correction")
    )
    if len(sample_fids) and has_even_noise:
        unrecorded, n_measured, noise_fades = _find_unrecorded_apodisation(
            sample_fids, n_measured, sampling.dwell_s
        )
        if noise_fades:
            data = data.with_messages(_fading_noise_warning(unrecorded))
        apodisations += unrecorded
        may_be_hidden = bool(expected_apodisations) and not apodisations
        if may_be_hidden and _residual_noise_fades(sample_fids[:, :n_measured], sampling.dwell_s):
            apodisations = expected_apodisations
        weights = apodisation_weights(apodisations, n_measured, sampling.dwell_s)
    if not apodisations and n_measured == sampling.n_points:
        return data, ()

    def restore(fids: Fids, _: VoxelIndices) -> Fids:
        return fids[:, :n_measured] / along_time(weights[:n_measured], fids)

    shape = (n_measured, *data.store.shape[2:])
    restored = transform_fids(data, work, "Reading", restore, shape)
    return replace(restored, apodisations=()), apodisations


def result_apodisations(
    exam: Exam, settings: ProcessingSettings, delay_s: float
) -> tuple[Apodisation, ...]:
    """Return the apodisations of the result: those that the scan came with, and the requested one.

    The requested apodisation is 1 at the excitation, ``delay_s`` before the first sample. So other
    programs that fit the exported spectra also find the amplitudes unchanged. It is not added again
    if the scan's history already has an apodisation of the same widths.
    """
    widths_hz = settings.apodise_hz, settings.apodise_gaussian_hz
    if any(widths_hz) and not exam.scan.has_step(Step("apodise", widths_hz)):
        return (*exam.original_apodisations, Apodisation(*widths_hz, delay_s))
    return exam.original_apodisations


def apodise_and_zero_fill(
    exam: Exam, settings: ProcessingSettings, delay_s: float, work: Work
) -> tuple[Spectra, Floats | None]:
    """Return (the scan as the result shows it, the factor that multiplies each of its samples).

    The scan gets back the apodisation and the length that it came with, and is then apodised and
    zero-filled as the settings ask. The factors are (time,), with zeros for the filled-in samples,
    or None if the scan is unchanged.
    """
    data = exam.scan
    apodisations = result_apodisations(exam, settings, delay_s)
    if apodisations != exam.original_apodisations:
        data = _record_apodisation(data, settings.apodise_hz, settings.apodise_gaussian_hz)

    n_measured = data.sampling.n_points
    n_points = max(exam.original_n_points, n_measured)
    zero_filling = Step("zero_fill", (settings.zero_fill,))
    if settings.zero_fill > 1 and zero_filling not in data.steps:
        n_filled = n_points * settings.zero_fill
        details = f"The FIDs were zero-filled from {n_points} to {n_filled} points."
        data = record_step(data, "Zero-filling", details, zero_filling)
        n_points = n_filled
    if not apodisations and n_points == n_measured:
        return data, None

    weights = apodisation_weights(apodisations, n_measured, data.sampling.dwell_s)
    padding = (0, n_points - n_measured)

    def apodise_and_pad(fids: Fids, _: VoxelIndices) -> Fids:
        return np.pad(fids * weights, ((0, 0), padding))

    dtype = np.complex128 if weights.min() < _MIN_SINGLE_PRECISION_WEIGHT else None
    data = transform_fids(
        data, work, "Apodising and zero-filling", apodise_and_pad, (n_points,), dtype
    )
    return replace(data, apodisations=apodisations), np.pad(weights, padding)


def _record_apodisation(data: Spectra, lorentzian_hz: float, gaussian_hz: float) -> Spectra:
    """Return the scan with the requested apodisation in its history, and with a warning."""
    details = (
        "After fitting, the spectra were apodised with "
        f"{_describe_widths(lorentzian_hz, gaussian_hz)} line broadening."
    )
    data = record_step(data, "Apodization", details, Step("apodise", (lorentzian_hz, gaussian_hz)))
    text = (
        "Line broadening adds no information, so amplitudes and SDs are the same as without it. "
        f"{_BROADENED_NOTE}"
    )
    return data.with_messages(Message.warning("apodised", text))


def _find_measured_length(data: Spectra, weights: Floats) -> tuple[int, Fids]:
    """Return (the length of the FIDs without trailing zeros, a sample of FIDs as (n, time)).

    ``weights`` is the recorded apodisation. It is divided out of the FIDs first.
    """
    weights = weights[weights > _MIN_INVERTIBLE_WEIGHT]
    max_length = len(weights)
    length = 0
    sample_fids = np.zeros((0, max_length), np.complex128)
    block_size = max(_N_SAMPLE_FIDS // math.prod(data.store.shape[2:]), 1)
    for voxels in in_blocks(scattered_indices(data.geometry.n_voxels), block_size):
        fids = data.store.read(voxels)[:, :max_length]
        fids = np.moveaxis(fids, 1, -1).reshape(-1, max_length)
        fids = fids[holds_data(fids)] / weights
        length = max(length, _length_above(fids, _ZERO_LEVEL))
        sample_fids = np.concatenate([sample_fids, fids])[:_N_SAMPLE_FIDS]
        if length == max_length and len(sample_fids) == _N_SAMPLE_FIDS:
            break
    if length == 0:  # no voxel has any signal
        length = max_length
    return min(max(length, _MIN_POINTS), max_length), sample_fids


def _length_above(fids: Fids, fraction: float) -> int:
    """Return the length up to the last sample at which a FID exceeds a fraction of its maximum."""
    is_above = np.abs(fids) > fraction * np.abs(fids).max(axis=1, keepdims=True)
    return int(np.flatnonzero(is_above.any(axis=0)).max(initial=-1)) + 1


def _find_unrecorded_apodisation(
    fids: Fids, n_measured: int, dwell_s: float
) -> ApodisationEstimate:
    """Return the apodisation that another program has applied to FIDs (n, time), if any.

    A steep apodisation takes measured samples far below `_ZERO_LEVEL`, unless rounding has put a
    floor there. So the FIDs are tried at a greater length first, and then at ``n_measured``.
    """
    extended_length = max(_length_above(fids, _ZERO_LEVEL**2), n_measured)
    estimate = estimate_apodisation(fids[:, :extended_length], dwell_s)
    if not estimate.apodisations and extended_length > n_measured:
        estimate = estimate_apodisation(fids[:, :n_measured], dwell_s)
    return estimate if estimate.apodisations else estimate._replace(n_points=n_measured)


def _residual_noise_fades(fids: Fids, dwell_s: float) -> bool:
    """Return whether the noise fades along FIDs (n, time) once HSVD has removed their lines."""
    n_points = fids.shape[1]
    if n_points < _MIN_POINTS:
        return False
    noise = fids - decompose(fids, dwell_s).fid(n_points)
    return estimate_apodisation(noise, dwell_s).noise_fades


def _fading_noise_warning(apodisations: tuple[Apodisation, ...]) -> Message:
    """Return the warning for fading noise. ``apodisations`` is empty if none fits the fading."""
    cause = "The noise fades along the FID, as after apodisation in another program"
    if not apodisations:
        text = (
            f"{cause}. Its shape is unknown, so it cannot be undone. SNRs and SDs are wrong: use "
            "the raw scan."
        )
        return Message.warning("window-unknown", text)
    widths = _describe_widths(apodisations[0].lorentzian_hz, apodisations[0].gaussian_hz)
    text = f"{cause}, by about {widths}. That was undone for the fit. {_BROADENED_NOTE}"
    return Message.warning("window-undone", text)


def _describe_widths(lorentzian_hz: float, gaussian_hz: float) -> str:
    """Return a text such as "2 Hz Lorentzian and 3 Hz Gaussian", without a width of zero."""
    widths = (("Lorentzian", lorentzian_hz), ("Gaussian", gaussian_hz))
    return " and ".join(f"{hz:g} Hz {shape}" for shape, hz in widths if hz)
