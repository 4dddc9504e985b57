"""The first average of the frames of a time course.

A single frame is too noisy for the survey and for estimating lineshapes, so both use this mean. The
frames' frequency drift is not yet corrected here.
"""

from collections.abc import Iterator

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, VoxelIndices
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import complex_noise_variance, energy_of, power_of
from napari_mrsi.processing.repeats import TransientSpectra, cycle_length
from napari_mrsi.processing.steps import sample_along_dimension, transform_fids, without_dimension
from napari_mrsi.runtime.threads import Work

_FID_START_S = 0.04
"""The duration of the start of a FID, from which a frame's signal and phase are measured."""
_MIN_ENERGY_FOR_PHASING = 16.0
"""Frames are phased only if the mean energy of the signal at the start of their FIDs is over this
multiple of the complex noise's variance. A frame's phase then has an SD of at most about 10°."""
_MIN_COHERENT_FRACTION = 0.8
"""Frames are phased only if their mean would keep less than this fraction of their amplitude."""


def frame_weights(frames: Spectra) -> Floats:
    """Return each frame's weight in the mean. The weights add up to 1.

    They are equal, except for a tracer such as ¹³C. There each frame is weighted by its signal
    amplitude, because most frames may have no signal.
    """
    weights = np.ones(frames.shape[4])
    if frames.sampling.nucleus_profile.is_tracer:
        fids = sample_along_dimension(frames, 0)  # (frame, voxel, time)
        if fids.size:
            variances = complex_noise_variance(fids.reshape(-1, fids.shape[2])).reshape(
                fids.shape[:2]
            )
            start_powers = power_of(_fid_starts(fids, frames)).mean(axis=2)
            signal_powers = (start_powers - variances).mean(axis=1)
            weights = np.sqrt(np.maximum(signal_powers, 0) + 1e-4 * variances.mean())
    return weights / weights.sum()


def mean_of_frames(frames: Spectra, work: Work) -> Spectra:
    """Return the weighted mean of the frames, as a scan with one FID per voxel.

    In a voxel whose frames would partly cancel, they are first brought into phase, provided that
    the signal is strong enough to show their phases. The mean gets a warning if the frames
    alternate like the steps of a cycle.
    """
    weights = frame_weights(frames)

    def weighted_mean(fids: Fids, _: VoxelIndices) -> Fids:
        series = fids.mT  # (voxel, frame, time)
        amplitudes = _frame_amplitudes(_fid_starts(series, frames))
        coherent_sum, magnitude_sum = np.abs(amplitudes @ weights), np.abs(amplitudes) @ weights
        would_cancel = coherent_sum < _MIN_COHERENT_FRACTION * magnitude_sum
        variance = complex_noise_variance(series[:, len(weights) // 2])
        is_strong = power_of(amplitudes) @ weights > _MIN_ENERGY_FOR_PHASING * variance
        needs_phasing = would_cancel & is_strong
        phase_factors = np.exp(-1j * np.angle(amplitudes) * needs_phasing[:, None])
        return ((weights * phase_factors)[:, None] @ series)[:, 0]

    voxel_shape = (frames.sampling.n_points,)
    mean = transform_fids(frames, work, "Averaging the frames", weighted_mean, voxel_shape)
    return without_dimension(mean, 0).with_messages(*_cycle_warnings(frames))


def _frame_amplitudes(fids: Fids) -> Fids:
    """Return the complex amplitude (voxel, frame) of the signal that a voxel's frames share.

    ``fids`` is (voxel, frame, time). The shared signal is the first singular vector, which is found
    by three steps of the power method from the strongest frame. It has unit norm, so an amplitude's
    squared magnitude is the energy of that signal in the frame.
    """
    strongest_frames = energy_of(fids).argmax(axis=1)
    shared = np.take_along_axis(fids, strongest_frames[:, None, None], axis=1)
    for _ in range(3):
        shared = (fids @ shared.conj().mT).conj().mT @ fids
        shared /= np.linalg.norm(shared, axis=2, keepdims=True) + 1e-300
    return (fids @ shared.conj().mT)[..., 0]


def _cycle_warnings(frames: Spectra) -> Iterator[Message]:
    """Yield a warning if the frames alternate like the steps of an add-subtract cycle."""
    period = cycle_length(
        TransientSpectra.from_scan(frames, 0, frames.sampling.nucleus_profile.alignment_range_ppm)
    )
    if period > 1:
        text = (
            f"The frames alternate, with a period of {period}. If they are the steps of a "
            "cycle, such as ISIS, sum each cycle first."
        )
        yield Message.warning("unnamed-cycle", text)


def _fid_starts(fids: Fids, frames: Spectra) -> Fids:
    """Return the first `_FID_START_S` of FIDs (..., time), and at least 16 samples."""
    return fids[..., : max(round(_FID_START_S / frames.sampling.dwell_s), 16)]
