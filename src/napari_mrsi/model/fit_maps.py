"""All the maps of a fit: amplitudes, ratios, derived maps such as pH, and quality maps.

The regions, the exported files, the report and the viewer all take their maps from here, so they
show the same numbers. A map is computed when it is first requested, and is then cached in the fit.
"""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.estimate import covariance_of_sums
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import MOLAR_RATIO, SIGNAL_RATIO, STATUS_MAP_NAME, Map, MapKind
from napari_mrsi.model.names import (
    has_concentration,
    molecule_indices,
    parse_ratio,
    parse_sum,
    ratio_label,
)
from napari_mrsi.model.singlets import has_molar_scale
from napari_mrsi.model.verdict import RatioTerms

# For the name of each quality map: its key in `Fit.quality`, and its unit.
_QUALITY_KEYS_AND_UNITS = {
    "SNR": ("snr", ""),
    "Linewidth": ("linewidth_hz", "Hz"),
    "B0 shift": ("b0_shift_ppm", "ppm"),
    "R factor": ("r_factor", ""),
    "Noise": ("noise_sd", ""),
}


def maps_of(fit: Fit, *kinds: MapKind) -> list[Map]:
    """Return all the fit's maps of these kinds, in the order of the kinds."""
    return [map_of(fit, name, kind) for kind in kinds for name in map_names_of(fit, kind)]


def map_names_of(fit: Fit, kind: MapKind) -> tuple[str, ...]:
    """Return the names of the maps of one kind that are reported for a fit."""
    if kind is MapKind.RATIO:
        ratios = (*fit.settings.ratios, *added_peak_ratios(fit), *_ratios_to_total_creatine(fit))
        return tuple(dict.fromkeys(ratios))
    if kind is MapKind.DERIVED:
        return tuple(fit.derived_maps)
    if kind is MapKind.AMPLITUDE:
        return fit.names
    return tuple(_QUALITY_KEYS_AND_UNITS)


def added_peak_ratios(fit: Fit) -> list[str]:
    """Return the name of a ratio for each extra peak that was added to the prior or the basis.

    The denominator is total creatine, or else creatine, or else the denominator of the first ratio
    in the settings. The list is empty if the fit has none of these.
    """
    creatine_indices = molecule_indices(fit.names, "tCr") + molecule_indices(fit.names, "Cr")
    denominators = [fit.names[index] for index in creatine_indices]
    denominators += [parse_ratio(ratio, fit.names)[1] for ratio in fit.settings.ratios]
    if not denominators:
        return []
    return [ratio_label(peak.name, denominators[0]) for peak in fit.scan_model.extra_peaks]


def _ratios_to_total_creatine(fit: Fit) -> list[str]:
    """Return the name of every signal's ratio to total creatine, as is usual for ¹H spectra."""
    indices = molecule_indices(fit.names, "tCr")
    if not indices or not fit.data.sampling.nucleus_profile.supports_water_reference:
        return []

    total_creatine = fit.names[indices[0]]
    ratios = []
    for name in (*fit.sums, *fit.metabolites):
        is_only_term = fit.sums.get(total_creatine) == (name,)  # the ratio would be exactly 1
        if name != total_creatine and not is_only_term:
            ratios.append(ratio_label(name, total_creatine))
    return ratios


def map_of(fit: Fit, name: str, kind: MapKind | None = None) -> Map:
    """Return one map of a fit, with a verdict on each value.

    ``name`` is the name of a derived map or a quality map, or any amplitude, sum or ratio as a user
    types it. ``kind`` is needed only if a fitted signal has the same name as another map.
    """
    kind = kind or _infer_kind(fit, name)
    key = f"{kind} {name}"
    if key not in fit.map_cache:
        new_map = _MAP_BUILDERS[kind](fit, name)
        fit.map_cache[key] = new_map.with_verdicts(fit.values.status, fit.values.reason)
    return fit.map_cache[key]


def _infer_kind(fit: Fit, name: str) -> MapKind:
    """Return the kind of map that a name most likely means."""
    if name in fit.derived_maps:
        return MapKind.DERIVED
    if name in fit.names:
        return MapKind.AMPLITUDE
    if name in _QUALITY_KEYS_AND_UNITS or name == STATUS_MAP_NAME:
        return MapKind.QUALITY
    return MapKind.RATIO if "/" in name else MapKind.AMPLITUDE


def _amplitude_map(fit: Fit, expression: str) -> Map:
    """Return the map of one amplitude, or of a sum of amplitudes."""
    name = "+".join(parse_sum(expression, fit.names))
    value, sd = fit.amplitude(expression)
    return Map(name, value, sd, kind=MapKind.AMPLITUDE)


def _ratio_map(fit: Fit, expression: str) -> Map:
    """Return the map of a ratio, which also keeps its numerator and its denominator."""
    numerator, denominator = parse_ratio(expression, fit.names)
    value, sd = fit.ratio(numerator, denominator)
    terms = RatioTerms(
        *map_of(fit, numerator, MapKind.AMPLITUDE).estimate,
        *map_of(fit, denominator, MapKind.AMPLITUDE).estimate,
        covariance_of_sums(
            fit.metabolite_weights(numerator),
            fit.metabolite_weights(denominator),
            fit.values.amplitude_covariance,
        ),
    )
    unit = _ratio_unit(fit, numerator, denominator)
    return Map(
        ratio_label(numerator, denominator), value, sd, unit, kind=MapKind.RATIO, terms=terms
    )


def _ratio_unit(fit: Fit, numerator: str, denominator: str) -> str:
    """Return the unit that says whether a ratio compares moles or signals.

    The signals of a basis set are scaled to the same concentration, so their amplitudes are in
    proportion to moles. The amplitude of a peak is only in proportion to its area.
    """
    if fit.basis is None or not has_molar_scale(fit.basis):
        return SIGNAL_RATIO
    names = (*parse_sum(numerator, fit.names), *parse_sum(denominator, fit.names))
    return MOLAR_RATIO if all(map(has_concentration, names)) else SIGNAL_RATIO


def _derived_map(fit: Fit, name: str) -> Map:
    """Return a derived map, with the unit filled in if it is a corrected ratio.

    A corrected ratio has no unit yet, and its name is the ratio's name followed by further words.
    """
    derived = fit.derived_maps[name]
    ratio = next((ratio for ratio in fit.settings.ratios if name.startswith(f"{ratio} ")), None)
    if derived.unit or ratio is None:
        return derived
    return replace(derived, unit=_ratio_unit(fit, *parse_ratio(ratio, fit.names)))


def _quality_map(fit: Fit, name: str) -> Map:
    """Return a quality map, or the map of the voxels' statuses. These maps have no SD."""
    if name == STATUS_MAP_NAME:
        return Map(STATUS_MAP_NAME, fit.values.status.astype(np.float64), kind=MapKind.QUALITY)
    key, unit = _QUALITY_KEYS_AND_UNITS[name]
    return Map(name, fit.quality[key], None, unit, kind=MapKind.QUALITY)


_MAP_BUILDERS = {
    MapKind.AMPLITUDE: _amplitude_map,
    MapKind.RATIO: _ratio_map,
    MapKind.DERIVED: _derived_map,
    MapKind.QUALITY: _quality_map,
}
