"""The Monte Carlo check: a pilot's fit as the truth, new noise, and the real fitter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.estimate import Estimate
from napari_mrsi.model.field import Field
from napari_mrsi.model.lines import AMPLITUDE
from napari_mrsi.model.names import parse_ratio, parse_sum, ratio_label
from napari_mrsi.model.result import FitResult
from napari_mrsi.model.status import Status
from napari_mrsi.model.values import QUALITY_MAPS, VoxelValues
from napari_mrsi.quantitation.contest import copy_rows
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.runtime.threads import Work, in_blocks

_BLOCK = 32


class Target(NamedTuple):
    """A sum of metabolites, or the ratio of two."""

    above: str
    below: str | None = None

    @classmethod
    def parsed(cls, text: str, names: tuple[str, ...]) -> "Target":
        try:
            return cls("+".join(parse_sum(text, names)))
        except MrsiError:
            if "/" not in text:
                raise
        return cls(*parse_ratio(text, names))

    @property
    def label(self) -> str:
        return self.above if self.below is None else ratio_label(self.above, self.below)

    @property
    def sides(self) -> tuple[str, ...]:
        return (self.above,) if self.below is None else (self.above, self.below)

    def of(self, result: FitResult) -> Estimate:
        return result.amplitude(self.above) if self.below is None else result.ratio(*self.sides)


class Errors(NamedTuple):
    """How well one quantity came out at one number of averages.

    Attributes
    ----------
    quantity, unit
        The amplitude (or ratio) and the damping are in per cent of the truth, and the frequency is
        in Hz.
    rmse, bias
        Over the runs that gave a value.
    bound
        The median of the SDs that the fitter reported: for least squares, the Cramér-Rao bound.
    failure_percent
        The runs with no value, or with a peak further from its place than its width.
    """

    averages: int
    snr: float
    name: str
    quantity: str
    unit: str
    rmse: float
    bias: float
    bound: float
    failure_percent: float


class Level(NamedTuple):
    """``errors`` starts with the target's; ``sd_percent`` is what each run reported for it."""

    errors: list[Errors]
    sd_percent: Floats


