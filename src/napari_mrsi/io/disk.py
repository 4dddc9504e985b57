"""Opening, hashing and replacing single files.

An error of the operating system is turned into an `MrsiError`, which names the file, the cause and
a remedy.
"""

import hashlib
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from napari_mrsi.runtime.errors import MrsiError


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a regular file for reading bytes. A folder, a pipe or a device is refused."""
    try:
        if not path.exists():
            raise MrsiError("There is no such file", "Check the path", path)
        if not path.is_file():  # Reading a pipe or a device might never end.
            description = "a folder, not a file" if path.is_dir() else "not a regular file"
            raise MrsiError(f"This is {description}", "Choose a file", path)
        file = path.open("rb")
    except OSError as error:
        raise MrsiError(
            f"The file cannot be read ({error.strerror})",
            "Check the path and your permissions",
            path,
        ) from None
    with file:
        yield file


def first_bytes(path: Path, count: int) -> bytes:
    """Return the first ``count`` bytes of a file, or the whole file if it is shorter."""
    with open_binary(path) as file:
        return file.read(count)


def sha256_of(*paths: Path) -> str:
    """Return one SHA-256 hash of the bytes of all the files, read one after another."""
    digest = hashlib.sha256()
    for path in paths:
        with open_binary(path) as file:
            while chunk := file.read(2**20):
                digest.update(chunk)
    return digest.hexdigest()


@contextmanager
def replacing_file(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and rename it to ``path`` once it is complete.

    If the writing fails, an existing file at ``path`` stays as it was.
    """
    temporary = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as file:
            yield file
        temporary.replace(path)
    except OSError as error:
        raise MrsiError(
            f"The file cannot be written ({error.strerror})",
            "Choose a folder with free space that you may write to",
            path,
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()
