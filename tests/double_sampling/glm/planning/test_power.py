import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.double_sampling.glm.planning.proportion import table_fit
from samplepower.double_sampling.glm.planning.values import scaled_prob
from tests.double_sampling.glm.cases import hidden, two_phase

Planner = sp.DoubleSamplingGLMPower


def pilot(family="binomial", costly="y", nobs=400, formula="y ~ x + b", groups=None, **options):
    data = two_phase(family, 4000)
    if "subsample_strata" in options:
        nobs = data.groupby(options["subsample_strata"]).cumcount() < nobs // 4
    options |= {"auxiliary": f"z{costly}", "family": family}
    with collect_warnings():
        model = sp.DoubleSamplingGLM.from_formula(formula, hidden(data, costly, nobs), **options)
        return model.fit(groups=groups)


PILOTS = {
    "binary": {},
    "counts": {"family": "poisson", "exposure": "t"},
    "normal": {"family": "gaussian"},
    "costly predictor": {"costly": "x"},
    "case-control": {"costly": "b", "subsample_strata": ["y", "zb"]},
    "clusters": {"groups": "cluster"},
}


@pytest.mark.parametrize("counts", [[18, 4, 7, 90, 190, 800], [20, 0, 0, 100, 500, 2000]])
def test_the_closed_form_is_the_real_fit(counts):
    y, z = np.repeat([1, 1, 0, 0, np.nan, np.nan], counts), np.repeat([1, 0] * 3, counts)
    results = sp.DoubleSamplingGLM(y, np.ones(len(y)), z, "binomial").fit()
    found = table_fit(*np.reshape(counts, (3, 2)).astype(float))
    real = results.params, results.bse, results.df_inference
    # The fit stops after two rounds of Firth's leverages, and evaluates its errors a step early.
    assert_allclose(found, np.ravel(real), rtol=0.01)


@pytest.mark.parametrize(
    ("values", "effect"),
    [
        ((0.05, 0.99, 0.99), 0.025),
        ((0.05, 0.8, 0.9), -0.025),
        ((0.25, 0.05, 0.03), 0.125),
        ((0.5, 0.65, 0.75), 0.1),
    ],
)
def test_a_proportions_plan_delivers(values, effect):
    planner, rng = Planner.for_proportion(*values), np.random.default_rng(0)
    plan = planner.optimal_design(effect, cost_outcome=10, cost_auxiliary=0.2)
    cells, left = planner._values.cells, plan.nobs_total - plan.nobs
    counts = rng.multinomial(plan.nobs, cells.ravel(), 20_000).T + 1e-9
    flagged = rng.binomial(left, cells[:, 0].sum(), 20_000)
    logit, error, df = table_fit(counts[:2], counts[2:], np.array([flagged, left - flagged]))
    rejects = abs(logit - special.logit(values[0] - effect)) > stats.t.ppf(0.975, df) * error
    assert rejects.mean() == pytest.approx(plan.power, abs=0.015)


def test_a_large_study_of_a_proportion_has_tenenbeins_variance():
    p, right, clear, n, total = 0.3, 0.9, 0.8, 50_000, 400_000
    flagged = p * right + (1 - p) * (1 - clear)
    reliability = p * (1 - p) * (right + clear - 1) ** 2 / (flagged * (1 - flagged))
    sd = np.sqrt(p * (1 - p) * ((1 - reliability) / n + reliability / total))
    power = Planner.for_proportion(p, right, clear).power(2.8016 * sd, n, 0.05, total)
    assert power == pytest.approx(0.8, abs=0.003)


@pytest.mark.parametrize("name", PILOTS)
def test_the_pilots_own_precision_needs_about_its_size(name):
    results = pilot(**PILOTS[name])
    term = PILOTS[name].get("costly", "x")
    planner = pickle.loads(pickle.dumps(Planner.from_results(results, f"{term} = 0")))
    df = results.df_inference[term]
    effect = results.bse[term] * (stats.t.ppf(0.975, df) + stats.t.ppf(0.8, df))
    assert planner.solve_power(effect, None, 0.05, 4000, power=0.8) == pytest.approx(400, rel=0.15)
    assert planner.pilot_effect_size == results.params[term]
    assert planner.power(1e6, 400, 0.05, 4000) == 1


