"""A function of the caller's is judged by what it does with a gap, whatever its code mentions."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.inputs.formula.terms import read_formula
from samplepower.inputs.frames.rows import Rows


def simulate(n=120):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "w", "full"])
    frame["g"], frame["h"] = rng.choice(["yes", "no", "maybe"], n), rng.choice(["a", "b"], n)
    frame["k"] = rng.integers(1, 6, n) * 1.0
    lost = rng.random(n) < 0.6
    frame[["x", "g", "k"]] = frame[["x", "g", "k"]].mask(pd.Series(lost), axis=0)
    return frame.assign(w=frame.w.mask(rng.random(n) < 0.3))


FRAME = simulate()


def read(term, function=None, frame=FRAME):
    """The term's values, with NaN where it is missing; its specification; and the warnings."""
    with collect_warnings() as said:
        _, terms = read_formula(f"y ~ {term}", Rows.of(frame), {"f": function})
    (factor,) = terms.factors.values()
    values = (
        factor.values[:, 0] if factor.levels is None else np.array(factor.levels)[factor.values]
    )
    spec = terms.build(~terms.any_missing)[1]
    return pd.Series(values, frame.index).astype(object).mask(factor.missing), spec, " ".join(said)


def assert_values(found, expected):
    expected = pd.Series(expected).reindex(found.index)
    assert list(found.isna()) == list(expected.isna())
    assert found.dropna().tolist() == pytest.approx(expected.dropna().tolist())


def band(value):
    if value < 0:
        return "low"
    return "middle" if value < 1 else "high"


def checked(v):
    if v.isna().all():
        raise ValueError("empty")
    return (v > 0) * 1.0


def in_place(v):
    v.loc[:] = np.where(v > 0, 1.0, 0.0)
    return v


