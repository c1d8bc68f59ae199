"""Results of full-information maximum likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import check_number
from samplepower.base.errors import counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.summary import number
from samplepower.base.types import Alternative, FloatArray
from samplepower.matrix_sampling.fiml.fit_tests import RSQUARED, SCALE, FitTest
from samplepower.matrix_sampling.normal.likelihood import Normal
from samplepower.matrix_sampling.results import IncompleteFit, IncompleteResults
from samplepower.numerics.linalg import mean_ratio


@stored("matrix_sampling.fiml_fit")
@dataclass(frozen=True, kw_only=True)
class FIMLFit(IncompleteFit):
    """``naive_cov`` assumes normality, and ``complete_cov`` also that nothing is missing."""

    naive_cov: FloatArray
    complete_cov: FloatArray
    rsquared: float
    scale_variance: float
    rsquared_variance: float
    information: str
    ridge: float
    converged: bool
    on_boundary: bool
    n_iterations: int
    #: The log-likelihood of the outcome given the predictors, recorded when the rows are removed.
    outcome_llf: float = math.nan


class LikelihoodRatioTest(ContrastResults):
    """A chi-square test that is not called a Wald test when it is printed."""

    def __init__(self, statistic: float, df: int) -> None:
        super().__init__(statistic=statistic, distribution="chi2", df_denom=df, dist_args=(df,))
        self.pvalue, self.df_num = float(self.dist.sf(statistic, df)), df

    def summary(self, *args: Any, **kwargs: Any) -> str:
        figures = f"chi2={self.statistic:.4g}, p={self.pvalue:.4g}, df={self.df_num}"
        return f"<Likelihood-ratio test: {figures}>"


@stored("MatrixSampledFIMLResults")
class MatrixSampledFIMLResults(IncompleteResults[FIMLFit]):
    """A fitted ``MatrixSampledFIML``.

    Attributes
    ----------
    fmi : Series
        The fraction of missing information: one minus the variance that complete data would give,
        over the actual one, both under normality.
    scale, rsquared : float
        The maximum-likelihood residual variance and R-squared.
    scale_adj, rsquared_adj : float
        The same, corrected for overfitting, which missing values make worse.
    scale_bse, rsquared_bse : float
        Their standard errors.
    llf : float
        The log-likelihood of all observed values, the predictors' included.
    aic, bic : float
        Those of the outcome given the predictors, as in least squares, which they equal when the
        predictors are complete and there is no auxiliary. Incomplete predictors give a warning.
    converged, on_boundary : bool
        Whether an interior maximum was found, and whether the covariance is singular instead.
    """

    _title: ClassVar[str] = "Full-Information Maximum Likelihood Regression Results"

    def __init__(self, model: Any, fit: FIMLFit) -> None:
        super().__init__(model, fit)
        self.rsquared, self.ridge, self.information = fit.rsquared, fit.ridge, fit.information
        self.converged, self.on_boundary = fit.converged, fit.on_boundary
        self.n_iterations = fit.n_iterations
        self._refit_options = {"ridge": fit.ridge, "information": fit.information}
        self.scale_bse = max(fit.scale_variance, 0) ** 0.5
        self.rsquared_bse = max(fit.rsquared_variance, 0) ** 0.5

    @property
    def fmi(self) -> pd.Series:
        ratio = np.diag(self._fit.complete_cov) / np.diag(self._fit.naive_cov)
        return self._labelled(np.clip(1 - ratio, 0, 1))

    @cached_property
    def _outcome_llf(self) -> float:
        if not self.model._has_source:
            return self._fit.outcome_llf
        return self.model._problem.outcome_loglike(Normal(self._fit.means, self._fit.covariance))

    def _criterion(self, name: str, penalty: float) -> float:
        fit, k = self._fit, len(self.params)
        if math.isnan(self._outcome_llf):
            warn(
                f"This result was saved without its rows, and its {name} is that of the predictors "
                "too, so it cannot compare models. Fit again."
            )
            return getattr(super(), name)
        lacking = ~fit.masks[fit.masks[:, -1], : k - 1].all(axis=0)
        if lacking.any():
            warn(
                f"{name} cannot compare models here, as it does in least squares: rows with an "
                f"outcome lack {listed((fit.variables[j] for j in np.flatnonzero(lacking)), 3)}, "
                "so a predictor is also rewarded for standing in for missing values. Fit the "
                "larger model, and use its lr_test or f_test."
            )
        return penalty * k - 2 * self._outcome_llf

    @property
    def aic(self) -> float:
        return self._criterion("aic", 2)

    @property
    def bic(self) -> float:
        return self._criterion("bic", math.log(self._fit.sizes @ self._fit.masks[:, -1]))

    def remove_data(self) -> None:
        self._fit = replace(self._fit, outcome_llf=self._outcome_llf)
        super().remove_data()

    @property
    def _overfit(self) -> float:
        """The number of coefficients, each counted by the inflation of its variance."""
        fit = self._fit
        scale = np.sqrt(np.outer(np.diag(fit.complete_cov), np.diag(fit.complete_cov)))
        actual = fit.naive_cov if fit.srs_cov is None else fit.cov
        return float(np.trace(np.linalg.solve(fit.complete_cov / scale, actual / scale)))

    @property
    def scale_adj(self) -> float:
        k = len(self.params)
        return self.scale * (1 + self._overfit / (self.nobs - k))

    @property
    def rsquared_adj(self) -> float:
        return 1 - (1 - self.rsquared) * self.scale_adj / self.scale * (1 - 1 / self.nobs)

    def scale_test(self, value: float, alternative: Alternative = "two-sided") -> FitTest:
        """Test that the residual variance is ``value``; the result also has ``conf_int``."""
        value = check_number("value", value, above=0)
        return FitTest(
            SCALE, self.scale_adj, self.scale, self.scale_bse, value, self._fit.df, alternative
        )

    def rsquared_test(
        self, value: float = 0.0, alternative: Alternative = "two-sided"
    ) -> FitTest | ContrastResults:
        """Test that R-squared is ``value``. For zero, this is the F test of all the slopes."""
        if check_number("value", value, at_least=0, below=1) == 0:
            return self.f_test(self._hypothesis(None))
        if not self.df_model:
            raise ValueError("R-squared is zero by construction in a model without predictors.")
        estimates = self.rsquared_adj, self.rsquared, self.rsquared_bse
        return FitTest(RSQUARED, *estimates, value, self._fit.df, alternative)

    def lr_test(self, r_matrix: Any = None) -> ContrastResults:
        """The likelihood-ratio test of ``r_matrix``; by default, that every slope is zero.

        The model is refitted under the hypothesis with all its variables, so the two likelihoods
        are comparable. With a robust or design-based covariance the statistic is divided by the
        mean ratio of robust to normal-theory variances (Satorra and Bentler, Rao and Scott).
        """
        matrix, values = self._hypothesis(r_matrix)
        solution, fit = self.model._problem.solve(self.ridge), self._fit
        drop = solution.loglike_drop(matrix @ self.model._to_params, values)
        statistic = max(2 * drop, 0) / mean_ratio(matrix, fit.cov, fit.naive_cov)
        return LikelihoodRatioTest(statistic, len(matrix))

    def _likelihood_ratio(self, matrix: FloatArray) -> float:
        return float(self.lr_test(matrix).statistic)

    def _procedure(self) -> list[str]:
        found = (
            f"The linear regression of {self.model.endog_names!r} was estimated from "
            f"{counted(self.nobs)} by full-information maximum likelihood {{little}}, under a "
            f"joint normal model for {listed(self._fit.variables, 20)} with values missing at "
            f"random, and with the {self.information} information."
        )
        ridge = f"The fit adds {self.ridge:g} pseudo-observations with uncorrelated predictors."
        adjusted = "Each row's influence is corrected for its leverage, as in HC3."
        return [found, *[ridge] * bool(self.ridge), *[adjusted] * bool(self._fit.satterthwaite)]

    def _summary_facts(self) -> dict[str, object]:
        state = "yes" if self.converged else "NO (boundary)" if self.on_boundary else "NO"
        return {
            **super()._summary_facts(),
            "Log-likelihood" if self._fit.design_facts is None else "Pseudo log-lik.": number(
                self.llf, 2
            ),
            "R-squared (std err)": f"{self.rsquared:.3f} ({self.rsquared_bse:.3f})",
            "Scale (std err)": f"{number(self.scale, 3)} ({number(self.scale_bse, 3)})",
            "Converged": state,
            "Information": self.information,
            **({"Ridge": f"{self.ridge:g}"} if self.ridge else {}),
        }
