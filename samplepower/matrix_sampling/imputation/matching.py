"""Predictive mean matching: for each recipient, one of the donors with the nearest predictions."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from samplepower.base.types import BoolArray, FloatArray, IntArray

# Predictions of standardised variables that are closer than this differ only by rounding.
_TIE = 1e-11


def _row_wise(table: IntArray | FloatArray, positions: IntArray) -> IntArray:
    """``table[i, positions[i, j]]``, faster than ``take_along_axis``."""
    return np.asarray(table.take(positions + table.shape[1] * np.arange(len(table))[:, None]))


def _draw_between(
    low: IntArray,
    width: IntArray | int,
    order: IntArray,
    weights: FloatArray | None,
    rng: np.random.Generator,
) -> IntArray:
    """One of ``width`` positions from ``low`` in each chain's sorted donors, by its own weights."""
    uniform = rng.random(low.shape)
    if weights is None:
        uniform *= width
        return np.add(low, np.floor(uniform, out=uniform), out=uniform).astype(np.intp)
    chosen, high = np.empty_like(low), low + width
    for i, chain in enumerate(order):
        running = np.append(0, np.cumsum(weights[i, chain]))
        point = running[low[i]] + uniform[i] * (running[high[i]] - running[low[i]])
        chosen[i] = np.searchsorted(running, point, side="right") - 1
    return np.clip(chosen, low, high - 1)


def _rough_order(values: FloatArray) -> IntArray:
    """Nearly each row's order, in linear time: NumPy sorts two-byte integers by their digits."""
    scale = (2**15 - 1) / max(values.max(), -values.min(), _TIE)
    return (values * scale).astype(np.int16).argsort(axis=1, kind="stable")


def _nearest_on_a_line(ordered: FloatArray, wanted: FloatArray, k: int) -> IntArray:
    """Where the k nearest donors start. They are neighbours, and move on at these midpoints."""
    midpoints = (ordered[:, :-k] + ordered[:, k:]) / 2
    first = np.empty(wanted.shape, dtype=np.int32)
    # A search is several times faster when its keys are in order.
    for i, order in enumerate(_rough_order(wanted)):
        first[i, order] = midpoints[i].searchsorted(wanted[i, order])
    return first


def _nearest_in_space(
    offered: FloatArray,
    wanted: FloatArray,
    k: int,
    weights: FloatArray | None,
    rng: np.random.Generator,
) -> IntArray:
    """One of the k nearest donors for one chain, by Mahalanobis distance between predictions."""
    values, vectors = np.linalg.eigh(np.cov(offered))
    whiten = vectors / np.sqrt(np.maximum(values, max(1e-6 * values[-1], _TIE)))
    near = KDTree(offered.T @ whiten).query(wanted.T @ whiten, k=list(range(1, k + 1)))[1]
    clocks = rng.exponential(size=near.shape) / (1.0 if weights is None else weights[near])
    return near[np.arange(len(near)), clocks.argmin(axis=1)]


def _runs(tied: BoolArray) -> tuple[IntArray, IntArray]:
    """Where the run of equal donors around each sorted position starts and stops."""
    count, edge = tied.shape[1] + 1, np.zeros((len(tied), 1), dtype=bool)
    positions = np.arange(count)
    low = np.maximum.accumulate(np.where(np.hstack([edge, tied]), 0, positions), axis=1)
    high = np.where(np.hstack([tied, edge]), count, positions + 1)
    return low, np.minimum.accumulate(high[:, ::-1], axis=1)[:, ::-1]


def match(
    offered: FloatArray,
    wanted: FloatArray,
    n_donors: int,
    weights: FloatArray | None,
    rng: np.random.Generator,
    *,
    bootstrap: bool = False,
) -> IntArray:
    """Choose donors (chain, recipient), given both sides' predictions (chain, column, row).

    Among donors that tie, redrawing the coefficients changes nothing, so the imputations would
    treat those donors as the whole population. With ``bootstrap`` each chain weights them afresh,
    by Rubin's (1981) Bayesian bootstrap, which restores that uncertainty.
    """
    count = offered.shape[2]
    k = min(n_donors, count)
    # Irrational weights give different predictions different keys.
    keys = np.sqrt(np.arange(1, offered.shape[1] + 1)) @ offered
    order = keys.argsort(axis=1)
    keys = _row_wise(keys, order).astype(float, copy=False)
    tied = np.diff(keys, axis=1) <= _TIE
    runs = _runs(tied) if tied.any() else None
    if runs:
        # Processors sort and round equal keys differently. Row order keeps a seed's meaning.
        order = np.sort(order + count * runs[0], axis=1) % count
    odds = None if weights is None else np.broadcast_to(weights, order.shape)
    if offered.shape[1] == 1:
        chosen = _draw_between(_nearest_on_a_line(keys, wanted[:, 0], k), k, order, odds, rng)
    else:
        chosen = np.empty((len(order), wanted.shape[2]), dtype=np.intp)
        for i, chain in enumerate(order):
            shared = None if weights is None else weights[chain]
            if runs and shared is not None:
                # Rounding decides which equal donors the search meets, so they share one weight.
                low = runs[0][i]
                shared = np.bincount(low, shared)[low] / (runs[1][i] - low)
            chosen[i] = _nearest_in_space(offered[i][:, chain], wanted[i], k, shared, rng)
    if runs:
        if bootstrap:
            odds = rng.standard_exponential(order.shape) * (1.0 if weights is None else weights)
        # Each recipient draws afresh among equal donors, or a few of them would serve for all.
        low, high = (_row_wise(ends, chosen) for ends in runs)
        chosen = _draw_between(low, high - low, order, odds, rng)
    return _row_wise(order, chosen)
