"""Finding the point spread that a header does not state, from the noise that voxels share.

A filter on k-space makes the noise's power there its own square. Averages that are weighted and
summed would give the same noise with another point spread, so this assumes a filter.
"""

from dataclasses import replace
from itertools import product
from math import prod

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.messages import Message
from napari_mrsi.model.point_spread import EDGES, PointSpread
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.noise import power_of
from napari_mrsi.processing.spatial import kernels
from napari_mrsi.processing.steps import holds_signal
from napari_mrsi.settings.fit import PointSpreadName

_FEWEST_STEPS = 8
"""Fewer voxels along an axis, with noise of their own, are slices or single voxels."""
_SURE_SDS, _LEAST_SHARED = 5.0, 0.08
"""A correlation counts when it is beyond chance, and more than water or fat leaves by itself."""
_SAMPLES, _ROUNDING = 2**16, 3e-7
_USUAL = (
    *(PointSpread(edge=edge) for edge in EDGES.values()),
    PointSpread(elliptical=True),
    PointSpread(edge=EDGES["hamming"], radial=True),
)
_OTHERS = tuple(
    PointSpread(edge=edge, taper=taper, radial=radial, reach=reach)
    for taper, edge in product((1.0, 0.75, 0.5, 0.25), (0.08, 0.0, 0.2, 0.35, 0.5, 0.7))
    for radial, reach in ((False, 1.0), (True, 1.0), (True, 1.25))
) + tuple(  # Siemens's weighted encoding
    PointSpread(edge=EDGES["hamming"], taper=taper, radial=True, elliptical=True, averages=averages)
    for taper, averages in product((1.0, 0.75, 0.5), (1, 3, 6, 12))
)
_MEASURED = (1, 7 / 8, 3 / 4, 5 / 8, 1 / 2, 3 / 8, 1 / 4)
"""The share of the grid's matrix that was measured; scanners fill in the rest with zeros."""
_NEAR = 1.5
"""A model whose correlations miss by less, in their standard errors, ends the search."""

Lag = tuple[int, ...]


def with_point_spread(data: Spectra, asked: PointSpreadName = "auto") -> Spectra:
    """The scan with both spreads settled: the user's, else the header's, else the noise's."""
    facts = data.acquisition
    noise = facts.noise_spread if facts.noise_spread.value else _from_noise(data)
    seen = facts.point_spread if facts.point_spread.value else noise
    if asked != "auto" and data.geometry.n_voxels > 1:
        known = noise.value or PointSpread()
        shape = data.geometry.shape
        x, y, z = (
            steps or size * (size > 1 and not any(known.matrix) and (axis < 2 or 1 in shape[:2]))
            for axis, (steps, size) in enumerate(zip(known.matrix, shape, strict=True))
        )
        named = PointSpread((x, y, z), EDGES.get(asked, 1.0), wraps=known.wraps)
        seen = Fact(PointSpread() if asked == "box" else named, Origin.USER, seen.stated)
        noise = noise._replace(value=seen.value) if noise.origin is Origin.ASSUMED else noise
    return replace(data, acquisition=replace(facts, point_spread=seen, noise_spread=noise))


def about_point_spread(data: Spectra) -> Message:
    """For a scan whose point spread is settled, and on which some number rests."""
    fact, extent = data.acquisition.point_spread, Encoding(data).extent
    text = f"Point spread: {fact.value}; {fact.whence}."
    matrix = fact.value.matrix if fact.value else (0, 0, 0)
    for axis, steps, size in zip("xyz", matrix, data.geometry.shape, strict=True):
        text += f" Along {axis} the voxels are taken as slices." * (
            any(matrix) and size > 1 > steps
        )
    if data.geometry.positioned:
        text += f" A voxel sees {extent}."
    if fact.origin is Origin.ASSUMED and max(data.geometry.shape) >= _FEWEST_STEPS:
        remedy = "If the scan is phase-encoded, give --point-spread sinc, hamming or hann."
        return Message.warning("point-spread", f"{text} {remedy}")
    return Message.note("point-spread", text)


