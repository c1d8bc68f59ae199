"""The one way from a formula to float arrays. Missing values stay in, as NaN.

A model first evaluates its formula, then decides from the masks which rows it can use, and only
then builds the matrix, so that a level seen only in dropped rows leaves no empty column. patsy
parses the formula.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from samplepower.base.errors import counted, listed, warn
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.formula.expressions import estimate_width, evaluate
from samplepower.inputs.formula.factors import Factor, as_factor, as_numeric_factor
from samplepower.inputs.formula.layout import TermCodes, plan_columns
from samplepower.inputs.formula.limits import MAX_COLUMNS, check_expansion, count_columns
from samplepower.inputs.formula.operators import idle_operator, operators
from samplepower.inputs.formula.syntax import quote
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.rows import Rows, find_column

#: Takes a number of columns, and raises if a model cannot fit so many.
_Check = Callable[[int], None] | None


def caller_namespace(eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment) -> Any:
    """The names visible to whoever called the function that calls this one."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[TermCodes, TermCodes]:
    try:
        check_expansion(formula)
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        # patsy cannot read an accent that is a character of its own.
        if not unicodedata.is_normalized("NFC", formula):
            return _parse(unicodedata.normalize("NFC", formula))
        raise ValueError(f"Cannot read the formula: {error}") from None
    except RecursionError:
        raise ValueError(
            f"The formula has about {formula.count('+') + 1:,} terms; the limit of its parser is "
            "about 400. Pass arrays to the model's constructor instead."
        ) from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in terms)
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def _warn_if_idle(formula: str) -> None:
    if part := idle_operator(formula):
        warn(
            f"{part!r} is not arithmetic in a formula, where - removes a term and ** crosses "
            "several, so here the sign does nothing. For arithmetic, wrap it as in I(x ** 2) or "
            "I(x - w)."
        )


def _count(
    terms: TermCodes,
    factors: Mapping[str, Factor],
    n_rows: int,
    unbuilt: Mapping[str, int],
    behind: int = 0,
) -> int:
    """The number of columns, within the limits. ``unbuilt`` has the widths of other factors."""
    widths, levels, total = dict(unbuilt), {}, behind or n_rows
    for code, factor in factors.items():
        if factor.levels is None:
            widths[code] = factor.values.shape[1]
        elif len(factor.levels) > max(50, total / 2):
            raise ValueError(
                f"{code!r} has {len(factor.levels):,} levels in {counted(total)}, such as "
                f"{listed(factor.levels[:3])}. It looks like an identifier or a measurement, not "
                "a category."
            )
        elif np.ndim(factor.contrast) == 2 and len(factor.levels) <= MAX_COLUMNS:
            levels[code] = np.shape(factor.contrast)[1] + 1
        else:
            levels[code] = len(factor.levels)
    return count_columns(terms, widths, levels, n_rows)


