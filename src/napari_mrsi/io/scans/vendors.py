"""The other formats that spec2nii converts, with what is checked before it is asked."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path

from napari_mrsi.io import programs
from napari_mrsi.io.disk import first_bytes
from napari_mrsi.io.scans.conversion import convert
from napari_mrsi.io.scans.philips import Spar
from napari_mrsi.io.scans.questions import cut_short, in_k_space
from napari_mrsi.io.text import read_text
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

_K_COLUMNS, _SIZE_COLUMN = slice(9, 12), 19  # of a Philips list


def read_data_list(files: Sequence[Path], source: Path, hints: ReadingHints) -> Spectra:
    data, listing, spar = files[0], read_text(files[1]), Spar(files[2])
    rows = [line.split() for line in re.findall(r"(?m)^ *[A-Z]{3} .*", listing)]
    if spar.is_phase_encoded or len({tuple(r[_K_COLUMNS]) for r in rows if r[0] == "STD"}) > 1:
        sign = "its SPAR file" if spar.is_phase_encoded else "its list"
        raise in_k_space(sign, "as SPAR and SDAT", source)
    sizes = [row[_SIZE_COLUMN] for row in rows if len(row) > _SIZE_COLUMN]
    promised = sum(int(size) for size in sizes if size.isdecimal() and len(size) < 10)
    if data.stat().st_size < promised:
        raise cut_short(data.stat().st_size, promised, data)
    names = ("scan.data", "scan.list", "scan.SPAR")
    spectra = _staged("philips_dl", files, names, source, hints, whole=promised > 0)
    return spectra.with_messages(*(Message.warning("header", text) for text in spar.doubts()))


def read_hyper(spar: Path, sdat: Path, source: Path, hints: ReadingHints) -> Spectra:
    """spec2nii knows how to take the rows of this Philips sequence apart."""
    return _staged("philips", (sdat, spar), ("scan.SDAT", "scan.SPAR"), source, hints)


def read_p_file(file: Path, source: Path, hints: ReadingHints) -> Spectra:
    for order in "<>":
        (revision,) = struct.unpack(f"{order}f", first_bytes(file, 4).ljust(4, b"\0"))
        if 3 <= revision < 12:
            raise MrsiError(
                f"This is a GE P-file of revision {revision:g}. That is no fault of the file, but "
                "spec2nii, which converts P-files for us, reads only revision 12 and later",
                "Convert it with FID-A or Osprey to NIfTI-MRS, or with LCModel to RAW",
                source,
            )
    spectra = _staged("ge", [file], ["scan.7"], source, hints)
    if spectra.geometry.n_voxels == 1:
        return spectra
    text = (
        "A P-file holds k-space. spec2nii made these voxels by a plain Fourier transform, which we "
        "have not checked on a real file. Compare them with the scanner's own grid."
    )
    return spectra.with_messages(Message.warning("k-space", text))


def _staged(
    route: str, files: Sequence[Path], names: Sequence[str], source: Path, hints: ReadingHints,
    whole: bool = False,
) -> Spectra:  # fmt: skip
    with programs.workspace(source) as folder:
        for file, name in zip(files, names, strict=True):
            programs.stage(file, folder / "in" / name)
        job = [route, *(f"in/{name}" for name in names)]
        return convert([job], folder, files, source, hints, whole=whole)[0]
