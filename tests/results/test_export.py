import errno
import gzip
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_mrsi import MrsiError
from napari_mrsi.export import check_folder
from napari_mrsi.io.folders import replacing_folder, safe_file_stems
from napari_mrsi.io.results import read_result
from napari_mrsi.model.messages import Message
from napari_mrsi.runtime.errors import Cancelled
from napari_mrsi.runtime.threads import Work
from tests.results.made import exported, made_result

pytestmark = pytest.mark.usefixtures("quick_reports")


def contents(folder):
    return {p.relative_to(folder): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


@pytest.fixture
def earlier(tmp_path):
    return exported(made_result(), tmp_path / "out")


def test_only_our_own_folder_is_replaced_and_only_on_request(earlier, tmp_path):
    with pytest.raises(MrsiError, match="--overwrite"):
        exported(made_result(), earlier)
    (tmp_path / "run.json").write_text("{}")
    with pytest.raises(MrsiError, match="not a result of ours"):
        exported(made_result(), tmp_path, overwrite=True)
    (earlier / "maps" / "my notes.txt").write_text("keep")
    exported(made_result(("NAA", "Cr"), ()), earlier, overwrite=True)
    assert read_result(earlier).metabolites == ("NAA", "Cr")
    assert not list(earlier.rglob("PCr*"))
    assert (earlier / "maps" / "my notes.txt").read_text() == "keep"
    assert {path.name for path in tmp_path.iterdir()} == {"out", "run.json"}


def test_the_current_folder_is_filled_in_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in ("first", "second"):
        with replacing_folder(Path(), "key") as partial:
            (partial / "key").write_text(text)
            (partial / text).touch()
        assert {path.name for path in Path().iterdir()} == {"key", text}


@pytest.mark.parametrize("name", ["file", "file/below", "new/" + "x" * 300])
def test_an_unwritable_folder_is_found_beforehand(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(MrsiError):
        check_folder(tmp_path / name, True)
    check_folder(tmp_path / "a" / "b")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize(
    ("mishap", "raised"),
    [(OSError(errno.ENOSPC, "No space left on device"), MrsiError), (Cancelled(), Cancelled)],
)
def test_a_mishap_leaves_the_earlier_result_whole(earlier, tmp_path, mishap, raised):
    def progress(doing, done, total):
        if doing == "Writing the spectra":
            raise mishap

    before = contents(tmp_path)
    with pytest.raises(raised):
        exported(made_result(messages=()), earlier, overwrite=True, work=Work(1, progress))
    assert contents(tmp_path) == before


def test_a_kill_leaves_the_earlier_folder_and_the_next_write_tidies_up(tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "key").write_text("earlier")
    dying = (
        "import os, pathlib, sys; from napari_mrsi.io.folders import replacing_folder\n"
        "with replacing_folder(pathlib.Path(sys.argv[1]), 'key') as partial:\n"
        "    (partial / 'key').write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", dying, out]).returncode == 9
    assert (out / "key").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2
    with replacing_folder(out, "key"):
        pass
    assert list(tmp_path.iterdir()) == [out]


@given(st.lists(st.text(max_size=300) | st.sampled_from(["a", "A", "a_2", "NUL", "..", "a/b"])))
def test_file_names_are_harmless_and_distinct(names):
    stems = safe_file_stems(names)
    assert len({stem.casefold() for stem in stems}) == len(names)
    for stem in stems:
        assert 0 < len(stem.encode()) < 200
        assert stem.upper() != "NUL"
        assert not set(stem) & set('/\\:*?"<>|.\0\n ')


def test_an_anonymised_folder_names_nobody(tmp_path):
    header = {
        "PatientName": "Quixote^Alonso",
        "PatientID": "4711815",
        "PatientDoB": "19470929",
        "InstitutionName": "Toboso",
        "ProtocolName": "csi_quixote",
        "private_note": {"Value": "Rocinante", "Description": ""},
    }
    result = made_result(
        header=header, messages=(Message.warning("", "Dulcinea.dcm of 4711815 is odd"),)
    )
    result = replace(
        result,
        data=replace(result.data, source="/scans/Dulcinea.dcm"),
        inputs={"data": {"file": "Dulcinea.dcm", "sha256": "ab"}},
        settings=result.settings.replace(mask="Sancho/m.nii", prior="Sancho/p.toml"),
    )
    words = [b"quixote", b"4711815", b"19470929", b"toboso", b"rocinante", b"dulcinea", b"sancho"]

    def found(folder):
        files = [data for data in contents(folder).values() if data]
        text = b"".join(gzip.decompress(f) if f[:2] == b"\x1f\x8b" else f for f in files).lower()
        return [word for word in words if word in text]

    assert found(exported(result, tmp_path / "plain")) == words
    assert found(exported(result, tmp_path / "nameless", anonymise=True)) == []
    assert read_result(tmp_path / "nameless").inputs == {"data": {"sha256": "ab"}}
