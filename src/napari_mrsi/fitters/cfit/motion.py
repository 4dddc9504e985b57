"""CFIT's iteration, which moves the circles and the snake to equilibrium (Gabr's steps 2 to 5).

Each line is a circle in the complex plane, and the snake is the baseline. `iterate_to_equilibrium`
is the entry point. The names follow the paper's picture from mechanics:

error
    The spectrum minus the model, as an array (2, point) with the real and the imaginary part.
force
    For each free parameter, the inner product of the error with that parameter's force weights
    (see `forces`), plus the spring forces of the soft priors.
stiffness
    The matrix of how fast each force falls as each parameter rises.
drag
    A parameter's extra resistance to a step, relative to its stiffness. It prevents oscillation.

Two tuples are passed around. ``line_mapping`` has the ``parameter_index``, ``parameter_scale`` and
``constant_term`` of the `LineModel`, and a mask of the fitted lines. ``timing`` is described in
`lorentzians.split_lines`.
"""

import numpy as np

from napari_mrsi.fitters import linalg
from napari_mrsi.fitters.cfit import forces
from napari_mrsi.fitters.lorentzians import FIRST_SAMPLE, MAX_COMPONENTS, split_lines
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.runtime.jit import kernel

_WORK_TOLERANCE = 0.01
"""At equilibrium, the work of a step (force times distance, in units of χ²) is less than this. Such
a step changes no parameter by more than 0.1 SD."""


@kernel
def fill_error_and_weights(
    spectrum: Floats, lines: Floats, line_mapping: tuple, axis: Floats, timing: tuple,
    weighting: tuple, needs_jacobian: bool, circle_vectors: Floats, force_weights: Floats,
    jacobian_and_error: Floats,
) -> None:  # fmt: skip
    """Compute the error (Eq. A.3), the force weights and, if it is needed, the Jacobian.

    ``force_weights`` is (parameter, 2, point). ``jacobian_and_error`` is (parameter + 1, 2, point),
    and its last entry receives the error. Once the snake has been subtracted from the error, the
    inner products of the error with the force weights are the integrals of Eqs. 4 to 7.
    ``circle_vectors`` is work space.
    """
    index, scale, _, is_fitted_line = line_mapping
    delay_s, dwell_s, n_samples, filter_per_s = timing
    components = np.empty((len(is_fitted_line) + 1, 3, MAX_COMPONENTS), np.complex128)
    n_components = np.empty(len(is_fitted_line), np.intp)
    weighting_width, coefficient_table = weighting
    coefficients = np.empty((5, 4))
    split_lines(lines, timing, components, n_components)
    force_weights.fill(0.0)
    jacobian_and_error[0 if needs_jacobian else -1 :].fill(0.0)  # Clear all, or only the error.
    forces.add_scaled(jacobian_and_error[-1], spectrum, 1.0)

    for k in range(len(is_fitted_line)):
        # Every line is subtracted from the error, but only the fitted lines get forces.
        amplitude = lines[AMPLITUDE, k]
        if needs_jacobian:
            forces.fill_derivatives(
                components[k], n_components[k], axis, n_samples, dwell_s, circle_vectors
            )
            forces.add_scaled(jacobian_and_error[-1], circle_vectors[AMPLITUDE], -amplitude)
            forces.add_to_parameters(
                circle_vectors, amplitude, index, scale, k, delay_s, jacobian_and_error
            )
        else:
            forces.subtract_circle(
                components[k], n_components[k], axis, amplitude, jacobian_and_error[-1]
            )
        if not is_fitted_line[k]:
            continue

        first_sample = 0j
        for j in range(n_components[k]):
            first_sample += components[k, FIRST_SAMPLE, j]
        # Interpolate the table, whose entries are for the filter's part of the width in tenths.
        damping = forces.effective_damping(lines, k, timing)
        tenths = 10 * filter_per_s / damping
        entry = int(tenths) if tenths < 9 else 9
        for quantity in range(5):
            for direction in range(4):
                below = coefficient_table[entry, quantity, direction]
                above = coefficient_table[entry + 1, quantity, direction]
                coefficients[quantity, direction] = below + (tenths - entry) * (above - below)
        forces.fill_force_weights(
            first_sample, lines[FREQUENCY, k], damping, weighting_width, coefficients,
            axis[forces.HZ], dwell_s, circle_vectors,
        )  # fmt: skip
        forces.add_to_parameters(circle_vectors, amplitude, index, scale, k, delay_s, force_weights)


@kernel
def relax_snake(error: Floats, modes: Floats, snake: Floats) -> None:
    """Fit the snake to the error, and subtract it from the error.

    ``modes`` (mode, point) are the curves of which the snake is a sum. ``snake`` (2, mode) receives
    the real and the imaginary parts of their coefficients.
    """
    for part in range(2):
        error_part = error[part]
        for k in range(len(modes)):
            mode = modes[k]
            coefficient = 0.0
            for m in range(len(error_part)):
                coefficient += mode[m] * error_part[m]
            snake[part, k] = coefficient
        for k in range(len(modes)):
            mode, coefficient = modes[k], snake[part, k]
            for m in range(len(error_part)):
                error_part[m] -= coefficient * mode[m]


