"""Estimates and their covariance, read alike from our results and from statsmodels'."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count
from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.numerics.linalg import quadratic_forms, square_root, warn_if_cancelled
from samplepower.results.base import Results
from samplepower.results.hypotheses import read_hypothesis


@dataclass(frozen=True)
class Estimates:
    results: Any
    names: list[str]
    params: FloatArray
    cov: FloatArray
    usable: BoolArray

    @classmethod
    def of(cls, results: Any) -> Estimates:
        if not (hasattr(results, "params") and hasattr(results, "cov_params")):
            raise TypeError(f"results must be a fitted model; got {type(results).__name__}.")
        params, cov = np.asarray(results.params, dtype=float), results.cov_params()
        if isinstance(cov, pd.DataFrame):
            names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in cov.index]
        else:
            names = list(getattr(getattr(results.model, "data", None), "param_names", None) or [])
        # statsmodels stacks the columns of a multi-equation model.
        params, cov = params.ravel(order="F"), np.array(cov, dtype=float, ndmin=2)
        if cov.shape != (len(params), len(params)):
            raise ValueError(
                f"The fit has {len(params)} coefficients but a covariance of shape {cov.shape}."
            )
        if len(names) != len(params):
            names = [f"x{j}" for j in range(len(params))]
        # A coefficient that is not asked for must not spoil the others.
        usable = np.isfinite(params) & np.isfinite(np.diag(cov))
        cov = np.where(np.outer(usable, usable), cov, 0)
        return cls(results, names, np.where(usable, params, 0), cov, usable)

    def combination(self, argument: str, given: Any) -> tuple[FloatArray, float]:
        """The weights and the constant of one linear combination of the coefficients."""
        if isinstance(given, str) and given in self.names:
            given = {given: 1.0}
        elif isinstance(given, str) and "=" in given and not any("=" in x for x in self.names):
            raise ValueError(f"{argument} must be a combination such as 'a + 2 * b', with no '='.")
        elif isinstance(given, tuple):
            given = list(given)
        matrix, values = read_hypothesis(
            pd.Series(given) if isinstance(given, Mapping) else given, self.names
        )
        if len(matrix) != 1:
            raise ValueError(f"{argument} must be one linear combination; got {len(matrix)}.")
        if not self.usable[matrix[0] != 0].all():
            raise ValueError(f"The fit has no finite estimate or variance for {argument}.")
        return matrix[0], -float(values[0])

    def one_parameter(self, param: Any) -> tuple[FloatArray, float]:
        """As ``combination``, but also by position, or by default if there is only one."""
        if param is None and len(self.names) > 1:
            raise ValueError(f"param must say which of {listed(self.names, 12)} is meant.")
        if isinstance(param, str) and param not in self.names:
            param = re.sub(r"\s*=\s*0\s*$", "", param)
        if param is None or isinstance(param, int | np.integer):
            count = len(self.names)
            param = self.names[check_count("param", param or 0, at_least=-count, at_most=count - 1)]
        return self.combination("param", param)

    def root(self, *contrasts: FloatArray) -> FloatArray:
        """L with LL' = cov, with a warning if it cannot give these contrasts' variances."""
        if isinstance(self.results, Results) and self.results._fit.cov_root is not None:
            return self.results._fit.cov_root
        matrix = np.array(contrasts)
        warn_if_cancelled(quadratic_forms(matrix, self.cov), matrix, self.cov)
        return square_root(self.cov)

    def variance(self, contrast: FloatArray) -> float:
        return float(np.square(contrast @ self.root(contrast)).sum())

    def df(self, contrast: FloatArray) -> float:
        """The degrees of freedom that the fit's own t test of ``contrast`` uses."""
        if isinstance(self.results, Results):
            return float(self.results._fit.contrast_df(contrast[None])[0])
        if not getattr(self.results, "use_t", False):
            return math.inf
        return float(getattr(self.results, "df_resid_inference", self.results.df_resid))
