"""Parsing and formatting the text of one cell of prior knowledge, in a table or in the editor.

A cell holds either a value or bounds. A value is a number, or a tie that is linear in one other
peak: ``2*A``, ``B2 - 15 Hz``, ``A + 0.125 ppm``. The text is never run as code. It is parsed by
this grammar::

    sum     = product {("+" | "-") product}
    product = factor {("*" | "/") factor}
    factor  = ["+" | "-"] (number [unit] | name | "(" sum ")")
    bounds  = number | "(" [number] "," [number] ")"       (either bracket may be missing)

A *quantity* is the field of a peak that the cell describes, such as "shift_ppm".
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from napari_mrsi.io.text import shorten, with_plain_characters
from napari_mrsi.model.names import MAX_EXPRESSION_LENGTH, normalise_name
from napari_mrsi.model.prior import MAX_NAME_LENGTH, Parameter
from napari_mrsi.runtime.errors import MrsiError

MAX_BRACKETS = 10
"""The limit on the pairs of brackets in one cell."""
MAX_OPERATORS = 20
"""The limit on the signs and operators in one cell."""
_MAX_NAME_ENDS = 12
"""How many of the nearest possible ends of a peak's name are tried, besides the furthest end."""

_NUMBER = r"(?:[0-9]+(?:[.,][0-9]+|\.)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
"""A number without a sign, with a decimal point or a decimal comma."""
_NUMBER_WITH_UNIT = re.compile(
    rf"({_NUMBER})(?:\s*(hz|ppm|deg(?:rees?)?|°|rad)(?!\w))?", re.IGNORECASE
)
_UNIT_OF_QUANTITY = {"shift_ppm": "ppm", "linewidth_hz": "Hz", "phase_deg": "deg"}
_VALUE_REMEDY = "Write a number, or a tie to another peak such as A, A/2 or A-16Hz"
_BOUNDS_REMEDY = "Write (low, high), (low, or one number to fix the value, with decimal points"

_LinearSum = dict[str, float]
"""A parsed value, as the coefficient of each term. A peak's key is its name after `_PEAK_PREFIX`,
and a number's key is its unit in lower case. ``2*A - 15 Hz`` is ``{"@A": 2, "hz": -15}``."""
_PEAK_PREFIX = "@"
_NO_UNIT = ""

_Bounds = tuple[float | None, float | None]
"""A lower and an upper bound. None means that there is no bound."""


class CellValue(NamedTuple):
    """A starting value or a tie, as it was read from a cell."""

    fields: dict[str, Any]
    """The fields of a `Parameter`: either ``value``, or ``tie`` with its ratio and offsets."""
    unitless_offset: float = 0.0
    """The part of a tie's ``offset`` that was typed without a unit. It has been taken to be in the
    unit of the quantity."""


def parse_value(text: str, quantity: str, names: Sequence[str]) -> CellValue:
    """Return the starting value or the tie in a cell. A tie may name any peak among ``names``."""
    terms = _ValueParser(_clean_text(text), tuple(names)).parse()
    if not all(map(math.isfinite, terms.values())):
        raise MrsiError("The number is too large", "Correct it")

    ratio_by_peak = {}
    amount_by_unit = {}
    for key, coefficient in terms.items():
        if key.startswith(_PEAK_PREFIX):
            ratio_by_peak[key.removeprefix(_PEAK_PREFIX)] = coefficient
        else:
            amount_by_unit[key] = coefficient
    if len(ratio_by_peak) > 1:
        raise MrsiError("A tie can follow only one peak", _VALUE_REMEDY)

    # Add up the numbers in the quantity's unit. Only a tied shift can have a separate part in Hz.
    quantity_unit = _UNIT_OF_QUANTITY.get(quantity)
    unitless = amount_by_unit.pop(_NO_UNIT, 0.0)
    constant = unitless
    hz_field = {}
    for unit, amount in amount_by_unit.items():
        if quantity_unit and unit == quantity_unit.lower():
            constant += amount
        elif unit == "rad" and quantity == "phase_deg":
            constant += math.degrees(amount)
        elif unit == "hz" and quantity == "shift_ppm" and ratio_by_peak:
            hz_field["offset_hz"] = amount
        else:
            remedy = f"Give it in {quantity_unit}" if quantity_unit else "Give it with no unit"
            raise MrsiError("The unit does not suit this quantity", remedy)

    if not ratio_by_peak:
        return CellValue({"value": constant})
    leader, ratio = ratio_by_peak.popitem()
    fields = {"tie": leader, "ratio": ratio, "offset": constant or None, **hz_field}
    return CellValue(fields, unitless)


