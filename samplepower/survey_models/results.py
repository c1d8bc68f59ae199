"""Results of descriptive statistics. They hold estimates and their covariance, and no rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, listed
from samplepower.base.plotting import get_axes, get_panels, literal
from samplepower.base.storage import stored
from samplepower.base.summary import Summary, number
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom, Welch
from samplepower.results.domains import DomainFit, DomainResults, IntervalMethod


@stored("survey_models.stats_fit")
@dataclass(frozen=True, kw_only=True)
class StatsFit(DomainFit):
    """Each estimate has a variable, a level or None, and a position in ``by_labels``."""

    statistic: str
    variables: list[str]
    levels: list[Any]
    domains: IntArray
    by_columns: list[str]
    by_labels: list[Any]
    counts: IntArray
    proportions: BoolArray
    missing: dict[str, int]
    #: What a summary says of a classification.
    about: dict[str, str] = field(default_factory=dict)

    def _by_contrast(self, shared: DegreesOfFreedom) -> Welch:
        return replace(cast(Welch, super()._by_contrast(shared)), domains=self.domains)

    def unit_variance(self, contrast: FloatArray) -> float:
        """That of one row from each domain in the contrast."""
        self.check_usable(contrast[None])
        assert self.srs_cov is not None
        scaled = contrast * np.sqrt(self.domain_sizes)
        return float(scaled @ self.srs_cov @ scaled)


_Fit = TypeVar("_Fit", bound=StatsFit)


@stored("SurveyStatsResults")
class SurveyStatsResults(DomainResults[_Fit]):
    """Means, shares, totals or ratios from ``SurveyStats``, with their joint covariance.

    An estimate is named ``"y"``, or ``"g[a]"`` for a factor's level. With ``by=`` its domain
    follows, as in ``"y[north]"`` and ``"g[a][north]"``.

    Attributes
    ----------
    counts : Series
        The unweighted number of rows behind each estimate; for a level, of those that have it.
    missing : Series
        The number of rows that lack each variable.
    deff : Series
        Each variance over that of the uncalibrated estimate from a simple random sample, with
        replacement, of as many rows as its domain has.
    """

    _title: ClassVar[str] = "Survey Estimates"
    _level_name: ClassVar[str] = "level"

    def _call(self) -> str:
        return "SurveyStats" + (self.model._inputs.call or "(...)")

    @property
    def _subject(self) -> str:
        fit = self._fit
        domains = f", by {listed(fit.by_columns)}" * bool(fit.by_columns)
        if fit.about:
            judged = fit.about.get("Predicted") or fit.about["Score"]
            return f"The agreement of {judged} with {fit.about['Truth']}{domains}"
        return f"The {fit.statistic} of {listed(fit.missing)}{domains}"

    def _procedure(self) -> list[str]:
        return [
            f"{self._subject} was estimated from {counted(self.nobs)} with their survey weights "
            "{horvitz}."
        ]

    @property
    def _heading(self) -> str:
        return "estimate" if self._fit.about else self._fit.statistic

    def _summary_facts(self) -> dict[str, object]:
        return {**super()._summary_facts(), **self._fit.about}

    @property
    def counts(self) -> pd.Series:
        return pd.Series(self._fit.counts.copy(), self._fit.names, name="count")

    @property
    def missing(self) -> pd.Series:
        return pd.Series(self._fit.missing, name="missing")

    @property
    def deff(self) -> pd.Series:
        return super().deff.replace(np.inf, np.nan)

    @property
    def _proportions(self) -> BoolArray:
        return self._fit.proportions

    def _families(self, term: str | None = None) -> list[list[int]]:
        """The domains of each variable and level. Without domains, the levels or the variables."""
        fit, found = self._fit, defaultdict(list)
        whole = (None, *fit.by_columns, *(f"C({name})" for name in fit.by_columns))
        if term not in (*whole, *fit.variables):
            known = listed(dict.fromkeys([*fit.by_columns, *fit.variables]), 12)
            raise ValueError(f"{term!r} is not among {known}.")
        has_levels = len(set(fit.variables)) < len(fit.variables)
        for j, (variable, level) in enumerate(zip(fit.variables, fit.levels, strict=True)):
            key: Any = (variable, level) if fit.by_columns else variable * has_levels
            if fit.about and not fit.by_columns:
                # Classifiers are compared class by class, and no class with the classes' average.
                key = variable, level[1] if isinstance(level, tuple) else level == "macro"
            if term in (*whole, variable):
                found[key].append(j)
        return list(found.values())

    def _level_columns(self) -> dict[str, list[Any]]:
        fit = self._fit
        columns: dict[str, list[Any]] = {"variable": fit.variables}
        if any(level is not None for level in fit.levels):
            columns[self._level_name] = fit.levels
        return columns

    def to_frame(
        self, alpha: float = 0.05, *, method: IntervalMethod | None = None
    ) -> pd.DataFrame:
        """A tidy frame: what each estimate is, its interval by ``method``, and its rows.

        ``nobs`` counts the rows of its domain that have the variable.
        """
        fit, limits = self._fit, self._limits(alpha, method)
        figures = {
            "estimate": self.params,
            "std_err": self.bse,
            "lower": limits[0],
            "upper": limits[1],
            "statistic": self.tvalues,
            "df": self.df_inference,
            "pvalue": self.pvalues,
            "deff": self.deff,
            "count": self.counts,
            "nobs": fit.domain_sizes,
        }
        labels = [fit.by_labels[j] for j in fit.domains] if fit.by_columns else []
        by = zip(*labels, strict=True) if len(fit.by_columns) > 1 else [labels]
        columns: dict[str, Any] = {}
        for name, values in [
            *self._level_columns().items(),
            *zip(fit.by_columns, by, strict=False),
        ]:
            while name in columns or name in figures:
                name += "_"
            mixed = any(value is None for value in values)
            columns[name] = pd.Series(list(values), fit.names, dtype=object if mixed else None)
        return pd.DataFrame(columns | figures, fit.names)

    def _limits(self, alpha: float, method: IntervalMethod | None) -> pd.DataFrame:
        return self.conf_int(alpha) if method is None else self.conf_int(alpha, method=method)

    def plot(
        self, alpha: float = 0.05, *, method: IntervalMethod | None = None, ax: Any = None
    ) -> Any:
        """Draw the estimates with their intervals, and return the figure.

        Each variable has a panel of its own, unless ``ax`` is given.
        """
        fit, limits = self._fit, self._limits(alpha, method).to_numpy()
        variables = list(dict.fromkeys(fit.variables))
        # A classifier's metrics share a scale.
        is_split = ax is None and len(variables) > 1 and not fit.about
        panels = get_panels(len(variables)) if is_split else [get_axes(ax)]
        for panel, variable in zip(panels, variables, strict=False):
            chosen = [j for j, x in enumerate(fit.variables) if x == variable or not is_split]
            places = np.arange(len(chosen))
            panel.hlines(places, *limits[chosen].T, color="C0")
            panel.plot(fit.params[chosen], places, "o", color="C0")
            most = 15 if is_split else 30 if ax is not None else 100
            step = -(-len(chosen) // most)
            if ax is None and not is_split and len(chosen) // step > 24:
                panel.figure.set_figheight(0.2 * len(chosen) / step)
            panel.set_yticks(places[::step], [literal(fit.names[j]) for j in chosen[::step]])
            what = "share" if fit.statistic == "mean" and fit.proportions[chosen].all() else None
            label = f"{(what or self._heading).capitalize()}, with {100 * (1 - alpha):g}% interval"
            panel.set(ylim=(len(chosen) - 0.5, -0.5), xlabel=label)
            if fit.by_columns:
                panel.set_ylabel(literal(f"By {', '.join(fit.by_columns)}"))
            panel.locator_params(axis="x", nbins=5)
            panel.grid(axis="x", alpha=0.3)
        return panels[0].figure

    def _estimates_table(self, alpha: float, method: IntervalMethod | None) -> pd.DataFrame:
        # What a calibration fixes has no error but that of rounding.
        limits, exact = self._limits(alpha, method), self.deff < 1e-13
        table = {
            self._heading: self.params,
            "std err": self.bse.mask(exact, 0.0),
            f"[{alpha / 2:g}": limits[0],
            f"{1 - alpha / 2:g}]": limits[1],
            "df": self.df_inference.astype(int),
            "deff": self.deff.mask(exact, 0.0).map(lambda value: number(value, 2)),
            "rows": self.counts,
        }
        if (self.df_inference == self._fit.df).all():
            del table["df"]
        return pd.DataFrame(table)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
        *,
        method: IntervalMethod | None = None,
    ) -> Summary:
        """The estimates, with the intervals of ``conf_int(method=)``, and what they rest on."""
        return self._summary(alpha, title, method).restyled(self._fit.names, yname, xname, slim)

    def _summary(
        self, alpha: float, title: str | None, method: IntervalMethod | None = None
    ) -> Summary:
        fit = self._fit
        facts = self._summary_facts() | {
            "Covariance type": self.cov_type,
            **(fit.design_facts or {}),
        }
        facts |= {"Degrees of freedom": int(fit.df), "Rows dropped": sum(self.dropped.values())}
        if fit.by_columns:
            facts["Domains by"] = ", ".join(fit.by_columns)
        if method is not None:
            facts["Intervals"] = method
        notes = self._dropped_notes
        if len(fit.missing) > 1:
            notes += [
                f"The estimates of {name!r} leave out {counted(count)} where it is missing."
                for name, count in fit.missing.items()
                if count
            ]
        tables = [self._estimates_table(alpha, method), *self._summary_tables(alpha)]
        return Summary(
            title or self._title, facts, tables, [*notes, *fit.notes, *self._summary_notes(alpha)]
        )

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        return []
