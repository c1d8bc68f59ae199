"""How a formula's right-hand side becomes columns, recorded in plain values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.columns import refuse_numbers_as_text
from samplepower.base.expressions import Expression, reevaluate
from samplepower.base.factors import Factor, as_factor
from samplepower.base.frames import as_frame
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray


@stored("factor_spec")
@dataclass(frozen=True)
class FactorSpec:
    """A factor's expression, and its levels if it is categorical."""

    expression: Expression
    levels: list[Any] | None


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


@stored("design_spec")
@dataclass(frozen=True)
class DesignSpec:
    """All that is needed to build the same columns from new rows."""

    column_names: list[str]
    terms: list[TermSpec]
    factors: dict[str, FactorSpec]

    @property
    def variables(self) -> list[str]:
        """The data's columns that the formula reads."""
        names = (name for spec in self.factors.values() for name in spec.expression.columns)
        return list(dict.fromkeys(names))

    def fill(self, factors: Mapping[str, Factor], n_rows: int) -> FloatArray:
        """Build the matrix. A term is NaN in all its columns where a factor of it is missing."""
        matrix = np.empty((n_rows, len(self.column_names)), order="F")
        for term in self.terms:
            position = term.start
            for product in term.products:
                block: Any = None
                for code, contrast in product:
                    values = factors[code].values
                    columns = values if contrast is None else contrast[values]
                    if block is not None:
                        columns = (columns[:, :, None] * block[:, None, :]).reshape(n_rows, -1)
                    block = columns
                width = 1 if block is None else block.shape[1]
                matrix[:, position : position + width] = 1.0 if block is None else block
                position += width
            for code in term.factors:
                if factors[code].levels is not None or len(term.factors) > 1:
                    matrix[factors[code].missing, term.start : term.stop] = np.nan
        return matrix

    def transform(self, data: Any) -> FloatArray:
        """Build the matrix for new rows, with the levels and transforms that the fit learnt."""
        frame = as_frame(data)
        factors = {}
        for code, spec in self.factors.items():
            factor = as_factor(reevaluate(spec.expression, frame), known_levels=spec.levels)
            if spec.levels is None and factor.levels is not None:
                if not set(factor.levels) <= {False, True}:
                    refuse_numbers_as_text(code, factor.levels)
                    raise ValueError(
                        f"{code!r} was numeric in the fit, but here holds {factor.levels[0]!r}."
                    )
                numbers = np.array([*factor.levels, np.nan], dtype=float)[factor.values]
                factor = Factor(spec.expression, numbers[:, None], factor.missing)
            factors[code] = factor
        return self.fill(factors, len(frame))
