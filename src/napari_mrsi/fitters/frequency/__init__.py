"""Fitting in the frequency domain, without the bias that the offset of a discrete spectrum causes.

Dong, Wang and Peterson, "A note on the accurate model-based spectral fitting of proton MRS in the
frequency domain". The textbook lineshapes (their Eq. 1) are continuous Fourier transforms. Take a
line at the frequency fₖ, with the Lorentzian damping d and the Gaussian damping β. With τ the time
since the first sample, and s = d + 2πi(f - fₖ) in 1/s, its lineshape is

    Lorentzian   F(f) = 1 / s
    Voigt        F(f) = ∫₀^∞ exp(-sτ - βτ²) dτ = √(π/4β) · w(i s / 2√β)      (Gaussian: d = 0)

where w is the Faddeeva function. But the measured spectrum is a discrete Fourier transform (DFT).
It gives the first sample y₀ its full weight, whereas the integral gives it half. So, for the dwell
time Δt,

    DFT(f) = Σₖ cₖ Fₖ(f) / Δt + y₀ / 2

A fit that ignores the offset y₀ / 2 mistakes it for signal, and overestimates every area.

The coefficient cₖ includes the line's amplitude, its phase, and the phase change and decay during
the acquisition delay. The complex spectrum is fitted, so it needs no phasing. The fit is by least
squares within the chosen ranges, with Levenberg-Marquardt steps.

The module `lineshapes` computes the lineshapes, and `solve` does the fit. A bin is one point of the
DFT.
"""

from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from napari_mrsi.fitters.interface import Block, Estimates, Fitter, FitterOptions, Iterations
from napari_mrsi.fitters.ranges import PeakRanges, PpmRanges, Ranges, within
from napari_mrsi.model.arrays import Floats
from napari_mrsi.model.lines import (
    BASELINE,
    DAMPING,
    FREQUENCY,
    GAUSS,
    LineModel,
    voigt_linewidth_hz,
)
from napari_mrsi.runtime.errors import MrsiError

_MIN_FITTED_BINS = 8
"""The number of bins that the user's ranges must hold."""
_MIN_BINS_PER_KNOT = 4
"""A baseline spline with fewer bins than this between two knots would follow the noise."""
_SPLINE_DEGREE = 3


class FrequencyOptions(FitterOptions):
    """The settings of the frequency-domain fitter."""

    ranges_ppm: PeakRanges = ()
    offset: Literal["exact", "measured", "ignored"] = Field(
        "exact",
        title="Spectrum offset",
        description="A discrete spectrum lies above the textbook lineshapes by half of the FID's "
        "first sample. exact: the lineshapes include this offset. measured: the mean of a "
        "peak-free range is subtracted. ignored: the offset is not corrected, which makes the "
        "amplitudes too large.",
    )
    peak_free_ppm: PpmRanges = Field(
        (),
        title="Peak-free ranges",
        description="The ranges in which the offset is measured, in ppm; by default the quarter of "
        "the spectrum that is furthest from the peaks.",
    )
    baseline_ppm: float | None = Field(
        None,
        gt=0,
        title="Baseline knots",
        description="Fit a smooth baseline: a cubic spline with knots this far apart, in ppm. By "
        "default no baseline is fitted.",
    )
    max_iterations: Iterations = 100


