import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.inference.completions import find_products
from tests.double_sampling.glm.cases import hidden, two_phase

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
every_family = pytest.mark.parametrize("family", FAMILIES)
COSTLY = {"y": "zy", "x": "zx", "b": "zb", "y x b": "zy + zx + zb"}
every_pattern = pytest.mark.parametrize("costly", COSTLY)
FORMULA = "y ~ x + b + w"


def fit(data, family="binomial", auxiliary="zy", formula=FORMULA, groups=None, **options):
    options = {"auxiliary": auxiliary, "family": family, **options}
    return sp.DoubleSamplingGLM.from_formula(formula, data, **options).fit(groups=groups)


def full_fit(data, family, formula=FORMULA, **options):
    return smf.glm(formula, data, family=FAMILIES[family], **options).fit(tol=1e-12)


@every_family
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_with_every_row_measured_it_is_statsmodels(family):
    data = two_phase(family, 500)
    ours = fit(data, FAMILIES[family], offset="t")
    theirs = smf.glm(FORMULA, data, family=FAMILIES[family], offset=data["t"])
    assert_allclose(ours.params, theirs.fit(tol=1e-12).params, rtol=1e-8)
    assert ours.aic == pytest.approx(theirs.fit().aic)
    clustered = theirs.fit(tol=1e-12, cov_type="cluster", cov_kwds={"groups": data["cluster"]})
    assert_allclose(fit(data, family, offset="t", groups="cluster").bse, clustered.bse, rtol=1e-6)


def test_exposure_is_a_logged_offset():
    data = hidden(two_phase("poisson"), "y", 300)
    exposed = fit(data, "poisson", exposure="t")
    assert_allclose(exposed.params, fit(data, "poisson", offset=np.log(data["t"])).params)
    truth = full_fit(two_phase("poisson"), "poisson", exposure=data["t"]).params
    assert (abs(exposed.params - truth) < 3 * exposed.bse).all()
    assert_allclose(exposed.predict(data), exposed.fittedvalues)


@pytest.mark.parametrize(
    ("family", "costly", "strata"),
    [
        ("binomial", "y", None),
        ("poisson", "y", "g"),
        ("gaussian", "y", None),
        ("gaussian", "", None),
        ("binomial", "x", "y"),
        ("gaussian", "y x", None),
    ],
)
def test_errors_agree_with_a_brute_force_jackknife(family, costly, strata):
    data = hidden(two_phase(family, 240, seed=3), costly, 150)
    arrays = data["y"], sm.add_constant(data["x"]), data[["zy", "zx"]]
    arrays = [each.to_numpy() for each in arrays]

    def refit(rows):
        given = None if strata is None else data[strata].to_numpy()[rows]
        model = sp.DoubleSamplingGLM(*(a[rows] for a in arrays), family, subsample_strata=given)
        return model.fit()

    with collect_warnings():
        results = refit(slice(None))
        left = np.array([refit(np.arange(240) != i).params for i in range(240)])
    # The small-sample corrections differ by terms of the order of the leverage.
    assert_allclose(results.bse, np.sqrt(239 * left.var(axis=0)), rtol=0.04)


def test_a_prevalence_is_the_post_stratified_share():
    data = hidden(two_phase(n_rows=20_000), "y", 2000)
    cells = data.groupby("zy")["y"].agg(["mean", "count", "size"])
    shares = cells["size"] / len(data)
    expected = shares @ cells["mean"]
    variance = shares**2 @ (cells["mean"] * (1 - cells["mean"]) / cells["count"])
    variance += shares @ (cells["mean"] - expected) ** 2 / len(data)
    found = fit(data, formula="y ~ 1").prevalence()
    assert found["prevalence"] == pytest.approx(expected, abs=0.5 / 2000)  # half a pseudo-event
    assert found["std err"] == pytest.approx(np.sqrt(variance), rel=0.01)


