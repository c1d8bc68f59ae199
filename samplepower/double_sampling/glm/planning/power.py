"""Power and cheapest designs for a double-sampling GLM."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from samplepower.base.checks import check_count, check_number, check_probability
from samplepower.base.errors import warn
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.double_sampling.glm.planning.plan import DoubleSamplingGLMPlan
from samplepower.double_sampling.glm.planning.proportion import Proportion
from samplepower.double_sampling.glm.planning.simulate import Population, Study
from samplepower.double_sampling.glm.planning.values import PilotValues, counts_by_stratum
from samplepower.double_sampling.glm.results import DoubleSamplingGLMResults
from samplepower.double_sampling.planning.search import DoubleSearch
from samplepower.double_sampling.planning.two_phase import TwoPhasePower
from samplepower.double_sampling.planning.values import Costs
from samplepower.estimators.glm import inverse_link, mean_and_variance
from samplepower.planning.arguments import check_pilot
from samplepower.planning.pilot import Pilot, Tails, extra_df, variance_ratios
from samplepower.planning.power import Studies
from samplepower.planning.search import best_design
from samplepower.planning.solver import Domain
from samplepower.simulation.results import SimulatedPower
from samplepower.simulation.runner import one_at_a_time


class DoubleSamplingGLMPower(TwoPhasePower):
    """Plan a study that takes costly measures on n units and cheap ones on N, for a GLM.

    Make one with ``from_results`` or ``for_proportion``. The population is as they describe it,
    and ``effect_size`` is its true value less the null value of the test.

    Examples
    --------
    >>> import samplepower as sp
    >>> planner = sp.DoubleSamplingGLMPower.for_proportion(0.3, sensitivity=0.9, specificity=0.95)
    >>> plan = planner.optimal_design(0.05, cost_outcome=10, cost_auxiliary=0.1)  # against 0.25
    >>> plan.nobs < plan.conventional.nobs / 2
    True
    """

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Effect size",
        "nobs": "Units measured in full (n)",
        "alpha": "Significance level",
        "nobs_total": "Units with the cheap measures (N)",
    }

    def __init__(self, values: Proportion | PilotValues | None = None, deff: float = 1.0) -> None:
        if not isinstance(values, Proportion | PilotValues):
            raise TypeError(
                "Make the planner with DoubleSamplingGLMPower.from_results(pilot, 'x = 0'), or "
                "with .for_proportion(prevalence, sensitivity, specificity)."
            )
        super().__init__(deff)
        self._values = values
        self._results: DoubleSamplingGLMResults | None = None

    @classmethod
    def for_proportion(
        cls, prevalence: float, sensitivity: float, specificity: float
    ) -> DoubleSamplingGLMPower:
        """Plan the test of one prevalence, fitted as ``"y ~ 1"`` with a yes/no surrogate.

        ``prevalence`` is the true one, and the test is against ``prevalence - effect_size``. The
        surrogate is right with chance ``sensitivity`` when the truth is yes, and ``specificity``
        when it is no.
        """
        values = Proportion(
            check_probability("prevalence", prevalence),
            check_number("sensitivity", sensitivity, at_least=0, at_most=1),
            check_number("specificity", specificity, at_least=0, at_most=1),
        )
        if not 0 < values.cells[:, 0].sum() < 1:
            raise ValueError(
                f"With sensitivity={sensitivity:g} and specificity={specificity:g} the surrogate "
                "always gives the same answer."
            )
        return cls(values)

    @classmethod
    def from_results(
        cls, results: DoubleSamplingGLMResults, hypothesis: Any = None, *, keep_prob: bool = False
    ) -> DoubleSamplingGLMPower:
        """Plan from a pilot fit, keeping its surrogates, strata and design effect.

        ``hypothesis`` is as in ``f_test``; by default, that every slope is zero. With one
        constraint, ``effect_size`` is in the coefficient's units, such as a log odds ratio. With
        several it is a multiple of the pilot's own estimates. The variances are those at the
        pilot's coefficients.

        After a pilot with ``subsample_prob``, the plan is for a simple random subsample. With
        ``keep_prob=True`` it is for rows drawn with probabilities in proportion to those.
        """
        check_pilot(results, DoubleSamplingGLMResults, "DoubleSamplingGLM")
        if not results.model._has_source:
            raise ValueError(
                "from_results needs the pilot's rows, which remove_data has removed, as saving "
                "does for a fit to a Dask frame. Fit the pilot again, or save it with its data."
            )
        (matrix, null), fit = results._hypothesis(hypothesis), results._fit
        difference, single = matrix @ fit.params - null, len(matrix) == 1
        if not (single or difference.any()):
            raise ValueError("The pilot meets the hypothesis exactly, so it shows no effect.")
        sample = results.model._sample
        at_random = not keep_prob and sample.measured.strata is None
        direction = np.ones(1) if single else difference
        values = PilotValues.of(
            results.model._glm, sample, fit.params, matrix, direction, at_random=at_random
        )
        planner = cls(*values.clustered(sample, fit.design_effect(matrix), fit.second_covs))
        planner._results, planner.design_df = type(results)(results.model, fit), fit.design_df
        planner.pilot_effect_size = float(difference[0]) if single else 1.0
        df = max(fit.nobs - values.n_params, 1)
        tails = Tails() if values.resid is None else Tails.of(values.resid)
        tails = replace(tails, heavy=tails.heavy and results._family == "gaussian")
        planner._pilot = Pilot(df, extra_df(fit.design_df, df), tails)
        return planner

    def effect_size_for(self, difference: float) -> float:
        """The ``effect_size`` of a difference in the outcome's mean, such as a risk or a rate.

        For ``"y ~ 1"`` the pilot's mean is taken as true, and ``difference`` is that less the null
        one: +0.05 tests against a value 0.05 below the pilot's. For a predictor of zeros and ones
        it is the average change from 0 to 1, and for any other the average slope.
        """
        difference, values = check_number("difference", difference), self._values
        if self._results is None or isinstance(values, Proportion):
            return difference
        if values.df_num > 1:
            raise ValueError(
                "effect_size_for needs a test of one constraint. Name it, as in "
                "from_results(pilot, 'x = 0')."
            )
        results, contrast = self._results, values.matrix[0]
        data, (rows, weights) = results.model._data, results._averaged_rows()
        family, params, exog = data.family, results._fit.params, data.exog[rows]
        eta = exog @ params + (0 if data.offset is None else data.offset[rows])
        j = contrast.argmax()
        if family == "gaussian":
            return difference
        if np.count_nonzero(contrast) > 1 or not np.isin(exog[:, j], (0, 1)).all():
            return difference / float(
                np.average(mean_and_variance(family, eta)[1], weights=weights)
            )
        sign = 1 if np.ptp(exog[:, j]) else -1
        eta = eta - exog[:, j] * params[j] * (sign > 0)

        def change(effect: float) -> float:
            moved = inverse_link(family, eta + sign * effect) - inverse_link(family, eta)
            return sign * float(np.average(moved, weights=weights))

        if not change(-30) < difference < change(30):
            mean = np.average(inverse_link(family, eta), weights=weights)
            raise ValueError(
                f"difference={difference:g} takes the outcome's mean of {mean:.3g} beyond the "
                f"limits of the {family} family."
            )
        return float(optimize.brentq(lambda x: change(x) - difference, -30, 30) * contrast[j])

    def __repr__(self) -> str:
        facts = (self._values.facts | self._deff_fact).items()
        shown = (f"{k.lower()} = {v:.3g}" if isinstance(v, float) else str(v) for k, v in facts)
        return f"<{type(self).__name__}: {', '.join(shown)}>"

    @property
    def _df_num(self) -> int:
        return self._values.df_num

    @property
    def _fewest(self) -> int:
        return self._values.n_params + 3

    def _sizes(self, nobs: float, nobs_total: float) -> tuple[float, float]:
        return self._check_sizes(nobs, nobs_total, self._fewest)

    def _power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        nobs_total: float,
        alternative: Alternative,
    ) -> float:
        effect, df = effect_size / math.sqrt(self.deff), self._df(math.inf, self._df_num)
        return self._values.power(effect, *self._sizes(nobs, nobs_total), alpha, alternative, df)

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        assert isinstance(self._values, PilotValues)
        ratios = self._values.variance_ratios(*self._sizes(given["nobs"], given["nobs_total"]))
        return ratios * variance_ratios(self._from_pilot("assurance").df_deff, 4)

    def _impossible_null(self, effect_size: Numbers) -> str | None:
        if not isinstance(self._values, Proportion) or effect_size is None:
            return None
        prevalence = self._values.prevalence
        null = prevalence - np.ravel(effect_size)
        if not len(outside := null[(null <= 0) | (null >= 1)]):
            return None
        return (
            f"The test is of the true prevalence {prevalence:g} against prevalence - effect_size, "
            f"which is {outside[0]:g} and no proportion. Give for_proportion the prevalence that "
            "you expect to find, not the null value."
        )

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        super()._check_reachable(known, power, alternative)
        if message := self._impossible_null(known["effect_size"]):
            raise ValueError(message)

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        values = self._values
        if name in ("nobs", "nobs_total"):
            unit_nobs = 8 * self.deff * values.unit_variance * (1 - values.rho**2 / 2)
            return self._size_domain(name, known, self._fewest, unit_nobs)
        nobs = check_number("nobs", known["nobs"], at_least=self._fewest)
        if name == "alpha":
            return super()._domain(name, known)
        most = np.inf
        if isinstance(values, Proportion):
            most = values.prevalence if known["sign"] > 0 else 1 - values.prevalence
        return Domain(0.0, most, min(2 * math.sqrt(values.unit_variance / nobs), most / 2))

    def power(
        self,
        effect_size: Numbers,
        nobs: Numbers,
        alpha: Numbers = 0.05,
        nobs_total: Numbers = None,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability that the test of ``DoubleSamplingGLM`` rejects. The arguments broadcast.

        Parameters
        ----------
        effect_size : float or array
            The true value less the null one: of the coefficient, or of the prevalence.
        nobs, nobs_total : float or array
            The units measured in full (n), and all units (N).
        alpha : float or array
            The significance level.
        alternative : {"two-sided", "larger", "smaller"}
            One-sided tests need a single constraint.
        """
        power = self._broadcast((effect_size, nobs, alpha, nobs_total), alternative)
        if message := self._impossible_null(effect_size):
            warn(message)
        return power

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        nobs_total: float | None = None,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> float:
        """Solve for the one argument that is None.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        return self._solve((effect_size, nobs, alpha, nobs_total), power, alternative, assurance)

    def optimal_design(
        self,
        effect_size: float,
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
    ) -> DoubleSamplingGLMPlan:
        """The cheapest whole (n, N) that reaches ``power``, or the most powerful within ``budget``.

        The arguments and the answer are those of ``DoubleSamplingPower.optimal_design``, except
        that with no goal the power is 0.8.
        """
        known = {"effect_size": effect_size, "alpha": alpha}
        goal = self._goal(known, power, budget, alternative, assurance)
        costs, fewest = Costs.read(cost_outcome, cost_auxiliary, cost_single), self._fewest
        most = costs.check_most(max_nobs_total, fewest)

        def search_at(effect: float) -> DoubleSearch:
            power, rho = self._power_of_sizes(goal, effect), min(self._values.rho, 0.999)
            return DoubleSearch(power, costs, rho, fewest, fewest, most)

        best = best_design(search_at, goal)[0]
        facts = {"Effect size": float(effect_size), **self._facts(effect_size), **goal.facts}
        plan = DoubleSamplingGLMPlan(
            **best,
            assumptions=facts | costs.facts | self._deff_fact,
            is_uneven=self._values.is_uneven,
            nobs_by_stratum=self._by_stratum(best["nobs"], best["nobs_total"]),
        )
        return self._ranged(plan, goal)

    def _facts(self, effect_size: float) -> dict[str, object]:
        """What the plan assumes. For the test of one mean, that starts with its two values."""
        values, results, facts = self._values, self._results, self._values.facts
        if isinstance(values, Proportion):
            name, means = "prevalence", values.prevalence - np.array([0, effect_size])
            del facts["Prevalence"]
        elif results is not None and (name := results._mean_name):
            params = results._fit.params - np.array([0, effect_size]) / values.matrix[0]
            means = inverse_link(results._family, params / np.asarray(results._fit.constant))
        else:
            return facts
        return {f"True {name}": float(means[0]), f"Null {name}": float(means[1]), **facts}

    def _by_stratum(self, nobs: int, total: int) -> dict[Any, int]:
        if self._results is None or not (labels := self._results.model._inputs.strata_labels):
            return {}
        counts = counts_by_stratum(self._results.model._sample, nobs, total)
        return dict(zip(labels, counts, strict=True))

    def simulate_power(
        self,
        effect_size: float,
        nobs: int,
        alpha: float = 0.05,
        nobs_total: int | None = None,
        alternative: Alternative = "two-sided",
        *,
        n_reps: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Simulate studies, fit each with ``DoubleSamplingGLM``, and count the rejections.

        A pilot's rows are resampled, with their missing values drawn from its working models. The
        effect is rescaled by whatever that draw changes in the planned standard error.
        """
        values = effect_size, nobs, alpha, nobs_total
        return self._simulate(values, alternative, n_reps, rng, n_jobs)

    @cached_property
    def _population(self) -> Population:
        assert self._results is not None
        found = Population.of_pilot(self._results.model)
        return found if self._values.is_uneven else replace(found, prob=found.prob**0)

    def _studies(
        self, effect_size: float, nobs: int, nobs_total: int, alternative: Alternative
    ) -> Studies:
        sizes = check_count("nobs", nobs), check_count("nobs_total", nobs_total)
        self._sizes(*sizes)
        if isinstance(values := self._values, Proportion):
            if message := self._impossible_null(effect_size):
                raise ValueError(message)
            study = Study.of_proportion(values, effect_size, *sizes, alternative)
        else:
            source = self._population
            ratio = source.values_like(values).variance(*sizes) / values.variance(*sizes)
            effect = effect_size * math.sqrt(ratio / self.deff) * values.direction
            null = values.matrix @ source.params - effect
            study = Study(source, *sizes, values.matrix, null, alternative)
        return Studies(one_at_a_time(study), sizes[1] * (study.matrix.shape[1] + 2), 50)
