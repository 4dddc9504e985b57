"""A linear model of many aligned voxels, which proposes the peak that their residuals show best."""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.extra_peaks import METHYL_COUPLING_HZ, ExtraPeak
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import MINOR_SHARE, MODEL_ERROR, RIVAL_SHARE, beyond_chance
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern, lineshape_changes, nuisance_space
from napari_mrsi.quantitation.survey.initial_fits import FEW
from napari_mrsi.quantitation.survey.learning import Aligned


class Proposal(NamedTuple):
    """A peak that the residuals show.

    Attributes
    ----------
    voxels
        A few of those that hold it, the best first.
    chance
        The fall of χ² that noise could give in them, since they and the peak were chosen from many.
    is_local
        Whether most voxels have next to none of it. It is then no usual error of the model.
    """

    peak: ExtraPeak
    voxels: NDArray[np.intp]
    chance: float
    is_local: bool


class Screen:
    """The model's signals may have any amplitudes, and change their shapes a little."""

    def __init__(self, fit_model: FitModel, scan: ScanModel, blind_ppm: Ranges) -> None:
        assert scan.start is not None
        fitter = fit_model.fitter_for(scan)
        model, self._echo_time_s = fitter.model, fit_model.echo_time_s
        self._added = scan.extra_peaks
        self._sampling = sampling = model.sampling
        self._pattern = pattern = Pattern(model)
        count = min(2 * len(pattern.times_s), sampling.n_points)
        self._times_s = times_s = model.times_s[:count]

        lines, usual_hz = model.lines(scan.start), model.lines(model.start)[FREQUENCY]
        is_named = model.metabolite != BASELINE
        moved_hz = np.median((lines[FREQUENCY] - usual_hz)[is_named])
        # A line that has left its place may have taken the very peak that is lacking.
        strayed = is_named & (np.abs(lines[FREQUENCY] - usual_hz - moved_hz) > pattern.width_hz)
        lines[FREQUENCY, strayed] = usual_hz[strayed] + moved_hz
        reference = np.argmax(model.metabolite == model.reference)
        decay = lines[DAMPING, reference] + lines[GAUSS, reference] * times_s
        phase = np.median(lines[PHASE, is_named])
        self._envelope = np.exp(1j * phase + (2j * np.pi * moved_hz - decay) * times_s)

        whole = _normalised(model.signals(lines, count)[is_named].sum(axis=0))
        lines[AMPLITUDE] = 1.0
        shares = model.matrix[AMPLITUDE][:, model.kind == AMPLITUDE].T * ~model.is_stand_in
        signals = _normalised(shares @ model.signals(lines, count))
        is_sharp = ~np.isin(model.metabolite, signals_of(model.names, "MM", "Lip"))
        in_peak = model.peak == np.unique(model.peak[is_sharp])[:, None]
        # Each peak counts where it was fitted and where it usually lies, so that none is displaced.
        in_place = lines.copy()
        in_place[FREQUENCY] = usual_hz + moved_hz
        peaks = [
            in_peak * shares.sum(axis=0) @ model.signals(at, count) for at in (lines, in_place)
        ]
        self._peaks, self._n_signals = _normalised(np.vstack(peaks)), max(len(in_peak), 1)
        lifetimes = np.arange(count) / len(pattern.times_s)
        of_any_phase = np.vstack([
            whole * lineshape_changes(pattern, count),
            signals * lifetimes / np.pi,  # each one's own shift and width
            nuisance_space(model, blind_ppm, count).T,
            np.eye(pattern.hump_samples, count),
        ])  # fmt: skip
        columns = np.vstack([signals, of_any_phase, 1j * of_any_phase])
        _, sizes, vectors = np.linalg.svd(columns.view(float), full_matrices=False)
        self._vectors = np.ascontiguousarray(vectors)
        self._absorbed = sizes**2 / (sizes**2 + MODEL_ERROR)

        self._n_bins = fft.next_fast_len(2 * count)
        hz = fft.fftfreq(self._n_bins, sampling.dwell_s)
        is_seen = ~within(sampling.to_ppm(hz), blind_ppm)
        for wanted in (fitter.ranges_ppm, (sampling.profile.metabolites_ppm,)):
            if any(wanted):
                is_seen &= within(sampling.to_ppm(hz), wanted)  # type: ignore[arg-type]
        self._bins, self._hz = np.flatnonzero(is_seen), hz[is_seen]

    def propose(self, voxels: Aligned, refused: Sequence[ExtraPeak]) -> Proposal | None:
        """Return the peak that stands furthest beyond chance in some of the voxels, if any does.

        Once a peak has been refused, what all the voxels share is taken as the model's own error,
        so that it cannot hide a small lesion.
        """
        if not len(self._bins):
            return None
        heads = np.ascontiguousarray(voxels.fids[:, : len(self._times_s)])
        explained = (heads.view(float) @ self._vectors.T * self._absorbed) @ self._vectors
        residuals = whole_residuals = heads - explained.view(complex)
        if refused and len(heads) > 1:
            sizes = np.sqrt(voxels.energy / voxels.energy.sum())
            residuals = residuals - np.outer(sizes, sizes @ residuals)
        variances = voxels.noise_sd**2, energy_of(heads) / self._n_signals

        tried_hz = self._sampling.to_hz(np.array([peak.ppm for peak in (*self._added, *refused)]))
        is_new = (np.abs(self._hz - tried_hz[:, None]) > self._pattern.width_hz / 2).all(axis=0)
        shapes, n_voxels = self._shapes(), len(heads)
        n_tries = len(shapes) * len(self._bins)
        # The peak may be in one voxel, in a few, or in all.
        groups = [2**power for power in range(7) if 2**power < n_voxels] + [n_voxels]
        chances = np.array([beyond_chance(n_tries * comb(n_voxels, size), size) for size in groups])
        best, proposal = 0.0, None
        for shape in shapes:
            gains = self._gains(residuals, *variances, shape) * is_new
            sums = np.cumsum(np.sort(gains, axis=0)[::-1], axis=0)[np.subtract(groups, 1)]
            excess = sums - chances[:, None]
            if excess.max() > best:
                best = excess.max()
                group, place = np.unravel_index(excess.argmax(), excess.shape)
                holders = np.argsort(-gains[:, place])[: groups[group]]
                few = holders[:: -(-len(holders) // FEW)]
                # A fitted peak also has a shift and a width of its own.
                chance = max(
                    chances[group] * len(few) / len(holders), beyond_chance(n_tries, 2 * len(few))
                )
                as_measured = gains[:, place]
                if refused:
                    as_measured = self._gains(whole_residuals, *variances, shape)[:, place]
                is_local = np.median(as_measured) < MINOR_SHARE * np.mean(as_measured[few])
                ppm = float(self._sampling.to_ppm(self._top_hz(gains[holders], int(place))))
                proposal = Proposal(shape._replace(ppm=ppm), few, chance, is_local)
        return proposal

    def _shapes(self) -> list[ExtraPeak]:
        """Return a singlet and a wider one; and for ¹H, a methyl's doublet and triplet."""
        singlet = ExtraPeak(self._sampling.centre_ppm)
        shapes = [singlet, singlet._replace(width_hz=self._pattern.width_hz)]
        if self._sampling.profile.shared_widths:
            shapes += [singlet._replace(couplings_hz=(METHYL_COUPLING_HZ,) * n) for n in (1, 2)]
        return shapes

    def _gains(
        self, residuals: NDArray, noise_variance: Floats, signal_variance: Floats, shape: ExtraPeak
    ) -> Floats:
        """Return (voxel, place): the fall of χ² that an upright peak of this shape would bring.

        ``signal_variance`` is that of each signal's size. A little of them stays in the residuals.
        """
        signal = shape.signal(self._sampling, self._times_s, self._echo_time_s) * self._envelope
        overlaps, absorbed = (
            self._products(self._vectors.view(complex), signal).real ** 2,
            self._absorbed,
        )
        by_noise = energy_of(signal) - (absorbed * (2 - absorbed)) @ overlaps
        by_signals = MODEL_ERROR * (absorbed * (1 - absorbed)) @ overlaps
        variance = np.outer(noise_variance, by_noise) + np.outer(signal_variance, by_signals)
        # A peak that is mostly one of the model's, in any phase, would only take its place.
        likeness = power_of(self._products(self._peaks, signal)).max(axis=0, initial=0)
        is_distinct = likeness < RIVAL_SHARE * energy_of(signal)
        return np.maximum(self._products(residuals, signal).real, 0) ** 2 * is_distinct / variance

    def _products(self, fids: NDArray, signal: NDArray) -> NDArray:
        """Return (n, place): the FIDs' products with a signal that is moved to each place."""
        spectra = fft.fft((fids * signal.conj()).astype(np.complex64), self._n_bins)[:, self._bins]
        return spectra * np.exp(-2j * np.pi * self._hz * self._times_s[0])

    def _top_hz(self, gains: Floats, place: int) -> float:
        """Return the centre of the gains at a place and beside it."""
        step_hz = self._sampling.bandwidth_hz / self._n_bins
        near = np.abs(self._hz - self._hz[place]) < 1.5 * step_hz
        return float(np.average(self._hz[near], weights=gains[:, near].sum(axis=0) ** 2))


def _normalised(fids: NDArray) -> NDArray:
    return fids / (np.linalg.norm(fids, axis=-1, keepdims=True) + 1e-300)
