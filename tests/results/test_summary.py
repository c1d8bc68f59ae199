"""Users' text stays text, and numbers stay whole, in every form of a summary and in plots."""

import csv
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import samplepower as sp
from samplepower.base.plotting import literal
from samplepower.base.summary import Summary
from tests.cases import simulated_frame

names = st.text('=+-@<>&",;$_%b1 \\', min_size=1, max_size=8)


def summary_of(name):
    table = pd.DataFrame({name: [49_844.2, -1_234_567.0]}, index=[name, "x"])
    return Summary(name, {name: 12_000, "Dep. variable": name}, [table], [name])


def text_of(markup):
    found = []
    parser = HTMLParser()
    parser.handle_data = found.append
    parser.feed(markup)
    return found


@given(names)
def test_html_shows_a_name_as_it_is(name):
    summary = summary_of(name)
    assert text_of(summary.as_html()).count(name) == 5
    assert [text_of(table._repr_html_()).count(name) for table in summary.tables] == [2, 2]


@pytest.mark.parametrize("name", ["=SUM(1)", "+A1", "-2+3", "@x", " =1", 'a,"b";=1', "a\n=1"])
def test_csv_has_whole_numbers_and_no_formula(name):
    summary = summary_of(name)
    rows = list(csv.reader(summary.as_csv().splitlines()))
    assert not any(cell.strip().startswith(tuple("=+@")) for row in rows for cell in row)
    _, first, second = csv.reader(summary.tables[1].as_csv().splitlines())
    assert first[0].removeprefix("'") == name.replace("\n", r"\n")
    assert first[0] != "-2+3"
    assert [float(first[1]), float(second[1]), float(rows[1][1])] == [49_844, -1_234_567, 12_000]


def test_a_single_tables_latex_is_escaped():
    assert r"R\&D\_\$\$" in summary_of("R&D_$$").tables[1].as_latex_tabular()


@pytest.mark.parametrize("name", ["in_$ & tax_$", "_hidden", r"$\nothing$"])
def test_a_name_is_drawn_as_it_is(name):
    _, ax = pyplot.subplots()
    ax.plot(np.arange(3), label=literal(name))
    assert len(ax.legend().get_texts()) == 1
    assert ax.figure.canvas.print_to_buffer()
    frame = simulated_frame().rename(columns={"x": name})
    points = {"numerator": {name: 1}, "denominator": {name: 0}}
    results = sp.RatioOfMeans.from_formula(f"y ~ Q({name!r})", frame, **points).fit()
    assert results.plot_fit().canvas.print_to_buffer()
