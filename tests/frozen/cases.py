"""Every model under every covariance and kind of design, and a plan from each planner.

The data are simulated, and some are awkward on purpose, so that the warnings are frozen too.
"""

from functools import cache, partial

import dask.dataframe as dd
import numpy as np
import pandas as pd

import samplepower as sp

OLS, GLM = sp.DoubleSamplingOLS, sp.DoubleSamplingGLM
CASES = {}


@cache
def complete(n_rows=480, seed=0):
    """Six strata of two PSUs, each of which has four schools."""
    rng = np.random.default_rng(seed)
    x, w, shared, noise = rng.normal(size=(4, n_rows))
    school = rng.permutation(n_rows) % 48
    g = rng.choice(["a", "b", "c"], n_rows)
    shared = shared + 0.3 * rng.normal(size=48)[school]
    y = 4 + 0.5 * x + 0.6 * (g == "b") + shared + 0.5 * noise
    event = (y + rng.normal(size=n_rows) > 4.6) * 1.0
    b = (w + rng.normal(size=n_rows) > 0.5) * 1.0
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "w": w,
            "g": g,
            "b": b,
            "z": 2 + x + shared + 0.4 * rng.normal(size=n_rows),
            "z2": w + 0.5 * rng.normal(size=n_rows),
            "event": event,
            "rare": (y > 6.7) * 1.0,
            "apart": (x > 0) * 1.0,
            "flag": np.where(rng.random(n_rows) < 0.9, event, 1 - event),
            "count": rng.poisson(np.exp(y / 4)) * 1.0,
            "uneven": 4 + x + (shared + noise) * np.exp(x / 2),
            "skewed": np.exp(1.4 * (y - 4)),
            "lone": np.where(np.isin(np.arange(n_rows), [0, 200, 300]), "only", g),
            "years": rng.uniform(1, 2, n_rows),
            "school": school,
            "psu": school // 4,
            "stratum": school // 8,
            "odd_stratum": np.minimum(school // 4, 1) + (school // 4 > 5),
            "weight": rng.uniform(5, 15, n_rows) * (1 + school // 16),
            "heavy": np.exp(1.5 * rng.normal(size=n_rows)),
            "n_psus": 5,
            "n_schools": 9,
            "prob": np.where(x > 0, 0.35, 0.15),
            "by_stratum": np.select([g == "a", g == "b"], [0.4, 0.25], 0.15),
            "u": rng.random(n_rows),
        }
    )


POPULATION = complete(4800, 1)
SAMPLED = {
    "random": lambda d: d.index < 120,
    "few": lambda d: d.index < 14,
    "six": lambda d: d.index < 6,
    "prob": lambda d: d["u"] < d["prob"],
    "strata": lambda d: d["u"] < d["by_stratum"],
    "clusters": lambda d: d["school"] % 3 == 0,
    "biased": lambda d: d["z"] + 3 * d["u"] > 4.4,
    "all": lambda d: d.index >= 0,
}


def hidden(columns, how="random"):
    data = complete()
    return data.assign(**{name: data[name].where(SAMPLED[how](data)) for name in columns.split()})


def split(n_rows=480):
    data = complete().head(n_rows)
    form = data.index % 4
    return data.assign(
        x=data["x"].mask(form == 0),
        w=data["w"].mask(form == 1),
        b=data["b"].mask(form == 1),
        y=data["y"].mask(data.index % 11 == 0),
    )


_PSUS = sp.SurveyDesign("weight", "stratum", "psu")
_FINITE = sp.SurveyDesign("weight", "stratum", "psu", fpc="n_psus")
DESIGNS = {
    "weights": lambda d: sp.SurveyDesign("weight"),
    "heavy": lambda d: sp.SurveyDesign("heavy"),
    "strata": lambda d: sp.SurveyDesign(strata="stratum", fpc=200),
    "psus": lambda d: _PSUS,
    "fpc": lambda d: _FINITE,
    "stages": lambda d: sp.SurveyDesign(
        "weight", "stratum", ["psu", "school"], fpc=["n_psus", "n_schools"]
    ),
    "lonely": lambda d: sp.SurveyDesign("weight", "odd_stratum", "psu", single_psu="center"),
    "jackknife": lambda d: _FINITE.to_replicates(d, "jackknife"),
    "fay": lambda d: _PSUS.to_replicates(d, "fay"),
    "bootstrap": lambda d: _PSUS.to_replicates(d, "bootstrap", n_replicates=12, rng=0),
    "calibrated": lambda d: _PSUS.calibrate(d, "g + z", population=POPULATION),
    "raked replicates": lambda d: _PSUS.calibrate(
        d, "g + z", population=POPULATION, method="raking"
    ).to_replicates(d, "jackknife"),
}
COVARIANCES = {
    "default": {},
    "normal": {"use_t": False},
    "nonrobust": {"cov_type": "nonrobust"},
    "HC1": {"cov_type": "HC1"},
    "HC1 adjusted": {"cov_type": "HC1", "small_sample": True},
    "HC2": {"cov_type": "HC2"},
    "HC3": {"cov_type": "HC3"},
    "HC3 adjusted": {"cov_type": "HC3", "small_sample": True},
    "cluster": {"groups": "school"},
}
SOME = ("default", "cluster")
FEW_DESIGNS = ("fpc", "jackknife")


