"""A request's variables as a two-phase sample: a column of ``exog`` each, a factor as codes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.formula.terms import Outcome, read_terms
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.rereading import beside_digest, digested
from samplepower.inputs.partitions.source import Block
from samplepower.inputs.variables import Matrix, Variables
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.results.two_phase_reading import OpenedPhases, any_of, read_subsample
from samplepower.sampling.designs.base import Design, drop_weightless
from samplepower.sampling.nesting import MANY
from samplepower.sampling.phases import Phase
from samplepower.survey_models.statistics import Read, Request
from samplepower.survey_models.variables import Variable, read_domains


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
        if each.levels is not None and each.missing.any():
            np.putmask(column, each.missing, np.nan)
    return exog.T


def _on(variable: Variable, keep: BoolArray) -> Variable:
    """The variable on some of its rows."""
    if keep.all():
        return variable
    return replace(variable, values=variable.values[keep], missing=variable.missing[keep])


def _read(
    read: Read, by: PerRow, rows: Rows, namespace: Mapping[str, Any]
) -> tuple[list[Variable], list[str], Any]:
    """A request's variables with that of its domains, their columns, and what else it learnt."""
    domains = read_domains(by, rows, namespace)
    found, learnt = read(rows, namespace)
    if domains is None:
        return found, [], learnt
    domain = Variable.of_domains(domains)
    words = {word for each in domains.columns if "(" in each for word in re.findall(r"\w+", each)}
    return (
        [
            *found,
            replace(domain, uses=domain.uses | words & set(getattr(rows.frame, "columns", ()))),
        ],
        domains.columns,
        learnt,
    )


def _exog_of(
    read: Read, by: PerRow, levels: list[Any], rows: Rows, namespace: Mapping[str, Any]
) -> FloatArray:
    """The ``exog`` of some more rows, whose factors must have these ``levels``."""
    found = _read(read, by, rows, namespace)[0]
    for each, known in zip(found, levels, strict=True):
        if each.levels != known:
            raise ValueError(
                f"With a Dask frame, the categories of {each.name!r} cannot be found in advance. "
                "Make it a column, or wrap the term in C()."
            )
    return _as_exog(found)


@dataclass(frozen=True)
class Reading:
    """``variables`` are the request's, and then that of the domains if it has ``by_columns``."""

    inputs: StatsInputs
    variables: list[Variable]
    by_columns: list[str]
    #: The rows that were kept, as a digest if the frame is Dask's.
    rows: Rows
    learnt: Any

    @classmethod
    def of(
        cls,
        request: Request,
        data: Any,
        auxiliary: str | Sequence[str] | None,
        phases: list[Phase],
        design: Design | None,
    ) -> Reading:
        by, namespace = request.given["by"], request.namespace
        domains = [] if by is None else by if isinstance(by, list | tuple) else [by]
        codes, labels = digested(data, request.terms, [*request.factors, *domains[:20]])
        opened = OpenedPhases.of(
            data, codes, auxiliary, namespace, request.given["subset"], phases, design, labels
        )
        rows = drop_weightless(opened.rows, design)
        found, by_columns, learnt = _read(request.read, by, rows, namespace)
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
            Outcome("", np.broadcast_to(0.0, len(rows.kept)), set(), True),
            Matrix(_as_exog(found), names, uses, gaps),
            None if auxiliary is None else read_terms("auxiliary", auxiliary, rows, namespace),
        )
        asked = {name for each in uses.values() for name in each}
        if used := [j for j, each in enumerate(phases) if asked & {*(each.columns or ())}]:
            # Later phases measured nothing that was asked for.
            opened = replace(
                opened, phases=opened.phases[: used[-1] + 1], given=phases[: used[-1] + 1]
            )
        is_cheap = not any(x.any() for x in gaps.values()) and _is_of_others(variables, phases)
        if is_cheap:
            variables = replace(variables, auxiliary=None)
        fields = read_subsample(variables, gaps, None if is_cheap else opened.phases, design)[2]
        is_numbered = request.given.get("score") is not None
        fields["endog_name"] = ", ".join(names)
        inputs = StatsInputs(**fields, is_numbered=is_numbered)
        again = partial(_exog_of, request.read, by, [each.levels for each in found])
        sourced = opened.sourced(inputs, beside_digest(opened.rows, again), is_drawn=not is_cheap)
        found = [replace(each, column=j) for j, each in enumerate(found)]
        return cls(sourced, found, by_columns, inputs.rows, learnt)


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
