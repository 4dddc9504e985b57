"""Writing a folder safely, and making safe file names.

A result is first written into a hidden *partial folder*, and is moved to its destination only when
it is complete. So a failed or interrupted export never leaves half a result under the real name.
"""

import os
import re
import secrets
import shutil
import socket
import sys
import unicodedata
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_mrsi.runtime.errors import MrsiError

_MAX_STEM_BYTES = 120
_WINDOWS_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)$", re.IGNORECASE)
_PARTIAL_NAME = re.compile(r"\.partial-(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}")


def safe_file_stems(names: Iterable[str]) -> list[str]:
    """Return a safe file name, without an extension, for each name.

    The file names all differ, also on a file system that ignores case.
    """
    stems = []
    used_stems = set()
    for name in names:
        stem = _safe_stem(name)
        unique_stem = stem
        count = 1
        while _fold_case(unique_stem) in used_stems:
            count += 1
            unique_stem = f"{stem}_{count}"
        used_stems.add(_fold_case(unique_stem))
        stems.append(unique_stem)
    return stems


def _safe_stem(name: str) -> str:
    """Return a form of the name that cannot be taken for a path, a flag or a Windows device."""
    stem = re.sub(r"[^\w+\-]", "_", unicodedata.normalize("NFC", name))
    encoding = sys.getfilesystemencoding()
    stem = stem.encode(encoding, "replace")[:_MAX_STEM_BYTES].decode(encoding, "ignore")
    stem = stem.replace("?", "_")  # A character that could not be encoded has become "?".
    if not stem or stem.startswith("-") or _WINDOWS_DEVICE_NAME.match(stem):
        return f"_{stem}"
    return stem


def _fold_case(stem: str) -> str:
    """Return a form that is equal for names which differ only in case or in Unicode form."""
    return unicodedata.normalize("NFKC", stem).casefold()


@contextmanager
def translating_write_errors(target: Path) -> Iterator[None]:
    """Turn an `OSError` in the ``with`` block into an `MrsiError` about writing to ``target``."""
    try:
        yield
    except OSError as error:
        raise MrsiError(
            f"It cannot be written ({error.strerror or error})",
            "Choose a folder with free space that you may write to",
            target,
        ) from None


@contextmanager
def replacing_folder(folder: Path, marker_file: str) -> Iterator[Path]:
    """Yield an empty folder to fill, which replaces ``folder`` if the ``with`` block succeeds.

    Some folders cannot be renamed: the current folder, a mount point, or a folder in a read-only
    parent. The entries of such a folder are replaced one by one instead. ``marker_file`` is the
    name of the file that marks the folder as complete: it is then removed first and added last.
    """
    with translating_write_errors(folder):
        target = folder.resolve()
        is_in_place = _cannot_be_renamed(target)
        parent = target if is_in_place else target.parent
        parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned_partials(parent)
        partial = parent / _new_partial_name()
        partial.mkdir()
        try:
            yield partial
            _move_into_place(partial, target, marker_file if is_in_place else None)
        except MrsiError as error:
            # The user does not know the partial folder, so the error names the destination.
            if error.source and Path(error.source).is_relative_to(partial):
                raise MrsiError(error.cause, error.remedy, folder) from None
            raise
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def check_writable(folder: Path) -> None:
    """Raise an error now if the folder could not be written later. Nothing is left on the disk."""
    with translating_write_errors(folder):
        target = folder.resolve()
        existing = next(path for path in (target, *target.parents) if path.exists())
        if not existing.is_dir():
            raise MrsiError(f"{existing} is a file, not a folder", "Choose another name", folder)
        trial_folder = existing / _new_partial_name()
        try:
            (trial_folder / target.relative_to(existing)).mkdir(parents=True)
        finally:
            shutil.rmtree(trial_folder, ignore_errors=True)


def finished_entries(folder: Path) -> list[Path]:
    """Return the files and folders in a folder, apart from partial folders."""
    return [entry for entry in folder.iterdir() if not _PARTIAL_NAME.match(entry.name)]


def _cannot_be_renamed(folder: Path) -> bool:
    """Return whether a folder is the current folder, a mount point, or in a read-only parent."""
    if not folder.is_dir():
        return False
    return folder == Path.cwd() or os.path.ismount(folder) or not os.access(folder.parent, os.W_OK)


def _move_into_place(partial: Path, target: Path, marker_file: str | None) -> None:
    """Replace the target by the partial folder. If a move fails, the earlier moves are undone.

    With a ``marker_file`` the entries are moved one by one. Otherwise the whole folder is moved.
    """
    # The backup must not be named like a partial folder, which a later export would delete. If the
    # process is killed between two renames, the backup is the only copy of the earlier result.
    backup = partial.with_name(f"{target.name[:50]}.replaced-{secrets.token_hex(4)}")
    if marker_file is None:
        moves = [(target, backup), (partial, target)] if target.exists() else [(partial, target)]
    else:
        # False sorts before True: the old marker file leaves first, and the new one arrives last.
        old_entries = sorted(finished_entries(target), key=lambda entry: entry.name != marker_file)
        new_entries = sorted(finished_entries(partial), key=lambda entry: entry.name == marker_file)
        moves = [(entry, backup / entry.name) for entry in old_entries]
        moves += [(entry, target / entry.name) for entry in new_entries]
        backup.mkdir()

    completed_moves = []
    try:
        for source, destination in moves:
            source.rename(destination)
            completed_moves.append((source, destination))
    except BaseException:
        for source, destination in reversed(completed_moves):
            destination.rename(source)
        with suppress(OSError):
            backup.rmdir()
        raise
    shutil.rmtree(backup, ignore_errors=True)


def _host_id() -> str:
    """Return a checksum of this computer's name, as eight hexadecimal digits."""
    return f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"


def _new_partial_name() -> str:
    """Return a unique name for a partial folder, which identifies the computer and the process."""
    return f".partial-{_host_id()}-{os.getpid()}-{secrets.token_hex(4)}"


def _remove_abandoned_partials(parent: Path) -> None:
    """Remove the partial folders that were made on this computer by processes that have ended."""
    import psutil

    for entry in parent.glob(".partial-*"):
        owner = _PARTIAL_NAME.fullmatch(entry.name)
        if owner and owner["host"] == _host_id() and not psutil.pid_exists(int(owner["pid"])):
            shutil.rmtree(entry, ignore_errors=True)
