"""What a scan's own data say of it: its delay, handedness, place and first points."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.messages import Message
from napari_mrsi.model.scan_model import ScanModel, Span
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import Score
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.survey import first_points
from napari_mrsi.quantitation.survey.delay import (
    DelayScan,
    better_delays,
    scan_delays,
    signal_present,
)
from napari_mrsi.quantitation.survey.initial_fits import FEW, Sample, initial_fit

_WELL_MATCHED = 0.8
"""With this share of the signal matched, no better place can remain in the band."""
_FEWEST_FOR_DELAY = 4
"""Fewer voxels have false minima."""


def before_looking(data: Spectra, model: FitModel) -> ScanModel:
    """What the acquisition and the method say."""
    sampling, facts = data.sampling, data.acquisition
    delay: Fact[Any] = facts.delay_s
    if delay.value is None and model.models[0].delay_built_in and model.models[0].delay_s:
        delay = Fact(model.models[0].delay_s, Origin.ESTIMATED, source="the basis")
    elif delay.value is None:
        # An echo's phases are refocused at its top, which is where recording starts.
        delay = Fact(0.0, source="the scan is an echo" * facts.is_echo)
    if (reach := model.max_offset_ppm) is None:
        guessed = facts.centre_ppm.origin is Origin.ESTIMATED
        reach = np.inf if guessed else sampling.profile.max_offset_ppm
    reach = min(reach * sampling.frequency_mhz, sampling.bandwidth_hz / 2)
    skip = int(np.ceil(model.skip_ms / 1e3 / sampling.dwell_s - 1e-6))
    return ScanModel(delay, skip, span_hz=(-reach, reach))


class Inspection:
    """Looks at a scan's strongest voxels, and amends what was found before looking.

    ``plain`` and ``humped`` are the model without and with its baseline peaks.
    """

    def __init__(self, data: Spectra, model: FitModel, sample: Sample, found: ScanModel) -> None:
        self.plain, self.humped = (each.window(0, found.end) for each in model.models)
        self.model, self.nuisance = model, model.nuisance_ppm
        self.sample, self.found = sample, found
        # The initial fits are by AMARES, which needs a list of peaks.
        self.has_peak_list = not model.fitter.takes_basis
        self.suspects = first_points.suspect_points(self.plain.sampling) if model.adapt else 0
        self.skip = max(found.skip, self.suspects)
        hidden = data.acquisition.is_echo or self.nuisance
        self.scans = self.plain.shows_delay and not hidden

    def run(self) -> ScanModel:
        few = self.sample.take(slice(FEW))
        usual_hz = self.found.span_hz
        scan = self._look_further(few, self._scan(few, usual_hz))
        if self._looks_mirrored(few, scan, usual_hz):
            text = (
                "The spectrum looks mirrored: its conjugate matches the expected peaks better. "
                "Switch --flip (flip in Python, Flip spectrum in the viewer), and fit again."
            )
            return replace(self.found, mirrored=True, messages=(Message.warning("mirrored", text),))
        if self.scans:
            self._settle_delay(few, scan)
        if self.model.adapt and self.has_peak_list:
            self._settle_first_points()
        return self.found

    def _tell(self, message: Message) -> None:
        self.found = self.found.with_messages(message)

    def _pattern(self, delay_s: float) -> Pattern:
        model = replace(self.plain, delay_s=delay_s)
        return Pattern(model.window(self.skip, model.sampling.n_points), self.nuisance)

    def _scan(self, sample: Sample, span_hz: Span) -> DelayScan:
        """The captured energy at each delay, or at the known one alone."""
        pattern = self._pattern(0.0 if self.scans else self.found.delay_s.value)
        cut, offsets = sample._replace(fids=sample.fids[:, self.skip :]), pattern.offsets(*span_hz)
        if self.scans:
            return scan_delays(pattern, cut, offsets)
        energy = pattern.scores(cut.fids, offsets).max(axis=1) / cut.noise_sd**2
        delays = np.array([self.found.delay_s.value])
        return DelayScan(delays, energy.sum(keepdims=True), signal_present(pattern, cut))

    def _looks_mirrored(self, sample: Sample, scan: DelayScan, usual_hz: Span) -> bool:
        fids, count = sample.fids.copy(), len(sample.fids)
        if self.nuisance:  # its mirror image would lie outside the nuisance range
            head = self._pattern(self.found.delay_s.value).head(fids[:, self.skip :])
            fids[:, self.skip : self.skip + head.shape[1]] = head
        mirror = sample._replace(fids=fids.conj())
        mirror_scan = self._scan(mirror, usual_hz)
        straight, flipped = self._matched(sample, scan), self._matched(mirror, mirror_scan)
        if flipped.gain_over(straight) > 0 and self.has_peak_list and not self.nuisance:
            straight, flipped = (
                initial_fit(replace(self.plain, delay_s=each.best_s), voxels, self.skip, span).score
                for voxels, each, span in (
                    (sample, scan, self.found.span_hz),
                    (mirror, mirror_scan, usual_hz),
                )
            )
        return flipped.beats(straight, len(scan.delays_s), count)

    def _matched(self, sample: Sample, scan: DelayScan) -> Score:
        """Return the pattern's score. Fat counts as matched, if it lies on its side of water."""
        if self.plain.traits.downweights_lipids:
            fat = band_energies(sample.fids, self.plain.sampling, sample.noise_sd)[0]
            fat = np.sum(fat / sample.noise_sd**2)
            scan = DelayScan(scan.delays_s, scan.energy + fat, scan.present + fat)
        return scan.score()

    def _look_further(self, sample: Sample, scan: DelayScan) -> DelayScan:
        """Search the whole band, if a place beyond the usual span could match clearly better."""
        sampling = self.plain.sampling
        if not self.model.adapt or self.model.max_offset_ppm is not None:
            return scan
        # The tallest peak may lie where the pattern turns a wandering one down.
        head = self._pattern(0.0).head(sample.fids[:, self.skip :])
        present = np.sum(energy_of(head) / sample.noise_sd**2 - 2 * head.shape[1])
        if scan.energy.max() > _WELL_MATCHED * present or sampling.profile.water_and_fat:
            return scan
        band = -sampling.bandwidth_hz / 2, sampling.bandwidth_hz / 2
        best = sample.take(slice(_FEWEST_FOR_DELAY))
        wide, near = self._scan(best, band), self._scan(best, self.found.span_hz)
        if near.energy.max() > _WELL_MATCHED * wide.energy.max():  # another tall peak, at most
            return scan
        if not wide.score().beats(near.score(), sampling.n_points, len(best.fids)):
            return scan
        pattern = self._pattern(wide.best_s)
        offsets = pattern.offsets(*band)
        scores = pattern.scores(best.fids[:, self.skip :], offsets) / best.noise_sd[:, None] ** 2
        centre = float(offsets[scores.sum(axis=0).argmax()])
        low, high = self.found.span_hz
        self.found = replace(self.found, span_hz=(centre + low, centre + high))
        text = (
            f"The peaks lie {centre / sampling.frequency_mhz:+.1f} ppm from their expected shifts, "
            "more than a field offset explains; the whole band was searched. Check the fit, and "
            "give the spectrum's true centre with --centre-ppm."
        )
        self._tell(Message.warning("far-off-centre", text))
        return self._scan(sample, self.found.span_hz)

    def _settle_delay(self, sample: Sample, scan: DelayScan) -> None:
        delay = self.found.delay_s
        given = delay.origin is not Origin.ASSUMED
        if given and not scan.score().beats(scan.score(delay.value), len(scan.delays_s)):
            return
        delays = better_delays(self.plain, sample, self.skip, self.found.span_hz, scan, delay.value)
        if not delays:
            return
        better = delays[0]
        if not given:
            found = Fact(better, Origin.ESTIMATED, source=f"{len(sample.fids)} of the voxels")
            self.found = replace(self.found, delay_s=found)
            others = " or ".join(f"{each * 1e3:.2f}" for each in delays[1:])
            doubts = {
                "was estimated from very few voxels": len(sample.fids) < _FEWEST_FOR_DELAY,
                f"is ambiguous, since {others} ms fits as well or better": bool(others),
                "is at the edge of the search": better > scan.delays_s[-2],
            }
            if any(doubts.values()):
                why = ", and ".join(doubt for doubt, holds in doubts.items() if holds)
                text = (
                    f"The delay of {better * 1e3:.2f} ms {why}. Give the true one with --delay-ms."
                )
                self._tell(Message.warning("delay-unsure", text))
        elif np.abs(np.subtract(delays, delay.value)).min() > 1.5 * scan.delays_s[1]:
            text = (
                f"The data suggest a delay of {better * 1e3:.2f} ms, but "
                f"{delay.value * 1e3:.2f} ms, {delay.whence}, was used. "
                "Check it, and give the right one with --delay-ms."
            )
            self._tell(Message.warning("delay-disagrees", text))

    def _settle_first_points(self) -> None:
        found, sample = self.found, self.sample.take(slice(2 * FEW))
        plain, humped = (replace(m, delay_s=found.delay_s.value) for m in (self.plain, self.humped))
        looks = self.model.find_skip and found.skip < self.suspects
        if not looks and len(humped.start) == len(plain.start):
            return
        needed, fit = first_points.baseline_peaks_needed(
            plain, humped, sample, self.skip, found.span_hz
        )
        corrupted = first_points.corrupted_points(sample, fit, self.suspects) if looks else 0
        self.found = replace(found, baseline_peaks=needed, skip=max(found.skip, corrupted))
        if needed:
            text = "The spectra hold broad signals, so the prior's lines for those were fitted too."
            self._tell(Message.note("baseline-peaks", text))
        if needed and plain.sampling.profile.water_and_fat:
            text = (
                "At short echo times a singlet takes in what lies under it, which can bias it by a "
                "third, beyond its SD. For absolute values use the fitter quest."
            )
            self._tell(Message.note("singlets-biased", text))
