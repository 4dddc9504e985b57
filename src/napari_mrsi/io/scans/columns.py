"""Reading one FID from a text file with columns of numbers.

The columns are the real and imaginary parts, or magnitude and phase if the heading says so. Complex
numbers as NumPy and MATLAB write them are accepted too. Columns of indices or times may come first.
The FID is assumed to have this package's handedness: a higher ppm is a higher frequency.

Such files come from many programs and countries, so the delimiter and the decimal mark are
detected. Where the meaning of a file is unclear, it is refused and not guessed.
"""

import math
import re
import unicodedata
from array import array
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.scans.header import MAX_POINTS, Header, check_shape, store_from_rows
from napari_mrsi.io.text import read_text, shorten, with_plain_characters
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_MAX_NOTE_LINES = 1000
"""How many lines of other text may come before the numbers, or after them."""
_MAX_LINE_LENGTH = 1000
"""Only this many characters of a line are read."""

_NUMBER = r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eEdD][+-]?[0-9]++)?"
_DECIMAL_NUMBER = re.compile(r"(?:^|[ ,])[+-]?\d+[.,]\d+(?:[eE][+-]?\d+)?(?:$|[ ,])")
_UNSIGNED = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
# A number such as "(1.5-2j)" or "1.5 + -2i". The groups are the real part, the operator, a further
# minus sign, and the magnitude of the imaginary part.
_COMPLEX_NUMBER = re.compile(
    rf"(?<![\w.])\(?([+-]?{_UNSIGNED}) *([+-]) *(-?)({_UNSIGNED}) ?[ijIJ]\b\)?"
)
_DELIMITERS_TO_SPACES = str.maketrans(dict.fromkeys("\t\"';|", " "))
# A comment starts with # or %. A spreadsheet's error, such as #REF! or #N/A, is not a comment: it
# stands where a number should be.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|%).*")

# The words in a heading that name each kind of column, and each unit of time (in seconds).
_COLUMN_WORDS = {
    "real": r"re(al)?",
    "imaginary": r"im(ag[a-z]*)?",
    "magnitude": r"mag(n[a-z]*)?|abs(olute)?|mod(ulus)?|amp(l[a-z]*)?|betrag",
    "phase": r"phase|angle|arg|phi",
}
_TIME_UNIT_WORDS = {
    r"[uμ]s|[uμ]sec|micro[a-z]+": 1e-6,
    r"ms|msec|milli[a-z]+": 1e-3,
    r"s|secs?|seconds": 1.0,
}
# A heading whose first column is in ppm or Hz, or is called frequency.
_FREQUENCY_HEADING = re.compile(r"(?i)\W*(\w+\W+)?(ppm|hz)\b|\W*freq\w*\W*([,;\t]|re\b|real)")
_MAX_PHASE_RAD = 6.3
"""A little over 2π. Larger phases without a unit cannot be in radians."""

_NOT_NUMBERS = "is not a row of finite numbers"
_TWO_COLUMNS_REMEDY = "Give the real and the imaginary part of each point on a line"


def has_columns(leading_text: str) -> bool:
    """Return whether the start of a file consists mostly of rows of numbers."""
    lines = [line for line in _normalise_numbers(leading_text).split("\n") if line.strip(" \t,;")]
    lines = lines[-100:]  # The first lines may be a long title.
    n_data_rows = sum(
        _is_data_row(line.translate(_DELIMITERS_TO_SPACES), max_bad_cells=0) for line in lines
    )
    return n_data_rows >= max(2, len(lines) / 2)


def read_columns(path: Path, hints: ReadingHints) -> Spectra:
    """Return the FID in a text file, as a scan of one voxel."""
    header = Header(path, "two-column text")
    table, heading = _read_table(path)
    check_shape((1, 1, 1, len(table)), path)

    # Remove any columns of indices and times from the left.
    while table.shape[1] > 1 and _is_evenly_spaced(table[:, 0]):
        if _FREQUENCY_HEADING.match(heading):
            raise MrsiError("This is a spectrum, not a FID", "Export the time signal", path)
        # If there are two such columns, a unit in the heading belongs to the second.
        axis_heading = "" if _is_evenly_spaced(table[:, 1]) else heading
        _interpret_axis(table[:, 0], axis_heading, header, hints)
        table = table[:, 1:]
    if table.shape[1] not in (2, 4):
        cause = f"A FID has 2 columns, and this has {table.shape[1]}"
        raise MrsiError(cause, _TWO_COLUMNS_REMEDY, path)

    fid = _combine_columns(table, heading, header)
    header.notes.append("A higher frequency is taken to be a higher ppm, as in jMRUI and pyAMARES.")
    store, _ = store_from_rows(fid[None], (1, 1, 1), "")
    return header.spectra(store, Geometry.without_position((1, 1, 1)), hints)


