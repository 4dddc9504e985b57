"""Maps against a reference region: the ratio to its mean, and the z-score."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from napari_mrsi.analysis.regions.means import weighted_means
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import without_kinetic_status
from napari_mrsi.model.verdict import Verdict, is_precise
from napari_mrsi.runtime.errors import MrsiError

RELATIVE_PREFIX, Z_PREFIX = "Relative ", "z of "


def relative_map(result: FitResult, shown: Map) -> Map:
    mean, mean_sd, _ = _reference_level(result, shown)
    mean = mean if _is_determined(shown, mean, mean_sd) else np.nan
    with np.errstate(all="ignore"):
        sd = None if shown.sd is None else np.hypot(shown.sd, shown.value * mean_sd / mean)
        relative = replace(
            shown,
            name=RELATIVE_PREFIX + shown.name,
            value=shown.value / mean,
            sd=None if sd is None else sd / abs(mean),
            limit=shown.limit / mean,
            unit="",
            terms=None,
        )
        if relative.sd is not None and shown.max_sd is None and shown.kind is not Kind.RATE:
            is_vague = (shown.status == Verdict.OK) & ~is_precise(*relative.estimate)
            status = np.where(is_vague, np.uint8(Verdict.UNDETERMINED), shown.status)
            relative = replace(relative, status=status)
    return relative if mean > 0 else _without_limits(relative)


def z_map(result: FitResult, shown: Map) -> Map:
    """A signal that is lost in a voxel has a z-score, if the reference has that signal."""
    mean, mean_sd, spread = _reference_level(result, shown)
    spread = spread or np.nan  # as for a signal that the reference lacks
    of_spectra = without_kinetic_status(result.values.status, result.values.reason)
    of_lost = of_spectra if _is_determined(shown, mean, mean_sd) else np.uint8(Verdict.UNDETERMINED)
    with np.errstate(all="ignore"):
        z = replace(
            shown,
            name=Z_PREFIX + shown.name,
            value=(shown.value - mean) / spread,
            sd=None if shown.sd is None else np.hypot(shown.sd, mean_sd) / spread,
            status=np.where(shown.status == Verdict.UPPER_LIMIT, of_lost, shown.status),
            limit=np.where(shown.status == Verdict.LOWER_LIMIT, shown.limit - mean, np.nan)
            / spread,
            unit="",
            terms=None,
            max_sd=np.inf,
        )
    return z if np.isfinite(spread) else _without_limits(z)


def _is_determined(shown: Map, mean: float, mean_sd: float) -> bool:
    return bool(mean and (shown.max_sd is not None or is_precise(mean, mean_sd)))


def _without_limits(shown: Map) -> Map:
    """Where the reference gives no scale, no value and no limit is determined."""
    is_lost = (shown.status > Verdict.FAILED) | (shown.usable & ~np.isfinite(shown.value))
    status = np.where(is_lost, np.uint8(Verdict.UNDETERMINED), shown.status)
    return replace(shown, status=status, limit=np.full(status.shape, np.nan))


def _reference_level(result: FitResult, shown: Map) -> tuple[float, float, float]:
    """The reference region's mean, the SD of that, and the spread of its voxels."""
    if result.measured is None or result.measured.reference is None:
        raise MrsiError("There is no reference region", "Name one with --reference-region")
    inside = result.measured.reference > 0
    if not inside.any():
        return np.nan, np.nan, np.nan
    weights, part = sparse.csr_array(result.measured.reference[inside][None]), shown.part(inside)
    with np.errstate(all="ignore"):
        means = weighted_means(part, result.quality["noise_sd"][inside], weights)
        # Without a row of the table, the SD is as if the voxels shared all of their noise.
        sds = 0 * means.share if part.sd is None else np.nan_to_num(part.sd * np.abs(means.share))
        rough_sd = (means.counted @ sds / (means.counted @ means.share)).item()
    key = result.measured.reference_name, shown.name, "mean"
    mean_sd = next((row.sd for row in result.regions if row[:3] == key), rough_sd)
    return means.value.item(), mean_sd, means.spread.item()
