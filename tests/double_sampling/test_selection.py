import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.double_sampling.spread import RegressionSpread
from samplepower.inference.selection import subsample as selection
from tests.double_sampling.glm.cases import hidden, two_phase


def pilot(data, formula="y ~ x + w", family="binomial", auxiliary="zy", **options):
    if family is None:
        return sp.DoubleSamplingOLS.from_formula(
            formula, data, auxiliary=auxiliary, **options
        ).fit()
    options |= {"auxiliary": auxiliary, "family": family}
    return sp.DoubleSamplingGLM.from_formula(formula, data, **options).fit()


def test_each_row_is_drawn_as_often_as_its_chance(monkeypatch):
    monkeypatch.setattr("samplepower.numerics.rows._BLOCK", 16)
    rng = np.random.default_rng(0)
    chances = selection.top_up(np.full(60, 0.05), rng.lognormal(size=60), np.ones(60, bool), 20)
    counts = np.zeros(60)
    for _ in range(4000):
        counts[selection.draw(chances, 20, rng)] += 1
    assert counts.sum() == 20 * 4000
    assert chances.max() == 1
    assert (abs(counts / 4000 - chances) <= 4 * np.sqrt(chances * (1 - chances) / 4000)).all()


@given(st.integers(1, 40), st.integers(0, 1000))
def test_the_count_is_exact(nobs, seed):
    rng = np.random.default_rng(seed)
    free, before = np.arange(50) >= 10, rng.choice([0.01, 0.3, 0.9], 50)
    chances = selection.top_up(before, 0.15 + rng.lognormal(0, 2, 50), free, nobs) * free
    drawn = selection.draw(chances, nobs, rng)
    assert len(set(drawn)) == nobs
    assert free[drawn].all()


@pytest.mark.parametrize(
    ("family", "data_family", "costly", "auxiliary"),
    [
        (None, "gaussian", "y", "zy"),
        (None, "binomial", "y", "zy"),
        ("binomial", "binomial", "y", "zy"),
        ("poisson", "poisson", "y", "zy"),
        ("binomial", "binomial", "x", "zx"),
    ],
)
def test_three_waves_deliver_the_expected_error(family, data_family, costly, auxiliary):
    full = two_phase(data_family, 12_000)
    measured, prob = full.index < 600, None
    with collect_warnings():
        results = pilot(hidden(full, costly, measured), family=family, auxiliary=auxiliary)
        for wave in (1, 2):
            chosen = results.select_subsample(700, "x", rng=wave)
            assert chosen.nobs == 700
            assert not chosen.selected[measured].any()
            assert chosen.wave_prob.sum() == pytest.approx(700)
            before = 0.05 if prob is None else prob
            overall = before + (1 - before) * chosen.wave_prob
            assert_allclose(chosen.prob[~measured], overall[~measured])
            measured, prob = measured | chosen.selected, chosen.prob
            data = hidden(full, costly, measured)
            results = pilot(data, family=family, auxiliary=auxiliary, subsample_prob=prob)
            assert results.bse["x"] == pytest.approx(chosen.expected.loc["x", "selected"], rel=0.2)
            assert chosen.variance_ratio["x"] < 0.9
    assert prob.min() >= 0.05
    assert prob.sum() == pytest.approx(2000, rel=0.05)


def surveyed(seed, clustered=None):
    """``clustered`` names the part of the outcome that clusters share."""
    rng, psu = np.random.default_rng(seed), np.arange(3000) // 15
    parts = {name: rng.normal(size=3000) for name in ("zy", "error")}
    if clustered:
        parts[clustered] += rng.normal(size=200)[psu]
    frame = pd.DataFrame({"zy": parts["zy"], "y": parts["zy"] + parts["error"] / 2, "psu": psu})
    return frame.assign(weight=rng.lognormal(0, 0.8, 3000), half=parts["zy"] > 0)


