"""How well a pilot knows the planning values of a finite population."""

from __future__ import annotations

import math

import numpy as np

from samplepower.permutation.results import PermutationRegressionResults
from samplepower.planning.pilot import Pilot, Tails, extra_df


def pilot_noise(results: PermutationRegressionResults, planned_rsquared: float) -> Pilot:
    fit, data = results._fit, results.model._inputs
    p, tails = len(fit.slopes), Tails()
    if len(data.endog):
        resid = data.endog - data.exog[:, 1:] @ fit.slopes
        tails = Tails.of(resid, data.endog)
    df, rsquared = max(fit.nobs - p - 1, 1), min(max(fit.rsquared, 0), 1 - 1e-12)
    return Pilot(
        df=df,
        df_deff=extra_df(fit.design_df, df),
        tails=tails,
        k_auxiliary=p,
        odds=rsquared / (1 - rsquared),
        df_auxiliary=fit.nobs - 1,
        rho=math.sqrt(planned_rsquared),
        residual=(1 - rsquared) * (fit.nobs - 1) / df,
        deff=fit.design_effect(np.ones((1, 1))),
        unsampled=1 - fit.nobs / (fit.size or math.inf),
    )
