import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.cases import POPULATION, simulated_frame
from tests.inputs.test_frames import FORMS
from tests.survey_models.designs import BODY, BRR, NHANES, PEOPLE, STAGED, STAGES

STATS = sp.SurveyStats(PEOPLE, NHANES)
FRAME = simulated_frame(600).assign(weight=lambda d: 1.0 + d.cluster % 3)
CLUSTERS = sp.SurveyDesign("weight", psu="cluster")
lenient = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def test_each_variable_keeps_its_own_rows_and_the_joint_covariance():
    with pytest.warns(sp.DroppedRowsWarning, match="^'highlead' is missing in 52% of the rows"):
        both, alone = STATS.mean("zinc + highlead + highbp"), STATS.mean("highlead")
    assert STATS.mean("highlead", subset=PEOPLE["highlead"].notna()).diagnostics.empty
    assert_allclose(both.conf_int().loc[["highlead"]], alone.conf_int())
    assert both.missing.to_dict() == PEOPLE[["zinc", "highlead", "highbp"]].isna().sum().to_dict()
    assert both.counts.to_dict() == PEOPLE[["zinc", "highlead", "highbp"]].count().to_dict()
    assert alone.dropped == {"with 'highlead' missing": 5395}
    assert "'zinc' leave out 1,148 rows" in str(both.summary())
    difference = STATS.mean("I(x - b)")
    assert_allclose(STATS.mean("x + b").t_test("x = b").conf_int(), difference.conf_int())


@pytest.mark.parametrize(("data", "design"), [(PEOPLE, NHANES), (BODY, BRR)])
def test_a_contrast_of_domains_is_a_regressions_slope(data, design):
    test = sp.SurveyStats(data, design).mean("y", by="h").t_test("y[yes] = y[no]")
    fit = sp.SurveyGLM.from_formula("y ~ h", data, design=design).fit()
    assert_allclose([test.sd.item(), test.pvalue.item()], [fit.bse.iloc[1], fit.pvalues.iloc[1]])


@lenient
def test_labels_follow_the_order_of_levels_and_fill_a_tidy_frame():
    data = BODY.assign(tall=BODY.height > 170, level=BODY.h)
    results = sp.SurveyStats(data, BRR).mean("g + tall", by=["level", "b"])
    assert list(results.params.index[:3]) == ["g[c][no, 0]", "g[b][no, 0]", "g[a][no, 0]"]
    frame = results.to_frame(method="wilson")
    assert list(frame.columns[:5]) == ["variable", "level", "level_", "b", "estimate"]
    assert frame[["lower", "upper"]].stack().between(0, 1).all()
    assert frame.loc["tall[yes, 1]", "nobs"] == ((data.h == "yes") & (data.b == 1)).sum()
    assert frame.query("variable == 'g'")["count"].sum() == len(data)
    assert len(results.plot().axes) == 2


@lenient
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    ("data", "design"),
    [
        (STAGED, STAGES),
        (
            STAGED.query("state != 'IL' or run == 0"),
            sp.SurveyDesign("poptotal", "state", "run", single_psu="center"),
        ),
    ],
)
def test_sparse_totals_give_the_dense_covariance(data, design, calibrated, monkeypatch):
    if calibrated:
        design = design.calibrate(data, "x", population_means={"x": 76}, method="raking")
    stats = sp.SurveyStats(data, design)
    with collect_warnings():
        dense = [ask("y + g", by="h").cov_params() for ask in (stats.mean, stats.total)]
        monkeypatch.setattr("samplepower.sampling.variance.linearized._DENSE", 0)
        for ask, expected in zip((stats.mean, stats.total), dense, strict=True):
            assert_allclose(ask("y + g", by="h").cov_params(), expected, rtol=1e-8, atol=1e-12)