@pytest.mark.parametrize("model", [sp.DoubleSamplingOLS, sp.DoubleSamplingGLM])
@pytest.mark.parametrize(
    ("design", "clustered"),
    [
        (sp.SurveyDesign("weight"), None),
        (sp.SurveyDesign(strata="half"), None),
        (sp.SurveyDesign("weight", psu="psu"), "zy"),
        ("jackknife", "zy"),
        (None, None),
        (None, "zy"),
        (None, "error"),
    ],
)
def test_the_expected_error_holds_under_weights_strata_and_clusters(model, design, clustered):
    def fit(data, **options):
        given = design
        if design == "jackknife":
            given = sp.SurveyDesign(psu=data.psu // 5).to_replicates(data, "jackknife")
        found = model.from_formula("y ~ 1", data, auxiliary="zy", design=given, **options)
        return found.fit(groups=None if design else "psu")

    ratios = []
    with collect_warnings():
        for seed in range(5):
            full = surveyed(seed, clustered)
            first = np.random.default_rng(seed).random(3000) < (
                0.1 if clustered == "error" else 0.03
            )
            chosen = fit(hidden(full, "y", first)).select_subsample(700)
            refit = fit(hidden(full, "y", first | chosen.selected), subsample_prob=chosen.prob)
            ratios.append(chosen.expected["selected"].iloc[0] / refit.bse.iloc[0])
    assert np.median(ratios) == pytest.approx(1, abs=0.13)


def test_no_wave_is_promised_more_than_measuring_everyone_gives():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=5000)
    full = pd.DataFrame({"x": x, "y": x + x * rng.normal(size=5000)}).assign(zy=lambda d: 2 * d.y)
    everyone = smf.ols("y ~ x", full).fit(cov_type="HC0").bse["x"]
    with collect_warnings():
        chosen = pilot(hidden(full, "y", 50), "y ~ x", None).select_subsample(500)
    assert_allclose(chosen.expected.loc["x", ["selected", "random"]], everyone, rtol=1e-6)


def test_a_small_pilots_noisy_slopes_cost_less_than_if_they_were_believed(monkeypatch):
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.normal(size=(2000, 3)), columns=["a", "b", "c"])
    full["z"] = 1.0 * (rng.random(2000) < 0.1)
    chance = special.expit(-3.3 + 4.5 * full["z"])

    def variance_over_randoms():
        ratios, rng = [], np.random.default_rng(1)
        for _ in range(25):
            data = hidden(full.assign(y=1.0 * (rng.random(2000) < chance)), "y", 80)
            with collect_warnings():
                prob = pilot(data, "y ~ 1", auxiliary="z + a + b + c").select_subsample(220).prob
            ratios.append(
                np.average(1 / prob - 1, weights=chance * (1 - chance)) / (2000 / 300 - 1)
            )
        return np.mean(ratios)

    hedged = variance_over_randoms()
    monkeypatch.setattr(RegressionSpread, "hedged", lambda self: self)
    assert hedged < min(1, variance_over_randoms() - 0.02)


def test_it_follows_the_frame_and_the_seed():
    data = hidden(two_phase(), "y", 200).set_axis(np.arange(3000) % 7)
    data.iloc[-5:, data.columns.get_loc("w")] = np.nan
    before, results = data.copy(), pilot(data, subsample_strata="g")
    chosen = results.select_subsample(100, ["x", "2 * x - w"])
    pd.testing.assert_frame_equal(data, before)
    assert chosen.selected.index.equals(data.index)
    assert chosen.prob.iloc[-5:].isna().all()
    assert list(chosen.expected.index) == ["x", "2 * x - w"]
    assert "if random" in str(chosen)
    assert chosen.selected.equals(results.select_subsample(100, ["x", "2 * x - w"]).selected)
    assert not chosen.selected.equals(results.select_subsample(100, rng=1).selected)
    assert list(results.select_subsample(9).expected.index) == ["x", "w"]
    everything = results.select_subsample(2795)
    assert (everything.prob.dropna() == 1).all()


def test_refusals():
    data = hidden(two_phase(), "y", 200)
    results = pilot(data)
    for nobs, message in ((2801, "more than the 2,800 rows"), (0, "at least 1"), (1.5, "whole")):
        with pytest.raises(ValueError, match=message):
            results.select_subsample(nobs)
    with pytest.raises(ValueError, match="coefficients are"):
        results.select_subsample(10, "age")
    with pytest.raises(ValueError, match="subsample_prob is missing in 2,800 rows"):
        pilot(data, subsample_prob=data["y"] * 0 + 1 / 15).select_subsample(10)
    results.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        results.select_subsample(10)
