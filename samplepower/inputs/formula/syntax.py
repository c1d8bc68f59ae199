"""A factor's code, such as ``np.log(x + 1)``, as a tree of single steps."""

from __future__ import annotations

import ast
import copy
import keyword
import types
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

#: Prefixes the names of functions, so that a column called C cannot hide ``C()``.
CALL = "_call_"
_QUOTED = "_quoted_"

Kind = Literal["name", "operator", "part", "list", "function", "method", "whole"]


@dataclass(frozen=True)
class Step:
    """One operation on the values of its ``operands``.

    A call's first operand is the function, or the object that has the method ``word``, and
    ``keywords`` names its last operands. ``program`` reads the operands as ``_0``, ``_1`` and so
    on. A "whole" step, such as a lambda, is not taken apart, and reads its operands by name.
    """

    kind: Kind
    word: str
    operands: tuple[Step, ...] = ()
    keywords: tuple[str, ...] = ()
    program: types.CodeType | None = None


@dataclass(frozen=True)
class Parsed:
    """``variables`` maps each name in the steps to its spelling in the formula."""

    root: Step
    variables: dict[str, str]
    functions: list[str]
    #: Every name of a function, an attribute or an operator in it.
    words: frozenset[str]
    #: The text that it quotes.
    texts: frozenset[str | bytes]

    @property
    def is_bare(self) -> bool:
        return self.root.kind == "name"

    @property
    def categorised(self) -> Step | None:
        """The first argument, if the whole is a call of ``C()``."""
        root = self.root
        is_call = root.kind == "function" and root.word == "C"
        return root.operands[1] if is_call and len(root.operands) > 1 + len(root.keywords) else None


def quote(name: str) -> str:
    """The code that means the column ``name``, and nothing else."""
    is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and not keyword.iskeyword(name) else f"Q({name!r})"


class _Renamer(ast.NodeTransformer):
    def __init__(self, code: str, local_names: set[str]) -> None:
        self.code, self.local_names = code, local_names
        self.variables: dict[str, str] = {}
        self.functions: list[str] = []

    def _alias(self, spelling: str) -> ast.Name:
        known = [alias for alias, name in self.variables.items() if name == spelling]
        alias = known[0] if known else f"{_QUOTED}{len(self.variables)}"
        self.variables[alias] = spelling
        return ast.Name(alias, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local_names:
            return node
        # Python rewrites some letters in a name, such as the micro sign; a column keeps them.
        spelling = node.id if self.code.isascii() else ast.get_source_segment(self.code, node)
        return self._alias(spelling or node.id)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local_names:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._alias(str(node.args[0].value))
        self.functions.append(name)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(each) for each in node.keywords]
        return ast.Call(ast.Name(CALL + name, ast.Load()), arguments, keywords)


def _compile(node: ast.expr) -> types.CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


def _call(node: ast.Call) -> Step:
    function = node.func
    arguments = [_step(each) for each in (*node.args, *(each.value for each in node.keywords))]
    keywords = tuple(str(each.arg) for each in node.keywords)
    if isinstance(function, ast.Attribute):
        return Step("method", function.attr, (_step(function.value), *arguments), keywords)
    word = function.id.removeprefix(CALL) if isinstance(function, ast.Name) else ""
    return Step("function", word, (_step(function), *arguments), keywords)


def _step(node: ast.expr) -> Step:
    if isinstance(node, ast.Name):
        return Step("name", node.id)
    children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    unpacks = any(isinstance(child, ast.Starred) for child in children)
    if isinstance(node, ast.Call) and not unpacks and all(each.arg for each in node.keywords):
        return _call(node)
    kind: Kind
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        kind, word = "operator", type(node.op).__name__
    elif isinstance(node, ast.Compare):
        # Comparing a value with itself is an old way to ask whether it is missing.
        kind, word = "operator", "isna" if len(set(map(ast.dump, children))) == 1 else "Compare"
    elif isinstance(node, ast.Attribute | ast.Subscript):
        kind, word = "part", getattr(node, "attr", "Subscript")
        children = [child for child in children if not _has_slice(child)]
    elif isinstance(node, ast.List | ast.Tuple) and not unpacks:
        kind, word = "list", "List"
    else:
        return _whole(node)
    operands = [_step(child) for child in children]
    template = copy.copy(node)
    slots = {id(child): ast.Name(f"_{j}", ast.Load()) for j, child in enumerate(children)}
    for name, value in ast.iter_fields(node):
        if isinstance(value, list):
            setattr(template, name, [slots.get(id(each), each) for each in value])
        else:
            setattr(template, name, slots.get(id(value), value))
    return Step(kind, word, tuple(operands), program=_compile(template))


def _has_slice(node: ast.expr) -> bool:
    return any(isinstance(each, ast.Slice) for each in [node, *getattr(node, "elts", [])])


def _whole(node: ast.expr) -> Step:
    names = (each.id for each in ast.walk(node) if isinstance(each, ast.Name))
    outer = dict.fromkeys(name for name in names if name.startswith((CALL, _QUOTED)))
    operands = tuple(Step("name", name) for name in outer)
    return Step("whole", type(node).__name__, operands, program=_compile(node))


def _looks_like_a_power(node: ast.AST) -> bool:
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)):
        return False
    return isinstance(node.right, ast.Constant) and node.right.value not in (0, 1)


@lru_cache(maxsize=4096)
def parse(code: str) -> Parsed:
    """Take a factor's code apart."""
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column name that has spaces or "
            'punctuation, or is a word of Python, as Q("its name").'
        ) from None
    words, local_names, texts = set(), set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            words.add(node.attr)
        elif isinstance(node, ast.arg):
            local_names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            local_names.add(node.id)
        elif isinstance(node, ast.Constant) and node.value is None:
            words.add("None")
        elif isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
            texts.add(node.value)
        elif _looks_like_a_power(node):
            words.add("^")
    renamer = _Renamer(code, local_names)
    root = _step(renamer.visit(tree).body)
    words.update(renamer.functions)
    return Parsed(root, renamer.variables, renamer.functions, frozenset(words), frozenset(texts))
