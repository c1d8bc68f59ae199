import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from tests.ratio.test_model import emissions

MILES = {"miles": (5, 50)}
LINE = sp.RatioOfMeansPower.from_results(emissions())
SEEDS = st.integers(0, 9999)


def planner(formula, params, top, bottom, points=(0, 1, 2, 5, 7, 10)):
    return sp.RatioOfMeansPower(formula, params, 1, {"x": list(points)}, {"x": top}, {"x": bottom})


def test_recomputed_figures():
    plan = LINE.optimal_design(MILES, 11)
    assert (list(plan.points.miles), list(plan.counts), list(plan.weights.round(4))) == (
        [5, 50],
        [6, 5],
        [0.5576, 0.4424],
    )
    assert (round(plan.asymptotic_variance, 6), round(plan.bse, 6)) == (0.022967, 0.045707)
    assert plan.efficiency == pytest.approx(0.022967 / 11 / 0.075753**2, rel=1e-4)
    assert len(plan.plot().axes[0].texts) == 2

    plan = LINE.optimal_design(MILES, 11, required={"miles": [5, 15, 30, 30]})
    assert (list(plan.points.miles), list(plan.added)) == ([5, 15, 30, 50], [3, 0, 0, 4])
    assert (round(plan.added_weights[0], 5), round(plan.bse, 6)) == (0.47335, 0.052610)

    spline = sp.RatioOfMeansPower.from_results(emissions("hc ~ miles + hinge(miles, 29.792)"))
    free = spline.optimal_design(MILES, 11)
    three = spline.optimal_design(pd.DataFrame({"miles": [5, 29.792, 50]}), 11)
    assert round(free.asymptotic_variance, 6) == round(three.asymptotic_variance, 6) == 0.013539
    assert (list(three.counts), round(three.bse, 6)) == ([6, 1, 4], 0.036152)
    assert_allclose(three.weights, np.divide([0.3256, 0.0126, 0.2452], 0.5834), atol=1e-4)
    assert free.bse <= three.bse * (1 + 1e-12)


@given(SEEDS, st.integers(0, 12))
@example(3, 12)
def test_lemmas_3_1_and_3_2(seed, n_required):
    rng = np.random.default_rng(seed)
    (mu_a, mu_b), (x1, x2) = rng.uniform(0.5, 5, 2), rng.uniform(0, 10, 2)
    kept, nobs = 10 * rng.beta(*rng.uniform(0.3, 3, 2), n_required), 15
    line = planner("x", [mu_a, (mu_b - mu_a) / 10], x1, x2)
    plan = line.optimal_design({"x": (0, 10)}, nobs, required={"x": kept})
    basis = np.array([1 - kept / 10, kept / 10])
    (m11, m12), (_, m22) = basis @ basis.T / nobs
    free = 1 - n_required / nobs
    p_a = (free * mu_b + mu_b * (m22 - m12) + mu_a * (m12 - m11)) / (free * (mu_a + mu_b))
    assert plan.added_weights[plan.points.x == 0].sum() == pytest.approx(
        np.clip(p_a, 0, 1), abs=1e-6
    )
    assert plan.certificate == pytest.approx(1, abs=1e-6)
    if not n_required:
        mu_2 = mu_a + (mu_b - mu_a) * x2 / 10
        assert plan.asymptotic_variance == pytest.approx(
            ((x1 - x2) * (mu_a + mu_b) / (mu_2**2 * 10)) ** 2
        )


@pytest.mark.parametrize(("kept", "end"), [(0.0, 10), (10.0, 0)])
def test_lemma_3_2_when_clipped(kept, end):
    plan = planner("x", [2, 0.1], 9, 1).optimal_design(
        {"x": (0, 10)}, 12, required={"x": [kept] * 9}
    )
    assert_allclose(plan.added_weights[plan.points.x == end], 1)


@given(SEEDS)
def test_lemma_5_1(seed):
    rng = np.random.default_rng(seed)
    knot, x1, x2 = rng.uniform(3, 7), rng.uniform(7.5, 12), rng.uniform(-2, 2.5)
    params = np.array([5, *rng.uniform(-0.15, 0.3, 2)])
    spline = sp.RatioOfMeansPower(
        "x + hinge(x, knot)", params, 1, {"x": [0, 2, 8, 10]}, {"x": x1}, {"x": x2}
    )
    mu_a, mu_knot, mu_b, mu_2 = (params @ [1, x, max(x - knot, 0)] for x in (0, knot, 10, x2))
    rho_a, rho_b = -x2 / (knot - x2), (x1 - 10) / (x1 - knot)
    total = (
        abs(mu_b - mu_knot * rho_b) + abs(mu_b * rho_a - mu_a * rho_b) + abs(mu_a - mu_knot * rho_a)
    )
    rho = (knot - x2) * (x1 - knot) / (knot * (10 - knot))
    plan = spline.optimal_design({"x": (0, 10)}, 500)
    assert plan.asymptotic_variance == pytest.approx((rho * total) ** 2 / mu_2**4, rel=1e-7)


