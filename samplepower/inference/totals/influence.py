"""The influence of each row on some totals, held by cell and never laid out as rows by cells.

It is that of ``inference.augmentation``: a row brings its prediction, and a measured row also its
residual, for itself and for the rows that it represents.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse

from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.augmentation import subsampling
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.inference.leverage import MOST_LEVERAGE, Corrections
from samplepower.inference.totals.columns import Column, cells_of
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Predicted, Predictor, Step
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.cells import Cells, as_dense, as_sparse, group_totals
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.sampling.variance.bound import DesignCov, DesignVariance
from samplepower.sampling.variance.linearized import Linearized
from samplepower.sampling.variance.replicated import Replicated

# Up to this many totals, dense products are faster than sparse ones.
_NARROW = 16
# The variance of a share of which nothing is known, under Jeffreys' prior.
_UNKNOWN = 1 / 8


def _by_level(cells: Cells, values: FloatArray) -> list[Cells]:
    return [Cells(cells.codes, each, cells.size) for each in values.T]


def _sums(cells: Cells, values: FloatArray, weights: FloatArray) -> FloatArray:
    """The weighted sums (level, cell)."""
    return np.array([each.sums(weights) for each in _by_level(cells, values)])


def _products(cells: Sequence[Cells], weights: FloatArray) -> Any:
    if sum(each.size for each in cells) <= _NARROW:
        if len(cells) == 2 and cells[0].codes is None and cells[1].codes is None:
            # That is a plain mean, for which stacking the columns would take most of the time.
            both = [each.times(weights) for each in cells]
            return np.array([[each.sums(x)[0] for each in cells] for x in both])
        columns = as_dense(cells, len(weights))
        return columns * weights @ columns.T
    weighted = as_sparse(cells, len(weights), weights=weights)
    return as_sparse(cells, len(weights), transposed=True) @ weighted


def _by_group(cells: Sequence[Cells], weights: FloatArray, groups: IntArray, size: int) -> Any:
    count = len(groups)
    adder = sparse.csc_array((weights, groups, np.arange(count + 1)), (size, count))
    return adder.tocsr() @ as_sparse(cells, count)


def _dense(matrix: Any) -> FloatArray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _shares(cells: Cells, sample: TwoPhaseSample, errors: Errors) -> tuple[FloatArray, FloatArray]:
    """Each measured row's share of its cell's weight, and that of its cluster."""
    weights, groups = sample.weights, Corrections.of(sample, errors).groups
    own = ratio(weights, cells.spread(cells.sums(weights)))
    if groups is None:
        return own, own
    keys = groups if cells.codes is None else groups * cells.size + cells.codes
    keys = np.unique(keys, return_inverse=True)[1]
    return own, group_totals(own[:, None], keys)[keys, 0]


def _inflation(share: FloatArray, step: Step | None) -> FloatArray:
    """HC2's factor for the cell's mean, and HC3's for the slopes, whose noise it must add."""
    spare = 1 - np.minimum(share, MOST_LEVERAGE)
    if step is None:
        return spare**-0.5
    pooled = step.working.pooled
    leverage = np.maximum(pooled.leverage, share) if pooled.is_logistic else pooled.leverage + share
    return np.sqrt(spare) / (1 - np.minimum(leverage, MOST_LEVERAGE))


