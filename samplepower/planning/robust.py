"""The power that is left when a fit uses robust errors, always or after checking its residuals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from samplepower.base.errors import collect_warnings
from samplepower.base.types import Alternative, Numbers
from samplepower.inference.diagnostics.variances import pretest_level
from samplepower.numerics.distributions import f_critical, f_sf, linear_test_power

# Measured on normal data with 14 to 100 rows and up to 12 columns: what the other checks add to the
# chance of robust errors, and the share of its df that a fit with them keeps.
_OTHER_CHECKS, _DF_KEPT = 0.025, 0.38


def kept_by_default(
    shift: Numbers,
    df_num: int,
    df: float,
    nobs: float,
    n_predictors: int,
    n_columns: int,
    alpha: float,
    alternative: Alternative,
) -> Numbers:
    """The default fit's power on normal data, as a share of the classical test's."""
    chance = pretest_level(nobs, n_predictors) + _OTHER_CHECKS * min(nobs / 14, 1) ** 3
    # The logarithm of the factor by which those fits' variances were larger.
    inflation = max(11, 1.5 * n_columns) / max(nobs - n_columns / 3, 9)
    lower = shift * math.exp(-inflation / 2)
    robust = linear_test_power(lower, df_num, max(_DF_KEPT * df, 1), alpha, alternative)
    classical = linear_test_power(shift, df_num, df, alpha, alternative)
    return 1 - chance * (1 - np.minimum(robust / np.maximum(classical, 1e-300), 1))


def overstated_level(
    alpha: float, factor: float, df_num: int, df: float, alternative: Alternative
) -> float:
    """The true level of a test whose variance is ``factor`` times too large."""
    sides = 1 if alternative == "two-sided" else 2
    if alpha * sides >= 1:
        return alpha
    return max(
        float(f_sf(factor * f_critical(alpha * sides, df_num, df), df_num, df)) / sides, 1e-300
    )


def large_sample_fit(results: Any) -> Any:
    """The pilot with the plain sandwich, if its own was widened for its few rows."""
    fit = getattr(results, "regression", results)._fit
    if fit.satterthwaite is None or not results.model._has_source:
        return results
    with collect_warnings():
        ridge = {"ridge": results.ridge} if getattr(results, "ridge", 0) else {}
        return results.model.fit(cov_type="HC1", **ridge)
