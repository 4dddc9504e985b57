# MOVED
from napari_mrsi.model.lines import ScalpFat  # noqa: F401
