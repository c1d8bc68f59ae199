"""How far an estimate is from the normal law and the degrees of freedom that a t interval assumes.

The measure of skewness is that of the estimate itself: sum(x^3) / sum(x^2)^1.5, for the rows'
weighted residuals x. In a simple random sample it is the outcome's skewness over sqrt(n).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.numerics.cells import Cells
from samplepower.numerics.distributions import f_sf, t_critical
from samplepower.sampling.variance.bound import FEW_ROWS, DesignVariance
from samplepower.sampling.variance.linearized import Linearized

# Cochran's rule, n > 25 skewness^2.
_SKEWED = 0.2
# The chance that normal data are taken for skewed.
_FALSE_ALARM = 0.01
# The highest share of 95% intervals that may be expected to miss without a warning.
_NON_COVERAGE = 0.073
# Strata are centred one by one if they have this many rows of each domain, on average.
_ROWS_PER_STRATUM = 5


def is_binary(values: FloatArray) -> bool:
    """Whether every value is 0 or 1."""
    return all(((some == 0) | (some == 1)).all() for some in (values[:100], values))


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def _skewness(values: FloatArray) -> FloatArray:
    squares = values * values
    return _ratio((squares * values).sum(axis=0), squares.sum(axis=0) ** 1.5)


def _is_real(skewness: FloatArray, count: FloatArray) -> BoolArray:
    """D'Agostino's tests that each skewness, of ``count`` values, is more than normal data give."""
    n = np.maximum(count, 8.0)
    scaled = skewness * np.sqrt((n + 1) * (n + 3) / (6 * (n - 2)))
    kurtosis = 3 * (n * n + 27 * n - 70) * (n + 1) * (n + 3)
    kurtosis /= (n - 2) * (n + 5) * (n + 7) * (n + 9)
    w = np.sqrt(2 * (kurtosis - 1)) - 1
    score = np.arcsinh(scaled * np.sqrt((w - 1) / 2)) / np.sqrt(np.log(w) / 2)
    return np.abs(score) > -special.ndtri(_FALSE_ALARM / 2 / len(score))


def _df_of(critical: FloatArray, df: FloatArray) -> FloatArray:
    """The degrees of freedom, at most ``df``, that have these critical values at 5%."""
    grid = np.geomspace(df.max(), 1, 200)
    return np.minimum(np.interp(critical, t_critical(0.025, grid), grid).round(1), df)


@dataclass(frozen=True)
class Shape:
    """For each estimate, what decides whether its t interval can be trusted."""

    skewness: FloatArray
    #: That of the unweighted residuals, which tells real skewness from chance.
    row_skewness: FloatArray
    #: That of the estimate as the PSUs' totals show it, and 0 unless it is beyond chance.
    cluster_skewness: FloatArray
    counts: FloatArray
    #: Kish's factor, by which unequal weights alone enlarge the variance.
    weighting: FloatArray
    #: Satterthwaite's degrees of freedom, from the weights and from the strata's variances.
    df: FloatArray
    #: The factor by which a regression's leverage makes the variance too small.
    shortfall: FloatArray

    @classmethod
    def joined(cls, parts: Sequence[Shape]) -> Shape:
        return cls(*(np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(cls)))

    def clustered(self, variances: FloatArray, srs_variances: FloatArray) -> Shape:
        """Allow for clusters, which leave fewer independent rows to average the skewness out."""
        excess = np.fmax(_ratio(variances, srs_variances) / self.weighting, 1)
        by_rows, by_clusters = self.skewness * np.sqrt(excess), self.cluster_skewness
        skewness = np.where(np.abs(by_clusters) > np.abs(by_rows), by_clusters, by_rows)
        return replace(self, skewness=skewness, counts=self.counts / excess)

    def fields(self) -> dict[str, Any]:
        """What a ``DomainFit`` keeps, for its adjusted intervals."""
        return {"skewness": self.skewness, "effective_df": self.df, "shortfall": self.shortfall}

    @property
    def is_skewed(self) -> BoolArray:
        real = _is_real(self.row_skewness, self.counts) | (self.cluster_skewness != 0)
        return (np.abs(self.skewness) > _SKEWED) & real

    def flag(
        self, code: str, message: str, names: Sequence[str], failed: BoolArray
    ) -> list[Diagnostic]:
        """A diagnostic whose statistic is each estimate's skewness."""
        return flagged(code, message, names, failed, np.abs(self.skewness), _SKEWED)

    def lowered(self, df: FloatArray) -> FloatArray:
        """Degrees of freedom, at most ``df``, on which a 95% interval covers normal data."""
        df = np.maximum(df, 1)
        critical = t_critical(0.025, np.clip(self.df, 1, df)) * np.sqrt(self.shortfall)
        return _df_of(critical, df)

    def eased(self, df: FloatArray, nobs: float) -> FloatArray:
        """The ``lowered`` df of few rows, which give way to ``df`` as the rows double."""
        share, lowered = np.clip(2 - nobs / FEW_ROWS, 0, 1), self.lowered(df)
        if share == 1:
            return lowered
        df = np.maximum(df, 1)
        ends = (t_critical(0.025, each) for each in (lowered, df))
        return _df_of(share * next(ends) + (1 - share) * next(ends), df)

    def allowing(self, df: Any, leverage: FloatArray | None) -> tuple[Any, Shape]:
        """The df of calibrated estimates, and this shape less what they already allow for."""
        if leverage is None or len(leverage) >= 2 * FEW_ROWS:
            return df, self
        lowered = np.minimum(df, self.eased(df, len(leverage)).astype(int))
        if len(leverage) > FEW_ROWS:
            return lowered, self
        return lowered, replace(self, df=lowered * 1.0, shortfall=np.ones(len(df)))

    def non_coverage(self, df: FloatArray, highest: int | None = None) -> FloatArray:
        """The share of 95% t intervals on ``df`` that would miss if the outcome were normal.

        The variance has at most ``highest`` degrees of freedom, by default ``df``.
        """
        df = np.maximum(df, 1)
        true_df = np.clip(self.df, 1, df if highest is None else highest)
        return f_sf(t_critical(0.025, df) ** 2 / self.shortfall, 1, true_df)

    def diagnose(
        self,
        names: Sequence[str],
        df: FloatArray,
        judged: BoolArray,
        outcome: Shape | None = None,
    ) -> list[Diagnostic]:
        """Diagnostics of the t intervals, on ``df`` degrees of freedom, of those ``judged``.

        A regression's residuals hide skewness, so the shape of its ``outcome`` counts too.
        """
        skewed = judged & (self.is_skewed | (outcome is not None and outcome.is_skewed))
        rate = self.non_coverage(df)
        tailed = (
            "{Each} has an outcome that is too skewed for so few rows, so its t interval may cover "
            "too seldom. conf_int(method='adjusted') does better; more rows do best."
        )
        heavy = (
            "{Each} takes most of its variance from a few heavy rows or strata, so its t interval "
            "may cover too seldom. Use conf_int(method='adjusted')."
        )
        few = judged & ~skewed & (rate > _NON_COVERAGE)
        return [
            *self.flag("skewed", tailed, names, skewed),
            *flagged("influential_rows", heavy, names, few, rate, _NON_COVERAGE),
        ]


