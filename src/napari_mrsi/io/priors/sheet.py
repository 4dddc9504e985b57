"""Prior knowledge as the editor's cells. An edit changes only what its own cell stands for."""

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
from napari_mrsi.io.priors.edits import NO_TIE, starting_at, with_peak
from napari_mrsi.model.names import find
from napari_mrsi.model.prior import Parameter, Peak, PriorKnowledge
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.fit import Lineshape

GROUPS = {
    "shift_ppm": "Shift", "linewidth_hz": "Width", "amplitude": "Amplitude", "phase_deg": "Phase",
}  # fmt: skip
OTHER = "Other"
_UNITS = {"shift_ppm": "ppm", "linewidth_hz": "Hz", "phase_deg": "degrees"}
_TIES = {"shift_ppm": "A-16Hz", "linewidth_hz": "A", "amplitude": "A/2", "phase_deg": "A+180"}
_PLUS_MINUS = re.compile(r"±|\+/?-")
_YES, _NO = ("yes", "y", "true", "x", "1"), ("no", "n", "false", "", "0")


class Column(NamedTuple):
    """``field`` is one of a `Peak`; ``part`` is "start", "bounds" or "soft" for a parameter."""

    title: str
    field: str
    part: str
    tooltip: str

    @property
    def group(self) -> str:
        return GROUPS.get(self.field, OTHER)


def _parameter_columns(quantity: str) -> tuple[Column, ...]:
    title, unit = GROUPS[quantity], _UNITS.get(quantity, "any unit, the same for all peaks")
    heading = f"{title} ({unit})".replace("degrees", "°") if quantity in _UNITS else title
    return (
        Column(
            *(heading, quantity, "start"),
            f"The starting value in {unit}, or a tie to another peak, such as {_TIES[quantity]}.",
        ),
        Column(
            *("Bounds", quantity, "bounds"),
            f"(low, high) in {unit}; either may be left out, and one number fixes the value.",
        ),
        Column(
            *("Soft prior", quantity, "soft"),
            f"An SD in {unit}: ± 0.1 about the start, or A ± 0.1 about the distance from peak A.",
        ),
    )


COLUMNS = (
    Column("Peak", "name", "", "The peak's name. Ties and ratios follow when it changes."),
    *(column for quantity in GROUPS for column in _parameter_columns(quantity)),
    Column("J (Hz)", "couplings_hz", "", "Couplings in Hz: 16 is a doublet, 16; 16 a triplet."),
    Column("Sum into", "metabolite", "", "Peaks with the same name here are reported as one."),
    Column(
        "Gaussian share",
        "gaussian_fraction",
        "",
        "pyAMARES's fixed Gaussian fraction, from 0 to 1.",
    ),
    Column("Baseline", "baseline", "", "yes for a line that is fitted but counted as baseline."),
)


def cell_text(prior: PriorKnowledge, row: int, column: Column) -> str:
    peak = prior.peaks[row]
    if column.part:
        given = getattr(peak, column.field) or prior.parameters(column.field)[peak.name]
        return _part_text(given, column.field, column.part)
    value = getattr(peak, column.field)
    if isinstance(value, tuple):
        return "; ".join(map(format_number, value))
    if not value or isinstance(value, str):
        return value or ""
    return "yes" if value is True else format_number(value)


def with_cell(prior: PriorKnowledge, row: int, column: Column, text: str) -> PriorKnowledge:
    """The prior with this text in a cell. An emptied cell goes back to its default."""
    text, peak, field = text.strip(), prior.peaks[row], column.field
    if text == cell_text(prior, row, column):
        return prior
    value: Any
    try:
        if column.part == "start" and not text and field != "shift_ppm":
            value = Peak.model_fields[field].default
        elif column.part:
            names = [each.name for each in prior.peaks]
            value = _with_part(prior.parameters(field)[peak.name], field, column.part, text, names)
            if value.tie == peak.name:
                raise MrsiError("A peak cannot be tied to itself", "Name another peak")
        else:
            value = _plain_value(field, text)
        return with_peak(prior, row, **{field: value})
    except MrsiError as error:
        cause = re.sub(r"^[a-z_.\d]+: ", "", error.cause)
        # The table shows the names to choose from, and has little room beside it.
        remedy = "" if error.remedy.startswith(("Correct", "Choose from")) else error.remedy
        where = f"{peak.name}, {column.group.lower() if column.part else column.title}"
        raise MrsiError(cause[:1].upper() + cause[1:], remedy, where) from None


def _plain_value(field: str, text: str) -> Any:
    if field == "couplings_hz":
        pieces = re.split(r"\s*;\s*|,\s+|\s+(?=[\d.])", text)
        if re.fullmatch(r"(\d+),\1", text):
            raise MrsiError("This may be one coupling or two", "Separate couplings with ;")
        return tuple(_number(piece, "linewidth_hz") for piece in pieces if piece)
    if field == "gaussian_fraction":
        return _number(text or "0", "amplitude")
    if field == "baseline":
        if text.lower() not in (*_YES, *_NO):
            raise MrsiError("This is neither yes nor no")
        return text.lower() in _YES
    if field == "name" and not text:
        raise MrsiError("A peak needs a name")
    return text or None


