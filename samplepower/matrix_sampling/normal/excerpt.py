"""The patterns of a source whose rows are not all in memory. Only a few of them are held."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.partitions.source import Block, Source
from samplepower.matrix_sampling.normal.patterns import PLENTY, Patterns, Reduced, checked_rows
from samplepower.numerics.merging import FewValues

#: Gives the likelihood's variables on some rows.
Columns: TypeAlias = Callable[[Block], list[FloatArray]]


def _are_rare(masks: BoolArray, sizes: IntArray) -> BoolArray:
    return np.asarray(masks[:, sizes @ masks <= PLENTY].any(axis=1))


def read_patterns(source: Source, read: Columns) -> Patterns:
    """Group a source's rows by pattern. Unless its examples are all of them, that takes a pass."""
    shown = Patterns.of(read(source.examples))
    if len(source.examples) == source.nobs:
        return shown
    masks, centre = np.ascontiguousarray(shown.masks), shown.centre
    known = {mask.tobytes(): p for p, mask in enumerate(masks)}

    def classify(rows: Block) -> IntArray:
        local, codes = Patterns.of(read(rows)), np.empty(len(rows), dtype=np.intp)
        numbers = [known[mask.tobytes()] for mask in np.ascontiguousarray(local.masks)]
        codes[local.order] = np.repeat(numbers, local.sizes)
        return codes

    def sums(rows: Block) -> list[Any]:
        columns = read(rows)
        return [Patterns.of(columns, centre).reduce(), *map(FewValues.of, columns)]

    sizes = source.count(classify(source.examples), len(masks))
    ends = np.cumsum(sizes)
    rare = (np.arange(ends[p] - sizes[p], ends[p]) for p in np.flatnonzero(_are_rare(masks, sizes)))
    places = np.unique(np.concatenate([checked_rows(sizes)[0], *rare]))
    found = source.gather(classify, lambda sizes: places, sums=sums)
    columns, order = read(found.rows), np.argsort(classify(found.rows), kind="stable")
    held = [column[order] for column in columns], masks, sizes, np.arange(len(order)), centre
    return PatternsExcerpt(*held, source=source, read=read, places=places, totals=found.totals)


@dataclass(frozen=True, kw_only=True)
class PatternsExcerpt(Patterns):
    """``masks`` and ``sizes`` are those of the source, and ``columns`` has the rows that are held.

    Those are the rows of the checks, and all that have a variable which few rows have. With every
    row listed pattern by pattern, they are at ``places``. ``totals`` has the ``Reduced`` data, and
    then each variable's ``FewValues``.
    """

    source: Source
    read: Columns
    places: IntArray
    totals: Sequence[Any]

    @property
    def owner(self) -> IntArray:
        return np.searchsorted(np.cumsum(self.sizes), self.places, side="right")

    @property
    def at_hand(self) -> BoolArray:
        return _are_rare(self.masks, self.sizes)[self.owner]

    def rows_at(self, places: IntArray, spreads: FloatArray) -> IntArray:
        return np.searchsorted(self.places, places)

    def reduce(self, weights: FloatArray | None = None) -> Reduced:
        # The change to working coordinates overwrites the rows.
        return replace(self.totals[0], rows=self.totals[0].rows.copy())

    def two_values(self, j: int) -> bool:
        return len(self.totals[1:][j].values) == 2

    def total(self, function: Callable[[Patterns], Sequence[Any]], label: str) -> list[Any]:
        read, centre, rare = self.read, self.centre, np.flatnonzero(self.observed <= PLENTY)

        def part(block: Block) -> Sequence[Any]:
            columns = read(block)
            if len(rare):
                rows = np.flatnonzero(np.isnan([columns[j] for j in rare]).all(axis=0))
                columns = [column[rows] for column in columns]
            return function(Patterns.of(columns, centre)) if len(columns[0]) else ()

        return [] if self.at_hand.sum() == self.sizes.sum() else self.source.total(part, label)
