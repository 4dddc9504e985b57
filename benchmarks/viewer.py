"""How quickly the window answers: a click, a live refit, and stalls during a fit of the grid.

    xvfb-run -a -s '-screen 0 1366x768x24' python -m benchmarks.viewer [--large]

A time runs from the mouse's release until the plot has been painted and put on the screen. Each is
given on the clock, and as the CPU time of the window's thread and of all threads, which other work
on the machine cannot lengthen. The kernels' cache starts empty. Each scan's first fit is asked for
30 s after it was opened, while the window has been warming up. ``--large`` adds a 64×64×32 grid.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import OUTPUT, shared_data

CLICKS, WARM_UP_S = 20, 30


def fitting_of(state):
    from napari_mrsi.viewer.work import fitting  # only after numba's cache has been named

    return fitting.fitting_of(state)


def clocks():
    return np.array([time.perf_counter(), time.thread_time(), time.process_time()])


def until(condition, every_ms=1):
    """Run Qt's event loop until a condition holds, and return the gaps between its ticks."""
    from qtpy.QtCore import QEventLoop, Qt, QTimer

    loop, timer, ticks = QEventLoop(), QTimer(), [clocks()]

    def tick():
        ticks.append(clocks())
        if condition():
            timer.stop()
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(every_ms)
    loop.exec()
    return np.diff(ticks, axis=0)


def settle(state):
    end = time.perf_counter() + 0.6
    until(lambda: state.tasks.is_idle and time.perf_counter() > end, 20)


def latency(bench, act):
    from qtpy.QtCore import QEvent, QObject

    painted = []

    class Watch(QObject):
        def eventFilter(self, _, event):
            if event.type() == QEvent.Type.Paint and not bench.state.tasks.running:
                painted.append(True)
            return False

    watch, times = Watch(), []
    bench.spectrum.plot.viewport().installEventFilter(watch)
    for number in range(CLICKS):
        painted.clear()
        start = act(number)
        before = clocks()
        gaps = until(lambda: painted)  # up to the first tick after the paint
        times.append(before + gaps.sum(axis=0) - start)
        settle(bench.state)
    return {"median": np.median(times, axis=0), "longest": np.max(times, axis=0)}


def clicking(bench):
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    state = bench.state
    canvas = state.viewer.window._qt_viewer.canvas.native
    voxel_px = state.scan.display_frame.step_mm.min() * state.viewer.scene.camera.zoom

    def click(number):
        across, down = ((np.array([number % 4, number % 3]) - 1.5) * voxel_px).round().astype(int)
        point = canvas.rect().center() + QPoint(int(across), int(down))
        before = state.scan.selected_voxel
        QTest.mousePress(canvas, Qt.MouseButton.LeftButton, pos=point)
        QTest.qWait(60)
        start = clocks()
        QTest.mouseRelease(canvas, Qt.MouseButton.LeftButton, pos=point)
        assert number == 0 or state.scan.selected_voxel != before
        return start

    return click


def editing(state):
    prior = state.scan.prior

    def edit(number):
        first = prior.peaks[0]
        width = first.linewidth_hz.replace(value=first.linewidth_hz.value + 0.01 * (number + 1))
        start = clocks()
        state.set_prior(prior.replace(peaks=(first.replace(linewidth_hz=width), *prior.peaks[1:])))
        return start

    return edit


def stalls(state):
    start = clocks()
    fitting_of(state).fit_grid()
    gaps = np.vstack([clocks() - start, until(lambda: state.tasks.is_idle, 10)])
    assert state.scan.run.is_finished
    return {"longest": gaps.max(axis=0), "whole fit": gaps.sum(axis=0)}


def measure(scans):
    from qtpy.QtTest import QTest

    from napari_mrsi.viewer.launch import open_window
    from napari_mrsi.viewer.workbench import open_workbench

    viewer = open_window(None, None, None)
    bench = open_workbench(viewer)
    state = bench.state
    for name, paths in scans.items():
        end = time.perf_counter() + WARM_UP_S
        for path in paths:
            viewer.open(path, plugin="napari-mrsi")
        QTest.qWait(1000)  # opening itself makes layers, which stalls
        gaps = until(lambda end=end: time.perf_counter() > end, 10)
        yield f"{name}: stall while warming up", {"longest": gaps.max(axis=0)}
        yield f"{name}: stall in the first fit", stalls(state)
        until(lambda: state.tasks.is_idle and not bench.fitter_preloader.is_compiling, 50)
        settle(state)
        yield f"{name}: click to spectrum and fit", latency(bench, clicking(bench))
        fitting_of(state).set_live(True)
        settle(state)
        yield f"{name}: click to live refit", latency(bench, clicking(bench))
        yield f"{name}: edit of the prior to live refit", latency(bench, editing(state))
        fitting_of(state).set_live(False)
        state.close_scan(state.scan)
    viewer.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    large = parser.parse_args().large
    heart, brain = shared_data() / "heart-31p" / "subject-a", shared_data() / "brain-1h"
    scans = {
        "heart": [heart / "csi.dcm", heart / "cine"],
        "brain": [brain / "csi.nii.gz", brain / "segmentation.nii.gz"],
    }
    figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.setdefault("NUMBA_CACHE_DIR", scratch)
        os.environ["NAPARI_CONFIG"] = ""
        if large:
            from benchmarks.grids import write_grid

            scans["64×64×32"] = [Path(scratch) / "large.nii"]
            write_grid(scans["64×64×32"][0], (64, 64, 32))
        for name, found in measure(scans):
            figures[name] = {key: (1e3 * times).round().tolist() for key, times in found.items()}
            said = (
                f"{key} {t[0]:.0f} ms (CPU {t[1]:.0f}, all threads {t[2]:.0f})"
                for key, t in figures[name].items()
            )
            print(f"{name}: {', '.join(said)}", flush=True)
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / "viewer.json").write_text(json.dumps(figures, indent=1), encoding="utf-8")


if __name__ == "__main__":
    main()
