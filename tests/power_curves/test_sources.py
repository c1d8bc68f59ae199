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
    results, gls = (
        sp.combine_sources(ESTIMATES, COV.iloc[::-1], **BIASES),
        sm.GLS(ESTIMATES, EXOG, sigma=COV).fit(),
    )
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
    assert sp.PowerCurve.from_results(results, "mean").variance == results.replicate_variance


def test_the_test_of_fit_holds_its_level_with_few_replicates():
    def generate(rng):
        errors = rng.multivariate_normal(np.zeros(5), COV, 9)
        return errors[0], errors[0] + errors[1:]

    def fit_test(data):
        return sp.combine_sources(
            pd.Series(data[0], NAMES), replicates=data[1], df=8, **BIASES
        ).fit_test()

    row = sp.simulate(generate, {"fit": fit_test}, 1500, rng=0).summary().iloc[0]
    assert abs(row["rejection"] - 0.05) < 3 * row["rejection_mcse"]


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
