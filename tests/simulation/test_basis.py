import tomllib

import pytest

from benchmarks.basis import agreement
from napari_mrsi.model.header import identify_sequence
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from napari_mrsi.simulation.molecules import table_text
from napari_mrsi.simulation.sequences import complete_recipe
from tests.processing.signals import SAMPLING, line, scan

# From the structural formulas, less the protons that exchange with water.
PROTONS = {
    "Ala": 4, "Asc": 4, "Asp": 3, "Cr": 5, "GABA": 6, "Glc": 7, "Gln": 5, "Glu": 5, "Gly": 2,
    "GPC": 18, "GSH": 10, "Ins": 6, "Lac": 4, "NAA": 6, "NAAG": 11, "PCh": 13, "PCr": 5, "PE": 4,
    "sIns": 6, "Tau": 4, "2HG": 5, "Ace": 3, "Cho": 13, "Cit": 4, "bHB": 6, "Ser": 3,
}  # fmt: skip


def test_each_proton_gives_one_at_time_zero():
    recipe = BasisRecipe(
        sequence="pulse-acquire", metabolites=("usual,2hg", "Ace", "cho", "Cit bhb Ser")
    )
    basis = simulate_basis(recipe, SAMPLING)
    assert dict(zip(basis.names, basis.fids[:, 0], strict=True)) == pytest.approx(PROTONS, abs=1e-3)


def test_no_coupling_of_the_table_is_ignored():
    table = tomllib.loads(table_text())
    for molecule in (*table["1H"].values(), *table["31P"].values()):
        for part in molecule["parts"]:
            assert set(part) <= {"ppm", "j", "count", "seen", "14N", "31P"}
            for key in part.get("j", ()):
                first, second = map(int, key.split("-"))
                assert 1 <= first < second <= len(part["ppm"])


@pytest.mark.parametrize("sequence", ["spin-echo", "press", "steam", "semi-laser"])
def test_singlets_are_the_same_in_every_sequence(sequence):
    recipe = BasisRecipe(sequence=sequence, echo_time_ms=37, metabolites=("Cr",), basis_width_hz=5)
    expected = line(3.027, 3) + line(3.913, 2)
    assert simulate_basis(recipe, SAMPLING).fids[0] == pytest.approx(expected)
    late = simulate_basis(recipe, SAMPLING, 2 * SAMPLING.dwell_s)
    assert late.fids[0, :-2] == pytest.approx(expected[2:])


def test_signals_outside_the_band_are_left_out_with_a_warning():
    basis = simulate_basis(BasisRecipe(), Sampling(256, 1 / 1200, 49.9, "31P", 0))
    assert "bATP" not in basis.names
    assert "bATP" in basis.warnings[0]
    assert basis.fids[basis.names.index("gATP"), 0] == pytest.approx(1, abs=0.03)


def test_press_agrees_with_the_challenges_basis(shared):
    rows = agreement(shared, ("NAA", "Cr", "Glu", "Gln", "Ins", "Lac"))
    # Glutamine has the shifts that three public simulators use, and the challenge has others.
    for row in rows:
        assert row.at_4_hz > (0.975 if row.name == "Gln" else 0.98), row.name
    assert [row.scale for row in rows] == pytest.approx([1] * 6, abs=0.02)


@pytest.mark.parametrize(
    ("name", "sequence"),
    [
        ("*svs_se", "press"), ("csi_se", "press"), ("PROBE-P", "press"), ("svs_st", "steam"),
        ("csi_slaser", "semi-laser"), ("%SiemensSeq%\\csi_fid", "pulse-acquire"),
        ("SPECIAL", "spin-echo"), ("water_suppressed", None), ("best guess", None),
    ],
)  # fmt: skip
def test_vendors_names(name, sequence):
    assert identify_sequence(name) == sequence


def test_what_the_header_leaves_unsaid_is_told():
    def complete(recipe=None, **header):
        return complete_recipe(recipe or BasisRecipe(), "1H", scan(line(2), header=header))

    recipe, messages = complete(SequenceName="svs_st", EchoTime=0.02, MixingTime=0.03)
    assert (recipe.echo_time_ms, recipe.mixing_time_ms, messages) == (20, 30, ())
    recipe, (warning, note) = complete(EchoTime=0.03)
    assert recipe.sub_echoes_ms == (12, 18)
    assert "12 + 18" in note.text and note.level == "note"
    assert "PRESS was assumed" in warning.text and warning.level == "warning"
    assert complete(BasisRecipe(echo_time_ms=40), EchoTime=0.03).recipe.echo_time_ms == 40
    with pytest.raises(MrsiError, match="no EchoTime"):
        complete(SequenceName="svs_se")
    with pytest.raises(MrsiError, match="edited"):
        complete(SequenceName="eja_svs_mpress", EchoTime=0.068)


@pytest.mark.parametrize(
    ("given", "nucleus", "cause"),
    [
        ({"metabolites": ["Foo"], "echo_time_ms": 30}, "1H", "named 'Foo'.*NAA"),
        ({"sub_echoes_ms": [10, 10, 10]}, "1H", "2 sub-echoes, not 3"),
        ({"sub_echoes_ms": [10, 10], "echo_time_ms": 30}, "1H", "add up to 20"),
        ({}, "13C", "not for 13C"),
    ],
)
def test_bad_recipes_are_refused(given, nucleus, cause):
    with pytest.raises(MrsiError, match=cause):
        simulate_basis(BasisRecipe.checked(given), Sampling(64, 1e-3, 100, nucleus, 4))


def test_an_echo_time_in_seconds_is_noticed():
    def warned(echo_ms):
        said = complete_recipe(BasisRecipe(sequence="press", echo_time_ms=echo_ms), "1H").messages
        return tuple(each.text for each in said if each.level == "warning")

    assert warned(30) == ()
    assert warned(0.03)[0].endswith("give --echo-time-ms 30.")
