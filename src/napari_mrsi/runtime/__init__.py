"""Threads, compilation, scratch storage, errors and the version. This package is private."""
