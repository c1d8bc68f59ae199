"""What every power class promises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.power import Power

from tests.cases import POWERS


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


@over(POWERS)
def test_power_is_deterministic_and_broadcasts(case):
    planner, arguments = case.build(), case.arguments
    assert isinstance(planner, Power)
    power = planner.power(**arguments)
    assert type(power) is float
    assert power == case.build().power(*arguments.values())
    effects = arguments["effect_size"] * np.array([[0.0], [1.0], [8.0]])
    grid = planner.power(**{**arguments, "effect_size": effects, "alpha": [0.01, 0.05]})
    assert grid.shape == (3, 2)
    assert grid[1, 1] == pytest.approx(power)
    assert_allclose(grid[[0, 2]], [[0.01, 0.05], [1, 1]], atol=0.006)  # size is near alpha


@over(POWERS)
def test_solve_power_recovers_every_argument(case):
    planner, arguments = case.build(), case.arguments
    power = planner.solve_power(**arguments, power=None)
    assert power == planner.power(**arguments)
    for name, value in arguments.items():
        solved = planner.solve_power(**{**arguments, name: None}, power=power)
        assert type(solved) is float
        assert solved == pytest.approx(value, rel=1e-5, abs=1e-9), (
            name
        )  # flat directions lose digits


@over(POWERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"power": 1.2}, "power must be"),
        ({"power": 0.03}, "not above"),
        ({"effect_size": 0}, "effect_size is zero"),
        ({"effect_size": np.nan}, "finite"),
        ({"alpha": 0}, "alpha must be"),
        ({"alpha": None}, "Exactly one"),
        ({"nobs": 50}, "Exactly one"),
        ({"alternative": "bigger"}, "alternative must be"),
    ],
)
def test_impossible_requests_say_why(case, change, message):
    with pytest.raises(ValueError, match=message):
        case.build().solve_power(**{**case.arguments, "nobs": None, "power": 0.8, **change})


@over([case for case in POWERS if case.one_sided])
def test_one_sided(case):
    planner, arguments = case.build(), case.arguments
    larger = planner.power(**arguments, alternative="larger")
    assert planner.power(**arguments) < larger
    assert planner.power(**arguments, alternative="smaller") < 0.05
    unknown = {**arguments, "effect_size": None}
    assert planner.solve_power(**unknown, power=larger, alternative="smaller") < 0
    with pytest.raises(ValueError, match="wrong sign"):
        planner.solve_power(**{**arguments, "nobs": None}, power=0.8, alternative="smaller")


@over([case for case in POWERS if case.design is not None])
def test_optimal_design(case):
    planner, effect = case.build(), case.arguments["effect_size"]
    plan = planner.optimal_design(effect_size=effect, power=0.8, **case.design)
    assert isinstance(plan.nobs, int)
    assert plan.power >= 0.8
    assert plan.cost <= plan.conventional.cost
    assert plan.saving == pytest.approx(1 - plan.cost / plan.conventional.cost)
    assert f"{plan.nobs:,}" in str(plan.summary())
    assert plan.to_frame()["cost"].iloc[0] == plan.cost
    within = planner.optimal_design(effect_size=effect, budget=plan.cost, **case.design)
    assert within.cost <= plan.cost
    # Rounding many forms to whole numbers is not exact, and their power has a Monte Carlo error.
    assert within.power >= 0.8 - (0.005 if getattr(plan, "method", "") == "finite-sample" else 1e-3)
    short = planner.optimal_design(effect_size=effect, budget=plan.cost * 0.97, **case.design)
    assert short.cost <= plan.cost * 0.97
    assert short.power < 0.8
    with pytest.raises(ValueError, match="not both"):
        planner.optimal_design(effect_size=effect, power=0.8, budget=1000, **case.design)
    with pytest.raises(ValueError, match="budget"):
        planner.optimal_design(effect_size=effect, budget=1e-3, **case.design)


@over(POWERS)
def test_plot_power_draws_the_power(case):
    planner, arguments = case.build(), case.arguments
    x = arguments["effect_size"] * np.array([0.5, 1.0])
    figure = planner.plot_power(
        "effect_size", **{**arguments, "effect_size": x, "alpha": [0.05, 0.1]}
    )
    lines = figure.axes[0].lines
    assert [line.get_label() for line in lines] == ["alpha = 0.05", "alpha = 0.1"]
    assert lines[0].get_ydata()[1] == pytest.approx(planner.power(**arguments))
    with pytest.raises(ValueError, match="dep_var"):
        planner.plot_power("size", **arguments)


@over(POWERS)
def test_simulate_power(case):
    planner, arguments = case.build(), case.arguments
    simulated = planner.simulate_power(**arguments, n_reps=400, rng=0)
    assert simulated.n_failed == 0
    assert abs(simulated.power - planner.power(**arguments)) < 3.5 * simulated.mcse
    again = [planner.simulate_power(**arguments, n_reps=30, rng=1) for _ in range(2)]
    assert again[0] == again[1]


@over([case for case in POWERS if case.design is not None])
def test_a_budget_that_gives_every_design_full_power_still_compares_them(case):
    planner, effect = case.build(), case.arguments["effect_size"]
    plan = planner.optimal_design(effect_size=effect, power=0.9, **case.design)
    rich = planner.optimal_design(effect_size=effect, budget=12 * plan.cost, **case.design)
    assert rich.power > 0.9999
    if case.name != "permutation":  # there the budget buys a census
        assert rich.saving == pytest.approx(plan.saving, abs=0.12)
