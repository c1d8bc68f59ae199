"""Labels are checked inside a term as by themselves, and signs mean what they look like."""

import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.partitioned.frames import cut

N, SRS = 600, sp.SurveyDesign()
RNG = np.random.default_rng(1)
FRAME = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["x", "y", "z"]).assign(
    vote=RNG.choice(["for", "against"], N).astype(object), k=RNG.integers(1, 4, N)
)
FRAME["costly"] = (FRAME.y + FRAME.z).where(RNG.random(N) < 0.4)
FRAME["size"] = pd.Categorical.from_codes(FRAME.k - 1, ["small", "medium", "large"], ordered=True)
SHARE = (FRAME.vote == "for").mean()
ODD_ROW = FRAME.index[(FRAME.vote == "for") & FRAME.costly.notna()][41]
MODELS = {
    "stats": lambda term, d: sp.SurveyStats(d, SRS).mean(term),
    "glm": lambda term, d: sp.SurveyGLM.from_formula(f"y ~ {term}", d, design=SRS),
    "outcome": lambda term, d: sp.PermutationRegressionEstimator.from_formula(f"{term} ~ 1", d),
    "imputation": lambda term, d: sp.MatrixSampledMI.from_formula(f"costly ~ {term}", d),
    "auxiliary": lambda term, d: sp.DoubleSamplingOLS.from_formula("costly ~ 1", d, auxiliary=term),
    "dask": lambda term, d: sp.MatrixSampledFIML.from_formula(f"costly ~ {term}", cut(d)),
    "ratio": lambda term, d: sp.SurveyStats(d, SRS).ratio(term, "k"),
}


def with_label(label):
    return FRAME.assign(vote=FRAME.vote.mask(FRAME.index == ODD_ROW, label))


def mean(term, frame):
    return sp.SurveyStats(frame, SRS).mean(term).params.iloc[0]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "term", ["I(vote == 'for')", "vote.isin(['for'])", "np.where(vote != 'for', 0, 1)"]
)
def test_one_odd_label_is_named_in_every_model(model, term):
    with pytest.raises(ValueError, match="Column 'vote' has both"):
        MODELS[model](term, with_label("For "))
    with pytest.raises(ValueError, match="spreadsheet error '#N/A'"):
        MODELS[model](term, with_label("#N/A"))
    with pytest.warns(sp.SamplePowerWarning, match=r"the label '\?'"):
        MODELS[model](term, with_label("?"))


@pytest.mark.parametrize(
    "term", ["I(vote.str.lower() == 'for')", "vote.isin(['for', 'FOR'])", "I(vote != 'against')"]
)
def test_spellings_that_change_nothing_are_let_through(term):
    assert_allclose([mean(term, with_label("FOR")), mean(term, FRAME)], SHARE)


def test_the_remedies_for_odd_labels():
    term, others = "I(vote == 'for')", SHARE * N - 1
    assert_allclose(mean(term, with_label("FOR").astype({"vote": "category"})), others / N)
    assert_allclose(mean(term, with_label("-").replace("-", np.nan)), others / (N - 1))
    assert_allclose(
        mean("I(vote.replace('-', np.nan) == 'for')", with_label("-")), others / (N - 1)
    )
    signs = FRAME.assign(vote=FRAME.vote.map({"for": "+", "against": "-"}))
    assert_allclose(mean("I(vote == '+')", signs), SHARE)


@pytest.mark.parametrize(
    ("term", "column", "message"),
    [
        ("I(v == 'For')", FRAME.vote, "looks for 'For', but 'v' has 'for'"),
        ("v.isin(['for '])", FRAME.vote.astype("category"), "looks for 'for '"),
        ("I(v == 'for')", FRAME.vote.map(str.encode), "has b'for'"),
        ("I(v == '2')", FRAME.k * 1.0, "looks for '2'"),
        ("I(v == 2)", FRAME.k.astype(str), "numbers stored as text"),
        ("I(v == 2)", FRAME["size"], "holds labels"),
        ("I(v == 2)", FRAME.k.astype(object).replace(3, "Refused").astype("category"), "Refused"),
    ],
)
def test_a_constant_written_unlike_the_data(term, column, message):
    with pytest.raises(ValueError, match=message):
        mean(term, FRAME.assign(v=column))


def test_a_population_and_new_rows_must_spell_labels_as_the_fit_did():
    def fit(sample, population):
        build = sp.PermutationRegressionEstimator.from_formula
        return build("y ~ I(vote == 'for')", sample, population=population).fit()

    with pytest.raises(ValueError, match=r"In the population.*has 'For'"):
        fit(FRAME[:99], with_label("For"))
    distinct = with_label("For").astype({"vote": "category"})
    results = sp.SurveyGLM.from_formula("y ~ I(vote == 'for')", distinct, design=SRS).fit()
    assert_allclose(results.predict({"vote": "For"}), results.params["Intercept"])


