"""What the aligned mean of a scan's voxels teaches the fit of each.

The mean is fitted with every metabolite free to move and to widen, and with the details of the
macromolecules' profile free within what measurements differ by. Voxels then hold all that fixed,
and what the mean could not determine is an error that they share. So is the model's own error.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.quest.layout import (
    MODEL_ERROR,
    OWN,
    PROFILE,
    UNITS,
    WHOLE_PROFILE,
    Layout,
    own_name,
)
from napari_mrsi.fitters.quest.model_error import Misfit
from napari_mrsi.fitters.quest.problem import Problem
from napari_mrsi.fitters.quest.signals import BasisModel
from napari_mrsi.fitters.quest.solve import Solution
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.basis import BroadLine
from napari_mrsi.model.lines import AMPLITUDE, Adaptation, LearnedPrior
from napari_mrsi.model.verdict import is_precise
from napari_mrsi.simulation import macromolecules

_MOST_OWN = 0.3
"""In usual linewidths. A metabolite that differs by more has taken up what the model lacks."""
_REGIONS = 0.08
"""How much the profile's ratios differ within a brain."""
_DETAILS = 0.09
"""The SD of a detail, over the profile's height there."""
_FLOOR_OVER_MISFIT = 10.0
"""The voxels get the usual `MODEL_ERROR`, or this many times the misfit of a fit without one if
that is less. The factor is large because such a fit absorbs most of the error."""


def learn(
    model: BasisModel, problem: Callable[..., Problem], mean: Block, count: int
) -> tuple[tuple[LearnedPrior, ...], Adaptation]:
    """``problem(model, subject=..., details=...)`` sets a model up."""
    noise_sd, details, free_misfit = mean.noise_sd.item(), [], None
    if model.in_profile.any():
        solution, found = (free := problem(model)).solve(mean)
        if _is_finite(solution):
            table = model.lines(found.theta[0])
            details = _details(model, table[AMPLITUDE], macromolecules.DETAIL_PPM)
            free_misfit = Misfit(free, solution, table)
    # Beyond ¹H, shifts differ so much between voxels that a mean's misfit is not the model's.
    measures_error = model.sampling.profile.shared_widths
    if count == 1 and not (details or measures_error):
        return (), Adaptation()
    templates = model.broad(details) / noise_sd if details else None
    whole = problem(model, subject=count > 1, details=templates)
    solution, found = whole.solve(mean)
    layout, p, covariance = whole.layout, solution.p[0], solution.covariance[0]
    # A fit that still creeps is good enough to learn from; one that the background holds up is not.
    cancelled = solution.converged[0] and not found.converged[0]
    if cancelled or not _is_finite(solution):
        return (), Adaptation()
    share = 1 - 1 / count  # a voxel must not confirm its own prior
    learned = [*_profile(model, layout, p)] if details else []
    held = np.arange(layout.size)[layout.details]
    if count > 1:
        learned += [*_own_shapes(model, layout, p, share), *_ratios(layout, p, covariance, share)]
        sharp = np.isin(layout.kinds, ("metabolite", "other"))
        held = np.unique([*held, *layout.places(0)[sharp], *layout.places(1)[sharp]])
    table = model.lines(found.theta[0])
    amplitudes, is_seen = table[AMPLITUDE], _is_seen(p, covariance, np.eye(len(p)))
    lines = tuple(
        line._replace(size=float(line.size * size / amplitudes[group]))
        for line, size in zip(details, p[layout.details], strict=True)
        if is_seen[group := model.names.index(line.name)]
    )
    named = slice(layout.details.start)
    through = covariance[named, held]
    shared = through @ np.linalg.solve(covariance[np.ix_(held, held)], through.T)
    if measures_error:
        fine = _details(model, amplitudes, macromolecules.DETAIL_PPM / 2)
        templates = model.broad(fine) / noise_sd if fine else None
        misfit = Misfit(whole, solution, table)
        floor = min(_FLOOR_OVER_MISFIT * (free_misfit or misfit).percent, MODEL_ERROR.sd)
        learned.append(MODEL_ERROR._replace(sd=floor))
        # A voxel's own covariance is scaled to its residual, and so lacks the floor's part.
        shared += misfit.hidden_share(floor) * (covariance[named, named] - shared)
        shared += misfit.covariance(count, templates)
    shared += np.diag(_group_variances(model, p))
    shared /= (p[named] @ layout.sizing + 1e-100) ** 2
    return tuple(learned), Adaptation(lines, tuple(map(tuple, shared.tolist())))