@pytest.mark.parametrize(
    ("name", "hypothesis", "effect"),
    [("case-control", "b", 0.5), ("counts", "x", 0.15), ("normal", "x, b", 0.3)],
)
def test_simulation_agrees(name, hypothesis, effect):
    planner = Planner.from_results(pilot(**PILOTS[name]), hypothesis)
    found = planner.simulate_power(effect, 150, 0.05, 600, n_reps=200, rng=0)
    assert found.power == pytest.approx(planner.power(effect, 150, 0.05, 600), abs=3 * found.mcse)


@pytest.mark.parametrize(("family", "options"), [("binomial", {}), ("poisson", {"exposure": "t"})])
def test_a_plan_after_chosen_rows_is_for_a_random_subsample(family, options):
    def fit(measured, **more):
        more |= {"auxiliary": "zy", "family": family, **options}
        with collect_warnings():
            return sp.DoubleSamplingGLM.from_formula(
                "y ~ x", hidden(full, "y", measured), **more
            ).fit()

    full, rng = two_phase(family, 12_000), np.random.default_rng(0)
    chosen = fit(300).select_subsample(900)
    refit = fit((full.index < 300) | chosen.selected, subsample_prob=chosen.prob)
    at_random = np.mean([fit(rng.permutation(12_000) < 1200).bse["x"] for _ in range(8)])
    for keep_prob, error in ((False, at_random), (True, refit.bse["x"])):
        planner = Planner.from_results(refit, "x", keep_prob=keep_prob)
        effect = planner.solve_power(None, 1200, 0.05, 12_000, power=0.8)
        assert effect == pytest.approx(2.8 * error, rel=0.08)
        plan = planner.optimal_design(0.1, cost_auxiliary=0.1)
        assert ("at random" in " ".join(str(plan).split())) != keep_prob
    assert at_random > 1.15 * refit.bse["x"]


@pytest.mark.parametrize("by_cluster", [False, True])
def test_clustering_stays_in_the_phase_that_has_it(by_cluster):
    rng, groups = np.random.default_rng(0), np.arange(60_000) // 10
    y = rng.normal(size=6000)[groups] + rng.normal(size=60_000)
    z, measured = (
        y + rng.normal(size=60_000),
        (groups if by_cluster else np.arange(60_000)) % 7 == 0,
    )
    measured = measured if by_cluster else rng.permutation(measured)
    model = sp.DoubleSamplingGLM(np.where(measured, y, np.nan), np.ones(60_000), z)
    planner = Planner.from_results(model.fit(groups=groups))
    # With every row measured, 500 clusters have means of variance 1.1.
    power = planner.power(2.8016 * np.sqrt(1.1 / 500), 5000, 0.05, 5000)
    assert power == pytest.approx(0.8, abs=0.03)


def test_assurance_costs_more_from_a_smaller_pilot():
    extra = []
    for nobs in (80, 2000):
        planner = Planner.from_results(pilot(nobs=nobs), "x = 0")
        plain, assured = (
            planner.optimal_design(0.2, cost_auxiliary=1, assurance=a) for a in (None, 0.9)
        )
        assert plain.power_range[0] < 0.8 < plain.power_range[1]
        extra.append(assured.cost / plain.cost)
    assert extra[0] > extra[1] + 0.05 > 1.05
    assert "drawn at random" in " ".join(str(plain).split())


def test_a_pilot_without_errors_does_not_promise_a_perfect_surrogate():
    data = hidden(two_phase().assign(z=lambda frame: frame["y"]), "y", 60)
    results = sp.DoubleSamplingGLM.from_formula(
        "y ~ 1", data, auxiliary="z", family="binomial"
    ).fit()
    perfect = Planner.for_proportion(results.prevalence().iloc[0], 1, 1)
    planner = Planner.from_results(results)
    effect = planner.effect_size_for(0.01)
    assert planner.power(effect, 500, 0.05, 1e6) < perfect.power(0.01, 500, 0.05, 1e6) - 0.1


