"""The base of every power class: broadcasting, solving and plotting around one scalar function."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from statsmodels.stats.power import Power

from samplepower.base.checks import check_number, check_option, check_probability
from samplepower.base.errors import listed, warn
from samplepower.base.plotting import finish_power_axes, get_axes
from samplepower.base.types import Alternative, FloatArray, Numbers, Seed
from samplepower.planning.arguments import PLANNED, Goal, check_alternative, check_reachable
from samplepower.planning.pilot import Assurance, Difference, Pilot
from samplepower.planning.plan import OptimalPlan
from samplepower.planning.solver import Domain, solve
from samplepower.simulation.results import SimulatedPower
from samplepower.simulation.runner import PValueBatch, rejection_rate

#: The values of a class's ``_arguments``, in their order.
Values = Sequence[Any]
_Plan = TypeVar("_Plan", bound=OptimalPlan)


class Studies(NamedTuple):
    """A planner's data generator, the size of one data set, and how many to draw at a time."""

    batch: PValueBatch
    cells: int
    batch_size: int | None = None


class StudyPower(Power):
    """The base of every power class.

    A subclass lists its ``_arguments``, and gives ``_power`` for one value of each, ``_domain`` for
    those of its own, and ``_studies`` to simulate. Its public methods keep their real signatures,
    and pass their values to ``_broadcast``, ``_solve``, ``_goal`` and ``_simulate``. For
    assurance, its ``from_results`` sets ``_pilot``, and it gives ``_variance_ratios``.
    """

    #: The numeric arguments of ``power``, in order, with their axis labels.
    _arguments: ClassVar[dict[str, str]]

    #: The sign of the true effect when ``effect_size`` is positive.
    _orientation = 1.0

    _pilot: Pilot | None = None

    def __init__(self, deff: float = 1.0) -> None:
        super().__init__()
        self.deff = check_number("deff", deff, above=0)
        #: The most degrees of freedom that the test can have: those of a pilot's survey design.
        self.design_df = math.inf
        #: The values taken from a pilot by ``from_results``.
        self.planned: dict[str, float] = {}

    @property
    def _df_num(self) -> int:
        """The number of constraints that are tested."""
        return 1

    @property
    def _deff_fact(self) -> dict[str, object]:
        facts = {"Design effect": self.deff, "Design df": self.design_df}
        return {name: value for name, value in facts.items() if value not in (1, math.inf)}

    def __repr__(self) -> str:
        facts = {
            k: v for k, v in vars(self).items() if isinstance(v, int | float | str) and k[0] != "_"
        }
        idle = {"deff": 1, "design_df": math.inf}
        shown = {k: v for k, v in facts.items() if idle.get(k) != v} | self.planned
        return f"<{type(self).__name__}: {_describe(shown)}>"

    def _df(self, df: float, df_num: int = 1) -> float:
        """A test's denominator degrees of freedom, within the design's."""
        return min(df, max(self.design_df - df_num + 1, 1))

    def _power(self, *args: Any, **kwargs: Any) -> float:
        raise NotImplementedError

    def _studies(self, *args: Any, **kwargs: Any) -> Studies:
        raise NotImplementedError

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        """The estimate's variance over the planned one, for each truth that the pilot allows.

        The effect is held fixed: in the outcome's units if ``in_units``, and as it is otherwise.
        """
        raise NotImplementedError

    def _inflated(self, given: dict[str, Any], factor: float) -> dict[str, Any]:
        """The keywords of ``_power`` when the estimate's variance is ``factor`` times as large."""
        return given | {"effect_size": given["effect_size"] / math.sqrt(factor)}

    def _from_pilot(self, what: str) -> Pilot:
        if self._pilot is None:
            raise ValueError(
                f"{what} needs a pilot. Make the planner with {type(self).__name__}.from_results."
            )
        return self._pilot

    def _assurance(self, chance: float | None, effect_size: Any) -> Assurance | None:
        if chance is None:
            return None
        chance = check_number("assurance", chance, at_least=0.01, at_most=0.99)
        tails = self._from_pilot("assurance").tails
        if tails.heavy:
            warn(
                f"The pilot's residuals have heavy tails (kurtosis {tails.kurtosis:.1f}, against 3 "
                "for normal data). The plan allows for those, but not for farther values that the "
                f"pilot missed, so its assurance may be below {chance:g}. Fit a pilot with more "
                "rows, or with a transformed outcome such as np.log(y)."
            )
        return Assurance(chance, isinstance(effect_size, Difference))

    def _with_range(self, plan: _Plan, goal: Goal, power_at: Callable[[Assurance], float]) -> _Plan:
        """The plan, with the real powers that a pilot allows for it."""
        if self._pilot is None:
            return plan
        in_units = isinstance(goal.effect_size, Difference)
        low, high = (power_at(Assurance(chance, in_units)) for chance in (0.95, 0.05))
        chance = None if goal.assurance is None else goal.assurance.chance
        return replace(plan, assurance=chance, power_range=(low, high))

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        """Where to look for ``name``, given the other arguments and the ``sign`` it will have."""
        if name == "alpha":
            return Domain(1e-30, 1 - 1e-9, 0.05)
        return Domain(0.0, np.inf, 2.8 / np.sqrt(check_number("nobs", known["nobs"], above=0)))

    def _given(self, name: str, value: Any) -> Any:
        """An argument's value, which is the pilot's if the caller gave none."""
        value = self.planned.get(name) if value is PLANNED else value
        if value is None:
            raise TypeError(f"{name} is required here.")
        return value

    def _named(self, values: Values) -> dict[str, Any]:
        return {n: self._given(n, v) for n, v in zip(self._arguments, values, strict=True)}

    def _checked(self, given: dict[str, Any], alternative: Alternative) -> dict[str, Any]:
        """The keywords of ``_power`` and ``_studies``, after the checks that all planners need."""
        check_alternative(alternative, self._df_num)
        return given | {
            # A larger effect changes no power, and its square could overflow.
            "effect_size": min(max(check_number("effect_size", given["effect_size"]), -1e30), 1e30),
            "alpha": check_probability("alpha", given["alpha"]),
            "alternative": alternative,
        }

    def _at(
        self, values: Values, alternative: Alternative, assurance: Assurance | None = None
    ) -> float:
        """The power at one value of each argument; with ``assurance``, that quantile of it."""
        given = self._checked(self._named(values), alternative)
        if assurance is not None:
            ratios = self._variance_ratios(assurance.in_units, given)
            given = self._inflated(given, assurance.factor(ratios))
        return float(self._power(**given))

    def _broadcast(self, values: Values, alternative: Alternative) -> Numbers:
        given = self._named(values)
        try:
            grid = np.broadcast(*given.values())
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in given.items())
            raise ValueError(f"The arguments' shapes do not broadcast: {shapes}.") from None
        powers = [self._at(point, alternative) for point in grid]
        return np.reshape(powers, grid.shape) if grid.shape else float(powers[0])

    def _solve(
        self,
        values: Values,
        power: float | None,
        alternative: Alternative,
        assurance: float | None = None,
    ) -> float:
        assured = self._assurance(assurance, values[0])
        known = {
            name: self.planned.get(name) if value is PLANNED else value
            for name, value in zip(self._arguments, values, strict=True)
        }
        unknown = [name for name, value in {**known, "power": power}.items() if value is None]
        if len(unknown) != 1:
            found = f"{listed(unknown)} are" if unknown else "none is"
            raise ValueError(
                f"Exactly one of {listed([*known, 'power'], 12)} must be None, but {found}."
            )
        for key, value in known.items():
            if value is not None:
                known[key] = check_number(key, value, infinite=True)
        if power is None:
            return self._at([*known.values()], alternative, assured)
        (name,) = unknown
        check_option("alternative", alternative, Alternative)
        self._check_reachable(known, power, alternative)
        sign = self._sign(name, known, alternative)

        def power_at(x: float) -> float:
            return self._at([*(known | {name: sign * x}).values()], alternative, assured)

        return sign * self._find(power_at, power, name, known | {"sign": sign}, alternative)

    def _find(
        self,
        power_at: Callable[[float], float],
        power: float,
        name: str,
        known: dict[str, Any],
        alternative: Alternative,
    ) -> float:
        return solve(power_at, power, name, self._domain(name, known))

    def _sign(self, name: str, known: dict[str, Any], alternative: Alternative) -> float:
        """The direction in which to look for ``name``; the solver itself only looks upward."""
        if name != "effect_size" or alternative == "two-sided":
            return 1.0
        return self._orientation * (1 if alternative == "larger" else -1)

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        check_reachable(known["effect_size"], known["alpha"], power, alternative, self._orientation)

    def _goal(
        self,
        known: dict[str, Any],
        power: float | None,
        budget: float | None,
        alternative: Alternative,
        assurance: float | None = None,
        default: float = 0.8,
    ) -> Goal:
        """The checked goal of ``optimal_design``. ``known`` has the effect size and the level."""
        if budget is None:
            power = default if power is None else power
        elif power is None:
            budget = check_number("budget", budget, above=0)
        else:
            raise ValueError(
                "Give power= for the cheapest design or budget= for the most powerful one, not "
                "both."
            )
        checked = self._checked(known, alternative)
        self._check_reachable(known, power, alternative)
        effect = known["effect_size"]
        effect = effect if isinstance(effect, Difference) else checked["effect_size"]
        assured = self._assurance(assurance, effect)
        return Goal(effect, checked["alpha"], alternative, power, budget, assured)

    def _simulate(
        self,
        values: Values,
        alternative: Alternative,
        n_reps: int,
        rng: Seed,
        n_jobs: int | None,
        **options: Any,
    ) -> SimulatedPower:
        if self.design_df < 100:
            warn(
                f"The simulation mimics the design effect but not the design's {self.design_df:g} "
                "degrees of freedom, so it gives a little more power than the real test has."
            )
        given = self._checked(self._named(values), alternative)
        alpha = given.pop("alpha")
        batch, cells, size = self._studies(**given, **options)
        return rejection_rate(
            batch, alpha, cells=cells, n_reps=n_reps, rng=rng, n_jobs=n_jobs, batch_size=size
        )

    def plot_power(
        self,
        dep_var: str = "nobs",
        *,
        ax: Any = None,
        title: str | None = None,
        plt_kwds: dict[str, Any] | None = None,
        **arguments: Any,
    ) -> Any:
        """Plot the power against any argument of ``power``, and return the figure.

        Parameters
        ----------
        dep_var : str
            The argument on the x axis. Pass an array of its values under its own name.
        ax, title, plt_kwds : optional
            Axes to draw on, a title, and keywords for matplotlib's ``plot``.
        **arguments
            The arguments of ``power``. Each other one that is an array gets a curve per value.
        """
        names = list(self._arguments)
        if dep_var not in names:
            raise ValueError(f"dep_var must be one of {listed(names, 12)}; got {dep_var!r}.")
        x = np.asarray(arguments.pop(dep_var, None))
        if x.ndim != 1:
            raise ValueError(f"Pass {dep_var}= a one-dimensional array of values for the x axis.")
        varied = {name: np.ravel(value) for name, value in arguments.items() if np.ndim(value)}
        digits = next(
            (d for d in range(3, 17) if all(_distinct(each, d) for each in varied.values())), 17
        )
        curves = []
        for values in itertools.product(*varied.values()):
            chosen = dict(zip(varied, values, strict=True))
            powers = self.power(**{**arguments, **chosen, dep_var: x})
            curves.append((_describe(chosen, digits), powers))
        ax = get_axes(ax)
        for label, curve in curves:
            ax.plot(x, curve, **{"label": label or None, **(plt_kwds or {})})
        fixed = {**self.planned, **arguments}
        fixed = {name: fixed[name] for name in fixed if name not in varied and name != dep_var}
        title = _describe(fixed) if title is None else title
        return finish_power_axes(ax, self._arguments[dep_var], title)


class MeanPower(StudyPower):
    """The power for one estimate, whose ``effect_size`` is in standard deviations."""

    #: That standard deviation: the pilot's, or else 1.
    sd = 1.0

    def effect_size_for(self, difference: float) -> float:
        """The ``effect_size`` of a difference from the null value, in the estimate's own units.

        Assurance then counts the noise in the pilot's standard deviation too.
        """
        self._from_pilot("effect_size_for")
        return Difference(check_number("difference", difference) / self.sd)


def _show(value: Any, digits: int) -> str:
    if value is None or isinstance(value, str):
        return str(value)
    return f"{value:,.{digits - 3}f}" if abs(value) >= 100 else f"{value:.{digits}g}"


def _distinct(values: Any, digits: int) -> bool:
    return len({_show(value, digits) for value in values}) == len(set(values))


def _describe(arguments: dict[str, Any], digits: int = 3) -> str:
    return ", ".join(f"{name} = {_show(value, digits)}" for name, value in arguments.items())
