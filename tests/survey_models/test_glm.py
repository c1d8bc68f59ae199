import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import samplepower as sp
from tests.cases import simulated_frame
from tests.survey_models.designs import BODY, BRR, NHANES, PEOPLE
from tests.validation._defaults import measure
from tests.validation.survey_stats import default_cells


def test_clusters_alone_give_statsmodels_cluster_errors():
    rng, data = np.random.default_rng(0), simulated_frame(600)
    data = data.assign(t=rng.uniform(1, 3, 600), c=lambda d: rng.poisson(d.t * np.exp(0.3 * d.x)))
    options = {"design": sp.SurveyDesign(psu="cluster"), "family": sm.families.Poisson()}
    ours = sp.SurveyGLM.from_formula("c ~ x", data, exposure="t", **options).fit()
    theirs = smf.glm("c ~ x", data, family=options["family"], exposure=data.t).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster}, tol=1e-13
    )
    assert_allclose(ours.cov_params(), theirs.cov_params() * 598 / 599, rtol=1e-6)
    assert_allclose([ours.llf, *ours.predict()], [theirs.llf, *theirs.predict()])
    arrays = sp.SurveyGLM(
        data.c,
        sm.add_constant(data.x),
        offset=np.log(data.t),
        family="poisson",
        design=sp.SurveyDesign(psu=data.cluster),
    )
    assert_allclose(arrays.fit().rate_ratios(), ours.rate_ratios())


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_replicates_fitted_together_equal_those_fitted_alone(family, monkeypatch):
    options = {
        "design": BRR,
        "family": family,
        "offset": BODY.x / 200,
        "subset": BODY.index % 4 > 0,
    }
    model = sp.SurveyGLM.from_formula("b ~ x + h", BODY, **options)
    together = model.fit().replicate_params
    monkeypatch.setattr("samplepower.estimators.glm_replicates._WIDEST", 0)
    assert_allclose(together, model.fit().replicate_params, rtol=1e-7)


def test_a_marginal_effect_is_a_difference_of_shares():
    results = sp.SurveyGLM.from_formula("b ~ h", PEOPLE, design=NHANES, family="binomial").fit()
    expected = sp.SurveyStats(PEOPLE, NHANES).mean("b", by="h").t_test("b[yes] = b[no]")
    assert_allclose(results.get_margeff().conf_int(), expected.conf_int())


def test_a_replicate_that_is_separated_is_named():
    data = PEOPLE.assign(rare=(PEOPLE.stratid == 1) & ((PEOPLE.psuid == 1) | (PEOPLE.b == 0)))
    design = NHANES.to_replicates(data)
    with pytest.raises(ValueError, match="'jackknife_1': Perfect separation"):
        sp.SurveyGLM.from_formula("b ~ rare", data, design=design, family="binomial").fit()


def test_influential_rows_warn_and_the_jackknife_is_wider():
    data, design = simulated_frame(100).assign(k=np.arange(100) < 3), sp.SurveyDesign()
    with pytest.warns(sp.InferenceWarning, match=r"'k\[T.True\]' rests on a few.*jackknife"):
        plain = sp.SurveyGLM.from_formula("y ~ k", data, design=design).fit()
    with sp.base.errors.collect_warnings():
        safer = sp.SurveyGLM.from_formula("y ~ k", data, design=design.to_replicates(data)).fit()
    assert safer.bse.iloc[1] > 1.1 * plain.bse.iloc[1]


def test_powers_of_a_year_keep_their_digits():
    data = PEOPLE.assign(year=2000 + PEOPLE.x)
    raw, centred = (
        sp.SurveyGLM.from_formula(f"y ~ {x} + I({x} ** 2)", data, design=NHANES)
        .fit()
        .get_prediction(data[:3])
        for x in ("year", "x")
    )
    assert_allclose(raw.se_mean, centred.se_mean, rtol=1e-6)


