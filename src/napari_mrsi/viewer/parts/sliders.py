"""A slider with a text box, for one numeric field of a settings class."""

from collections.abc import Callable

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QSlider, QWidget

from napari_mrsi.settings.declared import Declared
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.parts.forms import Form


class Slider(QWidget):
    """A slider (``bar``) beside a text box (``box``). Both call ``on_change(key=value)``.

    ``title`` is the field's label. It is not part of this widget, so the owner adds it to a layout.
    If the field may be None, pass one end of the range as ``off_value``: that end then means None.
    """

    def __init__(
        self,
        settings_class: type[Declared],
        key: str,
        on_change: Callable[..., object],
        low: float,
        high: float,
        step: float,
        off_value: float | None = None,
    ) -> None:
        super().__init__()
        self._key = key
        self._on_change = on_change
        self._step = step
        self._off_value = off_value

        # A hidden form of one row provides the text box and the label, and parses what is typed.
        self._form = Form(
            settings_class,
            on_change,
            only=[key],
            text_for_none=None if off_value is None else "off",
        )
        self.box = self._form.controls[key].native
        self.box.setFixedWidth(50)
        self.title = self._form.rows.labelForField(self.box)

        # Qt's sliders have integer positions, so the position counts steps.
        self.bar = QSlider(Qt.Orientation.Horizontal)
        self.bar.setRange(round(low / step), round(high / step))
        self.bar.setMinimumWidth(60)
        self.bar.setToolTip(self.box.toolTip())
        self.bar.valueChanged.connect(self._on_slider_moved)

        self._form.setParent(self)
        self._form.hide()
        self.setLayout(widgets.row(self.bar, self.box, stretch=[1]))

    def show_value(self, value: float | None) -> None:
        """Show a value in the text box and on the slider, without calling ``on_change``."""
        self._form.show_values({self._key: value})
        if value is None:
            value = self._off_value or 0
        with QSignalBlocker(self.bar):
            self.bar.setValue(min(round(value / self._step), self.bar.maximum()))

    def _on_slider_moved(self, position: int) -> None:
        value = round(position * self._step, 6)
        self._on_change(**{self._key: None if value == self._off_value else value})
