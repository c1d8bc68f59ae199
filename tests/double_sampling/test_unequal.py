import re

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.inference.diagnostics.subsample import of_prob
from tests.double_sampling.glm.cases import hidden, two_phase

DATA = two_phase("gaussian", 6000).eval("p = 0.03 + 0.4 * (zy > 1)")
CHOSEN = np.random.default_rng(1).random(len(DATA)) < DATA["p"]
every_model = pytest.mark.parametrize("model", [sp.DoubleSamplingGLM, sp.DoubleSamplingOLS])


def fit(data, formula="y ~ x", model=sp.DoubleSamplingGLM, auxiliary="zy", **options):
    with collect_warnings() as said:
        results = model.from_formula(formula, data, auxiliary=auxiliary, **options).fit()
    return results, " ".join(map(str, said))


@every_model
def test_wrong_probabilities_are_noticed(model):
    data, prob = hidden(DATA, "y", CHOSEN), DATA["p"].to_numpy()
    for right in (prob, np.where(CHOSEN, prob, np.nan)):
        assert not fit(data, model=model, subsample_prob=right)[1]
    for wrong in (prob[::-1], float(CHOSEN.mean()), np.where(prob > 0.1, 0.2, 0.06)):
        assert "subsample_prob" in fit(data, model=model, subsample_prob=wrong)[1]


@every_model
def test_misaligned_probabilities_are_noticed_when_no_column_shows_it(model):
    prob = np.where(DATA["t"] > 1.5, 0.15, 0.05)
    data = hidden(DATA, "y", np.random.default_rng(0).random(len(prob)) < prob)
    assert "'subsample_prob' has mean" in fit(data, model=model, subsample_prob=prob[::-1])[1]


@pytest.mark.parametrize(("nobs", "slope"), [(30, 1), (100, 2), (600, 1)])
def test_right_probabilities_seldom_warn(nobs, slope):
    rng, warned = np.random.default_rng(0), 0
    for _ in range(200):
        z = rng.normal(size=2000)
        prob = special.expit(slope * z - 3)
        prob = np.minimum(prob * nobs / prob.sum(), 1)
        chosen, columns = rng.random(len(z)) < prob, [z, np.exp(-2 * z), 1.0 * (z < -2)]
        warned += any(of_prob(chosen, prob, columns, "abc", (~chosen).sum(), None))
    assert warned <= 2


@every_model
def test_the_probabilities_of_a_second_wave_pass(model):
    for seed in range(5):
        data = two_phase(n_rows=1500, seed=seed)
        wave = fit(hidden(data, "y", 80), model=model)[0].select_subsample(300, rng=seed)
        data = hidden(data, "y", wave.selected | (data.index < 80))
        assert "subsample_prob" not in fit(data, model=model, subsample_prob=wave.prob)[1]


@pytest.mark.parametrize("term", ["center(x)", "standardize(x)", "I(x > x.quantile(.75))"])
def test_an_unweighted_constant_is_named_with_a_term_that_works(term):
    data, options = hidden(DATA, "x", CHOSEN), {"auxiliary": "zx", "subsample_prob": "p"}
    said = fit(data, f"y ~ {term}", **options)[1]
    assert f"{term}' takes its constants" in said.replace("\\", "")
    mended, said = fit(data, "y ~ " + re.search(r"as in (I\(.*?\d\))[,.]", said)[1], **options)
    assert not said
    assert_allclose(mended.params, smf.ols(f"y ~ {term}", DATA).fit().params, atol=0.12)


@every_model
def test_an_outcome_can_have_such_a_constant(model):
    said = fit(hidden(DATA, "y", CHOSEN), "standardize(y) ~ x", model, subsample_prob="p")[1]
    assert "takes its constants" in said


def test_other_constants_pass():
    assert not fit(hidden(DATA, "x", 500), "y ~ center(x)", auxiliary="zx")[1]
    formula = "y ~ bs(x, df=3) + center(w)"
    said = fit(hidden(DATA, "x", CHOSEN), formula, auxiliary="zx", subsample_prob="p")[1]
    assert "constants" not in said
