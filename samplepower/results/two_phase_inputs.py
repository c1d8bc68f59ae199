"""Reading a two-phase sample: which variables are costly, and which rows can be used."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import DroppedRowsWarning, counted, listed, warn
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.formula.terms import Terms
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.variables import Variables
from samplepower.results.glm_model import NO_OFFSET
from samplepower.results.model import Inputs
from samplepower.sampling.designs.base import Design, bind
from samplepower.sampling.phases import NOT_KEPT, Phase, is_nested

NO_SURROGATE = "that were measured but have no surrogate"


@dataclass(frozen=True, kw_only=True)
class TwoPhaseInputs(Inputs):
    """The measured rows have every variable among those named in ``costly``."""

    auxiliary: FloatArray
    auxiliary_names: list[str]
    costly: list[str]
    #: The keywords of the ``Phase``. The values of its per-row arguments are in the fields below.
    phase: dict[str, Any]
    #: The rows that have some of the costly variables, and count as unmeasured.
    n_partial: int = 0
    subsample_prob: FloatArray | None = None
    strata: IntArray | None = None
    strata_labels: list[Any] = field(default_factory=list)

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        if version < 3:
            state.pop("measured", None)
            given = {"prob": state.get("subsample_prob"), "strata": state.get("strata")}
            state["phase"] = {"columns": state.setdefault("costly", [state["endog_name"]])}
            state["phase"] |= {name: NOT_KEPT for name, x in given.items() if x is not None}
        return state

    def __post_init__(self) -> None:
        if self.groups is None or self.design is None:
            return
        if not is_nested(self.groups, self.design.psu_keys()):
            raise ValueError(
                "The phase's groups were measured whole, but the design does not keep each within "
                "one PSU, so its errors would be too small. Give the design those clusters, or "
                "larger ones, as psu=."
            )

    def described(self) -> Phase:
        """The phase, with a Series for each argument that was given by row and is still held."""
        labels = pd.Index(self.strata_labels, tupleize_cols=False).to_numpy(object)
        strata = None if self.strata is None else labels[self.strata]
        held = {"prob": self.subsample_prob, "strata": strata, "groups": self.groups}
        given = dict(self.phase)
        for name, values in held.items():
            if given.get(name) == NOT_KEPT and values is not None and len(values):
                given[name] = self.rows.spread(values.copy(), None if name == "strata" else np.nan)
        return Phase(**given | {"columns": given["columns"] or None})


def phase_fields(
    variables: Variables,
    phase: Phase,
    design: Design | None,
    rows: Rows,
    keep: BoolArray,
    measured: BoolArray,
    costly: list[str],
) -> dict[str, Any]:
    """The fields of ``TwoPhaseInputs``, on the ``rows`` that a model keeps of its variables."""
    auxiliary, names, _ = variables.auxiliaries(keep)
    uses, measured = variables.uses, measured if keep.all() else measured[keep]
    return (
        variables.fields(keep)
        | phase.read(rows, measured)
        | {
            "rows": rows,
            "auxiliary": auxiliary,
            "auxiliary_names": names,
            "costly": costly,
            "phase": phase.with_columns(rows, {name: uses[name] for name in costly}, measured),
            "design": bind(design, rows),
        }
    )


def check_surrogates(variables: Variables, phase: Phase) -> None:
    """Refuse surrogates that are themselves costly."""
    side, outcome = variables.auxiliary, variables.outcome
    if isinstance(side, Terms) and outcome.name in side.factors and np.isnan(outcome.values).any():
        raise ValueError(f"The outcome {outcome.name!r} cannot be its own auxiliary.")
    used = side.variables if isinstance(side, Terms) else side.names if side else ()
    if both := [name for name in phase.columns or () if name in used]:
        raise ValueError(
            f"{listed(both)} is in the phase, but an auxiliary must be known on every row. Leave "
            "it out of one or the other."
        )
    outcome.warn_if_filled(variables.rows)


def check_levels(sides: Sequence[Terms], keep: BoolArray, measured: BoolArray, row: str) -> None:
    """Refuse a level that no measured ``row`` has."""
    for code, factor in (item for side in sides for item in side.factors.items()):
        if factor.levels is None:
            continue
        seen = set(factor.select(keep & measured).levels or [])
        if absent := [level for level in factor.select(keep).levels or [] if level not in seen]:
            raise ValueError(
                f"No {row} has the level {listed(absent)} of {code!r}. Measure some there, merge "
                "that level with another, or leave its rows out with subset=."
            )


def _any(masks: Iterable[BoolArray], n_rows: int) -> BoolArray:
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *masks])


def read_subsample(
    variables: Variables,
    gaps: Mapping[str, BoolArray],
    phase: Phase | None,
    design: Design | None,
    offset: FloatArray | None = None,
) -> tuple[BoolArray, BoolArray, dict[str, Any]]:
    """Which rows are kept and measured, and the inputs' fields, when any variable may be costly.

    Without a ``phase`` none is, and every incomplete row is dropped.
    """
    given, name, n_rows = variables.rows, variables.outcome.name, len(variables.rows.kept)
    check_surrogates(variables, phase or Phase(None))
    no_surrogate = _any((side.any_missing for side in variables.sides[1:]), n_rows)
    for key, mask in gaps.items():
        if mask.all():
            raise ValueError(
                f"{key!r} is missing in every row. It must be measured on a subsample."
            )
    usable = {key: mask & ~no_surrogate for key, mask in gaps.items()}
    costly = [] if phase is None else phase.costly(given, usable, variables.uses, name)
    measured = ~_any((gaps[key] for key in costly or {name} & set(gaps)), n_rows)
    cheap = {key: mask for key, mask in gaps.items() if key not in costly}
    no_offset = _any([] if offset is None else [np.isnan(offset)], n_rows)
    reasons = {
        NO_SURROGATE: no_surrogate & measured,
        "with no surrogate": no_surrogate,
        "with a missing outcome": np.isnan(variables.outcome.values) & (name in cheap),
        f"with a missing {'predictor' if variables.outcome.variables else 'value'}": _any(
            cheap.values(), n_rows
        ),
        NO_OFFSET: no_offset,
    }
    rows, keep = given.drop_each(reasons)
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: none has {listed(costly or [name])} together with every predictor "
            "and surrogate."
        )
    if NO_SURROGATE in rows.dropped:
        warn(
            f"Dropped {counted(rows.dropped[NO_SURROGATE])} {NO_SURROGATE}. To keep them, give a "
            "missing surrogate a level of its own, or fill it in and add a column that marks it.",
            DroppedRowsWarning,
        )
    if 2 * rows.count() < given.count():
        # A row with nothing in it is no loss.
        lost = ~keep & ~(no_surrogate & np.logical_and.reduce(list(gaps.values())))
        causes = {"a surrogate": no_surrogate, "the offset or exposure": no_offset}
        _warn_of_losses(
            given, keep, lost, causes | {repr(key): mask for key, mask in cheap.items()}
        )
    for side in variables.terms:
        side.count_columns(keep)
    if isinstance(variables.predictors, Terms):
        check_levels([variables.predictors], keep, measured, "measured row")
    fields = phase_fields(variables, phase or Phase(None), design, rows, keep, measured, costly)
    prob, n_others = fields.get("subsample_prob"), given.count(keep & ~measured)
    if prob is not None and n_others and (prob[measured[keep]] == 1).all():
        raise ValueError(
            "subsample_prob is 1 in every measured row, so none of them stands for the "
            f"{counted(n_others)} that were not measured."
        )
    started = _any((~gaps[key] for key in costly), n_rows)
    return keep, measured, fields | {"n_partial": given.count(keep & started & ~measured)}


def _warn_of_losses(
    rows: Rows, keep: BoolArray, lost: BoolArray, causes: Mapping[str, BoolArray]
) -> None:
    if rows.count(lost) > rows.count(keep):
        cause = max(causes, key=lambda key: rows.count(causes[key] & lost))
        warn(
            f"Dropped {counted(rows.count(lost))} of {rows.count(lost | keep):,}, mostly because "
            f"{cause} is missing there. The fit is biased unless the rest are a random subset. "
            "Surrogates, offsets and cheap variables must be known on every row.",
            DroppedRowsWarning,
        )