@given(st.integers(0, 999), st.floats(0.2, 0.8))
def test_a_quantile_is_that_of_the_rows_repeated_by_their_weights(seed, q):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"y": rng.normal(size=200).round(1), "w": rng.integers(1, 4, 200)})
    q = round(q, 1)
    with collect_warnings():
        results = sp.SurveyStats(data, sp.SurveyDesign("w")).quantile("y", q)
    repeated = np.sort(np.repeat(data.y, data.w))
    assert results.params.item() == repeated[-(-round(10 * q) * len(repeated) // 10) - 1]
    (name,), (low, high) = results.params.index, results.conf_int(0.1).iloc[0]
    for value in np.arange(-25, 25, 3) / 10:
        pvalue = results.t_test(f"{name} = {value}").pvalue.item()
        assert (pvalue >= 0.1) == (low <= value <= high)
        assert results.f_test(f"2 * {name} = {2 * value}").pvalue == pytest.approx(pvalue)
    assert_allclose(results.t_test(f"-{name}").conf_int(0.1), [[-high, -low]])


def test_a_contrast_of_quantiles_has_about_the_bootstraps_error():
    rng = np.random.default_rng(0)
    y = rng.normal(size=4000)
    results = sp.SurveyStats({"y": y}, sp.SurveyDesign()).quantile("y", [0.25, 0.75])
    draws = np.quantile(rng.choice(y, (400, 4000)), [0.25, 0.75], axis=1)
    assert results.t_test([-1, 1]).sd.item() == pytest.approx(
        np.diff(draws, axis=0).std(), rel=0.15
    )
    light = pickle.loads(pickle.dumps(results))
    light.remove_data()
    assert max(len(curve.values) for curve in light._fit.curves) < 25
    assert_allclose(light.conf_int(0.01), results.conf_int(0.01))
    assert_allclose(light.conf_int(0.07), results.conf_int(0.07), atol=0.01)


def test_quantiles_warn_of_ties_and_of_open_ends():
    stats = sp.SurveyStats(
        {"y": np.repeat([1, 2, 3], [98, 82, 20]), "x": range(200)}, sp.SurveyDesign()
    )
    with pytest.warns(sp.InferenceWarning, match="tied values.*adjusted"):
        median = stats.quantile("y")
    assert median.conf_int(method="adjusted").to_numpy().tolist() == [[1, 2]]
    with pytest.warns(sp.InferenceWarning, match=r"'x\[0.995\]' has too few rows beyond"):
        results = stats.quantile("x", [0.5, 0.995])
    assert results.bse.isna().tolist() == [False, True]
    assert results.params.tolist() == [99, 198]


@lenient
def test_tables_by_domain_are_those_of_the_subsets():
    by, alone = (
        STATS.crosstab("region", "b", by="h"),
        STATS.crosstab("region", "b", subset=PEOPLE.h == "no"),
    )
    assert_allclose([by.statistic["no"], by.pvalue["no"]], [alone.statistic, alone.pvalue])
    assert_allclose(by.table_bse.loc["no"], alone.table_bse)
    part = PEOPLE[PEOPLE.h == "no"]
    assert_allclose(alone.table_counts, pd.crosstab(part.region, part.b))
    assert_allclose(
        alone.table_totals, pd.crosstab(part.region, part.b, part.finalwgt, aggfunc="sum")
    )
    assert "Rao-Scott" in str(by.summary())
    assert STATS.crosstab("zinc > 80", PEOPLE.b).table.shape == (2, 2)


def test_small_domains_get_nan_and_leave_the_others():
    data = BODY.assign(k=np.where(BODY.index < 2, "tiny", BODY.h), y=BODY.y.where(BODY.index != 5))
    data.loc[5, "k"] = "empty"
    with collect_warnings() as said:
        results = sp.SurveyStats(data, BRR).mean("y", by="k")
    assert "No row has 'y' in 'empty'" in said[0]
    assert "'y[tiny]' lies within one PSU" in said[1]
    assert results.bse.notna().to_dict() == {"y[no]": True, "y[tiny]": False, "y[yes]": True}
    assert results.t_test("y[no] = y[yes]").pvalue > 0
    assert sp.SurveyPower.from_results(results, "y[no]").sd == pytest.approx(BODY.y.std(), rel=0.1)
    assert sp.PowerCurve.from_results(results, "y[no]").estimate == results.params["y[no]"]


@lenient
def test_a_domain_that_some_replicates_miss():
    halves = BODY.filter(like="brr_").gt(0)
    psu = halves.groupby(list(halves)).ngroup()
    data = BODY.assign(k=psu.isin([3, 20, 40]))
    with pytest.warns(sp.InferenceWarning, match=r"'y\[True\]' has no weight in some replicates"):
        assert sp.SurveyStats(data, BRR).mean("y", by="k").bse.isna().tolist() == [False, True]
    design = sp.ReplicateDesign("finalwgt", list(halves), on_failure="drop")
    with pytest.warns(sp.InferenceWarning, match="scaled up"):
        results = sp.SurveyStats(data, design).mean("y", by="k")
    deviations = (results.replicate_params - results.params).dropna()["y[True]"]
    assert results.bse["y[True]"] == pytest.approx(np.sqrt(np.square(deviations).mean()))


@pytest.mark.parametrize(
    ("values", "weights", "message", "method"),
    [
        (np.exp(1.5 * FRAME.x[:60]), 1, "too skewed", "adjusted"),
        (FRAME.x[:60], np.where(np.arange(60) < 4, 30, 1), "few heavy rows", "adjusted"),
    ],
)
def test_a_doubtful_interval_warns_and_names_a_wider_one(values, weights, message, method):
    data, design = pd.DataFrame({"y": values, "w": weights}), sp.SurveyDesign("w")
    model = sp.PermutationRegressionEstimator.from_formula("y ~ 1", data, design=design)
    for fit in (lambda: sp.SurveyStats(data, design).mean("y"), model.fit):
        with pytest.warns(sp.InferenceWarning, match=f"{message}.*method='{method}'"):
            results = fit()
        assert results.conf_int(method=method).iloc[0, 1] > results.conf_int().iloc[0, 1]


def test_adjusted_intervals_cover_a_skewed_mean_better():
    data = {"y": np.random.default_rng(0).lognormal(size=60_000), "g": np.arange(60_000) % 1500}
    with collect_warnings():
        results = sp.SurveyStats(data, sp.SurveyDesign()).mean("y", by="g")
    plain, adjusted = (
        np.mean(np.prod(results.conf_int(method=m).to_numpy() - np.exp(0.5), axis=1) < 0)
        for m in ("t", "adjusted")
    )
    assert plain < 0.91
    assert 0.915 < adjusted < 0.96


def test_a_large_mean_costs_no_digits():
    for design in (CLUSTERS, CLUSTERS.to_replicates(FRAME)):
        stats = sp.SurveyStats(FRAME, design)
        assert_allclose(
            stats.mean("I(y + 1e9)", by="g").bse, stats.mean("y", by="g").bse, rtol=1e-6
        )


def test_every_form_of_a_frame_gives_the_same_quantiles(tmp_path):
    def fit(data):
        design = CLUSTERS.calibrate(data, "g", population=POPULATION)
        return sp.SurveyStats(data, design).quantile("y", by="g").to_frame().iloc[:, 3:]

    for convert in FORMS.values():
        pd.testing.assert_frame_equal(fit(convert(FRAME, tmp_path)), fit(FRAME))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.mean("zink"), "Did you mean 'zinc'"),
        (lambda s: s.mean("y ~ x"), "no outcome"),
        (lambda s: s.mean("x:g"), "not a factor"),
        (lambda s: s.quantile("g"), "must be numeric, but 'g'"),
        (lambda s: s.quantile("y", 50), "q must be above 0 and below 1"),
        (lambda s: s.ratio("y", "b", by="b"), "sums to zero in 0"),
        (lambda s: s.mean("y", subset=PEOPLE.b > 1), "selects no rows"),
        (lambda s: s.crosstab("g", "b", subset=PEOPLE.b == 1), "two levels of 'b'"),
        (lambda s: s.crosstab("zinc", "stratid"), "limit is 2,500 cells"),
        (lambda s: s.mean("y", by=PEOPLE.index), "limit is 5,000"),
        (lambda s: s.mean("C(zinc)", by=["stratid", "psuid"]), "limit is 5,000 at a time"),
        (lambda s: s.mean("x").conf_int(method="logit"), "0 or 1"),
    ],
)
def test_errors_name_the_cause(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(STATS)


def test_a_column_added_later_says_to_build_again():
    data = FRAME.copy()
    stats = sp.SurveyStats(data, CLUSTERS)
    data["late"] = data.x > 0
    for call in (
        lambda: stats.mean("late"),
        lambda: stats.total("y", by="late"),
        lambda: stats.ratio("y", "I(late + 1)"),
        lambda: stats.quantile("y", subset="late"),
        lambda: stats.crosstab("cluster", "late"),
    ):
        with pytest.raises(ValueError, match=r"'late'.*copy of the frame.*build it again"):
            call()


@lenient
def test_one_sided_limits():
    ratio = STATS.ratio("zinc", "highbp")
    low, high = ratio.conf_int(alternative="smaller").iloc[0]
    assert low == -np.inf
    assert ratio.t_test(([1], high)).pvalue / 2 == pytest.approx(0.05)
    for results, method, end in (
        (STATS.mean("highbp"), "wilson", 1),
        (STATS.mean("zinc"), "adjusted", np.inf),
        (STATS.quantile("zinc"), "woodruff", np.inf),
    ):
        limits = results.conf_int(method=method, alternative="larger").iloc[0]
        assert limits.tolist() == [results.conf_int(0.1, method=method).iloc[0, 0], end]
    with pytest.raises(ValueError, match="alternative"):
        ratio.conf_int(alternative="less")
    with pytest.raises(ValueError, match="alpha below"):
        ratio.conf_int(0.6, alternative="larger")


def test_a_warning_about_several_estimates_is_grammatical():
    with pytest.warns(sp.InferenceWarning, match="^Each of 'a', 'b' has an outcome"):
        sp.SurveyStats(FRAME.assign(a=np.exp(3 * FRAME.x), b=FRAME.x**8), CLUSTERS).mean("a + b")


@lenient
def test_a_plot_names_its_domains():
    assert STATS.mean("highbp", by="race").plot().axes[0].get_ylabel() == "By race"


def test_a_proportion_that_the_calibration_predicts_allows_for_unseen_errors():
    x = np.arange(100) % 2
    flipped = {f"y{k}": np.where(np.arange(100) < k, 1 - x, x) for k in (0, 2, 12)}
    data = pd.DataFrame({"x": x, **flipped})
    design = sp.SurveyDesign().calibrate(data, "x", population_means={"x": 0.45})
    stats = sp.SurveyStats(data, design)
    for ask, size in ((stats.mean, 1), (stats.total, design.weights.sum())):
        widths = ask("y0 + y2 + x + I(1 - x)").conf_int().diff(axis=1)[1] / size
        # No error in 100 rows allows for three or four either way.
        assert widths[["y0", "y2"]].between(0.06, 0.09).all()
        assert (widths[["x", "I(1 - x)"]] < 1e-9).all()


def test_a_slightly_negative_weight_in_a_small_sample_is_only_noted():
    data = pd.DataFrame({"x": np.linspace(-1, 1, 30)})
    with collect_warnings() as said:
        slight = sp.SurveyDesign().calibrate(data, "x", population_means={"x": 0.38})
        assert not said
        sp.SurveyDesign().calibrate(data, "x", population_means={"x": 0.6})
    assert "negative" in str(slight.summary())
    assert "negative" in said[0]