def test_a_gaussian_outcome_agrees_with_least_squares():
    data = hidden(two_phase("gaussian"), "y", 200)
    ols = sp.DoubleSamplingOLS.from_formula(FORMULA, data, auxiliary="zy").fit(cov_type="HC3")
    assert_allclose(fit(data, "gaussian").params, ols.params, rtol=1e-9)
    assert_allclose(fit(data, "gaussian").bse, ols.bse, rtol=0.02)


@every_family
@every_pattern
def test_consistent_when_every_model_is_wrong(family, costly):
    data = two_phase(family, 60_000)
    rng = np.random.default_rng(0)
    # The surrogates bend and turn round with w, and the measured rows are chosen by them.
    for name in ("zy", "zx", "zb"):
        data[name] = np.tanh(data[name]) * np.where(data["w"] > 0.5, -1, 1) + data["w"] ** 2
    data["p"] = np.where(data["zy"] > 1, 0.6, 0.15)
    formula = "y ~ x * b + I(x ** 2)"
    sample = hidden(data, costly, rng.random(len(data)) < data["p"])
    with collect_warnings():
        results = fit(sample, family, COSTLY[costly] + " + w", formula, subsample_prob="p")
    assert (abs(results.params - full_fit(data, family, formula).params) < 3 * results.bse).all()
    assert (results.variance_ratio < 1.1).all()
    weights = 1 / sample.dropna()["p"]
    alone = full_fit(sample.dropna(), family, formula, var_weights=weights)
    assert_allclose(results.subsample_params, alone.params, rtol=1e-7)


@every_family
@every_pattern
def test_the_surrogates_scale_and_the_blocks_do_not_matter(family, costly, monkeypatch):
    data = hidden(two_phase(family, 1500), costly, 200)
    with collect_warnings():
        expected = fit(data, family, COSTLY[costly], subsample_strata="g")
        monkeypatch.setattr("samplepower.numerics.rows._BLOCK", 211)
        moved = data.assign(zy=7 - data["zy"] / 100, zx=1e5 * data["zx"], zb=-data["zb"])
        found = fit(
            moved.sample(frac=1, random_state=0), family, COSTLY[costly], subsample_strata="g"
        )
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)
    assert found.costly == [name for name in ("y", "x", "b") if name in costly]
    assert found.model.loglike(found.params) == pytest.approx(found.llf)
    assert found.llf > found.model.loglike(found.params + 0.02 * found.bse)


def test_useless_surrogates_cost_next_to_nothing():
    rng, errors = np.random.default_rng(0), []
    for _ in range(150):
        y = (rng.random(1000) < 0.3) * 1.0
        y[80:] = np.nan
        with collect_warnings():
            found = sp.DoubleSamplingGLM(y, np.ones(1000), rng.normal(size=(1000, 12)), "binomial")
            found = found.fit()
        errors.append([found.params.iloc[0], found.subsample_params.iloc[0]])
    ours, alone = np.square(np.array(errors) - np.log(3 / 7)).mean(axis=0)
    assert ours < 1.05 * alone


@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_a_case_control_subsample_with_an_interaction():
    data = two_phase(n_rows=6000)
    measured = data.groupby(["y", "zb"]).cumcount() < 100
    formula, sample = "y ~ b * g + w", hidden(data, "b", measured)
    results = fit(sample, "binomial", "zb", formula, subsample_strata=["y", "zb"])
    assert (
        abs(results.params - full_fit(data, "binomial", formula).params) < 3 * results.bse
    ).all()
    assert results.variance_ratio["w"] < 0.3
    model = results.model
    arrays = sp.DoubleSamplingGLM(
        model.endog, model.exog, data["zb"], "binomial", subsample_strata=[data["y"], data["zb"]]
    )
    assert_allclose(arrays.fit().bse, results.bse)
    effects, truth = results.get_margeff(), fit(data, formula=formula).get_margeff()
    assert (abs(effects.margeff - truth.margeff) < 3 * effects.margeff_se).all()
    assert_allclose(pickle.loads(pickle.dumps(results)).get_margeff().margeff, effects.margeff)
    with pytest.warns(sp.InferenceWarning, match="not a random subsample.*subsample_strata"):
        fit(sample, "binomial", "zb", formula)


