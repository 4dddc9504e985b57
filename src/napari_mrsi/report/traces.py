"""How spectra are shown. Nothing here reaches a fit."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.map import Map
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.spectra import Sampling, Spectra, to_spectrum
from napari_mrsi.runtime.threads import Work, in_blocks
from napari_mrsi.settings.declared import Declared

Range = tuple[float, float]
PARTS: dict[str, Any] = {"real": np.real, "imaginary": np.imag, "magnitude": np.abs}


class DisplaySettings(Declared):
    """Display settings."""

    part: Literal["real", "imaginary", "magnitude"] = Field(
        "real", title="Part", description="Which part of the complex spectrum is drawn."
    )
    broadening_hz: float = Field(
        0, ge=0, le=200, title="Broadening", description="Exponential line broadening, in Hz."
    )
    auto_phase: bool = Field(
        True,
        title="Automatic phase",
        description="Undo the acquisition delay, and the phase of the fit or else of the peaks.",
    )
    phase_deg: float = Field(
        0, ge=-180, le=180, title="Phase", description="Further zero-order phase, in degrees."
    )
    delay_ms: float = Field(
        0, ge=-10, le=10, title="First order", description="Further delay to undo, in ms."
    )
    referenced: bool = Field(
        True,
        title="Referenced axis",
        description="After a fit, take off each voxel's B0 shift, so that PCr is at 0 or NAA at "
        "2.01 ppm. Off, the axis is the scan's own.",
    )
    components: bool = Field(True, title="Components", description="Draw each fitted signal.")
    labels: bool = Field(True, title="Peak labels", description="Name the peaks.")
    same_scale: bool = Field(
        False, title="Hold the height", description="Keep the vertical scale from voxel to voxel."
    )
    cells: bool = Field(
        False,
        title="Spectra in the grid",
        description="Draw each voxel's spectrum and fit in its cell, over the plot's ppm range.",
    )
    smooth: bool = Field(
        False, title="Smooth", description="Interpolate maps between voxels, for display only."
    )
    upright: bool = Field(
        True,
        title="Anatomy upright",
        description="As the console shows it, with the grid at its angle. Off, the grid is square.",
    )
    figure_width_mm: float = Field(
        174,
        ge=60,
        le=400,
        title="Figure width",
        description="In mm. Journals' columns are about 85 (one), 114 and 174 (two).",
    )
    range_ppm: Range | None = Field(None, description="The ppm in sight; None for the usual.")


@dataclass(frozen=True, eq=False)
class Traces:
    """Spectra as drawn, each (voxel, ppm). ``fit`` includes the baseline; NaN where none.

    Whatever else the skipped first points hold counts as baseline, so the residual is the one
    that the fitter saw.
    """

    ppm: Floats
    data: Floats
    fit: Floats | None = None
    baseline: Floats | None = None
    residual: Floats | None = None
    components: dict[str, Floats] = field(default_factory=dict)


def usual_range(sampling: Sampling, prior: PriorKnowledge | None) -> Range:
    """The part of the axis that holds the peaks."""
    low, high = sampling.ppm_axis()[[0, -1]]
    wanted = (low, high)
    if sampling.profile.metabolites_ppm is not None:
        wanted = sampling.profile.metabolites_ppm
    elif prior is not None:
        shifts = [p.shift_ppm.value for p in prior.peaks if p.shift_ppm.value is not None]
        margin = max(0.2 * np.ptp(shifts), 200 / sampling.frequency_mhz)
        wanted = (min(shifts) - margin, max(shifts) + margin)
    if wanted[0] < high and wanted[1] > low:
        low, high = max(low, wanted[0]), min(high, wanted[1])
    return float(low), float(high)


def axis_offsets(
    result: FitResult | None, voxels: NDArray[np.intp], display: DisplaySettings
) -> Floats:
    """What a referenced axis takes off each voxel's shifts, in ppm."""
    if result is None or not display.referenced:
        return np.zeros(len(voxels))
    return np.nan_to_num(result.quality["b0_shift_ppm"].flat[voxels])


