"""The working model of any estimator's influence, for one that has none of its own.

The costly columns are imputed, the measured rows' influence is regressed on that of their imputed
versions, and the estimates take one augmented step. That is Horvitz and Thompson's estimator,
calibrated on the imputed influence, so a useless surrogate costs little.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.linear import independent_in
from samplepower.estimators.protocol import Estimator
from samplepower.inference.augmentation import Predicted, TwoPhaseInfluence, augmented
from samplepower.inference.completions import Completions
from samplepower.inference.leverage import Corrections
from samplepower.inference.working import most_surrogates, orthonormal
from samplepower.inputs.partitions.source import Arrays, Block
from samplepower.numerics.linalg import cross_products, triangular_factor
from samplepower.sampling.two_phase import TwoPhaseSample

# The relative weight of a row that is only to be looked at, and must not move the fit.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ImputedInfluence:
    """``columns`` names those of ``exog``. ``matrix`` holds the contrasts to select rows for."""

    estimator: Estimator[Any]
    columns: list[str]
    sample: TwoPhaseSample
    params: FloatArray
    completions: Completions
    matrix: FloatArray

    @classmethod
    def of(
        cls,
        estimator: Estimator[Any],
        columns: list[str],
        sample: TwoPhaseSample,
        params: FloatArray,
    ) -> ImputedInfluence:
        completions = Completions.of(sample, sample.measured.weights * sample.inverse_odds, columns)
        return cls(estimator, columns, sample, params, completions, np.eye(len(params)))

    def _influence(self, exog: FloatArray, weights: FloatArray) -> FloatArray:
        columns = dict(zip(self.columns, np.ascontiguousarray(exog.T), strict=True))
        return self.estimator.influence(columns, weights, self.params)

    def _at(self, rows: Block) -> FloatArray:
        """The influence that other rows would have, per unit of weight, on the subsample's fit."""
        sample, exog = self.sample, np.vstack([self.sample.measured.exog, rows.exog])
        for j in np.flatnonzero(sample.costly).tolist():
            # The estimator is shown only values that some measured row has.
            seen = np.unique(sample.measured.exog[:, j])
            exog[:, j] = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, exog[:, j])]
        slight = _NEGLIGIBLE * sample.weights.mean()
        weights = np.append(sample.weights, np.full(len(rows), slight))
        return self._influence(exog, weights)[sample.nobs :] / slight

    @cached_property
    def _own(self) -> FloatArray:
        """That of the measured rows themselves."""
        return self._at(self.sample.measured)

    @cached_property
    def _imputed(self) -> tuple[FloatArray, FloatArray]:
        """Each row's mean influence over its versions (N, k), and its variance in the contrasts."""
        rows = replace(self.sample.held, weights=np.ones(self.sample.nobs_total))
        mean = square = np.zeros((1, 1))
        for version in self.completions(rows):
            values, chance = self._at(version), version.weights[:, None]
            mean, square = (
                mean + chance * values,
                square + chance * np.square(values @ self.matrix.T),
            )
        return mean, np.maximum(square - np.square(mean @ self.matrix.T), 0)

    @cached_property
    def _regression(self) -> tuple[FloatArray, FloatArray]:
        """Each row's predicted influence (N, k), and the basis of the regression's hat matrix."""
        sample = self.sample
        features = np.vstack([np.ones(sample.nobs_total), self._imputed[0].T])
        weights = sample.measured.weights * sample.inverse_odds
        kept = independent_in(triangular_factor([features[:, sample.positions].T], weights))
        features = features[kept[: most_surrogates(sample.nobs) + 1]]
        basis, rotation = orthonormal(features[:, sample.positions], weights)
        return features.T @ (rotation.T @ ((basis * weights) @ self._own)), basis * np.sqrt(weights)

    def augment(self, corrections: Corrections) -> TwoPhaseInfluence:
        sample, rows, (predicted, basis) = self.sample, self.sample.measured, self._regression
        odds, weights = sample.inverse_odds, sample.measured.weights * sample.inverse_odds
        fits, flips = self.completions.residuals(rows, weights, corrections, self._at)
        left = self._own - predicted[sample.positions]
        own = [corrections.second(basis, each * np.sqrt(weights)) for each in left.T]
        inflation = np.maximum(
            np.transpose(own), np.max([fit.inflation for fit in fits], axis=0)[:, None]
        )
        # From here on the predictions stand in for the surrogates.
        source = replace(
            cast(Arrays, sample.source), examples=replace(sample.held, auxiliary=predicted)
        )
        values = predicted * sample.held.without(sample.choose).weights[:, None]
        totals = sample.held.by_stratum(values, len(sample.n_unmeasured))
        return augmented(
            replace(sample, source=source),
            self.params + totals.sum(axis=0) - weights @ predicted[sample.positions],
            self._own * rows.weights[:, None],
            left * weights[:, None],
            Predicted(
                lambda block: block.auxiliary * block.weights[:, None],
                cross_products(values),
                totals,
            ),
            np.max([np.square(basis).sum(axis=0), *(fit.leverage for fit in fits)], axis=0),
            odds=odds,
            inflation=inflation,
            unseen=sum(cross_products(flip * weights[:, None]) for flip in flips)
            if flips
            else None,
            exact=any(model.exact for model in self.completions.models.values()),
        )

    def hedged(self) -> ImputedInfluence:
        rows = self.sample.measured
        return replace(
            self, completions=self.completions.hedged(rows, rows.weights * self.sample.inverse_odds)
        )

    @property
    def observed(self) -> FloatArray:
        return self.matrix @ self._own.T * self.sample.measured.weights

    @cached_property
    def _variances(self) -> FloatArray:
        """The versions say where the variance lies, and the residuals say how large it is."""
        sample, (predicted, basis), shape = self.sample, self._regression, self._imputed[1]
        left = (self._own - predicted[sample.positions]) @ self.matrix.T
        shape = np.where(shape[sample.positions].any(axis=0), shape, 1.0)
        spare = max(1 - len(basis) / sample.nobs, 0.1)
        return (
            shape * (sample.weights @ left**2) / (sample.weights @ shape[sample.positions]) / spare
        )

    def moments(self, at: slice) -> tuple[FloatArray, FloatArray]:
        weights = self.sample.held.weights[at]
        return self.matrix @ self._regression[0][at].T * weights, self._variances[at].T * weights**2
