"""A formula means what it means in statsmodels, except where that is silently wrong."""

import copy
import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.storage import decode, encode
from samplepower.inputs.formula.terms import read_formula
from samplepower.inputs.frames.rows import Rows

N = 90


def make_frame(seed=0, holes=False):
    rng = np.random.default_rng(seed)
    x, w, y, z = rng.normal(size=(4, N))
    frame = pd.DataFrame({"x": x, "w": w, "y": y + x, "z": z + y, "k": rng.integers(1, 5, N)})
    frame = frame.assign(a=rng.normal(5.7, 0.2, N).round(1), g=rng.choice(list("abc"), N))
    frame["flag"] = rng.random(N) < 0.5
    if holes:
        frame.loc[::4, "x"] = frame.loc[1::5, "w"] = np.nan
    return frame


FRAME, HOLED = make_frame(), make_frame(holes=True)


def fill(a, b):
    return a.fillna(b)


def high(a):
    return np.where(a > 0, 1.0, 0.0)


def twice_high(a):
    return 2 * high(a)


def row_mean(a, b):
    return pd.concat([a, b], axis=1).mean(axis=1)


zscore, rankdata = scipy.stats.zscore, scipy.stats.rankdata
also_high = functools.partial(high)
lookup = pd.Series({"a": 1.0, "b": 2.5, "c": 7.0})
table = pd.DataFrame({"score": lookup})
knots = pd.Series([-0.3, 0.4], index=[0.3, 0.6])
chosen = {"a", "c"}


def columns(right, frame, subset=None, **names):
    rows = Rows.of(frame, subset)
    _, terms = read_formula(f"y ~ {right}", rows, {**globals(), **names})
    return terms.build(np.ones(len(rows.kept), bool))


INDEXES = {
    "default": lambda d: d,
    "sorted": lambda d: d.sort_values("z"),
    "filtered": lambda d: d[d.z > -1.5],
    "text": lambda d: d.set_axis([f"r{j}" for j in range(N)][::-1]),
    "dates": lambda d: d.set_axis(pd.date_range("2020", periods=N)),
    "repeated": lambda d: d.set_axis(np.arange(N) % 7),
    "two levels": lambda d: d.set_axis(pd.MultiIndex.from_arrays([np.arange(N) % 3, range(N)])),
}
# These pass a missing value on or see to it, so statsmodels is right with and without holes.
NUMBERS = [
    *(
        "x",
        "w",
        "a",
        "k",
        "other['w']",
        "other.x",
        "vector",
        "series",
        "(a * listed)",
        "np.exp(x / 3)",
    ),
    *("np.nanmean([x, w], axis=0)", "np.nanmax([x, w, a], axis=0)", "np.fmax(x, w)"),
    *("np.where(np.isnan(x), w, x)", "x.where(x.notna(), w)", "x.combine_first(w)"),
    *("x.add(w, fill_value=0)", "np.where(flag, x, w)", "fill(x, w)", "row_mean(x, w)"),
    *("x.fillna(x.mean())", "x.shift()", "w.diff()", "x.rolling(3, min_periods=1).mean()"),
    *("x.groupby(g).transform('mean')", "(x - x.mean())", "x.rank()", "x.clip(-1, 1)"),
    *("np.nan_to_num(w)", "g.map(lookup).astype(float)", "(vector - vector.std())"),
    *(
        "np.where(x.isna(), 2, x > 0)",
        "x.values[::-1]",
        "(k // 2)",
        "x.groupby(g).transform('count')",
    ),
]
WHOLE = [
    *("g", "flag", "C(k)", "C(k * 2)", "I(a >= 5.7)", "I(a == 5.7)", "x.isna()", "I(g == 'a')"),
    *("g.isin(chosen)", "bs(a, df=4)", "center(a)", "pd.qcut(z, 3)", "I(z > z.median())"),
    *("bs(z, knots=knots)", "C(g, Sum):z", "I(x.notna() & (x > 0))", "I(flag & (a < 5.8))"),
]
number = st.sampled_from(NUMBERS)
term = st.one_of(
    st.sampled_from(WHOLE),
    number.map("I({})".format),
    st.builds("I({} {} {})".format, number, st.sampled_from("+-*"), number),
    st.builds("np.tanh({}):{}".format, number, st.sampled_from(["g", "z", "C(k)"])),
)
TYPES = {
    "a": ["float64", "float32"],
    "w": ["float64", "float32"],
    "k": ["int64", "int32"],
    "g": ["object", "category", "str"],
}


