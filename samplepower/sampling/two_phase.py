"""A two-phase sample as the kernels see it: measured rows in memory, the others only as sums."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import special

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.estimators.glm import GLM, FamilyName, blocks
from samplepower.numerics.sandwich import group_totals


@dataclass(frozen=True)
class Block:
    """Some rows. A costly column holds NaN where it was not measured.

    ``weights`` are those of the first phase. Among the unmeasured rows, a weight of zero marks a
    row that is to be passed over.
    """

    endog: FloatArray
    exog: FloatArray
    auxiliary: FloatArray
    offset: FloatArray | None
    weights: FloatArray
    strata: IntArray | None

    def __getitem__(self, rows: IntArray | slice) -> Block:
        return Block(
            self.endog[rows],
            self.exog[rows],
            self.auxiliary[rows],
            None if self.offset is None else self.offset[rows],
            self.weights[rows],
            None if self.strata is None else self.strata[rows],
        )

    def shifted(self, eta: FloatArray) -> FloatArray:
        return eta if self.offset is None else eta + self.offset

    def by_stratum(self, values: FloatArray, n_strata: int) -> FloatArray:
        """The totals of ``values``, which has a row for each of these rows, in each stratum."""
        if self.strata is None:
            return values.sum(axis=0)[None]
        return group_totals(values, self.strata, n_strata)

    def of_stratum(self, table: FloatArray) -> FloatArray:
        """Each row's entry in a table of the strata, in a form that broadcasts over the rows."""
        return table if self.strata is None else table[self.strata]


class Unmeasured(Protocol):
    """The rows outside the subsample. Each call of ``total`` is one pass over them."""

    def total(self, function: Callable[[Block], Sequence[Any]]) -> list[Any]:
        """Add up, item by item, what ``function`` returns for each block."""

    def by_cluster(self, function: Callable[[Block], FloatArray], codes: IntArray) -> FloatArray:
        """Each cluster's total of what ``function`` gives for each row."""

    def cluster_sizes(self, codes: IntArray) -> IntArray:
        """The number of rows in each cluster, the measured ones included."""


@dataclass(frozen=True)
class InMemory:
    """Unmeasured rows that are held in arrays."""

    rows: Block

    def total(self, function: Callable[[Block], Sequence[Any]]) -> list[Any]:
        parts = (function(self.rows[span]) for span in blocks(len(self.rows.endog)))
        totals = list(next(parts))
        for part in parts:
            totals = [a + b for a, b in zip(totals, part, strict=True)]
        return totals

    def stacked(self, function: Callable[[Block], FloatArray]) -> FloatArray:
        """What ``function`` gives for each row."""
        return np.concatenate([function(self.rows[span]) for span in blocks(len(self.rows.endog))])

    def by_cluster(self, function: Callable[[Block], FloatArray], codes: IntArray) -> FloatArray:
        return group_totals(self.stacked(function), codes)

    def cluster_sizes(self, codes: IntArray) -> IntArray:
        return np.bincount(codes)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Everything that a fit needs.

    Attributes
    ----------
    stands_for
        For each measured row, 1 / probability - 1: how many unmeasured rows it represents.
    n_unmeasured
        The number of unmeasured rows in each stratum of the subsample; one number without strata.
    costly, costly_endog
        Which columns of ``exog``, and whether the outcome, are known only on the measured rows.
    """

    family: FamilyName
    names: list[str]
    measured: Block
    stands_for: FloatArray
    unmeasured: Unmeasured
    n_unmeasured: FloatArray
    costly: BoolArray
    costly_endog: bool

    @classmethod
    def of(
        cls,
        family: FamilyName,
        names: list[str],
        rows: Block,
        positions: IntArray,
        prob: FloatArray | None = None,
        sizes: IntArray | None = None,
    ) -> Sample:
        """From rows in memory, of which those at ``positions`` are measured.

        If some unmeasured rows are not among them, ``sizes`` counts all the rows of each stratum.
        """
        weights, nobs = rows.weights.copy(), len(positions)
        weights[positions] = 0
        n_unmeasured: IntArray
        if rows.strata is not None:
            counts = np.bincount(rows.strata[positions])
            n_unmeasured = (np.bincount(rows.strata) if sizes is None else sizes) - counts
            stands_for = (n_unmeasured / counts)[rows.strata[positions]]
        else:
            n_unmeasured = (np.array([len(weights)]) if sizes is None else sizes) - nobs
            stands_for = np.full(nobs, n_unmeasured[0] / nobs)
            if prob is not None and np.ptp(prob[positions]):
                stands_for = 1 / prob[positions] - 1
        return cls(
            family=family,
            names=names,
            measured=rows[positions],
            stands_for=stands_for,
            unmeasured=InMemory(replace(rows, weights=weights)),
            n_unmeasured=n_unmeasured.astype(float),
            costly=(costly := np.isnan(rows.exog.sum(axis=0))),
            costly_endog=bool(np.isnan(rows.endog.sum()) or not costly.any()),
        )

    @property
    def nobs(self) -> int:
        return len(self.stands_for)

    @property
    def nobs_total(self) -> int:
        return self.nobs + int(self.n_unmeasured.sum())

    @property
    def is_census(self) -> bool:
        return not self.n_unmeasured.any()

    @property
    def weights(self) -> FloatArray:
        """The weights under which the measured rows represent all of them."""
        return self.measured.weights * (1 + self.stands_for)

    @cached_property
    def glm(self) -> GLM:
        """The regression on the measured rows. Its whitened coordinates serve every row."""
        rows, where = self.measured, "the data" if self.is_census else "the measured rows"
        return GLM.of(
            self.family, rows.exog, rows.endog, offset=rows.offset, names=self.names, where=where
        )

    def loglike(self, objective: float, total_weight: float) -> float:
        """The log-likelihood of all rows, from an estimate of its kernel."""
        if self.family == "gaussian":
            variance = max(-2 * objective / total_weight, 1e-300)
            return -total_weight / 2 * (math.log(2 * math.pi * variance) + 1)
        if self.family == "poisson":
            return objective - float(self.weights @ special.gammaln(self.measured.endog + 1))
        return objective
