"""Fitting the grid, or one voxel, in the background."""

import time
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qtpy.QtCore import QObject, QTimer, Signal

from napari_mrsi.fitters import fitter_named
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.state.run import LoneFit, Run, first_maps
from napari_mrsi.viewer.state.scan import OpenScan, same_grid
from napari_mrsi.viewer.state.state import State

if TYPE_CHECKING:
    from napari_mrsi.pipeline import Job

GRID, VOXEL, _CHECK = "Fitting the grid", "Fitting the voxel", "Checking the preview"
_REDRAW_EVERY_S = 1.0
# What a prior decides of the preprocessing, and of the findings that a job keeps.
_BEFORE_PEAKS = {"remove_water", "skip_ms", "max_offset_ppm", "adapt"}


class _Inputs(NamedTuple):
    """What a fit is given, as it was when the fit was asked for."""

    data: Spectra
    settings: FitSettings
    mask: NDArray[np.bool_] | None
    prior: PriorKnowledge | None
    edited: bool

    @classmethod
    def of(cls, scan: OpenScan) -> "_Inputs":
        settings, edited = scan.request
        prior = None if fitter_named(settings.fitter).takes_basis else scan.prior
        return cls(scan.data, settings, scan.mask, prior, edited is not None)

    def prepare(self, work: Work) -> "Job":
        prior = self.prior if self.edited else None
        from napari_mrsi.pipeline import prepare

        return prepare(self.data, self.settings, work, prior=prior, mask=self.mask)

    def shares_preprocessing(self, other: "_Inputs") -> bool:
        own, theirs = (
            (each.data, each.settings, each.prior and each.prior.model_dump(include=_BEFORE_PEAKS))
            for each in (self, other)
        )
        return self.mask is other.mask and own == theirs


class _Kept(NamedTuple):
    """The job of the last lone fit; ``exact`` unless it has another prior's findings."""

    inputs: _Inputs
    job: "Job"
    exact: bool


def _compile_drawing(result: FitResult) -> FitResult:
    """Rebuild one curve, so that the window's thread never has to compile that."""
    result.curves.fit(np.zeros(1, np.intp))
    return result


def _work_out(run: Run, *names: str) -> None:
    _compile_drawing(run.result)
    for name in filter(run.has_map, names):
        run.map(name)


class _GridFit:
    """One fit of a grid. `run` is on the task's thread, and works out the maps there too."""

    def __init__(self, state: State, scan: OpenScan) -> None:
        self._state, self._scan = state, scan
        self._inputs = _Inputs.of(scan)
        self._from_files = not (scan.made_by or self._inputs.edited) and scan.mask is None
        self._before, self._asked = scan.run, scan.request
        self._shown: Run | None = None
        self._stopped = False
        self._drawn = 0.0

    def run(self, work: Work) -> Run:
        job = self._inputs.prepare(work)
        run = self._as_run(job.run(work, self._on_block), finished=True)
        _work_out(run, *first_maps(run.result), *self._scan.maps)
        return run

    def finish(self, run: Run) -> None:
        self._show(run)
        for line in run.result.warnings:
            if line not in self._inputs.data.warnings:
                notify.warn(line)

    def withdraw(self) -> None:
        state, scan, self._stopped = self._state, self._scan, True
        if self._shown in scan.runs:
            if scan.run is self._shown and self._before in scan.runs:
                state.show_run(self._before, scan)
            state.remove_run(self._shown)

    def _as_run(self, result: FitResult, finished: bool) -> Run:
        return Run("", result, finished, from_files=self._from_files, asked=self._asked)

    def _on_block(self, result: FitResult) -> None:
        self._drawn = self._drawn or time.monotonic()
        if time.monotonic() > self._drawn + _REDRAW_EVERY_S:
            run = self._as_run(result, finished=False)
            _work_out(run, self._scan.shown or first_maps(result)[0])
            self._state.tasks.post(partial(self._show, run))
            self._drawn = time.monotonic()

    def _show(self, run: Run) -> None:
        if self._stopped:
            return
        if self._shown is None:
            self._shown = self._state.run_arrived(self._scan, run)
        else:
            self._state.run_advanced(self._scan, self._shown, run)


