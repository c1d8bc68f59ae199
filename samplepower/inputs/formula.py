"""The one way from a formula to float arrays. Missing values stay in, as NaN.

A model first evaluates its formula, then decides from the masks which rows it can use, and only
then builds the matrix, so that a level seen only in dropped rows leaves no empty column. patsy
parses the formula and chooses the contrasts and the column names.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import patsy

from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inputs.encoding import DesignSpec, FactorSpec, TermSpec
from samplepower.inputs.expressions import evaluate
from samplepower.inputs.factors import Factor, as_factor
from samplepower.inputs.frames import Rows

MAX_COLUMNS = 2_000
MAX_CELLS = 1_000_000_000

_Terms = tuple[tuple[str, ...], ...]


def caller_namespace(eval_env: int | Mapping[str, Any] | patsy.EvalEnvironment) -> Any:
    """The names visible to whoever called the function that calls this one."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=2).namespace


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[_Terms, _Terms]:
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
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


class _Prototype:
    """Stands in for an evaluated factor, so that patsy plans the columns from a single row."""

    origin = None

    def __init__(self, code: str, factor: Factor) -> None:
        self.code = code
        if factor.levels is None:
            self.example = np.zeros((1, factor.values.shape[1]))
        else:
            self.example = patsy.builtins.C(factor.levels[:1], factor.contrast, factor.levels)

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> Any:
        return self.example


