"""When a voxel is empty, and when its numbers are doubted. docs/uncertainty.md gives the rules."""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, DAMPING, FREQUENCY, GAUSS, LineModel
from napari_mrsi.model.status import Reason
from napari_mrsi.model.verdict import MAX_SD_PERCENT
from napari_mrsi.model.widths import full_width_hz
from napari_mrsi.quantitation.choice import CLEAR_CHI2, CLEAR_SDS
from napari_mrsi.quantitation.residuals import Residual

MOST_UNWANTED = 25.0
"""Beyond this many times the energy of the ratios' signals, a 20% error in the model of the rest,
such as fat, outweighs them."""
_MOST_MISFIT = 0.05
"""Of the signal's energy. Real lineshapes alone leave less."""
_MOST_OVER_KEY = 4.0
"""The signal counts up to this many times the energy of the metabolites that ratios rest on, so
that fat which a prior's line has taken up cannot make the misfit look small."""
_MOST_WIDTHS_MOVED = 6.0
"""A line with no bounds that has moved further has taken another peak."""


class StatusRules:
    """``sides`` (ratio, 2, M) are those of the default ratios. ``sizes`` is the norm of each
    metabolite's FID at unit amplitude, and ``fitted`` whether it lies in the fitted ranges."""

    def __init__(
        self, model: LineModel, sides: NDArray[np.bool_], sizes: Floats, fitted: NDArray[np.bool_]
    ) -> None:
        self.model, self._sizes, self._fitted = model, sizes, fitted
        self._sides = (sides & fitted).reshape(-1, len(fitted)).astype(float)
        self._key = self._sides.any(axis=0) | (np.arange(len(fitted)) == model.reference)
        shared = self._sides @ self._sides.T
        pairs = (shared == 0) & (np.outer(np.diag(shared), np.diag(shared)) > 0)
        ratio = np.arange(len(shared)) // 2
        # A default ratio that is determined shows that its signals are there. Any other pair of
        # those signals must be twice as precise.
        is_default = ratio[:, None] == ratio
        self._vaguest = pairs * MAX_SD_PERCENT / 100 / np.where(is_default, 1, 2)
        self.has_pairs = bool(pairs.any())
        start = model.lines(model.start)
        # In a Voigt line either width may vanish, and an amplitude of zero is an answer.
        voigt = GAUSS in model.kind and DAMPING in model.kind
        self._watch_lower = ~np.isin(model.kind, (DAMPING, GAUSS) if voigt else ())
        self._watch_lower &= (model.kind != AMPLITUDE) | (model.lower != 0)
        own = model.matrix.any(axis=0) & (model.metabolite != BASELINE)[:, None]
        self._drives = model.members @ own > 0
        # A shift with no bounds should still stay within some widths of where it started.
        widths = full_width_hz(start[DAMPING], start[GAUSS]) + 2 / np.ptp(model.times_s)
        widest = (model.matrix[FREQUENCY].astype(bool) * widths[:, None]).max(axis=0)
        roams = (widest > 0) & np.isinf(model.upper - model.lower) & own.any(axis=0)
        self._reach = np.where(roams, _MOST_WIDTHS_MOVED * widest, np.inf)
        self._held = ~model.soft_rows[:, ~own.any(axis=0)].any(axis=1)

    def reasons(
        self, found: Estimates, amplitude: Floats, covariance: Floats, left: Residual
    ) -> NDArray[np.uint16]:
        model, fitted = self.model, self._fitted
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        # Whether a line is there at all does not depend on how well its area is known.
        clear = (np.abs(amplitude) * self._sizes > CLEAR_SDS * left.noise_sd[:, None]) & fitted
        pressed = (found.theta <= model.lower) & self._watch_lower | (found.theta >= model.upper)
        energy = ((amplitude * self._sizes)[:, self._key] ** 2).sum(axis=1)
        most = _MOST_OVER_KEY * energy if self._key.sum() > 1 else np.inf
        # Far from the soft priors, one peak has often taken another's place, or fat a peak's.
        strain = (found.theta @ model.soft_rows.T - model.soft_targets)[:, self._held] ** 2
        strayed = np.abs(found.theta - model.start) > self._reach
        lacks_pair = self.has_pairs & ~self._pair_is_there(amplitude, covariance)
        flags = {
            Reason.AT_A_BOUND: (pressed & (clear @ self._drives)).any(axis=1),
            Reason.POOR_RESIDUAL: left.misfit > _MOST_MISFIT * np.minimum(left.signal, most),
            Reason.WEAK_REFERENCE: ~clear[:, model.reference] & fitted[model.reference],
            Reason.ILL_DETERMINED: (np.isinf(sd) & fitted).any(axis=1) | lacks_pair,
            Reason.UNUSUAL_LINES: (strain.sum(axis=1) > strain.shape[1] + CLEAR_CHI2)
            | (strayed & (clear @ self._drives)).any(axis=1),
            Reason.NOT_CONVERGED: ~found.converged,
            Reason.STRONG_BASELINE: self._baseline_dominates(found.theta)
            | self.has_pairs & (left.signal > MOST_UNWANTED * energy),
            Reason.LONE_PEAK: lacks_pair & self._is_lone_reference(amplitude, covariance),
        }
        return np.sum([flag.value * where for flag, where in flags.items()], 0, np.uint16)

    def _pair_is_there(self, amplitude: Floats, covariance: Floats) -> NDArray[np.bool_]:
        """Whether two of the ratios' signals are measured. A tissue may well lack the others."""
        covariance = np.nan_to_num(covariance, posinf=1e100)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        there = np.zeros(len(amplitude), bool)
        # The terms of a sum can also be evidence one by one, as the three resonances of ATP are.
        for weights in (np.ones(amplitude.shape), 1 / (variance + 1e-300)):
            sides = self._sides * weights[:, None]
            value = sides @ amplitude[..., None]
            sides = sides / np.where(value > 0, value, np.nan)
            relative = sides @ covariance @ sides.mT
            own = np.diagonal(relative, axis1=1, axis2=2)
            of_ratios = own[:, None] + own[..., None] - 2 * relative
            # An error that both share cancels in their ratio, but then neither is sure to be there.
            of_ratios = np.maximum(of_ratios, np.maximum(own[:, None], own[..., None]) / 2)
            there |= (of_ratios < self._vaguest**2).any(axis=(1, 2))
        return there

    def _is_lone_reference(self, amplitude: Floats, covariance: Floats) -> NDArray[np.bool_]:
        """Whether a ¹H voxel has a strong NAA and nothing else. No tissue has, but fat that is
        taken for NAA does."""
        reference, sizes = self.model.reference, self._sizes
        others = self._key & (np.arange(len(sizes)) != reference)
        variance = np.diagonal(covariance, axis1=1, axis2=2)
        energy = np.sum(((amplitude**2 + variance) * sizes**2)[:, others], axis=1)
        is_lone = (amplitude[:, reference] * sizes[reference]) ** 2 > MOST_UNWANTED * energy
        return is_lone & self.model.sampling.profile.water_and_fat

    def _baseline_dominates(self, theta: Floats) -> NDArray[np.bool_]:
        """Whether a baseline peak, which is only a rough model, outweighs all the metabolites."""
        model = self.model
        nuisance = model.is_baseline_peak
        if not nuisance.any():
            return np.zeros(len(theta), bool)
        lines = model.lines(theta)
        decay = np.pi * full_width_hz(lines[:, DAMPING], lines[:, GAUSS]) + 1
        energy = lines[:, AMPLITUDE] ** 2 * np.exp(-2 * decay * model.delay_s) / decay
        return energy[:, nuisance].max(axis=1) > energy[:, ~nuisance].sum(axis=1)