def test_a_costly_factor():
    data = two_phase()
    data["y"] = np.where((data["g"] == "c") & (data["w"] > 0.5), 1, data["y"])
    data["zg"] = data["g"].where(data.index % 9 > 0, "a")
    results = fit(hidden(data, "g", 400), auxiliary="zg", formula="y ~ g + x")
    truth = full_fit(data, "binomial", "y ~ g + x").params
    assert (abs(results.params - truth) < 3 * results.bse).all()
    assert (results.variance_ratio < 0.6).all()


@given(st.integers(0, 1000))
def test_products_are_found_in_any_order(seed):
    rng = np.random.default_rng(seed)
    a, c, d = rng.normal(size=50), rng.integers(2, size=50), rng.choice([-1, 1], 50)
    order = rng.permutation(7)
    exog = np.column_stack([np.ones(50), c, d, a, a * c, a * a, a * a * c])[:, order]
    products = find_products(exog, order >= 3)
    assert sorted(order[j] for j in products) == [4, 5, 6]
    rebuilt = np.where(order >= 4, np.nan, exog)
    for j, (left, right) in products.items():
        rebuilt[:, j] = rebuilt[:, left] * rebuilt[:, right]
    assert_allclose(rebuilt, exog)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("costly", ["y", "b"])
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_a_surrogate_that_never_errs_is_not_taken_for_perfect(family, costly):
    data = two_phase(n_rows=20_000).assign(z=lambda frame: frame[costly])
    results = fit(hidden(data, costly, 100), family, "z", "y ~ b")
    assert (results.bse > 2 * fit(data, family, "z", "y ~ b").bse).all()


def test_a_count_that_is_never_missed_warns():
    data = two_phase("poisson")
    with pytest.warns(sp.InferenceWarning, match="reproduce 'y' exactly"):
        fit(hidden(data.assign(zy=2 * data["y"]), "y", 100), "poisson")


def test_a_giant_surrogate_gets_no_absurd_count():
    data = two_phase("poisson")
    data.loc[2999, ["y", "zy"]] = 300, 250
    results = fit(hidden(data, "y", 200), "poisson", formula="y ~ 1")
    assert abs(results.params - np.log(data["y"].mean())).item() < 2 * results.bse.item()


def test_surrogate_levels_that_the_subsample_lacks_are_harmless():
    data = hidden(two_phase(), "y", 200)
    data["label"] = data["zy"].map({0: "no", 1: "yes"}).where(data.index < 2995, "unreadable")
    assert_allclose(fit(data, auxiliary="label").params, fit(data).params, atol=0.01)


@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_designs():
    data = two_phase(n_rows=1200).assign(weight=lambda frame: 1 + frame["cluster"] % 3, one=1)
    sample, design = hidden(data, "y", 300), sp.SurveyDesign("weight", psu="cluster")
    linearised = fit(sample, design=design)
    replicated = fit(sample, design=design.to_replicates(sample, "jackknife"))
    assert_allclose(replicated.params, linearised.params)
    assert_allclose(replicated.bse, linearised.bse, rtol=0.02)
    assert (linearised.df_inference == 39).all()
    truth = full_fit(data, "binomial", var_weights=data["weight"]).params
    assert_allclose(fit(data, design=design).params, truth)
    assert (abs(linearised.params - truth) < 3 * linearised.bse).all()
    unweighted = fit(sample, design=sp.SurveyDesign(psu="cluster"))
    assert_allclose(unweighted.bse, fit(sample, groups="cluster").bse, rtol=0.05)
    # A census of the population still has the subsample's error.
    census = fit(sample, design=sp.SurveyDesign("one", fpc=1200))
    assert (census.bse > 0.6 * fit(sample).bse).all()
    assert (census.bse < fit(sample).bse).all()
    with pytest.raises(ValueError, match="cannot be used with design"):
        fit(sample, design=design, groups="cluster")


