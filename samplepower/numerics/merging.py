"""Summaries of some rows that merge with ``+``, without the cancellation of raw sums."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.types import FloatArray
from samplepower.numerics.linalg import upper_factor


@dataclass(frozen=True)
class Triangular:
    """The triangular factor of a matrix. The sum of two is that of their rows together."""

    factor: FloatArray

    def __add__(self, other: Triangular) -> Triangular:
        return Triangular(upper_factor(np.vstack([self.factor, other.factor])))


@dataclass(frozen=True)
class Spread:
    """The count, mean, centred sum of squares and range of each column (Chan and others, 1983)."""

    count: int
    mean: FloatArray
    squares: FloatArray
    low: FloatArray
    high: FloatArray

    @classmethod
    def of(cls, values: FloatArray) -> Spread:
        if not len(values):
            zeros = np.zeros(values.shape[1:])
            return cls(0, zeros, zeros, zeros + np.inf, zeros - np.inf)
        # As in patsy, the mean has extra digits where the platform offers them.
        mean = values.mean(axis=0, dtype=np.longdouble)
        squares = np.square(values - mean.astype(float)).sum(axis=0)
        return cls(len(values), mean, squares, values.min(axis=0), values.max(axis=0))

    def __add__(self, other: Spread) -> Spread:
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        return Spread(
            count,
            self.mean + gap * other.count / count,
            self.squares + other.squares + gap * gap * self.count * other.count / count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
        )


@dataclass(frozen=True)
class FewValues:
    """Up to three distinct values of a column, which tell whether it has exactly two."""

    values: frozenset[float]

    @classmethod
    def of(cls, column: FloatArray) -> FewValues:
        for part in (column[:256], column):
            low, high = np.fmin.reduce(part), np.fmax.reduce(part)
            if len(between := part[(part > low) & (part < high)]):
                break
        return cls(frozenset(float(x) for x in (low, high, *between[:1]) if not np.isnan(x)))

    def __add__(self, other: FewValues) -> FewValues:
        return FewValues(frozenset(sorted(self.values | other.values)[:3]))


def added(results: Iterable[Sequence[Any]]) -> list[Any]:
    """Add up sequences item by item. An empty one stands for no rows."""
    totals: list[Any] = []
    for result in filter(len, results):
        totals = [a + b for a, b in zip(totals, result, strict=True)] if totals else list(result)
    return totals


def two_values(column: FloatArray) -> bool:
    """Whether a column, apart from NaN, takes exactly two values."""
    return len(FewValues.of(column).values) == 2


#: An outcome with at most this many distinct values is few-valued.
MOST_VALUES = 10


def few_values(column: FloatArray) -> FloatArray:
    """The distinct values of a column with no NaN, in order; none if they are not few."""
    found = np.unique(column[:100])
    # Two comparisons are far quicker than hashing every row.
    if not (0 < len(found) <= 2 and ((column == found[0]) | (column == found[-1])).all()):
        found = found if len(found) > MOST_VALUES else np.sort(pd.unique(column))
    return found if len(found) <= MOST_VALUES else np.empty(0)


def value_step(column: FloatArray) -> float:
    """The least gap between the values of a few-valued column, and 0 for any other.

    A short column has few values in any case, so they must also repeat.
    """
    gaps = np.diff(found := few_values(column))
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    return float(gaps.min()) if len(gaps) and 2 * len(found) <= len(column) else 0.0
