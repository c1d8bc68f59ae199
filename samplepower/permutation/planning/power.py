"""Power and sample size for the mean of a finite population."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from samplepower.base.checks import check_count, check_number, check_probability
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.numerics.distributions import t_critical, t_power_beyond
from samplepower.numerics.quadrature import f_nodes
from samplepower.permutation.planning.plan import Candidate, PermutationPlan
from samplepower.permutation.planning.simulate import NEGLIGIBLE, simulated_pvalues
from samplepower.permutation.results import PermutationRegressionResults
from samplepower.planning.arguments import PLANNED, check_pilot
from samplepower.planning.pilot import Assurance, Pilot
from samplepower.planning.plan import money
from samplepower.planning.power import MeanPower, Studies
from samplepower.planning.search import LARGEST, Ladder, Search, best_design
from samplepower.planning.solver import Domain, solve
from samplepower.results.fit import CLEARLY_LARGER
from samplepower.simulation.results import SimulatedPower

_HIGHEST = 1 - 1e-12


class PermutationRegressionPower(MeanPower):
    """Plan a simple random sample from a finite population, with auxiliaries of known mean.

    The power is that of ``PermutationRegressionEstimator``'s default test, in a population where
    outcome and auxiliaries are roughly normal. It includes the finite-population correction, the
    price of estimating the slopes, and the jackknife's tendency to overstate the variance.

    Parameters
    ----------
    k_auxiliary : int
        The number of auxiliary columns; 0 for the plain sample mean.
    deff : float
        The design effect, by which clustering or weighting multiplies the variance.

    Examples
    --------
    >>> import samplepower as sp
    >>> planner = sp.PermutationRegressionPower(k_auxiliary=2)
    >>> plan = planner.optimal_design(0.2, 1000, 0.6, cost_unit=50, cost_auxiliary=2000)
    >>> plan.use_auxiliary, plan.nobs < plan.conventional.nobs
    (True, True)
    """

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Effect size (mean minus null, in standard deviations)",
        "nobs": "Sample size",
        "alpha": "Significance level",
        "population_size": "Population size",
        "rsquared": "R-squared of the outcome on the auxiliaries",
    }

    def __init__(self, k_auxiliary: int = 1, *, deff: float = 1.0) -> None:
        super().__init__(deff)
        self.k_auxiliary = check_count("k_auxiliary", k_auxiliary, at_least=0)
        if not self.k_auxiliary:
            self.planned = {"rsquared": 0.0}

    @classmethod
    def from_results(cls, results: PermutationRegressionResults) -> PermutationRegressionPower:
        """Plan from a pilot, whose population size, adjusted R-squared and ``sd`` are kept."""
        check_pilot(results, PermutationRegressionResults, "PermutationRegressionEstimator")
        fit, size = results._fit, results.population_size or math.inf
        if not fit.is_whole:
            raise ValueError(
                "Planning is for the overall mean. Fit the pilot without by= or subset=."
            )
        if results.nobs >= size:
            raise ValueError("The pilot is a census, so it has no sampling error to plan from.")
        # The fit's design effect is against sampling with replacement, but the power has its own
        # finite-population correction.
        deff = fit.design_effect(np.ones((1, 1))) / (
            1 - results.nobs / size if fit.design_facts else 1
        )
        planner = cls(len(fit.slopes), deff=deff)
        planner.design_df = fit.design_df
        rsquared = min(max(results.rsquared_adj, 0.0), _HIGHEST) if len(fit.slopes) else 0.0
        planner.planned = {"population_size": size, "rsquared": rsquared}
        variance = check_number("The pilot's variance", fit.unit_variance(np.ones(1)), above=0)
        noise = Pilot.of_estimate(results, fit.design_df, fit.design_effect(np.ones((1, 1))))
        planner.sd = math.sqrt(variance)
        planner._pilot = replace(noise, rho=math.sqrt(rsquared), unsampled=1 - fit.nobs / size)
        if results.nobs >= planner._fewest:
            # The plan assumes a constant spread about the regression; the jackknife does not.
            _, reported, weights = planner._errors(results.nobs, size, rsquared)
            excess = fit.cov[0, 0] / (variance * (weights @ reported) ** 2)
            planner.deff *= excess if excess > CLEARLY_LARGER else 1
        return planner

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        pilot = self._from_pilot("assurance")
        if not self.k_auxiliary:
            return np.add(*pilot.variances(pilot.rho, in_units))
        rsquared = check_number("rsquared", given["rsquared"], at_least=0, below=1)
        return pilot.variances(math.sqrt(rsquared), in_units)[0] / (1 - rsquared)

    @property
    def _fewest(self) -> int:
        return self.k_auxiliary + 3 if self.k_auxiliary else 2

    def _check(self, nobs: float, size: float, rsquared: float) -> tuple[float, float, float]:
        nobs = check_number("nobs", nobs, at_least=self._fewest)
        size = check_number("population_size", size, infinite=True)
        if size < nobs:
            raise ValueError(f"nobs={nobs:g} is more than population_size={size:g}.")
        rsquared = check_number("rsquared", rsquared, at_least=0, below=1)
        if rsquared and not self.k_auxiliary:
            raise ValueError(f"rsquared={rsquared:g} needs an auxiliary, but k_auxiliary is 0.")
        return nobs, size, rsquared

    def _errors(
        self, nobs: float, size: float, rsquared: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The true and the jackknife's standard error, in SDs, at nodes with these probabilities.

        The nodes are values of the squared distance of the sample's auxiliary means from the
        population's, which is what estimating the slopes costs.
        """
        (n, size, rsquared), p = self._check(nobs, size, rsquared), self.k_auxiliary
        unsampled = 1 - n / size
        variance = self.deff * (1 - rsquared) * unsampled / n / (1 - p / (size - 1))
        if not p:
            return np.sqrt([variance]), np.sqrt([variance]), np.ones(1)
        ratios, weights = f_nodes(p, n - p)
        distance, inflation = ratios * p / (n - p), (n - 2) / (n - p - 2)
        jackknife = variance * (1 + unsampled * distance) * inflation
        return np.sqrt(variance * (1 + distance)), np.sqrt(jackknife), weights

    def _power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        population_size: float,
        rsquared: float,
        alternative: Alternative,
    ) -> float:
        true, reported, weights = self._errors(nobs, population_size, rsquared)
        if not true.any():
            found = effect_size != 0 and alternative != ("smaller" if effect_size > 0 else "larger")
            return float(found)
        df = self._df(nobs - self.k_auxiliary - 1)
        critical = t_critical(alpha / 2 if alternative == "two-sided" else alpha, df)
        return float(
            min(
                weights
                @ t_power_beyond(effect_size / true, df, critical * reported / true, alternative),
                1,
            )
        )

    def _nobs_domain(self, size: float, guess: float) -> Domain:
        size = check_number("population_size", size, above=self._fewest, infinite=True)
        return Domain(self._fewest, size, self._fewest + guess / (1 + guess / size))

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        if name == "nobs":
            guess = 8 * self.deff * abs(1 - known["rsquared"]) / known["effect_size"] ** 2
            return self._nobs_domain(known["population_size"], guess)
        if name == "population_size":
            return Domain(known["nobs"], np.inf, 3 * known["nobs"], increasing=False)
        if name == "rsquared":
            return Domain(0.0, _HIGHEST, 0.5)
        return super()._domain(name, known)

    def power(
        self,
        effect_size: Numbers,
        nobs: Numbers,
        alpha: Numbers = 0.05,
        population_size: Numbers = PLANNED,
        rsquared: Numbers = PLANNED,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability of rejecting. The arguments broadcast.

        Parameters
        ----------
        effect_size : float or array
            The population's mean minus its null value, over the outcome's standard deviation.
        nobs, population_size : float or array
            The sample's size and the population's, which may be ``np.inf``.
        alpha : float or array
        rsquared : float or array
            The population's R-squared of the outcome on the auxiliaries.
        alternative : {"two-sided", "larger", "smaller"}
        """
        return self._broadcast((effect_size, nobs, alpha, population_size, rsquared), alternative)

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        population_size: Any = PLANNED,
        rsquared: Any = PLANNED,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> float:
        """Solve for the one argument that is None. Pass None explicitly to override a pilot's.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        return self._solve(
            (effect_size, nobs, alpha, population_size, rsquared), power, alternative, assurance
        )

    def margin_of_error(
        self,
        nobs: float,
        alpha: float = 0.05,
        population_size: Any = PLANNED,
        rsquared: Any = PLANNED,
        *,
        sd: float | None = None,
    ) -> float:
        """The typical half-width of the interval, for an outcome with standard deviation ``sd``.

        By default ``sd`` is the pilot's, so the answer is in the pilot's units; with no pilot, 1.
        """
        sd = self.sd if sd is None else sd
        size = self._given("population_size", population_size)
        rsquared = self._given("rsquared", rsquared)
        _, reported, weights = self._errors(nobs, size, rsquared)
        critical = t_critical(
            check_probability("alpha", alpha) / 2, self._df(nobs - self.k_auxiliary - 1)
        )
        return float(critical * check_number("sd", sd, above=0) * (weights @ reported))

    def nobs_for_margin(
        self,
        margin: float,
        alpha: float = 0.05,
        population_size: Any = PLANNED,
        rsquared: Any = PLANNED,
        *,
        sd: float | None = None,
    ) -> float:
        """The sample size at which ``margin_of_error`` is ``margin``, in the same units."""
        sd = self.sd if sd is None else sd
        margin = check_number("margin", margin, above=0)
        width = partial(
            self.margin_of_error,
            alpha=alpha,
            population_size=population_size,
            rsquared=rsquared,
            sd=sd,
        )
        if width(self._fewest) <= margin:
            return float(self._fewest)
        domain = self._nobs_domain(
            self._given("population_size", population_size), (2 * sd / margin) ** 2
        )
        return solve(lambda n: margin / (margin + width(n)), 0.5, "nobs", domain)

    def break_even_rsquared(self, nobs: float, population_size: Any = PLANNED) -> float:
        """The R-squared below which estimating the slopes adds more variance than it removes.

        Without a population size, given or from a pilot, the population is infinite.
        """
        size = (
            self.planned.get("population_size", math.inf)
            if population_size is PLANNED
            else population_size
        )
        (n, size, _), p = self._check(nobs, size, 0.0), self.k_auxiliary
        return 1 - (1 - p / (size - 1)) * (n - p - 2) / (n - 2) if p else 0.0

    def optimal_design(
        self,
        effect_size: float,
        population_size: Any = PLANNED,
        rsquared: Any = PLANNED,
        alpha: float = 0.05,
        *,
        cost_unit: float = 1,
        cost_auxiliary: float = 0,
        power: float | None = None,
        budget: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> PermutationPlan:
        """The cheapest sample that reaches ``power``, or the most powerful within ``budget``.

        ``cost_unit`` is the cost of measuring one unit, and ``cost_auxiliary`` the one-off price of
        the auxiliary data. The plan says whether to pay it. With no goal, the power is 0.8.
        ``assurance`` is as in ``solve_power``.
        """
        goal = self._goal(
            {"effect_size": effect_size, "alpha": alpha}, power, budget, alternative, assurance
        )
        size = self._given("population_size", population_size)
        rsquared = self._given("rsquared", rsquared)
        _, size, rsquared = self._check(self._fewest, size, rsquared)
        unit = check_number("cost_unit", cost_unit, above=0)
        price = check_number("cost_auxiliary", cost_auxiliary, at_least=0)
        planners = PermutationRegressionPower(0, deff=self.deff), self
        planners[0].design_df, planners[0]._pilot = self.design_df, self._pilot

        def reached(assured: Assurance | None, use: bool, nobs: int, effect: float) -> float:
            values = effect, nobs, alpha, size, rsquared * use
            return planners[use]._at(values, alternative, assured)

        def search_at(effect: float) -> Search[Candidate]:
            def candidate(use: bool, nobs: int) -> Candidate:
                power = reached(goal.assurance, use, min(nobs, most), effect)
                cost = money(unit * nobs + price * use)
                return Candidate(nobs=nobs, cost=cost, power=power, use_auxiliary=use)

            with_them = Ladder(partial(candidate, True), unit, self._fewest, most, price)
            return Search(candidate, Ladder(partial(candidate, False), unit, 2, most), [with_them])

        most = int(min(size, LARGEST))
        best, judge, power = best_design(search_at, goal)
        if best["cost"] == best["conventional"].cost and goal.budget is None:
            best |= vars(best["conventional"])  # Data that save nothing are not worth having.
        without, with_them = (x.reaching(power).nobs for x in (judge.conventional, *judge.others))
        assumptions: dict[str, object] = {
            "Effect size": float(effect_size),
            "Population size": f"{size:,.0f}".replace("inf", "infinite"),
            "R-squared": rsquared,
            **goal.facts,
            "Cost per unit": unit,
            "Cost of the auxiliaries": price,
            **self._deff_fact,
        }
        worth = money(unit * (without - with_them))
        plan = PermutationPlan(**best, break_even_cost=worth, assumptions=assumptions)
        return self._with_range(
            plan, goal, lambda assured: reached(assured, plan.use_auxiliary, plan.nobs, effect_size)
        )

    def simulate_power(
        self,
        effect_size: float,
        nobs: int,
        alpha: float = 0.05,
        population_size: Any = PLANNED,
        rsquared: Any = PLANNED,
        alternative: Alternative = "two-sided",
        *,
        n_reps: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Sample from normal populations with exactly these moments, and count the rejections."""
        return self._simulate(
            (effect_size, nobs, alpha, population_size, rsquared), alternative, n_reps, rng, n_jobs
        )

    def _studies(
        self,
        effect_size: float,
        nobs: int,
        population_size: float,
        rsquared: float,
        alternative: Alternative,
    ) -> Studies:
        nobs, p = check_count("nobs", nobs), self.k_auxiliary
        _, size, rsquared = self._check(nobs, population_size, rsquared)
        built = nobs if nobs < NEGLIGIBLE * size else check_count("population_size", size)
        effect = effect_size / math.sqrt(self.deff)
        batch = partial(simulated_pvalues, effect, nobs, size, rsquared, p, alternative)
        return Studies(batch, built * (p + 1), 25)
