"""Screen many aligned voxels for a peak that the model lacks.

Fitting every voxel with every possible new peak would be far too slow, so a linear approximation
is used to propose one peak, which extra_peaks.py then tests by full fits.

1. The model is linearised. Its signals may have any amplitude, and may change their shifts,
   linewidths and common lineshape a little. A ridge regression removes all that from each FID.
2. A trial peak is correlated with each residual, at all frequencies at once by an FFT. This gives
   the *gain*: the fall of χ² that the peak would bring in that voxel.
3. A missing peak may be in one voxel, in a lesion or in the whole grid. So at each frequency, the
   gains are summed over the best 1, 2, 4, ... 64 voxels, and over all voxels.
4. The proposal is the peak whose summed gain exceeds the noise threshold by the most. The threshold
   allows for the number of shapes, frequencies and groups of voxels that were tried.
"""

from collections.abc import Sequence
from math import ceil, comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.extra_peaks import METHYL_COUPLING_HZ, ExtraPeak
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    LineModel,
)
from napari_mrsi.model.names import molecule_indices
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import (
    MIN_MODEL_ERROR,
    MIN_RIVAL_FRACTION,
    MINOR_FRACTION,
    chi2_threshold,
)
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.quantitation.pattern import Pattern, lineshape_basis, nuisance_space
from napari_mrsi.quantitation.survey.initial_fits import N_TEST_VOXELS
from napari_mrsi.quantitation.survey.learning import AlignedVoxels

_GROUP_SIZES = (1, 2, 4, 8, 16, 32, 64)
"""The numbers of voxels over which the gains are summed, besides the sum over all voxels."""


class PeakProposal(NamedTuple):
    """A peak that the residuals suggest.

    Attributes
    ----------
    peak
        The peak's shift and shape.
    voxels
        The indices, among the screened voxels, of a few that contain the peak. The best is first.
    noise_threshold
        The fall of χ² that noise could give in these voxels. It allows for the fact that both the
        voxels and the peak were selected from many.
    is_local
        Whether most voxels have almost none of the peak, as with a lesion. Such a peak cannot be an
        ordinary error of the model, which would appear in all voxels.
    """

    peak: ExtraPeak
    voxels: NDArray[np.intp]
    noise_threshold: float
    is_local: bool


