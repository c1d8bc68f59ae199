"""Columns as Stata, SPSS, SAS and spreadsheets deliver them give the clean file's answer."""

import decimal
import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings

Mean = sp.PermutationRegressionEstimator.from_formula
REPLICATES = [f"r{j}" for j in range(12)]


def survey():
    rng, n = np.random.default_rng(0), 240
    d = pd.DataFrame({"age": rng.integers(18, 60, n), "h": np.arange(n) % 3, "one": 1.0})
    d["c"], d["N"] = np.arange(n) % 12, 40 + 10 * d.h
    d["w"] = rng.integers(5, 40, n) * (rng.random(n) < 0.9) * 2.0
    d["b"], d["drinks"] = (rng.random(n) < 0.3) * 1.0, rng.poisson(1, n) * 1.0
    d["y"] = (d.age + rng.normal(0, 9, n)).round()
    d["z"], d["p"] = (d.y + rng.normal(0, 9, n)).round(), np.where(d.h == 0, 0.25, 0.5)
    d["costly"] = d.y.where(rng.random(n) < d.p)
    for j, name in enumerate(REPLICATES):
        d[name] = d.w * (d.c != j) * 12 / 11
    return d


CLEAN = survey()
ROLES = {
    "outcome": lambda d: Mean("y ~ 1", d),
    "binary outcome": lambda d: Mean("b ~ 1", d),
    "predictor": lambda d: sp.MatrixSampledFIML.from_formula("y ~ age", d),
    "in a function": lambda d: sp.MatrixSampledFIML.from_formula(
        "y ~ np.log(age) + I(age ** 2) + I(drinks > 0) + bs(z, df=3) + center(w)", d
    ),
    "factor": lambda d: sp.MatrixSampledFIML.from_formula("y ~ C(b)", d),
    "weight, fpc": lambda d: Mean("y ~ 1", d, design=sp.SurveyDesign("w", "h", "c", fpc="N")),
    "replicates": lambda d: Mean(
        "y ~ 1", d, design=sp.ReplicateDesign("w", REPLICATES, "jackknife")
    ),
    "auxiliary, probability": lambda d: sp.DoubleSamplingOLS.from_formula(
        "costly ~ 1", d, auxiliary=["z"], subsample_prob="p"
    ),
    "population": lambda d: Mean("y ~ age + I(drinks > 0)", CLEAN[:80], population=d),
    "domains": lambda d: Mean("y ~ 1", d, by="b"),
    "arrays": lambda d: sp.DoubleSamplingOLS(d.costly, d[["one", "age"]], d.z),
}


def stata(path):
    labels = {name: {9999: "Refused"} for name in CLEAN}
    CLEAN.to_stata(path / "a.dta", write_index=False, value_labels=labels)
    return pd.read_stata(path / "a.dta")


def spss(path):
    labels = {name: {9999: "Refused"} for name in CLEAN}
    pyreadstat.write_sav(CLEAN, str(path / "a.sav"), variable_value_labels=labels)
    return pd.read_spss(path / "a.sav")


def sas(_):
    return CLEAN.astype(float).replace(0, 16.0**-65)


def sas_by_way_of_csv(_):
    return pd.read_csv(io.StringIO(sas(_).to_csv().replace("5.397605346934028e", "5.397605e")))


@pytest.mark.parametrize("read", [stata, spss, sas, sas_by_way_of_csv])
def test_every_role_gives_the_clean_files_answer(read, tmp_path):
    frame = read(tmp_path)
    before = frame.copy()
    for role, build in ROLES.items():
        if read is spss and not frame.attrs and role in ("predictor", "auxiliary, probability"):
            continue  # An old pandas does not record the labels.
        with collect_warnings():
            found, expected = build(frame).fit(), build(CLEAN).fit()
        assert found.nobs == expected.nobs, role
        assert_allclose(found.params, expected.params, rtol=1e-7, err_msg=role)
        assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-7, err_msg=role)
    pd.testing.assert_frame_equal(frame, before)


def test_numbers_held_as_categories_warn_when_it_could_be_either():
    def size(formula, **columns):
        return len(sp.MatrixSampledFIML.from_formula(formula, CLEAN.assign(**columns)).exog_names)

    assert size("y ~ h", h=pd.Categorical(CLEAN.h)) == 3
    assert size("y ~ C(age)", age=pd.Categorical(CLEAN.age, ordered=True)) == CLEAN.age.nunique()
    with pytest.warns(sp.SamplePowerWarning, match=r"taken as categories.*C\(h\)"):
        assert size("y ~ h", h=pd.Categorical(CLEAN.h, ordered=True)) == 3
    with pytest.warns(sp.SamplePowerWarning, match="taken as a number"):
        assert size("y ~ age", age=pd.Categorical(CLEAN.age, ordered=True)) == 2
    assert size("y ~ h", h=pd.Categorical(CLEAN.h, [0, 1, 2, "Refused"])) == 2


