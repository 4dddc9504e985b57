"""A map's three estimates in every region."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from napari_mrsi.analysis.common_error import spectrum_sizes
from napari_mrsi.analysis.regions.design import best_encoding, with_spread
from napari_mrsi.analysis.regions.means import Means, weighted_means
from napari_mrsi.analysis.regions.sums import Sums, spread_at
from napari_mrsi.analysis.regions.unmixing import Measure, Unmixing, correlated, terms_of
from napari_mrsi.analysis.tissue_maps import FRACTION_MAPS
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.map import Kind
from napari_mrsi.model.names import parse_ratio
from napari_mrsi.model.regions import Labels
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.verdict import Terms
from napari_mrsi.processing.compartments import Compartments
from napari_mrsi.runtime.threads import Work


class RegionEstimates(NamedTuple):
    """Of one map, from the voxels' own fits.

    Attributes
    ----------
    counted
        (region, voxel) The weights of the voxels that have the map.
    voxel_snr
        The weaker term's size in one voxel, in its SDs.
    summed
        The map of the voxels' summed signals, which is what their mean spectrum should give.
    """

    mean: Measure
    spread: Floats
    counted: sparse.csr_array
    voxel_snr: Floats | float = np.inf
    summed: Floats | float = np.nan
    unmixed: Measure | None = None
    unmixing: Unmixing | None = None

    def with_fit_bias(self, of_mean_spectrum: Measure) -> "RegionEstimates":
        """Count in the SDs the bias of the voxels' fits, which no averaging lessens.

        The mean spectrum is free of it, and so shows it. A fit's bias is of the second order in the
        noise, so what goes beyond 1 / SNR² has another cause.
        """
        apart = np.abs(of_mean_spectrum.value / self.summed - 1)
        bias = np.nan_to_num(np.minimum(apart, np.minimum(np.power(self.voxel_snr, -2.0), 1)))

        def widened(measure: Measure) -> Measure:
            return measure._replace(other=measure.other + (bias * measure.value) ** 2)

        unmixed = None if self.unmixed is None else widened(self.unmixed)
        return self._replace(mean=widened(self.mean), unmixed=unmixed)


class Estimator:
    """Set up once for a fit's usable voxels, of which there must be some.

    Attributes
    ----------
    data
        With the point spread that was used.
    weights
        (region, usable voxel) The overlap.
    mean_covariance
        (region, region) Of the weighted means, for noise of unit variance.
    noise_gain
        How many times their variances exceed those for independent voxels.
    """

    def __init__(
        self, fit: Fit, data: Spectra, labels: Sequence[Labels], compartments: Compartments,
        work: Work,
    ) -> None:  # fmt: skip
        self._work, voxels = work, np.flatnonzero(fit.usable)
        self._sizes, self._noise_sd = spectrum_sizes(fit), fit.quality["noise_sd"][fit.usable]
        # Tissue fractions rest on the point spread, which was therefore settled before them.
        is_settled = FRACTION_MAPS[0] in fit.derived_maps
        self.design = design = best_encoding(
            compartments, labels, data, voxels, *_key_signal(fit), work, keep_spread=is_settled
        )
        design.reweight()
        design.shade()
        encoding = design.compartments.encoding
        self.data = with_spread(data, encoding.spread)
        self.weights = design.compartments.overlap[:, voxels]
        shared = correlated(self.weights, encoding.shared_noise, design, voxels, work)
        self.mean_covariance = self.weights @ shared.T
        self.noise_gain = np.diag(self.mean_covariance) / self.weights.power(2).sum(axis=1)
        self._unmixings: dict[bytes, Unmixing] = {}

    def of(self, sums: Sums) -> RegionEstimates:
        means = weighted_means(sums.shown, self._noise_sd, self.weights)
        estimates = RegionEstimates(self._mean(sums, means), means.spread, means.counted)
        if sums.sides is None or sums.noise is None:
            return estimates
        rows = np.asarray(np.isfinite(np.vstack([sums.sides, sums.noise])).all(axis=0))
        if not rows.any():
            return estimates
        if (key := rows.tobytes()) not in self._unmixings:
            self._unmixings[key] = Unmixing(self.design, rows, self._work)
        unmixing = self._unmixings[key]
        sides, sds = (
            means.counted @ np.where(rows, each, 0).T
            for each in (sums.sides, np.sqrt(sums.noise[::2]))
        )
        return estimates._replace(
            voxel_snr=np.fmin.reduce(np.abs(sides) / sds, axis=1),
            summed=sides[:, 0] / (sides[:, 1] if sums.is_quotient else means.counted.sum(axis=1)),
            unmixed=unmixing.measure(sums, self._sizes),
            unmixing=unmixing,
        )

    def _mean(self, sums: Sums, means: Means) -> Measure:
        """Its SD is that of these voxels' mean. Their signal may be mixed, as the purity says."""
        value, _, counted, gain, share = means
        squares, total = counted.power(2), counted @ share
        if sums.noise is None or sums.common is None:
            variance = squares @ np.where(gain > 0, sums.shown.estimate.sd**2, 0)
            return Measure(value, self.noise_gain * variance / total**2)
        moments = np.where(gain > 0, sums.noise, 0) * gain**2
        # A clear voxel's ratio errs by its own SD, and a weak one's terms about the region's value.
        is_clear = share > 1 - 1e-9
        of_clear = np.where(is_clear, spread_at(moments, sums.shown.value), 0)
        of_weak = spread_at((squares @ (moments * ~is_clear).T).T, value)
        noise = self.noise_gain * (squares @ of_clear + of_weak)
        size = counted @ (self._sizes * gain)
        summed = self.noise_gain * (squares @ moments.T).T + np.outer(sums.common, size**2)
        return Measure(
            value,
            np.maximum(noise, 0) / total**2,
            np.maximum(spread_at(sums.common, value), 0) * (size / total) ** 2,
            terms_of(counted @ (np.nan_to_num(sums.sides[0], posinf=0) * gain), total, summed),  # type: ignore[index]
        )


