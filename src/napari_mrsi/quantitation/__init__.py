"""Fit the spectra of a grid with any fitter, and judge the results. This package is private.

The work has three stages:

1. `fit_model` compiles the prior knowledge or the basis set for the chosen fitter.
2. The survey (`survey`) estimates what holds for the whole scan, such as the acquisition delay, the
   B0 field and the starting values. Its result is a `ScanModel`.
3. Each voxel is aligned, fitted and given a status (`voxels`), in a loop over the grid (`grid`).
   For a time course, `series` then fits the frames.

`fitting.ScanFitter` is the entry to the third stage. docs/quantitation.md describes the method.

Array shapes use these letters: M metabolites, L lines and P free parameters. The time samples of a
FID are called points, and a "sample" is a set of voxels that was chosen from the grid. A *table of
lines* is (5, line). Its rows are the amplitude, the frequency in Hz, the Lorentzian damping in 1/s,
the Gaussian damping in 1/s² and the phase in radians (see `model.lines`).
"""
