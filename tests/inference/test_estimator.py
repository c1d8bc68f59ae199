"""An estimator that the library has never seen gets every kind of error from the core."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from samplepower.estimators.means import Means
from tests.inference.estimators import F1, Correlation, Gini, Median


def population(n_rows=600, seed=0):
    """Simulated incomes y, a surrogate z, and 6 strata of 10 PSUs with effects of their own."""
    rng = np.random.default_rng(seed)
    psu = np.arange(n_rows) % 60
    x = rng.normal(size=n_rows) + 0.5 * rng.normal(size=60)[psu]
    y = np.exp(0.3 * x + 0.2 * rng.normal(size=n_rows) + 0.15 * rng.normal(size=60)[psu])
    z = y + 0.2 * rng.normal(size=n_rows)
    weight = rng.uniform(1, 3, n_rows) * (1 + psu % 6)
    return pd.DataFrame({"y": y, "x": x, "z": z, "psu": psu, "h": psu % 6, "weight": weight})


def hidden(data, kept, seed=1):
    """The data with y on a random share ``kept`` of the rows."""
    return data.assign(y=data["y"].where(np.random.default_rng(seed).random(len(data)) < kept))


def jackknife(estimate, data, units, strata=None):
    """Standard errors from deleting each unit in turn, and reweighting its stratum."""
    strata = np.zeros(len(data)) if strata is None else strata
    centre, variance = estimate(data), 0
    for unit in np.unique(units):
        peers = strata == strata[units == unit][0]
        count = len(np.unique(units[peers]))
        weight = data["weight"] * np.where(peers, count / (count - 1), 1)
        change = estimate(data.assign(weight=weight)[units != unit]) - centre
        variance += (count - 1) / count * change**2
    return np.sqrt(variance)


def weighted_gini(data):
    """By its definition, from every pair of rows."""
    y, w = data["y"].to_numpy(), data["weight"].to_numpy()
    return w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))


def gini(data, **options):
    return sp.EstimatorModel(Gini(), data, "y", **options)


DATA = population()
EQUAL = DATA.assign(weight=1.0)
PSUS, STRATA = DATA["psu"].to_numpy(), DATA["h"].to_numpy()
DESIGN = sp.SurveyDesign("weight", "h", "psu")


def test_the_estimator_is_short():
    assert len(inspect.getsourcelines(Gini)[0]) < 40


class TestAgainstTheJackknife:
    def test_independent_rows(self):
        data = EQUAL[:300]
        results = gini(data).fit()
        assert_allclose(results.params, weighted_gini(data))
        assert_allclose(results.bse, jackknife(weighted_gini, data, np.arange(300)), rtol=0.02)

    def test_clusters(self):
        results = gini(EQUAL).fit(groups="psu")
        assert_allclose(results.bse, jackknife(weighted_gini, EQUAL, PSUS), rtol=0.03)
        assert 20 < results.df_inference["gini"] <= 59

    def test_linearised(self):
        results = gini(DATA, design=DESIGN).fit()
        assert_allclose(results.params, weighted_gini(DATA))
        assert_allclose(results.bse, jackknife(weighted_gini, DATA, PSUS, STRATA), rtol=0.02)
        assert 20 < results.df_inference["gini"] <= 54

    def test_replicates(self):
        results = gini(DATA, design=DESIGN.to_replicates(DATA, "jackknife")).fit()
        assert_allclose(results.bse, jackknife(weighted_gini, DATA, PSUS, STRATA), rtol=1e-3)

    @pytest.mark.parametrize("auxiliary", [None, "z"])
    def test_subsample(self, auxiliary):
        data = hidden(EQUAL[:400], 0.5)
        model = partial(gini, auxiliary=auxiliary, phases=sp.Phase("y"))
        expected = jackknife(lambda rest: model(rest).fit().params, data, np.arange(400))
        assert_allclose(model(data).fit().bse, expected, rtol=0.05)

    def test_subsample_of_a_survey(self):
        data = hidden(DATA, 0.5)
        model = partial(gini, auxiliary="z")
        weights = sp.SurveyDesign("weight")
        expected = jackknife(lambda d: model(d, design=weights).fit().params, data, PSUS, STRATA)
        assert_allclose(model(data, design=DESIGN).fit().bse, expected, rtol=0.08)
        replicated = model(data, design=DESIGN.to_replicates(data, "jackknife")).fit()
        assert_allclose(replicated.bse, expected, rtol=0.08)

    def test_clusters_that_were_measured_whole(self):
        data = EQUAL.assign(y=EQUAL["y"].where(PSUS < 40))
        model = partial(gini, auxiliary="z", phases=sp.Phase("y", groups="psu"))
        expected = jackknife(lambda rest: model(rest).fit().params, data, PSUS)
        assert_allclose(model(data).fit().bse, expected, rtol=0.08)


def test_a_surrogate_helps_and_the_estimate_is_that_of_every_row():
    full = population(4000)
    results = gini(hidden(full, 0.1), auxiliary="z").fit()
    assert results.variance_ratio["gini"] < 0.7
    assert abs(results.params - gini(full).fit().params).max() < 2 * results.bse["gini"]


def test_unequal_probabilities_are_undone():
    full = population(4000)
    full["p"] = np.where(full["z"] > 1.3, 0.6, 0.06)
    data, truth = hidden(full, full["p"]), gini(full).fit().params["gini"]
    for phase in sp.Phase("y", prob="p"), sp.Phase("y", strata="p"):
        low, high = gini(data, auxiliary="z", phases=phase).fit().conf_int().iloc[0]
        assert low < truth < high
    with pytest.warns(sp.InferenceWarning):
        naive = gini(data, auxiliary="z").fit()
    assert "unbalanced_subsample" in set(naive.diagnostics["code"])


def test_the_next_rows_can_be_selected():
    full = population(3000)
    data = hidden(full, 0.05)
    pilot = gini(data, auxiliary="z").fit()
    wave = pilot.select_subsample(300, rng=0)
    assert wave.selected.sum() == 300
    assert data.loc[wave.selected, "y"].isna().all()
    data.loc[wave.selected, "y"] = full["y"]
    final = gini(data, auxiliary="z", subsample_prob=wave.prob).fit()
    assert final.bse["gini"] < 0.7 * pilot.bse["gini"]
    assert abs(final.params - gini(full).fit().params).max() < 2 * final.bse["gini"]


def test_selection_seeks_the_rows_that_are_in_doubt():
    rng = np.random.default_rng(0)
    score = rng.beta(0.2, 1, 4000)
    full = pd.DataFrame({"truth": rng.random(4000) < score, "guess": score > 0.5, "score": score})
    data = full.assign(truth=full["truth"].astype(float).where(full.index < 300))
    model = sp.EstimatorModel(F1(), data, ["truth", "guess"], auxiliary="score")
    chosen = full.loc[model.fit().select_subsample(300).selected, "score"]
    assert chosen.between(0.2, 0.8).mean() > 1.3 * full["score"].between(0.2, 0.8).mean()


class Total:
    names = ("y",)

    def fit(self, columns, weights, start=None):
        return weights @ columns["y"]

    def influence(self, columns, weights, params):
        return weights * columns["y"]


@pytest.mark.parametrize(
    "design",
    [
        DESIGN,
        DESIGN.to_replicates(DATA, "bootstrap", rng=0),
        DESIGN.calibrate(DATA, "x", population_totals={"x": 100}, population_size=4000),
    ],
)
def test_a_total_is_that_of_survey_stats(design):
    ours = sp.EstimatorModel(Total(), DATA, "y", design=design).fit()
    theirs = sp.SurveyStats(DATA, design).total("y")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse])


def test_the_estimator_of_means_is_that_of_survey_stats():
    data = DATA.assign(values=DATA["y"], domain=DATA["psu"] % 5)
    ours = sp.EstimatorModel(Means(5), data, ["values", "domain"], design=DESIGN).fit()
    assert_allclose(
        ours.cov_params(), sp.SurveyStats(data, DESIGN).mean("y", by="domain").cov_params()
    )


def test_a_total_without_a_design_is_of_a_fixed_number_of_rows():
    results = sp.EstimatorModel(Total(), DATA, "y").fit()
    assert_allclose(results.bse, len(DATA) * DATA["y"].sem())


class Difference:
    names = ("treated", "difference")

    def _shares(self, columns, weights):
        shares = weights * np.array([columns["arm"], 1 - columns["arm"]])
        return shares / shares.sum(axis=1, keepdims=True)

    def fit(self, columns, weights, start=None):
        treated, control = self._shares(columns, weights) @ columns["y"]
        return [treated, treated - control]

    def influence(self, columns, weights, params):
        means = np.array([[params[0]], [params[0] - params[1]]])
        treated, control = self._shares(columns, weights) * (columns["y"] - means)
        return np.column_stack([treated, treated - control])


@pytest.mark.parametrize("by_design", [False, True])
class TestFewClustersInOneArm:
    def fit(self, n_treated, by_design, rng):
        site = np.arange(300) // 10
        y = rng.normal(size=30)[site] + rng.normal(size=300)
        data = pd.DataFrame({"y": y, "arm": site < n_treated, "site": site})
        design = sp.SurveyDesign(psu="site") if by_design else None
        model = sp.EstimatorModel(Difference(), data, ["y", "arm"], design=design)
        return model.fit(groups=None if by_design else "site")

    @pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
    def test_three_give_few_degrees_of_freedom_and_cover(self, by_design):
        rng = np.random.default_rng(0)
        pvalues = [self.fit(3, by_design, rng).pvalues for _ in range(200)]
        assert (np.mean(np.less(pvalues, 0.05), axis=0) < 0.11).all()

    def test_one_gives_no_error(self, by_design):
        with pytest.warns(sp.InferenceWarning, match="one cluster or PSU"):
            results = self.fit(1, by_design, np.random.default_rng(0))
        assert results.pvalues.isna().tolist() == [True, False]


def test_a_jackknife_does_not_refit_a_median():
    rows = sp.SurveyDesign()
    results, linearised = (
        sp.EstimatorModel(Median(), DATA, "y", design=design).fit()
        for design in (rows.to_replicates(DATA, "jackknife"), rows)
    )
    assert_allclose(results.bse, linearised.bse, rtol=0.01)
    assert "move in steps" in str(results.summary())


def test_influence_that_is_only_rounding_error_counts_as_none():
    data = DATA.assign(x=DATA["y"] / 3)
    with pytest.warns(sp.InferenceWarning, match="any influence on 'r'"):
        sp.EstimatorModel(Correlation(), data, ["y", "x"], design=DESIGN).fit()


def test_a_costly_column_is_not_its_own_surrogate():
    with pytest.raises(ValueError, match="its own auxiliary"):
        gini(hidden(DATA, 0.5), auxiliary="z + y")


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.01, 1e4))
def test_neither_the_order_of_the_rows_nor_the_scale_of_the_weights_matters(seed, scale):
    data = hidden(DATA, 0.6)
    other = data.sample(frac=1, random_state=seed).assign(weight=lambda d: d["weight"] * scale)
    first, second = (
        sp.EstimatorModel(Correlation(), d, ["y", "x"], auxiliary="z", design=DESIGN).fit()
        for d in (data, other)
    )
    assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-6)


def test_a_median_has_its_large_sample_error():
    data = pd.DataFrame({"y": stats.norm.ppf((np.arange(2001) + 0.5) / 2001)})
    results = sp.EstimatorModel(Median(), data, "y").fit()
    assert_allclose(results.bse, np.sqrt(np.pi / 2 / 2001), rtol=0.06)


def test_incomplete_rows_are_counted_when_there_is_no_subsample():
    results = gini(data := hidden(DATA, 0.9)).fit()
    assert results.nobs == data["y"].count()
    assert sum(results.dropped.values()) == data["y"].isna().sum()
    assert results.phases == []


def test_a_saved_result_keeps_its_figures_and_says_what_it_cannot_do(tmp_path):
    results = gini(hidden(DATA, 0.5), auxiliary="z").fit()
    results.save(tmp_path / "gini.pickle")
    loaded = sp.load(tmp_path / "gini.pickle")
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="code and is not saved"):
        loaded.select_subsample(10)


class TestAWrongEstimator:
    def fit(self, **members):
        return sp.EstimatorModel(type("Wrong", (Total,), members)(), DATA, "y", design=DESIGN).fit()

    @pytest.mark.parametrize(
        ("members", "message"),
        [
            ({"names": "y"}, "list of distinct names"),
            ({"names": ("a", "b")}, r"fit must give the shape \(2,\)"),
            ({"fit": lambda *_: np.nan}, "fit is not finite for 'y'"),
            ({"influence": lambda *_: np.ones(3)}, "influence must give the shape"),
            ({"influence": lambda _, c, w, p: c["y"]}, "must include the weights"),
            ({"fit": lambda _, c, w, start: c["y"].sort()}, "read-only"),
        ],
    )
    def test_is_refused(self, members, message):
        with pytest.raises(ValueError, match=message):
            self.fit(**members)

    @pytest.mark.parametrize("factor", [600, 1 / 600, -1])
    def test_warns_if_its_influence_has_the_wrong_scale(self, factor):
        with pytest.warns(sp.InferenceWarning, match="does not move as its influence says"):
            results = self.fit(influence=lambda _, c, w, p: factor * w * c["y"])
        assert_allclose(results.diagnostics["statistic"], 1 / factor)

    def test_must_be_an_instance_with_three_members(self):
        with pytest.raises(TypeError, match=r"write Total\(\)"):
            sp.EstimatorModel(Total, DATA, "y")
        with pytest.raises(TypeError, match="lacks 'names', 'fit', 'influence'"):
            sp.EstimatorModel(np.mean, DATA, "y")
