"""Joins the files of a result and its report into one folder, whole or not at all."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mrsi.io.folders import check_writable, entries, replacing_folder, writing
from napari_mrsi.io.images import read_image
from napari_mrsi.io.results import is_result, write_result
from napari_mrsi.io.results.record import (
    MASK,
    MEAN,
    RECORD,
    REGION_TABLE,
    REGIONS,
    surviving_record,
)
from napari_mrsi.io.scans.files import sha256_of_input
from napari_mrsi.io.settings import files_in, with_files
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.messages import Message
from napari_mrsi.model.regions import TISSUES
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.view import moved_by
from napari_mrsi.report.privacy import redactor
from napari_mrsi.report.summary import summaries
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work

REPORT = "report.html"
ANATOMY = "anatomy"
# What a fit may have written, where the record that lists it is lost.
_OUR_FILES = (
    "maps/*/*.nii.gz",
    "spectra/*.nii.gz",
    MASK,
    "prior.toml",
    "kinetics.csv",
    "maps.csv",
    *(f"{MEAN}/{name}" for name in ("results.csv", "maps.csv", "mrsi.tree", "**/*.nii.gz")),
    REGION_TABLE,
    f"{REGIONS}/*",
)


def check_folder(folder: Path, overwrite: bool = False) -> None:
    """Refuse now a folder that `export_result` would refuse after the fit."""
    with writing(folder):
        if folder.is_dir() and entries(folder):
            if not is_result(folder):
                raise MrsiError(
                    "This folder holds files and is not a result of ours, so it is left alone",
                    "Choose a new or an empty folder",
                    folder,
                )
            if not overwrite:
                raise MrsiError(
                    "This folder holds an earlier result",
                    "Choose another, or replace it with --overwrite (overwrite=True in Python)",
                    folder,
                )
            surviving_record(folder)  # a later version's files are not ours to tell apart
    check_writable(folder)


def export_result(
    result: FitResult,
    folder: Path,
    *,
    overwrite: bool = False,
    anatomy: Image | str | os.PathLike[str] | None = None,
    anonymise: bool = False,
    work: Work | None = None,
    record: Mapping[str, Any] | None = None,
) -> FitResult:
    """Write the result folder. Returns the result with what is to be said of its anatomy.

    Parameters
    ----------
    overwrite
        Replace an earlier result. Files that the user added to its folder are kept.
    anatomy
        The image under the report's maps, where its file has it. The result's view may move it.
    anonymise
        Leave out the identifying header keys, and the names of the input files.
    record
        Further keys for run.json.
    """
    from napari_mrsi.report.fit_page import fit_page

    work = work or Work()
    check_folder(folder, overwrite)
    result = _with_whole_paths(result)
    if anatomy is not None and not isinstance(anatomy, Image):
        anatomy = read_image(Path(anatomy))
    result = _with_anatomy(result, anatomy)
    anatomy = anatomy and anatomy.frame(result.view.anatomy_frame).moved(
        result.view.anatomy_moved_mm
    )
    with replacing_folder(folder, RECORD) as partial:
        (partial / REPORT).write_bytes(fit_page(result, anatomy, work, not anonymise))
        further = {"summary": summaries(result), **(record or {})}
        kept = _with_own_regions(_nameless(result) if anonymise else result)
        write_result(kept, partial, work, further, anonymise=anonymise)
        check_folder(folder, overwrite)  # another run may have finished meanwhile
        if is_result(folder):
            _keep_additions(folder, partial)
    return result


def _with_anatomy(result: FitResult, anatomy: Image | None) -> FitResult:
    from napari_mrsi.report.planes import DisplayFrame

    if anatomy is None:  # a reopened result keeps what it knows of its own
        return result
    inputs, view = {k: v for k, v in result.inputs.items() if k != ANATOMY}, result.view
    path = Path(anatomy.source).absolute() if anatomy.source else None
    if path and path.exists():
        inputs[ANATOMY] = {"file": path.name, "sha256": sha256_of_input(path)}
    before = result.inputs.get(ANATOMY, {}).get("sha256")
    if before not in (None, inputs.get(ANATOMY, {}).get("sha256")):
        view = view.replace(anatomy_frame=0, anatomy_moved_mm=(0, 0, 0))
    view = view.replace(anatomy=path and str(path))
    frame, moved = DisplayFrame.of(result.data.geometry), anatomy.moved(view.anatomy_moved_mm)
    middle = frame.slice_axis, frame.middle_mm[frame.slice_axis]
    texts = [*anatomy.warnings, *frame.reslice(moved, only=middle).warnings]
    texts += [moved_by(view.anatomy_moved_mm)] * any(view.anatomy_moved_mm)
    said = (Message.warning(ANATOMY, text) for text in texts)
    return replace(result, inputs=inputs, view=view).with_messages(*said, replacing=ANATOMY)


def _with_own_regions(result: FitResult) -> FitResult:
    """The record names the folder's copy of them, unless they are just the segmentation's."""
    settings, tissue = result.settings, result.settings.concentrations
    if result.measured is None or (
        (tissue.segmentation_file or tissue.grey_file)
        and not settings.regions
        and set(result.measured.names) <= set(TISSUES)
    ):
        return result
    return replace(result, settings=settings.replace(regions=REGIONS))


def _with_whole_paths(result: FitResult) -> FitResult:
    """So that the run can be repeated from any folder."""
    data = result.data
    data = replace(data, source=data.source and str(Path(data.source).absolute()))
    return replace(result, data=data, settings=with_files(result.settings, Path.cwd()))


def _nameless(result: FitResult) -> FitResult:
    """The result without the names of its files, and with the patient struck from its text."""
    settings = result.settings.model_dump()
    files = list(files_in(settings))
    redact = redactor(result, [name for _, name in files])
    for flag, _ in files:
        # The folder holds these. Any other file must be named again for a repeat.
        held = flag.name in ("prior", "mask", "regions", "region-names")
        flag.set_in(settings, None if held else f"{flag.name}-file")

    def cleaned(holder: Any, **changes: Any) -> Any:
        said = tuple(each._replace(text=redact(each.text)) for each in holder.messages)
        return replace(holder, messages=said, **changes)

    def struck(data: Spectra) -> Spectra:
        header = {k: redact(v) if isinstance(v, str) else v for k, v in data.header.items()}
        return cleaned(data, source=None, header=header)

    prior = result.prior and result.prior.replace(name=redact(result.prior.name))
    measured, view = result.measured, result.view
    if measured is not None:
        titles = {each.title: f"regions {n}" for n, each in enumerate(measured.labels, 1)}
        labels = tuple(replace(each, title=titles[each.title]) for each in measured.labels)
        outlines = {titles[title]: of for title, of in view.outlines.items() if title in titles}
        measured, view = replace(measured, labels=labels), view.replace(outlines=outlines)
    return cleaned(
        result,
        measured=measured,
        view=view.replace(anatomy=None),
        data=struck(result.data),
        course=result.course and replace(result.course, data=struck(result.course.data)),
        basis=result.basis and cleaned(result.basis, source=None),
        prior=prior,
        settings=result.settings.checked(settings),
        inputs={
            role: {key: value for key, value in about.items() if key != "file"}
            for role, about in result.inputs.items()
        },
    )


def _keep_additions(earlier: Path, new: Path) -> None:
    usual = (f.relative_to(earlier).as_posix() for name in _OUR_FILES for f in earlier.glob(name))
    ours = {RECORD, *surviving_record(earlier).get("files", usual)}
    for entry in entries(earlier):
        for path in (entry, *(() if entry.is_symlink() else entry.rglob("*"))):
            name = path.relative_to(earlier)
            is_file = path.is_symlink() or path.is_file()
            if is_file and name.as_posix() not in ours and not (new / name).exists():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, new / name, follow_symlinks=False)
