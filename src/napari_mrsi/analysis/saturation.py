"""The factors that correct ³¹P amplitudes for partial saturation, and the T1s that they need.

With a repetition time TR and a flip angle θ, the fully relaxed signal is larger than the
steady-state signal by the factor (Ernst, 1966)

    (1 - E·cos θ) / (1 - E),   where E = exp(-TR / T1)

TR, θ and the T1s are checked here before the fit. `analysis.corrections` applies the factors to the
ratios after the fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import ATP_RESONANCES
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import display_name, match_name, normalise_name, parse_ratio, parse_sum
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.phosphorus import PhosphorusConstants

_FIELD_TOLERANCE = 0.1
"""A table of T1s is used within this fraction of its field, so that 2.89 T counts as 3 T."""
_PLAUSIBLE_TR_S = 0.005, 120
_PLAUSIBLE_FLIP_DEG = 0.1, 180

# For each tissue and field strength in tesla: the source, and each metabolite's T1 in s.
T1_TABLES: dict[tuple[str, float], tuple[str, dict[str, float]]] = {
    ("heart", 1.5): (
        "commonly quoted values, unchecked",
        {"PCr": 4.37, "gATP": 2.52, "aATP": 2.26, "bATP": 2.28, "Pi": 4.3},
    ),
    ("heart", 3): (
        "El-Sharkawy et al., Magn Reson Med 2009;61:785, with γ-ATP's T1 used for α- and β-ATP",
        {"PCr": 5.8, "gATP": 3.1, "aATP": 3.1, "bATP": 3.1},
    ),
    ("heart", 7): (
        "Rodgers et al., Magn Reson Med 2014;72:304",
        {"PCr": 3.09, "gATP": 1.82, "aATP": 1.39, "bATP": 1.02},
    ),
    ("muscle", 1.5): (
        "Bottomley and Ouwerkerk, J Magn Reson B 1994;104:159, at 2 T, with the T1 of Pi from "
        "muscle at 3 T",
        {"PCr": 6.0, "gATP": 3.7, "aATP": 3.7, "bATP": 3.7, "Pi": 5.2},
    ),
    ("muscle", 3): (
        "Meyerspeer et al., Magn Reson Med 2003;49:620",
        {"PCr": 6.4, "gATP": 4.5, "aATP": 2.6, "bATP": 3.5, "Pi": 5.2},
    ),
    ("muscle", 7): (
        "Bogner et al., Magn Reson Med 2009;62:574",
        {"PCr": 4.0, "gATP": 3.3, "aATP": 1.8, "bATP": 1.8, "Pi": 6.3, "PDE": 5.7, "PME": 3.1},
    ),
    ("brain", 7): (
        "Ren et al., NMR Biomed 2015;28:1455",
        {"PCr": 3.39, "gATP": 1.7, "aATP": 1.35, "bATP": 1.13, "Pi": 3.7},
    ),
}


def saturation_factor(tr_s: float, flip_deg: Floats | float, t1_s: Floats | float) -> Floats:
    """Return the fully relaxed signal divided by the steady-state signal at the same flip angle."""
    decay = np.exp(-tr_s / np.asarray(t1_s))
    return (1 - decay * np.cos(np.radians(flip_deg))) / (1 - decay)


@dataclass(frozen=True, eq=False)
class Saturation:
    """Everything that the saturation correction of one scan needs.

    Attributes
    ----------
    flip
        The flip angle in degrees: one number, or an image.
    t1_s
        (metabolite,) NaN for a metabolite whose T1 is not known.
    method
        The correction in words, for the report. It continues the phrase "corrected for".
    """

    tr_s: float
    flip: float | Image
    t1_s: Floats
    method: str

    @classmethod
    def of(
        cls,
        exam: Exam,
        settings: PhosphorusConstants,
        tissue: str | None,
        metabolites: tuple[str, ...],
    ) -> "Saturation":
        """Collect TR, the flip angle and the T1s.

        Raise `MrsiError` if TR or the flip angle is missing or implausible, or if no T1 is known.
        """
        data = exam.scan
        facts = data.acquisition
        tr_s = _plausible_value(
            data, facts.repetition_time_s, "RepetitionTime", _PLAUSIBLE_TR_S, "--tr-s"
        )
        flip = exam.flip_angle_map or _plausible_value(
            data,
            facts.flip_angle_deg,
            "ExcitationFlipAngle",
            _PLAUSIBLE_FLIP_DEG,
            "--flip-angle-deg",
        )

        field_t = data.sampling.field_t
        source, tabulated_t1_s = _tabulated_t1s(tissue, field_t)
        t1_s = _t1s_by_metabolite(tabulated_t1_s, settings.t1_s, metabolites)
        if not t1_s:
            raise MrsiError(
                f"No T1s are known for this prior at {field_t:.1f} T",
                "Give them with --t1-s NAME=SECONDS",
                data.source,
            )

        angle = "a flip angle map" if isinstance(flip, Image) else f"a flip angle of {flip:g}°"
        t1_list = ", ".join(f"{display_name(name)} {t1:g} s" for name, t1 in t1_s.items())
        origins = ["the user" if settings.t1_s else "", source]
        origin = " and ".join(filter(None, origins))
        method = (
            f"partial saturation, using a TR of {tr_s:g} s, {angle} and these T1 values: {t1_list} "
            f"(from {origin})"
        )
        return cls(tr_s, flip, np.array([t1_s.get(name, np.nan) for name in metabolites]), method)

    def with_unknown_t1s(self, n_metabolites: int) -> "Saturation":
        """Return a copy for a longer list of metabolites.

        The survey may add peaks at the end of the list, and their T1s are not known.
        """
        unknown_t1_s = np.full(n_metabolites - len(self.t1_s), np.nan)
        return replace(self, t1_s=np.append(self.t1_s, unknown_t1_s))

    def factors(self, grid: Geometry) -> Floats:
        """Return the factors (metabolite,), or (x, y, z, metabolite) with a flip angle map.

        A factor is NaN if the T1 is not known, or if the map gives the voxel no angle between 0°
        and 180°.
        """
        if not isinstance(self.flip, Image):
            return saturation_factor(self.tr_s, self.flip, self.t1_s)
        from napari_mrsi.processing.overlap import voxel_means

        flip_deg = voxel_means(self.flip, grid)[0]
        flip_deg = np.where((flip_deg > 0) & (flip_deg < 180), flip_deg, np.nan)
        return saturation_factor(self.tr_s, flip_deg[..., None], self.t1_s)


def _plausible_value(
    data: Spectra, fact: Fact, header_key: str, limits: tuple[float, float], flag: str
) -> float:
    """Return the value of an acquisition parameter, or raise if it is missing or implausible."""
    low, high = limits
    if fact.value is not None and low <= fact.value < high:
        return fact.value
    is_present = fact.value or header_key in data.header
    cause = f"has an absurd {header_key}" if is_present else f"has no {header_key}"
    raise MrsiError(f"The header {cause}", f"Give it with {flag}", data.source)


def _tabulated_t1s(tissue: str | None, field_t: float) -> tuple[str, dict[str, float]]:
    """Return the source and the T1s from `T1_TABLES`. Both are empty if no table applies."""
    for (table_tissue, table_field_t), entry in T1_TABLES.items():
        is_same_field = abs(field_t / table_field_t - 1) < _FIELD_TOLERANCE
        if table_tissue == normalise_name(tissue or "") and is_same_field:
            return entry
    return "", {}


def _t1s_by_metabolite(
    tabulated_t1_s: dict[str, float], user_t1_s: dict[str, float], metabolites: tuple[str, ...]
) -> dict[str, float]:
    """Return the known T1s of the fitted metabolites. The user's values override the table's."""
    t1_s = {match_name(name, metabolites): value for name, value in tabulated_t1_s.items()}
    # "ATP" stands for all three resonances. It is applied first, so that a T1 for a single
    # resonance overrides it.
    atp_first = sorted(user_t1_s.items(), key=lambda item: not match_name(item[0], ["ATP"]))
    for user_name, value in atp_first:
        names = ATP_RESONANCES if match_name(user_name, ["ATP"]) else [user_name]
        for name in names:
            t1_s[match_name(name, metabolites)] = value
    # `match_name` gave None for the names that are not fitted.
    return {name: value for name, value in t1_s.items() if name is not None}


def checked_saturation(
    exam: Exam, method: Method, model: FitModel, tissue: str | None
) -> tuple[Saturation | None, list[Message]]:
    """Return the saturation correction if it can be made, and a message on anything it lacks.

    If the user explicitly asked for the correction, and there are ratios to correct, a missing
    value raises `MrsiError` instead, before anything is fitted. Otherwise, if only some T1s are
    missing, the correction is returned with the message, for use on the ratios that have their T1s.
    """
    if not exam.scan.sampling.nucleus_profile.is_phosphorus:
        return None, []
    settings = method.phosphorus
    for name in settings.t1_s:
        if not match_name(name, ["ATP"]):
            parse_sum(name, model.metabolites)  # raises for a name that is not fitted
    is_requested = settings.saturation_correction  # None means: correct if it is possible
    if is_requested is False:
        return None, []

    facts = exam.scan.acquisition
    origins = facts.repetition_time_s.origin, facts.flip_angle_deg.origin
    has_user_values = Origin.USER in origins or exam.flip_angle_map or settings.t1_s
    saturation = None
    try:
        if not method.ratios:
            raise MrsiError("There is no ratio to correct", "Ask for one with --ratio")
        saturation = Saturation.of(exam, settings, tissue, model.metabolites)
        _check_t1s(saturation, method.ratios, model)
    except MrsiError as error:
        if is_requested and method.ratios:
            raise
        was_expected = is_requested or (has_user_values and not saturation)
        make_message = Message.warning if was_expected else Message.note
        text = f"Not corrected for saturation: {MrsiError(error.cause, error.remedy)}"
        return saturation, [make_message("not-corrected", text)]
    return saturation, []


def _check_t1s(saturation: Saturation, ratios: tuple[str, ...], model: FitModel) -> None:
    """Raise `MrsiError` if a ratio contains a metabolite whose T1 is not known."""
    without_t1 = set(np.array(model.metabolites)[np.isnan(saturation.t1_s)])
    names = model.names
    for ratio in ratios:
        terms = {term for side in parse_ratio(ratio, names) for term in parse_sum(side, names)}
        if "ATP" in terms:
            terms |= {name for name in model.metabolites if name.upper().endswith("ATP")}
        if missing := sorted(terms & without_t1):
            raise MrsiError(
                f"{ratio} needs the T1 of {' and '.join(missing)}",
                "Give it with --t1-s NAME=SECONDS",
            )
