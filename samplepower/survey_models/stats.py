"""Descriptive statistics of a survey: the design is read once, and answers many questions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from samplepower.base.diagnostics import report
from samplepower.base.types import PerRow
from samplepower.inputs.frames.rows import Rows
from samplepower.results.estimates import Estimates
from samplepower.results.methods import shown
from samplepower.sampling.designs.base import Design, bind, sampled_rows
from samplepower.survey_models import losses
from samplepower.survey_models.parts import Named
from samplepower.survey_models.quantiles import QuantileFit, SurveyQuantileResults
from samplepower.survey_models.question import Question, fixed_by
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.statistics import Request, Statistics
from samplepower.survey_models.tables import SurveyTableResults, TableFit
from samplepower.survey_models.variables import Variable, read_domains

_RESULTS = {
    StatsFit: SurveyStatsResults,
    QuantileFit: SurveyQuantileResults,
    TableFit: SurveyTableResults,
}


class SurveyStats(Statistics):
    """Means, shares, totals, ratios, quantiles, tables and classifiers' metrics of a survey.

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

    def _question(self, request: Request) -> tuple[Question, list[Variable], Any]:
        question = self._about(request.given["by"], request.given["subset"], request.namespace)
        question.call = f"(data, {shown(self.design)}){request.call}"
        found, learnt = request.read(question.rows, request.namespace)
        return question, [each.filled() for each in found], learnt

    def _about(self, by: PerRow, subset: PerRow, namespace: Mapping[str, Any]) -> Question:
        rows, design = self._rows, self._bound
        known = fixed_by(self.design, rows)
        inside = np.ones(len(rows.kept), dtype=bool)
        if subset is not None:
            chosen = np.zeros(len(rows.index), dtype=bool)
            chosen[Rows.of(rows.frame, subset).kept] = True
            inside = chosen[rows.kept]
            if not design.has_weight[inside].any():
                raise ValueError("subset selects no row that has a weight.")
        if is_subset := not inside.all():
            rows, design = (
                rows.drop(~inside, "outside the subset"),
                design.take(np.flatnonzero(inside)),
            )
        return Question(rows, design, read_domains(by, rows, namespace), is_subset, known)

    def _results(
        self,
        kind: Any,
        statistic: str,
        question: Question,
        parts: Sequence[Named],
        fields: dict[str, Any],
    ) -> Any:
        rows, missing = question.account(parts)
        lost = question.of_totals(parts, fields) if statistic == "total" else []
        lost = lost or losses.of_calibrated(self.design, question, parts, fields["names"])
        fields["notes"] += report(lost or question.of_missing(rows, missing))
        fit = kind(statistic=statistic, nobs=len(rows.kept), missing=missing, **fields)
        return _RESULTS[kind](
            Estimates.of(fit, ", ".join(missing), rows.dropped, question.call), fit
        )
