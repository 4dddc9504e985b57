# MOVED
from napari_mrsi.viewer.workbench import open_workbench  # noqa: F401
