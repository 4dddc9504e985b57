"""Empirical Bayes for the ties on shifts and widths (Efron and Morris, JASA 1975;70:311).

In units of the preset's SD, a tie in voxel v is z_v ~ N(μ, τ²), and the subject's μ ~ N(0, s²). The
fit of the aligned mean gives μ roughly. The voxels that show the line clearly then refine it by
Newton's method on the evidence, and give τ by MacKay's rule. Each voxel is fitted under
N(μ, τ² + Var μ). These fits are by AMARES, so that all fitters get the same priors.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FREQUENCY, LearnedPrior, LineModel
from napari_mrsi.quantitation.choice import CLEAR_SDS

_SUBJECTS, _SUBJECTS_T2 = 1.0, 4.0
"""s. The second is for the widths on which ratios rest, where each molecule has its own T2: real
ATP is up to 35 Hz wider than usual. Lines that are hardly seen would only fit noise with it."""
_SKEW, _TOGETHER = 2.0, 0.75
"""The mean of μ for such lines that are already the wider, since they have far more room to widen;
and their correlation, since they are measured from one line and are often of one molecule."""
_BLUR = 0.7
"""The error of the mean's μ: its lines are blurred by the differences between voxels."""
_CLEAR_SNR = 10.0
"""By a matched filter. A weaker line is fitted too narrow: it settles on the noise near it."""
_PRESET_COUNTS_FOR = 4.0
"""The preset's spread weighs as much as this many voxels that determine a tie well."""
_ROUNDS = 2


def learn_ties(
    model: LineModel, mean: Block, voxels: Block, key: NDArray[np.bool_]
) -> tuple[LearnedPrior, ...]:
    """From aligned voxels and their mean; ``key`` marks the default ratios' metabolites."""
    if not model.ties:
        return ()
    rows, kinds, presets = map(list, zip(*model.ties, strict=True))
    lines = model.index[kinds] == model.soft_rows[rows].argmax(axis=1)[:, None]
    own_t2 = np.not_equal(kinds, FREQUENCY) & (not model.sampling.profile.shared_widths)
    subjects = np.where(own_t2 & (lines @ (key @ model.members) > 0), _SUBJECTS_T2, _SUBJECTS)
    unit = model.lines(mean.start[0])
    unit[AMPLITUDE] = 1.0
    gram = ((signals := model.signals(unit)).conj() @ signals.T).real

    def fit(block: Block, centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """In units of ``sd``, each tie less its centre and the share that data determine."""
        # By the starting amplitudes, since the fitted ones would select by the fitted widths.
        amplitudes = model.lines(block.start)[:, None, AMPLITUDE] * lines
        energy = np.vecdot(amplitudes @ gram, amplitudes)
        clear = energy > (_CLEAR_SNR * block.noise_sd[:, None]) ** 2
        few, taught = clear.any(axis=1), model.taught(_priors(model, centre, sd))
        block = Block(block.fids[few], block.noise_sd[few], block.start[few])
        found = Amares(taught, AmaresOptions(max_iterations=40)).fit(block)
        clear = clear[few] & np.isfinite(found.theta.sum(axis=1, keepdims=True))
        slopes = taught.soft_rows[rows]
        known = np.eye(len(rows)) - slopes @ np.nan_to_num(found.covariance) @ slopes.T
        pull = np.nan_to_num(found.theta) @ slopes.T - taught.soft_targets[rows]
        return pull * clear, known * clear[:, None] * clear[..., None]

    wider = (subjects == _SUBJECTS_T2) & [prior.preset > 0 for prior in presets]
    usual, among = _SKEW * wider, np.diag(subjects**2)
    among += _TOGETHER * _SUBJECTS_T2**2 * (np.outer(wider, wider) ^ np.diag(wider))
    centre, doubt, spread = usual, among, np.ones(len(rows))
    untaught = usual, np.sqrt(1 + subjects**2)
    # A voxel must not confirm its own prior, so on average each is left out.
    others = 1 - 1 / len(voxels.fids)
    for stage in range(1 + _ROUNDS if others else 0):
        sd = np.sqrt(spread**2 + np.diag(doubt))
        pull, known = fit(voxels if stage else mean, centre, sd)
        score, information = others * pull.sum(axis=0), others * known.sum(axis=0)
        if not stage:  # the mean differs from μ by its blur, not by the SD that it was fitted under
            gain = np.linalg.inv(np.eye(len(rows)) - information * (1 - _BLUR**2 / sd**2))
            score, information = gain @ score, gain @ information
        precision, units = np.linalg.inv(among), np.outer(sd, sd)
        doubt = np.linalg.inv(information / units + precision)
        step = doubt @ (score / sd - precision @ (centre - usual))
        centre = centre + step
        if not stage:
            usual, among = centre, doubt
            continue
        squares = ((pull - known @ (step / sd)) ** 2).sum(axis=0) * sd**2 + _PRESET_COUNTS_FOR
        determined = np.abs(np.diag(information)) + _PRESET_COUNTS_FOR
        # The sample is of the strongest voxels, which are more alike than the rest.
        spread = np.clip(np.sqrt(squares / determined), 1, CLEAR_SDS)
    taught = centre, np.sqrt(spread**2 + np.abs(np.diag(doubt)))
    # A line that lies clearly beyond what subjects do has taken up something else, such as fat.
    astray = lines @ ((np.abs(centre - untaught[0]) > CLEAR_SDS * subjects) @ lines)
    return _priors(model, *np.where(astray, untaught, taught))


def _priors(model: LineModel, centres: Floats, sds: Floats) -> tuple[LearnedPrior, ...]:
    return tuple(
        prior._replace(centre=prior.preset + centre * prior.preset_sd, sd=sd * prior.preset_sd)
        for (_, _, prior), centre, sd in zip(
            model.ties, centres.tolist(), sds.tolist(), strict=True
        )
    )
