"""Estimate the acquisition delay: the time from the excitation to the first point.

A delay Δ gives a line of frequency f the phase 2π f Δ (a first-order phase). It is estimated from
several voxels together, because the χ² of a single voxel has false minima. There are two steps:

1. `compute_delay_profile` matches the model's pattern of expected peaks at each delay from 0 to
   8 ms. This is quick, because the shifts and linewidths are fixed.
2. `find_better_delays` fits the voxels at the best maxima of that profile. Among the delays
   that fit about equally well, it refines the shortest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FREQUENCY, LineModel
from napari_mrsi.model.scan_model import OffsetRange
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import MIN_RIVAL_FRACTION, Score
from napari_mrsi.quantitation.pattern import Pattern, interpolate_maximum, matched_energy
from napari_mrsi.quantitation.survey.initial_fits import VoxelSample, initial_fit

MAX_SEARCHED_DELAY_S = 8e-3
"""The longest delay that is searched: twice the time that phase encoding usually takes."""
_STEPS_PER_CYCLE = 8
"""The number of trial delays over which the phase between the outermost lines changes by 2π."""
_MIN_STEPS = 16
_MAX_STEPS = 600
"""The fewest and the most steps into which the whole range of searched delays is divided."""
_MAX_OFFSETS_PER_VOXEL = 10
"""The number of frequency offsets of each voxel at which the delays are tried."""
_MAX_CANDIDATE_DELAYS = 5
"""The largest number of maxima of the profile that are fitted."""
_MAX_REFINEMENTS = 3


class DelayProfile(NamedTuple):
    """How well the pattern matches a sample of voxels, as a function of the delay.

    Both energies are in units of the variance of the noise's real part, and are summed over voxels.

    Attributes
    ----------
    delays_s
        The trial delays, evenly spaced.
    energy
        The energy that the pattern explains at each delay.
    total_energy
        The energy of the voxels in excess of the noise: what a perfect pattern would explain.
    """

    delays_s: Floats
    energy: Floats
    total_energy: float

    def candidate_delays(self) -> list[float]:
        """Return the delays of the local maxima that come near the highest, the best first."""
        padded = np.pad(self.energy, 1)
        maxima = np.flatnonzero((self.energy >= padded[:-2]) & (self.energy > padded[2:]))
        maxima = maxima[np.argsort(-self.energy[maxima])][:_MAX_CANDIDATE_DELAYS]
        heights = self.energy[maxima] - self.energy.min()
        maxima = maxima[heights >= MIN_RIVAL_FRACTION * np.ptp(self.energy)]
        profiles = np.tile(self.energy, (len(maxima), 1))
        return interpolate_maximum(self.delays_s, profiles, maxima).tolist()

    @property
    def best_delay_s(self) -> float:
        """The trial delay at which the pattern explains the most energy."""
        return float(self.delays_s[self.energy.argmax()])

    def score(self, delay_s: float | None = None) -> Score:
        """Return the match at a delay (by default the best one) as the score of a linear fit.

        Its χ² omits a constant that is the same for all delays.
        """
        if delay_s is None:
            delay_s = self.best_delay_s
        energy = np.interp([delay_s], self.delays_s, self.energy)
        misfit = np.maximum(self.total_energy - energy, 0)
        return Score(chi2=-energy, misfit=misfit, signal_energy=energy)


def energy_above_noise(fids: NDArray, noise_sd: Floats) -> float:
    """Return the total energy of FIDs (voxel, time) above that of noise. It may be negative.

    ``noise_sd`` (voxel,) is the SD of the real part. Each FID's energy is divided by its square.
    """
    return float(np.sum(energy_of(fids) / noise_sd**2 - 2 * fids.shape[1]))


def compute_delay_profile(
    pattern: Pattern, sample: VoxelSample, offsets_hz: Floats
) -> DelayProfile:
    """Return the profile of a sample, in which each voxel takes its best offset at each delay.

    The pattern must have been made with zero delay, and the sample's FIDs must begin at the
    pattern's first point.
    """
    frequencies_hz = pattern.lines[FREQUENCY]
    n_steps = _STEPS_PER_CYCLE * np.ptp(frequencies_hz) * MAX_SEARCHED_DELAY_S
    n_steps = int(np.clip(n_steps, _MIN_STEPS, _MAX_STEPS))
    delays_s = np.linspace(0, MAX_SEARCHED_DELAY_S, n_steps + 1)

    # The inner products (voxel, line, offset) with the single lines have magnitudes that do not
    # depend on the delay. So those magnitudes are used first, to keep only the likely offsets.
    line_products = pattern.project(sample.fids, pattern.signals.conj(), offsets_hz)
    line_weights = np.sqrt(np.abs(pattern.model.lines(pattern.model.start)[AMPLITUDE]))
    rough_energy = np.einsum("l,vlo->vo", line_weights, power_of(line_products))
    likely_offsets = np.argsort(-rough_energy, axis=1)[:, None, :_MAX_OFFSETS_PER_VOXEL]
    line_products = np.take_along_axis(line_products, likely_offsets, axis=2).swapaxes(1, 2)

    # The coefficients of the pattern's components are (voxel, offset, delay, component).
    line_phasors = np.exp(2j * np.pi * np.outer(delays_s, frequencies_hz))
    mixing, weights = pattern.principal_components(line_phasors)
    coefficients = np.tensordot(line_products, mixing.conj(), (2, 1))
    energy = matched_energy(coefficients, weights, axis=3).max(axis=1)
    energy = energy / sample.noise_sd[:, None] ** 2

    total_energy = energy_above_noise(pattern.crop_and_attenuate(sample.fids), sample.noise_sd)
    return DelayProfile(delays_s, energy.sum(axis=0), total_energy)


def find_better_delays(
    model: LineModel,
    sample: VoxelSample,
    skip: int,
    range_hz: OffsetRange,
    profile: DelayProfile,
    current_delay_s: float,
) -> list[float]:
    """Return the best delays in s, which fit about equally well, if they beat the current delay.

    The first is the shortest, which has been refined and is the one to use. The list is empty
    unless that delay fits clearly better than the current one; the others need not. ``skip`` and
    ``range_hz`` are as for `initial_fit`.
    """

    @cache
    def score_at(delay_s: float) -> Score:
        return initial_fit(replace(model, delay_s=delay_s), sample, skip, range_hz).score

    candidates = profile.candidate_delays()
    if not candidates:
        return []
    n_trials = len(profile.delays_s)
    current_score = score_at(current_delay_s)
    top_score = max(map(score_at, candidates), key=lambda score: score.gain_over(current_score))
    shortest_s, *alternatives_s = sorted(
        delay_s
        for delay_s in candidates
        if not top_score.clearly_beats(score_at(delay_s), n_trials)
    )

    step_s = profile.delays_s[1] / 2  # half the spacing of the trial delays, which start at zero
    best_s, best_score = _refine_delay(score_at, shortest_s, step_s, current_score)
    if not best_score.clearly_beats(current_score, n_trials):
        return []

    # The fits have free shifts, so they can mistake an asymmetric line for a phase. The profile has
    # fixed shifts, which cause a different error. Unless the fits clearly prefer their own
    # estimate, the two estimates are averaged.
    profile_estimate_s = min(candidates, key=lambda delay_s: abs(delay_s - best_s))
    average_s = (best_s + profile_estimate_s) / 2
    if not best_score.clearly_beats(score_at(average_s)):
        best_s = average_s
    return [round(float(np.clip(best_s, 0, MAX_SEARCHED_DELAY_S)), 6), *alternatives_s]


def _refine_delay(
    score_at: Callable[[float], Score], delay_s: float, step_s: float, baseline: Score
) -> tuple[float, Score]:
    """Return the best delay near ``delay_s``, and the score at the nearest delay that was fitted.

    Each round fits three delays ``step_s`` apart, until the middle one is the best or
    `_MAX_REFINEMENTS` rounds have been made. A parabola through their gains over the ``baseline``
    score then gives the result.
    """
    for _ in range(_MAX_REFINEMENTS):
        trials_s = delay_s + step_s * np.array([-1.0, 0.0, 1.0])
        gains = np.array([[score_at(trial_s).gain_over(baseline) for trial_s in trials_s.tolist()]])
        delay_s = float(interpolate_maximum(trials_s, gains, gains.argmax(axis=1))[0])
        if gains.argmax() == 1:
            break
    return delay_s, score_at(float(trials_s[gains.argmax()]))
