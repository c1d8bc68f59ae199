"""Descriptive statistics of a survey: the design is read once, and answers many questions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from samplepower.base.checks import check_probability
from samplepower.base.diagnostics import report
from samplepower.base.errors import NoColumnError
from samplepower.base.types import PerRow
from samplepower.inputs.formula.terms import caller_namespace
from samplepower.inputs.frames.labels import columns_of
from samplepower.inputs.frames.rows import Rows
from samplepower.results.estimates import Estimates
from samplepower.results.methods import shown, written_call
from samplepower.sampling.designs.base import Design, bind, sampled_rows
from samplepower.sampling.designs.calibrated import CalibratedDesign
from samplepower.survey_models import losses, quantiles, tables
from samplepower.survey_models.quantiles import QuantileFit, SurveyQuantileResults
from samplepower.survey_models.question import Part, Question
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.tables import SurveyTableResults, TableFit
from samplepower.survey_models.variables import read_factor, read_numbers, read_variables

TermList: TypeAlias = str | Sequence[str]
Namespace: TypeAlias = int | Mapping[str, Any]


@contextmanager
def _from_the_copy() -> Iterator[None]:
    """Explain why a column that the caller's frame has by now is not found."""
    try:
        yield
    except NoColumnError as error:
        raise ValueError(
            f"{error} SurveyStats answers from a copy of the frame, taken when it was built. After "
            "adding or changing a column, build it again: sp.SurveyStats(data, design)."
        ) from None


