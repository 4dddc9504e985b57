"""Change the prior knowledge or the basis set before it is compiled.

There are two kinds of change. The fit's settings may override the prior's own settings, and may add
or remove the soft priors on shifts and linewidths (``--adapt``). And the survey may add peaks that
it has found in the scan and that the model lacks.

In a `Parameter`, a ``tie`` without an ``sd`` is a fixed relation to another peak. With an ``sd`` it
is a soft prior on that relation, which the data can override.
"""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.extra_peaks import ExtraPeak
from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.prior import Parameter, Peak, PriorKnowledge
from napari_mrsi.model.singlets import measure_singlets
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.reading import nucleus_name

_LINEWIDTH_RELATIVE_SD = 0.4
"""The SD of a soft prior on a linewidth, as a fraction of the starting linewidth. It is relative
because broad lines vary more."""
_MIN_LINEWIDTH_SD_HZ = 2.0
"""The smallest such SD, so that a soft prior never becomes a fixed tie."""
_OVERRIDABLE_SETTINGS = ("adapt", "lineshape", "skip_ms", "max_offset_ppm")
"""The settings of a prior that the fit's settings of the same name override."""
_METHYL_PROTONS = 3


def check_nucleus(prior: PriorKnowledge, data: Spectra) -> None:
    """Raise `MrsiError` if the prior names a nucleus other than the scan's."""
    if prior.nucleus is None:
        return
    nucleus = data.sampling.nucleus
    if (nucleus_name(prior.nucleus) or prior.nucleus).upper() != nucleus.upper():
        raise MrsiError(
            f"The scan is of {nucleus}, but the prior {prior.name} is for {prior.nucleus}",
            f"Choose prior knowledge for {nucleus}",
            data.source,
        )


def effective_prior(prior: PriorKnowledge, method: Method, data: Spectra) -> PriorKnowledge:
    """Return the prior with the method's overrides applied. If none is set, it is unchanged.

    Switching ``adapt`` on adds soft priors between each metabolite peak and the reference peak, and
    changes Lorentzian lines to Voigt lines. Switching it off removes the soft priors between the
    peaks' shifts and linewidths, and makes the lines Lorentzian. A prior for another nucleus raises
    `MrsiError`. A ``lineshape`` in the settings takes precedence over both changes of lineshape.
    """
    check_nucleus(prior, data)
    nucleus = data.sampling.nucleus
    if method.adapt and not prior.adapt:
        peaks = tuple(_with_soft_priors(peak, prior, nucleus) for peak in prior.peaks)
        lineshape = "voigt" if prior.lineshape == "lorentzian" else prior.lineshape
        prior = prior.replace(peaks=peaks, lineshape=lineshape)
    if method.adapt is False and prior.adapt:
        peaks = tuple(map(_without_soft_priors, prior.peaks))
        prior = prior.replace(peaks=peaks, lineshape="lorentzian")

    overrides = {name: getattr(method, name) for name in _OVERRIDABLE_SETTINGS}
    return prior.replace(**{name: value for name, value in overrides.items() if value is not None})


def _with_soft_priors(peak: Peak, prior: PriorKnowledge, nucleus: str) -> Peak:
    """Return the peak with soft priors on its shift and linewidth, relative to the reference peak.

    The reference peak and the baseline peaks are not changed. Nor is a parameter that is already
    fixed, tied or given a soft prior.
    """
    reference_name = prior.reference_peak.name
    if peak.name == reference_name or peak.baseline:
        return peak

    def constrain(parameter: Parameter, sd: float) -> Parameter:
        if parameter.fixed or parameter.tie is not None or parameter.sd is not None:
            return parameter
        return parameter.replace(tie=reference_name, sd=sd)

    linewidth_hz = peak.linewidth_hz.value or 0
    linewidth_sd_hz = max(_LINEWIDTH_RELATIVE_SD * linewidth_hz, _MIN_LINEWIDTH_SD_HZ)
    return peak.replace(
        shift_ppm=constrain(peak.shift_ppm, profile_of(nucleus).shift_sd_ppm),
        linewidth_hz=constrain(peak.linewidth_hz, linewidth_sd_hz),
    )


def _without_soft_priors(peak: Peak) -> Peak:
    """Return the peak without soft priors that relate its shift or linewidth to another peak."""

    def release(parameter: Parameter) -> Parameter:
        if parameter.sd is None or parameter.tie is None:
            return parameter
        return Parameter(value=parameter.value, min=parameter.min, max=parameter.max)

    return peak.replace(shift_ppm=release(peak.shift_ppm), linewidth_hz=release(peak.linewidth_hz))


def without_baseline(prior: PriorKnowledge) -> PriorKnowledge:
    """Return the prior without its baseline peaks, or unchanged if it is invalid without them."""
    try:
        return prior.replace(peaks=tuple(peak for peak in prior.peaks if not peak.baseline))
    except MrsiError:  # a metabolite is tied to a baseline peak
        return prior


def with_extra_peaks(
    prior_or_basis: PriorKnowledge | BasisSet, peaks: tuple[ExtraPeak, ...], echo_time_s: float
) -> PriorKnowledge | BasisSet:
    """Return the prior knowledge or the basis set with these peaks added."""
    if not peaks:
        return prior_or_basis
    if isinstance(prior_or_basis, PriorKnowledge):
        prior = prior_or_basis
        new_peaks = (_as_prior_peak(peak, prior) for peak in peaks)
        return prior.replace(peaks=(*prior.peaks, *new_peaks))
    return _basis_with_peaks(prior_or_basis, peaks, echo_time_s)


def _basis_with_peaks(
    basis: BasisSet, peaks: tuple[ExtraPeak, ...], echo_time_s: float
) -> BasisSet:
    """Return the basis set with one more signal for each peak.

    A new signal gets the area and the linewidth of a methyl singlet of the basis, such as
    creatine's. Its ratio to tCr is then a ratio of peak areas. If the basis has no such singlet,
    the new signal gets no linewidth from the basis. Its scale is then the amplitude of one spin,
    or else the largest magnitude in the basis.
    """
    times_s = basis.sampling.times_s(basis.delay_s)
    basis_singlets = measure_singlets(basis)
    envelope = basis.spin_amplitude or np.abs(basis.fids).max()
    if basis_singlets:
        singlet = basis_singlets[0]
        decay = np.exp(-singlet.damping_per_s * times_s)
        envelope = _METHYL_PROTONS * singlet.spin_amplitude * decay
    fids = [envelope * peak.fid(basis.sampling, times_s, echo_time_s) for peak in peaks]
    names = (*basis.names, *(peak.name for peak in peaks))
    return replace(basis, names=names, fids=np.vstack([basis.fids, *fids]))


def _as_prior_peak(extra: ExtraPeak, prior: PriorKnowledge) -> Peak:
    """Return an extra peak as a peak of the prior, with soft priors relative to the reference."""
    reference = prior.reference_peak
    linewidth_hz = (reference.linewidth_hz.value or 0.0) + extra.extra_linewidth_hz
    start_amplitude = abs(reference.amplitude.value or 1.0) / 100
    # An echo may invert a multiplet, so only a singlet has to be positive.
    min_amplitude = None if extra.couplings_hz else 0
    peak = Peak(
        name=extra.name,
        shift_ppm=Parameter(value=extra.ppm),
        linewidth_hz=Parameter(value=linewidth_hz, min=0),
        amplitude=Parameter(value=start_amplitude, min=min_amplitude),
        couplings_hz=extra.couplings_hz,
    )
    return _with_soft_priors(peak, prior, nucleus_name(prior.nucleus or "") or "")
