import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools import numdiff

import samplepower as sp
from samplepower.matrix_sampling.normal import likelihood
from samplepower.matrix_sampling.normal.kernel import Problem
from samplepower.matrix_sampling.normal.patterns import Patterns
from tests.cases import TEN_FORMS, double_sample, simulated_frame, split_sample
from tests.reference import FOLDER, frozen

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
TEN = pd.read_csv(FOLDER / "ten_forms.csv")
FIML = sp.MatrixSampledFIML.from_formula


def lavaan_model(name):
    data = sp.datasets.nhanes_selfreport.load_pandas().data[:1500]
    row = data.index
    if name == "ten_forms":
        return FIML(FORMULA, TEN)
    if name == "factor":
        data = data.assign(
            group=pd.cut(data.age, [0, 39, 59, 99]).where(row % 3 != 0),
            poverty_ratio=data.poverty_ratio.where(row % 3 != 1),
        )
        return FIML("bmi ~ group + female + poverty_ratio", data)
    data = data.assign(
        bmi=data.bmi.where(row % 4 == 0),
        age=data.age.where(row % 5 != 1),
        self_weight_lb=data.self_weight_lb.where(row % 7 != 2),
    )
    return FIML("bmi ~ age + female", data, auxiliary="self_weight_lb")


@pytest.mark.parametrize("name", ["ten_forms", "factor", "auxiliary"])
def test_matches_lavaan(name):
    """lavaan stops about 5e-4 short of the maximum."""
    model, expected = lavaan_model(name), frozen("lavaan")[name]
    for information in ("expected", "observed"):
        results = model.fit(information=information, cov_type="nonrobust")
        assert_allclose([*results.bse, results.scale_bse], expected[information], atol=3e-4)
    assert_allclose([*results.params, results.scale], expected["estimates"], atol=1e-3)
    assert results.rsquared == pytest.approx(expected["rsquared"], abs=1e-4)
    assert -1e-7 < results.llf - expected["loglike"] < 1e-3
    drop = expected["loglike"] - expected["restricted_loglike"]
    assert results.lr_test(np.eye(len(results.params))[1]).statistic == pytest.approx(
        2 * drop, abs=1e-3
    )
    robust = model.fit(cov_type="HC1")
    df = robust.df_inference.iloc[0]
    plain_sandwich = np.r_[robust.bse, robust.scale_bse] * np.sqrt(df / (df + len(robust.params)))
    assert_allclose(plain_sandwich, expected["sandwich"], atol=5e-4)


@pytest.mark.parametrize("formula", ["y ~ x * g + np.exp(w)", "y ~ 0 + g + x", "y ~ 1"])
def test_complete_data_give_ols(formula):
    data = simulated_frame()
    ols, model = smf.ols(formula, data), FIML(formula, data)
    results, expected = model.fit(), ols.fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.bse, expected.bse * np.sqrt(expected.df_resid / 240))
    assert_allclose(
        [results.rsquared, results.rsquared_adj, results.scale_adj, *results.fmi],
        [expected.rsquared, expected.rsquared_adj, expected.scale, *0 * results.fmi],
        atol=1e-10,
    )
    assert_allclose(model.fit(cov_type="HC1").bse, ols.fit(cov_type="HC1").bse)
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": data.cluster}, use_t=True)
    assert_allclose(
        model.fit(cov_type="cluster", groups="cluster").conf_int(), clustered.conf_int()
    )
    away = expected.params + 0.1
    assert model.loglike(away) - results.llf == pytest.approx(ols.loglike(away) - expected.llf)


def test_two_phases_give_double_sampling():
    data = double_sample()
    expected = sp.DoubleSamplingOLS.from_formula("y ~ x + g", data, auxiliary="z + z2").fit()
    results = FIML("y ~ x + g", data, auxiliary="z + z2").fit()
    assert_allclose(results.params, expected.params, rtol=1e-7)
    away = expected.params + 0.2
    drops = [fit.llf - fit.model.loglike(away) for fit in (results, expected)]
    assert_allclose(*drops, rtol=1e-7)


def holed(seed, n_rows, d, share):
    rng = np.random.default_rng(seed)
    values = rng.exponential(size=(n_rows, d)) + rng.normal(size=(n_rows, 1))
    values[rng.uniform(size=values.shape) < share] = np.nan
    return values[~np.isnan(values).all(axis=1)]


def row_by_row(values, mean, cov):
    return [
        stats.multivariate_normal.logpdf(row[seen], mean[seen], cov[np.ix_(seen, seen)])
        for row, seen in zip(values, ~np.isnan(values), strict=True)
    ]


