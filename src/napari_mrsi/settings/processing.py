"""The settings of the preprocessing steps, which the package ``processing`` carries out."""

from typing import Literal

from pydantic import Field

from napari_mrsi.settings.declared import Declared

SpatialFilter = Literal["none", "hamming", "hann", "gaussian"]
LineshapeCorrection = Literal["none", "ecc", "quality", "quecc"]


class ProcessingSettings(Declared):
    """Which preprocessing steps to take. The fields are in the order of the steps.

    A value of None leaves the choice to the data and the prior knowledge. Coils are always
    combined and transients are always averaged, so neither step has a switch.
    """

    spatial_filter: SpatialFilter = Field(
        "none",
        title="Spatial filter",
        description="A k-space filter, which reduces ringing between voxels but enlarges them.",
    )
    spatial_width_mm: float = Field(
        10,
        gt=0,
        le=200,
        title="Filter width",
        description="Full width at half maximum of the Gaussian spatial filter, in mm.",
    )
    align_transients: bool = Field(
        True,
        title="Align transients",
        description="Correct each transient's frequency and phase before they are averaged.",
    )
    reject_transients: bool = Field(
        True,
        title="Reject corrupted",
        description="Leave out transients that differ strongly from the rest, as after motion.",
    )
    lineshape_correction: LineshapeCorrection = Field(
        "none",
        title="Correct lines",
        description="Correct lineshapes with the water scan: by its phase (ecc), by its phase and "
        "decay (quality), or by quality early in the FID and ecc later (quecc).",
    )
    remove_water: bool | None = Field(
        None,
        title="Remove water",
        description="Subtract residual water, modelled by HSVD. By default the prior knowledge "
        "decides; with a 1H basis set, water is removed.",
    )
    water_reach_ppm: float = Field(
        0.5,
        gt=0,
        le=2,
        title="Water ± range",
        description="Signals within this distance of the water resonance are removed, in ppm.",
    )
    remove_lipids: bool = Field(
        False,
        title="Remove lipids",
        description="Remove scalp lipid signals from every voxel, by L2 regularisation.",
    )
    lipid_strength: float = Field(
        1,
        gt=0,
        le=1e4,
        title="Lipid strength",
        description="A higher value removes more lipid, but also more of the nearby metabolites.",
    )
    align_voxels: bool = Field(
        False,
        title="Align voxels",
        description="Give all voxels the same frequency and phase. This is needed for adding up "
        "spectra, but not for fitting.",
    )
    apodise_hz: float = Field(
        0,
        ge=0,
        le=1000,
        title="Lorentzian",
        description="Apodise the result's spectra by this Lorentzian linewidth, in Hz.",
    )
    apodise_gaussian_hz: float = Field(
        0,
        ge=0,
        le=1000,
        title="Gaussian",
        description="Apodise the result's spectra by this Gaussian linewidth, in Hz.",
    )
    zero_fill: int = Field(
        1,
        ge=1,
        le=16,
        title="Zero-fill",
        description="Append zeros to each FID, so that its length is multiplied by this factor.",
    )
