"""Signs that read as arithmetic, but to a formula's parser mean "without" and "crossed with"."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import patsy
from patsy.parse_formula import parse_formula


def _terms(text: str) -> set[Any]:
    return set(patsy.ModelDesc.from_formula(f"0 + ({text})").rhs_termlist) - {patsy.INTERCEPT}


def _source(node: Any) -> str:
    if not node.args:
        return str(node.origin.relevant_code())
    parts = [f"({_source(each)})" if each.args else _source(each) for each in node.args]
    return f" {node.type} ".join(parts) if len(parts) > 1 else node.type + parts[0]


def _is_idle(node: Any) -> bool:
    if node.type == "**":
        return len(_terms(_source(node.args[0]))) == 1
    if node.type != "-" or len(node.args) < 2:
        return False
    less = _terms(_source(node.args[1]))
    return bool(less) and not less & _terms(_source(node.args[0]))


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for each in node.args:
        yield from _nodes(each)


@lru_cache(maxsize=256)
def idle_operator(formula: str) -> str | None:
    """A part such as ``x ** 2`` or ``x - w`` whose operator does nothing, if there is one."""
    if "**" not in formula and "-" not in formula:
        return None
    try:
        return next(map(_source, filter(_is_idle, _nodes(parse_formula(formula)))), None)
    except (patsy.PatsyError, RecursionError):
        return None


@lru_cache(maxsize=256)
def operators(formula: str) -> frozenset[str]:
    """The operators in a formula's first side, with "ONE" for a 1; none if it cannot be read."""
    try:
        return frozenset(node.type for node in _nodes(parse_formula(formula).args[0]))
    except (patsy.PatsyError, RecursionError):
        return frozenset()
