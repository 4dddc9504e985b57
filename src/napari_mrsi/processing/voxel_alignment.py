"""The preprocessing step that gives all voxels of a grid the same frequency and phase.

Each voxel is registered to a reference spectrum (see ``registration.py``), which is the aligned
mean of a sample of the voxels. A fit does not need this step, but adding up spectra does.
"""

from typing import Any

import numpy as np

from napari_mrsi.model.arrays import Fids, VoxelIndices
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.noise import complex_noise_variance
from napari_mrsi.processing.registration import (
    Offsets,
    alignment_signal,
    register,
    tallest_line_phase,
)
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import holds_data, map_blocks, record_step, transform_fids
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

_MAX_REFERENCE_VOXELS = 256
"""The most voxels from which the reference spectrum is made."""
_N_SEEDS = 5
_SEED_FRACTION = 0.3
"""`_N_SEEDS` voxels are tried as the first reference spectrum. They are taken from the strongest
voxels, which make up `_SEED_FRACTION` of the sample."""


class VoxelAlignment(OptionalStep):
    """The step that aligns voxels. It has no parameters."""

    name = "align_voxels"
    phases_voxels = True
    acts_on_frames = False

    def requested(self, method: Method) -> tuple[()] | None:
        return () if method.processing.align_voxels else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return align_voxels(data, work)


def voxel_offsets(data: Spectra, work: Work) -> Offsets:
    """Return each voxel's frequency and phase offset from the grid's typical spectrum.

    Frequencies are relative to the median of the grid. Removing the phases puts the tallest line
    into absorption mode.
    """
    reference = _reference_fid(data)

    def register_block(fids: Fids, _: VoxelIndices) -> Offsets:
        fids[~holds_data(fids)] = 0
        signals = alignment_signal(fids, data.sampling)
        return register(signals, reference[None], complex_noise_variance(fids), data.sampling)

    blocks = [offsets for _, offsets in map_blocks(data, work, "Comparing voxels", register_block)]
    hz, phase, is_matched = map(np.concatenate, zip(*blocks, strict=True))
    if not is_matched.any():
        return Offsets(hz, phase, is_matched)
    hz = hz - np.median(hz[is_matched])
    phase = phase + tallest_line_phase(reference, data.sampling)
    return Offsets(hz * is_matched, phase * is_matched, is_matched)


def align_voxels(data: Spectra, work: Work) -> Spectra:
    """Return the scan with each voxel's offsets removed, except in voxels that are too noisy."""
    times_s = data.sampling.times_s()
    offsets = voxel_offsets(data, work)

    def align_block(fids: Fids, voxels: VoxelIndices) -> Fids:
        block_offsets = Offsets(
            offsets.hz[voxels], offsets.phase[voxels], offsets.is_reliable[voxels]
        )
        return fids * block_offsets.correction_factors(times_s)

    is_aligned = offsets.is_reliable
    details = (
        f"The spectra of {is_aligned.sum()} of {len(is_aligned)} voxels were aligned in "
        f"frequency and phase, by up to {np.abs(offsets.hz).max():.1f} Hz, so the fitted shifts do "
        "not include the B0 offset."
    )
    aligned = transform_fids(data, work, "Aligning voxels", align_block)
    return record_step(
        aligned, "Frequency and phase correction", details, Step(VoxelAlignment.name)
    )


def _reference_fid(data: Spectra) -> Fids:
    """Return the FID of the grid's typical spectrum: the aligned sum of a sample of voxels.

    The sample is aligned to each of a few strong voxels in turn. The largest of these sums comes
    from the voxel that most others resemble, and the sample is aligned once more to that sum.
    """
    sampling = data.sampling
    times_s = sampling.times_s()
    voxels = np.random.default_rng(0).permutation(data.geometry.n_voxels)[:_MAX_REFERENCE_VOXELS]
    fids = data.store.read(voxels).astype(np.complex128)
    fids = fids[holds_data(fids)]
    if not len(fids):
        return np.zeros(sampling.n_points, np.complex128)
    signals = alignment_signal(fids, sampling)
    variance = complex_noise_variance(fids)
    norms = np.linalg.norm(signals, axis=1) + 1e-300

    def aligned_sum(reference: Fids) -> Fids:
        """Return the sum of the signals that match the reference, aligned and at unit norm."""
        offsets = register(signals, reference[None], variance, sampling)
        weights = offsets.is_reliable / norms
        return weights @ (signals * offsets.correction_factors(times_s))

    seed_ranks = np.linspace(0, _SEED_FRACTION * (len(fids) - 1), _N_SEEDS).astype(int)
    seeds = signals[np.argsort(-norms)[np.unique(seed_ranks)]]
    best_sum = max(map(aligned_sum, seeds), key=lambda fid: float(np.linalg.norm(fid)))
    return aligned_sum(best_sum)
