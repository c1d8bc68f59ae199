"""A Dask frame for work that has no formula, and that reads its variables for itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.syntax import quote
from samplepower.inputs.formula.terms import term_codes
from samplepower.inputs.frames.rows import Excerpt, Rows, as_frame, find_column, is_dask
from samplepower.inputs.partitions.passes import concatenated


def kept_frame(data: Any) -> Any:
    """A Dask frame as it is, or a shallow copy of any other."""
    return data if is_dask(data) else as_frame(data)


def refuse_partitioned(data: Any, what: str) -> None:
    if is_dask(data):
        raise ValueError(
            f"{what} needs every row in memory, so it takes no Dask frame. Use data.compute() on "
            "the columns that it reads."
        )


def digested(
    data: Any, terms: Sequence[Any], factors: Sequence[Any]
) -> tuple[list[str], list[str]]:
    """The codes that a digest must evaluate, and the columns whose categories it must show."""
    if not is_dask(data):
        return [], []
    if wrong := [type(each).__name__ for each in factors if not isinstance(each, str)]:
        raise ValueError(f"With a Dask frame, give columns by their names; got a {wrong[0]}.")
    columns = list(dict.fromkeys(x for x in factors if find_column(data._meta, x) is not None))
    terms = [*terms, *(each for each in factors if each not in columns)]
    codes = [code for each in terms for code in term_codes(each, data._meta)]
    return list(dict.fromkeys([*codes, *map(quote, columns)])), columns


def beside_digest(
    digest: Rows, read: Callable[[Rows, Mapping[str, Any]], FloatArray]
) -> Callable[[Rows], dict[str, Any]]:
    """What gives a partition its ``exog``, by a function that was written for a whole frame.

    It reads the partition together with the digest, which has every level and no empty column.
    """
    if digest.excerpt is None:
        return lambda part: {}
    examples: Any = digest.frame
    states, names = digest.excerpt.states, digest.excerpt.names
    # A partition's text comes as categories, and the digest's does not.
    text = {name: dtype for name, dtype in examples.dtypes.items() if "str" in str(dtype)}

    def exog(part: Rows) -> dict[str, Any]:
        assert part.frame is not None
        own = part.frame[list(examples.columns)].iloc[part.kept].astype(text)
        frame = concatenated([examples, own]).reset_index(drop=True)
        excerpt = Excerpt(np.ones(len(frame), dtype=np.int64), states)
        with collect_warnings():
            found = read(Rows(frame.index, np.arange(len(frame)), {}, frame, excerpt), names)
        return {"exog": found[len(examples) :]}

    return exog
