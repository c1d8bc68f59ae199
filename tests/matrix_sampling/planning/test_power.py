import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from tests.cases import BIG_FIVE, SLOPES, TEN_FORMS, simulated_frame, split_sample

THREE = BIG_FIVE.iloc[:3, :3]


def planner(hypothesis=None, design=TEN_FORMS, slopes=SLOPES):
    """The paper's formula. test_real_power.py has the default method."""
    return sp.MatrixSamplingPower(
        design, BIG_FIVE, slopes, 1.248602, hypothesis=hypothesis, method="asymptotic"
    )


def test_recomputed_figures():
    assert list(planner().bse(1000).round(4)[1:]) == [0.0791, 0.0854, 0.0924, 0.0823, 0.0830]
    assert list(planner().fmi.round(3)[1:]) == [0.736, 0.768, 0.789, 0.744, 0.767]
    assert round(planner().rsquared, 4) == 0.1475


def test_asking_everything_gives_the_ols_covariance():
    means, cov = np.array([1.0, -2, 30]), THREE * np.outer([1, 10, 0.1], [1, 10, 0.1])
    design, names = sp.MatrixDesign([cov.columns]), list(cov)
    planned = sp.MatrixSamplingPower(
        design,
        cov[names[::-1]],
        dict.fromkeys(names, 1),
        2,
        means=dict(zip(names, means, strict=True)),
    )
    moments = np.outer([1, *means], [1, *means]) + np.pad(cov, (1, 0))
    order = ["Intercept", *names]
    assert_allclose(planned.cov_params(50).loc[order, order], 2 * np.linalg.inv(moments) / 50)


def test_effect_size_moves_the_truth():
    halved = planner("x1 = 0", slopes={**SLOPES, "x1": 0.15})
    assert planner("x1 = 0").power(0.5, 3000) == pytest.approx(halved.power(1, 3000))
    shift = 0.15 / halved.bse(3000)["x1"]
    expected = stats.nct.sf(stats.t.isf(0.05, 2994), 2994, shift)
    assert planner("x1 = 0").power(0.5, 3000, alternative="larger") == pytest.approx(expected)
    below = planner("scale = 1.4")
    assert below.solve_power(None, 3000, 0.05, power=0.8, alternative="smaller") > 0
    with pytest.raises(ValueError, match="wrong sign"):
        below.solve_power(1, None, 0.05, power=0.8, alternative="larger")
    with pytest.raises(ValueError, match="planned effect is zero"):
        planner("x1 = x4").solve_power(1, None, 0.05, power=0.8)


@pytest.mark.parametrize("through", [None, "x1", "x5"])
def test_rsquared_increase_reaches_its_target(through):
    planned = planner(sp.RSquaredIncrease(0.01, through))
    truth = planned._test.truth(1)
    assert truth.rsquared == pytest.approx(planned.rsquared + 0.01)
    changed = np.flatnonzero(truth.params[1:] != list(SLOPES.values()))
    assert list(changed) == {None: [0, 3], "x1": [0], "x5": [4]}[through]


@pytest.mark.parametrize(
    "hypothesis", ["rsquared = 0.11", "scale = 1.18", sp.RSquaredIncrease(0.05, "x1")], ids=str
)
def test_power_is_the_rate_of_the_real_test(hypothesis):
    simulated = planner(hypothesis).simulate_power(1, 4000, n_reps=300, rng=0)
    assert abs(planner(hypothesis).power(1, 4000) - simulated.power) < 3 * simulated.mcse


def test_small_samples_warn():
    with pytest.warns(sp.InferenceWarning, match="asked together too seldom"):
        planner().solve_power(1, None, 0.05, power=0.8)


def test_explore_is_simulation_1():
    planned = sp.MatrixSamplingPower(
        TEN_FORMS, BIG_FIVE, SLOPES, rsquared=0.15, hypothesis=sp.RSquaredIncrease(0.01)
    )
    found = planned.explore(150, rng=0)
    assert 80_000 < found.nobs.min() < 90_000
    assert (found.nobs <= found.assurance(0.8)).mean() == 0.8
    assert planned.assurance(0.8, n_draws=150, rng=0) == found.assurance(0.8)
    one = sp.MatrixSamplingPower(
        TEN_FORMS, BIG_FIVE, found.params.iloc[7], rsquared=0.15, hypothesis=planned.hypothesis
    )
    assert found.nobs[7] == pytest.approx(
        one.solve_power(1, None, 0.05, power=0.8, method="asymptotic")
    )
    assert_allclose(found.fmi.iloc[7], one.fmi)
    assert len(found.plot().axes) == 2
    assert "fmi x1" in repr(found)


