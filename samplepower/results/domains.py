"""Results for domains, in which each estimate has its own degrees of freedom."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import check_option, check_probability
from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom, Welch
from samplepower.inference.intervals import (
    hall_limits,
    korn_graubard_limits,
    one_sided,
    proportion_limits,
)
from samplepower.inference.score import Events, Score
from samplepower.inference.simultaneous import Simultaneous
from samplepower.numerics.distributions import t_critical
from samplepower.results.base import Results
from samplepower.results.fit import Fit
from samplepower.results.hypotheses import read_hypothesis

IntervalMethod = Literal["score", "t", "wilson", "korn-graubard", "logit", "adjusted"]


@dataclass(frozen=True, kw_only=True)
class DomainFit(Fit):
    """``domain_sizes`` counts the rows behind each estimate. The next three are of a ``Shape``."""

    domain_sizes: IntArray
    domain_df: Any
    skewness: FloatArray | None = None
    effective_df: FloatArray | None = None
    shortfall: FloatArray | None = None
    #: What the score tests need, if some outcome has few values.
    events: Events | None = None

    @property
    def score(self) -> Score | None:
        return (
            None if self.events is None else Score.of(self.params, np.diag(self.cov), self.events)
        )

    @property
    def uncertain(self) -> BoolArray:
        has_events = self.events is not None and (self.events.size > 0) & ~self.unusable
        return super().uncertain | has_events

    def _by_contrast(self, shared: DegreesOfFreedom) -> DegreesOfFreedom:
        own, variances = np.clip(1.0 * self.domain_df, 1, self.df), np.nan_to_num(np.diag(self.cov))
        return Welch(**vars(shared), own=own, variances=variances)


_Fit = TypeVar("_Fit", bound=DomainFit)


class InvertedTests(ContrastResults):
    """t tests whose intervals are the values that they do not reject."""

    _limits: Callable[[float], FloatArray]

    @classmethod
    def of(
        cls, plain: ContrastResults, statistic: FloatArray, limits: Callable[[float], FloatArray]
    ) -> InvertedTests:
        shared = {"effect": plain.effect, "sd": plain.sd}
        if plain.distribution == "t":
            found = cls(t=statistic, df_denom=plain.df_denom, **shared)
        else:
            found = cls(statistic=statistic, distribution="norm", **shared)
        found._limits = limits
        return found

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._limits(alpha)


class DomainResults(Results[_Fit]):
    """Estimates for domains. A contrast of several has Welch's degrees of freedom."""

    @property
    def tvalues(self) -> pd.Series:
        score = self._fit.score
        return super().tvalues if score is None else self._labelled(score.statistic(0.0))

    def t_test(
        self, r_matrix: Any, *, use_t: bool | None = None, method: Literal["score", "t"] = "score"
    ) -> ContrastResults:
        """Test each of some linear constraints by itself, as ``conf_int(method=)`` does."""
        check_option("method", method, Literal["score", "t"])
        plain, score = super().t_test(r_matrix, use_t=use_t), self._fit.score
        if score is None or method == "t":
            return plain
        matrix, values = read_hypothesis(r_matrix, self._fit.names)
        own = score.of_contrasts(matrix, plain.effect, plain.sd**2)
        df = plain.df_denom if plain.distribution == "t" else np.inf
        # An estimate with no events has no error, and is not settled by that.
        settled = np.where(
            own.size > 0, 1, self._fit.settled(plain.effect - values, plain.sd, matrix)
        )
        return InvertedTests.of(
            plain,
            own.statistic(values) * settled,
            lambda alpha: own.limits(t_critical(alpha / 2, df)),
        )

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        if self._fit.events is None or len(matrix) > 1:
            return super()._joint_test(matrix, values)
        self._fit.check_usable(matrix)
        statistic = self.t_test((matrix, values)).statistic
        return float(np.squeeze(statistic)) ** 2, float(self._fit.contrast_df(matrix)[0])

    def _inference(self) -> list[str]:
        score = (
            "Shares have score tests and intervals {wilson} on the effective sample size. For "
            "those, and for counts and few-valued outcomes, the variance at a null value is at "
            "least that of the unseen events which would reach it."
        )
        return super()._inference() + [score] * (self._fit.events is not None)

    @property
    def _proportions(self) -> BoolArray:
        raise NotImplementedError

    @property
    def _unsampled(self) -> float:
        """The finite-population correction for a proportion of 0 or 1."""
        return 1.0

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: IntervalMethod = "score",
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> pd.DataFrame:
        """Confidence intervals, with the lower limit in column 0 and the upper in column 1.

        "score" agrees with the tests. It is Wilson's interval on the effective sample size for a
        share, stays above 0 for a count, and allows for rare values that the sample may lack. For a
        continuous outcome it is "t", the estimate plus or minus a multiple of its error. "wilson"
        alone, "korn-graubard" and "logit" are for shares; other estimates then keep their t
        intervals. "adjusted" allows for a skewed outcome by Hall's
        transformation, and for a few heavy rows or strata by their leverage and Satterthwaite's
        degrees of freedom.

        ``alternative="larger"`` gives lower limits, and "smaller" upper ones. The other end is
        infinite, or 0 or 1 by a method for proportions. With ``simultaneous=True`` the intervals
        all hold at once, by the largest of their correlated t statistics.
        """
        check_option("method", method, IntervalMethod)
        level = self._level(alpha, alternative, simultaneous)
        limits = one_sided(self._two_sided(level, method), alternative)
        is_bounded = method not in ("t", "adjusted") and (method != "score" or self._fit.events)
        if is_bounded and alternative != "two-sided":
            limits[self._proportions] = limits[self._proportions].clip(0, 1)
        return limits

    def _two_sided(self, alpha: float, method: str = "score") -> pd.DataFrame:
        fit, limits = self._fit, super()._two_sided(alpha)
        if method == "t" or (method == "score" and fit.events is None):
            return limits
        df = self.df_inference.to_numpy()
        if method == "score" and (score := fit.score):
            assert fit.events is not None
            # Nothing is known of an undefined estimate but its range.
            ends = np.column_stack([fit.events.low, fit.events.high])
            found = score.limits(t_critical(alpha / 2, df))
            return pd.DataFrame(np.where(np.isnan(fit.params)[:, None], ends, found), fit.names)
        if method == "adjusted":
            if fit.skewness is None or fit.effective_df is None or fit.shortfall is None:
                raise ValueError("method='adjusted' needs a newer fit than this saved one.")
            critical = t_critical(alpha / 2, np.clip(fit.effective_df, 1, df))
            bse = self.bse.to_numpy() * np.sqrt(fit.shortfall)
            ends = fit.params + hall_limits(critical, fit.skewness) * bse
            return pd.DataFrame(ends.T, fit.names)
        if not (chosen := self._proportions).any():
            raise ValueError(f"method={method!r} is for an outcome that is 0 or 1.")
        if method == "korn-graubard":
            figures = fit.params, np.diag(fit.cov), fit.domain_sizes, df
            limits[chosen] = korn_graubard_limits(*figures, alpha)[chosen]
            return limits
        critical = t_critical(check_probability("alpha", alpha) / 2, df[chosen])
        limits[chosen] = proportion_limits(
            fit.params[chosen],
            np.diag(fit.cov)[chosen],
            self._unsampled / fit.domain_sizes[chosen],
            critical,
            method,
        )
        return limits