def exhaustive(rows, contrasts, counts):
    """The least worst-case variance over the designs in ``counts`` that estimate the model."""
    information = np.einsum("dn,ni,nj->dij", counts, rows, rows)
    information = information[np.linalg.matrix_rank(information) == rows.shape[1]]
    return (
        np.einsum("si,dij,sj->ds", contrasts, np.linalg.inv(information), contrasts)
        .max(axis=1)
        .min()
    )


def contrast(params, top, bottom):
    return (top - top @ params / (bottom @ params) * bottom) / (bottom @ params)


@pytest.mark.parametrize("enumerated", [True, False], ids=["as shipped", "by exchange"])
@pytest.mark.parametrize("seed", range(16))
def test_whole_runs_against_exhaustive_search(seed, enumerated, monkeypatch):
    rng, nobs, n_scenarios = np.random.default_rng(seed), 4 + seed % 4, 1 + seed // 8
    if not enumerated:
        monkeypatch.setattr("samplepower.ratio.planning.exchange._ENUMERATED", 0)
    formula, points = "a + I(a ** 2)", pd.DataFrame({"a": np.linspace(-1, 1, 9)})
    if seed // 4 % 2:
        formula = "a * b"
        points = pd.DataFrame(itertools.product([-1.0, 0, 1], repeat=2), columns=["a", "b"])

    def rows(p):
        return [1, p["a"], p["b"], p["a"] * p["b"]] if "b" in p else [1, p["a"], p["a"] ** 2]

    top, bottom = ({name: rng.uniform(-1.3, 1.3) for name in points} for _ in range(2))
    matrix = np.array([rows(point) for point in points.to_dict("records")])
    scenarios = [np.append(6, rng.uniform(-1, 1, matrix.shape[1] - 1)) for _ in range(n_scenarios)]
    plan = sp.RatioOfMeansPower(formula, scenarios[0], 1, points, top, bottom).optimal_design(
        points, nobs, scenarios=scenarios
    )
    counts = np.array(
        [
            np.bincount(c, minlength=9)
            for c in itertools.combinations_with_replacement(range(9), nobs)
        ]
    )
    contrasts = np.array(
        [contrast(each, np.array(rows(top)), np.array(rows(bottom))) for each in scenarios]
    )
    assert plan.bse**2 == pytest.approx(exhaustive(matrix, contrasts, counts))
    assert plan.asymptotic_variance / nobs <= plan.bse**2 * (1 + 1e-6)


@given(SEEDS)
def test_costs_that_depend_on_the_point(seed):
    rng = np.random.default_rng(seed)
    region = pd.DataFrame({"x": [0.0, 3, 6, 10], "price": rng.integers(1, 5, 4)})
    params, budget = np.array([3, rng.uniform(-0.2, 0.5)]), rng.integers(8, 14)
    plan = planner("x", params, 9, 1).optimal_design(region, budget=budget, cost="price")
    counts = np.array(list(itertools.product(range(14), repeat=4)))
    rows = np.column_stack([np.ones(4), region.x])
    contrasts = contrast(params, np.array([1, 9]), np.array([1, 1]))[None]
    assert plan.cost == plan.runs.merge(region).price.sum() <= budget
    assert plan.bse**2 == pytest.approx(
        exhaustive(rows, contrasts, counts[counts @ region.price <= budget])
    )


def test_cheapest_design_for_a_power():
    options = {
        "effect_size": 0.1,
        "cost": lambda points: 1 + points["miles"] / 10,
        "required": {"miles": [30]},
    }
    plan = LINE.optimal_design(MILES, power=0.9, **options)
    assert plan.cost == pytest.approx((1 + plan.runs.miles / 10).sum())
    assert LINE.optimal_design(MILES, budget=plan.cost - 0.5, **options).power < 0.9 <= plan.power
    again = sp.RatioOfMeansPower(
        "miles",
        LINE._truth.params,
        LINE.sigma,
        plan.points,
        {"miles": 50},
        {"miles": 4},
        counts=plan.counts,
    )
    assert again.power(0.1, plan.nobs) == pytest.approx(plan.power)


