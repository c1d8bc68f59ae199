"""Targets in every form, for both things that calibrate, and what does not match the sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.cases import simulated_frame

POPULATION = simulated_frame(3000, seed=2).assign(s=lambda d: np.where(d.w > 0, "m", "f"))
SAMPLE = POPULATION.sample(240, random_state=0).assign(weight=lambda d: 10.0 + d.cluster % 5)
DESIGN = sp.SurveyDesign("weight", psu="cluster")
JOINT, BY_G = POPULATION.groupby(["g", "s"]).size(), POPULATION.g.value_counts()
CELLS = list(JOINT.index)
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def by_design(formula, known, sample=SAMPLE, **options):
    name = "population" if isinstance(known, pd.DataFrame) and "y" in known else "population_totals"
    return DESIGN.calibrate(sample, formula, **{name: known}, **options).weights


def by_model(formula, known, sample=SAMPLE):
    given = {"population_means": known, "population_size": 3000}
    if isinstance(known, pd.DataFrame) and "y" in known:
        given = {"population": known}
    model = sp.PermutationRegressionEstimator.from_formula(
        f"y ~ {formula}", sample, design=DESIGN, **given
    )
    return model.fit().weights


both = pytest.mark.parametrize("weights", [by_design, by_model])


@both
def test_a_table_may_be_a_series_or_a_frame_of_any_shape(weights):
    long = JOINT.reset_index(name="Freq")
    for table in (
        long,
        long[["Freq", "s", "g"]],
        long.set_axis(["Var1", "Var2", "Freq"], axis=1),
        long.set_index("s"),
        JOINT.swaplevel(),
        JOINT.to_frame(),
        JOINT.unstack(),
        JOINT.unstack().T,
    ):
        found = weights("g * s", {"g:s": table})
        assert_allclose(found.groupby([SAMPLE.g, SAMPLE.s]).sum(), JOINT)
    for known in (
        {"g": BY_G.reset_index()},
        {"g": BY_G.to_frame()},
        {"C(g)": POPULATION[["g"]].value_counts()},
        BY_G,
        [BY_G.reset_index()],
    ):
        assert_allclose(weights("C(g)", known).groupby(SAMPLE.g).sum(), BY_G.sort_index())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (BY_G.reset_index().assign(share=0.3), "one column of counts.*'count', 'share'"),
        (JOINT.reset_index(), "several figures for 'a'"),
    ],
)
def test_a_frame_that_could_mean_two_things_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        by_design("g", {"g": table})


@both
@pytest.mark.parametrize("cell", CELLS)
def test_a_cell_that_one_side_lacks_is_named(weights, cell):
    name = rf"\('{cell[0]}', '{cell[1]}'\)"
    with pytest.raises(ValueError, match=f"The sample has {name}"):
        weights("g * s", {"g": BY_G, "g:s": JOINT.drop(cell)})
    sample = SAMPLE[(SAMPLE.g != cell[0]) | (SAMPLE.s != cell[1])]
    for known in ({"g:s": JOINT}, POPULATION):
        for formula in ("g * s", "g:s"):
            with pytest.raises(ValueError, match=f"category {name} of 'g:s', but no sampled row"):
                weights(formula, known, sample)


@both
def test_other_labels_are_shown_beside_the_samples(weights):
    for known in ({"g": BY_G.rename(str.upper)}, POPULATION.assign(g=POPULATION.g.str.upper())):
        with pytest.raises(ValueError, match="'[ABC]'.*sample's labels: 'a', 'b', 'c'"):
            weights("g", known)


@both
def test_a_figure_that_the_formula_leaves_out_warns(weights):
    with pytest.warns(
        sp.InferenceWarning, match="has 's', 'x', which the sample is not calibrated"
    ):
        weights("g", {"g": BY_G, "s": POPULATION.s.value_counts(), "x": 0.0})
    with pytest.warns(sp.InferenceWarning, match="has 'z', which"):
        sp.PermutationRegressionEstimator(
            SAMPLE.y, SAMPLE[["x"]], population_means={"x": 0, "z": 2}, population_size=3000
        )


@pytest.mark.parametrize("method", ["linear", "raking"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_zero_target_is_the_calibration_of_the_other_rows(method, cell):
    rest, kept = (d[(d.g != cell[0]) | (d.s != cell[1])] for d in (POPULATION, SAMPLE))
    totals = {"g:s": JOINT.mask(JOINT.index.isin([cell]), 0), "x": rest.x.sum()}
    data = SAMPLE.assign(weight=kept.weight).fillna({"weight": 0})
    for base, twin in (
        (DESIGN, DESIGN),
        (DESIGN.to_replicates(SAMPLE), DESIGN.to_replicates(data)),
    ):
        expected = twin.calibrate(data, "g * s + x", population=rest, method=method)
        for known in ({"population_totals": totals}, {"population": rest}):
            with pytest.warns(sp.InferenceWarning, match=f"no unit in .*'{cell[0]}', '{cell[1]}'"):
                design = base.calibrate(SAMPLE, "g * s + x", method=method, **known)
            assert_allclose(design.weights, expected.weights, rtol=1e-8)
            ours, theirs = (
                sp.SurveyStats(d, x).total("y") for d, x in ((SAMPLE, design), (data, expected))
            )
            assert_allclose(ours.conf_int(), theirs.conf_int())


@both
@pytest.mark.parametrize("level", "abc")
def test_a_level_may_have_a_zero_target(weights, level):
    counts = {x: 1500 * (x != level) for x in "abc"}
    with pytest.warns(sp.InferenceWarning, match=f"no unit in '{level}'"):
        found = weights("g", {"g": counts})
    assert_allclose(found.groupby(SAMPLE.g).sum(), list(counts.values()), atol=1e-8)


@pytest.mark.parametrize("level", "abc")
def test_a_zero_target_leaves_the_population_no_slopes(level):
    with pytest.warns(sp.InferenceWarning, match="no unit in"):
        model = sp.PermutationRegressionEstimator.from_formula(
            "y ~ g", SAMPLE, population=POPULATION[POPULATION.g != level]
        )
    with pytest.raises(ValueError, match="collinear in the population"):
        model.fit(slope="population")


@pytest.mark.parametrize("replicates", [False, True])
def test_a_table_that_calibration_fixes_has_no_test(replicates):
    base = DESIGN.to_replicates(SAMPLE) if replicates else DESIGN
    fixed = base.calibrate(SAMPLE, "g * s", population=POPULATION, method="raking")
    with pytest.warns(sp.InferenceWarning, match="no test.*calibration or a census fixes"):
        assert np.isnan(sp.SurveyStats(SAMPLE, fixed).crosstab("g", "s").pvalue)
    margins = base.calibrate(SAMPLE, "g + s", population=POPULATION, method="raking")
    assert 0 < sp.SurveyStats(SAMPLE, margins).crosstab("g", "s").pvalue < 1


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_built_replicates_that_cannot_be_calibrated_may_be_dropped(method):
    sample = SAMPLE.assign(rare=(SAMPLE.cluster == 0) & (SAMPLE.x > 0))
    design = DESIGN.calibrate(sample, "rare", population_means={"rare": 0.03})
    with pytest.raises(ValueError, match="on_failure='drop' to ReplicateDesign or to_replicates"):
        design.to_replicates(sample, method, rng=0)
    with collect_warnings() as messages:
        replicated = design.to_replicates(sample, method, rng=0, on_failure="drop")
        ours, theirs = (
            sp.SurveyGLM.from_formula("y ~ x", sample, design=each).fit()
            for each in (replicated, design)
        )
    assert "scaled up from the rest" in messages[0]
    assert_allclose(ours.bse, theirs.bse, rtol=0.2)


def test_a_row_that_bounds_leave_without_weight_still_counts_in_the_replicates():
    known = {"population_means": {"x": 0.6}, "population_size": 3000, "bounds": (0, None)}
    design = DESIGN.to_replicates(SAMPLE).calibrate(SAMPLE, "x", **known)
    assert (design.weights == 0).any()
    assert sp.SurveyStats(SAMPLE, design).total("x").bse["x"] < 1e-5
