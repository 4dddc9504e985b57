"""The soft constraints, and their strengths as the data choose them.

The noise, the background's stiffness and the spread of each group of constraints move towards the
values of greatest evidence (MacKay, Neural Comput 1992;4:415), and the heavy-tailed priors on
amplitudes are reweighted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel


class Constraints(NamedTuple):
    """Bounds on the P parameters, G groups of them under soft constraints, and R ratio priors.

    Attributes
    ----------
    group, expected
        (P,): each parameter's group, or -1, and the value that it is drawn to.
    most_sd, usual_sd, first_sd, prior_freedom
        (G,): a group's largest spread, the one that it is expected to have, and its first; and how
        many well-determined parameters that expectation counts for.
    line, anchors, centre, scale, freedom
        As in `RatioPrior`; ``anchors`` is (R, L).
    model_error
        (L,): the model's relative error for each line, or 0 for one that does not count. The
        variance is taken to be at least the energy of the lines' sum, each line times this.
    settled, most_rounds
        The expected fall of χ² below which the fit ends, and how often strengths may be revised.
    rows
        (R, L): the sum of amplitudes that each prior acts on.
    """

    lower: Floats
    upper: Floats
    group: NDArray[np.intp]
    expected: Floats
    most_sd: Floats
    usual_sd: Floats
    first_sd: Floats
    prior_freedom: Floats
    line: NDArray[np.intp]
    anchors: Floats
    centre: Floats
    scale: Floats
    freedom: Floats
    rows: Floats
    model_error: Floats
    settled: float
    most_rounds: int


class Background(NamedTuple):
    """Orthonormal shapes (B, 2K), and the penalty on each one's square at unit stiffness."""

    shapes: Floats
    roughness: Floats


class Strengths(NamedTuple):
    """``levels`` holds the noise's variance and the background's stiffness."""

    levels: Floats
    group_sd: Floats
    weights: Floats
    targets: Floats


@kernel
def absorbed(background: Background, strengths: Strengths) -> Floats:
    """The share of a residual of each shape that the background takes up."""
    return 1 / (1 + strengths.levels[0] * strengths.levels[1] * background.roughness)


@kernel
def _weigh_priors(p: Floats, covariance: Floats, rules: Constraints, strengths: Strengths) -> float:
    """Reweight the ratio priors; returns the parameters that they held."""
    lines, weights, held = rules.anchors.shape[1], strengths.weights, 0.0
    for r in range(len(rules.line)):
        line, anchor, doubt = rules.line[r], 0.0, 0.0
        for i in range(lines):
            if rules.anchors[r, i]:
                anchor += p[i]
                for j in range(lines):
                    doubt += rules.anchors[r, j] * covariance[i, j]
        held += min(weights[r] * covariance[line, line], 1.0)
        spread = rules.freedom[r] * rules.scale[r] ** 2 * (anchor**2 + abs(doubt))
        miss = p[line] - rules.centre[r] * anchor
        weights[r] = (rules.freedom[r] + 1) / (spread + miss**2)
        strengths.targets[r] = np.dot(rules.rows[r], p[:lines]) - miss
    return held


@kernel
def reweigh(
    squares: float, along: Floats, projections: Floats, p: Floats, covariance: Floats,
    background: Background, rules: Constraints, strengths: Strengths, values: float,
    least_variance: float,
) -> float:  # fmt: skip
    """One round towards the strengths of greatest evidence; returns the parameters spent."""
    size, levels = len(p), strengths.levels
    spent = size - _weigh_priors(p, covariance, rules, strengths)
    for g in range(len(strengths.group_sd)):
        variance, determined, moved = strengths.group_sd[g] ** 2, 0.0, 0.0
        for i in range(size):
            if rules.group[i] == g:
                determined += 1 - covariance[i, i] / variance
                spent -= covariance[i, i] / variance
                moved += (p[i] - rules.expected[i]) ** 2
        moved += rules.prior_freedom[g] * rules.usual_sd[g] ** 2
        spread = np.sqrt(moved / (max(determined, 0.0) + rules.prior_freedom[g]))
        strengths.group_sd[g] = min(spread, rules.most_sd[g])

    carried, shares = np.dot(projections, covariance), absorbed(background, strengths)
    determined, penalty = 0.0, 0.0
    for b in range(len(projections)):
        share, shared = shares[b], 0.0
        for j in range(size):
            shared += carried[b, j] * projections[b, j]
        own = share - share * (1 - share) * shared / levels[0]
        spent += own
        squares -= share * (2 - share) * along[b] ** 2
        if background.roughness[b]:
            determined += own
            penalty += background.roughness[b] * (share * along[b]) ** 2
    levels[0] = max(squares / max(values - spent, 0.2 * values), least_variance)
    levels[1] = (max(determined, 0.0) + 0.1) / (penalty + 0.01 * levels[0])  # kept finite
    return spent
