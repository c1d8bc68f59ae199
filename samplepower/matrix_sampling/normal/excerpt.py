"""Patterns whose rows are in a Dask frame. Only those that the checks read are fetched."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.diagnostics import balance as assumptions
from samplepower.inference.diagnostics.balance import Imbalance
from samplepower.inputs.partitions.clusters import Clusters
from samplepower.inputs.partitions.stream import Piece, Stream
from samplepower.matrix_sampling.normal.patterns import PLENTY, Patterns, Reduced, checked_rows
from samplepower.numerics.merging import FewValues

#: Gives the likelihood's variables on some rows.
Columns = Callable[[Piece], list[FloatArray]]


def _codes(masks: BoolArray, known: dict[bytes, int]) -> IntArray:
    return np.array([known[mask.tobytes()] for mask in np.ascontiguousarray(masks)], dtype=np.intp)


def _ranges(starts: IntArray, stops: IntArray) -> tuple[IntArray, IntArray]:
    """The numbers of all these ranges in turn, and the range that each is from."""
    lengths = stops - starts
    owner = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(owner)) + (stops - np.cumsum(lengths))[owner], owner


@dataclass(frozen=True, kw_only=True)
class PartitionedPatterns(Patterns):
    """``masks`` and ``sizes`` are those of the frame, and ``columns`` has the fetched rows.

    Those are the rows of the checks, and all that have a variable which few rows have. With every
    row of the frame listed pattern by pattern, they are at ``places``.
    """

    stream: Stream
    read: Columns
    places: IntArray
    reduced: Reduced
    few_values: list[FewValues]
    clusters: Clusters | None = None

    @classmethod
    def gathered(cls, stream: Stream, read: Columns) -> PartitionedPatterns:
        """Reduce the frame and fetch those rows, in one pass."""
        shown = Patterns.of(read(stream.examples))
        masks, centre = shown.masks, shown.centre
        known = {mask.tobytes(): p for p, mask in enumerate(np.ascontiguousarray(masks))}
        classes = np.empty(len(shown.order), dtype=np.intp)
        classes[shown.order] = shown.owner
        starts = stream.starts(classes, len(masks))
        sizes = starts[-1]
        firsts, rare = np.cumsum(sizes) - sizes, _are_rare(masks, sizes)
        places = np.union1d(
            checked_rows(sizes)[0], _ranges(firsts[rare], (firsts + sizes)[rare])[0]
        )

        def reduce(pieces: Iterator[Piece], number: int) -> Iterator[list[Any]]:
            before = firsts + starts[number]
            for columns in map(read, pieces):
                local = Patterns.of(columns, centre)
                codes = _codes(local.masks, known)
                begin = before[codes]
                found, owner = _ranges(*np.searchsorted(places, [begin, begin + local.sizes]))
                rows = local.rows_at(
                    places[found] + (np.cumsum(local.sizes) - local.sizes - begin)[owner]
                )
                before[codes] += local.sizes
                taken = np.array([column[rows] for column in columns])
                yield [local.reduce(), [(found, taken)], *map(FewValues.of, columns)]

        reduced, fetched, *few_values = stream.scan(reduce, "Summing by pattern")
        held = np.empty((masks.shape[1], len(places)))
        for found, taken in fetched:
            held[:, found] = taken
        return cls(
            list(held),
            masks,
            sizes,
            np.arange(len(places)),
            centre,
            stream=stream,
            read=read,
            places=places,
            reduced=reduced,
            few_values=few_values,
        )

    @property
    def owner(self) -> IntArray:
        return np.searchsorted(np.cumsum(self.sizes), self.places, side="right")

    @property
    def at_hand(self) -> BoolArray:
        return _are_rare(self.masks, self.sizes)[self.owner]

    def rows_at(self, places: IntArray) -> IntArray:
        return np.searchsorted(self.places, places)

    def reduce(self, weights: FloatArray | None = None) -> Reduced:
        # The change to working coordinates overwrites the rows.
        return replace(self.reduced, rows=self.reduced.rows.copy())

    def two_values(self, j: int) -> bool:
        return len(self.few_values[j].values) == 2

    def imbalance(
        self, j: int, others: list[int], level: float, groups: IntArray | None
    ) -> Imbalance | None:
        read = self.read

        def choose(piece: Piece) -> BoolArray:
            return ~np.isnan(read(piece)[j])

        def columns(piece: Piece) -> list[FloatArray]:
            return [read(piece)[i] for i in others]

        stream = self.stream if self.clusters is None else self.clusters.stream
        rows = stream.gather(choose, every_chosen=False).compared
        found = assumptions.imbalance(choose(rows), columns(rows), level, rows.extras.get("groups"))
        if found is None:
            return None
        share = (1 - self.observed[j] / self.sizes.sum()) / (1 - choose(rows).mean())
        return replace(self.stream.restated(found, choose, columns), size=found.size * share)

    def total(self, function: Callable[[Patterns], Sequence[Any]], label: str) -> list[Any]:
        read, centre, rare = self.read, self.centre, np.flatnonzero(self.observed <= PLENTY)

        def part(piece: Piece) -> Sequence[Any]:
            columns = read(piece)
            if len(rare):
                rows = np.flatnonzero(np.isnan([columns[j] for j in rare]).all(axis=0))
                columns = [column[rows] for column in columns]
            return function(Patterns.of(columns, centre)) if len(columns[0]) else ()

        return [] if self.at_hand.sum() == self.sizes.sum() else self.stream.total(part, label)

    def by_cluster(
        self, function: Callable[[Patterns], FloatArray], groups: IntArray | None
    ) -> FloatArray:
        assert self.clusters is not None
        read, centre = self.read, self.centre
        return self.clusters.totals(lambda piece: function(Patterns.of(read(piece), centre)))


def _are_rare(masks: BoolArray, sizes: IntArray) -> BoolArray:
    return np.asarray(masks[:, sizes @ masks <= PLENTY].any(axis=1))
