"""The clusters of a Dask frame. Each needs a row of totals in memory, and nothing more."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.formula.limits import SizeError
from samplepower.inputs.frames.columns import refuse_near_duplicates
from samplepower.inputs.frames.groups import given_groups, refuse_one_cluster
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.digest import as_column
from samplepower.inputs.partitions.passes import Partitions, added
from samplepower.inputs.partitions.stream import SAME_ROWS, Piece, Stream
from samplepower.numerics.sandwich import group_totals

MAX_CLUSTERS = 250_000


@dataclass(frozen=True)
class _Labels:
    sizes: pd.Series

    def __add__(self, other: _Labels) -> _Labels:
        sizes = pd.concat([self.sizes, other.sizes]).groupby(level=0, sort=False).sum()
        return _Labels(sizes).checked()

    def checked(self) -> _Labels:
        if len(self.sizes) > MAX_CLUSTERS:
            raise SizeError(
                f"groups= has more than {MAX_CLUSTERS:,} clusters, the limit for a Dask frame. "
                "Merging clusters at random, as by a hash of their labels, keeps the errors valid."
            )
        return self


@dataclass(frozen=True)
class Clusters:
    """A stream whose pieces have the codes ``extras["groups"]``, and each cluster's rows."""

    stream: Stream
    sizes: IntArray

    @classmethod
    def read(
        cls, stream: Stream | None, cov_type: str, groups: PerRow, kwds: Mapping[str, Any] | None
    ) -> Clusters | None:
        """Find the clusters in one pass. None without a stream, or if there are no groups."""
        if stream is None or (groups := given_groups(cov_type, groups, kwds)) is None:
            return None
        data, name = as_column(stream.partitions.frame, "groups", groups)
        plain = stream.builder
        reader, earlier = plain.reader, plain.extras

        def label(rows: Rows) -> dict[str, Any]:
            codes, labels = rows.take_codes("groups", name)
            return {"sizes": pd.Series(np.bincount(codes), pd.Index(labels, tupleize_cols=False))}

        def count(frame: pd.DataFrame, number: int) -> list[Any]:
            pieces = replace(plain, extras=label).pieces(frame)
            found = added([_Labels(piece.extras["sizes"]).checked()] for piece in pieces)
            return [reader.read(frame, number).tables, *(found or [_Labels(pd.Series(dtype=int))])]

        # Dask may cut the frame differently when it reads one more column.
        partitions = Partitions(data, list(dict.fromkeys([*reader.columns, name])))
        tables, found = partitions.reduce(count, added, "Reading clusters")
        index = found.sizes.index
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

        builder = replace(plain, extras=extras)
        stream = replace(stream, partitions=partitions, builder=builder).cut_into(tables)
        return cls(stream, found.sizes.to_numpy(np.int64))

    def codes(self, choose: Callable[[Piece], BoolArray], gathered: Any) -> IntArray:
        """One pass, for the clusters of the rows that ``Stream.gather`` gave earlier."""
        again = self.stream.gather(choose).compared
        for name in ("endog", "exog", "auxiliary"):
            old, new = (getattr(rows, name)[choose(rows)] for rows in (gathered, again))
            if not (
                np.array_equal(choose(gathered), choose(again)) and np.allclose(old, new, 1e-12, 0)
            ):
                raise ValueError(
                    "groups= needs the frame to give its rows in the same order every time, which "
                    "a shuffle or a join may not. Persist the frame, or write it to files first."
                )
        return again.extras["groups"]

    def totals(self, function: Callable[[Piece], FloatArray]) -> FloatArray:
        """One pass, for each cluster's total of what ``function`` gives for each row."""
        count = len(self.sizes)
        return self.stream.total(
            lambda piece: [group_totals(function(piece), piece.extras["groups"], count)],
            "Summing by cluster",
        )[0]
