"""The simulator against the ISMRM challenge's basis, and preprocessing on a real brain.

Run as ``python -m benchmarks.basis``.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mrsi.io.basis.files import read_basis
from napari_mrsi.io.scans.files import read_spectra
from napari_mrsi.model.spectra import Sampling, Spectra, to_spectrum
from napari_mrsi.processing.lipids import remove_lipids
from napari_mrsi.processing.water import remove_water
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from napari_mrsi.simulation.molecules import resolve_molecule_names

DATA = Path(__file__).parents[2] / "shared" / "data"
_CENTRE = np.s_[4:12, 4:12]
_THEIR_WIDTH_HZ = 2.0
_THEIR_NAMES = {"PCh": "PCho"}


class Agreement(NamedTuple):
    """Correlations of whole complex FIDs, with no phase fitted, and the ratio of their sizes.

    ``shifted`` is at the challenge's own 2 Hz, after the best shift of the whole signal.
    """

    name: str
    at_2_hz: float
    at_4_hz: float
    shifted: float
    shift_ppm: float
    scale: float


def agreement(data: Path, names: Sequence[str] = ()) -> list[Agreement]:
    theirs = read_basis(data / "fitting-challenge" / "press3T_30ms.BASIS")
    recipe = BasisRecipe(
        sub_echoes_ms=(11, 19), metabolites=tuple(names), basis_width_hz=_THEIR_WIDTH_HZ
    )
    ours, t = simulate_basis(recipe, theirs.sampling), theirs.sampling.times_s()
    shifts_ppm = np.linspace(-0.01, 0.01, 41)
    turns = np.exp(2j * np.pi * theirs.sampling.frequency_mhz * np.outer(shifts_ppm, t))
    broader = np.exp(-np.pi * (4 - _THEIR_WIDTH_HZ) * t)
    rows = []
    for name, own in zip(ours.names, ours.fids, strict=True):
        other = theirs.fids[theirs.names.index(_THEIR_NAMES.get(name, name))]
        moved = [_correlation(own * turn, other) for turn in turns]
        rows.append(
            Agreement(
                name,
                _correlation(own, other),
                _correlation(own * broader, other * broader),
                max(moved),
                shifts_ppm[np.argmax(moved)],
                np.linalg.norm(own) / np.linalg.norm(other),
            )
        )
    return rows


def _correlation(one: np.ndarray, other: np.ndarray) -> float:
    return np.vdot(one, other).real / np.linalg.norm(one) / np.linalg.norm(other)


def _cpu_s(job: Callable[[], object]) -> float:
    """The median of five runs."""
    times = []
    for _ in range(5):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return float(np.median(times))


def _harm_of_water_removal(scan: Spectra) -> None:
    """How much of a line that is added to the central voxels comes through."""
    t, work = scan.sampling.times_s(), Work(1)
    dry = remove_water(scan, work).fids
    for ppm in (2.6, 3.2, 3.8):
        added = 50 * np.exp((2j * np.pi * scan.sampling.to_hz(ppm) - 15) * t)
        change = remove_water(scan.with_fids(scan.fids + added), work).fids - dry
        error = 100 * np.abs(change @ added.conj() / np.vdot(added, added) - 1)[_CENTRE]
        print(f"A line at {ppm} ppm: median error {np.median(error):.2f}%, most {error.max():.2f}%")


def _harm_of_lipid_removal(scan: Spectra) -> None:
    """The singlets' heights once the first 20 ms, which hold the broad signals, are left out."""
    sampling, dry = scan.sampling, remove_water(scan, Work(1))
    late, ppm = sampling.times_s() >= 0.02, sampling.ppm_axis(4 * sampling.n_points)
    before, after = (
        np.abs(to_spectrum(each.fids[_CENTRE] * late, len(ppm)))
        for each in (dry, remove_lipids(dry, Work(1)))
    )
    for name, place in (("NAA", 2.0), ("Cr", 3.02), ("Cho", 3.2)):
        near = np.abs(ppm - place) < 0.07
        ratio = after[..., near].max(axis=-1) / before[..., near].max(axis=-1)
        print(f"Lipid removal changes {name} by a median of {np.median(ratio) - 1:+.1%}")


def main() -> None:
    print("| Signal | 2 Hz | 4 Hz | 2 Hz, shifted | Shift, ppm | Size |\n" + "|---" * 6 + "|")
    for name, *r, shift_ppm, scale in agreement(DATA):
        print(f"| {name} | {r[0]:.3f} | {r[1]:.3f} | {r[2]:.3f} | {shift_ppm:z.4f} | {scale:.2f} |")
    recipe = BasisRecipe(sequence="semi-laser", echo_time_ms=40)
    seconds = _cpu_s(lambda: simulate_basis(recipe, Sampling(4096, 1 / 4000, 123.2, "1H", 4.65)))
    n_signals = len(resolve_molecule_names("1H"))
    print(f"\n{n_signals} signals of 4,096 points, semi-LASER: {seconds:.2f} s")
    scan = read_spectra(DATA / "brain-1h" / "csi.nii.gz")
    seconds = _cpu_s(lambda: remove_water(scan, Work(1))) / scan.geometry.n_voxels
    print(f"Water removal, {scan.sampling.n_points} points: {1e3 * seconds:.1f} ms a voxel")
    _harm_of_water_removal(scan)
    _harm_of_lipid_removal(scan)


if __name__ == "__main__":
    main()
