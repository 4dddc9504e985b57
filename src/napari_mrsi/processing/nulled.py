"""Turns a user's metabolite-nulled scan into a macromolecule profile: a list of broad lines.

The scan's spectrum is fitted as the sum of:

- the built-in profile (``simulation/macromolecules.py``), with a free amplitude for the whole
  profile, for each group of lines, and for each detail line that adjusts its shape;
- residual metabolite signals, of either sign;
- fat, if that clearly improves the fit.

The tails of residual water are projected out. Only the fitted macromolecule lines are kept, so the
result is also free of noise.

Each amplitude has a Gaussian prior. For a given shift, linewidth and phase, the amplitudes then
follow by linear least squares. The shift, linewidth and phase are chosen to maximise the Bayesian
evidence, which is the likelihood integrated over the amplitudes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import minimize

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, BroadLine
from napari_mrsi.model.names import molecule_indices
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.simulation import macromolecules
from napari_mrsi.simulation.fat import triglyceride, typical_fat_fids

_FITTED_PPM = (0.3, 4.15)
_FITTED_DURATION_S = 0.25
"""The range of the spectrum, and the length of the FID, that are fitted."""
_MAX_START_SHIFT_PPM = 0.35
"""How far the starting values of the shifts are searched, to either side."""
_WATER_TAIL_PPM = (4.45, 4.7)
"""The tails of water are modelled as a constant, plus 1/(ppm - p) for each of these shifts p."""
_DETAIL_WIDTH_PPM = 0.08
"""The linewidth of the detail lines."""
_SINGLETS_PPM = 2.008, 3.028, 3.21, 3.92
_MULTIPLET_NAMES = "NAA", "Ins", "Glu", "Tau"
"""The residual metabolites: singlets at these shifts, and these signals of the basis set."""
_TYPICAL_WIDTH_PPM = 0.04
_LOG_WIDTH_PRIOR_SD = 0.3
"""A fitted Lorentzian linewidth is added to all signals. These are its expected value, and the
prior SD of its natural logarithm. Fat has its own added linewidth, for which that SD is 1."""

# The prior SDs of the amplitudes. The first three are relative to the built-in amplitudes of the
# profile, of a group and of a detail line. The last two are relative to the built-in amplitude of
# MM09, the macromolecule line at 0.9 ppm.
_PROFILE_PRIOR_SD = 30.0
_GROUP_PRIOR_SD = 0.5
_DETAIL_PRIOR_SD = 0.1
_SINGLET_PRIOR_SD = 0.5
_MULTIPLET_PRIOR_SD = 0.05

# The optimiser works in scaled units, in which the fit is about equally sensitive to each variable.
_UNITS_PER_PPM = 30.0
_UNITS_PER_FAT_AMPLITUDE = 5.0
_RADIANS_PER_UNIT = 0.3
_MAX_UNITS = 15.0  # the bound on each variable, to either side of zero

_MODEL_ERROR_FRACTION = 0.02
"""The error of the model, as a fraction of the spectrum's RMS. It is added to the noise SD, so that
a scan with little noise is not fitted by large amplitudes that cancel."""
_MAX_METABOLITE_ENERGY = 2.0
_MAX_MISFIT_ENERGY = 0.15
"""The most energy of the metabolites, and of the misfit, relative to that of the macromolecules."""
_MIN_SIGNAL_ENERGY = 400.0
"""The least energy of the macromolecules, relative to the variance of the noise's real part."""
_MAX_AMPLITUDE_SCATTER = 3.0
"""The largest SD among the fitted group and detail amplitudes, each in units of its prior SD. In
measured scans it is about 1."""
_MIN_FAT_CHI2 = 25.0
"""Fat is included if it lowers the cost by more than this (5 SD) plus the χ² of the misfit that
remains."""


class NulledProfile(NamedTuple):
    """The macromolecules of a metabolite-nulled scan."""

    lines: tuple[BroadLine, ...]
    """The lines, scaled so that the first (MM09) keeps its amplitude in the built-in profile."""
    fat: float
    """The RMS amplitude of the fat that was found and left out, relative to the macromolecules.
    It is 0 if fat did not clearly improve the fit."""


