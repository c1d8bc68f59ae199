import math

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.ratio.kernel import Quotient
from tests.cases import double_sample, simulated_frame

EMISSIONS = sp.datasets.emissions.load_pandas().data
DATA = simulated_frame(60)


def emissions(formula="hc ~ miles", numerator=50, denominator=4, **options):
    points = {"numerator": {"miles": numerator}, "denominator": {"miles": denominator}}
    return sp.RatioOfMeans.from_formula(formula, EMISSIONS, **points, **options).fit()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("hc ~ miles", [1.267816, 1.109065, 1.454280, 0.075753]),
        ("hc ~ miles + hinge(miles, 29.792)", [1.276697, 1.152712, 1.417610, 0.057118]),
    ],
)
def test_recomputed_figures(formula, expected):
    results = emissions(formula)
    found = [results.params["ratio"], *results.conf_int().loc["ratio"], results.bse["ratio"]]
    assert_allclose(found, expected, atol=5e-7, rtol=0)
    assert len(results.plot_fit().axes[0].lines) == 4
    assert results.plot_pvalue().axes[0].lines[0].get_ydata().max() == pytest.approx(1)


def weak_fit(seed):
    rng = np.random.default_rng(seed)
    exog = sm.add_constant(np.linspace(0, 1, 6))
    endog = exog @ rng.normal(0, 2, 2) + rng.normal(size=6)
    return sp.RatioOfMeans(endog, exog, [1, 1], [1, 0]).fit()


@settings(max_examples=150)
@given(st.integers(0, 99), st.floats(-1e3, 1e3), st.sampled_from([0.01, 0.05, 0.5]))
def test_a_value_is_in_the_set_exactly_when_it_is_not_rejected(seed, value, alpha):
    results = weak_fit(seed)
    found = results.conf_set(alpha)
    assert (value in found) == (results.t_test(([[1]], value)).pvalue >= alpha)
    assert results.params["ratio"] in found
    for end in (x for piece in found.intervals for x in piece if math.isfinite(x)):
        assert results.regression.t_test([1 - end, 1]).pvalue == pytest.approx(alpha)


def test_all_three_kinds_arise_and_unbounded_ones_warn():
    kinds = {fit.conf_set().kind: fit for fit in map(weak_fit, range(100))}
    assert {kind: len(fit.conf_set().intervals) for kind, fit in kinds.items()} == {
        "interval": 1,
        "rays": 2,
        "line": 1,
    }
    with pytest.warns(sp.InferenceWarning, match="conf_set"):
        assert list(kinds["rays"].conf_int().iloc[0]) == [-math.inf, math.inf]
    assert np.isfinite(kinds["rays"].conf_int(method="delta")).all().all()
    for kind in ("rays", "line"):
        assert "unbounded" in str(kinds[kind].summary())
        assert np.isfinite(kinds[kind].plot_pvalue().axes[0].get_xlim()).all()


@pytest.mark.parametrize(
    ("params", "variances", "expected"),
    [
        ([3, 2], [1, 1], [(5 / 12, math.inf)]),  # the denominator is exactly at its critical value
        ([0, 2], [1, 1], [(-math.inf, math.inf)]),
        ([4, 0], [1, 1], [(-math.inf, -(3**0.5)), (3**0.5, math.inf)]),
        ([4, 2], [1, 0], [(1, 3)]),
        ([4, 2], [0, 0], [(2, 2)]),
        ([3, 1], [1e-24, 1e-24], [(3 - 2e-12 * 10**0.5, 3 + 2e-12 * 10**0.5)]),
    ],
)
def test_boundary_cases(params, variances, expected):
    quotient = Quotient.of(*np.eye(2), np.array(params, float), np.diag(np.sqrt(variances)))
    assert_allclose(quotient.confidence_set(2.0, 0.05).intervals, expected, rtol=1e-15)


def test_a_nearly_exact_and_badly_scaled_quadratic():
    load = np.tile(np.arange(1, 21) * 1.5e5, 2)
    y = 7e-4 + 7.3e-7 * load - 3.2e-15 * load**2 + 2e-4 * np.random.default_rng(0).normal(size=40)
    points = {"numerator": {"load": 3e6}, "denominator": {"load": 1.5e5}}
    results = sp.RatioOfMeans.from_formula(
        "y ~ load + I(load ** 2)", {"y": y, "load": load}, **points
    ).fit()
    with mpmath.workdps(60):
        exog = mpmath.matrix([[1, x, x * x] for x in load.tolist()])
        b = mpmath.qr_solve(exog, mpmath.matrix(y.tolist()))[0]
        top, bottom = (b[0] + b[1] * x + b[2] * x * x for x in (3e6, 1.5e5))
    assert results.params["ratio"] == pytest.approx(float(top / bottom), rel=1e-11)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster"])
