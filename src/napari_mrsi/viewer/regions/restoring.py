"""Brings back what a result came with: its regions as layers, and its anatomy where it lay."""

from pathlib import Path

import numpy as np
from qtpy.QtCore import QObject

from napari_mrsi.io.images import read_image
from napari_mrsi.io.scans.files import sha256_of_input
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.view import moved_by
from napari_mrsi.report.planes import Placed
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.parts import notify
from napari_mrsi.viewer.regions import layers as region_layers
from napari_mrsi.viewer.state.anatomy_offset import at_offset
from napari_mrsi.viewer.state.scan import OpenScan
from napari_mrsi.viewer.state.state import State

_RESTORING = "Reading the regions and the anatomy"


class Restoring(QObject):
    """Layers belong to the scan in sight, so a scan's ``arriving`` result waits until it is."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._state = state
        self._started: FitResult | None = None
        state.runs_changed.connect(self._start)

    def _start(self) -> None:
        scan = self._state.scan
        if scan is None or (result := scan.arriving) is None:
            return
        if result is self._started and _RESTORING in self._state.tasks.running:
            return
        self._started, frame = result, scan.frame
        labels = result.measured.labels if result.measured else ()

        def read(_: Work) -> tuple[Image | str, dict[str, Placed]]:
            painted = (each for each in labels if each.title not in result.view.outlines)
            return _anatomy(result), {
                p.title: region_layers.placed_labels(p, frame) for p in painted
            }

        self._state.tasks.start(_RESTORING, read, lambda found: self._show(scan, result, *found))

    def _show(
        self, scan: OpenScan, result: FitResult, anatomy: Image | str, placed: dict[str, Placed]
    ) -> None:
        state, view = self._state, result.view
        if scan is not state.scan:
            return
        if isinstance(anatomy, Image):
            state.set_anatomy(at_offset(anatomy, np.array(view.anatomy_moved_mm)))
            if anatomy.array.ndim == 4:
                state.viewer.dims.set_point(state.viewer.dims.ndim - 4, view.anatomy_frame)
        elif anatomy:
            notify.warn(anatomy)
        labels = result.measured.labels if result.measured else ()
        for each in labels:
            if each.title in placed:
                region_layers.add_labels(state, placed[each.title], each.title, each)
            else:
                region_layers.add_outline(state, each, np.array(view.outlines[each.title]))
        reference = result.measured.reference_name if result.measured else None
        state.regions_restored(region_layers.fingerprint(labels), reference)


def _anatomy(result: FitResult) -> Image | str:
    """The image, or what to say in its place."""
    view, recorded = result.view, result.inputs.get("anatomy", {})
    if not recorded:
        return ""
    moved = f" {moved_by(view.anatomy_moved_mm)}" * any(view.anatomy_moved_mm)
    if view.anatomy is None:
        return f"The result does not say where its anatomy is. Open it yourself.{moved}"
    try:
        if sha256_of_input(Path(view.anatomy)) == recorded.get("sha256"):
            return read_image(Path(view.anatomy))
    except MrsiError:
        pass
    return f"The anatomy, {view.anatomy}, is gone or has changed. Open it yourself.{moved}"
