"""Evaluate one factor of a formula, such as ``np.log(x)``, on the caller's own columns.

``evaluate`` learns all that the factor needs from the rows of a fit, and ``reevaluate`` applies
that to any rows.
"""

from __future__ import annotations

import contextlib
import threading
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import UnseenLevelError, collect_warnings, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.inputs.formula.comparisons import check_labels, check_matches
from samplepower.inputs.formula.limits import SizeError
from samplepower.inputs.formula.names import FORMULA_NAMES, is_standard, recall, remember
from samplepower.inputs.formula.syntax import CALL, parse
from samplepower.inputs.formula.tracing import HANDLES, NothingObserved, Tracer, Unlearnt, take
from samplepower.inputs.frames.columns import (
    Column,
    as_argument,
    read_column,
    refuse_numbers_as_text,
)
from samplepower.inputs.frames.rows import Excerpt, Rows, find_column, get_column

_SKETCH_ROWS = 5
#: A term with one of these words means to make missing values, or sees to those that it makes.
_MEANS_MISSING = {"nan", "NA", "None", "mask", "where", "to_numeric", *HANDLES} - {
    "count",
    "dropna",
}
# No value is over (n - 1) / sqrt(n) standard deviations from the mean of n, so a crowd is large.
_CROWD = 1000
_NO_ROWS = Excerpt(np.arange(0))
_VECTORS = (list, np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)
# pandas 2 fills an index's hash table on first use, and meanwhile another thread finds keys absent
# or repeated. Any step of a formula may look keys up, as ``x.map(table)`` does.
_LOOKUPS_RACE = pd.__version__.startswith("2.")
_TURN = threading.RLock()


@stored("expression")
@dataclass(frozen=True)
class Expression:
    """A factor's code, with all that is needed to evaluate it again on new rows.

    ``names`` holds the values of its names that are not columns, and ``states`` what each stateful
    transform (``center``, ``bs``) learnt, in the order of the calls.
    """

    code: str
    columns: list[str]
    names: dict[str, Any] = field(default_factory=dict)
    states: list[dict[str, Any]] = field(default_factory=list)
    #: False in files whose fits widened single-precision columns first.
    own_types: bool = False
    #: False if a row's value depends on the other rows, as in ``I(x - x.mean())``.
    is_row_wise: bool = True
    #: What calls such as ``x.mean()`` gave in the fit, by their place among the steps.
    summaries: dict[int, Any] = field(default_factory=dict)
    #: The categories, as an empty column, of each column whose order of categories it uses.
    orders: dict[str, Any] = field(default_factory=dict)
    #: True if it runs code that could look at other rows, though it did not in the fit.
    is_opaque: bool = False
    #: True if no fitted label was a look-alike of one that it tests for, so that no new one may be.
    has_clean_labels: bool = False

    @property
    def is_bare(self) -> bool:
        """Whether it only names a column."""
        return parse(self.code).is_bare

    @property
    def is_variable(self) -> bool:
        """Whether it is one column as it stands, or that column wrapped in ``C()``."""
        parsed = parse(self.code)
        return len(self.columns) == 1 and (parsed.categorised or parsed.root).kind == "name"


@dataclass(frozen=True)
class Evaluated:
    """An expression's value on every row, and the arguments of the ``C()`` around it, if any."""

    expression: Expression
    column: Column
    wrapped: bool = False
    contrast: Any = None
    levels: Any = None


def _read(raw: Any) -> Column:
    if np.ndim(raw) == 2:
        matrix = raw.to_numpy(float, na_value=np.nan) if hasattr(raw, "iloc") else raw
        matrix = np.asarray(matrix, dtype=float)
        return Column(matrix, np.isnan(matrix).any(axis=1))
    return read_column(raw)