def test_few_rows_lower_the_degrees_of_freedom_and_the_tests_follow():
    rng, covered = np.random.default_rng(0), []
    with sp.base.errors.collect_warnings():
        for _ in range(600):
            exog = np.column_stack([np.ones(16), rng.normal(size=(16, 2))])
            results = sp.SurveyGLM(rng.normal(size=16), exog).fit()
            covered.append([results.pvalues > 0.05, abs(results.tvalues) < 2.131])
    ours, on_design_df = np.mean(covered, axis=(0, 2))
    assert on_design_df < 0.92 < 0.935 < ours < 0.965
    assert (results.df_inference < 15).all()
    assert results.f_test("x1").pvalue == pytest.approx(results.pvalues["x1"])
    assert 0 < results.f_test("x1, x2").pvalue < 1
    assert "leverage" in str(results.summary())


def test_a_logistic_fit_that_rests_on_a_few_rows_warns():
    x, u = np.arange(40) < 20, np.sin(np.arange(40))
    with sp.base.errors.collect_warnings() as said:
        for y in (x ^ (np.arange(40) % 20 == 0), np.arange(40) % 10 == 0):
            sp.SurveyGLM.from_formula(
                "y ~ x + u", {"y": y, "x": x, "u": u}, family="binomial"
            ).fit()
    assert "predicts the outcome of all but a few rows" in said[0]
    assert any("rarer outcome is seen in only 4 rows" in text for text in said)
    with pytest.warns(sp.InferenceWarning, match="all but a few rows"):
        sp.SurveyGLM(x ^ (np.arange(40) % 20 == 0), np.c_[x, ~x], family="binomial").fit()


def test_unequal_weights_are_not_taken_for_separation():
    rng = np.random.default_rng(0)
    data = {"y": rng.random(200) < 0.5, "x": rng.normal(size=200), "u": rng.normal(size=200)}
    design = sp.SurveyDesign(np.where(np.arange(200) < 6, 200.0, 1.0))
    with sp.base.errors.collect_warnings() as said:
        sp.SurveyGLM.from_formula("y ~ x + u", data, design=design, family="binomial").fit()
    assert "so unequal that the 200 rows count as about 8," in said[0]


@pytest.mark.parametrize(("nobs", "k"), [(51, 2), (70, 4), (100, 8)])
def test_normal_data_seldom_warn_of_influential_rows(nobs, k):
    rng = np.random.default_rng(0)
    with sp.base.errors.collect_warnings() as said:
        for _ in range(100):
            exog = sm.add_constant(rng.normal(size=(nobs, k - 1)))
            sp.SurveyGLM(rng.normal(size=nobs), exog).fit()
    assert sum("influential" in text for text in said) <= 6


def test_the_limit_on_influence_suits_the_sample():
    cells = {(cell.data, cell.nobs): cell for cell in default_cells("regression")}
    assert measure(cells["body mass (resampled), simple", 100], 200)["Warned"] > 25
    assert measure(cells["normal (simulated), stratified", 30], 300)["Warned"] <= 3


def test_clusters_are_sent_to_the_design():
    data = simulated_frame(200)
    model = sp.SurveyGLM.from_formula("y ~ x", data)
    for call in (
        lambda: model.fit(groups="cluster"),
        lambda: model.fit(cov_type="cluster", cov_kwds={"groups": data.cluster}),
        lambda: model.fit().get_robustcov_results("cluster", groups=data.cluster),
        lambda: sp.PermutationRegressionEstimator.from_formula("y ~ 1", data).fit(groups="cluster"),
    ):
        with pytest.raises(ValueError, match=r"design=sp.SurveyDesign\(psu="):
            call()


def test_a_one_sided_limit_is_where_the_one_sided_test_rejects():
    results = sp.SurveyGLM.from_formula("y ~ x", simulated_frame(200)).fit()
    low, high = results.conf_int(alternative="larger").loc["x"]
    assert high == np.inf
    assert results.t_test(([0, 1], low)).pvalue / 2 == pytest.approx(0.05)