class _NulledFit(NamedTuple):
    """One fit of the nulled scan's spectrum."""

    cost: float
    """Twice the negative logarithm of the evidence."""
    amplitudes: Floats
    """(component,) The real-valued amplitudes, in units of their prior SDs."""
    components: NDArray
    """(component, bin) The spectrum of each component, at an amplitude of one prior SD."""
    fat: NDArray
    """(bin,) The spectrum of the fitted fat."""
    residual: NDArray
    """(bin,) The data minus the components and the fat."""


class _FatWhitening(NamedTuple):
    """Treats fat of unknown amplitude as extra noise along known spectral shapes."""

    shapes: NDArray
    """(shape, bin) Orthonormal spectra."""
    weights: Floats
    """(shape,) Factors of at most 1. Each reduces the SD of fat plus noise along its shape to the
    SD of the noise alone."""

    @classmethod
    def from_spectra(cls, spectra: NDArray) -> "_FatWhitening":
        """Return the whitening for fat that is a random sum of ``spectra`` (n, bin).

        The spectra must be in units of the noise SD.
        """
        _, singular_values, shapes = np.linalg.svd(spectra, full_matrices=False)
        return cls(shapes, (1 + singular_values**2) ** -0.5)

    def apply(self, spectra: NDArray) -> NDArray:
        """Return spectra (..., bin) with their part along each shape multiplied by its weight."""
        return spectra - (spectra @ self.shapes.conj().T * (1 - self.weights)) @ self.shapes


def nulled_profile(scan: Spectra, fid: NDArray, basis: BasisSet) -> NulledProfile:
    """Return the macromolecules of a nulled scan, or raise `MrsiError` if it does not look nulled.

    ``fid`` is the scan's only FID, or the mean of its FIDs. ``basis`` has the metabolites, on the
    sampling of this scan.
    """
    model = _NulledModel(scan.sampling, fid, basis)
    fit = _best_fit(model)
    n_broad = model.n_macromolecule_components
    macromolecule_energy = energy_of(fit.amplitudes[:n_broad] @ fit.components[:n_broad])
    metabolite_energy = energy_of(fit.amplitudes[n_broad:] @ fit.components[n_broad:])
    relative_fat = float(np.sqrt(energy_of(fit.fat) / macromolecule_energy))
    fits_well = model.misfit_energy(fit) < _MAX_MISFIT_ENERGY * macromolecule_energy

    if macromolecule_energy < _MIN_SIGNAL_ENERGY * model.noise_sd**2:
        cause = "The nulled scan shows too little signal"
    elif metabolite_energy > _MAX_METABOLITE_ENERGY * macromolecule_energy:
        cause = "This scan holds more metabolites than macromolecules, so it is not nulled"
    elif not (fits_well and model.is_plausible(fit)):
        cause = (
            "This scan is unlike the brain's macromolecules: it may be a water scan, not nulled, "
            "contaminated by fat, or mirrored"
        )
    else:
        return NulledProfile(model.fitted_lines(fit), relative_fat)
    if relative_fat:
        cause += (
            f". What looks like fat has {relative_fat:.2g} times the signal of its macromolecules"
        )
    raise MrsiError(cause, "Give another scan, or leave out --nulled-file", scan.source)


def _best_fit(model: "_NulledModel") -> _NulledFit:
    """Return the fit with fat if that is clearly better, and otherwise the fit without fat."""
    plain_start, fat_tolerant_start = model.starting_values()
    without_fat = model.solve(plain_start, includes_fat=False)
    # Fat misleads the plain start, and an unusual profile the fat-tolerant one, so both are tried.
    fits = [model.solve(start, includes_fat=True) for start in (plain_start, fat_tolerant_start)]
    with_fat = min(fits, key=lambda fit: (not model.is_plausible(fit), fit.cost))

    # In a scan with little noise, fat can also absorb part of the model's errors. So the gain must
    # exceed the misfit that remains.
    unexplained_chi2 = max(model.misfit_energy(with_fat), 0) / model.effective_sd**2
    if without_fat.cost - with_fat.cost > _MIN_FAT_CHI2 + unexplained_chi2:
        return with_fat
    return without_fat


