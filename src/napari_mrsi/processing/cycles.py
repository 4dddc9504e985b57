"""Whether a selection keeps whole add-subtract cycles, which alone localise the signal."""

from collections.abc import Sequence

import numpy as np

from napari_mrsi.model.spectra import Spectra


def add_subtract_period(data: Spectra, axis: int) -> int:
    """How many steps along an extra dimension make one cycle; 1 if the dimension holds none."""
    if data.extra_dims[axis] == "DIM_ISIS":
        return data.shape[4 + axis]
    if data.extra_dims[axis] == "DIM_DYN" and data.acquisition.add_subtract_steps > 1:
        from napari_mrsi.processing.repeats import Look, cycle_length

        return cycle_length(Look.at(data, axis, data.sampling.profile.steady_ppm))
    return 1


def breaks_cycles(indices: Sequence[int], period: int) -> bool:
    """Whether these indices take some steps of the cycle clearly more often than others."""
    counts = np.bincount(np.array(indices) % period, minlength=period)
    return bool(np.ptp(counts) > len(indices) // (2 * period))
