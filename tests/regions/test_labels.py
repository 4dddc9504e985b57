"""Labels as people have them, and which of them are grey matter, white matter and CSF."""

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_mrsi import MrsiError, Spectra
from napari_mrsi.io.images import read_image
from napari_mrsi.io.label_names import read_label_names
from napari_mrsi.io.labels import read_regions, write_regions
from napari_mrsi.io.tissue import read_tissue
from napari_mrsi.model.geometry import Geometry, Image
from napari_mrsi.model.regions import LabelImage
from napari_mrsi.processing.compartments import Compartments
from napari_mrsi.processing.encoding import Encoding
from napari_mrsi.processing.point_spread import with_point_spread
from napari_mrsi.settings.concentrations import TissueSettings
from tests.exam.made import fit, naa_mm

EYE = np.eye(4)


def save(path, array, affine=EYE):
    kind = nibabel.MGHImage if path.suffix == ".mgz" else nibabel.Nifti1Image
    nibabel.save(
        kind(array.astype(np.float32 if array.dtype.kind == "f" else np.int32), affine), path
    )
    return path


def overlap(labels, affine, shape, spread="box"):
    data = Spectra.from_array(np.zeros((*shape, 4)), 1e-3, 100.0, "1H", affine=affine)
    found = Compartments(labels, Encoding(with_point_spread(data, spread)))
    return found.overlap.toarray().reshape(-1, *shape)


@pytest.mark.parametrize(
    "text",
    [
        "#No. Label Name:   R G B A\n\n0 Unknown  0 0 0 0\n2   Left-WM  245 245 245 0\n"
        "1035\tctx-lh-insula   \t255 192 32  0\n",
        "index\tname\tabbreviation\n2\tLeft-WM\tLWM\n1035\tctx-lh-insula\tI\n",
        "My atlas;;\nName;Colour;Label\nLeft-WM;red;2\nctx-lh-insula;blue;1035\n",
        "2,Left-WM\r\n1035.0,ctx-lh-insula\r\n",
        '# ITK-SNAP\n    2   255 0 0   1  1  1   "Left-WM"\n 1035 0 9 0 1 1 1 "ctx-lh-insula"\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_tables_of_names(tmp_path, text, encoding):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_label_names(tmp_path / "t") | {0: ""} == {
        0: "",
        2: "Left-WM",
        1035: "ctx-lh-insula",
    }


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.text('12 \t\n,;"#.a-', max_size=30))
def test_any_table_gives_names_or_our_error(tmp_path_factory, text):
    (path := tmp_path_factory.mktemp("t") / "t.csv").write_text(text)
    try:
        assert all(read_label_names(path).values())
    except MrsiError as error:
        assert "t.csv" in str(error)


def test_a_thousand_labels_in_mgz_and_a_folder_of_masks(tmp_path):
    array = np.kron(1 + 7 * np.arange(1000).reshape(10, 10, 10), np.ones((6, 6, 6), int))
    affine = np.array([[-1, 0, 0, 9], [0, 0, 1, -4], [0, -1, 0, 2], [0, 0, 0, 1.0]])
    (labels,) = read_regions(save(tmp_path / "a.mgz", array, affine))
    assert len(labels.names) == 1000 and np.allclose(labels.image.geometry.affine, affine)
    (folder := tmp_path / "masks").mkdir()
    save(folder / "c1.nii", (array == 1) * 0.8), save(folder / "two.nii.gz", array * (array < 9))
    found = read_regions(folder)
    assert [each.names for each in found] == [{1: "c1"}, {1: "two 1", 8: "two 8"}]
    faded = np.clip(20 * (30 - np.linalg.norm(np.indices(array.shape) - 30, axis=0)), 0, 255)
    assert read_regions(save(tmp_path / "p.nii", faded.astype(int)))[0].names == {1: "1"}
    write_regions(found, tmp_path / "copy")
    for one, other in zip(found, read_regions(tmp_path / "copy"), strict=True):
        assert one.names == other.names and np.array_equal(one.image.array, other.image.array)


