"""Where a voxel's data contradict the ties, its SDs grow by what the ties did to it.

A few voxels are taken to be of another tissue, for which the ties are much looser. To first order,
the fit under loose ties and the evidence for them follow from the fit that was made.
"""

from dataclasses import replace

import numpy as np

from napari_mrsi.fitters.interface import Estimates
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import atp_resonances
from napari_mrsi.model.lines import FREQUENCY, LineModel

_UNUSUAL, _LOOSER = 0.1, 4.0
"""The share of such voxels before the data are seen, and how many times looser their ties are."""


def with_conflict(model: LineModel, found: Estimates) -> Estimates:
    """Such a tissue differs in its shifts or its widths, or in the reference's or ATP's width."""
    if not model.ties:
        return found
    shifts = [tie.row for tie in model.ties if tie.kind == FREQUENCY]
    widths = [tie.row for tie in model.ties if tie.kind != FREQUENCY]
    groups = [np.eye(len(model.soft_rows))[rows] for rows in (shifts, widths) if rows]
    leader = np.count_nonzero(model.soft_rows[widths] < 0, axis=0).argmax()
    atp = np.isin(model.names, atp_resonances(model.names)) @ model.members > 0
    for moved in (np.arange(len(model.start)) == leader, model.matrix[:, atp].any(axis=(0, 1))):
        if (together := model.soft_rows[widths] @ moved).any():
            groups.append(together[None] @ groups[bool(shifts)] / np.linalg.norm(together))
    covariance = np.nan_to_num(found.covariance)
    misses = np.nan_to_num(found.theta @ model.soft_rows.T - model.soft_targets)
    added = sum(_added(covariance, g @ model.soft_rows, misses @ g.T) for g in groups)
    return replace(found, covariance=found.covariance + added)


def _added(covariance: Floats, slopes: Floats, pull: Floats) -> Floats:
    """For priors ``slopes`` (R, P) of unit SD, which each voxel misses by ``pull`` (n, R)."""
    lifted, carried = 1 - _LOOSER**-2, covariance @ slopes.T
    unknown, axes = np.linalg.eigh(np.nan_to_num(slopes @ carried))
    room = 1 / lifted - np.clip(unknown, 0, 1)
    pull, carried = np.einsum("vr,vrk->vk", pull, axes), carried @ axes
    evidence = (pull**2 / room - np.log(lifted * room * _LOOSER**2)).sum(axis=1) / 2
    odds = _UNUSUAL / (1 - _UNUSUAL) * np.exp(np.minimum(evidence, 30))
    chance = np.maximum(odds / (1 + odds) - _UNUSUAL, 0) / (1 - _UNUSUAL)
    move = carried @ (pull / room)[..., None]
    return chance[:, None, None] * (move @ move.mT + (carried / room[:, None]) @ carried.mT)
