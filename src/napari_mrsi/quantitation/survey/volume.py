"""The voxels at or beyond the edge of the excited volume.

Each shift has a box of its own there (chemical-shift displacement), so ratios are wrong by a factor
that no SD shows.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.runtime.threads import Work, in_blocks

FEWEST_ACROSS = 5
"""Along an axis with fewer voxels, an edge cannot be told from the interior."""
_MARGIN = 0.1
"""In voxels. One that is flush with the box is at its edge."""
_HOT = 12
"""So many voxels may be far stronger than the rest, and still not stand for the interior."""
_OUTSIDE, _WHOLE = 0.3, 0.8
"""Of the interior's signal. Leakage stays under the first, and tissues differ by the second."""
_CROSS = ndimage.generate_binary_structure(3, 1)
_STEPS = np.abs(np.indices(_CROSS.shape) - 1)


def edge_of_volume(data: Spectra, level: Floats, purity: Floats) -> NDArray[np.bool_] | None:
    """Return (x, y, z), by the header's box, or else by the signal of a scan that has a box.

    ``level`` is the size of each voxel's expected peaks, and ``purity`` their share of its energy.
    """
    facts, geometry = data.acquisition, data.geometry
    if geometry.n_voxels == 1 or facts.echo_is_delay:  # a FID sequence excites no box
        return None
    box = np.reshape(facts.excited_volume.value or np.zeros(16), (4, 4))
    if (
        geometry.positioned
        and abs(np.linalg.det(box)) > 0
        and (inside := _within(box, geometry)).any()
    ):
        return ~inside
    boxed = facts.is_echo or data.sampling.profile.water_and_fat
    if not boxed or sorted(geometry.shape)[1] < FEWEST_ACROSS:
        return None
    level, purity = level.reshape(geometry.shape), purity.reshape(geometry.shape)
    interior = usual_level(level, purity)
    return _rim_and_beyond(level / interior) if interior else None


def each_voxel(
    data: Spectra, points: slice, measure: Callable[[NDArray], Floats], work: Work
) -> Floats:
    """Maps (any, x, y, z), from ``measure``'s (any, n) for FIDs (n, time)."""

    def task(voxels: NDArray[np.intp]) -> Floats:
        fids = data.store.read(voxels)[:, points].astype(complex)
        fids[~np.isfinite(energy_of(fids))] = 0
        return measure(fids)

    blocks = in_blocks(np.arange(data.geometry.n_voxels), 256)
    found = [each for _, each in work.map("Surveying the scan", task, blocks)]
    return np.hstack(found).reshape(-1, *data.geometry.shape)


def usual_level(level: Floats, purity: Floats) -> float:
    """The interior's, or zero. Noise and fat are impure, so they have little say."""
    hot = np.sort(level, axis=None)[-_HOT if level.size > 2 * _HOT else -1]
    if not (weights := np.minimum(level, hot) * purity**2).any():
        return 0.0
    return float(np.quantile(level.ravel(), 0.5, weights=weights.ravel(), method="inverted_cdf"))


def _within(box: Floats, geometry: Geometry) -> NDArray[np.bool_]:
    to_box = np.linalg.inv(box) @ geometry.affine
    wide = np.abs(to_box[:3, :3]).max(axis=0) * (FEWEST_ACROSS - 1.01) < 1
    # Where the box or the grid is thin, as across a slice, only a voxel's centre must be inside.
    reach = (0.5 + _MARGIN) * (wide & (np.array(geometry.shape) > 1))
    corners = np.array(list(product((-1, 1), repeat=3))) * reach
    places = np.indices(geometry.shape).transpose(1, 2, 3, 0)[..., None, :] + corners
    return np.all(np.abs(places @ to_box[:3, :3].T + to_box[:3, 3]) <= 0.5, axis=(-2, -1))


def filled(inside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Holes in a slice, such as necrosis or a ventricle, are inside."""
    across = 2 - int(np.argmin(inside.shape[::-1]))
    return np.asarray(ndimage.binary_fill_holes(inside, _CROSS & (_STEPS[across] == 0)))


def _rim_and_beyond(level: Floats) -> NDArray[np.bool_]:
    outside = ~filled(level > _OUTSIDE)
    beside = _CROSS & ~_STEPS[np.array(level.shape) < FEWEST_ACROSS].any(axis=0)
    return outside | ndimage.binary_dilation(outside, beside) & (level < _WHOLE)
