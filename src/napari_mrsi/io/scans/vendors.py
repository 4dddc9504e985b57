"""Reading Philips data/list files, Philips HYPER scans and GE P-files.

spec2nii converts all three (see `conversion.py`). This module first refuses the files that spec2nii
would convert wrongly, or on which it would fail without a clear reason.
"""

import re
import struct
from collections.abc import Sequence
from pathlib import Path

from napari_mrsi.io import programs
from napari_mrsi.io.disk import first_bytes
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.philips import Spar
from napari_mrsi.io.scans.questions import cut_short_error, k_space_error
from napari_mrsi.io.text import read_text
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

# A Philips list file has one row per readout. These columns hold kx, ky, kz and the size in bytes.
_K_SPACE_COLUMNS = slice(9, 12)
_SIZE_COLUMN = 19


def read_data_list(files: Sequence[Path], source: Path, hints: ReadingHints) -> Spectra:
    """Return the single-voxel scan in Philips raw data. ``files`` are the data, list and SPAR."""
    data_file, list_file, spar_file = files
    list_text = read_text(list_file)
    spar = Spar(spar_file)
    # A readout's row starts with its type in three capitals. STD is an ordinary readout.
    rows = [line.split() for line in re.findall(r"(?m)^ *[A-Z]{3} .*", list_text)]

    k_positions = {tuple(row[_K_SPACE_COLUMNS]) for row in rows if row[0] == "STD"}
    if spar.is_phase_encoded or len(k_positions) > 1:
        evidence = "its SPAR file" if spar.is_phase_encoded else "its list"
        raise k_space_error(evidence, "as SPAR and SDAT", source)

    sizes = [row[_SIZE_COLUMN] for row in rows if len(row) > _SIZE_COLUMN]
    expected_size = sum(int(size) for size in sizes if size.isdecimal() and len(size) < 10)
    if data_file.stat().st_size < expected_size:
        raise cut_short_error(data_file.stat().st_size, expected_size, data_file)

    names = ("scan.data", "scan.list", "scan.SPAR")
    spectra = _convert_files(
        "philips_dl", files, names, source, hints, is_complete=expected_size > 0
    )
    warnings = [Message.warning("header", text) for text in spar.echo_position_warnings()]
    return spectra.with_messages(*warnings)


def read_hyper(spar_file: Path, sdat_file: Path, source: Path, hints: ReadingHints) -> Spectra:
    """Return a scan of Philips's HYPER sequence, whose rows spec2nii knows how to separate."""
    files = (sdat_file, spar_file)
    return _convert_files("philips", files, ("scan.SDAT", "scan.SPAR"), source, hints)


def read_p_file(file: Path, source: Path, hints: ReadingHints) -> Spectra:
    """Return the scan in a GE P-file."""
    # A P-file starts with its revision as a float, in either byte order.
    for byte_order in "<>":
        (revision,) = struct.unpack(f"{byte_order}f", first_bytes(file, 4).ljust(4, b"\0"))
        if 3 <= revision < 12:
            raise MrsiError(
                f"This is a GE P-file of revision {revision:g}. That is no fault of the file, but "
                "spec2nii, which converts P-files for us, reads only revision 12 and later",
                "Convert it with FID-A or Osprey to NIfTI-MRS, or with LCModel to RAW",
                source,
            )
    spectra = _convert_files("ge", [file], ["scan.7"], source, hints)
    if spectra.geometry.n_voxels == 1:
        return spectra
    text = (
        "A P-file holds k-space. spec2nii made these voxels by a plain Fourier transform, which we "
        "have not checked on a real file. Compare them with the scanner's own grid."
    )
    return spectra.with_messages(Message.warning("k-space", text))


def _convert_files(
    subcommand: str,
    files: Sequence[Path],
    names: Sequence[str],
    source: Path,
    hints: ReadingHints,
    is_complete: bool = False,
) -> Spectra:
    """Return the scan that a subcommand of spec2nii makes from the files, seen under ``names``."""
    with programs.workspace(source) as folder:
        for file, name in zip(files, names, strict=True):
            programs.link_or_copy(file, folder / "in" / name)
        job = [subcommand, *(f"in/{name}" for name in names)]
        return convert([job], folder, files, source, hints, is_complete=is_complete)[0]
