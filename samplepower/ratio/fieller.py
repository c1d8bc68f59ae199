"""Fieller's set for a ratio of linear combinations in any fitted model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from samplepower.base.types import Alternative, FloatArray
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.errors import Errors
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.inference.simultaneous import Simultaneous
from samplepower.numerics.linalg import check_full_rank
from samplepower.ratio.kernel import Quotient
from samplepower.ratio.sets import Family, Pivot
from samplepower.ratio.welch import WelchErrors
from samplepower.results.base import Results
from samplepower.results.foreign import Estimates


def fieller(
    results: Any,
    numerator: Any,
    denominator: Any,
    alpha: float = 0.05,
    *,
    alternative: Alternative = "two-sided",
    simultaneous: Simultaneous = False,
    welch: bool = False,
) -> Any:
    """The confidence set for a ratio of two linear combinations of a fit's coefficients.

    It uses the fit's own covariance and its own t or normal reference, so it is exact for least
    squares with normal errors and as good as the fit's Wald tests otherwise.

    Parameters
    ----------
    results
        Any statsmodels or samplepower result.
    numerator, denominator : str, dict or array_like
        Such as ``"Intercept + 50 * miles"``, ``{"Intercept": 1, "miles": 50}`` or ``[1, 50]``. A
        list of several gives several ratios, and a single one on either side serves for all.
    alpha : float
    alternative : {"two-sided", "larger", "smaller"}
        "larger" gives a lower limit, and "smaller" an upper one.
    simultaneous : bool or "bonferroni"
        Whether several ratios are to be covered at once, as in ``RatioOfMeansResults.conf_set``.
    welch : bool
        For a statsmodels OLS or WLS fit of independent rows, whether to allow for unequal
        variances, as ``RatioOfMeans`` does with ``cov_type="HC2"``.

    Returns
    -------
    FiellerSet, or a list of them for several ratios

    Examples
    --------
    >>> import samplepower as sp, statsmodels.formula.api as smf
    >>> fit = smf.ols("hc ~ miles", sp.datasets.emissions.load_pandas().data).fit()
    >>> print(sp.fieller(fit, "Intercept + 50 * miles", [1, 4]))
    [1.10906, 1.45428]
    >>> print(sp.fieller(fit, "Intercept + 50 * miles", [1, 4], alternative="smaller"))
    (-inf, 1.41641]
    """
    estimates = Estimates.of(results)
    tops = [estimates.combination("numerator", each) for each in _each(numerator)]
    bottoms = [estimates.combination("denominator", each) for each in _each(denominator)]
    count = max(len(tops), len(bottoms))
    if {len(tops), len(bottoms)} - {1, count}:
        raise ValueError(f"There are {len(tops)} numerators but {len(bottoms)} denominators.")
    if welch:
        root, satterthwaite = _welch(estimates)
    else:
        root = estimates.root(*(contrast for contrast, _ in tops + bottoms))
    pivots = []
    for j in range(count):
        (top, top_offset), (bottom, offset) = tops[j % len(tops)], bottoms[j % len(bottoms)]
        quotient = Quotient.of(top, bottom, estimates.params, root, (top_offset, offset))
        df = satterthwaite.of_contrasts if welch else _own_df(estimates, quotient, top, bottom)
        pivots.append(Pivot(quotient, top, bottom, df))
    sets = Family(pivots, root, alternative, simultaneous).sets(alpha)
    return sets if count > 1 else sets[0]


def _each(given: Any) -> list[Any]:
    """The combinations in a list or a matrix of them, or the one that was given."""
    if isinstance(given, pd.DataFrame) and len(given) > 1:
        return [given.iloc[[i]] for i in range(len(given))]
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        whole = [isinstance(each, str | Mapping) or np.ndim(each) > 0 for each in given]
        if whole and all(whole):
            return list(given)
    return [given]


def _own_df(estimates: Estimates, quotient: Quotient, top: FloatArray, bottom: FloatArray) -> Any:
    results = estimates.results
    if isinstance(results, Results) and results._fit.satterthwaite is not None:
        return results._fit.contrast_df
    # Other degrees of freedom change little with the contrast, so take those at the estimate.
    contrast = top - quotient.estimate * bottom if math.isfinite(quotient.estimate) else bottom
    return estimates.df(contrast if np.any(contrast) else bottom)


def _welch(estimates: Estimates) -> tuple[FloatArray, Satterthwaite]:
    """A root of the HC2 covariance of a statsmodels regression, and its degrees of freedom."""
    results = estimates.results
    model = getattr(results, "model", None)
    cov_type = str(getattr(results, "cov_type", ""))
    if not isinstance(model, WLS) or not cov_type.upper().startswith(
        ("NONROBUST", "HC0", "HC1", "HC2", "HC3")
    ):
        raise ValueError(
            "welch=True needs a statsmodels OLS or WLS fit of independent rows; got "
            f"{type(model).__name__} with cov_type {cov_type!r}. Other fits bring their own "
            "errors, as RatioOfMeans does with cov_type='HC2'."
        )
    if model.exog is None:
        raise ValueError("welch=True needs the data, which remove_data has removed.")
    weights = np.broadcast_to(np.asarray(model.weights, dtype=float), len(model.endog))
    exog, endog = (np.asarray(each, float)[weights > 0] for each in (model.exog, model.endog))
    raw = LeastSquares.of(exog, endog, weights[weights > 0])
    check_full_rank(raw.factor, estimates.names, "the data")
    back = np.linalg.inv(raw.factor[:-1, :-1])
    welch = WelchErrors.of(exog @ back, exog, endog, raw.weights)
    found = welch.covariance(Errors("HC2", small_sample=True)).transformed(back)
    return np.asarray(found.cov_root), cast(Satterthwaite, found.satterthwaite)
