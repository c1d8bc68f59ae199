"""The first pass over a Dask frame, which boils it down to a few rows with counts.

The digest has a row for every pattern of missing values, and for every level within each pattern.
A model reads it as it would any frame, and so finds the same columns, faults and dropped rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, IntArray
from samplepower.inputs.formula.expressions import Evaluated, Expression, reevaluate
from samplepower.inputs.formula.limits import MAX_COLUMNS, SizeError
from samplepower.inputs.formula.syntax import parse
from samplepower.inputs.formula.terms import factor_codes
from samplepower.inputs.frames.columns import as_floats, read_column, refuse_infinite
from samplepower.inputs.frames.rows import Excerpt, Rows, get_column, is_dask
from samplepower.inputs.frames.spreadsheets import refuse_dotted_thousands
from samplepower.inputs.partitions import learning
from samplepower.inputs.partitions.passes import Partitions, concatenated

MAX_PATTERNS = 20_000
# Ordinary rows, on which a term that looks at other rows gives itself away.
_ORDINARY = 64


def _refined(codes: IntArray, within: Any, size: int) -> IntArray:
    """Codes, perhaps with gaps, of the combinations of ``codes`` and ``within`` (below size)."""
    codes = codes * size
    codes += within
    return pd.factorize(codes)[0] if codes.max() > max(len(codes), 1000) else codes


def _examples(codes: IntArray) -> IntArray:
    """A row for each code that occurs, in the order of the codes."""
    rows = np.full(codes.max() + 1, -1)
    rows[codes] = np.arange(len(codes))
    return rows[rows >= 0]


def _level_codes(values: Any) -> IntArray:
    """Codes from 0, with one for a missing value."""
    if isinstance(values, pd.Categorical):
        return values.codes.astype(np.intp) + 1
    if type(values).__name__ in ("NumpyExtensionArray", "PandasArray"):
        values = values.to_numpy()  # pandas 2 warns when it is asked to factorize the wrapper
    is_whole = isinstance(values, np.ndarray) and values.dtype.kind in "bi"
    if is_whole and values.min() >= 0 and values.max() < MAX_COLUMNS:
        return values
    return pd.factorize(values)[0] + 1


def _each_level(cells: IntArray, values: Any) -> IntArray:
    """A row for each level in each cell."""
    codes = _level_codes(values)
    if (size := int(codes.max()) + 1) > (most := 2 * MAX_COLUMNS):
        # So many levels are refused whatever the rest may be.
        codes, size = np.minimum(pd.factorize(codes)[0], most), most + 1
    return _examples(_refined(cells, codes, size))


def _extremes(cells: IntArray, values: Any, missing: BoolArray) -> list[IntArray]:
    """The rows that have the least and the greatest value of each cell."""
    seen = np.flatnonzero(~missing)
    found: list[IntArray] = []
    cells, values = cells[seen], np.asarray(values[seen], dtype=float)
    for signed in (values, -values) if len(seen) else ():
        least = np.full(cells.max() + 1, np.inf)
        np.minimum.at(least, cells, signed)
        ties = np.flatnonzero(signed == least[cells])
        found.append(seen[ties[_examples(cells[ties])]])
    return found


@dataclass(frozen=True)
class Reader:
    """What is read from each partition. The outcome is the first of the ``expressions``."""

    expressions: dict[str, Expression]
    subset: str | None
    #: The columns behind per-row arguments that are numbers, and behind those that are labels.
    numbers: list[str]
    labels: list[str]
    has_intercept: bool

    @property
    def columns(self) -> list[str]:
        names = [name for each in self.expressions.values() for name in each.columns]
        subset = [] if self.subset is None else [self.subset]
        return list(dict.fromkeys([*names, *self.numbers, *self.labels, *subset]))

    @property
    def computed(self) -> list[str]:
        """The columns that some code reads."""
        names = (n for e in self.expressions.values() if not e.is_variable for n in e.columns)
        return list(dict.fromkeys(names))

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows in the subset."""
        if self.subset is None or not len(frame):
            return frame
        column = read_column(frame[self.subset])
        if column.missing.all():
            return frame.iloc[:0]
        if not (column.is_numeric and column.values.dtype.kind == "b"):
            raise ValueError(f"subset must be boolean; found {listed(column.values[:4])}.")
        return frame.iloc[np.flatnonzero(column.values & ~column.missing)]

    def coded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with text as categories, which is far faster, where no code can tell."""
        text = [
            name
            for name, dtype in frame.dtypes.items()
            if isinstance(dtype, pd.StringDtype) and name not in self.computed
        ]
        return frame.astype(dict.fromkeys(text, "category")) if text else frame

    def evaluate(self, frame: pd.DataFrame) -> tuple[dict[str, Evaluated], list[BoolArray]]:
        """Each factor, and the masks that make up a row's pattern."""
        found = {code: reevaluate(each, frame) for code, each in self.expressions.items()}
        masks = [each.column.missing for each in found.values()]
        masks += [read_column(frame[name]).missing for name in self.computed]
        for values in (as_floats(name, frame[name]) for name in self.numbers):
            masks += [np.isnan(values), values <= 0, values == 1]
        return found, masks

    def boil(self, frame: pd.DataFrame, counts: IntArray | None = None) -> _Boiled:
        """Digest a partition, or rows that already stand for ``counts`` others."""
        coded = self.coded(frame)
        found, masks = self.evaluate(coded)
        cells: IntArray = np.zeros(len(frame), dtype=np.intp)
        for mask in (mask for mask in masks if mask.any()):
            cells = _refined(cells, mask, 2)
        for codes in (_level_codes(coded[name].array) for name in self.labels):
            cells = _refined(cells, codes, int(codes.max()) + 1)
        firsts = _examples(cells)
        if len(firsts) > MAX_PATTERNS:
            raise SizeError(
                f"The rows have more than {MAX_PATTERNS:,} patterns of missing values, or strata, "
                "which is the limit for a Dask frame. Use fewer incomplete variables."
            )
        sizes = np.bincount(cells, counts)[cells[firsts]].astype(np.int64)
        shown = [firsts, np.linspace(0, len(frame) - 1, _ORDINARY).astype(np.intp)]
        for j, (code, each) in enumerate(found.items()):
            column, wrapped = each.column, each.wrapped or parse(code).categorised is not None
            if column.is_numeric and not (wrapped or column.is_finite):
                # Only the digest's own rows would be counted later.
                refuse_infinite(code, column.values[~column.missing])
            if np.ndim(column.values) > 1:
                continue
            if wrapped or not column.is_numeric or column.values.dtype.kind == "b":
                shown.append(_each_level(cells, column.values))
            elif j == 0 or not self.has_intercept:
                shown += _extremes(cells, column.values, column.missing)
        # What a term does wrong shows in the labels and the extremes of the columns that it reads.
        for column in (read_column(frame[name]) for name in self.computed):
            if not column.is_numeric:
                shown.append(_each_level(np.zeros_like(cells), column.values))
            elif len(seen := np.flatnonzero(~column.missing)):
                shown.append(seen[[column.values[seen].argmin(), column.values[seen].argmax()]])
        for values in (as_floats(name, frame[name]) for name in self.numbers):
            shown += _extremes(cells, values, np.isnan(values))
        rows = np.unique(np.concatenate(shown))
        behind = np.zeros(len(rows), dtype=np.int64)
        behind[np.searchsorted(rows, firsts)] = sizes
        patterns = np.packbits(np.column_stack([mask[firsts] for mask in masks]), axis=1)
        return _Boiled(frame.iloc[rows], behind, [(patterns, sizes)])

    def read(self, frame: pd.DataFrame, number: int) -> _Boiled:
        if number == 0:
            for _, column in frame.items():
                refuse_dotted_thousands(column)
        chosen = self.select(frame)
        boiled = self.boil(chosen) if len(chosen) else _Boiled(None, np.arange(0), [((), ())])
        return replace(boiled, outside=len(frame) - len(chosen))

    def merge(self, parts: list[_Boiled]) -> _Boiled:
        merged, frames = parts[0], [part.frame for part in parts if part.frame is not None]
        if frames:
            merged = self.boil(concatenated(frames), np.concatenate([p.counts for p in parts]))
        tables = [table for part in parts for table in part.tables]
        return replace(merged, tables=tables, outside=sum(part.outside for part in parts))


