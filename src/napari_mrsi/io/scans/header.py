"""From a header's keys to an `Acquisition`, for every format of spectra."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from napari_mrsi.io.scans.history import OUR_KEY, with_history
from napari_mrsi.io.scans.questions import MissingFields, in_k_space
from napari_mrsi.io.text import shortened
from napari_mrsi.model.acquisition import Acquisition, Origin, stated
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.header import LONGEST_S, as_number, is_pulse_acquire, with_header
from napari_mrsi.model.messages import Message
from napari_mrsi.model.nuclei import profile_of
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.settings.reading import ReadingHints, nucleus_name

MIN_POINTS = 2
MAX_POINTS = 2**20
MAX_VOXELS = 2**22
MAX_SAMPLES = 2**33
LONGEST_DWELL_S = 0.05


def check_shape(shape: tuple[int, ...], path: Path) -> None:
    """Refuse a scan (x, y, z, time, *extra) that is past a limit."""
    for count, limit, what in (
        (shape[3], MAX_POINTS, "points a FID"),
        (math.prod(shape[:3]), MAX_VOXELS, "voxels"),
        (math.prod(shape), MAX_SAMPLES, "samples in all"),
    ):
        if count > limit:
            raise MrsiError(
                f"The header promises {count:,} {what}, and the limit is {limit:,}",
                "Check that the file is not damaged, or split it",
                path,
            )
    if shape[3] < MIN_POINTS or min(shape) < 1:
        raise MrsiError("The file has too few points to be a FID", "Export it again", path)


def in_rows(fids: NDArray, grid: Voxel, tag: str) -> tuple[FidStore, tuple[str, ...]]:
    """A store for (row, time), in which x runs fastest, and the tag of any further dimension."""
    array = fids.reshape(-1, *grid[::-1], fids.shape[1]).transpose(3, 2, 1, 4, 0)
    array = array.reshape(-1, *array.shape[3:])
    return (FidStore(array), (tag,)) if array.shape[2] > 1 else (FidStore(array[..., 0]), ())


class Header:
    """What a reader has learnt of a file, in NIfTI-MRS's keys; `spectra` makes sense of it."""

    def __init__(self, path: Path, file_format: str, header: Mapping[str, Any] = {}) -> None:
        self.path, self.file_format = path, file_format
        self.header = dict(header)
        self.dwell_s: float | None = None
        self.warnings: list[str] = []
        self.assumptions: list[str] = []

    def spectra(
        self, store: FidStore, geometry: Geometry, hints: ReadingHints, **fields: Any
    ) -> Spectra:
        self._refuse_k_space(geometry)
        self._times_in_seconds()
        ours = self.header.pop(OUR_KEY, None)
        facts = with_header(self._axes(hints), self.header)
        said = [Message.warning("header", text) for text in self.warnings]
        said += [Message.note("header", text) for text in self.assumptions]
        if not geometry.positioned:
            tell = Message.warning if geometry.n_voxels > 1 else Message.note
            text = "The file gives no position, so it cannot be placed on an anatomy."
            said.append(tell("no-position", text))
        spectra = Spectra(
            store, geometry, facts, header=self.header, source=str(self.path), messages=tuple(said),
            file_format=self.file_format, **fields,
        )  # fmt: skip
        return with_hints(with_history(spectra, ours), hints)

    def _refuse_k_space(self, geometry: Geometry) -> None:
        flags = self.header.get("kSpace")
        flags = flags if isinstance(flags, list) else [flags] * 3
        if axes := [
            a for a, k, n in zip("xyz", flags, geometry.shape, strict=False) if k and n > 1
        ]:
            sign = f"the key kSpace for {', '.join(axes)}"
            raise in_k_space(sign, "in its own format", self.path)

    def _axes(self, hints: ReadingHints) -> Acquisition:
        """What the file lacks, the hints must give."""
        nucleus, frequency_mhz = self._nucleus(), self._frequency_mhz()
        dwell_s = self.dwell_s if 1e-8 <= (self.dwell_s or 0) <= LONGEST_DWELL_S else None
        own = {"bandwidth_hz": dwell_s, "frequency_mhz": frequency_mhz, "nucleus": nucleus}
        if missing := [key for key, x in own.items() if x is None and not getattr(hints, key)]:
            raise MissingFields.of(missing, self.path)
        return Acquisition(
            stated(nucleus, "ResonantNucleus"),
            stated(frequency_mhz, "SpectrometerFrequency"),
            stated(dwell_s, "dwell time"),
            stated(self._centre_ppm(hints.nucleus or nucleus), "SpecFreqChemShift"),
        )

    def _frequency_mhz(self) -> float | None:
        given = self.header.get("SpectrometerFrequency")
        frequency = as_number(given) or 0.0
        if 1e6 <= frequency <= 2e9:
            self.warnings.append(f"SpectrometerFrequency is {frequency:.0f}, and is read as Hz.")
            return frequency / 1e6
        if not 0.01 <= frequency <= 2000:
            return None
        if not isinstance(given, list):
            self.warnings.append("SpectrometerFrequency should be a list; its one value is used.")
        return frequency

    def _nucleus(self) -> str | None:
        given = self.header.get("ResonantNucleus")
        given = given[0] if isinstance(given, list) and given else given
        return nucleus_name(given) if isinstance(given, str) else None

    def _centre_ppm(self, nucleus: str | None) -> float | None:
        shift, offset = (as_number(self.header.get(k)) for k in ("SpecFreqChemShift", "RxOffset"))
        if shift is None and not offset:
            return None
        return (profile_of(nucleus or "").centre_ppm if shift is None else shift) + (offset or 0.0)

    def _times_in_seconds(self) -> None:
        """The standard says seconds, but converters also leave milliseconds and microseconds."""
        limits = LONGEST_S | ({"EchoTime": 0.1} if is_pulse_acquire(self.header) else {})
        for key, longest in limits.items():
            if self.header.get(key) is None:
                continue
            given, value = self.header.pop(key), None
            number = as_number(given)
            for unit, per_second in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
                if number is not None and abs(number) / per_second <= longest:
                    self.header[key] = value = number / per_second
                    if unit != "s":
                        self.warnings.append(f"{key} is {number:g}, and is read as {unit}.")
                    break
            if value is None:
                self.warnings.append(f"{key} is '{shortened(str(given))}', and is ignored.")


