"""The rules that decide whether a region's value can be trusted, and that give the reason if not.

Each estimate gets one of four statuses. The first that applies is used:

    empty      there is no value
    doubtful   a rule in this module speaks against the value
    mixed      the method is mean or mean-spectrum, and the region's purity is low
    ok         none of the above

The *purity* of a region is the fraction of the signal in its voxels that comes from the region
itself. Apart from its status, each estimate gets a ``value_status``, which says whether the data
determine the value or give only a limit. docs/regions.md lists the rules.

The *compartments* are the regions, and one more for all unlabelled tissue. *Cells* are a fine grid
that subdivides the voxels. The `Design` says how much signal each voxel gets from each compartment.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from napari_mrsi.analysis.regions.design import Design
from napari_mrsi.analysis.regions.estimates import VoxelBasedEstimates
from napari_mrsi.analysis.regions.unmixing import RegionalEstimate, Unmixing
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.messages import Message
from napari_mrsi.model.regions import DETERMINED
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.verdict import LIMIT_SDS, Verdict, judge_values
from napari_mrsi.processing.compartments import Compartments

_MIN_PURITY = 0.8
"""A mean with a lower purity has the status `mixed`."""
_MAX_AMPLIFICATION = 10.0
"""A region is *unresolved* if unmixing amplifies errors by more than this factor. At this factor,
an error of 1% in each voxel becomes 10% in the region."""
_MAX_UNDETERMINED_FRACTION = 0.1
"""The largest fraction of a region's unmixed amplitude that the voxels may leave undetermined. The
fraction is 0 if the voxels fix the amplitude, and 1 if they say nothing about it. Above the limit,
the region is unresolved and its unmixed value has an infinite SD."""
_MAX_CORRELATION = 0.7
"""If a region is unresolved, and its unmixed amplitude has a higher correlation with another
compartment's, the reason names that compartment."""
_MIN_DENOMINATOR_SDS = 4.0
"""An unmixed ratio is doubtful if its denominator is fewer SDs above zero, because the ratio's
distribution is then skewed."""
_MIN_VOXEL_SNR = 2.8
"""The least mean amplitude in a region's voxels, in units of its mean SD; it is not the spectrum's
SNR. For a ratio, the weaker term counts. The fit of a weaker signal is some 5% too high, because it
follows the noise and cannot go below zero. The mean and the unmixed value are then doubtful."""
_MAX_LONE_PEAK_FRACTION = 0.1
"""The largest fraction of a region that may be left out for `Reason.LONE_PEAK` (a single peak that
may be misassigned). Noise partly decides which are left out, so the rest are a biased sample."""
_MIN_RESIDUAL_DOF = 2.0
"""With fewer independent residuals, the model of the unmixing cannot be checked, and unmixed
values are doubtful. If the fit has a mask, the values of all three methods are doubtful."""
_MIN_THICKNESS_FRACTION = 1 / 3
"""An unmixed value is doubtful if its region nowhere fills this fraction of the slice's thickness.
A region that is drawn on one slice of a 3D image fills less."""
_MAX_LISTED_NAMES = 5

NOT_DETERMINED_REASONS = {
    Verdict.UNDETERMINED: "the data do not determine it",
    Verdict.LOWER_LIMIT: "its denominator is lost in the noise",
    Verdict.UPPER_LIMIT: "it is too weak for its noise",
}
"""The reason in the table for each verdict that says that a value is not determined."""


class _Rule(NamedTuple):
    """Whether a rule applies, and its reason in words. A field is one value, or one per region."""

    applies: Any
    reason: Any


class JudgedEstimate(NamedTuple):
    """One estimate with its verdicts. Each array is (region,).

    All fields except the last are columns of regions.csv. An estimate that is only a limit is
    always doubtful. ``trusted_limit`` equals ``limit``, but is NaN if missing voxels, the mean
    spectrum or the unmixing give a further reason for doubt.
    """

    value: Floats
    sd: Floats
    status: NDArray
    reason: NDArray
    value_status: NDArray
    limit: Floats
    trusted_limit: Floats

    def checked_against(self, unmixed: "JudgedEstimate") -> "JudgedEstimate":
        """Return a copy in which the values that the unmixed limit rules out are undetermined.

        A mean that clearly violates the region's own limit shows the neighbouring tissue, and not
        the region. Its status becomes doubtful.
        """
        sign = np.where(unmixed.value_status == Verdict.LOWER_LIMIT.label, 1, -1)
        is_excluded = sign * (unmixed.trusted_limit - self.value) > LIMIT_SDS * self.sd
        is_excluded &= self.value_status == DETERMINED
        return self._replace(
            status=np.where(is_excluded, "doubtful", self.status),
            reason=np.where(is_excluded, "the unmixed limit rules it out", self.reason),
            value_status=np.where(is_excluded, Verdict.UNDETERMINED.label, self.value_status),
        )


