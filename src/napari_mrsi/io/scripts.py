"""Writing the shell command, or the Python script, that repeats a fit."""

import os
import re
import shlex
from pathlib import Path
from pprint import pformat

from napari_mrsi.io.flags import as_flags
from napari_mrsi.io.settings import with_absolute_paths
from napari_mrsi.model.result import FitResult
from napari_mrsi.settings.fit import FitSettings


def as_command(
    result: FitResult,
    out: str = "result",
    *,
    record: Path | None = None,
    anatomy: Path | None = None,
) -> str:
    """Return a one-line command that repeats the fit, quoted for this system's shell.

    Parameters
    ----------
    out
        The folder to which the command writes its result.
    record
        The run.json of the exported result, which is then used in place of flags. It is needed for
        an edited prior or a drawn mask, because flags cannot express those.
    anatomy
        An anatomical image, which the report shows under the maps.
    """
    words = ["napari-mrsi", "fit", _scan_path(result), "--out", out]
    if record:
        words += ["--settings", str(record)]
    else:
        words += as_flags(_settings_to_repeat(result))
    if anatomy:
        words += ["--anatomy", str(anatomy)]
    return " ".join(map(_quote_for_shell, words))


def as_python(
    result: FitResult,
    out: str = "result",
    *,
    record: Path | None = None,
    anatomy: Path | None = None,
) -> str:
    """Return a Python script that repeats the fit. The parameters are those of `as_command`."""
    if record:
        arguments = {"settings": str(record)}
    else:
        settings = _settings_to_repeat(result)
        arguments = {"fitter": settings.fitter, **settings.model_dump(exclude_defaults=True)}
    # The large width keeps each argument on one line.
    argument_lines = [
        f"    {key}={pformat(value, width=10**6)}," for key, value in arguments.items()
    ]
    anatomy_argument = f", anatomy={str(anatomy)!r}" if anatomy else ""
    return "\n".join(
        [
            "import napari_mrsi",
            "",
            f"data = napari_mrsi.load({_scan_path(result)!r})",
            "result = napari_mrsi.fit(",
            "    data,",
            *argument_lines,
            ")",
            f"napari_mrsi.save_result(result, {out!r}{anatomy_argument})",
            "",
        ]
    )


def _scan_path(result: FitResult) -> str:
    """Return the scan's absolute path, or the placeholder DATA if the scan has no file."""
    return str(Path(result.data.source).absolute()) if result.data.source else "DATA"


def _settings_to_repeat(result: FitResult) -> FitSettings:
    """Return the fit's settings with absolute paths, and without the fitter's default options."""
    from napari_mrsi.fitters import options_for

    settings = with_absolute_paths(result.settings, Path.cwd())
    options = options_for(settings.fitter, settings.options)
    return settings.replace(options=options.model_dump(exclude_defaults=True))


def _quote_for_shell(word: str) -> str:
    """Return a word quoted, if necessary, for a POSIX shell or for PowerShell on Windows."""
    if os.name != "nt":
        return shlex.quote(word)
    if re.fullmatch(r"[\w\-./\\:=+]+", word):
        return word
    # On Windows, only PowerShell's single quotes stop the expansion of all special characters.
    return "'" + word.replace("'", "''") + "'"
