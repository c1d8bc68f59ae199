import numpy as np
import pytest
from statsmodels.stats.power import TTestPower

import samplepower as sp
from tests.cases import POPULATION

PLANNER = sp.PermutationRegressionPower(3)


def test_no_auxiliary_is_the_t_test():
    planner = sp.PermutationRegressionPower(0)
    assert planner.power(0.4, 20, 0.05, np.inf) == pytest.approx(TTestPower().power(0.4, 20, 0.05))
    assert planner.power(0.2, 20, 0.05, 80 / 3) == pytest.approx(TTestPower().power(0.4, 20, 0.05))
    assert planner.power(0.01, 50, 0.05, 50) == 1


def test_power_is_the_rate_of_the_real_test():
    simulated = PLANNER.simulate_power(0.25, 30, 0.05, 100, 0.6, n_reps=2500, rng=0)
    assert abs(PLANNER.power(0.25, 30, 0.05, 100, 0.6) - simulated.power) < 3 * simulated.mcse


def test_margin_of_error():
    nobs = sp.PermutationRegressionPower(0).nobs_for_margin(0.03, 0.05, 5000, sd=0.5)
    textbook = (1.96 * 0.5 / 0.03) ** 2
    assert nobs == pytest.approx(textbook / (1 + textbook / 5000), abs=2.5)  # t, not z
    nobs = PLANNER.nobs_for_margin(2, 0.1, 300, 0.5, sd=10)
    assert PLANNER.margin_of_error(nobs, 0.1, 300, 0.5, sd=10) == pytest.approx(2)


def test_break_even_is_where_the_variances_cross():
    rng, n, size = np.random.default_rng(0), 15, 60
    rsquared = PLANNER.break_even_rsquared(n, size)
    units = rng.normal(size=(20_000, size, 4))
    units = np.linalg.qr(units - units.mean(axis=1, keepdims=True))[0][
        :, -n:
    ]  # QR fixes the signs of the first rows
    y = np.sqrt(rsquared) * units[..., :1] + np.sqrt(1 - rsquared) * units[..., 3:]
    exog = np.concatenate([np.ones_like(y), units[..., :3]], axis=-1)
    adjusted = (np.linalg.pinv(exog) @ y)[:, 0]
    assert np.mean(adjusted**2) == pytest.approx(np.mean(y.mean(axis=1) ** 2), rel=0.03)


def test_auxiliaries_are_bought_only_when_they_pay():
    free = PLANNER.optimal_design(0.2, 1000, 0.6, cost_unit=10)
    assert free.break_even_cost == 10 * (free.conventional.nobs - free.nobs)
    assert PLANNER.power(0.2, free.nobs - 1, 0.05, 1000, 0.6) < 0.8 <= free.power
    prices = [free.break_even_cost - 1, free.break_even_cost + 1]
    plans = [PLANNER.optimal_design(0.2, 1000, 0.6, cost_unit=10, cost_auxiliary=p) for p in prices]
    assert [plan.use_auxiliary for plan in plans] == [True, False]
    assert "even if they were free" in " ".join(
        str(PLANNER.optimal_design(0.6, 1000, 0.02)).split()
    )


def test_from_results():
    pilot = sp.PermutationRegressionEstimator.from_formula(
        "y ~ z + g", POPULATION[:90], population=POPULATION
    ).fit()
    planner = sp.PermutationRegressionPower.from_results(pilot)
    assert planner.power(0.2, 50) == PLANNER.power(0.2, 50, 0.05, 2000, pilot.rsquared_adj)
