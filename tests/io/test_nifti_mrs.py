import gzip
import json
import tracemalloc

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nifti_mrs.definitions import standard_defined

from napari_mrsi.io.scans import nifti_mrs as module
from napari_mrsi.io.scans.files import read_spectra, write_spectra
from napari_mrsi.io.scans.questions import MissingFields
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime import store
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints
from tests.io.damage import edits, read_damaged
from tests.io.made import nifti_mrs, noise, peak_ppm, stored_line, tilted, validated_header


@pytest.fixture
def path(tmp_path):
    return tmp_path / "scan.nii.gz"


def said(spectra, words):
    return any(words in line for line in spectra.warnings)


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((12, 8, 3, 16), np.complex64), ((1, 1, 1, 8, 3, 2), np.complex128), ((9, 9, 1, 4, 1), "c8")],
)
def test_load_then_save_changes_nothing(path, monkeypatch, shape, dtype, on_disk):
    if on_disk:
        monkeypatch.setattr(store, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr(module, "_CHUNK_BYTES", 7000 if shape[0] > 1 else 100)
    array = noise(shape, dtype)
    array[0, 0, 0, 1] = np.nan
    keys = {"Ours": {"Value": [1, {"a": "γ"}], "Description": "unknown to the standard"}}
    keys |= dict(zip(("dim_5", "dim_6"), ("DIM_EDIT", "DIM_DYN")[: len(shape) - 4], strict=False))
    if len(shape) == 6:
        keys |= {"dim_5_info": "editing", "dim_5_header": {"EditCondition": ["A", "B", "C"]}}
    spectra = read_spectra(nifti_mrs(path, array, **keys))
    np.testing.assert_array_equal(spectra.fids, array.conj())
    write_spectra(spectra, copy := path.with_name("copy.nii.gz"))
    saved = nibabel.load(copy)
    assert np.asarray(saved.dataobj).tobytes() == array.tobytes() and saved.shape == shape
    np.testing.assert_array_equal(saved.affine, tilted())
    np.testing.assert_allclose(saved.get_qform(), tilted(), atol=1e-9)
    assert keys.items() <= validated_header(copy).items()
    assert spectra.warnings == ()


def test_memory_does_not_follow_the_size_of_the_file(path, monkeypatch):
    monkeypatch.setattr(store, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(module, "_CHUNK_BYTES", 2**18)
    write_spectra(read_spectra(nifti_mrs(path)), path)  # so that the imports are not counted
    nifti_mrs(path, np.ones((16, 16, 4, 2048), np.complex64))
    tracemalloc.start()
    write_spectra(read_spectra(path), path.with_name("copy.nii.gz"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24 / 3


def test_the_header_is_read_without_the_samples(path):
    whole = nifti_mrs(path, noise((8, 8, 1, 512))).read_bytes()
    path.write_bytes(whole[:-500])
    spectra = read_spectra(path, header_only=True)
    assert spectra.shape == (8, 8, 1, 512)
    with pytest.raises(MrsiError, match="cut short"):
        spectra.fid((0, 0, 0))


@pytest.mark.parametrize(
    ("nucleus", "keys", "centre_ppm"),
    [
        ("1H", {}, 4.65),
        ("1H", {"TxOffset": -2.0}, 4.65),
        ("1H", {"RxOffset": -2.0}, 2.65),
        ("31P", {}, 0),
        ("31P", {"SpecFreqChemShift": -2.5}, -2.5),
        ("31P", {"SpecFreqChemShift": 1, "RxOffset": 2.0}, 3),
        ("13C", {"SpecFreqChemShift": 171}, 171),
    ],
)
def test_a_line_lies_at_its_shift_also_after_saving(path, nucleus, keys, centre_ppm):
    line = stored_line(centre_ppm - 3.35, centre_ppm).reshape(1, 1, 1, -1)
    nifti_mrs(path, line, ResonantNucleus=[nucleus], **keys)
    for _ in range(2):
        spectra = read_spectra(path)
        assert peak_ppm(spectra) == pytest.approx(centre_ppm - 3.35, abs=0.003)
        write_spectra(spectra, path)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"dwell": 0.5, "unit": "msec"}, None),
        ({"dwell": 500, "unit": "usec"}, None),
        ({"kind": nibabel.Nifti1Image}, None),
        ({"unit": "unknown"}, "read as seconds"),
        ({"dwell": 0.5, "unit": "unknown"}, "read as ms"),
        ({"dwell": 500, "unit": "unknown"}, "read as µs"),
        ({"dwell": 1, "SpectralWidth": 2000}, "SpectralWidth of 2000 Hz is used"),
        ({"SpectralWidth": 2500}, "The dwell time is used"),
        ({"SpectrometerFrequency": 123.2}, "should be a list"),
        ({"SpectrometerFrequency": [123.2e6]}, "read as Hz"),
        ({"SpectrometerFrequency": ["123,2"], "ResonantNucleus": "h1"}, None),
        ({"EchoTime": 35000}, "read as µs"),
        ({"EchoTime": 35}, "read as ms"),
    ],
)
def test_headers_as_converters_leave_them(path, options, warning):
    spectra = read_spectra(nifti_mrs(path, **{"EchoTime": 0.035, **options}))
    sampling = spectra.sampling
    assert (sampling.dwell_s, sampling.frequency_mhz, sampling.nucleus) == (5e-4, 123.2, "1H")
    assert spectra.acquisition.echo_time_s.value == 0.035
    assert said(spectra, warning) if warning else not spectra.warnings
    write_spectra(spectra, path)
    assert validated_header(path)["SpectralWidth"] == 2000


