"""Metabolite names, sums and ratios as people type them."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from napari_mrsi.runtime.errors import MrsiError

MAX_EXPRESSION = 500
_GREEK = {"α": "a", "β": "b", "γ": "g", "alpha": "a", "beta": "b", "gamma": "g"}
_GREEK_OF = {"a": "α", "b": "β", "g": "γ"}
_RATE_LABELS = {
    "tau_s": "τ",
    "depletion_percent": "PCr depletion",
    "initial_rate_percent_per_s": "Initial rate of recovery",
    "ph_rest": "pH at rest",
    "ph_end": "pH at the end of exercise",
    "ph_lowest": "Lowest pH",
}


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    """A name without case, spaces, hyphens or Greek: ``γ-ATP`` and ``gatp`` are one."""
    name = unicodedata.normalize("NFKC", name).casefold()
    for greek, latin in _GREEK.items():
        name = name.replace(greek, latin)
    return re.sub(r"[\s_\-\u2010-\u2015\u2212]", "", name)


def find(typed: str, names: Sequence[str]) -> str | None:
    """The one name that the text stands for, if any."""
    if typed.strip() in names:
        return typed.strip()
    matches = [name for name in names if loose(name) == loose(typed)]
    return matches[0] if len(matches) == 1 else None


def parse_sum(text: str, names: Sequence[str]) -> tuple[str, ...]:
    """The terms of ``A``, ``A+B`` or ``(A+B)``. A name may itself hold a plus sign."""
    text = _trimmed(text)
    if (whole := find(text, names)) is not None:
        return (whole,)
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    pieces, terms = text.split("+"), []
    while pieces:
        for count in range(len(pieces), 0, -1):
            if (name := find("+".join(pieces[:count]), names)) is not None:
                break
        else:
            raise MrsiError(
                f"There is no metabolite named '{pieces[0].strip()}'",
                f"Choose from {', '.join(names)}",
            )
        terms.append(name)
        pieces = pieces[count:]
    return tuple(terms)


def parse_ratio(text: str, names: Sequence[str]) -> tuple[str, str]:
    """The numerator and denominator of ``A/B`` or ``(A+B)/C``, in the names' own spelling."""
    text = _trimmed(text)
    failure = MrsiError(f"'{text}' is not a ratio", "Write it as A/B or (A+B)/C")
    for slash in re.finditer("[/\u2044\u2215]", text):
        try:
            above = parse_sum(text[: slash.start()], names)
            below = parse_sum(text[slash.end() :], names)
        except MrsiError as error:
            failure = error
        else:
            return "+".join(above), "+".join(below)
    raise failure


def ratio_label(above: str, below: str) -> str:
    return "/".join(f"({side})" if "+" in side[:-1] else side for side in (above, below))


def label_for_people(name: str) -> str:
    """A map's name as a paper prints it."""
    if name in _RATE_LABELS:
        return _RATE_LABELS[name]
    return re.sub(r"\b([abg])ATP\b", lambda match: f"{_GREEK_OF[match[1]]}-ATP", name)


def _trimmed(text: str) -> str:
    if len(text) > MAX_EXPRESSION or text.count("+") > 50:
        raise MrsiError(
            f"An expression may have {MAX_EXPRESSION} characters and 50 terms", "Shorten it"
        )
    return text.strip()