class Groups:
    """The rows of each domain and, in an unclustered design, of each stratum within it."""

    def __init__(
        self,
        domains: Cells,
        weights: FloatArray,
        design: DesignVariance | None,
        leverage: FloatArray | None = None,
    ) -> None:
        self.domains, self.weights, self.design = domains, weights, design
        self.leverage = design.leverage if leverage is None and design else leverage
        self.cells, self.counts, self.shares = domains, domains.counts(len(weights)), np.ones(1)
        if isinstance(design, Linearized) and len(design.stratum) >= len(weights):
            n_strata = len(design.factor)
            if 1 < n_strata * _ROWS_PER_STRATUM * domains.size <= self.counts.sum():
                codes, size = design.stratum[design.psu], domains.size * n_strata
                if domains.codes is not None:
                    codes = np.minimum(domains.codes * n_strata + codes, size)
                self.cells, self.shares = Cells(codes, None, size), np.minimum(design.factor, 1)
        self.squares = weights * weights
        n_units = len(design.stratum) if isinstance(design, Linearized) else len(weights)
        # Totals by PSU and domain are looked at only if they take no more room than the rows.
        self._has_clusters = n_units < len(weights) and n_units * domains.size <= 4 * len(weights)

    def _by_stratum(self, values: Any) -> FloatArray:
        """Arrange (group, level) as (domain, stratum, level)."""
        return values.reshape(self.domains.size, len(self.shares), -1)

    @cached_property
    def _psu_squares(self) -> FloatArray:
        """The sums of the squared weights (PSU, domain)."""
        assert isinstance(self.design, Linearized)
        return self.domains.group_sums(self.squares, self.design.psu, len(self.design.stratum))

    def _weights_df(self, squares: FloatArray) -> FloatArray:
        """Satterthwaite's degrees of freedom if every row's outcome were equally variable."""
        design = self.design
        if isinstance(design, Linearized) and self._has_clusters:
            parts = self._psu_squares * design.factor[design.stratum, None]
            second, fourth = parts.sum(axis=0), np.square(parts).sum(axis=0)
        else:
            second = squares @ self.shares
            powers = replace(self.cells, values=self.squares).sums(self.squares)
            fourth = self._by_stratum(powers)[..., 0] @ self.shares**2
        return np.where(fourth > 0, _ratio(second**2, fourth), np.inf)

    def _shape(self, moments: list[FloatArray]) -> Shape:
        """From each group's sums of x^2, x^3, and the same without weights."""
        second, third, plain_second, plain_third = map(self._by_stratum, moments)
        rows = self._by_stratum(self.cells.counts(len(self.weights)))
        squares = self._by_stratum(self.cells.sums(self.squares))
        shares, n_levels = self.shares[:, None], second.shape[2]
        parts = second * shares
        variance, counts = parts.sum(axis=1), self.counts[:, None] * np.ones(n_levels)
        df = self._weights_df(squares[..., 0])[:, None] * np.ones(n_levels)
        if len(self.shares) > 1:
            noise = (np.square(parts) / (rows + 1)).sum(axis=1)
            df = np.minimum(df, np.where(noise > 0, _ratio(variance**2, noise) - 2, np.inf))
        total = self.domains.sums(self.weights)[:, None]
        shortfall = np.ones((self.domains.size, n_levels))
        if self.leverage is not None:
            # Between the corrections that are too small and too large on unequal variances.
            restored = self.domains.sums(self.squares / np.maximum(1 - self.leverage, 0.05) ** 1.5)
            shortfall *= np.maximum(_ratio(restored[:, None], squares.sum(axis=1)), 1)
        return Shape(
            _ratio((third * shares**1.5).sum(axis=1), variance**1.5).ravel(),
            _ratio(plain_third.sum(axis=1) * counts**0.5, plain_second.sum(axis=1) ** 1.5).ravel(),
            np.zeros(df.size),
            counts.ravel(),
            np.maximum(_ratio(counts * squares.sum(axis=1), total**2), 1).ravel(),
            df.ravel(),
            shortfall.ravel(),
        )

    def of_residuals(self, resid: FloatArray) -> Shape:
        cells, weights = self.cells, self.weights
        if len(self.shares) > 1:
            means = _ratio(cells.sums(weights * resid), cells.sums(weights))
            resid = resid - cells.spread(means)
        moments, squares = [], np.empty(len(resid))
        for values in (resid * weights, resid):
            np.multiply(values, values, out=squares)
            moments += [cells.sums(squares), replace(cells, values=values).sums(squares)]
        shape = self._shape(moments)
        if not self._has_clusters:
            return shape
        assert isinstance(self.design, Linearized)
        stage = self.design.stages[0]
        totals = self.domains.group_sums(weights * resid, stage.unit, len(stage.stratum))
        deviations, spread = stage.deviations(totals), np.sqrt(self._psu_squares)
        count = np.count_nonzero(spread, axis=0) * 1.0
        # Heavy PSUs give chance more room, so each is put on its own scale for the test.
        scaled = _ratio(deviations, spread)
        scaled -= (spread > 0) * _ratio(scaled.sum(axis=0), count)
        real = _is_real(_skewness(scaled) * count**0.5, count)
        return replace(shape, cluster_skewness=_skewness(deviations) * real)

    def of_levels(self, levels: IntArray, n_levels: int) -> Shape:
        """For the share of each level in each domain."""
        size = self.cells.size * n_levels
        codes = levels if self.cells.codes is None else self.cells.codes * n_levels + levels
        cells = Cells(np.where((levels < 0) | (codes > size), size, codes), None, size)
        weights, ones = self.weights, np.ones(len(levels))
        sums = cells.sums(weights).reshape(-1, n_levels)
        share = _ratio(sums, sums.sum(axis=1, keepdims=True))
        moments = []
        for power, factor in ((2, self.squares), (3, self.squares * weights), (2, ones), (3, ones)):
            own = cells.sums(factor).reshape(-1, n_levels)
            rest = own.sum(axis=1, keepdims=True) - own
            moments.append(own * (1 - share) ** power + rest * (-share) ** power)
        return self._shape(moments)


