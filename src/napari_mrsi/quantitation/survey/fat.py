"""Whether fat from outside the brain reaches its voxels, and how much of it each may hold.

Leakage comes from the scalp or from beyond the grid, and fades inwards. A lesion's own lipid is a
hill of its own. So a voxel's leakage is at most the level of the highest path of fat that leads
there from outside: the grey-scale reconstruction (Vincent, IEEE Trans Image Process 1993;2:176).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FAT, LearnedPrior, LineModel
from napari_mrsi.model.messages import Message
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.lipids import band_energies
from napari_mrsi.processing.noise import rough_noise_sd
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.survey.volume import FEWEST_ACROSS, each_voxel, filled, usual_level
from napari_mrsi.runtime.threads import Work

_OWN_SHARE = 0.06
"""Brain has so much of its energy where fat lies, in macromolecules."""
_SEEN, _FITTED, _CHANCE = 0.3, 0.12, 6.0
"""Fat is seen in a scan from the first share of the brain's signal, and then fitted from the
second; both only from so many times the noise's SD."""
_SIDE_LOBES = 0.004
"""Of the strongest fat. Even a Hamming filter lets about so much through, anywhere in the grid."""
_FAT_TAILS = 0.006
"""So much of fat reaches under creatine and choline."""
_BRAIN, _SCALP = 0.3, 2.0
"""Brain has over this share of its usual signal, and under so many times as much fat."""


def with_fat(found: ScanModel, data: Spectra, pattern: Pattern, work: Work) -> ScanModel:
    """The scan's model, told of any such fat."""
    if not (pattern.model.traits.fits_scalp_lipids and signals_of(pattern.model.names, "Lip")):
        return found

    def levels(fids: NDArray) -> Floats:
        noise_sd = rough_noise_sd(fids)
        fat, rest, clear = band_energies(fids, data.sampling, noise_sd)
        return np.sqrt([np.maximum(fat - _OWN_SHARE * rest, 0), rest, clear, noise_sd**2])

    fat, rest, clear, noise_sd = each_voxel(data, slice(found.skip, found.end), levels, work)
    purity = rest**2 / (rest**2 + fat**2 + 1e-300)
    usual = usual_level(rest, purity) or np.inf
    brain = filled((rest > _BRAIN * usual) & (fat < _SCALP * rest))
    mapped = sorted(fat.shape)[1] >= FEWEST_ACROSS
    leakage = nearby = fat
    if mapped:  # leakage rings, and where it cancels a voxel's own signal it looks like none
        level, wide = _from_outside(fat, brain), np.array(fat.shape) >= FEWEST_ACROSS
        level = np.maximum(level, _SIDE_LOBES * level.max())
        leakage = np.maximum(level, ndimage.median_filter(level, 1 + 2 * wide))
        nearby = ndimage.maximum_filter(level, 1 + 4 * wide)
        found = replace(found, leakage=leakage[..., None] * _as_lipids(pattern.model))
    reached = nearby > np.maximum(_FITTED * usual, _CHANCE * noise_sd)
    if not (seen := reached & (fat > _SEEN * usual) & (nearby > _SEEN * usual)).any():
        return found
    found = replace(found, fatty=reached)
    most = float(leakage.max() / usual)
    text = (
        f"Fat was seen in {np.count_nonzero(seen)} of {fat.size} voxels, at up to {most:.3g} "
        "times the brain's signal. What differs from a voxel's own lipid in shift or phase was "
        "fitted as baseline, and the SDs include it. "
    )
    if mapped:
        scalp = seen & ~brain & (fat > _SCALP * rest)
        scalp &= clear < _BRAIN * usual_level(clear, purity) + _FAT_TAILS * fat
        found = replace(found, scalp=scalp)
        text += "The lipids' SDs also include what may have leaked in from outside the brain."
        if scalp.any():
            text += (
                " Unless a mask includes them, those that hold only fat and lie at the brain's "
                f"outside ({scalp.sum()}) count as empty. They are scalp, or necrosis next to it."
            )
    else:
        text += "In so few voxels, the fitted lipids cannot be told from fat that leaks in."
    inside = reached & brain if (reached & brain).any() else reached
    spread = np.median(leakage[inside] / noise_sd[inside]) if mapped else 0.0
    prior = LearnedPrior(FAT, "noise SDs", 0.0, 0.0, 0.0, float(spread))
    return replace(found, learned=(*found.learned, prior)).with_messages(Message.note("fat", text))


def _from_outside(fat: Floats, brain: NDArray[np.bool_]) -> Floats:
    wide = np.array(fat.shape) >= FEWEST_ACROSS
    near = np.ones(np.where(wide, 3, 1), bool)
    inner = ndimage.binary_erosion(np.ones(fat.shape, bool), near)
    level = np.where(brain & inner, 0.0, fat)
    while not np.array_equal(
        level, grown := np.minimum(ndimage.maximum_filter(level, near.shape), fat)
    ):
        level = grown
    return level


def _as_lipids(model: LineModel) -> Floats:
    """(M,): the amplitudes of lipids, in their usual shares, that hold a unit of fat."""
    lines = model.lines(model.start)
    lines[AMPLITUDE] *= np.isin(model.metabolite, signals_of(model.names, "Lip"))
    fat = band_energies(model.signals(lines).sum(axis=0)[None], model.sampling, np.zeros(1))[0]
    return np.asarray(model.members @ lines[AMPLITUDE] / np.sqrt(fat + 1e-300))
