"""Phases within phases, on simulated data: declared or read from the gaps, in every model."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.inference.estimators import Correlation
from tests.inference.test_estimator import jackknife


def simulated(n_rows=1500, seed=0, unequal=False):
    """z1 on every row, z2 on about 40% of them, and y on about 40% of those."""
    rng = np.random.default_rng(seed)
    x, e, a, b = rng.normal(size=(4, n_rows))
    full = pd.DataFrame({"x": x, "y": 1 + x + e, "z1": x + e + a, "z2": x + e + 0.3 * b})
    full = full.assign(h=full["z1"] > 1, k=np.where(full["z2"] > 0, "high", "low"), weight=1.0)
    full["p2"] = np.where(full["h"], 0.7, 0.3) if unequal else 0.4
    full["p3"] = np.where(full["k"] == "high", 0.6, 0.25) if unequal else 0.4
    second = rng.random(n_rows) < full["p2"]
    third = second & (rng.random(n_rows) < full["p3"])
    later = {name: full[name].where(second) for name in ("z2", "k", "p3")}
    return full.assign(**later, y=full["y"].where(third), site=np.arange(n_rows) % 50)


def build(name, data, formula="y ~ x", auxiliary="z1 + z2", **options):
    if name == "estimator":
        return sp.EstimatorModel(Correlation(), data, ["y", "x"], auxiliary=auxiliary, **options)
    model = sp.DoubleSamplingOLS if name == "ols" else sp.DoubleSamplingGLM
    return model.from_formula(formula, data, auxiliary=auxiliary, **options)


DATA, UNEQUAL = simulated(), simulated(unequal=True)
RANDOM = [sp.Phase("z2"), sp.Phase("y")]
BY_PROB = [sp.Phase("z2", prob="p2"), sp.Phase("y", prob="p3")]
BY_STRATA = [sp.Phase("z2", strata="h"), sp.Phase("y", strata="k")]
regressions = pytest.mark.parametrize("name", ["ols", "glm"])
models = pytest.mark.parametrize("name", ["ols", "glm", "estimator"])


@models
def test_plain_phases_are_read_from_the_gaps_and_use_every_row(name):
    results = build(name, DATA).fit()
    assert results.phases == RANDOM
    assert results.nobs_by_phase == [1500, DATA["z2"].count(), DATA["y"].count()]
    assert results.dropped == {}
    assert_allclose(results.conf_int(), build(name, DATA, phases=RANDOM).fit().conf_int())
    pairs = build(name, DATA, auxiliary="z1"), build(name, DATA.dropna(subset="z2"))
    assert all((results.bse < pair.fit().bse).all() for pair in pairs)


@regressions
def test_a_mean_is_that_of_two_regressions_in_turn(name):
    def predicted(outcome, columns):
        exog, seen = DATA[columns].assign(one=1), outcome.notna()
        return exog @ np.linalg.lstsq(exog[seen], outcome[seen], rcond=None)[0]

    expected = predicted(predicted(DATA["y"], ["z1", "z2"]), ["z1"]).mean()
    assert_allclose(build(name, DATA, "y ~ 1").fit().params, expected)


@models
@pytest.mark.parametrize("phases", [BY_PROB, BY_STRATA], ids=["prob", "strata"])
def test_errors_agree_with_the_jackknife(name, phases):
    def estimate(data):
        with collect_warnings():
            return build(name, data, phases=phases).fit().params

    results = build(name, UNEQUAL, phases=phases).fit(groups="site")
    assert_allclose(results.bse, jackknife(estimate, UNEQUAL, UNEQUAL["site"].to_numpy()), rtol=0.1)
    assert results.phases == phases


@models
@pytest.mark.parametrize("replicated", [False, True])
def test_a_design_of_clusters_is_like_groups(name, replicated):
    design, model = (
        sp.SurveyDesign("weight", psu="site"),
        partial(build, name, UNEQUAL, phases=BY_PROB),
    )
    results = model(design=design.to_replicates(UNEQUAL) if replicated else design).fit()
    assert_allclose(results.params, model().fit().params)
    assert_allclose(results.bse, model().fit(groups="site").bse, rtol=0.05)


@regressions
def test_a_census_of_the_first_phase_leaves_the_error_of_the_later_ones(name):
    plain, census = (
        build(name, DATA, "y ~ 1", design=sp.SurveyDesign(fpc=size)).fit().bse.iloc[0] ** 2
        for size in (None, 1500)
    )
    assert plain - census == pytest.approx(DATA["y"].var() / 1500, rel=0.2)


@regressions
def test_unequal_probabilities_are_undone_when_the_working_model_is_wrong(name):
    data = simulated(40_000, unequal=True)
    data = data.assign(y=(data["y"] - 1) ** 2)
    results = build(name, data, "y ~ 1", phases=BY_PROB).fit()
    assert abs(results.params.iloc[0] - 2) < 2.5 * results.bse.iloc[0]
    with pytest.warns(sp.InferenceWarning, match=r"Give their phase its strata= or its prob="):
        build(name, data, "y ~ 1").fit()


@regressions
def test_a_predictor_may_have_the_middle_phase(name):
    data = DATA.assign(x=DATA["x"].where(DATA["z2"].notna()))
    results = build(name, data, auxiliary="z1").fit()
    assert results.phases == [sp.Phase("x"), sp.Phase("y")]
    assert (np.abs(results.params - 1) < 2.5 * results.bse).all()


@regressions
def test_four_phases(name):
    rng = np.random.default_rng(1)
    data = DATA.assign(
        z3=DATA["y"] + rng.normal(0, 0.2, 1500), y=DATA["y"].where(DATA.index % 2 == 0)
    )
    results = build(name, data, auxiliary="z1 + z2 + z3").fit()
    assert [phase.columns for phase in results.phases] == [["z2"], ["z3"], ["y"]]
    assert_allclose(results.bse, build(name, DATA).fit().bse, rtol=0.2)


@regressions
@pytest.mark.parametrize("phases", [None, BY_PROB, BY_STRATA], ids=["read", "prob", "strata"])
def test_a_dask_frame_and_a_saved_fit_agree(name, phases, tmp_path):
    data = UNEQUAL if phases else DATA
    expected = build(name, data, phases=phases).fit()
    results = build(name, dd.from_pandas(data, npartitions=3), phases=phases).fit()
    assert_allclose(results.conf_int(), expected.conf_int(), rtol=1e-7)
    expected.save(tmp_path / "fit.pickle")
    assert str(sp.load(tmp_path / "fit.pickle").summary()) == str(results.summary())


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_neither_the_order_of_the_rows_nor_a_surrogates_units_matter(seed, scale):
    other = UNEQUAL.sample(frac=1, random_state=seed).assign(z2=lambda d: 5 - scale * d["z2"])
    first, second = (build("glm", d, phases=BY_STRATA).fit().conf_int() for d in (UNEQUAL, other))
    assert_allclose(first, second, rtol=1e-6)


@models
def test_the_next_rows_are_for_the_last_phase(name):
    pilot = build(name, DATA).fit()
    wave = pilot.select_subsample(150)
    assert (DATA["z2"].notna() & DATA["y"].isna())[wave.selected].all()
    data = DATA.assign(y=DATA["y"].mask(wave.selected, 1 + DATA["z2"]))
    final = build(name, data, phases=[sp.Phase("z2"), sp.Phase("y", prob=wave.prob)]).fit()
    assert final.nobs == pilot.nobs + 150
    assert "the last phase prob=.prob" in str(wave.summary())


@regressions
def test_gaps_that_are_not_nested_name_the_column_and_the_remedy_works(name):
    data = simulated(20_000)
    data["x"] = data["x"].where(np.random.default_rng(1).random(20_000) < 0.4 + 0.5 * data["h"])
    with pytest.warns(sp.DroppedRowsWarning, match=r"'x' is missing there.*phases="):
        biased = build(name, data, auxiliary="z1").fit()
    with pytest.warns(sp.InferenceWarning, match="outside the phase before it"):
        results = build(
            name, data, auxiliary="z1", phases=[sp.Phase("x", strata="h"), sp.Phase("y")]
        ).fit()
    assert abs(results.params.iloc[0] - 1) < 2.5 * results.bse.iloc[0] < biased.params.iloc[0] - 1


@regressions
def test_a_few_dropped_rows_warn_only_if_they_differ(name):
    data = simulated(6000).drop(columns="z2")
    assert (
        build(name, data.assign(x=data["x"].where(data.index % 7 > 0)), auxiliary="z1")
        .fit()
        .dropped
    )
    with pytest.warns(sp.DroppedRowsWarning, match="no random subset"):
        results = build(name, data.assign(x=data["x"].where(data["z1"] < 2)), auxiliary="z1").fit()
    assert results.diagnostics["code"].tolist() == ["dropped_rows"]


@regressions
@pytest.mark.parametrize(
    ("phases", "message"),
    [
        ([sp.Phase("z2"), sp.Phase(["z2", "y"])], "is in two phases"),
        ([sp.Phase(None), sp.Phase("y")], "must name its columns"),
        ([sp.Phase("k"), sp.Phase("y")], "no variable of the model"),
        ([sp.Phase("z2", groups="site"), sp.Phase("y", groups="h")], "different groups"),
    ],
)
def test_wrong_phases_are_refused(name, phases, message):
    with pytest.raises(ValueError, match=message):
        build(name, DATA, phases=phases)


def test_phases_in_the_wrong_order_are_refused():
    data = DATA.assign(x=DATA["x"].where(DATA["z2"].notna()))
    with pytest.raises(ValueError, match="from the largest to the smallest"):
        build("glm", data, auxiliary="z1", phases=[sp.Phase("y"), sp.Phase("x")])


def test_a_plan_refuses_a_nested_pilot():
    with pytest.raises(ValueError, match="nested phases"):
        sp.DoubleSamplingPower.from_results(build("ols", DATA).fit())


@regressions
def test_without_a_surrogate_it_is_the_weighted_regression(name):
    data = UNEQUAL.assign(p=UNEQUAL["p2"] * UNEQUAL["p3"])
    results = build(name, data, "y ~ 1", auxiliary=None, subsample_prob="p").fit()
    seen = data.dropna()
    weights = 1 / seen["p"]
    assert results.params.iloc[0] == pytest.approx(np.average(seen["y"], weights=weights), abs=0.02)
    assert "Surrogate" not in str(results.summary())


class TestASubset:
    """A review of 200 of 1,000 flagged and 200 of 9,000 other charts finds 160 and 10 cases."""

    chart = np.repeat([1, 0, np.nan, 1, 0, np.nan], [160, 40, 800, 10, 190, 8800])
    data = pd.DataFrame({"code": np.repeat([1, 0], [1000, 9000]), "chart": chart})
    data["z"] = np.sin(np.arange(10_000))

    def fit(self, formula, frame, subset, **options):
        model = sp.DoubleSamplingGLM.from_formula(
            formula, frame, auxiliary="z", family="binomial", subset=subset, **options
        )
        return model.fit()

    @pytest.mark.parametrize("lazily", [False, True])
    def test_of_a_costly_column_keeps_the_fractions_of_the_strata(self, lazily):
        frame = dd.from_pandas(self.data, npartitions=3) if lazily else self.data
        results = self.fit(
            "code ~ 1", frame, frame["chart"] == 1, phases=sp.Phase("chart", strata="code")
        )
        assert results.prevalence()["prevalence"] == pytest.approx(800 / 1250)

    def test_that_hides_the_subsample_says_how_to_name_it(self):
        with pytest.warns(sp.InferenceWarning, match=r"phases=sp.Phase\(column, strata"):
            self.fit("code ~ 1", self.data, self.data["chart"] == 1, subsample_strata="code")

    def test_of_a_cheap_column_has_the_fractions_of_all_the_rows(self):
        subset, prob = self.data["z"] > 0, np.where(self.data["code"], 0.2, 200 / 9000)
        found, expected = (
            self.fit("chart ~ 1", self.data, subset, **drawn)
            for drawn in ({"subsample_strata": "code"}, {"subsample_prob": prob})
        )
        assert_allclose(found.conf_int(), expected.conf_int())

    def test_that_keeps_the_unmeasured_rows_of_a_costly_column_warns(self):
        data = self.data.assign(y=(self.data["z"] > 0).where(self.data["chart"].notna()))
        with pytest.warns(sp.InferenceWarning, match="make it False wherever that is missing"):
            self.fit("y ~ 1", data, data["chart"] != 1, subsample_strata="code")


@regressions
@pytest.mark.parametrize("replicated", [False, True])
def test_measured_rows_alone_keep_their_weights(name, replicated):
    data = UNEQUAL.dropna(subset="z2")
    design = sp.SurveyDesign(psu="site").to_replicates(data) if replicated else None
    results = build(name, data, "z2 ~ x", "z1", subsample_prob="p2", design=design).fit()
    weighted = sp.SurveyDesign(1 / data["p2"], psu="site" if replicated else None)
    expected = sp.SurveyGLM.from_formula("z2 ~ x", data, design=weighted).fit()
    assert_allclose(results.params, expected.params)
    assert_allclose(results.bse, expected.bse, rtol=0.05)


@pytest.mark.parametrize("model", [sp.DoubleSamplingOLS, sp.DoubleSamplingGLM])
def test_arrays_are_read_as_a_formula_is(model):
    results = model(DATA["y"], np.ones(1500), DATA[["z1", "z2"]]).fit()
    assert_allclose(results.params, build("ols", DATA, "y ~ 1").fit().params)


@models
def test_two_phases_on_the_same_rows_are_refused(name):
    with pytest.raises(ValueError, match="in the same rows as the phase before"):
        build(name, DATA.assign(z2=DATA["z2"].where(DATA["y"].notna())), phases=RANDOM)


def test_overall_probabilities_for_a_later_phase_are_named():
    phases = [sp.Phase("z2", prob="p2"), sp.Phase("y", prob=DATA["p2"] * DATA["p3"])]
    with pytest.warns(sp.InferenceWarning, match="given the phase before, not the overall one"):
        build("glm", DATA, phases=phases).fit()


def test_an_estimators_replicates_keep_the_weights_of_measured_rows_alone():
    data = UNEQUAL.assign(y=UNEQUAL["z2"]).dropna(subset="y")
    design = sp.SurveyDesign(psu="site")
    found, expected = (
        build("estimator", data, auxiliary=None, subsample_prob="p2", design=each).fit().bse
        for each in (design.to_replicates(data), design)
    )
    assert_allclose(found, expected, rtol=0.05)
