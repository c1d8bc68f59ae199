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


def named_design(message):
    return eval(message[message.index("sp.SurveyDesign") : message.rindex(")") + 1])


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
    design = eval(message[message.index("sp.SurveyDesign") : message.rindex(")") + 1])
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
