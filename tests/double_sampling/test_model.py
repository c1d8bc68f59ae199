import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import samplepower as sp
from samplepower.double_sampling.planning.simulate import Study
from samplepower.inference.errors import Errors
from tests.cases import double_sample, simulated_frame

DATA = double_sample()
COV_TYPES = ["nonrobust", "HC1", "HC3", "cluster"]


def fit(data=DATA, formula="y ~ x + g", auxiliary="z", cov_type=None, **options):
    model = sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary=auxiliary, **options)
    return model.fit(cov_type=cov_type, groups="cluster" if cov_type == "cluster" else None)


def negative_loglike(theta, model):
    """The joint normal likelihood in its natural parameters, with no factorisation."""
    k, d = model.exog.shape[1], model.auxiliary.shape[1] + 1
    root = np.zeros((d, d), dtype=theta.dtype)
    root[np.tril_indices(d)] = theta[k * d :]
    resid = (
        np.column_stack([model.endog, model.auxiliary])
        - model.exog @ theta[: k * d].reshape(d, k).T
    )
    seen, total = ~np.isnan(model.endog), 0
    for rows, cov in ((resid[seen], root @ root.T), (resid[~seen, 1:], (root @ root.T)[1:, 1:])):
        total += len(rows) * np.log(np.linalg.det(2 * np.pi * cov))
        total += np.sum(rows @ np.linalg.inv(cov) * rows)
    return total / 2


def maximise(model, fixed=()):
    k, d = model.exog.shape[1], model.auxiliary.shape[1] + 1
    start = np.r_[np.zeros(k * d), np.eye(d)[np.tril_indices(d)]][len(fixed) :]

    def objective(free):
        return negative_loglike(np.r_[fixed, free], model)

    return optimize.minimize(objective, start, jac="cs", method="BFGS", options={"gtol": 1e-8})


@pytest.mark.parametrize("auxiliary", ["z", "z + z2"])
def test_estimates_maximise_the_joint_likelihood(auxiliary):
    results = fit(auxiliary=auxiliary)
    best = maximise(results.model)
    assert_allclose(results.params, best.x[:4], atol=1e-6)
    assert results.llf == pytest.approx(-best.fun, abs=1e-8)
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=1e-8)
    assert results.aic == pytest.approx(2 * best.fun + 2 * len(best.x))
    elsewhere = results.params.to_numpy() + np.array([0.3, -0.2, 0.1, 0.4])
    profile = -maximise(results.model, elsewhere).fun
    assert results.model.loglike(elsewhere) == pytest.approx(profile, abs=1e-7)  # two optimisers


def test_known_variances_give_explicit_gls():
    model = fit(formula="y ~ x + w").model
    n, total, gamma, scale, variance = 60, 240, 0.8, 1.3, 1.1
    cross = gamma * variance * np.eye(n, total)
    cov = np.block([[scale * np.eye(n), cross], [cross.T, variance * np.eye(total)]])
    exog = linalg.block_diag(model.exog[:n], model.exog)
    gls = sm.GLS(np.r_[model.endog[:n], model.auxiliary[:, 0]], exog, sigma=cov).fit()
    results = model.fit_known_variance(gamma=gamma, scale=scale, auxiliary_cov=variance)
    assert_allclose(results.params, gls.params[:3])
    assert_allclose(results.cov_params(), gls.normalized_cov_params[:3, :3])
    slopes = gls.params[1:3]
    statistic = slopes @ np.linalg.solve(gls.normalized_cov_params[1:3, 1:3], slopes)
    test = results.causeur_husson_test()
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 2)])
    assert_allclose(results.f_test("x, w").pvalue, test.pvalue)
    with pytest.raises(ValueError, match="must exceed"):
        model.fit_known_variance(gamma=2, scale=1, auxiliary_cov=1)


