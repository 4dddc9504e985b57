"""All warnings and notes of the scan in sight, each with its remedy where there is one."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QPushButton, QScrollArea, QWidget

from napari_mrsi.model.messages import Message
from napari_mrsi.model.view import moved_by
from napari_mrsi.report.planes import misplacement
from napari_mrsi.viewer.parts import readout, widgets
from napari_mrsi.viewer.parts.theme import palette_of
from napari_mrsi.viewer.regions.layers import move_anatomy
from napari_mrsi.viewer.state.anatomy_offset import anatomy_offset_mm, unmoved
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of

Remedy = tuple[str, Callable[[State], object]]


def _going_to(title: str, text: str) -> Remedy:
    return text, lambda state: state.panel_wanted.emit(title)


def _changing(text: str, **changes: object) -> Remedy:
    return text, lambda state: state.change_settings(
        **state.current.settings.overridden(changes).model_dump(include=set(changes))
    )


_SETTINGS = (
    "timing-assumed", "relaxation-assumed", "delay-unsure", "delay-disagrees", "point-spread",
    "tissue-labels", "no-concentrations", "not-corrected", "far-off-centre", "no-effect",
)  # fmt: skip
_BASIS = (
    "basis-mismatch",
    "basis-delay",
    "basis-misplaced",
    "basis-unedited",
    "sub-echoes-assumed",
)
# By a message's code: the button's text, and what it does.
REMEDIES: dict[str, Remedy] = {
    "mirrored": ("Flip and refit", lambda state: fitting_of(state).flip_and_refit()),
    "basis-advised": _changing("Use QUEST", fitter="quest"),
    "lipids-removed": _changing("Keep lipids", processing={"remove_lipids": False}),
    "uneven-noise": _changing("Use ECC", processing={"lineshape_correction": "ecc"}),
    "grid-shift": _changing("Reset the shift", grid_shift=(0, 0, 0)),
    "anatomy-moved": ("Put it back", lambda state: move_anatomy(state, np.zeros(3))),
    "anatomy-misplaced": ("Take it away", lambda state: state.choose_anatomy(None)),
    "prior-assumed": _going_to("Fit", "Choose a prior"),
    "prior-file": _going_to("Prior", "Edit the prior"),
    **dict.fromkeys(_SETTINGS, _going_to("Settings", "Settings")),
    **dict.fromkeys(_BASIS, _going_to("Basis", "Basis set")),
}


def messages_of(state: State) -> Iterator[Message]:
    if (scan := state.scan) is None:
        return
    yield from scan.spectra.messages
    if found := scan.lone_fit or scan.run:
        yield from (each for each in found.result.messages if each.code != "anatomy")
    if scan.run is not None and scan.run.finished:
        yield Message.note("counts", f"Voxels: {readout.counts(scan.run.result)}.")
    if scan.anatomy is not None:
        yield from (Message.warning("anatomy", text) for text in unmoved(scan.anatomy).warnings)
        for text in misplacement(scan.frame.geometry, scan.anatomy.geometry):
            yield Message.warning("anatomy-misplaced", text)
        if (offset_mm := anatomy_offset_mm(scan.anatomy)).any():
            yield Message.warning("anatomy-moved", moved_by(offset_mm))


class MessagesView(QScrollArea):
    """``buttons`` are the remedies on show, by code; ``counted`` gives the number of warnings."""

    counted = Signal(int)

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.messages: list[Message] = []
        self.buttons: dict[str, QPushButton] = {}
        self.setWidgetResizable(True)
        for signal in (state.anatomy_changed, state.runs_changed, state.fit_changed):
            signal.connect(self.gather)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._show()

    def gather(self) -> None:
        found = sorted(dict.fromkeys(messages_of(self._state)), key=lambda m: m.level != "warning")
        if found != self.messages:
            self.messages = found
            self.counted.emit(sum(each.level == "warning" for each in found))
            if self.isVisible():
                self._show()

    def _show(self) -> None:
        colours, rows, self.buttons = palette_of(self._state.viewer), [], {}
        for code, level, text in self.messages or [Message.note("", "There are no warnings.")]:
            label = widgets.label(text, wrap=True)
            label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
            label.setMinimumWidth(1)
            label.setStyleSheet(
                f"color: {colours.warning if level == 'warning' else colours.text};"
            )
            button = []
            if code in REMEDIES and (
                level == "warning" or code in ("basis-advised", "prior-assumed")
            ):
                title, action = REMEDIES[code]
                button = [widgets.button(title, text, partial(action, self._state))]
                self.buttons[code] = button[0]
            rows.append(widgets.row(label, *button, stretch=[1]))
        content = QWidget()
        content.setLayout(widgets.column(*rows, None))
        if (before := self.takeWidget()) is not None:
            before.deleteLater()  # one of its buttons may be at work
        self.setWidget(content)
