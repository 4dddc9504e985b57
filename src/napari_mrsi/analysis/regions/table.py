"""The table of regions: each estimate with its verdict, and set against a reference region."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.analysis.derived import analysed
from napari_mrsi.analysis.kinetics.rates import of_regions
from napari_mrsi.analysis.regions.estimates import Estimator, RegionEstimates, of_mean_spectra
from napari_mrsi.analysis.regions.sums import Sums, sums_of
from napari_mrsi.analysis.regions.unmixing import Measure
from napari_mrsi.analysis.regions.verdicts import Judged, Verdicts
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find
from napari_mrsi.model.regions import (
    SOUND,
    Labels,
    Mixture,
    RegionResult,
    RegionValue,
    with_headlines,
)
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.apodisation import as_measured
from napari_mrsi.processing.compartments import Compartments
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.point_spread import about_point_spread, with_point_spread
from napari_mrsi.quantitation.averaging import fit_mean_spectra
from napari_mrsi.quantitation.fitting import ScanFitter
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work

_CODE = "regions"
_MOSTLY = 0.7
"""A voxel is in the plot of two regions if they give this much of its signal."""


class Measured(NamedTuple):
    """A result with its regions, and the fit (region, 1, 1) of their mean spectra."""

    result: FitResult
    means: FitResult | None = None


def reference_among(typed: str | None, labels: Sequence[Labels]) -> str | None:
    """The region that a name or a label's number stands for."""
    if not (typed and labels):
        return None
    names = list(dict.fromkeys(name for each in labels for name in each.names.values()))
    numbered = [
        name for each in labels for n, name in each.names.items() if str(n) == typed.strip()
    ]
    if name := find(typed, names) or (len(set(numbered)) == 1 and numbered[0]):
        return name
    remedy = f"Choose from {', '.join(names[:12])}{', …' * (len(names) > 12)}"
    raise MrsiError(f"There is no region '{typed}' to be the reference", remedy)


def with_regions(result: FitResult, labels: Sequence[Labels], work: Work) -> Measured:
    """It needs nothing but the result, so a reopened one gives the same numbers."""
    result = replace(result, measured=None).with_messages(replacing=_CODE)
    if not labels:
        return Measured(result)
    work.report("Laying the regions on the grid")
    data = with_point_spread(as_measured(result.data, work)[0])
    found, said = Compartments(labels, Encoding(data)), list[Message]()
    reference = reference_among(result.settings.reference_region, labels)
    with np.errstate(all="ignore"):
        if result.usable.any():
            estimator = Estimator(result, data, labels, found, work)
            data, found = estimator.data, estimator.design.compartments
            table = _Table(result, found, estimator, reference, work)
        else:
            table = _Table(result, found, None, reference, work)
        rows, mixture = with_headlines(table.rows()), table.mixture()
    said += [*table.verdicts.messages(), *[about_point_spread(data)] * (data.geometry.n_voxels > 1)]
    weights = None
    if reference is not None:
        weights = (
            found.overlap[[found.names.index(reference)]].toarray().reshape(data.geometry.shape)
        )
    result = replace(
        result,
        data=replace(result.data, acquisition=data.acquisition),
        measured=RegionResult(tuple(labels), rows, mixture, weights, reference),
    )
    return Measured(result.with_messages(*said, replacing="point-spread"), table.means)


def _fit_of_means(
    result: FitResult, data: Spectra, weights: sparse.csr_array, work: Work
) -> FitResult:
    means = fit_mean_spectra(ScanFitter.behind(result, data, work), result, data, weights, work)
    return FitResult.of(analysed(means, Companions()))


