"""Printing for the commands: lines, tables, warnings and the progress bar.

Results and notes go to standard output. Errors, warnings and the progress bar go to standard error.
The text may come from a user's file, so it is never interpreted as markup or as terminal codes.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from napari_mrsi.model.messages import WithMessages
    from napari_mrsi.runtime.threads import Work

_CONTROL_CHARACTERS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")
"""Matches every control character except the newline."""


def print_line(line: str = "") -> None:
    """Print a line on standard output."""
    _write(sys.stdout, line)


def print_error(line: str, prefix: str = "Error") -> None:
    """Print ``prefix: line`` on standard error."""
    _write(sys.stderr, f"{prefix}: {line}")


def print_warning(line: str) -> None:
    """Print a warning on standard error."""
    print_error(line, "Warning")


def print_messages(source: "WithMessages", note_prefix: str = "Note") -> None:
    """Print the notes and the warnings that a scan, a result or a similar object carries."""
    for line in source.notes:
        print_line(f"{note_prefix}: {line}")
    for line in source.warnings:
        print_warning(line)


def print_table(rows: Iterable[Sequence[str]]) -> None:
    """Print the rows as a table, in which each column is as wide as its longest cell."""
    table = list(rows)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print_line("  ".join(map(str.ljust, row, widths)).rstrip())


@contextmanager
def work_with_progress_bar(workers: int | None = None) -> Iterator["Work"]:
    """Yield a `Work` (the number of threads and a progress callback) to pass to a long task.

    The progress is drawn as a bar on standard error, but only if that is an interactive terminal.
    """
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeRemainingColumn,
    )

    from napari_mrsi.cli.compiling import announce_compilation
    from napari_mrsi.runtime.threads import Work

    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not console.is_interactive,
    )

    def show_progress(description: str, done: int, total: int) -> None:
        """Update the bar. A new description starts a new bar in place of the old one."""
        if not bar.tasks or bar.tasks[0].description != description:
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(description, total=total or None)
        bar.update(bar.task_ids[0], completed=done, total=total or None)

    # Older versions of Rich print an empty line on leaving a bar, even a disabled one.
    bar_context = nullcontext() if bar.disable else bar
    with bar_context, announce_compilation(partial(print_error, prefix="Note")):
        yield Work(workers, show_progress)


def _write(stream: TextIO, line: str) -> None:
    """Write a line without control characters, replacing symbols that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = _CONTROL_CHARACTERS.sub(" ", line)
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.replace("±", "+/-").replace("×", "x").replace("–", "-")
        text = text.encode(encoding, "backslashreplace").decode(encoding)
    stream.write(f"{text}\n")
    stream.flush()
