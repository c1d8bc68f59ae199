"""Run an expression step by step, as Python would, and follow its missing values.

Each step gets the caller's own columns. Its result is changed only where it would be silently
wrong or an error: a test of a missing value is missing, integers do not overflow, and a step that
one NaN spoils, such as ``np.median(x)`` or ``bs(x, df=4)``, is taken on the observed rows.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.types import BoolArray
from samplepower.inputs.formula.limits import SizeError, check_step, sketch
from samplepower.inputs.formula.missingness import (
    Redo,
    blanks_on_purpose,
    is_own,
    judge_gaps,
    same_rows,
    table,
)
from samplepower.inputs.formula.syntax import Step
from samplepower.inputs.frames.columns import as_numbers, read_column

_Array = pd.api.extensions.ExtensionArray
_GROWS = frozenset({"Pow", "Mult", "power", "pow", "square", "multiply", "mul", "prod", "cumprod"})
# These move values between rows, so a test's missing answers have to move with them.
_MOVES = frozenset({"shift", "diff", "rolling", "expanding", "ewm", "groupby", "cumsum", "rank"})
_SUMMARISES = frozenset({"quantile", "percentile", "nanquantile", "nanpercentile", "polyfit"})
_LOOKS_UP = frozenset({"cut", "map"})
_MATCHES = frozenset({"Compare", "eq", "ne", "isin", "equal", "not_equal"})
#: The libraries' functions that are written for missing values, as are ``np.nanmean`` and its kin.
HANDLES = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "count", "dropna"}
    | {"fillna", "combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}
)


@dataclass(frozen=True)
class Traced:
    """A step's value, and what is known of the rows behind it."""

    value: Any
    #: The rows in which it is missing or, for a container such as ``[x, w]``, a part of it is.
    missing: BoolArray | None = None
    #: The rows in which it rests on a test of a missing value, by the variables tested.
    doubts: dict[frozenset[str], BoolArray] = field(default_factory=dict)
    variables: frozenset[str] = frozenset()
    #: The variables whose missing values it has seen to.
    handled: frozenset[str] = frozenset()
    #: How to make a container again from other rows.
    redo: Redo | None = None

    @property
    def doubtful(self) -> BoolArray | None:
        return _union(self.doubts.values())


def _union(masks: Iterable[BoolArray | None]) -> BoolArray | None:
    found = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, found) if found else None


def _or_none(mask: Any) -> BoolArray | None:
    return mask if mask.any() else None


def take(rows: Any, positions: Any) -> Any:
    return rows.iloc[positions] if hasattr(rows, "iloc") else rows[positions]


def _kind(value: Any) -> str:
    if isinstance(value, pd.DataFrame) and value.shape[1]:
        return _kind(value.iloc[:, 0])
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _is_nullable(value: Any) -> bool:
    return _kind(value) in "biuf" and not isinstance(
        getattr(value, "dtype", np.dtype(int)), np.dtype
    )


def _as_floats(value: Any) -> Any:
    """A Series of integers, booleans or categories that are numbers, as floats with NaN."""
    column = as_numbers(read_column(value)) if isinstance(value, pd.Series) else None
    if column is None or (_kind(value) == "f" and not _is_nullable(value)):
        return value
    return pd.Series(np.where(column.missing, np.nan, column.values), value.index, name=value.name)


def _is_void(value: Any) -> bool:
    return _kind(value) == "f" and bool(np.size(value)) and bool(np.all(pd.isna(value)))


