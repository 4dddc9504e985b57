"""Measuring the scale, the linewidth and the phase of a basis set from its singlets.

A basis file seldom says how its signals are scaled, or which delay they include. Well-known
singlets, such as the methyl peaks of creatine and NAA, reveal both:

- A singlet's amplitude at time zero, divided by its number of protons, is the signal of one proton.
  All singlets agree on that if the signals are scaled to the same concentration.
- A delay gives the singlets a phase that grows with their frequency.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.names import molecule_indices

SINGLETS = {
    "Cr": (3.027, 3),
    "PCr": (3.029, 3),
    "NAA": (2.008, 3),
    "sIns": (3.34, 6),
    "Gly": (3.548, 2),
    "Ace": (1.904, 3),
    "PCh": (3.208, 9),
    "Cho": (3.185, 9),
    "GPC": (3.212, 9),
}
"""Each ¹H singlet's shift in ppm and its number of protons, with the best isolated ones first."""
_PHASE_ONLY_SINGLETS = [
    ("Cr", 3.913),
    ("PCr", 3.93),
    ("tCr", 3.028),
    ("tCr", 3.92),
    ("tNAA", 2.01),
]
"""Further singlets and their shifts in ppm. Their phases are reliable, but not their amplitudes."""

_SINGLE_LINE_DURATION_S = 5e-3
_MIN_SINGLE_LINE_ENERGY_FRACTION = 0.97
"""A signal counts as a single line if, over its first 5 ms, one frequency has 97% of its energy."""
_FILTER_SD_PPM = 0.12
"""The SD, in the spectrum, of the Gaussian filter that isolates a singlet."""
_MIN_RELATIVE_LINE_AMPLITUDE = 0.02
"""A singlet counts as absent if it is weaker than this fraction of the FID's largest sample."""
_MAX_SCALE_FACTOR = 1.35
"""The largest factor between the amplitudes per proton of two singlets on the same scale."""


class Singlet(NamedTuple):
    """The measurement of one singlet in a basis set."""

    name: str
    """The name of the basis signal."""
    spin_amplitude: float
    """The amplitude of one proton at time zero."""
    damping_per_s: float
    """The rate at which the singlet decays at time zero."""


class _LogEnvelope(NamedTuple):
    """The complex logarithm of a line's envelope near time zero: ``intercept + slope · t``."""

    intercept: complex
    """Its real part is the logarithm of the amplitude, and its imaginary part is the phase."""
    slope: complex
    """In 1/s. Its real part is minus the damping, and its imaginary part is 2π times the line's
    offset from the expected frequency."""


def measure_singlets(basis: BasisSet) -> list[Singlet]:
    """Return a measurement of each of `SINGLETS` that a ¹H basis has, the most reliable first."""
    if not basis.sampling.nucleus_profile.supports_water_reference:
        return []

    measurements = []
    for molecule, (ppm, n_protons) in SINGLETS.items():
        rows = molecule_indices(basis.names, molecule)
        envelope = _fit_log_envelope(basis, rows[0], ppm) if rows else None
        if envelope is not None:
            amplitude_per_proton = float(np.exp(envelope.intercept.real)) / n_protons
            name = basis.names[rows[0]]
            measurements.append(Singlet(name, amplitude_per_proton, -envelope.slope.real))
    return measurements


def singlet_phases(basis: BasisSet) -> tuple[Floats, Floats]:
    """Return the singlets' frequencies in Hz, and their phases at the basis's first sample."""
    if not basis.sampling.nucleus_profile.supports_water_reference:
        return _single_line_phases(basis)

    shifts = [(molecule, ppm) for molecule, (ppm, _) in SINGLETS.items()] + _PHASE_ONLY_SINGLETS
    undelayed_basis = replace(basis, delay_s=0.0)  # so that time zero is the first sample
    measurements = []
    for molecule, ppm in shifts:
        rows = molecule_indices(basis.names, molecule)
        envelope = _fit_log_envelope(undelayed_basis, rows[0], ppm) if rows else None
        if envelope is not None:
            frequency_hz = basis.sampling.to_hz(ppm) + envelope.slope.imag / (2 * np.pi)
            measurements.append((frequency_hz, envelope.intercept.imag))
    frequencies_hz, phases = np.reshape(measurements, (-1, 2)).T
    return frequencies_hz, phases


