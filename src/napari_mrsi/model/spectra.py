"""A grid of FIDs and its axes.

Inside this package a resonance at a higher ppm has a higher frequency::

    fid(t) = A exp(iφ) exp(2πi (ppm - centre_ppm) frequency_mhz t)

That is the complex conjugate of NIfTI-MRS on disk; only ``io`` converts.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_mrsi.model.acquisition import Acquisition, Origin, agree, stated
from napari_mrsi.model.geometry import Geometry, Voxel
from napari_mrsi.model.header import with_header
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.nuclei import NucleusProfile, profile_of
from napari_mrsi.model.plausibility import RECHECKED, doubts
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.settings.reading import ReadingHints, nucleus_name


class Step(NamedTuple):
    """A step that spectra have been through here, with the values that it was given."""

    name: str
    values: tuple[Any, ...] = ()


class Window(NamedTuple):
    """An apodisation, which is 1 at ``start_s`` before the first sample."""

    lorentzian_hz: float
    gaussian_hz: float
    start_s: float


@dataclass(frozen=True)
class Sampling:
    """How a FID was sampled, and the arithmetic of its axes."""

    n_points: int
    dwell_s: float
    frequency_mhz: float
    nucleus: str
    centre_ppm: float

    @property
    def bandwidth_hz(self) -> float:
        return 1 / self.dwell_s

    @property
    def profile(self) -> NucleusProfile:
        return profile_of(self.nucleus)

    @property
    def field_t(self) -> float:
        """NaN for a nucleus that we don't know."""
        return self.frequency_mhz / self.profile.mhz_per_tesla

    def times_s(self, delay_s: float = 0.0) -> NDArray[np.float64]:
        return delay_s + self.dwell_s * np.arange(self.n_points, dtype=np.float64)

    def to_hz(self, shift_ppm: Any) -> Any:
        return (shift_ppm - self.centre_ppm) * self.frequency_mhz

    def to_ppm(self, frequency_hz: Any) -> Any:
        return self.centre_ppm + frequency_hz / self.frequency_mhz

    def ppm_axis(self, n_points: int | None = None) -> NDArray[np.float64]:
        """The rising axis of `to_spectrum` with as many points."""
        return self.to_ppm(np.fft.fftshift(np.fft.fftfreq(n_points or self.n_points, self.dwell_s)))


def to_spectrum(fids: ArrayLike, n_points: int | None = None) -> NDArray[np.complex128]:
    """The spectrum along the last axis, zero-filled to ``n_points``, in order of rising ppm."""
    return np.fft.fftshift(np.fft.fft(np.asarray(fids), n_points), axes=-1)