@settings(max_examples=120)
@given(
    st.lists(term, min_size=1, max_size=3, unique=True),
    st.sampled_from(list(INDEXES)),
    st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in TYPES.items()}),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.usefixtures("with_patsy")
def test_generated_formulas_match_statsmodels(terms, index, types, holes):
    frame = INDEXES[index](make_frame(1, holes).astype(types))
    names = {"other": frame, "vector": frame.z.to_numpy() ** 2, "series": frame.z + 1}
    names["listed"] = frame.z.tolist()
    formula = "y ~ " + " + ".join(terms)
    scope = {**globals(), **names, "smf": smf, "formula": formula, "frame": frame}
    theirs = eval("smf.ols(formula, frame)", scope)
    _, ours = read_formula(formula, Rows.of(frame), scope)
    if "x.isna()" in terms and not holes:
        return
    matrix, spec = ours.build(~ours.any_missing)
    assert sorted(spec.column_names) == sorted(theirs.exog_names)
    order = [theirs.exog_names.index(name) for name in spec.column_names]
    assert_allclose(matrix, theirs.exog[:, order], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("I(x > 0)", "np.where(x > 0, 1, 0)", "x.gt(0)", "x.between(-1, 1)", "I(~(x > 0))"),
        *("np.digitize(x, [0, 1])", "I((x > 0) & (a > 5.7))", "I((x > 0).astype(int) * a)"),
        *("high(x)", "twice_high(x)", "x.apply(lambda v: 1.0 if v > 0 else 0.0)", "I(d.x > 0)"),
        *("I([float(v > 0) for v in x])", "np.select([x < 0, x > 1], [1, 2], 3)", "x.astype(int)"),
        *(
            "I(x > np.median(x))",
            "zscore(x)",
            "rankdata(x)",
            "center(1.0 * (x > 0))",
        ),
        *("I(x - np.percentile(x, 30))", "x.where(x > 0, 0)", "np.vectorize(high)(x)"),
        *(
            "I(a - (x > 0).mean() * x)",
            "also_high(x)",
            "np.polyval(np.polyfit(x, a, 1), x)",
        ),
        *(
            "C(np.sign(x).astype(int))",
            "x.map(lambda v: max(0, v))",
            "te(cr(x, df=3), cr(x * a, df=3))",
        ),
    ],
)
@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_a_missing_value_is_never_taken_for_an_answer(term, dtype):
    frame = HOLED.astype({"x": dtype})
    complete = HOLED.dropna(subset="x")
    matrix = columns(term, frame, d=HOLED)[0]
    assert np.isnan(matrix[HOLED.x.isna(), 1:]).all()
    expected = columns(term, complete, d=complete)[0]
    assert_allclose(matrix[HOLED.x.notna()], expected, atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        *("I(k > 2)", "np.where(flag, k, 0)", "I(~flag)", "np.log(k)", "I(k ** -1.0)", "C(k // 2)"),
        *("I(g == 'a')", "g.str.upper()", "g.isin(['a'])", "C(k.astype(str))", "I(flag * k)"),
        *("flag.astype(int)", "C(g.astype(str))", "g.str.contains('a')", "np.logical_not(flag)"),
    ],
)
def test_missing_integers_booleans_and_text(term):
    frame = FRAME.astype({"k": "Int64", "flag": "boolean", "g": object})
    frame.loc[3, ["k", "flag", "g"]] = None
    (matrix, spec), (expected, plain) = columns(term, frame), columns(term, FRAME.drop(3))
    assert spec.column_names == plain.column_names
    assert np.isnan(matrix[3, 1:]).all()
    assert_allclose(np.delete(matrix, 3, 0), expected)


def test_a_test_of_a_missing_value_moves_with_a_lag():
    expected = (HOLED.x > 0).astype(float).where(HOLED.x.notna()).shift()
    assert_allclose(columns("I((x > 0).shift())", HOLED)[0][:, 1], expected)


