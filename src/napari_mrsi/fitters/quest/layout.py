"""The parameter vector p of QUEST's compiled fit: its order, bounds and soft constraints.

The model's parameters θ give each signal a frequency and a damping. The fit uses another vector, p,
in which each of these is the sum of three parts:

- a value that all signals share;
- the value of the signal's family, which is a set of signals that shift and broaden together;
- a constant for the signal, which was estimated from the scan's mean spectrum (see `learning`).

p holds, in this order:

1. the amplitude of each signal of the model, and of each detail;
2. the shift of each family, and then the damping of each family;
3. the shared shift, Lorentzian damping, Gaussian damping, phase and dead time;
4. the phase of each signal, if the signals have separate phases;
5. the coefficients of the waves, which correct the lineshape (see `lineshapes`);
6. the coefficients of the fixed shapes: first water's tails, then scalp fat (see `background`).

The profile is the macromolecule spectrum that QUEST adds to a basis. The details are extra lines,
of either sign, that correct the profile. They are fitted only in the mean spectrum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.quest import jacobian, spreads
from napari_mrsi.fitters.quest.brain_constants import LIPID_DAMPING_PER_S, MINOR_MILLIMOLAR
from napari_mrsi.fitters.quest.evidence import Constraints
from napari_mrsi.fitters.quest.model import BasisModel, RatioPrior
from napari_mrsi.fitters.quest.spreads import FamilySpreads, Spread
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    MODEL_ERROR_PRIOR_NAME,
    PHASE,
    SCALP_FAT_PRIOR_NAME,
    LearnedPrior,
)

DEFAULT_ERROR_FLOOR = LearnedPrior(MODEL_ERROR_PRIOR_NAME, "% of the signal", 0.0, 0.33, 0.0, 0.33)
"""The default floor on the error of a sample: 0.33% of the norm of the whole signal. Without a
floor, the fit of a spectrum with little noise would distort the background and the linewidths to
follow small errors of the basis."""
PROFILE_NAME = "Macromolecules"
"""The name of the whole profile in the names of learned priors."""

SHIFT, LINEWIDTH = range(2)
"""The two quantities that each family has. They also index `FamilySpreads`."""
QUANTITY_LABELS = "shift", "width"
"""The words for these two quantities in the names of learned priors."""
UNITS_PER_HZ = 1.0, np.pi
"""The factors that convert these two quantities from Hz to the frequency and the damping in p."""

_VOXEL_CHI2_TOLERANCE, _MEAN_CHI2_TOLERANCE = 0.1, 0.002
"""The values of `Constraints.chi2_tolerance` for a voxel and for a scan's mean spectrum."""
_MAX_VOXEL_UPDATES, _MAX_MEAN_UPDATES = 7, 12
"""The values of `Constraints.max_updates` for a voxel and for a scan's mean spectrum."""
_SHARED_POSITIONS = {
    FREQUENCY: jacobian.SHIFT,
    DAMPING: jacobian.DAMPING,
    GAUSS: jacobian.GAUSS,
    PHASE: jacobian.PHASE,
}
"""For each row of the model's table of lines, its position among the shared parameters of p."""
_FAMILY_OF_MOLECULE = {
    **dict.fromkeys(MINOR_MILLIMOLAR.keys() - {"Lac"}, "minor"),
    **{"NAAG": "NAA", "PCr": "Cr", "PCh": "GPC", "Cho": "GPC", "Gln": "Glu"},
}
"""The family of each molecule in the fit of a voxel. Any other molecule is a family by itself."""


def learned_prior_name(signal_name: str, quantity: int) -> str:
    """Return the stored name of a signal's SHIFT or LINEWIDTH, such as "Cr own shift"."""
    return f"{signal_name} own {QUANTITY_LABELS[quantity]}"


class ExtraCounts(NamedTuple):
    """The number of parameters in each optional part of p."""

    details: int
    phases: int
    waves: int
    water_tails: int
    scalp_fat: int


