"""One frequency and phase for all voxels of a grid."""

from typing import Any

import numpy as np

from napari_mrsi.model.arrays import Fids, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.noise import noise_variance
from napari_mrsi.processing.registration import Offsets, absorptive_phase, register, steady_part
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import each_block, holds_signal, recorded, transformed
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

_PILOT_VOXELS = 256
_CANDIDATES = 5


class VoxelAlignment(OptionalStep):
    name = "align_voxels"
    phases_voxels = True
    acts_on_frames = False

    def requested(self, method: Method) -> tuple[()] | None:
        return () if method.processing.align_voxels else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return align_voxels(data, work)


def voxel_offsets(data: Spectra, work: Work) -> Offsets:
    """Each voxel against the grid's typical spectrum, at its median frequency and upright."""
    reference = _typical_fid(data)

    def task(fids: Fids, _: Voxels) -> Offsets:
        fids[~holds_signal(fids)] = 0
        steady = steady_part(fids, data.sampling)
        return register(steady, reference[None], noise_variance(fids), data.sampling)

    blocks = [found for _, found in each_block(data, work, "Comparing voxels", task)]
    hz, phase, sure = map(np.concatenate, zip(*blocks, strict=True))
    if not sure.any():
        return Offsets(hz, phase, sure)
    upright = absorptive_phase(reference, data.sampling)
    return Offsets((hz - np.median(hz[sure])) * sure, (phase + upright) * sure, sure)


def align_voxels(data: Spectra, work: Work) -> Spectra:
    t, offsets = data.sampling.times_s(), voxel_offsets(data, work)

    def aligned(fids: Fids, voxels: Voxels) -> Fids:
        return fids * Offsets(offsets.hz[voxels], offsets.phase[voxels], offsets.sure).undone(t)

    details = (
        f"{offsets.sure.sum()} of {len(offsets.sure)} voxels were aligned in frequency and phase, "
        f"by up to {np.abs(offsets.hz).max():.1f} Hz; shifts no longer show the field's offset."
    )
    done = transformed(data, work, "Aligning voxels", aligned)
    return recorded(done, "Frequency and phase correction", details, Step(VoxelAlignment.name))


def _typical_fid(data: Spectra) -> Fids:
    """The aligned mean of some voxels, begun from whichever strong one most others resemble."""
    sampling, t = data.sampling, data.sampling.times_s()
    voxels = np.random.default_rng(0).permutation(data.geometry.n_voxels)[:_PILOT_VOXELS]
    fids = data.store.read(voxels).astype(np.complex128)
    fids = fids[holds_signal(fids)]
    if not len(fids):
        return np.zeros(sampling.n_points, np.complex128)
    steady, variance = steady_part(fids, sampling), noise_variance(fids)
    size = np.linalg.norm(steady, axis=1) + 1e-300

    def mean_on(reference: Fids) -> Fids:
        offsets = register(steady, reference[None], variance, sampling)
        return (offsets.sure / size) @ (steady * offsets.undone(t))

    ranks = np.linspace(0, 0.3 * (len(fids) - 1), _CANDIDATES).astype(int)
    leaders = steady[np.argsort(-size)[np.unique(ranks)]]
    return mean_on(max(map(mean_on, leaders), key=lambda mean: float(np.linalg.norm(mean))))
