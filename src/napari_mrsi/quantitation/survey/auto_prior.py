"""Build prior knowledge from the scan itself, for a user who has none (``--prior auto``).

The voxels are aligned with each other and averaged, and the peaks of that mean are picked
(picking.py). Each peak becomes a singlet that is named after its shift, such as ``ppm2.01``. Very
broad peaks become baseline peaks, and the tallest other peak becomes the reference. The result is
an ordinary `PriorKnowledge`, which the user can save and edit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.geometry import Geometry
from napari_mrsi.model.lines import AMPLITUDE, BETA_PER_HZ2, DAMPING, FREQUENCY, GAUSS, PHASE
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing.noise import energy_of, rough_noise_sd
from napari_mrsi.processing.steps import holds_data
from napari_mrsi.processing.voxel_alignment import voxel_offsets
from napari_mrsi.quantitation.survey.delay import MAX_SEARCHED_DELAY_S
from napari_mrsi.quantitation.survey.picking import PickedPeaks, pick_peaks
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, one_blas_thread

_MAX_VOXELS = 512
"""The largest number of voxels that are averaged. They are chosen at random, with a fixed seed."""
_SKIPPED_POINTS = 2
"""The first points are corrupted too often to be used for picking peaks."""
_MIN_POINTS = 16
"""The shortest FID in which peaks are picked."""
_WATER_HALF_RANGE_PPM = 0.5
"""If water was removed, no peak is picked within this distance of it."""

_MIN_VOXELS_FOR_SOFT_PRIORS = 4
"""With fewer voxels in the mean, soft priors from that mean would count a voxel's data twice."""
_SHIFT_SD_FRACTION = 0.2
"""The SD of the soft prior on a shift, as a fraction of the distance to the shift's bounds."""
_LINEWIDTH_SD_FRACTION = 0.3
"""The SD of the soft prior on a linewidth, as a fraction of that linewidth."""

_MAX_METABOLITE_LINEWIDTH_PPM = 0.3
"""The width of the widest metabolite line, in nuclei where the shim sets the linewidths (¹H)."""
_MAX_METABOLITE_LINEWIDTH_HZ = 180.0
"""The same in nuclei where T2 sets the linewidths."""
_MIN_BASELINE_LINEWIDTH_RATIO = 4.0
"""A baseline peak is wider than the widest metabolite line, and also more than this many times as
wide as the narrowest peak."""

_MIN_PEAKS_FOR_DELAY = 4
"""With fewer peaks than this, their phases are not tested for a delay."""
_N_TRIAL_DELAYS = 400
_PHASE_SD_FLOOR_RAD = 0.15
"""In the weighted mean of the phases, this is added in quadrature to the SD of each phase."""
_MIN_PHASE_COHERENCE = 0.8
"""A delay is accepted if the weighted mean of the peaks' unit phasors, corrected for that delay,
has at least this magnitude."""
_MAX_REFERENCE_PHASE_RAD = 0.5
"""If the reference is further than this from the mean phase, its phase becomes the common one."""
_PHASE_TOLERANCE_RAD = 0.3
_PHASE_TOLERANCE_SDS = 2.5
"""A peak gets its own phase if it differs from the common one by more than the sum of these two
tolerances. `_PHASE_TOLERANCE_SDS` is in SDs of the peak's phase."""


def find_prior(data: Spectra, mask: NDArray[np.bool_] | None = None) -> PriorKnowledge:
    """Return prior knowledge for the peaks in the aligned mean of the voxels within the mask."""
    with one_blas_thread(), np.errstate(all="ignore"):
        mean_fid, n_voxels = _aligned_mean(data, mask)
        peaks = _pick_in_mean(mean_fid, data)
    if peaks is None or not peaks.lines.size:
        raise MrsiError(
            "No peak stands out from the noise, so no prior could be found",
            "Give a preset or a prior, or a mask of the voxels that contain signal",
            data.source,
        )
    return _as_prior(peaks, data, n_voxels)


def _was_water_removed(data: Spectra) -> bool:
    """Return whether the water peak has been removed from these ¹H spectra.

    What remains of water must then not be picked, and the new prior must ask for water removal too.
    """
    return data.sampling.nucleus_profile.has_water_and_fat and bool(
        data.steps_named("remove_water")
    )


