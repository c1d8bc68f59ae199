"""How a subsample was drawn from the rows before it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.labels import columns_of, combine
from samplepower.inputs.frames.rows import Rows, get_column

#: Stands, in a result's phases, for a per-row argument whose values were not kept.
NOT_KEPT = "<not kept>"


@dataclass(frozen=True, eq=False)
class Phase:
    """Which columns were measured on a subsample, and how it was drawn. Pass it as ``phases=``.

    Each of the last three arguments is a column name, a Series or an array. In a list of phases,
    each was drawn from the rows of the one before.

    Parameters
    ----------
    columns : str or list of str
        The costly columns of the data, which are missing outside the subsample. With None they are
        read from the gaps.
    prob : optional
        Each row's inclusion probability, given the phase before. One number serves for all.
    strata : optional
        In place of ``prob``, the strata within which the subsample was drawn at random. A list of
        columns means their combinations.
    groups : optional
        Clusters that were measured whole. The errors are then clustered by them.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes_selfreport.load_pandas().data
    >>> data["weight_kg"] = data.groupby("female")["weight_kg"].sample(100, random_state=0)
    >>> phase = sp.Phase("weight_kg", strata="female")
    >>> model = sp.DoubleSamplingGLM.from_formula(
    ...     "weight_kg ~ age", data, auxiliary="self_weight_lb", phases=phase
    ... )
    >>> model.fit().phases
    [Phase(['weight_kg'], strata='female')]
    """

    columns: Any
    prob: PerRow = None
    strata: PerRow = None
    groups: PerRow = None

    def __post_init__(self) -> None:
        names = [self.columns] if isinstance(self.columns, str) else self.columns
        if names is not None:
            is_list = isinstance(names, list | tuple | pd.Index)
            if not (is_list and len(names) and all(isinstance(name, str) for name in names)):
                found = repr(names) if is_list else type(names).__name__
                raise TypeError(
                    f"A phase's columns must be a name or a list of names; got {found}."
                )
            object.__setattr__(self, "columns", list(dict.fromkeys(names)))
        if self.prob is not None and self.strata is not None:
            raise ValueError(
                "Give the subsample's prob or its strata, not both. Strata imply the "
                "probabilities, and give smaller errors where the subsample was drawn within them."
            )

    @classmethod
    def given(cls, phases: Any, prob: PerRow, strata: PerRow) -> list[Phase]:
        """The phases that a model's arguments describe. There is at least one."""
        found = [] if phases is None else phases if isinstance(phases, list | tuple) else [phases]
        if wrong := [type(each).__name__ for each in found if not isinstance(each, cls)]:
            raise TypeError(f"phases must be a Phase, such as sp.Phase('y'); got {wrong[0]}.")
        if found and (prob is not None or strata is not None):
            raise ValueError(
                "subsample_prob and subsample_strata are short for a phase, so they cannot be used "
                "with phases=. Give them to it, as Phase(columns, prob=, strata=)."
            )
        if len(found) > 1 and not all(each.columns for each in found):
            raise ValueError("Each of several phases must name its columns.")
        names = [name for each in found for name in each.columns or ()]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{listed(twice)} is in two phases. Name it in the first that has it.")
        return list(found) or [cls(None, prob, strata)]

    @property
    def arguments(self) -> dict[str, Any]:
        """The per-row arguments that were given."""
        return {k: v for k, v in vars(self).items() if k != "columns" and v is not None}

    @property
    def named(self) -> dict[str, Any]:
        """The same with ``NOT_KEPT`` for any that is not a number, a name or a few names."""

        def is_short(value: Any) -> bool:
            few = isinstance(value, list | tuple) and len(value) <= 5
            return np.isscalar(value) or (few and all(isinstance(x, str) for x in value))

        return {k: v if is_short(v) else NOT_KEPT for k, v in self.arguments.items()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Phase) or (self.columns, self.named) != (
            other.columns,
            other.named,
        ):
            return False
        return all(
            pd.Series(v).equals(pd.Series(vars(other)[k])) for k, v in self.arguments.items()
        )

    def __repr__(self) -> str:
        shown = (f"{k}={'<by row>' if v is NOT_KEPT else repr(v)}" for k, v in self.named.items())
        return f"Phase({', '.join([repr(self.columns), *shown])})"

    def read(
        self, rows: Rows, measured: BoolArray, fractions: Mapping[Any, float]
    ) -> dict[str, Any]:
        """The checked probabilities or strata of the kept rows, as fields of a model's inputs.

        The strata's ``fractions``, if there are any, count as known probabilities.
        """
        if not (layers := columns_of(rows, self.strata)):
            return {"subsample_prob": self._checked_prob(rows, measured)}
        codes, labels = combine([rows.take_codes("subsample_strata", each) for each in layers])
        if fractions:
            return {"subsample_prob": np.array([fractions[label] for label in labels])[codes]}
        empty = np.flatnonzero(np.bincount(codes[measured], minlength=len(labels)) == 0)
        if len(empty):
            raise ValueError(
                f"No row was measured in the stratum {listed(labels[j] for j in empty.tolist())} "
                "of subsample_strata, so nothing stands for its "
                f"{counted(rows.count(np.isin(codes, empty)))}. Measure some there, merge it with "
                "a similar stratum, or leave its rows out with subset=."
            )
        return {"strata": codes, "strata_labels": labels}

    def _labels(self, rows: Rows) -> tuple[IntArray, list[Any]]:
        """The codes of the strata and their labels, with -1 for a row that has none."""
        layers = columns_of(rows, self.strata)
        gaps = [read_column(rows.take_column("subsample_strata", x)).missing for x in layers]
        unknown, codes = np.logical_or.reduce(gaps), np.full(len(rows.kept), -1)
        if unknown.all():
            return codes, []
        rows = rows.drop(unknown, "")
        codes[~unknown], found = combine([rows.take_codes("subsample_strata", x) for x in layers])
        return codes, found

    def draws(self, rows: Rows, table: Mapping[Any, float]) -> FloatArray | None:
        """Each row's probability, or its stratum's entry in ``table``; NaN if that is unknown."""
        if self.strata is None:
            return self._prob(rows)
        codes, found = self._labels(rows)
        return np.array([*(table.get(label, np.nan) for label in found), np.nan])[codes]

    def tally(self, rows: Rows, columns: list[str], before: list[str]) -> Counter[tuple[Any, bool]]:
        """How many rows with the columns ``before`` have and lack ``columns``, by stratum."""

        def has(names: list[str]) -> BoolArray:
            gaps = (read_column(rows.take(name, name)).missing for name in names)
            return ~np.logical_or.reduce([np.zeros(len(rows.kept), dtype=bool), *gaps])

        codes, labels = (
            (np.zeros(len(rows.kept), np.intp), [None])
            if self.strata is None
            else self._labels(rows)
        )
        used = has(before) & (codes >= 0)
        behind = None if rows.excerpt is None else rows.excerpt.counts[rows.kept[used]]
        counts = np.bincount((2 * codes + has(columns))[used], behind)
        return Counter({(labels[j // 2], j % 2 == 1): int(n) for j, n in enumerate(counts) if n})

    def _prob(self, rows: Rows) -> FloatArray | None:
        prob = self.prob
        prob = np.full(len(rows.index), prob) if isinstance(prob, int | float | np.number) else prob
        return None if prob is None else rows.take_floats("subsample_prob", prob)

    def _checked_prob(self, rows: Rows, measured: BoolArray) -> FloatArray | None:
        if (prob := self._prob(rows)) is None:
            return None
        if (unknown := np.isnan(prob) & measured).any():
            raise ValueError(
                f"subsample_prob is missing in {counted(rows.count(unknown))} with an outcome."
            )
        if len(outside := prob[(prob <= 0) | (prob > 1)]):
            raise ValueError(
                f"subsample_prob must be above 0 and at most 1; found {outside[0]:g}. Give "
                "probabilities, not weights, and leave out rows that could not have been measured."
            )
        if not measured.all() and (prob[measured] == 1).all():
            raise ValueError(
                "subsample_prob is 1 in every measured row, so none of them stands for the "
                f"{counted(rows.count(~measured))} that were not measured."
            )
        return prob

    def costly(
        self,
        rows: Rows,
        gaps: Mapping[str, BoolArray],
        uses: Mapping[str, Collection[str]],
        outcome: str = "",
    ) -> list[str]:
        """Which of a model's variables, with these ``gaps``, are known on the subsample only.

        ``uses`` names the columns of the data behind each variable that is not one itself.
        """
        counts = {name: rows.count(mask) for name, mask in gaps.items()}
        if self.columns is None:
            # The outcome marks the subsample unless another is missing more than twice as often.
            ranks = {
                name: (n * (1 + (name == outcome)), name == outcome) for name, n in counts.items()
            }
            declared = [max(counts, key=ranks.__getitem__)]
        else:
            for name in set(self.columns).difference(gaps, *uses.values()):
                # The digest of a Dask frame has only the model's own columns.
                if rows.frame is not None and rows.excerpt is None:
                    get_column(rows.frame, name)
            declared = [x for x in gaps if {x, *uses.get(x, ())} & set(self.columns)]
            if not declared and "outside the subset" in rows.dropped and not any(counts.values()):
                # The subset keeps only measured rows, as one that reads a costly column does.
                return []
            if not declared:
                raise ValueError(
                    f"The phase has {listed(self.columns)}, but the model's variables are "
                    f"{listed(gaps)}. Name the costly ones among those, or leave phases= out."
                )
        outside = np.logical_or.reduce([gaps[name] for name in declared])
        # A variable with a few gaps of its own is not costly.
        half = rows.count(outside) / 2
        alike = [name for name, mask in gaps.items() if rows.count(mask & outside) > half]
        if self.columns is not None and (unlisted := [x for x in alike if x not in declared]):
            raise ValueError(
                f"{listed(unlisted)} is missing in most of the rows outside the subsample, but the "
                f"phase has only {listed(self.columns)}. If it is costly too, add it to the phase."
            )
        return alike if self.columns is None else [name for name in declared if counts[name]]

    def with_columns(
        self, rows: Rows, variables: Mapping[str, Collection[str]], measured: BoolArray
    ) -> dict[str, Any]:
        """What a model remembers of the phase. ``variables`` has the costly ones' columns."""

        def is_costly(name: str) -> bool:
            if rows.frame is None or name not in rows.frame.columns:
                return False
            missing = read_column(rows.take(name, name)).missing
            return 2 * rows.count(missing & ~measured) > rows.count(~measured)

        found = [
            name
            for code, used in variables.items()
            for name in sorted(used if len(used) == 1 else filter(is_costly, used)) or [code]
        ]
        return {"columns": self.columns or list(dict.fromkeys(found)), **self.named}


def is_nested(groups: IntArray, keys: Any) -> bool:
    """Whether all the rows of each group have the same key."""
    one = np.empty(groups.max() + 1)
    one[groups] = keys
    return bool(np.allclose(one[groups], keys, rtol=0, atol=1e-6))
