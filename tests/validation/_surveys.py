"""Populations and ways to sample them, for the studies of means and survey statistics.

Each population has an outcome y, an auxiliary x, a stratum and a cluster.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import samplepower as sp
from tests.reporting import show
from tests.validation._defaults import N_SETS, measure

SIZE, CLUSTER = 60_000, 50


def _simulated(kind):
    rng = np.random.default_rng(0)
    cluster = np.arange(SIZE) // CLUSTER
    x, e = rng.normal(size=(2, SIZE))
    shared, stratum = (
        rng.normal(size=cluster[-1] + 1)[cluster],
        np.searchsorted([36_000, 54_000], np.arange(SIZE), "right"),
    )
    normal = 0.6 * x + 0.74 * e + 0.3 * shared
    if kind == "good surrogate":
        y = 1.0 * (normal > 0.5)
        return pd.DataFrame(
            {
                "y": y,
                "x": np.where(rng.random(SIZE) < 0.04, 1 - y, y),
                "stratum": stratum,
                "cluster": cluster,
            }
        )
    y = {
        "normal": normal + 0.5 * stratum,
        "binary, 30%": 1.0 * (normal > 0.52),
        "binary, 8%": 1.0 * (rng.random(SIZE) < special.expit(normal + stratum - 3.6)),
        "skewed": np.exp(normal),
        "skewed clusters": np.exp(shared) + 0.5 * x + e,
        "heteroskedastic": x + e * np.exp(0.5 * x) * (3 - stratum),
    }[kind]
    return pd.DataFrame({"y": y, "x": x, "stratum": stratum, "cluster": cluster})


def _shipped(kind):
    load = sp.datasets
    if kind == "human label":
        data = load.judgements.load_pandas().data
        y, x, stratum = data.human == "first", data.gpt35 == "first", data.task % 3
    elif kind in ("diabetes", "zinc"):
        data = load.nhanes2.load_pandas().data.dropna(subset=[kind, "highbp"])
        y, x, stratum = data[kind], data.highbp, data.region.clip(upper=3) - 1
    elif kind == "body mass":
        data = load.nhanes_selfreport.load_pandas().data
        y, x, stratum = data.bmi, data.self_weight_lb, np.searchsorted([50, 70], data.age)
    else:
        data = load.midwest.load_pandas().data
        columns = {"poverty": ("percbelowpoverty", "perchsd"), "adults": ("popadults", "poptotal")}
        y, x = (data[name] for name in columns[kind])
        stratum = data.state.map({"IL": 0, "IN": 0, "MI": 1, "OH": 1, "WI": 2})
    frame = pd.DataFrame({"y": 1.0 * y, "x": 1.0 * x, "stratum": np.asarray(stratum)})
    return frame.reset_index(drop=True)


SIMULATED = ["normal", "binary, 30%", "binary, 8%", "skewed", "heteroskedastic", "good surrogate"]
SHIPPED = ["diabetes", "zinc", "body mass", "human label", "poverty", "adults"]


@cache
def population(kind):
    return _shipped(kind) if kind in SHIPPED else _simulated(kind)


@dataclass(frozen=True)
class Scheme:
    """A way to draw rows with replacement. The sample has their weights in w."""

    kind: str
    name: str
    nobs: int

    @property
    def label(self):
        return f"{self.kind} ({'resampled' if self.kind in SHIPPED else 'simulated'}), {self.name}"

    @property
    def is_clean(self):
        return self.kind == "normal" and self.name != "stratified, lopsided"

    @property
    def is_binary(self):
        return population(self.kind)["y"].nunique() == 2

    @property
    def design(self):
        strata = "stratum" if self.name != "simple" else None
        return sp.SurveyDesign("w", strata, "psu" if self.name == "clustered" else None)

    def draw(self, rng):
        frame = population(self.kind)
        if self.name == "simple":
            return frame.iloc[rng.integers(len(frame), size=self.nobs)].assign(
                w=len(frame) / self.nobs
            )
        members, parts = _members(self.kind), []
        shares = {"stratified": [0.4, 0.3, 0.3], "stratified, lopsided": [0.15, 0.35, 0.5]}
        for rows, share in zip(members, shares.get(self.name, [0.5, 0.3, 0.2]), strict=True):
            count, psu = round(share * self.nobs), 0
            if self.name == "clustered":
                psu = np.repeat(np.arange(round(30 * share)), self.nobs // 30)
                starts = CLUSTER * rng.integers(len(rows) // CLUSTER, size=psu[-1] + 1)
                chosen = starts[psu] + rng.integers(CLUSTER, size=len(psu))
            else:
                chosen = rng.integers(len(rows), size=count)
            parts.append(np.broadcast_arrays(rows[chosen], len(rows) / len(chosen), psu))
        chosen, weights, psu = (np.concatenate(each) for each in zip(*parts, strict=True))
        return frame.iloc[chosen].assign(w=weights, psu=psu)


@cache
def _members(kind):
    return [np.flatnonzero(population(kind).stratum == h) for h in range(3)]


def schemes():
    """Every population under several ways to sample it. A clustered sample has 30 PSUs."""
    ways = [("simple", 30), ("simple", 100), ("stratified", 30), ("stratified, lopsided", 100)]
    for kind in (*SIMULATED, *SHIPPED):
        yield from (Scheme(kind, *way) for way in ways)
        if kind in SIMULATED:
            yield Scheme(kind, "clustered", 300)
    yield Scheme("skewed clusters", "clustered", 300)


def report(title, columns):
    """Print one table for several calls' cells, and return whether each met its target."""
    table, met = {}, True
    for name, cells in columns.items():
        for cell in cells:
            row = measure(cell, N_SETS)
            met &= cell.is_met(row)
            figures = (f"{row[x]:.1f}" for x in ("Coverage", "Warned", "Silent misses", "Refused"))
            start = {"Data": cell.data, "n": cell.nobs} | dict.fromkeys(columns, "-")
            table.setdefault((cell.data, cell.nobs), start)[name] = " / ".join(figures)
    show(
        f"{title}: % of default 95% intervals that cover / warn / miss silently / are refused",
        list(table.values()),
    )
    return met
