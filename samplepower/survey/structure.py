"""Strata and primary sampling units, read from a frame and checked."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.columns import read_column
from samplepower.inputs.frames import Rows
from samplepower.survey.weights import describe

SinglePsu = Literal["raise", "center", "certainty"]


@dataclass(frozen=True)
class Structure:
    """``psu`` is per kept row and ``stratum`` per PSU; the other fields are per stratum."""

    psu: IntArray
    stratum: IntArray
    labels: list[Any]
    sizes: IntArray
    #: The share of the stratum's PSUs that are in the sample.
    sampled: FloatArray
    #: Whether it has one PSU, which is to be compared with the mean of all PSUs.
    lonely: BoolArray

    @property
    def row_stratum(self) -> IntArray:
        return self.stratum[self.psu]

    @property
    def sampled_by_row(self) -> FloatArray | None:
        return self.sampled[self.row_stratum] if self.sampled.any() else None

    @property
    def df(self) -> int:
        """PSUs minus strata, over the strata that have a kept row; the others add no variance."""
        return int(
            (self.sizes - 1)[np.bincount(self.row_stratum, minlength=len(self.sizes)) > 0].sum()
        )


def _placed_rows(rows: Rows, columns: dict[str, PerRow]) -> Rows:
    """The kept rows, and every other row that can be placed in the design."""
    everything = replace(rows, kept=np.arange(len(rows.index)))
    unplaced = np.zeros(len(rows.index), dtype=bool)
    for name, value in columns.items():
        if value is not None:
            unplaced |= read_column(everything.take_column(name, value)).missing
    unplaced[rows.kept] = False
    return everything.drop(unplaced, "outside the design")


def _sampled_shares(
    rows: Rows, fpc: PerRow, strata: IntArray, sizes: IntArray, labels: list[Any]
) -> FloatArray:
    name = describe("fpc", fpc)
    values = (
        np.full(len(strata), fpc)
        if isinstance(fpc, int | float | np.number)
        else rows.take_floats("fpc", fpc)
    )
    low, high = np.full(len(sizes), np.nan), np.full(len(sizes), np.nan)
    np.fmin.at(low, strata, values)
    np.fmax.at(high, strata, values)
    shares = low if np.nanmax(high, initial=0) <= 1 else sizes / np.maximum(low, 1e-300)
    faults = {
        "is missing": np.isnan(low),
        "varies": high - low > 1e-9 * high,
        "is negative": low < 0,
        "is less than the number of sampled PSUs": shares > 1 + 1e-9,
    }
    for fault, bad in faults.items():
        if bad.any():
            raise ValueError(
                f"{name} {fault} in stratum {listed(labels[h] for h in np.flatnonzero(bad))}. Give "
                "each stratum's number of PSUs in the population, or the share that was sampled."
            )
    return np.minimum(shares, 1.0)


def read_structure(
    rows: Rows, strata: PerRow, psu: PerRow, fpc: PerRow, single_psu: SinglePsu
) -> Structure:
    placed = _placed_rows(rows, {"strata": strata, "psu": psu})
    codes: IntArray = np.zeros(len(placed.kept), dtype=np.intp)
    labels: list[Any] = ["(the whole sample)"]
    if strata is not None:
        codes, labels = placed.take_codes(describe("strata", strata), strata)
    if psu is None:
        units, stratum = np.arange(len(codes)), codes
    else:
        within, psu_labels = placed.take_codes(describe("psu", psu), psu)
        pairs, units = np.unique(codes * len(psu_labels) + within, return_inverse=True)
        stratum = pairs // len(psu_labels)
    sizes = np.bincount(stratum)
    sampled: FloatArray = np.zeros(len(sizes))
    if fpc is not None:
        sampled = _sampled_shares(placed, fpc, codes, sizes, labels)
    lonely = (sizes == 1) & (sampled < 1)
    if lonely.any() and single_psu == "raise":
        raise ValueError(
            f"Stratum {listed(labels[h] for h in np.flatnonzero(lonely))} has only one PSU, so its "
            "variance cannot be estimated. Set single_psu='center' to compare it with the mean of "
            "all PSUs, which is cautious, or single_psu='certainty' if it was certain to be "
            "sampled. If you filtered the frame, pass the whole of it with subset= instead."
        )
    if single_psu == "certainty":
        sampled, lonely = np.where(lonely, 1.0, sampled), np.zeros_like(lonely)
    kept = units if len(units) == len(rows.kept) else units[np.searchsorted(placed.kept, rows.kept)]
    structure = Structure(kept, stratum, labels, sizes, sampled, lonely)
    if structure.df < 1:
        raise ValueError(
            "No stratum with usable rows has two PSUs, so there is no variance estimate."
        )
    if np.ptp(kept) == 0:
        raise ValueError("All the usable rows lie in one PSU, so there is no variance estimate.")
    return structure
