"""Sets up VARPRO's search for a block of voxels, and converts its result to the model's parameters.

The search (in `search`) works on a parameter vector that differs from the model's θ in two ways:

- Where a free phase φ belongs to a single amplitude a, their two entries hold the real and the
  imaginary part of c = a·exp(iφ) instead. The model is linear in both parts.
- Four entries for each nuisance line (such as residual water) follow the model's parameters: the
  real and the imaginary part of the line's amplitude, its frequency, and its damping.
"""

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.fitters.line_groups import (
    QUADRATURE,
    LineGroups,
    count_time_powers,
    group_lines,
    split_complex,
)
from napari_mrsi.fitters.varpro.nuisance import NuisanceLines
from napari_mrsi.fitters.varpro.search import fit_block
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, PHASE, LineModel

_NUISANCE_QUANTITIES = [AMPLITUDE, QUADRATURE, FREQUENCY, DAMPING]
"""The four parameters of a nuisance line, in their order in the parameter vector."""


def fit_by_variable_projection(
    block: Block, model: LineModel, nuisance: NuisanceLines, max_iterations: int
) -> Estimates:
    """Fit each voxel. The sum of its fitted nuisance lines is returned as the background."""
    n_voxels, n_parameters = block.start.shape
    max_nuisance_lines = nuisance.start.shape[1]

    # For each complex amplitude, the entry of the phase now drives the imaginary part.
    peak_groups = group_lines(model)
    amplitude_indices, phase_indices = _find_complex_amplitudes(model, peak_groups)
    is_complex = np.isin(peak_groups.index[:, PHASE], phase_indices)
    peak_groups.index[is_complex, QUADRATURE] = peak_groups.index[is_complex, PHASE]
    peak_groups.scale[is_complex, QUADRATURE] = 1
    peak_groups.index[is_complex, PHASE] = -1
    groups = _append_nuisance_groups(peak_groups, n_parameters, max_nuisance_lines)

    parameters = _join_parameters(block.start, nuisance.start, nuisance_amplitude=0.0)
    lower = _join_parameters(model.lower, nuisance.lower, nuisance_amplitude=-np.inf)
    upper = _join_parameters(model.upper, nuisance.upper, nuisance_amplitude=np.inf)
    lower[:, amplitude_indices] = -np.inf  # A real part may be negative.
    parameters[:, amplitude_indices] = 0.0
    parameters[:, phase_indices] = 0.0
    is_linear = np.isin(np.arange(parameters.shape[1]), groups.index[:, [AMPLITUDE, QUADRATURE]])

    covariance = np.empty((n_voxels, n_parameters, n_parameters))
    converged = np.zeros(n_voxels, np.bool_)
    has_nuisance = nuisance.start.size > 0
    background = np.zeros((n_voxels if has_nuisance else 0, block.fids.shape[1]), complex)
    fit_block(
        split_complex(block.fids),
        1 / np.square(block.noise_sd, dtype=np.float64),
        model.times_s,
        groups,
        (len(peak_groups.index), count_time_powers(model), max_iterations),
        nuisance.n_lines,
        (is_linear, lower, upper),
        (model.soft_rows, model.soft_targets, model.soft_rows.T @ model.soft_rows),
        (parameters, covariance, converged, background),
    )

    theta = parameters[:, :n_parameters].copy()
    _convert_to_polar(theta, covariance, amplitude_indices, phase_indices)
    return Estimates(theta, covariance, converged, background if has_nuisance else None)


def _find_complex_amplitudes(
    model: LineModel, groups: LineGroups
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the indices in θ of the amplitudes and of the phases that form free complex numbers.

    Such an amplitude and its phase drive exactly the same groups of lines. Neither has a soft prior
    or a bound, except that the amplitude is not negative.
    """
    pairs = []
    is_constrained = model.soft_rows.any(axis=0) | np.isfinite(model.upper)
    is_free_phase = (model.parameter_kind == PHASE) & np.isinf(model.lower) & ~is_constrained
    for phase in np.flatnonzero(is_free_phase):
        has_this_phase = groups.index[:, PHASE] == phase
        if not has_this_phase.any():
            continue
        amplitude = groups.index[has_this_phase, AMPLITUDE].min()
        if (
            amplitude >= 0  # An index of -1 marks a fixed amplitude.
            and np.array_equal(has_this_phase, groups.index[:, AMPLITUDE] == amplitude)
            and model.lower[amplitude] == 0
            and not is_constrained[amplitude]
            and not groups.offset[has_this_phase, AMPLITUDE].any()
            and (groups.scale[has_this_phase, PHASE] == 1).all()
        ):
            pairs.append((amplitude, phase))
    amplitude_indices, phase_indices = np.array(pairs, np.intp).reshape(-1, 2).T
    return amplitude_indices, phase_indices


def _convert_to_polar(
    theta: Floats, covariance: Floats, amplitude_indices: NDArray, phase_indices: NDArray
) -> None:
    """Convert the real and imaginary parts at these indices to amplitudes and phases, in place."""
    complex_amplitudes = theta[:, amplitude_indices] + 1j * theta[:, phase_indices]
    amplitudes, phases = np.abs(complex_amplitudes), np.angle(complex_amplitudes)
    theta[:, amplitude_indices] = amplitudes
    theta[:, phase_indices] = phases

    # Apply the Jacobian of this conversion to the rows of the covariance, and then to its columns.
    cos, sin = np.cos(phases)[..., None], np.sin(phases)[..., None]
    nonzero_amplitudes = amplitudes[..., None] + 1e-40
    for view in (covariance, covariance.swapaxes(1, 2)):
        re, im = view[:, amplitude_indices], view[:, phase_indices]
        view[:, amplitude_indices] = cos * re + sin * im
        view[:, phase_indices] = (cos * im - sin * re) / nonzero_amplitudes


def _join_parameters(
    model_values: Floats, nuisance_values: Floats, nuisance_amplitude: float
) -> Floats:
    """Return the model's values, followed by four values for each nuisance line, for each voxel.

    ``model_values`` is (parameter,) or (voxel, parameter). ``nuisance_values`` (voxel, line, 2) has
    the frequencies and dampings. Both parts of each line's amplitude get ``nuisance_amplitude``.
    """
    n_voxels, n_lines, _ = nuisance_values.shape
    padded = np.pad(nuisance_values, ((0, 0), (0, 0), (2, 0)), constant_values=nuisance_amplitude)
    per_voxel = np.broadcast_to(model_values, (n_voxels, model_values.shape[-1]))
    return np.hstack([per_voxel, padded.reshape(n_voxels, 4 * n_lines)])


def _append_nuisance_groups(groups: LineGroups, n_parameters: int, n_lines: int) -> LineGroups:
    """Return the groups, plus one group for each nuisance line.

    The parameters of the nuisance lines follow the ``n_parameters`` of the model.
    """
    index = np.full((n_lines, groups.index.shape[1]), -1, np.intp)
    index[:, _NUISANCE_QUANTITIES] = n_parameters + np.arange(4 * n_lines).reshape(n_lines, 4)
    return LineGroups(
        index=np.vstack([groups.index, index]),
        scale=np.vstack([groups.scale, np.where(index >= 0, 1.0, 0.0)]),
        offset=np.vstack([groups.offset, np.zeros(index.shape)]),
        first_line=np.append(groups.first_line, groups.first_line[-1] + 1 + np.arange(n_lines)),
        line_weight=np.append(groups.line_weight, np.ones(n_lines)),
        line_offset_hz=np.append(groups.line_offset_hz, np.zeros(n_lines)),
    )
