"""The version number. It is in the lowest package so that every other package can import it."""

__version__ = "0.3.0"
