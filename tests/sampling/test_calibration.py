import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.cases import CLUSTERS, double_sample, simulated_frame, split_sample

POPULATION = simulated_frame(4000, seed=1).assign(s=lambda d: np.where(d.w > 0, "m", "f"))
SAMPLE = POPULATION.sample(300, random_state=0).assign(weight=lambda d: 10.0 + d.cluster % 7)
DESIGN = sp.SurveyDesign("weight", psu="cluster")
COUNTS = {name: POPULATION[name].value_counts().to_dict() for name in "gs"}
Mean = sp.PermutationRegressionEstimator
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def mean(design, data=SAMPLE, **options):
    return sp.SurveyStats(data, design).mean("y", **options)


@given(
    st.integers(0, 999), st.sampled_from(["linear", "raking"]), st.sampled_from([None, (0.6, 1.6)])
)
def test_weights_meet_their_targets_within_their_bounds(seed, method, bounds):
    sample = POPULATION.sample(400, random_state=seed)
    options = {"population": POPULATION, "method": method, "bounds": bounds}
    design = sp.SurveyDesign().calibrate(sample, "g * s + I(1e6 + 1e3 * x)", **options)
    cells = design.weights.groupby([sample.g, sample.s]).sum()
    assert_allclose(cells, POPULATION.groupby(["g", "s"]).size())
    assert design.weights @ sample.x == pytest.approx(POPULATION.x.sum())
    assert_allclose(design.ratios, design.weights / 10)
    assert not bounds or design.ratios.between(0.6 - 1e-12, 1.6 + 1e-12).all()


def test_raking_is_iterative_proportional_fitting():
    weights = SAMPLE.weight
    for name in "gs" * 30:
        weights = (
            weights
            * SAMPLE[name].map(COUNTS[name])
            / weights.groupby(SAMPLE[name]).transform("sum")
        )
    design = DESIGN.calibrate(SAMPLE, "g + s", population_totals=COUNTS, method="raking")
    assert_allclose(design.weights, weights)
    assert all(word in str(design) for word in ("raking", "Kish", "g[c]", "4,000"))


def test_every_form_of_the_targets_gives_the_same_weights():
    joint, x = POPULATION.groupby(["s", "g"]).size(), POPULATION.x
    expected = DESIGN.calibrate(SAMPLE, "g * s + x", population=POPULATION).weights
    for known in (
        {"population_totals": {"s:g": joint, "x": x.sum()}},
        {"population": {("s", "g"): joint.to_dict(), "x": x.sum(), **COUNTS}},
        {"population_means": {"s:g": joint / 4000, "x": x.mean()}, "population_size": 4000},
    ):
        for formula in ("g * s + x", "s:g + x"):
            assert_allclose(DESIGN.calibrate(SAMPLE, formula, **known).weights, expected)


@pytest.mark.parametrize("replicates", [False, True])
def test_linear_calibration_is_the_regression_estimator(replicates):
    base = DESIGN.to_replicates(SAMPLE) if replicates else DESIGN
    for known in ({"population": POPULATION}, {"population_means": {"x": 0.1, "z": 2.1}}):
        stats = sp.SurveyStats(SAMPLE, base.calibrate(SAMPLE, "x + z", **known))
        expected = Mean.from_formula("y ~ x + z", SAMPLE, design=base, by="g", **known).fit()
        assert_allclose(stats.mean("y", by="g").cov_params(), expected.cov_params(), atol=1e-14)
        totals = stats.total("y", by="g")
        # Without a size, the total varies with the design's estimate of it.
        assert_allclose([totals.params, totals.bse], [expected.total, expected.total_bse])


def test_calibrating_twice_agrees_with_its_bootstrap():
    sample = POPULATION.sample(1000, random_state=1)
    design = sp.SurveyDesign().calibrate(sample, "z", population_means={"z": 2.2}, method="raking")
    design = design.calibrate(sample, "x", population=POPULATION, method="raking")
    bootstrap = design.to_replicates(sample, "bootstrap", n_replicates=600, rng=0)
    ours, theirs = (sp.SurveyStats(sample, d).mean("y + z + x").bse for d in (design, bootstrap))
    assert_allclose(ours, theirs, rtol=0.08, atol=1e-10)