@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.parametrize("auxiliary", ["z", "z + z2 + I(w ** 2)"])
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_complete_data_give_ols(cov_type, auxiliary):
    data = simulated_frame(40)
    options = {"cov_kwds": {"groups": data.cluster}} if cov_type == "cluster" else {}
    ols = smf.ols("y ~ x * g", data).fit(cov_type=cov_type, use_t=True, **options)
    results = fit(data, "y ~ x * g", auxiliary, cov_type)
    for name in ("params", "bse", "pvalues", "scale", "df_resid", "df_model", "resid"):
        assert_allclose(getattr(results, name), getattr(ols, name), rtol=1e-8)
    assert_allclose(results.conf_int(), ols.conf_int())
    ours, theirs = (r.f_test("x = 0.5, g[T.b] = g[T.c]") for r in (results, ols))
    assert_allclose([ours.pvalue, ours.df_denom], [theirs.pvalue, theirs.df_denom])
    if cov_type != "cluster":  # there statsmodels forgets the clusters' degrees of freedom
        assert_allclose(*(r.get_prediction(data[:3]).summary_frame() for r in (results, ols)))
    assert_allclose(*(r.wald_test_terms(scalar=True).table.astype(float) for r in (results, ols)))
    assert_allclose(results.effective_nobs, 40)
    assert "bought nothing" in str(results.summary())


@given(
    st.sampled_from([-1e6, -1, 0.01, 1e-7]), st.sampled_from([0, 1e4]), st.sampled_from(COV_TYPES)
)
def test_the_surrogates_units_do_not_matter(factor, offset, cov_type):
    expected = fit(cov_type=cov_type)
    results = fit(DATA.assign(z=factor * (DATA.z + offset)), cov_type=cov_type)
    assert_allclose(results.params, expected.params, rtol=1e-8)
    assert_allclose(results.conf_int(), expected.conf_int(), rtol=1e-8)
    assert results.rho == pytest.approx(np.sign(factor) * expected.rho)


@given(st.integers(0, 1000))
def test_joint_test_depends_only_on_the_hypothesis(seed):
    rng = np.random.default_rng(seed)
    results, matrix = fit(double_sample(12, 80, seed)), rng.normal(size=(2, 4))
    mixed = np.array([[1e4, 1e4], [0, -1]]) @ matrix
    assert results.f_test(mixed).pvalue == pytest.approx(results.f_test(matrix).pvalue)
    assert np.linalg.eigvalsh(results.cov_params())[0] > 0


def test_a_rescaled_predictor_gives_the_same_tests():
    results = fit(DATA.assign(x=DATA.x * 1e9))
    assert_allclose(results.pvalues, fit().pvalues)
    assert_allclose(results.f_test("x, g[T.b]").pvalue, fit().f_test("x, g[T.b]").pvalue)


@pytest.mark.parametrize("probabilities", [None, "p"])
def test_hc3_is_the_jackknife(probabilities):
    data = double_sample(25, 45).assign(p=np.linspace(0.2, 0.9, 45))
    options = {"auxiliary": "z + z2", "cov_type": "HC3", "subsample_prob": probabilities}
    results = fit(data, **options)
    changes = np.array([fit(data.drop(i), **options).params - results.params for i in data.index])
    assert_allclose(results.cov_params(), changes.T @ changes)


def test_influence_is_the_derivative_in_the_row_weights():
    rng = np.random.default_rng(0)
    weights, direction = rng.uniform(1, 3, 240), rng.normal(size=240)

    def model(step):
        design = sp.SurveyDesign(weights * (1 + step * direction))
        return sp.DoubleSamplingOLS.from_formula(
            "y ~ x + g", DATA, auxiliary="z + z2", design=design
        )

    slope = (model(1e-5).fit().params - model(-1e-5).fit().params) / 2e-5
    influence = model(0)._regressions.influence(Errors()).stacked()
    assert_allclose(direction @ influence, slope, rtol=1e-6)  # a finite difference


