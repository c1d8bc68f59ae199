"""The statistics that can be asked of a survey or of a double sample. Each is written once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from samplepower.base.checks import check_probability
from samplepower.base.diagnostics import report
from samplepower.base.errors import NoColumnError
from samplepower.base.types import PerRow
from samplepower.inputs.formula.terms import caller_namespace
from samplepower.inputs.frames.rows import Rows
from samplepower.results.methods import written_call
from samplepower.survey_models import classification, quantiles, tables
from samplepower.survey_models.classifiers import Classifiers
from samplepower.survey_models.parts import Named
from samplepower.survey_models.quantiles import QuantileFit, SurveyQuantileResults
from samplepower.survey_models.question import Question
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.tables import SurveyTableResults, TableFit
from samplepower.survey_models.variables import Variable, read_factor, read_numbers, read_variables

TermList: TypeAlias = str | Sequence[str]
Namespace: TypeAlias = int | Mapping[str, Any]
#: Takes rows and a namespace. Dask's workers are sent it, so it holds nothing but arguments.
Read: TypeAlias = Callable[[Rows, Mapping[str, Any]], tuple[list[Variable], Any]]


def _reader(read: Any, **arguments: Any) -> Read:
    """Read each argument in turn, and learn how many variables the first has."""

    def of_rows(rows: Rows, namespace: Mapping[str, Any]) -> tuple[list[Variable], int]:
        found = [read(name, given, rows, namespace) for name, given in arguments.items()]
        found = [each if isinstance(each, list) else [each] for each in found]
        return [x for each in found for x in each], len(found[0])

    return of_rows


@dataclass(frozen=True)
class Request:
    """A call of a method. ``read`` gives its variables on any rows, and what else it learns.

    ``terms`` are the arguments that it reads as terms, and ``factors`` those that it reads as
    categories.
    """

    method: Any
    given: Mapping[str, Any]
    namespace: Mapping[str, Any]
    read: Read
    terms: Sequence[Any] = ()
    factors: Sequence[Any] = ()

    @property
    def call(self) -> str:
        return f".{self.method.__name__}{written_call(self.method, self.given)}"


class Statistics:
    """A subclass says how a request becomes a question, and how its answer becomes results."""

    def _question(self, request: Request) -> tuple[Question, list[Variable], Any]:
        """The question, the request's variables on its rows, and what else their reader learnt."""
        raise NotImplementedError

    def _results(
        self,
        kind: Any,
        statistic: str,
        question: Any,
        parts: Sequence[Named],
        fields: dict[str, Any],
    ) -> Any:
        """The results of a fit of this ``kind``."""
        raise NotImplementedError

    def _ask(self, request: Request) -> tuple[Question, list[Variable], Any]:
        """The question, or why a column that the caller's frame has by now is not found."""
        try:
            return self._question(request)
        except NoColumnError as error:
            name = type(self).__name__
            raise ValueError(
                f"{error} {name} answers from a copy of the frame, taken when it was built. After "
                f"adding or changing a column, build it again: sp.{name}(data, ...)."
            ) from None

    def _linear(self, method: Any, given: Mapping[str, Any], namespace: Any) -> Any:
        read = _reader(read_variables, variables=given["variables"])
        question, found, _ = self._ask(
            Request(method, given, namespace, read, [given["variables"]])
        )
        question.check_size(sum(len(each.levels or [None]) for each in found))
        parts, totals = [question.means(each) for each in found], method.__name__ == "total"
        fields = question.judged(parts, question.estimate(parts, totals=totals), totals)
        return self._results(StatsFit, method.__name__, question, parts, fields)

    def mean(
        self,
        variables: TermList,
        *,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyStatsResults[StatsFit]:
        """Each number's mean, each boolean's proportion, and the share of each factor's levels."""
        return self._linear(self.mean, locals(), caller_namespace(eval_env))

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
        return self._linear(self.total, locals(), caller_namespace(eval_env))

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
        given, namespace = dict(locals()), caller_namespace(eval_env)
        read = _reader(read_numbers, numerator=numerator, denominator=denominator)
        request = Request(self.ratio, given, namespace, read, [numerator, denominator])
        question, found, count = self._ask(request)
        tops, bottoms = found[:count], found[count:]
        question.check_size(len(tops) * len(bottoms))
        parts = [question.ratios(top, bottom) for top in tops for bottom in bottoms]
        fields = question.judged(parts, question.estimate(parts))
        fields["notes"] += report(question.of_denominators(parts, fields["names"]))
        return self._results(StatsFit, "ratio", question, parts, fields)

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
        given, namespace = dict(locals()), caller_namespace(eval_env)
        probabilities = [check_probability("q", each) for each in (q if np.ndim(q) else [q])]  # type: ignore[union-attr]
        if not probabilities:
            raise ValueError("q is empty. Give a probability, such as 0.5 for the median.")
        read = _reader(read_numbers, variables=variables)
        question, found, _ = self._ask(Request(self.quantile, given, namespace, read, [variables]))
        question.check_size(len(found) * len(probabilities))
        level = check_probability("alpha", alpha)
        parts, fields = quantiles.estimate(question, found, probabilities, level)
        return self._results(QuantileFit, "quantile", question, parts, fields)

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
        given, namespace = dict(locals()), caller_namespace(eval_env)
        read = _reader(read_factor, index=index, columns=columns)
        request = Request(self.crosstab, given, namespace, read, factors=[index, columns])
        question, (first, second), _ = self._ask(request)
        if first.name == second.name:
            second = replace(second, name=second.name + "_")
        part, fields = tables.estimate(question, first, second)
        return self._results(TableFit, "share", question, [part], fields)

    def classification(
        self,
        truth: PerRow,
        predicted: Any = None,
        score: Any = None,
        *,
        positive: Any = None,
        by: PerRow = None,
        subset: PerRow = None,
        eval_env: Namespace = 0,
    ) -> SurveyStatsResults[StatsFit]:
        """Accuracy, sensitivity, specificity, ppv, npv, f1, kappa and prevalence; auc with a score.

        Sensitivity is recall, and ppv is precision. With several classes each has its own figures,
        as in ``"f1[cat]"``, and ``"f1[macro]"`` is their plain average.

        Parameters
        ----------
        truth : str, Series or array
            The true labels: a column, or a term such as ``"I(rating > 0)"``.
        predicted : the same, or a list or dict of them
            Several classifiers are judged on the same rows, and named as in ``"f1[new]"``.
        score : optional
            A number that is larger for the positive class, or a list with one for each classifier.
            With several classes, a dict with a score for each. Without ``predicted`` it gives just
            the AUC and the prevalence.
        positive : optional
            The positive class, against all the others. It is needed for two labels other than 0 and
            1, or False and True.
        """
        given, namespace = dict(locals()), caller_namespace(eval_env)

        def read(rows: Rows, names: Mapping[str, Any]) -> tuple[list[Variable], Classifiers]:
            found = Classifiers.read(rows, names, truth, predicted, score, positive)
            return found.variables, found

        labels = list(predicted.values()) if isinstance(predicted, Mapping) else predicted
        factors = [truth, *(labels if isinstance(labels, list | tuple) else [labels])]
        request = Request(self.classification, given, namespace, read, factors=factors)
        question, found, read_as = self._ask(request)
        parts, fields = classification.estimate(question, read_as.with_variables(found))
        return self._results(StatsFit, "classification", question, parts, fields)
