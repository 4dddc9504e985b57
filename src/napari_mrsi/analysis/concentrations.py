"""Concentrations, with the tissue's water as the standard.

With S the amplitudes of one proton each, f and d each compartment's volume fraction and water
content, and R = exp(-TE/T2) · (1 - exp(-TR/T1)), in molar units:

    C = S_metabolite / S_water · 55,510 mM · Σ f·d·R / (R_metabolite · (f_grey + f_white))

For molal units the last bracket is f_grey·d_grey + f_white·d_white, which is the result of
Gasparovic et al., Magn Reson Med 2006;55:1219.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.model.acquisition import Acquisition
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate, linear
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.messages import Message
from napari_mrsi.model.molecule_names import counts_molecules, molecule_of, signals_of
from napari_mrsi.model.names import parse_sum
from napari_mrsi.model.singlets import SINGLETS, out_of_scale, singlets
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.verdict import Terms
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.concentrations import WaterScaling

_WATER_MM = 55510.0
_TISSUES = ("grey", "white", "csf")
# T1 and T2 in ms of grey matter, white matter, CSF and metabolites. docs/quest.md has the source.
_RELAXATION_MS = {
    1.5: ((1185, 630, 3900, 1238), (83, 80, 2000, 279)),
    3: ((1500, 970, 4470, 1290), (88, 73, 2030, 194)),
    7: ((2050, 1210, 4430, 1430), (50, 55, 1050, 131)),
}
# T2 in ms of the three large singlets: the median over the studies of healthy people that
# Gudmundson et al. (2023) collected. Signals that a fit hardly tells apart share one.
_SINGLET_T2_MS = {
    ("NAA", "NAAG", "tNAA"): {1.5: 347, 3: 271, 7: 170},
    ("Cr", "PCr", "tCr"): {1.5: 210, 3: 160, 7: 120},
    ("Cho", "GPC", "PCh", "tCho"): {1.5: 318, 3: 233, 7: 157},
}
_USUAL_ECHO_S = 0.03
_LEAST_TISSUE = 0.2
"""With less, a small error of the segmentation is a large one of the concentration."""
_PLAUSIBLE_MM = 0.3, 300.0
"""A tissue's largest signal is of some 10 mM; these lie thirty times to either side."""
_SAME_FIELD, _SAME_PLACE_MM, _SAME_PPM, _SAME_SCALE = 0.15, 1.0, 0.06, 0.02
"""Within these, two fields share relaxation times, two grids are one, a peak is the singlet of
its name, and a basis's stated scale agrees with its singlets."""


class _Timing(NamedTuple):
    echo_s: float
    repetition_s: float

    def visible(self, t1_ms: Floats, t2_ms: Floats) -> Floats:
        return np.exp(-1e3 * self.echo_s / t2_ms) * -np.expm1(-1e3 * self.repetition_s / t1_ms)

    def __str__(self) -> str:
        rest = f"TR {self.repetition_s * 1e3:g} ms" if self.repetition_s < np.inf else "no TR"
        return f"TE {self.echo_s * 1e3:g} ms, {rest}"


def concentrations(fit: Fit, companions: Companions) -> Iterator[Map | Message]:
    """A map for each metabolite and sum, or a warning of why the water gives none."""
    water, tissue, messages = companions.water, companions.tissue, list[Message]()
    if water is None:
        return
    settings = fit.settings.concentrations
    try:
        _check_water(fit.data, water, messages)
        spins = _spin_amplitudes(fit)
    except MrsiError as error:
        yield Message.warning("no-concentrations", f"No concentrations. {error}")
        return
    t1_ms, t2_ms = _relaxation_ms(settings, fit.data, messages)
    timing = _timing(fit, messages)
    water_timing = _water_timing(water.acquisition, fit.data.acquisition, timing, messages)
    delay_s = fit.delay_s if water.delay_s is None else water.delay_s
    signal = companions.water_amplitude(delay_s)
    standard = _standard_mm(settings, tissue, water_timing.visible(t1_ms[:3], t2_ms[:3]))
    own = (
        _each_metabolite(fit, settings.own_t1_ms, t1_ms[3]),
        _each_metabolite(fit, settings.own_t2_ms, _usual_t2_ms(fit, settings, t2_ms[3])),
    )
    factors = spins / timing.visible(*own)
    scale = 2 * standard / signal.value

    method = _method(settings, tissue is not None, t1_ms, t2_ms, water_timing)
    unit = "mM" if settings.concentration_unit == "molar" else "mmol/kg"
    maps, values = [], fit.values
    for name in (*fit.sums, *fit.metabolites):
        terms = np.flatnonzero(np.isin(fit.metabolites, fit.sums.get(name, name)))
        if np.isfinite(factors[terms]).all():
            covariance = values.amplitude_covariance[..., terms[:, None], terms]
            value, sd = linear(factors[terms], values.amplitude[..., terms], covariance)
            sd = np.hypot(sd, value * signal.sd / signal.value)
            times = "; ".join(
                f"{fit.metabolites[i]}: T1 {own[0][i]:g} ms, T2 {own[1][i]:g} ms" for i in terms
            )
            how = f"{method}. {times}; {timing}. SDs leave out these constants' errors"
            terms_of_map = Terms(value, sd, 1 / scale, multiple_of=name)
            estimate = value * scale, sd * scale
            maps.append(Map(f"{name} concentration", *estimate, unit, how, terms=terms_of_map))
    messages += _doubts(maps, fit, signal)
    if tissue is None:
        shares = ", ".join(f"{share:.0%}" for share in settings.tissue_fractions)
        note = f"With no segmentation, grey matter, white matter and CSF were taken as {shares}."
        messages.append(Message.note("tissue-assumed", note))
    yield from maps
    yield from messages


