import itertools

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway
from statsmodels.stats.proportion import proportion_confint

import samplepower as sp
from tests.cases import POPULATION
from tests.reference import frozen

Estimator = sp.PermutationRegressionEstimator
COUNTIES = sp.datasets.midwest.load_pandas().data
SAMPLE = POPULATION[:45]
SMOKERS = pd.DataFrame({"male": [1] * 12 + [0] * 8, "smokes": [True] * 5 + [False] * 14 + [True]})


def smokers(**options):
    known = {"population_means": {"male": 0.5}, "population_size": 100}
    return Estimator.from_formula("smokes ~ male", SMOKERS, **known).fit(**options)


def test_worked_example():
    assert round(smokers().params["mean"], 5) == 0.27083
    assert round(smokers(slope="population").params["mean"], 5) == 0.27082
    paper = smokers(slope="population", ddof=0, cov_type="nonrobust")
    assert_allclose([paper.params["mean"], paper.slopes["male"]], [0.272, 0.28])
    assert_allclose([paper.observed_total, paper.predicted_remainder], [6, 21.2])
    assert (round(paper.rsquared**0.5, 4), round(paper.bse["mean"], 4)) == (0.3055, 0.0877)
    assert paper.efficiency == pytest.approx(1 / (1 - paper.rsquared))


def test_known_slopes_over_every_sample():
    population, n = POPULATION[["y", "x", "w"]][:9], 4
    cov = population.cov().to_numpy()
    slopes = np.linalg.solve(cov[1:, 1:], cov[1:, 0])
    models = [
        Estimator(
            population.y.iloc[list(rows)], population.iloc[list(rows), 1:], population=population
        )
        for rows in itertools.combinations(range(9), n)
    ]
    with sp.base.errors.collect_warnings():
        fits = [model.fit(slope=slopes, cov_type="nonrobust") for model in models]
    estimates, variances = np.array([[fit.params.iloc[0], fit.bse.iloc[0] ** 2] for fit in fits]).T
    equation_12 = (cov[0, 0] - slopes @ cov[1:, 0]) * (1 - n / 9) / n
    assert_allclose(
        [estimates.mean(), estimates.var(), variances.mean()],
        [population.y.mean(), equation_12, equation_12],
    )

    # Equation (7), from the covariance of the permuted population.
    permuted = np.kron(cov, np.eye(9) - 1 / 9)
    sampled, is_outcome = np.tile(np.arange(9) < n, 3), np.repeat([1.0, 0, 0], 9)
    inverse = np.linalg.inv(permuted[np.ix_(sampled, sampled)])
    across = permuted[np.ix_(sampled, ~sampled)]
    g_in, g_out = is_outcome[sampled, None], is_outcome[~sampled, None]
    correction = g_in @ np.linalg.solve(
        g_in.T @ inverse @ g_in, g_out.T - g_in.T @ inverse @ across
    )
    weights = inverse @ (across + correction) @ is_outcome[~sampled] / 9
    assert_allclose(np.repeat(fits[0].prediction_weights, n), weights)


@pytest.mark.parametrize(
    ("options", "by"),
    [
        ({}, None),
        ({}, "g"),
        ({"slope": "population"}, None),
        ({"slope": "population", "ddof": 0}, "g"),
        ({"slope": [0.3, 0.1, 0.5, 0.2]}, None),
    ],
)
def test_jackknife_is_the_brute_force_one(options, by):
    def fit(sample):
        return Estimator.from_formula("y ~ x + w + g", sample, population=POPULATION, by=by).fit(
            **options
        )

    results, left_out = fit(SAMPLE), [fit(SAMPLE.drop(i)) for i in SAMPLE.index]
    factor = (1 - 45 / 2000) * 44
    assert_allclose(
        results.cov_params(),
        factor * np.cov([each.params for each in left_out], rowvar=False, ddof=0),
        atol=1e-14,
    )
    assert_allclose(
        results.total_bse**2, factor * np.var([each.total for each in left_out], axis=0)
    )


@pytest.mark.parametrize("slope", ["sample", "population"])
def test_influence_is_the_derivative_in_the_weights(slope):
    model = Estimator.from_formula("y ~ x + w", SAMPLE, population=POPULATION, by="g")
    base, rng = model._with_slopes(slope, 1)[0], np.random.default_rng(0)
    weights, direction = rng.uniform(1, 3, 45), rng.normal(size=45)
    up, here, down = (base.reweighted(weights * (1 + h * direction)) for h in (1e-5, 0, -1e-5))
    slope = (up.means(up.adjusted) - down.means(down.adjusted)) / 2e-5
    assert_allclose(
        direction @ here.linearize(here.influence()), slope, rtol=1e-6
    )  # finite difference


