"""DoubleSamplingGLM and select_subsample, on resamples of real tasks and on simulated data."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.double_sampling.glm.cases import two_phase
from tests.reporting import show
from tests.validation._defaults import Cell, report

PAIRS = sp.datasets.judgements.load_pandas().data
PAIRS = PAIRS.assign(
    first=PAIRS["human"].eq("first") * 1.0,
    tie=PAIRS["human"].eq("tie") * 1.0,
    gpt35_first=PAIRS["gpt35"].eq("first") * 1.0,
    pandalm_first=PAIRS["pandalm"].eq("first") * 1.0,
    pandalm_tie=PAIRS["pandalm"].eq("tie") * 1.0,
    longer=np.log1p(PAIRS["length_first"]) - np.log1p(PAIRS["length_second"]),
    length=np.log1p(PAIRS["length_first"] + PAIRS["length_second"]),
)
ADULTS = sp.datasets.nhanes_selfreport.load_pandas().data
ADULTS = ADULTS.assign(self_bmi=703.07 * ADULTS["self_weight_lb"] / ADULTS["self_height_in"] ** 2)
ADULTS = ADULTS.assign(
    obese=ADULTS["bmi"].ge(30) * 1.0,
    severe=ADULTS["bmi"].ge(40) * 1.0,
    self_obese=ADULTS["self_bmi"].ge(30) * 1.0,
    self_severe=ADULTS["self_bmi"].ge(40) * 1.0,
)


@dataclass(frozen=True, eq=False)
class Task:
    """A complete frame, whose own GLM is the truth. The first surrogate is also ppi_py's."""

    name: str
    frame: pd.DataFrame
    outcome: str
    predictors: str
    surrogates: str
    family: str = "binomial"
    costly: str | None = None

    @cached_property
    def arrays(self):
        exog = self.frame[self.predictors.split()].to_numpy(float)
        return (
            self.frame[self.outcome].to_numpy(float),
            np.column_stack([np.ones(len(exog)), exog]),
            self.frame[self.surrogates.split()].to_numpy(float),
        )

    @cached_property
    def truth(self):
        with collect_warnings():
            return sp.DoubleSamplingGLM(*self.arrays, self.family).fit().params

    def rows(self, rng):
        return rng.integers(len(self.frame), size=len(self.frame))

    def fit(self, rows, measured, groups=None, **options):
        endog, exog, auxiliary = (array[rows] for array in self.arrays)
        measured = np.arange(len(rows)) < measured if np.ndim(measured) == 0 else measured
        if self.costly is None:
            endog[~measured] = np.nan
        else:
            exog[~measured, 1 + self.predictors.split().index(self.costly)] = np.nan
        model = sp.DoubleSamplingGLM(endog, exog, auxiliary, self.family, **options)
        return model.fit(groups=groups)

    def ppi(self, rows, n):
        from ppi_py import ppi_logistic_ci

        endog, exog, auxiliary = (array[rows] for array in self.arrays)
        guess = auxiliary[:, 0]
        return ppi_logistic_ci(exog[:n], endog[:n], guess[:n], exog[n:], guess[n:], alpha=0.05)


FIRST = Task("First answer wins", PAIRS, "first", "longer", "gpt35_first pandalm_first")
OBESE = Task("Obesity", ADULTS, "obese", "age female", "self_obese self_bmi")
TASKS = [
    FIRST,
    Task("Tie (11%)", PAIRS, "tie", "length", "pandalm_tie"),
    Task("Share of ties", PAIRS, "tie", "", "pandalm_tie"),
    OBESE,
    Task("Severe obesity (9%)", ADULTS, "severe", "female", "self_severe"),
    Task(
        "Costly obesity as a predictor", ADULTS, "female", "obese age", "self_bmi", costly="obese"
    ),
    Task("Overdispersed counts, simulated", two_phase("poisson", 5000), "y", "x", "zy", "poisson"),
]


def coverage(task, n, n_reps=600, n_peer=100):
    """The worst coefficient's coverage and error, and the last one's median width."""
    rng, truth, fits, peer = np.random.default_rng(n), task.truth.to_numpy(), [], []
    for rep in range(n_reps):
        rows = task.rows(rng)
        try:
            with collect_warnings():
                results = task.fit(rows, n)
        except ValueError:
            continue
        fits.append([*results.conf_int().to_numpy().T, results.params, results.bse])
        if rep < n_peer and task.family == "binomial" and task.costly is None:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                peer.append(np.reshape(task.ppi(rows, n), (2, -1)))

    def judged(low, high):
        covered = ((low <= truth) & (truth <= high)).mean(axis=0).min()
        return round(100 * covered, 1), float(np.nanmedian((high - low)[:, -1]))

    low, high, params, bse = np.swapaxes(fits, 0, 1)
    row = {"Task": task.name, "n": n, "Refused": n_reps - len(fits)}
    row |= dict(zip(["Coverage", "Width"], judged(low, high), strict=True))
    row["Error over spread"] = round((np.median(bse, axis=0) / params.std(axis=0)).max(), 2)
    theirs = judged(*np.swapaxes(peer, 0, 1)) if peer else ("-", "-")
    return row | dict(zip(["ppi_py coverage", "ppi_py width"], theirs, strict=True))


