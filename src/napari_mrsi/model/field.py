# MOVED
from napari_mrsi.model.scan_model import Field  # noqa: F401