def _fit(model, formula, data, options, fit, design=None, dask=False):
    data = data()
    if design is not None:
        options = options | {"design": DESIGNS[design](data)}
    data = dd.from_pandas(data, npartitions=3) if dask else data
    return model.from_formula(formula, data, **options).fit(**fit)


def add(name, model, formula, data, covs=SOME, designs=FEW_DESIGNS, dask=(), fit=None, **options):
    run, fit = partial(_fit, model, formula, data, options), fit or {}
    CASES.update({f"{name}, {x}": partial(run, COVARIANCES[x] | fit) for x in covs})
    CASES.update({f"{name}, design {x}": partial(run, fit, x) for x in designs})
    CASES.update({f"{name}, Dask {x}": partial(run, COVARIANCES[x], dask=True) for x in dask})


def two_phase(name, model, formula, costly, how="random", *args, auxiliary="z", **options):
    data = partial(hidden, costly, how)
    add(f"{name} {formula} [{how}]", model, formula, data, *args, auxiliary=auxiliary, **options)


ols, glm = partial(two_phase, "ols", OLS), partial(two_phase, "glm", GLM)
ols("y ~ x + g", "y", "random", COVARIANCES, DESIGNS, (*SOME, "HC1", "HC3"), auxiliary="z + z2")
ols("y ~ x", "y", "prob", COVARIANCES, DESIGNS, SOME, subsample_prob="prob")
ols("event ~ x", "event", "random", COVARIANCES, auxiliary="flag")
ols("y ~ x", "y", "all", COVARIANCES)
ols("y ~ w", "y", "strata", subsample_prob="prob")
ols("center(y) ~ x", "y", "prob", subsample_prob="prob")
ols("y ~ 0 + x", "y")
ols("y ~ x + lone", "y", "random", COVARIANCES, ["fpc"])
ols("y ~ w", "y", auxiliary="I(2 * np.log(skewed))")
ols("rare ~ 1", "rare", "random", COVARIANCES, auxiliary="I(np.log(skewed) > 3.7)")
for _outcome in ("uneven", "skewed"):
    ols(f"{_outcome} ~ x", _outcome, dask=["default"])
for _how in ("few", "six", "clusters", "biased"):
    ols("y ~ x + w", "y", _how, dask=["default"])

for _how, _told in {
    "random": {},
    "prob": {"subsample_prob": "prob"},
    "strata": {"subsample_strata": "g"},
    "clusters": {},
    "all": {},
}.items():
    _designs = DESIGNS if _how in ("random", "all") else FEW_DESIGNS
    _glm = partial(glm, dask=SOME if _how in ("random", "strata") else (), **_told)
    _glm("y ~ x + g", "y", _how, (*SOME, "normal"), auxiliary="z + z2 + flag")
    _glm("event ~ x", "event", _how, SOME, _designs, auxiliary="flag + z", family="binomial")
    _glm("count ~ x", "count", _how, family="poisson", exposure="years")
    _glm("event ~ b * x", "b", _how, auxiliary="z2", family="binomial")
    _glm("y ~ w + x", "y w", _how, auxiliary="z + z2")
