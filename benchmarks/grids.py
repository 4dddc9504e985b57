"""Simulated ³¹P grids of any size, in which every voxel has a signal of its own."""

import numpy as np

from napari_mrsi.io.scans.files import write_spectra
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import in_blocks

SAMPLING = Sampling(1024, 1 / 4000, 49.9, "31P", 0.0)
DELAY_S = 0.001
# Each line's shift in ppm, offset in Hz, amplitude and Lorentzian width in Hz. PCr comes first.
LINES = np.array(
    [
        (0.0, 0, 2.0, 6),
        *((-2.48, hz, 0.5, 12) for hz in (-8, 8)),
        *((-7.52, hz, 0.5, 12) for hz in (-8, 8)),
        *((-16.26, hz, share, 16) for hz, share in ((-16, 0.25), (0, 0.5), (16, 0.25))),
        (2.9, 0, 0.5, 20),
        (4.9, 0, 0.3, 14),
        *((ppm, 0, 0.3, 20) for ppm in (5.4, 6.3)),
    ]
)


def write_grid(path, shape, seed=0, pcr=1.0):
    """Write NIfTI-MRS block by block. ``pcr`` scales PCr."""
    rng = np.random.default_rng(seed)
    geometry = Geometry(shape, np.diag([4.0, 4.0, 4.0, 1.0]))
    store = FidStore.zeros((geometry.n_voxels, SAMPLING.n_points))
    ppm, hz, amplitude, width = LINES.T
    for voxels in in_blocks(np.arange(geometry.n_voxels), 1024):
        one, each = (len(voxels), 1), (len(voxels), len(LINES))
        scale = rng.uniform(0.5, 1.5, one) * np.where(ppm == 0, pcr * rng.uniform(0.8, 1.2, one), 1)
        rows = (
            amplitude * scale,
            SAMPLING.to_hz(ppm + rng.normal(0, 0.2, one)) + hz,
            np.pi * (width + rng.uniform(0, 4, one)),
            BETA_PER_HZ2 * rng.uniform(3, 10, one) ** 2,
            rng.uniform(-np.pi, np.pi, one),
        )
        lines = np.stack([np.broadcast_to(row, each) for row in rows], axis=1)
        fids = sum_lines(lines, SAMPLING.times_s(DELAY_S))
        store.write(voxels, fids + rng.normal(0, 0.4, (*fids.shape, 2)).view(complex)[..., 0])
    write_spectra(Spectra(store, geometry, SAMPLING, DELAY_S), path)
