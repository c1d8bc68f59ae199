"""Drawing from a frame: the chances are as stated, and the design gives the textbook's answers."""

import io
import itertools
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from samplepower import select_sample
from samplepower.base.errors import collect_warnings
from samplepower.sampling.selection import size_strata
from samplepower.sampling.selection.kernel import Strata, allocate, draw

COUNTIES = sp.datasets.midwest.load_pandas().data
STATES = COUNTIES.groupby("state")
Mean = sp.PermutationRegressionEstimator.from_formula
COSTS = {"IL": 1, "IN": 4, "MI": 9, "OH": 1, "WI": 2}
REQUESTS = {
    "simple": {},
    "proportional": {"strata": ["state", "inmetro"]},
    "Neyman": {"strata": "state", "proxy": "poptotal", "cost": COSTS},
    "size": {"size": "poptotal"},
    "size in strata": {"strata": "state", "size": "poptotal", "cost": COSTS},
}
every_request = pytest.mark.parametrize("options", REQUESTS.values(), ids=REQUESTS)


def test_every_possible_sample_is_equally_likely():
    codes = np.array([0, 1, 0, 1, 0, 0, 1, 2])
    strata, rng = (
        Strata(codes, np.array([4, 3, 1]), np.array([2, 2, 1]), codes),
        np.random.default_rng(0),
    )
    seen = Counter(draw(strata, rng).tobytes() for _ in range(3600))
    assert len(seen) == 6 * 3
    assert stats.chisquare(list(seen.values())).pvalue > 0.01


@pytest.mark.parametrize("name", ["Neyman", "size in strata"])
def test_each_rows_frequency_is_its_probability(name):
    draws = [select_sample(COUNTIES, 60, rng=seed, **REQUESTS[name]) for seed in range(250)]
    prob, times = draws[0].prob, sum(each.selected for each in draws)
    assert (times[prob == 1] == 250).all()
    scores = ((times - 250 * prob) / np.sqrt(250 * prob * (1 - prob)))[prob < 1]
    assert np.abs(scores).max() < 4.5
    assert 0.8 < np.mean(scores**2) < 1.2


@settings(max_examples=100)
@given(st.data())
def test_any_request_that_can_be_met_is(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 10**6)))
    counts = np.array(data.draw(st.lists(st.integers(1, 40), min_size=1, max_size=6)))
    frame = pd.DataFrame({"g": rng.permutation(np.repeat(np.arange(len(counts)), counts))})
    spread = data.draw(st.sampled_from([0, 0.1, 2, 20]))
    frame["x"] = np.exp(spread * rng.normal(size=len(frame))).round(data.draw(st.integers(0, 3)))
    frame.loc[0, "x"] += 1
    by_stratum = dict(enumerate(rng.choice([0, 1e-6, 1, 50], len(counts))))
    options = data.draw(st.sampled_from([{}, {"size": "x"}, {"sd": by_stratum}]))
    nobs = data.draw(st.integers(int(np.minimum(counts, 2).sum()), len(frame)))
    with pytest.MonkeyPatch.context() as patch:
        # Small frames then take the way of long ones, too.
        patch.setattr(size_strata, "_LARGEST", 1)
        patch.setattr(size_strata, "_SPREAD", data.draw(st.sampled_from([1, 4, 1000])))
        chosen = select_sample(frame, nobs, "g", **options)
    assert chosen.nobs == len(chosen.data) == nobs
    assert_allclose([chosen.prob.sum(), chosen.data.sample_weight.sum()], [nobs, len(frame)])
    assert_allclose(chosen.data.sample_weight, 1 / chosen.prob[chosen.selected])
    found = chosen.data.groupby("sample_stratum").agg(
        n=("g", "size"), rows=("stratum_rows", "first"), groups=("g", "nunique")
    )
    assert ((found.n >= 2) | (found.n == found.rows)).all()
    assert (found.groups == 1).all()
    assert list(found.n) == list(chosen.strata.selected)


def test_proportional_allocation_is_within_one_of_each_share():
    for nobs in (20, 57, 200):
        taken = select_sample(COUNTIES, nobs, "state").data.state.value_counts()
        assert (taken - nobs * STATES.size() / 437).abs().max() < 1


