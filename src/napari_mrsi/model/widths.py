# MOVED
from napari_mrsi.model.lines import (  # noqa: F401
    GAUSS_PER_HZ2,
    VOIGT_LINEAR,
    VOIGT_SQUARE,
    full_width_hz,
    gauss_for,
    width_slopes,
)
