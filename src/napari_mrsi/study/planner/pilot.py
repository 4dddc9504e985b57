"""The planner's pilot: its averages, doubts about it, and a made-up one where there is none."""

import math
from dataclasses import replace

import numpy as np

from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.model.lines import BASELINE, DAMPING, FREQUENCY, GAUSS, line_signals
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import PROFILES
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.model.status import Reason, Status
from napari_mrsi.model.values import QUALITY_MAPS
from napari_mrsi.model.widths import full_width_hz, gauss_for
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.reading import nucleus_name
from napari_mrsi.study.planner.settings import PlanSettings

_POINTS, _LEAST_BANDWIDTH_HZ = 1024, 2000.0
_QUIET = 1e-4
"""A made-up pilot's noise against its signal: too little to matter, enough to be measured."""


def header_averages(data: Spectra) -> int | None:
    """The transients that were averaged, by the scanner or by us."""
    # A header's count is of the whole scan, or of each of the transients that it stores.
    counts = [step.values[0] for step in data.had("average")] or [data.acquisition.averages.value]
    return round(math.prod(counts)) if (counts[0] or 0) >= 1 else None


def doubts(fitted: FitResult) -> tuple[str, ...]:
    """What speaks against taking this fit as the truth, and its noise as the level."""
    voxels = np.flatnonzero(fitted.values.status <= Status.DOUBTFUL)
    if not len(voxels):
        return ()
    if np.mean(fitted.values.reason.flat[voxels] & Reason.POOR_RESIDUAL.value > 0) > 0.5:
        return ("The model fits the pilot poorly. More averages reduce the noise, not that error.",)
    return ()


def made_up_pilot(prior: PriorKnowledge, asked: PlanSettings, settings: FitSettings) -> Spectra:
    """The prior's starting values as a spectrum with almost no noise."""
    hints = settings.reading
    nucleus = prior.nucleus or hints.nucleus or ""
    if (nucleus := nucleus_name(nucleus) or "") not in PROFILES:
        raise MrsiError(
            "The prior names no nucleus whose frequency is known",
            f"Give one of {', '.join(PROFILES)} with --nucleus",
        )
    assert asked.field_t is not None and asked.linewidth_hz is not None
    mhz = PROFILES[nucleus].mhz_per_tesla * asked.field_t
    centre = PROFILES[nucleus].centre_ppm or prior.reference_peak.shift_ppm.value or 0.0
    model = compile_prior(prior, Sampling(_POINTS, 1.0, mhz, nucleus, centre))
    lines = model.lines(model.start)
    leader = int(np.argmax(model.metabolite == model.reference))
    # Every line gains the same width, as from a poorer shim, or else all shrink alike.
    damping, gauss = lines[[DAMPING, GAUSS], leader]
    if prior.lineshape == "lorentzian" and asked.linewidth_hz > full_width_hz(damping, gauss):
        lines[DAMPING] += np.pi * (asked.linewidth_hz - full_width_hz(damping, gauss))
    elif asked.linewidth_hz > full_width_hz(damping, gauss):
        lines[GAUSS] += gauss_for(asked.linewidth_hz, damping) - gauss
    else:
        factor = asked.linewidth_hz / full_width_hz(damping, gauss)
        lines[[DAMPING, GAUSS]] *= [[factor], [factor**2]]
    lines = lines[:, model.metabolite != BASELINE]
    reach = np.abs(lines[FREQUENCY]).max()
    bandwidth = hints.bandwidth_hz or max(500 * np.ceil(2.5 * reach / 500), _LEAST_BANDWIDTH_HZ)
    if bandwidth <= 2 * reach:
        raise MrsiError(
            f"{bandwidth:g} Hz is too narrow for the peaks", f"Give over {2 * reach:.0f}"
        )
    delay_s = (settings.delay_ms or 0.0) / 1e3
    fid = line_signals(lines, delay_s + np.arange(_POINTS) / bandwidth).sum(axis=0)
    noise = np.random.default_rng(0).standard_normal(2 * _POINTS).view(complex)
    fid += _QUIET * np.abs(fid).max() * noise
    note = (
        f"The spectrum is the prior's starting values at {mhz:.1f} MHz, with {_POINTS} points at "
        f"{bandwidth:g} Hz; your tissue's proportions may differ."
    )
    data = Spectra.from_array(fid, 1 / bandwidth, mhz, nucleus, centre_ppm=centre, delay_s=delay_s)
    return data.with_messages(Message.note("made-up-pilot", note))


def at_snr(fitted: FitResult, snr: float) -> FitResult:
    """The fit of a made-up pilot, with the noise level and the SDs that it would have at an SNR."""
    values = fitted.values
    factor = fitted.quality["snr"].item() / snr
    quality = values.quality.copy()
    quality[..., QUALITY_MAPS.index("snr")] = snr
    quality[..., QUALITY_MAPS.index("noise_sd")] *= factor
    covariance = values.amplitude_covariance * factor**2
    return replace(fitted, values=replace(values, quality=quality, amplitude_covariance=covariance))