@pytest.mark.parametrize("hypothesis", [None, "x1 = 0", "x2 = x3"])
@pytest.mark.parametrize(("max_items", "steps"), [(2, 40), (3, 5)])
def test_optimal_design_against_a_grid_of_shares(hypothesis, max_items, steps):
    slopes, prices = {"x1": 0.1, "x2": 0.08, "x3": -0.05}, {"x1": 1, "x2": 4, "x3": 2}
    forms = [f for size in range(max_items + 1) for f in itertools.combinations(THREE, size)]
    forms = forms[4:] if max_items == 2 else forms[1:]
    planned = sp.MatrixSamplingPower(
        sp.MatrixDesign.balanced(THREE.columns), THREE, slopes, 1, hypothesis=hypothesis
    )
    options = {"cost_respondent": 1, "cost_item": prices, "max_items": max_items, "forms": forms}
    plan = planned.optimal_design(budget=20_000, min_together=100, method="asymptotic", **options)
    costs, best = np.array([1 + sum(map(prices.get, form)) for form in forms]), 0
    for cuts in itertools.combinations_with_replacement(range(steps + 1), len(forms) - 1):
        shares = np.diff([0, *cuts, steps]) / steps
        design, nobs = sp.MatrixDesign(forms, shares), 20_000 / (costs @ shares)
        if design.coverage.to_numpy().min() * nobs >= 100:
            each = sp.MatrixSamplingPower(
                design, THREE, slopes, 1, hypothesis=hypothesis, method="asymptotic"
            )
            best = max(best, each._power(1, nobs, 0.05, "two-sided"))
    assert (
        plan.cost
        == plan.counts @ [1 + sum(map(prices.get, f)) for f in plan.design.forms]
        <= 20_000
    )
    assert (
        best - 3e-4 <= plan.power <= best + (0.002 if max_items == 2 else 0.03)
    )  # the grid's step


@pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
@given(st.integers(0, 999), st.sampled_from([None, "x1 = 0"]), st.sampled_from([2, 3, None]))
def test_optimal_design_never_costs_more_than_the_balanced_one(seed, hypothesis, max_items):
    rng = np.random.default_rng(seed)
    slopes = dict(zip(BIG_FIVE, rng.normal(0, 0.12, 5), strict=True))
    price = rng.choice([0.2, 2, 20])
    plan = planner(hypothesis, slopes=slopes).optimal_design(
        cost_respondent=price, max_items=max_items
    )
    assert planner(hypothesis, plan.design, slopes).power(1, plan.nobs) == pytest.approx(plan.power)
    assert plan.power >= 0.8
    for per_form in {2, max_items or 5}:
        balanced = planner(hypothesis, sp.MatrixDesign.balanced(BIG_FIVE.columns, per_form), slopes)
        assert plan.cost <= np.ceil(balanced.solve_power(1, None, 0.05, power=0.8)) * (
            price + per_form
        )


def test_the_default_floor_keeps_the_promise():
    plan = planner("x1 = 0").optimal_design(0.5, max_items=2)
    simulated = planner("x1 = 0", plan.design).simulate_power(0.5, plan.nobs, n_reps=300, rng=0)
    assert simulated.power > 0.72
    assert plan.saving < 0
    assert "everything is cheaper" in " ".join(str(plan).split())
    with pytest.warns(sp.InferenceWarning, match="too seldom"):
        planner("x1 = 0").optimal_design(0.5, max_items=2, min_together=20)
    with pytest.raises(ValueError, match="never observed together"):
        planner().optimal_design(max_items=1)