class Fitting(QObject):
    """Runs fits for a `State`, through the same pipeline as the command line."""

    live_changed = Signal(bool)

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        self.live = False
        self._scan: OpenScan | None = None
        self._kept: _Kept | None = None
        self._check_timer = QTimer(self, singleShot=True, interval=400)
        self._check_timer.timeout.connect(self._check)
        self._patience = QTimer(self, singleShot=True, interval=150)
        self._patience.timeout.connect(state.fit_changed)
        self._again = False
        state.scan_closing.connect(self.stop)
        state.selection_changed.connect(self._refit)
        state.settings_changed.connect(self._refit)

    @property
    def imminent(self) -> bool:
        """Whether ``fit_changed`` comes in a moment, so that drawing before it would delay it."""
        return self._patience.isActive()

    def fit_grid(self) -> None:
        """Start a new run. Its maps fill in as blocks finish; a cancelled run leaves nothing."""
        self._state.tasks.cancel(GRID)
        self._scan = self._state.current
        fit = _GridFit(self._state, self._scan)
        self._state.tasks.start(GRID, fit.run, fit.finish, on_stop=fit.withdraw)

    def fit_voxel(self) -> None:
        """Fit the selected voxel alone.

        Preprocessing is kept from one such fit to the next. After an edit of the prior, so is the
        survey, for speed: that fit is a preview, and an exact one follows it.
        """
        state, scan = self._state, self._state.current
        if VOXEL in state.tasks.running:
            self._again = True
            return
        state.tasks.cancel(_CHECK)
        self._check_timer.stop()
        if not same_grid(scan.spectra.geometry, (scan.shifted or scan.data).geometry):
            state.show_run(None)  # its voxels are not those that the settings would fit
        wanted, voxel = _Inputs.of(scan), scan.voxel
        kept = self._kept if self._kept and self._kept.inputs.shares_preprocessing(wanted) else None

        def fit(work: Work) -> tuple[_Kept, FitResult]:
            if kept is None:
                ready = _Kept(wanted, wanted.prepare(work), exact=True)
                work.report("Fitting the voxel (a fitter's first use also compiles it)")
            elif wanted.prior is not None and wanted.prior is not kept.inputs.prior:
                ready = _Kept(wanted, kept.job.with_prior(wanted.prior), exact=False)
            else:
                ready = kept
            return ready, _compile_drawing(ready.job.run_voxel(voxel))

        self._again = False
        if kept is not None:
            self._patience.start()
        state.tasks.start(
            VOXEL,
            fit,
            partial(self._show_lone_fit, scan, voxel),
            # An earlier lone fit must not pass for the outcome of the present settings.
            on_stop=partial(self._show_lone_fit, scan, voxel, None),
            quiet=kept is not None,
        )

    def _check(self) -> None:
        kept, scan = self._kept, self._state.scan
        if (
            kept is None
            or scan is None
            or scan.lone_fit is None
            or scan.data is not kept.inputs.data
        ):
            return
        voxel, prior = scan.lone_fit.voxel, kept.inputs.prior

        def fit(_: Work) -> tuple[_Kept, FitResult]:
            job = kept.job.with_prior(prior, afresh=True) if prior else kept.job
            return _Kept(kept.inputs, job, exact=True), job.run_voxel(voxel)

        self._state.tasks.start(_CHECK, fit, partial(self._show_lone_fit, scan, voxel), quiet=True)

    def set_live(self, live: bool) -> None:
        """Whether the selected voxel is refitted at each change of voxel, prior or setting."""
        if live != self.live:
            self.live = live
            self.live_changed.emit(live)
            self._refit()

    def flip_and_refit(self) -> None:
        scan = self._state.current
        mirrored = scan.lone_fit or scan.run
        self._state.change_settings(flip=not (mirrored.result if mirrored else scan).settings.flip)
        self.fit_grid()

    def stop(self, scan: OpenScan) -> None:
        """Cancel the fits of a scan, and let go of its spectra."""
        if scan is self._scan:
            self._state.tasks.cancel(GRID)
            self._scan = None
        self._state.tasks.cancel(VOXEL)
        self._state.tasks.cancel(_CHECK)
        self._kept = None

    def finished_run(self) -> Run:
        run = self._state.current.run
        if run is None or not run.finished:
            raise MrsiError("There is no finished fit of the grid", "Press Fit grid, and wait")
        return run

    def _show_lone_fit(
        self, scan: OpenScan, voxel: Voxel, outcome: tuple[_Kept, FitResult] | None
    ) -> None:
        lone_fit = None
        self._patience.stop()
        if outcome is not None:
            self._kept, result = outcome
            if same_grid(self._kept.job.exam.scan.geometry, scan.spectra.geometry):
                lone_fit = LoneFit(voxel, result, self._kept.exact)
            if not self._kept.exact:
                self._check_timer.start()
        self._state.voxel_fitted(scan, lone_fit)
        if outcome is not None and self._again and self._state.scan is not None:
            self.fit_voxel()

    def _refit(self) -> None:
        if self.live and self._state.scan is not None:
            self.fit_voxel()


def fitting_of(state: State) -> Fitting:
    return state.findChild(Fitting) or Fitting(state)