def _number(text: str, quantity: str) -> float:
    try:
        return float(parse_value(text, quantity, ()).fields["value"])
    except MrsiError:
        unit = f" in {_UNITS[quantity]}" if quantity in _UNITS else ""
        raise MrsiError(f"A number{unit} is needed here") from None


def _part_text(given: Parameter, quantity: str, part: str) -> str:
    if part == "start":
        return format_value(given, quantity)
    if part == "bounds":
        text = format_bounds(given)
        return "(-∞" * text.startswith(",") + text + " ∞)" * text.endswith(",")
    if given.sd is None:
        return ""
    tie = "" if given.tie is None else format_value(given.replace(sd=None), quantity)
    # No offset keeps the distance of the starts, which is not the same as an offset of zero.
    if 0 in (given.offset, given.offset_hz) and not (given.offset or given.offset_hz):
        tie += "+0"
    return f"{tie} ± {format_number(given.sd)}".strip()


def _with_part(
    given: Parameter, quantity: str, part: str, text: str, names: list[str]
) -> Parameter:
    if part == "start":
        fields = parse_value(text, quantity, names).fields
        if "tie" in fields:
            return given.replace(**NO_TIE | fields, fixed=False)
        if given.follows:
            return starting_at(given, fields["value"], **NO_TIE)
        return starting_at(given, **fields) if given.fixed else given.replace(**fields)
    if given.follows:
        raise MrsiError(f"It follows {given.tie}", "Give it a starting value first")
    if part == "bounds":
        low, high = parse_bounds(text)
        if low is not None and low == high:
            return starting_at(given, low, fixed=True, **NO_TIE)
        start = given.value or 0.0
        if (low is not None and start < low) or (high is not None and start > high):
            ends = [end for end in (low, high) if end is not None]
            start = sum(ends) / len(ends)
        return given.replace(value=start, min=low, max=high, fixed=False)
    if not text:
        return given.replace(**NO_TIE)
    *before, sd = _PLUS_MINUS.split(text)
    soft = NO_TIE | {"sd": _number(sd, quantity)}
    if tie := "±".join(before).strip():
        soft |= parse_value(tie, quantity, names).fields
        if soft["tie"] is None:
            raise MrsiError("Only a peak can stand before ±", "Write ± 0.1, or A ± 0.1")
        if soft["offset"] is None and re.search(r"[+-]\s*0[.,0]*\s*[a-z°]*$", tie, re.IGNORECASE):
            soft["offset"] = None if tie == soft["tie"] else 0.0
    return given.replace(**soft)


class Overall(Declared):
    """What holds for all peaks, as a form shows it."""

    name: str = Field("", title="Name", description="What reports call this prior knowledge.")
    description: str = Field("", title="About", description="A line of text for the report.")
    nucleus: str | None = Field(
        None, title="Nucleus", description="Such as 31P. Scans of other nuclei are refused."
    )
    tissue: str | None = Field(
        None, title="Tissue", description="Such as heart, muscle or brain. It chooses the T1s."
    )
    reference: str | None = Field(
        None,
        title="Reference",
        description="The peak that gives a voxel's phase, width and B0; by default the largest.",
    )
    ratios: tuple[str, ...] = Field(
        (), title="Ratios", description="The maps to make when none is asked for."
    )
    lineshape: Lineshape = Field("lorentzian", title="Lineshape", description="Of every peak.")
    start: str = Field(
        "5", title="Gaussian (Hz)", description="The start of Voigt lines' shared width, in Hz."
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
        description="How far from these shifts the spectrum is looked for, in ppm.",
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
    def of(cls, prior: PriorKnowledge) -> "Overall":
        parts = {p: _part_text(prior.gaussian_hz, "linewidth_hz", p) for p in ("start", "bounds")}
        return cls.checked({key: value for key, value in prior if key in cls.model_fields} | parts)


def with_overall(prior: PriorKnowledge, **changes: Any) -> PriorKnowledge:
    """The prior with fields of `Overall` changed."""
    for part in ("start", "bounds"):
        if part in changes:
            text = changes.pop(part)
            changes["gaussian_hz"] = _with_part(prior.gaussian_hz, "linewidth_hz", part, text, [])
    if typed := changes.get("reference"):
        changes["reference"] = find(typed, [peak.name for peak in prior.peaks]) or typed
    if "ratios" in changes:
        from napari_mrsi.model.fit import checked_ratios, reported_names

        changes["ratios"] = checked_ratios(changes["ratios"], reported_names(prior.metabolites, {}))
    return prior.replace(**changes)
