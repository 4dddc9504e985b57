"""Pick the peaks of one FID, even if they overlap.

The method is greedy. In each round:

1. The residual is passed through matched filters for Lorentzian lines of several widths. The
   frequency and width that would lower χ² most give a new line.
2. All the lines, including the new one, are fitted again by AMARES.
3. The new line is kept if it lowers χ² by more than noise or an imperfect lineshape could, and if
   all the lines are still distinct peaks. Otherwise its neighbourhood is not tried again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.parameters import ParameterTable
from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    AMPLITUDE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    PHASE,
    LineModel,
    voigt_linewidth_hz,
)
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import chi2_threshold

MAX_PEAKS = 24
"""The largest number of peaks that are picked."""
_ZERO_FILL_FACTOR = 4
_N_LINEWIDTHS = 12
"""The number of matched filters. Their linewidths run from the spectral resolution (before
zero-filling) to a twelfth of the bandwidth."""
_LINESHAPE_ERROR = 0.2
"""However high the SNR is, an imperfect lineshape can leave a residual of this fraction of the
fitted signal at the same frequency. A new peak must be larger than that."""
_MIN_LINESHAPE_ERROR = 0.002
_MAX_LINESHAPE_ERROR = 0.03
"""The lower and upper limits on that residual, as fractions of the tallest peak."""
_MIN_SEPARATION = 0.3
"""Two lines of similar width must be at least this fraction of their summed linewidths apart."""
_MAX_SIMILAR_WIDTH_RATIO = 3
"""Two linewidths are similar if their ratio is below this."""
_MIN_AMPLITUDE_SDS = 1.5
"""Every line's amplitude must be more than this many times its SD."""


class PickedPeaks(NamedTuple):
    """The lines that have been picked in a FID.

    Attributes
    ----------
    lines
        (5, line) The table of lines, with the rows AMPLITUDE, FREQUENCY, DAMPING, GAUSS and PHASE.
        All the lines have the same Gaussian decay.
    sd
        (5, line) The SD of each entry of that table.
    residual
        (time,) The FID minus the lines.
    """

    lines: Floats
    sd: Floats
    residual: NDArray[np.complex128]

    @property
    def linewidths_hz(self) -> Floats:
        """The full width at half maximum of each line."""
        return voigt_linewidth_hz(self.lines[DAMPING], self.lines[GAUSS])


def pick_peaks(
    fid: NDArray, noise_sd: float, sampling: Sampling, delay_s: float, excluded_ppm: Ranges = ()
) -> PickedPeaks:
    """Return the lines of a FID outside ``excluded_ppm``, each with its own phase.

    ``noise_sd`` is the noise SD of the real part of one point. ``delay_s`` is the time from the
    excitation to the FID's first point. The result may have no lines.
    """
    n_points = len(fid)
    n_bins = _ZERO_FILL_FACTOR * n_points
    frequencies_hz = fft.fftfreq(n_bins, sampling.dwell_s)
    linewidths_hz = np.geomspace(1 / n_points, 1 / 12, _N_LINEWIDTHS) * sampling.bandwidth_hz
    filters = np.exp(-np.pi * linewidths_hz[:, None] * sampling.times_s())
    filter_energies = (filters**2).sum(axis=1, keepdims=True)
    chi2_per_power = filter_energies / noise_sd**2

    def match_amplitudes(signal: NDArray) -> NDArray:
        """Return the complex amplitude of a line fitted at each (linewidth, frequency)."""
        return np.asarray(fft.fft(signal * filters, n_bins) / filter_energies)

    data_amplitudes = match_amplitudes(fid)
    tallest_chi2 = (power_of(data_amplitudes) * chi2_per_power).max()
    is_allowed = np.tile(~within(sampling.to_ppm(frequencies_hz), excluded_ppm), (_N_LINEWIDTHS, 1))
    # A line at a trial width and frequency has two free parameters: an amplitude and a phase.
    noise_threshold = chi2_threshold(is_allowed.size, degrees_of_freedom=2)

    picked = PickedPeaks(np.zeros((5, 0)), np.zeros((5, 0)), fid)
    for _ in range(2 * MAX_PEAKS):
        residual_amplitudes = match_amplitudes(picked.residual)
        fitted_power = power_of(data_amplitudes - residual_amplitudes)
        lineshape_chi2 = np.clip(
            _LINESHAPE_ERROR**2 * fitted_power * chi2_per_power,
            _MIN_LINESHAPE_ERROR**2 * tallest_chi2,
            _MAX_LINESHAPE_ERROR**2 * tallest_chi2,
        )
        required_gains = np.maximum(lineshape_chi2, noise_threshold)

        # A gain is a fall of χ². Half the required gain is enough for a trial, because the earlier
        # lines have absorbed some of their neighbours' signal, and the refit gives that back.
        gains = power_of(residual_amplitudes) * chi2_per_power
        is_worth_trying = is_allowed & (gains > required_gains / 2)
        gains *= is_worth_trying
        best = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[best] or picked.lines.shape[1] == MAX_PEAKS:
            break

        width_index, bin_index = map(int, best)
        linewidth_hz, frequency_hz = linewidths_hz[width_index], frequencies_hz[bin_index]
        amplitude = residual_amplitudes[width_index, bin_index]
        new_line = _starting_line(amplitude, frequency_hz, linewidth_hz, delay_s)
        lines = np.column_stack([picked.lines, new_line])
        trial = _fit_lines(lines, fid, noise_sd, sampling, delay_s)
        gain = (energy_of(picked.residual) - energy_of(trial.residual)) / noise_sd**2
        if gain > required_gains[best] and _are_distinct(trial):
            picked = trial
        else:
            similar_widths = slice(max(width_index - 2, 0), width_index + 3)
            is_allowed[similar_widths, np.abs(frequencies_hz - frequency_hz) < linewidth_hz] = False
    return picked


