"""Removal of residual water by HSVD."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import fft

from napari_mrsi.model.arrays import Fids, Floats, Voxels
from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Spectra, Step
from napari_mrsi.processing.deconvolution import WaterDeconvolution
from napari_mrsi.processing.hsvd import decompose
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.processing.step_definition import OptionalStep
from napari_mrsi.processing.steps import each_block, recorded, transformed
from napari_mrsi.processing.voxel_alignment import VoxelAlignment
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method
from napari_mrsi.settings.idle import IdleRule

ORDER = 25
_BODY_WATER_PPM = 4.67
"""At 37 °C, with NAA at 2.01 ppm."""
_SURE_SDS = 6.0
"""A voxel with no more power near water than noise gives, by so many SDs, is left as it is."""


class WaterRemoval(OptionalStep):
    name = "remove_water"

    def requested(self, method: Method) -> tuple[float] | None:
        return (method.processing.water_reach_ppm,) if method.processing.remove_water else None

    def apply(self, data: Spectra, values: tuple[Any, ...], exam: Exam, work: Work) -> Spectra:
        return remove_water(data, work, *values)

    def run(self, exam: Exam, method: Method, work: Work) -> Exam:
        if not exam.scan.had(self.name):
            exam = replace(exam, residual_water_hz=_water_offsets_hz(exam.scan, work))
        return super().run(exam, method, work)

    def idle_rules(self, exam: Exam, method: Method) -> Iterator[IdleRule]:
        yield IdleRule(not exam.scan.had(self.name), ["water_reach_ppm"], "no water is removed")


def field_by_water(exam: Exam, work: Work) -> Floats | None:
    """Return each voxel's frequency offset by the water scan, or else by the residual water.

    It is NaN where water is not seen. Spectra whose frequencies a step has changed have none.
    """
    if exam.scan.had(VoxelAlignment.name):
        return None
    water = exam.matching_water
    if water is not None and not exam.scan.had(WaterDeconvolution.name):
        return _water_offsets_hz(water, work)
    return exam.residual_water_hz


def _water_offsets_hz(data: Spectra, work: Work) -> Floats | None:
    """Return the centre of the power near water's place, over the top half of the peak."""
    sampling = data.sampling
    if not sampling.profile.water_and_fat or data.extra_dims:
        return None
    hz = fft.fftfreq(sampling.n_points, sampling.dwell_s) - sampling.to_hz(_BODY_WATER_PPM)
    near = np.abs(hz) < sampling.profile.max_offset_ppm * sampling.frequency_mhz
    if not near.any():
        return None

    def centres(fids: Fids, _: Voxels) -> Floats:
        fids = np.nan_to_num(fids, posinf=0, neginf=0)
        power = power_of(fft.fft(fids, norm="ortho")[:, near])
        height = power.max(axis=1)
        power *= power >= height[:, None] / 2
        is_seen = height > 2 * (_SURE_SDS * rough_noise_sd(fids)) ** 2
        return np.where(is_seen, power @ hz[near] / (power.sum(axis=1) + 1e-300), np.nan)

    return np.hstack([part for _, part in each_block(data, work, "Finding water", centres)])


def remove_water(data: Spectra, work: Work, half_width_ppm: float = 0.5) -> Spectra:
    """Model each FID by HSVD, and subtract the sinusoids within ``half_width_ppm`` of water."""
    sampling = data.sampling
    if (water_ppm := sampling.profile.water_ppm) is None:
        raise MrsiError(
            f"A {sampling.nucleus} spectrum has no water to remove",
            "Turn water removal off",
            data.source,
        )
    # A broader sinusoid is baseline, and reaches under the metabolites.
    widest_hz = max(2 * half_width_ppm * sampling.frequency_mhz, 120)
    axis = sampling.to_ppm(fft.fftfreq(sampling.n_points, sampling.dwell_s))
    near = np.abs(axis - water_ppm) <= half_width_ppm

    def without_water(fids: Fids, _: Voxels) -> Fids:
        shape = np.moveaxis(fids, 1, -1).shape
        rows = np.moveaxis(fids, 1, -1).reshape(-1, sampling.n_points)
        noise_sd = rough_noise_sd(rows)
        power = power_of(fft.fft(rows, norm="ortho")[:, near]) / (2 * noise_sd[:, None] ** 2)
        if (wet := power.sum(axis=1) > near.sum() + _SURE_SDS * near.sum() ** 0.5).any():
            found = decompose(rows[wet], sampling.dwell_s, ORDER, noise_sd[wet])
            is_water = np.abs(sampling.to_ppm(found.frequency_hz) - water_ppm) <= half_width_ppm
            is_water &= found.damping_per_s < np.pi * widest_hz
            rows[wet] -= found.fid(sampling.n_points, is_water)
        return np.moveaxis(rows.reshape(shape), -1, 1)

    details = (
        f"Residual water was removed by HSVD, from {water_ppm - half_width_ppm:g} to "
        f"{water_ppm + half_width_ppm:g} ppm."
    )
    dry = transformed(data, work, "Removing water", without_water)
    return recorded(
        dry, "Nuisance peak removal", details, Step(WaterRemoval.name, (half_width_ppm,))
    )
