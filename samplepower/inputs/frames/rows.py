"""Frames and arrays in, with an account of every row."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic, Note, report
from samplepower.base.errors import NoColumnError, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.frames.columns import (
    as_floats,
    checked_floats,
    read_column,
    refuse_infinite,
    refuse_near_duplicates,
)
from samplepower.inputs.frames.spreadsheets import check_column, header_hint
from samplepower.numerics.linalg import by_column

# More labels than this were not typed by anybody.
_MOST_COMPARED = 50_000

#: The reasons for leaving rows out that the caller gave, as against those that the data force.
ASKED_FOR = (
    "outside the subset",
    "outside the subset (they still help to calibrate)",
    "with zero weight",
)


def _is_polars(data: object) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def is_dask(data: object) -> bool:
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr")


def _from_polars(series: Any) -> Any:
    # Series.to_pandas needs pyarrow, and turns integers with nulls into floats.
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), categories=series.dtype.categories.to_list())
    if series.dtype.is_integer() and series.null_count():
        return pd.array(series.to_list(), dtype="Int64")
    return series.to_numpy()


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that shares the caller's values but not its row order or columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame([dict(data)] if scalars else dict(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if is_dask(data):
        raise TypeError(
            f"{name} cannot be a Dask frame here. Those are taken by from_formula of "
            "DoubleSamplingOLS, DoubleSamplingGLM and MatrixSampledFIML, by DoubleSamplingStats, "
            f"by predict, and as the population= of a formula. Use {name}.compute() if it fits in "
            "memory."
        )
    raise TypeError(
        f"{name} must be a pandas or polars DataFrame, or a dict of columns; "
        f"got {type(data).__name__}."
    )


def find_column(frame: pd.DataFrame, name: str) -> str | None:
    """The frame's own spelling of a name, which may be in another Unicode form."""
    if name in frame.columns:
        return name
    texts = [column for column in frame.columns if isinstance(column, str)]
    wanted = unicodedata.normalize("NFKC", str(name))
    same = [text for text in texts if unicodedata.normalize("NFKC", text) == wanted]
    return same[0] if len(same) == 1 else None


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Look a column up, with a helpful error when it is absent or repeated."""
    if (spelling := find_column(frame, name)) is None:
        names = [str(column) for column in frame.columns]
        close = [each for each in names if each.lower() == name.lower()]
        close = close or difflib.get_close_matches(name, names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listed(names, 10)}."
        if len(names) == 1 and name in names[0] and (found := re.search(r"[;\t|]", names[0])):
            hint = f"Their only column is {names[0]!r}: read the file with sep={found[0]!r}."
        raise NoColumnError(f"The data have no column {name!r}. {header_hint(frame, name) or hint}")
    column = frame[spelling]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"The data have {column.shape[1]} columns named {name!r}. Rename them.")
    return column


def align(name: str, value: Any, index: pd.Index) -> Any:
    """Put a Series or frame in the order of ``index``."""
    if value.index.equals(index):
        return value
    if not (value.index.is_unique and index.is_unique):
        raise ValueError(
            f"{name} has a different index from the data, and repeated labels prevent aligning "
            "them. Give both the same index, or pass an array in the data's row order."
        )
    absent = index[~index.isin(value.index)]
    if len(absent):
        raise ValueError(
            f"{name} is aligned by index, and lacks {counted(len(absent))} of the data, such as "
            f"{listed(absent[:3])}. Reindex it, with NaN where it is missing, or pass an array."
        )
    return value.reindex(index)


def _factorize(values: Any) -> tuple[IntArray, Any]:
    """Codes in the order of the labels. Small whole numbers need no hashing."""
    is_whole = isinstance(values, np.ndarray) and values.dtype.kind == "i" and len(values) > 0
    if not (is_whole and values.min() >= 0 and values.max() <= len(values)):
        return pd.factorize(values, sort=True)
    seen = np.zeros(values.max() + 1, dtype=bool)
    seen[values] = True
    return (np.cumsum(seen) - 1)[values], np.flatnonzero(seen)


@dataclass(frozen=True)
class Excerpt:
    """How a few rows stand for a frame that is not in memory.

    ``counts`` has the number of rows behind each, and ``states`` what the transforms in each factor
    learnt from the whole frame.
    """

    counts: IntArray
    states: Mapping[str, list[dict[str, Any]]] = field(default_factory=dict)
    #: The Dask frame itself.
    whole: Any = None
    #: The values of the names, other than columns, that the factors use.
    names: Mapping[str, Any] = field(default_factory=dict)


@stored("rows")
@dataclass(frozen=True)
class Rows:
    """Which of the caller's rows a model uses, and why it does not use the others.

    ``index`` labels all of the caller's rows, and ``kept`` holds positions in it.
    """

    index: pd.Index
    kept: IntArray
    dropped: dict[str, int] = field(default_factory=dict)
    frame: pd.DataFrame | None = field(default=None, metadata={"saved": False}, repr=False)
    excerpt: Excerpt | None = field(default=None, metadata={"saved": False}, repr=False)
    #: Whether a calibration will judge the rows that are dropped.
    is_calibrated: bool = field(default=False, metadata={"saved": False}, repr=False)
    #: What was found wrong with the choice of rows.
    notes: Sequence[Note] = ()
    #: The positions that had a weight, before any row was dropped for its gaps.
    weighted: IntArray | None = field(default=None, metadata={"saved": False}, repr=False)

    @classmethod
    def of(cls, data: Any, subset: PerRow = None) -> Rows:
        """Start from a frame, or from the rows that a mask or a list of labels selects."""
        if isinstance(data, Rows):
            return data
        frame = as_frame(data)
        if not len(frame):
            raise ValueError("The data have no rows.")
        rows = cls(frame.index, np.arange(len(frame)), frame=frame)
        if subset is None:
            return rows
        chosen = rows._subset_mask(subset)
        if not chosen.any():
            raise ValueError("subset selects no rows.")
        return rows.drop(~chosen, "outside the subset")

    def _subset_mask(self, subset: PerRow) -> BoolArray:
        if isinstance(subset, str) and self.frame is not None and subset not in self.frame.columns:
            raise NoColumnError(
                f"subset={subset!r} is not a column. Pass a boolean mask, such as data['x'] > 0."
            )
        column = read_column(self.take("subset", subset) if isinstance(subset, str) else subset)
        if column.is_numeric and column.values.dtype.kind == "b":
            column = read_column(self.take("subset", subset))
            return column.values & ~column.missing
        labels = pd.Index(column.values)
        if isinstance(subset, str) or not (labels.is_unique and labels.isin(self.index).all()):
            raise ValueError(
                "subset must be a boolean mask, the name of a boolean column, or distinct labels "
                f"of the data's index; found {listed(labels[:4])}."
            )
        return self.index.isin(labels)

    @property
    def labels(self) -> pd.Index:
        return self.index if len(self.kept) == len(self.index) else self.index[self.kept]

    def spread(self, values: Any, filler: Any) -> pd.Series:
        """The values of the kept rows on the caller's index, with ``filler`` for the others."""
        if len(self.kept) < len(self.index):
            values, own = np.full(len(self.index), filler), values
            values[self.kept] = own
        return pd.Series(values, self.index, copy=False)

    def count(self, mask: BoolArray | None = None) -> int:
        """How many of the caller's rows are kept, or are among the kept ones in ``mask``."""
        if self.excerpt is None:
            return len(self.kept) if mask is None else int(np.count_nonzero(mask))
        return int(self.excerpt.counts[self.kept if mask is None else self.kept[mask]].sum())

    def blank(self, among: BoolArray) -> BoolArray:
        """Which of the kept rows in ``among`` have nothing in any column of the frame."""
        empty = among & (self.frame is not None)
        for _, column in () if self.frame is None else self.frame.items():
            if not empty.any():
                break
            is_whole = len(column) == len(empty) and empty.all()
            empty[empty] = read_column(
                column if is_whole else column.iloc[self.kept[empty]]
            ).missing
        return empty

    def drop(self, mask: BoolArray, reason: str) -> Rows:
        """Drop the kept rows where ``mask`` is true, and count them under ``reason``."""
        if not mask.any():
            return self
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + self.count(mask)}
        return replace(self, kept=self.kept[~mask], dropped=dropped)

    def drop_each(self, reasons: Mapping[str, BoolArray]) -> tuple[Rows, BoolArray]:
        """Drop rows, each under the first reason that applies. Also return the mask of the rest."""
        rows, keep = self, np.ones(len(self.kept), dtype=bool)
        for reason, mask in reasons.items():
            if mask.any():
                rows = rows.drop(mask[keep], reason)
                keep &= ~mask
        return rows, keep

    def noting(self, diagnostics: Iterable[Diagnostic]) -> Rows:
        """Warn of these, and keep them for the results."""
        notes = report(diagnostics)
        return replace(self, notes=[*self.notes, *notes]) if notes else self

    def take(self, name: str, value: PerRow) -> Any:
        """Return a per-row argument's values on the kept rows."""
        if isinstance(value, str):
            if self.frame is None:
                raise ValueError(
                    f"{name}={value!r} names a column, but this model has no frame to look it up "
                    "in. Pass a Series or an array."
                )
            value = get_column(self.frame, value)
            if self.excerpt is None:
                check_column(self.frame, value, self.kept)
        elif isinstance(value, pd.Series | pd.DataFrame):
            value = align(name, value, self.index)
        elif _is_polars(value):
            value = pd.Series(_from_polars(value))
        elif isinstance(value, list | tuple | range | pd.Index | pd.api.extensions.ExtensionArray):
            value = pd.Series(value)
        if np.ndim(value) == 0 or len(value) != len(self.index):
            found = f"{len(value):,} values" if np.ndim(value) else repr(value)
            raise ValueError(
                f"{name} needs one value for each of the {counted(len(self.index))} of the data, "
                f"dropped rows included; got {found}."
            )
        if len(self.kept) == len(self.index):
            return value
        return value.iloc[self.kept] if hasattr(value, "iloc") else value[self.kept]

    def take_column(self, name: str, value: PerRow) -> Any:
        values = self.take(name, value)
        if np.ndim(values) != 1:
            raise ValueError(f"{name} must be one column; got shape {np.shape(values)}.")
        return values

    def take_floats(self, name: str, value: PerRow) -> FloatArray:
        return np.array(
            as_floats(value if isinstance(value, str) else name, self.take_column(name, value))
        )

    def take_codes(self, name: str, value: PerRow) -> tuple[IntArray, list[Any]]:
        """Return a per-row label as codes from 0, and the labels that they stand for."""
        column = read_column(self.take_column(name, value))
        if column.missing.any():
            raise ValueError(
                f"{name} is missing in {counted(self.count(column.missing))}, such as "
                f"{listed(self.labels[column.missing][:3])}. Fill those in or remove the rows."
            )
        codes, labels = _factorize(column.values)
        if column.is_text and len(labels) <= _MOST_COMPARED:
            refuse_near_duplicates(
                value if isinstance(value, str) else name, labels, identifiers=True
            )
        elif column.is_numeric and labels.dtype.kind == "f" and np.abs(labels).max() > 2**53:
            refuse_infinite(name, column.values)
            warn(
                f"{name} holds numbers such as {labels[-1]:.17g}, too long for floats to tell "
                "apart, so different units may have merged. Read that column with dtype=str."
            )
        return codes, labels.tolist()


