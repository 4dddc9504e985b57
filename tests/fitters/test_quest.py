"""QUEST on spectra of known content: what every fitter owes its users, then its own methods."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.problem import Problem
from napari_mrsi.fitters.quest.signals import basis_model
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.quantitation.sums import usual_ratios, usual_sums
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from tests import singlet_bounds
from tests.brain import BRAIN, SAMPLING, TIMES, VOIGT, basis, brain_fid, brain_scan, line
from tests.challenge import over_creatine, quest
from tests.synthetic import noisy, spread_over_sd

MAJOR = {"tNAA": 12 / 8, "tCho": 1.6 / 8, "Ins": 6 / 8, "Glu": 10 / 8}
DRY = {"remove_water": False}


def fit(fids, water=None, mask=None, signals=None, **options):
    options.setdefault("macromolecules", False)
    water = None if water is None else brain_scan(water)
    signals = signals or basis()
    return quest(
        brain_scan(fids), basis=signals, water=water, mask=mask, options=options, processing=DRY
    )


def worst_miss(result):
    """Over the major ratios, of their means over the voxels."""
    return np.abs(over_creatine(result, MAJOR)[0].mean(axis=0) / list(MAJOR.values()) - 1).max()


@functools.cache
def many_draws():
    return fit(noisy(brain_fid() * np.exp(0.8j), 2, 200), normal_priors=False)


def test_the_kernel_matches_the_plain_model_and_its_differences():
    options = QuestOptions(own_phases=True)
    model = basis_model(basis(), options)
    problem = Problem(model, options, ((4.3, 5.0),))
    layout, band, signals = problem.layout, problem.band, problem.signals
    rng, size = np.random.default_rng(0), layout.fixed_shapes.start
    p = layout.starting_values(model.start[None], np.ones(1))[0] + rng.normal(0, 0.1, layout.size)
    p[np.append(layout.family_indices(0), layout.family_indices(1))] *= 10
    p[layout.dead_time] = 2e-4

    def plain(p):
        a, f, d, beta, phase = model.lines(layout.to_theta @ p)[..., None]
        lines = (
            a * model.templates * np.exp(1j * phase + (2j * np.pi * f - d - beta * TIMES) * TIMES)
        )
        fid = lines.sum(axis=0) * (1 + problem._waves @ p[layout.waves].view(complex))
        waves = np.exp(-2j * np.pi * np.outer(band.hz, TIMES - p[layout.dead_time]))
        return (waves @ fid / np.sqrt(band.length) / problem._template_scale).view(float)

    state, residual = jacobian.new_state(signals), rng.normal(size=2 * len(band.hz))
    jacobian.evaluate(signals, np.ones(len(band.times_s), complex), p, state)
    assert np.linalg.norm(state.spectrum.view(float) - plain(p)) < 2e-4 * np.linalg.norm(plain(p))
    found, gradient = np.empty((len(residual), size), "f4"), np.empty(layout.size)
    jacobian.fill_jacobian(signals, p, state, np.empty((len(band.times_s), 2, 64), "f4"), found)
    jacobian.fill_gradient(signals, p, state, residual.view(complex), gradient)
    steps = 1e-7 * np.eye(layout.size)[:size]
    expected = np.transpose([(plain(p + h) - plain(p - h)) / 2e-7 for h in steps])
    norms = np.linalg.norm(expected, axis=0)
    assert (np.linalg.norm(found - expected, axis=0) / norms).max() < 3e-3
    np.testing.assert_allclose(gradient[:size] / norms, residual @ found / norms, atol=1e-4)


def test_amplitudes_multiply_the_basis_and_widths_are_whole():
    result = many_draws()
    for name in ("NAA", "GPC", "Ins", "Glu"):
        assert result.amplitude(name).value.mean() == pytest.approx(BRAIN[name], rel=0.03)
    assert result.amplitude("tCr").value.mean() == pytest.approx(8, rel=0.02)
    # 3 + 1 Hz Lorentzian and 3 Hz Gaussian.
    assert result.quality["linewidth_hz"].mean() == pytest.approx(5.67, rel=0.04)
    naa = result.metabolites.index("NAA")
    assert result.values.shift_ppm[..., naa].mean() == pytest.approx(2.008, abs=0.004)
    assert result.values.phase_deg.mean() == pytest.approx(np.degrees(0.8), abs=2)
    assert result.counts["ok"] >= 0.97 * 200


def test_the_sd_describes_the_spread():
    """It also covers what the soft constraints allow and these draws do not vary."""
    result = many_draws()
    for text in ("tNAA/tCr", "tCho/tCr", "Ins/tCr", "Glx/tCr"):
        assert 0.7 < spread_over_sd(result.ratio(text)) < 1.1


def test_the_sd_matches_the_spread_of_varied_brains():
    rng = np.random.default_rng(4)
    own = np.exp(
        (2j * np.pi * rng.normal(0, 0.17, (200, 10, 1)) - rng.normal(0, 1, (200, 10, 1))) * TIMES
    )
    amounts = [BRAIN[name] for name in basis().names]
    fids = amounts @ (basis().fids * own) * VOIGT
    result = fit(noisy(fids, 2, 200), normal_priors=False)
    spreads = [spread_over_sd(result.ratio(name, "tCr")) for name in (*MAJOR, "Glx")]
    np.testing.assert_allclose(spreads, 1, atol=0.2)
    assert np.mean(spreads) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("background", ["spline", "subtract"])
def test_fit_and_baseline_leave_only_noise(background):
    fid = (brain_fid(delay_s=1e-4) + line(2.5, 300, 250)) * np.exp(2j * np.pi * 11 * TIMES)
    result, voxels = fit(noisy(fid, 1, 6), background=background), np.arange(6)
    fits = result.curves.fit(voxels)
    residual = result.data.store.read(voxels) - fits - result.curves.baseline(voxels)
    ppm = SAMPLING.to_ppm(np.fft.fftfreq(512, SAMPLING.dwell_s))
    left = np.fft.fft(residual, norm="ortho")[:, (ppm > 0.4) & (ppm < 4)]
    assert np.sqrt(np.mean(left.real**2)) == pytest.approx(0.95, abs=0.07)
    assert result.quality["noise_sd"].mean() == pytest.approx(1, rel=0.07)
    np.testing.assert_allclose(result.curves.components(3).sum(axis=0), fits[3], atol=1e-8)


def test_each_voxel_has_its_own_offset_and_phase():
    rng = np.random.default_rng(1)
    offsets, phases = 0.1 + rng.uniform(-0.08, 0.08, (8, 1)), rng.uniform(-3, 3, (8, 1))
    turned = brain_fid() * np.exp(1j * phases + 2j * np.pi * 123.2 * offsets * TIMES)
    result = fit(noisy(turned, 0.5, 8))
    np.testing.assert_allclose(result.quality["b0_shift_ppm"][..., 0], offsets, atol=0.003)
    np.testing.assert_allclose(result.ratio("tNAA/tCr").value, 1.5, rtol=0.04)


@pytest.mark.parametrize(
    "options", [{}, {"background": "subtract", "basis_lineshape": "reference"}]
)
def test_bad_voxels_get_a_status_and_no_number(options):
    fids = noisy(brain_fid(), 1, 7)
    fids[1], fids[2, 9], fids[3, 0], fids[4] = 0, np.nan, np.inf, noisy(np.zeros(512), 1, 1)
    before = fids.copy()
    result = fit(fids, mask=np.arange(7).reshape(7, 1, 1) != 5, **options)
    expected = ["ok", "empty", "failed", "failed", "empty", "masked", "ok"]
    assert result.status.ravel().tolist() == expected
    assert np.isnan(result.ratio("tNAA/tCr").value.ravel()).tolist() == [0, 1, 1, 1, 1, 1, 0]
    np.testing.assert_array_equal(fids, before)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scales_of_data_and_basis_do_not_matter(scale):
    fids = noisy(brain_fid(), 1, 3)
    other = replace(basis(), fids=basis().fids / scale)
    plain = fit(fids, macromolecules=True).ratio("Glu/tCr")
    scaled = fit(fids * scale, signals=other, macromolecules=True).ratio("Glu/tCr")
    np.testing.assert_allclose(scaled.value, plain.value, atol=0.2 * plain.sd.min())
    np.testing.assert_allclose(scaled.sd, plain.sd, rtol=0.03)


def test_workers_and_single_voxels_give_the_same_numbers():
    job = prepare(brain_scan(noisy(brain_fid(), 2, 130)), fitter="quest", basis=basis(),
                      options={"macromolecules": False}, processing=DRY)  # fmt: skip
    whole = job.run(Work(2))
    np.testing.assert_array_equal(job.run(Work(1)).values.amplitude, whole.values.amplitude)
    alone, there = job.run_voxel((129, 0, 0)).amplitude("Glu"), whole.amplitude("Glu")
    assert alone.value.item() == pytest.approx(there.value[129].item(), abs=0.2 * alone.sd.item())


def test_a_spectrum_without_noise_is_recovered():
    result = fit(brain_fid(Gly=3.0), macromolecules=True)
    assert worst_miss(result) < 0.005
    assert result.amplitude("Gly").value.item() == pytest.approx(3, rel=0.01)
    assert result.counts["ok"] == 1


def test_the_dead_time_is_estimated():
    fids = noisy(brain_fid(delay_s=4e-4), 0.5, 3)
    result = fit(fids)
    np.testing.assert_allclose(result.curves.time_shift_s, 4e-4, rtol=0.05)
    assert worst_miss(result) < 0.03
    np.testing.assert_allclose(fit(fids, fit_dead_time=False).curves.time_shift_s, 0, atol=1e-9)


def test_own_phases_are_found():
    fid = brain_fid(NAA=0) + (brain_fid() - brain_fid(NAA=0)) * np.exp(0.2j)
    result = fit(noisy(fid, 0.3, 1), own_phases=True, fit_dead_time=False)
    phases = dict(zip(result.metabolites, result.values.phase_deg.ravel(), strict=True))
    assert phases["NAA"] - phases["Ins"] == pytest.approx(np.degrees(0.2), abs=2.5)


@pytest.mark.parametrize("shape", ["smooth", "water", "reference"])
def test_the_basis_takes_a_misshapen_line(shape):
    corrupted = VOIGT * (0.7 + 0.3 * np.exp(2j * np.pi * 8 * TIMES))
    fids = noisy(brain_fid(corrupted), 0.5, 4)
    water = noisy(5e4 * corrupted * np.exp(1j + (30j - 5) * TIMES), 0.5, 4, seed=1)
    result, plain = (fit(fids, water, basis_lineshape=each) for each in (shape, "lorentzian"))
    assert worst_miss(result) < (0.08 if shape == "reference" else 0.05) < worst_miss(plain)
    assert result.quality["r_factor"].mean() < 0.6 * plain.quality["r_factor"].mean()


def test_what_the_mean_leaves_unknown_does_not_grow_with_a_wrong_noise():
    """QUALITY ends the FID in zeros, so the first estimate of the noise is far too low."""
    water = brain_scan(noisy(5e4 * VOIGT * np.exp(-15 * TIMES), 1, 24, seed=1))
    steps = DRY | {"lineshape_correction": "quality"}
    options = {"macromolecules": False, "background": "constant", "basis_lineshape": "lorentzian"}
    scan = brain_scan(noisy(brain_fid(), 2, 24))
    result = quest(scan, basis=basis(), water=water, processing=steps, options=options)
    naa = result.amplitude("NAA")
    assert result.counts["ok"] == 24
    assert np.median(naa.sd) < 4 * naa.value.std()


def test_the_lineshape_of_water_needs_water():
    with pytest.raises(MrsiError, match="--water"):
        fit(brain_fid(), basis_lineshape="water")


def test_backgrounds_take_up_humps_and_widen_the_sds():
    humped = noisy(brain_fid() + line(3.6, 150, 110) + line(2.2, 200, 130), 1, 24)
    assert worst_miss(fit(humped, background="constant")) > 0.2
    assert worst_miss(fit(humped, background="subtract")) < 0.08
    spline, flat = fit(humped), fit(noisy(brain_fid(), 1, 6))
    assert worst_miss(spline) < 0.08
    assert spline.amplitude("Glu").sd.mean() > 1.3 * flat.amplitude("Glu").sd.mean()


def test_the_spline_is_a_constant_where_nothing_more_is_needed():
    fids = noisy(brain_fid(), 1, 6)
    fids[:, 0] /= 2
    spline, offset = (fit(fids, background=b).amplitude("Glu") for b in ("spline", "constant"))
    np.testing.assert_allclose(spline.value, offset.value, atol=offset.sd.mean())
    assert offset.value.mean() == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("width_hz", [25, 40])
def test_water_and_fat_do_not_mislead(width_hz):
    fat = sum(line(ppm, size, width_hz) for ppm, size in ((1.3, 400), (0.9, 90), (2.05, 50)))
    result = fit(noisy(brain_fid() + line(4.7, 3000j, 9) + fat, 0.5, 24), macromolecules=True)
    assert worst_miss(result) < 0.06
    assert result.amplitude("Lac").value.mean() < 1
    assert 100 < result.amplitude("Lip13+MM12+MM14").value.mean() < 220  # the spline takes a part


def test_sharp_fat_does_not_draw_the_alignment():
    result = fit(noisy(brain_fid() + line(1.3, 400, 12), 0.5, 1), macromolecules=True)
    assert abs(result.quality["b0_shift_ppm"].item()) < 0.03


def test_priors_steady_their_neighbours_and_spare_disease():
    healthy, tumour = noisy(brain_fid(), 4, 30), noisy(brain_fid(Gly=8, NAA=0, Glu=3), 2, 40)
    drawn, free = fit(healthy), fit(healthy, normal_priors=False)
    assert drawn.amplitude("Ins").sd.mean() < 0.95 * free.amplitude("Ins").sd.mean()
    assert drawn.amplitude("Gly").value.std() > 0.9 * free.amplitude("Gly").value.std()
    assert any("Gly" in note and "NAA" not in note for note in drawn.notes)
    assert "No metabolite's amplitude had a prior." in free.notes
    sick = fit(tumour)
    assert sick.amplitude("Gly").value.mean() == pytest.approx(8, rel=0.07)
    assert sick.counts["ok"] == 40


def test_a_basis_that_is_out_of_scale_gets_no_priors():
    fids = basis().fids / np.abs(basis().fids).max(axis=1, keepdims=True)
    model = basis_model(replace(basis(), fids=fids), QuestOptions(macromolecules=False))
    assert "not scaled to one concentration" in model.notes[0]
    assert all(prior.centre == 0 for prior in model.ratio_priors)


def test_two_identical_signals_have_a_sum_and_no_bound_of_their_own():
    names, fids = basis().names, basis().fids
    twice = replace(basis(), names=(*names, "twin"), fids=fids[[*range(10), names.index("Ins")]])
    result = fit(noisy(brain_fid(), 1, 1), signals=twice)
    assert result.amplitude("twin").sd_percent.item() > 100
    assert result.amplitude("Ins+twin").value.item() == pytest.approx(6, rel=0.1)


def test_a_phosphorus_basis():
    sampling = Sampling(512, 1 / 2500, 50.0, "31P", 0.0)
    amounts = {"PCr": 10, "gATP": 4, "aATP": 4, "bATP": 4, "Pi": 2}
    recipe = BasisRecipe(sequence="pulse-acquire", metabolites=tuple(amounts))
    signals = simulate_basis(recipe, sampling, 1e-3)
    fid = [amounts[name] for name in signals.names] @ signals.fids
    fids = noisy(fid * np.exp(1j + (150j - 40) * sampling.times_s(1e-3)), 0.3, 5)
    data = Spectra.from_array(fids, 1 / 2500, 50.0, "31P", delay_s=1e-3)
    result = quest(data, simulation=recipe)
    assert result.ratio("PCr/ATP").value.mean() == pytest.approx(2.5, rel=0.04)
    assert result.amplitude("Pi").value.mean() == pytest.approx(2, rel=0.06)
    assert not result.sums


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"low_ppm": 3, "high_ppm": 2}, "below high_ppm"),
        ({"low_ppm": 3.9}, "too few"),
        ({"low_ppm": 50}, "too few"),
        ({"reference_signal": "water"}, "no signal 'water'"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(MrsiError, match=words):
        fit(brain_fid(), **options)


def test_signals_outside_the_range_have_no_value():
    result = fit(noisy(brain_fid(), 1, 1), low_ppm=1.8, high_ppm=4.0)
    assert np.isnan(result.amplitude("Lac").value.item())
    assert worst_miss(result) < 0.08


def test_the_usual_sums_under_other_spellings():
    names = ("naa", "NAAG", "Cre", "PCr", "PCho", "gpc", "mI", "Glu", "Mac")
    sums = usual_sums(names)
    assert sums == {
        "tNAA": ("naa", "NAAG"), "tCr": ("Cre", "PCr"), "tCho": ("PCho", "gpc"), "Glx": ("Glu",)
    }  # fmt: skip
    assert "mI/tCr" in usual_ratios((*names, *sums))
    assert usual_sums(("PCr", "GPC", "PC", "Pi")) == {}
    assert "tCr" not in usual_sums(("NAA", "tCr"))


def test_the_bounds_of_a_singlet_are_the_papers():
    lorentzian, gaussian = map(singlet_bounds.peak_sd, ("lorentzian", "gaussian"))
    assert lorentzian == pytest.approx(singlet_bounds.LORENTZIAN_BOUND, rel=0.01)
    assert gaussian == pytest.approx(singlet_bounds.GAUSSIAN_BOUND, rel=0.01)
    assert lorentzian / gaussian == pytest.approx(1.668, rel=0.005)
    assert singlet_bounds.basis_sd() == pytest.approx(singlet_bounds.LORENTZIAN_BOUND, rel=0.015)
