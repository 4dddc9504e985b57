"""Siemens raw data of one voxel, through spec2nii."""

import struct
import warnings
from contextlib import suppress
from pathlib import Path

from napari_mrsi.io import programs
from napari_mrsi.io.disk import first_bytes, opened
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.formats import twix_measurements
from napari_mrsi.io.scans.questions import cut_short, in_k_space
from napari_mrsi.io.scans.siemens import Protocol
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_INDEX_ENTRY_BYTES, _MOST_HEADER_BYTES = 152, 2**25


def read_twix(file: Path, source: Path, hints: ReadingHints) -> Spectra:
    """The last measurement is the scan; those before it adjust for it."""
    count = twix_measurements(file, first_bytes(file, 24))
    protocol, whole = _protocol(file, count)
    points = protocol.get("sSpecPara.lVectorSize", 0)
    if not points and protocol.get("sKSpace.lPhaseEncodingLines", 1) > 1:
        cause = f"This is Siemens raw data of an image ({protocol.sequence}), and holds no spectra"
        raise MrsiError(cause, "Choose the spectroscopy scan. Export an anatomy as DICOM", source)
    matrix = (protocol.get(f"sSpecPara.lFinalMatrixSize{axis}", 1) for axis in ("Read", "Phase"))
    if max(matrix) > 1 and not protocol.sequence.lower().endswith("\\fid"):
        raise in_k_space("its protocol", "as DICOM or RDA", source)
    echo_s, said = protocol.echo_time()
    keys = {"InversionTime": None} | ({"EchoTime": echo_s} if echo_s else {})
    with programs.workspace(source) as folder:
        programs.stage(file, folder / "in" / "scan.dat")
        job = ["twix", "in/scan.dat", "-e", "image", "-m", str(count)]
        (spectra,) = convert([job], folder, [file], source, hints, keys, whole=whole)
    return _from_the_top(spectra.with_messages(*said), _samples_before_the_top(file), 2 * points)


def _protocol(path: Path, count: int) -> tuple[Protocol, bool]:
    """The last measurement's, and whether the file is known to be whole: VB gives no length."""
    with opened(path) as file:
        indexed, start, size = file.read(15)[8:] != b"Config\0", 0, path.stat().st_size
        if indexed:
            file.seek(16 + _INDEX_ENTRY_BYTES * (count - 1))
            start, length = struct.unpack("<2Q", file.read(16).ljust(16, b"\0"))
            if size < start + length:
                raise cut_short(size, start + length, path)
        file.seek(start)
        header = file.read(min(int.from_bytes(file.read(4), "little"), _MOST_HEADER_BYTES))
    return Protocol(header[max(header.find(b"MeasYaps\0"), 0) :]), indexed


def _samples_before_the_top(path: Path) -> int | None:
    """From the first readout's header, in the fields that FID-A and suspect read."""
    from mapvbvd import mapVBVD

    # mapvbvd has no error of its own, and leaves the file open when it fails.
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        scans = mapVBVD(str(path), quiet=True, bReadHeader=False)
        image = (scans[-1] if isinstance(scans, list) else scans).image
        since_vd = image.iceParam[0][4] if image.softwareVersion == "vd" else 0
        return int(image.freeParam[0][0] + since_vd or image.cutOff[0][0])
    return None


def _from_the_top(spectra: Spectra, count: int | None, nominal: int) -> Spectra:
    """The scanner drops these samples too: without them, a real twix has its DICOM's noise."""
    n_points, dwell_ms = spectra.sampling.n_points, 1e3 * spectra.sampling.dwell_s
    if count is None or count > n_points // 8:
        text = (
            "The file does not tell how many samples come before the echo's top. If the spectrum "
            "needs a first-order phase, give their time as a negative --delay-ms."
        )
        return spectra.with_messages(Message.warning("before-the-top", text))
    if not count:
        return spectra
    text = f"The {count} samples ({count * dwell_ms:.3g} ms) before the echo's top were left out."
    said = Message.note("before-the-top", text)
    if count > n_points - nominal:
        text += " That is more than the protocol leaves room for: check the first-order phase."
        said = Message.warning("before-the-top", text)
    return spectra.with_fids(spectra.fids[:, :, :, count:]).with_messages(said)