class SurveyStats:
    """Means, shares, totals, ratios, quantiles and tables, with design-based errors.

    Variables are formula terms, such as ``"y + np.log(x) + C(g)"``, or a list of column names.
    Each is estimated from the rows that have it, and the design keeps the PSUs of the others.
    Every method also takes:

    by : str, Series or array, or a list of them, optional
        Domains, each of which gets its own estimates. A list means the combinations.
    subset : str, Series or array, optional
        A boolean mask of the rows to describe. Use it instead of filtering the frame.
    eval_env : int or mapping
        How many callers up to look for the terms' other names, or the names themselves.

    Parameters
    ----------
    data : DataFrame
        The whole sample. Answers come from a shallow copy taken now, so build the object again
        after adding or changing a column. Replicate weights are read where they lie.
    design : SurveyDesign, ReplicateDesign or CalibratedDesign

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes2.load_pandas().data
    >>> stats = sp.SurveyStats(data, sp.SurveyDesign("finalwgt", "stratid", "psuid"))
    >>> stats.mean("zinc + highbp").bse.round(4).to_dict()
    {'zinc': 0.4945, 'highbp': 0.0143}
    >>> stats.quantile("zinc", 0.5).conf_int().to_numpy().tolist()
    [[86.0, 88.0]]
    """

    def __init__(self, data: Any, design: Design) -> None:
        self.design, self._rows = design, sampled_rows(Rows.of(data), design)
        bound = bind(design, self._rows, share=True)
        assert bound is not None
        self._bound = bound

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}: {value}" for name, value in self._bound.facts.items())
        return f"<SurveyStats of {len(self._rows.kept):,} rows; {facts}>"

    def _ask(self, method: Any, given: Mapping[str, Any]) -> Question:
        """The question that a ``method`` asks with these arguments."""
        question = self._about(given["by"], given["subset"])
        question.call = (
            f"(data, {shown(self.design)}).{method.__name__}{written_call(method, given)}"
        )
        return question

    def _about(self, by: PerRow, subset: PerRow) -> Question:
        rows, design = self._rows, self._bound
        known = list(self.design._built_for) if isinstance(self.design, CalibratedDesign) else []
        known += [
            x for each in self.design._columns for x in columns_of(rows, each) if isinstance(x, str)
        ]
        if subset is None:
            return Question(rows, design, by, False, known)
        chosen = np.zeros(len(rows.index), dtype=bool)
        chosen[Rows.of(rows.frame, subset).kept] = True
        inside = chosen[rows.kept]
        if not design.has_weight[inside].any():
            raise ValueError("subset selects no row that has a weight.")
        if not inside.all():
            design = design.take(np.flatnonzero(inside))
        return Question(
            rows.drop(~inside, "outside the subset"), design, by, not inside.all(), known
        )

    def _fitted(
        self,
        kind: Any,
        statistic: str,
        question: Question,
        parts: list[Part],
        fields: dict[str, Any],
    ) -> tuple[Estimates, Any]:
        rows, missing = question.account(parts)
        lost = losses.of_missing(self.design, statistic, question, parts, fields)
        fields["notes"] += report(lost or question.of_missing(rows, missing))
        fit = kind(statistic=statistic, nobs=len(rows.kept), missing=missing, **fields)
        return Estimates.of(fit, ", ".join(missing), rows.dropped, question.call), fit

    def _linear(
        self, statistic: str, variables: TermList, question: Question, namespace: Any
    ) -> SurveyStatsResults[StatsFit]:
        found = read_variables("variables", variables, question.rows, namespace)
        question.check_size(sum(len(each.levels or [None]) for each in found))
        parts, totals = [question.means(each) for each in found], statistic == "total"
        fields = question.judged(parts, question.estimate(parts, totals=totals), totals)
        return SurveyStatsResults(*self._fitted(StatsFit, statistic, question, parts, fields))

    def mean(
        self,
        variables: TermList,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyStatsResults[StatsFit]:
        """Each number's mean, each boolean's proportion, and the share of each factor's levels."""
        with _from_the_copy():
            return self._linear(
                "mean", variables, self._ask(self.mean, locals()), caller_namespace(eval_env)
            )

    def total(
        self,
        variables: TermList,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyStatsResults[StatsFit]:
        """Each number's total, and the count of each factor's levels, in the population.

        It covers only the part of the population that would have given the variable, and warns
        if the rest is enough to matter.
        """
        with _from_the_copy():
            return self._linear(
                "total", variables, self._ask(self.total, locals()), caller_namespace(eval_env)
            )

    def ratio(
        self,
        numerator: TermList,
        denominator: TermList,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyStatsResults[StatsFit]:
        """The total of each numerator over that of each denominator, in the rows that have both."""
        with _from_the_copy():
            question, namespace = self._ask(self.ratio, locals()), caller_namespace(eval_env)
            tops = read_numbers("numerator", numerator, question.rows, namespace)
            bottoms = read_numbers("denominator", denominator, question.rows, namespace)
        question.check_size(len(tops) * len(bottoms))
        parts = [question.ratios(top, bottom) for top in tops for bottom in bottoms]
        fields = question.judged(parts, question.estimate(parts))
        fields["notes"] += report(question.of_denominators(parts, fields["names"]))
        return SurveyStatsResults(*self._fitted(StatsFit, "ratio", question, parts, fields))

    def quantile(
        self,
        variables: TermList,
        q: float | Sequence[float] = 0.5,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        alpha: float = 0.05,
        eval_env: Namespace = 0,
    ) -> SurveyQuantileResults:
        """The least value with a share ``q`` of the weight at or below it, for each of ``q``.

        The standard errors come from the width of Woodruff's intervals at the level ``alpha``.
        """
        probabilities = [check_probability("q", each) for each in (q if np.ndim(q) else [q])]  # type: ignore[union-attr]
        if not probabilities:
            raise ValueError("q is empty. Give a probability, such as 0.5 for the median.")
        with _from_the_copy():
            question = self._ask(self.quantile, locals())
            found = read_numbers("variables", variables, question.rows, caller_namespace(eval_env))
        question.check_size(len(found) * len(probabilities))
        level = check_probability("alpha", alpha)
        parts, fields = quantiles.estimate(question, found, probabilities, level)
        return SurveyQuantileResults(
            *self._fitted(QuantileFit, "quantile", question, parts, fields)
        )

    def crosstab(
        self,
        index: PerRow,
        columns: PerRow,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyTableResults:
        """The shares of a two-way table, and Rao and Scott's test that its variables are unrelated.

        Each value of ``index`` and ``columns`` is a category, also if it is a number. For the
        shares within each row of the table, use ``mean("C(columns)", by=index)``.
        """
        with _from_the_copy():
            question, namespace = self._ask(self.crosstab, locals()), caller_namespace(eval_env)
            first = read_factor("index", index, question.rows, namespace)
            second = read_factor("columns", columns, question.rows, namespace)
        if first.name == second.name:
            second = replace(second, name=second.name + "_")
        part, fields = tables.estimate(question, first, second)
        return SurveyTableResults(*self._fitted(TableFit, "share", question, [part], fields))
