"""Every map of a fit. Regions, files, the report and the window all take them from here."""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.estimate import covariance_of
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import MOLAR_RATIO, SIGNAL_RATIO, STATUS, Kind, Map
from napari_mrsi.model.molecule_names import counts_molecules, signals_of
from napari_mrsi.model.names import parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.singlets import is_molar
from napari_mrsi.model.verdict import Terms

# Each quality map's name, its key in `Fit.quality` and its unit.
QUALITY_TITLES = {
    "SNR": ("snr", ""),
    "Linewidth": ("linewidth_hz", "Hz"),
    "B0 shift": ("b0_shift_ppm", "ppm"),
    "R factor": ("r_factor", ""),
    "Noise": ("noise_sd", ""),
}


def maps_of(fit: Fit, *kinds: Kind) -> list[Map]:
    """The maps of these kinds, in this order."""
    return [map_of(fit, name, kind) for kind in kinds for name in names_of(fit, kind)]


def names_of(fit: Fit, kind: Kind) -> tuple[str, ...]:
    if kind is Kind.RATIO:
        return tuple(
            dict.fromkeys((*fit.settings.ratios, *added_peak_ratios(fit), *_over_creatine(fit)))
        )
    names = {Kind.DERIVED: fit.derived_maps, Kind.AMPLITUDE: fit.names}
    return tuple(names.get(kind, QUALITY_TITLES))


def added_peak_ratios(fit: Fit) -> list[str]:
    """Each peak that the survey added, over creatine or else the first ratio's denominator."""
    below = [fit.names[number] for name in ("tCr", "Cr") for number in signals_of(fit.names, name)]
    below += [parse_ratio(text, fit.names)[1] for text in fit.settings.ratios]
    return [
        ratio_label(peak.name, each) for peak in fit.scan_model.extra_peaks for each in below[:1]
    ]


def _over_creatine(fit: Fit) -> list[str]:
    """Where a fit has total creatine, it is usual to give every signal over that."""
    totals = signals_of(fit.names, "tCr")
    if not totals or not fit.data.sampling.profile.water_standard:
        return []
    total = fit.names[totals[0]]
    others = (name for name in (*fit.sums, *fit.metabolites) if name != total)
    return [ratio_label(name, total) for name in others if (name,) != fit.sums.get(total)]


def map_of(fit: Fit, text: str, kind: Kind | None = None) -> Map:
    """A derived or quality map by its name, or any amplitude, sum or ratio as it is typed.

    ``kind`` decides where a signal bears the name of another map.
    """
    kind = kind or _kind_of(fit, text)
    if (key := f"{kind} {text}") not in fit.map_cache:
        shown = _MAKERS[kind](fit, text)
        fit.map_cache[key] = shown.judged(fit.values.status, fit.values.reason)
    return fit.map_cache[key]


def _kind_of(fit: Fit, text: str) -> Kind:
    if text in fit.derived_maps:
        return Kind.DERIVED
    if text in fit.names:
        return Kind.AMPLITUDE
    if text in QUALITY_TITLES or text == STATUS:
        return Kind.QUALITY
    return Kind.RATIO if "/" in text else Kind.AMPLITUDE


def _amplitude(fit: Fit, text: str) -> Map:
    return Map("+".join(parse_sum(text, fit.names)), *fit.amplitude(text), kind=Kind.AMPLITUDE)


def _ratio(fit: Fit, text: str) -> Map:
    sides = parse_ratio(text, fit.names)
    above, below = (map_of(fit, side, Kind.AMPLITUDE).estimate for side in sides)
    above_weights, below_weights = map(fit.weights, sides)
    covariance = covariance_of(above_weights, below_weights, fit.values.amplitude_covariance)
    return Map(
        ratio_label(*sides),
        *fit.ratio(*sides),
        ratio_unit(fit, *sides),
        kind=Kind.RATIO,
        terms=Terms(*above, *below, covariance),
    )


def ratio_unit(fit: Fit, *sides: str) -> str:
    """A basis set's molecules are scaled to one concentration. A peak's amplitude is its area."""
    if fit.basis is None or not is_molar(fit.basis):
        return SIGNAL_RATIO
    names = (name for side in sides for name in parse_sum(side, fit.names))
    if not all(map(counts_molecules, names)):
        return SIGNAL_RATIO
    return MOLAR_RATIO


def _derived(fit: Fit, name: str) -> Map:
    """A map with no unit that is named after a ratio is that ratio, corrected."""
    shown = fit.derived_maps[name]
    ratio = next((text for text in fit.settings.ratios if name.startswith(f"{text} ")), None)
    if shown.unit or ratio is None:
        return shown
    return replace(shown, unit=ratio_unit(fit, *parse_ratio(ratio, fit.names)))


def _quality(fit: Fit, name: str) -> Map:
    if name == STATUS:
        return Map(STATUS, fit.values.status.astype(np.float64), kind=Kind.QUALITY)
    key, unit = QUALITY_TITLES[name]
    return Map(name, fit.quality[key], None, unit, kind=Kind.QUALITY)


_MAKERS = {
    Kind.AMPLITUDE: _amplitude,
    Kind.RATIO: _ratio,
    Kind.DERIVED: _derived,
    Kind.QUALITY: _quality,
}
