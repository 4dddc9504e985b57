"""Listing the scans and images in a folder, and choosing one of them.

A folder may hold one scan, or a whole exam with many scans and images in subfolders. Files that
belong together, such as those of a DICOM series, are listed as one item.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from napari_mrsi.io.dicom_tags import DicomFile, describe_dicom, group_into_series, is_dicom
from napari_mrsi.io.disk import first_bytes
from napari_mrsi.io.scans.formats import (
    BRUKER_SAMPLE_NAMES,
    Format,
    ScanFiles,
    identify,
    is_bruker_grid,
)
from napari_mrsi.io.scans.questions import ChoiceNeeded, ListedScan
from napari_mrsi.io.text import shorten
from napari_mrsi.runtime.errors import MrsiError

MAX_FILES = 20_000
"""How many files and subfolders the folder of an exam may hold."""
MAX_DEPTH = 6
"""How many levels of subfolders are searched."""


def list_exam(folder: Path) -> list[ListedScan]:
    """Return the scans and the images in a folder and its subfolders, with the scans first."""
    return list(_folder_contents(folder))


def choose_scan(folder: Path, kind: str, series: str | None = None) -> ScanFiles:
    """Return the files of the folder's only item of a ``kind``, or of the named DICOM ``series``.

    ``kind`` is "spectra" or "image". `ChoiceNeeded` is raised if several items remain possible.
    """
    contents = {
        scan: files for scan, files in _folder_contents(folder).items() if scan.kind == kind
    }
    if not contents:
        raise MrsiError(
            f"The folder holds no {kind} that we can read", "Choose another, or one file", folder
        )
    series_number, _ = split_series(series)
    matches = [
        files
        for scan, files in contents.items()
        if series_number is None or scan.series == series_number
    ]
    if len(matches) == 1:
        return matches[0]
    if len(contents) == 1:
        raise MrsiError(f"The folder has no series {series_number}", "Leave the series out", folder)
    raise ChoiceNeeded.of(list(contents), folder)


def files_in_same_series(path: Path) -> tuple[Path, ...]:
    """Return a DICOM file and the other files of its series in the same folder, in order."""
    this_file = describe_dicom(path)
    dicom_files = [this_file]
    if this_file.series_uid:
        with suppress(OSError):
            for neighbour in islice(path.parent.iterdir(), MAX_FILES):
                with suppress(MrsiError):
                    if neighbour != path and is_dicom(first_bytes(neighbour, 1024)):
                        dicom_files.append(describe_dicom(neighbour))
    series = next(files for files in group_into_series(dicom_files).values() if this_file in files)
    return tuple(file.path for file in series)


def split_series(series: str | None) -> tuple[str | None, str | None]:
    """Return the two parts of a ``--series`` value such as ``4``, ``ref`` or ``4:ref``.

    The first part is the number of a DICOM series. The second is the name of one scan within a
    file or a series. A missing part is None.
    """
    before_colon, _, after_colon = (series or "").strip().partition(":")
    if re.fullmatch(r"[0-9]+(-[0-9]+)?", before_colon):
        return before_colon, after_colon or None
    return None, after_colon or before_colon or None


def _walk_files(folder: Path) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders. Hidden and result folders are skipped."""
    n_entries = 0
    for parent, subfolders, names in os.walk(folder):
        # os.walk visits only the subfolders that remain in the list.
        depth = len(Path(parent).relative_to(folder).parts)
        if depth > 0 and "run.json" in names:  # A result folder is not part of an exam.
            subfolders.clear()
            continue
        if depth >= MAX_DEPTH:
            subfolders.clear()
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))

        n_entries += len(names) + 1
        if n_entries > MAX_FILES:
            raise MrsiError(
                f"The folder holds over {MAX_FILES:,} files", "Choose one exam or series", folder
            )
        yield from (Path(parent, name) for name in sorted(names))


def _folder_contents(folder: Path) -> dict[ListedScan, ScanFiles]:
    """Return each scan and image in a folder with its files. Unreadable files are skipped."""
    contents: dict[ListedScan, ScanFiles] = {}
    dicom_files = []
    for path in _walk_files(folder):
        with suppress(MrsiError):
            # DICOM is tested before hidden files are skipped, because a Siemens file starts with a
            # dot if the name in it is blank.
            if is_dicom(first_bytes(path, 1024)):
                dicom_files.append(describe_dicom(path))
                continue
            if path.name.startswith("."):
                continue
            scan_files = identify(path)
            kind = scan_files.format.kind
            # Any table of numbers looks like a FID, so such a file is opened only if it is named.
            if kind == "other" or scan_files.format is Format.COLUMNS:
                continue
            if scan_files not in contents.values():  # SPAR and SDAT, for example, give one scan.
                label = scan_files.format.value.removeprefix("a ")
                contents[ListedScan(kind, label, path)] = scan_files

    contents = _without_duplicate_bruker_scans(contents)
    contents |= _dicom_contents(dicom_files, folder)
    return dict(sorted(contents.items(), key=lambda item: item[0].kind != "spectra"))


def _dicom_contents(dicom_files: list[DicomFile], folder: Path) -> dict[ListedScan, ScanFiles]:
    """Return one item for each DICOM series, with its files.

    An image is opened by its first file, and spectra by the ``folder`` and their series number.
    """
    contents = {}
    for series_number, series in group_into_series(dicom_files).items():
        files = tuple(file.path for file in series)
        label = f"{len(files)} DICOM files" if len(files) > 1 else "1 DICOM file"
        if description := shorten(series[0].description, 64):
            label = f"{description}, {label}"
        if series[0].kind == "image":
            contents[ListedScan("image", label, files[0])] = ScanFiles(Format.DICOM_IMAGE, files)
        else:
            scan = ListedScan("spectra", label, folder, series_number)
            contents[scan] = ScanFiles(Format.DICOM_SPECTRA, files)
    return contents


def _without_duplicate_bruker_scans(
    contents: dict[ListedScan, ScanFiles],
) -> dict[ListedScan, ScanFiles]:
    """Return the contents with only the preferred file of each Bruker scan.

    Bruker stores one scan in several files, which share one method file. For a grid, the 2dseq is
    preferred, because the other files are still in k-space.
    """

    def rank(scan_files: ScanFiles) -> tuple[bool, int]:
        """Return a key that sorts the preferred file first."""
        samples_file, method_file = scan_files.files
        is_k_space = samples_file.name != "2dseq" and is_bruker_grid(method_file)
        return is_k_space, BRUKER_SAMPLE_NAMES.index(samples_file.name)

    bruker_files = [files for files in contents.values() if files.format is Format.BRUKER]
    preferred_by_method: dict[Path, ScanFiles] = {}
    for scan_files in sorted(bruker_files, key=rank):
        method_file = scan_files.files[1]
        preferred_by_method.setdefault(method_file, scan_files)
    return {
        scan: files
        for scan, files in contents.items()
        if files.format is not Format.BRUKER or files in preferred_by_method.values()
    }
