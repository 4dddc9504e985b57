"""The variable-size simplex search (Nelder and Mead, 1965), its restarts, and the sinc baseline.

A simplex is a set of trial parameter vectors, its vertices. The search minimises χ², which differs
from the paper's squared R factor only by a constant factor and by the penalties of the priors and
the bounds. `search_block` is the entry point. For each voxel it repeats three steps:

1. Subtract the sinc baseline that an acquisition delay causes (in the first rounds only).
2. Build a new simplex at the best parameters so far.
3. Move that simplex until its vertices have nearly the same χ².

The tuples ``spectrum_model`` and ``penalties`` are described in `absorption`.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.lorentzians import MAX_COMPONENTS
from napari_mrsi.fitters.simplex.absorption import (
    calculate_spectrum,
    evaluate_chi2,
    fill_jacobian,
    fill_linear_ranges,
)
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import FREQUENCY
from napari_mrsi.runtime.jit import kernel

_MAX_MOVES_PER_VERTEX = 25
"""A simplex becomes flat as it moves, so it is rebuilt after this many moves per vertex."""
_CHI2_TOLERANCE = 0.1
"""A change of χ² that is too small to matter. The paper's limit on the change of R can allow much
larger changes of χ², so the search must meet both limits."""


@kernel
def build_simplex(
    theta: Floats, free_indices: NDArray[np.intp], jacobian: Floats, linear_ranges: Floats,
    inverse_variance: float, edge_length: float, prior_curvature: Floats, penalties: tuple,
    vertices: Floats,
) -> None:  # fmt: skip
    """Fill ``vertices`` with a simplex at ``theta``, and set the bounds' weights in ``penalties``.

    Each edge from ``theta`` changes the spectrum by about ``edge_length`` noise SDs, and these
    changes are orthogonal to each other. So the simplex is neither elongated nor nearly flat,
    whatever the units of the parameters and the overlap of the lines. Lenkinski et al. had to
    correct this fault in the program by Cooper that they adapted.
    """
    lower, upper, curvature = penalties[0], penalties[1], penalties[2]
    n_free = len(free_indices)
    products = np.dot(jacobian, jacobian.T)
    factor = np.zeros((n_free, n_free))
    scaling = np.empty(n_free)

    # Each parameter's curvature of χ² also serves as the weight of its penalty beyond a bound.
    # The last term keeps the edge within the parameter's linear range and its bounds.
    for a, i in enumerate(free_indices):
        max_change = min(linear_ranges[i], (upper[i] - lower[i]) / 2)
        curvature[i] = (
            inverse_variance * products[i, i]
            + prior_curvature[i, i]
            + (edge_length / max_change) ** 2
        )
        scaling[a] = 1 / np.sqrt(curvature[i])

    # Factorise the curvature matrix, scaled to a unit diagonal. A parameter that lies on a bound is
    # treated as uncorrelated with the other parameters.
    for a, i in enumerate(free_indices):
        factor[a, a] = 1.0
        for b in range(a + 1, n_free):
            j = free_indices[b]
            if lower[i] < theta[i] < upper[i] and lower[j] < theta[j] < upper[j]:
                factor[a, b] = (
                    (inverse_variance * products[i, j] + prior_curvature[i, j])
                    * scaling[a]
                    * scaling[b]
                )
    linalg.cholesky(factor, n_free)

    # The edges are the columns of the inverse of the Cholesky factor, found by back substitution.
    edge = np.empty(n_free)
    for v in range(n_free + 1):
        for i in range(len(theta)):
            vertices[v, i] = theta[i]
    for v, k in enumerate(free_indices):
        # The edge points away from the nearer bound of parameter k.
        length = edge_length if upper[k] - theta[k] >= theta[k] - lower[k] else -edge_length
        for a in range(v, -1, -1):
            value = length if a == v else 0.0
            for b in range(a + 1, v + 1):
                value -= factor[a, b] * edge[b]
            edge[a] = value * factor[a, a]
            vertices[v + 1, free_indices[a]] += edge[a] * scaling[a]


@kernel
def nelder_mead(
    vertices: Floats, observed: Floats, inverse_variance: float, with_sinc_baseline: bool,
    spectrum_model: tuple, penalties: tuple, tolerance: float, theta: Floats,
) -> tuple[float, float, int]:  # fmt: skip
    """Move the simplex until the χ² values of its vertices differ by at most ``tolerance``.

    The best vertex is written to ``theta``. Return its χ², the decrease of χ² from that of the
    first vertex at the start, and the number of moves.
    """
    n_free, n_parameters = len(vertices) - 1, len(theta)
    chi2 = np.empty(n_free + 1)
    vertex_sum = np.zeros(n_parameters)
    trials = np.empty((2, n_parameters))
    # The vertices are summed relative to an origin, so that fixed parameters keep exact values.
    for v in range(n_free + 1):
        chi2[v] = evaluate_chi2(
            vertices[v], observed, inverse_variance, with_sinc_baseline, spectrum_model, penalties
        )
        for i in range(n_parameters):
            vertex_sum[i] += vertices[v, i] - vertices[0, i]
    origin = theta  # This array holds the origin until it receives the result.
    for i in range(n_parameters):
        origin[i] = vertices[0, i]

    initial_chi2 = chi2[0]
    n_moves = 0
    best = 0
    while True:
        best, worst = 0, 0
        second_worst_chi2 = -np.inf
        for v in range(1, n_free + 1):
            if chi2[v] < chi2[best]:
                best = v
            if chi2[v] > chi2[worst]:
                worst, second_worst_chi2 = v, chi2[worst]
            else:
                second_worst_chi2 = max(second_worst_chi2, chi2[v])
        # The test is written with "not" so that NaN also ends the loop.
        if not chi2[worst] - chi2[best] > tolerance or n_moves == _MAX_MOVES_PER_VERTEX * (
            n_free + 1
        ):
            break
        n_moves += 1

        # A trial is centroid + coefficient · (centroid - worst vertex), where the centroid is that
        # of the other vertices. The first trial is a reflection, and its χ² decides on the second.
        coefficient = 1.0
        best_attempt = 0
        new_chi2 = np.inf
        for attempt in range(2):
            for i in range(n_parameters):
                worst_value = vertices[worst, i] - origin[i]
                centroid = (vertex_sum[i] - worst_value) / n_free
                trials[attempt, i] = origin[i] + centroid + coefficient * (centroid - worst_value)
            trial_chi2 = evaluate_chi2(
                trials[attempt], observed, inverse_variance, with_sinc_baseline, spectrum_model,
                penalties,
            )  # fmt: skip
            if trial_chi2 < new_chi2:
                best_attempt, new_chi2 = attempt, trial_chi2
            if new_chi2 < chi2[best]:
                coefficient = 2.0  # Expand.
            elif new_chi2 < second_worst_chi2:
                break  # Accept the reflection.
            else:
                coefficient = 0.5 if new_chi2 < chi2[worst] else -0.5  # Contract.
        if not new_chi2 < chi2[worst]:
            break  # The simplex has collapsed. Building a new one works better than shrinking it.

        chi2[worst] = new_chi2
        for i in range(n_parameters):
            vertex_sum[i] += trials[best_attempt, i] - vertices[worst, i]
            vertices[worst, i] = trials[best_attempt, i]

    lower, upper = penalties[0], penalties[1]
    for i in range(n_parameters):
        theta[i] = min(max(vertices[best, i], lower[i]), upper[i])
    return chi2[best], initial_chi2 - chi2[best], n_moves


@kernel
def remove_sinc_baseline(
    theta: Floats, observed: Floats, spectrum_model: tuple, corrected: Floats
) -> float:
    """Fill ``corrected`` with the observed spectrum minus the sinc baseline of the lines.

    Return the root mean square of the change that this makes to ``corrected``.
    """
    spectra = np.empty((2, len(observed)))
    for row in range(2):
        calculate_spectrum(theta, row == 1, spectrum_model, spectra[row])
    without_baseline, with_baseline = spectra[0], spectra[1]
    squared_change = 0.0
    for m in range(len(observed)):
        value = observed[m] + without_baseline[m] - with_baseline[m]
        squared_change += (value - corrected[m]) ** 2
        corrected[m] = value
    return np.sqrt(squared_change / len(observed))


@kernel
def _have_lines_crossed(theta: Floats, start: Floats, model_arrays: tuple) -> bool:
    """Return whether two lines have swapped their order in frequency since ``start``.

    This can happen if the lines start so wide that they merge.
    """
    index, scale, offset = model_arrays[0], model_arrays[1], model_arrays[2]
    lines, start_lines = np.empty(scale.shape), np.empty(scale.shape)
    linalg.fill_lines(index, scale, offset, theta, lines)
    linalg.fill_lines(index, scale, offset, start, start_lines)
    for k in range(scale.shape[1]):
        for m in range(k):
            start_spacing = start_lines[FREQUENCY, k] - start_lines[FREQUENCY, m]
            if start_spacing * (lines[FREQUENCY, k] - lines[FREQUENCY, m]) < 0:
                return True
    return False


@kernel
def search_block(
    spectra: Floats, inverse_variances: Floats, unwidened_starts: Floats,
    free_indices: NDArray[np.intp], model_arrays: tuple, constraints: tuple, options: tuple,
    outputs: tuple,
) -> None:  # fmt: skip
    """Fit the phased real ``spectra`` (voxel, point), and fill ``outputs``.

    On entry, the parameters in ``outputs`` are the starting values with widened lines. If the
    search from there fails, it is repeated once from ``unwidened_starts``. Only the parameters with
    the ``free_indices`` are varied.
    """
    index, scale, offset, axis, n_even, timing = model_arrays
    lower, upper, prior_rows, prior_targets, prior_curvature = constraints
    sinc_rounds, r_tolerance, max_restarts = options
    thetas, converged, total_moves, jacobians = outputs
    n_parameters, n_points, n_lines = thetas.shape[1], spectra.shape[1], scale.shape[1]
    spectrum_model = (
        index, scale, offset, axis, n_even, timing, np.empty(scale.shape),
        np.empty((n_lines + 1, 3, MAX_COMPONENTS), np.complex128), np.empty(n_lines, np.intp),
        np.empty((2, n_points)),
    )  # fmt: skip
    penalties = (
        lower, upper, np.zeros(n_parameters), prior_rows, prior_targets, np.empty(n_parameters),
        np.empty(n_points),
    )  # fmt: skip
    vertices = np.empty((len(free_indices) + 1, n_parameters))
    linear_ranges = np.empty(n_parameters)
    corrected = np.empty(n_points)
    scratch = np.empty(n_points)
    corrects_sinc = sinc_rounds > 0

    for voxel in range(len(thetas)):
        theta = thetas[voxel]
        observed = spectra[voxel]
        inverse_variance = inverse_variances[voxel]
        jacobian = jacobians[voxel]
        energy = inverse_variance * np.dot(observed, observed)
        for m in range(n_points):
            corrected[m] = observed[m]
        unwidened_chi2 = evaluate_chi2(
            unwidened_starts[voxel], observed, inverse_variance, corrects_sinc, spectrum_model,
            penalties,
        )  # fmt: skip
        rounds_left = sinc_rounds
        decrease = np.inf
        for restart in range(max_restarts + 1):
            # The sinc rounds end early once the baseline changes by less than the noise.
            if rounds_left:
                best_guess = theta if restart else unwidened_starts[voxel]
                change = remove_sinc_baseline(best_guess, observed, spectrum_model, corrected)
                rounds_left = 0 if restart and change**2 * inverse_variance < 1 else rounds_left
            # After the rounds, the spectrum of each vertex includes its own sinc baseline. This
            # gives the result that endless rounds would give.
            with_sinc_baseline = corrects_sinc and not rounds_left
            target = observed if with_sinc_baseline else corrected
            chi2 = evaluate_chi2(
                theta, target, inverse_variance, with_sinc_baseline, spectrum_model, penalties
            )

            # R² is χ² / energy (Eq. 1), which converts the tolerance of R into a tolerance of χ².
            # The second limit on χ² is relaxed for a poor fit, and for data with very little noise.
            tolerance_from_r = 2 * r_tolerance * np.sqrt(chi2 * energy)
            tolerance = min(
                tolerance_from_r, max(_CHI2_TOLERANCE, 1e-4 * chi2, 1e-2 * r_tolerance**2 * energy)
            )
            # The less the previous simplex lowered χ², the smaller the new simplex is.
            edge_length = np.sqrt(
                max(min(decrease, chi2) / (4 * len(free_indices) + 4), 2 * tolerance)
            )
            fill_linear_ranges(theta, spectrum_model, linear_ranges)
            fill_jacobian(
                theta, linear_ranges, with_sinc_baseline, spectrum_model, scratch, jacobian
            )
            build_simplex(
                theta, free_indices, jacobian, linear_ranges, inverse_variance, edge_length,
                prior_curvature, penalties, vertices,
            )  # fmt: skip
            chi2, decrease, n_moves = nelder_mead(
                vertices, target, inverse_variance, with_sinc_baseline, spectrum_model, penalties,
                max(tolerance / 4, 0.03 * edge_length**2), theta,
            )  # fmt: skip
            total_moves[voxel] += n_moves

            if rounds_left:
                rounds_left -= 1
            elif not decrease > tolerance and edge_length**2 < 4 * tolerance:
                # Even a small simplex gave no improvement, so this is a minimum.
                is_wrong_minimum = chi2 > unwidened_chi2 + tolerance or _have_lines_crossed(
                    theta, unwidened_starts[voxel], model_arrays
                )
                if not (is_wrong_minimum and unwidened_chi2 < np.inf):
                    converged[voxel] = True
                    break
                # Start again without widening. The infinite χ² prevents a second such attempt.
                decrease = np.inf
                unwidened_chi2 = np.inf
                for i in range(n_parameters):
                    theta[i] = unwidened_starts[voxel, i]
            if not np.isfinite(chi2):
                theta.fill(np.nan)
                break

        # The caller computes the covariance from the Jacobian at the solution.
        fill_linear_ranges(theta, spectrum_model, linear_ranges)
        fill_jacobian(theta, linear_ranges, corrects_sinc, spectrum_model, scratch, jacobian)
