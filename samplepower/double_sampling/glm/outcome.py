"""The estimator for a costly outcome: the GLM of the outcome, filled in by a working model.

The working model has a canonical link, holds the predictors, and weights each measured row by the
unmeasured rows that it stands for. Its residuals then cancel in the GLM's equations, which makes
those the augmented inverse-probability equations: consistent whatever the working model, and with
a concave likelihood that always has a maximum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm.estimate import (
    LAST_STEP,
    Corrections,
    Estimate,
    centred_if_stratified,
    expected_variance,
)
from samplepower.double_sampling.glm.sample import Block, Sample
from samplepower.double_sampling.glm.working import Working, fit_working
from samplepower.numerics.glm import Sums, log_kernel, mean_and_variance, newton


def base_columns(rows: Block) -> list[FloatArray]:
    return [*rows.exog.T, *([] if rows.offset is None else [rows.offset])]


def outcome_model(sample: Sample, weights: FloatArray) -> Working:
    """The working model of the outcome, fitted to the measured rows under ``weights``."""
    rows = sample.measured
    return fit_working(
        sample.family, rows.endog, base_columns(rows), rows.auxiliary, rows.offset, weights
    )


@dataclass(frozen=True)
class Filled:
    """The GLM of all rows, in whitened coordinates, with predictions for the missing outcomes."""

    sample: Sample
    working: Working

    def features(self, rows: Block) -> FloatArray:
        return self.working.features(base_columns(rows), rows.auxiliary)

    def predict(self, rows: Block) -> FloatArray:
        return self.working.predict(self.features(rows), rows.offset)

    def sums(self, params: FloatArray) -> Sums:
        sample = self.sample

        def of(rows: Block, endog: FloatArray) -> Sums:
            columns = sample.glm.whitening.columns(rows.exog)
            eta = rows.shifted(params @ columns)
            return Sums.of(sample.family, columns, endog, eta, rows.weights)

        (cheap,) = sample.unmeasured.total(lambda rows: [of(rows, self.predict(rows))])
        return of(sample.measured, sample.measured.endog) + cheap


def estimate(sample: Sample, start: FloatArray, corrections: Corrections) -> Estimate:
    """Fit from ``start``, in one pass for each Newton step and one more for the errors."""
    family, rows, whitening = sample.family, sample.measured, sample.glm.whitening
    n_strata, weights = len(sample.n_unmeasured), rows.weights * sample.stands_for
    working = outcome_model(sample, weights)
    filled = Filled(sample, working)
    found = newton(
        filled.sums, whitening.factor @ start, quadratic=family == "gaussian", last_step=LAST_STEP
    )
    whitening.restored(found).check(sample.names)

    def scores(block: Block, endog: FloatArray) -> tuple[FloatArray, FloatArray, Sums]:
        columns = whitening.columns(block.exog)
        eta = block.shifted(found.params @ columns)
        mean, variance = mean_and_variance(family, eta)
        resid, variance = (endog - mean) * block.weights, variance * block.weights
        objective = float(block.weights @ log_kernel(family, endog, eta, mean))
        sums = Sums(objective, columns @ resid, (columns * variance) @ columns.T)
        scaled = found.root.T @ columns
        resid *= corrections.first(np.einsum("ji,ji->i", scaled, scaled) * variance)
        return columns, columns * resid, sums

    def part(block: Block) -> list[Any]:
        features = filled.features(block)
        mean, variance = working.mean(features, block.offset)
        columns, score, sums = scores(block, working.origin + working.span * mean)
        reach = (columns * (variance * block.weights)) @ features.T
        totals = block.by_stratum(score.T, n_strata)
        return [sums, reach, score @ score.T, totals, block.weights.sum()]

    sums, reach, squares, totals, cheap_weight = sample.unmeasured.total(part)
    columns, own, own_sums = scores(rows, rows.endog)
    sums += own_sums
    step = np.linalg.solve(sums.information, sums.score)
    # From scores in whitened coordinates to influence on the coefficients.
    bread = np.linalg.solve(sums.information, whitening.inverse.T)

    fit = working.residuals(rows.endog, filled.features(rows), rows.offset, weights, corrections)
    # How far the estimate moves, through the unmeasured rows' predictions, per unit of an outcome.
    unit = fit.sensitivity @ reach.T @ bread
    second, shift = centred_if_stratified(sample, unit * (fit.resid * fit.inflation)[:, None])
    expected = expected_variance(fit.variance, fit.resid, sample.weights) + fit.unseen
    # Predictions vary less than the outcomes that they stand for, by this much of the kernel.
    hidden = float(weights @ fit.resid**2) / 2 if family == "gaussian" else 0.0
    crossed = (totals @ bread).T @ shift

    def cheap_influence(block: Block) -> FloatArray:
        score = scores(block, filled.predict(block))[1]
        return score.T @ bread + block.of_stratum(shift) * (block.weights != 0)[:, None]

    total_weight = float(cheap_weight + rows.weights.sum())
    cheap_cov = bread.T @ squares @ bread + crossed + crossed.T
    return Estimate(
        params=whitening.inverse @ (found.params + step),
        own=own.T @ bread,
        second=second,
        unseen=unit * np.sqrt(fit.unseen)[:, None],
        expected=(unit + (columns * rows.weights).T @ bread) * np.sqrt(expected)[:, None],
        leverage=fit.leverage,
        resid=fit.pearson,
        cheap_cov=cheap_cov + (shift.T * sample.n_unmeasured) @ shift,
        cheap_influence=cheap_influence,
        llf=sample.loglike(sums.objective + float(sums.score @ step) / 2 - hidden, total_weight),
        loglike=lambda params: sample.loglike(
            filled.sums(whitening.factor @ params).objective - hidden, total_weight
        ),
        exact=working.exact,
    )