def _check_water(data: Spectra, water: Spectra, messages: list[Message]) -> None:
    if not (data.sampling.profile.water_standard and water.sampling.profile.water_standard):
        raise MrsiError("Water is a standard only where both scans are of 1H")
    own, other = data.geometry, water.geometry
    if own.shape != other.shape:
        raise MrsiError(
            f"The water scan's grid is {other.shape}, and the scan's {own.shape}",
            "Give one that was acquired like the scan",
        )
    if (
        own.positioned
        and other.positioned
        and np.abs(own.affine - other.affine).max() > _SAME_PLACE_MM
    ):
        text = (
            "The water scan's voxels differ from the scan's in size or place, so the "
            "concentrations may be off by a factor."
        )
        messages.append(Message.warning("water-unlike", text))


def _spin_amplitudes(fit: Fit) -> Floats:
    """What one proton of each metabolite gives at unit amplitude; NaN where that is unknown."""
    molecules = [molecule_of(name) for name in fit.metabolites]
    if (basis := fit.basis) is None:
        return _from_peaks(fit, molecules)
    known = singlets(basis)
    if odd := out_of_scale(known):
        raise MrsiError(
            f"The basis's {odd.name} and {known[0].name} are not scaled to one concentration",
            "Rescale it, or leave out --basis to have one simulated",
        )
    spin = basis.spin_amplitude
    if known and not (spin and abs(spin / known[0].spin_amplitude - 1) < _SAME_SCALE):
        spin = known[0].spin_amplitude
    if not spin:
        raise MrsiError(f"The basis's scale needs one of the singlets {', '.join(SINGLETS)}")
    return np.where([counts_molecules(name) for name in fit.metabolites], spin, np.nan)


def _from_peaks(fit: Fit, molecules: list[str | None]) -> Floats:
    """A list of peaks gives the concentrations of the singlets that are where their names say."""
    spins = np.full(len(molecules), np.nan)
    for number, molecule in enumerate(molecules):
        if molecule in SINGLETS and fit.prior is not None:
            ppm, protons = SINGLETS[molecule]
            peaks = [peak for peak in fit.prior.peaks if peak.name == fit.metabolites[number]]
            if peaks and abs((peaks[0].shift_ppm.value or np.inf) - ppm) < _SAME_PPM:
                spins[number] = 1 / protons
    if np.isnan(spins).all():
        raise MrsiError("No peak is a singlet whose protons are known", "Use the fitter quest")
    return spins


def _tabled_field_t(data: Spectra) -> float:
    return min(_RELAXATION_MS, key=lambda field: abs(field - data.sampling.field_t))


def _usual_t2_ms(fit: Fit, settings: WaterScaling, others: float) -> Floats:
    times = np.full(len(fit.metabolites), others)
    if settings.metabolite_t2_ms is None:
        for molecules, by_field in _SINGLET_T2_MS.items():
            times[signals_of(fit.metabolites, *molecules)] = by_field[_tabled_field_t(fit.data)]
    return times


def _relaxation_ms(
    settings: WaterScaling, data: Spectra, messages: list[Message]
) -> tuple[Floats, Floats]:
    tesla, nearest = data.sampling.field_t, _tabled_field_t(data)
    given = np.array(
        [
            [getattr(settings, f"{part}_{time}_ms") for part in (*_TISSUES, "metabolite")]
            for time in ("t1", "t2")
        ],
        float,
    )
    if abs(tesla / nearest - 1) > _SAME_FIELD and np.isnan(given).any():
        text = (
            f"The concentrations use relaxation times for {nearest} T, and the scan is at "
            f"{tesla:.1f} T. Give your own with --grey-t2-ms and the like."
        )
        messages.append(Message.warning("relaxation-assumed", text))
    t1_ms, t2_ms = np.where(np.isnan(given), _RELAXATION_MS[nearest], given)
    return t1_ms, t2_ms


