"""Results of the statistics of a double sample: a survey's, with what the surrogates bought."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, Seed
from samplepower.inference.selection.subsample import SubsampleSelection
from samplepower.inference.totals.columns import Column
from samplepower.inference.totals.selection import TotalsSpread
from samplepower.results.estimates import normal_loglike
from samplepower.results.model import FittedModel
from samplepower.results.two_phase import SubsampleFit, TwoPhaseModel, TwoPhaseResults
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.survey_models.quantiles import QuantileFit, SurveyQuantileResults
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.tables import SurveyTableResults, TableFit
from samplepower.survey_models.two_phase.reading import StatsInputs


@stored("DoubleSamplingEstimates")
class DoubleSamplingEstimates(TwoPhaseModel[StatsInputs], FittedModel[StatsInputs]):
    """The rows behind some statistics. ``DoubleSamplingStats`` builds it."""

    @classmethod
    def from_formula(cls, formula: str, data: Any) -> DoubleSamplingEstimates:
        raise TypeError("These estimates come from DoubleSamplingStats(data).")

    @property
    def _param_names(self) -> list[str]:
        return list(self._inputs.names)

    def loglike(self, params: Any) -> float:
        """The working log-likelihood of independent normal estimates. No inference uses it."""
        data = self._inputs
        return normal_loglike(data.estimates - self._check_params(params), np.array(data.variances))


@stored("survey_models.two_phase_fit")
@dataclass(frozen=True, kw_only=True)
class TwoPhaseStatsFit(SubsampleFit, StatsFit):
    """``slopes`` has the arrays of the sparse derivatives in the totals of ``columns``."""

    nobs_total: int
    subsample_params: FloatArray
    columns: list[Column] = field(default_factory=list)
    slopes: tuple[Any, ...] = ()

    def without_rows(self) -> TwoPhaseStatsFit:
        return replace(super().without_rows(), columns=[], slopes=())

    def unit_variance(self, contrast: FloatArray) -> float:
        if self.nobs < self.nobs_total:
            raise ValueError(
                "This planner is for a sample in which every row is measured. For a subsample, fit "
                "'y ~ 1' with DoubleSamplingGLM, and plan with DoubleSamplingGLMPower."
            )
        return super().unit_variance(contrast)


@stored("survey_models.two_phase_quantile_fit")
@dataclass(frozen=True, kw_only=True)
class TwoPhaseQuantileFit(TwoPhaseStatsFit, QuantileFit):
    """``slopes`` are those of the shares below the quantiles."""


@stored("survey_models.two_phase_table_fit")
@dataclass(frozen=True, kw_only=True)
class TwoPhaseTableFit(TwoPhaseStatsFit, TableFit):
    pass


@stored("DoubleSamplingStatsResults")
class DoubleSamplingStatsResults(TwoPhaseResults[Any], SurveyStatsResults[Any]):
    """Estimates from ``DoubleSamplingStats``, named as those of ``SurveyStats`` are.

    Attributes
    ----------
    nobs, nobs_total : int
        The measured rows (n), and all rows used (N).
    counts : Series
        The measured rows behind each estimate. For a level they are those that have it, and for a
        classifier's metric those in its denominator.
    subsample_params, subsample_bse : Series
        The weighted estimates from the measured rows alone.
    variance_ratio, effective_nobs : Series
        Each variance over that from the subsample alone, and the measured rows that its domain
        would need in order to match it.
    deff : Series
        Each variance over that which the same rows would give without their clusters and design.
    """

    _title: ClassVar[str] = "Double Sampling Estimates"
    _has_scaled_weights: ClassVar[bool] = False

    @property
    def _is_census(self) -> bool:
        return self.nobs == self.nobs_total

    @property
    def variance_ratio(self) -> pd.Series:
        own = self.subsample_bse
        return (self.bse / own.where(own > 0)) ** 2

    @property
    def effective_nobs(self) -> pd.Series:
        return self._fit.domain_sizes / self.variance_ratio

    def to_frame(self, alpha: float = 0.05, *, method: Any = None) -> pd.DataFrame:
        """A tidy frame: what each estimate is, its interval by ``method``, and its rows."""
        return super().to_frame(alpha, method=method).assign(effective_nobs=self.effective_nobs)

    def _two_sided(self, alpha: float, method: Any = None) -> pd.DataFrame:
        """Hall's limits are widened to the default's, which allow for a surrogate's rare errors."""
        limits = super()._two_sided(alpha) if method is None else super()._two_sided(alpha, method)
        if method == "adjusted" and self._fit.events is not None and not self._is_census:
            usual, few = super()._two_sided(alpha), self._fit.events.size > 0
            limits.loc[few, 0] = np.minimum(limits[0], usual[0])
            limits.loc[few, 1] = np.maximum(limits[1], usual[1])
        if not self._is_census and self._fit.unusable.any():
            # An estimate with no variance could be anything in its range.
            unknown = self._fit.unusable & limits.isna().all(axis=1)
            limits[unknown] = np.where(self._proportions[unknown, None], [0, 1], [-np.inf, np.inf])
        return limits

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> TotalsSpread:
        fit = self._fit
        width = sum(int(np.prod(each.shape)) for each in fit.columns)
        slopes = sparse.csr_array(fit.slopes, shape=(len(fit.params), width))
        return TotalsSpread(sample, fit.columns, (slopes.T @ matrix.T).T)

    def select_subsample(self, nobs: int, target: Any = None, rng: Seed = 0) -> SubsampleSelection:
        """Pick the next ``nobs`` unmeasured rows, to make ``target`` most precise.

        ``target`` is an estimate, a contrast such as ``"f1[new] - f1[old]"``, or several. By
        default it is every estimate that has an error. Ask again with the result's ``prob`` as
        ``subsample_prob``.
        """
        fit = self._fit
        if target is None:
            target = np.eye(len(fit.params))[fit.uncertain & (np.diag(fit.filled()) > 0)]
        fit.check_usable(self._hypothesis(target)[0])
        return super().select_subsample(nobs, target, rng)

    def _call(self) -> str:
        return "DoubleSamplingStats" + self.model._inputs.call

    def _procedure(self) -> list[str]:
        fit = self._fit
        how = "through working models" + " whose slopes are shrunk across the domains" * bool(
            fit.by_columns
        )
        cheap = [fit.about[name] for name in ("Predicted", "Score") if name in fit.about]
        return [
            f"{self._subject} was estimated.",
            *self._phase_sentences(how, cheap),
            *super()._procedure()[1:],
        ]

    def _summary_facts(self) -> dict[str, object]:
        if self._is_census:
            return super()._summary_facts()
        facts = self._subsample_facts | self._fit.about
        return facts if self.n_groups is None else facts | {"Measured clusters": self.n_groups}

    def _estimates_table(self, alpha: float, method: Any) -> pd.DataFrame:
        table = super()._estimates_table(alpha, method)
        if self._fit.design_facts is None and self.n_groups is None:
            del table["deff"]
        return table

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        gain = self._gain_table.rename(columns={"subsample coef": "subsample alone"})
        return super()._summary_tables(alpha) + [gain] * (not self._is_census)

    def _summary_notes(self, alpha: float) -> list[str]:
        if self._is_census:
            return []
        rows = "the domain" if self._fit.by_columns else "the subsample"
        effective = f"Effective n: the measured rows that {rows} alone would need to be as precise."
        return [*self.model._inputs.rows.notes, *self._subsample_notes, effective]


@stored("DoubleSamplingQuantileResults")
class DoubleSamplingQuantileResults(DoubleSamplingStatsResults, SurveyQuantileResults):
    """Quantiles from ``DoubleSamplingStats``.

    With a subsample, Woodruff's intervals are centred on the probability that was asked for, and an
    end that too few measured rows lie beyond is infinite.
    """

    _title: ClassVar[str] = "Double Sampling Quantiles"


@stored("DoubleSamplingTableResults")
class DoubleSamplingTableResults(DoubleSamplingStatsResults, SurveyTableResults):
    """A two-way table from ``DoubleSamplingStats``. ``table_counts`` are of the measured rows."""

    _title: ClassVar[str] = "Double Sampling Table"


#: The fit and the results that stand for each kind of a survey's fit.
KINDS: dict[Any, tuple[Any, Any]] = {
    StatsFit: (TwoPhaseStatsFit, DoubleSamplingStatsResults),
    QuantileFit: (TwoPhaseQuantileFit, DoubleSamplingQuantileResults),
    TableFit: (TwoPhaseTableFit, DoubleSamplingTableResults),
}
