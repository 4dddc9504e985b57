"""A fit that is cancelled, or loses its dock or its layer, stops and leaves earlier runs alone."""

import threading

import numpy as np
from qtpy.QtCore import QEvent
from qtpy.QtGui import QOpenGLContext
from qtpy.QtWidgets import QApplication
from vispy.gloo.glir import GlirParser

from napari_mrsi.quantitation import grid as voxel_loop
from napari_mrsi.quantitation.grid import Collector
from napari_mrsi.viewer.work import fitting
from napari_mrsi.viewer.workbench import open_workbench

PATIENCE_S = 120


class Gate:
    """Holds a fit after its third block, and counts the blocks."""

    def __init__(self, monkeypatch):
        self.blocks, self.open = 0, threading.Event()
        add = Collector.add

        def held(collector, *block):
            self.blocks += 1
            np.log(np.zeros(1))  # a NumPy warning in the worker must harm nothing
            if self.blocks > 3:
                assert self.open.wait(PATIENCE_S)
            monkeypatch.setattr(fitting, "_REDRAW_EVERY_S", -1.0 if self.blocks == 3 else 1e3)
            add(collector, *block)

        monkeypatch.setattr(Collector, "add", held)
        monkeypatch.setattr(voxel_loop, "_BLOCK_SAMPLES", 1)


def start_a_run(user, gate):
    gate.blocks = 0
    gate.open.clear()
    user.press(user.bench.actions_bar.fit_grid, wait=False)
    user.qtbot.waitUntil(lambda: gate.blocks > 3, timeout=1000 * PATIENCE_S)
    QApplication.processEvents()


def test_maps_fill_in_and_a_stopped_fit_leaves_earlier_results(user, samples, monkeypatch):
    user.open(samples / "heart" / "csi.nii.gz")
    state, scan, gate = user.state, user.state.scan, Gate(monkeypatch)
    contexts, parse = set(), GlirParser.parse

    def noting_the_context(parser, commands):
        contexts.add(QOpenGLContext.currentContext())
        parse(parser, commands)

    monkeypatch.setattr(GlirParser, "parse", noting_the_context)
    start_a_run(user, gate)
    layer, bar = user.viewer.layers[scan.shown_map_name], user.bench.actions_bar
    so_far = np.isfinite(layer.data).sum()
    assert not scan.run.is_finished and not bar.export.isEnabled() and bar.progress.isVisible()
    gate.open.set()
    user.wait()
    (first,), whole = scan.runs, layer.data
    assert 0 < so_far <= 24 < np.isfinite(whole).sum()
    assert first.is_finished and not bar.progress.isVisible()

    ways = {
        "cancel": lambda: user.press(bar.cancel, wait=False),
        "delete the map": lambda: user.viewer.layers.remove(
            state.find_layer("map", scan.shown_map_name)
        ),
        "delete the grid": lambda: user.viewer.layers.remove(state.find_layer("grid", scan)),
        "close the dock": lambda: user.viewer.window.remove_dock_widget(user.bench),
    }
    for way, stop in ways.items():
        start_a_run(user, gate)
        stop()
        QApplication.processEvents()
        assert not state.tasks.running, way  # before the worker has so much as woken
        gate.open.set()
        user.wait()
        threads = [thread.name for thread in threading.enumerate()]
        assert not [name for name in threads if name.startswith(("napari-mrsi", "ThreadPool"))]
        assert gate.blocks == 4 and scan.runs == (first,) and scan.run is first, way
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        user.bench = open_workbench(user.viewer)
        user.choose(user.bench.open_bar.scans, scan.name)
        state.show_map("PCr/ATP")
        np.testing.assert_array_equal(user.viewer.layers["PCr/ATP"].data, whole, way)
    assert not user.messages("error")
    assert contexts == {user.canvas.context()}  # in another, they can crash the driver
