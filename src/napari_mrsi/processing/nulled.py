"""A user's metabolite-nulled scan, as lines of macromolecules.

It is fitted as the built-in profile with its groups and details free, beside what is left of the
metabolites, of either sign, of water, and of any fat. Only the macromolecules are kept, so the
noise goes too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import minimize

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, BroadLine
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.simulation import macromolecules
from napari_mrsi.simulation.fat import triglyceride, usual_fat

_RANGE_PPM, _REACH_PPM, _LIVED_S = (0.3, 4.15), 0.35, 0.25
_PER_PPM, _PER_SIZE, _MAX_SCALED = 30.0, 5.0, 15.0
"""The search scales shifts and fat's size to like sensitivities, and keeps all within a bound."""
_DETAIL_PPM = 0.08
_SINGLETS_PPM = 2.008, 3.028, 3.21, 3.92
_MULTIPLETS = "NAA", "Ins", "Glu", "Tau"
_WIDTH_PPM = 0.04
_WHOLE, _GROUPS, _DETAILS, _SINGLETS, _COUPLED = 30.0, 0.5, 0.1, 0.5, 0.05
"""The SDs of the sizes: the first three over the profile's own, the others over MM09's."""
_LEAST_NOISE = 0.02
"""Of the spectrum's RMS. It keeps a clean scan from being fitted by sizes that cancel."""
_MOST_METABOLITES, _MOST_MISFIT, _LEAST_SIGNAL = 2.0, 0.15, 400.0
"""Energies: the first two over the macromolecules', and theirs over the noise's variance."""
_MAX_PRIOR_CHI2 = 3.0
"""The RMS of the groups' and the details' sizes, in their SDs. A real nulled scan has about 1."""
_MIN_FAT_CHI2 = 25.0
"""Fat is taken to be there if it improves the fit by 5 SD, beyond what still does not fit."""


class NulledProfile(NamedTuple):
    """``fat`` is the amplitude (RMS) of the fat that was left out, over the macromolecules'."""

    lines: tuple[BroadLine, ...]
    fat: float


class _Fit(NamedTuple):
    """``cost`` is twice the negative log evidence. The residual is without the fat."""

    cost: float
    sizes: Floats
    parts: NDArray
    fat: NDArray
    residual: NDArray


class _Fat(NamedTuple):
    """Fat counts as noise of known, orthonormal ``shapes``, along which data have less weight."""

    shapes: NDArray
    weights: Floats

    @classmethod
    def of(cls, spectra: NDArray) -> "_Fat":
        """For random sums of these spectra, which are in SDs of the noise."""
        _, sizes, shapes = np.linalg.svd(spectra, full_matrices=False)
        return cls(shapes, (1 + sizes**2) ** -0.5)

    def whitened(self, spectra: NDArray) -> NDArray:
        return spectra - (spectra @ self.shapes.conj().T * (1 - self.weights)) @ self.shapes


def nulled_profile(scan: Spectra, fid: NDArray, basis: BasisSet) -> NulledProfile:
    """``fid`` is the scan's one FID, or its mean; ``basis`` is on its sampling."""
    problem = _Problem(scan.sampling, fid, basis)
    plain_start, start_beside_fat = problem.starts()
    fit = problem.solve(plain_start, fits_fat=False)
    # Fat misleads the first start, and an unusual profile the second.
    rivals = [problem.solve(start, fits_fat=True) for start in (plain_start, start_beside_fat)]
    with_fat = min(rivals, key=lambda rival: (not problem.is_usual(rival), rival.cost))
    # In a clean scan, fat can also make up for a part of the profile's own errors.
    unexplained_chi2 = max(problem.misfit(with_fat), 0) / problem.sd**2
    if fit.cost - with_fat.cost > _MIN_FAT_CHI2 + unexplained_chi2:
        fit = with_fat
    n_broad, n_groups, sizes = problem.n_broad, len(problem.members), fit.sizes
    broad_energy = energy_of(sizes[:n_broad] @ fit.parts[:n_broad])
    fat = float(np.sqrt(energy_of(fit.fat) / broad_energy))
    cause = None
    if broad_energy < _LEAST_SIGNAL * problem.noise_sd**2:
        cause = "The nulled scan shows too little signal"
    elif energy_of(sizes[n_broad:] @ fit.parts[n_broad:]) > _MOST_METABOLITES * broad_energy:
        cause = "This scan holds more metabolites than macromolecules, so it is not nulled"
    elif not (problem.misfit(fit) < _MOST_MISFIT * broad_energy and problem.is_usual(fit)):
        cause = (
            "This scan is unlike brain's macromolecules: it may be a water scan, be not nulled, "
            "hold fat, or be mirrored"
        )
    if cause and fat:
        cause += f". What looks like fat has {fat:.2g} times the signal of its macromolecules"
    if cause:
        raise MrsiError(cause, "Give another, or leave out --nulled-file", scan.source)
    scales = problem.scales(fit)
    factors = np.append(scales, _DETAILS * sizes[1 + n_groups : n_broad]) / scales[0]
    lines = zip(problem.lines, factors.tolist(), strict=True)
    scaled = tuple(line._replace(size=line.size * factor) for line, factor in lines)
    return NulledProfile(scaled, fat)