def test_matches_r_survey():
    formula, expected = "percbelowpoverty ~ perchsd + percollege + state", frozen("survey")["srs"]
    whole, domains = (
        Estimator.from_formula(formula, COUNTIES[::7], population=COUNTIES, by=by).fit(
            cov_type="linearized"
        )
        for by in (None, "inmetro")
    )
    for results, values in ((whole, expected["mean"]), (domains, expected["domains"])):
        assert_allclose(results.params, values["estimate"], rtol=1e-9)
        assert_allclose(results.cov_params(), values["cov"], rtol=1e-9)
    assert_allclose(whole.weights, expected["weights"], rtol=1e-9)
    assert_allclose(
        [domains.total, domains.total_bse], list(expected["totals"].values()), rtol=1e-9
    )
    assert list(domains.params.index) == ["mean[0]", "mean[1]"]


@pytest.mark.parametrize("cov_type", ["jackknife", "linearized", "nonrobust"])
def test_no_auxiliary_is_the_sample_mean(cov_type):
    results = Estimator.from_formula("y ~ 1", SAMPLE, population_size=90).fit(cov_type=cov_type)
    assert_allclose(
        [results.params["mean"], results.bse["mean"]], [SAMPLE.y.mean(), SAMPLE.y.sem() * 0.5**0.5]
    )
    infinite = Estimator(SAMPLE.y).fit(cov_type=cov_type)
    assert infinite.t_test("mean = 4").pvalue == pytest.approx(
        stats.ttest_1samp(SAMPLE.y, 4).pvalue
    )
    with pytest.raises(ValueError, match="finite population_size"):
        _ = infinite.total


def test_domains_are_compared_as_by_welch():
    sample = SAMPLE.assign(y=SAMPLE.y * (1 + (SAMPLE.g == "a")) - 4 * (SAMPLE.g == "a"))
    ours = (
        Estimator.from_formula("y ~ 1", sample, by="g")
        .fit()
        .f_test("mean[a] = mean[b], mean[b] = mean[c]")
    )
    welch = anova_oneway(sample.y, sample.g)
    assert ours.df_denom == pytest.approx(welch.df_denom)
    assert ours.statistic == pytest.approx(
        welch.statistic, rel=0.06
    )  # the jackknife adds n_d / (n_d - 1)


@given(st.integers(0, 999), st.sampled_from(["sample", "population"]))
def test_weights_reproduce_the_estimate_and_calibrate(seed, slope):
    sample = POPULATION.sample(150, random_state=seed)
    results = Estimator.from_formula("y ~ x + g", sample, population=POPULATION).fit(slope=slope)
    assert results.weights @ sample.y == pytest.approx(results.total)
    assert results.weights.sum() == pytest.approx(2000)
    assert (results.weights @ sample.x == pytest.approx(POPULATION.x.sum())) == (slope == "sample")


def test_means_by_name_equal_the_frame():
    population = POPULATION.assign(tall=POPULATION.w > 0, k=POPULATION.cluster % 2)
    formula = "y ~ g + C(k, Sum) + tall + x + np.exp(w) + x:w"
    means = {
        "g": population.g.value_counts(),
        "k": {"0": 0.5, 1: 0.5},
        "tall": population.tall.mean(),
        "x": population.x.mean(),
        "np.exp( w )": np.exp(population.w).mean(),
        "x:w": (population.x * population.w).mean(),
    }
    expected = Estimator.from_formula(formula, population[:200], population=population).fit()
    results = Estimator.from_formula(
        formula, population[:200], population_means=means, population_size=2000
    ).fit()
    assert_allclose(results.conf_int(), expected.conf_int())
    known = {"population_means": population[["x", "w"]].mean(), "population_size": 2000}
    given_cov, from_frame = (
        Estimator.from_formula("y ~ x + w", SAMPLE, **options).fit(slope="population")
        for options in (
            {**known, "population_cov": population[["w", "x"]].cov()},
            {"population": population},
        )
    )
    assert_allclose(given_cov.conf_int(), from_frame.conf_int())


def test_a_population_is_read_in_pieces(monkeypatch):
    expected = Estimator.from_formula("y ~ center(x) + g", SAMPLE, population=POPULATION).fit(
        slope="population"
    )
    monkeypatch.setattr("samplepower.sampling.weighting.population._CELLS", 1)
    results = Estimator.from_formula("y ~ center(x) + g", SAMPLE, population=POPULATION).fit(
        slope="population"
    )
    assert_allclose(results.conf_int(), expected.conf_int())


def test_proportions_stay_between_0_and_1():
    rare = Estimator(np.arange(400) < 2).fit()
    assert_allclose(rare.conf_int(), rare.conf_int(method="wilson"))
    assert rare.conf_int(method="t").iloc[0, 0] < 0 < rare.conf_int(method="logit").iloc[0, 0]
    assert_allclose(
        rare.conf_int(method="wilson").iloc[0],
        proportion_confint(2, 400, method="wilson"),
        rtol=0.01,
    )  # t, not z
    with pytest.warns(sp.InferenceWarning, match="takes it for a yes/no variable"):
        none = Estimator(np.zeros(400)).fit()
    assert_allclose(none.conf_int().iloc[0], [0, 0.0095], atol=1e-4)


