"""What the public functions return: the front of a `Fit` or of a `TimeCourse`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

from napari_mrsi.model.arrays import Floats, part_of
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.fit import Fit, read_only
from napari_mrsi.model.fit_maps import maps_of
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import Kind, Map
from napari_mrsi.model.notebook import html_table
from napari_mrsi.model.regions import RegionResult, RegionValue
from napari_mrsi.model.status import Reason
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.model.values import Derived
from napari_mrsi.model.view import View
from napari_mrsi.runtime.errors import MrsiError


@dataclass(frozen=True, eq=False, repr=False)
class FitResult(Fit):
    """A fitted scan. Maps are read-only arrays (x, y, z), in the input file's own indices.

    Attributes
    ----------
    data
        The `Spectra` that were fitted, after any preprocessing.
    metabolites
        The fitted signals, in the order of the fourth axis of ``values``.
    values
        ``amplitude``, ``amplitude_covariance``, ``shift_ppm``, ``linewidth_hz`` (FWHM),
        ``phase_deg``; and each voxel's ``reason``.
    derived
        pH, corrected ratios and concentrations by name, each with an ``estimate``, a ``unit`` and
        a ``method``.
    settings, prior
        What was asked for, with the fitter's options and the ratios filled in.
    warnings, notes
        What is doubtful, and what was done or assumed, as texts.

    Examples
    --------
    >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
    >>> result.metabolites
    ('NAA', 'Cr', 'Cho', 'CrCH2', 'Lac')
    >>> cho, naa = result.amplitude("Cho"), result.amplitude("NAA")
    >>> np.allclose(result.ratio("Cho/NAA").value, cho.value / naa.value, equal_nan=True)
    True
    """

    # These fields are private. With a ``course``, the inherited fields are those of its mean, of
    # all of its frames, or of the frame ``frame_number``.
    inputs: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    measured: RegionResult | None = None
    view: View = field(default_factory=View)
    course: TimeCourse | None = None
    frame_number: int | None = None

    @classmethod
    def of(cls, fitted: Fit | TimeCourse, **more: Any) -> Self:
        if isinstance(fitted, TimeCourse):
            return cls.of(fitted.mean, course=fitted, **more)
        return cls(**{each.name: getattr(fitted, each.name) for each in fields(Fit)}, **more)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {label}" for label, count in self.counts.items() if count)
        if self.values.status.size == 1 and (reason := self.values.reason.item()):
            counts += f" ({Reason(reason).label})"
        if self.values.status.ndim > 3:
            counts += f", over all {self.values.status.shape[3]} frames"
        elif self.frame_number is not None:
            counts += f", in frame {self.frame_number} at {self.times_s[self.frame_number]:g} s"
        elif self.course:
            counts += f", in the mean of {len(self.times_s)} frames"
        return f"<FitResult by {self.settings.fitter}: {counts}>"

    def _repr_html_(self) -> str:
        rates = self.rate_maps if self.frame_number is None else ()
        maps = (*rates, *maps_of(self, Kind.RATIO, Kind.DERIVED, Kind.AMPLITUDE))
        return html_table(repr(self)[1:-1], maps, self.warnings)

    @cached_property
    def derived(self) -> dict[str, Derived]:
        return {
            name: Derived(Estimate(*map(read_only, shown.estimate)), shown.unit, shown.method)
            for name, shown in self.derived_maps.items()
        }

    @property
    def regions(self) -> tuple[RegionValue, ...]:
        """The rows of regions.csv, as named tuples; ``pandas.DataFrame`` takes them as they are."""
        return self.measured.rows if self.measured else ()

    @property
    def rates(self) -> dict[str, Estimate]:
        """Each kinetic map of a time course, such as ``tau_s``, as an `Estimate`; else empty."""
        return {rate.name: rate.estimate for rate in self.rate_maps}

    @property
    def rate_maps(self) -> tuple[Map, ...]:
        return tuple(self.course.rates.values()) if self.course else ()

    @property
    def times_s(self) -> Floats:
        """The time of each frame of a time course, in s from the file's first."""
        return self._course.timing.times_s

    @cached_property
    def frames(self) -> "FitResult":
        """A time course's frames, as a result whose maps are (x, y, z, frame).

        Its ``data`` can be given to `dynamic` again. A static result raises `MrsiError`.
        """
        return self._showing(self._course.frames, course=None, measured=None, frame_number=None)

    def frame(self, number: int) -> "FitResult":
        """One frame of a time course.

        Parameters
        ----------
        number
            From 0, among the frames that were fitted; its time is ``times_s[number]``.

        Returns
        -------
        FitResult
            With that frame's maps and spectra. Its `rates` and `regions` are the whole course's.

        Raises
        ------
        MrsiError
            If this is no time course, or it has no such frame.

        Examples
        --------
        >>> result = napari_mrsi.dynamic("sample_data/calf/csi.nii.gz", select={"dyn": "1:"})
        >>> result.frame(20).ratio("Pi/PCr").value.shape, float(result.times_s[20])
        ((8, 8, 1), 168.0)
        """
        count = len(self.times_s)
        if not -count <= number < count:
            raise MrsiError(f"There is no frame {number}", f"Choose from 0 to {count - 1}")
        return self._showing(self._course.frame(number % count), frame_number=number % count)

    def at(self, voxel: Voxel) -> Self:
        """Of the regions, only enough is kept to tell that maps against a reference exist."""
        here = tuple(slice(index, index + 1) for index in voxel)
        course = measured = None
        if self.course is not None:
            rates = {name: rate.part(here) for name, rate in self.course.rates.items()}
            course = replace(self.course, rates=rates)
        if self.measured is not None:
            reference = part_of(self.measured.reference, here)
            measured = replace(self.measured, rows=(), reference=reference)
        return replace(super().at(voxel), course=course, measured=measured)

    def _showing(self, fit: Fit, **changes: Any) -> "FitResult":
        numbers = {"values": fit.values, "curves": fit.curves, "derived_maps": fit.derived_maps}
        return replace(self, data=fit.data, **numbers, **changes)  # type: ignore[arg-type]

    @property
    def _course(self) -> TimeCourse:
        if self.course is None:
            raise MrsiError("This result is not a time course", "Fit the scan with dynamic")
        return self.course
