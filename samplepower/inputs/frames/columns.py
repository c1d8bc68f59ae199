"""One column, of any dtype, to plain values and a mask of the missing ones."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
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
# pandas reads a zero in a SAS transport file as 16 ** -65, which a CSV may then round.
_SAS_ZERO, _BLOCK = (5.39e-79, 5.41e-79), 1 << 16
_EXACT = 2**53
SPREADSHEET_ERRORS = frozenset({"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"})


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

    @property
    def has_value_labels(self) -> bool:
        """Whether its categories mix numbers with text, as Stata and SPSS files give."""
        if not isinstance(self.values, pd.Categorical):
            return False
        is_text = [isinstance(level, str) for level in self.values.categories]
        return any(is_text) and not all(is_text)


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
    """Normalise a nullable, Arrow, object or NumPy column.

    Blank text counts as missing, labels that differ only in Unicode form are made one, and SAS's
    zeros are made zero. Integers too long for NumPy stay Python's.
    """
    if isinstance(raw, np.ma.MaskedArray):
        raw = pd.Series(raw)
    dtype = getattr(raw, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return _numeric_column(np.asarray(raw))
    series = raw if isinstance(raw, pd.Series) else pd.Series(raw)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _categorical_column(series.array)
    if getattr(getattr(series.dtype, "pyarrow_dtype", None), "ordered", False):
        return _categorical_column(series.array.__arrow_array__().to_pandas().array)
    missing = series.isna().to_numpy(dtype=bool, copy=True)
    kind = getattr(series.dtype, "kind", "O")
    if kind in "mM":
        return Column(series.array, missing)
    if kind in "biuf":
        plain, filler = {"b": (bool, False), "f": (float, np.nan)}.get(kind, (kind + "8", 0))
        return _numeric_column(series.to_numpy(dtype=plain, na_value=filler), missing)
    return _object_column(series.to_numpy(dtype=object), missing)


def _is_blank(value: object) -> bool:
    return isinstance(value, str | bytes) and not value.strip()


def _text(label: object) -> str:
    """A label as text. ``pd.read_sas`` gives bytes unless it is told the encoding."""
    return label.decode("latin-1") if isinstance(label, bytes) else str(label)


def _surely_finite(values: FloatArray) -> bool:
    """A fast test, which huge values can fail although they are finite."""
    flat = values.ravel(order="K")
    with np.errstate(all="ignore"):
        return bool(np.isfinite(flat @ flat))


def _screened(values: FloatArray) -> tuple[FloatArray, bool]:
    """``with_true_zeros`` and ``_surely_finite``, from one reading of the memory."""
    flat, (low, high) = values.ravel(order="K") if values.ndim > 1 else values, _SAS_ZERO
    squares = 0.0
    with np.errstate(all="ignore"):
        for start in range(0, len(flat), _BLOCK):
            block = flat[start : start + _BLOCK]
            squares += float(block @ block)
            if np.count_nonzero(block > low) != np.count_nonzero(block > high):
                mended = values.copy(order="K")
                mended[(values > low) & (values <= high)] = 0
                return mended, _surely_finite(mended)
    return values, math.isfinite(squares)


def with_true_zeros(values: FloatArray) -> FloatArray:
    """The array itself, or a copy of it if SAS's zeros have to be mended."""
    return _screened(values)[0]


def checked_floats(name: str, values: FloatArray) -> FloatArray:
    """``with_true_zeros``, for values that must not be infinite."""
    values, is_finite = _screened(values)
    if not is_finite:
        refuse_infinite(name, values)
    return values


@lru_cache(maxsize=4)
def _none_missing(shape: tuple[int, ...]) -> BoolArray:
    """One mask for all the complete columns of a frame, since fresh memory is slow to touch."""
    mask = np.zeros(shape, dtype=bool)
    mask.flags.writeable = False
    return mask


