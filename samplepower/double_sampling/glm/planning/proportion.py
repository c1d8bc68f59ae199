"""The power of the test of one prevalence, with a yes/no surrogate.

The fit has a closed form in the four counts of the subsample's table and the surrogate's share
outside it. The test rejects when a confidence limit passes the null value, so the limit's first
three moments are integrated over those counts. The two rarest, usually the surrogate's errors, are
enumerated while they are small, since one error more or less then decides a study.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from samplepower.base.types import Alternative, FloatArray
from samplepower.double_sampling.glm.estimator import bounded_noise
from samplepower.numerics.distributions import t_critical

_NODES = 4
_NORMAL = np.array([-math.sqrt(3), 0, math.sqrt(3)]), np.array([1, 4, 1]) / 6
# A count whose mean is below the first is enumerated; by the second, its moments suffice.
_LUMPY, _SMOOTH = 2.0, 5.0

Rule = tuple[FloatArray, FloatArray]


def binomial_rule(size: float, chance: float) -> Rule:
    """The nodes and weights of Gauss's rule for a binomial count. ``size`` need not be whole."""
    order, size = np.arange(_NODES), max(size, _NODES)
    beside = np.sqrt(order[1:] * (size - order[:-1]) * chance * (1 - chance))
    nodes, vectors = np.linalg.eigh(np.diag(order * (1 - 2 * chance)) + np.diag(beside, -1))
    return np.maximum(nodes + size * chance, 0), vectors[0] ** 2


def _rules(size: float, chance: float) -> list[tuple[float, Rule]]:
    """Ways to integrate over a count, each with its share in the answer.

    A rule's first axis lists cases that are to be judged apart, and its second the points of each.
    """
    share = min(max((size * chance - _LUMPY) / (_SMOOTH - _LUMPY), 0), 1)
    share, rules = share**2 * (3 - 2 * share), []
    if share > 0:
        nodes, weights = binomial_rule(size, chance)
        rules.append((share, (nodes[None], weights[None])))
    if share < 1:
        counts = np.arange(min(size, 6 + 3 * size * chance), dtype=float)
        weights = special.binom(size, counts) * (chance / (1 - chance)) ** counts
        rules.append((1 - share, (counts[:, None], weights[:, None] / weights.sum())))
    return rules


