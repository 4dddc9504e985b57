"""Eq. 1 in the fitted band: its value and gradient exactly, and its Jacobian for the curvature.

The parameters p are each line's amplitude; each family's own shift and own damping; the five that
all lines share; each line's own phase, if it has one; the lineshape's complex coefficients; and
those of fixed shapes, such as the tails of water. A family is lines that move and widen together.

The gradient takes one transform, of the residual. The Jacobian takes one for each column, but only
steers the steps and gives the covariance, so it is taken seldom and in single precision.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest.fourier import Complexes, transform, transform_one
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

SHIFT, DAMPING, GAUSS, PHASE, DEAD_TIME = range(5)
SHARED = 5
_DEAD = 1e-12
"""Decays are cut off here, because subnormal numbers are slow."""
_RUN = 16
"""Samples are filled so many at a time, which keeps them in the cache. No band has fewer."""


class Signals(NamedTuple):
    """What the model is made of, for T short samples, K bins, L lines and F families.

    Attributes
    ----------
    templates, family
        (L, T) and (L,).
    waves
        (J, T): the functions that the smooth lineshape is a sum of.
    fixed
        (W, 2K): the fixed shapes. Spectra are stored as real and imaginary parts in turn.
    places, ramp, hz
        (K,): each bin's place in the short transform, the factor that completes it, its frequency.
    reversed, twiddles
        (T,): where `transform` leaves each place; and (T / 2,): the roots of unity.
    n_phases
        L if each line has a phase of its own, and else 0.
    """

    templates: Complexes
    family: NDArray[np.intp]
    n_families: int
    times_s: Floats
    waves: Floats
    fixed: Floats
    places: NDArray[np.intp]
    ramp: Complexes
    hz: Floats
    reversed: NDArray[np.intp]
    twiddles: Complexes
    n_phases: int


class State(NamedTuple):
    """The model at some p.

    Attributes
    ----------
    decays, families
        (F, T): each family's factor, and its signal with that factor.
    envelope, smooth, total
        (T,): the given lineshape times the Gaussian; the smooth one; the families times envelope.
    turns, spectrum
        (K,): the phase and the ramp, and the lines' spectrum with them.
    """

    decays: Complexes
    families: Complexes
    envelope: Complexes
    smooth: Complexes
    total: Complexes
    turns: Complexes
    spectrum: Complexes


@kernel
def new_state(signals: Signals) -> State:
    each, bins = np.empty((3, len(signals.times_s)), np.complex128), len(signals.hz)
    families = np.empty((2, signals.n_families, len(signals.times_s)), np.complex128)
    spectra = np.empty((2, bins), np.complex128)
    return State(families[0], families[1], each[0], each[1], each[2], spectra[0], spectra[1])


@kernel
def _geometric(first: complex, exponent: complex, out: Complexes) -> None:
    """Fill ``out`` with ``first · exp(exponent · n)``, by doubling."""
    out[0], step, filled = first, np.exp(exponent), 1
    while filled < len(out):
        if abs(step.real) + abs(step.imag) < _DEAD:
            step = 0j
        later = out[filled : 2 * filled]
        for n in range(len(later)):
            later[n] = out[n] * step
        step *= step
        filled *= 2


@kernel
def _add(factor: float, values: Floats, to: Floats) -> None:
    for n in range(len(to)):
        to[n] += factor * values[n]


@kernel
def evaluate(signals: Signals, shape: Complexes, p: Floats, state: State) -> None:
    """Fill the state for p, with a given lineshape (T,)."""
    times, lines, count = signals.times_s, len(signals.family), signals.n_families
    shared, size, dwell = lines + 2 * count, len(times), times[1] - times[0]
    first_wave = shared + SHARED + signals.n_phases
    state.families.fill(0.0)
    for m in range(lines):
        signal, template = state.families[signals.family[m]], signals.templates[m]
        if signals.n_phases:
            turned = p[m] * np.exp(1j * p[shared + SHARED + m])
            for n in range(size):
                signal[n] += turned * template[n]
        elif p[m]:
            _add(p[m], template.view(np.float64), signal.view(np.float64))
    total, smooth = state.total, state.smooth
    total.fill(0.0)
    for f in range(count):
        damping = p[lines + count + f] + p[shared + DAMPING]
        rate = complex(-damping, 2 * np.pi * (p[lines + f] + p[shared + SHIFT]))
        decay, signal = state.decays[f], state.families[f]
        _geometric(np.exp(rate * times[0]), rate * dwell, decay)
        for n in range(size):
            signal[n] *= decay[n]
            total[n] += signal[n]
    smooth.fill(1.0)
    for j in range(len(signals.waves)):
        re, im, wave = p[first_wave + 2 * j], p[first_wave + 2 * j + 1], signals.waves[j]
        for n in range(size):
            smooth[n] += complex(re * wave[n], im * wave[n])
    beta, short = p[shared + GAUSS], np.empty(size, np.complex128)
    value, step = np.exp(-beta * times[0] ** 2), np.exp(-beta * dwell * (2 * times[0] + dwell))
    curve = np.exp(-2 * beta * dwell**2)
    for n in range(size):
        state.envelope[n] = shape[n] * value
        total[n] *= state.envelope[n]
        short[n] = total[n] * smooth[n]
        value, step = (value * step, step * curve) if value > _DEAD else (0.0, 0.0)
    transform_one(short, signals.twiddles)
    slope, hz = 2j * np.pi * p[shared + DEAD_TIME], signals.hz
    _geometric(np.exp(1j * p[shared + PHASE] + slope * hz[0]), slope * (hz[1] - hz[0]), state.turns)
    for k in range(len(hz)):
        state.turns[k] *= signals.ramp[k]
        state.spectrum[k] = short[signals.reversed[signals.places[k]]] * state.turns[k]


@kernel
def fill_gradient(
    signals: Signals, p: Floats, state: State, residual: Complexes, gradient: Floats
) -> None:
    """Jᵀr for all but the fixed shapes, from the residual taken back to the time domain."""
    times, lines, count = signals.times_s, len(signals.family), signals.n_families
    shared, size = lines + 2 * count, len(times)
    first_wave = shared + SHARED + signals.n_phases
    scratch = np.zeros((4, size), np.complex128)
    short, bare, shaped, own = scratch[0], scratch[1], scratch[2], scratch[3]
    by_phase = by_dead_time = by_gauss = 0.0
    for k in range(len(residual)):
        short[signals.places[k]] = residual[k].conjugate() * state.turns[k]
        turned = (residual[k] * state.spectrum[k].conjugate()).imag
        by_phase += turned
        by_dead_time += 2 * np.pi * signals.hz[k] * turned
    transform_one(short, signals.twiddles)
    for n in range(size):
        back = short[signals.reversed[n]]
        bare[n], shaped[n] = back * state.total[n], back * state.envelope[n] * state.smooth[n]
        by_gauss -= (bare[n] * state.smooth[n]).real * times[n] ** 2
    for j in range(len(signals.waves)):
        re, im, wave = 0.0, 0.0, signals.waves[j]
        for n in range(size):
            re += bare[n].real * wave[n]
            im -= bare[n].imag * wave[n]
        gradient[first_wave + 2 * j], gradient[first_wave + 2 * j + 1] = re, im
    gradient[shared + SHIFT] = gradient[shared + DAMPING] = 0.0
    gradient[shared + GAUSS], gradient[shared + PHASE] = by_gauss, by_phase
    gradient[shared + DEAD_TIME] = by_dead_time
    for f in range(count):
        re, im, decay, signal = 0.0, 0.0, state.decays[f], state.families[f]
        for n in range(size):
            own[n] = (shaped[n] * decay[n]).conjugate()
            value = shaped[n] * signal[n]
            re += value.real * times[n]
            im += value.imag * times[n]
        gradient[lines + f], gradient[lines + count + f] = -2 * np.pi * im, -re
        gradient[shared + SHIFT] -= 2 * np.pi * im
        gradient[shared + DAMPING] -= re
        for m in range(lines):
            if signals.family[m] == f and signals.n_phases:
                value = np.vdot(own, signals.templates[m]) * np.exp(1j * p[shared + SHARED + m])
                gradient[m], gradient[shared + SHARED + m] = value.real, -p[m] * value.imag
            elif signals.family[m] == f:
                gradient[m] = np.dot(signals.templates[m].view(np.float64), own.view(np.float64))


@kernel
def _alive(value: complex) -> complex:
    return value if abs(value.real) + abs(value.imag) > _DEAD else 0j


@kernel
def _fill_samples(signals: Signals, p: Floats, state: State, work: NDArray[np.float32]) -> None:
    """Columns: each line; each family times t; the sum times t²; its change with each wave."""
    times, lines, count = signals.times_s, len(signals.family), signals.n_families
    factors, at = np.empty((count, _RUN), np.complex128), lines + count
    work.fill(0.0)
    for start in range(0, len(times), _RUN):
        out, t = work[start : start + _RUN], times[start : start + _RUN]
        smooth, total = state.smooth[start:], state.total[start:]
        both = state.envelope[start : start + _RUN] * smooth[:_RUN]
        for f in range(count):
            decay, signal = state.decays[f, start:], state.families[f, start:]
            for n in range(_RUN):
                factors[f, n], value = (
                    _alive(both[n] * decay[n]),
                    _alive(both[n] * signal[n]) * t[n],
                )
                out[n, 0, lines + f], out[n, 1, lines + f] = value.real, value.imag
        for m in range(lines):
            factor, template = factors[signals.family[m]], signals.templates[m, start:]
            for n in range(_RUN):
                value = template[n] * factor[n]
                out[n, 0, m], out[n, 1, m] = value.real, value.imag
        for n in range(_RUN):
            bare = _alive(total[n])
            value = bare * smooth[n]
            out[n, 0, at], out[n, 1, at] = value.real * t[n] ** 2, value.imag * t[n] ** 2
            for j in range(len(signals.waves)):
                wave = signals.waves[j, start + n]
                out[n, 0, at + 1 + j], out[n, 1, at + 1 + j] = bare.real * wave, bare.imag * wave


@kernel
def fill_jacobian(
    signals: Signals, p: Floats, state: State, work: NDArray[np.float32],
    jacobian: NDArray[np.float32],
) -> None:  # fmt: skip
    """Fill (2K, P - W). ``work`` is (T, 2, at least L + F + 1 + J)."""
    _fill_samples(signals, p, state, work)
    transform(work, signals.twiddles)
    lines, count = len(signals.family), signals.n_families
    shared, curved = lines + 2 * count, lines + count
    first_wave = shared + SHARED + signals.n_phases
    phases = np.exp(1j * p[shared + SHARED : first_wave])
    for k in range(len(signals.hz)):
        columns = work[signals.reversed[signals.places[k]]]
        re, im = columns[0], columns[1]
        cosine, sine = np.float32(state.turns[k].real), np.float32(state.turns[k].imag)
        for c in range(len(re)):
            x, y = re[c], im[c]
            re[c], im[c] = x * cosine - y * sine, x * sine + y * cosine
        for m in range(signals.n_phases):
            value = complex(re[m], im[m]) * phases[m]
            re[m], im[m] = value.real, value.imag
        # A row takes one part of a value z, and for i·z the other part, with a sign.
        for part in range(2):
            row, sign = jacobian[2 * k + part], np.float32(2 * part - 1)
            same, other = columns[part], columns[1 - part]
            for m in range(lines):
                row[m] = same[m]
            by_shift = by_damping = np.float32(0)
            for f in range(count):
                shifted, damped = np.float32(2 * np.pi) * sign * other[lines + f], -same[lines + f]
                row[lines + f], row[curved + f] = shifted, damped
                by_shift += shifted
                by_damping += damped
            row[shared + SHIFT], row[shared + DAMPING] = by_shift, by_damping
            row[shared + GAUSS] = -same[curved]
            turned = state.spectrum[k].real if part else -state.spectrum[k].imag
            row[shared + PHASE] = turned
            row[shared + DEAD_TIME] = 2 * np.pi * signals.hz[k] * turned
            for m in range(signals.n_phases):
                row[shared + SHARED + m] = sign * p[m] * other[m]
            for j in range(len(signals.waves)):
                row[first_wave + 2 * j] = same[curved + 1 + j]
                row[first_wave + 2 * j + 1] = sign * other[curved + 1 + j]
