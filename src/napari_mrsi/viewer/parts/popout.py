# MOVED
from napari_mrsi.viewer.parts.widgets import Popout  # noqa: F401