def _single_line_phases(basis: BasisSet) -> tuple[Floats, Floats]:
    """Return the frequencies in Hz and the phases of the signals that start like a single line.

    This serves nuclei that have no table of singlets. A narrow multiplet also starts like one line.
    """
    dwell_s = basis.sampling.dwell_s
    starts = basis.fids[:, : max(round(_SINGLE_LINE_DURATION_S / dwell_s), 4)]
    n_points = starts.shape[1]

    # Remove each signal's mean frequency. The samples of a single line then add up in phase.
    phase_per_sample = np.angle(np.vecdot(starts[:, :-1], starts[:, 1:]))
    demodulated = starts * np.exp(-1j * np.outer(phase_per_sample, np.arange(n_points)))
    sums = demodulated.sum(axis=1)
    energies = np.vecdot(starts, starts).real
    is_single_line = np.abs(sums) ** 2 > _MIN_SINGLE_LINE_ENERGY_FRACTION * n_points * energies

    frequencies_hz = phase_per_sample[is_single_line] / (2 * np.pi * dwell_s)
    return frequencies_hz, np.angle(sums[is_single_line])


def _fit_log_envelope(basis: BasisSet, row: int, ppm: float) -> _LogEnvelope | None:
    """Return the envelope of the line at ``ppm`` in one basis signal, extrapolated to time zero.

    The line is moved to zero frequency, and is isolated by smoothing the FID with a Gaussian. The
    logarithm of any Voigt line is a parabola in time, so a parabola is fitted and extrapolated.

    The result is None if the signal has no line at that shift, or is too short for the filter.
    """
    sampling, fid = basis.sampling, basis.fids[row]
    times_s = sampling.times_s(basis.delay_s)
    filter_sd_s = 1 / (2 * np.pi * _FILTER_SD_PPM * sampling.frequency_mhz)

    # The envelope is evaluated at 24 times that span 2 to 12 SDs of the filter. They keep 3.5 SDs
    # away from both ends of the FID, where the filter would be cut off.
    first_s = times_s[0] + 3.5 * filter_sd_s
    last_s = times_s[-1] - 3.5 * filter_sd_s
    if last_s - first_s < 2 * filter_sd_s:
        return None
    envelope_times_s = np.linspace(first_s, min(last_s, first_s + 12 * filter_sd_s), 24)

    filters = np.exp(-0.5 * ((times_s - envelope_times_s[:, None]) / filter_sd_s) ** 2)
    filters /= filters.sum(axis=1, keepdims=True)
    envelope = filters @ (fid * np.exp(-2j * np.pi * sampling.to_hz(ppm) * times_s))
    is_too_weak = np.abs(envelope[0]) < _MIN_RELATIVE_LINE_AMPLITUDE * np.abs(fid).max()
    if is_too_weak or not envelope.all():
        return None

    logarithm = np.log(np.abs(envelope)) + 1j * np.unwrap(np.angle(envelope))
    weights = np.abs(envelope / envelope[0])
    curvature, slope, intercept = np.polyfit(envelope_times_s, logarithm, 2, w=weights)
    intercept -= (slope**2 / 2 + curvature) * filter_sd_s**2  # undoes the bias of the smoothing
    return _LogEnvelope(complex(intercept), complex(slope))


def find_misscaled_singlet(measurements: list[Singlet]) -> Singlet | None:
    """Return the singlet whose amplitude per proton differs most from the first singlet's.

    The result is None if all the singlets agree, as they do when the signals of the basis are
    scaled to the same concentration.
    """
    amplitudes = np.array([singlet.spin_amplitude for singlet in measurements])
    log_differences = np.abs(np.log(amplitudes / amplitudes[:1]))
    if log_differences.max(initial=0) > np.log(_MAX_SCALE_FACTOR):
        return measurements[log_differences.argmax()]
    return None


@lru_cache(maxsize=2)
def has_molar_scale(basis: BasisSet) -> bool:
    """Return whether amplitudes fitted with this basis are in proportion to concentrations.

    That is assumed unless the singlets show that the signals are scaled differently.
    """
    return find_misscaled_singlet(measure_singlets(basis)) is None
