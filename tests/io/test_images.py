import nibabel
import numpy as np
import pytest
from hypothesis import given
from nibabel.orientations import axcodes2ornt, io_orientation, ornt_transform

from napari_mrsi.io.images import mask_on_grid, read_image, write_map
from napari_mrsi.io.scans.files import kind_of
from napari_mrsi.io.scans.listing import list_exam
from napari_mrsi.io.scans.questions import ChoiceNeeded
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.processing.overlap import label_fractions, voxel_means
from napari_mrsi.runtime.errors import MrsiError
from tests.io.damage import edits, read_damaged
from tests.io.made import dicom_series, nifti_image, nifti_mrs, tilted

AFFINE = tilted((1, 2, 3))
GRID = Geometry((4, 3, 2), tilted())


def with_marker():
    array = np.ones((12, 10, 6), np.int16)
    array[2, 7, 1] = 100
    return array


def marker_mm(image):
    return image.geometry.to_scanner(np.unravel_index(image.array.argmax(), image.array.shape))


def fine_image(array_of_index, pad=0):
    """Four image voxels along each edge of a voxel of the grid."""
    to_grid = np.diag([0.25, 0.25, 0.25, 1])
    to_grid[:3, 3] = -0.375 - pad / 4
    shape = tuple(4 * n + 2 * pad for n in GRID.shape)
    return Image(array_of_index(*np.indices(shape) - pad), Geometry(shape, GRID.affine @ to_grid))


@pytest.mark.parametrize("codes", ["RAS", "LAS", "PIL", "LIP"])
@pytest.mark.parametrize("as_dicom", [False, True])
def test_a_marker_keeps_its_place_in_any_orientation(tmp_path, codes, as_dicom):
    turn = ornt_transform(io_orientation(AFFINE), axcodes2ornt(codes))
    stored = nibabel.Nifti1Image(with_marker(), AFFINE).as_reoriented(turn)
    write, name = (dicom_series, "Étude 1") if as_dicom else (nifti_image, "t1.nii.gz")
    image = read_image(write(tmp_path / name, np.asarray(stored.dataobj), stored.affine))
    np.testing.assert_allclose(marker_mm(image), (AFFINE @ [2, 7, 1, 1])[:3], atol=1e-3)
    assert image.warnings == () and kind_of(tmp_path / name) == "image"


def test_a_missing_slice_is_reported(tmp_path):
    (dicom_series(tmp_path, with_marker(), AFFINE) / "IM1_3").unlink()
    assert any("dcm2niix" in line for line in read_image(tmp_path).warnings)


def test_scaled_big_endian_samples(tmp_path):
    values = np.linspace(-1, 5, 24).reshape(2, 3, 4)
    header = nibabel.Nifti1Header(endianness=">")
    nibabel.Nifti1Image(values, AFFINE, header, dtype=np.int16).to_filename(tmp_path / "a.nii")
    np.testing.assert_allclose(read_image(tmp_path / "a.nii").array, values, atol=1e-3)


def test_the_real_cine_is_one_slice_with_frames(shared):
    image = read_image(shared / "heart-31p/subject-a/cine")
    assert image.array.shape[2:] == (1, 6) and image.warnings == ()


def test_an_exam_lists_its_scans_to_choose_from(tmp_path):
    dicom_series(tmp_path / "mixed", with_marker(), AFFINE, series=2)
    dicom_series(tmp_path / "mixed", with_marker()[..., :4], AFFINE, series=10)
    nifti_mrs(tmp_path / "csi.nii.gz")
    (tmp_path / "notes.txt").write_text("The coil was moved.")
    listed = [(scan.kind, scan.path.name) for scan in list_exam(tmp_path)]
    assert listed == [("spectra", "csi.nii.gz"), ("image", "IM2_0"), ("image", "IM10_0")]
    assert kind_of(tmp_path) == "exam"
    with pytest.raises(ChoiceNeeded, match=r"IM10_0 \(anatomy, 4 DICOM files\)") as error:
        read_image(tmp_path)
    assert read_image(error.value.scans[1].path).array.shape == (12, 10, 4)


