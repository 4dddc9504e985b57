"""One model's least-squares problem, and the passes that each choice of method takes over it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_mrsi.fitters.interface import Block, Estimates
from napari_mrsi.fitters.quest import background, fourier, jacobian, lineshapes
from napari_mrsi.fitters.quest.band import Band
from napari_mrsi.fitters.quest.evidence import Background
from napari_mrsi.fitters.quest.layout import Counts, Layout
from napari_mrsi.fitters.quest.minor import lift_priors
from napari_mrsi.fitters.quest.options import QuestOptions
from napari_mrsi.fitters.quest.signals import BasisModel
from napari_mrsi.fitters.quest.solve import Solution, fit_block
from napari_mrsi.fitters.ranges import Ranges
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.curves import reshaped
from napari_mrsi.model.lines import AMPLITUDE, FAT
from napari_mrsi.model.synthesis import sum_lines
from napari_mrsi.runtime.errors import MrsiError

_WAVES = 6
_REFERENCE_PASSES = 2
_CANCELLED = 2.0
"""Signals with this many times the data's variation are held up by the background, not found."""


class Problem:
    def __init__(
        self, model: BasisModel, options: QuestOptions, water_ppm: Ranges, subject: bool = False,
        details: NDArray | None = None,
    ) -> None:  # fmt: skip
        """For a voxel, or for the mean of a ``subject``'s voxels. ``details`` are further templates
        of macromolecules, of either sign, at their usual size over the noise's SD."""
        assert model.templates is not None
        self.model, self.options, self._templates = model, options, model.templates
        self.band = band = Band(model, model.range_ppm)
        n_waves = _WAVES if options.basis_lineshape == "smooth" else 0
        details = model.templates[:0] if details is None else details
        n_phases = len(model.templates) + len(details) if options.own_phases else 0
        size = len(band.times_s)
        self._waves = lineshapes.waves(model.times_s, model.unit_hz, n_waves)
        tails = background.water_tails(band, water_ppm)
        has_fat = any(prior.name == FAT for prior in model.learned)
        fat = background.scalp_fat(band, model) if has_fat else tails[:0]
        counts = Counts(len(details), n_phases, 2 * n_waves, len(tails), len(fat))
        self.layout = layout = Layout(model, np.ptp(band.hz), counts, subject)
        shift, damping = layout.own[..., None]
        short = band.shortened(model.templates)
        self._scale = np.abs(short).max()  # keeps any basis within single precision
        short /= self._scale
        if len(details):
            short = np.vstack([short, band.shortened(details)])
        self.signals = jacobian.Signals(
            templates=short * np.exp((2j * np.pi * shift - damping) * band.times_s),
            family=layout.family,
            n_families=layout.n_families,
            times_s=band.times_s,
            waves=lineshapes.waves(band.times_s, model.unit_hz, n_waves).T.copy(),
            fixed=np.vstack([tails, fat]),
            places=band.places,
            ramp=band.ramp,
            hz=band.hz,
            reversed=fourier.bit_reversed(size),
            twiddles=np.exp(-2j * np.pi * np.arange(size // 2) / size),
            n_phases=n_phases,
        )
        self._rules = layout.constraints(options.fit_dead_time)
        self.under = self._offset = background.constant(band)
        if options.background == "spline":
            self.under = background.spline(band, model.unit_hz)
        elif options.background == "subtract":
            self.under = background.first_samples(band, options.untangle_ms / 1e3)

    def solve(self, block: Block) -> tuple[Solution, Estimates]:
        fids, noise_sd, options = block.fids, block.noise_sd, self.options
        shape = None
        if options.basis_lineshape == "water":
            if block.water is None:
                raise MrsiError(
                    "The lineshape of water needs a water scan with the scan's grid and bandwidth",
                    "Give one with --water",
                )
            shape = lineshapes.of_water(block.water, self.model.sampling)
        p = self.layout.starts(block.start, noise_sd / self._scale)
        out, found = self._pass(fids, noise_sd, p, shape, self.under)
        for _ in range(_REFERENCE_PASSES if options.basis_lineshape == "reference" else 0):
            shape = self._reference_shape(fids, noise_sd, found) * (1 if shape is None else shape)
            out, found = self._pass(fids, noise_sd, out.p, shape, self.under)
        if options.background != "subtract":
            return out, found
        # The first pass left the first samples out. What it does not explain of them is modelled
        # and subtracted; its covariance stands, since the refit sees no new information.
        seconds = options.untangle_ms / 1e3
        beneath = background.modelled_by_hsvd(self.band, fids - self._signal(found), seconds)
        refit = self._pass(fids - beneath, noise_sd, out.p, shape, self._offset)[1]
        assert refit.background is not None
        beneath += refit.background
        return out, replace(
            refit, covariance=found.covariance, spent=found.spent, background=beneath
        )

    def _pass(
        self, fids: NDArray, noise_sd: Floats, p: Floats, shape: NDArray | None, under: Background
    ) -> tuple[Solution, Estimates]:
        """Fit from ``p``, with a given lineshape (n, time) or none, over a background."""
        band, layout, spectra = self.band, self.layout, self.band.spectra(fids)
        # Rounded, a voxel is the same in any block: a weak one's fit magnifies the last digits.
        p = np.clip(p.astype(np.float32), self._rules.lower, self._rules.upper)
        scaled = np.ascontiguousarray(spectra / noise_sd[:, None], np.complex64).astype(complex)
        short = np.ones((len(p), len(band.times_s)), np.complex128)
        if shape is not None:
            short[:] = shape[:, band.nearest_samples]
        out = Solution.starting_at(p, len(band.hz), layout.first_weights(p, self._rules), short)
        fit_block(scaled, band.values, self.signals, under, self._rules, out)

        units = np.where(self.model.kind == AMPLITUDE, noise_sd[:, None] / self._scale, 1.0)
        covariance = layout.to_theta @ out.covariance @ layout.to_theta.T
        lifted, lines = np.zeros(units.shape), np.arange(len(self._templates))
        if layout.minor:  # the amplitudes come first, in p as in θ
            moves, variances = lift_priors(out, self._rules, layout.minor)
            lifted[:, lines] = moves[:, lines]
            covariance[:, lines, lines] += variances[:, lines]
        # The fit estimated the noise for itself; the interface wants the given one.
        covariance *= units[:, :, None] * (units / out.variance[:, None])[:, None]
        if self._waves.size:
            shape = 1 + np.ascontiguousarray(out.p[:, layout.waves]).view(complex) @ self._waves.T
        theta = out.p @ layout.to_theta.T * units + layout.offset
        dead_s = out.p[:, layout.dead_time]
        found = Estimates(theta, covariance, out.converged, None, shape, dead_s, out.spent)

        signal = self._signal(found)
        fitted = band.spectra(signal)
        inside = spectra - fitted - out.residual.view(np.complex128) * noise_sd[:, None]
        return out, replace(
            found,
            converged=out.converged & (fitted.var(axis=1) < _CANCELLED * spectra.var(axis=1)),
            background=background.in_time(band, inside, fids - signal, noise_sd),
            signal=signal,
            lifted=lifted * units,
        )

    def _signal(self, found: Estimates, chosen: slice = slice(None)) -> NDArray[np.complex128]:
        model = self.model
        lines = model.lines(found.theta)[..., chosen]
        fids = sum_lines(lines, model.times_s, self._templates[chosen])
        return reshaped(fids, model.sampling.dwell_s, found.lineshape, found.time_shift_s)

    def _reference_shape(self, fids: NDArray, noise_sd: Floats, found: Estimates) -> NDArray:
        model, line = self.model, self.model.reference
        assert found.background is not None
        residuals = np.nan_to_num(fids - self._signal(found) - found.background)
        peak = np.nan_to_num(self._signal(found, slice(line, line + 1)))
        hz = model.sampling.to_hz(model.origin_ppm[line])
        return lineshapes.of_peak(peak, residuals, noise_sd, hz, model.times_s, model.unit_hz)
