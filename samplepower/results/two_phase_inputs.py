"""Reading a two-phase sample: which variables are costly, and which rows can be used."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inference.diagnostics.dropped import NO_OFFSET, of_dropped
from samplepower.inference.diagnostics.subset import before_subset, costly_outside
from samplepower.inputs.formula.terms import Terms
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.source import Arrays, Source
from samplepower.inputs.variables import Variables
from samplepower.results.model import Inputs
from samplepower.sampling.designs.base import Design, bind
from samplepower.sampling.nesting import IF_A_PHASE, Nesting
from samplepower.sampling.phases import NOT_KEPT, Phase, is_nested
from samplepower.sampling.two_phase import TwoPhaseSample

NO_SURROGATE = "that were measured but have no surrogate"


_Inputs = TypeVar("_Inputs", bound="TwoPhaseInputs")


@dataclass(frozen=True, kw_only=True)
class TwoPhaseInputs(Inputs):
    """The first subsample's rows have every variable among those named in ``costly``.

    ``later`` has the same fields for each subsample of that one, with ``after``: the positions in
    ``Block.columns`` that the phase before it measured.
    """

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
    #: The strata's sampling fractions before ``subset=``, if those gave ``subsample_prob``.
    fractions: dict[Any, float] = field(default_factory=dict)
    later: list[dict[str, Any]] = field(default_factory=list)
    #: For each later phase, the rows' probabilities or the codes of their strata.
    later_draws: FloatArray | None = None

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

    def by_phase(self: _Inputs) -> list[_Inputs]:
        """These inputs as each phase's own."""
        found = [self]
        for j, each in enumerate(self.later):
            assert self.later_draws is not None
            draws, fields = self.later_draws[:, j], {k: v for k, v in each.items() if k != "after"}
            strata = np.nan_to_num(draws, nan=-1).astype(np.intp) if each["strata_labels"] else None
            prob = draws if each["fractions"] or "prob" in each["phase"] else None
            found.append(replace(self, subsample_prob=prob, strata=strata, **fields))
        return found

    @property
    def all_costly(self) -> list[str]:
        return [*self.costly, *(name for each in self.later for name in each["costly"])]

    def samples(
        self, source: Source, other: Source | None = None, *, scaled: bool = True
    ) -> list[TwoPhaseSample]:
        """The sample of each phase but the last, with the clusters of any ``other`` source."""
        samples: list[TwoPhaseSample] = []
        for each, following in zip(self.by_phase(), self.later, strict=False):
            parent = samples[-1] if samples else None
            sample = TwoPhaseSample.of(
                source if parent is None else each.source_within(parent, scaled=scaled),
                columns=following["after"],
                parent=parent,
                is_whole="groups" in each.phase,
            )
            samples.append(sample.refuse_negative().regrouped(None if parent else other))
        return samples

    def source_within(self, parent: TwoPhaseSample, *, scaled: bool = True) -> Arrays:
        """The measured rows of ``parent``, weighted, as the source of this phase.

        Weights that are ``scaled`` have mean 1.
        """
        rows, weights = parent.measured, parent.weights
        assert rows.later is not None
        draws = rows.later[:, 0]
        block = replace(
            rows,
            weights=weights / weights.mean() if scaled else weights,
            prob=None if self.subsample_prob is None else draws,
            strata=None if self.strata is None else draws.astype(np.intp),
            groups=None if rows.groups is None else np.unique(rows.groups, return_inverse=True)[1],
            later=rows.later[:, 1:],
        )
        return Arrays(block, self.rows)

    def extras(self, rows: Rows, phases: list[Phase]) -> dict[str, Any]:
        """How some rows of a Dask frame were drawn, as fields of a block."""
        tables = [
            x.fractions or {k: j for j, k in enumerate(x.strata_labels)} for x in self.by_phase()
        ]
        first, *later = (
            x.draws(rows, table) for x, table in zip(phases * len(tables), tables, strict=False)
        )
        found = (
            {"strata": first.astype(np.intp)}
            if self.strata_labels and first is not None
            else {"prob": first}
        )
        return found | {"later": _stacked(later, len(rows.kept))}

    def described(self) -> Phase:
        """The phase, with a Series for each argument that was given by row and is still held."""
        labels = pd.Index(self.strata_labels, tupleize_cols=False).to_numpy(object)
        strata = None if self.strata is None else np.append(labels, np.nan)[self.strata]
        held = {"prob": self.subsample_prob, "strata": strata, "groups": self.groups}
        given = dict(self.phase)
        if self.fractions and given["strata"] == NOT_KEPT:
            given["prob"] = given.pop("strata")
        for name, values in held.items():
            if given.get(name) == NOT_KEPT and values is not None and len(values):
                given[name] = self.rows.spread(values.copy(), None if name == "strata" else np.nan)
        return Phase(**given | {"columns": given["columns"] or None})


def _stacked(draws: list[FloatArray | None], n_rows: int) -> FloatArray | None:
    filled = [np.full(n_rows, np.nan) if each is None else each for each in draws]
    return np.column_stack(filled) if filled else None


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
        among, inside = rows.drop(~parent[keep], ""), members if parent.all() else members[parent]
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
        each["n_partial"] = given.count(keep & started & ~members) if own else 0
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
            "later_draws": _stacked(draws, len(rows.kept)),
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
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *masks])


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
    usable = {key: mask & ~no_surrogate & inside for key, mask in gaps.items()}
    costly = nesting.phases[-1].costly(given, usable, variables.uses, name) if phases else []
    measured = inside & ~any_of((gaps[key] for key in costly or {name} & set(gaps)), n_rows)
    cheap = {key: mask for key, mask in gaps.items() if key not in costly}
    no_offset = any_of([] if offset is None else [np.isnan(offset)], n_rows)
    reasons = {
        NO_SURROGATE: no_surrogate & measured,
        "with no surrogate": no_surrogate,
        "with a missing outcome": np.isnan(variables.outcome.values) & (name in cheap),
        f"with a missing {'predictor' if variables.outcome.variables else 'value'}": any_of(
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
