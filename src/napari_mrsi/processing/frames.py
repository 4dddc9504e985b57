"""A first mean of a time course's frames, for the survey and for first lineshapes."""

from collections.abc import Iterator

import numpy as np

from napari_mrsi.model.arrays import Fids, Floats, Voxels
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.noise import energy_of, noise_variance, power_of
from napari_mrsi.processing.repeats import Look, cycle_length
from napari_mrsi.processing.steps import along_dimension, transformed, without_dimension
from napari_mrsi.runtime.threads import Work

_HEAD_S = 0.04
_CLEAR = 16.0  # times the noise's variance: a frame's phase is then known to 10°


def frame_weights(frames: Spectra) -> Floats:
    """Frames count alike, or with a tracer by their signal, since most may have none."""
    weights = np.ones(frames.shape[4])
    if frames.sampling.profile.tracer and (fids := along_dimension(frames, 0)).size:
        noise = noise_variance(fids.reshape(-1, fids.shape[2])).reshape(fids.shape[:2])
        excess = (power_of(_head(fids, frames)).mean(axis=2) - noise).mean(axis=1)
        weights = np.sqrt(np.maximum(excess, 0) + 1e-4 * noise.mean())
    return weights / weights.sum()


def first_mean(frames: Spectra, work: Work) -> Spectra:
    """Where the frames' phases would cancel and can be seen, they are undone."""
    weights = frame_weights(frames)

    def mean(fids: Fids, _: Voxels) -> Fids:
        series = fids.mT
        head = _head(series, frames)
        common = np.take_along_axis(head, energy_of(head).argmax(axis=1)[:, None, None], 1)
        for _step in range(3):  # the power method
            common = (head @ common.conj().mT).conj().mT @ head
            common /= np.linalg.norm(common, axis=2, keepdims=True) + 1e-300
        shares = (head @ common.conj().mT)[..., 0]
        cancel = np.abs(shares @ weights) < 0.8 * (np.abs(shares) @ weights)
        clear = power_of(shares) @ weights > _CLEAR * noise_variance(series[:, len(weights) // 2])
        turns = np.exp(-1j * np.angle(shares) * (cancel & clear)[:, None])
        return ((weights * turns)[:, None] @ series)[:, 0]

    done = transformed(frames, work, "Averaging the frames", mean, frames.store.shape[1:2])
    return without_dimension(done, 0).with_messages(*_doubts(frames))


def _doubts(frames: Spectra) -> Iterator[Message]:
    period = cycle_length(Look.at(frames, 0, frames.sampling.profile.steady_ppm))
    if period > 1:
        text = (
            f"The frames alternate, with a period of {period}. If they are the steps of a "
            "cycle, such as ISIS, sum each cycle first."
        )
        yield Message.warning("unnamed-cycle", text)


def _head(fids: Fids, frames: Spectra) -> Fids:
    return fids[..., : max(round(_HEAD_S / frames.sampling.dwell_s), 16)]