def parse_bounds(text: str, *, decimal_comma: bool = False) -> _Bounds:
    """Return the lower and the upper bound in a cell. A single number is both bounds.

    ``decimal_comma`` says that ``0,5``, with no bracket or space, is one number. Without it, such a
    text is refused as ambiguous.
    """
    text = _clean_text(text)
    has_opening_bracket = text.startswith(("(", "["))
    has_closing_bracket = text.endswith((")", "]"))
    content = text.lstrip("([").rstrip(")]").strip()
    if not content:
        return None, None

    separator = ";" if ";" in content else ","
    has_bracket = has_opening_bracket or has_closing_bracket
    if not has_bracket and re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", content):
        if not decimal_comma:
            raise MrsiError("This may be one number or two", _BOUNDS_REMEDY)
        separator = ";"

    if separator in content:
        # A comma may be the separator or a decimal mark, so the text is split at each in turn.
        positions = [match.start() for match in re.finditer(separator, content)]
        splits = [(content[:position], content[position + 1 :]) for position in positions]
    elif has_opening_bracket == has_closing_bracket and re.fullmatch(
        rf"[+-]?\s*{_NUMBER}", content
    ):
        splits = [(content, content)]
    else:
        splits = []

    readings = [bounds for split in splits if (bounds := _parse_bound_pair(*split))]
    if not readings:
        raise MrsiError("These are not bounds", _BOUNDS_REMEDY)
    ordered = [(low, high) for low, high in readings if low is None or high is None or low <= high]
    if not ordered:
        raise MrsiError("The lower bound is above the upper one", "Swap them")
    if len(ordered) > 1:
        raise MrsiError("The commas can be read in two ways", _BOUNDS_REMEDY)
    return ordered[0]


def format_value(parameter: Parameter, quantity: str) -> str:
    """Return the text of a parameter's starting value or tie, as `parse_value` reads it."""
    if not parameter.is_tied:
        return format_number(parameter.value or 0.0)

    text = str(parameter.tie)
    if parameter.ratio in (1 / 2, 1 / 3, 1 / 4):
        text += f"/{1 / parameter.ratio:g}"
    elif parameter.ratio != 1:
        text += f"*{format_number(parameter.ratio)}"

    offsets = (parameter.offset, _UNIT_OF_QUANTITY.get(quantity, "")), (parameter.offset_hz, "Hz")
    for amount, unit in offsets:
        if amount:
            plus_sign = "+" if amount > 0 else ""
            text += f"{plus_sign}{format_number(amount)}{unit}"
    return text


def format_bounds(parameter: Parameter) -> str:
    """Return the text of a parameter's bounds, as `parse_bounds` reads it.

    A fixed parameter gives a single number. A tied parameter gives "", since it ignores its bounds.
    """
    if parameter.fixed:
        return format_number(parameter.value or 0.0)
    if parameter.is_tied or (parameter.min is None and parameter.max is None):
        return ""
    low = "" if parameter.min is None else f"({format_number(parameter.min)}"
    high = "" if parameter.max is None else f" {format_number(parameter.max)})"
    return f"{low},{high}"


def format_number(number: float) -> str:
    """Return a number with up to 15 significant figures, and no trailing zeros."""
    return f"{number:.15g}"


def _clean_text(text: str) -> str:
    """Return a cell's text in plain characters, or raise `MrsiError` if it exceeds the limits."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise MrsiError(f"A cell may have {MAX_EXPRESSION_LENGTH} characters", "Shorten it")
    text = with_plain_characters(text).strip()
    if len(re.findall("[-+*×·/]", text)) > MAX_OPERATORS:
        raise MrsiError(f"A cell may have {MAX_OPERATORS} signs and operators", "Shorten it")
    return text


def _parse_bound_pair(low_text: str, high_text: str) -> _Bounds | None:
    """Return the bounds in two texts, or None if either text is not a bound.

    An empty text, "none" and an infinity of the right sign all mean that there is no bound.
    """
    bounds: list[float | None] = []
    for text, sign_of_infinity in ((low_text, "-"), (high_text, r"\+?")):
        if re.fullmatch(rf"\s*({sign_of_infinity}(inf|infinity|∞)|none)?\s*", text, re.IGNORECASE):
            bounds.append(None)
            continue
        if not re.fullmatch(rf"\s*[+-]?\s*{_NUMBER}\s*", text):
            return None
        number = float("".join(text.split()).replace(",", "."))
        if math.isinf(number):
            return None
        bounds.append(number)
    return bounds[0], bounds[1]


@lru_cache(maxsize=8)
def _group_by_spelling(names: tuple[str, ...]) -> dict[str, list[str]]:
    """Return the names, grouped by their normalised spelling."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(normalise_name(name), []).append(name)
    return groups


def _is_plain_number(terms: _LinearSum) -> bool:
    """Return whether a parsed value has neither a peak nor a unit."""
    return set(terms) == {_NO_UNIT}


