"""Descriptive statistics and classifiers' metrics, from a few costly labels and many cheap ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from samplepower.base.diagnostics import report
from samplepower.base.errors import counted, listed
from samplepower.base.types import PerRow
from samplepower.inference.diagnostics.subsample import of_phases
from samplepower.inference.diagnostics.subset import costly_outside
from samplepower.inference.errors import refuse_with_design
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.rereading import kept_frame, refuse_partitioned
from samplepower.results.methods import written_call
from samplepower.results.two_phase_reading import declared_groups
from samplepower.sampling.designs.base import Design, check_design
from samplepower.sampling.designs.losses import unsaid
from samplepower.sampling.designs.survey import SurveyDesign
from samplepower.sampling.phases import Phase
from samplepower.survey_models.parts import Named
from samplepower.survey_models.question import fixed_by
from samplepower.survey_models.statistics import Request, Statistics
from samplepower.survey_models.two_phase.diagnostics import of_census, of_cheap_factors
from samplepower.survey_models.two_phase.question import TwoPhaseQuestion
from samplepower.survey_models.two_phase.reading import Reading
from samplepower.survey_models.two_phase.results import KINDS, DoubleSamplingEstimates
from samplepower.survey_models.variables import Variable

_OFFERED = Literal["cluster"]


class DoubleSamplingStats(Statistics):
    """Means, shares, totals, ratios, quantiles, tables and classifiers' metrics from a subsample.

    Each estimate is the one that measuring every row would give. The surrogates only make it more
    precise: they may be biased, useless or on any scale, and may work differently in each domain.
    The subsample must be random, at least within strata or with known probabilities.

    The methods and their arguments are those of ``SurveyStats``. A variable is costly if it is
    missing outside the subsample, and a row counts as measured if it has all of a call's costly
    variables. ``by`` may be costly too. Rows that lack a cheap one are dropped and counted.

    Parameters
    ----------
    data : DataFrame
        Every row, measured or not. A Dask frame is read in passes, for all but totals, quantiles
        and AUCs.
    auxiliary : str or list of str, optional
        Surrogates, as formula terms or column names. ``classification`` adds its predictions and
        scores to them.
    groups : str, Series or array, optional
        Clusters of rows. The subsample may have been drawn by row or by whole cluster.
    phases, subsample_prob, subsample_strata, design : optional
        As in ``DoubleSamplingGLM``.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.sentiment.load_pandas().data
    >>> data["human"] = data["human"].sample(300, random_state=0)  # hide the rest
    >>> stats = sp.DoubleSamplingStats(data, auxiliary="lexicon + model", groups="document")
    >>> stats.mean("human", by="source").params.round(2).to_dict()
    {'human[editorial]': -0.17, 'human[review]': 0.24}
    >>> metrics = stats.classification("I(human > 0)", "I(model > 0)", score="model")
    >>> metrics.params[["f1", "auc"]].round(2).tolist()
    [0.73, 0.85]
    """

    def __init__(
        self,
        data: Any,
        auxiliary: str | Sequence[str] | None = None,
        *,
        groups: PerRow = None,
        phases: Phase | Sequence[Phase] | None = None,
        subsample_prob: PerRow = None,
        subsample_strata: PerRow = None,
        design: Design | None = None,
    ) -> None:
        self._call = written_call(DoubleSamplingStats.__init__, locals())
        if design is not None:
            check_design(design)
            refuse_with_design(groups=groups)
        self.auxiliary, self.groups, self.design = auxiliary, groups, design
        self.phases = Phase.given(phases, subsample_prob, subsample_strata)
        self._data = kept_frame(data)

    def __repr__(self) -> str:
        return f"<DoubleSamplingStats{self._call}>"

    def _question(self, request: Request) -> tuple[TwoPhaseQuestion, list[Variable], Any]:
        statistic, groups, design = request.method.__name__, self.groups, self.design
        if statistic in ("total", "quantile") or request.given.get("score") is not None:
            refuse_partitioned(
                self._data, "An AUC" if "score" in request.given else f"A {statistic}"
            )
        reading = Reading.of(request, self._data, self.auxiliary, self.phases, design)
        if statistic == "total" and design is None:
            # Unlike a mean, a total varies with the rows that are outside its domain.
            inputs, groups = replace(reading.inputs, design=self._simple_design(reading.rows)), None
            reading = replace(reading, inputs=inputs)
        model = DoubleSamplingEstimates._from_state(reading.inputs)
        errors = model._errors(_OFFERED, None, groups)
        errors = replace(errors, cov_type="robust") if errors.is_default else errors
        sample = model._unscaled_sample(errors)
        if sample.nobs < 2:
            names = listed(reading.inputs.all_costly or [model.endog_names])
            raise ValueError(
                f"Too few measured rows: {names} "
                f"is known in {counted(sample.nobs)}, and an error needs at least 2."
            )
        own = None
        if not sample.root_odds.any():
            own = errors.design or self._simple_design(reading.rows)
            uses = {each.name: each.uses for each in reading.variables}
            if statistic == "total" and (costly := costly_outside(reading.rows, uses)):
                raise ValueError(
                    f"subset keeps only rows that have {listed(costly)}, so nothing says how many "
                    "others they stand for. If it reads that column, give its rule as by= instead. "
                    "If all those rows were measured, pass them alone as the data."
                )
        question = TwoPhaseQuestion(reading, sample, errors, own)
        question.call = self._call + request.call
        if design is not None:
            question.weights_of, question.fixed = (
                design._weights_of,
                {*fixed_by(design, reading.rows)},
            )
        found = [*of_census(reading.rows, sample, reading.variables)]
        if not sample.root.is_census:
            found = found or [*of_cheap_factors(sample, reading.variables)]
        question.notes |= {str(x): x for x in report(found or of_phases(reading.inputs, sample))}
        return question, question.variables, reading.learnt

    def _simple_design(self, rows: Rows) -> Any:
        """A random sample of rows or clusters, with those outside any subset."""
        if rows.excerpt is not None:
            return None
        units = declared_groups(self.phases) if self.groups is None else self.groups
        if units is None and len(rows.kept) < len(rows.index):
            # A row with nothing in it is no unit.
            dropped = ~rows.spread(np.ones(len(rows.kept), dtype=bool), False).to_numpy()
            units = np.where(Rows.of(rows.frame).blank(dropped), np.nan, np.arange(len(dropped)))
        return SurveyDesign(psu=units)._bind(rows)

    def _results(
        self,
        kind: Any,
        statistic: str,
        question: TwoPhaseQuestion,
        parts: Sequence[Named],
        fields: dict[str, Any],
    ) -> Any:
        (kind, results), sample, inputs = KINDS[kind], question.sample, question.reading.inputs
        if statistic == "total":
            fields["notes"] += report(unsaid(question.of_totals(parts, fields), fields["notes"]))
        if question.basis is not None:
            columns, slopes = question.basis[0], question.basis[1].tocsr()
            fields |= {"columns": columns, "slopes": (slopes.data, slopes.indices, slopes.indptr)}
        fit = kind(
            statistic=statistic,
            nobs=sample.nobs,
            nobs_total=sample.root.nobs_total,
            nobs_between=[each.nobs for each in sample.ancestors],
            missing=dict.fromkeys((part.name for part in parts), 0),
            groups=question.errors.groups,
            **fields,
        )
        inputs = replace(
            inputs,
            endog_name=", ".join(fit.missing),
            names=fit.names,
            estimates=fit.params.tolist(),
            variances=np.diag(fit.cov).tolist(),
            call=question.call,
        )
        return results(DoubleSamplingEstimates._from_state(inputs), fit)
