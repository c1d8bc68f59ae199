"""Checks of the labels inside a term. ``I(g == "yes")`` shows no levels, so its faults are unseen.

A fault counts only where it changes the term, so ``g.str.lower() == "yes"`` may mend one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import listed, warn
from samplepower.base.types import BoolArray
from samplepower.inputs.formula.syntax import parse
from samplepower.inputs.frames.columns import (
    SPREADSHEET_ERRORS,
    Column,
    look_of,
    read_column,
    refuse_near_duplicates,
    refuse_numbers_as_text,
)

_NO_ANSWER = frozenset(
    {"na", "n/a", "n.a", "nan", "<na>", "null", "missing", "unlabelled", "unlabeled"}
)
#: A term with one of these is about how a text is written.
_SPELLING = frozenset({"len", "count", "isupper", "islower", "istitle"})


def _is_text(value: object) -> bool:
    return isinstance(value, str | bytes)


def _placeholders(labels: list[Any]) -> list[Any]:
    """The labels that say "no answer". Beside a plus, a minus is a result."""
    looks = {label: look_of(label) for label in labels if _is_text(label)}
    marks = ".?*_/ " + "-\u2013\u2014" * ("+" not in looks.values())
    return [x for x, look in looks.items() if look in _NO_ANSWER or not look.strip(marks)]


def check_labels(
    code: str,
    name: str,
    column: Column,
    missing: BoolArray,
    n_rows: int,
    changes: Callable[[Any], bool],
) -> None:
    """Check a column that the term ``code`` reads, which is itself ``missing`` in some rows.

    ``changes`` says whether other values of the column would change the term.
    """
    parsed = parse(code)
    if not (column.is_text or isinstance(column.values, pd.Categorical)):
        return
    labels = list(pd.unique(column.values[~column.missing & ~missing]))
    if parsed.words & _SPELLING or len(labels) > max(50, n_rows / 2):
        return

    def alters(table: dict[Any, Any]) -> bool:
        values = pd.Series(column.values).mask(column.missing)
        chosen = values.isin(list(table))
        return changes(values.mask(chosen, values[chosen].astype(object).map(table)).array)

    named = set(map(look_of, parsed.texts))
    unnamed = [label for label in labels if look_of(label) not in named]
    if column.is_text:
        firsts: dict[str, Any] = {}
        pairs = [(x, first) for x in labels if (first := firsts.setdefault(look_of(x), x)) is not x]
        if pairs and alters(dict(pairs)):
            while half := len(pairs) // 2:
                pairs = pairs[:half] if alters(dict(pairs[:half])) else pairs[half:]
            refuse_near_duplicates(name, pairs[0][::-1])
        refuse_near_duplicates(name, [x for x in unnamed if x in SPREADSHEET_ERRORS])
    marks = [label for label in _placeholders(labels) if look_of(label) not in named]
    if marks and alters(dict.fromkeys(marks, np.nan)):
        warn(
            f"Column {name!r} has the label {listed(sorted(marks, key=str))}, which {code!r} "
            "counts as an answer. If it means that there is none, set it to NaN, or read the file "
            "with na_values=. If it is an answer, give it another name."
        )


def check_matches(code: str, matches: list[tuple[Any, list[Any]]], *, strict: bool = False) -> bool:
    """Raise if a column is matched against a constant that is written unlike its own values.

    Unless ``strict``, a look-alike may stand beside the constant itself. Return whether none does.
    """
    is_clean = True
    named = {x for _, constants in matches for x in constants} | parse(code).texts
    for raw, constants in matches:
        column = read_column(pd.Series(raw).drop_duplicates() if raw.dtype.kind == "O" else raw)
        name = getattr(raw, "name", None) or code
        are_texts = [_is_text(constant) for constant in constants]
        if column.missing.all() or (column.is_numeric and not all(are_texts)):
            continue
        if not (column.is_numeric or column.is_text or isinstance(column.values, pd.Categorical)):
            continue
        labels = list(pd.unique(column.values[~column.missing]))
        if not any(are_texts) and any(_is_text(x) and x not in named for x in labels):
            refuse_numbers_as_text(name, labels)
        looks = {look_of(x): x for x in constants}
        for label in (x for x in labels if x not in named):
            spelt = int(label) if isinstance(label, float) and label.is_integer() else label
            if (meant := looks.get(look_of(spelt))) is None:
                continue
            if strict or meant not in labels:
                raise ValueError(
                    f"{code!r} looks for {meant!a}, but {name!r} has "
                    f"{getattr(label, 'item', lambda x=label: x)()!a}. Write both the same way."
                )
            is_clean = False
        if not any(are_texts) and all(map(_is_text, labels)) and not named & set(labels):
            raise ValueError(
                f"{code!r} looks for {listed(constants)}, but {name!r} holds labels, such as "
                f"{listed(sorted(labels, key=str)[:3])}. Compare it with one of those."
            )
    return is_clean
