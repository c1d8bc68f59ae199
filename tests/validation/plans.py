"""Do plans deliver the power that they print?"""

import time

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.planning.pilots import PILOTS, real_powers, split_case
from tests.reporting import show


def _in_range(simulated, high=0.83):
    return 0.78 - 2 * simulated.mcse <= simulated.power <= high + 2 * simulated.mcse


def _problem(rng, number):
    p = int(rng.integers(3, 9))
    names, most = [f"x{j}" for j in range(1, p + 1)], int(rng.integers(2, min(4, p - 1) + 1))
    loadings = np.sqrt(rng.uniform(0.05, 0.65)) * rng.uniform(0.8, 1.1, p)
    cov = pd.DataFrame(np.outer(loadings, loadings) + np.diag(1 - loadings**2), names, names)
    slopes = np.append([1, 0.4], rng.normal(0, 0.5, p - 2) * (rng.random(p - 2) < 0.6))
    rsquared = float(np.exp(rng.uniform(np.log(0.02), np.log(0.35))))
    slopes *= np.sqrt(rsquared / (1 - rsquared) / (slopes @ cov @ slopes))
    kinds = {
        "all slopes": None,
        "one slope": "x1 = 0",
        "contrast": "x1 = x3" if slopes[2] < slopes[0] / 2 else "x1 = x2",
        "two slopes": "x1 = 0, x2 = 0",
        "R-squared": f"rsquared = {rsquared / 2:.4f}",
        "scale": "scale = 1.25",
        "rise, all": sp.RSquaredIncrease(0.08),
        "rise, one": sp.RSquaredIncrease(0.08, "x1"),
    }
    kind = list(kinds)[number % len(kinds)]
    facts = {
        "items": p,
        "on a form": most,
        "test": kind,
        "correlation": cov.iloc[0, 1],
        "R2": rsquared,
    }
    return facts, (cov, dict(zip(names, slopes, strict=True)), 1.0, None, kinds[kind])


def study_split_questionnaires():
    rng, rows, met = np.random.default_rng(14), [], True
    for number in range(32):
        row, values = _problem(rng, number)
        planner = sp.MatrixSamplingPower(sp.MatrixDesign.balanced(values[0].columns), *values)
        options = {"max_items": row["on a form"], "cost_respondent": rng.choice([1, 3, 10])}
        with collect_warnings():
            formula = planner.optimal_design(method="asymptotic", **options)
            start = time.process_time()
            plan = planner.optimal_design(**options)
            seconds = time.process_time() - start
            chosen = sp.MatrixSamplingPower(plan.design, *values)
            simulated = chosen.simulate_power(1, plan.nobs, n_reps=1500, rng=number)
        naive = sp.MatrixSamplingPower(formula.design, *values)._with(formula.design, rough=True)
        rows.append(
            row
            | {"n": plan.nobs, "delivered": simulated.power, "failed": simulated.n_failed / 1500}
            | {"formula's plan": naive.power(1, formula.nobs)}
            | {"extra cost": plan.cost / formula.cost - 1, "seconds": seconds}
        )
        met &= _in_range(simulated)
    show("Default plans for 0.8, with the real fit on 1,500 simulated surveys each", rows)
    summary = pd.DataFrame(rows).iloc[:, 5:].agg(["min", "median", "mean", "max"])
    show("Over the problems", summary.reset_index(names=""))
    return met


