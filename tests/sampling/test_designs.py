import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.sampling.designs.resampling import balanced_signs
from tests.cases import double_sample, simulated_frame
from tests.reference import frozen

R = frozen("survey")
PEOPLE = sp.datasets.nhanes2.load_pandas().data.assign(psus=lambda d: 4 + d.stratid % 5)
BODY = sp.datasets.nhanes2_brr.load_pandas().data
HALVES = BODY.filter(like="brr_")
FAY = HALVES.mul(0.7).add(0.3 * BODY.finalwgt, axis=0)
DESIGN = sp.SurveyDesign("finalwgt", "stratid", "psuid")
JACKKNIFE = DESIGN.to_replicates(PEOPLE, "jackknife")
BRR = sp.ReplicateDesign("finalwgt", list(HALVES), "brr")
REGIONS = {
    "population_means": {"region": {1: 0.2, 2: 0.25, 3: 0.3, 4: 0.25}},
    "population_size": 1.2e8,
}


# Nearly half the weight of race 3 lies in one PSU.
pytestmark = pytest.mark.filterwarnings(r"ignore:'mean(\[3\])?' takes most of its variance")


def mean(formula="highbp ~ 1", design=DESIGN, data=PEOPLE, **options):
    return sp.PermutationRegressionEstimator.from_formula(
        formula, data, design=design, **options
    ).fit()


def assert_matches(results, expected, rtol=1e-9):
    assert_allclose(results.params, expected["estimate"], rtol=rtol)
    if "cov" in expected:
        assert_allclose(results.cov_params(), expected["cov"], rtol=rtol)
    else:
        assert_allclose(results.bse, expected["se"], rtol=rtol)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mean", {}),
        ("missing", {"formula": "zinc ~ 1"}),
        ("subset", {"subset": PEOPLE.race == 3}),
        ("domains", {"by": "race"}),
        ("fpc", {"design": sp.SurveyDesign("finalwgt", "stratid", "psuid", fpc="psus")}),
        ("fpc", {"design": sp.SurveyDesign("finalwgt", "stratid", "psuid", fpc=2 / PEOPLE.psus)}),
        ("greg", {"formula": "highbp ~ C(region)", **REGIONS}),
        ("greg_domains", {"formula": "highbp ~ C(region)", "by": "race", **REGIONS}),
        ("jackknife", {"design": JACKKNIFE}),
        ("jackknife_greg", {"formula": "highbp ~ C(region)", "design": JACKKNIFE, **REGIONS}),
    ],
)
def test_means_match_r_survey(name, options):
    assert_matches(mean(**options), R["nhanes2"][name])


def test_totals_deff_and_df_match_r_survey():
    for name, design in (("total", DESIGN), ("jackknife_total", JACKKNIFE)):
        results, expected = mean(design=design), R["nhanes2"][name]
        assert_allclose(
            [results.total, results.total_bse**2], [expected["estimate"], expected["cov"][0][0]]
        )
        assert results.df_inference["mean"] == 31
    assert mean().deff["mean"] == pytest.approx(R["nhanes2"]["deff"])
    assert (round(mean().params["mean"], 9), round(mean().bse["mean"], 9)) == (
        0.368743298,
        0.014320123,
    )
    assert sp.SurveyPower.from_results(mean()).planned == {
        "deff": pytest.approx(R["nhanes2"]["deff"]),
        "df": 31,
    }


def test_a_subset_of_a_calibrated_design_is_a_domain():
    results = mean("highbp ~ C(region)", subset=PEOPLE.race == 3, **REGIONS)
    assert_matches(
        results, {key: values[2] for key, values in R["nhanes2"]["greg_domains"].items()}
    )
    assert results.nobs + sum(results.dropped.values()) == len(PEOPLE)


def test_zero_weights_keep_their_psus():
    weights = PEOPLE.finalwgt * (PEOPLE.race == 3)
    assert_matches(
        mean(design=sp.SurveyDesign(weights, "stratid", "psuid")), R["nhanes2"]["subset"]
    )


