# MOVED
from napari_mrsi.model.time_course import FLIP_KEY, FRAME, TIME_KEY, Timing  # noqa: F401
