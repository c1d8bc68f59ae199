"""Simulated frames, cut into partitions, and the comparison of their fits with pandas'."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from samplepower.base.errors import collect_warnings


def simulate(n_rows=3000, measured=0.1, seed=0):
    """``y`` and ``event`` are costly. The level "late" is in the last hundredth only."""
    rng = np.random.default_rng(seed)
    x, w, noise = rng.normal(size=(3, n_rows))
    g = rng.choice(["a", "b", "c"], n_rows).astype(object)
    g[-n_rows // 100 :] = "late"
    full = 1 + 0.5 * x + (g == "b") + noise
    seen = rng.random(n_rows) < measured
    seen[-4:] = True
    frame = pd.DataFrame({"x": x, "w": w, "g": g, "full": full, "seen": seen})
    return frame.assign(
        y=np.where(seen, full, np.nan),
        uneven=np.where(seen, 1 + x + noise * np.exp(x / 2), np.nan),
        skewed=np.where(seen, np.exp(1.3 * noise), np.nan),
        event=np.where(seen, full > 1.5, np.nan),
        counts=np.where(seen, rng.poisson(np.exp(full / 3)), np.nan),
        z=full + 0.6 * rng.normal(size=n_rows),
        k=rng.integers(0, 4, n_rows),
        site=rng.integers(0, 40, n_rows),
        prob=measured * np.where(w > 0, 1.2, 0.8),
        years=rng.uniform(1, 2, n_rows),
    )


def cut(frame, edges=(0.0, 0.2, 0.2, 0.21, 0.6, 0.98)):
    """A Dask frame with a partition from each share of the rows on. Equal ones give empty ones."""
    starts = [int(edge * len(frame)) for edge in edges]
    parts = [frame.iloc[a:b] for a, b in zip(starts, [*starts[1:], len(frame)], strict=True)]
    return dd.from_delayed(list(map(dask.delayed, parts)), meta=frame.iloc[:0])


def fitted(model, formula, data, fit=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.from_formula(formula, data, **options).fit(**(fit or {}))
    return results, [(each.category, str(each.message)) for each in caught]


def assert_same(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert (found.cov_type, found.nobs) == (expected.cov_type, expected.nobs)
    assert found.dropped == expected.dropped
    for name in ("params", "bse", "df_inference", "llf"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8, err_msg=name)
    if hasattr(expected, "patterns"):
        with collect_warnings():
            assert_allclose(
                [found.aic, found.rsquared], [expected.aic, expected.rsquared], 1e-8, 1e-12
            )
    assert str(found.summary()) == str(expected.summary())


def compare(model, formula, frame, fit=None, edges=None, **options):
    """Check that the Dask fit is the pandas fit, warnings included. Return it and them."""
    expected, said = fitted(model, formula, frame, fit, **options)
    parts = cut(frame) if edges is None else cut(frame, edges)
    found, warned = fitted(model, formula, parts, fit, **options)
    assert warned == said, (warned, said)
    assert_same(found, expected)
    return found, " ".join(message for _, message in warned)
