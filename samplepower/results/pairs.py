"""Comparisons of every pair among some estimates, and the ranks that they allow."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from samplepower.base.checks import check_probability
from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.simultaneous import is_integrable, largest_of
from samplepower.numerics.linalg import square_root

#: The most numbers in the contrasts of all the pairs. One family of 368 estimates is within it.
MAX_CONTRASTS = 25_000_000
_SIDAK = ("s", "sidak", "hs", "holm-sidak")


def differences(families: Sequence[Sequence[int]], k: int) -> tuple[IntArray, FloatArray]:
    """The pairs within each family of ``k`` estimates, and the later less the earlier of each."""
    if (count := sum(len(x) * (len(x) - 1) // 2 for x in families)) * k > MAX_CONTRASTS:
        raise ValueError(
            f"That compares {count:,} pairs among {k:,} estimates, and the limit for so many is "
            f"{MAX_CONTRASTS // k:,} pairs. Estimate fewer at a time."
        )
    found = [pair for family in families for pair in itertools.combinations(family, 2)]
    pairs, matrix = np.array(found, dtype=np.intp).reshape(-1, 2), np.zeros((count, k))
    matrix[np.arange(count)[:, None], pairs] = [-1, 1]
    return pairs, matrix


def _largest(fit: Any, contrasts: FloatArray) -> tuple[Callable[..., float], Callable[..., float]]:
    """The level for each test and the adjusted p-value, by the largest of their t statistics."""
    count, used = len(contrasts), contrasts.any(axis=0)
    if not is_integrable(count, int(used.sum())):
        return lambda alpha: alpha / max(count, 1), lambda pvalue: np.minimum(pvalue * count, 1)
    largest = largest_of(contrasts[:, used] @ square_root(fit.filled()[np.ix_(used, used)]))
    df = fit.shared_scale_df
    return lambda alpha: largest.level(alpha, df), lambda pvalue: largest.adjusted(pvalue, df)


def ranks(
    results: Any,
    families: Sequence[Sequence[int]],
    alpha: float,
    levels: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """A value ranks below all that are significantly larger, and above all that are smaller.

    The values are the estimates, or the contrasts of them that are the rows of ``levels``.
    """
    fit, alpha = results._fit, check_probability("alpha", alpha)
    names, values = fit.names, fit.params
    pairs, contrasts = differences(families, len(names if levels is None else levels))
    if levels is not None:
        matrix = levels.to_numpy()
        names, values, contrasts = levels.index, matrix @ values, contrasts @ matrix
    table = np.zeros((len(names), 3), dtype=int)
    for family in map(list, families):
        order = pd.Series(values[family]).rank(method="min", ascending=False, na_option="bottom")
        table[family, 0], table[family, 1:] = order, (1, len(family))
    if len(pairs):
        test = results.t_test(contrasts)
        differ = np.atleast_1d(test.pvalue) < _largest(fit, contrasts)[0](alpha)
        smaller, larger = np.where(test.effect > 0, pairs.T, pairs.T[::-1])[:, differ]
        table[:, 1] += np.bincount(smaller, minlength=len(names))
        table[:, 2] -= np.bincount(larger, minlength=len(names))
    shown = sorted(j for family in families for j in family)
    return pd.DataFrame(table, names, ["rank", "lower", "upper"]).iloc[shown]


def pairwise(
    results: Any, contrasts: FloatArray, names: list[str], method: str | Sequence[str], alpha: float
) -> pd.DataFrame:
    """The tests, each ``method``'s decisions, and intervals that agree with those of the first.

    The intervals hold together. A stepwise method may reject where they do not, and such a pair's
    interval is at the level that its adjusted p-value implies.
    """
    test, alpha = results.t_test(contrasts), check_probability("alpha", alpha)
    frame, pvalues = test.summary_frame(xname=names, alpha=alpha), np.atleast_1d(test.pvalue)
    tested, levels = ~np.isnan(pvalues), np.full(len(pvalues), alpha)
    for j, each in enumerate([method] if isinstance(method, str) else method):
        adjusted, count = pvalues * np.nan, max(int(tested.sum()), 1)
        level = 1 - (1 - alpha) ** (1 / count) if each in _SIDAK else alpha / count
        if each == "tukey":
            level_for, adjust = _largest(results._fit, contrasts[tested])
            level, adjusted[tested] = level_for(alpha), [adjust(p) for p in pvalues[tested]]
        elif tested.any():
            with np.errstate(divide="ignore"):  # Sidak's formula takes the log of 1 - p.
                adjusted[tested] = multipletests(pvalues[tested], alpha, each)[1]
        reject = adjusted <= alpha
        frame[f"pvalue-{each}"], frame[f"reject-{each}"] = adjusted, reject
        if j == 0:
            levels[:], own = level, reject != (pvalues < level)
            levels[own] = pvalues[own] * alpha / adjusted[own]
    frame.iloc[:, 4:6] = test.conf_int(np.minimum(levels, 0.999))
    return frame
