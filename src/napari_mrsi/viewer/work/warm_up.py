"""Runs a small fit so that numba compiles a fitter, or loads the compiled code from its cache.

It can be run as ``python -m napari_mrsi.viewer.work.warm_up FITTER SAMPLE``, where the sample is
"heart" or "brain". This module does not import Qt.
"""

import gc
import os
import sys
from dataclasses import replace

import numpy as np

from napari_mrsi.fitters import fitter_named
from napari_mrsi.runtime.threads import Work
from napari_mrsi.viewer.state.opening import sample_paths


def warm_up(fitter: str, sample: str, work: Work) -> None:
    """Fit the middle 2×2 voxels of a sample scan.

    A fitter that takes a basis set is always run on the brain, whatever ``sample`` is.
    """
    from napari_mrsi.io.scans.files import read_spectra
    from napari_mrsi.pipeline import prepare

    spectra_path, _ = sample_paths("brain" if fitter_named(fitter).takes_basis else sample)
    data = read_spectra(spectra_path)
    x, y, z = (size // 2 for size in data.geometry.shape)
    fids = data.fids[x - 1 : x + 1, y - 1 : y + 1, z : z + 1]
    small_scan = data.with_fids(fids, geometry=replace(data.geometry, shape=(2, 2, 1)))

    result = prepare(small_scan, work=work, fitter=fitter).run(work)
    # Rebuilding the first voxel's fitted FID also compiles the code that the plots need.
    result.curves.fit(np.zeros(1, np.intp))


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(5)  # a lower priority than the viewer's
    gc.disable()  # The process is short, and numba compiles faster without the collector.
    warm_up(sys.argv[1], sys.argv[2], Work(1))