@pytest.mark.parametrize(
    "term",
    [
        *("I(x > x.median())", "I(x >= np.percentile(x, 99))", "x.clip(upper=x.quantile(0.98))"),
        *("pd.qcut(x, 2, labels=False)", "x.rank()", "I(x / x.max())", "x.shift()", "x.cumsum()"),
        *("x.groupby(g).transform('mean')", "I(x * other['w'])", "w.fillna(w.median())"),
        *(
            "I(x > x.min())",
            "g.map(g.value_counts())",
            "I(a * other.a.values)",
            "zscore(x)",
        ),
    ],
)
def test_a_term_that_depends_on_other_rows_never_predicts(term):
    for seed in range(4):
        frame = make_frame(seed).assign(w=HOLED.w)
        with pytest.raises(ValueError, match="depends on all the rows"):
            columns(term, frame, other=frame)[1].check_transferable()


@pytest.mark.parametrize(
    "term",
    [
        *("g.map(lookup)", "g.map(table['score'])", "g.isin(chosen)", "bs(x, knots=knots)"),
        *(
            "C(g, levels=order)",
            "C(g, levels=g.unique())",
            "bs(x, knots=np.percentile(x, [30, 60]))",
        ),
        *("patsy.center(x)", "I(x - everyone.mean())", "np.nanmean([x, w], axis=0)", "high(x)"),
        *("C(g, contrast)", "pd.cut(x, edges)", "I(x * (when > start))", "k.map(long_table)"),
    ],
)
def test_constants_of_every_kind_survive_saving(term):
    import patsy

    frame = FRAME.assign(when=pd.date_range("2020", periods=N))
    names = {
        "order": frame.g.astype("category").unique(),
        "everyone": pd.Series(np.arange(500.0)),
        "long_table": pd.Series(np.arange(N) ** 2.0),
        "contrast": patsy.Treatment("b"),
        "edges": pd.Index([-9, 0, 9]),
        "start": pd.Timestamp("2020-02-01"),
    }
    matrix, spec = columns(term, frame, patsy=patsy, **names)
    if "everyone" in term:
        assert_allclose(matrix[:, 1], frame.x - 249.5)
    loaded = decode(pickle.loads(pickle.dumps(encode(spec))))
    loaded.check_transferable()
    assert_allclose(loaded.transform(frame[7:9].reset_index()), matrix[7:9])


@pytest.mark.parametrize(
    "term", ["I(x * other['w'])", "I(x * series)", "I(x * vector)", "np.multiply(x, series)"]
)
def test_the_callers_vectors_follow_a_subset_and_a_sort(term):
    frame = FRAME.sort_values("z")
    names = {"other": FRAME, "series": FRAME.w, "vector": frame.w.to_numpy()}
    for subset in (None, frame.a > 5.6):
        expected = (frame.x * frame.w)[slice(None) if subset is None else subset]
        assert_allclose(columns(term, frame, subset, **names)[0][:, 1], expected)


def test_a_summary_that_changed_no_fitted_row_is_remembered_for_new_ones():
    spec = columns("a.fillna(a.mean()) + C(k.clip(upper=k.quantile(0.99))):x", FRAME)[1]
    loaded = decode(pickle.loads(pickle.dumps(encode(spec))))
    loaded.check_transferable()
    new = pd.DataFrame({"a": [np.nan, 100], "k": [100, 1], "x": 1.0})
    assert_allclose(loaded.transform(new)[0], [1, FRAME.a.mean(), 0, 0, 0, 1])
    assert loaded.transform(new[:0]).shape == (0, 6)


def test_a_series_made_from_an_array_is_taken_in_order():
    frame = FRAME.sort_values("z")
    assert_allclose(columns("pd.Series(np.exp(x.values))", frame)[0][:, 1], np.exp(frame.x))


def test_another_frame_is_not_saved_with_the_formula():
    spec = columns("I(x * other['w'])", FRAME, other=FRAME.assign(name="private"))[1]
    assert b"private" not in pickle.dumps(encode(spec))


def test_a_function_cannot_change_the_data():
    def spoil(a):
        a.iloc[:] = 1 + a.to_numpy()
        return a

    frame = FRAME.copy()
    columns("spoil(x)", frame, spoil=spoil)
    pd.testing.assert_frame_equal(frame, FRAME)


