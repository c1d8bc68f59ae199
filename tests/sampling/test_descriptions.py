"""Designs whose description does not match their columns."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings

pytestmark = pytest.mark.filterwarnings("ignore:.*may cover too seldom")


def simulated(sizes=(3,) * 6):
    """Strata with these numbers of schools, each with two grades of six pupils."""
    rng, n_schools = np.random.default_rng(0), sum(sizes)
    school = np.arange(12 * n_schools) // 12
    data = pd.DataFrame({"h": np.repeat(range(len(sizes)), sizes)[school], "school": school})
    return data.assign(
        grade=data.index // 6 % 2,
        pupil=data.index,
        number=school - data.groupby("h").school.transform("min"),
        w=rng.uniform(5, 20, len(data)),
        y=rng.normal(size=n_schools)[school] + rng.normal(size=len(data)),
    )


def bse(data, design):
    return sp.SurveyStats(data, design).total("y").bse["y"]


@pytest.mark.parametrize(
    ("strata", "psu"),
    [
        (["h", "grade"], ["school", "pupil"]),
        (["h", "grade"], ["number", "pupil"]),
        (["grade", "h"], "school"),
    ],
)
def test_a_later_stages_strata_warn(strata, psu):
    with pytest.warns(sp.InferenceWarning, match="'grade'.* splits 18 labels of psu into 36 PSUs"):
        bse(simulated(), sp.SurveyDesign("w", strata, psu))


def test_strata_that_keep_the_psus_whole_do_not_warn():
    data = simulated().assign(a=lambda d: d.h // 2, b=lambda d: d.h % 2)
    expected = bse(data, sp.SurveyDesign("w", "h", "school"))
    for psu in ("school", "number", ["school", "pupil"]):
        assert bse(data, sp.SurveyDesign("w", ["a", "b"], psu)) == pytest.approx(expected)


def test_strata_named_as_a_whole_stage_give_the_textbook_variance():
    data = simulated()
    design = sp.SurveyDesign(strata="h", psu=["school", "grade", "pupil"], fpc=[5, 1, 15])
    totals = 15 / 6 * data.groupby(["h", "school"]).y.sum()
    between = 5**2 * (1 - 3 / 5) * totals.groupby("h").var().sum() / 3
    within = 5 / 3 * 15**2 * (1 - 6 / 15) * data.groupby(["school", "grade"]).y.var().sum() / 6
    assert bse(data, design) ** 2 == pytest.approx(between + within)


def supplied(data, design, method, **options):
    return design.to_replicates(data, method, **options).replicates


@pytest.mark.parametrize("sizes", [(2,) * 8, (3,) * 6, (5,) * 6, (12,) * 3, (2, 2, 9, 9, 9)])
def test_a_stratified_jackknife_warns_without_its_scale(sizes):
    data, design = simulated(sizes), sp.SurveyDesign("w", "h", "school")
    columns = supplied(data, design, "jackknife")
    with pytest.warns(sp.InferenceWarning, match=r"needs scale=.*\(n - 1\) / n") as caught:
        bse(data, sp.ReplicateDesign("w", columns, "jackknife"))
    scale = 1 - 1 / np.repeat(sizes, sizes)
    if len(set(sizes)) == 1:
        scale = float(re.search(r"imply scale=(.*)\.$", str(caught[0].message))[1])
    found = bse(data, sp.ReplicateDesign("w", columns, "jackknife", scale=scale))
    assert found == pytest.approx(bse(data, design), rel=1e-5)  # the message has six digits


def test_other_wrong_scales_warn_and_right_ones_do_not():
    data, design = simulated((2,) * 8), sp.SurveyDesign("w", "h", "school")
    pairs = supplied(data, design, "jackknife").iloc[:, ::2]
    with pytest.warns(sp.InferenceWarning, match="imply scale=1[.]$"):
        bse(data, sp.ReplicateDesign("w", pairs, "jackknife"))
    assert bse(data, sp.ReplicateDesign("w", pairs, "jackknife", scale=1)) == pytest.approx(
        bse(data, design)
    )
    with pytest.warns(sp.InferenceWarning, match="vary 1.17 times"):
        bse(data, sp.ReplicateDesign("w", supplied(data, design, "fay", fay=0.3), "fay", fay=0.4))
    plain = sp.SurveyDesign("w", psu="school")
    columns = supplied(data, plain, "jackknife")
    adjusted = (
        columns
        / columns.groupby(data.grade).transform("sum")
        * data.w.groupby(data.grade).transform("sum").to_numpy()[:, None]
    )
    for each in (columns, columns.round(), adjusted):
        assert bse(data, sp.ReplicateDesign("w", each, "jackknife")) == pytest.approx(
            bse(data, plain), rel=0.05
        )


def test_rows_left_out_of_the_full_sample_alone_warn_and_make_no_domain():
    data = simulated((2,) * 8)
    columns = supplied(data, sp.SurveyDesign("w", "h", "school"), "fay")
    design, inside = sp.ReplicateDesign("w", columns, "fay", fay=0.5), data.pupil % 6 > 0
    zeroed = data.assign(w=data.w * inside, kind=data.grade.where(inside, 2))
    with pytest.warns(sp.InferenceWarning, match="32 rows of that kind hold.*subset="):
        stats = sp.SurveyStats(zeroed, design)
    expected = sp.SurveyStats(data, design).mean("y", by="grade", subset=inside).conf_int()
    with collect_warnings():
        model = sp.PermutationRegressionEstimator.from_formula(
            "y ~ 1", zeroed, design=design, by="kind"
        )
        assert_allclose(stats.mean("y", by="kind").conf_int(), expected)
        assert_allclose(model.fit().conf_int(), expected)
    with pytest.raises(ValueError, match="no row that has a weight"):
        stats.mean("y", subset=~inside)
    both = sp.ReplicateDesign("w", columns.mul(inside, axis=0), "fay", fay=0.5)
    for results in (
        sp.SurveyStats(zeroed, both).mean("y", by="grade"),
        sp.PermutationRegressionEstimator.from_formula(
            "y ~ 1", zeroed, design=design, by="grade", subset=inside
        ).fit(),
    ):
        assert_allclose(results.conf_int(), expected)