def _numeric_column(values: Any, missing: BoolArray | None = None) -> Column:
    if values.dtype.kind == "f":
        values, is_finite = _screened(values.astype(float, copy=False))
        if is_finite:
            return Column(values, _none_missing(values.shape), is_finite=True)
        return Column(values, np.isnan(values))
    if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
        values = values.astype(object)
    elif values.dtype.kind != "b":
        # Narrow integers, which Stata files give, would overflow in a term such as I(x ** 2).
        values = values.astype(np.int64, copy=False)
    return Column(values, np.zeros(len(values), dtype=bool) if missing is None else missing)


def _respelt(labels: Any) -> dict[str, str]:
    """The composed form of each label that is another one in a different Unicode form."""
    texts = [label for label in labels if isinstance(label, str) and not label.isascii()]
    composed = {text: unicodedata.normalize("NFC", text) for text in texts}
    counts = Counter(composed.values())
    return {text: form for text, form in composed.items() if counts[form] > 1 and text != form}


def _categorical_column(values: pd.Categorical) -> Column:
    levels = values.categories
    if levels.dtype.kind == "f":
        mended = with_true_zeros(levels.to_numpy(float))
        changes: dict[Any, Any] = dict.fromkeys(levels[mended != levels], 0.0)
    else:
        changes = {**_respelt(levels), **{x: None for x in levels if _is_blank(x)}}
    if changes:
        codes, merged = pd.factorize(pd.Index([changes.get(x, x) for x in levels], dtype=object))
        codes = np.append(codes, -1)[values.codes]
        values = pd.Categorical.from_codes(codes, merged.infer_objects(), values.ordered)
    return Column(values, np.asarray(values.isna()))


def _object_column(values: Any, missing: BoolArray) -> Column:
    labels = pd.unique(values[~missing])
    if blank := [value for value in labels if _is_blank(value)]:
        missing = missing | pd.Series(values, dtype=object).isin(blank).to_numpy()
    kind = infer_dtype(values[~missing])
    if kind in _NUMBER_KINDS or kind == "integer":
        numbers = np.where(missing, 0, values)
        floats = numbers.astype(float)
        largest = np.abs(floats).max(initial=0)
        if kind == "integer" and largest < 2.0**63:
            return _numeric_column(numbers.astype(np.int64), missing)
        if kind != "floating" and _EXACT <= largest < np.inf and (floats % 1 == 0).all():
            # Floats would merge long identifiers.
            return Column(np.array([int(x) for x in numbers], dtype=object), missing)
        return _numeric_column(np.where(missing, np.nan, floats))
    if kind == "boolean":
        return _numeric_column(np.where(missing, 0, values).astype(bool), missing)
    if changes := _respelt(labels):
        values = np.array([changes.get(x, x) for x in values], dtype=object)
    return Column(values, missing)


def as_numbers(column: Column) -> Column | None:
    """A column of numbers, also if they came as categories or are very long; else None."""
    if column.is_numeric:
        return column
    if not (column.is_text or isinstance(column.values, pd.Categorical)):
        return None
    codes, found = pd.factorize(column.values[~column.missing])
    found = np.asarray(found, dtype=object)
    if infer_dtype(found) not in {*_NUMBER_KINDS, "integer", "boolean"}:
        return None
    values = np.full(len(column.missing), np.nan)
    values[~column.missing] = found.astype(float)[codes]
    return Column(values, column.missing)


def as_argument(raw: Any, index: pd.Index, name: str, *, narrow: bool) -> Any:
    """A copy of a column for a formula's code, in a type that can show its missing values.

    With ``narrow``, floats of single precision stay so, and meet a cut-off as they do in pandas.
    """
    if np.ndim(raw) == 2:
        return np.array(raw, dtype=float)
    column = read_column(raw)
    values, dtype = column.values.copy(), getattr(raw, "dtype", None)
    if column.is_numeric and pd.api.types.is_string_dtype(dtype) and column.missing.all():
        values = values.astype(object)
    elif column.is_numeric and values.dtype.kind == "f":
        dtype = getattr(dtype, "numpy_dtype", dtype)
        if narrow and isinstance(dtype, np.dtype) and dtype.kind == "f":
            values = values.astype(dtype)
    elif column.is_text:
        values[column.missing] = np.nan
    elif column.is_numeric and column.missing.any():
        nullable = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
        values = nullable(values, column.missing.copy())
    return pd.Series(values, index, dtype=values.dtype, name=name, copy=False)


