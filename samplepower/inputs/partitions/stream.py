"""The rows that a model keeps of a Dask frame, as arrays that come some rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import collect_warnings, counted
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.diagnostics.balance import Imbalance, rows_outside, spread_positions
from samplepower.inputs.formula.encoding import DesignSpec, FactorSpec
from samplepower.inputs.formula.limits import SizeError
from samplepower.inputs.formula.terms import read_formula, read_terms
from samplepower.inputs.frames.rows import Excerpt, Rows
from samplepower.inputs.partitions.digest import Digest, Reader
from samplepower.inputs.partitions.passes import Partitions, added
from samplepower.numerics.merging import Spread

# A partition is built in pieces of about this many numbers, whatever its size.
_CELLS = 1_000_000
#: The most numbers that the measured rows may hold, since they are fetched.
MAX_GATHERED = 50_000_000
SAME_ROWS = (
    "The frame must give the same rows every time it is read: seed any random step, or write the "
    "frame to files first."
)


@dataclass(frozen=True)
class Piece:
    """Some kept rows. ``extras`` holds the model's per-row arguments."""

    endog: FloatArray
    exog: FloatArray
    auxiliary: FloatArray
    extras: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.endog)

    def take(self, rows: IntArray) -> Piece:
        extras = {name: values[rows] for name, values in self.extras.items()}
        return Piece(self.endog[rows], self.exog[rows], self.auxiliary[rows], extras)

    @classmethod
    def joined(cls, pieces: Sequence[Piece]) -> Piece:
        return cls(
            np.concatenate([piece.endog for piece in pieces]),
            np.concatenate([piece.exog for piece in pieces]),
            np.concatenate([piece.auxiliary for piece in pieces]),
            {name: np.concatenate([p.extras[name] for p in pieces]) for name in pieces[0].extras},
        )


def among(ranks: IntArray, start: int, count: int) -> IntArray:
    """Those of the sorted ``ranks`` that fall on ``count`` rows from ``start``, counted from it."""
    return ranks[slice(*np.searchsorted(ranks, [start, start + count]))] - start