def test_unequal_probabilities_give_the_weighted_regression_estimator():
    data = DATA.assign(p=1 / (1 + np.exp(-DATA.z / 3)))
    measured = data.dropna()
    second = smf.wls("y ~ x + z", measured, weights=1 / measured.p).fit()
    expected = smf.ols("guess ~ x", data.assign(guess=second.predict(data))).fit().params
    with pytest.warns(sp.InferenceWarning, match="stand for 94 rows"):
        results = fit(data, "y ~ x", subsample_prob="p")
    assert results.cov_type == "HC3"
    assert_allclose(results.params, expected)
    assert_allclose(fit(subsample_prob=0.25).bse, fit().bse)
    with pytest.raises(ValueError, match="unequal subsample_prob"):
        fit(data, subsample_prob="p", cov_type="nonrobust")


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_gain_is_against_ols_on_the_subsample(cov_type):
    results, ols = fit(cov_type=cov_type), smf.ols("y ~ x + g", DATA).fit(cov_type=cov_type)
    assert_allclose(results.subsample_params, ols.params)
    assert_allclose(results.effective_nobs, 60 * (ols.bse / results.bse) ** 2)
    assert_allclose(results.gamma, smf.ols("y ~ x + g + z", DATA).fit().params[["z"]])
    assert "bought nothing" not in str(results.summary())
    noise = DATA.assign(z=np.random.default_rng(5).normal(size=240))
    assert "bought nothing" in str(fit(noise, cov_type=cov_type).summary())


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_interaction_test_is_the_analysis_of_covariance(cov_type):
    data = DATA.assign(y=DATA.y + DATA.x * DATA.z)
    expected = smf.ols("y ~ (x + g) * z", data).fit(cov_type=cov_type)
    results = fit(data, cov_type=cov_type)
    assert_allclose(
        results.interaction_test().pvalue,
        expected.f_test(np.eye(8)[expected.params.index.str.contains(":")]).pvalue,
    )
    assert ("slope changes" in str(results.summary())) == (cov_type == "nonrobust")


def test_paper_test_against_its_definition():
    results, n, total = fit(double_sample(14, 40), "y ~ x + w"), 14, 40
    model = results.model
    joint = sm.OLS(model.endog[:n], np.column_stack([model.exog, model.auxiliary])[:n]).fit()
    explained = joint.params[-1] ** 2 * sm.OLS(model.auxiliary, model.exog).fit().ssr / total
    small, large = (np.cov(model.exog[:m, 1:].T, ddof=0) for m in (n, total))
    cov = explained / total * np.linalg.inv(large) + joint.ssr / n**2 * np.linalg.inv(small)
    slopes, test = results.params[1:], results.causeur_husson_test()
    assert test.statistic == pytest.approx(slopes @ np.linalg.solve(cov, slopes))

    rng, size, odds = np.random.default_rng(0), 400_000, explained / (joint.ssr / n)
    b, s = rng.beta((n - 3) / 2, (total - n) / 2, size), rng.chisquare(total - 3, size)
    t3 = rng.noncentral_chisquare(1, odds * b * s) / b
    denominator = rng.chisquare(n - 4, size) + (n / total) ** 2 * t3
    tails = stats.chi2.sf(test.statistic * denominator / (n * (1 + n / total * odds)), 2)
    assert test.pvalue == pytest.approx(tails.mean(), rel=0.01)  # Monte Carlo error
    with pytest.raises(ValueError, match="one surrogate"):
        fit(auxiliary="z + z2").causeur_husson_test()


@pytest.mark.parametrize("test", ["wald", "causeur-husson"])
def test_batched_simulation_is_the_real_fit(test):
    study = Study(0.4, 12, 40, 0.8, 4, 3 if test == "wald" else 1, 2, "random", test)
    expected = []
    for endog, exog, auxiliary in zip(*study.draw(np.random.default_rng(0), 5), strict=True):
        results = sp.DoubleSamplingOLS(np.r_[endog, [np.nan] * 28], exog, auxiliary).fit()
        run = results.f_test if test == "wald" else results.causeur_husson_test
        expected.append(run("x2, x3").pvalue)
    assert_allclose(study(np.random.default_rng(0), 5), expected)


@pytest.mark.parametrize(("total", "rho", "q"), [(200, 0.9, 1), (15, 0.2, 3), (200, 0.8, 3)])
@pytest.mark.parametrize("df_num", [1, 2])
def test_level_with_ten_outcomes(total, rho, q, df_num):
    planner = sp.DoubleSamplingPower(df_num, 2, q)
    size = planner.simulate_power(
        0, 10, 0.05, total, rho, predictors="random", n_reps=10_000, rng=0
    )
    assert 0.035 <= size.power <= 0.065


def test_arrays_match_the_formula_and_series_align():
    exog = sm.add_constant(DATA[["x", "w"]])
    expected = fit(formula="y ~ x + w").bse
    labelled = sp.DoubleSamplingOLS(DATA.y, exog[::-1], DATA.z.sample(frac=1, random_state=0)).fit()
    plain = sp.DoubleSamplingOLS(DATA.y.to_numpy(), exog.to_numpy(), DATA.z.tolist()).fit()
    assert list(plain.params.index) == ["const", "x1", "x2"]
    assert_allclose(labelled.bse, expected)
    assert_allclose(plain.bse, expected)
    assert_allclose(labelled.predict(exog[["w", "x", "const"]]), plain.predict(exog.to_numpy()))


