"""Checks of what the classical errors assume, from which the models choose their defaults."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from samplepower.base.types import BoolArray, FloatArray, IntArray, Numbers
from samplepower.numerics.linalg import row_blocks

#: The level of a check whose failure gives a warning, which must be rare on good data.
STRICT = 0.004
#: A robust variance this many times the classical one costs a 95% interval two points.
MATERIAL = 1.15
# The skewness of an estimate beyond which its t test is doubtful: Cochran's rule where the sample
# probably understates it, and otherwise the value that costs a 95% interval three points.
_LOPSIDED, _CLEARLY_LOPSIDED = 0.2, 0.35
# A comparison of chosen rows with the rest reads at most this many of each.
_MOST_COMPARED = 3000


def two_values(column: FloatArray) -> bool:
    """Whether a column, apart from NaN, takes exactly two values."""
    low, high = np.fmin.reduce(column), np.fmax.reduce(column)
    return bool(low < high and not ((column > low) & (column < high)).any())


def pretest_level(nobs: float, n_directions: int) -> float:
    """The level at which unequal variances are enough to give up the classical errors.

    Small samples hide differences that matter, so it is generous there, as far as is needed to
    keep the misses of the whole procedure under 8%. Below 30 rows it falls again, because robust
    errors then cost much more.
    """
    return max(min(5 * math.sqrt(n_directions) / nobs, 0.3 * min(nobs / 30, 1) ** 3), 0.01)


def trends(values: FloatArray, directions: FloatArray, *, absolute: bool = False) -> FloatArray:
    """The z statistics of ``values``, of variance 1, on each column that varies, or on its sizes.

    NaN marks a missing entry.
    """
    counts, totals, squares, products, sums = np.zeros((5, directions.shape[1]))
    origin = None
    for rows in row_blocks(len(values)):
        block, part = directions[rows].T, values[rows]
        block = np.abs(block) if absolute else block
        if origin is None:
            # Any value of a column keeps its offset out of the sums of squares.
            origin = np.fmax.reduce(block, axis=1)
            origin[np.isnan(origin)] = 0
        shifted = block - origin[:, None]
        total = shifted.sum(axis=1)
        if np.isnan(total).any():
            gaps = np.isnan(shifted)
            shifted[gaps] = 0
            total, counts, sums = shifted.sum(axis=1), counts - gaps.sum(axis=1), sums - gaps @ part
        counts, totals, sums = counts + len(part), totals + total, sums + part.sum()
        products += shifted @ part
        squares += np.einsum("ji,ji->j", shifted, shifted)
    means = totals / np.maximum(counts, 1)
    squares -= totals * means
    varies = squares > 1e-18 * (
        squares + counts * np.square(means + (0 if origin is None else origin))
    )
    return (products - means * sums)[varies] / np.sqrt(squares[varies])


def variance_pvalue(resid: FloatArray, loadings: FloatArray, predictors: FloatArray) -> float:
    """Glejser's test that standardised residuals have one variance, aimed at what does harm.

    Most of its level goes to larger residuals in the rows with larger ``loadings`` on some
    estimate, which make the classical error too small. The rest goes to trends in ``predictors``.
    """
    sizes = np.abs(resid) / math.sqrt(1 - 2 / math.pi)
    harmful, other = trends(sizes, loadings, absolute=True), np.abs(trends(sizes, predictors))
    return min(
        len(harmful) * float(special.ndtr(-harmful.max())) / 0.75 if len(harmful) else 1.0,
        2 * len(other) * float(special.ndtr(-other.max())) / 0.25 if len(other) else 1.0,
    )


@dataclass(frozen=True)
class Shape:
    """The skewness and excess kurtosis of ``nobs`` residuals."""

    nobs: int
    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, resid: FloatArray) -> Shape:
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

    def lopsided(self, loadings: FloatArray, share: Numbers = 1.0) -> BoolArray:
        """Which estimates, sums of ``loadings`` times such errors, are too skewed for a t test.

        These sums have the ``share`` of their estimates' variances.
        """
        if not self.is_skewed or abs(self.skewness) < 1:
            return np.zeros(loadings.shape[1], dtype=bool)
        norms = np.linalg.norm(loadings, axis=0)
        unit = loadings / np.where(norms > 0, norms, 1)
        understated = self.nobs < 60 or abs(self.skewness) > 2.3
        skewness = self.skewness * (unit * unit * unit).sum(axis=0) * share**1.5
        return np.abs(skewness) > (_LOPSIDED if understated else _CLEARLY_LOPSIDED)


@dataclass(frozen=True)
class Imbalance:
    """How ``column`` differs in the chosen rows: its ``measure`` there, and in all rows.

    ``size`` is that difference in standard deviations.
    """

    column: int
    measure: str
    chosen: float
    overall: float
    size: float

    def describe(self, names: Sequence[str]) -> str:
        return (
            f"{names[self.column]!r} has {self.measure} {self.chosen:.4g} there and "
            f"{self.overall:.4g} in all rows"
        )


def spread_positions(count: int, most: int = _MOST_COMPARED) -> IntArray:
    """At most so many of the numbers below ``count``, in order and evenly spread."""
    if count <= most:
        return np.arange(count)
    # Steps of the golden ratio cannot fall in with a period in the data.
    shares = np.arange(most) * (math.sqrt(5) - 1) / 2 % 1
    positions = np.sort((shares * count).astype(np.intp))
    return positions[np.diff(positions, prepend=-1) > 0]


def spread_out(rows: IntArray, most: int = _MOST_COMPARED) -> IntArray:
    """At most so many of ``rows``, in order and evenly spread."""
    return rows if len(rows) <= most else rows[spread_positions(len(rows), most)]


def rows_outside(inside: IntArray, ranks: IntArray) -> IntArray:
    """The rows that have these ``ranks`` among those not ``inside``. Both are in order."""
    return ranks + np.searchsorted(inside - np.arange(len(inside)), ranks, side="right")


def _standardised(values: FloatArray) -> FloatArray:
    centred = values - values.mean()
    spread = math.sqrt(centred @ centred / len(values))
    return centred / spread if spread > 1e-12 * abs(values[0]) else 0 * values


def _compare(values: FloatArray, inside: BoolArray, groups: IntArray | None) -> FloatArray:
    """The z statistics for the mean and the spread of the rows ``inside``, then the differences."""
    seen, found = ~np.isnan(values), np.zeros((2, 2))
    inside, scores = inside[seen], values[seen]
    if inside.all() or not inside.any():
        return found
    offsets = inside - inside.mean()
    # Clipping keeps one far value from deciding the test.
    clipped = np.clip(_standardised(scores), -4, 4)
    for kind, scores in enumerate(map(_standardised, (clipped, np.abs(clipped)))):
        total, variance = abs(scores @ offsets), offsets @ offsets
        found[1, kind] = total / variance
        if groups is not None:
            variance = max(variance, np.square(np.bincount(groups[seen], scores * offsets)).sum())
        # Forgiving half a row keeps a rare category from ringing the alarm.
        found[0, kind] = (total - np.abs(scores).max() / 2) / math.sqrt(variance)
    return found


def imbalance_limit(level: float, n_columns: int) -> float:
    """The z that the mean or the spread of one of so many columns must pass."""
    return -float(special.ndtri(level / (4 * n_columns)))


def imbalance_bounds(columns: Sequence[FloatArray]) -> FloatArray:
    """At [j, i], a bound on the z that ``imbalance`` finds in column i for the rows that have j.

    It is infinite where there are more rows than ``imbalance`` would read.
    """
    if len(columns[0]) > _MOST_COMPARED:
        return np.full((len(columns), len(columns)), np.inf)
    values = np.array(columns)
    seen = (~np.isnan(values)).astype(float)
    together, counts = seen @ seen.T, seen.sum(axis=1)

    def standardised(scores: FloatArray) -> FloatArray:
        centred = (scores - (scores.sum(axis=1) / counts)[:, None]) * seen
        spreads = np.sqrt(np.einsum("ij,ij->i", centred, centred) / counts)
        return centred / np.where(spreads > 0, spreads, 1)[:, None]

    clipped = np.clip(standardised(np.where(seen, values, 0)), -4, 4)
    totals = [np.abs(seen @ standardised(each).T) for each in (clipped, np.abs(clipped))]
    return np.maximum(*totals) / np.sqrt(np.maximum(together * (1 - together / counts), 0.25))


def imbalance(
    chosen: BoolArray, columns: Sequence[FloatArray], level: float, groups: IntArray | None = None
) -> Imbalance | None:
    """The column whose mean or spread most plainly shows that ``chosen`` is no random subset.

    Columns may hold NaN. With ``groups``, whole clusters may have been chosen.
    """
    if chosen.all() or not len(columns):
        return None
    rows = np.flatnonzero(chosen)
    share = len(rows) / len(chosen)
    rows = np.append(
        spread_out(rows), rows_outside(rows, spread_positions(len(chosen) - len(rows)))
    )
    inside, codes = chosen[rows], None if groups is None else groups[rows]
    contrasts = np.array([_compare(column[rows], inside, codes) for column in columns])
    statistics, sizes = contrasts[:, 0].T, contrasts[:, 1].T * (1 - share)
    plain = statistics > imbalance_limit(level, len(columns))
    if not plain.any():
        return None
    kind = 0 if plain[0].any() else 1
    j = int(statistics[kind].argmax())
    name, measure = (("mean", np.nanmean), ("standard deviation", np.nanstd))[kind]
    found = float(measure(columns[j][chosen])), float(measure(columns[j]))
    return Imbalance(j, name, *found, float(sizes[plain].max()))


def weighted_imbalance(
    chosen: BoolArray,
    prob: FloatArray,
    columns: Sequence[FloatArray],
    n_others: int,
    level: float,
    groups: IntArray | None = None,
) -> Imbalance | None:
    """The column that most plainly shows that ``prob`` is not the chance of being ``chosen``.

    Weighted by their odds against being chosen, the chosen rows must look like the ``n_others``,
    of which the arrays may hold only some. ``overall`` is the figure for those that were read.
    ``prob`` may be NaN there.
    """
    inside, others = np.flatnonzero(chosen), spread_out(np.flatnonzero(~chosen))
    odds = 1 / prob[inside] - 1
    if len(others) < 2 or not odds.any():
        return None
    shares, rows = odds / odds.sum(), np.append(inside, others)
    # A subsample often lacks the rows with the largest weights, and then understates its own
    # noise. The other rows' chances give a second estimate, and the larger counts.
    own, expected = shares * (shares + 1 / n_others), np.nan_to_num(1 / prob[others]) / n_others
    unread = 1 / len(others) - 1 / n_others
    signed = np.append(shares, np.full(len(others), -1 / len(others)))
    statistics = np.zeros((2, len(columns)))
    for j, column in enumerate(columns):
        clipped = np.clip(_standardised(column[rows]), -4, 4)
        for kind, scores in enumerate(map(_standardised, (clipped, np.abs(clipped)))):
            scores -= scores[len(inside) :].mean()
            ours, theirs = np.split(scores, [len(inside)])
            # One row's pull is forgiven, since a few large weights give the sum a long tail.
            pulls = shares * ours
            gap = abs(pulls.sum()) - (pulls * np.sign(pulls.sum())).max()
            variance = max(own @ ours**2, np.mean(expected * theirs**2), shares @ shares)
            variance += unread * np.mean(theirs**2)
            if groups is not None:
                variance = max(
                    variance, np.square(np.bincount(groups[rows], signed * scores)).sum()
                )
            statistics[kind, j] = gap / math.sqrt(variance)
    plain = statistics > imbalance_limit(level, len(columns))
    if not plain.any():
        return None
    kind = 0 if plain[0].any() else 1
    j = int(statistics[kind].argmax())
    ours, theirs = columns[j][inside], columns[j][others]
    means = float(shares @ ours), float(theirs.mean())
    spreads = math.sqrt(shares @ np.square(ours - means[0])), float(theirs.std())
    name, found = (("mean", means), ("standard deviation", spreads))[kind]
    return Imbalance(j, name, *found, abs(found[0] - found[1]) / max(spreads))


def pseudo_events(endog: FloatArray, resid: FloatArray, leverages: FloatArray) -> FloatArray:
    """What each row adds to its squared residual when the outcome has two values.

    A small sample often holds none of the rare errors that make up most of the variance, and a
    sandwich then sees none. This supplies half of one for each coefficient, as Firth's (1993) fit
    does, and at least one and a half. It adds nothing at a fitted value of one half, where either
    outcome has the same squared residual.
    """
    low, high = endog.min(), endog.max()
    fitted = np.clip(endog - resid, low, high)
    return leverages * max(1.5 / leverages.sum(), 0.5) * np.square(2 * fitted - low - high)