class Tracer:
    """One evaluation of an expression on the rows of ``index``.

    ``states`` holds what each stateful transform has learnt, in the order of the calls; those that
    it lacks are learnt and added. So it is with ``summaries``, the values of calls such as
    ``x.mean()``. With ``sketching``, splines give zeros of the right width. With ``probing``, the
    first transform that has yet to learn raises ``Unlearnt``.
    """

    def __init__(
        self,
        lookup: Callable[[str], Any],
        index: pd.Index,
        states: Sequence[dict[str, Any]] = (),
        summaries: Mapping[int, Any] | None = None,
        *,
        sketching: bool = False,
    ) -> None:
        self.lookup, self.index, self.sketching = lookup, index, sketching
        self.probing = False
        self.states, self._calls = list(states), 0
        self.summaries, self._steps = dict(summaries or {}), 0
        #: The rows in which arithmetic on observed values gave NaN, as ``log(-1)`` does.
        self.undefined = np.zeros(len(index), dtype=bool)
        #: The rows whose observed value was in no bin, or was not a key of a table.
        self.unmatched = np.zeros(len(index), dtype=bool)
        #: The rows with a gap that a function of the caller's may or may not have meant to fill.
        self.unsure = np.zeros(len(index), dtype=bool)
        #: The rows in which such a function made a gap that it may not have meant to.
        self.blanked = np.zeros(len(index), dtype=bool)
        #: Each column that was matched against constants, and those constants.
        self.matches: list[tuple[Any, list[Any]]] = []
        #: Whether every step is known to take each row by itself.
        self.is_row_wise = True
        #: Whether a step ran the caller's own code.
        self.is_opaque = False

    def per_row(self, value: Any) -> Any:
        """``value`` in the order of the rows, or None if it has not one entry for each."""
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(self.index):
            unique = value.index.is_unique and self.index.is_unique
            if unique and len(value) >= len(self.index) and self.index.isin(value.index).all():
                return value.reindex(self.index)
        sized = isinstance(value, pd.Series | pd.DataFrame | pd.Index | _Array | np.ndarray)
        return value if sized and value.ndim and len(value) == len(self.index) else None

    def _missing(self, value: Any) -> BoolArray | None:
        rows = self.per_row(value)
        if rows is None:
            return None
        return _or_none(np.asarray(pd.isna(rows)).any(axis=tuple(range(1, rows.ndim))))

    def _stateful(self, function: Any) -> Any:
        if not hasattr(function, "__patsy_stateful_transform__"):
            return function

        def call(*args: Any, **kwargs: Any) -> Any:
            transform = function.__patsy_stateful_transform__()
            if self.sketching and (outline := sketch(transform, args, kwargs)) is not None:
                return outline
            if self._calls < len(self.states):
                vars(transform).update(self.states[self._calls])
            elif self.probing:
                raise Unlearnt(transform, args, kwargs)
            else:
                transform.memorize_chunk(*args, **kwargs)
                transform.memorize_finish()
            result = transform.transform(*args, **kwargs)
            self.states[self._calls : self._calls + 1] = [dict(vars(transform))]
            self._calls += 1
            return result

        return call

    def _apply(self, step: Step, values: list[Any]) -> Any:
        if step.kind == "whole":
            scope = {o.word: self._stateful(v) for o, v in zip(step.operands, values, strict=True)}
        elif step.program is not None:
            scope = _Scope(self.lookup, {f"_{j}": value for j, value in enumerate(values)})
            return eval(step.program, {}, scope)
        else:
            cut = len(values) - len(step.keywords)
            keywords = dict(zip(step.keywords, values[cut:], strict=True))
            check_step(step.word, values[1:cut])
            return self._stateful(_function(step, values))(*values[1:cut], **keywords)
        assert step.program is not None
        return eval(step.program, scope)

    def _on_observed(self, step: Step, values: list[Any], absent: BoolArray, n_cut: int) -> Any:
        """Take a step without the ``absent`` rows of its first operands, which get NaN."""
        n_rows, seen = len(self.index), np.flatnonzero(~absent)
        if not len(seen):
            raise NothingObserved
        cut = list(values)
        for j, rows in enumerate(map(self.per_row, values[:n_cut])):
            if rows is not None:
                cut[j] = take(rows, seen)
        value = self._apply(step, cut)
        if np.ndim(value) == 0 or len(value) != len(seen):
            return value
        # Other types keep a placeholder, which the caller marks as doubtful.
        source = np.zeros(n_rows, dtype=np.intp)
        source[seen] = np.arange(len(seen))
        if hasattr(value, "iloc"):
            value = value.iloc[source].set_axis(self.index)
        else:
            value = (np.asarray(value) if isinstance(value, list) else value)[source]
        if _kind(value) == "f":
            value[absent] = np.nan
        return value

    def _compute(
        self, step: Step, operands: list[Traced], *, aware: bool, own: bool
    ) -> tuple[Any, BoolArray | None]:
        """A step's value, and the rows that had to be left out to get it."""
        values = [operand.value for operand in operands]
        if own:
            # It may write to its arguments, which are needed again.
            values = [v if self.per_row(v) is None else v.copy() for v in values]
        function = _function(step, values)
        is_pandas = step.kind == "method" and not isinstance(values[0], types.ModuleType)
        if step.kind == "list" or (function and not is_pandas and step.word not in ("C", "I")):
            # NumPy cannot read pd.NA.
            values = [_as_floats(v) if _is_nullable(v) else v for v in values]
        n_cut = len(values)
        if is_stateful := hasattr(function, "__patsy_stateful_transform__"):
            n_cut -= len(step.keywords)
        absent = _union(mask for o in operands[:n_cut] for mask in (o.missing, o.doubtful))
        if is_stateful and absent is not None:
            return self._on_observed(step, values, absent, n_cut), absent
        if aware or step.kind == "list" or step.word in ("C", "I"):
            absent = None
        try:
            value = self._apply(step, values)
        except (SizeError, MemoryError, Unlearnt):
            raise
        except Exception as error:
            try:
                value = self._apply(step, [_as_floats(v) for v in values])
            except Exception:
                if absent is None:
                    raise error from None
                return self._on_observed(step, values, absent, n_cut), absent
        if step.word in _GROWS and _kind(value) in "iu":
            floats = [v.astype(float) if _kind(v) in "iu" else v for v in values]
            wide = self._apply(step, [_as_floats(v) for v in floats])
            value = wide if np.any(np.abs(wide) > 2.0**62) else value
        if absent is not None and function and not isinstance(function, np.ufunc):
            miscounted = np.isscalar(value) and any(operand.doubts for operand in operands)
            if (miscounted or _is_void(value) or value is np.nan) and not absent.all():
                return self._on_observed(step, values, absent, n_cut), absent
        return value, None

    def _choose(self, step: Step, operands: list[Traced]) -> list[Traced]:
        """In ``np.where(test, a, b)`` and its kin, a row takes the doubts of its own side only."""
        is_numpy = _function(step, [operands[0].value]) is np.where
        if step.keywords or len(operands) not in ((4,) if is_numpy else (2, 3)):
            return operands
        test = operands[1]
        if self.per_row(test.value) is None or np.ndim(test.value) != 1:
            return operands
        true = np.asarray(pd.Series(_as_floats(self.per_row(test.value))).fillna(0), dtype=bool)
        first = true if step.word == "where" else ~true
        sides = {2: first, 3: ~first} if is_numpy else {0: first, 2: ~first}
        chosen = list(operands)
        for j, each in enumerate(operands):
            doubts = {key: mask & sides.get(j, True) for key, mask in each.doubts.items()}
            if j == 1:
                doubts = _add(doubts, each.variables, each.missing)
            chosen[j] = replace(each, doubts=doubts)
        return chosen

    def _redo(self, step: Step, operands: list[Traced]) -> Redo:
        def redo(convert: Callable[[Any], Any]) -> Any:
            values = []
            for each in operands:
                if (rows := self.per_row(each.value)) is not None:
                    values.append(convert(_as_floats(rows) if _is_nullable(rows) else rows))
                else:
                    values.append(each.redo(convert) if each.redo else each.value)
            return Tracer(self.lookup, self.index)._apply(step, values)

        return redo

    def _gaps(self, operands: list[Traced]) -> BoolArray:
        """A column for each column that the operands hold, true where it is missing."""
        found: list[BoolArray] = []

        def note(rows: Any) -> Any:
            found.append(np.asarray(pd.isna(rows)).reshape(len(rows), -1))
            return rows

        for each in operands:
            if (rows := self.per_row(each.value)) is not None:
                note(rows)
            elif each.redo:
                each.redo(note)
        return np.column_stack(found or [np.zeros(len(self.index), dtype=bool)])

    def _is_spoilt(self, redo: Redo, answers: Any, absent: BoolArray) -> bool:
        """Whether gaps change the other rows' answers, and any number of them does so alike."""
        seen, gaps = np.flatnonzero(~absent), np.flatnonzero(absent)

        def agrees(some: Any) -> bool:
            found = table(redo(partial(take, positions=some)))
            return bool(same_rows(found[: len(seen)], answers[seen]).all())

        try:
            return not agrees(seen) and agrees(np.append(seen, [gaps[0]] * (1 + (len(gaps) == 1))))
        except Exception:
            return False

    def _try_out(
        self, step: Step, operands: list[Traced], value: Any
    ) -> tuple[Any, BoolArray | None]:
        """The value of the caller's own code, and the rows in which it only hides a gap."""
        is_listed = isinstance(value, list | tuple) and len(value) == len(self.index)
        if (rows := value if is_listed else self.per_row(value)) is None:
            return value, None
        redo, gaps, answers = self._redo(step, operands), self._gaps(operands), table(rows)
        given, blank = gaps.any(axis=1), pd.isna(answers).any(axis=1)
        if (blank & ~given).any() and not blanks_on_purpose(redo):
            self.blanked |= blank & ~given
        hidden = given & ~blank
        if hidden.any():
            hidden, unsure = judge_gaps(redo, gaps, hidden)
            self.unsure |= unsure
        absent = hidden | (given & blank)
        if absent.any() and not absent.all() and self._is_spoilt(redo, answers, absent):
            values = [operand.value for operand in operands]
            return self._on_observed(step, values, absent, len(values)), absent
        return value, _or_none(hidden)

    def _note_match(self, values: list[Any]) -> None:
        columns = [rows for rows in map(self.per_row, values) if np.ndim(rows) == 1]
        groups = [v if isinstance(v, list | tuple | set | frozenset) else [v] for v in values]
        constants = [x for group in groups for x in group if np.isscalar(x) and not pd.isna(x)]
        if len(columns) == 1 and constants:
            self.matches.append((columns[0], constants))

    def _is_summary(self, step: Step, values: list[Any], value: Any) -> bool:
        """Whether a call turned rows into a few numbers."""
        if step.kind not in ("function", "method") or step.word in ("len", "size", "shape"):
            return False
        is_number = isinstance(value, int | float | np.number)
        is_summary = is_number or (step.word in _SUMMARISES and self.per_row(value) is None)
        return is_summary and any(self.per_row(each) is not None for each in values)

    def run(self, step: Step) -> Traced:
        """Evaluate a step, after its operands."""
        if step.kind == "name":
            value = self.lookup(step.word)
            is_data = not (callable(value) or isinstance(value, types.ModuleType))
            return Traced(value, self._missing(value), {}, frozenset([step.word] * is_data))
        operands = [self.run(operand) for operand in step.operands]
        if step.word in _MOVES and operands[0].doubts and hasattr(operands[0].value, "mask"):
            value = _as_floats(operands[0].value).mask(operands[0].doubtful)
            operands[0] = Traced(value, self._missing(value), {}, operands[0].variables)
        values = [operand.value for operand in operands]
        own = _runs_own_code(step, values)
        aware = not own and (step.word in HANDLES or step.word.startswith("nan"))
        if step.word in _MATCHES and not own:
            self._note_match(values)
        self._steps += 1
        if self._steps in self.summaries:
            return Traced(self.summaries[self._steps])
        value, left_out = self._compute(step, operands, aware=aware, own=own)
        if own and left_out is None and not self.sketching:
            value, left_out = self._try_out(step, operands, value)
        if self._is_summary(step, values, value):
            self.summaries[self._steps] = value
        self.is_row_wise &= _keeps_rows_apart(step, values)
        self.is_opaque |= own
        chooses = step.word in ("where", "mask") and not own
        if chooses:
            operands = self._choose(step, operands)
        variables = frozenset[str]().union(*(operand.variables for operand in operands))
        handled = variables if aware else frozenset[str]().union(*(o.handled for o in operands))
        given, missing = _union(operand.missing for operand in operands), self._missing(value)
        if missing is not None:
            new = missing if given is None else missing & ~given
            if step.word in _LOOKS_UP and not own:
                self.unmatched |= new
            elif _is_arithmetic(step, values):
                self.undefined |= new
        redo = None
        if self.per_row(value) is None:
            # A summary such as np.nanmedian(x) sees to no row's gap.
            if not _is_container(value, len(self.index)):
                return Traced(value, None, {}, variables)
            missing, redo = given, self._redo(step, operands)
        doubts: dict[frozenset[str], BoolArray] = {}
        hides = not (chooses or own) and _hides_missing(step, value)
        for j, operand in enumerate(() if aware else operands):
            others = frozenset[str]().union(*(o.handled for i, o in enumerate(operands) if i != j))
            found = _add(operand.doubts, operand.variables, operand.missing if hides else None)
            for key, mask in found.items():
                if step.word == "Compare" or not (key and key <= others):
                    doubts = _add(doubts, key, mask)
        return Traced(value, missing, _add(doubts, variables, left_out), variables, handled, redo)