def _models(design_of):
    full, double, split = (
        f().assign(weight=10.0) for f in (simulated_frame, double_sample, split_sample)
    )
    points = {"numerator": {"x": 1}, "denominator": {"x": 0}}

    def build(model, data, **options):
        return model.from_formula("y ~ x", data, design=design_of(data), **options)

    return {
        "glm": build(sp.SurveyGLM, full).fit(),
        "mean": build(Mean, full, population_means={"x": 0}).fit(),
        "ratio": build(sp.RatioOfMeans, full, **points).fit().regression,
        "double": build(sp.DoubleSamplingOLS, double, auxiliary="z").fit(),
        "double glm": build(sp.DoubleSamplingGLM, double, auxiliary="z").fit(),
        "fiml": build(sp.MatrixSampledFIML, split).fit(),
        "mi": build(sp.MatrixSampledMI, split).fit(n_imputations=5, n_sweeps=3, rng=0),
    }


def test_every_model_takes_a_calibrated_design():
    def calibrated(data):
        return CLUSTERS.calibrate(data, "z + z2", population=POPULATION, method="raking")

    with collect_warnings():
        plain, ours = _models(lambda _: CLUSTERS), _models(calibrated)
        theirs = _models(lambda data: calibrated(data).to_replicates(data))
    for name, results in ours.items():
        assert_allclose(results.params, theirs[name].params)
        assert_allclose(results.bse, theirs[name].bse, rtol=0.2, err_msg=name)
        assert results.bse.iloc[0] < plain[name].bse.iloc[0], name
        assert "raking" in str(results.summary())


def test_a_plan_keeps_the_gain_and_the_outcomes_own_spread():
    calibrated = sp.SurveyDesign().calibrate(SAMPLE, "z", population=POPULATION)
    for results in (mean(calibrated), Mean.from_formula("y ~ 1", SAMPLE, design=calibrated).fit()):
        planner = sp.SurveyPower.from_results(results)
        assert planner.sd == pytest.approx(SAMPLE.y.std(), rel=0.02)
        assert planner.planned["deff"] == pytest.approx(1 - SAMPLE.y.corr(SAMPLE.z) ** 2, rel=0.1)


def test_rows_are_matched_by_index_and_others_are_refused():
    design = DESIGN.calibrate(SAMPLE, "x", population=POPULATION)
    assert_allclose(mean(design, SAMPLE[::-1]).bse, mean(design).bse)
    assert_allclose(mean(design, SAMPLE[SAMPLE.g == "a"]).bse, mean(design, by="g").bse.iloc[0])
    with pytest.raises(ValueError, match="sorted or filtered"):
        mean(design, SAMPLE[::-1].set_axis(SAMPLE.index))
    with pytest.raises(ValueError, match="lacks"):
        mean(design, POPULATION)


def test_negative_weights_warn_and_zero_weights_drop_their_rows():
    known = {"population_means": {"x": 0.55}, "population_size": 4000}
    with pytest.warns(sp.InferenceWarning, match="weights are negative.*raking"):
        design = DESIGN.calibrate(SAMPLE, "x", **known)
    with collect_warnings():
        expected = Mean.from_formula("y ~ x", SAMPLE, design=DESIGN, **known).fit()
    assert_allclose(mean(design).conf_int(), expected.conf_int())
    design = DESIGN.calibrate(SAMPLE, "x", bounds=(0, None), **known)
    assert mean(design).dropped == {"with zero weight": (design.weights == 0).sum()}
    assert mean(design).bse["y"] == pytest.approx(expected.bse["mean"], rel=0.1)


