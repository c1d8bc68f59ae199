"""A two-phase model's inputs, and the sample of each of its phases."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.types import FloatArray, IntArray
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.source import Arrays, Source
from samplepower.results.model import Inputs
from samplepower.sampling.phases import NOT_KEPT, Phase, is_nested
from samplepower.sampling.two_phase import TwoPhaseSample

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
        return found | {"later": stacked_draws(later, len(rows.kept))}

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


def stacked_draws(draws: list[FloatArray | None], n_rows: int) -> FloatArray | None:
    filled = [np.full(n_rows, np.nan) if each is None else each for each in draws]
    return np.column_stack(filled) if filled else None
