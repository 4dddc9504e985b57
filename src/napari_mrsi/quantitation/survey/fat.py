"""Where fat from outside the brain reaches, how much of it a voxel may hold, and its shapes.

Leakage comes from the scalp or from beyond the grid, and fades inwards. A lesion's own lipid is a
hill of its own. So a voxel's leakage is at most the level of the highest path of fat that leads
there from outside: the grey-scale reconstruction (Vincent, IEEE Trans Image Process 1993;2:176).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, FAT, LearnedPrior, LineModel
from napari_mrsi.model.messages import Message
from napari_mrsi.model.molecule_names import signals_of
from napari_mrsi.model.scalp_fat import ScalpFat
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.fat_shapes import FatFilter, learned_fat
from napari_mrsi.processing.lipids import MAX_SCALP_VOXELS, band_energies, tissue_energy
from napari_mrsi.processing.noise import rough_noise_sd
from napari_mrsi.processing.steps import scattered
from napari_mrsi.quantitation.choice import CLEAR_SDS
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.survey.volume import FEWEST_ACROSS, each_voxel, filled, usual_level
from napari_mrsi.runtime.threads import Work

_MACROMOLECULES_SHARE = 0.06
"""The energy that brain has where fat lies, over its energy where the metabolites do."""
_SUBSTANTIAL, _SLIGHT = 0.3, 0.12
"""Two shares of one signal beside another. Fat is reported where it is substantial beside the
brain's signal, and fitted where it is more than slight. Its shapes are learned where the brain's
usual signal is slight beside it, which no lesion's lipid or lactate reaches."""
_SIDE_LOBES = 0.004
"""The share of the strongest fat that even a Hamming filter lets through, anywhere in the grid."""


class _Levels(NamedTuple):
    """Maps (x, y, z) of amplitudes: from `band_energies`, `tissue_energy` and the noise."""

    fat: Floats
    metabolites: Floats
    tissue: Floats
    noise_sd: Floats

    def usual(self, level: Floats) -> float:
        """The brain's usual value of one of the maps, or zero."""
        purity = self.metabolites**2 / (self.metabolites**2 + self.fat**2 + 1e-300)
        return usual_level(level, purity)

    @property
    def has_tissue(self) -> NDArray[np.bool_]:
        """Where creatine and choline have a substantial share of their usual signal."""
        return self.tissue > _SUBSTANTIAL * self.usual(self.tissue)


def with_fat(found: ScanModel, data: Spectra, pattern: Pattern, work: Work) -> ScanModel:
    """The scan's model, with where such fat reaches, how much may leak, and its shapes."""
    if not (pattern.model.traits.fits_scalp_lipids and signals_of(pattern.model.names, "Lip")):
        return found
    levels = _levels(data, slice(found.skip, found.end), work)
    fat, usual = levels.fat, levels.usual(levels.metabolites) or np.inf
    brain = filled(levels.metabolites > _SUBSTANTIAL * np.maximum(usual, fat))
    is_mapped = sorted(fat.shape)[1] >= FEWEST_ACROSS
    leakage = nearby = fat
    if is_mapped:
        leakage, nearby = _leakage(fat, brain)
        found = replace(found, leakage=leakage[..., None] * _as_lipids(pattern.model))
    reached = nearby > np.maximum(_SLIGHT * usual, CLEAR_SDS * levels.noise_sd)
    seen = reached & (np.minimum(fat, nearby) > _SUBSTANTIAL * usual)
    if not seen.any():
        return found

    found, leakage_sds = replace(found, fatty=reached), 0.0
    if is_mapped:
        scalp = seen & ~brain & ~levels.has_tissue & (levels.metabolites < _SUBSTANTIAL * fat)
        strong = scalp & (_SLIGHT * fat > usual)
        found = replace(found, scalp=scalp, fat=_shapes(found, data, pattern, levels, strong))
        inside = reached & brain if (reached & brain).any() else reached
        leakage_sds = float(np.median(leakage[inside] / levels.noise_sd[inside]))
    prior = LearnedPrior(FAT, "noise SDs", 0.0, 0.0, 0.0, leakage_sds)
    note = _note(found, seen, float(leakage.max() / usual))
    return replace(found, learned=(*found.learned, prior)).with_messages(note)


def _levels(data: Spectra, points: slice, work: Work) -> _Levels:
    def measure(fids: NDArray) -> Floats:
        noise_sd = rough_noise_sd(fids)
        lipids, metabolites, _ = band_energies(fids, data.sampling, noise_sd)
        tissue = tissue_energy(fids, data.sampling, noise_sd)
        fat = np.maximum(lipids - _MACROMOLECULES_SHARE * metabolites, 0)
        return np.sqrt([fat, metabolites, tissue, noise_sd**2])

    return _Levels(*each_voxel(data, points, measure, work))


def _shapes(
    found: ScanModel, data: Spectra, pattern: Pattern, levels: _Levels, scalp: NDArray[np.bool_]
) -> ScalpFat | None:
    """What these voxels of the ``scalp`` teach, if there are any."""
    has_tissue = levels.has_tissue
    if not (scalp.any() and has_tissue.any()):
        return None
    leanest = has_tissue & (levels.fat <= np.median(levels.fat[has_tissue]))

    def some_of(where: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray]:
        voxels = np.flatnonzero(where)
        voxels = np.sort(voxels[scattered(len(voxels))[:MAX_SCALP_VOXELS]])
        return voxels, data.store.read(voxels)[:, found.skip : found.end].astype(complex)

    assert found.offsets is not None
    offsets_hz = pattern.offsets(*found.offsets.usual_hz)
    voxels, fids = some_of(scalp)
    brain_fids = FatFilter(pattern.head(fids))(pattern.head(some_of(leanest)[1]))
    brain_offsets_hz = pattern.match(brain_fids, offsets_hz).offset_hz
    # A voxel counts for less the more brain and noise it holds, so that neither is learned as fat.
    impurity = np.hypot(levels.tissue, CLEAR_SDS * levels.noise_sd).flat[voxels]
    return learned_fat(fids / impurity[:, None], brain_offsets_hz, pattern.model)


def _note(found: ScanModel, seen: NDArray[np.bool_], most: float) -> Message:
    shapes = "the usual shapes of fat" if found.fat is None else "shapes learned from the scalp"
    text = (
        f"Fat was seen in {np.count_nonzero(seen)} of {seen.size} voxels, at up to {most:.3g} "
        "times the brain's signal. What differs from a voxel's own lipid in shift or phase was "
        f"fitted as baseline, by {shapes}, and the SDs include it. "
    )
    if found.scalp is None:
        text += "In so few voxels, the fitted lipids cannot be told from fat that leaks in."
        return Message.note("fat", text)
    text += "The lipids' SDs also include what may have leaked in from outside the brain."
    if found.scalp.any():
        text += (
            " Unless a mask includes them, those that hold only fat and lie at the brain's "
            f"outside ({found.scalp.sum()}) count as empty. They are scalp, or necrosis next to it."
        )
    return Message.note("fat", text)


def _leakage(fat: Floats, brain: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The fat that may have leaked into each voxel, and the most within two voxels of it.

    Neighbours count because leakage rings, and looks like none where it cancels a voxel's signal.
    """
    level, wide = _from_outside(fat, brain), np.array(fat.shape) >= FEWEST_ACROSS
    level = np.maximum(level, _SIDE_LOBES * level.max())
    leakage = np.maximum(level, ndimage.median_filter(level, 1 + 2 * wide))
    return leakage, ndimage.maximum_filter(level, 1 + 4 * wide)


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
