"""A model's rows as blocks. ``Arrays`` has them in memory, and ``Stream`` in a Dask frame.

A model takes sums over its source, and gathers the few rows that it must hold. It never asks which
kind it has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.frames.labels import read_groups
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.cells import group_totals
from samplepower.numerics.merging import added
from samplepower.numerics.rows import blocks, spread_positions

#: Marks some rows of a block. It may depend only on which of their values are missing.
Choice: TypeAlias = Callable[["Block"], BoolArray]
#: What a block adds to each of some sums.
Summands: TypeAlias = Callable[["Block"], Sequence[Any]]


@dataclass(frozen=True)
class Block:
    """Some rows. A costly column holds NaN where it was not measured.

    ``weights`` are those of the first phase, and zero marks a row that is to be passed over.
    ``prob`` and ``strata`` describe the subsample, and ``groups`` are the codes of clusters.
    ``later`` has a column for each subsample of that one, with its probabilities or strata.
    """

    endog: FloatArray
    exog: FloatArray
    auxiliary: FloatArray
    weights: FloatArray
    offset: FloatArray | None = None
    prob: FloatArray | None = None
    strata: IntArray | None = None
    groups: IntArray | None = None
    later: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.endog)

    def __getitem__(self, rows: IntArray | slice) -> Block:
        parts: Any = (x if x is None else x[rows] for x in vars(self).values())
        return Block(*parts)

    @classmethod
    def joined(cls, blocks: Sequence[Block]) -> Block:
        parts: Any = zip(*(vars(block).values() for block in blocks), strict=True)
        parts = (each[0] if each[0] is None else np.concatenate(each) for each in parts)
        return cls(*parts)

    def without(self, choose: Choice) -> Block:
        return replace(self, weights=self.weights * ~choose(self))

    @property
    def columns(self) -> list[FloatArray]:
        """The outcome, the predictors and the surrogates."""
        return [self.endog, *self.exog.T, *self.auxiliary.T]

    def shifted(self, eta: FloatArray) -> FloatArray:
        return eta if self.offset is None else eta + self.offset

    def by_stratum(self, values: FloatArray, n_strata: int) -> FloatArray:
        """The totals of ``values``, which has a row for each of these rows, in each stratum."""
        if self.strata is None:
            return values.sum(axis=0)[None]
        return group_totals(values, self.strata, n_strata)

    def of_stratum(self, table: FloatArray) -> FloatArray:
        """Each row's entry in a table of the strata, in a form that broadcasts over the rows."""
        return table if self.strata is None else table[self.strata]


@dataclass(frozen=True)
class Gathered:
    """``rows`` in their order, others evenly ``spread``, and the sums taken on the way."""

    rows: Block
    spread: Block
    totals: Sequence[Any]


def spread_by_class(sizes: IntArray, *, whole_last: bool = False) -> IntArray:
    """The places of a few rows of each class, when all the rows are listed class by class."""
    ranks = [spread_positions(size) for size in sizes.tolist()]
    ranks[-1] = np.arange(sizes[-1]) if whole_last else ranks[-1]
    return np.concatenate(
        [x + first for x, first in zip(ranks, np.cumsum(sizes) - sizes, strict=True)]
    )


class Source(Protocol):
    """With a Dask frame, ``total``, ``by_cluster``, ``gather`` and ``grouped`` each take a pass."""

    @property
    def examples(self) -> Block:
        """Rows that show every pattern of missing values, and every stratum."""

    @property
    def nobs(self) -> int: ...

    @property
    def cluster_sizes(self) -> IntArray | None:
        """The number of rows in each cluster, if the source is grouped."""

    def count(self, classes: Any, n_classes: int) -> IntArray:
        """The number of rows in each class, given that of each example."""

    def total(self, function: Summands, label: str = "Fitting", width: int = 8) -> list[Any]:
        """Add up, item by item, what ``function`` returns for each block.

        If it works on only a few columns, that ``width`` allows longer blocks.
        """

    def by_cluster(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        """Each cluster's total of what ``function`` gives for each row."""

    def gather(
        self,
        classify: Callable[[Block], Any],
        places: Callable[[IntArray], IntArray],
        *,
        spread: int = 0,
        sums: Summands | None = None,
    ) -> Gathered:
        """At least the rows at ``places(sizes)``, when all are listed class by class.

        With ``spread``, also that many of all the rows, or as many as the last class has if that is
        more. The ``sums`` are over every row.
        """

    def grouped(self, groups: PerRow) -> Source:
        """The same rows with clusters."""

    def without(self, choose: Choice) -> Source:
        """The same rows, in which the chosen ones have no weight."""


@dataclass(frozen=True)
class Arrays:
    """Rows in memory. All of them are examples, and all are gathered."""

    examples: Block
    rows: Rows

    @property
    def nobs(self) -> int:
        return len(self.examples)

    @property
    def cluster_sizes(self) -> IntArray | None:
        return None if self.examples.groups is None else np.bincount(self.examples.groups)

    def _blocks(self, width: int = 8) -> Iterator[Block]:
        return (self.examples[span] for span in blocks(self.nobs, width))

    def count(self, classes: Any, n_classes: int) -> IntArray:
        return np.bincount(classes, minlength=n_classes)

    def total(self, function: Summands, label: str = "Fitting", width: int = 8) -> list[Any]:
        return added(map(function, self._blocks(width)))

    def stacked(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        """What ``function`` gives for each row."""
        return np.concatenate([function(block) for block in self._blocks()])

    def by_cluster(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        assert self.examples.groups is not None
        return group_totals(self.stacked(function), self.examples.groups)

    def gather(
        self, classify: Any, places: Any, *, spread: int = 0, sums: Summands | None = None
    ) -> Gathered:
        return Gathered(self.examples, self.examples, sums(self.examples) if sums else ())

    def grouped(self, groups: PerRow) -> Arrays:
        return Arrays(replace(self.examples, groups=read_groups(self.rows, groups)), self.rows)

    def without(self, choose: Choice) -> Arrays:
        return Arrays(self.examples.without(choose), self.rows)
