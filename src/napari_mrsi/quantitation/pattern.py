"""Find a voxel's frequency offset and phase by matching the model's whole pattern of peaks.

The *pattern* is the spectrum that the prior knowledge or the basis set leads us to expect. The true
amplitudes are unknown, so they are treated as random: they scatter about the model's starting
values, widely enough that any metabolite may vanish or dominate. The leading principal components
uₖ(t) of these random spectra describe what a voxel can look like.

For a FID y(t) and a trial frequency offset f, the *matched energy* is

    E(f) = max over φ of  Σₖ wₖ Re(cₖ exp(-iφ))²,    cₖ = Σₜ conj(uₖ(t)) exp(-2πi f t) y(t).

This is the energy that the components explain with real coefficients and one common phase φ. The
weights wₖ, between 0 and 1, make the minor components count less. The best *match* is the f and φ
with the largest E. No single peak has a special role, so a spectrum is found even if its reference
peak is absent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    LineModel,
    voigt_linewidth_hz,
)
from napari_mrsi.model.names import is_extra_peak, molecule_of
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.fat_shapes import FatFilter
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import LIFETIME_ENERGY_FRACTION, chi2_threshold

MIN_MATCH_CHI2 = chi2_threshold(n_trials=60, degrees_of_freedom=6)
"""The smallest matched energy, over the noise variance, that counts as a signal: about 32. The
variance is that of the real part of one point. Noise alone reaches this level, somewhere in a
search, in about one voxel of a thousand."""
MAX_CANDIDATE_OFFSETS = 3
"""The largest number of candidate offsets that the survey proposes for a voxel. Several offsets
are needed because in a tumour with no NAA, choline can be mistaken for creatine, and creatine for
choline. A voxel's fit searches the restart range for a rival at most this value minus one times. It
also uses this value as the number of trials when it tests whether one rival clearly beats another.
"""

_MAX_COMPONENTS = 8
"""The largest number of principal components that describe the pattern."""
_MIN_POINTS = 32
"""The smallest number of points that are matched, however fast the pattern decays."""
_SEARCH_STEP_LINEWIDTHS = 0.4
"""The largest step between two trial offsets, in units of `Pattern.linewidth_hz`."""
_AMPLITUDE_RELATIVE_SD = 0.6
"""The SD of a metabolite's random amplitude, relative to its starting amplitude."""
_MIN_RELATIVE_NORM = 0.35
"""A weak metabolite's amplitude is given the SD that it would have if the norm of its signal were
this fraction of the strongest metabolite's norm."""
_LESION_FACTOR = 3
"""That minimum is this many times larger for a metabolite that may dominate a lesion."""
_HALF_WEIGHT_POWER = 0.02
"""A component with this fraction of the first component's power gets the weight 1/2."""

_FAT_PPM = (0.7, 1.6)
_MAX_FAT_ENERGY_RATIO = 0.3
"""Before matching, the signal in `_FAT_PPM` is attenuated to at most this fraction of the other
signals' energy. This is done only for a model with the trait ``downweights_lipids``."""
_MAX_MOBILE_ENERGY_RATIO = 0.1
"""The same limit for a mobile peak, whose shift depends on pH (Pi; `model` calls it *moving*). Such
a peak gives no information on the offset, and could be mistaken for any other peak."""

_NUISANCE_DAMPINGS_PER_S = np.array([2.0, 15.0, 60.0])
"""The decay rates of the lines that represent an unwanted signal in a range of ppm."""


class Match(NamedTuple):
    """Where the pattern matches a set of voxels. Each array has one value per voxel.

    Attributes
    ----------
    offset_hz, phase
        The frequency offset and the phase (in radians) of the voxel relative to the pattern.
    energy
        The matched energy. For pure noise, this energy divided by the noise variance (of the real
        part) is distributed roughly as χ² with 6 degrees of freedom.
    """

    offset_hz: Floats
    phase: Floats
    energy: Floats

    def take(self, index: slice | NDArray) -> "Match":
        """Return the matches of the voxels that ``index`` selects."""
        return Match(*(values[index] for values in self))


