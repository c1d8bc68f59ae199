"""The variables of one question, on the rows that it is about."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import collect_warnings, listed, warn
from samplepower.base.types import BoolArray, PerRow
from samplepower.inputs.formula.factors import AS_CATEGORIES, Factor
from samplepower.inputs.formula.operators import operators
from samplepower.inputs.formula.terms import Terms, read_terms
from samplepower.inputs.frames.domains import Domains
from samplepower.inputs.frames.labels import columns_of, combine
from samplepower.inputs.frames.rows import Rows, find_column


@dataclass(frozen=True)
class Variable:
    """Numbers, with NaN where they are missing; or positions in ``levels``, with -1 there."""

    name: str
    values: Any
    missing: BoolArray
    levels: list[Any] | None = None
    #: The columns of the data that it reads.
    uses: frozenset[str] = frozenset()
    #: In a two-phase sample, its position in ``exog``.
    column: int | None = None
    #: The factors, if its levels are all of their combinations.
    factors: tuple[Variable, ...] = ()

    @classmethod
    def of(cls, code: str, factor: Factor) -> Variable:
        values, missing, levels = factor.values, factor.missing, factor.levels
        if levels is None and values.shape[1] > 1:
            raise ValueError(f"{code!r} has {values.shape[1]} columns; give each its own term.")
        name = factor.expression.columns[0] if factor.expression.is_variable else code
        uses = frozenset(factor.expression.columns)
        if levels is None:
            return cls(name, np.ascontiguousarray(values[:, 0]), missing, None, uses)
        if all(isinstance(x, bool) for x in levels) and not code.startswith("C("):
            return cls(name, np.array([*levels, np.nan], dtype=float)[values], missing, None, uses)
        return cls(name, values, missing, levels, uses)

    @classmethod
    def of_domains(cls, read: Domains) -> Variable:
        missing = read.codes == len(read.labels)
        values = np.where(missing, -1, read.codes) if missing.any() else read.codes
        return cls(":".join(read.columns), values, missing, read.labels, frozenset(read.columns))

    def filled(self) -> Variable:
        """The same with 0 for NaN, so that a sum which gives such a row no weight stays finite."""
        if self.levels is not None or not self.missing.any():
            return self
        return replace(self, values=np.where(self.missing, 0.0, self.values))

    def recoded(self, levels: list[Any], places: list[int]) -> Variable:
        """The same factor with other ``levels``, among which its own have these places."""
        return replace(self, values=np.array([*places, -1])[self.values], levels=levels)


def _crossed(parts: list[Variable]) -> Variable:
    """The combinations of several factors that occur."""
    name = ":".join(part.name for part in parts)
    if any(part.levels is None for part in parts):
        raise ValueError(
            f"{name!r} crosses something that is not a factor. For a product write I(x * y), for "
            "categories C(x), and for the means within them use by=."
        )
    missing = np.logical_or.reduce([part.missing for part in parts])
    if missing.all():
        raise ValueError(f"{name!r} is missing in every row.")
    values = np.full(len(missing), -1)
    values[~missing], levels = combine([(x.values[~missing], x.levels or []) for x in parts])
    return Variable(name, values, missing, levels, frozenset().union(*(x.uses for x in parts)))


def _read_as_meant(argument: str, given: Any, rows: Rows, namespace: Mapping[str, Any]) -> Terms:
    """Text such as ``"y - z"`` or ``"y ** 2"`` is arithmetic, which a formula would ignore."""
    is_column = isinstance(given, str) and rows.frame is not None and find_column(rows.frame, given)
    used = operators(given) if isinstance(given, str) and not is_column else frozenset()
    if used & {"-", "**"} and "+" not in used:
        factors: dict[str, Factor] = {}
        # A formula cannot read "y - 2" at all.
        with collect_warnings(), contextlib.suppress(ValueError):
            factors = read_terms(argument, given, rows, namespace).factors
        if all(Variable.of(code, factor).levels is None for code, factor in factors.items()):
            given = f"I({given})"
    elif {"+", "ONE"} <= used:
        warn(f"In {given!r}, + lists variables and 1 is ignored. For arithmetic write I(y + 1).")
    return read_terms(argument, given, rows, namespace)


def read_variables(
    argument: str, given: Any, rows: Rows, namespace: Mapping[str, Any]
) -> list[Variable]:
    """Read terms such as ``"y + np.log(x) + C(g)"``, or a list of column names."""
    terms = _read_as_meant(argument, given, rows, namespace)
    factors = {code: Variable.of(code, factor) for code, factor in terms.factors.items()}
    return [
        factors[term[0]] if len(term) == 1 else _crossed([factors[code] for code in term])
        for term in terms.terms
        if term
    ]


def read_numbers(
    argument: str, given: Any, rows: Rows, namespace: Mapping[str, Any]
) -> list[Variable]:
    """As ``read_variables``, but a factor with other levels than numbers is an error."""
    with collect_warnings() as messages:
        found = read_variables(argument, given, rows, namespace)
    for message in messages:
        # Numbers that come as categories can only be numbers here, so that needs no warning.
        if AS_CATEGORIES not in message:
            warn(message)
    for j, each in enumerate(found):
        if each.levels is None:
            continue
        if not all(isinstance(level, numbers.Real) for level in each.levels):
            raise ValueError(
                f"{argument} must be numeric, but {each.name!r} has the categories "
                f"{listed(each.levels)}."
            )
        values = np.array([*each.levels, np.nan], dtype=float)[each.values]
        found[j] = replace(each, values=values, levels=None)
    return found


def read_factor(argument: str, given: PerRow, rows: Rows, namespace: Mapping[str, Any]) -> Variable:
    """One column or term, each of whose values is a category."""
    name, uses = argument, None
    if isinstance(given, str) and rows.frame is not None and given not in rows.frame.columns:
        found = read_variables(argument, given, rows, namespace)
        if len(found) > 1:
            raise ValueError(f"{argument} must be one variable; got {given!r}.")
        (only,) = found
        if only.levels is not None:
            return only
        name, uses, given = only.name, only.uses, np.full(len(rows.index), np.nan)
        given[rows.kept] = only.values
    found_factor = Variable.of_domains(Domains.read(rows, given, argument=name))
    return found_factor if uses is None else replace(found_factor, uses=uses)


def read_domains(by: PerRow, rows: Rows, namespace: Mapping[str, Any]) -> Domains | None:
    """The domains of ``by``, any of whose columns may be a term such as ``"I(y > 0)"``."""
    if by is None:
        return None
    given = columns_of(rows, by)
    for j, each in enumerate(given):
        if isinstance(each, str) and "(" in each and not find_column(rows.frame, each):
            found = read_factor("by", each, rows, namespace)
            codes = rows.spread(found.values, -1)
            labels = pd.Index(found.levels, tupleize_cols=False)
            given[j] = pd.Series(pd.Categorical.from_codes(codes, labels), rows.index, name=each)
    return Domains.read(rows, given[0] if len(given) == 1 else given)
