"""The scan's fits: going back to one, and repeating it elsewhere."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qtpy.QtWidgets import QAbstractItemView, QApplication, QPlainTextEdit, QWidget

from napari_mrsi.io.flags import as_flags
from napari_mrsi.io.scripts import as_command, as_python
from napari_mrsi.report.summary import delay_line
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify, readout, widgets
from napari_mrsi.viewer.regions.measuring import with_shown_ratios
from napari_mrsi.viewer.state.run import Run
from napari_mrsi.viewer.state.state import State
from napari_mrsi.viewer.work.fitting import fitting_of


class RunsPanel(QWidget):
    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self.table = widgets.Table(
            ("Run", "Prior", "Voxels", "Exported to"), "Click a run to see its maps and fits."
        )
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.table.itemSelectionChanged.connect(self._choose)
        self.details = QPlainTextEdit(readOnly=True)
        self.details.setPlaceholderText("Each fit of the grid is kept here with its settings.")
        widgets.tip(
            self.details, "The run's settings that differ from the defaults, and its notes."
        )
        self.command = widgets.button(
            "Copy as command",
            "Copy the command line that repeats this run.",
            lambda: self._copy(as_command),
        )
        self.python = widgets.button(
            "Copy as Python", "Copy a script that repeats this run.", lambda: self._copy(as_python)
        )
        self.reuse = widgets.button(
            "Use its settings",
            "Put this run's settings and prior knowledge into the Fit tab.",
            lambda: state.use_settings_of(fitting_of(state).finished_run()),
        )
        self.delete = widgets.button(
            "Delete", "Forget this run. Exported files stay.", self._delete
        )
        buttons = widgets.row(self.command, self.python, self.reuse, None, self.delete)
        self.setLayout(widgets.column(self.table, self.details, buttons, stretch=[1, 1]))
        state.runs_changed.connect(self._show)
        self._show()

    def _choose(self) -> None:
        scan, rows = self._state.scan, self.table.selectionModel().selectedRows()
        if scan is not None and rows and scan.runs[rows[0].row()] is not scan.run:
            self._state.show_run(scan.runs[rows[0].row()])

    def _copy(self, recipe: Callable[..., str]) -> None:
        scan, run = self._state.current, fitting_of(self._state).finished_run()
        record = None
        if not run.from_files or (scan.regions and not run.result.settings.regions):
            if run.folder is None or "regions" in scan.unsaved:
                raise MrsiError(
                    "This run has an edited prior, a drawn mask or regions, which no flag can hold",
                    "Export it first, and the copy will name its run.json",
                )
            record = run.folder.absolute() / "run.json"
        result = with_shown_ratios(scan, run)
        if run.reopened:  # its settings are for the raw scan, and not for the folder's spectra
            result = replace(result, data=replace(result.data, source=None))
        source = scan.anatomy and scan.anatomy.source
        anatomy = Path(source).absolute() if source else None
        QApplication.clipboard().setText(recipe(result, record=record, anatomy=anatomy))
        notify.inform("Copied" + ". Put the path of the raw scan in place of DATA" * run.reopened)

    def _delete(self) -> None:
        run = fitting_of(self._state).finished_run()
        if run.folder or widgets.confirm(self, f"Run {run.name} has not been exported.", "Delete"):
            self._state.remove_run(run)

    def _show(self) -> None:
        scan = self._state.scan
        run = scan.run if scan else None
        self.table.fill([_row(each) for each in scan.runs] if scan else [])
        self.table.blockSignals(True)
        if scan and run:
            self.table.selectRow(scan.runs.index(run))
        else:
            self.table.clearSelection()
        self.table.blockSignals(False)
        self.details.setPlainText(_details(run) if run else "")
        for each in (self.command, self.python, self.reuse, self.delete):
            each.setEnabled(run is not None and run.finished)


def _row(run: Run) -> tuple[str, ...]:
    prior = run.result.prior
    return (
        run.name,
        "basis set" if prior is None else prior.name or "own",
        readout.counts(run.result) if run.finished else "fitting…",
        run.folder.name if run.folder else "not yet",
    )


def _details(run: Run) -> str:
    result = run.result
    lines = [" ".join(as_flags(result.settings)), f"Delay: {delay_line(result)}"]
    if run.reopened:
        lines.append("Its spectra are preprocessed already, so a new fit here skips those steps.")
    return "\n".join([*lines, *result.warnings, *result.notes])
