"""Diagnostics of a regression's residuals and weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.errors import counted
from samplepower.base.types import FloatArray, Numbers
from samplepower.estimators.linear import fitted_exactly
from samplepower.inference.diagnostics.balance import STRICT

# The skewness of an estimate beyond which its t test is doubtful: Cochran's rule where the sample
# probably understates it, and otherwise the value that costs a 95% interval three points.
_SKEWED, _CLEARLY_SKEWED = 0.2, 0.35


@dataclass(frozen=True)
class ResidualMoments:
    """The skewness and excess kurtosis of ``nobs`` residuals."""

    nobs: int
    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, resid: FloatArray) -> ResidualMoments:
        centred = resid - resid.mean()
        spread = math.sqrt(centred @ centred / len(resid))
        if not spread:
            return cls(len(resid), 0.0, 0.0)
        centred /= spread
        squares = centred * centred
        return cls(len(resid), squares @ centred / len(resid), squares @ squares / len(resid) - 3)

    @property
    def is_skewed(self) -> bool:
        """Whether normal data would seldom be so skewed."""
        n = self.nobs
        noise = math.sqrt(6 * max(n - 2, 1) / ((n + 1) * (n + 3)))
        return bool(abs(self.skewness) > -special.ndtri(STRICT) * noise)

    @property
    def is_normal(self) -> bool:
        return not self.is_skewed and abs(self.kurtosis) < 3.5 * math.sqrt(24 / self.nobs)

    def diagnose(
        self,
        name: str,
        estimates: Sequence[str],
        loadings: FloatArray,
        share: Numbers = 1.0,
        *,
        nobs: int | None = None,
        transformable: bool = True,
    ) -> list[Diagnostic]:
        """The ``estimates``, sums of ``loadings`` times such errors, that are too skewed for t.

        These sums have the ``share`` of their estimates' variances. The variable has ``nobs`` rows.
        """
        if not self.is_skewed or abs(self.skewness) < 1:
            return []
        norms = np.linalg.norm(loadings, axis=0)
        unit = loadings / np.where(norms > 0, norms, 1)
        limit = _SKEWED if self.nobs < 60 or abs(self.skewness) > 2.3 else _CLEARLY_SKEWED
        skewness = np.abs(self.skewness * (unit * unit * unit).sum(axis=0) * share**1.5)
        advice = ", or fit a transform that is less skewed, such as np.log1p of a positive variable"
        message = (
            f"{name!r} is too skewed for {nobs or self.nobs:,} rows (its residuals have skewness "
            f"{self.skewness:.1f}), so the interval of {{some}} may miss more often than it says. "
            f"Measure more rows{advice * transformable}."
        )
        return flagged("skewed", message, estimates, skewness > limit, skewness, limit)


def effective_rows(weights: FloatArray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def of_weights(weights: FloatArray, k: int) -> list[Diagnostic]:
    """Unequal sampling weights that leave linearisation too few rows for ``k`` coefficients."""
    effective, fewest = effective_rows(weights), min(20 + 3 * k, len(weights) / 1.2)
    if effective >= fewest:
        return []
    message = (
        f"With their unequal weights the {len(weights):,} measured rows count as {effective:.0f}, "
        "and linearised standard errors from so few are too small. The jackknife's are not: use "
        "design=design.to_replicates(data, 'jackknife')."
    )
    return [Diagnostic("unequal_weights", message, (), effective, fewest)]


def of_residual_df(spare: int, measure: str = "rows") -> list[Diagnostic]:
    if spare >= 3:
        return []
    message = (
        f"With only {counted(spare, 'residual degree')} of freedom the tests reject too often. "
        f"Measure more {measure}, or use fewer predictors or surrogates."
    )
    return [Diagnostic("few_residual_df", message, (), spare, 3)]


def of_leverage(leverages: FloatArray, message: str, noun: str = "row") -> list[Diagnostic]:
    """Rows that have a coefficient to themselves. ``message`` has "{}" for their number."""
    alone = fitted_exactly(leverages)
    found = Diagnostic("leverage_one", message.format(counted(alone, noun)), (), alone, 0)
    return [found] if alone else []