@dataclass(frozen=True)
class _Builder:
    """Turns a partition into pieces.

    A row is dropped if one of the ``required`` masks marks it, or if its pattern is ``refused``.
    ``factors`` have the levels of all the rows, and ``specs`` those of the kept ones.
    """

    reader: Reader
    factors: dict[str, FactorSpec]
    specs: list[DesignSpec]
    required: IntArray
    refused: BoolArray
    extras: Callable[[Rows], dict[str, Any]] | None

    def piece(self, frame: pd.DataFrame) -> Piece:
        found, masks = self.reader.evaluate(frame)
        lost = np.zeros(len(frame), dtype=bool)
        for j in self.required.tolist():
            lost |= masks[j]
        for pattern in self.refused:
            lost |= np.logical_and.reduce([m == x for m, x in zip(masks, pattern, strict=True)])
        kept: Any = np.flatnonzero(~lost) if lost.any() else slice(None)
        factors = {code: spec.read(found[code]) for code, spec in self.factors.items()}
        endog, matrices = next(iter(factors.values())).values[kept, 0], []
        for spec in self.specs:
            used = {c: factors[c].recoded(kept, f.levels) for c, f in spec.factors.items()}
            matrices.append(spec.fill(used, len(endog)))
        auxiliary = matrices[1][:, 1:] if len(matrices) > 1 else matrices[0][:, :0]
        if self.extras is None or not len(endog):
            return Piece(endog, matrices[0], auxiliary)
        excerpt = Excerpt(np.ones(len(frame), dtype=np.int64))
        rows = Rows(frame.index, np.flatnonzero(~lost), {}, frame, excerpt)
        return Piece(endog, matrices[0], auxiliary, self.extras(rows))

    def pieces(self, frame: pd.DataFrame, expected: int | None = None) -> Iterator[Piece]:
        frame, seen = self.reader.coded(self.reader.select(frame)), 0
        step = max(_CELLS // sum(len(spec.column_names) + 1 for spec in self.specs), 1000)
        for start in range(0, len(frame), step):
            if len(piece := self.piece(frame.iloc[start : start + step])):
                seen += len(piece)
                yield piece
        if expected is not None and seen != expected:
            raise ValueError(
                f"A partition had {counted(expected, 'usable row')}, and now has {seen:,}. "
                + SAME_ROWS
            )


@dataclass(frozen=True)
class Sides:
    """Rows that were gathered: ``compared`` for the test of balance, and others evenly ``spread``.

    ``totals`` are the sums that were taken on the way.
    """

    compared: Piece
    spread: Piece
    totals: list[Any]


@dataclass(frozen=True)
class Stream:
    """``examples`` are the digest's kept rows, each of which stands for ``counts`` rows.

    Example i has the pattern ``patterns[i]``, and ``tables`` lists each partition's patterns and
    their sizes.
    """

    partitions: Partitions
    builder: _Builder
    examples: Piece
    counts: IntArray
    patterns: IntArray
    #: Each pattern's code, by its packed bits.
    numbers: dict[bytes, int]
    tables: list[tuple[IntArray, IntArray]] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        digest: Digest,
        kept: IntArray,
        formula: str,
        auxiliary: str | Sequence[str] | None,
        namespace: Mapping[str, Any],
        extras: Callable[[Rows], dict[str, Any]] | None = None,
    ) -> Stream:
        """From the rows of the digest that a model has ``kept``."""
        rows, reader = digest.rows, digest.reader
        assert rows.frame is not None
        assert rows.excerpt is not None
        keep = np.isin(rows.kept, kept)
        with collect_warnings():
            outcome, predictors = read_formula(formula, rows, namespace)
            sides = [predictors]
            if auxiliary is not None:
                sides.append(
                    read_terms("auxiliary", auxiliary, rows, namespace).without(predictors)
                )
            masks = np.column_stack(reader.evaluate(rows.frame)[1])
            factors = {outcome.name: FactorSpec(reader.expressions[outcome.name], None)}
            for side in sides:
                new = {c: FactorSpec(f.expression, f.levels) for c, f in side.factors.items()}
                factors |= {code: spec for code, spec in new.items() if code not in factors}
            required = ~masks[keep].any(axis=0)
            refused = np.unique(masks[~keep & ~masks[:, required].any(axis=1)], axis=0)
            specs = [side.build(keep)[1] for side in sides]
            required &= masks.any(axis=0)
            builder = _Builder(reader, factors, specs, np.flatnonzero(required), refused, extras)
            examples = builder.piece(rows.frame)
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

    def starts(self, classes: Any, n_classes: int) -> IntArray:
        """How many rows of each class come before each partition, and last how many in all.

        ``classes`` has a code for each example, which must depend on its pattern alone.
        """
        of_pattern = np.zeros(self.patterns.max() + 1, dtype=np.intp)
        of_pattern[self.patterns] = classes
        sizes = [np.bincount(of_pattern[codes], n, n_classes) for codes, n in self.tables]
        return np.cumsum([np.zeros(n_classes), *sizes], axis=0).astype(np.int64)

    def scan(
        self, function: Callable[[Iterator[Piece], int], Iterable[Sequence[Any]]], label: str
    ) -> list[Any]:
        """One pass, which adds up what ``function`` yields for a partition's pieces and number."""
        builder, expected = self.builder, [int(sizes.sum()) for _, sizes in self.tables]

        def read(frame: pd.DataFrame, number: int) -> list[Any]:
            return added(function(builder.pieces(frame, expected[number]), number))

        return self.partitions.reduce(read, added, label)

    def total(
        self, function: Callable[[Piece], Sequence[Any]], label: str = "Summing"
    ) -> list[Any]:
        """One pass, which adds up item by item what ``function`` returns for each piece."""
        return self.scan(lambda pieces, number: map(function, pieces), label)

    def gather(
        self,
        choose: Callable[[Piece], BoolArray],
        *,
        every_chosen: bool = True,
        spread: int = 0,
        sums: Callable[[Piece], Sequence[Any]] = lambda piece: (),
    ) -> Sides:
        """Fetch the very rows that the checks would read of a frame in memory.

        Those are the rows that ``choose`` marks, or some of them; some of the others; and up to
        ``spread`` of all. ``sums`` sees each piece last, and may overwrite it.
        """
        starts = self.starts(choose(self.examples), 2)
        width = self.examples.exog.shape[1] + self.examples.auxiliary.shape[1] + 1
        if every_chosen and starts[-1, 1] * width > MAX_GATHERED:
            raise SizeError(
                f"The measured rows must fit in memory, and with {width:,} columns the limit is "
                f"{MAX_GATHERED // width:,} of them; there are {starts[-1, 1]:,}. "
                "MatrixSampledFIML has no such limit."
            )
        ranks = [spread_positions(int(count)) for count in starts[-1]]
        evenly = spread_positions(self.nobs, spread)

        def read(pieces: Iterator[Piece], number: int) -> Iterator[list[Any]]:
            before = starts[number].copy()
            for piece in pieces:
                chosen = np.flatnonzero(choose(piece))
                sizes = [len(piece) - len(chosen), len(chosen)]
                others, some = map(among, ranks, before, sizes)
                others = rows_outside(chosen, others)
                rows = np.sort(np.append(others, chosen if every_chosen else chosen[some]))
                taken = piece.take(rows), piece.take(among(evenly, before.sum(), len(piece)))
                before += sizes
                yield [[taken[0]], [taken[1]], *sums(piece)]

        compared, spread_rows, *totals = self.scan(read, "Gathering measured rows")
        return Sides(Piece.joined(compared), Piece.joined(spread_rows), totals)

    def restated(
        self,
        found: Imbalance,
        choose: Callable[[Any], BoolArray],
        columns: Callable[[Any], Sequence[FloatArray]],
    ) -> Imbalance:
        """An imbalance among the gathered rows, with the figures of all. It takes a pass."""

        def spreads(piece: Piece) -> list[Spread]:
            values = columns(piece)[found.column]
            seen = ~np.isnan(values)
            return [Spread.of(values[seen & choose(piece)]), Spread.of(values[seen])]

        chosen, overall = (
            float(each.mean if found.measure == "mean" else np.sqrt(each.squares / each.count))
            for each in self.total(spreads, "Checking balance")
        )
        return replace(found, chosen=chosen, overall=overall)
