"""The variances to expect after another wave: that with every row measured, and what is added."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.glm import blocks
from samplepower.inference.selection.spread import Spread
from samplepower.numerics.sandwich import sandwich
from samplepower.sampling.two_phase import Block
from samplepower.sampling.variance.bound import DesignVariance

#: Takes every row's influence on some contrasts, and gives their variances.
_Variances = Callable[[FloatArray], FloatArray]


def _dependent(design: DesignVariance | None, groups: IntArray | None) -> _Variances | None:
    """How the variances of totals are found, unless the rows are independent."""
    if design is None:
        return None if groups is None else lambda values: np.diag(sandwich(values, groups))

    def variances(values: FloatArray) -> FloatArray:
        with collect_warnings():
            found = design.covariance(
                np.zeros(values.shape[1]), values, lambda w: (w / design.weights - 1) @ values
            )
        return np.diag(found.cov)

    return variances


def _with_design_effect(
    variances: _Variances, predicted: FloatArray, left: FloatArray, unknown: FloatArray, fit: Any
) -> FloatArray:
    """The variances with every row measured, for clustered, stratified or calibrated rows.

    The ``predicted`` influence is known on every row, so its design effect has little noise. The
    ``unknown`` part shares it as far as the two are alike. Only where the pilot's weighted
    residuals ``left`` show more than that, beyond their noise, are they believed.
    """
    singly, together = np.square(predicted).sum(axis=0), variances(predicted)
    factor = (
        1 - fit.sampled + np.maximum(together - singly, 0) / np.maximum(singly + unknown, 1e-300)
    )
    shared = together + unknown * factor
    own = np.square(left).sum(axis=0)
    excess = variances(left) - own
    is_real = excess > 2 * np.sqrt(2 / min(fit.design_df, fit.nobs)) * own
    return np.maximum(shared, (together + unknown + excess) * is_real)


def expected_variances(
    spread: Spread,
    rows: Block,
    measured: IntArray,
    prob: FloatArray,
    nobs: int,
    fit: Any,
    design: DesignVariance | None,
) -> FloatArray:
    """For each contrast, its variance under ``prob``, and with ``nobs`` rows measured at random."""
    sample, variances = spread.sample, _dependent(design, fit.groups)
    parts, sums = [], np.zeros((3, spread.loadings.shape[1]))
    for at in blocks(len(prob)):
        mean, variance = spread.moments(rows[at])
        sums += np.square(mean).sum(axis=1), variance.sum(axis=1), variance @ (1 / prob[at] - 1)
        parts += [mean.T] * (variances is not None)
    known, unknown, added = sums
    lasting: FloatArray = known + unknown
    if variances is not None:
        predicted = np.concatenate(parts)
        predicted -= rows.weights[:, None] * (predicted.sum(axis=0) / rows.weights.sum())
        left = np.zeros_like(predicted)
        left[measured] = (spread.observed.T - predicted[measured]) * (
            1 + sample.stands_for[:, None]
        )
        lasting = _with_design_effect(variances, predicted, left, unknown, fit)
    return np.column_stack([lasting + added, lasting + unknown * (len(prob) / nobs - 1)])
