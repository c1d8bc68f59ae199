import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import samplepower as sp
from tests.cases import double_sample

PAPER = sp.DoubleSamplingPower(2, test="causeur-husson")


@pytest.mark.parametrize(
    ("rho", "printed", "power", "cost"),
    [
        (0.95, (6, 28), 0.912, 200),
        (0.90, (8, 26), 0.907, 232),
        (0.80, (10, 28), 0.896, 272),
        (0.70, (12, 26), 0.893, 300),
        (0.60, (14, 24), 0.904, 316),
    ],
)
def test_table_2_recomputed(rho, printed, power, cost):
    assert PAPER.power(1, printed[0], 0.05, printed[1], rho) == pytest.approx(power, abs=0.005)
    plan = PAPER.optimal_design(1, rho)
    assert plan.cost == cost
    assert (plan.conventional.nobs, round(plan.conventional.power, 4)) == (17, 0.9199)


@pytest.mark.parametrize(
    ("n", "total", "rho", "f"), [(6, 28, 0.95, 1), (5, 200, 0.5, 2), (40, 42, 0.8, 0.4)]
)
def test_proposition_2_against_plain_monte_carlo(n, total, rho, f):
    rng, size, odds = np.random.default_rng(0), 1_000_000, rho**2 / (1 - rho**2)
    b, s = rng.beta((n - 3) / 2, (total - n) / 2, size), rng.chisquare(total - 3, size)
    t3 = rng.noncentral_chisquare(1, odds * b * s) / b
    denominator = rng.chisquare(n - 4, size) + (n / total) ** 2 * t3
    critical = optimize.brentq(lambda c: np.exp(-c * denominator / 2).mean() - 0.05, 1e-6, 1e6)
    t1 = rng.noncentral_chisquare(2, n * f**2 / (1 - (1 - n / total) * rho**2), size)
    expected = np.mean(t1 / denominator > critical)
    assert PAPER.power(f, n, 0.05, total, rho) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("shape", "arguments", "alternative"),
    [
        ((1, 1, 1), (0.4, 10, 0.05, 100, 0.9), "two-sided"),
        ((1, 0, 2), (-0.4, 12, 0.01, 40, -0.7), "smaller"),
        ((2, 2, 3), (1.0, 10, 0.05, 15, 0.2), "two-sided"),
        ((3, 5, 2), (0.5, 16, 0.1, 80, 0.85), "two-sided"),
    ],
)
def test_wald_power_is_the_rate_of_the_real_test(shape, arguments, alternative):
    planner = sp.DoubleSamplingPower(*shape)
    simulated = planner.simulate_power(*arguments, alternative, n_reps=30_000, rng=0)
    assert planner.power(*arguments, alternative) == pytest.approx(simulated.power, abs=0.01)


@pytest.mark.parametrize("test", ["wald", "causeur-husson"])
def test_limits(test):
    planner = sp.DoubleSamplingPower(2, 3, test=test)
    single = stats.ncf.sf(stats.f.isf(0.05, 2, 26), 2, 26, 30 * 0.25)
    assert planner.power(0.5, 30, 0.05, 30, 0.8) == pytest.approx(single)
    assert planner.power(0.5, 30, 0.05, 30 + 1e-6, 0.8) == pytest.approx(single, abs=5e-4)
    large = stats.ncx2.sf(stats.chi2.isf(0.05, 2), 2, 1e6 * 0.002**2 / (1 - 0.64))
    assert planner.power(0.002, 1e6, 0.05, np.inf, 0.8) == pytest.approx(large, abs=5e-4)


def every_design(planner, effect, rho, costs, budget, most):
    outcome, auxiliary, single = costs
    designs = [(single * m, m, m) for m in range(planner.k_predictors + 2, most + 1)]
    for n in range(planner.k_predictors + planner.k_auxiliary + 3, most):
        designs += [(outcome * n + auxiliary * (t - n), n, t) for t in range(n + 1, most + 1)]
    return [(c, planner.power(effect, n, 0.05, t, rho)) for c, n, t in designs if c <= budget]


@settings(max_examples=8)
@given(
    st.sampled_from([0.8, 1.0, 1.3]),
    st.sampled_from([0.3, 0.7, 0.85, 0.97]),
    st.sampled_from([(20, 4, 20), (10, 3, 9), (7, 1.5, 7)]),
    st.sampled_from([24, 40]),
)
def test_optimal_design_is_the_exhaustive_answer(effect, rho, costs, most):
    planner = sp.DoubleSamplingPower()
    options = dict(zip(["cost_outcome", "cost_auxiliary", "cost_single"], costs, strict=True))
    plan = planner.optimal_design(effect, rho, power=0.9, max_nobs_total=most, **options)
    designs = every_design(planner, effect, rho, costs, plan.cost, most)
    assert (plan.cost, -plan.power) == min((c, -p) for c, p in designs if p >= 0.9)
    budget = 0.93 * plan.cost
    plan = planner.optimal_design(effect, rho, budget=budget, max_nobs_total=most, **options)
    assert plan.cost <= budget
    assert plan.power == max(p for c, p in designs if c <= budget)


def test_large_designs_follow_the_square_root_rule():
    plan = sp.DoubleSamplingPower().optimal_design(0.01, 0.8, cost_outcome=50, cost_auxiliary=1)
    assert plan.nobs_total / plan.nobs == pytest.approx(0.8 / 0.6 * 7, rel=0.03)
    assert 1 - plan.saving == pytest.approx((0.6 * 7 + 0.8) ** 2 / 50, rel=1e-3)


