"""The parts of a question: which rows have a variable, and what is summed over them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.estimators.means import Quotients
from samplepower.inference.diagnostics.shape import (
    Shape,
)
from samplepower.inference.score import Events
from samplepower.numerics.cells import Cells
from samplepower.survey_models.variables import Variable


@dataclass(frozen=True)
class Scope:
    """The rows that have one variable: ``cells`` numbers the ``domains`` that hold any."""

    cells: Cells
    domains: list[int]
    counts: IntArray
    sizes: FloatArray
    dfs: Any
    missing: BoolArray


@dataclass(frozen=True)
class Table:
    """What some of a statistic's sums are: in each domain, those of ``values`` or of 1, by factors.

    A two-phase sample estimates them from this description.
    """

    scope: Scope
    factors: tuple[Variable, ...] = ()
    values: Variable | None = None
    #: Each domain's multiple of another table, which is taken off.
    less: tuple[FloatArray, Table] | None = None
    #: The question's other variables that say something of these.
    helpers: tuple[Variable, ...] = ()
    #: For an AUC's values: the score, a table whose last factor is the truth, and the class.
    ranked: tuple[Variable, Table, int] | None = None


@dataclass(frozen=True)
class Named:
    """A variable's estimates: in each domain of its scope, one for each of ``levels``."""

    name: str
    levels: list[Any]
    scope: Scope
    #: The unweighted count of each estimate's level.
    counts: IntArray

    def each(self, by_domain: Any) -> Any:
        """Repeat a domain's value for each of its estimates."""
        return np.repeat(by_domain, len(self.levels))


@dataclass(frozen=True)
class Part(Named):
    """Estimates that are quotients. Each of their ``cells`` is one of ``tables``."""

    quotients: Quotients
    tables: list[Table]
    shape: Shape
    #: Whether all the rows behind it agree, so that its variance of zero means nothing.
    is_flat: BoolArray
    events: Events
    #: Whether a constant was taken for a share.
    is_doubtful: bool = False


def has_gaps(parts: Sequence[Named]) -> bool:
    return any(part.scope.counts.sum() < len(part.scope.missing) for part in parts)
