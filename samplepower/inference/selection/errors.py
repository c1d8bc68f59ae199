"""The variances to expect after another wave: that with every row measured, and what is added."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.inference.covariance import variances_of_totals
from samplepower.inference.errors import Errors
from samplepower.numerics.rows import blocks
from samplepower.sampling.two_phase import TwoPhaseSample


class InfluenceSpread(Protocol):
    """What is known of each row's influence on some contrasts, until it is measured."""

    @property
    def sample(self) -> TwoPhaseSample: ...

    @property
    def observed(self) -> FloatArray:
        """The measured rows' influence (contrast, row), if every row were measured."""

    def moments(self, at: slice) -> tuple[FloatArray, FloatArray]:
        """Its mean and variance (contrast, row) in some rows, given their cheap columns."""

    def hedged(self) -> InfluenceSpread:
        """The same with ``Completions.hedged``."""


def _with_design_effect(
    errors: Errors, predicted: FloatArray, left: FloatArray, unknown: FloatArray, fit: Any
) -> FloatArray:
    """The variances with every row measured, for clustered, stratified or calibrated rows.

    The ``predicted`` influence is known on every row, so its design effect has little noise. The
    ``unknown`` part shares it as far as the two are alike. Only where the pilot's weighted
    residuals ``left`` show more than that, beyond their noise, are they believed.
    """
    singly, together = np.square(predicted).sum(axis=0), variances_of_totals(predicted, errors)
    factor = (
        1 - fit.sampled + np.maximum(together - singly, 0) / np.maximum(singly + unknown, 1e-300)
    )
    shared = together + unknown * factor
    own = np.square(left).sum(axis=0)
    excess = variances_of_totals(left, errors) - own
    is_real = excess > 2 * np.sqrt(2 / min(fit.design_df, fit.nobs)) * own
    return np.maximum(shared, (together + unknown + excess) * is_real)


def expected_variances(
    spread: InfluenceSpread, prob: FloatArray, nobs: int, errors: Errors, fit: Any
) -> FloatArray:
    """For each contrast, its variance under ``prob``, and with ``nobs`` rows measured at random."""
    sample, observed, parts = spread.sample, spread.observed, []
    weights, measured = sample.held.weights, sample.positions
    is_dependent = errors.design is not None or errors.groups is not None
    sums = np.zeros((3, len(observed)))
    for at in blocks(len(prob)):
        mean, variance = spread.moments(at)
        sums += np.square(mean).sum(axis=1), variance.sum(axis=1), variance @ (1 / prob[at] - 1)
        parts += [mean.T] * is_dependent
    known, unknown, added = sums
    lasting: FloatArray = known + unknown
    if is_dependent:
        predicted = np.concatenate(parts)
        left = np.zeros_like(predicted)
        left[measured] = (observed.T - predicted[measured]) * (1 + sample.inverse_odds[:, None])
        predicted -= weights[:, None] * (predicted.sum(axis=0) / weights.sum())
        lasting = _with_design_effect(errors, predicted, left, unknown, fit)
    return np.column_stack([lasting + added, lasting + unknown * (len(prob) / nobs - 1)])