@pytest.mark.parametrize("weights", [[1, 2, 7], [5, 5, 0.1], [30, 1, 2], [1.3, 2.4, 3.3]])
def test_neymans_allocation_is_the_best_in_whole_numbers(weights):
    weights, counts = np.array(weights, float), np.array([9, 30, 14])
    for nobs in (7, 15, 31):
        possible = itertools.product(*(range(2, count + 1) for count in counts))
        best = min(np.sum(weights**2 / each) for each in possible if sum(each) == nobs)
        assert_allclose(np.sum(weights**2 / allocate(nobs, weights, counts, optimal=True)), best)


def test_a_proxy_its_spreads_and_costs_follow_the_formula():
    sd = STATES.percollege.std()
    frame = COUNTIES.assign(sd=COUNTIES.state.map(sd), price=COUNTIES.state.map(COSTS))
    share = STATES.size() * sd / np.sqrt(pd.Series(COSTS))
    for options in ({"proxy": "percollege"}, {"sd": sd}, {"sd": sd.to_dict()}, {"sd": "sd"}):
        for cost in (COSTS, "price"):
            chosen = select_sample(frame, 100, "state", cost=cost, **options)
            taken = chosen.data.state.value_counts()
            assert (taken - 100 * share / share.sum()).abs().max() < 1
            assert chosen.strata.cost.sum() == chosen.data.price.sum()


def test_a_constant_proxy_does_not_starve_a_stratum():
    frame = COUNTIES.assign(guess=COUNTIES.percollege.where(COUNTIES.state != "IL", 0.1))
    chosen = select_sample(frame, 100, "state", proxy="guess")
    assert (chosen.data.state == "IL").sum() > 15
    assert "constant in stratum 'IL'" in str(chosen)


@pytest.mark.parametrize("strata", [None, "state"])
def test_giants_are_certain_and_chances_grow_with_size(strata):
    chosen = select_sample(COUNTIES, 60, strata, "poptotal")
    assert (chosen.prob[COUNTIES.poptotal > 2e6] == 1).all()
    assert stats.spearmanr(chosen.prob, COUNTIES.poptotal).statistic > 0.8
    rescaled = select_sample(COUNTIES, 60, strata, COUNTIES.poptotal[::-1] / 1e9)
    assert rescaled.selected.equals(chosen.selected)


LONG_SIZES = {
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "giants": lambda rng, n: rng.pareto(0.8, n),
    "few values": lambda rng, n: rng.poisson(1.0, n).astype(float),
    "nearly all zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 1e-3),
    "in order": lambda rng, n: np.sort(rng.lognormal(0, 2, n)),
    "periodic": lambda rng, n: rng.lognormal(size=n) * 10.0 ** (np.arange(n) % 4),
}


