"""The constants, against figures that were published apart from them."""

import csv
from collections import defaultdict

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.analysis.titration import ph
from napari_mrsi.fitters.quest.brain_constants import MINOR_MILLIMOLAR
from napari_mrsi.io.scans.nifti_mrs import write_spectra
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.settings.phosphorus import PhosphorusConstants
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from napari_mrsi.simulation.molecules import molecules
from tests.synthetic import MUSCLE, fid_of, noisy, scan

# mM, ppm and protons
SINGLETS = {"NAA": (12, 2.01, 3), "Cr": (8, 3.03, 3), "Cho": (2, 3.21, 9)}
# T1 and T2 in s of grey and of white matter's water, and T1 of the metabolites.
AT_3_T = (1.5, 0.088), (0.97, 0.073), 1.29
AT_1_5_T = (1.185, 0.083), (0.63, 0.08), 1.238


def concentrations(mhz, times, t2_ms, **settings):
    """Found over true, at TE 144 ms and TR 2 s, in 60% grey and 40% white matter."""

    def seen(t1_s, t2_s):
        return np.exp(-0.144 / t2_s) * (1 - np.exp(-2 / t1_s))

    def spectra(peaks):
        fids = noisy(fid_of(peaks, 0.0, 3, mhz, 0.1 / mhz, 512, 4.65), 0.02, 1)
        header = {"EchoTime": 0.144, "RepetitionTime": 2.0}
        return Spectra.from_array(fids, 0.1 / mhz, mhz, "1H", delay_s=0.0, header=header)

    grey, white, t1_s = times
    peaks = {
        name: (mm * protons * seen(t1_s, t2_ms[name] / 1e3), ppm, 2, [(0, 1)])
        for name, (mm, ppm, protons) in SINGLETS.items()
    }
    protons = 2 * 55510 * (0.6 * 0.78 * seen(*grey) + 0.4 * 0.65 * seen(*white))
    water = spectra({"water": (protons, 4.65, 4, [(0, 1)])})
    result = napari_mrsi.fit(spectra(peaks), prior="brain-1h", water=water, concentrations=settings)
    maps = {name: result.derived[f"{name} concentration"] for name in SINGLETS}
    return [maps[name].estimate.value.item() / mm for name, (mm, *_) in SINGLETS.items()], maps


def test_each_singlet_relaxes_at_its_own_rate():
    # Grey and white matter's T2 of Wyss et al. (2018), as Osprey quotes them.
    wyss = {"NAA": (258, 343), "Cr": (146, 166), "Cho": (248, 218)}
    t2_ms = {name: 0.6 * grey + 0.4 * white for name, (grey, white) in wyss.items()}
    found, maps = concentrations(123.2, AT_3_T, t2_ms)
    assert found == pytest.approx([1, 1, 1], abs=0.05)
    assert "Cr: T1 1290 ms, T2 160 ms" in maps["Cr"].method


def test_a_t2_given_for_all_metabolites_overrides_the_table():
    t2_ms = {"NAA": 300, "Cr": 120, "Cho": 120}
    given = {"metabolite_t2_ms": 120, "own_t2_ms": {"NAA": 300}}
    assert concentrations(123.2, AT_3_T, t2_ms, **given)[0] == pytest.approx([1, 1, 1], abs=0.01)


@pytest.mark.parametrize(
    ("tesla", "times"), [(1.5, AT_1_5_T), (3, AT_3_T), (7, ((2.05, 0.05), (1.21, 0.055), 1.43))]
)
def test_a_brain_with_the_literatures_median_t2s_comes_out_right(shared, tesla, times):
    def rows(name):
        text = (shared / "literature" / name).read_text("utf-8", "replace")
        return csv.DictReader(text.splitlines())

    groups = {(row["Reference"], row["ID"]): row["Group"] for row in rows("References_T2.csv")}
    studies = defaultdict(lambda: defaultdict(list))
    for row in rows("Values_T2.csv"):
        healthy = groups.get((row["Reference"], row["ID"])) in ("Healthy", "Control")
        if healthy and (row["Subject"], row["Tesla"]) == ("Human", str(tesla)):
            studies[row["Name"]][row["Reference"]].append(float(row["T2"]))
    t2_ms = {
        name: np.median([np.mean(values) for values in studies[theirs].values()])
        for name, theirs in (("NAA", "NAA_CH3"), ("Cr", "Cre_CH3"), ("Cho", "GPC"))
    }
    assert concentrations(42.577 * tesla, times, t2_ms)[0] == pytest.approx([1, 1, 1], abs=0.02)