@pytest.mark.parametrize("role", ["outcome", "in a function", "weight, fpc"])
def test_a_value_label_in_use_is_named(role):
    frame = CLEAN.astype(object)
    frame.loc[0, {"outcome": "y", "in a function": "age"}.get(role, "w")] = "Refused"
    with pytest.raises(ValueError, match=r"'Refused'.*convert_categoricals"):
        ROLES[role](frame.astype("category"))


LONG = {
    "21 digits": lambda c: [10**20 + int(x) for x in c],
    "unsigned": lambda c: np.uint64(2**63) + c.to_numpy(np.uint64),
    "nullable": lambda c: pd.array([2**63 + int(x) for x in c], dtype="UInt64"),
    "17 digits": lambda c: pd.Series([10**17 + int(x) for x in c], dtype=object),
    "decimal": lambda c: [decimal.Decimal(10**20 + int(x)) for x in c],
    "text": lambda c: [str(10**40 + int(x)) for x in c],
}


@pytest.mark.parametrize("kind", LONG)
def test_identifiers_of_any_length(kind):
    frame = CLEAN.assign(c=LONG[kind](CLEAN.c), h=LONG[kind](CLEAN.h))
    for build in (ROLES["weight, fpc"], lambda d: Mean("y ~ C(c)", d[:99], population=d)):
        assert_allclose(build(frame).fit().conf_int(), build(CLEAN).fit().conf_int())


def test_long_identifiers_that_became_floats_warn():
    with pytest.warns(sp.SamplePowerWarning, match="dtype=str"):
        Mean("y ~ 1", CLEAN.assign(c=1e17 + 8.0 * CLEAN.c), design=sp.SurveyDesign(psu="c"))


def test_huge_integers_are_still_numbers():
    frame = CLEAN.assign(y=[int(y) * 10**20 for y in CLEAN.y])
    assert_allclose(Mean("y ~ 1", frame).fit().params, 1e20 * CLEAN.y.mean())


@pytest.mark.parametrize("dtype", [object, "category"])
def test_labels_in_two_unicode_forms_are_one(dtype):
    clean = CLEAN.assign(g=np.array(["Caf\u00e9", "Bar", "Pub"])[CLEAN.h])
    other = clean.replace("Caf\u00e9", "Cafe\u0301")
    mixed = pd.concat([other[:50], clean[50:]]).astype({"g": dtype})
    for build in (
        lambda d, _: sp.MatrixSampledFIML.from_formula("y ~ g", d),
        lambda d, _: Mean("y ~ 1", d, by="g"),
        lambda d, _: Mean("y ~ 1", d, design=sp.SurveyDesign("w", "g")),
        lambda d, population: Mean("y ~ g", d[:80], population=population),
    ):
        assert_allclose(build(mixed, other).fit().conf_int(), build(clean, clean).fit().conf_int())


@pytest.mark.parametrize("odd", ["il", " IL", "IL.", "\uff29\uff2c", "I\u200bL", "#REF!"])
def test_a_mistyped_label_is_named_in_every_role(odd):
    frame = CLEAN.assign(g=[odd] * 2 + ["IL", "WI"] * 119)
    for options in ({"by": "g"}, {"design": sp.SurveyDesign(strata="g")}):
        with pytest.raises(ValueError, match="Column 'g' has"):
            Mean("y ~ 1", frame, **options)


MIDWEST = sp.datasets.midwest.load_pandas().data


@pytest.mark.parametrize("label", ["Total", "All counties", None])
def test_a_row_of_totals_is_refused(label):
    totals = pd.DataFrame([{**MIDWEST.sum(numeric_only=True).round(2), "county": label}])
    for pieces in ([MIDWEST, totals], [totals, MIDWEST]):
        frame = pd.concat(pieces, ignore_index=True)
        with pytest.raises(ValueError, match="holds the totals"):
            Mean("popadults ~ 1", frame)
        assert Mean("popadults ~ 1", frame, subset=frame.state.notna()).endog.size == 437


def test_a_last_row_that_is_a_sum_by_chance_is_kept():
    frame = pd.DataFrame({"y": [1, 2, 1, 3, 2, 9], "x": [3, 1, 4, 1, 5, 9]})
    assert Mean("y ~ 1", frame).fit().nobs == 6


def test_dots_that_mark_thousands_are_refused_when_the_frame_shows_it():
    counts = MIDWEST.popadults[MIDWEST.popadults < 1e6] // 10
    text = "y\n" + "\n".join(f"{count:,}".replace(",", ".") for count in counts)
    frame = pd.read_csv(io.StringIO(text))
    with pytest.raises(ValueError, match=r"thousands='\.'"):
        Mean("y ~ 1", frame)
    with collect_warnings():
        assert Mean("y ~ 1", frame.astype("Float64")).fit().nobs == len(counts)
        coded = MIDWEST.percollege.round(3).mask(
            MIDWEST.index < 30, np.resize([777, 888, 999], 437)
        )
        assert Mean("y ~ 1", {"y": coded}).fit().nobs == 437
