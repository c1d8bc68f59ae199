import itertools
import math
from functools import partial

import samplepower as sp
from tests.reporting import show
from tests.validation import _surveys
from tests.validation._defaults import Cell

COUNTIES = sp.datasets.midwest.load_pandas().data


def draw(n, rng):
    return COUNTIES.sample(n, random_state=rng)


def coverage(formula, n, cov_types, n_reps):
    outcome = formula.split()[0]
    population = COUNTIES.select_dtypes("number")

    def fit(cov_type, sample):
        return sp.PermutationRegressionEstimator.from_formula(
            formula, sample, population=population
        ).fit(cov_type=cov_type)

    estimators = {cov_type: partial(fit, cov_type) for cov_type in cov_types}
    study = sp.simulate(
        partial(draw, n), estimators, n_reps, truth=COUNTIES[outcome].mean(), rng=n, n_jobs=-1
    )
    far = study.warnings["reason"].str.contains("far outside").sum() / len(cov_types) / n_reps
    found = 100 * study.summary()["coverage"].droplevel(1)
    return {
        "formula": formula,
        "n": n,
        **found.round(1),
        "warned of far units, %": round(100 * far, 1),
    }


def study_coverage():
    cov_types = ["jackknife", "linearized", "nonrobust"]
    rows = [
        coverage("percbelowpoverty ~ perchsd + percollege", n, cov_types, 5000)
        for n in (15, 30, 100)
    ]
    skewed = [coverage("popadults ~ poptotal", n, cov_types, 1000) for n in (30, 100)]
    show(
        "Finite population: coverage in % of 95% intervals among the Midwestern counties",
        rows + skewed,
    )
    return all(94 <= row["jackknife"] <= 97 for row in rows)


def default_cells(formula):
    def fit(scheme, known, rng):
        design = None if scheme.name == "simple" else scheme.design
        return sp.PermutationRegressionEstimator.from_formula(
            formula, scheme.draw(rng), design=design, **known
        ).fit()

    for scheme in _surveys.schemes():
        frame = _surveys.population(scheme.kind)
        known = {"population_means": {"x": frame.x.mean()}, "population_size": math.inf}
        call = partial(fit, scheme, known if "x" in formula else {})
        yield Cell(
            scheme.label,
            scheme.nobs,
            call,
            {"mean": frame.y.mean()},
            scheme.is_clean,
            scheme.is_binary,
        )


def study_defaults():
    return _surveys.report("Finite population", {x: default_cells(x) for x in ("y ~ 1", "y ~ x")})


def study_power():
    rows = []
    for n, p, size in itertools.product([30, 100], [1, 5], [150, 10**7]):
        planner = sp.PermutationRegressionPower(p)
        effect = planner.solve_power(None, n, 0.05, size, 0.5, power=0.6)
        rate = planner.simulate_power(
            effect, n, 0.05, size, 0.5, n_reps=10_000, rng=n + p, n_jobs=-1
        )
        rows.append({"n": n, "auxiliaries": p, "N": size, "simulated": rate.power})
    show("Finite population: simulated power where it is planned to be 0.6", rows)
    return all(abs(row["simulated"] - 0.6) <= 0.02 for row in rows)
