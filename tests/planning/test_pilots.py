"""A planner keeps what its pilot knew, and plans for what it did not."""

import pickle

import numpy as np
import pytest
from scipy import stats

import samplepower as sp
from samplepower.base.errors import collect_warnings
from samplepower.planning.pilot import Pilot
from tests.cases import POWERS
from tests.planning.pilots import PILOTS, real_powers, split_case

MIDWEST = sp.datasets.midwest.load_pandas().data


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


@over(PILOTS)
def test_the_pilots_own_precision_takes_about_its_size(case):
    pilot = case.fit(np.random.default_rng(1), 300)
    planner, df = case.planner(pilot), pilot.df_inference[case.term]
    difference = (stats.t.ppf(0.975, df) + stats.t.ppf(0.8, df)) * pilot.bse[case.term]
    effect = difference if case.name == "ratio" else planner.effect_size_for(difference)
    own = {"nobs_total": pilot.nobs_total} if hasattr(pilot, "nobs_total") else {}
    # The ratio's test is more precise toward a smaller null ratio, and less toward a larger.
    sizes = [planner.solve_power(e, None, 0.05, **own, power=0.8) for e in (effect, -effect)]
    assert np.mean(sizes) == pytest.approx(300, rel=0.15)


@over(PILOTS[:1] + PILOTS[2:])
def test_assurance_is_the_share_of_plans_that_reach_their_power(case):
    rng, powers = np.random.default_rng(0), []
    with collect_warnings():
        for _ in range(12 if case.term == "a" else 100):
            powers.append(real_powers(case, case.fit(rng, 30), assurances=[0.8]))
    assert np.mean(np.array(powers) >= 0.8) == pytest.approx(0.8, abs=1.2 / np.sqrt(len(powers)))


def test_the_points_follow_the_exact_confidence_distributions():
    residual, _ = Pilot(df=18).variances(0, in_units=True)
    assert np.quantile(residual, 0.8) == pytest.approx(18 / stats.chi2.ppf(0.2, 18), rel=1e-3)
    # At its lower 80% limit, a correlation gives a sample one above 0.7 in 20% of samples.
    pilot = Pilot(df=18, k_auxiliary=1, odds=0.49 / 0.51, df_auxiliary=19, rho=0.7)
    limit = np.sqrt(np.quantile(pilot.variances(0.7, in_units=False)[1], 0.2))
    x, e = np.random.default_rng(0).normal(size=(2, 40_000, 20))
    sample = stats.pearsonr(x, limit * x + np.sqrt(1 - limit**2) * e, axis=1).statistic
    assert np.mean(sample > 0.7) == pytest.approx(0.2, abs=0.01)


@over([*PILOTS[1:], split_case("finite-sample", 0.3)])
def test_optimal_design_with_and_without_assurance(case):
    planner = pickle.loads(pickle.dumps(case.planner(case.fit(np.random.default_rng(2), 40))))
    options = {"effect_size": planner.effect_size_for(case.difference), "power": 0.8, **case.design}
    plain, assured = (planner.optimal_design(**options, assurance=x) for x in (None, 0.9))
    assert plain.power_range[0] < 0.78 < 0.82 < plain.power_range[1]
    assert "pass assurance=0.8" in " ".join(str(plain).split())
    assert assured.cost > 1.1 * plain.cost
    assert (assured.assurance, assured.power) == (0.9, pytest.approx(0.805, abs=0.006))
    assert plain.power_range[0] < assured.power_range[0] < 0.8
    del options["power"]
    within = planner.optimal_design(**options, budget=assured.cost, assurance=0.9)
    assert within.power == pytest.approx(0.8, abs=0.015)


def test_a_standardised_effect_has_no_noise_in_its_unit():
    case = PILOTS[2]
    planner = case.planner(case.fit(np.random.default_rng(0), 20))
    effect = planner.effect_size_for(0.3)
    assert effect == 0.3 / planner.sd
    sizes = [
        planner.solve_power(e, None, 0.05, power=0.8, assurance=0.9)
        for e in (effect, -2 * effect / 2, float(effect))
    ]
    assert sizes[0] == pytest.approx(sizes[1])
    assert sizes[0] != pytest.approx(sizes[2], rel=0.01)


def test_a_margin_is_in_the_pilots_units():
    data, design = (
        sp.datasets.nhanes2.load_pandas().data,
        sp.SurveyDesign("finalwgt", "stratid", "psuid"),
    )
    pilot = sp.PermutationRegressionEstimator.from_formula("zinc ~ 1", data, design=design).fit()
    margin, planner = (
        np.ptp(pilot.conf_int().to_numpy()) / 2,
        sp.PermutationRegressionPower.from_results(pilot),
    )
    assert planner.nobs_for_margin(margin) == pytest.approx(pilot.nobs, rel=0.01)
    assert planner.nobs_for_margin(margin / planner.sd, sd=1) == pytest.approx(pilot.nobs, rel=0.01)


@pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
@pytest.mark.parametrize("design", [None, sp.SurveyDesign("w")])
def test_a_calibrated_pilot_keeps_its_gain(design):
    sample = MIDWEST.sample(80, random_state=0).assign(w=437 / 80)
    pilot = sp.PermutationRegressionEstimator.from_formula(
        "percollege ~ perchsd", sample, population=MIDWEST, design=design
    ).fit()
    planner, detectable = sp.SurveyPower.from_results(pilot), 2.82 * pilot.bse["mean"]
    assert planner.sd == pytest.approx(sample.percollege.std(), rel=0.06)
    needed = planner.solve_power(planner.effect_size_for(detectable), None, 0.05, power=0.8)
    assert needed == pytest.approx(80, rel=0.03)


def test_heavy_tails_widen_the_plan_and_warn():
    with collect_warnings():
        pilot = sp.PermutationRegressionEstimator.from_formula("popadults ~ 1", MIDWEST[:60]).fit()
    planner = sp.PermutationRegressionPower.from_results(pilot)
    effect = planner.effect_size_for(20_000)
    with pytest.warns(sp.InferenceWarning, match="heavy tails"):
        assured = planner.solve_power(effect, None, 0.05, power=0.8, assurance=0.8)
    normal_factor = 59 / stats.chi2.ppf(0.2, 59)
    assert assured > 2 * normal_factor * planner.solve_power(effect, None, 0.05, power=0.8)


@over([case for case in POWERS if not case.name.startswith("glm")])
def test_every_planner_pickles_saturates_and_asks_for_a_pilot(case):
    planner, arguments = case.build(), case.arguments
    assert pickle.loads(pickle.dumps(planner)).power(**arguments) == planner.power(**arguments)
    for effect in (1e5, -1e5, 1e200):
        assert planner.power(**arguments | {"effect_size": effect}) == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="from_results"):
        planner.solve_power(**arguments | {"nobs": None}, power=0.8, assurance=0.8)


@pytest.mark.parametrize("chance", [0, 1, 80, np.nan])
def test_assurance_is_a_chance(chance):
    planner = PILOTS[2].planner(PILOTS[2].fit(np.random.default_rng(0), 20))
    with pytest.raises(ValueError, match="assurance must be"):
        planner.solve_power(0.3, None, 0.05, power=0.8, assurance=chance)


def test_close_values_get_a_curve_and_a_label_each():
    figure = sp.SurveyPower().plot_power(nobs=[50, 100], effect_size=[0.2001, 0.2004])
    labels = [line.get_label() for line in figure.axes[0].lines]
    assert labels == ["effect_size = 0.2001", "effect_size = 0.2004"]


def test_a_ratio_is_planned_against_a_named_limit():
    rng = np.random.default_rng(0)
    data = {"g": np.repeat(["old", "new"], 10), "y": rng.normal(np.repeat([10, 11], 10), 1.5)}
    sides = {"numerator": {"g": "new"}, "denominator": {"g": "old"}}
    pilot = sp.RatioOfMeans.from_formula("y ~ g", data, **sides).fit(cov_type="nonrobust")
    planner, mean = sp.RatioOfMeansPower.from_results(pilot, "ratio = 2"), data["y"][:10].mean()
    old, new = rng.normal([[[mean]], [[1.8 * mean]]], planner.sigma, (2, 20_000, 10))
    spread = np.sqrt((old.var(1, ddof=1) + new.var(1, ddof=1)) / 2 * 5 / 10)
    rate = np.mean((new.mean(1) - 2 * old.mean(1)) / spread < stats.t.ppf(0.05, 18))
    assert planner.power(-0.2, 20, alternative="smaller") == pytest.approx(rate, abs=0.01)
    simulated = planner.simulate_power(-0.2, 20, alternative="smaller", rng=0)
    assert simulated.power == pytest.approx(rate, abs=0.03)
    options = {"effect_size": -0.2, "power": 0.9, "alternative": "smaller"}
    plan, assured = (
        planner.optimal_design({"g": {"old", "new"}}, **options, assurance=x) for x in (None, 0.8)
    )
    assert (plan.assumptions["Planned ratio"], plan.assumptions["Null ratio"]) == pytest.approx(
        (1.8, 2)
    )
    assert assured.nobs > plan.nobs


@pytest.mark.parametrize("fit", ["stats", "mean"])
def test_a_survey_pilots_population_stays_finite(fit):
    sample = MIDWEST.sample(300, random_state=0)
    if fit == "stats":
        pilot = sp.SurveyStats(sample, sp.SurveyDesign(fpc=437)).mean("perchsd")
    else:
        pilot = sp.PermutationRegressionEstimator.from_formula(
            "perchsd ~ 1", sample, population_size=437
        ).fit()
    planner = sp.SurveyPower.from_results(pilot)
    for effect in (0.03, 0.4):
        unlimited = (2.8016 / effect) ** 2
        needed = planner.solve_power(effect, None, 0.05, df=np.inf, power=0.8)
        assert needed == pytest.approx(unlimited / (1 + unlimited / 437), rel=0.01)
