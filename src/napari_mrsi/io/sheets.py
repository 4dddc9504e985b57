"""Writing tables for spreadsheets, as CSV, TSV or XLSX.

A spreadsheet runs a cell that starts with ``=``, ``+``, ``-`` or ``@`` as a formula. Names in our
tables come from users' files, so text is always written in a way that cannot become a formula.
Tables are read by `tables.py`.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from napari_mrsi.io.disk import replacing_file

# Spreadsheets also accept the full-width forms of these signs, and skip leading white space.
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
# In some locales Excel also splits a line at a semicolon, a tab or a line end. The text after such
# a separator then starts a new cell, and could be a formula too.
_SEPARATOR_BEFORE_FORMULA = re.compile(r"([;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_INVALID_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_sheet(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Path:
    """Write a table, and return its path. A value of None becomes an empty cell.

    The format is XLSX or TSV if the file has that extension, and otherwise CSV.
    """
    table = [[_cell_value(cell) for cell in row] for row in (header, *rows)]
    with replacing_file(path) as file:
        if path.suffix.lower() == ".xlsx":
            _write_xlsx(file, table)
        else:
            delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
            text = "".join(f"{csv_line(row, delimiter)}\n" for row in table)
            # Without the byte-order mark of "utf-8-sig", Excel reads UTF-8 as the local code page.
            file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
    return path


def csv_line(cells: Iterable[Any], delimiter: str = ",") -> str:
    """Return one line of CSV, without the line end."""
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow([_csv_cell(_cell_value(cell)) for cell in cells])
    return line.getvalue().removesuffix("\r\n")


def spell_non_finite(numbers: str) -> str:
    """Return formatted numbers with the spellings NaN and Inf, which R, MATLAB and pandas read."""
    return numbers.replace("nan", "NaN").replace("inf", "Inf")


def _cell_value(cell: Any) -> str | float | None:
    """Return a cell as a Python number, as None, or as text that is valid in an XLSX file."""
    if hasattr(cell, "item"):  # A NumPy scalar.
        cell = cell.item()
    if cell is None or isinstance(cell, int | float):
        return cell
    return _INVALID_IN_XML.sub("\ufffd", str(cell))


def _csv_cell(cell: str | float | None) -> str | float | None:
    """Return a cell for a CSV file. An apostrophe is put before text that looks like a formula."""
    if isinstance(cell, float):
        return spell_non_finite(f"{cell:.15g}")
    if isinstance(cell, str):
        cell = _SEPARATOR_BEFORE_FORMULA.sub(r"\1'", cell)
        return f"'{cell}" if _FORMULA_START.match(cell) else cell
    return cell


def _write_xlsx(file: BinaryIO, table: list[list[str | float | None]]) -> None:
    """Write a workbook with one sheet, whose first row stays visible when the user scrolls."""
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    for row, cells in enumerate(table, 1):
        for column, value in enumerate(cells, 1):
            if isinstance(value, float) and not math.isfinite(value):
                value = spell_non_finite(str(value))
            cell = sheet.cell(row, column, value)
            if isinstance(value, str):
                cell.data_type = "s"  # A string, and never a formula.
    for heading in sheet[1]:
        sheet.column_dimensions[heading.column_letter].width = max(12, len(str(heading.value)) + 3)
    sheet.freeze_panes = "A2"
    book.save(file)
