"""What a simulation found, with the Monte Carlo error of each figure."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, listed, warn
from samplepower.base.plotting import get_axes, literal
from samplepower.base.summary import Summary, number
from samplepower.base.types import FloatArray

COLUMNS = ["estimate", "bse", "lower", "upper", "pvalue"]
_MEASURES = ["bias", "sd", "mean_bse", "rmse", "coverage", "rejection"]


@dataclass(frozen=True)
class SimulatedPower:
    """The share of simulated studies that rejected.

    Attributes
    ----------
    power, mcse : float
        The share and its Monte Carlo standard error. A failed fit counts as not rejecting, since
        such a study would find nothing.
    n_reps, n_failed : int
        How many studies were simulated, and how many could not be fitted.
    failures : dict
        The failures, counted by reason.
    """

    power: float
    mcse: float
    n_reps: int
    n_failed: int
    failures: dict[str, int] = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """The figures as one row."""
        names = ("power", "mcse", "n_reps", "n_failed")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def __repr__(self) -> str:
        return (
            f"Simulated power {self.power:.4f} (Monte Carlo error {self.mcse:.4f}; "
            f"{self.n_reps:,} data sets, {self.n_failed:,} failed)"
        )


def _mean(values: FloatArray) -> tuple[float, float]:
    error = np.std(values, ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
    return float(np.mean(values)), float(error)


def _root_mean(squares: FloatArray) -> tuple[float, float]:
    """The root of a mean, with a delta-method error that does not assume normality."""
    mean, error = _mean(squares)
    return math.sqrt(mean), error / (2 * math.sqrt(mean)) if mean else 0.0


def _measure(group: pd.DataFrame, alpha: float) -> dict[str, float]:
    estimate, bse, lower, upper, pvalue, truth = group[[*COLUMNS, "truth"]].to_numpy().T
    count = len(group)
    correction = count / (count - 1) if count > 1 else math.nan
    covered = np.where(
        np.isnan(truth) | np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper)
    )
    measures = [
        _mean(estimate - truth),
        _root_mean(np.square(estimate - estimate.mean()) * correction),
        _mean(bse),
        _root_mean(np.square(estimate - truth)),
        _mean(covered),
        _mean(np.where(np.isnan(pvalue), np.nan, pvalue < alpha)),
    ]
    row = {"truth": truth[0]}
    for name, (value, error) in zip(
        ["mean", *_MEASURES], [_mean(estimate), *measures], strict=True
    ):
        row[name], row[f"{name}_mcse"] = value, error
    return {**row, "n_used": count}


def _truths(truth: Any, frame: pd.DataFrame) -> Any:
    parameters = frame["parameter"].tolist()
    if isinstance(truth, Mapping | pd.Series):
        unknown = [name for name in dict(truth) if name not in parameters]
        if unknown and parameters:
            known = listed(dict.fromkeys(parameters))
            warn(f"truth names {listed(unknown)}, but the estimators report {known}.")
        return pd.Series(dict(truth), dtype=float).reindex(parameters).to_numpy()
    values = np.asarray(np.nan if truth is None else truth, dtype=float)
    if values.ndim == 0:
        return np.full(len(parameters), values)
    fits = frame.groupby("estimator")["position"].transform("max") + 1 == len(values)
    if not fits.all():
        others = listed(frame["estimator"][~fits].unique())
        warn(f"truth has {len(values)} values, which is not right for {others}. Give it by name.")
    return np.where(fits, values[np.where(fits, frame["position"], 0).astype(int)], np.nan)


@dataclass(frozen=True, repr=False)
class SimulationResults:
    """The outcome of ``sp.simulate``.

    Attributes
    ----------
    replicates : DataFrame
        One row for each replicate, estimator and parameter.
    failures, warnings : DataFrame
        One row for each fit that raised, and for each samplepower warning, with its ``reason``.
    n_reps : int
        The replicates that finished, which is fewer than were asked for if ``interrupted``.
    """

    replicates: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    n_reps: int
    alpha: float
    interrupted: bool

    @classmethod
    def collect(
        cls, done: Mapping[int, Any], truth: Any, alpha: float, *, interrupted: bool
    ) -> SimulationResults:
        keys, tables, failures, warnings = [], [np.empty((0, len(COLUMNS)))], [], []
        for replicate, outcomes in done.items():
            for name, (outcome, messages) in outcomes.items():
                warnings += [(replicate, name, message) for message in messages]
                if isinstance(outcome, str):
                    failures.append((replicate, name, outcome))
                else:
                    keys += [(replicate, name, label, j) for j, label in enumerate(outcome[0])]
                    tables.append(outcome[1])
        frame = pd.DataFrame(keys, columns=["replicate", "estimator", "parameter", "position"])
        frame[COLUMNS] = np.vstack(tables)
        frame["truth"] = _truths(truth, frame)
        del frame["position"]
        columns = ["replicate", "estimator", "reason"]
        failed, warned = (pd.DataFrame(rows, columns=columns) for rows in (failures, warnings))
        return cls(frame, failed, warned, len(done), alpha, interrupted)

    def summary(self) -> pd.DataFrame:
        """Bias, standard deviation, mean standard error, RMSE, coverage and rejection rate.

        There is a row for each estimator and parameter. Each figure has its Monte Carlo error in a
        column that ends in ``_mcse``, and rests on the ``n_used`` fits that did not fail.
        """
        groups = self.replicates.groupby(["estimator", "parameter"], sort=False)
        rows = {key: _measure(group, self.alpha) for key, group in groups}
        if not rows:
            raise ValueError(f"Every fit failed. The first reason: {self.failures['reason'][0]}")
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["estimator", "parameter"])
        failed = self.failures["estimator"].value_counts()
        return table.assign(n_failed=[int(failed.get(name, 0)) for name, _ in rows])

    def to_frame(self) -> pd.DataFrame:
        """A copy of ``replicates``."""
        return self.replicates.copy()

    def plot(self, parameter: Any = None, *, ax: Any = None) -> Any:
        """Draw each estimator's distribution for one parameter, by default the last."""
        estimates = self.replicates.dropna(subset="estimate")
        names = list(dict.fromkeys(estimates["parameter"]))
        parameter = names[-1] if parameter is None and names else parameter
        if parameter not in names:
            raise ValueError(f"There are no estimates of {parameter!r}; there are {listed(names)}.")
        chosen, ax = estimates[estimates["parameter"] == parameter], get_axes(ax)
        low, high = chosen["estimate"].quantile([0.002, 0.998])
        bins = np.histogram_bin_edges([low, high], bins=int(np.clip(self.n_reps**0.5, 10, 60)))
        for name, values in chosen.groupby("estimator", sort=False)["estimate"]:
            ax.hist(values, bins, density=True, histtype="step", linewidth=1.5, label=literal(name))
        if chosen["truth"].notna().any():
            ax.axvline(chosen["truth"].iloc[0], color="black", linestyle="--", label="truth")
        ax.set(xlabel=f"Estimate of {literal(parameter)} (central 99.6%)", ylabel="Density")
        ax.legend()
        return ax.figure

    def _report(self) -> Summary:
        tables = []
        if len(self.replicates):
            table = self.summary()
            shown = ["mean", *_MEASURES] if table["truth"].isna().all() else _MEASURES
            rows, labels = [], []
            for (name, parameter), row in table.iterrows():
                errors = [row[f"{each}_mcse"] for each in shown]
                rows += [
                    list(row[shown]),
                    ["" if np.isnan(x) else f"({number(x, 4)})" for x in errors],
                ]
                labels += [f"{name}: {parameter}", ""]
            tables.append(
                pd.DataFrame(rows, labels, shown)[table[shown].dropna(axis=1, how="all").columns]
            )
        notes = ["Monte Carlo errors are in brackets."]
        for verb, frame in (("failed", self.failures), ("warned", self.warnings)):
            for name, group in frame.groupby("estimator", sort=False):
                times = counted(group["replicate"].nunique(), "time")
                notes.append(f"{name} {verb} {times}, most often: {group['reason'].mode()[0]}")
        facts = {"Replicates": self.n_reps, "Significance level": f"{self.alpha:g}"}
        title = "Simulation Results" + " (interrupted)" * self.interrupted
        return Summary(title, facts, tables, notes)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
