"""Spectra from a file or a folder in any format that we read."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from napari_mrsi.io.dicom_tags import is_dicom
from napari_mrsi.io.disk import first_bytes, sha256_of
from napari_mrsi.io.scans.formats import Format, Found, bruker_water, identify, names_beside
from napari_mrsi.io.scans.listing import choose, list_exam, series_of, split_series
from napari_mrsi.io.scans.nifti_mrs import read_nifti_mrs, write_spectra
from napari_mrsi.io.scans.questions import ChoiceNeeded, MissingFields
from napari_mrsi.io.scans.sidecars import sidecars_beside
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints

__all__ = [
    "kind_of",
    "read_spectra",
    "read_water",
    "sha256_of_input",
    "sidecars_of",
    "write_spectra",
]
_AS_IMAGE = "Open it as the anatomy or the mask, and choose the spectroscopy file here"
_ONE_SCAN = (Format.NIFTI_MRS, Format.LCMODEL_RAW, Format.JMRUI_TEXT, Format.MRUI, Format.COLUMNS)
_WITH_WATER = (Format.DICOM_SPECTRA, Format.TWIX, Format.DATA_LIST, Format.P_FILE, Format.BRUKER)
_BRUKER_PARAMETERS = ("acqp", "visu_pars", "reco")
_REMEDIES = {
    Format.NIFTI_IMAGE: _AS_IMAGE,
    Format.MGH_IMAGE: _AS_IMAGE,
    Format.DICOM_IMAGE: _AS_IMAGE,
    Format.BASIS: "Give it as the basis of a fit",
    Format.PRIOR: "Give it as the prior of a fit",
    Format.CONTROL: "Open the RAW file that it names",
    Format.ARCHIVE: "Unpack it, or save the FID as text",
}


def kind_of(path: Path) -> str:
    """``spectra``, ``image``, ``result``, ``exam`` (a folder of several scans) or ``other``.

    A file that is missing or damaged raises `MrsiError`.
    """
    if not path.is_dir():
        is_record = path.name == "run.json" and path.is_file()
        return "result" if is_record else identify(path).format.kind
    if (path / "run.json").is_file():
        return "result"
    scans = list_exam(path)
    return "exam" if len(scans) > 1 else scans[0].kind if scans else "other"


def read_spectra(
    path: Path, hints: ReadingHints | None = None, *, header_only: bool = False
) -> Spectra:
    """Read a scan, whose format is told by its content.

    With ``header_only``, the samples of NIfTI-MRS wait until they are asked for, and there is no
    hash and no check that they hold a signal.
    """
    hints = hints or ReadingHints()
    found = choose(path, "spectra", hints.series) if path.is_dir() else identify(path)
    if header_only and found.format is Format.NIFTI_MRS:
        return read_nifti_mrs(found.files[0], hints, header_only=True)
    spectra = _read(found, path, hints)
    _refuse_silence(spectra, path)
    if hints.series and not path.is_dir() and found.format in _ONE_SCAN:
        text = "--series has no effect, since this file holds one scan."
        spectra = spectra.with_messages(Message.warning("no-effect", text))
    sha256 = sha256_of(*found.files)
    return replace(spectra, source=str(path), sha256=sha256, sidecars=sidecars_of(found))


def read_water(path: Path, hints: ReadingHints, scan: Spectra, *, for_ecc: bool = False) -> Spectra:
    """Read a scan's water reference, which the scan's own file may hold beside the spectrum.

    Of two references there, one suits amounts and the other is ``for_ecc``. The scan's hints fill
    in only what this file lacks.
    """

    def read(series: str | None) -> Spectra:
        own = ReadingHints(series=series, nucleus=hints.nucleus)
        try:
            return read_spectra(path, own)
        except MissingFields as error:
            return read_spectra(path, own.replace(**hints.model_dump(include=set(error.fields))))

    if not scan.source or Path(scan.source).resolve() != path.resolve():
        return read(None)
    found = choose(path, "spectra", hints.series) if path.is_dir() else identify(path)
    if found.format in _WITH_WATER:
        number, name = split_series(hints.series)
        names = [f"ref_{name}"] * bool(name) + ["ref_ecc" if for_ecc else "ref"]
        for series in (f"{number}:{name}" if number else name for name in names):
            with suppress(ChoiceNeeded):
                return read(series)
    return read(hints.series)


def sidecars_of(found: Found) -> tuple[Path, ...]:
    """The other files that are read with these."""
    file = found.files[0]
    if found.format is Format.LCMODEL_RAW:
        from napari_mrsi.io.scans.lcmodel_raw import control_file

        return (control.path,) if (control := control_file(file)) else ()
    if found.format is Format.DICOM_IMAGE:
        return tuple(other for other in series_of(file) if other != file)
    if found.format.kind == "image" and (names := names_beside(file)):
        return (names,)
    if found.format is Format.BRUKER:
        folders = dict.fromkeys((file.parent, found.files[1].parent))
        files = (*(f / n for f in folders for n in _BRUKER_PARAMETERS), bruker_water(*found.files))
        return tuple(other for other in files if other and other != file and other.is_file())
    return sidecars_beside(file) if found.format is Format.NIFTI_MRS else ()


def sha256_of_input(path: Path) -> str:
    """The hash of a file with all that are read with it, or of all in a folder."""
    if path.is_dir():
        files = sorted(filter(Path.is_file, path.rglob("*")))
        return sha256_of(*(f for f in files if f.name[0] != "." or is_dicom(first_bytes(f, 1024))))
    found = identify(path)
    return sha256_of(*found.files, *sidecars_of(found))


def _read(found: Found, path: Path, hints: ReadingHints) -> Spectra:
    """Each reader is imported when it is needed, to keep the start quick."""
    file = found.files[0]
    if found.format.kind != "spectra":
        if found.format is Format.UNKNOWN:
            known = ", ".join(each.value for each in Format if each.kind == "spectra")
            raise MrsiError(f"This is {found.format.value}", f"We read {known}", path)
        remedy = _REMEDIES.get(found.format, "Choose the file that holds the spectra")
        raise MrsiError(f"This is {found.format.value}, not spectra", remedy, path)
    if found.format is Format.NIFTI_MRS:
        return read_nifti_mrs(file, hints)
    if found.format is Format.DICOM_SPECTRA:
        from napari_mrsi.io.scans.dicom_spectra import read_dicom_spectra

        return read_dicom_spectra(found.files, path, hints)
    if found.format is Format.LCMODEL_RAW:
        from napari_mrsi.io.scans.lcmodel_raw import read_lcmodel_raw

        return read_lcmodel_raw(file, hints)
    if found.format is Format.COLUMNS:
        from napari_mrsi.io.scans.columns import read_columns

        return read_columns(file, hints)
    if found.format in (Format.JMRUI_TEXT, Format.MRUI):
        from napari_mrsi.io.scans.jmrui_fids import read_jmrui_text, read_mrui

        return (read_mrui if found.format is Format.MRUI else read_jmrui_text)(file, hints)
    return replace(_read_vendor(found, path, hints), file_format=found.format.value)


def _read_vendor(found: Found, path: Path, hints: ReadingHints) -> Spectra:
    from napari_mrsi.io.scans import bruker, philips, rda, twix, varian, vendors

    file, other = found.files[0], found.files[-1]
    if found.format is Format.SPAR:
        if philips.Spar(file).text("scan_id").lower() == "hyper":
            return vendors.read_hyper(file, other, path, hints)
        return philips.read_philips(file, other, hints)
    if found.format is Format.DATA_LIST:
        return vendors.read_data_list(found.files, path, hints)
    if found.format is Format.BRUKER:
        return bruker.read_bruker(file, other, path, hints)
    if found.format is Format.VARIAN:
        return varian.read_varian(file, other, hints)
    readers = {Format.RDA: rda.read_rda, Format.TWIX: twix.read_twix}
    return readers.get(found.format, vendors.read_p_file)(file, path, hints)


def _refuse_silence(spectra: Spectra, path: Path) -> None:
    store = spectra.store
    step = max(1, 2**16 // store.shape[0])
    starts = range(0, store.n_planes, step)
    if not any(store.read_planes(at, min(at + step, store.n_planes)).any() for at in starts):
        raise MrsiError(
            "Every sample is zero. spec2nii makes such a file from Siemens twix CSI, "
            "which is raw k-space that it does not reconstruct",
            "Export the scanner's reconstruction as DICOM or RDA, or reconstruct the data first",
            path,
        )
