"""Map the fat that leaks into the brain from the scalp, for fitters that can model it.

The survey finds which voxels the fat reaches, how much of each voxel's lipid signal may be leakage,
which voxels are only scalp, and the spectral shapes of the scalp's fat.

Leakage must be distinguished from the lipid of a lesion. Leakage comes from the scalp or from
beyond the grid, and fades inwards, whereas a lesion is a separate maximum of the fat map. So a
voxel's leakage is at most the highest level of fat that is kept up along some path from outside the
brain to that voxel. This is the grey-scale reconstruction of the fat map (Vincent, IEEE Trans Image
Process 1993;2:176). The estimate is then raised where side lobes or ringing may add to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    SCALP_FAT_PRIOR_NAME,
    LearnedPrior,
    LineModel,
    ScalpFat,
)
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import molecule_indices
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.processing.fat_shapes import FatFilter, learn_fat_shapes
from napari_mrsi.processing.lipids import MAX_SCALP_VOXELS, band_energies, tissue_energy
from napari_mrsi.processing.noise import rough_noise_sd
from napari_mrsi.processing.steps import scattered_indices
from napari_mrsi.quantitation.choice import SIGNIFICANT_SDS
from napari_mrsi.quantitation.pattern import Pattern
from napari_mrsi.quantitation.survey.volume import (
    MIN_VOXELS_ACROSS,
    fill_holes_in_slices,
    has_interior,
    measure_all_voxels,
    typical_level,
)
from napari_mrsi.runtime.threads import Work

_MACROMOLECULE_ENERGY_RATIO = 0.06
"""The energy of normal brain in the range of the lipids, relative to that in the range of the
metabolites. This much is not counted as fat."""
_SUBSTANTIAL_RATIO = 0.3
"""One signal is substantial if its amplitude is above this fraction of another signal's. Fat is
reported where it is substantial compared with the brain's signal. The same fraction decides which
voxels count as brain, as having tissue, and as having only fat."""
_SLIGHT_RATIO = 0.12
"""One signal is slight if its amplitude is below this fraction of another signal's. Fat is fitted
where nearby leakage is more than slight compared with the brain's signal, provided that some voxel
has substantial leakage. The fat's shapes are learned in scalp voxels where the brain's typical
signal is slight compared with the fat."""
_SIDE_LOBE_FRACTION = 0.004
"""The fraction of the strongest fat that reaches every voxel of the grid, even with a Hamming
filter in k-space."""


class _AmplitudeMaps(NamedTuple):
    """Rough maps (x, y, z) that need no fit. The first three are square roots of energies.

    Attributes
    ----------
    fat
        The signal in the range of the lipids, beyond that of normal macromolecules.
    metabolites
        The signal in the range of the metabolites.
    tissue
        The signal of narrow lines in a range that is free of fat, such as creatine and choline.
    noise_sd
        The noise SD of the real part of one point.
    """

    fat: Floats
    metabolites: Floats
    tissue: Floats
    noise_sd: Floats

    def typical_in_brain(self, level: Floats) -> float:
        """Return the typical value of one of these maps in the brain, or zero if there is none."""
        purity = self.metabolites**2 / (self.metabolites**2 + self.fat**2 + 1e-300)
        return typical_level(level, purity)

    @property
    def has_tissue(self) -> NDArray[np.bool_]:
        """Whether each voxel has a substantial part of the brain's typical creatine and choline."""
        return self.tissue > _SUBSTANTIAL_RATIO * self.typical_in_brain(self.tissue)


