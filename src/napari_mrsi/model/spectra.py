"""A scan (`Spectra`): a grid of FIDs, with its time and frequency axes (`Sampling`).

Throughout napari-mrsi, a resonance at a higher ppm has a higher frequency::

    fid(t) = A exp(iφ) exp(2πi (ppm - centre_ppm) frequency_mhz t)

This is the complex conjugate of what a NIfTI-MRS file stores. Only the package ``io`` converts
between the two conventions.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_mrsi.model.acquisition import Acquisition, Origin, fact_from_header, values_agree
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.header import with_header_facts
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.nuclei import NucleusProfile, profile_of
from napari_mrsi.model.plausibility import RECHECKED_CODES, acquisition_warnings
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.settings.reading import ReadingHints, nucleus_name


class Step(NamedTuple):
    """A preprocessing step that we have applied to a scan, with the values of its settings."""

    name: str
    values: tuple[Any, ...] = ()


class Apodisation(NamedTuple):
    """An apodisation of the FID, described by the line broadening that it causes."""

    lorentzian_hz: float
    gaussian_hz: float
    delay_s: float
    """The time of the first sample, counted from the moment at which the apodisation equals 1."""


@dataclass(frozen=True)
class Sampling:
    """How a FID was sampled, with the conversions between samples, seconds, Hz and ppm.

    ``frequency_mhz`` is the spectrometer frequency, and ``centre_ppm`` is the shift at 0 Hz.
    """

    n_points: int
    dwell_s: float
    frequency_mhz: float
    nucleus: str
    centre_ppm: float

    @property
    def bandwidth_hz(self) -> float:
        return 1 / self.dwell_s

    @property
    def nucleus_profile(self) -> NucleusProfile:
        """The constants and properties of the nucleus."""
        return profile_of(self.nucleus)

    @property
    def field_t(self) -> float:
        """The field strength in tesla; NaN for a nucleus that is not in `model.nuclei`."""
        return self.frequency_mhz / self.nucleus_profile.mhz_per_tesla

    def times_s(self, delay_s: float = 0.0) -> NDArray[np.float64]:
        """Return the time of each sample, given the time ``delay_s`` of the first."""
        return delay_s + self.dwell_s * np.arange(self.n_points, dtype=np.float64)

    def to_hz(self, shift_ppm: Any) -> Any:
        """Return the frequency, in Hz from the centre of the spectrum, of a chemical shift."""
        return (shift_ppm - self.centre_ppm) * self.frequency_mhz

    def to_ppm(self, frequency_hz: Any) -> Any:
        """Return the chemical shift of a frequency in Hz from the centre of the spectrum."""
        return self.centre_ppm + frequency_hz / self.frequency_mhz

    def ppm_axis(self, n_points: int | None = None) -> NDArray[np.float64]:
        """Return the shift of each point of `to_spectrum(fids, n_points)`, in rising order."""
        return self.to_ppm(np.fft.fftshift(np.fft.fftfreq(n_points or self.n_points, self.dwell_s)))


def to_spectrum(fids: ArrayLike, n_points: int | None = None) -> NDArray[np.complex128]:
    """Return the spectra of FIDs (..., time), zero-filled to ``n_points``, with the ppm rising."""
    return np.fft.fftshift(np.fft.fft(np.asarray(fids), n_points), axes=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Spectra(WithMessages):
    """A scan: one FID per voxel, or several along extra dimensions. See `load` and `from_array`.

    Attributes
    ----------
    geometry
        The grid's ``shape`` (x, y, z), and the ``affine`` from an index to scanner RAS in mm.
    sampling
        ``n_points``, ``dwell_s``, ``frequency_mhz``, ``nucleus``, ``centre_ppm`` and
        ``ppm_axis()``, which rises.
    header
        The NIfTI-MRS header extension, unknown keys included.
    warnings
        Texts that say what should be checked about the file.
    """

    # Only the attributes that are listed above are part of the public interface.
    store: FidStore
    """The samples, as (voxel, time, *extra dimensions)."""
    geometry: Geometry
    acquisition: Acquisition
    """The acquisition parameters. Where they differ from the header, these are the valid ones."""
    extra_dims: tuple[str, ...] = ()
    """The NIfTI-MRS tag of each dimension after time, such as "DIM_COIL"."""
    header: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None
    """The path that the scan was read from."""
    sha256: str | None = None
    sidecars: tuple[Path, ...] = ()
    """Further files that were read together with the scan's own file."""
    messages: tuple[Message, ...] = ()
    steps: tuple[Step, ...] = ()
    """Our preprocessing steps that have been applied to the samples, in order."""
    apodisations: tuple[Apodisation, ...] = ()
    """The apodisations that have been applied to the samples."""
    file_format: str = ""
    hints: ReadingHints = field(default_factory=ReadingHints)
    """What the user supplied in order to read the file, such as a missing bandwidth."""
    selected: Mapping[str, int | str] = field(default_factory=dict)
    """The index or the range that was selected from each extra dimension."""
    second_space: tuple[int, NDArray[np.float64]] | None = None
    """The NIfTI code and the affine of a second coordinate system, if the file has one."""

    @classmethod
    def from_array(
        cls,
        fids: ArrayLike,
        dwell_s: float,
        frequency_mhz: float,
        nucleus: str,
        *,
        centre_ppm: float | None = None,
        affine: ArrayLike | None = None,
        **fields: Any,
    ) -> "Spectra":
        """Make a scan from your own array.

        **Sign convention:** a higher ppm is a higher frequency, so a line is
        ``exp(+2πi · (ppm - centre_ppm) · frequency_mhz · t)``. NIfTI-MRS on disk has the opposite
        sign: conjugate samples that you read from such a file yourself.

        Parameters
        ----------
        fids
            Complex samples: one FID, a list of FIDs (n, time), or a grid (x, y, z, time).
        dwell_s
            The time between samples, in s.
        frequency_mhz
            The spectrometer frequency, in MHz.
        nucleus
            Such as ``"31P"`` or ``"1H"``.
        centre_ppm
            The shift at zero frequency; by default 4.65 for ¹H, 4.8 for ²H, and else 0.
        affine
            (4, 4), from a voxel's index to scanner RAS in mm. Without it the scan has no position.
        **fields
            ``delay_s``: the dead time before the first sample, in s; without it, `fit` estimates
            it. ``extra_dims=("DIM_DYN",)``: a fifth axis holds transients, or frames.

        Returns
        -------
        Spectra

        Raises
        ------
        MrsiError
            If the dwell time or the frequency is not positive, or a further axis has no name.

        Examples
        --------
        >>> fid = np.exp((2j * np.pi * 5.0 * 50 - 30) * np.arange(512) / 2000)
        >>> data = napari_mrsi.Spectra.from_array(fid, 1 / 2000, 50.0, "31P", delay_s=0.0)
        >>> spectrum = np.fft.fftshift(np.fft.fft(data.fid((0, 0, 0))))
        >>> print(data.sampling.ppm_axis()[np.abs(spectrum).argmax()])
        5.0
        """
        array = np.asarray(fids)
        array = array.astype(np.result_type(array, np.complex64))
        if array.ndim < 4:
            missing_axes = (1,) * (4 - array.ndim)
            array = array.reshape(*array.shape[:-1], *missing_axes, -1)
        if not (0 < dwell_s < np.inf and 0 < frequency_mhz < np.inf):
            cause = f"The dwell time is {dwell_s} s, and the frequency {frequency_mhz} MHz"
            raise MrsiError(cause, "Give two positive numbers")
        if array.ndim - 4 != len(fields.get("extra_dims", ())):
            cause = f"The array has {array.ndim - 4} axes after x, y, z and time"
            raise MrsiError(cause, 'Name each of them, as in extra_dims=("DIM_DYN",)')

        x, y, z = array.shape[:3]
        if affine is None:
            geometry = Geometry.without_position((x, y, z))
        else:
            geometry = Geometry((x, y, z), np.array(affine, float))

        acquisition = Acquisition(
            fact_from_header(nucleus_name(nucleus) or nucleus, "nucleus"),
            fact_from_header(float(frequency_mhz), "frequency"),
            fact_from_header(float(dwell_s), "dwell time"),
            fact_from_header(centre_ppm, "centre"),
        )
        acquisition = with_header_facts(acquisition, fields.get("header", {}))
        delay_key = fields.pop("delay_origin", "") or "delay"
        if (delay_s := fields.pop("delay_s", None)) is not None:
            acquisition = replace(acquisition, start_time_s=fact_from_header(delay_s, delay_key))

        messages = [Message.warning("array", text) for text in fields.pop("warnings", ())]
        messages += [Message.note("array", text) for text in fields.pop("assumptions", ())]
        store = FidStore(array.reshape(-1, *array.shape[3:]))
        return cls(store, geometry, acquisition, **fields).with_messages(*messages)

    def __repr__(self) -> str:
        sampling = self.sampling
        grid = " × ".join(map(str, self.geometry.shape))
        size = f"{grid} voxels of {sampling.n_points} points"
        for length, tag in zip(self.shape[4:], self.extra_dims, strict=False):
            size += f", {length} {tag}"
        return f"<Spectra: {sampling.nucleus} at {sampling.frequency_mhz:.4g} MHz, {size}>"

    @cached_property
    def sampling(self) -> Sampling:
        return Sampling(
            n_points=self.store.shape[1],
            dwell_s=self.acquisition.dwell_s.value,
            frequency_mhz=self.acquisition.frequency_mhz.value,
            nucleus=self.acquisition.nucleus.value,
            centre_ppm=self.acquisition.centre_ppm.value,
        )

    @property
    def delay_s(self) -> float | None:
        """Time from the excitation (or the echo's top) to the first sample, if it is known."""
        return self.acquisition.delay_s.value

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the samples: (x, y, z, time), followed by any extra dimensions."""
        return (*self.geometry.shape, *self.store.shape[1:])

    @property
    def fids(self) -> NDArray:
        """A copy of all the samples. For a large grid, prefer `fid`."""
        return self.store.read(np.arange(self.geometry.n_voxels)).reshape(self.shape)

    def fid(self, voxel: Voxel) -> NDArray:
        """Return the complex samples of the voxel at (x, y, z). Time is the first axis."""
        return self.store.read(np.array([self.geometry.flat_index(voxel)]))[0]

    def with_fids(self, fids: NDArray | FidStore, **changes: Any) -> "Spectra":
        """Return a copy with other samples, from a store or an array (x, y, z, time, *extra)."""
        store = fids if isinstance(fids, FidStore) else FidStore(fids.reshape(-1, *fids.shape[3:]))
        return replace(self, store=store, **changes)

    def with_corrections(
        self, corrections: Mapping[str, Any], origin: Origin = Origin.USER
    ) -> "Spectra":
        """Return a copy with some acquisition parameters corrected, and their warnings updated.

        ``corrections`` maps the names of fields of `Acquisition` to their new values.
        """
        acquisition = self.acquisition.with_corrections(corrections, origin)
        other_messages = tuple(
            message for message in self.messages if message.code not in RECHECKED_CODES
        )
        scan = replace(self, acquisition=acquisition, messages=other_messages)
        return scan.with_messages(*acquisition_warnings(acquisition))

    def steps_named(self, name: str) -> list[Step]:
        """Return the preprocessing steps of this name that have been applied to the scan."""
        return [step for step in self.steps if step.name == name]

    def has_step(self, step: Step) -> bool:
        """Return whether this step has already been applied, with the same values."""
        return any(
            all(map(values_agree, step.values, applied.values))
            for applied in self.steps_named(step.name)
        )

    def as_single_voxel(self, voxel: ArrayLike, fid: NDArray) -> "Spectra":
        """Return a single-voxel scan that holds ``fid`` and lies at this index of the grid."""
        geometry = replace(self.geometry.with_first_voxel_at(voxel), shape=(1, 1, 1))
        return self.with_fids(FidStore(fid[None]), geometry=geometry)
