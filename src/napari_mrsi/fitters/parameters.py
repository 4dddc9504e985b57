"""Builds a `LineModel` step by step from free parameters and soft priors.

Each line of a model has five quantities: amplitude, frequency, Lorentzian damping, Gaussian damping
and phase. Each quantity is a `Term`: a constant, or a linear function of one element of the vector
θ of free parameters. Two quantities are tied if their terms use the same element of θ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_mrsi.model.lines import LineModel, SoftConstraint


class Term(NamedTuple):
    """The value ``scale · θ[parameter] + offset``. If ``parameter`` is -1, it is a constant."""

    parameter: int = -1
    scale: float = 0.0
    offset: float = 0.0

    def scaled(self, ratio: float, offset: float = 0.0) -> "Term":
        """Return the term whose value is ``ratio`` times this term's value, plus ``offset``."""
        return Term(self.parameter, self.scale * ratio, self.offset * ratio + offset)


class _FreeParameter(NamedTuple):
    """One element of θ. ``kind`` says which of a line's quantities it is, such as AMPLITUDE."""

    kind: int
    start: float
    lower: float
    upper: float


class ParameterTable:
    """The free parameters and the soft priors of a model that is being built.

    Attributes
    ----------
    adaptable_priors
        The soft priors between two peaks that the survey may estimate again from the scan. The
        caller appends to this list.
    """

    def __init__(self) -> None:
        self._parameters: list[_FreeParameter] = []
        self._soft_priors: list[tuple[Term, Term, float]] = []
        self.adaptable_priors: list[SoftConstraint] = []

    def add_parameter(self, kind: int, start: float, lower: float, upper: float) -> Term:
        """Add a free parameter with its starting value and bounds, and return its term."""
        self._parameters.append(_FreeParameter(kind, start, lower, upper))
        return Term(len(self._parameters) - 1, 1.0)

    def add_soft_prior(self, term: Term, target: Term, sd: float) -> int:
        """Add a Gaussian prior of mean 0 on ``term - target``, and return the prior's index."""
        self._soft_priors.append((term, target, sd))
        return len(self._soft_priors) - 1

    def starting_value(self, term: Term) -> float:
        """Return the value of a term when all parameters are at their starting values."""
        if term.parameter < 0:
            return term.offset
        return term.offset + term.scale * self._parameters[term.parameter].start

    def build_model(self, line_terms: Sequence[Sequence[Term]], **fields: Any) -> LineModel:
        """Return the finished model.

        ``line_terms`` has the five terms of each line. ``fields`` are passed on to `LineModel`.
        """
        index, scale, offset = np.array(line_terms, np.float64).T.copy()
        kind, start, lower, upper = np.array(self._parameters, np.float64).reshape(-1, 4).T.copy()

        # A constant term has the index -1. An extra last column takes its entry, and is dropped.
        soft_rows = np.zeros((len(self._soft_priors), len(start) + 1))
        soft_targets = np.zeros(len(self._soft_priors))
        for row, (term, target, sd) in enumerate(self._soft_priors):
            soft_rows[row, term.parameter] += term.scale / sd
            soft_rows[row, target.parameter] -= target.scale / sd
            soft_targets[row] = (target.offset - term.offset) / sd

        return LineModel(
            parameter_index=index.astype(np.intp),
            parameter_scale=scale,
            constant_term=offset,
            parameter_kind=kind.astype(np.intp),
            start=start,
            lower=lower,
            upper=upper,
            soft_rows=soft_rows[:, :-1].copy(),
            soft_targets=soft_targets,
            soft_constraints=tuple(self.adaptable_priors),
            **fields,
        )
