"""Each row's predicted values, phase by phase, from which the totals are summed.

A phase's working model predicts the values for every row of the phase before. Each cell's weighted
mean residual is then added, so the totals are those of augmented inverse-probability weighting,
whatever the model. The predictions are in turn the values that the phase before must predict.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.estimators.auc import Placements
from samplepower.inference.totals.columns import Column, Places, cells_of
from samplepower.inference.totals.pooled import Pooled, means_by, ratio
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.cells import level_sums
from samplepower.sampling.two_phase import TwoPhaseSample

#: Gives the values (rows, levels) of some rows.
Values = Callable[[Block], FloatArray]


@dataclass(frozen=True)
class Features:
    """The helpers and the surrogates that are known before a phase is drawn."""

    helpers: Places
    surrogates: list[int]

    @classmethod
    def of(cls, helpers: Places, sample: TwoPhaseSample) -> Features:
        known, first = sample.is_known, sample.held.exog.shape[1] + 1
        return cls(
            tuple((j, size) for j, size in helpers if known[1 + j]),
            np.flatnonzero(known[first:]).tolist(),
        )

    def __call__(self, rows: Block) -> list[FloatArray]:
        found: list[Any] = []
        for j, size in self.helpers:
            column = rows.exog[:, j]
            found += [column == level for level in range(1, size)] if size else [column]
        return found + [rows.auxiliary[:, j] for j in self.surrogates]


@dataclass(frozen=True)
class Working:
    """A column's working model in one phase. It takes rows as that phase holds them."""

    column: Column
    features: Features
    pooled: Pooled

    @classmethod
    def of(cls, column: Column, sample: TwoPhaseSample, values: FloatArray) -> Working:
        rows, features = sample.measured, Features.of(column.helpers, sample)
        if not column.is_amount:
            # The second of two levels decides the first.
            values = np.clip(values[:, 1:] if values.shape[1] == 2 else values, 0, 1)
        matrix = np.reshape(features(rows), (-1, len(rows))).T.astype(float)
        domains = cells_of(column.domain, rows)
        weights = sample.weights
        pooled = Pooled.fit(values, matrix, domains, weights, is_logistic=not column.is_amount)
        return cls(column, features, pooled)

    def eta(self, rows: Block) -> FloatArray:
        codes = cells_of(self.column.domain, rows).codes
        return self.pooled.eta(self.features(rows), codes, len(rows))

    def __call__(self, rows: Block) -> FloatArray:
        codes = cells_of(self.column.domain, rows).codes
        found = self.pooled.predict(self.features(rows), codes, len(rows))
        if self.column.is_amount or not self.column.costly:
            return found
        if self.column.shape[0] == 2:
            return np.vstack([1 - found.T, found.T]).T
        return found / np.maximum(found.sum(axis=1, keepdims=True), 1e-300)


def _without_absent(
    model: Values, column: Column, sample: TwoPhaseSample, values: FloatArray
) -> Values:
    """The model, with no chance of a level that never occurs with a value of the cheap factors."""
    if column.is_amount or not column.cheap:
        return model
    is_seen = (
        level_sums(cells_of(column.cheap, sample.measured), values, np.ones(sample.nobs)).T > 1e-9
    )
    if is_seen.all():
        return model

    def masked(rows: Block) -> FloatArray:
        found = (model(rows) + 1e-300) * is_seen[cells_of(column.cheap, rows).codes]
        return ratio(found, found.sum(axis=1, keepdims=True))

    return masked


def _within_strata(sample: TwoPhaseSample, codes: IntArray, both: list[FloatArray]) -> float:
    """The multiple, from 0 to 1, of some predictions that leaves the least variance in the values.

    Strata have already removed what a model explains by telling them apart.
    """
    rows = sample.measured
    if rows.strata is None:
        return 1.0
    keys = np.unique(codes * len(sample.n_unmeasured) + rows.strata, return_inverse=True)[1]
    weights = sample.weights * rows.weights * sample.inverse_odds
    values, fitted = (x - means_by(keys, keys.max() + 1, x, weights)[keys] for x in both)
    spread = float(weights @ np.square(fitted).sum(axis=1))
    return float(np.clip(weights @ (values * fitted).sum(axis=1) / spread, 0, 1)) if spread else 1.0


