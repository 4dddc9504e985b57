"""Runs long work on background threads, with progress reports and cancelling.

Qt's widgets may be used only on the main thread, so a task's outcome is handed back to that thread.
While a task runs, two settings of the Python interpreter are changed to keep the viewer responsive:
threads take turns more often, and existing objects are excluded from garbage collection.
"""

import gc
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from napari_mrsi.runtime.errors import Cancelled
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.parts import notify

_MIN_REPORT_INTERVAL_S = 0.05
"""The shortest time between two updates of the progress bar within one stage of a task."""
_UNFREEZE_DELAY_MS = 5000
"""How long after the last task the garbage collector is allowed to examine all objects again."""
_BUSY_SWITCH_INTERVAL_S = 1e-4
"""How often threads take turns while a task runs.

A redraw releases the interpreter lock at each of its hundreds of OpenGL calls. By default it then
waits 5 ms each time to get the lock back from a busy thread, such as one that is compiling.
"""
_NORMAL_SWITCH_INTERVAL_S = sys.getswitchinterval()


def call_soon(owner: QObject, function: Callable[[], None]) -> None:
    """Call a function once Qt has handled the present event, unless ``owner`` is deleted first."""
    timer = QTimer(owner, singleShot=True)
    timer.timeout.connect(function)
    timer.timeout.connect(timer.deleteLater)
    timer.start(0)


@dataclass(eq=False)
class Task:
    """One piece of background work, and its progress.

    Attributes
    ----------
    stage
        What the task is doing now, in words for the progress bar.
    is_quiet
        Whether the task is left out of the progress bar.
    on_stop
        Is called if the task is cancelled or fails.
    n_done, n_total
        The progress within the stage. ``n_total`` is 0 if the amount of work is not known.
    cancelled
        Is set to ask the task's thread to stop.
    """

    stage: str
    is_quiet: bool
    on_stop: Callable[[], None] | None
    n_done: int = 0
    n_total: int = 0
    cancelled: threading.Event = field(default_factory=threading.Event)


class Tasks(QObject):
    """The background tasks of one viewer. All their callbacks run on the main thread.

    ``running`` holds the tasks by name. ``changed`` is emitted when a task starts or ends, and when
    a task that is not quiet makes progress.
    """

    changed = Signal()
    _posted = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.running: dict[str, Task] = {}
        self._unfreeze_timer = QTimer(self, singleShot=True, interval=_UNFREEZE_DELAY_MS)
        self._unfreeze_timer.timeout.connect(gc.unfreeze)
        self.destroyed.connect(lambda: gc.unfreeze())
        self._threads: list[threading.Thread] = []
        self._posted.connect(self._call_posted, Qt.ConnectionType.QueuedConnection)

    def start(
        self,
        name: str,
        function: Callable[[Work], Any],
        on_done: Callable[[Any], None],
        *,
        on_stop: Callable[[], None] | None = None,
        quiet: bool = False,
    ) -> None:
        """Run ``function(work)`` on a new thread. Any running task of the same name is cancelled.

        ``on_done`` is called with the function's return value. If the task is cancelled or fails,
        ``on_stop`` is called instead, and a failure is shown as a notification. The progress bar
        shows the task's name, unless ``quiet`` is set.
        """
        self.cancel(name)
        task = self.running[name] = Task(name, quiet, on_stop)
        last_report_s = 0.0

        def report_progress(stage: str, n_done: int, n_total: int) -> None:
            nonlocal last_report_s
            is_new_stage = stage != task.stage
            task.n_done, task.n_total, task.stage = n_done, n_total, stage
            is_due = time.monotonic() > last_report_s + _MIN_REPORT_INTERVAL_S
            if not quiet and (is_new_stage or is_due):
                last_report_s = time.monotonic()
                self.post(self.changed.emit)

        def run() -> None:
            deliver: Callable[[], None] | None
            try:
                with np.errstate(all="ignore"):
                    outcome = function(Work(None, report_progress, task.cancelled.is_set))
            except Cancelled:
                deliver = None
            except Exception as error:
                deliver = partial(self._report_failure, task, error)
            else:
                deliver = partial(on_done, outcome)
            self.post(partial(self._finish, name, task, deliver))

        sys.setswitchinterval(_BUSY_SWITCH_INTERVAL_S)
        # A full garbage collection of napari's objects stalls the viewer. If it happened on the
        # task's thread, it could also destroy a widget there, which Qt does not allow.
        self._unfreeze_timer.stop()
        gc.freeze()

        self._threads = [thread for thread in self._threads if thread.is_alive()]
        self._threads.append(threading.Thread(target=run, name=f"napari-mrsi: {name}"))
        self._threads[-1].start()
        self.changed.emit()

    def post(self, function: Callable[[], None]) -> None:
        """Have a function called on the main thread. Any thread may call this."""
        self._posted.emit(function)

    def cancel(self, name: str | None = None) -> None:
        """Cancel the task of this name, or all tasks.

        A task's ``on_stop`` is called at once. Its thread stops before its next block of work, and
        its outcome is discarded.
        """
        task_names = list(self.running) if name is None else [name]
        for task_name in task_names:
            if (task := self.running.pop(task_name, None)) is not None:
                task.cancelled.set()
                if task.on_stop is not None:
                    task.on_stop()
                self.changed.emit()

    @property
    def is_idle(self) -> bool:
        """Whether every outcome has been delivered and every thread has ended."""
        return not self.running and not any(thread.is_alive() for thread in self._threads)

    def _call_posted(self, function: Callable[[], None]) -> None:
        with notify.reporting_errors():
            function()

    def _finish(self, name: str, task: Task, deliver: Callable[[], None] | None) -> None:
        """Remove an ended task, and deliver its outcome unless it was cancelled or replaced."""
        is_still_wanted = self.running.get(name) is task
        if is_still_wanted:
            del self.running[name]
            self.changed.emit()
        if not self.running:
            sys.setswitchinterval(_NORMAL_SWITCH_INTERVAL_S)
            # Unfreezing is followed at once by a full garbage collection, so it waits for a pause.
            self._unfreeze_timer.start()
        if is_still_wanted and deliver is not None:
            deliver()

    def _report_failure(self, task: Task, error: Exception) -> None:
        if task.on_stop is not None:
            task.on_stop()
        notify.show_error(error)
