"""The immutable objects that the other packages pass to one another: scans, models, fits and maps.

A good order of reading is `spectra` (a scan), `prior` and `basis` (what is fitted), `lines` (the
signal model), `fit` (the outcome) and `map` (one quantity of a fit, over the grid).

In the shapes of arrays, n counts voxels, M metabolites, L lines and P free parameters.
"""