glm("apart ~ x", "apart", family="binomial")
glm("rare ~ x + g", "rare", family="binomial")
glm("skewed ~ x", "skewed")
glm("skewed ~ w", "w", auxiliary="z2")
glm("y ~ x + lone", "y")
glm("y ~ w", "y", auxiliary="I(2 * np.log(skewed))")
glm("y ~ x", "y", "few", auxiliary="z + z2 + flag + C(stratum)")
glm("y ~ x", "y", "six")
glm("y ~ x", "y", "biased", dask=["default"])
glm("y ~ w", "y", "strata", subsample_prob="prob")
glm("y ~ 1", "y", "prob", subsample_prob=0.9)
glm("y ~ 1", "y", "prob", subsample_strata="lone")
glm("y ~ 1", "y", "random", subsample_strata="lone")
glm("y ~ center(w)", "w", "prob", auxiliary="z2", subsample_prob="prob")

FIML, MI = sp.MatrixSampledFIML, sp.MatrixSampledMI
_IMPUTE = {"n_imputations": 4, "n_sweeps": 4, "rng": 0}
_KINDS = ("default", "normal", "nonrobust", "HC1", "cluster")
add("fiml", FIML, "y ~ x + w", split, (*_KINDS, "HC1 adjusted"), DESIGNS, _KINDS, auxiliary="z")
for _method in ("pmm", "normal"):
    _options = _IMPUTE | {"method": _method}
    _designs = DESIGNS if _method == "pmm" else FEW_DESIGNS
    add(f"imputation {_method}", MI, "y ~ x + w", split, _KINDS, _designs, fit=_options)
for _name, (_formula, _data) in {
    "binary": ("event ~ x + b", split),
    "skewed": ("skewed ~ x + w", split),
    "uneven": ("uneven ~ x * w", split),
    "small": ("y ~ x + w", partial(split, 9)),
    "selective": ("y ~ x + b", partial(hidden, "b", "biased")),
}.items():
    add(f"fiml {_name}", FIML, _formula, _data, dask=["default"])
    add(f"imputation {_name}", MI, _formula, _data, designs=(), fit=_IMPUTE)
add("fiml ridge", FIML, "y ~ x + z + z2 + w", split, designs=(), fit={"ridge": 400})
add("fiml cut short", FIML, "y ~ x + w", split, designs=(), fit={"maxiter": 1})


def head(n_rows):
    return lambda: complete().head(n_rows)


ratio = partial(add, model=sp.RatioOfMeans, numerator={"x": [1, 2]}, denominator={"x": 0})
ratio("ratio", formula="y ~ x", data=complete, covs=COVARIANCES, designs=DESIGNS)
ratio("ratio weighted", formula="y ~ x", data=head(40), designs=(), weights="years")
for _outcome in ("event", "uneven", "skewed", "I(3 + x)"):
    ratio(f"ratio {_outcome}", formula=f"{_outcome} ~ x", data=head(40), designs=["heavy"])
for _formula in ("uneven ~ lone", "skewed ~ lone", "I(y * (g != 'b') + 1) ~ lone"):
    _points = {"numerator": {"lone": "b"}, "denominator": {"lone": "a"}}
    add(f"ratio {_formula}", sp.RatioOfMeans, _formula, head(60), COVARIANCES, (), **_points)

mean = partial(add, model=sp.PermutationRegressionEstimator, population=POPULATION)
for _formula, _by in [("y ~ x + g", None), ("y ~ x", "g"), ("y ~ 1", "g"), ("rare ~ 1", None)]:
    mean(f"mean {_formula} by {_by}", formula=_formula, data=complete, covs=(), by=_by)
    for _kind in ("jackknife", "linearized", "nonrobust"):
        mean(
            f"mean {_formula} by {_by} {_kind}",
            formula=_formula,
            data=head(40),
            covs=["default"],
            designs=(),
            fit={"cov_type": _kind},
            by=_by,
        )
mean("mean", formula="y ~ x", data=complete, covs=["normal"], designs=DESIGNS)
for _formula, _by in [("skewed ~ x", None), ("y ~ skewed", None), ("y ~ 1", "lone")]:
    mean(f"mean {_formula}", formula=_formula, data=head(20), covs=["default"], designs=(), by=_by)

for _formula, _family in [
    ("y ~ x + g", "gaussian"),
    ("event ~ x + g", "binomial"),
    ("count ~ x", "poisson"),
]:
    _survey = partial(add, model=sp.SurveyGLM, formula=_formula, family=_family)
    _survey(f"survey {_formula}", data=complete, covs=["default", "normal"], designs=DESIGNS)
    _survey(f"survey {_formula} of 30", data=head(30), covs=["default"], designs=["heavy"])
