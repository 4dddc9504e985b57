"""The uptake model: a rise to a plateau after an injection or a drink at the time t₀.

    S(t) = S₀ + ΔS · (1 - exp(-(t - t₀) / τ)),   and S₀ before t₀

This is the response of one compartment to a step in its input. It only describes the curve: τ is
not a metabolic flux, which would need the plasma curve and a metabolic model. For glucose under a
steady infusion, 1/τ is the sum of the rates of efflux and of phosphorylation (van Zijl et al.,
Determination of cerebral glucose transport and metabolic kinetics by dynamic MR spectroscopy,
abstract).
"""

import numpy as np

from napari_mrsi.analysis.kinetics.courses import Courses, Kinetics, Rate, find_index
from napari_mrsi.analysis.kinetics.exponential import fit_exponential
from napari_mrsi.runtime.errors import MrsiError


def fit_uptake(courses: Courses, start_s: float | None) -> Kinetics:
    """Return τ, the plateau and the initial rate of every metabolite, with glucose first.

    ``start_s`` is t₀. By default it is the time of the first frame. The values of a signal that
    does not rise (ΔS ≤ 0) are marked as undetermined.
    """
    start_s = courses.times_s[0] if start_s is None else start_s
    elapsed_s = np.maximum(courses.times_s - start_s, 0)
    if np.count_nonzero(elapsed_s) < 3:
        cause = f"Fewer than 3 frames follow the start at {start_s:g} s"
        raise MrsiError(cause, "Check --start-s, which counts from the first frame")

    formula = f"S₀ + ΔS·(1 - exp(-(t - t₀)/τ)), with t₀ = {start_s:g} s"
    glucose_index = find_index(courses.names, "Glc", "glucose")
    glucose_first = sorted(range(len(courses.names)), key=lambda index: index != glucose_index)
    rates = {}
    curves = {}
    for index in glucose_first:
        fit = fit_exponential(elapsed_s, *courses.amplitudes_and_weights(index))
        plateau, rise, tau = fit.parameters.T
        is_determined = fit.is_determined & (rise > 0)

        # The relative error that all frames have in common affects the amplitudes, but not τ.
        scale_sd = np.sqrt(courses.scale_covariance[:, index, index])
        plateau_sd = np.hypot(fit.propagate_sd(d_plateau=1), scale_sd * plateau)
        rate_sd = np.hypot(fit.propagate_sd(d_rise=1, d_tau=-rise / tau), scale_sd * rise) / tau
        # An undetermined τ gets an SD of at least 100%.
        tau_sd = np.maximum(fit.propagate_sd(d_tau=1), tau * ~is_determined)

        name = courses.names[index]
        rates[f"{name}_tau_s"] = Rate(tau, tau_sd, is_determined, "s", formula)
        rates[f"{name}_plateau"] = Rate(plateau, plateau_sd, is_determined, "", "S₀ + ΔS")
        rates[f"{name}_initial_rate_per_s"] = Rate(
            rise / tau, rate_sd, is_determined, "1/s", "ΔS/τ"
        )
        curves[name] = fit.curve

    description = f"The time course of each metabolite was fitted with S(t) = {formula}."
    return Kinetics(rates, curves, description)
