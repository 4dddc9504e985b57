"""Running an external converter (spec2nii or dcm2niix) in a process of its own.

The converter works in a temporary folder, the *workspace*. It has a time limit and cannot wait for
keyboard input, so it cannot hang. Its output is captured, so the user never sees a traceback.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from napari_mrsi.io.text import shorten
from napari_mrsi.runtime.errors import MrsiError

# A converter is stopped after this time, plus the time that its input takes at the minimum speed.
BASE_TIMEOUT_S = 120.0
_MIN_BYTES_PER_S = 2e6


@contextmanager
def workspace(source: Path) -> Iterator[Path]:
    """Yield a temporary folder that holds the empty folders ``in`` and ``out``.

    ``source`` is the user's file or folder, which an error names.
    """
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            for subfolder in ("in", "out"):
                Path(folder, subfolder).mkdir()
            yield Path(folder)
    except OSError as error:
        raise MrsiError(
            f"The conversion could not be run ({error.strerror or error})",
            f"Check that {tempfile.gettempdir()} has free space, and that the files can be read",
            source,
        ) from None


def link_or_copy(file: Path, destination: Path) -> None:
    """Make a file available in the workspace, under the simple name that a converter expects."""
    destination.parent.mkdir(parents=True, exist_ok=True)
    try:
        destination.symlink_to(file.resolve())
    except OSError:  # On Windows, only administrators may make links.
        shutil.copyfile(file, destination)


def run(
    name: str, command: Sequence[str], folder: Path, inputs: Iterable[Path], source: Path
) -> tuple[int, str]:
    """Run a converter in the workspace ``folder``, and return its exit status and all its output.

    The total size of the ``inputs`` sets the time limit. The converter's ``name`` and the user's
    file ``source`` are used in the error if the time runs out.
    """
    n_bytes = sum(file.stat().st_size for file in inputs)
    timeout_s = BASE_TIMEOUT_S + n_bytes / _MIN_BYTES_PER_S
    try:
        process = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"PYTHONUTF8": "1", "PYTHONWARNINGS": "", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=timeout_s,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise MrsiError(
            f"{name} had not converted the file after {timeout_s:.0f} s, and was stopped",
            f"Check that the file is not damaged, or convert it with {name} yourself",
            source,
        ) from None
    return process.returncode, process.stdout.decode("utf-8", "replace").replace("\r", "")


def failure_reason(output: str) -> str:
    """Return the line of a converter's output that best explains why it failed.

    That is the last Python exception, without its module's name. If there is no exception, it is
    the last line that is not a progress bar.
    """
    exceptions = re.findall(
        r"(?m)^(?:(?:\w+\.)+(?=[A-Z])|(?=\w*(?:Error|Exception)\b))(\w+(?::.*)?)$", output
    )
    text_lines = [line for line in output.strip().splitlines() if not re.search(r"\d%\|", line)]
    candidates = exceptions or text_lines or ["no reason given"]
    return shorten(candidates[-1].strip().rstrip("."), 240)
