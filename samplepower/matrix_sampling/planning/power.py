"""Power and cheapest designs for a regression on a split questionnaire."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import by_name_or_order, check_count, check_number, check_option
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.matrix_sampling.planning import hypotheses
from samplepower.matrix_sampling.planning.exploration import Exploration, sample_sizes
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.plan import MatrixSamplingPlan
from samplepower.matrix_sampling.planning.population import Population
from samplepower.matrix_sampling.planning.questionnaire import Limits, Method, Questionnaire
from samplepower.matrix_sampling.planning.values import (
    INTERCEPT,
    PilotNoise,
    check_usable,
    pilot_design,
    read_population,
)
from samplepower.matrix_sampling.results import IncompleteResults
from samplepower.planning.arguments import check_reachable
from samplepower.planning.robust import large_sample_fit
from samplepower.simulation.results import SimulatedPower


class MatrixSamplingPower(Questionnaire):
    """Plan a regression whose predictors are spread over the forms of a questionnaire.

    The power is that of ``MatrixSampledFIML``'s tests with normal data, and counts a failed fit as
    no rejection. Where the large-sample formula is not accurate it comes from a fixed simulation,
    which takes a second or so, gives the same answer each time, and has an error of about 0.005.

    Parameters
    ----------
    design : MatrixDesign
        The forms. The outcome is on all of them.
    cov : DataFrame
        The covariance of the predictors, labelled with their names.
    params : dict or Series
        A slope for each predictor, and optionally the "Intercept".
    scale, rsquared : float
        The residual variance, or the R-squared that implies it. Give one.
    hypothesis : optional
        None for all slopes being zero; constraints such as ``"x1 = 0"``, ``"x1 = x4"`` or
        ``"x2 = 0, x3 = 0"``; ``"rsquared = 0.1"``; ``"scale = 1.2"``; or an ``RSquaredIncrease``.
    means : dict or Series, optional
        The predictors' means, zero by default. Only the intercept depends on them.
    deff : float
        The design effect, by which clustering or weighting multiplies the variance.
    method : {"finite-sample", "asymptotic"}
        "asymptotic" is the paper's formula: instant, but too high unless every pair of predictors
        shares many respondents. ``power``, ``solve_power`` and ``optimal_design`` take it too.

    Examples
    --------
    >>> import samplepower as sp
    >>> cov = sp.datasets.big_five.load_pandas().data
    >>> slopes = {"x1": 0.3, "x2": 0, "x3": 0, "x4": 0.3, "x5": 0}
    >>> design = sp.MatrixDesign.balanced(cov.columns, per_form=2)
    >>> planner = sp.MatrixSamplingPower(design, cov, slopes, scale=1.248602, hypothesis="x1 = 0")
    >>> print(f"{planner.bse(1000)['x1']:.4f} {planner.fmi['x1']:.3f}")
    0.0791 0.736
    """

    def __init__(
        self,
        design: MatrixDesign,
        cov: pd.DataFrame,
        params: Any,
        scale: float | None = None,
        rsquared: float | None = None,
        hypothesis: Any = None,
        *,
        means: Any = None,
        deff: float = 1.0,
        method: Method = "finite-sample",
        _needs: list[frozenset[str]] | None = None,
    ) -> None:
        super().__init__(deff)
        if not isinstance(design, MatrixDesign):
            raise TypeError(f"design must be a MatrixDesign; got {type(design).__name__}.")
        check_option("method", method, Method)
        predictors, self._planned = read_population(cov, params, scale, rsquared, means)
        self.hypothesis, self.method, self._names = hypothesis, method, [INTERCEPT, *predictors]
        self.scale, self.rsquared = self._planned.scale, self._planned.rsquared
        self._needs = _needs or [frozenset([name]) for name in predictors]
        self._use(design)

    @classmethod
    def from_results(
        cls,
        results: IncompleteResults[Any],
        hypothesis: Any = None,
        *,
        design: MatrixDesign | None = None,
        method: Method = "finite-sample",
    ) -> MatrixSamplingPower:
        """Plan from a FIML or imputation fit, with its patterns unless a ``design`` is given.

        A design names the formula's variables, so a factor or a product is observed on the forms
        that ask for its variables. Auxiliaries and rows without the outcome are left out.
        """
        check_usable(results)
        fit, p = results._fit, len(results.params) - 1
        assert fit.constant is not None
        constant = int(fit.constant.nonzero()[0][0])
        names, slopes = fit.variables[:p], np.delete(fit.params, constant)
        needs = [source.variables for source in results.model._sources[:p]]
        if design is None:
            with_outcome = fit.masks[:, -1]
            design = pilot_design(fit.masks[with_outcome, :p], fit.sizes[with_outcome], needs)
        params = {INTERCEPT: fit.params[constant], **dict(zip(names, slopes, strict=True))}
        cov, means = results.covariance.iloc[:p, :p], results.means.iloc[:p]
        planner = cls(
            design,
            cov,
            params,
            fit.scale,
            None,
            hypothesis,
            means=means,
            method=method,
            _needs=needs,
        )
        tested = planner._test.contrast(planner._planned).matrix[:, :-2]
        order = [constant, *(j for j in range(p + 1) if j != constant)]
        matrix = (tested if tested.any() else np.eye(p + 1)[1:])[:, np.argsort(order)]
        naive_cov = getattr(fit, "naive_cov", None)
        plain = fit if naive_cov is None else large_sample_fit(results)._fit
        planner.deff = plain.design_effect(matrix, naive_cov)
        planner.design_df = fit.design_df
        planner._noise = PilotNoise.of(results, planner._planned)
        planner._pilot = planner._noise.pilot
        return planner

    def effect_size_for(self, difference: Any) -> float:
        """The ``effect_size`` at which the tested contrast is ``difference`` from its null value.

        For a slope it is the change in the outcome for one unit of the predictor. For a joint test
        give one coefficient's, as in ``{"x1": 0.3}``; the others keep their planned proportions.
        """
        return self._multiple(difference)

    def with_design(self, design: MatrixDesign) -> MatrixSamplingPower:
        """The same planner for other forms, such as ``plan.design``, to check or plot that plan."""
        if not isinstance(design, MatrixDesign):
            raise TypeError(f"design must be a MatrixDesign; got {type(design).__name__}.")
        return self._with(design)

    def cov_params(self, nobs: float) -> pd.DataFrame:
        """The large-sample covariance of the coefficients: equations (10) to (20)."""
        unit = self._planned.estimates_cov(self._masks, self.design.shares)[:-2, :-2]
        return pd.DataFrame(
            unit * self.deff / check_number("nobs", nobs, above=0), self._names, self._names
        )

    def bse(self, nobs: float) -> pd.Series:
        """The large-sample standard errors of the coefficients."""
        return pd.Series(np.sqrt(np.diag(self.cov_params(nobs))), self._names)

    def _fmi(self, population: Population) -> FloatArray:
        actual = np.diag(population.estimates_cov(self._masks, self.design.shares))[:-2]
        return np.maximum(1 - np.diag(population.regression.complete_cov) / actual, 0)

    @property
    def fmi(self) -> pd.Series:
        """The fraction of each coefficient's information that the design gives up."""
        return pd.Series(self._fmi(self._planned), self._names)

    def power(
        self,
        effect_size: Numbers = 1.0,
        nobs: Numbers = None,
        alpha: Numbers = 0.05,
        alternative: Alternative = "two-sided",
        *,
        method: Method | None = None,
    ) -> Numbers:
        """The probability of rejecting. The arguments broadcast.

        ``effect_size`` multiplies the distance of the planning values from the null: 1 is as
        planned and 0 is the null. ``alternative`` is "larger" or "smaller" when the tested quantity
        is expected above or below its null value, for a test with one degree of freedom.
        """
        planner = self._by(method)
        with planner._working():
            power = planner._broadcast((effect_size, nobs, alpha), alternative)
        if np.size(power):
            largest = float(np.ravel(effect_size)[np.abs(effect_size).argmax()])
            planner._warn_if_fragile(largest, float(np.min(nobs)))
        return power

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
        method: Method | None = None,
    ) -> float:
        """Solve for the one argument that is None.

        With ``assurance``, a planner from a pilot reaches ``power`` with that chance.
        """
        planner = self._by(method)
        with planner._working():
            root = planner._solve((effect_size, nobs, alpha), power, alternative, assurance)
        planner._warn_if_fragile(
            root if effect_size is None else effect_size, root if nobs is None else nobs
        )
        return root

    def explore(
        self,
        n_draws: int = 1000,
        *,
        alpha: float = 0.05,
        power: float = 0.8,
        rsquared: float | None = None,
        draw: Callable[[np.random.Generator], Any] | None = None,
        rng: Seed = None,
    ) -> Exploration:
        """The large-sample size and the missing information over many possible slopes.

        By default the standardised slopes point in a random direction and keep the planned
        R-squared, as in the paper's Simulation 1. ``draw(rng)`` can return slopes of your own, by
        name or in order; they are rescaled only if ``rsquared`` is given.
        """
        n_draws = check_count("n_draws", n_draws, at_most=1_000_000)
        check_reachable(None, alpha, power, "two-sided")
        planned, generator, k = self._planned, np.random.default_rng(rng), len(self._names)
        if rsquared is not None or draw is None:
            rsquared = check_number(
                "rsquared", self.rsquared if rsquared is None else rsquared, above=0, below=1
            )
        everything, rows = (np.ones((1, k - 1), dtype=bool), np.ones(1)), []
        for _ in range(n_draws):
            slopes = (
                draw(generator)
                if draw
                else generator.standard_normal(k - 1) / np.sqrt(np.diag(planned.cov))
            )
            drawn = replace(
                planned,
                params=np.append(
                    planned.params[0], by_name_or_order("draw", slopes, self._names[1:])
                ),
            )
            drawn = drawn if rsquared is None else hypotheses.with_rsquared(drawn, rsquared)
            test = hypotheses.read(self.hypothesis, self._names, drawn)
            shifts = [
                self._unit_shift(test, masks, shares, 1.0)
                for masks, shares in ((self._masks, self.design.shares), everything)
            ]
            rows.append((drawn.params, self._fmi(drawn), np.square(shifts) / self.deff))
        params, fmi, units = map(np.array, zip(*rows, strict=True))
        nobs = sample_sizes(
            units, self._test.df_num, k, self._df(math.inf, self._test.df_num), alpha, power
        )
        facts = {
            "Hypothesis": self._test.label,
            "Draws": n_draws,
            "Power": f"{power:g}",
            "Significance level": f"{alpha:g}",
        }
        return Exploration(
            pd.DataFrame(params, columns=self._names),
            pd.DataFrame(fmi, columns=self._names),
            pd.Series(nobs[:, 0], name="nobs"),
            pd.Series(nobs[:, 1], name="nobs_complete"),
            facts,
        )

    def assurance(self, share: float = 0.8, **options: Any) -> int:
        """The sample size that suffices for this share of the slopes that ``explore`` draws.

        This is for slopes that are not known at all. For the noise in a pilot's planning values,
        pass ``assurance=`` to ``solve_power`` or ``optimal_design``.
        """
        check_number("share", share, above=0, at_most=1)
        return self.explore(**options).assurance(share)

    def optimal_design(
        self,
        effect_size: float = 1.0,
        alpha: float = 0.05,
        *,
        cost_respondent: float = 10,
        cost_item: Any = 1,
        power: float | None = None,
        budget: float | None = None,
        max_items: int | None = None,
        min_together: int | None = None,
        forms: Sequence[Sequence[str]] | None = None,
        alternative: Alternative = "two-sided",
        assurance: float | None = None,
        method: Method | None = None,
    ) -> MatrixSamplingPlan:
        """The cheapest forms that reach ``power``, or the most powerful within ``budget``.

        Parameters
        ----------
        effect_size, alpha, alternative, method
            As in ``power``.
        cost_respondent : float
            The cost of a respondent and their outcome.
        cost_item : float or dict
            The cost of asking a predictor, or one cost for each.
        power, budget : float, optional
            The goal. With neither, it is a power of 0.8.
        max_items : int, optional
            The most predictors on a form.
        min_together : int, optional
            The fewest respondents that each pair of predictors must share. By default the real
            power decides. The asymptotic method raises the number from 20 until its formula can
            be trusted, but never so far that a balanced design or the planner's own is better.
        forms : list of lists of str, optional
            The forms to choose from. By default, every combination of the design's blocks and
            single variables.
        assurance : float, optional
            For a planner from a pilot: the chance, given the pilot's noise, of reaching the power.
        """
        known, planner = {"effect_size": effect_size, "alpha": alpha}, self._by(method)
        goal = self._goal(known, power, budget, alternative, assurance)
        assumptions: dict[str, object] = {
            "Hypothesis": self._test.label,
            "Multiple of planned effect": float(effect_size),
            **goal.facts,
            "Cost per respondent": float(cost_respondent),
            "Cost per item": "as given" if hasattr(cost_item, "keys") else float(cost_item),
            "Most items on a form": max_items or "no limit",
            **self._deff_fact,
        }
        limits = Limits(cost_respondent, cost_item, max_items, min_together, forms)
        with planner._working():
            return planner._plan(goal, limits, assumptions)

    def simulate_power(
        self,
        effect_size: float = 1.0,
        nobs: int | None = None,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        *,
        ridge: float = 0,
        n_reps: int = 1000,
        rng: Seed = None,
        n_jobs: int | None = None,
    ) -> SimulatedPower:
        """Simulate normal surveys, fit each by FIML with this ``ridge``, and count the rejections.

        A fit on the boundary counts as failed. A design effect is mimicked by a smaller sample.
        """
        return self._simulate(
            (effect_size, nobs, alpha), alternative, n_reps, rng, n_jobs, ridge=ridge
        )
