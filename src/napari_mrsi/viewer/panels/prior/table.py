"""The table of peaks, whose cells are checked as they are typed."""

import html
from typing import Any

from qtpy.QtCore import QModelIndex, Qt, Signal
from qtpy.QtGui import QColor, QKeyEvent, QKeySequence, QValidator
from qtpy.QtWidgets import (
    QAbstractItemView,
    QLineEdit,
    QStyledItemDelegate,
    QTableWidgetItem,
    QWidget,
)

from napari_mrsi.io.priors.sheet import COLUMNS, GROUPS, Column, cell_text, with_cell
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.value_text import figures
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.panels.prior.editing import Editing
from napari_mrsi.viewer.parts import notify, widgets
from napari_mrsi.viewer.parts.theme import palette_of
from napari_mrsi.viewer.state.run import VoxelFit

_TOOLTIP = Qt.ItemDataRole.ToolTipRole
_NO_PEAKS = "Press Add and click the spectrum, or open prior knowledge from the File menu."
_FITTED = tuple(
    Column(
        f"Fitted {title.lower()}", field, "", "In the selected voxel; a shift less its B0 shift."
    )
    for field, title in GROUPS.items()
)


def _fitted(found: VoxelFit | None, name: str, field: str) -> str:
    if found is None or name not in found.result.metabolites:
        return ""
    result, voxel = found
    value = getattr(result.values, field)[(*voxel, result.metabolites.index(name))]
    if field == "shift_ppm":
        return f"{value - result.quality['b0_shift_ppm'][voxel]:z.2f}".replace("nan", "–")
    return figures(value)


class PeakTable(widgets.Table):
    """``judged`` carries what is wrong with the cell being typed; nothing, once it is right."""

    judged = Signal(str)

    def __init__(self, editing: Editing) -> None:
        super().__init__([column.title for column in (*COLUMNS, *_FITTED)], "", _NO_PEAKS)
        self.editing = editing
        self._shown: PriorKnowledge | None = None
        self.setToolTip("")
        self._tips = [f"<p>{html.escape(column.tooltip)}</p>" for column in (*COLUMNS, *_FITTED)]
        for place, tooltip in enumerate(self._tips):
            self.model().setHeaderData(place, Qt.Orientation.Horizontal, tooltip, _TOOLTIP)
        triggers = QAbstractItemView.EditTrigger
        self.setEditTriggers(
            triggers.DoubleClicked | triggers.AnyKeyPressed | triggers.EditKeyPressed
        )
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectItems)
        self.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        self.setShowGrid(True)
        self.setItemDelegate(_Typing(self))
        self._clicked: list[int] = []
        self.itemSelectionChanged.connect(self._note_order)
        editing.changed.connect(self._show)
        for signal in (editing.state.fit_changed, editing.state.selection_changed):
            signal.connect(self._show_fitted)
        self._show()

    @property
    def rows(self) -> list[int]:
        """The rows with a selected cell, in the order in which they were selected."""
        if not self._clicked:
            raise MrsiError("No peak is selected", "Click one in the table first")
        return self._clicked

    def show_group(self, group: str | None) -> None:
        """Show the columns of one group beside the names, or all."""
        for place, column in enumerate((*COLUMNS[1:], *_FITTED), 1):
            self.setColumnHidden(place, group not in (None, column.group))
        self.share_width()

    def _note_order(self) -> None:
        chosen = [index.row() for index in self.selectedIndexes()]
        self._clicked = list(dict.fromkeys([r for r in self._clicked if r in chosen] + chosen))

    def _show(self) -> None:
        prior = self.editing.prior
        if prior is self._shown and prior is not None:
            return
        self._shown = prior
        if prior is None:
            self.fill([])
            return self._note_order()
        self.setRowCount(len(prior.peaks))
        faint = QColor(palette_of(self.editing.state.viewer).faint)
        for row, peak in enumerate(prior.peaks):
            for place, column in enumerate(COLUMNS):
                # Items are kept, so that the selection and the current cell are too.
                if (item := self.item(row, place)) is None:
                    self.setItem(row, place, item := QTableWidgetItem())
                    item.setToolTip(self._tips[place])
                item.setText(cell_text(prior, row, column))
                by_default = getattr(peak, column.field) is None
                item.setData(Qt.ItemDataRole.ForegroundRole, faint if by_default else None)
        self._empty.hide()
        self._note_order()
        self._show_fitted()
        self.share_width()

    def _show_fitted(self) -> None:
        scan, prior = self.editing.state.scan, self._shown
        found = scan.fit_at(scan.voxel) if scan else None
        for row, peak in enumerate(prior.peaks if prior else ()):
            for place, column in enumerate(_FITTED, len(COLUMNS)):
                if (item := self.item(row, place)) is None:
                    self.setItem(row, place, item := QTableWidgetItem())
                    item.setFlags(Qt.ItemFlag.ItemIsEnabled)
                    item.setToolTip(self._tips[place])
                item.setText(_fitted(found, peak.metabolite or peak.name, column.field))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        keys, index = QKeySequence.StandardKey, self.currentIndex()
        typing = self.state() == QAbstractItemView.State.EditingState
        with notify.reporting():
            if typing or not index.isValid() or index.column() >= len(COLUMNS):
                super().keyPressEvent(event)
            elif event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
                self.edit(index)
            elif event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
                prior = self.editing.current
                for each in self.selectedIndexes():
                    prior = with_cell(prior, each.row(), COLUMNS[each.column()], "")
                self.editing.change(prior)
            elif not (event.matches(keys.Undo) or event.matches(keys.Redo)):
                super().keyPressEvent(event)
            if not typing and (event.matches(keys.Undo) or event.matches(keys.Redo)):
                self.editing.step(-1 if event.matches(keys.Undo) else 1)
        event.accept()  # or napari would take the key as one of its own


