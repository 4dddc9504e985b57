"""Starting values: shapes from the fit of the aligned mean, amplitudes from each voxel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.interface import Block, Estimates, Fitter
from napari_mrsi.fitters.ranges import within
from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.curves import reshaped
from napari_mrsi.model.lines import AMPLITUDE, BASELINE, DAMPING, FREQUENCY, GAUSS, PHASE, LineModel
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.processing.noise import energy_of
from napari_mrsi.quantitation.choice import Score, beyond_chance
from napari_mrsi.quantitation.pattern import Pattern, rotations

_ONE_TRY_CHI2 = beyond_chance()
"""What a peak must gain to start elsewhere, or to count as present in the mean."""


class Starter:
    """Gives each aligned voxel the shapes of ``theta`` and amplitudes of its own."""

    def __init__(self, pattern: Pattern, theta: Floats) -> None:
        self.pattern, self.theta = pattern, theta
        model = pattern.model
        self._amplitudes = model.kind == AMPLITUDE
        signals = _unit_signals(pattern, theta)
        shapes = model.matrix[AMPLITUDE][:, self._amplitudes].T @ signals
        self._fixed = model.offset[AMPLITUDE] @ signals
        self._sizes = np.sqrt(energy_of(shapes)) + 1e-150
        shapes /= self._sizes[:, None]
        # The ridge keeps overlapping lines from starting far apart, with opposite signs.
        gram = (shapes.conj() @ shapes.T).real + 1e-3 * np.eye(len(shapes))
        self._solver = np.linalg.solve(gram, shapes.conj()).T
        self._shapes = shapes
        self._mobile_peaks = list(_mobile_peaks(pattern, theta, shapes))

    def starts(self, fids: NDArray, noise_sd: Floats) -> Floats:
        model = self.pattern.model
        head = self.pattern.head(fids) - self._fixed
        sizes = (head @ self._solver).real
        starts = np.tile(self.theta, (len(fids), 1))
        for peak in self._mobile_peaks:
            others = np.maximum(sizes, 0)
            others[:, peak.shape] = 0
            found = np.maximum(((head - others @ self._shapes) @ peak.trials).real, 0)
            gain = (found / noise_sd[:, None]) ** 2 - peak.costs
            best = gain.argmax(axis=1)
            moves = gain.max(axis=1) > gain[:, np.abs(peak.moves_hz).argmin()] + _ONE_TRY_CHI2
            starts[moves, peak.parameter] += peak.moves_hz[best[moves]]
            sizes[moves, peak.shape] = found[moves, best[moves]]
        # A line that starts at zero has no derivative by its shift or width.
        least = 0.02 * np.abs(sizes).max(axis=1, keepdims=True, initial=0)
        sizes = np.where(model.lower[self._amplitudes] >= 0, np.maximum(sizes, least), sizes)
        starts[:, self._amplitudes] = sizes / self._sizes
        return np.clip(starts, model.lower, model.upper)


class _MobilePeak(NamedTuple):
    """A peak that may lie further from its start than a fit would find it, such as Pi.

    ``trials`` (time, move) are its conjugated shape at each move, and ``costs`` its soft prior's.
    """

    parameter: int
    shape: int
    moves_hz: Floats
    trials: NDArray
    costs: Floats


def _mobile_peaks(pattern: Pattern, theta: Floats, shapes: NDArray) -> Iterator[_MobilePeak]:
    model = pattern.model
    amplitudes = np.flatnonzero(model.kind == AMPLITUDE).tolist()
    stiffness = np.linalg.norm(model.soft_rows, axis=0)
    for i in np.flatnonzero((model.kind == FREQUENCY) & (stiffness > 0)):
        lines = model.index[FREQUENCY] == i
        owners = set(model.index[AMPLITUDE, lines].tolist())
        loose = stiffness[i] * pattern.width_hz < 2 and (model.metabolite[lines] != BASELINE).all()
        if not loose or len(owners) != 1 or (owner := owners.pop()) < 0:
            continue
        reach = np.sqrt(_ONE_TRY_CHI2) / stiffness[i]
        span = np.clip([model.lower[i], model.upper[i]] - theta[i], -reach, reach)
        moves, shape = pattern.offsets(*span), amplitudes.index(owner)
        trials = shapes[shape] * rotations(moves, np.zeros(len(moves)), pattern.times_s)
        moved = theta + moves[:, None] * (np.arange(len(theta)) == i)
        yield _MobilePeak(int(i), shape, moves, trials.conj().T, soft_cost(model, moved))


def _unit_signals(pattern: Pattern, theta: Floats) -> NDArray:
    model, count = pattern.model, len(pattern.times_s)
    lines = model.lines(theta)
    lines[AMPLITUDE] = 1.0
    return pattern.head(model.signals(lines, count))


def widened(model: LineModel, factor: float) -> Floats:
    """The model's start with wider or narrower lines."""
    factors = np.select([model.kind == DAMPING, model.kind == GAUSS], [factor, factor**2], 1.0)
    return np.clip(model.start * factors, model.lower, model.upper)