def test_what_is_missing_is_named_and_can_be_given(path):
    nifti_mrs(path, dwell=0, content=b'{"ResonantNucleus": ["1H"]}')
    with pytest.raises(MissingFields, match="--bandwidth-hz and --frequency-mhz") as error:
        read_spectra(path)
    assert error.value.fields == ("bandwidth_hz", "frequency_mhz")
    spectra = read_spectra(path, ReadingHints(bandwidth_hz=2000, frequency_mhz=123.2))
    assert peak_ppm(spectra) == pytest.approx(2.01, abs=0.003)


@pytest.mark.parametrize(
    ("keys", "delay"),
    [
        ({"AcquisitionStartTime": 0.0012}, (0.0012, "AcquisitionStartTime")),
        ({"AcqusitionStartTime": 0.0012}, (0.0012, "AcqusitionStartTime")),
        ({"SequenceName": "*csi_fid", "EchoTime": 0.0023}, (0.0023, "EchoTime")),
        (
            {"SequenceName": "fid", "EchoTime": 2, "AcquisitionStartTime": 0},
            (0, "AcquisitionStartTime"),
        ),
        ({"SequenceName": "*csi_se", "EchoTime": 0.0023}, (None, "")),
        ({"SequenceName": "%fid%\\csi_slaser", "EchoTime": 0.03}, (None, "")),
        ({"AcquisitionStartTime": None}, (None, "")),
    ],
)
def test_the_delay_and_its_origin(path, keys, delay):
    spectra = read_spectra(nifti_mrs(path, **keys))
    assert (spectra.delay_s, spectra.acquisition.delay_s.source) == delay
    write_spectra(spectra, path)
    assert validated_header(path).get("AcquisitionStartTime") == delay[0]


def test_latin_1_in_the_header_and_an_awkward_path(tmp_path):
    content = '{"SpectrometerFrequency": [123.2], "ResonantNucleus": ["1H"], "PatientName": "Zoë"}'
    made = nifti_mrs(tmp_path / "a.nii.gz", content=content.encode("latin-1"))
    spectra = read_spectra(made.rename(tmp_path / "Étude 1 [b].NII.GZ"))
    assert spectra.header["PatientName"] == "Zoë"


def test_the_qform_overrides_a_different_sform_and_both_are_kept(path):
    other = tilted(origin=(0, 0, 40))
    spectra = read_spectra(nifti_mrs(path, edit=lambda image: image.set_sform(other, 4)))
    np.testing.assert_allclose(spectra.geometry.affine, tilted(), atol=1e-9)
    assert said(spectra, "The qform, which is the scanner's position, is used")
    write_spectra(spectra, path)
    np.testing.assert_allclose(nibabel.load(path).affine, other, atol=1e-9)
    np.testing.assert_allclose(nibabel.load(path).get_qform(), tilted(), atol=1e-9)


def test_a_grid_with_no_position_is_still_read(path):
    def forget(image):
        image.set_qform(None, 0)
        image.set_sform(None, 0)

    nifti_mrs(path, noise((2, 3, 1, 8)), edit=forget)
    for _ in range(2):
        spectra = read_spectra(path)
        assert not spectra.geometry.has_position and said(spectra, "no position")
        np.testing.assert_allclose(spectra.geometry.voxel_size_mm, (10, 15, 20))
        write_spectra(spectra, path)