def test_gaps_in_cheap_columns_are_dropped_and_counted():
    data = hidden(two_phase(), "x", 300)
    data.loc[::50, "y"] = data.loc[1::50, "w"] = np.nan
    results = fit(data, auxiliary="zx")
    assert results.costly == ["x"]
    assert results.dropped == {"with a missing outcome": 60, "with a missing predictor": 60}
    assert_allclose(results.params, fit(data.dropna(subset=["y", "w"]), auxiliary="zx").params)


def test_partly_measured_rows_count_as_unmeasured():
    data = hidden(hidden(two_phase(), "y", 305), "x", 300)
    results = fit(data, auxiliary="zy + zx")
    assert_allclose(results.params, fit(hidden(data, "y", 300), auxiliary="zy + zx").params)
    assert "5 rows with only some" in str(results.summary())
    with pytest.warns(sp.InferenceWarning, match="Some but not all"):
        fit(hidden(data, "x", 200), auxiliary="zy + zx", phases=sp.Phase(["x", "y"]))


def test_separation_warns_in_a_subsample_and_is_an_error_in_full_data():
    data = two_phase()
    data.loc[(data["g"] == "c") & (data.index < 100), "y"] = 0
    with pytest.warns(sp.ConvergenceWarning, match=r"separation in the measured rows: 'g\[T.c\]'"):
        results = fit(hidden(data, "x", 100), auxiliary="zx", formula="y ~ x + g")
    assert np.isfinite(results.conf_int()).all().all()
    assert results.subsample_params.isna().all()
    assert "separation" in str(results.summary())
    results = fit(hidden(data, "y", 100), auxiliary="zx", formula="y ~ x + g")
    assert np.isfinite(results.conf_int()).all().all()
    assert "all alike in a category of 'g[T.c]'" in str(results.summary())
    with pytest.raises(ValueError, match="Perfect separation in the data"):
        fit(data[:100], formula="y ~ x + g")


def test_without_a_maximum_it_falls_back_and_says_so(monkeypatch):
    monkeypatch.setattr("samplepower.double_sampling.glm.predictors.LAST_STEP", 0)
    with pytest.warns(sp.ConvergenceWarning, match="did not converge"):
        results = fit(hidden(two_phase(n_rows=500), "x", 200), auxiliary="zx")
    assert_allclose(results.params, results.subsample_params)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d["y"] * 0}, {}, "no events"),
        ({"y": lambda d: d["y"] + 1}, {}, "between 0 and 1"),
        ({"y": np.nan}, {}, "missing in every row"),
        ({"y": lambda d: d["y"].where(d.index < 5)}, {}, "Too few measured rows"),
        ({"s": lambda d: d.index > 2000}, {"subsample_strata": "s"}, "stratum True"),
        ({"w": lambda d: d["g"].where(d.index < 2000, "d")}, {}, "level 'd' of 'w'"),
        ({"w": lambda d: 2 * d["x"]}, {}, "collinear with 'x'"),
        ({"y": 1}, {}, "no non-events"),
        ({}, {"subsample_prob": "t"}, "at most 1"),
        ({}, {"subsample_prob": 1.0}, "1 in every measured row"),
        ({}, {"subsample_prob": 0.1, "subsample_strata": "g"}, "not both"),
        ({}, {"exposure": "t"}, "exposure is for family='poisson'"),
        ({}, {"family": "logistic"}, "family must be one of"),
        ({}, {"auxiliary": "y"}, "its own auxiliary"),
        ({"one": lambda d: d.index > 999}, {"groups": "one"}, "all in one cluster"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(hidden(two_phase(), "y", 300).assign(**change), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"s": lambda d: d.index >= 299}, {"subsample_strata": "s"}, "single measured row"),
        ({"p": lambda d: d["t"] / 2}, {"subsample_prob": "p"}, "stand for"),
        ({"p": lambda d: np.where(d.index > 2990, 1, 0.1)}, {"subsample_prob": "p"}, "is 1 in 9"),
        ({"zy": lambda d: d["zy"].where(d.index > 2)}, {}, "3 measured rows with no surrogate"),
        (
            {"zy": lambda d: d["zy"].where(d.index < 400)},
            {"phases": sp.Phase("y")},
            "because 'zy' is missing",
        ),
        ({"t": lambda d: d["t"].where(d.index < 300)}, {"offset": "t"}, "because 'offset'"),
        ({"zy": lambda d: "z" + (d.index % 150).astype(str)}, {}, "only the first 100"),
    ],
)
def test_doubtful_input_warns(change, options, message):
    with pytest.warns(sp.SamplePowerWarning, match=message):
        fit(hidden(two_phase(), "y", 300).assign(**change), **options)