def _from_noise(data: Spectra) -> Fact[PointSpread | None]:
    shape = np.array(data.geometry.shape)
    if data.geometry.n_voxels == 1:
        return Fact(PointSpread(), source="there is one voxel")
    noise = _noise(data)
    steps = [tuple(row) for row in np.eye(3, dtype=int).tolist()]
    neighbours = [_pairs(noise, step) for step in steps]
    chance = 35 / 18 / noise.shape[3]  # of one pair's power; Hann's bins are not independent
    nearest = np.array([_size(pairs, chance) for pairs in neighbours])
    if np.isnan(nearest).all():
        return Fact(PointSpread(), source="neither the header nor the noise tells it")
    shared = np.nan_to_num(nearest) > _LEAST_SHARED
    if not shared.any():
        if shape.max() < _FEWEST_STEPS:
            return Fact(PointSpread(), source="the grid is small and its voxels share no noise")
        x, y, z = (shape * (shape >= _FEWEST_STEPS)).tolist()
        return Fact(
            PointSpread((x, y, z)), Origin.ESTIMATED, source="the noise, which is uncorrelated"
        )
    reaches = np.minimum(shape - 1, 3 if shared.sum() < 3 else 2) * shared
    lags = [lag for lag in product(*map(range, reaches + 1)) if any(lag)]
    found = [_correlation(noise, lag, neighbours, chance) for lag in lags]
    alike = 1 + 2 ** shared.sum() * np.nansum(np.square(found)) / 2  # pairs are not independent
    error = np.sqrt(chance / 2 * alike / np.count_nonzero(noise.any(axis=3)))
    spread = _best(data, shared, lags, np.array(found), max(error, 0.004))
    whole = np.flatnonzero(shared & (shape == noise.shape[:3]) & (shape > 4))
    across = [
        _size(_pairs(noise, tuple(np.multiply(steps[a], shape[a] - 1))), chance) for a in whole
    ]
    cut = len(whole) and (across < nearest[whole] / 2).all()
    source = (
        f"the noise, which neighbours share by {nearest[shared].mean():.2f}, assuming a "
        "k-space filter"
    )
    return Fact(spread._replace(wraps=not cut), Origin.ESTIMATED, source=source)


