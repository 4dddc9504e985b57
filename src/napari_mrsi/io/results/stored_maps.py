"""How fit.npz stores derived maps, kinetic maps and the rows of the regions' table.

These entries of the file's index (see `io.results.arrays`) have changed between releases. The
``*_entry`` functions build today's form, and the ``read_*`` functions accept every released form.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from napari_mrsi.model.map import Map, MapKind
from napari_mrsi.model.regions import DETERMINED, RegionValue, with_headlines
from napari_mrsi.model.status import Status
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.model.verdict import MAX_PH_SD, RatioTerms, Verdict, is_precise

ReadValue = Callable[[Any], Any]
"""A function that returns the array that an entry of the index refers to. It returns any other
entry, such as a number or None, unchanged."""

_TERM_KEYS = ("above", "above_sd", "below", "below_sd", "covariance", "multiple_of")
"""The stored keys of a map's terms, in the order of their fields. "above" is the numerator, and
"below" is the denominator."""
_N_ORIGINAL_COLUMNS = 19
"""The number of columns in the first release that had regions. Later columns are stored under
another key, so that the table can still be read by that release."""


def maps_entry(maps: Mapping[str, Map]) -> dict[str, Any]:
    """Return the entry of the index for some derived maps or kinetic maps.

    Verdicts are not stored, since they follow from the values. Only a kinetic map stores where it
    is determined, because that rule needs the kinetic fit.
    """
    return {
        name: {
            "estimate": {"value": map_.value, "sd": map_.sd},
            "unit": map_.unit,
            "method": map_.method,
            "terms": dict(zip(_TERM_KEYS, map_.terms, strict=True)) if map_.terms else None,
            "max_sd": map_.max_sd,
            "determined": map_.usable if map_.kind is MapKind.RATE else None,
        }
        for name, map_ in maps.items()
    }


def read_derived_maps(
    entries: Mapping[str, Any], read: ReadValue, old_weights: Mapping[str, list] | None = None
) -> dict[str, Map]:
    """Return the derived maps from their entries.

    Older files have no terms. Some have ``old_weights`` instead, from which the terms are computed.
    """
    maps = {}
    for name, entry in entries.items():
        value, sd = read(entry["estimate"]["value"]), read(entry["estimate"]["sd"])
        terms = None
        if entry.get("terms"):
            terms = RatioTerms(*(read(entry["terms"][key]) for key in _TERM_KEYS))
        elif old_weights and name in old_weights:
            weight, weight_variance, covariance, multiple_of = map(read, old_weights[name])
            terms = RatioTerms.for_weighted_mean(
                value, sd, weight, weight_variance**0.5, covariance, multiple_of
            )

        max_sd = entry.get("max_sd", MAX_PH_SD if name == "pH" else None)  # older files have none
        maps[name] = Map(
            name, value, sd, entry["unit"], entry["method"], terms=terms, max_sd=max_sd
        )
    return maps


def read_rate_maps(
    series: Mapping[str, Any], read: ReadValue, mean_values: VoxelValues
) -> dict[str, Map]:
    """Return the kinetic maps, with their verdicts, from the entry of a time course.

    ``mean_values`` belong to the fit of the frames' mean, which gives each voxel its status.
    """
    rates = {}
    for name, entry in series["rates"].items():
        value, sd = read(entry["estimate"]["value"]), read(entry["estimate"]["sd"])
        is_determined = read(entry.get("determined"))
        if is_determined is None:  # an older file
            is_determined = read(series["statuses"][name]) == Status.OK
        rate = Map(name, value, sd, entry["unit"], entry["method"], MapKind.RATE)
        rates[name] = rate.with_verdicts(mean_values.status, mean_values.reason, is_determined)
    return rates


def region_table_entry(rows: Sequence[RegionValue]) -> dict[str, str]:
    """Return the regions' table as two JSON texts. The first row holds the names of the columns."""
    table = RegionValue._fields, *rows
    return {
        "rows": json.dumps([row[:_N_ORIGINAL_COLUMNS] for row in table]),
        "later_columns": json.dumps([row[_N_ORIGINAL_COLUMNS:] for row in table]),
    }


def read_region_table(entry: Mapping[str, Any]) -> tuple[RegionValue, ...]:
    """Return the rows of the regions' table.

    If the file lacks the later columns, the rows keep their stored numbers and statuses, and their
    ``value_status`` and ``headline`` are worked out from these.
    """
    table = json.loads(entry["rows"])
    has_later_columns = "later_columns" in entry
    if has_later_columns:
        later_table = json.loads(entry["later_columns"])
        table = [row + later_cells for row, later_cells in zip(table, later_table, strict=True)]

    rows = tuple(RegionValue(**dict(zip(table[0], row, strict=True))) for row in table[1:])
    return rows if has_later_columns else with_headlines(map(_with_value_status, rows))


def _with_value_status(row: RegionValue) -> RegionValue:
    """Return an old row, marked as determined if its value is precise and not negative."""
    is_determined = row.value >= 0 and is_precise(row.value, row.sd)
    return row._replace(value_status=DETERMINED if is_determined else Verdict.UNDETERMINED.label)