add("survey skewed", sp.SurveyGLM, "skewed ~ x", head(60), ["default"], ["weights"])
add("survey rare", sp.SurveyGLM, "rare ~ x", head(150), ["default"], ["heavy"], family="binomial")
add("survey lone", sp.SurveyGLM, "y ~ lone", complete, ["default"])


def _ask(data, design, question, *args, **options):
    data = data()
    return getattr(sp.SurveyStats(data, DESIGNS[design](data)), question)(*args, **options)


QUESTIONS = {
    "means": ("mean", ["y + skewed + rare + g"], None),
    "domain means": ("mean", ["y + event"], "g"),
    "thin domains": ("mean", ["y + rare"], "lone"),
    "totals": ("total", ["y + g"], None),
    "ratios": ("ratio", ["y", "z + x"], None),
    "quantiles": ("quantile", ["y + count", [0.5, 0.999]], None),
    "table": ("crosstab", ["g", "event"], None),
}
for _design in DESIGNS:
    for _name, (_question, _args, _by) in QUESTIONS.items():
        CASES[f"stats {_name}, design {_design}"] = partial(
            _ask, split, _design, _question, *_args, by=_by
        )
for _design in ("heavy", "calibrated"):
    CASES[f"stats of 45, design {_design}"] = partial(_ask, head(45), _design, "mean", "y + event")
CASES["stats tables by"] = partial(_ask, complete, "psus", "crosstab", "b", "event", by="lone")
CASES["stats within PSUs"] = partial(_ask, complete, "psus", "mean", "y", by="psu")
CASES["stats absent"] = partial(
    _ask, partial(hidden, "y", "six"), "psus", "mean", "y", by="stratum"
)
CASES["sources"] = lambda: sp.combine_sources(
    {"a": 1.0, "b": 1.4, "c": 2.0}, np.eye(3), unbiased=["a", "b"]
)

for _pilot in [
    "ols y ~ x + g [random], default",
    "ols y ~ x + g [random], design psus",
    "ols event ~ x [random], cluster",
    "ols y ~ x [prob], default",
    "glm event ~ x [random], design jackknife",
    "glm event ~ x [clusters], cluster",
    "glm count ~ x [prob], default",
    "glm event ~ b * x [strata], default",
    "glm y ~ w + x [random], default",
]:
    CASES[f"selection after {_pilot}"] = lambda p=_pilot: CASES[p]().select_subsample(60)


def plan(planner, pilot, *args, hypothesis=(), **options):
    def run(goal):
        return planner.from_results(CASES[pilot](), *hypothesis).optimal_design(
            *args, **options, **goal
        )

    goals = {"power": {"power": 0.8}, "budget": {"budget": 3000, "assurance": 0.7}}
    CASES.update({f"plan for {x} after {pilot}": partial(run, goal) for x, goal in goals.items()})


for _pilot in (
    "y ~ x [prob], default",
    "uneven ~ x [random], default",
    "y ~ 0 + x [random], cluster",
):
    plan(sp.DoubleSamplingPower, f"ols {_pilot}", 0.2)
for _pilot in (
    "event ~ x [strata], default",
    "event ~ x [clusters], cluster",
    "y ~ w + x [prob], default",
):
    plan(sp.DoubleSamplingGLMPower, f"glm {_pilot}", 0.3, hypothesis=["x = 0"])
for _pilot in ("mean y ~ x + g by None jackknife, default", "mean, design psus"):
    plan(sp.PermutationRegressionPower, _pilot, 0.15, cost_unit=10, cost_auxiliary=100)
    plan(sp.SurveyPower, _pilot, 0.15, 0.05, cost_cluster=20)
plan(sp.SurveyPower, "survey y ~ x + g, design fpc", 0.15, 0.05, cost_cluster=20, hypothesis=["x"])
for _pilot in ("ratio, default", "ratio uneven, default"):
    plan(sp.RatioOfMeansPower, _pilot, {"x": {0, 1, 2}}, effect_size=0.1, hypothesis=[1], cost=9)
CASES["plan of forms"] = lambda: sp.MatrixSamplingPower.from_results(
    CASES["fiml, default"](), "x = 0"
).optimal_design(0.2, power=0.8)
CASES["plan of a proportion"] = lambda: sp.DoubleSamplingGLMPower.for_proportion(
    0.3, 0.9, 0.95
).optimal_design(0.05, cost_outcome=10, cost_auxiliary=0.1)
