"""Prior knowledge as the viewer's editor shows it: a sheet of text cells, and a form.

The sheet has a row for each peak. Each of a peak's four parameters (shift, linewidth, amplitude and
phase) has three columns, called its *parts*: the starting value or tie, the bounds, and the soft
prior. The form holds the settings that apply to all peaks.

This module converts between a prior and those texts, and does not use Qt. Editing a cell changes
only what that cell shows.
"""

import re
from typing import Any, NamedTuple

from pydantic import Field

from napari_mrsi.io.priors.cells import (
    format_bounds,
    format_number,
    format_value,
    parse_bounds,
    parse_value,
)
from napari_mrsi.io.priors.edits import NO_TIE, with_peak, with_starting_value
from napari_mrsi.model.fit import normalise_ratios, reported_names
from napari_mrsi.model.names import match_name
from napari_mrsi.model.prior import Parameter, Peak, PriorKnowledge
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.fit import Lineshape

COLUMN_GROUPS = {
    "shift_ppm": "Shift",
    "linewidth_hz": "Width",
    "amplitude": "Amplitude",
    "phase_deg": "Phase",
}
"""The title of each parameter's group of columns. The editor can show one group at a time."""
OTHER_GROUP = "Other"
"""The title of the group of all remaining columns."""

_UNITS = {"shift_ppm": "ppm", "linewidth_hz": "Hz", "phase_deg": "degrees"}
_EXAMPLE_TIES = {
    "shift_ppm": "A-16Hz",
    "linewidth_hz": "A",
    "amplitude": "A/2",
    "phase_deg": "A+180",
}
_PLUS_MINUS = re.compile(r"±|\+/?-")
_ENDS_WITH_ZERO_OFFSET = re.compile(r"[+-]\s*0[.,0]*\s*[a-z°]*$", re.IGNORECASE)
_YES_WORDS = ("yes", "y", "true", "x", "1")
_NO_WORDS = ("no", "n", "false", "", "0")


class Column(NamedTuple):
    """One column of the sheet."""

    title: str
    field: str
    """The field of `Peak` that the column shows."""
    part: str
    """Which part of a parameter it shows: "start", "bounds" or "soft". "" for other fields."""
    tooltip: str

    @property
    def group(self) -> str:
        """The title of the column's group."""
        return COLUMN_GROUPS.get(self.field, OTHER_GROUP)


def _parameter_columns(quantity: str) -> tuple[Column, ...]:
    """Return the three columns of one parameter, such as "shift_ppm"."""
    title = COLUMN_GROUPS[quantity]
    unit = _UNITS.get(quantity, "any unit, the same for all peaks")
    if quantity in _UNITS:
        title += " (°)" if unit == "degrees" else f" ({unit})"

    example = _EXAMPLE_TIES[quantity]
    start_help = f"The starting value in {unit}, or a tie to another peak, such as {example}."
    bounds_help = f"(low, high) in {unit}; either may be left out, and one number fixes the value."
    soft_help = (
        f"The SD of a soft prior, in {unit}. Write ± 0.1 for a prior on the starting value, or "
        "A ± 0.1 for a prior on the difference from peak A."
    )
    return (
        Column(title, quantity, "start", start_help),
        Column("Bounds", quantity, "bounds", bounds_help),
        Column("Soft prior", quantity, "soft", soft_help),
    )


COLUMNS = (
    Column("Peak", "name", "", "The peak's name. Ties and ratios are updated when it changes."),
    *(column for quantity in COLUMN_GROUPS for column in _parameter_columns(quantity)),
    Column("J (Hz)", "couplings_hz", "", "Couplings in Hz: 16 is a doublet, 16; 16 a triplet."),
    Column("Sum into", "metabolite", "", "Peaks with the same name here are reported as one."),
    Column(
        "Gaussian part", "gaussian_fraction", "", "pyAMARES's fixed Gaussian fraction, from 0 to 1."
    ),
    Column("Baseline", "baseline", "", "yes for a line that is fitted but counted as baseline."),
)


def cell_text(prior: PriorKnowledge, row: int, column: Column) -> str:
    """Return the text of one cell. ``row`` is the peak's index."""
    peak = prior.peaks[row]
    value = getattr(peak, column.field)
    if column.part:
        parameter = value or prior.parameters(column.field)[peak.name]  # a phase may be left out
        return _part_text(parameter, column.field, column.part)

    if not value:
        return ""
    if value is True:
        return "yes"
    if isinstance(value, tuple):
        return "; ".join(map(format_number, value))
    return value if isinstance(value, str) else format_number(value)