def with_hints(spectra: Spectra, hints: ReadingHints) -> Spectra:
    """The scan with what the user says of its axes, and a warning where the file says otherwise."""
    given = hints.model_dump(exclude_none=True)
    spectra = replace(spectra.corrected(hints.facts), hints=spectra.hints.replace(**given))
    facts, said = spectra.acquisition, []
    for key in given.keys() - {"series"}:
        own = getattr(facts, "dwell_s" if key == "bandwidth_hz" else key).stated
        own = 1 / own if own and key == "bandwidth_hz" else own
        if own is not None and _shown(own) != _shown(given[key]):
            text = f"{key} is {_shown(given[key])} as given, and not the file's {_shown(own)}."
            said.append(Message.warning("header-overridden", text))
    if facts.centre_ppm.origin is Origin.ASSUMED:
        text = (
            f"The middle of the spectrum is taken as {facts.centre_ppm.value:g} ppm, "
            f"as is usual for {facts.nucleus.value}."
        )
        said.append(Message.note("centre-assumed", text))
    return spectra.with_messages(*sorted(said), replacing="centre-assumed")


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.5g}"


def with_averages(spectra: Spectra, count: float | None, duration_s: float = 0.0) -> Spectra:
    """Note the averages that a scanner states, and their duration; NIfTI-MRS has no key for them.

    Where the file keeps its transients apart, the count may be of each or of all, and is left out.
    """
    if not count or not 1 <= count < 1e9 or spectra.extra_dims:
        return spectra
    about = {"Value": round(count), "Description": "The averages that the scanner states."}
    header = {**spectra.header, "NumberOfAverages": about}
    if duration_s > 0:
        header["ScanDuration"] = {"Value": duration_s, "Description": "Of all averages, in s."}
    return replace(spectra, header=header, acquisition=with_header(spectra.acquisition, header))
