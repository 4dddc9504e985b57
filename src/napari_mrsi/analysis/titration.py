"""pH and free Mg²⁺ from chemical shifts."""

from collections.abc import Iterator

import numpy as np

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate, propagated_sd
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.names import find, loose
from napari_mrsi.model.verdict import MAX_PH_SD, Terms
from napari_mrsi.settings.phosphorus import PhosphorusConstants

_SEEN_PERCENT = 100 / 3
"""A peak is seen when its amplitude is over 3 SD."""


def ph(distance_ppm: Floats, constants: PhosphorusConstants) -> tuple[Floats, Floats]:
    """pH from Pi's distance to PCr, by Henderson and Hasselbalch's equation, and its slope."""
    acid, base = distance_ppm - constants.ph_acid_ppm, constants.ph_base_ppm - distance_ppm
    return constants.ph_pka + np.log10(acid / base), (1 / acid + 1 / base) / np.log(10)


def magnesium_mm(beta_ppm: Floats, constants: PhosphorusConstants) -> tuple[Floats, Floats]:
    """Free Mg²⁺ from β-ATP's shift (Iotti et al., NMR Biomed 1996;9:24), and its slope."""
    free, bound = beta_ppm - constants.mg_free_ppm, constants.mg_bound_ppm - beta_ppm
    value = 10 ** (3 - constants.mg_pk) * free**0.42 / bound**0.84
    return value, value * (0.42 / free + 0.84 / bound)


def titrations(fit: Fit, companions: Companions) -> Iterator[Map]:
    """The maps pH and Mg, where the fit has the peaks for them."""
    if not fit.data.sampling.profile.phosphates:
        return
    c = fit.settings.phosphorus
    curves = {
        "pH": (
            ("Pi", "Pin"),
            ph,
            "",
            f"{c.ph_pka:g} + log10((δ - {c.ph_acid_ppm:g}) / ({c.ph_base_ppm:g} - δ)), with δ "
            "Pi's distance from PCr in ppm",
        ),
        "Mg": (
            ("bATP",),
            magnesium_mm,
            _magnesium_unit(fit, c),
            f"pMg = {c.mg_pk:g} - log10((δ {-c.mg_free_ppm:+g})^0.42 / ({c.mg_bound_ppm:g} - δ)"
            "^0.84), with δ β-ATP's distance from PCr in ppm (Iotti et al., NMR Biomed 1996;9:24)",
        ),
    }
    for title, (spellings, curve, unit, method) in curves.items():
        name = next(filter(None, (find(each, fit.metabolites) for each in spellings)), None)
        if name is None or (distance := _from_pcr(fit, name, c.alpha_atp_ppm)) is None:
            continue
        with np.errstate(all="ignore"):
            value, slope = curve(distance.value, c)
            sd = np.where(np.isnan(value), np.nan, np.abs(slope) * distance.sd)
        terms = Terms.weighted(value, sd, *fit.amplitude(name))
        max_sd = MAX_PH_SD if curve is ph else None
        yield Map(title, value, sd, unit, method, terms=terms, max_sd=max_sd)


def _magnesium_unit(fit: Fit, given: PhosphorusConstants) -> str:
    """The usual constants give muscle about half of what is published, so the unit names them."""
    usual = PhosphorusConstants()
    own = any(value != getattr(usual, key) for key, value in given if key.startswith("mg_"))
    brain = fit.prior is not None and loose(fit.prior.tissue or "") == "brain"
    return "mM" if own or brain else "mM, brain calibration"


def _from_pcr(fit: Fit, name: str, alpha_ppm: float) -> Estimate | None:
    """A peak's distance from PCr, or from where α-ATP puts PCr in voxels that have none.

    A peak that is not seen sits where its prior puts it, which would pass for a normal value.
    """
    names, values = np.array(fit.metabolites), fit.values
    shape = values.status.shape
    distance, sd = np.full(shape, np.nan), np.full(shape, np.nan)
    anchors = (("aATP", alpha_ppm), ("PCr", 0.0))
    known = [(found, ppm) for wanted, ppm in anchors if (found := find(wanted, fit.metabolites))]
    seen = fit.amplitude(name).sd_percent < _SEEN_PERCENT
    for anchor, ppm in known:
        here = seen & (fit.amplitude(anchor).sd_percent < _SEEN_PERCENT)
        gradient = (names == name).astype(float) - (names == anchor)
        distance[here] = np.where(gradient != 0, values.shift_ppm[here], 0) @ gradient + ppm
        sd[here] = propagated_sd(gradient, values.shift_covariance)[here]
    return Estimate(distance, sd) if known else None