def with_cell(prior: PriorKnowledge, row: int, column: Column, text: str) -> PriorKnowledge:
    """Return the prior after a text has been typed into a cell. An empty text restores the default.

    An invalid text raises `MrsiError`, which names the peak and the column.
    """
    text = text.strip()
    if text == cell_text(prior, row, column):
        return prior

    peak = prior.peaks[row]
    try:
        return with_peak(prior, row, **{column.field: _parse_cell(prior, peak, column, text)})
    except MrsiError as error:
        cause = re.sub(r"^[a-z_.\d]+: ", "", error.cause)  # removes the field's internal name
        # There is little room beside the sheet, which itself shows the names to choose from.
        remedy = "" if error.remedy.startswith(("Correct", "Choose from")) else error.remedy
        location = f"{peak.name}, {column.group.lower() if column.part else column.title}"
        raise MrsiError(cause[:1].upper() + cause[1:], remedy, location) from None


def _parse_cell(prior: PriorKnowledge, peak: Peak, column: Column, text: str) -> Any:
    """Return the new value of the peak's field that the column shows."""
    field = column.field
    if not column.part:
        return _parse_plain_field(field, text)
    if column.part == "start" and not text and field != "shift_ppm":  # a shift has no default
        return Peak.model_fields[field].default

    names = list(prior.parameters(field))
    parameter = _with_part(prior.parameters(field)[peak.name], field, column.part, text, names)
    if parameter.tie == peak.name:
        raise MrsiError("A peak cannot be tied to itself", "Name another peak")
    return parameter


def _parse_plain_field(field: str, text: str) -> Any:
    """Return the value of a peak's field that is not a parameter, such as its name."""
    if field == "couplings_hz":
        if re.fullmatch(r"(\d+),\1", text):  # 16,16 may be a triplet, or have a decimal comma
            raise MrsiError("This may be one coupling or two", "Separate couplings with ;")
        pieces = re.split(r"\s*;\s*|,\s+|\s+(?=[\d.])", text)
        return tuple(_parse_number(piece, unit_of="linewidth_hz") for piece in pieces if piece)
    if field == "gaussian_fraction":
        return _parse_number(text or "0", unit_of="amplitude")
    if field == "baseline":
        if text.lower() not in (*_YES_WORDS, *_NO_WORDS):
            raise MrsiError("This is neither yes nor no")
        return text.lower() in _YES_WORDS
    if field == "name" and not text:
        raise MrsiError("A peak needs a name")
    return text or None


def _parse_number(text: str, unit_of: str) -> float:
    """Return a number that has the same unit as the quantity ``unit_of``. A tie is refused."""
    try:
        return float(parse_value(text, unit_of, ()).fields["value"])
    except MrsiError:
        in_unit = f" in {_UNITS[unit_of]}" if unit_of in _UNITS else ""
        raise MrsiError(f"A number{in_unit} is needed here") from None


def _part_text(parameter: Parameter, quantity: str, part: str) -> str:
    """Return the text of one part of a parameter."""
    if part == "start":
        return format_value(parameter, quantity)
    if part == "bounds":
        return _bounds_text(parameter)
    return _soft_prior_text(parameter, quantity)


def _bounds_text(parameter: Parameter) -> str:
    """Return the text of a parameter's bounds, with ∞ for a missing one of the two."""
    text = format_bounds(parameter)
    if text.startswith(","):
        return f"(-∞{text}"
    if text.endswith(","):
        return f"{text} ∞)"
    return text


def _soft_prior_text(parameter: Parameter, quantity: str) -> str:
    """Return a soft prior as ``± 0.1`` or ``A ± 0.1``, or "" if the parameter has none."""
    if parameter.sd is None:
        return ""
    tie_text = ""
    if parameter.tie is not None:
        tie_text = format_value(parameter.replace(sd=None), quantity)

    # An offset of zero must be shown, because it differs from no offset. With no offset, the prior
    # keeps the difference between the two starting values.
    offsets = parameter.offset, parameter.offset_hz
    if 0 in offsets and not any(offsets):
        tie_text += "+0"
    return f"{tie_text} ± {format_number(parameter.sd)}".strip()


def _with_part(
    parameter: Parameter, quantity: str, part: str, text: str, names: list[str]
) -> Parameter:
    """Return the parameter with one part read from a text. A tie may use any of the ``names``."""
    if part == "start":
        return _with_start(parameter, quantity, text, names)
    if parameter.is_tied:
        raise MrsiError(f"It follows {parameter.tie}", "Give it a starting value first")
    if part == "bounds":
        return _with_bounds(parameter, text)
    return _with_soft_prior(parameter, quantity, text, names)


def _with_start(parameter: Parameter, quantity: str, text: str, names: list[str]) -> Parameter:
    """Return the parameter with a new starting value or a new tie."""
    fields = parse_value(text, quantity, names).fields
    if "tie" in fields:
        return parameter.replace(**(NO_TIE | fields), fixed=False)
    if parameter.is_tied:
        return with_starting_value(parameter, fields["value"], **NO_TIE)
    if parameter.fixed:
        return with_starting_value(parameter, fields["value"])
    return parameter.replace(value=fields["value"])