def test_a_costly_factor_with_too_many_levels_is_refused():
    data = two_phase("gaussian").assign(g=lambda frame: "level " + (frame.index % 120).astype(str))
    with pytest.raises(ValueError, match="119 columns.*the limit is 100"):
        fit(hidden(data, "g", 1200), "gaussian", formula="y ~ g")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_very_skewed_outcome_warns(family):
    data = sp.datasets.midwest.load_pandas().data.sample(frac=1, random_state=0)
    with pytest.warns(sp.InferenceWarning, match="too skewed for 40 rows"):
        fit(hidden(data, "popadults", 40), family, "percollege", "popadults ~ 1")


def test_summary_and_criteria():
    results = fit(hidden(two_phase(), "y", 300))
    text = str(results.summary())
    assert all(word in text for word in ("odds ratio", "effective n", "subsample only: y"))
    assert (results.effective_nobs > 500).all()
    pd.testing.assert_series_equal(
        results.odds_ratios()["odds ratio"], np.exp(results.params), check_names=False
    )
    with pytest.warns(sp.InferenceWarning, match="no aic or bic"):
        assert np.isnan(results.aic)


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_effects_at_the_mean_are_statsmodels(dummy):
    data = two_phase(n_rows=500)
    ours, theirs = fit(data), smf.logit(FORMULA, data).fit(disp=0)
    theirs.normalized_cov_params = theirs._results.normalized_cov_params = ours.cov_params().values
    found, expected = (each.get_margeff(at="mean", dummy=dummy) for each in (ours, theirs))
    # A formula's derivatives are central differences.
    assert_allclose(found.margeff, expected.margeff, rtol=1e-6)
    assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-6)
    assert "at the Mean" in str(found.summary())
    with pytest.raises(ValueError, match=r"overall.*mean"):
        ours.get_margeff(at="median")


def test_the_options_of_statsmodels_work_or_say_what_does():
    results = fit(hidden(two_phase(n_rows=500), "y", 200))
    assert results.model.fit(maxiter=100, cov_type="hc3").bse.equals(results.bse)
    for cov_type in ("HC1", "nonrobust"):
        with pytest.raises(ValueError, match="Leave cov_type out"):
            results.model.fit(cov_type=cov_type)


@pytest.mark.parametrize("flagged", [[1], [0], [1, 0], [1, 1], [0, 0, 1]])
def test_a_few_events_give_an_interval_like_wilsons(flagged):
    surrogate, endog = (np.arange(4000) < 48) * 1.0, np.full(4000, np.nan)
    endog[: len(flagged)], endog[-150:], endog[-1] = flagged, 0, not any(flagged)
    with collect_warnings():
        results = fit({"y": endog, "zy": surrogate}, formula="y ~ 1")
    low, high = results.prevalence()[["lower", "upper"]]
    assert 0.0005 < low < 0.007 < 0.025 < high < 0.1
    test = results.t_test(f"Intercept = {np.log(high / (1 - high))}")
    assert_allclose(test.pvalue, 0.05)
