"""Power and cheapest designs for a regression on a split questionnaire."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.checks import by_name_or_order, check_count, check_number
from samplepower.base.errors import warn
from samplepower.base.types import Alternative, BoolArray, FloatArray, Numbers, Seed
from samplepower.estimation.hypotheses import wald_statistic
from samplepower.matrix_sampling.normal.kernel import check_identified
from samplepower.matrix_sampling.planning import hypotheses
from samplepower.matrix_sampling.planning.exploration import Exploration, sample_sizes
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.goal import Planner
from samplepower.matrix_sampling.planning.hypotheses import Hypothesis
from samplepower.matrix_sampling.planning.plan import MatrixSamplingPlan
from samplepower.matrix_sampling.planning.population import FRAGILE, Population, fragility_note
from samplepower.matrix_sampling.planning.simulate import simulated_pvalue
from samplepower.matrix_sampling.planning.values import (
    INTERCEPT,
    observed_columns,
    pilot_design,
    read_population,
)
from samplepower.matrix_sampling.results import IncompleteResults
from samplepower.numerics.distributions import linear_test_power
from samplepower.planning.arguments import check_pilot, check_reachable
from samplepower.planning.power import Studies, StudyPower
from samplepower.planning.solver import Domain
from samplepower.simulation.results import SimulatedPower
from samplepower.simulation.runner import one_at_a_time


class MatrixSamplingPower(StudyPower):
    """Plan a regression whose predictors are spread over the forms of a questionnaire.

    The power is that of ``MatrixSampledFIML``'s tests with normal data, in large samples. A warning
    says when pairs of predictors share too few respondents for it; ``simulate_power`` then applies.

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

    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Multiple of the planned effect",
        "nobs": "Respondents",
        "alpha": "Significance level",
    }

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
        _needs: list[frozenset[str]] | None = None,
    ) -> None:
        super().__init__(deff)
        if not isinstance(design, MatrixDesign):
            raise TypeError(f"design must be a MatrixDesign; got {type(design).__name__}.")
        predictors, self._planned = read_population(cov, params, scale, rsquared, means)
        self.design, self.hypothesis, self._names = design, hypothesis, [INTERCEPT, *predictors]
        self.scale, self.rsquared = self._planned.scale, self._planned.rsquared
        self._needs = _needs or [frozenset([name]) for name in predictors]
        self._masks = observed_columns(design.masks, design.variables, self._needs)
        check_identified((self._masks.T * design.shares) @ self._masks, predictors)
        self._test = hypotheses.read(hypothesis, self._names, self._planned)
        self._planned_shift = self._unit_shift(self._test, self._masks, design.shares, 1.0)
        self._orientation = math.copysign(1.0, self._planned_shift)

    @classmethod
    def from_results(
        cls,
        results: IncompleteResults[Any],
        hypothesis: Any = None,
        *,
        design: MatrixDesign | None = None,
    ) -> MatrixSamplingPower:
        """Plan from a FIML or imputation fit, with its patterns unless a ``design`` is given.

        A design names the formula's variables, so a factor or a product is observed on the forms
        that ask for its variables. Auxiliaries and rows without the outcome are left out.
        """
        check_pilot(results, IncompleteResults, "FIML or MI")
        fit, p = results._fit, len(results.params) - 1
        if fit.constant is None or np.count_nonzero(fit.constant) > 1 or not p:
            raise ValueError("The pilot's model needs a predictor and an explicit intercept.")
        if not getattr(results, "converged", True):
            raise ValueError("The pilot's fit did not converge. Fit it again with ridge=10.")
        without = 1 - fit.sizes @ fit.masks[:, -1] / fit.nobs
        if without > 0.05:
            warn(
                f"{without:.0%} of the pilot's rows lack the outcome, but this planner gives it to "
                "every respondent: its nobs counts outcomes. To plan a subsample, see "
                "DoubleSamplingPower."
            )
        constant = int(fit.constant.nonzero()[0][0])
        names, slopes = fit.variables[:p], np.delete(fit.params, constant)
        needs = [source.variables for source in results.model._sources[:p]]
        if design is None:
            with_outcome = fit.masks[:, -1]
            design = pilot_design(fit.masks[with_outcome, :p], fit.sizes[with_outcome], needs)
        params = {INTERCEPT: fit.params[constant], **dict(zip(names, slopes, strict=True))}
        cov, means = results.covariance.iloc[:p, :p], results.means.iloc[:p]
        planner = cls(design, cov, params, fit.scale, None, hypothesis, means=means, _needs=needs)
        tested = planner._test.contrast(planner._planned).matrix[:, :-2]
        order = [constant, *(j for j in range(p + 1) if j != constant)]
        matrix = (tested if tested.any() else np.eye(p + 1)[1:])[:, np.argsort(order)]
        planner.deff = fit.design_effect(matrix, getattr(fit, "naive_cov", None))
        planner.design_df = fit.design_df
        return planner

    @property
    def _df_num(self) -> int:
        return self._test.df_num

    def _truth(self, test: Hypothesis, effect_size: float) -> Population:
        low, high = test.limits
        return test.truth(check_number("effect_size", effect_size, above=low, below=high))

    def _unit_shift(
        self, test: Hypothesis, masks: BoolArray, shares: FloatArray, effect_size: float
    ) -> float:
        """The root of the noncentrality per respondent, signed if there is one contrast."""
        truth = self._truth(test, effect_size)
        contrast = test.contrast(truth)
        cov = contrast.matrix @ truth.estimates_cov(masks, shares) @ contrast.matrix.T
        sign = np.sign(contrast.difference[0]) if test.df_num == 1 else 1.0
        return float(sign * math.sqrt(wald_statistic(contrast.difference, cov)))

    def _shift(self, effect_size: float) -> float:
        if effect_size == 1:
            return self._planned_shift
        return self._unit_shift(self._test, self._masks, self.design.shares, effect_size)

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

    def _power(
        self, effect_size: float, nobs: float, alpha: float, alternative: Alternative
    ) -> float:
        k = len(self._names)
        nobs = check_number("nobs", nobs, at_least=k + 1)
        shift = self._shift(effect_size) * math.sqrt(nobs / self.deff)
        return float(
            linear_test_power(
                shift, self._test.df_num, self._df(nobs - k, self._test.df_num), alpha, alternative
            )
        )

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        if self._planned_shift == 0:
            raise ValueError(
                f"The planned effect is zero: the planning values satisfy the hypothesis "
                f"({self._test.label}), so the power stays at alpha."
            )
        super()._check_reachable(known, power, alternative)

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        if name == "nobs":
            return Domain(
                len(self._names) + 1,
                np.inf,
                len(self._names) + 8 / self._shift(known["effect_size"]) ** 2,
            )
        if name == "effect_size":
            limit = self._test.limits[known["sign"] > 0]
            return Domain(0.0, min(abs(limit) * (1 - 1e-6), 1e4), 1.0)
        return super()._domain(name, known)

    def power(
        self,
        effect_size: Numbers = 1.0,
        nobs: Numbers = None,
        alpha: Numbers = 0.05,
        alternative: Alternative = "two-sided",
    ) -> Numbers:
        """The probability of rejecting. The arguments broadcast.

        ``effect_size`` multiplies the distance of the planning values from the null: 1 is as
        planned and 0 is the null. ``alternative`` is "larger" or "smaller" when the tested quantity
        is expected above or below its null value, for a test with one degree of freedom.
        """
        power = self._broadcast((effect_size, nobs, alpha), alternative)
        if np.size(power):
            self._warn_if_fragile(
                float(np.ravel(effect_size)[np.abs(effect_size).argmax()]), float(np.min(nobs))
            )
        return power

    def solve_power(
        self,
        effect_size: float | None = None,
        nobs: float | None = None,
        alpha: float | None = None,
        *,
        power: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> float:
        """Solve for the one argument that is None."""
        root = self._solve((effect_size, nobs, alpha), power, alternative)
        self._warn_if_fragile(
            root if effect_size is None else effect_size, root if nobs is None else nobs
        )
        return root

    def _warn_if_fragile(self, effect_size: float, nobs: float) -> None:
        truth = self._truth(self._test, effect_size)
        counts = self.design.shares * nobs / self.deff
        fragility = truth.fragility(self._masks, counts, self._test.contrast(truth).on_slopes)
        if fragility > FRAGILE:
            warn(fragility_note(fragility, nobs))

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
        """The sample size and the missing information over many possible slopes.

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
        """The sample size that suffices for this share of the slopes that ``explore`` draws."""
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
    ) -> MatrixSamplingPlan:
        """The cheapest forms that reach ``power``, or the most powerful within ``budget``.

        Parameters
        ----------
        effect_size, alpha, alternative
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
            The fewest respondents that each pair of predictors must share. Left to itself, the
            large-sample optimum starves pairs that the test hardly needs, and then falls far short
            of its promised power. By default the number is raised from 20 until that power can be
            trusted, but never so far that a balanced design or the planner's own would be better.
        forms : list of lists of str, optional
            The forms to choose from. By default, every combination of the design's blocks and
            single variables.
        """
        goal = self._goal({"effect_size": effect_size, "alpha": alpha}, power, budget, alternative)
        truth = self._truth(self._test, effect_size)
        contrast = self._test.contrast(truth)
        contrast = replace(contrast, difference=contrast.difference / math.sqrt(self.deff))
        costs, max_df = (cost_respondent, cost_item), self._df(math.inf, self._df_num)
        planner = Planner(self.design, self._needs, truth, contrast, goal, max_df, *costs)
        assumptions: dict[str, object] = {
            "Hypothesis": self._test.label,
            "Multiple of planned effect": float(effect_size),
            **goal.facts,
            "Cost per respondent": float(cost_respondent),
            "Cost per item": "as given" if hasattr(cost_item, "keys") else float(cost_item),
            "Most items on a form": max_items or "no limit",
            **self._deff_fact,
        }
        return planner.plan(max_items, min_together, forms, assumptions)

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

    def _studies(
        self, effect_size: float, nobs: int, alternative: Alternative, ridge: float
    ) -> Studies:
        nobs = check_count("nobs", nobs, at_least=len(self._names) + 1)
        truth, ridge = (
            self._truth(self._test, effect_size),
            check_number("ridge", ridge, at_least=0),
        )
        counts = self.design.counts(round(nobs / self.deff))
        study = partial(
            simulated_pvalue, truth, self._masks, counts, self._test.pvalue, alternative, ridge
        )
        return Studies(one_at_a_time(study), nobs * len(self._names), 20)
