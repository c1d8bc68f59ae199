"""Intervals for few events and few values, against closed forms, enumeration and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.reference import frozen

SRS = sp.SurveyDesign()


def coverage(interval, truth, n_reps=200):
    rng = np.random.default_rng(3)
    with collect_warnings():
        limits = np.array([np.ravel(interval(rng))[:2] for _ in range(n_reps)])
    return np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1]))


def share(events, nobs):
    return sp.SurveyStats(pd.DataFrame({"y": np.arange(nobs) < events}), SRS).mean("y")


@pytest.mark.parametrize(("truth", "nobs"), [(0.03, 40), (0.12, 30), (0.5, 20), (0.97, 60)])
def test_a_share_covers_by_enumeration(truth, nobs):
    limits = np.array([share(k, nobs).conf_int().iloc[0] for k in range(nobs + 1)])
    covers = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
    assert stats.binom.pmf(np.arange(nobs + 1), nobs, truth) @ covers > 0.94
    assert (limits[0, 0], limits[-1, 1], limits.min(), limits.max()) == (0, 1, 0, 1)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["mean", "total", "ratio"]), st.floats(0.01, 0.3))
def test_tests_agree_with_the_intervals(seed, statistic, alpha):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"y": rng.random(60) < 0.08, "w": rng.lognormal(size=60), "g": np.arange(60) % 2}
    )
    data = data.assign(x=rng.uniform(1, 2, 60), k=2.0 * (rng.random(60) < 0.05) + 1)
    ask = getattr(sp.SurveyStats(data, sp.SurveyDesign("w")), statistic)
    with collect_warnings():
        results = ask("y + k", *["x"] * (statistic == "ratio"), by="g")
    for row in [*np.eye(4)[:2], -2 * np.eye(4)[0], np.array([1.0, -1, 0, 0])]:
        test = results.t_test(row)
        for end in test.conf_int(alpha)[0]:
            if end:
                assert results.t_test((row, end)).pvalue == pytest.approx(alpha)
                assert results.f_test((row, end)).pvalue == pytest.approx(alpha)
    assert_allclose(results.t_test(np.eye(4)).conf_int(alpha), results.conf_int(alpha), atol=1e-12)
    assert_allclose(results.t_test(np.eye(4), method="t").conf_int(), results.conf_int(method="t"))
    assert (results.conf_int().iloc[:2] >= 0).all().all()


def test_korn_and_graubards_interval_is_that_of_r():
    people = sp.datasets.nhanes2.load_pandas().data
    results = sp.SurveyStats(people, sp.SurveyDesign("finalwgt", "stratid", "psuid")).mean("highbp")
    expected = frozen("shares")["highbp"]
    assert_allclose(results.conf_int(method="korn-graubard").iloc[0], expected, rtol=1e-8)
    exact = stats.binomtest(0, 50).proportion_ci()
    assert_allclose(share(0, 50).conf_int(method="korn-graubard").iloc[0], exact)


def test_a_heavy_stratum_without_events_is_allowed_for():
    data = pd.DataFrame({"h": np.repeat([0, 1], [15, 85]), "w": np.repeat([40, 4], [15, 85])})

    def interval(rng):
        drawn = data.assign(y=rng.random(100) < 0.06)
        return sp.SurveyStats(drawn, sp.SurveyDesign("w", "h")).mean("y").conf_int()

    assert coverage(interval, 0.06) >= 0.93


def labelled(rng, values, chances):
    """30 of 300 items have labels, and a judge who seldom errs has judged them all."""
    y = rng.choice(values, 300, p=chances).astype(float)
    judge = np.where(rng.random(300) < 0.04, y + 1, y) + 0.01 * rng.normal(size=300)
    return pd.DataFrame(
        {"y": np.where(np.arange(300) < 30, y, np.nan), "z": judge, "item": range(300)}
    )


@pytest.mark.parametrize("how", ["rows", "groups", "design"])
@pytest.mark.parametrize(
    "model", [sp.DoubleSamplingOLS, sp.DoubleSamplingGLM, sp.MatrixSampledFIML]
)
@pytest.mark.parametrize(
    ("values", "chances"), [((0, 1), (0.4, 0.6)), ((-1, 0, 1), (0.2, 0.5, 0.3))]
)
def test_errors_that_the_labels_lack_are_allowed_for(model, how, values, chances):
    def build(rng):
        data = labelled(rng, values, chances)
        return model.from_formula(
            "y ~ 1", data, auxiliary="z", design=SRS if how == "design" else None
        )

    options = {"groups": "item"} if how == "groups" else {}
    rate = coverage(lambda rng: build(rng).fit(**options).conf_int(), np.dot(values, chances), 100)
    assert rate >= 0.9  # 100 data sets


def test_a_named_cluster_covariance_is_that_of_statsmodels():
    model = sp.DoubleSamplingOLS.from_formula(
        "y ~ 1", labelled(np.random.default_rng(0), (0, 1), (0.4, 0.6)), auxiliary="z"
    )
    with collect_warnings():
        named, plain = (
            model.fit(cov_type="cluster", groups="item"),
            model.fit(groups="item", small_sample=False),
        )
    assert named.bse.iloc[0] == plain.bse.iloc[0] < model.fit(groups="item").bse.iloc[0]


@pytest.mark.parametrize("value", [0, 1])
def test_a_double_sample_with_no_events_has_wilsons_limit(value, tmp_path):
    data = pd.DataFrame(
        {"y": np.where(np.arange(900) < 200, value, np.nan), "z": np.sin(np.arange(900))}
    )
    results = sp.DoubleSamplingGLM.from_formula(
        "y ~ 1", data, auxiliary="z", family="binomial"
    ).fit()
    expected = share(200 * value, 200).conf_int(method="wilson").iloc[0]
    assert_allclose(results.prevalence()[["lower", "upper"]], expected)
    limit = results.conf_int().iloc[0, 1 - value]
    assert results.t_test(f"Intercept = {limit}").pvalue == pytest.approx(0.05)
    results.save(tmp_path / "none.pickle")
    assert "one-sided" in str(sp.load(tmp_path / "none.pickle").summary())


def test_sensitivity_covers_when_missed_cases_are_rare():
    """A review within the strata of a code often finds none of the 0.6% that it misses."""
    code = np.repeat([1, 0], [400, 4000])

    def interval(rng):
        chart = rng.random(4400) < np.where(code, 0.75, 0.006)
        reviewed = (np.arange(4400) < 100) | (np.arange(4400) >= 4300)
        data = pd.DataFrame({"code": code, "chart": np.where(reviewed, chart, np.nan)})
        model = sp.DoubleSamplingGLM.from_formula(
            "code ~ chart", data, family="binomial", subsample_strata="code"
        )
        return model.fit().get_prediction({"chart": [1]}).conf_int()

    assert coverage(interval, 300 / 324, 60) >= 0.92


def arms(counts, sizes, **options):
    y = np.concatenate([np.arange(n) < k for k, n in zip(counts, sizes, strict=True)])
    data = pd.DataFrame({"y": 1.0 * y, "arm": np.repeat(["t", "c"], sizes), "row": range(len(y))})
    return sp.RatioOfMeans.from_formula(
        "y ~ arm", data, numerator={"arm": "t"}, denominator={"arm": "c"}, **options
    )


@pytest.mark.parametrize("counts", [(0, 40), (36, 16), (3, 0), (40, 79)])
def test_a_risk_ratio_is_koopmans(counts):
    """Pearson's chi-square at the risks that a search finds likeliest is critical at each limit."""
    results, sizes = arms(counts, (40, 80)).fit(), np.array([40, 80])
    limits = results.conf_int().iloc[0]
    assert (limits[0] == 0, limits[1] == np.inf) == (counts[0] == 0, counts[1] == 0)
    for end in limits[(limits > 0) & np.isfinite(limits)]:
        risks = np.array([end, 1]) / max(end, 1)
        found = optimize.minimize_scalar(
            lambda p, risks=risks: -stats.binom.logpmf(counts, sizes, p * risks).sum(),
            bounds=(0, 1),
            options={"xatol": 1e-12},
        )
        p = found.x * risks
        chi2 = np.sum(np.square(counts - sizes * p) / (sizes * p * (1 - p)))
        assert chi2 == pytest.approx(stats.chi2.isf(0.05, 1), rel=1e-4)
        assert results.t_test(f"ratio = {end}").pvalue == pytest.approx(0.05)
        assert results.f_test(f"ratio = {end}").pvalue == pytest.approx(0.05)


