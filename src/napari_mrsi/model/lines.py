"""The compiled model that every fitter fits: a linear map from free parameters to lines.

A line is ``template(t) · a · exp(iφ + 2πi f t - d t - β t²)``, with t in seconds from the
excitation. A peak's template is 1; a basis signal is the template of its own line.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.basis import BroadLine
from napari_mrsi.model.scalp_fat import ScalpFat
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.traits import FitterTraits

# The rows of a table of lines: a, f in Hz from the centre, d in 1/s, β in 1/s², φ in radians.
AMPLITUDE, FREQUENCY, DAMPING, GAUSS, PHASE = range(5)
BASELINE = -1
FAT = "Fat from outside"
"""The name of the `LearnedPrior` by which the survey says that it has seen such fat."""
ERROR_FLOOR = "Model error"
"""The name of the one that limits how far samples are trusted. It makes a residual larger, so two
fits are comparable only if both have it."""


class LearnedPrior(NamedTuple):
    """A soft prior as the preset has it, and as the scan taught it, both in ``unit``."""

    name: str
    unit: str
    preset: float
    preset_sd: float
    centre: float
    sd: float


class Adaptation(NamedTuple):
    """How a scan's mean changed a basis set's macromolecules, and the model's error that it shows.

    Attributes
    ----------
    lines
        Each is added to the template of its name.
    covariance
        (L, L) Of the error that all voxels' amplitudes share, for amplitudes that sum to 1.
    """

    lines: tuple[BroadLine, ...] = ()
    covariance: tuple[tuple[float, ...], ...] = ()


class Tie(NamedTuple):
    """A soft prior on how far a line's shift or width (``kind``) lies from another's."""

    row: int
    kind: int
    prior: LearnedPrior


@dataclass(frozen=True, eq=False)
class LineModel:
    """L lines of M metabolites, driven by P free parameters θ.

    Attributes
    ----------
    names, metabolite, reference
        The metabolites; each line's number among them, or `BASELINE`; the reference's number.
    peak
        (L,) The number of each line's peak: the lines of a multiplet share one.
    index, scale, offset
        (5, L). A line's quantity is ``scale · θ[index] + offset``; index is -1 where it is fixed.
    kind, start, lower, upper
        (P,) Each parameter's row in the table of lines, starting value and bounds.
    soft_rows, soft_targets
        (R, P) and (R,). Soft priors add ``|soft_rows θ - soft_targets|²`` to χ².
    origin_ppm
        (L,) The shift of a line whose f is zero.
    delay_s
        The time of the first sample.
    templates
        (L, time), or None for plain lines.
    traits
        How voxels are aligned, screened and restarted for the fitter that compiled the model.
    delay_built_in
        Whether the model holds for ``delay_s`` alone, so that no other delay can be tried.
    ties
        The soft priors that a scan may teach, as the preset has them.
    shared_error
        The covariance of `Adaptation`.
    fat
        That of `ScanModel`, once the model is cut to the fitted samples.
    """

    names: tuple[str, ...]
    metabolite: NDArray[np.intp]
    reference: int
    peak: NDArray[np.intp]
    index: NDArray[np.intp]
    scale: Floats
    offset: Floats
    kind: NDArray[np.intp]
    start: Floats
    lower: Floats
    upper: Floats
    soft_rows: Floats
    soft_targets: Floats
    origin_ppm: Floats
    sampling: Sampling
    delay_s: float = 0.0
    templates: NDArray[np.complex128] | None = None
    traits: FitterTraits = field(default_factory=FitterTraits)
    delay_built_in: bool = False
    ties: tuple[Tie, ...] = ()
    shared_error: Floats | None = None
    fat: ScalpFat | None = None

    @property
    def times_s(self) -> Floats:
        return self.sampling.times_s(self.delay_s)

    @cached_property
    def members(self) -> Floats:
        """(M, L): 1 where a line belongs to a metabolite."""
        return (self.metabolite == np.arange(len(self.names))[:, None]).astype(np.float64)

    @property
    def is_baseline_peak(self) -> NDArray[np.bool_]:
        """(L,): whether a line is a rough stand-in for a broad signal, such as lipid."""
        return np.asarray(self.metabolite == BASELINE)

    @property
    def is_stand_in(self) -> NDArray[np.bool_]:
        """(L,): whether a line is a baseline peak for ¹H's coupled spins, and not for lipid."""
        ppm = self.sampling.to_ppm(self.lines(self.start)[FREQUENCY])
        steady_ppm = self.sampling.profile.steady_ppm
        return self.is_baseline_peak & (ppm > (steady_ppm[0] if steady_ppm else np.inf))

    @cached_property
    def matrix(self) -> Floats:
        """(5, L, P): the derivative of the table of lines by θ."""
        return self.scale[..., None] * (self.index[..., None] == np.arange(len(self.start)))

    @property
    def shows_delay(self) -> bool:
        """Whether a delay can be told: lines at different places must share a phase."""
        phase, place = self.index[PHASE], self.index[FREQUENCY]
        apart = place[:, None] != place
        apart |= (place < 0) & (self.metabolite[:, None] != self.metabolite)
        return not self.delay_built_in and bool(((phase[:, None] == phase) & apart).any())

    def lines(self, theta: Floats) -> Floats:
        """The table of lines (..., 5, L) for parameters (..., P)."""
        padded = np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], axis=-1)
        return np.ascontiguousarray(padded[..., self.index] * self.scale + self.offset)

    def fids(self, theta: Floats) -> NDArray:
        """The sum of all lines, (..., time), for parameters (..., P)."""
        return self.signals(self.lines(theta)).sum(axis=-2)

    def signals(self, lines: Floats, count: int | None = None) -> NDArray:
        """`line_signals` for the model's samples, or the first so many."""
        return line_signals(lines, self.times_s[:count], part_of(self.templates, np.s_[:, :count]))

    def jacobian(self, lines: Floats) -> NDArray:
        """(P, time): the derivative of the lines' sum by each parameter, for one table of lines."""
        unit, t = lines.copy(), self.times_s
        unit[AMPLITUDE] = 1.0
        signals = self.signals(unit)
        whole = signals * lines[AMPLITUDE, :, None]
        by_row = signals, 2j * np.pi * t * whole, -t * whole, -(t**2) * whole, 1j * whole
        return np.tensordot(self.matrix, by_row, ((0, 1), (0, 1)))

    def taught(self, learned: Sequence[LearnedPrior]) -> Self:
        """The preset's model, with these priors in place of its own."""
        rows, targets = self.soft_rows.copy(), self.soft_targets.copy()
        places = {tie.prior.name: tie.row for tie in self.ties}
        for prior in learned:
            row = places[prior.name]
            rows[row] *= prior.preset_sd / prior.sd
            targets[row] = (targets[row] * prior.preset_sd + prior.centre - prior.preset) / prior.sd
        return replace(self, soft_rows=rows, soft_targets=targets)

    def adapted(self, adaptation: Adaptation) -> Self:
        shared = np.array(adaptation.covariance) if adaptation.covariance else None
        return replace(self, shared_error=shared)

    @property
    def sizing(self) -> NDArray[np.bool_]:
        """(L,): whether each line counts for a spectrum's size."""
        return np.asarray(self.metabolite != BASELINE)

    def shared_covariance(self, amplitudes: Floats) -> Floats | float:
        """(n, M, M) of the error that all voxels share, for the lines' amplitudes (n, L)."""
        if self.shared_error is None:
            return 0.0
        lines = slice(len(self.shared_error))
        members, sizes = self.members[:, lines], amplitudes[:, lines] @ self.sizing[lines]
        return np.multiply.outer(sizes**2, members @ self.shared_error @ members.T)

    def window(self, start: int, stop: int) -> "LineModel":
        """The same model for the samples from ``start`` up to ``stop``."""
        return replace(
            self,
            sampling=replace(self.sampling, n_points=stop - start),
            delay_s=self.delay_s + start * self.sampling.dwell_s,
            templates=part_of(self.templates, np.s_[:, start:stop]),
        )


def line_signals(lines: Floats, times_s: Floats, templates: NDArray | None = None) -> NDArray:
    """Each line's FID, (..., L, time), from a table (..., 5, L). Plain, and slow for a grid."""
    a, f, d, beta, phase = np.moveaxis(lines, -2, 0)[..., None]
    signals = a * np.exp(1j * phase + (2j * np.pi * f - d - beta * times_s) * times_s)
    return signals if templates is None else signals * templates
