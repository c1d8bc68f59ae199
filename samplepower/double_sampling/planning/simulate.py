"""Simulated double samples, fitted in batches by the kernel that ``fit`` uses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import fft

from samplepower.base.types import Alternative, FloatArray
from samplepower.double_sampling.causeur_husson import PaperDistribution
from samplepower.double_sampling.kernel import Moments
from samplepower.double_sampling.model import DoubleSamplingOLS
from samplepower.double_sampling.small_sample import SmallSample
from samplepower.numerics.distributions import f_sf, sided
from samplepower.numerics.linalg import upper_factor
from samplepower.planning.power import Studies
from samplepower.simulation.runner import one_at_a_time

Predictors = Literal["fixed", "random"]
PlannedErrors = Literal["default", "nonrobust", "HC3"]
Test = Literal["wald", "causeur-husson"]


def _balanced(n_rows: int, k: int) -> FloatArray:
    """A constant and cosines, so that X'X = n I if there are at least k rows."""
    size = max(n_rows, k)
    return fft.idct(np.eye(size, k), axis=0, norm="ortho")[:n_rows] * np.sqrt(size)


@dataclass(frozen=True)
class Study:
    """Normal data whose last ``df_num`` coefficients are tested; the last one holds the effect."""

    effect_size: float
    nobs: int
    nobs_total: int
    rho: float
    k: int
    q: int
    df_num: int
    predictors: Predictors = "fixed"
    test: Test = "wald"
    alternative: Alternative = "two-sided"

    def draw(
        self, rng: np.random.Generator, size: int
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Outcomes (size, n), predictors (size, N, k) and auxiliaries (size, N, q)."""
        n, shape = self.nobs, (size, self.nobs_total, self.k)
        if self.predictors == "fixed":
            phases = [_balanced(rows, self.k) for rows in (n, self.nobs_total - n)]
            exog = np.broadcast_to(np.vstack(phases), shape)
        else:
            exog = rng.standard_normal(shape)
            exog[..., 0] = 1
        auxiliary = rng.standard_normal((size, self.nobs_total, self.q))
        noise = np.sqrt(1 - self.rho**2) * rng.standard_normal((size, n))
        endog = self.effect_size * exog[:, :n, -1] + self.rho * auxiliary[:, :n, 0] + noise
        return endog, exog, auxiliary

    def with_errors(self, cov_type: PlannedErrors) -> Studies:
        """Classical tests come in batches. The others take one real fit each."""
        cells = self.nobs_total * (self.k + self.q)
        if cov_type == "nonrobust":
            return Studies(self, cells)
        options = {"cov_type": "HC3", "small_sample": True} if cov_type == "HC3" else {}
        return Studies(one_at_a_time(partial(self.real_pvalue, options)), cells, 25)

    def real_pvalue(self, options: dict[str, Any], rng: np.random.Generator) -> float:
        """The p-value of one study, from ``fit`` itself."""
        endog, exog, auxiliary = (each[0] for each in self.draw(rng, 1))
        endog = np.append(endog, np.full(self.nobs_total - self.nobs, np.nan))
        results = DoubleSamplingOLS(endog, exog, auxiliary).fit(**options)
        pvalue = results.f_test(np.eye(self.k)[-self.df_num :]).pvalue
        return float(sided(pvalue, results.params.iloc[-1], self.alternative))

    def __call__(self, rng: np.random.Generator, size: int) -> list[float | str]:
        """The p-values of ``size`` simulated studies, with classical errors."""
        endog, exog, auxiliary = self.draw(rng, size)
        regressors = np.concatenate([exog, auxiliary], axis=-1)
        subsample = np.concatenate([regressors[:, : self.nobs], endog[..., None]], axis=-1)
        moments = Moments(
            upper_factor(subsample), upper_factor(regressors), self.k, self.nobs, self.nobs_total
        )
        small, r = SmallSample(moments), self.df_num
        cov = (
            small.cov if self.test == "wald" else moments.known_variance_cov(*moments.ml_variances)
        )
        effect = moments.params[:, -r:]
        statistic = (effect * np.linalg.solve(cov[:, -r:, -r:], effect[..., None])[..., 0]).sum(1)
        if self.test == "wald":
            pvalues = f_sf(statistic / r, r, small.joint_df(np.eye(self.k)[-r:]))
        else:
            pairs = zip(moments.rho, statistic, strict=True)
            pvalues = np.array([PaperDistribution(small.sizes, rho, r).sf(t) for rho, t in pairs])
        return sided(pvalues, effect[:, -1], self.alternative).tolist()
