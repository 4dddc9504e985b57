"""The only way to change an `OpenScan` or a `Run`. Only this package may import this module.

Both classes are frozen dataclasses, so that the rest of the viewer can only read them. They are
nevertheless changed in place and not copied, because layers, panels and background tasks recognise
a scan or a run by the object's identity. import-linter enforces the rule on imports.
"""

from typing import Any

from napari_mrsi.viewer.state.run import Run
from napari_mrsi.viewer.state.scan import OpenScan


def write(target: OpenScan | Run, **changes: Any) -> None:
    """Set fields of a frozen scan or run in place. Each keyword is the name of a field."""
    unknown_fields = changes.keys() - vars(target).keys()
    if unknown_fields:
        raise AttributeError(f"{type(target).__name__} has no field {min(unknown_fields)}")
    vars(target).update(changes)
