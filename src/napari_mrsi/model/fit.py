"""One static fit: of a grid, of a voxel, of some mean spectra or of a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import atp_resonances, atp_weights, weighting_variance
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.covariances import Covariances
from napari_mrsi.model.curves import Curves
from napari_mrsi.model.estimate import Estimate, linear, quotient
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.molecule_names import is_extra_peak
from napari_mrsi.model.names import find, parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status, is_usable
from napari_mrsi.model.values import QUALITY_MAPS, VoxelValues
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings


class FittedVoxel(NamedTuple):
    """FIDs. The data are fit + baseline + residual, and the fit is the sum of the components."""

    fit: NDArray
    baseline: NDArray
    residual: NDArray
    components: dict[str, NDArray]

    def __repr__(self) -> str:
        return f"<FittedVoxel: fit, baseline, residual and {len(self.components)} components>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(WithMessages):
    """Its arrays are read-only, and start with the axes (x, y, z). `FitResult` is its public front.

    Attributes
    ----------
    sums
        The terms of tNAA and the like.
    derived_maps
        What the analysis has worked out, such as pH. `model.fit_maps` gives every map.
    """

    data: Spectra
    metabolites: tuple[str, ...]
    values: VoxelValues
    curves: Curves
    settings: FitSettings
    scan_model: ScanModel
    prior: PriorKnowledge | None = None
    basis: BasisSet | None = None
    sums: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    derived_maps: Mapping[str, Map] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()

    def __post_init__(self) -> None:
        values = VoxelValues(*map(read_only, vars(self.values).values()))
        vars(self).update(values=values)

    def at(self, voxel: Voxel) -> Self:
        """One voxel's numbers as a grid of that voxel, so that its maps cost nothing."""
        here = tuple(slice(index, index + 1) for index in voxel)
        derived = {name: shown.part(here) for name, shown in self.derived_maps.items()}
        return replace(self, values=self.values.part(here), derived_maps=derived)

    @cached_property
    def map_cache(self) -> dict[str, Map]:
        """The maps that were asked for so far. A ratio over a large grid takes 0.1 s."""
        return {}

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """The voxels that count in regions and summaries."""
        return is_usable(self.values.status, self.values.reason)

    @property
    def delay_s(self) -> float:
        """The acquisition delay (dead time) that was used, in s."""
        return self.scan_model.delay_s.value

    @property
    def delay_origin(self) -> str:
        """Where that delay came from, in words."""
        return self.scan_model.delay_s.whence

    @property
    def skipped_points(self) -> int:
        """How many of the first samples were left out."""
        return self.scan_model.skip

    @cached_property
    def names(self) -> tuple[str, ...]:
        """All that has an amplitude, which is the metabolites, their usual sums, and ATP."""
        return reported_names(self.metabolites, self.sums)

    @property
    def status(self) -> NDArray[np.str_]:
        """Each voxel's status, which is ok, doubtful, empty, masked or failed."""
        return np.array([status.label for status in Status])[self.values.status]

    @property
    def counts(self) -> dict[str, int]:
        """How many voxels have each status."""
        return {s.label: int(np.count_nonzero(self.values.status == s)) for s in Status}

    @property
    def quality(self) -> dict[str, Floats]:
        """The maps snr, linewidth_hz, b0_shift_ppm, r_factor and noise_sd."""
        return {name: self.values.quality[..., i] for i, name in enumerate(QUALITY_MAPS)}

    def amplitude(self, name: str) -> Estimate:
        """The FID's amplitude at the excitation, in the input's units.

        Parameters
        ----------
        name
            One of `names`, or a sum such as ``"NAA+NAAG"``.

        Returns
        -------
        Estimate
            The maps ``value`` and ``sd``.

        Raises
        ------
        MrsiError
            If a name was not fitted.

        Examples
        --------
        >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
        >>> value, sd = result.amplitude("Cho+Cr")
        >>> value.shape
        (16, 16, 1)
        """
        total = linear(self.weights(name), self.values.amplitude, self.values.amplitude_covariance)
        return self.with_atp_weighting_error(total, name)

    def ratio(self, numerator: str, denominator: str | None = None) -> Estimate:
        """The ratio of two amplitudes, with its SD from their covariance.

        Parameters
        ----------
        numerator, denominator
            As for `amplitude`: ``ratio("PCr", "ATP")``; or in one text, ``ratio("PCr/ATP")``.

        Returns
        -------
        Estimate
            The maps ``value`` and ``sd``.

        Raises
        ------
        MrsiError
            If a name was not fitted.

        Examples
        --------
        >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
        >>> lesion = result.ratio("Cho", "NAA").value[4, 5, 0]
        >>> bool(lesion > 1)
        True
        """
        if denominator is None:
            numerator, denominator = parse_ratio(numerator, self.names)
        above, below = self.weights(numerator), self.weights(denominator)
        ratio = quotient(above, below, self.values.amplitude, self.values.amplitude_covariance)
        return self.with_atp_weighting_error(ratio, numerator, denominator)

    def fitted(self, voxel: Voxel) -> FittedVoxel:
        """One voxel's fit as FIDs.

        Parameters
        ----------
        voxel
            Its index (x, y, z).

        Returns
        -------
        tuple
            ``fit``, ``baseline`` and ``residual``, whose sum is the data; and ``components``, the
            parts of the fit by metabolite.

        Raises
        ------
        MrsiError
            If the voxel lies outside the grid.

        Examples
        --------
        >>> result = napari_mrsi.fit("sample_data/brain/csi.nii.gz")
        >>> fit, baseline, residual, components = result.fitted((8, 8, 0))
        >>> np.allclose(fit + baseline + residual, result.data.fid((8, 8, 0)))
        True
        """
        if self.values.status.ndim > 3:
            raise MrsiError("This result holds all frames", "Use frame(number).fitted(voxel)")
        flat = self.data.geometry.flat(voxel)
        fit, baseline = self.curves.fit(np.array([flat])), self.curves.baseline(np.array([flat]))
        components = dict(zip(self.metabolites, self.curves.components(flat), strict=True))
        return FittedVoxel(
            fit[0], baseline[0], self.data.fid(voxel) - (fit + baseline)[0], components
        )

    def weights(self, expression: str) -> Floats:
        """What each metabolite counts for in a sum; (M,), or (x, y, z, M) where ATP is in it."""
        total = np.zeros(len(self.metabolites))
        for name in parse_sum(expression, self.names):
            if name in self.metabolites or name in self.sums:
                total = total + np.isin(self.metabolites, self.sums.get(name, (name,)))
            else:
                total = total + self._atp_weights
        return total

    def with_atp_weighting_error(self, estimate: Estimate, *factors: str) -> Estimate:
        """Add what the noise in ATP's weights does to a product or quotient of these sums."""
        with_atp = [text for text in factors if "ATP" in parse_sum(text, self.names)]
        if not with_atp or "ATP" in self.metabolites:
            return estimate
        variance = weighting_variance(self._atp_weights, self.values)
        with np.errstate(all="ignore"):
            totals = (np.nansum(self.weights(t) * self.values.amplitude, -1) for t in with_atp)
            added = sum(variance * (estimate.value / total) ** 2 for total in totals)
            return Estimate(estimate.value, np.sqrt(estimate.sd**2 + np.nan_to_num(added)))

    @cached_property
    def _atp_weights(self) -> Floats:
        return atp_weights(self.metabolites, self.values, self.data.sampling)


def read_only(array: Any) -> Any:
    if isinstance(array, Covariances):
        return array
    view = array.view()
    view.flags.writeable = False
    return view


def reported_names(
    metabolites: tuple[str, ...], sums: Mapping[str, tuple[str, ...]]
) -> tuple[str, ...]:
    names = (*metabolites, *sums)
    return (*names, "ATP") if atp_resonances(metabolites) and not find("ATP", names) else names


def checked_ratios(typed: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """Ratios in the names' own spelling, each once."""
    for text in typed:
        if any(is_extra_peak(side) and side not in names for side in text.split("/")):
            raise MrsiError(
                f"{text} names a peak that is not in the prior or the basis",
                "Leave it out: a peak that the survey adds gets its maps by itself",
            )
    return tuple(dict.fromkeys(ratio_label(*parse_ratio(text, names)) for text in typed))
