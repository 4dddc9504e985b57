"""The pilot: the short scan whose fit the planner takes as the truth.

This module reads a pilot's number of averages, and warns if its fit is poor. If the user has no
pilot, it makes a synthetic one from the prior knowledge.
"""

import math
from dataclasses import replace

import numpy as np

from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    beta_for_linewidth,
    compute_line_fids,
    voigt_linewidth_hz,
)
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import NUCLEUS_PROFILES
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.values import QUALITY_MAPS
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.reading import nucleus_name
from napari_mrsi.study.planner.settings import PlanSettings

_N_POINTS = 1024
"""The number of samples in a synthetic pilot."""
_MIN_DEFAULT_BANDWIDTH_HZ = 2000.0
"""A synthetic pilot has at least this bandwidth, unless the user sets one."""
_RELATIVE_NOISE_SD = 1e-4
"""A synthetic pilot's noise SD relative to its FID's maximum: negligible, but measurable."""


def header_averages(data: Spectra) -> int | None:
    """Return the number of transients that preprocessing or the scanner averaged, if known."""
    # The two counts are never multiplied, because a header's count may be of the whole scan or of
    # each stored transient.
    counts = [step.values[0] for step in data.steps_named("average")] or [
        data.acquisition.averages.value
    ]
    return round(math.prod(counts)) if (counts[0] or 0) >= 1 else None


def poor_fit_warnings(pilot_fit: FitResult) -> tuple[str, ...]:
    """Return a warning if most fitted voxels have a poor residual, so the fit is a poor truth."""
    fitted_voxels = np.flatnonzero(pilot_fit.values.status <= Status.DOUBTFUL)
    if not len(fitted_voxels):
        return ()
    reasons = pilot_fit.values.reason.flat[fitted_voxels]
    has_poor_residual = (reasons & Reason.POOR_RESIDUAL.value) > 0
    if np.mean(has_poor_residual) > 0.5:
        return ("The model fits the pilot poorly. More averages reduce the noise, not that error.",)
    return ()


def synthetic_pilot(
    prior: PriorKnowledge, plan_settings: PlanSettings, settings: FitSettings
) -> Spectra:
    """Return one almost noise-free spectrum, made from the prior's starting values.

    It has the field strength and the linewidth that ``plan_settings`` gives.
    """
    hints = settings.reading
    nucleus = nucleus_name(prior.nucleus or hints.nucleus or "") or ""
    if nucleus not in NUCLEUS_PROFILES:
        raise MrsiError(
            "The prior names no nucleus whose frequency is known",
            f"Give one of {', '.join(NUCLEUS_PROFILES)} with --nucleus",
        )
    assert plan_settings.field_t is not None and plan_settings.linewidth_hz is not None
    frequency_mhz = NUCLEUS_PROFILES[nucleus].mhz_per_tesla * plan_settings.field_t
    centre_ppm = NUCLEUS_PROFILES[nucleus].centre_ppm or prior.reference_peak.shift_ppm.value or 0.0

    # The dwell time of 1 s is a placeholder: the bandwidth is chosen below, to suit the lines.
    model = compile_prior(prior, Sampling(_N_POINTS, 1.0, frequency_mhz, nucleus, centre_ppm))
    lines = model.lines(model.start)
    reference_line = int(np.argmax(model.metabolite_of_line == model.reference_index))
    _set_linewidths(lines, reference_line, plan_settings.linewidth_hz, prior)
    lines = lines[:, model.metabolite_of_line != BASELINE]
    bandwidth_hz = _choose_bandwidth_hz(lines, hints.bandwidth_hz)

    delay_s = (settings.delay_ms or 0.0) / 1e3
    fid = compute_line_fids(lines, delay_s + np.arange(_N_POINTS) / bandwidth_hz).sum(axis=0)
    noise = np.random.default_rng(0).standard_normal(2 * _N_POINTS).view(complex)
    fid += _RELATIVE_NOISE_SD * np.abs(fid).max() * noise
    data = Spectra.from_array(
        fid, 1 / bandwidth_hz, frequency_mhz, nucleus, centre_ppm=centre_ppm, delay_s=delay_s
    )
    note = (
        f"The spectrum was simulated from the prior's starting values at {frequency_mhz:.1f} MHz, "
        f"with {_N_POINTS} points at {bandwidth_hz:g} Hz. Your tissue's proportions may differ."
    )
    return data.with_messages(Message.note("made-up-pilot", note))


def _set_linewidths(
    lines: Floats, reference_line: int, linewidth_hz: float, prior: PriorKnowledge
) -> None:
    """Change a table of lines (quantity, line) in place, to give the reference line this width.

    To broaden, every line gains the same Lorentzian or Gaussian decay, as from a poorer shim. To
    narrow, all linewidths are scaled by the same factor.
    """
    damping, gauss = lines[[DAMPING, GAUSS], reference_line]
    current_hz = voigt_linewidth_hz(damping, gauss)
    if prior.lineshape == "lorentzian" and linewidth_hz > current_hz:
        lines[DAMPING] += np.pi * (linewidth_hz - current_hz)
    elif linewidth_hz > current_hz:
        lines[GAUSS] += beta_for_linewidth(linewidth_hz, damping) - gauss
    else:
        factor = linewidth_hz / current_hz
        # The Gaussian decay constant is proportional to the square of its linewidth.
        lines[[DAMPING, GAUSS]] *= [[factor], [factor**2]]


def _choose_bandwidth_hz(lines: Floats, user_bandwidth_hz: float | None) -> float:
    """Return the user's bandwidth if it holds all the lines, or by default one that does."""
    max_offset_hz = np.abs(lines[FREQUENCY]).max()
    # The default is 25% more than the lines need, rounded up to a multiple of 500 Hz.
    default_hz = max(500 * np.ceil(2.5 * max_offset_hz / 500), _MIN_DEFAULT_BANDWIDTH_HZ)
    bandwidth_hz = user_bandwidth_hz or default_hz
    if bandwidth_hz <= 2 * max_offset_hz:
        raise MrsiError(
            f"A bandwidth of {bandwidth_hz:g} Hz is too narrow for the peaks",
            f"Give over {2 * max_offset_hz:.0f} Hz",
        )
    return bandwidth_hz


def with_snr(pilot_fit: FitResult, snr: float) -> FitResult:
    """Return a synthetic pilot's fit with the noise level and amplitude SDs of the given SNR."""
    values = pilot_fit.values
    noise_factor = pilot_fit.quality["snr"].item() / snr
    quality = values.quality.copy()
    quality[..., QUALITY_MAPS.index("snr")] = snr
    quality[..., QUALITY_MAPS.index("noise_sd")] *= noise_factor
    covariance = values.amplitude_covariance * noise_factor**2
    values = replace(values, quality=quality, amplitude_covariance=covariance)
    return replace(pilot_fit, values=values)