def test_weights_and_covariances_are_those_of_statsmodels(cov_type):
    weights = np.exp(DATA.w)
    options = {"cov_kwds": {"groups": DATA.cluster}} if cov_type == "cluster" else {}
    expected = smf.wls("y ~ x * g", DATA, weights=weights).fit(
        cov_type=cov_type, use_t=True, **options
    )
    points = {"numerator": {"x": 1, "g": "b"}, "denominator": {"x": 0, "g": "a"}}
    results = sp.RatioOfMeans.from_formula("y ~ x * g", DATA, weights=weights, **points).fit(
        cov_type=cov_type, **options
    )
    assert_allclose(results.regression.conf_int(), expected.conf_int())
    with collect_warnings() as said:
        for name in ("rsquared", "rsquared_adj", "llf", "aic", "ssr"):
            assert getattr(results.regression, name) == pytest.approx(getattr(expected, name))
    assert len(said) == (cov_type != "nonrobust")  # ssr is no basis for a robust test
    theirs = sp.fieller(expected, "Intercept + x + g[T.b] + x:g[T.b]", "Intercept")
    assert_allclose(results.conf_set().intervals, theirs.intervals)
    assert results.t_test("ratio = 1").pvalue == pytest.approx(
        expected.t_test(expected.params.index.isin(["x", "g[T.b]", "x:g[T.b]"]) * 1.0).pvalue
    )


def test_several_ratios():
    results = emissions("hc ~ miles + I(miles ** 2)", [4, 20, 35, 50])
    one = emissions("hc ~ miles + I(miles ** 2)", 35)
    assert results.conf_set()["ratio[2]"].intervals == results.conf_set(ratio=2).intervals
    assert_allclose(results.conf_int().iloc[[0, 2]], [[1, 1], one.conf_int().iloc[0]])
    exact = results.f_test("ratio[0] = 1, ratio[1] = 1, ratio[2] = ratio[1], ratio[3] = 1")
    assert (exact.method, exact.df_num) == ("exact", 2)
    assert exact.pvalue == pytest.approx(results.regression.f_test(np.eye(3)[1:]).pvalue)
    cov = results.cov_params().to_numpy()
    difference = results.params.iloc[3] - results.params.iloc[1]
    delta = results.t_test("ratio[3] = ratio[1]")
    assert delta.statistic == pytest.approx(
        difference / np.sqrt(cov[1, 1] + cov[3, 3] - 2 * cov[1, 3])
    )
    assert "delta" in str(delta)
    assert "delta" in str(results.f_test("ratio[3] = ratio[1]"))
    assert results.f_test("ratio[0] = 2, ratio[1] = 1").pvalue == 0


def test_loglike_is_that_of_the_constrained_regression():
    results, held = emissions(), 1.1
    constrained = sm.OLS(EMISSIONS.hc, 50 - held * 4 + (held - 1) * EMISSIONS.miles).fit()
    assert results.model.loglike([held]) == pytest.approx(constrained.llf)


def test_fieller_on_other_results():
    logit = smf.logit("I(1 * (y > 4)) ~ x", simulated_frame()).fit(disp=0)
    double = sp.DoubleSamplingOLS.from_formula("y ~ x", double_sample(), auxiliary="z").fit()
    for results in (logit, double):
        for end in sp.fieller(results, "-Intercept", {"x": 1}, 0.1).intervals[0]:
            assert results.t_test([1, end]).pvalue == pytest.approx(
                0.1, abs=1e-3
            )  # df moves a little
    shifted = sp.fieller(logit, "3 - Intercept", "x")
    assert logit.t_test(([1, shifted.intervals[0][0]], 3)).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("numerator", "message"),
    [
        ({"x": 0, "g": "a"}, "the same mean"),
        ({"x": 1}, "numerator lacks a value for 'g'"),
        ({"x": np.nan, "g": "a"}, "numerator lacks a value for 'x'"),
        ({"x": 1, "g": "d"}, "In numerator.*'d', which is not among its levels"),
        ([1, 2], "one column for each of the 4"),
        (pd.DataFrame({"x": [], "g": []}), "no points"),
    ],
)
def test_errors_name_the_cause(numerator, message):
    with pytest.raises(ValueError, match=message):
        sp.RatioOfMeans.from_formula(
            "y ~ x + g", DATA, numerator=numerator, denominator={"x": 0, "g": "a"}
        )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
def test_an_uncentred_cubic_gives_the_centred_ones_set(cov_type):
    year = np.linspace(0, 6, 21)
    y = 10 + year / 6 + 0.3 * np.random.default_rng(0).normal(size=21)
    fits = [
        sp.RatioOfMeans.from_formula(
            "y ~ t + I(t ** 2) + I(t ** 3)",
            {"y": y, "t": year + start},
            numerator={"t": start + 6},
            denominator={"t": start},
        ).fit(cov_type=cov_type)
        for start in (0, 2018)
    ]
    assert_allclose(
        *(fit.conf_int() for fit in fits), rtol=1e-6
    )  # the cube has nine digits to spare
    assert_allclose(*(sp.RatioOfMeansPower.from_results(fit).bse(9) for fit in fits), rtol=1e-5)
