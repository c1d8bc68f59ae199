"""Results of a double-sampling regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.storage import stored
from samplepower.base.summary import number
from samplepower.base.types import FloatArray
from samplepower.double_sampling.causeur_husson import CauseurHussonTest, PaperDistribution
from samplepower.double_sampling.inputs import OUTCOME_ONLY
from samplepower.double_sampling.kernel import Moments
from samplepower.double_sampling.small_sample import NormalTheory, SmallSample
from samplepower.double_sampling.spread import RegressionSpread
from samplepower.estimators.linear import LeastSquares, independent_columns
from samplepower.inference.covariance import covariance, of_least_squares
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.numerics.distributions import f_sf
from samplepower.numerics.linalg import wald_statistic
from samplepower.results.base import f_result
from samplepower.results.regression import RegressionFit, RegressionResults
from samplepower.results.two_phase import SubsampleFit, TwoPhaseResults
from samplepower.sampling.two_phase import TwoPhaseSample


@stored("double_sampling.fit")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingFit(SubsampleFit, RegressionFit):
    moments: Moments
    gamma: FloatArray
    rho: float
    weighted: bool
    #: With nested phases, the rows in all. ``moments`` are then those of the last two.
    nobs_first: int | None = None

    @property
    def nobs_total(self) -> int:
        return self.nobs_first or self.moments.nobs_total

    @property
    def subsample_params(self) -> FloatArray:
        return self.moments.subsample_params

    def _by_contrast(self, shared: DegreesOfFreedom) -> DegreesOfFreedom:
        if self.cov_type != "nonrobust":
            return super()._by_contrast(shared)
        return NormalTheory(self.moments.nobs_total - self.moments.k, SmallSample(self.moments))


@stored("DoubleSamplingResults")
class DoubleSamplingResults(
    TwoPhaseResults[DoubleSamplingFit], RegressionResults[DoubleSamplingFit]
):
    """A fitted ``DoubleSamplingOLS``, and what its surrogate bought.

    Attributes
    ----------
    nobs, nobs_total : int
        The rows with the outcome (n), and all rows used (N).
    nobs_outcome_only : int
        The rows that had an outcome but no surrogate, and were dropped.
    rho : float
        The correlation of outcome and surrogate given the predictors; with several surrogates, the
        multiple correlation.
    gamma : Series
        The surrogates' coefficients in the regression of the outcome on them and the predictors.
    subsample_params, subsample_bse : Series
        Least squares on the subsample alone, with the same kind of covariance.
    variance_ratio : Series
        Each coefficient's variance over that from the subsample alone. Below 1 is a gain.
    effective_nobs : Series
        How many outcomes a single sample would need for the same variance.
    llf, aic, bic : float
        Those of the outcome and the surrogates together, given the predictors. They also reward a
        predictor of the surrogates alone, so choose predictors with ``f_test``.
    """

    _title: ClassVar[str] = "Double Sampling Regression Results"

    def __init__(self, model: Any, fit: DoubleSamplingFit) -> None:
        super().__init__(model, fit)
        self.rho = fit.rho

    @property
    def nobs_outcome_only(self) -> int:
        return self.dropped.get(OUTCOME_ONLY, 0)

    @property
    def gamma(self) -> pd.Series:
        return pd.Series(self._fit.gamma.copy(), index=self.model.auxiliary_names)

    @cached_property
    def _small(self) -> SmallSample:
        return SmallSample(self._fit.moments)

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> RegressionSpread:
        return RegressionSpread.of(
            sample, "gaussian", self._fit.names, self._fit.params, matrix, True
        )

    @property
    def _explained(self) -> float:
        """What the predictors explain over all the rows, about the mean if there is a constant."""
        fit = self._fit
        root = fit.moments.total[: fit.moments.k, : fit.moments.k]
        fitted = root @ fit.params
        if fit.constant is not None:
            ones = root @ fit.constant
            fitted = fitted - ones * (ones @ fitted) / (ones @ ones)
        return float(fitted @ fitted)

    @property
    def _rsquared_rows(self) -> int:
        return self.nobs_total

    def _rsquared(self) -> float:
        explained, df = self._explained, self._fit.moments.nobs_total - len(self.params)
        return explained / (explained + self.scale * df)

    def _classical_cov(self) -> FloatArray | None:
        return None if self._fit.weighted or self.cov_type == "known" else self._small.cov

    def causeur_husson_test(self, r_matrix: Any = None) -> CauseurHussonTest:
        """The paper's test of ``r_matrix``; by default, that every slope is zero.

        After ``fit`` it follows Proposition 2 with rho estimated, which rejects too often when
        there are few outcomes or unequal variances: prefer ``f_test``. After
        ``fit_known_variance`` it is the exact chi-square test.
        """
        matrix, values = self._hypothesis(r_matrix)
        moments, r = self._fit.moments, len(matrix)
        if self.cov_type == "known":
            exact = self.wald_test((matrix, values))
            return CauseurHussonTest(exact.statistic, float(exact.pvalue), r, "chi-square")
        # The statistic does not use the covariance, so one that the fit chose is no obstacle.
        chosen = self._fit.satterthwaite is not None and not self._fit.weighted
        if moments.q > 1 or not (self.cov_type == "nonrobust" or chosen):
            raise ValueError(
                "Proposition 2 needs one surrogate and cov_type='nonrobust'; this fit has "
                f"{moments.q} and {self.cov_type!r}. Use f_test."
            )
        cov = matrix @ moments.known_variance_cov(*moments.ml_variances) @ matrix.T
        statistic = wald_statistic(matrix @ moments.params - values, cov)
        pvalue = PaperDistribution(self._small.sizes, self.rho, r).sf(statistic)
        return CauseurHussonTest(statistic, pvalue, r, "Proposition 2")

    def interaction_test(self) -> ContrastResults:
        """An F test that the surrogates' slopes do not change with the predictors.

        The paper's model assumes so. The test adds every product of a predictor and a surrogate to
        the outcome's regression on the subsample, and uses the fit's kind of covariance. If it
        rejects, the coefficients are still consistent but need a robust ``cov_type``.
        """
        regressions, k = self.model._regressions, len(self.params)
        sample, regressors = regressions.sample, regressions.fit.exog
        centred = regressors - regressors.mean(axis=0)
        base, products = centred.shape[1], (k - self.k_constant) * (centred.shape[1] - k)
        if base + products >= self.nobs:
            raise ValueError(
                f"The interaction test needs more than {base + products} outcomes; there are "
                f"{self.nobs}."
            )
        columns = [centred[:, [j]] * centred[:, k:] for j in range(k) if np.ptp(centred[:, j])]
        exog = np.hstack([regressors, *columns])
        exog = exog[:, independent_columns(exog)]
        r = exog.shape[1] - base
        if not r:
            raise ValueError("There is no product of a predictor and a surrogate left to test.")
        fit = LeastSquares.of(exog, regressions.fit.endog, regressions.fit.weights)
        groups = self._fit.groups
        params, rule = fit.params[base:], self._fit.shared_df
        if (design := self.model._inputs.design) is not None:
            names, values = [f"column {j}" for j in range(base + r)], np.zeros((self.nobs_total, r))
            values[sample.root_positions] = fit.influence()[:, base:]

            def refit(weights: FloatArray) -> FloatArray:
                return fit.refit(regressions.subsample_weights(weights), names)[base:]

            cov = covariance(
                Influence(params=params, values=values, refit=refit), Errors(design=design)
            ).cov
        else:
            errors = Errors("nonrobust" if self.cov_type == "known" else self.cov_type)
            errors = errors.among(None if groups is None else groups[sample.root_positions])
            cov = of_least_squares(fit, errors).cov[base:, base:]
            rule = DegreesOfFreedom(fit.df_resid if groups is None else self._fit.df)
        statistic, df = rule.joint(np.eye(r), params, cov)
        return f_result(statistic, r, df)

    def _procedure(self) -> list[str]:
        how = (
            "weighted by inverse probabilities {horvitz}"
            if self._fit.weighted
            else "by maximum likelihood {causeur}"
        )
        found = (
            f"The linear regression of {self.model.endog_names!r} was estimated from a double "
            f"sample, {how}."
        )
        return [found, *self._phase_sentences("through linear working regressions")]

    def _summary_facts(self) -> dict[str, object]:
        return {
            "Rows with outcome (n)": self.nobs,
            "Rows in all (N)": self.nobs_total,
            **({"Partial correlation": self.rho} if self._fit.moments.q else {}),
            "Residual std. dev.": float(np.sqrt(self.scale)),
            "Pseudo log-lik." if self._fit.weighted else "Log-likelihood": number(self.llf, 2),
        }

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        gamma = self.gamma.to_frame("gamma").rename_axis("Surrogate")
        return [self._coefficient_table(alpha), *[self._gain_table, gamma] * (len(gamma) > 0)]

    def _summary_notes(self, alpha: float) -> list[str]:
        moments, small, ratio = self._fit.moments, self._small, self.variance_ratio.min()
        if self._fit.nobs_between or not moments.q:
            return self._phase_notes
        if self.nobs == self.nobs_total:
            return ["The surrogate bought nothing: every row has the outcome already."]
        if self._fit.design_df < 50:
            return [
                f"On {self._fit.df:g} degrees of freedom the variance ratios are very noisy. The "
                "partial correlation is the better guide to what the surrogate buys."
            ]
        if ratio >= 0.95:
            return [
                "The surrogate bought nothing of note: no variance is 5% below that of least "
                "squares on the subsample."
            ]
        if self.cov_type != "known" and small.conditional_scale > 0:
            statistic = moments.subsample_explained / moments.q / small.conditional_scale
            pvalue = f_sf(statistic, moments.q, small.sizes.df_conditional)
            if pvalue > 0.05:
                return [
                    "The surrogate may have bought nothing: its link to the outcome could be "
                    f"chance (p = {pvalue:.2f})."
                ]
        return []

    def _data_notes(self) -> list[str]:
        if self.cov_type != "nonrobust" or self.nobs == self.nobs_total:
            return []
        if self.model._regressions.is_binary:
            return [
                "The outcome has two values, so its variance is not constant: leave cov_type out."
            ]
        try:
            pvalue = self.interaction_test().pvalue
        except ValueError:
            return []
        if pvalue >= 0.01:
            return []
        return [
            f"The surrogate's slope changes with the predictors (p = {pvalue:.1g}), which these "
            "standard errors do not allow for: use cov_type='HC3'."
        ]