def test_what_is_no_image_of_regions_is_refused(tmp_path):
    noise = np.random.default_rng(0).random((60, 60, 60))
    (tmp_path / "names.csv").write_text("7,liver")
    (tmp_path / "cut.mgz").write_bytes(save(tmp_path / "a.mgz", noise).read_bytes()[:999])
    for path, table, said in (
        (save(tmp_path / "t1.nii", np.rint(200 * noise)), None, "not an anatomical image"),
        (save(tmp_path / "blurred.nii", 3 * noise), None, "nearest neighbour"),
        (save(tmp_path / "zero.nii", 0 * noise), None, "zero everywhere"),
        (save(tmp_path / "mask.nii", noise > 0.5), tmp_path / "names.csv", "names none"),
        (tmp_path / "cut.mgz", None, "cut short"),
    ):
        with pytest.raises(MrsiError, match=said):
            read_regions(path, table)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([1, -1])] * 3),
    st.sampled_from(["box", "sinc"]),
)
def test_the_overlap_is_the_same_however_the_labels_are_stored(order, ways, spread):
    array = np.kron(np.random.default_rng(1).integers(0, 3, (8, 8, 4)), np.ones((2, 2, 1), int))
    affine = np.diag([2.5, 2.5, 5, 1])
    affine[:3, 3] = -3.75, -3.75, -7.5
    stored = nibabel.Nifti1Image(array.astype(np.uint8), affine).as_reoriented(np.c_[order, ways])
    image = Image(np.asarray(stored.dataobj), Geometry(stored.shape, stored.affine))
    found = overlap(
        [LabelImage(image, {1: "a", 2: "b"})], np.diag([10, 10, 20, 1.0]), (4, 4, 1), spread
    )
    expected = [(array == n).reshape(4, 4, 4, 4, 1, 4).mean(axis=(1, 3, 5)) for n in (1, 2)]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_mask_on_one_thin_slice_stands_for_the_slab_that_it_lies_in():
    affine = np.array([[0, 5, 0, -2.5], [0, 0, 5, -2.5], [6, 0.2, 0, 52], [0, 0, 0, 1.0]])
    image = Image(np.ones((1, 2, 4), np.uint8), Geometry((1, 2, 4), affine))
    expected = np.zeros((3, 3, 2))
    expected[0, :2, 1] = 1
    (found,) = overlap([LabelImage(image, {1: "a"})], np.diag([10, 10, 40, 1.0]), (3, 3, 2))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    (twice,) = overlap([LabelImage(image, {1: "a"})] * 2, np.diag([20, 10, 40, 1.0]), (3, 3, 2))
    assert twice.max() == pytest.approx(0.5)


def folded_brain():
    """0 outside, 1 grey matter, 2 white matter and 3 CSF."""
    depth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60, 60)), 3)
    radius = np.linalg.norm(np.indices(depth.shape) - 30, axis=0)
    depth = depth / depth.std() - np.maximum(radius - 22, 0)
    return np.select([radius > 28, depth > 0.2, depth > -0.8], [0, 2, 1], 3)


@pytest.mark.parametrize(
    ("name", "labels", "folded", "sure"),
    [
        ("a.nii", (2, 3, 1), True, True),
        ("a.nii", (1, 2, 3), True, True),
        ("sub-1_dseg.nii", (2, 3, 1), True, True),
        ("t1_seg.nii", (3, 2, 1), True, True),
        ("sub-1_dseg.nii", (1, 2, 3), False, True),
        ("t1_pveseg.nii", (2, 3, 1), False, True),
        ("table.nii", (9, 4, 7), False, True),
        ("sub-1_probseg.nii", None, False, True),
        ("a.nii", (2, 3, 1), False, False),
    ],
)
def test_tissue_labels_are_recognised_or_asked_for(tmp_path, name, labels, folded, sure):
    truth = folded_brain() if folded else np.arange(4).reshape(4, 1, 1)
    stored = np.array([0, *labels])[truth] if labels else np.eye(4)[truth][..., 1:]
    (tmp_path / "table.tsv").write_text("index\tname\n9\tGray Matter\n4\tWM\n7\tCSF\n")
    path = save(tmp_path / name, stored, np.diag([3, 3, 3, 1.0]))
    (found,), (said,) = read_tissue(TissueSettings(segmentation_file=str(path)), read_image)
    array = found.image.array
    np.testing.assert_array_equal(array if labels else array @ [1, 2, 3], truth)
    assert (said.level == "note") == sure and (sure or "--tissue-labels" in said.text)


def test_an_atlas_is_not_guessed_at(tmp_path):
    path = save(tmp_path / "atlas.nii", np.arange(20).reshape(20, 1, 1))
    with pytest.raises(MrsiError, match="--tissue-labels"):
        read_tissue(TissueSettings(segmentation_file=str(path)), read_image)


@pytest.mark.parametrize("given", [None, (2, 3, 1)])
def test_freesurfers_two_halves(tmp_path, given):
    path = save(tmp_path / "a.mgz", np.array([2, 41, 3, 42, 1012, 24, 4, 30]).reshape(8, 1, 1))
    asked = TissueSettings(segmentation_file=str(path), tissue_labels=given)
    assert read_tissue(asked, read_image)[0][0].image.array.ravel().tolist() == [
        2,
        2,
        1,
        1,
        1,
        3,
        3,
        0,
    ]


@pytest.mark.parametrize("name", ["aseg", "dseg"])
def test_left_white_matter_is_not_taken_for_grey(shared, name):
    case = shared.parent / "cases" / "freesurfer-labels"
    tissue = {"segmentation_file": str(case / f"{name}.nii.gz")}
    result = fit(case / "metab.nii.gz", water=case / "water.nii.gz", concentrations=tissue)
    np.testing.assert_allclose(result.derived["white matter fraction"].estimate.value, 1)
    assert naa_mm(result) == pytest.approx(12.0, rel=0.01)
