"""Totals and calibrated estimates say when missing values take their weight."""

import pickle

import numpy as np
import pandas as pd
import pytest

import samplepower as sp
from samplepower.base.errors import collect_warnings

Mean = sp.PermutationRegressionEstimator
DESIGN = sp.SurveyDesign("w")
KNOWN = {"population_totals": {"age": {"old": 5000, "young": 5000}}}
TRUE_TOTAL = 5000 * 14 + 5000 * 10


def simulated(young=0.0, old=0.0, seed=0, n_rows=800):
    """A sample whose young and old rows lack ``y`` at these rates."""
    rng = np.random.default_rng(seed)
    is_old, x = rng.random(n_rows) < 0.5, rng.normal(size=n_rows)
    y = 10 + 4 * is_old + x + rng.normal(size=n_rows)
    gone = rng.random(n_rows) < np.where(is_old, old, young)
    columns = {"y": np.where(gone, np.nan, y), "x": x, "age": np.where(is_old, "old", "young")}
    return pd.DataFrame(columns).assign(
        w=rng.uniform(10, 15, n_rows),
        g=np.arange(n_rows) % 4,
        psu=np.arange(n_rows) % 40,
        high=lambda d: (d.y > 12).astype(float).mask(gone),
    )


class Total:
    names = ("total", "mean")

    def fit(self, columns, weights, start=None):
        return weights @ columns["y"] / np.array([1, weights.sum()])

    def influence(self, columns, weights, params):
        y = columns["y"]
        return np.column_stack([weights * y, weights * (y - params[1]) / weights.sum()])


def said(call):
    with collect_warnings() as messages:
        call()
    return [text for text in messages if "of its weight" in text]