class ParameterLayout:
    """The position of each parameter in p, and the link between p and the model's θ.

    In the arrays over the signals, the details follow the signals of the model.

    Attributes
    ----------
    size
        The length of p.
    details, waves, fixed_shapes
        The slices of p for the amplitudes of the details, the waves, and the fixed shapes.
    model_amplitudes
        The slice of p for the amplitudes of the model's signals.
    dead_time
        The index of the dead time in p.
    kinds
        (signal,) The kind of each signal, as a key of `spreads.BY_KIND`.
    family, n_families
        (signal,) The index of each signal's family; and the number of families.
    is_in_profile
        (signal,) Whether a signal is a part of the macromolecule profile or a detail.
    learned_offsets
        (2, signal) Each signal's constant frequency and damping, from the scan's mean spectrum.
    minor_prior_indices
        The indices of the ratio priors that belong to minor metabolites.
    to_theta, theta_offset
        θ is ``to_theta @ p + theta_offset``, apart from the units of the amplitudes.
    """

    def __init__(
        self, model: BasisModel, span_hz: float, counts: ExtraCounts, is_scan_mean: bool
    ) -> None:
        """Lay out p for a voxel or, if ``is_scan_mean`` is set, for the mean of several voxels.

        ``span_hz`` is the width of the fitted range.
        """
        self._model = model
        self._span_hz = span_hz
        self._is_scan_mean = is_scan_mean
        self._has_details = counts.details > 0
        self._is_proton = model.sampling.nucleus_profile.has_shared_linewidths
        self._learned = {prior.name: prior for prior in model.learned}

        self._molecules = (*model.molecules, *["MM"] * counts.details)
        self._n_signals = len(self._molecules)
        self.kinds = np.array([self._kind_of(molecule) for molecule in self._molecules])
        self.is_in_profile = np.append(model.is_in_profile, np.ones(counts.details, bool))
        self.learned_offsets = self._read_learned_offsets()
        self.family = self._assign_families()
        self.n_families = int(self.family.max()) + 1
        self.minor_prior_indices = [
            index for index, prior in enumerate(model.ratio_priors) if prior.is_minor
        ]

        self.model_amplitudes = slice(0, len(model.molecules))
        self.details = slice(len(model.molecules), self._n_signals)
        self._first_shared = self._n_signals + 2 * self.n_families
        self.dead_time = self._first_shared + jacobian.DEAD_TIME
        self._phases = _slice_from(self._first_shared + jacobian.N_SHARED, counts.phases)
        self.waves = _slice_from(self._phases.stop, counts.waves)
        self._water_tails = _slice_from(self.waves.stop, counts.water_tails)
        self._scalp_fat = _slice_from(self._water_tails.stop, counts.scalp_fat)
        self.fixed_shapes = slice(self._water_tails.start, self._scalp_fat.stop)
        self.size: int = self.fixed_shapes.stop
        self.to_theta, self.theta_offset = self._link_to_theta(counts.phases > 0)

    def _kind_of(self, molecule: str | None) -> str:
        """Return the key of `spreads.BY_KIND` that applies to a molecule."""
        if not self._is_proton:
            return "other nucleus"
        return molecule if molecule in ("MM", "Lip") else "metabolite"

    def _read_learned_offsets(self) -> Floats:
        """Return each signal's learned frequency and damping (2, signal); zero if there is none."""
        names = self._model.names
        offsets = np.zeros((2, self._n_signals))
        for signal in range(self._n_signals):
            if self.is_in_profile[signal]:
                name = PROFILE_NAME
            elif signal < len(names):
                name = names[signal]
            else:  # The correction of creatine's CH2 line has no name.
                continue
            for quantity in (SHIFT, LINEWIDTH):
                prior = self._learned.get(learned_prior_name(name, quantity))
                if prior is not None:
                    offsets[quantity, signal] = UNITS_PER_HZ[quantity] * prior.centre
        return offsets

    def _assign_families(self) -> NDArray[np.intp]:
        """Return the index of each signal's family.

        The profile is always one family. In a scan's mean, every other signal is independent.
        """
        if not self._is_proton:
            return np.arange(self._n_signals)
        family_names = []
        for signal, molecule in enumerate(self._molecules):
            is_in_profile = self.is_in_profile[signal]
            is_separate = (molecule == "MM" or self._is_scan_mean) and not is_in_profile
            if molecule is None or is_separate:
                family_names.append(str(signal))
            else:
                family_names.append(_FAMILY_OF_MOLECULE.get(molecule, molecule))

        # The only baseline signal is the correction of creatine's CH2 line. It joins the family of
        # creatine, which is the denominator of its ratio prior. That prior is always the last.
        for correction in np.flatnonzero(self._model.metabolite_of_line == BASELINE):
            creatine = self._model.ratio_priors[-1].denominator[0]
            family_names[correction] = family_names[creatine]
        return np.unique(family_names, return_inverse=True)[1]

    def _link_to_theta(self, has_separate_phases: bool) -> tuple[Floats, Floats]:
        """Return the matrix and the offset that turn p into θ."""
        theta_index = self._model.parameter_index  # (5, signal), with -1 for a constant.
        signals = np.arange(len(self._model.molecules))
        matrix = np.zeros((len(self._model.start), self.size))
        offset = np.zeros(len(self._model.start))
        matrix[theta_index[AMPLITUDE], signals] = 1
        for quantity, row in ((SHIFT, FREQUENCY), (LINEWIDTH, DAMPING)):
            matrix[theta_index[row], self.family_indices(quantity)[signals]] = 1
            offset[theta_index[row]] = self.learned_offsets[quantity, signals]
        for row, position in _SHARED_POSITIONS.items():
            is_free = theta_index[row] >= 0
            matrix[theta_index[row, is_free], self._first_shared + position] = 1
        if has_separate_phases:
            matrix[theta_index[PHASE], self._phases.start + signals] = 1
        return matrix, offset

    def family_indices(self, quantity: int) -> NDArray[np.intp]:
        """Return, for each signal, the index in p of its family's SHIFT or LINEWIDTH."""
        return self._n_signals + quantity * self.n_families + self.family

    def ratio_priors(self) -> Iterator[tuple[RatioPrior, LearnedPrior]]:
        """Yield each ratio prior of the model, together with its current centre and scale.

        The current values are those estimated from the scan, or else those of the prior itself.
        Priors that are never estimated from the scan get an empty name.
        """
        names = self._model.names
        for prior in self._model.ratio_priors:
            if prior.is_minor:
                name = f"{names[prior.signal]}/tCr"
            elif prior.is_in_profile:
                name = f"{names[prior.signal]}/{names[prior.denominator[0]]}"
            else:
                name = ""
            preset = LearnedPrior(name, "", prior.centre, prior.scale, prior.centre, prior.scale)
            yield prior, self._learned.get(name, preset)

    def starting_values(self, theta: Floats, amplitude_units: Floats) -> Floats:
        """Return the starting values of p (voxel, parameter) for the starting values ``theta``.

        Each voxel's amplitudes are divided by its entry of ``amplitude_units``. The shared
        parameters start at the values of the reference signal, and all other parameters at zero.
        """
        model = self._model
        lines = model.lines(theta)
        p = np.zeros((len(theta), self.size))
        amplitudes = p[:, self.model_amplitudes]  # This is a view.
        amplitudes[:] = lines[:, AMPLITUDE] / amplitude_units[:, None]

        # The profile's amplitudes are poorly estimated until the background has been fitted. So
        # they start at their usual values, scaled by the overall level of the metabolites.
        is_in_profile = model.is_in_profile
        if is_in_profile.any():
            usual = model.lines(model.start)[AMPLITUDE]
            is_metabolite = self.kinds[self.model_amplitudes] == "metabolite"
            usual_metabolites = np.where(is_metabolite, usual, 0.0)
            levels = amplitudes @ usual_metabolites / (usual @ usual_metabolites)
            amplitudes[:, is_in_profile] = np.outer(levels, usual[is_in_profile])

        shared = p[:, self._first_shared :]  # This is a view.
        for row, position in _SHARED_POSITIONS.items():
            shared[:, position] = lines[:, row, model.reference_index]
        shared[:, jacobian.SHIFT] -= self.learned_offsets[SHIFT, model.reference_index]
        shared[:, jacobian.DAMPING] -= self.learned_offsets[LINEWIDTH, model.reference_index]
        return np.clip(p, *self._bounds())

    def _bounds(self) -> Floats:
        """Return the lower and the upper bounds of p, as an array (2, parameter).

        A damping of π·w corresponds to a Lorentzian linewidth of w Hz.
        """
        model, fwhm_hz = self._model, self._model.typical_fwhm_hz
        bounds = np.tile([-np.inf, np.inf], (self.size, 1))
        bounds[self.model_amplitudes, 0] = 0

        family_shifts, family_dampings = self.family_indices(SHIFT), self.family_indices(LINEWIDTH)
        bounds[family_shifts] = -4 * fwhm_hz, 4 * fwhm_hz
        bounds[family_dampings] = -np.pi * fwhm_hz, 15 * np.pi * fwhm_hz
        bounds[family_dampings[self.kinds == "Lip"], 0] -= LIPID_DAMPING_PER_S
        if not self._is_proton:
            bounds[family_dampings, 0] *= 4

        shared = bounds[self._first_shared :]  # This is a view.
        shared[jacobian.SHIFT] = -5 * fwhm_hz, 5 * fwhm_hz
        shared[jacobian.DAMPING] = -model.max_basis_damping, 12 * np.pi * fwhm_hz
        # The sum is the model's bound on the Gaussian damping, or 0 if the model has none.
        shared[jacobian.GAUSS] = 0, model.upper[model.parameter_kind == GAUSS].sum()
        return bounds.T.copy()

    def constraints(self, fit_dead_time: bool) -> Constraints:
        """Return the bounds, the soft constraints and the ratio priors, for the compiled fit."""
        lower, upper = self._bounds()
        groups, expected = self._constraint_groups(fit_dead_time)
        group_of_parameter = np.full(self.size, -1, np.intp)
        for group, (indices, _) in enumerate(groups):  # A later group overrides an earlier one.
            group_of_parameter[indices] = group
        max_sd, usual_sd, usual_weight = np.array([spread for _, spread in groups]).T.copy()

        priors = [prior for prior, _ in self.ratio_priors()]
        centres = np.array([current.centre for _, current in self.ratio_priors()], np.float64)
        scales = np.array([current.sd for _, current in self.ratio_priors()], np.float64)
        signals = np.array([prior.signal for prior in priors], np.intp)
        denominators = np.zeros((len(priors), self._n_signals))
        for row, prior in zip(denominators, priors, strict=True):
            row[list(prior.denominator)] = 1
        # The priors on minor metabolites must not change creatine, on which every ratio depends.
        # So their rows leave the denominator out.
        denominator_factors = np.where([prior.is_minor for prior in priors], 0.0, centres)
        rows = np.eye(self._n_signals)[signals] - denominator_factors[:, None] * denominators

        is_thorough = self._has_details or self._is_scan_mean
        # For other nuclei, every signal has a separate shift and linewidth, which takes longer.
        needs_many_updates = is_thorough or not self._is_proton
        return Constraints(
            lower=lower,
            upper=upper,
            group=group_of_parameter,
            expected=expected,
            max_sd=max_sd,
            usual_sd=usual_sd,
            initial_sd=self._initial_sds(group_of_parameter, max_sd, usual_sd),
            usual_weight=usual_weight,
            ratio_signal=signals,
            ratio_denominators=denominators,
            ratio_centre=centres,
            ratio_scale=scales,
            ratio_freedom=np.array([prior.degrees_of_freedom for prior in priors], np.float64),
            ratio_rows=rows,
            model_error=self._relative_model_errors(),
            chi2_tolerance=_MEAN_CHI2_TOLERANCE if is_thorough else _VOXEL_CHI2_TOLERANCE,
            max_updates=_MAX_MEAN_UPDATES if needs_many_updates else _MAX_VOXEL_UPDATES,
        )

    def _constraint_groups(
        self, fit_dead_time: bool
    ) -> tuple[list[tuple[NDArray | slice | int, Spread]], Floats]:
        """Return the groups of soft constraints, and the expected value of each parameter.

        A group is a pair: the indices of its parameters in p, and their spread in the units of p.
        """
        model, fwhm_hz = self._model, self._model.typical_fwhm_hz
        dead_time_spread = spreads.NOT_FITTED
        if fit_dead_time:
            dead_time_spread = spreads.DEAD_TIME.scaled(1 / self._span_hz)
        fat_spread = spreads.FIXED_SHAPES
        fat_prior = self._learned.get(SCALP_FAT_PRIOR_NAME)
        if fat_prior is not None and fat_prior.sd:  # The survey has measured the leakage of fat.
            fat_spread = Spread(spreads.FIXED_SHAPES.max_sd, fat_prior.sd, usual_weight=2)
        groups: list[tuple[NDArray | slice | int, Spread]] = [
            (self._phases, spreads.SIGNAL_PHASES),
            (self.dead_time, dead_time_spread),
            (self.waves, spreads.LINESHAPE_WAVES),
            (self._water_tails, spreads.FIXED_SHAPES),
            (self._scalp_fat, fat_spread),
            (self.details, spreads.PROFILE_DETAILS),
        ]

        for is_member, (shift, linewidth) in self._family_spreads():
            groups.append((self.family_indices(SHIFT)[is_member], shift.scaled(fwhm_hz)))
            groups.append(
                (self.family_indices(LINEWIDTH)[is_member], linewidth.scaled(np.pi * fwhm_hz))
            )

        expected = np.zeros(self.size)
        if GAUSS not in model.parameter_kind:
            groups.append((self._first_shared + jacobian.GAUSS, spreads.NOT_FITTED))
        elif not model.max_basis_damping:  # The shared damping is then the whole natural damping.
            shared_damping = self._first_shared + jacobian.DAMPING
            groups.append((shared_damping, spreads.NATURAL_LINEWIDTH.scaled(np.pi * fwhm_hz)))
            expected[shared_damping] = spreads.NATURAL_LINEWIDTH_CENTRE * np.pi * fwhm_hz
        return groups, expected

    def _family_spreads(self) -> Iterator[tuple[NDArray[np.bool_], FamilySpreads]]:
        """Yield a mask of signals and their spreads: for each kind, and last for the profile."""
        by_kind = dict(spreads.BY_KIND)
        if self._is_scan_mean:
            # T2s differ as much at lower fields, so the spread in Hz is at least that at 3 T.
            field_factor = max(spreads.TYPICAL_FWHM_AT_3T_HZ / self._model.typical_fwhm_hz, 1)
            shift, linewidth = spreads.METABOLITES_IN_MEAN
            by_kind["metabolite"] = FamilySpreads(shift, linewidth.scaled(field_factor))
        for kind, family_spreads in by_kind.items():
            yield self.kinds == kind, family_spreads

        profile_spreads = spreads.WHOLE_PROFILE
        if learned_prior_name(PROFILE_NAME, SHIFT) in self._learned:
            profile_spreads = profile_spreads._replace(shift=spreads.BY_KIND["MM"].shift)
        yield self.is_in_profile, profile_spreads

    def _initial_sds(
        self, group_of_parameter: NDArray[np.intp], max_sd: Floats, usual_sd: Floats
    ) -> Floats:
        """Return the SD that each group has at the start of a fit.

        The fixed shapes, and all groups of nuclei other than ¹H, start at their largest SD.
        """
        starts_at_max = (max_sd == spreads.FIXED_SHAPES.max_sd) | (not self._is_proton)
        initial_sd = np.where(starts_at_max, max_sd, np.minimum(max_sd, 1.5 * usual_sd))
        fat_prior = self._learned.get(SCALP_FAT_PRIOR_NAME)
        is_plain_voxel = not (self._is_scan_mean or self._has_details)
        if fat_prior is not None and self._model.scalp_fat is not None and is_plain_voxel:
            # Fat shapes from the scan itself can mimic the lipid signals exactly. A fit that
            # started with no constraint on them would converge slowly.
            initial_sd[group_of_parameter[self._scalp_fat]] = 5 * fat_prior.sd
        return initial_sd

    def _relative_model_errors(self) -> Floats:
        """Return `Constraints.model_error`: the relative error that is assumed for each signal.

        The default floor applies while the profile is being corrected. Other fits use the floor
        that was estimated from the scan, if there is one.
        """
        errors = np.zeros(self._n_signals)
        learned_floor = self._learned.get(DEFAULT_ERROR_FLOOR.name)
        if self._has_details:
            # The lipids count too, so that the profile is not distorted to follow their errors.
            errors[self.model_amplitudes] = DEFAULT_ERROR_FLOOR.sd / 100
        elif learned_floor is not None:
            is_counted = self._model.counts_as_signal
            errors[self.model_amplitudes] = np.where(is_counted, learned_floor.sd / 100, 0.0)
        return errors

    def initial_ratio_weights(self, p: Floats, constraints: Constraints) -> Floats:
        """Return the weight (inverse variance) of each ratio prior at the start, (voxel, prior).

        Only the priors within the profile apply from the start. The other priors begin with the
        weight zero, and are switched on once the fit has nearly converged without them.
        """
        denominators = p[:, : self._n_signals] @ constraints.ratio_denominators.T
        sds = denominators * constraints.ratio_scale
        is_in_profile = np.array([prior.is_in_profile for prior in self._model.ratio_priors], bool)
        return np.where(is_in_profile & (sds > 0), 1 / (sds**2 + 1e-100), 0.0)


def _slice_from(start: int, length: int) -> slice:
    """Return the slice of ``length`` entries that begins at ``start``."""
    return slice(start, start + length)