@pytest.mark.parametrize(("rule", "name"), [("center", "adjust"), ("certainty", "certainty")])
def test_single_psu_rules(rule, name):
    lonely = PEOPLE[~(PEOPLE.stratid.isin([1, 5]) & (PEOPLE.psuid == 2))]
    design = sp.SurveyDesign("finalwgt", "stratid", "psuid", single_psu=rule)
    results = mean(design=design, data=lonely)
    assert_matches(results, R["nhanes2"][name])
    for method in ("jackknife", "fay"):
        replicated = mean(design=design.to_replicates(lonely, method), data=lonely)
        assert replicated.bse["mean"] == pytest.approx(results.bse["mean"], rel=0.01)
    with pytest.raises(ValueError, match=r"Stratum 1, 5 has only one PSU.*single_psu='center'"):
        mean(data=lonely)


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("brr", BRR),
        (
            "brr",
            sp.ReplicateDesign("finalwgt", HALVES.div(BODY.finalwgt, axis=0), multipliers=True),
        ),
        ("centred", sp.ReplicateDesign("finalwgt", HALVES, center="replicates")),
        ("fay", sp.ReplicateDesign("finalwgt", FAY, "fay", fay=0.3)),
        ("bootstrap", sp.ReplicateDesign("finalwgt", HALVES.to_numpy(), "bootstrap")),
        ("sdr", sp.ReplicateDesign("finalwgt", FAY, "sdr")),
        ("jackknife", sp.ReplicateDesign("finalwgt", FAY, "jackknife")),
    ],
)
@pytest.mark.filterwarnings("ignore:The replicate weights vary")  # one set stands in for all
def test_supplied_weights_match_r_survey(name, design):
    results = mean("weight ~ 1", design, BODY)
    assert_matches(results, R["supplied"][name])
    assert results.df_inference["mean"] == R["supplied"]["df"]


@pytest.mark.parametrize(
    ("name", "design"), [("regression", DESIGN), ("jackknife_regression", JACKKNIFE)]
)
def test_the_regression_behind_a_ratio_matches_r_survey(name, design):
    options = {"numerator": [1, 1, 0], "denominator": [1, 0, 0], "design": design}
    regression = (
        sp.RatioOfMeans.from_formula("zinc ~ highbp + diabetes", PEOPLE, **options).fit().regression
    )
    assert_matches(regression, R["nhanes2"][name], rtol=1e-8)
    joint = regression.f_test("highbp, diabetes")
    wald = regression.wald_test("highbp, diabetes", use_f=False)
    assert (joint.statistic, joint.df_denom) == pytest.approx((wald.statistic * 30 / 62, 30))


def test_double_sampling_and_fiml_match_with_replicates():
    row = BODY.index
    data = BODY.assign(x=row % 7 / 3, chance=np.where(BODY.height > 170, 0.3, 0.2))
    hidden = data.assign(weight=data.weight.where(row % 4 == 0))
    model = sp.DoubleSamplingOLS.from_formula(
        "weight ~ x", hidden, auxiliary="height", subsample_prob="chance", design=BRR
    )
    # These chances only exercise the weights: every fourth row was measured.
    with pytest.warns(sp.InferenceWarning, match="subsample_prob does not match"):
        assert_matches(model.fit(), R["double_sampling"], rtol=1e-8)
    hidden = data.assign(height=data.height.mask(row % 3 == 0), x=data.x.mask(row % 6 == 4))
    results = sp.MatrixSampledFIML.from_formula("weight ~ height + x", hidden, design=BRR).fit()
    assert_matches(results, R["fiml"], rtol=1e-6)  # both are iterative


def test_linearised_errors_are_near_the_jackknifes():
    row = PEOPLE.index
    hidden = PEOPLE.assign(
        y=PEOPLE.highbp.where(row % 3 == 0),
        z=PEOPLE.highbp + np.sin(row),
        zinc=PEOPLE.zinc.mask(row % 4 == 1),
    )
    for build in (
        lambda d: sp.DoubleSamplingOLS.from_formula(
            "y ~ diabetes", hidden, auxiliary="z", design=d
        ),
        lambda d: sp.MatrixSampledFIML.from_formula("y ~ zinc + diabetes", hidden, design=d),
    ):
        linearised, jackknifed = build(DESIGN).fit(), build(JACKKNIFE).fit()
        assert_allclose(linearised.bse, jackknifed.bse, rtol=0.05)
    double = sp.DoubleSamplingOLS.from_formula(
        "y ~ diabetes", hidden, auxiliary="z", design=DESIGN
    ).fit()
    assert sp.DoubleSamplingPower.from_results(double).deff == pytest.approx(
        double.deff["diabetes"]
    )
    assert double.interaction_test().df_denom == 31