@dataclass(frozen=True)
class _Carried:
    """A column's pseudo-values on the first subsample, and each phase's part in them.

    ``seconds`` are those of each phase's rows as representatives of the others. ``unseen`` is the
    variance (level, cell) of rare errors that the last phase did not show.
    """

    values: FloatArray
    seconds: list[FloatArray]
    unseen: FloatArray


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
    def samples(self) -> list[TwoPhaseSample]:
        return [*self.last.ancestors, self.last]

    @cached_property
    def predicted(self) -> list[Predicted]:
        return [] if self.predictor is None else [self.predictor(each) for each in self.columns]

    @cached_property
    def _stratified(self) -> list[int]:
        """The phases within whose strata the residuals are centred."""
        return [j for j, each in enumerate(self.samples) if each.measured.strata is not None]

    def _of_others(self, rows: Block) -> list[Cells]:
        """The values of rows outside the first subsample, and then the strata that they are in."""
        found: list[Cells] = []
        for j, column in enumerate(self.columns):
            if self.predicted and column.is_count and not column.costly:
                found.append(column.cells(rows))
                continue
            shape = len(rows), column.shape[0]
            values = self.predicted[j](rows) if self.predicted else np.zeros(shape)
            found += _by_level(column.cells(rows), values)
        for j in self._stratified:
            size = len(self.samples[j].n_unmeasured)
            codes = np.full(len(rows), size) if j else rows.strata
            found.append(Cells(codes, ratio(np.ones(1), rows.weights), size))
        return found

    def _moments(self, cells: list[Cells], rows: Block) -> list[Any]:
        """What some rows add to the products of independent rows, and to the clusters' totals."""
        found = [_products(cells, rows.weights)]
        if self.errors.cov_type == "cluster":
            sizes = self.samples[0].source.cluster_sizes
            assert rows.groups is not None and sizes is not None  # noqa: PT018
            found.append(_by_group(cells, rows.weights, rows.groups, len(sizes)))
        return found

    def _drawn_weights(self, rows: Block) -> list[FloatArray]:
        """The weight that each row would have in the first subsample, if the chances differ."""
        if rows.prob is not None:
            return [rows.weights * np.nan_to_num(1 / rows.prob)]
        if rows.strata is None:
            return []
        root = self.samples[0]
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

        found = self.samples[0].source.total(part, width=starts[-1])
        sums = [np.array(found[a:b]) for a, b in itertools.pairwise(starts)]
        return sums, found[starts[-1] : starts[-1] + count], found[starts[-1] + count :]

    def sizes(self, j: int, phase: int = 0) -> FloatArray:
        """The weight in each cell of column j, among the rows that a phase was drawn from."""
        rows = self.samples[phase].held
        return self.columns[j].cells(rows).sums(rows.weights) if phase else self._pass[1][j][0]

    def heavier(self, j: int) -> FloatArray:
        """How much more a row of each cell would weigh, on average, than those measured do.

        It exceeds 1 where the subsample happened to miss the rows least likely to be drawn.
        """
        root, cells = self.samples[0], self.columns[j].cells(self.samples[0].measured)
        if self.predictor is None or len(both := self._pass[1][j]) == 1:
            return np.ones(cells.size)
        seen = ratio(cells.sums(root.weights**2), cells.sums(root.weights) ** 2)
        return np.maximum(ratio(both[1], seen * both[0] ** 2), 1)

    @cached_property
    def sums(self) -> FloatArray:
        if self.predictor is None:
            rows, weights = self.last.measured, self.last.weights
            found = [_sums(x.cells(rows), x.observed(rows), weights) for x in self.columns]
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

    def _unseen(self, j: int, step: Step, odds: FloatArray, second: FloatArray) -> FloatArray:
        """What lifts each cell's variance to that of Firth's pseudo-observations."""
        column, sample = self.columns[j], step.sample
        cells, weights = column.cells(sample.measured), sample.measured.weights
        if column.is_amount:
            return np.zeros(column.shape)
        leverage = np.maximum(step.working.pooled.leverage, _shares(cells, sample, Errors())[0])
        half = cells.sums(np.square(weights * odds) * leverage) * self.heavier(j) ** 2 / 2
        blind = _UNKNOWN * np.square(self.sizes(j)) * ~step.is_seen
        return np.maximum(half - _sums(cells, np.square(second), weights**2), 0) + blind

    def _carry(self, j: int) -> _Carried:
        column, samples, seconds = self.columns[j], self.samples, list[FloatArray]()
        steps = self.predicted[j].steps if self.predicted else [None] * len(samples)
        observed = self.predicted[j].observed if self.predicted else column.observed
        values = observed(samples[max(len(steps) - 1, 0)].measured)
        unseen = np.zeros(column.shape)
        for phase, step in reversed(list(enumerate(steps))):
            sample, odds = samples[phase], samples[phase].inverse_odds
            rows = sample.measured
            if step is None:
                cells, resid = cells_of(column.domain, rows), values
            else:
                cells, resid = column.cells(rows), values - step(rows)
                # The rows of a cell represent just the weight that it is known to have.
                scale = ratio(self.sizes(j, phase), cells.sums(sample.weights))
                odds = (1 + odds) * cells.spread(scale) - 1
            second = (
                resid * (odds * _inflation(_shares(cells, sample, self.errors)[1], step))[:, None]
            )
            seconds.insert(0, second)
            if step is not None and phase == len(steps) - 1:
                unseen = self._unseen(j, step, odds, second)
            values = values + second
            if phase:
                shape = sample.nobs_total, column.shape[0]
                own, values = values, step(sample.held) if step else cast(Any, np.zeros(shape))
                values[sample.positions] = own
        return _Carried(values, seconds, unseen)

    @cached_property
    def carried(self) -> list[_Carried]:
        return [self._carry(j) for j in range(len(self.columns))]

    def _seconds(self, phase: int) -> Any:
        """The influence (rows, totals) of a phase's rows as representatives of the others."""
        rows, cells = self.samples[phase].measured, []
        for j, each in enumerate(self.carried):
            shape = len(rows), self.columns[j].shape[0]
            values = each.seconds[phase] if phase < len(each.seconds) else np.zeros(shape)
            cells += _by_level(self.columns[j].cells(rows), values)
        return as_sparse(cells, len(rows), weights=rows.weights)

    @cached_property
    def _shifts(self) -> dict[int, Any]:
        """For each stratified phase, the share (strata, totals) that an unmeasured row takes over.

        A lone row or cluster is left as it is, which errs towards a larger variance.
        """
        found = {}
        for phase in self._stratified:
            sample = self.samples[phase]
            odds, strata, size = (
                sample.inverse_odds,
                sample.measured.strata,
                len(sample.n_unmeasured),
            )
            assert strata is not None
            scale = ratio(1.0 * (sample.drawn_by_stratum(odds > 0) > 1), np.bincount(strata, odds))
            parts = scale[strata], strata, np.arange(sample.nobs + 1)
            found[phase] = sparse.csc_array(parts, (size, sample.nobs)) @ self._seconds(phase)
        return found

    @cached_property
    def _of_measured(self) -> list[Cells]:
        """As ``_of_others``, for the rows of the first subsample."""
        root = self.samples[0]
        pairs = zip(self.columns, self.carried, strict=True)
        found = [x for c, each in pairs for x in _by_level(c.cells(root.measured), each.values)]
        for phase in self._stratified:
            sample, size = self.samples[phase], len(self.samples[phase].n_unmeasured)
            codes, values = sample.measured.strata, -sample.inverse_odds
            if phase:
                at: IntArray = np.arange(sample.nobs_total)
                for each in self.samples[phase - 1 : 0 : -1]:
                    at = each.positions[at]
                own = np.ones(sample.nobs_total)
                own[sample.positions] = values
                codes, values = np.full(root.nobs, size), np.zeros(root.nobs)
                codes[at], values[at] = cast(IntArray, sample.held.strata), own
            found.append(Cells(codes, values / root.measured.weights, size))
        return found

    @cached_property
    def moments(self) -> list[Any]:
        rows = self.samples[0].measured
        own = self._moments(self._of_measured, rows)
        if self.predictor is None and 0 not in self._stratified:
            return own
        parts = zip(own, self._pass[2], self._moments(self._of_others(rows), rows), strict=True)
        return [measured + (every - counted) for measured, every, counted in parts]

    def of_every_row(self) -> list[Cells]:
        """The cells of all the rows, if those are in memory."""
        root, found = self.samples[0], []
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
            own, levels = jacobian[:, start : start + each.unseen.size], column.shape[0]
            start += each.unseen.size
            if not each.unseen.any():
                continue
            scaled = own @ sparse.diags_array(each.unseen.ravel())
            found = _dense(scaled @ own.T)
            if levels > 1:
                roots = sparse.diags_array(np.sqrt(ratio(np.ones(1), each.unseen.sum(axis=0))))
                shared = scaled @ sparse.vstack([roots] * levels)
                found = (found - _dense(shared @ shared.T)) * levels / (levels - 1)
            np.fill_diagonal(found, np.maximum(np.diag(found), 0))
            cov = found if cov is None else cov + found
        return cov

    def _subsampling(self, jacobian: Any, sampled: FloatArray) -> FloatArray:
        cov = np.zeros((jacobian.shape[0],) * 2)
        for phase, sample in enumerate(self.samples):
            errors, odds = _dense(self._seconds(phase) @ jacobian.T), sample.inverse_odds
            if phase in self._shifts:
                shifts = _dense(self._shifts[phase] @ jacobian.T)
                errors -= odds[:, None] * sample.measured.of_stratum(shifts)
            errors *= np.sqrt(1 + ratio(np.ones(1), odds))[:, None]
            cov += subsampling(sample, errors, sampled)
            # A phase's errors already hold most of the later phases' noise.
            sampled = sampled[sample.positions] / (1 + odds)
        return cov

    def influence(self, params: FloatArray, jacobian: Any) -> TotalsInfluence:
        """That on estimates with these sparse derivatives in the totals."""
        shifts = [jacobian @ self._shifts[phase].T for phase in self._stratified]
        total = self.samples[0].nobs_total
        return TotalsInfluence(
            params=params,
            values=np.empty((0, 0)),
            nobs=total,
            df_resid=total - 1,
            df=self.last.nobs - 1,
            unseen=self._unseen_cov(jacobian),
            subsampling=lambda sampled: self._subsampling(jacobian, sampled),
            totals=self,
            jacobian=sparse.hstack([jacobian, *shifts], format="csr"),
        )


