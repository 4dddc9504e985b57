"""Finding a voxel's frequency offset and phase, by matching the model's whole pattern.

The metabolites' amplitudes are taken as random: about the model's starting values, but each free
to vanish or to dominate. The score of an offset is then the energy that the leading components of
that distribution capture, with real coefficients under one phase. The tallest peak has no special
part, so a spectrum is found also where its reference is absent.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, DAMPING, FREQUENCY, GAUSS, PHASE, LineModel
from napari_mrsi.model.molecule_names import is_extra_peak, molecule_of
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.model.widths import full_width_hz
from napari_mrsi.processing.fat_shapes import FatFilter
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import LIVED, beyond_chance

_COMPONENTS = 8
SIGNAL = beyond_chance(tried=60, freedom=6)
"""The match's energy over the noise's variance that noise does not give at any offset: 32."""
CANDIDATES = 3
"""The most offsets that are proposed for a voxel. In a tumour with no NAA, choline can pass for
creatine, and creatine for choline."""
_FAT_PPM, _MOST_FAT = (0.7, 1.6), 0.3
"""Fat is turned down to this share of the other signals' energy."""
_MOST_MOBILE = 0.1
"""Likewise a peak that wanders: it says nothing of the offset, and could pass for any other."""


class Match(NamedTuple):
    """For each voxel; ``energy`` over the noise variance is about χ² with 6 degrees of freedom."""

    offset_hz: Floats
    phase: Floats
    energy: Floats

    def take(self, which: slice | NDArray) -> "Match":
        return Match(*(values[which] for values in self))


