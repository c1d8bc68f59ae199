"""Evaluate one factor of a formula, such as ``np.log(x)``, without losing its missing values.

patsy's own evaluation lets one NaN spoil a whole spline and turns ``I(x > 0)`` into False. Here an
expression sees only the rows where its columns are observed, and is missing on the others.
"""

from __future__ import annotations

import ast
import builtins
import copy
import importlib
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray
from samplepower.inputs.columns import Column, read_column, refuse_numbers_as_text
from samplepower.inputs.frames import Rows, get_column
from samplepower.inputs.transforms import hinge

#: Names that every formula can use.
FORMULA_NAMES: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "hinge": hinge,
    "np": np,
    "pd": pd,
}
# A column inside one of these calls may be missing without making the expression so.
_FILLS = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "fillna", "nan_to_num"}
    | {"combine_first", "ffill", "bfill", "interpolate"}
)
# An expression with one of these words must see every row, in order.
_SEES_MISSING = _FILLS | {"shift", "diff", "rolling"}
# With one of these, integers would overflow silently, as a cube of three million does.
_GROWS = frozenset({"Pow", "Mult", "power", "pow", "square", "multiply", "mul", "prod", "cumprod"})
# One with these may create missing values. Elsewhere a new NaN is an accident, such as log(-1).
_MAKES_MISSING = _SEES_MISSING | {"nan", "NA", "None", "mask", "where", "to_numeric"}
_CALL, _QUOTED = "_call_", "_quoted_"


@stored("reference")
@dataclass(frozen=True)
class Reference:
    """A module, or an object in one, that a formula uses. Only its name is saved."""

    module: str
    name: str
    live: Any = field(default=None, metadata={"saved": False})

    def resolve(self) -> Any:
        if self.live is not None:
            return self.live
        try:
            found = importlib.import_module(self.module)
            for part in filter(None, self.name.split(".")):
                found = getattr(found, part)
        except (ImportError, AttributeError, ValueError):
            raise ValueError(
                f"The formula uses {self.name or self.module!r}, which is saved by name only and "
                f"cannot be imported from {self.module!r}. Define it there, or pass the design "
                "matrix with transform=False."
            ) from None
        return found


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

    @property
    def is_bare(self) -> bool:
        """Whether it only names a column."""
        return _parse(self.code).is_bare

    @property
    def is_variable(self) -> bool:
        """Whether it is one column as it stands, or that column wrapped in ``C()``."""
        call = ast.parse(self.code, mode="eval").body
        inner = self.code
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "C" and call.args:
            inner = ast.unparse(call.args[0])
        return len(self.columns) == 1 and _parse(inner).is_bare


@dataclass(frozen=True)
class Evaluated:
    """An expression's value on the rows where ``observed`` is true."""

    expression: Expression
    value: Any
    observed: BoolArray
    may_be_missing: bool
    #: Rows that were evaluated although one of their columns is missing.
    void: BoolArray | None = None


@dataclass(frozen=True)
class _Parsed:
    program: types.CodeType
    variables: dict[str, str]
    functions: list[str]
    words: frozenset[str]
    is_bare: bool
    #: The names whose missing values the expression itself deals with.
    filled: frozenset[str]


class _Renamer(ast.NodeTransformer):
    """Give functions names of their own, so that a column called C cannot hide ``C()``."""

    def __init__(self, local_names: set[str]) -> None:
        self.local_names = local_names
        self.variables: dict[str, str] = {}
        self.functions: list[str] = []

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id not in self.local_names:
            self.variables[node.id] = node.id
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local_names:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            alias = f"{_QUOTED}{len(self.variables)}"
            self.variables[alias] = str(node.args[0].value)
            return ast.Name(alias, ast.Load())
        self.functions.append(name)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        return ast.Call(ast.Name(_CALL + name, ast.Load()), arguments, keywords)


@lru_cache(maxsize=4096)
def _parse(code: str) -> _Parsed:
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'punctuation as Q("its name").'
        ) from None
    words, local_names = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp):
            words.add(type(node.op).__name__)
        elif isinstance(node, ast.Attribute):
            words.add(node.attr)
        elif isinstance(node, ast.arg):
            local_names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local_names.add(node.id)
        elif isinstance(node, ast.Constant) and node.value is None:
            words.add("None")
    renamer = _Renamer(local_names)
    tree = ast.fix_missing_locations(renamer.visit(tree))
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    fills = [c for c in calls if ast.unparse(c.func).split(".")[-1].removeprefix(_CALL) in _FILLS]
    filled = {node.id for call in fills for node in ast.walk(call) if isinstance(node, ast.Name)}
    return _Parsed(
        compile(tree, "<formula>", "eval"),
        renamer.variables,
        renamer.functions,
        frozenset(words | set(renamer.functions)),
        isinstance(tree.body, ast.Name),
        frozenset(name for alias, name in renamer.variables.items() if alias in filled),
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, list | tuple):
        return all(_is_plain(item) for item in value)
    return value is None or isinstance(value, int | float | str | range | np.ndarray | np.generic)


def _remember(value: Any) -> Any:
    if _is_plain(value):
        return copy.deepcopy(value)
    if isinstance(value, types.ModuleType):
        return Reference(value.__name__, "", value)
    module = getattr(value, "__module__", "") or ""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", repr(type(value)))
    if isinstance(value, np.ufunc):
        module = "numpy" if getattr(np, value.__name__, None) is value else "scipy.special"
    return Reference(module, str(name), value)


