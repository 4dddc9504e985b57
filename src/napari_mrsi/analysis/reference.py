"""Maps that compare each voxel with a reference region, such as healthy tissue.

With the mean of the reference region, and its spread (the SD between its voxels):

    relative value = value / mean
    z-score        = (value - mean) / spread

The SDs of both maps include the SD of the mean, but not the uncertainty of the spread.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from napari_mrsi.analysis.regions.means import weighted_means
from napari_mrsi.model.map import Map, MapKind
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import without_kinetic_status
from napari_mrsi.model.verdict import Verdict, is_precise
from napari_mrsi.runtime.errors import MrsiError

RELATIVE_PREFIX = "Relative "
Z_PREFIX = "z of "


def relative_map(result: FitResult, source: Map) -> Map:
    """Return the map ``source`` divided by its mean in the reference region.

    If the data do not determine that mean, no voxel gets a value.
    """
    mean, mean_sd, _ = _reference_statistics(result, source)
    if not _is_mean_determined(source, mean, mean_sd):
        mean = np.nan

    with np.errstate(all="ignore"):
        sd = None
        if source.sd is not None:
            sd = np.hypot(source.sd, source.value * mean_sd / mean) / abs(mean)
        relative = replace(
            source,
            name=RELATIVE_PREFIX + source.name,
            value=source.value / mean,
            sd=sd,
            limit=source.limit / mean,
            unit="",
            terms=None,
        )
        # The SD of the mean can make a value imprecise. pH and rates are judged by other rules.
        if relative.sd is not None and source.max_sd is None and source.kind is not MapKind.RATE:
            is_imprecise = (source.status == Verdict.OK) & ~is_precise(*relative.estimate)
            status = np.where(is_imprecise, np.uint8(Verdict.UNDETERMINED), source.status)
            relative = replace(relative, status=status)
    return relative if mean > 0 else _without_limits(relative)


def z_map(result: FitResult, source: Map) -> Map:
    """Return the z-scores of the map ``source`` against the reference region.

    A voxel whose signal is too weak for more than an upper limit still gets a z-score, provided
    that the reference region's mean is determined. No voxel gets one if the spread is zero or NaN.
    """
    mean, mean_sd, spread = _reference_statistics(result, source)
    spread = spread or np.nan  # the spread is zero if the reference region lacks the signal

    spectrum_status = without_kinetic_status(result.values.status, result.values.reason)
    is_mean_determined = _is_mean_determined(source, mean, mean_sd)
    weak_voxel_status = spectrum_status if is_mean_determined else np.uint8(Verdict.UNDETERMINED)

    with np.errstate(all="ignore"):
        lower_limits = np.where(source.status == Verdict.LOWER_LIMIT, source.limit - mean, np.nan)
        z_scores = replace(
            source,
            name=Z_PREFIX + source.name,
            value=(source.value - mean) / spread,
            sd=None if source.sd is None else np.hypot(source.sd, mean_sd) / spread,
            status=np.where(source.status == Verdict.UPPER_LIMIT, weak_voxel_status, source.status),
            limit=lower_limits / spread,
            unit="",
            terms=None,
            max_sd=np.inf,
        )
    return z_scores if np.isfinite(spread) else _without_limits(z_scores)


def _is_mean_determined(source: Map, mean: float, mean_sd: float) -> bool:
    """Return whether the reference region's mean is good enough to compare voxels with.

    A map with a ``max_sd``, such as pH, has no meaningful relative SD, so none is required of it.
    """
    return bool(mean and (source.max_sd is not None or is_precise(mean, mean_sd)))


def _without_limits(compared: Map) -> Map:
    """Return a copy in which voxels that had a limit, or that have no value, are undetermined.

    This is for a reference region that gives no positive, finite number to divide by.
    """
    is_limit_or_undetermined = compared.status > Verdict.FAILED
    has_no_value = compared.usable & ~np.isfinite(compared.value)
    status = np.where(
        is_limit_or_undetermined | has_no_value, np.uint8(Verdict.UNDETERMINED), compared.status
    )
    return replace(compared, status=status, limit=np.full(status.shape, np.nan))


def _reference_statistics(result: FitResult, source: Map) -> tuple[float, float, float]:
    """Return the map's mean in the reference region, the SD of that mean, and the spread.

    All three are NaN if the region covers no voxel. The spread needs two voxels with a value.
    """
    if result.region_result is None or result.region_result.reference_fraction is None:
        raise MrsiError("There is no reference region", "Name one with --reference-region")
    is_inside = result.region_result.reference_fraction > 0
    if not is_inside.any():
        return np.nan, np.nan, np.nan

    weights = sparse.csr_array(result.region_result.reference_fraction[is_inside][None])
    region = source.subset(is_inside)
    with np.errstate(all="ignore"):
        means = weighted_means(region, result.quality["noise_sd"][is_inside], weights)
        if region.sd is None:
            voxel_sds = 0 * means.scaled_denominator
        else:
            voxel_sds = np.nan_to_num(region.sd * np.abs(means.scaled_denominator))
        total_weight = means.weights @ means.scaled_denominator
        fully_correlated_sd = (means.weights @ voxel_sds / total_weight).item()

    # The table of regions has the proper SD. For a map that is not in that table, the noise of the
    # voxels is taken as fully correlated.
    # The first three fields of a row are its region, its map and its method.
    key = result.region_result.reference_name, source.name, "mean"
    mean_sd = next((row.sd for row in result.regions if row[:3] == key), fully_correlated_sd)
    return means.value.item(), mean_sd, means.spread.item()
