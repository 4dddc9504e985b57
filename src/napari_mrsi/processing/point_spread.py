"""Sets a scan's point spread, which is estimated from the noise if the header lacks it.

A filter W(k) on k-space gives the noise the power W(k)², which makes the noise of nearby voxels
correlated. So the estimate has three steps:

1. Take samples of pure noise from the ends of the FIDs.
2. Measure the noise correlation at each *lag*: a displacement (x, y, z) of a few voxels.
3. Choose, from a list of common encodings, the one that best predicts these correlations.

Acquisition weighting (more averages at the centre of k-space, which are then summed) would give the
same noise with a different point spread. The estimate cannot tell, and assumes a filter.

The *nominal box*, ``PointSpread()``, means that a voxel receives signal only from within its own
borders. The *chance power* is the mean of |correlation|² for two voxels with independent noise.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.messages import Message
from napari_mrsi.model.point_spread import FILTER_EDGE_WEIGHTS, PointSpread
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.noise import power_of
from napari_mrsi.processing.spatial import filter_kernels
from napari_mrsi.processing.steps import holds_data
from napari_mrsi.settings.fit import PointSpreadName

_MIN_ENCODED_VOXELS = 8
"""An axis with fewer voxels, whose noise is uncorrelated, is taken as slices or single voxels.
An assumed nominal box gets a warning only if some axis has at least this many voxels."""
_MIN_CORRELATION_IN_SDS = 5.0
"""A correlation is significant if it exceeds this many times √(chance power / n) / 2, for n pairs
of voxels."""
_MIN_CORRELATION = 0.08
"""A smaller correlation between neighbours is ignored, since residual water or fat can cause it."""
_MIN_STANDARD_ERROR = 0.004
"""The smallest standard error that is assumed for a measured correlation."""
_GOOD_MATCH_IN_SDS = 1.5
"""The search ends at a model whose RMS error is below this many standard errors."""
_N_NOISE_SAMPLES = 2**16
"""The approximate number of samples, over all voxels, from which the noise is measured."""
_MIN_TAIL_POINTS = 16
"""The fewest samples per FID from which the noise is measured."""
_RELATIVE_ROUNDING_ERROR = 3e-7
"""The relative error of samples in single precision. Noise below it is not thermal noise."""
_MAX_BIN_CORRELATION = 0.3
"""If frequency bins three apart correlate more than this, they hold tails of lines, not noise."""
_HANN_VARIANCE_FACTOR = 35 / 18
"""Hann apodisation makes neighbouring bins dependent, which raises a mean's variance this much."""

_COMMON_MODELS = (
    *(PointSpread(edge=edge) for edge in FILTER_EDGE_WEIGHTS.values()),
    PointSpread(elliptical=True),
    PointSpread(edge=FILTER_EDGE_WEIGHTS["hamming"], radial=True),
)
"""The encodings that are tried first. Their matrix is filled in during the search."""
_OTHER_FILTERS = tuple(
    PointSpread(edge=edge, taper=taper, radial=radial, reach=reach)
    for taper, edge in product((1.0, 0.75, 0.5, 0.25), (0.08, 0.0, 0.2, 0.35, 0.5, 0.7))
    for radial, reach in ((False, 1.0), (True, 1.0), (True, 1.25))
)
_SIEMENS_WEIGHTED_ENCODINGS = tuple(
    PointSpread(
        edge=FILTER_EDGE_WEIGHTS["hamming"],
        taper=taper,
        radial=True,
        elliptical=True,
        averages=averages,
    )
    for taper, averages in product((1.0, 0.75, 0.5), (1, 3, 6, 12))
)
_RARE_MODELS = _OTHER_FILTERS + _SIEMENS_WEIGHTED_ENCODINGS
"""The encodings that are tried if no common one matches."""
_MEASURED_FRACTIONS = (1, 7 / 8, 3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4)
"""The fractions of the grid's matrix that may have been measured. Scanners zero-fill the rest."""

Lag = tuple[int, ...]
"""A displacement (x, y, z) in voxels."""