def hot_deck_coefficients(hidden, repeats=100):
    """Fill each height from one of the five people nearest in weight, drawn by survey weight."""
    rng = np.random.default_rng(0)
    y, x, w = hidden[["weight", "height", "finalwgt"]].to_numpy(float, copy=True).T
    donors, recipients = np.flatnonzero(~np.isnan(x)), np.flatnonzero(np.isnan(x))
    distance = np.abs(y[recipients, None] - y[donors])
    fits = []
    for _ in range(repeats):
        near = donors[np.argpartition(distance + 1e-9 * rng.random(distance.shape), 5)[:, :5]]
        winner = (rng.exponential(size=near.shape) / w[near]).argmin(axis=1)
        x[recipients] = x[near[np.arange(len(near)), winner]]
        fits.append(np.polyfit(x, y, 1, w=np.sqrt(w))[::-1])
    return np.mean(fits, axis=0)


@pytest.mark.parametrize("method", ["pmm", "normal"])
def test_imputation_with_a_design_is_near_its_twin(method):
    hidden = BODY.assign(height=BODY.height.mask(BODY.index % 3 == 0))
    fiml = sp.MatrixSampledFIML.from_formula("weight ~ height", hidden, design=BRR).fit()
    model = sp.MatrixSampledMI.from_formula("weight ~ height", hidden, design=BRR)
    results = model.fit(method=method, n_imputations=100, n_sweeps=4, rng=0)
    # Matching does not assume FIML's line, and on these rows they are 0.7 standard errors apart.
    expected = hot_deck_coefficients(hidden) if method == "pmm" else fiml.params
    assert (abs(results.params - expected) < 0.5 * fiml.bse).all()
    assert_allclose(results.bse, fiml.bse, rtol=0.25)
    assert (results.df_inference < 31).all()


def test_a_finite_population_correction_spares_the_second_phase():
    data, census = double_sample(), sp.SurveyDesign(fpc=240)
    results = sp.DoubleSamplingOLS.from_formula("y ~ 1", data, auxiliary="z", design=census).fit()
    expected = sp.PermutationRegressionEstimator.from_formula(
        "y ~ z", data.dropna(), population=data
    ).fit(cov_type="linearized")
    assert results.bse.iloc[0] == pytest.approx(expected.bse["mean"] * np.sqrt(59 / 60))
    fiml = sp.MatrixSampledFIML.from_formula("y ~ 1", data, auxiliary="z", design=census).fit()
    assert fiml.bse.iloc[0] == pytest.approx(results.bse.iloc[0], rel=0.1)


@given(st.integers(1, 260))
def test_half_samples_are_balanced_for_any_number_of_strata(count):
    signs = balanced_signs(count)
    assert count < len(signs) <= count + 16
    assert_allclose(signs.T @ signs, len(signs) * np.eye(count))
    assert not signs.sum(axis=0).any()


@pytest.mark.parametrize("method", ["brr", "fay", "jackknife", "bootstrap"])
def test_built_replicates_give_the_textbook_variance_of_a_total(method):
    design = sp.SurveyDesign("finalwgt", "stratid", "psuid", fpc="psus")
    options = {"n_replicates": 600, "rng": 0} if method == "bootstrap" else {}
    replicated = mean(design=design.to_replicates(PEOPLE, method, **options))
    assert replicated.total_bse == pytest.approx(
        mean(design=design).total_bse, rel=0.09 if options else 1e-9
    )


def test_psus_alone_give_the_cluster_covariance():
    data = simulated_frame()
    points = {"numerator": {"x": 1}, "denominator": {"x": 0}}
    results = sp.RatioOfMeans.from_formula(
        "y ~ x", data, design=sp.SurveyDesign(psu="cluster"), **points
    ).fit()
    expected = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data.cluster})
    assert_allclose(results.regression.cov_params(), expected.cov_params() * 238 / 239)


def test_a_failed_replicate_is_reported():
    data = PEOPLE.assign(rare=1.0 * ((PEOPLE.stratid == 1) & (PEOPLE.psuid == 1)))

    def fit(design):
        return sp.RatioOfMeans.from_formula(
            "highbp ~ rare", data, numerator=[1, 1], denominator=[1, 0], design=design
        ).fit()

    with pytest.raises(ValueError, match="1 replicate of 62 failed. 'jackknife_1': 'rare' is"):
        fit(JACKKNIFE)
    lenient = sp.ReplicateDesign(
        JACKKNIFE.weights, JACKKNIFE.replicates, "jackknife", scale=0.5, on_failure="drop"
    )
    with pytest.warns(
        sp.InferenceWarning, match="1 replicate of 62 failed|a coefficient to itself"
    ):
        assert "jackknife_1" in str(fit(lenient).summary())


