"""Passes over the partitions of a Dask frame. No other file of the package imports Dask."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd
from tqdm import tqdm

from samplepower.base.errors import collect_warnings

_T = TypeVar("_T")
# Results are merged this many at a time, so few are ever waiting.
_FAN_IN = 8
# In a terminal or a notebook, a pass shows its progress once it has taken this many seconds.
PATIENCE = 2.0

SAME_ROWS = (
    "The frame must give the same rows every time it is read: seed any random step, or write the "
    "frame to files first."
)


@dataclass(frozen=True)
class _Job:
    """The functions of a pass. They are one node of the graph, and are sent to a worker once."""

    function: Callable[[pd.DataFrame, int], Any]
    merge: Callable[[list[Any]], Any]


def _read(job: _Job, frame: pd.DataFrame, number: int) -> Any:
    try:
        # What a partition would warn of is said once, for the whole frame.
        with collect_warnings():
            return job.function(frame, number)
    except ValueError as error:
        raise ValueError(f"{error} (This was met in a part of the Dask frame.)") from error


def _merge(job: _Job, *results: Any) -> Any:
    with collect_warnings():
        return job.merge(list(results))


def _finished(result: Any) -> None:
    """Marks a partition as read, without keeping its result alive."""


def _compute(total: Any, leaves: list[Any], label: str) -> Any:
    import dask.base
    from dask.callbacks import Callback

    client: Any = getattr(dask.base.get_scheduler(collections=[total]), "__self__", None)
    shown = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
    options = {"desc": label, "unit": " partitions", "delay": PATIENCE, "leave": False}
    with tqdm(total=len(leaves), disable=not shown, **options) as bar:
        if not hasattr(client, "scheduler_info"):
            keys = {leaf.key for leaf in leaves}
            with Callback(posttask=lambda key, *_: bar.update(key in keys)):
                return total.compute(optimize_graph=False)
        from distributed import as_completed

        marks = [dask.delayed(_finished, pure=False)(leaf) for leaf in leaves]
        future, *futures = client.compute([total, *marks], optimize_graph=False)
        try:
            for done in as_completed(futures, loop=client.loop):
                if done.status == "error":
                    done.result()
                bar.update()
            return future.result()
        finally:
            client.cancel([future, *futures])


class Partitions:
    """Some columns of a Dask frame, which are read afresh in every pass."""

    def __init__(self, frame: Any, columns: Sequence[str]) -> None:
        self.frame = frame
        # Another order than the frame's would cost a copy, and no column at all its length.
        used = [name for name in frame.columns if name in columns] or list(frame.columns[:1])
        self._parts = frame[used].to_delayed()

    def __reduce__(self) -> Any:
        # The function of a pass may hold its own source, for which a worker has no use.
        return type(None), ()

    def reduce(
        self,
        function: Callable[[pd.DataFrame, int], _T],
        merge: Callable[[list[_T]], _T],
        label: str,
    ) -> _T:
        """Call ``function`` on each partition and its number, and merge the results in order."""
        from dask import delayed

        # Wrapped in a function, the job is opaque to Dask, which takes a dataclass apart.
        made = _Job(function, merge)
        job = delayed(lambda: made, name=f"job-{uuid.uuid4().hex}", pure=False)()
        read, merged = delayed(_read, pure=False), delayed(_merge, pure=False)
        level = leaves = [read(job, part, number) for number, part in enumerate(self._parts)]
        while len(level) > 1:
            level = [merged(job, *level[j : j + _FAN_IN]) for j in range(0, len(level), _FAN_IN)]
        return _compute(level[0], leaves, label)


def concatenated(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Join frames, and unite their categories.

    Categories that each partition found for itself are sorted, as they are for the rows together.
    """
    from dask.dataframe.dispatch import concat

    joined = concat(frames, uniform=True).copy()
    for name in joined.select_dtypes("category"):
        parts = [pd.Categorical(frame[name]).categories for frame in frames]
        if not joined[name].cat.ordered and all(each.is_monotonic_increasing for each in parts):
            united = pd.Categorical(joined[name].cat.categories.to_numpy()).categories
            joined[name] = joined[name].cat.reorder_categories(united)
    return joined