class Pattern:
    """A model's expected spectrum, ready to be matched.

    Attributes
    ----------
    signals
        (L, time): each line at unit amplitude, for as long as the pattern lasts.
    width_hz
        The typical width of a line, which sets the step of a search.
    same_match_hz
        Two matches that lie closer than this are one.
    hump_samples
        A signal that is over within so many samples is too broad to be a peak.
    """

    def __init__(self, model: LineModel, nuisance_ppm: Ranges = ()) -> None:
        self.model = model
        self.lines = model.lines(model.start)
        self._amplitudes = np.where(model.metabolite == BASELINE, 0.0, self.lines[AMPLITUDE])
        if not self._amplitudes.any():
            self._amplitudes = (model.metabolite != BASELINE).astype(float)
        self.lines[AMPLITUDE] = 1.0
        # A start that is far too narrow would match nothing between two steps of the search.
        least = 2 * np.pi / (model.sampling.n_points * model.sampling.dwell_s)
        widths = np.pi * full_width_hz(self.lines[DAMPING], self.lines[GAUSS])
        self.lines[DAMPING] += np.maximum(least - widths, 0)
        signals = model.signals(self.lines)
        energy = np.cumsum(self._amplitudes**2 @ np.abs(signals) ** 2)
        count = min(max(int(np.searchsorted(energy, LIVED * energy[-1])), 32), len(energy))
        self.times_s = model.times_s[:count]
        self.signals = signals[:, :count]
        self.width_hz = 0.62 / (count * model.sampling.dwell_s)  # a Lorentzian's, of that length
        self.hump_samples = count // 16
        self.same_match_hz = 1.5 * self.width_hz
        self.nuisance = nuisance_space(model, nuisance_ppm, count)
        self._loud: NDArray | None = None
        loud, self._most = model.ties and model.sampling.profile.mobile_ppm, _MOST_MOBILE
        if model.traits.downweights_lipids:
            loud, self._most = _FAT_PPM, _MOST_FAT
        if loud:
            space = self.head(nuisance_space(model, (loud,), count).T)
            vectors, sizes, _ = np.linalg.svd(space.T, full_matrices=False)
            self._loud = vectors[:, sizes > 0.1]
        self._fat_filter = model.fat and FatFilter(self.head(model.fat.fids))
        mixing, self._weights = self.components(np.ones(len(signals)))
        self._shapes = np.conj(mixing.T @ self.signals)
        self._moved: dict[bytes, NDArray] = {}

    def components(self, turns: NDArray) -> tuple[NDArray, Floats]:
        """Orthonormal mixtures (..., L, K) of the lines times ``turns`` (..., L), and weights."""
        gram = self.signals.conj() @ self.signals.T
        members = (self.model.members * self._amplitudes).T
        sizes = np.sqrt(np.einsum("lm,lk,km->m", members, gram.real, members))
        floor = np.divide(0.35 * sizes.max(), sizes, out=np.zeros_like(sizes), where=sizes > 0)
        floor *= np.where(_may_fill_a_lesion(self.model), 3, 1)
        spread = np.column_stack([self._amplitudes, members * 0.6 * np.maximum(floor, 1)])
        spread = turns[..., None] * spread
        power, vectors = np.linalg.eigh((spread.conj().swapaxes(-1, -2) @ gram @ spread).real)
        kept = slice(None, -1 - min(_COMPONENTS, len(sizes)), -1)
        power = np.maximum(power[..., kept], 1e-12 * power[..., -1:])
        vectors = vectors[..., kept] * np.where(vectors[..., :1, kept] < 0, -1, 1)
        weights = power / (power + 0.02 * power[..., :1])
        return spread @ (vectors / np.sqrt(power)[..., None, :]), weights

    def offsets(self, low_hz: float, high_hz: float) -> Floats:
        """The candidates of a search."""
        steps = int(np.ceil((high_hz - low_hz) / (0.4 * self.width_hz)))
        return np.linspace(low_hz, high_hz, steps + 1)

    def head(self, fids: NDArray) -> NDArray:
        """The samples that the pattern lasts for, without what lies in the nuisance ranges."""
        head = fids[:, : len(self.times_s)]
        if not self.nuisance.size:
            return head
        return head - (head @ self.nuisance.conj()) @ self.nuisance.T

    def signal_sds(self, fids: NDArray, noise_sd: Floats) -> Floats:
        """Return by how many SDs a FID starts with more energy than noise, of any spectrum."""
        count = len(self.times_s)
        chance = np.sqrt(1 / count + 0.03)  # the second term is the noise estimate's own error
        return (energy_of(self.head(fids)) / (2 * count * noise_sd**2) - 1) / chance

    def evened(self, fids: NDArray) -> NDArray:
        """`head`, with fat or a wandering peak turned down, since it could pass for others."""
        head = self.head(fids)
        if self._fat_filter:
            head = self._fat_filter(head)
        if self._loud is None:
            return head
        loud = head @ self._loud.conj()
        own, whole = np.vecdot(loud, loud).real, np.vecdot(head, head).real
        kept = np.sqrt(np.clip(self._most * (whole - own) / (own + 1e-300), 0, 1))
        return head - ((1 - kept)[:, None] * loud) @ self._loud.T

    def project(self, fids: NDArray, shapes: NDArray, offsets_hz: Floats) -> NDArray:
        """(voxel, shape, offset): inner products with conjugated shapes moved by each offset."""
        products = self.evened(fids)[:, None, :] * shapes
        ramps = rotations(-offsets_hz, np.zeros(len(offsets_hz)), self.times_s)
        return (products.reshape(-1, len(self.times_s)) @ ramps.T).reshape(*products.shape[:2], -1)

    def scores(self, fids: NDArray, offsets_hz: Floats) -> Floats:
        """(voxel, offset): the captured energy."""
        return captured(self._inner_products(fids, offsets_hz), self._weights[:, None], 1)

    def _inner_products(self, fids: NDArray, offsets_hz: Floats) -> NDArray:
        """Return (voxel, component, offset)."""
        if len(fids) < len(offsets_hz):
            return self.project(fids, self._shapes, offsets_hz)
        key = offsets_hz.tobytes()  # every block of a grid asks for the same offsets
        if key not in self._moved:
            ramps = rotations(-offsets_hz, np.zeros(len(offsets_hz)), self.times_s)
            self._moved[key] = (self._shapes[:, None] * ramps).reshape(-1, ramps.shape[1]).T
        return (self.evened(fids) @ self._moved[key]).reshape(len(fids), -1, len(offsets_hz))

    def match(self, fids: NDArray, offsets_hz: Floats, avoid_hz: Floats | None = None) -> Match:
        """The best offset and phase; with ``avoid_hz`` (n, any), the best well away from those."""
        scores = self.scores(fids, offsets_hz)
        allowed = scores
        if avoid_hz is not None:
            far = np.abs(offsets_hz - avoid_hz[..., None]).min(axis=1) > self.same_match_hz
            allowed = np.where(far, scores, -1.0)
        return self.match_at(fids, summit(offsets_hz, scores, allowed.argmax(axis=1)))

    def candidates(self, fids: NDArray, offsets_hz: Floats) -> Match:
        """Return the best matches that lie apart, as (`CANDIDATES`, n) with the best first."""
        inner, voxels = self._inner_products(fids, offsets_hz), np.arange(len(fids))
        scores = captured(inner, self._weights[:, None], 1)
        tops, matches = scores * is_summit(scores), []
        for _ in range(CANDIDATES):
            best = tops.argmax(axis=1)
            offset_hz = summit(offsets_hz, scores, best)
            matches.append((offset_hz, self._phase(inner[voxels, :, best]), tops[voxels, best]))
            tops *= np.abs(offsets_hz - offset_hz[:, None]) > self.same_match_hz
        return Match(*np.swapaxes(matches, 0, 1))

    def match_at(self, fids: NDArray, offset_hz: Floats) -> Match:
        """The best phase at each voxel's given offset."""
        ramps = rotations(-offset_hz, np.zeros(len(fids)), self.times_s)
        inner = (self.evened(fids) * ramps) @ self._shapes.T
        return Match(offset_hz, self._phase(inner), captured(inner, self._weights, 1))

    def _phase(self, inner: NDArray) -> Floats:
        """Return the best phase for products (n, component), with the first component upright."""
        phase = np.angle(inner**2 @ self._weights) / 2
        return phase + np.pi * ((inner[:, 0] * np.exp(-1j * phase)).real < 0)