# The meaning of the columns


def _find_word(heading: str, word_pattern: str) -> list[int]:
    """Return the indices at which a word starts in a heading, in any letter case.

    The word must not touch another letter, but may touch a digit or an underscore.
    """
    pattern = rf"(?<![^\W\d_])(?:{word_pattern})(?![^\W\d_])"
    return [match.start() for match in re.finditer(pattern, heading.lower())]


def _is_evenly_spaced(column: NDArray) -> bool:
    """Return whether a column rises or falls in equal steps, to within 10%."""
    with np.errstate(all="ignore"):
        steps = np.diff(column)
        return len(steps) > 1 and bool(np.abs(steps / steps.mean() - 1).max() < 0.1)


def _interpret_axis(column: NDArray, heading: str, header: Header, hints: ReadingHints) -> None:
    """Record in ``header`` what an evenly spaced column says about the dwell time.

    A column of indices says nothing. A column of times gives the dwell time if the heading names
    its unit. Without a unit, the times are only checked against the user's bandwidth.
    """
    step = float(column[-1] - column[0]) / (len(column) - 1)
    unit_s = next(
        (seconds for word, seconds in _TIME_UNIT_WORDS.items() if _find_word(heading, word)), None
    )
    counts_points = step == 1 and column[0] in (0, 1) and (column == column.round()).all()
    if counts_points and unit_s is None:
        header.notes.append("A column that only counts the points is left out.")
        return

    # The times may be rounded. If they agree with the user's bandwidth, that exact value is used.
    if hints.bandwidth_hz:
        user_dwell_s = 1 / hints.bandwidth_hz
        tolerance = 1e-3 + np.abs(np.diff(column) / step - 1).max() / len(column)
        possible_units_s = _TIME_UNIT_WORDS.values() if unit_s is None else [unit_s]
        if any(
            math.isclose(step * seconds, user_dwell_s, rel_tol=tolerance)
            for seconds in possible_units_s
        ):
            return

    if unit_s is not None and step > 0:
        header.dwell_s = step * unit_s
        header.notes.append("The dwell time is taken from the column of times.")
    elif hints.bandwidth_hz:
        header.warnings.append(
            f"The column of times has steps of {step:g}, which in s, ms or µs does not fit a "
            f"bandwidth of {hints.bandwidth_hz:g} Hz. Check --bandwidth-hz."
        )


def _combine_columns(table: NDArray, heading: str, header: Header) -> NDArray:
    """Return the complex FID in a table (point, column). Any messages are added to ``header``.

    If the heading does not name the columns, the first two are the real and imaginary parts.
    """
    columns = _name_columns(table, heading)
    if table.shape[1] == 4 and len(columns) < 4:
        header.warnings.append("Of four columns, the first two are read as the FID.")
    if {"real", "imaginary"} <= set(columns):
        return columns["real"] + 1j * columns["imaginary"]
    if {"magnitude", "phase"} <= set(columns):
        return _from_magnitude_and_phase(columns["magnitude"], columns["phase"], heading, header)

    # The second column looks like a phase if its largest value is 97 to 100% of a half or a full
    # circle, in radians or in degrees.
    first_column, second_column = table.T[:2]
    fractions = np.abs(second_column).max() / np.array([np.pi, 2 * np.pi, 180, 360])
    if first_column.min() >= 0 and (np.abs(fractions - 0.985) < 0.016).any():
        raise MrsiError(
            "The columns look like magnitude and phase, and no heading says what they are",
            "Put 'magnitude, phase' or 'real, imaginary' on a line above them",
            header.path,
        )
    return first_column + 1j * second_column


def _name_columns(table: NDArray, heading: str) -> dict[str, NDArray]:
    """Return the columns under the names in `_COLUMN_WORDS`, in the order of the heading's words.

    The result is empty if a name occurs twice, because the order is then unclear.
    """
    indexed_names = sorted(
        (index, name) for name, word in _COLUMN_WORDS.items() for index in _find_word(heading, word)
    )
    names = [name for _, name in indexed_names]
    # If there is not one name per column, some may come from a title. Keep only a complete pair.
    for pair in (("real", "imaginary"), ("magnitude", "phase")):
        if len(names) != table.shape[1] and set(pair) <= set(names):
            names = [name for name in names if name in pair]
    if len(set(names)) < len(names):
        return {}
    return dict(zip(names, table.T, strict=False))


