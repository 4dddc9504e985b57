"""QUEST's model spectrum in the fitted range, with its gradient and its Jacobian.

The model (Eq. 1 in the docstring of this package) is calculated in the time domain, from signals
that are decimated to the fitted range (see `band`), and is then Fourier transformed. A family is a
set of signals that shift and broaden together. The parameter vector p holds, in this order:

1. the amplitude of each signal;
2. the shift of each family, and then the damping of each family;
3. the five parameters that all signals share, from SHIFT to DEAD_TIME;
4. the phase of each signal, if the signals have separate phases;
5. the real and the imaginary coefficient of each wave, which corrects the lineshape;
6. the coefficients of fixed shapes, such as the tails of water. The module `solve` handles these.

The gradient Jᵀr (for the Jacobian J and the residual r) is exact, and needs only one transform:
that of the residual. J itself needs one transform for each column. But J only chooses the steps and
gives the covariance, so it is computed rarely and in single precision.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest.fourier import Complexes, transform_columns, transform_vector
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

SHIFT, DAMPING, GAUSS, PHASE, DEAD_TIME = range(5)
"""The positions of the shared parameters in p, counted from the first shared parameter."""
N_SHARED = 5
_MIN_MAGNITUDE = 1e-12
"""A decay below this value is set to zero, because arithmetic on subnormal numbers is slow."""
_CHUNK = 16
"""The Jacobian is filled in chunks of this many samples, which stay in the CPU's cache. The number
of decimated samples is always a multiple of it."""


class BandSignals(NamedTuple):
    """The constant arrays from which the model is calculated. A bin is a fitted spectral point.

    Attributes
    ----------
    templates
        (signal, sample) The decimated FID of each signal.
    family, n_families
        (signal,) The index of each signal's family; and the number of families.
    times_s
        (sample,) The times of the decimated samples.
    waves
        (wave, sample) The functions that form the smooth correction of the lineshape.
    fixed_shapes
        (shape, 2 · bin) The spectra of the fixed shapes, with real and imaginary parts alternating.
    bin_indices, phase_ramp, hz
        (bin,) Each bin's index in the transform of a decimated signal, the phase factor that
        corrects that transform, and the bin's frequency.
    bit_reversed, twiddles
        The two tables that are described in `fourier`.
    n_phases
        The number of signals if they have separate phases, and otherwise 0.
    """

    templates: Complexes
    family: NDArray[np.intp]
    n_families: int
    times_s: Floats
    waves: Floats
    fixed_shapes: Floats
    bin_indices: NDArray[np.intp]
    phase_ramp: Complexes
    hz: Floats
    bit_reversed: NDArray[np.intp]
    twiddles: Complexes
    n_phases: int


class ModelState(NamedTuple):
    """The model at one value of p, with the intermediate results that the derivatives need.

    Attributes
    ----------
    family_factors
        (family, sample) The complex exponential of each family's frequency and damping.
    family_fids
        (family, sample) The weighted sum of each family's templates, times that exponential.
    envelope
        (sample,) The given lineshape times the Gaussian decay.
    wave_factor
        (sample,) The smooth correction of the lineshape: 1 plus the weighted sum of the waves.
    total_fid
        (sample,) The sum of the families' FIDs times the envelope, without the wave factor.
    phase_factors
        (bin,) The zero-order and first-order phase of each bin, times the band's phase ramp.
    spectrum
        (bin,) The model spectrum, without the fixed shapes and the background.
    """

    family_factors: Complexes
    family_fids: Complexes
    envelope: Complexes
    wave_factor: Complexes
    total_fid: Complexes
    phase_factors: Complexes
    spectrum: Complexes


@kernel
def new_state(signals: BandSignals) -> ModelState:
    """Return a state with empty arrays, for `evaluate` to fill."""
    by_sample = np.empty((3, len(signals.times_s)), np.complex128)
    n_bins = len(signals.hz)
    by_family = np.empty((2, signals.n_families, len(signals.times_s)), np.complex128)
    by_bin = np.empty((2, n_bins), np.complex128)
    return ModelState(
        by_family[0], by_family[1], by_sample[0], by_sample[1], by_sample[2], by_bin[0], by_bin[1]
    )


@kernel
def _fill_geometric(first: complex, exponent: complex, values: Complexes) -> None:
    """Fill ``values`` with ``first · exp(exponent · n)``. Each pass doubles the filled length."""
    values[0] = first
    factor = np.exp(exponent)
    n_filled = 1
    while n_filled < len(values):
        if abs(factor.real) + abs(factor.imag) < _MIN_MAGNITUDE:
            factor = 0j
        next_values = values[n_filled : 2 * n_filled]
        for n in range(len(next_values)):
            next_values[n] = values[n] * factor
        factor *= factor
        n_filled *= 2


@kernel
def _add_scaled(factor: float, source: Floats, target: Floats) -> None:
    """Add ``factor`` times ``source`` to ``target``."""
    for n in range(len(target)):
        target[n] += factor * source[n]


@kernel
def evaluate(signals: BandSignals, lineshape: Complexes, p: Floats, state: ModelState) -> None:
    """Fill ``state`` with the model for the parameters p, times a given ``lineshape`` (sample,)."""
    t, n_signals, n_families = signals.times_s, len(signals.family), signals.n_families
    first_shared = n_signals + 2 * n_families
    n_samples = len(t)
    dwell_s = t[1] - t[0]
    first_wave = first_shared + N_SHARED + signals.n_phases

    # Sum the templates of each family, weighted by their amplitudes.
    state.family_fids.fill(0.0)
    for m in range(n_signals):
        fid, template = state.family_fids[signals.family[m]], signals.templates[m]
        if signals.n_phases:
            complex_amplitude = p[m] * np.exp(1j * p[first_shared + N_SHARED + m])
            for n in range(n_samples):
                fid[n] += complex_amplitude * template[n]
        elif p[m]:
            _add_scaled(p[m], template.view(np.float64), fid.view(np.float64))

    # Shift and damp each family, and sum the families.
    total_fid, wave_factor = state.total_fid, state.wave_factor
    total_fid.fill(0.0)
    for f in range(n_families):
        damping = p[n_signals + n_families + f] + p[first_shared + DAMPING]
        rate = complex(-damping, 2 * np.pi * (p[n_signals + f] + p[first_shared + SHIFT]))
        family_factor, fid = state.family_factors[f], state.family_fids[f]
        _fill_geometric(np.exp(rate * t[0]), rate * dwell_s, family_factor)
        for n in range(n_samples):
            fid[n] *= family_factor[n]
            total_fid[n] += fid[n]

    wave_factor.fill(1.0)
    for j in range(len(signals.waves)):
        re, im = p[first_wave + 2 * j], p[first_wave + 2 * j + 1]
        wave = signals.waves[j]
        for n in range(n_samples):
            wave_factor[n] += complex(re * wave[n], im * wave[n])

    # Apply the lineshape. The Gaussian decay exp(-βt²) is calculated by a recurrence: the ratio of
    # one sample to the previous sample changes by a constant factor.
    beta = p[first_shared + GAUSS]
    transformed = np.empty(n_samples, np.complex128)
    gaussian = np.exp(-beta * t[0] ** 2)
    ratio = np.exp(-beta * dwell_s * (2 * t[0] + dwell_s))
    ratio_change = np.exp(-2 * beta * dwell_s**2)
    for n in range(n_samples):
        state.envelope[n] = lineshape[n] * gaussian
        total_fid[n] *= state.envelope[n]
        transformed[n] = total_fid[n] * wave_factor[n]
        gaussian, ratio = (
            (gaussian * ratio, ratio * ratio_change) if gaussian > _MIN_MAGNITUDE else (0.0, 0.0)
        )

    # Transform, and apply the phase and the dead time. The dead time is a first-order phase.
    transform_vector(transformed, signals.twiddles)
    phase_slope = 2j * np.pi * p[first_shared + DEAD_TIME]
    hz = signals.hz
    _fill_geometric(
        np.exp(1j * p[first_shared + PHASE] + phase_slope * hz[0]),
        phase_slope * (hz[1] - hz[0]),
        state.phase_factors,
    )
    for k in range(len(hz)):
        state.phase_factors[k] *= signals.phase_ramp[k]
        state.spectrum[k] = (
            transformed[signals.bit_reversed[signals.bin_indices[k]]] * state.phase_factors[k]
        )


@kernel
def fill_gradient(
    signals: BandSignals, p: Floats, state: ModelState, residual: Complexes, gradient: Floats
) -> None:
    """Fill ``gradient`` with Jᵀr, except for the entries of the fixed shapes.

    The conjugate of ``residual`` (bin,) is transformed to the time domain. Each entry is then the
    real part of a sum over the samples: that transform times the derivative of the model's FID.
    """
    t, n_signals, n_families = signals.times_s, len(signals.family), signals.n_families
    first_shared = n_signals + 2 * n_families
    n_samples = len(t)
    first_wave = first_shared + N_SHARED + signals.n_phases
    scratch = np.zeros((4, n_samples), np.complex128)
    transformed = scratch[0]
    times_total = scratch[1]  # The transformed residual times the total FID.
    times_lineshape = scratch[2]  # The transformed residual times the whole lineshape.
    for_templates = scratch[3]  # The conjugate of times_lineshape times one family's factor.

    # The phase and the dead time act in the frequency domain.
    by_phase = by_dead_time = by_gauss = 0.0
    for k in range(len(residual)):
        transformed[signals.bin_indices[k]] = residual[k].conjugate() * state.phase_factors[k]
        phase_term = (residual[k] * state.spectrum[k].conjugate()).imag
        by_phase += phase_term
        by_dead_time += 2 * np.pi * signals.hz[k] * phase_term
    transform_vector(transformed, signals.twiddles)

    # The Gaussian damping and the waves act on the total FID.
    for n in range(n_samples):
        sample = transformed[signals.bit_reversed[n]]
        times_total[n], times_lineshape[n] = (
            sample * state.total_fid[n],
            sample * state.envelope[n] * state.wave_factor[n],
        )
        by_gauss -= (times_total[n] * state.wave_factor[n]).real * t[n] ** 2
    for j in range(len(signals.waves)):
        re, im = 0.0, 0.0
        wave = signals.waves[j]
        for n in range(n_samples):
            re += times_total[n].real * wave[n]
            im -= times_total[n].imag * wave[n]
        gradient[first_wave + 2 * j], gradient[first_wave + 2 * j + 1] = re, im
    gradient[first_shared + SHIFT] = gradient[first_shared + DAMPING] = 0.0
    gradient[first_shared + GAUSS], gradient[first_shared + PHASE] = by_gauss, by_phase
    gradient[first_shared + DEAD_TIME] = by_dead_time

    # The shifts and dampings act on each family's FID, and the amplitudes on its templates.
    for f in range(n_families):
        re, im = 0.0, 0.0
        family_factor, fid = state.family_factors[f], state.family_fids[f]
        for n in range(n_samples):
            for_templates[n] = (times_lineshape[n] * family_factor[n]).conjugate()
            value = times_lineshape[n] * fid[n]
            re += value.real * t[n]
            im += value.imag * t[n]
        gradient[n_signals + f], gradient[n_signals + n_families + f] = -2 * np.pi * im, -re
        gradient[first_shared + SHIFT] -= 2 * np.pi * im
        gradient[first_shared + DAMPING] -= re
        for m in range(n_signals):
            if signals.family[m] == f and signals.n_phases:
                value = np.vdot(for_templates, signals.templates[m]) * np.exp(
                    1j * p[first_shared + N_SHARED + m]
                )
                gradient[m], gradient[first_shared + N_SHARED + m] = value.real, -p[m] * value.imag
            elif signals.family[m] == f:
                gradient[m] = np.dot(
                    signals.templates[m].view(np.float64), for_templates.view(np.float64)
                )


@kernel
def _flush_to_zero(value: complex) -> complex:
    """Return the value, or zero if its magnitude is negligible."""
    return value if abs(value.real) + abs(value.imag) > _MIN_MAGNITUDE else 0j


@kernel
def _fill_time_columns(
    signals: BandSignals, p: Floats, state: ModelState, work: NDArray[np.float32]
) -> None:
    """Fill ``work`` (sample, 2, column) with the FIDs whose spectra make up the Jacobian.

    The middle axis holds the real and the imaginary part. The columns are, in this order: each
    signal at an amplitude of 1; each family times t; the whole model times t²; and the total FID
    times each wave.
    """
    times_s, n_signals, n_families = signals.times_s, len(signals.family), signals.n_families
    factors = np.empty((n_families, _CHUNK), np.complex128)
    t2_column = n_signals + n_families
    work.fill(0.0)
    for start in range(0, len(times_s), _CHUNK):
        chunk, t = work[start : start + _CHUNK], times_s[start : start + _CHUNK]
        wave_factor, total_fid = state.wave_factor[start:], state.total_fid[start:]
        lineshape = state.envelope[start : start + _CHUNK] * wave_factor[:_CHUNK]
        for f in range(n_families):
            family_factor, fid = state.family_factors[f, start:], state.family_fids[f, start:]
            for n in range(_CHUNK):
                factors[f, n], value = (
                    _flush_to_zero(lineshape[n] * family_factor[n]),
                    _flush_to_zero(lineshape[n] * fid[n]) * t[n],
                )
                chunk[n, 0, n_signals + f], chunk[n, 1, n_signals + f] = value.real, value.imag
        for m in range(n_signals):
            factor, template = factors[signals.family[m]], signals.templates[m, start:]
            for n in range(_CHUNK):
                value = template[n] * factor[n]
                chunk[n, 0, m], chunk[n, 1, m] = value.real, value.imag
        for n in range(_CHUNK):
            total = _flush_to_zero(total_fid[n])
            value = total * wave_factor[n]
            chunk[n, 0, t2_column], chunk[n, 1, t2_column] = (
                value.real * t[n] ** 2,
                value.imag * t[n] ** 2,
            )
            for j in range(len(signals.waves)):
                wave = signals.waves[j, start + n]
                chunk[n, 0, t2_column + 1 + j], chunk[n, 1, t2_column + 1 + j] = (
                    total.real * wave,
                    total.imag * wave,
                )


@kernel
def fill_jacobian(
    signals: BandSignals, p: Floats, state: ModelState, work: NDArray[np.float32],
    jacobian: NDArray[np.float32],
) -> None:  # fmt: skip
    """Fill ``jacobian`` (2 · bin, parameter) for all parameters except those of the fixed shapes.

    The rows alternate between the real and the imaginary part of each bin. ``work`` is an array
    (sample, 2, column) with room for the columns of `_fill_time_columns`.
    """
    _fill_time_columns(signals, p, state, work)
    transform_columns(work, signals.twiddles)
    n_signals, n_families = len(signals.family), signals.n_families
    first_shared = n_signals + 2 * n_families
    # The same index marks the first family's damping in p, and the column with t² in work.
    first_damping = t2_column = n_signals + n_families
    first_wave = first_shared + N_SHARED + signals.n_phases
    signal_phases = np.exp(1j * p[first_shared + N_SHARED : first_wave])

    for k in range(len(signals.hz)):
        # Apply the phase of this bin to all columns, and any separate phase to its signal.
        columns = work[signals.bit_reversed[signals.bin_indices[k]]]
        re, im = columns[0], columns[1]
        cos, sin = np.float32(state.phase_factors[k].real), np.float32(state.phase_factors[k].imag)
        for c in range(len(re)):
            x, y = re[c], im[c]
            re[c], im[c] = x * cos - y * sin, x * sin + y * cos
        for m in range(signals.n_phases):
            value = complex(re[m], im[m]) * signal_phases[m]
            re[m], im[m] = value.real, value.imag

        # Each derivative is a real multiple of a column z, or of i·z. For this row, the real or
        # imaginary part of z is same_part, and that of i·z is sign · other_part.
        for part in range(2):
            row = jacobian[2 * k + part]
            sign = np.float32(2 * part - 1)
            same_part, other_part = columns[part], columns[1 - part]
            for m in range(n_signals):
                row[m] = same_part[m]
            by_shared_shift = by_shared_damping = np.float32(0)
            for f in range(n_families):
                by_shift = np.float32(2 * np.pi) * sign * other_part[n_signals + f]
                by_damping = -same_part[n_signals + f]
                row[n_signals + f], row[first_damping + f] = by_shift, by_damping
                by_shared_shift += by_shift
                by_shared_damping += by_damping
            row[first_shared + SHIFT] = by_shared_shift
            row[first_shared + DAMPING] = by_shared_damping
            row[first_shared + GAUSS] = -same_part[t2_column]
            by_phase = state.spectrum[k].real if part else -state.spectrum[k].imag
            row[first_shared + PHASE] = by_phase
            row[first_shared + DEAD_TIME] = 2 * np.pi * signals.hz[k] * by_phase
            for m in range(signals.n_phases):
                row[first_shared + N_SHARED + m] = sign * p[m] * other_part[m]
            for j in range(len(signals.waves)):
                row[first_wave + 2 * j] = same_part[t2_column + 1 + j]
                row[first_wave + 2 * j + 1] = sign * other_part[t2_column + 1 + j]