def test_a_risk_ratio_of_single_row_clusters_is_nearly_the_same():
    expected = arms((0, 40), (200, 200)).fit().conf_int()
    assert_allclose(arms((0, 40), (200, 200)).fit(groups="row").conf_int(), expected, rtol=0.02)
    assert_allclose(arms((0, 40), (200, 200), design=SRS).fit().conf_int(), expected, rtol=0.02)


def test_fiellers_interval_for_risks_is_still_there():
    model = arms((12, 30), (80, 80))
    expected = model.fit(cov_type="HC2").conf_int()
    assert_allclose(model.fit(method="fieller").conf_int(), expected)
    assert_allclose(model.fit().conf_int(method="fieller"), expected)


def test_a_group_of_zeros_is_no_certain_denominator():
    data = pd.DataFrame({"y": np.r_[np.arange(40) % 4, np.zeros(40)], "t": np.arange(80) < 40})
    model = sp.RatioOfMeans.from_formula(
        "y ~ t", data, numerator={"t": True}, denominator={"t": False}
    )
    with collect_warnings():
        assert model.fit().conf_set().kind == "rays"


def test_a_quantile_at_the_top_code_has_an_interval():
    data = pd.DataFrame({"y": np.minimum(np.arange(100), 45.0)})
    assert sp.SurveyStats(data, SRS).quantile("y").conf_int().iloc[0].tolist() == [40, 45]


