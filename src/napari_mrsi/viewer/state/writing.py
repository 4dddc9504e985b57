"""The one way to change an `OpenScan` or a `Run`. import-linter keeps it to this package.

Both are frozen, so that the rest of the viewer can only read them. They are changed in place all
the same, because layers, panels and background tasks know a scan or a run by its identity.
"""

from typing import Any

from napari_mrsi.viewer.state.run import Run
from napari_mrsi.viewer.state.scan import OpenScan


def write(target: OpenScan | Run, **changes: Any) -> None:
    if unknown := changes.keys() - vars(target).keys():
        raise AttributeError(f"{type(target).__name__} has no field {min(unknown)}")
    vars(target).update(changes)
