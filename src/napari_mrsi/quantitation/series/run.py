"""From the fit of a time course's mean to its frames, and back to a mean without their drift."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.model import lines as rows
from napari_mrsi.model.arrays import Fids, Floats, part_of
from napari_mrsi.model.curves import reshaped
from napari_mrsi.model.fit import Fit
from napari_mrsi.model.lines import LineModel, line_signals
from napari_mrsi.model.messages import Message
from napari_mrsi.model.names import find
from napari_mrsi.model.scan_model import ScanModel
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.model.status import Status
from napari_mrsi.model.time_course import TimeCourse
from napari_mrsi.model.timing import Timing
from napari_mrsi.processing.noise import power_of, rough_noise_sd
from napari_mrsi.quantitation.pattern import nuisance_space
from napari_mrsi.quantitation.series.frames import (
    DAMPING,
    OWN_DAMPING,
    OWN_HZ,
    FrameFit,
    MeanSignals,
    ramps,
)
from napari_mrsi.quantitation.series.values import FrameValues
from napari_mrsi.quantitation.voxels import VoxelFitter
from napari_mrsi.runtime.store import FidStore
from napari_mrsi.runtime.threads import Work, in_blocks

_MOVING = ("Pi", "Pin")
_PI_PPM_PER_ROOT_S = 0.025
"""In hard exercise pH falls by 0.3 a minute, which is 0.4 ppm."""
_PI_BROADER = 10.0  # 1/s, than the reference, at the start
_LIVED, _BLOCK_SAMPLES = 0.98, 2**19
_STEPS, _JUMP_PPM = 3, 1.0
_UNEVEN = 1.5
"""A frame's noise is taken as the voxel's usual one, unless it differs by more than this factor."""


def without_smeared_ties(found: ScanModel, model: LineModel) -> ScanModel:
    """In the first mean a moving signal is smeared, so it teaches nothing."""
    name = _moving_name(model)
    return replace(found, learned=tuple(p for p in found.learned if p.name.split()[0] != name))


def _moving_name(model: LineModel) -> str | None:
    names = (find(name, model.names) for name in _MOVING if model.sampling.profile.mobile_ppm)
    return next(filter(None, names), None)


class _Block(NamedTuple):
    fids: Fids
    variance: Floats
    whole: MeanSignals
    fit: FrameFit


class FrameFitter:
    """Fits the frames with the lineshapes of their mean, in which they count by ``weights``."""

    def __init__(
        self, frames: Spectra, timing: Timing, weights: Floats, model: LineModel,
        fitter: VoxelFitter,
    ) -> None:  # fmt: skip
        self._frames, self._timing, self._model, self._fitter = frames, timing, model, fitter
        self._weights = weights
        self._shares = model.matrix[rows.AMPLITUDE][:, model.kind == rows.AMPLITUDE]
        # The samples that hold the survey's signal, and as many again for narrower voxels.
        first, own_model = fitter.points.start, fitter.fitter.model
        energy = np.cumsum(power_of(own_model.fids(fitter.starter.theta)))
        count = min(max(2 * int(np.sum(energy < _LIVED * energy[-1])), 64), len(energy))
        self._head = np.s_[first : first + count]
        self._nuisance = nuisance_space(own_model, fitter.fitter.nuisance_ppm, count)
        self._moving, self._line = None, 0
        if (name := _moving_name(model)) is not None:
            own = model.metabolite == model.names.index(name)
            driving = np.flatnonzero(self._shares[own].any(axis=0))
            if len(driving) == 1 and not self._shares[~own, driving[0]].any():
                self._moving, self._line = int(driving[0]), int(own.argmax())

    @property
    def passes(self) -> int:
        """How often the mean is fitted and corrected."""
        return 1 if self._moving is None else self._model.traits.moving_signal_passes

    def drift_corrected_mean(self, first: Fit, mean: Spectra, work: Work) -> tuple[Spectra, Floats]:
        """The mean with each frame's drift undone and the moving signal held in one place; and
        that drift (5, voxel, frame)."""
        drift = np.zeros((5, mean.geometry.n_voxels, len(self._weights)))
        store, t = FidStore.zeros(mean.store.shape, mean.store.dtype), self._model.times_s
        for voxels in in_blocks(np.arange(mean.geometry.n_voxels), 1024):
            store.write(voxels, mean.store.read(voxels))

        def corrected(voxels: NDArray[np.intp]) -> Fids:
            fids, variance, whole, fit = self._fitted(first, voxels, None)
            weights = self._weights * np.isfinite(variance)
            weights = weights / weights.sum(axis=1, keepdims=True)
            phase, hz, damping, own_hz, own_damping = fit.drift
            total = (weights[:, None] @ (fids * ramps(-1j * phase, -2j * np.pi * hz, t)))[:, 0]
            total -= self._blur(fit, whole, weights)
            if (k := self._moving) is not None:
                sizes = weights * fit.amplitudes[..., k]
                shares = np.maximum(sizes, 0) + 1e-300
                place = np.average(own_hz, 1, shares, keepdims=True)
                if self._model.traits.pins_shifts:  # it stays where the first fit has it
                    place = np.zeros_like(place)
                decay = -own_damping - damping
                there, here = (ramps(0 * hz, 2j * np.pi * x + decay, t) for x in (own_hz, place))
                total += whole.signals[:, k] * (sizes[:, None] @ (here - there))[:, 0]
            drift[:, voxels] = fit.drift
            drift[OWN_HZ:, voxels] += self._own_line(first, voxels)
            return total

        for voxels, fids in work.map("Following the frames", corrected, self._blocks(first)):
            store.write(voxels, fids)
        text = "The lineshapes are those of the frames' mean, with each frame's drift undone."
        return mean.with_fids(store).with_messages(Message.note("frames", text)), drift

    def _blur(self, fit: FrameFit, whole: MeanSignals, weights: Floats) -> Fids:
        """What the frames' different widths add to their mean, beyond their mean width."""
        damping = fit.drift[DAMPING] - np.vecdot(weights, fit.drift[DAMPING])[:, None]
        sizes = weights[..., None] * np.maximum(fit.amplitudes, 0) + 1e-300
        factors = sizes.mT @ ramps(0 * damping, -damping, whole.times_s) / sizes.sum(1)[..., None]
        steady = whole.amplitudes * (np.arange(sizes.shape[2]) != self._moving)
        return (steady[:, None] @ (whole.signals * (1 - 1 / np.clip(factors, 0.2, None))))[:, 0]

    def fit(self, mean: Fit, drift: Floats, work: Work) -> TimeCourse:
        """``mean`` is the fit of the mean that was corrected for this drift."""
        values = FrameValues(mean, self._model, self._shares, self._fitter, self._weights)

        def fit(voxels: NDArray[np.intp]) -> None:
            _, variance, _, found = self._fitted(mean, voxels, drift[:, voxels])
            split_hz = np.zeros(variance.shape)
            if self._moving is not None:
                split_hz = found.second_line(self._offsets_hz(mean, voxels))
            values.add(voxels, found, variance, self._moving, split_hz)

        list(work.map("Fitting the frames", fit, self._blocks(mean)))
        return TimeCourse(mean, self._frames, self._timing, *values.arrays())

    def _blocks(self, mean: Fit) -> list[NDArray[np.intp]]:
        size = max(_BLOCK_SAMPLES // self._frames.store.n_planes, 1)
        return in_blocks(np.flatnonzero(mean.values.status <= Status.DOUBTFUL), size)

    def _own_line(self, mean: Fit, voxels: NDArray[np.intp]) -> Floats:
        """(2, n, 1) The moving signal's frequency and damping in the mean's fit."""
        line = mean.curves.lines[voxels][:, [rows.FREQUENCY, rows.DAMPING], self._line]
        return line.T[..., None] * (self._moving is not None)

    def _fitted(self, mean: Fit, voxels: NDArray[np.intp], drift: Floats | None) -> _Block:
        """With no ``drift`` to start from, the frames are searched anew."""
        fids = self._frames.store.read(voxels).mT.astype(np.complex128)
        variance, whole = _noise_variance(fids), self._shapes(mean, voxels)
        head = self._head
        shapes = whole._replace(
            times_s=whole.times_s[head], signals=whole.signals[..., head],
            known=whole.known[:, head], nuisance=self._nuisance,
        )  # fmt: skip
        anew, own = drift is None, self._own_line(mean, voxels)
        if drift is None:
            drift = np.zeros((5, *variance.shape))
        if anew and self._moving is not None:
            reference = (self._model.metabolite == self._model.reference).argmax()
            usual = mean.curves.lines[voxels, rows.DAMPING, reference, None] + _PI_BROADER
            drift[OWN_DAMPING] = np.minimum(usual - own[1], 0)
        elif not anew:
            drift[OWN_HZ:] = (drift[OWN_HZ:] - own) * drift[OWN_HZ:].any((0, 2), keepdims=True)
            drift[OWN_DAMPING] = np.maximum(drift[OWN_DAMPING], -own[1])
        with np.errstate(all="ignore"):
            fit = FrameFit(fids[..., head], variance, shapes, self._timing.times_s, drift)
            sampling = self._model.sampling
            if anew and sampling.profile.phosphates:
                fit.shift(_JUMP_PPM * sampling.frequency_mhz)
            if anew:
                fit.turn()
                fit.step()
            if self._moving is not None:
                step_ppm = _PI_PPM_PER_ROOT_S * np.sqrt(np.median(np.diff(self._timing.times_s)))
                fit.search(self._offsets_hz(mean, voxels), step_ppm * sampling.frequency_mhz)
            for _ in range(_STEPS):
                fit.step(None if anew else self._weights)
        return _Block(fids, variance, whole, fit)

    def _offsets_hz(self, mean: Fit, voxels: NDArray[np.intp]) -> Floats:
        """(n, offset) Where the moving signal may lie, from its place in the mean's fit."""
        sampling, model = self._model.sampling, self._model
        low, high = sampling.profile.mobile_ppm or (0, 0)
        b0_ppm = mean.quality["b0_shift_ppm"].flat[voxels][:, None]
        origin_hz = sampling.to_hz(model.origin_ppm[self._line])
        places_hz = sampling.to_hz(np.linspace(low, high, 96) + b0_ppm) - origin_hz
        return places_hz - self._own_line(mean, voxels)[0]

    def _shapes(self, mean: Fit, voxels: NDArray[np.intp]) -> MeanSignals:
        curves, model = mean.curves, self._model
        lines = curves.lines[voxels].copy()
        fixed = model.offset[rows.AMPLITUDE]
        amplitudes = (lines[:, rows.AMPLITUDE] - fixed) @ np.linalg.pinv(self._shares).T
        lines[:, rows.AMPLITUDE] = 1.0
        mixing = np.vstack([self._shares.T, fixed])
        signals = mixing @ line_signals(lines, curves.times_s, curves.templates)
        each = np.repeat(voxels, len(mixing))
        signals = reshaped(
            signals.reshape(len(each), -1),
            model.sampling.dwell_s,
            curves.lineshape.read(each) if curves.lineshape else None,
            part_of(curves.time_shift_s, each),
        ).reshape(signals.shape)
        known = signals[:, -1] + (curves.background.read(voxels) if curves.background else 0)
        reference = (model.metabolite == model.reference).argmax()
        # A frame's lines may be narrower than the mean's, but must still decay.
        decay = lines[:, rows.DAMPING, reference] + np.sqrt(lines[:, rows.GAUSS, reference])
        least = -np.array([decay / 2, lines[:, rows.DAMPING, self._line]])
        none = np.zeros((0, 0), complex)
        return MeanSignals(
            curves.times_s, signals[:, :-1], amplitudes, known, self._moving, least, none
        )


def _noise_variance(fids: Fids) -> Floats:
    """(n, frame), of a real part; infinite where a stopped scan has left zeros."""
    own = rough_noise_sd(fids.reshape(-1, fids.shape[2])).reshape(fids.shape[:2])
    own = np.where(fids.any(axis=2), own, np.nan)
    usual = np.nanmedian(own, axis=1, keepdims=True)
    sd = np.where(np.abs(np.log(own / usual)) > np.log(_UNEVEN), own, usual)
    return np.where(np.isnan(own), np.inf, sd**2)
