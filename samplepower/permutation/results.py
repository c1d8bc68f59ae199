"""Results for the mean of a finite population, or of its domains."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from samplepower.base.checks import check_option, check_probability
from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import collect_warnings, listed
from samplepower.base.storage import stored
from samplepower.base.summary import limit_headings, number
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inference.score import Score
from samplepower.numerics.distributions import t_critical
from samplepower.results.domains import DomainFit, DomainResults
from samplepower.sampling.designs.losses import unsaid


@stored("permutation.fit")
@dataclass(frozen=True, kw_only=True)
class PermutationFit(DomainFit):
    """Totals are per unit of the population. "plain" is the estimator without auxiliaries."""

    unit_totals: FloatArray
    unit_total_variances: FloatArray
    size: float | None
    weight_total: float | None
    is_whole: bool
    observed_totals: FloatArray
    plain_params: FloatArray
    plain_variances: FloatArray
    slope: str
    slopes: FloatArray
    rsquared: float
    ratios: FloatArray
    is_proportion: bool

    def unit_variance(self, contrast: FloatArray) -> float:
        """For the overall mean, the outcome's own variance, before the auxiliaries reduce it."""
        if self.srs_cov is not None:
            return super().unit_variance(contrast) / max(1 - self.rsquared, 1e-12)
        unsampled = max(1 - self.nobs / (self.size or math.inf), 1e-12)
        used = contrast != 0
        return float(self.nobs * np.square(contrast[used]) @ self.plain_variances[used] / unsampled)