TESTS = [
    ("x", lambda v: (v > np.nanmean(v)).astype(float)),
    ("x", lambda v: np.where(v >= v.dropna().median(), 1, 0)),
    ("x", lambda v: 1.0 * (v > v[v.notna()].mean())),
    ("x", lambda v: 1.0 * (v.rank() > v.count() / 2)),
    ("x", lambda v: 1.0 * (v > np.median(v))),
    ("x", lambda v: v.clip(upper=np.percentile(v, 80))),
    ("x", lambda v: (v > 0).astype(int) - (v < 0).astype(int)),
    ("x", lambda v: np.select([v < 0, v >= 0], [1, 2])),
    ("x", lambda v: np.greater(v, 0) * 1),
    ("x", lambda v: v.between(-1, 1)),
    ("x", lambda v: v.where(v > 0, 0)),
    ("x", lambda v: v.apply(band)),
    ("x", lambda v: [band(each) for each in v]),
    ("x", lambda v: pd.cut(v, [-9, 0, 9]).cat.codes),
    ("x", checked),
    ("x", in_place),
    ("k", lambda v: v.isin([1, 2])),
    ("k", lambda v: (v - 1).astype(bool)),
    ("g", lambda v: v == "yes"),
    ("g", lambda v: v.map(str)),
    ("g", lambda v: v.str.contains("e", na=False)),
    ("g", lambda v: v.str.upper() != "NO"),
    ("g", lambda v: v.map(lambda label: int(label in ("yes", "maybe")))),
    ("x, full", lambda a, b: (a > 0) & (b > 0.3)),
    ("x, w", lambda a, b: (pd.concat([a, b], axis=1) > 0).any(axis=1)),
]
UNSEEN_TESTS = [
    ("x", lambda v: (np.asarray(v) > np.nanmedian(v)).astype(float)),
    ("x", lambda v: (v.to_numpy() >= np.nanmedian(v)).astype(float)),
    ("x", lambda v: np.digitize(v, [0, 1])),
    ("k", lambda v: np.isin(v, [1, 2])),
    ("g", lambda v: v.map(lambda label: isinstance(label, str) and "e" in label)),
    ("g", lambda v: v.map(lambda label: str(label).lower() == "yes")),
    ("g", lambda v: v.map(lambda label: {"yes": 1}.get(label, 0))),
    ("x.values", lambda v: np.digitize(v, [0, 1])),
]
FILLS = [
    ("x", lambda v: v.fillna(0)),
    ("x", lambda v: v.fillna(np.nanmedian(v))),
    ("x", lambda v: np.where(np.isnan(v), -1, v)),
    ("x", lambda v: np.nan_to_num(v)),
    ("x", lambda v: v.where(v == v, 0)),
    ("x", lambda v: v.isna()),
    ("x", lambda v: np.isnan(np.asarray(v)) * 1),
    ("x", lambda v: v.fillna(0) > 0),
    ("x", lambda v: v.fillna(v.mean()).clip(-1, 1)),
    ("x", lambda v: v.notna() & (v > 0)),
    ("x", lambda v: np.where(pd.isna(v), 0, v > 0)),
    ("x", lambda v: np.where(np.isnan(v), "none", np.where(v > 0, "up", "down"))),
    ("x", lambda v: v.apply(lambda t: "low" if pd.isna(t) else band(t))),
    ("x", lambda v: [0 if math.isnan(t) else int(t > 0) for t in v]),
    ("x", lambda v: [0 if np.isnan(t) else int(t > 0) for t in v]),
    ("x", lambda v: v.shift()),
    ("x", lambda v: v.ffill()),
    ("x", lambda v: v.interpolate()),
    ("g", lambda v: v.fillna("no") == "yes"),
    ("g", lambda v: v.astype("category").cat.add_categories("none").fillna("none")),
    ("g", lambda v: v.map({"yes": 1, "no": 0, "maybe": 0.5}).fillna(0)),
    ("x, w", lambda a, b: np.where(a.isna(), b, a)),
    ("x, w", lambda a, b: a.add(b, fill_value=0)),
    ("x, w", lambda a, b: pd.concat([a, b], axis=1).mean(axis=1)),
    ("x, full", lambda a, b: np.where(b > 0, a, b)),
    ("full, x", lambda a, b: (a - a.mean()) * b),
    ("x, h", lambda a, b: a.fillna(a.groupby(b).transform("mean"))),
    ("[x, w]", lambda both: both[0].fillna(both[1])),
]
DOUBTFUL_FILLS = [
    ("x, full", lambda a, b: np.fmax(a, b)),
    ("x", lambda v: np.where(np.isnan(v), 0, v) > 0),
    ("x", lambda v: np.where(np.isnan(v.values), 2, v.values > 0)),
]


def called(function, arguments, frame):
    value = eval(f"f({arguments})", {"f": function}, {k: v.copy() for k, v in frame.items()})
    return pd.Series(np.asarray(value), frame.index)


def on_observed(function, arguments):
    names = arguments.removesuffix(".values").split(", ")
    return called(function, arguments, FRAME.dropna(subset=names))


@pytest.mark.parametrize(("arguments", "function"), TESTS + UNSEEN_TESTS)
def test_a_test_of_a_gap_is_missing(arguments, function):
    found, _, said = read(f"f({arguments})", function)
    assert_values(found, on_observed(function, arguments))
    assert "taken as missing" in said if (arguments, function) in UNSEEN_TESTS else not said


@pytest.mark.parametrize(("arguments", "function"), FILLS + DOUBTFUL_FILLS)
def test_a_filled_gap_stays_filled(arguments, function):
    found, _, said = read(f"f({arguments})", function)
    assert_values(found, called(function, arguments, FRAME))
    assert "taken as observed" in said if (arguments, function) in DOUBTFUL_FILLS else not said