@dataclass(frozen=True)
class Terms:
    """A right-hand side whose factors have been evaluated on every candidate row."""

    terms: TermCodes
    factors: dict[str, Factor]
    n_rows: int
    #: Terms that decide how the others are coded, but get no columns.
    omitted: TermCodes = ()
    #: Single columns to leave out, by name.
    drop_cols: tuple[str, ...] = ()
    #: If the rows are an excerpt, how many they stand for.
    behind: int = 0

    @classmethod
    def evaluate(
        cls, terms: TermCodes, rows: Rows, namespace: Mapping[str, Any], check: _Check = None
    ) -> Terms:
        codes = dict.fromkeys(code for term in terms for code in term)
        widths = {code: estimate_width(code, rows, namespace) for code in codes}
        wide = {code: width for code, width in widths.items() if width > 1}
        labelled = getattr(rows.frame, "attrs", {}).get("variable_value_labels")

        def read(code: str) -> Factor:
            return as_factor(evaluate(code, rows, namespace), labelled=labelled)

        behind = 0 if rows.excerpt is None else rows.count()
        # Splines are built last, when it is known that there is room for them.
        narrow = {code: read(code) for code in codes if code not in wide}
        if wide:
            everything = np.ones(len(rows.kept), dtype=bool)
            used = {code: factor.select(everything) for code, factor in narrow.items()}
            count = _count(terms, used, len(rows.kept), wide, behind)
            if check is not None:
                check(count)
        factors = {code: narrow.get(code) or read(code) for code in codes}
        for code, factor in factors.items():
            if factor.missing.all():
                raise ValueError(f"{code!r} is missing in every row.")
        return cls(terms, factors, len(rows.kept), behind=behind)

    @property
    def variables(self) -> set[str]:
        return {name for factor in self.factors.values() for name in factor.expression.columns}

    @property
    def gaps(self) -> dict[str, BoolArray]:
        return {code: factor.missing for code, factor in self.factors.items()}

    @cached_property
    def any_missing(self) -> BoolArray:
        missing = np.zeros(self.n_rows, dtype=bool)
        for factor in self.factors.values():
            missing |= factor.missing
        return missing

    @property
    def all_missing(self) -> BoolArray:
        """The rows in which every term but the intercept is missing."""
        missing = np.ones(self.n_rows, dtype=bool)
        for term in filter(None, self.terms):
            missing &= np.logical_or.reduce([self.factors[code].missing for code in term])
        return missing

    def _identity(self, term: tuple[str, ...]) -> frozenset[tuple[str, bool]]:
        """What a term is, however it is spelt: ``g`` and ``C(g)`` are the same."""
        factors = [self.factors[code] for code in term]
        return frozenset(
            (
                f.expression.columns[0] if f.expression.is_variable else f.expression.code,
                f.levels is None,
            )
            for f in factors
        )

    def without(self, others: Terms) -> Terms:
        """Leave out the terms that ``others`` has too, unless that would leave none."""
        theirs = {others._identity(term) for term in others.terms if term}
        repeated = tuple(term for term in self.terms if self._identity(term) in theirs)
        return replace(self, omitted=repeated) if len(repeated) < len(self.terms) - 1 else self

    def _select(self, keep: BoolArray) -> dict[str, Factor]:
        return {code: factor.select(keep) for code, factor in self.factors.items()}

    def count_columns(self, keep: BoolArray) -> int:
        """How many columns ``build`` would give. It raises if they are beyond the limits."""
        factors, n_rows = self._select(keep), int(np.count_nonzero(keep))
        count = _count(self.terms, factors, n_rows, {}, self.behind)
        return (
            count - _count(((), *self.omitted), factors, n_rows, {}, self.behind) + 1
            if self.omitted
            else count
        )

    def build(self, keep: BoolArray, first: int = 0) -> tuple[FloatArray, DesignSpec]:
        """The columns from ``first`` on the rows where ``keep`` is true, and how to build them."""
        factors, n_rows = self._select(keep), int(np.count_nonzero(keep))
        _count(self.terms, factors, n_rows, {}, self.behind)
        spec = plan_columns(self.terms, factors)
        if self.omitted:
            spec = spec.without({":".join(term) for term in self.omitted})
        if self.drop_cols:
            spec = spec.without_columns(self.drop_cols, factors)
        return spec.fill(factors, n_rows, first), spec


@dataclass(frozen=True)
class Outcome:
    """A left-hand side: floats, with NaN where it was not measured."""

    name: str
    values: FloatArray
    variables: set[str]
    #: Whether it is a numeric column as it stands.
    is_plain: bool

    def warn_if_filled(self, rows: Rows) -> None:
        """Warn if it has values in rows that were not measured, as ``y.fillna(0)`` has."""
        if self.is_plain or rows.frame is None:
            return
        names = sorted(self.variables & set(rows.frame.columns))
        masks = {name: read_column(rows.take(name, name)).missing for name in names}
        masks = {name: mask for name, mask in masks.items() if mask.any()}
        filled = np.logical_and.reduce([~np.isnan(self.values), *masks.values()]) if masks else None
        if filled is not None and (count := rows.count(filled)):
            warn(
                f"The outcome {self.name!r} has a value in {counted(count)} where "
                f"{listed(masks)} is missing, and those count as measured. If they were not, make "
                "the outcome a column that is NaN there."
            )


def _read_outcome(code: str, rows: Rows, namespace: Mapping[str, Any]) -> Outcome:
    if (width := estimate_width(code, rows, namespace)) > 1:
        raise ValueError(f"The outcome {code!r} has {width:,} columns; give one.")
    evaluated = evaluate(code, rows, namespace)
    is_boolean = evaluated.column.values.dtype.kind == "b"
    numeric = as_numeric_factor(evaluated) if is_boolean or not evaluated.wrapped else None
    factor = numeric or as_factor(evaluated)
    if factor.levels is None and factor.values.shape[1] == 1:
        values = factor.values[:, 0].copy()
    elif factor.levels is None:
        raise ValueError(f"The outcome {code!r} has {factor.values.shape[1]} columns; give one.")
    else:
        expression = factor.expression
        inner = quote(expression.columns[0]) if expression.is_variable else code
        first = "set any that means no answer to NaN, and " * (len(factor.levels) > 2)
        raise ValueError(
            f"The outcome {code!r} must be numeric or boolean, but has the categories "
            f"{listed(factor.levels)}. For a proportion {first}write "
            f"I({inner} == {factor.levels[-1]!r})."
        )
    return Outcome(
        code, values, set(factor.expression.columns), factor.expression.is_bare and not is_boolean
    )


