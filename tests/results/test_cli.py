import hashlib
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_mrsi
from napari_mrsi.io.priors.files import read_prior, write_prior
from napari_mrsi.io.scans.files import read_spectra, write_spectra
from napari_mrsi.io.scripts import as_command, as_python
from napari_mrsi.model.spectra import Spectra

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_mrsi.MrsiWarning"),
    pytest.mark.usefixtures("quick_reports"),
]


def amplitudes(folder):
    return napari_mrsi.load_result(folder).values.amplitude


def test_fit_gives_the_numbers_of_python_and_says_what_it_did(run, scan):
    flags = "--ratio pcr/gatp --ratio Pi/PCr --delay-ms 0,9 --amares-weighted-points 3"
    status, out, _ = run("fit", scan, "--out", "a", *flags.split())
    expected = napari_mrsi.fit(scan, delay_ms=0.9, options={"weighted_points": 3})
    assert status == 0
    np.testing.assert_array_equal(amplitudes("a"), expected.values.amplitude)
    inputs = json.loads(Path("a", "run.json").read_text())["inputs"]
    assert inputs["data"]["sha256"] == hashlib.sha256(scan.read_bytes()).hexdigest()
    assert "0.9 ms" in out
    assert "PCr/gATP" in out
    assert "Pi/PCr" in out


def test_a_run_repeats_from_its_record_its_command_and_its_python(run, scan, tmp_path):
    write_prior(read_prior("muscle-31p"), tmp_path / "my prior.toml")
    run("fit", scan, "--out", "a", "--prior", "my prior.toml", "--no-adapt", "--skip-ms", "1")
    first = napari_mrsi.load_result("a")
    assert run(*shlex.split(as_command(first, "b"))[1:])[0] == 0
    exec(as_python(first, "c"), {})  # noqa: S102
    (tmp_path / "my prior.toml").unlink()
    assert run("fit", scan, "--out", "d", "--settings", "a/run.json")[0] == 0
    for folder in "bcd":
        np.testing.assert_array_equal(amplitudes(folder), first.values.amplitude)
    run("fit", scan, "--out", "e", "--settings", "a/run.json", "--prior", "heart-31p")
    record = json.loads((tmp_path / "e" / "run.json").read_text())
    assert (record["prior"]["name"], record["settings"]["skip_ms"]) == ("heart-31p", 1)


def test_a_single_voxel_shows_its_values(run, scan, tmp_path):
    data = read_spectra(scan)
    one = Spectra.from_array(data.fid((0, 1, 0)), data.sampling.dwell_s, 49.9, "31P")
    write_spectra(one, tmp_path / "one.nii")
    status, out, _ = run("fit", "one.nii", "--out", "a", "--delay-ms", data.delay_s * 1e3)
    line = next(line for line in out.split("\n") if line.startswith("PCr/ATP (ratio of signals)"))
    value, _, sd, _ = line.split()[4:]
    expected = [part.item() for part in napari_mrsi.load_result("a").ratio("PCr/ATP")]
    assert status == 0
    assert [float(value), float(sd)] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("fit [red]none.nii --out a", "[red]none.nii: There is no such file"),
        ("fit SCAN", "--out"),
        ("fit SCAN --out a --fitter magic", "amares"),
        ("fit SCAN --out a --prior lung", "heart-31p"),
        ("fit SCAN --out a --ratio PCr/XYZ", "gATP"),
        ("fit SCAN --out a --delay-ms soon", "--delay-ms soon"),
        ("fit SCAN --out a --workers 0", "1 or more"),
        ("fit SCAN --out a --settings none.toml", "none.toml"),
        ("fit SCAN --out a --anatomy none", "none"),
        ("fit none.nii --out SCAN", "is a file"),
        ("fit SCAN --out a --delay 2", "--delay-ms"),
        ("view none.nii", "none.nii"),
        ("fitt", "fit"),
    ],
)
def test_bad_input_gets_one_plain_line(run, scan, tmp_path, words, message):
    status, out, err = run(*(scan if word == "SCAN" else word for word in words.split()))
    assert status != 0
    assert (out, err.count("\n")) == ("", 1)
    assert message in err
    assert "A fault in" not in err
    assert not list(tmp_path.iterdir())


def test_with_no_display_demo_writes_a_picture_and_view_says_why(run, tmp_path, monkeypatch):
    from napari_mrsi.viewer import launch

    monkeypatch.setattr(launch, "has_display", lambda: False)
    (tmp_path / "demo-result").mkdir()
    status, out, _ = run("demo")
    picture = tmp_path / "demo-result-2" / "ratio-map.png"
    assert status == 0
    assert str(picture) in out
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert list((picture.parent / "maps" / "ratio").iterdir())
    status, _, err = run("view")
    assert status == 1
    assert "display" in err


def test_help_and_info_load_nothing_heavy(scan):
    script = (
        "import sys; from napari_mrsi.cli import main\n"
        "assert not (main(['--help']) or main(['fit', '--help']) or main(['info', sys.argv[1]]))\n"
        "heavy = {'numba', 'pandas', 'scipy.linalg', 'matplotlib', 'napari', 'qtpy', 'dask'}\n"
        "sys.exit(sorted(heavy & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", script, scan], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"--no-remove-water" in done.stdout
    assert b"31P" in done.stdout
