"""Reading a two-phase sample: which variables are costly, and which rows can be used."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inference.diagnostics.dropped import NO_OFFSET, of_dropped
from samplepower.inference.diagnostics.subset import before_subset, costly_outside
from samplepower.inputs.formula.terms import Terms
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.clusters import Extras
from samplepower.inputs.variables import Opened, Variables
from samplepower.results.two_phase_inputs import TwoPhaseInputs, stacked_draws
from samplepower.sampling.designs.base import Design, bind
from samplepower.sampling.nesting import IF_A_PHASE, Nesting
from samplepower.sampling.phases import Phase

_Inputs = TypeVar("_Inputs", bound=TwoPhaseInputs)

NO_SURROGATE = "that were measured but have no surrogate"


def phase_fields(
    variables: Variables,
    nesting: Nesting,
    design: Design | None,
    rows: Rows,
    keep: BoolArray,
    measured: BoolArray,
    costly: list[str],
) -> dict[str, Any]:
    """The fields of ``TwoPhaseInputs``, on the ``rows`` that a model keeps of its variables.

    The last phase has the ``costly`` variables, on the ``measured`` rows.
    """
    fields, (auxiliary, names, _) = variables.fields(keep), variables.auxiliaries(keep)
    uses, gaps, given = variables.uses, variables.gaps | variables.surrogate_gaps, variables.rows
    found: list[dict[str, Any]] = []
    draws: list[FloatArray | None] = []
    parent, before = keep, list[str]()
    for phase, own, members in zip(
        nesting.phases, [*nesting.variables, costly], [*nesting.members, measured], strict=True
    ):
        among, inside = (
            (rows, members) if parent.all() else (rows.drop(~parent[keep], ""), members[parent])
        )
        if not inside.any():
            raise ValueError(
                f"No usable row has {listed(own)} and all that was measured before it."
            )
        kept = phase.with_columns(among, {name: uses[name] for name in own}, inside)
        columns = kept["columns"] or costly_outside(given, uses)
        fractions, notes = before_subset(phase, given, columns, before)
        rows, drawn = rows.noting(notes), phase.read(among, inside, fractions)
        started = (
            any_of((~gaps[name] for name in own if name in gaps), len(keep))
            if len(own) > 1 or found
            else members
        )
        each: dict[str, Any] = {"costly": own, "phase": kept, "fractions": fractions}
        each["n_partial"] = (
            given.count(keep & started & ~members) if own and started is not members else 0
        )
        if found:
            values = drawn.get("strata", drawn.get("subsample_prob"))
            draws.append(
                None if values is None else among.spread(1.0 * values, np.nan).to_numpy()[rows.kept]
            )
            gappy = np.isnan(np.column_stack([fields["endog"], fields["exog"], auxiliary]))
            after = np.flatnonzero(gappy.any(axis=0) & ~gappy[parent[keep]].any(axis=0)).tolist()
            drawn = {"strata_labels": drawn.get("strata_labels", []), "after": after}
        found.append(each | drawn)
        parent, before = parent & members, before + columns
    return (
        fields
        | found[0]
        | {
            "rows": rows,
            "auxiliary": auxiliary,
            "auxiliary_names": names,
            "later": found[1:],
            "later_draws": stacked_draws(draws, len(rows.kept)),
            "design": bind(design, rows),
        }
    )


def declared_groups(phases: list[Phase]) -> PerRow:
    """The clusters that some phases measured whole."""
    given = [phase.groups for phase in phases if phase.groups is not None]
    if any(Phase(None, groups=each) != Phase(None, groups=given[0]) for each in given[1:]):
        raise ValueError(
            "The phases have different groups. Give each of them the largest clusters."
        )
    return given[0] if given else None


@dataclass(frozen=True)
class OpenedPhases:
    """A frame of any kind, with its ``phases`` as its rows take them, and as ``given``."""

    opened: Opened
    phases: list[Phase]
    given: list[Phase]

    @classmethod
    def of(
        cls,
        data: Any,
        formula: str | list[str],
        auxiliary: str | Sequence[str] | None,
        namespace: Mapping[str, Any],
        subset: PerRow,
        phases: list[Phase],
        design: Design | None,
        labels: Sequence[str] = (),
        **numbers: PerRow,
    ) -> OpenedPhases:
        """A Dask frame's digest has every combination of the columns in ``labels``."""
        keys = [
            (f"subsample_prob{j or ''}", f"subsample_strata{j or ''}") for j in range(len(phases))
        ]
        probs = {key: x.prob for (key, _), x in zip(keys, phases, strict=True)}
        strata = {key: x.strata for (_, key), x in zip(keys, phases, strict=True)}
        strata["labels"] = list(labels) or None
        opened = Opened.of(
            data, formula, auxiliary, namespace, subset, design, strata, **probs, **numbers
        )
        named = [
            replace(phase, prob=opened.arguments[prob], strata=opened.arguments[layers])
            for phase, (prob, layers) in zip(phases, keys, strict=True)
        ]
        return cls(opened, named, phases)

    @property
    def rows(self) -> Rows:
        return self.opened.rows

    def sourced(self, inputs: _Inputs, extras: Extras, *, is_drawn: bool = True) -> _Inputs:
        """The inputs with their source. ``extras`` reads a model's own fields of a block.

        Unless the rows are ``is_drawn``, the phases give only their clusters.
        """
        # Workers are sent this function, so it must not hold the caller's names.
        phases = self.phases

        def read(rows: Rows) -> dict[str, Any]:
            return (inputs.extras(rows, phases) if is_drawn else {}) | extras(rows)

        pairs = zip(inputs.later, self.given[1:], strict=False)
        later = [x | {"phase": x["phase"] | y.named} for x, y in pairs] or inputs.later
        phase = inputs.phase | (self.given[0].named if is_drawn else {})
        source = self.opened.source(inputs.rows, read, declared_groups(self.given))
        return replace(inputs, phase=phase, later=later).sourced(source)


