"""Parsing jMRUI's text format, which is used both for scans and for basis sets.

A file has a header of ``Key: value`` lines, and then one or more signals. Each signal starts with a
line such as ``Signal 1 out of 2``, and has one line per sample. The first two columns are the real
and imaginary parts of the FID. The FIDs have the same handedness as this package (a higher ppm is a
higher frequency), so they are not conjugated.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.io.numbers import parse_number, parse_numbers
from napari_mrsi.io.text import read_text, with_plain_characters
from napari_mrsi.runtime.errors import MrsiError

_SIGNAL_TITLE = re.compile(r"^[ \t]*+Signal (?:number:? *+)?\d++ out of[^\n]*+", re.I | re.M)
_MAX_SIGNALS = 100_000
_MAX_HEADER_LENGTH = 100_000
_REMEDY = "Export it from jMRUI again"


class JmruiText(NamedTuple):
    """The content of one jMRUI file.

    Attributes
    ----------
    fids
        The samples, with shape (signal, time).
    dwell_s, frequency_mhz, delay_s
        The dwell time, the spectrometer frequency and jMRUI's begin time. A value is None if it is
        missing or zero in the header of a text file.
    signal_names
        The names of the signals, if the header lists them.
    header
        The text of every header field, under its lower-case name.
    """

    fids: NDArray[np.complex128]
    dwell_s: float | None
    frequency_mhz: float | None
    delay_s: float | None
    signal_names: tuple[str, ...]
    header: dict[str, str]


def read_jmrui(path: Path) -> JmruiText:
    """Return the FIDs and the header of a jMRUI text file."""
    header_text, *signal_texts = _SIGNAL_TITLE.split(
        with_plain_characters(read_text(path)), _MAX_SIGNALS
    )
    fields = (line.partition(":") for line in header_text[:_MAX_HEADER_LENGTH].split("\n"))
    header = {key.strip().lower(): value.strip() for key, colon, value in fields if colon}

    def header_number(key: str, scale: float = 1.0) -> float | None:
        """Return a header value times ``scale``, or None if the value is missing or zero."""
        value = parse_number(header.get(key.lower()), path)
        return value * scale if value else None

    n_points = header_number("PointsInDataset")
    n_signals = header_number("DatasetsInFile") or len(signal_texts)
    if n_points is None:
        raise MrsiError("This is not jMRUI text: it gives no PointsInDataset", _REMEDY, path)
    if not signal_texts or len(signal_texts) != n_signals:
        cause = (
            f"The file is cut short or damaged: it has {len(signal_texts)} of {n_signals:g} signals"
        )
        raise MrsiError(cause, _REMEDY, path)

    fids = [_parse_signal(text, n_points, path) for text in signal_texts]
    names = (name.strip() for name in header.get("signalnames", "").split(";"))
    return JmruiText(
        fids=np.array(fids),
        dwell_s=header_number("SamplingInterval", 1e-3),
        frequency_mhz=header_number("TransmitterFrequency", 1e-6),
        delay_s=header_number("BeginTime", 1e-3),
        signal_names=tuple(re.sub(r"(?i)\.(txt|mrui)$", "", name) for name in names if name),
        header=header,
    )


def _parse_signal(text: str, n_points: float, path: Path) -> NDArray:
    """Return the complex FID in the first two columns of a signal, which has 2 or 4 columns."""
    numbers = parse_numbers(text, path)
    first_line = text.lstrip().partition("\n")[0]
    n_columns = len(parse_numbers(first_line, path))
    if n_columns not in (2, 4) or len(numbers) != n_columns * n_points:
        n_rows = len(numbers) // max(n_columns, 1)
        cause = f"The file is cut short or damaged: a signal has {n_rows} of {n_points:g} points"
        raise MrsiError(cause, _REMEDY, path)
    return numbers[::n_columns] + 1j * numbers[1::n_columns]