def test_every_dropped_row_is_counted():
    data = DATA.copy()
    data.loc[[0, 1, 100], "z"] = np.nan
    data.loc[[2, 101], "x"] = np.nan
    with pytest.warns(sp.DroppedRowsWarning, match="2 rows with an outcome but no surrogate"):
        results = fit(data)
    assert (results.nobs, results.nobs_total, results.nobs_outcome_only) == (57, 235, 2)
    assert sum(results.dropped.values()) == 5
    assert "Dropped 2 rows with an outcome but no surrogate" in str(results.summary())
    assert_allclose(results.params, fit(data.dropna(subset=["x", "z"])).params)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"y": np.nan}, {}, "No outcome is observed"),
        ({"y": DATA.y[:5]}, {}, "Too few complete rows.*in 5 rows.*at least 6"),
        ({"y": DATA.y[DATA.g != "c"]}, {}, "No row with an outcome has the level 'c' of 'g'"),
        ({"y": DATA.y * 0 + 0.1}, {}, "'y' is constant"),
        ({"z": 3.3}, {}, "'z' is constant in the data"),
        (
            {"z": DATA.z.where(DATA.y.isna(), 1.0)},
            {},
            "'z' is constant in the rows with an outcome",
        ),
        ({"z": 2 * DATA.x}, {}, "'z' is collinear with 'x'"),
        ({"z2": -DATA.z}, {"auxiliary": ["z", "z2"]}, "'z2' is collinear with 'z'"),
        ({}, {"auxiliary": "y"}, "its own auxiliary"),
        ({}, {"cov_type": "HC4"}, "cov_type must be one of"),
        ({"p": 4.0}, {"subsample_prob": "p"}, "not weights"),
        ({"cluster": np.nan}, {"cov_type": "cluster"}, "groups is missing"),
        ({"cluster": DATA.y.isna()}, {"cov_type": "cluster"}, "only one cluster"),
        ({"y": DATA.y[(DATA.g != "c") | (DATA.index == 2)]}, {"cov_type": "HC3"}, "leverage 1"),
    ],
)
def test_errors_name_the_cause(columns, options, message):
    with pytest.raises(ValueError, match=message):
        fit(DATA.assign(**columns), **options)


def test_doubtful_fits_warn():
    with pytest.warns(sp.InferenceWarning, match="only 2 residual degrees"):
        fit(double_sample(7))
    with pytest.warns(sp.InferenceWarning, match="reproduces the outcome exactly"):
        results = fit(DATA.assign(y=DATA.z.where(DATA.y.notna())))
    assert_allclose(results.bse, smf.ols("z ~ x + g", DATA).fit().bse)
    with pytest.warns(sp.InferenceWarning, match="leverage 1"):
        fit(DATA.assign(y=DATA.y[(DATA.g != "c") | (DATA.index == 2)]), cov_type="HC1")


def test_formula_sees_the_callers_names():
    def cube(values):
        return values**3

    model = sp.DoubleSamplingOLS.from_formula("y ~ cube(x)", DATA, auxiliary="cube(z)")
    assert_allclose(model.exog[:, 1], DATA.x**3)
    assert isinstance(model.fit().predict({"x": [1.0]}), pd.Series)


def test_cell_means_coding_tests_the_same_default_hypothesis():
    plain, cells = fit(), fit(formula="y ~ 0 + g + x")
    assert cells.df_model == 3
    assert cells.causeur_husson_test().statistic == pytest.approx(
        plain.causeur_husson_test().statistic
    )
    with pytest.warns(sp.InferenceWarning, match="Without an intercept"):
        fit(formula="y ~ 0 + x")


def test_a_short_outcome_series_is_not_silently_the_whole_sample():
    with pytest.raises(ValueError, match="endog is aligned by index, and lacks 180 rows"):
        sp.DoubleSamplingOLS(DATA.y.dropna(), sm.add_constant(DATA.x), DATA.z)


def test_a_variance_lost_in_rounding_warns():
    results = fit(DATA.assign(x=DATA.x + 2020), "y ~ x + I(x ** 2)")
    with pytest.warns(sp.InferenceWarning, match="lost in rounding"):
        results.get_prediction({"x": 2020})
