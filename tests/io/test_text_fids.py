import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_mrsi.io.scans.files import read_spectra, write_spectra
from napari_mrsi.io.scans.questions import MissingFields
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.reading import ReadingHints
from tests.io.damage import edits, read_damaged
from tests.io.made import noise, peak_ppm, stored_line, validated_header

HINTS = ReadingHints(bandwidth_hz=2000, frequency_mhz=123.2, nucleus="1H")
FID = stored_line(n_points=64).conj()


def columns(fid=FID, gap=" "):
    return "".join(f"{x.real:.7E}{gap}{x.imag:.7E}\n" for x in fid)


def raw(fid=FID, head="", keys=""):
    return f"{head} $NMID ID='a', FMTDAT='(2E15.7)' {keys}\n $END\n{columns(fid.conj())}"


def jmrui(fids=(FID,), **keys):
    header = {
        "PointsInDataset": len(fids[0]),
        "DatasetsInFile": len(fids),
        "SamplingInterval": "5.0E-1",
        "BeginTime": 0,
        "TransmitterFrequency": "1.232E8",
        "MagneticField": 3,
        "TypeOfNucleus": "0E0",
    }
    text = "jMRUI Data Textfile\n\n" + "".join(f"{k}: {v}\n" for k, v in (header | keys).items())
    for n, fid in enumerate(fids, 1):
        text += f"Signal {n} out of {len(fids)} in file\n" + columns(fid, "\t")
    return text


def mrui():
    header = np.zeros(64)
    header[1:8] = len(FID), 0.5, 0, 0, 123.2e6, 2.9, 0
    return header.astype(">f8").tobytes() + FID.astype(">c16").tobytes() + b"a note"


