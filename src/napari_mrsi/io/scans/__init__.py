"""Reading scans (spectra) in every supported format, and writing them as NIfTI-MRS.

`files.py` is the entry point. `formats.py` detects a file's format, and most other modules read one
format each. Every reader ends in `header.Header.spectra`, which builds the `Spectra`.
"""
