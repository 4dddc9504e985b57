"""L2 removal of the scalp's lipids (Bilgic et al., J Magn Reson Imaging 40:181, 2014).

With the scalp's spectra as the columns of L, the paper turns each spectrum x into
(I + β L Lᴴ)⁻¹ x, which is x - L c for the c that minimises |x - L c|² + |c|²/β. Here that misfit is
taken only where lipids dominate, since over the whole band L c takes NAA and creatine too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.model.arrays import Fids, Floats, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.messages import Message
from napari_mrsi.model.spectra import Sampling, Spectra, Step, to_spectrum
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.noise import noise_variance, power_of
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import each_block, holds_signal, recorded, transformed
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work, one_blas_thread
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule

LIPID_PPM, _METABOLITE_PPM = (0.7, 1.75), (1.9, 3.9)
_FAT_FREE_PPM = (2.95, 3.7)
_MAX_REST_OVER_CLEAR, _MAX_LESSER_PEAKS = 15.0, 2.0
"""Energies from 1.9 to 3.9 ppm: the most that tissue has, over its energy where no fat lies; and
the most that fat has, over its energy below 1.75 ppm."""
_FITTED_PPM = (0.2, 1.8)
_ONSET_S, _LOOK_S = 0.008, 0.15
_NARROW_PPM = 0.1
_DOMINANCE = 4.0  # of the energy in the first band over that in the second
_FAINTEST = 0.02  # of the strongest such voxel's energy
MAX_SCALP_VOXELS = 256
_KNEE = 0.02  # at strength 1, what has this share of L's largest singular value is halved


class LipidRemoval(OptionalStep):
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
            "their values. It moves NAA too. SDs leave all that out."
        )
        yield Message.warning("lipids-removed", text)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        is_off = not method.processing.remove_lipids
        yield IdleRule(is_off, ["lipid_strength"], "no lipids are removed")


def scalp_voxels(data: Spectra, work: Work) -> NDArray[np.intp]:
    """The voxels that hold strong lipid and little else, strongest first."""
    ppm = data.sampling.ppm_axis()
    bands = np.array([(low <= ppm) & (ppm <= high) for low, high in (LIPID_PPM, _METABOLITE_PPM)])

    def energies(fids: Fids, _: Voxels) -> NDArray:
        fids[~holds_signal(fids)] = 0
        fids[:, 0] /= 2
        return np.abs(to_spectrum(fids)) ** 2 @ bands.T

    blocks = each_block(data, work, "Looking for the scalp", energies)
    lipid, other = np.concatenate([found for _, found in blocks]).T
    lipid = np.where(lipid > _DOMINANCE * other, lipid, 0)
    return np.argsort(-lipid)[: np.count_nonzero(lipid > _FAINTEST * lipid.max())]


def band_energies(fids: Fids, sampling: Sampling, noise_sd: Floats) -> Floats:
    """(3, n) beyond the noise's: that of lipids, of metabolites, and where only metabolites lie."""
    window, ranges = _fat_window(sampling, fids.shape[1]), (LIPID_PPM, _METABOLITE_PPM)
    fat, rest, clear = _energies(fids, window, sampling, noise_sd, *ranges, _FAT_FREE_PPM)
    # Fat has peaks from 2.0 to 2.8 ppm too, which grow large where its main one is suppressed.
    lesser_peaks = np.clip(rest - _MAX_REST_OVER_CLEAR * clear, 0, _MAX_LESSER_PEAKS * fat)
    return np.array([fat + lesser_peaks, rest - lesser_peaks, clear])


def tissue_energy(fids: Fids, sampling: Sampling, noise_sd: Floats) -> Floats:
    """(n,) beyond the noise's: that of the narrow lines where no fat lies, such as choline's.

    The window rises slowly, so that fat has died down and leaves next to no tails.
    """
    window = np.hanning(len(_fat_window(sampling, fids.shape[1])))
    return np.asarray(_energies(fids, window, sampling, noise_sd, _FAT_FREE_PPM)[0])


def _energies(
    fids: Fids, window: Floats, sampling: Sampling, noise_sd: Floats, *ranges: tuple[float, float]
) -> Floats:
    power = power_of(fft.fft(fids[:, : len(window)] * window, norm="ortho"))
    power -= 2 * noise_sd[:, None] ** 2 * np.mean(window**2)
    ppm = sampling.to_ppm(fft.fftfreq(len(window), sampling.dwell_s))
    return np.maximum(np.array([(low <= ppm) & (ppm <= high) for low, high in ranges]) @ power.T, 0)


def _fat_window(sampling: Sampling, most: int) -> Floats:
    """It starts softly, so that the tails of water and of fat stay where they belong."""
    t = sampling.times_s()[: min(int(_LOOK_S / sampling.dwell_s) + 8, most)]
    return -np.expm1(-((t / _ONSET_S) ** 2)) * np.cos(np.pi / 2 * t / t[-1])


def remove_lipids(data: Spectra, work: Work, strength: float = 1.0) -> Spectra:
    """The scalp's own voxels are treated too, since some of them hold brain."""
    if not data.sampling.profile.water_and_fat or data.geometry.n_voxels == 1:
        cause = "Lipid removal needs a ¹H grid that takes in the scalp"
        raise MrsiError(cause, "Turn it off", data.source)
    scalp = scalp_voxels(data, work)
    if not len(scalp):
        text = "No voxel is mostly lipid, so no lipid was removed."
        return data.with_messages(Message.warning("no-effect", text))
    lipids = data.store.read(scalp[:: -(-len(scalp) // MAX_SCALP_VOXELS)]).astype(np.complex128)
    ppm = data.sampling.ppm_axis()
    band = (ppm >= _FITTED_PPM[0]) & (ppm <= _FITTED_PPM[1])
    with one_blas_thread():
        variance = noise_variance(lipids).mean()
        lipids = _lipid_part(lipids, data.sampling)
        mixes, values, shapes = np.linalg.svd(to_spectrum(lipids)[:, band], full_matrices=False)
        whole_shapes = mixes.conj().T @ lipids
    noise_sd = np.sqrt(variance * len(ppm))
    noise_value = noise_sd * np.sqrt([len(lipids), band.sum()]).sum()
    beta = strength / max(_KNEE * values[0], 2 * noise_value) ** 2
    to_weights = shapes.conj().T * (beta * values / (1 + beta * values**2))

    def leaner(fids: Fids, _: Voxels) -> Fids:
        return fids - to_spectrum(fids)[:, band] @ to_weights @ whole_shapes

    done = transformed(data, work, "Removing lipids", leaner)
    details = f"Lipids were removed by L2 at strength {strength:g}, from {len(scalp)} scalp voxels."
    return recorded(done, "Nuisance peak removal", details, Step(LipidRemoval.name, (strength,)))


def _lipid_part(fids: Fids, sampling: Sampling) -> Fids:
    """The scalp's FIDs without their noise and the narrow lines that leak in from the brain."""
    found = decompose(fids, sampling.dwell_s)
    narrow = found.damping_per_s < np.pi * _NARROW_PPM * sampling.frequency_mhz
    beyond = sampling.to_ppm(found.frequency_hz) > _FITTED_PPM[1]
    return found.fid(sampling.n_points, ~(narrow & beyond))
