"""Allocation, stratification by size, and the draw itself, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray

#: A unit's chance grows as this power of its size. It is best if the outcome's spread grows so.
POWER = 0.75
#: This share of the sample is spread evenly, so that no weight is huge.
EVEN = 0.1
#: A unit whose chance would be this high is taken, since missing it would cost far more.
CERTAIN = 2 / 3
#: Size strata have about this many sampled rows each, to show their variance, or half as
#: many if there would be under three strata.
PER_STRATUM, MAX_SIZE_STRATA = 6, 20
_BLOCK = 1 << 16


def _shares(nobs: int, weights: FloatArray, least: IntArray, most: IntArray) -> FloatArray:
    """``clip(c * weights, least, most)``, with ``c`` such that they sum to ``nobs``."""
    idle = weights == 0
    if most[~idle].sum() + least[idle].sum() < nobs:
        shares = most.astype(float)
        rest = nobs - int(most[~idle].sum())
        shares[idle] = _shares(rest, shares[idle], least[idle], most[idle])
        return shares
    logs = np.log(weights[~idle])
    low, high = -logs.max() - 1, np.log(most.max()) - logs.min() + 1
    shares = least.astype(float)
    for _ in range(70):
        middle = (low + high) / 2
        shares[~idle] = np.exp(np.minimum(middle + logs, 50)).clip(least[~idle], most[~idle])
        low, high = (middle, high) if shares.sum() < nobs else (low, middle)
    return shares


def allocate(
    nobs: int,
    weights: FloatArray,
    counts: IntArray,
    *,
    optimal: bool,
    least: IntArray | None = None,
) -> IntArray:
    """Whole numbers in proportion to ``weights``, from two up to ``counts``, that sum to ``nobs``.

    Rounding up goes to the largest remainders or, if ``optimal``, to the strata where it most
    lowers ``sum(weights ** 2 / n)``, which is the variance under Neyman's weights. ``least``
    replaces the minimum of two.
    """
    weights = weights / weights.max() if weights.any() else counts / counts.max()
    shares = _shares(nobs, weights, np.minimum(counts, 2) if least is None else least, counts)
    whole = np.floor(shares + 1e-9).astype(np.intp)
    gain = weights**2 / (whole * (whole + 1.0)) if optimal else shares - whole
    # Rounded, so that a tie goes to the first stratum on every processor.
    gain = np.where(shares - whole > 1e-9, np.round(gain / (gain.max() or 1), 10), -1)
    whole[np.argsort(-gain, kind="stable")[: nobs - whole.sum()]] += 1
    return whole


@dataclass(frozen=True)
class Strata:
    """``codes`` is per row, and the other fields are per stratum."""

    codes: IntArray
    counts: IntArray
    taken: IntArray
    #: The caller's stratum that it lies in.
    group: IntArray
    smallest: FloatArray | None = None
    largest: FloatArray | None = None


def _n_giants(measure: FloatArray, nobs: int) -> int:
    """How many of the units, sorted by ``measure``, would have a chance of ``CERTAIN`` or more."""
    if nobs == len(measure):
        return nobs
    top = measure[: -nobs - 1 : -1]
    left = measure[:-nobs].sum() + np.cumsum(top[::-1])[::-1]
    is_giant = (nobs - np.arange(nobs)) * top >= CERTAIN * left
    # Two rows must remain for the variance of the others.
    return min(int(np.append(is_giant, False).argmin()), nobs - 2)


def _split(ordered: FloatArray, measure: FloatArray, nobs: int) -> tuple[IntArray, IntArray]:
    """Where each stratum of sorted sizes ends, and its sample. Equal sizes stay together."""
    n_rest = len(ordered) - _n_giants(measure, nobs)
    if 0 < n_rest < len(ordered):
        n_rest = int(np.searchsorted(ordered, ordered[n_rest - 1], "right"))
    giants = len(ordered) - n_rest
    if not n_rest:
        return np.array([giants]), np.array([giants])
    running = np.cumsum(measure[:n_rest], out=measure[:n_rest])
    count = max((nobs - giants) // PER_STRATUM, min(2 * (nobs - giants) // PER_STRATUM, 3), 1)
    count = min(count, MAX_SIZE_STRATA)
    last = np.searchsorted(running, running[-1] * np.arange(1, count) / count)
    ends = np.unique(np.append(np.searchsorted(ordered, ordered[last], "right"), n_rest))
    totals, counts = np.diff(running[ends - 1], prepend=0), np.diff(ends, prepend=0)
    taken = allocate(nobs - giants, totals, counts, optimal=True)
    if giants:
        return np.append(ends, len(ordered)), np.append(taken, giants)
    return ends, taken


def stratify_by_size(
    nobs: int, size: FloatArray, group: IntArray | None, costs: FloatArray
) -> Strata:
    """Take the giants whole, and cut the rest into strata that have equal shares of the sample.

    This is done within each ``group``, after the sample has been shared among the groups.
    """
    members: list[IntArray | slice] = [slice(None)]
    if group is not None:
        order = np.argsort(group.astype(np.min_scalar_type(len(costs))), kind="stable")
        members = list(np.split(order, np.cumsum(np.bincount(group))[:-1]))
    ordered = [np.sort(size[rows]) for rows in members]
    measures = [each**POWER for each in ordered]
    floor = EVEN / (1 - EVEN) * sum(each.sum() for each in measures) / len(size)
    for each in measures:
        each += floor
    shares = _group_shares(nobs, measures, costs)
    codes, parts = np.empty(len(size), dtype=np.min_scalar_type(nobs)), []
    first = 0
    for g, rows in enumerate(members):
        ends, taken = _split(ordered[g], measures[g], int(shares[g]))
        counts, largest = np.diff(ends, prepend=0), ordered[g][ends - 1]
        codes[rows] = _bins(size[rows], largest[:-1], first)
        parts.append((counts, taken, np.full(len(ends), g), ordered[g][ends - counts], largest))
        first += len(ends)
    return Strata(codes, *(np.concatenate(each) for each in zip(*parts, strict=True)))


def _group_shares(nobs: int, measures: list[FloatArray], costs: FloatArray) -> IntArray:
    """Each group's sample. A giant counts as one row, however large it is."""
    if len(measures) == 1:
        return np.array([nobs])
    scales = 1 / np.sqrt(costs)
    totals = np.array([each.sum() for each in measures]) * scales
    tops = [each[-nobs:] * scale for each, scale in zip(measures, scales, strict=True)]
    top = np.concatenate(tops)
    cap = totals.sum() / nobs
    for _ in range(100):
        above = top >= cap
        if above.sum() >= nobs:
            break
        cap, before = (totals.sum() - top[above].sum()) / (nobs - above.sum()), cap
        if cap >= before:
            break
    totals -= [np.maximum(each - cap, 0).sum() for each in tops]
    counts = np.array([len(each) for each in measures])
    # A group needs two rows beside its giants, as far as the sample allows.
    wanted = np.minimum([(each >= cap).sum() + 2 for each in tops], counts)
    least = wanted if wanted.sum() <= nobs else None
    return allocate(nobs, np.maximum(totals, 0), counts, optimal=False, least=least)


