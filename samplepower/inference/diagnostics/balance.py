"""Whether the rows that were measured look like the rest, in the columns that all have."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.partitions.source import Block, Choice, Source, spread_by_class
from samplepower.numerics.merging import Spread
from samplepower.numerics.rows import MOST_COMPARED, rows_outside, spread_out, spread_positions

#: The level of a check whose failure gives a warning, which must be rare on good data.
STRICT = 0.004


@dataclass(frozen=True)
class Imbalance:
    """How ``column`` differs in the chosen rows: its ``measure`` there, and in all rows.

    ``size`` is that difference in standard deviations. Its z ``statistic`` passed ``limit``.
    """

    column: int
    measure: str
    chosen: float
    overall: float
    size: float
    statistic: float
    limit: float

    def diagnostic(self, code: str, message: str, names: Sequence[str]) -> Diagnostic:
        return Diagnostic(code, message, [names[self.column]], self.statistic, self.limit)

    def describe(self, names: Sequence[str]) -> str:
        return (
            f"{names[self.column]!r} has {self.measure} {self.chosen:.4g} there and "
            f"{self.overall:.4g} in all rows"
        )


def _standardised(values: FloatArray) -> FloatArray:
    centred = values - values.mean()
    spread = math.sqrt(centred @ centred / len(values))
    return centred / spread if spread > 1e-12 * abs(values[0]) else 0 * values


def _scores(values: FloatArray) -> Iterator[FloatArray]:
    """Those for the mean and the spread. Clipping keeps one far value from deciding the test."""
    clipped = np.clip(_standardised(values), -4, 4)
    return map(_standardised, (clipped, np.abs(clipped)))


def _plainest(statistics: FloatArray, limit: float) -> tuple[int, int]:
    """Which measure, a mean before a spread, and which column is furthest beyond ``limit``."""
    kind = 0 if (statistics[0] > limit).any() else 1
    return kind, int(statistics[kind].argmax())


def _compare(values: FloatArray, inside: BoolArray, groups: IntArray | None) -> FloatArray:
    """The z statistics for the mean and the spread of the rows ``inside``, then the differences."""
    seen, found = ~np.isnan(values), np.zeros((2, 2))
    inside = inside[seen]
    if inside.all() or not inside.any():
        return found
    offsets = inside - inside.mean()
    for kind, scores in enumerate(_scores(values[seen])):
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
    if len(columns[0]) > MOST_COMPARED:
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
    plain = statistics > (limit := imbalance_limit(level, len(columns)))
    if not plain.any():
        return None
    kind, j = _plainest(statistics, limit)
    name, measure = (("mean", np.nanmean), ("standard deviation", np.nanstd))[kind]
    found = float(measure(columns[j][chosen])), float(measure(columns[j]))
    return Imbalance(j, name, *found, float(sizes[plain].max()), statistics[kind, j], limit)


def imbalance_in(
    source: Source,
    choose: Choice,
    columns: Callable[[Block], Sequence[FloatArray]],
    level: float,
    rows: Block | None = None,
) -> Imbalance | None:
    """The same for a source, judged on the ``rows`` gathered from it and stated for all of it."""
    rows = source.gather(choose, spread_by_class).rows if rows is None else rows
    if (found := imbalance(chosen := choose(rows), columns(rows), level, rows.groups)) is None:
        return None

    def spreads(block: Block) -> list[Any]:
        values, inside = columns(block)[found.column], choose(block)
        seen = ~np.isnan(values)
        return [Spread.of(values[seen & inside]), Spread.of(values[seen]), inside.sum()]

    *both, count = source.total(spreads, "Checking balance")
    ours, overall = (
        float(x.mean if found.measure == "mean" else np.sqrt(x.squares / x.count)) for x in both
    )
    size = found.size * (1 - count / source.nobs) / (1 - chosen.mean())
    return replace(found, chosen=ours, overall=overall, size=size)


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
    # noise. The other rows' probabilities give a second estimate, and the larger counts.
    own, expected = shares * (shares + 1 / n_others), np.nan_to_num(1 / prob[others]) / n_others
    unread = 1 / len(others) - 1 / n_others
    signed = np.append(shares, np.full(len(others), -1 / len(others)))
    statistics = np.zeros((2, len(columns)))
    for j, column in enumerate(columns):
        for kind, scores in enumerate(_scores(column[rows])):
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
    plain = statistics > (limit := imbalance_limit(level, len(columns)))
    if not plain.any():
        return None
    kind, j = _plainest(statistics, limit)
    ours, theirs = columns[j][inside], columns[j][others]
    means = float(shares @ ours), float(theirs.mean())
    spreads = math.sqrt(shares @ np.square(ours - means[0])), float(theirs.std())
    name, found = (("mean", means), ("standard deviation", spreads))[kind]
    return Imbalance(
        j, name, *found, abs(found[0] - found[1]) / max(spreads), statistics[kind, j], limit
    )
