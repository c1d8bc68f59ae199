"""Recognise a frame that ``select_sample`` drew, and warn if its design is lost or damaged."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.variance.bound import DesignVariance

#: The weight, the stratum and its rows in the population. A later draw adds "_2", and so on.
COLUMNS = ("sample_weight", "sample_stratum", "stratum_rows")
_WEIGHT = re.compile(rf"{COLUMNS[0]}(_\d+)?")


def numbers(column: Any) -> FloatArray:
    """Floats, with NaN for whatever is no number."""
    return pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float, na_value=np.nan)


def _is_even(weights: FloatArray) -> bool:
    return bool(weights.max() <= weights.min() * (1 + 1e-6))


def for_nonresponse(stratum: object, count: object) -> str:
    """How the measured rows of a draw can stand for the others."""
    return (
        f"analyse the others with sp.SurveyDesign(strata={stratum!r}, fpc={count!r}), which lets "
        "them stand for their stratum, and calibrate that to the population on the columns that "
        "predict who is missing."
    )


@dataclass(frozen=True)
class Draw:
    """The names of one draw's three columns in a ``frame``."""

    frame: pd.DataFrame
    weight: str
    stratum: str
    count: str

    @classmethod
    def all_in(cls, frame: pd.DataFrame) -> list[Draw]:
        """The latest draw comes first."""
        names = frame.columns.tolist()
        found = (_WEIGHT.fullmatch(name) for name in names if isinstance(name, str))
        suffixes = sorted((x[1] or "" for x in found if x), key=lambda x: -int(x[1:] or 1))
        draws = ([name + suffix for name in COLUMNS] for suffix in suffixes)
        return [cls(frame, *x) for x in draws if all(names.count(name) == 1 for name in x)]

    @cached_property
    def weights(self) -> FloatArray:
        return numbers(self.frame[self.weight])

    @cached_property
    def strata(self) -> pd.DataFrame:
        """Each stratum's ``rows`` here, the number ``drawn``, and its ``weight``."""
        weights = np.where(self.weights > 0, self.weights, np.nan)
        table = pd.DataFrame({"w": weights, "n": numbers(self.frame[self.count])})
        groups = table.groupby(self.frame[self.stratum].to_numpy())
        means, rows = groups.mean(), groups.size()
        # A file may have rounded the weights to two decimals.
        is_rounded = (means["w"] - means["w"].round(2)).abs().max() < 1e-9 and (
            means["w"] % 1
        ).any()
        agrees = is_rounded & ((means["n"] / rows - means["w"]).abs() <= 0.005)
        drawn = (means["n"] / means["w"]).round().mask(agrees, rows)
        return pd.DataFrame({"rows": rows, "drawn": drawn, "weight": means["w"]})

    @property
    def surplus(self) -> pd.Series:
        """The rows of each stratum beyond those drawn. A row of weight zero is there."""
        return self.strata["rows"] - self.strata["drawn"]

    def is_split(self, rows: Rows, design: DesignVariance, *, certain: bool = True) -> bool:
        """Whether the design takes the several rows of a drawn unit for independent ones.

        Without ``certain``, the strata that were taken whole do not count.
        """
        table = self.strata[(self.surplus > 0) & (certain | (self.strata["weight"] > 1))]
        if table.empty:
            return False
        if design.facts.get("No. PSUs", 0) >= self.strata["rows"].sum():
            return True
        # Replicates that carry a later stage tell its units apart, but gain no df from them.
        if design.df <= (self.strata["drawn"] - 1).sum():
            return False
        strata = self.frame[self.stratum].to_numpy()[rows.kept]
        units = pd.Series(design.psu_codes()).groupby(strata).nunique()
        return bool((units.reindex(table.index) > table["drawn"]).any())

    def identifier(self) -> str | None:
        """The first column that has a value for each drawn unit, for a message."""
        strata, found = self.frame[self.stratum].to_numpy(), {}
        for name, column in self.frame.items():
            if isinstance(name, str) and not name.startswith(COLUMNS):
                counts = column.astype(str).groupby(strata).nunique()
                if (counts <= self.strata["drawn"]).all():
                    found[name] = counts.sum()
        best = max(found, key=lambda name: found[name], default=None)
        # A later draw may miss a few units.
        return best if best and 2 * found[best] > self.strata["drawn"].sum() else None

    def design(self, **more: object) -> str:
        options = "".join(f"{name}={value}, " for name, value in more.items())
        return f"sp.SurveyDesign({self.weight!r}, {self.stratum!r}, {options}fpc={self.count!r})"


def _psu(identifier: str | None) -> str:
    return "<the column that names them>" if identifier is None else repr(identifier)


