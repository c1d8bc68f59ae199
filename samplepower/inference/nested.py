"""Nested phases: the fit to one phase's rows is carried up to the rows that they were drawn from.

The last two phases are fitted as any two are, with the weights of the earlier ones. That gives each
row of the last phase but one an influence u, and working models that predict it. Imputing that
phase's own columns carries the prediction to every row of the phase before, as m, and

    estimate += sum over the other rows of w m - sum over this phase's rows of w o m,

for inverse odds o. This is AIPW for monotone missing data, and holds whatever m is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.inference.augmentation import Predicted, TwoPhaseInfluence, augmented
from samplepower.inference.completions import Completions
from samplepower.inference.errors import Errors
from samplepower.inference.leverage import Corrections
from samplepower.inference.satterthwaite import OBSERVED_NOISE
from samplepower.inference.working import Residuals
from samplepower.inputs.partitions.source import Block, Gathered
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.two_phase import TwoPhaseSample

# The relative weight of a row that is only to be looked at, and has no leverage.
_SLIGHT = 1e-12


@dataclass(frozen=True)
class _Imputed:
    """Predicted influence for rows that lack the ``missing`` ones of ``Block.columns``.

    Working models see those and the ``known`` ones as a block of their own.
    """

    working: Callable[[Block], FloatArray]
    missing: list[int]
    known: list[int]
    n_predictors: int

    def view(self, rows: Block) -> Block:
        columns = rows.columns
        model = [j for j in self.known if j <= self.n_predictors]
        surrogates = [columns[j] for j in self.known if j > self.n_predictors]
        exog = np.array([columns[j] for j in self.missing + model]).T
        auxiliary = np.reshape(surrogates, (len(surrogates), len(rows))).T
        return replace(rows, endog=np.zeros(len(rows)), exog=exog, auxiliary=auxiliary)

    def at(self, rows: Block, version: Block) -> FloatArray:
        """The prediction when ``rows`` have the values and weights of a completed ``version``."""
        values, split = np.array(rows.columns), self.n_predictors + 1
        values[self.missing] = version.exog.T[: len(self.missing)]
        filled = replace(
            rows,
            endog=values[0],
            exog=values[1:split].T,
            auxiliary=values[split:].T,
            weights=np.full(len(rows), _SLIGHT),
        )
        return self.working(filled) * (version.weights / _SLIGHT)[:, None]


def _predictions(
    inner: TwoPhaseInfluence, outer: TwoPhaseSample, corrections: Corrections
) -> tuple[Callable[[Block], FloatArray], list[Residuals], list[FloatArray]]:
    """The predicted influence of any rows of ``outer``, and how its working models fit."""
    assert inner.working is not None and outer.columns is not None  # noqa: PT018
    rows, gappy = outer.measured, [not known for known in outer.is_known]
    missing = [j for j in outer.columns if gappy[j]]
    known = [j for j, has_gaps in enumerate(gappy) if not has_gaps]
    imputed = _Imputed(inner.working, missing, known, rows.exog.shape[1])
    view, weights = imputed.view(rows), rows.weights * outer.inverse_odds
    costly = np.arange(view.exog.shape[1]) < len(missing)
    seen = replace(outer, gathered=Gathered(view, view, ()), costly=costly, costly_endog=False)
    seen = replace(seen, positions=np.arange(len(view)))
    completions = Completions.of(seen, weights, [f"column {j}" for j in missing])
    scale = inner.sample.held.weights.sum() / outer.weights.sum()

    def predict(block: Block) -> FloatArray:
        parts = [imputed.at(block, each) for each in completions(imputed.view(block))]
        return scale * np.sum(parts, axis=0)

    fits, flips = completions.residuals(view, weights, corrections, partial(imputed.at, rows))
    return predict, fits, [scale * flip * outer.inverse_odds[:, None] for flip in flips]


def _lifted(inner: TwoPhaseInfluence, outer: TwoPhaseSample, errors: Errors) -> TwoPhaseInfluence:
    odds, at, params = outer.inverse_odds, inner.sample.positions, inner.params
    measured, others = np.sqrt(inner.factors(errors.cov_type))
    values = inner.stacked() * others
    values[at] *= measured / others
    own = left = values / (1 + odds)[:, None]
    unseen, predicted, inflation = [] if inner.unseen is None else [inner.unseen], None, 1.0
    if inner.working is not None and not outer.is_census:
        predict, fits, flips = _predictions(inner, outer, Corrections.of(outer, errors))

        def part(block: Block) -> list[FloatArray]:
            found = predict(block)
            return [cross_products(found), block.by_stratum(found, len(outer.n_unmeasured))]

        predicted, seen = Predicted(predict, *outer.unmeasured.total(part)), predict(outer.measured)
        params = params + predicted.totals.sum(axis=0) - odds @ seen
        left, inflation = own - seen, np.max([fit.inflation for fit in fits], axis=0)[:, None]
        unseen += map(cross_products, flips)
    found = augmented(
        outer,
        params,
        own,
        left * odds[:, None],
        predicted,
        np.zeros(outer.nobs),
        odds=odds if outer.measured.prob is None else None,
        inflation=inflation,
        unseen=sum(unseen) if unseen else None,
    )
    most, groups = inner.most_df(errors.design), inner.sample.measured.groups
    if errors.cov_type == "cluster" and groups is not None:
        most = min(most, len(np.unique(groups)) - 1)

    def subsampling(sampled: FloatArray) -> FloatArray:
        # This phase's errors already hold most of the later phases' noise.
        later = inner.second_subsampling(sampled[outer.positions] / (1 + odds))
        return found.second_subsampling(sampled) + later

    lifted = replace(found, df=inner.df, max_df=most, subsampling=subsampling, df_resid=found.nobs)
    if inner.noise is None:
        return lifted
    expected, noise = found.values.copy(), np.full(outer.nobs, OBSERVED_NOISE)
    expected[at], noise[at] = (
        inner.values if inner.expected is None else inner.expected,
        inner.noise,
    )
    return replace(lifted, expected=expected).with_satterthwaite(noise)


def over_all_phases(influence: TwoPhaseInfluence, errors: Errors) -> TwoPhaseInfluence:
    """The fit that uses every row, from that of the last phase."""
    while (outer := influence.sample.parent) is not None:
        influence = _lifted(influence, outer, errors)
    return influence
