"""The search for the smallest number of averages at which the simulation meets the wanted error.

Simulating one number of averages takes many fits, so only a few numbers are tried. The first guess
comes from the SD in the pilot, the short scan that a plan starts from. The search raises that
number until it is enough, and then interpolates between too few and enough.

`advice_range` then says how much the answer depends on the noise in the pilot itself.
"""

import math
from collections.abc import Callable

import numpy as np

from napari_mrsi.model.arrays import Floats
from napari_mrsi.study.planner.answer import PlanVerdict
from napari_mrsi.study.planner.simulation import SimulatedErrors

MAX_FAILURES_PERCENT = 5.0
"""A number of averages is too few if more than this percentage of the simulated fits fail."""
_MARGIN = 1.03
"""An estimated number of averages is multiplied by this, so that one trial usually suffices."""
_MAX_MULTIPLE_OF_GUESS = 1024
"""The search gives up at this multiple of the first guess.

The error due to noise is then 3% of the wanted error, so more averages would not help.
"""
_MAX_STEP_FACTOR = 64
"""From one trial to the next, the number of averages grows by at most this factor."""
_MAX_REFINEMENTS = 8
"""At most this many trials are made between a number that is too few and one that is enough."""
_EXCESS_WITHOUT_VALUES = 10.0
"""The excess (see `_Trials.excess`) that stands in if no run gave a value."""
_N_RESAMPLED_GRIDS = 200
"""For a grid, `advice_range` draws this many possible repeats of the pilot."""
_MAX_RESAMPLED_VOXELS = 2000
"""Each of those repeats has at most this many of the grid's voxels."""


class _Trials:
    """The numbers of averages that have been tried, with the errors that were simulated at each."""

    def __init__(self, simulate: Callable[[int], SimulatedErrors], error_percent: float) -> None:
        self._simulate = simulate
        self._error_percent = error_percent
        self.by_averages: dict[int, SimulatedErrors] = {}

    def add(self, averages: int) -> None:
        """Simulate this number of averages, unless it has been tried already."""
        if averages not in self.by_averages:
            self.by_averages[averages] = self._simulate(averages)

    def excess(self, averages: int) -> float:
        """Return the factor by which a tried number misses the goal; over 1 means too few averages.

        This is the target's error divided by the wanted error, or a like measure of the failures if
        that is larger. It falls roughly as one over the square root of the averages.
        """
        row = self.by_averages[averages].target_row
        failure_excess = (row.failure_percent / MAX_FAILURES_PERCENT) ** 0.25
        if math.isnan(row.rmse):
            error_excess = _EXCESS_WITHOUT_VALUES
        else:
            error_excess = row.rmse / self._error_percent
        return max(failure_excess, error_excess, 1e-9)

    def in_rising_order(self) -> dict[int, SimulatedErrors]:
        return dict(sorted(self.by_averages.items()))


def search_averages(
    simulate: Callable[[int], SimulatedErrors],
    pilot_averages: int,
    guess: float,
    error_percent: float,
) -> tuple[PlanVerdict, float, dict[int, SimulatedErrors]]:
    """Search for the number of averages that meets the wanted error, starting from ``guess``.

    Return the verdict, the averages needed, and the simulated errors at each number that was tried,
    in rising order. The averages needed are not rounded, and are infinite if no number is enough.
    """
    trials = _Trials(simulate, error_percent)
    trials.add(pilot_averages)

    # The guess comes from the pilot's SD, which a poor fit inflates. The simulation has no misfit,
    # so its SD gives the better start if the two differ much.
    simulated_sd_percent = trials.by_averages[pilot_averages].target_row.bound
    simulated_guess = pilot_averages * (simulated_sd_percent / error_percent) ** 2
    start = simulated_guess if 0 < simulated_guess < guess / 2 else guess
    trials.add(math.ceil(_MARGIN * start))

    largest = _increase_until_enough(trials, _MAX_MULTIPLE_OF_GUESS * max(guess, 1))
    if trials.excess(largest) > 1:
        is_error_too_large = trials.by_averages[largest].target_row.rmse > error_percent
        return "bias" if is_error_too_large else "failures", math.inf, trials.in_rising_order()

    needed, enough = _refine(trials)
    # The plotted curves should extend to both sides of the answer.
    if min(trials.by_averages) > enough / 2:
        trials.add(math.ceil(enough / 4))
    if max(trials.by_averages) < enough * 2:
        trials.add(enough * 4)
    # Rounded up, the answer must be `enough`, which is the number that the simulation has checked.
    return "reachable", max(needed, enough - 0.999, 1e-3), trials.in_rising_order()


