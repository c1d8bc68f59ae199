"""Rows without weight as R survey treats them, and the differences that the manual lists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.reference import frozen

R = frozen("survey_edges")
PEOPLE = sp.datasets.nhanes2.load_pandas().data
DESIGN = sp.SurveyDesign("finalwgt", "stratid", "psuid")
BODY = sp.datasets.nhanes2_brr.load_pandas().data.assign(
    finalwgt=lambda d: d.finalwgt * (d.index % 150 > 0), tall=lambda d: d.height > 170
)
HALVES = sp.ReplicateDesign("finalwgt", list(BODY.filter(like="brr_")))
Mean = sp.PermutationRegressionEstimator
pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def assert_matches(results, expected, rtol=1e-8):
    assert_allclose(results.params, expected["estimate"], rtol=rtol)
    assert_allclose(results.bse, expected["se"], rtol=rtol)


def test_rows_without_a_full_weight_count_in_the_replicates():
    stats, expected = sp.SurveyStats(BODY, HALVES), R["weightless"]
    assert_matches(stats.mean("weight"), expected["mean"])
    assert_matches(stats.total("weight"), expected["total"])
    assert_matches(stats.mean("weight", by="tall"), expected["by"])
    assert_matches(stats.ratio("weight", "height"), expected["ratio"])
    median = stats.quantile("weight")
    assert_allclose([*median.params, *median.conf_int().iloc[0]], expected["median"])
    assert_matches(
        Mean.from_formula("weight ~ 1", BODY, design=HALVES, by="tall").fit(), expected["by"]
    )


def test_a_category_of_such_rows_alone_is_an_empty_one_in_a_table():
    data = BODY.assign(
        kind=BODY.tall.astype(str).where(BODY.finalwgt > 0, "none"), odd=BODY.index % 4 < 2
    )
    ours, theirs = (
        sp.SurveyStats(d, HALVES).crosstab("kind", "odd") for d in (data, data[data.finalwgt > 0])
    )
    assert ours.statistic == pytest.approx(theirs.statistic, rel=0.02)  # they dilute the replicates


def test_they_count_in_every_regression():
    options = {"formula": "weight ~ height", "data": BODY, "design": HALVES}
    for results in (
        sp.SurveyGLM.from_formula(**options).fit(),
        sp.RatioOfMeans.from_formula(**options, numerator=[1, 180], denominator=[1, 160])
        .fit()
        .regression,
        sp.MatrixSampledFIML.from_formula(**options).fit(),
        sp.MatrixSampledMI.from_formula(**options).fit(n_imputations=2, n_sweeps=1, rng=0),
    ):
        assert_matches(results, R["weightless"]["regression"], rtol=1e-6)  # some are iterative


def test_a_psu_without_weight_adds_no_degree_of_freedom():
    data = PEOPLE.assign(
        finalwgt=PEOPLE.finalwgt.mask((PEOPLE.stratid <= 3) & (PEOPLE.psuid == 2), 0)
    )
    for design in (
        DESIGN,
        DESIGN.calibrate(
            data, "C(region)", population_means={"region": dict.fromkeys([1, 2, 3, 4], 0.25)}
        ),
        DESIGN.to_replicates(data),
    ):
        for results in (
            sp.SurveyStats(data, design).mean("highbp"),
            sp.SurveyGLM.from_formula("highbp ~ 1", data, design=design).fit(),
            Mean.from_formula("highbp ~ 1", data, design=design, subset=data.race == 1).fit(),
        ):
            assert results.df_inference.iloc[0] == R["idle"]["df"] == 28
    assert_matches(sp.SurveyStats(data, DESIGN).mean("highbp"), R["idle"])


def test_a_joint_test_is_hotellings():
    results = sp.SurveyGLM.from_formula("zinc ~ C(region)", PEOPLE, design=DESIGN).fit()
    ours = results.wald_test_terms().table.loc["C(region)"]
    assert R["term"]["df"] == [3, 28]
    assert ours["df_denom"] == 31 - 3 + 1
    assert ours["statistic"] == pytest.approx(R["term"]["statistic"] * 29 / 31)


def test_a_lone_psu_is_centred_on_the_mean_of_all_where_r_4_1_takes_zero():
    data = PEOPLE[~(PEOPLE.stratid.isin([1, 5]) & (PEOPLE.psuid == 2))]
    stats = sp.SurveyStats(
        data, sp.SurveyDesign("finalwgt", "stratid", "psuid", single_psu="center")
    )
    assert_matches(stats.mean("highbp"), R["lonely"]["mean"])
    totals = (data.finalwgt * data.highbp).groupby([data.stratid, data.psuid]).sum()
    lone = totals[[1, 5]]
    change = np.square(lone - totals.mean()).sum() - np.square(lone).sum()
    assert stats.total("highbp").bse["highbp"] ** 2 == pytest.approx(
        R["lonely"]["total"]["se"] ** 2 + change
    )


def test_a_table_counts_only_the_psus_that_have_its_variables():
    data = PEOPLE.assign(race=PEOPLE.race.mask((PEOPLE.stratid <= 8) & (PEOPLE.psuid == 2)))
    ours, (df_num, df_denom) = (
        sp.SurveyStats(data, DESIGN).crosstab("race", "highbp"),
        R["table"]["df"],
    )
    assert_allclose([ours.statistic, ours.df_num], [R["table"]["statistic"], df_num])
    assert_allclose([ours.df_denom / df_num, df_denom / df_num], [23, 31])