def test_differences_in_the_outcomes_units():
    results = pilot()
    effects = results.get_margeff(dummy=True).margeff
    for term in ("x", "b"):
        planner = Planner.from_results(results, term)
        assert planner.effect_size_for(effects[term]) == pytest.approx(results.params[term])
    with pytest.raises(ValueError, match="beyond the limits"):
        planner.effect_size_for(0.9)
    with pytest.raises(ValueError, match="one constraint"):
        Planner.from_results(results).effect_size_for(0.1)
    results = pilot(formula="y ~ 1")
    p = results.prevalence().iloc[0]
    expected = special.logit(p) - special.logit(p - 0.1)
    assert Planner.from_results(results).effect_size_for(0.1) == pytest.approx(expected)


@given(st.floats(0.001, 1), st.integers(0, 100))
def test_scaled_chances_keep_their_proportions(fraction, seed):
    rng = np.random.default_rng(seed)
    chances, shares = rng.choice([0.01, 0.2, 0.5, 1], 30), rng.dirichlet(np.ones(30))
    scaled = scaled_prob(chances, shares, fraction)
    assert shares @ scaled == pytest.approx(fraction)
    assert_allclose(scaled, np.minimum(chances * (scaled / chances).max(), 1))


def test_refusals():
    planner = Planner.for_proportion(0.05, 0.9, 0.9)
    with pytest.raises(ValueError, match=r"which is -0\.05 and no proportion"):
        planner.optimal_design(0.1)
    with pytest.warns(sp.InferenceWarning, match="no proportion"):
        planner.power(0.1, 100, 0.05, 1000)
    with pytest.raises(ValueError, match="needs a pilot"):
        planner.optimal_design(0.02, assurance=0.8)
    with pytest.raises(ValueError, match="less than nobs"):
        planner.power(0.02, 100, 0.05, 50)
    with pytest.raises(ValueError, match="sensitivity must be"):
        Planner.for_proportion(0.05, 90, 90)
    with pytest.raises(ValueError, match="always gives the same answer"):
        Planner.for_proportion(0.05, 1, 0)
    with pytest.raises(TypeError, match="from_results"):
        Planner()
    with pytest.raises(TypeError, match="DoubleSamplingGLM fit"):
        Planner.from_results(planner)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_plan_promises_what_its_own_pilot_achieved(family):
    powers, ratios = [], []
    for seed in range(40):
        data = hidden(two_phase(family, 3000, seed), "y", 400)
        with collect_warnings():
            results = sp.DoubleSamplingGLM(
                data["y"], data[["x"]].assign(const=1.0), data["zy"], family
            ).fit()
        planner = Planner.from_results(results, "x = 0")
        powers.append(planner.power(2.8016 * results.bse["x"], 400, 0.05, 3000))
        ratios.append(planner._values.variance(400, 3000) / results.bse["x"] ** 2)
    # The fit's own variance is a little too large, by its correction for leverage.
    assert 0.9 < np.median(ratios) < 1.1
    assert max(powers) < 0.88


def test_a_plan_for_a_prevalence_shows_the_true_and_the_null_one():
    results = pilot(formula="y ~ 1")
    planner, share = Planner.from_results(results), results.prevalence()["prevalence"]
    direct = Planner.for_proportion(share, 0.9, 0.9)
    for each in (planner, direct):
        plan = each.optimal_design(each.effect_size_for(0.05))
        shown = [plan.assumptions[f"{which} prevalence"] for which in ("True", "Null")]
        assert_allclose(shown, [share, share - 0.05])
        assert "Null prevalence" in str(plan)


def test_a_plan_from_a_stratified_pilot_counts_by_stratum():
    planner = Planner.from_results(pilot(**PILOTS["case-control"]), "b = 0")
    plan = planner.optimal_design(0.4, cost_auxiliary=0.5)
    assert sum(plan.nobs_by_stratum.values()) == plan.nobs
    # The pilot measured as many in each of its four strata.
    assert_allclose(list(plan.nobs_by_stratum.values()), [plan.nobs / 4] * 4, atol=1)
    assert "By stratum" in str(plan)


def test_a_pilot_without_its_rows_is_refused():
    results = pilot()
    results.remove_data()
    with pytest.raises(ValueError, match="from_results needs the pilot's rows"):
        Planner.from_results(results)