@dataclass(frozen=True, kw_only=True)
class TotalsInfluence(Influence):
    """``jacobian`` has the derivatives in the totals, and then the shifts of the strata."""

    totals: Totals
    jacobian: Any

    def products(self, cov_type: str | None) -> FloatArray:
        cov = _dense(self.jacobian @ (self.jacobian @ self.totals.moments[0]).T)
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return self.factor("HC1") * (cov + cov.T) / 2

    def by_cluster(self, errors: Errors) -> tuple[Any, int]:
        groups = self.totals.last.measured.groups
        assert groups is not None
        return self.totals.moments[1] @ self.jacobian.T, len(np.unique(groups))

    def most_df(self, design: DesignVariance | None) -> float:
        return min(self.df, *(each.cluster_df(design) for each in self.totals.samples))

    def under(self, design: DesignVariance) -> tuple[DesignCov, FloatArray]:
        cells, srs_cov = self.totals.of_every_row(), self.products(None) * design.weights.mean()
        if isinstance(design, Linearized):
            return DesignCov(design.sums_cov(cells, self.jacobian), list(design.notes)), srs_cov
        assert isinstance(design, Replicated)
        sums = np.concatenate([each.sums(design.weights) for each in cells])
        moves = (self.jacobian @ (design.replicates.sums(cells) - sums).T).T
        return design.separately(self.params, self.params + moves), srs_cov
