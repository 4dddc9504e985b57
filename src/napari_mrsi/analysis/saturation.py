"""Partial saturation of ³¹P signals: the T1s, and the factors that undo it."""

from dataclasses import dataclass, replace

import numpy as np

from napari_mrsi.model.acquisition import Fact, Origin
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import ATP_RESONANCES
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find, loose, parse_ratio, parse_sum
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.phosphorus import PhosphorusConstants

_SAME_FIELD = 0.1
"""T1s hold within this share of their field, which takes in 2.89 T for 3 T."""
# By tissue and field in tesla: the source, and T1 in s.
T1_TABLES: dict[tuple[str, float], tuple[str, dict[str, float]]] = {
    ("heart", 1.5): (
        "commonly quoted values, unchecked",
        {"PCr": 4.37, "gATP": 2.52, "aATP": 2.26, "bATP": 2.28, "Pi": 4.3},
    ),
    ("heart", 3): (
        "El-Sharkawy et al., Magn Reson Med 2009;61:785, with γ-ATP's standing for α and β",
        {"PCr": 5.8, "gATP": 3.1, "aATP": 3.1, "bATP": 3.1},
    ),
    ("heart", 7): (
        "Rodgers et al., Magn Reson Med 2014;72:304",
        {"PCr": 3.09, "gATP": 1.82, "aATP": 1.39, "bATP": 1.02},
    ),
    ("muscle", 1.5): (
        "Bottomley and Ouwerkerk, J Magn Reson B 1994;104:159, at 2 T, with Pi's of muscle at 3 T",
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
    """The fully relaxed signal over the steady state's, at one flip angle (Ernst, 1966)."""
    left = np.exp(-tr_s / np.asarray(t1_s))
    return (1 - left * np.cos(np.radians(flip_deg))) / (1 - left)


@dataclass(frozen=True, eq=False)
class Saturation:
    """What the correction needs; ``t1_s`` is NaN for a metabolite that has none."""

    tr_s: float
    flip: float | Image
    t1_s: Floats
    method: str

    @classmethod
    def of(
        cls, exam: Exam, settings: PhosphorusConstants, tissue: str | None,
        metabolites: tuple[str, ...],
    ) -> "Saturation":  # fmt: skip
        """Raises `MrsiError`, naming what is missing and how to give it."""
        data, facts = exam.scan, exam.scan.acquisition
        tr = _within(data, facts.repetition_time_s, "RepetitionTime", 0.005, 120, "--tr-s")
        flip = exam.flip_map or _within(
            data, facts.flip_angle_deg, "ExcitationFlipAngle", 0.1, 180, "--flip-angle-deg"
        )
        tesla = data.sampling.field_t
        source, table = next(
            (
                v
                for (name, t), v in T1_TABLES.items()
                if name == loose(tissue or "") and abs(tesla / t - 1) < _SAME_FIELD
            ),
            ("", {}),
        )
        t1 = {find(name, metabolites): value for name, value in table.items()}
        for typed, value in sorted(
            settings.t1_s.items(), key=lambda item: not find(item[0], ["ATP"])
        ):
            for name in ATP_RESONANCES if find(typed, ["ATP"]) else [typed]:
                t1[find(name, metabolites)] = value
        t1.pop(None, None)
        if not t1:
            raise MrsiError(
                f"No T1s are known for this prior at {tesla:.1f} T",
                "Give them with --t1-s NAME=SECONDS",
                data.source,
            )
        angle = "a flip angle map" if isinstance(flip, Image) else f"a flip angle of {flip:g}°"
        listed = ", ".join(f"{name} {value:g}" for name, value in t1.items())
        origin = " and ".join(filter(None, ["the user" * bool(settings.t1_s), source]))
        method = f"saturation at TR {tr:g} s and {angle}, with T1 in s of {listed} (from {origin})"
        return cls(tr, flip, np.array([t1.get(name, np.nan) for name in metabolites]), method)

    def padded(self, count: int) -> "Saturation":
        """Return it for so many metabolites: the peaks that a survey adds have no T1."""
        unknown = np.full(count - len(self.t1_s), np.nan)
        return replace(self, t1_s=np.append(self.t1_s, unknown))

    def factors(self, grid: Geometry) -> Floats:
        """(M,), or (x, y, z, M) with a map."""
        if not isinstance(self.flip, Image):
            return saturation_factor(self.tr_s, self.flip, self.t1_s)
        from napari_mrsi.processing.overlap import voxel_means

        flip = voxel_means(self.flip, grid)[0]
        flip = np.where((flip > 0) & (flip < 180), flip, np.nan)
        return saturation_factor(self.tr_s, flip[..., None], self.t1_s)


def _within(data: Spectra, fact: Fact, key: str, low: float, high: float, flag: str) -> float:
    if fact.value is not None and low <= fact.value < high:
        return fact.value
    cause = f"has an absurd {key}" if fact.value or key in data.header else f"has no {key}"
    raise MrsiError(f"The header {cause}", f"Give it with {flag}", data.source)


def checked_saturation(
    exam: Exam, method: Method, model: FitModel, tissue: str | None
) -> tuple[Saturation | None, list[Message]]:
    """The correction if it can be made, and a word on what it lacks.

    If the user asked for it, what it lacks raises `MrsiError`, before anything is fitted.
    """
    given, saturation = method.phosphorus, None
    if not exam.scan.sampling.profile.phosphates:
        return None, []
    for typed in given.t1_s:
        if not find(typed, ["ATP"]):
            parse_sum(typed, model.metabolites)
    facts, asked = exam.scan.acquisition, given.saturation_correction
    origins = facts.repetition_time_s.origin, facts.flip_angle_deg.origin
    supplied = Origin.USER in origins or exam.flip_map or given.t1_s
    if asked is False:
        return None, []
    try:
        if not method.ratios:
            raise MrsiError("There is no ratio to correct", "Ask for one with --ratio")
        saturation = Saturation.of(exam, given, tissue, model.metabolites)
        _check_t1s(saturation, method.ratios, model)
    except MrsiError as error:
        if asked and method.ratios:
            raise
        tell = Message.warning if asked or (supplied and not saturation) else Message.note
        text = f"Not corrected for saturation: {MrsiError(error.cause, error.remedy)}"
        return saturation, [tell("not-corrected", text)]
    return saturation, []


def _check_t1s(saturation: Saturation, ratios: tuple[str, ...], model: FitModel) -> None:
    unknown, names = set(np.array(model.metabolites)[np.isnan(saturation.t1_s)]), model.names
    for ratio in ratios:
        terms = {term for side in parse_ratio(ratio, names) for term in parse_sum(side, names)}
        if "ATP" in terms:
            terms |= {name for name in model.metabolites if name.upper().endswith("ATP")}
        if lacking := sorted(terms & unknown):
            raise MrsiError(
                f"{ratio} needs the T1 of {' and '.join(lacking)}",
                "Give it with --t1-s NAME=SECONDS",
            )