def _may_fill_a_lesion(model: LineModel) -> list[bool]:
    """Return the metabolites that need more room: added peaks, and a basis's cholines, which would
    be lost among its many signals."""
    cholines = () if model.templates is None else ("GPC", "PCh", "Cho", "tCho")
    return [is_extra_peak(name) or molecule_of(name) in cholines for name in model.names]


def captured(inner: NDArray, weights: Floats, axis: int) -> Floats:
    """The largest ``Σ weight · Re(inner · exp(-iφ))²`` over φ."""
    weighted = weights * inner
    weighted, inner = np.moveaxis(weighted, axis, -1), np.moveaxis(inner, axis, -1)
    return (np.vecdot(weighted, inner).real + np.abs(np.vecdot(weighted.conj(), inner))) / 2


def is_summit(scores: Floats) -> NDArray[np.bool_]:
    """Return where each row has a local maximum."""
    padded = np.pad(scores, ((0, 0), (1, 1)))
    return (scores >= padded[:, :-2]) & (scores >= padded[:, 2:])


def summit(axis: Floats, values: Floats, best: NDArray[np.intp]) -> Floats:
    """Where the parabola through each row's best value and its neighbours peaks."""
    if len(axis) < 3:
        return axis[best]
    middle = np.clip(best, 1, len(axis) - 2)
    left, centre, right = (values[np.arange(len(values)), middle + i] for i in (-1, 0, 1))
    bend = 2 * centre - left - right
    move = np.divide(right - left, 2 * bend, out=np.zeros(len(values)), where=bend > 0)
    return axis[best] + np.where(best == middle, np.clip(move, -1, 1), 0) * (axis[1] - axis[0])


def rotations(offset_hz: Floats, phase: Floats, times_s: Floats) -> NDArray:
    """(n, time): ``exp(i·phase + 2πi·offset·t)``."""
    lines = np.zeros((len(offset_hz), 5, 1))
    lines[:, AMPLITUDE], lines[:, FREQUENCY, 0], lines[:, PHASE, 0] = 1.0, offset_hz, phase
    return sum_lines(lines, times_s)


def lineshape_changes(pattern: Pattern, count: int) -> Floats:
    """Return (function, time): cosines that turn by up to two cycles while the pattern lasts."""
    lifetimes = np.minimum(np.arange(count) / len(pattern.times_s), 2)
    return np.cos(np.pi / 2 * np.outer(np.arange(9), lifetimes))


def nuisance_space(model: LineModel, ranges_ppm: Ranges, count: int) -> NDArray:
    """(count, K): orthonormal columns that span lines of modest width within the ranges, and the
    first samples, in which the fitter's background would drag the offset."""
    n_background = min(round(model.traits.background_s / model.sampling.dwell_s), count // 4)
    return _nuisance_space(model.sampling, tuple(map(tuple, ranges_ppm)), count, n_background)


@lru_cache(maxsize=8)
def _nuisance_space(
    sampling: Sampling, ranges_ppm: Ranges, count: int, n_background: int
) -> NDArray:
    times = sampling.times_s()[:count]
    background = np.eye(count, n_background, dtype=complex)
    if not ranges_ppm:
        return background
    columns = []
    for low, high in (map(sampling.to_hz, pair) for pair in ranges_ppm):
        frequencies = np.linspace(low, high, min(int(2 * (high - low) * times[-1]) + 4, 200))
        rates = np.add.outer(2j * np.pi * frequencies, [-2.0, -15.0, -60.0]).ravel()
        columns.append(np.exp(np.outer(times, rates)))
    vectors, sizes, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    vectors = vectors[:, : min(np.count_nonzero(sizes > 1e-3 * sizes[0]), count // 2)]
    return np.linalg.qr(np.hstack([background, vectors]))[0] if n_background else vectors