def of_mean_spectra(
    means: Fit, sums: Sums, counted: sparse.csr_array, every: dict[str, Sums]
) -> Measure | None:
    """A map in the fit of the mean spectra, if they have it or a map that it is a multiple of."""
    shown, factor = sums.shown, np.ones(counted.shape[0])
    if shown.terms is not None and shown.terms.multiple_of:
        base = every[shown.terms.multiple_of]
        shown, factor = base.shown, _mean_factor(sums, base, counted)
    if shown.kind is Kind.DERIVED and shown.name not in means.derived_maps:
        return None
    fitted = map_of(means, shown.name, shown.kind).part(np.s_[:, 0, 0])
    value, sd = fitted.estimate
    terms = fitted.terms or Terms(value, sd, 1.0)
    terms = terms._replace(
        above=factor * terms.above,
        above_sd=factor * terms.above_sd,
        covariance=factor * terms.covariance,
    )
    return Measure(factor * value, (factor * sd) ** 2, terms=terms)


def _mean_factor(sums: Sums, base: Sums, counted: sparse.csr_array) -> Floats:
    """What a flip angle or the water makes of the ``base``, averaged as the spectra are."""
    assert sums.sides is not None and base.sides is not None
    above, below, base_above, base_below = (
        counted @ np.nan_to_num(np.abs(side)) for side in (*sums.sides, *base.sides)
    )
    factor = above / below / base_above * (base_below if base.is_quotient else counted.sum(axis=1))
    # Where the signal is zero, the other regions' factor gives its SD.
    is_known = np.isfinite(factor)
    usual = np.median(factor[is_known]) if is_known.any() else np.nan
    return np.where(is_known | (counted.sum(axis=1) == 0), factor, usual)


def _key_signal(fit: Fit) -> tuple[Floats, Floats]:
    """The sum of the signals that ratios rest on, and the SD that noise alone gives it."""
    sides = {side for ratio in fit.settings.ratios for side in parse_ratio(ratio, fit.names)}
    amplitudes = [map_of(fit, name, Kind.AMPLITUDE) for name in sorted(sides) or fit.metabolites]
    values, sds = np.array([shown.estimate for shown in amplitudes])[..., fit.usable].swapaxes(0, 1)
    measured = np.isfinite(values).all(axis=1) & np.isfinite(np.median(sds, axis=1))
    values, sds, noise = values[measured], sds[measured], fit.quality["noise_sd"][fit.usable]
    if not np.abs(values).sum() > 0:
        return np.ones(len(noise)), np.ones(len(noise))
    # Each counts by how well it is measured, which is the same in every voxel.
    counts = np.median(np.abs(values), axis=1) / (np.median(sds, axis=1) ** 2 + 1e-300)
    counts = (counts + 1e-9 * counts.max() + 1e-300) / (counts.max() + 1e-300)
    sd = np.linalg.norm(counts * sds.T, axis=1)
    return counts @ values, noise * np.median(sd / noise)