class _Trimmed(str):
    drop_cols: tuple[str, ...]


def with_drop_cols(formula: str, drop_cols: str | Sequence[str] | None) -> str:
    """The formula, with a note for ``read_formula`` of the columns to leave out."""
    if drop_cols is None or not isinstance(formula, str):
        return formula
    trimmed = _Trimmed(formula)
    trimmed.drop_cols = (drop_cols,) if isinstance(drop_cols, str) else tuple(drop_cols)
    return trimmed


def _sides(formula: str) -> tuple[str, TermCodes]:
    """The outcome's code, and the terms."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x'; got {type(formula).__name__}.")
    left, right = _parse(formula)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula needs exactly one outcome left of the ~; got {formula!r}.")
    if operators(formula) & {"-", "**"}:
        written = formula.rpartition("~")[0].strip()
        raise ValueError(f"For arithmetic in the outcome, write I({written}).")
    if not right:
        raise ValueError(f"The formula {formula!r} has no terms. For a mean, write 'y ~ 1'.")
    return left[0][0], right


def term_codes(terms: str | Sequence[str], frame: pd.DataFrame) -> list[str]:
    """The code of every factor in some terms, or in a list of columns."""
    rows = Rows(frame.index, np.arange(0), frame=frame)
    return [code for term in _auxiliary_terms("auxiliary", terms, rows) for code in term]


def factor_codes(
    formula: str | list[str], auxiliary: str | Sequence[str] | None, frame: pd.DataFrame
) -> tuple[list[str], bool]:
    """The code of every factor, the outcome's first; and whether the formula has an intercept.

    A list of codes may stand for a formula.
    """
    others = [] if auxiliary is None else term_codes(auxiliary, frame)
    if isinstance(formula, list):
        return list(dict.fromkeys(formula + others)), True
    outcome, right = _sides(formula)
    codes = dict.fromkeys([outcome, *(code for term in right for code in term), *others])
    return list(codes), () in right and "Intercept" not in getattr(formula, "drop_cols", ())


def read_formula(
    formula: str, rows: Rows, namespace: Mapping[str, Any], *, check: _Check = None
) -> tuple[Outcome, Terms]:
    """Evaluate both sides of ``"y ~ x"`` on the kept rows.

    ``check`` is given the number of columns before any wide factor, such as a spline, is built.
    """
    code, right = _sides(formula)
    _warn_if_idle(formula)
    outcome = _read_outcome(code, rows, namespace)
    terms = Terms.evaluate(right, rows, namespace, check)
    return outcome, replace(terms, drop_cols=getattr(formula, "drop_cols", ()))


def read_right_side(formula: str, rows: Rows, namespace: Mapping[str, Any]) -> Terms:
    """Evaluate a formula's predictors, for planning before there is an outcome."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x'; got {type(formula).__name__}.")
    right = _parse(formula)[1]
    _warn_if_idle(formula)
    return Terms.evaluate(right, rows, namespace)


def _auxiliary_terms(name: str, terms: str | Sequence[str], rows: Rows) -> TermCodes:
    left: TermCodes = ()
    if isinstance(terms, str):
        is_column = rows.frame is not None and find_column(rows.frame, terms) is not None
        left, right = ((), ((quote(terms),),)) if is_column else _parse(terms)
    elif isinstance(terms, list | tuple | pd.Index) and all(isinstance(t, str) for t in terms):
        right = tuple((quote(term),) for term in dict.fromkeys(terms))
    else:
        raise TypeError(
            f"{name} must be formula terms such as 'z1 + z2', or a list of column names; got "
            f"{type(terms).__name__}."
        )
    right = tuple(term for term in right if term)
    if left or not right:
        raise ValueError(f"{name} must name at least one variable and no outcome; got {terms!r}.")
    return ((), *right)


def read_terms(
    name: str,
    terms: str | Sequence[str],
    rows: Rows,
    namespace: Mapping[str, Any],
    *,
    check: _Check = None,
) -> Terms:
    """Evaluate a right-hand side such as ``"z1 + z2"``, or a list of column names.

    The result starts with an intercept, so that its factors have reduced coding.
    """
    right = _auxiliary_terms(name, terms, rows)
    if isinstance(terms, str) and right[1:] != ((quote(terms),),):
        _warn_if_idle(terms)
    return Terms.evaluate(right, rows, namespace, check)


def check_terms(
    name: str, terms: str | Sequence[str], rows: Rows, namespace: Mapping[str, Any]
) -> None:
    """Raise if a spline among the terms is too wide, before the formula's own are built."""
    for code in {code for term in _auxiliary_terms(name, terms, rows) for code in term}:
        estimate_width(code, rows, namespace)
