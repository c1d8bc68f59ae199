"""A double sample, read from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from samplepower.base.errors import DroppedRowsWarning, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, PerRow
from samplepower.inputs.formula.terms import Terms
from samplepower.inputs.frames.rows import Rows, rows_of_arrays
from samplepower.inputs.variables import Opened, Variables
from samplepower.results.glm_model import offset_sources, read_offset
from samplepower.results.two_phase_inputs import (
    TwoPhaseInputs,
    check_levels,
    check_surrogates,
    phase_fields,
)
from samplepower.sampling.designs.base import Design, drop_weightless
from samplepower.sampling.phases import Phase

_Inputs = TypeVar("_Inputs", bound=TwoPhaseInputs)
#: Takes the variables, the phase, the design and any offsets, and chooses the rows.
Read: TypeAlias = Callable[..., _Inputs]

OUTCOME_ONLY = "with an outcome but no surrogate"


def from_arrays(
    read: Read[_Inputs],
    arrays: Sequence[Any],
    phase: Phase,
    design: Design | None,
    **offsets: PerRow,
) -> _Inputs:
    rows = drop_weightless(rows_of_arrays(*arrays), design)
    inputs = read(Variables.of_arrays(rows, *arrays), phase, design, **offsets)
    return inputs.sourced(Opened(rows, {}).source(inputs.rows, groups=phase.groups))


def from_formula(
    read: Read[_Inputs],
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str],
    subset: PerRow,
    phase: Phase,
    design: Design | None,
    **offsets: PerRow,
) -> _Inputs:
    opened = Opened.of(
        data,
        formula,
        auxiliary,
        namespace,
        subset,
        design,
        phase.strata,
        subsample_prob=phase.prob,
        **offsets,
    )
    named = replace(
        phase, prob=opened.arguments["subsample_prob"], strata=opened.arguments["strata"]
    )
    columns = {name: opened.arguments[name] for name in offsets}
    rows = drop_weightless(opened.rows, design)
    inputs = read(
        Variables.of_formula(rows, formula, namespace, auxiliary), named, design, **columns
    )
    labels, family = inputs.strata_labels, vars(inputs).get("family", "gaussian")

    def extras(rows: Rows) -> dict[str, Any]:
        return named.of_block(rows, labels) | {"offset": read_offset(rows, family, **columns)}

    # A column that was added to a Dask frame is none of the caller's.
    given: dict[str, Any] = {"offset_sources": offset_sources(**offsets)} if offsets else {}
    inputs = replace(inputs, phase=inputs.phase | phase.named, **given)
    return inputs.sourced(opened.source(inputs.rows, extras, phase.groups))


@stored("double_sampling.inputs")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingInputs(TwoPhaseInputs):
    """Only the outcome is costly."""


def read_outcome_subsample(
    variables: Variables, phase: Phase, design: Design | None
) -> DoubleSamplingInputs:
    given, name, (predictors, surrogates) = variables.rows, variables.outcome.name, variables.sides
    if isinstance(surrogates, Terms) and name in surrogates.factors:
        raise ValueError(f"The outcome {name!r} cannot be its own auxiliary.")
    check_surrogates(variables, phase)
    if phase.columns and (
        others := set(phase.costly(given, variables.gaps, variables.uses)) - {name}
    ):
        raise ValueError(
            f"The phase makes the predictor {listed(sorted(others))} costly, and DoubleSamplingOLS "
            "needs its predictors on every row. Use DoubleSamplingGLM."
        )
    measured = ~np.isnan(variables.outcome.values)
    if phase.columns and not (measured.all() or {name, *variables.uses[name]} & set(phase.columns)):
        raise ValueError(
            f"The outcome {name!r} has gaps, but the phase has only {listed(phase.columns)}. Add "
            "it to the phase."
        )
    if not measured.any():
        raise ValueError(
            f"No outcome is observed: {name!r} is missing in every row. It must be measured on a "
            "subsample."
        )
    reasons = {
        "with a missing predictor": predictors.any_missing,
        OUTCOME_ONLY: surrogates.any_missing & measured,
        "with neither an outcome nor a surrogate": surrogates.any_missing,
    }
    rows, keep = given.drop_each(reasons)
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: each of the {counted(given.count(measured))} where {name!r} is "
            "observed lacks a predictor or a surrogate."
        )
    if OUTCOME_ONLY in rows.dropped:
        warn(
            f"Dropped {counted(rows.dropped[OUTCOME_ONLY])} {OUTCOME_ONLY}. MatrixSampledFIML with "
            "auxiliary= can use such rows.",
            DroppedRowsWarning,
        )
    if rows is not given:
        _warn_of_lost_rows(given, predictors.gaps, predictors.any_missing)
    for side in variables.terms:
        side.count_columns(keep)
    check_levels(variables.terms, keep, measured, "row with an outcome")
    return DoubleSamplingInputs(
        **phase_fields(variables, phase, design, rows, keep, measured, [name])
    )


def _warn_of_lost_rows(rows: Rows, missing: Mapping[str, BoolArray], lost: BoolArray) -> None:
    if rows.count(lost) > rows.count() / 2:
        counts = {name: rows.count(mask) for name, mask in missing.items() if mask.any()}
        warn(
            f"Dropped {counted(rows.count(lost))} of {rows.count():,} because "
            f"{listed(sorted(counts, key=lambda name: -counts[name]))} is missing there, so the "
            "fit gains little from the surrogate and is biased unless those rows are a random "
            "subset. For a costly predictor use DoubleSamplingGLM with the same formula and "
            "auxiliary=, adding subsample_strata= or subsample_prob= if the measured rows were not "
            "chosen with equal chances.",
            DroppedRowsWarning,
        )