def _timing(fit: Fit, messages: list[Message]) -> _Timing:
    facts, basis = fit.data.acquisition, fit.basis
    echo_s, repetition_s = facts.relaxation_s, facts.repetition_time_s.value
    if echo_s is None and basis and (basis.echo_time_s or basis.sequence == "pulse-acquire"):
        echo_s = basis.echo_time_s or 0.0
    if echo_s is None:
        echo_s = _USUAL_ECHO_S
        messages.append(_assumed("header", "EchoTime", f"{echo_s * 1e3:g} ms", "--echo-time-ms"))
    if repetition_s is None:
        messages.append(
            _assumed("header", "RepetitionTime", "full relaxation", "--repetition-time-ms")
        )
    return _Timing(echo_s, repetition_s or np.inf)


def _water_timing(
    water: Acquisition, scan: Acquisition, usual: _Timing, messages: list[Message]
) -> _Timing:
    """Its own, or else the scan's. Where the scan's is assumed too, that has been said."""
    echo_s, repetition_s = water.relaxation_s, water.repetition_time_s.value
    for own, known, used_s, key, flag in (
        (echo_s, scan.relaxation_s, usual.echo_s, "EchoTime", "--water-echo-time-ms"),
        (repetition_s, scan.repetition_time_s.value, usual.repetition_s, "RepetitionTime",
         "--water-repetition-time-ms"),
    ):  # fmt: skip
        if own is None and known is not None:
            messages.append(
                _assumed("water scan's header", key, f"the scan's {used_s * 1e3:g} ms", flag)
            )
    return _Timing(usual.echo_s if echo_s is None else echo_s, repetition_s or usual.repetition_s)


def _assumed(where: str, key: str, value: str, flag: str) -> Message:
    text = f"The {where} has no {key}, so the concentrations assume {value}. Give it with {flag}."
    return Message.warning("timing-assumed", text)


def _standard_mm(settings: WaterScaling, tissue: Floats | None, visible: Floats) -> Floats:
    """The water that is seen, over the amount of tissue that holds the metabolites."""
    fractions = (
        np.array(settings.tissue_fractions) if tissue is None else np.moveaxis(tissue, 0, -1)
    )
    contents = fractions * [getattr(settings, f"{part}_water") for part in _TISSUES]
    holds = (fractions if settings.concentration_unit == "molar" else contents)[..., :2].sum(
        axis=-1
    )
    enough = fractions[..., :2].sum(axis=-1) >= (0 if tissue is None else _LEAST_TISSUE)
    return _WATER_MM * (contents @ visible) / np.where(enough, holds, np.nan)


def _each_metabolite(fit: Fit, given: dict[str, float], usual: Floats | float) -> Floats:
    """A metabolite's own time overrides that of a sum which holds it."""
    times = np.full(len(fit.metabolites), usual)
    for typed in sorted(given, key=lambda typed: -fit.weights(typed).sum()):
        for name in parse_sum(typed, fit.names):
            times[np.isin(fit.metabolites, fit.sums.get(name, name))] = given[typed]
    return times


def _doubts(maps: list[Map], fit: Fit, signal: Estimate) -> Iterator[Message]:
    fitted = np.isfinite(fit.values.amplitude).any(axis=-1)
    if lost := np.count_nonzero(fitted & np.isnan(signal.value)):
        text = f"The water scan has too little signal for concentrations in {lost} voxels."
        yield Message.warning("water-weak", text)
    largest = np.fmax.reduce([shown.value for shown in maps], axis=0)
    low, high = _PLAUSIBLE_MM
    for absurd, side in ((largest < low, f"below {low:g}"), (largest > high, f"above {high:g}")):
        if np.count_nonzero(absurd) > np.isfinite(largest).sum() / 2:
            text = (
                f"Concentrations come out {side} mM. Check both echo times, and that the water "
                "scan is unsuppressed and has the scan's gain and scale."
            )
            yield Message.warning("concentrations-absurd", text)


def _method(
    settings: WaterScaling, mapped: bool, t1_ms: Floats, t2_ms: Floats, water_timing: _Timing
) -> str:
    def listed(values: object) -> str:
        return ", ".join(f"{value:g}" for value in np.ravel(values))  # type: ignore[call-overload]

    fractions = "from the images" if mapped else listed(settings.tissue_fractions)
    unit = {"molal": "molal,", "molar": "molar: the molal value times the tissue's water content,"}
    return (
        f"{unit[settings.concentration_unit]} scaled to tissue water (molal as in Gasparovic et "
        f"al., Magn Reson Med 2006;55:1219). Grey matter, white matter and CSF: fractions "
        f"{fractions}; water {listed([getattr(settings, f'{part}_water') for part in _TISSUES])} "
        f"g/ml; T1 {listed(t1_ms[:3])} ms; T2 {listed(t2_ms[:3])} ms; {water_timing}"
    )