def rows_of_arrays(*arrays: Any) -> Rows:
    """Label the rows of an array constructor's arguments by the longest index among them."""
    labelled = [array for array in arrays if isinstance(array, pd.Series | pd.DataFrame)]
    if any(map(is_dask, arrays)):
        raise TypeError("Dask collections cannot be given as arrays. Use from_formula.")
    if np.ndim(arrays[0]) == 0:
        raise TypeError(
            f"endog must be an array; got {arrays[0]!r}. For a formula, use from_formula."
        )
    # With the longest index, a shorter argument is an error instead of a silent loss of rows.
    index = max((array.index for array in labelled), key=len, default=pd.RangeIndex(len(arrays[0])))
    return Rows(index, np.arange(len(index)))


def read_matrix(name: str, value: Any, rows: Rows, prefix: str) -> tuple[FloatArray, list[str]]:
    """Copy an array constructor's argument to a float matrix, and name its columns.

    Unnamed columns are called as in statsmodels: "const", then ``prefix`` and a number.
    """
    if value is None or isinstance(value, str):
        raise TypeError(f"{name} must be an array, a Series or a frame; got {value!r}.")
    if _is_polars(value):
        table = value if hasattr(value, "get_columns") else value.to_frame()
        value = {column.name: np.asarray(_from_polars(column)) for column in table.get_columns()}
        value = pd.DataFrame(value)
        value.index = rows.index if len(value) == len(rows.index) else value.index
    elif not isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
        value = np.asarray(value)
    value = rows.take(name, value)
    if np.ndim(value) > 2:
        raise ValueError(f"{name} must have one or two dimensions; got shape {np.shape(value)}.")
    names: list[str] = []
    if isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None:
        value = pd.DataFrame(value)
        names = [str(column) for column in value.columns]
        if len(set(names)) < len(names):
            raise ValueError(f"{name} has repeated column names: {listed(names)}.")
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        matrix = checked_floats(name, by_column(value[:, None] if value.ndim == 1 else value))
    else:
        table = pd.DataFrame(value)
        matrix = np.empty(table.shape, order="F")
        for j in range(table.shape[1]):
            matrix[:, j] = as_floats(names[j] if names else name, table.iloc[:, j])
    if not matrix.size:
        raise ValueError(f"{name} is empty: its shape is {matrix.shape}.")
    if not names:
        constant = constant_column(matrix) if prefix == "x" else None
        names = [f"{prefix}{j + 1}" for j in range(matrix.shape[1] - (constant is not None))]
        if constant is not None:
            names.insert(constant, "const")
    return matrix, names


def read_outcome(endog: Any, rows: Rows) -> tuple[FloatArray, str]:
    """Copy an array constructor's ``endog`` to a float vector, and name it."""
    matrix, names = read_matrix("endog", endog, rows, "y")
    if matrix.shape[1] != 1:
        raise ValueError(f"endog must be one column; got {matrix.shape[1]}.")
    named = hasattr(endog, "columns") or getattr(endog, "name", None) is not None
    return matrix[:, 0], names[0] if named else "y"


def constant_column(matrix: FloatArray) -> int | None:
    """Position of the first column whose observed values are one non-zero number."""
    for j, column in enumerate(matrix.T):
        if np.fmax.reduce(column[:20]) > np.fmin.reduce(column[:20]):
            continue
        if len(seen := (start := column[:20_000])[~np.isnan(start)]) and np.ptp(seen):
            continue
        if (column == column[0]).all() and column[0]:
            return j
        if np.fmax.reduce(column) == np.fmin.reduce(column) != 0:
            return j
    return None


def any_missing(matrix: FloatArray) -> BoolArray:
    """The rows of a matrix without infinities that hold a NaN."""
    return np.isnan(np.einsum("ij->i", matrix))
