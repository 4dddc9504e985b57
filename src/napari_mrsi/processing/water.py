"""The preprocessing step that removes residual water. It also measures B0 shifts from water.

Each FID is modelled as a sum of damped sinusoids (``hsvd.py``), and the sinusoids near the water
resonance are subtracted. Before that, the position of the water peak is measured, because it shows
each voxel's B0 shift.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_mrsi.model.arrays import Fids, Floats, VoxelIndices
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.deconvolution import WaterDeconvolution
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import map_blocks, record_step, transform_fids
from napari_mrsi.processing.voxel_alignment import VoxelAlignment
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule

_HSVD_ORDER = 25
"""The most sinusoids with which a FID is modelled."""
_BODY_WATER_PPM = 4.67
"""The shift of water at 37 °C, on the scale that has NAA at 2.01 ppm. B0 shifts are measured from
it. The range that is removed is centred on the nucleus's ``water_ppm`` instead."""
_MIN_WATER_IN_SDS = 6.0
"""Water counts as present in a voxel if it exceeds the noise by this many SDs. For a B0 shift,
the peak's height is compared with the SD of the complex noise. For the removal, the summed power in
the range is compared with the mean and the SD that this sum has for pure noise."""
_MIN_BASELINE_WIDTH_HZ = 120
"""A sinusoid is kept as baseline if its linewidth exceeds both this and the removed range."""


class WaterRemoval(OptionalStep):
    """The step that removes water. Its parameter is half the width of the range, in ppm."""

    name = "remove_water"

    def requested(self, method: Method) -> tuple[float] | None:
        return (method.processing.water_reach_ppm,) if method.processing.remove_water else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return remove_water(data, work, *values)

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        """Measure the frequency offsets of the residual water, then remove it if requested."""
        if not exam.scan.steps_named(self.name):
            exam = replace(exam, residual_water_hz=_water_offsets_hz(exam.scan, work))
        return super().run(exam, method, work)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        yield IdleRule(
            not exam.scan.steps_named(self.name), ["water_reach_ppm"], "no water is removed"
        )


def b0_shifts_from_water(exam: Exam, work: Work) -> Floats | None:
    """Return each voxel's B0 shift in Hz, from the water scan or else from the residual water.

    The array is (flat voxel,), with NaN in a voxel without visible water. The result is None if
    water cannot give the shifts, as after the voxels have been aligned. After a lineshape
    correction the water scan is not used.
    """
    if exam.scan.steps_named(VoxelAlignment.name):
        return None
    water = exam.matching_water
    if water is not None and not exam.scan.steps_named(WaterDeconvolution.name):
        return _water_offsets_hz(water, work)
    return exam.residual_water_hz


def _water_offsets_hz(data: Spectra, work: Work) -> Floats | None:
    """Return the offset of each voxel's water peak from `_BODY_WATER_PPM`; NaN without a peak.

    The peak's position is the centroid of the power spectrum above half of its maximum. The result
    is None unless the scan is ¹H with one FID per voxel, and has water within its bandwidth.
    """
    sampling = data.sampling
    if not sampling.nucleus_profile.has_water_and_fat or data.extra_dims:
        return None
    offsets_hz = fft.fftfreq(sampling.n_points, sampling.dwell_s) - sampling.to_hz(_BODY_WATER_PPM)
    is_near = np.abs(offsets_hz) < sampling.nucleus_profile.max_offset_ppm * sampling.frequency_mhz
    if not is_near.any():
        return None

    def peak_centroids(fids: Fids, _: VoxelIndices) -> Floats:
        fids = np.nan_to_num(fids, posinf=0, neginf=0)
        power = power_of(fft.fft(fids, norm="ortho")[:, is_near])
        peak_power = power.max(axis=1)
        power[power < peak_power[:, None] / 2] = 0
        centroids_hz = power @ offsets_hz[is_near] / (power.sum(axis=1) + 1e-300)
        has_water = peak_power > 2 * (_MIN_WATER_IN_SDS * rough_noise_sd(fids)) ** 2
        return np.where(has_water, centroids_hz, np.nan)

    blocks = map_blocks(data, work, "Finding water", peak_centroids)
    return np.hstack([centroids_hz for _, centroids_hz in blocks])


def remove_water(data: Spectra, work: Work, half_width_ppm: float = 0.5) -> Spectra:
    """Return the scan without the HSVD sinusoids that lie within ``half_width_ppm`` of water.

    Very broad sinusoids are kept, as baseline. A FID with only noise in that range is left
    unchanged.
    """
    sampling = data.sampling
    water_ppm = sampling.nucleus_profile.water_ppm
    if water_ppm is None:
        raise MrsiError(
            f"A {sampling.nucleus} spectrum has no water to remove",
            "Turn water removal off",
            data.source,
        )
    # A broader sinusoid is baseline. It extends under the metabolites, so it is not removed.
    max_linewidth_hz = max(2 * half_width_ppm * sampling.frequency_mhz, _MIN_BASELINE_WIDTH_HZ)
    ppm = sampling.to_ppm(fft.fftfreq(sampling.n_points, sampling.dwell_s))
    is_in_range = np.abs(ppm - water_ppm) <= half_width_ppm
    # In units of the complex noise variance, the power of n bins of noise has mean n and SD √n.
    n_bins = is_in_range.sum()
    max_noise_power = n_bins + _MIN_WATER_IN_SDS * n_bins**0.5

    def subtract_water(fids: Fids, _: VoxelIndices) -> Fids:
        time_last = np.moveaxis(fids, 1, -1)
        rows = time_last.reshape(-1, sampling.n_points)
        noise_sd = rough_noise_sd(rows)
        power = power_of(fft.fft(rows, norm="ortho")[:, is_in_range]) / (2 * noise_sd[:, None] ** 2)
        has_water = power.sum(axis=1) > max_noise_power
        if has_water.any():
            lines = decompose(rows[has_water], sampling.dwell_s, _HSVD_ORDER, noise_sd[has_water])
            is_water = np.abs(sampling.to_ppm(lines.frequency_hz) - water_ppm) <= half_width_ppm
            is_water &= lines.damping_per_s < np.pi * max_linewidth_hz
            rows[has_water] -= lines.fid(sampling.n_points, is_water)
        return np.moveaxis(rows.reshape(time_last.shape), -1, 1)

    details = (
        f"Residual water between {water_ppm - half_width_ppm:g} and "
        f"{water_ppm + half_width_ppm:g} ppm was removed by Hankel singular value decomposition."
    )
    cleaned = transform_fids(data, work, "Removing water", subtract_water)
    step = Step(WaterRemoval.name, (half_width_ppm,))
    return record_step(cleaned, "Nuisance peak removal", details, step)