def is_exact(variances: FloatArray, srs_variances: FloatArray) -> BoolArray:
    """The estimates that a census or a calibration leaves without sampling error."""
    return variances < 1e-13 * srs_variances


def of_constant_outcomes(names: Sequence[str], flat: BoolArray) -> list[Diagnostic]:
    """The estimates whose rows all have the same outcome."""
    message = (
        "Every sampled outcome behind {each} is the same, so its standard error of zero says "
        "nothing. Measure more rows."
    )
    return flagged("constant_outcome", message, names, flat, 0, 0)


def of_influence(
    names: Sequence[str], values: FloatArray, variances: FloatArray
) -> list[Diagnostic]:
    """The checks that need only the measured rows' influence ``values`` on any estimates."""
    centred, count = values - values.mean(axis=0), np.full(len(names), float(len(values)))
    skewness = np.abs(_ratio((centred**3).sum(axis=0), variances**1.5))
    skewed = (skewness > _SKEWED) & _is_real(_skewness(centred) * count**0.5, count)
    flat = "No measured row has any influence on {each}, so its standard error says nothing."
    idle = np.count_nonzero(values, axis=0) == 0
    tailed = (
        "{Each} rests on a few rows that all pull one way, so its t interval may cover too seldom. "
        "Measure more rows, or estimate it on a scale that is less skewed."
    )
    return [
        *flagged(
            "constant_outcome",
            flat + " Measure more rows.",
            names,
            idle,
            0,
            0,
        ),
        *flagged("skewed", tailed, names, skewed, skewness, _SKEWED),
    ]
