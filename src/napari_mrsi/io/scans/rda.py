"""Reading Siemens RDA files, which have a text header followed by binary samples.

spec2nii converts the file. It fails on a header line without a value, and on some missing keys. So
it is given a copy of the file with a repaired header.
"""

import math
from pathlib import Path

from napari_mrsi.io import programs
from napari_mrsi.io.disk import open_binary
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.header import with_averages
from napari_mrsi.io.scans.questions import cut_short_error
from napari_mrsi.io.text import decode
from napari_mrsi.model.header import as_number
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_HEADER_BEGIN = b">>> Begin of header <<<"
_HEADER_END = b">>> End of header <<<"
# The keys that spec2nii needs but a file may lack, with the values that are then supplied.
_DEFAULT_VALUES = dict.fromkeys(("TE", "TR", "TI", "TM", "FlipAngle"), "0") | dict.fromkeys(
    ("ModelName", "DeviceSerialNumber", "SoftwareVersion[0]", "InstitutionName", "TransmitCoil"), ""
)
_SHAPE_KEYS = ("VectorSize", "CSIMatrixSize[0]", "CSIMatrixSize[1]", "CSIMatrixSize[2]")
_BYTES_PER_SAMPLE = 16


def read_rda(path: Path, source: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in the RDA file ``path``. ``source`` is the file or folder the user named."""
    with open_binary(path) as file:
        header_bytes, end_mark, after_header = file.read().partition(_HEADER_END)
    if not end_mark:
        raise MrsiError("The file is cut short within its header", "Copy or export it again", path)
    # The samples start after the line end, which has one or two bytes.
    samples = after_header[2:] if after_header.startswith(b"\r\n") else after_header[1:]
    values = _DEFAULT_VALUES | _parse_header(header_bytes)

    # spec2nii does not notice a file that is cut short.
    shape = [min(as_number(values.get(key)) or 1, 2**20) for key in _SHAPE_KEYS]
    expected_bytes = _BYTES_PER_SAMPLE * round(math.prod(shape))
    if len(samples) < expected_bytes:
        size = path.stat().st_size
        raise cut_short_error(size, size - len(samples) + expected_bytes, path)

    header_lines = [f"{key}: {value}".encode() for key, value in values.items()]
    with programs.workspace(source) as folder:
        repaired_file = folder / "in" / "scan.rda"
        repaired_file.write_bytes(
            b"\r\n".join([_HEADER_BEGIN, *header_lines, _HEADER_END, samples])
        )
        job = ["rda", "in/scan.rda"]
        (spectra,) = convert([job], folder, [path], source, hints, is_complete=True)
    return with_averages(spectra, as_number(values.get("NumberOfAverages")))


def _parse_header(header_bytes: bytes) -> dict[str, str]:
    """Return the header's ``key: value`` lines that have a value, and a key without spaces."""
    fields = (line.partition(":") for line in decode(header_bytes).split("\n"))
    values = {key.strip(): value.strip() for key, _, value in fields}
    return {key: value for key, value in values.items() if value and " " not in key}
