"""A frame from select_sample warns when it has lost its design or some of its rows."""

import io

import numpy as np
import pandas as pd
import pytest

import samplepower as sp
from samplepower.base.errors import collect_warnings

COUNTIES = sp.datasets.midwest.load_pandas().data.assign(
    y=lambda d: d.percollege, x=lambda d: d.perchsd, z=lambda d: d.percbelowpoverty
)
CHOSEN = sp.select_sample(COUNTIES, 120, size="poptotal")
DATA, DESIGN = CHOSEN.data, CHOSEN.design
MODELS = {
    sp.SurveyGLM: {},
    sp.MatrixSampledFIML: {},
    sp.DoubleSamplingOLS: {"auxiliary": "z"},
    sp.DoubleSamplingGLM: {"auxiliary": "z", "family": "gaussian"},
    sp.RatioOfMeans: {"numerator": {"x": 80}, "denominator": {"x": 70}},
    sp.PermutationRegressionEstimator: {"population": COUNTIES},
}
regress = sp.SurveyGLM.from_formula


def said(call, *args, **options):
    with collect_warnings() as messages:
        call(*args, **options)
    return [text for text in messages if "select_sample drew" in text]


def named_design(message, data=None):
    return eval(
        message[message.index("sp.SurveyDesign") : message.rindex(")") + 1],
        {"sp": sp, "data": data},
    )


@pytest.mark.parametrize("model", MODELS)
def test_every_model_warns_without_the_design_and_names_it(model):
    (message,) = said(model.from_formula, "y ~ x", DATA, **MODELS[model])
    design = named_design(message)
    assert vars(design) == vars(DESIGN)
    assert not said(model.from_formula, "y ~ x", DATA, design=design, **MODELS[model])
    assert said(model.from_formula, "y ~ x", DATA[1:], design=design, **MODELS[model])


def test_a_design_without_weights_is_no_better():
    assert said(sp.SurveyStats, DATA, sp.SurveyDesign(strata="sample_stratum"))
    assert said(sp.SurveyDesign().calibrate, DATA, "x", population=COUNTIES)
    assert not said(DESIGN.calibrate, DATA, "x", population=COUNTIES)


def test_equal_weights_and_other_frames_do_not_warn():
    assert not said(regress, "y ~ x", sp.select_sample(COUNTIES, 50).data)
    assert not said(regress, "y ~ x", DATA, subset=DATA.sample_stratum == 1)
    assert not said(regress, "y ~ x", DATA.drop(columns="sample_weight"))
    joined = COUNTIES.join(DATA[["sample_weight", "sample_stratum", "stratum_rows"]])
    joined["y"] = DATA.y
    assert not said(sp.DoubleSamplingOLS.from_formula, "y ~ x", joined, auxiliary="z")


def test_a_suffix_is_followed():
    chosen = sp.select_sample(COUNTIES.assign(sample_weight=1), 60, size="poptotal")
    (message,) = said(regress, "y ~ x", chosen.data)
    assert named_design(message).weights == "sample_weight_2"


def test_a_draw_from_a_draw_names_the_design_for_the_whole_population():
    second = sp.select_sample(DATA, 60, "state")
    data = second.data
    (message,) = said(sp.SurveyStats, data, second.design)
    design = named_design(message, data)
    assert not said(sp.SurveyStats, data, design)
    assert np.allclose(1 / design.weights, (CHOSEN.prob * second.prob)[data.index])
    assert not said(sp.SurveyStats, data.drop(columns="sample_weight"), second.design)


def test_deleted_rows_are_counted_and_the_named_design_restores_the_total():
    data = DATA.drop(DATA.index[DATA.sample_stratum == 2][:2]).assign(one=1.0)
    (message,) = said(sp.SurveyStats, data, DESIGN)
    assert "lacks 2 rows that select_sample drew, in stratum 2," in message
    assert said(sp.SurveyStats, data, DESIGN.to_replicates(data))
    assert not said(sp.SurveyStats, data, named_design(message))
    with collect_warnings():
        short, whole = (
            sp.SurveyStats(data, each).total("one") for each in (DESIGN, named_design(message))
        )
    assert short.params["one"] < whole.params["one"] - 1
    assert whole.params["one"] == pytest.approx(len(COUNTIES))
    assert "lacks 2 rows" in str(short.summary())


def test_whole_strata_gaps_rounding_and_ordinary_weights_are_no_deletion():
    odd = np.arange(len(DATA)) % 2
    for data in (
        DATA[DATA.sample_stratum > 2],
        DATA.assign(y=DATA.y.where(odd == 1)),
        DATA.assign(sample_weight=DATA.sample_weight.where(DATA.index != DATA.index[0], 0)),
        pd.read_csv(io.StringIO(DATA.to_csv(float_format="%.2f"))),
    ):
        assert not said(regress, "y ~ x", data, design=DESIGN)
    assert not said(regress, "y ~ x", DATA, design=DESIGN, subset=odd == 1)
    ordinary = DATA.rename(columns={"sample_weight": "w"})[::2]
    design = sp.SurveyDesign("w", "sample_stratum", fpc="stratum_rows", single_psu="center")
    assert not said(regress, "y ~ x", ordinary, design=design)


