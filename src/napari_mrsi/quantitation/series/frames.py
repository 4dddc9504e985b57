"""The amplitudes of every frame in a block of voxels, under the lineshapes that they share.

    frame_t(τ) = exp(iφ_t + 2πi f_t τ - δ_t τ) [Σ a_tk B_k(τ) + p_t B_p(τ) exp(2πi s_t τ - d_t τ)]

The B are the signals of the fit of the frames' mean. The amplitudes a and p are real, free in each
frame, and may be negative. The drifts φ, f and δ, and the shift s and damping d of the one signal
that moves by itself (Pi), are random walks. Least squares for the amplitudes and a smoothed
Gauss-Newton step for the walks take turns.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Fids, Floats
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.series.smoothing import random_walk, track

PHASE, HZ, DAMPING, OWN_HZ, OWN_DAMPING = range(5)
_RIDGE = 1e-9
_LOOSER_DAMPING = 30.0
"""The likeliest walk rounds off a change of width, which would pass for one of amplitude."""
_CLEAR, _SECOND = 5.0, 0.3
"""A second line counts above so many SDs, and above this share of the moving signal."""
_OWN_SDS = np.array([15.0, 30.0])[:, None, None]
"""Hz and 1/s: how far a faint moving signal may lie from where the mean's fit has it."""


class MeanSignals(NamedTuple):
    """What the fit of the mean gives each voxel, on the samples that hold its signal.

    Attributes
    ----------
    signals, amplitudes
        (n, K, time) at unit amplitude; and (n, K), the mean's.
    known
        (n, time) What no amplitude scales, such as a background.
    moving, least_damping
        The index of the signal that moves, or None; (2, n) the lowest δ and d.
    nuisance
        (time, any) An orthonormal basis of what is to be ignored.
    """

    times_s: Floats
    signals: Fids
    amplitudes: Floats
    known: Fids
    moving: int | None
    least_damping: Floats
    nuisance: Fids


def ramps(start: NDArray, rate: NDArray, times_s: Floats) -> Fids:
    """exp(start + rate · τ) for even times, as a product of two short tables."""
    size, step = int(len(times_s) ** 0.5) + 1, times_s[1] - times_s[0]
    fine = np.exp(rate[..., None] * (step * np.arange(size)))
    coarse = np.exp(
        start[..., None] + rate[..., None] * (times_s[0] + size * step * np.arange(size))
    )
    return (coarse[..., None] * fine[..., None, :]).reshape(*rate.shape, -1)[..., : len(times_s)]


