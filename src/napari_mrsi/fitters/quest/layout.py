"""The fit's own parameters p: their bounds, soft constraints and link to the model's θ."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest import jacobian
from napari_mrsi.fitters.quest.brain_constants import LIPID_DAMPING_PER_S, MINOR_MM
from napari_mrsi.fitters.quest.evidence import Constraints
from napari_mrsi.fitters.quest.signals import BasisModel, RatioPrior
from napari_mrsi.model import lines as rows
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import LearnedPrior


class Spread(NamedTuple):
    """Of a group of parameters about their expected values; see `Constraints`."""

    most: float
    usual: float
    prior_freedom: float = 1.0

    def times(self, unit: float) -> "Spread":
        return Spread(self.most * unit, self.usual * unit, self.prior_freedom)


# A family's own shift and own width, in usual linewidths. Left freer, a metabolite's width trades
# against the background wherever the basis is slightly wrong.
OWN = {
    "metabolite": (Spread(0.1, 0.03), Spread(0.08, 0.06)),
    "MM": (Spread(0.2, 0.1), Spread(0.5, 0.3)),
    "Lip": (Spread(0.6, 0.6, 4), Spread(2, 2, 4)),
    # Beyond ¹H, each molecule has a T2 of its own, and shifts follow pH and magnesium.
    "other": (Spread(1.5, 0.7, 4), Spread(4, 2, 4)),
}
_SUBJECTS = (Spread(0.2, 0.1), Spread(0.09, 0.07))
"""The same for a subject's metabolites, about the basis: T2s alone differ by ±0.7 Hz at 3 T."""
WHOLE_PROFILE = (Spread(0.5, 0.5, 4), Spread(0.1, 0.1, 4))
"""And for the macromolecules as one, until the scan has shown where they lie. Left to
narrow, their details would take the metabolites' signal."""
_DETAIL = Spread(1, 1, 1e6)
"""For the details of their profile, whose templates have their usual size."""
# The Lorentzian part of the shared width is mostly T2's. The background can mimic its tails, so
# that without this all amplitudes rise and fall together.
_NATURAL_WIDTH, _NATURAL = 0.4, Spread(2, 0.12, 3)
_OWN_PHASE = Spread(0.1, 0.1, 4)  # radians
_DEAD_TIME = Spread(0.3, 0.015, 0.5)  # turns of phase across the band
_WAVES = Spread(0.15, 0.03)
_TAILS = Spread(1e6, 0.1, 0.1)  # noise SDs
MODEL_ERROR = LearnedPrior(rows.ERROR_FLOOR, "% of the signal", 0.0, 0.33, 0.0, 0.33)
"""No sample is trusted beyond this share of the norm of the whole signal. A clean spectrum would
otherwise bend the background and the widths to the small errors of the basis."""
_AT_3_T = 5.5  # a usual linewidth, in Hz
_QUICK, _THOROUGH = (0.1, 7), (0.002, 12)
"""`Constraints.settled` and `most_rounds`, for a voxel and for a scan's mean."""
_FIXED = Spread(1e-12, 1e-12)
_SHARED_ROWS = (
    (rows.FREQUENCY, jacobian.SHIFT),
    (rows.DAMPING, jacobian.DAMPING),
    (rows.GAUSS, jacobian.GAUSS),
    (rows.PHASE, jacobian.PHASE),
)
_FAMILIES = {
    **dict.fromkeys(MINOR_MM.keys() - {"Lac"}, "minor"),
    **{"NAAG": "NAA", "PCr": "Cr", "PCh": "GPC", "Cho": "GPC", "Gln": "Glu"},
}
"""What moves together from voxel to voxel, once the scan's mean has given each line its place."""
PROFILE = "Macromolecules"
UNITS = {"shift": 1.0, "width": np.pi}
"""One Hz of each, in θ."""


def own_name(signal: str, what: str) -> str:
    return f"{signal} own {what}"


class Counts(NamedTuple):
    """Of the parameters that are not a named line's."""

    details: int
    phases: int
    waves: int
    tails: int
    fat: int


