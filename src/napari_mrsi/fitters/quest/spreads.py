"""The widths of QUEST's soft constraints, as one table.

Most nonlinear parameters of QUEST belong to a group, such as the shifts of all metabolites. The
parameters of a group share a Gaussian prior. The fit estimates the SD of that prior, the group's
spread, from each voxel's data (see `evidence`). This module gives the expected and the largest
spread of each group, and `layout` assigns the parameters to the groups.

A family is a set of signals that shift and broaden together, such as NAA and NAAG. The profile is
the macromolecule spectrum that QUEST adds to a basis.
"""

from typing import NamedTuple


class Spread(NamedTuple):
    """What is assumed about the SD of the parameters in one group.

    Attributes
    ----------
    max_sd
        The upper limit of the SD.
    usual_sd
        The SD that is expected before the data are seen.
    usual_weight
        The weight of that expectation: it counts as much as this many well-determined parameters.
    """

    max_sd: float
    usual_sd: float
    usual_weight: float = 1.0

    def scaled(self, factor: float) -> "Spread":
        """Return the spread with both SDs multiplied by ``factor``, as for a change of units."""
        return Spread(self.max_sd * factor, self.usual_sd * factor, self.usual_weight)


class FamilySpreads(NamedTuple):
    """The spreads of the families' shifts and linewidths, about the values that all signals share.

    Both are in units of the model's typical linewidth.
    """

    shift: Spread
    linewidth: Spread


BY_KIND = {
    # With a looser constraint, the linewidth of a metabolite and the background compensate each
    # other wherever the basis is slightly wrong.
    "metabolite": FamilySpreads(shift=Spread(0.1, 0.03), linewidth=Spread(0.08, 0.06)),
    "MM": FamilySpreads(shift=Spread(0.2, 0.1), linewidth=Spread(0.5, 0.3)),
    "Lip": FamilySpreads(shift=Spread(0.6, 0.6, 4), linewidth=Spread(2, 2, 4)),
    # For other nuclei, each molecule has a different T2, and shifts depend on pH and magnesium.
    "other nucleus": FamilySpreads(shift=Spread(1.5, 0.7, 4), linewidth=Spread(4, 2, 4)),
}
"""The spreads for each kind of signal: ¹H metabolites, macromolecules, lipids, and other nuclei."""
METABOLITES_IN_MEAN = FamilySpreads(shift=Spread(0.2, 0.1), linewidth=Spread(0.09, 0.07))
"""The spreads of the metabolites in a scan's mean spectrum, which shows how the subject differs
from the basis. Differences in T2 alone change the linewidths by ±0.7 Hz at 3 T."""
TYPICAL_FWHM_AT_3T_HZ = 5.5
"""The typical ¹H linewidth at 3 T, for which the linewidth spread in a mean spectrum is given."""
WHOLE_PROFILE = FamilySpreads(shift=Spread(0.5, 0.5, 4), linewidth=Spread(0.1, 0.1, 4))
"""The spreads of the profile as one family. The spread of its shift applies only until that shift
has been estimated from the scan. Its linewidth is constrained tightly, because a narrower profile
would absorb signal of the metabolites."""
PROFILE_DETAILS = Spread(1, 1, 1e6)
"""The spread of the amplitudes of the lines that correct the profile. Their templates are already
scaled to their expected size, so the SD stays at 1."""

NATURAL_LINEWIDTH_CENTRE = 0.4
"""The expected Lorentzian part of the shared linewidth, in units of the typical linewidth."""
NATURAL_LINEWIDTH = Spread(2, 0.12, 3)
"""The spread of that Lorentzian part, which is mostly due to T2. The background can mimic the tails
of Lorentzian lines, so without this constraint all amplitudes would rise and fall together."""

SIGNAL_PHASES = Spread(0.1, 0.1, 4)
"""The spread of the separate phases of the signals, in radians."""
DEAD_TIME = Spread(0.3, 0.015, 0.5)
"""The spread of the dead time, in cycles of first-order phase across the fitted range."""
LINESHAPE_WAVES = Spread(0.15, 0.03)
"""The spread of the coefficients of the smooth correction of the lineshape."""
FIXED_SHAPES = Spread(1e6, 0.1, 0.1)
"""The spread of the coefficients of water's tails and of scalp fat, in units of the noise SD."""
NOT_FITTED = Spread(1e-12, 1e-12)
"""A spread that holds a parameter at zero."""
