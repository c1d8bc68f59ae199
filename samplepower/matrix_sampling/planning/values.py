"""Planning values in: from labelled arguments, or from a pilot fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import by_name, check_covariance, check_number
from samplepower.base.errors import listed
from samplepower.base.types import BoolArray
from samplepower.matrix_sampling.normal.kernel import check_size
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.population import Population

INTERCEPT = "Intercept"


def read_population(
    cov: Any, params: Any, scale: float | None, rsquared: float | None, means: Any
) -> tuple[list[str], Population]:
    """The predictors' names, and the population that the arguments describe."""
    if not isinstance(cov, pd.DataFrame):
        raise TypeError(
            f"cov must be a DataFrame labelled with the predictors; got {type(cov).__name__}."
        )
    names = list(cov.columns)
    if not cov.columns.is_unique or sorted(cov.index, key=str) != sorted(names, key=str):
        raise ValueError("cov must have the same names, each once, on its rows and its columns.")
    check_size(len(names) + 1)
    matrix = check_covariance("cov", cov.loc[names].to_numpy(dtype=float, copy=True))
    if isinstance(params, Mapping | pd.Series):
        params = {INTERCEPT: 0.0, **dict(params)}
    coefficients = by_name("params", params, [INTERCEPT, *names])
    if (scale is None) == (rsquared is None):
        raise ValueError("Give exactly one of scale, the residual variance, and rsquared.")
    if rsquared is not None:
        share = check_number("rsquared", rsquared, above=0, below=1)
        scale = float(coefficients[1:] @ matrix @ coefficients[1:]) * (1 - share) / share
        if scale == 0:
            raise ValueError(
                f"Slopes that are all zero cannot give rsquared={share:g}. Give scale."
            )
    centres = np.zeros(len(names)) if means is None else by_name("means", means, names)
    return names, Population(centres, matrix, coefficients, check_number("scale", scale, above=0))


def observed_columns(
    masks: BoolArray, variables: list[str], needs: list[frozenset[str]]
) -> BoolArray:
    """Which predictors each form observes: those for which it asks every variable they need."""
    unasked = sorted(frozenset().union(*needs) - set(variables))
    if unasked:
        raise ValueError(
            f"No form asks {listed(unasked)}. A predictor that everyone is asked belongs on every "
            "form."
        )
    uses = np.array([[name in need for need in needs] for name in variables], dtype=float)
    return (~masks) @ uses == 0


def pilot_design(masks: BoolArray, sizes: Any, needs: list[frozenset[str]]) -> MatrixDesign:
    """The forms that a pilot's patterns of predictors amount to."""
    variables = list(dict.fromkeys(name for need in needs for name in sorted(need)))
    uses = np.array([[name in need for name in variables] for need in needs], dtype=float)
    forms, owner = np.unique(masks @ uses > 0, axis=0, return_inverse=True)
    return MatrixDesign._from_masks(variables, forms[::-1], np.bincount(owner.ravel(), sizes)[::-1])