class Pattern:
    """A model's expected spectrum, prepared for matching against FIDs (voxel, time).

    Only the points within the pattern's *lifetime* are used: the time in which 98% of its energy
    passes. Signals in the ranges ``nuisance_ppm``, such as residual water, are ignored.

    Attributes
    ----------
    times_s
        The times of the points within the lifetime.
    lines
        (5, line) The model's table of lines at its starting values, but with unit amplitudes. Lines
        that are narrower than two spectral bins have been widened.
    signals
        (line, time) The FID of each of these lines.
    linewidth_hz
        The typical linewidth, which sets the step of a search.
    resolution_hz
        Two matches that are closer together than this count as the same match.
    hump_points
        A signal that decays within this number of points is a broad hump, and not a peak.
    """

    def __init__(self, model: LineModel, nuisance_ppm: Ranges = ()) -> None:
        self.model = model
        self.lines = model.lines(model.start)
        self._amplitudes = np.where(
            model.metabolite_of_line == BASELINE, 0.0, self.lines[AMPLITUDE]
        )
        if not self._amplitudes.any():
            self._amplitudes = (model.metabolite_of_line != BASELINE).astype(float)
        self.lines[AMPLITUDE] = 1.0

        # Lines that start far too narrow would match nothing between two steps of the search, so
        # every line is made at least two spectral bins wide.
        min_decay_rate = 2 * np.pi / (model.sampling.n_points * model.sampling.dwell_s)
        decay_rates = np.pi * voigt_linewidth_hz(self.lines[DAMPING], self.lines[GAUSS])
        self.lines[DAMPING] += np.maximum(min_decay_rate - decay_rates, 0)

        signals = model.line_fids(self.lines)
        n_points = _count_lifetime_points(signals, self._amplitudes)
        self.times_s = model.times_s[:n_points]
        self.signals = signals[:, :n_points]
        # A Lorentzian line of width w loses 98% of its energy in the time 0.62 / w.
        self.linewidth_hz = 0.62 / (n_points * model.sampling.dwell_s)
        self.resolution_hz = 1.5 * self.linewidth_hz
        self.hump_points = n_points // 16

        self._nuisance = nuisance_space(model, nuisance_ppm, n_points)
        self._attenuated_space, self._max_attenuated_ratio = self._find_space_to_attenuate()
        self._fat_filter = (
            None if model.scalp_fat is None else FatFilter(self.crop(model.scalp_fat.fids))
        )

        mixing, self._weights = self.principal_components(np.ones(len(signals)))
        self._conjugate_components = np.conj(mixing.T @ self.signals)
        self._shifted_components: dict[bytes, NDArray] = {}

    def _find_space_to_attenuate(self) -> tuple[NDArray | None, float]:
        """Return a basis for the signals of fat or of a mobile peak, and their energy limit.

        The basis is (time, vector) and orthonormal. It is None if nothing is to be attenuated.
        """
        model = self.model
        mobile_ppm = model.sampling.nucleus_profile.moving_peak_range_ppm
        if model.traits.downweights_lipids:
            range_ppm, max_energy_ratio = _FAT_PPM, _MAX_FAT_ENERGY_RATIO
        elif model.soft_constraints and mobile_ppm:
            range_ppm, max_energy_ratio = mobile_ppm, _MAX_MOBILE_ENERGY_RATIO
        else:
            return None, 0.0

        space = self.crop(nuisance_space(model, (range_ppm,), len(self.times_s)).T)
        vectors, singular_values, _ = np.linalg.svd(space.T, full_matrices=False)
        # Directions that `crop` has already removed have a singular value near zero.
        return vectors[:, singular_values > 0.1], max_energy_ratio

    def principal_components(self, line_phasors: NDArray) -> tuple[NDArray, Floats]:
        """Return the components uₖ as mixtures of the lines, and their weights wₖ.

        Each line is first multiplied by its factor in ``line_phasors`` (..., line), which is how a
        trial delay is applied. The mixtures are (..., line, component), and give orthonormal
        signals. The weights are (..., component).
        """
        gram = self.signals.conj() @ self.signals.T
        metabolite_lines = (self.model.membership * self._amplitudes).T  # (line, metabolite)
        norms = np.sqrt(np.einsum("lm,lk,km->m", metabolite_lines, gram.real, metabolite_lines))

        # A random spectrum is the mean spectrum (the first column) plus an independent deviation of
        # each metabolite (the other columns).
        boost = np.divide(
            _MIN_RELATIVE_NORM * norms.max(), norms, out=np.zeros_like(norms), where=norms > 0
        )
        boost *= np.where(_may_dominate_a_lesion(self.model), _LESION_FACTOR, 1)
        deviations = metabolite_lines * _AMPLITUDE_RELATIVE_SD * np.maximum(boost, 1)
        columns = line_phasors[..., None] * np.column_stack([self._amplitudes, deviations])

        # eigh sorts in ascending order, so the leading components are the last ones, reversed.
        power, vectors = np.linalg.eigh((columns.conj().swapaxes(-1, -2) @ gram @ columns).real)
        leading = slice(None, -1 - min(_MAX_COMPONENTS, len(norms)), -1)
        power = np.maximum(power[..., leading], 1e-12 * power[..., -1:])
        # Each component gets the sign with which the mean spectrum enters it positively.
        vectors = vectors[..., leading] * np.where(vectors[..., :1, leading] < 0, -1, 1)
        weights = power / (power + _HALF_WEIGHT_POWER * power[..., :1])
        return columns @ (vectors / np.sqrt(power)[..., None, :]), weights

    def offsets(self, low_hz: float, high_hz: float) -> Floats:
        """Return evenly spaced trial offsets for a search between two limits."""
        n_steps = int(np.ceil((high_hz - low_hz) / (_SEARCH_STEP_LINEWIDTHS * self.linewidth_hz)))
        return np.linspace(low_hz, high_hz, n_steps + 1)

    def crop(self, fids: NDArray) -> NDArray:
        """Return the FIDs cut to the pattern's lifetime, with nuisance signals projected out."""
        cropped = fids[:, : len(self.times_s)]
        if not self._nuisance.size:
            return cropped
        return cropped - (cropped @ self._nuisance.conj()) @ self._nuisance.T

    def crop_and_attenuate(self, fids: NDArray) -> NDArray:
        """Return the result of `crop`, with fat or a mobile peak attenuated.

        Either signal could otherwise be mistaken for one of the pattern's other peaks.
        """
        cropped = self.crop(fids)
        if self._fat_filter is not None:
            cropped = self._fat_filter(cropped)
        if self._attenuated_space is None:
            return cropped

        coefficients = cropped @ self._attenuated_space.conj()
        unwanted_energy = np.vecdot(coefficients, coefficients).real
        other_energy = np.vecdot(cropped, cropped).real - unwanted_energy
        allowed_energy = self._max_attenuated_ratio * other_energy
        attenuation = np.sqrt(np.clip(allowed_energy / (unwanted_energy + 1e-300), 0, 1))
        return cropped - ((1 - attenuation)[:, None] * coefficients) @ self._attenuated_space.T

    def excess_energy_sds(self, fids: NDArray, noise_sd: Floats) -> Floats:
        """Return by how many SDs the energy at the start of each FID exceeds that of noise.

        This detects any signal, whether or not it resembles the pattern. The energy is summed over
        the pattern's lifetime. ``noise_sd`` (voxel,) is the SD of the real part of one point.
        """
        n_points = len(self.times_s)
        # The first term is the scatter of the noise's energy; the second is the error of noise_sd.
        relative_sd = np.sqrt(1 / n_points + 0.03)
        noise_energy = 2 * n_points * noise_sd**2
        return (energy_of(self.crop(fids)) / noise_energy - 1) / relative_sd

    def project(self, fids: NDArray, conjugate_signals: NDArray, offsets_hz: Floats) -> NDArray:
        """Return the inner products (voxel, signal, offset) of FIDs with signals at each offset.

        ``conjugate_signals`` (signal, time) are the complex conjugates of the signals at zero
        offset. The FIDs first pass through `crop_and_attenuate`.
        """
        products = self.crop_and_attenuate(fids)[:, None, :] * conjugate_signals
        ramps = phase_ramps(-offsets_hz, np.zeros(len(offsets_hz)), self.times_s)
        return (products.reshape(-1, len(self.times_s)) @ ramps.T).reshape(*products.shape[:2], -1)

    def energies(self, fids: NDArray, offsets_hz: Floats) -> Floats:
        """Return the matched energy (voxel, offset) at each trial offset."""
        return matched_energy(self._coefficients(fids, offsets_hz), self._weights[:, None], axis=1)

    def _coefficients(self, fids: NDArray, offsets_hz: Floats) -> NDArray:
        """Return the inner products cₖ with the components, as (voxel, component, offset)."""
        components = self._conjugate_components
        if len(fids) < len(offsets_hz):
            return self.project(fids, components, offsets_hz)

        # Every block of a grid uses the same offsets, so the shifted components are cached.
        key = offsets_hz.tobytes()
        if key not in self._shifted_components:
            ramps = phase_ramps(-offsets_hz, np.zeros(len(offsets_hz)), self.times_s)
            shifted = components[:, None] * ramps
            self._shifted_components[key] = shifted.reshape(-1, ramps.shape[1]).T
        coefficients = self.crop_and_attenuate(fids) @ self._shifted_components[key]
        return coefficients.reshape(len(fids), -1, len(offsets_hz))

    def match(self, fids: NDArray, offsets_hz: Floats, avoid_hz: Floats | None = None) -> Match:
        """Return each voxel's best match within the range of the trial offsets.

        With ``avoid_hz`` (voxel, any number), matches within `resolution_hz` of those offsets are
        excluded. If that excludes every trial offset, the match is at the first trial offset.
        """
        energies = self.energies(fids, offsets_hz)
        allowed_energies = energies
        if avoid_hz is not None:
            is_far = np.abs(offsets_hz - avoid_hz[..., None]).min(axis=1) > self.resolution_hz
            allowed_energies = np.where(is_far, energies, -1.0)
        best_index = allowed_energies.argmax(axis=1)
        return self.match_at(fids, interpolate_maximum(offsets_hz, energies, best_index))

    def candidates(self, fids: NDArray, offsets_hz: Floats) -> Match:
        """Return each voxel's best few distinct matches, with the best match first.

        The arrays of the result are (`MAX_CANDIDATE_OFFSETS`, voxel). The energy is zero where a
        voxel has no further local maximum.
        """
        coefficients = self._coefficients(fids, offsets_hz)
        energies = matched_energy(coefficients, self._weights[:, None], axis=1)
        maxima = energies * is_local_maximum(energies)  # zero away from the local maxima
        voxels = np.arange(len(fids))

        matches = []
        for _ in range(MAX_CANDIDATE_OFFSETS):
            best_index = maxima.argmax(axis=1)
            offset_hz = interpolate_maximum(offsets_hz, energies, best_index)
            phase = self._best_phase(coefficients[voxels, :, best_index])
            matches.append((offset_hz, phase, maxima[voxels, best_index]))
            is_distinct = np.abs(offsets_hz - offset_hz[:, None]) > self.resolution_hz
            maxima *= is_distinct
        return Match(*np.swapaxes(matches, 0, 1))

    def match_at(self, fids: NDArray, offset_hz: Floats) -> Match:
        """Return each voxel's match at a fixed offset (voxel,), with the best phase there."""
        ramps = phase_ramps(-offset_hz, np.zeros(len(fids)), self.times_s)
        coefficients = (self.crop_and_attenuate(fids) * ramps) @ self._conjugate_components.T
        energy = matched_energy(coefficients, self._weights, axis=1)
        return Match(offset_hz, self._best_phase(coefficients), energy)

    def _best_phase(self, coefficients: NDArray) -> Floats:
        """Return the φ that maximises the matched energy, for cₖ of shape (voxel, component).

        φ and φ + π match equally well. The one that makes the first component positive is chosen.
        """
        phase = np.angle(coefficients**2 @ self._weights) / 2
        is_inverted = (coefficients[:, 0] * np.exp(-1j * phase)).real < 0
        return phase + np.where(is_inverted, np.pi, 0.0)