def test_overlapping_margins_calibrate_if_they_agree():
    nested = POPULATION.assign(
        a=POPULATION.g + POPULATION.s, b=POPULATION.g + (POPULATION.x > 0).astype(str)
    )
    sample, margins = (
        nested.loc[SAMPLE.index],
        {x: nested[x].value_counts().to_dict() for x in "ab"},
    )
    design = sp.SurveyDesign().calibrate(sample, "a + b", population_totals=margins)
    for name in "ab":
        assert design.weights.groupby(sample[name]).sum().to_dict() == pytest.approx(margins[name])
    for known in ({"population": nested}, {"population_means": margins, "population_size": 4000}):
        results = Mean.from_formula("y ~ a + b", sample, **known).fit()
        assert_allclose(results.weights, design.weights)
    margins["a"]["af"] += 100
    margins["a"]["bf"] -= 100
    with pytest.raises(
        ValueError, match=r"margins disagree.*'b\[T.bTrue\]' is collinear with 'a\["
    ):
        sp.SurveyDesign().calibrate(sample, "a + b", population_totals=margins)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "g + s",
            {"population_totals": COUNTS | {"s": {"f": 2000, "m": 2500}}},
            "disagree.*'g' gives 4,000, 's' gives 4,500",
        ),
        (
            "g",
            {"population_totals": {"g": COUNTS["g"] | {"d": 5}}},
            "category 'd' of 'g', but no sampled",
        ),
        (
            "g",
            {"population_totals": {"g": {"a": 900, "b": 900}}},
            "has 'c' in 'g', which has no population",
        ),
        (
            "g + s",
            {"population_totals": {"g": COUNTS["g"]}},
            "population_totals has no mean for 's'",
        ),
        (
            "g",
            {"population_totals": {"g": {"a": 2400, "b": 800, "c": 800}}, "bounds": (0.5, 1.5)},
            r"cannot be met. The weights of 'g\[a\]' must be multiplied by 2.21",
        ),
        ("x", {"population_means": {"x": 0.6}, "bounds": (0.5, 1.5)}, "cannot be met.*'x'"),
        ("x", {"population_means": {"x": 9}, "method": "raking"}, "No positive weights.*'x'"),
        ("x", {"population": POPULATION, "bounds": (2, 1)}, "lower and then a higher"),
        ("x + I(2 * x)", {"population": POPULATION}, "collinear with 'x'"),
        ("x", {}, "exactly one of"),
        ("x", {"population_totals": {"x": 3}}, "needs population_size"),
        ("s", {"population_totals": {"s": {"f": 0.5, "m": 0.5}}}, "Shares belong in"),
        ("gap", {"population_means": {"gap": 0}}, "'gap' is missing in 1 row"),
        ("g:half", {"population": POPULATION.assign(half=POPULATION.x > 0)}, "no sampled row"),
    ],
)
def test_errors_name_the_cause(formula, options, message):
    sample = SAMPLE.assign(gap=SAMPLE.x[1:], half=(SAMPLE.x > 0) & (SAMPLE.g != "c"))
    with pytest.raises(ValueError, match=message):
        DESIGN.calibrate(sample, formula, **options)


def test_a_replicate_that_loses_a_category_is_named():
    sample = SAMPLE.assign(k=np.where((SAMPLE.cluster == 0) & (SAMPLE.x > 0), "rare", "common"))
    known, base = (
        {"population_means": {"k": {"rare": 0.02, "common": 0.98}}},
        DESIGN.to_replicates(sample),
    )
    with pytest.raises(
        ValueError, match=r"'jackknife_1': It cannot be calibrated. 'k\[rare\]' has no"
    ):
        base.calibrate(sample, "k", **known)
    lenient = sp.ReplicateDesign(base.weights, base.replicates, "jackknife", on_failure="drop")
    with pytest.warns(sp.InferenceWarning, match="1 replicate of 20 failed"):
        design = lenient.calibrate(sample, "k", **known)
    assert isinstance(design.weights, pd.Series)
    assert len(mean(design, sample).replicate_params) == 19
