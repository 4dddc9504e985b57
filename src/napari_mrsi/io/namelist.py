"""Parsing Fortran namelists, from which LCModel's RAW, BASIS and control files are built.

A namelist is a named block of ``KEY = value`` pairs. It is written as ``$NAME ... $END`` or as
``&NAME ... /``. In LCModel's files, the samples follow the block that describes them.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_mrsi.io.numbers import parse_number
from napari_mrsi.io.text import with_plain_characters
from napari_mrsi.runtime.errors import MrsiError

_MAX_BLOCK_LENGTH = 50_000
"""How many characters are searched for the end of a block."""
_QUOTED_STRING = r"""'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_BLOCK_START = re.compile(r"[$&]([A-Za-z]\w{0,30})")
# The body and the end of a block, by the character that starts the block.
_BLOCK_BODY = {
    "$": re.compile(rf"((?:{_QUOTED_STRING}|[^$&])*+)(?:[$&]END\b|\$(?!\w))", re.IGNORECASE),
    "&": re.compile(rf"((?:{_QUOTED_STRING}|[^$&/])*+)(?:[$&]END\b|/)", re.IGNORECASE),
}
# Strings are matched too, so that "KEY =" inside a string is not mistaken for a key.
_STRING_OR_KEY = re.compile(rf"{_QUOTED_STRING}|\b([A-Za-z]\w{{0,40}}+)(?:\(\d++\))?\s*+=")


@dataclass(frozen=True)
class Namelist:
    """One block of a file.

    Attributes
    ----------
    name
        The block's name, in upper case.
    values
        The unparsed text of each value, under its upper-case key.
    trailing_text
        The text between the end of this block and the start of the next block.
    path
        The file, which errors name.
    """

    name: str
    values: dict[str, str]
    trailing_text: str
    path: Path

    def number(self, key: str) -> float | None:
        """Return a key's value as a number, or None if the key is missing."""
        return parse_number(self.values.get(key), self.path)

    def text(self, key: str) -> str:
        """Return a key's value without its quotes, or "" if the key is missing."""
        value = self.values.get(key, "")
        is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
        if is_quoted:
            value = value[1:-1].replace("''", "'")
        return value.strip()


def parse_namelists(text: str, path: Path) -> Iterator[Namelist]:
    """Yield the blocks in the text of a file, in order."""
    text = with_plain_characters(text)
    start = _BLOCK_START.search(text)
    while start is not None:
        opening_character = start[0][0]
        body_pattern = _BLOCK_BODY[opening_character]
        body = body_pattern.match(text, start.end(), start.end() + _MAX_BLOCK_LENGTH)
        if body is None:
            raise MrsiError(
                f"The block {start[0]} has no end, so the file is cut short or damaged",
                "Copy or create the file again",
                path,
            )
        next_start = _BLOCK_START.search(text, body.end())
        text_after = text[body.end() : next_start.start() if next_start else None]
        yield Namelist(start[1].upper(), _split_values(body[1]), text_after, path)
        start = next_start


def _split_values(body: str) -> dict[str, str]:
    """Return the text of each value in a block, by key. A value ends where the next key starts."""
    keys = [match for match in _STRING_OR_KEY.finditer(body) if match[1]]
    value_ends = [key.start() for key in keys[1:]] + [len(body)]
    return {
        key[1].upper(): body[key.end() : end].strip(" \t\n,")
        for key, end in zip(keys, value_ends, strict=False)
    }
