"""Strata and the sampling units of each stage, read from a frame and checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed, warn
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.labels import columns_of, combine, compact
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.designs.base import describe
from samplepower.sampling.designs.drawn import numbers, surplus_hint

SinglePsu = Literal["raise", "center", "certainty"]


@dataclass(frozen=True)
class Structure:
    """One stage. ``psu`` is per kept row and ``stratum`` per unit; the rest are per stratum.

    The strata of a later stage are the units of the stage before it.
    """

    psu: IntArray
    stratum: IntArray
    labels: list[Any]
    sizes: IntArray
    #: The share of the stratum's units that are in the sample.
    sampled: FloatArray
    #: Whether it has one unit, which is to be compared with the mean of all units.
    lonely: BoolArray
    #: The product of the earlier stages' shares, by which this stage's variance is multiplied.
    reach: FloatArray
    #: ``sampled`` as ``fpc`` gives it, before the rule for single units.
    declared: FloatArray
    #: The units whose rows all have the weight zero, if there are any.
    idle: BoolArray | None

    @property
    def row_stratum(self) -> IntArray:
        return self.stratum[self.psu]

    @property
    def variance_share(self) -> FloatArray:
        """The share of each stratum's with-replacement variance that counts."""
        return self.reach * (1 - self.sampled)


def sampled_by_row(stages: list[Structure]) -> FloatArray | None:
    """The share of a single row's variance that the finite-population corrections remove."""
    last = stages[-1]
    shares = last.reach * last.sampled
    return shares[last.row_stratum] if shares.any() else None


def implied_weights(stages: list[Structure]) -> FloatArray:
    """One over each row's chance of selection, as far as ``fpc`` tells it."""
    weights = np.ones(len(stages[0].psu))
    for stage in stages:
        if stage.declared.all():
            weights /= stage.declared[stage.row_stratum]
        elif stage.declared.any():
            unknown = listed(stage.labels[h] for h in np.flatnonzero(stage.declared == 0))
            warn(
                f"fpc gives no population size for stratum {unknown}, so it implies no weights, "
                "and every row counts alike. Give the design its weights."
            )
    return weights


def _placed_rows(rows: Rows, columns: list[tuple[str, PerRow]]) -> Rows:
    """The kept rows, and every other row that can be placed in the design."""
    if len(rows.kept) == len(rows.index):
        return rows
    everything = replace(rows, kept=np.arange(len(rows.index)))
    unplaced = np.zeros(len(rows.index), dtype=bool)
    for name, value in columns:
        if value is not None:
            unplaced |= read_column(everything.take_column(name, value)).missing
    unplaced[rows.kept] = False
    return everything.drop(unplaced, "outside the design")


def _sampled_shares(
    rows: Rows, fpc: PerRow, strata: IntArray, sizes: IntArray, labels: list[Any], first: bool
) -> FloatArray:
    name = describe("fpc", fpc)
    if isinstance(fpc, int | float | np.number):
        low = high = np.full(len(sizes), float(fpc))
    else:
        values = rows.take_floats("fpc", fpc)
        low, high = np.full((2, len(sizes)), np.nan)
        np.fmin.at(low, strata, values)
        np.fmax.at(high, strata, values)
    shares = low if np.nanmax(high, initial=0) <= 1 else sizes / np.maximum(low, 1e-300)
    group, units = ("stratum", "PSUs") if first else ("cluster", "units")
    faults = {
        "is missing": np.isnan(low),
        "varies": high > low + 1e-9 * np.abs(low),
        "is negative": low < 0,
        f"is less than the number of sampled {units}": shares > 1 + 1e-9,
    }
    for fault, bad in faults.items():
        if bad.any():
            raise ValueError(
                f"{name} {fault} in {group} {listed(labels[h] for h in np.flatnonzero(bad))}. Give "
                f"each {group}'s number of {units} in the population, or the share that was "
                f"sampled.{surplus_hint(rows)}"
            )
    return np.minimum(shares, 1.0)


def _refuse_single(labels: str, stage: int) -> None:
    fault = (
        f"Cluster {labels} has only one unit at stage {stage + 1}"
        if stage
        else f"Stratum {labels} has only one PSU"
    )
    raise ValueError(
        f"{fault}, so its variance cannot be estimated. Set single_psu='center' to compare it "
        f"with the mean of all {'units' if stage else 'PSUs'}, which is cautious, or "
        "single_psu='certainty' if it was certain to be sampled. If you filtered the frame, pass "
        "the whole of it with subset= instead."
    )


def _stage_arguments(rows: Rows, psu: PerRow, fpc: PerRow) -> list[tuple[PerRow, PerRow]]:
    """Each stage's units and population. After the last named unit, the rows are the units."""
    units, counts = columns_of(rows, psu), columns_of(rows, fpc, numbers=True)
    if len(counts) > len(units) + 1:
        raise ValueError(
            f"fpc has {len(counts)} stages, but psu has {len(units)}. Name the units of each "
            "stage; only those of the last may be left out, if they are the rows."
        )
    # A stage adds variance only if the one before it has a finite population.
    depth = min(max(len(units), len(counts), 1), len(counts) + 1)
    return list(zip([*units, None][:depth], [*counts, None][:depth], strict=True))


