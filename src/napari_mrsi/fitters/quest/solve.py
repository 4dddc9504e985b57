"""Levenberg-Marquardt over a block of voxels, with the constraints' strengths from the data.

The background is linear, and is eliminated in its own eigenbasis. Whenever the fit has nearly
settled, the strengths are revised (`evidence`). The first such round is that of a fit without the
priors on minor signals.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.evidence import Background, Constraints, Strengths, absorbed, reweigh
from napari_mrsi.fitters.quest.jacobian import Signals, State
from napari_mrsi.model.arrays import Floats
from napari_mrsi.runtime.jit import kernel

_NEAR = 10.0
"""The expected fall of χ² below which strengths are revised."""
_STEERS, _HOLDS = 0.3, 0.1
"""The Jacobian steers until a family's signal has changed by the first share, and by its noise. It
holds for the covariance within the second."""
_COARSE = 1e4
"""Where overlap makes a variance so many times larger, products need double precision, and
every step a Jacobian of its own."""
_MIN_VARIANCE, _MIN_VARIANCE_OVER_POWER = 0.05, 1e-7
"""Over the given noise's, and over the spectrum's mean power: simulated data may have no noise."""
_FEWEST_ROUNDS, _MOST_STEPS = 3, 100


class Solution(NamedTuple):
    """For n voxels, in units of each one's given noise.

    Attributes
    ----------
    p
        (n, P): starting values on the way in.
    residual
        (n, 2K): what neither the signals nor the background explain.
    weights, targets
        (n, R): each ratio prior's precision in the end, and the value that it drew its row to.
    variance, stiffness, spent, steps
        (n,): the noise's or the model's error's, whichever is larger; the background's stiffness;
        the effective number of parameters; and the Jacobians that were taken.
    shapes
        (n, T): the given lineshapes.
    """

    p: Floats
    covariance: Floats
    residual: Floats
    weights: Floats
    targets: Floats
    variance: Floats
    stiffness: Floats
    spent: Floats
    steps: NDArray[np.intp]
    converged: NDArray[np.bool_]
    shapes: NDArray

    @classmethod
    def starting_at(cls, p: Floats, n_bins: int, weights: Floats, shapes: NDArray) -> "Solution":
        count, size = p.shape
        return cls(
            p.copy(), np.empty((count, size, size)), np.empty((count, 2 * n_bins)),
            weights, np.zeros(weights.shape), np.empty(count), np.empty(count), np.zeros(count),
            np.zeros(count, np.intp), np.zeros(count, np.bool_), shapes,
        )  # fmt: skip


class _Curvature(NamedTuple):
    """The Jacobian's products with itself (P, P), and with the background's shapes (B, P)."""

    products: Floats
    projections: Floats


@kernel
def _fill_curvature(
    slopes: NDArray[np.float32], linear: Floats, single: NDArray[np.float32], precise: bool,
    out: _Curvature,
) -> None:  # fmt: skip
    """``linear`` holds the background's shapes and then the fixed ones, and so does ``single``."""
    size, count = slopes.shape[1], len(out.projections)
    if precise:
        double = slopes.astype(np.float64)
        own, mixed = np.dot(double.T, double), np.dot(linear, double)
    else:
        own = np.dot(slopes.T, slopes).astype(np.float64)
        mixed = np.dot(single, slopes).astype(np.float64)
    for i in range(size):
        for j in range(size):
            out.products[i, j] = own[i, j]
    for b in range(len(linear)):
        for j in range(size):
            if b < count:
                out.projections[b, j] = mixed[b, j]
            else:
                out.products[size + b - count, j] = out.products[j, size + b - count] = mixed[b, j]


@kernel
def _fill_hessian(
    curvature: _Curvature, background: Background, rules: Constraints, strengths: Strengths,
    hessian: Floats,
) -> None:  # fmt: skip
    size, precision = len(hessian), 1 / strengths.levels[0]
    projections, shares = curvature.projections, absorbed(background, strengths)
    taken = np.empty(projections.shape)
    for b in range(len(projections)):
        for j in range(size):
            taken[b, j] = shares[b] * projections[b, j]
    np.dot(projections.T, taken, hessian)
    for i in range(size):
        for j in range(size):
            hessian[i, j] = (curvature.products[i, j] - hessian[i, j]) * precision
        if rules.group[i] >= 0:
            hessian[i, i] += 1 / strengths.group_sd[rules.group[i]] ** 2
    for r in range(len(rules.line)):
        row = rules.rows[r]
        for i in range(len(row)):
            if row[i]:
                for j in range(len(row)):
                    hessian[i, j] += strengths.weights[r] * row[i] * row[j]


