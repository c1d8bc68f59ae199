"""Diagnostics of a finite population's calibration, and of the intervals of its means."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import IntArray
from samplepower.inference.covariance import Covariance
from samplepower.inference.diagnostics.residuals import of_leverage
from samplepower.inference.diagnostics.shape import Groups, is_exact, of_constant_outcomes
from samplepower.inference.score import Events, event_sizes, of_doubt, wider_values
from samplepower.numerics.distributions import f_sf
from samplepower.numerics.merging import few_values
from samplepower.permutation.inputs import PermutationInputs
from samplepower.permutation.kernel import Calibration
from samplepower.sampling.variance.linearized import Linearized

# A population unit is far out when it lies this many sample ranges beyond the sample.
_FAR = 3.0
# Small samples have a few negative weights by chance. They matter if their share is above the
# first of these, or if a random sample would be so unbalanced less often than the second.
_MANY, _UNLIKELY = 0.2, 0.003
# From this many rows, the residuals show their skewness without help from the outcome's.
_LARGE = 5_000


def _chance_of_gap(calibration: Calibration) -> float:
    """Hotelling's p-value for the distance between the sample's means and the population's."""
    n, p = 1 / float(calibration.weights @ calibration.weights), len(calibration.mu)
    df = max(n - p, 1)
    return float(f_sf(calibration.weights @ np.square(calibration.ratios - 1) * df / p, p, df))


def of_calibration(
    calibration: Calibration, data: PermutationInputs, source: str
) -> Iterator[Diagnostic]:
    """Signs that the auxiliaries cannot carry the sample to the population."""
    n, population = len(data.endog), data.population
    if not len(population.means):
        return
    if n == population.size:
        if (np.abs(calibration.gap) > 1e-6 * calibration.deviations().std(axis=0)).any():
            raise ValueError(
                "The sample is as large as the population, but its auxiliaries have other means."
            )
        return
    negative = int((calibration.ratios < -1e-9).sum())
    if negative and (negative > _MANY * n or _chance_of_gap(calibration) < _UNLIKELY):
        message = (
            f"{negative:,} of {n:,} calibration weights are negative: the sample's auxiliaries "
            "are far from the population's means, and the estimate extrapolates. Check their "
            "units, or use fewer auxiliaries."
        )
        yield Diagnostic(
            "negative_weights", message, (), negative / n, _MANY * (negative > _MANY * n)
        )
    if population.lowest is not None and population.highest is not None:
        low, high = data.exog[:, 1:].min(axis=0), data.exog[:, 1:].max(axis=0)
        beyond = np.maximum(low - population.lowest, population.highest - high)
        for j in np.flatnonzero(beyond > _FAR * (high - low)).tolist()[:1]:
            message = (
                f"The population has units far outside the sample's range of "
                f"{data.exog_names[j + 1]!r}: {population.lowest[j]:.4g} to "
                f"{population.highest[j]:.4g}, against {low[j]:.4g} to {high[j]:.4g}. The "
                "interval may cover far less often than it says. Measure the extreme units too: "
                "sp.select_sample(population, nobs, size=...) takes the largest with certainty."
            )
            reach = beyond[j] / (high[j] - low[j] or np.nan)
            yield Diagnostic("extrapolation", message, [data.exog_names[j + 1]], reach, _FAR)
    if source == "sample":
        message = (
            "The regression passes exactly through {}, usually the only one of a category. The "
            "jackknife gives it the others' residual variance; other standard errors miss it. "
            "Merge small categories."
        )
        yield from of_leverage(calibration.leverages, message)


def of_estimates(
    calibration: Calibration,
    data: PermutationInputs,
    found: Covariance,
    df: IntArray,
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """The fields that the estimates' shapes decide, and the diagnostics of their t intervals."""
    domains, variances = calibration.domains, np.diag(found.cov)
    weights, leverage = calibration.weights * calibration.ratios, None
    if len(calibration.mu) and isinstance(data.design, Linearized):
        leverage = calibration.leverages - calibration.weights
    groups = Groups(domains, weights, data.design, leverage)
    if calibration.is_whole and len(calibration.mu):
        shapes = [groups.of_residuals(calibration.resid[:, 0])]
        if len(weights) < _LARGE:
            plain = Groups(domains, calibration.weights, data.design)
            centred = data.endog - calibration.weights @ data.endog
            shapes.append(plain.of_residuals(centred))
    else:
        fitted = domains.spread(calibration.means(calibration.adjusted))
        shapes = [groups.of_residuals(data.endog - fitted)]
    judged = np.isfinite(variances) & (len(weights) != data.population.size)
    if found.srs_cov is not None:
        shapes = [shape.clustered(variances, np.diag(found.srs_cov)) for shape in shapes]
        judged &= ~is_exact(variances, np.diag(found.srs_cov))
    df, shape = shapes[0].allowing(df, groups.leverage)
    sampled = (
        len(weights) / (data.population.size or np.inf)
        if data.design is None
        else data.design.sampled
    )
    values = data.endog if calibration.is_whole else data.endog[data.domain >= 0]
    values, doubtful = wider_values(data.rows, data.endog_name, values)
    events = Events.of(
        event_sizes(domains, weights, sampled) if len(few_values(values)) else 0 * variances, values
    )
    judged &= ~events.counted
    flat = judged & (events.size == 0) & domains.is_constant(data.endog)
    diagnostics = shape.diagnose(data.names, df, judged & ~flat, *shapes[1:])
    diagnostics += of_doubt(data.names, (events.size > 0) & doubtful)
    fields = {"domain_df": df, "events": events if events.size.any() else None}
    return shape.fields() | fields, of_constant_outcomes(data.names, flat) + diagnostics
