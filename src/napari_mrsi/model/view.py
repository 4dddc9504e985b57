# MOVED
from napari_mrsi.model.result import View, moved_by  # noqa: F401
