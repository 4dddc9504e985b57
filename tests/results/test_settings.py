from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_mrsi import MrsiError
from napari_mrsi.io.flags import all_flags, with_flags
from napari_mrsi.io.settings import read_settings
from napari_mrsi.settings.declared import Declared
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.settings.flags import flags_of
from tests.results.made import exported, made_result

pytestmark = pytest.mark.usefixtures("quick_reports")

CLEAN = """format = 1
prior = "heart-31p"
ratios = ["PCr/ATP"]
delay_ms = 2.3
lineshape = "voigt"
[processing]
remove_water = false
[options]
max_iterations = 50
"""
SETTINGS = FitSettings(
    prior="heart-31p",
    ratios=("PCr/ATP",),
    delay_ms=2.3,
    lineshape="voigt",
    processing={"remove_water": False},
    options={"max_iterations": 50},
)
AS_FLAGS = """Prior = "heart-31p"
RATIO = "PCr/ATP"
delay-ms = "2,3"
LineShape = " Voigt"
remove-water = false
amares-max-iterations = 50
"""


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        f"# Réglages\r{CLEAN}".replace("\n", "\r").encode("cp1252"),
        CLEAN.replace(" = ", "\u00a0=\u00a0").encode(),
        CLEAN.replace("[options]", "[AMARES]").encode(),
        AS_FLAGS.encode(),
    ],
)
def test_settings_as_people_save_them(tmp_path, saved):
    (tmp_path / "s.TOML").write_bytes(saved)
    assert read_settings(tmp_path / "s.TOML") == SETTINGS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "no settings"),
        ("format = 2", "version 2.*Upgrade"),
        ("delay = 2", "no setting delay.*delay_ms"),
        ("delay_ms = -101", "delay_ms"),
        ("delay_ms = true", "true or false"),
        ("delay_ms = 2,3", "decimal point"),
        ("delay_ms = 1\nDelay-ms = 2", "twice"),
        ("[processing]\ndelay_ms = 1", "Move it above"),
        ("fitter = 'magic'", "amares"),
        ("[options]\nmax_iterations = 0", "max_iterations"),
        ("[[peaks]]\nname = 'PCr'", "prior knowledge"),
    ],
)
def test_faults_name_the_file_and_the_key(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(MrsiError, match=rf"s\.toml: .*{message}"):
        read_settings(tmp_path / "s.toml")


@given(
    st.sampled_from([CLEAN, AS_FLAGS]), st.integers(0, 150), st.integers(0, 9), st.text(max_size=4)
)
def test_a_mutated_file_gives_settings_or_our_error(tmp_path_factory, text, at, cut, put):
    path = tmp_path_factory.getbasetemp() / "mutated.toml"
    path.write_text(text[:at] + put + text[at + cut :], encoding="utf-8")
    try:
        assert isinstance(read_settings(path), FitSettings)
    except MrsiError as error:
        assert error.source == str(path)


def test_files_beside_the_settings_move_with_them(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a" / "s.toml").write_text('mask = "m.nii"')
    moved = (tmp_path / "a").rename(tmp_path / "b")
    assert read_settings(moved / "s.toml") == FitSettings(mask=str(moved / "m.nii"))


def test_a_record_gives_its_prior_and_its_mask(tmp_path):
    result = made_result()
    settings = read_settings(exported(result, tmp_path / "out") / "run.json")
    assert settings.recorded_prior == result.prior
    assert settings == result.settings.replace(mask=str(tmp_path / "out" / "mask.nii.gz"))


def test_no_two_settings_share_a_flag():
    names = [flag.name for flag in all_flags()]
    assert len(set(names)) == len(names)


def test_flags_override_settings():
    changed = with_flags(SETTINGS, {"delay-ms": "0", "remove-water": True})
    assert changed == SETTINGS.replace(delay_ms=0, processing={"remove_water": True})
    for text in ("11:19,5", "11,19.5"):
        listed = with_flags(SETTINGS, {"sub-echoes-ms": [text]})
        assert listed.simulation.sub_echoes_ms == (11, 19.5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"delay-ms": "nan"}, "--delay-ms nan"),
        ({"bandwidth-hz": "4,000"}, "--bandwidth-hz 4,000"),
        ({"sub-echoes-ms": ["11,19"]}, "11.19 or 11:19"),
        ({"basis": "a.basis"}, "--fitter quest"),
        ({"cfit-snake": False}, "--fitter cfit"),
    ],
)
def test_a_flag_that_is_unclear_or_would_do_nothing_is_refused(given, message):
    with pytest.raises(MrsiError, match=message):
        with_flags(SETTINGS, given)


class Kinds(Declared):
    window: tuple[float, float] | None = None
    windows: tuple[tuple[float, float], ...] = ()
    t1_s: dict[str, float] | None = None
    fill: Literal[1, 2] = 1


def test_each_kind_of_value_survives_being_spelt():
    values = Kinds(window=(-20, 1e-7), windows=((1, 2), (-4, -3)), t1_s={"a=b": 3.8}, fill=2)
    for flag in flags_of(Kinds, (), ""):
        value = getattr(values, flag.path[0])
        texts = flag.to_arguments(value)[1::2]
        assert flag.parse_argument(texts if flag.is_repeatable else texts[0]) == value


def test_a_version_in_quotes_is_accepted(tmp_path):
    (tmp_path / "a.toml").write_text('format = "1"\nfitter = "varpro"')
    assert read_settings(tmp_path / "a.toml").fitter == "varpro"