def with_point_spread(data: Spectra, requested: PointSpreadName = "auto") -> Spectra:
    """Return the scan with the ``point_spread`` and ``noise_spread`` of its acquisition filled in.

    The point spread is the ``requested`` one, or else the header's, or else estimated from the
    noise. The noise spread is the encoding that explains the noise correlation. It follows
    ``requested`` only if neither the header nor the noise gives it. For a single voxel,
    ``requested`` is ignored.
    """
    acquisition = data.acquisition
    noise_spread = acquisition.noise_spread
    if not noise_spread.value:
        noise_spread = _estimate_from_noise(data)
    point_spread = acquisition.point_spread if acquisition.point_spread.value else noise_spread

    if requested != "auto" and data.geometry.n_voxels > 1:
        spread = _named_spread(requested, noise_spread.value or PointSpread(), data.geometry.shape)
        point_spread = Fact(spread, Origin.USER, point_spread.header_value)
        if noise_spread.origin is Origin.ASSUMED:
            noise_spread = noise_spread._replace(value=spread)
    acquisition = replace(acquisition, point_spread=point_spread, noise_spread=noise_spread)
    return replace(data, acquisition=acquisition)


def point_spread_message(data: Spectra) -> Message:
    """Return the message that describes a scan's point spread, for results that depend on it.

    Call `with_point_spread` first. The message is a warning if the nominal box was assumed for a
    grid that is large enough to be phase-encoded.
    """
    fact = data.acquisition.point_spread
    origin = "from the scan header" if fact.origin is Origin.HEADER else fact.origin_text
    text = f"The point spread was modelled with {fact.value} ({origin})."
    matrix = fact.value.matrix if fact.value else (0, 0, 0)
    for axis, n_steps, n_voxels in zip("xyz", matrix, data.geometry.shape, strict=True):
        if any(matrix) and n_steps == 0 and n_voxels > 1:
            text += f" Along {axis}, the voxels were treated as slices."
    if data.geometry.has_position:
        text += f" The effective voxel size was {Encoding(data).extent}."
    if fact.origin is Origin.ASSUMED and max(data.geometry.shape) >= _MIN_ENCODED_VOXELS:
        remedy = "If the scan is phase-encoded, give --point-spread sinc, hamming or hann."
        return Message.warning("point-spread", f"{text} {remedy}")
    return Message.note("point-spread", text)


def _named_spread(name: PointSpreadName, noise_spread: PointSpread, shape: Voxel) -> PointSpread:
    """Return the point spread that the user has named, on the matrix that the noise shows.

    If the noise shows no matrix, x and y are taken as encoded. So is z, if x or y has one voxel.
    """
    if name == "box":
        return PointSpread()
    matrix = noise_spread.matrix
    if not any(matrix):
        x, y, z = (size if size > 1 else 0 for size in shape)
        matrix = (x, y, 0) if x and y else (x, y, z)
    return PointSpread(matrix, FILTER_EDGE_WEIGHTS.get(name, 1.0), wraps=noise_spread.wraps)


def _estimate_from_noise(data: Spectra) -> Fact[PointSpread | None]:
    """Return the encoding that the noise shows, or the nominal box as an assumption."""
    shape = np.array(data.geometry.shape)
    if data.geometry.n_voxels == 1:
        return Fact(PointSpread(), source="there is one voxel")
    noise = _noise_samples(data)
    # The mean of |correlation|² between two voxels whose noise is independent.
    chance_power = _HANN_VARIANCE_FACTOR / noise.shape[3]

    neighbour_pairs = [_pair_correlations(noise, _lag_along(axis, 1)) for axis in range(3)]
    neighbour_correlations = np.array(
        [_correlation_magnitude(pairs, chance_power) for pairs in neighbour_pairs]
    )
    if np.isnan(neighbour_correlations).all():
        return Fact(PointSpread(), source="neither the header nor the noise shows it")
    is_correlated = np.nan_to_num(neighbour_correlations) > _MIN_CORRELATION  # (axis,)
    if not is_correlated.any():
        return _spread_for_uncorrelated_noise(shape)

    n_axes = is_correlated.sum()
    max_lags = np.where(is_correlated, np.minimum(shape - 1, 3 if n_axes < 3 else 2), 0)
    lags = [lag for lag in product(*map(range, max_lags + 1)) if any(lag)]
    correlations = np.array(
        [_signed_correlation(noise, lag, neighbour_pairs, chance_power) for lag in lags]
    )
    # Pairs of correlated voxels are not independent of one another, which raises the variance.
    variance_factor = 1 + 2**n_axes * np.nansum(np.square(correlations)) / 2
    n_voxels = np.count_nonzero(noise.any(axis=3))
    standard_error = np.sqrt(chance_power / 2 * variance_factor / n_voxels)
    spread = _best_model(
        data, is_correlated, lags, correlations, max(standard_error, _MIN_STANDARD_ERROR)
    )

    is_cut = _is_cut_from_larger_grid(noise, shape, neighbour_correlations, chance_power)
    source = (
        f"the noise correlation of {neighbour_correlations[is_correlated].mean():.2f} between "
        "neighbouring voxels, assuming a k-space filter"
    )
    return Fact(spread._replace(wraps=not is_cut), Origin.ESTIMATED, source=source)


