"""What regression results add: prediction, and tests of whole terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from samplepower.base.checks import check_probability
from samplepower.base.diagnostics import report
from samplepower.base.errors import UndefinedError, listed
from samplepower.base.types import FloatArray
from samplepower.inference.diagnostics.clusters import lone_contrasts
from samplepower.inference.diagnostics.domains import blank_unusable
from samplepower.inference.errors import Errors
from samplepower.inputs.frames.rows import (
    as_frame,
    get_column,
    is_dask,
    read_matrix,
    rows_of_arrays,
)
from samplepower.numerics.distributions import f_sf, t_critical
from samplepower.results import comparison, residuals
from samplepower.results.base import Results
from samplepower.results.fit import Fit
from samplepower.results.lazy import predict_lazily
from samplepower.results.pairs import pairwise, ranks


@dataclass(frozen=True, kw_only=True)
class RegressionFit(Fit):
    """``k_free`` counts the likelihood's parameters. The columns times ``constant`` are 1."""

    scale: float
    llf: float
    k_free: int
    constant: FloatArray | None


_Fit = TypeVar("_Fit", bound=RegressionFit)


@dataclass(frozen=True)
class Prediction:
    """Predicted means with their standard errors and degrees of freedom."""

    predicted_mean: FloatArray
    se_mean: FloatArray
    df: FloatArray
    var_resid: float
    df_resid: float
    row_labels: pd.Index

    @property
    def se_obs(self) -> FloatArray:
        return np.sqrt(self.se_mean**2 + self.var_resid)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> FloatArray:
        """Intervals for the means or, with ``obs``, for new observations."""
        se, df = (self.se_obs, self.df_resid) if obs else (self.se_mean, self.df)
        half = t_critical(check_probability("alpha", alpha) / 2, df) * se
        return np.column_stack([self.predicted_mean - half, self.predicted_mean + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their errors and both kinds of interval, in statsmodels' columns."""
        limits = [self.conf_int(obs, alpha) for obs in (False, True)]
        return pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, *limits]),
            index=self.row_labels,
            columns=["mean", "mean_se"]
            + [f"{of}_ci_{end}" for of in ("mean", "obs") for end in ("lower", "upper")],
        )