def _starting_line(
    amplitude: complex, frequency_hz: float, linewidth_hz: float, delay_s: float
) -> Floats:
    """Return a Lorentzian line as a column for a table of lines.

    ``amplitude`` is the complex amplitude at the first point. It is extrapolated back to time zero.
    """
    damping = np.pi * linewidth_hz
    at_time_zero = amplitude * np.exp((damping - 2j * np.pi * frequency_hz) * delay_s)
    return np.array([abs(at_time_zero), frequency_hz, damping, 0.0, np.angle(at_time_zero)])


def _are_distinct(picked: PickedPeaks) -> bool:
    """Return whether every line is significant, and no two lines merely model one peak's shape."""
    linewidths_hz, frequencies_hz = picked.linewidths_hz, picked.lines[FREQUENCY]
    first, second = np.triu_indices(len(frequencies_hz), 1)
    narrower_hz, wider_hz = np.sort([linewidths_hz[first], linewidths_hz[second]], axis=0)
    separation_hz = np.abs(frequencies_hz[first] - frequencies_hz[second])
    is_close = separation_hz < _MIN_SEPARATION * (narrower_hz + wider_hz)
    is_similar = wider_hz < _MAX_SIMILAR_WIDTH_RATIO * narrower_hz
    is_significant = picked.lines[AMPLITUDE] > _MIN_AMPLITUDE_SDS * picked.sd[AMPLITUDE]
    return not (is_close & is_similar).any() and bool(is_significant.all())


def _fit_lines(
    lines: Floats, fid: NDArray, noise_sd: float, sampling: Sampling, delay_s: float
) -> PickedPeaks:
    """Return the least-squares fit to the FID that starts from this table of lines."""
    model = _unconstrained_model(lines, sampling, delay_s)
    block = Block(fid[None], np.array([noise_sd]), model.start[None])
    estimates = Amares(model, AmaresOptions(max_iterations=40)).fit(block)
    fitted_lines = model.lines(estimates.theta[0])
    sd = np.sqrt(np.abs(np.diag(estimates.covariance[0])))[model.parameter_index]
    return PickedPeaks(fitted_lines, sd, fid - model.line_fids(fitted_lines).sum(axis=0))


def _unconstrained_model(lines: Floats, sampling: Sampling, delay_s: float) -> LineModel:
    """Return a model that starts at these lines, which share only their Gaussian decay."""
    table = ParameterTable()
    n_lines = lines.shape[1]
    bandwidth_hz = sampling.bandwidth_hz
    shared_gauss = table.add_parameter(GAUSS, lines[GAUSS, 0], 0.0, np.inf)
    columns = [
        (
            table.add_parameter(AMPLITUDE, amplitude, 0.0, np.inf),
            table.add_parameter(FREQUENCY, frequency_hz, -bandwidth_hz / 2, bandwidth_hz / 2),
            table.add_parameter(DAMPING, damping, 0.0, np.pi * bandwidth_hz / 8),
            shared_gauss,
            table.add_parameter(PHASE, phase, -np.inf, np.inf),
        )
        for amplitude, frequency_hz, damping, _, phase in lines.T
    ]
    return table.build_model(
        columns,
        names=tuple(map(str, range(n_lines))),
        metabolite_of_line=np.arange(n_lines),
        reference_index=0,
        peak_of_line=np.arange(n_lines),
        origin_ppm=np.full(n_lines, float(sampling.centre_ppm)),
        sampling=sampling,
        delay_s=delay_s,
    )
