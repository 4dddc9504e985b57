"""A minor metabolite's own value: what the fit would give without that one prior.

A prior of precision w on m = rowᵀp is a rank-one term of the curvature. With c = C·row and
s = rowᵀc, lifting it moves p by c·w·m / (1 - w·s), and adds c·cᵀ·w / (1 - w·s) to C. Only the
signal's own amplitude takes this up: its neighbours keep what the prior gave them.
"""

import numpy as np

from napari_mrsi.fitters.quest.evidence import Constraints
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats


def lift_priors(out: Solution, rules: Constraints, chosen: list[int]) -> tuple[Floats, Floats]:
    """What is added to each amplitude and to its variance, (n, L), for the chosen priors."""
    count, lines = rules.anchors.shape[1], rules.line[chosen]
    amplitude, weights = out.p[:, :count], out.weights[:, chosen]
    covariance = np.nan_to_num(out.covariance[:, :count, :count])
    rows = rules.rows[chosen]

    def lifted(covariance: Floats) -> tuple[Floats, Floats]:
        carried = rows @ covariance
        own = carried[:, np.arange(len(lines)), lines]
        return own, weights / np.maximum(1 - weights * np.vecdot(carried, rows), 1e-6)

    moves, variances = np.zeros((2, *amplitude.shape))
    own, gain = lifted(covariance)
    variances[:, lines] = gain * own**2
    # Signals that are absent cannot give way by turning negative.
    absent = covariance * (amplitude <= 0)[:, None]
    among = absent * (amplitude <= 0)[..., None] + np.eye(count) * (amplitude > 0)[:, None]
    among += 1e-9 * np.eye(count) * (among + 1e-100)
    own, gain = lifted(covariance - absent @ np.linalg.solve(among, absent.mT))
    moves[:, lines] = np.maximum(
        own * gain * (amplitude @ rows.T - out.targets[:, chosen]), -amplitude[:, lines]
    )
    return moves, variances
