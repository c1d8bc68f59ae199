"""A share whose measured rows are all 0, or all 1. It has a limit, but no finite log odds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import check_probability
from samplepower.base.diagnostics import report
from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm.results import DoubleSamplingGLMFit, DoubleSamplingGLMResults
from samplepower.inference.diagnostics.subsample import of_phases
from samplepower.inference.errors import Errors
from samplepower.inference.score import Events, Score, event_sizes
from samplepower.numerics.cells import Cells
from samplepower.numerics.distributions import t_critical
from samplepower.results.domains import InvertedTests
from samplepower.results.hypotheses import read_hypothesis
from samplepower.sampling.two_phase import TwoPhaseSample


@stored("double_sampling.glm.no_events")
@dataclass(frozen=True, kw_only=True)
class NoEventsFit(DoubleSamplingGLMFit):
    events: Events


@stored("NoEventsResults")
class NoEventsResults(DoubleSamplingGLMResults):
    """Its tests and its one-sided interval are Wilson's, on the measured rows' effective number."""

    _fit: NoEventsFit

    @classmethod
    def of(cls, model: Any, sample: TwoPhaseSample, errors: Errors) -> NoEventsResults:
        groups, df = sample.measured.groups, float(sample.nobs - 1)
        if errors.design is not None:
            df = min(df, errors.design.df)
        elif groups is not None:
            df = len(np.unique(groups)) - 1
        params, cov = special.logit(sample.measured.endog[:1]), np.full((1, 1), np.inf)
        fit = NoEventsFit(
            names=model._inputs.exog_names,
            params=params,
            cov=cov,
            df=max(min(df, sample.cluster_df(errors.design)), 1),
            cov_type="score",
            nobs=sample.nobs,
            nobs_total=sample.root.nobs_total,
            nobs_between=[each.nobs for each in sample.ancestors],
            scale=1.0,
            llf=0.0,
            k_free=1,
            constant=np.ones(1),
            subsample_params=params * np.nan,
            subsample_cov=cov * np.nan,
            events=Events.of(event_sizes(Cells(None, None), sample.weights, None)),
            notes=report(of_phases(model._inputs, sample)),
        )
        return cls(model, fit)

    @property
    def _score(self) -> Score:
        return Score.of(special.expit(self._fit.params), np.zeros(1), self._fit.events)

    def _share_limits(self, alpha: float) -> FloatArray:
        return self._score.limits(t_critical(check_probability("alpha", alpha) / 2, self._fit.df))

    @property
    def tvalues(self) -> pd.Series:
        return self._labelled(self._score.statistic(0.5))

    def _two_sided(self, alpha: float) -> pd.DataFrame:
        return pd.DataFrame(special.logit(self._share_limits(alpha)), self._fit.names)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        matrix, values = read_hypothesis(r_matrix, self._fit.names)
        factor, df = matrix[:, 0], np.inf if use_t is False else self._fit.df
        statistic = np.sign(factor) * [
            self._score.statistic(x)[0] for x in special.expit(values / factor)
        ]
        plain = ContrastResults(
            effect=factor * self._fit.params, t=statistic, sd=np.inf * factor**2, df_denom=df
        )
        return InvertedTests.of(
            plain, statistic, lambda alpha: np.sort(matrix * self.conf_int(alpha).to_numpy())
        )

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        return float(np.squeeze(self.t_test((matrix, values)).statistic)) ** 2, self._fit.df

    def _one_mean(self, alpha: float) -> pd.Series:
        figures = [self._score.estimate[0], 0.0, *self._share_limits(alpha)[0]]
        return pd.Series(figures, ["prevalence", "std err", "lower", "upper"])

    def get_prediction(self, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            "With no events the log odds are infinite. Use prevalence() for the limit."
        )

    def _procedure(self) -> list[str]:
        return [
            f"{self.model.endog_names!r} was {self._score.estimate[0]:g} in all "
            f"{counted(self.nobs, 'measured row')}."
        ]

    def _inference(self) -> list[str]:
        return ["The limit for its share is the score limit {wilson}, on their effective number."]

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        return super()._summary_tables(alpha)[:2]

    def _summary_notes(self, alpha: float) -> list[str]:
        return [
            f"Every measured outcome is {self._score.estimate[0]:g}, so the limit is one-sided, "
            "and the surrogates are not used."
        ]
