"""The working model of any estimator's influence, for one that has none of its own.

The costly columns are imputed, and the same estimator is fitted to the imputed rows, both to all of
them and to the measured ones. Those two fits differ by what the subsample got wrong, so

    estimate = subsample's + slope * (all rows imputed - subsample imputed).

The slope, from 0 to 1, is that of the measured rows' influence on their imputed influence. A
useless surrogate gets a slope near 0, and costs little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.protocol import Estimator
from samplepower.inference.augmentation import Predicted, TwoPhaseInfluence, augmented
from samplepower.inference.completions import Completions
from samplepower.inference.leverage import Corrections
from samplepower.inputs.partitions.source import Arrays, Block
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.two_phase import TwoPhaseSample

# The relative weight of a row that is only to be looked at, and must not move the fit.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class ImputedInfluence:
    """``columns`` names those of ``exog``. ``matrix`` holds the contrasts to select rows for.

    ``params`` are the subsample's estimates. Influence values here are per unit of weight.
    """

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

    def _columns(self, blocks: Sequence[Block]) -> dict[str, FloatArray]:
        """Imputed values stay within the measured ones, and among them if those are whole."""
        exog = np.vstack([block.exog for block in blocks]).T.copy()
        for j in np.flatnonzero(self.sample.costly).tolist():
            seen = np.unique(self.sample.measured.exog[:, j])
            if (seen % 1).any():
                exog[j] = np.clip(exog[j], seen[0], seen[-1])
            else:
                exog[j] = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, exog[j])]
        return dict(zip(self.columns, exog, strict=True))

    def _at(self, rows: Block) -> FloatArray:
        """The influence that other rows would have on the subsample's fit."""
        sample, slight = self.sample, _NEGLIGIBLE * self.sample.weights.mean()
        columns = self._columns([sample.measured, rows])
        weights = np.append(sample.weights, np.full(len(rows), slight))
        return self.estimator.influence(columns, weights, self.params)[sample.nobs :] / slight

    def _imputed(self, rows: Block) -> tuple[FloatArray, FloatArray]:
        """The fit to some rows when their costly columns are imputed, and their influence on it."""
        plain = replace(self.completions, spread=dict.fromkeys(self.completions.spread, 0.0))
        versions = list(plain(rows))
        columns = self._columns(versions)
        weights = np.concatenate([each.weights for each in versions])
        params = self.estimator.fit(columns, weights, self.params)
        values = self.estimator.influence(columns, weights, params).reshape(
            len(versions), len(rows), -1
        )
        return params, values.sum(axis=0) / np.where(rows.weights, rows.weights, 1)[:, None]

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray, float]:
        """The step, the measured rows' residual influence, all rows' predictions, and the slope."""
        sample, own = self.sample, self._at(self.sample.measured)
        try:
            with np.errstate(all="ignore"):
                few, imputed = self._imputed(replace(sample.measured, weights=sample.weights))
                every, predicted = self._imputed(sample.held)
        except ValueError:
            # Imputed values may leave the statistic undefined, and then they cannot help.
            return 0 * self.params, own, np.zeros((sample.nobs_total, len(self.params))), 0.0
        weights = sample.weights * sample.measured.weights * sample.inverse_odds
        ours, theirs = (x - np.average(x, axis=0, weights=weights) for x in (own, imputed))
        # Every estimate counts alike, and one slope for all keeps any sum of them fixed.
        scaled = theirs * weights[:, None] / np.maximum(weights @ ours**2, 1e-300)
        slope = np.clip(np.vdot(scaled, ours) / np.maximum(np.vdot(scaled, theirs), 1e-300), 0, 1)
        return slope * (every - few), own - slope * imputed, slope * predicted, slope

    def augment(self, corrections: Corrections) -> TwoPhaseInfluence:
        sample, rows, (step, left, predicted, slope) = (
            self.sample,
            self.sample.measured,
            self._parts,
        )
        weights = rows.weights * sample.inverse_odds
        fits, flips = self.completions.residuals(rows, weights, corrections, self._at)
        # From here on the predictions stand in for the surrogates.
        source = replace(
            cast(Arrays, sample.source), examples=replace(sample.held, auxiliary=predicted)
        )
        values = predicted * sample.held.without(sample.choose).weights[:, None]
        totals = sample.held.by_stratum(values, len(sample.n_unmeasured))
        return augmented(
            replace(sample, source=source),
            self.params + step,
            (left + predicted[sample.positions]) * rows.weights[:, None],
            left * weights[:, None],
            Predicted(
                lambda block: block.auxiliary * block.weights[:, None],
                cross_products(values),
                totals,
            ),
            np.max([fit.leverage for fit in fits], axis=0),
            odds=sample.inverse_odds,
            inflation=np.max([fit.inflation for fit in fits], axis=0)[:, None],
            unseen=sum(cross_products(flip * weights[:, None]) for flip in flips)
            if flips
            else None,
            exact=any(model.exact for model in self.completions.models.values()),
            working=lambda block: (
                slope
                * sum(self._at(each) * each.weights[:, None] for each in self.completions(block))
            ),
        )

    def hedged(self) -> ImputedInfluence:
        rows = self.sample.measured
        return replace(
            self, completions=self.completions.hedged(rows, rows.weights * self.sample.inverse_odds)
        )

    @property
    def observed(self) -> FloatArray:
        _, left, predicted, _ = self._parts
        return (
            self.matrix @ (left + predicted[self.sample.positions]).T * self.sample.measured.weights
        )

    @cached_property
    def _variances(self) -> FloatArray:
        """The versions of a row say where the variance lies, and the residuals how large it is."""
        sample, mean, square = self.sample, np.zeros(1), np.zeros(1)
        for version in self.completions(replace(sample.held, weights=np.ones(sample.nobs_total))):
            values = self.matrix @ self._at(version).T
            mean, square = mean + version.weights * values, square + version.weights * values**2
        shape = np.maximum(square - mean**2, 0)
        shape = np.where(shape[:, sample.positions].any(axis=1, keepdims=True), shape, 1.0)
        seen = np.square(self.matrix @ self._parts[1].T) @ sample.weights
        return shape * (seen / (shape[:, sample.positions] @ sample.weights))[:, None]

    def moments(self, at: slice) -> tuple[FloatArray, FloatArray]:
        weights = self.sample.held.weights[at]
        return self.matrix @ self._parts[2][at].T * weights, self._variances[:, at] * weights**2
