import itertools
from functools import partial

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower.double_sampling.planning import wald_power
from samplepower.double_sampling.small_sample import Sizes
from tests.reporting import show


def study_level():
    """Two random normal predictors; the t test of one slope and the F test of both."""
    rows = []
    grid = itertools.product(
        [10, 12, 15, 20, 30, 60], [1.5, 4, 20], [0.2, 0.5, 0.8, 0.95], [1, 3], [1, 2]
    )
    for seed, (n, multiple, rho, q, df_num) in enumerate(grid):
        size = sp.DoubleSamplingPower(df_num, 2, q).simulate_power(
            0,
            n,
            0.05,
            int(n * multiple),
            rho,
            predictors="random",
            n_reps=20_000,
            rng=seed,
            n_jobs=-1,
        )
        rows.append({"n": n, "test": f"{'tF'[df_num - 1]}, q = {q}", "size": 100 * size.power})
    sizes = pd.DataFrame(rows)
    ranges = sizes.groupby(["n", "test"])["size"].agg(lambda x: f"{x.min():.1f} to {x.max():.1f}")
    show("Double sampling: % of true nulls rejected at 5%", ranges.unstack().reset_index())
    return sizes["size"].between(3.5, 6.5).all()


def study_paper_level():
    rows = []
    for n, total, rho in [(6, 28, 0.95), (10, 28, 0.8), (10, 200, 0.9), (30, 80, 0.8)]:
        rows.append({"n, N, rho": f"{n}, {total}, {rho}"})
        for test in ("causeur-husson", "wald"):
            planner = sp.DoubleSamplingPower(2, test=test)
            size = planner.simulate_power(0, n, 0.05, total, rho, n_reps=10_000, rng=0, n_jobs=-1)
            rows[-1][test] = 100 * size.power
    show("Double sampling: size in % of the paper's test and the default", rows)
    return all(row["wald"] < 6.5 for row in rows)


def scenario(name, rng):
    """Data whose true slope is 0.2, with the fit's options."""
    total, options = 900, {}
    x, shared, noise = rng.normal(size=(3, total))
    measured = rng.permutation(total) < 100
    if name == "30 clusters":
        groups = options["groups"] = np.arange(total) % 30
        x, shared = (0.8 * v + 0.6 * rng.normal(size=30)[groups] for v in (x, shared))
        noise = noise + 0.6 * rng.normal(size=30)[groups]
        measured = rng.permutation(total) < 240
    y = 0.2 * x + shared + 0.5 * noise
    z, probabilities = x + shared, None
    if name == "unequal variances":
        y = 0.2 * x + (shared + 0.5 * noise) * (0.5 + abs(x))
    elif name == "binary outcome":
        x = rng.uniform(-1, 1, total)
        y = (rng.uniform(size=total) < 0.35 + 0.2 * x).astype(float)
        z = np.where(rng.uniform(size=total) < 0.9, y, 1 - y)
    elif name == "curved surrogate":
        z = np.exp(z / 2) + x**2
    elif name == "unequal probabilities":
        probabilities = np.where(z > 1, 0.3, 0.08)
        measured, y = rng.uniform(size=total) < probabilities, y + 0.3 * (shared**2 - 1)
    exog = np.column_stack([np.ones(total), x])
    model = sp.DoubleSamplingOLS(
        np.where(measured, y, np.nan), exog, z, subsample_prob=probabilities
    )
    return model, options


def fit(cov_type, data):
    return data[0].fit(cov_type=cov_type, **data[1])


def study_robust_coverage():
    rows = []
    names = ["unequal variances", "binary outcome", "curved surrogate", "unequal probabilities"]
    for name in [*names, "30 clusters"]:
        cov_types = ["cluster"] if name == "30 clusters" else ["HC3", "HC1"]
        estimators = {cov_type: partial(fit, cov_type) for cov_type in cov_types}
        study = sp.simulate(
            partial(scenario, name), estimators, 4000, truth={"x1": 0.2}, rng=0, n_jobs=-1
        )
        for (cov_type, _), row in study.summary().dropna(subset="truth").iterrows():
            rows.append({"data": name, "cov_type": cov_type, "coverage": 100 * row["coverage"]})
    show("Double sampling: coverage in % of robust 95% intervals", rows)
    return all(93 <= row["coverage"] <= 97 for row in rows if row["cov_type"] != "HC1")


def study_power():
    """``power`` against the real test, and against the same integral on 262,144 points."""
    simulated, integration = [], []
    for r, q, extra, multiple, rho in itertools.product(
        [1, 2, 5], [1, 3], [1, 4, 8, 40], [2, 10], [0.3, 0.9]
    ):
        n, planner = r + 1 + q + extra, sp.DoubleSamplingPower(r, k_auxiliary=q)
        effect = planner.solve_power(None, n, 0.05, n * multiple, rho, power=0.6)
        rate = planner.simulate_power(
            effect, n, 0.05, n * multiple, rho, n_reps=20_000, rng=n, n_jobs=-1
        )
        simulated.append(abs(rate.power - 0.6))
        sizes = Sizes(n, n * multiple, r + 1, q)
        actual, _ = wald_power._statistics(sizes, rho, r, 18)
        for f in effect * np.array([0, 0.5, 1, 1.5]):
            shift = f * np.sqrt(n / (1 - (1 - 1 / multiple) * rho**2))
            fine = actual.power(shift, r, 0.05, "two-sided")
            integration.append(abs(planner.power(f, n, 0.05, n * multiple, rho) - fine))
    row = {
        "designs": len(simulated),
        "from simulation": max(simulated),
        "from finer integral": max(integration),
    }
    show("Double sampling: largest error of the power", [row])
    return max(simulated) <= 0.015 and max(integration) <= 0.003
