"""The outcome of one fit, and the amplitudes and ratios that follow from it.

A `Fit` may be of a whole grid, of one voxel, of the mean spectra of regions, or of the frames of a
time course. It holds the fitted parameters of each metabolite. Sums such as tNAA, ATP and ratios
are computed on request, with their SDs, from the amplitudes and their covariances.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.atp import atp_resonances, atp_weights, variance_from_noisy_weights
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.covariances import Covariances
from napari_mrsi.model.curves import FittedCurves
from napari_mrsi.model.estimate import Estimate, ratio_of_sums, weighted_sum
from napari_mrsi.model.geometry import Voxel
from napari_mrsi.model.map import Map
from napari_mrsi.model.messages import Message, WithMessages
from napari_mrsi.model.names import is_extra_peak, match_name, parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.prior import PriorKnowledge
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status, is_usable
from napari_mrsi.model.values import QUALITY_MAPS, VoxelValues
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.fit import FitSettings


class FittedVoxel(NamedTuple):
    """The fit of one voxel, as FIDs.

    The data equal fit + baseline + residual. ``components`` has the FID of each metabolite, and
    these add up to the fit.
    """

    fit: NDArray
    baseline: NDArray
    residual: NDArray
    components: dict[str, NDArray]

    def __repr__(self) -> str:
        return f"<FittedVoxel: fit, baseline, residual and {len(self.components)} components>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(WithMessages):
    """The fitted parameters of a grid of spectra. Users see it as its subclass `FitResult`.

    The arrays are read-only, and their first axes are (x, y, z).

    Attributes
    ----------
    data
        The spectra that were fitted, after preprocessing.
    metabolites, values
        The names of the fitted signals, and their parameters in each voxel.
    curves
        What is needed to rebuild the fitted FIDs.
    scan_model
        What was determined once for the whole scan, such as the acquisition delay.
    prior, basis
        The prior knowledge or the basis set that was fitted.
    sums
        The metabolites that make up each named sum, such as NAA and NAAG for tNAA.
    derived_maps
        The maps that the analysis has computed from the fit, such as pH. `model.fit_maps` gives
        these and all other maps.
    """

    data: Spectra
    metabolites: tuple[str, ...]
    values: VoxelValues
    curves: FittedCurves
    settings: FitSettings
    scan_model: ScanModel
    prior: PriorKnowledge | None = None
    basis: BasisSet | None = None
    sums: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    derived_maps: Mapping[str, Map] = field(default_factory=dict)
    messages: tuple[Message, ...] = ()

    def __post_init__(self) -> None:
        values = VoxelValues(*map(read_only, vars(self.values).values()))
        object.__setattr__(self, "values", values)  # the dataclass is frozen

    def for_voxel(self, voxel: Voxel) -> Self:
        """Return the fit with its values cut to one voxel, so that its maps are quick to compute.

        The spectra and the fitted curves remain those of the whole grid.
        """
        block = tuple(slice(index, index + 1) for index in voxel)
        derived_maps = {name: map_.subset(block) for name, map_ in self.derived_maps.items()}
        return replace(self, values=self.values.subset(block), derived_maps=derived_maps)

    @cached_property
    def map_cache(self) -> dict[str, Map]:
        """The maps that `model.fit_maps` has computed. A ratio over a large grid takes 0.1 s."""
        return {}

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """(x, y, z) Whether each voxel counts in regions and summaries; see `is_usable`."""
        return is_usable(self.values.status, self.values.reason)

    @property
    def delay_s(self) -> float:
        """The acquisition delay (dead time) that was used, in s."""
        return self.scan_model.delay_s.value

    @property
    def delay_origin(self) -> str:
        """Where the acquisition delay came from, in words."""
        return self.scan_model.delay_s.origin_text

    @property
    def skipped_points(self) -> int:
        """How many samples at the start of each FID were left out of the fit."""
        return self.scan_model.first_sample

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that have an amplitude: the metabolites, their usual sums, and ATP."""
        return reported_names(self.metabolites, self.sums)

    @property
    def status(self) -> NDArray[np.str_]:
        """Each voxel's status, which is ok, doubtful, empty, masked or failed."""
        return np.array([status.label for status in Status])[self.values.status]

    @property
    def counts(self) -> dict[str, int]:
        """How many voxels have each status."""
        return {
            status.label: int(np.count_nonzero(self.values.status == status)) for status in Status
        }

    @property
    def quality(self) -> dict[str, Floats]:
        """The maps snr, linewidth_hz, b0_shift_ppm, r_factor and noise_sd."""
        return {name: self.values.quality[..., i] for i, name in enumerate(QUALITY_MAPS)}

    def amplitude(self, name: str) -> Estimate:
        """Return the FID's amplitude at the excitation, in the input's units.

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
        total = weighted_sum(
            self.metabolite_weights(name), self.values.amplitude, self.values.amplitude_covariance
        )
        return self.with_atp_weighting_error(total, name)

    def ratio(self, numerator: str, denominator: str | None = None) -> Estimate:
        """Return the ratio of two amplitudes, with its SD from their covariance.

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
        ratio = ratio_of_sums(
            self.metabolite_weights(numerator),
            self.metabolite_weights(denominator),
            self.values.amplitude,
            self.values.amplitude_covariance,
        )
        return self.with_atp_weighting_error(ratio, numerator, denominator)

    def fitted(self, voxel: Voxel) -> FittedVoxel:
        """Return one voxel's fit as FIDs.

        Parameters
        ----------
        voxel
            The voxel's index (x, y, z).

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

        flat_index = self.data.geometry.flat_index(voxel)
        fit = self.curves.fit(np.array([flat_index]))[0]
        baseline = self.curves.baseline(np.array([flat_index]))[0]
        residual = self.data.fid(voxel) - (fit + baseline)
        components = dict(zip(self.metabolites, self.curves.components(flat_index), strict=True))
        return FittedVoxel(fit, baseline, residual, components)

    def metabolite_weights(self, expression: str) -> Floats:
        """Return the weight of each metabolite in a sum such as ``"Cho+Cr"``.

        The shape is (metabolite,). If the sum includes ATP, whose weights differ from voxel to
        voxel, the shape is (x, y, z, metabolite).
        """
        weights = np.zeros(len(self.metabolites))
        for name in parse_sum(expression, self.names):
            if name in self.metabolites or name in self.sums:
                terms = self.sums.get(name, (name,))
                weights = weights + np.isin(self.metabolites, terms)
            else:  # the only other name is ATP
                weights = weights + self._atp_weights
        return weights

    def with_atp_weighting_error(self, estimate: Estimate, *factors: str) -> Estimate:
        """Return the estimate with its SD increased for the noise in ATP's weights (`model.atp`).

        The estimate is a product or a quotient of the ``factors``, which are names or sums. Each
        factor that includes ATP adds its relative error to the estimate's.
        """
        atp_factors = [factor for factor in factors if "ATP" in parse_sum(factor, self.names)]
        if not atp_factors or "ATP" in self.metabolites:
            return estimate

        atp_variance = variance_from_noisy_weights(self._atp_weights, self.values)
        with np.errstate(all="ignore"):
            amplitudes = (
                np.nansum(self.metabolite_weights(factor) * self.values.amplitude, axis=-1)
                for factor in atp_factors
            )
            added_variance = sum(
                atp_variance * (estimate.value / amplitude) ** 2 for amplitude in amplitudes
            )
            return Estimate(estimate.value, np.sqrt(estimate.sd**2 + np.nan_to_num(added_variance)))

    @cached_property
    def _atp_weights(self) -> Floats:
        return atp_weights(self.metabolites, self.values, self.data.sampling)


def read_only(array: Any) -> Any:
    """Return a read-only view of an array. `Covariances` are returned unchanged."""
    if isinstance(array, Covariances):
        return array
    view = array.view()
    view.flags.writeable = False
    return view


def reported_names(
    metabolites: tuple[str, ...], sums: Mapping[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """Return the metabolites' and sums' names, and "ATP" if its three resonances are fitted."""
    names = (*metabolites, *sums)
    if atp_resonances(metabolites) and not match_name("ATP", names):
        return (*names, "ATP")
    return names


def normalise_ratios(ratios: tuple[str, ...], names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the ratios that a user typed, spelt as in ``names`` and without repeats.

    A ratio that uses an unknown name raises `MrsiError`.
    """
    for ratio in ratios:
        if any(is_extra_peak(side) and side not in names for side in ratio.split("/")):
            raise MrsiError(
                f"{ratio} names a peak that is not in the prior or the basis",
                "Leave it out: a peak that the survey adds gets its maps automatically",
            )
    return tuple(dict.fromkeys(ratio_label(*parse_ratio(ratio, names)) for ratio in ratios))
