"""The model's own error is in QUEST's SDs, however clean the spectrum is."""

import functools

import numpy as np
import pytest

from napari_mrsi.fitters.quest.layout import DEFAULT_ERROR_FLOOR
from napari_mrsi.model.fit_maps import map_of
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.verdict import Verdict
from napari_mrsi.pipeline import prepare
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from tests import brain_slice
from tests.brain import basis, brain_fid, brain_scan
from tests.brain_slice import make_slice
from tests.challenge import (
    SCORED,
    fit_slice,
    made_from_a_file,
    over_creatine,
    quest,
    slice_scan,
    slice_score,
)
from tests.synthetic import noisy

WITH_2HG = {"metabolites": ("usual", "2HG")}


@functools.cache
def fitted_slice(snr, macromolecules):
    made = make_slice(snr=snr, seed=10, size=10, macromolecules=macromolecules)
    return made, fit_slice(made)


def advice(result):
    return [message for message in result.messages if message.code == "inseparable"]


@pytest.mark.parametrize("macromolecules", brain_slice.MACROMOLECULES)
def test_a_cleaner_spectrum_is_no_worse_and_its_sds_cover(macromolecules):
    usual, _ = slice_score(*fitted_slice(100, macromolecules))
    errors, in_sds = slice_score(*fitted_slice(2000, macromolecules))
    assert np.abs(errors).mean() < np.abs(usual).mean() + 1
    assert np.mean(np.abs(in_sds) < 1.96, axis=0).min() >= 0.85
    assert np.median(errors / in_sds, axis=0).max() < 17  # the SDs, in per cent


def test_a_clean_single_voxel_and_a_mean_spectrum_are_covered():
    made, _ = fitted_slice(2000, "philips")
    scan, centre = slice_scan(made), np.s_[4:5, 5:6]
    alone = quest(slice_scan(made._replace(fids=made.fids[centre])))
    mean = prepare(scan, fitter="quest").run_mean(made.brain[..., None])
    for result, where in ((alone, centre), (mean, made.brain)):
        values, sds = over_creatine(result)[:, 0]
        truth = [made.ratio(name)[where].mean() for name in SCORED]
        assert (np.abs(values - truth) < 1.96 * sds).all()


@pytest.mark.parametrize(
    ("file", "echo_time_s"),
    [("fitting-challenge/press3T_30ms.BASIS", 0.03), ("basis/press-3t-te35-siemens.BASIS", 0.035)],
)
def test_spectra_of_another_simulator_are_covered(shared, file, echo_time_s):
    scan, truth = made_from_a_file(shared / file, echo_time_s, snr=2000, count=12)
    values, sds = over_creatine(quest(scan))
    assert np.abs(values / truth - 1).mean() < 0.1
    assert np.mean(np.abs(values - truth) < 1.96 * sds, axis=0).min() >= 0.85


def test_an_exact_basis_is_given_almost_no_error():
    scan = brain_scan(noisy(brain_fid(), 0.02, 8))
    result = quest(
        scan, basis=basis(), options={"macromolecules": False}, processing={"remove_water": False}
    )
    (learned,) = (
        prior
        for prior in result.scan_model.learned_priors
        if prior.name == DEFAULT_ERROR_FLOOR.name
    )
    assert learned.sd < 0.1 * DEFAULT_ERROR_FLOOR.sd
    assert result.ratio("tCho/tCr").sd_percent.max() < 0.5


def test_a_healthy_brain_at_a_short_echo_has_no_2hg(shared):
    folder = shared / "brain-1h"
    result = quest(
        folder / "csi.nii.gz", regions=folder / "segmentation.nii.gz", simulation=WITH_2HG
    )
    assert np.mean(map_of(result, "2HG/tCr").status[result.usable] == Verdict.OK) < 0.05
    rows = [row for row in result.regions if row.map == "2HG/tCr"]
    assert rows
    assert not any(row.verdict is Verdict.OK for row in rows)
    (message,) = advice(result)
    assert "cannot separate 2HG" in message.text
    # The error that the voxels share does not shrink in their mean, which is still of use.
    glutamate = result.ratio("Glu/tCr")
    voxel_sd = np.median(glutamate.sd[result.usable])
    for row in result.regions:
        if row.map == "Glu/tCr" and row.method == "mean":
            assert 0.7 * voxel_sd < row.sd < 0.2 * row.value


@pytest.mark.parametrize("millimolar", [0, 3])
def test_2hg_is_measured_at_the_echo_time_that_was_designed_for_it(millimolar):
    """The truth has other sub-echoes than the fit assumes, and each signal a width of its own."""
    header = {"EchoTime": 0.097, "SequenceName": "csi_se"}
    empty = Spectra.from_array(np.ones(1024, complex), 1 / 2000, 123.25, "1H", header=header)
    recipe = BasisRecipe(sequence="press", sub_echoes_ms=(30, 67), **WITH_2HG)
    signals, t = simulate_basis(recipe, empty.sampling), empty.sampling.times_s()
    tumour = {name: each[2] for name, each in brain_slice.TISSUES.items()} | {"2HG": millimolar}
    widths_hz = np.random.default_rng(0).uniform(1.5, 2.9, (len(signals.names), 1))
    amounts = [tumour.get(name, 0) for name in signals.names]
    fid = amounts @ (signals.fids * np.exp(-np.pi * widths_hz * t - (8 * t) ** 2))
    scan = Spectra.from_array(noisy(fid, 1, 8), 1 / 2000, 123.25, "1H", header=header)
    result = quest(scan, simulation=WITH_2HG | {"sub_echoes_ms": (32, 65)})
    shown = map_of(result, "2HG/tCr")
    assert (np.abs(shown.value - millimolar / 5.5) < 2.5 * shown.sd).all()
    assert ((shown.status == Verdict.OK) == bool(millimolar)).all()
    assert [message.level for message in advice(result)] == ([] if millimolar else ["note"])
