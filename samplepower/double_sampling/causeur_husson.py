"""The paper's test for one auxiliary: its statistic, and the distribution in Proposition 2.

That distribution is T = n (1 + f L) T1 / (T2 + f^2 T3), with f = n / N and L = rho^2 / (1 - rho^2).
T1 is a chi-square, so each tail area is an average of chi-square tails over the denominator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from samplepower.base.types import Alternative, FloatArray
from samplepower.double_sampling.small_sample import Sizes
from samplepower.numerics.distributions import f_critical, f_sf, linear_test_power
from samplepower.numerics.quadrature import chi2_at, chi_at, normal_points

# The trapezoid rule in T2's normal score. It reaches far down, where small p-values come from.
_SCORES = np.arange(-8.0, 5.1, 0.5)
_GROUPS = 64


@dataclass(frozen=True)
class PaperDistribution:
    """The distribution of the paper's statistic for ``df_num`` constraints."""

    sizes: Sizes
    rho: float
    df_num: int

    @cached_property
    def _nodes(self) -> tuple[FloatArray, FloatArray]:
        """Values of T1 / T, and their probabilities."""
        n, total = self.sizes.nobs, self.sizes.nobs_total
        odds = self.rho**2 / max(1 - self.rho**2, 1e-15)
        first, second, third = normal_points(3, 13)
        # In the paper's terms, inside^2 is BS and outside^2 is (1 - B) S.
        inside, outside = chi_at(first, self.sizes.df_subsample), chi_at(third, total - n)
        t3 = np.square(second + np.sqrt(odds) * inside) * (1 + np.square(outside / inside))
        # Groups of neighbouring values, smaller in the tails, each stand for their mean.
        starts = np.unique((special.ndtr(np.linspace(-4, 3.6, _GROUPS)) * len(t3)).astype(int))
        counts = np.diff(starts, append=len(t3))
        t3 = np.add.reduceat(np.sort(t3), starts) / counts
        t2 = chi2_at(_SCORES, self.sizes.df_conditional)
        fraction = n / total
        nodes = np.add.outer(t2, fraction**2 * t3) / (n * (1 + fraction * odds))
        weights = np.outer(np.exp(-(_SCORES**2) / 2), counts)
        return nodes.ravel(), weights.ravel() / weights.sum()

    @cached_property
    def _few_nodes(self) -> tuple[FloatArray, FloatArray]:
        """The same in fewer groups. Their probabilities are fixed, so the power stays smooth."""
        nodes, weights = self._nodes
        order = np.argsort(nodes)
        edges = special.ndtr(np.r_[-np.inf, np.arange(-7.5, 4, 0.08), np.inf])
        running = [np.append(0, np.cumsum(x[order])) for x in (weights, weights * nodes)]
        return np.diff(np.interp(edges, running[0], running[1])) / np.diff(edges), np.diff(edges)

    @property
    def _f_units(self) -> float:
        """T over the F statistic of OLS, which it equals when n = N."""
        return self.df_num * self.sizes.nobs / self.sizes.df_subsample

    def sf(self, statistic: float) -> float:
        """The p-value of ``statistic``."""
        if self.sizes.nobs == self.sizes.nobs_total:
            return float(f_sf(statistic / self._f_units, self.df_num, self.sizes.df_subsample))
        nodes, weights = self._nodes
        return float(min(weights @ special.chdtrc(self.df_num, statistic * nodes), 1.0))

    def critical(self, alpha: float) -> float:
        """The value that is exceeded with probability ``alpha`` under the null."""
        nodes, weights = self._few_nodes

        def gap(log_value: float) -> float:
            tail = weights @ special.chdtrc(self.df_num, np.exp(log_value) * nodes)
            return float(np.log(max(tail, 1e-300) / alpha))

        guess = np.log(self._f_units * f_critical(alpha, self.df_num, self.sizes.df_subsample))
        width = 0.5
        while not gap(guess - width) >= 0 >= gap(guess + width):
            width *= 2
        return float(np.exp(optimize.brentq(gap, guess - width, guess + width)))

    def power(self, effect_size: float, alpha: float, alternative: Alternative) -> float:
        n, total = self.sizes.nobs, self.sizes.nobs_total
        shift = effect_size * np.sqrt(n / (1 - (1 - n / total) * self.rho**2))
        if n == total:
            df = self.sizes.df_subsample
            return float(linear_test_power(shift, self.df_num, df, alpha, alternative))
        nodes, weights = self._few_nodes
        if alternative == "two-sided":
            noncentrality = np.clip(shift**2, 1e-300, 1e9)
            below = special.chndtr(self.critical(alpha) * nodes, self.df_num, noncentrality)
            return float(np.clip(1 - weights @ below, 0, 1))
        tails = 2 * min(alpha, 1 - alpha)
        limit = np.sign(0.5 - alpha) * np.sqrt(self.critical(tails) * nodes) if tails < 1 else 0
        shift = shift if alternative == "larger" else -shift
        return float(np.sum(weights * special.ndtr(shift - limit)))


@dataclass(frozen=True)
class CauseurHussonTest:
    """The paper's statistic, with its p-value under ``distribution``."""

    statistic: float
    pvalue: float
    df_num: int
    distribution: str

    def __repr__(self) -> str:
        return (
            f"<Causeur-Husson test ({self.distribution}): statistic={self.statistic:.4g}, "
            f"p={self.pvalue:.4g}, df_num={self.df_num}>"
        )
