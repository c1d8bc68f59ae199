"""The covariance of a two-phase GLM: for independent rows, for clusters, or under a design."""

from __future__ import annotations

from typing import Any

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.double_sampling.glm.estimator import Estimates
from samplepower.inference.augmentation import Estimate
from samplepower.inference.diagnostics.balance import Shape
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.linalg import square_root
from samplepower.numerics.sandwich import cluster_sandwich, group_totals, sandwich
from samplepower.sampling.two_phase import InMemory, Sample
from samplepower.sampling.variance.bound import DesignVariance

#: Pseudo-observations keep a binary variance from being far too small, which is what low degrees
#: of freedom guard against. So its noise counts only by this share, set by simulation.
PADDED_NOISE = 1 / 3


def bounded_noise(leverage: FloatArray) -> FloatArray:
    """How noisy each row's part in the variance is, for an outcome with two values.

    Leverage adds noise up to a half. Beyond that the pseudo-observations, which are fixed, take
    over: for a row alone in its category they exceed the most that such an outcome can vary.
    """
    spare = np.maximum(1 - leverage, 0.01)
    return PADDED_NOISE * np.minimum(1 / spare, 4 * spare)


def influence(sample: Sample, positions: IntArray, estimate: Estimate) -> FloatArray:
    """Every row's influence values. The measured rows are at ``positions``."""
    values = estimate.own + estimate.second
    if sample.is_census:
        return values
    assert isinstance(sample.unmeasured, InMemory)
    stacked = sample.unmeasured.stacked(estimate.cheap_influence)
    stacked[positions] = values
    return stacked


def _spare(sample: Sample, estimate: Estimate) -> float:
    """The measured rows' degrees of freedom, after the working model's."""
    return float(max(sample.nobs - round(float(estimate.leverage.sum())), 1))


def _unknown(estimate: Estimate) -> FloatArray:
    return np.full((len(estimate.params),) * 2, np.nan)


def independent(sample: Sample, found: Estimates) -> dict[str, Any]:
    """The fields of a fit to independent rows. Each test gets its own degrees of freedom."""
    best = found.best
    noise: FloatArray = 1 / np.maximum(1 - best.leverage, 0.1)
    if best.resid is not None and not sample.is_census:
        # The variance of heavy-tailed residuals is less well known.
        noise = noise * max(1 + Shape.of(best.resid).kurtosis / 2, 1)
    elif len(best.unseen):
        noise = PADDED_NOISE * noise if sample.costly.any() else bounded_noise(best.leverage)
    df, steady = _spare(sample, best), square_root(best.cheap_cov).T
    return {
        "cov": best.cov,
        "cov_type": "robust",
        "df": df,
        "satterthwaite": Satterthwaite.of(best.expected, noise, df, steady),
        "subsample_cov": _unknown(best) if found.alone is None else found.alone.cov,
    }


def _second_errors(sample: Sample, second: FloatArray) -> FloatArray:
    """Rows whose cross-products estimate the variance that the second phase adds."""
    odds = np.divide(1, sample.stands_for, where=sample.stands_for > 0, out=0 * sample.weights)
    return second * np.sqrt(1 + odds)[:, None]


def second_phase(
    sample: Sample, positions: IntArray, estimate: Estimate, codes: IntArray | None
) -> tuple[FloatArray, FloatArray] | None:
    """The second phase's covariance with the clusters, and without.

    Clusters count as far as a measured row makes the others of its own likelier to be measured.
    """
    if codes is None or sample.is_census:
        return None
    sizes, share = sample.unmeasured.cluster_sizes(codes), len(positions) / sample.nobs_total
    counts = np.bincount(codes[positions], minlength=len(sizes))
    mates = int(counts @ (counts - 1)) / max(int(counts @ (sizes - 1)), 1)
    together = float(np.clip((mates - share) / (1 - share), 0, 1))
    errors = _second_errors(sample, estimate.second)
    singly = sandwich(errors) + sandwich(estimate.unseen)
    return singly + together * (sandwich(errors, codes[positions]) - sandwich(errors)), singly


def clustered(
    sample: Sample, positions: IntArray, found: Estimates, codes: IntArray
) -> dict[str, Any]:
    """The fields of a fit with clusters, whichever way the measured rows fall among them."""
    total, n_groups = sample.nobs_total, len(np.unique(codes[positions]))
    if n_groups < 2:
        raise ValueError("The measured rows are all in one cluster of groups.")
    factor = (total - 1) / (total - len(found.best.params))
    n_clusters = len(sample.unmeasured.cluster_sizes(codes))

    def cov(estimate: Estimate) -> FloatArray:
        totals = group_totals(estimate.own + estimate.second, codes[positions], n_clusters)
        if not sample.is_census:
            totals += sample.unmeasured.by_cluster(estimate.cheap_influence, codes)
        return factor * cluster_sandwich(totals) + sandwich(estimate.unseen)

    return {
        "cov": cov(found.best),
        "cov_type": "cluster",
        "df": min(n_groups - 1.0, _spare(sample, found.best)),
        "n_groups": n_groups,
        "srs_cov": found.best.cov * total / (total - len(found.best.params)),
        "subsample_cov": _unknown(found.best) if found.alone is None else cov(found.alone),
    }


def designed(
    sample: Sample, positions: IntArray, found: Estimates, design: DesignVariance
) -> dict[str, Any]:
    """The fields of a fit under a survey design.

    Replicates refit a sample that is measured in full. Otherwise they reweight the influence
    values, which keeps the small-sample corrections and cannot fail in a thin replicate.
    """
    best, k = found.best, len(found.best.params)
    both = [best] if found.alone is None or found.alone is best else [best, found.alone]
    params = np.concatenate([each.params for each in both])
    values = np.hstack([influence(sample, positions, each) for each in both])

    def refit(weights: FloatArray) -> FloatArray:
        if sample.is_census:
            return sample.glm.fit(weights, best.params).check(sample.names).params
        return params + (weights / design.weights - 1) @ values

    result = design.covariance(params, values, refit)
    cov, unseen = result.cov, sandwich(best.unseen)
    if design.sampled is not None:
        # A finite-population correction must not shrink the variance of the second phase.
        errors = _second_errors(sample, np.hstack([each.second for each in both]))
        cov = cov + sandwich(errors * np.sqrt(design.sampled[positions])[:, None])
    fields = design.fit_fields(values, result, k)
    return fields | {
        "cov": cov[:k, :k] + unseen,
        "df": min(fields["df"], _spare(sample, best)),
        "srs_cov": fields["srs_cov"] + unseen,
        "subsample_cov": _unknown(best) if found.alone is None else cov[-k:, -k:],
        "notes": result.notes,
    }