def test_equal_medians_at_a_boundary_of_a_scale_are_seldom_told_apart():
    rng, chances = np.random.default_rng(0), [0.2, 0.31, 0.29, 0.2]

    def pvalue():
        data = pd.DataFrame({"y": rng.choice(4, 600, p=chances), "g": np.arange(600) % 2})
        return sp.SurveyStats(data, SRS).quantile("y", by="g").t_test([1, -1]).pvalue

    with collect_warnings():
        assert np.mean([pvalue() < 0.05 for _ in range(150)]) < 0.06


def test_the_degrees_of_freedom_move_gradually_with_the_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.append(4, rng.normal(size=109)), "y": rng.normal(size=110)})
    with collect_warnings():
        dfs = [
            sp.SurveyGLM.from_formula("y ~ x", data[:n]).fit().df_inference["x"]
            for n in range(45, 110)
        ]
    assert np.abs(np.diff(np.log(stats.t.isf(0.025, dfs)))).max() < 0.06
    assert dfs[-1] == 108


def test_an_estimate_moves_gradually_between_two_working_models():
    rng = np.random.default_rng(2)
    z = rng.gamma(2, 1, 1000)
    y = np.where(np.arange(1000) < 40, rng.poisson(np.exp(0.2 * z) * z**0.5), np.nan)

    def estimate(power):
        return sp.DoubleSamplingGLM(y, np.ones(1000), z**power, "poisson").fit()

    with collect_warnings():
        fits = [estimate(power) for power in np.linspace(0.3, 1.5, 40)]
    assert np.abs(np.diff([fit.params.iloc[0] for fit in fits])).max() < 0.1 * fits[0].bse.iloc[0]


@pytest.mark.parametrize(
    ("model", "n_rows"), [(sp.MatrixSampledFIML, 9000), (sp.DoubleSamplingOLS, 45_000)]
)
def test_the_order_of_the_rows_does_not_choose_the_errors(model, n_rows):
    rng, chosen = np.random.default_rng(0), set()
    x, e, noise = rng.normal(size=(3, n_rows))
    is_fiml = model is sp.MatrixSampledFIML
    for spread in np.linspace(0, 0.05 if is_fiml else 0.3, 8):
        z = e * np.exp(spread * x * (not is_fiml))
        y = z + noise * np.exp(spread * x * is_fiml)
        data = pd.DataFrame({"x": x, "z": z, "y": np.where(np.arange(n_rows) < 7000, y, np.nan)})
        frames = (data.sample(frac=1, random_state=seed) for seed in range(3))
        (kind,) = {model.from_formula("y ~ x", d, auxiliary="z").fit().cov_type for d in frames}
        chosen.add(kind)
    assert len(chosen) == 2


