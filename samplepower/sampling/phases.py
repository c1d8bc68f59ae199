"""How a subsample was drawn from the rows before it."""

from __future__ import annotations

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

    Each of the last three arguments is a column name, a Series or an array.

    Parameters
    ----------
    columns : str or list of str
        The costly columns of the data, which are missing outside the subsample. With None they are
        read from the gaps.
    prob : optional
        Each row's inclusion probability, given that it is in the data. One number serves for all.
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
    def given(cls, phases: Any, prob: PerRow, strata: PerRow) -> Phase:
        """The one phase that a model's arguments describe."""
        found = [] if phases is None else phases if isinstance(phases, list | tuple) else [phases]
        if wrong := [type(each).__name__ for each in found if not isinstance(each, cls)]:
            raise TypeError(f"phases must be a Phase, such as sp.Phase('y'); got {wrong[0]}.")
        if len(found) > 1:
            raise ValueError(
                f"phases has {len(found)} phases, and only one subsample can be fitted."
            )
        if found and (prob is not None or strata is not None):
            raise ValueError(
                "subsample_prob and subsample_strata are short for a phase, so they cannot be used "
                "with phases=. Give them to it, as Phase(columns, prob=, strata=)."
            )
        return found[0] if found else cls(None, prob, strata)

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

    def read(self, rows: Rows, measured: BoolArray) -> dict[str, Any]:
        """The checked probabilities or strata of the kept rows, as fields of a model's inputs."""
        if not (layers := columns_of(rows, self.strata)):
            return {"subsample_prob": self._checked_prob(rows, measured)}
        codes, labels = combine([rows.take_codes("subsample_strata", each) for each in layers])
        empty = np.flatnonzero(np.bincount(codes[measured], minlength=len(labels)) == 0)
        if len(empty):
            raise ValueError(
                f"No row was measured in the stratum {listed(labels[j] for j in empty.tolist())} "
                "of subsample_strata, so nothing stands for its "
                f"{counted(rows.count(np.isin(codes, empty)))}. Measure some there, merge it with "
                "a similar stratum, or leave its rows out with subset=."
            )
        return {"strata": codes, "strata_labels": labels}

    def of_block(self, rows: Rows, labels: list[Any]) -> dict[str, Any]:
        """The same for some rows, as fields of a block, given the ``labels`` of all the strata."""
        if not labels:
            return {"prob": self._prob(rows)}
        codes, found = combine([rows.take_codes("subsample_strata", x) for x in self.strata])
        position = {label: j for j, label in enumerate(labels)}
        return {"strata": np.array([position[label] for label in found])[codes]}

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
