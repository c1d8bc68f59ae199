"""Power, precision and optimal designs for a ratio of means."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.checks import (
    by_name_or_order,
    check_count,
    check_number,
    check_option,
    check_probability,
)
from samplepower.base.types import Alternative, FloatArray, Numbers, PerRow, Seed
from samplepower.inputs.formula.terms import caller_namespace, read_right_side
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.distributions import t_critical, t_power
from samplepower.numerics.linalg import check_full_rank, triangular_factor
from samplepower.planning.arguments import Goal, check_alternative, check_pilot, check_reachable
from samplepower.planning.pilot import Assurance, Difference, Pilot, Tails, extra_df
from samplepower.planning.plan import apportion
from samplepower.planning.power import Studies, StudyPower
from samplepower.planning.robust import large_sample_fit
from samplepower.planning.solver import Domain, solve
from samplepower.ratio.kernel import Quotient
from samplepower.ratio.planning.candidates import Designer, read_costs
from samplepower.ratio.planning.goal import Planner, WorstCase
from samplepower.ratio.planning.plan import RatioPlan
from samplepower.ratio.planning.simulate import simulated_pvalues
from samplepower.ratio.planning.values import (
    PilotNoise,
    Study,
    Truth,
    exact_power,
    read_scenarios,
    unit_root,
    variances,
)
from samplepower.ratio.points import read_sides
from samplepower.ratio.results import RatioOfMeansResults
from samplepower.sampling.designs.base import read_weights
from samplepower.simulation.results import SimulatedPower


class RatioOfMeansPower(StudyPower):
    """Plan an experiment for a ratio of means. The power is exact for normal errors.

    ``power`` and its relatives assume that ``nobs`` runs are spread as the current design is.

    Parameters
    ----------
    formula : str
        The model, such as ``"y ~ x"``. Its left side is ignored and may be left out.
    params : dict, Series or sequence
        The planning coefficients, by name or in the formula's order.
    sigma : float
        The standard deviation of the errors.
    points : DataFrame or dict of lists
        The current design, with a row for each run.
    numerator, denominator : dict or array_like
        As in ``RatioOfMeans.from_formula``, for one ratio.
    counts : str, Series or array, optional
        The runs, or their shares, at each row of ``points``.
    null : float, optional
        The ratio that is tested, such as a limit. The true ratio is then ``null + effect_size``.
        Without it the coefficients fix the true ratio, and ``effect_size`` sets the null below it.
    deff : float
        The design effect, by which clustering or weighting multiplies the variance.

    Examples
    --------
    >>> import samplepower as sp
    >>> planner = sp.RatioOfMeansPower(
    ...     "hc ~ miles", [0.266, 0.00158], 0.018, {"miles": [5, 20, 35, 50]},
    ...     numerator={"miles": 50}, denominator={"miles": 4},
    ... )
    >>> plan = planner.optimal_design({"miles": (5, 50)}, nobs=11)
    >>> plan.points["miles"].tolist(), plan.counts.tolist()
    ([5.0, 50.0], [6, 5])
    """

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "True ratio minus null ratio",
        "nobs": "Runs",
        "alpha": "Significance level",
    }

    null: float | None = None
    _noise: PilotNoise | None = None

    def __init__(
        self,
        formula: str,
        params: Any,
        sigma: float,
        points: Any,
        numerator: Any,
        denominator: Any,
        *,
        counts: PerRow = None,
        null: float | None = None,
        deff: float = 1.0,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> None:
        namespace, rows = caller_namespace(eval_env), Rows.of(points)
        terms = read_right_side(formula, rows, namespace)
        if terms.any_missing.any():
            raise ValueError("points must give every predictor in every row.")
        exog, spec = terms.build(~terms.any_missing)
        spec.check_transferable(rows, exog)
        top, bottom, names = read_sides(numerator, denominator, spec, spec.column_names)
        if len(names) > 1:
            raise ValueError(f"Planning is for one ratio; got {len(names)}.")
        shares = read_weights(rows, counts)
        check_full_rank(triangular_factor([exog], shares), spec.column_names, "points")
        params = by_name_or_order("params", params, spec.column_names)
        truth = Truth(
            params, check_number("sigma", sigma, above=0), top.contrasts[0], bottom.contrasts[0]
        )
        assert rows.frame is not None
        self._begin(Study(truth, exog, shares / shares.sum(), rows.frame.copy(), spec), deff, null)

    def _begin(self, study: Study, deff: float, null: float | None) -> None:
        super().__init__(deff)
        self.null = None if null is None else check_number("null", null)
        #: The true ratio, and the errors' standard deviation.
        self.ratio, self.sigma = study.truth.ratio, study.truth.sigma
        self._truth = replace(study.truth, sigma=self.sigma * math.sqrt(self.deff))
        self._study, self._root = study, unit_root(study.rows, study.shares)

    @classmethod
    def from_results(
        cls,
        results: RatioOfMeansResults,
        ratio: str | int | None = None,
        *,
        null: float | None = None,
    ) -> RatioOfMeansPower:
        """Plan from a fit: its coefficients, its residual variance, and its runs as the design.

        ``ratio`` picks one of several. ``null`` is the ratio to be tested, and may be written
        in ``ratio``, as in ``"ratio = 1.25"``. After a weighted fit, new runs have the mean weight.
        """
        check_pilot(results, RatioOfMeansResults, "RatioOfMeans")
        if isinstance(ratio, str) and (found := re.fullmatch(r"(ratio.*?) *= *([-+.\de]+)", ratio)):
            ratio, null = found[1], float(found[2])
        j, data, linear = results._position(ratio), results.model._data, results._fit.regression
        if results._quotients[j].is_fixed:
            raise ValueError(
                f"{results._fit.names[j]!r} is known exactly, so there is nothing to plan."
            )
        sigma = (
            check_number(
                "The pilot's residual variance", linear.scale / linear.mean_weight, above=0
            )
            ** 0.5
        )
        truth = Truth(
            linear.params, sigma, data.numerator.contrasts[j], data.denominator.contrasts[j]
        )
        points = pd.DataFrame(
            {name: each.to_array() for name, each in (data.variables or {}).items()}
        )
        weights = results.model._linear._least_squares.weights if data.design is not None else None
        shares = np.ones(len(data.endog)) if weights is None else weights
        planner = cls.__new__(cls)
        study = Study(truth, data.exog, shares / shares.sum(), points, data.spec)
        normal = variances(truth.contrast(), unit_root(study.rows, study.shares)) / len(data.endog)
        one = np.eye(len(results.params))[[j]]
        # Welch's variance is unbiased, but the jackknife of a small pilot overstates.
        plain = large_sample_fit(results) if results.cov_type == "HC3" else results
        planner._begin(study, plain._fit.design_effect(one, normal * one.T @ one), null)
        planner.design_df = results._fit.design_df
        df, means = len(data.endog) - study.k, np.array([truth.top, truth.bottom])
        tails = Tails.of(data.endog - data.exog @ linear.params, data.endog)
        planner._pilot = Pilot(df, extra_df(results.df_inference.iloc[j], df), tails)
        planner._noise = PilotNoise(planner._pilot, linear.contrast_cov(means))
        return planner

    def effect_size_for(self, difference: float) -> float:
        """The ``effect_size`` when the numerator's mean is ``difference`` from its null value.

        That value is the null ratio times the denominator's mean. In a test of no change,
        ``difference`` is therefore the difference between the two means.
        """
        return Difference(check_number("difference", difference) / self._truth.denominator)

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        assert self._noise is not None
        root, effect = given.get("root", self._root), given["effect_size"]
        return self._noise.variance_ratios(
            self._truth_at(effect), root, effect, in_units, self.null
        )

    def _truth_at(self, effect_size: float | None) -> Truth:
        if self.null is None or effect_size is None:
            return self._truth
        return self._truth.with_ratio(self.null + float(np.clip(effect_size, -1e9, 1e9)))

    def _inflated(self, given: dict[str, Any], factor: float) -> dict[str, Any]:
        return given | {"inflation": factor}

    def _check_nobs(self, nobs: float) -> float:
        return check_number("nobs", nobs, at_least=self._study.k + 1)

    def _power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        alternative: Alternative,
        inflation: float = 1.0,
    ) -> float:
        root, df = self._root / math.sqrt(self._check_nobs(nobs)), self._df(nobs - self._study.k)
        return exact_power(
            self._truth_at(effect_size),
            root * math.sqrt(inflation),
            df,
            effect_size,
            alpha,
            alternative,
        )

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        fewest = self._study.k + 1
        if name == "nobs":
            return Domain(fewest, np.inf, fewest + 8 * (self.bse(1) / known["effect_size"]) ** 2)
        if name == "effect_size":
            return Domain(0.0, np.inf, 2 * self.bse(known["nobs"]))
        return super()._domain(name, known)

    def power(
        self,
        effect_size: Numbers,
        nobs: Numbers,
        alpha: Numbers = 0.05,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability of rejecting. The arguments broadcast.

        ``effect_size`` is the true ratio minus its null value. Unless the planner has a ``null``,
        the planning coefficients fix the true ratio; the test of no change is then
        ``planner.ratio - 1``.
        """
        return self._broadcast((effect_size, nobs, alpha), alternative)

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> float:
        """Solve for the one argument that is None.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        return self._solve((effect_size, nobs, alpha), power, alternative, assurance)

    def bse(self, nobs: float) -> float:
        """The ratio's standard error: equation (2.19)."""
        contrast = self._truth.contrast()
        return math.sqrt(variances(contrast, self._root) / check_number("nobs", nobs, above=0))

    def interval_length(self, nobs: float, alpha: float = 0.05) -> float:
        """The length of Fieller's set when the estimates equal the planning values."""
        truth, nobs = self._truth, self._check_nobs(nobs)
        quotient = Quotient.of(
            truth.top, truth.bottom, truth.params, truth.sigma * self._root / math.sqrt(nobs)
        )
        critical = t_critical(check_probability("alpha", alpha) / 2, self._df(nobs - self._study.k))
        return quotient.confidence_set(float(critical), alpha).length

    def nobs_for_length(self, length: float, alpha: float = 0.05) -> float:
        """The number of runs at which ``interval_length`` is ``length``, or the fewest possible."""
        length, fewest = check_number("length", length, above=0), self._study.k + 1
        if self.interval_length(fewest, alpha) <= length:
            return float(fewest)
        domain = Domain(fewest, np.inf, fewest + (4 * self.bse(1) / length) ** 2)
        return solve(
            lambda n: length / (length + self.interval_length(n, alpha)), 0.5, "nobs", domain
        )

    def prob_unbounded(self, nobs: float, alpha: float = 0.05) -> float:
        """The chance that the set is unbounded, for want of a significant denominator."""
        truth, nobs = self._truth, self._check_nobs(nobs)
        shift = truth.denominator / (
            truth.sigma * math.sqrt(variances(truth.bottom, self._root) / nobs)
        )
        return float(
            1
            - t_power(
                shift,
                self._df(nobs - self._study.k),
                check_probability("alpha", alpha),
                "two-sided",
            )
        )

    def optimal_design(
        self,
        region: Any,
        nobs: int | None = None,
        required: Any = None,
        *,
        effect_size: float | None = None,
        alpha: float = 0.05,
        cost: Any = 1,
        power: float | None = None,
        budget: float | None = None,
        scenarios: Sequence[Any] | pd.DataFrame | None = None,
        worst_case: WorstCase = "variance",
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
    ) -> RatioPlan:
        """Where to put the runs. Give one goal: ``nobs``, ``budget`` or ``power``.

        Parameters
        ----------
        region : dict or DataFrame
            For each predictor, an interval ``(low, high)``, a set of values or one value; or a
            frame of candidate points.
        nobs : int, optional
            The number of runs, the required ones included.
        required : DataFrame or dict of lists, optional
            Runs that must be made. They count toward ``nobs`` and the cost.
        effect_size, alpha, alternative : optional
            As in ``power``. With an effect size the design maximises that test's power; without,
            it minimises the ratio's variance. A ``power`` goal without one tests ``null``, or 1.
        cost : float, callable or str
            The cost of a run; a function from a frame of points to their costs; or the name of a
            column of ``region``.
        power, budget : float, optional
        scenarios : list or DataFrame, optional
            Sets of planning coefficients to use instead of the one. The design is then the best in
            the worst of them. The test's null ratio stays the planner's own minus ``effect_size``.
        worst_case : {"variance", "efficiency"}
            Whether the worst is the largest variance, or the largest ratio of a variance to the
            least that its own scenario allows.
        assurance : float, optional
            For a planner from a pilot: the chance, given the pilot's noise, of reaching the power.
        """
        study, spec = self._study, self._study.spec
        if (
            spec is None
            or study.points is None
            or not set(spec.variables) <= set(study.points.columns)
        ):
            raise ValueError(
                "optimal_design needs a formula whose predictors are columns of its data."
            )
        check_option("worst_case", worst_case, WorstCase)
        check_alternative(alternative)
        goals = {"nobs": nobs, "budget": budget, "power": power}
        given = [name for name, value in goals.items() if value is not None]
        if len(given) != 1:
            found = f"not both {' and '.join(given)}" if given else "such as nobs=20"
            raise ValueError(f"Give one of nobs, budget and power, {found}.")
        if power is not None and effect_size is None:
            effect_size = self.ratio - (1 if self.null is None else self.null)
        check_reachable(effect_size, check_probability("alpha", alpha), power, alternative)
        if assurance is not None and effect_size is None:
            raise ValueError("assurance is the chance of reaching a power. Give effect_size too.")
        assured, truth = self._assurance(assurance, effect_size), self._truth_at(effect_size)
        study, truths = replace(study, truth=truth), [truth]
        if scenarios is not None:
            truths = read_scenarios(scenarios, truth, spec.column_names)
        price = read_costs(cost, region, spec.variables)
        designer = Designer(spec, region, required, price, truth.contrast())
        assumptions: dict[str, object] = {
            "Planned ratio": truth.ratio,
            "Sigma": self.sigma,
            **self._deff_fact,
        }
        if scenarios is not None:
            assumptions |= {"Scenarios": len(truths), "Worst case in": worst_case}
        if effect_size is not None:
            assumptions |= {
                "Null ratio": truth.ratio - effect_size,
                "Effect size": float(effect_size),
                "Significance level": float(alpha),
            }
        planner = Planner(
            study, truths, designer, worst_case, effect_size, alpha, alternative, self.design_df
        )
        if effect_size is None:
            return planner.meet(nobs, budget, power, assumptions)

        def allowing(chance: Assurance) -> Planner:
            def inflation(root: FloatArray) -> float:
                given = {"effect_size": effect_size, "root": root}
                return chance.factor(self._variance_ratios(chance.in_units, given))

            return replace(planner, inflation=inflation)

        assumptions |= {"Assurance": assured.chance} if assured else {}
        plan = (allowing(assured) if assured else planner).meet(nobs, budget, power, assumptions)
        goal = Goal(effect_size, alpha, alternative, power, budget, assured)
        return self._with_range(plan, goal, lambda chance: allowing(chance).power_of(plan))

    def simulate_power(
        self,
        effect_size: float,
        nobs: int,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        *,
        n_reps: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Simulate experiments on the design, rounded to whole runs, and count rejections."""
        return self._simulate((effect_size, nobs, alpha), alternative, n_reps, rng, n_jobs)

    def _studies(self, effect_size: float, nobs: int, alternative: Alternative) -> Studies:
        nobs = check_count("nobs", nobs, at_least=self._study.k + 1, at_most=10**8)
        study = self._study
        exog = np.repeat(study.rows, apportion(study.shares, nobs), axis=0)
        names = study.spec.column_names if study.spec else [f"column {j}" for j in range(study.k)]
        check_full_rank(triangular_factor([exog]), names, f"{nobs} runs of this design")
        return Studies(
            partial(simulated_pvalues, self._truth_at(effect_size), exog, effect_size, alternative),
            nobs,
        )
