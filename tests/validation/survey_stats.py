"""Coverage and size of SurveyStats and SurveyGLM."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import special

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.reporting import show
from tests.validation import _surveys
from tests.validation._defaults import Cell

DESIGN = sp.SurveyDesign("w", "stratum", "psu")
_CLUSTERS, _ROWS = 20_000, 20


@cache
def clustered_population():
    """Ten strata of clusters. u and v are clustered, and are unrelated in the population."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(_CLUSTERS), _ROWS)
    x, e, u, v = (
        0.95 * rng.normal(size=(4, len(psu))) + 0.3 * rng.normal(size=(4, _CLUSTERS))[:, psu]
    )
    y = 10 + x + e + 0.1 * (psu % 10)
    frame = pd.DataFrame({"y": y, "x": x + 5, "psu": psu, "stratum": psu % 10})
    return frame.assign(
        b=1.0 * (rng.random(len(psu)) < special.expit(y - 11)),
        sex=np.where(x + rng.normal(size=len(psu)) > 0, "f", "m"),
        age=np.searchsorted([-0.5, 0.7], e + rng.normal(size=len(psu))),
        u=np.searchsorted([-0.5, 0.5], u),
        v=np.searchsorted([-0.4, 0.6], v),
    )


def cluster_sample(rng):
    """Three clusters from each stratum. A row with a high outcome is kept twice as often."""
    clusters = (10 * rng.integers(_CLUSTERS // 10, size=(3, 10)) + np.arange(10)).ravel()
    data = clustered_population().iloc[(_ROWS * clusters[:, None] + np.arange(_ROWS)).ravel()]
    chance = np.where(data.y > 10.5, 1, 0.5)
    data = data.assign(psu=np.repeat(np.arange(30), _ROWS), w=_CLUSTERS / 30 / chance)
    return data[rng.random(len(data)) < chance].reset_index(drop=True)


def logistic(data, design):
    return sp.SurveyGLM.from_formula("b ~ x", data, design=design, family="binomial").fit()


def study_thirty_psus(n_reps=3000):
    frame, rng = clustered_population(), np.random.default_rng(1)
    margins = {name: frame[name].value_counts().to_dict() for name in ("sex", "age")}
    truth = {
        "share": frame.b.mean(),
        "median": frame.y.median(),
        "ratio": frame.y.sum() / frame.x.sum(),
        "logistic slope": logistic(frame, None).params["x"],
        "raked mean": frame.y.mean(),
    }
    covered, rejected = [], []
    with collect_warnings():
        for _ in range(n_reps):
            data = cluster_sample(rng)
            stats = sp.SurveyStats(data, DESIGN)
            raked = DESIGN.calibrate(
                data, "sex + C(age)", population_totals=margins, method="raking"
            )
            fits = [stats.mean("b"), stats.quantile("y"), stats.ratio("y", "x")]
            fits += [logistic(data, DESIGN), sp.SurveyStats(data, raked).mean("y")]
            low, high = np.array([fit.conf_int().iloc[-1] for fit in fits]).T
            covered.append((low <= list(truth.values())) & (list(truth.values()) <= high))
            rejected.append(stats.crosstab("u", "v").pvalue < 0.05)
    coverage, size = 100 * np.mean(covered, axis=0), 100 * np.mean(rejected)
    show(
        f"Survey statistics in 10 strata of 3 PSUs, {n_reps:,} samples: coverage and size in %",
        [dict(zip(truth, coverage.round(1), strict=True)) | {"table test": round(size, 1)}],
    )
    return coverage.min() >= 93 and coverage.max() <= 97 and 3 <= size <= 7


def _calibrated(data, design, frame):
    known = {"population_means": {"x": frame.x.mean()}, "population_size": None}
    return sp.SurveyStats(data, design.calibrate(data, "x", **known)).mean("y")


def _regression(data, design, frame):
    family = "binomial" if frame.y.iloc[:500].isin([0, 1]).all() else "gaussian"
    return sp.SurveyGLM.from_formula("y ~ x", data, design=design, family=family).fit()


#: The call on a sample, which also gives the truth when it is made on the population.
CALLS = {
    "mean": lambda data, design, _: sp.SurveyStats(data, design).mean("y"),
    "calibrated mean": _calibrated,
    "ratio": lambda data, design, _: sp.SurveyStats(data, design).ratio("y", "I(1 + abs(x))"),
    "median": lambda data, design, _: sp.SurveyStats(data, design).quantile("y"),
    "regression": _regression,
}


def default_cells(name):
    def fit(scheme, rng):
        return CALLS[name](scheme.draw(rng), scheme.design, _surveys.population(scheme.kind))

    for scheme in _surveys.schemes():
        frame = _surveys.population(scheme.kind)
        if name == "median" and frame.y.nunique() == 2:
            continue
        with collect_warnings():
            truth = CALLS[name](frame, sp.SurveyDesign(), frame).params.to_dict()
        yield Cell(
            scheme.label,
            scheme.nobs,
            partial(fit, scheme),
            truth,
            scheme.is_clean,
            scheme.is_binary,
        )


def study_defaults():

    return _surveys.report("Survey statistics", {name: default_cells(name) for name in CALLS})
