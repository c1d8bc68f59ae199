"""Functions of estimates, intervals that hold together, ranks and pairs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multicomp import pairwise_tukeyhsd

import samplepower as sp
from tests.cases import MODELS
from tests.reference import frozen
from tests.survey_models.designs import NHANES, PEOPLE

every_model = pytest.mark.parametrize("case", MODELS, ids=lambda case: case.name)
SHARES = sp.SurveyStats(PEOPLE, NHANES).mean("highbp", by="race")


def groups(means, size=12, seed=0):
    noise = np.random.default_rng(seed).normal(size=len(means) * size)
    labels = np.repeat(list("abcdefgh"[: len(means)]), size)
    return pd.DataFrame({"g": labels, "y": np.repeat(means, size) + noise})


def one_way(data):
    sides = {"numerator": {"g": "a"}, "denominator": {"g": "b"}}
    return sp.RatioOfMeans.from_formula("y ~ g", data, **sides).fit(cov_type="nonrobust").regression


def test_transform_equals_svycontrast():
    odds = "highbp[2] / (1 - highbp[2]) / (highbp[1] / (1 - highbp[1]))"
    slopes = sp.SurveyGLM.from_formula("zinc ~ highbp + diabetes", PEOPLE, design=NHANES).fit()
    found = {
        "shares": SHARES.transform(
            ["highbp[2] / highbp[1] - 1", odds, "log(highbp[3]) - np.sqrt(highbp[1])"]
        ),
        "slopes": slopes.transform(
            {
                "ratio": "highbp / diabetes",
                "share": lambda b: np.exp(b["diabetes"] / b["Intercept"]),
            }
        ),
    }
    for name, results in found.items():
        assert_allclose(results.params, frozen("contrasts")[name]["params"], rtol=1e-8)
        assert_allclose(results.cov_params(), frozen("contrasts")[name]["cov"], rtol=1e-8)


@every_model
def test_a_linear_function_is_the_contrast(case, tmp_path):
    results = case.fit(case.data())
    first, last = results.params.index[[0, -1]]
    found = results.transform({"f": f"3 * {first} - {last}"})
    test = results.t_test(f"3 * {first} - {last}")
    assert_allclose([found.params["f"], found.bse["f"]], [test.effect[0], test.sd[0]], rtol=1e-8)
    if not isinstance(results, sp.RatioOfMeansResults):  # whose own intervals are Fieller's
        assert_allclose(found.conf_int(), test.conf_int(), rtol=1e-7)
    found.save(tmp_path / "f.pickle")
    assert str(sp.load(tmp_path / "f.pickle").summary()) == str(found.summary())
    assert "delta method" in found.methods()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("highbp[4] / highbp[1]", "Cannot read"),
        ("highbp[1] +", "Cannot read"),
        ("np.nonesuch(highbp[1])", "Cannot read"),
        ("2 + 2", "Cannot read"),
        ("log(highbp[1] - 1)", "no finite value.*highbp\\[1\\] = 0.36"),
        ("highbp[1] > 0", "one number"),
        ("highbp[1] - highbp[1]", "is flat"),
    ],
)
def test_a_bad_function_says_why(function, message):
    with pytest.raises(ValueError, match=message):
        SHARES.transform({"f": function})


@every_model
def test_simultaneous_intervals_lie_between_plain_and_bonferroni(case):
    results = case.fit(case.data())
    plain, joint, widest = (results.conf_int(simultaneous=x) for x in (False, True, "bonferroni"))
    for inner, outer in ((plain, joint), (joint, widest)):
        assert ((outer - inner) * [-1, 1] > -1e-9).all(axis=None)
    assert_allclose(widest, results.conf_int(0.05 / len(plain)))
    assert_allclose(results.conf_int(alternative="larger")[0], results.conf_int(0.1)[0])
    with pytest.raises(ValueError, match="simultaneous must be"):
        results.conf_int(simultaneous="holm")


@pytest.mark.parametrize("alternative", ["two-sided", "smaller"])
def test_the_simultaneous_level_is_that_of_the_largest_statistic(alternative):
    results = sp.SurveyStats(PEOPLE, sp.SurveyDesign()).mean("x + I(x + b) + np.sqrt(x) + y")
    upper = results.conf_int(alternative=alternative, simultaneous=True)[1]
    critical = ((upper - results.params) / results.bse).to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), results.cov_params(), 200_000)
    draws /= results.bse.to_numpy()
    inside = (np.abs(draws) if alternative == "two-sided" else draws) < critical
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.002)  # 4 Monte Carlo errors


def test_tukeys_pairs_are_tukeys():
    data = groups([0, 0.5, 1, 1.5])
    frame = one_way(data).t_test_pairwise("g", method="tukey").result_frame
    expected = pairwise_tukeyhsd(data["y"], data["g"])
    # The integral is by quasi-Monte Carlo.
    assert_allclose(frame.iloc[:, 4:6], expected.confint, atol=1e-3)
    assert_allclose(frame["pvalue-tukey"], expected.pvalues, atol=1e-3)


@given(st.integers(0, 10_000), st.sampled_from(["hs", "holm", "bonferroni", "fdr_bh", "tukey"]))
def test_pairwise_intervals_agree_with_the_decisions(seed, method):
    data = groups(np.arange(5) * 0.6, seed=seed)
    means = sp.SurveyStats(data, sp.SurveyDesign()).mean("I(y > 1)", by="g")
    for results in (one_way(data), means):
        frame = results.t_test_pairwise("g", method=method).result_frame
        lower, upper = frame.iloc[:, 4:6].to_numpy().T
        assert (((lower > 0) | (upper < 0)) == frame[f"reject-{method}"]).all()


def test_a_regressions_pairs_are_not_held_to_the_limit_on_ranks(monkeypatch):
    monkeypatch.setattr("samplepower.results.pairs.MAX_CONTRASTS", 10)
    results = one_way(groups([0, 1, 2, 3]))
    assert len(results.t_test_pairwise("g").result_frame) == 6
    with pytest.raises(ValueError, match="compares 6 pairs"):
        results.ranks(params="g")


def test_ranks_are_those_that_tukeys_test_allows():
    data = groups([0, 0.2, 3, 3.1, 6], seed=3)
    expected = stats.tukey_hsd(*data.groupby("g")["y"].agg(list))
    differ = expected.pvalue < 0.05
    ranks = one_way(data).ranks(params="g")
    assert ranks["rank"].tolist() == data.groupby("g")["y"].mean().rank(ascending=False).tolist()
    assert ranks["lower"].tolist() == (1 + (differ & (expected.statistic < 0)).sum(axis=1)).tolist()
    assert ranks["upper"].tolist() == (5 - (differ & (expected.statistic > 0)).sum(axis=1)).tolist()
    assert ranks.loc["e"].tolist() == [1, 1, 1]


@pytest.mark.filterwarnings("ignore:.*too skewed")
def test_rank_limits_hold_together():
    means, held = np.array([0, 0.01, 0.02, 0.03, 1]), 0
    for seed in range(150):
        results = sp.SurveyStats(groups(means, 30, seed), sp.SurveyDesign()).mean("y", by="g")
        ranks = results.ranks(0.2)
        held += ((ranks["lower"] <= [5, 4, 3, 2, 1]) & (ranks["upper"] >= [5, 4, 3, 2, 1])).all()
    assert 0.75 < held / 150 < 0.99


def test_domains_are_ranked_within_each_variable():
    results = sp.SurveyStats(PEOPLE, NHANES).mean("x + b", by="region")
    assert sorted(results.ranks()["rank"]) == [1, 1, 2, 2, 3, 3, 4, 4]
    assert list(results.ranks(params="b").index) == [f"b[{j}]" for j in range(1, 5)]
    assert results.ranks(params=["x[1]", "b[1]"])["upper"].tolist() == [1, 2]
    assert len(results.t_test_pairwise("region").result_frame) == 12
    with pytest.raises(ValueError, match="'race' is not among"):
        results.t_test_pairwise("race")
    with pytest.raises(ValueError, match="params must be among"):
        results.ranks(params=["x[9]"])