def _staged(last: Draw, first: Draw, psu: str | None) -> str | None:
    """The exact design, if the second draw was stratified within the units of the first."""
    if psu is None:
        return None
    units = first.frame.groupby([first.stratum, psu], observed=True).ngroup()
    pairs = len(set(zip(units, first.frame[last.stratum], strict=True)))
    if pairs > len(last.strata):
        return None
    # Strata within a unit are a stage that was taken whole.
    middle = pairs > units.nunique()
    return (
        f"sp.SurveyDesign(strata={first.stratum!r}, psu={[psu, *[last.stratum] * middle]}, "
        f"fpc={[first.count, *[1] * middle, last.count]})"
    )


def after_draws(draws: list[Draw]) -> str:
    """How to analyse a draw from an earlier sample."""
    last, first = draws[0], draws[-1]
    product = " * ".join(f"data[{draw.weight!r}]" for draw in draws)
    kind, design = "sample", f"sp.SurveyDesign({product}), whose errors err on the large side"
    if (first.surplus > 0).any():
        kind, psu = "stage's clusters", first.identifier()
        design = (_staged(last, first, psu) if len(draws) == 2 else None) or (
            f"sp.SurveyDesign({product}, {first.stratum!r}, psu={_psu(psu)}, single_psu='center'), "
            "whose errors err on the large side"
        )
    return (
        f"select_sample drew these rows from an earlier {kind}. A design without both stages "
        f"gives biased estimates, or errors that are too small. For the population pass "
        f"design={design}. Drop {listed(draw.weight for draw in draws[1:])} if you mean to "
        "describe the earlier sample alone."
    )


def _ignored(draw: Draw, given: FloatArray) -> Diagnostic:
    message = (
        f"select_sample drew these rows with unequal chances ({draw.weight!r} runs from "
        f"{given.min():,.2f} to {given.max():,.2f}). Without those sampling weights the estimates "
        f"or their errors are biased. Pass design={draw.design()}, or drop that column if you "
        "mean to ignore it."
    )
    return Diagnostic(
        "ignored_design", message, [draw.weight], given.max() / (given.min() or np.nan), 1
    )


def _lost(draw: Draw) -> list[Diagnostic]:
    """Say if a stratum has some of its drawn rows, but not all."""
    if (lost := -draw.surplus[draw.surplus < 0]).empty:
        return []
    message = (
        f"The frame lacks {counted(int(lost.sum()))} that select_sample drew, in stratum "
        f"{listed(lost.index)}, so the weights no longer sum to {draw.count!r} and a total is too "
        "small. To describe a subgroup, pass every drawn row, with subset=. If those rows could "
        f"not be measured, {for_nonresponse(draw.stratum, draw.count)}"
    )
    return [Diagnostic("lost_rows", message, [draw.weight], lost.sum(), 0)]


def _repeated(draw: Draw) -> Diagnostic:
    extra = draw.surplus[draw.surplus > 0]
    message = (
        f"The frame has {counted(int(extra.sum()))} more than select_sample drew, in stratum "
        f"{listed(extra.index)}. If a merge repeated some, totals are too large: drop the copies. "
        "If the drawn units are clusters of several rows each, errors are too small: pass "
        f"design={draw.design(psu=_psu(draw.identifier()))}."
    )
    return Diagnostic("repeated_rows", message, [draw.weight], extra.sum(), 0)


def surplus_hint(rows: Rows) -> str:
    """Why a stratum may have more rows than its population, if the frame is a draw."""
    draws = [] if rows.frame is None else Draw.all_in(rows.frame)
    return f" {_repeated(draws[0])}" if draws and (draws[0].surplus > 0).any() else ""


def of_draw(rows: Rows, design: DesignVariance | None) -> list[Diagnostic]:
    """Signs that the design of the kept rows, or the lack of one, does not suit their draw."""
    if rows.frame is None or rows.excerpt is not None or not len(rows.kept):
        return []
    # Where rows that were not drawn are in use too, this is not that sample alone.
    draws = [x for x in Draw.all_in(rows.frame) if not np.isnan(x.weights[rows.kept]).any()]
    if not draws:
        return []
    given = [draw.weights[rows.kept] for draw in draws]
    last, product = draws[0], np.prod(given, axis=0)

    def has(weights: FloatArray) -> bool:
        return design is not None and np.allclose(design.weights, weights, rtol=1e-9, atol=0)

    found = _lost(last) if has(given[0]) or has(product) else []
    ignored = (design is None or _is_even(design.weights)) and not _is_even(product)
    if design is not None and last.is_split(rows, design):
        found.append(_repeated(last))
    elif len(draws) == 1:
        found += [_ignored(last, product)] if ignored else []
    elif (
        ignored
        or (any(map(has, given)) and not has(product))
        or (design is not None and draws[-1].is_split(rows, design, certain=False))
    ):
        found.append(
            Diagnostic("ignored_design", after_draws(draws), [x.weight for x in draws[1:]])
        )
    return found
