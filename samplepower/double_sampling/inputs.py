"""A double sample, read from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import PerRow
from samplepower.inference.diagnostics.dropped import of_dropped
from samplepower.inputs.formula.terms import Terms
from samplepower.inputs.frames.rows import rows_of_arrays
from samplepower.inputs.variables import Opened, Variables
from samplepower.results.glm_model import offset_sources, read_offset
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.results.two_phase_reading import (
    OpenedPhases,
    any_of,
    check_levels,
    check_surrogates,
    declared_groups,
    phase_fields,
)
from samplepower.sampling.designs.base import Design, drop_weightless
from samplepower.sampling.nesting import IF_A_PHASE, Nesting
from samplepower.sampling.phases import Phase

_Inputs = TypeVar("_Inputs", bound=TwoPhaseInputs)
#: Takes the variables, the phase, the design and any offsets, and chooses the rows.
Read: TypeAlias = Callable[..., _Inputs]

OUTCOME_ONLY = "with an outcome but no surrogate"


def from_arrays(
    read: Read[_Inputs],
    arrays: Sequence[Any],
    phases: list[Phase],
    design: Design | None,
    **offsets: PerRow,
) -> _Inputs:
    rows = drop_weightless(rows_of_arrays(*arrays), design)
    inputs = read(Variables.of_arrays(rows, *arrays), phases, design, **offsets)
    return inputs.sourced(Opened(rows, {}).source(inputs.rows, groups=declared_groups(phases)))


def from_formula(
    read: Read[_Inputs],
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str] | None,
    subset: PerRow,
    phases: list[Phase],
    design: Design | None,
    **offsets: PerRow,
) -> _Inputs:
    opened = OpenedPhases.of(data, formula, auxiliary, namespace, subset, phases, design, **offsets)
    columns = {name: opened.opened.arguments[name] for name in offsets}
    variables = Variables.of_formula(
        drop_weightless(opened.rows, design), formula, namespace, auxiliary
    )
    inputs = read(variables, opened.phases, design, **columns)
    family = vars(inputs).get("family", "gaussian")
    # A column that was added to a Dask frame is none of the caller's.
    given: dict[str, Any] = {"offset_sources": offset_sources(**offsets)} if offsets else {}
    return opened.sourced(
        replace(inputs, **given), lambda rows: {"offset": read_offset(rows, family, **columns)}
    )


@stored("double_sampling.inputs")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingInputs(TwoPhaseInputs):
    """Only the outcome is costly."""


def read_outcome_subsample(
    variables: Variables, phases: list[Phase], design: Design | None
) -> DoubleSamplingInputs:
    given, name, last = variables.rows, variables.outcome.name, phases[-1]
    if isinstance(variables.auxiliary, Terms) and name in variables.auxiliary.factors:
        raise ValueError(f"The outcome {name!r} cannot be its own auxiliary.")
    check_surrogates(variables, last)
    known = ~np.isnan(variables.outcome.values)
    if not known.any():
        raise ValueError(
            f"No outcome is observed: {name!r} is missing in every row. It must be measured on a "
            "subsample."
        )
    nesting = Nesting.of(phases, variables, {name: ~known})
    inside, gaps = nesting.inside(len(known)), nesting.others(variables.gaps)
    if last.columns:
        usable = {key: mask & inside for key, mask in gaps.items()}
        if others := set(last.costly(given, usable, variables.uses)) - {name}:
            raise ValueError(
                f"The last phase makes the predictor {listed(sorted(others))} costly, and "
                "DoubleSamplingOLS needs its predictors before that. Use DoubleSamplingGLM."
            )
        if not (known.all() or {name, *variables.uses[name]} & set(last.columns)):
            raise ValueError(
                f"The outcome {name!r} has gaps, but the last phase has only "
                f"{listed(last.columns)}. Add it to that phase."
            )
    predictors = {key: mask for key, mask in gaps.items() if key != name}
    surrogates, measured = nesting.others(variables.surrogate_gaps), known & inside
    no_surrogate = any_of(surrogates.values(), len(known))
    reasons = {
        "with a missing predictor": any_of(predictors.values(), len(known)),
        OUTCOME_ONLY: no_surrogate & known,
        "with neither an outcome nor a surrogate": no_surrogate,
    }
    rows, keep = given.drop_each(reasons)
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: each of the {counted(given.count(known))} where {name!r} is "
            "observed lacks a predictor or a surrogate."
        )
    remedy = IF_A_PHASE
    if 2 * given.count(reasons["with a missing predictor"] & ~known) > given.count(~known):
        remedy = (
            "For a costly predictor use DoubleSamplingGLM with the same formula and auxiliary=, "
            "adding phases= if the measured rows were not chosen with equal probabilities."
        )
    nobs = given.count(keep & measured)
    found = of_dropped(given, keep, predictors | surrogates, variables.telling, nobs, remedy)
    if not found and (count := rows.dropped.get(OUTCOME_ONLY)):
        message = (
            f"Dropped {counted(count)} {OUTCOME_ONLY}. MatrixSampledFIML with auxiliary= can use "
            "such rows."
        )
        found = [Diagnostic("dropped_rows", message, (), count, 0)]
    for side in variables.terms:
        side.count_columns(keep)
    check_levels(variables.terms, keep, measured, "row with an outcome")
    return DoubleSamplingInputs(
        **phase_fields(variables, nesting, design, rows.noting(found), keep, measured, [name])
    )