@kernel
def _cost(
    residual: Floats, along: Floats, p: Floats, background: Background, rules: Constraints,
    strengths: Strengths,
) -> float:  # fmt: skip
    """χ², from the residual and its products with the background's shapes."""
    cost = np.dot(residual, residual) - np.dot(along, along * absorbed(background, strengths))
    cost /= strengths.levels[0]
    for i in range(len(p)):
        if rules.group[i] >= 0:
            cost += ((p[i] - rules.expected[i]) / strengths.group_sd[rules.group[i]]) ** 2
    misses = np.dot(rules.rows, p[: rules.rows.shape[1]]) - strengths.targets
    return cost + np.dot(misses, misses * strengths.weights)


@kernel
def _fill_gradient(
    signals: Signals, state: State, residual: Floats, along: Floats, p: Floats,
    background: Background, rules: Constraints, strengths: Strengths, gradient: Floats,
) -> None:  # fmt: skip
    left = residual - np.dot(along * absorbed(background, strengths), background.shapes)
    jacobian.fill_gradient(signals, p, state, left.view(np.complex128), gradient)
    first = len(p) - len(signals.fixed)
    by_fixed, lines = np.dot(signals.fixed, left), rules.rows.shape[1]
    pulls = np.dot(
        (np.dot(rules.rows, p[:lines]) - strengths.targets) * strengths.weights, rules.rows
    )
    for i in range(len(p)):
        gradient[i] = (gradient[i] if i < first else by_fixed[i - first]) / strengths.levels[0]
        if rules.group[i] >= 0:
            gradient[i] -= (p[i] - rules.expected[i]) / strengths.group_sd[rules.group[i]] ** 2
        if i < lines:
            gradient[i] -= pulls[i]


