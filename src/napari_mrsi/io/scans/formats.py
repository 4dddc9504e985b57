"""Detecting the format of a file, and finding the other files that belong to it.

The format is detected from the file's first bytes wherever possible. Only formats without a header
of their own are recognised by the file's name and by the files beside it.
"""

import re
import struct
from contextlib import suppress
from enum import Enum
from pathlib import Path
from typing import Literal, NamedTuple

from napari_mrsi.io.dicom_tags import damaged_dicom_error, describe_dicom, is_dicom
from napari_mrsi.io.disk import first_bytes, open_binary
from napari_mrsi.io.text import ZIP_SIGNATURE, decode
from napari_mrsi.runtime.errors import MrsiError


class Format(Enum):
    """A file format. Its value is its name in messages, and completes the words "This is ...".

    The order of the members matters for `kind`: first spectra, then images, then all others.
    """

    NIFTI_MRS = "NIfTI-MRS"
    DICOM_SPECTRA = "DICOM spectroscopy"
    RDA = "Siemens RDA"
    TWIX = "Siemens twix"
    SPAR = "Philips SPAR/SDAT"
    DATA_LIST = "Philips data/list"
    P_FILE = "GE P-file"
    BRUKER = "Bruker"
    VARIAN = "Varian"
    MRUI = "jMRUI binary"
    JMRUI_TEXT = "jMRUI text"
    LCMODEL_RAW = "LCModel RAW"
    COLUMNS = "two-column text"

    NIFTI_IMAGE = "a NIfTI image"
    MGH_IMAGE = "a FreeSurfer image"
    DICOM_IMAGE = "a DICOM image"

    DICOM_OTHER = "DICOM that holds neither spectra nor an image"
    BASIS = "a basis set"
    CONTROL = "an LCModel control file"
    PRIOR = "prior knowledge"
    ARCHIVE = "a ZIP archive or a workbook"
    UNKNOWN = "in no format that we know"

    @property
    def kind(self) -> Literal["spectra", "image", "other"]:
        """Whether a file in this format holds spectra, an image or something else."""
        members = list(Format)
        if members.index(self) < members.index(Format.NIFTI_IMAGE):
            return "spectra"
        return "image" if members.index(self) <= members.index(Format.DICOM_IMAGE) else "other"


class ScanFiles(NamedTuple):
    """The format and the files of one scan or image.

    Where a format has several files, their order is: SPAR, SDAT (Philips); data, list, SPAR
    (Philips raw data); fid, procpar (Varian); and the samples, then the method file (Bruker).
    """

    format: Format
    files: tuple[Path, ...]


BRUKER_WATER_NAMES = ("fid_refscan.64", "fid.refscan")
BRUKER_SAMPLE_NAMES = ("fid", "fid_proc.64", "ser", "rawdata.job0", "2dseq", *BRUKER_WATER_NAMES)
"""The files in which Bruker stores samples, in order of preference. The scanner's own sum of the
transients comes first."""

TWIX_HEADER_MARK = b"Config\0"
"""The text that starts 8 bytes into the header of every measurement in a twix file."""

# A NIfTI file starts with gzip's signature, or with the size of its header in either byte order.
_NIFTI_SIGNATURES = (
    b"\x1f\x8b",
    *(struct.pack(f"{byte_order}i", size) for byte_order in "<>" for size in (348, 540)),
)
# What identifies each text format. The patterns are tried in this order. [^\w\n]*? allows spaces
# and punctuation within the same line.
_TEXT_PATTERNS = {
    Format.RDA: r"\A\s*>>> Begin of header <<<",
    Format.SPAR: r"GYROSCAN spectro|^(synthesizer|sample)_frequency *:",
    Format.JMRUI_TEXT: r"jMRUI Data Textfile|^[^\w\n]*?PointsInDataset[^\w\n]*?:",
    Format.BASIS: r'[$&]BASIS1|"basis_(re|im|dwell)"',
    Format.CONTROL: r"[$&]LCMODL",
    Format.LCMODEL_RAW: r"[$&](NMID|SEQPAR)",
    Format.PRIOR: r"^[^\w\n]*?(\[\[peaks\]\]|chemical ?shift[^\w\n]*?[,;\t])",
}


def identify(path: Path) -> ScanFiles:
    """Return the format of a file, with all the files that make up the same scan."""
    leading_bytes = first_bytes(path, 16384)
    if not leading_bytes:
        raise MrsiError("The file is empty", "Copy or export it again", path)

    # These formats have no header of their own, so only the files beside them can identify them.
    suffix = path.suffix.lower()
    if suffix == ".sdat":
        return ScanFiles(Format.SPAR, (_require_partner(path, ".spar"), path))
    if (
        suffix in (".data", ".list")
        and _find_partner(path, ".data")
        and _find_partner(path, ".list")
    ):
        files = tuple(_require_partner(path, ending) for ending in (".data", ".list", ".spar"))
        return ScanFiles(Format.DATA_LIST, files)
    if path.name == "fid" and (path.parent / "procpar").is_file():
        return ScanFiles(Format.VARIAN, (path, path.parent / "procpar"))
    if path.name in BRUKER_SAMPLE_NAMES:
        method_file = _find_bruker_method(path)
        if method_file:
            return ScanFiles(Format.BRUKER, (path, method_file))

    file_format = _binary_format(path, leading_bytes) or _text_format(decode(leading_bytes))
    if file_format is Format.SPAR:
        return ScanFiles(file_format, (path, _require_partner(path, ".sdat")))
    return ScanFiles(file_format, (path,))