def _is_per_row(value: Any, rows: Rows) -> bool:
    if isinstance(value, pd.Series):
        return True
    vector = isinstance(value, list | np.ndarray | pd.Categorical) and np.ndim(value) > 0
    return vector and len(value) == len(rows.index)


def _stateful(function: Any, states: list[dict[str, Any]], known: list[Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        transform = function.__patsy_stateful_transform__()
        if len(states) < len(known):
            vars(transform).update(known[len(states)])
        else:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
        states.append(dict(vars(transform)))
        return transform.transform(*args, **kwargs)

    return call


def _read(raw: Any) -> Column:
    if np.ndim(raw) == 2:
        matrix = np.asarray(raw, dtype=float)
        return Column(matrix, np.isnan(matrix).any(axis=1))
    return read_column(raw)


def _as_argument(column: Column, observed: BoolArray, grows: bool) -> Any:
    values = column.values[observed]
    if grows and column.is_numeric and values.dtype.kind == "i":
        values = values.astype(float)
    if values.ndim == 2:
        return values
    series = pd.Series(values, dtype=values.dtype, copy=False)
    missing = column.missing[observed]
    return series.mask(missing) if missing.any() else series


def _run(
    expression: Expression, columns: Mapping[str, Column], n_rows: int, *, learn: bool
) -> Evaluated:
    code, parsed = expression.code, _parse(expression.code)
    observed = np.ones(n_rows, dtype=bool)
    if parsed.is_bare and columns:
        return Evaluated(expression, next(iter(columns.values())), observed, True)
    void = ~observed
    for name, column in columns.items():
        void |= column.missing & (name not in parsed.filled)
    if not parsed.words & _SEES_MISSING:
        observed = ~void
    if not observed.any():
        return Evaluated(expression, np.empty(0), observed, True)

    def lookup(key: str, name: str) -> Any:
        value = expression.names.get(key, FORMULA_NAMES.get(name, getattr(builtins, name, None)))
        return value.resolve() if isinstance(value, Reference) else value

    states: list[dict[str, Any]] = []
    grows = bool(parsed.words & _GROWS) and not code.startswith("C(")
    scope = {
        alias: _as_argument(columns[name], observed, grows)
        if name in columns
        else lookup(name, name)
        for alias, name in parsed.variables.items()
    }
    for name in parsed.functions:
        function = lookup(_CALL + name, name)
        if hasattr(function, "__patsy_stateful_transform__"):
            function = _stateful(function, states, expression.states)
        scope[_CALL + name] = function
    try:
        # Non-finite results are refused later, with a better message than NumPy's warning.
        with np.errstate(all="ignore"):
            value = eval(parsed.program, scope)
    except Exception as error:
        refuse_text_inputs(columns)
        beyond = "outside the outermost knots" in str(error)
        reason = (
            "a value is beyond its knots. Give lower_bound= and upper_bound=." if beyond else error
        )
        raise ValueError(f"Cannot evaluate {code!r} in the formula: {reason}") from error
    data = value.data if hasattr(value, "contrast") else value
    if np.ndim(data) == 0 or len(data) != observed.sum():
        found = f"{len(data):,} values" if np.ndim(data) else f"the single value {data!r}"
        raise ValueError(
            f"{code!r} in the formula must give one value for each of "
            f"{counted(int(observed.sum()))}, but gave {found}. Is a column name misspelt?"
        )
    if isinstance(data, pd.Series) and data.dtype.kind == "O" and data is value:
        refuse_text_inputs(columns, only_if_text=read_column(data))
    if learn:
        expression = Expression(code, expression.columns, expression.names, states)
    return Evaluated(
        expression, value, observed, bool(parsed.words & _MAKES_MISSING), void[observed]
    )


def refuse_text_inputs(columns: Mapping[str, Column], only_if_text: Column | None = None) -> None:
    """Raise if an expression went wrong because a number column was read as text."""
    if only_if_text is None or only_if_text.is_text:
        for name, column in columns.items():
            if column.is_text:
                refuse_numbers_as_text(name, pd.unique(column.values[~column.missing]))


def evaluate(code: str, rows: Rows, namespace: Mapping[str, Any]) -> Evaluated:
    """Evaluate ``code`` on the kept rows, learning what its stateful transforms need."""
    assert rows.frame is not None
    parsed = _parse(code)
    columns: dict[str, Column] = {}
    names: dict[str, Any] = {}
    for name in parsed.variables.values():
        if name in rows.frame.columns:
            columns[name] = _read(rows.take(name, name))
        elif name in namespace and _is_per_row(namespace[name], rows):
            columns[name] = _read(rows.take(name, namespace[name]))
        elif name in namespace and not parsed.is_bare:
            names[name] = _remember(namespace[name])
        elif parsed.is_bare or not (name in FORMULA_NAMES or hasattr(builtins, name)):
            get_column(rows.frame, name)
    for name in parsed.functions:
        if callable(namespace.get(name)) and namespace[name] is not FORMULA_NAMES.get(name):
            names[_CALL + name] = _remember(namespace[name])
        elif name not in FORMULA_NAMES and not hasattr(builtins, name):
            hint = f" Write np.{name}." if hasattr(np, name) else ""
            raise ValueError(f"The formula calls {name!r}, which is not defined.{hint}")
    return _run(Expression(code, list(columns), names), columns, len(rows.kept), learn=True)


def reevaluate(expression: Expression, frame: pd.DataFrame) -> Evaluated:
    """Evaluate a learnt expression on new rows."""
    columns = {name: _read(get_column(frame, name)) for name in expression.columns}
    return _run(expression, columns, len(frame), learn=False)
