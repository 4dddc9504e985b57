"""The planner: how many averages a measurement needs for a wanted error.

After Santarelli et al.: a pilot's fit is taken as the truth and its noise as the level. The pilot's
SD gives an answer at once, and simulation with the real fitter then corrects it.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.api import Pathish
from napari_mrsi.fitters import fitter_named
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.runtime.errors import MrsiError, MrsiWarning
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import FitSettings
from napari_mrsi.study.planner.settings import PlanSettings

if TYPE_CHECKING:
    from napari_mrsi.pipeline import Job
    from napari_mrsi.study.planner.answer import Plan
    from napari_mrsi.study.planner.simulation import Target

_WEAKEST_PERCENT = 50.0
"""A pilot's amplitude with a larger SD cannot be told from zero, so nothing scales from it."""
_MOSTLY_MISFIT = 1.5
"""An SD this many times that of noise alone has over half of its variance from misfit."""
_MOST_SIMULATED_VOXELS = 8


def plan(
    pilot: Spectra | Pathish | None = None,
    target: str | None = None,
    error_percent: float = 10.0,
    *,
    averages: int | None = None,
    settings: FitSettings | Pathish | None = None,
    workers: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **changes: Any,
) -> "Plan":
    """Work out how many averages measure a target to a wanted error.

    Parameters
    ----------
    pilot
        A short scan: what `load` returns, or a path. With None, give a ``prior``, ``field_t``,
        ``linewidth_hz`` and ``snr`` (as in a fit's SNR map, at ``averages``) instead.
    target
        A metabolite, a sum or a ratio; by default the prior's first ratio.
    error_percent
        The wanted root mean square error, in per cent of the target's value.
    averages
        How many the pilot had; by default the header's.
    settings, workers, progress
        As for `fit`. The answer does not depend on ``workers``.
    **changes
        What `fit` takes, such as ``fitter``, ``prior`` and ``mask``. To plan for one voxel
        give ``voxel=(x, y, z)``; for the mean, ``mean_spectrum=True``; otherwise ``share_percent``
        of the voxels must reach the error. ``repetition_time_s`` and ``encodings`` (per average)
        give the scan time. ``runs`` fits, from ``seed``, are made at each number of averages.

    Returns
    -------
    Plan
        Its ``averages`` is None where no number is enough or the pilot is too weak to tell;
        ``str(plan)`` says which.

    Raises
    ------
    MrsiError
        As `fit` does; also if the target is not fitted, or the pilot's averages are unknown.

    Examples
    --------
    >>> pilot = "sample_data/heart/csi.nii.gz"
    >>> plan = napari_mrsi.plan(pilot, "PCr/ATP", 2, averages=4, voxel=(4, 5, 1))
    >>> plan.verdict, plan.averages > 4
    ('reachable', True)
    """
    own = {key: changes.pop(key) for key in PlanSettings.model_fields if key in changes}
    asked = PlanSettings.checked(
        {"target": target, "error_percent": error_percent, "averages": averages, **own}
    )
    answer = make_plan(pilot, asked, settings, Work(workers, progress), **changes)
    for line in answer.warnings:
        if line not in getattr(pilot, "warnings", ()):
            warnings.warn(line, MrsiWarning, stacklevel=2)
    return answer


