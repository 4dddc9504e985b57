"""Opens napari with the workbench, for the command line.

Importing this module does not load Qt, so a missing Qt or display gets a clear error message.
"""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from napari_mrsi.model.result import FitResult
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.state.opening import result_folder

if TYPE_CHECKING:
    from napari import Viewer

    from napari_mrsi.viewer.workbench import Workbench

_QT_BINDINGS = ("PySide6", "PyQt6", "PyQt5")
_MAX_WINDOW_SIZE_PX = (2200, 1250)
"""The width and height up to which the main window fills the screen."""
_MIN_WIDTH_FOR_LAYER_LIST_PX = 1900
"""On a narrower screen, napari's list of layers starts hidden, to leave room for the image."""


def has_display() -> bool:
    """Return whether there seems to be a screen on which a window can be opened."""
    if sys.platform in ("win32", "darwin"):
        return True
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def run(data: Path | None, anatomy: Path | None = None, result: FitResult | None = None) -> None:
    """Open the viewer, and return when the user has closed it.

    ``data`` is a scan or a result folder. ``result`` is a fit of that scan, to be shown as a run.
    ``anatomy`` is the image to show under it.
    """
    if not any(map(find_spec, _QT_BINDINGS)):
        raise MrsiError("The viewer needs Qt", 'Install it with: pip install "napari-mrsi[qt]"')
    if not has_display():
        raise MrsiError(
            "There is no display to open a window on",
            "Use 'napari-mrsi fit', or connect with 'ssh -X'",
        )
    _check_that_qt_starts()
    import napari

    viewer = open_window(data, anatomy, result)  # this reference keeps the viewer alive
    napari.run()
    del viewer


def _check_that_qt_starts() -> None:
    """Start Qt in a separate process, and raise `MrsiError` if that fails.

    On Linux, Qt aborts the whole process if the display does not answer or a library is missing.
    """
    if sys.platform != "linux":
        return
    code = "from qtpy.QtWidgets import QApplication; QApplication([])"
    trial = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, check=False)
    if trial.returncode:
        lines = trial.stderr.decode(errors="replace").strip().splitlines() or ["no message"]
        # A Python traceback has the cause in its last line, and Qt's own message in its first.
        cause = lines[-1] if "Error" in lines[-1] else lines[0]
        raise MrsiError(
            f"Qt cannot open a window ({cause})",
            "Check DISPLAY, and on Debian or Ubuntu install libxcb-cursor0, libegl1 and libgl1",
        )


def open_window(data: Path | None, anatomy: Path | None, result: FitResult | None) -> "Viewer":
    """Return a new napari viewer that shows the workbench and these inputs, without waiting."""
    from napari_mrsi.io.images import read_image
    from napari_mrsi.viewer.files.open_dialogs import add_or_ask, read_or_question

    # The files are read first, so that a bad file gives an error message and opens no window.
    opened = None if data is None else read_or_question(data)
    image = None if anatomy is None else read_image(anatomy)

    import napari

    from napari_mrsi.viewer.workbench import open_workbench

    viewer = napari.Viewer(title="napari: MRSI", show=False)
    workbench = open_workbench(viewer)
    state = workbench.state
    viewer.show()
    fill_screen(workbench)  # after show(), because napari sets the window's size there

    if data is not None and opened is not None:
        add_or_ask(state, opened, result_folder(data))
    if image is not None:
        state.add_opened(image)
    if result is not None:
        state.add_run(result)
    return viewer


def fill_screen(workbench: "Workbench") -> None:
    """Enlarge the main window to the screen, but at most to `_MAX_WINDOW_SIZE_PX`.

    On a narrow screen, also hide napari's list of layers.
    """
    from qtpy.QtCore import QSize

    window = workbench.window()
    screen = window.screen().availableGeometry()
    border_size = window.frameSize() - window.size()
    if screen.width() < _MIN_WIDTH_FOR_LAYER_LIST_PX:
        workbench.open_bar.hide_layer_list_until_needed()
    window.layout().activate()  # type: ignore[union-attr]
    window.resize((screen.size() - border_size).boundedTo(QSize(*_MAX_WINDOW_SIZE_PX)))
    window.move(screen.topLeft())
    workbench.lay_out()
