"""What a GLM's working models leave unknown of each row's influence, until it is measured."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import FamilyName, Whitening, inverse_link, mean_and_variance
from samplepower.inference.completions import OUTCOME, Completions
from samplepower.inference.working import Working, fit_working
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.linalg import triangular_factor
from samplepower.sampling.two_phase import TwoPhaseSample

_Variance = Callable[[Block, FloatArray], FloatArray]


def _outcome_variance(model: Working, predicted: FloatArray, sample: TwoPhaseSample) -> _Variance:
    """The outcome's variance as a function of its prediction."""
    if model.family == "binomial":
        low, high, size = model.origin, model.origin + model.span, model.size
        return lambda rows, mean: size * (mean - low) * (high - mean)
    sizes, weights = np.abs(sample.measured.endog - predicted), sample.weights
    if not np.ptp(sizes) > 1e-10 * np.ptp(sample.measured.endog):
        return lambda rows, mean: np.full(len(mean), np.mean(sizes**2))
    # Absolute residuals are far steadier than squared ones.
    trend = fit_working(
        "poisson", sizes / sizes.mean(), [], predicted[:, None], None, weights, mixes=False
    )

    def shape(mean: FloatArray) -> FloatArray:
        return np.square(trend.predict(trend.features([], mean[:, None]), None))

    spare = max(1 - len(model.params) / sample.nobs, 0.1)
    scale = (weights @ sizes**2) / (weights @ shape(predicted)) / spare
    return lambda rows, mean: scale * shape(mean)


def _with_linear_misfit(
    variance: _Variance, completions: Completions, sample: TwoPhaseSample
) -> _Variance:
    """Add what a linear working model misses of a two-valued outcome's mean."""
    rows, root = sample.measured, np.sqrt(sample.weights)
    features = completions.models[OUTCOME].features
    built = features(completions.base(rows), rows.auxiliary)
    slopes = np.linalg.lstsq((built * root).T, rows.endog * root, rcond=None)[0]

    def total(rows: Block, mean: FloatArray) -> FloatArray:
        line = slopes @ features(completions.base(rows), rows.auxiliary)
        return variance(rows, mean) + np.square(mean - line)

    return total


@dataclass(frozen=True)
class RegressionSpread:
    """Working models of the costly columns, and ``loadings`` that take a score to the contrasts."""

    sample: TwoPhaseSample
    family: FamilyName
    params: FloatArray
    loadings: FloatArray
    completions: Completions
    outcome_variance: _Variance | None

    @classmethod
    def of(
        cls,
        sample: TwoPhaseSample,
        family: FamilyName,
        names: list[str],
        params: FloatArray,
        matrix: FloatArray,
        linear: bool,
    ) -> RegressionSpread:
        """With ``linear``, the next fit will be least squares whatever the outcome's values."""
        rows = sample.measured
        whitening = Whitening.of(triangular_factor([rows.exog]), sample.nobs)
        completions, variance = Completions.of(sample, sample.weights, names, family), None
        if (model := completions.models.get(OUTCOME)) is not None:
            variance = _outcome_variance(model, completions.predicted(rows)[OUTCOME], sample)
            if linear and model.family == "binomial":
                variance = _with_linear_misfit(variance, completions, sample)

        def information(block: Block) -> FloatArray:
            columns = whitening.columns(block.exog)
            slope = mean_and_variance(family, block.shifted(block.exog @ params))[1]
            return (columns * (slope * block.weights)) @ columns.T

        # Every row shows the predictors far better than a small pilot does.
        (cheap,) = sample.unmeasured.total(
            lambda block: [
                sum(map(information, completions(block) if sample.costly.any() else [block]))
            ]
        )
        loadings = np.linalg.solve(cheap + information(rows), (matrix @ whitening.inverse).T)
        return cls(sample, family, params, whitening.inverse @ loadings, completions, variance)

    def hedged(self) -> RegressionSpread:
        completions = self.completions.hedged(self.sample.measured, self.sample.weights)
        return replace(self, completions=completions)

    def _parts(self, rows: Block) -> tuple[FloatArray, FloatArray]:
        mean = inverse_link(self.family, rows.shifted(rows.exog @ self.params))
        return self.loadings.T @ rows.exog.T, rows.endog - mean

    def moments(self, at: slice) -> tuple[FloatArray, FloatArray]:
        rows = self.sample.held[at]
        mean = square = np.zeros((1, 1))
        for version in self.completions(replace(rows, weights=np.ones(len(rows)))):
            unit, resid = self._parts(version)
            own = 0 if self.outcome_variance is None else self.outcome_variance(rows, version.endog)
            mean = mean + unit * (resid * version.weights)
            square = square + unit**2 * ((resid**2 + own) * version.weights)
        return mean * rows.weights, np.maximum(square - np.square(mean), 0) * rows.weights**2

    @property
    def observed(self) -> FloatArray:

        unit, resid = self._parts(rows := self.sample.measured)
        return unit * (resid * rows.weights)
