"""The influence of each row on some totals, held by cell and never laid out as rows by cells.

It is that of ``inference.augmentation``: a row brings its prediction, and a measured row also its
residual, for itself and for the rows that it represents.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, cast

import numpy as np
from scipy import sparse

from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.augmentation import subsampling
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.inference.totals.columns import Column
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Predicted, Predictor
from samplepower.inference.totals.residuals import PseudoValues
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.cells import (
    Cells,
    adder,
    as_sparse,
    by_level,
    cell_products,
    dense,
    group_cell_sums,
    level_sums,
)
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.sampling.variance.bound import DesignCov, DesignVariance
from samplepower.sampling.variance.linearized import Linearized
from samplepower.sampling.variance.replicated import Replicated


@dataclass(frozen=True)
class Totals:
    """The totals of some columns with their errors; without a ``predictor``, the subsample's own.

    Each column's totals follow those of the one before, with the cells varying fastest.
    """

    columns: list[Column]
    last: TwoPhaseSample
    errors: Errors
    predictor: Predictor | None

    @cached_property
    def predicted(self) -> list[Predicted]:
        return [] if self.predictor is None else [self.predictor(each) for each in self.columns]

    @cached_property
    def _stratified(self) -> list[int]:
        """The phases within whose strata the residuals are centred."""
        return [j for j, each in enumerate(self.last.by_phase) if each.measured.strata is not None]

    def _of_others(self, rows: Block) -> list[Cells]:
        """The values of rows outside the first subsample, and then the strata that they are in."""
        found: list[Cells] = []
        for j, column in enumerate(self.columns):
            if self.predicted and column.is_count and not column.costly:
                found.append(column.cells(rows))
                continue
            shape = len(rows), column.shape[0]
            values = self.predicted[j](rows) if self.predicted else np.zeros(shape)
            found += by_level(column.cells(rows), values)
        for j in self._stratified:
            size = len(self.last.by_phase[j].n_unmeasured)
            codes = np.full(len(rows), size) if j else rows.strata
            found.append(Cells(codes, ratio(np.ones(1), rows.weights), size))
        return found

    def _moments(self, cells: list[Cells], rows: Block) -> list[Any]:
        """What some rows add to the products of independent rows, and to the clusters' totals."""
        found = [cell_products(cells, rows.weights)]
        if self.errors.cov_type == "cluster":
            sizes = self.last.root.source.cluster_sizes
            assert rows.groups is not None and sizes is not None  # noqa: PT018
            found.append(group_cell_sums(cells, rows.weights, rows.groups, len(sizes)))
        return found

    def _drawn_weights(self, rows: Block) -> list[FloatArray]:
        """The weight that each row would have in the first subsample, if the chances differ."""
        if rows.prob is not None:
            return [rows.weights * np.nan_to_num(1 / rows.prob)]
        if rows.strata is None:
            return []
        root = self.last.root
        return [rows.weights * (1 + root.n_unmeasured / root.measured_by_stratum)[rows.strata]]

    @cached_property
    def _pass(self) -> tuple[list[FloatArray], list[FloatArray], list[Any]]:
        """If no row were measured: each column's totals, its cells' weights, and the moments."""
        count = len(self.predicted or self.columns)  # The models are fitted before any thread runs.
        starts = np.cumsum([0, *(each.shape[0] for each in self.columns)]).tolist()

        def part(rows: Block) -> list[Any]:
            rows = replace(rows, weights=np.ascontiguousarray(rows.weights))
            cells, weights = self._of_others(rows), rows.weights
            both = [weights, *(weights * each for each in self._drawn_weights(rows))]
            sums = [each.sums(weights) for each in cells[: starts[-1]]]
            plain = [Cells(cells[j].codes, None, cells[j].size) for j in starts[:-1]]
            sizes = [np.array([each.sums(x) for x in both]) for each in plain]
            return [*sums, *sizes, *self._moments(cells, rows)]

        found = self.last.root.source.total(part, width=starts[-1])
        sums = [np.array(found[a:b]) for a, b in itertools.pairwise(starts)]
        return sums, found[starts[-1] : starts[-1] + count], found[starts[-1] + count :]

    def sizes(self, j: int) -> FloatArray:
        """The weight of all the rows in each cell of column j."""
        return self._pass[1][j][0]

    def heavier(self, j: int) -> FloatArray:
        """How much more a row of each cell would weigh, on average, than those measured do.

        It exceeds 1 where the subsample happened to miss the rows least likely to be drawn.
        """
        root, cells = self.last.root, self.columns[j].cells(self.last.root.measured)
        if self.predictor is None or len(both := self._pass[1][j]) == 1:
            return np.ones(cells.size)
        seen = ratio(cells.sums(root.weights**2), cells.sums(root.weights) ** 2)
        return np.maximum(ratio(both[1], seen * both[0] ** 2), 1)

    @cached_property
    def sums(self) -> FloatArray:
        if self.predictor is None:
            rows, weights = self.last.measured, self.last.weights
            found = [level_sums(x.cells(rows), x.observed(rows), weights) for x in self.columns]
            return np.concatenate([each.ravel() for each in found])
        found = []
        for j, column in enumerate(self.columns):
            sums = self._pass[0][j]
            if self.predicted[j].steps and not column.is_amount:
                # A count that the residuals take outside its cell is brought back to the edge.
                sizes = self.sizes(j)
                sums = np.clip(sums, 0, sizes) * (sums > 1e-12 * sizes)
                sums *= ratio(sizes, sums.sum(axis=0)) if column.costly else 1
            found.append(sums.ravel())
        return np.concatenate(found)

    @cached_property
    def carried(self) -> list[PseudoValues]:
        shared = self.last.by_phase, self.errors
        if not self.predicted:
            return [PseudoValues.of(x, None, *shared, np.ones(1), np.ones(1)) for x in self.columns]
        return [
            PseudoValues.of(x.column, x, *shared, self.sizes(j), self.heavier(j))
            for j, x in enumerate(self.predicted)
        ]

    def _seconds(self, phase: int) -> Any:
        """The influence (rows, totals) of a phase's rows as representatives of the others."""
        rows, cells = self.last.by_phase[phase].measured, []
        for j, each in enumerate(self.carried):
            shape = len(rows), self.columns[j].shape[0]
            values = each.seconds[phase] if phase < len(each.seconds) else np.zeros(shape)
            cells += by_level(self.columns[j].cells(rows), values)
        return as_sparse(cells, len(rows), weights=rows.weights)

    @cached_property
    def _shifts(self) -> dict[int, Any]:
        """For each stratified phase, the share (strata, totals) that an unmeasured row takes over.

        A lone row or cluster is left as it is, which errs towards a larger variance.
        """
        found = {}
        for phase in self._stratified:
            sample = self.last.by_phase[phase]
            odds, strata, size = (
                sample.inverse_odds,
                sample.measured.strata,
                len(sample.n_unmeasured),
            )
            assert strata is not None
            scale = ratio(1.0 * (sample.drawn_by_stratum(odds > 0) > 1), np.bincount(strata, odds))
            found[phase] = adder(strata, size, scale[strata]) @ self._seconds(phase)
        return found

    @cached_property
    def _of_measured(self) -> list[Cells]:
        """As ``_of_others``, for the rows of the first subsample."""
        root = self.last.root
        pairs = zip(self.columns, self.carried, strict=True)
        found = [x for c, each in pairs for x in by_level(c.cells(root.measured), each.values)]
        for phase in self._stratified:
            sample, size = self.last.by_phase[phase], len(self.last.by_phase[phase].n_unmeasured)
            codes, values = sample.measured.strata, -sample.inverse_odds
            if phase:
                at: IntArray = np.arange(sample.nobs_total)
                for each in self.last.by_phase[phase - 1 : 0 : -1]:
                    at = each.positions[at]
                own = np.ones(sample.nobs_total)
                own[sample.positions] = values
                codes, values = np.full(root.nobs, size), np.zeros(root.nobs)
                codes[at], values[at] = cast(IntArray, sample.held.strata), own
            found.append(Cells(codes, values / root.measured.weights, size))
        return found

    @cached_property
    def moments(self) -> list[Any]:
        rows = self.last.root.measured
        own = self._moments(self._of_measured, rows)
        if self.predictor is None and 0 not in self._stratified:
            return own
        parts = zip(own, self._pass[2], self._moments(self._of_others(rows), rows), strict=True)
        return [measured + (every - counted) for measured, every, counted in parts]

    def of_every_row(self) -> list[Cells]:
        """The cells of all the rows, if those are in memory."""
        root, found = self.last.root, []
        for other, own in zip(self._of_others(root.held), self._of_measured, strict=True):
            codes = (
                np.zeros(root.nobs_total, np.intp) if other.codes is None else other.codes.copy()
            )
            values = np.array(other.times(np.ones(root.nobs_total)))
            codes[root.positions] = 0 if own.codes is None else own.codes
            values[root.positions] = own.values
            found.append(Cells(codes, values, own.size))
        return found

    def _unseen_cov(self, jacobian: Any) -> FloatArray | None:
        """A count that one level of a cell gains, the others lose."""
        start, cov = 0, None
        for column, each in zip(self.columns, self.carried, strict=True):
            start += each.unseen.size
            if not each.unseen.any():
                continue
            own, levels = jacobian[:, start - each.unseen.size : start], column.shape[0]
            scaled = own @ sparse.diags_array(each.unseen.ravel())
            found = dense(scaled @ own.T)
            if levels > 1:
                roots = sparse.diags_array(np.sqrt(ratio(np.ones(1), each.unseen.sum(axis=0))))
                shared = scaled @ sparse.vstack([roots] * levels)
                found = (found - dense(shared @ shared.T)) * levels / (levels - 1)
            np.fill_diagonal(found, np.maximum(np.diag(found), 0))
            cov = found if cov is None else cov + found
        return cov

    def _subsampling(self, jacobian: Any, sampled: FloatArray) -> FloatArray:
        cov = np.zeros((jacobian.shape[0],) * 2)
        for phase, sample in enumerate(self.last.by_phase):
            errors, odds = dense(self._seconds(phase) @ jacobian.T), sample.inverse_odds
            if phase in self._shifts:
                shifts = dense(self._shifts[phase] @ jacobian.T)
                errors -= odds[:, None] * sample.measured.of_stratum(shifts)
            errors *= np.sqrt(1 + ratio(np.ones(1), odds))[:, None]
            cov += subsampling(sample, errors, sampled)
            # A phase's errors already hold most of the later phases' noise.
            sampled = sampled[sample.positions] / (1 + odds)
        return cov

    def _is_costly(self, j: int) -> bool:
        return bool(self.predicted[j].steps) if self.predicted else True

    def cluster_dfs(self, jacobian: Any, clusters: IntArray) -> FloatArray:
        """One less than the effective number of the measured rows' ``clusters`` for each estimate.

        A cluster counts by the square of how far its rows could move the estimate together.
        """
        rows, start, reach = (
            self.last.measured,
            0,
            sparse.csr_array((clusters.max() + 1, jacobian.shape[0])),
        )
        for j, column in enumerate(self.columns):
            (levels, size), first = column.shape, start
            start += levels * size
            if not self._is_costly(j):
                continue
            slopes = [jacobian[:, first + x * size : first + (x + 1) * size] for x in range(levels)]
            if column.is_count:
                slopes = [each - slopes[0] for each in slopes]
            largest = reduce(lambda a, b: a.maximum(b), map(abs, slopes))
            weights = group_cell_sums(
                [column.cells(rows)], self.last.weights, clusters, reach.shape[0]
            )
            reach += weights @ largest.T
        second, fourth = (reach.power(x).sum(axis=0) for x in (2, 4))
        return np.where(fourth > 0, np.maximum(ratio(second**2, fourth) - 1, 1), np.inf)

    def influence(self, params: FloatArray, jacobian: Any) -> TotalsInfluence:
        """That on estimates with these sparse derivatives in the totals."""
        shifts = [jacobian @ self._shifts[phase].T for phase in self._stratified]
        total = self.last.root.nobs_total
        return TotalsInfluence(
            params=params,
            values=np.empty((0, 0)),
            nobs=total,
            df_resid=total - 1,
            df=self.last.nobs - 1,
            unseen=self._unseen_cov(jacobian),
            subsampling=lambda sampled: self._subsampling(jacobian, sampled),
            totals=self,
            jacobian=sparse.hstack([jacobian, *shifts], format="csr") if shifts else jacobian,
        )