class Simulation:
    """Runs that take turns over some voxels of a pilot, each with its own noise level and colour.

    A run has the same noise at every number of averages, only scaled, so the curves are smooth.
    Along the one direction that moves the target, the runs' noise is spread evenly over the normal
    distribution. That leaves every expectation as it is, and removes most of the sampling error.
    """

    def __init__(
        self, pilot: FitResult, fitter: VoxelFitter, voxels: NDArray[np.intp], target: Target,
        runs: int, seed: int, water: NDArray | None = None,
    ) -> None:  # fmt: skip
        self._fitter, self._target, self._seed = fitter, target, seed
        self._turn = np.arange(runs) % len(voxels)
        places = np.unravel_index(voxels[self._turn], pilot.values.status.shape)
        truth = VoxelValues(**{key: array[places] for key, array in vars(pilot.values).items()})
        self._truth = replace(pilot, values=truth)
        self._clean = pilot.curves.fit(voxels) + pilot.curves.baseline(voxels)
        self._water, self._field = water, Field.from_map(pilot.scan_model.field, voxels)
        sampling = pilot.data.sampling
        hz = fft.fftfreq(sampling.n_points, sampling.dwell_s) - self._fitter.aligner.centre_hz
        self._colour = np.sqrt(self._fitter.judge.colour(hz))
        weights = [
            np.broadcast_to(self._truth.weights(side), truth.amplitude.shape)
            for side in target.sides
        ]
        self._involved = np.flatnonzero(np.any(weights, axis=(0, 1)))
        shares = [each / np.vecdot(each, truth.amplitude)[:, None] for each in weights]
        slopes = np.nan_to_num(shares[0] - sum(shares[1:]))
        self._directions = np.array(
            [
                self._direction(pilot.curves.lines[voxel], slope, sd)
                for voxel, slope, sd in zip(voxels, slopes, self._quality("noise_sd"), strict=False)
            ]
        )
        rng = np.random.default_rng(seed)
        quantiles = ndtri((rng.permutation(runs) + 0.5) / runs)
        self._along = quantiles / quantiles.std()

    def level(self, averages: int, gain: float, work: Work) -> Level:
        """Fit all runs at ``gain`` times the pilot's SNR."""
        runs = np.arange(len(self._turn))
        values = VoxelValues.blank(runs.shape, len(self._truth.metabolites))

        def fit(block: NDArray[np.intp]) -> tuple:
            noise = self._noise(block) * (self._quality("noise_sd")[block, None] / gain)
            water = None if self._water is None else self._water[self._turn[block]]
            field = self._field.take(self._turn[block])
            return self._fitter.fit(self._clean[self._turn[block]] + noise, water, field)

        doing = f"Simulating {averages} average{'s' * (averages > 1)}"
        blocks = in_blocks(runs, max(_BLOCK // self._fitter.fitter.slowness, 1))
        for block, (_, chosen, fitted) in work.map(doing, fit, blocks):
            if fitted is not None:
                kept = fitted.values.status <= Status.DOUBTFUL
                copy_rows(values, block[chosen[kept]], fitted.values, kept)
        with np.errstate(all="ignore"):
            return self._judge(values, averages, gain * float(np.median(self._quality("snr"))))

    def _quality(self, name: str) -> Floats:
        return self._truth.values.quality[:, QUALITY_MAPS.index(name)]

    def _noise(self, block: NDArray[np.intp]) -> NDArray:
        """Noise of unit SD in each part. It depends on the seed and the runs' numbers alone."""
        rng = np.random.default_rng([self._seed, int(block[0]) + 1])
        white = rng.standard_normal((len(block), 2 * len(self._colour))).view(complex)
        directions = self._directions[self._turn[block]]
        white += directions * (self._along[block] - np.vecdot(directions, white).real)[:, None]
        return fft.ifft(white * self._colour, norm="ortho")

    def _direction(self, lines: Floats, slope: Floats, noise_sd: float) -> NDArray:
        """The unit spectrum of white noise that most moves a least-squares fit of the target."""
        model = self._fitter.fitter.model
        jacobian = model.jacobian(lines)
        information = (jacobian.conj() @ jacobian.T).real / noise_sd**2
        information += model.soft_rows.T @ model.soft_rows
        units = 1 / np.sqrt(np.maximum(np.diag(information), 1e-200))
        scaled = information * units * units[:, None] + 1e-9 * np.eye(len(units))
        gradient = slope @ model.members @ model.matrix[AMPLITUDE]
        influence = np.zeros(len(self._colour), complex)
        influence[self._fitter.points] = (
            units * np.linalg.solve(scaled, units * gradient) @ jacobian
        )
        direction = fft.fft(influence) * self._colour
        return direction / max(np.linalg.norm(direction), 1e-300)

    def _judge(self, values: VoxelValues, averages: int, snr: float) -> Level:
        pilot, truth = self._truth, self._truth.values
        mhz = pilot.data.sampling.frequency_mhz
        found = self._target.of(replace(pilot, values=values))
        # ATP's weights follow each fit's covariance, and the pilot's three amplitudes differ.
        true = self._target.of(replace(pilot, values=replace(values, amplitude=truth.amplitude)))
        miss_hz = (values.shift_ppm - truth.shift_ppm) * mhz
        lost = ~(np.abs(miss_hz) <= truth.linewidth_hz)
        # A minor term of a sum may stray without harm.
        shares = np.abs(truth.amplitude[:, self._involved])
        minor = np.zeros_like(shares, bool)
        for side in self._target.sides:
            weights = np.broadcast_to(pilot.weights(side), lost.shape)[:, self._involved]
            parts = shares * weights
            minor |= (weights != 0) & (parts < 0.25 * parts.sum(axis=1, keepdims=True))
        failed = (lost[:, self._involved] & ~minor).any(axis=1) | ~np.isfinite(found.value)

        def errors(
            name: str, row: tuple[str, str], miss: Floats, sd: Floats, bad: NDArray
        ) -> Errors:
            known = np.isfinite(miss)
            spread = [np.nan] * 3
            if known.any():
                miss, sd = miss[known], np.abs(sd[known])
                spread = [np.sqrt(np.mean(miss**2)), miss.mean(), np.median(sd)]
            return Errors(averages, snr, name, *row, *map(float, (*spread, 100 * bad.mean())))

        kind = "amplitude" if self._target.below is None else "ratio"
        relative = 100 * (found.value / true.value - 1), 100 * found.sd / true.value
        table = [errors(self._target.label, (kind, "%"), *relative, failed)]
        amplitude_sd, shift_sd = (
            np.sqrt(np.diagonal(each, axis1=1, axis2=2))
            for each in (values.amplitude_covariance, values.shift_covariance)
        )
        miss_width = values.linewidth_hz - truth.linewidth_hz
        quantities = {
            ("amplitude", "%"): (values.amplitude - truth.amplitude, amplitude_sd, truth.amplitude),
            ("frequency", "Hz"): (miss_hz, shift_sd * mhz, np.full_like(miss_hz, 100)),
            ("damping", "%"): (miss_width, values.linewidth_sd, truth.linewidth_hz),
        }
        for m in self._involved:
            name = pilot.metabolites[m]
            for row, (miss, sd, whole) in quantities.items():
                if (name, row[0]) != (self._target.label, kind):
                    unit = whole[:, m] / 100
                    table.append(errors(name, row, miss[:, m] / unit, sd[:, m] / unit, lost[:, m]))
        return Level(table, np.nan_to_num(found.sd_percent, nan=np.inf))