class _Problem:
    """The scan's spectrum, and the signals that may make it up, each at its prior SD.

    The first ``n_broad`` signals are the whole profile, its groups and its details. ``members``
    (group, line) says which lines of the profile each group has. ``sd`` is the noise's, with a
    floor for the model's errors.
    """

    def __init__(self, sampling: Sampling, fid: NDArray, basis: BasisSet) -> None:
        self._sampling = sampling
        t = self._times_s = sampling.times_s(basis.delay_s)[: int(_LIVED_S / sampling.dwell_s)]
        ppm = sampling.to_ppm(fft.fftfreq(len(t), sampling.dwell_s))
        band = self._band = (_RANGE_PPM[0] < ppm) & (ppm < _RANGE_PPM[1])
        tails = [np.ones(band.sum()), *(1 / (ppm[band] - at) for at in (4.45, 4.7))]
        self._water_tails = np.linalg.qr(np.column_stack(tails))[0]

        def broad_signals(lines: Sequence[BroadLine]) -> NDArray:
            return macromolecules.broad_signals(lines, sampling, t, macromolecules.DAMPING_PER_S)

        profile = macromolecules.profile(sampling.frequency_mhz, macromolecules.echo_time_of(basis))
        names = list(dict.fromkeys(line.name for line in profile))
        self.members = np.array([[line.name == name for line in profile] for name in names], float)
        groups = self.members @ broad_signals(profile)
        details = macromolecules.details(groups, names, sampling, t, _DETAIL_PPM)
        singlets = np.exp(2j * np.pi * np.outer(sampling.to_hz(np.array(_SINGLETS_PPM)), t))
        coupled = basis.fids[signals_of(basis.names, *_MULTIPLETS), : len(t)]
        coupled = 3 * coupled / np.abs(coupled).max(axis=1, keepdims=True, initial=0)
        self._signals = np.vstack([
            _WHOLE * groups.sum(axis=0), _GROUPS * groups, _DETAILS * broad_signals(details),
            profile[0].size * _SINGLETS * singlets, profile[0].size * _COUPLED * coupled,
        ])  # fmt: skip
        self.lines, self.n_broad = (*profile, *details), 1 + len(names) + len(details)

        self._fat = triglyceride(sampling, t)
        self._no_fat = _Fat(np.zeros((0, band.sum())), np.zeros(0))
        self._data, self.noise_sd = self._spectra(fid[: len(t)]), rough_noise_sd(fid[None]).item()
        self.sd = np.hypot(self.noise_sd, _LEAST_NOISE * self._data.std())

    def scales(self, fit: _Fit) -> Floats:
        """The factor on each line of the built-in profile."""
        groups = fit.sizes[1 : 1 + len(self.members)]
        return np.asarray((_WHOLE * fit.sizes[0] + _GROUPS * groups) @ self.members)

    def is_usual(self, fit: _Fit) -> bool:
        """Whether its profile could be a brain's."""
        spread = fit.sizes[1 : self.n_broad].std()
        return bool(self.scales(fit).min() > 0 and spread < _MAX_PRIOR_CHI2)

    def misfit(self, fit: _Fit) -> float:
        """The residual's energy beyond the noise's."""
        return float(energy_of(fit.residual) - 2 * len(fit.residual) * self.noise_sd**2)

    def _spectra(self, fids: NDArray) -> NDArray:
        inside = fft.fft(fids, norm="ortho")[..., self._band]
        return inside - inside @ self._water_tails @ self._water_tails.T

    def _lineshape(self, shift_ppm: float, log_width: float) -> NDArray:
        rate_ppm = 2j * shift_ppm - _WIDTH_PPM * np.exp(log_width)
        return np.exp(rate_ppm * np.pi * self._sampling.frequency_mhz * self._times_s)

    def _best_shift(self, fid: NDArray, data: NDArray, fat: _Fat) -> tuple[float, complex]:
        """The shift at which a signal best matches a spectrum beside this fat, and its size."""
        shifts = np.linspace(-_REACH_PPM, _REACH_PPM, 71)
        moved = fid * np.array([self._lineshape(shift, 0) for shift in shifts])
        trials = fat.whitened(self._spectra(moved))
        sizes = trials.conj() @ fat.whitened(data) / energy_of(trials)
        best = (np.abs(sizes) ** 2 * energy_of(trials)).argmax()
        return shifts[best], sizes[best]

    def starts(self) -> list[tuple[float, complex]]:
        """The profile's shift in ppm and its size: as if there were no fat, and beside any fat."""
        fats = self._spectra(usual_fat(self._sampling, self._times_s))
        any_fat = _Fat.of(fats * np.linalg.norm(self._data) / np.linalg.norm(fats, 2) / self.sd)
        whole = self._signals[0] / _WHOLE
        return [self._best_shift(whole, self._data, fat) for fat in (self._no_fat, any_fat)]

    def solve(self, profile_start: tuple[float, complex], *, fits_fat: bool) -> _Fit:
        """The fit of the greatest evidence."""
        whole, (shift_ppm, size) = self._signals[0] / _WHOLE, profile_start
        start, fat_size = [_PER_PPM * shift_ppm, 0, 0], 0j
        if fits_fat:
            rest = self._data - size * self._spectra(whole * self._lineshape(shift_ppm, 0))
            fat_ppm, fat_size = self._best_shift(self._fat[0], rest, self._no_fat)
            start += [_PER_PPM * fat_ppm, 0, _PER_SIZE, 0]

        def fitted(x: Floats) -> _Fit:
            """For a shift, a width and a phase; then fat's shift, width and complex size."""
            parts = self._spectra(self._signals * self._lineshape(x[0] / _PER_PPM, x[1]))
            parts *= size * np.exp(0.3j * x[2])
            if not fits_fat:
                return self._linear_fit(parts, 0 * parts[:1], (x[1] / 0.3) ** 2)
            fats = self._spectra(self._fat * self._lineshape(x[3] / _PER_PPM, x[4]))
            fats *= fat_size * (x[5] + 1j * x[6]) / _PER_SIZE
            return self._linear_fit(parts, fats, (x[1] / 0.3) ** 2 + x[4] ** 2)

        bounds = [(-_MAX_SCALED, _MAX_SCALED)] * len(start)
        return fitted(minimize(lambda x: fitted(x).cost, start, bounds=bounds, tol=1e-7).x)

    def _linear_fit(self, parts: NDArray, fats: NDArray, cost: float) -> _Fit:
        """The first of ``fats`` is the whole fat, and the rest are how its lesser peaks vary.

        They so vary in proportion to its main peak, and cannot take up a macromolecule without it.
        """
        fat = _Fat.of(fats[1:] / self.sd) if len(fats) > 1 else self._no_fat
        white, data = (fat.whitened(each) / self.sd for each in (parts, self._data - fats[0]))
        gram = (white.conj() @ white.T).real + np.eye(len(parts))
        sizes = np.linalg.solve(gram, (white.conj() @ data).real)
        cost += energy_of(data - sizes @ white) + sizes @ sizes
        cost += np.linalg.slogdet(gram)[1] - 4 * np.log(fat.weights).sum()
        unexplained = self._data - sizes @ parts
        residual = fat.whitened(fat.whitened(unexplained - fats[0]))
        return _Fit(float(cost), sizes, parts, unexplained - residual, residual)
