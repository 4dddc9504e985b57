"""Figures, tables and HTML reports of a result, and the display code that the viewer also uses.

This package is not part of the public API.
"""
