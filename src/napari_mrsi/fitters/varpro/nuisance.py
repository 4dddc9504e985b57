"""Finds each voxel's nuisance lines, which VARPRO fits together with the peaks and then discards.

A nuisance line is a Lorentzian line in a range that the user does not want to quantify, such as
that of residual water. HSVD splits the FID into damped sinusoids. Each sinusoid that lies in such a
range and is clearly above the noise becomes a nuisance line, and gives that line's starting values.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import exprel

from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.hsvd import Sinusoids, decompose
from napari_mrsi.runtime.threads import in_blocks

_MIN_LINE_ENERGY = 40.0
"""The energy that a nuisance line needs, in units of the noise variance. Noise alone gives
sinusoids with energies of up to about 25."""
_MAX_LINEWIDTH_HZ = 120.0
"""A nuisance line may have this linewidth, or the width of its range if that is larger."""
_MIN_CLUSTER_LINES = 3
"""A range with at least this many lines holds a cluster, and gets an extra broad line."""
_BROAD_LINE_FACTOR = 4
"""The extra line is this many times as broad as the mean line of its cluster."""
_VOXELS_PER_BATCH = 16
"""HSVD is run on this many voxels at once."""
_FREQUENCY, _DAMPING = range(2)
"""The indices along the last axis of the arrays of `NuisanceLines`."""


class NuisanceLines(NamedTuple):
    """The nuisance lines of a block of voxels.

    Attributes
    ----------
    n_lines
        (voxel,) The number of lines in each voxel. Further entries of the other arrays are unused.
    start, lower, upper
        (voxel, line, 2) The starting values and the bounds of each line's frequency in Hz and of
        its damping in 1/s.
    """

    n_lines: NDArray[np.intp]
    start: Floats
    lower: Floats
    upper: Floats


def find_nuisance_lines(
    block: Block, model: LineModel, ranges_ppm: Ranges, hsvd_order: int
) -> NuisanceLines:
    """Return the significant sinusoids that HSVD finds within the ranges, for each voxel."""
    sampling, n_voxels = model.sampling, len(block.fids)
    n_lines = np.zeros(n_voxels, np.intp)
    if not ranges_ppm:
        return NuisanceLines(n_lines, *np.zeros((3, n_voxels, 0, 2)))

    ranges_hz = tuple((sampling.to_hz(low), sampling.to_hz(high)) for low, high in ranges_ppm)
    max_lines = hsvd_order + len(ranges_hz)
    start_and_bounds = np.zeros((3, n_voxels, max_lines, 2))
    voxels_with_signal = np.flatnonzero(_has_nuisance_signal(block, model, ranges_hz))
    for voxels in in_blocks(voxels_with_signal, _VOXELS_PER_BATCH):
        sinusoids = decompose(block.fids[voxels], sampling.dwell_s, hsvd_order)
        # The test is on the energy and not on the amplitude, because HSVD may return unresolved
        # lines as one sinusoid that starts near zero and grows.
        energy_decay = 2 * sinusoids.damping_per_s * sampling.dwell_s * sampling.n_points
        effective_samples = sampling.n_points * exprel(-energy_decay)
        energy = np.abs(sinusoids.amplitude / block.noise_sd[voxels, None]) ** 2 * effective_samples
        is_used, candidates = _select_lines(sinusoids, energy > _MIN_LINE_ENERGY, ranges_hz)

        n_lines[voxels] = is_used.sum(axis=1)
        used_first = np.argsort(~is_used, axis=1, kind="stable")[None, :, :, None]
        n_candidates = is_used.shape[1]
        start_and_bounds[:, voxels, :n_candidates] = np.take_along_axis(candidates, used_first, 2)
    return NuisanceLines(n_lines, *start_and_bounds)


def _select_lines(
    sinusoids: Sinusoids, is_significant: NDArray[np.bool_], ranges_hz: Ranges
) -> tuple[NDArray[np.bool_], Floats]:
    """Return which candidate lines are used (voxel, line), and the candidates (3, voxel, line, 2).

    The first axis of the candidates holds the starting values, the lower and the upper bounds. The
    candidates are the sinusoids, followed by one extra line for each range.

    A cluster may hold more lines than HSVD can resolve in the noise. The missing lines do not show
    in the residual, but their tails were seen to bias a nearby peak by 0.7 SD. So each cluster gets
    an extra broad line, with a fixed frequency and damping, that absorbs these tails.
    """
    frequencies, dampings = sinusoids.frequency_hz, sinusoids.damping_per_s
    n_voxels, n_sinusoids = frequencies.shape
    is_used = np.zeros((n_voxels, n_sinusoids + len(ranges_hz)), bool)
    candidates = np.zeros((3, *is_used.shape, 2))
    start, lower, upper = candidates[:, :, :n_sinusoids]  # These are views.
    start[:] = np.stack([frequencies, dampings], axis=-1)
    lower[..., _DAMPING] = np.minimum(2 * dampings, 0)  # A growing sinusoid may keep growing.

    for extra_line, (low, high) in enumerate(ranges_hz, start=n_sinusoids):
        max_damping = np.pi * max(high - low, _MAX_LINEWIDTH_HZ)
        is_member = is_significant & within(frequencies, ((low, high),)) & (dampings < max_damping)
        is_member &= ~is_used[:, :n_sinusoids]  # Ranges may overlap.
        is_used[:, :n_sinusoids] |= is_member
        lower[is_member, _FREQUENCY] = low
        upper[is_member] = high, max_damping

        # The bounds of the extra line equal its starting values, which fixes it.
        n_members = is_member.sum(axis=1)
        is_used[:, extra_line] = n_members >= _MIN_CLUSTER_LINES
        mean_weights = is_member / np.maximum(n_members, 1)[:, None]
        broad_damping = _BROAD_LINE_FACTOR * np.vecdot(mean_weights, np.abs(dampings))
        candidates[:, :, extra_line, _FREQUENCY] = np.vecdot(mean_weights, frequencies)
        candidates[:, :, extra_line, _DAMPING] = np.minimum(broad_damping, max_damping)
    return is_used, candidates


def _has_nuisance_signal(block: Block, model: LineModel, ranges_hz: Ranges) -> NDArray[np.bool_]:
    """Return for each voxel whether the ranges hold more than noise and the tails of the peaks.

    This quick test saves the time of an HSVD in the other voxels.
    """
    sampling = model.sampling
    is_in_ranges = within(fft.fftfreq(sampling.n_points, sampling.dwell_s), ranges_hz)
    residuals = fft.fft(block.fids - sum_lines(model.lines(block.start), model.times_s))
    chi2 = np.abs(residuals[:, is_in_ranges] / block.noise_sd[:, None]) ** 2 / sampling.n_points

    # A broad signal raises the sum of χ² by over 3 SDs. A narrow signal raises a single point.
    degrees_of_freedom = 2 * np.count_nonzero(is_in_ranges)
    has_broad_signal = chi2.sum(axis=1) > degrees_of_freedom + 3 * np.sqrt(2 * degrees_of_freedom)
    has_narrow_signal = chi2.max(axis=1, initial=0) > _MIN_LINE_ENERGY / 2
    return has_broad_signal | has_narrow_signal
