"""A result's maps by the names that people type."""

import numpy as np

from napari_mrsi.analysis.reference import RELATIVE_PREFIX, Z_PREFIX, relative_map, z_map
from napari_mrsi.model.fit_maps import map_of, names_of
from napari_mrsi.model.map import STATUS, Kind, Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.runtime.errors import MrsiError

SD_PREFIX, SD_PERCENT_PREFIX = "SD of ", "SD % of "


def map_names(result: FitResult) -> tuple[str, ...]:
    """The maps to offer; `named_map` also takes any other ratio or sum."""
    ratios, against = result.settings.ratios, []
    if result.measured is not None and result.measured.reference is not None:
        against = [prefix + ratio for ratio in ratios for prefix in (RELATIVE_PREFIX, Z_PREFIX)]
    kinds = Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE, Kind.QUALITY
    others = (name for kind in kinds for name in names_of(result, kind))
    return tuple(dict.fromkeys((*result.rates, *ratios, *against, *others, STATUS)))


def named_map(result: FitResult, text: str) -> Map:
    """A ratio, a sum, an amplitude, a rate, a derived or quality map, or ``SD [%] of``,
    ``Relative`` or ``z of`` one of them."""
    text = text.strip()
    if result.course is not None and text in result.course.rates:
        return result.course.rates[text]
    if text not in result.names and text not in result.derived_maps:
        for prefix, make in _MAPS_OF_MAPS.items():
            if text.startswith(prefix):
                return make(result, named_map(result, text.removeprefix(prefix)))
    return map_of(result, text)


def _sd_map(result: FitResult, shown: Map) -> Map:
    sd = Map(SD_PREFIX + shown.name, _sd_of(shown), None, shown.unit, kind=shown.kind)
    return _judged_like(result, sd, shown)


def _sd_percent_map(result: FitResult, shown: Map) -> Map:
    with np.errstate(all="ignore"):
        percent = 100 * _sd_of(shown) / np.abs(shown.value)
    sd = Map(SD_PERCENT_PREFIX + shown.name, percent, None, "%", kind=shown.kind)
    return _judged_like(result, sd, shown)


def _sd_of(shown: Map) -> np.ndarray:
    if shown.sd is None:
        raise MrsiError(f"{shown.name} has no SD", "Choose an amplitude, a sum or a ratio")
    return shown.sd


def _judged_like(result: FitResult, sd: Map, shown: Map) -> Map:
    """An SD is worth seeing however large it is, wherever its map counts."""
    return sd.judged(
        result.values.status, result.values.reason, shown.usable & np.isfinite(sd.value)
    )


_MAPS_OF_MAPS = {
    SD_PREFIX: _sd_map,
    SD_PERCENT_PREFIX: _sd_percent_map,
    RELATIVE_PREFIX: relative_map,
    Z_PREFIX: z_map,
}
