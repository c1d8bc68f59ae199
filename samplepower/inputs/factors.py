"""Sort an evaluated expression into numbers or categories, and check it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samplepower.base.errors import UnseenLevelError, counted, listed
from samplepower.base.types import BoolArray
from samplepower.inputs.columns import (
    Column,
    read_column,
    refuse_infinite,
    refuse_near_duplicates,
    refuse_numbers_as_text,
)
from samplepower.inputs.expressions import Evaluated, Expression

_TIME_KINDS = {"datetime64", "datetime", "date", "timedelta64", "timedelta", "time", "period"}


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


def _spread(values: Any, observed: BoolArray, filler: float) -> Any:
    if observed.all():
        return values
    full = np.full((len(observed), *values.shape[1:]), filler, dtype=values.dtype)
    full[observed] = values
    return full


def _numeric(evaluated: Evaluated, column: Column) -> Factor:
    code = evaluated.expression.code
    values = np.asarray(column.values, dtype=float)
    values = values[:, None] if values.ndim == 1 else values
    if column.missing.any():
        _refuse_new_missing(evaluated, column)
        values = np.where(column.missing[:, None], np.nan, values)
    if not column.is_finite:
        refuse_infinite(code, values)
    values = _spread(values, evaluated.observed, np.nan)
    return Factor(evaluated.expression, values, _spread(column.missing, evaluated.observed, True))


def _refuse_new_missing(evaluated: Evaluated, column: Column) -> None:
    if column.missing.any() and not evaluated.may_be_missing:
        raise ValueError(
            f"{evaluated.expression.code!r} is undefined in {counted(int(column.missing.sum()))} "
            f"where {listed(evaluated.expression.columns)} is observed. Correct those values, or "
            "set them to NaN if they are missing."
        )


def as_factor(evaluated: Evaluated, *, known_levels: list[Any] | None = None) -> Factor:
    """Classify and check an evaluated expression. New data must keep to ``known_levels``."""
    code, value = evaluated.expression.code, evaluated.value
    wrapped = hasattr(value, "contrast") and hasattr(value, "levels")
    contrast, levels = (value.contrast, value.levels) if wrapped else (None, None)
    data = value.data if wrapped else value
    if isinstance(data, Column):
        column = data
    elif np.ndim(data) == 2:
        matrix = np.asarray(data, dtype=float)
        column = Column(matrix, np.isnan(matrix).any(axis=1))
    else:
        column = read_column(data)
    if evaluated.void is not None and evaluated.void.any():
        column = Column(column.values, column.missing | evaluated.void)
    levels = known_levels if known_levels is not None else levels
    if column.is_numeric and column.values.dtype.kind != "b" and not wrapped and levels is None:
        return _numeric(evaluated, column)

    _refuse_new_missing(evaluated, column)
    codes, uniques = pd.factorize(column.values[~column.missing], sort=not column.is_text)
    found = uniques.tolist()
    name = evaluated.expression.columns[0] if len(evaluated.expression.columns) == 1 else code
    if levels is None:
        if not wrapped:
            _refuse_doubtful_categories(name, column, found)
        if column.is_text:
            refuse_near_duplicates(name, found)
        levels = sorted(found, key=lambda x: (isinstance(x, str), x)) if column.is_text else found
    position = {level: j for j, level in enumerate(levels)}
    unseen = [level for level in found if level not in position]
    if unseen:
        message = f"{code!r} has the value {listed(unseen)}, which is not among its levels"
        raise UnseenLevelError(f"{message}: {listed(levels)}.", code, unseen)
    codes = np.array([position[level] for level in found], dtype=np.intp)[codes]
    codes = _spread(_spread(codes, ~column.missing, -1), evaluated.observed, -1)
    return Factor(evaluated.expression, codes, codes < 0, list(levels), contrast)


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
