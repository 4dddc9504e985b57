"""VARPRO: variable projection, in which residual water is fitted and then discarded.

Santarelli et al., "¹H MR data quantitation: reproducibility evaluation by simulation". With t in
seconds from the excitation, the model x̂ of the FID x splits into a linear and a nonlinear part
(Eqs. 4 and 5):

    x̂ = N(v) c,    N(v)ₙₖ = exp(2πi fₖ tₙ - dₖ tₙ - βₖ tₙ²),    cₖ = aₖ exp(iφₖ)

The nonlinear parameters v are the frequencies f and the Lorentzian and Gaussian dampings d and β.
For any v, the best complex amplitudes are c = N⁺x, where N⁺ is the pseudo-inverse of N. So the
amplitudes need no starting values, and the search is over v alone. It minimises the variable
projection functional (Eq. 6)

    ‖x - N(v) N(v)⁺ x‖²

by Levenberg-Marquardt steps with Kaufman's approximation of the Jacobian. A phase that belongs to a
single amplitude is part of c, as in the paper. A phase that several amplitudes share is part of v.
Ties merge columns of N. Bounds and soft priors apply to both c and v.

Nuisance lines, such as those of residual water, are further columns of N. HSVD finds them in each
voxel. Their frequencies and dampings are refined together with those of the peaks, so the
covariance of the peaks includes the uncertainty that the nuisance lines add.

The module `nuisance` finds these lines, `columns` computes N, and `solve` does the search.
"""

from functools import cached_property

import numpy as np
from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions, Iterations
from napari_mrsi.fitters.ranges import PpmRanges, Ranges
from napari_mrsi.model.lines import FREQUENCY

_WATER_HALF_RANGE_PPM = 0.5
"""Lines within this distance of water count as water."""
_MIN_WATER_HALF_RANGE_HZ = 30.0
"""The lower limit of that distance, which applies at low fields."""
_MIN_PEAK_DISTANCE_HZ = 15.0
"""If a peak of the prior is closer to water than this, the prior is assumed to model water."""
_MAX_CARRIER_DISTANCE_PPM = 0.2
"""If the carrier is closer than this to the usual shift of water, it is assumed to be on water."""


class VarproOptions(FitterOptions):
    """The settings of VARPRO."""

    water: bool = Field(
        True,
        title="Fit residual water",
        description="In ¹H spectra, fit the lines within 0.5 ppm of water and then discard them. "
        "This range ends half way to the nearest peak of the prior.",
    )
    nuisance_ppm: PpmRanges = Field(
        (),
        title="Nuisance ranges",
        description="Further ranges, in ppm, whose lines are fitted and then discarded, such as "
        "those of fat.",
    )
    hsvd_order: int = Field(
        25,
        ge=1,
        le=100,
        title="HSVD order",
        description="The number of damped sinusoids into which HSVD splits a FID, to find the "
        "lines of water and of the nuisance ranges.",
    )
    max_iterations: Iterations = 100


class Varpro(Fitter):
    """The VARPRO fitter, set up for one model."""

    title = "VARPRO"
    summary = "Variable projection: fits residual water or fat beside the peaks, and discards it."
    citation = (
        "Santarelli MF, Landini L, Positano V, Montanaro D, Vanello N, Benassi A. 1H MR data "
        "quantitation: reproducibility evaluation by simulation."
    )
    Options = VarproOptions

    @cached_property
    def nuisance_ppm(self) -> Ranges:
        """Return the ranges whose lines are discarded: that of water, and the user's ranges."""
        return (*self._water_ranges_ppm(), *self.options.nuisance_ppm)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return one sentence for the report about each nuisance range."""
        return tuple(
            f"Lines from {low:.2f} to {high:.2f} ppm were found by HSVD, fitted, and treated as "
            "part of the baseline."
            for low, high in self.nuisance_ppm
        )

    @property
    def idle_options(self) -> dict[str, str]:
        """Return the name of each option that has no effect in this fit, with the reason."""
        reasons = {}
        if not self.nuisance_ppm:
            reasons["hsvd_order"] = "there is no nuisance range"
        if not self.model.sampling.nucleus_profile.has_water_and_fat:
            reasons["water"] = "this is not a ¹H scan"
        return reasons

    def fit(self, block: Block) -> Estimates:
        """Find each voxel's nuisance lines, and fit them together with the peaks."""
        from napari_mrsi.fitters.varpro.nuisance import find_nuisance_lines
        from napari_mrsi.fitters.varpro.solve import fit_by_variable_projection

        model, options = self.model, self.options
        nuisance = find_nuisance_lines(block, model, self.nuisance_ppm, options.hsvd_order)
        return fit_by_variable_projection(block, model, nuisance, options.max_iterations)

    def _water_ranges_ppm(self) -> Ranges:
        """Return the range around water, or no range if water is not to be discarded.

        On each side, the range ends at most half way to the nearest line of the prior.
        """
        model, sampling = self.model, self.model.sampling
        if not self.options.water or not sampling.nucleus_profile.has_water_and_fat:
            return ()

        # The carrier is usually set on water, whether the axis labels it 4.65, 4.7 or 0 ppm.
        water_hz = sampling.to_hz(sampling.nucleus_profile.water_ppm)
        is_near_carrier = abs(water_hz) < _MAX_CARRIER_DISTANCE_PPM * sampling.frequency_mhz
        if is_near_carrier or not sampling.centre_ppm:
            water_hz = 0.0

        offsets_hz = model.lines(model.start)[FREQUENCY] - water_hz
        has_water_peak = np.abs(offsets_hz).min() < _MIN_PEAK_DISTANCE_HZ
        is_outside_spectrum = abs(water_hz) > sampling.bandwidth_hz / 2
        if has_water_peak or is_outside_spectrum:
            return ()

        half_hz = max(_WATER_HALF_RANGE_PPM * sampling.frequency_mhz, _MIN_WATER_HALF_RANGE_HZ)
        low_hz = water_hz + np.max(offsets_hz[offsets_hz < 0] / 2, initial=-half_hz)
        high_hz = water_hz + np.min(offsets_hz[offsets_hz > 0] / 2, initial=half_hz)
        return ((float(sampling.to_ppm(low_hz)), float(sampling.to_ppm(high_hz))),)
