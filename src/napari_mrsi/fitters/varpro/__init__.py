"""VARPRO: variable projection, with residual water fitted and thrown away.

Santarelli et al., "¹H MR data quantitation: reproducibility evaluation by simulation". With t in
seconds from the excitation, the model splits into a linear and a nonlinear part (Eqs. 4 and 5),

    x̂ = N(v) c,    N(v)ₙₖ = exp(2πi fₖ tₙ - dₖ tₙ - βₖ tₙ²),    cₖ = aₖ exp(iφₖ)

and the search is over v alone, for the minimum of the variable projection functional (Eq. 6)

    ‖x - N(v) N(v)⁺ x‖²

by Levenberg-Marquardt steps with Kaufman's Jacobian. Amplitudes need no starting values. A phase
that one amplitude has to itself is linear too, as in the paper; a phase that several share is part
of v. Ties merge columns of N, and bounds and soft priors act on both parts.

Water is further columns of N, as many as HSVD finds in the voxel. Their frequencies and dampings
are refined with the rest, so the covariance counts what they cost.
"""

from functools import cached_property

import numpy as np
from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions, Iterations
from napari_mrsi.fitters.ranges import PpmRanges, Ranges
from napari_mrsi.model.lines import FREQUENCY

_WATER_REACH_PPM, _WATER_REACH_HZ = 0.5, 30.0
_LEAST_CLEARANCE_HZ = 15.0


class VarproOptions(FitterOptions):
    water: bool = Field(
        True,
        title="Fit residual water",
        description="In ¹H spectra, fit the lines within 0.5 ppm of water and throw them away. "
        "The range stops short of the prior's peaks.",
    )
    nuisance_ppm: PpmRanges = Field(
        (),
        title="Other nuisance",
        description="Further ranges, in ppm, whose lines are fitted and thrown away, such as fat.",
    )
    hsvd_order: int = Field(
        25,
        ge=1,
        le=100,
        title="HSVD order",
        description="How many sinusoids HSVD splits a FID into, to find the nuisance lines.",
    )
    max_iterations: Iterations = 100


class Varpro(Fitter):
    title = "VARPRO"
    summary = "Variable projection: fits residual water or fat beside the peaks, and discards it."
    citation = (
        "Santarelli MF, Landini L, Positano V, Montanaro D, Vanello N, Benassi A. 1H MR data "
        "quantitation: reproducibility evaluation by simulation."
    )
    Options = VarproOptions

    @cached_property
    def nuisance_ppm(self) -> Ranges:
        return (*self._water_ppm(), *self.options.nuisance_ppm)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"Lines from {low:.2f} to {high:.2f} ppm were found by HSVD, fitted, and counted with "
            "the baseline."
            for low, high in self.nuisance_ppm
        )

    @property
    def idle_options(self) -> dict[str, str]:
        idle = {} if self.nuisance_ppm else {"hsvd_order": "there is no nuisance range"}
        if not self.model.sampling.profile.water_and_fat:
            idle["water"] = "this is no ¹H scan"
        return idle

    def fit(self, block: Block) -> Estimates:
        from napari_mrsi.fitters.varpro.nuisance import find_nuisance
        from napari_mrsi.fitters.varpro.solve import variable_projection

        nuisance = find_nuisance(block, self.model, self.nuisance_ppm, self.options.hsvd_order)
        return variable_projection(block, self.model, nuisance, self.options.max_iterations)

    def _water_ppm(self) -> Ranges:
        """About water, up to half way to the nearest line; none if the prior has water itself."""
        model, sampling = self.model, self.model.sampling
        if not self.options.water or not sampling.profile.water_and_fat:
            return ()
        # The carrier is usually set on water, whether the axis calls that 4.65, 4.7 or 0 ppm.
        water_hz = sampling.to_hz(sampling.profile.water_ppm)
        if not sampling.centre_ppm or abs(water_hz) < 0.2 * sampling.frequency_mhz:
            water_hz = 0.0
        away = model.lines(model.start)[FREQUENCY] - water_hz
        if np.abs(away).min() < _LEAST_CLEARANCE_HZ or abs(water_hz) > sampling.bandwidth_hz / 2:
            return ()
        reach = max(_WATER_REACH_PPM * sampling.frequency_mhz, _WATER_REACH_HZ)
        low = np.max(away[away < 0] / 2, initial=-reach)
        high = np.min(away[away > 0] / 2, initial=reach)
        return ((float(sampling.to_ppm(water_hz + low)), float(sampling.to_ppm(water_hz + high))),)
