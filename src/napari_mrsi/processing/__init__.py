"""Signal processing that comes before a fit. This package is private.

Most modules are preprocessing steps, which take `Spectra` and return new `Spectra`;
``preprocess.py`` runs them. The others prepare basis sets, estimate noise and point spread, and
resample images onto the spectroscopy grid.
"""