@stored("PermutationRegressionResults")
class PermutationRegressionResults(DomainResults[PermutationFit]):
    """A fitted ``PermutationRegressionEstimator``. ``params`` is "mean", or "mean[a]" by domain.

    The totals, ``sample_mean`` and ``efficiency`` are numbers, or Series if there are domains.

    Attributes
    ----------
    total, total_bse
        The population total and its standard error; see also ``total_conf_int``.
    observed_total, predicted_remainder
        The total, split into the sum over the sample and the prediction for the other units.
    sample_mean, efficiency
        The mean without auxiliaries, and its variance over that of the adjusted mean.
    slopes : Series
    rsquared, rsquared_adj : float
        The share of the outcome's variance that the auxiliaries account for.
    weights : Series
        The calibration weights. They sum to the population's size, or to 1 if it is infinite.
    """

    _title: ClassVar[str] = "Finite-Population Mean Results"

    def __init__(self, model: Any, fit: PermutationFit) -> None:
        super().__init__(model, fit)
        self.rsquared, self.population_size = fit.rsquared, fit.size

    def _by_domain(self, values: Any) -> Any:
        return float(values[0]) if self._fit.names == ["mean"] else self._labelled(values)

    @property
    def _units(self) -> float | None:
        """The population's size, or the design's estimate of it."""
        size = self._fit.size
        return size if size is not None and math.isfinite(size) else self._fit.weight_total

    def _scaled(self, values: FloatArray) -> FloatArray:
        if self._units is None:
            raise ValueError("A total needs a finite population_size, a population or a design.")
        return self._units * values

    @property
    def _of_totals(self) -> list[Diagnostic]:
        """Lost weight is of no concern to a mean, so it is said when a total is asked for."""
        fit, loss = self._fit, self.model._inputs.loss
        if loss is None:
            return []
        names = [name.replace("mean", "total", 1) for name in fit.names]
        found = loss.of_totals(
            names, fit.unit_totals, fit.unit_total_variances**0.5, len(names) > 1
        )
        return unsaid(found, fit.notes)

    @property
    def total(self) -> Any:
        report(self._of_totals)
        return self._by_domain(self._scaled(self._fit.unit_totals))

    @property
    def total_bse(self) -> Any:
        return self._by_domain(self._scaled(np.sqrt(self._fit.unit_total_variances)))

    def total_conf_int(
        self, alpha: float = 0.05, *, method: Literal["score", "t"] = "score"
    ) -> pd.DataFrame:
        """Confidence intervals for the totals, with the limits in columns 0 and 1."""
        check_option("method", method, Literal["score", "t"])
        fit, (total, bse) = self._fit, np.atleast_1d(self.total, self.total_bse)
        critical = t_critical(check_probability("alpha", alpha) / 2, self.df_inference.to_numpy())
        labels = [name.replace("mean", "total", 1) for name in fit.names]
        if fit.events is None or method == "t":
            return pd.DataFrame({0: total - critical * bse, 1: total + critical * bse}, labels)
        if fit.is_whole and self._units == fit.size:
            return pd.DataFrame(self._scaled(self.conf_int(alpha).to_numpy()), labels)
        sizes = np.divide(
            total, fit.params, out=self._scaled(fit.domain_sizes / fit.nobs), where=fit.params != 0
        )
        return pd.DataFrame(
            Score.of(total, bse**2, fit.events.times(np.abs(sizes))).limits(critical), labels
        )

    @property
    def observed_total(self) -> Any:
        return self._by_domain(self._fit.observed_totals)

    @property
    def predicted_remainder(self) -> Any:
        return self.total - self.observed_total

    @property
    def sample_mean(self) -> Any:
        return self._by_domain(self._fit.plain_params)

    @property
    def efficiency(self) -> Any:
        plain, ours = self._fit.plain_variances, np.diag(self._fit.cov)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._by_domain(np.where(plain == ours, 1.0, plain / ours))

    @property
    def slopes(self) -> pd.Series:
        return pd.Series(self._fit.slopes.copy(), self.model.exog_names[1:])

    @property
    def rsquared_adj(self) -> float:
        estimated = 0 if self._fit.slope == "known" else len(self._fit.slopes)
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / max(self.nobs - estimated - 1, 1)

    @property
    def weights(self) -> pd.Series:
        if self._fit.slope == "known" and len(self._fit.slopes):
            raise ValueError(
                "With known slopes the estimate is not a weighted sum of the outcomes alone. See "
                "prediction_weights."
            )
        weights = self.model._calibration.weights * self._fit.ratios * (self._units or 1.0)
        return pd.Series(weights, self.model._data.rows.labels, name="weight")

    @property
    def prediction_weights(self) -> pd.Series:
        """Equation (8): what each sampled outcome and centred auxiliary adds to the remainder."""
        if self._fit.design_facts is not None or not self._fit.is_whole:
            raise ValueError("Equation (8) is for the overall mean of a simple random sample.")
        labels = [self.model.endog_names, *self.slopes.index]
        return pd.Series(np.append(self._unsampled, -self._fit.slopes) / self.nobs, labels)

    @property
    def _proportions(self) -> BoolArray:
        return np.full(len(self.params), self._fit.is_proportion)

    @property
    def _unsampled(self) -> float:
        return 1 - self.nobs / (self._fit.size or math.inf)

    def remove_data(self) -> None:
        super().remove_data()
        self._fit = replace(self._fit, ratios=np.empty(0))

    def _procedure(self) -> list[str]:
        fit, names = self._fit, self.model.exog_names[1:]
        size = "" if fit.size is None or math.isinf(fit.size) else f" of {fit.size:,.0f}"
        found = (
            f"The population mean of {self.model.endog_names!r} was estimated from "
            f"{self.nobs:,}{size} units."
        )
        adjusted = (
            f"The general regression (GREG) estimator {{deville}} adjusts it to the known means of "
            f"{listed(names)}, with the {fit.slope} slopes."
        )
        return [found, *[adjusted] * bool(names)]

    def _summary_facts(self) -> dict[str, object]:
        fit = self._fit
        size = "not given" if fit.size is None else f"{fit.size:,.0f}".replace("inf", "infinite")
        facts: dict[str, object] = {"Sample size": self.nobs, "Population size": size}
        if len(fit.slopes):
            facts |= {"Slopes": fit.slope, "R-squared": f"{fit.rsquared:.3f}"}
        return facts

    @property
    def _is_census(self) -> bool:
        return (
            self._fit.size is not None and not self._fit.cov.any() and self.nobs >= self._fit.size
        )

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        fit, table = self._fit, self._coefficient_table(alpha).rename(columns={"coef": "estimate"})
        if fit.is_proportion and fit.events is not None:
            # That a share is not zero needs no test.
            table = table.drop(columns=["t", "z", "P>|t|", "P>|z|"], errors="ignore")
        tables = [table if fit.cov.any() or fit.events else table[["estimate", "std err"]]]
        if self._units is not None:
            with collect_warnings():
                limits, total = self.total_conf_int(alpha), self.total
            columns = [total, self.total_bse, limits[0], limits[1], self.observed_total]
            headers = ["estimate", "std err", *limit_headings(alpha), "sample sum"]
            tables.append(
                pd.DataFrame(np.column_stack(np.atleast_1d(*columns)), limits.index, headers)
            )
        if len(fit.slopes):
            gain = {
                "rows": fit.domain_sizes,
                "unadjusted": fit.plain_params,
                "its std err": np.sqrt(fit.plain_variances),
                "efficiency": [number(float(x), 2) for x in np.atleast_1d(self.efficiency)],
            }
            means = self.model._inputs.population.means
            slopes = pd.DataFrame({"slope": self.slopes, "population mean": means})
            tables += [pd.DataFrame(gain, fit.names), slopes.rename_axis("Auxiliary")]
        return tables

    def _summary_notes(self, alpha: float) -> list[str]:
        if self._is_census:
            return ["This is a census: every unit was measured, so there is no sampling error."]
        if self._fit.size is None and self._fit.design_facts is None:
            return ["No population size was given, so there is no finite-population correction."]
        if found := self._of_totals:
            return list(map(str, found))
        if self._fit.size is None and "with a missing outcome" in self.dropped:
            return ["The total covers only the part of the population with an outcome."]
        if np.fmax.reduce(np.atleast_1d(self.efficiency)) < 1:
            return ["The auxiliaries bought nothing: the unadjusted mean has the smaller variance."]
        return []