def with_scalp_fat(scan_model: ScanModel, data: Spectra, pattern: Pattern, work: Work) -> ScanModel:
    """Return the scan's model with its maps of fat, the fat's shapes, and a note about them.

    The model is returned unchanged unless the fitter can model scalp fat and has lipid signals. If
    no voxel has substantial leakage, only ``fat_leakage`` is added. Otherwise the model also gets
    the learned prior that makes the fitter model the fat. A grid that is too small to have an
    interior gets no ``fat_leakage``, no ``is_scalp`` and no shapes.
    """
    model = pattern.model
    if not (model.traits.fits_scalp_lipids and molecule_indices(model.names, "Lip")):
        return scan_model
    maps = _measure_amplitudes(data, slice(scan_model.first_sample, scan_model.end_sample), work)
    fat = maps.fat
    brain_level = maps.typical_in_brain(maps.metabolites) or np.inf
    is_brain = fill_holes_in_slices(
        maps.metabolites > _SUBSTANTIAL_RATIO * np.maximum(brain_level, fat)
    )

    # In a grid that is too small to have an interior, any fat may be leakage.
    can_map_leakage = has_interior(fat.shape)
    leakage, nearby_leakage = fat, fat
    if can_map_leakage:
        leakage, nearby_leakage = _estimate_leakage(fat, is_brain)
        lipid_leakage = leakage[..., None] * _lipid_amplitudes_per_unit_fat(model)
        scan_model = replace(scan_model, fat_leakage=lipid_leakage)

    min_leakage = np.maximum(_SLIGHT_RATIO * brain_level, SIGNIFICANT_SDS * maps.noise_sd)
    is_reached = nearby_leakage > min_leakage
    is_substantial = np.minimum(fat, nearby_leakage) > _SUBSTANTIAL_RATIO * brain_level
    has_much_fat = is_reached & is_substantial
    if not has_much_fat.any():
        return scan_model
    scan_model = replace(scan_model, has_leaked_fat=is_reached)

    leakage_in_noise_sds = 0.0
    if can_map_leakage:
        has_only_fat = ~maps.has_tissue & (maps.metabolites < _SUBSTANTIAL_RATIO * fat)
        is_scalp = has_much_fat & ~is_brain & has_only_fat
        # The shapes are learned only where the brain's typical signal is slight compared with the
        # fat. The lipid or lactate of a lesion is never that strong.
        is_strong_scalp = is_scalp & (_SLIGHT_RATIO * fat > brain_level)
        fat_shapes = _learn_fat_shapes(scan_model, data, pattern, maps, is_strong_scalp)
        scan_model = replace(scan_model, is_scalp=is_scalp, scalp_fat=fat_shapes)

        is_counted = is_reached & is_brain
        if not is_counted.any():
            is_counted = is_reached
        leakage_in_noise_sds = float(np.median(leakage[is_counted] / maps.noise_sd[is_counted]))

    # This prior makes the fitter model the fat. Its SD is the typical leakage, in units of the
    # noise SD, or zero if the leakage could not be mapped.
    prior = LearnedPrior(SCALP_FAT_PRIOR_NAME, "noise SDs", 0.0, 0.0, 0.0, sd=leakage_in_noise_sds)
    note = _describe_fat(scan_model, has_much_fat, float(leakage.max() / brain_level))
    learned_priors = (*scan_model.learned_priors, prior)
    return replace(scan_model, learned_priors=learned_priors).with_messages(note)


def _measure_amplitudes(data: Spectra, points: slice, work: Work) -> _AmplitudeMaps:
    """Return the maps of fat, metabolites, tissue and noise, from these points of every FID."""

    def measure(fids: NDArray) -> Floats:
        noise_sd = rough_noise_sd(fids)
        lipids, metabolites, _ = band_energies(fids, data.sampling, noise_sd)
        tissue = tissue_energy(fids, data.sampling, noise_sd)
        fat = np.maximum(lipids - _MACROMOLECULE_ENERGY_RATIO * metabolites, 0)
        return np.sqrt([fat, metabolites, tissue, noise_sd**2])

    return _AmplitudeMaps(*measure_all_voxels(data, points, measure, work))


def _learn_fat_shapes(
    scan_model: ScanModel,
    data: Spectra,
    pattern: Pattern,
    maps: _AmplitudeMaps,
    is_scalp: NDArray[np.bool_],
) -> ScalpFat | None:
    """Return the spectral shapes of the fat in these voxels, or None without scalp or brain."""
    has_tissue = maps.has_tissue
    if not (is_scalp.any() and has_tissue.any()):
        return None

    def read_subset(mask: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray]:
        """Return the flat indices and the FIDs of a limited number of the mask's voxels."""
        voxels = np.flatnonzero(mask)
        voxels = np.sort(voxels[scattered_indices(len(voxels))[:MAX_SCALP_VOXELS]])
        fids = data.store.read(voxels)[:, scan_model.first_sample : scan_model.end_sample]
        return voxels, fids.astype(complex)

    scalp_voxels, scalp_fids = read_subset(is_scalp)

    # Aligning a brain voxel shifts its fat too, so the brain's offsets are needed. They are
    # measured in the half of the brain that has the least fat, with that fat filtered out.
    assert scan_model.offset_search is not None
    _, brain_fids = read_subset(has_tissue & (maps.fat <= np.median(maps.fat[has_tissue])))
    fat_filter = FatFilter(pattern.crop(scalp_fids))
    trial_offsets_hz = pattern.offsets(*scan_model.offset_search.first_range_hz)
    brain_match = pattern.match(fat_filter(pattern.crop(brain_fids)), trial_offsets_hz)

    # A scalp voxel with more brain signal or noise counts less, so that neither is learned as fat.
    impurity = np.hypot(maps.tissue, SIGNIFICANT_SDS * maps.noise_sd).flat[scalp_voxels]
    return learn_fat_shapes(scalp_fids / impurity[:, None], brain_match.offset_hz, pattern.model)