def _from_magnitude_and_phase(
    magnitude: NDArray, phase: NDArray, heading: str, header: Header
) -> NDArray:
    """Return the complex FID. The phase's unit is from the heading, or else from its range."""
    says_degrees = "°" in heading or bool(_find_word(heading, "deg[a-z]*"))
    says_radians = bool(_find_word(heading, "rad[a-z]*"))
    max_phase = np.abs(phase).max()
    looks_like_radians = max_phase <= _MAX_PHASE_RAD
    looks_like_degrees = 170 < max_phase <= 360
    is_unit_clear = says_degrees or says_radians or looks_like_radians or looks_like_degrees
    if magnitude.min() < 0 or not is_unit_clear:
        raise MrsiError(
            "The columns are headed magnitude and phase, but a magnitude is negative or the "
            "phase's unit is unclear",
            "Head the phase with 'deg' or 'rad', or give the real and the imaginary part",
            header.path,
        )

    is_in_degrees = says_degrees or (not says_radians and looks_like_degrees)
    unit = "degrees" if is_in_degrees else "radians"
    header.notes.append(f"The columns are read as magnitude and phase in {unit}.")
    return magnitude * np.exp(1j * (np.radians(phase) if is_in_degrees else phase))


# From text to numbers


def _read_table(path: Path) -> tuple[NDArray[np.float64], str]:
    """Return the numbers in a file as (point, column), and the heading above them."""
    text = _normalise_numbers(read_text(path))
    if text.count("\n") > MAX_POINTS + _MAX_NOTE_LINES:
        raise MrsiError(f"A FID may have {MAX_POINTS:,} points", "Check the file", path)
    text = re.sub(r"\A,0(,1)?\n", "\n", text)  # pandas's default heading looks like a data row.
    lines = text.split("\n")
    # The same lines without comments, and with spaces in place of all delimiters except commas.
    clean_lines = _COMMENT.sub("", text).translate(_DELIMITERS_TO_SPACES).split("\n")
    row_indices = _find_data_rows(clean_lines, path)
    first_row = row_indices[0]

    # Commas are decimal marks if no number has a point, and something else separates the columns.
    has_points = any("." in clean_lines[index] for index in row_indices)
    has_other_delimiter = len(clean_lines[first_row].strip(" ,").split(None, 1)) > 1
    has_decimal_commas = has_other_delimiter and not has_points
    sample_rows = [clean_lines[index] for index in row_indices[:5000]]
    _refuse_unclear_thousands(sample_rows, "," if has_decimal_commas else ".", path)

    numbers = array("d")
    n_columns = 0
    for index in row_indices:
        # Fortran writes the exponent with a D.
        line = clean_lines[index][:_MAX_LINE_LENGTH].lower().replace("d", "e")
        with_points = re.sub(r"(?<=\d),(?=\d)", ".", line) if has_decimal_commas else line
        cells = with_points.replace(",", " ").split()
        n_columns = n_columns or len(cells)
        try:
            numbers.extend(map(float, cells))
            problem = "" if len(cells) == n_columns else "has a different number of columns"
        except ValueError:
            problem = _NOT_NUMBERS
        if "n" in line or "_" in line:  # float() also accepts nan, inf and 1_0.
            problem = _NOT_NUMBERS
        # "1,5,2,5" could be four whole numbers, or two numbers with decimal commas.
        if n_columns > 3 and not has_points and not has_decimal_commas and "," in line:
            problem = "has commas that may separate columns or mark decimals"
        if problem:
            cause = f"Line {index + 1} ('{shorten(lines[index])}') {problem}"
            raise MrsiError(cause, f"{_TWO_COLUMNS_REMEDY}, and put # before a note", path)

    table = np.array(numbers).reshape(-1, n_columns)
    if not np.isfinite(table).all():
        raise MrsiError("Some numbers are too large", "Check the file", path)
    return table, _find_heading(lines[:first_row])


def _find_data_rows(lines: list[str], path: Path) -> list[int]:
    """Return the indices of the non-empty lines from the first row of numbers to the last."""
    non_empty = [index for index, line in enumerate(lines) if line.strip(" ,")]
    from_start = non_empty[:_MAX_NOTE_LINES]
    from_end = reversed(non_empty[-_MAX_NOTE_LINES:])
    first = next((index for index in from_start if _is_data_row(lines[index])), None)
    last = next((index for index in from_end if _is_data_row(lines[index])), None)
    if first is None or last is None:
        raise MrsiError("The file holds no rows of numbers", _TWO_COLUMNS_REMEDY, path)
    return [index for index in non_empty if first <= index <= last]


