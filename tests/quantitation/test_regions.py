import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_mrsi.analysis.agreement import agreement
from napari_mrsi.io.images import read_image
from napari_mrsi.io.scans.files import read_spectra
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.prior import Peak, PriorKnowledge
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.processing.overlap import label_fractions
from napari_mrsi.report.outlines import (
    Outline,
    Region,
    as_image,
    as_pixels,
    labelled_parts,
    mask_from_weights,
)
from napari_mrsi.report.planes import DisplayFrame, PlacedArray
from napari_mrsi.runtime.errors import MrsiError

# Stored flipped and permuted, so that a region in the wrong voxels would show.
GRID = Geometry(
    (5, 6, 2), np.array([[0, -10, 0, 20], [8, 0, 0, -9], [0, 0, 20, 3], [0, 0, 0, 1.0]])
)
FRAME = DisplayFrame.of(GRID)


def test_an_outline_fills_each_voxel_by_its_area():
    up, left = FRAME.centre_mm((2, 3, 1))[1:]
    corners = np.array([(0, 0), (0, -15), (2, -15), (2, 0)]) + np.array([up, left])
    weights = Region("", (Outline(corners, 0, 23.0),)).weights(FRAME)
    expected = np.zeros(GRID.shape)
    expected[2, 3:5, 1] = 0.25 * 0.5, 0.25
    np.testing.assert_allclose(weights, expected, atol=1e-9)
    assert not Region("", (Outline(corners, 0, 60.0),)).weights(FRAME).any()


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.floats(4, 18), min_size=4, max_size=12), st.booleans())
def test_a_polygon_has_the_shoelace_area_and_centre(radii, backward):
    angles = np.linspace(0.1, 0.1 + 2 * np.pi, len(radii), endpoint=False)
    y, x = np.array(radii) * [np.cos(angles), np.sin(angles)]
    area = (y * np.roll(x, -1) - x * np.roll(y, -1)).sum() / 2
    corners = np.column_stack([y, x])[:: -1 if backward else 1] + FRAME.middle_mm[1:]
    weights = Region("", (Outline(corners, 0, 3.0),)).weights(FRAME)
    assert weights.sum() * 80 == pytest.approx(area, rel=2e-3)


def test_painted_labels_agree_with_counting_cubic_millimetres():
    array, step, inset = np.random.default_rng(0).integers(0, 3, (5, 11, 17)), (7, 3, 3), (2, 5, 4)
    first = FRAME.origin_mm - FRAME.step_mm / 2 + inset + np.divide(step, 2)
    fine = np.zeros((40, 40, 60), int)
    fine[2:37, 5:38, 4:55] = np.kron(array, np.ones(step, int))
    for label, part in labelled_parts(PlacedArray(array, first, np.array(step, float))).items():
        counted = (fine == label).reshape(2, 20, 5, 8, 6, 10).mean(axis=(1, 3, 5))
        weights = Region("", (part,)).weights(FRAME)
        np.testing.assert_allclose(FRAME.place(weights).array, counted, atol=1e-6)


def test_the_real_segmentation_gives_the_same_tissue_fractions_either_way(shared):
    grid = read_spectra(shared / "brain-1h/csi.nii.gz", header_only=True).geometry
    image, frame = read_image(shared / "brain-1h/segmentation.nii.gz"), DisplayFrame.of(grid)
    placed = frame.reslice(image, labels=True)
    grey = Region("", (labelled_parts(placed._replace(array=placed.array.astype(int)))[2],))
    # Both ways sample the image, each at its own points.
    apart = np.abs(grey.weights(frame) - label_fractions(image, grid, [2])[0])
    assert apart.max() < 0.05 and apart.mean() < 0.01


def test_an_outline_becomes_pixels_of_the_same_area_at_the_same_place():
    corners = np.array([(0, 0), (3, -17), (11, -4)]) + FRAME.middle_mm[1:]
    outline = Outline(corners, 0, 21.0)
    image = as_image(as_pixels(outline, FRAME), FRAME)
    exact = Region("", (outline,)).weights(FRAME)
    np.testing.assert_allclose(label_fractions(image, GRID, [1])[0], exact, atol=0.01)
    with pytest.raises(MrsiError, match="outside the grid"):
        mask_from_weights(np.zeros(GRID.shape))


def test_the_aligned_mean_keeps_amplitudes_and_widths_and_leaves_out_noise():
    rng, t = np.random.default_rng(3), 1.5e-3 + np.arange(512) * 5e-4
    lines = 2 * np.exp(-np.pi * 8 * t) + np.exp((2j * np.pi * -125 - np.pi * 8) * t)
    size, offset = rng.uniform(1, 2, (24, 1)), rng.uniform(10, 40, (24, 1))
    size[16:] = 0
    fids = size * lines * np.exp(2j * np.pi * (offset * t + rng.random((24, 1))))
    fids += rng.normal(0, 0.2, (24, 512, 2)) @ [1, 1j]
    fids[23] = np.nan
    peaks = (Peak(name="A", shift_ppm=0, amplitude=2), Peak(name="B", shift_ppm=-2.5))
    data = Spectra.from_array(fids, 5e-4, 50.0, "31P", delay_s=1.5e-3)
    job, weights = prepare(data, prior=PriorKnowledge(peaks=peaks)), rng.uniform(0.2, 1, 24)
    mean = job.run_mean(weights.reshape(24, 1, 1))
    assert "16 aligned voxels" in mean.data.notes[-1] and "Another 8" in mean.data.notes[-1]
    values = mean.values
    truth = np.average(size[:16, 0], weights=weights[:16]) * np.array([2, 1])
    np.testing.assert_allclose(values.amplitude.ravel(), truth, rtol=0.02)
    np.testing.assert_allclose(values.linewidth_hz.ravel(), 8, rtol=0.04)
    centre = np.average(offset[:16, 0], weights=weights[:16]) / 50
    assert values.shift_ppm.ravel()[0] == pytest.approx(centre, abs=0.01)
    with pytest.raises(MrsiError, match="No voxel"):
        job.run_mean(size == 0)


def test_agreement_of_two_maps():
    first = np.array([1.0, 2, 3, np.nan, -1]).reshape(5, 1, 1)
    second = np.array([3.0, 2, 7, 5, 1]).reshape(5, 1, 1)
    found = agreement(first, second)
    assert found.voxels[:, 0].tolist() == [0, 1, 2, 4]
    assert (found.bias, found.sd) == pytest.approx((2, np.sqrt(8 / 3)))
    assert found.limits == pytest.approx((2 - 3.2007, 2 + 3.2007), abs=1e-4)
    relative = agreement(first, second, percent=True)
    np.testing.assert_allclose(relative.difference.ravel(), [100, 0, 80, np.nan, np.nan])