@dataclass(frozen=True)
class Step:
    """One phase's predictions: the ``model``'s times the cell's ``scale``, plus its ``remainder``.

    A cell with no measured row has only the remainder, which makes all its levels equally likely.
    """

    column: Column
    sample: TwoPhaseSample
    working: Working
    model: Values
    remainder: FloatArray
    scale: FloatArray
    is_seen: BoolArray

    @classmethod
    def of(
        cls,
        column: Column,
        sample: TwoPhaseSample,
        values: FloatArray,
        working: Working,
        model: Values,
    ) -> Step:
        rows, cells = sample.measured, column.cells(sample.measured)
        codes = np.zeros(len(rows), np.intp) if cells.codes is None else cells.codes
        scale = _within_strata(sample, codes, [values, fitted := model(rows)])
        remainder = means_by(codes, cells.size, values - scale * fitted, sample.weights)
        is_seen = cells.counts(len(rows)) > 0
        remainder[~is_seen] = 0 if column.is_amount else 1 / max(column.shape[0], 2)
        return cls(column, sample, working, model, remainder, scale * is_seen[:, None], is_seen)

    def __call__(self, rows: Block) -> FloatArray:
        found, codes = self.model(rows), self.column.cells(rows).codes
        at = 0 if codes is None else codes
        if (self.scale != 1).any():
            found *= self.scale[at]
        found += self.remainder.T[:, at].T
        return found


@dataclass(frozen=True)
class Predicted:
    """``observed`` gives a column's values where they are known. Each phase up to there has a step.

    So there are no ``steps`` for a column that every row has.
    """

    column: Column
    observed: Values
    steps: list[Step]
    #: For an AUC, what a positive label adds to each row's value.
    gain: FloatArray | None = None

    def __call__(self, rows: Block) -> FloatArray:
        """The values of any rows of the first phase."""
        return self.steps[0](rows) if self.steps else self.observed(rows)


@dataclass
class Predictor:
    """Fits the columns of the phases up to the ``last``, and each working model only once."""

    last: TwoPhaseSample
    _found: dict[int, Predicted] = field(default_factory=dict)
    _models: dict[Any, Working] = field(default_factory=dict)

    def depth(self, column: Column) -> int:
        """How many subsamples a row must be in to have the column."""
        if column.given is not None:
            return len(self.last.by_phase)
        return sum(not all(x.is_known[1 + j] for j in column.positions) for x in self.last.by_phase)

    def __call__(self, column: Column) -> Predicted:
        if id(column) not in self._found:
            self._found[id(column)] = self._ranked(column) if column.ranked else self._plain(column)
        return self._found[id(column)]

    def _plain(self, column: Column) -> Predicted:
        steps: list[Step] = []
        for sample in self.last.by_phase[: self.depth(column)][::-1]:
            values = steps[0](steps[0].sample.held) if steps else column.observed(sample.measured)
            # Several classifiers have their own cells, and share the model of the truth.
            is_shared = column.is_count and not steps
            key = (column.domain, column.costly, column.helpers) if is_shared else object()
            if key not in self._models:
                self._models[key] = Working.of(column, sample, values)
            model = _without_absent(self._models[key], column, sample, values)
            steps.insert(0, Step.of(column, sample, values, self._models[key], model))
        return Predicted(column, column.observed, steps)

    def _ranked(self, column: Column) -> Predicted:
        """An AUC's pseudo-values, from the ranks of every row. ``offset`` numbers the rows."""
        assert column.ranked is not None
        score, classes, positive = column.ranked
        labels, every = self(classes), self.last.root.held
        chances = np.clip(labels(every)[:, positive], 0, 1)
        domains = cells_of(column.domain, every)
        found = Placements.of(every.exog[:, score], chances, every.weights, domains)

        def placed(values: Values) -> Values:
            def of_rows(rows: Block) -> FloatArray:
                assert rows.offset is not None and column.centres is not None  # noqa: PT018
                at, codes = rows.offset.astype(np.intp), column.cells(rows).codes
                own = found.if_negative[at] + found.gain[at] * values(rows)[:, positive]
                return own[:, None] - column.centres[0 if codes is None else codes]

            return of_rows

        steps: list[Step] = []
        observed = placed(labels.observed)
        for step in labels.steps[::-1]:
            values = steps[0](steps[0].sample.held) if steps else observed(step.sample.measured)
            steps.insert(0, Step.of(column, step.sample, values, step.working, placed(step)))
        return Predicted(column, observed, steps, found.gain)
