"""The default intervals of double sampling, FIML, imputation and ratios, on awkward data."""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.reporting import show
from tests.validation._defaults import N_SETS, Cell, report, resample

SIZES = (30, 100)


def simulated(kind, rng, total):
    """An outcome y with a surrogate z, and predictors x (normal), w (normal) and g (20% ones)."""
    x, w, shared, noise = rng.normal(size=(4, total))
    g = 1.0 * (rng.random(total) < 0.2)
    if kind == "binary":
        y = 1.0 * (rng.random(total) < 0.1 + 0.3 * g)
        z = np.where(rng.random(total) < np.where(y, 0.15, 0.03), 1 - y, y)
        return pd.DataFrame({"y": y, "z": z, "x": x, "w": w, "g": g})
    if kind == "skewed":
        shared, noise = (np.exp(v) - np.exp(0.5) for v in (shared, noise))
    elif kind == "variance grows with x":
        shared, noise = (v * (0.5 + abs(x)) for v in (shared, noise))
    elif kind == "noisy small group":
        noise = noise * (1 + 2 * g)
    y = 5 + 0.5 * x + 0.3 * g + shared + 0.6 * noise
    return pd.DataFrame({"y": y, "z": x + shared, "x": x, "w": w, "g": g})


@cache
def shipped(kind):
    """Real data under the names of ``simulated``."""
    if kind == "NHANES BMI":
        d = sp.datasets.nhanes_selfreport.load_pandas().data
        z = 703.07 * d.self_weight_lb / d.self_height_in**2
        return pd.DataFrame({"y": d.bmi, "z": z, "x": d.age, "g": d.female})
    if kind == "NHANES obesity":
        return shipped("NHANES BMI").assign(
            y=lambda d: 1.0 * (d.y >= 30), z=lambda d: 1.0 * (d.z >= 30)
        )
    if kind == "Midwest poverty":
        d = sp.datasets.midwest.load_pandas().data
        return pd.DataFrame(
            {"y": d.percbelowpoverty, "z": d.perchsd, "x": d.percollege, "g": d.inmetro}
        )
    d = sp.datasets.judgements.load_pandas().data
    y, z = (1.0 * (d[name] == "tie") for name in ("human", "pandalm"))
    x, g = np.log1p(d.length_first + d.length_second), 1.0 * (d.length_first > d.length_second)
    return pd.DataFrame({"y": y, "z": z, "x": x, "g": g})


SIMULATED = ["normal", "binary", "skewed", "variance grows with x", "noisy small group"]
SHIPPED = ["NHANES BMI", "NHANES obesity", "Midwest poverty", "Judged a tie"]
BINARY = ["binary", "NHANES obesity", "Judged a tie"]
FORMULA = "y ~ x + g"


def draw(kind, rng, total):
    return resample(shipped(kind), rng, total) if kind in SHIPPED else simulated(kind, rng, total)


def coefficients(kind):
    if kind in SHIPPED:
        return smf.ols(FORMULA, shipped(kind)).fit().params.to_dict()
    values = (0.1, 0, 0.3) if kind == "binary" else (5, 0.5, 0.3)
    return dict(zip(("Intercept", "x", "g"), values, strict=True))


def hide(data, column, nobs, rng, by=None):
    """Keep ``column`` in about ``nobs`` rows: at random, or half from the top fifth of ``by``."""
    if by is None:
        return data.assign(**{column: data[column][:nobs]})
    top = data[by] >= data[by][data[by] > data[by].min()].quantile(0.8)
    prob = np.minimum(nobs / 2 / np.where(top, top.sum(), (~top).sum()), 1)
    return data.assign(**{column: data[column].where(rng.random(len(data)) < prob)}, prob=prob)


def cells(fit, variants, sizes=SIZES):
    """``fit(data, **options)`` for each (label, kinds, hidden column, stratifier, options)."""

    def run(kind, nobs, column, by, options, rng):
        return fit(hide(draw(kind, rng, 5 * nobs), column, nobs, rng, by), rng, **options)

    for label, kinds, column, by, options in variants:
        for kind in kinds:
            for nobs in sizes:
                call = partial(run, kind, nobs, column, by, options)
                clean = kind == "normal" and by is None and column != "g"
                binary = kind in BINARY and (by is None or bool(options))
                yield Cell(f"{kind}{label}", nobs, call, coefficients(kind), clean, binary)


def double(data, rng, **options):
    return sp.DoubleSamplingOLS.from_formula(FORMULA, data, auxiliary="z", **options).fit()


STRATIFIED = ["binary", "NHANES BMI"]
DOUBLE = [
    ("", SIMULATED + SHIPPED, "y", None, {}),
    (", stratified on z", STRATIFIED, "y", "z", {"subsample_prob": "prob"}),
    (", stratified, undeclared", STRATIFIED, "y", "z", {}),
]


def study_double_sampling(n_reps=N_SETS):
    return report("DoubleSamplingOLS", cells(double, DOUBLE), n_reps)


INCOMPLETE = [
    (", y missing", SIMULATED + SHIPPED, "y", None, {}),
    (", x missing", [*SIMULATED[:4], "Midwest poverty"], "x", None, {}),
    (", g missing", ["noisy small group", "NHANES BMI"], "g", None, {}),
    (", y stratified on z", STRATIFIED, "y", "z", {}),
    (", g stratified on y", ["binary", "NHANES obesity"], "g", "y", {}),
]


