"""The density matrix of coupled spins under ideal pulses.

In the rotating frame, in Hz and with no weak-coupling approximation,

    H = Σ ν_a Iz_a + Σ J_ab I_a·I_b,     ρ(t) = exp(-2πi H t) ρ exp(2πi H t),

and the signal is Tr(F⁺ ρ). Pulses are instant rotations of every spin about x. Gradients keep one
coherence order in each interval. There is no relaxation and no displacement of the voxel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats

Complexes = NDArray[np.complex128]

_FAINT = 1e-8  # of one spin's signal


class Partner(NamedTuple):
    """A nucleus of another kind, which the pulses miss, and its coupling to each spin."""

    spin: float
    couplings_hz: Floats


@dataclass(frozen=True, eq=False)
class SpinSystem:
    """Spins of ½. ``couplings_hz`` is upper triangular; ``seen`` says whose multiplet counts."""

    shifts_ppm: Floats
    couplings_hz: Floats
    seen: NDArray[np.bool_]
    partners: tuple[Partner, ...] = ()


class Pulse(NamedTuple):
    """A pulse, the coherence order that is kept after it, and the wait that follows."""

    flip_deg: float
    order: int
    wait_s: float


def echo_train(echo_times_s: Sequence[float]) -> list[Pulse]:
    """An excitation, then a refocusing pulse in the middle of each echo time."""
    halves = [0.0, *(time / 2 for time in echo_times_s), 0.0]
    count = len(echo_times_s)
    return [
        Pulse(180 if n else 90, -((-1) ** (count - n)), halves[n] + halves[n + 1])
        for n in range(count + 1)
    ]


def stimulated_echo(echo_time_s: float, mixing_time_s: float) -> list[Pulse]:
    """Zero-quantum coherence survives the mixing time, as it does in the scanner."""
    return [
        Pulse(90, 1, echo_time_s / 2),
        Pulse(90, 0, mixing_time_s),
        Pulse(90, -1, echo_time_s / 2),
    ]


def transitions(
    system: SpinSystem, pulses: Sequence[Pulse], frequency_mhz: float
) -> tuple[Floats, Complexes]:
    """The shift in ppm and the complex amplitude of each line at the end of the sequence.

    An uncoupled spin gives amplitude 1 and phase 0, whatever the sequence.
    """
    lone = _transitions(np.zeros(1), np.zeros((1, 1)), pulses)[1].sum()
    # Each state of a partner only moves the spins' frequencies, so the states are averaged.
    states = list(product(*(np.arange(-p.spin, p.spin + 1) for p in system.partners)))
    found = []
    for state in states:
        moved = sum(m * p.couplings_hz for m, p in zip(state, system.partners, strict=True))
        frequencies_hz = system.shifts_ppm * frequency_mhz + moved
        found.append(_transitions(frequencies_hz, system.couplings_hz, pulses))
    hz, amplitude = map(np.concatenate, zip(*found, strict=True))
    ppm = hz / frequency_mhz
    seen = system.seen[np.abs(ppm[:, None] - system.shifts_ppm).argmin(axis=1)]
    return ppm[seen], amplitude[seen] / (lone * len(states))


def _transitions(
    frequencies_hz: Floats, couplings_hz: Floats, pulses: Sequence[Pulse]
) -> tuple[Floats, Complexes]:
    count = len(frequencies_hz)
    # In state s, spin a is down where bit a of s is set.
    states = np.arange(2**count)
    m = 0.5 - (states[:, None] >> np.arange(count) & 1)
    total_m = m.sum(axis=1)
    hamiltonian = np.diag(m @ frequencies_hz + np.einsum("sa,ab,sb->s", m, couplings_hz, m))
    for a, b in zip(*np.nonzero(couplings_hz), strict=True):
        opposed = states[m[:, a] != m[:, b]]
        hamiltonian[opposed, opposed ^ (1 << a | 1 << b)] += couplings_hz[a, b] / 2
    raising = np.zeros_like(hamiltonian)
    for a in range(count):
        down = states[m[:, a] < 0]
        raising[down ^ 1 << a, down] = 1
    energies, vectors = np.linalg.eigh(hamiltonian)

    density = np.diag(total_m / 2**count).astype(np.complex128)
    for flip_deg, order, wait_s in pulses:
        cos, sin = np.cos(np.radians(flip_deg / 2)), np.sin(np.radians(flip_deg / 2))
        pulse = reduce(np.kron, [np.array([[cos, -1j * sin], [-1j * sin, cos]])] * count)
        density = (pulse @ density @ pulse.conj().T) * (total_m[:, None] - total_m == order)
        wait = (vectors * np.exp(-2j * np.pi * energies * wait_s)) @ vectors.T
        density = wait @ density @ wait.conj().T

    amplitude = (vectors.T @ raising @ vectors) * (vectors.T @ density @ vectors).T
    strong = np.abs(amplitude) > _FAINT
    return (energies[:, None] - energies)[strong], amplitude[strong]