class NothingObserved(Exception):
    """A step has no row to work on, so the whole expression is missing."""


class Unlearnt(Exception):
    """A stateful transform was called with these arguments before it had learnt anything."""

    def __init__(self, transform: Any, given: Sequence[Any], keywords: Mapping[str, Any]) -> None:
        super().__init__()
        self.transform, self.given, self.keywords = transform, given, keywords


class _Scope(dict[str, Any]):
    """A step's operands, and the formula's names for the bounds of a slice."""

    def __init__(self, lookup: Callable[[str], Any], operands: dict[str, Any]) -> None:
        super().__init__(operands)
        self._lookup = lookup

    def __missing__(self, name: str) -> Any:
        return self._lookup(name)


def _function(step: Step, values: list[Any]) -> Any:
    if step.kind == "method":
        return getattr(values[0], step.word)
    return values[0] if step.kind == "function" else None


def _runs_own_code(step: Step, values: list[Any]) -> bool:
    if step.kind == "whole":
        return step.word not in ("Constant", "Lambda", "Dict", "Set")
    function = _function(step, values)
    if function is None or hasattr(function, "__patsy_stateful_transform__"):
        return False
    # The type in astype(int), and the contrast in C(g, Sum), are not applied to the rows.
    passed = () if step.word in ("astype", "C") else filter(callable, values[1:])
    applied = (f for f in passed if step.word in ("map", "apply") or not isinstance(f, type))
    return any(map(is_own, [function, *applied]))