def test_the_brains_two_pools_of_pi_have_their_published_ph():
    # Ren et al. (2015): pH 7.0 and 7.4 in the abstract; the shifts as pyAMARES quotes them.
    found = ph(np.array([4.82, 5.24]), PhosphorusConstants())[0]
    assert found == pytest.approx([7.0, 7.4], abs=0.015)


@pytest.mark.parametrize(
    ("preset", "constants", "unit"),
    [
        ("brain-31p", {}, "mM"),
        ("muscle-31p", {}, "mM, brain calibration"),
        ("heart-31p", {}, "mM, brain calibration"),
        ("muscle-31p", {"mg_pk": 3.9}, "mM"),
    ],
)
def test_magnesium_names_a_calibration_that_is_another_tissues(
    preset, constants, unit, tmp_path, unrendered_reports
):
    data = scan(noisy(fid_of(MUSCLE), 0.3, 2))
    result = napari_mrsi.fit(data, prior=preset, phosphorus=constants)
    stored = napari_mrsi.load_result(napari_mrsi.save_result(result, tmp_path / "out"))
    assert stored.derived["Mg"].unit == unit


def test_a_calf_at_1_5_t_is_corrected_with_a_calfs_t1s():
    def left(t1_s):  # of the signal, at a TR of 2 s and 90°
        return 1 - np.exp(-2 / t1_s)

    # 6 s and 3.7 s are in the abstract of Bottomley and Ouwerkerk's dual-angle paper.
    peaks = {name: (5 * left(3.7), *MUSCLE[name][1:]) for name in ("gATP", "aATP", "bATP")}
    peaks |= {"PCr": (20 * left(6), 0, 5, [(0, 1)]), "Pi": (1, *MUSCLE["Pi"][1:])}
    fids = noisy(fid_of(peaks, mhz=25.85, dwell=1 / 1500), 0.02, 4)
    header = {"RepetitionTime": 2.0, "ExcitationFlipAngle": 90}
    data = Spectra.from_array(fids, 1 / 1500, 25.85, "31P", delay_s=0.0, header=header)
    result = napari_mrsi.fit(data, prior="muscle-31p", phosphorus={"saturation_correction": True})
    corrected = result.derived["PCr/ATP saturation-corrected"].estimate
    assert corrected.value.mean() == pytest.approx(4, rel=0.01)


def test_the_planners_scan_time_scales_a_weighted_pilots_own(shared, tmp_path):
    data = napari_mrsi.load(shared / "heart-31p" / "subject-b" / "csi.dcm")
    write_spectra(data, tmp_path / "copy.nii.gz")
    asked = {"prior": "heart-31p", "mean_spectrum": True, "error_percent": 3, "runs": 10}
    for pilot, more, each_s in (
        (data, {}, 1688 / 12),  # the scanner's protocol has 1,688 s for 12 averages
        (tmp_path / "copy.nii.gz", {"repetition_time_s": 13.5 / 2}, 1688 / 24),
        (data, {"encodings": 64}, 64 * 13.5),
    ):
        answer = napari_mrsi.plan(pilot, **asked, **more)
        assert answer.scan_time_s == pytest.approx(answer.averages * each_s)


@pytest.mark.parametrize(
    ("nucleus", "name", "shifts_ppm"),
    [
        ("1H", "Gln", [3.753, 2.129, 2.109, 2.432, 2.454]),
        ("1H", "Ser", [3.835, 3.938, 3.976]),
        ("1H", "bHB", [2.388, 2.294, 4.133, 1.186, 1.186, 1.186]),
        ("31P", "PtdC", [2.06]),
        ("31P", "UDPG", [-9.72]),
    ],
)
def test_a_signals_centre_of_mass_is_the_mean_of_its_published_shifts(nucleus, name, shifts_ppm):
    recipe = BasisRecipe(sequence="pulse-acquire", metabolites=(name,))
    fid = simulate_basis(recipe, Sampling(64, 1e-5, 100.0, nucleus, 3.0)).fids[0]
    centre_ppm = 3.0 + np.angle(fid[1] / fid[0]) / (2 * np.pi * 1e-5) / 100
    assert centre_ppm == pytest.approx(np.mean(shifts_ppm), abs=5e-4)


def test_every_signal_with_a_normal_value_can_be_simulated():
    assert set(MINOR_MILLIMOLAR) <= set(molecules("1H"))
