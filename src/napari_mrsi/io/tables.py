"""Reading a user's table from a CSV, TSV or XLSX file, as rows of text cells.

The callers interpret the cells. Tables are written by `sheets.py`.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from napari_mrsi.io.disk import first_bytes, open_binary
from napari_mrsi.io.text import ZIP_SIGNATURE, read_text, with_plain_characters
from napari_mrsi.runtime.errors import MrsiError

MAX_TABLE_BYTES = 8 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 2_000
MAX_CELLS = 2_000_000
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
"""The first bytes of an old Excel file, and of a new one that is locked by a password."""
_DELIMITERS = "\t;,|"


def read_rows(path: Path) -> list[list[str]]:
    """Return the rows of a table, with the spaces around each cell's text removed.

    Every cell keeps the row and column index that it has in the file. Empty cells at the end of a
    row are dropped. The kind of file and the delimiter are detected from the content. In a
    workbook, the first sheet that is not empty is read.
    """
    signature = first_bytes(path, 4)
    if signature == _XLS_SIGNATURE:
        raise MrsiError("This is an old or locked Excel workbook", "Save it as XLSX or CSV", path)
    return _read_workbook(path) if signature == ZIP_SIGNATURE else _read_delimited_text(path)


def cell_name(row: int, column: int) -> str:
    """Return a spreadsheet's name for a cell, such as ``C4``, from indices that start at 0."""
    letters = ""
    quotient = column + 1
    while quotient:
        quotient, letter_index = divmod(quotient - 1, 26)
        letters = chr(ord("A") + letter_index) + letters
    return f"{letters}{row + 1}"


def _as_text_rows(rows: Iterable[Sequence[Any]], path: Path) -> list[list[str]]:
    """Return the rows as text, without empty cells at their ends. A huge table is refused."""
    text_rows: list[list[str]] = []
    n_cells = 0
    for row in rows:
        n_cells += len(row)
        cells = [_cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        text_rows.append(cells)
        if len(text_rows) > MAX_ROWS or len(cells) > MAX_COLUMNS or n_cells > MAX_CELLS:
            raise MrsiError(
                f"A table may have {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns "
                f"and {MAX_CELLS:,} cells",
                "Copy the cells that are in use to a new table",
                path,
            )
    return text_rows


def _cell_text(value: Any) -> str:
    """Return a cell's text, without the apostrophe that stops a spreadsheet seeing a formula."""
    text = "" if value is None else with_plain_characters(str(value)).strip()
    return text[1:] if re.match("'[=+@-]", text) else text


def _read_delimited_text(path: Path) -> list[list[str]]:
    """Return the rows of a CSV or TSV file."""
    text = with_plain_characters(read_text(path, MAX_TABLE_BYTES))
    # An unmatched quote in a comment would join all the following lines into one cell.
    text = re.sub(r"(?m)^ *#.*", lambda line: line[0].replace('"', ""), text)
    # Excel lets the first line declare the delimiter, as in "sep=;".
    declaration = re.match(r'"?sep=([^\n"])', text)
    try:
        if declaration:
            delimiter = declaration[1]
        else:
            delimiter = max(_DELIMITERS, key=lambda candidate: _count_split_rows(text, candidate))
        rows = _as_text_rows(_split_cells(text, delimiter), path)
    except (csv.Error, ValueError) as error:
        if isinstance(error, MrsiError):
            raise
        raise MrsiError(
            f"This is not a table ({error})", "Look for a quote that is not closed", path
        ) from None
    # The declaration becomes an empty row, so that the other rows keep their numbers.
    return [[], *rows[1:]] if declaration else rows


def _split_cells(text: str, delimiter: str) -> Iterable[list[str]]:
    """Return an iterator over the rows of a text, each split at the delimiter."""
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _count_split_rows(text: str, delimiter: str) -> int:
    """Return how many of the first 200 rows a delimiter splits properly into several cells.

    A row does not count if it is a comment, or if its first non-empty cell still holds a tab, a
    semicolon or a vertical bar.
    """
    rows = islice(_split_cells(text[:100_000], delimiter), 200)
    # A row with only empty cells is treated as a comment.
    first_cells = (next(filter(None, row), "#") for row in rows if len(row) > 1)
    return sum(not re.search("^#|[\t;|]", cell) for cell in first_cells)


def _read_workbook(path: Path) -> list[list[str]]:
    """Return the rows of the first sheet of an XLSX workbook that is not empty."""
    import openpyxl

    with open_binary(path) as file, warnings.catch_warnings(action="ignore"):
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_TABLE_BYTES:
                    raise MrsiError(
                        f"The workbook unpacks to over {MAX_TABLE_BYTES // 2**20} MB",
                        "Save the sheet that you need as CSV",
                        path,
                    )
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # Some programs write a wrong size for the sheet.
                rows = _as_text_rows(sheet.iter_rows(values_only=True), path)
                if any(rows):
                    return rows
        except MrsiError:
            raise
        except Exception:  # openpyxl has no specific exception for a damaged file.
            raise MrsiError(
                "This is not an XLSX workbook, or it is damaged", "Save it again, or as CSV", path
            ) from None
    return []