class _Table:
    def __init__(
        self, result: FitResult, found: Compartments, estimator: Estimator | None,
        reference: str | None, work: Work,
    ) -> None:  # fmt: skip
        self._result, self._found, self._estimator, self._work = result, found, estimator, work
        self._reference = found.names.index(reference) if reference else None
        weights = sparse.csr_array(found.overlap * result.usable.ravel())
        self.means, trouble = None, ""
        try:
            self.means = _fit_of_means(result, estimator.data, weights, work) if estimator else None
        except MrsiError as error:  # its fitter is no longer installed
            trouble = error.cause
        self.verdicts = Verdicts(
            result, found, estimator.design if estimator else None, self.means, trouble
        )
        grid = result.data.geometry
        voxel_ml = abs(np.linalg.det(grid.affine[:3, :3])) / 1e3 if grid.positioned else np.nan
        quality = (np.nan_to_num(result.quality[key]).ravel() for key in ("snr", "linewidth_hz"))
        self._volume_ml = found.overlap.sum(axis=1) * voxel_ml
        self._quality = [weights @ each / weights.sum(axis=1) for each in quality]

    def rows(self) -> Iterator[RegionValue]:
        """Region by region. One that lies outside the grid has none, unless all do."""
        every = {sums.shown.name: sums for sums in sums_of(self._result)}
        columns = [each for sums in every.values() for each in self._columns(sums, every)]
        columns[:0] = self._rate_columns()
        inside = self._found.overlap.sum(axis=1) > 0
        for number, name in enumerate(self._found.names):
            if inside[number] or len(inside) <= 12 or not inside.any():
                yield from (RegionValue(name, *each[number]) for each in columns)

    def _columns(self, sums: Sums, every: dict[str, Sums]) -> Iterator[list[tuple[Any, ...]]]:
        """For each method, each region's cells."""
        self._work.report("Measuring the regions")
        count = len(self._found.names)
        nothing, shown = Measure(*np.full((2, count), np.nan)), sums.shown
        found = RegionEstimates(nothing, nothing.value, sparse.csr_array((count, 1)))
        found = self._estimator.of(sums) if self._estimator else found
        averaged = of_mean_spectra(self.means, sums, found.counted, every) if self.means else None
        if averaged is not None:
            found = found.with_fit_bias(averaged)
        # A mean spectrum holds every usable voxel, also those too weak for a pH of their own.
        of_spectra = found
        if self._estimator and not (shown.terms and shown.terms.multiple_of):
            of_spectra = found._replace(counted=sparse.csr_array(self._estimator.weights))
        measures = {"mean": found.mean, "mean-spectrum": averaged, "unmixed": found.unmixed}
        columns: dict[str, tuple[Judged, Floats, RegionEstimates]] = {}
        for method, measure in measures.items():
            if measure is not None or sums.sides is not None:
                measure = measure or nothing
                estimates = of_spectra if method == "mean-spectrum" else found
                determined = None if shown.max_sd is None else measure.sd <= shown.max_sd
                judged = self.verdicts.of(method, measure, estimates, determined)
                columns[method] = judged, measure.noise, estimates
        for method, (judged, noise, estimates) in columns.items():
            if "unmixed" in columns:
                judged = judged.checked_against(columns["unmixed"][0])
            yield self._cells(shown.name, shown.unit, method, judged, noise, estimates)

    def _rate_columns(self) -> Iterator[list[tuple[Any, ...]]]:
        """A region's rates are those of its mean course."""
        estimator, course = self._estimator, self._result.course
        if estimator is None or course is None:
            return
        kinetics = of_regions(course, estimator.weights.toarray(), estimator.noise_gain)
        for name, rate in kinetics.rates.items() if kinetics else ():
            measure = Measure(rate.value, rate.sd**2)
            found = RegionEstimates(measure, np.nan * rate.sd, sparse.csr_array(estimator.weights))
            judged = self.verdicts.of("mean", measure, found, rate.determined)
            yield self._cells(name, rate.unit, "mean", judged, measure.noise, found)

    def _cells(
        self, name: str, unit: str, method: str, judged: Judged, noise: Floats,
        found: RegionEstimates,
    ) -> list[tuple[Any, ...]]:  # fmt: skip
        voxels = np.diff(found.counted.indptr)
        left_out = np.diff(self._found.overlap.indptr) - voxels
        purity = np.where(method == "unmixed", np.nan, self.verdicts.purity)
        cells: list[Any] = [judged.value, judged.sd, unit, judged.status, judged.reason]
        cells += [voxels, left_out, self._volume_ml, purity, found.spread, *self._quality]
        cells += self._against_reference(method, judged, noise, found)
        cells += [judged.value_status, judged.limit]
        lists = (np.broadcast_to(each, len(voxels)).tolist() for each in (name, method, *cells))
        return list(zip(*lists, strict=True))

    def _against_reference(
        self, method: str, judged: Judged, noise: Floats, found: RegionEstimates
    ) -> list[Floats | float]:
        """The ratio and the z-score, each with its SD. ``noise`` is the variance from noise."""
        r = self._reference
        if r is None or self._estimator is None or judged.status[r] not in SOUND:
            return [np.nan] * 4
        covariance = self._estimator.mean_covariance
        if method == "unmixed" and found.unmixing:
            covariance = found.unmixing.noise_covariance
        shared = np.nan_to_num(covariance[r] / np.sqrt(np.diag(covariance) * covariance[r, r]))
        # A signal that the reference lacks is zero there, and has no spread.
        level, spread = judged.value[r] or np.nan, found.spread[r] or np.nan
        value, variance = judged.value / level, judged.sd**2
        both = shared * np.sqrt(noise * noise[r])
        sd = np.sqrt(np.maximum(variance - 2 * value * both + value**2 * variance[r], 0))
        sd[r] = 0
        z = (judged.value - judged.value[r]) / spread
        z_sd = np.sqrt(np.maximum(variance - 2 * both + variance[r], 0)) / spread
        return [value, sd / np.abs(level), z, np.where(sd == 0, 0 * np.abs(z), z_sd)]

    def mixture(self) -> Mixture | None:
        if self._estimator is None:
            return None
        design, grid = self._estimator.design, self._result.data.geometry
        seen = design.matrix[:, : design.count]
        signal = np.abs(design.amplitudes[: design.count])
        pair = np.argsort(-(signal * seen.sum(axis=0))[:-1], kind="stable")[:2]
        pair = np.sort(pair if len(pair) > 1 else [0, 1])
        mostly = seen[:, pair] @ signal[pair] > _MOSTLY * np.abs(seen @ signal)
        share = np.full(grid.shape, np.nan)
        share.flat[design.voxels[mostly]] = (seen[:, pair[0]] / seen[:, pair].sum(axis=1))[mostly]
        names = self._found.names
        return Mixture(tuple(names[number] for number in pair if number < len(names)), share)
