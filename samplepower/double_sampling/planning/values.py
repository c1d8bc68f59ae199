"""The planning values of a double sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.checks import check_count, check_number
from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.double_sampling.small_sample import Sizes
from samplepower.estimators.linear import LeastSquares
from samplepower.numerics.linalg import cross_products, mean_ratio, wald_statistic
from samplepower.planning.pilot import Pilot, Tails, extra_df
from samplepower.planning.plan import money
from samplepower.results.fit import CLEARLY_LARGER

HIGHEST_RHO = 1 - 1e-9


@dataclass(frozen=True)
class Costs:
    """The prices of a full unit, of one without the outcome, and of one without the surrogate."""

    outcome: float
    auxiliary: float
    single: float

    def of(self, nobs: int, nobs_total: int) -> float:
        if nobs == nobs_total:
            return money(self.single * nobs)
        return money(self.outcome * nobs + self.auxiliary * (nobs_total - nobs))

    @classmethod
    def read(cls, outcome: float, auxiliary: float, single: float | None) -> Costs:
        outcome = check_number("cost_outcome", outcome, above=0)
        single = outcome if single is None else check_number("cost_single", single, above=0)
        if single > outcome:
            raise ValueError(
                f"cost_single={single:g} exceeds cost_outcome={outcome:g}, which is the cost of a "
                "unit with both the outcome and the surrogate."
            )
        return cls(outcome, check_number("cost_auxiliary", auxiliary, at_least=0), single)

    def check_most(self, max_nobs_total: int | None, fewest: int) -> int | None:
        if max_nobs_total is not None:
            return check_count("max_nobs_total", max_nobs_total, at_least=fewest)
        if self.auxiliary == 0:
            raise ValueError(
                "With cost_auxiliary=0 more surrogate rows are always better. Give max_nobs_total, "
                "the number that are available."
            )
        return None

    @property
    def facts(self) -> dict[str, object]:
        return {
            "Cost, full unit": self.outcome,
            "Cost, surrogate only": self.auxiliary,
            "Cost, single-sample unit": self.single,
        }


def _signed_size(difference: FloatArray, unit_cov: FloatArray) -> float:
    sign = np.sign(difference[0]) if len(difference) == 1 else 1
    return float(sign * np.sqrt(wald_statistic(difference, unit_cov)))


def _tails(results: DoubleSamplingResults) -> Tails:
    if not results.model._has_source:
        return Tails()
    fit = results.model._regressions.fit
    return Tails.of(LeastSquares.of(fit.exog, fit.endog).resid, fit.endog)


@dataclass(frozen=True)
class Robust:
    """What robust errors do to a test, in a form that carries over to other sample sizes.

    ``residual`` and ``explained`` multiply the two parts of the classical variance. With n outcomes
    the test overstates its variance by the share ``excess / n``, and has ``df_share * n`` df.
    """

    residual: float = 1.0
    explained: float = 1.0
    excess: float = 0.0
    df_share: float = 1.0

    @classmethod
    def for_normal_data(cls, k: int) -> Robust:
        return cls(excess=k + 1.0, df_share=0.4 if k > 2 else 1.0)

    @classmethod
    def of(cls, results: DoubleSamplingResults, matrix: FloatArray) -> Robust | None:
        """None for a pilot that had classical errors, or took robust ones only to be safe."""
        fit, small = results._fit, results._small
        if fit.cov_type not in ("HC1", "HC3") or fit.design_facts is not None:
            return None
        df = (
            results._fit.contrast_df(matrix)[0]
            if len(matrix) == 1
            else results.f_test(matrix).df_denom
        )
        df_share = float(min(df / fit.nobs, 1))
        if not results.model._has_source:
            ratio = 1.0 if fit.weighted else mean_ratio(matrix, fit.cov, small.cov)
            return cls(ratio, ratio, 0.0, df_share)
        second, moments = results.model._regressions, fit.moments
        # The plan is for a simple random subsample, whatever the pilot's probabilities were.
        weights = np.ones(fit.nobs) if second.fit.weights is None else second.fit.weights
        loadings = second.loadings / np.sqrt(weights)[:, None]
        squares = np.square(second.fit.resid) + second.unseen * second.is_binary

        (first_phase,) = second.sample.source.total(
            lambda rows: [cross_products(second.first_phase(rows))]
        )

        left = weights @ np.square(second.fit.resid) / fit.nobs
        robust = cross_products(loadings * np.sqrt(squares)[:, None])
        ratios = [
            mean_ratio(matrix, robust, cross_products(loadings)) / max(left, 1e-300),
            mean_ratio(matrix, first_phase, moments.total_inverse)
            / max(float(moments.ml_variances[1]), 1e-300),
        ]
        chosen = (fit.satterthwaite is not None or fit.weighted) and not second.is_binary
        if chosen and max(ratios) < CLEARLY_LARGER:
            return None
        with collect_warnings():
            plain = results.model.fit(cov_type="HC1")._fit
        unseen = (
            cross_products(second.loadings * np.sqrt(second.unseen)[:, None])
            if fit.satterthwaite is not None
            else 0
        )
        excess = max(mean_ratio(matrix, fit.cov, plain.cov + unseen) - 1, 0) * fit.nobs
        residual, first = (max(float(ratio), 0.2) for ratio in ratios)
        return cls(residual, first, excess, df_share)

    def variance(self, sizes: Sizes, rho: float) -> float:
        """That of a standardised effect."""
        return (
            self.residual * (1 - rho**2) / sizes.nobs + self.explained * rho**2 / sizes.nobs_total
        )


@dataclass(frozen=True)
class PilotValues:
    """What a pilot says of the tested contrasts. ``unit_cov`` is theirs from one measured row."""

    unit_cov: FloatArray
    effect_size: float
    deff: float
    df_predictors: float
    noise: Pilot
    robust: Robust | None

    @classmethod
    def of(cls, results: DoubleSamplingResults, hypothesis: Any) -> PilotValues:
        matrix, values = results._hypothesis(hypothesis)
        fit, small = results._fit, results._small
        moments, sizes = fit.moments, small.sizes
        robust = Robust.of(results, matrix)
        deff = 1.0 if fit.srs_cov is None else fit.design_effect(matrix, small.cov)
        df_test = fit.design_df if robust is None else robust.df_share * fit.nobs
        unit_cov = results.scale * moments.nobs_total * matrix @ moments.total_inverse @ matrix.T
        explained = moments.explained / sizes.df_total * sizes.df_subsample
        noise = Pilot(
            df=max(sizes.df_conditional, 1),
            df_deff=extra_df(df_test, sizes.df_conditional),
            tails=_tails(results),
            k_auxiliary=moments.q,
            odds=float(explained / max(moments.sse, 1e-18 * explained)),
            df_auxiliary=sizes.df_total,
            rho=float(np.clip(results.rho, -HIGHEST_RHO, HIGHEST_RHO)),
            residual=float(small.conditional_scale / results.scale),
            deff=deff,
        )
        effect_size = _signed_size(matrix @ fit.params - values, unit_cov)
        return cls(unit_cov, effect_size, deff, sizes.df_total + len(matrix), noise, robust)

    def standardised(self, difference: Any) -> float:
        """Cohen's f for these differences from the null values."""
        values = np.array([check_number("difference", x) for x in np.ravel(difference)])
        if len(values) != len(self.unit_cov):
            raise ValueError(
                f"difference needs one value for each of the test's {len(self.unit_cov)} "
                f"constraints; got {len(values)}. To plan for one coefficient, name it as in "
                "from_results(pilot, 'x = 0')."
            )
        return _signed_size(values, self.unit_cov)
