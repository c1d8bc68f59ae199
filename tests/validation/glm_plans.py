"""Do the plans of DoubleSamplingGLMPower deliver their power with the real fit?"""

import math

import numpy as np
from scipy import special

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.reporting import show

COSTS = {"cost_outcome": 10, "cost_auxiliary": 0.5}
SURROGATES = {"poor": (0.65, 0.75), "fair": (0.8, 0.9), "good": (0.95, 0.98)}


def _within(rows):
    return all(0.77 <= row["Delivered"] <= 0.85 for row in rows)


def study_proportions(n_reps=1000):
    rows = []
    for j, prevalence in enumerate((0.05, 0.2, 0.5)):
        for i, (name, accuracy) in enumerate(SURROGATES.items()):
            planner = sp.DoubleSamplingGLMPower.for_proportion(prevalence, *accuracy)
            effect = (-1) ** (i + j) * 0.5 * min(prevalence, 0.25)
            plan = planner.optimal_design(effect, **COSTS)
            found = planner.simulate_power(
                effect, plan.nobs, 0.05, plan.nobs_total, n_reps=n_reps, rng=0
            )
            row = {"Prevalence": prevalence, "Null": prevalence - effect, "Surrogate": name}
            rows.append(row | {"n": plan.nobs, "N": plan.nobs_total, "Delivered": found.power})
    show(f"Plans for 0.80 to test a prevalence, in {n_reps:,} simulated studies", rows)
    return _within(rows)


def simulated(kind, slope, prevalence=0.2, accuracy=SURROGATES["fair"]):
    """A function of (rng, n, N) that draws a study of y on x and w, and fits it."""

    def guess(truth, rng):
        return 1.0 * (rng.random(len(truth)) < np.where(truth, accuracy[0], 1 - accuracy[1]))

    def fit(rng, nobs, total):
        w, x = rng.normal(size=(2, total))
        x = (rng.random(total) < 0.3) * 1.0 if kind == "predictor" else x
        family, eta = "binomial", slope * x + 0.3 * w
        if kind == "normal":
            family, y = "gaussian", eta + rng.normal(size=total)
            z = y + 0.6 * rng.normal(size=total)
        elif kind == "count":
            family, y = "poisson", 1.0 * rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, total))
            z = rng.binomial(y.astype(int), 0.7) + rng.poisson(0.5, total)
        else:
            y = 1.0 * (rng.random(total) < special.expit(special.logit(prevalence) + eta))
            z = guess(x if kind == "predictor" else y, rng)
        (x if kind == "predictor" else y)[nobs:] = np.nan
        with collect_warnings():
            return sp.DoubleSamplingGLM(y, np.column_stack([np.ones(total), x, w]), z, family).fit()

    return fit


def delivered(fit, nobs, total, n_reps, rng):
    rejections = 0
    for _ in range(n_reps):
        try:
            rejections += fit(rng, nobs, total).pvalues["x1"] < 0.05
        except ValueError:
            continue
    return rejections / n_reps


def study_slopes(n_reps=1000):
    """The pilot is large, so that its own noise plays no part."""
    cases = [
        (f"logistic, prevalence {p}, {name}", "outcome", slope, p, SURROGATES[name])
        for p, slope in ((0.05, 0.6), (0.5, 0.45))
        for name in SURROGATES
    ]
    cases += [
        ("logistic, costly predictor, fair", "predictor", 0.7),
        ("overdispersed counts", "count", 0.25),
        ("normal", "normal", 0.25),
    ]
    rows, rng = [], np.random.default_rng(0)
    for name, kind, slope, *options in cases:
        fit = simulated(kind, slope, *options)
        planner = sp.DoubleSamplingGLMPower.from_results(fit(rng, 50_000, 100_000), "x1 = 0")
        plan = planner.optimal_design(slope, **COSTS)
        power = delivered(fit, plan.nobs, plan.nobs_total, n_reps, rng)
        rows.append({"Study": name, "n": plan.nobs, "N": plan.nobs_total, "Delivered": power})
    show(f"Plans for 0.80 to test a slope, in {n_reps:,} simulated studies", rows)
    return _within(rows)


def study_assurance(n_pilots=200):
    """The real power of each plan is that of a planner whose pilot had 50,000 measured rows."""
    rows, rng = [], np.random.default_rng(0)
    for kind, sizes in (("normal", (20, 50, 100)), ("outcome", (50, 100)), ("predictor", (100,))):
        slope = 0.15 if kind == "normal" else 0.3
        fit = simulated(kind, slope, 0.3)
        truth = sp.DoubleSamplingGLMPower.from_results(fit(rng, 50_000, 100_000), "x1 = 0")
        for nobs in sizes:
            reached = []
            for _ in range(n_pilots):
                with collect_warnings():
                    planner = sp.DoubleSamplingGLMPower.from_results(
                        fit(rng, nobs, 10 * nobs), "x1"
                    )
                    sizes = [
                        planner.solve_power(slope, None, 0.05, 1e5, power=0.8, assurance=chance)
                        for chance in (None, 0.8)
                    ]
                reached.append(truth.power(slope, [math.ceil(n) for n in sizes], 0.05, 1e5) >= 0.8)
            plain, assured = 100 * np.mean(reached, axis=0)
            rows.append({"Costly": kind, "Pilot": nobs, "Plain": plain, "Assured": assured})
    show(f"Plans that reach 0.80, in % of {n_pilots} pilots, with assurance=0.8", rows)
    return all(75 <= row["Assured"] <= 87 for row in rows if row["Costly"] == "normal")