def _refuse_oversized(terms: _Terms, factors: Mapping[str, Factor], n_rows: int) -> None:
    widths = {}
    for code, factor in factors.items():
        widths[code] = factor.values.shape[1] if factor.levels is None else len(factor.levels)
        if factor.levels is not None and widths[code] > max(50, n_rows / 2):
            raise ValueError(
                f"{code!r} has {widths[code]:,} levels in {counted(n_rows)}, such as "
                f"{listed(factor.levels[:3])}. It looks like an identifier or a measurement, not "
                "a category."
            )
    sizes = {":".join(term): math.prod(widths[code] for code in term) for term in terms}
    total = sum(sizes.values())
    if total > MAX_COLUMNS or total * n_rows > MAX_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise ValueError(
            f"The formula needs about {total:,} columns ({sizes[widest]:,} for {widest!r}) on "
            f"{counted(n_rows)}. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )


def _plan(terms: _Terms, factors: Mapping[str, Factor]) -> DesignSpec:
    prototypes = {code: _Prototype(code, factor) for code, factor in factors.items()}
    termlist = [patsy.Term([prototypes[code] for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([{}]), patsy.EvalEnvironment([{}])
        )
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(f"Cannot code the formula's factors on the usable rows: {error}") from None
    specs = []
    for term, subterms in info.term_codings.items():
        products = []
        for subterm in subterms:
            contrasts = {f.code: np.array(c.matrix) for f, c in subterm.contrast_matrices.items()}
            for code, contrast in contrasts.items():
                levels = factors[code].levels or []
                if not contrast.shape[1]:
                    raise ValueError(
                        f"{code!r} has the single level {levels[0]!r} in the usable rows. Remove "
                        "it from the formula."
                    )
                if len(contrast) != len(levels):
                    raise ValueError(
                        f"The contrast of {code!r} has {counted(len(contrast))}, but the usable "
                        f"rows have the levels {listed(levels)}."
                    )
            products.append([(f.code, contrasts.get(f.code)) for f in subterm.factors])
        span = info.term_slices[term]
        codes = [factor.code for factor in term.factors]
        specs.append(TermSpec(term.name(), codes, products, span.start, span.stop))
    learnt = {code: FactorSpec(f.expression, f.levels) for code, f in factors.items()}
    return DesignSpec(list(info.column_names), specs, learnt)


@dataclass(frozen=True)
class Terms:
    """A right-hand side whose factors have been evaluated on every candidate row."""

    terms: _Terms
    factors: dict[str, Factor]
    n_rows: int

    @classmethod
    def evaluate(cls, terms: _Terms, rows: Rows, namespace: Mapping[str, Any]) -> Terms:
        codes = dict.fromkeys(code for term in terms for code in term)
        factors = {code: as_factor(evaluate(code, rows, namespace)) for code in codes}
        for code, factor in factors.items():
            if factor.missing.all():
                raise ValueError(f"{code!r} is missing in every row.")
        return cls(terms, factors, len(rows.kept))

    @property
    def variables(self) -> set[str]:
        return {name for factor in self.factors.values() for name in factor.expression.columns}

    @property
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

    def build(self, keep: BoolArray) -> tuple[FloatArray, DesignSpec]:
        """The matrix on the rows where ``keep`` is true, and how to build it again."""
        n_rows = int(keep.sum())
        factors = {code: factor.select(keep) for code, factor in self.factors.items()}
        _refuse_oversized(self.terms, factors, n_rows)
        spec = _plan(self.terms, factors)
        return spec.fill(factors, n_rows), spec


@dataclass(frozen=True)
class Outcome:
    """A left-hand side: floats, with NaN where it was not measured."""

    name: str
    values: FloatArray
    variables: set[str]
    #: Whether it is a numeric column as it stands.
    is_plain: bool


def _read_outcome(code: str, rows: Rows, namespace: Mapping[str, Any]) -> Outcome:
    factor = as_factor(evaluate(code, rows, namespace))
    if factor.levels is None and factor.values.shape[1] == 1:
        values = factor.values[:, 0].copy()
    elif factor.levels is not None and all(isinstance(x, bool) for x in factor.levels):
        values = np.array([*factor.levels, np.nan], dtype=float)[factor.values]
    elif factor.levels is None:
        raise ValueError(f"The outcome {code!r} has {factor.values.shape[1]} columns; give one.")
    else:
        raise ValueError(
            f"The outcome {code!r} must be numeric or boolean, but has the categories "
            f"{listed(factor.levels)}. For a proportion write I({code} == {factor.levels[-1]!r})."
        )
    return Outcome(
        code,
        values,
        set(factor.expression.columns),
        factor.levels is None and factor.expression.is_bare,
    )


def read_formula(formula: str, rows: Rows, namespace: Mapping[str, Any]) -> tuple[Outcome, Terms]:
    """Evaluate both sides of ``"y ~ x"`` on the kept rows."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x'; got {type(formula).__name__}.")
    left, right = _parse(formula)
    if len(left) != 1 or len(left[0]) != 1:
        raise ValueError(f"The formula needs exactly one outcome left of the ~; got {formula!r}.")
    if not right:
        raise ValueError(f"The formula {formula!r} has no terms. For a mean, write 'y ~ 1'.")
    return _read_outcome(left[0][0], rows, namespace), Terms.evaluate(right, rows, namespace)


def read_right_side(formula: str, rows: Rows, namespace: Mapping[str, Any]) -> Terms:
    """Evaluate a formula's predictors, for planning before there is an outcome."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x'; got {type(formula).__name__}.")
    return Terms.evaluate(_parse(formula)[1], rows, namespace)


def read_terms(
    name: str, terms: str | Sequence[str], rows: Rows, namespace: Mapping[str, Any]
) -> Terms:
    """Evaluate a right-hand side such as ``"z1 + z2"``, or a list of column names.

    The result starts with an intercept, so that its factors have reduced coding.
    """
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        terms = " + ".join(t if t.isidentifier() else f"Q({t!r})" for t in terms)
    if not isinstance(terms, str):
        raise TypeError(
            f"{name} must be formula terms such as 'z1 + z2', or a list of column names; got "
            f"{type(terms).__name__}."
        )
    if rows.frame is not None and terms in rows.frame.columns and not terms.isidentifier():
        terms = f"Q({terms!r})"
    left, right = _parse(terms)
    right = tuple(term for term in right if term)
    if left or not right:
        raise ValueError(f"{name} must name at least one variable and no outcome; got {terms!r}.")
    return Terms.evaluate(((), *right), rows, namespace)
