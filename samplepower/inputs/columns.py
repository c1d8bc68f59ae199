"""One column, of any dtype, to plain values and a mask of the missing ones."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samplepower.base.errors import counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray

_NUMBER_KINDS = {"floating", "mixed-integer-float", "decimal", "empty", "integer-na"}
# Digits as a spreadsheet may write them: signs, currency, separators, exponent, percent.
_DIGITS = r"[\s'(<>=+\-\u2212$\u20ac\u00a3]*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?"
_LOOKS_NUMERIC = re.compile(_DIGITS + r"[\s%)$\u20ac\u00a3-]*")
# The same with a short unit. A few such values, like "5 mg" and "10 mg", are honest categories.
_HAS_UNIT, _FEW_DOSES = re.compile(_DIGITS + r"\s*[^\W\d]{1,4}\.?\s*"), 8


@dataclass(frozen=True)
class Column:
    """A column whose ``values`` have a NumPy or categorical dtype.

    Where ``missing`` is true the value is a placeholder, so that integers and booleans keep
    their type.
    """

    values: Any
    missing: BoolArray
    #: True if the values are known to be free of NaN and infinity, which spares a second look.
    is_finite: bool = False

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, np.ndarray) and self.values.dtype.kind in "biuf"

    @property
    def is_text(self) -> bool:
        return isinstance(self.values, np.ndarray) and self.values.dtype.kind == "O"


@stored("variable")
@dataclass(frozen=True)
class Variable:
    """A copy of a column in plain values: numbers, or positions in ``categories``."""

    values: Any
    missing: BoolArray
    categories: list[Any] | None = None
    is_categorical: bool = False

    @classmethod
    def of(cls, raw: Any) -> Variable:
        column = read_column(raw)
        if column.is_numeric:
            return cls(column.values.copy(), column.missing)
        declared = isinstance(column.values, pd.Categorical)
        coded = (
            column.values
            if declared
            else pd.Series(column.values).mask(column.missing).astype("category").array
        )
        return cls(np.array(coded.codes), column.missing, coded.categories.tolist(), declared)

    def to_array(self, positions: Any = slice(None)) -> Any:
        """The values at ``positions``, in a type that can show the missing ones."""
        values, missing = self.values[positions], self.missing[positions]
        if self.categories is not None:
            coded = pd.Categorical.from_codes(values, self.categories)
            return coded if self.is_categorical else np.asarray(coded)
        return pd.Series(values).mask(missing).to_numpy() if missing.any() else values.copy()


def read_column(raw: Any) -> Column:
    """Normalise a nullable, Arrow, object or NumPy column. Blank text counts as missing."""
    if isinstance(raw, np.ma.MaskedArray):
        raw = pd.Series(raw)
    dtype = getattr(raw, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _numeric_column(np.asarray(raw))
    series = raw if isinstance(raw, pd.Series) else pd.Series(raw)
    if isinstance(series.dtype, pd.CategoricalDtype):
        blank = [level for level in series.cat.categories if _is_blank(level)]
        values = series.array.remove_categories(blank) if blank else series.array
        return Column(values, np.asarray(values.isna()))
    missing = series.isna().to_numpy(dtype=bool, copy=True)
    kind = getattr(series.dtype, "kind", "O")
    if kind in "mM":
        return Column(series.array, missing)
    if kind in "biuf":
        plain, filler = {"b": (bool, False), "f": (float, np.nan)}.get(kind, (np.int64, 0))
        return _numeric_column(series.to_numpy(dtype=plain, na_value=filler), missing)
    return _object_column(series.to_numpy(dtype=object), missing)


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def _surely_finite(values: FloatArray) -> bool:
    """A fast test, which huge values can fail although they are finite."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(flat @ flat))


def _numeric_column(values: Any, missing: BoolArray | None = None) -> Column:
    if values.dtype.kind == "f":
        values = values.astype(float, copy=False)
        if _surely_finite(values):
            return Column(values, np.zeros(values.shape, dtype=bool), is_finite=True)
        return Column(values, np.isnan(values))
    if values.dtype.kind != "b":
        # Narrow integers, which Stata files give, would overflow in a term such as I(x ** 2).
        values = values.astype(np.int64, copy=False)
    return Column(values, np.zeros(len(values), dtype=bool) if missing is None else missing)


def _object_column(values: Any, missing: BoolArray) -> Column:
    blank = [value for value in pd.unique(values[~missing]) if _is_blank(value)]
    if blank:
        missing = missing | pd.Series(values, dtype=object).isin(blank).to_numpy()
    kind = infer_dtype(values[~missing])
    if kind in _NUMBER_KINDS:
        return _numeric_column(np.where(missing, np.nan, values).astype(float))
    if kind in ("integer", "boolean"):
        plain = bool if kind == "boolean" else np.int64
        return _numeric_column(np.where(missing, 0, values).astype(plain), missing)
    return Column(values, missing)


def refuse_numbers_as_text(name: str, levels: Any) -> None:
    """Raise if the distinct values of a text column are mostly numbers."""
    texts = [str(level) for level in levels]
    patterns = [_LOOKS_NUMERIC, _HAS_UNIT][: 1 + (len(texts) > _FEW_DOSES)]
    numeric = [text for text in texts if any(each.fullmatch(text) for each in patterns)]
    if not numeric or 2 * len(numeric) < len(texts):
        return
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna()
    bad = [text for text, failed in zip(texts, unreadable, strict=True) if failed]
    found = f"because of values such as {listed(bad[:3])}" if bad else f"such as {texts[0]!r}"
    raise ValueError(
        f"Column {name!r} holds numbers stored as text, {found}. Convert it with pd.to_numeric, "
        "or read the file again with na_values=, decimal= or thousands=. If the values are "
        "category labels, wrap the column in C()."
    )


def refuse_near_duplicates(name: str, levels: Any) -> None:
    """Raise if two labels differ only in case or spacing."""
    seen: dict[str, object] = {}
    for level in levels:
        first = seen.setdefault(" ".join(str(level).split()).casefold(), level)
        if first is not level:
            raise ValueError(
                f"Column {name!r} has both {first!r} and {level!r}, which differ only in case, "
                "spacing or type. Make them one value, or, if they are different categories, "
                "convert the column with .astype('category')."
            )


def refuse_infinite(name: str, values: FloatArray) -> None:
    """Raise if a numeric column holds an infinite value."""
    if _surely_finite(values):
        return
    infinite = np.isinf(values)
    if infinite.any():
        rows = int(infinite.reshape(len(values), -1).any(axis=1).sum())
        raise ValueError(
            f"{name!r} is infinite in {counted(rows)}. Correct those values or set them to NaN."
        )


def as_floats(name: str, raw: Any) -> FloatArray:
    """Return a column of numbers or booleans as floats, with NaN where it is missing."""
    column = read_column(raw)
    if not column.is_numeric:
        levels = pd.unique(column.values[~column.missing])
        if column.is_text:
            refuse_numbers_as_text(name, levels)
        raise ValueError(f"{name!r} must hold numbers; found {listed(levels[:3])}.")
    values = np.asarray(column.values, dtype=float)
    if column.values.dtype.kind != "f":
        values[column.missing] = np.nan
    refuse_infinite(name, values)
    return values