@pytest.mark.parametrize("how", ["survey", "ols", "glm", "fiml"])
def test_a_cluster_with_a_coefficient_to_itself_has_no_error(how):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["x", "y", "z"]).assign(
        school=np.arange(300) % 15
    )
    formula, hidden = "y ~ x + I(school == 0)", data.assign(y=data["y"][:150])
    models = {
        "ols": sp.DoubleSamplingOLS,
        "glm": sp.DoubleSamplingGLM,
        "fiml": sp.MatrixSampledFIML,
    }
    with collect_warnings():
        if how == "survey":
            results = sp.SurveyGLM.from_formula(
                formula, data, design=sp.SurveyDesign(psu="school")
            ).fit()
        else:
            results = models[how].from_formula(formula, hidden, auxiliary="z").fit(groups="school")
    assert list(results.pvalues.index[results.pvalues.isna()]) == ["I(school == 0)[T.True]"]
    assert "no_variance" in set(results.diagnostics["code"])
    assert "nan" in str(results.summary())
    assert results.t_test("x").pvalue == pytest.approx(results.pvalues["x"])


def test_zeros_are_taken_for_a_share_only_with_reason():
    data = pd.DataFrame({"spent": np.maximum(np.arange(60.0) - 20, 0), "none": 0.0, "one": 1})
    stats, few = sp.SurveyStats(data, sp.SurveyDesign(fpc=600)), data.index < 10
    with pytest.warns(sp.InferenceWarning, match="its standard error of zero says nothing"):
        stats.mean("spent", subset=few)
    with pytest.warns(sp.InferenceWarning, match="takes it for a yes/no variable"):
        doubted = stats.mean("none")
    assert_allclose(doubted.conf_int(), stats.mean("I(none > 0)").conf_int())
    assert np.ptp(stats.total("one").conf_int().to_numpy()) < 1e-9


def test_a_linear_probability_model_allows_for_a_cell_with_no_events():
    cell = np.arange(225) < 25

    def interval(rng):
        data = {"y": 1.0 * (rng.random(225) < np.where(cell, 0.06, 0.4)), "cell": cell}
        return sp.SurveyGLM.from_formula("y ~ 0 + cell", data).fit().conf_int().iloc[1]

    assert coverage(interval, 0.06) >= 0.92


def test_two_arms_with_no_events_say_nothing_of_their_ratio():
    with collect_warnings():
        assert arms((0, 0), (50, 50)).fit().conf_int().iloc[0].tolist() == [0, np.inf]
        low, high = arms((50, 50), (50, 50)).fit().conf_int().iloc[0]
    assert 0.9 < low < 1 < high < 1.1
    assert arms((3, 0), (50, 50)).fit().params["ratio"] == np.inf


def test_what_a_calibration_fixes_has_no_test_made_of_rounding():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.integers(2, size=80), "b": rng.integers(2, size=80), "x": rng.normal(size=80)}
    )
    means = {"a": 0.5, "b": 0.4, "a:b": 0.2, "x": 0.1}
    design = SRS.calibrate(data, "a * b + x", population_means=means)
    with collect_warnings():
        slope = sp.SurveyGLM.from_formula("a ~ b", data, design=design).fit()
        fixed = sp.SurveyStats(data, design).mean("x + a")
    assert np.isnan([slope.pvalues["b"], slope.f_test("b").pvalue]).all()
    assert np.isnan(fixed.t_test("x = 0.1, a = 0.5").pvalue).all()
    assert (fixed.t_test("x = 0.2, a = 0.6").pvalue < 1e-12).all()