def coverage(study):
    """The share of intervals that hold the truth, and the estimates' relative bias."""
    found = []
    for seed in range(200):
        with collect_warnings():
            results, truth = study(np.random.default_rng(seed))
        low, high = results.conf_int().iloc[0]
        found.append((low <= truth <= high, results.params.iloc[0] / truth - 1))
    return np.mean(found, axis=0)


def simulated_schools():
    rng = np.random.default_rng(0)
    schools = pd.DataFrame({"school": range(200), "pupils": rng.integers(20, 60, 200)})
    school = np.repeat(schools.school.to_numpy(), schools.pupils)
    pupils = pd.DataFrame({"school": school, "grade": np.arange(len(school)) % 2})
    pupils["y"] = (
        10 + 0.5 * rng.normal(size=200)[school] + pupils.grade + rng.normal(size=len(school))
    )
    return schools, pupils


SCHOOLS, PUPILS = simulated_schools()


def two_stages(rng, strata, size=None):
    first = sp.select_sample(SCHOOLS, 24, size=size, rng=rng)
    return sp.select_sample(first.data.merge(PUPILS), 240, strata, rng=rng)


@pytest.mark.parametrize(
    ("strata", "size"),
    [("school", None), ("school", "pupils"), (["school", "grade"], None), (None, "pupils")],
)
def test_the_advice_on_a_draw_within_clusters_gives_intervals_that_cover(strata, size):
    second = two_stages(0, strata, size)
    data = second.data
    (message,) = said(sp.SurveyStats, data, second.design)
    assert " ".join(message.split()[:12]) in " ".join(str(second).split())
    assert not said(sp.SurveyStats, data, named_design(message, data))
    assert not said(sp.SurveyStats, data, named_design(message, data).to_replicates(data))
    product = sp.SurveyDesign(data.sample_weight * data.sample_weight_2)
    assert said(sp.SurveyStats, data, product) == [message]
    assert said(product.calibrate, data, "grade", population=PUPILS) == [message]

    def study(rng):
        data = two_stages(rng, strata, size).data
        return sp.SurveyStats(data, named_design(message, data)).mean("y"), PUPILS.y.mean()

    rate, bias = coverage(study)
    assert rate >= 0.9  # three Monte Carlo errors below 95%
    assert abs(bias) < 0.005


def test_the_advice_on_a_draw_from_a_simple_sample_gives_intervals_that_cover():
    def draw(rng):
        return sp.select_sample(sp.select_sample(PUPILS, 200, rng=rng).data, 160, "grade", rng=rng)

    (message,) = said(sp.SurveyStats, draw(0).data, draw(0).design)

    def study(rng):
        data = draw(rng).data
        return sp.SurveyStats(data, named_design(message, data)).total("y"), PUPILS.y.sum()

    rate, bias = coverage(study)
    assert rate >= 0.9
    assert abs(bias) < 0.005


def test_the_advice_on_nonrespondents_gives_the_whole_total():
    people = PUPILS.assign(y=PUPILS.y + 5 * PUPILS.grade)
    advice = " ".join(str(sp.select_sample(people, 300)).split())
    design = named_design(advice[advice.index("drop them") :])

    def study(rng):
        data = sp.select_sample(people, 300, rng=rng).data
        data = data[rng.random(300) < 0.4 + 0.5 * data.grade]
        calibrated = design.calibrate(data, "C(grade)", population=people)
        assert not said(sp.SurveyStats, data, calibrated)
        return sp.SurveyStats(data, calibrated).total("y"), people.y.sum()

    rate, bias = coverage(study)
    assert rate >= 0.9
    assert abs(bias) < 0.003


def test_repeated_rows_are_counted_under_any_design():
    data = pd.concat([DATA, DATA[DATA.sample_weight > 2][:7]], ignore_index=True)
    implied = sp.SurveyDesign(strata="sample_stratum", fpc=1000)
    for design in (DESIGN, implied, DESIGN.to_replicates(data)):
        (message,) = said(regress, "y ~ x", data, design=design)
        assert "7 rows more" in message
    assert said(regress, "y ~ x", data, design=DESIGN, subset=data.state == "WI")
    assert said(DESIGN.calibrate, data, "x", population=COUNTIES)
    assert not said(regress, "y ~ x", data.drop_duplicates(), design=DESIGN)


def test_clusters_that_were_measured_whole_are_given_their_psu():
    chosen = sp.select_sample(SCHOOLS, 24, size="pupils")
    data = chosen.data.merge(PUPILS)
    with pytest.raises(ValueError, match="more than select_sample drew") as caught:
        sp.SurveyStats(data, chosen.design)
    message = str(caught.value)
    assert not said(sp.SurveyStats, data, named_design(message))
    sums = chosen.data.assign(y=PUPILS.groupby("school").y.sum())
    with collect_warnings():
        ours = sp.SurveyStats(data, named_design(message)).total("y").conf_int()
        assert np.allclose(ours, sp.SurveyStats(sums, chosen.design).total("y").conf_int())


def test_rounded_weights_of_a_large_sample_are_no_loss_and_no_surplus():
    for nobs in (5000, 5011, 5020):
        chosen = sp.select_sample(PUPILS, nobs, "grade")
        assert not said(sp.SurveyStats, chosen.data.round(2), chosen.design)