@kernel
def _has_changed(state: State, before: NDArray, share: float, variance: float) -> bool:
    """Whether a family's signal is now far from what it was; if so ``before`` becomes it."""
    size, changed = len(state.total), False
    shape = state.envelope * state.smooth * state.turns[len(state.turns) // 2]
    now = np.empty(before.shape, np.complex128)
    for f in range(len(before)):
        energy = moved = 0.0
        for n in range(size):
            now[f, n] = value = state.families[f, n] * shape[n]
            miss = value - before[f, n]
            energy += value.real**2 + value.imag**2
            moved += miss.real**2 + miss.imag**2
        changed |= not moved < share**2 * (energy + 300 * variance / size)
    if changed:
        for f in range(len(before)):
            for n in range(size):
                before[f, n] = now[f, n]
    return changed


@kernel
def _is_coarse(curvature: _Curvature, covariance: Floats, variance: float) -> bool:
    for i in range(len(covariance)):
        if not 0 <= curvature.products[i, i] * covariance[i, i] < _COARSE * variance:
            return True
    return False


@kernel
def _model_variance(curvature: _Curvature, p: Floats, rules: Constraints) -> float:
    errors, variance = rules.model_error, 0.0
    for i in range(len(errors)):
        for j in range(len(errors)):
            variance += errors[i] * p[i] * curvature.products[i, j] * errors[j] * p[j]
    return variance


@kernel
def fit_block(
    spectra: NDArray, values: float, signals: Signals, background: Background, rules: Constraints,
    out: Solution,
) -> None:  # fmt: skip
    """Fit spectra (n, K) that hold so many independent values."""
    size, count, n_shapes = out.p.shape[1], spectra.shape[1], len(background.shapes)
    first = size - len(signals.fixed)
    columns = len(signals.family) + signals.n_families + 1 + len(signals.waves)
    work = np.empty((len(signals.times_s), 2, -(-columns // 8) * 8), np.float32)
    slopes = np.empty((2 * count, first), np.float32)
    linear = np.concatenate((background.shapes, signals.fixed))
    single, with_fixed = linear.astype(np.float32), np.dot(linear, signals.fixed.T)
    curvature = _Curvature(np.empty((size, size)), np.empty((n_shapes, size)))
    for j in range(first, size):
        for b in range(n_shapes):
            curvature.projections[b, j] = with_fixed[b, j - first]
        for i in range(first, size):
            curvature.products[i, j] = with_fixed[n_shapes + i - first, j - first]
    state, hessian, gradient = jacobian.new_state(signals), np.empty((size, size)), np.empty(size)
    before = np.empty(state.families.shape, np.complex128)
    trial, stiffness = np.empty(size), np.empty(size)
    scratch, free = np.empty((size + 2, size)), np.empty(size, np.intp)

    for voxel in range(len(spectra)):
        p, covariance, spectrum = out.p[voxel], out.covariance[voxel], spectra[voxel]
        power = 0.0
        for k in range(count):
            power += (spectrum[k].real ** 2 + spectrum[k].imag ** 2) / count
        least_variance = max(_MIN_VARIANCE_OVER_POWER * power, _MIN_VARIANCE)
        strengths = Strengths(
            np.empty(2), rules.first_sd.copy(), out.weights[voxel], out.targets[voxel]
        )
        levels = strengths.levels
        levels[0], levels[1] = max(1e-4 * power, least_variance, 1.0), 1 / power
        for i in range(size):
            trial[i], stiffness[i] = p[i], 0.0
        before.fill(np.nan)
        share = _STEERS
        along, kept = np.zeros(n_shapes), np.zeros(2 * count)
        cost, expected, damping, rounds, precise = np.inf, 0.0, 1e-3, 0, False
        for step in range(_MOST_STEPS):
            jacobian.evaluate(signals, out.shapes[voxel], trial, state)
            residual = (spectrum - state.spectrum).view(np.float64)
            residual -= np.dot(trial[first:], signals.fixed)
            new_along = np.dot(background.shapes, residual)
            new_cost = _cost(residual, new_along, trial, background, rules, strengths)
            if step:
                damping = linalg.next_damping(damping, cost - new_cost, expected)
            if new_cost < cost or not step:
                cost, along, kept = new_cost, new_along, residual
                for i in range(size):
                    p[i] = trial[i]
                share = _HOLDS if step and rounds and expected < 10 * rules.settled else _STEERS
                if _has_changed(state, before, 0.0 if precise else share, levels[0]):
                    out.steps[voxel] += 1
                    jacobian.fill_jacobian(signals, p, state, work, slopes)
                    _fill_curvature(slopes, linear, single, precise, curvature)
                    _fill_hessian(curvature, background, rules, strengths, hessian)
                near = step > 0 and expected < max(_NEAR, 0.03 * cost)
                if near and rounds < (rules.most_rounds * 2 if precise else rules.most_rounds):
                    rounds += 1
                    linalg.invert(hessian, covariance)
                    if not precise and _is_coarse(curvature, covariance, levels[0]):
                        precise = True
                        _fill_curvature(slopes, linear, single, precise, curvature)
                        _fill_hessian(curvature, background, rules, strengths, hessian)
                        linalg.invert(hessian, covariance)
                    out.spent[voxel] = reweigh(
                        np.dot(residual, residual), along, curvature.projections, p, covariance,
                        background, rules, strengths, values,
                        max(least_variance, _model_variance(curvature, p, rules)),
                    )  # fmt: skip
                    _fill_hessian(curvature, background, rules, strengths, hessian)
                    cost = _cost(residual, along, p, background, rules, strengths)
                    stiffness.fill(0.0)
                _fill_gradient(
                    signals, state, residual, along, p, background, rules, strengths, gradient
                )
            if not np.isfinite(cost):
                p.fill(np.nan)
                break
            for _ in range(12):  # bounds can spoil a long step
                expected = linalg.bounded_step(
                    hessian, gradient, p, rules.lower, rules.upper, stiffness, damping, trial,
                    scratch, free,
                )  # fmt: skip
                if expected >= 0:
                    break
                damping = linalg.next_damping(damping, -1.0, expected)
            if expected < rules.settled and (
                (rounds >= _FEWEST_ROUNDS and share == _HOLDS) or damping > 1e3
            ):
                out.converged[voxel] = True
                break
        linalg.invert(hessian, covariance)
        out.variance[voxel], out.stiffness[voxel] = levels[0], levels[1]
        out.residual[voxel] = kept - np.dot(
            along * absorbed(background, strengths), background.shapes
        )