def _is_data_row(line: str, max_bad_cells: int = 2) -> bool:
    """Return whether a line is a row of the table, and not a title or a note.

    A short row with a decimal number counts even if up to ``max_bad_cells`` cells are not numbers.
    A damaged first or last row is thus reported as an error, and is not skipped like a title.
    """
    line = line[:_MAX_LINE_LENGTH]
    cells = line.replace(",", " ").split()
    if not cells:
        return False
    n_bad_cells = sum(not re.fullmatch(_NUMBER, cell) for cell in cells)
    if n_bad_cells == 0:
        return True
    return n_bad_cells <= max_bad_cells and len(cells) <= 4 and bool(_DECIMAL_NUMBER.search(line))


def _find_heading(lines_above: list[str]) -> str:
    """Return the heading of the columns, from the last three non-empty lines above the numbers.

    The heading is the last line that names at least two kinds of column, joined with the lines
    below it, which may hold units. If there is no such line, the heading is the last line.
    """
    lines = [line[:200] for line in lines_above if line.strip(" \t,;")][-3:]
    # Split names such as "RealPart" into their words.
    lines = [re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", line) for line in lines]
    for index in reversed(range(len(lines))):
        n_kinds = sum(bool(_find_word(lines[index], word)) for word in _COLUMN_WORDS.values())
        if n_kinds > 1:
            return " ".join(lines[index:])
    return lines[-1] if lines else ""


def _normalise_numbers(text: str) -> str:
    """Return the text with each complex number split in two, and without thousands separators."""
    text = unicodedata.normalize("NFKC", with_plain_characters(text))
    text = _COMPLEX_NUMBER.sub(_split_complex_number, text)
    return _remove_thousands_separators(text)


def _split_complex_number(match: re.Match[str]) -> str:
    """Return the real and imaginary parts of a matched complex number, separated by a space."""
    real, operator, further_minus, imaginary = match.groups()
    is_negative = (operator == "-") != bool(further_minus)  # Two minus signs cancel.
    return f"{real} -{imaginary}" if is_negative else f"{real} {imaginary}"


def _remove_thousands_separators(text: str) -> str:
    """Return the text without the marks between thousands, wherever their meaning is certain."""
    text = re.sub(r"(?<=\d)['’](?=\d{3}(?!\d))", "", text)  # As in 1'234.
    # A comma or a space can be inside a number only if the cells are delimited by a semicolon, a
    # tab, a vertical bar or quotes.
    if not re.search(r'\d"? *[;\t|] *"?[+-]?\d|\d" *, *"[+-]?\d', text):
        return text

    # A cell with both a separator and a decimal mark, such as 1.234,5, shows which is which.
    leading_digits = r'(?:^|(?<=[;\t|"])) *[+-]?\d{1,3}'
    for separator, decimal_marks in ((".", ","), (",", "."), (" ", ".,")):
        integer_part = rf"(?m){leading_digits}(?:[{separator}]\d{{3}})+"
        if re.search(rf'{integer_part}[{decimal_marks}]\d+ *(?:$|[;\t|"])', text):
            break
    else:
        return text
    pattern = rf'{integer_part}(?=[{decimal_marks};\t|"]|$)'
    return re.sub(pattern, lambda match: match[0].replace(separator, ""), text)


def _refuse_unclear_thousands(rows: list[str], decimal_mark: str, path: Path) -> None:
    """Raise an error if the supposed decimal mark may really separate thousands.

    For example, the whole numbers 1,234 and 567 would be read as 1.234 and 567. This is suspected
    if every number with the mark looks like the first example, and some number like the second.
    """
    text = " ".join(rows)
    if decimal_mark == ".":  # Any commas then separate the columns.
        text = text.replace(",", " ")
    cells = text.split()
    marked_cells = [cell for cell in cells if decimal_mark in cell]
    has_small_integers = any(re.fullmatch(r"[+-]?\d{2,3}", cell) for cell in cells)
    grouped_pattern = rf"[+-]?[1-9]\d{{0,2}}([{decimal_mark}]\d{{3}})+"
    all_look_grouped = all(re.fullmatch(grouped_pattern, cell) for cell in marked_cells)
    if marked_cells and has_small_integers and all_look_grouped:
        cause = f"'{marked_cells[0]}' may have a decimal mark, or one between thousands"
        raise MrsiError(cause, "Save the numbers without marks between thousands", path)
