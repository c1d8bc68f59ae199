"""The sample's categories and their combinations, held against those of the population."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.errors import counted, listed, warn
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.formula.encoding import DesignSpec, TermSpec
from samplepower.inputs.formula.terms import Terms

# A share that is solved for is zero if it is below this.
_ROUNDING = 1e-10


def no_sampled_row(code: str, levels: Iterable[Any], sampled: Iterable[Any] = ()) -> ValueError:
    found = listed(sampled, 12)
    return ValueError(
        f"The population has the category {listed(levels)} of {code!r}, but no sampled row does, "
        "so nothing is known of its outcome. Merge it with another category"
        + (f", or use the sample's labels: {found}." if found else ".")
    )


@dataclass(frozen=True)
class Categories:
    """``codes`` has each row's position among the levels of each factor.

    A cell is a combination of levels. ``terms`` are those whose cells are all calibrated.
    """

    spec: DesignSpec
    codes: dict[str, IntArray]
    terms: list[TermSpec]

    @classmethod
    def of(cls, terms: Terms, keep: BoolArray, spec: DesignSpec, whole: bool = True) -> Categories:
        """``whole`` is false if some of the terms' columns were dropped."""
        codes = {
            code: factor.select(keep).values
            for code, factor in terms.factors.items()
            if factor.levels is not None
        }
        tables = [term for term in spec.terms[1:] if set(term.factors) <= set(codes)]
        return cls(spec, codes, tables * whole)

    def levels(self, factors: Sequence[str]) -> list[list[Any]]:
        return [self.spec.factors[code].levels or [] for code in factors]

    def _cells(self, factors: Sequence[str]) -> IntArray:
        shape = tuple(map(len, self.levels(factors)))
        return np.ravel_multi_index(tuple(self.codes[code] for code in factors), shape)

    def sampled(self, factors: Sequence[str]) -> BoolArray:
        """Which cells have a row, with an axis for each factor."""
        shape = tuple(map(len, self.levels(factors)))
        return np.bincount(self._cells(factors), minlength=math.prod(shape)).reshape(shape) > 0

    def labels(self, factors: Sequence[str], cells: BoolArray) -> list[Any]:
        """The levels, or tuples of them, of the cells that are marked."""
        every = self.levels(factors)
        found = [tuple(x[j] for x, j in zip(every, at, strict=True)) for at in np.argwhere(cells)]
        return found if len(factors) > 1 else [level for (level,) in found]

    def refuse_unsampled(self, term: TermSpec, shares: FloatArray) -> None:
        """Raise if a cell has a share of the population, and no row to stand for it."""
        if (empty := (shares > 0) & ~self.sampled(term.factors)).any():
            raise no_sampled_row(term.name, self.labels(term.factors, empty))

    def indicators(self, term: TermSpec, cells: BoolArray) -> DesignSpec:
        """The columns of a constant and of an indicator for each marked cell."""
        units = [np.eye(size)[:, :, None] for size in cells.shape]
        products: Any = [
            [(code, unit[j]) for code, unit, j in zip(term.factors, units, at, strict=True)]
            for at in np.argwhere(cells)
        ]
        return replace(
            self.spec,
            column_names=["Intercept"] + [term.name] * len(products),
            terms=[
                self.spec.terms[0],
                replace(term, products=products, start=1, stop=1 + len(products)),
            ],
        )

    def unpopulated(self, exog: FloatArray, means: FloatArray, kept: list[int]) -> BoolArray:
        """The rows in cells whose target is zero, with a warning.

        ``means`` are the targets of ``exog``, whose columns ``kept`` are independent.
        """
        found = np.zeros(len(exog), dtype=bool)
        used = [j for j in kept if not j or any(x.start <= j < x.stop for x in self.terms)]
        if len(used) == 1:
            return found
        # Any weights that meet the targets give each cell its share, however that was given.
        columns = exog if len(used) == exog.shape[1] else exog[:, used]
        weights = columns @ np.linalg.lstsq(columns.T @ columns, means[used], rcond=None)[0]
        for term in self.terms:
            cells, sampled = self._cells(term.factors), self.sampled(term.factors)
            zero = np.abs(np.bincount(cells, weights, sampled.size)) < _ROUNDING
            if (new := zero[cells] & ~found).any():
                labels = self.labels(term.factors, zero.reshape(sampled.shape) & sampled)
                warn(
                    f"The population has no unit in {listed(labels)} of {term.name!r}, so the "
                    f"{counted(int(new.sum()))} sampled there will stand for nobody. If that is "
                    "not meant, correct the target or merge that category with another."
                )
                found |= new
        return found
