"""The rows that a model keeps of a Dask frame, as a ``Source``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import collect_warnings, counted
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.formula.encoding import DesignSpec, FactorSpec
from samplepower.inputs.formula.limits import SizeError
from samplepower.inputs.formula.terms import Terms, read_formula, read_terms
from samplepower.inputs.frames.rows import Excerpt, Rows
from samplepower.inputs.partitions.clusters import Extras, Labels
from samplepower.inputs.partitions.digest import Digest, Reader, as_column
from samplepower.inputs.partitions.passes import SAME_ROWS, Partitions
from samplepower.inputs.partitions.source import Block, Choice, Gathered, Summands
from samplepower.numerics.cells import group_totals
from samplepower.numerics.merging import added
from samplepower.numerics.rows import spread_positions

# A partition is built in blocks of about this many numbers, whatever its size.
_CELLS = 1_000_000
# Threads take turns between NumPy's calls, so they do best on longer blocks than one thread does.
_BLOCK = 32_768
#: The most numbers that the measured rows may hold, since they are fetched.
MAX_GATHERED = 50_000_000


@dataclass(frozen=True)
class _Builder:
    """Turns a partition into blocks.

    A row is dropped if one of the ``required`` masks marks it, or if its pattern is ``refused``.
    ``factors`` have the levels of all the rows, and ``specs`` those of the kept ones. ``extras``
    reads the other fields of a block.
    """

    reader: Reader
    outcome: str | None
    factors: dict[str, FactorSpec]
    specs: list[DesignSpec]
    required: IntArray
    refused: BoolArray
    extras: Extras | None

    def block(self, frame: pd.DataFrame) -> Block:
        found, masks = self.reader.evaluate(frame)
        lost = np.zeros(len(frame), dtype=bool)
        for j in self.required.tolist():
            lost |= masks[j]
        for pattern in self.refused:
            lost |= np.logical_and.reduce([m == x for m, x in zip(masks, pattern, strict=True)])
        kept: Any = np.flatnonzero(~lost) if lost.any() else slice(None)
        factors = {code: spec.read(found[code]) for code, spec in self.factors.items()}
        values = np.zeros((len(frame), 1)) if self.outcome is None else factors[self.outcome].values
        endog, matrices = values[kept, 0], []
        for spec in self.specs:
            used = {c: factors[c].recoded(kept, f.levels) for c, f in spec.factors.items()}
            matrices.append(spec.fill(used, len(endog)))
        auxiliary = matrices[1][:, 1:] if len(matrices) > 1 else matrices[0][:, :0]
        block = Block(endog, matrices[0], auxiliary, np.broadcast_to(1.0, len(endog)))
        if self.extras is None or not len(endog):
            return block
        excerpt = Excerpt(np.ones(len(frame), dtype=np.int64))
        rows = Rows(frame.index, np.flatnonzero(~lost), {}, frame, excerpt)
        return replace(block, **self.extras(rows))

    def blocks(self, frame: pd.DataFrame, expected: int | None = None) -> Iterator[Block]:
        frame, seen = self.reader.coded(self.reader.select(frame)), 0
        step = max(_CELLS // sum(len(spec.column_names) + 1 for spec in self.specs), 1000)
        for start in range(0, len(frame), step):
            if len(block := self.block(frame.iloc[start : start + step])):
                seen += len(block)
                yield block
        if expected is not None and seen != expected:
            raise ValueError(
                f"A partition had {counted(expected, 'usable row')}, and now has {seen:,}. "
                + SAME_ROWS
            )


def _ranges(starts: IntArray, stops: IntArray) -> tuple[IntArray, IntArray]:
    """The numbers of all these ranges in turn, and the range that each is from."""
    lengths = stops - starts
    owner = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(owner)) + (stops - np.cumsum(lengths))[owner], owner


def _at(places: IntArray, codes: IntArray, before: IntArray) -> IntArray:
    """The rows of a block at ``places``. It advances ``before``, where each class starts."""
    sizes = np.bincount(codes, minlength=len(before))
    found, owner = _ranges(*np.searchsorted(places, [before, before + sizes]))
    ranks = places[found] + (np.cumsum(sizes) - sizes - before)[owner]
    before += sizes
    return np.sort(np.argsort(codes.astype(np.min_scalar_type(len(sizes))), kind="stable")[ranks])


@dataclass(frozen=True)
class Stream:
    """``examples`` are the digest's kept rows, each of which stands for ``counts`` rows.

    Example i has the pattern ``patterns[i]``, and ``tables`` lists each partition's patterns and
    their sizes.
    """

    partitions: Partitions
    builder: _Builder
    examples: Block
    counts: IntArray
    patterns: IntArray
    #: Each pattern's code, by its packed bits.
    numbers: dict[bytes, int]
    tables: list[tuple[IntArray, IntArray]] = field(default_factory=list)
    cluster_sizes: IntArray | None = None
    #: The rows that have no weight.
    omitted: Choice | None = None

    @classmethod
    def of(
        cls,
        digest: Digest,
        formula: str | list[str],
        auxiliary: str | Sequence[str] | None,
        namespace: Mapping[str, Any],
        kept: IntArray,
        extras: Extras | None = None,
    ) -> Stream:
        """From the rows of the digest that a model has ``kept``.

        With a list of codes for a formula, the outcome is zero and ``extras`` gives ``exog``.
        """
        rows, reader = digest.rows, digest.reader
        assert rows.frame is not None
        assert rows.excerpt is not None
        keep = np.isin(rows.kept, kept)
        with collect_warnings():
            name, predictors, factors = None, Terms(((),), {}, len(rows.kept)), {}
            if not isinstance(formula, list):
                outcome, predictors = read_formula(formula, rows, namespace)
                name = outcome.name
                factors[name] = FactorSpec(reader.expressions[name], None)
            sides = [predictors]
            if auxiliary is not None:
                sides.append(
                    read_terms("auxiliary", auxiliary, rows, namespace).without(predictors)
                )
            masks = np.column_stack(reader.evaluate(rows.frame)[1])
            for side in sides:
                new = {c: FactorSpec(f.expression, f.levels) for c, f in side.factors.items()}
                factors |= {code: spec for code, spec in new.items() if code not in factors}
            required = ~masks[keep].any(axis=0)
            refused = np.unique(masks[~keep & ~masks[:, required].any(axis=1)], axis=0)
            specs = [side.build(keep)[1] for side in sides]
            required &= masks.any(axis=0)
            builder = _Builder(
                reader, name, factors, specs, np.flatnonzero(required), refused, extras
            )
            examples = builder.block(rows.frame)
        numbers: dict[bytes, int] = {}
        packed = np.packbits(masks[keep], axis=1)
        patterns = np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in packed])
        counts = rows.excerpt.counts[kept]
        stream = cls(digest.partitions, builder, examples, counts, patterns, numbers)
        return stream.cut_into(digest.tables)

    def cut_into(self, partitions: list[tuple[Any, Any]]) -> Stream:
        """The stream of partitions that have these packed patterns, with these sizes."""
        tables: list[tuple[IntArray, IntArray]] = []
        for seen, sizes in partitions:
            codes = np.array([self.numbers.get(each.tobytes(), -1) for each in seen], dtype=np.intp)
            tables.append((codes[codes >= 0], np.array(sizes, dtype=np.int64)[codes >= 0]))
        return replace(self, tables=tables)

    @property
    def nobs(self) -> int:
        return int(self.counts.sum())

    def count(self, classes: Any, n_classes: int) -> IntArray:
        return np.bincount(classes, self.counts, n_classes).astype(np.int64)

    def _scan(
        self, function: Callable[[Iterator[Block], int], Iterable[Sequence[Any]]], label: str
    ) -> list[Any]:
        """One pass, which adds up what ``function`` yields for a partition's blocks and number."""
        builder, expected = self.builder, [int(sizes.sum()) for _, sizes in self.tables]

        def read(frame: pd.DataFrame, number: int) -> list[Any]:
            return added(function(builder.blocks(frame, expected[number]), number))

        return self.partitions.reduce(read, added, label)

    def total(self, function: Summands, label: str = "Fitting", width: int = 8) -> list[Any]:
        omitted = self.omitted

        def read(blocks: Iterator[Block], number: int) -> Iterator[Sequence[Any]]:
            for block in blocks:
                if omitted is None:
                    yield function(block)
                else:
                    starts = range(0, len(block), _BLOCK)
                    yield from (function(block[j : j + _BLOCK].without(omitted)) for j in starts)

        return self._scan(read, label)

    def by_cluster(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        count = np.size(self.cluster_sizes)  # type: ignore[arg-type]

        def totals(block: Block) -> list[FloatArray]:
            assert block.groups is not None
            return [group_totals(function(block), block.groups, count)]

        return self.total(totals, "Summing by cluster")[0]

    def gather(
        self,
        classify: Callable[[Block], Any],
        places: Callable[[IntArray], IntArray],
        *,
        spread: int = 0,
        sums: Summands | None = None,
    ) -> Gathered:
        of_pattern = np.zeros(self.patterns.max() + 1, dtype=np.intp)
        of_pattern[self.patterns] = classify(self.examples)
        count = max(of_pattern.max() + 1, 2)
        sizes = [np.bincount(of_pattern[codes], n, count) for codes, n in self.tables]
        starts = np.cumsum([np.zeros(count), *sizes], axis=0).astype(np.int64)
        wanted = places(starts[-1])
        evenly = spread_positions(self.nobs, spread and max(spread, starts[-1, -1]))
        width = self.examples.exog.shape[1] + self.examples.auxiliary.shape[1] + 1
        if len(wanted) * width > MAX_GATHERED:
            raise SizeError(
                f"The measured rows must fit in memory, and with {width:,} columns the limit is "
                f"{MAX_GATHERED // width:,} of them; there are {starts[-1, -1]:,}. "
                "MatrixSampledFIML has no such limit."
            )

        def read(blocks: Iterator[Block], number: int) -> Iterator[list[Any]]:
            before = np.cumsum(starts[-1]) - starts[-1] + starts[number]
            first = starts[number].sum()
            for block in blocks:
                some = evenly[slice(*np.searchsorted(evenly, [first, first + len(block)]))] - first
                first += len(block)
                rows = block[_at(wanted, classify(block), before)]
                yield [[rows], [block[some]], *(sums(block) if sums else ())]

        rows, spread_rows, *totals = self._scan(read, "Gathering rows")
        return Gathered(Block.joined(rows), Block.joined(spread_rows), totals)

    def grouped(self, groups: PerRow) -> Stream:
        data, name = as_column(self.partitions.frame, "groups", groups)
        plain = self.builder

        def count(frame: pd.DataFrame, number: int) -> list[Any]:
            found: list[Labels] = []

            def label(rows: Rows) -> dict[str, Any]:
                found.append(Labels.of(rows, name))
                return {}

            for _ in replace(plain, extras=label).blocks(frame):
                found[:] = [sum(found[1:], found[0])]
            return [
                plain.reader.read(frame, number).tables,
                *(found or [Labels(pd.Series(dtype=int))]),
            ]

        # Dask may cut the frame differently when it reads one more column.
        partitions = Partitions(data, list(dict.fromkeys([*plain.reader.columns, name])))
        tables, labels = partitions.reduce(count, added, "Reading clusters")
        builder = replace(plain, extras=labels.coder(name, plain.extras))
        sizes = labels.sizes.to_numpy(np.int64)
        return replace(self, partitions=partitions, builder=builder, cluster_sizes=sizes).cut_into(
            tables
        )

    def without(self, choose: Choice) -> Stream:
        return replace(self, omitted=choose)