@pytest.mark.parametrize("term", ["pd.cut(k, [1, 2, 4])", "k.map({2: 0, 3: 1, 4: 5})"])
def test_values_without_a_bin_are_missing_and_reported(term):
    with pytest.warns(sp.SamplePowerWarning, match=f"no bin or entry for {sum(FRAME.k == 1)} rows"):
        assert list(np.isnan(columns(term, FRAME)[0][:, 1])) == list(FRAME.k == 1)


def test_an_outcome_filled_in_for_unmeasured_rows_warns():
    frame = FRAME.assign(y=FRAME.y[:40], y2=FRAME.w[10:50])
    sp.DoubleSamplingOLS.from_formula("np.fmax(y, y2) ~ x", frame, auxiliary="z")
    with pytest.warns(sp.SamplePowerWarning, match="in 50 rows where 'y' is missing"):
        sp.DoubleSamplingOLS.from_formula("y.fillna(0) ~ x", frame, auxiliary="z")


def test_losing_most_rows_to_a_predictor_warns():
    frame = FRAME.assign(x=FRAME.x[:30], one=1.0)
    with pytest.warns(sp.DroppedRowsWarning, match="60 rows of 90, mostly because 'x'"):
        sp.DoubleSamplingOLS.from_formula("y ~ x + w", frame, auxiliary="z")
    with pytest.warns(sp.DroppedRowsWarning, match="60 rows of 90, mostly because 'x'"):
        sp.DoubleSamplingOLS(frame.y, frame[["one", "x"]], frame.z)


@pytest.mark.parametrize(
    ("column", "written"),
    [
        ("dose_\u00b5g", "dose_\u00b5g"),
        ("\ufb01t", "\ufb01t"),
        ("cafe\u0301", "caf\u00e9"),
        ("cafe\u0301",) * 2,
    ],
)
def test_names_that_python_respells(column, written):
    frame = FRAME.rename(columns={"x": column})
    matrix, spec = columns(f"{written} + np.exp({written})", frame)
    assert_allclose(matrix[:, 1:].T, [FRAME.x, np.exp(FRAME.x)])
    assert_allclose(spec.transform(frame), matrix)


@pytest.mark.parametrize("name", ["class", "None", "z + w", "1", "a'b\"c", "z ~ w", "\u00b5", "np"])
def test_listed_names_are_never_code(name):
    frame = FRAME.assign(y=FRAME.y[:40])
    expected = sp.DoubleSamplingOLS.from_formula("y ~ x", frame, auxiliary="z").fit()
    for auxiliary in ([name], name, pd.Index([name])):
        renamed = frame.rename(columns={"z": name})
        model = sp.DoubleSamplingOLS.from_formula("y ~ x", renamed, auxiliary=auxiliary)
        assert_allclose(model.fit().params, expected.params)


@pytest.mark.parametrize("model", [sp.DoubleSamplingOLS, sp.MatrixSampledFIML])
@pytest.mark.parametrize(("product", "spelt"), [("z * x", "z + z:x"), ("z * C(g)", "z + z:g")])
def test_auxiliaries_may_repeat_predictors(model, product, spelt):
    frame = FRAME.assign(y=FRAME.y[:60])
    a, b = (model.from_formula("y ~ x + g", frame, auxiliary=t).fit() for t in (product, spelt))
    assert_allclose(a.params, b.params, rtol=1e-6)  # FIML is iterative


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_a_local_function(clone):
    model = sp.MatrixSampledFIML.from_formula("y ~ f(x)", FRAME, eval_env={"f": lambda x: 2 * x})
    assert_allclose(clone(model).fit().predict(FRAME), model.fit().predict())


def test_formulas_saved_by_the_first_release_predict_the_same():
    folder = Path(__file__).parents[1] / "reference"
    expected = json.loads((folder / "formulas.json").read_text())
    new = pd.DataFrame(expected.pop("new")).astype({"a": "float32"})
    saved = pickle.loads((folder / "formulas.pickle").read_bytes())
    assert b"samplepower.base.transforms" in (folder / "formulas.pickle").read_bytes()
    for formula, values in expected.items():
        assert_allclose(saved[formula].predict(new), values, err_msg=formula)
