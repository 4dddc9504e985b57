"""The report's table of the settings with which a fit was made."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import Field

from napari_mrsi.fitters import fitter_or_placeholder
from napari_mrsi.model.result import FitResult
from napari_mrsi.report.privacy import Redact
from napari_mrsi.settings.declared import Declared

_UNITS = {"ms": " ms", "hz": " Hz", "ppm": " ppm", "s": " s", "deg": "°", "mhz": " MHz"}
"""The unit of a setting, by the last word of its key."""


def settings_rows(result: FitResult, redact: Redact) -> list[tuple[str, str]]:
    """Return the rows (title, value) for the settings and the fitter's options.

    In a group of settings, only those that differ from the defaults are listed. Input files are
    identified by their hashes, because their names may identify the patient.
    """
    settings = result.settings
    option_fields = fitter_or_placeholder(settings.fitter).Options.model_fields
    rows = [*_rows_of_group(settings), *_rows_of_values(option_fields, settings.options)]
    for role, file_record in result.inputs.items():
        if file_record.get("sha256"):
            rows.append((f"SHA-256 of the {role}", file_record["sha256"]))
    return [(title, redact(text)) for title, text in rows]


def _rows_of_group(group: Declared) -> Iterator[tuple[str, str]]:
    """Return the rows for an object that holds settings."""
    return _rows_of_values(type(group).model_fields, dict(group))


def _rows_of_values(
    fields: Mapping[str, Any], values: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """Yield a row for each value that is not empty. ``fields`` are the pydantic declarations."""
    for key, value in values.items():
        field = fields.get(key) or Field()
        if isinstance(value, Declared):
            default_texts = dict(_rows_of_group(field.default))
            for title, text in _rows_of_group(value):
                if text != default_texts.get(title):
                    yield title, text
        elif key != "options" and value not in (None, (), [], {}):
            is_path = isinstance(value, str) and ("/" in value or "\\" in value)
            unit = _UNITS.get(key.rpartition("_")[2], "")
            yield field.title or key, "a file" if is_path else format_value(value) + unit


def format_value(value: Any) -> str:
    """Return the value of a setting or of a header key as readable text."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {format_value(item)}" for key, item in value.items())
    if isinstance(value, tuple | list):
        is_nested = value and isinstance(value[0], tuple | list)
        separator = "; " if is_nested else ", "
        return separator.join(map(format_value, value))
    return f"{value:g}" if isinstance(value, float) else str(value)
