"""Koopman's (1984) score test and interval for the ratio of two groups' risks."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from samplepower.base.types import FloatArray, Numbers
from samplepower.inference.diagnostics.shape import is_binary
from samplepower.inference.errors import Errors
from samplepower.ratio.kernel import FiellerSet, Quotient
from samplepower.ratio.welch import WelchErrors

# No limit lies further from 1 than the exponential of this.
_FAR = 50.0


def arms_of(data: Any, welch: WelchErrors, errors: Errors) -> FloatArray | None:
    """For each ratio, its two groups' effective rows, and their variances as independent rows.

    It is None unless the outcome is 0 or 1, and each side is the mean of a group of its own. A
    variance is NaN if the rows are independent.
    """
    fit, cells = welch.fit, welch.cells
    if cells is None or data.weights is not None or not is_binary(fit.endog):
        return None
    points = data.exog[np.unique(cells, return_index=True)[1]]
    sides = np.stack([data.numerator.contrasts, data.denominator.contrasts], axis=1)
    matches = np.isclose(sides[:, :, None], points, rtol=1e-12, atol=0).all(axis=-1)
    own = matches.argmax(axis=-1)
    if not matches.any(axis=-1).all() or (own[:, 0] == own[:, 1]).any():
        return None
    weights = np.ones(len(cells)) if fit.weights is None else fit.weights
    squares = np.square(weights / np.bincount(cells, weights)[cells])
    variances = np.bincount(cells, squares * (fit.resid**2 + fit.rare_variances * errors.is_padded))
    is_dependent = errors.design is not None or errors.cov_type == "cluster"
    own_variances = variances[own] * (1.0 if is_dependent else np.nan)
    return np.stack([1 / np.bincount(cells, squares)[own], own_variances], axis=-1)


@dataclass(frozen=True)
class RiskQuotient(Quotient):
    """A null value is tested with the variance of the risks that are likeliest under it.

    For clusters or a design that is multiplied by the design effect, as Rao and Scott do.
    """

    risks: FloatArray
    arms: FloatArray

    @property
    def estimate(self) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self.risks[0] / self.risks[1])

    def _at(self, top: Numbers, bottom: Numbers) -> Numbers:
        """The statistic at the null value ``top / bottom``, where the larger of the two is 1."""
        (p1, p2), (n1, n2), own = self.risks, *self.arms.T
        # The likeliest risks are ``top`` and ``bottom`` times the lesser root of a quadratic.
        first, second, events = top * (n1 + n2 * p2), bottom * (n1 * p1 + n2), n1 * p1 + n2 * p2
        root = np.sqrt((first - second) ** 2 + 4 * top * bottom * n1 * n2 * (1 - p1) * (1 - p2))
        q1, q2 = (each * 2 * events / (first + second + root) for each in (top, bottom))
        variance = bottom**2 * q1 * (1 - q1) / n1 + top**2 * q2 * (1 - q2) / n2
        gap = bottom * p1 - top * p2
        with np.errstate(divide="ignore", invalid="ignore"):
            if not np.isnan(own[0]):
                shift = top - bottom * self.centre
                actual = bottom**2 * self.rest_variance + shift**2 * self.denominator_variance
                simple = bottom**2 * own[0] + top**2 * own[1]
                variance = variance * np.where(simple > 0, actual / simple, 1)
            return np.where(gap == 0, 0, gap / np.sqrt(np.maximum(variance, 0)))

    def statistic(self, value: Numbers) -> Numbers:
        value = np.asarray(value, dtype=float)
        found = self._at(np.clip(value, 0, 1), 1 / np.maximum(value, 1))
        return np.where(value < 0, np.inf, found)[()]

    def confidence_set(self, critical: float, alpha: float) -> FiellerSet:
        def end(side: int) -> float:
            if not self.risks[(side + 1) // 2]:
                return math.inf if side > 0 else 0.0
            start = float(np.clip(np.log(np.clip(self.estimate, 1e-300, 1e300)), -_FAR, _FAR))

            def excess(log_ratio: float) -> float:
                return float(-side * self.statistic(math.exp(log_ratio))) - critical

            if excess(side * _FAR) <= 0:
                return math.inf if side > 0 else 0.0
            return math.exp(optimize.brentq(excess, start, side * _FAR, xtol=1e-14))

        low, high = end(-1), end(1)
        return FiellerSet(
            "ray" if math.isinf(high) else "interval", [(low, high)], self.estimate, alpha
        )
