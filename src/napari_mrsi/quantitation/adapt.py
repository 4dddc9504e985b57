"""The prior knowledge as the settings want it, and with the peaks that a scan has shown."""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.extra_peaks import ExtraPeak
from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.prior import Parameter, Peak, PriorKnowledge
from napari_mrsi.model.singlets import singlets
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.reading import nucleus_name

_WIDTH_SD, _LEAST_WIDTH_SD_HZ = 0.4, 2.0
"""A tied width's SD: a share of its start, since broad lines vary more; and never a hard tie."""


def check_nucleus(prior: PriorKnowledge, data: Spectra) -> None:
    nucleus = data.sampling.nucleus
    if (
        prior.nucleus is not None
        and (nucleus_name(prior.nucleus) or prior.nucleus).upper() != nucleus.upper()
    ):
        raise MrsiError(
            f"The scan is of {nucleus}, but the prior {prior.name} is for {prior.nucleus}",
            f"Choose prior knowledge for {nucleus}",
            data.source,
        )


def effective_prior(prior: PriorKnowledge, settings: Method, data: Spectra) -> PriorKnowledge:
    """A prior is followed as written, unless the settings ask for more."""
    check_nucleus(prior, data)
    nucleus = data.sampling.nucleus
    if settings.adapt and not prior.adapt:
        tied = tuple(_softly_tied(peak, prior, nucleus) for peak in prior.peaks)
        shape = "voigt" if prior.lineshape == "lorentzian" else prior.lineshape
        prior = prior.replace(peaks=tied, lineshape=shape)
    if settings.adapt is False and prior.adapt:
        prior = prior.replace(peaks=tuple(map(_untied, prior.peaks)), lineshape="lorentzian")
    asked = {name: getattr(settings, name) for name in ("adapt", "lineshape", "skip_ms")}
    asked["max_offset_ppm"] = settings.max_offset_ppm
    return prior.replace(**{name: value for name, value in asked.items() if value is not None})


def _softly_tied(peak: Peak, prior: PriorKnowledge, nucleus: str) -> Peak:
    reference = prior.reference_peak.name
    if peak.name == reference or peak.baseline:
        return peak

    def tied(given: Parameter, sd: float) -> Parameter:
        if given.fixed or given.tie is not None or given.sd is not None:
            return given
        return given.replace(tie=reference, sd=sd)

    width_sd = max(_WIDTH_SD * (peak.linewidth_hz.value or 0), _LEAST_WIDTH_SD_HZ)
    return peak.replace(
        shift_ppm=tied(peak.shift_ppm, profile_of(nucleus).shift_sd_ppm),
        linewidth_hz=tied(peak.linewidth_hz, width_sd),
    )


def _untied(peak: Peak) -> Peak:
    def free(given: Parameter) -> Parameter:
        if given.sd is None or given.tie is None:
            return given
        return Parameter(value=given.value, min=given.min, max=given.max)

    return peak.replace(shift_ppm=free(peak.shift_ppm), linewidth_hz=free(peak.linewidth_hz))


def without_baseline(prior: PriorKnowledge) -> PriorKnowledge:
    """The prior less its baseline peaks, if it can do without them."""
    try:
        return prior.replace(peaks=tuple(peak for peak in prior.peaks if not peak.baseline))
    except MrsiError:  # a metabolite is tied to one
        return prior


def with_extra_peaks(
    known: PriorKnowledge | BasisSet, peaks: tuple[ExtraPeak, ...], echo_time_s: float
) -> PriorKnowledge | BasisSet:
    if not peaks:
        return known
    if isinstance(known, PriorKnowledge):
        return known.replace(peaks=(*known.peaks, *(_as_peak(peak, known) for peak in peaks)))
    # A unit is as large and as wide as creatine's methyl peak, so the ratio to tCr is one of areas.
    times_s, measured = known.sampling.times_s(known.delay_s), singlets(known)
    envelope = known.spin_amplitude or np.abs(known.fids).max()
    if measured:
        envelope = 3 * measured[0].spin_amplitude * np.exp(-measured[0].damping_per_s * times_s)
    fids = [envelope * peak.signal(known.sampling, times_s, echo_time_s) for peak in peaks]
    names = (*known.names, *(peak.name for peak in peaks))
    return replace(known, names=names, fids=np.vstack([known.fids, *fids]))


def _as_peak(extra: ExtraPeak, prior: PriorKnowledge) -> Peak:
    """Return a peak that follows the reference softly. An echo may invert a multiplet."""
    reference = prior.reference_peak
    width_hz = (reference.linewidth_hz.value or 0.0) + extra.width_hz
    amplitude = abs(reference.amplitude.value or 1.0) / 100
    peak = Peak(
        name=extra.name,
        shift_ppm=Parameter(value=extra.ppm),
        linewidth_hz=Parameter(value=width_hz, min=0),
        amplitude=Parameter(value=amplitude, min=None if extra.couplings_hz else 0),
        couplings_hz=extra.couplings_hz,
    )
    return _softly_tied(peak, prior, nucleus_name(prior.nucleus or "") or "")