class Layout:
    """Where each parameter stands in p, in the order that `jacobian` gives.

    Attributes
    ----------
    kinds, family
        (L,): each line's key in `OWN`, and its family's number.
    in_profile
        (L,): whether a line is a group of the macromolecules' profile.
    sizing
        Which of the named lines count for a spectrum's size.
    own
        (2, L): each line's own shift and damping, as the scan taught them.
    to_theta, offset
        θ is this matrix on p, plus that. A line has the shared value, its family's and its own.
    """

    def __init__(self, model: BasisModel, span_hz: float, counts: Counts, subject: bool) -> None:
        """For a voxel, or for the mean of a ``subject``'s voxels."""
        self._model, self._span_hz, self._subject = model, span_hz, subject
        self._molecules = (*model.molecules, *["MM"] * counts.details)
        self._lines = lines = len(self._molecules)
        self._teaches_profile = counts.details > 0
        self.details = slice(len(model.molecules), lines)
        self.kinds = np.array([each if each in OWN else "metabolite" for each in self._molecules])
        if not model.sampling.profile.shared_widths:
            self.kinds = np.full(lines, "other")
        self.in_profile = np.append(model.in_profile, np.ones(counts.details, bool))
        self.sizing = model.sizing
        self._learned = {prior.name: prior for prior in model.learned}
        self._placed = own_name(PROFILE, "shift") in self._learned
        self.own, names = np.zeros((2, lines)), (*model.names, *[""] * lines)[:lines]
        for own, (what, unit) in zip(self.own, UNITS.items(), strict=True):
            for line, name in enumerate(np.where(self.in_profile, PROFILE, names)):
                if prior := self._learned.get(own_name(name, what)):
                    own[line] = unit * prior.centre
        self.family = self._families()
        self.n_families = count = int(self.family.max()) + 1

        self._shared = lines + 2 * count
        self.dead_time = self._shared + jacobian.DEAD_TIME
        ends = self._shared + jacobian.SHARED + np.cumsum([0, *counts[1:]]).astype(int)
        self._phases, self.waves, self._tails, self._fat = map(slice, ends[:-1], ends[1:])
        self.fixed, self.size = slice(ends[2], ends[4]), int(ends[4])
        self.minor = [number for number, prior in enumerate(model.ratio_priors) if prior.minor]

        index, named = model.index, np.arange(len(model.molecules))
        self.to_theta = np.zeros((len(model.start), self.size))
        self.offset = np.zeros(len(model.start))
        self.to_theta[index[rows.AMPLITUDE], named] = 1
        for number, row in enumerate((rows.FREQUENCY, rows.DAMPING)):
            self.to_theta[index[row], self.places(number)[named]] = 1
            self.offset[index[row]] = self.own[number, named]
        for row, place in _SHARED_ROWS:
            self.to_theta[index[row][index[row] >= 0], self._shared + place] = 1
        if counts.phases:
            self.to_theta[index[rows.PHASE], self._phases.start + named] = 1

    def _families(self) -> NDArray[np.intp]:
        if self.kinds[0] == "other":
            return np.arange(self._lines)
        keys = [
            _FAMILIES.get(each, each) if each else str(n) for n, each in enumerate(self._molecules)
        ]
        for line in np.flatnonzero(((self.kinds == "MM") | self._subject) & ~self.in_profile):
            keys[line] = str(line)
        for line in np.flatnonzero(self._model.metabolite == rows.BASELINE):  # creatine's loss
            keys[line] = keys[self._model.ratio_priors[-1].anchors[0]]
        return np.unique(keys, return_inverse=True)[1]

    def places(self, number: int) -> NDArray[np.intp]:
        """(L,): where each line's family has its shift (0) or its damping (1)."""
        return self._lines + number * self.n_families + self.family

    def ratio_priors(self) -> Iterator[tuple[RatioPrior, LearnedPrior]]:
        """Each with what the scan taught of it, or else with itself."""
        names = self._model.names
        for prior in self._model.ratio_priors:
            below = "tCr" if prior.minor else prior.profile and names[prior.anchors[0]]
            name = f"{names[prior.line]}/{below}" if below else ""
            preset = prior.centre, prior.scale
            yield prior, self._learned.get(name, LearnedPrior(name, "", *preset, *preset))

    def starts(self, theta: Floats, units: Floats) -> Floats:
        """The given amplitudes, over their ``units``, with the reference's shape for all."""
        model, lines = self._model, self._model.lines(theta)
        p = np.zeros((len(theta), self.size))
        amplitudes = p[:, : self.details.start]
        amplitudes[:] = lines[:, rows.AMPLITUDE] / units[:, None]
        if (broad := model.in_profile).any():  # they are found badly before the background is
            usual = model.lines(model.start)[rows.AMPLITUDE]
            sharp = usual * (self.kinds == "metabolite")[: len(usual)]
            amplitudes[:, broad] = np.outer(amplitudes @ sharp / (usual @ sharp), usual[broad])
        for row, place in _SHARED_ROWS:
            p[:, self._shared + place] = lines[:, row, model.reference]
        for own, place in zip(self.own, (jacobian.SHIFT, jacobian.DAMPING), strict=True):
            p[:, self._shared + place] -= own[model.reference]
        return np.clip(p, *self._bounds())

    def _bounds(self) -> Floats:
        model, shared, unit = self._model, self._shared, self._model.unit_hz
        bounds = np.tile([-np.inf, np.inf], (self.size, 1))
        bounds[: self.details.start, 0] = 0
        bounds[self.places(0)] = -4 * unit, 4 * unit
        bounds[self.places(1)] = -np.pi * unit, 15 * np.pi * unit
        bounds[self.places(1)[self.kinds == "Lip"], 0] -= LIPID_DAMPING_PER_S
        bounds[self.places(1)[self.kinds == "other"], 0] *= 4
        bounds[shared + jacobian.SHIFT] = -5 * unit, 5 * unit
        bounds[shared + jacobian.DAMPING] = -model.spare_damping, 12 * np.pi * unit
        bounds[shared + jacobian.GAUSS] = 0, model.upper[model.kind == rows.GAUSS].sum()
        return bounds.T.copy()

    def constraints(self, fit_dead_time: bool) -> Constraints:
        model, lines, fat = self._model, self._lines, self._learned.get(rows.FAT)
        groups: list[tuple[NDArray | slice | int, Spread]] = [
            (self._phases, _OWN_PHASE),
            (self.dead_time, _DEAD_TIME.times(1 / self._span_hz) if fit_dead_time else _FIXED),
            (self.waves, _WAVES),
            (self._tails, _TAILS),
            (self._fat, Spread(_TAILS.most, fat.sd, 2) if fat and fat.sd else _TAILS),
            (self.details, _DETAIL),
        ]
        spreads = dict(OWN)
        if self._subject:  # T2s differ no less at lower fields
            spreads["metabolite"] = (
                _SUBJECTS[0],
                _SUBJECTS[1].times(max(_AT_3_T / model.unit_hz, 1)),
            )
        kinds = [(self.kinds == kind, spread) for kind, spread in spreads.items()]
        shift = OWN["MM"][0] if self._placed else WHOLE_PROFILE[0]
        kinds.append((self.in_profile, (shift, WHOLE_PROFILE[1])))
        for members, (shift, width) in kinds:
            groups.append((self.places(0)[members], shift.times(model.unit_hz)))
            groups.append((self.places(1)[members], width.times(np.pi * model.unit_hz)))
        expected = np.zeros(self.size)
        if rows.GAUSS not in model.kind:
            groups.append((self._shared + jacobian.GAUSS, _FIXED))
        elif not model.spare_damping:
            place = self._shared + jacobian.DAMPING
            groups.append((place, _NATURAL.times(np.pi * model.unit_hz)))
            expected[place] = _NATURAL_WIDTH * np.pi * model.unit_hz
        group = np.full(self.size, -1, np.intp)
        for number, (places, _) in enumerate(groups):
            group[places] = number
        most, usual, prior_freedom = np.array([spread for _, spread in groups]).T.copy()

        first = np.where(
            (most == _TAILS.most) | (self.kinds[0] == "other"), most, np.minimum(most, 1.5 * usual)
        )
        if fat and model.fat and not (self._subject or self._teaches_profile):
            # Learned fat can mimic the lipids exactly, so a flat first prior is slow to solve.
            first[group[self._fat]] = 5 * fat.sd

        priors = list(self.ratio_priors())
        anchors = np.zeros((len(priors), lines))
        for row, (prior, _) in zip(anchors, priors, strict=True):
            row[list(prior.anchors)] = 1
        numbers = [(taught.centre, taught.sd, prior.freedom) for prior, taught in priors]
        centre, scale, freedom = np.reshape(numbers, (-1, 3)).T.copy()
        line = np.array([prior.line for prior, _ in priors], np.intp)
        # Minor signals must not drag creatine, on which every ratio rests.
        pulls = centre * [not prior.minor for prior, _ in priors]
        lower, upper = self._bounds()
        settled, rounds = _THOROUGH if self._teaches_profile or self._subject else _QUICK
        if self.kinds[0] == "other":  # every line has its own shift and width to settle
            rounds = _THOROUGH[1]
        return Constraints(
            lower, upper, group, expected, most, usual, first, prior_freedom,
            line, anchors, centre, scale, freedom, np.eye(lines)[line] - pulls[:, None] * anchors,
            self._model_error(),
            settled, rounds,
        )  # fmt: skip

    def _model_error(self) -> Floats:
        """(L,): the usual one while the profile is adapted, and then what the scan taught."""
        errors = np.zeros(self._lines)
        if self._teaches_profile:  # the lipids count too, lest the profile bend to their errors
            errors[: self.details.start] = MODEL_ERROR.sd / 100
        elif prior := self._learned.get(MODEL_ERROR.name):
            errors[: self.details.start] = self.sizing * prior.sd / 100
        return errors

    def first_weights(self, p: Floats, rules: Constraints) -> Floats:
        """(n, R). The profile holds from the start; other priors begin after a fit without them."""
        spread = (p[:, : self._lines] @ rules.anchors.T) * rules.scale
        holds = np.array([prior.profile for prior in self._model.ratio_priors], bool)
        return np.where(holds & (spread > 0), 1 / (spread**2 + 1e-100), 0.0)
