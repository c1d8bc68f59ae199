"""Planning a survey test that may have a biased estimator or a wrong variance."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from samplepower.base.checks import check_count, check_number
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.numerics.distributions import t_critical, t_power_beyond
from samplepower.planning.arguments import PLANNED, check_pilot, check_reachable
from samplepower.planning.pilot import Assurance, Pilot
from samplepower.planning.plan import money
from samplepower.planning.power import MeanPower, Studies
from samplepower.planning.search import Ladder, Search, best_design
from samplepower.planning.solver import Domain
from samplepower.power_curves.planning.plan import Candidate, SurveyPlan
from samplepower.power_curves.planning.simulate import simulated_pvalues
from samplepower.results.base import Results
from samplepower.results.foreign import Estimates
from samplepower.simulation.results import SimulatedPower


class SurveyPower(MeanPower):
    """Power of the test of one mean from a complex survey, with its imperfections.

    The estimator has the variance ``deff / nobs``, in units of the outcome's variance, and is off
    by ``bias``. The test uses ``variance_ratio`` times the true variance, with ``df`` degrees of
    freedom.

    Examples
    --------
    >>> import samplepower as sp
    >>> planner = sp.SurveyPower()
    >>> round(planner.solve_power(0.1, 3000, 0.05, bias=None, deff=2, df=30, power=0.8), 3)
    -0.025
    """

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Effect size (mean minus null, in standard deviations)",
        "nobs": "Sample size",
        "alpha": "Significance level",
        "bias": "Bias of the estimator (in standard deviations)",
        "variance_ratio": "Test's variance over the true one",
        "deff": "Design effect",
        "df": "Degrees of freedom",
    }

    #: The size at which the variance would vanish, if the pilot had a finite-population correction.
    population_size = math.inf

    def __init__(self) -> None:
        super().__init__()
        self.planned = {"deff": 1.0, "df": math.inf}

    @classmethod
    def from_results(cls, results: Any, param: Any = None) -> SurveyPower:
        """Plan from a pilot: the design effect and df of ``param`` become the defaults.

        The design effect is against the plain estimate from a simple random sample, so it keeps
        what calibration gained. A finite-population correction is kept as ``population_size``.
        """
        check_pilot(results, Results, "samplepower")
        estimates, planner = Estimates.of(results), cls()
        contrast = estimates.one_parameter(param)[0]
        df = math.inf if results._fit.srs_cov is None else estimates.df(contrast)
        unit = check_number("The pilot's variance", results._fit.unit_variance(contrast), above=0)
        sampled = results._fit.sampled
        if results._fit.design_facts is None:
            sampled = results.nobs / (getattr(results._fit, "size", None) or math.inf)
        sampled = min(float(sampled), 1 - 1e-9)
        deff = estimates.variance(contrast) * results.nobs / unit / (1 - sampled)
        if sampled:
            planner.population_size = results.nobs / sampled
        planner.planned = {"deff": 1.0 if math.isclose(deff, 1) else deff, "df": df}
        noise = Pilot.of_estimate(results, estimates.df(contrast), deff)
        planner.sd, planner._pilot = math.sqrt(unit), replace(noise, deff=deff / noise.residual)
        return planner

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        pilot = self._from_pilot("assurance")
        return pilot.variances(pilot.rho, in_units)[0] / (1 - pilot.rho**2)

    def _inflated(self, given: dict[str, Any], factor: float) -> dict[str, Any]:
        return given | {"deff": check_number("deff", given["deff"], above=0) * factor}

    def _check(
        self,
        effect_size: float,
        nobs: float,
        bias: float,
        variance_ratio: float,
        deff: float,
        df: float,
    ) -> tuple[float, float, float]:
        """The estimator's mean in standard errors, the test's error over the true one, and df."""
        mean = effect_size + check_number("bias", bias)
        precision = check_number("nobs", nobs, above=0) / check_number("deff", deff, above=0)
        precision /= max(1 - nobs / self.population_size, 1e-12)
        ratio = check_number("variance_ratio", variance_ratio, above=0)
        return (
            mean * math.sqrt(precision),
            math.sqrt(ratio),
            check_number("df", df, at_least=1, infinite=True),
        )

    def _power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        bias: float,
        variance_ratio: float,
        deff: float,
        df: float,
        alternative: Alternative,
    ) -> float:
        shift, ratio, df = self._check(effect_size, nobs, bias, variance_ratio, deff, df)
        critical = t_critical(alpha / 2 if alternative == "two-sided" else alpha, df)
        return float(t_power_beyond(shift, df, critical * ratio, alternative))

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        effect, bias, exact = known["effect_size"], known["bias"], known["variance_ratio"] == 1
        # With no effect the question is the test's size, which a bias or a wrong variance can move.
        if bias is None or known["variance_ratio"] is None:
            effect = None
        elif effect is not None and bias:
            if effect + bias == 0:
                raise ValueError("The bias cancels the effect, so the power is the test's size.")
            effect += bias
        elif not exact and (known["df"] is None or known["alpha"] is None):
            effect = None
        check_reachable(effect, known["alpha"] if exact else None, power, alternative)

    def _sign(self, name: str, known: dict[str, Any], alternative: Alternative) -> float:
        if name == "bias" and alternative == "two-sided":
            return math.copysign(1.0, known["effect_size"])
        return super()._sign("effect_size" if name == "bias" else name, known, alternative)

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        if name in ("effect_size", "bias"):
            # The search starts where the two cancel, and goes the way that the test looks.
            low = -known["sign"] * known["bias" if name == "effect_size" else "effect_size"]
            error = math.sqrt(
                check_number("deff", known["deff"], above=0)
                / check_number("nobs", known["nobs"], above=0)
            )
            return Domain(low, np.inf, low + 2.8 * error)
        if name == "nobs":
            return Domain(
                1e-9, np.inf, 8 * abs(known["deff"]) / (known["effect_size"] + known["bias"]) ** 2
            )
        if name in ("variance_ratio", "deff"):
            return Domain(1e-12, np.inf, 1.0, increasing=False)
        return Domain(1.0, np.inf, 10.0) if name == "df" else super()._domain(name, known)

    def power(
        self,
        effect_size: Numbers,
        nobs: Numbers,
        alpha: Numbers = 0.05,
        bias: Numbers = 0,
        variance_ratio: Numbers = 1,
        deff: Numbers = PLANNED,
        df: Numbers = PLANNED,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability of rejecting; with no effect, the true size. The arguments broadcast.

        Parameters
        ----------
        effect_size, bias : float or array
            The mean minus its null value, and the estimator's bias, in standard deviations.
        nobs, alpha : float or array
        variance_ratio : float or array
            The variance that the test uses over the true one. Ignoring the design gives 1 / deff.
        deff : float or array
            The design effect; by default 1, or the pilot's.
        df : float or array, optional
            The design's degrees of freedom. None is a normal test, and the default without a pilot.
        alternative : {"two-sided", "larger", "smaller"}
        """
        return self._broadcast(
            (effect_size, nobs, alpha, bias, variance_ratio, deff, math.inf if df is None else df),
            alternative,
        )

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        bias: float | None = 0,
        variance_ratio: float | None = 1,
        deff: Any = PLANNED,
        df: Any = PLANNED,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> float:
        """Solve for the one argument that is None; ``df`` only if no other is.

        Solving for ``bias`` gives the largest that the study can bear, with the sign that works
        against the effect. With no effect, it gives the bias that raises the size to ``power``.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        if df is None and any(
            x is None for x in (effect_size, nobs, alpha, bias, variance_ratio, deff, power)
        ):
            df = math.inf
        return self._solve(
            (effect_size, nobs, alpha, bias, variance_ratio, deff, df),
            power,
            alternative,
            assurance,
        )

    def optimal_design(
        self,
        effect_size: float,
        icc: float,
        alpha: float = 0.05,
        *,
        cost_cluster: float,
        cost_unit: float = 1,
        power: float | None = None,
        budget: float | None = None,
        max_cluster_size: int = 1000,
        bias: float = 0,
        variance_ratio: float = 1,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> SurveyPlan:
        """The cheapest cluster sample for ``power``, or the most powerful within ``budget``.

        With c clusters of m units and the intraclass correlation ``icc``, the design effect is
        ``1 + (m - 1) * icc``, df is c - 1, and the cost is ``c * (cost_cluster + m * cost_unit)``.
        With no goal, the power is 0.8. A pilot's design effect and df are not used, so
        ``assurance`` covers only the standard deviation behind ``effect_size_for``.
        """
        known = {
            "effect_size": effect_size,
            "alpha": alpha,
            "bias": bias,
            "variance_ratio": variance_ratio,
            "df": 1,
        }
        goal = self._goal(known, power, budget, alternative, assurance)
        icc = check_number("icc", icc, at_least=0, at_most=1)

        def reached(assured: Assurance | None, effect: float, count: int, size: int) -> float:
            deff = 1 + (size - 1) * icc
            if assured is not None and self._pilot is not None:
                pilot = replace(self._pilot, df_deff=math.inf)
                deff *= assured.factor(np.add(*pilot.variances(pilot.rho, assured.in_units)))
            values = effect - bias, count * size, alpha, bias, variance_ratio, deff, count - 1
            return SurveyPower()._at(values, alternative)

        fixed = check_number("cost_cluster", cost_cluster, at_least=0)
        unit = check_number("cost_unit", cost_unit, above=0)
        # No cluster size well past the large-sample optimum can win.
        optimum = math.sqrt(fixed * (1 - icc) / (unit * icc)) if icc else math.inf
        largest = int(min(3 * optimum + 5, check_count("max_cluster_size", max_cluster_size)))

        def search_at(effect: float) -> Search[Candidate]:
            def candidate(count: int, size: int) -> Candidate:
                cost, nobs = money(count * (fixed + size * unit)), count * size
                power = reached(goal.assurance, effect, count, size)
                return Candidate(
                    nobs=nobs, cost=cost, power=power, n_clusters=count, cluster_size=size
                )

            sizes = range(1, largest + 1)
            ladders = [Ladder(partial(candidate, size=m), fixed + m * unit, 2) for m in sizes]
            return Search(candidate, ladders[0], ladders[1:])

        assumptions: dict[str, object] = {
            "Effect size": float(effect_size),
            "Intraclass correlation": icc,
            **goal.facts,
            "Cost per cluster": fixed,
            "Cost per unit": unit,
        }
        best = best_design(search_at, replace(goal, effect_size=effect_size + bias))[0]
        plan = SurveyPlan(**best, assumptions=assumptions)
        design = effect_size + bias, plan.n_clusters, plan.cluster_size
        return self._with_range(plan, goal, lambda assured: reached(assured, *design))

    def simulate_power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float = 0.05,
        bias: float = 0,
        variance_ratio: float = 1,
        deff: Any = PLANNED,
        df: Any = PLANNED,
        alternative: Alternative = "two-sided",
        *,
        n_reps: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Simulate the means of df + 1 equal PSUs, test their mean, and count the rejections."""
        values = (
            effect_size,
            nobs,
            alpha,
            bias,
            variance_ratio,
            deff,
            math.inf if df is None else df,
        )
        return self._simulate(values, alternative, n_reps, rng, n_jobs)

    def _studies(self, alternative: Alternative, **values: float) -> Studies:
        shift, ratio, df = self._check(**values)
        n_psus = 1 if math.isinf(df) else check_count("df", df) + 1
        return Studies(partial(simulated_pvalues, shift, ratio, n_psus, alternative), n_psus)
