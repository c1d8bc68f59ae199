"""DoubleSamplingStats on resamples of the sentiment data, and beside ppi_py."""

import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.reporting import show
from tests.validation._labels import DRAWS, coverage, resample

SIZES, N_SETS, BOTH = (50, 150, 500), 1000, "lexicon + model"


def population():
    """The class "very" has 8.7% of the sentences."""
    data = sp.datasets.sentiment.load_pandas().data

    def tone(values, edge):
        return np.select([values < -edge, values > edge], ["negative", "positive"], "neutral")

    return data.assign(
        positive=1.0 * (data["human"] > 0),
        very=1.0 * (data["human"] > 2),
        tone=tone(data["human"], 0.5),
        model_positive=data["model"] > 0,
        lexicon_very=data["lexicon"] > 0.65,
        lexicon_tone=tone(data["lexicon"], 0.05),
    )


#: The surrogates, the strata of a stratified review, and the question.
QUESTIONS = {
    "Means and shares": (BOTH, "model_positive", lambda s: s.mean("human + very + tone")),
    "Means by source": (BOTH, "model_positive", lambda s: s.mean("human", by="source")),
    "Totals": (BOTH, "model_positive", lambda s: s.total("human + very")),
    "A ratio": (BOTH, "model_positive", lambda s: s.ratio("human", "words")),
    "Quantiles": (BOTH, "model_positive", lambda s: s.quantile("human", [0.25, 0.5, 0.9])),
    "A table": (BOTH, "model_positive", lambda s: s.crosstab("positive", "source")),
    "Two classes": (
        None,
        "model_positive",
        lambda s: s.classification("positive", "model_positive", "model"),
    ),
    "A rare class": (
        None,
        "lexicon_very",
        lambda s: s.classification("very", "lexicon_very", "lexicon"),
    ),
    "A rare class, no score": (
        None,
        "lexicon_very",
        lambda s: s.classification("very", "lexicon_very"),
    ),
    "Three classes": (None, "lexicon_tone", lambda s: s.classification("tone", "lexicon_tone")),
}


def _cell(name, nobs, draw):
    (auxiliary, strata, ask), data = QUESTIONS[name], population()
    costly = ["human", "positive", "very", "tone"]
    return coverage(data.assign(stratum=data[strata]), costly, auxiliary, ask, nobs, draw, N_SETS)


def study_coverage():
    cells = list(itertools.product(QUESTIONS, SIZES, DRAWS))
    found = Parallel(-1)(delayed(_cell)(*each) for each in cells)
    table = pd.concat(dict(zip(cells, found, strict=True)), names=["question", "n", "draw", "term"])
    lowest = table["coverage"].groupby(level=[0, 1, 2], sort=False).min().unstack([1, 2])
    lowest.columns = [f"{nobs}, {draw}" for nobs, draw in lowest.columns]
    show("The lowest coverage among each question's estimates", lowest.reset_index())
    show("Below 92%", table[table["coverage"] < 92].reset_index())
    ratios = table["error over spread"].xs(500, level="n")
    show(
        "Median error over spread, 500 labels",
        ratios.groupby(level=0).agg(["min", "max"]).reset_index(),
    )
    warned = table["warned"].groupby(level=[0, 1], sort=False).agg(["min", "max"]).unstack(1)
    warned.columns = [f"{which}, {nobs}" for which, nobs in warned.columns]
    show("Fits that warned", warned.reset_index())
    print(f"\n{len(table)} intervals, median coverage {table['coverage'].median():.1f}")
    return table["coverage"].min() >= 92 and ratios.max() <= 1.2


def _beside_ppi(nobs, n_sets=300):
    """ppi_py needs one prediction on the outcome's scale, which is fitted to all the data."""
    import ppi_py

    people, rng, found = population(), np.random.default_rng(0), []
    exog = np.column_stack([np.ones(len(people)), people[["lexicon", "model"]]])
    people["guess"] = exog @ np.linalg.lstsq(exog, people["human"], rcond=None)[0]
    truth = np.array([people["human"].mean(), *people["human"].quantile([0.5, 0.9], "lower")])

    def ours(stats):
        results = stats.mean("human"), stats.quantile("human", [0.5, 0.9])
        return np.vstack([each.conf_int() for each in results])

    for _ in range(n_sets):
        data = resample(people, ["human"], nobs, "random", rng)[0]
        data["noise"] = rng.normal(size=len(data))
        arrays = [
            x.to_numpy() for x in (data["human"][:nobs], data["guess"][:nobs], data["guess"][nobs:])
        ]
        theirs = [np.ravel(ppi_py.ppi_mean_ci(*arrays, alpha=0.05))]
        theirs += [ppi_py.ppi_quantile_ci(*arrays, q, alpha=0.05) for q in (0.5, 0.9)]
        with collect_warnings():
            limits = [ours(sp.DoubleSamplingStats(data, x)) for x in ("guess", "noise", None)]
        found.append([*limits, np.array(theirs)])
    lower, upper = np.moveaxis(found, -1, 0)
    covered = 100 * ((lower <= truth) & (truth <= upper)).mean(axis=0)
    # An open interval has no width, so widths are compared where all four are finite.
    widths = np.where(np.isfinite(upper - lower).all(axis=1, keepdims=True), upper - lower, np.nan)
    widths = np.nanmean(widths, axis=0)
    return [
        {
            "estimate": name,
            "labels": nobs,
            "coverage": covered[0, j],
            "ppi_py's": covered[3, j],
            "width over ppi_py's": widths[0, j] / widths[3, j],
            "useless surrogate, over none": widths[1, j] / widths[2, j],
        }
        for j, name in enumerate(["Mean", "Median", "90th percentile"])
    ]


def study_beside_ppi():
    rows = [row for each in Parallel(-1)(map(delayed(_beside_ppi), SIZES)) for row in each]
    show("Beside ppi_py, on the same resamples", rows)
    return all(
        (row["labels"] < 500 or row["width over ppi_py's"] <= 1.05)
        and (row["labels"] < 150 or row["useless surrogate, over none"] <= 1.05)
        for row in rows
    )