def _describe_fat(
    scan_model: ScanModel, has_much_fat: NDArray[np.bool_], max_fat_ratio: float
) -> Message:
    """Return the note on how the fat was handled, which goes into the report's Methods."""
    if scan_model.scalp_fat is None:
        shapes = "standard lipid lineshapes"
    else:
        shapes = "lipid lineshapes learned from the scalp"
    text = (
        f"Fat was detected in {np.count_nonzero(has_much_fat)} of {has_much_fat.size} voxels, at "
        f"up to {max_fat_ratio:.3g} times the brain signal. Fat that differed in frequency or "
        f"phase from the voxel's own lipid signal was fitted as baseline, using {shapes}, and its "
        "uncertainty was included in the SDs. "
    )
    if scan_model.is_scalp is None:
        text += (
            "The grid was too small for the fitted lipids to be distinguished from extracranial "
            "lipid contamination."
        )
        return Message.note("fat", text)
    text += "Possible extracranial lipid contamination was included in the SDs of the lipids."
    if scan_model.is_scalp.any():
        text += (
            f" Voxels outside the brain that contained only fat (n = {scan_model.is_scalp.sum()}; "
            "scalp or adjacent necrosis) were treated as empty, unless they were included in a "
            "mask."
        )
    return Message.note("fat", text)


def _estimate_leakage(fat: Floats, is_brain: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Return the fat that may have leaked into each voxel, and the largest leakage within 2 voxels.

    The neighbours are taken into account because leakage rings from voxel to voxel, and can seem
    absent where it cancels the voxel's own signal.
    """
    is_wide_axis = np.array(fat.shape) >= MIN_VOXELS_ACROSS
    level = _reconstruct_from_outside(fat, is_brain, is_wide_axis)
    level = np.maximum(level, _SIDE_LOBE_FRACTION * level.max())
    leakage = np.maximum(level, ndimage.median_filter(level, np.where(is_wide_axis, 3, 1)))
    return leakage, ndimage.maximum_filter(level, np.where(is_wide_axis, 5, 1))


def _reconstruct_from_outside(
    fat: Floats, is_brain: NDArray[np.bool_], is_wide_axis: NDArray[np.bool_]
) -> Floats:
    """Return the grey-scale reconstruction of the fat map, from outside the brain inwards.

    The seeds are the voxels outside the brain and those on the border of the grid. Their levels
    spread to their neighbours along the wide axes, but never exceed a voxel's own fat.
    """
    neighbourhood = np.ones(np.where(is_wide_axis, 3, 1), bool)
    is_off_border = ndimage.binary_erosion(np.ones(fat.shape, bool), neighbourhood)
    level = np.where(is_brain & is_off_border, 0.0, fat)
    while True:
        spread_level = np.minimum(ndimage.maximum_filter(level, neighbourhood.shape), fat)
        if np.array_equal(level, spread_level):
            return level
        level = spread_level


def _lipid_amplitudes_per_unit_fat(model: LineModel) -> Floats:
    """Return the amplitudes (metabolite,) that would give a value of 1 in the map of fat.

    The lipids are in the proportions of their starting amplitudes, and all other signals are zero.
    """
    lines = model.lines(model.start)
    lines[AMPLITUDE, ~np.isin(model.metabolite_of_line, molecule_indices(model.names, "Lip"))] = 0.0
    lipid_fid = model.line_fids(lines).sum(axis=0)
    fat_energy = band_energies(lipid_fid[None], model.sampling, np.zeros(1))[0]
    return np.asarray(model.membership @ lines[AMPLITUDE] / np.sqrt(fat_energy + 1e-300))