def test_the_remedies_for_a_doubt():
    def bins(v):
        return np.digitize(v, [0, 1])

    found, _, said = read("f(x)", lambda v: np.where(v.isna(), np.nan, bins(v)))
    assert (found.count(), said) == (FRAME.x.count(), "")
    found, _, said = read("f(x.fillna(0))", bins)
    assert (found.count(), said) == (len(FRAME), "")


def test_each_pattern_of_gaps_is_judged_for_itself():
    found, _, said = read("f(x, w)", lambda a, b: np.where(a.isna(), b > 0, a > 0))
    either = FRAME.x.fillna(FRAME.w)
    assert_values(found, (either > 0)[either.notna()])
    assert not said


def test_gaps_filled_at_random_stay_filled():
    rng = np.random.default_rng(0)
    found, _, said = read("f(x)", lambda v: np.where(v.isna(), rng.normal(size=len(v)), v))
    assert (found.count(), said) == (len(FRAME), "")


def test_a_function_within_groups():
    term = "x.groupby(h).transform(f)"
    assert read(term, lambda v: v > np.nanmean(v))[0].count() == FRAME.x.count()
    assert read(term, lambda v: v.fillna(v.mean()))[0].count() == len(FRAME)


@pytest.mark.parametrize(
    "limit", ["np.nanmedian(x)", "x.dropna().mean()", "x.count() / 100", "np.nanmean([x, full], 0)"]
)
def test_a_summary_in_a_formula_does_not_see_to_a_gap(limit):
    assert read(f"I(x > {limit})")[0].count() == FRAME.x.count()


def test_a_new_row_is_judged_as_the_fitted_ones_were():
    spec = read("f(x, full)", lambda a, b: 1.0 * ((a > 0) & (b > 0)))[1]
    spec.check_transferable()
    new = pd.DataFrame({"x": [np.nan, 1, 1], "full": [1, 1, -1]})
    assert_allclose(spec.transform(new)[:, 1], [np.nan, 1, 0])


def test_gaps_that_a_function_makes():
    for blank in (lambda v: v.where(v > 0), lambda v: np.where(v > 0, v, np.nan)):
        found, _, said = read("f(full)", blank)
        assert (found.count(), said) == ((FRAME.full > 0).sum(), "")
    for slip in (lambda v: np.log(v) - np.nanmean(v), lambda v: np.sqrt(v) * (v > 1)):
        assert f"undefined in {(FRAME.full < 0).sum()} rows" in read("f(full)", slip)[2]
    with pytest.raises(ValueError, match="is undefined in"):
        read("I(np.log(full) - np.nanmean(w))")


def test_a_limit_that_only_new_rows_pass_is_not_taken_from_them():
    spec = read("f(full)", lambda v: v.clip(upper=v.mean() + 4 * v.std()))[1]
    assert_allclose(spec.transform(FRAME)[:, 1], FRAME.full)
    with pytest.raises(ValueError, match="depends on all the rows"):
        spec.transform(FRAME.assign(full=FRAME.full.mask(FRAME.index == 0, 99)))


@pytest.mark.parametrize(
    "build",
    [
        lambda t, **o: sp.SurveyGLM.from_formula(f"y ~ {t}", design=sp.SurveyDesign(), **o).fit(),
        lambda t, **o: sp.DoubleSamplingOLS.from_formula(f"{t} ~ 1", auxiliary="y", **o).fit(),
        lambda t, **o: sp.MatrixSampledFIML.from_formula(f"y ~ {t} + full", **o).fit(),
        lambda t, data, **o: sp.SurveyStats(data, sp.SurveyDesign()).mean(t, **o),
    ],
)
def test_models_give_the_fit_of_a_column_made_beforehand(build):
    def high(v):
        return (v > np.nanmedian(v)).astype(float)

    data = FRAME.assign(made=high(FRAME.x).where(FRAME.x.notna()))
    with collect_warnings():
        fits = [build(t, data=data, eval_env={"high": high}) for t in ("high(x)", "made")]
    assert_allclose(fits[0].conf_int(), fits[1].conf_int())
