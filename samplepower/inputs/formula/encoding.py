"""How a formula's right-hand side becomes columns, recorded in plain values."""

from __future__ import annotations

import itertools
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.expressions import (
    Evaluated,
    Expression,
    depends_on_others,
    reevaluate,
)
from samplepower.inputs.formula.factors import Factor, as_factor, as_numeric_factor
from samplepower.inputs.frames.columns import refuse_numbers_as_text
from samplepower.inputs.frames.rows import Rows, as_frame

_NUMBER = re.compile(r"(?<=[(\[,=<>]) ?-? ?\d+\.?\d*|(?<=- )\d+\.?\d*")


@stored("factor_spec")
@dataclass(frozen=True)
class FactorSpec:
    """A factor's expression, and its levels if it is categorical."""

    expression: Expression
    levels: list[Any] | None

    def read(self, evaluated: Evaluated) -> Factor:
        """The factor on new rows, which must be of the kind that it was in the fit."""
        factor = as_numeric_factor(evaluated) if self.levels is None else None
        factor = factor or as_factor(evaluated, known_levels=self.levels)
        if self.levels is None and factor.levels is not None:
            code = self.expression.code
            refuse_numbers_as_text(code, factor.levels)
            raise ValueError(
                f"{code!r} was numeric in the fit, but here holds {factor.levels[0]!r}."
            )
        return factor


@stored("term_spec")
@dataclass(frozen=True)
class TermSpec:
    """A term, which fills columns ``start`` to ``stop``.

    Each of its ``products`` is a list of (factor code, contrast matrix or None), and gives every
    product of those factors' columns, the first factor varying fastest.
    """

    name: str
    factors: list[str]
    products: list[list[tuple[str, FloatArray | None]]]
    start: int
    stop: int


def _some(
    term: TermSpec, keep: list[bool], factors: Mapping[str, Factor]
) -> list[list[tuple[str, FloatArray | None]]]:
    """The products that give only some of a term's columns."""
    if any(
        factors[code].levels is None and factors[code].values.shape[1] > 1 for code in term.factors
    ):
        raise ValueError(f"drop_cols can drop {term.name!r} only as a whole.")
    code, contrast = term.products[0][0]
    if len(term.factors) == 1 and contrast is not None:
        return [[(code, contrast[:, keep])]]
    singles: list[list[tuple[str, FloatArray | None]]] = []
    for product in term.products:
        choices: list[list[tuple[str, FloatArray | None]]] = [
            [(code, None)] if each is None else [(code, column[:, None]) for column in each.T]
            for code, each in product
        ]
        singles += [list(chosen[::-1]) for chosen in itertools.product(*choices[::-1])]
    return list(itertools.compress(singles, keep))


@stored("design_spec")
@dataclass(frozen=True)
class DesignSpec:
    """All that is needed to build the same columns from new rows."""

    column_names: list[str]
    terms: list[TermSpec]
    factors: dict[str, FactorSpec]
    #: A factor found to depend on the rows that it is computed from, as ``I(x - x.mean())`` does.
    row_dependent: str | None = None

    @property
    def variables(self) -> list[str]:
        """The data's columns that the formula reads."""
        names = (name for spec in self.factors.values() for name in spec.expression.columns)
        return list(dict.fromkeys(names))

    @property
    def numeric_variables(self) -> list[str]:
        """The variables that may take any value, because no factor has a level for each."""
        factors = self.factors.values()
        discrete = {
            f.expression.columns[0] for f in factors if f.levels and f.expression.is_variable
        }
        return [name for name in self.variables if name not in discrete]

    def constants(self, variable: str) -> list[float]:
        """The numbers in the expressions that use ``variable``, such as the knots of a spline."""
        found: list[Any] = []
        for expression in (
            f.expression for f in self.factors.values() if variable in f.expression.columns
        ):
            found += [float(x.replace(" ", "")) for x in _NUMBER.findall(expression.code)]
            found += list(expression.names.values())
            found += [state.get("_all_knots") for state in expression.states]
        arrays = [np.ravel(x) for x in found if not isinstance(x, pd.DataFrame)]
        return sorted({float(x) for array in arrays if array.dtype.kind in "if" for x in array})

    def fill(self, factors: Mapping[str, Factor], n_rows: int, first: int = 0) -> FloatArray:
        """Build the matrix. A term is NaN in all its columns where a factor of it is missing.

        With ``first=1`` the intercept is left out.
        """
        matrix = np.empty((n_rows, len(self.column_names) - first), order="F")
        for term in self.terms[first:]:
            position = term.start - first
            for product in term.products:
                block: Any = None
                for code, contrast in product:
                    values = factors[code].values
                    columns = values if contrast is None else contrast[values]
                    if block is not None:
                        columns = (columns[:, :, None] * block[:, None, :]).reshape(
                            n_rows, columns.shape[1] * block.shape[1]
                        )
                    block = columns
                width = 1 if block is None else block.shape[1]
                matrix[:, position : position + width] = 1.0 if block is None else block
                position += width
            for code in term.factors:
                if factors[code].levels is not None or len(term.factors) > 1:
                    matrix[factors[code].missing, term.start - first : position] = np.nan
        return matrix

    def check_transferable(
        self, rows: Rows | None = None, matrix: FloatArray | None = None
    ) -> None:
        """Raise if a column would silently mean something else on new rows."""
        if self.row_dependent:
            raise depends_on_others(self.row_dependent)

    def without(self, names: Container[str]) -> DesignSpec:
        """The same columns, less those of the named terms."""
        terms: list[TermSpec] = []
        columns: list[str] = []
        for term in (term for term in self.terms if term.name not in names):
            start = len(columns)
            columns += self.column_names[term.start : term.stop]
            terms.append(replace(term, start=start, stop=len(columns)))
        return replace(self, column_names=columns, terms=terms)

    def without_columns(self, names: Sequence[str], factors: Mapping[str, Factor]) -> DesignSpec:
        """The same, less these columns or whole terms. The others keep their coding."""
        known = {*self.column_names, *(term.name for term in self.terms)}
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"drop_cols names {listed(unknown)}, but the columns are "
                f"{listed(self.column_names, 12)}."
            )
        terms: list[TermSpec] = []
        columns: list[str] = []
        for term in (term for term in self.terms if term.name not in names):
            keep = [name not in names for name in self.column_names[term.start : term.stop]]
            if any(keep):
                products = term.products if all(keep) else _some(term, keep, factors)
                start = len(columns)
                columns += itertools.compress(self.column_names[term.start : term.stop], keep)
                terms.append(replace(term, products=products, start=start, stop=len(columns)))
        if not columns:
            raise ValueError("drop_cols leaves no column.")
        return replace(self, column_names=columns, terms=terms)

    def transform(self, data: Any) -> FloatArray:
        """Build the matrix for new rows, with the levels and transforms that the fit learnt."""
        frame = as_frame(data)
        factors = {c: f.read(reevaluate(f.expression, frame)) for c, f in self.factors.items()}
        return self.fill(factors, len(frame))
