"""What is read of a Dask frame, what is refused, and what a result keeps."""

import copy
import io
import pickle
import subprocess
import sys
import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.inputs.partitions import clusters, digest, passes, stream
from tests.partitioned.frames import assert_same, compare, cut, fitted, simulate

OLS, GLM, FIML = sp.DoubleSamplingOLS, sp.DoubleSamplingGLM, sp.MatrixSampledFIML
FRAME = simulate(1500, 0.2)
MODELS = pytest.mark.parametrize("model", [OLS, GLM, FIML])


def watched(change=lambda part, n_reads: part):
    """``FRAME`` in three partitions, and a list of the columns of each read."""
    reads = []

    class Source:
        def __call__(self, j, columns=None):
            reads.append(columns)
            part = change(FRAME.iloc[500 * j : 500 * (j + 1)], len(reads))
            return part if columns is None else part[columns]

        def __dask_tokenize__(self):
            return token

    token = uuid.uuid4().hex
    return dd.from_map(Source(), range(3), meta=FRAME.iloc[:0]), reads


@pytest.mark.parametrize(
    ("model", "formula", "fit", "n_passes"),
    [
        (OLS, "y ~ x + g", {"cov_type": "nonrobust"}, 2),
        (OLS, "y ~ x + g", {"cov_type": "HC3"}, 3),
        (OLS, "y ~ center(x) + standardize(w)", {"cov_type": "nonrobust"}, 3),
        (GLM, "y ~ x + g", {}, 4),
        (FIML, "y ~ x + g", {"cov_type": "nonrobust"}, 2),
    ],
)
def test_reads_few_columns_in_few_passes(model, formula, fit, n_passes):
    parts, reads = watched()
    str(model.from_formula(formula, parts, auxiliary="z").fit(**fit).summary())
    assert len(reads) == 3 * n_passes
    assert all(set(columns) <= {"y", "x", "g", "w", "z"} and len(columns) == 4 for columns in reads)


@MODELS
@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"design": sp.SurveyDesign(weights="years")}, "design= cannot be used with"),
        ("y ~ x", {"subset": FRAME.seen}, "subset= must be the name of a column"),
        ("y ~ I(x - x.mean())", {}, r"'I\(x - x.mean\(\)\)' depends on other rows"),
        ("y ~ x.shift()", {}, "depends on other rows"),
        ("y ~ cr(x, df=4)", {}, "Give knots="),
        ("y ~ X", {}, "no column 'X'. Did you mean 'x'"),
    ],
)
def test_refused_before_any_pass(model, formula, options, message):
    parts, reads = watched()
    with pytest.raises(ValueError, match=message):
        model.from_formula(formula, parts, auxiliary="z", **options)
    assert not reads


@MODELS
def test_a_fit_refuses_before_its_passes(model):
    parts, reads = watched()
    built = model.from_formula("y ~ x", parts, auxiliary="z")
    with pytest.raises(ValueError, match="groups= must be the name of a column"):
        built.fit(cov_type="cluster", groups=FRAME.site)
    with pytest.raises(ValueError, match="cov_type"):
        built.fit(cov_type="HC9")
    assert len(reads) == 3


def test_other_models_say_which_take_dask():
    with pytest.raises(TypeError, match="cannot be a Dask frame here.*MatrixSampledFIML"):
        sp.MatrixSampledMI.from_formula("y ~ x", cut(FRAME))
    with pytest.raises(TypeError, match="Use from_formula"):
        OLS(cut(FRAME).y, cut(FRAME)[["x"]], cut(FRAME).z)


@pytest.mark.parametrize("term", ["demeaned(x)", "I(x / x.max())", "pd.cut(x, 3)", "I(x * other)"])
def test_a_term_that_hides_its_use_of_other_rows(term):
    names = {"demeaned": lambda x: x - sum(x) / x.size, "other": FRAME.w}
    with pytest.raises(ValueError, match="depends on other rows"):
        OLS.from_formula(f"y ~ {term}", cut(FRAME), auxiliary="z", eval_env=names)


