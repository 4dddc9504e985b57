"""Applies edits to the current scan's prior knowledge, and keeps a history for undo and redo."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_mrsi.fitters import fitter_named
from napari_mrsi.io.priors.files import preset_names, read_prior, write_prior
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.report.traces import default_range_ppm
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.opening import prior_for
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State


class _PriorVersion(NamedTuple):
    """One entry of the undo history.

    ``source`` is the preset or file that the setting ``prior`` named at the time. ``is_edited``
    says whether the prior knowledge had been edited since it was read from there.
    """

    prior: PriorKnowledge | None
    is_edited: bool
    source: str | None


@dataclass
class _UndoHistory:
    """One scan's versions of the prior knowledge, oldest first, and the current one's index."""

    versions: list[_PriorVersion] = field(default_factory=list)
    current_index: int = -1


class PriorEdits(QObject):
    """The object through which the editor's widgets read and change the prior knowledge.

    Each scan has its own undo history. Choosing another prior in the Fit panel also counts as a
    step in that history. ``changed`` is emitted whenever the prior or the history may have changed.
    """

    changed = Signal()

    def __init__(self, state: State, parent: QObject) -> None:
        super().__init__(parent)
        self.state = state
        self._histories: WeakKeyDictionary[OpenScan, _UndoHistory] = WeakKeyDictionary()
        self._is_restoring = False
        state.settings_changed.connect(self._record_version)
        self._record_version()

    @property
    def prior(self) -> PriorKnowledge | None:
        """The current scan's prior knowledge, if there is any."""
        return None if self.state.scan is None else self.state.scan.prior

    def require_prior(self) -> PriorKnowledge:
        """Return `prior`, or raise `MrsiError` if there is none."""
        if (prior := self.state.current_scan.prior) is None:
            raise MrsiError("There are no peaks yet", "Add one, or open prior knowledge")
        return prior

    @property
    def fitter_uses_prior(self) -> bool:
        """Whether the chosen fitter takes peaks, rather than a basis set."""
        scan = self.state.scan
        return scan is None or not fitter_named(scan.settings.fitter).takes_basis

    @property
    def frequency_mhz(self) -> float:
        return self.state.current_scan.original_spectra.sampling.frequency_mhz

    @property
    def run_prior(self) -> PriorKnowledge | None:
        """The displayed run's prior knowledge, or None if there is none or it equals `prior`.

        It differs, for example, if the run found its peaks automatically.
        """
        scan = self.state.scan
        prior = scan.run.result.prior if scan and scan.run else None
        return None if _are_equal(prior, self.prior) else prior

    def apply(self, prior: PriorKnowledge) -> None:
        """Make an edited version the current scan's prior knowledge."""
        if prior is self.prior:
            return
        # An edited preset is renamed, so that no report presents it as the preset itself.
        if prior.name in preset_names() and not _are_equal(prior, read_prior(prior.name)):
            prior = prior.replace(name=f"my-{prior.name}")

        # The spectrum's automatic range follows the peaks. If that range would shrink, it is fixed
        # as it is, so that the user still sees where a removed peak was.
        scan = self.state.current_scan
        old_range_ppm = scan.peak_range_ppm
        new_range_ppm = default_range_ppm(scan.shown_spectra.sampling, prior)
        if self.state.display.range_ppm is None and np.ptp(new_range_ppm) < np.ptp(old_range_ppm):
            self.state.set_display(range_ppm=old_range_ppm)
        self.state.set_prior(prior)

    def shift_for_click(self, clicked_ppm: float) -> float:
        """Return the chemical shift for a peak: the clicked ppm minus the voxel's B0 shift."""
        scan = self.state.current_scan
        fit = scan.fit_at(scan.selected_voxel)
        b0_shift_ppm = fit.result.quality["b0_shift_ppm"][fit.voxel] if fit else 0.0
        decimals = 3 if self.frequency_mhz > 100 else 2
        return round(clicked_ppm - float(np.nan_to_num(b0_shift_ppm)), decimals)

    def open(self, path: Path) -> None:
        """Use the prior knowledge in a file, and show the file's warnings."""
        self.state.change_settings(prior=str(path))
        for line in self.require_prior().warnings:
            notify.warn(line)

    def save(self, path: Path) -> None:
        """Write the prior knowledge to a file, and warn of anything that its format cannot hold.

        If nothing is lost, the settings name that file from now on, so a command can repeat the
        fit.
        """
        prior = self.require_prior()
        loss_warnings = write_prior(prior, path)
        for line in loss_warnings:
            notify.warn(line)
        notify.inform(f"The prior knowledge is in {path}")
        if not loss_warnings and _are_equal(read_prior(path), prior):
            self.state.change_settings(prior=str(path))

    @property
    def can_undo(self) -> bool:
        return self._can_step(-1)

    @property
    def can_redo(self) -> bool:
        return self._can_step(1)

    def undo(self) -> None:
        self._step(-1)

    def redo(self) -> None:
        self._step(1)

    def _can_step(self, direction: int) -> bool:
        history = self._histories.get(self.state.scan) if self.state.scan else None
        if history is None:
            return False
        return 0 <= history.current_index + direction < len(history.versions)

    def _step(self, direction: int) -> None:
        """Go back (-1) or forward (1) by one version, if there is such a version."""
        if not self._can_step(direction):
            return
        history = self._histories[self.state.current_scan]
        history.current_index += direction
        self._is_restoring = True
        try:
            self._restore(history.versions[history.current_index])
        finally:
            self._is_restoring = False
        self._record_version()

    def _restore(self, version: _PriorVersion) -> None:
        """Make a version current.

        An unedited version is read from its preset or file again, if that still has the same prior.
        """
        try:
            source_prior = prior_for(version.source, self.state.current_scan.original_spectra)
            matches_source = _are_equal(source_prior, version.prior)
        except MrsiError:  # the file is gone
            matches_source = False
        if version.prior is None or (matches_source and not version.is_edited):
            self.state.change_settings(prior=version.source)
        else:
            self.state.set_prior(version.prior)

    def _record_version(self) -> None:
        """Record the scan's prior knowledge in its history, and emit ``changed``."""
        scan = self.state.scan
        if scan is not None and not self._is_restoring:
            history = self._histories.setdefault(scan, _UndoHistory())
            version = _PriorVersion(scan.prior, scan.is_prior_edited, scan.settings.prior)
            index = history.current_index
            if history.versions and _are_equal(history.versions[index].prior, scan.prior):
                history.versions[index] = version  # the same peaks, perhaps from another source
            else:
                history.versions[index + 1 :] = [version]  # this drops what could be redone
                history.current_index += 1
        self.changed.emit()


def _are_equal(first: PriorKnowledge | None, second: PriorKnowledge | None) -> bool:
    """Return whether two priors are equal, ignoring any warnings from reading their files."""
    if first is second or first is None or second is None:
        return first is second
    return first.model_dump() == second.model_dump()
