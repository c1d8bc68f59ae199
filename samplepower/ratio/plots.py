"""Pictures of a fitted ratio."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.plotting import get_axes, literal
from samplepower.base.types import FloatArray
from samplepower.numerics.distributions import f_sf
from samplepower.ratio.kernel import FiellerSet, Quotient


def plot_fit(results: Any, variable: str | None, j: int, alpha: float, ax: Any) -> Any:
    data = results.model._data
    if not (data.numerator.points and data.denominator.points and data.variables):
        raise ValueError("plot_fit needs a formula, with the numerator and denominator as points.")
    top, bottom = data.numerator.points[j], data.denominator.points[j]
    numeric = [name for name in data.spec.numeric_variables if name in data.variables]
    if variable is None and numeric:
        variable = next((name for name in numeric if top[name] != bottom[name]), numeric[0])
    if variable not in numeric:
        raise ValueError(
            "plot_fit needs a numeric predictor for its x axis; there are: "
            f"{listed(numeric) or 'none'}."
        )
    x, ax = data.variables[variable].to_array().astype(float), get_axes(ax)
    ax.plot(x, data.endog, "o", color="0.45", markersize=4, label="data")
    ends = [x.min(), x.max(), top[variable], bottom[variable]]
    grid = np.linspace(min(ends), max(ends), 300)
    others = [{k: v for k, v in point.items() if k != variable} for point in (top, bottom)]
    for setting in others[: 1 + (others[0] != others[1])]:
        predicted = results.regression.get_prediction(pd.DataFrame({variable: grid, **setting}))
        label = ", ".join(["fit", *(f"{k} = {v}" for k, v in setting.items())])
        (line,) = ax.plot(grid, predicted.predicted_mean, label=literal(label))
        ax.fill_between(
            grid, *predicted.conf_int(alpha=alpha).T, color=line.get_color(), alpha=0.15
        )
    means = results.means.iloc[j]
    for name, point, marker in (("numerator", top, "^"), ("denominator", bottom, "v")):
        ax.plot(
            point[variable],
            means[name],
            marker,
            color="C3",
            markersize=9,
            label=f"{name}: {means[name]:.4g}",
        )
    title = f"Ratio {results.params.iloc[j]:.4g}; the band is {100 * (1 - alpha):g}% pointwise"
    ax.set(xlabel=literal(variable), ylabel=literal(data.endog_name))
    ax.set_title(title, fontsize="medium")
    ax.legend()
    return ax.figure


def plot_pvalue(
    quotient: Quotient,
    found: FiellerSet,
    df: float | Callable[[FloatArray], FloatArray],
    values: Any,
    ax: Any,
) -> Any:
    if values is None:
        marks = [x for piece in found.intervals for x in piece if math.isfinite(x)]
        if not marks and quotient.denominator_variance:
            natural = 5 * math.sqrt(quotient.rest_variance / quotient.denominator_variance)
            marks = [quotient.centre - natural, quotient.centre + natural]
        marks += [found.estimate] * math.isfinite(found.estimate)
        margin = 0.6 * np.ptp(marks) or 1.0
        values = np.union1d(np.linspace(min(marks) - margin, max(marks) + margin, 500), marks)
    values, ax = np.asarray(values, dtype=float), get_axes(ax)
    pvalues = f_sf(quotient.statistic(values) ** 2, 1, df(values) if callable(df) else df)
    ax.plot(values, pvalues, label="p-value")
    label = f"{100 * (1 - found.alpha):g}% set: {found}"
    ax.fill_between(
        values, pvalues, where=pvalues >= found.alpha * (1 - 1e-9), alpha=0.2, label=label
    )
    ax.axhline(found.alpha, color="0.4", linestyle="--", linewidth=1)
    ax.set(
        xlabel="Null value of the ratio",
        ylabel="p-value",
        ylim=(0, 1.25),
        yticks=np.linspace(0, 1, 6),
    )
    ax.legend(loc="upper right")
    return ax.figure