def fiml(data, rng):
    return sp.MatrixSampledFIML.from_formula(FORMULA, data, auxiliary="z").fit()


def study_fiml(n_reps=N_SETS):
    return report("MatrixSampledFIML", cells(fiml, INCOMPLETE), n_reps)


def imputed(method, data, rng):
    model = sp.MatrixSampledMI.from_formula(FORMULA, data, auxiliary="z")
    # With one incomplete column the first sweep is already a draw from the last.
    return model.fit(method=method, n_sweeps=2, rng=rng)


def study_matching(n_reps=N_SETS):
    return report("Matching", cells(partial(imputed, "pmm"), INCOMPLETE), n_reps)


def study_normal_imputation(n_reps=N_SETS):
    return report("Normal imputation", cells(partial(imputed, "normal"), INCOMPLETE), n_reps)


def groups(kind, nobs, rng):
    """Groups a, b and c with a fifth, two fifths and two fifths of the rows; a over b is 1.25."""
    g = np.repeat(list("abc"), [nobs // 5, 2 * nobs // 5, 2 * nobs // 5])
    mean, noise = np.where(g == "a", 10.0, 8.0), rng.normal(size=nobs)
    if kind == "binary":
        y = 1.0 * (rng.random(nobs) < mean / 40)
    elif kind == "skewed":
        y = mean * np.exp(0.8 * noise)
    else:
        y = mean + noise * np.where(g == "a", {"normal": 1, "sd 2:1": 2, "sd 4:1": 4}[kind], 1)
    data, sides = (
        pd.DataFrame({"y": y, "g": g}),
        {"numerator": {"g": "a"}, "denominator": {"g": "b"}},
    )
    return sp.RatioOfMeans.from_formula("y ~ g", data, **sides).fit()


def line(kind, points, strata, nobs, rng):
    """The means at two values of x, with g = 0. Strata take half of the rows from each side."""
    data = draw(kind, rng, 20 * nobs if strata else nobs)
    design = None
    if strata:
        data = data.assign(h=data.z > data.z.quantile(0.8))
        data = (
            data.assign(weight=data.groupby("h").h.transform("size")).groupby("h").head(nobs // 2)
        )
        design = sp.SurveyDesign("weight", strata="h")
        design = design.to_replicates(data, "jackknife") if strata == "jackknife" else design
    top, bottom = ({"x": x, "g": 0} for x in points)
    return sp.RatioOfMeans.from_formula(
        FORMULA, data, numerator=top, denominator=bottom, design=design
    ).fit()


def ratio_cells(sizes=SIZES):
    for kind in ("normal", "binary", "skewed", "sd 2:1", "sd 4:1"):
        for n in sizes:
            fit = partial(groups, kind, n)
            yield Cell(f"groups, {kind}", n, fit, {"ratio": 1.25}, kind == "normal", kind in BINARY)
    points = dict.fromkeys(["normal", "skewed", "variance grows with x"], (2, -1))
    points |= {"NHANES BMI": (70, 30), "NHANES obesity": (70, 30), "Midwest poverty": (25, 12)}
    for kind, strata in [
        *((kind, "") for kind in points),
        ("NHANES BMI", "linearised"),
        ("NHANES BMI", "jackknife"),
    ]:
        b = coefficients(kind)
        top, bottom = (b["Intercept"] + b["x"] * x for x in points[kind])
        for n in sizes:
            fit, name = partial(line, kind, points[kind], strata, n), f"line, {kind}"
            name += f", stratified on z, {strata}" * bool(strata)
            yield Cell(name, n, fit, {"ratio": top / bottom}, kind == "normal", kind in BINARY)


def study_ratio(n_reps=N_SETS):
    return report("RatioOfMeans", ratio_cells(), n_reps)


def study_whole_procedure(n_reps=3000):
    """The size and power of double sampling's default tests, choice of errors included.

    The data are normal, with two random predictors, N = 4n and rho = 0.8.
    """
    rows, rng = [], np.random.default_rng(0)
    for nobs in (10, 15, 30, 60):
        found = []
        for _ in range(n_reps):
            x1, x2, z, noise = rng.normal(size=(4, 4 * nobs))
            y = np.where(np.arange(4 * nobs) < nobs, 0.8 * z + 0.6 * noise, np.nan)
            model = sp.DoubleSamplingOLS(y, np.column_stack([np.ones(4 * nobs), x1, x2]), z)
            with collect_warnings() as said:
                default = model.fit()
                robust = default.cov_type != "nonrobust"
                exact = model.fit(cov_type="nonrobust") if robust else default
            far = ([[0, 1, 0]], 2.2 / nobs**0.5)
            tests = [default.t_test([0, 1, 0]), default.f_test(np.eye(3)[1:])]
            tests += [default.t_test(far), exact.t_test(far)]
            found.append([robust, bool(said), *(test.pvalue < 0.05 for test in tests)])
        names = ["Robust", "Warned", "Size of t", "Size of F", "Power", "Power, nonrobust"]
        rows.append({"n": nobs, **dict(zip(names, 100 * np.mean(found, axis=0), strict=True))})
    show("Double sampling: the default on normal data, in %", rows)
    sizes = [row[name] for row in rows for name in ("Size of t", "Size of F")]
    return min(sizes) >= 3.5 and max(sizes) <= 6.5 and max(row["Warned"] for row in rows) <= 3
