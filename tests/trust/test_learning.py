"""Priors that the scan teaches, on subjects who differ from the preset."""

from dataclasses import replace

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.model.spectra import Spectra
from tests.contradictions import ATP, SUBJECTS, Peak, outcome, simulate
from tests.hard_hearts import hard_scan
from tests.synthetic import MUSCLE, fid_of, noisy, prior_of, scan

pytestmark = pytest.mark.filterwarnings("ignore::napari_mrsi.MrsiWarning")
HEART, BRAIN = SUBJECTS["heart-31p"], SUBJECTS["quest"]


def wider(subject, hz, names=ATP):
    return subject.having(subject.changed(names, width_hz=lambda width: width + hz))


def fitted(subject, count, **changes):
    (data,), settings, _ = simulate(subject, count)
    return napari_mrsi.fit(data, **settings | changes)


def learned(result):
    return {prior.name: prior for prior in result.scan_model.learned_priors}


@pytest.mark.parametrize("wider_hz", [-6, 15, 35])
@pytest.mark.parametrize(("count", "alone", "coverage"), [(50, False, 0.9), (12, True, 0.8)])
def test_hard_hearts_with_other_widths(wider_hz, count, alone, coverage):
    found, truths = [], []
    for seed in range(6):
        made = hard_scan(seed, count, wider_hz)
        truths.append(made.pcr_over_atp)
        for fids in made.fids if alone else [made.fids]:
            data = Spectra.from_array(
                fids, made.dwell_s, made.frequency_mhz, "31P", delay_s=made.delay_s
            )
            found.append(np.reshape(napari_mrsi.fit(data).ratio("PCr/ATP"), (2, -1)))
    (value, sd), truth = np.hstack(found), np.hstack(truths)
    assert np.mean(np.abs(value - truth) < 1.96 * sd) >= coverage
    assert alone or abs(np.nanmedian(value / truth) - 1) <= 0.07


@pytest.mark.parametrize("wider_hz", [-6, 35])
@pytest.mark.parametrize("preset", ["muscle-31p", "brain-31p", "liver-31p"])
def test_the_other_presets_with_other_widths(preset, wider_hz):
    subject = wider(SUBJECTS[preset], wider_hz)
    if wider_hz > 0:  # so that ATP keeps its SNR
        subject = replace(subject, snr=1.6 * subject.snr)
    grid, alone = outcome(subject, 60), outcome(replace(subject, alone=True), 40)
    assert np.median(grid.value / grid.truth, axis=1) == pytest.approx([1, 1], abs=0.07)
    assert grid.covered.mean() >= 0.9 and alone.covered.mean() >= 0.85


@pytest.mark.parametrize("fitter", ["amares", "varpro", "frequency", "cfit", "simplex"])
def test_every_fitter_gets_the_subjects_own_ties(fitter):
    result = fitted(wider(HEART, 20), 24, fitter=fitter)
    tie = learned(result)["gATP width from PCr"]
    assert (tie.preset_centre, tie.preset_sd, tie.unit) == (pytest.approx(7), 5, "Hz")
    assert tie.centre == pytest.approx(27, abs=4)


def test_a_scan_of_two_tissues_teaches_a_wider_spread():
    alike, mixed = (
        learned(fitted(replace(HEART, lesion=wider(HEART, hz).peaks, lesion_share=0.5, snr=50), 48))
        for hz in (0, 30)
    )
    assert alike["aATP width from PCr"].sd < 6 < 12 < mixed["aATP width from PCr"].sd


def test_a_lone_voxel_teaches_nothing_and_gets_wide_ties():
    one, other = (learned(fitted(wider(HEART, hz), 1)) for hz in (0, 30))
    assert one == other
    assert one["gATP width from PCr"].sd > 15


def test_a_table_is_followed_as_written_unless_it_is_to_adapt():
    data = scan(noisy(fid_of(MUSCLE), 0.5, 12))
    assert not learned(napari_mrsi.fit(data, prior=prior_of()))
    assert "Pi width from PCr" in learned(napari_mrsi.fit(data, prior=prior_of(), adapt=True))


def test_a_basis_learns_its_signals_widths_and_its_minor_levels(tmp_path):
    subject = wider(BRAIN, 1.5, "Ins").having(BRAIN.changed("Tau", amount=lambda _: 4.8))
    result = fitted(replace(subject, snr=60), 24)
    found = learned(result)
    assert found["Ins own width"].centre - found["NAA own width"].centre == pytest.approx(
        1.5, abs=0.6
    )
    assert found["Tau/tCr"].preset_centre == 0.15
    assert found["Tau/tCr"].centre == pytest.approx(0.6, abs=0.1)
    out = napari_mrsi.save_result(result, tmp_path / "out")
    assert learned(napari_mrsi.load_result(out)) == found
    assert "Ins own width" in (out / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["Lac", "Gly", "Ala", "Tau"])
def test_a_minor_signal_has_the_value_and_the_sd_of_a_fit_without_its_prior(name):
    risen = BRAIN.changed(name, amount=lambda amount: amount + 4)
    subject = replace(BRAIN, snr=12, lesion=risen, ratios={f"{name}/tCr": (name, "Cr PCr")})
    found, free = (outcome(subject, 72, options={"normal_priors": on}) for on in (True, False))
    lesion = np.s_[0, :12]
    assert found.value[lesion].mean() > 0.85 * free.value[lesion].mean()
    assert found.sd[lesion].mean() > 0.6 * free.sd[lesion].mean()
    assert found.covered[lesion].mean() > 0.7 and found.covered.mean() > 0.88


def test_an_absent_minor_signal_is_not_given_its_normal_level():
    absent = BRAIN.changed("GABA", amount=lambda _: 0)
    subject = replace(
        BRAIN, lesion=absent, lesion_share=0.5, ratios={"GABA/tCr": ("GABA", "Cr PCr")}
    )
    found = outcome(subject, 48)
    assert found.covered[0, :24].mean() > 0.85
    assert np.median(found.value[0, :24]) < 0.1  # normal is 0.2


def test_a_scan_that_is_mostly_tumour_teaches_no_false_priors():
    amounts = {
        "NAA": 0,
        "NAAG": 0,
        "Cr": 2,
        "PCr": 2,
        "GPC": 2,
        "PCh": 2,
        "Glu": 3,
        "Lac": 8,
        "Gly": 4,
    }
    tumour = {name: Peak(mm) for name, mm in amounts.items()}
    ratios = {"tCho/tCr": ("GPC PCh", "Cr PCr"), "Gly/tCr": ("Gly", "Cr PCr")}
    found = outcome(replace(BRAIN, lesion=tumour, lesion_share=0.8, ratios=ratios, snr=50), 20)
    assert found.ok.mean() > 0.85 and not found.confidently_wrong.any()


def test_a_liver_beside_muscle_is_not_matched_by_its_pcr():
    found = outcome(SUBJECTS["liver-31p"].having({"PCr": Peak(2, 0, 5)}), 20)
    assert found.ok.all() and found.covered.mean() > 0.85


def test_lactate_is_not_taught_to_be_fat(shared):
    found = learned(napari_mrsi.fit(shared / "brain-1h" / "csi.nii.gz"))
    assert abs(found["Lac width from NAA"].centre) < 3
