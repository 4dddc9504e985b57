"""Parsing long lists of numbers in text, such as the samples of a FID or of a basis set.

Decimal commas are accepted, and so is the output of Fortran programs such as LCModel.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_mrsi.io.text import shorten, with_plain_characters
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.errors import MrsiError

# Up to 500,000 characters, and then the remainder of the last word.
_CHUNK = re.compile(r".{0,500000}+\S*+", re.DOTALL)
# Fortran writes columns of fixed width, so two numbers may have no space between them. It also
# drops the E before an exponent of three digits. The groups are the mantissa, an exponent that
# follows E or D, and an exponent without a letter.
_FORTRAN_NUMBER = re.compile(
    r"([-+]?(?:\d++\.?\d*+|\.\d++))"
    r"(?:[EeDd]([-+]?\d{1,3}?)(?=\d\.|\D|$)|([-+]\d{3})(?![\d.]))?"
)


def parse_numbers(text: str, source: Path) -> Floats:
    """Return the numbers in a text, which are separated by spaces, commas or semicolons.

    If the text has no decimal point, its commas are read as decimal commas. NaN and infinity are
    refused. ``source`` is the file that an error names.
    """
    text = with_plain_characters(text).replace(";", " ").replace(",", " " if "." in text else ".")
    # The text is parsed in chunks, because one string per word takes 15 times the text's memory.
    numbers = np.concatenate([_parse_chunk(match[0], source) for match in _CHUNK.finditer(text)])
    if not np.isfinite(numbers).all():
        raise MrsiError("Some values are NaN or infinite", "Create the file again", source)
    return numbers


def parse_number(text: str | None, source: Path) -> float | None:
    """Return the one number in a text, or None if the text is empty."""
    numbers = parse_numbers(text or "", source)
    if len(numbers) > 1:
        raise MrsiError(f"'{shorten(text or '')}' is not one number", "Correct it", source)
    return float(numbers[0]) if len(numbers) else None


def _parse_chunk(text: str, source: Path) -> Floats:
    """Return the numbers in a chunk of text. Fortran's rules are tried only if NumPy fails."""
    words = text.split()
    if "_" not in text:  # Python would read 1_0 as ten.
        with suppress(ValueError):
            return np.array(words, float)
    return np.array([number for word in words for number in _parse_fortran_word(word, source)])


def _parse_fortran_word(word: str, source: Path) -> list[float]:
    """Return the numbers in a word such as ``1.5E+02-2.5E+02``, which may hold several."""
    numbers = []
    start = 0
    while start < len(word):
        match = _FORTRAN_NUMBER.match(word, start)
        # A number without an exponent must be followed by a sign or by the end of the word.
        # Otherwise nothing shows where the next number begins.
        if match is None or (
            match.lastindex == 1 and word[match.end() :][:1] not in ("+", "-", "")
        ):
            raise MrsiError(f"'{shorten(word)}' is not a number", "Check the file", source)
        mantissa, exponent = match[1], match[2] or match[3] or 0
        numbers.append(float(f"{mantissa}e{exponent}"))
        start = match.end()
    return numbers
