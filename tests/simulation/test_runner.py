import itertools

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import threadpoolctl
from scipy import stats

import samplepower as sp
from samplepower.base.errors import warn


def generate(rng):
    return rng.normal(0.5, 2, size=16)


def ols(data):
    return sm.OLS(data, pd.DataFrame({"mean": np.ones(16)})).fit()


def test_summary_matches_normal_theory_within_its_own_errors():
    row = sp.simulate(generate, {"ols": ols}, 1500, truth={"mean": 0.5}, rng=0).summary().iloc[0]
    critical = stats.t.isf(0.025, 15)
    expected = {
        "bias": 0,
        "sd": 0.5,
        "rmse": 0.5,
        "mean_bse": 0.5 * stats.chi.mean(15) / np.sqrt(15),
        "coverage": 0.95,
        "rejection": stats.nct.sf(critical, 15, 1) + stats.nct.sf(critical, 15, -1),
    }
    for name, value in expected.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"], name
    assert row["bias_mcse"] == pytest.approx(0.5 / np.sqrt(1500), rel=0.1)
    assert row["sd_mcse"] == pytest.approx(0.5 / np.sqrt(3000), rel=0.15)


def test_failures_and_warnings_are_counted_with_reasons():
    def fussy(data):
        if data[0] > 2:
            raise RuntimeError("too high")
        if data[0] < 0:
            warn("low")
        return np.nan if data[0] < -2 else data[0]

    estimators = {
        "fussy": fussy,
        "first": lambda data: data[0],
        "t": lambda d: stats.ttest_1samp(d, 0),
    }
    with pytest.warns(sp.InferenceWarning, match="fits of 'fussy' failed"):
        study = sp.simulate(generate, estimators, 200, rng=0)
    first = study.replicates.query("estimator == 'first'")["estimate"]
    reasons = study.failures["reason"].value_counts()
    assert reasons["RuntimeError: too high"] == (first > 2).sum()
    assert reasons.sum() == (abs(first) > 2).sum() == study.summary()["n_failed"]["fussy"].item()
    assert len(study.warnings) == (first < 0).sum()
    assert "fussy failed" in repr(study)
    assert len(study.plot().axes[0].patches) == 2


def run(**options):
    return sp.simulate(generate, {"ols": ols, "median": np.median}, 40, truth=0.5, rng=3, **options)


def test_a_seed_gives_the_same_results_on_any_workers():
    from dask.distributed import Client, LocalCluster

    planner, arguments = sp.DoubleSamplingPower(), (0.3, 20, 0.05, 60, 0.8)
    expected, power = run().replicates, planner.simulate_power(*arguments, rng=1)
    pd.testing.assert_frame_equal(run(n_jobs=2).replicates, expected, check_exact=True)
    assert planner.simulate_power(*arguments, rng=1, n_jobs=2) == power
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        pd.testing.assert_frame_equal(run().replicates, expected, check_exact=True)
        assert planner.simulate_power(*arguments, rng=1) == power


def test_replicates_run_on_one_blas_thread_and_the_setting_is_restored():
    def threads(data=None):
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    with threadpoolctl.threadpool_limits(2):
        before = threads()
        assert (sp.simulate(generate, {"n": threads}, 3).replicates["estimate"] == 1).all()
        assert threads() == before


def test_an_interrupt_keeps_the_finished_replicates(capsys):
    calls = itertools.count()

    def interrupted(rng):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return generate(rng)

    with pytest.warns(sp.InferenceWarning, match="7 of 40"):
        study = sp.simulate(interrupted, {"ols": ols}, 40, rng=3, progress=True)
    assert (study.interrupted, study.n_reps) == (True, 7)
    assert "7/40" in capsys.readouterr().err
    assert list(study.replicates["estimate"]) == list(run().replicates["estimate"][:14:2])
    assert capsys.readouterr().err == ""


def test_truth_in_order_is_not_given_to_an_estimator_of_another_size():
    estimators = {"two": lambda data: data[:2], "one": lambda data: data[:1]}
    with pytest.warns(sp.InferenceWarning, match="not right for 'one'"):
        truth = sp.simulate(generate, estimators, 3, truth=[1, 2]).summary()["truth"]
    assert truth.fillna(0).tolist() == [1, 2, 0]