def check_surrogates(variables: Variables, phase: Phase) -> None:
    """Refuse surrogates that are as costly as the last ``phase``."""
    side, outcome = variables.auxiliary, variables.outcome
    if isinstance(side, Terms) and outcome.name in side.factors and np.isnan(outcome.values).any():
        raise ValueError(f"The outcome {outcome.name!r} cannot be its own auxiliary.")
    used = side.variables if isinstance(side, Terms) else side.names if side else ()
    if both := [name for name in phase.columns or () if name in used]:
        raise ValueError(
            f"{listed(both)} is in the last phase, but an auxiliary must be known before that. "
            "Leave it out of one or the other, or give it an earlier phase."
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


def any_of(masks: Iterable[BoolArray], n_rows: int) -> BoolArray:
    found = np.zeros(n_rows, dtype=bool)
    for mask in masks:
        found |= mask
    return found


def read_subsample(
    variables: Variables,
    gaps: Mapping[str, BoolArray],
    phases: list[Phase] | None,
    design: Design | None,
    offset: FloatArray | None = None,
) -> tuple[BoolArray, BoolArray, dict[str, Any]]:
    """Which rows are kept and measured, and the inputs' fields, when any variable may be costly.

    Without ``phases`` none is, and every incomplete row is dropped.
    """
    given, name, n_rows = variables.rows, variables.outcome.name, len(variables.rows.kept)
    check_surrogates(variables, phases[-1] if phases else Phase(None))
    for key, mask in gaps.items():
        if mask.all():
            raise ValueError(
                f"{key!r} is missing in every row. It must be measured on a subsample."
            )
    rarest = max(gaps, key=lambda key: given.count(gaps[key]))
    if not name and rarest in variables.surrogate_gaps and gaps[rarest].any():
        raise ValueError(f"The costly column {rarest!r} cannot be its own auxiliary.")
    nesting = Nesting.of(phases, variables, gaps) if phases else Nesting([Phase(None)], [], [])
    inside, surrogates = nesting.inside(n_rows), nesting.others(variables.surrogate_gaps)
    no_surrogate, gaps = any_of(surrogates.values(), n_rows), nesting.others(gaps)
    is_plain = inside.all() and not no_surrogate.any()
    usable = gaps if is_plain else {key: x & ~no_surrogate & inside for key, x in gaps.items()}
    costly = nesting.phases[-1].costly(given, usable, variables.uses, name) if phases else []
    measured = inside & ~any_of((gaps[key] for key in costly or {name} & set(gaps)), n_rows)
    cheap = {key: mask for key, mask in gaps.items() if key not in costly}
    no_offset = any_of([] if offset is None else [np.isnan(offset)], n_rows)
    lacking = "with a missing predictor" if variables.outcome.variables else "with a missing value"
    if not name and len(gappy := [key for key, mask in cheap.items() if mask.any()]) == 1:
        lacking = f"with {gappy[0]!r} missing"
    reasons = {
        NO_SURROGATE: no_surrogate & measured,
        "with no surrogate": no_surrogate,
        "with a missing outcome": any_of([cheap[name]] if name in cheap else [], n_rows),
        lacking: any_of(cheap.values(), n_rows),
        NO_OFFSET: no_offset,
    }
    rows, keep = given.drop_each(reasons)
    if not (keep & measured).any():
        raise ValueError(
            f"No complete rows: none has {listed(costly or [name])} together with every predictor "
            "and surrogate."
        )
    causes = surrogates | cheap | {"offset": no_offset}
    remedy = [IF_A_PHASE] if phases else []
    found = of_dropped(
        given, keep, causes, variables.telling, given.count(keep & measured), *remedy
    )
    if not found and (count := rows.dropped.get(NO_SURROGATE)):
        message = (
            f"Dropped {counted(count, 'measured row')} with no surrogate. To keep such rows, give "
            "a missing surrogate a level of its own, or fill it in and add a column that marks it."
        )
        found = [Diagnostic("dropped_rows", message, (), count, 0)]
    for side in variables.terms:
        side.count_columns(keep)
    if isinstance(variables.predictors, Terms):
        check_levels([variables.predictors], keep, measured, "measured row")
    fields = phase_fields(variables, nesting, design, rows.noting(found), keep, measured, costly)
    return keep, measured, fields