def _with_bounds(parameter: Parameter, text: str) -> Parameter:
    """Return the parameter with new bounds. A single number fixes the parameter at that value.

    A starting value outside the new bounds moves to their middle, or onto the only bound.
    """
    low, high = parse_bounds(text)
    if low is not None and low == high:
        return with_starting_value(parameter, low, fixed=True, **NO_TIE)

    start = parameter.value or 0.0
    if (low is not None and start < low) or (high is not None and start > high):
        bounds = [bound for bound in (low, high) if bound is not None]
        start = sum(bounds) / len(bounds)
    return parameter.replace(value=start, min=low, max=high, fixed=False)


def _with_soft_prior(parameter: Parameter, quantity: str, text: str, names: list[str]) -> Parameter:
    """Return the parameter with the soft prior ``± sd`` or ``A ± sd``, or with none for ""."""
    if not text:
        return parameter.replace(**NO_TIE)

    *tie_pieces, sd_text = _PLUS_MINUS.split(text)
    fields = NO_TIE | {"sd": _parse_number(sd_text, unit_of=quantity)}
    tie_text = "±".join(tie_pieces).strip()
    if tie_text:
        fields |= parse_value(tie_text, quantity, names).fields
        if fields["tie"] is None:
            raise MrsiError("Only a peak can stand before ±", "Write ± 0.1, or A ± 0.1")
        # The parser drops an offset of zero, but here "A+0" differs from "A". A peak's own name
        # may also end in that way.
        has_zero_offset = _ENDS_WITH_ZERO_OFFSET.search(tie_text) and tie_text != fields["tie"]
        if fields["offset"] is None and has_zero_offset:
            fields["offset"] = 0.0
    return parameter.replace(**fields)


_GAUSSIAN_PARTS = ("start", "bounds")
"""The form's two fields that are parts of the prior's parameter ``gaussian_hz``."""


class PriorSettings(Declared):
    """The settings of a prior that apply to all its peaks. The editor builds its form from them."""

    name: str = Field("", title="Name", description="What reports call this prior knowledge.")
    description: str = Field("", title="About", description="A line of text for the report.")
    nucleus: str | None = Field(
        None, title="Nucleus", description="Such as 31P. Scans of other nuclei are refused."
    )
    tissue: str | None = Field(
        None,
        title="Tissue",
        description="Such as heart, muscle or brain. It selects the T1 values.",
    )
    reference: str | None = Field(
        None,
        title="Reference",
        description="The peak that gives a voxel's phase, width and B0; by default the largest.",
    )
    ratios: tuple[str, ...] = Field(
        (), title="Ratios", description="The ratios that are mapped if you ask for no others."
    )
    lineshape: Lineshape = Field(
        "lorentzian", title="Lineshape", description="The lineshape of every peak."
    )
    start: str = Field(
        "5",
        title="Gaussian (Hz)",
        description="The starting value of the Gaussian width that Voigt lines share, in Hz.",
    )
    bounds: str = Field(
        "",
        title="Gaussian width's bounds",
        description="(low, high) in Hz; one number fixes the width.",
    )
    skip_ms: float = Field(
        0, ge=0, title="Skip", description="Time to leave out at the start of each FID, in ms."
    )
    max_offset_ppm: float | None = Field(
        None,
        ge=0,
        title="Largest offset",
        description="The largest frequency offset of the spectrum that is searched, in ppm.",
    )
    remove_water: bool = Field(
        False, title="Remove water", description="Subtract residual water before fitting."
    )
    adapt: bool = Field(
        False,
        title="Soft constraints",
        description="Leave out corrupted first points, and baseline peaks that the scan lacks.",
    )

    @classmethod
    def from_prior(cls, prior: PriorKnowledge) -> "PriorSettings":
        """Return the form's values for a prior."""
        values = {key: value for key, value in prior if key in cls.model_fields}
        for part in _GAUSSIAN_PARTS:
            values[part] = _part_text(prior.gaussian_hz, "linewidth_hz", part)
        return cls.checked(values)


def with_prior_settings(prior: PriorKnowledge, **changes: Any) -> PriorKnowledge:
    """Return the prior with some fields of the editor's form changed."""
    for part in _GAUSSIAN_PARTS:
        if part in changes:
            text = changes.pop(part)
            gaussian_hz = changes.get("gaussian_hz", prior.gaussian_hz)
            changes["gaussian_hz"] = _with_part(gaussian_hz, "linewidth_hz", part, text, [])
    if reference := changes.get("reference"):
        changes["reference"] = (
            match_name(reference, [peak.name for peak in prior.peaks]) or reference
        )
    if "ratios" in changes:
        changes["ratios"] = normalise_ratios(
            changes["ratios"], reported_names(prior.metabolites, {})
        )
    return prior.replace(**changes)