class _ValueParser:
    """A recursive-descent parser for the value in one cell, with a method for each grammar rule."""

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self._unread = text
        self._names = names
        self._n_brackets = 0

    def parse(self) -> _LinearSum:
        """Return the value of the whole text."""
        terms = self._parse_sum()
        if self._unread:
            raise self._syntax_error()
        return terms

    def _parse_sum(self) -> _LinearSum:
        total = self._parse_product()
        while sign := self._take_symbol("+-"):
            for key, coefficient in self._parse_product().items():
                total[key] = total.get(key, 0.0) + (coefficient if sign == "+" else -coefficient)
        return total

    def _parse_product(self) -> _LinearSum:
        product = self._parse_factor()
        while operator := self._take_symbol("*×·/"):
            factor = self._parse_factor()
            if operator != "/" and _is_plain_number(product):
                product, factor = factor, product  # 2*A is A*2
            if not _is_plain_number(factor):
                raise MrsiError("Only a plain number can multiply or divide", _VALUE_REMEDY)

            number = factor[_NO_UNIT]
            if operator != "/":
                product = {key: coefficient * number for key, coefficient in product.items()}
            elif number == 0:
                raise MrsiError("This divides by zero", "Correct it")
            else:
                product = {key: coefficient / number for key, coefficient in product.items()}
        return product

    def _parse_factor(self) -> _LinearSum:
        # A name may itself start with a sign, so it is looked for before the sign and after it.
        if name := self._take_name():
            return {_PEAK_PREFIX + name: 1.0}
        sign = -1.0 if self._take_symbol("+-") == "-" else 1.0
        if name := self._take_name():
            return {_PEAK_PREFIX + name: sign}

        if match := _NUMBER_WITH_UNIT.match(self._unread):
            self._advance(match.end())
            number = float(match[1].replace(",", "."))
            unit = (match[2] or _NO_UNIT).lower()
            if unit.startswith(("°", "deg")):
                unit = "deg"
            return {unit: sign * number}

        if not self._take_symbol("("):
            raise self._syntax_error()
        self._n_brackets += 1
        if self._n_brackets > MAX_BRACKETS:
            raise MrsiError(f"A cell may have {MAX_BRACKETS} pairs of brackets", _VALUE_REMEDY)
        terms = self._parse_sum()
        if not self._unread:
            raise MrsiError("A bracket is open", "Close it")
        if not self._take_symbol(")"):
            raise self._syntax_error()
        return {key: sign * coefficient for key, coefficient in terms.items()}

    def _take_symbol(self, symbols: str) -> str:
        """Consume and return the next character if it is one of the symbols; else return ""."""
        if not self._unread or self._unread[0] not in symbols:
            return ""
        symbol = self._unread[0]
        self._advance(1)
        return symbol

    def _take_name(self) -> str | None:
        """Consume and return the longest name of a peak that starts here; else return None.

        Names may contain hyphens, digits and spaces, so several possible ends are tried.
        """
        # A name can end at any character that is not followed by a letter, a digit, "_" or ".".
        searched_text = self._unread[: MAX_NAME_LENGTH + 1]
        ends = [match.end() for match in re.finditer(r"\S(?![\w.])", searched_text)]
        if len(ends) > _MAX_NAME_ENDS:
            ends = [*ends[:_MAX_NAME_ENDS], ends[-1]]

        for end in reversed(ends):
            matches = self._matching_names(self._unread[:end])
            if len(matches) == 1:
                self._advance(end)
                return matches[0]
        return None

    def _matching_names(self, text: str) -> list[str]:
        """Return the names that match a text: exactly, or apart from case, or when normalised."""
        if re.fullmatch(rf"[+-]?{_NUMBER}", text):
            return []
        similar_names = _group_by_spelling(self._names).get(normalise_name(text), [])
        if exact := [name for name in similar_names if name == text]:
            return exact
        if caseless := [name for name in similar_names if name.casefold() == text.casefold()]:
            return caseless
        # Normalising removes hyphens and spaces, but "B-2" means B minus 2, and never the peak B2.
        may_be_arithmetic = re.search(r"^-|-$|[-\s]\d", text)
        return [] if may_be_arithmetic else similar_names

    def _advance(self, n_characters: int) -> None:
        """Consume some characters, and any spaces after them."""
        self._unread = self._unread[n_characters:].lstrip()

    def _syntax_error(self) -> MrsiError:
        """Return the error that best explains why the unread text cannot be parsed."""
        if not self._unread:
            return MrsiError("A number or a name is missing", _VALUE_REMEDY)
        if re.match(r"[\w.]+\s*\(", self._unread):
            return MrsiError("A cell cannot call a function", _VALUE_REMEDY)
        if word := re.match(r"[^\W\d]\w*", self._unread):
            if word[0] in self._names:
                return MrsiError(f"An operator is missing before {word[0]}", _VALUE_REMEDY)
            choices = shorten(", ".join(self._names), 400)
            return MrsiError(f"No peak is named '{shorten(word[0])}'", f"Choose from {choices}")
        return MrsiError(f"'{shorten(self._unread)}' is not understood", _VALUE_REMEDY)