class PeakScreen:
    """The linearised model of one scan. It proposes peaks outside the ranges ``excluded_ppm``."""

    def __init__(self, fit_model: FitModel, scan_model: ScanModel, excluded_ppm: Ranges) -> None:
        assert scan_model.start_parameters is not None
        fitter = fit_model.fitter_for(scan_model)
        model = fitter.model
        self._sampling = model.sampling
        self._echo_time_s = fit_model.echo_time_s
        self._added_peaks = scan_model.extra_peaks
        self._pattern = Pattern(model)
        # Only the start of each FID is used: twice the lifetime of the expected signal.
        n_points = min(2 * len(self._pattern.times_s), model.sampling.n_points)
        self._times_s = model.times_s[:n_points]

        lines, offset_hz = _typical_lines(
            model, scan_model.start_parameters, self._pattern.linewidth_hz
        )
        self._envelope = _reference_envelope(model, lines, offset_hz, self._times_s)
        self._model_peaks = _model_peak_signals(model, lines, offset_hz, n_points)
        self._n_model_peaks = max(len(self._model_peaks) // 2, 1)  # each has two rows

        # The ridge regression removes this fraction of the data along each singular vector. Complex
        # FIDs are viewed as real vectors of twice the length.
        regressors = _linearise_model(self._pattern, lines, excluded_ppm, n_points)
        _, singular_values, vectors = np.linalg.svd(regressors.view(float), full_matrices=False)
        self._singular_vectors = np.ascontiguousarray(vectors)
        self._removed_fraction = singular_values**2 / (singular_values**2 + MIN_MODEL_ERROR)

        self._n_fft = fft.next_fast_len(2 * n_points)
        frequencies_hz = fft.fftfreq(self._n_fft, model.sampling.dwell_s)
        ppm = model.sampling.to_ppm(frequencies_hz)
        is_searched = ~within(ppm, excluded_ppm)
        if fitter.ranges_ppm:
            is_searched &= within(ppm, fitter.ranges_ppm)
        if model.sampling.nucleus_profile.metabolite_range_ppm:
            is_searched &= within(ppm, (model.sampling.nucleus_profile.metabolite_range_ppm,))
        self._bins = np.flatnonzero(is_searched)
        self._frequencies_hz = frequencies_hz[is_searched]

    def propose(self, voxels: AlignedVoxels, rejected: Sequence[ExtraPeak]) -> PeakProposal | None:
        """Return the most significant new peak in these voxels, or None if none is significant.

        ``rejected`` are earlier proposals that the fits did not confirm. Once there is one, the
        part of the residual that all voxels share is taken as an error of the model, and is
        subtracted, so that it cannot hide a small lesion. This needs at least two voxels.
        """
        if not len(self._bins):
            return None
        fids = np.ascontiguousarray(voxels.fids[:, : len(self._times_s)])
        n_voxels = len(fids)
        full_residuals = self._regress_out_model(fids)
        residuals = full_residuals
        if rejected and n_voxels > 1:
            strengths = np.sqrt(voxels.energy / voxels.energy.sum())
            residuals = residuals - np.outer(strengths, strengths @ residuals)
        noise_variance = voxels.noise_sd**2
        peak_energy = energy_of(fids) / self._n_model_peaks

        shapes = self._trial_shapes()
        is_untried = self._is_untried(rejected)
        n_trials = len(shapes) * len(self._bins)
        group_sizes = [size for size in _GROUP_SIZES if size < n_voxels] + [n_voxels]
        thresholds = np.array(
            [chi2_threshold(n_trials * comb(n_voxels, size), size) for size in group_sizes]
        )

        best_excess, proposal = 0.0, None
        for shape in shapes:
            gains = self._gains(residuals, noise_variance, peak_energy, shape) * is_untried
            cumulative_gains = np.cumsum(np.sort(gains, axis=0)[::-1], axis=0)
            excess = cumulative_gains[np.subtract(group_sizes, 1)] - thresholds[:, None]
            if not excess.max() > best_excess:
                continue
            best_excess = excess.max()
            group_index, bin_index = np.unravel_index(excess.argmax(), excess.shape)

            # Only a few voxels, spread evenly over the group's ranking, will be fitted.
            group = np.argsort(-gains[:, bin_index])[: group_sizes[group_index]]
            test_voxels = group[:: ceil(len(group) / N_TEST_VOXELS)]
            # They get their part of the group's threshold. A fitted peak also has a free shift and
            # linewidth, so the threshold is at least that of two parameters per voxel.
            noise_threshold = max(
                thresholds[group_index] * len(test_voxels) / len(group),
                chi2_threshold(n_trials, 2 * len(test_voxels)),
            )

            voxel_gains = gains[:, bin_index]
            if rejected:  # whether the peak is local must be judged before the subtraction
                full_gains = self._gains(full_residuals, noise_variance, peak_energy, shape)
                voxel_gains = full_gains[:, bin_index]
            is_local = np.median(voxel_gains) < MINOR_FRACTION * np.mean(voxel_gains[test_voxels])

            frequency_hz = self._refine_frequency(gains[group], int(bin_index))
            peak = shape._replace(ppm=float(self._sampling.to_ppm(frequency_hz)))
            proposal = PeakProposal(peak, test_voxels, noise_threshold, is_local)
        return proposal

    def _regress_out_model(self, fids: NDArray) -> NDArray:
        """Return the residuals of FIDs (voxel, time) after the ridge regression."""
        coefficients = fids.view(float) @ self._singular_vectors.T * self._removed_fraction
        return np.asarray(fids - (coefficients @ self._singular_vectors).view(complex))

    def _is_untried(self, rejected: Sequence[ExtraPeak]) -> NDArray[np.bool_]:
        """Return whether each bin is over half a linewidth from all added and rejected peaks."""
        tried_ppm = np.array([peak.ppm for peak in (*self._added_peaks, *rejected)])
        distances_hz = np.abs(self._frequencies_hz - self._sampling.to_hz(tried_ppm)[:, None])
        return np.asarray((distances_hz > self._pattern.linewidth_hz / 2).all(axis=0))

    def _trial_shapes(self) -> list[ExtraPeak]:
        """Return a singlet and a wider singlet; for ¹H, also a methyl group's doublet and triplet.

        All of them lie at the centre of the spectrum.
        """
        singlet = ExtraPeak(self._sampling.centre_ppm)
        shapes = [singlet, singlet._replace(extra_linewidth_hz=self._pattern.linewidth_hz)]
        if self._sampling.nucleus_profile.has_shared_linewidths:
            shapes.append(singlet._replace(couplings_hz=(METHYL_COUPLING_HZ,)))
            shapes.append(singlet._replace(couplings_hz=(METHYL_COUPLING_HZ, METHYL_COUPLING_HZ)))
        return shapes

    def _gains(
        self, residuals: NDArray, noise_variance: Floats, peak_energy: Floats, shape: ExtraPeak
    ) -> Floats:
        """Return the fall of χ² (voxel, bin) that a positive peak of this shape would bring.

        The gain is the squared correlation with the residual, divided by the variance that this
        correlation has if the peak is absent. That variance has two parts: the noise, and the small
        part of the model's own peaks that the ridge regression leaves. ``peak_energy`` (voxel,)
        is the typical energy of one of the model's peaks, and ``noise_variance`` is that of the
        real part. The gain is zero where the trial peak resembles one of the model's peaks.
        """
        signal = shape.fid(self._sampling, self._times_s, self._echo_time_s) * self._envelope
        overlaps = self._correlate(self._singular_vectors.view(complex), signal).real ** 2
        removed = self._removed_fraction
        noise_part = energy_of(signal) - (removed * (2 - removed)) @ overlaps
        model_part = MIN_MODEL_ERROR * (removed * (1 - removed)) @ overlaps
        variance = np.outer(noise_variance, noise_part) + np.outer(peak_energy, model_part)

        # A trial peak that resembles one of the model's peaks, in any phase, would only replace it.
        similarity = power_of(self._correlate(self._model_peaks, signal)).max(axis=0, initial=0)
        is_distinct = similarity < MIN_RIVAL_FRACTION * energy_of(signal)
        return np.maximum(self._correlate(residuals, signal).real, 0) ** 2 * is_distinct / variance

    def _correlate(self, fids: NDArray, signal: NDArray) -> NDArray:
        """Return the inner products (FID, bin) of FIDs with a signal at each bin's frequency."""
        spectra = fft.fft((fids * signal.conj()).astype(np.complex64), self._n_fft)[:, self._bins]
        # The FFT counts time from the first point, and the signal counts it from the excitation.
        return spectra * np.exp(-2j * np.pi * self._frequencies_hz * self._times_s[0])

    def _refine_frequency(self, gains: Floats, bin_index: int) -> float:
        """Return the mean frequency of a bin and its two neighbours, weighted by squared gain."""
        bin_width_hz = self._sampling.bandwidth_hz / self._n_fft
        distances_hz = np.abs(self._frequencies_hz - self._frequencies_hz[bin_index])
        is_near = distances_hz < 1.5 * bin_width_hz
        weights = gains[:, is_near].sum(axis=0) ** 2
        return float(np.average(self._frequencies_hz[is_near], weights=weights))


def _typical_lines(model: LineModel, theta: Floats, linewidth_hz: float) -> tuple[Floats, float]:
    """Return the table of lines of the scan's mean spectrum, and their median offset in Hz.

    ``theta`` is the fit of that mean. A line that is more than a linewidth from its expected
    frequency is put back there, because it may have been fitted to the very peak that is missing.
    """
    lines = model.lines(theta)
    expected_hz = model.lines(model.start)[FREQUENCY]
    is_metabolite = model.metabolite_of_line != BASELINE
    offset_hz = np.median((lines[FREQUENCY] - expected_hz)[is_metabolite])
    has_strayed = is_metabolite & (
        np.abs(lines[FREQUENCY] - expected_hz - offset_hz) > linewidth_hz
    )
    lines[FREQUENCY, has_strayed] = expected_hz[has_strayed] + offset_hz
    return lines, offset_hz


def _reference_envelope(
    model: LineModel, lines: Floats, offset_hz: float, times_s: Floats
) -> NDArray:
    """Return the factor (time,) that gives a trial peak the scan's offset, phase and decay.

    The decay is that of the reference peak.
    """
    reference_line = np.argmax(model.metabolite_of_line == model.reference_index)
    decay_rate = lines[DAMPING, reference_line] + lines[GAUSS, reference_line] * times_s
    phase = np.median(lines[PHASE, model.metabolite_of_line != BASELINE])
    return np.asarray(np.exp(1j * phase + (2j * np.pi * offset_hz - decay_rate) * times_s))


def _amplitude_matrix(model: LineModel) -> Floats:
    """Return each line's amplitude per unit of each free amplitude, as (amplitude, line).

    The *multiplet baseline* is left out. It consists of the baseline peaks of a ¹H list of peaks
    that roughly represent coupled metabolites.
    """
    return np.asarray(
        model.table_derivative[AMPLITUDE][:, model.parameter_kind == AMPLITUDE].T
        * ~model.is_multiplet_baseline
    )


def _with_unit_amplitudes(lines: Floats) -> Floats:
    """Return a copy of a table of lines in which every amplitude is 1."""
    unit_lines = lines.copy()
    unit_lines[AMPLITUDE] = 1.0
    return unit_lines


def _model_peak_signals(
    model: LineModel, lines: Floats, offset_hz: float, n_points: int
) -> NDArray:
    """Return the normalised FIDs of the model's peaks, other than macromolecules and lipids.

    Each peak has two rows: one at its fitted frequency, and one at its expected frequency. A new
    peak must differ from both, so that it cannot displace one of the model's peaks.
    """
    is_sharp = ~np.isin(model.metabolite_of_line, molecule_indices(model.names, "MM", "Lip"))
    # This mask is (peak, line).
    is_in_peak = model.peak_of_line == np.unique(model.peak_of_line[is_sharp])[:, None]
    line_weights = is_in_peak * _amplitude_matrix(model).sum(axis=0)

    as_fitted = _with_unit_amplitudes(lines)
    as_expected = _with_unit_amplitudes(lines)
    as_expected[FREQUENCY] = model.lines(model.start)[FREQUENCY] + offset_hz
    signals = [
        line_weights @ model.line_fids(table, n_points) for table in (as_fitted, as_expected)
    ]
    return _normalise(np.vstack(signals))


def _linearise_model(
    pattern: Pattern, lines: Floats, excluded_ppm: Ranges, n_points: int
) -> NDArray:
    """Return the regressors (regressor, time) whose real combinations approximate the model."""
    model = pattern.model
    is_metabolite_line = model.metabolite_of_line != BASELINE
    whole_signal = model.line_fids(lines, n_points)[is_metabolite_line].sum(axis=0)
    unit_signals = model.line_fids(_with_unit_amplitudes(lines), n_points)
    signals = _normalise(_amplitude_matrix(model) @ unit_signals)
    lifetimes = np.arange(n_points) / len(pattern.times_s)

    # The signals have real amplitudes. These further regressors may have any phase.
    of_any_phase = np.vstack(
        [
            _normalise(whole_signal) * lineshape_basis(pattern, n_points),  # a common lineshape
            signals * lifetimes / np.pi,  # small changes of each signal's shift and linewidth
            nuisance_space(model, excluded_ppm, n_points).T,  # anything in the excluded ranges
            np.eye(pattern.hump_points, n_points),  # broad humps, which fill the first points
        ]
    )
    return np.vstack([signals, of_any_phase, 1j * of_any_phase])


def _normalise(fids: NDArray) -> NDArray:
    """Return the FIDs scaled to unit norm."""
    return fids / (np.linalg.norm(fids, axis=-1, keepdims=True) + 1e-300)