def traces(
    data: Spectra,
    voxels: NDArray[np.intp],
    display: DisplaySettings,
    peaks_ppm: Range,
    result: FitResult | None = None,
    *,
    detail: bool = False,
    offsets_ppm: Floats | None = None,
) -> Traces:
    """Some voxels' spectra and fits; with ``detail``, zero-filled and with the components.

    Each is moved down the axis by its offset, which by default is as in `axis_offsets`.
    """
    sampling = data.sampling
    n_points = max(sampling.n_points, min(2 * sampling.n_points, 4096)) if detail else None
    ppm = sampling.ppm_axis(n_points)
    window = np.exp(-np.pi * display.broadening_hz * sampling.times_s())
    window[0] = 0.5  # or the spectrum stands on a pedestal
    delay_s = display.delay_ms / 1e3
    if display.auto_phase:
        delay_s += (data.delay_s or 0.0) if result is None else result.delay_s
    ramp = np.exp(-2j * np.pi * sampling.to_hz(ppm) * delay_s)

    offsets_ppm = axis_offsets(result, voxels, display) if offsets_ppm is None else offsets_ppm
    if offsets_ppm.any():
        turns = np.outer(offsets_ppm * sampling.frequency_mhz, sampling.times_s(delay_s))
        window = window * np.exp(-2j * np.pi * turns)

    def transformed(fids: NDArray) -> NDArray:
        return to_spectrum(fids * window, n_points) * ramp

    def drawn(spectra: NDArray) -> Floats:
        return PARTS[display.part](spectra * np.exp(-1j * phase)[:, None])

    with np.errstate(all="ignore"):
        fids = data.store.read(voxels).reshape(len(voxels), sampling.n_points, -1)[..., 0]
        spectra = transformed(fids)
        phase = np.full(len(voxels), -np.radians(display.phase_deg))
        if display.auto_phase:
            peaks = spectra[:, (ppm >= peaks_ppm[0]) & (ppm <= peaks_ppm[1])]
            found = np.angle((peaks * np.abs(peaks) ** 3).sum(axis=1))
            if result is not None:
                fitted = _fitted_phase(result, voxels)
                found = np.where(np.isfinite(fitted), fitted, found)
            phase += found
        if result is None:
            return Traces(ppm, drawn(spectra))
        lines, background = result.curves.fit(voxels), result.curves.baseline(voxels)
        skipped = np.s_[:, : result.skipped_points]
        background[skipped] = (fids - lines)[skipped]
        baseline = transformed(background)
        fit = transformed(lines) + baseline
        parts = {}
        if detail:
            each = drawn(transformed(result.curves.components(int(voxels[0]))))
            parts = dict(zip(result.metabolites, each[:, None], strict=False))
        return Traces(ppm, *map(drawn, (spectra, fit, baseline, spectra - fit)), parts)  # type: ignore[call-arg, arg-type]


def range_map(
    data: Spectra,
    display: DisplaySettings,
    peaks_ppm: Range,
    range_ppm: Range,
    result: FitResult | None = None,
    work: Work | None = None,
) -> Map:
    """The area under each voxel's spectrum, as it is drawn, between two shifts."""
    low, high = sorted(range_ppm)
    ppm = data.sampling.ppm_axis()
    step = ppm[1] - ppm[0]
    share = np.clip(np.minimum(ppm + step / 2, high) - np.maximum(ppm - step / 2, low), 0, None)
    areas = np.empty(data.geometry.n_voxels)
    for voxels, block in (work or Work()).map(
        "Mapping the range",
        lambda voxels: (
            traces(
                data, voxels, display, peaks_ppm, offsets_ppm=axis_offsets(result, voxels, display)
            ).data
            @ share
        ),
        in_blocks(np.arange(len(areas)), 256),
    ):
        areas[voxels] = block
    name = f"{display.part.capitalize()}, {low:.2f} to {high:.2f} ppm"
    return Map(name, areas.reshape(data.geometry.shape))


def _fitted_phase(result: FitResult, voxels: NDArray[np.intp]) -> Floats:
    """The phase of each voxel's largest signal, in radians."""
    index = np.unravel_index(voxels, result.data.geometry.shape)
    largest = np.nan_to_num(result.values.amplitude[index]).argmax(axis=1)
    return np.radians(result.values.phase_deg[(*index, largest)])