def _same_name(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _tracer(
    expression: Expression, columns: Mapping[str, Any], index: pd.Index, *, sketching: bool = False
) -> Tracer:
    variables, arguments = parse(expression.code).variables, {}
    spelt = {**{_same_name(name): name for name in columns}, **{name: name for name in columns}}

    def lookup(alias: str) -> Any:
        if alias not in variables:
            return recall(expression.names, alias, alias.removeprefix(CALL))
        name = spelt.get(variables[alias], spelt.get(_same_name(variables[alias])))
        if name is None:
            return recall(expression.names, *[_same_name(variables[alias])] * 2)
        if name not in arguments:
            arguments[name] = as_argument(columns[name], index, name, narrow=expression.own_types)
        return arguments[name]

    return Tracer(lookup, index, expression.states, expression.summaries, sketching=sketching)


def _in_turn() -> contextlib.AbstractContextManager[Any]:
    return _TURN if _LOOKUPS_RACE else contextlib.nullcontext()


def _refuse_text_inputs(columns: Mapping[str, Any]) -> None:
    """Raise if an expression went wrong because a number column was read as text."""
    for name, column in ((name, _read(raw)) for name, raw in columns.items()):
        if not column.is_numeric and (column.is_text or column.has_value_labels):
            refuse_numbers_as_text(name, pd.unique(column.values[~column.missing]))


def _in_row_order(expression: Expression, data: Any, tracer: Tracer) -> Any:
    n_rows = len(tracer.index)
    # A Series made from an array has no labels of its own.
    if not _has_labelled(expression) and isinstance(data, pd.Series | pd.DataFrame):
        fresh = isinstance(data.index, pd.RangeIndex) and data.index.equals(pd.RangeIndex(n_rows))
        data = data.set_axis(tracer.index) if fresh else data
    rows: Any = data if isinstance(data, list | tuple | range) else tracer.per_row(data)
    if rows is None or len(rows) != n_rows:
        found = f"{len(data):,} values" if np.ndim(data) else f"the single value {data!r}"
        raise ValueError(
            f"{expression.code!r} in the formula must give one value for each of "
            f"{counted(n_rows)}, but gave {found}. Is a column name misspelt?"
        )
    is_labelled = isinstance(rows, pd.Series | pd.DataFrame)
    if is_labelled and not any(map(rows.axes[0].equals, (tracer.index, pd.RangeIndex(n_rows)))):
        raise ValueError(
            f"{expression.code!r} in the formula has an index that cannot be aligned with the "
            "data's. Give both the same index, or make it a column of the data."
        )
    return rows


def _check_new_missing(
    expression: Expression, column: Column, tracer: Tracer, tally: Callable[[Any], Any]
) -> None:
    code, inputs = expression.code, listed(expression.columns) or "its input"
    where = f"where {inputs} is observed"
    for missing in (True, False):
        if count := tally(tracer.unsure & (column.missing == missing)):
            warn(
                f"{code!r} gives an answer in {counted(count)} where {inputs} is missing, and it "
                f"is not clear that it means to. Those are taken as "
                f"{'missing' if missing else 'observed'}. To say which they are, have the function "
                "return NaN there, or fill the gaps before it is called, as in f(x.fillna(0))."
            )
    if count := tally(column.missing & tracer.blanked):
        warn(
            f"{code!r} is undefined in {counted(count)} {where}, and is taken as missing there. "
            "Correct those values or, if that is meant, make the term a column of the data."
        )
    if parse(code).words & _MEANS_MISSING:
        return
    if count := tally(column.missing & tracer.undefined):
        raise ValueError(
            f"{expression.code!r} is undefined in {counted(count)} {where}. Correct those values, "
            "or set them to NaN if they are missing."
        )
    if count := tally(column.missing & tracer.unmatched):
        warn(
            f"{expression.code!r} has no bin or entry for {counted(count)} {where}, and is taken "
            "as missing there. Cover those values, or set them to NaN in the data."
        )


def _run(
    expression: Expression,
    columns: Mapping[str, Any],
    index: pd.Index,
    *,
    learn: bool,
    tally: Callable[[Any], Any] = np.count_nonzero,
) -> Evaluated:
    code, parsed = expression.code, parse(expression.code)
    if parsed.is_bare:
        return Evaluated(expression, _read(next(iter(columns.values()))))
    tracer = _tracer(expression, columns, index)
    # The levels and the contrast are known by now, so C()'s other arguments are not needed.
    root = parsed.root if learn or CALL + "C" in expression.names else parsed.categorised
    try:
        # Non-finite results are refused later, with a better message than NumPy's warning.
        with _in_turn(), np.errstate(all="ignore"):
            traced = tracer.run(root or parsed.root)
    except NothingObserved:
        return Evaluated(expression, read_column(np.full(len(index), np.nan)))
    except Exception as error:
        _refuse_text_inputs(columns)
        # That is how patsy refuses to extend a spline.
        beyond = isinstance(error, NotImplementedError) and "bs" in parsed.words
        reason = (
            "a value is beyond its knots. Give lower_bound= and upper_bound=." if beyond else error
        )
        raise ValueError(f"Cannot evaluate {code!r} in the formula: {reason}") from error
    value = traced.value
    wrapped = hasattr(value, "contrast") and not hasattr(value, "iloc")
    column = _read(_in_row_order(expression, value.data if wrapped else value, tracer))
    if column.is_text and not wrapped and parsed.categorised is None:
        _refuse_text_inputs(columns)
    if traced.doubtful is not None:
        column = Column(column.values, column.missing | traced.doubtful)
    _check_new_missing(expression, column, tracer, tally)
    if expression.has_clean_labels:
        check_matches(code, tracer.matches, strict=True)
    if learn:
        outside = any(isinstance(x, (*_VECTORS, pd.DataFrame)) for x in expression.names.values())
        is_row_wise = tracer.is_row_wise and not outside
        expression = replace(
            expression,
            states=tracer.states,
            summaries=tracer.summaries,
            is_row_wise=is_row_wise,
            is_opaque=tracer.is_opaque,
            has_clean_labels=check_matches(code, tracer.matches),
        )
    if wrapped:
        return Evaluated(expression, column, True, value.contrast, value.levels)
    return Evaluated(expression, column)


def _has_labelled(expression: Expression) -> bool:
    return any(isinstance(x, pd.Series | pd.DataFrame) for x in expression.names.values())


def _agree(one: Column, other: Column, positions: Any = slice(None)) -> bool:
    """Whether ``one`` has the values of ``other`` at ``positions``."""
    if not np.array_equal(one.missing, other.missing[positions]):
        return False
    ours, theirs = one.values[~one.missing], other.values[positions][~one.missing]
    if not len(ours):
        return True
    if np.shape(ours) != np.shape(theirs):
        return False
    if one.is_numeric and other.is_numeric:
        return bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-12))
    return list(ours) == list(theirs)