@pytest.mark.parametrize("design", [DESIGN, DESIGN.to_replicates(PEOPLE, "fay")])
def test_by_and_subset_agree_on_a_domain(design):
    inside = PEOPLE.stratid <= 3
    alone, both = mean(design=design, subset=inside), mean(design=design, by=inside)
    assert alone.df_inference["mean"] == (3 if design is DESIGN else 31)
    assert both.df_inference["mean[True]"] == 3
    assert_allclose([both.bse.iloc[1], both.deff.iloc[1]], [alone.bse.iloc[0], alone.deff.iloc[0]])
    one_psu = (PEOPLE.stratid == 1) & (PEOPLE.psuid == 1)
    with pytest.raises(ValueError, match="one PSU"):
        mean(design=design, subset=one_psu)
    with pytest.warns(sp.InferenceWarning, match=r"'mean\[True\]' lies within one PSU"):
        results = mean(design=design, by=one_psu)
    rest = mean(design=design, subset=~one_psu)
    assert_allclose(results.bse, [rest.bse["mean"], np.nan])
    assert_allclose(results.t_test("mean[False] = 0.4").pvalue, rest.t_test("mean = 0.4").pvalue)
    assert np.isnan(results.t_test("mean[False] = mean[True]").pvalue)
    with pytest.raises(ValueError, match=r"'mean\[True\]' has no variance"):
        results.f_test("mean[False] = mean[True]")


def test_built_replicates_refuse_other_rows():
    with pytest.raises(ValueError, match="sorted or filtered"):
        mean(design=JACKKNIFE, data=PEOPLE[PEOPLE.race == 2].reset_index(drop=True))


def test_planners_keep_the_designs_effect_and_df():
    pilot = mean()
    expected = sp.SurveyPower.from_results(pilot).power(0.08, 9000)
    assert sp.PermutationRegressionPower.from_results(pilot).power(0.08, 9000) == pytest.approx(
        expected
    )


def test_imputation_warns_of_clustering_that_it_cannot_model():
    hidden = PEOPLE.assign(highbp=PEOPLE.highbp.mask(PEOPLE.index % 2 == 0))
    with pytest.warns(sp.InferenceWarning, match="'highbp' is clustered"):
        sp.MatrixSampledMI.from_formula("highbp ~ race", hidden, design=DESIGN).fit(
            n_imputations=3, n_sweeps=2, rng=0
        )


def spoiled(column, value):
    return PEOPLE.assign(**{column: PEOPLE[column].mask(PEOPLE.index == 5, value)})


@pytest.mark.parametrize(
    ("design", "data", "message"),
    [
        (DESIGN, spoiled("finalwgt", -1), "'finalwgt'.* is negative in 1 row, such as 5"),
        (DESIGN, spoiled("finalwgt", np.nan), "'finalwgt'.* is missing in 1 row"),
        (DESIGN, spoiled("stratid", np.nan), "'stratid'.* is missing in 1 row"),
        (sp.SurveyDesign("wt"), PEOPLE, "no column 'wt'"),
        (sp.SurveyDesign(strata="stratid", fpc="psus"), PEOPLE, "less than the number of sampled"),
        (sp.SurveyDesign(psu="psuid", fpc="psus"), PEOPLE, "varies"),
        (
            sp.ReplicateDesign("finalwgt", JACKKNIFE.replicates.div(PEOPLE.finalwgt, axis=0)),
            PEOPLE,
            "multipliers=True",
        ),
    ],
)
def test_errors_name_the_cause(design, data, message):
    with pytest.raises(ValueError, match=message):
        mean(design=design, data=data)


def test_a_forgotten_fay_coefficient_warns_and_options_conflict():
    rescaled = JACKKNIFE.replicates * PEOPLE.finalwgt.sum() / JACKKNIFE.replicates.sum()
    with pytest.warns(sp.InferenceWarning, match="1.40 times.*stratified jackknife"):
        mean(design=sp.ReplicateDesign("finalwgt", rescaled, "jackknife"))
    with pytest.warns(sp.InferenceWarning, match="vary 0.70 times"):
        mean("weight ~ 1", sp.ReplicateDesign("finalwgt", FAY), BODY)
    with pytest.raises(ValueError, match="cov_type cannot be used with design"):
        mean().model.fit(cov_type="jackknife")
    with pytest.raises(ValueError, match="two PSUs in each stratum"):
        sp.SurveyDesign(strata="stratid").to_replicates(PEOPLE, "brr")
    assert isinstance(mean(design=JACKKNIFE).replicate_params, pd.DataFrame)
