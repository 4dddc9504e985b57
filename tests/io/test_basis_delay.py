"""A basis file that already holds an acquisition delay, without stating it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from napari_mrsi.io.basis.files import read_basis
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.basis_matching import match_basis
from tests.challenge import quest
from tests.synthetic import noisy

# Each line: ppm and nuclei. The shifts differ a little from the product's.
BRAIN = {
    "NAA": [(2.015, 3), (2.48, 0.5), (2.53, 0.5), (2.66, 0.5), (2.71, 0.5)],
    "Cr": [(3.02, 3), (3.92, 2)],
    "GPC": [(3.2, 9), (3.67, 2)],
    "Lac": [(1.30, 1.5), (1.32, 1.5)],
}
MUSCLE = {
    "PCr": [(0.0, 1)], "Pi": [(4.9, 1)], "gATP": [(-2.35, 0.5), (-2.65, 0.5)],
    "bATP": [(-15.9, 0.25), (-16.2, 0.5), (-16.5, 0.25)],
}  # fmt: skip
# MHz, bandwidth in Hz and centre in ppm.
SAMPLINGS = {"1H": (400.2, 4000.0, 4.65), "31P": (49.9, 3000.0, 0.0)}
AMOUNTS = np.array([10.0, 8.0, 1.7, 1.0])
REAL_FILES = (
    "lcmodel/3t.basis", "fitting-challenge/press3T_30ms.BASIS", "basis/brain-31p-7t.BASIS",
    "basis/press-3t-te35-siemens.BASIS", "basis/json-1.5t",
)  # fmt: skip


def signals(molecules, delay_ms, nucleus="1H"):
    mhz, bandwidth_hz, centre_ppm = SAMPLINGS[nucleus]
    t = delay_ms / 1e3 + np.arange(512) / bandwidth_hz
    return np.array([
        sum(n * np.exp((2j * np.pi * (ppm - centre_ppm) * mhz - 25) * t) for ppm, n in lines)
        for lines in molecules.values()
    ])  # fmt: skip


def scan(delay_ms, nucleus="1H", fids=None, **header):
    mhz, bandwidth_hz, _ = SAMPLINGS[nucleus]
    fids = np.ones(512, complex) if fids is None else fids
    delay_s = None if delay_ms is None else delay_ms / 1e3
    return Spectra.from_array(fids, 1 / bandwidth_hz, mhz, nucleus, delay_s=delay_s, header=header)


def matched(molecules, held_ms, data, phase=0.0):
    fids = signals(molecules, held_ms, data.sampling.nucleus) * np.exp(1j * phase)
    return match_basis(BasisSet(tuple(molecules), fids, data.sampling), data)


def about_delay(holder):
    return [message for message in holder.messages if "delay" in message.code]


@pytest.mark.parametrize("stated_ms", [1.3, None])
def test_ratios_are_right_with_a_file_that_holds_the_scans_delay(tmp_path, stated_ms):
    held = signals(BRAIN, 1.3)
    for name, fid in zip(BRAIN, held, strict=True):
        own = {"basis_re": fid.real.tolist(), "basis_im": (-fid.imag).tolist()}
        own |= {"basis_dwell": 1 / 4000, "basis_centre": 400.2}
        (tmp_path / f"{name}.json").write_text(json.dumps({"basis": own}))
    fids = noisy(np.tile(AMOUNTS @ held * np.exp(-np.arange(512) / 300), (2, 2, 1, 1)), 0.3, 1)
    result = quest(scan(stated_ms, fids=fids), basis=tmp_path)
    assert result.ratio("GPC/Cr").value == pytest.approx(1.7 / 8, rel=0.05)
    assert result.ratio("NAA/Cr").value == pytest.approx(10 / 8, rel=0.05)
    assert result.delay_s == pytest.approx(1.3e-3, abs=5e-6)
    assert any("already holds a delay of 1.30 ms" in note for note in result.notes)
    assert any("states no delay" in line for line in result.warnings) == (stated_ms is None)


@pytest.mark.parametrize(("molecules", "nucleus"), [(BRAIN, "1H"), (MUSCLE, "31P")])
@pytest.mark.parametrize("phase", [0.0, 2.0])
@pytest.mark.parametrize(
    ("held_ms", "scan_ms"), [(1.3, 1.3), (1.3, 2.0), (2.3, 0.4), (1.3, 0), (0, 1.3), (0, 0)]
)
def test_the_signals_start_at_the_scans_delay(molecules, nucleus, phase, held_ms, scan_ms):
    basis = matched(molecules, held_ms, scan(scan_ms, nucleus), phase)
    truth = signals(molecules, scan_ms, nucleus)
    assert np.abs(basis.fids - truth)[:, :400].max() < 0.03 * np.abs(truth).max()
    assert len(about_delay(basis)) == (held_ms > 0)
    assert not basis.warnings


def test_an_echo_is_warned_of_a_basis_with_a_delay():
    basis = matched(BRAIN, 1.3, scan(None, EchoTime=0.03))
    assert basis.delay_s == 0
    assert "check that the basis is for its sequence" in basis.warnings[0]


@pytest.mark.parametrize(
    ("molecules", "nucleus"),
    [
        ({"NAA": BRAIN["NAA"]}, "1H"),
        ({"PCr": MUSCLE["PCr"]}, "31P"),
        # These two are in phase again after just the scan's delay.
        ({"PCr": [(0.0, 1)], "other": [(1 / (1.3e-3 * 49.9), 1)]}, "31P"),
    ],
)
def test_a_delay_that_cannot_be_told_is_warned_of(molecules, nucleus):
    assert "counts twice" in matched(molecules, 1.3, scan(1.3, nucleus)).warnings[0]
    assert not matched(molecules, 0, scan(0, nucleus)).warnings


def test_an_inverted_singlet_is_no_delay():
    edited = BRAIN | {"NAA": [(2.015, -3)]}
    basis = matched(edited, 0, scan(0))
    assert not about_delay(basis)
    np.testing.assert_allclose(basis.fids, signals(edited, 0), atol=1e-6)


@pytest.mark.parametrize("file", REAL_FILES)
def test_real_files_hold_no_delay_until_their_first_samples_are_cut(shared, file):
    basis = read_basis(shared / file)
    sampling = basis.sampling

    def like(delay_s):
        facts = sampling.dwell_s, sampling.frequency_mhz, sampling.nucleus
        return Spectra.from_array(np.ones(256, complex), *facts, delay_s=delay_s)

    for delay_s in (None, 0.0, 1.3e-3):
        assert not about_delay(match_basis(basis, like(delay_s)))
    count = round(1.3e-3 / sampling.dwell_s)
    shorter = replace(sampling, n_points=sampling.n_points - count)
    late = replace(basis, fids=basis.fids[:, count:], sampling=shorter)
    for data in (like(count * sampling.dwell_s), like(0.0)):
        found, truth = match_basis(late, data), match_basis(basis, data)
        assert len(about_delay(found)) == 1
        assert np.linalg.norm(found.fids - truth.fids) < 0.05 * np.linalg.norm(truth.fids)
