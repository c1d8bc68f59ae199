"""Choose the rows of a population frame to measure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_count, check_number
from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray, IntArray, PerRow, Seed
from samplepower.inputs.frames.columns import as_floats
from samplepower.inputs.frames.labels import columns_of, combine
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.frames.spreadsheets import refuse_total_row
from samplepower.sampling.designs.base import describe
from samplepower.sampling.designs.drawn import COLUMNS
from samplepower.sampling.designs.survey import SurveyDesign
from samplepower.sampling.selection.kernel import Strata, allocate, draw, spreads_by_stratum
from samplepower.sampling.selection.results import SampleSelection
from samplepower.sampling.selection.size_strata import stratify_by_size


def select_sample(
    frame: Any,
    nobs: int,
    strata: PerRow = None,
    size: PerRow = None,
    rng: Seed = 0,
    *,
    proxy: PerRow = None,
    sd: Mapping[Any, float] | pd.Series | str | None = None,
    cost: Mapping[Any, float] | pd.Series | str | None = None,
) -> SampleSelection:
    """Draw a stratified random sample from a population, with the design that analyses it.

    Each stratum is taken whole or has at least two sampled rows, so that variances can be
    estimated. With neither ``strata`` nor ``size`` it is a simple random sample.

    Parameters
    ----------
    frame : DataFrame
        One row for each unit of the population. It is not changed.
    nobs : int
        How many rows to draw.
    strata : str, list of str, Series or array, optional
        The strata; a list of columns means their combinations. They share the sample in
        proportion to their rows, unless ``size``, ``proxy``, ``sd`` or ``cost`` is given.
    size : str, Series or array, optional
        A number, zero or more, that grows with the outcome. The giants are taken with certainty,
        and the other rows are stratified by size, within ``strata`` if those are given.
    rng : int or Generator
        The seed. The same seed and frame give the same rows.
    proxy : str, Series or array, optional
        A number for each row that varies as the outcome does, such as last year's value. Its
        standard deviations in the strata give Neyman's allocation.
    sd : dict, Series or str, optional
        In place of ``proxy``, the outcome's standard deviation by stratum, or a column that
        holds it.
    cost : dict, Series or str, optional
        The cost of measuring a row by stratum, or a column whose stratum means give it. A
        stratum's share is divided by the root of its cost, which gives the most precision for
        what is spent.

    Returns
    -------
    SampleSelection
        With ``selected``, ``prob``, the drawn rows as ``data``, and their ``design``.

    Examples
    --------
    >>> import samplepower as sp
    >>> counties = sp.datasets.midwest.load_pandas().data
    >>> chosen = sp.select_sample(counties, 30, size="poptotal")
    >>> len(chosen.data), float(chosen.prob[counties["poptotal"].idxmax()])
    (30, 1.0)
    >>> model = sp.PermutationRegressionEstimator.from_formula(
    ...     "popadults ~ poptotal", chosen.data, population=counties, design=chosen.design
    ... )
    """
    rows = Rows.of(frame)
    assert rows.frame is not None
    for _, column in rows.frame.items():
        refuse_total_row(rows.frame, column)
    nobs = check_count("nobs", nobs)
    _check_options(strata=strata, size=size, proxy=proxy, sd=sd, cost=cost)
    layers = columns_of(rows, strata)
    group, labels = None, [None]
    if layers:
        group, labels = combine([rows.take_codes(describe("strata", x), x) for x in layers])
    counts = np.array([len(rows.index)]) if group is None else np.bincount(group)
    _check_nobs(nobs, counts)
    costs: FloatArray = np.ones(len(labels))
    if cost is not None:
        costs = _by_stratum("cost", cost, rows, group, labels)
    sizes = None
    notes: list[str] = []
    if size is not None:
        sizes = _read_size(rows, size)
        plan, method = stratify_by_size(nobs, sizes, group, costs), "by size"
    else:
        group = np.zeros(len(rows.index), dtype=np.uint8) if group is None else group
        spreads: FloatArray = np.ones(len(labels))
        method = "proportional" if layers else "simple random"
        if sd is not None:
            spreads, method = _by_stratum("sd", sd, rows, group, labels), "Neyman"
        elif proxy is not None:
            (spreads, notes), method = _proxy_spreads(rows, proxy, group, labels), "Neyman"
        optimal = method == "Neyman" or cost is not None
        taken = allocate(nobs, counts * spreads / np.sqrt(costs), counts, optimal=optimal)
        plan = Strata(group, counts, taken, np.arange(len(labels)))

    selected = draw(plan, np.random.default_rng(rng))
    table = _table(plan, layers, labels)
    if method == "Neyman":
        table["sd"] = spreads
    if cost is not None:
        table["cost"], method = costs[plan.group] * plan.taken, f"{method}, with costs"
    data, design = _with_design(rows.frame, np.flatnonzero(selected), plan)
    return SampleSelection(
        selected=pd.Series(selected, rows.index, name="selected", copy=False),
        prob=pd.Series((plan.taken / plan.counts)[plan.codes], rows.index, name="prob", copy=False),
        data=data,
        design=design,
        strata=table,
        method=method,
        _notes=notes,
        _points=_points(plan, selected, sizes, size),
    )


def _check_options(**options: Any) -> None:
    given = [name for name, value in options.items() if value is not None]
    rules = [name for name in given if name in ("size", "proxy", "sd")]
    if len(rules) > 1:
        raise ValueError(f"{listed(rules)} each decide the allocation; give one of them.")
    if "strata" not in given and (needy := [n for n in given if n in ("proxy", "sd", "cost")]):
        raise ValueError(
            f"{needy[0]} shares the sample among strata, so it needs strata=. To stratify by a "
            "number that grows with the outcome, give that as size=."
        )


def _check_nobs(nobs: int, counts: IntArray) -> None:
    if nobs > counts.sum():
        raise ValueError(f"nobs={nobs:,} is more than the frame's {counted(int(counts.sum()))}.")
    least = int(np.minimum(counts, 2).sum())
    if nobs < least:
        need = f"each of the {len(counts):,} strata needs" if len(counts) > 1 else "it needs"
        raise ValueError(
            f"nobs={nobs:,} is too few: {need} two rows for a variance, unless it has only one. "
            f"Take at least {least:,}{', or merge strata' * (len(counts) > 1)}."
        )


def _read_numbers(name: str, value: PerRow, rows: Rows, *, signed: bool = False) -> FloatArray:
    values = as_floats(value if isinstance(value, str) else name, rows.take_column(name, value))
    lowest = values.min()
    if np.isnan(lowest) or (lowest < 0 and not signed):
        fault, bad = ("missing", np.isnan(values)) if np.isnan(lowest) else ("negative", values < 0)
        raise ValueError(
            f"{describe(name, value)} is {fault} in {counted(int(bad.sum()))}, such as "
            f"{listed(rows.index[bad][:3])}. Give those rows a rough value: a poor guess costs "
            "precision, but biases nothing."
        )
    return values


def _read_size(rows: Rows, size: PerRow) -> FloatArray:
    if np.isscalar(size) and not isinstance(size, str):
        raise TypeError(
            f"size is a column that grows with the outcome; got {size!r}. The number of rows to "
            "draw is nobs."
        )
    values = _read_numbers("size", size, rows)
    if not values.any():
        raise ValueError(f"{describe('size', size)} is zero in every row.")
    return values


def _by_stratum(name: str, given: Any, rows: Rows, group: Any, labels: list[Any]) -> FloatArray:
    if isinstance(given, str):
        given = np.bincount(group, _read_numbers(name, given, rows)) / np.bincount(group)
        given = dict(zip(labels, given, strict=True))
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            f"{name} must be a dict or Series by stratum, or a column's name; got "
            f"{type(given).__name__}."
        )
    if isinstance(given, pd.Series) and len(given) > len(labels) and given.index.equals(rows.index):
        raise ValueError(f"{name} has a value for each row. Make it a column, and give its name.")
    given = dict(given.items())
    if absent := [label for label in labels if label not in given]:
        raise ValueError(f"{name} lacks the stratum {listed(absent)}; it has {listed(given)}.")
    limit: dict[str, Any] = {"above" if name == "cost" else "at_least": 0}
    # pandas gives NaN for the spread of one row, which is taken in any case.
    alone = np.bincount(group) == 1
    values = [
        0.0 if name == "sd" and one else check_number(f"{name}[{label!r}]", given[label], **limit)
        for label, one in zip(labels, alone, strict=True)
    ]
    return np.array(values)


def _proxy_spreads(
    rows: Rows, proxy: PerRow, group: IntArray, labels: list[Any]
) -> tuple[FloatArray, list[str]]:
    values, counts = _read_numbers("proxy", proxy, rows, signed=True), np.bincount(group)
    means, spreads = spreads_by_stratum(values, group, counts)
    flat = spreads <= 1e-9 * np.abs(means)
    if flat.all():
        raise ValueError(
            f"{describe('proxy', proxy)} does not vary within any stratum, so it says nothing of "
            "the outcome's spread there. Give sd=, or leave it out."
        )
    spreads[flat] = spreads[~flat].min()
    if not (shown := np.flatnonzero(flat & (counts > 2))).size:
        return spreads, []
    return spreads, [
        f"The proxy is constant in stratum {listed(labels[h] for h in shown)}. The outcome seldom "
        "is, so the smallest spread of the other strata was used there."
    ]


def _table(plan: Strata, layers: list[PerRow], labels: list[Any]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    if layers:
        columns["label"] = [labels[g] for g in plan.group.tolist()]
    if plan.smallest is not None:
        columns |= {"size from": plan.smallest, "size to": plan.largest}
    columns |= {"rows": plan.counts, "selected": plan.taken, "prob": plan.taken / plan.counts}
    return pd.DataFrame(columns, pd.RangeIndex(1, len(plan.counts) + 1, name="stratum"))


def _with_design(
    frame: pd.DataFrame, positions: IntArray, plan: Strata
) -> tuple[pd.DataFrame, SurveyDesign]:
    """The drawn rows with their design in plain columns, which survive sorting and any file."""
    names, number = list(COLUMNS), 1
    while any(name in frame.columns for name in names):
        number += 1
        names = [f"{name}_{number}" for name in COLUMNS]
    codes = plan.codes[positions].astype(np.intp)
    values = ((plan.counts / plan.taken)[codes], codes + 1, plan.counts[codes])
    data = frame.take(positions).assign(**dict(zip(names, values, strict=True)))
    return data, SurveyDesign(names[0], names[1], fpc=names[2])


def _points(plan: Strata, selected: Any, sizes: FloatArray | None, size: PerRow) -> pd.DataFrame:
    """What the plot shows: the selected rows, and the others thinned to what can be seen."""
    step = max(len(selected) // 5_000, 1)
    shown = np.union1d(np.flatnonzero(selected), np.arange(0, len(selected), step))
    name = "Row" if sizes is None else size if isinstance(size, str) else "Size"
    columns = [
        shown if sizes is None else sizes[shown],
        plan.codes[shown].astype(np.intp) + 1,
        selected[shown],
    ]
    return pd.DataFrame(dict(enumerate(columns))).set_axis([name, "stratum", "selected"], axis=1)