class RegressionResults(Results[_Fit]):
    """Results whose ``params`` are the coefficients of a linear regression.

    Attributes
    ----------
    scale : float
        The variance of the outcome around the regression.
    llf, aic, bic : float
        The maximised log-likelihood and the criteria, which count every parameter in it.
    rsquared, rsquared_adj : float
        The share of the outcome's variance that the predictors explain, as if nothing were missing.
    fvalue, f_pvalue : float
        ``f_test`` of all the slopes.
    fittedvalues, resid : Series
        For every row that the fit kept; NaN where a value that they need is missing.
    """

    def __init__(self, model: Any, fit: _Fit) -> None:
        super().__init__(model, fit)
        self.scale, self.k_constant = fit.scale, int(fit.constant is not None)
        self.df_model = len(fit.params) - self.k_constant
        self.df_resid, self._refit_options = fit.nobs - len(fit.params), {}

    def _checked(self, fit: _Fit, errors: Errors | None) -> _Fit:
        if errors is None or self.model._inputs.stream is not None:
            return fit
        if not (lone := lone_contrasts(self.model._source.examples, errors)).any():
            return fit
        cause = (
            "rests on a cluster or PSU that has a coefficient to itself, which gives no variance. "
            "Use terms that several clusters share, or treat the clusters as strata."
        )
        cov = fit.cov.copy()
        return replace(
            fit, cov=cov, notes=[*fit.notes, *report(blank_unusable(cov, fit.names, {cause: lone}))]
        )

    @property
    def llf(self) -> float:
        return self._fit.llf

    @property
    def aic(self) -> float:
        return 2 * self._fit.k_free - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * self._fit.k_free - 2 * self.llf

    @property
    def fittedvalues(self) -> pd.Series:
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        return self.model._data.endog - self.fittedvalues

    def _rsquared(self) -> float:
        raise NotImplementedError

    @property
    def _rsquared_rows(self) -> int:
        return self.nobs

    @cached_property
    def rsquared(self) -> float:
        try:
            return self._rsquared()
        except ValueError as error:
            raise UndefinedError(str(error)) from None

    @cached_property
    def rsquared_adj(self) -> float:
        nobs = self._rsquared_rows
        return 1 - (1 - self.rsquared) * (nobs - self.k_constant) / (nobs - len(self.params))

    @cached_property
    def _slopes_test(self) -> tuple[float, float]:
        if not self.df_model or (self._fit.srs_cov is not None and self.df_model > self._fit.df):
            return math.nan, math.nan
        test = self.f_test(self._hypothesis(None))
        return float(test.statistic), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        return self._slopes_test[0]

    @property
    def f_pvalue(self) -> float:
        return self._slopes_test[1]

    def compare_f_test(self, restricted: Any) -> tuple[float, float, float]:
        """F, its p-value and its constraints, for this fit's test of what ``restricted`` drops."""
        test = self.f_test(comparison.dropped(self, restricted))
        return float(test.statistic), float(test.pvalue), float(test.df_num)

    def _classical_cov(self) -> FloatArray | None:
        """The covariance that the likelihood implies, or None if it is no true likelihood."""
        return None

    def _likelihood_ratio(self, matrix: FloatArray) -> float:
        if (classical := self._classical_cov()) is None:
            raise ValueError(
                "This fit maximises no true likelihood: it is weighted, imputed or solves "
                "estimating equations. Use compare_f_test."
            )
        return comparison.likelihood_ratio(self, matrix, classical)

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, float]:
        """The likelihood-ratio statistic for what ``restricted`` drops, its p-value and its df.

        This model is maximised again under that hypothesis, since the two fits' ``llf`` need not be
        of the same variables. With robust errors the statistic is scaled by their mean excess.
        """
        matrix = comparison.dropped(self, restricted)
        statistic, r = self._likelihood_ratio(matrix), len(matrix)
        return statistic, float(f_sf(statistic / r, r, math.inf)), float(r)

    def anova(self, typ: int | str = 2) -> pd.DataFrame:
        """An F test of each term, in place of ``anova_lm``, with this fit's own covariance.

        Type 1 adjusts a term for the earlier ones, type 2 for all that do not contain it, and type
        3 for all others. There are no sums of squares, since incomplete rows have none.
        """
        return comparison.anova(self, typ)

    def residual_tests(self) -> pd.DataFrame:
        """Tests of constant variance, linearity and normality, on the rows that have residuals.

        They are Breusch and Pagan's, Ramsey's RESET, and Jarque and Bera's. The last two assume
        that those rows were not chosen by their outcome.
        """
        return residuals.tests(self)

    def plot_residuals(self) -> Any:
        """Draw the residuals against fitted values and normal quantiles, and return the figure."""
        return residuals.plot(self)

    def _hypothesis(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        """Independent constraints; by default that every slope is zero, or the mean if none."""
        if r_matrix is None:
            r_matrix, constant = np.eye(len(self.params)), self._fit.constant
            if constant is not None and len(r_matrix) > 1:
                # The coefficients must be in proportion to those that give a constant.
                j = int(np.abs(constant).argmax())
                r_matrix[:, j] -= constant / constant[j]
                r_matrix = np.delete(r_matrix, j, axis=0)
        return super()._hypothesis(r_matrix)

    def _design_matrix(self, exog: Any, transform: bool) -> tuple[FloatArray, pd.Index]:
        if exog is None:
            return self.model._data.exog, self.model._data.rows.labels
        spec, names = self.model._inputs.spec, self._fit.names
        if spec is not None and transform:
            if isinstance(exog, pd.Series):
                is_column = exog.name in spec.variables
                exog = exog.to_frame() if is_column else exog.to_frame().T.infer_objects()
            frame = as_frame(exog, "exog")
            spec.check_transferable()
            return spec.transform(frame), frame.index
        if isinstance(exog, pd.DataFrame) and set(names) & set(map(str, exog.columns)):
            exog = exog.rename(columns=str)
            exog = pd.concat([get_column(exog, name) for name in names], axis=1)
        elif np.ndim(exog) < 2 and (len(names) > 1 or np.ndim(exog) == 0):
            labelled = isinstance(exog, pd.Series) and set(exog.index) == set(names)
            exog = np.atleast_2d(exog[names] if labelled else exog)
        rows = rows_of_arrays(exog)
        matrix, _ = read_matrix("exog", exog, rows, "x")
        if matrix.shape[1] != len(names):
            raise ValueError(f"exog needs the columns {listed(names)}; got {matrix.shape[1]}.")
        return matrix, rows.index

    def predict(self, exog: Any = None, transform: bool = True) -> pd.Series:
        """The fitted mean for new rows, or for the fit's own. It is NaN where a predictor is.

        ``exog`` is a frame or a dict with the formula's variables. For a model built from arrays,
        or with ``transform=False``, it is the design matrix. A Dask frame gives a lazy Series.
        """
        if is_dask(exog):
            return predict_lazily(self, exog, transform)
        matrix, index = self._design_matrix(exog, transform)
        return pd.Series(matrix @ self._fit.params, index=index)

    def get_prediction(self, exog: Any = None, transform: bool = True) -> Prediction:
        """As ``predict``, with standard errors and intervals."""
        matrix, index = self._design_matrix(exog, transform)
        return Prediction(
            matrix @ self._fit.params,
            self._fit.contrast_bse(matrix),
            self._fit.contrast_df(matrix),
            self.scale,
            self._fit.df,
            index,
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test of each term's columns, with the arguments that statsmodels takes.

        Each of ``combine_terms`` adds a test of all the terms whose names contain it.
        """
        spec, identity = self.model._inputs.spec, np.eye(len(self.params))
        if spec is None:
            terms = {name: identity[[j]] for j, name in enumerate(self._fit.names)}
        else:
            terms = {term.name: identity[term.start : term.stop] for term in spec.terms}
        tested = [(name, rows) for name, rows in terms.items() if len(rows) > int(skip_single)]
        for part in combine_terms or []:
            matching = [rows for name, rows in terms.items() if part in name]
            if not matching:
                raise ValueError(f"No term's name contains {part!r}; they are {listed(terms)}.")
            tested.append((part, np.vstack(matching)))
        tested += extra_constraints or []
        tests = [self.wald_test(rows) for _, rows in tested]
        table = pd.DataFrame(
            [(t.statistic, float(t.pvalue), t.df_num, t.df_denom) for t in tests],
            index=[name for name, _ in tested],
            columns=["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        table = table if self.use_t else table.drop(columns="df_denom")
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _factors(self) -> dict[str, pd.DataFrame]:
        """For each factor of the formula, the contrast that gives each level's effect."""
        spec, found = self.model._inputs.spec, {}
        for term in spec.terms if spec else []:
            if len(term.factors) == 1 and (levels := spec.factors[term.factors[0]].levels):
                effects = np.zeros((len(levels), len(self.params)))
                effects[:, term.start : term.stop] = term.products[0][0][1]
                found[term.name] = pd.DataFrame(effects, pd.Index(levels, tupleize_cols=False))
        return found

    def ranks(self, alpha: float = 0.05, params: Sequence[str] | str | None = None) -> pd.DataFrame:
        """As in ``Results``. The name of a factor ranks its levels, the reference included."""
        if isinstance(params, str) and (levels := self._factors().get(params)) is not None:
            return ranks(self, [range(len(levels))], alpha, levels)
        return super().ranks(alpha, params)

    def t_test_pairwise(  # type: ignore[override]
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels; the table is ``.result_frame``.

        ``method`` names one or more of the corrections in statsmodels' ``multipletests``, or
        "tukey" for the largest t statistic. The intervals agree with the first's decisions.
        """
        if term_name not in (factors := self._factors()):
            known = f"The formula's factors are {listed(factors)}" if factors else "There is none"
            raise ValueError(f"{term_name!r} is not a factor of the formula. {known}.")
        levels = factors[term_name]
        labels = levels.index.tolist() if factor_labels is None else factor_labels
        if len(labels) != len(levels):
            raise ValueError(f"factor_labels needs {len(levels)} labels; got {len(labels)}.")
        (first, second), effects = np.triu_indices(len(levels), 1), levels.to_numpy()
        contrasts = effects[second] - effects[first]
        names = [f"{labels[j]}-{labels[i]}" for i, j in np.transpose([first, second]).tolist()]
        return MultiCompResult(
            result_frame=pairwise(self, contrasts, names, method, alpha),
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=levels.loc[:, levels.any()].to_numpy(),
        )