def test_spectra_are_not_an_image(tmp_path):
    with pytest.raises(MrsiError, match="not an image: it is NIfTI-MRS"):
        read_image(nifti_mrs(tmp_path / "csi.nii"))


def test_a_map_keeps_nan_and_the_affine(tmp_path):
    values = np.arange(24.0).reshape(GRID.shape)
    values[1, 2, 0] = np.nan
    write_map(values, GRID, tmp_path / "map.nii.gz")
    saved = nibabel.load(tmp_path / "map.nii.gz")
    np.testing.assert_array_equal(saved.get_fdata(), values)
    np.testing.assert_allclose([saved.affine, saved.get_qform()], [GRID.affine] * 2, atol=1e-4)
    np.testing.assert_array_equal(
        mask_on_grid(read_image(tmp_path / "map.nii.gz"), GRID), values > 0
    )


def test_a_mask_is_resampled_by_its_affine(tmp_path):
    # All of x = 0, three quarters of x = 1, and a quarter of x = 3; only at y = 2.
    image = fine_image(lambda i, j, k: ((i < 7) | (i == 15)) & (j // 4 == 2), pad=3)
    stored = nibabel.Nifti1Image(image.array.astype(np.uint8), image.geometry.affine)
    stored.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "mask.nii")
    expected = np.zeros(GRID.shape, bool)
    expected[:2, 2] = True
    np.testing.assert_array_equal(mask_on_grid(read_image(tmp_path / "mask.nii"), GRID), expected)


def test_a_mask_drawn_on_one_thin_slice(tmp_path):
    image = fine_image(lambda i, j, k: np.uint8(i < 8))
    path = nifti_image(tmp_path / "mask.nii", image.array[..., :1], image.geometry.affine)
    assert np.argwhere(mask_on_grid(read_image(path), GRID)).max(axis=0).tolist() == [1, 2, 0]


def test_a_mask_that_misses_the_grid(tmp_path):
    path = nifti_image(tmp_path / "mask.nii", with_marker(), tilted(origin=(900, 0, 0)))
    with pytest.raises(MrsiError, match="outside the grid"):
        mask_on_grid(read_image(path), GRID)


def test_fractions_and_means_of_known_regions():
    image = fine_image(lambda i, j, k: np.where(i < 5, 1, 2))
    first, second = label_fractions(image, GRID, (1, 2))
    np.testing.assert_allclose(first[:, 1, 1], [1, 0.25, 0, 0])
    np.testing.assert_allclose(first + second, 1)
    cropped = Image(image.array[:6], Geometry((6, 12, 8), image.geometry.affine))
    means, coverage = voxel_means(cropped, GRID)
    np.testing.assert_allclose(means[:, 0, 0], [1, 1.5, np.nan, np.nan])
    np.testing.assert_allclose(coverage[:, 0, 0], [1, 0.5, 0, 0])


def test_an_oblique_grid_holds_the_volume_of_a_ball():
    affine = np.eye(4)
    affine[:3, 3] = GRID.to_scanner([1.5, 1, 0.5]) - 19.5
    ball = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0) < 15
    (inside,) = label_fractions(Image(ball, Geometry(ball.shape, affine)), GRID, [True])
    assert inside.sum() * 10 * 15 * 20 == pytest.approx(4 / 3 * np.pi * 15**3, rel=0.02)


@given(edits)
def test_damaged_images_give_a_result_or_our_error(scratch, changes):
    whole = nifti_image(scratch / "whole.nii", with_marker(), AFFINE).read_bytes()
    image = read_damaged(read_image, scratch / "damaged.nii", whole, changes, within=360)
    assert image is None or image.array.shape[:3] == image.geometry.shape
