"""Everything that is calculated from a finished fit: derived maps, regional values and rates.

This package is not part of the public API.
"""