class FrameFit:
    """``fids`` are (n, frame, time), and ``variance`` (n, frame) is infinite for a missing frame.

    Attributes
    ----------
    drift, drift_variance
        (5, n, frame)
    amplitudes, inverse
        (n, frame, K), and their covariance (n, frame, K, K) for noise of unit variance.
    """

    def __init__(
        self, fids: Fids, variance: Floats, shapes: MeanSignals, frames_s: Floats, drift: Floats
    ) -> None:
        self._fids, self._weight, self._shapes, self._frames_s = (
            fids,
            1 / variance,
            shapes,
            frames_s,
        )
        self.drift, self.drift_variance, self.n_points = drift, np.zeros(drift.shape), fids.shape[2]
        self._signals = signals = self._cleared(shapes.signals)
        self._products = (signals[:, :, None].conj() * signals[:, None]).real
        self._products = self._products.reshape(len(fids), -1, signals.shape[2]).mT
        self._solve()

    def _cleared(self, fids: Fids) -> Fids:
        space = self._shapes.nuisance
        return fids - (fids @ space.conj()) @ space.T if space.size else fids

    def _solve(self) -> None:
        t, signals, k = self._shapes.times_s, self._signals, self._shapes.moving
        phase, hz, damping, own_hz, own_damping = self.drift
        aligned = self._fids * ramps(-1j * phase, -2j * np.pi * hz, t) - self._shapes.known[:, None]
        self._aligned, self._decay = self._cleared(aligned), ramps(0 * damping, -damping, t)
        weighted = self._aligned * self._decay
        inner = (weighted @ signals.conj().mT).real
        gram = (self._decay**2 @ self._products).reshape(*inner.shape, -1)
        if k is not None:
            own = ramps(0 * damping, 2j * np.pi * own_hz - own_damping - damping, t)
            self._own = own = self._cleared(own * self._shapes.signals[:, None, k])
            gram[..., k, :] = gram[..., k] = ((own * self._decay) @ signals.conj().mT).real
            gram[..., k, k], inner[..., k] = energy_of(own), np.vecdot(own, self._aligned).real
        sizes = np.sqrt(np.diagonal(gram, axis1=2, axis2=3)) + 1e-150
        scale = sizes[..., None] * sizes[..., None, :]
        self.inverse = np.linalg.inv(gram / scale + _RIDGE * np.eye(inner.shape[2])) / scale
        self.amplitudes = (self.inverse @ inner[..., None])[..., 0]

    def _steady(self, amplitudes: Floats) -> Fids:
        """The signals that do not move by themselves."""
        still = np.arange(amplitudes.shape[2]) != self._shapes.moving
        return ((amplitudes * still) @ self._signals) * self._decay

    @property
    def moved(self) -> Fids | float:
        k = self._shapes.moving
        return 0.0 if k is None else self.amplitudes[..., k, None] * self._own

    @property
    def energies(self) -> tuple[Floats, Floats]:
        """Each frame's fit's, and its residual's."""
        fit = self._steady(self.amplitudes) + self.moved
        return energy_of(fit), energy_of(self._aligned - fit)

    def shift(self, reach_hz: float) -> None:
        """Find frequencies that jump, as when a limb moves, by the mean's own spectrum."""
        t, offsets_hz = self._shapes.times_s, np.linspace(-reach_hz, reach_hz, 41)
        mean = self._shapes.amplitudes[:, None] @ self._signals
        shapes = mean * ramps(0 * offsets_hz, 2j * np.pi * offsets_hz, t)
        squares = power_of(self._aligned @ shapes.conj().mT) / (energy_of(mean)[..., None] + 1e-300)
        places = track(squares * self._weight[..., None] / 2, 0.5)
        self.drift[HZ] += reach_hz * (places / 20 - 1)
        self._solve()

    def turn(self) -> None:
        """Find phases that jump, by the mean's own spectrum."""
        mean = np.broadcast_to(self._shapes.amplitudes[:, None], self.amplitudes.shape)
        self._smooth({PHASE: self._steps(self._steady(mean), self._aligned, 1)[0]})
        self._solve()

    def search(self, offsets_hz: Floats, step_hz: float) -> None:
        """Look for the moving signal among these offsets (n, bin), which are evenly spaced."""
        squares = self._matches(self._aligned - self._steady(self.amplitudes), offsets_hz)
        spacing = offsets_hz[0, 1] - offsets_hz[0, 0]
        places = track(squares * self._weight[..., None] / 2, max(step_hz / spacing, 0.5))
        self.drift[OWN_HZ] = offsets_hz[:, :1] + spacing * places
        self._solve()

    def second_line(self, offsets_hz: Floats) -> Floats:
        """(n, frame) How far from the moving signal the residual has a like one, in Hz; or 0."""
        residual = self._aligned - self._steady(self.amplitudes) - self.moved
        squares = self._matches(residual, offsets_hz)
        best = squares.max(axis=2)
        clear = (best * self._weight > _CLEAR**2) & (
            best > _SECOND**2 * energy_of(np.asarray(self.moved))
        )
        places = np.take_along_axis(offsets_hz, squares.argmax(axis=2), 1)
        return np.abs(places - self.drift[OWN_HZ]) * clear

    def _matches(self, fids: Fids, offsets_hz: Floats) -> Floats:
        """(n, frame, offset) The energy that the moving signal would explain there."""
        t, k = self._shapes.times_s, self._shapes.moving
        rate = 2j * np.pi * offsets_hz - np.median(self.drift[OWN_DAMPING], axis=1, keepdims=True)
        shapes = ramps(0 * rate, rate, t) * self._shapes.signals[:, None, k]
        return np.maximum((fids @ shapes.conj().mT).real, 0) ** 2 / energy_of(shapes)[:, None]

    def step(self, weights: Floats | None = None) -> None:
        """With the frames' ``weights``, the common damping stays on average that of the mean."""
        k, steady = self._shapes.moving, self._steady(self.amplitudes)
        guide = self._steady(
            np.maximum(self.amplitudes, 0) + 1e-3 * self._shapes.amplitudes[:, None]
        )
        found = self._steps(guide, self._aligned - self.moved, self.amplitudes.shape[2] / 2)
        # The guide has each signal's own amplitude, so only its residual tells of the damping.
        steps = {PHASE: found[0], HZ: found[1]}
        steps[DAMPING] = self._damping_step(steady, self._aligned - self.moved - steady, found[2])
        if k is not None:
            steps |= self._own_steps(self._aligned - self.moved - steady)
        before = self.drift[HZ].copy()
        self._smooth(steps)
        self.drift[PHASE] -= 2 * np.pi * (self.drift[HZ] - before) * self._middle_s
        if weights is not None:
            level = (self.drift[DAMPING] @ weights)[:, None]
            self.drift[DAMPING] -= level
            self.drift[OWN_DAMPING] += level * (k is not None)
        for row, least in zip((DAMPING, OWN_DAMPING), self._shapes.least_damping, strict=True):
            self.drift[row] = np.maximum(self.drift[row], least[:, None])
        self._solve()

    def _steps(self, guide: Fids, data: Fids, spent: float) -> tuple[Floats, Floats, Floats]:
        """The step and the information of the phase and of the frequency; and the share of the
        guide's energy that is not noise. The phase is that of the signal's middle."""
        t, power = self._shapes.times_s, power_of(guide)
        energy = power.sum(axis=2) + 1e-300
        self._middle_s = (power.sum(axis=1) @ t / energy.sum(axis=1))[:, None]
        lever = t - self._middle_s
        match, moment = np.vecdot(guide, data), np.vecdot(guide * lever[:, None], data)
        spread = (power @ lever[..., None] ** 2)[..., 0] / energy + 1e-30
        seen = power_of(match) / energy * self._weight
        information = np.maximum(seen - 2 - spent, 0)
        hz = (moment * match.conj()).imag / (2 * np.pi * spread * power_of(match) + 1e-300)
        reach_hz = 1 / (2 * np.pi * np.sqrt(spread))
        return (
            np.array([np.angle(match), information]),
            np.array([np.clip(hz, -reach_hz, reach_hz), information * 4 * np.pi**2 * spread]),
            information / (seen + 1e-300),
        )

    def _damping_step(self, fit: Fids, residual: Fids, real: Floats) -> Floats:
        t, power = self._shapes.times_s, power_of(fit)
        curvature = power @ t**2 - (power @ t) ** 2 / (power.sum(axis=2) + 1e-300) + 1e-300
        step = -np.vecdot(fit * t, residual).real / curvature
        reach = 1 / self._middle_s
        return np.array([np.clip(step, -reach / 4, reach), curvature * self._weight * real])

    def _own_steps(self, residual: Fids) -> dict[int, Floats]:
        k, t, power = self._shapes.moving, self._shapes.times_s, power_of(self._own)
        size = self.amplitudes[..., k]
        seen = np.maximum(size, 0) ** 2 * self._weight / self.inverse[..., k, k]
        real = np.maximum(1 - 1 / (seen + 1e-300), 0)
        moment = np.vecdot(self._own * t, residual) / np.where(real > 0, size, np.inf)
        second = power @ t**2
        curvatures = np.array(
            [4 * np.pi**2 * second, second - (power @ t) ** 2 / power.sum(axis=2)]
        )
        steps = np.array([2 * np.pi * moment.imag, -moment.real]) / curvatures
        reach = np.array([1 / (2 * np.pi), 0.5])[:, None, None] * np.sqrt(
            power.sum(axis=2) / second
        )
        information = curvatures * size**2 * self._weight * real
        prior = 1 / (len(self._frames_s) * _OWN_SDS**2)
        pull = information * np.clip(steps, -reach, reach) - prior * self.drift[OWN_HZ:]
        steps, information = pull / (information + prior), information + prior
        return {OWN_HZ + n: np.array([steps[n], information[n]]) for n in range(2)}

    def _smooth(self, steps: dict[int, Floats]) -> None:
        rows = list(steps)
        moves, information = np.moveaxis(np.array(list(steps.values())), 1, 0)
        if PHASE in steps:  # a walk takes the shorter way round
            target = np.unwrap(self.drift[PHASE] + moves[0] * (information[0] > 0), axis=1)
            moves[0] = target - self.drift[PHASE]
        information = information + 1e-12 * information.mean(axis=2, keepdims=True) + 1e-30
        looser = np.where(np.equal(rows, DAMPING), _LOOSER_DAMPING, 1.0)[:, None]
        mean, variance = random_walk(self.drift[rows] + moves, information, self._frames_s, looser)
        known = information.sum(axis=2, keepdims=True) > 1e-20
        self.drift[rows] = np.where(known, mean, self.drift[rows])
        # The error of a walk's level is that of the mean's fit, which counts it already.
        level = 1 / information.sum(axis=2, keepdims=True)
        self.drift_variance[rows] = np.maximum(variance - level, 0) * known
