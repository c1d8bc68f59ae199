"""Exact quantiles of values that can be read many times, but never held together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.numerics.merging import Spread

_BINS = 4096
# A range with no more values than this is fetched and sorted.
_FEW = 200_000

#: Makes a pass, and adds up item by item what its argument gives for each lot of the values.
Total = Callable[[Callable[[FloatArray], Sequence[Any]]], list[Any]]


@dataclass(frozen=True)
class _Histogram:
    counts: Any
    lows: FloatArray
    highs: FloatArray

    def __add__(self, other: _Histogram) -> _Histogram:
        lows, highs = np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs)
        return _Histogram(self.counts + other.counts, lows, highs)


@dataclass(frozen=True)
class _Range:
    """``count`` values lie from ``low`` to ``high``, and ``below`` others before them."""

    low: float
    high: float
    below: int
    count: int

    def look(self, values: FloatArray) -> Any:
        values = values[(values >= self.low) & (values <= self.high)]
        if self.count <= _FEW:
            return [values]
        bins = ((values - self.low) / (self.high - self.low) * (_BINS - 1)).astype(np.intp)
        lows, highs = np.full(_BINS, np.inf), np.full(_BINS, -np.inf)
        np.minimum.at(lows, bins, values)
        np.maximum.at(highs, bins, values)
        return _Histogram(np.bincount(bins, minlength=_BINS), lows, highs)

    def narrowed(self, seen: Any, rank: int) -> _Range:
        if self.count <= _FEW:
            value = np.sort(np.concatenate(seen))[rank - self.below]
            return _Range(value, value, rank, 1)
        ends = self.below + np.cumsum(seen.counts)
        j = np.searchsorted(ends, rank, side="right")
        return _Range(seen.lows[j], seen.highs[j], ends[j] - seen.counts[j], seen.counts[j])


def quantiles(total: Total, spread: Spread, shares: FloatArray) -> FloatArray:
    """What ``np.quantile`` would give for finite values with this ``spread``, in a few passes."""
    places = shares * (spread.count - 1)
    whole = _Range(spread.low.item(), spread.high.item(), 0, spread.count)
    ranges = {int(rank): whole for rank in np.union1d(np.floor(places), np.ceil(places))}
    while wide := list({each for each in ranges.values() if each.low < each.high}):

        def look(values: FloatArray, wide: list[_Range] = wide) -> list[Any]:
            return [each.look(values) for each in wide]

        seen = dict(zip(wide, total(look), strict=True))
        ranges |= {rank: r.narrowed(seen[r], rank) for rank, r in ranges.items() if r in seen}
    return (
        np.interp(places, list(ranges), [each.low for each in ranges.values()])
        if ranges
        else places
    )