@kernel
def fill_stiffness(
    force_weights: Floats, jacobian: Floats, modes: Floats, inverse_variance: float,
    stiffness: Floats,
) -> None:  # fmt: skip
    """Fill ``stiffness[i, j]`` with how fast force i falls as parameter j rises.

    The snake absorbs a part of any change of the model, and that part gives no force.
    """
    n_parameters, n_points, n_modes = len(force_weights), force_weights.shape[2], len(modes)
    jacobian_on_modes = np.dot(
        jacobian[:n_parameters].reshape(2 * n_parameters, n_points), modes.T
    ).reshape(n_parameters, 2 * n_modes)
    weights_on_modes = np.dot(force_weights.reshape(2 * n_parameters, n_points), modes.T).reshape(
        n_parameters, 2 * n_modes
    )
    without_snake = np.dot(
        force_weights.reshape(n_parameters, 2 * n_points),
        jacobian[:n_parameters].reshape(n_parameters, 2 * n_points).T,
    )
    absorbed = np.dot(weights_on_modes, jacobian_on_modes.T)
    for i in range(n_parameters):
        for j in range(n_parameters):
            stiffness[i, j] = inverse_variance * (without_snake[i, j] - absorbed[i, j])


@kernel
def _inner_product(a: Floats, b: Floats) -> float:
    """Return the real part of the inner product of two complex vectors (2, point)."""
    total = 0.0
    for m in range(a.shape[1]):
        total += a[0, m] * b[0, m] + a[1, m] * b[1, m]
    return total


@kernel
def _fill_step_limits(
    lines: Floats, line_mapping: tuple, timing: tuple, step_limits: Floats
) -> None:
    """Fill ``step_limits`` with how far each parameter should change in one step.

    The forces on a circle are a reliable guide only close to its present parameters.
    """
    index, scale = line_mapping[0], line_mapping[1]
    step_limits.fill(np.inf)
    for k in range(lines.shape[1]):
        damping = forces.effective_damping(lines, k, timing)
        for quantity, limit in (
            (FREQUENCY, damping / 10), (DAMPING, damping / 2), (GAUSS, damping**2 / 8), (PHASE, 0.5)
        ):  # fmt: skip
            i = index[quantity, k]
            if i >= 0:
                step_limits[i] = min(step_limits[i], limit / abs(scale[quantity, k]))


@kernel
def _solve_linear_system(system: Floats, solution: Floats) -> None:
    """Solve a square system by Gaussian elimination with partial pivoting.

    The last column of ``system`` is the right-hand side. ``system`` is overwritten.
    """
    size = len(solution)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(system[i, k]) > abs(system[pivot, k]):
                pivot = i
        for j in range(k, size + 1):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        pivot_row = system[k, k:]
        for i in range(k + 1, size):
            row = system[i, k:]
            factor = row[0] / pivot_row[0]
            for j in range(len(pivot_row)):
                row[j] -= factor * pivot_row[j]
    for k in range(size - 1, -1, -1):
        value = system[k, size]
        for j in range(k + 1, size):
            value -= system[k, j] * solution[j]
        solution[k] = value / system[k, k]


@kernel
def fill_step(
    stiffness: Floats, force: Floats, drag: Floats, step_limits: Floats, theta: Floats,
    constraints: tuple, step: Floats,
) -> None:  # fmt: skip
    """Fill ``step`` with the change of each parameter in one iteration of Eq. 8.

    Each parameter changes in proportion to its force. The step is implicit: it uses the force that
    will remain after the step, which keeps overlapping circles from oscillating. A parameter that
    reaches a bound is pinned there, and the step of the other parameters is solved again.
    """
    lower, upper, is_fitted = constraints
    n_parameters = len(theta)
    system = np.empty((n_parameters, n_parameters + 1))
    scaling = np.empty(n_parameters)
    solution = np.empty(n_parameters)
    resistance = np.empty(n_parameters)
    is_pinned = np.empty(n_parameters, np.bool_)
    for i in range(n_parameters):
        # The resistance is the stiffness plus the drag, or more if the step would exceed its limit.
        diagonal = abs(stiffness[i, i])
        resistance[i] = diagonal + max(
            drag[i] * diagonal, abs(force[i]) / step_limits[i] - diagonal
        )
        is_blocked = theta[i] <= lower[i] if force[i] < 0 else theta[i] >= upper[i]
        is_pinned[i] = is_blocked or not (is_fitted[i] and diagonal > 0)
        scaling[i] = 1 / np.sqrt(resistance[i]) if resistance[i] > 0 else 1.0
        step[i] = 0.0

    for _ in range(4):  # Each pass pins the parameters that have reached a bound.
        # The matrix is the stiffness with the resistance as its diagonal, which is scaled to 1.
        for i in range(n_parameters):
            for j in range(n_parameters):
                system[i, j] = 0.0 if is_pinned[i] else stiffness[i, j] * scaling[i] * scaling[j]
            system[i, i] = 1.0
            system[i, n_parameters] = (
                step[i] / scaling[i] if is_pinned[i] else force[i] * scaling[i]
            )
        _solve_linear_system(system, solution)

        # Shorten the whole step until no parameter changes by more than twice its limit.
        shortening = 1.0
        has_reached_bound = False
        for i in range(n_parameters):
            if not is_pinned[i]:
                shortening = min(shortening, 2 * step_limits[i] / abs(solution[i] * scaling[i]))
        for i in range(n_parameters):
            if not is_pinned[i]:
                unbounded = shortening * solution[i] * scaling[i]
                step[i] = min(max(unbounded, lower[i] - theta[i]), upper[i] - theta[i])
                is_pinned[i] = step[i] != unbounded
                has_reached_bound |= is_pinned[i]
        if not has_reached_bound:
            break