TOTALS = {
    "stats": lambda d, design: sp.SurveyStats(d, design).total("y"),
    "counts": lambda d, design: sp.SurveyStats(d, design).total("C(high)"),
    "domains": lambda d, design: sp.SurveyStats(d, design).total("x + I(1 + 0 * x)", by="high"),
    "table": lambda d, design: sp.SurveyStats(d, design).crosstab("high", "g").table_totals,
    "finite": lambda d, design: Mean.from_formula("y ~ 1", d, design=design).fit().total,
    "arrays": lambda d, design: (
        Mean(d.y, design=sp.SurveyDesign(d.w) if design is DESIGN else design)
        .fit()
        .total_conf_int()
    ),
    "own": lambda d, design: sp.EstimatorModel(Total(), d, "y", design=design).fit(),
}
POINTS = {"numerator": {"x": 1}, "denominator": {"x": 0}}
OTHERS = {
    "mean": lambda d, design: sp.SurveyStats(d, design).mean("y + x"),
    "shares": lambda d, design: sp.SurveyStats(d, design).mean("C(high)", by="g"),
    "ratio": lambda d, design: sp.SurveyStats(d, design).ratio("y", "w"),
    "quantile": lambda d, design: sp.SurveyStats(d, design).quantile("y"),
    "table": lambda d, design: sp.SurveyStats(d, design).crosstab("high", "g").summary(),
    "glm": lambda d, design: sp.SurveyGLM.from_formula("y ~ x", d, design=design).fit(),
    "finite": lambda d, design: Mean.from_formula("y ~ 1", d, design=design).fit().summary(),
    "ratio of means": lambda d, design: sp.RatioOfMeans.from_formula(
        "y ~ x", d, design=design, **POINTS
    ).fit(),
    "fiml": lambda d, design: sp.MatrixSampledFIML.from_formula("y ~ 1", d, design=design).fit(),
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_total_says_once_how_much_weight_it_lost(name):
    data = simulated(young=0.3)
    calibrated = DESIGN.calibrate(data, "age", **KNOWN)
    replicated = sp.SurveyDesign("w", psu="psu").to_replicates(data)
    for design, weights in (
        (DESIGN, data.w),
        (calibrated, calibrated.weights),
        (replicated, data.w),
    ):
        (message,) = said(lambda design=design: TOTALS[name](data, design))
        assert f"{weights @ data.y.isna() / weights.sum():.1%} of its weight" in message
        assert f"in {data.y.isna().sum()} rows" in message
    assert not said(lambda: TOTALS[name](simulated(0.01, 0.01), DESIGN))


@pytest.mark.parametrize("name", OTHERS)
def test_other_estimates_warn_only_if_a_calibration_is_undone(name):
    def messages(data):
        return said(lambda: OTHERS[name](data, DESIGN.calibrate(data, "age", **KNOWN)))

    assert len(messages(simulated(young=0.15))) == len(messages(simulated(0.3, 0.3))) == 1
    assert not messages(simulated(0.05, 0.05))
    assert not said(lambda: OTHERS[name](simulated(young=0.3), DESIGN))


def test_the_diagnostic_names_the_estimates_that_lost_and_is_saved():
    data = simulated(young=0.3)
    with collect_warnings():
        own = TOTALS["own"](data, DESIGN).diagnostics
        by = sp.SurveyStats(data, DESIGN).total("y + w", by="age").diagnostics
        finite = Mean.from_formula("y ~ 1", data, design=DESIGN, by="age").fit()
    young = data[data.age == "young"]
    assert own[["code", "term"]].to_numpy().tolist() == [["lost_weight", "total"]]
    assert by.term.tolist() == ["y[young]"]
    assert by.statistic[0] == pytest.approx(young.w @ young.y.isna() / young.w.sum())
    (message,) = said(lambda: pickle.loads(pickle.dumps(finite)).total)
    assert message.startswith(f"'total[young]' loses {by.statistic[0]:.1%}")
    assert "loses" in str(finite.summary())


@pytest.mark.parametrize("name", ["mean", "glm"])
def test_dropping_the_incomplete_rows_after_calibrating_is_the_same_loss(name):
    data = simulated(young=0.3)
    design = DESIGN.calibrate(data, "age", **KNOWN)
    (message,) = said(lambda: OTHERS[name](data.dropna(), design))
    assert f"{design.weights @ data.y.isna() / 10_000:.1%} of its weight" in message
    assert not said(lambda: OTHERS[name](data[data.age == "old"], design))


def test_a_users_total_without_a_design_loses_its_rows():
    data = simulated(young=0.3)
    (message,) = said(lambda: TOTALS["own"](data, None))
    assert message.startswith(f"'total' loses {data.y.isna().mean():.1%}")


def test_a_subset_or_a_known_size_is_no_loss():
    data = simulated(young=0.3)
    old, calibrated = data.age == "old", DESIGN.calibrate(data, "age", **KNOWN)
    assert not said(lambda: sp.SurveyStats(data, calibrated).total("y", subset=old))
    assert not said(lambda: sp.SurveyGLM.from_formula("y ~ x", data, design=calibrated, subset=old))
    options = {"design": DESIGN, "population_size": 10_000}
    assert not said(lambda: Mean.from_formula("y ~ 1", data, **options).fit().total)
    assert said(lambda: Mean.from_formula("y ~ 1", data, subset=~old, **options).fit().total)


def test_a_missing_giant_is_a_loss_although_its_weight_is_small():
    counties = sp.datasets.midwest.load_pandas().data
    chosen = sp.select_sample(counties, 40, size="poptotal")
    data = chosen.data.assign(y=lambda d: d.popadults.mask(d.poptotal == d.poptotal.max()))
    assert said(lambda: sp.SurveyStats(data, chosen.design).total("y"))


def test_it_is_rare_when_a_few_answers_are_missing_at_random():
    def warns(seed):
        data = simulated(0.04, 0.04, seed)
        design = DESIGN.calibrate(
            data, "age + x", population_means={"age": {"old": 0.5, "young": 0.5}, "x": 0}
        )
        return bool(said(lambda: (OTHERS["mean"](data, design), OTHERS["glm"](data, design))))

    assert np.mean([warns(seed) for seed in range(100)]) <= 0.02


@pytest.mark.parametrize("calibrated", [False, True])
def test_its_remedy_gives_the_whole_total(calibrated):
    found = []
    for seed in range(200):
        data = simulated(0.6, 0.1, seed)
        design = DESIGN.calibrate(data, "age", **KNOWN) if calibrated else DESIGN
        complete = data.dropna(subset=["y"])
        total = sp.SurveyStats(complete, design.calibrate(complete, "age", **KNOWN)).total("y")
        low, high = total.conf_int().iloc[0]
        found.append((low <= TRUE_TOTAL <= high, total.params["y"] / TRUE_TOTAL - 1))
    rate, bias = np.mean(found, axis=0)
    assert rate >= 0.9  # three Monte Carlo errors below 95%
    assert abs(bias) < 0.002