@pytest.mark.parametrize("dtype", [object, "category"])
def test_blank_bytes_are_missing(dtype):
    frame = with_label("  ").assign(vote=lambda d: d.vote.map(str.encode).astype(dtype))
    assert_allclose(mean("I(vote == b'for')", frame), (SHARE * N - 1) / (N - 1))


@pytest.mark.parametrize("term", ["I(size >= 'medium')", "size.cat.codes"])
def test_new_rows_get_the_fitted_order_of_categories(term):
    fit = sp.SurveyGLM.from_formula(f"y ~ {term}", FRAME, design=SRS).fit()
    for results in (fit, pickle.loads(pickle.dumps(fit))):
        for new in (FRAME.astype({"size": str}), FRAME.astype({"size": str}).astype("category")):
            assert_allclose(results.predict(new), fit.fittedvalues)
        with pytest.raises(ValueError, match="'huge', which is not among its levels"):
            results.predict({"size": "huge"})


def test_an_ordered_arrow_dictionary_keeps_its_order():
    frame = FRAME.assign(size=FRAME["size"].mask(FRAME.index == 5))
    arrow = pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype)
    for ask in (lambda s: s.mean("size + I(size > 'small')"), lambda s: s.mean("y", by="size")):
        pd.testing.assert_series_equal(
            *(ask(sp.SurveyStats(d, SRS)).params for d in (arrow, frame))
        )


def test_labelled_codes_that_were_made_categories_stay_so(tmp_path):
    def size(labels):
        path = str(tmp_path / "a.sav")
        pyreadstat.write_sav(FRAME[["y", "k"]] * 1.0, path, variable_value_labels={"k": labels})
        frame = pd.read_spss(path, convert_categoricals=False).astype({"k": "category"})
        frame.attrs["variable_value_labels"] = {"k": labels}
        return len(sp.SurveyGLM.from_formula("y ~ k", frame, design=SRS).exog_names)

    assert size({1.0: "North"}) == 3
    with pytest.warns(sp.SamplePowerWarning, match=r"taken as a number.*C\(k\)"):
        assert size({9.0: "Refused"}) == 2


@pytest.mark.parametrize(
    "text", ["y - x", "x ** 2", "k - 1", "4 - k", "(y - x) ** 2", "np.exp(x) - y - z"]
)
def test_arithmetic_in_a_statistic(text):
    stats, values = sp.SurveyStats(FRAME, SRS), eval(text, {"np": np}, dict(FRAME.items()))
    assert_allclose(stats.mean(text).params, [values.mean()])
    assert_allclose(stats.ratio(text, "k").params, [values.sum() / FRAME.k.sum()])


def test_signs_that_a_formula_would_ignore():
    def build(formula, auxiliary="z"):
        return sp.DoubleSamplingOLS.from_formula(formula, FRAME, auxiliary=auxiliary).exog_names

    for text in ("y + x - z", "y + 1"):
        with pytest.warns(sp.SamplePowerWarning, match="For arithmetic"):
            mean(text, FRAME)
    with pytest.raises(ValueError, match=r"write I\(costly - x\)"):
        build("costly - x ~ k")
    with pytest.raises(ValueError, match=r"For a power write \*\*"):
        build("costly ~ I(k ^ 2)")
    for arguments in (["costly ~ x + x ** 2"], ["costly ~ x - k"], ["costly ~ x", "z - y"]):
        with pytest.warns(sp.SamplePowerWarning, match="not arithmetic in a formula"):
            build(*arguments)
    assert build("costly ~ (x + k) ** 2 - k - 1") == ["x", "x:k"]
    assert len(sp.SurveyStats(FRAME, SRS).mean("vote - 1").params) == 2


def test_the_advice_for_a_coded_outcome():
    frame = FRAME.assign(k=FRAME.k.replace(3, 9))

    def fit(formula, data):
        return sp.SurveyGLM.from_formula(formula, data, design=SRS, family="binomial").fit()

    with pytest.raises(ValueError, match="no answer to NaN first"):
        fit("k ~ 1", frame)
    with pytest.warns(sp.DroppedRowsWarning):
        found = fit("I(k == 1) ~ 1", frame.replace({"k": {9: np.nan}})).params
    assert_allclose(np.exp(found), (frame.k == 1).sum() / (frame.k == 2).sum())
    with pytest.raises(ValueError, match=r"write I\(vote == 'for'\)"):
        fit("C(vote) ~ 1", frame)
