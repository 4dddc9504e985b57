"""Derived maps, rates and the regions' rows as fit.npz holds them, in every released version."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.regions import DETERMINED, RegionValue, with_headlines
from napari_mrsi.model.status import Status
from napari_mrsi.model.values import VoxelValues
from napari_mrsi.model.verdict import MAX_PH_SD, Terms, Verdict, is_precise

Read = Callable[[Any], Any]
_TERMS = ("above", "above_sd", "below", "below_sd", "covariance", "multiple_of")
_FIRST_COLUMNS = 19
"""Those of the first release with regions. Later ones are kept apart, where it does not look."""


def stored_maps(maps: Mapping[str, Map]) -> dict[str, Any]:
    return {
        name: {
            "estimate": {"value": shown.value, "sd": shown.sd},
            "unit": shown.unit,
            "method": shown.method,
            "terms": shown.terms and {key: getattr(shown.terms, key) for key in _TERMS},
            "max_sd": shown.max_sd,
            "determined": shown.usable if shown.kind is Kind.RATE else None,
        }
        for name, shown in maps.items()
    }


def derived_maps(
    stored: Mapping[str, Any], read: Read, weights: Mapping[str, list] | None = None
) -> dict[str, Map]:
    """Older folders have no terms, but may have ``weights``, which give them."""
    maps = {}
    for name, entry in stored.items():
        value, sd = (read(entry["estimate"][key]) for key in ("value", "sd"))
        terms = None
        if entry.get("terms"):
            terms = Terms(*(read(entry["terms"][key]) for key in _TERMS))
        elif weights and name in weights:
            weight, variance, shared, multiple_of = map(read, weights[name])
            terms = Terms.weighted(value, sd, weight, variance**0.5, shared, multiple_of)
        max_sd = entry.get("max_sd", MAX_PH_SD if name == "pH" else None)
        maps[name] = Map(
            name, value, sd, entry["unit"], entry["method"], terms=terms, max_sd=max_sd
        )
    return maps


def rate_maps(series: Mapping[str, Any], read: Read, mean: VoxelValues) -> dict[str, Map]:
    rates = {}
    for name, entry in series["rates"].items():
        value, sd = (read(entry["estimate"][key]) for key in ("value", "sd"))
        if (determined := read(entry.get("determined"))) is None:
            determined = read(series["statuses"][name]) == Status.OK
        rate = Map(name, value, sd, entry["unit"], entry["method"], Kind.RATE)
        rates[name] = rate.judged(mean.status, mean.reason, determined)
    return rates


def stored_rows(rows: Sequence[RegionValue]) -> dict[str, str]:
    table = RegionValue._fields, *rows
    return {
        "rows": json.dumps([row[:_FIRST_COLUMNS] for row in table]),
        "later_columns": json.dumps([row[_FIRST_COLUMNS:] for row in table]),
    }


def region_rows(stored: Mapping[str, Any]) -> tuple[RegionValue, ...]:
    """Rows without the later columns keep their numbers and statuses, and gain a headline."""
    table = json.loads(stored["rows"])
    if is_whole := "later_columns" in stored:
        later = json.loads(stored["later_columns"])
        table = [first + rest for first, rest in zip(table, later, strict=True)]
    rows = tuple(RegionValue(**dict(zip(table[0], row, strict=True))) for row in table[1:])
    return rows if is_whole else with_headlines(map(_with_value_status, rows))


def _with_value_status(row: RegionValue) -> RegionValue:
    is_determined = row.value >= 0 and is_precise(row.value, row.sd)
    return row._replace(value_status=DETERMINED if is_determined else Verdict.UNDETERMINED.label)
