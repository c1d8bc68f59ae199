"""Working models whose slopes differ by domain as far as the measured rows show that they do.

Domain d has the coefficients b + u[d], and the u[d] are random effects with a common variance. That
is estimated by the method of moments, so a small domain keeps nearly the pooled slopes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.working import most_surrogates
from samplepower.numerics.cells import Cells, group_totals

# The prior variance of a logistic slope, per standard deviation. It keeps a sharp fit finite.
_PRIOR = 25.0
_MOST_STEPS, _LAST_STEP = 50, 1e-6
# A direction with less than this share of the features' variance is rounding error.
_DEPENDENT = 1e-10


def ratio(top: Any, bottom: Any) -> FloatArray:
    """The quotient, or 0 where there is nothing to divide by."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(top, bottom, out=np.zeros(shape), where=bottom != 0)


def means_by(codes: IntArray, size: int, values: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted mean of each column of ``values`` for each code; 0 where it has no row."""
    if not values.shape[1]:
        return np.zeros((size, 0))
    totals = group_totals(values * weights[:, None], codes, size)
    return ratio(totals, np.bincount(codes, weights, size)[:, None])


def _whitening(
    centred: FloatArray, features: FloatArray, weights: FloatArray, most: int
) -> FloatArray:
    """The matrix that makes ``centred`` uncorrelated, from the first features that vary in it."""
    shares, spreads = weights / weights.sum(), np.ptp(features, axis=0)
    varies = np.flatnonzero(np.sqrt(shares @ np.square(centred)) > 1e-7 * spreads)
    varies = varies[spreads[varies] > 0][: max(most, 0)]
    scaled = centred[:, varies] / spreads[varies]
    values, vectors = np.linalg.eigh((scaled.T * shares) @ scaled)
    kept = values > _DEPENDENT * values.max(initial=0)
    matrix = np.zeros((features.shape[1], kept.sum()))
    matrix[varies] = vectors[:, kept] / np.sqrt(values[kept]) / spreads[varies, None]
    return matrix


@dataclass(frozen=True)
class _Regression:
    """Weighted least squares of any values on ``columns``, with random slopes by domain."""

    columns: FloatArray
    codes: IntArray
    size: int

    def scores(self, weighted: FloatArray) -> FloatArray:
        return group_totals(self.columns * weighted[:, None], self.codes, self.size)

    def grams(self, weights: FloatArray) -> FloatArray:
        if self.size == 1:
            return ((self.columns.T * weights) @ self.columns)[None]
        return np.stack([self.scores(weights * each) for each in self.columns.T], axis=1)

    def fitted(self, coefs: FloatArray) -> FloatArray:
        return np.einsum("ij,ij->i", self.columns, coefs[self.codes])

    def solve(
        self, weights: FloatArray, weighted: FloatArray, ridge: FloatArray, spread: float
    ) -> tuple[FloatArray, FloatArray]:
        """Each domain's coefficients and their covariance, over that of a row.

        The pooled ones have the prior precision ``ridge``, and the u[d] the variance ``spread``.
        """
        grams, scores = self.grams(weights), self.scores(weighted)[..., None]
        kept = np.linalg.inv(np.eye(len(ridge)) + spread * grams)
        pooled = np.linalg.inv((kept @ grams).sum(axis=0) + np.diag(ridge))
        coefs = kept @ (pooled @ (kept @ scores).sum(axis=0) + spread * scores)
        return coefs[..., 0], spread * kept + kept @ pooled @ kept

    def spread(self, weights: FloatArray, weighted_resid: FloatArray, scale: float) -> float:
        """The variance of the u[d] over ``scale``, from the scores that a pooled fit leaves."""
        if self.size == 1 or not scale > 0:
            return 0.0
        grams, scores = self.grams(weights), self.scores(weighted_resid)
        pooled, squares = np.linalg.pinv(grams.sum(axis=0), hermitian=True), grams @ grams
        scores = scores - grams @ (pooled @ scores.sum(axis=0))
        shared = pooled @ squares.sum(axis=0)
        by_chance = np.trace(grams.sum(axis=0) - shared)
        size = np.trace(squares.sum(axis=0))
        per_unit = size + np.trace(shared @ shared - 2 * pooled @ (squares @ grams).sum(axis=0))
        excess = max(float(np.square(scores).sum() / scale - by_chance), 0)
        return excess / per_unit if per_unit > _DEPENDENT * size else 0.0

    def leverage(self, weights: FloatArray, cov: FloatArray) -> FloatArray:
        parts = (self.fitted(cov[:, j]) * each for j, each in enumerate(self.columns.T))
        return weights * sum(parts)


def _penalty(slopes: FloatArray, centred: FloatArray, weights: FloatArray) -> float:
    """The ridge that shrinks whitened ``slopes`` by James and Stein's factor, per unit of scale."""
    total, q = weights.sum(), slopes.shape[1]
    explained = np.square(slopes.T @ (weights * centred)).sum() / total
    noise = max(q - 2, 0) * (weights @ centred**2 - explained) / max(total - q - 1, 1)
    return float(total * noise / max(explained - noise, 1e-12 * noise + 1e-300))


def _linear(
    regression: _Regression, centred: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    q = regression.columns.shape[1]
    ridge = np.full(q, _penalty(regression.columns, centred, weights))
    coefs, cov = regression.solve(weights, weights * centred, ridge, 0.0)
    resid = centred - regression.fitted(coefs)
    spare = weights.sum() - q - len(np.unique(regression.codes))
    if spare >= 1 and (
        spread := regression.spread(weights, weights * resid, weights @ resid**2 / spare)
    ):
        coefs, cov = regression.solve(weights, weights * centred, ridge, spread)
    return coefs, regression.leverage(weights, cov)


def _logistic(
    regression: _Regression, values: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The first of the regression's columns is the constant."""
    share, slopes = np.average(values, weights=weights), regression.columns[:, 1:]
    # Rare events are often in the rows that weigh least, and carry most of the information.
    domains, squares = Cells(regression.codes, None, regression.size), np.square(values - share)
    sizes = (domains.sums(weights**power * squares) for power in (1, 2))
    weights = weights * np.maximum(ratio(*sizes), 1)[regression.codes]
    penalty = max(_penalty(slopes, values - share, weights) * share * (1 - share), 1 / _PRIOR)
    ridge, spread = np.append(0.0, np.full(slopes.shape[1], penalty)), 0.0
    eta = np.full(len(values), special.logit(share))
    for is_last in (False, True):
        for _ in range(_MOST_STEPS):
            mean = special.expit(eta)
            working = weights * np.maximum(mean * (1 - mean), 1e-12)
            resid = weights * (values - mean)
            coefs, cov = regression.solve(working, working * eta + resid, ridge, spread)
            step = regression.fitted(coefs) - eta
            # A full step may overshoot where it moves a row that is still in doubt.
            longest = float(np.abs(step * np.sqrt(working / weights)).max())
            eta += step / max(longest, 1)
            if longest < _LAST_STEP:
                break
        if is_last or not (spread := min(regression.spread(working, resid, 1.0), _PRIOR)):
            break
    return coefs, regression.leverage(working, cov)


@dataclass(frozen=True)
class Pooled:
    """Predicts p columns, linearly or as probabilities, from q features.

    Attributes
    ----------
    intercepts : (domains, p)
    slopes : (q, domains, p)
        They multiply the features less their ``centre``.
    leverage : (rows,)
        The largest that each fitted row has, leaving out a linear model's intercepts.
    """

    centre: FloatArray
    intercepts: FloatArray
    slopes: FloatArray
    is_logistic: bool
    leverage: FloatArray

    @classmethod
    def fit(
        cls,
        values: FloatArray,
        features: FloatArray,
        domains: Cells,
        weights: FloatArray,
        *,
        is_logistic: bool,
    ) -> Pooled:
        """Fit each column of ``values``. A logistic one lies between 0 and 1."""
        size, p = domains.size, values.shape[1]
        codes = np.zeros(len(weights), np.intp) if domains.codes is None else domains.codes
        # A domain counts by its effective number of rows, and not by the rows that those represent.
        weights = weights * ratio(domains.sums(weights), domains.sums(weights**2))[codes]
        centre = np.average(features, axis=0, weights=weights) if features.size else np.zeros(0)
        features = features - centre
        means = means_by(codes, size, features, weights) * (not is_logistic)
        spare = len(codes) - 1 - (1 if is_logistic else len(np.unique(codes)))
        most = min(most_surrogates(len(codes)), spare)
        matrix = _whitening(features - means[codes], features, weights, most)
        columns = (features - means[codes]) @ matrix
        intercepts, leverage = means_by(codes, size, values, weights), np.zeros(len(codes))
        slopes = np.zeros((len(centre), size, p))
        if is_logistic:
            columns = np.column_stack([np.ones(len(codes)), columns])
        for j, each in enumerate(values.T):
            regression = _Regression(columns, codes, size)
            if is_logistic and (each.max() <= 0 or each.min() >= 1):
                intercepts[:, j] = special.logit(each[0])
            elif is_logistic:
                coefs, own = _logistic(regression, each, weights)
                intercepts[:, j], slopes[..., j] = coefs[:, 0], matrix @ coefs[:, 1:].T
                leverage = np.maximum(leverage, own)
            elif matrix.size:
                coefs, own = _linear(regression, each - intercepts[codes, j], weights)
                slopes[..., j], leverage = matrix @ coefs.T, np.maximum(leverage, own)
                intercepts[:, j] -= np.einsum("dq,qd->d", means, slopes[..., j])
        return cls(centre, intercepts, slopes, is_logistic, leverage)

    def eta(self, features: list[FloatArray], codes: IntArray | None, n_rows: int) -> FloatArray:
        """The linear predictors (rows, p)."""
        at: Any = slice(1) if codes is None else codes
        eta = self.intercepts.T[:, at]
        for column, centre, slopes in zip(features, self.centre, self.slopes, strict=True):
            term = (column - centre) * slopes.T[:, at]
            eta = np.add(term, eta, out=term)
        return (eta if features else eta * np.ones(n_rows)).T

    def predict(
        self, features: list[FloatArray], codes: IntArray | None, n_rows: int
    ) -> FloatArray:
        eta = self.eta(features, codes, n_rows)
        return special.expit(eta, out=eta) if self.is_logistic else eta
