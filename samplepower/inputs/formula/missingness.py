"""What a function of the caller's does with a missing value, found by trying it on a few rows.

Python answers ``nan > 0`` with False, which would turn an unmeasured row into a measured one.
"""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.types import BoolArray
from samplepower.inputs.formula.watching import Watch, Watched, WatchedFrame

#: Calls the function again, with each argument that has rows put through the given conversion.
Redo = Callable[[Callable[[Any], Any]], Any]

_LIBRARIES = frozenset({"numpy", "pandas", "scipy", "patsy", "math", "samplepower"})
#: The rows on which each pattern of gaps is tried.
_TRIED = 64
#: Two values beyond each end of any ordinary scale, and labels that no column has.
_STAND_INS = ((-3e12, "\0a"), (-1e12, "\0b"), (1e12, "\0c"), (3e12, "\0d"))


def is_own(function: Any) -> bool:
    """Whether a function is the caller's, so that its name says nothing of what it does."""
    function = getattr(function, "pyfunc", getattr(function, "func", function))
    function = getattr(function, "__func__", function)
    if isinstance(function, np.ufunc):
        # Those that np.frompyfunc makes take only objects.
        return all("O" in each for each in function.types)
    owner = getattr(function, "__self__", None)
    kind = type(function if owner is None or isinstance(owner, types.ModuleType) else owner)
    module = getattr(function, "__module__", None) or kind.__module__
    return module.partition(".")[0] not in _LIBRARIES


def table(value: Any) -> Any:
    """A value with an entry for each row, as a matrix."""
    value = getattr(value, "data", value) if hasattr(value, "contrast") else value
    return pd.DataFrame(pd.Series(value) if np.ndim(value) == 1 else value).to_numpy()


def same_rows(one: Any, other: Any) -> BoolArray:
    """The rows in which two matrices agree, in their gaps too."""
    gaps, equal = pd.isna(one) | pd.isna(other), pd.isna(one) & pd.isna(other)
    equal[~gaps] = one[~gaps] == other[~gaps]
    return np.asarray(equal.all(axis=1))


