"""What must not change a number, whichever fitter is used."""

import itertools

import numpy as np
import pytest
import tomli_w
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st

import napari_mrsi
from napari_mrsi.fitters import FITTERS
from tests.exam.made import (
    DWELL,
    MHZ,
    TIMES,
    assert_same_numbers,
    fit,
    grid,
    metabolites,
    naa_mm,
    water,
    write,
)
from tests.synthetic import MUSCLE, fid_of, noisy

EACH = [pytest.param(n, marks=[pytest.mark.slow] * (n in ("simplex", "cfit"))) for n in FITTERS]
pytestmark = [pytest.mark.usefixtures("quick_reports"), pytest.mark.parametrize("fitter", EACH)]
# Each example is several fits, so a failing one is not shrunk.
few = settings(
    max_examples=2,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
GAINS = (1.0, 0.5, 1.4, 0.8)
NAMED = {"SequenceName": "svs_se"}
_numbers = itertools.count()


def folder_in(tmp_path):
    (folder := tmp_path / str(next(_numbers))).mkdir()
    return folder


def by_each_door(run, folder, fitter, data, values, flags):
    """The fit with the same settings from Python, a settings file and flags."""
    python = fit(data, fitter, **values)
    plain = {"fitter": fitter, **python.settings.model_dump(include={"options"}, exclude_none=True)}
    plain["options"] = {key: value for key, value in plain["options"].items() if value is not None}
    plain["metabolites"] = list(python.settings.simulation.metabolites)
    for name, table in (("all", plain | values), ("plain", plain)):
        (folder / f"{name}.toml").write_text(tomli_w.dumps(table))
    out = folder / "out"
    assert run("fit", data, "--settings", folder / "plain.toml", "--out", out, *flags)[0] == 0
    return python, fit(data, fitter, settings=folder / "all.toml"), napari_mrsi.load_result(out)


@few
@given(
    echo_ms=st.integers(20, 45),
    tr_ms=st.integers(1000, 4000),
    delay_us=st.integers(-900, 900),
    bare=st.booleans(),
)
def test_a_fact_of_a_proton_scan_counts_alike_from_anywhere(
    tmp_path, run, fitter, echo_ms, tr_ms, delay_us, bare
):
    folder, delay_ms = folder_in(tmp_path), delay_us / 1e3
    true = {"EchoTime": echo_ms / 1e3, "RepetitionTime": tr_ms / 1e3}
    right = true | NAMED | {"AcquisitionStartTime": delay_ms / 1e3}
    wrong = {
        "EchoTime": 0.2,
        "RepetitionTime": 9,
        "AcquisitionStartTime": 0.003,
        "SequenceName": "svs_st",
    }
    wrong = {"dwell": 1e-3, "mhz": 63.0, "SpecFreqChemShift": 3.0} | ({} if bare else wrong)
    fids = [grid(made(true, delay_ms / 1e3), GAINS[:2]) for made in (metabolites, water)]
    (scan, reference), (bad_scan, bad_reference) = (
        [write(folder / f"{name}{n}.nii", each, **keys) for n, each in enumerate(fids)]
        for name, keys in (("right", right), ("wrong", wrong))
    )
    expected = fit(scan, fitter, water=reference)
    values = {
        "water": bad_reference,
        "delay_ms": delay_ms,
        "reading": {"bandwidth_hz": 1500, "frequency_mhz": MHZ, "centre_ppm": 4.65},
        "simulation": {"echo_time_ms": echo_ms, "sequence": "press"},
        "concentrations": {"repetition_time_ms": tr_ms},
    }
    flags = (
        *("--water", bad_reference, f"--delay-ms={delay_ms:.4f}", "--bandwidth-hz", 1500),
        *("--frequency-mhz", MHZ, "--centre-ppm", 4.65, "--echo-time-ms", echo_ms),
        *("--sequence", "press", "--repetition-time-ms", tr_ms),
    )
    for found in by_each_door(run, folder, fitter, bad_scan, values, flags):
        assert_same_numbers(found, expected)
    loaded = values | {"water": napari_mrsi.load(bad_reference)}
    assert_same_numbers(fit(napari_mrsi.load(bad_scan), fitter, **loaded), expected)
    assert_same_numbers(
        fit(folder / "out/spectra/data.nii.gz", fitter, water=bad_reference), expected
    )


@few
@given(tr_ms=st.integers(500, 3000), flip=st.integers(20, 90), delay_us=st.integers(100, 2500))
def test_a_fact_of_a_phosphorus_scan_counts_alike_from_anywhere(
    tmp_path, run, fitter, tr_ms, flip, delay_us
):
    folder, fids = folder_in(tmp_path), noisy(fid_of(MUSCLE, delay_us / 1e6), 0.3, 2)[:, None, None]
    header = {"RepetitionTime": tr_ms / 1e3, "ExcitationFlipAngle": flip}
    header |= {"SequenceName": "csi_fid", "EchoTime": delay_us / 1e6}
    scan, bare = (
        write(folder / f"{n}.nii", fids, "31P", 50.0, 4e-4, **keys)
        for n, keys in enumerate((header, {}))
    )
    t1 = {"t1_s": {"PCr": 5.0, "Pi": 5.0, "ATP": 3.0}}
    expected = napari_mrsi.fit(scan, fitter, phosphorus=t1)
    assert "PCr/ATP saturation-corrected" in expected.derived
    for values in (
        {
            "delay_ms": delay_us / 1e3,
            "phosphorus": t1 | {"tr_s": tr_ms / 1e3, "flip_angle_deg": flip},
        },
        {
            "simulation": {"sequence": "pulse-acquire", "echo_time_ms": delay_us / 1e3},
            "concentrations": {"repetition_time_ms": tr_ms},
            "phosphorus": t1 | {"flip_angle_deg": flip},
        },
    ):
        found = napari_mrsi.fit(bare, fitter, **values)
        assert_same_numbers(found, expected)
    words = [
        "--delay-ms",
        f"{delay_us / 1e3:.4f}",
        "--tr-s",
        f"{tr_ms / 1e3:.4f}",
        "--flip-angle-deg",
        flip,
    ]
    words += [word for name, s in t1["t1_s"].items() for word in ("--t1-s", f"{name}={s}")]
    assert run("fit", bare, "--fitter", fitter, "--out", folder / "out", *words)[0] == 0
    assert_same_numbers(napari_mrsi.load_result(folder / "out"), expected)
    assert_same_numbers(napari_mrsi.fit(bare, settings=folder / "out"), expected)


@pytest.fixture(scope="module")
def heart(samples):
    """Forty voxels, strong and empty, whose delay is left for the survey to find."""
    fids = napari_mrsi.load(samples / "heart" / "csi.nii.gz").fids[2:10, 3:8, 1:2]
    return napari_mrsi.Spectra.from_array(fids, 4e-4, 49.9, "31P"), {}


@pytest.mark.filterwarnings("ignore:The scan holds")  # quest cannot find this delay
@few
@given(chosen=st.sets(st.integers(0, 39), min_size=1, max_size=6))
def test_a_mask_changes_no_voxels_numbers(heart, fitter, chosen):
    data, whole = heart
    if fitter not in whole:
        whole[fitter] = napari_mrsi.fit(data, fitter)
    mask = np.isin(np.arange(40), [*chosen, 12]).reshape(data.geometry.shape)
    masked = napari_mrsi.fit(data, fitter, mask=mask)
    assert masked.counts["masked"] == 40 - mask.sum() and masked.delay_s == whole[fitter].delay_s
    assert_same_numbers(masked, whole[fitter], mask, sds=1e-4)


def test_a_one_voxel_mask_changes_nothing_in_a_real_heart(shared, fitter):
    data = napari_mrsi.load(shared / "heart-31p" / "subject-b" / "csi.dcm")
    mask = np.zeros(data.geometry.shape, bool)
    mask[4, 2, 0] = True
    masked, whole = (napari_mrsi.fit(data, fitter, mask=each) for each in (mask, None))
    assert_same_numbers(masked, whole, mask, sds=1e-4)


STEPS = st.fixed_dictionaries(
    {},
    optional={
        "spatial_filter": st.sampled_from(["hamming", "hann", "gaussian"]),
        "lineshape_correction": st.sampled_from(["ecc", "quality", "quecc"]),
        "remove_water": st.booleans(),
        "remove_lipids": st.just(True),
        "align_voxels": st.just(True),
        "apodise_hz": st.sampled_from([3, 25]),
        "apodise_gaussian_hz": st.sampled_from([3, 15]),
        "zero_fill": st.integers(2, 3),
    },
)
EVERY_STEP = {
    "spatial_filter": "hamming", "lineshape_correction": "ecc", "remove_lipids": True,
    "align_voxels": True, "apodise_hz": 5, "apodise_gaussian_hz": 15, "zero_fill": 2,
}  # fmt: skip


@few
@given(steps=STEPS, flip=st.booleans(), shift=st.sampled_from([0, 0.25]), coils=st.booleans())
@example(steps=EVERY_STEP, flip=True, shift=0.25, coils=True)
@example(steps={"spatial_filter": "hamming"}, flip=False, shift=0, coils=False)
def test_exporting_reopening_and_refitting_changes_nothing(
    tmp_path, fitter, steps, flip, shift, coils
):
    folder, files = folder_in(tmp_path), []
    for name, fid in (("scan", metabolites() + 0.002 * water()), ("water", water())):
        fids, keys = grid(fid, GAINS, 0.3, len(files)), TIMES | NAMED
        if coils:
            each = [grid(fid * s, GAINS, 0.3, n) for n, s in enumerate((0.6, 0.8j, 0.6, 0.8j))]
            fids = np.stack(each, axis=-1).reshape(*fids.shape, 2, 2)
            keys |= {"dim_5": "DIM_DYN", "dim_6": "DIM_COIL"}
        files.append(write(folder / f"{name}.nii", fids.conj() if flip else fids, **keys))
    asked = {"processing": steps, "flip": flip, "grid_shift": (shift, 0, 0), "water": files[1]}
    first = fit(files[0], fitter, **asked)
    assert steps.get("remove_water") is False or naa_mm(first) == pytest.approx(12, rel=0.1)
    out = napari_mrsi.save_result(first, folder / "out")
    reopened = napari_mrsi.load_result(out)
    assert_same_numbers(reopened, first, sds=0)
    for data, given_again in (
        (files[0], {"settings": out}),
        (first.data, {"settings": first.settings}),
        (reopened.data, {"settings": reopened.settings}),
        (out / "spectra" / "data.nii.gz", {"settings": out}),
        (out / "spectra" / "data.nii.gz", {"water": files[1], "processing": steps}),
    ):
        again = fit(data, fitter, **given_again)
        assert_same_numbers(again, first)
        assert again.data.shape == first.data.shape and set(again.warnings) <= set(first.warnings)
        np.testing.assert_allclose(
            again.quality["snr"], first.quality["snr"], rtol=0.01 if fitter == "simplex" else 1e-3
        )


@few
@given(factor=st.integers(2, 4), power=st.integers(-9, 9), before=st.booleans())
def test_zero_filling_and_scaling_change_nothing(fitter, factor, power, before):
    def fitted(zeros, scale, **more):
        data, reference = (
            napari_mrsi.Spectra.from_array(
                np.pad(scale * grid(fid, GAINS[:2], 0.5), ((0, 0), (0, 0), (0, 0), (0, zeros))),
                *(DWELL, MHZ, "1H"),
                header=TIMES | NAMED,
            )
            for fid in (metabolites() + 0.002 * water(), water())
        )
        result = fit(data, fitter, water=reference, **more)
        maps = [result.ratio("NAA/Cr"), result.derived["NAA concentration"].estimate]
        return np.array(maps), result

    expected, plain = fitted(0, 1.0)
    filling = {} if before else {"processing": {"zero_fill": factor}}
    found, result = fitted(512 * (factor - 1) * before, 10.0**power, **filling)
    assert result.data.shape[3] == 512 * factor and (result.status == plain.status).all()
    sds, rtol = (1, 0.01) if fitter == "simplex" else (0.01, 1e-3)
    compared = np.s_[:, : 1 if fitter == "simplex" else 2]  # its SDs may jump: docs/methods.md
    assert (np.abs(found - expected) < sds * expected[:, 1:])[compared].all()
    np.testing.assert_allclose(result.quality["snr"], plain.quality["snr"], rtol=rtol)