class _NulledModel:
    """The spectrum of a nulled scan, and the components with which it is fitted.

    The components are, in order: the whole profile, its groups, its detail lines, the singlets and
    the multiplets. Each is scaled to its prior SD.

    Attributes
    ----------
    n_macromolecule_components
        The number of components before the singlets.
    noise_sd
        The SD of the real part of the noise.
    effective_sd
        The noise SD combined with the error of the model. The fit is weighted by it.
    """

    def __init__(self, sampling: Sampling, fid: NDArray, basis: BasisSet) -> None:
        self._sampling = sampling
        self._times_s = sampling.times_s(basis.delay_s)[
            : int(_FITTED_DURATION_S / sampling.dwell_s)
        ]
        n_points = len(self._times_s)
        ppm = sampling.to_ppm(fft.fftfreq(n_points, sampling.dwell_s))
        self._is_fitted = (_FITTED_PPM[0] < ppm) & (ppm < _FITTED_PPM[1])
        fitted_ppm = ppm[self._is_fitted]
        tails = [1 / (fitted_ppm - water_ppm) for water_ppm in _WATER_TAIL_PPM]
        self._water_tails = np.linalg.qr(np.column_stack([np.ones(len(fitted_ppm)), *tails]))[0]

        profile = macromolecules.profile(sampling.frequency_mhz, macromolecules.echo_time_of(basis))
        group_names = list(dict.fromkeys(line.name for line in profile))
        # (group, line): 1 where the line of the profile belongs to the group.
        self._membership = np.array(
            [[line.name == name for line in profile] for name in group_names], float
        )
        group_fids = self._membership @ self._line_fids(profile)
        detail_lines = macromolecules.make_detail_lines(
            group_fids, group_names, sampling, self._times_s, _DETAIL_WIDTH_PPM
        )
        self._lines = (*profile, *detail_lines)
        self.n_macromolecule_components = 1 + len(group_names) + len(detail_lines)
        self._component_fids = np.vstack(
            [
                _PROFILE_PRIOR_SD * group_fids.sum(axis=0),
                _GROUP_PRIOR_SD * group_fids,
                _DETAIL_PRIOR_SD * self._line_fids(detail_lines),
                self._metabolite_fids(basis, mm09_amplitude=profile[0].amplitude),
            ]
        )

        self._fat_fids = triglyceride(sampling, self._times_s)
        self._no_whitening = _FatWhitening(np.zeros((0, len(fitted_ppm))), np.zeros(0))
        self._data = self._spectra(fid[:n_points])
        self.noise_sd = rough_noise_sd(fid[None]).item()
        self.effective_sd = np.hypot(self.noise_sd, _MODEL_ERROR_FRACTION * self._data.std())

    def starting_values(self) -> list[tuple[float, complex]]:
        """Return two starts, each as (shift in ppm, complex amplitude) of the whole profile.

        The first assumes that there is no fat. The second tolerates fat as strong as the data.
        """
        fat = self._spectra(typical_fat_fids(self._sampling, self._times_s))
        scaled_fat = fat * np.linalg.norm(self._data) / np.linalg.norm(fat, 2) / self.effective_sd
        whitenings = (self._no_whitening, _FatWhitening.from_spectra(scaled_fat))
        profile_fid = self._component_fids[0] / _PROFILE_PRIOR_SD
        return [self._best_shift(profile_fid, self._data, whitening) for whitening in whitenings]

    def solve(self, profile_start: tuple[float, complex], *, includes_fat: bool) -> _NulledFit:
        """Return the fit with the greatest evidence, from one of the `starting_values`.

        The optimiser's variables are the shift, the log linewidth and the phase of the components.
        With fat, they are followed by the fat's shift, log linewidth, and real and imaginary
        amplitude. All are in the scaled units that are defined at the top of the module.
        """
        start_ppm, start_amplitude = profile_start
        start = [_UNITS_PER_PPM * start_ppm, 0, 0]
        fat_amplitude = 0j
        if includes_fat:
            profile_fid = self._component_fids[0] / _PROFILE_PRIOR_SD
            shifted_fid = profile_fid * self._lineshape(start_ppm, 0)
            residual = self._data - start_amplitude * self._spectra(shifted_fid)
            fat_ppm, fat_amplitude = self._best_shift(
                self._fat_fids[0], residual, self._no_whitening
            )
            start += [_UNITS_PER_PPM * fat_ppm, 0, _UNITS_PER_FAT_AMPLITUDE, 0]

        def fit_at(variables: Floats) -> _NulledFit:
            shift, log_width, phase = variables[:3]
            lineshape = self._lineshape(shift / _UNITS_PER_PPM, log_width)
            components = self._spectra(self._component_fids * lineshape)
            components *= start_amplitude * np.exp(1j * _RADIANS_PER_UNIT * phase)
            prior_cost = (log_width / _LOG_WIDTH_PRIOR_SD) ** 2
            if not includes_fat:
                return self._linear_fit(components, 0 * components[:1], prior_cost)

            fat_shift, fat_log_width, fat_real, fat_imag = variables[3:]
            fat_lineshape = self._lineshape(fat_shift / _UNITS_PER_PPM, fat_log_width)
            fat_spectra = self._spectra(self._fat_fids * fat_lineshape)
            fat_spectra *= fat_amplitude * (fat_real + 1j * fat_imag) / _UNITS_PER_FAT_AMPLITUDE
            return self._linear_fit(components, fat_spectra, prior_cost + fat_log_width**2)

        bounds = [(-_MAX_UNITS, _MAX_UNITS)] * len(start)
        optimum = minimize(lambda variables: fit_at(variables).cost, start, bounds=bounds, tol=1e-7)
        return fit_at(optimum.x)

    def fitted_lines(self, fit: _NulledFit) -> tuple[BroadLine, ...]:
        """Return the profile's lines and the detail lines, at their fitted relative amplitudes."""
        profile_factors = self._profile_factors(fit)
        first_detail = 1 + len(self._membership)
        detail_amplitudes = fit.amplitudes[first_detail : self.n_macromolecule_components]
        factors = np.append(profile_factors, _DETAIL_PRIOR_SD * detail_amplitudes)
        factors = factors / profile_factors[0]
        return tuple(
            line._replace(amplitude=line.amplitude * factor)
            for line, factor in zip(self._lines, factors.tolist(), strict=True)
        )

    def is_plausible(self, fit: _NulledFit) -> bool:
        """Return whether the profile could be a brain's: positive, and near the built-in shape."""
        scatter = fit.amplitudes[1 : self.n_macromolecule_components].std()
        return bool(self._profile_factors(fit).min() > 0 and scatter < _MAX_AMPLITUDE_SCATTER)

    def misfit_energy(self, fit: _NulledFit) -> float:
        """Return the energy of the residual, minus the energy that is expected from noise."""
        return float(energy_of(fit.residual) - 2 * len(fit.residual) * self.noise_sd**2)

    def _profile_factors(self, fit: _NulledFit) -> Floats:
        """Return the factor by which the fit multiplies each line of the built-in profile."""
        group_amplitudes = fit.amplitudes[1 : 1 + len(self._membership)]
        group_factors = _PROFILE_PRIOR_SD * fit.amplitudes[0] + _GROUP_PRIOR_SD * group_amplitudes
        return np.asarray(group_factors @ self._membership)

    def _line_fids(self, lines: Sequence[BroadLine]) -> NDArray:
        """Return the FIDs (line, time) of macromolecule lines."""
        return macromolecules.broad_signals(
            lines, self._sampling, self._times_s, macromolecules.DAMPING_PER_S
        )

    def _metabolite_fids(self, basis: BasisSet, mm09_amplitude: float) -> NDArray:
        """Return the FIDs of the residual singlets and multiplets, scaled to their prior SDs."""
        singlets_hz = self._sampling.to_hz(np.array(_SINGLETS_PPM))
        singlets = np.exp(2j * np.pi * np.outer(singlets_hz, self._times_s))
        multiplets = basis.fids[
            molecule_indices(basis.names, *_MULTIPLET_NAMES), : len(self._times_s)
        ]
        # The scale of a basis is arbitrary, so each multiplet is given a largest magnitude of 3.
        multiplets = 3 * multiplets / np.abs(multiplets).max(axis=1, keepdims=True, initial=0)
        return np.vstack(
            [
                mm09_amplitude * _SINGLET_PRIOR_SD * singlets,
                mm09_amplitude * _MULTIPLET_PRIOR_SD * multiplets,
            ]
        )

    def _spectra(self, fids: NDArray) -> NDArray:
        """Return the spectra (..., bin) in the fitted range, with water's tails projected out."""
        spectra = fft.fft(fids, norm="ortho")[..., self._is_fitted]
        return spectra - spectra @ self._water_tails @ self._water_tails.T

    def _lineshape(self, shift_ppm: float, log_width: float) -> NDArray:
        """Return the factor (time,) that shifts and broadens a FID.

        ``log_width`` is the natural logarithm of the added linewidth over `_TYPICAL_WIDTH_PPM`.
        """
        rate_ppm = 2j * shift_ppm - _TYPICAL_WIDTH_PPM * np.exp(log_width)
        return np.exp(rate_ppm * np.pi * self._sampling.frequency_mhz * self._times_s)

    def _best_shift(
        self, fid: NDArray, spectrum: NDArray, whitening: _FatWhitening
    ) -> tuple[float, complex]:
        """Return the (shift in ppm, complex amplitude) at which a FID best matches a spectrum."""
        shifts_ppm = np.linspace(-_MAX_START_SHIFT_PPM, _MAX_START_SHIFT_PPM, 71)
        shifted_fids = fid * np.array([self._lineshape(shift, 0) for shift in shifts_ppm])
        trials = whitening.apply(self._spectra(shifted_fids))
        amplitudes = trials.conj() @ whitening.apply(spectrum) / energy_of(trials)
        best = (np.abs(amplitudes) ** 2 * energy_of(trials)).argmax()
        return shifts_ppm[best], amplitudes[best]

    def _linear_fit(
        self, components: NDArray, fat_spectra: NDArray, prior_cost: float
    ) -> _NulledFit:
        """Fit the amplitudes of the components (component, bin), and compute the evidence.

        The first row of ``fat_spectra`` is the whole fat, which is subtracted from the data. Any
        further rows are the variations of its minor peaks, which are treated as noise. They scale
        with the whole fat, so they cannot absorb a macromolecule unless the main peak is there.
        """
        whitening = self._no_whitening
        if len(fat_spectra) > 1:
            whitening = _FatWhitening.from_spectra(fat_spectra[1:] / self.effective_sd)
        design = whitening.apply(components) / self.effective_sd
        target = whitening.apply(self._data - fat_spectra[0]) / self.effective_sd

        # The identity matrix is the prior, since the amplitudes are in units of their prior SDs.
        gram = (design.conj() @ design.T).real + np.eye(len(components))
        amplitudes = np.linalg.solve(gram, (design.conj() @ target).real)
        chi2 = energy_of(target - amplitudes @ design) + amplitudes @ amplitudes
        log_determinants = np.linalg.slogdet(gram)[1] - 4 * np.log(whitening.weights).sum()
        cost = prior_cost + chi2 + log_determinants

        # Whitening twice subtracts the best estimate of the minor peaks' variations.
        fat_and_residual = self._data - amplitudes @ components
        residual = whitening.apply(whitening.apply(fat_and_residual - fat_spectra[0]))
        fat = fat_and_residual - residual
        return _NulledFit(float(cost), amplitudes, components, fat, residual)
