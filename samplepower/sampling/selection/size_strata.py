"""Strata from a measure of size: the giants whole, and the rest cut into equal shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.rows import spread_positions
from samplepower.sampling.selection.kernel import BLOCK, Strata, allocate

#: A unit's chance grows as this power of its size. It is best if the outcome's spread grows so.
POWER = 0.75
#: This share of the sample is spread evenly, so that no weight is huge.
EVEN = 0.1
#: A unit whose chance would be this high is taken, since missing it would cost far more.
CERTAIN = 2 / 3
#: Size strata have about this many sampled rows each, to show their variance, or half as
#: many if there would be under three strata.
PER_STRATUM, MAX_SIZE_STRATA = 6, 20
# Of a long frame only the largest sizes and an even spread of the others are sorted.
_LARGEST, _SPREAD = 10_000, 30_000


@dataclass(frozen=True)
class _Outline:
    """Sorted ``sizes`` that stand for ``n_rows`` rows. The largest stand for themselves alone."""

    sizes: FloatArray
    weights: FloatArray
    n_rows: int

    @classmethod
    def of(cls, size: FloatArray, nobs: int) -> _Outline:
        n_rows, n_top = len(size), max(nobs + 1, _LARGEST)
        if n_rows <= 2 * (n_top + _SPREAD):
            return cls(np.sort(size), np.ones(n_rows), n_rows)
        spread = np.sort(size[spread_positions(n_rows, _SPREAD)])
        # About twice as many rows as are needed reach this size.
        near = size[size >= spread[-1 - 2 * n_top * len(spread) // n_rows]]
        top = np.sort(np.partition(near if len(near) >= n_top else size, -n_top)[-n_top:])
        rest = np.minimum(spread[: len(spread) - n_top * len(spread) // n_rows], top[0])
        weights = np.repeat([(n_rows - n_top) / len(rest), 1], [len(rest), n_top])
        return cls(np.append(rest, top), weights, n_rows)


def _n_giants(measure: FloatArray, nobs: int) -> int:
    """How many of the units, sorted by ``measure``, would have a chance of ``CERTAIN`` or more."""
    if nobs == len(measure):
        return nobs
    top = measure[: -nobs - 1 : -1]
    left = measure[:-nobs].sum() + np.cumsum(top[::-1])[::-1]
    is_giant = (nobs - np.arange(nobs)) * top >= CERTAIN * left
    # Two rows must remain for the variance of the others.
    return min(int(np.append(is_giant, False).argmin()), nobs - 2)


def _split(sizes: FloatArray, measure: FloatArray, nobs: int) -> tuple[FloatArray, FloatArray, int]:
    """The largest size and the measure of each sampled stratum, and the number of giants.

    Equal sizes stay together.
    """
    n_rest = len(sizes) - _n_giants(measure, nobs)
    if not n_rest:
        return sizes[:0], measure[:0], len(sizes)
    n_rest = int(np.searchsorted(sizes, sizes[n_rest - 1], "right"))
    giants, running = len(sizes) - n_rest, np.cumsum(measure[:n_rest])
    count = max((nobs - giants) // PER_STRATUM, min(2 * (nobs - giants) // PER_STRATUM, 3), 1)
    count = min(count, MAX_SIZE_STRATA)
    last = np.searchsorted(running, running[-1] * np.arange(1, count) / count)
    ends = np.unique(np.append(np.searchsorted(sizes, sizes[last], "right"), n_rest))
    return sizes[ends - 1], np.diff(running[ends - 1], prepend=0), giants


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
    values = [size[rows] for rows in members]
    outlines = [_Outline.of(each, nobs) for each in values]
    measures = [each.sizes**POWER * each.weights for each in outlines]
    floor = EVEN / (1 - EVEN) * sum(each.sum() for each in measures) / len(size)
    for measure, outline in zip(measures, outlines, strict=True):
        measure += floor * outline.weights
    shares = _group_shares(nobs, measures, np.array([each.n_rows for each in outlines]), costs)
    codes, parts = np.empty(len(size), dtype=np.min_scalar_type(nobs)), []
    first = 0
    for g, rows in enumerate(members):
        sizes, share = outlines[g].sizes, int(shares[g])
        largest, totals, giants = _split(sizes, measures[g], share)
        largest = np.append(largest, sizes[-1]) if giants else largest
        codes[rows], counts, smallest = _bins(values[g], largest[:-1], first)
        taken = counts.copy()
        if n_sampled := len(totals):
            taken[:n_sampled] = allocate(share - giants, totals, counts[:n_sampled], optimal=True)
        parts.append((counts, taken, np.full(len(counts), g), smallest, largest))
        first += len(counts)
    return Strata(codes, *(np.concatenate(each) for each in zip(*parts, strict=True)))


def _group_shares(
    nobs: int, measures: list[FloatArray], counts: IntArray, costs: FloatArray
) -> IntArray:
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
    # A group needs two rows beside its giants, as far as the sample allows.
    wanted = np.minimum([(each >= cap).sum() + 2 for each in tops], counts)
    least = wanted if wanted.sum() <= nobs else None
    return allocate(nobs, np.maximum(totals, 0), counts, optimal=False, least=least)


def _bins(
    values: FloatArray, cuts: FloatArray, first: int
) -> tuple[IntArray, IntArray, FloatArray]:
    """``first`` plus the number of cuts below each value; then each bin's count and least value.

    For a few cuts, comparing with each beats a search.
    """
    codes = np.full(len(values), first, dtype=np.min_scalar_type(first + len(cuts)))
    from_here = np.array([len(values), *[0] * (len(cuts) + 1)])
    smallest = np.full(len(cuts) + 1, np.inf)
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        below = np.zeros(len(block), dtype=np.uint8)
        for j, cut in enumerate(cuts, 1):
            above = block > cut
            below += above.view(np.uint8)
            from_here[j] += np.count_nonzero(above)
        np.minimum.at(smallest, below, block)
        codes[start : start + BLOCK] += below
    return codes, -np.diff(from_here), smallest