def _binary_format(path: Path, leading_bytes: bytes) -> Format | None:
    """Return the file's format if it is one of the binary formats, and otherwise None."""
    if is_dicom(leading_bytes):
        kind = describe_dicom(path).kind
        if kind == "damaged":
            raise damaged_dicom_error(path)
        dicom_formats = {"spectra": Format.DICOM_SPECTRA, "image": Format.DICOM_IMAGE}
        return dicom_formats.get(kind, Format.DICOM_OTHER)
    if path.name.lower().endswith((".mgz", ".mgh", ".mgh.gz")):
        return Format.MGH_IMAGE
    if count_twix_measurements(path, leading_bytes):
        return Format.TWIX
    if leading_bytes.startswith(_NIFTI_SIGNATURES):
        from napari_mrsi.io.nifti import open_nifti
        from napari_mrsi.io.scans.nifti_mrs import holds_spectra

        with open_nifti(path) as file:
            return Format.NIFTI_MRS if holds_spectra(file) else Format.NIFTI_IMAGE
    if leading_bytes.startswith(ZIP_SIGNATURE):
        return Format.ARCHIVE

    is_binary = b"\0" in leading_bytes
    has_ge_mark = re.search(b"GE_MED_NMR|INVALIDNMR", leading_bytes[:256])
    if is_binary and (path.suffix == ".7" or has_ge_mark):
        return Format.P_FILE
    if is_binary and path.suffix.lower() == ".mrui":
        return Format.MRUI
    return None


def _text_format(leading_text: str) -> Format:
    """Return the format of a text file, from the start of its text."""
    from napari_mrsi.io.scans.columns import has_columns

    for file_format, pattern in _TEXT_PATTERNS.items():
        if re.search(pattern, leading_text, re.IGNORECASE | re.MULTILINE):
            return file_format
    return Format.COLUMNS if has_columns(leading_text) else Format.UNKNOWN


def count_twix_measurements(path: Path, leading_bytes: bytes) -> int:
    """Return how many measurements a Siemens twix file holds, or 0 if the file is not twix."""
    # Up to software VB, a file has one measurement, whose header starts at the first byte.
    if leading_bytes[8:15] == TWIX_HEADER_MARK:
        return 1
    # Later files start with an index: a small number, the count of measurements, two further
    # numbers, and the offset of the first measurement.
    index_start = leading_bytes[:24].ljust(24, b"\0")
    first_number, count, _, _, offset = struct.unpack("<4IQ", index_start)
    if first_number >= 10_000 or not 1 <= count <= 64 or offset > 2**40:
        return 0
    with open_binary(path) as file:
        file.seek(offset + 8)
        return count if file.read(len(TWIX_HEADER_MARK)) == TWIX_HEADER_MARK else 0


def _find_partner(path: Path, suffix: str) -> Path | None:
    """Return the file with the same name and another extension, in any letter case, or None."""
    for spelling in (suffix.upper(), suffix, suffix.title()):
        if path.with_suffix(spelling).is_file():
            return path.with_suffix(spelling)
    with suppress(OSError):
        name = path.with_suffix(suffix).name.lower()
        return next((file for file in path.parent.iterdir() if file.name.lower() == name), None)
    return None


def _require_partner(path: Path, suffix: str) -> Path:
    """Return the file with the same name and another extension, or raise an error."""
    partner = _find_partner(path, suffix)
    if partner is None:
        name = path.with_suffix(suffix.upper()).name
        content = "samples are" if suffix == ".sdat" else "header is"
        raise MrsiError(
            f"Its {content} in {name}, which is missing",
            "Put that file in the same folder, with that name",
            path,
        )
    return partner


def image_stem(path: Path) -> str:
    """Return the name of an image file without its extension, such as ``T1`` for ``T1.nii.gz``."""
    return re.sub(r"(?i)\.(nii|mg[hz]|dcm|ima)(\.gz)?$", "", path.name)


def find_label_table(image: Path) -> Path | None:
    """Return the BIDS file with the names of an image's labels, or None if there is none.

    A file with the image's own name is preferred. Otherwise a table for the whole data set is used,
    from the image's folder or from up to three folders above it.
    """
    stem = image_stem(image)
    candidates = [image.with_name(f"{stem}.tsv")]
    if stem.endswith("probseg"):
        candidates.append(image.with_name(f"{stem}.json"))
    # The name of a shared table is the end of the image's name, such as "desc-aseg_dseg".
    if shared_name := re.search(r"(?:^|_)((?:(?:desc|seg|atlas)-[^_]+_)?dseg)$", stem):
        candidates += [folder / f"{shared_name[1]}.tsv" for folder in image.absolute().parents[:4]]
    return next(filter(Path.is_file, candidates), None)


def _find_bruker_method(path: Path) -> Path | None:
    """Return the nearest method file of a Bruker scan, or None if the scan is not spectroscopy."""
    for folder in path.absolute().parents[:3]:
        method_file = folder / "method"
        if method_file.is_file():
            is_spectroscopy = re.search(b"PVM_Spec|Spectroscopic", first_bytes(method_file, 2**20))
            return method_file if is_spectroscopy else None
    return None


def find_bruker_water(samples_file: Path, method_file: Path) -> Path | None:
    """Return the file of the water reference that was acquired with a Bruker scan, or None."""
    folders = (samples_file.parent, method_file.parent, method_file.parent / "pdata" / "1")
    candidates = (folder / name for folder in folders for name in BRUKER_WATER_NAMES)
    return next(filter(Path.is_file, candidates), None)


def is_bruker_grid(method_file: Path) -> bool:
    """Return whether a Bruker method file is that of a CSI or EPSI scan."""
    return bool(re.search(rb"(?i)\$Method=.*(csi|epsi)", first_bytes(method_file, 2**20)))
