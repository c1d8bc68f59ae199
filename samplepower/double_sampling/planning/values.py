"""The planning values of a double sample."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.checks import check_count, check_number
from samplepower.base.types import FloatArray
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.estimation.hypotheses import wald_statistic
from samplepower.numerics.least_squares import LeastSquares
from samplepower.planning.pilot import Pilot, Tails, extra_df
from samplepower.planning.plan import money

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
    if not len(results.model._inputs.endog):
        return Tails()
    sample = results.model._sample
    resid = LeastSquares.of(sample.regressors, sample.endog).resid
    return Tails.of(resid, bounded=len(np.unique(sample.endog)) <= 2)


@dataclass(frozen=True)
class PilotValues:
    """What a pilot says of the tested contrasts. ``unit_cov`` is theirs from one measured row."""

    unit_cov: FloatArray
    effect_size: float
    deff: float
    df_predictors: float
    noise: Pilot

    @classmethod
    def of(cls, results: DoubleSamplingResults, hypothesis: Any) -> PilotValues:
        matrix, values = results._hypothesis(hypothesis)
        fit, small = results._fit, results._small
        moments, sizes = fit.moments, small.sizes
        # Unequal second-phase probabilities are the pilot's own, and not planned for.
        normal_cov = None if fit.weighted and fit.design_facts is None else small.cov
        unit_cov = results.scale * moments.nobs_total * matrix @ moments.total_inverse @ matrix.T
        explained = moments.explained / sizes.df_total * sizes.df_subsample
        noise = Pilot(
            df=max(sizes.df_conditional, 1),
            df_deff=extra_df(fit.design_df, sizes.df_conditional),
            tails=_tails(results),
            k_auxiliary=moments.q,
            odds=float(explained / max(moments.sse, 1e-18 * explained)),
            df_auxiliary=sizes.df_total,
            rho=float(np.clip(results.rho, -HIGHEST_RHO, HIGHEST_RHO)),
            residual=float(small.conditional_scale / results.scale),
        )
        effect_size = _signed_size(matrix @ fit.params - values, unit_cov)
        deff = fit.design_effect(matrix, normal_cov)
        return cls(unit_cov, effect_size, deff, sizes.df_total + len(matrix), noise)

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
