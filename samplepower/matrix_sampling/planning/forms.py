"""A split questionnaire: its forms, and the share of respondents who get each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count
from samplepower.base.errors import listed
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import BoolArray, FloatArray, IntArray, Seed
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.rows import as_frame, get_column
from samplepower.matrix_sampling.normal.kernel import check_identified
from samplepower.planning.plan import apportion

MAX_FORMS = 100_000

Blocks = Mapping[str, Sequence[str]]


def _names(name: str, values: Any) -> list[str]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of names; got {values!r}.")
    names = sorted(values) if isinstance(values, set | frozenset) else list(values)
    if not all(isinstance(each, str) for each in names):
        raise TypeError(f"{name} must hold names as text; got {listed(names)}.")
    if len(set(names)) < len(names):
        raise ValueError(f"{name} repeats a name: {listed(names, 12)}.")
    return names


def refuse_too_many_forms(count: int, remedy: str) -> None:
    if count > MAX_FORMS:
        raise ValueError(f"That makes {count:,} forms; the limit is {MAX_FORMS:,}. {remedy}")


class MatrixDesign(Printable):
    """Which predictors each form of a questionnaire asks. The outcome is on every form.

    Parameters
    ----------
    forms : list of lists of str
        The variables, or blocks, on each form.
    shares : list of float, optional
        The share of respondents for each form, or numbers in proportion; equal by default.
    blocks : dict, optional
        Names for groups of variables that are always asked together.

    Attributes
    ----------
    variables : list of str
    forms : list of lists of str
        With the blocks written out.
    shares : ndarray
    coverage : DataFrame
        The share of respondents who are asked each pair of variables.
    burden : float
        The mean number of variables that a respondent is asked.

    Examples
    --------
    >>> import samplepower as sp
    >>> design = sp.MatrixDesign.balanced(["x1", "x2", "x3", "x4", "x5"], per_form=2)
    >>> len(design.forms), round(design.burden, 6), round(float(design.coverage.loc["x1", "x2"]), 6)
    (10, 2.0, 0.1)
    """

    def __init__(
        self, forms: Iterable[Sequence[str]], shares: Any = None, *, blocks: Blocks | None = None
    ) -> None:
        self.blocks = {
            key: _names(f"Block {key!r}", names) for key, names in (blocks or {}).items()
        }
        _names("blocks", [name for names in self.blocks.values() for name in names])
        self.forms = [
            _names(
                "A form",
                [v for name in _names("A form", form) for v in self.blocks.get(name, [name])],
            )
            for form in forms
        ]
        self.variables = list(dict.fromkeys(name for form in self.forms for name in form))
        if not self.variables:
            raise ValueError("A design needs at least one form that asks a variable.")
        for key, names in self.blocks.items():
            if any(0 < len(set(names) & set(form)) < len(names) for form in self.forms):
                raise ValueError(f"A form asks only part of the block {key!r}.")
        given = np.ones(len(self.forms)) if shares is None else np.array(shares, dtype=float)
        if given.shape != (len(self.forms),):
            raise ValueError(
                f"shares needs one value for each of {len(self.forms)} forms; got {given.size}."
            )
        if not (np.isfinite(given).all() and given.min() >= 0 and given.sum() > 0):
            raise ValueError(f"shares must be zero or more, and not all zero; got {listed(given)}.")
        self.shares: FloatArray = given / given.sum()

    @classmethod
    def balanced(
        cls, variables: Sequence[str] | Blocks, per_form: int = 2, *, common: Sequence[str] = ()
    ) -> MatrixDesign:
        """Every combination of ``per_form`` variables, or blocks if given a dict, in equal shares.

        Each form also asks the ``common`` variables.
        """
        names = _names("variables", variables)
        per_form = check_count("per_form", per_form, at_most=len(names))
        refuse_too_many_forms(math.comb(len(names), per_form), "Group the variables into blocks.")
        forms = [
            [*_names("common", common), *form] for form in itertools.combinations(names, per_form)
        ]
        return cls(forms, blocks=variables if isinstance(variables, Mapping) else None)

    @classmethod
    def three_form(
        cls, a: Sequence[str], b: Sequence[str], c: Sequence[str], *, common: Sequence[str] = ()
    ) -> MatrixDesign:
        """Three forms, each with the ``common`` variables and two of the three blocks."""
        return cls.balanced({"(A)": a, "(B)": b, "(C)": c}, 2, common=common)

    @classmethod
    def from_data(cls, frame: Any, variables: Sequence[str] | None = None) -> MatrixDesign:
        """The patterns observed in ``variables``, by default all the frame's columns."""
        frame = as_frame(frame, "frame")
        names = _names("variables", frame.columns if variables is None else variables)
        observed = np.column_stack(
            [~read_column(get_column(frame, name)).missing for name in names]
        )
        never = [name for name, seen in zip(names, observed.sum(axis=0), strict=True) if not seen]
        if never:
            raise ValueError(f"{listed(never)} is missing in every row.")
        masks, counts = np.unique(observed, axis=0, return_counts=True)
        return cls._from_masks(names, masks[::-1], counts[::-1])

    @classmethod
    def _from_masks(
        cls, names: list[str], masks: BoolArray, shares: Any, blocks: Blocks | None = None
    ) -> MatrixDesign:
        design = cls([list(itertools.compress(names, mask)) for mask in masks], shares)
        design.variables = list(names)
        design.blocks = {k: list(v) for k, v in (blocks or {}).items()}
        return design

    @property
    def masks(self) -> BoolArray:
        """Whether each form (row) asks each variable (column)."""
        position = {name: j for j, name in enumerate(self.variables)}
        masks = np.zeros((len(self.forms), len(position)), dtype=bool)
        for mask, form in zip(masks, self.forms, strict=True):
            mask[[position[name] for name in form]] = True
        return masks

    @property
    def coverage(self) -> pd.DataFrame:
        masks = self.masks
        return pd.DataFrame((masks.T * self.shares) @ masks, self.variables, self.variables)

    @property
    def burden(self) -> float:
        return float(self.shares @ [len(form) for form in self.forms])

    @property
    def is_identified(self) -> bool:
        """Whether every pair of variables shares a form, as a regression on all of them needs."""
        return bool(self.coverage.to_numpy().all())

    def check_identified(self) -> None:
        """Raise a ``ValueError`` that names any pair of variables that never share a form."""
        check_identified(self.coverage.to_numpy(), self.variables)

    def counts(self, nobs: int) -> IntArray:
        """Whole numbers of respondents for each form, as near to the shares as can be."""
        return apportion(self.shares, check_count("nobs", nobs))

    def apply(self, frame: Any, *, rng: Seed = None) -> pd.DataFrame:
        """Give each row a form at random, and return a copy without the answers that it skips."""
        frame = as_frame(frame, "frame").copy()
        assigned = np.repeat(np.arange(len(self.forms)), self.counts(len(frame)))
        asked = self.masks[np.random.default_rng(rng).permutation(assigned)]
        for name, keep in zip(self.variables, asked.T, strict=True):
            column = get_column(frame, name)
            frame[name] = (
                (column.astype("boolean") if column.dtype == bool else column).where(keep).array
            )
        return frame

    def to_frame(self) -> pd.DataFrame:
        """One row for each form: True for what it asks, and its ``share``."""
        table = pd.DataFrame(
            self.masks, pd.RangeIndex(1, len(self.forms) + 1, name="form"), self.variables
        )
        table.insert(table.shape[1], "share", self.shares, allow_duplicates=True)
        return table

    def _table(self, nobs: int | None = None) -> pd.DataFrame:
        """The largest forms, for a summary."""
        shown = np.sort(np.argsort(-self.shares, kind="stable")[:30])
        labels = [listed(self.forms[f], 8).replace("'", "") or "(outcome only)" for f in shown]
        table = pd.DataFrame({"share": [f"{self.shares[f]:.1%}" for f in shown]}, labels)
        if nobs is not None:
            table.insert(0, "respondents", self.counts(nobs)[shown])
        return table.rename_axis("Form" if len(shown) == len(self.forms) else "Form (30 largest)")

    def summary(self) -> Summary:
        """The forms, their burden and their coverage."""
        facts = {
            "Forms": len(self.forms),
            "Variables": len(self.variables),
            "Mean variables asked": f"{self.burden:.3g}",
            "Lowest pair coverage": f"{self.coverage.to_numpy().min():.1%}",
        }
        notes = []
        try:
            self.check_identified()
        except ValueError as error:
            notes.append(str(error))
        return Summary("Matrix Sampling Design", facts, [self._table()], notes)