class _Check(QValidator):
    """Qt keeps a cell open on Enter for as long as its text is not acceptable."""

    def __init__(self, table: PeakTable, line: QLineEdit, row: int, place: int) -> None:
        super().__init__(line)
        self._table, self._line, self._row, self._column = table, line, row, COLUMNS[place]
        self.complaint = ""

    def edited(self, text: str) -> PriorKnowledge:
        prior = self._table.editing.current
        if self._row >= len(prior.peaks):
            raise MrsiError("This peak is gone")
        return with_cell(prior, self._row, self._column, text)

    def validate(self, text: str, position: int) -> Any:
        complaint = ""
        try:
            self.edited(text)
        except MrsiError as error:
            complaint = str(error)
        if complaint != self.complaint:
            self.complaint = complaint
            red = palette_of(self._table.editing.state.viewer).fit
            self._line.setStyleSheet(_line_style(red if complaint else None))
            self._table.judged.emit(complaint)
        verdict = QValidator.State.Intermediate if complaint else QValidator.State.Acceptable
        return verdict, text, position


class _Typing(QStyledItemDelegate):
    def __init__(self, table: PeakTable) -> None:
        super().__init__(table)
        self._table = table
        self.closeEditor.connect(self._closed)

    def createEditor(self, parent: QWidget, option: Any, index: QModelIndex) -> QWidget:  # type: ignore[override]
        line = QLineEdit(parent)
        line.setStyleSheet(_line_style(None))
        line.setValidator(_Check(self._table, line, index.row(), index.column()))
        return line

    def setModelData(self, line: Any, model: Any, index: Any) -> None:
        if line.hasAcceptableInput():
            with notify.reporting():
                self._table.editing.change(line.validator().edited(line.text()))

    def destroyEditor(self, line: Any, index: Any) -> None:
        if complaint := line.validator().complaint:
            notify.fail(MrsiError(complaint, "The cell is as it was"))
        self._table.judged.emit("")
        super().destroyEditor(line, index)

    def _closed(self, line: Any, hint: Any) -> None:
        if hint == self.EndEditHint.RevertModelCache:  # Escape needs no notice
            line.validator().complaint = ""


def _line_style(alarm: str | None) -> str:
    border = f"border: 1px solid {alarm};" if alarm else ""
    return f"QLineEdit {{ padding: 0px; min-height: 0px; border-radius: 0px; {border} }}"
