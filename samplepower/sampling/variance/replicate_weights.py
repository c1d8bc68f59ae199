"""Replicate weights, read where they lie, and weighted sums under all of them at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, reduce
from typing import Any

import joblib
import numpy as np
from scipy import linalg

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells, as_dense, as_sparse

# A block has about this many weights, so that it stays in the processor's cache.
_BLOCK = 320_000
# A sparse product needs its weights transposed, which is fastest in tiles of this shape.
_RUN, _GROUP = 16_000, 16
# From this many weights, the tiles are shared among threads.
_THREADED = 4_000_000
# Up to this many columns for each ``Cells``, the dense product beats the sparse one.
_FEW = 4
# pandas reads a zero in a SAS transport file as 5.4e-79.
_ZERO = 1e-70


@cache
def _threads() -> int:
    return min(int(joblib.cpu_count()), 4)


def _joined(columns: Sequence[Any]) -> Any:
    """The columns as the rows of one array, if they are evenly spaced in one block of memory."""
    first = columns[0]
    if first.base is None or not all(
        each.base is first.base and each.strides == first.strides and each.dtype == first.dtype
        for each in columns
    ):
        return columns
    steps = np.diff([each.__array_interface__["data"][0] for each in columns])
    if np.ptp(steps) or steps[0] <= 0:
        return columns
    shape, strides = (len(columns), len(first)), (int(steps[0]), first.strides[0])
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)


def _rank(gram: FloatArray, tolerance: float) -> int:
    eigenvalues = np.linalg.eigvalsh(gram)
    return int((eigenvalues > tolerance * eigenvalues[-1]).sum())


@stored("survey.replicate_weights")
class ReplicateWeights:
    """A rows-by-replicates matrix, whose ``columns`` may be the caller's own. It never writes.

    It consists of the positions ``kept`` of the columns, times each row's ``factor``. ``owner`` is
    the frame that they came from: while it is held, pandas 3 copies before the caller writes.
    """

    def __init__(
        self,
        columns: Any,
        kept: IntArray | None = None,
        factor: FloatArray | None = None,
        owner: object = None,
    ) -> None:
        self._columns = columns if isinstance(columns, np.ndarray) else _joined(columns)
        self._kept, self._factor, self._owner = kept, factor, owner
        self.shape = (len(columns[0]) if kept is None else len(kept), len(columns))

    def _constructor_state(self) -> dict[str, Any]:
        return {"columns": self.part(slice(None))}

    def copy(self) -> ReplicateWeights:
        """The same weights in memory of their own."""
        return ReplicateWeights(np.array(self.part(slice(None)), order="C"))

    def take(self, positions: IntArray) -> ReplicateWeights:
        kept = positions if self._kept is None else self._kept[positions]
        factor = None if self._factor is None else self._factor[positions]
        return ReplicateWeights(self._columns, kept, factor, self._owner)

    def column(self, j: int) -> FloatArray:
        """One replicate's weights."""
        values = self._columns[j] if self._kept is None else self._columns[j][self._kept]
        values = np.where(np.abs(values) < np.float64(_ZERO), 0.0, values).astype(float, copy=False)
        return values if self._factor is None else values * self._factor

    def part(self, rows: Any, replicates: slice = slice(None)) -> FloatArray:
        """The weights (replicate, row) at a slice or at some positions. It may be a view."""
        at = rows if self._kept is None else self._kept[rows]
        if isinstance(self._columns, np.ndarray):
            found = self._columns[replicates][:, at].astype(float, copy=False)
        else:
            found = np.array([column[at] for column in self._columns[replicates]], dtype=float)
        return found if self._factor is None else found * self._factor[rows]

    def blocks(self, size: int = _BLOCK) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of rows, with their weights (replicate, row)."""
        step = max(size // self.shape[1], 64)
        for start in range(0, self.shape[0], step):
            rows = slice(start, start + step)
            yield rows, self.part(rows)

    def products(self, values: FloatArray) -> FloatArray:
        """The weighted sums (replicate, k) of ``values`` (k, row)."""
        columns = self._columns
        if len(values) <= 2 and self._kept is None and all(x.dtype == float for x in columns):
            values = values if self._factor is None else values * self._factor
            if isinstance(columns, np.ndarray):
                return np.column_stack([columns @ each for each in values])
            return np.array([[column @ each for each in values] for column in columns])
        found = np.zeros((self.shape[1], len(values)))
        for rows, block in self.blocks():
            found += block @ values[:, rows].T
        return found

    @cached_property
    def totals(self) -> FloatArray:
        """Each replicate's sum, which is not finite if one of its weights is not."""
        with np.errstate(all="ignore"):
            return self.products(np.ones((1, self.shape[0])))[:, 0]

    def _sparse_sums(self, cells: Sequence[Cells]) -> FloatArray:
        n_rows, count = self.shape

        def add(start: int) -> FloatArray:
            rows = slice(start, start + _RUN)
            matrix = as_sparse(cells, n_rows, rows, transposed=True)
            groups = (self.part(rows, slice(j, j + _GROUP)) for j in range(0, count, _GROUP))
            return np.hstack([matrix @ np.ascontiguousarray(group.T) for group in groups])

        # The runs are added in their order, so the number of threads changes no digit.
        starts = range(0, n_rows, _RUN)
        if n_rows * count < _THREADED or (threads := _threads()) < 2:
            return reduce(np.add, map(add, starts)).T
        with ThreadPoolExecutor(threads) as pool:
            return reduce(np.add, pool.map(add, starts)).T

    def sums(self, cells: Sequence[Cells]) -> FloatArray:
        """The weighted sums (replicate, column) of several ``Cells`` side by side."""
        is_one = [each.codes is None and each.values is None for each in cells]
        rest = [each for each, one in zip(cells, is_one, strict=True) if not one]
        needed = ~np.repeat(is_one, [each.size for each in cells])
        n_rows, width = self.shape[0], int(needed.sum())
        found = np.repeat(self.totals[:, None], len(needed), axis=1)
        if width > _FEW * len(rest):
            found[:, needed] = self._sparse_sums(rest)
        elif rest:
            found[:, needed] = self.products(as_dense(rest, n_rows))
        return found

    def df(self, positions: IntArray | None = None, at_most: int | None = None) -> int:
        """The rank of the weights in some rows, less one, and no more than ``at_most``."""
        chosen = self if positions is None else self.take(positions)
        n_rows, count = chosen.shape
        enough = count if at_most is None else min(count, at_most + 1)
        if not n_rows:
            return 0
        # A few rows nearly always reach the highest possible rank, and then settle it.
        few = 3 * count // 2
        for rows in (slice(few), slice(None, None, max(n_rows // (12 * count), 1))):
            if n_rows > 2 * few:
                some = chosen.part(rows, slice(enough))
                gram = some @ some.T
                factor, failed = linalg.lapack.dpotrf(gram)
                if not failed and np.diag(factor).min() ** 2 > 1e-7 * gram.max():
                    return enough - 1
        gram = np.sum([block @ block.T for _, block in chosen.blocks()], axis=0)
        # Published weights are rounded, so the tolerance is generous.
        return max(min(_rank(gram, 1e-11), enough) - 1, 0)
