"""A classifier's metrics: against scikit-learn, finite differences and stratified reviews."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn import metrics

import samplepower as sp
from samplepower.base.errors import collect_warnings

SENTIMENT = sp.datasets.sentiment.load_pandas().data
DATA = SENTIMENT.iloc[::6].assign(
    truth=lambda d: np.where(d["human"] > 0, "good", "bad"),
    code=lambda d: np.where(d["model"] > 0, "good", "bad"),
    word=lambda d: np.where(d["lexicon"] > 0, "good", "bad"),
    tone=lambda d: pd.cut(d["human"], [-5, -0.5, 0.5, 5], labels=["low", "mid", "top"]),
    guess=lambda d: pd.cut(d["lexicon"], [-2, -0.1, 0.1, 2], labels=["low", "mid", "top"]),
    weight=lambda d: 1.0 + d["words"] % 4,
)
WEIGHTED = sp.SurveyDesign("weight", psu="document")


def sklearn_figures(y, predicted, score, weights=None):
    both = {"y_true": y, "y_pred": predicted, "sample_weight": weights}
    return [
        metrics.accuracy_score(**both),
        metrics.recall_score(**both),
        metrics.recall_score(**both, pos_label=0),
        metrics.precision_score(**both),
        metrics.precision_score(**both, pos_label=0),
        metrics.f1_score(**both),
        metrics.cohen_kappa_score(y, predicted, sample_weight=weights),
        np.average(y, weights=weights),
        metrics.roc_auc_score(y, score, sample_weight=weights),
    ]


@pytest.mark.parametrize("design", [None, WEIGHTED])
def test_two_classes_equal_scikit_learn(design):
    weights = design and DATA["weight"]
    y, predicted = (1 * (DATA[name] == "good") for name in ("truth", "word"))
    expected = sklearn_figures(y, predicted, DATA["lexicon"], weights)  # a score with many ties
    both = (
        sp.DoubleSamplingStats(DATA, design=design),
        sp.SurveyStats(DATA, design or sp.SurveyDesign()),
    )
    double, survey = (x.classification("truth", "word", "lexicon", positive="good") for x in both)
    assert_allclose(double.params, expected, rtol=1e-10)
    assert_allclose(survey.params, expected, rtol=1e-10)
    assert_allclose(double.conf_int(), survey.conf_int(), rtol=1e-10)
    assert " ".join(survey.params.index) == (
        "accuracy sensitivity specificity ppv npv f1 kappa prevalence auc"
    )


def test_several_classes_equal_scikit_learn():
    scores = {"low": -DATA["model"], "mid": -DATA["model"].abs(), "top": "model"}
    found = sp.DoubleSamplingStats(DATA).classification("tone", "guess", scores, by="source").params
    for source, rows in DATA.groupby("source"):
        y, predicted = rows["tone"].astype(str), rows["guess"].astype(str)
        figures = metrics.precision_recall_fscore_support(y, predicted)
        columns = zip(scores, [-rows["model"], -rows["model"].abs(), rows["model"]], strict=True)
        aucs = [metrics.roc_auc_score(y == label, score) for label, score in columns]
        for name, own in zip(
            ("ppv", "sensitivity", "f1", "auc"), [*figures[:3], aucs], strict=True
        ):
            names = [f"{name}[{label}][{source}]" for label in (*scores, "macro")]
            assert_allclose(found[names], [*own, np.mean(own)], rtol=1e-10)
        assert found[f"kappa[{source}]"] == pytest.approx(metrics.cohen_kappa_score(y, predicted))


def test_the_errors_are_those_of_finite_differences():
    rows = DATA.iloc[::25]
    y, predicted = (1 * (rows[name] == "good").to_numpy() for name in ("truth", "word"))
    moved = [
        np.subtract(
            *(sklearn_figures(y, predicted, rows["lexicon"], 1 + x * step) for x in (1, -1))
        )
        for step in 1e-5 * np.eye(len(rows))
    ]
    found = sp.SurveyStats(rows, sp.SurveyDesign()).classification(y, predicted, "lexicon")
    expected = np.cov(np.array(moved).T / 2e-5) * len(rows)
    assert_allclose(found.cov_params(), expected, atol=1e-10)


def test_replicates_recompute_the_metrics():
    rows = DATA.assign(block=DATA["document"] % 7)
    design = sp.SurveyDesign("weight", psu="block").to_replicates(rows, "jackknife")
    found = sp.SurveyStats(rows, design).classification("truth", "code", positive="good")
    kept = rows[rows["block"] != 0]
    y, predicted = (1 * (kept[name] == "good") for name in ("truth", "code"))
    expected = sklearn_figures(y, predicted, kept["model"], kept["weight"])
    assert_allclose(found.replicate_params.iloc[0], expected[:-1], rtol=1e-10)


def test_sensitivity_is_a_domains_share():
    stats = sp.SurveyStats(DATA, WEIGHTED)
    found = stats.classification("truth", "code", positive="good")
    share = stats.ratio("I((truth == 'good') & (code == 'good'))", "I(truth == 'good')")
    assert_allclose(found.conf_int().loc["sensitivity"], share.conf_int().iloc[0], rtol=1e-8)


def review(counts, flagged=300, others=5700):
    """``counts`` are the reviewed cases and non-cases among the flagged rows, and the others."""
    chart = np.full(flagged + others, np.nan)
    for start, (cases, non_cases) in zip((0, flagged), counts, strict=True):
        chart[start : start + cases + non_cases] = [1] * cases + [0] * non_cases
    data = pd.DataFrame({"chart": chart, "code": 1 * (np.arange(len(chart)) < flagged)})
    return sp.DoubleSamplingStats(data, subsample_strata="code").classification("chart", "code")


@given(st.integers(1, 50), st.integers(0, 49))
def test_a_stratified_review_gives_the_weighted_table_and_its_variance(true, missed):
    found = review([(true, 50 - true), (missed, 50 - missed)])
    ppv, rate = true / 50, missed / 50
    sensitivity = 300 * ppv / (300 * ppv + 5700 * rate)
    assert_allclose(found.params[["ppv", "npv", "sensitivity"]], [ppv, 1 - rate, sensitivity])
    limits = found.conf_int()
    assert ((limits[0] <= found.params + 1e-12) & (found.params <= limits[1] + 1e-12)).all()
    assert limits[0].drop("kappa").min() >= 0
    assert limits[1].max() <= 1 + 1e-12
    if 0 < true < 50:
        # The leverage of the working model's two coefficients is counted once more.
        assert found.bse["ppv"] ** 2 == pytest.approx(ppv * (1 - ppv) / 49, rel=0.02)


def test_an_empty_cell_has_the_limit_of_the_cases_that_it_may_hide():
    found = review([(45, 5), (0, 50)])
    assert found.params["sensitivity"] == 1
    assert found.diagnostics.empty
    most = 5700 * 3.84 / (50 + 3.84)  # Wilson's limit for none in 50
    assert found.conf_int().loc["sensitivity", 0] == pytest.approx(270 / (270 + most), abs=0.04)


def test_a_score_puts_nothing_in_an_empty_cell():
    truth = ((DATA["human"] > 1) & (DATA["code"] == "good")).where(DATA.index % 60 == 0)
    found = sp.DoubleSamplingStats(DATA).classification(truth, "I(code == 'good')", "model")
    assert found.params["sensitivity"] == pytest.approx(1)
    assert found.conf_int().loc["sensitivity", 0] < 0.9


def test_a_score_alone_has_an_auc():
    found = sp.DoubleSamplingStats(DATA).classification(
        "truth", score=["model", "lexicon"], positive="good"
    )
    assert list(found.params.index) == ["prevalence", "auc[model]", "auc[lexicon]"]
    assert found.params["auc[model]"] == pytest.approx(
        metrics.roc_auc_score(DATA["truth"], DATA["model"])
    )
    data = DATA.assign(human=DATA["human"].where(DATA.index % 30 == 0))
    assert (
        sp.DoubleSamplingStats(data)
        .classification("I(human > 0)", score="model")
        .variance_ratio["prevalence"]
        < 0.8
    )


def test_one_classifiers_abstentions_warn_for_the_others():
    data = DATA.assign(word=DATA["word"].mask(DATA["model"] > 7.5))
    hidden = data.assign(truth=data["truth"].where(data.index % 12 == 0))
    for stats in (sp.SurveyStats(data, WEIGHTED), sp.DoubleSamplingStats(hidden)):
        with pytest.warns(sp.DroppedRowsWarning, match="because 'word' is missing"):
            found = stats.classification("truth", ["code", "word"], positive="good")
        assert list(found.dropped) == ["with 'word' missing"]


def test_every_estimate_of_a_long_plot_is_named():
    found = sp.SurveyStats(DATA, WEIGHTED).classification("tone", "guess", by="source")
    assert [x.get_text() for x in found.plot().axes[0].get_yticklabels()] == list(
        found.params.index
    )


def test_no_case_at_all_leaves_sensitivity_unknown():
    with pytest.warns(sp.InferenceWarning, match="'sensitivity' is undefined"):
        found = review([(0, 20), (0, 20)])
    assert found.conf_int().loc["sensitivity"].tolist() == [0, 1]
    assert found.t_test("specificity = 0.9").pvalue < 0.05
    assert found.select_subsample(10).nobs == 10


def test_a_prediction_that_no_measured_row_has():
    data = DATA.assign(truth=DATA["truth"].where((DATA["lexicon"] < 0.95) & (DATA.index % 60 == 0)))
    with pytest.warns(sp.InferenceWarning) as caught:
        found = sp.DoubleSamplingStats(data).classification(
            "I(truth == 'good')", "I(lexicon > 0.95)"
        )
    assert "No measured row has 'I(lexicon > 0.95) = True'" in str(caught[0].message)
    assert np.ptp(found.conf_int().loc["ppv"]) > 0.75


def test_classifiers_are_compared_on_the_same_rows():
    data = DATA.assign(truth=DATA["truth"].where(DATA.index % 30 == 0), same=DATA["code"])
    stats = sp.DoubleSamplingStats(data, groups="document")
    found = stats.classification(
        "truth", ["code", "word", "same"], ["model", None, None], positive="good"
    )
    assert found.params["f1[code]"] == pytest.approx(found.params["f1[same]"])
    assert found.cov_params().loc["f1[code]", "f1[same]"] == pytest.approx(
        found.bse["f1[code]"] ** 2
    )
    assert [x for x in found.params.index if x[:3] in ("auc", "pre")] == ["prevalence", "auc[code]"]
    disagree = data["code"] != data["word"]
    prob = found.select_subsample(200, "accuracy[code] - accuracy[word]").prob
    assert prob[disagree].mean() > 2 * prob[~disagree].mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say which is the positive class"),
        ({"positive": "Good"}, "positive must be one of the labels 'bad', 'good'"),
        ({"predicted": "I(model > 0)"}, "Code them alike"),
        ({"predicted": DATA["code"].replace("good", "Good")}, "look like one class"),
        ({"predicted": "model"}, "limit is 50 classes"),
        ({"predicted": []}, "predicted is empty"),
        ({"predicted": [DATA["code"]] * 2}, "need different names"),
        (
            {"predicted": ["code", "word"], "score": "model", "positive": "good"},
            "an entry for each",
        ),
        ({"truth": "tone", "predicted": "guess", "score": "model"}, "a dict of each class's score"),
        ({"score": "word", "positive": "good"}, "score must be numeric"),
    ],
)
def test_bad_labels_say_why(arguments, message):
    for stats in (sp.DoubleSamplingStats(DATA), sp.SurveyStats(DATA, WEIGHTED)):
        with collect_warnings(), pytest.raises(ValueError, match=message):
            stats.classification(**{"truth": "truth", "predicted": "code"} | arguments)