@kernel
def iterate_to_equilibrium(
    spectra: Floats, inverse_variances: Floats, line_mapping: tuple, soft_priors: tuple,
    constraints: tuple, axis: Floats, modes: Floats, timing: tuple, options: tuple, outputs: tuple,
) -> None:  # fmt: skip
    """Fit ``spectra`` (voxel, 2, point), starting from the parameters in ``outputs``.

    The stiffness affects only the size of the steps, not the equilibrium. So unless
    ``updates_stiffness`` is set in ``options``, the stiffness that is already in ``outputs`` is
    used. The force weights in ``outputs`` may have one entry for each voxel, or a single entry that
    all voxels use as work space.
    """
    index, scale, offset, _ = line_mapping
    prior_rows, prior_targets, prior_curvature = soft_priors
    lower, upper, _ = constraints
    weighting, initial_drag, area_tolerance, max_iterations, updates_stiffness = options
    thetas, converged, snakes, data_stiffnesses, all_force_weights = outputs
    n_parameters, n_points = thetas.shape[1], axis.shape[1]

    # These work arrays serve all voxels.
    circle_vectors = np.empty((forces.N_CIRCLE_VECTORS, 2, n_points))
    jacobian_and_error = np.empty((n_parameters + 1, 2, n_points))
    lines = np.empty(scale.shape)
    stiffness = np.empty((n_parameters, n_parameters))
    force = np.empty(n_parameters)
    step, previous_step = np.empty(n_parameters), np.empty(n_parameters)
    drag = np.empty(n_parameters)
    step_limits = np.empty(n_parameters)

    for voxel in range(len(thetas)):
        theta = thetas[voxel]
        force_weights = all_force_weights[voxel % len(all_force_weights)]
        drag.fill(initial_drag)
        previous_step.fill(0.0)
        converged[voxel] = False
        energy = inverse_variances[voxel] * _inner_product(spectra[voxel], spectra[voxel])
        work_tolerance = max(_WORK_TOLERANCE, 1e-10 * energy)  # Simulated data may have no noise.
        for _ in range(max_iterations):
            # Compute the error, fit the snake to it, and then compute the forces and the step.
            linalg.fill_lines(index, scale, offset, theta, lines)
            fill_error_and_weights(
                spectra[voxel], lines, line_mapping, axis, timing, weighting, updates_stiffness,
                circle_vectors, force_weights, jacobian_and_error,
            )  # fmt: skip
            relax_snake(jacobian_and_error[-1], modes, snakes[voxel])
            if updates_stiffness:
                fill_stiffness(
                    force_weights, jacobian_and_error, modes, inverse_variances[voxel],
                    data_stiffnesses[voxel],
                )  # fmt: skip
            for i in range(n_parameters):
                force[i] = inverse_variances[voxel] * _inner_product(
                    force_weights[i], jacobian_and_error[-1]
                )
                for j in range(n_parameters):
                    stiffness[i, j] = data_stiffnesses[voxel, i, j]
            linalg.add_soft_priors(
                prior_rows, prior_targets, prior_curvature, theta, stiffness, force
            )
            _fill_step_limits(lines, line_mapping, timing, step_limits)
            fill_step(stiffness, force, drag, step_limits, theta, constraints, step)

            # Take the step. A parameter that undoes over half of its previous step gets more drag.
            work = 0.0
            areas_are_steady = True
            for i in range(n_parameters):
                theta[i] = min(max(theta[i] + step[i], lower[i]), upper[i])
                work += abs(step[i] * force[i])
                is_oscillating = step[i] * previous_step[i] < -0.5 * previous_step[i] ** 2
                drag[i] = max(4 * drag[i], 0.3) if is_oscillating else max(0.3 * drag[i], 1e-6)
                previous_step[i] = step[i]

            # Each area must have changed by less than the tolerance, or by far less than its SD.
            for k in range(lines.shape[1]):
                i = index[AMPLITUDE, k]
                if i >= 0:
                    change = abs(step[i] * scale[AMPLITUDE, k])
                    is_within_noise = step[i] ** 2 * abs(stiffness[i, i]) < _WORK_TOLERANCE / 4
                    areas_are_steady &= is_within_noise or change <= area_tolerance * abs(
                        lines[AMPLITUDE, k]
                    )
            if not np.isfinite(work):
                theta.fill(np.nan)
                break
            if areas_are_steady and work < work_tolerance:
                converged[voxel] = True
                break