def _count_lifetime_points(signals: NDArray, amplitudes: Floats) -> int:
    """Return the number of points in the lifetime of lines (line, time) with these amplitudes."""
    cumulative_energy = np.cumsum(amplitudes**2 @ np.abs(signals) ** 2)
    lifetime_energy = LIFETIME_ENERGY_FRACTION * cumulative_energy[-1]
    n_points = int(np.searchsorted(cumulative_energy, lifetime_energy))
    return min(max(n_points, _MIN_POINTS), len(cumulative_energy))


def _may_dominate_a_lesion(model: LineModel) -> list[bool]:
    """Return, for each metabolite, whether its amplitude must be allowed to vary more widely.

    That holds for the extra peaks that the survey has added. It also holds for the cholines of a
    basis set, which would otherwise be lost among its many signals.
    """
    cholines = () if model.templates is None else ("GPC", "PCh", "Cho", "tCho")
    return [is_extra_peak(name) or molecule_of(name) in cholines for name in model.names]


def matched_energy(coefficients: NDArray, weights: Floats, axis: int) -> Floats:
    """Return the maximum over φ of ``Σₖ wₖ Re(cₖ exp(-iφ))²``, where k runs along ``axis``.

    The maximum has the closed form ``(Σ wₖ |cₖ|² + |Σ wₖ cₖ²|) / 2``.
    """
    weighted = np.moveaxis(weights * coefficients, axis, -1)
    coefficients = np.moveaxis(coefficients, axis, -1)
    return (
        np.vecdot(weighted, coefficients).real + np.abs(np.vecdot(weighted.conj(), coefficients))
    ) / 2


