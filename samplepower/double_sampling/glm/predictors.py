"""The estimator for costly predictors: the augmented inverse-probability likelihood.

It is the measured rows' weighted likelihood, plus the likelihood that the working models expect of
the unmeasured rows, less the measured rows' estimate of that expectation. The last two cancel on
average, so the maximum is consistent whatever the working models (Robins and others, 1994).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm.likelihood import LAST_STEP, Likelihood, block_sums
from samplepower.estimators.glm import GLM, Solution, Sums, inverse_link, mean_and_variance, newton
from samplepower.inference.augmentation import Predicted, TwoPhaseInfluence, augmented
from samplepower.inference.completions import Completions
from samplepower.inference.leverage import Corrections
from samplepower.inference.working import Residuals
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.linalg import cross_products
from samplepower.numerics.merging import added
from samplepower.sampling.two_phase import TwoPhaseSample


@dataclass(frozen=True)
class Augmented:
    """The likelihood, in whitened coordinates. ``inverse_odds`` sums to the unmeasured rows."""

    glm: GLM
    sample: TwoPhaseSample
    completions: Completions
    inverse_odds: FloatArray

    def sums_of(self, versions: Iterable[Block], params: FloatArray) -> Sums:
        return added([block_sums(self.glm, rows, params)] for rows in versions)[0]

    def scores(self, versions: Iterable[Block], params: FloatArray) -> FloatArray:
        """Each row's weighted score, summed over its versions: (rows, k)."""

        def of(rows: Block) -> FloatArray:
            columns = self.glm.whitening.columns(rows.exog)
            mean = inverse_link(self.glm.family, rows.shifted(params @ columns))
            return columns * ((rows.endog - mean) * rows.weights)

        parts = map(of, versions)
        return sum(parts, next(parts)).T

    def measured_sums(self, params: FloatArray, corrected: bool = True) -> Sums:
        rows = self.sample.measured
        if not corrected:
            return self.sums_of([rows], params)
        extra = rows.weights * self.inverse_odds
        versions = self.completions(replace(rows, weights=-extra))
        return self.sums_of([replace(rows, weights=rows.weights + extra), *versions], params)

    def sums(self, params: FloatArray, corrected: bool = True) -> Sums:
        """Without the correction it is concave, but only as right as the working models."""
        (cheap,) = self.sample.unmeasured.total(
            lambda rows: [self.sums_of(self.completions(rows), params)]
        )
        return cheap + self.measured_sums(params, corrected)

    def residuals(
        self, params: FloatArray, weights: FloatArray, corrections: Corrections
    ) -> tuple[list[Residuals], list[FloatArray]]:
        """Each working model's residuals, and the scores of the events that it did not see."""
        rows = self.sample.measured
        return self.completions.residuals(
            rows, weights, corrections, lambda block: self.scores([block], params)
        )

    def maximum(self, start: FloatArray, *, separated: bool) -> tuple[Solution, bool]:
        """The estimates, and whether they are corrected for the working models' errors.

        Some weights are negative, so a small sample may need a better start, or have no maximum.
        Rows that are ``separated`` need the pseudo-observations, which the correction would take
        out again.
        """
        options: Any = {"quadratic": self.glm.family == "gaussian", "last_step": LAST_STEP}
        found = newton(self.sums, start, **options)
        if found.converged or options["quadratic"]:
            return found, True
        filled = newton(lambda params: self.sums(params, corrected=False), start, **options)
        found = newton(self.sums, filled.params, **options) if filled.converged else filled
        return (filled, False) if separated and not found.converged else (found, True)


def estimate(
    glm: GLM, sample: TwoPhaseSample, start: FloatArray, corrections: Corrections, separated: bool
) -> tuple[TwoPhaseInfluence, Likelihood] | None:
    """Fit from ``start``, in a pass for each step and one more. None if there is no maximum."""
    rows, whitening, n_strata = sample.measured, glm.whitening, len(sample.n_unmeasured)
    inverse_odds = sample.inverse_odds * (sample.n_unmeasured.sum() / sample.inverse_odds.sum())
    weights = rows.weights * inverse_odds
    completions = Completions.of(sample, weights, glm.names, glm.family)
    likelihood = Augmented(glm, sample, completions, inverse_odds)
    found, corrected = likelihood.maximum(whitening.factor @ start, separated=separated)
    if not found.converged:
        return None
    params = found.params

    def part(block: Block) -> list[Any]:
        versions = list(completions(block))
        scores = likelihood.scores(versions, params)
        totals = block.by_stratum(scores, n_strata)
        return [
            likelihood.sums_of(versions, params),
            scores.T @ scores,
            totals,
            block.weights.sum(),
        ]

    sums, squares, totals, cheap_weight = sample.unmeasured.total(part)
    sums += likelihood.measured_sums(params, corrected)
    step = np.linalg.solve(sums.information, sums.score)
    # From scores in whitened coordinates to influence on the coefficients.
    bread = np.linalg.solve(sums.information, whitening.inverse.T)

    fits, flips = likelihood.residuals(params, weights, corrections)
    unseen = [cross_products(flip @ bread * inverse_odds[:, None]) for flip in flips]
    own = likelihood.scores([rows], params) @ bread
    left = own - likelihood.scores(completions(rows), params) @ bread
    columns = glm.columns
    variance = mean_and_variance(glm.family, rows.shifted(params @ columns))[1] * rows.weights
    leverage = np.square(found.root.T @ columns).sum(axis=0) * variance
    own *= np.reshape(corrections.first(leverage), (-1, 1))
    expected = columns.T @ bread * (np.sqrt(variance * rows.weights) * (1 + inverse_odds))[:, None]
    predicted = Predicted(
        lambda block: likelihood.scores(completions(block), params), squares, totals
    )
    influence = augmented(
        sample,
        whitening.inverse @ (params + step),
        own,
        left * inverse_odds[:, None],
        predicted.times(bread),
        np.max([fit.leverage for fit in fits], axis=0),
        odds=inverse_odds,
        inflation=np.max([fit.inflation for fit in fits], axis=0)[:, None],
        unseen=sum(unseen) if unseen else None,
        resid=next((fit.pearson for fit in fits if fit.pearson is not None), None),
        exact=any(model.exact for model in completions.models.values()),
    )
    expected *= np.linalg.norm(influence.values, axis=0) / np.linalg.norm(expected, axis=0)
    top, total = sums.objective + sums.score @ step / 2, float(cheap_weight + rows.weights.sum())
    return replace(influence, expected=expected), Likelihood(
        glm, sample, partial(likelihood.sums, corrected=corrected), top, total
    )
