"""The bounds on a singlet's amplitude: Eqs. 2 and 3 of Popa et al., beside the SDs of our fits."""

import numpy as np

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.fitters.quest import Quest
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.signals import basis_model
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.lines import AMPLITUDE
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.spectra import Sampling

SAMPLING = Sampling(2048, 1 / 5000, 162.0, "31P", 0.0)
WIDTH_HZ = 10.0
ALPHA = np.pi * WIDTH_HZ
BETA = ALPHA**2 / (4 * np.log(2))
# For noise of SD 1 in each component.
GAUSSIAN_BOUND = (18 / np.pi) ** 0.25 * SAMPLING.dwell_s**0.5 * BETA**0.25
LORENTZIAN_BOUND = 2 * np.sqrt(SAMPLING.dwell_s * ALPHA)


def _sd(fitter, shape):
    model, t = fitter.model, SAMPLING.times_s()
    fid = 10 * np.exp(-ALPHA * t if shape == "lorentzian" else -BETA * t**2) + 0j
    start = np.where(model.parameter_kind == AMPLITUDE, 9.0, model.start)
    found = fitter.fit(Block(fid[None], np.ones(1), start[None]))
    return np.sqrt(found.covariance[0].diagonal()[model.parameter_kind == AMPLITUDE].item())


def peak_sd(shape):
    peak = {"name": "A", "shift_ppm": {"value": 0.01}, "linewidth_hz": {"value": 12}}
    model = compile_prior(PriorKnowledge(peaks=[peak], lineshape=shape), SAMPLING)
    return _sd(Amares(model, AmaresOptions()), shape)


def basis_sd():
    """Of a Lorentzian line, fitted over the whole band as a basis of one signal."""
    options = QuestOptions(
        background="constant", basis_lineshape="lorentzian", fit_dead_time=False,
        low_ppm=-16, high_ppm=16,
    )  # fmt: skip
    basis = BasisSet(("A",), np.ones((1, SAMPLING.n_points), complex), SAMPLING)
    return _sd(Quest(basis_model(basis, options), options), "lorentzian")
