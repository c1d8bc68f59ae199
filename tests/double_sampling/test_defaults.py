import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.cases import double_sample, simulated_frame
from tests.validation._defaults import Cell, measure


def model(data, formula="y ~ x", **options):
    return sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary="z", **options)


def noisy_edges(shared, own, nobs):
    rng = np.random.default_rng(0)
    x, a, b = rng.normal(size=(3, 3000))
    z = a * (0.2 + abs(x)) ** shared
    data = pd.DataFrame({"x": x, "z": z, "y": z + b * (0.2 + abs(x)) ** own})
    return data.assign(y=data.y[:nobs])


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (noisy_edges(1, 0, 12), "does not look constant"),
        (noisy_edges(0, 1, 200), "does not look constant"),
        (double_sample().assign(y=lambda d: 3 * np.sign(d.y - 4)), "has two values"),
    ],
)
def test_the_default_is_robust_when_the_data_ask_for_it(data, reason):
    results = model(data).fit()
    assert results.cov_type == "HC3"
    assert reason in " ".join(str(results.summary()).split())
    same = model(data).fit(cov_type="HC3", small_sample=True)
    assert_allclose(results.conf_int(), same.conf_int())
    assert model(data).fit(cov_type="nonrobust").cov_type == "nonrobust"
    assert results.f_test("x = 0").pvalue == pytest.approx(results.pvalues["x"])
    assert results.causeur_husson_test().pvalue > 0


@pytest.mark.filterwarnings("ignore:.*too skewed")
def test_normal_data_mostly_keep_the_exact_tests():
    for nobs, least in ((10, 36), (200, 35)):
        chosen = [model(double_sample(nobs, 400, seed)).fit().cov_type for seed in range(40)]
        assert chosen.count("nonrobust") >= least


def test_a_surrogate_that_seldom_errs_is_not_trusted():
    def fit(rng):
        y = 1.0 * (rng.random(2000) < 0.3)
        z = y * (rng.random(2000) < 0.9)  # one subsample in five holds none of these errors
        return sp.DoubleSamplingOLS(
            np.where(np.arange(2000) < 50, y, np.nan), np.ones(2000), z
        ).fit()

    found = measure(Cell("rare errors", 50, fit, {"const": 0.3}), 200)
    assert found["Coverage"] >= 93
    assert found["Warned"] <= 3


def test_a_plain_sandwich_with_few_errors_warns():
    data = simulated_frame().assign(z=lambda d: 1.0 * (d.z > 2))
    data["y"] = data.z.mask(data.index == 0, 1 - data.z)[:60]
    with pytest.warns(sp.InferenceWarning, match="only 1 of the 60.*DoubleSamplingGLM"):
        plain = model(data).fit(cov_type="HC3")
    assert (model(data).fit().bse > plain.bse).all()


def test_a_category_with_one_outcome_gets_the_pooled_variance():
    data = noisy_edges(1, 1, 200).assign(rare=lambda d: 1 * (d.index % 200 == 0))
    results, classical = (model(data, "y ~ x + rare").fit(cov_type=c) for c in (None, "nonrobust"))
    assert results.cov_type == "HC1"
    assert results.bse["rare"] == pytest.approx(classical.bse["rare"], rel=0.15)


@pytest.mark.parametrize("by", ["z > 2.5", "abs(z - 2) > 1.5", "x > 0"])
def test_a_chosen_subsample_warns_and_the_remedies_work(by):
    data = simulated_frame(3000).assign(stratum=lambda d: d.eval(by))
    data["p"] = np.where(data.stratum, 0.2, 0.03)
    truth, data["y"] = data.y.mean(), data.y.where(np.random.default_rng(1).random(3000) < data.p)
    with pytest.warns(sp.InferenceWarning, match="subsample_strata=.*subsample_prob="):
        model(data).fit()
    glm = sp.DoubleSamplingGLM.from_formula(
        "y ~ 1", data, auxiliary="z", family="gaussian", subsample_strata="stratum"
    )
    for results in (model(data, "y ~ 1", subsample_prob="p").fit(), glm.fit()):
        assert abs(results.params.iloc[0] - truth) < 2.5 * results.bse.iloc[0]


def test_a_skewed_outcome_warns_and_its_logarithm_does_not():
    data = double_sample(40).assign(y=lambda d: np.exp(1.5 * d.y))
    with pytest.warns(sp.InferenceWarning, match="too skewed for 40 rows"):
        model(data).fit()
    model(data, "np.log1p(y) ~ x").fit()


def test_few_rows_with_unequal_weights_warn_and_the_jackknife_does_not():
    data = double_sample(25, 60).assign(weight=lambda d: 1 + 5 * (d.index % 2))
    design = sp.SurveyDesign("weight")
    with pytest.warns(sp.InferenceWarning, match="25 measured rows count as 16"):
        plain = model(data, design=design).fit()
    assert (model(data, design=design.to_replicates(data, "jackknife")).fit().bse > plain.bse).all()
