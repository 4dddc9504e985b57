"""The Monte Carlo study of Popa et al.: rat brain at 9.4 T with Voigt lines, fitted by QUEST.

The paper gives neither amplitudes nor a legible SNR, so those are ours.
"""

from dataclasses import replace

import numpy as np

from napari_mrsi.model.lines import BETA_PER_HZ2
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from tests import singlet_bounds
from tests.challenge import quest
from tests.synthetic import noisy

SAMPLING = Sampling(2048, 1 / 5000, 400.2, "1H", 4.65)
DRAWS, GAUSSIAN_HZ, NOISE_SD = 200, 7.5, 3.0
# Amplitude, and the Lorentzian part of the width in Hz.
RAT = {
    "NAA": (9.0, 2.0), "NAAG": (0.8, 2.0), "Cr": (8.0, 3.0), "Cho": (1.0, 2.5), "Ins": (5.0, 3.0),
    "Glu": (9.5, 3.0), "Gln": (3.0, 3.0), "Tau": (6.0, 3.0), "Asp": (2.0, 3.0), "GABA": (1.2, 3.0),
    "Glc": (2.5, 3.0), "Lac": (1.5, 2.5), "Lip09": (8.0, 20.0), "Lip13": (10.0, 20.0),
}  # fmt: skip
SHOWN = ("NAA", "Cr", "Cho", "Ins", "Glu", "Gln", "Tau")
# What is done to the basis, and what to the data.
METHODS = {
    "Lorentzian basis": ("lorentzian", "none"),
    "Adapted: reference peak": ("reference", "none"),
    "Adapted: water": ("water", "none"),
    "Voigt": ("voigt", "none"),
    "Smooth (default)": ("smooth", "none"),
    "ECC": ("lorentzian", "ecc"),
    "QUALITY": ("lorentzian", "quality"),
    "QUECC": ("lorentzian", "quecc"),
}


def rat_basis():
    """Each signal with its own Lorentzian width, as the paper advises."""
    t, lipids = SAMPLING.times_s(), {"Lip09": 0.9, "Lip13": 1.3}
    metabolites = tuple(name for name in RAT if name not in lipids)
    recipe = BasisRecipe(
        sequence="press", echo_time_ms=20, metabolites=metabolites, basis_width_hz=0
    )
    basis = simulate_basis(recipe, SAMPLING)
    names = (*basis.names, *lipids)
    lines = np.exp(2j * np.pi * np.outer(SAMPLING.to_hz(np.array(list(lipids.values()))), t))
    decay = np.exp(-np.pi * np.outer([RAT[name][1] for name in names], t))
    return replace(basis, names=names, fids=np.vstack([basis.fids, lines]) * decay)


def study(basis, shape):
    fid = [RAT[name][0] for name in basis.names] @ basis.fids * shape
    water = 8e4 * np.exp(-np.pi * 7 * SAMPLING.times_s()) * shape
    data, water = (
        Spectra.from_array(noisy(each, NOISE_SD, DRAWS, seed), SAMPLING.dwell_s, 400.2, "1H")
        for seed, each in enumerate((fid, water))
    )
    print(f"| Method | {' | '.join(SHOWN)} | RMS | Spread / SD |\n|{'---|' * (len(SHOWN) + 3)}")
    for title, (lineshape, correction) in METHODS.items():
        options = {"basis_lineshape": lineshape, "background": "constant"}
        options |= {"normal_priors": False, "macromolecules": False}
        processing = {"lineshape_correction": correction, "remove_water": False}
        result = quest(data, basis=basis, water=water, options=options, processing=processing)
        found = [np.reshape(result.amplitude(name), (2, -1)) / RAT[name][0] for name in SHOWN]
        values, sds = np.transpose(found, (1, 0, 2))
        errors = 100 * (values - 1)
        cells = " | ".join(f"{row.mean():+.1f} ± {row.std(ddof=1):.1f}" for row in errors)
        honesty = np.median(values.std(axis=1, ddof=1) / np.median(sds, axis=1))
        print(
            f"| {title} | {cells} | {np.sqrt(np.mean(errors**2)):.1f} | {honesty:.2f} |", flush=True
        )


def main():
    lorentzian, gaussian = map(singlet_bounds.peak_sd, ("lorentzian", "gaussian"))
    print(f"Eq. 3: {singlet_bounds.LORENTZIAN_BOUND:.4f}; amares {lorentzian:.4f}; ", end="")
    print(f"quest {singlet_bounds.basis_sd():.4f}")
    print(f"Eq. 2: {singlet_bounds.GAUSSIAN_BOUND:.4f}; amares {gaussian:.4f}")
    print(f"Ratio: {lorentzian / gaussian:.3f}")
    basis, t = rat_basis(), SAMPLING.times_s()
    voigt = np.exp(-BETA_PER_HZ2 * (GAUSSIAN_HZ * t) ** 2)
    print("\nVoigt lines: bias ± SD in %\n")
    study(basis, voigt)
    print("\nWith an eddy current of 1.5 rad that decays in 40 ms\n")
    study(basis, voigt * np.exp(1.5j * np.exp(-t / 0.04)))


if __name__ == "__main__":
    main()
