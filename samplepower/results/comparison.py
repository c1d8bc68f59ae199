"""Nested models and tables of terms, each as a hypothesis of the larger fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.linalg import mean_ratio

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
# So many rows are enough to tell how two design matrices are related.
_MOST_ROWS = 20_000


def _shared_rows(larger: Any, smaller: Any) -> tuple[IntArray, IntArray]:
    ours, theirs = larger.rows, smaller.rows
    if ours.index.equals(theirs.index):
        _, a, b = np.intersect1d(ours.kept, theirs.kept, assume_unique=True, return_indices=True)
    elif ours.labels.is_unique and theirs.labels.is_unique:
        b = theirs.labels.get_indexer(ours.labels)
        a, b = np.flatnonzero(b >= 0), b[b >= 0]
    else:
        a = b = np.empty(0, dtype=int)
    if not len(a) or not np.array_equal(larger.endog[a], smaller.endog[b], equal_nan=True):
        raise ValueError("The two fits are not of the same outcome on the same rows.")
    return a, b


def _combination(exog: FloatArray, column: FloatArray) -> FloatArray | None:
    """The weights with which the columns of ``exog`` make ``column``, if there are any."""
    for j, each in enumerate(exog.T):
        if np.array_equal(each, column, equal_nan=True):
            return np.eye(exog.shape[1])[j]
    seen = np.flatnonzero(~np.isnan(column))
    usable = ~np.isnan(exog[seen]).any(axis=0)
    seen = seen[:: 1 + len(seen) // _MOST_ROWS]
    block, weights = exog[np.ix_(seen, usable)], np.zeros(exog.shape[1])
    norms = np.maximum(np.linalg.norm(block, axis=0), 1e-300)
    weights[usable] = np.linalg.lstsq(block / norms, column[seen], rcond=None)[0] / norms
    error = np.linalg.norm(block @ weights[usable] - column[seen])
    return weights if error <= 1e-8 * np.linalg.norm(column[seen]) else None


def dropped(results: Any, restricted: Any) -> FloatArray:
    """The constraints on the larger fit's coefficients that make it the smaller model."""
    if type(restricted) is not type(results):
        raise TypeError(
            f"restricted must be a {type(results).__name__}; got {type(restricted).__name__}."
        )
    larger, smaller = results.model._inputs, restricted.model._inputs
    for field in ("endog_name", "family", "offset_sources"):
        if (ours := getattr(larger, field, None)) != (theirs := getattr(smaller, field, None)):
            raise ValueError(
                f"The fits are not nested: one has {ours!r} where the other has {theirs!r}."
            )
    names, k = larger.exog_names, len(larger.exog_names)
    if len(larger.endog) and len(smaller.endog):
        a, b = _shared_rows(larger, smaller)
        exog = larger.exog[a]
        found = [_combination(exog, column) for column in smaller.exog[b].T]
    elif larger.spec is None or smaller.spec is None:
        raise ValueError("Fits without a formula can be compared only while they hold their data.")
    else:
        found = [
            np.eye(k)[names.index(name)] if name in names else None for name in smaller.exog_names
        ]
    if extra := [name for name, x in zip(smaller.exog_names, found, strict=True) if x is None]:
        raise ValueError(
            f"The restricted model is not nested in this one, which lacks {listed(extra)}. Call "
            "larger.compare_f_test(smaller)."
        )
    if len(found) >= k:
        raise ValueError("The two fits are of the same model, so there is nothing to test.")
    scale = results.bse.to_numpy()
    return linalg.null_space(np.array(found) / scale).T / scale


def likelihood_ratio(results: Any, matrix: FloatArray, classical: FloatArray) -> float:
    """Twice the fall in ``model.loglike`` under ``matrix @ params == 0``, scaled if robust."""
    params, root = results._fit.params, np.linalg.cholesky(classical)
    start = params - root @ np.linalg.lstsq(matrix @ root, matrix @ params, rcond=None)[0]
    free, top = root @ linalg.null_space(matrix @ root), results.model.loglike(params)

    def fall(step: FloatArray) -> float:
        return float(top - results.model.loglike(start + free @ step))

    step = np.zeros(free.shape[1])
    least = (
        optimize.minimize(fall, step, method="BFGS", jac="3-point").fun if len(step) else fall(step)
    )
    return max(2 * float(least), 0) / mean_ratio(matrix, results._fit.cov, classical)


def anova(results: Any, typ: int | str) -> pd.DataFrame:
    if typ not in _TYPES:
        raise ValueError(f"typ must be 1, 2 or 3; got {typ!r}.")
    spec, fit, kind = results.model._inputs.spec, results._fit, _TYPES[typ]
    identity = np.eye(len(fit.params))
    if spec is None:
        constant = results.model.data.const_idx
        terms = [
            (name, {name} if j != constant else set(), [j]) for j, name in enumerate(fit.names)
        ]
    else:
        terms = [(t.name, set(t.factors), list(range(t.start, t.stop))) for t in spec.terms]
    rows = {}
    for position, (name, factors, columns) in enumerate(terms):
        if not factors and kind < 3:
            continue
        later = [term for term in terms[position + 1 :] if term[1]]
        containing = [term for term in terms if factors < term[1]]
        ignored = [j for term in (later, containing, [])[kind - 1] for j in term[2]]
        # The term's estimates, less what is predictable from those of the terms that it ignores.
        cov, matrix = fit.cov, identity[columns]
        if ignored:
            slopes = np.linalg.solve(cov[np.ix_(ignored, ignored)], cov[np.ix_(ignored, columns)])
            matrix = matrix - slopes.T @ identity[ignored]
        test = results.f_test(matrix)
        rows[name] = test.df_num, test.df_denom, float(test.statistic), float(test.pvalue)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["df", "df_denom", "F", "PR(>F)"])
