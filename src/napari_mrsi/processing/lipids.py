"""The preprocessing step that removes scalp lipids, and measures of how much lipid a FID has.

The method is L2 regularisation (Bilgic et al., J Magn Reson Imaging 40:181, 2014). With the spectra
of the scalp voxels as the columns of L, the paper replaces each spectrum x by (I + β L Lᴴ)⁻¹ x.
That equals x - L c, for the c that minimises |x - L c|² + |c|²/β.

Unlike the paper, we fit c only in the range where lipids dominate, and then subtract L c from the
whole spectrum. A fit over the whole spectrum would remove NAA and creatine too.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.arrays import Fids, Floats, VoxelIndices
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra, Step, to_spectrum
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.noise import complex_noise_variance, power_of
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import holds_data, map_blocks, record_step, transform_fids
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule

LIPID_PPM = (0.7, 1.75)
"""The range of the main lipid peaks."""
_METABOLITE_PPM = (1.9, 3.9)
"""The range of the main metabolite peaks. Lipids have minor peaks here too."""
_FAT_FREE_PPM = (2.95, 3.7)
"""The part of the metabolite range in which lipids have no peak."""
_FITTED_PPM = (0.2, 1.8)
"""The range in which the scalp's spectra are fitted to each voxel."""
_MAX_METABOLITE_OVER_FAT_FREE = 15.0
"""For tissue, the largest ratio of the energy in the metabolite range to that in the fat-free
range."""
_MAX_MINOR_OVER_MAIN_LIPID = 2.0
"""For lipids, the largest ratio of the energy in the metabolite range to that in `LIPID_PPM`."""
_ONSET_S = 0.008
_DURATION_S = 0.15
"""The rise time and the length of the apodisation with which energies are measured."""
_MAX_METABOLITE_WIDTH_PPM = 0.1
"""A line in a scalp voxel is taken for a brain metabolite if its FWHM is less than this, and it
lies at a higher ppm than the fitted range."""
_MIN_SCALP_LIPID_RATIO = 4.0
"""A scalp voxel has over this many times as much energy in the lipid range as in the metabolite
range."""
_MIN_SCALP_RELATIVE_ENERGY = 0.02
"""A scalp voxel has at least this fraction of the lipid energy of the strongest scalp voxel."""
MAX_SCALP_VOXELS = 256
"""The most scalp voxels whose spectra are used."""
_HALF_REMOVAL_FRACTION = 0.02
"""At strength 1, half of a component of L is removed if its singular value is this fraction of the
largest, or twice the largest value that noise would give if that is more. Stronger components are
removed more completely."""


class LipidRemoval(OptionalStep):
    """The step that removes lipids. Its parameter is the strength, to which β is proportional."""

    name = "remove_lipids"
    mixes_voxels = True
    acts_on_frames = False

    def requested(self, method: Method) -> tuple[float] | None:
        return (method.processing.lipid_strength,) if method.processing.remove_lipids else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return remove_lipids(data, work, *values)

    def caveats(self, step: Step) -> Iterator[Message]:
        text = (
            "Lipid removal also takes away lactate, alanine and a lesion's own lipid, so don't use "
            "their values. It also biases NAA. The SDs do not include these errors."
        )
        yield Message.warning("lipids-removed", text)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        is_off = not method.processing.remove_lipids
        yield IdleRule(is_off, ["lipid_strength"], "no lipids are removed")


def scalp_voxels(data: Spectra, work: Work) -> NDArray[np.intp]:
    """Return the flat indices of the voxels with strong lipid and little else, strongest first."""
    range_masks = _range_masks(data.sampling.ppm_axis(), (LIPID_PPM, _METABOLITE_PPM))

    def range_energies(fids: Fids, _: VoxelIndices) -> NDArray:
        fids[~holds_data(fids)] = 0
        fids[:, 0] /= 2  # avoids a constant offset in the spectrum
        return np.abs(to_spectrum(fids)) ** 2 @ range_masks.T

    blocks = map_blocks(data, work, "Looking for the scalp", range_energies)
    lipid, metabolites = np.concatenate([energies for _, energies in blocks]).T
    lipid = np.where(lipid > _MIN_SCALP_LIPID_RATIO * metabolites, lipid, 0)
    n_scalp_voxels = np.count_nonzero(lipid > _MIN_SCALP_RELATIVE_ENERGY * lipid.max())
    return np.argsort(-lipid)[:n_scalp_voxels]


def band_energies(fids: Fids, sampling: Sampling, noise_sd: Floats) -> Floats:
    """Return three energies of each FID (n, time) as (3, n), with the noise's energy subtracted.

    The rows are the energy of lipids, of metabolites, and of the fat-free range alone. They are
    measured after an apodisation, and are never negative. ``noise_sd`` is that of the real part.
    """
    apodisation = _energy_apodisation(sampling, fids.shape[1])
    ranges_ppm = (LIPID_PPM, _METABOLITE_PPM, _FAT_FREE_PPM)
    lipid, metabolites, fat_free = _energies(fids, apodisation, sampling, noise_sd, ranges_ppm)
    # Lipids also have peaks from 2.0 to 2.8 ppm, which matter where the main peak is suppressed.
    # So energy in the metabolite range that tissue cannot explain is counted as lipid.
    unexplained = metabolites - _MAX_METABOLITE_OVER_FAT_FREE * fat_free
    minor_peaks = np.clip(unexplained, 0, _MAX_MINOR_OVER_MAIN_LIPID * lipid)
    return np.array([lipid + minor_peaks, metabolites - minor_peaks, fat_free])


