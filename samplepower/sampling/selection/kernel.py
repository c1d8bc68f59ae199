"""Allocation among strata, and the draw itself, on arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray

#: Rows are worked on so many at a time, which keeps them in the processor's cache.
BLOCK = 1 << 16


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


def spreads_by_stratum(
    values: FloatArray, codes: IntArray, counts: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Each stratum's mean and standard deviation, without a temporary as long as the frame."""
    means, squares = np.bincount(codes, values) / counts, np.zeros(len(counts))
    step = max(BLOCK, len(counts))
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
        for start in range(0, len(codes), BLOCK):
            block = codes[start : start + BLOCK]
            key = rng.random(len(block))
            near = np.flatnonzero(key < reach[block])
            found.append(start + near)
            keys.append(key[near])
        rows = np.concatenate(found)
        counts = np.bincount(codes[rows], minlength=len(taken))
        # Drawing again treats the rows of a stratum alike, so it leaves their probabilities equal.
        if (counts >= taken).all():
            break
    rows = rows[np.lexsort((np.concatenate(keys), codes[rows]))]
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    selected = np.zeros(len(codes), dtype=bool)
    selected[rows[rank < taken[codes[rows]]]] = True
    return selected