def _increase_until_enough(trials: _Trials, limit: float) -> int:
    """Try ever more averages until they suffice or reach the limit. Return the largest number."""
    largest = max(trials.by_averages)
    min_factor = 1.0  # doubles at each step, so that the limit is soon reached if nothing helps
    while trials.excess(largest) > 1 and largest < limit:
        factor = max(_MARGIN * trials.excess(largest) ** 2, min_factor)
        trials.add(math.ceil(largest * min(factor, _MAX_STEP_FACTOR)))
        largest = max(trials.by_averages)
        min_factor *= 2
    return largest


def _refine(trials: _Trials) -> tuple[float, int]:
    """Narrow the gap between the tried numbers that are too few and those that are enough.

    Return the interpolated number of averages at which the goal is just met, and the next tried
    number that is enough.
    """
    for attempt in range(_MAX_REFINEMENTS + 1):
        too_few = max((n for n in trials.by_averages if trials.excess(n) > 1), default=0)
        enough = min(n for n in trials.by_averages if n > too_few)

        # The averages are taken to be proportional to excess ** -power. The power comes from the
        # two numbers. If no tried number is too few, it is 2, as for pure noise.
        if too_few:
            excess_ratio = trials.excess(too_few) / trials.excess(enough)
            power = math.log(enough / too_few) / math.log(excess_ratio)
        else:
            power = 2.0
        needed = enough * trials.excess(enough) ** power

        is_close = max(math.ceil(needed * _MARGIN**2), too_few + 1) >= enough
        if is_close or attempt == _MAX_REFINEMENTS:
            break
        trials.add(max(math.ceil(needed * _MARGIN), too_few + 1))
    return needed, enough


def percentile_index(n_voxels: int, percent: float) -> int:
    """Return the index, among sorted voxels, of the last voxel within the given percentage."""
    return max(math.ceil(n_voxels * percent / 100 - 1e-9) - 1, 0)


def advice_range(
    averages: float, needed_per_voxel: Floats, voxels_percent: float, sd_percent: Floats, seed: int
) -> tuple[int, int]:
    """Return the 90% range of the advised ``averages`` that is due to the pilot's own noise.

    ``sd_percent`` (run,) holds the relative SDs that simulated repeats of the pilot reported for
    the target. Each repeat would have led to an advice in proportion to its SD squared.

    For a grid, each voxel's entry in ``needed_per_voxel`` is multiplied by such a factor, drawn at
    random. The advice for that repeat is the number that suffices for ``voxels_percent``
    of the voxels.
    """
    finite_sds = sd_percent[np.isfinite(sd_percent)]
    if not len(finite_sds) or not np.median(finite_sds):
        return math.ceil(averages), math.ceil(averages)
    # Only the ratios between these advices matter. The cap keeps a run without an SD finite.
    advices = (np.minimum(sd_percent, 1e3) / np.median(finite_sds)) ** 2

    if len(needed_per_voxel) > 1:
        rng = np.random.default_rng(seed)
        stride = math.ceil(len(needed_per_voxel) / _MAX_RESAMPLED_VOXELS)
        sample = np.sort(needed_per_voxel)[::stride]
        grids = sample * rng.choice(advices, (_N_RESAMPLED_GRIDS, len(sample)))
        index = percentile_index(len(sample), voxels_percent)
        advices = np.partition(grids, index, axis=-1)[..., index]
    if not np.isfinite(np.median(advices)):
        return math.ceil(averages), math.ceil(averages)

    # The real pilot may have been one of the high ones, in which case fewer averages are needed.
    low, middle, high = np.quantile(advices, [0.05, 0.5, 0.95], method="nearest")
    return math.ceil(averages * middle / high), math.ceil(averages * middle / low)
