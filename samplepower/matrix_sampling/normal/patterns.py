"""One pass over the rows, which reduces them to sufficient statistics for each missing pattern."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.numerics.linalg import row_blocks, triangular_factor, upper_factor
from samplepower.numerics.merging import two_values
from samplepower.numerics.rows import spread_positions

_BLOCK, _RUN = 4096, 32_768
#: A variable that more rows than this have needs no small-sample adjustment.
PLENTY = 20_000
# The checks read a tenth of the rows, within these limits.
_FEWEST_CHECKED, _MOST_CHECKED = 1500, 100_000


def checked_rows(sizes: IntArray) -> tuple[IntArray, IntArray]:
    """The places of some rows, when all are listed by pattern, and their patterns.

    Only the large patterns are thinned.
    """
    budget, ordered = min(max(_FEWEST_CHECKED, sizes.sum() // 10), _MOST_CHECKED), np.sort(sizes)
    shares = (budget - np.cumsum(ordered) + ordered) // np.arange(len(sizes), 0, -1)
    counts = np.minimum(sizes, max(shares.max(), 1))
    owner = np.repeat(np.arange(len(sizes)), counts)
    rank = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    places = (np.cumsum(sizes) - sizes)[owner] + rank * sizes[owner] // counts[owner]
    kept = spread_positions(len(owner), int(budget))
    return places[kept], owner[kept]


def _ranking(masks: BoolArray) -> IntArray:
    """The order of patterns, the most complete first."""
    return np.lexsort((*~masks.T[::-1], -masks.sum(axis=1)))


def _is_large(masks: BoolArray, sizes: IntArray) -> BoolArray:
    """The patterns that are worth replacing by their triangular factors."""
    return sizes > np.maximum(2 * (masks.sum(axis=1) + 1), 16)


def pair_counts(masks: BoolArray, counts: FloatArray | IntArray) -> FloatArray:
    """For each pair of variables, the sum of ``counts`` over the patterns that have both."""
    total = np.zeros((masks.shape[1],) * 2)
    for rows in row_blocks(len(masks)):
        total += (masks[rows].T * counts[rows].astype(float)) @ masks[rows]
    return total


@dataclass(frozen=True)
class Reduced:
    """Rows that have, pattern by pattern, the same cross-products as the data.

    ``rows`` is (R, 1 + d): a constant, then the variables, zero where missing. Pattern p has the
    mask ``masks[p]``, the total weight ``counts[p]``, and the rows from ``starts[p]`` up to
    ``starts[p + 1]``. A large pattern is replaced by its triangular factor. A small one keeps its
    own rows, which take less room than a matrix of moments would.
    """

    masks: BoolArray
    counts: FloatArray
    starts: IntArray
    rows: FloatArray

    @cached_property
    def owner(self) -> IntArray:
        """The pattern of each row."""
        return np.repeat(np.arange(len(self.masks)), np.diff(self.starts))

    @cached_property
    def groups(self) -> list[list[int]]:
        """The variables, in sets that are always missing together."""
        groups: dict[bytes, list[int]] = {}
        for j, mask in enumerate(self.masks.T):
            groups.setdefault(mask.tobytes(), []).append(j)
        return list(groups.values())

    @cached_property
    def together(self) -> FloatArray:
        """The weight of the rows in which each pair of variables is observed."""
        return pair_counts(self.masks, self.counts)

    def sums_by_partner(self) -> tuple[FloatArray, FloatArray]:
        """The sum and the sum of squares of variable i over the rows that have variable j."""
        sums, squares = np.zeros((2, *self.together.shape))
        for rows in row_blocks(len(self.rows)):
            values, seen = self.rows[rows, 1:], self.masks[self.owner[rows]]
            sums += (values * self.rows[rows, :1]).T @ seen
            squares += np.square(values).T @ seen
        return sums, squares

    def __add__(self, other: Reduced) -> Reduced:
        """The rows of both, which must have been taken about the same centre."""
        masks = np.vstack([self.masks, other.masks])
        ranking = _ranking(masks)
        is_new = np.append(True, (masks[ranking[1:]] != masks[ranking[:-1]]).any(axis=1))
        masks, codes = masks[ranking[is_new]], (np.cumsum(is_new) - 1)[np.argsort(ranking)]
        owner = codes[np.append(self.owner, other.owner + len(self.masks))]
        rows, lengths = np.vstack([self.rows, other.rows]), np.bincount(owner)
        rows, firsts = rows[np.argsort(owner, kind="stable")], np.cumsum(lengths) - lengths
        kept = np.ones(len(rows), dtype=bool)
        for p in np.flatnonzero(_is_large(masks, lengths)):
            start, stop, columns = firsts[p], firsts[p] + lengths[p], np.append(True, masks[p])
            factor = upper_factor(rows[start:stop, columns])
            rows[start : start + len(factor), columns], lengths[p] = factor, len(factor)
            kept[start + len(factor) : stop] = False
        counts = np.bincount(codes, np.append(self.counts, other.counts)).astype(float)
        return Reduced(masks, counts, np.append(0, np.cumsum(lengths)), rows[kept])

    def with_pattern(self, mask: BoolArray, count: float, rows: FloatArray) -> Reduced:
        return Reduced(
            np.vstack([self.masks, mask]),
            np.append(self.counts, count),
            np.append(self.starts, len(self.rows) + len(rows)),
            np.vstack([self.rows, rows]),
        )


@dataclass(frozen=True)
class Patterns:
    """The rows of ``columns`` grouped by pattern, the most complete patterns first.

    ``order`` lists the rows pattern by pattern, ``sizes[p]`` of them for the mask ``masks[p]``.
    """

    columns: Sequence[FloatArray]
    masks: BoolArray
    sizes: IntArray
    order: IntArray
    #: The ``centre``, if it must be the same as that of other rows.
    origin: FloatArray | None = None

    @classmethod
    def of(cls, columns: Sequence[FloatArray], origin: FloatArray | None = None) -> Patterns:
        codes = np.zeros(len(columns[0]), dtype=np.int64)
        # 24 variables at a time join the codes so far, so any number of variables fits.
        for start in range(0, len(columns), 24):
            for missing in map(np.isnan, columns[start : start + 24]):
                if missing.any():
                    codes <<= 1
                    codes += missing
            codes = pd.factorize(codes)[0]
        sizes = np.bincount(codes)
        examples = np.empty(len(sizes), dtype=np.intp)
        examples[codes] = np.arange(len(codes))
        masks = np.column_stack([~np.isnan(column[examples]) for column in columns])
        ranking = _ranking(masks)
        # NumPy sorts narrow integers by radix, in linear time.
        ranks = np.argsort(ranking).astype(np.min_scalar_type(len(sizes)))
        order = np.argsort(ranks[codes], kind="stable").astype(np.min_scalar_type(len(codes)))
        return cls(columns, masks[ranking], sizes[ranking], order, origin)

    @cached_property
    def complete(self) -> list[bool]:
        """Whether each variable is observed in every row."""
        return [bool(mask.all()) for mask in self.masks.T]

    @cached_property
    def centre(self) -> FloatArray:
        """An observed value of each variable, to keep large offsets out of the sums."""
        if self.origin is not None:
            return self.origin
        first_rows = self.order[np.cumsum(self.sizes) - self.sizes][self.masks.argmax(axis=0)]
        return np.array([column[row] for column, row in zip(self.columns, first_rows, strict=True)])

    @property
    def observed(self) -> IntArray:
        """The number of rows that have each variable."""
        return self.sizes @ self.masks

    @property
    def owner(self) -> IntArray:
        """The pattern of each row in ``order``."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def rows_at(self, places: IntArray, spreads: FloatArray) -> IntArray:
        """The rows at these places in a list of all of them by pattern.

        Within a pattern they are listed by a blend of their values, which have these ``spreads``,
        so that the order in which they came does not matter.
        """
        if len(places) == len(self.order):
            return self.order
        keys, order = np.zeros(len(self.order)), self.order.copy()
        for j, column in enumerate(self.columns):
            values = column * (np.sin(j + 1) / spreads[j])
            keys += values if self.complete[j] else np.where(np.isnan(values), 0, values)
        ends = np.cumsum(self.sizes)
        for p in np.flatnonzero(self.sizes > 1).tolist():
            rows = order[ends[p] - self.sizes[p] : ends[p]]
            rows[:] = rows[np.argsort(keys[rows])]
        return order[places]

    def two_values(self, j: int) -> bool:
        return two_values(self.columns[j])

    @property
    def at_hand(self) -> Any:
        """The rows of ``columns`` that ``total`` leaves out: at least all with a rare variable."""
        return slice(None)

    def total(self, function: Callable[[Patterns], Sequence[Any]], label: str) -> list[Any]:
        """Add up what ``function`` gives for the rows that are not at hand; here there are none."""
        return []

    def gather(self, rows: IntArray, mask: BoolArray | None = None) -> FloatArray:
        """A constant and the centred variables on some rows, zero where missing.

        With the ``mask`` that all of these rows share, only the observed variables.
        """
        chosen = range(len(self.columns)) if mask is None else np.flatnonzero(mask).tolist()
        block = np.ones((len(rows), 1 + len(chosen)), order="F")
        for position, j in enumerate(chosen, start=1):
            np.subtract(self.columns[j][rows], self.centre[j], out=block[:, position])
        if mask is None:
            block[np.isnan(block)] = 0
        return block

    def reduce(self, weights: FloatArray | None = None) -> Reduced:
        def weighted(rows: IntArray, mask: BoolArray | None = None) -> FloatArray:
            block = self.gather(rows, mask)
            return block if weights is None else block * np.sqrt(weights[rows])[:, None]

        width, firsts = self.masks.sum(axis=1) + 1, np.cumsum(self.sizes) - self.sizes
        large = _is_large(self.masks, self.sizes)
        lengths = np.where(large, width, self.sizes)
        starts = np.append(0, np.cumsum(lengths))
        reduced = np.zeros((starts[-1], 1 + len(self.columns)))
        sources = self.order[np.repeat(~large, self.sizes)]
        targets = np.flatnonzero(np.repeat(~large, lengths))
        for start in range(0, len(sources), _BLOCK):
            reduced[targets[start : start + _BLOCK]] = weighted(sources[start : start + _BLOCK])
        for p in np.flatnonzero(large):
            members = self.order[firsts[p] : firsts[p] + self.sizes[p]]
            # Cross-products are far quicker than QR on many rows, and QR on few.
            runs = (members[start : start + _RUN] for start in range(0, len(members), _RUN))
            factors = [
                triangular_factor([block]) if len(block) > _BLOCK else upper_factor(block)
                for block in (weighted(run, self.masks[p]) for run in runs)
            ]
            factor = factors[0] if len(factors) == 1 else upper_factor(np.vstack(factors))
            reduced[starts[p] : starts[p + 1], np.append(True, self.masks[p])] = factor
        counts = np.add.reduceat(np.square(reduced[:, 0]), starts[:-1])
        return Reduced(self.masks, counts, starts, reduced)
