"""The reasons to distrust a two-phase GLM, each with what to do about it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray, IntArray
from samplepower.double_sampling.glm.estimator import Estimates
from samplepower.double_sampling.glm.inputs import DoubleSamplingGLMInputs, is_measured
from samplepower.estimators.glm import inverse_link
from samplepower.estimators.linear import fitted_exactly
from samplepower.inference.augmentation import Estimate
from samplepower.inference.diagnostics import balance as assumptions
from samplepower.inference.diagnostics import subsample as unequal
from samplepower.inference.diagnostics.residuals import skew_doubts
from samplepower.inference.working import most_surrogates
from samplepower.sampling.two_phase import Sample

# A mean needs about this many rows for each unit of squared skewness.
_COCHRAN = 16
# Counts whose variance is more than this many times their mean are checked as any amount is.
_DISPERSED = 5


def of_selection(
    data: DoubleSamplingGLMInputs, sample: Sample, groups: IntArray | None
) -> Iterator[str]:
    """Signs that the subsample was not drawn as the model was told."""
    if data.n_partial > 0.1 * sample.nobs:
        yield (
            f"Some but not all of {listed(data.costly)} are known in {counted(data.n_partial)}, "
            "which count as unmeasured. If one of them is cheap and only has gaps, drop its "
            "incomplete rows first."
        )
    if sample.is_census:
        return
    yield from unequal.of_constants(data, data.costly, data.measured, 1 + sample.stands_for)
    if data.strata is not None:
        counts = np.bincount(data.strata[data.measured])
        if len(lone := np.flatnonzero((counts == 1) & (sample.n_unmeasured > 0))):
            yield (
                f"The stratum {listed(data.strata_labels[j] for j in lone.tolist())} of "
                "subsample_strata has a single measured row, so its variance is a guess. Merge it "
                "with a similar stratum."
            )
    elif data.subsample_prob is not None and (plain := list(_of_probabilities(data, sample))):
        yield from plain
    else:
        yield from _of_balance(data, sample, groups)


def _of_probabilities(data: DoubleSamplingGLMInputs, sample: Sample) -> Iterator[str]:
    assert data.subsample_prob is not None
    if data.stream is None:
        missed = int(((data.subsample_prob == 1) & ~data.measured).sum())
    else:
        shown = data.stream.examples
        missed = int(
            data.stream.counts @ ((shown.extras["subsample_prob"] == 1) & ~is_measured(shown))
        )
    if missed:
        yield (
            f"subsample_prob is 1 in {counted(missed)} that were not measured, so no measured row "
            "stands for them. Measure them, or give the chance that each row really had."
        )
    weights = 1 / data.subsample_prob[data.measured]
    found, total = float(weights.sum()), sample.nobs_total
    if not total / 2 < found < 2 * total and (found - total) ** 2 > 25 * weights @ (weights - 1):
        yield (
            f"By subsample_prob the measured rows stand for {found:,.0f} rows, but there are "
            f"{total:,}. It must hold each row's overall chance of being measured."
        )


def _of_balance(
    data: DoubleSamplingGLMInputs, sample: Sample, groups: IntArray | None
) -> Iterator[str]:
    cheap, outcomes = np.flatnonzero(~sample.costly).tolist(), int(not sample.costly_endog)
    names = (
        data.auxiliary_names + [data.exog_names[j] for j in cheap] + [data.endog_name] * outcomes
    )

    def columns(rows: Any) -> list[FloatArray]:
        return [*rows.auxiliary.T, *(rows.exog[:, j] for j in cheap), *[rows.endog] * outcomes]

    if (prob := data.subsample_prob) is not None:
        n_others = sample.nobs_total - sample.nobs
        yield from unequal.of_balance(data.measured, prob, columns(data), names, n_others, groups)
        return
    found = assumptions.imbalance(data.measured, columns(data), assumptions.STRICT / 2, groups)
    if found is not None:
        found = found if data.stream is None else data.stream.restated(found, is_measured, columns)
        yield (
            f"The rows in which {listed(data.costly)} is measured are not a random subsample: "
            f"{found.describe(names)}. The estimates may be biased. Name the strata that they "
            "were drawn from in subsample_strata=, or give each row's chance as subsample_prob=."
            + " If whole clusters were drawn, use fit(groups=)."
            * (groups is None)
        )


def of_fit(data: DoubleSamplingGLMInputs, sample: Sample, found: Estimates) -> Iterator[str]:
    """Signs that the measured rows are too few for the model."""
    best, nobs = found.best, sample.nobs
    if found.plain.separated:
        culprits = listed(found.plain.culprits(sample.names))
        yield (
            f"Perfect separation in the measured rows: {culprits} "
            "can predict some of their outcomes without error, as when a category has no events. "
            "The estimates are finite only through Firth's penalty or the surrogates. Measure more "
            "rows, or merge sparse categories."
        )
    if not (found.augmented or sample.is_census):
        yield (
            "The fit with the surrogates did not converge, so this is the subsample's own "
            "weighted fit. Measure more rows, or use fewer terms."
        )
    if found.augmented and (q := len(data.auxiliary_names)) > most_surrogates(nobs):
        yield (
            f"The surrogates have {q:,} columns, and {nobs:,} measured rows can bear only the "
            f"first {most_surrogates(nobs)}. Merge their categories, or combine them into one "
            "prediction."
        )
    if best.exact:
        yield (
            f"The surrogates reproduce {listed(data.costly)} exactly in all {nobs:,} measured "
            "rows, so the standard errors are too small if they err on other rows. Measure more "
            "rows, until some errors are seen."
        )
    if (spare := nobs - round(float(best.leverage.sum()))) < 3:
        yield (
            f"With only {counted(spare, 'residual degree')} of freedom the tests reject too often. "
            "Measure more rows, or use fewer predictors or surrogates."
        )
    elif alone := fitted_exactly((found.alone or best).leverage):
        yield (
            f"The fit passes exactly through {counted(alone, 'measured row')} (leverage 1), so the "
            "standard errors miss their noise. Usually a category has a single measured row: "
            "merge it with another."
        )
    if best.resid is not None and not best.exact:
        yield from _of_skewness(data, sample, best, best.resid)


def _of_skewness(
    data: DoubleSamplingGLMInputs, sample: Sample, best: Estimate, resid: FloatArray
) -> list[str]:
    endog, name = sample.measured.endog, data.endog_name
    if sample.family == "binomial":
        return []
    if sample.family == "poisson":
        # The log link copes with the skewness of ordinary counts.
        mean = inverse_link("poisson", sample.glm.eta(best.params))
        if not (endog % 1).any() and np.sum((endog - mean) ** 2) < _DISPERSED * mean.sum():
            return []
    if not sample.costly.any():
        # A small sample of a very skewed outcome lacks the giants, and its residuals look tame.
        shape = assumptions.Shape.of(endog)
        left = endog - inverse_link(sample.family, sample.glm.eta(best.params))
        unexplained = 2 * left.var() > endog.var()
        if shape.is_skewed and unexplained and sample.nobs < _COCHRAN * shape.skewness**2:
            return [
                f"{name!r} is too skewed for {sample.nobs:,} rows (skewness {shape.skewness:.1f}), "
                "so the intervals may miss more often than they say. Measure more rows, and let "
                "results.select_subsample choose them."
            ]
    shape = assumptions.Shape.of(resid)
    share = np.minimum(np.square(best.own + best.second).sum(axis=0) / np.diag(best.cov), 1)
    name = next((each for each in data.costly if each != name), name)
    lopsided = shape.lopsided(best.expected, share)
    return skew_doubts(name, shape.skewness, sample.nobs, sample.names, lopsided)