class RegionJudge:
    """Applies the rules to the estimates of one fit.

    Parameters
    ----------
    design
        None if the fit has no usable voxel.
    mean_spectra_fit, mean_spectra_error
        The fit of the regions' mean spectra; and, if that fit raised an error, its cause.

    Attributes
    ----------
    purity
        (region,) NaN without a design.
    """

    def __init__(
        self,
        fit: Fit,
        compartments: Compartments,
        design: Design | None,
        mean_spectra_fit: Fit | None,
        mean_spectra_error: str,
    ) -> None:
        self._compartments = compartments
        self._n_regions = len(compartments.names)
        self._mean_spectra_fit = mean_spectra_fit
        self._mean_spectra_error = mean_spectra_error
        self._has_mask = bool((fit.values.status == Status.MASKED).any())
        self._unresolved_names: set[str] = set()

        # Each region's volume, in voxels: within the grid, where values are expected, and where
        # voxels are left out for a lone peak.
        is_expected = _expected_voxels(fit)
        has_lone_peak = (fit.values.reason & Reason.LONE_PEAK.value) != 0
        self._volume_in_grid = compartments.overlap.sum(axis=1)
        self._expected_volume = compartments.overlap @ is_expected.ravel()
        self._lone_peak_volume = compartments.overlap @ (has_lone_peak & is_expected).ravel()

        if design is None:
            self.purity = np.full(self._n_regions, np.nan)
        else:
            self.purity = _purity(compartments, design)

        # Cells subdivide a voxel only along the phase-encoded axes. So in a scan with slices, the
        # fraction of a cell that a region fills is a fraction of the slice's thickness.
        matrix = compartments.encoding.spread.matrix
        has_slices = any(matrix) and not all(matrix)
        largest_cell_fraction = compartments.region_fractions.max(axis=0).toarray().ravel()
        self._is_thin = (largest_cell_fraction < _MIN_THICKNESS_FRACTION) & has_slices

    def judge_estimate(
        self,
        method: str,
        estimate: RegionalEstimate,
        voxel_based: VoxelBasedEstimates,
        is_determined: NDArray[np.bool_] | None = None,
    ) -> JudgedEstimate:
        """Return an estimate with its status and reason in each region.

        ``method`` is "mean", "mean-spectrum" or "unmixed". ``is_determined`` is for a map with its
        own rule, such as pH or a rate. Any other map is judged by its relative SD. Regions that the
        unmixing cannot resolve are remembered for `messages`.
        """
        value, sd, terms = estimate.value, estimate.sd, estimate.terms
        verdict: NDArray
        if is_determined is None:
            verdict, limit = judge_values(value, sd, terms)
        else:
            verdict = np.where(is_determined, Verdict.OK, Verdict.UNDETERMINED)
            limit = np.nan * sd

        used_volume = voxel_based.weights.sum(axis=1)
        unmixing = voxel_based.unmixing
        doubtful_rules = self._missing_voxel_rules(used_volume, unmixing)
        if method == "mean-spectrum" and self._mean_spectra_fit is not None:
            doubtful_rules.append(_unusable_spectrum_rule(self._mean_spectra_fit))
        if method == "unmixed" and unmixing is not None:
            is_unresolved = self._is_unresolved(unmixing)
            names = np.array(self._compartments.names, object)
            self._unresolved_names.update(names[is_unresolved & (used_volume > 0)])
            doubtful_rules += self._unmixing_rules(unmixing, is_unresolved)

            is_negative = (value < 0) & ~(voxel_based.mean.value < 0) & (verdict == Verdict.OK)
            doubtful_rules.append(
                _Rule(is_negative, "it is negative, so the labels do not suit the voxels")
            )
            lacks_data = self._lacks_data(unmixing)
            sd = np.where(lacks_data, np.inf, sd)
            verdict = np.where(lacks_data | is_negative, Verdict.UNDETERMINED, verdict)
            if terms is not None and is_determined is None:
                is_near_zero = terms.denominator < _MIN_DENOMINATOR_SDS * terms.denominator_sd
                is_skewed = (verdict == Verdict.OK) & is_near_zero
                doubtful_rules.append(_Rule(is_skewed, "its denominator is too near to zero"))

        # The rules so far speak against a limit too. The remaining rules concern only the value.
        is_doubtful = np.any(
            np.broadcast_arrays(*(rule.applies for rule in doubtful_rules)), axis=0
        )
        doubtful_rules += [
            _Rule(verdict == kind, text) for kind, text in NOT_DETERMINED_REASONS.items()
        ]
        if method != "mean-spectrum":
            is_weak = voxel_based.voxel_snr < _MIN_VOXEL_SNR
            doubtful_rules.append(_Rule(is_weak, "too weak for fits of single voxels"))

        is_limit = verdict > Verdict.UNDETERMINED  # a lower or an upper limit
        has_failed_fit = method == "mean-spectrum" and bool(self._mean_spectra_error)
        empty_rules = [
            _Rule(self._volume_in_grid == 0, "lies outside the grid"),
            _Rule(used_volume == 0, "no usable voxel has this map"),
            _Rule(has_failed_fit, self._mean_spectra_error),
            _Rule(~np.isfinite(value) & ~is_limit, "the fit gives no value"),
        ]
        status, reason = self._apply_rules(method, doubtful_rules, empty_rules)

        is_empty = status == "empty"
        labels = [DETERMINED if kind is Verdict.OK else kind.label for kind in Verdict]
        value_status = np.array(labels, object)[np.where(is_empty, Verdict.UNDETERMINED, verdict)]
        limit = np.where(is_limit, limit, np.nan)
        value, sd, limit = np.where(is_empty, np.nan, [value, sd, limit])
        trusted_limit = np.where(is_doubtful, np.nan, limit)
        return JudgedEstimate(value, sd, status, reason, value_status, limit, trusted_limit)

    def _apply_rules(
        self, method: str, doubtful_rules: list[_Rule], empty_rules: list[_Rule]
    ) -> tuple[NDArray, NDArray]:
        """Return each region's status, and the reason of the first rule that gives that status."""
        status = np.full(self._n_regions, "ok", object)
        reason = np.full(self._n_regions, "", object)
        if method != "unmixed":
            is_mixed = self.purity < _MIN_PURITY
            status[is_mixed] = "mixed"
            reason[is_mixed] = "much of its signal comes from its neighbours"
        # The rule with the highest priority is applied last, and so overwrites the others.
        for label, rules in (("doubtful", doubtful_rules), ("empty", empty_rules)):
            for rule in reversed(rules):
                status = np.where(rule.applies, label, status)
                reason = np.where(rule.applies, rule.reason, reason)
        return status, reason

    def _missing_voxel_rules(self, used_volume: Floats, unmixing: Unmixing | None) -> list[_Rule]:
        """Return the rules on voxels that are left out. They hold for all three methods."""
        has_many_lone_peaks = (
            self._lone_peak_volume > _MAX_LONE_PEAK_FRACTION * self._expected_volume
        )
        rules = [
            _Rule(used_volume < self._expected_volume / 2, "most of its voxels are left out"),
            _Rule(has_many_lone_peaks, "voxels with a lone peak are left out"),
        ]
        if self._has_mask and unmixing and unmixing.residual_dof < _MIN_RESIDUAL_DOF:
            rules.append(
                _Rule(True, "the mask leaves too few voxels to tell its purity and scatter")
            )
        return rules

    def _lacks_data(self, unmixing: Unmixing) -> NDArray[np.bool_]:
        """Return whether the voxels leave too much of each region's amplitude undetermined."""
        return np.diag(unmixing.undetermined)[: self._n_regions] > _MAX_UNDETERMINED_FRACTION

    def _is_unresolved(self, unmixing: Unmixing) -> NDArray[np.bool_]:
        """Return whether the voxels fail to separate each region from the other compartments."""
        return (unmixing.amplification > _MAX_AMPLIFICATION) | self._lacks_data(unmixing)

    def _unmixing_rules(self, unmixing: Unmixing, is_unresolved: NDArray[np.bool_]) -> list[_Rule]:
        """Return the rules for unmixed values that depend on the geometry, and not on the value."""
        n_compartments = self._n_regions + 1
        covariance = unmixing.inverse[:n_compartments, :n_compartments]
        sds = np.sqrt(np.diag(covariance))
        # (region, compartment), with zero for a region's correlation with itself. The last row,
        # that of the unlabelled tissue, is dropped.
        correlations = np.abs(covariance / np.outer(sds, sds) - np.eye(n_compartments))[:-1]
        names = np.array([*self._compartments.names, "the unlabelled tissue"], object)
        is_confused = is_unresolved & (correlations.max(axis=1) > _MAX_CORRELATION)
        has_few_voxels = np.full(self._n_regions, unmixing.residual_dof < _MIN_RESIDUAL_DOF)
        return [
            _Rule(is_confused, "cannot be told from " + names[correlations.argmax(axis=1)]),
            _Rule(is_unresolved, "too small to be told from its neighbours"),
            _Rule(
                self._compartments.is_cut_short,
                "its image covers only part of the slice's thickness",
            ),
            _Rule(self._is_thin, "fills little of the slice's thickness"),
            _Rule(has_few_voxels, "too few voxels to check the model"),
        ]

    def messages(self) -> Iterator[Message]:
        """Yield the messages about the regions. Call this after all estimates have been judged."""
        compartments = self._compartments
        names = np.array(compartments.names, object)
        if not self._volume_in_grid.any():
            text = "No region lies in the grid. Check that the labels are in the scanner's space."
            yield Message.warning("regions", text)
        elif n_outside := np.count_nonzero(self._volume_in_grid == 0):
            text = f"{n_outside} of {len(names)} regions lie outside the grid."
            yield Message.note("regions", text)

        # Where two regions overlap, the smaller keeps the overlap. A loss of over 5% is reported.
        remaining_volume = compartments.compartment_fractions.sum(axis=0)[: self._n_regions]
        is_overlapped = remaining_volume < 0.95 * compartments.region_fractions.sum(axis=0)
        if is_overlapped.any():
            text = (
                f"Smaller regions overlap {_join_names(names[is_overlapped])}, whose unmixed "
                "values are for the part outside the overlap."
            )
            yield Message.note("regions", text)

        if unresolved := [name for name in names if name in self._unresolved_names]:
            text = f"The voxels do not determine the unmixed values of {_join_names(unresolved)}."
            yield Message.note("regions", text)


