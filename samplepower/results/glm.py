"""What the results of generalised linear models add: ratios, and the scale of the response."""

from __future__ import annotations

from dataclasses import dataclass
from operator import methodcaller
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.checks import check_option, check_probability
from samplepower.base.errors import UndefinedError
from samplepower.base.types import FloatArray, IntArray, PerRow
from samplepower.estimators.glm import FamilyName, inverse_link, mean_and_variance
from samplepower.inputs.frames.rows import Rows, as_frame, is_dask
from samplepower.numerics.distributions import t_critical
from samplepower.results.glm_effects import At, MarginalEffects, changes
from samplepower.results.glm_model import LINKS, read_offset
from samplepower.results.lazy import predict_lazily
from samplepower.results.regression import Prediction, RegressionFit, RegressionResults

Which: TypeAlias = Literal["mean", "linear"]

_Fit = TypeVar("_Fit", bound=RegressionFit)
_RATIOS = {"binomial": "odds ratio", "poisson": "rate ratio"}
_MEANS = {"binomial": "prevalence", "poisson": "rate"}


@dataclass(frozen=True)
class ResponsePrediction(Prediction):
    """Predicted means, whose intervals are those of the linear predictor, transformed."""

    family: FamilyName
    linear: Prediction

    @property
    def se_obs(self) -> FloatArray:
        raise ValueError(f"A {self.family} outcome has no normal interval for a new observation.")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> FloatArray:
        """Intervals for the means, which stay within the family's limits."""
        return self.se_obs if obs else inverse_link(self.family, self.linear.conf_int(False, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their errors and their intervals, in statsmodels' columns."""
        return pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha=alpha)]),
            index=self.row_labels,
            columns=["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )


class GLMResults(RegressionResults[_Fit]):
    """Results whose ``params`` are on the scale of a link. The model is a ``GLMModel``.

    Attributes
    ----------
    fittedvalues, resid : Series
        On the scale of the response, with the offset.
    """

    @property
    def _family(self) -> FamilyName:
        return self.model._inputs.family

    @property
    def family(self) -> Any:
        """statsmodels' object for the family."""
        return self.model.family

    def _offset(self, exog: Any, index: pd.Index, given: dict[str, PerRow]) -> Any:
        inputs = self.model._inputs
        if exog is None and all(value is None for value in given.values()):
            return 0.0 if inputs.offset is None else inputs.offset
        if isinstance(exog, pd.Series):
            exog = exog.to_frame() if len(exog) == len(index) else exog.to_dict()
        tabular = hasattr(exog, "columns") or isinstance(exog, dict)
        frame = as_frame(exog, "exog") if tabular else None
        for name, column in inputs.offset_sources.items():
            if given[name] is None and (frame is None or column not in frame.columns):
                raise ValueError(
                    f"The fit has an {name}, so a prediction needs one. Pass {name}="
                    f"{int(name == 'exposure')} for none, or a value for each row"
                    + (f", or include the column {column!r}." if column else ".")
                )
            given[name] = column if given[name] is None else given[name]
        offset = read_offset(Rows(index, np.arange(len(index)), frame=frame), self._family, **given)
        return 0.0 if offset is None else offset

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: PerRow = None,
        exposure: PerRow = None,
        which: Which = "mean",
    ) -> pd.Series:
        """The fitted mean for new rows, or for the fit's own. It is NaN where a predictor is.

        ``exog`` is a frame or a dict with the formula's variables, or else the design matrix. An
        ``offset`` or ``exposure`` that the fit took from a column is read from the same column of
        ``exog``, unless it is given. ``which="linear"`` gives the linear predictor.
        """
        check_option("which", which, Which)
        if is_dask(exog):
            options = {"offset": offset, "exposure": exposure, "which": which}
            return predict_lazily(self, exog, transform, **options)
        matrix, index = self._design_matrix(exog, transform)
        eta = matrix @ self._fit.params
        eta += self._offset(exog, index, {"offset": offset, "exposure": exposure})
        return pd.Series(inverse_link(self._family, eta) if which == "mean" else eta, index=index)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: PerRow = None,
        exposure: PerRow = None,
        which: Which = "mean",
    ) -> Prediction:
        """As ``predict``, with standard errors and intervals."""
        check_option("which", which, Which)
        matrix, index = self._design_matrix(exog, transform)
        eta = matrix @ self._fit.params
        eta += self._offset(exog, index, {"offset": offset, "exposure": exposure})
        se, shared = self._fit.contrast_bse(matrix), (self._fit.contrast_df(matrix), self.scale)
        linear = Prediction(eta, se, *shared, self._fit.df, index)
        if self._family == "gaussian":
            return linear
        if which == "linear":
            return ResponsePrediction(eta, se, *shared, self._fit.df, index, "gaussian", linear)
        mean, slope = mean_and_variance(self._family, eta)
        return ResponsePrediction(
            mean, slope * se, *shared, self._fit.df, index, self._family, linear
        )

    def _ratios(self, family: FamilyName, alpha: float) -> pd.DataFrame:
        name = _RATIOS[family]
        if self._family != family:
            raise ValueError(f"{name.capitalize()}s need family={family!r}, not {self._family!r}.")
        table = pd.concat([self.params, self.conf_int(alpha)], axis=1)
        with np.errstate(over="ignore"):
            return np.exp(table).set_axis([name, "lower", "upper"], axis=1)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of a binomial fit's coefficients and of their intervals."""
        return self._ratios("binomial", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of a Poisson fit's coefficients and of their intervals."""
        return self._ratios("poisson", alpha)

    @property
    def _is_one_mean(self) -> bool:
        return len(self.params) == 1 and self._fit.constant is not None

    @property
    def _mean_name(self) -> str:
        """What the inverse link of the only coefficient is called; empty if it is no such mean."""
        shifted = self._family != "poisson" and self.model._inputs.offset_sources
        return _MEANS.get(self._family, "mean") if self._is_one_mean and not shifted else ""

    def _one_mean(self, alpha: float) -> pd.Series:
        row = np.atleast_2d(1 / np.asarray(self._fit.constant))
        eta, se = row @ self._fit.params, self._fit.contrast_bse(row)
        half = t_critical(check_probability("alpha", alpha) / 2, self._fit.contrast_df(row)) * se
        means, slopes = mean_and_variance(self._family, eta + np.array([0, -1, 1]) * half)
        names = [_MEANS[self._family], "std err", "lower", "upper"]
        return pd.Series([means[0], slopes[0] * se[0], *means[1:]], index=names)

    def prevalence(self, alpha: float = 0.05) -> pd.Series:
        """The share of ones from a binomial ``"y ~ 1"``, with an interval inside 0 and 1."""
        if self._mean_name != "prevalence":
            raise ValueError(
                "A prevalence needs the formula 'y ~ 1' with family='binomial' and no offset. For "
                "the mean at given predictors, use get_prediction."
            )
        return self._one_mean(alpha)

    def _averaged_rows(self) -> tuple[IntArray | slice, FloatArray]:
        """The rows that marginal effects are averaged over, and their weights."""
        data = self.model._data
        return slice(None), np.ones(len(data.endog)) if data.design is None else data.design.weights

    def _rsquared(self) -> float:
        if self._family != "gaussian":
            raise UndefinedError(
                f"A {self._family} fit has no R-squared. Test its slopes with fvalue and f_pvalue."
            )
        data, resid = self.model._data, self.resid.to_numpy()
        rows, weights = self._complete_rows()
        endog = data.endog[rows] - (0 if data.offset is None else data.offset[rows])
        centre = np.average(endog, weights=weights) * self.k_constant
        return float(1 - weights @ np.square(resid[rows]) / (weights @ np.square(endog - centre)))

    def _complete_rows(self) -> tuple[IntArray | slice, FloatArray]:
        """The rows that have residuals, and their weights."""
        return self._averaged_rows()

    def _averaging_cov(self, effects: FloatArray, weights: FloatArray) -> Any:
        """What the choice of those rows adds to the covariance of the averages."""
        return 0.0

    def get_margeff(self, at: At = "overall", *, dummy: bool = False) -> MarginalEffects:
        """Each variable's effect on the mean response, averaged over the rows.

        A numeric variable has its derivative, through every term that it enters. A factor has the
        change from its first level to each other. With ``dummy``, a column of zeros and ones has
        the change from 0 to 1. The errors take the rows' predictors as given.

        ``at="mean"`` gives the effects for one row instead, which has the mean of each column of
        the design matrix and of the offset.
        """
        check_option("at", at, At)
        data, (rows, weights) = self.model._data, self._averaged_rows()
        weights, offset = weights / weights.sum(), 0 if data.offset is None else data.offset[rows]
        moves = changes(data, rows, dummy)
        if at == "mean":
            moves = map(methodcaller("at_mean", weights), moves)
            offset, weights = np.sum(weights * offset), np.ones(1)
        found = {
            move.name: move.effects(self._family, self._fit.params, offset, weights)
            for move in moves
        }
        if not found:
            raise ValueError("The model has no predictor, so it has no marginal effects.")
        names = list(found)
        effects, gradients = (np.array(part) for part in zip(*found.values(), strict=True))
        cov = self._fit.contrast_cov(gradients)
        if at == "overall":
            cov = cov + self._averaging_cov(effects.T, weights)
        return MarginalEffects(
            pd.Series(effects @ weights, index=names),
            pd.DataFrame(cov, index=names, columns=names),
            pd.Series(self._fit.contrast_df(gradients), index=names),
            self.model.endog_names,
            at,
        )

    @property
    def _model_sentence(self) -> str:
        return (
            f"A {self._family} generalised linear model with the {LINKS[self._family]} link was "
            f"fitted to {self.model.endog_names!r}."
        )

    def _summary_facts(self) -> dict[str, object]:
        """The family. A subclass adds its counts."""
        return {"Family": f"{self._family} ({LINKS[self._family]})"}

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        tables, family = [self._coefficient_table(alpha)], self._family
        if family == "gaussian":
            return tables
        if self._mean_name:
            table = self._one_mean(alpha).to_frame(self.model.endog_names).T
        else:
            table = self._ratios(family, alpha).drop(["Intercept", "const"], errors="ignore")
        ends = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
        return tables + [table.rename(columns=ends)] * (not table.empty)
