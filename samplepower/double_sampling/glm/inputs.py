"""A two-phase sample for a GLM, read from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from samplepower.base.errors import DroppedRowsWarning, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.double_sampling.inputs import _read_probabilities
from samplepower.inputs.formula.terms import Terms, check_terms, read_formula, read_terms
from samplepower.inputs.frames.labels import columns_of, combine
from samplepower.inputs.frames.rows import (
    Rows,
    any_missing,
    read_matrix,
    read_outcome,
    rows_of_arrays,
)
from samplepower.results import glm_model
from samplepower.sampling.designs.base import Design, bind, drop_weightless

NO_SURROGATE = "that were measured but have no surrogate"


@stored("double_sampling.glm.inputs")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingGLMInputs(glm_model.GLMInputs):
    """``measured`` marks the rows that have every variable among those named in ``costly``."""

    auxiliary: FloatArray
    auxiliary_names: list[str]
    measured: BoolArray
    costly: list[str]
    #: The rows that have some of the costly variables, and count as unmeasured.
    n_partial: int = 0
    subsample_prob: FloatArray | None = None
    strata: IntArray | None = None
    strata_labels: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Options:
    """The keywords that both constructors take."""

    family: Any
    subsample_prob: PerRow
    subsample_strata: PerRow
    offset: PerRow
    exposure: PerRow
    design: Design | None


def is_measured(rows: Any) -> BoolArray:
    """Which kept rows of some inputs, or of a piece of a Dask frame, have every variable."""
    return ~(np.isnan(rows.endog) | any_missing(rows.exog))


def _costly(rows: Rows, missing: Mapping[str, BoolArray], outcome: str) -> list[str]:
    """The variables that were measured on the subsample only, as against those with a few gaps.

    The outcome marks the subsample unless another variable is missing more than twice as often. A
    variable is costly if it is missing in most of the rows outside that subsample.
    """
    counts = {name: rows.count(mask) for name, mask in missing.items()}
    lead = max(counts, key=lambda name: (counts[name] * (1 + (name == outcome)), name == outcome))
    if not counts[lead]:
        return []
    return [
        name
        for name, mask in missing.items()
        if 2 * rows.count(mask & missing[lead]) > counts[lead]
    ]


def _any(masks: Sequence[BoolArray], n_rows: int) -> BoolArray:
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *masks])


def _read_rows(
    rows: Rows,
    name: str,
    endog: FloatArray,
    gaps: Mapping[str, BoolArray],
    no_surrogate: BoolArray,
    options: Options,
) -> tuple[BoolArray, dict[str, Any]]:
    """Which rows to keep, and the fields of the inputs that do not depend on the formula."""
    family, n_rows = glm_model.read_family(options.family), len(endog)
    offset = glm_model.read_offset(rows, family, options.offset, options.exposure)
    missing = {name: np.isnan(endog)} | {key: mask for key, mask in gaps.items() if key != name}
    for key, mask in missing.items():
        if mask.all():
            raise ValueError(
                f"{key!r} is missing in every row. It must be measured on a subsample."
            )
    costly = _costly(rows, {key: mask & ~no_surrogate for key, mask in missing.items()}, name)
    measured = ~_any([missing[key] for key in costly or [name]], n_rows)
    cheap = {key: mask for key, mask in missing.items() if key not in costly}
    reasons = {
        NO_SURROGATE: no_surrogate & measured,
        "with no surrogate": no_surrogate,
        "with a missing outcome": cheap.get(name, np.zeros(n_rows, dtype=bool)),
        "with a missing predictor": _any(list(cheap.values()), n_rows),
        glm_model.NO_OFFSET: np.zeros(n_rows, dtype=bool) if offset is None else np.isnan(offset),
    }
    given = rows
    rows, keep = rows.drop_each(reasons)
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: none has {listed(costly or [name])} together with every predictor "
            "and surrogate."
        )
    if not keep.all():
        causes = {
            "a surrogate": no_surrogate,
            "the offset or exposure": reasons[glm_model.NO_OFFSET],
        }
        causes |= {repr(key): mask for key, mask in cheap.items()}
        _warn_of_losses(rows, given.count, keep, missing, causes)
    measured = measured[keep]
    glm_model.check_outcome(family, endog := endog[keep], name, rows.count(~np.isnan(endog)))
    if costly and name not in costly:
        glm_model.check_outcome(family, endog[measured], name, rows.count(measured))
    started = _any([~missing[key][keep] for key in costly], len(measured))
    fields = {
        "endog": endog,
        "endog_name": name,
        "rows": rows,
        "family": family,
        "offset": None if offset is None else offset[keep],
        "offset_sources": glm_model.offset_sources(options.offset, options.exposure),
        "measured": measured,
        "costly": costly,
        "n_partial": rows.count(started & ~measured),
        "design": bind(options.design, rows),
    }
    return keep, fields | _read_second_phase(rows, measured, options)


def _warn_of_losses(
    rows: Rows,
    count: Callable[[BoolArray], int],
    keep: BoolArray,
    missing: Mapping[str, BoolArray],
    causes: Mapping[str, BoolArray],
) -> None:
    if NO_SURROGATE in rows.dropped:
        warn(
            f"Dropped {counted(rows.dropped[NO_SURROGATE])} {NO_SURROGATE}. To keep them, give a "
            "missing surrogate a level of its own, or fill it in and add a column that marks it.",
            DroppedRowsWarning,
        )
    # A row with nothing in it is no loss.
    lost = ~keep & ~(causes["a surrogate"] & np.logical_and.reduce(list(missing.values())))
    if count(lost) > count(keep):
        cause = max(causes, key=lambda key: count(causes[key] & lost))
        warn(
            f"Dropped {counted(count(lost))} of {count(lost | keep):,}, mostly because "
            f"{cause} is missing there. The fit is biased unless the rest are a random subset. "
            "Surrogates, offsets and cheap variables must be known on every row.",
            DroppedRowsWarning,
        )


def _read_second_phase(rows: Rows, measured: BoolArray, options: Options) -> dict[str, Any]:
    columns = columns_of(rows, options.subsample_strata)
    if columns and options.subsample_prob is not None:
        raise ValueError(
            "Give subsample_prob or subsample_strata, not both. Strata imply the probabilities, "
            "and give smaller errors where the subsample was drawn within them."
        )
    if not columns:
        prob = _read_probabilities(rows, options.subsample_prob, np.where(measured, 0, np.nan))
        if prob is not None and not measured.all() and (prob[measured] == 1).all():
            raise ValueError(
                f"subsample_prob is 1 in every measured row, so none of them stands for the "
                f"{counted(rows.count(~measured))} that were not measured."
            )
        return {"subsample_prob": prob}
    codes, labels = combine([rows.take_codes("subsample_strata", each) for each in columns])
    empty = np.flatnonzero(np.bincount(codes[measured], minlength=len(labels)) == 0)
    if len(empty):
        raise ValueError(
            f"No row was measured in the stratum {listed(labels[j] for j in empty.tolist())} of "
            "subsample_strata, so nothing stands for its "
            f"{counted(rows.count(np.isin(codes, empty)))}. Measure some there, merge it with a "
            "similar stratum, or leave its rows out with subset=."
        )
    return {"strata": codes, "strata_labels": labels}


def from_arrays(endog: Any, exog: Any, auxiliary: Any, options: Options) -> DoubleSamplingGLMInputs:
    rows = drop_weightless(rows_of_arrays(endog, exog, auxiliary), options.design)
    endog, name = read_outcome(endog, rows)
    exog, exog_names = read_matrix("exog", exog, rows, "x")
    auxiliary, auxiliary_names = read_matrix("auxiliary", auxiliary, rows, "z")
    if name in exog_names:
        raise ValueError(f"The outcome and a column of exog are both named {name!r}.")
    gaps = {
        key: np.isnan(column)
        for key, column in zip(exog_names, exog.T, strict=True)
        if np.isnan(column.sum())
    }
    keep, fields = _read_rows(rows, name, endog, gaps, any_missing(auxiliary), options)
    if not keep.all():
        exog, auxiliary = exog[keep], auxiliary[keep]
    return DoubleSamplingGLMInputs(
        exog=exog,
        exog_names=exog_names,
        auxiliary=auxiliary,
        auxiliary_names=auxiliary_names,
        **fields,
    )


def from_formula(
    formula: str,
    data: Any,
    namespace: Mapping[str, Any],
    auxiliary: str | Sequence[str],
    subset: PerRow,
    options: Options,
) -> DoubleSamplingGLMInputs:
    rows = drop_weightless(Rows.of(data, subset), options.design)
    check_terms("auxiliary", auxiliary, rows, namespace)
    outcome, predictors = read_formula(formula, rows, namespace)
    surrogates = read_terms("auxiliary", auxiliary, rows, namespace).without(predictors)
    outcome.warn_if_filled(rows)
    gaps = {code: factor.missing for code, factor in predictors.factors.items()}
    if outcome.name in surrogates.factors and np.isnan(outcome.values).any():
        raise ValueError(f"The outcome {outcome.name!r} cannot be its own auxiliary.")
    keep, fields = _read_rows(
        rows, outcome.name, outcome.values, gaps, surrogates.any_missing, options
    )
    for terms in (predictors, surrogates):
        terms.count_columns(keep)
    measured = keep.copy()
    measured[keep] = fields["measured"]
    _check_levels(predictors, keep, measured)
    exog, spec = predictors.build(keep)
    columns, auxiliary_spec = surrogates.build(keep)
    return DoubleSamplingGLMInputs(
        exog=exog,
        exog_names=spec.column_names,
        auxiliary=columns[:, 1:],
        auxiliary_names=auxiliary_spec.column_names[1:],
        formula=formula,
        spec=spec,
        variables=glm_model.formula_variables(spec, fields["rows"]),
        **fields,
    )


def _check_levels(terms: Terms, keep: BoolArray, measured: BoolArray) -> None:
    for code, factor in terms.factors.items():
        seen = factor.select(measured).levels or []
        if absent := [level for level in factor.select(keep).levels or [] if level not in seen]:
            raise ValueError(
                f"No measured row has the level {listed(absent)} of {code!r}. Measure some there, "
                "merge that level with another, or leave its rows out with subset=."
            )
