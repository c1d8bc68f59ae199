"""The base of every power class: broadcasting, solving and plotting around one scalar function."""

from __future__ import annotations

import enum
import inspect
import itertools
import math
from typing import Any, ClassVar

import numpy as np
from statsmodels.stats.power import Power

from samplepower.base.checks import check_number, check_option, check_probability
from samplepower.base.errors import listed, warn
from samplepower.base.plotting import finish_power_axes, get_axes
from samplepower.base.types import Alternative, Numbers
from samplepower.planning.solver import Domain, solve

_LABELS = {"effect_size": "Effect size", "nobs": "Sample size", "alpha": "Significance level"}


class Planned(enum.Enum):
    """The default of an argument that ``from_results`` can supply."""

    VALUE = "planned"

    def __repr__(self) -> str:
        return "<from the pilot>"


PLANNED = Planned.VALUE


def check_alternative(alternative: Alternative, df_num: int = 1) -> None:
    check_option("alternative", alternative, Alternative)
    if df_num > 1 and alternative != "two-sided":
        raise ValueError(
            f"alternative={alternative!r} needs a test with one degree of freedom; this one has "
            f"{df_num}."
        )


def check_reachable(
    effect_size: float | None,
    alpha: float | None,
    power: float | None,
    alternative: Alternative,
    orientation: float = 1.0,
) -> None:
    """Refuse the requests for which no sample size is an answer."""
    if power is not None:
        check_probability("power", power)
        if alpha is not None and power <= check_probability("alpha", alpha):
            raise ValueError(
                f"power={power:g} is not above alpha={alpha:g}, which a test reaches with no "
                "effect at all. Ask for a higher power."
            )
    if effect_size is None:
        return
    if check_number("effect_size", effect_size) == 0:
        raise ValueError("effect_size is zero, so the power stays at alpha whatever the design.")
    if alternative != "two-sided" and (effect_size * orientation > 0) != (alternative == "larger"):
        raise ValueError(
            f"effect_size={effect_size:g} has the wrong sign for alternative={alternative!r}, so "
            "the power stays below alpha."
        )


class StudyPower(Power):
    """A subclass gives ``_power`` for scalars, and ``_domain`` for the arguments of its own."""

    #: Axis labels of the subclass's arguments.
    _labels: ClassVar[dict[str, str]] = {}

    #: The sign of the true effect when ``effect_size`` is positive.
    _orientation = 1.0

    def __init__(self, deff: float = 1.0) -> None:
        super().__init__()
        self.deff = check_number("deff", deff, above=0)
        #: The most degrees of freedom that the test can have: those of a pilot's survey design.
        self.design_df = math.inf
        #: The values taken from a pilot by ``from_results``.
        self.planned: dict[str, float] = {}

    @property
    def _deff_fact(self) -> dict[str, object]:
        facts = {"Design effect": self.deff, "Design df": self.design_df}
        return {name: value for name, value in facts.items() if value not in (1, math.inf)}

    def _warn_of_design_df(self) -> None:
        if self.design_df < 100:
            warn(
                f"The simulation mimics the design effect but not the design's {self.design_df:g} "
                "degrees of freedom, so it gives a little more power than the real test has."
            )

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

    def _broadcast(self, alternative: Alternative, **arguments: Numbers) -> Numbers:
        given = {name: self._given(name, value) for name, value in arguments.items()}
        try:
            grid = np.broadcast(*given.values())
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in given.items())
            raise ValueError(f"The arguments' shapes do not broadcast: {shapes}.") from None
        powers = [
            self._power(alternative=alternative, **dict(zip(given, point, strict=True)))
            for point in grid
        ]
        return np.reshape(powers, grid.shape) if grid.shape else float(powers[0])

    def _solve(self, power: float | None, alternative: Alternative, **arguments: Any) -> float:
        known = {k: self.planned.get(k) if v is PLANNED else v for k, v in arguments.items()}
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
            return float(self._power(alternative=alternative, **known))
        (name,) = unknown
        check_option("alternative", alternative, Alternative)
        self._check_reachable(known, power, alternative)
        sign = self._sign(name, known, alternative)
        domain = self._domain(name, {**known, "sign": sign})

        def power_at(x: float) -> float:
            return self._power(alternative=alternative, **{**known, name: sign * x})

        return sign * solve(power_at, power, name, domain)

    def _sign(self, name: str, known: dict[str, Any], alternative: Alternative) -> float:
        """The direction in which to look for ``name``; the solver itself only looks upward."""
        if name != "effect_size" or alternative == "two-sided":
            return 1.0
        return self._orientation * (1 if alternative == "larger" else -1)

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        check_reachable(known["effect_size"], known["alpha"], power, alternative, self._orientation)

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
        names = [name for name in inspect.signature(self.power).parameters if name != "alternative"]
        if dep_var not in names:
            raise ValueError(f"dep_var must be one of {listed(names, 12)}; got {dep_var!r}.")
        x = np.asarray(arguments.pop(dep_var, None))
        if x.ndim != 1:
            raise ValueError(f"Pass {dep_var}= a one-dimensional array of values for the x axis.")
        varied = {name: np.ravel(value) for name, value in arguments.items() if np.ndim(value)}
        curves = {}
        for values in itertools.product(*varied.values()):
            chosen = dict(zip(varied, values, strict=True))
            curves[_describe(chosen)] = self.power(**{**arguments, **chosen, dep_var: x})
        ax = get_axes(ax)
        for label, curve in curves.items():
            ax.plot(x, curve, **{"label": label or None, **(plt_kwds or {})})
        fixed = {**self.planned, **arguments}
        fixed = {name: fixed[name] for name in fixed if name not in varied and name != dep_var}
        xlabel = {**_LABELS, **self._labels}.get(dep_var, dep_var)
        return finish_power_axes(ax, xlabel, _describe(fixed) if title is None else title)


def _describe(arguments: dict[str, Any]) -> str:
    def show(value: Any) -> str:
        if value is None or isinstance(value, str):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    return ", ".join(f"{name} = {show(value)}" for name, value in arguments.items())