class _Trial:
    """A block of the arguments' observed values, then a copy with each pattern of gaps."""

    def __init__(self, redo: Redo, examples: Any) -> None:
        self.redo, self.examples = redo, examples
        self.middles = (np.arange(len(examples)) + 1) * _TRIED + _TRIED // 2

    def _column(self, given: pd.Series, stand_in: Any, rng: np.random.Generator) -> pd.Series:
        distinct = given.dropna().drop_duplicates() if given.notna().any() else given.iloc[:1]
        is_number = given.dtype.kind in "biuf"
        distinct = distinct.sort_values() if is_number else distinct
        some = rng.permutation(np.linspace(0, len(distinct) - 1, _TRIED).round().astype(int))
        column = distinct.iloc[np.tile(some, len(self.examples) + 1)].reset_index(drop=True)
        gaps = given.iloc[self.examples].isna().to_numpy()
        if gaps.any():
            column = column.mask(np.repeat([False, *gaps], _TRIED))
        if gaps.any() and stand_in is not None:
            column = column.astype(float if is_number else object)
            column.iloc[self.middles[gaps]] = stand_in[not is_number]
        return column

    def answers(self, watch: Watch | None = None, stand_in: Any = None) -> Any:
        """What the function gives, as a matrix; None if it fails."""
        rng = np.random.default_rng(0)

        def convert(value: Any) -> Any:
            if np.ndim(value) == 1:
                column = self._column(pd.Series(value), stand_in, rng)
                if watch is not None:
                    return Watched(column)
                return column.to_numpy() if isinstance(value, np.ndarray) else column
            columns = [self._column(each, stand_in, rng) for _, each in pd.DataFrame(value).items()]
            frame = pd.concat(columns, axis=1)
            if isinstance(value, np.ndarray):
                return frame.to_numpy()
            return frame if watch is None else WatchedFrame(frame)

        try:
            found = table((watch or Watch()).run(lambda: self.redo(convert)))
        except Exception:
            return None
        return found if len(found) == (len(self.examples) + 1) * _TRIED else None

    def tested(self, watch: Watch) -> BoolArray | None:
        """The patterns whose answers change when tests of a gap do; None if it cannot be seen."""
        first, *runs = (self.answers(each) for each in (watch, Watch(), Watch(1.0), Watch(0.5)))
        if any(run is None or run.shape != first.shape for run in (first, *runs)):
            return None
        repeated, always, sometimes = (same_rows(first, run) for run in runs)
        if not repeated.all():
            return None
        same = always & sometimes
        return ~np.asarray(same.reshape(-1, _TRIED)[1:].all(axis=1))

    def levels_off(self, watch: Watch) -> tuple[BoolArray, BoolArray]:
        """The patterns whose gaps may be lumped with a range of values, and those that are.

        A threshold gives one answer to all the values beyond it, which a filling does not.
        """
        everywhere = np.ones(len(self.examples), dtype=bool)
        if (plain := self.answers()) is None:
            return everywhere, everywhere
        runs = [self.answers(stand_in=each) for each in _STAND_INS]

        def agree(one: Any, other: Any) -> BoolArray:
            if one is None or other is None or one.shape != other.shape:
                return everywhere
            one, other = one[self.middles], other[self.middles]
            return same_rows(one, other) & ~pd.isna(one).any(axis=1)

        low, high = agree(*runs[:2]), agree(*runs[2:])
        shared = agree(plain, runs[0]) | agree(plain, runs[3])
        blocks = plain.reshape(-1, _TRIED, plain.shape[1])
        is_constant = same_rows(blocks[0], blocks[0][[0] * _TRIED]).all()
        if is_constant:
            # It only tells a gap from a value.
            clear = ~shared & agree(runs[0], runs[3])
        else:
            # It passes a gap on, or has no use for it.
            passed = pd.isna(blocks[1:]).any(axis=2)
            clear = (np.array([same_rows(blocks[0], b) for b in blocks[1:]]) | passed).all(axis=1)
            clear &= passed.any(axis=1) | (watch.asked or not watch.left)
        return (low | high) & ~clear, low & high & shared & ~clear


def judge_gaps(redo: Redo, gaps: BoolArray, answered: BoolArray) -> tuple[BoolArray, BoolArray]:
    """Of the ``answered`` rows, those that are missing after all, and those that are in doubt.

    ``gaps`` has a column for each argument. Rows with the same gaps are judged together, since to
    keep only those that another argument settles would be to select on that argument.
    """
    rows = np.flatnonzero(answered)
    packed = np.ascontiguousarray(np.packbits(gaps[rows], axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel() if packed.shape[1] > 1 else packed[:, 0]
    _, firsts, patterns = np.unique(keys, return_index=True, return_inverse=True)
    trial, watch = _Trial(redo, rows[firsts]), Watch()
    tested = trial.tested(watch)
    # Whether there is a sign that it sees to gaps, such as a test of one that decided nothing.
    if tested is None:
        looked = watch.asked and not watch.tested
    else:
        looked = watch.asked or watch.tested or (watch.handed and not watch.left)
    hidden = np.zeros(len(firsts), dtype=bool) if tested is None else tested
    unsure = np.zeros(len(firsts), dtype=bool)
    if not hidden.all() and (tested is None or watch.left or not looked):
        flat, lumped = trial.levels_off(watch)
        unsure, hidden = flat & ~hidden, hidden | (lumped & (not looked))
    found = np.zeros((2, len(answered)), dtype=bool)
    found[:, rows] = hidden[patterns], unsure[patterns]
    return found[0], found[1]


def blanks_on_purpose(redo: Redo) -> bool:
    """Whether a function that makes gaps picks the values out, and meets no undefined result."""
    watch = Watch()
    with np.errstate(invalid="raise"):
        return _Trial(redo, np.arange(0)).answers(watch) is not None and watch.picked
