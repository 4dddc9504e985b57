"""Choose the sample of voxels from which the survey learns, and find where their FIDs end.

The sample should be strong, and should look like the model's *pattern* of expected peaks. Voxels
are first ranked by the energy at the start of their FIDs, which is quick. The strongest are then
ranked again by how well they match the pattern, so that fat from the scalp does not fill the
sample. The grid is read in scattered blocks, and the reading stops when enough voxels with a signal
have been found or a limit is reached.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import (
    energy_of,
    power_of,
    rough_noise_sd,
    variance_from_median_power,
)
from napari_mrsi.processing.steps import scattered_indices
from napari_mrsi.quantitation.choice import SIGNIFICANT_CHI2, SIGNIFICANT_SDS, chi2_threshold
from napari_mrsi.quantitation.pattern import MIN_MATCH_CHI2, Pattern
from napari_mrsi.quantitation.survey.initial_fits import N_TEST_VOXELS, VoxelSample
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import in_blocks

_MAX_SAMPLE_VOXELS = 4 * N_TEST_VOXELS
"""The largest size of the sample."""
_SHORTLIST_VOXELS = 3 * _MAX_SAMPLE_VOXELS // 2
"""This many of the strongest voxels are matched against the pattern."""
_BLOCK_VOXELS = 256
_MAX_BLOCKS = 32
"""The grid is read in blocks, and no more than this many blocks are read."""
_MIN_FITTED_POINTS = 16
"""The smallest number of points of a FID that can be fitted."""
_MAX_FAT_ENERGY_RATIO = 2.0
"""A voxel is ranked lower if its fat has more than this many times the metabolites' energy."""
_RINGING_TEST_VOXELS = 32  # the most voxels in which the end of the FID is tested for ringing
_MIN_POINTS_FOR_RINGING_TEST = 64
"""The end of a FID that is shorter than this is not tested for ringing."""


def choose_sample(
    data: Spectra,
    voxels: NDArray[np.intp],
    model: LineModel,
    nuisance_ppm: Ranges,
    scan_model: ScanModel,
) -> tuple[VoxelSample, int]:
    """Return those of ``voxels`` that show the pattern best, and the index at which the FIDs end.

    The FIDs of the sample run from the first point up to that index. The sample is empty if none of
    the voxels that were read has a signal. If too few points remain for a fit, `MrsiError` is
    raised.
    """
    skip = scan_model.first_sample
    end = data.sampling.n_points
    pattern = None
    block_samples, block_strengths = [], []
    # The order is scattered, so that every block comes from all over the grid.
    voxels = voxels[scattered_indices(len(voxels))]
    for block in in_blocks(voxels, _BLOCK_VOXELS)[:_MAX_BLOCKS]:
        block_voxels, fids = _read_valid_fids(data, np.sort(block))
        if not len(fids):
            continue
        if pattern is None:  # this is the first block with data
            end = _find_end(fids[:_RINGING_TEST_VOXELS])
            _check_enough_points(skip, end, data)
            delayed_model = replace(model, delay_s=scan_model.delay_s.value)
            pattern = Pattern(delayed_model.for_samples(skip, end), nuisance_ppm)

        sample = VoxelSample(fids[:, :end], rough_noise_sd(fids[:, :end]), block_voxels)
        strength = pattern.excess_energy_sds(fids[:, skip:], sample.noise_sd)
        if model.traits.downweights_lipids:
            strength *= _fat_penalty(fids[:, skip:], data.sampling, sample.noise_sd)
        strongest = np.argsort(-strength, kind="stable")[: 2 * _MAX_SAMPLE_VOXELS]
        block_samples.append(sample.take(strongest))
        block_strengths.append(strength[strongest])

        n_with_signal = np.count_nonzero(np.hstack(block_strengths) > SIGNIFICANT_SDS)
        if n_with_signal >= N_TEST_VOXELS:  # the rest of a large grid need not be read
            break

    if pattern is None:
        _check_enough_points(skip, end, data)
        return VoxelSample(np.zeros((0, end), complex), np.zeros(0), voxels[:0]), end

    strength = np.hstack(block_strengths)
    strongest = np.argsort(-strength, kind="stable")[:_SHORTLIST_VOXELS]
    joined = VoxelSample(*map(np.concatenate, zip(*block_samples, strict=True)))
    shortlist = joined.take(strongest)
    ranking = _rank_by_match(pattern, shortlist, strength[strongest], scan_model)
    return shortlist.take(ranking[:_MAX_SAMPLE_VOXELS]), end


