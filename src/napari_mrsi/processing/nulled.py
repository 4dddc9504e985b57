"""A user's metabolite-nulled scan, as lines of macromolecules.

It is fitted as the built-in profile with its groups and details free, beside what is left of the
metabolites, of either sign, and of water. Only the macromolecules are kept, so the noise goes too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import minimize

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BasisSet, BroadLine
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.simulation import macromolecules

_RANGE_PPM, _REACH_PPM, _LIVED_S = (0.3, 4.15), 0.35, 0.25
_DETAIL_PPM = 0.08
_SINGLETS_PPM = 2.008, 3.028, 3.21, 3.92
_MULTIPLETS = "NAA", "Ins", "Glu", "Tau"
_WIDTH_PPM = 0.04
_GROUPS, _DETAILS, _SINGLETS, _COUPLED = 0.5, 0.1, 0.5, 0.05
"""The SDs of the sizes: the first two over the profile's own, the others over MM09's."""
_LEAST_NOISE = 0.02
"""Of the spectrum's RMS. It keeps a clean scan from being fitted by sizes that cancel."""
_MOST_METABOLITES, _MOST_MISFIT, _LEAST_SIGNAL = 2.0, 0.15, 400.0
"""Energies: the first two over the macromolecules', and theirs over the noise's variance."""
_MAX_PRIOR_CHI2 = 3.0
"""The RMS of the groups' and the details' sizes, in their SDs. A real nulled scan has about 1."""


class _Fit(NamedTuple):
    cost: float
    sizes: Floats
    parts: NDArray
    residual: NDArray


def nulled_lines(scan: Spectra, fid: NDArray, basis: BasisSet) -> tuple[BroadLine, ...]:
    """``fid`` is the scan's one FID, or its mean; ``basis`` is on its sampling."""
    sampling, mhz = scan.sampling, scan.sampling.frequency_mhz
    t = sampling.times_s(basis.delay_s)[: int(_LIVED_S / sampling.dwell_s)]
    ppm = sampling.to_ppm(fft.fftfreq(len(t), sampling.dwell_s))
    band = (_RANGE_PPM[0] < ppm) & (ppm < _RANGE_PPM[1])
    profile = macromolecules.profile(mhz, macromolecules.echo_time_of(basis))
    usual = macromolecules.broad_signals(profile, sampling, t, macromolecules.DAMPING_PER_S)
    names = np.array([line.name for line in profile])
    members = np.array([names == name for name in dict.fromkeys(names)], float)
    details = macromolecules.details(
        members @ usual, list(dict.fromkeys(names.tolist())), sampling, t, _DETAIL_PPM
    )
    singlets = np.exp(2j * np.pi * np.outer(sampling.to_hz(np.array(_SINGLETS_PPM)), t))
    coupled = basis.fids[signals_of(basis.names, *_MULTIPLETS), : len(t)]
    coupled = 3 * coupled / np.abs(coupled).max(axis=1, keepdims=True, initial=0)
    signals = np.vstack([
        30 * usual.sum(axis=0), _GROUPS * members @ usual,
        _DETAILS * macromolecules.broad_signals(details, sampling, t, macromolecules.DAMPING_PER_S),
        profile[0].size * _SINGLETS * singlets, profile[0].size * _COUPLED * coupled,
    ])  # fmt: skip
    broad = 1 + len(members) + len(details)
    tails = np.column_stack([np.ones(band.sum()), *(1 / (ppm[band] - at) for at in (4.45, 4.7))])
    tails = np.linalg.qr(tails)[0]

    def spectra(fids: NDArray) -> NDArray:
        inside = fft.fft(fids, norm="ortho")[..., band]
        return inside - inside @ tails @ tails.T

    data, noise_sd = spectra(fid[: len(t)]), rough_noise_sd(fid[None]).item()
    sd = np.hypot(noise_sd, _LEAST_NOISE * data.std())

    def shaped(shift_ppm: float, width: float) -> NDArray:
        return np.exp((2j * shift_ppm - _WIDTH_PPM * np.exp(width)) * np.pi * mhz * t)

    shifts = np.linspace(-_REACH_PPM, _REACH_PPM, 71)
    trials = spectra(usual.sum(axis=0) * np.array([shaped(shift, 0) for shift in shifts]))
    matches = trials.conj() @ data / energy_of(trials)
    best = int((np.abs(matches) ** 2 * energy_of(trials)).argmax())

    def fitted(x: Floats) -> _Fit:
        """For a shift, a width and a phase, each scaled to about 1."""
        parts = spectra(signals * shaped(x[0] / 30, x[1])) * matches[best] * np.exp(0.3j * x[2])
        gram = (parts.conj() @ parts.T).real + sd**2 * np.eye(len(parts))
        sizes = np.linalg.solve(gram, (parts.conj() @ data).real)
        residual = data - sizes @ parts
        cost = energy_of(residual) / sd**2 + sizes @ sizes + np.linalg.slogdet(gram)[1]
        return _Fit(float(cost + (x[1] / 0.3) ** 2), sizes, parts, residual)

    x = minimize(lambda x: fitted(x).cost, [30 * shifts[best], 0, 0]).x
    _, sizes, parts, residual = fitted(x)
    own = energy_of(sizes[:broad] @ parts[:broad])
    scales = (30 * sizes[0] + _GROUPS * sizes[1 : 1 + len(members)]) @ members
    misfit = energy_of(residual) - 2 * band.sum() * noise_sd**2
    cause, strain = None, sizes[1:broad].std()
    if own < _LEAST_SIGNAL * noise_sd**2:
        cause = "The nulled scan shows too little signal"
    elif energy_of(sizes[broad:] @ parts[broad:]) > _MOST_METABOLITES * own:
        cause = "This scan holds more metabolites than macromolecules, so it is not nulled"
    elif not (misfit < _MOST_MISFIT * own and scales.min() > 0 and strain < _MAX_PRIOR_CHI2):
        cause = (
            "This scan is unlike brain's macromolecules: it may be a water scan, be not nulled, "
            "hold fat, or be mirrored"
        )
    if cause:
        raise MrsiError(cause, "Give another, or leave out --nulled-file", scan.source)
    factors = np.append(scales, _DETAILS * sizes[1 + len(members) : broad]) / scales[0]
    lines = zip((*profile, *details), factors.tolist(), strict=True)
    return tuple(line._replace(size=line.size * factor) for line, factor in lines)
