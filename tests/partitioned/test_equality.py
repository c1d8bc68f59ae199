"""A fit to a Dask frame is the pandas fit: estimates, errors, df, notes and warnings."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.inputs.partitions import stream
from tests.partitioned.frames import assert_same, compare, cut, fitted, simulate

OLS, GLM, FIML = sp.DoubleSamplingOLS, sp.DoubleSamplingGLM, sp.MatrixSampledFIML
SMALL, LARGE = simulate(), simulate(60_000, 0.02, seed=1)
MODELS = pytest.mark.parametrize("model", [OLS, GLM, FIML])


def blanked(frame, seed=0, **shares):
    rng = np.random.default_rng(seed)
    gaps = {name: frame[name].mask(rng.random(len(frame)) < p) for name, p in shares.items()}
    return frame.assign(**gaps)


@MODELS
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ 0 + g + x",
        "I(y > 1) ~ x + pd.cut(w, [-9, 0, 1])",
        "uneven ~ x",
        "skewed ~ x",
    ],
)
def test_formulas(model, formula):
    compare(model, formula, SMALL, auxiliary="z")


@pytest.mark.parametrize(
    "terms",
    [
        "center(x) * C(k, Sum) + standardize(np.log(years))",
        "I(center(center(x) ** 2) * center(w)) + x + I(w > 0)",
        "bs(x, knots=[-1, 0.5]) + cr(w, knots=[0]) - 1",
        "bs(x, df=6) + g.isin(['a']) + g.str.len()",
    ],
)
def test_transforms_are_learnt_over_all_partitions(terms):
    compare(OLS, f"y ~ {terms}", blanked(SMALL, x=0.02), auxiliary="z")


@MODELS
def test_dropped_rows_are_counted_and_their_levels_forgotten(model):
    frame = blanked(SMALL, x=0.1, z=0.05, g=0.05)
    frame.loc[7, ["g", "x", "y", "z"]] = "lost", np.nan, np.nan, np.nan
    frame.loc[frame.index[10:20], ["g", "x", "y", "z"]] = np.nan
    formula = "y ~ x + x:g" if model is FIML else "y ~ x + g"
    found, _ = compare(model, formula, frame.assign(use=frame.k > 0), auxiliary="z", subset="use")
    assert len(found.dropped) > 1


@MODELS
def test_a_long_frame_in_short_pieces(model, monkeypatch):
    monkeypatch.setattr(stream, "_CELLS", 40_000)
    assert compare(model, "y ~ x + g", LARGE, auxiliary="z")[0].nobs > 1000
    assert compare(model, "uneven ~ x", LARGE, auxiliary="z")[0].cov_type != "nonrobust"


@MODELS
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 1), max_size=11))
def test_any_partitioning(model, edges):
    frame = SMALL.sort_values("seen", kind="stable")
    compare(model, "event ~ center(x) + g", frame, edges=[0, *sorted(edges)], auxiliary="z")


@pytest.mark.parametrize(("model", "groups"), [(OLS, "label"), (GLM, "site"), (FIML, "label")])
def test_clusters(model, groups):
    frame = blanked(SMALL, x=0.05).assign(label="s" + SMALL.site.astype(str))
    fit = {"cov_type": "cluster", "groups": groups}
    assert compare(model, "y ~ x + g", frame, fit, auxiliary="z")[0].n_groups == 40


@MODELS
def test_a_subsample_that_is_not_random_gets_the_same_warning(model):
    frame = LARGE.assign(event=LARGE.event.mask((LARGE.z < 1) & (LARGE.k > 0)))
    assert "not a random sub" in compare(model, "event ~ x", frame, auxiliary="z")[1]


@MODELS
def test_large_offsets_cost_no_accuracy(model):
    frame = SMALL.assign(x=SMALL.x + 1e6, z=SMALL.z - 1e7).sort_values("x")
    expected, found = (
        fitted(model, "y ~ x", data, auxiliary="z")[0] for data in (frame, cut(frame))
    )
    assert_allclose(found.params, expected.params, rtol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)


@MODELS
def test_parquet_files_with_types_and_categories_of_their_own(model, tmp_path):
    frame = blanked(SMALL, k=0.02).astype({"k": "Int64", "x": "float32", "y": "Float64"})
    for j in range(6):
        part = frame.iloc[500 * j : 500 * (j + 1)].assign(h=lambda part: part.site % 2 == 0)
        part.astype({"g": "category"}).to_parquet(tmp_path / f"{j}.parquet")
    parts, options = dd.read_parquet(tmp_path), {"auxiliary": "z", "drop_cols": ["g[T.c]"]}
    formula = "y ~ center(x) + g + C(k) + h"
    found, expected = (fitted(model, formula, d, **options)[0] for d in (parts, parts.compute()))
    assert_same(found, expected)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3"])
def test_least_squares_errors(cov_type):
    compare(OLS, "y ~ x + g", SMALL, {"cov_type": cov_type}, auxiliary="z * x")


def test_unequal_variance_that_only_the_first_phase_shows():
    frame = LARGE.assign(z=LARGE.z + np.where(LARGE.seen, 0, 3 * LARGE.w * LARGE.x**2))
    assert compare(OLS, "y ~ x", frame, auxiliary="z")[0].cov_type == "HC3"


@pytest.mark.parametrize("model", [OLS, GLM])
def test_probabilities(model):
    frame = SMALL.assign(prob=SMALL.prob.mask(SMALL.site == 3, 1.0))
    expected = compare(model, "y ~ x", frame, auxiliary="z", subsample_prob="prob")[0]
    parts = cut(frame)
    assert_same(
        fitted(model, "y ~ x", parts, auxiliary="z", subsample_prob=parts.prob)[0], expected
    )
    compare(model, "y ~ x", frame, auxiliary="z", subsample_prob=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("event ~ x + g", {"family": "binomial"}),
        ("event ~ x", {"family": "binomial", "subsample_strata": ["rich", "k"]}),
        ("counts ~ x", {"family": "poisson", "exposure": "years", "offset": 0.5}),
        ("w ~ event * x", {"subsample_strata": "k"}),
        ("I(w > 0) ~ y + x", {"family": "binomial"}),
        ("full ~ x", {}),
    ],
)
def test_generalised_models(formula, options):
    compare(
        GLM, formula, blanked(SMALL, years=0.02).assign(rich=SMALL.z > 1), auxiliary="z", **options
    )


@pytest.mark.parametrize(
    "fit", [{}, {"cov_type": "HC1"}, {"ridge": 10}, {"information": "expected"}]
)
def test_a_split_questionnaire(fit):
    frame = blanked(LARGE, full=0.2, x=0.4, w=0.4, k=0.3).iloc[:45_000]
    found, _ = compare(FIML, "full ~ x + w + I(k > 1)", frame, fit)
    assert found.cov_type == "HC1"


def test_many_small_patterns():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 1)) + rng.normal(size=(1200, 9))).add_prefix("v")
    frame = frame.mask(rng.random(frame.shape) < 0.3)
    found, _ = compare(FIML, "v0 ~ " + " + ".join(frame.columns[1:]), frame)
    assert len(found.patterns) > 200


@pytest.mark.parametrize("formula", ["full ~ 1", "full ~ center(x) + g"])
def test_a_population(formula):
    sample = SMALL[SMALL.seen]
    found, expected = (
        fitted(sp.PermutationRegressionEstimator, formula, sample, population=population)[0]
        for population in (cut(SMALL), SMALL)
    )
    assert_same(found, expected)


def test_a_calibrated_design():
    sample, design = SMALL[SMALL.seen], sp.SurveyDesign(fpc=len(SMALL))
    found, expected = (
        sp.SurveyStats(sample, design.calibrate(sample, "g + x", population=population)).mean("y")
        for population in (cut(SMALL), SMALL)
    )
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-8)