def read(folder, content, hints=HINTS, name="scan.mrui"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_spectra(folder / name, hints)


SAVED = {
    "clean": lambda text: text,
    "UTF-16, CRLF": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "BOM, CR": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "code page, title": lambda text: f"Étude 12, 3 T\n\n{text}".encode("cp1252"),
    "typeset": lambda text: text.replace("-", "−").replace(" ", "\u00a0"),
    "lower case, blank lines": lambda text: text.lower().replace("\n", " \n\n"),
    "decimal commas": lambda text: text.replace(".", ","),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("make", [columns, raw, jmrui])
def test_each_format_as_it_is_saved(tmp_path, make, form):
    spectra = read(tmp_path, SAVED[form](make()), name="Scan é.TXT")
    np.testing.assert_allclose(spectra.fid((0, 0, 0)), FID, atol=1e-6)
    assert peak_ppm(spectra) == pytest.approx(2.01, abs=0.02) and spectra.warnings == ()


@pytest.mark.parametrize(
    "content",
    [
        mrui(),
        "real,imag\n" + columns(gap=","),
        "# a note\n" + columns(gap=", ") + "The end\n",
        columns(gap=";").replace(".", ","),
        ",,\n" + "".join(f',"{x.real}","{x.imag}",\n' for x in FID).replace(".", ","),
        "Imag\tReal\n" + columns(1j * FID.conj(), "\t"),
        "ms re im\n" + "".join(f"{n / 2} {x.real} {x.imag}\n" for n, x in enumerate(FID)),
        "n;t (µs);Re;Im\n"
        + "".join(f"{n};{500 * n};{x.real};{x.imag}\n" for n, x in enumerate(FID)),
        "# frequency 123.2 MHz\n" + "".join(f"{n} {x.real} {x.imag}\n" for n, x in enumerate(FID)),
        "FidImag,FidReal\n-----,-----\n" + columns(1j * FID.conj(), ","),
        ",0\n" + "".join(f"{n},({x:.7f})\n" for n, x in enumerate(FID)),
        "Amplitude,Phi\n[V],[rad]\n"
        + "".join(f"{abs(x)},{np.angle(x) + 6 * np.pi}\n" for x in FID),
        "Magnitude,Phase\n" + "".join(f"{abs(x)},{np.angle(x)}\n" for x in FID),
        "phase_deg abs\n" + "".join(f"{np.angle(x, deg=True)} {abs(x)}\n" for x in FID),
        "".join(f" ({x:.7e})\n" for x in FID),
        "".join(f"{x.real:.7f} + {x.imag:.7f}i\n" for x in FID).replace("+ -", "- "),
        raw(FID.conj(), keys="BRUKER=T"),
        raw(FID * 4, keys="TRAMP=2, VOLUME=8."),
        raw().replace(" -", "-"),
    ],
    ids=range(19),
)
def test_other_layouts(tmp_path, content):
    np.testing.assert_allclose(read(tmp_path, content).fid((0, 0, 0)), FID, atol=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.O 2.0\n" + columns(), "Line 1 .*not a row of finite numbers"),
        ("#REF!,2.0\n" + columns(gap=","), "Line 1 "),
        (columns() + "n/a 2.0\n", "Line 65 "),
        (columns() + "nan nan\n" + columns(), "Line 65 "),
        (columns() + "1.5\n", "Line 65 .*a different number of columns"),
        ("1,5,2,5\n" * 9, "Line 1 .*commas"),
        ("".join(f"{x.real}\n" for x in FID), "this has 1"),
        ("ppm re im\n" + "".join(f"{n} {n % 3} 0\n" for n in range(9)), "a spectrum, not a FID"),
        ("".join(f"{abs(x) + n % 2} {n % 7 - 3.1}\n" for n, x in enumerate(FID)), "look like magn"),
        ("1,234;-567\n-12;3,400\n" * 9, "between thousands"),
        (raw()[:-15], "cut short"),
        (raw(head="$SEQPAR NumberOfPoints=128 $END\n"), "64 samples, where 128"),
        (raw(keys="SEQACQ=T"), "SEQACQ"),
        (jmrui()[:-300], "cut short"),
        (mrui()[:900], "cut short"),
    ],
    ids=range(15),
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(MrsiError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "fields"),
    [
        (columns(), ("bandwidth_hz", "frequency_mhz", "nucleus")),
        (raw(head="$SEQPAR HZPPPM=123.2, ECHOT=30 $END\n"), ("bandwidth_hz", "nucleus")),
        (jmrui(TransmitterFrequency="3.1E7"), ("nucleus",)),
    ],
    ids=range(3),
)
def test_only_what_is_missing_is_asked_for(tmp_path, content, fields):
    with pytest.raises(MissingFields) as error:
        read(tmp_path, content, None)
    assert error.value.fields == fields


def test_a_hint_that_contradicts_the_file_is_reported(tmp_path):
    (warning,) = read(tmp_path, jmrui(SamplingInterval=1)).warnings
    assert warning == "bandwidth_hz is 2000 as given, and not the file's 1000."


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_marks_between_thousands(tmp_path, marks):
    text = "".join(f"{2e3 * x.real:,.4f};{2e3 * x.imag:,.4f}\n" for x in FID)
    spectra = read(tmp_path, text.translate(str.maketrans(",.", marks)))
    np.testing.assert_allclose(spectra.fid((0, 0, 0)), 2e3 * FID, atol=1e-3)


@pytest.mark.parametrize(("heading", "text"), [("time_ms", "file's 1000"), ("t", "not fit a band")])
def test_times_that_contradict_the_bandwidth(tmp_path, heading, text):
    rows = "".join(f"{n + 0.5} {x.real} {x.imag}\n" for n, x in enumerate(FID))
    (warning,) = read(tmp_path, f"{heading} re im\n{rows}").warnings
    assert text in warning


def test_real_columns_of_each_kind(shared):
    hints = ReadingHints(bandwidth_hz=4000, frequency_mhz=49.9, nucleus="31P")
    files = sorted((shared.parent / "cases/text-fid-columns").iterdir())
    fids = np.array([read_spectra(file, hints).fid((0, 0, 0)) for file in files])
    assert len(fids) == 5 and np.ptp(fids / fids[:, :1], axis=0) == pytest.approx(0, abs=1e-4)


def test_jmrui_gives_its_delay_nucleus_and_signals(tmp_path):
    text = jmrui([FID, 2 * FID], BeginTime=0.3, TransmitterFrequency="4.99E7")
    spectra = read(tmp_path, text, None)
    assert (spectra.sampling.nucleus, spectra.delay_s) == ("31P", pytest.approx(3e-4))
    np.testing.assert_allclose(spectra.fid((0, 0, 0)), FID[:, None] * [1, 2], atol=1e-6)
    write_spectra(spectra, tmp_path / "out.nii")
    assert validated_header(tmp_path / "out.nii")["dim_5"] == "DIM_USER_0"


def test_a_control_file_counts_only_for_the_file_that_it_names(tmp_path):
    keys = "NUNFIL=64, DELTAT=5e-4, HZPPPM=123.2, NDCOLS=3, NDROWS=2, FILRAW='C:\\data\\A.RAW'"
    (tmp_path / "control").write_text(f"$LCMODL {keys} $END")
    text = raw(np.outer(np.arange(1, 7), FID).ravel())
    spectra = read(tmp_path, text, None, "a.raw")
    np.testing.assert_allclose(spectra.fids[:, :, 0, 0], [[1, 4], [2, 5], [3, 6]])
    assert "from control beside it" in spectra.notes[0]
    with pytest.raises(MissingFields):
        read(tmp_path, text, None, "b.raw")


@given(
    st.sampled_from([columns, raw, lambda fid: jmrui([fid])]),
    st.integers(8, 40),
    st.integers(-30, 30),
)
def test_round_trip(scratch, make, n_points, exponent):
    fid = noise((n_points,), complex) * 10.0**exponent
    np.testing.assert_allclose(read(scratch, make(fid)).fid((0, 0, 0)), fid, rtol=1e-6)


@pytest.mark.parametrize("make", [columns, raw, jmrui, mrui])
@settings(max_examples=80)
@given(changes=edits, within=st.sampled_from([64, 250, None]))
def test_damaged_files_give_a_result_or_our_error(scratch, make, changes, within):
    whole = make() if make is mrui else make().encode()
    spectra = read_damaged(
        lambda p: read_spectra(p, HINTS), scratch / "a.mrui", whole, changes, within
    )
    assert spectra is None or spectra.sampling.n_points >= 2