def _bins(values: FloatArray, cuts: FloatArray, first: int) -> IntArray:
    """``first`` plus the number of cuts below each value. For a few cuts this beats a search."""
    codes = np.full(len(values), first, dtype=np.min_scalar_type(first + len(cuts)))
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK]
        below = np.zeros(len(block), dtype=np.uint8)
        for cut in cuts:
            below += block > cut
        codes[start : start + _BLOCK] += below
    return codes


def spreads_by_stratum(
    values: FloatArray, codes: IntArray, counts: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each stratum's mean and standard deviation, without a temporary as long as the frame."""
    means, squares = np.bincount(codes, values) / counts, np.zeros(len(counts))
    step = max(_BLOCK, len(counts))
    for start in range(0, len(codes), step):
        block = codes[start : start + step]
        squares += np.bincount(
            block, (values[start : start + step] - means[block]) ** 2, len(counts)
        )
    return means, np.sqrt(squares / np.maximum(counts - 1, 1))


def draw(strata: Strata, rng: np.random.Generator) -> BoolArray:
    """A simple random sample in each stratum: the rows with the smallest random keys."""
    codes, taken = strata.codes, strata.taken
    # Only rows whose key is small enough to stand a chance are sorted.
    reach = (taken + 6 * np.sqrt(taken) + 12) / strata.counts
    while True:
        found, keys = [], []
        for start in range(0, len(codes), _BLOCK):
            block = codes[start : start + _BLOCK]
            key = rng.random(len(block))
            near = np.flatnonzero(key < reach[block])
            found.append(start + near)
            keys.append(key[near])
        rows = np.concatenate(found)
        counts = np.bincount(codes[rows], minlength=len(taken))
        # Drawing again treats the rows of a stratum alike, so it leaves their chances equal.
        if (counts >= taken).all():
            break
    rows = rows[np.lexsort((np.concatenate(keys), codes[rows]))]
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    selected = np.zeros(len(codes), dtype=bool)
    selected[rows[rank < taken[codes[rows]]]] = True
    return selected
