"""Frames as users have them give every model the same answer, or an error that names the cause."""

import io
import sys

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.cases import MODELS, POPULATION, simulated_frame

every_model = pytest.mark.parametrize("case", MODELS, ids=lambda case: case.name)


def stata(frame, path):
    frame.to_stata(path / "data.dta", write_index=False)  # a missing string comes back empty
    return pd.read_stata(path / "data.dta")


def stata_labels(frame, path):
    return stata(frame.astype({"g": "category"}), path)


def spss(frame, path):
    coded = frame.assign(g=frame["g"].map({"a": 1.0, "b": 2.0, "c": 3.0}).astype(float))
    labels = {"g": {1: "a", 2: "b", 3: "c"}}
    pyreadstat.write_sav(coded, str(path / "data.sav"), variable_value_labels=labels)
    return pd.read_spss(path / "data.sav")


def missing_codes(frame, path):
    frame.fillna({"y": -99, "x": -99}).to_csv(path / "data.csv", index=False)
    return pd.read_csv(path / "data.csv", na_values={"y": [-99], "x": [-99]})


FORMS = {
    "nullable": lambda frame, _: frame.convert_dtypes(),
    "arrow": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda frame, _: frame.astype(
        {"g": pd.CategoricalDtype(["unused", "a", "b", "c"])}
    ),
    "object": lambda frame, _: frame.astype(object).where(frame.notna(), None),
    "polars": lambda frame, _: polars.from_pandas(frame),
    "polars enum": lambda frame, _: polars.from_pandas(frame).cast({"g": polars.Enum(list("abc"))}),
    "dict": lambda frame, _: frame.to_dict("list"),
    "duplicate index": lambda frame, _: frame.set_axis(np.arange(len(frame)) % 3),
    "text index": lambda frame, _: frame.set_axis([f"row {j}" for j in frame.index[::-1]]),
    "two-level index": lambda frame, _: frame.set_index(["cluster", "w"], drop=False),
    "stata": stata,
    "stata labels": stata_labels,
    "spss": spss,
    "missing codes": missing_codes,
}


def assert_same(results, expected):
    assert_allclose(results.params, expected.params, rtol=1e-9)
    assert_allclose(results.bse, expected.bse, rtol=1e-9)


@every_model
def test_every_form_of_a_frame_gives_the_same_answer(case, tmp_path):
    data = case.data()
    expected = case.fit(data)
    for name, convert in FORMS.items():
        results = case.fit(convert(data, tmp_path))
        assert list(results.params.index) == list(expected.params.index), name
        assert_same(results, expected)


@pytest.mark.parametrize(
    "case", [c for c in MODELS if c.name != "double-replicates"], ids=lambda c: c.name
)
def test_empty_rows_are_counted(case):
    data = case.data()
    results = case.fit(data.set_axis(2 * data.index).reindex(range(2 * len(data))))
    assert_same(results, case.fit(data))
    assert sum(results.dropped.values()) == len(data)


def builders(data, formula, x, population):
    points = {"numerator": {x: 1}, "denominator": {x: 0}}
    return [
        sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary=["z"]).fit(),
        sp.MatrixSampledFIML.from_formula(formula, data).fit(),
        sp.MatrixSampledMI.from_formula(formula, data).fit(n_imputations=3, n_sweeps=2, rng=0),
        sp.PermutationRegressionEstimator.from_formula(formula, data, population=population).fit(),
        sp.RatioOfMeans.from_formula(formula, data, **points).fit(),
    ]


@pytest.mark.parametrize("name", ["größe", "âge moyen", "a.b-c", "<b>R&D_50%</b>", "class", "C"])
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_odd_column_names_work_and_stay_text(name):
    data, population = (
        frame.rename(columns={"x": name}) for frame in (simulated_frame(), POPULATION)
    )
    term = name if name in ("größe", "C") else f"Q({name!r})"
    plain = builders(simulated_frame(), "y ~ x", "x", POPULATION)
    for results, expected in zip(
        builders(data, f"y ~ {term}", name, population), plain, strict=True
    ):
        assert_same(results, expected)
        summary = results.summary()
        assert name in str(summary)
        if "&" in name:
            assert "&lt;b&gt;R&amp;D_50%" in summary.as_html()
            assert "<b>" not in results._repr_html_()
            assert r"R\&D\_50\%" in summary.as_latex()


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
@pytest.mark.filterwarnings("ignore:Every row has every variable")
def test_boolean_columns_are_zero_and_one(dtype):
    def coded(frame, kind):
        return frame.assign(y=(frame.y > 4).astype(kind), x=(frame.x > 0).astype(kind))

    found, expected = (
        builders(coded(simulated_frame(), k), "y ~ x", "x", coded(POPULATION, k))
        for k in (dtype, float)
    )
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


EMISSIONS = sp.datasets.emissions.load_pandas().data.assign(
    metres=lambda d: (d.miles * 1609344).round()
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (EMISSIONS.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
        (EMISSIONS.to_csv(index=False, sep="\t"), "sep="),
        (EMISSIONS.to_csv(index=False, decimal=","), "'hc' holds numbers stored as text.*'0,265'"),
        (
            EMISSIONS.assign(metres=EMISSIONS.metres.map("{:,.0f}".format)).to_csv(),
            "'metres'.*'8,260,763'",
        ),
        (
            EMISSIONS.assign(
                metres=EMISSIONS.metres.map("{:_.0f}".format).str.replace("_", "\xa0")
            ).to_csv(),
            "'metres' holds numbers",
        ),
        (
            EMISSIONS.assign(metres=EMISSIONS.metres.map("{:.0f} m".format)).to_csv(),
            "'metres' holds numbers.*'8260763 m'",
        ),
        (
            EMISSIONS.assign(hc=EMISSIONS.hc.map("{:.1%}".format)).to_csv(),
            "'hc' holds numbers.*'26.5%'",
        ),
        ("Emissions,,\n" + EMISSIONS.to_csv(index=False), "no column 'hc'.*skiprows"),
        (
            EMISSIONS.to_csv(index=False) + ",".join(map(str, EMISSIONS.sum())),
            "last row, 11, holds the totals",
        ),
        (EMISSIONS.to_csv(index=False).replace(",", ", "), "Did you mean ' hc'"),
    ],
)
def test_a_resaved_csv_is_never_misread(text, message):
    with pytest.raises(ValueError, match=message):
        sp.MatrixSampledFIML.from_formula("hc ~ metres", pd.read_csv(io.StringIO(text)))


def test_a_missing_plot_extra_gives_a_one_line_hint(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"^Plots need matplotlib: pip install matplotlib$"):
        sp.PowerCurve(0, 1).plot()