def test_positions_in_metres(path):
    spectra = read_spectra(nifti_mrs(path, edit=lambda i: i.header.set_xyzt_units("meter", "sec")))
    np.testing.assert_allclose(spectra.geometry.affine[:3], 1000 * tilted()[:3])


@pytest.mark.parametrize(
    ("array", "keys", "cause"),
    [
        (np.zeros((4, 4, 1, 8), "c8"), {}, "Every sample is zero.*twix"),
        (
            noise((4, 4, 1, 8)),
            {"kSpace": [True, True, False]},
            "k-space, as the key kSpace for x, y",
        ),
        (np.ones((4, 4, 1, 8), "f4"), {}, "image, not spectra"),
        (None, {"content": b"{'a': 1}"}, "not valid JSON"),
        (None, {"content": b"[" * 100_000}, "nested over 32"),
    ],
)
def test_refusals_give_the_cause(path, array, keys, cause):
    with pytest.raises(MrsiError, match=cause) as error:
        read_spectra(nifti_mrs(path, array, **keys))
    assert error.value.source == str(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "cause"), [((64, 64, 64, 8192), "cut short"), ((9999, 9999, 9, 8), "limit is")]
)
def test_a_header_that_promises_too_much(tmp_path, pack, shape, cause):
    path = nifti_mrs(tmp_path / "scan.nii")
    whole = path.read_bytes()
    path.write_bytes(pack(whole[:24] + np.array(shape, "<i8").tobytes() + whole[56:]))
    with pytest.raises(MrsiError, match=cause):
        read_spectra(path)


def test_a_changed_sample_fails_the_checksum(tmp_path):
    path = nifti_mrs(tmp_path / "scan.nii")
    packed = bytearray(gzip.compress(path.read_bytes(), 0))
    packed[-100] ^= 1
    path.write_bytes(packed)
    with pytest.raises(MrsiError, match="damaged"):
        read_spectra(path)


def test_anonymising_strips_every_listed_key(path):
    flagged = [key for key, definition in standard_defined.items() if definition.anon]
    secrets = dict.fromkeys([*flagged, "InstitutionName", "InstitutionAddress"], "secret")
    secrets |= {"ProcessingApplied": [{"Details": "secret"}], "private_note": "secret"}
    secrets |= {"PatientDoBAsFound": {"Value": "secret", "Description": ""}}
    secrets |= {"Study": {"Description": "", "Value": [{"private_id": "secret", "arm": 2}]}}
    write_spectra(read_spectra(nifti_mrs(path, PatientSex="F", **secrets)), path, anonymise=True)
    header = validated_header(path)
    assert b"secret" not in gzip.decompress(path.read_bytes())
    assert header["PatientSex"] == "F" and header["Study"]["Value"] == [{"arm": 2}]


_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["Value", "Description", "EchoTime", "x"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)
_KEYS = [*standard_defined, "mine", "dim_3", "dim_5", "dim_5_info", "dim_5_header", "dim_6"]


@given(st.dictionaries(st.sampled_from(_KEYS), _VALUES, max_size=10))
def test_any_sloppy_header_is_written_validly(scratch, keys):
    spectra = read_spectra(nifti_mrs(scratch / "in.nii", noise((1, 1, 1, 4, 2)), **keys))
    write_spectra(spectra, scratch / "out.nii")
    header = validated_header(scratch / "out.nii")
    assert json.dumps(header, allow_nan=False) and ("mine" in header) == ("mine" in keys)


def test_a_failed_write_leaves_the_earlier_file(path):
    class Full(store.FidStore):
        def read_planes(self, start, stop):
            raise OSError(28, "No space left on device")

    before = nifti_mrs(path).read_bytes()
    spectra = Spectra.from_array(stored_line(), 5e-4, 123.2, "1H")
    with pytest.raises(MrsiError, match="No space left"):
        write_spectra(spectra.with_fids(Full(noise((1, 8)))), path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@settings(max_examples=100)
@given(changes=edits)
def test_damaged_files_give_a_result_or_our_error(scratch, kind, changes):
    whole = nifti_mrs(scratch / "whole.nii", noise((2, 2, 1, 4)), kind=kind).read_bytes()
    spectra = read_damaged(read_spectra, scratch / "damaged.nii", whole, changes)
    assert spectra is None or np.isfinite(spectra.sampling.ppm_axis()).all()
