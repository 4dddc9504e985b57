"""When a region's value is to be doubted, and why."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_fill_holes

from napari_mrsi.analysis.regions.design import Design
from napari_mrsi.analysis.regions.estimates import RegionEstimates
from napari_mrsi.analysis.regions.unmixing import Measure, Unmixing
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.messages import Message
from napari_mrsi.model.regions import DETERMINED
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.verdict import LIMIT_SDS, Verdict, judge
from napari_mrsi.processing.compartments import Compartments

_PURE = 0.8
"""With less of its signal from the region itself, a mean is `mixed`."""
_MOST_AMPLIFIED = 10.0
"""An error of 1% in each voxel would then be one of 10% in the region."""
_MOST_LOST = 0.1
"""Of a region's amplitude, that the voxels leave undetermined."""
_CLEAR_SDS = 4.0
"""A denominator nearer to zero makes a ratio's distribution lopsided."""
_MIN_VOXEL_SNR = 2.8
"""A fit of a weaker signal is some 5% too high: it seeks out the noise, and stops at zero."""
_MAX_LONE = 0.1
"""Of a region. Noise helps to decide which voxels have a lone peak, so the rest are biased."""
_FEWEST_SPARE = 2.0
_THIN = 1 / 3
"""Of the slice's thickness. A region that is drawn on one slice of a 3D image fills less."""
_ALIKE = 0.7
"""Two estimates that correlate so closely are taken for each other."""


NOT_DETERMINED = {
    Verdict.UNDETERMINED: "the data do not determine it",
    Verdict.LOWER_LIMIT: "its denominator is lost in the noise",
    Verdict.UPPER_LIMIT: "it is too weak for its noise",
}


class Judged(NamedTuple):
    """Each region's cells of regions.csv. ``sound_limit`` is a limit with nothing against it."""

    value: Floats
    sd: Floats
    status: NDArray
    reason: NDArray
    value_status: NDArray
    limit: Floats
    sound_limit: Floats

    def checked_against(self, unmixed: "Judged") -> "Judged":
        """A mean that lies beyond the region's own limit shows its neighbours, and not itself."""
        beyond = np.where(unmixed.value_status == Verdict.LOWER_LIMIT.label, 1, -1)
        is_excluded = beyond * (unmixed.sound_limit - self.value) > LIMIT_SDS * self.sd
        is_excluded &= self.value_status == DETERMINED
        return self._replace(
            status=np.where(is_excluded, "doubtful", self.status),
            reason=np.where(is_excluded, "the unmixed limit rules it out", self.reason),
            value_status=np.where(is_excluded, Verdict.UNDETERMINED.label, self.value_status),
        )


