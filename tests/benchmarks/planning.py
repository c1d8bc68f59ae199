"""Planning calls, as multiples of the time of statsmodels' ``TTestIndPower().solve_power``."""

from functools import partial

import numpy as np
from statsmodels.stats.power import TTestIndPower

import samplepower as sp
from samplepower.double_sampling.planning import wald_power
from samplepower.matrix_sampling.planning import rejections
from samplepower.numerics import quadrature
from tests.benchmarks._work import in_turn, shown
from tests.cases import BIG_FIVE, POWERS, SLOPES, TEN_FORMS
from tests.planning.pilots import PILOTS
from tests.reporting import show


def t_test():
    return TTestIndPower().solve_power(0.5, None, 0.05, 0.8)


def multiples(title, calls, must):
    def afresh(call):
        # A repeated call must not be timed on what the last one left behind.
        wald_power._statistics.cache_clear()
        quadrature._chi_table.cache_clear()
        rejections._answer.cache_clear()
        return call()

    rows = []
    for name, each in calls.items():
        unit, *times = (t for t, _ in in_turn(t_test, *(partial(afresh, call) for call in each)))
        row = {"Call": name, "Time": shown(max(times)), "Unit": shown(unit)}
        rows.append({**row, "Multiple": round(max(times) / unit, 1)})
    show(title, rows)
    return all(row["Multiple"] <= must for row in rows)


def bench_solve_power():
    def solvers(planner, arguments):
        power = planner.power(**arguments)
        return [
            lambda k=k: planner.solve_power(**{**arguments, k: None}, power=power)
            for k in arguments
        ]

    planners = {case.name: case.build() for case in POWERS}
    planners |= {
        name: each._by("asymptotic") for name, each in planners.items() if "matrix" in name
    }
    calls = {case.name: solvers(planners[case.name], case.arguments) for case in POWERS}
    small = {"effect_size": 1.0, "nobs": 8, "alpha": 0.05, "nobs_total": 26, "rho": 0.9}
    calls["double, Table 2"] = solvers(sp.DoubleSamplingPower(2), small)
    for q, nobs in ((3, 10), (3, 40), (10, 40)):
        arguments = {**small, "effect_size": 2 / nobs**0.5, "nobs": nobs, "nobs_total": 5 * nobs}
        calls[f"double, {q} surrogates, n = {nobs}"] = solvers(
            sp.DoubleSamplingPower(2, 2, q), arguments
        )
    big_five = sp.MatrixSamplingPower(
        TEN_FORMS, BIG_FIVE, SLOPES, 1.248602, hypothesis="x1 = 0", method="asymptotic"
    )
    calls["matrix, Big Five"] = solvers(big_five, {"effect_size": 0.5, "nobs": 2000, "alpha": 0.05})
    return multiples("solve_power, for its slowest unknown", calls, 50)


def bench_optimal_design():
    data = sp.datasets.emissions.load_pandas().data
    points = {"numerator": {"miles": 50}, "denominator": {"miles": 4}}
    line, spline = (
        sp.RatioOfMeansPower.from_results(
            sp.RatioOfMeans.from_formula(formula, data, **points).fit()
        )
        for formula in ("hc ~ miles", "hc ~ miles + hinge(miles, 29.792)")
    )
    big_five = sp.MatrixSamplingPower(
        TEN_FORMS, BIG_FIVE, SLOPES, 1.248602, hypothesis=sp.RSquaredIncrease(0.01)
    )
    region, rhos = {"miles": (5, 50)}, (0.95, 0.9, 0.8, 0.7, 0.6)
    calls = {
        f"double sampling, Table 2, {test}": [
            lambda rho=rho, test=test: sp.DoubleSamplingPower(2, test=test).optimal_design(1, rho)
            for rho in rhos
        ]
        for test in ("wald", "causeur-husson")
    }
    calls["matrix sampling, Big Five"] = [
        lambda m=m: big_five.optimal_design(max_items=m, method="asymptotic") for m in (2, None)
    ]
    calls["finite population"] = [
        lambda: sp.PermutationRegressionPower().optimal_design(0.3, 100, 0.09)
    ]
    calls["ratio, line"] = [lambda: line.optimal_design(region, 11)]
    calls["ratio, required runs"] = [
        lambda: line.optimal_design(region, 11, {"miles": [5, 15, 30, 30]})
    ]
    calls["ratio, spline"] = [lambda: spline.optimal_design(region, 11)]
    calls["cluster sample"] = [lambda: sp.SurveyPower().optimal_design(0.2, 0.05, cost_cluster=20)]
    return multiples("optimal_design on the papers' examples, at its slowest", calls, 1000)


def bench_default_plans():
    """These simulate, or integrate over a pilot's noise, so they are timed but have no floor."""
    calls = {}
    for hypothesis in ("x1 = 0", None, sp.RSquaredIncrease(0.01)):
        planner = sp.MatrixSamplingPower(
            TEN_FORMS, BIG_FIVE, SLOPES, 1.248602, hypothesis=hypothesis
        )
        name = f"Big Five, {planner._test.label}"
        calls[f"{name}: solve_power"] = [partial(planner.solve_power, 1, None, 0.05, power=0.8)]
        calls[f"{name}: optimal_design"] = [partial(planner.optimal_design, max_items=3)]
    pilot = PILOTS[0].planner(PILOTS[0].fit(np.random.default_rng(0), 30))
    calls["double sampling from a pilot, with assurance"] = [
        partial(pilot.optimal_design, pilot.effect_size_for(0.3), assurance=0.8)
    ]
    return multiples("Default plans", calls, np.inf)
