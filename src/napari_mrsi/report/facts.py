"""The rows of the viewer's table of a scan's acquisition parameters and header keys."""

from collections.abc import Iterator
from typing import Any

from napari_mrsi.model.acquisition import Fact
from napari_mrsi.model.header import unwrap_header_value
from napari_mrsi.model.spectra import Spectra

Row = tuple[str, str, str]
"""A title, a value, and the origin of the value."""
_ALWAYS_LISTED = ("Delay", "Echo time", "Repetition time")
"""These parameters get a row even if they are not known."""
_MAX_HEADER_CHARACTERS = 200


def fact_rows(data: Spectra, delay_s: Fact | None = None) -> Iterator[Row]:
    """Yield a row for each known parameter. ``delay_s`` is the delay that a fit used, if any."""
    facts = data.acquisition
    # The factor converts a number to the displayed unit. It is None for a value that is no number.
    for title, fact, factor, unit in (
        ("Nucleus", facts.nucleus, None, ""),
        ("Frequency", facts.frequency_mhz, 1, " MHz"),
        ("Dwell time", facts.dwell_s, 1e6, f" µs ({data.sampling.bandwidth_hz:.6g} Hz)"),
        ("Centre", facts.centre_ppm, 1, " ppm"),
        ("Sequence", facts.sequence, None, ""),
        ("Delay", delay_s or facts.delay_s, 1e3, " ms"),
        ("Echo time", facts.echo_time_s, 1e3, " ms"),
        ("Repetition time", facts.repetition_time_s, 1e3, " ms"),
        ("Mixing time", facts.mixing_time_s, 1e3, " ms"),
        ("Flip angle", facts.flip_angle_deg, 1, "°"),
        ("Averages", facts.averages, 1, ""),
        ("Point spread", facts.point_spread, None, ""),
    ):
        value: Any = fact.value
        if value is not None:
            text = str(value) if factor is None else f"{value * factor:.6g}"
            yield title, text + unit, fact.origin_text
        elif title in _ALWAYS_LISTED:
            yield title, "not known", "not in the header"

    grid = data.geometry
    grid_text = " × ".join(map(str, grid.shape))
    if grid.has_position:
        voxel_size = " × ".join(f"{size_mm:.4g}" for size_mm in grid.voxel_size_mm)
        grid_text += f" of {voxel_size} mm"
    yield "Grid", grid_text, data.file_format
    yield "Points", str(data.sampling.n_points), data.file_format


def header_rows(data: Spectra) -> Iterator[Row]:
    """Yield a row for each key of the header, with its value as it is stored."""
    for key, value in data.header.items():
        yield key, str(unwrap_header_value(value))[:_MAX_HEADER_CHARACTERS], "header"