def study_random_predictors():
    rng, rows, met = np.random.default_rng(0), [], True
    for shape in [(1, 1, 1), (1, 5, 2), (2, 3, 1), (4, 4, 1), (6, 8, 3)]:
        for effect, rho in [(0.25, 0.8), (0.6, 0.7), (0.4, 0.97), (1.0, 0.9), (2.0, 0.97)]:
            planner = sp.DoubleSamplingPower(*shape, predictors="random")
            plan = planner.optimal_design(effect, rho, cost_outcome=50, cost_auxiliary=1, power=0.8)
            values = effect, plan.nobs, 0.05, plan.nobs_total, rho
            with collect_warnings():
                real = planner.simulate_power(*values, n_reps=1500, rng=rng)
            rows.append(
                {"tested, predictors, surrogates": shape, "f": effect, "rho": rho, "n": plan.nobs}
                | {"N": plan.nobs_total, "printed": plan.power, "delivered": real.power}
            )
            met &= _in_range(real, max(plan.power, 0.8) + 0.03)
    show("Plans for 0.8 with random predictors, and 1,500 default fits each", rows)
    return met


def _shares(powers, warned):
    plain, assured = np.transpose(powers)
    return {
        "plain: below 0.7": np.mean(plain < 0.7),
        "plain: reach 0.8": np.mean(plain >= 0.8),
        "assured: reach 0.8": np.mean(assured >= 0.8),
        "warned": np.mean(warned),
        "short in silence": np.mean((assured < 0.8) & ~np.array(warned)),
    }


def _repeat(fit, powers_of, count):
    powers, warned = [], []
    while len(powers) < count:
        with collect_warnings():
            pilot = fit()
        if getattr(pilot, "converged", True):
            with collect_warnings() as said:
                powers.append(powers_of(pilot))
            warned.append(any("heavy tails" in each for each in said))
    return _shares(powers, warned)


def study_assurance():
    rng, rows, met = np.random.default_rng(0), [], True
    cells = [(case, True, n) for case in PILOTS for n in (20, 40, 100)]
    cells += [(case, False, n) for case in PILOTS[:5] for n in (20, 100)]
    for case, in_units, n in [*cells, (split_case("finite-sample", 0.25), True, 30)]:
        count = 400 if case.term != "a" else 150 if "asymptotic" in case.name else 60
        found = _repeat(
            lambda case=case, n=n: case.fit(rng, n),
            lambda pilot, case=case, in_units=in_units: real_powers(case, pilot, in_units=in_units),
            count,
        )
        effect = "in units" if in_units else "standardised"
        rows.append({"planner": case.name, "effect": effect, "pilot": n, "plans": count, **found})
        met &= abs(found["assured: reach 0.8"] - 0.81) <= 0.06 + 0.4 / np.sqrt(count)
    show("Plans for 0.8 from normal pilots, without and with assurance=0.8", rows)
    return met


def study_assurance_on_skewed_counties():
    counties, rng, rows = sp.datasets.midwest.load_pandas().data, np.random.default_rng(0), []
    for outcome, auxiliary in [
        ("percollege", "perchsd"),
        ("percbelowpoverty", "perchsd"),
        ("popadults", "percollege"),
    ]:
        sd, rsquared = (
            counties[outcome].std(ddof=0),
            counties[outcome].corr(counties[auxiliary]) ** 2,
        )
        known = {
            "population_means": {auxiliary: counties[auxiliary].mean()},
            "population_size": np.inf,
        }

        def powers_of(pilot, sd=sd, rsquared=rsquared):
            planner = sp.PermutationRegressionPower.from_results(pilot)
            effect = planner.effect_size_for(0.1 * sd)
            sizes = [
                planner.solve_power(effect, None, 0.05, power=0.8, assurance=x) for x in (None, 0.8)
            ]
            return sp.PermutationRegressionPower().power(0.1, sizes, 0.05, np.inf, rsquared)

        for n in (20, 40, 100):

            def fit(n=n, formula=f"{outcome} ~ {auxiliary}", known=known):
                sample = counties.sample(n, replace=True, random_state=rng)
                return sp.PermutationRegressionEstimator.from_formula(
                    formula, sample, **known
                ).fit()

            rows.append({"outcome": outcome, "pilot": n, **_repeat(fit, powers_of, 300)})
    show("Plans for 0.8 from 300 resampled pilots of midwest, without and with assurance=0.8", rows)
    return all(row["short in silence"] <= 0.4 for row in rows)
