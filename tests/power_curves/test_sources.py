import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp

NAMES = ["diary 1", "diary 2", "recall 1", "recall 2", "distant"]
COV = pd.DataFrame(np.diag([1, 1.5, 0.3, 0.4, 0.8]) + 0.2, NAMES, NAMES)
BIASES = {"unbiased": NAMES[:2], "shared_bias": {"recall": NAMES[2:4]}}
EXOG = np.array([[1, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 0], [1, 0, 1]])
ESTIMATES = pd.Series([10.2, 9.1, 8.0, 8.9, 6.5], NAMES)


def test_is_generalised_least_squares():
    results = sp.combine_sources(ESTIMATES, COV.iloc[::-1], **BIASES)
    gls = sm.GLS(ESTIMATES, EXOG, sigma=COV).fit()
    assert list(results.params.index) == ["mean", "bias[recall]", "bias[distant]"]
    assert_allclose(results.params, gls.params)
    assert_allclose(results.cov_params(), gls.normalized_cov_params)
    assert results.fit_test().pvalue == pytest.approx(stats.chi2.sf(gls.ssr, 2))
    assert results.weights @ ESTIMATES == pytest.approx(results.estimate)
    saved = io.BytesIO()
    results.save(saved)
    assert str(sp.load(io.BytesIO(saved.getvalue())).summary()) == str(results.summary())


def test_replicates_expose_a_wrong_working_covariance():
    draws = (
        ESTIMATES.to_numpy()
        + np.random.default_rng(0).multivariate_normal(np.zeros(5), COV, 40) * 0.5
    )
    results = sp.combine_sources(
        ESTIMATES, np.diag(np.diag(COV)), replicates=draws, method="fay", fay=0.5, **BIASES
    )
    assert results.replicate_variance == pytest.approx(
        4 * np.mean((draws @ results.weights - results.estimate) ** 2)
    )
    curve = results.power_curve()
    assert (curve.variance, curve.test_variance, curve.df) == (
        results.replicate_variance,
        results.model_variance,
        39,
    )
    assert sp.PowerCurve.from_results(results, "mean").variance == pytest.approx(
        results.replicate_variance
    )


def test_the_tests_hold_their_level_with_few_replicates():
    def generate(rng):
        errors = rng.multivariate_normal(np.zeros(5), COV, 9)
        return errors[0], errors[0] + errors[1:]

    def combined(data):
        return sp.combine_sources(
            pd.Series(data[0], NAMES), replicates=data[1], method="brr", df=8, **BIASES
        )

    estimators = {"fit": lambda data: combined(data).fit_test(), "mean": combined}
    table = sp.simulate(generate, estimators, 1000, rng=0).summary()
    for row in (table.loc["fit", "test"], table.loc["mean", "mean"]):
        assert abs(row["rejection"] - 0.05) < 3 * row["rejection_mcse"]


def test_fits_supply_their_replicates_and_scale():
    data = sp.datasets.nhanes2.load_pandas().data
    design = sp.SurveyDesign("finalwgt", "stratid", "psuid").to_replicates(data, "jackknife")
    fits = {
        name: sp.PermutationRegressionEstimator.from_formula(
            "highbp ~ 1", data, design=design, subset=rows
        ).fit()
        for name, rows in (("even", data.index % 2 == 0), ("odd", data.index % 2 == 1))
    }
    alone = sp.combine_sources(fits, unbiased="even")
    assert_allclose(alone.conf_int().iloc[0], fits["even"].conf_int(method="t").iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unbiased": []}, "At least one source"),
        ({"unbiased": ["diary"]}, "must each name a source"),
        ({"unbiased": NAMES, "cov": None}, "cov, their replicates, or both"),
        ({"unbiased": NAMES, "cov": np.ones((5, 5))}, "positive definite"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        sp.combine_sources(ESTIMATES, **{"cov": COV, **options})
