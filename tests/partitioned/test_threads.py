"""Threads that share a lookup table. In pandas 2, one can read it while another is filling it."""

import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.inputs.formula import expressions
from tests.partitioned.frames import fitted, simulate

OLS = sp.DoubleSamplingOLS
FRAME = simulate(4000, 0.3).assign(key=np.arange(4000) * 50 + 7)


@pytest.fixture(autouse=True)
def many_threads():
    with dask.config.set(scheduler="threads", num_workers=8):
        yield


@pytest.mark.parametrize("is_sorted", [True, False])
def test_a_table_in_the_formula(is_sorted):
    keys = np.arange(200_000) if is_sorted else np.random.default_rng(0).permutation(200_000)

    def fit(data):
        table = pd.Series(np.sin(keys), keys.copy())
        assert table.index.is_monotonic_increasing == is_sorted
        names = {"table": table}
        return fitted(OLS, "y ~ center(key.map(table))", data, auxiliary="z", eval_env=names)[0]

    expected, parts = fit(FRAME), dd.from_pandas(FRAME, 8)
    for _ in range(3):
        found = fit(parts)
        assert_allclose(found.bse, expected.bse, rtol=1e-8)
        assert_allclose(found.predict(parts).compute(), expected.fittedvalues, rtol=1e-8)


def test_under_pandas_2_a_formula_runs_in_one_thread_at_a_time(monkeypatch):
    running, seen = [], []

    def slow(x):
        running.append(None)
        time.sleep(0.002)
        seen.append(len(running))
        running.pop()
        return x

    monkeypatch.setattr(expressions, "_LOOKUPS_RACE", True)
    parts = dd.from_pandas(FRAME, 8)
    fitted(OLS, "y ~ center(slow(x))", parts, auxiliary="z", eval_env={"slow": slow})
    assert set(seen) == {1}


@pytest.mark.parametrize(
    "label",
    [
        lambda key: key,
        lambda key: key / 4,
        lambda key: pd.to_datetime(key, unit="h"),
        lambda key: pd.to_datetime(key, unit="h", utc=True),
        lambda key: key.astype("category"),
    ],
    ids=["whole", "fractions", "times", "zoned", "categories"],
)
def test_cluster_labels(label):
    frame = FRAME.assign(site=label(FRAME.key % 1999))
    expected, found = (
        fitted(OLS, "y ~ x", data, {"cov_type": "cluster", "groups": "site"}, auxiliary="z")[0]
        for data in (frame, dd.from_pandas(frame, 8))
    )
    assert_allclose(found.bse, expected.bse, rtol=1e-8)