@dataclass(frozen=True, eq=False, repr=False)
class Spectra(WithMessages):
    """A scan: one FID per voxel, or several along extra dimensions. See `load` and `from_array`.

    Attributes
    ----------
    geometry
        Its ``shape`` (x, y, z), and the ``affine`` from an index to scanner RAS in mm.
    sampling
        ``n_points``, ``dwell_s``, ``frequency_mhz``, ``nucleus``, ``centre_ppm`` and
        ``ppm_axis()``, which rises.
    header
        The NIfTI-MRS header extension, unknown keys included.
    warnings
        What is doubtful about the file, as texts.
    """

    # The other fields are private. ``acquisition`` overrides the header. ``extra_dims`` are
    # NIfTI-MRS's tags. ``sidecars`` were read with the ``source``. ``steps`` are what we did to the
    # samples, and ``windows`` the apodisations that they hold. ``selected`` has what was picked
    # from each extra dimension, and ``second_space`` the code and the affine of another space.
    store: FidStore
    geometry: Geometry
    acquisition: Acquisition
    extra_dims: tuple[str, ...] = ()
    header: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None
    sha256: str | None = None
    sidecars: tuple[Path, ...] = ()
    messages: tuple[Message, ...] = ()
    steps: tuple[Step, ...] = ()
    windows: tuple[Window, ...] = ()
    file_format: str = ""
    hints: ReadingHints = field(default_factory=ReadingHints)
    selected: Mapping[str, int | str] = field(default_factory=dict)
    second_space: tuple[int, NDArray[np.float64]] | None = None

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
            Complex: one FID, a list of them (n, time), or a grid (x, y, z, time).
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
            array = array.reshape(*array.shape[:-1], *[1] * (4 - array.ndim), -1)
        if not (0 < dwell_s < np.inf and 0 < frequency_mhz < np.inf):
            cause = f"The dwell time is {dwell_s} s, and the frequency {frequency_mhz} MHz"
            raise MrsiError(cause, "Give two positive numbers")
        if array.ndim - 4 != len(fields.get("extra_dims", ())):
            cause = f"The array has {array.ndim - 4} axes after x, y, z and time"
            raise MrsiError(cause, 'Name each of them, as in extra_dims=("DIM_DYN",)')
        x, y, z = array.shape[:3]
        geometry = (
            Geometry.unpositioned((x, y, z))
            if affine is None
            else Geometry((x, y, z), np.array(affine, float))
        )
        nucleus = nucleus_name(nucleus) or nucleus
        acquisition = Acquisition(
            stated(nucleus, "nucleus"),
            stated(float(frequency_mhz), "frequency"),
            stated(float(dwell_s), "dwell time"),
            stated(centre_ppm, "centre"),
        )
        acquisition = with_header(acquisition, fields.get("header", {}))
        delay_key = fields.pop("delay_origin", "") or "delay"
        if (delay_s := fields.pop("delay_s", None)) is not None:
            acquisition = replace(acquisition, start_time_s=stated(delay_s, delay_key))
        messages = [Message.warning("array", text) for text in fields.pop("warnings", ())]
        messages += [Message.note("array", text) for text in fields.pop("assumptions", ())]
        store = FidStore(array.reshape(-1, *array.shape[3:]))
        return cls(store, geometry, acquisition, **fields).with_messages(*messages)

    def __repr__(self) -> str:
        own, grid = self.sampling, " × ".join(map(str, self.geometry.shape))
        extra = "".join(f", {n} {t}" for n, t in zip(self.shape[4:], self.extra_dims, strict=False))
        size = f"{grid} voxels of {own.n_points} points{extra}"
        return f"<Spectra: {own.nucleus} at {own.frequency_mhz:.4g} MHz, {size}>"

    @cached_property
    def sampling(self) -> Sampling:
        own = self.acquisition
        return Sampling(
            self.store.shape[1], own.dwell_s.value, own.frequency_mhz.value, own.nucleus.value,
            own.centre_ppm.value,
        )  # fmt: skip

    @property
    def delay_s(self) -> float | None:
        """Time from the excitation (or the echo's top) to the first sample, if it is known."""
        return self.acquisition.delay_s.value

    @property
    def shape(self) -> tuple[int, ...]:
        """(x, y, z, time), and then any further dimensions."""
        return (*self.geometry.shape, *self.store.shape[1:])

    @property
    def fids(self) -> NDArray:
        """A copy of the whole array. For a large grid, prefer `fid`."""
        return self.store.read(np.arange(self.geometry.n_voxels)).reshape(self.shape)

    def fid(self, voxel: Voxel) -> NDArray:
        """The complex samples of the voxel with this index (x, y, z); time is the first axis."""
        return self.store.read(np.array([self.geometry.flat(voxel)]))[0]

    def with_fids(self, fids: NDArray | FidStore, **changes: Any) -> "Spectra":
        """The same scan with other samples: a store, or an array (x, y, z, time, *extra)."""
        store = fids if isinstance(fids, FidStore) else FidStore(fids.reshape(-1, *fids.shape[3:]))
        return replace(self, store=store, **changes)

    def corrected(self, given: Mapping[str, Any], origin: Origin = Origin.USER) -> "Spectra":
        """With these facts in place of the header's, and the doubts that then remain."""
        facts = self.acquisition.corrected(given, origin)
        kept = tuple(each for each in self.messages if each.code not in RECHECKED)
        return replace(self, acquisition=facts, messages=kept).with_messages(*doubts(facts))

    def had(self, name: str) -> list[Step]:
        return [step for step in self.steps if step.name == name]

    def has_had(self, step: Step) -> bool:
        return any(all(map(agree, step.values, own.values)) for own in self.had(step.name))

    def alone(self, voxel: ArrayLike, fid: NDArray) -> "Spectra":
        """One FID as a scan of its own, centred at this index of the grid."""
        geometry = replace(self.geometry.moved(voxel), shape=(1, 1, 1))
        return self.with_fids(FidStore(fid[None]), geometry=geometry)