def _read_valid_fids(data: Spectra, voxels: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray]:
    """Return the voxels whose FIDs are finite and not all zero, and those FIDs."""
    fids = data.store.read(voxels).astype(np.complex128)
    energy = energy_of(fids)
    is_valid = np.isfinite(energy) & (energy > 0)
    return voxels[is_valid], fids[is_valid]


def _fat_penalty(fids: NDArray, sampling: Sampling, noise_sd: Floats) -> Floats:
    """Return a factor for each voxel's strength: 1 with little fat, and much less with more."""
    fat, metabolites, _ = band_energies(fids, sampling, noise_sd)
    allowed_fat = _MAX_FAT_ENERGY_RATIO * (metabolites + MIN_MATCH_CHI2 * noise_sd**2)
    return np.asarray(np.minimum(allowed_fat / (fat + 1e-300), 1) ** 3)


def _rank_by_match(
    pattern: Pattern, sample: VoxelSample, strength: Floats, scan_model: ScanModel
) -> NDArray[np.intp]:
    """Return the indices of the voxels that have a signal, with the best match first.

    The rank is by the match's χ² times the fraction of the voxel's energy that it explains. Fat at
    the scalp is strong, but the pattern explains little of it.
    """
    cropped = pattern.crop(sample.fids[:, scan_model.first_sample :])
    offsets_hz = pattern.offsets(*scan_model.survey_range_hz)
    matched_energy = pattern.energies(cropped, offsets_hz).max(axis=1)
    match_chi2 = matched_energy / sample.noise_sd**2
    ranking = np.argsort(-match_chi2 * matched_energy / energy_of(cropped), kind="stable")
    has_signal = (match_chi2 > MIN_MATCH_CHI2) | (strength > SIGNIFICANT_SDS)
    return ranking[has_signal[ranking]]


def _find_end(fids: NDArray) -> int:
    """Return the number of points before any ringing at the end of the FIDs (voxel, time).

    The digital filters of some scanners ring in the last points.
    """
    n_voxels, n_points = fids.shape
    if n_points < _MIN_POINTS_FOR_RINGING_TEST:
        return n_points
    power = power_of(fids)
    power /= power.max(axis=1, keepdims=True)

    # The χ² of each point in the last quarter, summed over the voxels, with the last point first.
    tail = power[:, n_points - n_points // 4 :]
    chi2 = (tail / (variance_from_median_power(tail)[:, None] + 1e-300)).sum(axis=0)[::-1]
    # Ringing is well above the noise in the last point, and much weaker a little earlier.
    is_last_point_quiet = chi2[0] < 2 * SIGNIFICANT_CHI2 * n_voxels
    is_strong_earlier = chi2[len(chi2) // 4 :].max() > chi2[0] / 3
    if is_last_point_quiet or is_strong_earlier:
        return n_points

    is_ringing = chi2 > chi2_threshold(len(chi2), degrees_of_freedom=2 * n_voxels)
    n_ringing = int(np.argmin(is_ringing))  # the index of the first point that is only noise
    return n_points - n_ringing


def _check_enough_points(skip: int, end: int, data: Spectra) -> None:
    """Raise `MrsiError` if there are too few points between ``skip`` and ``end`` for a fit."""
    if end - skip < _MIN_FITTED_POINTS:
        raise MrsiError(
            f"Only {max(end - skip, 0)} points of each FID are left to fit",
            f"A fit needs {_MIN_FITTED_POINTS}; skip fewer points, or use a longer acquisition",
            data.source,
        )
