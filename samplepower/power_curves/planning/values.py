"""How well a pilot knows the variance of one of its estimates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from samplepower.planning.pilot import Pilot, Tails, extra_df
from samplepower.results.base import Results


def sampled_share(results: Results[Any]) -> float:
    """The share of the variance that the pilot's finite-population correction removed."""
    share = results._fit.sampled
    if results._fit.design_facts is None:
        share = results.nobs / (getattr(results._fit, "size", None) or math.inf)
    return min(float(share), 1 - 1e-9)


def pilot_noise(results: Results[Any], df_test: float, deff: float) -> Pilot:
    """A mean that is adjusted by auxiliaries also has the noise in what they explain."""
    fit, slopes = results._fit, getattr(results._fit, "slopes", np.empty(0))
    values = np.asarray(results.model._inputs.endog, dtype=float)
    # Some results hold their estimates in place of rows.
    values = values if len(values) >= results.nobs else values[:0]
    outcome = values
    if len(values) and len(slopes):
        values = values - results.model._inputs.exog[:, 1:] @ slopes
    elif len(values) and hasattr(type(results), "resid"):
        values = results.resid
    df = max(results.nobs - len(slopes) - 1, 1)
    rsquared = min(max(fit.rsquared, 0), 1 - 1e-12) if len(slopes) else 0.0
    residual = (1 - rsquared) * (df + len(slopes)) / df
    return Pilot(
        df=df,
        df_deff=extra_df(df_test, df),
        tails=Tails.of(values, outcome) if np.ndim(values) == 1 else Tails(),
        k_auxiliary=len(slopes),
        odds=rsquared / (1 - rsquared),
        df_auxiliary=df + len(slopes),
        rho=math.sqrt(max(1 - residual, 0)),
        residual=residual,
        deff=deff / residual,
    )
