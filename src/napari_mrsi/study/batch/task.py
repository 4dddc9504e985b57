"""One scan of a batch, from its file to its folder. Running it twice does no harm."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_mrsi.fitters import options_for
from napari_mrsi.io.flags import all_flags, with_flags
from napari_mrsi.io.results.arrays import read_region_rows
from napari_mrsi.io.results.record import is_result, read_record, surviving_record
from napari_mrsi.io.scans.files import sha256_of_input
from napari_mrsi.io.settings import files_in, with_files
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.regions import RegionValue
from napari_mrsi.runtime.errors import Cancelled, MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.runtime.version import __version__
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.study.batch.scans import Entry

_KEY = "batch_key"


@dataclass(frozen=True)
class Batch(WithMessages):
    """What all scans share. Its paths are whole, since a worker has another current folder."""

    folder: Path
    settings: FitSettings
    overwrite: bool = False
    anonymise: bool = False
    messages: tuple[Message, ...] = ()


@dataclass(frozen=True)
class Outcome:
    """A scan's run.json, and whether it was there already; or why there is none."""

    entry: Entry
    record: dict[str, Any] | None = None
    skipped: bool = False
    error: str = ""
    regions: tuple[RegionValue, ...] = ()


def run_scan(entry: Entry, batch: Batch, work: Work) -> Outcome:
    """Fit and save a scan unless that is done. No fault of one scan reaches the others."""
    try:
        outcome = _run(entry, batch, work)
        if outcome.record and outcome.record.get("regions"):
            return replace(outcome, regions=read_region_rows(batch.folder / entry.name))
        return outcome
    except Cancelled:
        raise
    except MrsiError as error:
        return Outcome(entry, error=str(error))
    except Exception as error:
        return Outcome(entry, error=f"{entry.data}: {type(error).__name__}: {error}")


def _run(entry: Entry, batch: Batch, work: Work) -> Outcome:
    from napari_mrsi.export import check_folder, export_result
    from napari_mrsi.io.images import read_image
    from napari_mrsi.pipeline import prepare

    settings = with_files(with_flags(batch.settings, _given(entry)), entry.home)
    folder, key = batch.folder / entry.name, _key(entry, batch, settings)
    if record := _finished(folder, key):
        return Outcome(entry, record, skipped=True)
    if is_result(folder) and surviving_record(folder).get(_KEY) != key and not batch.overwrite:
        raise MrsiError(
            "This folder holds a result from another input, other settings or another version, or a"
            " damaged one",
            "Replace it with --overwrite, or choose another --out",
            folder,
        )
    check_folder(folder, overwrite=True)
    anatomy = read_image(entry.anatomy) if entry.anatomy else None
    result = prepare(entry.spectra or entry.data, settings, work).run(work)
    result = result.with_messages(*(each for each in batch.messages if each.level == "warning"))
    # A worker of an earlier, killed batch may have finished this very scan meanwhile.
    if not _finished(folder, key):
        export_result(
            result,
            folder,
            overwrite=batch.overwrite or is_result(folder),
            anatomy=anatomy,
            anonymise=batch.anonymise,
            work=work,
            record={_KEY: key},
        )
    return Outcome(entry, read_record(folder))


def _given(entry: Entry) -> dict[str, Any]:
    """The scan's own cells as flags; one that repeats has its values between semicolons."""
    repeating = {flag.name for flag in all_flags() if flag.repeats}
    return {k: text.split(";") if k in repeating else text for k, text in entry.flags.items()}


def _finished(folder: Path, key: str) -> dict[str, Any] | None:
    record = surviving_record(folder)
    whole = record.get(_KEY) == key and all((folder / f).is_file() for f in record["files"])
    return record if whole else None


def _key(entry: Entry, batch: Batch, settings: FitSettings) -> str:
    """A hash of all that decides the folder's content. Files count by content, so they may move."""
    values, prior = settings.model_dump(mode="json"), settings.recorded_prior
    values["options"] = options_for(settings.fitter, settings.options).model_dump(mode="json")
    for flag, name in list(files_in(values)):
        unread = (prior and flag.name == "prior") or not Path(name).exists()
        flag.set_in(values, None if unread else sha256_of_input(Path(name)))
    inputs = [path and sha256_of_input(path) for path in (entry.data, entry.anatomy)]
    parts = [__version__, values, prior and prior.model_dump(mode="json"), inputs, batch.anonymise]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
