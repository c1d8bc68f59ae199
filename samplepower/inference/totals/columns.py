"""What is to be totalled in a two-phase sample, in terms of the columns of its ``exog``."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.cells import Cells

#: Positions in ``exog``, each with its number of levels; 0 for a number.
Places: TypeAlias = tuple[tuple[int, int], ...]


def count_of(factors: Places) -> int:
    return math.prod(size for _, size in factors)


def cells_of(factors: Places, rows: Block) -> Cells:
    """The combinations of some factors, of which the last varies fastest."""
    codes: IntArray | None = None
    for position, size in factors:
        own = rows.exog[:, position].astype(np.intp)
        codes = own if codes is None else codes * size + own
    return Cells(codes, None, count_of(factors))


@stored("totals.column")
@dataclass(frozen=True, eq=False)
class Column:
    """The total of a value, or the count, for each ``costly`` level in each ``cheap`` cell.

    Attributes
    ----------
    domain, cheap, costly
        The cheap factors are known on every row, and ``domain`` is at most one more of them.
    value, given
        The position of the value, or the values themselves on the rows of the last phase.
    centres : (cells, levels)
        They are taken from a value that is an amount, so that a large mean loses no digits.
    helpers
        Columns that serve as surrogates wherever they are known.
    ranked
        For an AUC: the position of the score, a column of classes, and the positive one.
    """

    domain: Places = ()
    cheap: Places = ()
    costly: Places = ()
    value: int | None = None
    given: FloatArray | None = None
    centres: FloatArray | None = None
    helpers: Places = ()
    ranked: tuple[int, Column, int] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of its levels and of its cells, in the order of its totals."""
        return count_of(self.costly), count_of(self.domain + self.cheap)

    @property
    def is_count(self) -> bool:
        return self.value is None and self.given is None

    @property
    def is_amount(self) -> bool:
        return self.centres is not None

    @property
    def positions(self) -> list[int]:
        """The columns that a row must have for its values to be known."""
        return [j for j, _ in self.costly] + ([] if self.value is None else [self.value])

    def cells(self, rows: Block) -> Cells:
        return cells_of(self.domain + self.cheap, rows)

    def observed(self, rows: Block) -> FloatArray:
        """The values (rows, levels) of rows that have them."""
        values = self.given if self.value is None else rows.exog[:, self.value]
        levels = cells_of(self.costly, rows).codes
        if values is not None and self.centres is not None:
            codes = self.cells(rows).codes
            values = values - self.centres[tuple(0 if x is None else x for x in (codes, levels))]
        if levels is None:
            return np.ones((len(rows), 1)) if values is None else values[:, None]
        found = np.zeros((len(rows), self.shape[0]))
        found[np.arange(len(rows)), levels] = 1 if values is None else values
        return found

    def centred(self, rows: Block, weights: FloatArray) -> Column:
        """This column as an amount, centred on the means of the measured ``rows``."""
        cells, values = cells_of(self.domain + self.cheap + self.costly, rows), self.observed(rows)
        sizes, sums = cells.sums(weights), cells.sums(weights * values.sum(axis=1))
        overall = np.full(cells.size, sums.sum() / sizes.sum())
        centres = np.divide(sums, sizes, out=overall, where=sizes != 0)
        return replace(self, centres=centres.reshape(-1, self.shape[0]))
