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
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.survey import first_points
from napari_mrsi.quantitation.survey.delay import (
    DelayFinder,
    DelayScan,
    scan_delays,
)
from napari_mrsi.quantitation.survey.initial_fits import Sample, initial_fit

_FEW, _SOME = 16, 32
# A mirror image must capture more than the scan itself: by a share, and by χ² for each √voxels.
_MIRROR_SHARE, _MIRROR_CHI2 = 0.01, 15.0
_MIRROR_FITTED_CHI2 = 20.0
"""Then its fit must be better too, by this much for each √voxels."""
_MIRROR_UNFITTED = 1.5
"""Where no quick fit can tell, it must capture this many times as much."""
_MIRROR_FAT = 3.0
"""Or fat must lie on the wrong side of water, with this many times the energy of all else."""
_WELL_MATCHED = 0.8
"""With this share of the signal matched, no better place can remain in the band."""
_FAR_SHARE, _FAR_CHI2 = 1.2, 25.0
"""A place outside the usual span must match a fifth better, and by 5 SD."""
_DELAY_AGREES = 0.2
"""A given delay within this share of the scan's range of its top is not questioned."""
_FEWEST_FOR_DELAY = 4
"""Fewer voxels have false minima."""


def before_looking(data: Spectra, model: FitModel) -> ScanModel:
    """What the acquisition and the method say."""
    sampling, facts = data.sampling, data.acquisition
    delay: Fact[Any] = facts.delay_s
    if delay.value is None:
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
        few = self.sample.take(slice(_FEW))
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
        return DelayScan(np.array([self.found.delay_s.value]), energy.sum(keepdims=True))

    def _looks_mirrored(self, sample: Sample, scan: DelayScan, usual_hz: Span) -> bool:
        if self.plain.traits.downweights_lipids:  # fat can match anything, but has a side
            (fat, rest, _), (far_fat, far_rest, _) = (
                band_energies(each, self.plain.sampling, sample.noise_sd).sum(axis=1)
                for each in (sample.fids, sample.fids.conj())
            )
            if fat > far_fat + far_rest + rest or far_fat > _MIRROR_FAT * (fat + rest + far_rest):
                return bool(far_fat > fat)
        fids = sample.fids.copy()
        if self.nuisance:  # its mirror image would lie outside the nuisance range
            head = self._pattern(self.found.delay_s.value).head(fids[:, self.skip :])
            fids[:, self.skip : self.skip + head.shape[1]] = head
        mirror = sample._replace(fids=fids.conj())
        other = self._scan(mirror, usual_hz)
        count = len(sample.fids)
        ours, theirs = scan.energy.max(), other.energy.max()
        if theirs < (1 + _MIRROR_SHARE) * ours + _MIRROR_CHI2 * np.sqrt(count):
            return False
        if self.nuisance or not self.has_peak_list:
            return bool(theirs > _MIRROR_UNFITTED * ours)
        straight, flipped = (
            initial_fit(replace(self.plain, delay_s=each.best_s), voxels, self.skip, span)
            for voxels, each, span in (
                (sample, scan, self.found.span_hz),
                (mirror, other, usual_hz),
            )
        )
        gain = flipped.gain_over(straight, self.plain.sampling.n_points)
        clear = gain > _MIRROR_FITTED_CHI2 * np.sqrt(count)
        return bool(clear and np.nansum(straight.chi2 - flipped.chi2) > _MIRROR_SHARE * theirs)

    def _look_further(self, sample: Sample, scan: DelayScan) -> DelayScan:
        """Search the whole band where a preset matches little of what is there."""
        sampling = self.plain.sampling
        if not self.model.adapt or self.model.max_offset_ppm is not None:
            return scan
        head = self._pattern(0.0).head(sample.fids[:, self.skip :])
        present = (energy_of(head) / sample.noise_sd**2 - 2 * head.shape[1]).sum()
        if scan.energy.max() > _WELL_MATCHED * present or sampling.profile.water_and_fat:
            return scan
        band, best = (-sampling.bandwidth_hz / 2, sampling.bandwidth_hz / 2), sample.take(slice(4))
        wide, near = self._scan(best, band), self._scan(best, self.found.span_hz)
        if wide.energy.max() < _FAR_SHARE * near.energy.max() + _FAR_CHI2:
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
        if given and scan.energy.max() - scan.at(delay.value) < _DELAY_AGREES * np.ptp(scan.energy):
            return
        finder = DelayFinder(self.plain, sample, self.skip, self.found.span_hz)
        if not (delays := finder.better_than(scan, delay.value)):
            return
        better = delays[0]
        if not given:
            found = Fact(better, Origin.ESTIMATED, source=f"{len(sample.fids)} of the voxels")
            self.found = replace(self.found, delay_s=delay if better == delay.value else found)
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
        found, sample = self.found, self.sample.take(slice(_SOME))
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