@pytest.mark.parametrize("strata", [None, "g"])
@pytest.mark.parametrize("make", LONG_SIZES.values(), ids=LONG_SIZES)
def test_a_long_frame_is_cut_as_well_as_if_every_size_were_sorted(make, strata, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": make(rng, 250_000), "g": rng.random(250_000) < 0.4})
    chosen = select_sample(frame, 300, strata, "x")
    for _, row in chosen.strata.iterrows():
        inside = frame.x.between(row["size from"], row["size to"])
        inside &= (frame.g == row["label"]) if strata else True
        assert inside.sum() == row["rows"]
        assert (frame.x[inside].min(), frame.x[inside].max()) == (row["size from"], row["size to"])
        assert chosen.selected[inside].sum() == row["selected"]
        assert (chosen.prob[inside] == row["prob"]).all()
    assert (chosen.strata.rows.sum(), chosen.nobs) == (250_000, 300)

    monkeypatch.setattr(size_strata, "_SPREAD", 250_000)
    exact = select_sample(frame, 300, strata, "x")
    # The variance of a total whose errors grow as the allocation assumes.
    ours, best = (frame.x**1.5 @ (1 / each.prob - 1) for each in (chosen, exact))
    assert ours <= 1.03 * best
    assert abs((chosen.prob == 1).sum() - (exact.prob == 1).sum()) <= 1


@every_request
def test_the_design_gives_the_textbook_total_after_sorting_and_a_file(options):
    chosen = select_sample(COUNTIES.drop(columns="popadults"), 60, **options)
    data = chosen.data.assign(popadults=COUNTIES.popadults)
    cells = data.groupby("sample_stratum").agg(
        n=("popadults", "size"),
        N=("stratum_rows", "first"),
        mean=("popadults", "mean"),
        var=("popadults", "var"),
    )
    variance = (cells.N * (cells.N - cells.n) * cells["var"] / cells.n).sum()
    reread = pd.read_csv(io.StringIO(data.sort_values("county").to_csv(index=False)))
    for frame in (data, reread):
        with collect_warnings():
            results = Mean("popadults ~ 1", frame, design=chosen.design).fit()
        assert_allclose([results.total, results.total_bse**2], [cells.N @ cells["mean"], variance])


def test_every_model_takes_the_design():
    chosen = select_sample(COUNTIES, 150, size="poptotal")
    data, formula = chosen.data, "percollege ~ perchsd"
    slope = np.polyfit(data.perchsd, data.percollege, 1, w=np.sqrt(data.sample_weight))[0]
    for model, options in (
        (sp.MatrixSampledFIML, {}),
        (sp.DoubleSamplingOLS, {"auxiliary": "percbelowpoverty"}),
    ):
        with collect_warnings():
            results = model.from_formula(formula, data, design=chosen.design, **options).fit()
        assert_allclose(results.params["perchsd"], slope, rtol=1e-6)  # FIML is iterative


@every_request
def test_it_is_reproducible_and_leaves_the_frame_alone(options):
    frame = COUNTIES.set_axis(np.arange(437) % 9)
    before = frame.copy()
    chosen = select_sample(frame, 40, rng=3, **options)
    assert chosen.selected.index.equals(frame.index)
    pd.testing.assert_frame_equal(chosen.data[frame.columns], frame[chosen.selected.to_numpy()])
    same = select_sample(polars.from_pandas(frame), 40, rng=np.random.default_rng(3), **options)
    assert list(same.selected) == list(chosen.selected)
    assert list(select_sample(frame, 40, rng=4, **options).selected) != list(chosen.selected)
    assert str(pickle.loads(pickle.dumps(chosen))) == str(chosen)
    chosen.data.loc[:, "poptotal"] = 0
    pd.testing.assert_frame_equal(frame, before)


def test_a_second_draw_keeps_the_first_ones_columns():
    first = select_sample(COUNTIES, 100, size="poptotal").data
    second = select_sample(first, 20)
    assert second.design.weights == "sample_weight_2"
    assert second.data.sample_weight.equals(first.sample_weight[second.selected])


@every_request
def test_the_plot_marks_the_selected_rows(options):
    frame = COUNTIES.assign(poptotal=COUNTIES.poptotal - 1701).replace({"county": {"COOK": "$_$"}})
    figure = select_sample(frame, 40, **options).plot()
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [397, 40]
    assert figure.canvas.print_to_buffer()


def holed(value):
    return COUNTIES.poptotal.astype(float).mask(COUNTIES.index == 7, value)


@pytest.mark.parametrize(
    ("nobs", "options", "message"),
    [
        (438, {}, "more than the frame's 437 rows"),
        (1, {}, "Take at least 2"),
        (0, {}, "nobs must be at least 1"),
        (30.5, {}, "whole number"),
        (9, {"strata": "state"}, "each of the 5 strata needs two rows.*at least 10"),
        (30, {"size": holed(np.nan)}, "size is missing in 1 row, such as 7"),
        (30, {"size": holed(-1)}, "size is negative in 1 row, such as 7"),
        (30, {"size": holed(np.inf)}, "infinite in 1 row"),
        (30, {"size": np.zeros(437)}, "zero in every row"),
        (30, {"size": "county"}, "must hold numbers"),
        (30, {"size": "poptota"}, "Did you mean 'poptotal'"),
        (30, {"size": 30}, "rows to draw is nobs"),
        (30, {"strata": COUNTIES.state.where(COUNTIES.index != 7)}, "strata is missing in 1 row"),
        (30, {"proxy": "poptotal"}, "needs strata="),
        (30, {"strata": "state", "proxy": "poptotal", "size": "poptotal"}, "give one of them"),
        (30, {"strata": "inmetro", "proxy": "inmetro"}, "does not vary"),
        (30, {"strata": "state", "sd": {"IL": 1}}, "sd lacks the stratum 'IN'"),
        (30, {"strata": "state", "sd": [1, 2, 3, 4, 5]}, "dict or Series"),
        (30, {"strata": "state", "cost": {**COSTS, "OH": 0}}, r"cost\['OH'\] must be above 0"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(nobs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select_sample(COUNTIES, nobs, **options)


def test_a_row_of_totals_is_not_drawn():
    totals = pd.DataFrame([{**COUNTIES.sum(numeric_only=True), "state": "Total"}])
    with pytest.raises(ValueError, match="holds the totals"):
        select_sample(pd.concat([COUNTIES, totals]), 30, "state")
