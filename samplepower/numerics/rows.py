"""Positions of rows: in runs that stay in cache, or evenly spread."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray

_BLOCK = 8192
#: A comparison of chosen rows with the rest reads at most this many of each.
MOST_COMPARED = 3000


def blocks(n_rows: int, width: int = 8) -> Iterator[slice]:
    """Slices of rows short enough for their working arrays, of that ``width``, to stay in cache."""
    size = _BLOCK * 8 // min(max(width, 2), 8)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def by_block(function: Callable[[slice], FloatArray], n_rows: int) -> FloatArray:
    """A number for each row from ``function`` of each block, with no second array as long."""
    values = np.empty(n_rows)
    for rows in blocks(n_rows):
        values[rows] = function(rows)
    return values


def spread_positions(count: int, most: int = MOST_COMPARED) -> IntArray:
    """At most so many of the numbers below ``count``, in order and evenly spread."""
    if count <= most:
        return np.arange(count)
    # Steps of the golden ratio cannot fall in with a period in the data.
    shares = np.arange(most) * (math.sqrt(5) - 1) / 2 % 1
    positions = np.sort((shares * count).astype(np.intp))
    return positions[np.diff(positions, prepend=-1) > 0]


def spread_out(rows: IntArray, most: int = MOST_COMPARED) -> IntArray:
    """At most so many of ``rows``, in order and evenly spread."""
    return rows if len(rows) <= most else rows[spread_positions(len(rows), most)]


def rows_outside(inside: IntArray, ranks: IntArray) -> IntArray:
    """The rows that have these ``ranks`` among those not ``inside``. Both are in order."""
    return ranks + np.searchsorted(inside - np.arange(len(inside)), ranks, side="right")


def has_nan(column: FloatArray) -> bool:
    """Whether a column holds a NaN. A costly or a broadcast one shows that at once."""
    if np.isnan(column[:64]).any():
        return True
    return bool(column.strides[0] and np.isnan(column.min(initial=0)))


def nan_mask(column: FloatArray) -> BoolArray:
    """Where a column is NaN. One that is broadcast is a stand-in, and is nowhere."""
    return np.isnan(column) if column.strides[0] else np.zeros(len(column), dtype=bool)
