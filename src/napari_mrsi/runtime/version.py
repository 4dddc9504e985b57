"""The release, for the layers that record it."""

__version__ = "0.3.0"
