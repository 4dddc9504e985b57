"""The last step of every reader: from the values in a file's header to `Spectra`.

A reader collects what its file says in a `Header`, under the keys of the NIfTI-MRS standard.
`Header.spectra` then checks these values, corrects wrong units, and applies the user's *hints*
(`ReadingHints`), which supply or override the bandwidth, frequency, nucleus and centre.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from napari_mrsi.io.scans.history import HISTORY_KEY, with_history
from napari_mrsi.io.scans.questions import MissingFields, k_space_error
from napari_mrsi.io.text import shorten
from napari_mrsi.model.acquisition import Acquisition, Origin, fact_from_header
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.header import (
    MAX_HEADER_TIMES_S,
    as_number,
    is_pulse_acquire,
    with_header_facts,
)
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.settings.reading import ReadingHints, nucleus_name

# The limits for the points in one FID, for the voxels, and for the samples in the whole scan.
MIN_POINTS = 2
MAX_POINTS = 2**20
MAX_VOXELS = 2**22
MAX_SAMPLES = 2**33

# A dwell time or a spectrometer frequency outside these limits cannot be right.
MIN_DWELL_S = 1e-8
MAX_DWELL_S = 0.05
_MIN_FREQUENCY_MHZ = 0.01
_MAX_FREQUENCY_MHZ = 2000

_MAX_FID_ECHO_TIME_S = 0.1
"""The "echo time" of a FID sequence is its delay. A larger value must be in another unit."""


def check_shape(shape: tuple[int, ...], path: Path) -> None:
    """Raise an error if a scan of shape (x, y, z, time, ...) is too large or too small."""
    for count, limit, description in (
        (shape[3], MAX_POINTS, "points per FID"),
        (math.prod(shape[:3]), MAX_VOXELS, "voxels"),
        (math.prod(shape), MAX_SAMPLES, "samples in all"),
    ):
        if count > limit:
            raise MrsiError(
                f"The header promises {count:,} {description}, and the limit is {limit:,}",
                "Check that the file is not damaged, or split it",
                path,
            )
    if shape[3] < MIN_POINTS or min(shape) < 1:
        raise MrsiError("The file has too few points to be a FID", "Export it again", path)


def store_from_rows(fids: NDArray, grid_shape: Voxel, tag: str) -> tuple[FidStore, tuple[str, ...]]:
    """Return a store for FIDs of shape (row, time), and the tags of its extra dimensions.

    The rows go through the grid with x changing fastest. If there are more rows than voxels, the
    repeats of the grid become one extra dimension, which gets the ``tag``.
    """
    # (repeat, z, y, x, time) -> (x, y, z, time, repeat) -> (voxel, time, repeat)
    array = fids.reshape(-1, *grid_shape[::-1], fids.shape[1]).transpose(3, 2, 1, 4, 0)
    array = array.reshape(-1, *array.shape[3:])
    if array.shape[2] > 1:
        return FidStore(array), (tag,)
    return FidStore(array[..., 0]), ()


class Header:
    """What a reader has learnt about a scan. The reader fills it in, and then calls `spectra`.

    Attributes
    ----------
    path, file_format
        The scan's file, and the name of its format.
    values
        The values of the header, under NIfTI-MRS's keys.
    dwell_s
        The dwell time, or None if the file has none. NIfTI-MRS has no key for it.
    warnings, notes
        Texts for the user: what may be wrong, and what the reader has assumed or done.
    """

    def __init__(self, path: Path, file_format: str, values: Mapping[str, Any] = {}) -> None:
        self.path = path
        self.file_format = file_format
        self.values = dict(values)
        self.dwell_s: float | None = None
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def spectra(
        self, store: FidStore, geometry: Geometry, hints: ReadingHints, **fields: Any
    ) -> Spectra:
        """Return the scan with this header and these FIDs. ``fields`` are passed to `Spectra`."""
        self._refuse_k_space(geometry)
        self._convert_times_to_seconds()
        stored_history = self.values.pop(HISTORY_KEY, None)
        acquisition = with_header_facts(self._sampling_facts(hints), self.values)

        messages = [Message.warning("header", text) for text in self.warnings]
        messages += [Message.note("header", text) for text in self.notes]
        if not geometry.has_position:
            make_message = Message.warning if geometry.n_voxels > 1 else Message.note
            text = "The file gives no position, so it cannot be placed on an anatomy."
            messages.append(make_message("no-position", text))

        spectra = Spectra(
            store,
            geometry,
            acquisition,
            header=self.values,
            source=str(self.path),
            messages=tuple(messages),
            file_format=self.file_format,
            **fields,
        )
        return with_hints(with_history(spectra, stored_history), hints)

    def _refuse_k_space(self, geometry: Geometry) -> None:
        """Raise an error if the header marks an axis with several voxels as k-space."""
        flags = self.values.get("kSpace")
        if not isinstance(flags, list):
            flags = [flags] * 3
        k_space_axes = [
            axis
            for axis, is_k_space, size in zip("xyz", flags, geometry.shape, strict=False)
            if is_k_space and size > 1
        ]
        if k_space_axes:
            evidence = f"the key kSpace for {', '.join(k_space_axes)}"
            raise k_space_error(evidence, "in its own format", self.path)

    def _sampling_facts(self, hints: ReadingHints) -> Acquisition:
        """Return the nucleus, frequency, dwell time and centre that the header states.

        `MissingFields` is raised if one of the first three is in neither the header nor the hints.
        """
        nucleus = self._nucleus()
        frequency_mhz = self._frequency_mhz()
        dwell_s = self.dwell_s if MIN_DWELL_S <= (self.dwell_s or 0) <= MAX_DWELL_S else None

        # Each required value, under the name of the hint that can replace it.
        required = {"bandwidth_hz": dwell_s, "frequency_mhz": frequency_mhz, "nucleus": nucleus}
        missing_hints = [
            name for name, value in required.items() if value is None and not getattr(hints, name)
        ]
        if missing_hints:
            raise MissingFields.of(missing_hints, self.path)
        return Acquisition(
            fact_from_header(nucleus, "ResonantNucleus"),
            fact_from_header(frequency_mhz, "SpectrometerFrequency"),
            fact_from_header(dwell_s, "dwell time"),
            fact_from_header(self._centre_ppm(hints.nucleus or nucleus), "SpecFreqChemShift"),
        )

    def _frequency_mhz(self) -> float | None:
        """Return the spectrometer frequency, or None. A value in Hz is converted to MHz."""
        header_value = self.values.get("SpectrometerFrequency")
        frequency = as_number(header_value) or 0.0
        if 1e6 <= frequency <= 1e6 * _MAX_FREQUENCY_MHZ:
            self.warnings.append(f"SpectrometerFrequency is {frequency:.0f}, and is read as Hz.")
            return frequency / 1e6
        if not _MIN_FREQUENCY_MHZ <= frequency <= _MAX_FREQUENCY_MHZ:
            return None
        if not isinstance(header_value, list):
            self.warnings.append("SpectrometerFrequency should be a list; its one value is used.")
        return frequency

    def _nucleus(self) -> str | None:
        """Return the header's first nucleus in the standard spelling, such as "31P", or None."""
        name = self.values.get("ResonantNucleus")
        if isinstance(name, list) and name:
            name = name[0]
        return nucleus_name(name) if isinstance(name, str) else None

    def _centre_ppm(self, nucleus: str | None) -> float | None:
        """Return the chemical shift at the centre of the spectrum, or None if it is not stated."""
        shift_ppm = as_number(self.values.get("SpecFreqChemShift"))
        offset_ppm = as_number(self.values.get("RxOffset"))
        if shift_ppm is None:
            if not offset_ppm:
                return None
            shift_ppm = profile_of(nucleus or "").centre_ppm
        return shift_ppm + (offset_ppm or 0.0)

    def _convert_times_to_seconds(self) -> None:
        """Convert the header's times to seconds, and remove any time that is not usable.

        The standard requires seconds, but some converters write milliseconds or microseconds. The
        first of these three units that gives a plausible time is used.
        """
        max_times_s = dict(MAX_HEADER_TIMES_S)
        if is_pulse_acquire(self.values):
            max_times_s["EchoTime"] = _MAX_FID_ECHO_TIME_S
        for key, max_time_s in max_times_s.items():
            if self.values.get(key) is None:
                continue
            header_value = self.values.pop(key)
            number = as_number(header_value)
            for unit, units_per_second in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
                if number is not None and abs(number) / units_per_second <= max_time_s:
                    self.values[key] = number / units_per_second
                    if unit != "s":
                        self.warnings.append(f"{key} is {number:g}, and is read as {unit}.")
                    break
            if key not in self.values:
                self.warnings.append(f"{key} is '{shorten(str(header_value))}', and is ignored.")


