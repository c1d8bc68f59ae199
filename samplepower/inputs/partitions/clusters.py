"""The clusters of a Dask frame. Each needs a row of totals in memory, and nothing more."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samplepower.inputs.formula.limits import SizeError
from samplepower.inputs.frames.columns import refuse_near_duplicates
from samplepower.inputs.frames.labels import refuse_one_cluster
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.passes import SAME_ROWS

MAX_CLUSTERS = 250_000
#: Reads the per-row arguments of some rows, as fields of a block.
Extras: TypeAlias = Callable[[Rows], dict[str, Any]]


@dataclass(frozen=True)
class Labels:
    """The number of rows that have each label. Those of two sets of rows merge with ``+``."""

    sizes: pd.Series

    def __post_init__(self) -> None:
        if len(self.sizes) > MAX_CLUSTERS:
            raise SizeError(
                f"groups= has more than {MAX_CLUSTERS:,} clusters, the limit for a Dask frame. "
                "Merging clusters at random, as by a hash of their labels, keeps the errors valid."
            )

    @classmethod
    def of(cls, rows: Rows, name: str) -> Labels:
        codes, labels = rows.take_codes("groups", name)
        return cls(pd.Series(np.bincount(codes), pd.Index(labels, tupleize_cols=False)))

    def __add__(self, other: Labels) -> Labels:
        return Labels(pd.concat([self.sizes, other.sizes]).groupby(level=0, sort=False).sum())

    def coder(self, name: str, earlier: Extras | None) -> Extras:
        """What gives rows the codes of these labels, beside their ``earlier`` arguments."""
        index = self.sizes.index
        refuse_one_cluster(index)
        if infer_dtype(index) == "string":
            refuse_near_duplicates(name, index.tolist(), identifiers=True)
        # Threads share this, and under pandas 2 an Index is not safe to share.
        numbers = {each: number for number, each in enumerate(index.tolist())}

        def extras(rows: Rows) -> dict[str, Any]:
            codes, labels = rows.take_codes("groups", name)
            try:
                known = np.array([numbers[each] for each in labels], dtype=np.intp)
            except KeyError as error:
                raise ValueError(
                    f"groups= now has the label {error}, which an earlier pass did not see. "
                    + SAME_ROWS
                ) from None
            return (earlier(rows) if earlier else {}) | {"groups": known[codes]}

        return extras
