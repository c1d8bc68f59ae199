"""The measured rows' pseudo-values: each value, and its residual for those it represents."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.inference.errors import Errors
from samplepower.inference.leverage import MOST_LEVERAGE, Corrections
from samplepower.inference.totals.columns import Column, cells_of
from samplepower.inference.totals.pooled import ratio
from samplepower.inference.totals.predictions import Predicted, Step
from samplepower.numerics.cells import Cells, group_totals, level_sums
from samplepower.sampling.two_phase import TwoPhaseSample

# The variance of a share of which nothing is known, under Jeffreys' prior.
_UNKNOWN = 1 / 8


def _shares(cells: Cells, sample: TwoPhaseSample, errors: Errors) -> tuple[FloatArray, FloatArray]:
    """Each measured row's share of its cell's weight, and that of its cluster."""
    weights, groups = sample.weights, Corrections.of(sample, errors).groups
    own = ratio(weights, cells.spread(cells.sums(weights)))
    if groups is None:
        return own, own
    keys = groups if cells.codes is None else groups * cells.size + cells.codes
    keys = np.unique(keys, return_inverse=True)[1]
    return own, group_totals(own[:, None], keys)[keys, 0]


def _inflation(own: FloatArray, share: FloatArray, step: Step | None) -> FloatArray:
    """The factor of leaving a row out, or its cluster with that ``share`` of the cell's weight.

    Half of a row's ``own`` part is taken back, as in HC2, which is exact for a mean of rows.
    """
    leverage = share
    if step is not None:
        pooled = step.working.pooled
        slopes = np.maximum(pooled.leverage - own, 0) if pooled.is_logistic else pooled.leverage
        leverage = share + slopes
    return np.sqrt(1 - np.minimum(own, MOST_LEVERAGE)) / (1 - np.minimum(leverage, MOST_LEVERAGE))


def _among(sample: TwoPhaseSample, values: FloatArray, step: Step | None) -> FloatArray:
    """The measured rows' ``values``, and the predictions for the rest of the phase before."""
    found = np.zeros((sample.nobs_total, values.shape[1])) if step is None else step(sample.held)
    found[sample.positions] = values
    return found


def _unseen(step: Step, odds: FloatArray, second: FloatArray, heavier: FloatArray) -> FloatArray:
    """What lifts each cell's variance to that of Firth's pseudo-observations."""
    rows = step.sample.measured
    cells = step.column.cells(rows)
    leverage = np.maximum(step.working.pooled.leverage, _shares(cells, step.sample, Errors())[0])
    half = cells.sums(np.square(rows.weights * odds) * leverage) * heavier**2 / 2
    return np.maximum(half - level_sums(cells, np.square(second), rows.weights**2), 0)


@dataclass(frozen=True)
class PseudoValues:
    """A column's pseudo-values on the first subsample, and each phase's part in them.

    ``seconds`` are those of each phase's rows as representatives of the others. ``unseen`` is the
    variance (level, cell) of rare errors that the last phase did not show.
    """

    values: FloatArray
    seconds: list[FloatArray]
    unseen: FloatArray

    @classmethod
    def of(
        cls,
        column: Column,
        predicted: Predicted | None,
        samples: list[TwoPhaseSample],
        errors: Errors,
        sizes: FloatArray,
        heavier: FloatArray,
    ) -> PseudoValues:
        """``sizes`` are the cells' weights in all the rows. With no predictions they are unused."""
        steps = [None] * len(samples) if predicted is None else predicted.steps
        values = (predicted or column).observed(samples[max(len(steps) - 1, 0)].measured)
        seconds: list[FloatArray] = []
        unseen: FloatArray = np.zeros(column.shape)
        for phase, step in reversed(list(enumerate(steps))):
            sample = samples[phase]
            rows, odds = sample.measured, sample.inverse_odds
            if step is None:
                cells, resid = cells_of(column.domain, rows), values
            else:
                cells, resid = column.cells(rows), values - step(rows)
                # The rows of a cell represent just the weight that it is known to have.
                known = column.cells(sample.held).sums(sample.held.weights) if phase else sizes
                odds = (1 + odds) * cells.spread(ratio(known, cells.sums(sample.weights))) - 1
            inflation = _inflation(*_shares(cells, sample, errors), step)
            seconds.insert(0, resid * (odds * inflation)[:, None])
            if step is not None and phase == len(steps) - 1 and not column.is_amount:
                unseen = (
                    _unseen(step, odds, seconds[0], heavier) + _UNKNOWN * sizes**2 * ~step.is_seen
                )
            values = values + seconds[0]
            values = _among(sample, values, step) if phase else values
        return cls(values, seconds, unseen)