def _warn_of_split_psus(
    rows: Rows,
    layers: list[PerRow],
    coded: list[tuple[IntArray, list[Any]]],
    psu: PerRow,
    fpc: PerRow,
) -> None:
    """Warn of a column of ``strata`` that may belong to a later stage, as it would in R."""
    units = columns_of(rows, psu)
    within = rows.take_codes(describe("psu", units[0]), units[0])
    n_stages = max(len(units), len(columns_of(rows, fpc, numbers=True)))
    n_psus = len(combine([*coded, within])[1])
    for j in reversed(range(len(layers))):
        others = combine(coded[:j] + coded[j + 1 :])
        merged = len(combine([others, within])[1])
        # Labels that the other strata never share identify PSUs by themselves.
        is_global = merged == len(within[1]) and len(others[1]) > 1
        if merged < n_psus and (is_global or 0 < j < len(layers) <= n_stages):
            warn(
                f"{describe('strata', layers[j])} splits {counted(merged, 'label')} of psu into "
                f"{n_psus:,} PSUs, because a list of strata means their combinations. If it "
                "stratifies a later stage, the standard errors are too small: leave it out of "
                "strata. With fpc for each stage, name it as a stage that was taken whole: "
                "psu=['school', 'grade', 'pupil'], fpc=['n_schools', 1, 'n_in_grade']. If the "
                "PSUs are numbered anew in each combination, give the strata as one column."
            )
            return


def read_structure(
    rows: Rows, weights: PerRow, strata: PerRow, psu: PerRow, fpc: PerRow, single_psu: SinglePsu
) -> list[Structure]:
    """The stages, first to last. ``weights`` are needed only if some may be zero."""
    arguments, layers = _stage_arguments(rows, psu, fpc), columns_of(rows, strata)
    named = [("strata", each) for each in layers] + [("psu", unit) for unit, _ in arguments]
    placed = _placed_rows(rows, named)
    codes: IntArray = np.zeros(len(placed.kept), dtype=np.intp)
    labels: list[Any] = ["(the whole sample)"]
    if layers:
        coded = [placed.take_codes(describe("strata", x), x) for x in layers]
        codes, labels = combine(coded)
        if len(layers) > 1 and arguments[0][0] is not None:
            _warn_of_split_psus(placed, layers, coded, psu, fpc)
    zero = None if weights is None else numbers(placed.take_column("weights", weights)) == 0
    kept = slice(None) if len(codes) == len(rows.kept) else np.searchsorted(placed.kept, rows.kept)
    stages: list[Structure] = []
    reach: FloatArray = np.ones(len(labels))
    for depth, (unit, count) in enumerate(arguments):
        units: IntArray
        if unit is None:
            units, stratum, unit_labels = np.arange(len(codes)), codes, []
        else:
            within, names = placed.take_codes(describe("psu", unit), unit)
            units, pairs = compact(codes * len(names) + within, len(labels) * len(names))
            stratum = pairs // len(names)
            unit_labels = [names[j] for j in (pairs % len(names)).tolist()]
        sizes = np.bincount(stratum)
        sampled: FloatArray = np.zeros(len(sizes))
        if count is not None:
            sampled = _sampled_shares(placed, count, codes, sizes, labels, not depth)
        declared, lonely = sampled, (sizes == 1) & (sampled < 1) & (reach > 0)
        if lonely.any() and single_psu == "raise":
            _refuse_single(listed(labels[h] for h in np.flatnonzero(lonely)), depth)
        if single_psu == "certainty":
            sampled, lonely = np.where(lonely, 1.0, sampled), np.zeros_like(lonely)
        idle = None if zero is None or not zero.any() else np.bincount(units, ~zero) == 0
        stages.append(
            Structure(units[kept], stratum, labels, sizes, sampled, lonely, reach, declared, idle)
        )
        codes, labels, reach = units, unit_labels, (reach * sampled)[stratum]
    return stages


def of_certainty(stages: list[Structure], weights: FloatArray, clustered: bool) -> list[Diagnostic]:
    """Rows that add no variance, although their weights show that they were sampled."""
    last = stages[-1]
    certain = last.reach * last.sampled == 1
    if not certain.any():
        return []
    strata = last.row_stratum
    hidden = certain[strata] & (np.abs(weights - 1) > 0.01)
    # single_psu="certainty" asks for this, and so does a take-all stratum of single rows.
    unasked = clustered and (last.declared[strata[hidden]] == 1).any()
    if not (unasked or weights[hidden].sum() > weights.sum() / 2):
        return []
    first = stages[0]
    names = listed(first.labels[h] for h in np.unique(first.row_stratum[hidden]))
    message = (
        f"Every unit of stratum {names} was certain to be sampled, so it adds no variance. Yet "
        "its weights are not 1: if the rows are a sample from those units, the standard errors "
        "are too small. Add that stage, as in psu=['school', 'pupil'], fpc=['n_schools', "
        "'n_pupils'], or make each certain unit a stratum."
    )
    return [Diagnostic("certainty_stratum", message, (), hidden.sum(), 0)]
