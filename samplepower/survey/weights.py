"""Sampling weights in, and the steps that every model takes with ``design=``."""

from __future__ import annotations

import numpy as np

from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray, PerRow
from samplepower.inputs.frames import Rows
from samplepower.survey.variance import DesignVariance


def describe(name: str, value: PerRow) -> str:
    """An argument's name for a message, with the column that it refers to."""
    return f"{name} (column {value!r})" if isinstance(value, str) else name


def check_weights(name: str, weights: FloatArray, rows: Rows) -> FloatArray:
    """Refuse missing and negative weights, naming some of their rows."""
    if not weights.min() >= 0:
        fault, bad = "missing", np.isnan(weights)
        if not bad.any():
            fault, bad = "negative", weights < 0
        raise ValueError(
            f"{name} is {fault} in {counted(int(bad.sum()))}, such as "
            f"{listed(rows.labels[bad][:3])}. A row that should not count needs the weight 0."
        )
    return weights


def read_weights(rows: Rows, weights: PerRow) -> FloatArray:
    if weights is None:
        return np.ones(len(rows.kept))
    return check_weights(describe("weights", weights), rows.take_floats("weights", weights), rows)


class Design:
    """What ``SurveyDesign`` and ``ReplicateDesign`` have in common."""

    weights: PerRow

    def _bind(self, rows: Rows) -> DesignVariance:
        raise NotImplementedError


def drop_weightless(rows: Rows, design: Design | None) -> Rows:
    """Drop the rows whose weight is zero. Their PSUs stay in the design."""
    if design is None:
        return rows
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a SurveyDesign or a ReplicateDesign; got {type(design).__name__}."
        )
    if design.weights is None:
        return rows
    zero = rows.take_floats("weights", design.weights) == 0
    if zero.all():
        raise ValueError(f"{describe('weights', design.weights)} is zero in every row.")
    return rows.drop(zero, "with zero weight")


def bind(design: Design | None, rows: Rows) -> DesignVariance | None:
    """Tie the design to the rows that the model has kept."""
    return None if design is None else design._bind(rows)


def refuse_cov_options(**options: object) -> None:
    """Raise if a fit with a design was also told how to compute its covariance."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(
                f"{name} cannot be used with design=, which decides the covariance. Clusters "
                "belong in the design, as psu=."
            )
