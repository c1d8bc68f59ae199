"""Columns that are zero outside one group each, such as an outcome within every domain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.types import BoolArray, FloatArray, IntArray

# Up to this many columns, dense products are faster than sparse ones.
_NARROW = 16


def _add(codes: IntArray, values: FloatArray, size: int) -> FloatArray:
    return np.asarray(np.bincount(codes, values, size), dtype=float)


@dataclass(frozen=True)
class Cells:
    """A rows-by-``size`` matrix that is never built: row i has ``values[i]`` in one column.

    That column is ``codes[i]``, and the code ``size`` leaves the row out. Without codes there is
    one column, and without values they are all 1.
    """

    codes: IntArray | None
    values: FloatArray | None
    size: int = 1

    def times(self, weights: FloatArray) -> FloatArray:
        return weights if self.values is None else self.values * weights

    def sums(self, weights: FloatArray) -> FloatArray:
        """Each column's weighted sum."""
        if self.codes is None:
            return np.array([weights.sum() if self.values is None else weights @ self.values])
        return _add(self.codes, self.times(weights), self.size + 1)[:-1]

    def counts(self, n_rows: int) -> IntArray:
        """The number of rows in each column."""
        if self.codes is None:
            return np.array([n_rows])
        return np.bincount(self.codes, minlength=self.size + 1)[:-1]

    def members(self, order: IntArray | None = None) -> list[IntArray]:
        """The positions of each column's rows, in their own order or in the given one."""
        assert self.codes is not None
        # NumPy sorts small integers in linear time.
        codes = self.codes.astype(np.min_scalar_type(self.size))
        ranked = np.argsort(codes if order is None else codes[order], kind="stable")
        ends = np.cumsum(self.counts(len(codes)))
        return np.split(ranked if order is None else order[ranked], ends)[:-1]

    def is_constant(self, values: FloatArray) -> BoolArray:
        """Whether each column's rows all have the same one of ``values``."""
        if self.codes is None:
            return np.array([np.ptp(values) == 0])
        one = np.zeros(self.size + 1)
        one[self.codes] = values
        return self.sums(np.abs(values - one[self.codes])) == 0

    def spread(self, by_column: FloatArray) -> Any:
        """Give each row the value of its column, or 0 if it is left out."""
        return by_column[0] if self.codes is None else np.append(by_column, 0)[self.codes]

    def group_sums(self, weights: FloatArray, groups: IntArray, n_groups: int) -> FloatArray:
        """The weighted sums (group, column)."""
        if self.codes is None:
            return _add(groups, self.times(weights), n_groups)[:, None]
        width = self.size + 1
        sums = _add(groups * width + self.codes, self.times(weights), n_groups * width)
        return sums.reshape(n_groups, width)[:, :-1]


def as_sparse(
    cells: Sequence[Cells],
    n_rows: int,
    rows: slice = slice(None),
    weights: Any = None,
    *,
    transposed: bool = False,
) -> Any:
    """Some rows of several ``Cells`` side by side, as a sparse matrix."""
    count, width = len(range(n_rows)[rows]), sum(each.size for each in cells)
    index = np.int32 if count * len(cells) < 2**31 else np.int64
    values, columns = np.empty((count, len(cells))), np.empty((count, len(cells)), dtype=index)
    start = 0
    for j, each in enumerate(cells):
        values[:, j] = 1.0 if each.values is None else each.values[rows]
        if each.codes is None:
            columns[:, j] = start
        else:
            codes = each.codes[rows]
            columns[:, j] = np.minimum(codes, each.size - 1) + start
            values[codes == each.size, j] = 0
        start += each.size
    if weights is not None:
        values *= weights[rows, None]
    pointers = np.arange(0, values.size + 1, len(cells), dtype=index)
    parts = values.ravel(), columns.ravel(), pointers
    if transposed:
        return sparse.csc_array(parts, shape=(width, count))
    return sparse.csr_array(parts, shape=(count, width))


def as_dense(cells: Sequence[Cells], n_rows: int) -> FloatArray:
    """The columns as the rows of an array, for ``Cells`` that have only a few."""
    parts = []
    for each in cells:
        values = np.ones(n_rows) if each.values is None else each.values
        if each.codes is None:
            parts.append(values[None])
        else:
            parts.append(np.where(each.codes == np.arange(each.size)[:, None], values, 0.0))
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def group_totals(values: FloatArray, groups: IntArray, n_groups: int = 0) -> FloatArray:
    """Sum the rows of ``values`` within groups coded from 0."""
    return np.column_stack([np.bincount(groups, column, n_groups) for column in values.T])


def by_level(cells: Cells, values: FloatArray) -> list[Cells]:
    """The same cells with each column of ``values``."""
    return [Cells(cells.codes, each, cells.size) for each in values.T]


def level_sums(cells: Cells, values: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted sums (level, cell)."""
    return np.array([each.sums(weights) for each in by_level(cells, values)])


def cell_products(cells: Sequence[Cells], weights: FloatArray) -> Any:
    """X'WX for several ``Cells`` side by side. It is sparse unless they have few columns."""
    if sum(each.size for each in cells) <= _NARROW:
        if len(cells) == 2 and cells[0].codes is None and cells[1].codes is None:
            # That is a plain mean, for which stacking the columns would take most of the time.
            both = [each.times(weights) for each in cells]
            return np.array([[each.sums(x)[0] for each in cells] for x in both])
        columns = as_dense(cells, len(weights))
        return columns * weights @ columns.T
    weighted = as_sparse(cells, len(weights), weights=weights)
    return as_sparse(cells, len(weights), transposed=True) @ weighted


def adder(groups: IntArray, n_groups: int, weights: FloatArray | None = None) -> Any:
    """The sparse matrix that sums rows within groups, with any ``weights``."""
    count = len(groups)
    values = np.ones(count) if weights is None else weights
    return sparse.csc_array((values, groups, np.arange(count + 1)), (n_groups, count))


def group_cell_sums(
    cells: Sequence[Cells], weights: FloatArray, groups: IntArray, size: int
) -> Any:
    """The sparse weighted sums (group, column) of several ``Cells`` side by side."""
    return adder(groups, size, weights).tocsr() @ as_sparse(cells, len(groups))


def dense(matrix: Any) -> FloatArray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
