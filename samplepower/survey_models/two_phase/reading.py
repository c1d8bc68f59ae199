"""A request's variables as a two-phase sample: a column of ``exog`` each, a factor as codes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.errors import collect_warnings
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inputs.formula.syntax import quote
from samplepower.inputs.formula.terms import Outcome, read_terms, term_codes
from samplepower.inputs.frames.domains import Domains
from samplepower.inputs.frames.rows import Excerpt, Rows, find_column, is_dask
from samplepower.inputs.partitions.passes import concatenated
from samplepower.inputs.partitions.source import Block
from samplepower.inputs.variables import Matrix, Variables
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.results.two_phase_reading import OpenedPhases, any_of, read_subsample
from samplepower.sampling.designs.base import Design, drop_weightless
from samplepower.sampling.nesting import MANY
from samplepower.sampling.phases import Phase
from samplepower.survey_models.statistics import Request
from samplepower.survey_models.variables import Variable


@stored("survey_models.two_phase_inputs")
@dataclass(frozen=True, kw_only=True)
class StatsInputs(TwoPhaseInputs):
    """There is no outcome, and ``endog`` is zero. The estimates are added once they are known."""

    names: Sequence[str] = ()
    #: The estimates and their variances, as lists, since they are not per row.
    estimates: Sequence[float] = ()
    variances: Sequence[float] = ()
    #: Whether the rows are numbered in ``offset``, for an AUC.
    is_numbered: bool = False

    def block(self) -> Block:
        """The weights keep their scale, which a total needs."""
        rows = super().block()
        rows = replace(rows, offset=np.arange(len(rows), dtype=float)) if self.is_numbered else rows
        return rows if self.design is None else replace(rows, weights=self.design.weights)


def _as_exog(variables: Sequence[Variable]) -> FloatArray:
    exog = np.empty((len(variables), len(variables[0].missing)))
    for column, each in zip(exog, variables, strict=True):
        np.copyto(column, each.values)
        if each.missing.any():
            np.putmask(column, each.missing, np.nan)
    return exog.T


def _on(variable: Variable, keep: BoolArray) -> Variable:
    """The variable on some of its rows."""
    if keep.all():
        return variable
    return replace(variable, values=variable.values[keep], missing=variable.missing[keep])


def _dask_terms(request: Request, data: Any) -> tuple[list[str], list[str]]:
    """The code of each factor that a request reads, and the columns that it reads as categories."""
    by, meta = request.given["by"], data._meta
    factors = [
        *request.factors,
        *([] if by is None else by if isinstance(by, list | tuple) else [by]),
    ]
    if wrong := [type(x).__name__ for x in factors if not isinstance(x, str)]:
        raise ValueError(f"With a Dask frame, give columns by their names; got a {wrong[0]}.")
    columns = [x for x in factors if find_column(meta, x) is not None]
    terms = [*request.terms, *(x for x in factors if x not in columns)]
    codes = [code for each in terms for code in term_codes(each, meta)]
    return list(dict.fromkeys([*codes, *map(quote, columns)])), list(dict.fromkeys(columns))


@dataclass(frozen=True)
class Reading:
    """``variables`` are the request's, and then that of the domains if it has ``by_columns``."""

    inputs: StatsInputs
    variables: list[Variable]
    by_columns: list[str]
    #: The rows that were kept, as a digest if the frame is Dask's.
    rows: Rows

    @classmethod
    def of(
        cls,
        request: Request,
        data: Any,
        auxiliary: str | Sequence[str] | None,
        phases: list[Phase],
        design: Design | None,
    ) -> Reading:
        by, namespace, by_columns = request.given["by"], request.namespace, list[str]()

        def read(rows: Rows) -> list[Variable]:
            if by is None:
                return request.read(rows)
            domains = Domains.read(rows, by)
            by_columns[:] = domains.columns
            return [*request.read(rows), Variable.of_domains(domains)]

        codes, labels = _dask_terms(request, data) if is_dask(data) else ([], [])
        opened = OpenedPhases.of(
            data, codes, auxiliary, namespace, request.given["subset"], phases, design, labels
        )
        rows = drop_weightless(opened.rows, design)
        found = read(rows)
        if by is not None and _is_nonresponse(rows, found[-1], phases):
            # Rows that lack some variable too may turn out to be merely unmeasured.
            lost = found[-1].missing & ~any_of((x.missing for x in found[:-1]), len(rows.kept))
            rows, found = rows.drop(lost, "in no domain"), [_on(x, ~lost) for x in found]
        # A name may be that of two different variables, as "g" and "C(g)" are.
        names = [
            x.name + "_" * [y.name for y in found[:j]].count(x.name) for j, x in enumerate(found)
        ]
        uses = {name: x.uses or {x.name} for name, x in zip(names, found, strict=True)}
        gaps = {name: x.missing for name, x in zip(names, found, strict=True)}
        variables = Variables(
            rows,
            Outcome("", np.zeros(len(rows.kept)), set(), True),
            Matrix(_as_exog(found), names, uses),
            None if auxiliary is None else read_terms("auxiliary", auxiliary, rows, namespace),
        )
        is_cheap = not any(x.any() for x in gaps.values()) and _is_of_others(variables, phases)
        if is_cheap:
            variables = replace(variables, auxiliary=None)
        fields = read_subsample(variables, gaps, None if is_cheap else opened.phases, design)[2]
        is_numbered = request.given.get("score") is not None
        fields["endog_name"] = ", ".join(names)
        inputs = StatsInputs(**fields, is_numbered=is_numbered)
        digest, levels = opened.rows, [each.levels for each in found]

        def exog(part: Rows) -> dict[str, Any]:
            """Beside the digest a partition has every level, and no variable is wholly missing."""
            assert digest.frame is not None and digest.excerpt is not None  # noqa: PT018
            assert part.frame is not None
            columns = list(digest.frame.columns)
            own = part.frame[columns].iloc[part.kept].astype(_text_types(digest.frame))
            frame = concatenated([digest.frame, own]).reset_index(drop=True)
            excerpt = Excerpt(np.ones(len(frame), dtype=np.int64), digest.excerpt.states)
            with collect_warnings():
                again = read(Rows(frame.index, np.arange(len(frame)), {}, frame, excerpt))
            for each, known in zip(again, levels, strict=True):
                if each.levels != known:
                    raise ValueError(
                        f"With a Dask frame, the categories of {each.name!r} cannot be found in "
                        "advance. Make it a column, or wrap the term in C()."
                    )
            return {"exog": _as_exog(again)[len(digest.frame) :]}

        found = [replace(each, column=j) for j, each in enumerate(found)]
        return cls(
            opened.sourced(inputs, exog, is_drawn=not is_cheap), found, by_columns, inputs.rows
        )


def _text_types(frame: Any) -> Mapping[str, Any]:
    """A partition's text comes as categories, and the digest's does not."""
    return {name: dtype for name, dtype in frame.dtypes.items() if "str" in str(dtype)}


def _is_nonresponse(rows: Rows, domain: Variable, phases: list[Phase]) -> bool:
    """Whether the gaps in ``by`` are too few for it to be a costly variable of its own."""
    is_declared = any(domain.uses & set(phase.columns or ()) for phase in phases)
    return not is_declared and 0 < rows.count(domain.missing) <= MANY * rows.count()


def _is_of_others(variables: Variables, phases: list[Phase]) -> bool:
    """Whether complete variables are plainly cheap: surrogates, or outside the declared phases."""
    asked = {name for x in variables.predictors.names for name in variables.uses[x]}  # type: ignore[union-attr]
    surrogates = {name for side in variables.terms for name in side.variables}
    declared = {name for phase in phases for name in phase.columns or ()}
    if "outside the subset" in variables.rows.dropped:
        return bool(surrogates) and asked <= surrogates - declared
    return not asked & declared if declared else bool(surrogates) and asked <= surrogates