def test_census():
    results = Estimator.from_formula("y ~ x + g", SAMPLE, population=SAMPLE).fit()
    assert_allclose(results.conf_int().iloc[0], SAMPLE.y.mean())
    text = str(results.summary())
    assert "census" in text
    assert "nan" not in text
    assert "inf" not in text


def test_warnings():
    with sp.base.errors.collect_warnings() as messages:
        Estimator.from_formula(
            "y ~ x", SAMPLE, population_means={"x": 1.5}, population_size=500
        ).fit()
    assert "weights are negative" in messages[0]
    with sp.base.errors.collect_warnings() as messages:
        Estimator.from_formula("popadults ~ poptotal", COUNTIES[::9], population=COUNTIES).fit()
    assert any("range of 'poptotal'" in text and "select_sample" in text for text in messages)
    lone = SAMPLE[(SAMPLE.g != "c") | (SAMPLE.index == 2)]
    with sp.base.errors.collect_warnings() as messages:
        results = Estimator.from_formula("y ~ g", lone, population=POPULATION).fit()
    assert "exactly through 1 row" in messages[0]
    assert results.bse["mean"] > 0.9 * lone.groupby("g").y.std().min() / 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"population": POPULATION[:30]}, "45 rows, more than the population's 30"),
        ("y ~ x + w", {"population_means": {"x": 0}, "population_size": 99}, "no mean for 'w'"),
        (
            "y ~ np.exp(x)",
            {"population_means": {"x": 0}, "population_size": 99},
            "needs its own mean",
        ),
        ("y ~ x", {"population_means": {"x": 0}}, "needs population_size"),
        ("y ~ x", {}, "'x' has no population mean"),
        (
            "y ~ g",
            {"population": POPULATION.replace("c", "d")},
            "category 'd' of 'g', but no sampled",
        ),
        (
            "y ~ g",
            {"population_means": {"g": dict.fromkeys("abcd", 0.25)}, "population_size": 99},
            "category 'd'",
        ),
        (
            "y ~ g",
            {"population_means": {"g": dict.fromkeys("abc", 0.25)}, "population_size": 99},
            "sum to 0.75",
        ),
        ("y ~ x + I(2 * x)", {"population": POPULATION}, r"'I\(2 \* x\)' is collinear with 'x'"),
        (
            "y ~ x",
            {"population": POPULATION.assign(x=POPULATION.x[3:])},
            "'x' is missing in 3 rows of the population",
        ),
        ("y ~ x", {"population": POPULATION[["w"]]}, "In the population.*no column 'x'"),
        ("y ~ I(x - x.mean())", {"population": POPULATION}, "depends on all the rows"),
        ("y ~ 1", {"by": np.arange(45)}, r"'mean\[0\]'.* rests on one sampled row"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    with pytest.raises(ValueError, match=message):
        Estimator.from_formula(formula, SAMPLE, **options).fit()


def test_cluster_means_follow_the_paper_and_beat_the_sample_means():
    rng, errors = np.random.default_rng(0), []
    for _ in range(40):
        units = rng.normal(size=(30, 1)) + 2 * rng.normal(size=(30, 8))
        data = {"y": units[:, :3].ravel(), "school": np.repeat(range(30), 3)}
        found, own = sp.predict_cluster_means(data, "y", "school", 8), units[:, :3].mean(axis=1)
        errors.append(
            [np.mean((guess - units.mean(axis=1)) ** 2) for guess in (found.predicted, own)]
        )
    assert np.mean(errors, axis=0) @ [1, -0.75] < 0
    f, beta = 3 / 8, (5 / 8 * 4) / (3 * 1.5 + 5 / 8 * 4)
    expected = f * own + (1 - f) * (own - beta / (1 - f) * (own - own.mean()))
    assert_allclose(
        sp.predict_cluster_means(data, "y", "school", 8, between=1.5, within=4).predicted, expected
    )
    assert_allclose(sp.predict_cluster_means(data, "y", "school", 3).predicted, own)
    with pytest.raises(ValueError, match="more than its cluster_size"):
        sp.predict_cluster_means(data, "y", "school", 2)


def test_an_array_models_population_is_matched_by_name():
    expected = Estimator.from_formula("y ~ x + w", SAMPLE, population=POPULATION).fit().params
    for population in (
        polars.from_pandas(POPULATION[["w", "x"]]),
        POPULATION[["w", "x"]].to_dict("list"),
    ):
        assert_allclose(
            Estimator(SAMPLE.y, SAMPLE[["x", "w"]], population=population).fit().params, expected
        )
    with pytest.raises(ValueError, match="no column 'x'"):
        Estimator(SAMPLE.y, SAMPLE.x, population=POPULATION[["w"]])
    with pytest.warns(sp.InferenceWarning, match="use by="):
        Estimator.from_formula("y ~ 1", SAMPLE, population=POPULATION, subset=SAMPLE.x > 0)
