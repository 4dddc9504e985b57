"""QUEST: a basis set's signals, fitted with their lineshape accommodated.

Ratiney et al., NMR Biomed 2005;18:1, and Popa et al. With t in seconds, their Eq. 1 is

    ŷ(t) = exp(iφ₀) · g(t) · Σₘ aₘ xₘ(t) exp((-Δαₘ + iΔωₘ) t + iΔφₘ),   t = n·dwell + t₀

where xₘ are the basis's signals, aₘ ≥ 0, and g is the lineshape that all of them share. The fit is
by least squares over a range of the spectrum, under soft constraints on Δα, Δω and Δφ and beside a
background. The covariance is the inverse of the whole curvature, so it includes the uncertainty of
the background and of the lineshape.
"""

from functools import cached_property, partial
from typing import TYPE_CHECKING

from napari_mrsi.fitters.interface import Block, Estimates, Fitter
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.signals import BasisModel, basis_model
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.lines import Adaptation, LearnedPrior
from napari_mrsi.model.spectra import Sampling

if TYPE_CHECKING:
    from napari_mrsi.fitters.quest.problem import Problem

_WATER_PPM = 4.3, 5.0
_BACKGROUNDS = {
    "spline": "a penalised spline whose stiffness the data chose",
    "subtract": "a background modelled from the first points (Subtract-QUEST)",
    "constant": "a constant",
}
_LINESHAPES = {
    "smooth": "one lineshape for all signals (a Voigt line times a smooth, fitted correction)",
    "voigt": "a Voigt lineshape",
    "lorentzian": "Lorentzian lines",
    "water": "the lineshape of the voxel's water (Popa et al.)",
    "reference": "the lineshape of a reference peak (Popa et al.)",
}


class Quest(Fitter):
    title = "QUEST"
    summary = "A basis set of whole metabolite signals: the choice for short-echo 1H spectra."
    citation = (
        "Ratiney H, Sdika M, Coenradie Y, Cavassila S, van Ormondt D, Graveron-Demilly D. "
        "Time-domain semi-parametric estimation based on a metabolite basis set. NMR Biomed "
        "2005;18:1-13. Popa E, Rabeson H, van Ormondt D, Graveron-Demilly D. Lineshape "
        "accommodation in quantitation of magnetic resonance spectroscopy signals."
    )
    Options = QuestOptions
    takes_basis = True
    slowness = 2
    model: BasisModel

    @classmethod
    def compile(cls, known: BasisSet, sampling: Sampling, options: QuestOptions) -> BasisModel:
        return basis_model(known, options)

    @property
    def ranges_ppm(self) -> tuple[tuple[float, float], ...]:
        return (self.model.range_ppm,)

    @property
    def nuisance_ppm(self) -> tuple[tuple[float, float], ...]:
        return (_WATER_PPM,) if self.model.sampling.profile.water_and_fat else ()

    @property
    def notes(self) -> tuple[str, ...]:
        low, high = self.model.range_ppm
        options, paper = self.options, _as_in_the_paper(self.options)
        done = (
            f"The spectrum was fitted from {low:.1f} to {high:.1f} ppm, with "
            f"{_LINESHAPES[options.basis_lineshape]}, over {_BACKGROUNDS[options.background]}."
        )
        if paper:
            done += f" This goes beyond the QUEST paper; for its method add {' '.join(paper)}."
        return (done, *self.model.notes)

    @cached_property
    def _problem(self) -> "Problem":
        from napari_mrsi.fitters.quest.problem import Problem

        return Problem(self.model, self.options, self.nuisance_ppm)

    @property
    def idle_options(self) -> dict[str, str]:
        subtracts = self.options.background == "subtract"
        idle = {} if subtracts else {"untangle_ms": "the background is not 'subtract'"}
        idle["lineshape"] = "it is for peaks; see --quest-basis-lineshape"
        if not self.model.sampling.profile.water_and_fat:
            idle["macromolecules"] = idle["normal_priors"] = "this is no ¹H scan"
        if not self.model.in_profile.any():
            idle["nulled_file"] = "no macromolecules are added to this basis"
        return idle

    def _learn(self, mean: Block, count: int) -> tuple[tuple[LearnedPrior, ...], Adaptation]:
        from napari_mrsi.fitters.quest.learning import learn
        from napari_mrsi.fitters.quest.problem import Problem

        problem = partial(Problem, options=self.options, water_ppm=self.nuisance_ppm)
        return learn(self.model, problem, mean, count)

    def fit(self, block: Block) -> Estimates:
        return self._problem.solve(block)[1]


def _as_in_the_paper(options: QuestOptions) -> list[str]:
    """The flags that would give the method of Ratiney et al."""
    flags = {
        "--quest-background subtract": options.background != "subtract",
        "--quest-basis-lineshape lorentzian": options.basis_lineshape != "lorentzian",
        "--no-quest-normal-priors": options.normal_priors,
        "--no-quest-macromolecules": options.macromolecules,
    }
    return [flag for flag, differs in flags.items() if differs]