@given(st.integers(0, 999), st.integers(2, 7), st.sampled_from([0.05, 0.3]))
def test_likelihood_is_the_sum_over_rows(seed, d, share):
    values = holed(seed, 150, d, share) * np.logspace(-2, 2, d) + 1e3
    results = sp.MatrixSampledFIML(values[:, -1], np.insert(values[:, :-1], 0, 1, axis=1)).fit()
    scale = np.logspace(-2, 2, d)
    mean = results.means.to_numpy() / scale
    cov = results.covariance.to_numpy() / np.outer(scale, scale)
    jacobian = (~np.isnan(values)).sum(axis=0) @ np.log(scale)
    assert results.llf == pytest.approx(sum(row_by_row(values / scale, mean, cov)) - jacobian)
    assert results.patterns["n_rows"].sum() == len(values)
    assert_allclose(results.coverage, ~np.isnan(values).T @ (~np.isnan(values) / len(values)))


def test_derivatives_and_em_step():
    problem = Problem.of(Patterns.of(list(holed(0, 200, 5, 0.2).T)), list("abcdy"), 4)
    point = likelihood.Normal(np.full(5, 0.1), 0.7 * np.eye(5) + 0.4)
    at = likelihood.evaluate(problem.data, point, "observed")

    def moved(step):
        return likelihood.evaluate(problem.data, point.moved(step))

    zero = np.zeros(20)  # finite differences give about seven digits
    assert_allclose(
        at.score, numdiff.approx_fprime(zero, lambda s: moved(s).loglike, centered=True), atol=1e-5
    )
    assert_allclose(
        at.information,
        -numdiff.approx_fprime(zero, lambda s: moved(s).score, centered=True),
        atol=1e-5,
    )
    for _ in range(150):
        at = likelihood.evaluate(problem.data, likelihood.em_step(at, problem.data.counts.sum()))
    assert_allclose(at.point.cov, problem.solve().maximum.point.cov, atol=1e-7)


def test_thousands_of_patterns_and_many_variables():
    for n_rows, d, share in [(3000, 16, 0.25), (900, 66, 0.0005)]:
        values = holed(1, n_rows, d, share)
        values[:5, 64:] = np.nan
        results = sp.MatrixSampledFIML(values[:, -1], np.insert(values[:, :-1], 0, 1, axis=1)).fit()
        assert results.converged
        assert len(results.patterns) == len(np.unique(np.isnan(values), axis=0))
        rows = row_by_row(values, results.means.to_numpy(), results.covariance.to_numpy())
        assert results.llf == pytest.approx(sum(rows))


def test_units_do_not_matter():
    expected = FIML(FORMULA, TEN).fit()
    results = FIML(FORMULA, TEN.assign(x1=TEN.x1 * 1e5, x2=TEN.x2 + 1e7, y=TEN.y / 1e3)).fit()
    assert_allclose(results.tvalues[1:], expected.tvalues[1:], rtol=1e-6)  # x2 lost seven digits
    data = split_sample()
    plain, years = (
        FIML("y ~ x + I(x ** 2) + g", d).fit() for d in (data, data.assign(x=data.x + 2000))
    )
    assert years.tvalues.iloc[-1] == pytest.approx(plain.tvalues.iloc[-1], rel=1e-6)


def test_default_covariance_is_robust_where_normality_is_impossible():
    data = split_sample()
    complete_factor = data.assign(g=simulated_frame().g)
    assert FIML("y ~ x + g", complete_factor).fit().cov_type == "nonrobust"
    for formula, frame in [
        ("y ~ x + g", data),
        ("y ~ x * w", data),
        ("y ~ x", data.assign(x=np.sign(data.x))),
    ]:
        assert FIML(formula, frame).fit().cov_type == "HC1"


def test_boundary_warns_and_ridge_cures_it():
    rng = np.random.default_rng(0)
    pairs = [(["x1", "x2"], 0.8), (["x1", "x3"], 0.8), (["x2", "x3"], -0.8)]
    forms = [
        pd.DataFrame(rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 60), columns=c)
        for c, r in pairs
    ]
    model = FIML("y ~ x1 + x2 + x3", pd.concat(forms).assign(y=rng.normal(size=180)))
    with pytest.warns(sp.ConvergenceWarning, match="boundary.*ridge=10"):
        results = model.fit()
    assert (results.on_boundary, results.converged) == (True, False)
    assert "NO (boundary)" in str(results.summary())
    with pytest.warns(sp.InferenceWarning, match="further than chance"):  # no such data can exist
        assert model.fit(ridge=10).converged
    with pytest.warns(sp.ConvergenceWarning, match="did not converge"):
        FIML(FORMULA, TEN).fit(maxiter=1)


def test_ridge_is_literally_pseudo_observations():
    predictors = TEN.iloc[:, :5]
    signs = np.vstack([np.eye(5), -np.eye(5)]) * np.sqrt(5)
    extra = (
        pd.DataFrame(signs, columns=predictors.columns) * predictors.std(ddof=0) + predictors.mean()
    )
    expected = FIML(FORMULA, pd.concat([TEN, extra])).fit()
    results = FIML(FORMULA, TEN).fit(ridge=10)
    assert_allclose(results.params, expected.params, atol=1e-8)
    assert_allclose(results.bse, expected.bse, rtol=1e-7)


