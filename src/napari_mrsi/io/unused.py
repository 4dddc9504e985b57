"""The settings that were given and have no effect on a fit, so that none is dropped unsaid.

A preprocessing step and a fitter each say when their own settings are idle. The rules for the
other settings are here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_mrsi.fitters.interface import Fitter
from napari_mrsi.io.flags import changed_values
from napari_mrsi.model.acquisition import agree
from napari_mrsi.model.atp import ATP_RESONANCES
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find
from napari_mrsi.processing.step_table import STEPS
from napari_mrsi.quantitation.fit_model import FitModel
from napari_mrsi.settings.concentrations import ConcentrationSettings, TissueSettings
from napari_mrsi.settings.dynamic import DynamicSettings
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.idle import IdleRule
from napari_mrsi.settings.phosphorus import PhosphorusSettings

_REPETITION_TIMES = ("repetition_time_ms", "tr_s")


def unused_settings(
    settings: FitSettings, exam: Exam, model: FitModel, fitter: Fitter, has_prior: bool
) -> Iterator[Message]:
    """``has_prior`` is whether the caller gave one as an object."""
    given = changed_flags(settings)
    if has_prior:
        given.setdefault("prior", "--prior")
    for rule in idle_rules(settings, exam, model, fitter):
        spared = settings.provenance.keys if rule.spares_records else frozenset()
        keys = [key for key in rule.keys if key in given and key not in spared]
        if rule.holds and keys:
            yield no_effect([given.pop(key) for key in keys], rule.reason)


def changed_flags(settings: FitSettings) -> dict[str, str]:
    """By its key, the flag of each setting that is not at its default."""
    return {
        flag.name if flag.fitter else flag.path[-1]: f"--{flag.name}"
        for flag, _ in changed_values(settings)
    }


def no_effect(flags: Sequence[str], why: str) -> Message:
    verb = "has" if len(flags) == 1 else "have"
    return Message.warning("no-effect", f"{', '.join(flags)} {verb} no effect, since {why}.")


def idle_rules(
    settings: FitSettings, exam: Exam, model: FitModel, fitter: Fitter
) -> Iterator[IdleRule]:
    """Every rule. Where several hold for one setting, the first one's reason is given."""
    yield from _model_rules(settings, exam, fitter)
    yield from _time_course_rules(settings)
    yield from _phosphorus_rules(settings, exam)
    yield from _phosphate_peak_rules(settings, model)
    yield from _timing_rules(settings, exam)
    yield from _concentration_rules(settings, exam)
    yield from _water_constant_rules(settings, exam)
    yield from _region_rules(settings, exam)
    method = settings.method
    for step in STEPS:
        yield from step.idle_rules(exam, method)


def _model_rules(settings: FitSettings, exam: Exam, fitter: Fitter) -> Iterator[IdleRule]:
    """For the fitter's options, the prior and the basis set."""
    name = settings.fitter
    for key, reason in fitter.idle_options.items():
        is_option = key in fitter.Options.model_fields
        yield IdleRule(True, [f"{name}-{key.replace('_', '-')}" if is_option else key], reason)
    yield IdleRule(
        fitter.takes_basis,
        ["prior", "adapt", "lineshape"],
        f"{name} fits a basis set, not a list of peaks",
    )
    recipe = ["mixing_time_ms", "metabolites", "basis_width_hz"]
    if exam.water is None:  # concentrations need the echo time, to which the sub-echoes add up
        recipe.insert(0, "sub_echoes_ms")
    yield IdleRule(
        not fitter.takes_basis,
        ["basis", "nulled_file", *recipe],
        f"{name} fits peaks, not a basis set",
    )
    yield IdleRule(bool(settings.basis), recipe, "the basis is read from a file, not simulated")


def _time_course_rules(settings: FitSettings) -> Iterator[IdleRule]:
    kinetics = settings.dynamic.kinetics
    yield IdleRule(
        not kinetics, DynamicSettings.model_fields, "this is no time course; see --kinetics"
    )
    yield IdleRule(kinetics == "none", ["start_s"], "there are no kinetics")
    yield IdleRule(kinetics != "pyruvate", ["pulses_per_frame"], "the kinetics are not pyruvate's")


def _phosphorus_rules(settings: FitSettings, exam: Exam) -> Iterator[IdleRule]:
    used_elsewhere = list(_REPETITION_TIMES)
    if settings.dynamic.kinetics == "pyruvate":
        used_elsewhere += ["t1_s", "flip_angle_deg"]
    yield IdleRule(
        not exam.scan.sampling.profile.phosphates,
        [key for key in PhosphorusSettings.model_fields if key not in used_elsewhere],
        "this is no ³¹P scan",
    )
    yield IdleRule(
        settings.phosphorus.saturation_correction is False,
        ["flip_angle_deg", "flip_angle_file", "t1_s"],
        "saturation is not corrected",
    )
    yield IdleRule(
        exam.flip_map is not None, ["flip_angle_deg"], "there is a map of the flip angle"
    )