def _is_arithmetic(step: Step, values: list[Any]) -> bool:
    return step.kind == "operator" or isinstance(_function(step, values), np.ufunc)


def _is_container(value: Any, n_rows: int) -> bool:
    """Whether a value may hold rows, as ``[x, w]``, ``g.str`` and ``C(g)`` do."""
    if isinstance(value, np.ndarray):
        return value.ndim > 1 and value.shape[-1] == n_rows
    return not (np.isscalar(value) or isinstance(value, pd.Series | pd.Index | _Array))


def _hides_missing(step: Step, value: Any) -> bool:
    """Whether a step gives an answer for a missing value without knowing that it was missing."""
    if step.word in _MOVES or step.word in ("I", "transform"):
        return False
    if step.word == "astype":
        return True
    if _is_nullable(value):
        return _kind(value) == "b" and step.word != "replace"
    return _kind(value) in "biu"


def _add(
    doubts: dict[frozenset[str], BoolArray], key: frozenset[str], mask: BoolArray | None
) -> dict[frozenset[str], BoolArray]:
    if mask is None or not mask.any():
        return doubts
    return {**doubts, key: mask | doubts[key] if key in doubts else mask}


def _keeps_rows_apart(step: Step, values: list[Any]) -> bool:
    function = _function(step, values)
    return (
        step.word in ("Constant", "C", "I", "hinge")
        or step.kind == "list"
        or (_is_arithmetic(step, values) and step.word != "MatMult")
        or hasattr(function, "__patsy_stateful_transform__")
        or function is np.where
        or (step.kind == "part" and isinstance(values[0], types.ModuleType))
    )