def _purity(compartments: Compartments, design: Design) -> Floats:
    """Return the fraction of the signal in each region's voxels that comes from that region."""
    n_regions = len(compartments.names)
    # All arrays are (region, compartment).
    responses = compartments.overlap[:, design.voxels] @ design.compartment_columns
    signals = np.maximum(responses * design.likely_amplitudes(), 0)
    fraction_inside = (
        compartments.region_fractions.T @ compartments.compartment_fractions
    ).toarray() / (compartments.compartment_fractions.sum(axis=0) + 1e-300)
    # A compartment that lies over 90% inside a region counts as a part of that region.
    is_part = np.where(fraction_inside > 0.9, 1, np.eye(n_regions, n_regions + 1))
    return (signals * is_part).sum(axis=1) / signals.sum(axis=1)


def _unusable_spectrum_rule(mean_spectra_fit: Fit) -> _Rule:
    """Return the rule that a region's mean spectrum must be usable, with the fit's own reasons."""
    codes = mean_spectra_fit.values.reason.ravel().tolist()
    reasons = [Reason(code).label or "no signal" for code in codes]
    return _Rule(~mean_spectra_fit.usable.ravel(), np.array(reasons, object))


def _expected_voxels(fit: Fit) -> NDArray[np.bool_]:
    """Return whether each voxel (x, y, z) should have had a value.

    That is true of the fitted voxels inside the excited volume, of any unmasked voxels that they
    enclose, and of voxels whose fit failed.
    """
    status = fit.values.status
    is_at_edge = (fit.values.reason & Reason.EDGE_OF_EXCITED_VOLUME.value) != 0
    is_inside = (status <= Status.DOUBTFUL) & ~is_at_edge
    if is_inside.size > 1:
        is_inside = binary_fill_holes(is_inside.squeeze()).reshape(is_inside.shape)
    return (is_inside & (status != Status.MASKED)) | (status == Status.FAILED)


def _join_names(names: NDArray | list[str]) -> str:
    """Return the first few names, and the number of any others, as a text."""
    text = ", ".join(names[:_MAX_LISTED_NAMES])
    if len(names) > _MAX_LISTED_NAMES:
        text += f" and {len(names) - _MAX_LISTED_NAMES} more"
    return text
