"""A fitter of peaks can take any one of the traits that QUEST has, and gets what it promises."""

from dataclasses import replace

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.fitters.amares import Amares
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.fitters.quest.traits import quest_traits
from napari_mrsi.model.traits import FitterTraits
from napari_mrsi.quantitation.pattern import Pattern
from tests.processing.signals import METABOLITES, SAMPLING, line, noise, scan
from tests.synthetic import prior_of

SINGLETS = {
    name: (1.0, ppm, 5.0, [(0, 1)])
    for name, ppm in {"NAA": 2.01, "Cr": 3.03, "Cho": 3.21, "Cr2": 3.92}.items()
}


def model_with(**traits):
    return replace(compile_prior(prior_of(SINGLETS), SAMPLING), traits=FitterTraits(**traits))


def fit_with(monkeypatch, fids, **traits):
    monkeypatch.setattr(Amares, "compile", lambda *_: model_with(**traits))
    return napari_mrsi.fit(scan(fids, delay_s=0.0), prior=prior_of(SINGLETS))


def alignment_error(intruder, **traits):
    """How far it moves the offset (Hz) and the phase (radians) that are found."""
    pattern = Pattern(model_with(**traits))
    fids = np.array([METABOLITES + intruder, METABOLITES])
    match = pattern.match(fids, pattern.offsets(-120, 120))
    return np.ptp(match.offset_hz), np.ptp(np.unwrap(match.phase))


@pytest.mark.parametrize(("name", "value"), vars(quest_traits(SAMPLING.nucleus_profile)).items())
def test_each_trait_works_without_the_others(monkeypatch, name, value):
    result = fit_with(monkeypatch, METABOLITES + 0.1 * noise(3, 512), **{name: value})
    assert result.counts["ok"] == 3
    np.testing.assert_allclose(result.ratio("NAA/Cr").value, 10 / 7, rtol=0.02)


def test_downweighted_lipids_do_not_pass_for_a_metabolite():
    lipid = line(1.3, 300, 20)
    assert alignment_error(lipid)[0] > 20
    assert alignment_error(lipid, downweights_lipids=True)[0] < 3


def test_a_declared_background_does_not_turn_the_phase():
    hump = 1j * line(2.6, 3000, 400)
    assert alignment_error(hump)[1] > 0.5
    assert alignment_error(hump, background_s=5e-3)[1] < 0.1


def test_a_slow_fitter_may_pass_over_weak_voxels(monkeypatch):
    gains = [1, *np.linspace(0.02, 0.05, 20)]
    fids = np.outer(gains, METABOLITES) + 0.3 * noise(len(gains), 512)
    usual, choosy = fit_with(monkeypatch, fids), fit_with(monkeypatch, fids, min_signal_energy=1e4)
    assert choosy.counts["empty"] > usual.counts["empty"] and choosy.status[0] == "ok"
