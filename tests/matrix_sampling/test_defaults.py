import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from samplepower.matrix_sampling.imputation import chains
from samplepower.matrix_sampling.imputation.blocks import Block, pack
from samplepower.matrix_sampling.imputation.matching import match
from tests.cases import simulated_frame, split_sample

FIML, MI = sp.MatrixSampledFIML.from_formula, sp.MatrixSampledMI.from_formula


def noisy_edges(nobs=400):
    x, z, noise = np.random.default_rng(0).normal(size=(3, nobs))
    return pd.DataFrame({"x": x, "z": z, "y": x + noise * (0.1 + abs(x))})


def test_adjusted_errors_of_complete_data_are_hc3():
    for data in (noisy_edges(), noisy_edges(40)):
        results = FIML("y ~ x + z", data).fit()
        assert results.cov_type == "HC1"
        assert_allclose(results.bse, smf.ols("y ~ x + z", data).fit(cov_type="HC3").bse)


def test_a_complete_binary_outcome_gets_robust_errors():
    data = split_sample().assign(y=1.0 * (simulated_frame().y > 5), w=lambda d: d.w[:150])
    for results in (FIML("y ~ w", data).fit(), MI("y ~ w", data).fit(n_imputations=5, rng=0)):
        assert results.cov_type == "HC1"
        assert "has two values" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("method", ["pmm", "normal"])
def test_imputation_allows_for_a_variance_that_it_does_not_model(method):
    data = noisy_edges(2000).assign(y=lambda d: d.y[:500])
    options = {"method": method, "n_imputations": 30, "n_sweeps": 2, "rng": 0}
    results, ols = MI("y ~ x", data).fit(**options), smf.ols("y ~ x", data).fit(cov_type="HC3")
    assert results.bse["x"] == pytest.approx(ols.bse["x"], rel=0.15)  # 30 imputations
    assert results.f_test("x = 1").pvalue == pytest.approx(results.t_test("x = 1").pvalue)
    rubin = MI("y ~ x", data).fit(cov_type="nonrobust", **options)
    assert rubin.bse["x"] < 0.85 * ols.bse["x"]


def test_selection_warns_only_where_the_normal_model_is_wrong():
    data = simulated_frame(3000).assign(stratum=lambda d: d.y > 5, b=lambda d: 1.0 * (d.x > 0.8))
    seen = np.random.default_rng(0).random(3000) < np.where(data.stratum, 0.4, 0.05)
    holed = data.assign(x=data.x.where(seen), b=data.b.where(seen))
    FIML("y ~ x", holed, auxiliary="z").fit()
    with pytest.warns(sp.InferenceWarning, match="have 'b' are not a random.*DoubleSamplingGLM"):
        FIML("y ~ b", holed, auxiliary="z").fit()
    with pytest.warns(sp.InferenceWarning, match="not a random subset"):
        MI("y ~ b", holed, auxiliary="z").fit(method="normal", n_imputations=3, n_sweeps=2, rng=0)
    results = sp.DoubleSamplingGLM.from_formula(
        "y ~ b", holed, auxiliary="z", family="gaussian", subsample_strata="stratum"
    ).fit()
    assert (abs(results.params - smf.ols("y ~ b", data).fit().params) < 3 * results.bse).all()


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x", "y ~ x + g + I(w / 10)"])
def test_criteria_are_those_of_least_squares(formula):
    data = simulated_frame().assign(y=lambda d: d.y[:200])
    results, ols = FIML(formula, data).fit(), smf.ols(formula, data).fit()
    assert_allclose([results.aic, results.bic], [ols.aic, ols.bic])
    results.remove_data()
    assert results.aic == pytest.approx(ols.aic)


def test_criteria_with_incomplete_predictors_warn():
    data = simulated_frame().assign(x=lambda d: d.x[:150])
    results = FIML("y ~ x", data, auxiliary="z").fit()
    (a, b), sd = results.params, results.covariance.loc["y", "y"] ** 0.5
    llf = stats.norm.logpdf(data.y[:150], a + b * data.x[:150], results.scale**0.5).sum()
    llf += stats.norm.logpdf(data.y[150:], results.means["y"], sd).sum()
    with pytest.warns(sp.InferenceWarning, match="aic cannot compare.*lr_test"):
        assert results.aic == pytest.approx(4 - 2 * llf)


def test_tied_donors_carry_their_uncertainty():
    c = np.arange(600) % 2
    data = pd.DataFrame({"c": c, "y": np.random.default_rng(0).normal(c)})
    data["y"] = data.y[:150]
    results = MI("y ~ c", data).fit(n_imputations=400, n_sweeps=2, rng=0)
    # The rows without an outcome say nothing, so the answer is least squares on the others.
    assert_allclose(results.bse, smf.ols("y ~ c", data).fit().bse, rtol=0.08)


def test_rounding_among_tied_donors_of_a_factor_does_not_change_a_weighted_match():
    rng = np.random.default_rng(0)
    offered, wanted = rng.integers(7, size=(3, 2, 200)) / 7, rng.random((3, 2, 300))
    weights = rng.uniform(1, 9, 200)
    first, second = (
        match(offered + noise, wanted, 5, weights, np.random.default_rng(1), bootstrap=True)
        for noise in 1e-14 * rng.normal(size=(2, *offered.shape))
    )
    np.testing.assert_array_equal(first, second)


def test_matching_says_when_it_inflates_errors():
    x = np.arange(100.0)
    data = pd.DataFrame({"x": x, "y": 2 * x + np.random.default_rng(0).normal(size=100)})
    data.loc[::5, "x"] = data.loc[2::5, "y"] = np.nan
    with pytest.warns(sp.InferenceWarning, match="Matching inflates.*method='normal'"):
        matched = MI("y ~ x", data).fit(n_sweeps=10, rng=0)
    assert MI("y ~ x", data).fit(method="normal", rng=0).bse["x"] < matched.bse["x"] / 1.3


def test_matching_allows_for_the_bias_of_distant_donors():
    data = simulated_frame(300).assign(y=lambda d: (d.y + 3 * d.x)[:25])
    results = MI("y ~ x", data).fit(n_sweeps=2, rng=0)
    assert "Matching biases" in str(results.summary())
    gap = results.params["x"] - smf.ols("y ~ x", data).fit().params["x"]
    added = results.cov_params() - results.within_cov - 1.02 * results.between_cov
    assert added.loc["x", "x"] ** 0.5 == pytest.approx(abs(gap), rel=0.3)


@pytest.mark.parametrize("count", [1, 2, 256, 257, 70_000])
def test_packed_donors_come_back(count):
    positions = np.random.default_rng(0).integers(count, size=(2, 11))
    positions[:, 0] = count - 1
    block = Block([0], np.arange(11), pack(positions, max((count - 1).bit_length(), 1)), True)
    np.testing.assert_array_equal(block.donors(1, count + 11), positions[1] + 11)


def test_a_large_chain_is_the_same_sampler_and_copies_values_exactly(monkeypatch):
    data = split_sample()
    monkeypatch.setattr(chains, "_BATCH", 1)
    expected = MI("y ~ x + g", data, auxiliary="z").fit(n_imputations=5, n_sweeps=6, rng=0)
    monkeypatch.setattr(chains, "_LARGE", 1)
    results = MI("y ~ x + g", data, auxiliary="z").fit(n_imputations=5, n_sweeps=6, rng=0)
    assert_allclose(results.estimates.median(), expected.estimates.median())
    assert results.completed(0).x.isin(data.x.dropna()).all()
