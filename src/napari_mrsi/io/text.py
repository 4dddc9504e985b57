"""Decoding text that users have saved or typed. Every reader of text files uses this module.

Such text comes from many editors and spreadsheets. So the encoding is detected, the line ends are
unified, and typographic characters can be replaced by plain ones. TOML files are read here too.
"""

import codecs
import locale
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from napari_mrsi.io.disk import first_bytes
from napari_mrsi.model.messages import Message
from napari_mrsi.runtime.errors import MrsiError

MAX_TEXT_BYTES = 64 * 2**20
MAX_TOML_BYTES = 2**20
MAX_TOML_LINE_LENGTH = 20_000
MAX_NESTING = 32
"""How many levels of lists and tables a TOML or JSON document may have."""

ZIP_SIGNATURE = b"PK\3\4"
"""The first bytes of a ZIP archive, and so of an XLSX workbook."""

# UTF-32's little-endian mark begins with UTF-16's mark, so UTF-32 must be tested first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES_WITH_GREEK = ("cp932", "gbk", "cp949", "cp950", "cp1253")

_SPECIAL_SPACES = "\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000"
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212\uff0d"
_INVISIBLE_CHARACTERS = "\u00ad\u200b\u200e\u200f\u2060\ufeff"
_PLAIN_CHARACTERS = str.maketrans(
    dict.fromkeys(_SPECIAL_SPACES, " ")
    | dict.fromkeys(_DASHES, "-")
    | dict.fromkeys(_INVISIBLE_CHARACTERS, "")
)
_TOML_STRING_OR_COMMENT = re.compile(
    r'''("""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|\#[^\n]*)'''
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return the content of a text file in any usual encoding, with ``\\n`` as the line end."""
    raw = first_bytes(path, max_bytes + 1)
    if len(raw) > max_bytes:
        raise MrsiError(
            f"The file is over the limit of {max_bytes / 2**20:g} MB for its kind",
            "Check that it is the file you meant",
            path,
        )
    text = decode(raw)
    if "\0" in text:
        raise MrsiError("This is not a text file", "Check that it is the file you meant", path)
    return text


def decode(raw: bytes) -> str:
    """Return the text in some bytes of unknown encoding, with ``\\n`` as the line end."""
    text = raw.decode(_detect_encoding(raw), "replace")
    # Remove byte-order marks, and any zeros or DOS end-of-file marks after the text.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _detect_encoding(raw: bytes) -> str:
    """Return the name of the most likely encoding: a form of Unicode, or a Windows code page."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding

    # UTF-16 without a mark: in Latin text, the high byte of most characters is zero.
    even_bytes, odd_bytes = raw[:400:2], raw[1:400:2]
    for high_bytes, low_bytes, encoding in (
        (odd_bytes, even_bytes, "utf-16-le"),
        (even_bytes, odd_bytes, "utf-16-be"),
    ):
        if high_bytes.count(0) > len(high_bytes) / 2 and low_bytes.count(0) < len(low_bytes) / 20:
            return encoding

    # A few invalid bytes do not rule out UTF-8, if most non-ASCII characters are valid.
    text = raw.decode("utf-8", "replace")
    n_invalid = text.count("\ufffd")
    if not n_invalid:
        return "utf-8"
    n_non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if n_non_ascii > 3 * n_invalid:
        return "utf-8"

    # A file does not name its code page, and numbers are the same in all code pages. But a name
    # such as γ-ATP identifies a code page that has Greek letters.
    for encoding in _CODE_PAGES_WITH_GREEK:
        if re.search(r"(?i)[αβγ][-_ ]?[AN][TD]P", raw[: 2**20].decode(encoding, "replace")):
            return encoding
    system_encoding = locale.getencoding()
    is_windows_code_page = re.fullmatch(r"cp(9\d\d|125\d)", system_encoding)
    return system_encoding if is_windows_code_page else "cp1252"


def code_page_warnings(path: Path, names: Iterable[str]) -> tuple[Message, ...]:
    """Return a warning if a name that was read from a file depends on a guessed code page.

    That is the case for a name with non-ASCII characters in a file that is not Unicode. Otherwise
    the tuple is empty.
    """
    non_ascii_name = next((name for name in names if not name.isascii()), None)
    if not non_ascii_name:
        return ()
    raw = first_bytes(path, MAX_TEXT_BYTES)
    if raw.startswith(ZIP_SIGNATURE):  # A workbook is always Unicode.
        return ()
    encoding = _detect_encoding(raw)
    if encoding.startswith("utf"):
        return ()
    text = (
        f"{path.name} is not Unicode, and in {encoding} has the name {shorten(non_ascii_name)}. "
        "If that name is wrong, save the file as UTF-8."
    )
    return (Message.warning("code-page", text),)


def with_plain_characters(text: str) -> str:
    """Return the text with ordinary spaces and minus signs, and without invisible characters."""
    return text if text.isascii() else text.translate(_PLAIN_CHARACTERS)


def shorten(text: str, length: int = 40) -> str:
    """Return at most ``length`` printable characters of a user's text, to quote in a message."""
    text = "".join(letter if letter.isprintable() else " " for letter in text[: length + 1])
    return text if len(text) <= length else f"{text[: length - 1]}…"


def read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file.

    The typographic spaces, minus signs and quotes of a word processor are accepted.
    """
    text = read_text(path, MAX_TOML_BYTES)
    if any(len(line) > MAX_TOML_LINE_LENGTH for line in text.split("\n")):
        cause = f"A line has over {MAX_TOML_LINE_LENGTH:,} characters"
        raise MrsiError(cause, "Break it up", path)

    # The pieces at odd indices are strings and comments, which stay as they were typed.
    pieces = _TOML_STRING_OR_COMMENT.split(text)
    pieces[::2] = [re.sub("[“”„]", '"', with_plain_characters(piece)) for piece in pieces[::2]]
    text = "".join(pieces)

    # The parser's time and memory grow with the square of the length of a dotted key (a.b.c...),
    # so a very long key is refused before parsing.
    too_deep = MrsiError(f"Values are nested over {MAX_NESTING} deep", "Flatten them", path)
    if re.search(rf"(?:\.[^.\n=,]*+){{{4 * MAX_NESTING}}}", "".join(pieces[::2])):
        raise too_deep

    try:
        values = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        line_number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(line_number[1]) - 1].strip() if line_number else ""
        remedy = _toml_remedy(line)
        raise MrsiError(f"This is not valid TOML: {error}", remedy, path) from None
    if nesting_depth(values) > MAX_NESTING:
        raise too_deep
    return values


def _toml_remedy(line: str) -> str:
    """Return advice for correcting a line that is not valid TOML."""
    has_decimal_comma = re.search(r"=\s*-?\d+,\d", line)
    if has_decimal_comma:
        return f"Write numbers with a decimal point in '{shorten(line)}'"
    if "\\" in line:
        return "Put a Windows path in single quotes"
    return f"Correct '{shorten(line)}', or put # before a note" if line else "Correct it"


def nesting_depth(document: Any) -> int:
    """Return how many levels of lists and dictionaries a parsed TOML or JSON document has."""
    depth = 0
    items = [document]
    while containers := [item for item in items if isinstance(item, dict | list)]:
        depth += 1
        items = []
        for container in containers:
            items.extend(container.values() if isinstance(container, dict) else container)
    return depth
