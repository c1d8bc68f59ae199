"""The estimator for costly predictors: the augmented inverse-probability likelihood.

It is the measured rows' weighted likelihood, plus the likelihood that the working models expect of
the unmeasured rows, less the measured rows' estimate of that expectation. The last two cancel on
average, so the maximum is consistent whatever the working models (Robins and others, 1994).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import Solution, Sums, inverse_link, mean_and_variance, newton
from samplepower.inference.augmentation import LAST_STEP, Corrections, Estimate, centred
from samplepower.inference.completions import Completions
from samplepower.inference.working import Residuals
from samplepower.sampling.two_phase import Block, Sample


@dataclass(frozen=True)
class Augmented:
    """The likelihood, in whitened coordinates. ``stands_for`` sums to the unmeasured rows."""

    sample: Sample
    completions: Completions
    stands_for: FloatArray

    def sums_of(self, versions: Iterable[Block], params: FloatArray) -> Sums:
        def of(rows: Block) -> Sums:
            columns = self.sample.glm.whitening.columns(rows.exog)
            eta = rows.shifted(params @ columns)
            return Sums.of(self.sample.family, columns, rows.endog, eta, rows.weights)

        parts = map(of, versions)
        return sum(parts, next(parts))

    def scores(self, versions: Iterable[Block], params: FloatArray) -> FloatArray:
        """Each row's weighted score, summed over its versions: (rows, k)."""

        def of(rows: Block) -> FloatArray:
            columns = self.sample.glm.whitening.columns(rows.exog)
            mean = inverse_link(self.sample.family, rows.shifted(params @ columns))
            return columns * ((rows.endog - mean) * rows.weights)

        parts = map(of, versions)
        return sum(parts, next(parts)).T

    def measured_sums(self, params: FloatArray, corrected: bool = True) -> Sums:
        rows = self.sample.measured
        if not corrected:
            return self.sums_of([rows], params)
        extra = rows.weights * self.stands_for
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
        rows, completions = self.sample.measured, self.completions
        observed, fits = completions.observed(rows), []
        flips: list[FloatArray] = []
        for j, model in completions.models.items():
            features = model.features(completions.base(rows), rows.auxiliary)
            fits.append(model.residuals(observed[j], features, rows.offset, weights, corrections))
            if model.size:
                ends = (np.full(len(weights), model.origin + x) for x in (0, model.span))
                low, high = (
                    self.scores([completions.completed(rows, observed | {j: end})], params)
                    for end in ends
                )
                flips.append((high - low) * (np.sqrt(fits[-1].unseen) / model.span)[:, None])
        return fits, flips

    def maximum(self, start: FloatArray) -> Solution:
        """Some weights are negative, so a small sample may need a better start, or have none."""
        options: Any = {"quadratic": self.sample.family == "gaussian", "last_step": LAST_STEP}
        found = newton(self.sums, start, **options)
        if found.converged or options["quadratic"]:
            return found
        filled = newton(lambda params: self.sums(params, corrected=False), start, **options)
        return newton(self.sums, filled.params, **options) if filled.converged else filled


def estimate(sample: Sample, start: FloatArray, corrections: Corrections) -> Estimate | None:
    """Fit from ``start``, in a pass for each step and one more. None if there is no maximum."""
    rows, whitening, n_strata = sample.measured, sample.glm.whitening, len(sample.n_unmeasured)
    stands_for = sample.stands_for * (sample.n_unmeasured.sum() / sample.stands_for.sum())
    weights = rows.weights * stands_for
    completions = Completions.of(sample, weights)
    augmented = Augmented(sample, completions, stands_for)
    found = augmented.maximum(whitening.factor @ start)
    if not found.converged:
        return None
    params = found.params

    def part(block: Block) -> list[Any]:
        versions = list(completions(block))
        scores = augmented.scores(versions, params)
        totals = block.by_stratum(scores, n_strata)
        return [augmented.sums_of(versions, params), scores.T @ scores, totals, block.weights.sum()]

    sums, squares, totals, cheap_weight = sample.unmeasured.total(part)
    sums += augmented.measured_sums(params)
    step = np.linalg.solve(sums.information, sums.score)
    # From scores in whitened coordinates to influence on the coefficients.
    bread = np.linalg.solve(sums.information, whitening.inverse.T)

    fits, flips = augmented.residuals(params, weights, corrections)
    unseen = [flip @ bread * stands_for[:, None] for flip in flips]
    own = augmented.scores([rows], params) @ bread
    left = own - augmented.scores(completions(rows), params) @ bread
    second, shift = centred(sample, left * stands_for[:, None], stands_for)
    second *= np.max([fit.inflation for fit in fits], axis=0)[:, None]
    columns = sample.glm.columns
    variance = mean_and_variance(sample.family, rows.shifted(params @ columns))[1] * rows.weights
    leverage = np.square(found.root.T @ columns).sum(axis=0) * variance
    own *= np.reshape(corrections.first(leverage), (-1, 1))
    expected = columns.T @ bread * (np.sqrt(variance * rows.weights) * (1 + stands_for))[:, None]
    expected *= np.linalg.norm(own + second, axis=0) / np.linalg.norm(expected, axis=0)

    def cheap_influence(block: Block) -> FloatArray:
        influence = augmented.scores(completions(block), params) @ bread
        return influence + block.of_stratum(shift) * (block.weights != 0)[:, None]

    total_weight, crossed = float(cheap_weight + rows.weights.sum()), (totals @ bread).T @ shift
    cheap_cov = bread.T @ squares @ bread + crossed + crossed.T
    return Estimate(
        params=whitening.inverse @ (params + step),
        own=own,
        second=second,
        unseen=np.vstack([np.zeros((0, len(params))), *unseen]),
        expected=expected,
        leverage=np.max([fit.leverage for fit in fits], axis=0),
        resid=next((fit.pearson for fit in fits if fit.pearson is not None), None),
        cheap_cov=cheap_cov + (shift.T * sample.n_unmeasured) @ shift,
        cheap_influence=cheap_influence,
        llf=sample.loglike(sums.objective + sums.score @ step / 2, total_weight),
        loglike=lambda at: sample.loglike(
            augmented.sums(whitening.factor @ at).objective, total_weight
        ),
        exact=any(model.exact for model in completions.models.values()),
    )
