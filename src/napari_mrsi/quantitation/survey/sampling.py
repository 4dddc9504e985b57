"""Choosing the voxels that a survey looks at, and the samples that hold the acquisition."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import energy_of, median_variance, power_of, rough_noise_sd
from napari_mrsi.processing.steps import scattered
from napari_mrsi.quantitation.choice import CLEAR_CHI2, CLEAR_SDS, beyond_chance
from napari_mrsi.quantitation.pattern import SIGNAL, Pattern
from napari_mrsi.quantitation.survey.initial_fits import FEW, Sample
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import in_blocks

_KEPT = 4 * FEW
_BATCH, _BATCHES = 256, 32
_FEWEST_POINTS = 16
_SOME_FAT = 2.0
"""With more than this many times the rest's energy in fat, a voxel counts as weaker than it is."""


def strongest(
    data: Spectra, voxels: NDArray[np.intp], model: LineModel, nuisance: Ranges, found: ScanModel
) -> tuple[Sample, int]:
    """The voxels that best show the pattern, and the sample at which their FIDs end."""
    voxels = voxels[scattered(len(voxels))]
    pattern, end = None, data.sampling.n_points
    kept, strengths = [], []
    for batch in in_blocks(voxels, _BATCH)[:_BATCHES]:
        batch = np.sort(batch)
        fids = data.store.read(batch).astype(np.complex128)
        energy = energy_of(fids)
        if not (usable := np.isfinite(energy) & (energy > 0)).any():
            continue
        fids, batch = fids[usable], batch[usable]
        if pattern is None:
            end = _checked(_last_sample(fids[:32]), data, found)
            delayed = replace(model, delay_s=found.delay_s.value)
            pattern = Pattern(delayed.window(found.skip, end), nuisance)
        sample = Sample(fids[:, :end], rough_noise_sd(fids[:, :end]), batch)
        strength = pattern.signal_sds(fids[:, found.skip :], sample.noise_sd)
        if model.traits.downweights_lipids:  # or the scalp would fill the sample
            fat, rest, _ = band_energies(fids[:, found.skip :], data.sampling, sample.noise_sd)
            strength *= (
                np.minimum(_SOME_FAT * (rest + SIGNAL * sample.noise_sd**2) / (fat + 1e-300), 1)
                ** 3
            )
        best = np.argsort(-strength, kind="stable")[: 2 * _KEPT]
        kept.append(sample.take(best))
        strengths.append(strength[best])
        if (
            np.count_nonzero(np.hstack(strengths) > CLEAR_SDS) >= FEW
        ):  # a large grid has shown enough
            break
    if pattern is None:
        nothing = Sample(np.zeros((0, end), complex), np.zeros(0), voxels[:0])
        return nothing, _checked(end, data, found)
    strength = np.hstack(strengths)
    best = np.argsort(-strength, kind="stable")[: _KEPT + _KEPT // 2]
    sample = Sample(*map(np.concatenate, zip(*kept, strict=True))).take(best)
    # Fat at the scalp is strong too, but it matches little of the pattern.
    head = pattern.head(sample.fids[:, found.skip :])
    matched = pattern.scores(head, pattern.offsets(*found.span_hz)).max(axis=1)
    merit = matched / sample.noise_sd**2
    rank = np.argsort(-merit * matched / energy_of(head), kind="stable")
    rank = rank[((merit > SIGNAL) | (strength[best] > CLEAR_SDS))[rank]]
    return sample.take(rank[:_KEPT]), end


def _last_sample(fids: NDArray) -> int:
    """Some scanners' filters ring at the end."""
    power = power_of(fids)
    power /= power.max(axis=1, keepdims=True)
    if (end := fids.shape[1]) < 64:
        return end
    tail = power[:, end - end // 4 : end]
    level = (tail / (median_variance(tail)[:, None] + 1e-300)).sum(axis=0)[::-1]
    is_loud = level > beyond_chance(len(level), freedom=2 * len(fids))
    # Ringing stands clear in every voxel, and has not yet begun a little earlier.
    if level[0] < 2 * CLEAR_CHI2 * len(fids) or level[len(level) // 4 :].max() > level[0] / 3:
        return end
    return end - int(np.argmin(is_loud))


def _checked(end: int, data: Spectra, found: ScanModel) -> int:
    if end - found.skip < _FEWEST_POINTS:
        raise MrsiError(
            f"Only {max(end - found.skip, 0)} points of each FID are left to fit",
            f"A fit needs {_FEWEST_POINTS}; skip less, or use a longer acquisition",
            data.source,
        )
    return end