def refuse_numbers_as_text(name: str, levels: Any) -> None:
    """Raise if the distinct values of a text column are mostly numbers."""
    texts = [_text(level) for level in levels]
    patterns = [_LOOKS_NUMERIC, _HAS_UNIT][: 1 + (len(texts) > _FEW_DOSES)]
    numeric = [text for text in texts if any(each.fullmatch(text) for each in patterns)]
    if not numeric or 2 * len(numeric) < len(texts):
        return
    labelled = [level for level in levels if isinstance(level, str)]
    if 0 < len(labelled) < len(texts):
        raise ValueError(
            f"Column {name!r} holds numbers, and text such as {listed(labelled[:3])}. If that "
            "means missing, use pd.to_numeric(column.astype(object), errors='coerce'). If it is a "
            "Stata or SPSS label of a true value, read the file with convert_categoricals=False. "
            "If the values are category labels, wrap the column in C()."
        )
    unreadable = pd.to_numeric(pd.Series(texts), errors="coerce").isna()
    bad = [text for text, failed in zip(texts, unreadable, strict=True) if failed]
    found = f"because of values such as {listed(bad[:3])}" if bad else f"such as {texts[0]!r}"
    raise ValueError(
        f"Column {name!r} holds numbers stored as text, {found}. Convert it with pd.to_numeric, "
        "or read the file again with na_values=, decimal= or thousands=. If the values are "
        "category labels, wrap the column in C()."
    )


def look_of(label: object, *, case_from: float = 0) -> str:
    """What is left of a label without its case, spacing, Unicode form and final full stop."""
    text = _text(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(letter for letter in text if unicodedata.category(letter) != "Cf")
    text = " ".join(text.split())
    text = text.removesuffix(".") if text[:1].isalpha() else text
    return text.casefold() if len(text) >= case_from else text


def refuse_near_duplicates(name: str, levels: Any, *, identifiers: bool = False) -> None:
    """Raise if two labels differ only in case, spacing or Unicode form.

    Among ``identifiers`` case counts, unless they are few enough to have been typed.
    """
    seen: dict[str, object] = {}
    case_from = 0 if not identifiers else 2 if len(levels) <= 100 else np.inf
    for level in levels:
        if level in SPREADSHEET_ERRORS:
            raise ValueError(
                f"Column {name!r} has the spreadsheet error {level!r} as a label. Correct it, or "
                "read the file again with na_values=."
            )
        look = look_of(level, case_from=case_from)
        if (first := seen.setdefault(look, level)) is not level:
            raise ValueError(
                f"Column {name!r} has both {first!a} and {level!a}, which differ only in case, "
                "spacing, Unicode form, a full stop or type. Make them one value, or, if they are "
                "different categories, convert the column with .astype('category')."
            )


def refuse_infinite(name: str, values: FloatArray) -> None:
    """Raise if a numeric column holds an infinite value."""
    infinite = np.isinf(values)
    if infinite.any():
        rows = int(infinite.reshape(len(values), -1).any(axis=1).sum())
        raise ValueError(
            f"{name!r} is infinite in {counted(rows)}. Correct those values or set them to NaN."
        )


def as_floats(name: str, raw: Any) -> FloatArray:
    """Return a column of numbers or booleans as floats, with NaN where it is missing."""
    column = read_column(raw)
    numbers = as_numbers(column)
    if numbers is None:
        levels = pd.unique(column.values[~column.missing])
        if column.is_text or column.has_value_labels:
            refuse_numbers_as_text(name, levels)
        raise ValueError(f"{name!r} must hold numbers; found {listed(levels[:3])}.")
    values = np.asarray(numbers.values, dtype=float)
    if numbers.values.dtype.kind != "f":
        values[column.missing] = np.nan
    if not numbers.is_finite:
        refuse_infinite(name, values)
    return values