class Frequency(Fitter):
    """The frequency-domain fitter, set up for one model."""

    title = "Frequency domain"
    summary = "Lineshapes fitted to chosen parts of the spectrum, with a smooth baseline if wanted."
    citation = (
        "Dong Z, Wang Z, Peterson B. A note on the accurate model-based spectral fitting of proton "
        "MRS in the frequency domain."
    )
    Options = FrequencyOptions

    def __init__(self, model: LineModel, options: FrequencyOptions) -> None:
        super().__init__(model, options)
        sampling = model.sampling
        self._ppm_of_bin = sampling.to_ppm(np.fft.fftfreq(sampling.n_points, sampling.dwell_s))
        # The table (5, line) of the metabolites' lines, at their starting values.
        self._lines = model.lines(model.start)[:, model.metabolite_of_line != BASELINE]
        self._peak_free_bins = self._find_peak_free_bins()
        self._fitted_bins = self._find_fitted_bins()
        self._splines = self._make_baseline_splines()

    @cached_property
    def ranges_ppm(self) -> Ranges:
        """Return the user's ranges, or else one range that spans the peaks and a margin."""
        if self.options.ranges_ppm:
            return self.options.ranges_ppm
        sampling, lines_hz = self.model.sampling, self._lines[FREQUENCY]
        # The margin is at least 8 linewidths, a quarter of the span of the peaks, and 32 bins.
        margin_hz = max(
            8 * voigt_linewidth_hz(self._lines[DAMPING], self._lines[GAUSS]).max(),
            np.ptp(lines_hz) / 4,
            32 * sampling.bandwidth_hz / sampling.n_points,
        )
        ends_hz = np.array([lines_hz.min() - margin_hz, lines_hz.max() + margin_hz])
        low, high = sampling.to_ppm(ends_hz)
        return ((float(low), float(high)),)

    @property
    def notes(self) -> tuple[str, ...]:
        """Return sentences for the report about the fitted ranges and an uncorrected offset."""
        ranges_text = ", ".join(f"{low:.2f} to {high:.2f}" for low, high in self.ranges_ppm)
        notes = [f"The spectrum was fitted from {ranges_text} ppm."]
        if self.options.offset == "ignored":
            notes.append(
                "The offset of the discrete Fourier transform was not corrected, so the amplitudes "
                "are too large."
            )
        return tuple(notes)

    @property
    def idle_options(self) -> dict[str, str]:
        """Return the name of each option that has no effect in this fit, with the reason."""
        return {} if len(self._peak_free_bins) else {"peak_free_ppm": "the offset is not measured"}

    def fit(self, block: Block) -> Estimates:
        """Fit the spectrum of each voxel of the block."""
        from napari_mrsi.fitters.frequency.solve import fit_spectra

        return fit_spectra(
            block,
            self.model,
            self._fitted_bins,
            self._peak_free_bins,
            self._splines,
            model_has_offset=self.options.offset == "exact",
            max_iterations=self.options.max_iterations,
        )

    def _find_peak_free_bins(self) -> NDArray[np.intp]:
        """Return the bins in which the offset is measured; none if it is not to be measured."""
        if self.options.offset != "measured":
            return np.zeros(0, np.intp)
        sampling, lines_hz = self.model.sampling, self._lines[FREQUENCY]
        if self.options.peak_free_ppm:
            is_peak_free = within(self._ppm_of_bin, self.options.peak_free_ppm)
        else:
            # The DFT is periodic. Half a bandwidth away from the peaks, the dispersive tails from
            # their two sides cancel. Take the quarter of the spectrum around that point.
            in_bandwidths = np.fft.fftfreq(sampling.n_points) - lines_hz.mean() * sampling.dwell_s
            is_peak_free = np.abs(in_bandwidths % 1 - 0.5) < 1 / 8

        peak_bins = np.rint(lines_hz * sampling.n_points * sampling.dwell_s).astype(int)
        if not is_peak_free.any() or is_peak_free[peak_bins % sampling.n_points].any():
            low, high = self._ppm_of_bin.min(), self._ppm_of_bin.max()
            raise MrsiError(
                "The range in which the offset is to be measured holds a peak, or has no points",
                f"Name a peak-free range between {low:.1f} and {high:.1f} ppm, or choose the exact "
                "offset",
            )
        return np.flatnonzero(is_peak_free)

    def _find_fitted_bins(self) -> NDArray[np.intp]:
        """Return the bins in the fitted ranges, without the peak-free bins, by rising ppm."""
        bins_in_ranges = np.flatnonzero(within(self._ppm_of_bin, self.ranges_ppm))
        bins = np.setdiff1d(bins_in_ranges, self._peak_free_bins)
        lines_ppm = self.model.sampling.to_ppm(self._lines[FREQUENCY])
        has_peak = within(lines_ppm, self.ranges_ppm).any()
        if self.options.ranges_ppm and (len(bins) < _MIN_FITTED_BINS or not has_peak):
            raise MrsiError(
                "The ranges to fit hold none of the prior's peaks, or fewer than "
                f"{_MIN_FITTED_BINS} points",
                f"Widen the ranges: the peaks lie from {lines_ppm.min():.2f} to "
                f"{lines_ppm.max():.2f} ppm",
            )
        return bins[np.argsort(self._ppm_of_bin[bins])]

    def _make_baseline_splines(self) -> Floats:
        """Return an orthonormal basis (spline, bin) for the baseline; empty if none is fitted."""
        ppm, spacing_ppm = self._ppm_of_bin[self._fitted_bins], self.options.baseline_ppm
        if spacing_ppm is None:
            return np.zeros((0, len(ppm)))
        from scipy.interpolate import BSpline

        span_ppm = np.ptp(ppm)
        if span_ppm / spacing_ppm > len(ppm) / _MIN_BINS_PER_KNOT:
            suggested_ppm = (_MIN_BINS_PER_KNOT + 0.1) * span_ppm / len(ppm)
            raise MrsiError(
                f"Knots {spacing_ppm:g} ppm apart would let the baseline follow the noise",
                f"Set them at least {suggested_ppm:.2g} ppm apart, and much further apart than the "
                "lines are wide",
            )
        knots = np.linspace(ppm[0], ppm[-1], max(round(span_ppm / spacing_ppm), 1) + 1)
        padded_knots = np.pad(knots, _SPLINE_DEGREE, mode="edge")
        design = BSpline.design_matrix(ppm, padded_knots, _SPLINE_DEGREE).toarray()
        # A spline that lies in a gap between two ranges gives a singular value near zero.
        vectors, singular_values, _ = np.linalg.svd(design, full_matrices=False)
        return np.ascontiguousarray(vectors[:, singular_values > 1e-6 * singular_values[0]].T)
