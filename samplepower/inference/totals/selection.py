"""What is known of each row's influence on functions of totals, until it is measured."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.inference.totals.columns import Column
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Predicted, Predictor
from samplepower.inputs.partitions.source import Block
from samplepower.sampling.two_phase import TwoPhaseSample


@dataclass(frozen=True)
class TotalsSpread:
    """The ``InfluenceSpread`` of contrasts with these ``slopes`` in the columns' totals."""

    sample: TwoPhaseSample
    columns: list[Column]
    slopes: FloatArray

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.sample)

    @cached_property
    def _parts(self) -> list[tuple[Predicted, FloatArray]]:
        """Each column that matters, with its slopes (contrast, level, cell)."""
        ends = np.cumsum([np.prod(each.shape) for each in self.columns])
        pairs = zip(self.columns, np.split(self.slopes, ends[:-1], axis=1), strict=True)
        return [(self._predictor(x), y.reshape(-1, *x.shape)) for x, y in pairs if y.any()]

    def _is_costly(self, each: Predicted) -> bool:
        return len(each.steps) == len(self.sample.by_phase)

    @staticmethod
    def _at(each: Predicted, slopes: FloatArray, rows: Block) -> FloatArray:
        """The slopes (contrast, row, level) in the rows' cells."""
        codes = each.column.cells(rows).codes
        return slopes[:, :, np.zeros(len(rows), np.intp) if codes is None else codes].swapaxes(1, 2)

    def _influence(self, rows: Block, *, is_measured: bool) -> FloatArray:
        found = np.zeros((len(self.slopes), len(rows)))
        for each, slopes in self._parts:
            values = each.observed if is_measured or not self._is_costly(each) else each.steps[-1]
            found += np.einsum("kil,il->ki", self._at(each, slopes, rows), values(rows))
        return found

    def _shape(self, rows: Block) -> FloatArray:
        """The variance (contrast, row) that the working models give each row's influence."""
        variance = np.zeros((len(self.slopes), len(rows)))
        # The columns of one factor all move with its level.
        effects: dict[Any, Any] = defaultdict(float)
        chances = {}
        for each, slopes in (part for part in self._parts if self._is_costly(part[0])):
            column, step, own = each.column, each.steps[-1], self._at(each, slopes, rows)
            if column.ranked is not None:
                assert each.gain is not None and rows.offset is not None  # noqa: PT018
                _, column, positive = column.ranked
                own = own * each.gain[rows.offset.astype(np.intp), None]
                own = own * (np.arange(column.shape[0]) == positive)
            elif column.is_amount:
                measured = self.sample.measured
                cells, weights = column.cells(measured), self.sample.weights
                squares = np.square(each.observed(measured) - step(measured)).T * weights
                noise = np.array([ratio(cells.sums(x), cells.sums(weights)) for x in squares])
                variance += self._at(each, slopes**2 * noise, rows).sum(axis=2)
                continue
            key = column.costly or id(column)
            effects[key], chances[key] = effects[key] + own, step.working(rows)
        for key, own in effects.items():
            mean = np.einsum("kil,il->ki", own, chances[key])
            variance += np.maximum(np.einsum("kil,il->ki", own**2, chances[key]) - mean**2, 0)
        return variance

    @cached_property
    def _scales(self) -> FloatArray:
        """The working models say where the variance lies, and the residuals how large it is.

        Where those are all zero the models stand, and where the models see none it lies evenly.
        """
        rows, weights = self.sample.measured, self.sample.weights
        resid = self.observed / rows.weights - self._influence(rows, is_measured=False)
        seen, shape = np.square(resid) @ weights, self._shape(rows) @ weights
        scale = np.where(seen > 1e-12 * shape, ratio(seen, shape), 1)
        return np.array([scale, seen / weights.sum() * (shape == 0)])[..., None]

    @property
    def observed(self) -> FloatArray:
        rows = self.sample.measured
        return self._influence(rows, is_measured=True) * rows.weights

    def moments(self, at: slice) -> tuple[FloatArray, FloatArray]:
        rows, (scale, even) = self.sample.held[at], self._scales
        mean = self._influence(rows, is_measured=False)
        return mean * rows.weights, (scale * self._shape(rows) + even) * rows.weights**2

    def hedged(self) -> TotalsSpread:
        """The slopes are shrunk already."""
        return self