def _aligned_mean(data: Spectra, mask: NDArray[np.bool_] | None) -> tuple[NDArray, int]:
    """Return the mean FID of the voxels that can be aligned, and the number of those voxels.

    At most `_MAX_VOXELS` voxels are read. They are scaled to equal energy, so that voxels of fat do
    not dominate. If fewer than two can be aligned, the strongest voxel is used alone.
    """
    voxels = np.arange(data.geometry.n_voxels) if mask is None else np.flatnonzero(mask)
    voxels = np.sort(np.random.default_rng(0).permutation(voxels)[:_MAX_VOXELS])
    fids = data.store.read(voxels).astype(np.complex128)
    fids = fids[holds_data(fids)]
    if len(fids) < 2:
        return fids.sum(axis=0), len(fids)

    spectra = data.with_fids(FidStore(fids), geometry=Geometry.without_position((len(fids), 1, 1)))
    offsets = voxel_offsets(spectra, Work(1))
    norms = np.sqrt(energy_of(fids))
    n_aligned = int(np.count_nonzero(offsets.is_reliable))
    if n_aligned < 2:
        return fids[norms.argmax()], 1
    weights = np.where(offsets.is_reliable, 1 / norms, 0.0)
    aligned = fids * offsets.correction_factors(data.sampling.times_s())
    return weights @ aligned / weights.sum(), n_aligned


def _pick_in_mean(mean_fid: NDArray, data: Spectra) -> PickedPeaks | None:
    """Return the peaks of the mean FID, or None if that FID is all zeros or too short."""
    fid = mean_fid[_SKIPPED_POINTS:]
    if not mean_fid.any() or len(fid) < _MIN_POINTS:
        return None
    sampling = replace(data.sampling, n_points=len(fid))
    first_point_s = (data.delay_s or 0.0) + _SKIPPED_POINTS * sampling.dwell_s
    water_ppm = sampling.nucleus_profile.centre_ppm
    water_range_ppm = water_ppm - _WATER_HALF_RANGE_PPM, water_ppm + _WATER_HALF_RANGE_PPM
    excluded_ppm = (water_range_ppm,) if _was_water_removed(data) else ()
    noise_sd = rough_noise_sd(fid[None]).item()
    return pick_peaks(fid, noise_sd, sampling, first_point_s, excluded_ppm)


def _as_prior(picked: PickedPeaks, data: Spectra, n_voxels: int) -> PriorKnowledge:
    """Return the picked peaks as prior knowledge, in order of descending shift."""
    sampling, lines, linewidths_hz = data.sampling, picked.lines, picked.linewidths_hz
    shifts_ppm = sampling.to_ppm(lines[FREQUENCY])
    names = _names_from_shifts(shifts_ppm)
    is_baseline = _is_baseline(linewidths_hz, sampling)
    heights = lines[AMPLITUDE] / linewidths_hz
    reference = int(np.argmax(np.where(is_baseline, 0, heights)))
    phases, has_own_phase = _relative_phases(picked, reference, data.delay_s is not None)

    # The lines are Voigt lines if their shared Gaussian decay is more than 2 SD above zero.
    is_voigt = lines[GAUSS, 0] > 2 * picked.sd[GAUSS, 0]
    lorentzian_hz = lines[DAMPING] / np.pi if is_voigt else linewidths_hz

    peaks = []
    for index in np.argsort(-shifts_ppm):
        shift_ppm, linewidth_hz = shifts_ppm[index], linewidths_hz[index]
        # The shift may change by the linewidth of this peak or of the reference, if that is wider.
        margin_ppm = max(linewidth_hz, linewidths_hz[reference]) / sampling.frequency_mhz
        relative_amplitude = lines[AMPLITUDE, index] / lines[AMPLITUDE, reference]
        peak: dict[str, Any] = {
            "name": names[index],
            "baseline": is_baseline[index],
            "shift_ppm": _parameter(
                value=shift_ppm, min=shift_ppm - margin_ppm, max=shift_ppm + margin_ppm
            ),
            "linewidth_hz": _parameter(
                value=lorentzian_hz[index], min=0, max=4 * linewidth_hz + 10
            ),
            "amplitude": _parameter(value=relative_amplitude, min=0),
        }
        if has_own_phase[index]:
            peak["phase_deg"] = _parameter(value=np.degrees(phases[index]))
        if index != reference and n_voxels >= _MIN_VOXELS_FOR_SOFT_PRIORS:
            reference_name = names[reference]
            peak["shift_ppm"] |= _soft_tie(reference_name, _SHIFT_SD_FRACTION * margin_ppm)
            linewidth_sd_hz = _LINEWIDTH_SD_FRACTION * linewidth_hz
            peak["linewidth_hz"] |= _soft_tie(reference_name, linewidth_sd_hz)
        peaks.append(peak)

    metabolites = [peak["name"] for peak in peaks if not peak["baseline"]]
    source = "one spectrum" if n_voxels == 1 else f"the aligned mean of {n_voxels} voxels"
    return PriorKnowledge.checked(
        {
            "name": "auto",
            "nucleus": sampling.nucleus,
            "description": f"Peaks were picked from {source}: {', '.join(metabolites)}.",
            "reference": names[reference],
            "lineshape": "voigt" if is_voigt else "lorentzian",
            "gaussian_hz": _parameter(value=np.sqrt(lines[GAUSS, 0] / BETA_PER_HZ2), min=0),
            "remove_water": _was_water_removed(data),
            "adapt": True,
            "peaks": peaks,
        }
    )


