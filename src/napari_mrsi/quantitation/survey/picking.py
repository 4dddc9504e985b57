"""Peak picking that copes with overlap: pick the clearest peak of the residual, refit, repeat."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_mrsi.fitters.amares import Amares, AmaresOptions
from napari_mrsi.fitters.interface import Block
from napari_mrsi.fitters.parameters import ParameterTable
from napari_mrsi.fitters.ranges import Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, GAUSS, PHASE, LineModel
from napari_mrsi.model.spectra import Sampling
from napari_mrsi.model.widths import full_width_hz
from napari_mrsi.processing.noise import energy_of, power_of
from napari_mrsi.quantitation.choice import beyond_chance

MOST_PEAKS = 24
_MISSHAPEN = 0.2, 0.03, 0.002
"""However high the SNR, errors of the lineshape reach the first share of the lines at a place,
though no more than the second share of the tallest peak, nor less than the third."""


class Picked(NamedTuple):
    """``lines`` is a table (5, L) whose Gaussian part all share; ``sd`` is that of each entry."""

    lines: Floats
    sd: Floats
    residual: NDArray[np.complex128]

    @property
    def widths_hz(self) -> Floats:
        return full_width_hz(self.lines[DAMPING], self.lines[GAUSS])


def pick_peaks(
    fid: NDArray, noise_sd: float, sampling: Sampling, delay_s: float, blind_ppm: Ranges = ()
) -> Picked:
    """The lines of one FID outside ``blind_ppm``, each with its own phase. There may be none."""
    size, count = 4 * len(fid), len(fid)
    hz, elapsed = fft.fftfreq(size, sampling.dwell_s), sampling.times_s()
    widths = np.geomspace(1 / count, 1 / 12, 12) * sampling.bandwidth_hz
    filters = np.exp(-np.pi * widths[:, None] * elapsed)
    norms = (filters**2).sum(axis=1, keepdims=True)
    untried = np.tile(~within(sampling.to_ppm(hz), blind_ppm), (len(widths), 1))
    picked = Picked(np.zeros((5, 0)), np.zeros((5, 0)), fid)
    whole = fft.fft(fid * filters, size) / norms
    per_power = norms / noise_sd**2
    local, most, least = np.square(_MISSHAPEN)
    tallest = (power_of(whole) * per_power).max()
    chance = beyond_chance(untried.size, freedom=2)  # an amplitude and a phase
    for _ in range(2 * MOST_PEAKS):
        matched = fft.fft(picked.residual * filters, size) / norms
        misshapen = local * power_of(whole - matched) * per_power
        needed = np.maximum(np.clip(misshapen, least * tallest, most * tallest), chance)
        gains = power_of(matched) * per_power
        # The earlier lines have taken some of a neighbour's signal, and a refit gives it back.
        gains *= untried & (gains > needed / 2)
        row, place = np.unravel_index(gains.argmax(), gains.shape)
        if not gains[row, place] or picked.lines.shape[1] == MOST_PEAKS:
            break
        damping = np.pi * widths[row]
        start = matched[row, place] * np.exp((damping - 2j * np.pi * hz[place]) * delay_s)
        line = np.array([abs(start), hz[place], damping, 0.0, np.angle(start)])
        attempt = _refit(np.column_stack([picked.lines, line]), fid, noise_sd, sampling, delay_s)
        gain = (energy_of(picked.residual) - energy_of(attempt.residual)) / noise_sd**2
        if gain > needed[row, place] and _are_distinct(attempt):
            picked = attempt
        else:
            untried[max(row - 2, 0) : row + 3, np.abs(hz - hz[place]) < widths[row]] = False
    return picked


def _are_distinct(picked: Picked) -> bool:
    """Whether each line is a peak, and not half of a pair that only mends one peak's shape."""
    widths, places = picked.widths_hz, picked.lines[FREQUENCY]
    one, other = np.triu_indices(len(places), 1)
    narrow, wide = np.sort([widths[one], widths[other]], axis=0)
    merged = (np.abs(places[one] - places[other]) < 0.3 * (narrow + wide)) & (wide < 3 * narrow)
    return not merged.any() and bool((picked.lines[AMPLITUDE] > 1.5 * picked.sd[AMPLITUDE]).all())


def _refit(
    lines: Floats, fid: NDArray, noise_sd: float, sampling: Sampling, delay_s: float
) -> Picked:
    model = _free_model(lines, sampling, delay_s)
    block = Block(fid[None], np.array([noise_sd]), model.start[None])
    found = Amares(model, AmaresOptions(max_iterations=40)).fit(block)
    fitted = model.lines(found.theta[0])
    sd = np.sqrt(np.abs(np.diag(found.covariance[0])))[model.index]
    return Picked(fitted, sd, fid - model.signals(fitted).sum(axis=0))


def _free_model(lines: Floats, sampling: Sampling, delay_s: float) -> LineModel:
    table, count = ParameterTable(), lines.shape[1]
    band = sampling.bandwidth_hz
    gauss = table.free(GAUSS, lines[GAUSS, 0], 0.0, np.inf)
    columns = [
        (
            table.free(AMPLITUDE, a, 0.0, np.inf),
            table.free(FREQUENCY, f, -band / 2, band / 2),
            table.free(DAMPING, d, 0.0, np.pi * band / 8),
            gauss,
            table.free(PHASE, phase, -np.inf, np.inf),
        )
        for a, f, d, _, phase in lines.T
    ]
    return table.model(
        columns,
        names=tuple(map(str, range(count))),
        metabolite=np.arange(count),
        reference=0,
        peak=np.arange(count),
        origin_ppm=np.full(count, float(sampling.centre_ppm)),
        sampling=sampling,
        delay_s=delay_s,
    )
