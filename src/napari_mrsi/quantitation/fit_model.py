"""What is fitted to a scan: a list of peaks or a basis set, compiled for its fitter."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters import fitter_named, options_for
from napari_mrsi.fitters.interface import Fitter, FitterOptions
from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.acquisition import Origin
from napari_mrsi.model.atp import atp_resonances
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.extra_peaks import ExtraPeak
from napari_mrsi.model.fit import checked_ratios, reported_names
from napari_mrsi.model.lines import LineModel
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.names import parse_ratio, parse_sum
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.quantitation.adapt import effective_prior, with_extra_peaks, without_baseline
from napari_mrsi.quantitation.residuals import line_places_hz
from napari_mrsi.quantitation.sums import usual_ratios, usual_sums
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import Method


@dataclass(frozen=True, eq=False)
class FitModel(WithMessages):
    """All that is known before the spectra are looked at.

    Attributes
    ----------
    models
        Without and with the baseline peaks that a scan may not need.
    ratios
        The default ratio maps.
    skip_ms, max_offset_ppm, adapt
        The method's, or else the prior's. ``find_skip`` lets the survey skip more.
    """

    fitter: type[Fitter]
    options: FitterOptions
    models: tuple[LineModel, LineModel]
    ratios: tuple[str, ...]
    skip_ms: float
    find_skip: bool
    max_offset_ppm: float | None
    adapt: bool = True
    sums: dict[str, tuple[str, ...]] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()
    echo_time_s: float = 0.0
    _extend: Callable[[tuple[ExtraPeak, ...]], "FitModel"] | None = None
    _fitters: dict[tuple, Fitter] = field(default_factory=dict, init=False)

    @property
    def metabolites(self) -> tuple[str, ...]:
        return self.models[0].names

    @property
    def names(self) -> tuple[str, ...]:
        return reported_names(self.metabolites, self.sums)

    @cached_property
    def nuisance_ppm(self) -> Ranges:
        return self.fitter(self.models[0], self.options).nuisance_ppm

    @property
    def sides(self) -> NDArray[np.bool_]:
        """(ratio, 2, M): the metabolites above and below the line of each default ratio."""
        sums = {"ATP": atp_resonances(self.metabolites), **self.sums}
        sums |= {name: (name,) for name in self.metabolites}
        rows = [
            np.isin(
                self.metabolites, [m for term in parse_sum(side, self.names) for m in sums[term]]
            )
            for text in self.ratios
            for side in parse_ratio(text, self.names)
        ]
        return np.array(rows, bool).reshape(-1, 2, len(self.metabolites))

    def with_peaks(self, peaks: tuple[ExtraPeak, ...]) -> "FitModel":
        """Return the model of the user's prior or basis, with these peaks added."""
        return self._extend(peaks) if peaks and self._extend else self

    def model_for(self, scan: ScanModel) -> LineModel:
        """For all of a scan's samples, the skipped ones included."""
        model = replace(self.models[scan.baseline_peaks], delay_s=scan.delay_s.value)
        return model.adapted(scan.adaptation)

    def fitter_for(self, scan: ScanModel) -> Fitter:
        """Set up, once, for the samples that are fitted."""
        samples = scan.delay_s.value, scan.baseline_peaks, scan.skip, scan.end
        key = *samples, scan.learned, scan.adaptation, scan.fat and scan.fat.fids.tobytes()
        if key not in self._fitters:
            model = self.model_for(scan).window(scan.skip, scan.end).taught(scan.learned)
            self._fitters[key] = self.fitter(replace(model, fat=scan.fat), self.options)
        return self._fitters[key]


def fit_model(known: PriorKnowledge | BasisSet, method: Method, data: Spectra) -> FitModel:
    facts = data.acquisition
    echo_time_s = (facts.echo_time_s.value or 0.0) if facts.is_echo else 0.0

    @cache
    def extended(peaks: tuple[ExtraPeak, ...]) -> FitModel:
        model = _compiled(with_extra_peaks(known, peaks, echo_time_s), method, data)
        return replace(model, echo_time_s=echo_time_s, _extend=extended)

    return extended(())


def _compiled(known: PriorKnowledge | BasisSet, method: Method, data: Spectra) -> FitModel:
    fitter, options = fitter_named(method.fitter), options_for(method.fitter, method.options)
    begun, find_skip = partial(FitModel, fitter, options), method.skip_ms is None
    if isinstance(known, BasisSet):
        model = fitter.compile(known, data.sampling, options)
        sums = usual_sums(model.names)
        return begun(
            (model, model), usual_ratios(reported_names(model.names, sums)), method.skip_ms or 0.0,
            find_skip, method.max_offset_ppm, sums=sums, messages=known.messages,
        )  # fmt: skip
    prior = effective_prior(known, method, data)
    plain, whole = (
        fitter.compile(each, data.sampling, options)
        for each in (without_baseline(prior) if prior.adapt else prior, prior)
    )
    if not len(plain.start):
        raise MrsiError("The prior fixes every parameter", "Free one", method.prior)
    names = reported_names(prior.metabolites, {})
    ratios: list[str] = []
    for text in prior.ratios:
        with suppress(MrsiError):  # an edit has removed one of its peaks
            ratios += checked_ratios((text,), names)
    return begun(
        (plain, whole), tuple(ratios), prior.skip_ms, find_skip, prior.max_offset_ppm, prior.adapt,
        messages=(*(Message.warning("prior-file", t) for t in known.warnings), *_outside(plain)),
    )  # fmt: skip


def _outside(model: LineModel) -> tuple[Message, ...]:
    outside = np.abs(line_places_hz(model)) > model.sampling.bandwidth_hz / 2
    names = np.array(model.names)[model.members @ outside > 0]
    if not len(names):
        return ()
    text = (
        f"{', '.join(names)} should lie outside the scan's band, and so was fitted where it would "
        "fold in. The receiver has probably filtered it out: don't use it, or a sum that holds it."
    )
    if set(names) & set(atp_resonances(model.names)):
        text += " ATP is the mean of the resonances inside the band."
    return (Message.warning("outside-band", text),)


def centred(data: Spectra, prior: PriorKnowledge) -> Spectra:
    """The scan, moved to the prior's shifts if it has no centre and its band none of them."""
    sampling = data.sampling
    shift = prior.reference_peak.shift_ppm.value
    if shift is None or abs(sampling.to_hz(shift)) < sampling.bandwidth_hz / 2:
        return data
    low, high = sampling.ppm_axis()[[0, -1]]
    if sampling.centre_ppm:
        raise MrsiError(
            f"The spectrum runs from {low:.1f} to {high:.1f} ppm, and the prior's reference peak "
            f"is at {shift:g} ppm",
            "Check the prior, and the header's SpecFreqChemShift and spectrometer frequency",
            data.source,
        )
    warning = (
        f"The header gives no centre and the band ({low:.1f} to {high:.1f} ppm) misses the prior's "
        f"peaks, so the centre was taken as {shift:g} ppm and the whole band was searched."
    )
    moved = data.corrected({"centre_ppm": shift}, Origin.ESTIMATED)
    return moved.with_messages(
        Message.warning("centre-estimated", warning), replacing="centre-assumed"
    )
