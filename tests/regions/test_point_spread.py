"""The point spread: from the header, from the noise, from the user, and after our own steps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_mrsi
from napari_mrsi.io.scans.files import write_spectra
from napari_mrsi.io.scans.siemens import SiemensProtocol, with_phase_encoding
from napari_mrsi.model.acquisition import UNKNOWN_FACT
from napari_mrsi.model.point_spread import PointSpread
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.grid_shift import shift_grid
from napari_mrsi.processing.point_spread import point_spread_message, with_point_spread
from napari_mrsi.processing.spatial import filter_spatially
from napari_mrsi.runtime.threads import Work
from tests import regional

HAMMING = PointSpread((14, 14, 0), 0.08)


def found(data, asked="auto"):
    return with_point_spread(data, asked).acquisition.point_spread


def regridded(data, fids):
    return napari_mrsi.Spectra.from_array(fids, 1e-3, 123.2, "1H", affine=data.geometry.affine)


@pytest.mark.parametrize(("name", "edge"), [("sinc", 1), ("hamming", 0.08), ("hann", 0)])
@pytest.mark.parametrize("noise", [0.02, 5])
def test_the_noise_tells_the_filter(name, edge, noise):
    fact = found(regional.brain(name).scan(noise))
    assert (fact.value, fact.origin) == (HAMMING._replace(edge=edge), "estimated")


def test_also_when_voxels_are_phased_zero_filled_or_cut_from_a_larger_grid():
    data = regional.brain(size=20).scan(1)
    whole = PointSpread((20, 20, 0), 0.08)
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((20, 20, 1, 1)))
    assert found(regridded(data, data.fids * turns)).value == whole
    k_space = np.fft.fftshift(np.fft.fft2(data.fids, axes=(0, 1)), (0, 1))
    filled = np.fft.ifftshift(np.pad(k_space, [(6, 6), (6, 6), (0, 0), (0, 0)]), (0, 1))
    assert found(regridded(data, np.fft.ifft2(filled, axes=(0, 1)))).value == whole
    cut = found(regridded(data, data.fids[3:17, 3:17])).value
    assert cut == HAMMING._replace(wraps=False)


def test_with_no_noise_to_tell_it_the_user_is_asked():
    data = regional.brain().scan(0)
    assert found(data.with_fids(data.fids.astype(np.complex64))).origin == "assumed"
    message = point_spread_message(with_point_spread(data))
    assert message.level == "warning" and "--point-spread" in message.text
    assert found(data, "hamming")[:2] == (HAMMING, "user")


def test_a_named_point_spread_leaves_the_noise_as_it_is_and_both_survive_an_export(tmp_path):
    data = with_point_spread(regional.brain().scan(1), "box")
    write_spectra(filter_spatially(data, Work(1), "hann"), tmp_path / "a.nii")
    for facts in (data.acquisition, napari_mrsi.load(tmp_path / "a.nii").acquisition):
        assert (facts.point_spread.value, facts.noise_spread.value) == (PointSpread(), HAMMING)


def test_widths_and_volumes_are_the_textbooks():
    data = regional.brain("sinc", 32).scan(1)
    for name, width, volume in (("box", 1, 1), ("sinc", 1.207, 1), ("hamming", 1.815, 0.54**-2)):
        widths_mm, volume_ml = Encoding(with_point_spread(data, name)).extent
        np.testing.assert_allclose(
            [*widths_mm, volume_ml], [10 * width] * 2 + [15, 1.5 * volume], 0.01
        )
    ours = Encoding(filter_spatially(with_point_spread(data), Work(1), "hamming")).extent
    np.testing.assert_allclose([*ours.widths_mm, ours.volume_ml], [*widths_mm, volume_ml], 0.01)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.sampled_from(["sinc", "hamming"]), st.sampled_from([8, 9]),
    st.sampled_from([0, 0.3, -0.5]), st.sampled_from(["none", "hann", "gaussian"]),
)  # fmt: skip
def test_what_voxels_see_and_share_follows_our_own_steps(name, size, shift, window):
    def after_steps(fids):
        data = regridded(regional.brain(name, size).scan(), fids[:, :, None])
        spread = replace(data.acquisition, point_spread=UNKNOWN_FACT._replace(value=truth))
        data = replace(data, acquisition=replace(spread, noise_spread=spread.point_spread))
        data = shift_grid(data, (shift, 0, 0))
        return data if window == "none" else filter_spatially(data, Work(1), window, 14)

    truth = PointSpread((size, size, 0), 1 if name == "sinc" else 0.08)
    x, y = regional.places(size)

    def blob(x, y):
        return np.exp(-((x - 0.7) ** 2 + (y + 0.2) ** 2))

    voxels, window_k = regional.encode(blob(x, y), name)
    data = after_steps(np.repeat(voxels[..., None], 4, 2))
    encoding = Encoding(data, None, (-1, -1, -1))
    cells = encoding.cells.to_scanner(np.moveaxis(np.indices(encoding.cells.shape), 0, -1)) / 10
    seen = encoding.to_voxels(blob(*(cells[..., axis] - (size - 1) / 2 for axis in (0, 1))))
    np.testing.assert_allclose(seen, data.fids[..., 0], atol=2e-3)

    drawn = np.random.default_rng(0).normal(size=(size, size, 3000, 2)) @ [1, 1j]
    noise = after_steps(np.fft.ifft2(drawn * window_k[..., None], axes=(0, 1))).fids
    noise, weights = noise / noise.std(axis=3, keepdims=True), np.zeros((size, size, 1))
    weights[:4, 2:5] = 1
    predicted = np.sum(weights * encoding.apply_noise_correlation(weights))
    assert np.tensordot(weights, noise, 3).var() == pytest.approx(predicted, rel=0.08)


def test_a_siemens_protocol_is_read_if_it_fits_the_grid():
    keys = {
        "sKSpace.lBaseResolution": 10, "sKSpace.lPhaseEncodingLines": 10, "lAverages": 4,
        "sSpecPara.lFinalMatrixSizeRead": 14, "sSpecPara.lFinalMatrixSizePhase": 14,
        "sSpecPara.lPhaseEncodingType": 2, "sHammingFilter.lWidthPercent": 50,
    }  # fmt: skip
    data = regional.brain().scan(1)

    def read(**changes):
        lines = "".join(f"{key}\t = \t{value}\n" for key, value in (keys | changes).items())
        protocol = SiemensProtocol(f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###".encode())
        return with_phase_encoding(data, protocol).acquisition.point_spread.value

    assert read() == PointSpread((10, 10, 0), elliptical=True)
    weighted = read(**{"sSpecPara.lPhaseEncodingType": 4, "sHammingFilter.ucOn": "0x1"})
    assert weighted == PointSpread((10, 10, 0), 0.08, 0.5, True, 1.0, True, 4)
    assert read(**{"sSpecPara.lFinalMatrixSizeRead": 16}) is None


@pytest.mark.parametrize("subject", "ab")
def test_the_real_hearts_noise_is_what_their_headers_say(shared, subject):
    data = napari_mrsi.load(shared / f"heart-31p/subject-{subject}/csi.dcm")
    stated = data.acquisition.point_spread
    assert stated.origin == "header"
    power = np.mean(np.abs(np.fft.fft2(data.fids[..., 256:-16], axes=(0, 1))) ** 2, axis=3)
    expected = stated.value.noise_power([np.fft.fftfreq(n, 1 / n) for n in (8, 8, 1)])
    np.testing.assert_allclose(power / power.sum(), expected / expected.sum(), 0.3, 1e-5)
    facts = replace(data.acquisition, point_spread=UNKNOWN_FACT, noise_spread=UNKNOWN_FACT)
    unaided = Encoding(with_point_spread(replace(data, acquisition=facts))).extent
    np.testing.assert_allclose(unaided.widths_mm, Encoding(data).extent.widths_mm, rtol=0.1)