@dataclass(frozen=True)
class _Boiled:
    """``tables`` has, for each partition, its patterns as packed bits and their sizes."""

    frame: pd.DataFrame | None
    counts: IntArray
    tables: list[tuple[Any, Any]]
    outside: int = 0


def as_column(data: Any, name: str, value: Any, *, number: bool = False) -> tuple[Any, Any]:
    """A per-row argument as the name of a column, which is added to the frame if need be.

    An argument that is a ``number`` may also be the same for every row.
    """
    if is_dask(value) and value.ndim == 1:
        return data.assign(**{f"<{name}>": value}), f"<{name}>"
    if isinstance(value, str):
        return data, get_column(data._meta, value).name
    if value is None or (number and np.isscalar(value)):
        return data, value
    raise ValueError(
        f"With a Dask frame, {name}= must be the name of a column or a Dask Series; got "
        f"{type(value).__name__}."
    )


@dataclass(frozen=True)
class Digest:
    """``rows`` stand for the whole frame, and ``arguments`` name their columns."""

    reader: Reader
    partitions: Partitions
    rows: Rows
    tables: list[tuple[Any, Any]]
    arguments: dict[str, Any]

    @classmethod
    def of(
        cls,
        data: Any,
        formula: str | list[str],
        auxiliary: str | Sequence[str] | None,
        namespace: Mapping[str, Any],
        subset: Any,
        numbers: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
    ) -> Digest:
        """Read the frame. ``numbers`` and ``labels`` are the model's per-row arguments."""
        if not hasattr(data, "columns"):
            raise TypeError(f"data must be a DataFrame; got a Dask {type(data).__name__}.")
        codes, has_intercept = factor_codes(formula, auxiliary, data._meta)
        expressions = {code: learning.prepare(code, data._meta, namespace) for code in codes}
        numbers, labels, arguments = numbers or {}, labels or {}, {}
        for name, value in {"subset": subset, **numbers, **labels}.items():
            data, arguments[name] = as_column(data, name, value, number=name in numbers)
        named = [[x for n in g if isinstance(x := arguments[n], str)] for g in (numbers, labels)]
        reader = Reader(expressions, arguments["subset"], named[0], named[1], has_intercept)
        partitions = Partitions(data, reader.columns)
        reader = replace(reader, expressions=learning.learn(expressions, partitions, reader.select))
        boiled = partitions.reduce(reader.read, reader.merge, "Reading levels and gaps")
        if (frame := boiled.frame) is None:
            raise ValueError(
                "subset selects no rows." if boiled.outside else "The data have no rows."
            )
        states = {code: each.states for code, each in reader.expressions.items()}
        dropped = {"outside the subset": boiled.outside} if boiled.outside else {}
        names = {k: v for each in expressions.values() for k, v in each.names.items()}
        excerpt = Excerpt(boiled.counts, states, data, names)
        rows = Rows(frame.index, np.arange(len(frame)), dropped, frame, excerpt)
        learning.check_row_wise(reader.expressions, rows, namespace)
        return cls(reader, partitions, rows, boiled.tables, arguments)