def test_tests_of_fit_agree_with_their_intervals():
    results = FIML(FORMULA, TEN).fit()
    for test in (results.rsquared_test, results.scale_test):
        low, high = test(0.5).conf_int(0.1)
        assert_allclose([test(low).pvalue, test(high, "smaller").pvalue], [0.1, 0.05])
    assert results.rsquared_test().pvalue == results.f_test("x1, x2, x3, x4, x5").pvalue
    assert results.plot_patterns().axes[0].collections[0].get_array().sum() == 30


def test_empty_rows_are_counted():
    data = pd.concat([split_sample()[:101], pd.DataFrame(index=range(690))])
    results = FIML("y ~ x + g", data).fit()
    assert (results.nobs, results.dropped) == (101, {"with no observed value": 690})
    exog = sm.add_constant(data[["x", "w"]]).to_numpy()
    assert sp.MatrixSampledFIML(data.y.to_numpy(), exog).fit().dropped == results.dropped


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (
            "y ~ x + w",
            lambda d: {"x": d.x[:100], "w": d.w[100:]},
            "never observed together: 'x' and 'w'",
        ),
        ("y ~ x + w", lambda d: {"w": 2 * d.x}, "'w' is collinear with 'x'"),
        ("y ~ x + w", lambda d: {"x": d.x[:200], "w": 2 * d.x[30:]}, "'w' is collinear with 'x'"),
        ("y ~ x + w", lambda d: {"w": d.w[:50] * 0 + 1}, "'w' is constant"),
        ("y ~ 0 + x", lambda d: {}, "needs an intercept"),
        ("y ~ x + g", lambda d: {"y": d.y[:4]}, "Too few rows"),
        ("y ~ C(cluster) * g * x + w", lambda d: {}, "the limit is 120"),
    ],
)
def test_errors_name_the_cause(formula, change, message):
    data = simulated_frame()
    with pytest.raises(ValueError, match=message):
        FIML(formula, data.assign(**change(data))).fit()


def test_standard_errors_hold_with_an_incomplete_interaction():
    def generate(rng):
        data = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["a", "b", "y"])
        data["y"] += data.a + data.a * data.b
        return sp.MatrixDesign([["a", "b"], ["a"], ["b"]]).apply(data, rng=rng)

    estimators = {"default": lambda data: FIML("y ~ a * b", data).fit()}
    row = sp.simulate(generate, estimators, 300, truth={"a:b": 1}, rng=0).summary().iloc[-1]
    assert row["coverage"] > 0.915  # 95% less three Monte Carlo errors
    assert row["mean_bse"] == pytest.approx(row["sd"], rel=0.15)


def test_no_row_of_the_ten_forms_is_complete():
    data = TEN_FORMS.apply(sp.datasets.big_five.simulate(1000, rng=0), rng=0)
    assert list(FIML(FORMULA, data).fit().patterns["n_rows"]) == [100] * 10


@pytest.mark.parametrize(
    ("skipped", "message"), [("x", "'x' is observed, 'g"), ("y", "'y' is observed, 'g")]
)
def test_a_skip_pattern_is_refused(skipped, message):
    data = simulated_frame()
    for level in ("a", "c"):
        holed = data.assign(**{skipped: data[skipped].where(data.g != level)})
        with pytest.raises(ValueError, match=message):
            FIML("y ~ x + g", holed).fit(information="expected")


def test_ridge_keeps_powers_and_products_related_and_warns_when_it_bites():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"age": rng.uniform(40, 70, 1500), "w": rng.normal(25, 3, 1500), "v": rng.normal(size=1500)}
    )
    data["y"] = 0.01 * data.age**2 + 0.02 * data.age * data.w + rng.normal(size=1500)
    model = FIML(
        "y ~ age * w + I(age ** 2) + v",
        sp.MatrixDesign([["age", "w", "v"], ["age"], ["w", "v"]]).apply(data, rng=0),
    )
    plain, ridge = model.fit(), model.fit(ridge=10)
    assert (abs(ridge.params - plain.params) < 0.5 * plain.bse).all()
    twins = data.assign(w=data.v + 0.1 * rng.normal(size=1500))
    with pytest.warns(sp.InferenceWarning, match="further than chance"):
        FIML(
            "y ~ age + w + v", sp.MatrixDesign.balanced(["age", "w", "v"]).apply(twins, rng=0)
        ).fit(ridge=10)


def test_small_complete_samples_get_the_exact_tests():
    data = simulated_frame(30, seed=1)
    assert_allclose(FIML("y ~ x + g", data).fit().pvalues, smf.ols("y ~ x + g", data).fit().pvalues)
    cells = FIML("y ~ 0 + g + x", data).fit()
    assert cells.rsquared_test().pvalue == pytest.approx(smf.ols("y ~ x + g", data).fit().f_pvalue)
