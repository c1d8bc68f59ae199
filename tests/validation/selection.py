import numpy as np
import pandas as pd

import samplepower as sp
from samplepower import select_sample
from samplepower.base.errors import collect_warnings
from tests.reporting import show

COUNTIES = sp.datasets.midwest.load_pandas().data
COUNTIES["poor"] = COUNTIES["poppovertyknown"] * COUNTIES["percbelowpoverty"] / 100


def study_frequencies(n_reps=4000):
    requests = {
        "proportional": {"strata": "state"},
        "Neyman": {"strata": "state", "proxy": "poptotal"},
        "by size": {"size": "poptotal"},
        "by size, within states": {"strata": "state", "size": "poptotal"},
    }
    rows = []
    for name, options in requests.items():
        rng, times = np.random.default_rng(0), 0
        for _ in range(n_reps):
            chosen = select_sample(COUNTIES, 60, rng=rng, **options)
            times = times + chosen.selected
        prob = chosen.prob
        scores = ((times - n_reps * prob) / np.sqrt(n_reps * prob * (1 - prob)))[prob < 1]
        row = {"allocation": name, "largest gap": (times / n_reps - prob).abs().max()}
        rows.append({**row, "largest z": scores.abs().max(), "mean z squared": np.mean(scores**2)})
    show(f"Selection: each county's frequency in {n_reps:,} draws, against its probability", rows)
    return all(row["largest z"] < 4.5 and abs(row["mean z squared"] - 1) < 0.25 for row in rows)


def compare(population, formula, nobs, n_reps, **options):
    truth, rng = population[formula.split()[0]].mean(), np.random.default_rng(nobs)

    def fit(data, design=None):
        with collect_warnings() as said:
            results = sp.PermutationRegressionEstimator.from_formula(
                formula, data, population=population, design=design
            ).fit()
        low, high = results.conf_int().iloc[0]
        return (results.params.iloc[0] - truth) ** 2, low <= truth <= high, bool(said)

    draws = (select_sample(population, nobs, rng=rng, **options) for _ in range(n_reps))
    ours = np.mean([fit(chosen.data, chosen.design) for chosen in draws], axis=0)
    simple = np.mean(
        [fit(population.sample(nobs, random_state=rng)) for _ in range(n_reps)], axis=0
    )
    return {
        "formula": formula,
        "n": nobs,
        "RMSE over random's": round(np.sqrt(ours[0] / simple[0]), 2),
        "coverage, %": round(100 * ours[1], 1),
        "warned, %": round(100 * ours[2], 1),
        "random's coverage, %": round(100 * simple[1], 1),
    }


def study_giants():
    rows = [compare(COUNTIES, "popadults ~ poptotal", n, 2000, size="poptotal") for n in (30, 100)]
    # An outcome that follows the size loosely, one that ignores it, and a heavier tail.
    others = [
        compare(COUNTIES, formula, n, 1000, size="poptotal")
        for formula in ("poor ~ poptotal", "percbelowpoverty ~ 1")
        for n in (30, 100)
    ]
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"staff": np.ceil(rng.pareto(1.2, 5000))})
    firms["sales"] = firms["staff"] * rng.lognormal(0, 0.5, 5000)
    others.append(compare(firms, "sales ~ staff", 100, 1000, size="staff"))
    show("Selection by size against a simple random sample; the firms are simulated", rows + others)
    return all(row["RMSE over random's"] <= 0.5 and row["coverage, %"] >= 92 for row in rows)