def test_an_interior_support_point_is_found_off_the_grid():
    """Extrapolating a cubic is best done on the Chebyshev points (Hoel and Levine)."""
    cubic = sp.RatioOfMeansPower(
        "x + I(x ** 2) + I(x ** 3)",
        [1, 0, 0, -1 / 8],
        1,
        {"x": [-1, 0, 0.5, 1]},
        {"x": 2},
        {"x": 0},
    )
    plan = cubic.optimal_design({"x": (-1, 1)}, 5000)
    assert_allclose(plan.points.x[plan.weights > 0.01], [-1, -0.5, 0.5, 1], atol=1e-3)
    assert plan.asymptotic_variance == pytest.approx(26**2, rel=1e-7)


@pytest.mark.parametrize("worst_case", ["variance", "efficiency"])
def test_worst_case_design_against_a_scan(worst_case):
    scenarios = np.array([[1, 0.4], [1, -0.05], [1.2, 0]])
    plan = planner("x", [1, 0], 10, 0).optimal_design(
        {"x": (0, 10)}, 1000, scenarios=scenarios, worst_case=worst_case
    )
    share = np.linspace(0.01, 0.99, 98_001)[:, None]
    (mu_a, mu_b) = (scenarios @ [[1, 1], [0, 10]]).T
    variances = (mu_b**2 / share + mu_a**2 / (1 - share)) / mu_a**4
    variances /= variances.min(axis=0) if worst_case == "efficiency" else 1
    assert plan.weights[0] == pytest.approx(share[variances.max(axis=1).argmin(), 0], abs=1e-4)
    assert plan.certificate == pytest.approx(1, abs=1e-3)


def test_a_box_with_a_factor():
    points = pd.DataFrame(itertools.product([0, 1], [0, 1], "ab"), columns=["u", "v", "g"])
    study = sp.RatioOfMeansPower(
        "u * v + g",
        [5, 1, 1, -1, 0.5],
        1,
        points,
        {"u": 1.2, "v": 1, "g": "b"},
        {"u": 0, "v": 0.5, "g": "a"},
    )
    plan = study.optimal_design({"u": (0, 1), "v": (0, 1), "g": ["a", "b"]}, 12)
    assert plan.asymptotic_variance == pytest.approx(
        study.optimal_design(points, 12).asymptotic_variance
    )
    assert plan.runs.shape == (12, 3)
    assert plan.plot("g").axes[0].get_xlabel() == "g"


def test_precision_figures():
    results = emissions()
    assert LINE.bse(11) == pytest.approx(results.bse["ratio"])
    assert LINE.interval_length(11) == pytest.approx(results.conf_set().length)
    assert LINE.nobs_for_length(results.conf_set().length) == pytest.approx(11)


def test_coverage_and_unbounded_sets_with_six_runs():
    weak = planner("x", [0.8, 0.3], 10, 0)
    exog = np.column_stack([np.ones(6), [0, 1, 2, 5, 7, 10]])

    def outcomes(endog):
        results = sp.RatioOfMeans(endog, exog, [1, 10], [1, 0]).fit()
        found, test = results.conf_set(), results.t_test(([[1]], 1))
        return {
            "covers": weak.ratio in found,
            "unbounded": found.kind != "interval",
            "rejects": float(test.pvalue < 0.05),
        }

    study = sp.simulate(
        lambda rng: exog @ [0.8, 0.3] + rng.normal(size=6), {"fit": outcomes}, 1500, rng=0
    ).summary()
    expected = [0.95, weak.prob_unbounded(6), weak.power(weak.ratio - 1, 6)]
    assert (abs(study["mean"] - expected) < 3 * study["mean_mcse"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": {"miles": 20}, "nobs": 9}, "No runs in this region can estimate the ratio"),
        ({"region": {"mile": (5, 50)}, "nobs": 9}, "exactly 'miles'"),
        ({"region": {"miles": (50, 5)}, "nobs": 9}, "from low to high"),
        ({"nobs": 1}, "at least 2"),
        ({"nobs": 2, "required": {"miles": [5, 6, 7]}}, "does not cover the 3 required"),
        ({}, "Give one of"),
        ({"budget": 9, "cost": lambda points: points["miles"] - 10}, "known and positive"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        LINE.optimal_design(**{"region": MILES, **options})


def test_every_scenario_is_tested_against_the_same_null():
    weak = LINE._truth.params * [1, 0.25]
    plan = LINE.optimal_design(MILES, power=0.9, scenarios=[LINE._truth.params, weak])
    worst = sp.RatioOfMeansPower("miles", weak, LINE.sigma, plan.runs, {"miles": 50}, {"miles": 4})
    assert worst.power(worst.ratio - 1, plan.nobs) == pytest.approx(plan.power)


def test_required_runs_may_already_meet_the_goal():
    assert not LINE.optimal_design(MILES, 4, {"miles": [5, 15, 30, 30]}).added.any()
    assert LINE.optimal_design(MILES, power=0.8, required={"miles": [5, 50] * 20}).nobs == 40
