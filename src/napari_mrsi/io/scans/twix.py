"""Reading Siemens raw data (twix) of a single voxel.

spec2nii converts the samples. This module corrects the echo time, refuses images and CSI, and
removes the samples that were acquired before the top of the echo.

Up to software VB, a file holds one measurement. From VD on, it starts with an index of several
measurements. The last of them is the scan, and those before it are the scanner's adjustments.
"""

import struct
import warnings
from contextlib import suppress
from pathlib import Path

from napari_mrsi.io import programs
from napari_mrsi.io.disk import first_bytes, open_binary
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.formats import TWIX_HEADER_MARK, count_twix_measurements
from napari_mrsi.io.scans.questions import cut_short_error, k_space_error
from napari_mrsi.io.scans.siemens import SiemensProtocol
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_INDEX_ENTRY_BYTES = 152
_MAX_HEADER_BYTES = 2**25
_OVERSAMPLING = 2
"""Raw data have this many samples for each point of the protocol's vector size."""


def read_twix(file: Path, source: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a twix file. ``source`` is the file or folder that the user named."""
    n_measurements = count_twix_measurements(file, first_bytes(file, 24))
    protocol, is_complete = _read_last_protocol(file, n_measurements)

    vector_size = protocol.get("sSpecPara.lVectorSize", 0)
    if not vector_size and protocol.get("sKSpace.lPhaseEncodingLines", 1) > 1:
        cause = f"This is Siemens raw data of an image ({protocol.sequence}), and holds no spectra"
        raise MrsiError(cause, "Choose the spectroscopy scan. Export an anatomy as DICOM", source)
    matrix = (protocol.get(f"sSpecPara.lFinalMatrixSize{axis}", 1) for axis in ("Read", "Phase"))
    # The sequence "fid" has no phase encoding, whatever matrix its protocol states.
    if max(matrix) > 1 and not protocol.sequence.lower().endswith("\\fid"):
        raise k_space_error("its protocol", "as DICOM or RDA", source)

    # spec2nii's inversion time is wrong, and so may be its echo time: see conversion.py.
    echo_s, messages = protocol.echo_time()
    overrides: dict[str, float | None] = {"InversionTime": None}
    if echo_s:
        overrides["EchoTime"] = echo_s
    with programs.workspace(source) as folder:
        programs.link_or_copy(file, folder / "in" / "scan.dat")
        # -e image: the ordinary readouts. -m: the number of the measurement.
        job = ["twix", "in/scan.dat", "-e", "image", "-m", str(n_measurements)]
        (spectra,) = convert(
            [job], folder, [file], source, hints, overrides, is_complete=is_complete
        )

    spectra = spectra.with_messages(*messages)
    return _drop_early_samples(spectra, _count_early_samples(file), _OVERSAMPLING * vector_size)


def _read_last_protocol(path: Path, n_measurements: int) -> tuple[SiemensProtocol, bool]:
    """Return the protocol of the last measurement, and whether the file is known to be complete.

    Only the index states the length of a measurement, so a VB file is never known to be complete.
    """
    with open_binary(path) as file:
        has_index = file.read(15)[8:] != TWIX_HEADER_MARK
        start = 0
        if has_index:
            # The last entry of the index gives the offset and the length of the last measurement.
            file.seek(16 + _INDEX_ENTRY_BYTES * (n_measurements - 1))
            start, length = struct.unpack("<2Q", file.read(16).ljust(16, b"\0"))
            size = path.stat().st_size
            if size < start + length:
                raise cut_short_error(size, start + length, path)
        file.seek(start)
        header_length = int.from_bytes(file.read(4), "little")
        header = file.read(min(header_length, _MAX_HEADER_BYTES))
    # The header has several sections. The protocol is read from the section MeasYaps, if present.
    section_start = max(header.find(b"MeasYaps\0"), 0)
    return SiemensProtocol(header[section_start:]), has_index


def _count_early_samples(path: Path) -> int | None:
    """Return the number of samples before the top of the echo, or None if it cannot be read.

    The number is in the header of the first readout, in the fields that FID-A and suspect read.
    """
    from mapvbvd import mapVBVD

    # mapvbvd has no specific exception. When it fails it also leaves the file open, which causes a
    # warning.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        measurements = mapVBVD(str(path), quiet=True, bReadHeader=False)
        readouts = (measurements[-1] if isinstance(measurements, list) else measurements).image
        count_in_vd_field = readouts.iceParam[0][4] if readouts.softwareVersion == "vd" else 0
        count = readouts.freeParam[0][0] + count_in_vd_field
        return int(count or readouts.cutOff[0][0])
    return None


def _drop_early_samples(spectra: Spectra, n_early: int | None, n_nominal: int) -> Spectra:
    """Return the scan without the ``n_early`` samples before the top of the echo.

    The scanner drops these samples too: only without them did the noise of a real twix file match
    that of its DICOM. ``n_nominal`` is the number of samples that the protocol asks for.
    """
    n_points = spectra.sampling.n_points
    if n_early is None or n_early > n_points // 8:  # So large a count is not plausible.
        text = (
            "The file does not say how many samples come before the echo's top. If the spectrum "
            "needs a first-order phase, give their time as a negative --delay-ms."
        )
        return spectra.with_messages(Message.warning("before-the-top", text))
    if n_early == 0:
        return spectra

    dwell_ms = 1e3 * spectra.sampling.dwell_s
    text = (
        f"The {n_early} samples ({n_early * dwell_ms:.3g} ms) before the echo's top were left out."
    )
    if n_early > n_points - n_nominal:
        text += " That is more than the protocol leaves room for: check the first-order phase."
        message = Message.warning("before-the-top", text)
    else:
        message = Message.note("before-the-top", text)
    return spectra.with_fids(spectra.fids[:, :, :, n_early:]).with_messages(message)