def tissue_energy(fids: Fids, sampling: Sampling, noise_sd: Floats) -> Floats:
    """Return the energy of each FID's narrow lines in the fat-free range, such as choline.

    The noise's energy is subtracted. The Hann apodisation rises slowly, so lipids have mostly
    decayed before it gives them weight, and leave almost no tails in that range.
    """
    hann = np.hanning(len(_energy_apodisation(sampling, fids.shape[1])))
    return np.asarray(_energies(fids, hann, sampling, noise_sd, [_FAT_FREE_PPM])[0])


def _energies(
    fids: Fids,
    apodisation: Floats,
    sampling: Sampling,
    noise_sd: Floats,
    ranges_ppm: Sequence[tuple[float, float]],
) -> Floats:
    """Return the energy (range, FID) of the apodised FIDs above the noise, and at least zero."""
    power = power_of(fft.fft(fids[:, : len(apodisation)] * apodisation, norm="ortho"))
    power -= 2 * noise_sd[:, None] ** 2 * np.mean(apodisation**2)
    ppm = sampling.to_ppm(fft.fftfreq(len(apodisation), sampling.dwell_s))
    return np.maximum(_range_masks(ppm, ranges_ppm) @ power.T, 0)


def _range_masks(ppm: Floats, ranges_ppm: Sequence[tuple[float, float]]) -> NDArray[np.bool_]:
    """Return whether each frequency bin is within each range, as (range, bin)."""
    return np.array([(low <= ppm) & (ppm <= high) for low, high in ranges_ppm])


def _energy_apodisation(sampling: Sampling, max_points: int) -> Floats:
    """Return an apodisation with a smooth start, which keeps the tails of water and fat short."""
    t = sampling.times_s()[: min(int(_DURATION_S / sampling.dwell_s) + 8, max_points)]
    return -np.expm1(-((t / _ONSET_S) ** 2)) * np.cos(np.pi / 2 * t / t[-1])


def remove_lipids(data: Spectra, work: Work, strength: float = 1.0) -> Spectra:
    """Return the scan with the scalp's lipids removed.

    They are removed from the scalp voxels too, because some of those also contain brain. A scan
    without scalp voxels is returned as it is, with a warning.
    """
    if not data.sampling.nucleus_profile.has_water_and_fat or data.geometry.n_voxels == 1:
        cause = "Lipid removal needs a ¹H grid that includes the scalp"
        raise MrsiError(cause, "Turn it off", data.source)
    scalp = scalp_voxels(data, work)
    if not len(scalp):
        text = "No voxel is mostly lipid, so no lipid was removed."
        return data.with_messages(Message.warning("no-effect", text))

    # Take the singular value decomposition of L within the fitted range.
    stride = math.ceil(len(scalp) / MAX_SCALP_VOXELS)
    scalp_fids = data.store.read(scalp[::stride]).astype(np.complex128)
    ppm = data.sampling.ppm_axis()
    is_fitted = (ppm >= _FITTED_PPM[0]) & (ppm <= _FITTED_PPM[1])
    with one_blas_thread():
        variance = complex_noise_variance(scalp_fids).mean()
        scalp_fids = _lipid_part(scalp_fids, data.sampling)
        voxel_vectors, singular_values, component_spectra = np.linalg.svd(
            to_spectrum(scalp_fids)[:, is_fitted], full_matrices=False
        )
        component_fids = voxel_vectors.conj().T @ scalp_fids

    # β is limited by the largest singular value that noise alone would give: SD·(√rows + √columns).
    bin_noise_sd = np.sqrt(variance * len(ppm))
    noise_singular_value = bin_noise_sd * np.sqrt([len(scalp_fids), is_fitted.sum()]).sum()
    half_removal_value = max(_HALF_REMOVAL_FRACTION * singular_values[0], 2 * noise_singular_value)
    beta = strength / half_removal_value**2
    gains = beta * singular_values / (1 + beta * singular_values**2)
    spectrum_to_weights = component_spectra.conj().T * gains

    def subtract_lipids(fids: Fids, _: VoxelIndices) -> Fids:
        return fids - to_spectrum(fids)[:, is_fitted] @ spectrum_to_weights @ component_fids

    cleaned = transform_fids(data, work, "Removing lipids", subtract_lipids)
    details = (
        f"Lipid signals were removed by L2 regularisation (strength {strength:g}), based on the "
        f"spectra of {len(scalp)} scalp voxels."
    )
    return record_step(
        cleaned, "Nuisance peak removal", details, Step(LipidRemoval.name, (strength,))
    )


def _lipid_part(fids: Fids, sampling: Sampling) -> Fids:
    """Return HSVD models of scalp FIDs, without the narrow lines that leak in from the brain."""
    lines = decompose(fids, sampling.dwell_s)
    is_narrow = lines.damping_per_s < np.pi * _MAX_METABOLITE_WIDTH_PPM * sampling.frequency_mhz
    is_above_lipids = sampling.to_ppm(lines.frequency_hz) > _FITTED_PPM[1]
    return lines.fid(sampling.n_points, ~(is_narrow & is_above_lipids))
