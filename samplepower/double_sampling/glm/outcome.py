"""The estimator for a costly outcome: the GLM of the outcome, filled in by a working model.

The working model has a canonical link, holds the predictors, and weights each measured row by the
unmeasured rows that it stands for. Its residuals then cancel in the GLM's equations, which makes
those the augmented inverse-probability equations: consistent whatever the working model, and with
a concave likelihood that always has a maximum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm.likelihood import LAST_STEP, Likelihood, block_sums
from samplepower.estimators.glm import (
    GLM,
    Solution,
    Sums,
    expected_variance,
    log_kernel,
    mean_and_variance,
    newton,
)
from samplepower.inference.augmentation import Predicted, TwoPhaseInfluence, augmented
from samplepower.inference.leverage import Corrections
from samplepower.inference.working import Working, fit_working
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.two_phase import TwoPhaseSample

# After a Newton step this short the errors are tried for at once. They stand if the step that
# their pass gives moves no measured row's linear predictor by more than the second.
_HOPEFUL_STEP, _SETTLED = 0.2, 0.02


def base_columns(rows: Block) -> list[FloatArray]:
    return [*rows.exog.T, *([] if rows.offset is None else [rows.offset])]


@dataclass(frozen=True)
class Filled:
    """The GLM of all rows, in whitened coordinates, with predictions for the missing outcomes."""

    glm: GLM
    sample: TwoPhaseSample
    working: Working

    def features(self, rows: Block) -> FloatArray:
        return self.working.features(base_columns(rows), rows.auxiliary)

    def predict(self, rows: Block) -> FloatArray:
        return self.working.predict(self.features(rows), rows.offset)

    def sums(self, params: FloatArray) -> Sums:
        (cheap,) = self.sample.unmeasured.total(
            lambda rows: [block_sums(self.glm, replace(rows, endog=self.predict(rows)), params)]
        )
        return block_sums(self.glm, self.sample.measured, params) + cheap


@dataclass(frozen=True)
class Scores:
    """The scores at a solution, from which the errors come."""

    filled: Filled
    found: Solution
    corrections: Corrections

    def of(self, rows: Block, endog: FloatArray) -> tuple[FloatArray, Sums]:
        """Each row's score, (k, rows), corrected for its leverage; and the plain sums."""
        glm = self.filled.glm
        columns = glm.whitening.columns(rows.exog)
        eta = rows.shifted(self.found.params @ columns)
        mean, variance = mean_and_variance(glm.family, eta)
        resid, variance = (endog - mean) * rows.weights, variance * rows.weights
        objective = float(rows.weights @ log_kernel(glm.family, endog, eta, mean))
        sums = Sums(objective, columns @ resid, (columns * variance) @ columns.T)
        scaled = self.found.root.T @ columns
        resid *= self.corrections.first(np.einsum("ji,ji->i", scaled, scaled) * variance)
        return np.multiply(columns, resid, out=columns), sums

    def part(self, rows: Block) -> list[Any]:
        """What a block of unmeasured rows adds to the last pass."""
        working, features = self.filled.working, self.filled.features(rows)
        mean, variance = working.mean(features, rows.offset)
        score, sums = self.of(rows, working.origin + working.span * mean)
        features *= variance * rows.weights
        totals = rows.by_stratum(score.T, len(self.filled.sample.n_unmeasured))
        return [sums, features @ rows.exog, cross_products(score.T), totals, rows.weights.sum()]


def estimate(
    glm: GLM, sample: TwoPhaseSample, start: FloatArray, corrections: Corrections
) -> tuple[TwoPhaseInfluence, Likelihood]:
    """Fit from ``start``, in one pass for each long Newton step and one more for the errors."""
    family, rows, whitening = glm.family, sample.measured, glm.whitening
    weights, columns = rows.weights * sample.inverse_odds, glm.columns
    working = fit_working(
        family, rows.endog, base_columns(rows), rows.auxiliary, rows.offset, weights
    )
    filled = Filled(glm, sample, working)
    params: FloatArray = whitening.factor @ start
    for last_step in (_HOPEFUL_STEP, LAST_STEP):
        found = newton(filled.sums, params, quadratic=family == "gaussian", last_step=last_step)
        whitening.restored(found).check(glm.names)
        scores = Scores(filled, found, corrections)
        sums, reach, squares, totals, cheap_weight = sample.unmeasured.total(scores.part)
        own, own_sums = scores.of(rows, rows.endog)
        sums += own_sums
        step = np.linalg.solve(sums.information, sums.score)
        params = found.params + step
        if family == "gaussian" or np.abs(step @ columns).max() < _SETTLED:
            break
    # From scores in whitened coordinates to influence on the coefficients.
    bread = np.linalg.solve(sums.information, whitening.inverse.T)

    fit = working.residuals(rows.endog, filled.features(rows), rows.offset, weights, corrections)
    # How far the estimate moves, through the unmeasured rows' predictions, per unit of an outcome.
    unit = fit.sensitivity @ reach @ whitening.inverse @ bread

    expected = expected_variance(fit.variance, fit.resid, sample.weights) + fit.unseen
    # Where few rows are unmeasured, a row's influence is mostly that of its own residual.
    mean, variance = mean_and_variance(family, rows.shifted(found.params @ columns))
    plain = expected_variance(variance, rows.endog - mean, sample.weights)
    expected += (plain - expected) / (1 + sample.inverse_odds) ** 2
    # Predictions vary less than the outcomes that they stand for, by this much of the kernel.
    hidden = float(weights @ fit.resid**2) / 2 if family == "gaussian" else 0.0
    top = sums.objective + float(sums.score @ step) / 2
    predicted = Predicted(
        lambda block: scores.of(block, filled.predict(block))[0].T, squares, totals
    )
    influence = augmented(
        sample,
        whitening.inverse @ params,
        own.T @ bread,
        unit * (fit.resid * fit.inflation)[:, None],
        predicted.times(bread),
        fit.leverage,
        unseen=cross_products(unit * np.sqrt(fit.unseen)[:, None]),
        expected=(unit + (columns * rows.weights).T @ bread) * np.sqrt(expected)[:, None],
        resid=fit.pearson,
        exact=working.exact,
    )
    return influence, Likelihood(
        glm, sample, filled.sums, top, float(cheap_weight + rows.weights.sum()), hidden
    )
