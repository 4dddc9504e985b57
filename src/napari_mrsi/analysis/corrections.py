"""³¹P ratios corrected for partial saturation and for the ATP of blood."""

from collections.abc import Iterable, Iterator

import numpy as np

from napari_mrsi.analysis.companions import Companions
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import ATP_RESONANCES
from napari_mrsi.model.estimate import covariance_of, linear, quotient
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.map import Map
from napari_mrsi.model.names import find, parse_ratio
from napari_mrsi.model.verdict import Terms


def corrected_ratios(fit: Fit, companions: Companions) -> Iterator[Map]:
    """Each of the fit's ratios with each correction that applies to it, and with both.

    Blood's ATP is taken from the signals as measured, and saturation is undone after that.
    """
    if not fit.data.sampling.profile.phosphates:
        return
    names, share = np.array(fit.metabolites), fit.settings.phosphorus.blood_atp_per_dpg
    atp = np.isin(names, [find(name, fit.metabolites) or "" for name in ATP_RESONANCES])
    dpg = names == find("DPG", fit.metabolites)
    blood, saturation = f"blood's ATP, taken as {share:g} of 2,3-DPG", companions.saturation
    factors = 1.0 if saturation is None else saturation.factors(fit.data.geometry)
    fitted = fit.values.amplitude, fit.values.amplitude_covariance

    def less_blood(weights: Floats) -> Floats:
        return weights - share * weights[..., atp].sum(axis=-1, keepdims=True) * dpg

    for ratio in fit.settings.ratios:
        sums = parse_ratio(ratio, fit.names)
        sides = [fit.weights(side) for side in sums]
        used = sum((side != 0).reshape(-1, len(names)).any(axis=0) for side in sides) > 0
        corrections: dict[str, tuple[Iterable[Floats], str]] = {}
        if has_blood := bool(share and dpg.any() and (used & atp).any()):
            corrections["blood-corrected"] = map(less_blood, sides), blood
        if saturation is not None and not np.isnan(saturation.t1_s[used]).any():
            relaxed = [np.where(used, side * factors, 0.0) for side in sides]
            corrections["saturation-corrected"] = relaxed, saturation.method
            if has_blood:
                both = f"{blood}, and {saturation.method}"
                corrections["corrected"] = map(less_blood, relaxed), both
        saturated = {"saturation-corrected": ratio, "corrected": f"{ratio} blood-corrected"}
        for label, ((above, below), how) in corrections.items():
            estimate = fit.with_atp_weighting_error(quotient(above, below, *fitted), *sums)
            terms = Terms(
                *fit.with_atp_weighting_error(linear(above, *fitted), sums[0]),
                *fit.with_atp_weighting_error(linear(below, *fitted), sums[1]),
                covariance_of(above, below, fit.values.amplitude_covariance),
                saturated.get(label, ""),
            )
            method = f"{ratio}, corrected for {how}"
            yield Map(f"{ratio} {label}", *estimate, method=method, terms=terms)