def study_coverage():
    rows = [coverage(task, n) for task in TASKS for n in (50, 100, 300)]
    show("Double-sampling GLM: 95% intervals in 600 resamples (ppi_py: 100)", rows)
    return all(
        row["Coverage"] >= 92.5 and (row["n"] < 300 or row["Error over spread"] <= 1.25)
        for row in rows
    )


def _by_cluster(n, whole):
    codes = PAIRS["task"].to_numpy()
    members = [np.flatnonzero(codes == code) for code in np.unique(codes)]

    def fit(rng):
        drawn = [members[j] for j in rng.integers(len(members), size=len(members))]
        groups = np.repeat(np.arange(len(drawn)), [len(each) for each in drawn])
        measured = groups <= groups[n] if whole else rng.permutation(len(groups)) < n
        return FIRST.fit(np.concatenate(drawn), measured, groups)

    return Cell(
        f"first answer, labelled by {'task' if whole else 'row'}",
        n,
        fit,
        dict(FIRST.truth),
        binary=True,
    )


def _resampled(task, n, clean=False):
    return Cell(
        task.name,
        n,
        lambda rng: task.fit(task.rows(rng), n),
        dict(task.truth),
        clean,
        task.family == "binomial",
    )


def _case_control(n):
    task = Task("", two_phase(n_rows=4000), "y", "b w", "zb", costly="b")

    def fit(rng):
        rows = task.rows(rng)
        strata = (2 * task.arrays[0] + task.arrays[2][:, 0])[rows]
        measured = pd.Series(strata).groupby(strata).cumcount().to_numpy() < n // 4
        return task.fit(rows, measured, subsample_strata=strata)

    return Cell("case-control, simulated", n, fit, dict(task.truth), binary=True)


def _not_random(n):
    def fit(rng):
        rows = OBESE.rows(rng)
        keys = rng.random(len(rows)) / special.expit((ADULTS["self_bmi"].to_numpy()[rows] - 38) / 2)
        return OBESE.fit(rows, keys < np.sort(keys)[n])

    return Cell("obesity, the heavy chosen and not declared", n, fit, dict(OBESE.truth))


def study_defaults():
    normal = two_phase("gaussian", 2000)
    uneven = normal.assign(y=normal["y"] + normal["b"] * (normal["zy"] - normal["y"]) * 6)
    counties = sp.datasets.midwest.load_pandas().data
    clean = [
        Task("normal, simulated", normal, "y", "x w", "zy", "gaussian"),
        Task("normal, costly predictor", normal, "y", "x w", "zx", "gaussian", "x"),
    ]
    others = [
        Task("unequal variances, simulated", uneven, "y", "b", "zx", "gaussian"),
        Task("BMI", ADULTS, "bmi", "age female", "self_bmi", "gaussian"),
        Task("skewed counties", counties, "popadults", "inmetro", "percollege", "gaussian"),
        Task(
            "skewed counties as counts", counties, "popadults", "inmetro", "percollege", "poisson"
        ),
        Task(
            "costly weight", ADULTS, "age", "weight_kg", "self_weight_lb", "gaussian", "weight_kg"
        ),
        TASKS[1],
        TASKS[-1],
    ]
    cells = [_resampled(task, n, True) for task in clean for n in (30, 100)]
    cells += [_resampled(task, n) for task in others for n in (30, 100)]
    cells += [make(n) for make in (_case_control, _not_random) for n in (32, 100)]
    cells += [_by_cluster(n, whole) for whole in (False, True) for n in (50, 300)]
    return report("DoubleSamplingGLM", cells)


def two_waves(task, first, second, n_reps=3000):
    """The last coefficient after a chosen second wave, against one random subsample.

    Errors are from the fit to all the drawn rows, whose own error no choice of rows can lessen.
    """
    rng, truth, found = np.random.default_rng(first), task.truth.iloc[-1], []
    for _ in range(n_reps):
        rows = task.rows(rng)
        with collect_warnings():
            chosen = task.fit(rows, first).select_subsample(second, task.truth.index[-1], rng)
            measured = (np.arange(len(rows)) < first) | chosen.selected.to_numpy()
            fits = (
                task.fit(rows, measured, subsample_prob=chosen.prob),
                task.fit(rows, first + second),
            )
            whole = task.fit(rows, len(rows)).params.iloc[-1]
        low, high = fits[0].conf_int().iloc[-1]
        errors = [(each.params.iloc[-1] - whole) ** 2 for each in fits]
        found.append([*errors, low <= truth <= high])
    waves, random, covered = np.mean(found, axis=0)
    row = {"Task": task.name, "Rows": f"{first} + {second}", "Variance ratio": waves / random}
    return row | {"Coverage": 100 * covered}


def study_waves():
    noisy = ADULTS.assign(noise=np.random.default_rng(0).normal(size=len(ADULTS)))
    tasks = {
        Task("Share obese", ADULTS, "obese", "", "self_bmi"): 0.75,
        Task("Obesity on sex", ADULTS, "obese", "age female", "self_bmi"): 0.75,
        Task("Share obese, useless surrogate", noisy, "obese", "", "noise"): 1.1,
        Task("Mean BMI, useless surrogate", noisy, "bmi", "", "noise", "gaussian"): 1.1,
    }
    rows = [two_waves(task, 100, 300) for task in tasks]
    show("Two waves against one random subsample, in 3,000 resamples of NHANES", rows)
    return all(
        row["Variance ratio"] <= most and row["Coverage"] >= 92.5
        for row, most in zip(rows, tasks.values(), strict=True)
    )