class Verdicts:
    """``purity`` is the share of each region's mean signal that comes from the region itself."""

    def __init__(
        self, result: Fit, found: Compartments, design: Design | None,
        means: Fit | None, trouble: str,
    ) -> None:  # fmt: skip
        self._expected = found.overlap @ _expected(result).ravel()
        is_lone = result.values.reason & Reason.LONE_PEAK.value != 0
        self._lone = found.overlap @ (is_lone & _expected(result)).ravel()
        self._found, self._design, self._means, self._trouble = found, design, means, trouble
        self._masked = bool((result.values.status == Status.MASKED).any())
        self._count = count = len(found.names)
        self._filled = found.overlap.sum(axis=1)
        self._covered = found.own.sum(axis=0)[:count] < 0.95 * found.whole.sum(axis=0)
        matrix = found.encoding.spread.matrix
        self._thin = found.whole.max(axis=0).toarray().ravel() < _THIN * (any(matrix) > all(matrix))
        self._doubted: set[str] = set()
        self.purity = np.full(count, np.nan)
        if design is not None:
            seen = found.overlap[:, design.voxels] @ design.matrix[:, : design.count]
            signals = np.maximum(seen * design.likely_amplitudes(), 0)
            # A region within another counts as part of that one.
            within = (found.whole.T @ found.own).toarray() / (found.own.sum(axis=0) + 1e-300)
            own = np.where(within > 0.9, 1, np.eye(count, count + 1))
            self.purity = (signals * own).sum(axis=1) / signals.sum(axis=1)

    def of(
        self, method: str, measure: Measure, found: RegionEstimates,
        determined: NDArray[np.bool_] | None = None,
    ) -> Judged:  # fmt: skip
        """``determined`` is for a map with a rule of its own; any other is judged by its SD."""
        used = found.counted.sum(axis=1)
        value, sd, terms = measure.value, measure.sd, measure.terms
        verdict, limit = judge(value, sd, terms)
        if determined is not None:
            verdict, limit = np.where(determined, Verdict.OK, Verdict.UNDETERMINED), np.nan * sd
        empty = [
            (self._filled == 0, "lies outside the grid"),
            (used == 0, "no usable voxel has this map"),
            (method == "mean-spectrum" and bool(self._trouble), self._trouble),
        ]
        doubts: list[tuple[Any, Any]] = [
            (used < self._expected / 2, "most of its voxels are left out"),
            (self._lone > _MAX_LONE * self._expected, "voxels with a lone peak are left out"),
        ]
        if self._masked and found.unmixing and found.unmixing.freedom < _FEWEST_SPARE:
            doubts.append((True, "the mask leaves too few voxels to tell its purity and scatter"))
        if method == "mean-spectrum" and self._means is not None:
            values = self._means.values
            reasons = [Reason(code).label or "no signal" for code in values.reason.ravel().tolist()]
            doubts.append((~self._means.usable.ravel(), np.array(reasons, object)))
        if method == "unmixed" and found.unmixing is not None:
            own = self._of_unmixing(found.unmixing)
            apart = np.logical_or.reduce([where for where, _ in own[:2]]) & (used > 0)
            self._doubted.update(np.array(self._found.names, object)[apart])
            lost = np.diag(found.unmixing.lost)[: self._count] > _MOST_LOST
            negative = (value < 0) & ~(found.mean.value < 0)
            unexplained = negative & (verdict == Verdict.OK)
            doubts += [*own, (unexplained, "it is negative, so the labels do not suit the voxels")]
            sd = np.where(lost, np.inf, sd)
            verdict = np.where(lost | unexplained, Verdict.UNDETERMINED, verdict)
            if terms is not None and determined is None:
                too_near = (verdict == Verdict.OK) & (terms.below < _CLEAR_SDS * terms.below_sd)
                doubts.append((too_near, "its denominator is too near to zero"))
        is_sound = ~np.any(np.broadcast_arrays(*(where for where, _ in doubts)), axis=0)
        doubts += [(verdict == kind, why) for kind, why in NOT_DETERMINED.items()]
        if method != "mean-spectrum":
            doubts.append((found.voxel_snr < _MIN_VOXEL_SNR, "too weak for fits of single voxels"))
        is_limit = verdict > Verdict.UNDETERMINED
        empty.append((~np.isfinite(value) & ~is_limit, "the fit gives no value"))
        mixed = (method != "unmixed") & (self.purity < _PURE)
        status, reason = np.full(self._count, "ok", object), np.full(self._count, "", object)
        status[mixed], reason[mixed] = "mixed", "much of its signal is its neighbours'"
        for label, rules in (("doubtful", doubts), ("empty", empty)):
            for where, why in reversed(rules):
                status, reason = np.where(where, label, status), np.where(where, why, reason)
        is_empty = status == "empty"
        words = np.array([DETERMINED, *(kind.label for kind in list(Verdict)[1:])], object)
        value_status = words[np.where(is_empty, Verdict.UNDETERMINED, verdict)]
        value, sd, limit = np.where(
            is_empty, np.nan, [value, sd, np.where(is_limit, limit, np.nan)]
        )
        return Judged(
            value, sd, status, reason, value_status, limit, np.where(is_sound, limit, np.nan)
        )

    def _of_unmixing(self, unmixing: Unmixing) -> list[tuple[NDArray, NDArray | str]]:
        count, inverse = self._count, unmixing.inverse[: self._count + 1, : self._count + 1]
        sds = np.sqrt(np.diag(inverse))
        alike = np.abs(inverse / np.outer(sds, sds) - np.eye(count + 1))[:count]
        names = np.array([*self._found.names, "the unlabelled tissue"], object)
        weak = unmixing.amplification > _MOST_AMPLIFIED
        weak |= np.diag(unmixing.lost)[:count] > _MOST_LOST
        return [
            (
                weak & (alike.max(axis=1) > _ALIKE),
                "cannot be told from " + names[alike.argmax(axis=1)],
            ),
            (weak, "too small to be told from its neighbours"),
            (self._found.cut_short, "its image covers only part of the slice's thickness"),
            (self._thin, "fills little of the slice's thickness"),
            (np.full(count, unmixing.freedom < _FEWEST_SPARE), "too few voxels to check the model"),
        ]

    def messages(self) -> Iterator[Message]:
        names = np.array(self._found.names, object)
        if not self._filled.any():
            text = "No region lies in the grid. Check that the labels are in the scanner's space."
            yield Message.warning("regions", text)
        elif outside := np.count_nonzero(self._filled == 0):
            yield Message.note(
                "regions", f"{outside} of {len(names)} regions lie outside the grid."
            )
        if self._covered.any():
            covered = _listed(names[self._covered])
            text = f"Smaller regions overlap {covered}, whose unmixed values are of what is left."
            yield Message.note("regions", text)
        if doubted := [name for name in names if name in self._doubted]:
            text = f"The voxels do not determine the unmixed values of {_listed(doubted)}."
            yield Message.note("regions", text)


def _expected(result: Fit) -> NDArray[np.bool_]:
    """The voxels that should have a value: not those that are masked, or around what is excited."""
    status, reason = result.values.status, result.values.reason
    inside = (status <= Status.DOUBTFUL) & (reason & Reason.EDGE_OF_EXCITED_VOLUME.value == 0)
    enclosed = (
        binary_fill_holes(inside.squeeze()).reshape(inside.shape) if inside.size > 1 else inside
    )
    return (enclosed & (status != Status.MASKED)) | (status == Status.FAILED)


def _listed(names: NDArray | list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5} more" * (len(names) > 5)