def is_local_maximum(values: Floats) -> NDArray[np.bool_]:
    """Return whether each non-negative value is at least as large as its neighbours in its row."""
    padded = np.pad(values, ((0, 0), (1, 1)))
    return (values >= padded[:, :-2]) & (values >= padded[:, 2:])


def interpolate_maximum(grid: Floats, values: Floats, best_index: NDArray[np.intp]) -> Floats:
    """Return the position of each row's maximum, refined by a parabola through three points.

    ``values`` is (row, position) on the evenly spaced ``grid``, and ``best_index`` is the index of
    the maximum in each row. A maximum at either end of the grid is not refined.
    """
    if len(grid) < 3:
        return grid[best_index]
    rows = np.arange(len(values))
    middle = np.clip(best_index, 1, len(grid) - 2)
    before, centre, after = (values[rows, middle + step] for step in (-1, 0, 1))
    curvature = 2 * centre - before - after
    shift = np.divide(after - before, 2 * curvature, out=np.zeros(len(values)), where=curvature > 0)
    shift = np.where(best_index == middle, np.clip(shift, -1, 1), 0)
    return grid[best_index] + shift * (grid[1] - grid[0])


def phase_ramps(offset_hz: Floats, phase: Floats, times_s: Floats) -> NDArray:
    """Return ``exp(i·phase + 2πi·offset·t)`` as (offset, time).

    Multiplying a FID by a row of the result applies that frequency offset and phase.
    """
    # Each ramp is an undamped line of unit amplitude, which `sum_lines` computes quickly.
    lines = np.zeros((len(offset_hz), 5, 1))
    lines[:, AMPLITUDE] = 1.0
    lines[:, FREQUENCY, 0] = offset_hz
    lines[:, PHASE, 0] = phase
    return sum_lines(lines, times_s)