def _phosphate_peak_rules(settings: FitSettings, model: FitModel) -> Iterator[IdleRule]:
    """For the constants of the blood correction, pH and Mg²⁺, which each need certain peaks."""

    def fitted(*names: str) -> list[str]:
        return [match for name in names if (match := find(name, model.metabolites))]

    blood = ["blood_atp_per_dpg"]
    yield IdleRule(not fitted("DPG"), blood, "2,3-DPG is not fitted")
    sides = replace(model, ratios=settings.ratios or model.ratios).sides
    is_atp = np.isin(model.metabolites, fitted(*ATP_RESONANCES))
    yield IdleRule(not sides[..., is_atp].any(), blood, "no ratio holds ATP")
    ph = ["ph_pka", "ph_acid_ppm", "ph_base_ppm"]
    magnesium = ["mg_pk", "mg_free_ppm", "mg_bound_ppm"]
    yield IdleRule(not fitted("Pi", "Pin"), ph, "Pi is not fitted")
    yield IdleRule(not fitted("bATP"), magnesium, "β-ATP is not fitted")
    yield IdleRule(not fitted("PCr", "aATP"), ph + magnesium, "neither PCr nor α-ATP is fitted")
    yield IdleRule(not fitted("aATP"), ["alpha_atp_ppm"], "α-ATP is not fitted")
    yield IdleRule(not fitted("Pi", "Pin", "bATP"), ["alpha_atp_ppm"], "there is no pH and no Mg²⁺")


def _timing_rules(settings: FitSettings, exam: Exam) -> Iterator[IdleRule]:
    """For the sequence's mixing, echo and repetition times."""
    facts, is_phosphorus = exam.scan.acquisition, exam.scan.sampling.profile.phosphates
    yield IdleRule(facts.sequence.value != "steam", ["mixing_time_ms"], "the sequence is not STEAM")
    is_not_the_delay = bool(facts.echo_time_s.value) and facts.delay_s != facts.echo_time_s
    yield IdleRule(
        facts.echo_is_delay and is_not_the_delay,
        ["echo_time_ms"],
        "a FID has no echo; see --sequence and --delay-ms",
    )
    corrects_saturation = is_phosphorus and settings.phosphorus.saturation_correction is not False
    needs_tr = exam.water is not None or settings.dynamic.kinetics or corrects_saturation
    yield IdleRule(not needs_tr, _REPETITION_TIMES, "no number rests on TR")
    tr_s, tr_ms = settings.phosphorus.tr_s, settings.concentrations.repetition_time_ms
    yield IdleRule(
        tr_s is not None and tr_ms is not None and not agree(1e3 * tr_s, tr_ms),
        ["repetition_time_ms" if is_phosphorus else "tr_s"],
        "TR is given twice, and the other value counts",
    )


def _concentration_rules(settings: FitSettings, exam: Exam) -> Iterator[IdleRule]:
    given = settings.concentrations
    used_elsewhere = (*_REPETITION_TIMES, *TissueSettings.model_fields)
    yield IdleRule(
        exam.water is None,
        [key for key in ConcentrationSettings.model_fields if key not in used_elsewhere],
        "there is no water scan (--water)",
    )
    # A record of the first release holds FAST's labels whether or not the user gave them.
    is_old_default = bool(settings.provenance.keys) and given.tissue_labels == (2, 3, 1)
    yield IdleRule(
        not is_old_default and not given.segmentation_file,
        ["tissue_labels"],
        "there is no segmentation",
    )
    yield IdleRule(exam.tissue is not None, ["tissue_fractions"], "the fractions come from images")


def _water_constant_rules(settings: FitSettings, exam: Exam) -> Iterator[IdleRule]:
    """For the constants of a tissue that no voxel holds, and for T2 where it has no time to act."""
    tissues = {"grey": "grey matter", "white": "white matter", "csf": "CSF"}
    fractions = settings.concentrations.tissue_fractions
    for (prefix, title), fraction in zip(tissues.items(), fractions, strict=True):
        yield IdleRule(
            exam.tissue is None and fraction == 0,
            [f"{prefix}_water", f"{prefix}_t1_ms", f"{prefix}_t2_ms"],
            f"the fraction of {title} is 0; see --tissue-fractions",
        )
    echo_s = exam.scan.acquisition.relaxation_s
    yield IdleRule(echo_s == 0, ["metabolite_t2_ms", "own_t2_ms"], "the scan has no echo")
    if exam.water is not None and exam.water.acquisition.relaxation_s is not None:
        echo_s = exam.water.acquisition.relaxation_s
    water_t2s = [f"{prefix}_t2_ms" for prefix in tissues]
    yield IdleRule(echo_s == 0, water_t2s, "the water scan has no echo")


def _region_rules(settings: FitSettings, exam: Exam) -> Iterator[IdleRule]:
    has_own_regions = bool(settings.regions) or exam.regions not in ((), exam.segmentation)
    yield IdleRule(not has_own_regions, ["region_names"], "there are no --regions")
    yield IdleRule(not exam.regions, ["reference_region"], "there are no --regions")
    yield IdleRule(exam.scan.geometry.n_voxels == 1, ["point_spread"], "there is only one voxel")
