"""Maps of pH and free Mg²⁺ from ³¹P chemical shifts.

With δ the shift of a peak relative to PCr, in ppm:

    pH  = pKa + log10((δ - δ_acid) / (δ_base - δ))                for Pi
    pMg = pK - log10((δ - δ_free)^0.42 / (δ_bound - δ)^0.84)      for β-ATP

The first is the Henderson-Hasselbalch equation. The second is from Iotti et al., NMR Biomed
1996;9:24, and pMg is -log10 of free Mg²⁺ in mol/L. A value is NaN if δ lies outside the two
limiting shifts of its equation. An SD is the SD of δ times the slope of the curve.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate, propagated_sd
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.names import match_name, normalise_name
from napari_mrsi.model.verdict import MAX_PH_SD, RatioTerms
from napari_mrsi.settings.phosphorus import PhosphorusConstants

_MAX_DETECTED_SD_PERCENT = 100 / 3
"""A peak counts as detected if its amplitude is more than 3 times its SD."""


def ph(shift_ppm: Floats, constants: PhosphorusConstants) -> tuple[Floats, Floats]:
    """Return the pH for a shift of Pi relative to PCr, and the slope in pH units per ppm."""
    from_acid = shift_ppm - constants.ph_acid_ppm
    to_base = constants.ph_base_ppm - shift_ppm
    value = constants.ph_pka + np.log10(from_acid / to_base)
    return value, (1 / from_acid + 1 / to_base) / np.log(10)


def magnesium_millimolar(
    shift_ppm: Floats, constants: PhosphorusConstants
) -> tuple[Floats, Floats]:
    """Return free Mg²⁺ in mM for a shift of β-ATP relative to PCr, and the slope in mM per ppm."""
    from_free = shift_ppm - constants.mg_free_ppm
    to_bound = constants.mg_bound_ppm - shift_ppm
    value = 10 ** (3 - constants.mg_pk) * from_free**0.42 / to_bound**0.84
    return value, value * (0.42 / from_free + 0.84 / to_bound)


class _Titration(NamedTuple):
    """How one map follows from the shift of one peak.

    Attributes
    ----------
    spellings
        The names that the peak may have in the fit.
    curve
        Returns the value and the slope for a shift.
    name, unit, method, max_sd
        They become the fields of the `Map` that have the same names.
    """

    spellings: tuple[str, ...]
    curve: Callable[[Floats, PhosphorusConstants], tuple[Floats, Floats]]
    name: str
    unit: str
    method: str
    max_sd: float | None = None


def titrations(fit: Fit, companions: Companions) -> Iterator[Map]:
    """Yield the maps pH and Mg, each only if the fit has the peaks that it needs."""
    if not fit.data.sampling.nucleus_profile.is_phosphorus:
        return
    constants = fit.settings.phosphorus
    for titration in (_ph_titration(constants), _magnesium_titration(fit, constants)):
        matches = (match_name(spelling, fit.metabolites) for spelling in titration.spellings)
        peak = next(filter(None, matches), None)
        if peak is None:
            continue
        shift = _shift_from_pcr(fit, peak, constants.alpha_atp_ppm)
        if shift is None:
            continue

        with np.errstate(all="ignore"):
            value, slope = titration.curve(shift.value, constants)
            sd = np.where(np.isnan(value), np.nan, np.abs(slope) * shift.sd)
        yield Map(
            titration.name,
            value,
            sd,
            titration.unit,
            titration.method,
            # In a region, each voxel is weighted by the amplitude of the peak.
            terms=RatioTerms.for_weighted_mean(value, sd, *fit.amplitude(peak)),
            max_sd=titration.max_sd,
        )


def _ph_titration(constants: PhosphorusConstants) -> _Titration:
    """Return the description of the pH map."""
    method = (
        f"{constants.ph_pka:g} + log10((δ - {constants.ph_acid_ppm:g}) / "
        f"({constants.ph_base_ppm:g} - δ)), where δ is the shift of Pi relative to PCr in ppm"
    )
    return _Titration(("Pi", "Pin"), ph, name="pH", unit="", method=method, max_sd=MAX_PH_SD)


def _magnesium_titration(fit: Fit, constants: PhosphorusConstants) -> _Titration:
    """Return the description of the Mg map."""
    method = (
        f"pMg = {constants.mg_pk:g} - log10((δ {-constants.mg_free_ppm:+g})^0.42 / "
        f"({constants.mg_bound_ppm:g} - δ)^0.84), where δ is the shift of β-ATP relative to PCr in "
        "ppm (Iotti et al., NMR Biomed 1996;9:24)"
    )
    unit = _magnesium_unit(fit, constants)
    return _Titration(("bATP",), magnesium_millimolar, name="Mg", unit=unit, method=method)


def _magnesium_unit(fit: Fit, constants: PhosphorusConstants) -> str:
    """Return the unit of the Mg map.

    The default constants are calibrated for brain, and in muscle they give about half of the
    published values. So the unit names the calibration, unless the prior's tissue is brain or the
    user has changed the constants.
    """
    defaults = PhosphorusConstants()
    has_user_constants = any(
        value != getattr(defaults, key) for key, value in constants if key.startswith("mg_")
    )
    is_brain = fit.prior is not None and normalise_name(fit.prior.tissue or "") == "brain"
    return "mM" if has_user_constants or is_brain else "mM, brain calibration"


def _shift_from_pcr(fit: Fit, peak: str, alpha_atp_ppm: float) -> Estimate | None:
    """Return the shift of a peak relative to PCr, or None if neither PCr nor α-ATP is fitted.

    In a voxel without detected PCr, the reference is α-ATP, which is taken to lie at
    ``alpha_atp_ppm``. The shift is NaN where the peak itself is not detected: such a peak stays
    where its prior puts it, which would look like a normal value. It is also NaN where neither PCr
    nor α-ATP is detected.
    """
    # PCr comes last, so that it overwrites the values from α-ATP.
    references = []
    for spelling, reference_ppm in (("aATP", alpha_atp_ppm), ("PCr", 0.0)):
        if reference := match_name(spelling, fit.metabolites):
            references.append((reference, reference_ppm))
    if not references:
        return None

    names = np.array(fit.metabolites)
    values = fit.values
    shift_ppm = np.full(values.status.shape, np.nan)
    sd = np.full(values.status.shape, np.nan)
    has_peak = fit.amplitude(peak).sd_percent < _MAX_DETECTED_SD_PERCENT
    for reference, reference_ppm in references:
        has_both = has_peak & (fit.amplitude(reference).sd_percent < _MAX_DETECTED_SD_PERCENT)
        signs = (names == peak).astype(float) - (names == reference)  # +1 and -1; 0 for the others
        difference_ppm = np.where(signs != 0, values.shift_ppm[has_both], 0) @ signs
        shift_ppm[has_both] = difference_ppm + reference_ppm
        sd[has_both] = propagated_sd(signs, values.shift_covariance)[has_both]
    return Estimate(shift_ppm, sd)
