"""Power and cheapest designs for double sampling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.double_sampling.planning.plan import DoubleSamplingPlan
from samplepower.double_sampling.planning.plots import plot_best
from samplepower.double_sampling.planning.rejections import PlannedTest
from samplepower.double_sampling.planning.search import (
    DoubleSearch,
    break_even,
    large_sample_break_even,
)
from samplepower.double_sampling.planning.simulate import PlannedErrors, Predictors, Study, Test
from samplepower.double_sampling.planning.two_phase import TwoPhasePower
from samplepower.double_sampling.planning.values import HIGHEST_RHO, Costs, PilotValues, Robust
from samplepower.double_sampling.planning.wald_power import MAX_DIMENSION
from samplepower.double_sampling.results import DoubleSamplingResults
from samplepower.double_sampling.small_sample import Sizes
from samplepower.planning.arguments import PLANNED, Goal, check_pilot
from samplepower.planning.pilot import Difference, variance_ratios
from samplepower.planning.power import Studies
from samplepower.planning.search import best_design
from samplepower.planning.solver import Domain
from samplepower.simulation.results import SimulatedPower


class DoubleSamplingPower(TwoPhasePower):
    """Plan a study that measures a costly outcome on n units and a cheap surrogate on N.

    The power assumes normal errors, unless it comes from a pilot that needed robust ones.

    Parameters
    ----------
    df_num : int
        The number of constraints tested.
    k_predictors : int, optional
        The number of coefficients besides the intercept; by default ``df_num``. Use 0 for a mean.
    k_auxiliary : int
        The number of surrogate columns.
    test : {"wald", "causeur-husson"}
        The default test of ``DoubleSamplingOLS``, or the paper's Proposition 2.
    predictors : {"fixed", "random"}
        Whether the predictors are set by design, with the same covariance in both phases, or
        observed as they come. Random ones give less power in small samples.
    cov_type : {"default", "nonrobust", "HC3"}, optional
        The errors that the study's ``fit`` will use. Its default checks the residuals, and so loses
        a few points of power with 15 to 50 outcomes. Random predictors are planned for with that
        default, and fixed ones with "nonrobust", as in the paper.
    deff : float
        The design effect, by which clustering or weighting multiplies the variance.

    Examples
    --------
    >>> import samplepower as sp
    >>> planner = sp.DoubleSamplingPower(df_num=2)
    >>> round(planner.power(0.3, nobs=40, alpha=0.05, nobs_total=200, rho=0.85), 2)
    0.71
    >>> plan = planner.optimal_design(1.0, rho=0.9, cost_outcome=20, cost_auxiliary=4, power=0.9)
    >>> plan.cost < plan.conventional.cost
    True
    """

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Effect size (Cohen's f)",
        "nobs": "Units with the outcome (n)",
        "alpha": "Significance level",
        "nobs_total": "Units with the surrogate (N)",
        "rho": "Partial correlation of outcome and surrogate (rho)",
    }

    predictors: Predictors = "fixed"
    cov_type: PlannedErrors = "nonrobust"
    _knowledge: PilotValues | None = None

    def __init__(
        self,
        df_num: int = 1,
        k_predictors: int | None = None,
        k_auxiliary: int = 1,
        test: Test = "wald",
        *,
        predictors: Predictors = "fixed",
        cov_type: PlannedErrors | None = None,
        deff: float = 1.0,
    ) -> None:
        super().__init__(deff)
        check_option("test", test, Test)
        check_option("predictors", predictors, Predictors)
        self.df_num = check_count("df_num", df_num)
        k_predictors = df_num if k_predictors is None else k_predictors
        self.k_predictors = check_count("k_predictors", k_predictors, at_least=self.df_num - 1)
        self.k_auxiliary = check_count("k_auxiliary", k_auxiliary)
        usual = predictors == "random" and test == "wald"
        self.cov_type = cov_type or ("default" if usual else "nonrobust")
        check_option("cov_type", self.cov_type, PlannedErrors)
        self.test, self.predictors = test, predictors

        if test == "causeur-husson" and (self.k_auxiliary > 1 or self.cov_type != "nonrobust"):
            raise ValueError(
                "test='causeur-husson' is for one auxiliary and classical errors. Use test='wald'."
            )
        if self.k_auxiliary * (self.k_auxiliary + self.df_num) > MAX_DIMENSION:
            raise ValueError(
                f"k_auxiliary * (k_auxiliary + df_num) must be at most {MAX_DIMENSION:,}. Combine "
                "the surrogates into one prediction of the outcome."
            )

    @classmethod
    def from_results(
        cls,
        results: DoubleSamplingResults,
        hypothesis: Any = None,
        *,
        test: Test = "wald",
        predictors: Predictors = "random",
    ) -> DoubleSamplingPower:
        """Plan from a pilot fit, whose ``rho`` becomes the default and whose ``deff`` is kept.

        ``hypothesis`` is as in ``f_test``; by default, that every slope is zero. The pilot's own
        estimate of its effect size is kept as ``pilot_effect_size``. A pilot that needed robust
        errors is planned for with them, and with the variances that they showed.
        """
        check_pilot(results, DoubleSamplingResults, "DoubleSamplingOLS")
        if not results._fit.moments.q:
            raise ValueError(
                "The pilot has no surrogate, so there is no double sample to plan. Fit it with "
                "auxiliary=."
            )
        known = PilotValues.of(results, hypothesis)
        moments = results._fit.moments
        planner = cls(
            len(known.unit_cov),
            moments.k - 1,
            moments.q,
            test,
            predictors=predictors,
            deff=known.deff,
        )
        planner.design_df, planner.pilot_effect_size = results._fit.design_df, known.effect_size
        if known.robust is not None and test == "wald":
            planner.cov_type = "HC3"
        planner._knowledge, planner._pilot = known, known.noise
        planner.planned = {"rho": known.noise.rho}
        return planner

    def effect_size_for(self, difference: Any) -> float:
        """The ``effect_size`` of a difference from the null value, in the outcome's units.

        For a slope it is the change in the outcome for one unit of the predictor. A joint test
        takes one difference for each constraint. Assurance then counts the noise in the pilot's
        standard deviations too.
        """
        self._from_pilot("effect_size_for")
        assert self._knowledge is not None
        return Difference(self._knowledge.standardised(difference))

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        rho = check_number("rho", given["rho"], above=-1, below=1)
        sizes = self._sizes(given["nobs"], given["nobs_total"])
        fraction = sizes.nobs / sizes.nobs_total
        residual, explained = self._from_pilot("assurance").variances(rho, in_units)
        ratios = (residual + fraction * explained) / (1 - (1 - fraction) * rho**2)
        if in_units and self._is_random and self._knowledge is not None:
            ratios = ratios / variance_ratios(self._knowledge.df_predictors, 6)
        return ratios

    @property
    def _robust(self) -> Robust:
        known = None if self._knowledge is None else self._knowledge.robust
        return known or Robust.for_normal_data(self._fewest - 1)

    @property
    def _is_random(self) -> bool:
        return self.predictors == "random" and self.k_predictors > 0

    @property
    def _fewest(self) -> int:
        return self.k_predictors + self.k_auxiliary + 2

    @property
    def _df_num(self) -> int:
        return self.df_num

    def _sizes(self, nobs: float, nobs_total: float) -> Sizes:
        fewest = self._fewest - self.k_auxiliary * (nobs == nobs_total)
        return Sizes(
            *self._check_sizes(nobs, nobs_total, fewest), self.k_predictors + 1, self.k_auxiliary
        )

    def _power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        nobs_total: float,
        rho: float,
        alternative: Alternative,
    ) -> float:
        sizes, rho = self._sizes(nobs, nobs_total), check_number("rho", rho, above=-1, below=1)
        effect_size /= math.sqrt(self.deff)
        test = PlannedTest(self.df_num, alpha, alternative, self._is_random)
        if math.isfinite(self.design_df):
            # With clusters or a design the fit runs a plain F test on their degrees of freedom.
            return test.plain(effect_size, sizes, rho, self._df(sizes.df_robust, self.df_num))
        if self.test != "wald":
            return test.paper(effect_size, sizes, rho)
        if self.cov_type == "HC3":
            return test.robust(effect_size, sizes, rho, self._robust)
        return test.wald(effect_size, sizes, rho, checked=self.cov_type == "default")

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        if name in ("nobs", "nobs_total"):
            unit_nobs = (8 + self.df_num) * (1 - known["rho"] ** 2 / 2)
            return self._size_domain(name, known, self._fewest, unit_nobs)
        if name == "rho":
            return Domain(0.0, HIGHEST_RHO, 0.7)
        return super()._domain(name, known)

    def power(
        self,
        effect_size: Numbers,
        nobs: Numbers,
        alpha: Numbers = 0.05,
        nobs_total: Numbers = None,
        rho: Numbers = PLANNED,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability of rejecting. The arguments broadcast.

        Parameters
        ----------
        effect_size : float or array
            Cohen's f: the standard deviation of the tested part of the regression over that of the
            residual. For one slope it is the slope times the predictor's standard deviation given
            the others, over the residual's.
        nobs, nobs_total : float or array
            The units with the outcome (n), and all units (N).
        alpha : float or array
            The significance level.
        rho : float or array
            The correlation of outcome and surrogate given the predictors; the multiple correlation
            if there are several surrogates.
        alternative : {"two-sided", "larger", "smaller"}
            One-sided tests need ``df_num=1``.
        """
        return self._broadcast((effect_size, nobs, alpha, nobs_total, rho), alternative)

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        nobs_total: float | None = None,
        rho: Any = PLANNED,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> float:
        """Solve for the one argument that is None. Pass ``rho=None`` to override a pilot's.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        return self._solve(
            (effect_size, nobs, alpha, nobs_total, rho), power, alternative, assurance
        )

    def _search(
        self, goal: Goal, costs: Costs, most: int | None, rho: float, effect: float
    ) -> DoubleSearch:
        rho = check_number("rho", rho, above=-1, below=1)

        # With one residual degree of freedom the default test rejects twice as often as it should,
        # which the search would mistake for power.
        fewest = self._fewest + (self.test == "wald")
        most, power = costs.check_most(most, self._fewest), self._power_of_sizes(goal, effect, rho)
        return DoubleSearch(power, costs, rho, self.k_predictors + 2, fewest, most)

    def optimal_design(
        self,
        effect_size: float,
        rho: Any = PLANNED,
        alpha: float = 0.05,
        *,
        cost_outcome: float = 20,
        cost_auxiliary: float = 4,
        power: float | None = None,
        budget: float | None = None,
        cost_single: float | None = None,
        max_nobs_total: int | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> DoubleSamplingPlan:
        """The cheapest whole (n, N) that reaches ``power``, or the most powerful within ``budget``.

        A design costs ``cost_outcome * n + cost_auxiliary * (N - n)``. When a single sample wins,
        it is returned, with ``nobs_total`` equal to ``nobs``. For the default test, a double sample
        has at least two more outcomes than it has coefficients and surrogates.

        Parameters
        ----------
        effect_size, rho, alpha, alternative
            As in ``power``.
        cost_outcome : float
            The cost of a unit measured in full, its surrogate included.
        cost_auxiliary : float
            The cost of a unit with only the predictors and the surrogate.
        power, budget : float, optional
            The goal. With neither, it is a power of 0.9.
        cost_single : float, optional
            The cost of a unit with the outcome but no surrogate; by default ``cost_outcome``.
        max_nobs_total : int, optional
            The most units that exist.
        assurance : float, optional
            For a planner from a pilot: the chance, given the pilot's noise, of reaching the power.
        """
        goal = self._goal(
            {"effect_size": effect_size, "alpha": alpha}, power, budget, alternative, assurance, 0.9
        )
        rho, costs = self._given("rho", rho), Costs.read(cost_outcome, cost_auxiliary, cost_single)
        best = best_design(partial(self._search, goal, costs, max_nobs_total, rho), goal)[0]
        assumptions: dict[str, object] = {
            "Effect size (f)": float(effect_size),
            "Correlation (rho)": float(rho),
            **goal.facts,
            **costs.facts,
            "Test": f"{self.test}, {self.df_num} df",
            **({"Predictors": "random"} if self._is_random else {}),
            **({"Errors": self.cov_type} if self.cov_type != "default" else {}),
            **self._deff_fact,
        }
        return self._ranged(DoubleSamplingPlan(**best, assumptions=assumptions), goal, rho)

    def break_even_rho(
        self,
        effect_size: float | None = None,
        alpha: float = 0.05,
        *,
        cost_outcome: float = 20,
        cost_auxiliary: float = 4,
        power: float = 0.9,
        cost_single: float | None = None,
        max_nobs_total: int | None = None,
        alternative: Alternative = "two-sided",
    ) -> float:
        """The correlation above which a double sample is cheaper than a single one.

        With ``effect_size`` it is where ``optimal_design`` changes its answer. Without, it is the
        limit for large studies, ``sqrt(cost_auxiliary / cost_outcome)`` if ``cost_single`` is not
        given.
        """
        costs = Costs.read(cost_outcome, cost_auxiliary, cost_single)
        limit = large_sample_break_even(costs)
        if effect_size is None:
            return limit
        goal = self._goal({"effect_size": effect_size, "alpha": alpha}, power, None, alternative)
        search = partial(self._search, goal, costs, max_nobs_total, effect=goal.effect_size)
        return break_even(search, power, limit)

    def plot_optimal_power(
        self,
        effect_size: Numbers,
        rho: Sequence[float] | Any = PLANNED,
        *,
        budget: float,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Plot power against effect for the best design at each rho (the paper's Figure 3).

        ``options`` are those of ``optimal_design``, such as the costs. Returns the figure.
        """

        def plan(effect: float, each: float) -> DoubleSamplingPlan:
            return self.optimal_design(effect, each, budget=budget, **options)

        rhos, null = np.ravel(self._given("rho", rho)), options.get("alpha", 0.05)
        return plot_best(plan, np.ravel(effect_size).astype(float), rhos, null, budget, ax)

    def simulate_power(
        self,
        effect_size: float,
        nobs: int,
        alpha: float = 0.05,
        nobs_total: int | None = None,
        rho: Any = PLANNED,
        alternative: Alternative = "two-sided",
        *,
        predictors: Predictors | None = None,
        n_reps: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Simulate normal studies, fit each, and count the rejections.

        ``predictors`` is the planner's by default. Random ones are drawn anew for each study.
        """
        predictors = self.predictors if predictors is None else predictors
        check_option("predictors", predictors, Predictors)
        values = effect_size, nobs, alpha, nobs_total, rho
        return self._simulate(values, alternative, n_reps, rng, n_jobs, predictors=predictors)

    def _studies(
        self, effect_size: float, nobs: int, nobs_total: int, rho: float, **options: Any
    ) -> Studies:
        nobs = check_count("nobs", nobs, at_least=self._fewest)
        total = check_count("nobs_total", nobs_total)
        rho = check_number("rho", rho, above=-1, below=1)
        sizes, effect = self._sizes(nobs, total), effect_size / math.sqrt(self.deff)
        if self.cov_type == "HC3":
            # Normal data mimic the pilot's unequal variances with a smaller effect.
            effect /= math.sqrt(self._robust.variance(sizes, rho) / Robust().variance(sizes, rho))
        study = Study(
            effect, nobs, total, rho, sizes.k, sizes.q, self.df_num, test=self.test, **options
        )
        return study.with_errors(self.cov_type)