@pytest.mark.parametrize(
    ("model", "formula", "changes", "options"),
    [
        (OLS, "y ~ g", {"y": FRAME.y.mask(FRAME.g == "late")}, {}),
        (OLS, "y ~ g", {"g": FRAME.g.mask(FRAME.index == 1400, "A")}, {}),
        (OLS, "y ~ x", {"y": np.nan}, {}),
        (OLS, "y ~ x + w", {"w": 2 * FRAME.x}, {}),
        (
            OLS,
            "y ~ x",
            {"prob": FRAME.prob.mask(FRAME.index == 901, 1.5)},
            {"subsample_prob": "prob"},
        ),
        (OLS, "y ~ x", {"prob": FRAME.prob.mask(FRAME.k == 1)}, {"subsample_prob": "prob"}),
        (OLS, "y ~ x", {"seen": False}, {"subset": "seen"}),
        (GLM, "counts ~ x", {}, {"family": "binomial"}),
        (GLM, "y ~ x", {"y": FRAME.y * 0}, {"family": "poisson"}),
        (GLM, "y ~ x", {"y": FRAME.y.mask(FRAME.k == 2)}, {"subsample_strata": "k"}),
        (FIML, "y ~ x + w", {"w": (2 * FRAME.x).mask(FRAME.k == 1)}, {}),
        (FIML, "y ~ x + w", {"x": FRAME.x.mask(FRAME.k < 2), "w": FRAME.w.mask(FRAME.k > 1)}, {}),
    ],
)
def test_bad_data_get_the_error_of_pandas(model, formula, changes, options):
    frame, messages = FRAME.assign(**changes), []
    for data in (frame, cut(frame)):
        with pytest.raises(ValueError, match=".") as caught:
            fitted(model, formula, data, auxiliary="z", **options)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_faults_in_one_partition_are_named():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == 901, np.inf))
    with pytest.raises(ValueError, match=r"'x' is infinite in 1 row.*a part of the Dask frame"):
        OLS.from_formula("y ~ x", cut(frame), auxiliary="z").fit()
    sample = FRAME[FRAME.g != "late"].head(50)
    with pytest.raises(ValueError, match="population has the category 'late'"):
        sp.PermutationRegressionEstimator.from_formula("full ~ g", sample, population=cut(FRAME))


def test_a_frame_that_changes_between_passes():
    parts, _ = watched(lambda part, n_reads: part.iloc[n_reads:])
    with pytest.raises(ValueError, match="same rows every time"):
        OLS.from_formula("y ~ x", parts, auxiliary="z").fit()


@MODELS
def test_cluster_labels_that_change_between_passes(model):
    parts, _ = watched(lambda part, n_reads: part.assign(site=part.site + 100 * n_reads))
    with pytest.raises(ValueError, match="same rows every time"):
        fitted(model, "y ~ x", parts, {"cov_type": "cluster", "groups": "site"}, auxiliary="z")


@pytest.mark.parametrize("model", [OLS, GLM])
def test_rows_that_change_their_order_cannot_mix_up_clusters(model):
    parts, _ = watched(lambda part, n_reads: part.sample(frac=1, random_state=n_reads))
    built = model.from_formula("y ~ x", parts, auxiliary="z")
    assert_allclose(built.fit().params, fitted(model, "y ~ x", FRAME, auxiliary="z")[0].params)
    with pytest.raises(ValueError, match="same order"):
        built.fit(cov_type="cluster", groups="site")


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (stream, "MAX_GATHERED", "measured rows must fit in memory"),
        (digest, "MAX_PATTERNS", "patterns of missing values"),
        (clusters, "MAX_CLUSTERS", "groups= has more than"),
    ],
)
def test_limits(module, limit, message, monkeypatch):
    monkeypatch.setattr(module, limit, 1)
    with pytest.raises(ValueError, match=message):
        fitted(GLM, "y ~ x", cut(FRAME), {"groups": "site"}, auxiliary="z")


@MODELS
def test_results_per_row_are_lazy_or_refused(model):
    (parts, reads), names = watched(), {"twice": lambda x: 2 * x}
    found, expected = (
        fitted(model, "y ~ twice(x) + g", data, auxiliary="z", eval_env=names)[0]
        for data in (parts, FRAME)
    )
    before, lazy = len(reads), found.predict(parts)
    assert len(reads) == before
    pd.testing.assert_series_equal(lazy.compute(), expected.fittedvalues, rtol=1e-8)
    for name in ("resid", "fittedvalues"):
        with pytest.raises(ValueError, match="a fit to a Dask frame holds none"):
            getattr(found, name)


@MODELS
def test_tests_and_refits_are_those_of_pandas(model):
    pairs = [
        [fitted(model, formula, data, auxiliary="z")[0] for formula in ("y ~ x + g", "y ~ x")]
        for data in (cut(FRAME), FRAME)
    ]
    (found, found_small), (expected, small) = pairs
    assert_same(copy.deepcopy(found), expected)
    assert_allclose(found.compare_f_test(found_small), expected.compare_f_test(small), rtol=1e-7)
    pd.testing.assert_frame_equal(found.anova(), expected.anova(), rtol=1e-7)
    assert_allclose(*(each.model.loglike(each.params * 1.1) for each in (found, expected)))
    assert_same(
        *(each.get_robustcov_results("cluster", groups="site") for each in (found, expected))
    )


