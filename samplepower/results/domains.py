"""Results for domains, in which each estimate has its own degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.checks import check_option, check_probability
from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom, Welch
from samplepower.inference.intervals import both_tails, hall_limits, one_sided, proportion_limits
from samplepower.numerics.distributions import t_critical
from samplepower.results.base import Results
from samplepower.results.fit import Fit

IntervalMethod = Literal["t", "wilson", "logit", "adjusted"]


@dataclass(frozen=True, kw_only=True)
class DomainFit(Fit):
    """``domain_sizes`` counts the rows behind each estimate. The last three are of a ``Shape``."""

    domain_sizes: IntArray
    domain_df: IntArray
    skewness: FloatArray | None = None
    effective_df: FloatArray | None = None
    shortfall: FloatArray | None = None

    def _by_contrast(self, shared: DegreesOfFreedom) -> Welch:
        own, variances = np.clip(1.0 * self.domain_df, 1, self.df), np.nan_to_num(np.diag(self.cov))
        return Welch(**vars(shared), own=own, variances=variances)


_Fit = TypeVar("_Fit", bound=DomainFit)


class DomainResults(Results[_Fit]):
    """Estimates for domains. A contrast of several has Welch's degrees of freedom."""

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
        method: IntervalMethod = "t",
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Confidence intervals, with the lower limit in column 0 and the upper in column 1.

        "t" agrees with the tests. For a proportion, "wilson" (on the effective sample size) and
        "logit" stay within 0 and 1, and "wilson" also copes with an estimate of 0 or 1; any other
        estimates keep their t intervals. "adjusted" allows for a skewed outcome by Hall's
        transformation, and for a few heavy rows or strata by their leverage and Satterthwaite's
        degrees of freedom.

        ``alternative="larger"`` gives lower limits, and "smaller" upper ones. The other end is
        infinite, or 0 or 1 by a method for proportions.
        """
        check_option("method", method, IntervalMethod)
        limits = one_sided(self._two_sided(both_tails(alpha, alternative), method), alternative)
        if method in ("wilson", "logit") and alternative != "two-sided":
            limits[self._proportions] = limits[self._proportions].clip(0, 1)
        return limits

    def _two_sided(self, alpha: float, method: str) -> pd.DataFrame:
        fit, limits = self._fit, super().conf_int(alpha)
        if method == "t":
            return limits
        df = self.df_inference.to_numpy()
        if method == "adjusted":
            if fit.skewness is None or fit.effective_df is None or fit.shortfall is None:
                raise ValueError("method='adjusted' needs a newer fit than this saved one.")
            critical = t_critical(alpha / 2, np.clip(fit.effective_df, 1, df))
            bse = self.bse.to_numpy() * np.sqrt(fit.shortfall)
            ends = fit.params + hall_limits(critical, fit.skewness) * bse
            return pd.DataFrame(ends.T, fit.names)
        if not (chosen := self._proportions).any():
            raise ValueError(f"method={method!r} is for an outcome that is 0 or 1.")
        critical = t_critical(check_probability("alpha", alpha) / 2, df[chosen])
        limits[chosen] = proportion_limits(
            fit.params[chosen],
            np.diag(fit.cov)[chosen],
            self._unsampled / fit.domain_sizes[chosen],
            critical,
            method,
        )
        return limits