def with_hints(spectra: Spectra, hints: ReadingHints) -> Spectra:
    """Return the scan with the user's hints applied, and warn where they contradict the file."""
    user_values = hints.model_dump(exclude_none=True)
    spectra = replace(
        spectra.with_corrections(hints.facts), hints=spectra.hints.replace(**user_values)
    )
    facts = spectra.acquisition

    messages = []
    for key in user_values.keys() - {"series"}:
        if key == "bandwidth_hz":
            dwell_s = facts.dwell_s.header_value
            file_value = 1 / dwell_s if dwell_s else dwell_s
        else:
            file_value = getattr(facts, key).header_value
        if file_value is None:
            continue
        # The values are compared as they are printed, so a rounding error gives no warning.
        user_text, file_text = _format_hint(user_values[key]), _format_hint(file_value)
        if user_text != file_text:
            text = f"{key} is {user_text} as given, and not the file's {file_text}."
            messages.append(Message.warning("header-overridden", text))

    if facts.centre_ppm.origin is Origin.ASSUMED:
        text = (
            f"The middle of the spectrum is taken as {facts.centre_ppm.value:g} ppm, "
            f"as is usual for {facts.nucleus.value}."
        )
        messages.append(Message.note("centre-assumed", text))
    return spectra.with_messages(*sorted(messages), replacing="centre-assumed")


def _format_hint(value: float | str) -> str:
    """Return a nucleus as it is, or a number with five significant digits."""
    return value if isinstance(value, str) else f"{value:.5g}"


def with_averages(spectra: Spectra, n_averages: float | None, duration_s: float = 0.0) -> Spectra:
    """Return the scan with the scanner's number of averages, and their duration, in its header.

    NIfTI-MRS has no standard keys for these. If the scan has extra dimensions, nothing is added:
    the number might then be the averages in each transient, or those in the whole scan.
    """
    if not n_averages or not 1 <= n_averages < 1e9 or spectra.extra_dims:
        return spectra
    entry = {"Value": round(n_averages), "Description": "The averages that the scanner states."}
    header = {**spectra.header, "NumberOfAverages": entry}
    if duration_s > 0:
        header["ScanDuration"] = {"Value": duration_s, "Description": "Of all averages, in s."}
    return replace(
        spectra, header=header, acquisition=with_header_facts(spectra.acquisition, header)
    )