def _telling_rows(columns: list[Column]) -> Iterator[int]:
    """The rows most likely to change with their company: the extreme and the incomplete ones."""
    for column in columns:
        seen = np.flatnonzero(~column.missing)
        yield from np.flatnonzero(column.missing)[:1].tolist()
        if len(seen):
            values = column.values[seen]
            order = values if column.is_numeric else pd.factorize(values)[0]
            order = order.reshape(len(seen), -1)[:, 0]
            yield from seen[[order.argmin(), order.argmax()]].tolist()


def _again(expression: Expression, columns: Mapping[str, Any], index: pd.Index) -> Column | None:
    """Its values on other columns, without a word; None if it fails."""
    try:
        with collect_warnings():
            return _run(expression, columns, index, learn=False).column
    except ValueError:
        return None


def keeps_rows_apart(found: Evaluated, columns: Mapping[str, Any], *, crowds: bool = False) -> bool:
    """Whether some rows get the same values when they are evaluated alone, under other labels.

    With ``crowds``, each is also put among copies of another. That shows a limit, such as five
    standard deviations, which none of these rows happens to pass.
    """
    n_rows = len(found.column.missing)
    inputs = [_read(raw) for raw in columns.values()]
    alone = list(dict.fromkeys(_telling_rows([found.column, *inputs])))
    trials = [np.arange(n_rows)[:: -max(n_rows // 7, 2)], *(np.array([j]) for j in alone)]
    if crowds:
        trials += [np.array([j, *[k] * _CROWD]) for j in alone for k in alone if j != k]
    # A row's gaps are judged from the others' values too, so alone it may be given an answer.
    lacking = found.column.missing & np.logical_or.reduce([each.missing for each in inputs])
    for some in trials:
        taken = {name: take(raw, some) for name, raw in columns.items()}
        again = _again(found.expression, taken, -1 - pd.Index(np.arange(len(some))))
        if again is None:
            # Dividing by the spread of one row, say, fails outright.
            if not found.column.missing[some].all():
                return False
        else:
            if found.expression.is_opaque:
                again = Column(again.values, again.missing | lacking[some])
            if not _agree(again, found.column, some):
                return False
    return True


def _learn(code: str, columns: dict[str, Any], names: dict[str, Any], rows: Rows) -> Evaluated:
    states = [] if rows.excerpt is None else rows.excerpt.states.get(code, [])
    start = Expression(code, list(columns), names, states, own_types=True)
    found = _run(start, columns, rows.labels, learn=True, tally=rows.count)
    afresh, orders = replace(found.expression, summaries={}, has_clean_labels=False), {}
    for name, raw in columns.items():

        def changes(values: Any, name: str = name) -> bool:
            again = _again(afresh, {**columns, name: values}, rows.labels)
            return again is None or not _agree(again, found.column)

        if found.expression.is_variable or (column := _read(raw)).is_numeric:
            continue
        check_labels(code, name, column, found.column.missing, rows.count(), changes)
        if isinstance(values := column.values, pd.Categorical):
            may_count = values.ordered or afresh.is_opaque or "cat" in parse(code).words
            if may_count and changes(np.asarray(values, dtype=object)):
                orders[name] = values[:0]
    is_row_wise = afresh.is_row_wise or keeps_rows_apart(replace(found, expression=afresh), columns)
    # A table that cannot serve for new rows is not worth saving, and may be private.
    kept = {name: remember(value, by_name=not is_row_wise) for name, value in names.items()}
    expression = replace(found.expression, names=kept, is_row_wise=is_row_wise, orders=orders)
    return replace(found, expression=expression)


def _may_be_per_row(value: Any, rows: Rows) -> bool:
    if isinstance(value, pd.Series) and not value.index.equals(rows.index):
        return len(value) >= len(rows.kept) and bool(rows.labels.isin(value.index).all())
    return isinstance(value, _VECTORS) and np.ndim(value) > 0 and len(value) == len(rows.index)


def _resolve(
    code: str, rows: Rows, namespace: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns that an expression reads, on the kept rows, and the values of its other names."""
    assert rows.frame is not None
    parsed = parse(code)
    columns: dict[str, Any] = {}
    names: dict[str, Any] = {}
    for spelling in parsed.variables.values():
        if (name := find_column(rows.frame, spelling)) is not None:
            columns[name] = rows.take(name, name)
        elif (name := _same_name(spelling)) in namespace and not parsed.is_bare:
            names[name] = namespace[name]
        elif name in namespace and isinstance(namespace[name], (*_VECTORS, pd.DataFrame)):
            columns[name] = rows.take(name, namespace[name])
        elif parsed.is_bare or not is_standard(name):
            get_column(rows.frame, spelling)
    for name in parsed.functions:
        if callable(namespace.get(name)) and namespace[name] is not FORMULA_NAMES.get(name):
            names[CALL + name] = namespace[name]
        elif not is_standard(name):
            hint = f" Write np.{name}." if hasattr(np, name) else ""
            raise ValueError(f"The formula calls {name!r}, which is not defined.{hint}")
    return columns, names


def _on_kept_rows(name: str, value: Any, rows: Rows) -> Any:
    return value.reindex(rows.labels) if _needs_aligning(value, rows) else rows.take(name, value)


def _is_reordering(aligned: Any, given: Any) -> bool:
    return isinstance(given, pd.Series) and len(aligned) == len(given)


def _needs_aligning(value: Any, rows: Rows) -> bool:
    labelled = isinstance(value, pd.Series) and not value.index.equals(rows.index)
    return labelled and value.index.is_unique and rows.index.is_unique


def evaluate(code: str, rows: Rows, namespace: Mapping[str, Any]) -> Evaluated:
    """Evaluate ``code`` on the kept rows, learning what its stateful transforms need."""
    columns, names = _resolve(code, rows, namespace)
    if parse(code).is_bare:
        return Evaluated(Expression(code, list(columns)), _read(*columns.values()))
    if "^" in parse(code).words:
        raise ValueError(
            f"In {code!r}, ^ is Python's exclusive or. For a power write **, as in I(x ** 2)."
        )
    vectors = {n: _on_kept_rows(n, x, rows) for n, x in names.items() if _may_be_per_row(x, rows)}
    if not vectors:
        return _learn(code, columns, names, rows)
    # A vector of the caller's is a constant, such as a table to look values up in, unless it
    # turns out to stand for a column.
    ordered = {n: x for n, x in vectors.items() if _is_reordering(x, names[n])}
    as_given = None
    with contextlib.suppress(ValueError), collect_warnings():
        as_given = _learn(code, columns, {**names, **ordered}, rows)
    if as_given is None or not as_given.expression.is_row_wise:
        others = {name: value for name, value in names.items() if name not in vectors}
        try:
            as_columns = _learn(code, {**columns, **vectors}, others, rows)
            if as_given is None or _agree(as_columns.column, as_given.column):
                return as_columns
        except ValueError:
            if as_given is None:
                raise
    return _learn(code, columns, {**names, **ordered}, rows)


def estimate_width(code: str, rows: Rows, namespace: Mapping[str, Any]) -> int:
    """How many columns of numbers ``code`` will give, judging by a few rows; 1 if in doubt."""
    parsed = parse(code)
    others = parsed.words - {"C", "I", "Q", "hinge"}
    if parsed.categorised or all(isinstance(vars(np).get(word), np.ufunc) for word in others):
        return 1
    columns, names = _resolve(code, rows, namespace)
    for name in [name for name, value in names.items() if _may_be_per_row(value, rows)]:
        columns[name] = _on_kept_rows(name, names.pop(name), rows)
    missing = np.zeros(len(rows.kept), dtype=bool)
    for raw in columns.values():
        missing |= _read(raw).missing
    some = np.flatnonzero(~missing)[:_SKETCH_ROWS] if not missing.all() else np.arange(1)
    taken = {name: take(raw, some) for name, raw in columns.items()}
    tracer = _tracer(Expression(code, [], names), taken, rows.labels[some], sketching=True)
    try:
        with np.errstate(all="ignore"):
            shape = np.shape(tracer.run(parsed.root).value)
    except SizeError as error:
        raise SizeError(f"{code!r} in the formula is too wide: {error}") from None
    except Exception:
        # The evaluation on all the rows will succeed, or say what is wrong.
        return 1
    return shape[1] if len(shape) == 2 else 1


def unlearnt(code: str, empty: pd.DataFrame, namespace: Mapping[str, Any]) -> Expression:
    """An expression on the columns of ``empty``, before it has seen any row."""
    if parse(code).is_bare:
        return Expression(code, [get_column(empty, *parse(code).variables.values()).name])
    columns, names = _resolve(code, Rows(empty.index, np.arange(0), {}, empty, _NO_ROWS), namespace)
    return Expression(code, list(columns), names, own_types=True)


def next_transform(expression: Expression, frame: pd.DataFrame) -> Unlearnt | None:
    """The call of the first transform that has yet to learn; None if it gets no row."""
    tracer = _tracer(expression, {name: frame[name] for name in expression.columns}, frame.index)
    tracer.probing = True
    try:
        with _in_turn(), np.errstate(all="ignore"), contextlib.suppress(NothingObserved):
            tracer.run(parse(expression.code).root)
    except Unlearnt as call:
        return call.with_traceback(None)
    except Exception as error:
        raise ValueError(f"Cannot evaluate {expression.code!r} in the formula: {error}") from error
    return None


def _in_order(name: str, raw: Any, order: pd.Categorical) -> pd.Categorical:
    column = read_column(raw)
    codes = order.categories.get_indexer(np.asarray(column.values, dtype=object))
    if unseen := list(pd.unique(column.values[(codes < 0) & ~column.missing])):
        message = f"{name!r} has the value {listed(unseen)}, which is not among its levels"
        raise UnseenLevelError(f"{message}: {listed(order.categories)}.", name, unseen)
    return pd.Categorical.from_codes(np.where(column.missing, -1, codes), dtype=order.dtype)


def depends_on_others(code: str) -> ValueError:
    return ValueError(
        f"{code!r} depends on all the rows that it is computed from, so it would mean something "
        "else on new ones. Write its constants out, make it a column of the data, or use center() "
        "or standardize(), which remember theirs."
    )


def reevaluate(expression: Expression, frame: pd.DataFrame) -> Evaluated:
    """Evaluate a learnt expression on new rows."""
    columns = {name: get_column(frame, name) for name in expression.columns}
    for name, order in expression.orders.items():
        columns[name] = _in_order(name, columns[name], order)
    found = _run(expression, columns, frame.index, learn=False)
    is_doubtful = expression.is_opaque and expression.is_row_wise and len(frame) > 1
    if is_doubtful and not keeps_rows_apart(found, columns):
        raise depends_on_others(expression.code)
    return found
