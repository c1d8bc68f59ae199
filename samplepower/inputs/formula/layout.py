"""The columns that a formula's terms give. patsy chooses their contrasts and their names."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import patsy

from samplepower.base.errors import counted, listed
from samplepower.inputs.formula.encoding import DesignSpec, FactorSpec, TermSpec
from samplepower.inputs.formula.factors import Factor

#: Each term, as the code of its factors.
TermCodes = tuple[tuple[str, ...], ...]


class _Prototype:
    """Stands in for an evaluated factor, so that patsy plans the columns from a single row."""

    origin = None

    def __init__(self, code: str, factor: Factor | int) -> None:
        self.code = code
        if isinstance(factor, int):
            self.example = np.zeros((1, factor))
        else:
            self.example = patsy.builtins.C(
                (factor.levels or [])[:1], factor.contrast, factor.levels
            )

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> Any:
        return self.example


def _lay_out(
    terms: TermCodes, factors: Mapping[str, Factor | int]
) -> tuple[list[str], list[TermSpec]]:
    """The names and the terms of the columns. A numeric factor is given by its width."""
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
                levels = getattr(factors[code], "levels", [])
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
    return list(info.column_names), specs


@lru_cache(maxsize=256)
def _lay_out_numbers(
    terms: TermCodes, widths: tuple[tuple[str, int], ...]
) -> tuple[list[str], list[TermSpec]]:
    return _lay_out(terms, dict(widths))


def plan_columns(terms: TermCodes, factors: Mapping[str, Factor]) -> DesignSpec:
    widths = {code: f.values.shape[1] for code, f in factors.items() if f.levels is None}
    if len(widths) == len(factors):
        names, specs = _lay_out_numbers(terms, tuple(widths.items()))
    else:
        names, specs = _lay_out(terms, {**factors, **widths})
    learnt = {code: FactorSpec(f.expression, f.levels) for code, f in factors.items()}
    pooled = (code for code, f in factors.items() if not f.expression.is_row_wise)
    return DesignSpec(list(names), list(specs), learnt, next(pooled, None))