def make_plan(
    pilot: Spectra | Pathish | None,
    asked: PlanSettings,
    settings: FitSettings | Pathish | None,
    work: Work,
    on_bound: Callable[["Plan"], None] | None = None,
    **changes: Any,
) -> "Plan":
    """`plan`, for the command line and the dock. ``on_bound`` is shown the bound's answer."""
    from napari_mrsi.study.planner.answer import Plan
    from napari_mrsi.study.planner.pilot import at_snr, doubts, header_averages
    from napari_mrsi.study.planner.simulation import Target

    job = _prepared(pilot, asked, settings, work, changes)
    known = job.model
    usual = (*job.settings.ratios, known.metabolites[known.models[0].reference])
    target = Target.parsed(asked.target or usual[0], known.names)
    averages = asked.averages or (1 if pilot is None else header_averages(job.exam.scan))
    if averages is None:
        raise MrsiError(
            "The header does not say how many averages the pilot had",
            "Give them with --averages (averages= in Python, Pilot's averages in the viewer)",
            job.exam.scan.source,
        )
    fitted = _fit_pilot(job, asked, work)
    if pilot is None and asked.snr is not None:
        fitted = at_snr(fitted, asked.snr)

    sd_percent, needed = _needed_by_bound(
        fitted, target, averages, asked.error_percent, pilot is None
    )
    counted = fitted.values.status.ravel() <= Status.DOUBTFUL
    if job.exam.mask is not None or not counted.any():  # a region's empty voxels count against it
        counted = fitted.values.status.ravel() != Status.MASKED
    voxels = np.flatnonzero(counted)
    voxels = voxels[np.lexsort((sd_percent[voxels], needed[voxels]))]
    rank = max(math.ceil(len(voxels) * asked.share_percent / 100 - 1e-9) - 1, 0)
    typical, guess = voxels[rank], float(needed[voxels[rank]])
    answer = Plan(
        target=target.label,
        error_percent=asked.error_percent,
        verdict="overlap" if _overlaps(fitted, target, typical) else "weak",
        pilot_averages=averages,
        pilot_error_percent=float(sd_percent[typical]),
        notes=(*(fitted.data.notes if pilot is None else ()), *_about_model_error(fitted)),
        warnings=(*fitted.warnings, *doubts(fitted)),
    )
    if len(voxels) > 1:
        answer = replace(answer, geometry=fitted.data.geometry, share_percent=asked.share_percent)
    if sd_percent[typical] < 1e-12:
        raise MrsiError(
            f"The prior fixes {target.label}, so it has no error", "Choose another target"
        )
    if not math.isfinite(guess):
        return _with_map(answer, needed, voxels)
    answer = replace(answer, bound_averages=max(math.ceil(guess), 1))
    if on_bound is not None:
        on_bound(answer)

    # Several voxels about the share's rank, so that no one voxel's quirks decide for all.
    count = min(max(len(voxels) // 8, 1), _MOST_SIMULATED_VOXELS)
    usable = voxels[np.isfinite(needed[voxels])]
    nearest = np.argsort(np.abs(np.log(needed[usable] / guess)), kind="stable")[:count]
    simulated = usable[nearest]
    answer, factor = _checked(
        answer, job, fitted, simulated, target, asked, guess, needed[voxels], work
    )
    if pilot is None:
        answer = replace(answer, averages_range=None)
    return _with_map(_with_scan_time(answer, job.exam.scan, asked), needed * factor, voxels)


def _prepared(
    pilot: Spectra | Pathish | None, asked: PlanSettings,
    settings: FitSettings | Pathish | None, work: Work, changes: dict[str, Any],
) -> "Job":  # fmt: skip
    from napari_mrsi.pipeline import prepare

    made_up = {"--field-t": asked.field_t, "--linewidth-hz": asked.linewidth_hz, "--snr": asked.snr}
    if pilot is not None:
        if given := [flag for flag, value in made_up.items() if value is not None]:
            raise MrsiError(
                f"{given[0]} is for planning without a pilot", "Leave out one or the other"
            )
        job = prepare(pilot, settings, work, **changes)
        if job.exam.timing is not None:
            raise MrsiError("A time course cannot be planned", "Give one frame, and no kinetics")
        return job.as_pilot()
    from napari_mrsi.io.priors.files import preset_names, read_prior
    from napari_mrsi.io.settings import chosen_settings
    from napari_mrsi.io.unused import changed_flags, no_effect
    from napari_mrsi.study.planner.pilot import made_up_pilot

    chosen, prior = chosen_settings(settings, changes)
    if fitter_named(chosen.fitter).takes_basis:
        raise MrsiError(
            f"The fitter {chosen.fitter} needs a pilot, since a basis set has no amplitudes",
            "Give a scan, or choose a fitter that takes a preset",
        )
    if prior is None:
        prior = read_prior(chosen.prior) if chosen.prior and chosen.prior != "auto" else None
    if missing := [flag for flag, value in {"--prior": prior, **made_up}.items() if value is None]:
        raise MrsiError(
            "Planning without a pilot needs a prior, the field, the linewidth and the SNR",
            f"Give a pilot, or {', '.join(missing)}"
            + (f" (presets: {', '.join(preset_names())})" if prior is None else ""),
        )
    assert prior is not None
    kept = {"fitter", "options", "ratios", "delay_ms", "skip_ms", "lineshape", "adapt"}
    plain = FitSettings.checked({key: value for key, value in chosen if key in kept})
    data = made_up_pilot(prior, asked, chosen)
    used = (*kept, "prior", "nucleus", "bandwidth_hz")
    idle = [
        flag for key, flag in changed_flags(chosen.replace(options={})).items() if key not in used
    ]
    data = data.with_messages(no_effect(idle, "there is no pilot")) if idle else data
    return prepare(data, plain, work, prior=prior, processing={"remove_water": False})


def _fit_pilot(job: "Job", asked: PlanSettings, work: Work) -> FitResult:
    shape = job.exam.scan.geometry.shape
    work.report("Fitting the pilot (a fitter's first use also compiles it)")
    if asked.voxel is not None:
        if asked.mean_spectrum:
            raise MrsiError("One voxel has no mean spectrum", "Ask for one or the other")
        if not all(0 <= index < size for index, size in zip(asked.voxel, shape, strict=True)):
            raise MrsiError(
                f"The voxel {asked.voxel} is outside the grid of {'×'.join(map(str, shape))}",
                "Count from 0",
                job.exam.scan.source,
            )
        return job.run_voxel(asked.voxel)
    if asked.mean_spectrum:
        return job.run_mean(np.ones(shape) if job.exam.mask is None else job.exam.mask, work)
    return job.run(work)


def _needed_by_bound(
    fitted: FitResult, target: "Target", averages: int, error_percent: float, exact: bool
) -> tuple[Floats, Floats]:
    """Each voxel's relative SD, and the averages that it asks for: infinite if it cannot tell."""
    sd_percent = np.nan_to_num(target.of(fitted).sd_percent.ravel(), nan=np.inf, posinf=np.inf)
    worst = np.max([fitted.amplitude(side).sd_percent.ravel() for side in target.sides], axis=0)
    known = worst < (np.inf if exact else _WEAKEST_PERCENT)
    with np.errstate(over="ignore"):
        return sd_percent, np.where(known, averages * (sd_percent / error_percent) ** 2, np.inf)


def _about_model_error(fitted: FitResult) -> tuple[str, ...]:
    if fitted.basis is None or not fitted.data.sampling.profile.shared_widths:
        return ()
    return (
        "These errors are the noise's alone. A fit's SDs also hold the model's error, which is "
        "often 5 to 15% and which no averaging lessens.",
    )


def _overlaps(fitted: FitResult, target: "Target", voxel: int) -> bool:
    """Whether the fit found signal, and no way to divide it."""
    return any(np.isinf(fitted.amplitude(side).sd.flat[voxel]) for side in target.sides)


def _checked(
    answer: "Plan", job: "Job", fitted: FitResult, simulated: NDArray[np.intp], target: "Target",
    asked: PlanSettings, guess: float, needed: Floats, work: Work,
) -> tuple["Plan", float]:  # fmt: skip
    """The answer by simulation, and its ratio to the bound's."""
    from napari_mrsi.study.planner.search import pilot_range, search
    from napari_mrsi.study.planner.simulation import Simulation

    pilot = answer.pilot_averages
    water = _water_of(job, asked, simulated)
    simulation = Simulation(
        fitted, job.survey().fitter.voxel_fitter, simulated, target, asked.runs, asked.seed, water
    )
    verdict, enough, levels = search(
        lambda n: simulation.level(n, math.sqrt(n / pilot), work),
        pilot,
        max(guess, 1e-3),
        asked.error_percent,
    )
    rows = tuple(row for level in levels.values() for row in level.errors)
    answer = replace(answer, verdict=verdict, errors=rows)
    from_noise = levels[pilot].errors[0].bound
    misfit = answer.pilot_error_percent > _MOSTLY_MISFIT * from_noise and asked.snr is None
    if misfit:
        warning = (
            f"The pilot's SD of {answer.pilot_error_percent:.2g}% is mostly misfit; noise alone "
            f"gives {from_noise:.2g}%. The plan is for repeatability: the misfit will stay."
        )
        answer = replace(answer, warnings=(*fitted.warnings, warning))
    if verdict != "reachable":
        return answer, math.nan
    averages = math.ceil(enough)
    spread = pilot_range(enough, needed, asked.share_percent, levels[pilot].sd_percent, asked.seed)
    return replace(answer, averages=averages, averages_range=spread), enough / max(guess, 1e-3)


def _water_of(job: "Job", asked: PlanSettings, voxels: NDArray[np.intp]) -> NDArray | None:
    """The water FIDs from which the pilot's fit took its lineshape, if it did."""
    if asked.mean_spectrum:
        return None
    if asked.voxel is not None:
        voxels = np.array([job.exam.scan.geometry.flat(asked.voxel)])
    return job.exam.read(voxels)[1]


def _with_scan_time(answer: "Plan", data: Spectra, asked: PlanSettings) -> "Plan":
    facts = data.acquisition
    repetition_s = asked.repetition_time_s or facts.repetition_time_s.value or 0.0
    if answer.averages is None or repetition_s <= 0:
        return answer
    note = f"The scan time is for a repetition time of {repetition_s:g} s"
    pilot_s, stated_s = facts.duration_s.value, facts.repetition_time_s.stated
    if pilot_s and stated_s and not asked.encodings:
        # Weighted, elliptical and interpolated grids take far fewer than one repetition a voxel.
        encodings = pilot_s / stated_s / answer.pilot_averages
        note += f" and the pilot's own encoding, which took {pilot_s:g} s."
    else:
        encodings = asked.encodings or data.geometry.n_voxels
        note += f" and {encodings} phase encodings an average." if encodings > 1 else "."
    seconds = answer.averages * encodings * repetition_s
    return replace(answer, scan_time_s=seconds, notes=(*answer.notes, note))


def _with_map(answer: "Plan", needed: Floats, voxels: NDArray[np.intp]) -> "Plan":
    """Add a grid's map and shares. ``voxels`` are those that the shares count."""
    if answer.geometry is None:
        return answer
    needed = np.where(np.isfinite(needed), np.maximum(np.ceil(needed - 1e-9), 1), np.nan)
    known = np.sort(needed[voxels][np.isfinite(needed[voxels])])
    if not len(known):
        return replace(answer, geometry=None)
    ends = np.log2(known[[0, -1]])
    steps = {2**power for power in range(int(ends[0]), math.ceil(ends[1]) + 1)}
    counts = sorted(steps | {row.averages for row in answer.errors} - {0})
    shares = 100 * np.searchsorted(known, counts, side="right") / len(voxels)
    return replace(
        answer,
        needed=needed.reshape(answer.geometry.shape),
        shares=tuple(zip(counts, shares.tolist(), strict=True)),
    )
