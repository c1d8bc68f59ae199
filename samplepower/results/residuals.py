"""Tests and plots of a regression's residuals, on the rows that have them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import jarque_bera

from samplepower.base.errors import counted
from samplepower.base.plotting import get_panels, literal
from samplepower.base.types import FloatArray
from samplepower.estimators.linear import independent_columns
from samplepower.numerics.rows import spread_out

_MOST_DRAWN = 5000


def _complete(results: Any, fewest: int) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The residuals, fitted values and predictors of the rows that have all three."""
    resid = results.resid.to_numpy()
    rows = ~np.isnan(resid)
    if rows.sum() < fewest:
        raise ValueError(
            f"Only {counted(int(rows.sum()))} have the outcome and every predictor, and residuals "
            f"need {fewest}. Fit a model of the predictors that share a form, and look at that one."
        )
    return resid[rows], results.fittedvalues.to_numpy()[rows], results.model._data.exog[rows]


def tests(results: Any) -> pd.DataFrame:
    data = results.model._data
    if getattr(data, "family", "gaussian") != "gaussian":
        raise ValueError(
            f"A {data.family} outcome is neither normal nor of constant variance, and this fit "
            "assumes neither. Check its form with plot_residuals(), or add a term and test it."
        )
    unequal = getattr(data, "subsample_prob", None) is not None
    if results._fit.srs_cov is not None or unequal or getattr(data, "strata_labels", None):
        raise ValueError(
            "These tests need independent rows with equal probabilities. This fit's errors assume "
            "no constant variance or normality. Check its form with plot_residuals(), or add a "
            "term and test it."
        )
    resid, fitted, exog = _complete(results, len(results.params) + 5)
    weights = getattr(data, "weights", None)
    root = np.ones(len(resid)) if weights is None else np.sqrt(weights)
    design = np.column_stack([np.ones(len(resid)), exog - exog.mean(axis=0)])
    design = design[:, independent_columns(design)]
    design /= np.linalg.norm(design, axis=0)
    rows = {}
    if design.shape[1] > 1:
        statistic, pvalue = het_breuschpagan(resid * root, design)[:2]
        rows["Breusch-Pagan"] = "constant variance", statistic, design.shape[1] - 1, pvalue
        standard = (fitted - fitted.mean()) / (fitted.std() or 1)
        wider = np.column_stack([design, standard**2, standard**3])
        wider = wider[:, independent_columns(wider)]
        if wider.shape[1] > design.shape[1]:
            small, large = (OLS(resid * root, x * root[:, None]).fit() for x in (design, wider))
            statistic, pvalue, df = large.compare_f_test(small)
            rows["RESET"] = "linearity", statistic, int(df), pvalue
    statistic, pvalue = jarque_bera(resid * root)[:2]
    rows["Jarque-Bera"] = "normality", statistic, 2, pvalue
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["null", "statistic", "df", "pvalue"]
    )
    return table.assign(nobs=len(resid))


def plot(results: Any) -> Any:
    resid, fitted, _ = _complete(results, 3)
    family = getattr(results.model._data, "family", "gaussian")
    panels = get_panels(2 if family == "gaussian" else 1)
    drawn, order = spread_out(np.arange(len(resid)), _MOST_DRAWN), np.argsort(fitted, kind="stable")
    weights = np.ones(len(resid))
    if hasattr(results, "_complete_rows"):
        weights = results._complete_rows()[1]
    bins = np.array_split(order, int(np.clip(len(resid) // 25, 1, 15)))
    means = [[np.average(x[rows], weights=weights[rows]) for rows in bins] for x in (fitted, resid)]
    panels[0].plot(fitted[drawn], resid[drawn], ".", alpha=0.35, markersize=4)
    panels[0].plot(*means, "o-", color="C3", markersize=4, label="local mean")
    panels[0].axhline(0, color="0.4", linewidth=1)
    panels[0].set(xlabel=f"Fitted {literal(results.model.endog_names)}", ylabel="Residual")
    panels[0].legend()
    if family == "gaussian":
        shares = (np.arange(min(len(resid), _MOST_DRAWN)) + 0.5) / min(len(resid), _MOST_DRAWN)
        scores = special.ndtri(shares)
        panels[1].plot(scores, np.quantile(resid, shares, method="hazen"), ".", markersize=4)
        panels[1].plot(scores, resid.mean() + resid.std() * scores, color="0.4", linewidth=1)
        panels[1].set(xlabel="Normal quantile", ylabel="Residual")
    panels[0].figure.suptitle(
        f"Residuals of {counted(len(resid), 'complete row')}", fontsize="medium"
    )
    return panels[0].figure
