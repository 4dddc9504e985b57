"""Simulated signals of metabolites, macromolecules and fat. This package is private."""