def _is_baseline(linewidths_hz: Floats, sampling: Sampling) -> NDArray[np.bool_]:
    """Return whether each peak is too broad to be a metabolite."""
    if sampling.nucleus_profile.has_shared_linewidths:
        max_metabolite_hz = _MAX_METABOLITE_LINEWIDTH_PPM * sampling.frequency_mhz
    else:
        max_metabolite_hz = _MAX_METABOLITE_LINEWIDTH_HZ
    threshold_hz = max(max_metabolite_hz, _MIN_BASELINE_LINEWIDTH_RATIO * linewidths_hz.min())
    return np.asarray(linewidths_hz > threshold_hz)


def _names_from_shifts(shifts_ppm: Floats) -> list[str]:
    """Return names such as ``ppm2.01``, with as many decimals as are needed to make them unique."""
    for decimals in range(2, 12):
        # Adding 0.0 changes -0.0 to 0.0.
        names = [f"ppm{round(shift, decimals) + 0.0:.{decimals}f}" for shift in shifts_ppm]
        if len(set(names)) == len(names):
            break
    return names


def _relative_phases(
    picked: PickedPeaks, reference: int, is_delay_known: bool
) -> tuple[Floats, NDArray[np.bool_]]:
    """Return each peak's phase relative to the common phase, and whether it needs its own phase.

    A delay that the header does not give adds a phase in proportion to frequency. If such a delay
    explains the phases, it is removed here. The peaks then share one phase in the prior, which
    allows the survey to estimate that delay.
    """
    lines, phase_sd = picked.lines, picked.sd[PHASE]
    may_have_delay = not is_delay_known and lines.shape[1] >= _MIN_PEAKS_FOR_DELAY
    delays_s = np.linspace(0, MAX_SEARCHED_DELAY_S, _N_TRIAL_DELAYS if may_have_delay else 1)
    trial_phases = lines[PHASE] - 2 * np.pi * np.outer(delays_s, lines[FREQUENCY])

    weights = 1 / (phase_sd**2 + _PHASE_SD_FLOOR_RAD**2)
    phasor_sums = np.exp(1j * trial_phases) @ weights
    best_delay = int(np.abs(phasor_sums).argmax())
    if abs(phasor_sums[best_delay]) < _MIN_PHASE_COHERENCE * weights.sum():
        best_delay = 0

    phases = np.angle(np.exp(1j * trial_phases[best_delay]) / phasor_sums[best_delay])
    if abs(phases[reference]) > _MAX_REFERENCE_PHASE_RAD:
        phases = np.angle(np.exp(1j * (phases - phases[reference])))
    has_own_phase = np.abs(phases) > _PHASE_TOLERANCE_RAD + _PHASE_TOLERANCE_SDS * phase_sd
    has_own_phase[reference] = False
    return phases, has_own_phase


def _parameter(**fields: float) -> dict[str, Any]:
    """Return the fields of a parameter, rounded so that a saved prior is easy to read."""
    return {name: round(float(value), 4) for name, value in fields.items()}


def _soft_tie(reference_name: str, sd: float) -> dict[str, Any]:
    """Return the fields that give a parameter a soft tie to the reference peak."""
    return {"tie": reference_name, "sd": float(f"{sd:.2g}")}
