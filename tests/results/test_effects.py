"""Marginal effects through terms that jump or use an order, here and in marginaleffects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings

N, RNG = 400, np.random.default_rng(2)
DATA = pd.DataFrame(
    {"x": RNG.normal(size=N), "age": RNG.integers(20, 80, N), "psu": np.arange(N) % 8}
)
DATA["grade"] = pd.Categorical.from_codes(RNG.integers(0, 3, N), ["poor", "fair", "good"], True)
DATA["band"], DATA["flag"] = pd.cut(DATA.age, [0, 35, 60, 99]), RNG.integers(0, 2, N)
DATA["y"] = DATA.x + 0.02 * DATA.age + (DATA.age >= 50) + RNG.normal(size=N)


def fit(right, data=DATA):
    with collect_warnings():
        return sp.SurveyGLM.from_formula(
            f"y ~ {right}", data, design=sp.SurveyDesign(psu="psu")
        ).fit()


@pytest.mark.parametrize(
    ("step", "name"),
    [
        ("np.where(age >= 50, 1, 0)", "age"),
        ("I(age // 10)", "age"),
        ("I(1 * (age == 20))", "age"),
        ("np.sign(x)", "x"),
        ("I(1.0 * (x > flag))", "x"),
    ],
)
def test_a_jump_is_left_out_of_a_slope_and_reported(step, name):
    results = fit(f"{name} + {step}")
    with pytest.warns(sp.InferenceWarning, match=f"jumps as '{name}' changes"):
        assert_allclose(results.get_margeff().margeff[name], results.params[name], rtol=1e-6)


def test_a_step_in_a_column_of_its_own_or_of_zeros_and_ones():
    results = fit("old + np.where(flag == 1, 1, 0)", DATA.assign(old=DATA.age >= 50))
    assert_allclose(results.get_margeff().margeff, results.params[1:])


@pytest.mark.parametrize(
    "term",
    ["hinge(age, 50)", "I(x * (x > 0))", "np.sqrt(age - 20)", "bs(x, df=5)", "np.log(age + 5 * x)"],
)
def test_a_bend_is_no_jump(term):
    assert np.isfinite(fit(term).get_margeff().margeff).all()


def test_effects_keep_the_order_of_categories():
    results = fit("I(grade > 'poor')")
    for each in (results, pickle.loads(pickle.dumps(results))):
        effects = each.get_margeff().margeff
        assert_allclose(effects[["grade[T.good]", "grade[T.poor]"]], [0, -results.params.iloc[1]])


def test_marginaleffects_has_the_degrees_of_freedom():
    effects, results = pytest.importorskip("marginaleffects"), fit("x")
    theirs = effects.avg_slopes(sp.to_marginaleffects(results, DATA))
    found = [theirs[name][0] for name in ("conf_low", "conf_high")]
    assert_allclose(found, results.conf_int().loc["x"], rtol=1e-4)  # its derivatives are numerical


@pytest.mark.parametrize(
    "right",
    [
        *("band", "grade", "I(grade > 'poor')", "pd.cut(age, [0, 50, 99])", "C(flag)", "old"),
        *("text", "I(text == 'fair')", "C(day)", "holed", "holed.fillna(0)", "np.log(coded)"),
        *("Q('a b')", "C(codes)", "codes", "C(age // 30)"),
    ],
)
def test_marginaleffects_takes_any_predictor(right):
    effects = pytest.importorskip("marginaleffects")
    data = DATA.assign(
        old=pd.array(DATA.age > 50, "boolean"),
        text=DATA.grade.astype(str).mask(DATA.index == 3, " "),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.flag, "D"),
        holed=DATA.age.astype("Int64").mask(DATA.index == 9),
        coded=pd.Categorical(DATA.age, ordered=True),
        codes=pd.Categorical(DATA.flag + 3),
        notes=[[1], "a"] * (N // 2),
        mixed=[1, "a"] * (N // 2),
        **{"a b": DATA.age},
    )
    results = fit(f"x + {right}", data)
    model = sp.to_marginaleffects(results, data)
    assert_allclose(effects.predictions(model)["estimate"], results.fittedvalues)
    assert np.isfinite(effects.avg_comparisons(model)["estimate"].to_numpy()).all()


def test_marginaleffects_compares_bins_and_warns_of_their_slopes():
    effects, results = pytest.importorskip("marginaleffects"), fit("band")
    theirs = effects.avg_comparisons(sp.to_marginaleffects(results, DATA))
    assert_allclose(theirs["estimate"], results.params[1:])
    results = fit("pd.cut(age, [0, 50, 99])")
    model = sp.to_marginaleffects(results, DATA)
    with pytest.warns(sp.InferenceWarning, match="avg_comparisons"):
        effects.avg_slopes(model)
    theirs = effects.avg_comparisons(model, variables={"age": [40, 60]})
    assert_allclose(theirs["estimate"], results.params.iloc[1])
