"""napari-mrsi batch"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_mrsi.cli.options import Anonymise, with_settings
from napari_mrsi.cli.terminal import complain, say, say_messages, watched
from napari_mrsi.settings.fit import FitSettings

if TYPE_CHECKING:
    from napari_mrsi.study.batch.scans import Entry
    from napari_mrsi.study.batch.task import Batch, Outcome


@with_settings
def command(
    settings: FitSettings,
    scans: Annotated[
        list[str],
        typer.Argument(
            metavar="SCANS",
            help="A table with a column 'data', a BIDS folder, or files and patterns in quotes.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all the results.")],
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler whose workers see the same files."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Cores to use, by default all; with --scheduler, threads per scan."
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace results of other inputs or settings.")
    ] = False,
    anonymise: Anonymise = False,
) -> None:
    """Fit many scans alike, and write a table and an overview of the cohort.

    A scan that fails does not stop the rest. A rerun skips the scans that are finished.
    """
    from napari_mrsi.study.batch.checks import column_messages, shared_file_messages
    from napari_mrsi.study.batch.scans import list_scans
    from napari_mrsi.study.batch.task import Batch

    batch = Batch(out, settings, overwrite, anonymise)
    entries = list_scans(scans, anonymise=anonymise, has_water=bool(settings.water))
    batch = batch.with_messages(*(message for entry in entries for message in entry.messages))
    batch = batch.with_messages(*column_messages(entries), *shared_file_messages(entries, settings))
    say_messages(batch)
    run_and_tell(entries, batch, workers, scheduler)


def run_and_tell(
    entries: Sequence["Entry"], batch: "Batch", workers: int | None, scheduler: str | None = None
) -> None:
    from napari_mrsi.io.results.record import REGION_TABLE
    from napari_mrsi.report.cohort import measures, outliers
    from napari_mrsi.runtime.errors import MrsiError
    from napari_mrsi.study.batch.run import PAGE, TABLE, run_batch

    with watched(workers) as work:
        cohort = run_batch(entries, batch, work, scheduler, partial(_tell, batch.warnings))
    for measure, values in measures(cohort).items():
        if odd := outliers(values):
            say(f"Outliers in {measure}: {', '.join(sorted(odd))}")
    regions = f", {batch.folder / REGION_TABLE}" * any(member.regions for member in cohort)
    say(f"Wrote {batch.folder / TABLE}{regions} and {batch.folder / PAGE}")
    if failed := [member.name for member in cohort if member.record is None]:
        named = ", ".join(failed[:10]) + (", …" if len(failed) > 10 else "")
        raise MrsiError(
            f"{len(failed)} of {len(cohort)} scans failed: {named}",
            "Follow each scan's message, and run the batch again; it skips what is finished",
        )


def _tell(said: Sequence[str], outcome: "Outcome") -> None:
    name, record = outcome.entry.name, outcome.record
    if record is None:
        complain(outcome.error, f"{name} failed")
        return
    counts = ", ".join(f"{count} {label}" for label, count in record["counts"].items() if count)
    say(f"{name}: {'skipped, already finished' if outcome.skipped else counts}")
    for line in () if outcome.skipped else record["warnings"]:
        if line not in said:
            complain(f"{name}: {line}", "Warning")
