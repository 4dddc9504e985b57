"""Reading a scan from jMRUI's text or binary (.mrui) format.

The text format is parsed by `io/jmrui.py`, which also serves basis sets. In both formats, the FIDs
have the same handedness as this package (a higher ppm is a higher frequency), so they are not
conjugated. Several signals in one file become an extra dimension of a single voxel.
"""

from pathlib import Path

import numpy as np

from napari_mrsi.io.disk import first_bytes
from napari_mrsi.io.jmrui import JmruiText, read_jmrui
from napari_mrsi.io.scans.header import Header, check_shape, store_from_rows
from napari_mrsi.io.text import MAX_TEXT_BYTES
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.header import as_number
from napari_mrsi.model.nuclei import NUCLEUS_PROFILES, PHOSPHORUS, PROTON
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints, nucleus_name

_MRUI_HEADER_BYTES = 512
_BYTES_PER_SAMPLE = 16

# jMRUI's codes for nuclei. Programs disagree on the meaning of 0 and 1, so these are not used.
_NUCLEUS_CODES = {2: "31P", 3: "13C", 4: "19F", 5: "23NA"}
# The nuclei that can be recognised from the ratio of frequency to field strength. The ratio of 13C
# is too close to those of 23Na and 129Xe.
_NUCLEI_KNOWN_BY_FIELD = (PROTON, PHOSPHORUS, "2H")


def read_jmrui_text(path: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a jMRUI text file."""
    return _as_spectra(read_jmrui(path), Header(path, "jMRUI text"), hints)


def read_mrui(path: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a binary .mrui file.

    The file has a header of 512 bytes, then the signals, and then a note. The header starts with
    the same numbers as that of the text format. All numbers are big-endian, in double precision.
    """
    raw = first_bytes(path, MAX_TEXT_BYTES + 1)
    fields = np.frombuffer(raw[:64].ljust(64, b"\0"), ">f8").tolist()
    _, n_points, dwell_ms, begin_ms, _, frequency_hz, field_tesla, nucleus_code = fields
    n_data_bytes = len(raw) - _MRUI_HEADER_BYTES
    holds_a_signal = n_points >= 1 and _BYTES_PER_SAMPLE * n_points <= n_data_bytes
    if not holds_a_signal or len(raw) > MAX_TEXT_BYTES:
        cause = f"The file is cut short, is over {MAX_TEXT_BYTES // 2**20} MB, or is not jMRUI's"
        raise MrsiError(cause, "Export it as text", path)

    n_points = int(n_points)
    n_signals = n_data_bytes // (_BYTES_PER_SAMPLE * n_points)
    samples = np.frombuffer(raw, ">c16", count=n_signals * n_points, offset=_MRUI_HEADER_BYTES)
    content = JmruiText(
        fids=samples.astype(complex).reshape(n_signals, n_points),
        dwell_s=dwell_ms / 1e3,
        frequency_mhz=frequency_hz / 1e6,
        delay_s=begin_ms / 1e3,
        signal_names=(),
        header={"magneticfield": str(field_tesla), "typeofnucleus": str(nucleus_code)},
    )
    return _as_spectra(content, Header(path, "jMRUI binary"), hints)


def _as_spectra(content: JmruiText, header: Header, hints: ReadingHints) -> Spectra:
    """Return the content of a jMRUI file as a scan. The empty ``header`` is filled in for that."""
    n_signals, n_points = content.fids.shape
    check_shape((1, 1, 1, n_points, n_signals), header.path)
    header.dwell_s = content.dwell_s
    frequency_mhz = content.frequency_mhz
    if frequency_mhz and frequency_mhz < 2e-3:  # Some programs write MHz where jMRUI expects Hz.
        frequency_mhz *= 1e6
    header.values["SpectrometerFrequency"] = [frequency_mhz]

    nucleus = nucleus_name(content.header.get("typeofnucleus", ""))
    if not nucleus and not hints.nucleus:
        nucleus = _guess_nucleus(content.header, frequency_mhz)
        if nucleus:
            header.notes.append(f"The file does not name its nucleus, which seems to be {nucleus}.")
    header.values["ResonantNucleus"] = [nucleus]

    if content.delay_s:  # jMRUI also writes 0 if it does not know the delay.
        header.values["AcquisitionStartTime"] = content.delay_s
    if patient_name := content.header.get("nameofpatient"):
        header.values["PatientName"] = patient_name
    store, extra_dims = store_from_rows(content.fids, (1, 1, 1), "DIM_USER_0")
    return header.spectra(store, Geometry.without_position((1, 1, 1)), hints, extra_dims=extra_dims)


def _guess_nucleus(jmrui_header: dict[str, str], frequency_mhz: float | None) -> str | None:
    """Return the nucleus from jMRUI's code, or else from the frequency and the field, or None."""
    code = int(as_number(jmrui_header.get("typeofnucleus")) or 0)
    if code in _NUCLEUS_CODES:
        return _NUCLEUS_CODES[code]
    field_tesla = as_number(jmrui_header.get("magneticfield", "").rstrip("T"))
    if not frequency_mhz or not field_tesla:
        return None
    mhz_per_tesla = frequency_mhz / field_tesla
    for nucleus in _NUCLEI_KNOWN_BY_FIELD:
        # The limits are wide because the field is often nominal: "3 T" may really be 2.89 T.
        if 0.95 < mhz_per_tesla / NUCLEUS_PROFILES[nucleus].mhz_per_tesla < 1.04:
            return nucleus
    return None