def _spread_for_uncorrelated_noise(shape: NDArray) -> Fact[PointSpread | None]:
    """Return unfiltered phase encoding along the long axes of a grid, or else the nominal box."""
    if shape.max() < _MIN_ENCODED_VOXELS:
        return Fact(PointSpread(), source="the grid is small and its voxels share no noise")
    x, y, z = np.where(shape >= _MIN_ENCODED_VOXELS, shape, 0).tolist()
    return Fact(PointSpread((x, y, z)), Origin.ESTIMATED, source="the noise, which is uncorrelated")


def _is_cut_from_larger_grid(
    noise: NDArray, shape: NDArray, neighbour_correlations: Floats, chance_power: float
) -> bool:
    """Return whether opposite edges of the grid are less than half as correlated as neighbours.

    In a whole field of view, opposite edges are neighbours. The test needs a correlated axis of
    more than 4 voxels, along which ``noise`` covers the whole grid.
    """
    is_testable = (neighbour_correlations > _MIN_CORRELATION) & (shape == noise.shape[:3])
    axes = np.flatnonzero(is_testable & (shape > 4)).tolist()
    edge_correlations = []
    for axis in axes:
        edge_pairs = _pair_correlations(noise, _lag_along(axis, shape[axis] - 1))
        edge_correlations.append(_correlation_magnitude(edge_pairs, chance_power))
    return bool(axes and (edge_correlations < neighbour_correlations[axes] / 2).all())