@dataclass(frozen=True, kw_only=True)
class TotalsInfluence(Influence):
    """``jacobian`` has the derivatives in the totals, and then the shifts of the strata."""

    totals: Totals
    jacobian: Any

    def products(self, cov_type: str | None) -> FloatArray:
        cov = dense(self.jacobian @ (self.jacobian @ self.totals.moments[0]).T)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return self.factor("HC1") * (cov + cov.T) / 2

    def by_cluster(self, errors: Errors) -> tuple[Any, int]:
        groups = self.totals.last.measured.groups
        assert groups is not None
        return self.totals.moments[1] @ self.jacobian.T, len(np.unique(groups))

    def most_df(self, design: DesignVariance | None) -> float:
        return min(self.df, *(each.cluster_df(design) for each in self.totals.last.by_phase))

    def under(self, design: DesignVariance) -> tuple[DesignCov, FloatArray]:
        cells, srs_cov = self.totals.of_every_row(), self.products(None) * design.weights.mean()
        if isinstance(design, Linearized):
            return DesignCov(design.sums_cov(cells, self.jacobian), list(design.notes)), srs_cov
        assert isinstance(design, Replicated)
        sums = np.concatenate([each.sums(design.weights) for each in cells])
        moves = (self.jacobian @ (design.replicates.sums(cells) - sums).T).T
        return design.separately(self.params, self.params + moves), srs_cov
