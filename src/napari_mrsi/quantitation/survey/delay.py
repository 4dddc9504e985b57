"""The acquisition delay, found from many voxels together; one voxel alone has false minima."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FREQUENCY, LineModel
from napari_mrsi.model.scan_model import Span
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import RIVAL_SHARE, Score
from napari_mrsi.quantitation.pattern import Pattern, captured, summit
from napari_mrsi.quantitation.survey.initial_fits import Sample, initial_fit

LONGEST_S = 8e-3
"""The longest delay that is looked for: twice what phase encoding usually takes."""
_CANDIDATES = 5


class DelayScan(NamedTuple):
    """The energy that the pattern captures at each delay, and all the signal that there is to
    capture. Both are over the noise's variance, and summed over the voxels."""

    delays_s: Floats
    energy: Floats
    present: float

    def summits(self) -> list[float]:
        """Return the delays of the best local maxima that come near the highest."""
        padded = np.pad(self.energy, 1)
        tops = np.flatnonzero((self.energy >= padded[:-2]) & (self.energy > padded[2:]))
        tops = tops[np.argsort(-self.energy[tops])][:_CANDIDATES]
        tops = tops[self.energy[tops] - self.energy.min() >= RIVAL_SHARE * np.ptp(self.energy)]
        return summit(self.delays_s, np.tile(self.energy, (len(tops), 1)), tops).tolist()

    @property
    def best_s(self) -> float:
        return float(self.delays_s[self.energy.argmax()])

    def score(self, delay_s: float | None = None) -> Score:
        """Return the match at a delay, or at the best one, as the score of a linear fit."""
        energy = np.interp(
            [self.best_s if delay_s is None else delay_s], self.delays_s, self.energy
        )
        return Score(-energy, np.maximum(self.present - energy, 0), energy)


def signal_present(pattern: Pattern, sample: Sample) -> float:
    head = pattern.evened(sample.fids)
    return float(np.sum(energy_of(head) / sample.noise_sd**2 - 2 * head.shape[1]))


def scan_delays(pattern: Pattern, sample: Sample, offsets_hz: Floats) -> DelayScan:
    """For a pattern made with no delay, and a sample cut to the pattern's samples."""
    frequencies = pattern.lines[FREQUENCY]
    steps = int(np.clip(8 * np.ptp(frequencies) * LONGEST_S, 16, 600))
    delays = np.linspace(0, LONGEST_S, steps + 1)
    inner = pattern.project(sample.fids, pattern.signals.conj(), offsets_hz)
    # The lines' magnitudes don't depend on the delay, and they leave only a few offsets in doubt.
    expected = np.sqrt(np.abs(pattern.model.lines(pattern.model.start)[AMPLITUDE]))
    rough = np.einsum("l,vlo->vo", expected, power_of(inner))
    likely = np.argsort(-rough, axis=1)[:, None, :10]
    inner = np.take_along_axis(inner, likely, axis=2).swapaxes(1, 2)
    mixing, weights = pattern.components(np.exp(2j * np.pi * np.outer(delays, frequencies)))
    mixed = np.tensordot(inner, mixing.conj(), (2, 1))
    energy = captured(mixed, weights, 3).max(axis=1) / sample.noise_sd[:, None] ** 2
    return DelayScan(delays, energy.sum(axis=0), signal_present(pattern, sample))


def better_delays(
    model: LineModel, sample: Sample, skip: int, span_hz: Span, scan: DelayScan, given_s: float
) -> list[float]:
    """Return the delay to use and then its rivals, if fits clearly prefer any to the given one.

    Of those that fit about equally well, the shortest is used.
    """

    @cache
    def score(delay_s: float) -> Score:
        return initial_fit(replace(model, delay_s=delay_s), sample, skip, span_hz).score

    summits, tried = scan.summits(), len(scan.delays_s)
    if not summits:
        return []
    given = score(given_s)
    top = max(map(score, summits), key=lambda each: each.gain_over(given))
    best, *rivals = sorted(delay for delay in summits if not top.beats(score(delay), tried))
    for _ in range(3):
        around = best + scan.delays_s[1] / 2 * np.array([-1.0, 0.0, 1.0])
        gains = np.array([[score(delay).gain_over(given) for delay in around.tolist()]])
        best = float(summit(around, gains, gains.argmax(axis=1))[0])
        if gains.argmax() == 1:
            break
    refined = score(float(around[gains.argmax()]))
    if not refined.beats(given, tried):
        return []
    # Free shifts let a lopsided line pass for a phase, and the scan's fixed ones err in their own
    # way. Where the fits cannot tell the two estimates apart, each counts for half.
    middle = (best + min(summits, key=lambda delay: abs(delay - best))) / 2
    if not refined.beats(score(middle)):
        best = middle
    return [round(float(np.clip(best, 0, LONGEST_S)), 6), *rivals]