def _noise_samples(data: Spectra) -> NDArray:
    """Return noise (x, y, z, sample) from the middle of the grid, with unit norm in each voxel.

    The samples are the spectrum of the ends of the FIDs, without the frequencies at which a line
    has not yet decayed. They are zero in a voxel whose FID is all zero or not finite, and
    everywhere if the scan shows no true noise.
    """
    voxels = _central_voxels(data.geometry.shape)
    n_points = data.sampling.n_points
    stop = n_points - n_points // 32  # some receivers ring in the last samples
    start = max(stop - max(_N_NOISE_SAMPLES // voxels.size, 96), n_points // 4)
    blocks = np.array_split(voxels, min(8, len(voxels)))
    tails = np.concatenate([_read_tails(data, block.ravel(), start, stop) for block in blocks])
    has_data = holds_data(tails)
    if stop - start < _MIN_TAIL_POINTS or not has_data.any():
        return np.zeros((*voxels.shape, 1), complex)
    tails = np.where(has_data[:, None], tails, 0).astype(np.complex128)
    spectra = fft.fft(tails * np.hanning(stop - start + 2)[1:-1])

    # Keep the bins whose mean power over the voxels is ordinary, as is that of both adjacent bins.
    power = power_of(spectra[has_data])
    mean_power = (power / (np.median(power, axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    is_noise = mean_power <= np.median(mean_power) * (1.05 + 3 / np.sqrt(has_data.sum()))
    is_noise &= np.roll(is_noise, 1) & np.roll(is_noise, -1)
    norms = np.linalg.norm(spectra[:, is_noise], axis=1, keepdims=True)
    noise = spectra[:, is_noise] / (norms + 1e-300)

    # Without true noise, these bins hold the tails of lines, which vary smoothly from bin to bin,
    # or else rounding errors, which are in proportion to the samples.
    bin_correlation = np.median(np.abs(np.vecdot(noise[has_data, 3:], noise[has_data, :-3])))
    if not (bin_correlation < _MAX_BIN_CORRELATION and is_noise.any()):
        return np.zeros_like(noise).reshape(*voxels.shape, -1)
    tail_energies = power_of(tails[has_data]).sum(axis=1, keepdims=True)
    exceeds_rounding = power[:, is_noise] > _RELATIVE_ROUNDING_ERROR**2 * tail_energies
    validity = np.median(exceeds_rounding)  # 1 if most bins exceed rounding, 0 if most do not
    return (noise * validity).reshape(*voxels.shape, -1)


def _central_voxels(shape: Voxel) -> NDArray[np.intp]:
    """Return the central block of voxels, in which the noise is measured.

    The result is an array (x, y, z) whose elements are the voxels' flat indices in the whole grid.
    """
    n_dimensions = sum(size > 1 for size in shape)
    max_size = {3: 12, 2: 32}.get(n_dimensions, 256)
    centre = tuple(slice(max(size - max_size, 0) // 2, (size + max_size) // 2) for size in shape)
    return np.arange(prod(shape)).reshape(shape)[centre]


def _read_tails(data: Spectra, voxels: NDArray[np.intp], start: int, stop: int) -> NDArray:
    """Return a range of samples (voxel, time) of the first coil and the first transient."""
    fids = data.store.read(voxels)
    # A copy lets the whole FIDs be freed.
    return fids.reshape(*fids.shape[:2], -1)[:, start:stop, 0].copy()


def _lag_along(axis: int, distance: int) -> Lag:
    """Return the lag of ``distance`` voxels along one axis."""
    return tuple(distance if index == axis else 0 for index in range(3))


def _pair_correlations(noise: NDArray, lag: Lag) -> NDArray:
    """Return the complex correlation (x, y, z) of each voxel with the voxel at this lag from it.

    It is zero for a pair in which either voxel has no noise.
    """
    sizes = noise.shape[:3]
    first = tuple(slice(max(size - step, 0)) for size, step in zip(sizes, lag, strict=True))
    second = tuple(slice(step, None) for step in lag)
    return np.vecdot(noise[first], noise[second])


def _correlation_magnitude(pairs: NDArray, chance_power: float) -> float:
    """Return the typical magnitude of pair correlations, even if their phases differ.

    The result is 0 if the correlation is not significant, and NaN if there are too few pairs.
    """
    pairs = pairs[pairs != 0]
    if len(pairs) < 100 * chance_power:
        return np.nan
    median_power = np.median(power_of(pairs))
    magnitude_of_mean = abs(pairs.mean())
    # If the pairs are clearly correlated but their mean is small, their phases differ.
    if median_power > 3 * chance_power and magnitude_of_mean**2 < 0.7 * median_power:
        return np.sqrt(median_power - chance_power / 2)
    threshold = _MIN_CORRELATION_IN_SDS * np.sqrt(chance_power / len(pairs)) / 2
    return magnitude_of_mean if magnitude_of_mean > threshold else 0.0


def _signed_correlation(
    noise: NDArray, lag: Lag, neighbour_pairs: list[NDArray], chance_power: float
) -> float:
    """Return the mean noise correlation at a lag, as a real number with its sign.

    Voxels may differ in phase. The correlation between neighbours is taken to be positive, so its
    phase is their phase difference. These differences are removed one voxel at a time, along a
    path from the first voxel of each pair to the second. The result is NaN if no pair has noise.
    """
    pairs = _pair_correlations(noise, lag)
    is_valid = pairs != 0
    rephased = pairs[is_valid]
    position = [0, 0, 0]  # on the path, relative to the first voxel
    for axis in np.repeat(range(3), lag):
        neighbours = neighbour_pairs[axis]
        magnitude_of_mean = abs(neighbours.sum() / np.count_nonzero(neighbours))
        if magnitude_of_mean > 0.85 * _correlation_magnitude(neighbours, chance_power):
            phase = np.angle(neighbours.sum())  # all neighbours have the same phase difference
        else:  # coil combination or phasing has given each voxel its own phase
            box = tuple(
                slice(start, start + size)
                for start, size in zip(position, pairs.shape, strict=True)
            )
            phase = np.angle(neighbours[box][is_valid])
        rephased = rephased * np.exp(-1j * phase)
        position[axis] += 1
    return rephased.real.mean() if len(rephased) else np.nan


def _best_model(
    data: Spectra,
    is_correlated: NDArray[np.bool_],
    lags: list[Lag],
    correlations: Floats,
    standard_error: float,
) -> PointSpread:
    """Return the encoding that best predicts the measured correlations at these lags.

    The search widens in stages, and stops as soon as a model matches well. The best of the
    common models is preferred, unless its RMS error exceeds a rarer model's by ``standard_error``
    or more.
    """
    shape = np.array(data.geometry.shape)
    rms_error = _error_function(data, is_correlated, lags, correlations)
    good_error = _GOOD_MATCH_IN_SDS * standard_error

    def matrix_for(measured_fractions: Floats | float) -> Voxel:
        """Return the encoding steps along x, y and z, if these fractions were measured."""
        n_steps = np.maximum(np.rint(shape * measured_fractions), 2)
        x, y, z = np.where(is_correlated, n_steps, 0).astype(int).tolist()
        return x, y, z

    def best_of(models: Sequence[PointSpread], matrices: Iterable[Voxel]) -> PointSpread:
        candidates = [model._replace(matrix=matrix) for matrix in matrices for model in models]
        return min(candidates, key=rms_error)

    all_matrices = dict.fromkeys(map(matrix_for, _MEASURED_FRACTIONS))
    best_common = best_of(_COMMON_MODELS, all_matrices)
    if rms_error(best_common) < good_error:
        return best_common

    best = best_of(_RARE_MODELS, [matrix_for(1)])
    if rms_error(best) > good_error:
        best = best_of(_RARE_MODELS, all_matrices)
    best = min(best_common, best, key=rms_error)

    if rms_error(best) > good_error:  # let each axis have its own measured fraction
        for axis in np.flatnonzero(is_correlated).tolist():
            matrices = [best.matrix]
            for fraction in _MEASURED_FRACTIONS:
                fractions = best.matrix / shape
                fractions[axis] = fraction
                matrices.append(matrix_for(fractions))
            best = best_of([best], matrices)
    return best_common if rms_error(best_common) < rms_error(best) + standard_error else best


def _error_function(
    data: Spectra, is_correlated: NDArray[np.bool_], lags: list[Lag], correlations: Floats
) -> Callable[[PointSpread], float]:
    """Return a function that gives a model's RMS error in predicting the measured correlations.

    The predicted correlation is the cosine transform of the model's noise power in k-space,
    including any spatial filters that napari-mrsi has already applied.
    """
    shape = np.array(data.geometry.shape)
    max_k_points = 32 if is_correlated.sum() < 3 else 16
    k_shape = np.where(is_correlated, np.minimum(shape, max_k_points), 1)
    cycles_per_voxel = [fft.fftfreq(size) for size in k_shape]
    k = [cycles * size for cycles, size in zip(cycles_per_voxel, shape, strict=True)]
    mesh = np.stack(np.meshgrid(*cycles_per_voxel, indexing="ij"), axis=-1)
    cosines = np.cos(2 * np.pi * mesh @ np.transpose(lags))  # (kx, ky, kz, lag)

    filter_power = np.ones(k_shape)
    for step in data.steps_named("spatial_filter"):
        for axis, kernel in enumerate(filter_kernels(data.geometry, *step.values)):
            offsets = np.arange(len(kernel)) - len(kernel) // 2
            filter_power *= (np.cos(2 * np.pi * mesh[..., axis, None] * offsets) @ kernel) ** 2
    is_measured = np.isfinite(correlations)

    def rms_error(model: PointSpread) -> float:
        power = model.noise_power(k) * filter_power
        errors = np.tensordot(power, cosines, 3) / power.sum() - correlations
        return float(np.sqrt(np.mean(errors[is_measured] ** 2)))

    return rms_error
