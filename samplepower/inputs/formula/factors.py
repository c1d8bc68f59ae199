"""Sort an evaluated expression into numbers or categories, and check it."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samplepower.base.errors import UnseenLevelError, listed, warn
from samplepower.base.types import BoolArray
from samplepower.inputs.formula.expressions import Evaluated, Expression
from samplepower.inputs.formula.syntax import quote
from samplepower.inputs.frames.columns import (
    Column,
    as_numbers,
    refuse_infinite,
    refuse_near_duplicates,
    refuse_numbers_as_text,
)

_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}
# More numbers than this, held as categories, are seldom codes.
_FEW_LEVELS = 12
AS_CATEGORIES = "as pandas reads a Stata or SPSS column that has a value label"


@dataclass(frozen=True)
class Factor:
    """A factor on every row.

    ``values`` is a float matrix with NaN where missing or, when there are ``levels``, a vector of
    positions in them with -1 where missing.
    """

    expression: Expression
    values: Any
    missing: BoolArray
    levels: list[Any] | None = None
    contrast: Any = None

    def select(self, keep: BoolArray) -> Factor:
        """Keep some rows, and forget the levels that none of them has."""
        values, missing = self.values, self.missing
        if not keep.all():
            values, missing = values[keep], missing[keep]
        if self.levels is None:
            return replace(self, values=values, missing=missing)
        used = np.bincount(values + 1, minlength=len(self.levels) + 1)[1:] > 0
        renumbered = np.append(np.cumsum(used) - 1, -1)[values]
        levels = [level for level, seen in zip(self.levels, used, strict=True) if seen]
        return replace(self, values=renumbered, missing=missing, levels=levels)

    def recoded(self, rows: Any, levels: list[Any] | None) -> Factor:
        """Some rows, with positions in ``levels``, which are those of its own that they have."""
        values = self.values[rows]
        if self.levels is not None and levels is not None and len(levels) < len(self.levels):
            position = {level: j for j, level in enumerate(levels)}
            values = np.array([*(position.get(level, -1) for level in self.levels), -1])[values]
        return replace(self, values=values, missing=self.missing[rows], levels=levels)


def _numeric(expression: Expression, column: Column) -> Factor:
    values = np.asarray(column.values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if not column.is_finite:
        if any((column.missing > np.isnan(each)).any() for each in values.T):
            values = np.where(column.missing[:, None], np.nan, values)
        refuse_infinite(expression.code, values)
    return Factor(expression, values, column.missing)


def as_numeric_factor(evaluated: Evaluated) -> Factor | None:
    """An evaluated expression as numbers, for a role that needs them; None if it holds others."""
    numbers = as_numbers(evaluated.column)
    return None if numbers is None else _numeric(evaluated.expression, numbers)


def _is_measurement(name: str, values: pd.Categorical, labels: Mapping[Any, str]) -> bool:
    """Whether categories that are all numbers stand for those numbers.

    One value label, even an unused one, makes pandas read a whole Stata or SPSS column so. It
    orders Stata's categories, and notes SPSS's ``labels`` in the frame's ``attrs``.
    """
    levels, is_many = values.categories, len(values.categories) > _FEW_LEVELS
    # pandas puts a label in place of its code, so a code that is still there was made a category.
    if any(level in labels for level in levels):
        return False
    if (labels and is_many) or any(isinstance(level, str) for level in levels):
        return True
    if infer_dtype(levels) == "boolean" or not (labels or values.ordered or is_many):
        return False
    is_fractional = bool((np.asarray(levels, dtype=float) % 1).any())
    is_measurement = bool(labels) or (is_many and (values.ordered or is_fractional))
    # Two categories give the same fit either way.
    if len(levels) > 2:
        warn(
            f"Column {name!r} holds numbers as {len(levels):,} categories, {AS_CATEGORIES}. "
            f"It is taken as "
            f"{'a number' if is_measurement else 'categories'}. To say which it is, write "
            f"C({quote(name)}) for categories, or convert it with .astype(float)."
        )
    return is_measurement


def as_factor(
    evaluated: Evaluated,
    *,
    known_levels: list[Any] | None = None,
    labelled: Mapping[str, Mapping[Any, str]] | None = None,
) -> Factor:
    """Classify and check an evaluated expression. New data must keep to ``known_levels``.

    ``labelled`` has the value labels of the columns that are known to have had some.
    """
    expression, column = evaluated.expression, evaluated.column
    code = expression.code
    name = expression.columns[0] if len(expression.columns) == 1 else code
    levels = known_levels if known_levels is not None else evaluated.levels
    if levels is None and not evaluated.wrapped:
        if column.is_numeric and column.values.dtype.kind != "b":
            return _numeric(expression, column)
        is_categorical = isinstance(column.values, pd.Categorical)
        numbers = as_numbers(column) if is_categorical and expression.is_bare else None
        if numbers and _is_measurement(name, column.values, (labelled or {}).get(name, {})):
            return _numeric(expression, numbers)

    codes, uniques = pd.factorize(column.values[~column.missing], sort=not column.is_text)
    found = uniques.tolist()
    if levels is None:
        if column.is_text and not evaluated.wrapped and infer_dtype(found) == "integer":
            return _numeric(expression, as_numbers(column) or column)
        if not evaluated.wrapped:
            _refuse_doubtful_categories(name, column, found)
        if column.is_text:
            refuse_near_duplicates(name, found)
        levels = sorted(found, key=lambda x: (isinstance(x, str), x)) if column.is_text else found
    levels = levels.tolist() if hasattr(levels, "tolist") else list(levels)
    position = {_composed(level): j for j, level in enumerate(levels)}
    unseen = [level for level in found if _composed(level) not in position]
    if unseen:
        message = f"{code!r} has the value {listed(unseen)}, which is not among its levels"
        raise UnseenLevelError(f"{message}: {listed(levels)}.", code, unseen)
    values = np.array([position[_composed(level)] for level in found], dtype=np.intp)[codes]
    if len(values) < len(column.missing):
        values, observed = np.full(len(column.missing), -1, dtype=np.intp), values
        values[~column.missing] = observed
    return Factor(expression, values, column.missing, levels, evaluated.contrast)


def _composed(level: Any) -> Any:
    return unicodedata.normalize("NFC", level) if isinstance(level, str) else level


def _refuse_doubtful_categories(name: str, column: Column, found: list[Any]) -> None:
    kind = infer_dtype(found)
    if isinstance(column.values, pd.Categorical):
        # Stata and SPSS files give this when only a few values of a number have labels.
        if kind.startswith("mixed") and any(isinstance(level, str) for level in found):
            refuse_numbers_as_text(name, found)
    elif kind in _TIME_KINDS:
        raise ValueError(
            f"Column {name!r} holds dates or times, such as {found[0]}. Convert it to a number "
            "(days since some date), or wrap it in C() to give each value its own category."
        )
    elif column.is_text:
        refuse_numbers_as_text(name, found)
