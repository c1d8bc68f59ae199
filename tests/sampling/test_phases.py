"""``Phase`` describes a subsample, and every double-sampling model reads it alike."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.cases import simulated_frame
from tests.reference import FOLDER

FULL = simulated_frame(900).assign(p=lambda d: np.where(d["g"] == "a", 0.6, 0.25), weight=1.0)
DRAWN = np.random.default_rng(0).random(900) < FULL["p"]
DATA = FULL.assign(y=FULL["y"].where(DRAWN))
WHOLE = FULL.assign(site=FULL.index // 10).assign(y=lambda d: d["y"].where(d["site"] % 2 == 0))
models = pytest.mark.parametrize("model", [sp.DoubleSamplingOLS, sp.DoubleSamplingGLM])


def fit(model, data=DATA, formula="y ~ x", **options):
    return model.from_formula(formula, data, auxiliary="z", **options).fit()


def assert_same(first, second):
    assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-8)


@models
@pytest.mark.parametrize("drawn", [{"prob": "p"}, {"strata": "g"}, {"prob": FULL["p"]}])
def test_the_shorthand_is_one_phase(model, drawn):
    short = fit(model, **{f"subsample_{name}": value for name, value in drawn.items()})
    phase = sp.Phase("y", **drawn)
    for phases in phase, [phase], short.phases:
        assert_same(fit(model, phases=phases), short)
    assert short.phases == [phase]


@models
def test_a_phase_is_read_from_the_gaps(model):
    data = FULL.assign(y=FULL["y"].where(FULL.index < 200))
    assert fit(model, data, "np.log(y + 9) ~ x").phases == [sp.Phase("y")]


def test_costly_predictors_are_among_the_columns():
    data = DATA.assign(x=FULL["x"].where(DRAWN))
    results = fit(sp.DoubleSamplingGLM, data, subsample_prob="p")
    assert results.phases == [sp.Phase(["y", "x"], prob="p")]
    with pytest.raises(ValueError, match=r"'x' is missing in most of the rows outside"):
        fit(sp.DoubleSamplingGLM, data, phases=sp.Phase("y", prob="p"))


def test_a_declared_phase_is_not_guessed_again():
    """The predictor's own gaps outnumber the outcome's, and are no subsample."""
    data = FULL.assign(y=FULL["y"].where(FULL.index >= 100), x=FULL["x"].where(FULL.index < 600))
    with pytest.warns(sp.DroppedRowsWarning, match="300 rows of 900"):
        declared = fit(sp.DoubleSamplingGLM, data, phases=sp.Phase("y"))
    assert (declared.nobs, declared.nobs_total, *declared.dropped.values()) == (500, 600, 300)
    assert_same(declared, fit(sp.DoubleSamplingGLM, data[:600]))


def test_strata_give_the_linear_model_their_sampling_fractions():
    fractions = DRAWN.groupby(FULL["g"]).transform("mean")
    by_strata = fit(sp.DoubleSamplingOLS, subsample_strata="g")
    assert_same(by_strata, fit(sp.DoubleSamplingOLS, subsample_prob=fractions))


@models
class TestClustersMeasuredWhole:
    phase = sp.Phase("y", groups="site")

    def test_cluster_the_errors(self, model):
        results = fit(model, WHOLE, phases=self.phase)
        assert_same(results, model.from_formula("y ~ x", WHOLE, auxiliary="z").fit(groups="site"))
        assert results.phases == [self.phase]

    def test_must_lie_within_the_psus(self, model):
        data = WHOLE.assign(psu=WHOLE["site"] // 2)
        design = sp.SurveyDesign("weight", psu="psu")
        results = fit(model, data, phases=self.phase, design=design)
        assert_allclose(results.bse, fit(model, data, design=design).bse, rtol=0.05)
        with pytest.raises(ValueError, match="PSU"):
            fit(model, data, phases=self.phase, design=sp.SurveyDesign("weight", psu="cluster"))

    @pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
    def test_give_a_design_its_degrees_of_freedom(self, model):
        def first(count):
            data = WHOLE.assign(y=FULL["y"].where(WHOLE["site"] < count))
            return fit(model, data, phases=self.phase, design=sp.SurveyDesign(psu="site"))

        assert (first(3).df_inference == 2).all()
        with pytest.raises(ValueError, match="too few clusters"):
            first(1)

    @pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
    @pytest.mark.parametrize("per_stratum", [1, 2])
    def test_within_strata_cover(self, model, per_stratum):
        rng, site, phase = (
            np.random.default_rng(0),
            np.arange(600) // 10,
            sp.Phase("y", strata="h", groups="site"),
        )
        data = pd.DataFrame({"site": site, "h": site // 10, "z": rng.normal(size=600)})

        def pvalue():
            y = rng.normal(size=60)[site] + 0.3 * rng.normal(size=600)
            drawn = data.assign(y=np.where(site % 10 < per_stratum, y, np.nan))
            return fit(model, drawn, "y ~ 1", phases=phase).pvalues.iloc[0]

        assert np.mean([pvalue() < 0.05 for _ in range(150)]) < 0.1


@models
@pytest.mark.parametrize(
    ("data", "drawn"), [(DATA, {"prob": "p"}), (DATA, {"strata": "g"}), (WHOLE, {"groups": "site"})]
)
def test_a_dask_frame_and_a_saved_fit_keep_the_phase(model, data, drawn, tmp_path):
    phase = sp.Phase("y", **drawn)
    results = fit(model, dd.from_pandas(data, npartitions=4), phases=phase)
    assert_same(results, fit(model, data, phases=phase))
    results.save(tmp_path / "fit.pickle")
    assert results.phases == sp.load(tmp_path / "fit.pickle").phases == [phase]


@models
def test_probabilities_that_were_removed_cannot_be_passed_on_unnoticed(model):
    results = fit(model, subsample_prob=FULL["p"])
    results.remove_data()
    assert repr(results.phases) == "[Phase(['y'], prob=<by row>)]"
    with pytest.raises(ValueError, match="not kept"):
        fit(model, phases=results.phases)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format_*/double.pickle")))
def test_results_of_every_format_have_phases(path):
    assert sp.load(path).phases == [sp.Phase("y")]


@models
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"phases": "y"}, "must be a Phase"),
        ({"phases": [sp.Phase("y"), sp.Phase("z")]}, "must be known before that"),
        ({"phases": sp.Phase("y"), "subsample_prob": "p"}, "cannot be used with phases="),
        ({"phases": sp.Phase("yy")}, "'yy'"),
        ({"phases": sp.Phase("w")}, "Name the costly ones among those"),
        ({"phases": sp.Phase("y", prob=1 / FULL["p"])}, "not weights"),
    ],
)
def test_a_wrong_description_is_refused(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, **options)


def test_a_phase_checks_its_own_arguments():
    with pytest.raises(TypeError, match="a name or a list of names"):
        sp.Phase(DATA["y"])
    with pytest.raises(ValueError, match="prob or its strata, not both"):
        sp.Phase("y", prob="p", strata="g")


def test_the_linear_model_needs_its_outcome_in_the_phase():
    with pytest.raises(ValueError, match="phase"):
        fit(
            sp.DoubleSamplingOLS,
            FULL.assign(y=FULL["y"].where(FULL.index > 9)),
            phases=sp.Phase("x"),
        )