@pytest.mark.parametrize(
    ("model", "planner"), [(OLS, sp.DoubleSamplingPower), (GLM, sp.DoubleSamplingGLMPower)]
)
def test_plans_are_those_of_pandas(model, planner):
    found, expected = (
        planner.from_results(fitted(model, "uneven ~ x", data, auxiliary="z")[0], "x = 0").power(
            0.2, nobs=200, alpha=0.05, nobs_total=2000
        )
        for data in (cut(FRAME), FRAME)
    )
    assert_allclose(found, expected, rtol=1e-8)


def test_saved_results_hold_no_rows_and_open_without_dask(tmp_path):
    frame, fits = simulate(30_000), []
    for model in (OLS, GLM, FIML):
        fits.append(fitted(model, "event ~ center(x) + g", cut(frame), auxiliary="z")[0])
        fits[-1].save(file := tmp_path / f"{len(fits)}.pickle")
        assert file.stat().st_size < 25_000
        assert_same(pickle.loads(pickle.dumps(fits[-1])), fits[-1])
    code = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "import samplepower as sp\n"
        "for path in sys.argv[1:]: print(sp.load(path).predict({'x': 1, 'g': 'late'}).iloc[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, *sorted(tmp_path.iterdir())])
    expected = [each.predict({"x": 1, "g": "late"}).iloc[0] for each in fits]
    assert_allclose(np.array(printed.split(), dtype=float), expected, rtol=1e-12)


def test_long_passes_show_progress_in_a_terminal(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(passes, "PATIENCE", 1e6)
    OLS.from_formula("y ~ x", cut(FRAME), auxiliary="z")
    assert not screen.getvalue()
    monkeypatch.setattr(passes, "PATIENCE", 0)
    OLS.from_formula("y ~ x", cut(FRAME), auxiliary="z")
    assert "Reading levels and gaps" in screen.getvalue()
    assert "/6" in screen.getvalue()


@pytest.mark.parametrize("term", ["cap(x)", "x.clip(upper=3 * x.max())", "winsorise(x)"])
def test_a_limit_that_few_rows_or_none_pass(term):
    names = {
        "cap": lambda v: v.clip(upper=v.mean() + 10 * v.std()),
        "winsorise": lambda v: np.minimum(v, np.quantile(v, 0.999)),
    }
    with pytest.raises(ValueError, match="depends on other rows"):
        OLS.from_formula(f"y ~ {term}", cut(FRAME), auxiliary="z", eval_env=names)


def test_a_cubic_spline_needs_real_knots():
    with pytest.raises(ValueError, match="Give knots="):
        OLS.from_formula("y ~ cc(x, df=3, knots=None) - 1", cut(FRAME), auxiliary="z")


@pytest.mark.parametrize("term", ["both(v, x)", "bins(v)", "filled(v)"])
def test_a_function_of_a_column_with_few_gaps(term):
    names = {
        "both": lambda a, b: 1.0 * ((a > 0) & (b > 1)),
        "bins": lambda a: np.digitize(a, [0, 1]),
        "filled": lambda a: 1.0 * (a.fillna(0) > 0),
    }
    frame = FRAME.assign(v=FRAME.w.mask(FRAME.index % 300 == 7))
    compare(FIML, f"y ~ {term}", frame, auxiliary="z", eval_env=names)


def test_categories_that_each_partition_finds_for_itself():
    frame = FRAME.sort_values("k", key=lambda k: (k + 2) % 4, ignore_index=True)
    declared = frame.astype({"k": pd.CategoricalDtype([2, 0, 3, 1])})
    for parts, whole in (
        (cut(frame).astype({"k": "category"}), frame.astype({"k": "category"})),
        (cut(declared).assign(k=lambda d: d.k.cat.as_unknown()), declared),
    ):
        assert_same(*(fitted(OLS, "y ~ k", data, auxiliary="z")[0] for data in (parts, whole)))


def test_a_lazy_prediction_that_reads_no_column(tmp_path):
    cut(FRAME[["x", "y"]]).to_parquet(tmp_path, write_index=False)
    results = fitted(OLS, "y ~ 1", FRAME, auxiliary="z")[0]
    lazy = results.predict(dd.read_parquet(str(tmp_path), filesystem="arrow"))
    assert_allclose(lazy.compute(), results.fittedvalues)