def test_budgets_and_free_surrogates():
    planner = sp.DoubleSamplingPower()
    assert (
        planner.optimal_design(0.5, 0.9, cost_outcome=100, cost_auxiliary=1, budget=1000).cost
        <= 1000
    )
    assert (
        planner.optimal_design(1, 0.1, cost_outcome=0.1, cost_auxiliary=0.1, budget=0.7).nobs == 7
    )
    with pytest.raises(ValueError, match="max_nobs_total"):
        planner.optimal_design(0.3, 0.9, cost_auxiliary=0)
    plan = planner.optimal_design(0.3, 0.9, cost_auxiliary=0, max_nobs_total=500)
    assert plan.nobs_total == 500
    assert planner.power(0.3, plan.nobs - 1, 0.05, 500, 0.9) < 0.9 <= plan.power
    with pytest.raises(ValueError, match="all 50 units in full gives"):
        planner.optimal_design(0.3, 0.9, max_nobs_total=50)
    with pytest.raises(ValueError, match="the most that is attainable is 0.*however large"):
        planner.solve_power(0.2, 30, 0.05, None, 0.5, power=0.9)


@pytest.mark.parametrize("cost_single", [20, 16])
def test_break_even_rho_is_where_the_answer_changes(cost_single):
    planner = sp.DoubleSamplingPower()
    rho = planner.break_even_rho(0.5, cost_single=cost_single)
    below, above = (
        planner.optimal_design(0.5, rho + d, cost_single=cost_single) for d in (-1e-3, 1e-3)
    )
    assert below.is_single_sample
    assert not above.is_single_sample
    limit = planner.break_even_rho(cost_single=cost_single)
    assert (np.sqrt((1 - limit**2) * 16) + limit * 2) ** 2 == pytest.approx(cost_single)


def test_from_results():
    data = double_sample()
    pilot = sp.DoubleSamplingOLS.from_formula("y ~ x + g", data, auxiliary="z + z2").fit()
    planner = sp.DoubleSamplingPower.from_results(pilot, "g[T.b], g[T.c]")
    expected = sp.DoubleSamplingPower(2, 3, 2, predictors="random").power(
        0.3, 40, 0.05, 100, pilot.rho
    )
    assert planner.power(0.3, 40, nobs_total=100) == expected
    assert planner.solve_power(0.3, 40, 0.05, 100, None, power=expected) == pytest.approx(pilot.rho)
    assert sp.DoubleSamplingPower.from_results(pilot).df_num == 3
    simple = sp.DoubleSamplingOLS.from_formula("y ~ x", data, auxiliary="z").fit()
    effect = simple.params["x"] * data.x.std(ddof=0) / np.sqrt(simple.scale)
    assert sp.DoubleSamplingPower.from_results(simple).pilot_effect_size == pytest.approx(effect)


def test_figure_3():
    figure = PAPER.plot_optimal_power([0, 1], [0.3, 0.95], budget=200)
    weak, strong, single = (line.get_ydata() for line in figure.axes[0].lines)
    assert_allclose(weak, single)
    assert_allclose(strong, [0.05, PAPER.power(1, 7, 0.05, 22, 0.95)])


@pytest.mark.parametrize(
    ("shape", "effect", "nobs", "total"),
    [
        ((1, 1, 1), 0.9, 6, 40),
        ((1, 4, 2), 0.7, 14, 60),
        ((3, 3, 1), 0.9, 11, 50),
        ((2, 2, 1), 1, 12, 12),
    ],
)
def test_random_predictors_against_simulation(shape, effect, nobs, total):
    planner = sp.DoubleSamplingPower(*shape, predictors="random", cov_type="nonrobust")
    simulated = planner.simulate_power(effect, nobs, 0.05, total, 0.85, n_reps=10_000, rng=0)
    power = planner.power(effect, nobs, 0.05, total, 0.85)
    assert power == pytest.approx(simulated.power, abs=0.015)
    assert sp.DoubleSamplingPower(*shape).power(effect, nobs, 0.05, total, 0.85) > power + 0.04


def test_the_default_fit_loses_power_to_its_check():
    planner, values = sp.DoubleSamplingPower(3, predictors="random"), (0.52, 30, 0.05, 120, 0.8)
    simulated = planner.simulate_power(*values, n_reps=1000, rng=0)
    assert planner.power(*values) == pytest.approx(simulated.power, abs=0.035)
    classical = sp.DoubleSamplingPower(3, predictors="random", cov_type="nonrobust")
    assert classical.power(*values) > simulated.power + 0.04


@pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
def test_a_robust_pilot_is_planned_for_with_robust_errors():
    def study(rng, nobs, total):
        g = rng.random(total) < 0.2
        z = rng.normal(size=total)
        y = g + 2 * z + rng.normal(size=total) * np.where(g, 3, 0.7)
        y[nobs:] = np.nan
        return sp.DoubleSamplingOLS(y, np.column_stack([np.ones(total), g]), z).fit()

    rng = np.random.default_rng(0)
    planner = sp.DoubleSamplingPower.from_results(study(rng, 4000, 6000))
    assert planner.cov_type == "HC3"
    nobs = round(planner.solve_power(planner.effect_size_for(1), None, 0.05, 4000, power=0.8))
    rate = np.mean([study(rng, nobs, 4000).pvalues.iloc[1] < 0.05 for _ in range(300)])
    assert rate == pytest.approx(0.8, abs=0.06)