def table_fit(
    ones: FloatArray, zeros: FloatArray, unmeasured: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The logit, its error and its df, as ``DoubleSamplingGLM`` gives them for ``"y ~ 1"``.

    The first axis of each count is the surrogate's value.
    """
    sizes = ones + zeros
    total = (sizes + unmeasured).sum(axis=0)
    eta = np.log((ones + 0.5) / (zeros + 0.5))
    information = sizes * special.expit(eta) * special.expit(-eta) + 1e-300
    leverage = information / information.sum(axis=0)
    for _ in range(4):
        mean = special.expit(eta)
        score = (ones + leverage / 2 - (sizes + leverage) * mean).sum(axis=0)
        eta = eta + np.clip(score / ((sizes + leverage) * mean * (1 - mean)).sum(axis=0), -1, 1)
    mean = special.expit(eta)
    share = np.clip((ones + unmeasured * mean).sum(axis=0) / total, 1e-12, 1 - 1e-12)

    own, spare = 1 / np.maximum(1 - 1 / total, 0.1), 1 - 1 / np.maximum(sizes, 2)
    reach, unseen = unmeasured / np.maximum(sizes, 1), (mean**2 + (1 - mean) ** 2) / 2
    cheap = (unmeasured * np.square(own * (mean - share))).sum(axis=0)
    variance = cheap + (reach**2 * unseen).sum(axis=0)
    for count, value in ((ones, 1), (zeros, 0)):
        influence = own * (value - share) + reach * (value - mean) / np.sqrt(spare)
        variance += (count * influence**2).sum(axis=0)

    squares = (ones * (1 - mean) ** 2 + zeros * mean**2).sum(axis=0)
    dispersion = squares / (sizes * mean * (1 - mean) + 1e-300).sum(axis=0)
    plain = (ones * (1 - share) ** 2 + zeros * share**2).sum(axis=0) / sizes.sum(axis=0)
    row = dispersion * mean * (1 - mean) + unseen / np.maximum(sizes, 1)
    row = (1 + reach) ** 2 * (row + (plain - row) * (sizes.sum(axis=0) / total) ** 2)
    noise = (sizes * row**2 * bounded_noise(1 / np.maximum(sizes, 1)) + 1e-300).sum(axis=0)
    df = ((sizes * row).sum(axis=0) + cheap) ** 2 / noise
    df = np.clip(df, 1, np.maximum(sizes.sum(axis=0) - 2, 1))
    return special.logit(share), np.sqrt(variance) / (total * share * (1 - share)), df


def _chance_positive(values: FloatArray, weights: FloatArray) -> float:
    """The chance of a positive value. Each row is a case, of which three moments are used.

    Its distribution is taken to be a gamma, by Wilson and Hilferty's cube root.
    """
    mass = weights.sum(axis=1)
    weights = weights / np.maximum(mass, 1e-300)[:, None]
    mean = (weights * values).sum(axis=1)
    centred = values - mean[:, None]
    sd = np.sqrt((weights * centred**2).sum(axis=1)) + 1e-50
    skew = np.clip((weights * centred**3).sum(axis=1) / sd**3, -2, 2)
    skew[np.abs(skew) < 1e-6] = 1e-6
    return float(mass @ special.ndtr(6 / skew * (1 - np.cbrt(1 - skew * mean / sd / 2)) - skew / 6))


@dataclass(frozen=True)
class Proportion:
    """A prevalence, and a surrogate's probabilities of being right when the truth is 1 and 0."""

    prevalence: float
    sensitivity: float
    specificity: float

    df_num = 1
    n_params = 2
    is_uneven = False

    @property
    def cells(self) -> FloatArray:
        """The probabilities of the truth (rows: 1, 0) and the surrogate (columns: 1, 0)."""
        p, right, clear = self.prevalence, self.sensitivity, self.specificity
        return np.array([[p * right, p * (1 - right)], [(1 - p) * (1 - clear), (1 - p) * clear]])

    @property
    def rho(self) -> float:
        flagged, p = self.cells[:, 0].sum(), self.prevalence
        spread = math.sqrt(p * (1 - p) / max(flagged * (1 - flagged), 1e-300))
        return float(abs(self.sensitivity + self.specificity - 1) * spread)

    @property
    def unit_variance(self) -> float:
        return self.prevalence * (1 - self.prevalence)

    @property
    def facts(self) -> dict[str, object]:
        return {name.capitalize(): value for name, value in vars(self).items()}

    def _tables(self, nobs: float, total: float) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Six counts for ``table_fit`` at each point of each case, and the points' weights."""
        order = np.argsort(self.cells.ravel(), kind="stable")
        rarest, rare, third, common = self.cells.ravel()[order].tolist()
        split, left, flagged = third / (third + common), total - nobs, self.cells[:, 0].sum()
        usual = max(nobs * (third + common), _NODES)
        steps, step_weights = binomial_rule(usual, split)
        outside = left * flagged + _NORMAL[0] * math.sqrt(left * flagged * (1 - flagged))
        outside = np.clip(outside, 0, left)
        others = nobs * (1 - rarest)
        rules = _rules(nobs, rarest), _rules(others, rare / (1 - rarest))
        for (a, first), (b, second) in itertools.product(*rules):
            # The axes are the two rare counts' cases, their points, the third count and the rest.
            one, one_weights = (x[:, None, :, None, None, None] for x in first)
            two, two_weights = (x[None, :, None, :, None, None] for x in second)
            two = two * np.maximum(nobs - one, 0) / others
            rest = np.maximum(nobs - one - two, 0)
            three = rest * split + (steps[:, None] - usual * split) * np.sqrt(rest / usual)
            three = np.clip(three, 0, rest)
            cells = [[one, two, three, rest - three][j] + 1e-9 for j in np.argsort(order).tolist()]
            weights = a * b * one_weights * two_weights * step_weights[:, None] * _NORMAL[1]
            counts = np.array(np.broadcast_arrays(*cells, outside, left - outside))
            cases = len(first[0]) * len(second[0])
            yield counts.reshape(6, cases, -1), weights.reshape(cases, -1)

    def power(
        self,
        effect: float,
        nobs: float,
        total: float,
        alpha: float,
        alternative: Alternative,
        df: float,
    ) -> float:
        level, null = alpha / 2 if alternative == "two-sided" else alpha, self.prevalence - effect
        above = below = 0.0
        for counts, weights in self._tables(nobs, total):
            logit, error, own_df = table_fit(counts[:2], counts[2:4], counts[4:])
            half = t_critical(level, np.minimum(own_df, df)) * error
            above += _chance_positive(special.expit(logit - half) - null, weights)
            below += _chance_positive(null - special.expit(logit + half), weights)
        # A subsample of one kind cannot be fitted, and counts as not rejecting.
        none, every = (1 - self.prevalence) ** nobs, self.prevalence**nobs
        above = (alternative != "smaller") * max(min(above, 1 - none) - every, 0)
        below = (alternative != "larger") * max(min(below, 1 - every) - none, 0)
        return min(above + below, 1.0)
