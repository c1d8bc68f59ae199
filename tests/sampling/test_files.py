"""Designs as agencies publish them: population counts, stages, and real replicate weights."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.numerics.linalg import triangular_factor
from tests.cases import simulated_frame
from tests.survey_models.designs import NHANES, PEOPLE, STAGED, STAGES, STRATIFIED

Mean = sp.PermutationRegressionEstimator
NAMES = [f"REP{j}" for j in range(1, 41)]
pytestmark = pytest.mark.filterwarnings("ignore:.*(may cover too seldom|total falls short)")


def total(data, design, name="y"):
    return sp.SurveyStats(data, design).total(name)


def replicated():
    """Successive-difference weights, a few of them negative."""
    rng, data = np.random.default_rng(0), simulated_frame(400)
    weights = rng.integers(20, 300, 400) * 1.0
    factors = rng.choice([0.3, 1, 1, 1.7], (400, 40))
    factors[rng.random(factors.shape) < 0.01] = -0.3
    return data.assign(weight=weights).join(pd.DataFrame(factors * weights[:, None], columns=NAMES))


@pytest.mark.parametrize("as_share", [False, True])
def test_fpc_implies_the_weights(as_share):
    sizes = STRATIFIED.groupby("state").y.transform("size")
    fpc = sizes / STRATIFIED.in_state if as_share else "in_state"
    implied = sp.SurveyDesign(strata="state", fpc=fpc)
    explicit = sp.SurveyDesign(STRATIFIED.in_state / sizes, "state", fpc="in_state")
    for design in (implied, implied.to_replicates(STRATIFIED)):
        assert_allclose(
            total(STRATIFIED, design).conf_int(), total(STRATIFIED, explicit).conf_int()
        )
    # The weights are those of the whole sample, also when a fit keeps a part of it.
    ours, theirs = (
        Mean.from_formula("y ~ 1", STRATIFIED, design=d, subset=STRATIFIED.b == 1).fit()
        for d in (implied, explicit)
    )
    assert ours.total == pytest.approx(theirs.total)


def test_two_stage_variance_is_unbiased_over_every_sample():
    values, found = np.random.default_rng(0).gamma(2, size=(3, 3)), []
    design, pairs = (
        sp.SurveyDesign(psu="school", fpc=[3, 3]),
        list(itertools.combinations(range(3), 2)),
    )
    for schools, first, second in itertools.product(pairs, repeat=3):
        y = [*values[schools[0], first], *values[schools[1], second]]
        results = total({"y": y, "school": np.repeat(schools, 2)}, design)
        found.append((results.params["y"], results.bse["y"] ** 2))
    estimates, variances = np.transpose(found)
    assert_allclose([estimates.mean(), variances.mean()], [values.sum(), estimates.var()])


def test_replicates_carry_the_later_stages():
    expected = total(STAGED, STAGES).bse["y"]
    first_only = sp.SurveyDesign(STAGES.to_replicates(STAGED).weights, "state", "run", fpc="runs")
    with pytest.warns(sp.InferenceWarning, match="stratum 'WI' was certain"):
        assert total(STAGED, first_only).bse["y"] < 0.95 * expected
    assert total(STAGED, STAGES.to_replicates(STAGED)).bse["y"] == pytest.approx(expected)
    bootstrap = STAGES.to_replicates(STAGED, "bootstrap", n_replicates=1500, rng=0)
    assert bootstrap.replicates.min(axis=None) >= 0
    assert total(STAGED, bootstrap).bse["y"] == pytest.approx(expected, rel=0.05)


def test_certain_clusters_add_their_own_variance_or_warn():
    data = simulated_frame(200).assign(school=np.arange(200) // 20, weight=12.0)
    with pytest.warns(sp.InferenceWarning, match="certain to be sampled.*weights are not 1"):
        results = sp.SurveyStats(data, sp.SurveyDesign("weight", psu="school", fpc=10)).mean("y")
    assert "certain" in str(results.summary())
    strata = total(data, sp.SurveyDesign(strata="school", fpc=240))
    assert_allclose(total(data, sp.SurveyDesign(psu="school", fpc=[10, 240])).bse, strata.bse)
    alone = sp.SurveyDesign(strata="school", psu="school", fpc=[1, 240])
    assert_allclose(total(data, alone).conf_int(), strata.conf_int())
    by = sp.SurveyStats(data, alone).mean("y", by="school")
    assert (by.df_inference == 19).all()
    assert not total(data, sp.SurveyDesign(psu="school", fpc=10)).bse.any()


def test_a_lone_unit_at_a_later_stage_is_named():
    data = STAGED.drop(STAGED.index[1:4])
    with pytest.raises(ValueError, match="Cluster 0 has only one unit at stage 2"):
        sp.SurveyStats(data, STAGES)
    with pytest.raises(ValueError, match="fpc has 3 stages, but psu has 1"):
        sp.SurveyStats(data, sp.SurveyDesign(psu="run", fpc=[9, 9, 9]))


@pytest.mark.parametrize(
    ("method", "rel"), [("jackknife", 1e-9), ("fay", 0.01), ("bootstrap", 0.06)]
)
def test_a_lone_psu_is_centred_alike_in_replicates(method, rel):
    data = PEOPLE.query("stratid > 3 or psuid == 1")
    design = sp.SurveyDesign("finalwgt", "stratid", "psuid", single_psu="center")
    options = {"rng": 0, "n_replicates": 600} if method == "bootstrap" else {}
    replicates = design.to_replicates(data, method, **options)
    assert total(data, replicates, "b").bse["b"] == pytest.approx(
        total(data, design, "b").bse["b"], rel=rel
    )


def test_strata_may_be_combinations_and_lists_may_still_be_labels():
    expected = total(PEOPLE, NHANES).bse
    data = PEOPLE.assign(a=PEOPLE.stratid // 5, c=PEOPLE.stratid % 5)
    assert_allclose(total(data, sp.SurveyDesign("finalwgt", ["a", "c"], ["psuid"])).bse, expected)
    labels = [f"s{h}" for h in data.stratid], data.psuid.tolist()
    assert_allclose(total(data, sp.SurveyDesign("finalwgt", *labels)).bse, expected)


@given(st.integers(0, 999))
def test_least_squares_takes_negative_weights(seed):
    rng = np.random.default_rng(seed)
    matrix = np.column_stack([np.ones(60), 1000 + rng.normal(size=(60, 3))])
    weights = np.where(np.arange(60) < 4, -0.5, rng.uniform(1, 2, 60))
    factor = triangular_factor([matrix], weights)
    assert_allclose(factor.T @ factor, matrix.T * weights @ matrix)


@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_every_model_takes_negative_replicate_weights():
    data, design = replicated(), sp.ReplicateDesign("weight", NAMES, "sdr")
    exog = np.column_stack([np.ones(400), data.x])
    fits = np.array(
        [
            np.linalg.solve(exog.T * w @ exog, exog.T * w @ data.y)
            for w in data[["weight", *NAMES]].to_numpy().T
        ]
    )
    expected = np.sqrt(np.square(fits[1:] - fits[0]).sum(axis=0) / 10)
    points = {"numerator": {"x": 1}, "denominator": {"x": 0}}
    options = {"formula": "y ~ x", "data": data, "design": design}
    for results in (
        sp.SurveyGLM.from_formula(**options).fit(),
        sp.RatioOfMeans.from_formula(**options, **points).fit().regression,
        sp.DoubleSamplingOLS.from_formula(**options, auxiliary="z").fit(),
        sp.DoubleSamplingGLM.from_formula(**options, auxiliary="z").fit(),
        sp.MatrixSampledFIML.from_formula(**options).fit(),
        sp.MatrixSampledMI.from_formula(**options).fit(n_imputations=2, n_sweeps=1, rng=0),
    ):
        # A fit that cannot take them adds those rows to first order.
        exact = not isinstance(results, sp.IncompleteResults)
        assert_allclose(results.bse, expected, rtol=1e-7 if exact else 5e-3, err_msg=repr(results))
    mean = Mean.from_formula(**options, population_means={"x": 0}, population_size=np.inf).fit()
    assert mean.bse["mean"] == pytest.approx(expected[0])


@pytest.mark.parametrize(
    ("name", "make", "fault"),
    [
        ("REP", lambda d: 1, "flag"),
        ("REP41", lambda d: 1 * (d.x > 0), "flag"),
        ("REP_ID", lambda d: 10**6 + d.index, "another scale"),
        ("REP_FULL", lambda d: d.weight, "full-sample weight"),
        ("REP0", lambda d: d.weight, "full-sample weight"),
        ("REP_AGE", lambda d: 200 + 30 * d.x, "neither named"),
        ("REP_NONE", lambda d: 0, "neither named"),
    ],
)
@pytest.mark.parametrize("scale", [1, 1 / 160])
def test_a_column_that_is_no_replicate_is_refused(name, make, fault, scale):
    data = replicated()
    data[["weight", *NAMES]] *= scale
    data[name] = make(data)
    with pytest.raises(ValueError, match=f"'{name}' .*({fault}|another scale)"):
        sp.SurveyStats(data, sp.ReplicateDesign("weight", data.filter(like="REP"), "sdr"))


def test_a_replicate_may_equal_the_full_weight_unless_it_is_a_half_sample():
    data = replicated().assign(REP1=lambda d: d.weight)
    assert total(data, sp.ReplicateDesign("weight", NAMES, "sdr")).bse["y"] > 0
    with pytest.raises(ValueError, match="'REP1' is the full-sample weight"):
        total(data, sp.ReplicateDesign("weight", NAMES, "fay", fay=0.5))
    with pytest.raises(ValueError, match="includes the full-sample weights 'REP1'"):
        total(data, sp.ReplicateDesign("REP1", data[NAMES], "sdr"))
    data.loc[5, "REP7"] = np.nan
    with pytest.raises(ValueError, match="'REP7' is missing in 1 row, such as 5"):
        total(data, sp.ReplicateDesign("weight", NAMES, "sdr"))


@pytest.mark.parametrize("by", [None, "cluster"])
def test_replicates_give_one_answer_however_they_are_held(by):
    data = replicated().round(dict.fromkeys(NAMES, 0))
    data.loc[:9, ["weight", *NAMES]] = 0
    block = data[NAMES].to_numpy()

    def errors(replicates, frame=data, **options):
        design = sp.ReplicateDesign("weight", replicates, "sdr", **options)
        return sp.SurveyStats(frame, design).mean("y + g", by=by).bse

    with collect_warnings():
        expected = errors(NAMES, data[10:])
        for found in (
            errors(np.ascontiguousarray(block)),
            errors(np.asfortranarray(block, dtype=np.float32)),
            errors(block.tolist()),
            errors(data[NAMES][::-1]),
            errors(NAMES[::-1]),
            errors(NAMES, data.astype(dict.fromkeys(NAMES, "int32"))),
            errors(NAMES, data.convert_dtypes()),
            errors(NAMES, data.replace(0, 16.0**-65)),
            errors(data[NAMES].div(data.weight, axis=0), multipliers=True),
        ):
            assert_allclose(found, expected, rtol=1e-10)


def test_domain_means_need_no_copy_of_the_replicates():
    rng, n = np.random.default_rng(0), 100_000
    weights = rng.choice([0.5, 1.5], (80, n))
    data = pd.DataFrame({f"r{j}": each for j, each in enumerate(weights)})
    design = sp.ReplicateDesign("w", list(data), "fay", fay=0.5)
    data = data.assign(w=1.0, y=rng.normal(size=n), g=rng.integers(400, size=n))
    tracemalloc.start()
    ours = sp.SurveyStats(data, design).mean("y", by="g")
    theirs = Mean.from_formula("y ~ 1", data, design=design, by="g").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * weights.nbytes
    inside = (data.g == 7).to_numpy()
    means = weights[:, inside] @ data.y[inside] / weights[:, inside].sum(axis=1)
    expected = np.sqrt(np.square(means - data.y[inside].mean()).sum() / 20)
    assert_allclose([ours.bse["y[7]"], theirs.bse["mean[7]"]], expected)
