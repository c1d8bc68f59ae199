"""DoubleSamplingStats against SurveyStats, closed forms, the dense core and simulated rates."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.partitioned.frames import assert_same, cut, simulate


def population(n_rows=1500, seed=0):
    """Simulated. ``y`` has a rough surrogate ``z`` and a good one ``z2``."""
    rng = np.random.default_rng(seed)
    site = np.arange(n_rows) // 10
    z, more, noise = rng.normal(size=(3, n_rows))
    z += 0.5 * rng.normal(size=site[-1] + 1)[site]
    data = pd.DataFrame({"z": z, "z2": z + more, "y": 3 + z + more + 0.6 * noise, "site": site})
    return data.assign(
        x=rng.uniform(1, 3, n_rows),
        g=rng.choice(["a", "b", "c"], n_rows, p=[0.5, 0.35, 0.15]),
        k=np.select([data["y"] < 2, data["y"] > 4.5], ["low", "top"], "mid"),
        high=z > 0.8,
        weight=1.0 + site % 3,
        u=rng.random(n_rows),
    )


def hidden(data, measured):
    return data.assign(y=data["y"].where(measured), k=data["k"].where(measured))


FULL = population()
DATA = hidden(FULL, FULL["u"] < 0.15)
QUESTIONS = {
    "mean": lambda s, **o: s.mean("y + k + I(y > 4)", **o),
    "total": lambda s, **o: s.total("y + k", **o),
    "ratio": lambda s, **o: s.ratio("y", "x", **o),
    "quantile": lambda s, **o: s.quantile("y", [0.3, 0.5], **o),
    "crosstab": lambda s, **o: s.crosstab("k", "high", **o),
    "classification": lambda s, **o: s.classification("I(y > 4)", "I(z2 > 1)", "z2", **o),
}
every_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
CLUSTERS = sp.SurveyDesign("weight", psu="site")


@every_question
@pytest.mark.parametrize("options", [{}, {"by": "g", "subset": FULL["x"] > 1.5}])
@pytest.mark.parametrize(
    ("given", "design"),
    [
        ({}, sp.SurveyDesign()),
        ({"groups": "site"}, sp.SurveyDesign(psu="site")),
        (None, sp.SurveyDesign("weight", psu="site", fpc=400)),
        (None, CLUSTERS.calibrate(FULL, "k", population=population(seed=9))),
        (None, CLUSTERS.to_replicates(FULL, "bootstrap", n_replicates=30, rng=0)),
    ],
)
def test_with_every_row_measured_it_is_a_survey(ask, options, given, design):
    given = {"design": design} if given is None else given
    with collect_warnings():
        found = ask(sp.DoubleSamplingStats(FULL, "z", **given), **options)
        expected = ask(sp.SurveyStats(FULL, design), **options)
    pd.testing.assert_series_equal(found.params, expected.params, rtol=1e-10)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-8, atol=1e-16)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-8)


def test_a_mean_is_the_regression_estimator():
    seen, n = DATA.dropna(), DATA["y"].count()
    line = np.polyfit(seen["z2"], seen["y"], 1)
    fitted, resid = np.polyval(line, DATA["z2"]), seen["y"] - np.polyval(line, seen["z2"])
    centred = seen["z2"] - seen["z2"].mean()
    leverage = 1 / n + centred**2 / (centred**2).sum()
    values = pd.Series(fitted - fitted.mean())
    values[seen.index] += resid * (1 + (len(DATA) / n - 1) * np.sqrt(1 - 1 / n) / (1 - leverage))
    found = sp.DoubleSamplingStats(DATA, "z2").mean("y")
    assert found.params["y"] == pytest.approx(fitted.mean(), rel=1e-10)
    assert found.bse["y"] ** 2 == pytest.approx((values**2).sum() / len(DATA) / (len(DATA) - 1))
    assert found.subsample_params["y"] == pytest.approx(seen["y"].mean())
    assert found.subsample_bse["y"] == pytest.approx(seen["y"].sem(), rel=1e-3)
    assert found.effective_nobs["y"] == pytest.approx(n / found.variance_ratio["y"])


def drawn(kind, data, rng):
    """Hide the costly columns as a study would, and say how."""
    u, size = rng.random(len(data)), len(data)
    data = data.assign(p=np.where(data["high"], 0.3, 0.1))
    if kind == "strata":
        rank = pd.Series(u).groupby(data["high"]).rank()
        return hidden(data, rank <= 80), {"subsample_strata": "high"}
    if kind == "prob":
        return hidden(data, u < data["p"]), {"subsample_prob": "p"}
    if kind == "whole":
        chosen = data["site"].isin(rng.permutation(size // 10)[:30])
        return hidden(data, chosen), {"phases": sp.Phase(["y", "k"], groups="site")}
    if kind == "nested":
        middle = u < 3 * data["p"]
        last = middle & (pd.Series(rng.random(size)).where(middle).groupby(data["g"]).rank() <= 50)
        phases = [sp.Phase("z2", prob=3 * data["p"]), sp.Phase(["y", "k"], strata="g")]
        return hidden(data, last).assign(z2=data["z2"].where(middle)), {"phases": phases}
    design = {
        "design": CLUSTERS,
        "replicates": CLUSTERS.to_replicates(data, "jackknife"),
        "fpc": sp.SurveyDesign("weight", psu="site", fpc=size // 10 + 1),
    }
    return hidden(data, u < 0.12), {"design": design[kind]}


KINDS = ["strata", "prob", "whole", "nested", "design", "replicates", "fpc"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_mean_agrees_with_the_glm(kind):
    """The two have different working weights and corrections, so they agree only closely."""
    data, options = drawn(kind, population(6000), np.random.default_rng(1))
    with collect_warnings():
        found = sp.DoubleSamplingStats(data, "z + z2", **options).mean("y")
        glm = sp.DoubleSamplingGLM.from_formula("y ~ 1", data, auxiliary="z + z2", **options).fit()
    assert abs(found.params["y"] - glm.params.iloc[0]) < 0.6 * glm.bse.iloc[0]
    assert found.bse["y"] == pytest.approx(glm.bse.iloc[0], rel=0.06)
    assert found.subsample_bse["y"] == pytest.approx(glm.subsample_bse.iloc[0], rel=0.04)
    assert found.nobs_by_phase == glm.nobs_by_phase


@pytest.mark.parametrize("kind", ["strata", "whole", "nested", "fpc"])
def test_errors_match_the_spread(kind):
    rng, scores, errors = np.random.default_rng(0), [], []
    # With a census for its first phase, the target is the rows' own figure.
    target = FULL if kind == "fpc" else population(300_000)
    survey = sp.SurveyStats(target, sp.SurveyDesign("weight" if kind == "fpc" else None))

    def figures(stats):
        metrics = stats.classification("I(y > 4)", "I(z2 > 1)", "z2").to_frame().loc[["f1", "auc"]]
        others = stats.mean("y", by="g"), stats.quantile("y"), stats.mean("z2", by="k")
        return pd.concat([metrics, *(each.to_frame() for each in others)])

    with collect_warnings():
        truth = figures(survey)["estimate"]
        for seed in range(60):
            data, options = drawn(kind, FULL if kind == "fpc" else population(seed=seed + 1), rng)
            options |= {"groups": "site"} if kind in ("strata", "nested") else {}
            found = figures(sp.DoubleSamplingStats(data, "z + z2", **options))
            scores.append(found["estimate"] - truth)
            errors.append(found["std_err"])
    scores = pd.DataFrame(scores) / np.sqrt(np.square(pd.DataFrame(errors)).mean())
    assert scores.mean().abs().max() < 0.45  # 3.5 Monte Carlo errors
    assert 0.68 < scores.std().min() <= scores.std().max() < 1.35
    assert 0.88 < scores.std().mean() < 1.12


@every_question
@pytest.mark.parametrize("kind", KINDS)
def test_every_question_takes_every_sample_and_selects_rows(ask, kind, tmp_path):
    data, options = drawn(kind, FULL, np.random.default_rng(2))
    with collect_warnings():
        found = ask(sp.DoubleSamplingStats(data, "z + z2", **options), by="g")
        full = ask(sp.SurveyStats(FULL, options.get("design", sp.SurveyDesign())), by="g")
    limits = found.conf_int(1e-4)
    assert ((limits[0] <= full.params + 1e-3) & (full.params <= limits[1])).all()
    assert "effective n" in str(found.summary())
    assert "augmented inverse-probability" in found.methods()
    found.save(tmp_path / "fit.pickle")
    chosen, again = (x.select_subsample(40) for x in (found, sp.load(tmp_path / "fit.pickle")))
    assert chosen.selected.equals(again.selected)
    assert data.loc[chosen.selected, "y"].isna().sum() == 40
    assert np.median(chosen.expected["selected"] / chosen.expected["now"]) < 1.1


@given(st.integers(0, 1000), st.floats(0.01, 1e4), st.floats(-1e6, 1e6))
def test_shares_sum_to_one_and_a_surrogates_scale_is_nothing(seed, scale, shift):
    data = population(400, seed)
    data = hidden(data, data["u"] < 0.2)
    with collect_warnings():
        found, moved = (
            sp.DoubleSamplingStats(each, "z2").mean("k + y", by="g")
            for each in (data, data.assign(z2=shift - scale * data["z2"], y=data["y"] + shift))
        )
    shares = found.to_frame().query("variable == 'k'")
    assert_allclose(shares.groupby("g")["estimate"].sum(), 1)
    assert shares["estimate"].min() >= 0
    assert_allclose(found.cov_params().loc[shares.index, shares.index].sum(), 0, atol=1e-12)
    assert_allclose(moved.bse, found.bse, rtol=1e-5, atol=1e-9)


def test_slopes_may_differ_by_domain():
    flipped = DATA.assign(z2=DATA["z2"] * np.where(DATA["g"] == "b", -1, 1))
    found, plain = (
        sp.DoubleSamplingStats(x, "z2").mean("y + I(y > 4)", by="g") for x in (flipped, DATA)
    )
    assert (found.bse / plain.bse).max() < 1.15
    assert found.variance_ratio.max() < 0.7


def test_a_small_domain_borrows_without_bias():
    errors = []
    for seed in range(150):
        data = population(1000, seed).assign(g=lambda d: np.where(d.index < 200, "small", "large"))
        data["y"] += 2 * (data["g"] == "small")
        data = hidden(data, (data.index < 4) | (data.index >= 900)).assign(z=data["u"])
        with collect_warnings():
            found = sp.DoubleSamplingStats(data, "z2 + z", subsample_strata="g").mean("y", by="g")
        errors.append([found.params["y[small]"] - 5, found.subsample_params["y[small]"] - 5])
    borrowed, alone = np.transpose(errors)
    assert abs(borrowed.mean()) < 3 * borrowed.std() / np.sqrt(150)
    assert borrowed.std() < min(0.5 * alone.std(), 1.25 * 0.6 / np.sqrt(4))


def test_domains_with_one_measured_row_or_none():
    data = DATA.assign(g=DATA["g"].mask(DATA["u"] > 0.99, "none"))
    data.loc[[DATA["u"].idxmin(), DATA["u"].idxmax()], "g"] = "one"
    with collect_warnings():
        found = sp.DoubleSamplingStats(data, "z2").mean("y", by="g")
    assert found.conf_int().loc["y[one]"].tolist() == [-np.inf, np.inf]
    assert {"no_estimate", "no_variance"} <= set(found.diagnostics["code"])
    assert found.bse.isna().to_dict() == {
        "y[a]": False,
        "y[b]": False,
        "y[c]": False,
        "y[one]": True,
    }


def test_gaps_in_cheap_variables_are_counted():
    data = DATA.assign(
        g=DATA["g"].mask(DATA.index % 50 == 0), z=DATA["z"].mask(DATA.index % 9 == 1)
    )
    with collect_warnings():
        found = sp.DoubleSamplingStats(data, "z").total("y", by="g")
    assert found.nobs_total + sum(found.dropped.values()) == len(data)
    assert found.nobs_total == len(data.dropna(subset=["g", "z"]))
    assert "lost_weight" in set(found.diagnostics["code"])


def test_a_cheap_variable_uses_every_row():
    for stats in (
        sp.DoubleSamplingStats(DATA, "z"),
        sp.DoubleSamplingStats(DATA, phases=sp.Phase("y")),
    ):
        assert stats.mean("z").bse["z"] == pytest.approx(DATA["z"].sem())
        assert stats.mean("y + z").bse["z"] == pytest.approx(DATA["z"].sem())


def test_a_subset_that_reads_a_costly_column_keeps_its_weights():
    data, _ = drawn("strata", FULL, np.random.default_rng(0))
    inside = data["y"] > 4
    weights = (data.groupby("high")["x"].transform("size") / 80)[inside]
    stats = sp.DoubleSamplingStats(data, phases=sp.Phase("y", strata="high"))
    assert stats.mean("y", subset=inside).params["y"] == pytest.approx(
        np.average(data["y"][inside], weights=weights)
    )
    assert stats.total("y", subset=inside).params["y"] == pytest.approx(weights @ data["y"][inside])
    with pytest.raises(ValueError, match="give its rule as by="):
        sp.DoubleSamplingStats(DATA).total("y", subset=DATA["y"] > 4)


def test_a_subsample_that_was_not_random_warns():
    with pytest.warns(sp.InferenceWarning, match="not a random subsample"):
        sp.DoubleSamplingStats(hidden(FULL, FULL["high"]), "z").mean("y")


def test_a_comparison_that_filled_the_gaps_warns():
    with pytest.warns(sp.InferenceWarning, match="'y' has the same value in all .* 'y' is missing"):
        sp.DoubleSamplingStats(DATA).classification(DATA["y"] > 4, "high")
    data, options = drawn("strata", FULL, np.random.default_rng(0))
    with pytest.warns(sp.InferenceWarning, match="Every row in which 'y' is True was measured"):
        sp.DoubleSamplingStats(data, **options).mean("k", by=data["y"] > 4)
    # A review of every flagged row is no such thing.
    data = hidden(FULL, FULL["high"] | (FULL["u"] < 0.1))
    stats = sp.DoubleSamplingStats(data, subsample_strata="high")
    assert stats.classification("I(y > 4)", "high").diagnostics.empty


def test_domains_may_be_a_rule_on_a_costly_column():
    stats = sp.DoubleSamplingStats(
        DATA.assign(top=(DATA["y"] > 4).where(DATA["y"].notna())),
        "z2",
        phases=sp.Phase(["y", "top"]),
    )
    assert_allclose(stats.mean("x", by="I(y > 4)").conf_int(), stats.mean("x", by="top").conf_int())
    found = sp.SurveyStats(FULL, CLUSTERS).mean("x", by=["g", "I(y > 4)"]).params
    assert list(found.index[:2]) == ["x[a, 0]", "x[a, 1]"]


def test_a_middle_phase_is_asked_about_by_itself():
    data, options = drawn("nested", FULL, np.random.default_rng(0))
    assert sp.DoubleSamplingStats(data, "z", **options).mean("z2").nobs == data["z2"].count()


@pytest.mark.parametrize("design", [None, sp.SurveyDesign(fpc=300)])
def test_a_surrogates_skewed_errors_warn(design):
    data = DATA.assign(y=DATA["z"] + np.exp(8 * DATA["x"] - 20) + 0 * DATA["y"])
    with pytest.warns(sp.InferenceWarning, match="'y' has an outcome that is too skewed"):
        found = sp.DoubleSamplingStats(data.iloc[:300], "z", design=design).mean("y")
    assert found.conf_int(method="adjusted").iloc[0, 1] > found.conf_int().iloc[0, 1]


def test_a_cell_in_few_clusters_has_few_degrees_of_freedom():
    data = hidden(FULL, FULL["site"] < 20).assign(rare=FULL["site"] % 5 == 0)
    found = sp.DoubleSamplingStats(data, groups="site").crosstab("I(y > 3)", "rare")
    assert_allclose(found.df_inference, [15, 3, 15, 3])


def test_two_rows_fit_no_slope():
    data = hidden(FULL, FULL.index < 2)
    assert sp.DoubleSamplingStats(data, "z").mean("y").params["y"] == pytest.approx(
        data["y"].mean()
    )


def test_many_domains_take_no_matrix_of_rows_by_cells():
    data = population(60_000).assign(g=lambda d: d.index % 400)
    stats = sp.DoubleSamplingStats(hidden(data, data["u"] < 0.1), "z2", groups="site")
    tracemalloc.start()
    with collect_warnings():
        assert len(stats.mean("y", by="g").params) == 400
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 400 * 8 / 5


FRAME = simulate().assign(label=lambda d: d["event"].map({1: "yes", 0: "no"}))


@pytest.mark.parametrize(
    "options", [{}, {"groups": "site"}, {"subsample_strata": "k"}, {"subsample_prob": "prob"}]
)
@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.mean("y + label + I(np.abs(y) > 1)", by="g"),
        lambda s: s.mean("y", by=["k", "label"], subset="keep"),
        lambda s: s.ratio("y", "years"),
        lambda s: s.crosstab("label", "k"),
        lambda s: s.classification("event", ["I(z > 1.5)", "I(center(x) > 0)"], by="k"),
    ],
)
def test_a_dask_frame_equals_pandas(ask, options):
    frame = FRAME.assign(keep=FRAME["w"] > -1)
    with collect_warnings():
        assert_same(*(ask(sp.DoubleSamplingStats(x, "z", **options)) for x in (cut(frame), frame)))


def test_what_needs_the_rows_refuses_a_dask_frame():
    stats = sp.DoubleSamplingStats(cut(FRAME), "z")
    for ask in (stats.quantile, stats.total, lambda y: stats.classification("event", "seen", "z")):
        with pytest.raises(ValueError, match="takes no Dask frame"):
            ask("y")
    with pytest.raises(ValueError, match="give columns by their names"):
        stats.mean("y", by=FRAME["g"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.DoubleSamplingStats(DATA, "y").mean("y"), "its own auxiliary"),
        (lambda: sp.DoubleSamplingStats(DATA, "z").mean("w"), "no column 'w'"),
        (
            lambda: sp.DoubleSamplingStats(hidden(FULL, FULL.index < 1)).mean("y"),
            "Too few measured",
        ),
        (
            lambda: sp.DoubleSamplingStats(hidden(FULL, FULL.index < 9), groups="site").mean("y"),
            "one cluster",
        ),
        (
            lambda: sp.DoubleSamplingStats(DATA, groups="site", design=CLUSTERS),
            "cannot be used with design",
        ),
        (
            lambda: sp.SurveyPower.from_results(sp.DoubleSamplingStats(DATA).mean("y")),
            "every row is measured",
        ),
    ],
)
def test_bad_input_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()
