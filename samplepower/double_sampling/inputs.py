"""A double sample, read from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.errors import DroppedRowsWarning, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.formula.terms import Terms, check_terms, read_formula, read_terms
from samplepower.inputs.frames.rows import (
    Rows,
    any_missing,
    read_matrix,
    read_outcome,
    rows_of_arrays,
)
from samplepower.results.model import Inputs
from samplepower.sampling.designs.base import Design, bind, drop_weightless

NO_SURROGATE = "with an outcome but no surrogate"


@stored("double_sampling.inputs")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingInputs(Inputs):
    auxiliary: FloatArray
    auxiliary_names: list[str]
    subsample_prob: FloatArray | None = None


def is_measured(rows: Any) -> BoolArray:
    """Which rows of some inputs, or of a piece of a Dask frame, have the outcome."""
    return ~np.isnan(rows.endog)


def from_arrays(
    endog: Any, exog: Any, auxiliary: Any, subsample_prob: PerRow, design: Design | None
) -> DoubleSamplingInputs:
    rows = drop_weightless(rows_of_arrays(endog, exog, auxiliary), design)
    endog, endog_name = read_outcome(endog, rows)
    exog, exog_names = read_matrix("exog", exog, rows, "x")
    auxiliary, auxiliary_names = read_matrix("auxiliary", auxiliary, rows, "z")
    no_predictor = any_missing(exog)
    given = rows
    rows, keep = _usable_rows(rows, endog_name, endog, no_predictor, any_missing(auxiliary))
    if not keep.all():
        _warn_of_lost_rows(
            given, dict(zip(exog_names, np.isnan(exog).T, strict=True)), no_predictor
        )
        endog, exog, auxiliary = endog[keep], exog[keep], auxiliary[keep]
    return DoubleSamplingInputs(
        endog=endog,
        exog=exog,
        auxiliary=auxiliary,
        endog_name=endog_name,
        exog_names=exog_names,
        auxiliary_names=auxiliary_names,
        rows=rows,
        subsample_prob=_read_probabilities(rows, subsample_prob, endog),
        design=bind(design, rows),
    )


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str],
    subsample_prob: PerRow,
    design: Design | None,
    subset: PerRow,
) -> DoubleSamplingInputs:
    rows = drop_weightless(Rows.of(data, subset), design)
    check_terms("auxiliary", auxiliary, rows, namespace)
    outcome, predictors = read_formula(formula, rows, namespace)
    surrogates = read_terms("auxiliary", auxiliary, rows, namespace).without(predictors)
    if outcome.name in surrogates.factors:
        raise ValueError(f"The outcome {outcome.name!r} cannot be its own auxiliary.")
    outcome.warn_if_filled(rows)
    given = rows
    rows, keep = _usable_rows(
        rows, outcome.name, outcome.values, predictors.any_missing, surrogates.any_missing
    )
    _warn_of_lost_rows(
        given,
        {code: factor.missing for code, factor in predictors.factors.items()},
        predictors.any_missing,
    )
    measured = keep & ~np.isnan(outcome.values)
    for terms in (predictors, surrogates):
        terms.count_columns(keep)
        _check_levels(terms, keep, measured)
    endog = outcome.values if keep.all() else outcome.values[keep]
    exog, spec = predictors.build(keep)
    columns, auxiliary_spec = surrogates.build(keep)
    return DoubleSamplingInputs(
        endog=endog,
        exog=exog,
        auxiliary=columns[:, 1:],
        endog_name=outcome.name,
        exog_names=spec.column_names,
        auxiliary_names=auxiliary_spec.column_names[1:],
        rows=rows,
        subsample_prob=_read_probabilities(rows, subsample_prob, endog),
        formula=formula,
        spec=spec,
        design=bind(design, rows),
    )


def _usable_rows(
    rows: Rows, name: str, endog: FloatArray, no_predictor: BoolArray, no_surrogate: BoolArray
) -> tuple[Rows, BoolArray]:
    measured = ~np.isnan(endog)
    if not measured.any():
        raise ValueError(
            f"No outcome is observed: {name!r} is missing in every row. It must be measured on a "
            "subsample."
        )
    n_measured = rows.count(measured)
    rows, keep = rows.drop_each(
        {
            "with a missing predictor": no_predictor,
            NO_SURROGATE: no_surrogate & measured,
            "with neither an outcome nor a surrogate": no_surrogate,
        }
    )
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: each of the {counted(n_measured)} where {name!r} is "
            "observed lacks a predictor or a surrogate."
        )
    if NO_SURROGATE in rows.dropped:
        warn(
            f"Dropped {counted(rows.dropped[NO_SURROGATE])} {NO_SURROGATE}. MatrixSampledFIML with "
            "auxiliary= can use such rows.",
            DroppedRowsWarning,
        )
    return rows, keep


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


def _check_levels(terms: Terms, keep: BoolArray, measured: BoolArray) -> None:
    for code, factor in terms.factors.items():
        if factor.levels is not None:
            seen = set(factor.select(measured).levels or [])
            absent = [level for level in factor.select(keep).levels or [] if level not in seen]
            if absent:
                raise ValueError(
                    f"No row with an outcome has the level {listed(absent)} of {code!r}. Measure "
                    "some there, merge that level with another, or leave its rows out with subset=."
                )


def _read_probabilities(rows: Rows, value: PerRow, endog: FloatArray) -> FloatArray | None:
    if value is None:
        return None
    if isinstance(value, int | float):
        value = np.full(len(rows.index), value)
    probabilities = rows.take_floats("subsample_prob", value)
    unknown = np.isnan(probabilities) & ~np.isnan(endog)
    if unknown.any():
        raise ValueError(
            f"subsample_prob is missing in {counted(rows.count(unknown))} with an outcome."
        )
    outside = probabilities[(probabilities <= 0) | (probabilities > 1)]
    if len(outside):
        raise ValueError(
            f"subsample_prob must be above 0 and at most 1; found {outside[0]:g}. Give "
            "probabilities, not weights, and leave out rows that could not have been measured."
        )
    return probabilities
