"""The way in: patsy on complete data is the reference, and missing values must stay missing."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from samplepower.base.storage import decode, encode
from samplepower.inputs.formula.terms import read_formula
from samplepower.inputs.frames.rows import Rows
from tests.cases import simulated_frame

FRAME = simulated_frame(60).assign(flag=lambda d: d.w > 0, k=lambda d: d.cluster % 3)
TERMS = [
    "x",
    "g",
    "flag",
    "C(k)",
    "x:g",
    "g:C(k)",
    "g*flag*x",
    "center(x)",
    "standardize(center(w) ** 2)",
    "bs(x, df=4):g",
    "cr(w, df=3)",
    "te(cr(x, df=3), cc(w, df=3))",
    "I(x > 0)",
    "np.exp(w)",
    "C(g, Sum)",
    "C(g, Poly):w",
    "C(g, Treatment('b'))",
    "C(g, levels=['c', 'a', 'b'])",
    "Q('x')",
    "0",
]


def build(formula, frame, keep=None, **names):
    outcome, terms = read_formula(formula, Rows.of(frame), names)
    matrix, spec = terms.build(np.ones(len(frame), bool) if keep is None else np.asarray(keep))
    return outcome.values, matrix, spec


@given(st.lists(st.sampled_from(TERMS), min_size=2, max_size=4, unique=True))
def test_matches_patsy_before_and_after_saving(terms):
    right = " + ".join(terms)
    expected = patsy.dmatrix(right, FRAME)
    _, matrix, spec = build(f"y ~ {right}", FRAME)
    assert spec.column_names == expected.design_info.column_names
    assert_allclose(matrix, expected, atol=1e-12)
    loaded = decode(pickle.loads(pickle.dumps(encode(spec))))
    assert_allclose(loaded.transform(FRAME.iloc[5:9]), expected[5:9], atol=1e-12)


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, df=4)", "cr(x, df=3)", "I(x > 0)", "g", "x:g"]
)
def test_a_missing_value_blanks_its_own_row_and_term_only(term):
    holed = FRAME.assign(x=FRAME.x.where(FRAME.index != 3), g=FRAME.g.where(FRAME.index != 3))
    _, matrix, spec = build(f"y ~ w + {term}", holed)
    assert_allclose(np.delete(matrix, 3, 0), patsy.dmatrix(f"w + {term}", FRAME.drop(3)))
    assert list(np.isnan(matrix[3])) == [n not in ("Intercept", "w") for n in spec.column_names]


@pytest.mark.parametrize(
    ("column", "dtypes"),
    [
        ("x", ["Float64", "float64[pyarrow]", "object"]),
        ("k", ["Int64", "Int8", "int64[pyarrow]", "object"]),
        ("g", ["string", "string[pyarrow]", "category", "object"]),
        ("flag", ["boolean", "bool[pyarrow]", "object"]),
    ],
)
def test_dtypes_with_missing_values(column, dtypes):
    for term in [column] + [f"C({column})"] * (column != "x"):
        expected = patsy.dmatrix(term, FRAME.drop(3))
        for dtype in dtypes:
            frame = FRAME.astype({column: dtype})
            frame.loc[3, column] = None
            _, matrix, spec = build(f"y ~ {term}", frame)
            assert spec.column_names == expected.design_info.column_names
            assert_allclose(np.delete(matrix, 3, 0), expected)
            assert np.isnan(matrix[3, 1:]).all()


def test_levels_of_dropped_rows_leave_no_column():
    assert build("y ~ g", FRAME, FRAME.g != "a")[2].column_names == ["Intercept", "g[T.c]"]
    declared = FRAME.assign(g=pd.Categorical(FRAME.g, ["none", "c", "b", "a"]))
    assert build("y ~ g", declared)[2].column_names == ["Intercept", "g[T.b]", "g[T.a]"]


def test_columns_and_variables_do_not_hide_functions():
    frame = FRAME.rename(columns={"k": "C", "x": "I"})
    matrix = build("y ~ C(C) + I(I ** 2)", frame, C=3)[1]
    assert_allclose(matrix, patsy.dmatrix("C(k) + I(x ** 2)", FRAME))


def test_the_callers_names_are_used_and_remembered():
    knots = [0.0]
    _, matrix, spec = build("y ~ I(x - knots[0]) + extra", FRAME, knots=knots, extra=FRAME.w[::-1])
    assert_allclose(matrix[:, 1:], FRAME[["x", "w"]])
    knots[0] = 5.0
    assert_allclose(spec.transform({"x": 1, "extra": 2}), [[1, 1, 2]])


def test_a_local_function_works_until_saved_and_then_says_why_not():
    spec = build("y ~ twice(x)", FRAME, twice=lambda x: 2 * x)[2]
    assert_allclose(spec.transform({"x": 2}), [[1, 4]])
    with pytest.raises(ValueError, match="saved by name only"):
        decode(encode(spec)).transform({"x": 2})


def test_expressions_that_handle_missing_values_see_them():
    frame = pd.DataFrame({"y": [1.0, 2, 3, 4], "x": [1, np.nan, -99, 5]})
    matrix = build("y ~ 0 + I(x.fillna(0)) + I(x.replace(-99, np.nan)) + I(x.shift())", frame)[1]
    assert_allclose(matrix.T, [[1, 0, -99, 5], [1, np.nan, np.nan, 5], [np.nan, 1, np.nan, -99]])


def test_boolean_outcome_is_one_column():
    frame = FRAME.assign(y=FRAME.y.where(FRAME.index > 0))
    assert_allclose(build("I(y > 4) ~ x", frame)[0], [np.nan, *(FRAME.y[1:] > 4)])


def test_narrow_integers_do_not_overflow_and_blank_text_is_missing():
    frame = pd.DataFrame({"y": [1.0, 2, 3], "x": np.int8([100, 20, 3]), "g": ["a", " ", "b"]})
    assert_allclose(build("y ~ g + I(x * x)", frame)[1][:, 1:].T, [[0, np.nan, 1], [1e4, 400, 9]])


def as_text(bad):
    return [bad, *map(str, FRAME.x[1:])]


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ x", {"x": as_text(".")}, r"'x' holds numbers stored as text.*'\.'"),
        ("y ~ np.log(x)", {"x": as_text("n/a")}, r"'x' holds numbers.*'n/a'"),
        ("y ~ I(x * 2)", {"x": as_text("1,5")}, r"'x' holds numbers.*'1,5'"),
        ("y ~ w", {"y": as_text("?")}, r"'y' holds numbers.*'\?'"),
        ("y ~ g", {"g": ["Male", "male ", "Female"] * 20}, "'Male' and 'male '"),
        ("y ~ x", {"x": pd.date_range("2020", periods=60)}, "'x' holds dates"),
        ("y ~ x", {"x": [np.inf, *FRAME.x[1:]]}, "'x' is infinite in 1 row"),
        ("y ~ np.log(x)", {}, r"'np.log\(x\)' is undefined in"),
        ("y ~ x", {"x": np.nan}, "'x' is missing in every row"),
        ("y ~ g", {"g": [f"id{j}" for j in range(60)]}, "'g' has 60 levels"),
        ("y ~ g", {"g": "a"}, "single level 'a'"),
        ("g ~ x", {}, "must be numeric or boolean"),
        ("y ~ xx", {}, "no column 'xx'. Did you mean 'x'"),
        ("y ~ log(x)", {}, "Write np.log"),
        ("y ~ my column", {}, "Q\\("),
        ("x + w", {}, "exactly one outcome"),
        ("y ~ x +", {}, "Cannot read the formula"),
    ],
)
def test_bad_input_names_its_cause(formula, columns, message):
    with pytest.raises(ValueError, match=message):
        build(formula, FRAME.assign(**columns))


def test_per_row_arguments_align():
    frame = FRAME.set_axis(range(100, 160))
    rows = Rows.of(frame, subset=(frame.x > 0)[::-1])
    expected = frame.w[frame.x > 0]
    for value in ("w", frame.w[::-1], frame.w.to_numpy(), frame.w.tolist()):
        assert_allclose(rows.take_floats("weights", value), expected)
    assert rows.dropped == {"outside the subset": (frame.x <= 0).sum()}
    assert list(Rows.of(frame, subset=[101, 105]).labels) == [101, 105]
    with pytest.raises(ValueError, match="aligned by index"):
        rows.take_floats("weights", FRAME.w)
    with pytest.raises(ValueError, match="one value for each of the 60 rows"):
        rows.take_floats("weights", expected.to_numpy())
    with pytest.raises(ValueError, match="boolean mask"):
        Rows.of(FRAME, subset=(FRAME.x > 0).astype(int))


def test_filling_one_column_does_not_hide_anothers_missing_values():
    frame = pd.DataFrame({"y": [1.0, 2, 3], "p": [1, np.nan, -1], "x": [np.nan, 0, 0]})
    assert_allclose(build("y ~ I(p > x.fillna(0))", frame)[1][:, 1], [1, np.nan, 0])


def test_powers_of_large_integers_do_not_overflow():
    frame = pd.DataFrame({"y": [1.0, 2], "load": [3_000_000, 150_000]})
    _, matrix, spec = build("y ~ I(load ** 3)", frame)
    assert_allclose([matrix[0, 1], spec.transform({"load": 3_000_000})[0, 1]], 2.7e19)