def _is_seen(p: Floats, covariance: Floats, sums: NDArray) -> NDArray[np.bool_]:
    """Whether the mean determines each of these sums of amplitudes. Nothing can be learned relative
    to one that it does not, as the macromolecules at a long echo time."""
    value = sums @ p
    return (value > 0) & is_precise(value, np.sqrt(np.abs(np.vecdot(sums @ covariance, sums))))


def _is_finite(solution: Solution) -> bool:
    return bool(np.isfinite(solution.p).all() and np.isfinite(solution.covariance).all())


def _group_variances(model: BasisModel, p: Floats) -> Floats:
    """(L,): the error of each group of the profile, whose amplitude leaves out its details."""
    variances = np.zeros(len(model.molecules))
    for line in np.flatnonzero(model.in_profile):
        spread = macromolecules.SPREADS.get(model.names[line], macromolecules.SPREADS["MM12"])[1]
        variances[line] = (spread * p[line]) ** 2
    return variances


def _details(model: BasisModel, amplitudes: Floats, width_ppm: float) -> list[BroadLine]:
    assert model.templates is not None
    groups = np.flatnonzero(model.in_profile)
    if not amplitudes[groups].any():
        return []
    signals = model.templates[groups] * amplitudes[groups, None]
    comb = macromolecules.details(
        signals, [model.names[n] for n in groups], model.sampling, model.times_s, width_ppm
    )
    return [line._replace(size=_DETAILS * line.size) for line in comb]


def _profile(model: BasisModel, layout: Layout, p: Floats) -> Iterator[LearnedPrior]:
    for number, (what, unit) in enumerate(UNITS.items()):
        hz = float(p[layout.places(number)[layout.in_profile][0]] / unit)
        before, after = (each[number].usual * model.unit_hz for each in (WHOLE_PROFILE, OWN["MM"]))
        yield LearnedPrior(own_name(PROFILE, what), "Hz", 0.0, before, hz, min(before, after))


def _own_shapes(
    model: BasisModel, layout: Layout, p: Floats, share: float
) -> Iterator[LearnedPrior]:
    for line, (name, kind) in enumerate(zip(model.names, layout.kinds, strict=False)):
        if kind == "Lip" or layout.in_profile[line]:  # fat is another voxel's, at another field
            continue
        for number, (what, unit) in enumerate(UNITS.items()):
            hz = float(p[layout.places(number)[line]] / unit)
            sd = OWN[kind][number].usual * model.unit_hz
            misfit = kind == "metabolite" and abs(hz) > _MOST_OWN * model.unit_hz
            yield LearnedPrior(own_name(name, what), "Hz", 0.0, sd, 0 if misfit else share * hz, sd)


def _ratios(layout: Layout, p: Floats, covariance: Floats, share: float) -> Iterator[LearnedPrior]:
    for (line, anchors, *_, is_profile), prior in layout.ratio_priors():
        in_anchors = np.isin(np.arange(len(p)), anchors)
        if not prior.name or not _is_seen(p, covariance, in_anchors[None]):
            continue
        below = p[in_anchors].sum()
        centre = float(prior.preset + share * (p[line] / below - prior.preset))
        sd = max(prior.sd, centre / 2)
        if is_profile:
            pair, slope = [line, *anchors], np.array([1, -p[line] / below]) / below
            unknown = min(slope @ covariance[np.ix_(pair, pair)] @ slope, prior.sd**2)
            sd = np.sqrt(unknown + (1 - share) * prior.sd**2 + (_REGIONS * centre) ** 2)
        yield prior._replace(centre=centre, sd=float(sd))
