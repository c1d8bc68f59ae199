"""Quantiles and tables are saved whole. Their frozen examples are in tests/reference."""

import io

import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.reference import FOLDER, frozen
from tests.results.test_contract import PlainUnpickler
from tests.survey_models.designs import NHANES, PEOPLE

R = frozen("survey_stats")["nhanes"]
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def test_frozen_quantiles_and_tables_open_with_the_same_figures():
    table = sp.load(FOLDER / "survey_table.pickle")
    assert_allclose([table.statistic, *table.df, table.pvalue], R["test"])
    assert_allclose(table.table_bse.to_numpy().ravel(), R["cells"]["se"])
    quantiles = sp.load(FOLDER / "format_2" / "survey-quantiles.pickle")
    assert_allclose(quantiles.to_frame()[["estimate", "lower", "upper", "std_err"]], R["quantiles"])


@pytest.mark.parametrize("remove_data", [False, True])
def test_save_and_load(remove_data):
    stats = sp.SurveyStats(PEOPLE, NHANES)
    for results in (stats.quantile("y", by=["h", "b"]), stats.crosstab("g", "b", by="h")):
        results.save(file := io.BytesIO(), remove_data=remove_data)
        loaded = PlainUnpickler(io.BytesIO(file.getvalue())).load()
        assert str(loaded.summary()) == str(results.summary())
        assert loaded.to_frame().equals(results.to_frame())
