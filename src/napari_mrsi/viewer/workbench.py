"""The plugin's dock, to the right of napari's canvas.

┌─────────────┬────────────────────────────────────────────────────┐
│             │ OpenBar: the scan, its anatomy and the plane       │
│ SidePlanes: ├────────────────────────────────────────────────────┤
│ two more    │ VoxelViews: the status line, over the spectrum,    │
│ cuts        │ the FID, the header or the warnings                │
│ through     ├────────────────────────────────────────────────────┤
│ the voxel   │ Tabs: Prepare, Fit, Maps, Regions, Runs            │
│             ├────────────────────────────────────────────────────┤
│             │ ActionBar: fit, progress, figure and export        │
└─────────────┴────────────────────────────────────────────────────┘
"""

from typing import TYPE_CHECKING

from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow, QSizePolicy, QSplitter, QWidget

from napari_mrsi.viewer.bars import ActionBar, OpenBar
from napari_mrsi.viewer.canvas.context import OwnContext
from napari_mrsi.viewer.canvas.mouse_check import MouseCheck
from napari_mrsi.viewer.canvas.planes import fit_view
from napari_mrsi.viewer.canvas.side_planes import SidePlanes
from napari_mrsi.viewer.closing import CloseGuard
from napari_mrsi.viewer.parts import widgets
from napari_mrsi.viewer.session import state_of
from napari_mrsi.viewer.state.tasks import soon
from napari_mrsi.viewer.tabs import Tabs
from napari_mrsi.viewer.voxel.views import VoxelViews
from napari_mrsi.viewer.work.fitting import fitting_of
from napari_mrsi.viewer.work.warming import Warming

if TYPE_CHECKING:
    from napari import Viewer

# Shares of the window's width, and the most that the controls can use.
_CONTROLS, _CONTROLS_BESIDE_PLANES, _PLANES, _MOST_PX = 0.44, 0.425, 0.11, 720


class Workbench(QWidget):
    """Closing it stops any work. The scans and runs stay, and are there when it opens again."""

    def __init__(self, napari_viewer: "Viewer") -> None:
        super().__init__()
        self.state = state = state_of(napari_viewer)
        self.side_planes = SidePlanes(state)
        self.opening = OpenBar(state)
        self.views = VoxelViews(state)
        self.tabs = Tabs(state)
        self.actions_bar = ActionBar(state)
        self.warming = Warming(state, self)

        self.spectrum, self.panel = self.views.spectrum, self.tabs.panel
        halves = QSplitter(Qt.Orientation.Vertical)
        halves.addWidget(self.views)
        halves.addWidget(self.tabs)
        halves.setSizes([1000, 1060])
        controls = widgets.column(self.opening, halves, self.actions_bar, stretch=[0, 1])
        layout = widgets.row(self.side_planes, controls, stretch=[0, 1])
        layout.setContentsMargins(2, 2, 4, 2)
        self.setLayout(layout)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.side_planes.toggled.connect(self.lay_out)
        self.opening.layers.clicked.connect(self.lay_out)
        self._docked = self.replaced = False

    def lay_out(self) -> None:
        """Take what the controls need of the window, and fit the grid into the rest."""
        dock, window = self.parentWidget(), self.window()
        if isinstance(dock, QDockWidget) and isinstance(window, QMainWindow):
            if window.findChild(CloseGuard) is None:
                CloseGuard(self.state, window)
                OwnContext(self.state.viewer, window)
                MouseCheck(self.state, window)
            planes = 0 if self.side_planes.isHidden() else round(_PLANES * window.width())
            self.side_planes.setFixedWidth(planes)
            share = _CONTROLS_BESIDE_PLANES if planes else _CONTROLS
            width = min(round(share * window.width()), _MOST_PX) + planes
            window.resizeDocks([dock], [width], Qt.Orientation.Horizontal)
            soon(self, self._fit_view)

    def _take_over(self) -> None:
        """napari's menu and its scripts have different names for the dock, so may make two."""
        for other in self.window().findChildren(Workbench):
            if other is not self:
                other.replaced = True
                self.state.viewer.window.remove_dock_widget(other)
        self.lay_out()

    def _fit_view(self) -> None:
        fit_view(self.state)

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Show and not self._docked:
            self._docked = True
            soon(self, self._take_over)
        elif event.type() == QEvent.Type.ParentChange and self.parent() is None:
            if not self.replaced:
                fitting_of(self.state).set_live(False)
                self.state.tasks.cancel()
            self.deleteLater()
        return super().event(event)
