"""Many tests read the same vendor's file. Its conversion takes seconds, so it is done once.

A conversion is shared only if the command and the bytes of all input files are the same.
"""

import hashlib
import shutil

from napari_mrsi.io import programs


def _fingerprint(command, folder):
    """Return a hash of the command, and of the name and the content of each file in the folder."""
    parts = [repr(command)]
    for file in sorted(folder.rglob("*")):
        if file.is_file():
            parts += [str(file.relative_to(folder)), hashlib.sha256(file.read_bytes()).hexdigest()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def share_conversions(patch, store):
    """Run a converter only once on the same files. Its output is kept in the folder ``store``."""
    run = programs.run
    outcomes = {}

    def shared_run(name, command, folder, inputs, source):
        key = _fingerprint(command, folder / "in")
        if key in outcomes:
            shutil.copytree(store / key, folder / "out", dirs_exist_ok=True)
            return outcomes[key]
        status, output = run(name, command, folder, inputs, source)
        if status == 0:
            shutil.copytree(folder / "out", store / key)
            outcomes[key] = status, output
        return status, output

    patch.setattr(programs, "run", shared_run)