def fit_of_mean(
    fitter: Fitter, pattern: Pattern, mean: NDArray, noise_sd: float, water: NDArray | None
) -> Floats:
    """The parameters from which every voxel starts: the best of several fits of the mean."""
    model = fitter.model
    shapes = [widened(model, factor) for factor in (1.0, 2.5)]
    if np.count_nonzero(model.kind == PHASE) > 1:
        shapes += [_own_phases(pattern, theta, mean) for theta in shapes]
    starts = np.vstack(
        [Starter(pattern, theta).starts(mean[None], np.array([noise_sd])) for theta in shapes]
    )
    each = (len(starts), 1)
    waters = None if water is None else np.tile(water, each)
    block = Block(np.tile(mean, each), np.full(len(starts), noise_sd), starts, waters)
    found = fitter.fit(block)
    score = score_of(fitter, found, *explain(model, block.fids, found), block.noise_sd)
    # All these fits have the same model, so its misfit favours none of them.
    score = score._replace(misfit=np.zeros(len(starts)))
    scores = [score.take(slice(n, n + 1)) for n in range(len(starts))]
    lowest = min(scores, key=lambda score: np.nan_to_num(score.chi2[0], nan=np.inf))
    if not np.isfinite(lowest.chi2[0]):
        return model.start
    # Two peaks that change places fit just as well, so among equal fits the least moved wins.
    moved = np.abs(found.theta - model.start)[:, model.kind == FREQUENCY].sum(axis=1)
    is_worse = [lowest.beats(score, len(scores)) or np.isnan(score.chi2[0]) for score in scores]
    best = int(np.where(is_worse, np.inf, moved).argmin())
    # What the mean hardly contains says nothing about where its lines are.
    theta, slope = found.theta[best], model.matrix[AMPLITUDE]
    variance = np.einsum("lp,pq,lq->l", slope, found.covariance[best], slope)
    seen = model.lines(theta)[AMPLITUDE] ** 2 > _ONE_TRY_CHI2 * variance
    return np.where(model.matrix[:, seen].any(axis=(0, 1)), theta, model.start)


def _own_phases(pattern: Pattern, theta: Floats, fid: NDArray) -> Floats:
    """``theta`` with each free phase turned to where its lines are found in the FID."""
    model = pattern.model
    phases = np.flatnonzero(model.kind == PHASE)
    groups = (model.index[PHASE] == phases[:, None]) * model.lines(theta)[AMPLITUDE]
    shapes = groups @ _unit_signals(pattern, theta)
    turned = theta.copy()
    turned[phases] += np.angle(np.linalg.lstsq(shapes.T, pattern.head(fid[None])[0])[0])
    return np.clip(turned, model.lower, model.upper)


def explain(model: LineModel, fids: NDArray, found: Estimates) -> tuple[NDArray, NDArray]:
    """The metabolites' fitted signal, and the residual after the baseline too."""
    if found.signal is not None and found.background is not None:
        return found.signal.copy(), fids - found.signal - found.background
    lines = model.lines(found.theta)

    def total(chosen: NDArray[np.bool_]) -> NDArray:
        templates = part_of(model.templates, chosen)
        summed = sum_lines(lines[..., chosen], model.times_s, templates)
        return reshaped(summed, model.sampling.dwell_s, found.lineshape, found.time_shift_s)

    nuisance = model.metabolite == BASELINE
    fits = total(~nuisance)
    residuals = fids - fits
    if nuisance.any():
        residuals -= total(nuisance)
    if found.background is not None:
        residuals -= found.background
    return fits, residuals


def score_of(
    fitter: Fitter, estimates: Estimates, fits: NDArray, residuals: NDArray, noise_sd: Floats
) -> Score:
    """Return a fit's score within the ranges that its fitter fits."""
    model = fitter.model
    if fitter.ranges_ppm:
        ppm = model.sampling.to_ppm(fft.fftfreq(residuals.shape[1], model.sampling.dwell_s))
        residuals = fft.ifft(fft.fft(residuals) * within(ppm, fitter.ranges_ppm))
    return Score.of_fit(fits, residuals, noise_sd, penalty(model, estimates))


def fitted_phases(model: LineModel, lines: Floats) -> Floats:
    """Return how far each voxel's lines are turned from the model's. Strong ones count most."""
    turns = np.exp(1j * (lines[:, PHASE] - model.lines(model.start)[PHASE]))
    return np.angle((lines[:, AMPLITUDE] ** 2 * turns) @ (model.metabolite != BASELINE))


def penalty(model: LineModel, estimates: Estimates) -> Floats:
    """Return what is added to a fit's χ²: its soft priors', and Akaike's for a fitter that chooses
    its own stiffness."""
    spent = 0.0 if estimates.spent is None else estimates.spent
    return soft_cost(model, estimates.theta) + 2 * spent


def soft_cost(model: LineModel, theta: Floats) -> Floats:
    return ((theta @ model.soft_rows.T - model.soft_targets) ** 2).sum(axis=-1)
