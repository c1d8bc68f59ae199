"""From the tables that a statistic sums to the columns that a two-phase sample can total."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.types import IntArray
from samplepower.inference.totals.columns import Column, Places
from samplepower.numerics.merging import few_values
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.survey_models.parts import Table
from samplepower.survey_models.variables import Variable


def _places(variables: Sequence[Variable]) -> Places:
    found = ((each.column, len(each.levels or ())) for each in variables)
    return tuple(dict.fromkeys((j, size) for j, size in found if j is not None))


@dataclass(frozen=True)
class Columns:
    """Cheap factors make a column's cells, and costly ones its levels."""

    sample: TwoPhaseSample
    domain: tuple[Variable, ...]
    _found: dict[Any, Column] = field(default_factory=dict)

    def _is_cheap(self, variable: Variable) -> bool:
        assert variable.column is not None
        return self.sample.root.is_known[1 + variable.column]

    def __call__(self, table: Table, *, counts: bool = False) -> tuple[Column, IntArray]:
        """A table's column, or that of its ``counts``; and where each of its cells is in that."""
        factors, values = (*self.domain, *table.factors), None if counts else table.values
        is_cheap = [self._is_cheap(each) for each in factors]
        cheap, costly = (
            [x for x, y in zip(factors, is_cheap, strict=True) if y == z] for z in (1, 0)
        )
        n_domains = int(bool(self.domain) and is_cheap[0])
        helpers = () if values is None and not costly else (*table.helpers, *factors[n_domains:])
        domain, cheap_places, costly_places = (
            tuple((x.column or 0, len(x.levels or ())) for x in each)
            for each in (cheap[:n_domains], cheap[n_domains:], costly)
        )
        which = values and (id(values.values) if values.column is None else values.column,)
        key = domain, cheap_places, costly_places, which, _places(helpers)
        if key not in self._found:
            column = Column(domain, cheap_places, costly_places, helpers=key[-1])
            self._found[key] = column if values is None else self._of_values(column, table)
        sizes = [len(each.levels or ()) for each in factors]
        order = np.argsort(is_cheap, kind="stable")
        places = np.arange(np.prod(sizes, dtype=int)).reshape([sizes[j] for j in order])
        places = places.transpose(np.argsort(order))
        return self._found[key], (places[table.scope.domains] if self.domain else places).ravel()

    def _of_values(self, column: Column, table: Table) -> Column:
        values = table.values
        assert values is not None
        given = values.values if values.column is None else None
        column, seen = replace(column, value=values.column, given=given), few_values(values.values)
        is_binary = len(seen) > 0 and np.isin(seen, (0, 1)).all() and not column.costly
        if is_binary and table.ranked is None:
            return column
        column = column.centred(self.sample.measured, self.sample.weights)
        if table.ranked is None:
            return column
        score, classes, positive = table.ranked
        labels, truth = self(classes)[0], classes.factors[-1]
        if labels.costly != _places([truth]) or not self._is_cheap(score):
            return column
        return replace(column, ranked=(score.column or 0, labels, positive))

    def sums_map(self, tables: list[Table]) -> tuple[list[Column], Any]:
        """The columns behind some tables, and the matrix that takes their totals to the tables'."""
        starts: dict[Column, int] = {}
        entries, top, width = [], 0, 0

        def enter(table: Table, factors: Any, *, counts: bool = False) -> int:
            nonlocal width
            column, places = self(table, counts=counts)
            for each in (column, *([column.ranked[1]] if column.ranked else [])):
                if each not in starts:
                    starts[each], width = width, width + int(np.prod(each.shape))
            rows = top + np.arange(len(places))
            entries.append((factors * np.ones(len(places)), rows, starts[column] + places))
            if column.centres is not None:
                enter(table, factors * column.centres.T.ravel()[places], counts=True)
            if table.less is not None and not counts:
                enter(table.less[1], -factors * table.less[0])
            return len(places)

        for table in tables:
            top += enter(table, 1.0)
        values, *at = (np.concatenate(each) for each in zip(*entries, strict=True))
        return list(starts), sparse.csr_array((values, at), shape=(top, width))