def _noise(data: Spectra) -> NDArray:
    """(x, y, z, sample) from the middle of the grid; of unit length, or zero where there is none.

    It is the spectrum of the FIDs' ends, less the frequencies at which anything still rings.
    """
    shape = data.geometry.shape
    most = 12 if min(shape) > 1 else 32 if sorted(shape)[1] > 1 else 256
    middle = tuple(slice(max(n - most, 0) // 2, (n + most) // 2) for n in shape)
    voxels = np.arange(prod(shape)).reshape(shape)[middle]
    count = data.sampling.n_points
    end = count - count // 32  # some receivers ring in the last samples
    start = max(end - max(_SAMPLES // voxels.size, 96), count // 4)
    rows = np.array_split(voxels, min(8, len(voxels)))
    tails = np.concatenate([_first_fids(data, row.ravel())[:, start:end].copy() for row in rows])
    good = holds_signal(tails)
    if end - start < 16 or not good.any():
        return np.zeros((*voxels.shape, 1), complex)
    tails = np.where(good[:, None], tails, 0).astype(np.complex128)
    spectra = fft.fft(tails * np.hanning(end - start + 2)[1:-1])
    power = power_of(spectra[good])
    pooled = (power / (np.median(power, axis=1, keepdims=True) + 1e-300)).mean(axis=0)
    quiet = pooled <= np.median(pooled) * (1.05 + 3 / np.sqrt(good.sum()))
    quiet &= np.roll(quiet, 1) & np.roll(quiet, -1)
    unit = spectra[:, quiet] / (np.linalg.norm(spectra[:, quiet], axis=1, keepdims=True) + 1e-300)
    # The skirts of lines are alike from bin to bin, and rounding follows the size of the samples.
    alike = np.median(np.abs(np.vecdot(unit[good, 3:], unit[good, :-3])))
    rounding = _ROUNDING**2 * power_of(tails[good]).sum(axis=1, keepdims=True)
    rough = alike < 0.3 and quiet.any() and np.median(power[:, quiet] > rounding)
    return (unit * rough).reshape(*voxels.shape, -1)


def _first_fids(data: Spectra, voxels: NDArray[np.intp]) -> NDArray:
    """Of the first coil and transient."""
    fids = data.store.read(voxels)
    return fids.reshape(*fids.shape[:2], -1)[..., 0]


def _pairs(noise: NDArray, lag: Lag) -> NDArray:
    """(x, y, z) Each voxel's correlation with the one that lies so much further."""
    first = tuple(slice(max(n - step, 0)) for n, step in zip(noise.shape, lag, strict=False))
    return np.vecdot(noise[first], noise[tuple(slice(step, None) for step in lag)])


def _size(pairs: NDArray, chance: float) -> float:
    """The correlation's size, whatever each pair's phase; NaN if there are too few to tell."""
    if len(pairs := pairs[pairs != 0]) < 100 * chance:
        return np.nan
    power, mean = np.median(power_of(pairs)), abs(pairs.mean())
    if power > 3 * chance and mean**2 < 0.7 * power:
        return np.sqrt(power - chance / 2)
    return mean * (mean > _SURE_SDS * np.sqrt(chance / len(pairs)) / 2)


def _correlation(noise: NDArray, lag: Lag, neighbours: list[NDArray], chance: float) -> float:
    """With its sign. Neighbours' is taken as positive, which undoes any phase between voxels."""
    pairs = _pairs(noise, lag)
    place, turned = [0, 0, 0], pairs[pairs != 0]
    for axis in np.repeat(range(3), lag):
        links = neighbours[axis]
        if abs(links.sum() / np.count_nonzero(links)) > 0.85 * _size(links, chance):
            turn = links.sum()
        else:  # coils or phasing have turned each voxel its own way
            span = tuple(slice(at, at + n) for at, n in zip(place, pairs.shape, strict=True))
            turn = links[span][pairs != 0]
        turned = turned * np.exp(-1j * np.angle(turn))
        place[axis] += 1
    return turned.real.mean() if len(turned) else np.nan


def _best(
    data: Spectra, shared: NDArray[np.bool_], lags: list[Lag], found: Floats, error: float
) -> PointSpread:
    """The encoding whose noise is most like this; a usual one, unless it is clearly worse."""
    shape = np.array(data.geometry.shape)
    sizes = np.where(shared, np.minimum(shape, 32 if shared.sum() < 3 else 16), 1)
    cycles = [fft.fftfreq(size) for size in sizes]
    mesh = np.stack(np.meshgrid(*cycles, indexing="ij"), axis=-1)
    waves, ours = np.cos(2 * np.pi * mesh @ np.transpose(lags)), np.ones(sizes)
    for step in data.had("spatial_filter"):
        for axis, taps in enumerate(kernels(data.geometry, *step.values)):
            offsets = np.arange(len(taps)) - len(taps) // 2
            ours *= (np.cos(2 * np.pi * mesh[..., axis, None] * offsets) @ taps) ** 2
    k, known = [each * n for each, n in zip(cycles, shape, strict=True)], np.isfinite(found)

    def miss(spread: PointSpread) -> float:
        power = spread.noise_power(k) * ours
        apart = np.tensordot(power, waves, 3) / power.sum() - found
        return float(np.sqrt(np.mean(apart[known] ** 2)))

    def matrix(shares: Floats | float) -> tuple[int, int, int]:
        x, y, z = (np.maximum(np.rint(shape * shares), 2) * shared).astype(int).tolist()
        return x, y, z

    def best(spreads: list[PointSpread]) -> PointSpread:
        return min(spreads, key=miss)

    matrices = dict.fromkeys(map(matrix, _MEASURED))
    usual = best([kind._replace(matrix=each) for each in matrices for kind in _USUAL])
    if miss(usual) < _NEAR * error:
        return usual
    other = best([kind._replace(matrix=matrix(1)) for kind in _OTHERS])
    if miss(other) > _NEAR * error:
        other = best([kind._replace(matrix=each) for each in matrices for kind in _OTHERS])
    other = best([usual, other])
    for axis in np.flatnonzero(shared).tolist() if miss(other) > _NEAR * error else ():
        own = [np.where(np.arange(3) == axis, s, other.matrix / shape) for s in _MEASURED]
        other = best([other, *(other._replace(matrix=matrix(each)) for each in own)])
    return usual if miss(usual) < miss(other) + error else other
