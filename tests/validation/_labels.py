"""Resamples of a labelled population, and how often the default intervals cover its own values."""

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower.base.errors import collect_warnings

DRAWS = ("random", "stratum", "document")


def resample(population, costly, nobs, draw, rng):
    """A new first phase, of rows or of whole documents, and the arguments that describe it.

    Strata get equal numbers of labels. Documents are labelled until there are ``nobs`` labels.
    """
    if draw == "document":
        members = list(population.groupby("document").indices.values())
        drawn = [members[j] for j in rng.integers(len(members), size=len(members))]
        sizes = [len(each) for each in drawn]
        data = population.iloc[np.concatenate(drawn)].reset_index(drop=True)
        data["document"] = np.repeat(np.arange(len(drawn)), sizes)
        chosen = data["document"] < max(round(nobs / len(population) * len(members)), 2)
        options = {"groups": "document"}
    else:
        data = population.iloc[rng.integers(len(population), size=len(population))]
        data = data.reset_index(drop=True)
        chosen, options = data.index < nobs, {}
    if draw == "stratum":
        chosen = data.groupby("stratum").cumcount() < nobs // data["stratum"].nunique()
        options = {"subsample_strata": "stratum"}
    return data.assign(**{name: data[name].where(chosen) for name in costly}), options


def coverage(population, costly, auxiliary, ask, nobs, draw, n_sets, seed=1):
    """For each estimate, in percent. A refusal, and an interval that is NaN, count as misses."""
    with collect_warnings():
        truth = ask(sp.SurveyStats(population, sp.SurveyDesign())).params
    rng, found, warned = np.random.default_rng(seed), [], 0
    for _ in range(n_sets):
        data, options = resample(population, costly, nobs, draw, rng)
        try:
            with collect_warnings() as messages:
                results = ask(sp.DoubleSamplingStats(data, auxiliary, **options))
            table = pd.concat([results.params, results.bse, results.conf_int()], axis=1)
            found.append(table.reindex(truth.index).to_numpy())
        except ValueError:
            found.append(np.full((len(truth), 4), np.nan))
        warned += bool(messages)
    params, bse, lower, upper = np.transpose(found, (2, 0, 1))
    return pd.DataFrame(
        {
            "coverage": 100 * ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(0),
            "no interval": 100 * (np.isnan(lower) | np.isnan(upper)).mean(axis=0),
            "error over spread": np.nanmedian(bse, axis=0) / np.nanstd(params, axis=0),
            "width": np.nanmedian(upper - lower, axis=0),
            "warned": 100 * warned / n_sets,
        },
        truth.index,
    )
