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
from samplepower.estimators.glm import Solution, Sums, log_kernel, mean_and_variance, newton
from samplepower.inference.augmentation import (
    LAST_STEP,
    Corrections,
    Estimate,
    centred_if_stratified,
    expected_variance,
)
from samplepower.inference.working import Working, fit_working
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.two_phase import Block, Sample

# After a Newton step this short the errors are tried for at once. They stand if the step that
# their pass gives moves no measured row's linear predictor by more than the second.
_HOPEFUL_STEP, _SETTLED = 0.2, 0.02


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


@dataclass(frozen=True)
class Errors:
    """The scores at a solution, from which the errors come."""

    filled: Filled
    found: Solution
    corrections: Corrections

    def scores(self, rows: Block, endog: FloatArray) -> tuple[FloatArray, Sums]:
        """Each row's score, (k, rows), corrected for its leverage; and the plain sums."""
        sample = self.filled.sample
        columns = sample.glm.whitening.columns(rows.exog)
        eta = rows.shifted(self.found.params @ columns)
        mean, variance = mean_and_variance(sample.family, eta)
        resid, variance = (endog - mean) * rows.weights, variance * rows.weights
        objective = float(rows.weights @ log_kernel(sample.family, endog, eta, mean))
        sums = Sums(objective, columns @ resid, (columns * variance) @ columns.T)
        scaled = self.found.root.T @ columns
        resid *= self.corrections.first(np.einsum("ji,ji->i", scaled, scaled) * variance)
        return np.multiply(columns, resid, out=columns), sums

    def part(self, rows: Block) -> list[Any]:
        """What a block of unmeasured rows adds to the last pass."""
        working, features = self.filled.working, self.filled.features(rows)
        mean, variance = working.mean(features, rows.offset)
        score, sums = self.scores(rows, working.origin + working.span * mean)
        features *= variance * rows.weights
        totals = rows.by_stratum(score.T, len(self.filled.sample.n_unmeasured))
        return [sums, features @ rows.exog, cross_products(score.T), totals, rows.weights.sum()]


def estimate(sample: Sample, start: FloatArray, corrections: Corrections) -> Estimate:
    """Fit from ``start``, in one pass for each long Newton step and one more for the errors."""
    family, rows, whitening = sample.family, sample.measured, sample.glm.whitening
    weights, columns = rows.weights * sample.stands_for, sample.glm.columns
    working = outcome_model(sample, weights)
    filled = Filled(sample, working)
    params: FloatArray = whitening.factor @ start
    for last_step in (_HOPEFUL_STEP, LAST_STEP):
        found = newton(filled.sums, params, quadratic=family == "gaussian", last_step=last_step)
        whitening.restored(found).check(sample.names)
        errors = Errors(filled, found, corrections)
        sums, reach, squares, totals, cheap_weight = sample.unmeasured.total(errors.part)
        own, own_sums = errors.scores(rows, rows.endog)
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
    second, shift = centred_if_stratified(sample, unit * (fit.resid * fit.inflation)[:, None])
    expected = expected_variance(fit.variance, fit.resid, sample.weights) + fit.unseen
    # Where few rows are unmeasured, a row's influence is mostly that of its own residual.
    mean, variance = mean_and_variance(family, rows.shifted(found.params @ columns))
    plain = expected_variance(variance, rows.endog - mean, sample.weights)
    expected += (plain - expected) / (1 + sample.stands_for) ** 2
    # Predictions vary less than the outcomes that they stand for, by this much of the kernel.
    hidden = float(weights @ fit.resid**2) / 2 if family == "gaussian" else 0.0
    crossed = (totals @ bread).T @ shift

    def cheap_influence(block: Block) -> FloatArray:
        score = errors.scores(block, filled.predict(block))[0]
        return score.T @ bread + block.of_stratum(shift) * (block.weights != 0)[:, None]

    total_weight = float(cheap_weight + rows.weights.sum())
    cheap_cov = bread.T @ squares @ bread + crossed + crossed.T
    return Estimate(
        params=whitening.inverse @ params,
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