def test_a_plan_that_falls_a_tenth_short_warns():
    with pytest.warns(sp.InferenceWarning, match="too seldom"):
        plan = planner("x1 = 0").optimal_design(cost_respondent=1, max_items=3)
    simulated = planner("x1 = 0", plan.design).simulate_power(1, plan.nobs, n_reps=300, rng=0)
    assert simulated.power < plan.power - 2 * simulated.mcse
    assert "The real power is lower" in " ".join(str(plan).split())


def test_blocks_stay_together():
    design = sp.MatrixDesign.three_form(["x1", "x2"], ["x3"], ["x4"], common=["x5"])
    assert design.forms[0] == ["x5", "x1", "x2", "x3"]
    plan = planner("x4 = 0", design).optimal_design(0.3, cost_respondent=1)
    assert all(("x1" in form) == ("x2" in form) for form in plan.design.forms)


def test_from_results_reproduces_the_pilots_expected_errors():
    data = split_sample().dropna(subset="y")
    pilot = sp.MatrixSampledFIML.from_formula("y ~ x + g", data).fit(
        information="expected", cov_type="nonrobust"
    )
    planned = sp.MatrixSamplingPower.from_results(pilot, "g[T.b], g[T.c]")
    assert planned.design.variables == ["g", "x"]
    assert_allclose(planned.bse(pilot.nobs), pilot.bse)
    everything = sp.MatrixSamplingPower.from_results(pilot, design=sp.MatrixDesign([["x", "g"]]))
    assert_allclose(everything.fmi, 0, atol=1e-12)
    assert planned.optimal_design(0.5).power >= 0.8


def test_apply_and_from_data_are_inverse():
    frame = simulated_frame(100).assign(flag=True).set_axis([0] * 100)
    design = sp.MatrixDesign([["x", "g"], ["x", "flag"], ["g", "flag"]], [5, 3, 2])
    masked = design.apply(frame, rng=0)
    assert frame.notna().all().all()
    assert masked["flag"].dtype == "boolean"
    pd.testing.assert_frame_equal(
        sp.MatrixDesign.from_data(masked, design.variables).coverage, design.coverage
    )
    assert design.is_identified
    assert not sp.MatrixDesign([["a"], ["b"]]).is_identified


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: planner(design=sp.MatrixDesign.balanced(BIG_FIVE.columns, 1)), "'x1' and 'x2'"),
        (lambda: planner(design=sp.MatrixDesign([["x1", "x2"]])), "No form asks 'x3'"),
        (lambda: planner(slopes={"x1": 1}), "params lacks 'x2'"),
        (lambda: planner("x9 = 0"), "Cannot read the hypothesis"),
        (lambda: sp.MatrixSamplingPower(TEN_FORMS, BIG_FIVE, SLOPES), "exactly one of scale"),
        (
            lambda: sp.MatrixSamplingPower(TEN_FORMS, BIG_FIVE * 0 + 1, SLOPES, 1),
            "positive definite",
        ),
        (
            lambda: sp.MatrixDesign.balanced([f"v{j}" for j in range(50)], 10),
            "the limit is 100,000",
        ),
        (lambda: sp.MatrixDesign([["a"], ["b"]], [1]), "one value for each"),
    ],
)
def test_errors_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_reverse_coding_a_predictor_does_not_change_the_study():
    signs, hypothesis = np.array([-1, 1, 1, 1, 1]), sp.RSquaredIncrease(0.01, "x1")
    flipped = sp.MatrixSamplingPower(
        TEN_FORMS,
        BIG_FIVE * np.outer(signs, signs),
        {**SLOPES, "x1": -0.3},
        1.248602,
        hypothesis=hypothesis,
    )
    assert flipped.power(1, 50_000, method="asymptotic") == pytest.approx(
        planner(hypothesis).power(1, 50_000)
    )


def test_a_pilots_robust_variance_reaches_the_plan():
    data = simulated_frame(3000)
    data["y"] += 2 * data.x**2 * np.random.default_rng(0).normal(size=3000)
    pilot = sp.MatrixSampledFIML.from_formula("y ~ x + w", data).fit(cov_type="HC1")
    assert sp.MatrixSamplingPower.from_results(pilot, "x = 0").bse(3000)["x"] == pytest.approx(
        pilot.bse["x"]
    )
