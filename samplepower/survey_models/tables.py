"""Two-way tables, and Rao and Scott's (1984) second-order test of independence."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import linalg

from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inference.diagnostics.shape import is_exact
from samplepower.inputs.frames.domains import label_text
from samplepower.numerics.distributions import f_sf
from samplepower.sampling.designs.losses import unsaid
from samplepower.survey_models.parts import Part
from samplepower.survey_models.question import Question
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.variables import Variable

# The test solves a system with about this many unknowns.
MAX_CELLS = 2_500


def rao_scott(
    shares: FloatArray, cov: FloatArray, df: float, nobs: int
) -> tuple[float, float, float]:
    """The F statistic and its two degrees of freedom; NaN if the table allows no test.

    ``cov`` is that of the table of ``shares``, read row by row. Pearson's statistic is divided by
    the sum of the generalised design effects, whose spread gives Satterthwaite's correction.
    """
    # A cell is empty if its rows count only in replicates.
    shares = np.where(np.abs(shares) > 1e-12, shares, 0)
    rows, columns = shares.sum(axis=1) != 0, shares.sum(axis=0) != 0
    used = np.outer(rows, columns).ravel()
    shares, cov = shares[np.ix_(rows, columns)], cov[np.ix_(used, used)]
    if min(shares.shape) < 2 or shares.min() < 0 or not np.trace(cov) > 0:
        return np.nan, np.nan, np.nan
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    contrasts = np.kron(*(linalg.helmert(count) for count in shares.shape))
    scaled = contrasts / np.where(shares > 0, shares, np.inf).ravel()
    effects = linalg.pinvh(scaled @ contrasts.T) @ (scaled @ cov @ scaled.T)
    total = np.trace(effects)
    # Under simple random sampling each effect is 1 / nobs.
    if is_exact(total, np.array(len(effects) / nobs)):
        return np.nan, np.nan, np.nan
    df_num = total**2 / np.sum(effects * effects.T)
    return np.sum(np.square(shares - expected) / expected) / total, df_num, df_num * df


@stored("survey_models.table_fit")
@dataclass(frozen=True, kw_only=True)
class TableFit(StatsFit):
    """``tests`` has the result of ``rao_scott`` for each domain, and ``sizes`` its weight."""

    factors: list[str]
    factor_levels: list[list[Any]]
    sizes: FloatArray
    tests: FloatArray
    #: What is said when the totals are asked for.
    of_totals: list[Diagnostic] = field(default_factory=list)


def estimate(question: Question, first: Variable, second: Variable) -> tuple[Part, dict[str, Any]]:
    """The fields of a ``TableFit``."""
    missing, factors, levels = first.missing | second.missing, [], []
    for factor in (first, second):
        assert factor.levels is not None
        # A level of a two-phase sample may have only rows that were not measured.
        seen = np.bincount(factor.values[~missing], minlength=len(factor.levels)) > 0
        seen |= question.is_subsample
        levels.append(list(itertools.compress(factor.levels, seen)))
        factors.append(factor.recoded(levels[-1], (np.cumsum(seen) - 1).tolist()))
        if len(levels[-1]) < 2:
            raise ValueError(
                f"A table needs two levels of {factor.name!r}, but the rows that have both "
                f"variables have {listed(levels[-1]) or 'none'}."
            )
    shape = len(levels[0]), len(levels[1])
    if (count := shape[0] * shape[1]) > MAX_CELLS:
        raise ValueError(
            f"{first.name!r} by {second.name!r} is a table of {shape[0]:,} by {shape[1]:,}. The "
            f"limit is {MAX_CELLS:,} cells: merge values into categories."
        )
    question.check_size(count)
    cells = np.where(missing, -1, factors[0].values * shape[1] + factors[1].values)
    pairs = [(a, b) for a in levels[0] for b in levels[1]]
    name = f"{first.name}:{second.name}"
    part = question.means(Variable(name, cells, missing, pairs, factors=tuple(factors)))
    fields, tests = question.judged([part], question.estimate([part])), []
    for j, df in enumerate(part.scope.dfs.tolist()):
        own = slice(j * count, (j + 1) * count)
        shares = fields["params"][own].reshape(shape)
        tests.append(rao_scott(shares, fields["cov"][own, own], df, part.scope.counts[j]))
    if (failed := np.isnan(tests).any(axis=1)).any():
        by, domains = question.by, np.array(part.scope.domains)[failed]
        message = (
            f"There is no test{f' in {listed(by.labels[j] for j in domains)}' if by else ''}: it "
            "needs two rows and two columns, shares that are not negative, and their variance."
        )
        if is_exact(np.diag(fields["cov"]), np.diag(fields["srs_cov"])).any():
            message += " A table that a calibration or a census fixes has none."
        fields["notes"] += report([Diagnostic("no_estimate", message, [part.name])])
    return part, fields | {
        "factors": [first.name, second.name],
        "factor_levels": levels,
        "sizes": question.found.denominators[::count],
        "tests": np.array(tests),
        "of_totals": question.of_totals([part], fields),
    }


@stored("SurveyTableResults")
class SurveyTableResults(SurveyStatsResults[TableFit]):
    """A two-way table from ``SurveyStats``. ``params`` are its cells' shares, row by row.

    With ``by=`` each domain has a table and a test, so the figures below become Series.

    Attributes
    ----------
    table, table_bse, table_totals, table_counts : DataFrame
        The cells' shares, their standard errors, their weighted totals and their rows.
    statistic, pvalue : float
        The second-order Rao-Scott F test of independence.
    df : (float, float)
        Its degrees of freedom, which are also ``df_num`` and ``df_denom``.
    """

    _title: ClassVar[str] = "Survey Table"

    @property
    def _domain_labels(self) -> list[tuple[Any, ...]]:
        fit = self._fit
        labels = [fit.by_labels[j] for j in np.unique(fit.domains)] if fit.by_columns else [()]
        return [(x,) for x in labels] if len(fit.by_columns) == 1 else labels

    def _as_table(self, values: Any) -> pd.DataFrame:
        fit, (rows, columns) = self._fit, self._fit.factor_levels
        labels = [(*domain, row) for domain in self._domain_labels for row in rows]
        index = pd.MultiIndex.from_tuples(labels, names=[*fit.by_columns, fit.factors[0]])
        return pd.DataFrame(
            np.array(values).reshape(len(index), -1),
            index if fit.by_columns else index.get_level_values(0),
            pd.Index(columns, name=fit.factors[1], tupleize_cols=False),
        )

    @property
    def table(self) -> pd.DataFrame:
        return self._as_table(self.params)

    @property
    def table_bse(self) -> pd.DataFrame:
        return self._as_table(self.bse)

    @property
    def table_totals(self) -> pd.DataFrame:
        fit = self._fit
        report(unsaid(fit.of_totals, fit.notes))
        return self._as_table(fit.params.reshape(len(fit.sizes), -1) * fit.sizes[:, None])

    @property
    def table_counts(self) -> pd.DataFrame:
        return self._as_table(self.counts)

    def _by_domain(self, values: FloatArray) -> Any:
        if not self._fit.by_columns:
            return float(values[0])
        index = pd.MultiIndex.from_tuples(self._domain_labels, names=self._fit.by_columns)
        return pd.Series(values.copy(), index if index.nlevels > 1 else index.get_level_values(0))

    @property
    def statistic(self) -> Any:
        return self._by_domain(self._fit.tests[:, 0])

    @property
    def df_num(self) -> Any:
        return self._by_domain(self._fit.tests[:, 1])

    @property
    def df_denom(self) -> Any:
        return self._by_domain(self._fit.tests[:, 2])

    @property
    def df(self) -> tuple[Any, Any]:
        return self.df_num, self.df_denom

    @property
    def pvalue(self) -> Any:
        tests = self._fit.tests.tolist()
        return self._by_domain(np.array([f_sf(*x) if x[1] > 0 else np.nan for x in tests]))

    def _procedure(self) -> list[str]:
        return [*super()._procedure(), "Independence was tested by the second-order F test {rao}."]

    def _level_columns(self) -> dict[str, list[Any]]:
        fit = self._fit
        return {name: [pair[j] for pair in fit.levels] for j, name in enumerate(fit.factors)}

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        table, fit = self.table, self._fit
        table.index = pd.Index(map(label_text, table.index), name=", ".join(table.index.names))
        table.columns = [f"{fit.factors[1]} = {label_text(x)}" for x in table.columns]
        tests = pd.DataFrame(fit.tests, columns=["F", "df num", "df denom"])
        tests["P>F"] = [f"{p:.3f}" for p in np.atleast_1d(self.pvalue)]
        labels = [label_text(x) or "independence" for x in self._domain_labels]
        return [table, tests.set_axis(pd.Index(labels, name="Rao-Scott test"))]
