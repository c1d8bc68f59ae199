"""Fieller's set for a ratio of linear combinations in any fitted model."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from samplepower.base.checks import check_probability
from samplepower.estimation.foreign import Estimates
from samplepower.numerics.distributions import t_critical
from samplepower.ratio.kernel import FiellerSet, Quotient


def fieller(results: Any, numerator: Any, denominator: Any, alpha: float = 0.05) -> FiellerSet:
    """The confidence set for a ratio of two linear combinations of a fit's coefficients.

    It uses the fit's own covariance and its own t or normal reference, so it is exact for least
    squares with normal errors and as good as the fit's Wald tests otherwise.

    Parameters
    ----------
    results
        Any statsmodels or samplepower result.
    numerator, denominator : str, dict or array_like
        Such as ``"Intercept + 50 * miles"``, ``{"Intercept": 1, "miles": 50}`` or ``[1, 50]``.
    alpha : float

    Examples
    --------
    >>> import samplepower as sp, statsmodels.formula.api as smf
    >>> fit = smf.ols("hc ~ miles", sp.datasets.emissions.load_pandas().data).fit()
    >>> print(sp.fieller(fit, "Intercept + 50 * miles", [1, 4]))
    [1.10906, 1.45428]
    """
    alpha, estimates = check_probability("alpha", alpha), Estimates.of(results)
    top, top_offset = estimates.combination("numerator", numerator)
    bottom, bottom_offset = estimates.combination("denominator", denominator)
    offsets = top_offset, bottom_offset
    quotient = Quotient.of(top, bottom, estimates.params, estimates.root(top, bottom), offsets)
    # Where the degrees of freedom depend on the contrast, take those at the estimate.
    contrast = top - quotient.estimate * bottom if math.isfinite(quotient.estimate) else bottom
    df = estimates.df(contrast if np.any(contrast) else bottom)
    return quotient.confidence_set(float(t_critical(alpha / 2, df)), alpha)