def lineshape_basis(pattern: Pattern, n_points: int) -> Floats:
    """Return nine slow cosines (function, time), which describe smooth changes of lineshape.

    A FID that is multiplied by a combination of the cosines changes the shape of all its lines in
    the same way. The first cosine is constant, and the last has two cycles in the pattern's
    lifetime. After two lifetimes, all of them stay constant.
    """
    lifetimes = np.minimum(np.arange(n_points) / len(pattern.times_s), 2)
    return np.cos(np.pi / 2 * np.outer(np.arange(9), lifetimes))


def nuisance_space(model: LineModel, ranges_ppm: Ranges, n_points: int) -> NDArray:
    """Return an orthonormal basis (time, vector) for the signals that are to be ignored.

    These are lines of moderate width anywhere within ``ranges_ppm``. For a fitter that models a
    fast-decaying background, they also include the first points, where that background would bias
    the offset.
    """
    sampling = model.sampling
    n_background = min(round(model.traits.background_s / sampling.dwell_s), n_points // 4)
    return _cached_nuisance_space(sampling, tuple(map(tuple, ranges_ppm)), n_points, n_background)


@lru_cache(maxsize=32)
def _cached_nuisance_space(
    sampling: Sampling, ranges_ppm: Ranges, n_points: int, n_background: int
) -> NDArray:
    """Return the basis of `nuisance_space`, for arguments that can be hashed."""
    times_s = sampling.times_s()[:n_points]
    first_points = np.eye(n_points, n_background, dtype=complex)
    if not ranges_ppm:
        return first_points

    # Fill each range with lines, about two per spectral bin and at most 200, at each decay rate.
    columns = []
    for range_ppm in ranges_ppm:
        low_hz, high_hz = map(sampling.to_hz, range_ppm)
        n_frequencies = min(int(2 * (high_hz - low_hz) * times_s[-1]) + 4, 200)
        frequencies_hz = np.linspace(low_hz, high_hz, n_frequencies)
        rates = np.add.outer(2j * np.pi * frequencies_hz, -_NUISANCE_DAMPINGS_PER_S).ravel()
        columns.append(np.exp(np.outer(times_s, rates)))

    vectors, singular_values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-3 * singular_values[0])
    vectors = vectors[:, : min(rank, n_points // 2)]
    if not n_background:
        return vectors
    return np.linalg.qr(np.hstack([first_points, vectors]))[0]
